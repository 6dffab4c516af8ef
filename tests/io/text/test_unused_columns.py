"""A column that is not used changes nothing, whatever its type."""

import datetime as dt
import decimal
import io
import uuid

import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from ssjax.series.observations import observations
from ssjax.series.panel import panel
from tests.io.text.files import parse

DAYS = [dt.datetime(2024, 1, day) for day in (1, 2, 3)]
Y = pd.Series([1.0, 2.0, 3.0], DAYS)
# Newest first, so that only a match by date gives the right order.
USED = {"ds": DAYS[::-1], "y": [3.0, 2.0, 1.0]}
ODD = {
    "list": [[1], [2, 3], None],
    "record": [{"a": 1, "b": "x"}] * 3,
    "bytes": [b"\xff", b"", None],
    "null": [None] * 3,
    "clock": [dt.time(1), dt.time(2), None],
    "duration": [dt.timedelta(1)] * 3,
    "decimal": [decimal.Decimal("1.5"), None, None],
    "flag": [True, None, False],
    "updated": [dt.datetime(2025, 1, 1)] * 3,
    "expires": [dt.date(9999, 12, 31), None, dt.date(1, 1, 1)],
    "uuid": [uuid.UUID(int=1)] * 3,
}


def assert_unaffected(wide, long):
    assert_array_equal(observations(Y, wide, input_names=["y"]).exog[:, 0], Y)
    with pytest.warns(UserWarning, match="sorted"):
        assert_array_equal(panel(long).block([0], 3)[0].ravel(), Y)


@pytest.mark.parametrize("name", ODD)
def test_pandas(name):
    frame = pd.DataFrame({name: ODD[name]} | USED)
    assert_unaffected(frame, frame.assign(unique_id="a"))
    twice = pd.concat([frame, frame[[name]]], axis=1)
    assert_unaffected(twice, twice.assign(unique_id="a"))


@pytest.mark.parametrize("name", [*ODD, "array", "wide integer", "category"])
def test_polars(name):
    pl = pytest.importorskip("polars")
    column = {
        "array": pl.Series([[1, 2]] * 3, dtype=pl.Array(pl.Int64, 2)),
        "wide integer": pl.Series([1, 2, 3], dtype=pl.Int128),
        "category": pl.Series(["a", None, "b"], dtype=pl.Categorical),
    }
    frame = pl.DataFrame({name: (ODD | column)[name]} | USED)
    assert_unaffected(frame, frame.with_columns(unique_id=pl.lit("a")).lazy())


def arrow_table(name):
    pa = pytest.importorskip("pyarrow")
    column = {
        "far date": pa.array([1, 2, 2**30], pa.int32()).cast(pa.date32()),
        "nanoseconds": pa.array([1, 2, 3], pa.time64("ns")),
    }
    return pa.table({name: (ODD | column)[name]} | USED)


@pytest.mark.parametrize("name", [*ODD, "far date", "nanoseconds"])
def test_pyarrow(name):
    table = arrow_table(name)
    assert_unaffected(table, table.append_column("unique_id", [["a"] * 3]))


@pytest.mark.filterwarnings("ignore:.*(lists or records|newest to oldest)")
@pytest.mark.parametrize("name", [*ODD, "far date", "nanoseconds"])
def test_parquet(name):
    pytest.importorskip("pyarrow.parquet").write_table(arrow_table(name), stream := io.BytesIO())
    assert parse(stream.getvalue())["y"].to_dict() == Y.to_dict()


def test_parquet_from_pandas_with_nested_types():
    pa = pytest.importorskip("pyarrow")
    lists = pd.array([[1], [2], [3]], pd.ArrowDtype(pa.list_(pa.int64())))
    frame = pd.DataFrame({"y": Y.to_numpy(), "tags": lists}, pd.interval_range(0, 3))
    with pytest.warns(UserWarning, match="'tags'.* left out"):
        assert parse(frame.to_parquet()).to_dict("list") == {"y": [1, 2, 3]}
