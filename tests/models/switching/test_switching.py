"""Kim's filter, against every path of regimes, and against the models that it contains."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import ssjax as sj
from tests import dense
from tests.io.saved.families import NILE, fixture
from tests.models.switching.enumeration import CHAIN, autoregression, enumerated, level

# At their true sizes, these few structures compile sooner than the kernels that models share.
pytestmark = pytest.mark.usefixtures("fused")
RNG = np.random.default_rng(0)


def test_a_first_order_var_with_a_driven_chain_is_exact():
    ar = [[[[0.5, 0.2], [-0.3, 0.1]]], [[[-0.4, 0.0], [0.3, 0.7]]]]
    models, moments = autoregression([[0, 1], [2, -1]], ar, [[[1, 0.3], [0.3, 2]], np.eye(2) / 2])
    model = sj.Switching(models, transition=CHAIN, transition_exog=["u"])
    model = model.with_params({"p[0,1].u": 0.8, "p[1,0].u": -0.5})
    y, u = RNG.normal(size=(7, 2)), RNG.normal(size=7)
    y[-1, 0] = np.nan
    odds = CHAIN * np.exp(np.multiply.outer(u, [[0, 0.8], [-0.5, 0]]))
    loglike, paths, chances = enumerated(moments, y, chains := odds / odds.sum(2, keepdims=True))
    found = sj.regimes(model, y, u)
    assert_allclose(found.loglike, loglike, rtol=1e-12)
    assert_allclose(found.smoothed[:, 1], chances @ paths, atol=1e-12)
    assert_allclose(found.transitions, chains, atol=1e-14)
    means = [dense.condition(moments(path), y)[0] for path in paths]
    assert_allclose(found.signal.ravel(), chances @ means, atol=1e-10)


def kim_by_hand(y, moves, noises):
    """For a local level. Rows are the old regime, and columns the new."""
    chances, mean, var, total = np.array([5, 2]) / 7, np.full(2, y[0]), noises, 0.0
    for value in y[1:]:
        pairs, mean, var = chances[:, None] * CHAIN, mean[:, None], var[:, None] + moves
        if not np.isnan(value):
            pairs = pairs * norm.pdf(value, mean, np.sqrt(var + noises))
            mean, var = mean + var / (var + noises) * (value - mean), var * noises / (var + noises)
        total, chances = total + np.log(pairs.sum()), pairs.sum(axis=0) / pairs.sum()
        weights = pairs / pairs.sum(axis=0)
        centre = (weights * mean).sum(axis=0)
        mean, var = centre, (weights * (var + (mean - centre) ** 2)).sum(axis=0)
    return total


def test_a_local_level_is_exact_until_a_collapse_and_then_close():
    models, moments = level([0.1, 2.0], [1.0, 0.5])
    model, y = sj.Switching(models, transition=CHAIN), np.array([3, 2.2, np.nan, 5, 4.6, 8, 7.5])
    assert_allclose(sj.regimes(model, y[:2]).loglike, enumerated(moments, y[:2])[0], rtol=1e-12)
    found, (loglike, paths, chances) = sj.regimes(model, y), enumerated(moments, y)
    assert 1e-6 < abs(found.loglike - loglike) < 0.05
    assert_allclose(found.smoothed[:, 1], chances @ paths, atol=0.1)
    assert_allclose(found.loglike, kim_by_hand(y, np.array([0.1, 2]), np.array([1, 0.5])), 1e-12)
    # Regimes that are the same are one linear model, whose smoother this then is.
    same = sj.regimes(model.with_params({"level.sigma2[1]": 0.1, "irregular.sigma2[1]": 1.0}), y)
    joint = moments([0] * 7)
    with_level = np.block([[joint.cov, walk := joint.cov - np.eye(7)], [walk, walk]])
    expected = dense.condition(dense.Joint(np.zeros(14), np.ones((14, 1)), with_level), y)[0]
    assert_allclose(same.state_mean[:, 0], expected[7:], rtol=1e-10)


def test_equal_regimes_are_their_one_model_however_it_is_written():
    arrays, (y, x) = dense.random_system(0, 1, size=2, width=1), dense.random_data(0, 20, 1)
    arima = sj.SARIMA((1, 1, 1), ar=[0.5], ma=[0.4], mean=0.2, exog=1, beta=[0.7])
    moments = dense.arima_joint([1, -0.5], [1, 0.4], [1, -1], 1.0, 20, 0.2)
    for model, expected in [
        (arima, dense.loglike(moments, y - 0.7 * x)),
        (sj.StateSpace(**arrays), dense.loglike(dense.default_joint(arrays, 1, x), y)),
    ]:
        assert_allclose(sj.loglike(sj.Switching([model] * 2), y, x), expected, rtol=1e-10)


def test_a_switching_mean_is_fitted_and_forecast_as_by_hamiltons_filter():
    model = sj.Switching([sj.SARIMA((0, 0, 0))] * 2, shared=["sigma2"])
    fit, peer = sj.fit(model, NILE), sj.load(fixture("markov"))
    assert fit.converged and fit.params["sigma2[0]"] == fit.params["sigma2[1]"]
    names = ["p[0,0]", "p[1,1]", "mean[0]", "mean[1]", "sigma2[0]"]
    assert_allclose(fit.params[names], peer.params, rtol=1e-5)
    assert_allclose(fit.loglike, peer.loglike, atol=1e-8)

    # After a high and a low year, the next is a mixture of the two regimes.
    model, means = fit.model.with_params({"p[0,0]": 0.9, "p[1,1]": 0.75}), fit.params[names[2:4]]
    y, std = np.array([1200.0, 950.0]), fit.params["sigma2[0]"] ** 0.5
    chances = np.array([0.25, 0.1])
    for value in y:
        chances = (chances * norm.pdf(value, means, std)) @ CHAIN
    chances, forecast = chances / chances.sum(), sj.forecast(model, y, 1)
    assert_allclose(forecast.mean, chances @ means)
    assert_allclose(chances @ norm.cdf(forecast.quantile(0.1), means, std), 0.1)
    paths = sj.simulate(model, 0, 2, paths=20_000)
    spread = 10 / 49 * np.ptp(means) ** 2  # of the mean, under the long-run chances 5/7 and 2/7
    assert_allclose(paths.mean(axis=1), np.array([5, 2]) @ means / 7, rtol=0.005)
    assert_allclose(np.cov(paths)[0], [std**2 + spread, 0.65 * spread], rtol=0.08)


def test_regimes_are_numbered_by_their_means_unless_told_apart():
    models = [sj.SARIMA((0, 0, 0), mean=mean, sigma2=mean) for mean in (3.0, 1.0)]
    model = sj.Switching(models, transition=CHAIN, transition_exog=["u"])
    values = np.array([[0.9, 0.75, 0.5, -2.0, 3.0, 3.0, 1.0, 1.0]])
    assert_allclose(model.canonical(values), [[0.75, 0.9, -2.0, 0.5, 1.0, 1.0, 3.0, 3.0]])
    assert model.fix(["mean[0]"]).canonical(values) is values
    assert [each.params for each in model.models] == [each.params for each in models]


@pytest.mark.parametrize(
    ("models", "keywords", "message"),
    [
        (sj.LocalLevel(), {}, "a list with one linear model for each regime"),
        ([sj.LocalLevel(), sj.GARCH()], {}, "Regime 1 must be a linear Gaussian model"),
        ([sj.LocalLevel(), sj.VARMAX(2, (1, 0, 0))], {}, r"regimes are for \[1, 2\] series"),
        ([sj.Irregular()] * 2, {"shared": ["mean"]}, "shared has 'mean'"),
        ([sj.Irregular()] * 2, {"transition": np.eye(2)}, "no single long-run law"),
        ([sj.LocalLevel(), sj.Irregular()], {}, "do not have the same unit roots"),
    ],
)
def test_a_wrong_model_is_named(models, keywords, message):
    with pytest.raises(sj.InputError, match=message):
        sj.loglike(sj.Switching(models, **keywords), np.arange(5.0))
