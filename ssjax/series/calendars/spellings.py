"""Whole numbers that spell a period or a time: 20241, 202452, 2024366, 2024123123."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

Numbers = Int[np.ndarray, " n"]

# By the number of digits. Five and seven digits spell quarters and days of the year.
PACKED_FORMATS = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


class Spelling(NamedTuple):
    """The dates that some numbers stand for, and the way from any dates back to numbers."""

    unit: str
    dates: pd.DatetimeIndex
    numbers: Callable[[pd.DatetimeIndex], Numbers]


def spelling_of(index: pd.Index) -> Spelling | None:
    """How whole numbers spell times, or None if they only count.

    Evenly spaced numbers count, unless they are consecutive and the index has a name. Numbers
    that might be months or days are those whenever it has one.

    >>> spelling_of(pd.Index([202303, 202304, 202401])).unit
    'quarter'
    """
    if index.dtype.kind not in "iu" or isinstance(index, pd.RangeIndex) or not len(index):
        return None
    values = index.to_numpy(np.int64)
    digits = len(str(values.max()))
    scale = 10 ** max(digits - 4, 0)
    if (
        digits not in (5, 7, *PACKED_FORMATS)
        or values.min() < 1700 * scale
        or values.max() >= 2200 * scale
    ):
        return None
    gaps = np.diff(values)
    is_even = not len(gaps) or (gaps[0] > 0 and (gaps == gaps[0]).all())
    if is_even and index.name is None:
        return None
    spelling = _read(values, digits)
    if spelling and is_even and (gaps > 1).any() and spelling.unit not in ("month", "day"):
        return None
    return spelling


def dates_spelled(values: np.ndarray, pattern: str) -> pd.DatetimeIndex | None:
    """The numbers read by a pattern of `strptime`, if each of them is such a date."""
    dates = pd.to_datetime(values.astype(str), format=pattern, errors="coerce")
    return None if dates.hasnans else dates


def _read(values: Numbers, digits: int) -> Spelling | None:
    year, part = np.divmod(values, 10 ** (digits - 4))
    if digits <= 6:
        # Months that stop in April of every year are quarters, and in February half years.
        most = part[year < year.max()].max(initial=0)
        if part.min() >= 1 and most == part.max() == 2:
            return _parts_of_year("half year", year, part, 6, 10 ** (digits - 4))
        if part.min() >= 1 and part.max() <= 4 and (digits == 5 or most == 4):
            return _parts_of_year("quarter", year, part, 3, 10 ** (digits - 4))
        if digits == 5 or part.min() < 1 or part.max() > 53:
            return None
        if part.max() > 12:
            return _weeks(year, part)
    if digits == 7:
        starts = (year - 1970).astype("M8[Y]")
        days = starts.astype("M8[D]") + (part - 1)
        if (days.astype("M8[Y]") != starts).any():
            return None
        return Spelling("day of year", pd.DatetimeIndex(days), _writer("%Y%j"))
    # Electricity markets and weather services number the hours of a day from 1 to 24.
    late = int(digits == 10 and (values % 100).max() == 24)
    if (dates := dates_spelled(values - late, PACKED_FORMATS[digits])) is None:
        return None
    unit = {6: "month", 8: "day"}.get(digits, "time")
    return Spelling(unit, dates, _writer(PACKED_FORMATS[digits], late))


def _writer(pattern: str, late: int = 0) -> Callable[[pd.DatetimeIndex], Numbers]:
    return lambda dates: dates.strftime(pattern).astype(np.int64).to_numpy() + late


def _parts_of_year(unit: str, year: Numbers, part: Numbers, months: int, scale: int) -> Spelling:
    def numbers(dates: pd.DatetimeIndex) -> Numbers:
        return (scale * dates.year + (dates.month - 1) // months + 1).to_numpy(np.int64)

    starts = (12 * (year - 1970) + months * (part - 1)).astype("M8[M]")
    return Spelling(unit, pd.DatetimeIndex(starts.astype("M8[s]")), numbers)


def _weeks(year: Numbers, week: Numbers) -> Spelling:
    """A year has a week 53 if the data show one. Later years have those of ISO 8601.

    That is unless the data ended a long ISO year at week 52, and no year at week 53.
    """
    first, last = year.min(), year.max()
    years = np.arange(first, 10_000)
    new_years = (np.append(years, 10_000) - 1970).astype("M8[Y]").astype("M8[D]")
    is_iso_long = np.busday_count(new_years[:-1], new_years[1:], "Thu") == 53
    has_53 = np.isin(years, year[week == 53])
    ends_at_52 = np.isin(years, year[week == 52]) & np.isin(years + 1, year[week == 1]) & ~has_53
    if (is_iso_long & ends_at_52).any() or (has_53 & ~is_iso_long).any():
        is_iso_long &= (years > last) & has_53.any()
    starts = np.r_[0, np.cumsum(52 + (has_53 | is_iso_long))]
    monday = np.busday_offset(new_years[0], 0, "forward", "Thu") - np.timedelta64(3, "D")

    def numbers(dates: pd.DatetimeIndex) -> Numbers:
        count = (dates.to_numpy().astype("M8[D]") - monday).astype(np.int64) // 7
        at = np.searchsorted(starts, count, "right") - 1
        if (at >= len(years)).any():
            raise OverflowError
        return 100 * years[at] + count - starts[at] + 1

    days = monday + 7 * (starts[year - first] + week - 1)
    return Spelling("week", pd.DatetimeIndex(days), numbers)
