"""Split a text file into a rectangle of cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int, Shaped

from ssjax.core.errors import InputError
from ssjax.io.text.decoding import check_table
from ssjax.io.text.number_text import is_missing, parse_cell
from ssjax.series.calendars.date_text import looks_like_date

WHITESPACE = " "
# A character that text does not hold, so that each line is one cell.
_NO_DELIMITER = "\x1f"
_SAMPLE_LINES, _SAMPLE_WIDTH = 200, 400
_FENCE = re.compile(r"^```.*", re.MULTILINE)
_AFTER_COMMENTS = re.compile(r"^(?!(?:#[ #].*|#)?\n)", re.MULTILINE)
_TABLE = "The table, with its empty cells,"
# The dimensions down the side, a backslash, and the one across the top. One of them is the time.
EUROSTAT_CORNER = re.compile(r"[\w,]+\\time(?:_period)?|[\w,]*\btime\\\w+", re.IGNORECASE)


class Cells(NamedTuple):
    """Text, or floats from a workbook, with the line of the file that each row began on.

    `is_quoted` tells whether a cell's text stood in quotes. A workbook may count days `from_1904`.
    """

    values: Shaped[np.ndarray, "rows columns"]
    lines: Int[np.ndarray, " rows"]
    delimiter: str | None = None
    is_quoted: Callable[[str], bool] | None = None
    from_1904: bool = False


@lru_cache(maxsize=4096)
def kind_of(cell: Any) -> str:
    """What a cell holds: "blank", "missing", "date", "number" or "text"."""
    if isinstance(cell, str) and not cell.strip():
        return "blank"
    if is_missing(cell):
        return "missing"
    if isinstance(cell, str) and looks_like_date(cell):
        return "date"
    return "text" if parse_cell(cell) is None else "number"


def split_text(text: str, delimiter: str | None, decimal: str | None) -> Cells:
    """The cells of delimited text. Code fences, and comments at the top, count as blank lines."""
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE):
        delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
    check_table(text.count("\n"), 1, _TABLE)
    if "```" in text:
        text = _FENCE.sub("", text)
    comments = text[: top.start()] if (top := _AFTER_COMMENTS.search(text)) else ""
    text = text[len(comments) :]
    head = _first_lines(text)
    if not head:
        raise InputError("The file is empty. Export it again.")
    delimiter = delimiter or _detect(head, decimal)
    if delimiter != WHITESPACE:
        check_table(text.count(delimiter), 1, _TABLE)
    # Count the cells of a line without making millions of them.
    separator = None if delimiter == WHITESPACE else delimiter
    check_table(1, max(len(line.split(separator, 2**20)) for line in head), _TABLE)
    # The last comment is the header if there is no other, as in the files of numpy.savetxt.
    last, first = comments[:-1].rpartition("\n")[2].lstrip("# "), _split(head[0], delimiter)
    if last and len(_split(last, delimiter)) == len(first) and not _is_label(first):
        text = "\n" * (comments.count("\n") - 1) + last + "\n" + text
    elif comments:
        text = "\n" * comments.count("\n") + text
    ends = head + text[-20_000:].split("\n")[1:]
    width = max(len(_split(line, delimiter)) for line in ends)
    n_lines = text.count("\n") + (not text.endswith("\n"))
    check_table(n_lines, width, _TABLE)
    try:
        values = pd.read_csv(
            io.BytesIO(text.encode()),
            sep=r"\s+" if delimiter == WHITESPACE else delimiter,
            names=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        ).to_numpy(object, copy=True)
    except pd.errors.ParserError as error:
        detail = str(error).rpartition("error: ")[2].strip()
        raise InputError(
            f"The rows do not form a table ({detail}). Close any open quote, and put quotes "
            "around values that hold the delimiter. If the file holds two tables, keep one."
        ) from error
    lines = np.arange(1, len(values) + 1)
    if len(values) < n_lines:
        breaks = np.array([sum(cell.count("\n") for cell in row) for row in values])
        lines += np.cumsum(breaks) - breaks
    empty = np.flatnonzero(values[:, 0] == "")
    if delimiter != _NO_DELIMITER and len(empty):
        # A blank line only sets things apart; bare delimiters may be a row of missing values.
        raw = text.split("\n")
        blank = [row for row in empty if not raw[lines[row] - 1].strip(" ")]
        values, lines = np.delete(values, blank, axis=0), np.delete(lines, blank)
    is_quoted = partial(_is_quoted, text) if '"' in text else None
    return Cells(values, lines, None if delimiter == _NO_DELIMITER else delimiter, is_quoted)


def _is_quoted(text: str, cell: str) -> bool:
    return '"' + cell.replace('"', '""') + '"' in text


def _first_lines(text: str) -> list[str]:
    lines: list[str] = []
    for match in re.finditer(r"[^\n]+", text):
        if len(lines) == _SAMPLE_LINES or (len(lines) > 20 and match.start() > 2**22):
            break
        if match[0].strip():
            lines.append(match[0])
    return lines


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == WHITESPACE:
        line = line.replace("\t", " ").strip()
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return line.split(delimiter)


def _is_label(row: list[str]) -> bool:
    return all(kind_of(cell) in ("text", "blank") for cell in row)


def _detect(head: list[str], decimal: str | None) -> str:
    """The delimiter that turns most of the text into numbers and dates."""
    head = [line[:_SAMPLE_WIDTH] for line in head]
    if "\t" in head[0] and EUROSTAT_CORNER.fullmatch(head[0].partition("\t")[0].strip()):
        return "\t"
    body = head[len(head) // 2 :][-30:]
    scores = {}
    for candidate in ("\t", ";", "|", ",", WHITESPACE):
        rows = [_split(line, candidate) for line in body]
        if 2 * sum(len(row) > 1 for row in rows) >= len(rows):
            cells = (cell.strip() for row in rows for cell in row)
            understood = sum(len(cell) for cell in cells if kind_of(cell) in ("number", "date"))
            tops = (_split(line, candidate) for line in head[:20])
            has_header = any(len(top) == len(rows[0]) and _is_label(top) for top in tops)
            scores[candidate] = (understood, has_header)
    if not scores:
        return _NO_DELIMITER
    best = max(scores, key=scores.__getitem__)
    if best not in (",", WHITESPACE) or any(kind_of(line) == "text" for line in body):
        return best
    # Each line is also one value, such as 1,5 or 1 234: the header decides.
    widths = Counter(len(_split(line, best)) for line in body)
    titles = [line for line in head if kind_of(line) == "text" and re.search(r"[^\W\d]", line)]
    if titles:
        return best if len(_split(titles[-1], best)) == max(widths) else _NO_DELIMITER
    if len(widths) > 1 or (best == "," and decimal == ","):
        return _NO_DELIMITER
    if best == "," and all(kind_of(line) != "text" for line in head):
        raise InputError(
            f"With no header, {body[0]!r} could be one number or two. Pass decimal=',' for one "
            "column, or delimiter=',' for several."
        )
    return best
