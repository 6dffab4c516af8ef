"""One series and its regressors, from every kind of container."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from ssjax.core.errors import InputError, SsjaxWarning
from ssjax.series.observations import future_inputs, observations

NAN = np.nan
MONTHS = pd.date_range("2024-01-01", periods=8, freq="MS")
Y = pd.Series([1.0, 2, 3, 4], MONTHS[:4], name="sales")
X = pd.DataFrame({"a": np.arange(10.0, 18), "b": np.arange(20.0, 28)}, MONTHS)


@pytest.mark.parametrize(
    "y",
    [
        [1, None, 3],
        (Decimal(1), pd.NA, 3.0),
        np.array([1, NAN, 3], np.float32),
        np.ma.array([1, 99, 3], mask=[0, 1, 0]),
        np.ma.masked_invalid([1, np.inf, 3]),
        pd.Series([1, None, 3], dtype="Int64"),
        pd.Series([1, None, 3], dtype="float64[pyarrow]"),
        pd.Series([1, None, 3], dtype=object),
    ],
)
def test_containers(y):
    data = observations(y)
    assert_array_equal(data.y, np.array([[1], [NAN], [3]]), strict=True)
    assert data.exog.shape == (3, 0)
    assert (data.series_names, data.input_names, data.is_vector) == (None, None, False)


def test_jax_arrays():
    import jax

    assert observations(jax.device_put(np.arange(2))).y.tolist() == [[0.0], [1.0]]


def test_polars_keeps_names_and_dates():
    pl = pytest.importorskip("polars")
    days = [day.date() for day in MONTHS[:3]]
    data = observations(pl.DataFrame({"day": days, "a": [1, None, 3]}), pl.Series("x", [4, 5, 6]))
    assert_array_equal(data.y[:, 0], [1, NAN, 3])
    assert (data.series_names, data.input_names) == (("a",), ("x",))
    assert data.timeline.future(1)[0] == MONTHS[3]


def test_a_frame_is_a_vector_series():
    data = observations(X)
    assert (data.y.shape, data.series_names, data.is_vector) == ((8, 2), ("a", "b"), True)


@pytest.mark.parametrize("make", [np.array, pd.Series, pd.DataFrame])
def test_the_data_are_copied(make):
    source = make([1.0, 2.0])
    assert not np.shares_memory(observations(source).y, np.asarray(source))


@pytest.mark.parametrize(
    "y, message",
    [
        (["1", "2"], "text '1'"),
        (pd.DataFrame({"y": [1], "shop": ["a"]}), "Column 'shop' of y holds the text"),
        ([1 + 2j], "complex"),
        (Y.replace(2, -np.inf), "-inf at 2024-02-01"),
        ([], "empty"),
        (pd.DataFrame(), "empty"),
        (3.0, "shape"),
        (None, "shape"),
        (np.ones((2, 2, 2)), "shape"),
        ([[1, 2], [3]], "differ in length"),
        (pd.Series(MONTHS), "dates"),
        (Y.iloc[[0, 1, 1]], "2024-02-01 is repeated"),
        (Y.set_axis(pd.DatetimeIndex([*MONTHS[:3], None])), "position 3 is missing"),
        (Y.set_axis(pd.DatetimeIndex([None, *MONTHS[:3]])), "position 0 is missing"),
        (pd.Series([1, 2], ["01/02/2024", "01/03/2024"]), "day first"),
        (pd.concat({"a": Y, "b": Y}), "several series"),
    ],
)
def test_refusals(y, message):
    with pytest.raises(InputError, match=message):
        observations(y)


@pytest.mark.parametrize("order", [[3, 2, 1, 0], [2, 0, 3, 1]])
def test_sorting_carries_the_regressors(order):
    with pytest.warns(SsjaxWarning, match="sorted, oldest first") as caught:
        data = observations(Y.iloc[order], 10 * Y.iloc[order].to_numpy())
    assert data.y[:, 0].tolist() == [1, 2, 3, 4]
    assert data.exog[:, 0].tolist() == [10, 20, 30, 40]
    assert caught[0].filename == __file__


def test_skipped_dates_become_missing_rows():
    with pytest.warns(SsjaxWarning, match=r"\(2024-03-01\).*regressors were set to 0"):
        data = observations(Y.drop(MONTHS[2]), [5, 6, 7])
    assert_array_equal(data.y[:, 0], [1, 2, NAN, 4])
    assert data.exog[:, 0].tolist() == [5, 6, 0, 7]


def test_known_regressors_are_kept_on_skipped_dates():
    with pytest.warns(SsjaxWarning, match=r"missing values\.$"):
        assert observations(Y.drop(MONTHS[2]), X["a"]).exog[:, 0].tolist() == [10, 11, 12, 13]


def test_holidays():
    y = pd.Series(1.0, pd.bdate_range("2024-01-01", periods=15)).drop(pd.Timestamp("2024-01-15"))
    with pytest.warns(SsjaxWarning, match="holidays.*season of 5"):
        assert len(observations(y).y) == 14


def test_uneven_dates_are_used_as_they_are():
    y = Y.set_axis(pd.to_datetime(["2024-01-01", "2024-01-04", "2024-01-15", "2024-02-03"]))
    with pytest.warns(SsjaxWarning, match="not evenly spaced"):
        assert len(observations(y).y) == 4


def test_leftover_row_numbers_are_not_dates():
    with pytest.warns(SsjaxWarning, match="order given"):
        assert observations(pd.Series([1, 2, 3], [7, 0, 2])).y[:, 0].tolist() == [1, 2, 3]


@pytest.mark.parametrize("exog", [X.iloc[::-1, ::-1], X.to_period(), X.assign(note="text")])
def test_regressors_are_matched_by_date_and_name(exog):
    data = observations(Y, exog, input_names=["b", "a"])
    assert data.exog.tolist() == [[20, 10], [21, 11], [22, 12], [23, 13]]
    future = future_inputs(exog, data.timeline, 2, data.input_names)
    assert future.tolist() == [[24, 14], [25, 15]]


@pytest.mark.parametrize(
    "exog, names, message",
    [
        (X[1:5], None, "no row for 2024-01-01"),
        (X[:4].reset_index(drop=True), None, "matched by date"),
        (X.tz_localize("UTC"), None, "matched by date"),
        (X.iloc[[0, 0, 1, 2, 3]], None, "two rows for 2024-01-01"),
        (X.replace(21, NAN), None, "NaN at 2024-02-01 in column 'b'"),
        (X, ["a", "c"], "no column 'c'"),
        (X["a"], ["b"], "no column 'b'"),
        (X[["a", "a"]], None, "two columns named 'a'"),
        (np.ones(3), None, "3 rows and y has 4"),
        (np.ones((4, 3)), ["a", "b"], "3 columns"),
        (None, ["a"], "no values were given"),
        (X, [], "no regressors"),
    ],
)
def test_bad_regressors(exog, names, message):
    with pytest.raises(InputError, match=message):
        observations(Y, exog, input_names=names)


def test_future_regressors():
    timeline = observations(Y).timeline
    assert future_inputs(None, timeline, 2, ()).shape == (2, 0)
    assert future_inputs([1, 2], timeline, 2, ["a"]).tolist() == [[1], [2]]
    with pytest.warns(SsjaxWarning, match="taken in order, from 2024-05-01"):
        future_inputs(pd.DataFrame({"a": [1, 2]}), timeline, 2, ["a"])
    for exog, message in [(X[:2], "no row for 2024-05-01"), ([1], "1 rows"), ([1, NAN], "NaN")]:
        with pytest.raises(InputError, match=message):
            future_inputs(exog, timeline, 2, ["a"])


def test_future_regressors_of_undated_data():
    timeline, whole = observations([1, 2, 3]).timeline, X.reset_index(drop=True)
    assert future_inputs(whole, timeline, 2, ["a"]).tolist() == [[13], [14]]
    assert future_inputs(whole[:2], timeline, 2, ["a"]).tolist() == [[10], [11]]
