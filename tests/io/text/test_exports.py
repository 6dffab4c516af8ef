"""The layouts in which pandas and statistical offices export series."""

import calendar
import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from ssjax.core.errors import InputError, SsjaxWarning
from ssjax.io.writer import write_csv
from tests.io.text.files import parse, to_excel

NAN = np.nan
DAYS = pd.date_range("2024-01-02", periods=4, name="Date")
MONTHS = calendar.month_abbr[1:]

LEVELS = {
    "one ticker": ([["Close", "High"], ["AAA"]], ["Close", "High"]),
    "one field": ([["Close"], ["AAA", "BBB"]], ["AAA", "BBB"]),
    "one column": ([["Close"], ["AAA"]], ["Close"]),
    "two": ([["Close", "High"], ["A", "B"]], ["Close/A", "Close/B", "High/A", "High/B"]),
    "numbers": ([["Close", "High"], [7, 9]], ["Close/7", "Close/9", "High/7", "High/9"]),
    "three": ([["C", "H"], ["A", "B"], ["USD"]], ["C/A", "C/B", "H/A", "H/B"]),
}
WRITERS = {
    "csv": lambda frame: frame.to_csv(),
    "unnamed levels": lambda frame: frame.rename_axis(
        columns=[None] * frame.columns.nlevels
    ).to_csv(),
    "unnamed index": lambda frame: frame.rename_axis(None).to_csv(),
    "xlsx": to_excel,
    "parquet": lambda frame: pytest.importorskip("pyarrow") and frame.to_parquet(),
}


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("case", LEVELS)
def test_levels_of_columns(case, writer):
    levels, names = LEVELS[case]
    columns = pd.MultiIndex.from_product(levels, names=["Price", "Ticker", "Unit"][: len(levels)])
    values = np.random.default_rng(0).normal(size=(4, len(names))).round(4)
    found = parse(WRITERS[writer](pd.DataFrame(values, DAYS, columns)))
    assert found.columns.tolist() == names and found.index.tolist() == DAYS.tolist()
    assert found.index.name == ("date" if writer == "unnamed index" else "Date")
    assert_array_equal(found, values)


@pytest.mark.parametrize("index", [True, False])
def test_levels_of_columns_with_the_dates_among_them(index):
    levels, names = LEVELS["two"]
    frame = pd.DataFrame(np.eye(4) / 2, DAYS, pd.MultiIndex.from_product(levels))
    found = parse(frame.reset_index().to_csv(index=index))
    assert found.columns.tolist() == names and found.index.tolist() == DAYS.tolist()


def test_levels_of_columns_with_no_index_or_a_column_added():
    levels, names = LEVELS["two"]
    frame = pd.DataFrame(np.eye(4) / 2, DAYS, pd.MultiIndex.from_product(levels))
    assert parse(frame.to_csv(index=False)).columns.tolist() == names
    assert parse(frame.assign(Spread=1.0).to_csv()).columns.tolist() == [*names, "Spread"]
    with pytest.raises(InputError, match="Line 4, column 'Close/A': 'about 0.5'"):
        parse(frame.to_csv().replace("0.5", "about 0.5", 1))


@pytest.mark.parametrize("corner, prefix", [("geo", ""), ("freq,unit,s_adj,geo", "Q,PC,NSA,")])
@pytest.mark.parametrize(
    "periods, first, freq",
    [
        ("2023-Q1 2023-Q2 2023-Q3", "2023", "QS"),
        ("2021 2022 2023", "2021", None),
        ("2023M01 2023M02 2023M03", "2023", "MS"),
        ("2023-S1 2023-S2 2024-S1", "2023", "6MS"),
    ],
)
def test_eurostat(corner, prefix, periods, first, freq):
    text = (
        f"{corner}\\TIME_PERIOD\t" + " \t".join(periods.split()) + " \n"
        f"{prefix}AA\t1.2 \t1.3 p\t: \n{prefix}BB\t-4 bep\t: c\t6.125 e\n{prefix}CC\t: @C\t: z\t:\n"
    )
    with pytest.warns(SsjaxWarning, match="flags after 6 of the values"):
        found = parse(text)
    assert found.columns.tolist() == [prefix + key for key in ("AA", "BB", "CC")]
    assert_array_equal(found.T, [[1.2, 1.3, NAN], [-4, NAN, 6.125], [NAN] * 3])
    expected = pd.date_range(first, periods=3, freq=freq) if freq else [2021, 2022, 2023]
    assert_array_equal(found.index, expected)


def test_eurostat_with_the_time_down_the_side():
    with pytest.warns(SsjaxWarning, match="flags"):
        found = parse("unit,time\\geo\tAA \tBB\nPC,2022\t1 \t2 p\nPC,2023\t3 \t4 \n")
    assert found["BB"].to_dict() == {2022: 2, 2023: 4}


