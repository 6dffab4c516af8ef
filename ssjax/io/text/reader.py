"""The one reader for users' files: delimited text, xlsx and Parquet."""

import difflib
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ssjax.core.errors import InputError, warn
from ssjax.io.text.cells import WHITESPACE, Cells, kind_of, split_text
from ssjax.io.text.decoding import check_table, decode, file_bytes
from ssjax.io.text.layout import find_table, holds_table
from ssjax.io.text.number_text import (
    NO_STORED_VALUE,
    SPREADSHEET_ERROR,
    UNCOMPUTED,
    Readings,
    choose_mark,
    read_numbers,
)
from ssjax.io.text.parquet import parquet_columns
from ssjax.io.text.time_column import (
    TIME_NAMES,
    Column,
    check_frequency,
    find_times,
    without_averages,
)
from ssjax.io.text.workbook import worksheets
from ssjax.io.text.year_table import unfolded
from ssjax.io.writer import unescape
from ssjax.series.calendars.dates import DATED, arrange, show
from ssjax.series.calendars.spacing import find_grid
from ssjax.series.types import FilePath

_DELIMITERS = {"\\t": "\t", "tab": "\t", "whitespace": WHITESPACE, "space": WHITESPACE}


def read(
    path: FilePath,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_column: str | None = None,
    date_format: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | int | None = None,
    unfold: bool = False,
) -> pd.DataFrame:
    """Read a CSV, TSV, whitespace-separated, xlsx or Parquet file of up to 512 MiB.

    Every option is worked out from the file. Where the file can be read two ways, the error
    names the line, the value and the option that settles it.

    A wide file comes back indexed by its dates, oldest first, with skipped dates as rows of NaN.
    A long file (repeated dates and a column of ids) keeps its rows, with the dates in a column.
    Numbers are float64.

    Args:
        encoding: A codec such as "cp1251", for text that is not Unicode.
        delimiter: One character; " " stands for any run of spaces and tabs.
        decimal: "." or ",". The other may set thousands apart.
        date_column: The column that tells the time, in any letter case.
        date_format: Codes of `strftime`, or "excel" for serial numbers, or "unix".
        dayfirst: Whether 01/02/2024 is in February.
        sheet: The name of a worksheet, or its position from 0.
        unfold: Read a table of years by months, or by quarters, as one series named "value".

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "sales.csv")
    ...     _ = file.write_text("Month;Sales\\n31.01.2024;1.200,5\\n29.02.2024;980\\n")
    ...     read(file)["Sales"].tolist()
    [1200.5, 980.0]
    """
    frame, _ = read_keyed(
        path, encoding, delimiter, decimal, date_column, date_format, dayfirst, sheet, bool(unfold)
    )
    for fault in _faults(frame).values():
        raise fault
    return frame


