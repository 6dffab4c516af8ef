"""The filter for one series with many gaps, against dense algebra."""

import numpy as np
import pytest

import ssjax as sj
from ssjax.estimation.likelihood import concrete_loglike, loglike_program
from ssjax.kernels.linear.filters import Kalman, ScalarKalman
from ssjax.kernels.sample import Block
from tests import dense
from tests.models.processes import added, arima
from tests.reference import noise

ROWS = 60
pytestmark = pytest.mark.usefixtures("fused")


def gapped(seed):
    """Gaps anywhere; by turns also a late start, an early end and a season that is never seen."""
    y = np.where(np.random.default_rng(seed).random(ROWS) < 0.3, np.nan, 3 * noise(seed, ROWS))
    y[[slice(0), slice(9), slice(50, None), slice(1, None, 4)][seed % 4]] = np.nan
    return y


def check(model, moments, y, exog=None, effect=0.0):
    block = Block.of(y[:, None], np.zeros((ROWS, 0)) if exog is None else exog[:, None])
    value, rounding = loglike_program(model, block.sample(), filter=ScalarKalman())
    assert 0 < rounding < 5000
    assert value == pytest.approx(dense.loglike(moments, y - effect), rel=1e-9)


@pytest.mark.parametrize("d", [0, 1])
def test_sarima_with_roots_on_and_beside_the_circle(d):
    for seed in range(16):
        ar, seasonal_ar, ma, seasonal_ma = np.random.default_rng(seed).uniform(-0.9, 0.9, 4)
        # With differences too, such a root would cost the dense algebra its own digits.
        ar, ma = (0.999, ma) if seed % 5 == d == 0 else (ar, [ma, -1.0, 1.5][seed % 3])
        values = {"ar": ar, "ma": ma, "seasonal_ar": seasonal_ar, "seasonal_ma": seasonal_ma}
        model = sj.SARIMA((1, d, 1), (1, d, 1, 4), mean=0.3, beta=2.0, sigma2=1.7, **values)
        x = noise(seed + 50, ROWS)
        check(
            model, dense.arima_joint(*model.polynomials(), 1.7, ROWS, 0.3), gapped(seed), x, 2 * x
        )


def test_components_with_variances_at_zero():
    for seed in range(8):
        level, season = np.array([seed & 1, seed & 2]) * 0.4
        model = (
            sj.LocalLevel(sigma2=level) + sj.Seasonal(4, sigma2=season) + sj.Irregular(sigma2=1.0)
        )
        walk = arima(ROWS, difference=[1, -1], sigma2=level)
        seasonal = arima(ROWS, difference=[1, 1, 1, 1], sigma2=season)
        check(model, added(walk, seasonal, arima(ROWS)), gapped(seed))


def test_a_fit_with_many_gaps_is_that_of_the_general_filter():
    y = np.log(sj.datasets.load("airline")["passengers"].to_numpy(float))
    y[np.random.default_rng(0).random(144) < 0.2] = np.nan
    model = sj.SARIMA((0, 1, 1), (0, 1, 1, 12))
    fit, general = sj.fit(model, y), sj.fit(model, y, algorithm="kalman")
    assert fit._record.filter == ScalarKalman()
    np.testing.assert_allclose(fit.params, general.params, rtol=1e-5)
    np.testing.assert_allclose(fit.stderr, general.stderr, rtol=1e-5)
    exact = concrete_loglike(fit.model, Block.of(y[:, None], np.zeros((144, 0))), Kalman())
    assert fit.loglike == pytest.approx(exact, rel=1e-12)
