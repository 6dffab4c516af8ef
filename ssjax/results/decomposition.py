"""Trend, seasonal, cycle, input effect and irregular, with their standard errors."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from ssjax.analysis.decomposition import KINDS, decompose_program, parts_of, shares_of
from ssjax.core.errors import InputError
from ssjax.core.precision import is_traced
from ssjax.models.base import Model
from ssjax.results.linear import Bound


class StandardErrors(NamedTuple):
    """The standard error of each estimate in a `Decomposition`, for known parameters."""

    trend: Any
    seasonal: Any
    cycle: Any
    input_effect: Any
    irregular: Any
    adjusted: Any
    parts: dict[str, Any]


class Decomposition(NamedTuple):
    """Components given the whole sample, each shaped like the data. One that is absent is zero.

    The first five add up to the data, and in a gap to its estimate. `adjusted` is that sum less
    the seasonal. For a sum of models, `parts` has each one's contribution by name.
    """

    trend: Any
    seasonal: Any
    cycle: Any
    input_effect: Any
    irregular: Any
    adjusted: Any
    parts: dict[str, Any]
    stderr: StandardErrors
    observed: Any

    def to_frame(self) -> pd.DataFrame:
        """A row for each date. For several series the columns have two levels, the series first."""
        columns = {name: getattr(self, name) for name in ("observed", *KINDS, "adjusted")}
        if np.ndim(self.trend) == 1:
            return pd.DataFrame(columns)
        frames = {name: pd.DataFrame(values) for name, values in columns.items()}
        table = pd.concat(frames, axis=1).swaplevel(axis=1)
        return table[pd.MultiIndex.from_product([frames["trend"].columns, frames])]

    def __repr__(self) -> str:
        return "Decomposition(traced)" if is_traced(self) else f"Decomposition\n{self.to_frame()!r}"

    def _repr_html_(self) -> str:
        return self.to_frame().to_html(max_rows=20, max_cols=28, escape=True)

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw the data and each component; see `ssjax.plot.components`."""
        from ssjax import plot

        return plot.components(self, ax=ax, **options)


def decompose(model: Model, y: Any, exog: Any = None, *, period: Any = None) -> Decomposition:
    """Split the data into trend, seasonal, cycle, input effect and irregular.

    A sum of components gives its own. Any other model is split by the roots of its transition
    (Casals, Jerez and Sotoca 2002): those at one make the trend, those at seasonal frequencies the
    seasonal and the others the cycle. The irregular is the noise in the observation, which for an
    ARIMA model is its innovation.

    `period` gives the seasonal period, or several, where the model has none of its own. With none
    at all, every root on the unit circle other than one is seasonal.

    >>> line = sj.decompose(sj.HodrickPrescott(1600), [1.0, 2.0, np.nan, 4.0])
    >>> line.trend.round(6)
    array([1., 2., 3., 4.])
    """
    return decomposed(Bound.of("decompose", model, y, exog), period)


def decomposed(bound: Bound, period: Any) -> Decomposition:
    bound = bound.with_room()
    mean, var, errors = bound.run(decompose_program, shares_of(bound.model, _periods(period)))
    bound.check_finite(errors)
    bound.warn_if_unknown(mean[:, : len(KINDS)], "components' values")
    xp = jnp if is_traced(var) else np
    stderr = xp.where(var == 0, 0.0, xp.sqrt(xp.where(var == 0, 1.0, var)))
    names, first = [part.name for part in parts_of(bound.model)], len(KINDS) + 1

    def fields(values: Any) -> list[Any]:
        series = [bound.by_series(values[:, at]) for at in range(values.shape[1])]
        return [*series[:first], dict(zip(names, series[first:], strict=True))]

    observed = bound.by_series(bound.sample.y[: bound.rows])
    return Decomposition._make([*fields(mean), StandardErrors(*fields(stderr)), observed])


def _periods(period: Any) -> list[float] | None:
    if period is None:
        return None
    values = np.ravel(period)
    if values.dtype.kind not in "iuf" or not (np.isfinite(values) & (values >= 2)).all():
        raise InputError(f"period is {period!r}. Give a number, 2 or more, or a list of them.")
    return values.tolist()
