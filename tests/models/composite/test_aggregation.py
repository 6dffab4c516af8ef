"""Temporal aggregation against Chow and Lin's estimator and dense Gaussian algebra."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter

import ssjax as sj
from tests import dense
from tests.reference import noise

QUARTERS = pd.period_range("1990Q1", periods=120, freq="Q")
SUMS = np.kron(np.eye(30), np.ones(4))
YEARLY = sj.aggregate(sj.SARIMA((1, 0, 0)), 4)


def chow_lin(rho, x, totals):
    """The profile log-likelihood, the coefficients, the quarterly estimates and their variance."""
    cov = toeplitz(rho ** np.arange(120)) / (1 - rho**2)
    design, low = np.column_stack([np.ones(120), x]), SUMS @ cov @ SUMS.T
    weighted = np.linalg.solve(low, SUMS @ design).T
    beta = np.linalg.solve(weighted @ SUMS @ design, weighted @ totals)
    errors, gain = totals - SUMS @ design @ beta, np.linalg.solve(low, SUMS @ cov).T
    sigma2 = errors @ np.linalg.solve(low, errors) / 30
    variance = sigma2 * np.diag(cov - gain @ SUMS @ cov)
    return dense.log_density(errors, sigma2 * low), beta, design @ beta + gain @ errors, variance


@pytest.mark.parametrize(("seed", "rho", "scale"), [(0, 0.8, 1), (1, 0.95, 1e8), (2, 0.5, 1e-8)])
def test_a_fit_from_default_starts_is_chow_lin(seed, rho, scale):
    x = np.cumsum(noise([seed, 1], 120))
    totals = scale * SUMS @ (10 + 2 * x + lfilter([1], [1, -rho], noise(seed, 120)))
    y = YEARLY.align(pd.Series(totals, range(1990, 2020), name="gdp"))
    fitted = sj.fit(YEARLY, y, pd.Series(x, QUARTERS.to_timestamp(), name="x"))

    grid = np.linspace(-0.98, 0.98, 50)
    near = grid[np.argmax([chow_lin(each, x, totals)[0] for each in grid])]
    best = minimize_scalar(
        lambda r: -chow_lin(r, x, totals)[0], bounds=(near - 0.04, min(near + 0.04, 0.9999))
    )
    assert fitted.converged and fitted.nobs == 30
    assert_allclose(fitted.loglike, -best.fun, 0, 1e-6)
    _, beta, quarterly, variance = chow_lin(fitted.params["ar.L1"], x, totals)
    found = fitted.smooth()
    assert_allclose(fitted.params[["mean", "x"]], beta, 1e-6)
    assert_allclose(found.disaggregated / scale, quarterly / scale, 0, 1e-5)
    assert_allclose(found.disaggregated_var, variance, 1e-5)
    assert_allclose(SUMS @ found.disaggregated, totals, 1e-11)
    assert found.disaggregated.index.equals(QUARTERS) and found.disaggregated.name == "gdp"

    parts = fitted.decompose()
    assert_allclose(parts.input_effect, fitted.params["x"] * x)
    assert_allclose(parts.adjusted / scale, found.disaggregated / scale, 0, 1e-9)
    assert_allclose(parts.trend, fitted.params["mean"])


def test_an_average_and_a_stock_beside_an_indicator():
    dates, arrays = 18, dense.random_system(2, 1, width=3)
    inner = sj.StateSpace(**arrays, initial=sj.Initial(diffuse=[True, False, False]))
    model = sj.aggregate(inner, [3, 6, 1], ["mean", "last", "sum"])
    y, exog = dense.random_data(2, dates, 3, missing=0.1)
    y[np.arange(dates) % 3 != 2, 0], y[np.arange(dates) % 6 != 5, 1] = np.nan, np.nan

    high = dense.default_joint(arrays, 1, exog)
    moving = sum(np.eye(dates, k=-lag) for lag in range(3)) / 3
    seen = np.kron(moving, np.diag([1, 0, 0])) + np.kron(np.eye(dates), np.diag([0, 1, 1]))
    both = np.vstack([seen, np.eye(3 * dates)]) @ np.eye(3 * dates, len(high.mean))
    joint = dense.Joint(both @ high.mean, both @ high.design, both @ high.cov @ both.T)
    mean, cov = dense.condition(joint, y)
    found = sj.smooth(model, y, exog)
    assert_allclose(found.disaggregated.ravel(), mean[3 * dates :], 0, 1e-8)
    assert_allclose(found.disaggregated_var.ravel(), np.diag(cov)[3 * dates :], 0, 1e-8)


def test_series_are_aligned_by_their_dates():
    pair = sj.StateSpace(transition=0.5, observation=[[1.0], [1.0]], state_cov=1.0)
    gdp = pd.Series([3.0, 6.0], pd.to_datetime(["2020-01-01", "2020-04-01"]), name="gdp")
    output = pd.Series(1.0, pd.date_range("2020-02-29", periods=6, freq="ME"), name="output")
    y = sj.aggregate(pair, [3, 1]).align(gdp, output)
    assert y.index.equals(pd.period_range("2020-01", "2020-07", freq="M"))
    assert_allclose(y["gdp"], [np.nan, np.nan, 3, np.nan, np.nan, 6, np.nan])
    assert y["output"].isna().tolist() == [True] + [False] * 6

    fiscal = pd.Series([1.0, 2.0], pd.date_range("2020-07-01", periods=2, freq="YS-JUL"))
    assert YEARLY.align(fiscal).dropna().index.astype(str).tolist() == ["2021Q2", "2022Q2"]
    stock = sj.aggregate(YEARLY.model, 12, "first").align(fiscal)
    assert stock.dropna().index.astype(str).tolist() == ["2020-07", "2021-07"] and len(stock) == 24
    with pytest.raises(sj.InputError, match="does not divide into 4"):
        YEARLY.align(gdp)
    with pytest.raises(sj.InputError, match="lead to the frequencies"):
        sj.aggregate(pair, [3, 1]).align(gdp, gdp)


def test_bad_requests_are_refused():
    at_the_start = np.where(np.arange(40) % 4 == 0, noise(0, 40), np.nan)
    for procedure in (sj.fit, sj.smooth):
        with pytest.raises(sj.InputError, match="last row of its period"):
            procedure(YEARLY, at_the_start)
    with pytest.raises(sj.InputError, match="Choose from"):
        sj.aggregate(YEARLY.model, 4, "flow")
    with pytest.raises(sj.InputError, match="each of 1 series"):
        sj.aggregate(YEARLY.model, [4, 1])
    with pytest.raises(sj.InputError, match="every is 0"):
        sj.aggregate(YEARLY.model, 0)
