"""Files as people save them: the clean file's result, or a message that names the cause."""

import gzip

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from ssjax import datasets
from ssjax.core.errors import InputError, SsjaxWarning
from ssjax.io.text import decoding
from ssjax.io.text.reader import pick_column, read

NAN = np.nan
AIRLINE = datasets.load("airline").astype(float)


def airline(row="{d:%Y-%m-%d},{v:.0f}", header="date,passengers"):
    rows = [row.format(d=d, v=v) for d, v in AIRLINE["passengers"].items()]
    return "\n".join([header, *rows]) + "\n"


CLEAN = airline()


@pytest.fixture
def parse(tmp_path):
    def parse(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read(path, **options)

    return parse


def assert_is_airline(frame):
    assert frame.index.tolist() == AIRLINE.index.tolist()
    assert frame.index.freqstr == "MS"
    assert frame.to_dict("list") == AIRLINE.to_dict("list")


SAME = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode()),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "double spaced": "\n" + CLEAN.replace("\n", "\n\n"),
    "semicolons": airline("{d:%d.%m.%Y};{v:.0f},0", "date;passengers"),
    "whitespace": airline("  {d:%Y-%m-%d} \t {v:.0f} ", "date   passengers"),
    "pipes": CLEAN.replace(",", " | "),
    "quoted": airline('"{d:%b %d, %Y}", "{v}"', '"date", "passengers "'),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Airline passengers, monthly, thousands\n\n" + CLEAN,
    "details": "Exported,2024-01-05\nRows,144\nSource,Box and Jenkins\n" + CLEAN,
    "comments": "# made by hand, twice\n```csv\n" + CLEAN + "```\n",
    "groups": "When,How many\n" + CLEAN,
    "units": airline(header="date,passengers\n,(1000)"),
    "no units": airline(header="date,passengers\n,-"),
    "header in a comment": "# Airline\n# " + CLEAN,
    "title of words": "Monthly airline passengers\n" + CLEAN.replace(",", " "),
    "bare separators": CLEAN.replace("\n", ",\n") + ",,\n,,\n",
    "columns swapped": airline("{v},{d:%Y/%m/%d}", "passengers,date"),
    "day first": airline("{d:%d/%m/%Y},{v}"),
    "month first": airline("{d.month}/{d.day}/{d.year},{v}"),
    "months": airline("{d:%Y-%m},{v}", "Month,passengers"),
    "month names": airline("{d:%B %Y},{v}"),
    "stata": airline("{d.year}m{d.month},{v}"),
    "packed": airline("{d:%Y%m%d},{v}"),
    "year.month": airline("{d:%Y.%m},{v}"),
    "year and month": airline("{d.year},{d:%b},{v}", "Year,Month,passengers"),
    "midnight": airline("{d:%m/%d/%Y} 12:00:00 AM,{v}"),
    "unit in cells": airline("{d:%Y-%m-%d},{v} k"),
    "from R": '"","time","passengers"\n'
    + "".join(f'"{i + 1}",{1949 + i / 12:.3f},{v}\n' for i, v in enumerate(AIRLINE["passengers"])),
    "from pandas": AIRLINE.reset_index().to_csv(),
    "dates across": AIRLINE.T.to_csv(),
}


@pytest.mark.parametrize("name", SAME)
def test_the_clean_result(parse, name):
    assert_is_airline(parse(SAME[name]))


NOTICED = {
    "newest to oldest": AIRLINE[::-1].to_csv(),
    "line 146 .*totals or notes": CLEAN + "Total,40363\n\nSource: Box, Jenkins, Reinsel\n",
    "read as 1949 to 1960": airline("{d:%b-%y},{v}"),
    "serial numbers": AIRLINE.set_axis((AIRLINE.index - pd.Timestamp("1899-12-30")).days).to_csv(),
    "Line 1 .*taken as the header": airline(header="date,passengers\nmonth,thousands"),
    "cp1252": ("Café\n" + CLEAN).encode("cp1252"),
}


@pytest.mark.parametrize("notice", NOTICED)
def test_the_clean_result_with_a_notice(parse, notice):
    with pytest.warns(SsjaxWarning, match=notice):
        assert_is_airline(parse(NOTICED[notice]))


