import numpy as np
import pytest
from statsmodels.tsa.vector_ar.vecm import VECM

import ssjax as sj
from ssjax.core.errors import InputError
from tests.stats.cointegrated import CASES, Y


def recursion(estimate, y, steps):
    path = list(y)
    for _ in range(steps):
        past = sum(matrix @ path[-lag] for lag, matrix in enumerate(estimate.ar, 1))
        path.append(past + estimate.constant + estimate.slope * (len(path) + 1))
    return np.array(path[len(y) :])


@pytest.mark.parametrize("case", CASES)
def test_forecasts_match_statsmodels(case):
    estimate = sj.stats.johansen(Y, lags=1, deterministic=case).estimate(1)
    forecast = sj.forecast(sj.ErrorCorrection(estimate), Y, 8)
    peer = VECM(Y, k_ar_diff=1, coint_rank=1, deterministic=CASES[case]).fit()
    mean, _, upper = peer.predict(8, alpha=0.3173105078629141)  # one standard error
    np.testing.assert_allclose(forecast.mean, mean, rtol=1e-8)
    np.testing.assert_allclose(forecast.stderr, upper - mean, rtol=1e-8)


@pytest.mark.parametrize(
    ("case", "lags", "rank", "n_params"),
    [("restricted_trend", 0, 0, 3 + 6), ("restricted_constant", 1, 2, 6 + 2 + 2 + 9 + 6)],
)
def test_the_likelihood_is_johansens(case, lags, rank, n_params):
    estimate = sj.stats.johansen(Y, lags=lags, deterministic=case).estimate(rank)
    model = sj.ErrorCorrection(estimate)
    assert sj.loglike(model, Y) == pytest.approx(estimate.loglike, rel=1e-10)
    assert len(model.params) == n_params


def test_leading_gaps_units_and_restrictions():
    y = np.vstack([np.full((3, 3), np.nan), Y * [1e-6, 1, 1e6]])
    estimate = sj.stats.johansen(y, deterministic="trend").restrict(1, beta=[0, 4, 1e-6]).estimate
    model = sj.ErrorCorrection(estimate)
    assert "beta[0,0]" in model.params and "beta[1,0]" not in model.params
    np.testing.assert_allclose(sj.forecast(model, y, 8).mean, recursion(estimate, y, 8), rtol=1e-8)


def test_a_test_result_is_not_an_estimate():
    with pytest.raises(InputError, match=r"estimate\(rank\)"):
        sj.ErrorCorrection(sj.stats.johansen(Y))
