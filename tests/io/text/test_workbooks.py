"""What spreadsheets do to data: drifting times, formulas, merged cells and epochs."""

import datetime as dt
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from ssjax.core.errors import InputError, SsjaxWarning
from ssjax.series.calendars.dates import Timeline
from tests.io.text.files import parse, rewritten, to_excel, workbook

EPOCH = pd.Timestamp("1899-12-30")
DAYS = [dt.datetime(2024, 1, day) for day in range(1, 7)]


def added_up(minutes, count):
    """Serial numbers from 2024-01-01, each the one above plus a step, kept to 15 digits."""
    serials = [45292.0]
    for _ in range(count - 1):
        serials.append(float(f"{serials[-1] + minutes / 1440:.15g}"))
    return np.array(serials)


def csv_of(times, name="date"):
    return f"{name},y\n" + "".join(f"{time},{i % 7}.5\n" for i, time in enumerate(times))


def stamps(serials):
    return EPOCH + pd.to_timedelta(serials, "D").round("ms")


def as_dates(book, sheet):
    for (cell,) in sheet.iter_rows(min_row=2, max_col=1):
        cell.number_format = "yyyy-mm-dd hh:mm"


FORMS = {
    "xlsx": lambda serials: workbook([("date", "y"), *((s, 1.5) for s in serials)], as_dates),
    "text": lambda serials: csv_of(stamps(serials)),
    "text cut at seconds": lambda serials: csv_of(stamps(serials).floor("s")),
    "serial numbers": csv_of,
    "serial numbers named time": lambda serials: csv_of(serials, "time"),
    "serial numbers to four places": lambda serials: csv_of(serials.round(4)),
    "date and time apart": lambda serials: csv_of(
        stamps(serials).strftime("%Y-%m-%d,%H:%M:%S.%f"), "date,time"
    ),
}


@pytest.mark.filterwarnings("ignore:.*(serial numbers|stray from even steps)")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("minutes", [1, 10, 15, 60])
def test_times_made_by_addition_are_even(form, minutes):
    index = parse(FORMS[form](added_up(minutes, 1500))).index
    assert_array_equal(index, pd.date_range("2024", periods=1500, freq=f"{minutes}min"))
    assert Timeline(index).period == 1440 // minutes


def test_drift_of_many_seconds_with_a_skipped_row():
    serials = np.delete(45292 + 0.041667 * np.arange(3000), 5)
    with pytest.warns(SsjaxWarning) as notices:
        frame = parse(csv_of(stamps(serials)))
    assert "stray from even steps by up to 86" in str(notices[0].message)
    assert_array_equal(frame.index, pd.date_range("2024", periods=3000, freq="h"))
    assert np.flatnonzero(frame["y"].isna()).tolist() == [5]


@pytest.mark.filterwarnings("ignore:The dates are not evenly spaced")
@pytest.mark.parametrize("step", ["1ms", "250ms", "1001ms", "61s", "3601s", "1h", None])
def test_true_times_are_left_alone(step):
    start, rng = pd.Timestamp("2024-01-01 00:00:00.250"), np.random.default_rng(0)
    events = start + pd.to_timedelta(rng.integers(1, 10**6, 50).cumsum(), "ms")
    times = pd.date_range(start, periods=50, freq=step) if step else events
    assert_array_equal(parse(csv_of(times)).index, times)


def table():
    return [["date", "x", "y"], *([day, i + 0.5, 2 * i + 1] for i, day in enumerate(DAYS))]


CELLS = [(row, column) for row in range(7) for column in range(3)]


@pytest.mark.parametrize(
    "places",
    [
        *([cell] for cell in CELLS if cell[0] in (0, 1, 3, 6)),
        CELLS[-3:],
        CELLS[5::3],
        CELLS[6:],
        CELLS[3:],
        CELLS,
    ],
    ids=str,
)
def test_a_formula_with_no_stored_value_is_refused(places):
    rows = table()
    for row, column in places:
        rows[row][column] = "=1+1"
    with pytest.raises(InputError, match="formula with no stored value"):
        parse(workbook(rows))


def with_stored(*values):
    """The table with formulas for its last values of y, stored as (type, value)."""
    rows, stored = table(), iter(values)
    for row in rows[-len(values) :]:
        row[2] = "=1+1"

    def cell(match):
        return '<c r="{}" t="{}"><f>1+1</f><v>{}</v></c>'.format(match[1], *next(stored))

    return rewritten(workbook(rows), lambda xml: re.sub(r'<c r="(\w+)"><f>.*?</c>', cell, xml))


