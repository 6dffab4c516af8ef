"""Forecast dates, against the published table and against pandas' own calendars."""

import datetime as dt
import json
import pickle

import numpy as np
import pandas as pd
import pytest

from ssjax.core.errors import InputError
from ssjax.io.saved.index_json import index_from_json, index_to_json
from ssjax.series.calendars.dates import Timeline, arrange

BERLIN = "Europe/Berlin"


def bare(index):
    return pd.DatetimeIndex(index, freq=None)


def dates(*texts, tz=None):
    return pd.DatetimeIndex(texts, tz=tz)


def ending(end, freq, tz=None):
    return bare(pd.date_range(end=end, periods=30, freq=freq, tz=tz))


@pytest.mark.parametrize(
    "index, expected",
    [
        (ending("2024-01-31", "ME"), dates("2024-02-29", "2024-03-31")),
        (ending("2024-03-08", "B"), dates("2024-03-11", "2024-03-12")),
        (ending("2024-01-15", "2D"), dates("2024-01-17", "2024-01-19")),
        (
            ending("2024-03-31 01:00", "h", BERLIN),
            dates("2024-03-31 03:00", "2024-03-31 04:00", tz=BERLIN),
        ),
        (
            pd.period_range(end="2023Q4", periods=8, freq="Q"),
            pd.PeriodIndex(["2024Q1", "2024Q2"], freq="Q"),
        ),
        (pd.Index([2018, 2019, 2020]), pd.Index([2021, 2022])),
    ],
)
def test_hard_case_16(index, expected):
    pd.testing.assert_index_equal(Timeline(index).future(2), expected)


@pytest.mark.parametrize(
    "index, expected",
    [
        (pd.RangeIndex(3), [3, 4]),
        (pd.RangeIndex(10, 21, 5), [25, 30]),
        (pd.Index([1990, 1995, 2005]), [2010, 2015]),
        (pd.Index([2019, 2020], dtype="Int64"), [2021, 2022]),
        (pd.Index(["2019", "2020"]), [2021, 2022]),
        (pd.Index([0.5, 1.0, 1.5]), [2.0, 2.5]),
        (pd.Index(["a", "b", "c"]), [3, 4]),
        (dates("2024-01-01"), [1, 2]),
        (pd.to_timedelta([1, 2], "h"), pd.to_timedelta([3, 4], "h")),
        (dates("2023-11-15", "2023-12-15", "2024-01-15"), dates("2024-02-15", "2024-03-15")),
        (dates("2023-12-30", "2024-01-30", "2024-02-29"), dates("2024-03-30", "2024-04-30")),
        (dates("2024-01-01", "2024-02-01"), dates("2024-03-01", "2024-04-01")),
        (dates("2024-01-31", "2024-02-29"), dates("2024-03-31", "2024-04-30")),
        (dates("2024-01-01", "2024-01-08"), dates("2024-01-15", "2024-01-22")),
        (dates("2023-07-01", "2023-08-01", "2023-09-01"), dates("2023-10-01", "2023-11-01")),
        (pd.Index(["2024-01", "2024-02"]), dates("2024-03-01", "2024-04-01")),
        (pd.Index(["2023Q3", "2023Q4"]), dates("2024-01-01", "2024-04-01")),
        (pd.Index([202311, 202312, 202401]), dates("2024-02-01", "2024-03-01")),
        (pd.Index([dt.date(2024, 1, 1), dt.date(2024, 1, 2)]), dates("2024-01-03", "2024-01-04")),
        (
            pd.MultiIndex.from_product([["a"], dates("2024-01-01", "2024-01-02")]),
            dates("2024-01-03", "2024-01-04"),
        ),
        # Trading days around Christmas, and weekly closes with Good Friday moved.
        (
            pd.bdate_range("2023-12-01", "2024-01-05").drop(dates("2023-12-25", "2024-01-01")),
            dates("2024-01-08", "2024-01-09"),
        ),
        (
            dates("2024-03-01", "2024-03-08", "2024-03-15", "2024-03-22", "2024-03-28"),
            dates("2024-04-05", "2024-04-12"),
        ),
        # No rule: the median spacing, 11 days.
        (
            dates("2024-01-01", "2024-01-04", "2024-01-15", "2024-02-03"),
            dates("2024-02-14", "2024-02-25"),
        ),
        # 02:30 does not exist on 31 March.
        (
            pd.date_range("2024-03-28 02:30", periods=3, tz=BERLIN),
            dates("2024-03-31 03:00", "2024-04-01 02:30", tz=BERLIN),
        ),
    ],
)
def test_next_labels(index, expected):
    assert Timeline(index).future(2).tolist() == list(expected)


