"""Turn numbers written as text into floats, and stop where they can be read two ways."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssjax.core.errors import InputError, warn

MISSING = frozenset(
    ["", "-", "--", "–", "—", ".", "..", "...", ":", "?", "\\n", "<na>", "#n/a", "#na", "#nv"]
    + ["na", "n/a", "n.a.", "n.a", "nan", "-nan", "nat", "nd", "null", "none", "nil", "missing"]
    + ["***", "****"]
)
SPREADSHEET_ERROR = re.compile(r"#(?:[A-Z/0]{3,8}!|NAME\?)")
# Stands in a workbook's cell for a formula whose value was not stored.
UNCOMPUTED = "#FORMULA!"
NO_STORED_VALUE = (
    "holds a formula with no stored value. Open the workbook in a spreadsheet and save it, or "
    "write values in place of formulas."
)

_MONEY = r"(?:[A-Z]{0,2}\$|[€£¥₹₩₽]|(?:USD|EUR|GBP|CHF|JPY) )"
_CELL = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+])? ?(?P<before>{_MONEY})? ?(?P<late_sign>-)?"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?\.?)(?P<power>[eE][-+]?\d+)?(?P<minus>-)?"
    r"(?: ?(?P<symbol>[%‰$€£¥₹₩₽]|°[CF]?)| (?P<unit>[^\W\d_][^\s\d)]{0,9}[23]?))?(?(open)\))"
)
# For each decimal mark: plain digits, or thousands (or Indian lakhs) set apart by one other mark.
_DIGITS = {
    mark: re.compile(
        rf"(?:\d*|[1-9]\d{{0,2}}([{other}' ])(?:\d{{3}}\1)*\d{{3}}|[1-9]\d?(?:{other}\d\d)+"
        rf"{other}\d{{3}})(?:[{mark}]\d*)?"
    )
    for mark, other in ((".", ","), (",", r"\."))
}
_PLAIN = str.maketrans(
    "０１２３４５６７８９．，－＋％−–\u00a0\u202f\u2009’", "0123456789.,-+%--   '"
)
# Statistical offices mark a value as provisional, estimated or revised.
_FLAG = re.compile(r"(?<=\d)(?: [per]{1,2}| ?\([perPER]\))\s*$")
_MAY_BE_GROUPED = re.compile(r"\s*[-+]?(?:[1-9]\d{0,2}\.\d{3}|\d{1,3}|nan)\s*")


class Cell(NamedTuple):
    """A number under each decimal mark (None where that cannot be), and the unit beside it."""

    point: float | None
    comma: float | None
    unit: str = ""


class Readings(NamedTuple):
    """A column's values under each decimal mark that fits it, and a row where they differ."""

    by_mark: dict[str, np.ndarray]
    witness: int | None = None


def is_missing(cell: Any) -> bool:
    """Whether a cell is empty or holds a marker of a missing value."""
    if not isinstance(cell, str):
        return bool(pd.isna(cell))
    text = cell.strip()
    return text.lower() in MISSING or SPREADSHEET_ERROR.fullmatch(text) is not None


def parse_cell(cell: Any) -> Cell | None:
    """The readings of one cell that is not missing, or None if it is not a number."""
    if not isinstance(cell, str):
        return Cell(cell, cell)
    text = cell.translate(_PLAIN).strip()
    if text.lower().lstrip("+-") in ("inf", "infinity", "∞"):
        value = -np.inf if text[0] == "-" else np.inf
        return Cell(value, value)
    match = _CELL.fullmatch(text) if len(text) < 400 else None
    if match is None:
        return None
    signs = [match[key] for key in ("open", "sign", "late_sign", "minus") if match[key]]
    if len(signs) > 1:
        return None
    sign = "-" if signs and signs != ["+"] else ""
    point, comma = (
        float(sign + re.sub(rf"[^\d{mark}]", "", digits).replace(",", ".") + (match["power"] or ""))
        if pattern.fullmatch(digits := match["digits"])
        else None
        for mark, pattern in _DIGITS.items()
    )
    if point is None and comma is None:
        return None
    return Cell(point, comma, match["before"] or match["symbol"] or match["unit"] or "")


