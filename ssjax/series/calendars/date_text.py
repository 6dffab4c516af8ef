"""Turn dates written as text into timestamps, and stop where they can be read two ways."""

import datetime as dt
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ssjax.core.errors import InputError, warn
from ssjax.series.calendars.spacing import find_grid

Locate = Callable[[int], str]

# English, German, French, Spanish, Italian, Portuguese and Dutch. Any prefix of three letters
# or more is understood, if it belongs to one month only.
_MONTH_NAMES = (
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février fevrier febrero febbraio fevereiro februari",
    "march märz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre decembre diciembre dicembre dezembro",
)
MONTHS = {
    name[:end]: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for end in range(3, len(name) + 1)
    if name[:end] != "jui"
}

YEAR = re.compile(r"(?:1[6-9]|2[01])\d\d")
_PART = re.compile(r"(?P<kind>m|q|qtr|quarter|s|h)[ .]?0?(?P<n>\d\d?)|(?P<q>[1-4])q")
_ROMAN = {"i": "Q1", "ii": "Q2", "iii": "Q3", "iv": "Q4"}

_CLOCK = re.compile(
    r"(?:,?\s+|t)(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap]m)?\s*"
    r"(z|utc|gmt|[+-]\d\d(?::?\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_YEAR, _SHORT, _NAME = r"(?P<y>\d{4})", r"(?P<y>\d{4}|\d\d)", r"(?P<name>[^\W\d_]{3,10})\.?"
_DAY, _MONTH, _GAP = r"(?P<d>\d\d?)(?:st|nd|rd|th)?", r"(?P<m>\d\d?)", r"[-/., ]{0,2}"
_SPELLINGS = [
    re.compile(pattern)
    for pattern in (
        rf"{_YEAR}[-/.年년] ?{_MONTH}[-/.月월] ?{_DAY}[.日일]?",
        rf"{_YEAR}(?:[-/年]|[- ]?m){_MONTH}月?",
        rf"{_MONTH}[-/]{_YEAR}",
        rf"(?P<a>\d\d?)(?P<mark>[-/.]) ?(?P<b>\d\d?)(?P=mark) ?{_SHORT}",
        rf"{_YEAR}{_GAP}q(?P<q>[1-4])",
        rf"q(?P<q>[1-4]){_GAP}{_YEAR}",
        rf"(?P<q>[1-4])q{_GAP}{_SHORT}",
        rf"{_YEAR}[- ]?[sh](?P<h>[12])",
        rf"{_YEAR}m{_MONTH}d{_DAY}",
        rf"{_YEAR}-?w(?P<w>\d\d?)",
        rf"{_NAME}{_GAP}{_SHORT}",
        rf"{_YEAR}{_GAP}{_NAME}(?:{_GAP}{_DAY})?",
        rf"{_DAY}{_GAP}{_NAME}{_GAP}{_SHORT}",
        rf"{_NAME}{_GAP}{_DAY}[-/., ]{{1,2}}{_SHORT}",
    )
]
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?")
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_CURE = "Correct it, or give the spelling to ssjax.read as date_format, such as '%d/%m/%Y'."


def looks_like_date(text: str) -> bool:
    """Whether `text` has the form of a date. The date itself may not exist."""
    return _fields(text) is not None


def frequency_of(text: str) -> str | None:
    """The frequency that a spelling shows, such as "quarterly"; "daily" for any full date."""
    if YEAR.fullmatch(text):
        return "annual"
    if (fields := _fields(text)) is None:
        return None
    names = {"a": "daily", "d": "daily", "w": "weekly", "q": "quarterly", "h": "half-yearly"}
    return next((name for key, name in names.items() if key in fields), "monthly")


def part_of_year(text: str) -> str | None:
    """A month, quarter or half year, spelled to follow its year.

    >>> [part_of_year(text) for text in ("Feb.", "M02", "Qtr 2", "S02", "M13")]
    ['-02', '-02', 'Q2', 'S2', None]
    """
    text = text.lower().rstrip(".")
    if text in MONTHS:
        return f"-{MONTHS[text]:02}"
    if (match := _PART.fullmatch(text)) is None:
        return _ROMAN.get(text)
    kind, number = (match["kind"] or "q")[0], int(match["n"] or match["q"])
    if not 1 <= number <= {"m": 12, "q": 4}.get(kind, 2):
        return None
    return {"m": f"-{number:02}", "q": f"Q{number}"}.get(kind, f"S{number}")


def parse_dates(
    texts: Sequence[Any],
    locate: Locate,
    *,
    date_format: str | None = None,
    dayfirst: bool | None = None,
) -> pd.DatetimeIndex | None:
    """The dates that `texts` spell, or None if most are not dates. Non-text items give NaT.

    `locate` names the place of an item for messages. Whether the day or the month comes first is
    settled for all items together: by a number above 12, or because only one reading gives a
    regular calendar. Dates with differing UTC offsets are converted to UTC.

    >>> parse_dates(["30.01.2024", "01.02.2024"], str).strftime("%Y-%m-%d").tolist()
    ['2024-01-30', '2024-02-01']
    """
    rows = [row for row, text in enumerate(texts) if isinstance(text, str)]
    given = [texts[row] for row in rows]

    def refuse(item: int, fault: str = "is not a date") -> InputError:
        return InputError(f"{locate(rows[item])}: {given[item][:40]!r} {fault}. {_CURE}")

    if date_format is not None:
        dates = _with_format(given, date_format)
        if dates.hasnans:
            raise refuse(int(dates.isna().argmax()), f"does not match {date_format!r}")
    elif given and all(map(_ISO.fullmatch, given)):
        dates = _from_iso(given)
    else:
        fields = [_fields(text) for text in given]
        if 2 * sum(item is not None for item in fields) < max(len(fields), 1):
            return None
        if None in fields:
            raise refuse(fields.index(None))
        dates = _settle([item for item in fields if item], dayfirst, refuse)
    if dates.hasnans:
        raise refuse(int(dates.isna().argmax()))
    source = np.full(len(texts), -1)
    source[rows] = np.arange(len(rows))
    return dates.take(source, fill_value=pd.NaT)


def _fields(text: str) -> dict[str, str] | None:
    if not 4 <= len(text) <= 60:
        return None
    text, clock = _WEEKDAY.sub("", text.strip().lower()), ""
    if time := _CLOCK.search(text):
        hour, minute, second, half, zone = time.groups()
        hour = int(hour) % 12 + (12 if half == "pm" else 0) if half else int(hour)
        zone = zone if zone and zone[0] in "+-" else "+00:00" if zone else ""
        clock = f"T{hour:02}:{minute}:{(second or '00').replace(',', '.')}{zone}"
        text = text[: time.start()]
    for spelling in _SPELLINGS:
        if match := spelling.fullmatch(text):
            fields = {key: value for key, value in match.groupdict().items() if value}
            if "name" in fields:
                if fields["name"] not in MONTHS:
                    return None
                fields["m"] = str(MONTHS[fields["name"]])
            if len(fields["y"]) == 4 and not 1000 <= int(fields["y"]) < 3000:
                return None
            return fields | {"clock": clock}
    return None


def _settle(
    fields: list[dict[str, str]], dayfirst: bool | None, refuse: Callable[..., InputError]
) -> pd.DatetimeIndex:
    """The one reading of the fields that holds for every item."""
    open_items = [item for item in fields if "a" in item]
    short = any(len(item["y"]) == 2 for item in fields)
    if dayfirst is not None or not open_items:
        orders = ["dmy" if dayfirst else "mdy"]
    else:
        padded = all(len(item["a"]) == 2 == len(item["y"]) for item in open_items)
        orders = ["dmy", "mdy", "ymd"] if padded else ["dmy", "mdy"]
    readings = {order: _from_iso(_spell(fields, order)) for order in orders}
    valid = {order: dates for order, dates in readings.items() if not dates.hasnans}
    if not valid:
        return min(readings.values(), key=lambda dates: dates.isna().sum())
    coverage = {order: _coverage(dates) for order, dates in valid.items()}
    if "ymd" in valid and len(valid) > 1 and coverage["ymd"] <= 0.2:
        del valid["ymd"]
    best, *others = sorted(valid, key=lambda order: -coverage[order])
    dates = valid[best]
    for other in others:
        clear = dates.nunique() > 12 and coverage[best] >= 0.8 and coverage[other] <= 0.2
        if not clear and not dates.equals(valid[other]):
            item = int((dates != valid[other]).argmax())
            raise InputError(
                str(refuse(item, "")).removesuffix(f". {_CURE}")
                + f"could be {dates[item]:%d %B %Y} ({_ORDERS[best]}) or "
                f"{valid[other][item]:%d %B %Y} ({_ORDERS[other]}). Say which with "
                "dayfirst=True, dayfirst=False or date_format, in ssjax.read."
            )
    if short:
        warn(
            f"The years have two digits; they were read as {dates.min().year} to "
            f"{dates.max().year}. Write them in full if that is wrong."
        )
    return dates


def _spell(fields: list[dict[str, str]], order: str) -> list[str]:
    """Each item in ISO 8601, reading all-number dates in `order`."""
    items = [
        item | dict(zip(order, (item["a"], item["b"], item["y"]), strict=True))
        if "a" in item
        else item
        for item in fields
    ]
    century = _centuries({int(item["y"]) for item in items if len(item["y"]) == 2})
    out = []
    for item in items:
        year = century.get(int(item["y"]), int(item["y"]))
        month = 3 * int(item["q"]) - 2 if "q" in item else int(item.get("m", 1))
        month = 6 * int(item["h"]) - 5 if "h" in item else month
        date = f"{year:04}-{month:02}-{int(item.get('d', 1)):02}"
        if "w" in item:
            try:
                date = dt.date.fromisocalendar(year, int(item["w"]), 1).isoformat()
            except ValueError:
                date = "NaT"
        out.append(date + item["clock"])
    return out


def _centuries(years: set[int]) -> dict[int, int]:
    """Two-digit years as the shortest span that ends no more than ten years from now."""
    if not years:
        return {}
    ordered = sorted(years)
    last = ordered[int(np.diff([*ordered, ordered[0] + 100]).argmax())]
    horizon = dt.date.today().year + 10
    end = horizon - (horizon - last) % 100
    return {year: end - (last - year) % 100 for year in ordered}


def _coverage(dates: pd.DatetimeIndex) -> float:
    """The share of its own calendar that a run of dates fills; zero if it has none."""
    distinct = dates.unique().sort_values()
    grid = find_grid(distinct)
    return len(distinct) / (grid.positions[-1] + 1) if grid else 0.0


def _from_iso(texts: list[str]) -> pd.DatetimeIndex:
    zones = [re.sub(r"^[^+-]*", "", text[10:]) for text in texts]
    dates = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=len(set(zones)) > 1)
    if len(set(zones)) > 1:
        return dates.where([zone != "" for zone in zones])
    if dates.hasnans and not zones[0]:
        try:
            # Nanoseconds, the default of pandas 2, only span the years 1678 to 2261.
            return pd.DatetimeIndex(np.array(texts, "M8[us]"))
        except ValueError:
            pass
    return dates


def _with_format(texts: list[str], date_format: str) -> pd.DatetimeIndex:
    try:
        dates = pd.to_datetime(texts, format=date_format, errors="coerce", utc="%z" in date_format)
    except (ValueError, re.error) as error:
        raise InputError(
            f"date_format={date_format!r} cannot be used ({error}). Write it with the codes of "
            "strftime, as in '%d/%m/%Y'."
        ) from error
    if "%y" in date_format and len(dates) and not dates.hasnans:
        century = _centuries(set(dates.year % 100))
        dates = pd.DatetimeIndex([date.replace(year=century[date.year % 100]) for date in dates])
    return dates