@pytest.mark.parametrize("name", datasets.names())
def test_bundled_data(parse, name):
    frame = datasets.load(name)
    pd.testing.assert_frame_equal(parse(frame.to_csv()), frame, check_dtype=False)


def test_skipped_dates(parse):
    with pytest.warns(SsjaxWarning, match=r"1 date was skipped \(1949-02-01\)"):
        frame = parse(CLEAN.replace("1949-02-01,118\n", ""))
    assert_array_equal(frame["passengers"][:3], [112, NAN, 132])


@pytest.mark.parametrize(
    "text, expected",
    [
        ("y\n1.5\n2\n", [1.5, 2]),
        ("1.5\n2\n", [1.5, 2]),
        ("Total sales\n1.5\n2\n", [1.5, 2]),
        ("y\n1,5\n2,25\n", [1.5, 2.25]),
        ("y\n1 234,5\n2\n", [1234.5, 2]),
        ('y\n1\n""\n3\n', [1, NAN, 3]),
        ("y\nNA\n.\n1\n#N/A\n-\n", [NAN, NAN, 1, NAN, NAN]),
        ("y\n1.234\n2.345\n", [1.234, 2.345]),
        ("y\n0.1234567890123456789\n1e-320\n", [0.1234567890123456789, 1e-320]),
        ("t,y\n1,112\n2,118\n", [112, 118]),
        ("1 112\n2 118\n", [112, 118]),
        ("x;y\n1;1.234,5\n2;2.000\n", [1234.5, 2000]),
        ("x;y\n0,5;1.234\n2;2.000\n", [1234, 2000]),
        ('x,y\n1,"1,120"\n2,963\n', [1120, 963]),
        ('x,y\n1,"1,234,567"\n2,"12,34,567"\n', [1234567, 1234567]),
        ("x;y\n1;1'234.5\n2;１２\n", [1234.5, 12]),
        ("x;y\n1;(5)\n2;5-\n3;−5\n4;+5\n", [-5, -5, -5, 5]),
        ("x;y\n1;$5\n2;-$6\n3;($7.5)\n", [5, -6, -7.5]),
        ("x;y\n1;5%\n2;6,5 %\n", [5, 6.5]),
        ('"a" "b"\n"1" 5 6\n"2" 7 8\n"3" 9 1\n', [6, 8, 1]),
        ("date,7,9\n2024-01-01,1,2\n2024-01-02,3,4\n", [2, 4]),
        ("Title\n2024-01-01,1\n2024-01-02,3\n", [1, 3]),
        ("a,b\n,2\n3,4\n5,6\n", [2, 4, 6]),
        ("x,y\n1,True\n2,False\n", [1, 0]),
    ],
)
@pytest.mark.filterwarnings("ignore:Line 3 is empty")
def test_numbers(parse, text, expected):
    assert_array_equal(parse(text).iloc[:, -1].to_numpy(), np.array(expected, float), strict=True)


@pytest.mark.parametrize(
    "first, second, expected",
    [
        ("2023Q4", "2024Q1", "2024-01-01"),
        ("Q4 2023", "Q1 2024", "2024-01-01"),
        ("2024-W01", "2024-W02", "2024-01-08"),
        ("1. Februar 2024", "1. März 2024", "2024-03-01"),
        ("30JAN2024", "31JAN2024", "2024-01-31"),
        ("Tue 30 Jan 2024", "Wed 31 Jan 2024", "2024-01-31"),
        ("2024年1月30日", "2024年1月31日", "2024-01-31"),
        ("1659-01-01", "1659-02-01", "1659-02-01"),
        ("1/31/2024 11:00 AM", "1/31/2024 12:00 PM", "2024-01-31 12:00"),
        ("2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00", "2024-03-31 01:00Z"),
        ("2024-01-01T00:00:00Z", "2024-01-01T01:00:00Z", "2024-01-01 01:00Z"),
    ],
)
def test_spellings_of_dates(parse, first, second, expected):
    assert parse(f"when,y\n{first},1\n{second},2\n").index[1] == pd.Timestamp(expected)


