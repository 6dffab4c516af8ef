"""The steady state of the Kalman filter, on the host.

The system is `x' = T x + E e`, `y = H x + C e`, with `e` of unit variance. The usual solvers of its
Riccati equation fail when `C C'` is singular or a root of the filter is on the unit circle, and
both are everyday cases here. So the solution is built in three parts, each a covariance:

1. Noise that does not reach `y` at once is brought forward until `C` has full rank. That leaves
   the spectrum as it was (the structure algorithm of Silverman 1976).
2. Doubling (Anderson and Moore 1979, section 6.7) solves for the states that the noise not seen
   in `y` can reach. A trend or a seasonal with no noise is not among them.
3. Roots of the filter that are still outside the circle are reflected.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ssjax.core.errors import InputError
from ssjax.core.matrices.roots import on_circle

_EPS = np.finfo(float).eps
# In units that give each state and series a variance of one, a loading below this is rounding.
_NEGLIGIBLE = 1e-11
_MOST_DOUBLINGS = 64


class SteadyState(NamedTuple):
    """The filter `x' = T x + gain a`, `a = y - H x`, with the covariances of `a` and of the error
    in `x`. The roots of `T - gain H` are on or inside the unit circle."""

    gain: Float[np.ndarray, "n m"]
    cov: Float[np.ndarray, "m m"]
    state_cov: Float[np.ndarray, "n n"]


def cholesky(cov: Float[np.ndarray, "q q"]) -> Float[np.ndarray, "q q"]:
    """The lower Cholesky factor, with a zero column for what the earlier elements determine."""
    rest, factor = np.array(cov, float), np.zeros(cov.shape)
    for at in range(len(cov)):
        if rest[at, at] > 64 * len(cov) * _EPS * cov[at, at]:
            factor[at:, at] = rest[at:, at] / np.sqrt(rest[at, at])
            rest -= np.outer(factor[:, at], factor[:, at])
    return factor


def reachable(
    matrix: Float[np.ndarray, "n n"], columns: Float[np.ndarray, "n c"]
) -> Float[np.ndarray, "n k"]:
    """An orthonormal basis of the least invariant subspace that holds these columns.

    The states must be in comparable units, and the columns of about unit length.
    """
    basis, tolerance = columns[:, :0], _NEGLIGIBLE
    while columns.size and basis.shape[1] < len(matrix):
        for _ in range(2):
            columns = columns - basis @ (basis.T @ columns)
        left, sizes, _ = np.linalg.svd(columns, full_matrices=False)
        fresh = left[:, sizes > tolerance]
        fresh = np.linalg.qr(fresh - basis @ (basis.T @ fresh))[0]
        basis, columns = np.hstack([basis, fresh]), matrix @ fresh
        tolerance = _NEGLIGIBLE * max(np.abs(columns).max(initial=0.0), 1.0)
    return basis


def natural_units(
    transition: np.ndarray, observation: np.ndarray, state_noise: np.ndarray, obs_noise: np.ndarray
) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " m"]]:
    """A scale for each state and series: the most that one shock moves it in the first steps.

    A state with no noise is measured by its effect on the series.
    """
    size = len(transition)
    damped = transition / np.abs(np.linalg.eigvals(transition)).max(initial=1.0)
    states, series, response = np.zeros(size), np.linalg.norm(obs_noise, axis=1), state_noise
    for _ in range(size):
        states = np.maximum(states, np.linalg.norm(response, axis=1))
        series = np.maximum(series, np.linalg.norm(observation @ response, axis=1))
        response = damped @ response
    series = np.where(series > 0, series, 1.0)
    effect, seen = np.zeros(size), observation / series[:, None]
    for _ in range(size):
        effect, seen = np.maximum(effect, np.linalg.norm(seen, axis=0)), seen @ damped
    return np.where(states > 0, states, 1 / np.where(effect > 0, effect, 1.0)), series


def solve_riccati(
    transition: Float[np.ndarray, "n n"],
    observation: Float[np.ndarray, "m n"],
    state_noise: Float[np.ndarray, "n q"],
    obs_noise: Float[np.ndarray, "m q"],
) -> SteadyState:
    """The steady-state filter for noise of unit variance.

    Combinations of states that never reach the series get no gain, and no error.
    """
    states, series = natural_units(transition, observation, state_noise, obs_noise)
    matrix, seen = transition * states / states[:, None], observation * states / series[:, None]
    basis = reachable(matrix.T, seen.T)
    if basis.shape[1] == len(matrix):
        basis = np.eye(len(matrix))
    gain, cov, error = _solve_observable(
        basis.T @ matrix @ basis,
        seen @ basis,
        basis.T @ (state_noise / states[:, None]),
        obs_noise / series[:, None],
    )
    back = states[:, None] * basis
    return SteadyState(back @ gain / series, cov * np.outer(series, series), back @ error @ back.T)


def _solve_observable(
    matrix: np.ndarray, seen: np.ndarray, loading: np.ndarray, direct: np.ndarray
) -> SteadyState:
    error, linked, root, hidden = _bring_forward(matrix, seen, loading, direct)
    white = np.linalg.solve(root, seen)
    closed = matrix - linked @ white

    basis = reachable(closed, hidden)
    part = _doubling(basis.T @ closed @ basis, white @ basis, basis.T @ hidden)
    extra = basis @ part @ basis.T

    def filter_at(cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        variance = np.eye(len(root)) + white @ cov @ white.T
        return np.linalg.solve(variance, white @ cov @ closed.T).T, variance

    gain, variance = filter_at(extra)
    extra = extra + _reflection(closed - gain @ white, np.linalg.solve(cholesky(variance), white))
    gain, variance = filter_at(extra)
    cov = root @ variance @ root.T
    return SteadyState(
        np.linalg.solve(root.T, (linked + gain).T).T, (cov + cov.T) / 2, error + extra
    )


def _bring_forward(
    matrix: np.ndarray, seen: np.ndarray, loading: np.ndarray, direct: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The error that this adds to the states, and the noise split into the part that `y` shows
    (its loadings on the states and on `y`) and the part that it does not."""
    error, width = np.zeros(matrix.shape), len(direct)
    for step in range(len(matrix) + 1):
        _, sizes, rotation = np.linalg.svd(direct)
        rank = int((sizes > _NEGLIGIBLE).sum())
        linked, hidden = np.hsplit(loading @ rotation.T, [rank])
        root = direct @ rotation[:rank].T
        if rank == width and (sizes[-1] > 0.01 or not hidden.size or step == len(matrix)):
            return error, linked, root, hidden
        error += hidden @ hidden.T
        loading, direct = np.hstack([linked, matrix @ hidden]), np.hstack([root, seen @ hidden])
    raise InputError(
        f"The model's {width} series are driven by {rank} independent shocks, so their innovations "
        "have a singular covariance. Add noise, or drop a series that the others determine."
    )


