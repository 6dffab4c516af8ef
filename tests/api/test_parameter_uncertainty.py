"""Intervals that include the error in the estimates."""

from typing import ClassVar

import equinox as eqx
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import ssjax as sj
from ssjax.estimation.quantiles import Mixtures, quantile
from ssjax.kernels.laws import Law, Mixture, Points, Scaled
from tests.reference import noise

WHITE, WIDER = sj.SARIMA((0, 0, 0)), {"parameter_uncertainty": True}
X = pd.DataFrame({"a": noise(1, 15), "b": noise(2, 15)})
Y = (1 + 0.4 * X["a"] + noise(3, 15))[:12]


def by_least_squares(y, x):
    x = sm.add_constant(x)
    frame = sm.OLS(y, x[: len(y)]).fit().get_prediction(x).summary_frame(alpha=0.1)
    return frame[["mean", "obs_ci_lower", "obs_ci_upper"]]


def ends(forecast):
    return forecast.to_frame(0.9)[["mean", "lower", "upper"]]


@pytest.mark.parametrize("objective", ["exact", "marginal"])
def test_a_regression_has_the_textbook_interval(objective):
    fit, expected = sj.fit(WHITE, Y, X[:12], objective=objective), by_least_squares(Y, X)
    found = fit.forecast(3, X[12:], **WIDER)
    assert_allclose(ends(found), expected[12:], rtol=1e-5)
    assert_allclose(ends(fit.predict(end=14, exog=X[12:], **WIDER)), expected, rtol=1e-5)
    assert_allclose(found.back_transform().quantile(0.95), np.exp(expected.iloc[12:, 2]), rtol=1e-5)
    assert "error in the estimates" in repr(found) and not found.quantile_stderr(0.9).any()
    later = fit.update([0.0], X[12:13].to_numpy()).forecast(2, X[13:], **WIDER)
    assert_allclose(ends(later), expected[13:], rtol=1e-5)


def test_a_random_walk_with_drift():
    y, steps = (0.3 + noise(4, 12)).cumsum(), np.arange(1, 6)
    found = sj.fit(sj.SARIMA((0, 1, 0), mean=True), y).forecast(5, **WIDER)
    stderr = np.diff(y).std(ddof=1) * np.sqrt(steps + steps**2 / 11)
    assert_allclose(found.stderr, stderr, rtol=1e-5)
    assert_allclose(found.interval().upper - found.mean, stats.t.ppf(0.975, 10) * stderr, rtol=1e-5)


def test_an_autoregression():
    model, h = sj.SARIMA((1, 0, 0), mean=False), np.arange(1, 5)
    y = sj.simulate(model.with_params({"ar.L1": 0.7}), 1, 30)
    fit = sj.fit(model.fix({"sigma2": 1.0}), y)
    phi = fit.params["ar.L1"]
    information = (y[1:-1] ** 2).sum() + (1 + phi**2) / (1 - phi**2) ** 2
    added = (h * phi ** (h - 1) * y[-1]) ** 2 / information
    found = fit.forecast(4, **WIDER)
    assert_allclose(found.stderr**2, np.cumsum(phi ** (2 * h - 2)) + added, rtol=1e-6)
    # With the variance known, nothing makes the first step's tails heavy.
    assert found.quantile(0.975)[0] == pytest.approx(found.mean[0] + 1.959964 * found.stderr[0])


def test_coverage_on_short_samples():
    """The chance that each interval holds the next values is known, given the true model."""
    phi, h = 0.7, np.array([1, 4])
    model, spread = sj.SARIMA((1, 0, 0)), np.sqrt((1 - phi ** (2 * h)) / (1 - phi**2))
    panel = sj.simulate(model.with_params({"ar.L1": phi}), 0, 25, paths=60).T
    chances = []
    for y, fit in zip(panel, sj.fit_many(model, panel), strict=True):
        both = [fit.forecast(4, parameter_uncertainty=flag).interval() for flag in (False, True)]
        chances.append(
            np.diff(stats.norm(phi**h * y[-1], spread).cdf(np.array(both)[..., h - 1]), axis=1)
        )
    plain, wider = np.mean(chances, axis=0)[:, 0]
    assert (plain < 0.925).all() and (wider > plain + 0.025).all()
    assert_allclose(wider, 0.95, atol=0.035)


