"""Find the ids, dates, values and regressors in a wide or a long frame."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ssjax.core.errors import InputError, warn
from ssjax.series.calendars.dates import (
    DATED,
    EVEN_ENOUGH,
    LONGEST_HOLIDAY,
    Timeline,
    arrange,
    as_time_index,
    is_time,
    labels_like,
    show,
    week_with_holidays,
)
from ssjax.series.calendars.spacing import SPARSEST, Grid, Week, find_grid
from ssjax.series.calendars.spellings import spelling_of
from ssjax.series.needs import ZEROED, Needs
from ssjax.series.observations import input_table, prepare, rows_of_pool, take_rows
from ssjax.series.stack import (
    Stack,
    from_array,
    from_items,
    input_cube,
    is_frame,
    is_itemised,
    items_for,
)
from ssjax.series.tables import DataTable, as_floats, index_by_date, is_columnar, to_pandas

Rows = Int[np.ndarray, " rows"]
# On a regular calendar, this many of the last dates settle the next ones.
_TAIL = 40


@dataclass(frozen=True)
class CodedTimelines:
    """Timelines held as codes into one pool of dates, and built when asked for."""

    pool: pd.Index
    codes: Rows
    ends: Int[np.ndarray, " panel"]
    usable: Bool[np.ndarray, " panel"]
    spelled_as: pd.Index | None

    def __getitem__(self, position: int) -> Timeline | None:
        if not self.usable[position]:
            return None
        start = self.ends[position - 1] if position else 0
        return Timeline(
            self.pool[self.codes[start : self.ends[position]]], spelled_as=self.spelled_as
        )


def require_columns(frame: pd.DataFrame, names: Sequence[Any], what: str, cure: str) -> None:
    """Refuse a frame that lacks one of `names`, or has it twice."""
    have = frame.columns.tolist()
    for name in names:
        if have.count(name) != 1:
            fault = "two columns named" if name in have else "no column"
            raise InputError(f"{what} has {fault} {name!r}; it has {have[:20]}. {cure}")


def code_times(column: pd.Series, like: pd.Index | None = None) -> tuple[Rows, pd.Index]:
    """Each row's place among the sorted distinct dates, or -1 if it has none; and those dates.

    Whole numbers are read as those of `like` were.
    """
    codes, distinct = pd.factorize(column)
    labels = pd.Index(distinct, name=str(column.name))
    labels = as_time_index(labels) if like is None else labels_like(labels, like)
    if not is_time(labels):
        raise InputError(
            f"Column {column.name!r} must hold dates or numbers, not {labels[:3].tolist()}. "
            "Convert it with pandas.to_datetime."
        )
    ranks, pool = pd.factorize(labels, sort=True)
    return np.append(ranks, -1)[codes], pool.rename(column.name)


def numbers_or_faults(column: pd.Series) -> tuple[Float[np.ndarray, " rows"], dict[int, str]]:
    """A column as numbers; the rows that hold something else are NaN, each with its reason."""
    what = f"Column {column.name!r}"
    try:
        return as_floats(column, what), {}
    except InputError:
        items = column.to_numpy(object)
        text = np.array([isinstance(item, str) for item in items])
        if not pd.notna(items[~text]).any():
            raise
    values = as_floats(np.where(text, None, items), what)
    rows = np.flatnonzero(text).tolist()
    return values, {row: f"{what} holds the text {items[row][:40]!r}." for row in rows}


def from_long(
    frame: pd.DataFrame,
    id_column: str,
    time_column: str,
    value_columns: Sequence[str],
    inputs: Sequence[str] | DataTable,
    needs: Needs,
    second: pd.DataFrame | None = None,
) -> tuple[pd.Index, Stack]:
    """The ids in order of appearance, and their series.

    `inputs` names columns of the frame, or is a dated table that all series share. `second` is
    the long frame that those columns came from, which may have them on skipped dates too.
    """
    owner, ids = pd.factorize(frame[id_column])
    if (owner < 0).any():
        raise InputError(
            f"Column {id_column!r} is empty at position {np.argmin(owner)}. Give every row an id."
        )
    times, pool = code_times(frame[time_column])
    problems: dict[int, str] = {}
    columns = []
    for name in [*value_columns, *(() if isinstance(inputs, DataTable) else inputs)]:
        column, faults = numbers_or_faults(frame[name])
        columns.append(column)
        problems |= {int(owner[row]): reason for row, reason in faults.items()}
    values = np.column_stack(columns)

    notices: dict[int, str] = {}
    if (np.diff(owner) < 0).any():
        order = np.argsort(owner, kind="stable")
        owner, times, values = owner[order], times[order], values[order]
    within = owner[1:] == owner[:-1]
    if (unsorted := within & (times[1:] < times[:-1])).any():
        notice = "The dates were not in order; the rows were sorted, oldest first."
        notices = dict.fromkeys(np.unique(owner[1:][unsorted]).tolist(), notice)
        order = np.argsort(owner * (len(pool) + 1) + times)
        times, values = times[order], values[order]

    usable = np.ones(len(ids), bool)
    repeats = np.flatnonzero(within & (times[1:] == times[:-1]) & (times[1:] >= 0))
    for row in repeats[np.unique(owner[repeats], return_index=True)[1]]:
        problems[int(owner[row])] = (
            f"The date {show(pool[times[row]])} is repeated. Keep one row for each date."
        )
    undated = np.unique(owner[times < 0])
    problems |= dict.fromkeys(undated.tolist(), "A date is missing. Fill it in or drop the row.")
    usable[owner[repeats]] = usable[undated] = False

    filler = _Filler(pool, np.maximum(times, 0), owner, usable, needs)
    pool, codes, lengths, target = filler.run()
    inserted = np.zeros(len(codes), bool)
    if target is not None:
        spread = np.full((len(codes), values.shape[1]), np.nan)
        spread[target], values = values, spread
        inserted[:] = True
        inserted[target] = False
    width = len(value_columns)
    y, exog = np.ascontiguousarray(values[:, :width]), values[:, width:].copy()
    if isinstance(inputs, DataTable):
        rows = rows_of_pool(labels_like(inputs.index, pool), pool, "exog")
        exog = take_rows(inputs.values, rows[codes])
    elif second is not None and len(inputs) and inserted.any():
        skipped = np.repeat(np.arange(len(ids)), lengths)[inserted], pool[codes[inserted]]
        owners = pd.Index(ids).get_indexer(second[id_column])
        exog[inserted] = _values_at(second[list(inputs)], owners, second[time_column], *skipped)
    names = inputs.names if isinstance(inputs, DataTable) else tuple(map(str, inputs)) or None
    unknown = np.isnan(exog) & inserted[:, None]
    exog[unknown] = 0.0
    ends = np.cumsum(lengths)
    if unknown.any():
        rows, lost = np.nonzero(unknown & needs.remembered(names, exog.shape[1]))
        faulty, first = np.unique(np.searchsorted(ends, rows, "right"), return_index=True)
        dates = pool[codes[rows[first]]]
        for position, at, date in zip(faulty.tolist(), lost[first], dates, strict=True):
            problems.setdefault(position, needs.refusal(names, at, date))
    zeroed = set(np.searchsorted(ends, np.flatnonzero(unknown.any(axis=1)), "right").tolist())
    said = [
        (at, f"{text} {ZEROED}" if at in zeroed else text) for at, text in filler.notices.items()
    ]
    for position, notice in [*said, *filler.slips.items()]:
        notices[position] = f"{notices.get(position, '')} {notice}".lstrip()

    stack = Stack(
        y,
        exog,
        lengths,
        CodedTimelines(pool, codes, ends, usable, filler.spelled_as),
        _future_groups(codes, lengths, filler.own_calendar, usable),
        names,
        tuple(map(str, value_columns)),
        problems,
        notices,
    )
    return pd.Index(ids, name=id_column), stack


def _values_at(
    columns: pd.DataFrame, owners: Rows, times: pd.Series, series: Rows, dates: pd.Index
) -> Float[np.ndarray, "rows inputs"]:
    """The values that a long frame has for some series on some dates; NaN where it has none."""
    codes, given = code_times(times, dates)
    places, size = rows_of_pool(given, dates, "exog"), len(given) + 1
    rows = pd.Series(np.arange(len(codes)), owners * size + codes)[(owners >= 0) & (codes >= 0)]
    rows = rows[~rows.index.duplicated(keep=False)]
    rows = rows.reindex(np.where(places < 0, -1, series * size + places), fill_value=-1)
    values = np.column_stack([numbers_or_faults(column)[0] for _, column in columns.items()])
    return take_rows(values, rows.to_numpy())


class _Filler:
    """Inserts the dates that each series skips, as `arrange` would for that series alone.

    Series that plainly follow the calendar of the whole frame are filled all at once. The
    rest go through `arrange`, once for each distinct run of dates.
    """

    def __init__(
        self, pool: pd.Index, times: Rows, owner: Rows, usable: np.ndarray, needs: Needs
    ) -> None:
        self.pool, self.times, self.owner, self.usable = pool, times, owner, usable
        self.needs = needs
        self.lengths = np.bincount(owner)
        self.starts = np.cumsum(self.lengths) - self.lengths
        self.own_calendar = np.zeros(len(usable), bool)
        self.notices: dict[int, str] = {}
        self.slips: dict[int, str] = {}
        self.spelled_as = pool if spelling_of(pool) else None

    def run(self) -> tuple[pd.Index, Rows, np.ndarray, Rows | None]:
        """The pool, its codes for the filled rows, the new lengths, and each old row's place."""
        pool, times, owner, starts = self.pool, self.times, self.owner, self.starts
        if not self.usable.any():
            return pool, times, self.lengths, None
        ticks = pool.asi8 if isinstance(pool, DATED) else pool.to_numpy()
        least, most = self._gap_range(ticks[times])
        slack = EVEN_ENOUGH if isinstance(pool, pd.DatetimeIndex | pd.TimedeltaIndex) else 1
        uneven = self.usable & (self.lengths > 1) & (most > slack * least)
        if not uneven.any():
            return pool, times, self.lengths, None

        place = np.arange(len(times)) - starts[owner]
        shared, grid = np.zeros_like(uneven), find_grid(pool)
        pools = [pool]
        if grid is not None:
            on_grid = grid.positions[times]
            shared = uneven & self._follows(on_grid, grid)
            if grid.week:
                shared &= self._keeps(grid.week, shared)
            # A series that lacks a working day has a holiday then, even if others have the day.
            if not grid.week or grid.week.rows_a_day > 1:
                place = np.where(shared[owner], on_grid - on_grid[starts][owner], place)
            pools.append(grid.label(np.arange(grid.positions[-1] + 1)))
        self.own_calendar = uneven & ~shared
        offsets = np.zeros(len(starts), np.int64)
        if grid is not None:
            offsets[shared] = len(pool) + on_grid[starts[shared]]

        size, known = sum(map(len, pools)), {}
        for position in np.flatnonzero(self.own_calendar).tolist():
            rows = slice(starts[position], starts[position] + self.lengths[position])
            key = times[rows].tobytes()
            if key not in known:
                plan = arrange(pool[times[rows]], spelled_as=self.spelled_as)
                known[key] = plan, size, self.needs.slip(week_with_holidays(plan.timeline))
                if plan.rows is not None:
                    pools.append(plan.timeline.index)
                    size += len(plan.rows)
            plan, offsets[position], slip = known[key]
            if slip:
                self.slips[position] = slip
            if plan.rows is not None:
                place[rows] = np.flatnonzero(plan.rows >= 0)
            if plan.notices:
                self.notices[position] = " ".join(plan.notices)

        lengths = place[starts + self.lengths - 1] + 1
        skipped = lengths - self.lengths
        for position in np.flatnonzero(shared & (skipped > 0)).tolist():
            self.notices[position] = (
                f"Skipped dates were inserted as missing values ({skipped[position]} in all)."
            )
        if not skipped.any():
            return pool, times, lengths, None
        new_starts = np.cumsum(lengths) - lengths
        target = new_starts[owner] + place
        codes = np.arange(lengths.sum()) + np.repeat(offsets - new_starts, lengths)
        codes[target] = times
        return pools[0].append(pools[1:]), codes, lengths, target

    def _gap_range(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and greatest step of each series with two rows or more."""
        gaps = np.append(np.diff(values), 0)
        last = self.starts + self.lengths - 1
        gaps[last] = gaps[last - 1]
        return np.minimum.reduceat(gaps, self.starts), np.maximum.reduceat(gaps, self.starts)

    def _follows(self, on_grid: Rows, grid: Grid) -> np.ndarray:
        """The series whose own dates leave no doubt that they follow the common calendar."""
        steps = np.append(np.diff(on_grid) == 1, False)
        last = self.starts + self.lengths - 1
        steps[last] = False
        span = on_grid[last] - on_grid[self.starts]
        follows = 2 * np.add.reduceat(steps, self.starts, dtype=np.int64) >= self.lengths
        follows &= span < SPARSEST * self.lengths
        if grid.week and grid.week.rows_a_day == 1:
            return follows
        dates = self.pool.start_time if isinstance(self.pool, pd.PeriodIndex) else self.pool
        dates = spelling.dates if (spelling := spelling_of(dates)) else dates
        if isinstance(dates, pd.DatetimeIndex) and (dates[1:] - dates[:-1]).min().days < 6:
            period = grid.period
            # A series that never has some hour or weekday keeps a calendar of its own.
            if period is None or period * len(span) > 4 * len(on_grid):
                return np.zeros_like(follows)
            follows &= self._has_each(on_grid % period, np.ones(period, bool))
            follows &= self._gap_range(on_grid)[1] <= period
            follows &= (4 * self.lengths >= 3 * span) & (self.lengths >= 3 * period)
        return follows

    def _has_each(self, phases: Rows, wanted: Bool[np.ndarray, " period"]) -> np.ndarray:
        """The series that have the wanted phases of a cycle, none rarely, and the others rarely."""
        shape = len(self.lengths), len(wanted)
        seen = np.bincount(self.owner * shape[1] + phases, minlength=np.prod(shape)).reshape(shape)
        return ((8 * seen >= seen.max(axis=1, keepdims=True)) == wanted).all(axis=1)

    def _keeps(self, week: Week, chosen: Bool[np.ndarray, " panel"]) -> np.ndarray:
        """The series that plainly have this working week. Any slip of their season is noted."""
        days, last = week.days[self.times], self.starts + self.lengths - 1
        # The working days before each date of the pool, and before the day after it.
        dates = week.days.astype("M8[D]")
        before, after = (
            np.busday_count(dates[0], dates + np.timedelta64(k, "D"), week.mask) for k in (0, 1)
        )
        absent = np.append(np.maximum(before[self.times[1:]] - after[self.times[:-1]], 0), 0)
        absent[last] = 0
        holidays = np.add.reduceat(absent, self.starts)
        keeps = self._has_each((days + 3) % 7, week.mask) & (days[last] - days[self.starts] >= 21)
        keeps &= np.maximum.reduceat(absent, self.starts) <= LONGEST_HOLIDAY
        keeps &= 4 * holidays * week.rows_a_day <= self.lengths
        slipping = np.flatnonzero(chosen & keeps & (holidays > 0))
        if len(slipping) and (slip := self.needs.slip(week)):
            self.slips |= dict.fromkeys(slipping.tolist(), slip)
        return keeps


def _future_groups(
    codes: Rows, lengths: np.ndarray, own_calendar: np.ndarray, usable: np.ndarray
) -> np.ndarray:
    """A fingerprint of the dates that settle each series' future: a sum of random keys."""
    keys = np.random.default_rng(0).integers(0, 2**64, codes.max() + 1, np.uint64)
    running = np.zeros(len(codes) + 1, np.uint64)
    np.cumsum(keys[codes], out=running[1:])
    ends = np.cumsum(lengths)
    counted = np.where(own_calendar, lengths, np.minimum(lengths, _TAIL))
    return np.where(usable, running[ends] - running[ends - counted], np.uint64(0))


def flatten(data: Any, id_column: str) -> pd.DataFrame | pd.Series:
    """A pandas object whose ids, if it has any, are in a column."""
    data = to_pandas(data) if is_columnar(data) else data
    in_columns = isinstance(data, pd.DataFrame) and id_column in data.columns
    return data.reset_index() if id_column in data.index.names and not in_columns else data


def index_by(frame: Any, time_column: str) -> Any:
    """The frame indexed by its column of times, if it has one."""
    if isinstance(frame, pd.Series):
        return frame
    return frame.set_index(time_column) if time_column in frame.columns else index_by_date(frame)


def wide_by_time(
    frame: pd.DataFrame, id_column: str, time_column: str, n_series: int
) -> pd.DataFrame:
    """The frame indexed by time, unless it seems to be a long one with other column names."""
    cure = (
        f"If it is a long frame, it has no column {id_column!r}: pass id_column, date_column "
        f"and value_column. Its columns are {frame.columns[:20].tolist()}."
    )
    if n_series > 1:
        raise InputError(
            f"A wide frame has one variable for each series, and the model needs {n_series}. "
            f"Pass a list of frames or a long frame. {cure}"
        )
    frame = index_by(frame, time_column)
    frame = frame.set_axis(as_time_index(frame.index))
    if is_time(frame.index) and not frame.index.is_unique:
        repeated = show(frame.index[frame.index.duplicated()][0])
        raise InputError(f"The date {repeated} is repeated. Keep one row for each date. {cure}")
    if not frame.columns.is_unique:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise InputError(f"The frame has two columns named {twice!r}. Rename or drop one.")
    for name, dtype in frame.dtypes.items():
        if dtype.kind not in "fiub":
            try:
                numbers_or_faults(frame[name])
            except InputError as error:
                raise InputError(f"{error} {cure}") from None
    if isinstance(frame.columns, pd.MultiIndex):
        frame = frame.set_axis(frame.columns.to_flat_index(), axis=1)
    return frame


def stack_wide(
    frame: pd.DataFrame, exog: Any, names: tuple[str, ...] | None, needs: Needs
) -> Stack:
    """The columns of a frame that is indexed by time."""
    count = frame.shape[1]
    if exog is not None and not is_frame(exog) and not is_itemised(exog):
        exog = list(input_cube(exog, count, len(frame), names, "exog"))
    if is_itemised(exog) or any(dtype.kind not in "fiub" for dtype in set(frame.dtypes)):
        inputs = None if exog is None else items_for(exog, frame.columns, "exog")
        return from_items([column for _, column in frame.items()], inputs, 1, names, needs)
    # The dates and the regressors are common, so arranging the row numbers serves every series.
    numbers = pd.Series(np.arange(len(frame)), frame.index)
    common, notices = prepare(numbers, exog, names, needs)
    values = frame.to_numpy(np.float64, na_value=np.nan).T
    rows = common.y[:, 0]
    values = np.take(values, np.nan_to_num(rows).astype(np.int64), axis=1)
    values[:, np.isnan(rows)] = np.nan
    for notice in notices:
        warn(notice)
    return replace(
        from_array(values[..., None], None, None),
        exog=np.tile(common.exog, (count, 1)),
        timelines=[common.timeline] * count,
        input_names=common.input_names,
    )


def stack_long(
    frame: pd.DataFrame,
    exog: Any,
    keys: tuple[str, str],
    value_columns: list[str],
    names: tuple[str, ...] | None,
    needs: Needs,
) -> tuple[pd.Index, Stack]:
    """The ids and series of a long frame. `keys` names its id and time columns."""
    id_column, time_column = keys
    if time_column not in frame.columns and (
        time_column in frame.index.names or isinstance(frame.index, DATED)
    ):
        index = frame.index
        level = index.get_level_values(time_column) if index.nlevels > 1 else index
        frame = frame.assign(**{time_column: level}).reset_index(drop=True)
    cure = "Name the columns with id_column, date_column and value_column."
    require_columns(frame, [*keys, *value_columns], "The long frame", cure)
    second = None
    if is_frame(exog):
        exog = flatten(exog, id_column)
        if isinstance(exog, pd.Series) or id_column not in exog.columns:
            table = input_table(index_by(exog, time_column), names, "exog")
            if table is None or not is_time(as_time_index(table.index)):
                raise InputError(
                    f"exog has neither dates nor a column {id_column!r}. Index it by date, or "
                    "put the regressors in the long frame and pass their names."
                )
            return from_long(frame, *keys, value_columns, table, needs)
        require_columns(exog, keys, "exog", "Lay it out like the data.")
        second = exog.drop(columns=value_columns, errors="ignore")
        frame, exog = merge_inputs(frame[[*keys, *value_columns]], second, keys)
    listed = [exog] if isinstance(exog, str) else [] if exog is None else exog
    if not isinstance(listed, list | tuple | pd.Index) or not all(
        isinstance(n, str) for n in listed
    ):
        raise InputError(
            "For a long frame, exog must be a list of its columns' names, a second long frame, "
            "or a dated frame that all series share."
        )
    if names is not None and len(listed) and not (names and set(names) <= set(listed)):
        raise InputError(
            f"exog names {list(listed)}, but the model's regressors are {list(names)}. Make "
            "them agree."
        )
    wanted = list(listed if names is None else names)
    require_columns(frame, wanted, "The long frame", "Regressors are matched by name.")
    if clash := set(wanted) & {id_column, *value_columns}:
        raise InputError(
            f"Column {clash.pop()!r} cannot also be a regressor. Leave it out of exog."
        )
    return from_long(frame, *keys, value_columns, wanted, needs, second)


def merge_inputs(
    frame: pd.DataFrame, exog: pd.DataFrame, keys: tuple[str, str]
) -> tuple[pd.DataFrame, list[str]]:
    """The frame with the columns of a second long frame joined on, and their names."""
    try:
        merged = frame.merge(exog, how="left", on=list(keys))
    except ValueError as error:
        raise InputError(
            f"The columns {list(keys)} have other types in exog than in the data. Convert them."
        ) from error
    return merged, [name for name in exog.columns if name not in keys]
