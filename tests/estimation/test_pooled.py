"""`fit_pooled` against a dense joint likelihood and the closed forms of least squares."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import toeplitz
from scipy.optimize import minimize
from scipy.signal import lfilter

import ssjax as sj
from tests import dense
from tests.reference import noise

AR = sj.SARIMA((1, 0, 0))
SHARED = ["ar.L1", "price"]
WHITE = sj.SARIMA((0, 0, 0))
LENGTHS = {"a": 30, "b": 18, "c": 25}
PRICES = {name: noise(10 + at, rows + 2) for at, (name, rows) in enumerate(LENGTHS.items())}
SERIES = {
    name: 3 * at + 2 * PRICES[name][:rows] + (1 + at) * lfilter([1], [1, -0.6], noise(at, rows))
    for at, (name, rows) in enumerate(LENGTHS.items())
}
SERIES["c"][[0, 9]] = np.nan


def long_frame(series=SERIES, extra=0):
    parts = [
        pd.DataFrame(
            {
                "unique_id": name,
                "ds": pd.date_range("2020-01-01", periods=len(y) + extra, freq="MS"),
                "y": np.append(y, [np.nan] * extra),
                "price": PRICES.get(name, PRICES["a"])[: len(y) + extra],
            }
        )
        for name, y in series.items()
    ]
    return pd.concat(parts)


def pool(frame, **options):
    return sj.fit_pooled(AR, frame, ["price"], shared=SHARED, algorithm="kalman", **options)


def joint_loglike(point):
    """The shared `phi` and `beta`, then each series' mean and variance."""
    (phi, beta), total = point[:2], 0.0
    for (name, y), (mean, variance) in zip(SERIES.items(), point[2:].reshape(-1, 2), strict=True):
        seen, cov = ~np.isnan(y), variance / (1 - phi**2) * toeplitz(phi ** np.arange(len(y)))
        errors = y - mean - beta * PRICES[name][: len(y)]
        total += dense.log_density(errors[seen], cov[np.ix_(seen, seen)])
    return total


def as_point(frame):
    return np.concatenate([frame[SHARED].iloc[0], frame[["mean", "sigma2"]].to_numpy().ravel()])


@pytest.fixture(scope="module")
def pooled():
    return pool(long_frame())


def test_the_estimates_maximise_the_dense_joint_likelihood(pooled):
    bounds = [(-0.99, 0.99), (None, None), *[(None, None), (0.01, None)] * 3]
    best = minimize(
        lambda point: -joint_loglike(point),
        [0, 0, *[0, 5] * 3],
        bounds=bounds,
        jac="3-point",
        options={"ftol": 1e-15, "gtol": 1e-8},
    )
    assert pooled.converged and pooled.series.converged.all()
    np.testing.assert_allclose(as_point(pooled.params), best.x, atol=1e-4)
    assert pooled.loglike == pytest.approx(-best.fun, abs=1e-8)
    assert (pooled.nobs, pooled.n_params) == (71, 8)
    assert pooled.bic == pytest.approx(2 * best.fun + 8 * np.log(71))
    assert (pooled.params[SHARED] == pooled.shared).all(axis=None)


def test_the_standard_errors_are_those_of_the_whole_hessian(pooled):
    point, steps = as_point(pooled.params), 1e-3 * np.diag(as_point(pooled.stderr))

    def second(a, b):
        corners = [joint_loglike(point + i * a + j * b) * i * j for i in (1, -1) for j in (1, -1)]
        return sum(corners) / (4 * a.sum() * b.sum())

    cov = np.linalg.inv([[-second(a, b) for a in steps] for b in steps])
    np.testing.assert_allclose(as_point(pooled.stderr), np.sqrt(np.diag(cov)), rtol=1e-5)
    np.testing.assert_allclose(pooled.covariance(), cov[:2, :2], rtol=1e-4)
    assert f"{np.sqrt(cov[0, 0]):.4g}"[:-1] in pooled.summary()


