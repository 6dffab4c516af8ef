"""Find the header and the rows of data among titles, units, totals and notes."""

import re
from collections import Counter
from itertools import islice

import numpy as np

from ssjax.core.errors import InputError, warn
from ssjax.io.text.cells import WHITESPACE, Cells, kind_of
from ssjax.io.text.decoding import check_table
from ssjax.io.text.headers import eurostat_table, name_of, stacked_header
from ssjax.io.text.number_text import NO_STORED_VALUE, UNCOMPUTED
from ssjax.io.text.time_column import TIME_NAMES
from ssjax.io.text.year_table import seasons_among
from ssjax.series.calendars.date_text import YEAR

_SAMPLE_ROWS, _SAMPLE_COLUMNS = 200, 40
_VALUES = ("number", "date")
_TOTAL = re.compile(
    r"(?:grand |sub)?(?:totals?|totale|sum|summe|suma|gesamt|insgesamt|mean|average)\b.{0,20}",
    re.IGNORECASE,
)


class _Shape:
    """The kind of value in each column of a table's body, to hold rows against."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values
        sample = values[:_SAMPLE_ROWS, :_SAMPLE_COLUMNS]
        rows = [[kind_of(cell) for cell in row] for row in sample]
        rows = [row for row in rows if any(kind in _VALUES for kind in row)]
        self.kinds: dict[int, str] = {}
        for column, kinds in enumerate(zip(*rows[len(rows) // 3 :], strict=True)):
            counts = Counter(kind for kind in kinds if kind not in ("blank", "missing"))
            if counts and (usual := max((*_VALUES, "text"), key=counts.__getitem__)) != "text":
                self.kinds[column] = usual
        dates = [column for column, kind in self.kinds.items() if kind == "date"]
        self.key = next(iter(dates or self.kinds), 0)

    def fit(self, row: int) -> str:
        """How a row compares with the body: "data", "partly" like it, "blank" or a "label"."""
        seen = {column: kind_of(self.values[row, column]) for column in self.kinds}
        if all(kind == "blank" for kind in seen.values()):
            return "label" if self.filled(row) else "blank"
        alike = [seen[column] == kind for column, kind in self.kinds.items()]
        absent = [kind in ("blank", "missing") for kind in seen.values()]
        if seen[self.key] == self.kinds[self.key] and sum(alike) + sum(absent) == len(seen):
            return "data"
        return "partly" if any(alike) or all(absent) else "label"

    def filled(self, row: int) -> int:
        return sum(cell != "" and not str(cell).isspace() for cell in self.values[row].tolist())

    def names_all(self, row: int) -> bool:
        """Whether a row could be the header: it labels every column of values but the first."""
        needed = list(self.kinds)[1:] or list(self.kinds)
        named = sum(kind_of(self.values[row, column]) != "blank" for column in needed)
        # Unquoted decimal commas make the rows up to twice as wide as their header.
        wide = 2 * self.filled(row) > max(*self.kinds, 2)
        return self.fit(row) == "label" and (wide or 2 * named > len(needed))


def holds_table(cells: Cells) -> bool:
    """Whether there are at least two rows of data, with a number among them."""
    top = cells.values[:_SAMPLE_ROWS]
    shape = _Shape(np.where(top == UNCOMPUTED, "0", top))
    if "number" not in shape.kinds.values():
        return False
    return sum(shape.fit(row) == "data" for row in range(len(top))) > 1


def find_table(cells: Cells) -> tuple[list[str], Cells]:
    """The names of the columns ("" where there is none) and the rows of data."""
    if eurostat := eurostat_table(cells):
        return _upright(*eurostat, fewest=1)
    values, lines = cells.values, cells.lines
    shape = _Shape(values)
    if not shape.kinds:
        if (formulas := (values == UNCOMPUTED).any(axis=1)).any():
            raise InputError(f"Line {lines[formulas.argmax()]} {NO_STORED_VALUE}")
        raise InputError(
            "No rows of numbers were found. Check that the file has data under its header, or "
            "name the delimiter."
        )
    names, start = _find_names(shape, lines)
    stop = _find_end(shape, lines, start)
    _check_one_table(shape, lines, names, start, stop)
    body, lines = values[start:stop], lines[start:stop]
    if not len(body):
        raise InputError("No rows of numbers were found under the header. Export the file again.")
    used = (body != "").any(axis=0)
    if names is None:
        names = [""] * values.shape[1]
    elif cells.delimiter is not None:
        names = _match_header(names, body, lines, cells.delimiter)
    # The last year of a table by months may stop short, unless a total could follow its months.
    ragged = len(names) - 1 in seasons_among(names).values()
    whole = body[:-1] if ragged else body
    if cells.delimiter == WHITESPACE and (short := (whole[:, used] == "").any(axis=1)).any():
        raise InputError(
            f"Line {lines[short.argmax()]} has fewer values than the longest line, and spaces do "
            "not show which is absent. Write NA for a missing value, and quote text with spaces."
        )
    keep = [j for j, name in enumerate(names) if name or used[j]]
    body = body if len(keep) == len(names) else body[:, keep]
    return _upright([names[j] for j in keep], cells._replace(values=body, lines=lines))


def _find_names(shape: _Shape, lines: np.ndarray) -> tuple[list[str] | None, int]:
    """The names of the columns, if there is a header, and the first row of data."""
    rows = range(min(len(shape.values), _SAMPLE_ROWS))
    dated = (row for row in rows if kind_of(shape.values[row, shape.key]) == "date")
    first = min(next((row for row in rows if shape.fit(row) == "data"), 0), next(dated, len(rows)))
    above, lead = shape.values[:first], name_of(shape.values[first, 0])
    # A table that starts with a measurement has no index; a blank one is supplied.
    bare = int(kind_of(lead) == "number" and not lead.isdecimal() and shape.key == 0)
    if names := stacked_header(np.pad(above, ((0, 0), (bare, 0)), constant_values=""), shape.key):
        return names[bare:], first
    header, start = _find_header(shape, lines)
    return None if header is None else [name_of(cell) for cell in shape.values[header]], start


def _check_one_table(
    shape: _Shape, lines: np.ndarray, names: list[str] | None, start: int, stop: int
) -> None:
    """Refuse dated rows above the header, and a second header among the rows."""

    def kinds(row: int) -> Counter[str]:
        return Counter(map(kind_of, shape.values[row, :_SAMPLE_COLUMNS]))

    def is_header(row: int) -> bool:
        cells = [name_of(cell) for cell in shape.values[row]]
        words = sum(kind_of(cells[column]) == "text" for column in shape.kinds)
        is_timed = cells[shape.key].lower() in TIME_NAMES
        return cells == names or (kinds(row).keys() <= {"text", "blank"} and words + is_timed > 1)

    # Details of an export have a label first, and seldom a date beside a number.
    above = {row: name_of(shape.values[row, 0]) for row in range(start - 1) if kinds(row)["number"]}
    dated = [row for row, first in above.items() if YEAR.fullmatch(first) or kinds(row)["date"]]
    dated = [row for row in dated if shape.filled(row) > 1]
    is_table = len(dated) > 2 or sum(kind_of(above[row]) != "text" for row in dated) > 1
    keys = shape.values[start:stop, shape.key]
    wordy = map(int, start + np.flatnonzero(~np.char.isdigit(keys.astype("U1"))))
    suspects = (row for row in wordy if kind_of(shape.values[row, shape.key]) in ("text", "blank"))
    suspects = (row for row in suspects if shape.filled(row))
    second = next(filter(is_header, islice(suspects, _SAMPLE_ROWS)), None)
    if is_table:
        second = start - 1
    if second is not None:
        raise InputError(
            f"The file holds two tables: a second begins on line {lines[second]} "
            f"({_text(shape, second)!r}). Keep one, or put each in a file of its own."
        )
    if sum(kind_of(first) == "number" for first in above.values()) > 2:
        warn(
            f"The rows of numbers above line {lines[start - 1]} were left out. If the file holds "
            "two tables, put each in a file of its own."
        )


def _find_header(shape: _Shape, lines: np.ndarray) -> tuple[int | None, int]:
    """The row of the header, if there is one, and the first row of data."""
    fits = [shape.fit(row) for row in range(min(len(shape.values), _SAMPLE_ROWS))]
    rows = [row for row, fit in enumerate(fits) if fit == "data"]
    rows = rows or [row for row, fit in enumerate(fits) if fit == "partly"]
    start = rows[0]
    if not any(shape.names_all(row) for row in range(start)):
        # Details of an export, such as its date, may look like data above the true header.
        later = [row for row in range(start, rows[:4][-1]) if shape.names_all(row)]
        start = next(row for row in rows if row > later[-1]) if later else start
    top = start
    while top and fits[top - 1] in ("partly", "blank"):
        top -= 1
    block = [row for row in range(top) if shape.names_all(row)]
    first = next(row for row in range(top, start + 1) if fits[row] != "blank")
    adjoins = bool(block) and lines[first] - lines[block[-1]] == first - block[-1] == 1
    timed = [row for row in block if TIME_NAMES & {name_of(c).lower() for c in shape.values[row]}]
    settled = adjoins or (bool(timed) and timed[-1] == block[-1])
    if not settled and _is_header_of_numbers(shape, first, lines):
        return first, first + 1
    if not block:
        return None, first
    # Of the rows just above the data, one may name groups of columns and one may give units.
    while len(block) > 1 and _is_units(shape.values[block[-1]]):
        block.pop()
    near = [row for row in block if lines[block[-1]] - lines[row] <= 1]
    timed = [row for row in near if row in timed]
    used = (shape.values[first : first + _SAMPLE_ROWS] != "").any(axis=0)
    named = {row: (shape.values[row, used] != "").sum() for row in timed or near}
    rivals = [row for row in named if named[row] == max(named.values())]
    header = rivals[0] if timed else rivals[-1]
    is_dated = (
        shape.kinds[shape.key] == "date"
        or name_of(shape.values[header, shape.key]).lower() in TIME_NAMES
    )
    if (
        is_dated
        and kind_of(shape.values[first, shape.key]) == "blank"
        and _is_units(shape.values[first])
    ):
        first += 1
    between = [row for row in range(header + 1, first) if not _is_units(shape.values[row])]
    lost = [row for row in between if re.search(r"\d", _text(shape, row))]
    if len(rivals) > 1 or lost:
        warn(
            f"Line {lines[header]} ({_text(shape, header)!r}) was taken as the header, and the "
            f"data as starting on line {lines[first]}. If that is wrong, leave one header line."
        )
    return header, first


def _is_header_of_numbers(shape: _Shape, row: int, lines: np.ndarray) -> bool:
    """Columns may be named by years, by ids, or 0, 1, 2 as pandas names them."""
    cells = [name_of(cell) for cell in shape.values[row]]
    numbers = [cell for cell in cells if kind_of(cell) == "number"]
    if shape.fit(row) == "partly":
        return kind_of(cells[shape.key]) in ("text", "blank") and bool(numbers)
    if not numbers or not all(cell.isdecimal() for cell in numbers):
        return False
    first = int(numbers[0])
    step = -1 if first > 1500 and int(numbers[-1]) < first else 1
    if [int(cell) for cell in numbers] != list(range(first, first + step * len(numbers), step)):
        return False
    if len(numbers) >= 3 and 1500 < first < 2200:
        return "date" not in shape.kinds.values()
    below = [name_of(cell) for cell in shape.values[row + 1 : row + 20, : len(cells)].ravel()]
    if first or len(numbers) < len(cells) or not below or any(map(str.isdecimal, below)):
        return False
    warn(
        f"Line {lines[row]} ({_text(shape, row)!r}) was taken as the header that pandas gives to "
        "unnamed columns. If it is data, put a header above it."
    )
    return True


def _is_units(row: np.ndarray) -> bool:
    cells = [name_of(cell) for cell in row if name_of(cell)]
    return all(re.fullmatch(r"[(\[].*[)\]]|[-=+| ]+|[%$€£¥]", cell) for cell in cells)


def _text(shape: _Shape, row: int) -> str:
    return ", ".join(filter(None, map(name_of, shape.values[row, :6])))[:60]


def _find_end(shape: _Shape, lines: np.ndarray, start: int) -> int:
    """The row after the data, before any totals and notes."""
    stop, dropped = start, []
    for row in start + np.flatnonzero((shape.values[start:] != "").any(axis=1))[::-1]:
        fit, cells = shape.fit(row), shape.values[row, :_SAMPLE_COLUMNS]
        dated = kind_of(cells[shape.key]) == "date"
        total = not dated and any(_TOTAL.fullmatch(name_of(cell)) for cell in cells)
        # "Total" may also be the id of a long file's last series.
        total = total and not (fit == "data" and row and cells[0] == shape.values[row - 1, 0])
        if fit != "blank" and fit != "label" and not total:
            stop = row + 1
            break
        if fit != "blank":
            dropped.append(row)
    if dropped:
        warn(
            f"From line {lines[dropped[-1]]} ({_text(shape, dropped[-1])!r}) on, the file holds "
            "totals or notes; they were left out."
        )
    return stop


def _match_header(
    names: list[str], body: np.ndarray, lines: np.ndarray, delimiter: str
) -> list[str]:
    """Refuse values to the right of the header, unless they have a plain explanation."""
    named = max((j + 1 for j, name in enumerate(names) if name), default=0)
    extra = np.flatnonzero((body[:, named:] != "").any(axis=1))
    extra = extra[[any(map(name_of, body[row, named:])) for row in extra]] if len(extra) else extra
    if not len(extra):
        return names
    if delimiter != "," and len(extra) == len(body) and not (body[:, named + 1 :] != "").any():
        if re.fullmatch(r"\d\d?:\d\d(:\d\d)?", body[0, 1]):
            return [names[0], "", *names[1:-1]]
        if names[0].lower() not in TIME_NAMES and len(set(body[:, 0])) == len(body):
            return ["", *names[:-1]]  # R writes no name over its row names.
    raise InputError(
        f"Line {lines[extra[0]]} has more values than the header's {named}. Name every column, "
        f"and put quotes around values that hold {delimiter!r}."
    )


def _upright(names: list[str], cells: Cells, fewest: int = 3) -> tuple[list[str], Cells]:
    """Turn a table with dates across the top and a series on each row."""
    years = [bool(YEAR.fullmatch(name)) for name in names]
    timed = [year or kind_of(name) == "date" for year, name in zip(years, names, strict=True)]
    first = timed.index(True) if any(timed) else len(names)
    if len(names) - first < fewest or not all(timed[first:]):
        return names, cells
    labels = [name.lower() for name in names[:first]]
    if TIME_NAMES & set(labels) or any(kind_of(c) == "date" for c in cells.values[0, :first]):
        return names, cells
    check_table(len(names), len(cells.values), "The table, turned upright,")
    keys = [j for j in range(first) if len(set(cells.values[:, j])) == len(cells.values)]
    series = (
        [name_of(cell) for cell in cells.values[:, keys[0]]] if keys else [""] * len(cells.values)
    )
    values = np.column_stack([np.array(names[first:], object), cells.values[:, first:].T])
    # After the turn, a negative "line" is the number of a column of the file.
    columns = -np.arange(first + 1, len(names) + 1)
    names = ["year" if all(years[first:]) else "date", *series]
    return names, cells._replace(values=values, lines=columns)
