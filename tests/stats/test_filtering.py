"""Prewhitening, transfer-function filters and preliminary estimates."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz
from scipy.signal import lfilter, unit_impulse

from ssjax import stats
from ssjax.core.errors import InputError
from ssjax.models.arima.sarima import SARIMA
from tests.reference import A, W, external


def arima(ar=(1,), ma=(1,), difference=(1,), **params):
    polynomials = SimpleNamespace(ar=np.array(ar), ma=np.array(ma), difference=np.array(difference))
    return SimpleNamespace(polynomials=lambda: polynomials, params=params)


def weights(ar, ma, n):
    """The matrix that maps n shocks to n values of an ARMA process started from rest."""
    return toeplitz(lfilter(ma, ar, unit_impulse(n)), np.zeros(n))


@pytest.mark.parametrize(
    "ar, ma",
    [([1], [1]), ([1, -0.5, 0.3], [1]), ([1], [1, -1]), ([1, -0.6], [1, 0.4, 0, 0, -0.5, -0.2])],
)
def test_prewhitening_gives_the_expected_shocks(ar, ma):
    loadings = weights(ar, ma, 240)[-40:]
    expected = loadings.T @ np.linalg.solve(loadings @ loadings.T, A[1:41])
    found = stats.prewhiten(arima(ar, ma, [1, -1]), W[:41], demean=False)
    assert_allclose(found, expected[-40:], atol=1e-10)


def test_prewhitening_takes_a_fit_and_keeps_labels():
    fit = SimpleNamespace(model=arima([1, -0.6], [1, 0.4], [1, -1]))
    frame = pd.DataFrame({"x": W, "y": np.r_[np.nan, W[1:]]}, index=range(10, 210))
    found = stats.prewhiten(fit, frame, backforecast=False)
    assert list(found) == ["x", "y"] and found.index[0] == 11
    assert_allclose(found["x"], lfilter([1, -0.6], [1, 0.4], A[1:] - A[1:].mean()))
    assert_allclose(found["y"], np.r_[np.nan, lfilter([1, -0.6], [1, 0.4], A[2:] - A[2:].mean())])


def test_a_moving_average_is_made_invertible():
    kept = [1, 0.3]
    flipped = stats.prewhiten(arima(ma=np.convolve(kept, [1, -2, 4])), A)
    assert_allclose(flipped, stats.prewhiten(arima(ma=np.convolve(kept, [1, -0.5, 0.25])), A))


def test_prewhitening_refuses_what_is_no_filter():
    with pytest.raises(InputError, match="SARIMA model or its fit first"):
        stats.prewhiten(A, arima())
    with pytest.raises(InputError, match="not stationary"):
        stats.prewhiten(arima([1, -1]), A)
    with pytest.raises(InputError, match="position 2"):
        stats.prewhiten(arima(), [1, 2, np.nan, 4])


def test_the_filter_is_its_difference_equation():
    x, z = np.r_[np.zeros(3), A], np.zeros(203)
    for t in range(3, 203):
        z[t] = 0.5 * z[t - 1] - 0.2 * z[t - 2] + 2 * x[t - 2] + 0.7 * x[t - 3]
    assert_allclose(stats.transfer_filter(A, [2, 0.7], [0.5, -0.2], delay=2), z[3:], atol=1e-12)


@pytest.mark.parametrize("difference", [[1], [1, -1], [1, -2, 1], [1, 0, 0, 0, -1]])
def test_backforecasts_are_conditional_expectations(difference):
    ar, ma, mean, past, lost = [1, -0.6], [1, 0.4], 0.3, 100, len(difference) - 1
    x = W[:30]
    loadings = weights(ar, ma, 230 - lost)[100:]
    cov, changes = loadings @ loadings.T, np.convolve(x, difference, "valid")
    earlier = mean + cov[:past, past:] @ np.linalg.solve(cov[past:, past:], changes - mean)
    levels = np.r_[np.zeros(past), x]
    for t in reversed(range(past)):
        known = levels[t + 1 : t + lost + 1] @ np.array(difference[::-1][1:])
        levels[t] = (earlier[t] - known) / difference[-1]
    model = arima(ar, ma, difference, mean=mean, sigma2=1.0)
    assert_allclose(
        stats.transfer_filter(x, [1, 2], [0.7], delay=3, input_model=model),
        lfilter([0, 0, 0, 1, 2], [1, -0.7], levels)[past:],
    )


def test_backforecasts_need_a_stable_filter_and_a_known_past():
    with pytest.raises(InputError, match="never forgets"):
        stats.transfer_filter(A, [1], [1], input_model=arima())
    with pytest.raises(InputError, match="regressors"):
        stats.transfer_filter(A, [1], input_model=arima(x1=2.0))


@pytest.mark.parametrize(
    "omega, delta", [([2], []), ([2, -1, 3], []), ([2], [0.5, -0.3]), ([2, 1, 0.5], [0.8])]
)
def test_estimates_recover_an_exact_response(omega, delta):
    response = stats.transfer_filter(unit_impulse(200), omega, delta, delay=2)
    found = stats.transfer_estimates(
        response, numerator=len(omega) - 1, denominator=len(delta), delay=2
    )
    assert_allclose(np.r_[found.omega, found.delta], omega + delta)
    assert_allclose(found.implied, response, atol=1e-12)
    assert found.gain == pytest.approx(response.sum())


def test_estimates_flag_instability_and_refuse_a_wrong_delay():
    found = stats.transfer_estimates([1, 2, 4], denominator=1)
    assert not found.stable and found.gain is None and "unstable" in found.summary()
    with pytest.raises(InputError, match="does not determine"):
        stats.transfer_estimates([0, 1, 0.5], denominator=1)


def test_gas_furnace_identification_lands_near_the_fitted_model():
    # Box and Jenkins (1976, chapter 11): the input's AR(3), the delay and the final estimates.
    white = stats.prewhiten(arima([1, -1.97, 1.37, -0.34]), external("gas_furnace"))
    cross = stats.ccf(white["gas_rate"], white["co2"], lags=10)
    assert np.flatnonzero(cross.signs()[10:] != ".")[0] == 3
    found = stats.transfer_estimates(cross.impulse_response, numerator=2, denominator=1, delay=3)
    assert_allclose(np.r_[found.omega, found.delta], [-0.53, -0.37, -0.51, 0.57], atol=0.075)


def test_a_sarima_model_is_a_filter():
    values = {"ar.L1": 0.6, "ma.S.L4": -0.5, "mean": 0.3}
    model = SARIMA((1, 1, 0), (0, 0, 1, 4), mean=True).with_params(values)
    same = arima([1, -0.6], [1, 0, 0, 0, -0.5], [1, -1], mean=0.3)
    assert_allclose(stats.prewhiten(model, W), stats.prewhiten(same, W))
    assert_allclose(
        stats.transfer_filter(W, [1], [0.7], input_model=model),
        stats.transfer_filter(W, [1], [0.7], input_model=same),
    )
