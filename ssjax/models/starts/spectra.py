"""A model of one series as starting values and identification checks see it, in NumPy."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ssjax.core.polynomials import Polynomial, least_common_multiple, quotient
from ssjax.models.starts.regression import differences

_MOST_SHAPES = 60


class Term(NamedTuple):
    """A regressor in levels, and the position of its coefficient; None if that is a diffuse state.

    If the coefficient is `varying`, the position is that of the variance of its steps.
    """

    position: int | None
    column: Float[np.ndarray, " time"]
    varying: bool = False


class SpectralForm(NamedTuple):
    """A series is its `terms` plus a process that `difference` makes stationary.

    `spectrum(values, z)` is that of the differences, at the points `z = exp(-i w)` of an even grid
    from `w = 0` to `pi`, and is linear in the variances. `shapes(series)` has rows of values worth
    trying for the other parameters, given a series with no terms left in it. `terms(exog, values)`
    depends on the values only at the positions in `denominators`, grouped by polynomial.
    """

    difference: Polynomial
    spectrum: Callable[[np.ndarray, np.ndarray], np.ndarray]
    terms: Callable[[np.ndarray, np.ndarray], list[Term]] = lambda exog, values: []
    shapes: Callable[[np.ndarray], np.ndarray] | None = None
    denominators: tuple[tuple[int, ...], ...] = ()


class Placed(NamedTuple):
    """A form within a larger model: where its parameters and its inputs stand."""

    form: SpectralForm
    span: slice
    columns: np.ndarray

    @property
    def denominators(self) -> tuple[tuple[int, ...], ...]:
        return tuple(tuple(self.span.start + at for at in lags) for lags in self.form.denominators)

    def terms(self, exog: np.ndarray, values: np.ndarray) -> list[Term]:
        return [
            term._replace(
                position=None if term.position is None else self.span.start + term.position
            )
            for term in self.form.terms(exog[:, self.columns], values[self.span])
        ]

    def shapes(self, series: np.ndarray) -> np.ndarray:
        if self.form.shapes is None:
            return np.ones((1, self.span.stop - self.span.start))
        return self.form.shapes(series)


def term_columns(
    form: SpectralForm, exog: Float[np.ndarray, "batch time r"], values: np.ndarray
) -> Float[np.ndarray, "batch time terms"]:
    """The regressors of each series of a block."""
    each = exog if exog.shape[2] else exog[:1]
    columns = np.array([[term.column for term in form.terms(own, values)] for own in each])
    return np.broadcast_to(columns.mT, (len(exog), *columns.shape[:0:-1]))


def half_grid(rows: int) -> int:
    """The number of steps around the upper half circle for a series of this length."""
    return 1 << max(int(rows) - 1, 15).bit_length()


def grid(rows: int) -> np.ndarray:
    """The points at the ends of those steps."""
    return np.exp(-1j * np.pi * np.arange(half_grid(rows) + 1) / half_grid(rows))


def power(polynomial: Any, z: np.ndarray) -> np.ndarray:
    """The squared modulus on a `grid`, for lags along the first axis."""
    stride = -(-len(polynomial) // (2 * len(z) - 2))
    return np.abs(np.fft.rfft(polynomial, stride * (2 * len(z) - 2), axis=0)[::stride]) ** 2


def combinations(choices: Sequence[np.ndarray]) -> np.ndarray:
    """Rows made of one row of each: all of them, or the first and a fixed sample of the rest."""
    sizes = [len(each) for each in choices]
    picks = np.array(list(itertools.islice(np.ndindex(*sizes), _MOST_SHAPES)))
    if math.prod(sizes) > _MOST_SHAPES:
        picks[1:] = np.random.default_rng(0).integers(sizes, size=picks[1:].shape)
    return np.concatenate([each[rows] for each, rows in zip(choices, picks.T, strict=True)], axis=1)


def summed(parts: Sequence[Placed]) -> SpectralForm | None:
    """The form of a sum."""
    common = least_common_multiple(tuple(part.form.difference for part in parts))
    if common is None:
        return None
    others = [quotient(common, part.form.difference) for part in parts]
    gains: dict[int, list[np.ndarray]] = {}

    def spectrum(values: np.ndarray, z: np.ndarray) -> np.ndarray:
        if len(z) not in gains:
            gains[len(z)] = [power(other, z) for other in others]
        total = np.zeros(len(z))
        for part, gain in zip(parts, gains[len(z)], strict=True):
            if values[part.span].any():
                total += gain * part.form.spectrum(values[part.span], z)
        return total

    def shapes(series: np.ndarray) -> np.ndarray:
        rests = (differences(other, series[None])[0] for other in others)  # type: ignore[arg-type]
        return combinations([part.shapes(rest) for part, rest in zip(parts, rests, strict=True)])

    return SpectralForm(
        common,
        spectrum,
        lambda exog, values: [term for part in parts for term in part.terms(exog, values)],
        shapes if any(part.form.shapes for part in parts) else None,
        tuple(lags for part in parts for lags in part.denominators),
    )
