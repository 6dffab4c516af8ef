"""Absent dates mean the same to every family and every verb."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.tseries.holiday import USFederalHolidayCalendar
from scipy.signal import lfilter

import ssjax as sj
from ssjax.api.binding import bind, bind_panel
from ssjax.api.fitting.update import appended

STATED = pd.date_range(
    "2021-01-04",
    periods=500,
    freq=pd.offsets.CustomBusinessDay(calendar=USFederalHolidayCalendar()),
)
DAYS = pd.DatetimeIndex(STATED, freq=None)
MONTHS = pd.date_range("2001-01-31", periods=60, freq="ME")
RNG = np.random.default_rng(5)
PRICE = 100 + RNG.normal(size=500).cumsum()
SALES = 10 + lfilter([0, 2], [1, -0.5], PRICE - PRICE[0]) + 0.5 * RNG.normal(size=500)
LAGGED = sj.TransferFunction(sj.Input("price", delay=1, denominator=1))
STATIC = sj.SARIMA((1, 1, 0), exog=["price"])
quiet = pytest.mark.filterwarnings("ignore::ssjax.core.errors.SsjaxWarning")


class Decay(eqx.Module):
    omega: float

    def lower(self):
        return sj.TransferFunction(sj.Input("price", omega=self.omega, delta=0.5))


def one_state(**inputs):
    return sj.StateSpace(transition=0.5, observation=1.0, state_cov=1.0, exog=["price"], **inputs)


REMEMBER = {
    "transfer": LAGGED,
    "varmax": sj.VARMAX(1, (1, 0, 0), exog=["price"]),
    "lagged varmax": sj.VARMAX(1, (0, 0, 0), exog=["price"], exog_lags=1),
    "state input": one_state(state_input=1.0),
    "late state input": one_state(state_input=(np.arange(500.0) > 9).reshape(-1, 1, 1)),
    "sum": sj.LocalLevel() + sj.Input("price", numerator=1),
    "variance": sj.GARCH(variance_exog=["price"]),
    "garch mean": sj.GARCH(mean=sj.VARMAX(1, (1, 0, 0), exog=["price"])),
    "totals": sj.aggregate(STATIC, 3),
    "nested errors": sj.nest_errors(sj.SARIMA((1, 0, 0), mean=False), STATIC),
    "nested inputs": sj.nest_inputs(sj.TransferFunction(sj.Input("cost", delay=1)), STATIC),
    "custom": sj.Custom(Decay(0.0)),
    "switching ar": sj.MarkovSwitching(2, 1, exog=["price"]),
}
FORGET = {
    "sarima": STATIC,
    "open": sj.SARIMA((1, 0, 0)),
    "direct input": sj.TransferFunction(sj.Input("price"), sj.SARIMA((0, 1, 1))),
    "obs input": one_state(obs_input=1.0),
    "varying": sj.LocalLevel() + sj.Regression(["price"], varying=True),
    "garch regression": sj.GARCH(mean=sj.SARIMA((1, 0, 0), exog=["price"])),
    "switching": sj.MarkovSwitching(2, exog=["price"]),
}


def frames(index):
    return pd.Series(SALES[: len(index)], index), pd.DataFrame(
        {"price": PRICE[: len(index)]}, index
    )


def widened(y, model):
    return pd.concat([y] * model.n_series, axis=1, ignore_index=True)


def test_a_transfer_function_across_holidays():
    fit = sj.fit(LAGGED, *frames(DAYS))
    found = [fit.params[name] for name in ("price.omega.L0", "price.delta.L1", "sigma2")]
    assert_allclose(found, [1.990, 0.502, 0.264], atol=5e-4)
    assert fit.nobs == 500


def test_markov_switching_across_holidays():
    y = np.random.default_rng(0).normal(size=121)
    model = sj.MarkovSwitching(2, 1)
    fit = sj.fit(model.fix(list(model.params)), pd.Series(y, DAYS[:121]))
    assert fit.nobs == 120
    assert_allclose(fit.loglike, sj.loglike(fit.model, y), 1e-12)


@pytest.mark.parametrize("name", REMEMBER | FORGET)
def test_every_family_gets_the_undated_rows(name):
    for index in (DAYS, STATED, DAYS.tz_localize("Australia/Sydney").tz_convert("UTC")):
        y, x = frames(index)
        y = widened(y, (REMEMBER | FORGET)[name])
        model, data = bind((REMEMBER | FORGET)[name], y, x, fill_inputs=True)
        assert_array_equal(np.c_[data.y[:, 0], data.exog], np.c_[SALES, PRICE])
        later = appended(model, bind(model, y[:300], x, fill_inputs=True)[1], y[300:], x)
        assert_array_equal(np.c_[later.y[:, 0], later.exog], np.c_[SALES, PRICE])
        assert later.timeline == data.timeline


@pytest.mark.parametrize("name", REMEMBER)
def test_a_remembered_input_is_never_invented(name):
    y, x = (each.drop(MONTHS[30]) for each in frames(MONTHS))
    with pytest.raises(sj.InputError, match="skips 2003-07-31.*'price'.*Give exog a row"):
        sj.fit(REMEMBER[name], widened(y, REMEMBER[name]), x)


@pytest.mark.parametrize("name", FORGET)
def test_an_input_that_is_not_remembered_may_be_absent(name):
    y, x = (each.drop(MONTHS[30]) for each in frames(MONTHS))
    with pytest.warns(sj.SsjaxWarning, match="set to 0"):
        assert bind(FORGET[name], y, x, fill_inputs=True)[1].exog[30, 0] == 0


@quiet
def test_only_the_remembered_columns_are_needed():
    y, x = frames(MONTHS)
    model = sj.Input("price", delay=1) + sj.SARIMA((0, 1, 1), exog=["rain"])
    x = x.assign(rain=np.where(np.arange(60) == 30, np.nan, 1.0))
    assert bind(model, y.drop(MONTHS[30]), x)[1].exog[30].tolist() == [PRICE[30], 0]
    assert bind(LAGGED, y.drop(MONTHS[30]), PRICE[:60])[1].exog[30, 0] == PRICE[30]


@pytest.mark.parametrize(
    "verb",
    [
        *(sj.loglike, sj.filter, sj.smooth, sj.decompose),
        lambda model, y, x: sj.forecast(model, y, 1, x, [1.0]),
        lambda model, y, x: sj.backtest(model, y, 1, x),
        lambda model, y, x: sj.fit_many(model, y.to_frame(), x),
        lambda model, y, x: appended(model, bind(model, y[:30], x)[1], y[30:], x),
        lambda model, y, x: appended(model, bind(model, y[:20], x)[1], y[20:], x.to_numpy()[20:]),
        lambda model, y, x: jax.jit(lambda each: sj.loglike(each, y, x))(model),
    ],
)
@quiet
def test_no_verb_invents_an_input(verb):
    with pytest.raises(sj.InputError, match="cannot be made up"):
        verb(LAGGED, *(each.drop(MONTHS[30]) for each in frames(MONTHS)))


@quiet
@pytest.mark.parametrize("layout", ["list", "dict", "long", "two long frames"])
def test_in_a_panel_only_the_series_that_lacks_an_input_is_refused(layout):
    whole = frames(MONTHS)[1].assign(y=SALES[:60]).rename_axis("ds")
    parts = {"a": whole, "b": whole.drop(MONTHS[30])}
    long = pd.concat(parts, names=["unique_id"]).reset_index()
    data, exog = {
        "list": (
            [part["y"] for part in parts.values()],
            [part["price"] for part in parts.values()],
        ),
        "dict": ({key: part["y"] for key, part in parts.items()}, parts),
        "long": (long, ["price"]),
        "two long frames": (long.drop(columns="price"), long),
    }[layout]
    many = bind_panel(LAGGED, data, exog, "unique_id", "ds", "y")[1]
    assert list(many.problems) == [1] and "skips 2003-07-31" in many.problems[1]
    supplied = [whole[["price"]]]
    if "long" in layout:
        supplied.append(pd.concat({"a": whole, "b": whole}, names=["unique_id"]).reset_index())
    for exog in supplied:
        many = bind_panel(LAGGED, data, exog, "unique_id", "ds", "y")[1]
        assert_array_equal(many[1].exog[:, 0], PRICE[:60])


@pytest.mark.parametrize("known", [20, 30])
def test_update_inserts_what_a_fit_to_the_whole_would(known):
    y, x = frames(MONTHS)
    gappy = y.drop(MONTHS[30])
    with pytest.warns(sj.SsjaxWarning, match=r"1 date was skipped \(2003-07-31\)"):
        later = appended(LAGGED, bind(LAGGED, y[:known], x)[1], gappy[known:], x)
    assert_array_equal(np.c_[later.y, later.exog], np.c_[gappy.reindex(MONTHS), x])
    assert later.timeline.index.equals(MONTHS)


@pytest.mark.parametrize("index", [DAYS, STATED])
@pytest.mark.parametrize(
    "model",
    [
        sj.SARIMA((0, 0, 0), (1, 0, 0, 5)),
        sj.LocalLevel() + sj.Seasonal(10),
        sj.GARCH(mean=sj.SARIMA((0, 0, 0), (1, 0, 0, 5))),
    ],
    ids=["sarima", "components", "garch"],
)
def test_a_weekly_season_that_holidays_break_is_announced(model, index):
    y = frames(index)[0]
    with pytest.warns(sj.SsjaxWarning, match="slips against the days of the week"):
        assert len(bind(model, y, None)[1].y) == 500
    long = y.rename_axis("ds").reset_index(name="y").assign(unique_id="a")
    with pytest.warns(sj.SsjaxWarning, match="slips"):
        bind_panel(model, long, None, "unique_id", "ds", "y")
    assert len(bind(model, y.asfreq("B"), None)[1].y) == len(pd.bdate_range(*index[[0, -1]]))


def test_a_forecast_passes_over_the_holidays_of_its_regressors():
    y, x = frames(DAYS)
    fit = sj.fit(LAGGED, y[:480], x)
    found = fit.forecast(20, x).mean
    assert found.index.equals(DAYS[480:]) and fit.simulate(0, 20, x).index.equals(DAYS[480:])
    undated = sj.forecast(fit.model, SALES[:480], 20, PRICE[:480], PRICE[480:])
    assert_allclose(found, undated.mean, 1e-12)
    assert sj.forecast(fit.model, y[:480], 20, x, x).mean.index.equals(DAYS[480:])
