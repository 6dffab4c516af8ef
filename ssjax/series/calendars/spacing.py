"""Work out the calendar that a run of dates follows, even when some of them are skipped."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from ssjax.core.limits import check_size
from ssjax.series.calendars.spellings import spelling_of
from ssjax.series.calendars.zones import (
    DAY,
    HOUR,
    Stamps,
    at_home,
    east_of_utc,
    in_zone,
    is_utc,
    localize,
    time_of_day,
    usual_time,
    wall_clock,
)

Positions = Int[np.ndarray, " n"]

_SECONDS_A_DAY = 86_400
_WEEKDAYS = np.array([True] * 5 + [False] * 2)
# A calendar with this many rows for each date that was given is not believed.
SPARSEST = 20
MOST_INSERTED = 10_000_000


class Week(NamedTuple):
    """The working days of a calendar that leaves out some days of each week.

    `days` holds the day of each label, counted from 1970-01-01.
    """

    mask: Bool[np.ndarray, " 7"]
    days: Positions
    rows_a_day: int = 1

    @property
    def rows(self) -> int:
        """The rows in a week with no holiday."""
        return int(self.mask.sum()) * self.rows_a_day

    def holidays(self, days: Positions | None = None) -> Positions:
        """How many working days are absent between each day and the next."""
        dates = (self.days if days is None else days).astype("M8[D]")
        return np.maximum(np.busday_count(dates[:-1] + DAY, dates[1:], self.mask), 0)


class Grid(NamedTuple):
    """A calendar: where the given labels lie on it, and the label of any position.

    With a `week`, an absent working day is a holiday, and has no position. `is_exact` is False
    if the labels only lie near the calendar's.
    """

    positions: Positions
    label: Callable[[Positions], Any]
    period: int | None = None
    week: Week | None = None
    is_exact: bool = True

    def skipped(self) -> Positions:
        """The positions between the first label and the last that have none."""
        check_inserted(int(self.positions[-1]) + 1 - len(self.positions))
        absent = np.ones(self.positions[-1] + 1, bool)
        absent[self.positions] = False
        return np.flatnonzero(absent)


def check_inserted(count: int) -> None:
    cure = "Check the first and last dates, or use a lower frequency."
    check_size(count, MOST_INSERTED, "The dates leave {} rows to insert", cure)


def find_grid(index: pd.Index, spelled_as: pd.Index | None = None) -> Grid | None:
    """The calendar of a strictly increasing index, or None if its spacing follows no rule.

    Whole numbers are read together with those of `spelled_as`.
    """
    if isinstance(index, pd.PeriodIndex):
        grid = _period_grid(index)
    elif isinstance(index, pd.DatetimeIndex):
        grid = _datetime_grid(index)
    elif isinstance(index, pd.TimedeltaIndex):
        grid = _clock_grid(index.to_numpy())
    elif index.dtype.kind == "f":
        grid = _float_grid(index.to_numpy())
    else:
        grid = _number_grid(index, spelled_as)
    if grid is None or grid.positions[-1] >= SPARSEST * len(index):
        return None
    return grid._replace(label=lambda at: pd.Index(grid.label(at), name=index.name))


def _number_grid(index: pd.Index, spelled_as: pd.Index | None) -> Grid | None:
    """Whole numbers follow the calendar of the dates that they spell, if they do."""
    whole = index if spelled_as is None else spelled_as.union(index)
    spelling = spelling_of(whole)
    if spelling is None or len(whole) < 2:
        return _even_grid(index.to_numpy(np.int64))
    dates = spelling.dates if whole is index else spelling.dates[whole.get_indexer(index)]
    grid = _datetime_grid(dates) if len(dates) > 1 else None
    return grid and grid._replace(label=lambda at: spelling.numbers(grid.label(at)))


def _even_grid(values: Positions, unit: int = 1) -> Grid | None:
    """Whole multiples of the commonest step, which must also be the smallest."""
    gaps = np.diff(values)
    step = gaps.min() if len(gaps) else unit
    if step <= 0 or (gaps % step).any() or 4 * (gaps == step).sum() < len(gaps):
        return None
    return Grid((values - values[0]) // step, lambda at: values[0] + step * at)


def _step(grid: Grid) -> int:
    return int(np.diff(grid.label(np.arange(2)))[0])


def _cycle(length: int, step: int) -> int | None:
    return length // step if step < length and length % step == 0 else None


def _float_grid(values: np.ndarray) -> Grid | None:
    """Decimal years and the like, which are often rounded."""
    if len(values) < 2:
        return None
    gaps = np.diff(values)
    usual = gaps[gaps < 1.5 * gaps.min()].mean()
    positions = np.r_[0, np.cumsum(np.rint(gaps / usual))].astype(np.int64)
    step = (values[-1] - values[0]) / positions[-1]
    if np.abs(values - values[0] - step * positions).max() > 0.15 * step:
        return None
    per_year = round(1 / step)
    period = per_year if values[0] > 1000 and per_year in (2, 4, 12, 52) else None
    return Grid(positions, lambda at: values[0] + step * at, period)


def _period_grid(index: pd.PeriodIndex) -> Grid | None:
    ordinals, freq = index.asi8, index.freq
    grid = _even_grid(ordinals, freq.n)
    if index.freqstr == "D" and (working := _weekday_grid(ordinals)):
        grid = working
    elif index.freqstr == "B" and (working := _weekday_grid(index.asfreq("D").asi8)):
        grid = working._replace(
            label=lambda at: (
                pd.DatetimeIndex(working.label(at).astype("M8[D]")).to_period(freq).asi8
            )
        )
    if grid is None:
        return None
    starts = pd.PeriodIndex.from_ordinals(grid.label(np.arange(15)), freq=freq).start_time
    calendar = _datetime_grid(starts)
    return grid._replace(
        label=lambda at: pd.PeriodIndex.from_ordinals(grid.label(at), freq=freq),
        period=grid.period or (calendar.period if calendar else None),
    )


def _clock_grid(stamps: Stamps) -> Grid | None:
    """A fixed length of time."""
    grid = _even_grid(stamps.view(np.int64)) if len(stamps) > 1 else None
    if grid is None:
        return None
    tick = np.ones((), f"m8[{np.datetime_data(stamps.dtype)[0]}]")
    seconds = (_step(grid) * tick / np.timedelta64(1, "s")).item()
    period = {1.0: 7, 7.0: 52}.get(seconds / _SECONDS_A_DAY)
    if period is None and seconds % 60 == 0:
        period = _cycle(_SECONDS_A_DAY, int(seconds))
    return Grid(grid.positions, lambda at: grid.label(at).view(stamps.dtype), period)


def _datetime_grid(index: pd.DatetimeIndex) -> Grid | None:
    """The calendar on the clock where the dates were set, with labels in the index's zone."""
    home = at_home(index)
    grid = _local_grid(home)
    east = east_of_utc(index) if home is index else None
    other = None if east is None else _local_grid(east)
    # Month ends east of Greenwich fall, in UTC, on a day that has no rule of its own.
    if (
        east is not None
        and other
        and (grid is None or _misfit(other) < _misfit(grid) or east.is_month_end.all())
    ):
        home, grid = east, other
    if grid is None or home is index:
        return grid
    return grid._replace(label=lambda at: in_zone(grid.label(at), index.tz))


