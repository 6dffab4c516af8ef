"""What only a fused program runs on the fast path, against dense algebra."""

import jax
import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.signal import lfilter

import ssjax as sj
from ssjax.core.invertibility import invertible_twin
from ssjax.estimation.likelihood import loglike_program
from ssjax.kernels.linear.conditioning import _mean_precision
from ssjax.kernels.linear.filters import Chandrasekhar
from ssjax.kernels.sample import Block
from ssjax.runtime.compilation import compiled
from tests import dense
from tests.reference import noise

ROWS, STEPS = 60, 9
pytestmark = pytest.mark.usefixtures("fused")


def sarima(seed):
    """By turns with a root beside, on or inside the unit circle."""
    ar, seasonal_ar, ma, seasonal_ma = np.random.default_rng(seed).uniform(-0.9, 0.9, 4)
    ar, ma = [(ar, ma), (0.99, ma), (ar, -1.0), (ar, 1.5), (0.0, 0.0)][seed % 5]
    values = {"ar": ar, "ma": ma, "seasonal_ar": seasonal_ar, "seasonal_ma": seasonal_ma}
    return sj.SARIMA((1, 0, 1), (1, 1, 1, 4), mean=0.3, beta=2.0, sigma2=1.7, **values)


@compiled
def fast_forecasts(model, sample):
    return Chandrasekhar().forecast(model.process(sample.exog), sample, STEPS)


def test_forecasts_of_one_series():
    for seed in range(15):
        model, x, y = sarima(seed), noise(seed + 50, ROWS + STEPS), 3 * noise(seed, ROWS)
        # In levels the dense algebra would lose the digits, so it forecasts the differences.
        ar, ma, difference = model.polynomials()
        net = np.r_[y, [np.nan] * STEPS] - 2 * x
        moments = dense.arima_joint(ar, ma, [1.0], 1.7, ROWS + STEPS - 4, 0.3)
        changes, cov = dense.condition(moments, net[4:] - net[:-4])
        mean = lfilter([1.0], difference, np.r_[net[:4], changes]) + 2 * x
        sums = lfilter([1.0], difference, np.eye(STEPS), axis=0)
        ahead = fast_forecasts(model, Block.of(y[:, None], x[:, None]).sample())
        np.testing.assert_allclose(ahead.mean[:, 0], mean[ROWS:], rtol=1e-8)
        variances = np.diag(sums @ cov[-STEPS:, -STEPS:] @ sums.T)
        np.testing.assert_allclose(ahead.cov.ravel(), variances, rtol=1e-8)


def test_forecasts_of_several_series():
    for seed in range(4):
        arrays, y = dense.random_system(seed, 0), noise(seed, 2 * ROWS).reshape(-1, 2)
        x = noise(seed, ROWS + STEPS)[:, None]
        longer = np.vstack([y, np.full((STEPS, 2), np.nan)])
        mean, cov = dense.condition(dense.default_joint(arrays, 0, x), longer)
        ahead = fast_forecasts(sj.StateSpace(**arrays), Block.of(y, x).sample())
        cells = np.arange(2 * ROWS, 2 * (ROWS + STEPS)).reshape(STEPS, 2)
        np.testing.assert_allclose(ahead.mean, mean[cells], rtol=1e-8, atol=1e-10)
        np.testing.assert_allclose(ahead.cov, cov[cells[..., None], cells[:, None]], rtol=1e-8)


def test_likelihoods_with_a_few_holes():
    for seed in range(15):
        model, x, y = sarima(seed), noise(seed + 50, ROWS), 3 * noise(seed, ROWS)
        y[np.random.default_rng(seed).choice(ROWS, seed % 4 + 1, replace=False)] = np.nan
        sample = Block.of(y[:, None], x[:, None]).sample()
        moments = dense.arima_joint(*model.polynomials(), 1.7, ROWS, 0.3)
        value = loglike_program(model, sample, filter=Chandrasekhar(4))[0]
        assert value == pytest.approx(dense.loglike(moments, y - 2 * x), rel=1e-9)


def test_the_bound_on_the_precision_holds_with_roots_on_the_circle():
    rng, bound = np.random.default_rng(0), jax.jit(_mean_precision, static_argnums=1)
    for trial in range(60):
        angles = [rng.uniform(0, np.pi, 2), np.zeros(2), np.repeat(rng.uniform(0, np.pi), 2)]
        roots = rng.choice([1.0, 0.97, 0.5]) * np.exp(1j * angles[trial % 3])
        roots[1] *= trial % 3 != 1  # a fourfold root is beyond the dense algebra
        ma = np.poly(np.r_[roots, roots.conj()]).real
        ma_cov = np.correlate(ma, ma, "full")[4:]
        precision = np.linalg.inv(toeplitz(np.r_[ma_cov, np.zeros(155)]))
        with jax.enable_x64(True):
            assert bound(ma_cov, 160) >= np.diag(precision).mean()


@pytest.mark.parametrize("order", [1, 2])
def test_a_traced_twin_is_that_of_the_roots(order):
    given = np.random.default_rng(order).uniform(-3, 3, (200, order, 1, 1))
    cov = np.full((200, 1, 1), 1.7)
    with jax.enable_x64(True):
        traced = jax.jit(invertible_twin)(given, cov)
    for found, expected in zip(traced, invertible_twin(given, cov), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9)