def test_each_series_has_a_fit_and_dated_forecasts(pooled):
    future = long_frame(extra=2).groupby("unique_id").tail(2).drop(columns="y")
    forecast = pooled.forecast(2, future)
    for at, (name, y) in enumerate(SERIES.items()):
        phi, mean, beta, _ = pooled.params.loc[name]
        level = mean + beta * PRICES[name][-3:]
        expected = level[1:] + phi ** np.array([1, 2]) * (y[-1] - level[0])
        np.testing.assert_allclose(forecast.mean.loc[name], expected, rtol=1e-10)
        np.testing.assert_array_equal(pooled[at].params, pooled.params.loc[name])
    assert forecast.to_frame()["ds"].tolist() == future["ds"].tolist()
    assert sum(fit.loglike for fit in pooled) == pytest.approx(pooled.loglike)
    alone = sj.fit(pooled.model, SERIES["b"], PRICES["b"][:18], algorithm="kalman")
    np.testing.assert_allclose(alone.params, pooled.params.loc["b"], rtol=1e-6)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_units_do_not_matter(pooled, scale):
    scaled = pool(long_frame({name: scale * y for name, y in SERIES.items()}))
    units = np.array([1, scale, scale, scale**2])
    np.testing.assert_allclose(scaled.params / units, pooled.params, rtol=1e-5)
    np.testing.assert_allclose(scaled.stderr / units, pooled.stderr, rtol=1e-5)


def test_bad_series_are_left_out_and_change_nothing(pooled):
    bad = {"empty": np.full(5, np.nan), "infinite": np.array([1, np.inf]), "one": np.ones(1)}
    with pytest.warns(sj.SsjaxWarning, match="3 of 6 series were left out"):
        mixed = pool(long_frame(SERIES | bad))
    assert mixed.converged and mixed.included[mixed.included].index.tolist() == list(SERIES)
    assert mixed.series.status[list(bad)].tolist() == ["invalid_data"] * 2 + ["degenerate"]
    assert mixed.loglike == pytest.approx(pooled.loglike, abs=1e-9)
    np.testing.assert_allclose(mixed.params.loc[list(SERIES)], pooled.params, rtol=1e-5)


def test_running_out_of_iterations_is_not_convergence():
    with pytest.warns(sj.SsjaxWarning, match="did not converge"):
        early = pool(long_frame(), max_iterations=1)
    assert (early.converged, early.status, early.iterations) == (False, "max_iterations", 1)


def test_thousands_of_fixed_effects_give_the_within_estimator():
    count, rows = 2000, 6
    effects, x = noise(0, count)[:, None], noise(1, count * rows).reshape(count, rows)
    x = x + effects
    y = 5 * effects + 2 * x + noise(2, count * rows).reshape(count, rows) * (1 + x**2)
    found, clustered = (
        sj.fit_pooled(WHITE, y, x, shared=["x1", "sigma2"], covariance=kind)
        for kind in ("hessian", "clustered")
    )
    within, outcome = (each - each.mean(axis=1, keepdims=True) for each in (x, y))
    spread = (within**2).sum()
    slope = (within * outcome).sum() / spread
    errors = outcome - slope * within
    variance = (errors**2).mean()
    np.testing.assert_allclose(found.shared, [slope, variance], rtol=1e-7)
    np.testing.assert_allclose(found.params["mean"], (y - slope * x).mean(axis=1), atol=1e-6)
    np.testing.assert_allclose(
        found.shared_stderr**2, [variance / spread, 2 * variance**2 / y.size], rtol=1e-6
    )
    np.testing.assert_allclose(
        found.stderr["mean"] ** 2, variance * (1 / rows + x.mean(axis=1) ** 2 / spread), rtol=1e-6
    )
    arellano = ((within * errors).sum(axis=1) ** 2).sum() / spread**2 * count / (count - 1)
    assert clustered.shared_stderr["x1"] ** 2 == pytest.approx(arellano, rel=1e-6)
    assert found.covariance("clustered").loc["x1", "x1"] == pytest.approx(arellano, rel=1e-6)
    assert clustered.covariance("hessian").loc["x1", "x1"] == pytest.approx(variance / spread)
    assert found.summary("clustered") == clustered.summary() != found.summary()