def _doubling(matrix: np.ndarray, white: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The limit of the Riccati recursion with unit observation noise, in steps that double."""
    information, cov = white.T @ white, noise @ noise.T
    for _ in range(_MOST_DOUBLINGS):
        if np.abs(matrix).max(initial=0.0) <= _EPS**0.75:
            return cov
        damped = np.linalg.solve(np.eye(len(cov)) + cov @ information, np.hstack([matrix, cov]))
        moved, updated = np.hsplit(damped, 2)
        cov, information = (
            cov + matrix @ updated @ matrix.T,
            information + matrix.T @ information @ moved,
        )
        cov, information, matrix = (
            (cov + cov.T) / 2,
            (information + information.T) / 2,
            matrix @ moved,
        )
    raise InputError(
        "The filter of this model has no steady state that double precision can find. Set "
        "variances that are next to zero to zero."
    )


def _reflection(closed: np.ndarray, white: np.ndarray) -> np.ndarray:
    """The further error in the states once the filter's outer roots are reflected."""
    from scipy.linalg import schur, solve_discrete_lyapunov

    roots = np.linalg.eigvals(closed)
    outside = np.abs(roots) > 1 + 1e-12
    outside[outside] = ~on_circle(closed, roots[outside])
    if not outside.any():
        return np.zeros(closed.shape)
    block, basis, count = schur(
        closed, sort=lambda real, imag: outside[np.abs(roots - complex(real, imag)).argmin()]
    )
    basis, inverse = basis[:, :count], np.linalg.inv(block[:count, :count])
    earlier = white @ basis @ inverse
    return basis @ np.linalg.solve(solve_discrete_lyapunov(inverse.T, earlier.T @ earlier), basis.T)
