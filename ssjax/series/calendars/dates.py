"""The labels of a series' rows: putting them in order, and carrying them forward."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from ssjax.core.errors import InputError, warn
from ssjax.core.limits import check_steps
from ssjax.series.calendars.date_text import parse_dates
from ssjax.series.calendars.spacing import Grid, Week, find_grid
from ssjax.series.calendars.spellings import dates_spelled, spelling_of
from ssjax.series.calendars.zones import (
    at_home,
    doubt_about,
    east_of_utc,
    in_zone,
    localize,
    usual_time,
    wall_clock,
)

DATED = (pd.DatetimeIndex, pd.PeriodIndex, pd.TimedeltaIndex)
# Months, and days across a change of the clocks, differ in length by less than this factor.
EVEN_ENOUGH = 1.12
# No public holiday lasts for more working days than this.
LONGEST_HOLIDAY = 10


@dataclass(frozen=True, eq=False)
class Timeline:
    """The labels of the rows of a series, oldest first.

    Dates held as text or as objects become a `DatetimeIndex`. The spacing is worked out only
    when `future` or `period` asks for it. `open_days` are later dates that are known to exist:
    the working days that they leave out are holidays. `spelled_as` is a longer run of whole
    numbers, such as a whole panel's, which shows what these spell.

    >>> ends = Timeline(pd.to_datetime(["2023-11-30", "2023-12-31", "2024-01-31"]))
    >>> list(ends.future(2).strftime("%Y-%m-%d")), ends.period
    (['2024-02-29', '2024-03-31'], 12)
    """

    index: pd.Index
    open_days: pd.Index | None = None
    spelled_as: pd.Index | None = None

    def __post_init__(self) -> None:
        if self.spelled_as is None:
            object.__setattr__(self, "index", as_time_index(self.index))

    def __len__(self) -> int:
        return len(self.index)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Timeline) and self.index.equals(other.index)

    def __hash__(self) -> int:
        return len(self.index)

    def __reduce__(self) -> tuple[Any, ...]:
        return Timeline, (self.index, self.open_days, self.spelled_as)

    @cached_property
    def grid(self) -> Grid | None:
        """The calendar that the labels follow, if any."""
        index = self.index
        if not len(index) or not _is_ordered(index):
            return None
        return find_grid(index, self.spelled_as)

    @property
    def period(self) -> int | None:
        """Rows in the natural season: 12 for months, 7 for days, 24 for hours; else None."""
        if isinstance(self.index, pd.DatetimeIndex) and self.index.freq is not None:
            # A few rows may not show the season that their frequency implies.
            with suppress(OverflowError, pd.errors.OutOfBoundsDatetime):
                if (grid := find_grid(self._future(40))) and grid.period:
                    return grid.period
        return self.grid.period if self.grid else None

    def future(self, steps: int, *, quietly: bool = False) -> pd.Index:
        """The next `steps` labels.

        Dates that follow no rule go on at their median spacing. Labels that are not times, and
        a lone date with no frequency, give way to row numbers. Unless `quietly`, a warning tells
        of any doubt about the zone that the dates were set in.
        """
        if isinstance(steps, bool) or not isinstance(steps, int | np.integer) or steps < 0:
            raise InputError(f"steps must be a whole number, zero or more, not {steps!r}.")
        check_steps(steps := int(steps))
        try:
            labels = self._future(steps) if self.open_days is None else self._open_future(steps)
        except (OverflowError, pd.errors.OutOfBoundsDatetime) as error:
            raise InputError(
                f"{steps} steps after {show(self.index[-1])} is past the last date that this "
                "index can hold. Forecast fewer steps, or index the data by periods."
            ) from error
        is_dated = all(isinstance(each, pd.DatetimeIndex) for each in (self.index, labels))
        if is_dated and not quietly and (doubt := doubt_about(self.index, labels)):
            warn(doubt)
        return labels

    def _open_future(self, steps: int) -> pd.Index:
        """The next labels, less the working days that `open_days` shows to be holidays."""
        week = self.grid and self.grid.week
        if not week or self.open_days is None or not steps:
            return self._future(steps)
        labels = self._future(2 * steps + (LONGEST_HOLIDAY + 1) * week.rows_a_day)
        whole = find_grid(self.index.append(labels), self.spelled_as)
        if whole is None or whole.week is None:
            return labels[:steps]
        days = whole.week.days[len(self) :]
        known = days[locate(self.open_days, labels) >= 0]
        known = np.r_[whole.week.days[len(self) - 1], known]
        # Dates that stop, or break off for longer than any holiday, tell nothing from then on.
        long = np.flatnonzero(whole.week.holidays(known) > LONGEST_HOLIDAY)
        last = known[long[0] if len(long) else -1]
        kept = labels[np.isin(days, known) | (days > last)]
        return (kept if len(kept) >= steps else labels)[:steps]

    def _future(self, steps: int) -> pd.Index:
        index, count = self.index, len(self.index)
        if isinstance(index, pd.RangeIndex) and index.step > 0:
            start = index.start + count * index.step
            return pd.RangeIndex(start, start + steps * index.step, index.step, name=index.name)
        if isinstance(index, pd.DatetimeIndex) and (local := _on_its_freq(index)) is not None:
            labels = _by_freq(local, index.freq, steps)
            return labels if local is index else in_zone(labels, index.tz)
        ahead = np.arange(1, steps + 1)
        if grid := self.grid:
            labels = grid.label(grid.positions[-1] + np.arange(steps + 1))
            if not labels.is_monotonic_increasing or labels.hasnans:
                raise OverflowError
            return labels[1:]
        if index.dtype.kind in "iu" and count and not (is_time(index) and _is_ordered(index)):
            return pd.Index(index.max() + ahead, name=index.name)
        if count < 2 or not _is_ordered(index):
            return pd.RangeIndex(count, count + steps)
        if isinstance(index, pd.PeriodIndex):
            return pd.period_range(index[-1] + 1, periods=steps, name=index.name)
        gap = (index[1:] - index[:-1]).sort_values()[(count - 2) // 2]
        return index[-1:].repeat(steps) + pd.Index(ahead) * gap


class Arrangement(NamedTuple):
    """Rows put in order. `rows` gives the source of each, -1 if inserted; None if unchanged."""

    timeline: Timeline
    rows: Int[np.ndarray, " time"] | None = None
    notices: tuple[str, ...] = ()


@lru_cache(maxsize=1024)
def counter(length: int) -> Timeline:
    """The timeline of data with no labels: 0, 1, 2, ..."""
    return Timeline(pd.RangeIndex(length))


def show(label: Any) -> str:
    """A label as it should appear in a message."""
    return str(label).removesuffix(" 00:00:00")


def is_time(index: pd.Index) -> bool:
    """Whether the labels tell the time, or are only names or row numbers left by pandas.

    Whole numbers tell the time if the index has a name or they spell years or periods.
    """
    if isinstance(index, DATED) or index.dtype.kind == "f":
        return True
    if index.dtype.kind not in "iu" or not len(index):
        return False
    if index.name is not None or (index.min() >= 1500 and index.max() <= 2200):
        return True
    return spelling_of(index) is not None


def as_time_index(index: Any) -> pd.Index:
    """Labels as dates or NumPy numbers where they are such, and as text otherwise."""
    if isinstance(index, (*DATED, pd.RangeIndex)):
        return index
    if isinstance(index, pd.MultiIndex):
        return as_time_index(_single_level(index))
    index = pd.Index(index)
    if isinstance(index, DATED):
        return index
    if not isinstance(index.dtype, np.dtype) or index.dtype.kind == "O":
        index = pd.Index(index.tolist(), name=index.name, tupleize_cols=False)
        if isinstance(index, DATED):
            return index
    if index.dtype.kind == "f" and (np.isfinite(index) & (index == np.rint(index))).all():
        index = index.astype(np.int64)
    if index.dtype.kind in "iu":
        return _packed_dates(index)
    if index.dtype.kind == "f":
        return index
    if index.inferred_type in ("date", "datetime"):
        zoned = any(getattr(label, "tzinfo", None) for label in index)
        return pd.DatetimeIndex(pd.to_datetime(index, utc=zoned), name=index.name)
    text = index.map(str, na_action="ignore")
    if len(text) and all(isinstance(label, str) and label.isdecimal() for label in text):
        return as_time_index(text.map(int)) if max(map(len, text)) < 19 else text
    dates = parse_dates(text.tolist(), lambda row: f"Position {row} of the dates")
    return text if dates is None else dates.rename(index.name)


def labels_like(index: Any, other: pd.Index) -> pd.Index:
    """`as_time_index`, with whole numbers read as those of `other` were.

    On their own, 202501 and 202502 could be months, quarters, weeks or row numbers.
    """
    index = index if isinstance(index, pd.Index) else pd.Index(index)
    if index.dtype.kind in "iu" and len(index) and not index.hasnans:
        if other.dtype.kind in "iu":
            return index if isinstance(index.dtype, np.dtype) else index.astype(np.int64)
        pattern = {6: "%Y%m", 8: "%Y%m%d"}.get(len(str(index.min())))
        if pattern and isinstance(other, pd.DatetimeIndex):
            dates = dates_spelled(index.to_numpy(np.int64), pattern)
            return index if dates is None else dates.rename(index.name)
    return as_time_index(index)


def locate(given: pd.Index, dates: pd.Index) -> Int[np.ndarray, " time"]:
    """The row of `given`, which has no repeats, for each date; -1 where it has none."""
    comparable = isinstance(given, DATED) == isinstance(dates, DATED) and (
        isinstance(given, pd.PeriodIndex) == isinstance(dates, pd.PeriodIndex)
    )
    return given.get_indexer(dates) if comparable else np.full(len(dates), -1)


def arrange(index: pd.Index, *, spelled_as: pd.Index | None = None) -> Arrangement:
    """Put dates in order and find the skipped ones. Repeated dates are an error.

    An absent working day is a holiday and gets no row.
    """
    timeline = Timeline(index, None, spelled_as)
    index = timeline.index
    if _is_plainly_regular(index):
        return Arrangement(timeline)
    if not is_time(index):
        if index.dtype.kind not in "iu":
            return Arrangement(timeline)
        notice = (
            "The row numbers in the index are not evenly increasing; the rows were used in the "
            "order given, as consecutive observations. Index the data by date, or call "
            "reset_index(drop=True) if that is what you mean."
        )
        return Arrangement(timeline, None, (notice,))
    _check_labels(index)
    rows, notices = None, []
    if not index.is_monotonic_increasing:
        how = "ran from newest to oldest" if index.is_monotonic_decreasing else "were not in order"
        notices.append(f"The dates {how}; the rows were sorted, oldest first.")
        rows = index.argsort()
        index = index[rows]
        timeline = Timeline(index, None, spelled_as)
    grid = timeline.grid
    if grid is None and not _is_plainly_regular(index):
        notices.append(
            "The dates are not evenly spaced; the rows were used as consecutive observations. "
            "Resample the data if the time between them matters."
        )
    elif grid and len(skipped := grid.skipped()):
        source = np.full(grid.positions[-1] + 1, -1)
        source[grid.positions] = np.arange(len(index)) if rows is None else rows
        labels = grid.label(skipped)
        order = np.argsort(np.r_[grid.positions, skipped])
        timeline, rows = Timeline(index.append(labels)[order], None, spelled_as), source
        notices.append(skipped_notice(labels))
    if grid and grid.week and (absent := grid.week.holidays()).max() > LONGEST_HOLIDAY:
        notices.insert(
            0,
            f"The {absent.max()} working days after {show(index[absent.argmax()])} are absent, and "
            "were taken as holidays. If their values are missing, give them rows of NaN.",
        )
    return Arrangement(timeline, rows, tuple(notices))


def skipped_notice(labels: pd.Index) -> str:
    listed = ", ".join(show(label) for label in labels[:3]) + (", ..." if len(labels) > 3 else "")
    count = "1 date was" if len(labels) == 1 else f"{len(labels)} dates were"
    return f"{count} skipped ({listed}) and inserted as missing values."


def week_with_holidays(timeline: Timeline) -> Week | None:
    """The working week of the labels, if they have one and some of its days are absent."""
    index = timeline.index
    if isinstance(index, pd.DatetimeIndex) and (freq := index.freq) is not None:
        if not isinstance(freq, pd.offsets.CustomBusinessDay | pd.offsets.CustomBusinessHour):
            return None
    elif _is_plainly_regular(index):
        return None
    week = timeline.grid.week if is_time(index) and timeline.grid else None
    return week if week and week.holidays().any() else None


def _check_labels(index: pd.Index) -> None:
    if index.hasnans:
        row = int(np.flatnonzero(index.isna())[0])
        raise InputError(f"The date at position {row} is missing. Fill it in or drop the row.")
    if not index.is_unique:
        raise InputError(
            f"The date {show(index[index.duplicated()][0])} is repeated. Keep one row for each "
            "date, or use fit_many if the rows belong to several series."
        )


def _is_ordered(index: pd.Index) -> bool:
    timed = isinstance(index, DATED) or index.dtype.kind in "iuf"
    return timed and index.is_monotonic_increasing and index.is_unique


def _is_plainly_regular(index: pd.Index) -> bool:
    """A quick, sufficient test that the labels increase and skip nothing."""
    if isinstance(index, pd.RangeIndex):
        return index.step > 0
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        if index.freq is not None:
            return index.freq.n > 0 and (len(index) < 2 or index.asi8[1] > index.asi8[0])
        ticks, slack = index.asi8, EVEN_ENOUGH
    elif isinstance(index, pd.PeriodIndex):
        ticks, slack = index.asi8, 1.0
    elif index.dtype.kind in "iu":
        ticks, slack = index.to_numpy(np.int64), 1.0
    else:
        return len(index) < 2 and not index.hasnans
    if len(ticks) < 3 and index.hasnans:
        return False
    if len(ticks) < 2:
        return True
    gaps = ticks[1:] - ticks[:-1]
    return 0 < gaps.max() <= slack * gaps.min()


def _on_its_freq(index: pd.DatetimeIndex) -> pd.DatetimeIndex | None:
    """The dates in a zone where they follow their `freq`, if there is one.

    pandas 2 keeps the `freq` of dates that are converted to a zone where it does not hold. Its
    "day" in a zone may be 24 hours or a calendar day, and only the dates tell which.
    """
    freq = index.freq
    if freq is None or freq.n <= 0 or not len(index):
        return None
    if index.tz is None or len(index) < 2 or _is_elapsed(freq):
        return index
    if isinstance(freq, pd.offsets.Day):
        return None
    for local in (at_home(index), east_of_utc(index)):
        if local is not None:
            wall = pd.DatetimeIndex(wall_clock(local[-12:]))
            is_steady = isinstance(freq, pd.offsets.BusinessHour) or usual_time(local) is not None
            if is_steady and all(a + freq == b for a, b in zip(wall[:-1], wall[1:], strict=True)):
                return local
    return None


def _is_elapsed(freq: pd.offsets.BaseOffset) -> bool:
    return isinstance(freq, pd.offsets.Tick) and not isinstance(freq, pd.offsets.Day)


def _by_freq(index: pd.DatetimeIndex, freq: pd.offsets.BaseOffset, steps: int) -> pd.DatetimeIndex:
    on_wall = index.tz is not None and not _is_elapsed(freq)
    start = index[-1].tz_localize(None) if on_wall else index[-1]
    dates = pd.date_range(start, periods=steps + 1, freq=freq, unit=index.unit)[1:]
    return (localize(dates.to_numpy(), index) if on_wall else dates).rename(index.name)


def _single_level(index: pd.MultiIndex) -> pd.Index:
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    varying = [level for level in levels if level.nunique() > 1] or levels[-1:]
    if len(varying) == 1:
        return varying[0]
    if any(isinstance(level, DATED) for level in varying):
        raise InputError(
            f"The index has the levels {list(index.names)}, so it holds several series. Select "
            "one, or call reset_index() and pass the long frame to fit_many."
        )
    return pd.Index([str(label) for label in index])


def _packed_dates(index: pd.Index) -> pd.Index:
    """202401 and 20240131 become dates. Numbers that spell other periods stay as they are."""
    spelling = spelling_of(index)
    is_date = spelling is not None and spelling.unit in ("month", "day")
    return spelling.dates.rename(index.name) if spelling and is_date else index