def test_a_shared_regressor_that_the_fixed_effects_absorb_is_flagged():
    y, x = noise(0, 18).reshape(3, 6), np.repeat([[1.0], [2.0], [4.0]], 6, axis=1)
    found = sj.fit_pooled(WHITE, y, x, shared=["x1", "sigma2"])
    with pytest.warns(sj.SsjaxWarning, match="singular .* in mean, x1"):
        stderr = found.stderr
    assert stderr[["mean", "x1"]].isna().all(axis=None)
    variance = y.var(axis=1).mean()
    assert found.shared["sigma2"] == pytest.approx(variance, rel=1e-6)
    np.testing.assert_allclose(stderr["sigma2"], variance / 3, rtol=1e-6)


def test_a_shared_variance_can_reach_zero():
    level = sj.StateSpace(
        transition=1.0, observation=1.0, state_cov=1.0, obs_cov=1.0, free=["state_cov", "obs_cov"]
    )
    y = np.stack([5 + noise(12, 100), 2 * np.diff(noise(4, 101))])
    found, variance = sj.fit_pooled(level, y), y.var(axis=1, ddof=1).mean()
    assert found.converged and "boundary" in found.summary()
    np.testing.assert_allclose(found.shared, [0, variance], rtol=1e-6)
    np.testing.assert_allclose(found.shared_stderr, [np.nan, variance / np.sqrt(99)], rtol=1e-6)


def test_a_shared_moving_average_is_reported_invertible():
    model, y = sj.SARIMA((0, 0, 1), mean=False), np.diff(noise(4, 101)) + 0.5 * noise(5, 100)
    usual, turned = (
        sj.fit_pooled(model, [y[:50], 3 * y[50:]], shared="ma.L1", start=start)
        for start in (None, {"ma.L1": -2.0})
    )
    assert turned.converged and -1 < turned.shared["ma.L1"] < 0
    np.testing.assert_allclose(turned.params, usual.params, rtol=1e-5)


def test_shared_garch_weights_maximise_the_likelihood_of_a_plain_recursion():
    returns, variance = noise(11, 500).reshape(2, 250), np.ones(2)
    for date in range(250):
        returns[:, date] *= np.sqrt(variance)
        variance = 0.1 + 0.2 * returns[:, date] ** 2 + 0.7 * variance
    returns[1] *= 3

    def deviance(point):
        alpha, beta, total = *point[:2], 0.0
        for y, (mean, omega) in zip(returns, point[2:].reshape(2, 2), strict=True):
            squares = (y - mean) ** 2
            pushes = omega + alpha * np.append(squares.mean(), squares[:-1])
            h = lfilter([1], [1, -beta], pushes, zi=[beta * squares.mean()])[0]
            total += (np.log(2 * np.pi * h) + squares / h).sum()
        return total

    bounds = [(0, 1), (0, 1), *[(None, None), (1e-3, None)] * 2]
    start, options = [0.2, 0.7, 0, 0.1, 0, 0.9], {"ftol": 1e-15, "gtol": 1e-8}
    best = minimize(deviance, start, bounds=bounds, jac="3-point", options=options)
    found = sj.fit_pooled(sj.GARCH(), returns, shared=["alpha.L1", "beta.L1"])
    assert found.converged and found.loglike == pytest.approx(-best.fun / 2, abs=1e-7)
    np.testing.assert_allclose(found.shared, best.x[:2], atol=1e-4)


@pytest.mark.parametrize(
    ("panel", "options", "words"),
    [
        ([[1.0, 2.0]], {"shared": ["ar.1"]}, "Did you mean 'ar.L1'"),
        ([[1.0, 2.0]], {"shared": []}, "use fit_many"),
        ([[1.0, 2.0]], {"shared": 3}, "shared is 3"),
        ([[1.0, 2.0]], {"covariance": "opg"}, "'clustered'"),
        ([[1.0, 2.0, 4.0, 3.0, 7.0]], {"covariance": "clustered"}, "more series than the 3"),
        ([[np.nan], [np.inf]], {}, "No series can be used"),
        ([1.0, 2.0], {}, "one series"),
    ],
)
def test_bad_input(panel, options, words):
    with pytest.raises(sj.InputError, match=words):
        sj.fit_pooled(AR, panel, **options)