def read_keyed(
    path: FilePath,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    date_column: str | None,
    date_format: str | None,
    dayfirst: bool | None,
    sheet: str | int | None,
    unfold: bool | None,
) -> tuple[pd.DataFrame, list[str]]:
    """`read`, and for a long file with dates the names of its id columns, then of its dates.

    A column that cannot be read holds its error, which `pick_column` raises if the column is
    wanted. With `unfold=None`, a table is unfolded if it can be.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read takes the path of a file, not a {type(path).__name__}.")
    if delimiter is not None:
        delimiter = _DELIMITERS.get(delimiter, delimiter)
        if len(delimiter) != 1 or delimiter in '\r\n"' or not delimiter.isascii():
            raise InputError(f"delimiter must be one character, such as ';', not {delimiter!r}.")
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
    try:
        data = file_bytes(Path(os.path.expanduser(path)))
        if sheet is not None and not data.startswith(b"PK\x03\x04"):
            raise InputError(f"sheet={sheet!r} was given, but this is not xlsx. Leave it out.")
        if data.startswith(b"PAR1"):
            columns, chosen = parquet_columns(data)
        else:
            cells = _cells(data, encoding, delimiter, decimal, sheet)
            del data
            columns, delimiter = _cell_columns(*find_table(cells), date_column), cells.delimiter
            chosen = None
        if date_column is not None:
            chosen = columns[_position([column.name for column in columns], date_column)]
        frame, keys = _assemble(columns, chosen, date_format, dayfirst, decimal, delimiter, unfold)
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from error.__cause__
    for fault in _faults(frame).values():
        fault.args = (f"{os.fspath(path)}: {fault}",)
    return frame, keys


def number_columns(frame: pd.DataFrame) -> list[str]:
    """The labels of the columns that hold numbers, or would but for a fault."""
    faults = _faults(frame)
    return [name for name, dtype in frame.dtypes.items() if dtype.kind in "fiub" or name in faults]


def _faults(frame: pd.DataFrame) -> dict[str, InputError]:
    texts = (label for label, dtype in frame.dtypes.items() if dtype.kind == "O")
    firsts = {label: frame[label].iloc[0] for label in texts}
    return {label: first for label, first in firsts.items() if isinstance(first, InputError)}


def pick_column(frame: pd.DataFrame, name: str | None = None, *, numeric: bool = True) -> str:
    """The label of the column `name`, whatever its letter case; else of the one that has numbers.

    >>> pick_column(pd.DataFrame({"Sales": [1.0], "Shop": ["a"]}), "sales")
    'Sales'
    """
    labels, numbers = frame.columns.tolist(), number_columns(frame)
    if name is None:
        filled = [label for label in numbers if frame[label].notna().any()]
        if len(filled) == 1:
            return pick_column(frame, filled[0])
        if filled:
            raise InputError(f"Several columns hold numbers: {_listing(filled)}. Name one.")
        raise InputError(f"No column holds numbers; there are {_listing(labels)}. Check the file.")
    if _fold(name) == _fold(frame.index.name or "") and _fold(name) not in map(_fold, labels):
        raise InputError(f"Column {name!r} holds the dates. Choose from {_listing(labels)}.")
    label = labels[_position(labels, name)]
    for fault in _faults(frame[[label]]).values():
        raise fault
    if numeric and label not in numbers:
        texts = (cell for cell in map(str, frame[label].dropna()) if kind_of(cell) != "number")
        raise InputError(
            f"Column {label!r} holds text, such as {next(texts, '')[:40]!r}. Correct it, or "
            f"choose a column of numbers: {_listing(numbers) or 'there is none'}."
        )
    return label


def _fold(name: Any) -> str:
    return " ".join(unicodedata.normalize("NFC", str(name)).split()).casefold()


def _listing(labels: Sequence[Any]) -> str:
    return ", ".join(map(repr, labels[:12])) + (", ..." if len(labels) > 12 else "")


def _position(labels: list[Any], name: str) -> int:
    if name in labels:
        return labels.index(name)
    folded = [_fold(label) for label in labels]
    matches = [i for i, label in enumerate(folded) if label == _fold(name)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise InputError(
            f"{name!r} could be {_listing([labels[i] for i in matches])}. Match the letter case."
        )
    close = difflib.get_close_matches(_fold(name), folded, 1)
    hint = f" Did you mean {labels[folded.index(close[0])]!r}?" if close else ""
    raise InputError(f"There is no column {name!r}.{hint} Choose from {_listing(labels)}.")


def _cells(
    data: bytes,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    sheet: str | int | None,
) -> Cells:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("The workbook is an old xls file, or has a password. Save it as xlsx.")
    if not data.startswith(b"PK\x03\x04"):
        text = decode(data, encoding)
        if re.match(r"\s*(?:<[!?]|<html|\{\s*\"|\[\s*[{\[\d])", text[:9999], re.IGNORECASE):
            raise InputError("The file is HTML, XML or JSON, not a table. Export it as CSV.")
        return split_text(text, delimiter, decimal)
    sheets = worksheets(data, sheet)
    tables = [name for name, cells in sheets.items() if holds_table(cells)] or list(sheets)[:1]
    if not tables:
        raise InputError("The workbook has no visible sheet. Name one with sheet.")
    if len(tables) > 1:
        warn(f"The sheets {_listing(tables)} hold data; the first was read. Choose with sheet.")
    return sheets[tables[0]]


def _locate(lines: np.ndarray, name: str, row: int) -> str:
    line = lines[row]
    return f"Line {line}, column {name!r}" if line > 0 else f"Row {name!r}, column {-line}"


def _cell_columns(names: list[str], cells: Cells, date_column: str | None) -> list[Column]:
    names = [unescape(name) for name in names]
    places = [partial(_locate, cells.lines, n or f"column{j + 1}") for j, n in enumerate(names)]
    columns = [
        Column(name, values, locate, cells.is_quoted, cells.from_1904)
        for name, values, locate in zip(names, cells.values.T, places, strict=True)
    ]
    wanted = re.fullmatch(r"column(\d+)", _fold(date_column))
    if wanted and 0 < (j := int(wanted[1])) <= len(names) and not names[j - 1]:
        columns[j - 1] = replace(columns[j - 1], name=wanted[0])
    return columns


def _assemble(
    columns: list[Column],
    chosen: Column | None,
    date_format: str | None,
    dayfirst: bool | None,
    decimal: str | None,
    delimiter: str | None,
    unfold: bool | None,
) -> tuple[pd.DataFrame, list[str]]:
    full, empty = _without_empty_rows(columns)
    full = without_averages(full)
    chosen = next((new for new, old in zip(full, columns, strict=True) if old is chosen), None)
    for column in full:
        # Without these, the rows themselves cannot be placed.
        is_key = column is full[0] or column is chosen or column.name.lower() in TIME_NAMES
        if (fault := _formula_in(column)) and (is_key or column.spells_dates()):
            raise fault
    if unfold is not False and (series := unfolded(full, chosen)):
        full, chosen, date_format = series, series[-2], None
    elif unfold:
        raise InputError(
            "The table is not one of years by months or quarters: it has the columns "
            f"{_listing([column.name for column in full])}. Leave unfold out."
        )
    timing, rest = find_times(full, chosen, date_format, dayfirst)
    times = None if timing is None else timing.labels
    if not rest:
        raise InputError("The file has dates but no values. Check it, or name the delimiter.")
    number = {id(column): j + 1 for j, column in enumerate(full)}
    names = [column.name or f"column{number[id(column)]}" for column in rest]
    ids = _id_columns(rest, times)
    if times is not None and not ids and times.is_unique:
        _check_filled_size(times, len(full))
    values = dict(zip(names, _convert(rest, ids, times, decimal, delimiter), strict=True))
    keys = [] if times is None else [*(names[j] for j in ids), times.name]
    for label, count in Counter(names + keys[-1:]).items():
        if count > 1:
            fault = InputError(
                f"{count} columns are named {label!r}. Give each a name of its own, or if these "
                "are two tables side by side, keep one."
            )
            if label in keys:
                raise fault
            values[label] = np.full(len(rest[0].cells), fault, object)
    frame = pd.DataFrame(values)
    if timing is not None:
        owners = frame.groupby(keys[:-1], dropna=False).ngroup() if ids else np.zeros(len(frame))
        check_frequency(timing, np.asarray(owners))
    if times is None:
        if empty.any() and not ids:
            place = columns[0].locate(int(empty.argmax())).partition(",")[0]
            warn(
                f"{place} is empty ({empty.sum()} in all). With no dates to go by, empty rows "
                "were kept as missing values; delete them if they are not."
            )
            return frame.set_axis(np.flatnonzero(~empty)).reindex(pd.RangeIndex(len(empty))), []
        return frame, []
    if ids:
        frame.insert(ids[0] + 1, times.name, times)
        return frame, keys
    if not times.is_unique:
        row = int(times.duplicated().argmax())
        raise InputError(
            f"{rest[0].locate(row).partition(',')[0]}: the date {show(times[row])} is repeated"
            f"{_cause_of_repeats(times)}. Keep one row for each date, or add a column 'unique_id' "
            "that tells the series apart."
        )
    return _on_calendar(frame, times), []


def _cause_of_repeats(times: pd.Index) -> str:
    """Dates that start again show a second table, and their spacing a second frequency."""
    steps = np.diff(times.asi8 if isinstance(times, DATED) else times.to_numpy()).astype(float)
    steps *= np.sign(np.median(steps))
    runs = np.split(np.r_[0, steps], np.flatnonzero(steps <= 0) + 1)
    if len(runs) > 4 or min(map(len, runs)) < 2 or not (steps < 0).any():
        return ""
    usual = [np.median(run[1:]) for run in runs]
    if max(usual) > 1.5 * min(usual):
        return ", because the file stacks rows of two frequencies, such as annual and quarterly"
    return ", as if the file held two tables, one under the other"


def _formula_in(column: Column) -> InputError | None:
    if column.name == UNCOMPUTED:
        return InputError(f"The header {NO_STORED_VALUE}")
    if column.is_text and (formulas := column.cells == UNCOMPUTED).any():
        return InputError(f"{column.locate(int(formulas.argmax()))} {NO_STORED_VALUE}")
    return None


def _without_empty_rows(columns: list[Column]) -> tuple[list[Column], np.ndarray]:
    # In typed columns of numbers alone, a row of nulls is plainly one of missing values.
    are_numbers = all(not each.is_text and each.cells.dtype.kind in "fiub" for each in columns)
    empty = np.full(len(columns[0].cells), not are_numbers)
    for column in columns:
        if not empty.any():
            return columns, empty
        if not column.is_text:
            empty &= np.asarray(column.cells.isna())
            continue
        codes, distinct = pd.factorize(column.cells[empty], use_na_sentinel=False)
        empty[empty] = np.array([not str(cell).strip() for cell in distinct])[codes]
    rows = np.flatnonzero(~empty)
    if not len(rows):
        raise InputError("The file has no data. Export it again.")
    return [column.take(rows) for column in columns], empty


def _id_columns(columns: list[Column], times: pd.Index | None) -> list[int]:
    """The columns that tell the series of a long file apart; none for a wide file."""
    if len(columns) < 2:
        return []
    named = [j for j, column in enumerate(columns) if column.is_id]
    if times is None or times.is_unique:
        return [j for j in named if _parts_series(columns[j])]
    if named:
        return named
    dates, distinct = pd.factorize(times)
    repeats = len(dates) - len(distinct)
    if 4 * repeats < len(dates):
        return []
    texts, wholes = [], []
    for j, column in enumerate(columns[:20]):
        sample = [str(cell).strip() for cell in column.sample()]
        if column.holds_words():
            texts.append(j)
        elif sample and all(cell.isdecimal() for cell in sample):
            wholes.append(j)
    groups = [[j] for j in texts + wholes] + [texts, texts + wholes[:1], wholes[:2]]
    for group in groups:
        if 0 < len(group) < len(columns):
            keys = pd.DataFrame({j: pd.factorize(columns[j].cells)[0] for j in group})
            few = 2 * len(keys.drop_duplicates()) <= len(keys)
            if few and 10 * keys.assign(date=dates).duplicated().sum() <= repeats:
                return group
    return []


def _parts_series(column: Column) -> bool:
    """Whether a column is one of ids, though no date is repeated."""
    name = column.name.lower().replace(" ", "_")
    return name == "unique_id" or (name == "series_id" and len(set(column.texts())) > 1)


def _convert(
    columns: list[Column],
    ids: list[int],
    times: pd.Index | None,
    decimal: str | None,
    delimiter: str | None,
) -> list[Any]:
    """Each column as float64, text or its error. One's decimal mark settles the doubtful ones."""
    out: list[Any] = []
    for j, column in enumerate(columns):
        try:
            if formula := _formula_in(column):
                raise formula
            if not column.is_text:
                numeric = column.cells.dtype.kind in "fiub" and j not in ids
                values = column.cells.to_numpy(float, na_value=np.nan) if numeric else column.cells
            else:
                values = None if j in ids else read_numbers(column.cells, column.locate, decimal)
            out.append(_labels(column, times if ids == [j] else None) if values is None else values)
        except InputError as fault:
            if j in ids:
                raise
            # Dates such as 2023 Jan look like numbers whose units differ.
            is_text = not formula and column.spells_dates()
            out.append(_labels(column, None) if is_text else np.full(len(column.cells), fault))
    numbers = {j: item for j, item in enumerate(out) if isinstance(item, Readings)}
    marks = {mark for item in numbers.values() if len(item.by_mark) == 1 for mark in item.by_mark}
    errors = []
    for j, item in numbers.items():
        column, out[j] = columns[j], next(iter(item.by_mark.values()))
        for row in np.flatnonzero(np.isnan(out[j]) & (column.cells != "")).tolist():
            if SPREADSHEET_ERROR.fullmatch(text := str(column.cells[row]).strip()):
                errors.append(f"{column.locate(row)} holds {text}")
        if item.witness is not None:
            place = column.locate(item.witness)
            try:
                out[j] = choose_mark(item, column.cells, marks, delimiter, place)
            except InputError as fault:
                out[j] = np.full(len(column.cells), fault, object)
    if errors:
        warn(f"{errors[0]}. Spreadsheet errors ({len(errors)} in all) became missing values.")
    return out


