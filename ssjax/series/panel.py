"""Many series for one model, from lists, arrays, wide frames or long frames."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, UInt64

from ssjax.core.errors import InputError, warn
from ssjax.core.limits import check_numbers
from ssjax.series.calendars.dates import Timeline, show
from ssjax.series.frames import (
    code_times,
    flatten,
    index_by,
    require_columns,
    stack_long,
    stack_wide,
    wide_by_time,
)
from ssjax.series.needs import ANY_REGRESSION, Needs
from ssjax.series.observations import (
    Observations,
    future_inputs,
    input_table,
    open_days,
    rows_of_pool,
    take_rows,
)
from ssjax.series.stack import (
    Stack,
    from_array,
    from_items,
    input_cube,
    is_dask_frame,
    is_frame,
    is_itemised,
    items_for,
)
from ssjax.series.stack_dates import Tail, coded_dates, extended
from ssjax.series.tables import as_floats, as_table, is_columnar, to_pandas


@dataclass(frozen=True, eq=False, repr=False)
class Panel:
    """Series that are ready for a model. `layout` is "list", "dict", "array", "wide" or "long"."""

    ids: pd.Index
    layout: str
    id_column: str
    time_column: str
    stack: Stack
    _open_days: pd.Index | None = None

    @property
    def lengths(self) -> Int[np.ndarray, " panel"]:
        """The rows of each series, inserted ones included. An unreadable series has none."""
        return self.stack.lengths

    @property
    def input_names(self) -> tuple[str, ...] | None:
        """The names of the regressors, if they have any."""
        return self.stack.input_names

    @property
    def n_inputs(self) -> int:
        """The number of regressors."""
        return self.stack.exog.shape[1]

    @property
    def n_columns(self) -> int:
        """The numbers in a row: observed variables and regressors."""
        return self.stack.y.shape[1] + self.n_inputs

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the observed variables of each series."""
        count = self.stack.y.shape[1]
        return self.stack.series_names or tuple(f"y{at + 1}" for at in range(count))

    def distinct_timelines(self) -> list[Timeline]:
        """A timeline for each group of usable series that have the same future dates."""
        usable = np.setdiff1d(np.arange(len(self)), list(self.problems))
        first = usable[np.unique(self.stack.groups[usable], return_index=True)[1]]
        return [each for at in first.tolist() if (each := self.stack.timelines[at]) is not None]

    def numbers(self) -> tuple[np.ndarray, ...]:
        """All that estimates depend on: the lengths, the values and the regressors."""
        return self.lengths, self.stack.y, self.stack.exog

    @property
    def problems(self) -> dict[int, str]:
        """The reason why a series cannot be used, by its position."""
        return self.stack.problems

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        return f"Panel({len(self)} series, layout={self.layout!r}, {len(self.problems)} unusable)"

    def __getitem__(self, position: int) -> Observations:
        stack, position = self.stack, range(len(self))[operator.index(position)]
        if position in stack.problems:
            raise InputError(f"Series {self.quoted_id(position)}: {stack.problems[position]}")
        rows, timeline = stack.rows(position), self._timeline(position)
        assert timeline is not None
        names, is_vector = stack.series_names, stack.y.shape[1] > 1
        if not is_vector and not isinstance(self.ids, pd.RangeIndex):
            names = (str(self.ids[position]),)
        y, exog = stack.y[rows], stack.exog[rows]
        is_labelled = not timeline.index.equals(pd.RangeIndex(len(y)))
        return Observations(y, exog, timeline, names, stack.input_names, is_vector, is_labelled)

    def block(
        self, indices: Any, length: int
    ) -> tuple[Float[np.ndarray, "batch time series"], Float[np.ndarray, "batch time inputs"]]:
        """Some series, padded at the end to `length`: y with NaN and exog with zeros.

        An unusable series is all padding.
        """
        stack, indices = self.stack, np.asarray(indices, np.int64)
        lengths, starts = stack.lengths[indices], stack.starts[indices]
        if lengths.max(initial=0) > length:
            raise InputError(f"A series has {lengths.max()} rows, so length={length} is too short.")
        y = np.full((len(indices), length, stack.y.shape[1]), np.nan)
        exog = np.zeros((len(indices), length, self.n_inputs))
        longest = lengths.max(initial=0)
        if not longest:
            return y, exog
        if lengths.min() == longest and (np.diff(starts) == longest).all():
            rows = slice(starts[0], starts[-1] + longest)
            for out, source in ((y, stack.y), (exog, stack.exog)):
                out[:, :longest] = source[rows].reshape(len(indices), longest, source.shape[1])
            return y, exog
        for out, source in ((y, stack.y), (exog, stack.exog)):
            if not source.size:
                continue
            for series, start, count in zip(out, starts.tolist(), lengths.tolist(), strict=True):
                series[:count] = source[start : start + count]
        return y, exog

    def with_open_days(self, exog: Any) -> "Panel":
        """The panel, whose next dates leave out the working days that `exog` has for no series."""
        usable = next((at for at in range(len(self)) if at not in self.problems), None)
        timeline = None if usable is None else self.stack.timelines[usable]
        if exog is None or timeline is None or not (timeline.grid and timeline.grid.week):
            return self
        items = (
            exog.values() if isinstance(exog, Mapping) else exog if is_itemised(exog) else [exog]
        )
        frames = (flatten(each, self.id_column) for each in items if is_frame(each))
        labels = (open_days(index_by(each, self.time_column), timeline.index) for each in frames)
        days = [each for each in labels if each is not None]
        return replace(self, _open_days=days[0].append(days[1:]).unique()) if days else self

    def _timeline(self, position: int) -> Timeline | None:
        timeline = self.stack.timelines[position]
        if timeline is None or self._open_days is None:
            return timeline
        return replace(timeline, open_days=self._open_days)

    def future_frame(
        self, steps: int, columns: Mapping[str, Float[np.ndarray, "panel steps"]]
    ) -> pd.DataFrame:
        """A long frame of ids, future dates and `columns`. Unknown dates are left empty."""
        pool, codes = self._future_dates(steps)
        flat = {name: np.ravel(values) for name, values in columns.items()}
        return self.with_columns(self._keys(steps, pool, codes.ravel()), flat)

    def past_frame(self, columns: Mapping[str, Float[np.ndarray, " rows"]]) -> pd.DataFrame:
        """The same for the rows of the data, inserted ones included."""
        return self.with_columns(self._keys(self.lengths, *coded_dates(self.stack)), columns)

    def _keys(self, rows: Any, pool: pd.Index, codes: Int[np.ndarray, " rows"]) -> pd.DataFrame:
        if (codes < 0).any() and pool.dtype.kind in "iu":
            pool = pool.astype("Int64")
        dates = pool.array.take(codes, allow_fill=True)
        keys = {self.id_column: self.ids.repeat(rows), self.time_column: dates}
        return pd.DataFrame(keys, copy=False)

    def with_columns(self, keys: pd.DataFrame, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
        for name in set(keys) & set(columns):
            raise InputError(f"The result has a column {name!r} of its own. Rename the data's.")
        return keys.assign(**columns)

    def by_variable(self, name: str, values: Float[np.ndarray, "rows series"]) -> dict[str, Any]:
        """One column of this name, or for a vector model one for each variable, as `name.sales`."""
        if values.shape[1] == 1:
            return {name: values[:, 0]}
        return {f"{name}.{each}": values[:, at] for at, each in enumerate(self.variables)}

    def periods(self) -> Int[np.ndarray, " panel"]:
        """The rows in the natural season of each series' dates, or 1."""
        _, first, group = np.unique(self.stack.groups, return_index=True, return_inverse=True)
        timelines = (self.stack.timelines[position] for position in first.tolist())
        return np.array([(each and each.period) or 1 for each in timelines], int)[group]

    def followed_by(self, tails: Sequence[Tail]) -> "Panel":
        return replace(self, stack=extended(self.stack, tails))

    def future_inputs(self, exog: Any, steps: int) -> Float[np.ndarray, "panel steps inputs"]:
        """The regressors of the next `steps` rows of each series; zeros for an unusable one.

        `exog` is a long frame, one dated frame that all series share, a mapping by id, a list,
        or an array.
        """
        what, width = "The future exog", self.n_inputs
        names = self.input_names or tuple(f"x{i + 1}" for i in range(width))
        check_numbers(len(self) * steps * width, what, "Ask for fewer steps.")
        if exog is None or not width:
            input_table(None if exog is None else np.ones((1, 1)), names, what)
            return np.zeros((len(self), steps, 0))
        frame = flatten(exog, self.id_column) if is_frame(exog) else None
        if isinstance(frame, pd.DataFrame) and self.id_column in frame.columns:
            out = self._long_inputs(frame, names, steps)
        elif frame is not None or is_itemised(exog):
            out = self._itemised_inputs(exog, steps)
        else:
            out = input_cube(exog, len(self), steps, names, what)
        out[list(self.problems)] = 0.0
        if not np.isfinite(out).all():
            position, step, column = np.argwhere(~np.isfinite(out))[0]
            timeline = self._timeline(position)
            assert timeline is not None
            raise InputError(
                f"{what} has no finite value of {names[column]!r} for series "
                f"{self.quoted_id(position)} at {show(timeline.future(steps)[step])}. Give every "
                f"series its regressors on all {steps} dates after its last."
            )
        return out

    def quoted_id(self, position: int) -> str:
        return repr(self.ids[position : position + 1].tolist()[0])

    def _future_dates(self, steps: int) -> tuple[pd.Index, Int[np.ndarray, "panel steps"]]:
        """A pool of dates, and each series' future as codes into it (-1 where unknown)."""
        _, first, group = np.unique(self.stack.groups, return_index=True, return_inverse=True)
        timelines = [self._timeline(position) for position in first.tolist()]
        futures = [timeline.future(steps) for timeline in timelines if timeline is not None]
        known = np.array([timeline is not None for timeline in timelines])
        codes = (np.cumsum(known) - 1)[:, None] * steps + np.arange(steps)
        codes[~known] = -1
        pool = futures[0].append(futures[1:]) if futures else pd.DatetimeIndex([])
        return pool, codes[group]

    def _long_inputs(self, frame: pd.DataFrame, names: tuple[str, ...], steps: int) -> np.ndarray:
        what = "The future exog"
        require_columns(frame, [self.time_column], what, "Lay it out like the data.")
        values = as_table(frame.drop(columns=self.time_column), what, names).values
        owner = self.ids.get_indexer(frame[self.id_column])
        pool, codes = self._future_dates(steps)
        times, given = code_times(frame[self.time_column], pool)
        ours = (owner >= 0) & (times >= 0)
        keys = pd.Index((owner * (len(given) + 1) + times)[ours])
        if not keys.is_unique:
            position, time = divmod(keys[keys.duplicated()][0], len(given) + 1)
            raise InputError(
                f"{what} has two rows for series {self.quoted_id(position)} at "
                f"{show(given[time])}. Keep one."
            )
        wanted = np.append(rows_of_pool(given, pool, what), -1)[codes]
        wanted = np.where(wanted < 0, -1, np.arange(len(self))[:, None] * (len(given) + 1) + wanted)
        rows = keys.get_indexer(wanted.ravel()).reshape(wanted.shape)
        return take_rows(values[ours], rows)

    def _itemised_inputs(self, exog: Any, steps: int) -> np.ndarray:
        stack, shared = self.stack, is_frame(exog)
        if shared:
            exog = index_by(to_pandas(exog) if is_columnar(exog) else exog, self.time_column)
        out, done = np.zeros((len(self), steps, self.n_inputs)), {}
        for position, item in enumerate(items_for(exog, self.ids, "the future exog")):
            key = stack.groups[position] if shared else position
            if position in stack.problems:
                continue
            if key not in done:
                timeline = self._timeline(position)
                assert timeline is not None
                try:
                    done[key] = future_inputs(item, timeline, steps, self.input_names)
                    if done[key].shape[1] != self.n_inputs:
                        raise InputError(f"The future exog must have {self.n_inputs} columns.")
                except InputError as error:
                    raise InputError(f"Series {self.quoted_id(position)}: {error}") from None
            out[position] = done[key]
        return out


def only_dates(labels: pd.Series) -> pd.Series:
    """The next labels of a series with one date are row numbers. This leaves them empty, since a
    column of Parquet or Dask has one type."""
    is_date = [isinstance(each, pd.Timestamp | pd.Period | pd.Timedelta) for each in labels]
    return labels.astype(object).where(is_date, pd.NaT)


def id_hashes(ids: pd.Index) -> UInt64[np.ndarray, " ids"]:
    """A number for each id that is the same in any process, whatever type holds the id."""
    values = np.asarray(ids)
    if values.dtype.kind in "iu":
        return pd.util.hash_array(values.astype(np.int64))
    return pd.util.hash_array(np.array(list(map(str, ids.tolist())), object), categorize=False)


class KeepsPanel:
    """A result that keeps the many series that it came from, for other layers to show."""

    _panel: Panel

    def _history(self, position: int) -> Observations:
        return self._panel[position]


def panel_of(result: KeepsPanel) -> Panel:
    return result._panel


def history_of(result: KeepsPanel, position: int) -> Observations:
    """The data of one series, on the scale of the result."""
    return result._history(position)


def panel(
    data: Any,
    exog: Any = None,
    *,
    id_column: str = "unique_id",
    time_column: str = "ds",
    value_column: str | Sequence[str] = "y",
    n_series: int = 1,
    input_names: Sequence[str] | None = None,
    needs: Needs = ANY_REGRESSION,
) -> Panel:
    """Gather many series, treating each as `observations` would.

    `data` is a list or a dict of series, an array of series by time (by variable, when
    `n_series` > 1), a wide frame of dates by series, or a long frame: one that has `id_column`.
    `exog` has an item for each series, or is one dated frame that all share; for a long frame
    it is a list of its columns. A series that cannot be used is listed in `Panel.problems`.
    What was done about dates is told in one warning.

    >>> many = panel({"a": [1, 2, 3], "b": [4, float("inf")], "c": [5]})
    >>> many.block([0, 2], 4)[0][..., 0].tolist(), list(many.problems)
    ([[1.0, 2.0, 3.0, nan], [5.0, nan, nan, nan]], [1])
    """
    names = None if input_names is None else tuple(input_names)
    if is_dask_frame(data) or is_dask_frame(exog):
        raise InputError("These data must be in memory. Call compute() on the Dask frame.")
    if is_frame(data):
        frame = flatten(data, id_column)
        if isinstance(frame, pd.Series):
            raise InputError("The data are one series. Use fit, or pass a list of series.")
        _require_data(frame.size)
        if id_column in frame.columns:
            layout = "long"
            values = [value_column] if isinstance(value_column, str) else list(value_column)
            if len(values) != n_series:
                raise InputError(
                    f"The model is for {n_series} variables, but value_column is {values}. "
                    "Name one column for each."
                )
            keys = (id_column, time_column)
            ids, stack = stack_long(frame, exog, keys, values, names, needs)
        else:
            layout = "wide"
            frame = wide_by_time(frame, id_column, time_column, n_series)
            ids, stack = frame.columns, stack_wide(frame, exog, names, needs)
    else:
        layout, ids, items = _itemise(data, n_series)
        if layout == "array" and not (is_frame(exog) or is_itemised(exog)):
            stack = from_array(items, exog, names)
        else:
            inputs = None if exog is None else items_for(exog, ids, "exog")
            stack = from_items(items, inputs, n_series, names, needs)
    stack.screen()
    result = Panel(ids, layout, id_column, time_column, stack)
    if stack.notices:
        first = min(stack.notices)
        warn(
            f"The dates of {len(stack.notices)} of {len(ids)} series needed attention. The "
            f"first is {result.quoted_id(first)}: {stack.notices[first]}"
        )
    return result


def _require_data(size: int) -> None:
    if not size:
        raise InputError("The panel is empty. Pass at least one series with one value.")


def _itemise(data: Any, n_series: int) -> tuple[str, pd.Index, Any]:
    """The layout, the ids and the series of anything but a frame."""
    if isinstance(data, Mapping):
        _require_data(len(data))
        return "dict", pd.Index(list(data), tupleize_cols=False), list(data.values())
    is_array = hasattr(data, "shape") and not (data.dtype == object and data.ndim == 1)
    if is_array:
        values = as_floats(data, "The panel")
        if values.ndim == 2 and n_series == 1:
            values = values[..., None]
        if values.ndim != 3 or values.shape[2] != n_series:
            shape = "(series, time)" if n_series == 1 else f"(series, time, {n_series})"
            raise InputError(f"The panel has shape {values.shape}. Pass an array of {shape}.")
        _require_data(values.size)
        return "array", pd.RangeIndex(len(values)), values
    if isinstance(data, str | bytes) or not hasattr(data, "__iter__"):
        raise InputError(
            f"A panel cannot be made of a {type(data).__name__}. Pass a list of series, an "
            "array or a frame; ssjax.read turns a file into one."
        )
    items = list(data)
    _require_data(len(items))
    if all(np.isscalar(item) for item in items):
        raise InputError("The data are one series. Use fit, or pass a list of series.")
    ids: pd.Index = pd.RangeIndex(len(items))
    if all(isinstance(item, pd.Series) and item.name is not None for item in items):
        named = pd.Index([item.name for item in items], tupleize_cols=False)
        ids = named if named.is_unique else ids
    return "list", ids, items
