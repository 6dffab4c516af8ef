"""Choosing orders."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from statsmodels.tsa.seasonal import STL

import ssjax as sj
from ssjax.estimation.order_search.stepwise import Order, Scope, walk
from tests import dense
from tests.batch.panels import airline_series
from tests.reference import A, W, noise

SMALL = {"max_order": (2, 2), "max_terms": 3}


@pytest.fixture(scope="module")
def airline():
    return sj.auto_sarima(np.log(sj.datasets.load("airline")["passengers"]))


def test_the_airline_data_get_the_airline_model(airline):
    """Box and Jenkins' choice, at its exact estimates; the period comes from the dates."""
    assert (airline.model.order, airline.model.seasonal_order) == ((0, 1, 1), (0, 1, 1, 12))
    assert_allclose(airline.params[:2], [-0.4018, -0.5569], atol=5e-5)
    assert airline.loglike == pytest.approx(244.6965, abs=5e-4)
    assert airline.converged and airline.nobs == 131


def test_the_choice_has_the_least_aicc_of_the_table(airline):
    table = airline.candidates
    size = table[["p", "q", "P", "Q", "mean"]].to_numpy(int).sum(axis=1) + 1
    assert_allclose(table["aicc"], -2 * table["loglike"] + 2 * size * 131 / (131 - size - 1))
    best = table.loc[table["aicc"].where(table["verdict"] == "admissible").idxmin()]
    assert best[["p", "d", "q", "P", "D", "Q"]].tolist() == [0, 1, 1, 0, 1, 1]
    assert len(table) > 10 and not table.duplicated(["p", "q", "P", "Q", "mean"]).any()


@pytest.mark.parametrize("y", [A, W], ids=["stationary", "integrated"])
def test_units_do_not_change_the_order(y):
    """Criteria across differences would depend on the units; the tests for them do not."""
    scales = np.array([1e-8, 1.0, 1e3, 1e8])
    batch = sj.auto_sarima_many([scale * y for scale in scales], 1, **SMALL)
    assert len(batch.orders.drop_duplicates()) == 1
    assert batch.orders["d"][0] == (y is W)
    assert_allclose(batch.loglike + batch.nobs * np.log(scales), batch.loglike[1], atol=1e-6)


def test_members_are_exact_fits_of_their_own_orders():
    panel = [A, W, 50 + lfilter([1], [1, -0.3], noise(7, 150)), np.cumsum(1 + noise(6, 80))]
    batch = sj.auto_sarima_many(panel, 1, **SMALL)
    forecasts = batch.forecast(3)
    assert batch.orders["mean"].tolist()[2:] == [True, True]
    for at, y in enumerate(panel):
        fit = batch[at]
        assert dict(fit.params) == pytest.approx(dict(sj.auto_sarima(y, 1, **SMALL).params))
        assert_allclose(batch.params.iloc[at].dropna(), fit.params)
        assert batch.aic[at] == pytest.approx(fit.aic)
        polynomials, params = fit.model.polynomials(), fit.params
        joint = dense.arima_joint(*polynomials, params["sigma2"], len(y) + 3, params.get("mean", 0))
        padded = np.r_[y, [np.nan] * 3]
        assert fit.loglike == pytest.approx(dense.loglike(joint, padded), abs=1e-7)
        mean, cov = dense.condition(joint, padded)
        assert_allclose(forecasts.mean[at], mean[-3:], atol=1e-7)
        assert_allclose(forecasts.stderr[at], np.sqrt(np.diag(cov)[-3:]), rtol=1e-7)


def test_degenerate_and_empty_series_do_not_stop_a_search():
    with pytest.warns(sj.SsjaxWarning, match="3 of 4"):
        batch = sj.auto_sarima_many([np.full(30, 7.0), np.arange(1.0, 21), [], A], 1, **SMALL)
    assert batch.status.tolist() == ["degenerate", "degenerate", "invalid_data", "converged"]
    assert_allclose(batch.forecast(3).mean[:2], [[7, 7, 7], [21, 22, 23]])
    assert batch.orders.iloc[2].isna().all()


def test_a_series_with_gaps_and_a_regressor():
    x = noise(9, 200)
    y = np.cumsum(noise(2, 200)) + 2 * x
    y[[30, 31, 150]] = np.nan
    fit = sj.auto_sarima(y, 1, {"price": x}, max_order=(0, 0), mean=False)
    assert fit.model.order == (0, 1, 0)
    seen = ~np.isnan(y)
    dy, dx, spans = np.diff(y[seen]), np.diff(x[seen]), np.diff(np.flatnonzero(seen))
    assert fit.params["price"] == pytest.approx((dx / spans) @ dy / ((dx / spans) @ dx))