def test_fixed_values_add_nothing():
    fit = sj.fit(WHITE.fix({"mean": 1.0, "sigma2": 2.0}), Y)
    assert_allclose(fit.forecast(2, **WIDER).to_frame(), fit.forecast(2).to_frame())
    known = sj.fit(WHITE.fix({"sigma2": 2.0}), Y).forecast(1, **WIDER)
    assert_allclose(known.quantile(0.9), stats.norm.ppf(0.9, Y.mean(), np.sqrt(2 + 2 / 12)))


def test_an_estimate_on_a_bound_is_held_with_a_warning():
    fit = sj.fit(sj.SARIMA((0, 0, 0), exog=["a", "b"]).bound({"b": (5, None)}), Y, X[:12])
    with pytest.warns(sj.SsjaxWarning, match="b: on a bound"):
        found = fit.forecast(3, X[12:], **WIDER)
    expected = by_least_squares(Y - 5 * X["b"][:12], X[["a"]]).add(5 * X["b"], axis=0)
    assert_allclose(ends(found), expected[12:], rtol=1e-5)


def test_a_singular_covariance_keeps_the_directions_that_the_data_determine():
    class Twice(eqx.Module):
        a: float
        b: float

        def lower(self):
            return sj.SARIMA((0, 0, 0), mean=self.a + self.b, sigma2=2.0)

    fit = sj.fit(sj.Custom(Twice(0.0, 0.0)), Y)
    with pytest.warns(sj.SsjaxWarning, match="a, b: not determined"):
        assert_allclose(fit.forecast(1, **WIDER).stderr ** 2, 2 + 2 / 12, rtol=1e-6)


def test_refusals():
    with pytest.raises(sj.InputError, match="True or False"):
        sj.fit(WHITE, Y).forecast(1, parameter_uncertainty="delta")
    with pytest.warns(sj.SsjaxWarning):
        exact = sj.fit(sj.SARIMA((0, 1, 0), mean=True), np.arange(12.0))
    with pytest.raises(sj.InputError, match="fits the data exactly"):
        exact.forecast(1, **WIDER)


def test_draws_give_a_normal_mean_its_law():
    """A GARCH model with no dynamics is white noise, but takes the way of any other law."""
    values = {"omega": 2.0, "alpha.L1": 0.0, "beta.L1": 0.0}
    fit = sj.fit(sj.GARCH().fix(values), Y[:6], covariance="hessian")
    law = stats.norm(Y[:6].mean(), np.sqrt(2 + 2 / 6))
    found = fit.predict(4, 6, **WIDER)
    assert_allclose(found.stderr, law.std(), rtol=1e-6)
    assert_allclose(lower := found.quantile(0.05), law.ppf(0.05), atol=0.01)
    assert fit.forecast(1, **WIDER).quantile(0.05).item() == lower.iloc[-1]


def test_blending_and_thinning_keep_a_mixture():
    """Two draws, each an unequal mixture of 200 normals; and draws of plain values."""
    nodes, weights = np.linspace(-4, 4, 200), stats.norm.pdf(np.linspace(-4, 4, 200))
    laws = [Scaled((nodes + shift)[:, None], np.ones((1, 1))) for shift in (-1, 1)]
    each = [Mixtures.of([Mixture(law, weights[None] / weights.sum())], 1) for law in laws]
    blend = Mixtures.blended(
        [one.thinned(32, at) for one, at in zip(each, (0.25, 0.75), strict=True)]
    )
    expected = stats.norm.cdf(0.7, [-1, 1], np.sqrt(2)).mean()
    assert blend.cdf(np.full((1, 1, 1), 0.7)) == pytest.approx(expected, abs=1e-3)
    points = [
        Mixtures.of([Mixture(Points(x[None, :, None]))], 1) for x in np.arange(10.0).reshape(2, 5)
    ]
    assert quantile(Mixtures.blended(points), 0.75, *np.ones((2, 1, 1, 1))) == 7


def test_a_blend_of_counts_has_whole_quantiles():
    class Poisson(Law):
        is_whole: ClassVar[bool] = True
        rate: np.ndarray

        def cdf(self, x):
            return stats.poisson.cdf(x, self.rate)

    each = [Mixtures.of([Mixture(Poisson(np.full((1, 1, 1), rate)))], 1) for rate in (3.0, 9.0)]
    chances = stats.poisson.cdf(np.arange(30)[:, None], [3, 9]).mean(axis=1)
    assert quantile(Mixtures.blended(each), 0.9, *np.ones((2, 1, 1, 1))) == np.argmax(chances > 0.9)
