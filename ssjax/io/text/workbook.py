"""The cells of an xlsx workbook's sheets."""

import datetime as dt
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Sequence
from typing import IO, Any
from xml.parsers import expat

import numpy as np

from ssjax.core.errors import InputError
from ssjax.io.text.cells import Cells, kind_of
from ssjax.io.text.decoding import check_bytes, check_table
from ssjax.io.text.number_text import UNCOMPUTED

_RECALCULATE = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")


def worksheets(data: bytes, sheet: str | int | None) -> dict[str, Cells]:
    """The cells of the sheet asked for, or else of each visible one, by name."""
    try:
        from openpyxl.reader.excel import ExcelReader
    except ImportError as error:
        raise InputError("Reading xlsx needs openpyxl: pip install 'ssjax[excel]'.") from error

    class Reader(ExcelReader):
        def read_chartsheet(self, sheet: object, rel: object) -> None:
            """A chart has no cells, and openpyxl fails on some."""

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            check_bytes(sum(part.file_size for part in archive.infolist()), "The unpacked workbook")
            # openpyxl warns about styles and other things that hold no data.
            warnings.simplefilter("ignore")
            reader = Reader(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
            reader.read()
            paths = {entry.name: link.target for entry, link in reader.parser.find_sheets()}
            stale = bool(_RECALCULATE.search(archive.read(reader.parser.workbook_part_name)))
            sheets = {}
            for page in _pages(reader.wb.worksheets, sheet):
                with archive.open(paths[page.title]) as source:
                    survey = _Survey(page.title, source, reader.shared_strings)
                cells = _sheet_cells(page, survey, stale)
                sheets[page.title] = cells._replace(from_1904=reader.wb.epoch.year == 1904)
            return sheets
    except InputError:
        raise
    except Exception as error:  # A damaged archive surfaces as almost any type of exception.
        raise InputError(
            f"The file is a zip archive, but not a readable xlsx workbook ({error}). Unpack it, "
            "or save it again as xlsx or CSV."
        ) from error


def _pages(pages: list[Any], sheet: str | int | None) -> list[Any]:
    if sheet is None:
        return [page for page in pages if page.sheet_state == "visible"]
    for page in pages:
        if page.title.strip().casefold() == str(sheet).strip().casefold():
            return [page]
    if str(sheet).isdecimal() and int(sheet) < len(pages):
        return [pages[int(sheet)]]
    raise InputError(
        f"There is no sheet {sheet!r} with cells. Choose from {[page.title for page in pages]}."
    )


class _Survey:
    """What openpyxl's read-only mode does not tell: a sheet's true size, formulas and merges.

    Rows and columns count from 1. A sheet past the size limit is refused as soon as that shows.
    """

    def __init__(self, title: str, source: IO[bytes], strings: Sequence[str]) -> None:
        from openpyxl.utils.cell import column_index_from_string, range_boundaries

        self.last_row = self.last_column = 0
        self.columns: set[int] = set()
        self.formulas: dict[tuple[int, int], str | None] = {}
        self._strings, self._column_number = strings, column_index_from_string
        self._row = self._column = self._text_size = 0
        self._type, self._is_formula = "n", False
        self._ranges: list[str] = []
        self._text: list[str] = []
        self._parser = parser = expat.ParserCreate()
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        while chunk := source.read(2**16):
            parser.Parse(chunk)
            what = f"Sheet {title!r}, to row {self.last_row:,} and column {self.last_column:,},"
            check_table(self.last_row, self.last_column, what, self._text_size)
        self.merged = [range_boundaries(cells) for cells in self._ranges]

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2]
        if tag == "c":
            letters = attributes.get("r", "").rstrip("0123456789")
            self._column = self._column_number(letters) if letters else self._column + 1
            self._type, self._is_formula = attributes.get("t", "n"), False
        elif tag == "v":
            self._parser.CharacterDataHandler = self._text.append
        elif tag == "row" and self._row >= 0:
            row = int(float(attributes.get("r", self._row + 1)))
            if row <= self._row:
                # openpyxl would pass over the row in silence.
                raise ValueError(f"row {row} comes after row {self._row}")
            self._row, self._column = row, 0
        elif tag == "f" and self._column:
            self._is_formula, self.formulas[self._row, self._column] = True, None
            self._fill()
        elif tag == "is":
            self._fill()
        elif tag == "mergeCell":
            self._ranges.append(attributes["ref"])

    def _end(self, tag: str) -> None:
        tag = tag.rpartition(":")[2]
        if tag == "v":
            self._parser.CharacterDataHandler = None
            text, self._text = "".join(self._text), []
            # A formula may well have been computed to be empty text.
            if self._is_formula and (text or self._type == "str"):
                self.formulas[self._row, self._column] = text
            if text:
                self._text_size += len(self._strings[int(text)]) if self._type == "s" else 0
                self._fill()
        elif tag == "sheetData":
            # Extensions further down use the same names for other things.
            self._row, self._column = -1, 0

    def _fill(self) -> None:
        if self._column:
            self.columns.add(self._column)
            self.last_row, self.last_column = self._row, max(self.last_column, self._column)


def _sheet_cells(page: Any, survey: _Survey, stale: bool) -> Cells:
    """The rows down to the last value, in the columns that have any."""
    place = {column: j for j, column in enumerate(sorted(survey.columns))}
    values = np.full((survey.last_row, max(len(place), 1)), "", object)
    # The size that a sheet declares is often wrong.
    page.reset_dimensions()
    rows = page.iter_rows(max_col=survey.last_column, values_only=True) if place else ()
    for i, row in zip(range(survey.last_row), rows, strict=False):
        if row.count(None) < len(row):
            values[i] = [_as_cell(row[column - 1]) for column in place]
    # XlsxWriter stores 0 for every formula, and asks the spreadsheet to compute them on opening.
    placeholders = stale and set(survey.formulas.values()) == {"0"}
    for (row, column), stored in survey.formulas.items():
        if stored is None or placeholders:
            values[row - 1, place[column]] = UNCOMPUTED
    for column, top, _, bottom in survey.merged:
        # A label merged down a column stands for each of its rows; a measurement does not.
        if column in place and top <= len(values):
            label = values[top - 1, place[column]]
            is_year = re.fullmatch(r"(?:19|20)\d\d", str(label)) and place[column] == 1
            if place[column] == 0 or is_year or kind_of(label) != "number":
                values[top:bottom, place[column]] = label
    return Cells(values, np.arange(1, len(values) + 1))


def _as_cell(value: object) -> str | float:
    """Fractions stay floats, so that no decimal mark can be mistaken."""
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 2**53 else value
    if isinstance(value, dt.date | dt.time):
        return value.isoformat()
    return "" if value is None else unicodedata.normalize("NFC", str(value))
