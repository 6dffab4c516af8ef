"""Two families written outside the package, with `ssjax.extend` alone, get every procedure."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssjax as sj
from ssjax import extend as ex

NILE = sj.datasets.load("nile")["flow"].to_numpy(float)
COUNTS = np.random.default_rng(0).poisson(4.0, 120).astype(float)


@ex.register
class ExponentialSmoothing(ex.LinearModel, ex.HasGuesses, ex.Saveable):
    alpha: ex.Parameter
    sigma2: ex.Parameter
    n_series = 1

    def __init__(self):
        self.alpha = ex.parameter(0.5, "alpha", role="lag", lower=0.0, upper=1.0)
        self.sigma2 = ex.parameter(1.0, "sigma2", role="scale", lower=0.0)

    def _system(self, exog):
        ma = jnp.stack([1.0, self.alpha.value - 1]).reshape(2, 1, 1)
        cov = jnp.reshape(self.sigma2.value, (1, 1))
        return ex.observer_system(jnp.ones((1, 1, 1)), ma, cov, difference=((1.0, -1.0),))

    def guess(self, y, exog):
        return [self.with_params({"alpha": 0.25, "sigma2": np.nanvar(np.diff(y[:, 0]))})]

    def recipe(self):
        return "ExponentialSmoothing", {}


class PoissonFilter(ex.Filter):
    def innovations(self, rate, sample):
        y, seen, mean = sample.filled, sample.seen, jnp.full(sample.y.shape, rate)
        terms = jnp.where(seen, y * jnp.log(rate) - rate - jax.lax.lgamma(y + 1), 0.0)[:, 0]
        errors, log_var = seen * (y - rate) / jnp.sqrt(rate), seen * jnp.log(rate)
        return ex.Innovations(mean, mean[..., None], mean > 0, errors, log_var, seen, terms)

    def likelihood(self, rate, sample):
        return ex.likelihood_of_terms(self.innovations(rate, sample).terms, sample.seen.sum())

    def forecast(self, rate, sample, steps):
        mean = jnp.full((steps, 1), rate)
        return ex.Prediction(mean, mean[..., None], mean > 0)


@ex.register
class Poisson(ex.Model, ex.HasGuesses, ex.Saveable):
    rate: ex.Parameter
    n_series = 1

    def __init__(self):
        self.rate = ex.parameter(1.0, "rate", role="positive", lower=0.0)

    def process(self, exog):
        return self.rate.value

    def filter_for(self, holes):
        return PoissonFilter()

    def guess(self, y, exog):
        return [self.with_params({"rate": np.nanmedian(y) + 0.5})]

    def recipe(self):
        return "Poisson", {}


def smoothing_answers():
    fit = sj.fit(sj.SARIMA((0, 1, 1)), NILE)
    return fit.params + [1, 0], fit.stderr, fit.forecast(3).mean


def poisson_answers():
    return [COUNTS.mean()], [np.sqrt(COUNTS.mean() / len(COUNTS))], COUNTS.mean()


@pytest.mark.parametrize(
    ("model", "y", "start", "answers"),
    [
        (ExponentialSmoothing(), NILE, 0.25, smoothing_answers),
        (Poisson(), COUNTS, np.median(COUNTS) + 0.5, poisson_answers),
    ],
)
def test_a_new_family_gets_every_procedure(model, y, start, answers, tmp_path):
    params, stderr, ahead = answers()
    assert next(iter(sj.preliminary(model, y).params.values())) == start
    fit = sj.fit(model, y)
    fit.save(tmp_path / "fit")
    for each in (fit, sj.fit_many(model, [y[:60], y])[1], sj.load(tmp_path / "fit")):
        assert each.converged and type(each.model) is type(model)
        assert_allclose(each.params, params, rtol=1e-5)
        assert_allclose(each.stderr, stderr, rtol=1e-4)
        assert_allclose(each.forecast(3).mean, ahead, rtol=1e-6)


def test_a_new_family_is_estimated_under_jit():
    with jax.enable_x64(True):
        assert_allclose(jax.jit(sj.estimate)(Poisson(), COUNTS).params["rate"], COUNTS.mean(), 1e-5)


def test_a_linear_family_adds_to_others():
    step = (np.arange(100) >= 28).astype(float)
    total = sj.fit(ExponentialSmoothing() + sj.Regression(1), NILE, step)
    bounded = sj.SARIMA((0, 1, 1), exog=1).bound({"ma.L1": (-1, 0)})
    assert_allclose(total.loglike, sj.fit(bounded, NILE, step).loglike, atol=1e-6)
    with pytest.raises(sj.InputError, match="linear"):
        Poisson() + sj.Irregular()
