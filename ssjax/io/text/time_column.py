"""Find the column of a file that tells the time, and read it."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssjax.core.errors import InputError, warn
from ssjax.io.text.cells import kind_of
from ssjax.io.text.number_text import is_missing
from ssjax.series.calendars.date_text import YEAR, frequency_of, parse_dates, part_of_year
from ssjax.series.calendars.dates import DATED, as_time_index
from ssjax.series.calendars.spacing import find_grid
from ssjax.series.calendars.spellings import PACKED_FORMATS, dates_spelled
from ssjax.series.tables import DATE_NAMES, holds_dates

YEAR_NAMES = frozenset(["year", "yr", "jahr", "année", "año", "anno", "ano", "jaar"])
_MONTH_NAMES = frozenset(["month", "monat", "mois", "mes", "mese", "maand"])
_COUNTER_NAMES = frozenset(["t", "time", "period", "time_period", "week", "day", "quarter"])
_ROW_NAMES = frozenset(["", "index", "obs", "rownames", "unnamed: 0"])
TIME_NAMES = DATE_NAMES | YEAR_NAMES | _MONTH_NAMES | _COUNTER_NAMES

_CLOCK = re.compile(r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AaPp][Mm])?")
_ID_NAME = re.compile(r"(?:.*[_ ])?id|series|ticker|symbol|sku", re.IGNORECASE)
# The periods of the US Bureau of Labor Statistics. One past the last is the year's average.
_AVERAGES = ("M13", "Q05", "S03")
_WHOLE_YEAR = re.compile(r"|A0?1?|M13|Q05|S03|annual.*|year|total|average", re.IGNORECASE)
# The error of a step, as a share of it, when 1/24 is typed with six decimals.
_DRIFT_RATE = 1e-5


@dataclass(frozen=True)
class Column:
    """A column of a file: cells of text in an object array, or a typed series from Parquet."""

    name: str
    cells: Any
    locate: Callable[[int], str]
    is_quoted: Callable[[str], bool] | None = None
    from_1904: bool = False

    @property
    def is_id(self) -> bool:
        """Whether the name is one that columns of ids have."""
        return _ID_NAME.fullmatch(self.name) is not None

    @property
    def is_text(self) -> bool:
        return isinstance(self.cells, np.ndarray)

    def texts(self) -> np.ndarray:
        """Every cell as trimmed text."""
        codes, distinct = pd.factorize(self.cells, use_na_sentinel=False)
        texts = ["" if pd.isna(cell) else str(cell).strip() for cell in distinct]
        return np.array(texts, object)[codes]

    def wholes(self) -> np.ndarray:
        """The texts, with 2024.0 as 2024."""
        codes, distinct = pd.factorize(self.texts())
        return np.array([text.removesuffix(".0") for text in distinct], object)[codes]

    def sample(self) -> list[Any]:
        """Some cells that are not missing, from all along the column."""
        step = max(len(self.cells) // 10, 1)
        cells = [*np.asarray(self.cells[::step], object), *np.asarray(self.cells[-1:], object)]
        cells = cells[:-1] if (len(self.cells) - 1) % step == 0 else cells
        return [cell for cell in cells if not (pd.isna(cell) or is_missing(cell))]

    def take(self, rows: np.ndarray) -> "Column":
        cells = self.cells[rows] if self.is_text else self.cells.iloc[rows].reset_index(drop=True)
        return replace(self, cells=cells, locate=lambda row: self.locate(rows[row]))

    def holds_words(self) -> bool:
        return any(kind_of(str(cell).strip()) == "text" for cell in self.sample())

    def spells_dates(self) -> bool:
        if not self.is_text:
            return holds_dates(self.cells)
        sample = self.sample()
        dates = sum(kind_of(cell) == "date" for cell in sample)
        years = sum(bool(YEAR.fullmatch(str(cell).strip())) for cell in sample)
        return dates > 0 and 2 * (dates + years) > len(sample)


class Times(NamedTuple):
    """The time of each row, and the column that spelled it."""

    labels: pd.Index
    source: Column


def find_times(
    columns: list[Column], chosen: Column | None, date_format: str | None, dayfirst: bool | None
) -> tuple[Times | None, list[Column]]:
    """The time of each row, if the file tells it, and the columns that are left."""
    named = {column.name.lower(): column for column in reversed(columns)}
    rest = columns
    if columns[0] is not chosen and len(columns) > 1 and _is_row_numbers(columns[0]):
        rest = columns[1:]
    column = chosen or _guess(rest, named, date_format)
    if column is None:
        if date_format is not None or dayfirst is not None:
            raise InputError("No column of dates was found. Name it with date_column.")
        return None, rest
    if column is _periods(named):
        column = named[min(YEAR_NAMES & named.keys())]
    rest = [other for other in rest if other is not column]
    if column.name.lower() in YEAR_NAMES and date_format is None:
        column, used = _join_year(column, named)
    else:
        column, used = _join_clock(column, rest)
    rest = [other for other in rest if not any(other is part for part in used)]
    times = _read(column, date_format, dayfirst)
    times = _without_drift(times) if isinstance(times, pd.DatetimeIndex) else times
    return Times(times.rename(column.name or "date"), column), rest


def without_averages(columns: list[Column]) -> list[Column]:
    """The columns without the rows, such as period M13, that give the average of a year."""
    periods = _periods({column.name.lower(): column for column in reversed(columns)})
    if periods is None:
        return columns
    texts = periods.texts()
    average = np.isin(texts, _AVERAGES)
    # A series that has nothing else is an annual one.
    ids = next((column.texts() for column in columns if column.is_id), np.zeros(len(texts)))
    average &= pd.Index(ids).isin(ids[~average])
    if not average.any():
        return columns
    warn(
        f"Period {texts[average][0]} is the average of a year; such rows ({average.sum()} in all) "
        "were left out."
    )
    return [column.take(np.flatnonzero(~average)) for column in columns]


def check_frequency(times: Times, owners: np.ndarray) -> None:
    """Refuse a series whose dates are spelled as years on some rows, say, and quarters on others.

    `owners` numbers the series of each row.
    """
    if not times.source.is_text or not isinstance(times.labels, pd.DatetimeIndex):
        return
    if not times.labels.is_normalized:
        return
    codes, texts = pd.factorize(times.source.texts())
    digits = str.maketrans("123456789", "0" * 9)
    shapes = pd.factorize(np.array([text.translate(digits) for text in texts], object))[0]
    frequencies = [frequency_of(text) for text in texts[np.unique(shapes, return_index=True)[1]]]
    if len(set(frequencies) - {None}) < 2:
        return
    rows = pd.DataFrame(
        {"owner": owners, "frequency": np.array(frequencies, object)[shapes][codes]}
    )
    if (
        "annual" not in frequencies
        and not rows.assign(time=times.labels).duplicated(["owner", "time"]).any()
    ):
        # A full date may stand for the month or the quarter that it begins.
        rows = rows[rows["frequency"] != "daily"]
    firsts = rows.dropna().drop_duplicates()
    if len(later := firsts[firsts["owner"].duplicated()]):
        second = later.index[0]
        first = firsts.index[firsts["owner"] == owners[second]][0]
        raise InputError(
            f"{times.source.locate(second)}: the file stacks rows of two frequencies, "
            f"{rows['frequency'][first]} ({texts[codes[first]]!r}) and "
            f"{rows['frequency'][second]} ({texts[codes[second]]!r}). Keep the rows of one."
        )


def _periods(named: dict[str, Column]) -> Column | None:
    """A column of periods such as M01 or Q1, if there is one of years for it to go with."""
    column = named.get("period")
    if column is None or not column.is_text or not YEAR_NAMES & named.keys():
        return None
    sample = [str(cell).strip() for cell in column.sample()]
    known = sum(bool(part_of_year(text) or _WHOLE_YEAR.fullmatch(text)) for text in sample)
    return column if 2 * known > len(sample) else None


def _is_row_numbers(column: Column) -> bool:
    if column.name.lower() not in _ROW_NAMES:
        return False
    texts = column.texts()
    if texts[0] not in ("0", "1") or len(texts) < 3:
        return False
    return texts.tolist() == [str(int(texts[0]) + row) for row in range(len(texts))]


def _guess(
    columns: list[Column], named: dict[str, Column], date_format: str | None
) -> Column | None:
    for column in columns:
        if column.name.lower() in TIME_NAMES and column.spells_dates():
            return column
    if periods := _periods(named):
        return periods
    # One date on every row, such as that of the last update, gives way to any other time.
    constant = None
    for column in columns[:20] + columns[20:][-1:]:
        if column.name.lower() in DATE_NAMES:
            return column
        if column.spells_dates():
            if len(set(column.sample())) > 1:
                return column
            constant = constant or column
    for names in (DATE_NAMES, YEAR_NAMES):
        if present := sorted(names & named.keys()):
            return named[present[0]]
    for column in columns:
        name = column.name.lower()
        unnamed = name in _ROW_NAMES and column is columns[0] and len(columns) > 1
        if (name in TIME_NAMES or unnamed) and (
            date_format or _counts_time(column, strict=unnamed)
        ):
            return column
    return constant


def _counts_time(column: Column, *, strict: bool) -> bool:
    """A column named "t" or "time" may be a measurement. One that counts moves in even steps."""
    numbers = pd.to_numeric(column.texts(), errors="coerce").astype(np.float64)
    if len(numbers) < 2 or not np.isfinite(numbers).all():
        return False
    steps = np.diff(numbers)
    usual = np.sort(steps)[len(steps) // 2]
    if strict and not (1500 < numbers.min() < 2200 or 170_000 < numbers.min() < 22_000_000):
        return 3000 < numbers.min() < 80_000 and _steps_by_clock(numbers)
    if usual == 0:
        return not strict and bool((steps >= 0).all() and steps.any())
    even = np.abs(steps / usual - 1) < 0.15
    if (steps / usual > 0).all():
        return bool(even.mean() >= 0.6)
    # The count starts again for each series of a long file.
    return (
        not strict
        and column.name.lower() in ("t", "time", "period", "time_period")
        and even.mean() >= 0.6
    )


def _join_year(year: Column, named: dict[str, Column]) -> tuple[Column, list[Column]]:
    """Dates from separate columns for the year and the quarter, or the month and the day."""
    month = next((named[name] for name in sorted(_MONTH_NAMES & named.keys())), None)
    part = month or named.get("quarter") or named.get("qtr") or _periods(named)
    if part is None or year.spells_dates():
        return year, []
    codes, distinct = pd.factorize(part.wholes())
    prefix = "-" if month else " " if part.name.lower() == "period" else "Q"
    parts = [
        "" if _WHOLE_YEAR.fullmatch(text) else part_of_year(text) or prefix + text
        for text in distinct
    ]
    cells, used = year.wholes() + np.array(parts, object)[codes], [part]
    if month and (day := named.get("day")):
        cells, used = cells + "-" + day.wholes(), [part, day]
        if hour := named.get("hour"):
            cells, used = cells + " " + hour.wholes() + ":00", [part, day, hour]
    return Column("date", cells, year.locate), used


def _join_clock(date: Column, others: list[Column]) -> tuple[Column, list[Column]]:
    """Dates with the time of day that a second column gives."""
    for other in others[:20]:
        sample = other.sample() if other.name.lower() in ("", "time", "hour", "zeit") else []
        if sample and all(_CLOCK.fullmatch(str(cell).strip()) for cell in sample):
            days = np.array([re.sub(r"[T ]00:00:00$", "", text) for text in date.texts()], object)
            return Column(date.name, days + " " + other.texts(), date.locate), [other]
    return date, []


def _read(column: Column, date_format: str | None, dayfirst: bool | None) -> pd.Index:
    if not column.is_text and holds_dates(column.cells):
        index = as_time_index(pd.Index(column.cells))
        _require(~index.isna(), column.locate)
        return index
    codes, distinct = pd.factorize(column.texts())
    texts = distinct.tolist()

    def locate(item: int) -> str:
        return column.locate(int((codes == item).argmax()))

    _require(np.array([not is_missing(text) for text in texts]), locate)
    numbers = pd.to_numeric(np.array([t.replace(",", ".") for t in texts], object), errors="coerce")
    numeric = np.isfinite(numbers)
    years = np.array([YEAR.fullmatch(text) is not None for text in texts])
    # Years among other dates belong to an annual series, or to a fault that is named later.
    if date_format is None and years.any() and any(kind_of(t) == "date" for t in distinct[~years]):
        texts = [f"{text}-01" if year else text for text, year in zip(texts, years, strict=True)]
    elif date_format in ("excel", "unix") or (date_format is None and numeric.mean() > 0.5):
        _require(numeric, locate, texts)
        return _from_numbers(numbers, texts, column, date_format)[codes]
    dates = parse_dates(texts, locate, date_format=date_format, dayfirst=dayfirst)
    if dates is None:
        _require(np.array([kind_of(text) == "date" for text in texts]), locate, texts)
    assert isinstance(dates, DATED)
    return dates[codes]


def _require(good: np.ndarray, locate: Callable[[int], str], texts: Any = None) -> None:
    if good.all():
        return
    item = int(good.argmin())
    if texts is None:
        raise InputError(f"{locate(item)}: the date is missing. Fill it in or delete the row.")
    raise InputError(
        f"{locate(item)}: {texts[item][:40]!r} is not a date. Correct it, give the spelling as "
        "date_format (such as '%d/%m/%Y'), or name another date_column."
    )


def _from_numbers(
    numbers: np.ndarray, texts: list[str], column: Column, kind: str | None
) -> pd.Index:
    """Years, counters, packed digits, spreadsheet serial numbers or Unix times."""
    name, low, high = column.name, numbers.min(), numbers.max()
    if guessed := kind is None:
        if (dates := _calendar_numbers(numbers, texts)) is not None:
            return dates
        dated = name.lower() in DATE_NAMES | _MONTH_NAMES
        if (
            (dated and name != "ds" or _steps_by_clock(numbers))
            and 3000 < high < 80_000
            and low not in (0, 1)
        ):
            kind = "excel"
        elif (dated or name.lower() == "time") and 1e8 < low <= high < 1e13:
            kind = "unix"
        else:
            return pd.Index(numbers.astype(np.int64) if (numbers % 1 == 0).all() else numbers)
    if kind == "excel":
        # These are the serial numbers of 1970-01-01 in a workbook's two systems of dates.
        milliseconds = np.rint((numbers - (24_107 if column.from_1904 else 25_569)) * 86_400_000)
    else:
        milliseconds = np.rint(numbers * (1000.0 if high < 1e11 else 1.0))
    if np.abs(milliseconds).max() > 9e12:
        raise InputError(f"Column {name!r} reaches {high:g}, too far for {kind} dates. Check it.")
    dates = pd.DatetimeIndex(milliseconds.astype(np.int64).view("M8[ms]"))
    if kind == "excel":
        decimals = max(len(text.replace(",", ".").partition(".")[2]) for text in texts)
        dates = _without_drift(dates, 86_400 / 10 ** max(decimals, 4)).round("s")
    if guessed:
        what = "spreadsheet serial numbers" if kind == "excel" else "Unix times"
        warn(
            f"The dates in column {name!r} were read as {what}, so {texts[0]} is {dates[0]}. "
            f"Pass date_format={kind!r} to confirm that."
        )
    return dates.as_unit(pd.to_datetime(["2000-01-01"]).unit)


def _steps_by_clock(numbers: np.ndarray) -> bool:
    """Whether numbers step by such a part of a day as 1/24 or 1/96, which no counter does."""
    gaps = np.diff(np.unique(numbers))
    if not len(gaps):
        return False
    step = gaps[gaps < 1.5 * gaps.min()].mean()
    return any(abs(1440 * step / minutes - 1) < 1e-3 for minutes in (1, 5, 10, 15, 20, 30, 60))


def _calendar_numbers(numbers: np.ndarray, texts: list[str]) -> pd.DatetimeIndex | None:
    """20240131, 202401, 2024.01 for January, and R's 2024.083 for February."""
    if not all("1500" <= text[:4] < "2200" for text in texts):
        return None
    if all(re.fullmatch(r"\d{4}[.,](?:0[1-9]|1[0-2])", text) for text in texts):
        texts = [text[:4] + text[5:] for text in texts]
    elif numbers.min() >= 1500 and numbers.max() < 2200:
        months = 12 * numbers
        if (numbers % 1 == 0).all() or np.abs(months - np.rint(months)).max() > 0.05:
            return None
        texts = [f"{month // 12}{month % 12 + 1:02}" for month in np.rint(months).astype(int)]
    widths = {len(text) for text in texts}
    if len(widths) > 1 or not widths <= PACKED_FORMATS.keys():
        return None
    return dates_spelled(np.array(texts), PACKED_FORMATS[widths.pop()])


