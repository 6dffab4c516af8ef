"""Sorting the modes of a transition matrix into trend, seasonal and cycle, on the host."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from ssjax.core.errors import InputError
from ssjax.core.matrices.roots import is_nonstationary

# Rounding scatters a root of multiplicity r by eps^(1/r). These cover 5 unit roots, or 2 others.
_UNIT_SCATTER, _STABLE_SCATTER = 3e-3, 1e-6
# A seasonal mode keeps at least this share of its size for a whole period.
_LEAST_PERSISTENCE = 1e-6
_LARGEST_PROJECTOR = 1e7


def projectors(
    transition: Float[np.ndarray, "n n"], periods: Sequence[float]
) -> dict[str, Float[np.ndarray, "n n"]]:
    """For each kind of root present, the projector on its invariant subspace along the others.

    They add up to the identity, and do not depend on the basis of the states.
    """
    roots = np.linalg.eigvals(transition)
    return _split(transition, roots, _kinds(transition, roots, periods)) if len(roots) else {}


def stationary_projector(transition: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
    """The projector on the modes that die out, along the others."""
    if not len(roots := np.linalg.eigvals(transition)):
        return transition
    kinds = np.where(is_nonstationary(transition, roots), "lasting", "stationary")
    return _split(transition, roots, kinds).get("stationary", 0 * transition)


def _split(transition: np.ndarray, roots: np.ndarray, kinds: np.ndarray) -> dict[str, np.ndarray]:
    from scipy.linalg import matrix_balance

    *others, last = np.unique(kinds).tolist()
    balanced, (scale, _) = matrix_balance(transition, permute=False, separate=True)
    by_kind = {kind: _projector(balanced, roots, kinds == kind) for kind in others}
    by_kind[last] = np.eye(len(roots)) - sum(by_kind.values())
    return {kind: scale[:, None] * each / scale for kind, each in by_kind.items()}


def _kinds(transition: np.ndarray, roots: np.ndarray, periods: Sequence[float]) -> np.ndarray:
    lasting = is_nonstationary(transition, roots)
    angle, modulus = np.abs(np.angle(roots)), np.abs(roots)
    spacing = 2 * np.pi / max([len(roots), *periods])
    scatter = np.where(lasting, min(_UNIT_SCATTER, spacing / 4), _STABLE_SCATTER)
    trend = lasting & (angle <= scatter)
    seasonal = lasting & (modulus <= 1 + scatter) & (len(periods) == 0)
    for period in periods:
        step = 2 * np.pi / period
        harmonic = np.rint(angle / step)
        tuned = (harmonic > 0) & (np.abs(angle - harmonic * step) <= scatter)
        tuned &= modulus > _LEAST_PERSISTENCE ** (1 / period)
        # Any negative root has a seasonal frequency. It counts only as one of a seasonal factor's.
        negative = np.pi - angle <= scatter
        kin = np.isclose(modulus[:, None], modulus[tuned & ~negative], _STABLE_SCATTER, 0)
        seasonal |= tuned & (~negative | lasting | kin.any(axis=1) | (period == 2))
    return np.where(trend, "trend", np.where(seasonal, "seasonal", "cycle"))


def _projector(matrix: np.ndarray, roots: np.ndarray, chosen: Bool[np.ndarray, " n"]) -> np.ndarray:
    """Order the Schur form, and remove its upper block with a Sylvester equation."""
    from scipy.linalg import schur, solve_sylvester

    def is_chosen(real: float, imag: float) -> bool:
        return chosen[np.abs(roots - complex(real, imag)).argmin()]

    try:
        form, basis, count = schur(matrix, sort=is_chosen)
        first, rest = slice(count), slice(count, None)
        coupling = solve_sylvester(form[first, first], -form[rest, rest], form[first, rest])
        if count == chosen.sum() and np.abs(coupling).max() <= _LARGEST_PROJECTOR:
            return basis[:, first] @ (basis[:, first].T + coupling @ basis[:, rest].T)
    except np.linalg.LinAlgError:
        pass
    root = roots[chosen][np.abs(roots[chosen, None] - roots[~chosen]).min(axis=1).argmin()]
    raise InputError(
        f"The root {root:.6g} is too near one of another kind for their components to be told "
        "apart. If it is nearly a unit root, difference instead; if a seasonal autoregression is "
        "nearly zero, drop it."
    )
