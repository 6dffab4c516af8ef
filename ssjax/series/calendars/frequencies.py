"""Putting pandas series of different frequencies on one grid."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ssjax.core.errors import InputError, SsjaxWarning, warn
from ssjax.series.calendars.spacing import check_inserted
from ssjax.series.calendars.spellings import spelling_of
from ssjax.series.calendars.zones import in_zone, local_dates

# A frequency, and the one that divides each of its periods into so many.
_FINER = {
    ("Y", 4): "Q",
    ("Y", 12): "M",
    ("Q", 3): "M",
    ("W", 7): "D",
    ("D", 24): "h",
    ("h", 60): "min",
}
_MONTHS = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]
# Each frequency with the fewest days between two of its dates.
_SPACINGS = (("Y", 360), ("Q", 85), ("M", 26), ("W", 5), ("D", 0.95), ("h", 1 / 24), ("min", 0))


def columns_of(series: Sequence[Any], count: int) -> list[pd.Series]:
    """The arguments of `align`, as this many pandas series."""
    columns = [
        column
        for each in series
        for column in ([c for _, c in each.items()] if isinstance(each, pd.DataFrame) else [each])
    ]
    if len(columns) != count or not all(isinstance(c, pd.Series) and len(c) for c in columns):
        raise InputError(
            f"align got {[type(each).__name__ for each in columns]}. Give {count} pandas "
            "series with dates, in the order of the model's, each at its own frequency."
        )
    return columns


def periods_of(index: pd.Index) -> pd.PeriodIndex:
    """The periods that labels of one frequency stand for."""
    notices: list[str] = []
    periods = _periods(_local_labels([index], notices)[0], pd.Series(True, index), notices)
    for notice in notices:
        warn(notice)
    return periods


def on_fine_grid(series: Sequence[Any], every: Sequence[int], at_start: Sequence[bool]) -> Any:
    """Each value in the last (or first) high-frequency period of its own, and NaN elsewhere."""
    columns = columns_of(series, len(every))
    notices: list[str] = []
    labels = _local_labels([column.index for column in columns], notices)
    kept = [c.isna() if c.isna().all() else c.notna() for c in columns]
    columns = [column[keep.to_numpy()] for column, keep in zip(columns, kept, strict=True)]
    periods = [_periods(*each, notices) for each in zip(labels, kept, strict=True)]
    fine = [_finer(index, count) for index, count in zip(periods, every, strict=True)]
    if len({_quarters_of(each) for each in fine}) > 1:
        raise InputError(
            f"With every={tuple(every)}, the series lead to the frequencies {sorted(set(fine))}. "
            "Check their order, and give each one at its own frequency."
        )
    frequency = fine[int(np.argmax(every))]
    first = min(index.min().asfreq(frequency, "start") for index in periods)
    last = max(index.max().asfreq(frequency, "end") for index in periods)
    check_inserted(last.ordinal - first.ordinal + 1 - max(map(len, columns)))
    name = columns[0].index.name if isinstance(columns[0].index, pd.DatetimeIndex) else None
    grid = pd.period_range(first, last, name=name)
    for notice in dict.fromkeys(notices):
        warnings.warn(notice, SsjaxWarning, stacklevel=3)
    placed = [
        column.set_axis(index.asfreq(frequency, "start" if early else "end")).reindex(grid)
        for column, index, early in zip(columns, periods, at_start, strict=True)
    ]
    return placed[0] if len(placed) == 1 else pd.concat(placed, axis=1)


def _local_labels(indexes: list[pd.Index], notices: list[str]) -> list[pd.Index]:
    """Dates on the clock where they were set. One series may show it for others in its zone."""
    homes, moved = {}, list(indexes)
    for at, index in enumerate(indexes):
        if isinstance(index, pd.DatetimeIndex):
            moved[at], assumption = local_dates(index)
            notices += [assumption] if assumption else []
            if moved[at] is not index and index.tz is not None:
                homes[index.tz] = moved[at].tz
    return [
        in_zone(new, homes[old.tz])
        if new is old
        and isinstance(old, pd.DatetimeIndex)
        and old.tz in homes
        and not old.is_normalized
        else new
        for old, new in zip(indexes, moved, strict=True)
    ]


def _periods(index: pd.Index, kept: pd.Series, notices: list[str]) -> pd.PeriodIndex:
    """The periods of the rows that have values."""
    rows = kept.to_numpy()
    if index.dtype.kind in "iu" and index.min() >= 1000 and index.max() <= 9999:
        index = pd.PeriodIndex(index.astype(str), freq="Y")
    elif spelling := spelling_of(index.rename("date")):
        # A week is spelled by its Monday, and ends on Sunday.
        index = spelling.dates + np.timedelta64(6 if spelling.unit == "week" else 0, "D")
    if isinstance(index, pd.DatetimeIndex) and not index.hasnans:
        dates = index.tz_localize(None)
        shown = dates[rows].unique().sort_values()
        freq = kept.index.freq if isinstance(kept.index, pd.DatetimeIndex) else None
        if freq is not None and len(shown) < 3 and rows.all():
            shown = shown.union([shown[-1] + freq, shown[-1] + 2 * freq])
        if _ends_whole_weeks(shown):
            dates, shown = (
                d - np.timedelta64(4, "D") + pd.offsets.MonthEnd(0) for d in (dates, shown)
            )
        index = dates.to_period(_frequency(shown, freq is not None, notices))
    if not isinstance(index, pd.PeriodIndex) or index.hasnans:
        raise InputError(
            f"A series is indexed by {index[:3].tolist()}. Index it by dates, periods or years."
        )
    own = index[rows]
    if not own.is_unique:
        raise InputError(
            f"A series has two values for {own[own.duplicated()][0]}. Keep one for each period."
        )
    distinct = index.unique().sort_values()
    if (skips := np.diff(distinct.asi8) > 1).any():
        notices.append(
            f"A series skips periods after {distinct[skips.argmax()]}. They are missing values."
        )
    return own


def _ends_whole_weeks(dates: pd.DatetimeIndex) -> bool:
    """Whether the dates end fiscal years of 52 or 53 weeks, or their quarters, near month ends."""
    weeks = np.diff(dates.to_numpy("datetime64[D]")).astype(int) / 7
    are_near = ((dates + np.timedelta64(7, "D")).day <= 10).all() and (dates.day > 4).any()
    return bool(len(weeks) and are_near and np.isin(weeks, (13, 14, 52, 53)).all())


def _frequency(dates: pd.DatetimeIndex, is_stated: bool, notices: list[str]) -> str:
    """The periods that increasing dates stand for."""
    if len(dates) < 2:
        raise InputError("One date does not show its frequency. Index the series by periods.")
    days = np.diff(dates.to_numpy("datetime64[s]")).min() / np.timedelta64(1, "D")
    name = next(name for name, least in _SPACINGS if days >= least)
    if name == "W":
        return f"W-{dates.day_name().value_counts().idxmax()[:3].upper()}"
    if name not in ("Y", "Q"):
        return name
    # The first or last working day of a month is within three days of its start or end.
    starts, ends = (dates.day <= 4).all(), (dates.days_in_month - dates.day <= 3).all()
    # The month, from 0, in which a period ends: for dates that start one, the month before.
    months = set((dates.month - (2 if starts else 1)) % (12 if name == "Y" else 3))
    if not (starts or ends) or len(months) > 1:
        return f"{name}-DEC"
    frequency = _quarters_of(f"{name}-{_MONTHS[months.pop()]}")
    if starts and not is_stated and not frequency.endswith("DEC"):
        notices.append(
            f"Dates such as {dates[0].date()} were taken to start their periods, which are then "
            f"{frequency}. For calendar periods, convert them with to_period({name!r})."
        )
    return frequency


def _quarters_of(frequency: str) -> str:
    """One name for quarters that end in the same four months."""
    code, _, anchor = frequency.partition("-")
    return f"Q-{_MONTHS[9 + _MONTHS.index(anchor) % 3]}" if code == "Q" else frequency


def _finer(index: pd.PeriodIndex, every: int) -> str:
    code, _, anchor = index.freqstr.partition("-")
    if every == 1:
        return index.freqstr
    if (code, every) not in _FINER:
        known = ", ".join(f"{low} into {count} {high}" for (low, count), high in _FINER.items())
        raise InputError(
            f"The frequency {code!r} does not divide into {every}. align divides {known}. For any "
            "other, give aggregate the series' index as every, and the model's frequency as freq."
        )
    if _FINER[code, every] != "Q":
        return _FINER[code, every]
    return "Q-DEC" if _MONTHS.index(anchor) % 3 == 2 else f"Q-{anchor}"
