"""Headers of a known make: pandas' several levels of columns, and Eurostat's."""

import re

import numpy as np

from ssjax.core.errors import warn
from ssjax.io.text.cells import EUROSTAT_CORNER, Cells, kind_of
from ssjax.io.text.time_column import TIME_NAMES

_VALUE = re.compile(r"\s*(:|-?\d[\d.,]*(?:[eE][-+]?\d+)?) *([a-z]{0,5}(?:[@|][A-Z])?)\s*")


def name_of(cell: object) -> str:
    """A cell as the name of a column."""
    return " ".join(str(cell).split()).removesuffix("T00:00:00")


def join_levels(levels: list[list[str]]) -> list[str]:
    """One name for each column, from the levels that tell the columns apart.

    >>> join_levels([["Close", "Close", "High"], ["A", "B", "A"], ["USD", "USD", "USD"]])
    ['Close/A', 'Close/B', 'High/A']
    """
    telling = [level for level in levels[1:] if len(set(level) - {""}) > 1]
    if len(set(levels[0])) > 1 or not telling:
        telling.insert(0, levels[0])
    return ["/".join(filter(None, parts)) for parts in zip(*telling, strict=True)]


def stacked_header(above: np.ndarray, key: int) -> list[str] | None:
    """The names of the columns, if the rows `above` the data end in several levels of them.

    pandas writes a row for each level, with the level's name over the index, and then a row with
    only the names of the index. `key` is the column of the dates.
    """
    rows = [row for cells in above[-8:] if any(row := [name_of(cell) for cell in cells])]
    if len(rows) < 2:
        return None
    width = max(j + 1 for row in rows for j, name in enumerate(row) if name)
    start = max(j + 1 for j, name in enumerate(rows[-1]) if name)
    index = rows.pop()[:start] if start < width and all(rows[-1][:start]) and start > key else None
    start = key + 1 if index is None else start
    block: list[list[str]] = []
    while rows and start < width and rows[-1][start]:
        block.insert(0, rows.pop())
    if len(block) < 2:
        return None
    timed = [row for row in block if row[key].lower() in TIME_NAMES]
    by_ticker = any(name.lower() == "ticker" for row in block for name in row[:start])
    if index is None or timed:
        # With no row for the index, the upper rows are titles unless the names need them.
        main = (timed or block)[-1]
        names = [name for name in main[start:width] if name or main is not block[-1]]
        if len(set(names) - {""}) == len(names) and not by_ticker:
            return None
        # Over an index with no name stand the names of the levels.
        index = [name if block[-1][j] in ("", name) else "" for j, name in enumerate(main[:start])]
        index[key] = main[key] if timed else ""
    elif width - start == 1 and not by_ticker and index[key].lower() not in TIME_NAMES:
        return None
    levels = [row[start:width] for row in block]
    for level in levels[:-1]:
        # A name merged across several columns is stored in the first.
        for j in range(1, len(level)):
            level[j] = level[j] or level[j - 1]
    names = join_levels(levels)
    return (
        index + names + [""] * (above.shape[1] - width) if len(set(names)) == len(names) else None
    )


def eurostat_table(cells: Cells) -> tuple[list[str], Cells] | None:
    """The names and the rows, without their flags, of a table in Eurostat's TSV layout."""
    first = cells.values[:1, 0].tolist()
    corner = name_of(first[0]) if first else ""
    is_marked = EUROSTAT_CORNER.fullmatch(corner) is not None
    if not is_marked and corner.lower() not in ("geo", "geo/time"):
        return None
    filled = cells.values != ""
    rows = np.flatnonzero(filled.any(axis=1))[1:]
    names = [name_of(cell) for cell in cells.values[0, filled.any(axis=0)]]
    values = cells.values[np.ix_(rows, filled.any(axis=0))]
    dimensions = corner.partition("\\")[0].split(",")
    keys = [str(cell).split(",") for cell in values[:, 0]]
    # The time is either the last part of each row's key, or across the top.
    is_upright = dimensions[-1].lower() in TIME_NAMES and set(map(len, keys)) == {len(dimensions)}
    if not is_upright and not all(kind_of(name) in ("date", "number") for name in names[1:]):
        return None
    flagged = []
    for (row, j), cell in np.ndenumerate(values[:, 1:]):
        if isinstance(cell, str) and (match := _VALUE.fullmatch(cell)):
            # Eurostat writes a decimal point, so 1.234 has one reading.
            is_plain = cells.delimiter == "\t" and re.fullmatch(r"-?\d+\.\d+", match[1])
            values[row, j + 1] = float(match[1]) if is_plain else match[1]
            flagged += [cell.strip()] if match[2] else []
    if flagged:
        warn(f"The flags after {len(flagged)} of the values, as in {flagged[0]!r}, were left out.")
    elif not is_marked or not len(rows):
        return None
    if is_upright:
        names = dimensions + names[1:]
        values = np.column_stack([np.array(keys, object), values[:, 1:]])
    return names, cells._replace(values=values, lines=cells.lines[rows])