def test_eurostat_csv_is_dated_by_its_periods():
    rows = [f"01/02/24 23:00:00,{geo},{year},1.5," for geo in "AB" for year in (2021, 2022, 2023)]
    found = parse("\n".join(["LAST UPDATE,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG", *rows]))
    assert found["TIME_PERIOD"].tolist() == [2021, 2022, 2023] * 2


def test_a_value_marked_as_provisional():
    with pytest.warns(SsjaxWarning, match=r"Line 4.*flag"):
        found = parse("year,y\n2021,1.5\n2022,2\n2023,3 p\n2024,4.5(P)\n")
    assert found["y"].tolist() == [1.5, 2, 3, 4.5]


def bls(letter, count, ids=("S1",), gap=","):
    rows = [("series_id", "year", "period", "value", "footnote_codes")] + [
        (key, str(year), f"{letter}{n:02}", f"{n}.5", "")
        for key in ids
        for year in (2021, 2022, 2023)
        for n in range(1, count + 1)
    ]
    return "".join(gap.join(row) + "\n" for row in rows)


@pytest.mark.parametrize("gap", [",", "   \t"])
@pytest.mark.parametrize("letter, count", [("M", 12), ("Q", 4), ("S", 2), ("A", 1)])
def test_bls_periods(letter, count, gap):
    found = parse(bls(letter, count, gap=gap))
    dates = pd.date_range("2021", periods=3 * count, freq=f"{12 // count}MS")
    assert_array_equal(found.index, dates.year if letter == "A" else dates)
    assert found["value"].tolist() == [n + 1.5 for n in range(count)] * 3
    if letter != "A":
        with pytest.warns(SsjaxWarning, match=r"average of a year; such rows \(6 in all\)"):
            long = parse(bls(letter, count + 1, ("S1", "S2"), gap))
        assert long["date"].tolist() == dates.tolist() * 2


def test_bls_download_with_labels_and_years_as_floats():
    text = "Series ID,Year,Period,Label,Value\nS,2023.0,M01,2023 Jan,3\nS,2023.0,M02,2023 Feb,4\n"
    assert parse(text)["Value"].to_dict() == {pd.Timestamp(2023, m, 1): m + 2 for m in (1, 2)}


def test_series_of_a_long_file_may_differ_in_frequency():
    found = parse(bls("Q", 4) + bls("A", 1, ["S2"]).partition("\n")[2])
    assert found["date"][-3:].tolist() == list(pd.date_range("2021", periods=3, freq="YS"))


def by_year(names, total):
    values = np.arange(3.0 * len(names)).reshape(3, -1) + 0.5
    values[0, 0] = values[-1, -2:] = NAN
    table = pd.DataFrame(values, pd.Index([2021, 2022, 2023], name="Year"), names)
    return table.assign(Annual=table.sum(axis=1)) if total else table


@pytest.mark.filterwarnings("ignore:.*without \\['Annual'\\]")
@pytest.mark.parametrize("total", [False, True])
@pytest.mark.parametrize(
    "names",
    [
        MONTHS,
        calendar.month_name[1:],
        range(1, 13),
        ["Q1", "Q2", "Q3", "Q4"],
        ["I", "II", "III", "IV"],
    ],
)
@pytest.mark.parametrize(
    "write",
    [
        pd.DataFrame.to_csv,
        to_excel,
        lambda table: table[::-1].to_csv(sep=";", decimal=","),
        lambda table: table.rename_axis(None).to_csv(),
        lambda table: table.T.rename_axis("Period").to_csv(),
        lambda table: pytest.importorskip("pyarrow") and table.rename(columns=str).to_parquet(),
    ],
)
def test_years_by_months_unfold(names, total, write):
    count = len(names)
    found = parse(write(by_year(list(names), total)), unfold=True)
    dates = pd.date_range("2021", periods=3 * count, freq=f"{12 // count}MS")[1:-2]
    assert found.to_dict() == {"value": {date: i + 1.5 for i, date in enumerate(dates)}}


def test_unfolding_is_on_request():
    assert parse(by_year(MONTHS, False).to_csv()).shape == (3, 12)
    with pytest.raises(InputError, match="not one of years by months"):
        parse("year,Jan,y\n2021,1,2\n2022,3,4\n", unfold=True)


def test_a_short_last_year_between_spaces():
    text = "Year Q1 Q2 Q3 Q4\n2022 1 2 3 4\n2023 5 6 7 8\n2024 9\n"
    assert parse(text, unfold=True)["value"].tolist() == list(range(1, 10))
    with pytest.raises(InputError, match="Line 3 has fewer values"):
        parse("Year Q1 Q2 Q3 Q4 Sum\n2023 1 2 3 4 10\n2024 5 6 11\n", unfold=True)