def _without_drift(dates: pd.DatetimeIndex, resolution: float = 0.0) -> pd.DatetimeIndex:
    """The dates on whole minutes or seconds, if only rounding keeps them off a calendar.

    1/24 has no exact binary form, so each addition errs a little and the errors add up. The
    steps are rounded rather than the times, since a step's error stays small in any length of
    file. `resolution` is the precision in seconds to which the times were written.

    >>> times = pd.to_datetime(["2024-01-01 00:00:00.000", "2024-01-01 00:59:59.999"] +
    ...                        ["2024-01-01 01:59:59.998"])
    >>> _without_drift(times).strftime("%H:%M:%S").tolist()
    ['00:00:00', '01:00:00', '02:00:00']
    """
    codes, distinct = pd.factorize(dates, sort=True)
    if len(distinct) < 3:
        return dates
    ticks, second = distinct.asi8, int(np.timedelta64(1, "s") / np.timedelta64(1, dates.unit))
    gaps = np.diff(ticks)
    # Text cut off at whole seconds turns a millisecond's error into a second's.
    for unit, slack in ((60 * second, (1.01 + resolution) * second), (second, second / 100)):
        steps = (gaps + unit // 2) // unit * unit
        errors = gaps - steps
        if not errors.any():
            return dates
        allowed = 2 * slack + _DRIFT_RATE * (ticks[1:] - ticks[0])
        if np.abs(errors).max() > slack or (np.abs(np.cumsum(errors)) > allowed).any():
            continue
        start = (ticks[0] + unit // 2) // unit * unit
        if abs(start - ticks[0]) > 2 * slack:
            start = (ticks[0] + second // 2) // second * second
        moves = start + np.r_[0, np.cumsum(steps)] - ticks
        even = distinct + moves.astype(f"m8[{dates.unit}]")
        if even.nunique() < 3 or find_grid(even.unique()) is None:
            continue
        if (furthest := np.abs(moves).max() / second) >= 1:
            warn(
                f"The times stray from even steps by up to {furthest:.3g} s, as rounding in a "
                "spreadsheet makes them; they were put back on those steps."
            )
        return even[codes]
    return dates
