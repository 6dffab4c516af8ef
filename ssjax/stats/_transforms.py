"""Box-Cox transforms, differences, lags and leads. A pandas input keeps its labels."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from ssjax.core.errors import InputError
from ssjax.core.limits import MOST_DIFFERENCES, MOST_NUMBERS, check_numbers, check_size
from ssjax.series.types import Data, Labelled, Values
from ssjax.stats._input import (
    as_count,
    as_matrix,
    as_number,
    index_of,
    is_named,
    like,
    require_length,
)


def boxcox(y: Data, power: float | Values, *, shift: float | Values = 0.0) -> Labelled:
    """The Box-Cox transform ((y + shift)^power - 1) / power, which is the logarithm at power 0.

    `power` and `shift` are one number, or one for each column. NaN stays NaN.

    >>> import ssjax as sj
    >>> sj.stats.boxcox([1, 4, 9], 0.5).round(6)
    array([0., 2., 4.])
    """
    values, names = as_matrix(y, missing="keep")
    powers, shifts = _boxcox_options(power, shift, len(names))
    moved = values + shifts
    outside = np.argwhere((moved < 0) | ((moved == 0) & (powers <= 0)))
    if outside.size:
        row, column = outside[0]
        raise InputError(
            f"{names[column]} plus the shift is {moved[row, column]:g} at position {row}, but a "
            "Box-Cox transform needs positive values. Give a larger shift."
        )
    return like(y, special.boxcox(moved, powers))


def inverse_boxcox(y: Data, power: float | Values, *, shift: float | Values = 0.0) -> Labelled:
    """Undo `boxcox`: (1 + power * y)^(1 / power) - shift.

    It maps quantiles to quantiles, so a Gaussian forecast's mean becomes a median.

    >>> import ssjax as sj
    >>> sj.stats.inverse_boxcox([0, 2, 4], 0.5).round(6)
    array([1., 4., 9.])
    """
    values, names = as_matrix(y, missing="keep")
    powers, shifts = _boxcox_options(power, shift, len(names))
    levels = special.inv_boxcox(values, powers) - shifts
    outside = np.argwhere(~np.isnan(values) & ~np.isfinite(levels))
    if outside.size:
        row, column = outside[0]
        raise InputError(
            f"{names[column]} is {values[row, column]:g} at position {row}, which no finite value "
            f"maps to at power {powers[column]:g}. Check the power, or clip to 1 + power * y > 0."
        )
    return like(y, levels)


def difference(
    y: Data,
    d: int | Sequence[int] = 1,
    seasonal_d: int | Sequence[int] = 0,
    period: int | Sequence[int] = 1,
) -> Labelled:
    """(1 - B)^d (1 - B^period)^seasonal_d y, without the rows that this uses up.

    Each option is one number, or one for each column; all columns then start where the most
    differenced one does. A difference that involves a missing value is missing.

    >>> import ssjax as sj
    >>> sj.stats.difference([1, 4, 9, 16], 2)
    array([2., 2.])
    """
    values, names = as_matrix(y, missing="keep")
    steps = _difference_steps(d, seasonal_d, period, len(names))
    lost = max(map(sum, steps))
    require_length(len(values), lost + 1, "This differencing")
    columns = []
    for column, spans in zip(values.T, steps, strict=True):
        for span in spans:
            column = column[span:] - column[:-span]
        columns.append(column[lost - sum(spans) :])
    return like(y, np.column_stack(columns), slice(lost, None))


def undifference(
    y: Data,
    d: int | Sequence[int] = 1,
    seasonal_d: int | Sequence[int] = 0,
    period: int | Sequence[int] = 1,
    *,
    history: Data,
) -> Labelled:
    """Undo `difference`: the levels in the periods of the differences `y`.

    `history` holds the levels up to the period before the first difference. Only its last
    d + seasonal_d * period rows are read, so forecasts can be given the whole sample.
    Its columns are matched by name if they have the names of those of `y`, and otherwise in order.

    >>> import ssjax as sj
    >>> sj.stats.undifference([2, 2], 2, history=[1, 4])
    array([ 9., 16.])
    """
    values, names = as_matrix(y, missing="refuse")
    past, past_names = as_matrix(history, "history", missing="keep")
    if past.shape[1] != len(names):
        raise InputError(
            f"history has {past.shape[1]} columns and y has {len(names)}. Give the earlier levels "
            "of every series, one row a period."
        )
    if past_names != names and sorted(past_names) == sorted(set(names)):
        past = past[:, [past_names.index(name) for name in names]]
    steps = _difference_steps(d, seasonal_d, period, len(names))
    require_length(len(past), max(map(sum, steps)), "The history for this differencing")
    columns = [_integrate(*each) for each in zip(values.T, past.T, steps, strict=True)]
    return like(y, np.column_stack(columns))


def lagged(y: Data, lags: int | Sequence[int]) -> Labelled:
    """Lagged copies of `y`, on the same rows; a negative lag is a lead. Unknown values are NaN.

    One number gives that lag alone, in the shape of `y`. A sequence gives a table with every
    series at the first lag, then every series at the second, and so on. pandas columns are
    named like `x.L2` for a lag and `x.F1` for a lead.

    >>> import ssjax as sj
    >>> sj.stats.lagged([1, 2, 3], [1, -1])
    array([[nan,  2.],
           [ 1.,  3.],
           [ 2., nan]])
    """
    values, names = as_matrix(y, missing="keep")
    count = len(lags[: MOST_NUMBERS + 1]) if isinstance(lags, range) else np.size(lags)
    check_numbers(2 * count * values.size, "The table and its columns", "Ask for fewer lags.")
    wanted = np.atleast_1d(np.asarray(lags))
    if wanted.ndim != 1 or wanted.size == 0 or wanted.dtype.kind not in "iu":
        raise InputError(f"lags is {lags!r}. Give a whole number, or a list of them.")
    shifts = wanted.tolist()
    require_length(len(values), max(map(abs, shifts)) + 1, "This lag or lead")
    table = np.column_stack([pd.DataFrame(values).shift(k).to_numpy() for k in shifts])
    if isinstance(lags, Integral):
        return like(y, table)
    if is_named(y):
        labels = [f"{name}.{'F' if k < 0 else 'L'}{abs(k)}" for k in shifts for name in names]
        return pd.DataFrame(table, index=index_of(y), columns=labels)
    return table


def _for_each(value: Any, name: str, width: int) -> list[Any]:
    values = [value] * width if np.ndim(value) == 0 else list(value)
    if len(values) != width:
        raise InputError(
            f"{name} has {len(values)} entries for {width} series. Give one, or one a series."
        )
    return values


def _boxcox_options(power: Any, shift: Any, width: int) -> tuple[np.ndarray, np.ndarray]:
    powers = [as_number(each, "power") for each in _for_each(power, "power", width)]
    shifts = [as_number(each, "shift") for each in _for_each(shift, "shift", width)]
    return np.array(powers), np.array(shifts)


def _difference_steps(d: Any, seasonal_d: Any, period: Any, width: int) -> list[list[int]]:
    """For each series, the span of every difference that is taken of it."""
    steps = []
    for regular, seasonal, span in zip(
        _for_each(d, "d", width),
        _for_each(seasonal_d, "seasonal_d", width),
        _for_each(period, "period", width),
        strict=True,
    ):
        seasonal = as_count(seasonal, "seasonal_d")
        span = as_count(span, "period", 2 if seasonal else 1)
        regular = as_count(regular, "d")
        check_size(regular + seasonal, MOST_DIFFERENCES, "d + seasonal_d is {}", "Difference less.")
        steps.append([1] * regular + [span] * seasonal)
    return steps


def _integrate(
    changes: Float[np.ndarray, " time"], past: Float[np.ndarray, " past"], spans: list[int]
) -> Float[np.ndarray, " time"]:
    if not spans:
        return changes
    past, span = past[-sum(spans) :], spans[0]
    if np.isnan(past).any():
        raise InputError(
            f"history has a missing value in its last {len(past)} rows, on which every later "
            "level depends. Fill it."
        )
    steps = _integrate(changes, past[span:] - past[:-span], spans[1:])
    padded = np.concatenate([past[-span:], steps, np.zeros(-len(steps) % span)])
    return padded.reshape(-1, span).cumsum(axis=0).ravel()[span : span + len(steps)]
