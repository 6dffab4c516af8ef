"""Unfold a table of years by months, or by quarters, into one series."""

import numpy as np

from ssjax.core.errors import warn
from ssjax.io.text.number_text import UNCOMPUTED, is_missing
from ssjax.io.text.time_column import YEAR_NAMES, Column
from ssjax.series.calendars.date_text import YEAR, part_of_year

_MONTHS = [f"-{month:02}" for month in range(1, 13)]
_QUARTERS = [f"Q{quarter}" for quarter in range(1, 5)]


def seasons_among(names: list[str]) -> dict[str, int]:
    """The position of each month among the names, or else of each quarter, by its suffix."""
    numbers = [name.lstrip("0") for name in names]
    count = sum(name.isdecimal() for name in numbers)
    for suffixes in (_MONTHS, _QUARTERS):
        bare = dict(zip(map(str, range(1, count + 1)), suffixes, strict=False))
        bare = bare if count == len(suffixes) else {}
        parts = [bare.get(n) or part_of_year(name) for n, name in zip(numbers, names, strict=True)]
        if all(parts.count(suffix) == 1 for suffix in suffixes):
            return {suffix: parts.index(suffix) for suffix in suffixes}
    return {}


def unfolded(columns: list[Column], chosen: Column | None) -> list[Column] | None:
    """Any ids, then the dates and the values, in columns; None if the table has another form."""
    named = (column for column in columns if column.name.lower() in YEAR_NAMES)
    key = chosen or next(named, columns[0])
    names, labels = [column.name for column in columns], key.wholes()
    if (seasons := seasons_among(names)) and all(map(YEAR.fullmatch, labels)):
        order = np.argsort(labels, kind="stable").tolist()
        places = [(labels[row] + part, row, j) for row in order for part, j in seasons.items()]
    elif len(labels) < 30 and (seasons := seasons_among(labels.tolist())):
        years = sorted((name, j) for j, name in enumerate(names) if YEAR.fullmatch(name))
        places = [(year + part, row, j) for year, j in years for part, row in seasons.items()]
    else:
        return None
    cells = {j: _cells(columns[j]) for j in {j for _, _, j in places}}
    others = [c for j, c in enumerate(columns) if j not in cells and c is not key]
    repeats = len(set(labels)) < len(labels)
    ids = [c for c in others if repeats and (c.is_id or c.holds_words())]
    owners = list(zip(*(c.texts() for c in ids), strict=True)) or [()] * len(labels)
    # The months before a series' first value and after its last are no part of it.
    spans: dict[tuple[str, ...], list[str]] = {}
    for date, row, j in places:
        if cells[j][row] == UNCOMPUTED or not is_missing(cells[j][row]):
            spans.setdefault(owners[row], [date, date])[1] = date
    places = [
        (date, row, j)
        for date, row, j in places
        if (span := spans.get(owners[row])) and span[0] <= date <= span[1]
    ]
    if not places:
        return None
    if left := [c.name for c in others if not any(c is column for column in ids)]:
        warn(f"The table was read as one value for each month or quarter, without {left[:12]}.")
    dates, rows, sources = zip(*places, strict=True)
    values = np.array([cells[j][row] for _, row, j in places], object)

    def locate(item: int) -> str:
        return columns[sources[item]].locate(rows[item])

    return [
        *(column.take(np.array(rows)) for column in ids),
        Column("date", np.array(dates, object), locate),
        Column("value", values, locate),
    ]


def _cells(column: Column) -> np.ndarray:
    return column.cells if column.is_text else column.cells.astype(object).to_numpy(na_value="")
