"""The fast smoothers against dense conditioning."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssjax as sj
from ssjax.api import smooth
from ssjax.api.linear_sample import LinearSample
from ssjax.kernels.linear.one_series.choice import ANY_GAPS, LOW_RANK
from ssjax.kernels.linear.smoothed import Covs
from tests import dense

DATES = 24
MODEL = sj.LocalLinearTrend() + sj.Seasonal(3) + sj.SARIMA((1, 0, 0), mean=1.0)
ORDER = ("level.sigma2", "slope.sigma2", "seasonal.sigma2", "mean", "ar.L1", "sigma2")
CHAIN = None
# Each smoother's plan, and the share of gaps.
PLANS = {
    "complete": (4, 0.0),
    "columns": (16, 0.2),
    "low rank": (LOW_RANK, 0.2),
    "dense": (ANY_GAPS, 0.2),
    "chain": (CHAIN, 0.2),
}


def fast(model, y, plan):
    """None if the result is not trusted."""
    linear, covs = LinearSample.of("smooth", model, y, None), Covs(True, True)
    return smooth._fast(linear, covs, ANY_GAPS if plan is CHAIN else plan, plan is CHAIN)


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
        values["ar.L1"] = {2: 0.999, 5: -0.999}.get(seed, values["ar.L1"])
        y = np.where(rng.random(DATES) < share, np.nan, rng.normal(size=DATES).cumsum())
        if share:
            y[[slice(0), slice(4), slice(1, 5), slice(-4, None)][seed // 2]] = np.nan
        series, var, mean, cov = by_dense_algebra(values, y)
        units = dict(zip(ORDER, scale ** np.array([2, 2, 2, 1, 0, 2]), strict=True))
        model = MODEL.with_params({key: value * units[key] for key, value in values.items()})
        found = fast(model, scale * y, plan)
        assert_allclose(found.interpolated / scale, series, 0, 1e-8)
        assert_allclose(found.interpolated_var / scale**2, var, 0, 1e-8)
        assert_allclose(np.hstack([found.state_mean, found.noise]) / scale, mean, 0, 1e-8)
        assert_allclose(found.state_cov / scale**2, cov[:, :5, :5], 0, 1e-8)
        assert_allclose(found.noise_cov / scale**2, cov[:, 5:, 5:], 0, 1e-8)
        signal = np.array([1, 0, 1, 0, 1])
        moves = found.state_loading @ cov[:, 5:, 5:] @ found.state_loading.T
        assert_allclose(found.state_disturbance_var / scale**2, moves.diagonal(0, 1, 2), 0, 1e-8)
        assert_allclose(found.obs_disturbance / scale, mean[:, -1], 0, 1e-8)
        assert_allclose(found.obs_disturbance_var / scale**2, cov[:, -1, -1], 0, 1e-8)
        assert_allclose(found.signal_var / scale**2, cov[:, :5, :5] @ signal @ signal, 0, 1e-8)


@pytest.mark.usefixtures("fused")
@pytest.mark.parametrize("name", PLANS)
def test_a_season_that_is_never_seen_is_not_trusted(name):
    y = np.where(np.arange(DATES) % 3 == 1, np.nan, np.arange(DATES) ** 0.5)
    assert fast(MODEL, y, PLANS[name][0]) is None


@pytest.mark.usefixtures("fused")
def test_the_chain_hands_over_as_the_observation_loses_its_own_noise(monkeypatch):
    monkeypatch.setattr(smooth, "chain_pays", lambda *_: True)
    y = np.where(np.arange(DATES) % 7 == 2, np.nan, np.arange(DATES) + np.sin(range(DATES)))
    for sigma2 in (1e-2, 1e-3, 1e-7, 1e-12, 0.0):
        values = dict(zip(ORDER, [0.3, 0.1, 0.2, 1.0, 0.5, sigma2], strict=True))
        model, (series, var, mean, cov) = MODEL.with_params(values), by_dense_algebra(values, y)
        assert (fast(model, y, CHAIN) is None) == (sigma2 < 1e-6)
        found = sj.smooth(model, pd.Series(y))
        assert_allclose(found.interpolated, series, 0, 1e-8)
        assert_allclose(found.interpolated_var, var, 0, 1e-8)
        assert_allclose(np.hstack([found.state_mean, found.noise]), mean, 0, 1e-8)
        assert_allclose(found.state_cov, cov[:, :5, :5], 0, 1e-8)


@pytest.mark.usefixtures("fused")
def test_the_chain_refuses_a_level_that_would_cost_its_disturbances_their_digits():
    y = np.sin(range(DATES))
    assert_allclose(fast(MODEL, y + 1e3, CHAIN).noise, fast(MODEL, y, ANY_GAPS).noise, 0, 1e-9)
    assert fast(MODEL, y + 1e8, CHAIN) is None


def test_a_value_that_only_a_part_refuses_is_found_in_a_bare_array():
    model = sj.LocalLinearTrend(damped=True) + sj.Irregular()
    with pytest.raises(sj.InputError, match=r"In the part .* is 1"):
        sj.smooth(model.with_params({"slope.damping": 1.0}), np.zeros(DATES))


@pytest.mark.usefixtures("fused")
def test_the_public_result_has_the_covariances_of_the_disturbances():
    values, y = dict(zip(ORDER, [0.3, 0.1, 0.2, 1.0, 0.5, 0.7], strict=True)), np.sin(range(DATES))
    found, cov = sj.smooth(MODEL.with_params(values), y), by_dense_algebra(values, y)[3][:, 5:, 5:]
    loading = np.diag([1, 1, 1, 0.5])[[0, 1, 2, 2, 3]] * np.array([[1], [1], [1], [0], [1]])
    assert_allclose(found.state_disturbance_cov, loading @ cov @ loading.T, 0, 1e-9)
    assert_allclose(found.obs_disturbance_cov, cov[:, 3:, 3:], 0, 1e-9)


@pytest.mark.usefixtures("fused")
def test_a_repeated_call_takes_new_values_data_and_gaps():
    """The first call prepares the others, which then skip the binding."""
    rng, y = np.random.default_rng(0), np.zeros(DATES)
    sj.smooth(MODEL, y)
    for gaps in (slice(0), slice(3, 9, 2), slice(0)):
        values = dict(zip(ORDER, rng.uniform(0.1, 0.9, 6), strict=True))
        model, y[:] = MODEL.with_params(values), rng.normal(size=DATES)
        y[gaps] = np.nan
        series, var, mean, _ = by_dense_algebra(values, y)
        with ThreadPoolExecutor(2) as pool:
            results = list(pool.map(sj.smooth, [model] * 4, [y, y, y, pd.Series(y)]))
        results += [
            sj.smooth(each, y) for each in (copy.deepcopy(model), pickle.loads(pickle.dumps(model)))
        ]
        for found in results:
            assert_allclose(found.interpolated, series, 0, 1e-9)
            assert_allclose(found.interpolated_var, var, 0, 1e-9)
            assert_allclose(found.state_mean, mean[:, :5], 0, 1e-9)
            assert np.shape(found.state_diffuse) == (DATES, 5)
            assert not np.asarray(found.state_diffuse).any()
    for at in (0, -1):
        with pytest.raises(sj.InputError, match="inf at position"):
            sj.smooth(model, np.where(np.arange(DATES) == at % DATES, np.inf, y))
    with pytest.raises(sj.InputError, match=r"ar\.L1"):
        sj.smooth(MODEL.with_params({"ar.L1": 1.5}), y)


@pytest.mark.usefixtures("fused")
def test_a_transition_that_is_far_from_a_shift():
    rng = np.random.default_rng(0)
    arrays = {
        "transition": 0.3 * rng.normal(size=(7, 7)),
        "observation": rng.normal(size=(1, 7)),
        "state_cov": np.diag(np.arange(7.0)),
        "obs_cov": np.zeros((1, 1)),
    }
    y = np.where(np.arange(DATES) % 5 < 2, np.nan, rng.normal(size=DATES))
    found = fast(sj.StateSpace(**arrays, initial=sj.Initial(cov=np.eye(7))), y, LOW_RANK)
    mean, cov = dense.condition(dense.joint(arrays, DATES, np.zeros(7), np.eye(7), np.eye(7, 0)), y)
    blocks = cov[DATES:, DATES:].reshape(DATES, 7, DATES, 7)[range(DATES), :, range(DATES)]
    assert_allclose(found.state_mean.ravel(), mean[DATES:], 0, 1e-9)
    assert_allclose(found.state_cov, blocks, 0, 1e-9)


@pytest.mark.usefixtures("fused")
def test_a_long_sample_keeps_its_digits_at_unit_roots():
    """A line with a fixed pattern is a regression, whose covariance has a closed form."""
    rng, dates = np.random.default_rng(0), np.arange(160)
    values = dict(zip(ORDER, [0.0, 0.0, 0.0, 0.0, 0.0, 0.5], strict=True))
    y = np.where(rng.random(160) < 0.3, np.nan, 1e4 + dates + rng.normal(size=160))
    design = np.column_stack([dates - 80, np.eye(3)[dates % 3]])
    seen = design[~np.isnan(y)]
    found = fast(MODEL.with_params(values), y, ANY_GAPS)
    assert_allclose(found.signal, design @ np.linalg.lstsq(seen, y[~np.isnan(y)])[0], 0, 1e-8)
    spread = 0.5 * (design @ np.linalg.inv(seen.T @ seen) * design).sum(axis=1)
    assert_allclose(found.signal_var, spread, 1e-8)


@pytest.mark.usefixtures("fused")
@pytest.mark.parametrize("plan", [ANY_GAPS, CHAIN])
def test_an_observation_that_varies_and_an_input_that_drives_the_states(plan):
    rng = np.random.default_rng(3)
    arrays = {
        "transition": np.array([[1.0, 0.4], [0.0, 0.7]]),
        "observation": rng.normal(size=(DATES, 1, 2)),
        "state_cov": np.array([[0.5, 0.1], [0.1, 0.3]]),
        "obs_cov": np.array([[0.4]]),
        "cross_cov": np.array([[0.1], [-0.2]]),
        "state_intercept": rng.normal(size=(DATES, 2)),
    }
    model = sj.StateSpace(**arrays, initial=sj.Initial(cov=np.diag([0, 2]), diffuse=[True, False]))
    moments = dense.joint(arrays, DATES, np.zeros(2), np.diag([0, 2]), np.eye(2, 1))
    for gaps in (slice(0), slice(5), slice(1, None, 2), slice(-6, None)):
        y = rng.normal(size=DATES)
        y[gaps] = np.nan
        (mean, cov), found = dense.condition(moments, y), fast(model, y, plan)
        blocks = cov[DATES:, DATES:].reshape(DATES, 2, DATES, 2)[range(DATES), :, range(DATES)]
        assert_allclose(found.interpolated, mean[:DATES], 0, 1e-9)
        assert_allclose(found.interpolated_var, np.diag(cov)[:DATES], 0, 1e-9)
        assert_allclose(found.state_mean.ravel(), mean[DATES:], 0, 1e-9)
        assert_allclose(found.state_cov, blocks, 0, 1e-9)


@pytest.mark.usefixtures("fused")
def test_the_components_of_a_noisy_autoregression():
    """The cycle has the latest shock, so it needs the covariance of the state with the noise."""
    lags, y = np.abs(np.arange(DATES)[:, None] - np.arange(DATES)), np.cos(np.arange(DATES))
    y[[0, 1, 7, 8, 15, -1]] = np.nan
    seen = ~np.isnan(y)
    for phi, error in [(0.6, 0.3), (-0.9, 0.0), (0.999, 1.0)]:
        model = sj.SARIMA((1, 0, 0), ar=[phi], mean=False) + sj.Irregular(sigma2=error)
        found, cov = sj.decompose(model, y), phi**lags / (1 - phi**2)
        weights = np.linalg.solve((cov + error * np.eye(DATES))[seen][:, seen], cov[seen])
        assert_allclose(found.parts["sarima"], y[seen] @ weights, 0, 1e-9)
        variances = np.diag(cov - cov[:, seen] @ weights)
        assert_allclose(found.stderr.parts["sarima"] ** 2, variances, 0, 1e-9)
