"""The poles and zeros of a model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.linalg import matrix_balance

from ssjax.core.matrices.riccati import solve_riccati
from ssjax.core.matrices.roots import on_circle
from ssjax.core.polynomials import inverse_roots
from ssjax.implied._process import LoweredModel, ModelOrFit, Realisation
from ssjax.report import Content, Report, Table

if TYPE_CHECKING:
    from ssjax.figures.types import Drawn, Where

_EPS = np.finfo(float).eps


@dataclass(frozen=True, eq=False)
class Roots(Report):
    """The result of `roots`.

    `ar` and `ma` are the roots in `B`, nearest the origin first: outside the unit circle for a
    stationary and invertible model. Their reciprocals are the eigenvalues that some texts list.
    """

    ar: np.ndarray
    ma: np.ndarray
    _facts: Mapping[str, str]
    _note: str

    @property
    def is_stationary(self) -> bool:
        """Whether every autoregressive root is outside the unit circle."""
        return bool((np.abs(self.ar) > 1 + 8 * _EPS).all())

    @property
    def is_invertible(self) -> bool:
        """Whether every moving-average root is outside the unit circle."""
        return bool((np.abs(self.ma) > 1 + 8 * _EPS).all())

    def to_frame(self) -> pd.DataFrame:
        """Each root with its modulus, and the period of the cycle that it describes."""
        every = np.concatenate([self.ar, self.ma])
        angle = np.abs(np.angle(every))
        return pd.DataFrame(
            {
                "part": ["ar"] * len(self.ar) + ["ma"] * len(self.ma),
                "real": every.real,
                "imaginary": every.imag,
                "modulus": np.abs(every),
                "period": np.divide(2 * np.pi, angle, np.full(len(every), np.inf), where=angle > 0),
            }
        )

    def plot(self, ax: "Where" = None) -> "Drawn":
        """Draw the reciprocals of the roots, which are inside the unit circle if all is well."""
        from ssjax.figures.values import inverse_roots

        return inverse_roots(self.ar, self.ma, ax)

    def _content(self) -> Content:
        frame, answer = self.to_frame(), {True: "yes", False: "no"}
        verdicts = {
            "Stationary": answer[self.is_stationary],
            "Invertible": answer[self.is_invertible],
        }
        for part in ("real", "imaginary"):
            frame[part] = frame[part].mask(frame[part].abs() < 1e-12 * frame["modulus"], 0.0)
        table = Table(list(frame), list(frame.itertuples(index=False, name=None)))
        return Content("Roots in B", {**self._facts, **verdicts}, [table], [self._note])


def roots(model: ModelOrFit) -> Roots:
    r"""The roots of the autoregressive and moving-average polynomials, or of their determinants.

    Differences count as autoregressive unit roots. A model with more noises than series has the
    moving-average roots of its innovations form.

    >>> import ssjax as sj
    >>> roots = sj.implied.roots(sj.SARIMA((1, 1, 1), ar=[0.5], ma=[0.25]))
    >>> roots.ar.real.round(6), roots.ma.real.round(6), roots.is_stationary
    (array([1., 2.]), array([-4.]), False)
    """
    lowered = LoweredModel.of(model, "roots")
    # With one error for each series, the roots are those written, whatever the variances.
    matrix, seen, loading, direct = Realisation.of(lowered.form, False).in_natural_units()[0]
    note = "Differences count as autoregressive roots. A root in both parts cancels."
    square = direct.shape[0] == direct.shape[1] and direct.any(axis=0).all()
    if square and np.linalg.cond(direct / np.abs(direct).max(axis=0)) < 1e14:
        gain = np.linalg.solve(direct.T, loading.T).T
    else:
        matrix, seen, loading, direct = Realisation.of(lowered.form).in_natural_units()[0]
        gain = solve_riccati(matrix, seen, loading, direct).gain
        note += " The moving-average roots are those of the innovations form."
    closed = matrix - gain @ seen
    closed[np.abs(closed) <= 16 * _EPS * (np.abs(matrix) + np.abs(gain) @ np.abs(seen))] = 0.0
    unit = [_gathered(inverse_roots(-each[1:])) for each in lowered.differences]
    ar = np.concatenate([_eigenvalues(matrix), *unit])
    return Roots(_reciprocals(ar), _reciprocals(_eigenvalues(closed)), lowered.facts(), note)


def _reciprocals(values: np.ndarray) -> np.ndarray:
    roots = 1 / values + 0.0j
    return roots[
        np.lexsort((np.angle(roots), np.abs(np.angle(roots)).round(9), np.abs(roots).round(9)))
    ]


def _gathered(unit: np.ndarray) -> np.ndarray:
    """Unit roots, with the copies of a multiple one that rounding has scattered put together."""
    total = (np.abs(unit[:, None] - unit) < min(0.02, 1 / max(len(unit), 1))) @ unit
    total = np.where(np.abs(total.imag) < 1e-12, total.real, total)
    return total / np.abs(total)


def _eigenvalues(matrix: Float[np.ndarray, "n n"]) -> np.ndarray:
    """The eigenvalues but those at zero, which stand for pure delays.

    Rounding would scatter those into a ring, so their space is taken out first.
    """
    while not (kept := matrix.any(axis=0) & matrix.any(axis=1)).all():
        matrix = matrix[np.ix_(kept, kept)]
    if not len(matrix):
        return np.zeros(0, complex)
    matrix = matrix_balance(matrix, permute=False)[0]
    tolerance = 64 * len(matrix) * _EPS * np.linalg.norm(matrix, 2)
    while len(matrix):
        _, sizes, axes = np.linalg.svd(matrix)
        if sizes[-1] > tolerance:
            break
        matrix = axes[sizes > tolerance] @ matrix @ axes[sizes > tolerance].T
    values = np.linalg.eigvals(matrix).astype(complex)
    unit = on_circle(matrix, values)
    values[unit] = _gathered(values[unit])
    return values
