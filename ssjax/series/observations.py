"""One series and its regressors, checked, put in order and lined up with each other."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ssjax.core.errors import InputError, warn
from ssjax.series.calendars.dates import (
    Arrangement,
    Timeline,
    arrange,
    counter,
    is_time,
    labels_like,
    locate,
    show,
    week_with_holidays,
)
from ssjax.series.calendars.zones import local_dates
from ssjax.series.needs import ANY_REGRESSION, ZEROED, Needs
from ssjax.series.tables import (
    DataTable,
    as_table,
    check_finite,
    index_by_date,
    is_columnar,
    to_pandas,
)


@dataclass(frozen=True, eq=False)
class Observations:
    """Data ready for a model. The names are None where the data had none."""

    y: Float[np.ndarray, "time series"]
    exog: Float[np.ndarray, "time inputs"]
    timeline: Timeline
    series_names: tuple[str, ...] | None
    input_names: tuple[str, ...] | None
    is_vector: bool
    is_labelled: bool = True


class KeepsData:
    """A result that keeps the data that it came from, for `data_of` to give to other layers."""

    _data: Observations


def data_of(result: KeepsData) -> Observations:
    return result._data


def observations(
    y: Any,
    exog: Any = None,
    *,
    input_names: Sequence[str] | None = None,
    needs: Needs = ANY_REGRESSION,
) -> Observations:
    """Copy a series and its regressors into float64 arrays with one row for each time.

    Unsorted dates are put in order and skipped ones become rows of NaN, each with a warning.
    Absent working days are holidays and get no row. Regressors with labels are matched to `y`
    by date and to `input_names` by name; plain arrays go with the rows of `y` as it was given.

    >>> data = observations([1, None, 3], {"price": [4, 5, 6]})
    >>> data.y.ravel(), data.exog.shape, data.input_names
    (array([ 1., nan,  3.]), (3, 1), ('price',))
    """
    data, notices = prepare(y, exog, input_names, needs)
    for notice in notices:
        warn(notice)
    return data


def prepare(
    y: Any, exog: Any, input_names: Sequence[str] | None, needs: Needs
) -> tuple[Observations, tuple[str, ...]]:
    """`observations`, with its notices returned instead of issued."""
    table = as_table(y, "y")
    values = table.values
    if not values.size:
        raise InputError(f"y is empty: its shape is {values.shape}. Pass at least one value.")
    check_finite(table, "y", allow_nan=True)
    plan = Arrangement(counter(len(values))) if table.index is None else arrange(table.index)
    if plan.rows is not None:
        values = take_rows(values, plan.rows)
    notices = plan.notices
    inputs = input_table(exog, input_names, "exog")
    if inputs is None:
        regressors, names = np.empty((len(values), 0)), None
    else:
        regressors, names = _line_up(inputs, table, plan), inputs.names
        if zero_unknown(regressors, plan.timeline.index, names, needs):
            notices = (*notices[:-1], f"{notices[-1]} {ZEROED}")
    if table.index is not None and (slip := needs.slip(week_with_holidays(plan.timeline))):
        notices = (*notices, slip)
    labels = (table.names, names, table.is_2d, table.index is not None)
    return Observations(values, regressors, plan.timeline, *labels), notices


def with_open_days(data: Observations, future_exog: Any) -> Observations:
    """The data, whose next dates leave out the working days that `future_exog` does not have."""
    days = open_days(future_exog, data.timeline.index) if data.is_labelled else None
    return data if days is None else replace(data, timeline=Timeline(data.timeline.index, days))


def open_days(exog: Any, like: pd.Index) -> pd.Index | None:
    """The distinct labels of regressors, if they have any."""
    if is_columnar(exog):
        exog = to_pandas(exog)
    if isinstance(exog, pd.DataFrame):
        exog = index_by_date(exog)
    if isinstance(exog, Mapping):
        exog = next((each for each in exog.values() if isinstance(each, pd.Series)), None)
    if not isinstance(exog, pd.Series | pd.DataFrame):
        return None
    return labels_like(exog.index, like).unique()


def future_inputs(
    exog: Any, timeline: Timeline, steps: int, input_names: Sequence[str] | None
) -> Float[np.ndarray, "steps inputs"]:
    """The regressors on the `steps` rows after `timeline`, matched by date and by name.

    `input_names` is empty for a model without regressors; None takes the columns as they come.

    >>> future_inputs({"b": [3, 4], "a": [1, 2]}, counter(10), 2, ("a", "b")).tolist()
    [[1.0, 3.0], [2.0, 4.0]]
    """
    what = "The future exog"
    table = input_table(exog, input_names, what)
    if table is None:
        return np.empty((steps, 0))
    values, dates = table.values, None
    if table.index is not None:
        given, dates = labels_like(table.index, timeline.index), timeline.future(steps)
        timed = is_time(timeline.index)
        numbered = given.dtype.kind in "iu" and dates.dtype.kind in "iu"
        if (timed and is_time(given)) or (numbered and dates.isin(given).all()):
            values = values[rows_at(given, dates, what)]
        elif timed and len(values) == steps > 0:
            warn(
                f"{what} has no dates; its rows were taken in order, from {show(dates[0])}. "
                "Index it by date, or pass a dict or an array if that is what you mean."
            )
    if len(values) != steps:
        raise InputError(
            f"{what} has {len(values)} rows, but the forecast has {steps} steps. Pass one row "
            "for each step."
        )
    check_finite(DataTable(values, dates, table.names, True), what, allow_nan=False)
    return values


def input_table(exog: Any, input_names: Sequence[str] | None, what: str) -> DataTable | None:
    """Regressors with their columns in the order of `input_names`; None if there are none."""
    table = None if exog is None else as_table(exog, what, input_names or None)
    if table is None or not table.values.shape[1]:
        if input_names:
            raise InputError(
                f"The model has the regressors {list(input_names)}, but no values were given "
                "for them. Pass them as exog."
            )
        return None
    if input_names is None:
        return table
    if not input_names:
        raise InputError(f"{what} was given, but the model has no regressors. Leave it out.")
    if table.values.shape[1] != len(input_names):
        raise InputError(
            f"{what} has {table.values.shape[1]} columns, but the model's regressors are "
            f"{list(input_names)}. Pass one column for each, and one row for each time."
        )
    return replace(table, names=tuple(input_names))


def take_rows(values: np.ndarray, rows: Int[np.ndarray, "..."]) -> np.ndarray:
    """Those rows of a matrix, where -1 stands for a row of NaN."""
    return np.vstack([values, np.full(values.shape[1], np.nan)])[rows]


def check_inputs(
    values: np.ndarray, inserted: np.ndarray, labels: pd.Index | None, names: tuple[str, ...] | None
) -> None:
    """Refuse regressors that are not finite, but for NaN on the rows that were `inserted`."""
    if inserted.any():
        values = np.where(np.isnan(values) & inserted[:, None], 0.0, values)
    check_finite(DataTable(values, labels, names, True), "exog", allow_nan=False)


def _line_up(
    inputs: DataTable, y: DataTable, plan: Arrangement
) -> Float[np.ndarray, "time inputs"]:
    """The regressors on the rows of the plan. They are NaN only on an inserted row."""
    rows, dates = plan.rows, plan.timeline.index
    inserted = np.zeros(len(dates), bool) if rows is None else rows < 0
    if inputs.index is not None and y.index is not None and not inputs.index.equals(y.index):
        rows = rows_at(labels_like(inputs.index, dates), dates, "exog", inserted)
    elif len(inputs.values) != len(y.values):
        if len(inputs.values) != len(dates) or rows is None or (np.diff(rows[~inserted]) < 0).any():
            raise InputError(
                f"exog has {len(inputs.values)} rows and y has {len(y.values)}. Pass one row of "
                "regressors for each row of y."
            )
        rows = None
    values = inputs.values if rows is None else take_rows(inputs.values, rows)
    check_inputs(values, inserted, None if y.index is None else dates, inputs.names)
    return values


def zero_unknown(
    exog: Float[np.ndarray, "time inputs"],
    dates: pd.Index,
    names: tuple[str, ...] | None,
    needs: Needs,
) -> bool:
    """Put 0 for each NaN of an inserted row, unless the model would remember it. Was there any?"""
    unknown = np.isnan(exog)
    if not unknown.any():
        return False
    for row, column in np.argwhere(unknown & needs.remembered(names, exog.shape[1]))[:1]:
        raise InputError(needs.refusal(names, column, dates[row]))
    exog[unknown] = 0.0
    return True


def rows_at(
    given: pd.Index, dates: pd.Index, what: str, optional: np.ndarray | None = None
) -> Int[np.ndarray, " time"]:
    """The row of `given` for each date. Only `optional` dates may be absent, as -1."""
    if isinstance(dates, pd.PeriodIndex) and isinstance(given, pd.DatetimeIndex):
        given = periods_holding(given, dates.freq)
    elif isinstance(given, pd.PeriodIndex) and isinstance(dates, pd.DatetimeIndex):
        periods = periods_holding(dates, given.freq)
        dates = periods if periods.is_unique else dates
    elif given.dtype.kind == "f" and dates.dtype.kind == "f":
        # Decimal years that were carried forward differ from written ones by rounding.
        given, dates = (pd.Index(np.round(index.to_numpy(), 9)) for index in (given, dates))
    if not given.is_unique:
        raise InputError(
            f"{what} has two rows for {show(given[given.duplicated()][0])}. Keep one row for "
            "each date."
        )
    rows = locate(given, dates)
    absent = rows < 0 if optional is None else (rows < 0) & ~optional
    if absent.any():
        span = f"runs from {show(given[0])} to {show(given[-1])}" if len(given) else "is empty"
        raise InputError(
            f"{what} has no row for {show(dates[absent][0])} ({absent.sum()} of {len(dates)} are "
            f"absent); its index {span}. Regressors are matched by date: index them like y, or "
            "pass an array to match them by position."
        )
    return rows


def rows_of_pool(given: pd.Index, pool: pd.Index, what: str) -> Int[np.ndarray, " pool"]:
    """The row of `given` for each date of a pool, which may repeat them; -1 where it has none."""
    places, distinct = pd.factorize(pool)
    return rows_at(given, distinct, what, np.ones(len(distinct), bool))[places]


def periods_holding(dates: pd.DatetimeIndex, freq: pd.offsets.BaseOffset) -> pd.PeriodIndex:
    """The period of each date, by the clock on which the dates were set."""
    local, assumption = local_dates(dates)
    if assumption:
        warn(assumption)
    return local.tz_localize(None).to_period(freq)
