"""Nesting in inputs and in errors, against dense algebra on a long past."""

import numpy as np
import pytest
from scipy.signal import lfilter

import ssjax as sj
from ssjax.models.linear import outline_of
from tests import dense
from tests.models.processes import (
    added,
    arima,
    assert_agrees,
    filter_matrix,
    held,
    independent,
    mapped,
    shifted,
)
from tests.reference import W, noise

T, PAST = 40, 100
Y, X = np.column_stack([W[:T], W[T : 2 * T]]), 2 + noise(2, T)


def driven(response, inputs, errors):
    """The moments of rows `(y, u)`, for `y = response u + errors` and `u` from a long past."""
    recent = np.eye(T + PAST)[PAST:]
    blocks = np.block([[response[PAST:], np.eye(T)], [recent, np.zeros((T, T))]])
    return mapped(blocks[np.arange(2 * T).reshape(2, T).T.ravel()], independent(inputs, errors))


def transfer(errors):
    return sj.TransferFunction(sj.Input("u", omega=[0.3, 0.6], delta=[0.5]), errors)


RESPONSE = filter_matrix([0.3, 0.6], [1, -0.5], T + PAST)


def test_the_examples_of_e4():
    """Jerez, Sotoca and Casals, examples 2.4 to 2.6: the numbers of states, and the likelihoods."""
    errors = sj.SARIMA((2, 0, 1), ar=[0.6, -0.4], ma=[-0.8], mean=False)
    joint = sj.nest_inputs(transfer(errors), sj.SARIMA((1, 0, 0), ar=[0.7], mean=False, sigma2=0.3))
    assert (outline_of(joint).n_states, joint.n_series, joint.input_names) == (4, 2, ())
    inputs = arima(T + PAST, [1, -0.7], sigma2=0.3)
    assert_agrees(joint, driven(RESPONSE, inputs, arima(T, [1, -0.6, 0.4], [1, -0.8])), Y)

    factors = sj.nest_errors(
        sj.SARIMA((0, 1, 0), (0, 1, 0, 12)),
        sj.SARIMA((2, 0, 0), ar=[0.5, -0.3], mean=False, sigma2=0.2),
    )
    assert sj.filter(factors, W[:T]).state_mean.shape == (T, 15)
    difference = np.convolve([1, -1], [1, *[0] * 11, -1])
    expected = dense.loglike(arima(T, [1, -0.5, 0.3], [1], difference, 0.2), W[:T])
    assert sj.loglike(factors, W[:T]) == pytest.approx(expected, abs=1e-8)

    smooth = sj.SARIMA((0, 2, 0), sigma2=1 / 1600) + sj.Irregular()
    assert outline_of(smooth).n_states == 2
    expected = dense.loglike(
        added(arima(T, difference=[1, -2, 1], sigma2=1 / 1600), arima(T)), W[:T]
    )
    assert sj.loglike(smooth, W[:T]) == pytest.approx(expected, abs=1e-8)


WALK = sj.SARIMA((0, 1, 1), ma=[0.4], mean=0.2, sigma2=0.5)
WALKED = arima(T + PAST, [1], [1, 0.4], [1, -1], 0.5, 0.2)


def test_an_integrated_input_that_the_noise_differences_too():
    errors = sj.SARIMA((1, 1, 0), ar=[0.3], mean=0.1, exog=["u", "z"], beta=[0.7, -0.4])
    own = shifted(arima(T, [1, -0.3], [1], [1, -1], mean=0.1), -0.4 * X)
    moments = driven(RESPONSE + 0.7 * np.eye(T + PAST), WALKED, own)
    assert_agrees(sj.nest_inputs(transfer(errors), WALK, ["u"]), moments, Y, X)


def test_an_integrated_input_with_stationary_noise_is_cointegrated():
    joint = sj.nest_inputs(transfer(sj.SARIMA((1, 0, 0), ar=[0.3], mean=1.0)), WALK)
    assert_agrees(
        joint, driven(RESPONSE, WALKED, arima(T, [1, -0.3], mean=1.0)), Y, filter="kalman"
    )


def test_errors_that_are_a_sum_with_a_regression():
    outer = sj.SARIMA((1, 0, 1), ar=[0.5], ma=[0.3], mean=False)
    inner = sj.SARIMA((0, 1, 0), mean=0.2, beta=[0.8], sigma2=0.3) + sj.Irregular(sigma2=0.6)
    errors = added(
        arima(T + PAST, difference=[1, -1], sigma2=0.3, mean=0.2), arima(T + PAST, sigma2=0.6)
    )
    moments = mapped(filter_matrix([1, 0.3], [1, -0.5], T + PAST)[PAST:], errors)
    moments = shifted(moments, 0.8 * held([1, 0.3], [1, -0.5], X))
    assert_agrees(sj.nest_errors(outer, inner), moments, W[:T], X)