def test_several_series_of_years_by_quarters():
    text = "id,year,Q1,Q2,Q3,Q4\na,2022,1,2,3,4\na,2023,5,,,\nb,2023,,6,7,8\n"
    found = parse(text, unfold=True).groupby("id")["value"].agg(list)
    assert found.to_dict() == {"a": [1, 2, 3, 4, 5], "b": [6, 7, 8]}


def rows(labels, cell="1.5"):
    return "".join(f"{label},{cell}\n" for label in labels)


YEARS = range(2015, 2024)
QUARTERS = [f"{year} Q{n}" for year in (2022, 2023) for n in (1, 2, 3, 4)]
STARTS = pd.date_range("2022", periods=8, freq="QS").date


@pytest.mark.parametrize("name", ["date", "period", "Title"])
@pytest.mark.parametrize(
    "labels",
    [
        [*YEARS, *QUARTERS],
        [*QUARTERS, 2022, 2023],
        [*range(1950, 2024), *QUARTERS],
        [*QUARTERS[:4], 2022, *QUARTERS[4:], 2023],
        [*QUARTERS, "2024 JAN", "2024 FEB"],
        [*YEARS, *STARTS],
        [*(f"{year}-01-01" for year in YEARS), *STARTS],
    ],
)
def test_stacked_frequencies_are_named(name, labels):
    with pytest.raises(InputError, match="stacks rows of two frequencies"):
        parse(f"{name},y\n" + rows(labels))


@pytest.mark.parametrize(
    "second",
    [
        "date,y\n" + rows(STARTS),
        "\nPrices\ndate,price\n" + rows(STARTS),
        "\nmonth,a,b\n" + rows(STARTS, "1,2"),
        "\nname,size,weight\n" + rows("abcdefghijklmnopqrstuvwxyz", "1,2"),
        "\nyear,z\n" + rows(YEARS),
        "\n" + rows(STARTS),
    ],
)
@pytest.mark.parametrize("count", [3, 8])
def test_two_tables_are_named(second, count):
    with pytest.raises(InputError, match="two tables"):
        parse("date,y\n" + rows(STARTS[:count]) + second)


def test_a_first_table_with_no_dates_is_not_dropped_in_silence():
    with pytest.warns(SsjaxWarning, match="above line 6 .* two tables"):
        parse("y\n1\n2\n3\n\nz,w\n1,2\n3,4\n")


@pytest.mark.parametrize("other", [" d", "d ", "d\t"])
def test_ids_that_differ_by_quoted_spaces(other):
    text = f'unique_id,ds,y\n"{other}",1,1\n"{other}",2,2\n"d",3,3\n d,4,4\n'
    found = parse(text)
    assert found["unique_id"].tolist() == [other, other, "d", "d"]
    write_csv(found, stream := io.StringIO(), index=False)
    assert parse(stream.getvalue()).equals(found)


def test_padding_does_not_part_ids():
    frame = pd.DataFrame({"unique_id": ["d", "d ", "e"], "ds": [1, 2, 1], "y": 1.5})
    for content in (frame.to_csv(index=False), to_excel(frame, index=False)):
        assert parse(content)["unique_id"].tolist() == ["d", "d", "e"]
    assert parse(to_excel(frame.assign(ds=[1, 1, 2]), index=False))["unique_id"].nunique() == 3


@pytest.mark.parametrize(
    "index, expected",
    [
        (pd.RangeIndex(2001, 2005), None),
        (pd.Index([2001, 2002, 2003, 2004]), None),
        (pd.Index([2001, 2002, 2003, 2004], name="fiscal"), None),
        (pd.Index(["2001", "2002", "2003", "2004"]), [2001, 2002, 2003, 2004]),
        (pd.period_range("2001", periods=4, freq="Q"), None),
        (pd.date_range("2001", periods=4, tz="Asia/Tokyo"), None),
        (pd.Index([200101, 200102, 200103, 200104]), pd.date_range("2001", periods=4, freq="MS")),
        (pd.Index([7, 3, 9, 4]), range(4)),
    ],
)
def test_parquet_indexes(index, expected):
    pytest.importorskip("pyarrow")
    found = parse(pd.DataFrame({"y": [1.0, 2, 3, 4]}, index).to_parquet())
    assert found.index.tolist() == list(index if expected is None else expected)
    assert found.to_dict("list") == {"y": [1, 2, 3, 4]}


def test_row_numbers_that_look_like_years_give_way_to_dates():
    pytest.importorskip("pyarrow")
    found = parse(pd.DataFrame({"when": DAYS, "y": 1.0}, range(2001, 2005)).to_parquet())
    assert found.index.tolist() == DAYS.tolist() and list(found) == ["y"]