def test_stored_values_are_read():
    frame = parse(with_stored(("n", 0), ("str", ""), ("n", 2.5)))
    assert_array_equal(frame["y"], [1, 3, 5, 0, np.nan, 2.5])


def test_zeros_are_placeholders_only_if_the_workbook_asks_to_be_computed():
    book = with_stored(("n", 0), ("n", 0))
    with pytest.raises(InputError, match="Line 6, column 'y' holds a formula"):
        parse(book)
    saved = rewritten(book, lambda xml: xml.replace('fullCalcOnLoad="1"', ""), "xl/workbook.xml")
    assert parse(saved)["y"].tolist() == [1, 3, 5, 7, 0, 0]


def test_formulas_outside_the_table_do_not_matter():
    with pytest.warns(SsjaxWarning, match="totals or notes"):
        frame = parse(workbook([["=TODAY()"], [], *table(), ["Total", "=SUM(B4:B9)", "=1"]]))
    assert frame["y"].tolist() == [1, 3, 5, 7, 9, 11]


def test_a_sheet_of_formulas_is_not_passed_over():
    def second(book, sheet):
        other = book.create_sheet("Other")
        for row in table():
            other.append(row)

    book = workbook([["date", "y"], *([day, "=1+1"] for day in DAYS)], second)
    with pytest.warns(SsjaxWarning, match="hold data"), pytest.raises(InputError, match="formula"):
        parse(book)
    assert len(parse(book, sheet="Other")) == 6


@pytest.mark.parametrize("formatted", [True, False])
def test_days_counted_from_1904(formatted):
    def from_1904(book, sheet):
        book.epoch = dt.datetime(1904, 1, 1)

    dates = DAYS if formatted else [(day - dt.datetime(1904, 1, 1)).days for day in DAYS]
    book = workbook([("date", "y"), *((date, 1.5) for date in dates)], from_1904)
    assert parse(book, date_format=None if formatted else "excel").index.tolist() == DAYS


def test_merged_labels_stand_for_each_row():
    keys = pd.MultiIndex.from_product([["a", "b"], DAYS], names=["shop", "date"])
    frame = pd.DataFrame({"y": np.arange(12.0)}, keys)
    assert parse(to_excel(frame)).to_dict("list") == frame.reset_index().to_dict("list")
    keys = pd.MultiIndex.from_product([[2022, 2023], [1, 2, 3, 4]], names=["year", "quarter"])
    found = parse(to_excel(pd.DataFrame({"y": np.arange(8.0)}, keys)))
    assert_array_equal(found.index, pd.date_range("2022", periods=8, freq="QS"))


def test_a_merged_value_is_not_repeated():
    def merge(book, sheet):
        sheet.merge_cells("A1:C1")
        sheet.merge_cells("C3:C4")

    assert_array_equal(parse(workbook([["Sales"], *table()], merge))["y"][:3], [1, np.nan, 5])


def test_hidden_sheets_and_charts_are_passed_over():
    def add(book, sheet):
        book.create_chartsheet("Chart", 0)
        old = book.create_sheet("Old", 0)
        old.sheet_state = "hidden"
        for row in (["z"], [1], [2]):
            old.append(row)
        sheet.row_dimensions[3].hidden = True

    book = workbook(table(), add)
    assert parse(book).shape == (6, 2)
    assert parse(book, sheet="Old")["z"].tolist() == [1, 2]
    with pytest.raises(InputError, match="no sheet 'Chart' with cells"):
        parse(book, sheet="Chart")


@pytest.mark.parametrize(
    "old, new",
    [
        ("A1:C7", "A1:A1"),
        ("A1:C7", "B3:XFD1048576"),
        (r' r="\w+"', ""),
        ("</sheetData>", '<row r="1048576"><c r="XFD1048576" s="1"/></row></sheetData>'),
    ],
)
def test_the_size_is_that_of_the_values(old, new):
    book = workbook(table())
    assert parse(rewritten(book, lambda xml: re.sub(old, new, xml))).equals(parse(book))


def test_rows_out_of_order_are_not_lost():
    book = rewritten(workbook(table()), lambda xml: xml.replace('<row r="3"', '<row r="9"'))
    with pytest.raises(InputError, match="row 4 comes after row 9"):
        parse(book)
