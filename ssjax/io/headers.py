"""Headers of a known make: pandas' several levels of columns, and Eurostat's."""

import re

import numpy as np

from ssjax.io.cells import EUROSTAT_CORNER, Cells, kind_of
from ssjax.io.notices import warn
from ssjax.io.time_column import TIME_NAMES

_FLAGGED = re.compile(r"\s*(:|-?[\d.,]+(?:[eE][-+]?\d+)?) *(?:[a-z]{1,5}|[a-z]{0,5}[@|][A-Z])\s*")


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
    if index is None or timed:
        # With no row for the index, the upper rows are titles unless the names need them.
        main = (timed or block)[-1]
        names = [name for name in main[start:width] if name or main is not block[-1]]
        by_ticker = any(row[key].lower() == "ticker" for row in block)
        if len(set(names) - {""}) == len(names) and not by_ticker:
            return None
        index = main[:start] if timed else [*main[:key], ""]
    levels = [row[start:width] for row in block]
    for level in levels[:-1]:
        # A name merged across several columns is stored in the first.
        for j in range(1, len(level)):
            level[j] = level[j] or level[j - 1]
    return index + join_levels(levels) + [""] * (above.shape[1] - width)


def eurostat_table(cells: Cells) -> tuple[list[str], Cells] | None:
    """The names and the rows, without their flags, of a table in Eurostat's TSV layout."""
    filled = (cells.values != "").any(axis=1)
    top = int(filled.argmax()) if filled.any() else None
    if top is None or not EUROSTAT_CORNER.fullmatch(name_of(cells.values[top, 0])):
        return None
    names = [name_of(cell) for cell in cells.values[top]]
    filled[top] = False
    keep = [j for j, name in enumerate(names) if name or (cells.values[:, j] != "").any()]
    names, values = [names[j] for j in keep], cells.values[np.ix_(filled, keep)]
    flagged = []
    for (row, j), cell in np.ndenumerate(values[:, 1:]):
        if isinstance(cell, str) and (match := _FLAGGED.fullmatch(cell)):
            values[row, j + 1] = match[1]
            flagged.append(cell.strip())
    if flagged:
        warn(f"The flags after {len(flagged)} of the values, as in {flagged[0]!r}, were left out.")
    dimensions = names[0].partition("\\")[0].split(",")
    keys = [str(cell).split(",") for cell in values[:, 0]]
    if dimensions[-1].lower() in TIME_NAMES and {len(key) for key in keys} == {len(dimensions)}:
        # The time is the last part of each row's key, and not across the top.
        names = dimensions + names[1:]
        values = np.column_stack([np.array(keys, object), values[:, 1:]])
    elif not all(kind_of(name) in ("date", "number") for name in names[1:]):
        return None
    return names, cells._replace(values=values, lines=cells.lines[filled])
