"""Fits of sums from their default starts, against published and closed-form results."""

import numpy as np
import pytest
from scipy.signal import lfilter

import ssjax as sj
from tests.reference import external, noise

LEVEL = sj.LocalLevel() + sj.Irregular()


@pytest.mark.parametrize("unit", [1.0, 1e-8, 1e8])
def test_nile(unit):
    """Durbin and Koopman (2001), chapter 2."""
    fit = sj.fit(LEVEL, unit * sj.datasets.load("nile")["flow"])
    assert fit.converged
    np.testing.assert_allclose(fit.params / unit**2, [1469.177, 15098.52], rtol=2e-6)
    assert fit.loglike + 99 * np.log(unit) == pytest.approx(-632.545625, abs=1e-6)


def test_a_variance_reaches_zero():
    y = 5 + noise(12, 100)
    fit = sj.fit(LEVEL, y)
    assert fit.converged
    assert fit.params.tolist() == [0, pytest.approx(y.var(ddof=1), rel=1e-6)]
    assert fit.loglike == pytest.approx(-134.180537, abs=1e-6)
    assert fit.on_boundary.tolist() == [True, False]
    assert fit.stderr["irregular.sigma2"] == pytest.approx(
        y.var(ddof=1) * (2 / 99) ** 0.5, rel=1e-5
    )


def test_a_constant_series_in_a_batch_leaves_the_others():
    flow = sj.datasets.load("nile")["flow"].to_numpy()
    with pytest.warns(sj.SsjaxWarning):
        batch = sj.fit_many(LEVEL, [flow, np.full(30, 7.0), flow[:60]])
    assert list(batch.converged) == [True, False, True]
    assert list(batch.loglike)[0] == pytest.approx(-632.545625, abs=1e-6)


def test_a_smooth_trend_in_data_rounded_to_single_precision():
    rng = np.random.default_rng(18)
    y = np.cumsum(np.cumsum(1e-3 * rng.standard_normal(2000))) + 1e-2 * rng.standard_normal(2000)
    model = sj.LocalLinearTrend(level_sigma2=0, slope_sigma2=1e-6) + sj.Irregular(sigma2=1e-4)
    assert sj.loglike(model, y) == pytest.approx(5878.2055, abs=1e-4)
    assert sj.loglike(model, y.astype(np.float32)) == pytest.approx(5878.2040, abs=1e-4)


def test_the_basic_structural_model_of_the_airline_series():
    structural = pytest.importorskip("statsmodels.tsa.statespace.structural")
    y = np.log(sj.datasets.load("airline")["passengers"])
    fit = sj.fit(sj.LocalLinearTrend() + sj.Seasonal(12) + sj.Irregular(), y)
    assert fit.converged and fit._record.filter.name == "fast"
    peer = structural.UnobservedComponents(
        y.to_numpy(), "lltrend", seasonal=12, use_exact_diffuse=True
    )
    ours = peer.loglikeobs(np.roll(fit.params, 1))[13:].sum()
    assert fit.loglike == pytest.approx(ours, abs=1e-7)
    theirs = peer.fit(disp=False, maxiter=500)
    assert 0 <= fit.loglike - theirs.llf_obs[13:].sum() + 1e-7 < 0.05


def test_sunspots_as_an_autoregression_plus_noise():
    """The example of the E4 toolbox, whose autoregressive signs are the opposite."""
    y = external("wolf_sunspots")["corrected"] / 10
    fit = sj.fit(sj.SARIMA((2, 0, 0), mean=False) + sj.Irregular(), y - y.mean())
    assert fit.loglike == pytest.approx(-282.174128, abs=1e-6)
    np.testing.assert_allclose(
        fit.params ** [1, 1, 0.5, 0.5], [1.52195, -0.80811, 0.9686, 0.38845], atol=3e-5
    )


def test_a_cycle_is_found_at_any_period():
    model = sj.LocalLevel() + sj.Cycle() + sj.Irregular()
    for seed, period in enumerate([3.0, 11.0, 40.0]):
        truth = model.with_params(
            {"level.sigma2": 0.05, "cycle.period": period, "cycle.variance": 15.0}
        )
        shocks = np.random.default_rng(seed).standard_normal((4, 250))
        cycle = lfilter([1], [1, -0.97 * np.exp(2j * np.pi / period)], shocks[0] + 1j * shocks[1])
        y = cycle.real + np.cumsum(0.05**0.5 * shocks[2]) + shocks[3]
        fit = sj.fit(model, y)
        assert fit.converged
        assert fit.loglike >= sj.fit(model, y, start=truth.params).loglike - 1e-6
        assert fit.params["cycle.period"] == pytest.approx(period, rel=0.3)


def test_preliminary_estimates_of_a_varying_coefficient():
    rng, rows = np.random.default_rng(7), 5000
    x, shocks = 1e3 * rng.standard_normal(rows), rng.standard_normal((3, rows))
    y = np.cumsum(0.2 * shocks[0]) + x * np.cumsum(1e-4 * shocks[1]) + shocks[2]
    model = sj.LocalLevel() + sj.Regression(varying=True) + sj.Irregular()
    found = list(sj.preliminary(model, y, x).params.values())
    np.testing.assert_allclose(found, [0.04, 1e-8, 1], rtol=0.4)


def test_preliminary_estimates_are_consistent():
    rng, rows = np.random.default_rng(5), 30_000
    shocks, x = rng.standard_normal((4, rows)), rng.standard_normal(rows)
    y = (
        np.cumsum(0.3 * shocks[0])
        + lfilter([0.5], np.ones(4), shocks[1])
        + lfilter([1], [1, -1.2, 0.7], shocks[2])
        + 0.8 * shocks[3]
        + 2 * x
    )
    y[rng.random(rows) < 0.01] = np.nan
    model = sj.LocalLevel() + sj.Seasonal(4) + sj.SARIMA((2, 0, 0), mean=False) + sj.Irregular()
    found = list(sj.preliminary(model, y, x).params.values())
    np.testing.assert_allclose(found, [0.09, 0.25, 1.2, -0.7, 2, 1, 0.64], rtol=0.15)