def _labels(column: Column, times: pd.Index | None) -> np.ndarray:
    """Text as it stands, so that NA may be Namibia and 007 keeps its zeros; or plain integers."""
    codes, distinct = pd.factorize(_spelled(column, times))
    if all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", text) for text in distinct):
        return distinct.astype(np.int64)[codes]
    if {text.lower() for text in distinct} - {""} == {"true", "false"}:
        flags = [text.lower() == "true" if text else np.nan for text in distinct]
        return np.array(flags, float)[codes]
    return np.array([unescape(text) or np.nan for text in distinct], object)[codes]


def _spelled(column: Column, times: pd.Index | None) -> np.ndarray:
    """Spaces round a label are padding, unless quotes or shared dates show that they part ids."""
    codes, distinct = pd.factorize(column.cells, use_na_sentinel=False)
    given = np.array([str(cell) if str(cell).strip() else "" for cell in distinct], object)
    trimmed = np.array([text.strip() for text in given], object)
    if len(set(trimmed)) == len(set(given)):
        return trimmed[codes]
    if times is not None:
        rows = pd.DataFrame({"given": codes, "trimmed": trimmed[codes], "time": times})
        if rows.duplicated(["trimmed", "time"]).sum() > rows.duplicated(["given", "time"]).sum():
            return given[codes]
    is_quoted = column.is_quoted or (lambda _: False)
    kept = [a if a != b and is_quoted(a) else b for a, b in zip(given, trimmed, strict=True)]
    return np.array(kept, object)[codes]


def _check_filled_size(times: pd.Index, columns: int) -> None:
    if grid := find_grid(times.sort_values()):
        check_table(int(grid.positions[-1]) + 1, columns, "The table, with its skipped dates,")


def _on_calendar(frame: pd.DataFrame, times: pd.Index) -> pd.DataFrame:
    plan = arrange(times)
    for notice in plan.notices:
        warn(notice)
    index = plan.timeline.index
    if isinstance(index, pd.DatetimeIndex):
        index = pd.DatetimeIndex(index, freq="infer")
    return (frame if plan.rows is None else frame.reindex(plan.rows)).set_axis(index)
