"""Adding new rows to a sample, with their dates and names checked against it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from ssjax.api.algorithms import algorithm_for, may_lose_digits
from ssjax.api.binding import ModelNeeds
from ssjax.core.arguments import choice
from ssjax.core.errors import InputError, warn
from ssjax.core.integration import in_levels
from ssjax.core.system import Start, System
from ssjax.estimation.likelihood import ALGORITHMS, choose_filter
from ssjax.kernels.filter import FastFilter, Filter
from ssjax.kernels.linear.filters import ConditionalSquares, Kalman
from ssjax.kernels.linear.kalman import FinalState, final_state
from ssjax.kernels.linear.recursion import kalman_update
from ssjax.kernels.outputs import Innovations
from ssjax.kernels.sample import Sample, padded_length
from ssjax.models.abilities import Footprint, HasFootprint
from ssjax.models.base import Model
from ssjax.models.linear import LinearModel, outline_of
from ssjax.models.queries import check_sample, footprint_of
from ssjax.runtime.compilation import compiled
from ssjax.series.calendars.dates import (
    DATED,
    Timeline,
    arrange,
    counter,
    is_time,
    labels_like,
    show,
    skipped_notice,
    week_with_holidays,
)
from ssjax.series.needs import ZEROED
from ssjax.series.observations import (
    Observations,
    check_inputs,
    future_inputs,
    input_table,
    periods_holding,
    rows_at,
    take_rows,
    with_open_days,
    zero_unknown,
)
from ssjax.series.tables import DataTable, as_table, check_finite


def appended(model: Model, data: Observations, y: Any, exog: Any) -> Observations:
    """The sample followed by the rows of `y`, and by a row of NaN for each date that they skip."""
    table, old, needs = _new_rows(data, y), data.timeline, ModelNeeds(model)
    exog = {name: np.ravel(exog[name]) for name in exog} if _is_one_row(exog) else exog
    if not data.is_labelled:
        timeline = counter(len(old) + len(table.values))
        new = _NewDates(timeline.index[len(old) :], np.ones(len(table.values), bool), True)
    else:
        old = with_open_days(data, exog).timeline if table.index is None else old
        new = _new_dates(old, table)
        timeline = Timeline(old.index.append(new.labels.rename(old.index.name)))
    check_sample(model, len(timeline))

    values = np.full((len(new.labels), data.y.shape[1]), np.nan)
    values[new.is_given] = table.values
    names = model.input_names or ()
    inputs = _new_inputs(exog, names, table, old, new)
    zeroed = zero_unknown(inputs, new.labels, names, needs)
    if not new.is_given.all():
        notice = skipped_notice(new.labels[~new.is_given])
        warn(f"{notice} {ZEROED}" if zeroed else notice)
    is_first_holiday = not new.is_expected and not week_with_holidays(old)
    if is_first_holiday and (slip := needs.slip(week_with_holidays(timeline))):
        warn(slip)
    return dataclasses.replace(
        data,
        y=np.concatenate([data.y, values]),
        exog=np.concatenate([data.exog, inputs]),
        timeline=timeline,
    )


class _NewDates(NamedTuple):
    """The labels that follow a sample: which were given, and whether all were foreseen."""

    labels: pd.Index
    is_given: Bool[np.ndarray, " time"]
    is_expected: bool


def _new_inputs(
    exog: Any, names: tuple[str, ...], y: DataTable, old: Timeline, new: _NewDates
) -> Float[np.ndarray, "time inputs"]:
    """The regressors of the new rows. They are NaN only on a date that was inserted."""
    inputs, rows = input_table(exog, names, "exog"), len(y.values)
    if inputs is None:
        return np.empty((len(new.labels), 0))
    if inputs.index is None or (y.index is not None and inputs.index.equals(y.index)):
        if len(inputs.values) not in (rows, len(new.labels)):
            raise InputError(
                f"exog has {len(inputs.values)} rows and the new y has {rows}. Pass one row of "
                "regressors for each new row."
            )
        at = np.arange(len(new.labels))
        if len(inputs.values) == rows:
            at = np.where(new.is_given, np.cumsum(new.is_given) - 1, -1)
    elif new.is_expected:
        return future_inputs(exog, old, rows, names)
    else:
        at = rows_at(labels_like(inputs.index, new.labels), new.labels, "exog", ~new.is_given)
    values = take_rows(inputs.values, at)
    check_inputs(values, ~new.is_given, new.labels, names)
    return values


def _is_one_row(exog: Any) -> bool:
    return isinstance(exog, dict) and all(map(np.isscalar, exog.values()))


def _new_rows(data: Observations, y: Any) -> DataTable:
    width, what = data.y.shape[1], "The new y"
    if np.isscalar(y) or getattr(y, "ndim", None) == 0:
        y = [y]
    elif width > 1 and isinstance(y, pd.Series):
        y = y.to_frame().T if y.name is not None else {str(k): [v] for k, v in y.items()}
    elif width > 1 and isinstance(y, list | tuple | np.ndarray) and np.shape(y) == (width,):
        y = [y]
    by_name = width > 1 or isinstance(y, pd.DataFrame) and y.shape[1] > 1
    table = as_table(y, what, data.series_names if by_name else None)
    if not len(table.values) or table.values.shape[1] != width:
        raise InputError(
            f"{what} has shape {table.values.shape}, but the fit is of {width} series. Give one "
            "row or more, with time on the first axis."
        )
    check_finite(table, what, allow_nan=True)
    return table


def _new_dates(timeline: Timeline, table: DataTable) -> _NewDates:
    """The labels of the new rows, as they would be in a fit to the whole sample."""
    old, every = timeline.index, np.ones(len(table.values), bool)
    if table.index is None:
        return _NewDates(timeline.future(len(every)), every, True)
    given = labels_like(table.index, old)
    if not isinstance(old, DATED) and old.dtype.kind not in "iuf":
        return _NewDates(given, every, False)
    expected = timeline.future(len(every), quietly=True)
    wrong = ~_same(given, expected)
    if not wrong.any():
        return _NewDates(expected, every, True)

    later = _in_form_of(old, given)
    if later is not None and is_time(old):
        joined = old.append(later.rename(old.name))
        if joined.is_monotonic_increasing and joined.is_unique:
            plan, grid = arrange(joined), timeline.grid
            whole = plan.timeline.index
            if plan.timeline.grid and whole[: len(old)].equals(old):
                is_given = every if plan.rows is None else plan.rows[len(old) :] >= 0
                return _NewDates(whole[len(old) :], is_given, False)
            # Special openings, and dates that follow no rule, cannot be foreseen.
            if grid is None or grid.week:
                return _NewDates(later, every, False)
    at = int(wrong.argmax())
    raise InputError(
        f"The new rows do not follow on: the data end at {show(old[-1])}, so new row {at} should "
        f"be {show(expected[at])}, but it is {show(given[at])}. Pass only new rows, in order and "
        "on the calendar of the data; or pass an array, to go by position."
    )


def _in_form_of(old: pd.Index, given: pd.Index) -> pd.Index | None:
    """The labels as the same kind as the old ones, and in their zone; None if they are not."""
    if isinstance(old, pd.DatetimeIndex) and isinstance(given, pd.DatetimeIndex):
        if (old.tz is None) != (given.tz is None):
            return None
        return given if old.tz is None else given.tz_convert(old.tz)
    if isinstance(old, pd.PeriodIndex) and isinstance(given, pd.DatetimeIndex):
        return periods_holding(given, old.freq)
    are_numbers = old.dtype.kind in "iuf" and given.dtype.kind in "iuf"
    return given if are_numbers or given.dtype == old.dtype else None


def _same(given: pd.Index, expected: pd.Index) -> np.ndarray:
    """Which labels agree. A date agrees with the period that holds it."""
    try:
        every = np.ones(len(expected), bool)
        return rows_at(given, expected, "The new y", every) == np.arange(len(expected))
    except (TypeError, pd.errors.InvalidIndexError):
        return np.zeros(len(expected), bool)


class Resumed(LinearModel, HasFootprint):
    """A model on the rows from `origin` on, started from what the earlier rows say of its state.

    `past` holds the earlier inputs, with room for the later ones, if the matrices depend on the
    date. They are then built for all dates, but only the later ones are filtered.
    """

    model: LinearModel
    state: FinalState
    origin: Int[Array, ""]
    past: Float[Array, "rows r"] | None

    @staticmethod
    def after(model: Any, state: FinalState, exog: np.ndarray, room: int) -> "Resumed":
        """The model after the rows of `exog`, for samples that are padded to `room` rows."""
        past = None
        if outline_of(model).is_dated:
            past = np.pad(exog, ((0, padded_length(len(exog) + room) - len(exog)), (0, 0)))
        return Resumed(model, state, np.asarray(len(exog)), past)  # type: ignore[arg-type]

    @property
    def n_series(self) -> int:
        return self.model.n_series

    def footprint(self) -> Footprint:
        return footprint_of(self.model)

    def _system(self, exog: Float[Array, "time r"]) -> System:
        whole = exog
        if self.past is not None:
            whole = jax.lax.dynamic_update_slice_in_dim(self.past, exog, self.origin, 0)
        system = in_levels(self.model.system(whole), whole)
        if self.past is not None:
            system = system.at(self.origin + jnp.arange(len(exog)))
        return system.replace(start=Start(self.state.mean, self.state.cov), differenced=None)


def filter_onward(
    model: Model,
    resumed: Resumed | None,
    data: Observations,
    rows: int,
    own: Filter,
    algorithm: str,
) -> Filter:
    """The filter for data that have grown from `rows` rows: by default the fit's `own`.

    If the model can be `resumed`, only the new rows are examined for a loss of digits.
    """
    is_default = choice(algorithm, "algorithm", ALGORITHMS) == "auto"
    if isinstance(own, ConditionalSquares) and not is_default:
        raise InputError(
            f"algorithm is {algorithm!r}, but objective='css' runs no filter. Drop it."
        )
    if is_default and (not isinstance(own, Kalman | FastFilter) or not may_lose_digits(model)):
        return own
    if is_default and resumed is not None:
        new = dataclasses.replace(data, y=data.y[rows:], exog=data.exog[rows:])
        algorithm = algorithm_for(resumed, new, algorithm)
    else:
        algorithm = algorithm_for(model, data, algorithm)
    return own if algorithm == "auto" else choose_filter(model, None, algorithm)


@compiled
def final_state_program(model: LinearModel, sample: Sample) -> FinalState:
    return final_state(model.system(sample.exog), sample)


@compiled
def resume_program(model: Resumed, sample: Sample) -> tuple[Innovations, FinalState]:
    return kalman_update(model.system(sample.exog), sample)