CALENDARS = {
    **{"YS": None, "YE": None, "QS": 4, "QE-NOV": 4, "BQE": 4, "MS": 12, "ME": 12, "BME": 12},
    **{"BMS": 12, "WOM-3FRI": 12, "SMS": 24, "SME": 24, "4W": 13, "W-WED": 52, "3D": None},
    **{"D": 7, "B": 5, "bh": 8, "6h": 4, "h": 24, "15min": 96, "s": None},
    pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu"): 5,
    pd.offsets.CustomBusinessDay(weekmask="Mon Wed Fri"): 3,
}


@pytest.mark.parametrize("tz", [None, BERLIN])
@pytest.mark.parametrize("freq", CALENDARS, ids=str)
def test_a_calendar_is_recovered_from_shuffled_dates_with_gaps(freq, tz):
    rng = np.random.default_rng(len(str(freq)))
    start = pd.Timestamp("1985-02-10") + pd.Timedelta(days=int(rng.integers(60)))
    full = pd.date_range(start, periods=50, freq=freq, tz=tz)
    past, future = full[:42], full[42:]
    given = past.delete(rng.choice(np.arange(1, 41), 2, replace=False))[rng.permutation(40)]
    plan = arrange(given)
    if CALENDARS[freq] in (3, 5):
        # An absent working day is a holiday.
        past = given.sort_values()
    assert plan.timeline.index.equals(past)
    assert given[plan.rows[plan.rows >= 0]].equals(past[plan.rows >= 0])
    for timeline in (Timeline(past), Timeline(bare(past)), plan.timeline):
        assert timeline.future(8).equals(future)
        assert timeline.period == CALENDARS[freq]


@pytest.mark.parametrize("freq, period", [("Y", None), ("Q", 4), ("M", 12), ("D", 7), ("h", 24)])
def test_periods(freq, period):
    full = pd.period_range("2001-01-01", periods=30, freq=freq)
    timeline = arrange(full[:25].delete(3)).timeline
    assert timeline.index.equals(full[:25])
    assert timeline.future(5).equals(full[25:])
    assert timeline.period == period


HOLIDAYS = pd.offsets.CustomBusinessDay(holidays=["2024-01-08", "2024-01-10"])


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(2, 12, 2, name="t"),
        pd.Index([2019, 2020], dtype="int32", name="year"),
        pd.Index([0.1, 0.2, 0.1 + 0.2]),
        pd.Index(["a", "b"]),
        pd.period_range("2020Q1", periods=3, freq="Q-NOV"),
        pd.timedelta_range("1h", periods=3, freq="h"),
        pd.date_range("2024-01-01", periods=3, freq="MS", unit="s", name="date"),
        pd.date_range("2024-01-01", periods=3, freq="W-MON"),
        pd.date_range("2024-01-01", periods=3, freq="bh"),
        pd.date_range("2024-01-01", periods=5, freq=HOLIDAYS),
        pd.date_range("2024-01-15", periods=3, freq=pd.DateOffset(months=1)),
        pd.date_range("2024-10-27", periods=5, freq="h", tz=BERLIN),
        pd.date_range("2024-01-01", periods=3, tz=dt.timezone(dt.timedelta(hours=5.5))),
        pd.date_range("2024-01-01 00:00:00.000000001", periods=3, freq="ns"),
    ],
    ids=lambda index: f"{index.dtype}",
)
def test_round_trips(index):
    timeline = Timeline(index)
    future = timeline.future(4)
    saved = json.loads(json.dumps(index_to_json(timeline.index), allow_nan=False))
    for copy in (Timeline(index_from_json(saved)), pickle.loads(pickle.dumps(timeline))):
        pd.testing.assert_index_equal(copy.index, index, exact=True)
        pd.testing.assert_index_equal(copy.future(4), future, exact=True)


def test_a_set_frequency_gives_the_season():
    assert Timeline(pd.date_range("2024-01-01", periods=2, freq="B")).period == 5
    assert Timeline(pd.date_range("1900", periods=9, freq="10YS", unit="ns")).period is None


def test_a_calendar_of_holidays_is_followed():
    timeline = Timeline(pd.date_range("2024-01-01", periods=5, freq=HOLIDAYS))
    assert timeline.future(2).equals(dates("2024-01-09", "2024-01-11"))


def test_damaged_json_is_refused():
    with pytest.raises(InputError, match="damaged"):
        index_from_json({"kind": "datetime", "values": [1]})


@pytest.mark.parametrize("steps", [-1, 1.5, True, "2"])
def test_steps_must_be_a_count(steps):
    with pytest.raises(InputError, match="whole number"):
        Timeline(pd.RangeIndex(3)).future(steps)


@pytest.mark.parametrize("freq", ["YS", "1000D"])
@pytest.mark.parametrize("strip", [bare, lambda index: index])
def test_dates_past_the_range_of_the_index_are_refused(freq, strip):
    with pytest.raises(InputError, match="past the last date"):
        Timeline(strip(pd.date_range("2000", periods=5, freq=freq, unit="ns"))).future(400)
