"""Kinds of trouble that users of other packages report, with answers from dense algebra."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import ssjax as sj
from tests import dense
from tests.reference import A, S, W, noise

ARMA = sj.SARIMA((1, 0, 1))
ARIMA = sj.SARIMA((1, 1, 1))
DRIFT = sj.SARIMA((0, 1, 0), mean=True)
WHITE = sj.SARIMA((0, 0, 0))


@pytest.mark.parametrize("c", [1e-8, 1.0, 1e8])
def test_units_do_not_matter(c):
    fit, unit = sj.fit(ARMA, c * A), sj.fit(ARMA, A)
    assert fit.converged
    np.testing.assert_allclose(
        fit.params / [1, 1, c, c**2], [0.29436, 0.60018, -0.25152, 0.80275], atol=1e-5
    )
    assert fit.loglike == pytest.approx(-262.248136 - 200 * np.log(c), abs=1e-6)
    np.testing.assert_allclose(fit.stderr / [1, 1, c, c**2], unit.stderr, rtol=1e-6)
    np.testing.assert_allclose(fit.forecast(3).mean, c * unit.forecast(3).mean, rtol=1e-6)
    np.testing.assert_allclose(fit.forecast(3).stderr, c * unit.forecast(3).stderr, rtol=1e-6)


def test_a_large_level_does_not_leak():
    low, high = sj.fit(ARIMA, W), sj.fit(ARIMA, W + 1e9)
    for fit in (low, high):
        assert fit.converged
        np.testing.assert_allclose(fit.params, [0.31952, 0.59158, 0.81876], atol=1e-5)
        assert fit.loglike == pytest.approx(-262.91511, abs=1e-5)
    np.testing.assert_allclose(high.forecast(3).mean - 1e9, low.forecast(3).mean, atol=1e-5)


def test_beside_a_unit_root():
    y = np.cumsum(noise(3, 100))
    with jax.enable_x64(True):
        function = jax.jit(jax.value_and_grad(sj.loglike))
        for phi, expected in [(0.999999, -153.414888), (1 - 1e-10, -158.02009)]:
            model = sj.SARIMA((1, 0, 0), mean=False, ar=phi)
            value, gradient = function(model, y)
            assert value == pytest.approx(expected, abs=1e-5)
            assert sj.loglike(model, y) == pytest.approx(expected, abs=1e-5)
            slope = (
                -phi / ((1 - phi) * (1 + phi)) + phi * y[0] ** 2 + (y[1:] - phi * y[:-1]) @ y[:-1]
            )
            assert gradient.params["ar.L1"] == pytest.approx(slope, rel=1e-4)
    fit = sj.fit(sj.SARIMA((2, 0, 0)), np.cumsum(y))
    assert fit.converged and fit.loglike > -149.7192 - 1e-4
    np.testing.assert_allclose(fit.params[:2], [1.96423, -0.96508], atol=1e-4)


def test_over_differencing():
    y, model = np.diff(noise(4, 101)), sj.SARIMA((0, 0, 1), mean=False)
    fit = sj.fit(model, y)
    assert fit.converged and "on the boundary" in fit.summary()
    np.testing.assert_allclose([*fit.params, fit.loglike], [-1, 1.0244, -145.4065], atol=1e-4)
    for theta, sigma2 in [(-2, 0.25), (-0.5, 1)]:
        twin = model.with_params({"ma.L1": theta, "sigma2": sigma2})
        assert sj.loglike(twin, y) == pytest.approx(-164.589218, abs=1e-6)


def test_mean_intercept_and_drift():
    fit = sj.fit(sj.SARIMA((1, 0, 0)), 50 + lfilter([1], [1, -0.8], noise(5, 300)))
    np.testing.assert_allclose(fit.params[["ar.L1", "mean"]], [0.81563, 49.7922], atol=5e-5)
    assert fit.loglike == pytest.approx(-413.336446, abs=1e-6)
    assert "mean is the mean of the series; the intercept is 9.180" in fit.summary()
    assert fit.forecast(200).mean[-1] == pytest.approx(fit.params["mean"])
    walk = sj.fit(DRIFT, S)
    assert walk.params["mean"] == pytest.approx(12 / 7)
    np.testing.assert_allclose(walk.forecast(2).mean, [25.714286, 27.428571], atol=1e-6)


@pytest.mark.parametrize(
    ("model", "y", "expected"),
    [
        (ARMA, np.full(30, 7.0), [7, 7, 7]),
        (WHITE, np.full(30, 7.0), [7, 7, 7]),
        (WHITE, np.zeros(30), [0, 0, 0]),
        (DRIFT, np.arange(1.0, 21), [21, 22, 23]),
    ],
)
def test_predictable_series_are_flagged(model, y, expected):
    with pytest.warns(sj.SsjaxWarning, match="degenerate"):
        fit = sj.fit(model, y)
    assert fit.status == "degenerate" and not fit.converged
    np.testing.assert_allclose(fit.forecast(3).mean, expected, atol=1e-9)
    np.testing.assert_allclose(fit.fitted()[1:], y[1:], atol=1e-9)
    assert "degenerate" in fit.summary()


def test_short_series():
    long_ma = sj.SARIMA((0, 1, 5), ma=[0.3, 0, 0, 0, 0.2], sigma2=9)
    assert sj.loglike(long_ma, S) == pytest.approx(-20.359833, abs=1e-6)
    seasonal = sj.SARIMA((0, 0, 0), (1, 0, 0, 12), seasonal_ar=0.5, mean=17.0, sigma2=9)
    assert sj.loglike(seasonal, S) == pytest.approx(-21.791135, abs=1e-6)
    assert sj.fit(long_ma, S).loglike > -20.359833
    assert sj.fit(seasonal, S).loglike == pytest.approx(-4 * (1 + np.log(2 * np.pi * 13.25)))
    for call in (sj.fit, sj.loglike):
        with pytest.raises(sj.InputError, match="at least 13 observations.* 8 are available"):
            call(sj.SARIMA((0, 0, 0), (0, 1, 0, 12)), S)


def test_missing_values_at_the_ends_and_under_differencing():
    model, gappy = ARIMA.with_params({"ar.L1": 0.6, "ma.L1": 0.4}), W.copy()
    gappy[[50, 51, 52, 120]] = np.nan
    padded = np.concatenate([np.full(10, np.nan), gappy, np.full(3, np.nan)])
    assert sj.loglike(model, W) == pytest.approx(-269.368368, abs=1e-6)
    for y in (gappy, padded):
        assert sj.loglike(model, y) == pytest.approx(-267.052756, abs=1e-6)
    plain, fit = sj.fit(ARIMA, gappy), sj.fit(ARIMA, padded)
    np.testing.assert_allclose(fit.params, plain.params, atol=1e-6)
    assert len(fit.residuals()) == 213 and fit.nobs == 195
    np.testing.assert_allclose(fit.forecast(2).mean, plain.forecast(5).mean[3:], atol=1e-6)


def test_collinear_regressors():
    x, ones = noise(9, 200), np.ones(200)
    y = A + 2 * x
    for scale in (1.0, 1e-8):
        fit = sj.fit(ARMA, y, x * scale)
        assert fit.params["x1"] * scale == pytest.approx(1.99352, abs=1e-5)
        assert fit.loglike == pytest.approx(-262.231857, abs=1e-6)
    assert sj.fit(ARMA, y, np.arange(200.0) + 1e4).converged
    for model, column, cause in [
        (ARMA, 2 * x, "collinear with the mean, 'x'"),
        (ARMA, 0 * x, "is zero"),
        (ARMA, ones, "collinear with the mean"),
        (ARIMA, ones, "vanishes on differencing"),
    ]:
        with pytest.raises(sj.InputError, match=f"'bad' .*{cause}"):
            sj.fit(model, y, {"x": x, "bad": column})


def test_a_long_period():
    y = lfilter([1], np.convolve([1, -0.5], [1, *[0] * 364, -1]), noise(13, 1460))
    fit = sj.fit(sj.SARIMA((1, 0, 0), (0, 1, 0, 365)), y)
    np.testing.assert_allclose(fit.params, [0.50302, 0.95064], atol=1e-5)
    assert fit.loglike == pytest.approx(-1526.167836, abs=1e-6)
    assert fit.forecast(1).mean[0] == pytest.approx(
        y[-365] + fit.params["ar.L1"] * (y[-1] - y[-366])
    )
    model = sj.SARIMA((1, 0, 0), (0, 1, 1, 365), ar=0.5, seasonal_ma=-0.3)
    assert sj.loglike(model, y) == pytest.approx(-1554.119505, abs=1e-6)
    with jax.enable_x64(True):
        program = jax.jit(jax.grad(sj.loglike)).lower(model, y).compile()
    assert program.memory_analysis().temp_size_in_bytes < 0.4 * 1460 * 366**2 * 8


def test_convergence_is_not_reported_at_a_poor_point():
    y = lfilter([1, 0.4], [1, -0.6], noise(20, 120))
    assert sj.fit(ARMA, y).loglike == pytest.approx(-184.9507, abs=1e-4)
    fit = sj.fit(sj.SARIMA((2, 0, 2)), y)
    assert fit.converged and fit.loglike > -183.4563 - 1e-4
    with pytest.warns(sj.SsjaxWarning, match="iterations ran out"):
        assert sj.fit(ARMA, y, max_iterations=1).status == "max_iterations"


def test_the_first_residual_of_an_integrated_model_is_missing():
    residuals = sj.fit(sj.SARIMA((0, 1, 0)), 1000 + W).residuals()
    assert np.isnan(residuals[0])
    np.testing.assert_allclose(residuals[1:], A[1:], atol=1e-10)


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        (
            pd.DatetimeIndex(pd.date_range(end="2024-01-31", periods=8, freq="ME").values),
            ["2024-02-29", "2024-03-31"],
        ),
        (pd.bdate_range(end="2024-03-08", periods=8), ["2024-03-11", "2024-03-12"]),
        (pd.date_range(end="2024-01-15", periods=8, freq="2D"), ["2024-01-17", "2024-01-19"]),
        (
            pd.date_range(end="2024-03-31 01:00", periods=8, freq="h", tz="Europe/Berlin"),
            ["2024-03-31 03:00:00+02:00", "2024-03-31 04:00:00+02:00"],
        ),
        (pd.period_range(end="2023Q4", periods=8, freq="Q"), ["2024Q1", "2024Q2"]),
        (pd.Index(np.arange(2013, 2021)), ["2021", "2022"]),
    ],
)
def test_forecasts_carry_the_right_dates(index, expected):
    ahead = sj.fit(DRIFT, pd.Series(S, index)).forecast(2)
    assert ahead.mean.index.astype(str).tolist() == expected
    assert ahead.interval(0.9).upper.index.equals(ahead.mean.index)


def test_part_of_an_observation_is_missing():
    model = sj.StateSpace(
        transition=1,
        observation=[[1], [1]],
        state_cov=0.5,
        obs_cov=[[1, 0.5], [0.5, 2]],
        obs_intercept=[0, 1],
    )
    y = np.array([[1, 2], [np.nan, 1.5], [0.5, np.nan], [np.nan, np.nan], [2, 3]])
    assert sj.loglike(model, y) == pytest.approx(-7.203576, abs=1e-6)
    found = sj.filter(model, y)
    np.testing.assert_allclose(
        [found.state_mean[-1, 0], found.state_cov[-1, 0, 0]], [1.508596, 0.561605], atol=1e-6
    )
    with jax.enable_x64(True):
        by_model, by_data = jax.jit(jax.grad(sj.loglike, (0, 1)))(model, y)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(by_model))
    assert np.array_equal(np.asarray(by_data) == 0, np.isnan(y))


def test_single_precision_and_integers(monkeypatch):
    rng = np.random.default_rng(18)
    y = np.cumsum(np.cumsum(1e-3 * rng.standard_normal(2000))) + 1e-2 * rng.standard_normal(2000)
    model = sj.StateSpace(
        transition=[[1, 1], [0, 1]], observation=[1, 0], state_cov=np.diag([0, 1e-6]), obs_cov=1e-4
    )
    assert sj.loglike(model, y) == pytest.approx(5878.2055, abs=1e-4)
    assert sj.loglike(model, y.astype(np.float32)) == pytest.approx(5878.2040, abs=1e-4)
    monkeypatch.setattr("ssjax.core.precision._warned_of_single_precision", False)
    with pytest.warns(sj.SsjaxWarning, match="single precision"):
        found = jax.jit(sj.filter)(model, y)
    cov = np.asarray(found.state_cov)
    assert cov.dtype == np.float32 and np.array_equal(cov, cov.mT)
    assert (np.diagonal(cov, axis1=1, axis2=2) >= 0).all()
    assert jax.jit(sj.loglike)(model, y) == pytest.approx(5878.204, rel=1e-5)
    assert sj.fit(DRIFT, S.astype(int)).params.equals(sj.fit(DRIFT, S).params)


def test_standard_errors_state_their_kind():
    fit = sj.fit(WHITE, S)
    np.testing.assert_allclose(fit.params, [17.5, 13.25])
    np.testing.assert_allclose(fit.stderr, [1.286954, 6.625], atol=1e-6)
    errors, hessian = S - 17.5, np.diag([8 / 13.25, 4 / 13.25**2])
    scores = np.stack([errors / 13.25, (errors**2 / 13.25 - 1) / (2 * 13.25)])
    inverse, opg = np.linalg.inv(hessian), scores @ scores.T
    for kind, label, expected in [
        ("hessian", "inverse Hessian", inverse),
        ("expected", "expected information", inverse),
        ("opg", "outer product", np.linalg.inv(opg)),
        ("sandwich", "sandwich", inverse @ opg @ inverse),
    ]:
        np.testing.assert_allclose(fit.covariance(kind), expected, rtol=1e-7, atol=1e-9)
        assert label in fit.summary(kind)


def test_a_singular_information_matrix_is_flagged():
    model = sj.StateSpace(
        transition=0,
        observation=1,
        state_cov=5,
        obs_cov=5,
        obs_intercept=17,
        free=["state_cov", "obs_cov", "obs_intercept"],
    )
    fit = sj.fit(model, S)
    assert fit.loglike == pytest.approx(dense.log_density(S - 17.5, 13.25 * np.eye(8)))
    with pytest.warns(sj.SsjaxWarning, match=r"singular.*state_cov\[0,0\], obs_cov\[0,0\]"):
        np.testing.assert_allclose(fit.stderr, [np.nan, np.nan, 1.286954], atol=1e-6)
    assert "singular" in fit.summary()