def read_numbers(
    cells: np.ndarray, locate: Callable[[int], str], decimal: str | None
) -> Readings | None:
    """The ways to read a column as numbers, or None if it is a column of text."""
    if decimal != "," and (plain := _plain_floats(cells)) is not None:
        return plain
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    absent = np.array([is_missing(cell) for cell in distinct])
    counts = np.bincount(codes)
    flagged = np.array([isinstance(c, str) and bool(_FLAG.search(c)) for c in distinct])
    distinct[flagged] = [_FLAG.sub("", cell) for cell in distinct[flagged]]
    parsed = [
        Cell(np.nan, np.nan) if gone else parse_cell(cell)
        for cell, gone in zip(distinct, absent, strict=True)
    ]
    text = np.array([cell is None for cell in parsed])

    def first(flags: Any) -> tuple[str, str]:
        row = int(np.asarray(flags)[codes].argmax())
        return locate(row), repr(str(cells[row]).strip()[:40])

    if text.any():
        share = counts[text].sum() / counts[~absent].sum()
        if share > 0.5 or (share > 0.1 and text.sum() >= 3):
            return None
        place, value = first(text)
        raise InputError(
            f"{place}: {value} is not a number, though the rest of the column is. Correct it, or "
            "leave the cell empty if the value is missing."
        )
    numbers = [cell for cell in parsed if cell is not None]
    units = [cell.unit for cell, gone in zip(numbers, absent, strict=True) if not gone]
    if len(set(units)) > 1:
        if len(set(units)) > 3:
            return None
        place, value = first(~absent & [cell.unit != units[0] for cell in numbers])
        raise InputError(
            f"{place}: {value} is not in the unit of {first(~absent)[1]} above it. Write the "
            "whole column in one unit."
        )
    if flagged.any() and not (flagged | absent).all():
        place, value = first(flagged)
        warn(f"{place}: the flag of {value} was left out ({counts[flagged].sum()} in all).")
    options = {".": [cell.point for cell in numbers], ",": [cell.comma for cell in numbers]}
    options = {mark: values for mark, values in options.items() if decimal in (None, mark)}
    by_mark = {mark: np.array(got)[codes] for mark, got in options.items() if None not in got}
    if not by_mark:
        mark = min(options, key=lambda mark: options[mark].count(None))
        place, value = first([number is None for number in options[mark]])
        raise InputError(
            f"{place}: {value} is not a number with the decimal mark {mark!r}. Use one mark "
            "throughout the column, and name it with decimal."
        )
    if len(by_mark) == 2 and (differs := np.abs(by_mark["."]) != np.abs(by_mark[","])).any():
        differs &= ~np.isnan(by_mark["."])
        return Readings(by_mark, int(differs.argmax()) if differs.any() else None)
    return Readings(by_mark)


def choose_mark(
    readings: Readings, cells: np.ndarray, marks_seen: set[str], delimiter: str | None, place: str
) -> np.ndarray:
    """The values of a column, such as 1.234, that fits both decimal marks."""
    assert readings.witness is not None
    if len(marks_seen) == 1:
        return readings.by_mark[next(iter(marks_seen))]
    texts = [cell.strip() for cell in cells if isinstance(cell, str)]
    value = cells[readings.witness].strip()
    hundreds = any(re.fullmatch(r"-?\d{3}", text) for text in texts)
    if "," in value:
        settled = delimiter == "," and hundreds
    else:
        # A writer of decimals who leaves 963 bare would not pad 1.120 with a zero.
        padded = any(re.search(r"\.\d\d0$", text) for text in texts)
        settled = delimiter != ";" and not (hundreds and padded)
    if settled:
        return readings.by_mark["."]
    point, comma = (readings.by_mark[mark][readings.witness] for mark in ".,")
    raise InputError(
        f"{place}: {value!r} is {point:g} with a decimal point and {comma:g} with a decimal "
        "comma. Say which with decimal='.' or decimal=','."
    )


def _plain_floats(cells: np.ndarray) -> Readings | None:
    """The quick way, for a column that Python reads as it stands and that has no second reading."""
    filled = np.where(cells == "", "nan", cells)
    try:
        values = filled.astype(np.float64)
    except ValueError:
        return None
    texts = [cell for cell in filled.tolist() if isinstance(cell, str)]
    joined = "".join(texts)
    if "_" in joined:
        return None
    if "." not in joined:
        return Readings({".": values, ",": values})
    return None if all(map(_MAY_BE_GROUPED.fullmatch, texts)) else Readings({".": values})
