"""Many series: each must come out as it would on its own."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from ssjax.core.errors import InputError, SsjaxWarning
from ssjax.series.observations import observations
from ssjax.series.panel import panel

NAN = np.nan
MONTHS = pd.date_range("2024-01-31", periods=6, freq="ME")
VALUES = np.array([[1.0, 2, 3], [4, NAN, 6]])
WIDE = pd.DataFrame(VALUES.T, MONTHS[:3], ["b", "a"])
LONG = pd.DataFrame(
    {"unique_id": list("bbbaaa"), "ds": [*MONTHS[:3]] * 2, "y": VALUES.ravel(), "x": range(6)}
)
SHARED = pd.DataFrame({"x": np.arange(10.0, 16)}, MONTHS)


@pytest.mark.parametrize(
    "data, layout, ids",
    [
        (VALUES, "array", [0, 1]),
        (np.ma.masked_invalid(VALUES), "array", [0, 1]),
        (list(VALUES), "list", [0, 1]),
        (VALUES.tolist(), "list", [0, 1]),
        ([WIDE["b"], WIDE["a"]], "list", ["b", "a"]),
        (dict(WIDE.items()), "dict", ["b", "a"]),
        (WIDE, "wide", ["b", "a"]),
        (WIDE.astype("Int64").reset_index(), "wide", ["b", "a"]),
        (LONG, "long", ["b", "a"]),
        (LONG.sort_values("ds", kind="stable"), "long", ["b", "a"]),
        (LONG.astype({"ds": str, "unique_id": "category"}), "long", ["b", "a"]),
        (LONG.set_index(["unique_id", "ds"]), "long", ["b", "a"]),
        (LONG.set_index("ds"), "long", ["b", "a"]),
    ],
)
def test_layouts(data, layout, ids):
    many = pickle.loads(pickle.dumps(panel(data)))
    assert (many.layout, many.ids.tolist(), many.problems, len(many)) == (layout, ids, {}, 2)
    y, exog = many.block([1, 0], 4)
    assert_array_equal(y[..., 0], [[4, NAN, 6, NAN], [1, 2, 3, NAN]])
    assert exog.shape == (2, 4, 0)
    assert_array_equal(many.block([0, 1], 3)[0][..., 0], VALUES)
    assert_array_equal(many[-1].y[:, 0], VALUES[1])
    frame = many.future_frame(2, {"mean": np.array([[1, 2], [3, 4]])})
    future = [3, 4] if ids == [0, 1] else list(MONTHS[3:5])
    assert frame.to_dict("list") == {
        "unique_id": np.repeat(ids, 2).tolist(),
        "ds": future * 2,
        "mean": [1, 2, 3, 4],
    }


def test_polars():
    pl = pytest.importorskip("polars")
    many = panel(pl.from_pandas(LONG), ["x"])
    assert many[1].exog[:, 0].tolist() == [3, 4, 5]
    assert many[1].timeline.future(1)[0] == MONTHS[3]


def test_vector_series():
    cube = np.arange(12.0).reshape(2, 3, 2)
    frame = LONG.assign(y=cube[..., 0].ravel(), x=cube[..., 1].ravel())
    for data, options in [(cube, {}), (list(cube), {}), (frame, {"value_column": ["y", "x"]})]:
        assert_array_equal(panel(data, n_series=2, **options).block([0, 1], 3)[0], cube)


@pytest.mark.filterwarnings("ignore::ssjax.core.errors.SsjaxWarning")
@pytest.mark.parametrize(
    "freqs", [["ME"], ["MS", "QS"], ["B"], ["D", "B", "W"], ["h", "bh"], ["W", "MS"]], ids=str
)
def test_a_long_frame_equals_its_series_one_by_one(freqs):
    rng = np.random.default_rng(len(freqs[0]))
    parts = []
    for i in range(12):
        index = pd.date_range("2024-01-01", periods=70, freq=freqs[i % len(freqs)])
        index = index[rng.integers(5) : rng.choice([6, 9, 30, 60, 70])]
        index = index[np.r_[True, rng.random(len(index) - 1) > rng.choice([0, 0.1, 0.4])]]
        values, index = rng.standard_normal((len(index), 2)), pd.Index(index.values, name="ds")
        parts.append(pd.DataFrame(values, index, ["y", "x"]).assign(unique_id=i))
    frame = pd.concat(parts).reset_index().sample(frac=1, random_state=0)
    many = panel(frame, ["x"])
    future = many.future_frame(3, {})
    for position, i in enumerate(many.ids):
        alone = observations(parts[i]["y"], parts[i]["x"])
        assert_array_equal(many[position].y, alone.y)
        assert_array_equal(many[position].exog, alone.exog)
        assert many[position].timeline == alone.timeline
        assert future["ds"][3 * position :][:3].tolist() == alone.timeline.future(3).tolist()


def test_one_warning_tells_what_was_done():
    frame = pd.DataFrame(
        {"unique_id": list("aaabbbb"), "ds": [1, 2, 4, 1, 2, 3, 4], "y": 1, "x": 2}
    )
    with pytest.warns(SsjaxWarning, match="1 of 2 series.*'a'.*missing values.*set to 0") as caught:
        many = panel(frame, input_names=["x"])
    assert len(caught) == 1
    assert_array_equal(np.c_[many[0].y, many[0].exog], [[1, 2], [1, 2], [NAN, 0], [1, 2]])


def test_a_wide_frame_is_sorted_and_filled():
    with pytest.warns(SsjaxWarning):
        many = panel(WIDE.set_axis(MONTHS[[3, 1, 0]]))
    assert_array_equal(many[0].y[:, 0], [3, 2, NAN, 1])


@pytest.mark.parametrize(
    "column, value, reason",
    [
        ("y", np.inf, "infinite"),
        ("y", "oops", "text 'oops'"),
        ("x", NAN, "exog holds NaN"),
        ("ds", MONTHS[0], "2024-01-31 is repeated"),
        ("ds", pd.NaT, "date is missing"),
    ],
)
def test_one_bad_series_in_a_long_frame(column, value, reason):
    cells = LONG[column].tolist()
    many = panel(LONG.assign(**{column: [cells[0], value, *cells[2:]]}), ["x"])
    assert list(many.problems) == [0]
    y, exog = many.block([0, 1], 3)
    assert_array_equal(y[..., 0], [[NAN] * 3, VALUES[1]])
    assert exog[..., 0].tolist() == [[0, 0, 0], [3, 4, 5]]
    assert many.future_frame(1, {})["ds"][1] == MONTHS[3]
    assert many.future_inputs(SHARED, 1).ravel().tolist() == [0, 13]
    with pytest.raises(InputError, match=f"Series 'b'.*{reason}"):
        many[0]


@pytest.mark.parametrize(
    "bad", [np.array([1, np.inf]), np.array([]), np.array([NAN]), ["a"], np.ones((2, 2)), None]
)
def test_one_bad_series_in_a_list(bad):
    many = panel([VALUES[0], bad, VALUES[1]])
    assert list(many.problems) == [1]
    assert_array_equal(many.block([0, 1, 2], 3)[0][..., 0], [VALUES[0], [NAN] * 3, VALUES[1]])
    assert many.future_frame(1, {})["ds"][[0, 2]].tolist() == [3, 3]


def test_the_callers_array_is_left_alone():
    values = np.array([[1, np.inf], [3, 4]])
    assert list(panel(values).problems) == [0]
    assert values[0, 0] == 1


OWN, COMMON = [[0, 1, 2], [3, 4, 5]], [[10, 11, 12]] * 2


@pytest.mark.parametrize(
    "data, exog, expected",
    [
        (VALUES, np.array(OWN), OWN),
        (VALUES, np.array(OWN)[..., None], OWN),
        (VALUES, np.array(COMMON[0]), COMMON),
        (list(VALUES), OWN, OWN),
        (WIDE, {"a": OWN[1], "b": OWN[0]}, OWN),
        (WIDE, np.array(OWN), OWN),
        (WIDE, SHARED[::-1], COMMON),
        (dict(WIDE.items()), SHARED, COMMON),
        (LONG, ["x"], OWN),
        (LONG.drop(columns="x"), LONG[::-1], OWN),
        (LONG, SHARED, COMMON),
    ],
)
def test_regressors(data, exog, expected):
    assert panel(data, exog).block([0, 1], 4)[1][..., 0].tolist() == [[*x, 0] for x in expected]


def test_regressors_of_each_series_are_matched_by_name():
    exog = [{"p": [1], "q": [2]}, {"q": [4], "p": [3]}, {"p": [5]}]
    many = panel([[0], [0], [0]], exog)
    assert many.block([0, 1], 1)[1].tolist() == [[[1, 2]], [[3, 4]]]
    assert "no column 'q'" in many.problems[2]


def test_future_regressors():
    many = panel(LONG[:5], ["x"])
    ahead = pd.DataFrame(
        {"unique_id": list("aabb"), "ds": MONTHS[[3, 2, 4, 3]], "x": [13, 12, 14, 13]}
    )
    for exog in (ahead, SHARED, {"a": [12, 13], "b": SHARED}, np.array([[13, 14], [12, 13]])):
        assert many.future_inputs(exog, 2)[..., 0].tolist() == [[13, 14], [12, 13]]
    for exog, message in [
        (ahead[1:], "'x' for series 'a' at 2024-04-30"),
        (ahead.iloc[[0, 0]], "two rows for series 'a'"),
        (SHARED[:4], "Series 'b'.*no row for 2024-05-31"),
        (None, "no values were given"),
    ]:
        with pytest.raises(InputError, match=message):
            many.future_inputs(exog, 2)


@pytest.mark.parametrize(
    "data, exog, message",
    [
        ([], None, "empty"),
        (LONG[:0], None, "empty"),
        ([1, 2], None, "one series"),
        (WIDE["a"], None, "one series"),
        (np.ones(3), None, "shape"),
        ("sales.csv", None, "ssjax.read"),
        (LONG.rename(columns={"unique_id": "shop"}), None, "pass id_column"),
        (LONG.drop(columns="y"), None, "no column 'y'"),
        (LONG.assign(ds=list("uvwxyz")), None, "must hold dates"),
        (LONG.assign(unique_id=None), None, "Give every row an id"),
        (LONG, ["z"], "no column 'z'"),
        (LONG, ["y"], "cannot also be a regressor"),
        (LONG, np.ones(6), "list of its columns"),
        (VALUES, np.ones((5, 5)), "shape"),
        (WIDE, {"x": [1, 2, 3]}, "not ids"),
    ],
)
def test_refusals(data, exog, message):
    with pytest.raises(InputError, match=message):
        panel(data, exog)
