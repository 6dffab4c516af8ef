"""The fast smoothers against dense conditioning."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssjax as sj
from ssjax.api import smooth
from ssjax.api.linear_sample import LinearSample
from ssjax.kernels.linear.smoothed import Covs, Smoothed
from tests import dense

DATES = 24
MODEL = sj.LocalLinearTrend() + sj.Seasonal(3) + sj.SARIMA((1, 0, 0), mean=1.0)
ORDER = ("level.sigma2", "slope.sigma2", "seasonal.sigma2", "mean", "ar.L1", "sigma2")
# The columns of the shifted smoother, or 0 for the stacked one, and the share of gaps.
PLANS = {"complete": (4, 0.0), "columns": (16, 0.2), "stacked": (0, 0.2)}


def fast(model, y, plan):
    linear = LinearSample.of("smooth", model, y, None)
    return linear.run(smooth._fast_moments, covs=Covs(True, True), plan=plan)


def by_dense_algebra(values, y):
    """The states and the noises are stacked, so that the oracle's states hold both."""
    level, slope, season, mean, phi, sigma2 = map(values.get, ORDER)
    moves, cov = np.zeros((9, 9)), np.diag([level, slope, season, sigma2])
    moves[:2, :2], moves[2:4, 2:4], moves[4, 4] = [[1, 1], [0, 1]], [[-1, 1], [-1, 0]], phi
    moves[[0, 1, 2, 4], [5, 6, 7, 8]] = [1, 1, 1, phi]
    arrays = {"transition": moves, "selection": np.eye(9, 4, -5), "state_cov": cov}
    arrays |= {
        "observation": np.array([[1.0, 0, 1, 0, 1, 0, 0, 0, 1]]),
        "obs_intercept": np.r_[mean],
    }
    first = np.diag(np.r_[0, 0, 0, 0, phi**2 * sigma2 / (1 - phi**2), np.diag(cov)])
    mean, cov = dense.condition(dense.joint(arrays, DATES, np.zeros(9), first, np.eye(9, 4)), y)
    blocks = cov[DATES:, DATES:].reshape(DATES, 9, DATES, 9)[range(DATES), :, range(DATES)]
    return mean[:DATES], np.diag(cov)[:DATES], mean[DATES:].reshape(DATES, 9), blocks


@pytest.mark.usefixtures("fused")
@pytest.mark.parametrize("name", PLANS)
def test_random_values_gaps_and_units(name):
    plan, share = PLANS[name]
    for seed in range(8):
        rng, scale = np.random.default_rng(seed), 10.0 ** (4 * (seed % 3 - 1))
        values = dict(
            zip(ORDER, rng.uniform(0.1, 0.9, 6) * (np.arange(6) != seed % 4 - 1), strict=True)
        )
        y = np.where(rng.random(DATES) < share, np.nan, rng.normal(size=DATES).cumsum())
        series, var, mean, cov = by_dense_algebra(values, y)
        units = dict(zip(ORDER, scale ** np.array([2, 2, 2, 1, 0, 2]), strict=True))
        model = MODEL.with_params({key: value * units[key] for key, value in values.items()})
        stacked, trusted = fast(model, scale * y, plan)
        items, more = stacked.unstacked()
        found = Smoothed(*items)
        assert trusted
        assert_allclose(found.interpolated[:, 0] / scale, series, 0, 1e-8)
        assert_allclose(found.interpolated_var[:, 0] / scale**2, var, 0, 1e-8)
        assert_allclose(np.hstack([found.state_mean, found.noise]) / scale, mean, 0, 1e-8)
        assert_allclose(found.state_cov / scale**2, cov[:, :5, :5], 0, 1e-8)
        assert_allclose(more["noise_cov"] / scale**2, cov[:, 5:, 5:], 0, 1e-8)
        signal = np.array([1, 0, 1, 0, 1])
        assert_allclose(
            found.signal_var[:, 0] / scale**2, cov[:, :5, :5] @ signal @ signal, 0, 1e-8
        )


@pytest.mark.usefixtures("fused")
@pytest.mark.parametrize("name", ["columns", "stacked"])
def test_a_season_that_is_never_seen_is_not_trusted(name):
    y = np.where(np.arange(DATES) % 3 == 1, np.nan, np.arange(DATES) ** 0.5)
    assert not fast(MODEL, y, PLANS[name][0])[1]


@pytest.mark.usefixtures("fused")
def test_the_public_result_has_the_covariances_of_the_disturbances():
    values, y = dict(zip(ORDER, [0.3, 0.1, 0.2, 1.0, 0.5, 0.7], strict=True)), np.sin(range(DATES))
    found, cov = sj.smooth(MODEL.with_params(values), y), by_dense_algebra(values, y)[3][:, 5:, 5:]
    loading = np.diag([1, 1, 1, 0.5])[[0, 1, 2, 2, 3]] * np.array([[1], [1], [1], [0], [1]])
    assert_allclose(found.state_disturbance_cov, loading @ cov @ loading.T, 0, 1e-9)
    assert_allclose(found.obs_disturbance_cov, cov[:, 3:, 3:], 0, 1e-9)
