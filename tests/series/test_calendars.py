"""What an index means: with and without its freq, in any zone, and however it is spelled.

The expected labels come from pandas' own calendars and from the standard library.
"""

import datetime as dt
import time
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import ssjax as sj
from ssjax.series.calendars.dates import Timeline, arrange
from ssjax.series.observations import future_inputs, observations, with_open_days
from ssjax.series.panel import panel

ZONES = [
    *("Europe/London", "Europe/Berlin", "America/New_York", "America/St_Johns", "Asia/Tokyo"),
    *("Asia/Kolkata", "Asia/Kathmandu", "Australia/Sydney", "Australia/Adelaide", "Asia/Tehran"),
    *("Australia/Lord_Howe", "Pacific/Auckland", "America/Santiago", "America/Sao_Paulo"),
]
MONTHS = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]
RETAIL = pd.offsets.FY5253(startingMonth=1, weekday=5, variation="nearest")
quiet = pytest.mark.filterwarnings("ignore::ssjax.core.errors.SsjaxWarning")


def bare(index):
    return pd.DatetimeIndex(index, freq=None)


def local(naive, zone):
    return naive.tz_localize(zone, ambiguous=np.ones(len(naive), bool), nonexistent="shift_forward")


def told(call):
    """A result, and the warnings that came with it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(), [str(each.message) for each in caught if each.category is sj.SsjaxWarning]


def counting(index):
    return pd.Series(np.arange(1.0, len(index) + 1), index)


# Frequencies and zones


@pytest.mark.parametrize(
    "freq",
    ["YS-APR", "YE-MAR", "BYE-JUN", "QS-FEB", "QE-JAN", "BQS", "2MS", "6ME", "BME", "SME", "2W-TUE"]
    + ["WOM-2MON", "W-SAT", "B", "D", "5D", "2B", "3B", RETAIL, "bh", "30min"],
)
def test_an_index_means_the_same_without_its_freq(freq):
    rng = np.random.default_rng(list(str(freq).encode()))
    for _ in range(6):
        start = pd.Timestamp("1990") + pd.Timedelta(days=int(rng.integers(4000)))
        full = pd.date_range(start, periods=rng.integers(55, 80), freq=freq)
        past, future = full[:-9], full[-9:]
        assert arrange(bare(past))[1:] == (None, ())
        assert Timeline(bare(past)).future(9).equals(future)
        assert Timeline(bare(past)).period == Timeline(past).period


def test_london_midnights_in_utc_are_forecast_one_a_day():
    days = pd.date_range("2023-01-15", periods=103, tz="Europe/London").tz_convert("UTC")
    assert observations(counting(days[:100])).timeline.future(3).equals(days[100:])


@pytest.mark.parametrize("zone", ZONES)
@pytest.mark.parametrize("freq", ["D", "B", "W-MON", "MS", "ME", "BME", "QE", "SME"])
def test_local_midnights_mean_the_same_in_utc(freq, zone):
    rng = np.random.default_rng(list((freq + zone).encode()))
    count = {"D": 300, "B": 250, "W-MON": 80}.get(freq, 30)
    last = pd.Timestamp("2015-06-01") + pd.Timedelta(days=int(rng.integers(365)))
    naive = pd.date_range(end=last, periods=count + count // 3, freq=freq)
    full = local(naive, zone).tz_convert("UTC")
    past, future = full[:count], full[count:]
    gaps = rng.choice(np.arange(2, count - 2), 2, replace=False)
    for given in (past, past.delete(gaps)):
        plan = arrange(given)
        assert plan.timeline.index.equals(given if freq == "B" else past)
        assert plan.timeline.period == Timeline(naive).period
        found, notices = told(lambda plan=plan: plan.timeline.future(len(future)))
        assert found.equals(future) or "tz_convert" in notices[0]
        assert abs(found - future).max() <= pd.Timedelta(hours=1)


@quiet
@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/New_York", "Asia/Tokyo"])
@pytest.mark.parametrize("freq", ["B", "W-MON", "MS", "ME", "YS", "C"])
def test_a_freq_that_outlived_its_zone_is_not_followed_blindly(freq, zone):
    if freq == "C":
        # From 3.1 pandas drops the freq with the zone, and with it any word of a holiday to come.
        is_kept = pd.date_range("2010", periods=3, freq="C", tz=zone).tz_convert("UTC").freq
        holidays = ["2010-03-10", "2010-04-02", "2010-04-15"]
        freq = pd.offsets.CustomBusinessDay(holidays=holidays if is_kept else holidays[:2])
    full = pd.date_range("2010-02-15", periods=46, freq=freq, tz=zone).tz_convert("UTC")
    assert Timeline(full[:40]).future(6).equals(full[40:])


def test_a_change_of_the_clocks_that_the_data_do_not_show_is_announced():
    winter = pd.date_range("2024-01-01", periods=60, tz="America/New_York").tz_convert("UTC")
    assert Timeline(winter).future(5)[-1] == pd.Timestamp("2024-03-05", tz="America/New_York")
    with pytest.warns(sj.SsjaxWarning, match="time of day in UTC.*America/New_York"):
        Timeline(winter).future(30)
    plain = pd.date_range("2024-01-01", periods=200, tz="UTC")
    assert Timeline(bare(plain[:60])).future(140).equals(plain[60:])


@pytest.mark.parametrize("zone", ["America/Los_Angeles", "Australia/Sydney", "Asia/Tokyo"])
@pytest.mark.parametrize("start", ["2023-01-09", "2023-03-06"])
def test_opening_hours_mean_the_same_in_utc(start, zone):
    full = pd.date_range(start, periods=8 * 32, freq="bh").delete(range(80, 88))
    full = full.tz_localize(zone).tz_convert("UTC")
    plan = arrange(full[:-10].delete(20))
    assert plan.timeline.index.equals(full[:-10]) and plan.timeline.period == 8
    assert plan.timeline.future(10).equals(full[-10:])


def test_regressors_in_utc_meet_the_periods_of_their_own_zone():
    months = pd.date_range("2020-01-01", periods=24, freq="MS", tz="Europe/Berlin")
    y = counting(pd.period_range("2020-01", periods=20, freq="M"))
    assert_array_equal(observations(y, counting(months.tz_convert("UTC"))).exog[:, 0], y)


# Holidays


@pytest.mark.parametrize("weekmask", ["Mon Tue Wed Thu Fri", "Sun Mon Tue Wed Thu", "Mon Wed Fri"])
@pytest.mark.parametrize("zone", [None, "Europe/Berlin", "Australia/Adelaide"])
def test_a_holiday_has_no_row(weekmask, zone):
    rng = np.random.default_rng(len(weekmask))
    full = pd.date_range("2022", periods=210, freq=pd.offsets.CustomBusinessDay(weekmask=weekmask))
    holidays = full[rng.choice(np.arange(1, 199), 9, replace=False)]
    freq = pd.offsets.CustomBusinessDay(weekmask=weekmask, holidays=holidays)
    stated = pd.date_range(full[0], full[-1], freq=freq, tz=zone)
    forms = [stated, bare(stated), *([bare(stated).tz_convert("UTC")] if zone else [])]
    for index in forms if zone else [*forms, stated.to_period("D")]:
        plan = arrange(index[:-10])
        assert plan.rows is None and not plan.notices
        assert plan.timeline.future(10).equals(index[-10:])
        assert plan.timeline.period == len(weekmask.split())


def test_a_rare_opening_on_a_saturday_does_not_make_weekends_missing():
    days = pd.bdate_range("2023-01-02", periods=200)
    plan = arrange(days[:195].union([pd.Timestamp("2023-02-04")]))
    assert plan.rows is None and plan.timeline.future(5).equals(days[195:])


def test_a_closure_longer_than_any_holiday_is_announced():
    plan = arrange(pd.bdate_range("2023-01-02", periods=200).delete(range(50, 70)))
    assert plan.rows is None and "20 working days after 2023-03-10" in plan.notices[0]


@quiet
def test_future_regressors_show_the_holidays_to_come():
    days = pd.bdate_range("2023-10-02", "2024-01-31").drop(
        ["2023-11-23", "2023-12-25", "2024-01-01"]
    )
    x, known = counting(days).rename("x"), days.get_loc("2023-12-21")
    timeline = with_open_days(observations(x[:known]), x).timeline
    assert timeline.future(10).equals(days[known : known + 10])
    assert_array_equal(future_inputs(x, timeline, 10, ["x"])[:, 0], x[known : known + 10])
    with pytest.raises(sj.InputError, match="no row for 2024-02-01"):
        future_inputs(x, timeline, 40, ["x"])
    many = panel({"a": x[:known], "b": x[: known - 2]}, x.to_frame()).with_open_days(x.to_frame())
    assert many.future_inputs(x.to_frame(), 5)[:, -1, 0].tolist() == [known + 5, known + 3]


@quiet
@pytest.mark.parametrize("kind", ["B", "B in UTC", "bh", "ME in UTC", "weeks", "quarters", "days"])
def test_a_long_frame_has_the_rows_of_its_series_alone(kind):
    rng = np.random.default_rng(len(kind))
    if kind in SPELLINGS:
        pool = pd.Index(SPELLINGS[kind][:160])
    else:
        pool = pd.date_range("2022-02-01", periods=160, freq=kind.split()[0])
        pool = local(pool, "Australia/Sydney").tz_convert("UTC") if "UTC" in kind else bare(pool)
    parts = []
    for at in range(10):
        index = pool[rng.integers(20) : rng.integers(100, 160)]
        # A series that skips a week 53 cannot show, alone, that there was one.
        index = index[(rng.random(len(index)) >= rng.choice([0, 0.03, 0.3])) | (index == 202053)]
        parts.append(counting(index.rename("ds")).to_frame("y").assign(unique_id=at))
    many = panel(pd.concat(parts).reset_index())
    future = many.future_frame(3, {})["ds"]
    for at, part in enumerate(parts):
        alone = observations(part["y"])
        assert_array_equal(many[at].y, alone.y)
        assert many[at].timeline == alone.timeline
        assert future[3 * at :][:3].tolist() == alone.timeline.future(3).tolist()


# Whole numbers

MONDAYS = [dt.date(2018, 12, 31) + dt.timedelta(weeks=at) for at in range(200)]
HOURS = pd.date_range("2019-12-28", periods=200, freq="h")
SPELLINGS = {
    "halves": [10 * year + half for year in range(1900, 2000) for half in (1, 2)],
    "quarters": [10 * year + part for year in range(1970, 2020) for part in (1, 2, 3, 4)],
    "long quarters": [100 * year + part for year in range(1970, 2020) for part in (1, 2, 3, 4)],
    "weeks": [100 * day.isocalendar().year + day.isocalendar().week for day in MONDAYS],
    "52 weeks": [100 * year + week for year in range(2019, 2023) for week in range(1, 53)][:200],
    "days": [int(day.strftime("%Y%j")) for day in pd.date_range("2020-10-01", periods=200)],
    "hours": [int(hour.strftime("%Y%m%d%H")) for hour in HOURS],
    "hours to 24": [int(hour.strftime("%Y%m%d%H")) + 1 for hour in HOURS],
    "minutes": [int(hour.strftime("%Y%m%d%H%M")) for hour in HOURS],
}
SEASONS = dict(zip(SPELLINGS, [2, 4, 4, 52, 52, 7, 24, 24, 24], strict=True))


@pytest.mark.parametrize("name", [None, "period"])
@pytest.mark.parametrize("kind", SPELLINGS)
def test_numbers_that_spell_periods(kind, name):
    full = pd.Index(SPELLINGS[kind], name=name)
    y = counting(full[:140])
    data = observations(y)
    assert data.timeline.index.equals(y.index) and data.timeline.period == SEASONS[kind]
    assert data.timeline.future(60).equals(full[140:])
    assert future_inputs(counting(full)[140:142], data.timeline, 2, None).tolist() == [[141], [142]]
    assert sj.pulse(y, full[141], steps=2).idxmax() == full[141]
    with pytest.warns(sj.SsjaxWarning, match=rf"1 date was skipped \({full[70]}\)"):
        assert observations(y.drop(full[70])).timeline.index.equals(y.index)


@quiet
def test_a_short_series_is_spelled_as_the_rest_of_its_panel():
    times = {"a": [202303, 202304, 202401], "b": [202303, 202304], "c": [202301, 202302, 202304]}
    frame = pd.Series(times).explode().astype(int).rename_axis("unique_id").reset_index(name="ds")
    many = panel(frame.assign(y=1.0))
    assert many.lengths.tolist() == [3, 2, 4]
    assert many.future_frame(1, {})["ds"].tolist() == [202402, 202401, 202401]


def test_a_week_53_is_foreseen():
    assert Timeline(pd.Index(SPELLINGS["weeks"][:104])).future(2).tolist() == [202053, 202101]


@quiet
@pytest.mark.parametrize("freq, pattern", [("MS", "%Y%m"), ("D", "%Y%m%d"), ("B", "%Y%m%d")])
def test_numbers_that_spell_dates(freq, pattern):
    dates = pd.date_range("2019-11-01", periods=72, freq=freq)
    x = counting(pd.Index(dates.strftime(pattern).astype(int)))
    timeline = observations(x[:70]).timeline
    assert timeline.index.equals(dates[:70])
    assert future_inputs(x[70:], timeline, 2, None).tolist() == [[71], [72]]
    assert sj.step(x, x.index[60]).sum() == 12


def test_numbers_that_only_count_are_left_alone():
    for numbers in ([20201, 20202, 20203, 20204], [18001, 18011, 18021]):
        assert Timeline(pd.Index(numbers)).future(1)[0] == 2 * numbers[-1] - numbers[-2]


# align

YEARLY = sj.aggregate(sj.SARIMA((1, 0, 0)), 4)


def test_years_that_end_in_march_end_in_the_first_quarter():
    y = counting(pd.to_datetime(["2020-03-31", "2021-03-31", "2022-03-31"]))
    assert YEARLY.align(y).dropna().index.astype(str).tolist() == ["2020Q1", "2021Q1", "2022Q1"]


@pytest.mark.parametrize("code", ["YE", "YS", "BYE", "BYS", "QE", "QS", "BQE"])
@pytest.mark.parametrize("month", MONTHS)
def test_align_goes_by_the_dates_in_any_zone(code, month):
    dates = pd.date_range("2001", periods=9, freq=f"{code}-{month}")
    length, zone = 12 if "Y" in code else 3, ZONES[MONTHS.index(month)]
    model = sj.aggregate(YEARLY.model, length)
    expected = dates.to_period("M") + (length - 1) * code.endswith("S")
    assert model.align(counting(dates)).dropna().index.equals(expected)
    for index in (bare(dates), local(dates, zone), local(dates, zone).tz_convert("UTC")):
        found = told(lambda index=index: model.align(counting(index)))[0]
        assert found.dropna().index.equals(expected) and len(found) == 9 * length


def test_years_of_whole_weeks_end_in_the_month_that_they_are_near():
    ends = pd.date_range("2010", periods=12, freq=RETAIL)
    for index in (ends, bare(ends)):
        found = sj.aggregate(YEARLY.model, 12).align(counting(index)).dropna().index
        assert found.astype(str).tolist() == [f"{year}-01" for year in range(2010, 2022)]


def test_align_says_what_it_assumed():
    with pytest.warns(sj.SsjaxWarning, match="start their periods.*Y-JUN"):
        YEARLY.align(counting(pd.to_datetime(["2020-07-01", "2021-07-01"])))
    with pytest.warns(sj.SsjaxWarning, match="midnights at UTC\\+09:00"):
        YEARLY.align(
            counting(pd.date_range("2020", periods=3, freq="YS", tz="Asia/Tokyo")).tz_convert("UTC")
        )
    with pytest.warns(sj.SsjaxWarning, match="skips periods after 2021"):
        assert len(YEARLY.align(counting([2020, 2021, 2023]))) == 16


def test_align_takes_weeks_fiscal_indicators_and_spelled_periods():
    weekly = sj.aggregate(YEARLY.model, 7)
    fridays = pd.date_range("2024-03-29", periods=6, freq="W-FRI")
    moved = fridays[1:].insert(0, pd.Timestamp("2024-03-28"))
    assert weekly.align(counting(moved)).dropna().index.equals(fridays.to_period("D"))
    pair = sj.aggregate(
        sj.StateSpace(transition=0.5, observation=[[1.0], [1.0]], state_cov=1.0), [4, 1]
    )
    years = counting(bare(pd.date_range("2020-04-30", periods=2, freq="YE-APR")))
    both = pair.align(years, counting(bare(pd.date_range("2019-07-31", periods=8, freq="QE-JAN"))))
    assert both.dropna().to_numpy().tolist() == [[1, 4], [2, 8]]
    found = sj.aggregate(YEARLY.model, 3).align(counting([20203, 20204, 20211]))
    assert found.dropna().index.astype(str).tolist() == ["2020-09", "2020-12", "2021-03"]


# step and pulse


@pytest.mark.parametrize(
    "zone, repeated, skipped",
    [
        ("Europe/Berlin", "2024-10-27 02:00", "2024-03-31 02:00"),
        ("America/New_York", "2024-11-03 01:30", "2024-03-10 02:30"),
        ("Australia/Lord_Howe", "2024-04-07 01:30", "2024-10-06 02:00"),
        ("America/Santiago", "2024-04-06 23:00", "2024-09-08 00:00"),
    ],
)
@pytest.mark.parametrize("form", [str, pd.Timestamp, np.datetime64])
def test_an_intervention_at_a_change_of_the_clocks(zone, repeated, skipped, form):
    index = pd.date_range("2024-03-01", "2024-12-01", freq="30min", tz=zone)
    first, second = (pd.Timestamp(repeated).tz_localize(zone, ambiguous=a) for a in (True, False))
    assert_array_equal(sj.step(index, form(repeated)), index >= first)
    assert_array_equal(sj.pulse(index, form(repeated)), index == first)
    for exact in (second, str(second), second.tz_convert("UTC")):
        assert_array_equal(sj.pulse(index, exact), index == second)
    between = pd.Timestamp(repeated) + pd.Timedelta(minutes=20)
    assert_array_equal(sj.step(index, between), index > first)
    later = index.tz_localize(None) > pd.Timestamp(skipped)
    assert_array_equal(sj.step(index, form(skipped)), later)
    with pytest.raises(sj.InputError, match="not one of the rows"):
        sj.pulse(index, form(skipped))


@pytest.mark.parametrize("zone", ZONES)
@pytest.mark.parametrize("freq", ["D", "B", "MS"])
def test_an_intervention_falls_on_the_same_day_in_utc(zone, freq):
    naive = pd.date_range("2015-01-01", "2015-12-31", freq=freq)
    days, row = local(naive, zone).tz_convert("UTC"), naive.get_loc("2015-07-01")
    for make, at in ((sj.pulse, "2015-07-01"), (sj.step, "2015-07")):
        found, notices = told(lambda make=make, at=at: make(days, at).argmax())
        # Daily dates from a zone with no change of the clocks cannot be told from times in UTC.
        assert found == row or (freq == "D" and "by their day in UTC" in notices[0])


def test_an_intervention_has_the_rows_of_a_fit():
    months = pd.date_range("2020-01-01", periods=12, freq="MS")
    with pytest.warns(sj.SsjaxWarning, match="skipped"):
        assert sj.step(months.delete(4), "2020-03").index.equals(months)
    days = pd.bdate_range("2024-01-01", periods=33).delete(10)
    assert sj.step(days[:30], "2024-01-15", steps=2).index.equals(days)


# Statistics


@pytest.mark.parametrize("kind", ["D", "W", "h", "BME", "quarters", "weeks"])
def test_statistics_warn_of_the_dates_that_a_fit_would_insert(kind):
    index = SPELLINGS.get(kind) or bare(pd.date_range("2001", periods=200, freq=kind))
    y = np.sin(counting(index))
    assert sj.stats.acf(y).nobs == 200
    with pytest.warns(sj.SsjaxWarning, match="skips dates"):
        sj.stats.acf(y.drop(y.index[50]))


def test_statistics_pass_over_holidays():
    assert sj.stats.acf(np.sin(counting(pd.bdate_range("2001", periods=99).delete(9)))).nobs == 98


# Sizes

FAR_APART = counting(pd.to_datetime(["1700-01-01 00:00", "1700-01-01 01:00", "2200-01-01 00:00"]))


@pytest.mark.parametrize(
    "call",
    [
        lambda: sj.step(10, 3, steps=10**10),
        lambda: sj.pulse(FAR_APART[:2], "1700-01-01 00:00", steps=10**10),
        lambda: sj.step(10**10, 3),
        lambda: sj.pulse(10**30, 3),
        lambda: Timeline(FAR_APART.index[:2]).future(10**10),
        lambda: sj.aggregate(YEARLY.model, 60).align(FAR_APART),
        lambda: panel(np.ones((999, 3)), np.ones((3, 9))).future_inputs(np.ones((1, 9)), 10**6),
    ],
)
def test_absurd_sizes_are_refused_at_once(call):
    start = time.process_time()
    with pytest.raises(sj.InputError, match="the limit is"):
        call()
    assert time.process_time() - start < 1


def test_dates_far_apart_gain_no_rows():
    with pytest.warns(sj.SsjaxWarning, match="not evenly spaced"):
        assert len(observations(FAR_APART).y) == 3