@pytest.mark.parametrize("header, gap", [("Date,Time,y", ","), ("date y", " ")])
def test_date_and_time_apart(parse, header, gap):
    text = header + "\n2024-01-01 10:00 1\n2024-01-01 11:00 2\n".replace(" ", gap)
    assert parse(text)["y"].to_dict() == {pd.Timestamp(2024, 1, 1, h): h - 9 for h in (10, 11)}


def test_options_settle_what_is_ambiguous(parse):
    text = "d;y\n01/02/2024;1.234\n01/03/2024;2.345\n"
    assert parse(text, dayfirst=True, decimal=",")["y"]["2024-03-01"] == 2345
    assert parse(text, dayfirst=False, decimal=".")["y"]["2024-01-03"] == 2.345
    assert parse(text, date_format="%m/%d/%Y", decimal=".").index[0].day == 2
    assert parse("1,5\n2,5\n", decimal=",").to_numpy().tolist() == [[1.5], [2.5]]
    assert parse("1,5\n2,5\n", delimiter=",").to_numpy().tolist() == [[1, 5], [2, 5]]
    assert parse("цена\n1\n".encode("cp1251"), encoding="cp1251").columns[0] == "цена"
    assert parse("a,N\n7,1\n9,2\n", date_column="n")["a"].to_dict() == {1: 7, 2: 9}
    assert parse("7,1\n9,2\n", delimiter=",", date_column="column2").index.tolist() == [1, 2]
    assert parse("ds,y\n86400,1\n", date_format="unix").index[0] == pd.Timestamp("1970-01-02")


@pytest.mark.parametrize(
    "content, message",
    [
        ("", "empty"),
        ("date,y\n", "No rows of numbers"),
        ("d,y\n01/02/2024,1\n01/03/2024,2\n", "Line 2.*01 February 2024.*02 January 2024"),
        ("d,y\n13/01/2024,1\n01/14/2024,2\n", "is not a date"),
        ("x;y\n1;1.234\n2;2.345\n", "Line 2, column 'y'.*decimal"),
        ("x\ty\n1\t1.120\n2\t963\n", "'1.120' is 1.12 .* 1120"),
        ("x;y\n1;1,5\n2;2,5\n3;2.5\n", "Line 4.*one mark"),
        ("x;y\n1;5 kg\n2;6 g\n", "Line 3.*one unit"),
        ("1,5\n2,5\n", "one number or two"),
        (CLEAN.replace(",118", ",about 118"), "Line 3, column 'passengers': 'about 118'"),
        (CLEAN.replace(",112", ",1_12"), "Line 2, column 'passengers'"),
        (CLEAN.replace(",118", ",1,118"), "Line 3 has more values"),
        (airline("{d:%Y-%m-%d},{v:.0f},5"), "Line 2 has more values"),
        (CLEAN.replace("1949-02-01", "1949-02-30"), "Line 3.*'1949-02-30' is not a date"),
        (CLEAN.replace("1949-01-01", "soon"), "Line 2.*'soon' is not a date"),
        (CLEAN.replace("1949-01-01", ""), "Line 2.*date is missing"),
        (CLEAN.replace("1949-02-01", "1949-01-01"), "Line 3: the date 1949-01-01 is repeated"),
        (CLEAN.replace(",118", ',"118', 1), "open quote"),
        ('n,y\n"a\nb",1\nc,2\nd,x\ne,3\n', "Line 5"),
        ("a b c\n1 2 3\n4 6\n7 8 9\n", "Line 3 has fewer values"),
        ("y,y\n1.5,2\n", "named 'y'"),
        ("цена\n1\n".encode("cp1251"), "Line 1 is not valid UTF-8"),
        (bytes(range(128)), "not text"),
        ('{"y": [1, 2]}', "JSON"),
        (b"\xd0\xcf\x11\xe0", "xls"),
        (b"PK\x03\x04 cut short", "not a readable xlsx"),
        (b"PAR1 cut short", "damaged"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:50], "damaged"),
    ],
    ids=lambda value: repr(value[:30]),
)
def test_refusals(parse, content, message):
    with pytest.raises(InputError, match=f"data.csv: .*{message}"):
        parse(content)