TIME = np.arange(144.0)
WAVES = np.column_stack([np.sin(TIME * np.pi / 6), np.cos(TIME * np.pi / 6)])
MONTHS = np.eye(12)[np.arange(144) % 12]
LOG_AIRLINE = np.log(sj.datasets.load("airline")["passengers"].to_numpy())
WALK, TWICE = np.cumsum(noise(6, 144)), np.cumsum(np.cumsum(noise(2, 144)))
PLAIN = {"max_order": (0, 0), "max_seasonal_order": (0, 0)}


@pytest.mark.parametrize(
    ("y", "exog", "d", "may_have_mean"),
    [
        (LOG_AIRLINE, WAVES, 1, True),
        (LOG_AIRLINE, MONTHS[:, 1:], 1, True),
        (LOG_AIRLINE, MONTHS, 0, False),
        (WALK, TIME[:, None], 1, False),
        (TWICE, TIME[:, None], 1, False),
        (WALK, np.ones((144, 1)), 0, False),
        (noise(3, 144), np.ones((144, 1)), 0, False),
    ],
    ids=[
        "waves",
        "dummies",
        "all dummies",
        "trend",
        "trend in I(2)",
        "constant in I(1)",
        "constant",
    ],
)
def test_the_search_takes_no_difference_or_mean_that_absorbs_a_regressor(y, exog, d, may_have_mean):
    """With no lags, the estimates are those of least squares on the differences."""
    fit = sj.auto_sarima(y, 12, exog, **PLAIN)
    table = fit.candidates
    assert (table["d"] == d).all() and not table["D"].any() and table["mean"].any() == may_have_mean
    design = np.diff(exog, d, axis=0)
    if len(fit.params) > exog.shape[1] + 1:
        design = np.column_stack([np.ones(len(design)), design])
    assert_allclose(fit.params[:-1], np.linalg.lstsq(design, np.diff(y, d))[0], atol=1e-6)


def test_each_series_differences_as_its_own_regressors_allow():
    other, gappy = noise(4, 288).reshape(144, 2), np.where(TIME == 50, np.nan, LOG_AIRLINE)
    trend = np.column_stack([TIME, other[:, 0]])
    ys, exog = [LOG_AIRLINE, gappy, LOG_AIRLINE, WALK], [WAVES, WAVES, other, trend]
    batch = sj.auto_sarima_many(ys, 12, exog, **PLAIN)
    assert batch.converged.all() and batch.orders["D"].tolist() == [0, 0, 1, 0]
    assert not batch.candidates.loc[[3], "mean"].any()


@pytest.mark.parametrize(
    ("exog", "options", "words"),
    [
        (WAVES, {"seasonal_d": 1}, "vanishes on differencing"),
        (np.ones((144, 1)), {"d": 1}, "vanishes on differencing"),
        (WAVES[:, [0, 0]], {}, "collinear with 'x1'"),
    ],
)
def test_the_users_own_difference_or_repeated_column_is_still_refused(exog, options, words):
    with pytest.raises(sj.InputError, match=words):
        sj.auto_sarima(LOG_AIRLINE, 12, exog, **options)


@pytest.mark.parametrize("seed", range(5))
def test_the_walk_ends_at_the_bottom_of_a_bowl(seed):
    scope = Scope(Order(5, 5, 2, 2, 1), 14)
    bottom = np.random.default_rng(seed).integers(0, np.array(scope.largest) + 1)
    steps = walk(scope)
    order, _ = next(steps)
    with pytest.raises(StopIteration) as end:
        while True:
            order, _ = steps.send(float(((order - bottom) ** 2).sum()))
    assert list(end.value.value) == bottom.tolist()


def test_seasonal_strength_is_that_of_an_stl_decomposition():
    y = airline_series(1)[0]
    parts = STL(y, period=12, seasonal=11, seasonal_deg=0).fit(inner_iter=2)
    expected = 1 - parts.resid.var() / (parts.resid + parts.seasonal).var()
    assert sj.stats.seasonal_strength(y, 12) == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"period": 0}, "period is 0"),
        ({"max_order": 3}, "max_order"),
        ({"seasonal_d": 1}, "season"),
    ],
)
def test_wrong_options_are_refused(options, words):
    with pytest.raises(sj.InputError, match=words):
        sj.auto_sarima(A, **options)