def _misfit(grid: Grid) -> tuple[bool, int, bool]:
    is_unusual = grid.week is not None and (grid.week.mask != _WEEKDAYS).any()
    return not grid.is_exact, grid.positions[-1], bool(is_unusual)


def _local_grid(index: pd.DatetimeIndex) -> Grid | None:
    wall = wall_clock(index)
    days = wall.astype("M8[D]").view(np.int64)
    one_a_day = (np.diff(days) > 0).all()

    def on_days(usual: np.timedelta64) -> Grid | None:
        grid = _day_grid(days)
        return grid and grid._replace(
            label=lambda at: localize(grid.label(at).astype("M8[D]") + usual, index)
        )

    def on_wall(grid: Grid | None) -> Grid | None:
        return grid and grid._replace(label=lambda at: localize(grid.label(at), index))

    if one_a_day and (usual := usual_time(index)) is not None:
        return on_days(usual)
    elapsed = _clock_grid(index.asi8.view(wall.dtype))
    candidates = [
        elapsed
        and elapsed._replace(
            label=lambda at: in_zone(pd.DatetimeIndex(elapsed.label(at)), index.tz)
        )
    ]
    if elapsed and elapsed.positions[-1] < len(index):
        return candidates[0]
    if one_a_day:
        candidates.append(on_days(np.sort(time_of_day(wall))[len(wall) // 2]))
    else:
        candidates.append(on_wall(_session_grid(wall, np.timedelta64(0, "s")) or _clock_grid(wall)))
        gaps = np.diff(wall.astype("M8[s]"))  # centuries of nanoseconds would overflow
        if is_utc(index) or (np.diff(days)[gaps <= HOUR] > 0).any():
            # A session may run past midnight. Its day then starts when it opens.
            opening = time_of_day(wall[gaps.argmax() + 1])
            # One that opens late in the evening belongs to the next day.
            dawn: Any = opening - DAY if opening > 20 * HOUR else opening
            candidates.append(on_wall(_session_grid(wall, dawn)))
    return min(filter(None, candidates), key=lambda grid: grid.positions[-1], default=None)


def _session_grid(wall: Stamps, dawn: np.timedelta64) -> Grid | None:
    """The same times on each working day, such as a shop's opening hours.

    The days start at `dawn` after midnight.
    """
    days, clock = (wall - dawn).astype("M8[D]").view(np.int64), time_of_day(wall - dawn)
    each_day, day_of_row = np.unique(days, return_inverse=True)
    slots, slot_of_row, seen = np.unique(clock, return_inverse=True, return_counts=True)
    daily = _day_grid(each_day) if len(each_day) >= 3 and seen.min() >= 2 else None
    if daily is None or 2 * len(days) < len(each_day) * len(slots):
        return None
    count, first = len(slots), slot_of_row[0]
    positions = daily.positions[day_of_row] * count + slot_of_row - first
    if (np.diff(positions) <= 0).any():
        return None

    def label(at: Positions) -> Stamps:
        day, slot = np.divmod(at + first, count)
        return daily.label(day).astype("M8[D]") + slots[slot] + dawn

    return Grid(positions, label, count, daily.week and Week(daily.week.mask, days, count))


def _day_grid(days: Positions) -> Grid | None:
    """The calendar of whole days, counted from 1970-01-01."""
    if len(days) < 2:
        return None
    gaps = np.diff(days)
    even = _even_grid(days)
    if even:
        period = {1: 7, 7: 52, 14: 26, 28: 13}.get(_step(even))
        even = even._replace(period=period)
    if gaps.min() >= 20:  # Dates so far apart may be tied to months.
        exact = _month_grid(days, loose=False) or even or _whole_weeks_grid(days)
        return exact or _month_grid(days, loose=True)
    if even and (gaps == gaps[0]).all():
        return even
    working = _weekday_grid(days) or _every_few_weekdays_grid(days)
    return working or even or _half_month_grid(days) or _loose_week_grid(days)


def _weekday(days: Positions) -> Positions:
    """From 0 for Monday. Day 0, the first of January 1970, was a Thursday."""
    return (days + 3) % 7


def _first_day(months: Positions) -> Positions:
    return months.astype("M8[M]").astype("M8[D]").view(np.int64)


def _month_of(days: Positions) -> Positions:
    return days.astype("M8[D]").astype("M8[M]").view(np.int64)


def _roll(days: Positions, direction: Any, count: Any = 0, mask: Any = _WEEKDAYS) -> Positions:
    return np.busday_offset(days.astype("M8[D]"), count, direction, mask).view(np.int64)


def _month_grid(days: Positions, *, loose: bool) -> Grid | None:
    """One date every so many months. If `loose`, the day may stray from the nearest rule."""
    months = _month_of(days)
    grid = _even_grid(months)
    if grid is None:
        return None
    into = days - _first_day(months)
    weekday = np.arange(7) == _weekday(days[0])

    def last_day(months: Positions) -> Positions:
        return _first_day(months + 1) - 1

    rules: list[Callable[[Positions], Positions]] = [
        last_day,
        lambda m: np.minimum(_first_day(m) + into.max(), last_day(m)),
    ]
    if len(days) > 2:
        rules += [
            lambda m: _roll(last_day(m), "backward"),
            lambda m: _roll(_first_day(m), "forward"),
        ]
    if loose:
        rules += [
            lambda m: _roll(_first_day(m), "forward", int(into[0]) // 7, weekday),
            lambda m: _roll(last_day(m), "backward", 0, weekday),
            lambda m: np.minimum(_first_day(m) + int(np.median(into)), last_day(m)),
        ]
    errors = [np.abs(rule(months) - days) for rule in rules]
    best = min(range(len(rules)), key=lambda i: errors[i].sum())
    if errors[best].max() > (10 if loose else 0):
        return None
    period, is_exact = _cycle(12, _step(grid)), not errors[best].any()
    return Grid(grid.positions, lambda at: rules[best](grid.label(at)), period, None, is_exact)


def _whole_weeks_grid(days: Positions) -> Grid | None:
    """Fiscal years of 52 or 53 weeks, which end on the weekday nearest to the end of a month."""
    months, weekday = _month_of(days - 15), np.arange(7) == _weekday(days[0])

    def nearest(months: Positions) -> Positions:
        return _roll(_first_day(months + 1) + 2, "backward", 0, weekday)

    grid = _even_grid(months)
    if grid is None or (nearest(months) != days).any():
        return None
    return Grid(grid.positions, lambda at: nearest(grid.label(at)), _cycle(12, _step(grid)))


def _every_few_weekdays_grid(days: Positions) -> Grid | None:
    """Every second, third or later day from Monday to Friday."""
    dates = days.astype("M8[D]")
    counts = np.busday_count(dates[0], dates)
    steps = np.diff(counts)
    if len(days) < 6 or not np.is_busday(dates).all() or steps.min() < 2 or not steps.min() % 5:
        return None
    grid = _even_grid(counts) if 4 * (steps == steps.min()).sum() > 3 * len(steps) else None
    return grid and grid._replace(label=lambda at: _roll(days[:1], "forward", grid.label(at)))


def _weekday_grid(days: Positions) -> Grid | None:
    """Some days of each week. Any week but Monday to Friday must be seen three times.

    Only the days given have positions: an absent working day is a holiday, and a rare opening on
    another day is one more row.
    """
    seen = np.bincount(_weekday(days), minlength=7)
    count, span = len(days), days[-1] - days[0] + 1
    # A weekday that is seen less than an eighth as often as the commonest is a special opening.
    mask = 8 * seen >= seen.max()
    if mask.all() or mask.sum() < 2 or span == count:
        return None
    if seen[mask].min() < 3:
        crosses_weekend = (days[0] + 3) // 7 != (days[-1] + 3) // 7
        if mask[5:].any() or not crosses_weekend:
            return None
        mask = _WEEKDAYS
    week = Week(mask, days)
    holidays = week.holidays()
    if 2 * (holidays == 0).sum() < count - 1 or holidays.sum() >= SPARSEST * count:
        return None
    if count < 0.75 * (count - 1 + holidays.sum()) and mask.sum() < 5:
        return None
    if mask.sum() == 2 and seen[mask].max() > 3 * seen[mask].min():
        return None

    def label(at: Positions) -> Positions:
        later = _roll(days[-1:], "backward", np.maximum(at - count + 1, 0), mask)
        return np.where(at < count, days[np.minimum(at, count - 1)], later)

    return Grid(np.arange(count), label, int(mask.sum()), week)


def _half_month_grid(days: Positions) -> Grid | None:
    """Two fixed days of each month, the second of which may be its last."""
    months = _month_of(days)
    into = days - _first_day(months)
    into[days + 1 == _first_day(months + 1)] = 30
    anchors, half = np.unique(into, return_inverse=True)
    if len(anchors) != 2 or len(days) < 4 or not 13 <= anchors[1] - anchors[0] <= 16:
        return None
    count = 2 * months + half

    def label(at: Positions) -> Positions:
        month, which = np.divmod(at + count[0], 2)
        return np.minimum(_first_day(month) + anchors[which], _first_day(month + 1) - 1)

    return Grid(count - count[0], label, 24)


def _loose_week_grid(days: Positions) -> Grid | None:
    """Weekly dates, a few of which a holiday has moved by a day or two."""
    usual = np.bincount(days % 7).argmax()
    weeks, shift = np.divmod(days - usual + 3, 7)
    grid = _even_grid(weeks)
    if grid is None or np.abs(shift - 3).max() > 2 or (shift == 3).mean() < 0.7:
        return None
    period = _cycle(52, _step(grid))
    return Grid(grid.positions, lambda at: 7 * grid.label(at) + usual, period, None, False)
