"""The data that the command takes from a file. Nothing is fitted."""

import calendar

import numpy as np
import pandas as pd
import pytest

from ssjax import datasets
from ssjax.cli import folders
from ssjax.cli.arguments import parser
from ssjax.cli.inputs import many_series, one_series
from ssjax.core.errors import InputError, SsjaxWarning
from tests.io.text.files import workbook

PASSENGERS = datasets.load("airline")["passengers"]
TABLE = pd.DataFrame(
    np.reshape(PASSENGERS.to_numpy(), (12, 12)),
    pd.RangeIndex(1949, 1961, name="Year"),
    calendar.month_abbr[1:],
)


@pytest.fixture
def take(tmp_path):
    def take(command, content, *flags):
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        arguments = parser().parse_args([command, str(path), *flags])
        return (one_series if command == "fit" else many_series)(arguments)[0]

    return take


def test_years_by_months_are_one_series(take):
    assert take("fit", TABLE.to_csv()).to_dict() == PASSENGERS.to_dict()
    with pytest.warns(SsjaxWarning, match="without .'Total'"):
        y = take("fit", TABLE.assign(Total=TABLE.sum(axis=1)).to_csv())
    assert y.to_dict() == PASSENGERS.to_dict()


def test_a_month_of_the_table_can_be_named(take):
    assert take("fit", TABLE.to_csv(), "--column", "feb").to_dict() == TABLE["Feb"].to_dict()
    assert take("batch", TABLE.to_csv()).shape == (12, 12)
    assert take("batch", TABLE.to_csv(), "--unfold").shape == (144, 1)
    with pytest.raises(InputError, match="Several columns"):
        take("fit", TABLE.to_csv(), "--no-unfold")


@pytest.mark.parametrize(
    "names, cells, message",
    [
        (["z"], [["1"], ["oops"], ["3"]], "Line 3, column 'z': 'oops'"),
        (["z"], [["1 kg"], ["2 g"], ["3 g"]], "one unit"),
        (["z"], [["=B2"], ["=B3"], ["=B4"]], "formula"),
        (["z", "z"], [[1, 2]] * 3, "2 columns are named 'z'"),
    ],
)
def test_a_fault_matters_only_in_a_column_that_is_used(take, names, cells, message):
    rows = [[2021 + i, i + 0.5, *cells[i]] for i in range(3)]
    book = workbook([["year", "y", *names], *rows])
    assert take("fit", book, "--column", "y").tolist() == [0.5, 1.5, 2.5]
    for command, *flags in (["fit", "--column", "z"], ["fit", "--exog", "z"], ["batch"]):
        with pytest.raises(InputError, match=f"data: .*{message}"):
            take(command, book, *flags)


def test_a_batch_leaves_out_a_column_of_notes(take):
    with pytest.warns(SsjaxWarning, match="'note'.* do not hold numbers"):
        assert list(take("batch", "year,a,note,b\n2021,1,x,2\n2022,3,y,4\n")) == ["a", "b"]


def test_empty_rows_of_a_parquet_file_are_passed_over(take):
    frame = pd.DataFrame({"date": ["2021-01-01", None, "2021-02-01"], "y": [1.5, None, 2.5]})
    for table in (frame, frame.assign(date=pd.to_datetime(frame["date"]))):
        assert take("fit", table.to_parquet()).tolist() == [1.5, 2.5]
    assert take("fit", frame[["y"]].to_parquet()).isna().tolist() == [False, True, False]


def test_the_columns_of_a_folder_are_found_despite_spaces_and_must_be_numbers(tmp_path):
    frame = pd.DataFrame({"unique_id ": "a", " Date": [2021, 2022], " y": [1.5, 2.5], "z": 0.0})
    arguments = parser().parse_args(["batch", str(tmp_path), "--parquet", "out"])
    frame.to_parquet(tmp_path / "all.parquet")
    assert list(folders.many_series(arguments)[1].values())[:3] == list(frame)[:3]
    frame.astype(str).to_parquet(tmp_path / "all.parquet")
    arguments.decimal = ","
    with (
        pytest.warns(SsjaxWarning, match="--decimal has no effect"),
        pytest.raises(InputError, match="as numbers, and not as text"),
    ):
        folders.many_series(arguments)