def test_no_file(tmp_path):
    for path in (tmp_path / "absent.csv", tmp_path):
        with pytest.raises(InputError, match="readable file"):
            read(path)


def test_size_limit(parse, monkeypatch):
    monkeypatch.setattr(decoding, "MAX_FILE_BYTES", 1500)
    for content in (CLEAN, gzip.compress(CLEAN.encode())):
        with pytest.raises(InputError, match="larger than the limit"):
            parse(content)


def test_an_empty_line_without_dates_is_a_missing_value(parse):
    with pytest.warns(SsjaxWarning, match="Line 3 is empty"):
        assert_array_equal(parse("y\n1\n\n3\n\n")["y"], [1, NAN, 3])


@pytest.mark.parametrize(
    "name, ids", [("unique_id", ["007", "7"]), ("country", ["NA", "DE"]), ("store", [3, 4])]
)
def test_long_files_stay_long(parse, name, ids):
    rows = [f"{key},2024-0{month}-01,{month}" for key in ids for month in (1, 2, 3)]
    frame = parse("\n".join([f"{name},ds,y", *rows]))
    assert frame.to_dict("list") == {
        name: [ids[0]] * 3 + [ids[1]] * 3,
        "ds": list(pd.date_range("2024", periods=3, freq="MS")) * 2,
        "y": [1, 2, 3] * 2,
    }


def test_a_measured_time_is_not_the_index(parse):
    assert parse("time,y\n9.5,1\n3.25,2\n7,3\n")["time"].tolist() == [9.5, 3.25, 7]


def test_workbooks(tmp_path):
    pytest.importorskip("openpyxl")
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Notes": ["Monthly totals"]}).to_excel(
            book, sheet_name="Read me", index=False
        )
        AIRLINE.to_excel(book, sheet_name="Data", startrow=2, startcol=1)
        pd.DataFrame({"y": [1.234, "2,5"]}).to_excel(book, sheet_name="Other", index=False)
    with pytest.warns(SsjaxWarning, match="'Data', 'Other' hold data"):
        assert_is_airline(read(path))
    assert read(path, sheet="other")["y"].tolist() == [1.234, 2.5]
    assert_is_airline(read(path, sheet=1))
    with pytest.raises(InputError, match="no sheet 'x'"):
        read(path, sheet="x")


@pytest.mark.parametrize(
    "frame",
    [
        AIRLINE,
        AIRLINE.rename_axis(None),
        AIRLINE.astype("Int64").reset_index(),
        AIRLINE.reset_index().astype(str),
        AIRLINE.assign(date=AIRLINE.index.date).reset_index(drop=True),
    ],
)
def test_parquet(parse, frame):
    pytest.importorskip("pyarrow")
    assert_is_airline(parse(frame.to_parquet()))


@pytest.mark.filterwarnings("ignore::ssjax.core.errors.SsjaxWarning")
def test_damaged_files_never_crash(parse):
    rng = np.random.default_rng(0)
    samples = [text[:150] for text in SAME.values() if isinstance(text, str)]
    outcomes = set()
    for _ in range(120):
        text = list(rng.choice(samples))
        for place in rng.integers(len(text), size=4):
            text[place] = rng.choice(list(',;\n\t "-./09é#'))
        try:
            outcomes.add(type(parse("".join(text))))
        except InputError:
            outcomes.add(InputError)
    assert outcomes == {pd.DataFrame, InputError}


def test_pick_column():
    frame = AIRLINE.assign(note="fine")
    assert pick_column(frame) == pick_column(frame, " PASSENGERS") == "passengers"
    assert pick_column(frame, "Note", numeric=False) == "note"
    for table, name, message in [
        (frame, "pasengers", "Did you mean 'passengers'"),
        (frame, "note", "holds text, such as 'fine'"),
        (frame, "date", "holds the dates"),
        (frame.assign(b=1), None, "Several columns"),
        (frame[["note"]], None, "No column"),
        (frame.assign(ab=1, AB=2), "Ab", "letter case"),
    ]:
        with pytest.raises(InputError, match=message):
            pick_column(table, name)