def test_errors_with_a_given_start_meet_an_outer_model_at_rest():
    inner = sj.StateSpace(
        transition=0.6, observation=1.0, state_cov=1.0, initial=sj.Initial(mean=0.0, cov=1.0)
    )
    model = sj.nest_errors(sj.SARIMA((1, 0, 0), ar=[0.5], mean=False), inner)
    moments = mapped(filter_matrix([1], np.convolve([1, -0.5], [1, -0.6]), T), arima(T))
    assert sj.loglike(model, W[:T]) == pytest.approx(dense.loglike(moments, W[:T]), abs=1e-8)


def test_the_airline_model_as_two_factors():
    """Box and Jenkins (1976), series G."""
    model = sj.nest_errors(sj.SARIMA((0, 1, 1)), sj.SARIMA((0, 0, 0), (0, 1, 1, 12)))
    y = np.log(sj.datasets.load("airline")["passengers"])
    for start in (None, {"ma.L1": -2.0}):
        fit = sj.fit(model, y, start=start)
        assert fit.loglike == pytest.approx(244.696487, abs=1e-6)
        np.testing.assert_allclose(fit.params, [-0.401823, -0.556937, 0.001348099], rtol=1e-5)


def test_an_input_with_gaps_is_fitted_and_forecast_jointly():
    data = sj.datasets.load("bj_sales")[["sales", "lead"]][: T - 3].copy()
    data.iloc[[10, 11, 30], 1] = np.nan
    sales = sj.TransferFunction(sj.Input("lead", delay=3, denominator=1), sj.SARIMA((0, 1, 1)))
    fit = sj.fit(sj.nest_inputs(sales, sj.SARIMA((0, 1, 0))), data)
    longer = np.vstack([data, np.full((3, 2), np.nan)])

    def moments(omega, delta, theta, sigma2, step):
        errors = arima(T, [1], [1, theta], [1, -1], sigma2)
        walk = arima(T + PAST, difference=[1, -1], sigma2=step)
        return driven(filter_matrix([0, 0, 0, omega], [1, -delta], T + PAST), walk, errors)

    best = fit.params.to_numpy()
    assert fit.converged
    assert fit.loglike == pytest.approx(dense.loglike(moments(*best), longer), abs=1e-7)
    for change in 1e-3 * np.vstack([np.diag(best), -np.diag(best)]):
        assert dense.loglike(moments(*best + change), longer) < fit.loglike
    mean, cov = dense.condition(moments(*best), longer)
    forecast = fit.forecast(3)
    np.testing.assert_allclose(forecast.mean.to_numpy().ravel(), mean[-6:], atol=1e-7)
    np.testing.assert_allclose(
        forecast.stderr.to_numpy().ravel() ** 2, np.diag(cov)[-6:], atol=1e-7
    )


def test_preliminary_estimates_of_two_seasonal_factors_are_consistent():
    ar, ma = [1, 0, 0, 0, -0.6], [1, *[0] * 6, 0.5]
    y = lfilter(ma, np.convolve(ar, [1, -1]), 0.3 + noise(6, 20_000))
    model = sj.nest_errors(sj.SARIMA((0, 1, 0), (1, 0, 0, 4)), sj.SARIMA((0, 0, 0), (0, 0, 1, 7)))
    found = list(sj.preliminary(model, y).params.values())
    np.testing.assert_allclose(found, [0.6, 0.5, 0.3 * 1.5, 1], rtol=0.06)


def test_deep_nesting_has_unique_names_and_prints_its_structure():
    ar = sj.SARIMA((1, 0, 0), mean=False)
    lower = sj.nest_inputs(sj.SARIMA((0, 0, 0), exog=["v"], mean=False), sj.nest_errors(ar, ar))
    model = sj.nest_inputs(sj.SARIMA((1, 0, 0), exog=["u", "v"], mean=False), lower)
    assert model.n_series == 3
    assert list(model.params) == [
        *["ar.L1", "u", "v", "sigma2", "inputs.v", "inputs.sigma2"],
        *["inputs.ar.L1", "inputs.errors.ar.L1", "inputs.errors.sigma2"],
    ]
    assert "\n    v: nest_errors(SARIMA(1,0,0), SARIMA(1,0,0))\n      factor: " in repr(model)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sj.nest_errors(sj.LocalLevel() + sj.Irregular(), WALK), "2 noises for 1 series"),
        (lambda: sj.nest_errors(WALK, sj.Irregular(sigma2=[1, 1])), "error_model is for 2"),
        (lambda: sj.nest_inputs(sj.SARIMA((0, 0, 0), exog=2), WALK), "for 1 series.*'x1', 'x2'"),
        (lambda: sj.nest_inputs(sj.Regression(1, varying=True), WALK), "not linear"),
        (
            lambda: sj.fit(sj.nest_errors(sj.SARIMA((1, 0, 0)), WALK), W),
            "'mean' of the part 'factor'",
        ),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(sj.InputError, match=message):
        build()
