"""The default changes to the square-root forms by itself. The oracle is exact rational algebra."""

import math
from fractions import Fraction

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssjax as sj

ROWS, STATE = 10, np.array([0.3, -0.7])


def problem(power, diffuse=False):
    """Two nearly equal measurements of a constant state."""
    delta = 2.0**-power
    observation = np.array([[1, 1], [1, 1 + delta]])
    model = sj.StateSpace(
        transition=np.eye(2),
        observation=observation,
        state_cov=np.zeros((2, 2)),
        obs_cov=delta**2 * np.eye(2),
        initial=sj.Initial(diffuse=True) if diffuse else sj.Initial(cov=np.eye(2)),
    )
    return model, observation @ STATE + delta * np.random.default_rng(0).normal(size=(ROWS, 2))


def exact(model, y, prior=1):
    """The state's mean and covariance, and the log-density. A `prior` precision of 0 is flat."""
    rational = np.vectorize(Fraction, otypes=[object])
    design = rational(np.tile(model.matrices["observation"], (len(y), 1)))
    noise, y = Fraction(model.matrices["obs_cov"][0, 0]), rational(y.ravel())
    (a, b), (_, d) = design.T @ design / noise + prior * np.eye(2, dtype=int)
    cov, score = np.array([[d, -b], [-b, a]]) / (a * d - b * b), design.T @ y / noise
    squares = y @ y / noise - score @ cov @ score
    log_det = len(y) * math.log(2 * math.pi * noise) + math.log(a * d - b * b)
    return (cov @ score).astype(float), cov.astype(float), -0.5 * (log_det + float(squares))


@pytest.mark.parametrize("power", [4, 12, 16, 20, 24, 28, 34])
def test_the_default_is_right_at_every_precision(power):
    (model, y), tolerance = problem(power), 1e-7 + 2.0 ** (power - 48)
    mean, cov, loglike = exact(model, y)
    smoothed, filtered = sj.smooth(model, y), sj.filter(model, y)
    for found in (smoothed.state_mean, filtered.state_mean[-1:]):
        assert_allclose(found, np.broadcast_to(mean, found.shape), 0, tolerance)
    for found in (smoothed.state_cov, filtered.state_cov[-1:]):
        assert_allclose(found, np.broadcast_to(cov, found.shape), tolerance)
    assert_allclose([sj.loglike(model, y), filtered.loglike], loglike, 0, 10 * tolerance)
    forecast = sj.forecast(model, y, 1)
    assert_allclose(
        forecast.mean[0], model.matrices["observation"] @ mean, 0, 1e-14 + 2.0**-power * tolerance
    )


def test_diffuse_states_that_are_nearly_collinear():
    model, y = problem(24, diffuse=True)
    mean, cov, loglike = exact(model, y, prior=0)
    found = sj.smooth(model, y)
    assert_allclose(found.state_mean[0], mean, 0, 1e-6)
    assert_allclose(found.state_cov[0], cov, 1e-6)
    assert_allclose(sj.loglike(model, y), loglike - exact(model, y[:1], prior=0)[2], 0, 1e-5)


def test_a_fit_and_its_update_change_too():
    model, y = problem(24)
    fit = sj.fit(model, y[:6])
    assert_allclose(fit.loglike, exact(model, y[:6])[2], 0, 1e-6)
    assert_allclose(fit.update(y[6:]).loglike, exact(model, y)[2], 0, 1e-6)


def test_a_fit_can_be_updated_and_forecast_by_a_named_filter():
    model, y = problem(4)
    mean, _, loglike = exact(model, y)
    fit = sj.fit(model, y[:6])
    updated = fit.update(y[6:], algorithm="square_root")
    assert_allclose(updated.loglike, loglike)
    for each in (updated.forecast(1), fit.update(y[6:]).forecast(1, algorithm="square_root")):
        assert_allclose(each.mean[0], model.matrices["observation"] @ mean)


def test_a_covariance_form_that_is_named_is_kept_with_a_warning():
    model, y = problem(20)
    for procedure in (sj.loglike, sj.smooth):
        with pytest.warns(sj.SsjaxWarning, match="algorithm='square_root'"):
            procedure(model, y, algorithm="kalman")
    with pytest.raises(sj.InputError, match="Choose from"):
        sj.smooth(model, y, algorithm="qr")


def test_the_smoother_also_changes_under_jit():
    model, y = problem(34)
    with jax.enable_x64(True):
        found = jax.jit(lambda y: sj.smooth(model, y).state_mean[0])(y)
    assert_allclose(found, exact(model, y)[0], 0, 1e-4)
