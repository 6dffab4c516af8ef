"""The filters that are chosen by name, against dense and exact algebra."""

import math
from fractions import Fraction

import jax
import numpy as np
import pytest

import ssjax as sj
from ssjax.kernels.linear.filters import NAMED_FILTERS
from tests import dense
from tests.reference import noise

ALTERNATIVES = [name for name in NAMED_FILTERS if name != "kalman"]

DATES = 5
FIRST_DIFFUSE = sj.Initial(diffuse=[True, False, False])


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def slopes(function, point, step=1e-3):
    """Central differences of the fourth order."""

    def along(unit):
        near, far = (
            function(point + h * unit) - function(point - h * unit) for h in (step, 2 * step)
        )
        return (8 * near - far) / (12 * step)

    return np.array([along(unit) for unit in np.eye(len(point))])


def in_units(arrays, units):
    return arrays | {
        "transition": units[:, None] * arrays["transition"] / units,
        "observation": arrays["observation"] / units,
        "state_input": units[:, None] * arrays["state_input"],
        "selection": np.diag(units),
    }


@pytest.mark.parametrize("algorithm", ALTERNATIVES)
def test_random_systems_in_any_units(algorithm):
    run = jax.jit(lambda *given: sj.filter(*given, algorithm=algorithm))
    for seed in range(6):
        arrays = dense.random_system(seed, 1, dates=None if "invariant" in algorithm else DATES)
        y, exog = dense.random_data(seed, DATES, missing=0.3 * (seed % 2))
        units = np.array([1e-7, 1e6, 1.0]) ** (seed % 3 - 1)
        model = sj.StateSpace(**in_units(arrays, units), initial=FIRST_DIFFUSE)
        found, moments = run(model, y, exog), dense.default_joint(arrays, 1, exog)
        assert found.loglike == pytest.approx(dense.loglike(moments, y), abs=1e-9)
        mean, cov = np.asarray(found.state_mean), np.asarray(found.state_cov)
        for date in range(2, DATES):
            means, covs = dense.condition(moments, y[: date + 1])
            at = slice(y.size + 3 * date, y.size + 3 * date + 3)
            np.testing.assert_allclose(mean[date] / units, means[at], atol=1e-9)
            np.testing.assert_allclose(cov[date] / units / units[:, None], covs[at, at], atol=1e-9)
            before = dense.condition(moments, y[:date])
            ahead = np.asarray(found.predicted_cov)[date] / units / units[:, None]
            np.testing.assert_allclose(ahead, before[1][at, at], atol=1e-8)
            learned = np.asarray(found.gain)[date] @ np.nan_to_num(found.innovations[date]) / units
            np.testing.assert_allclose(before[0][at] + learned, means[at], atol=1e-8)
            at = slice(2 * date, 2 * date + 2)
            errors = y[date] - before[0][at]
            np.testing.assert_allclose(np.asarray(found.innovations)[date], errors, atol=1e-8)
            spread = np.asarray(found.innovation_cov)[date]
            np.testing.assert_allclose(spread, before[1][at, at], atol=1e-8)
    if algorithm == "information_invariant":
        exported = jax.export.export(run, platforms=["cuda"])(model, y, exog)
        assert "lapack" not in exported.mlir_module()


def singular_case(algorithm):
    """Two likelihoods of parameters that, at zero, make two covariances singular."""
    y = dense.random_data(1, 4, missing=0)[0]
    y[1, 0] = np.nan
    root = noise(2, 9).reshape(3, 3)
    cov = root @ root.T + np.eye(3)

    def arrays(theta):
        return {
            "transition": np.array([[1, 0.4], [0, 0.7]]) + theta[0] * np.array([[0, 1], [0.2, 1]]),
            "observation": root[:2, :2] + theta[0],
            "state_cov": np.diag([cov[0, 0], 0]) + theta[1] * np.diag([0.0, 1]),
            "cross_cov": np.array([cov[0, 1:], [0, 0]]) * (1 + theta[0]),
            "obs_cov": cov[1:, 1:],
        }

    def ours(theta):
        initial = sj.Initial(cov=np.diag([0.0, 1.5]), diffuse=[True, False])
        return sj.loglike(sj.StateSpace(**arrays(theta), initial=initial), y, algorithm=algorithm)

    def exact(theta):
        moments = dense.joint(arrays(theta), 4, np.zeros(2), np.diag([0, 1.5]), np.eye(2, 1))
        return dense.loglike(moments, y)

    return ours, exact


# The two information filters have one rule for their derivatives.
@pytest.mark.parametrize("algorithm", [n for n in ALTERNATIVES if n != "information_invariant"])
def test_gradients_even_at_a_variance_of_zero_and_export(algorithm):
    ours, exact = singular_case(algorithm)
    both = jax.jit(jax.value_and_grad(ours))
    for theta in np.array([[0.1, 0.5], [0.0, 0.0], [0.1, 1e-20]]):
        value, gradient = both(theta)
        assert value == pytest.approx(exact(theta), abs=1e-10)
        np.testing.assert_allclose(gradient, slopes(exact, theta), rtol=1e-6)
    assert "lapack" not in jax.export.export(both, platforms=["cuda"])(theta).mlir_module()


def test_the_hessian_at_a_variance_of_zero():
    ours, exact = singular_case("square_root")
    hessian = jax.jit(jax.jacfwd(jax.jacfwd(ours)))
    for theta in np.array([[0.1, 0.5], [0.0, 0.0]]):
        expected = slopes(lambda point: slopes(exact, point), theta)
        np.testing.assert_allclose(hessian(theta), expected, rtol=1e-6)


def rational_loglike(rows, variance, y):
    """Of `y = rows @ N(0, I) + N(0, variance I)`, by elimination in fractions."""
    rows = np.vectorize(Fraction)(rows)
    cov, errors = rows @ rows.T + Fraction(variance) * np.eye(len(y), dtype=int), list(y)
    table, total = np.column_stack([cov, list(map(Fraction, errors))]), 0.0
    while len(table):
        pivot = table[0, 0]
        total -= 0.5 * (math.log(2 * math.pi * pivot) + table[0, -1] ** 2 / pivot)
        table = table[1:, 1:] - np.outer(table[1:, 0], table[0, 1:]) / pivot
    return total


def test_square_roots_survive_where_the_covariance_filter_fails():
    """The example of Dyer and McReynolds: `1 + delta` can be told from 1, `1 + delta^2` cannot."""
    delta = 2.0**-28
    observation = np.array([[1, 1], [1, 1 + delta]])
    y = observation @ [0.3, -0.8] + delta * noise(0, 8).reshape(4, 2)
    model = sj.StateSpace(
        transition=np.eye(2),
        observation=observation,
        state_cov=np.zeros((2, 2)),
        obs_cov=delta**2 * np.eye(2),
        initial=sj.Initial(cov=np.eye(2)),
    )
    exact = rational_loglike(np.tile(observation, (4, 1)), delta**2, y.ravel())
    with pytest.warns(sj.SsjaxWarning, match="lost most of its digits"):
        assert not abs(sj.loglike(model, y, algorithm="kalman") - exact) < 0.1
    for algorithm in ("square_root", "information"):
        assert sj.loglike(model, y, algorithm=algorithm) == pytest.approx(exact, abs=1e-6)


def test_the_information_filter_is_right_or_says_why_not():
    y = np.cumsum(noise(0, 250))
    y[[3, 50]] = np.nan

    def airline(ma, seasonal):
        return sj.SARIMA((0, 1, 1), (0, 1, 1, 4), ma=ma, seasonal_ma=seasonal)

    for ma, seasonal in [(-0.4, -0.6), (2.0, -1.0), (0.25, 0.9)]:
        polynomials = airline(ma, seasonal).polynomials()
        moments = dense.arima_joint(*polynomials, 1.0, 60)
        found = sj.loglike(airline(ma, seasonal), y[:60], algorithm="information")
        assert found == pytest.approx(dense.loglike(moments, y[:60]), abs=1e-7)
    for ma, message in [(0.0, "transition is singular"), (-0.05, "without bound")]:
        with pytest.raises(sj.InputError, match=message):
            sj.loglike(airline(ma, 0.9), y[:60], algorithm="information")


def test_the_parallel_filter_needs_no_observation_noise_and_no_invertibility():
    """A moving average of 10,000, whose powers would swamp a sum that starts from a known state."""
    y = 1e4 * noise(0, 7)
    model = sj.StateSpace(
        transition=np.eye(2, k=1), observation=[1, 0], selection=[1, 1e4], state_cov=1
    )
    found = jax.jit(lambda data: sj.loglike(model, data, algorithm="parallel"))(y)
    exact = dense.loglike(dense.arima_joint([1], [1, 1e4], [1], 1.0, 7), y)
    assert found == pytest.approx(exact, abs=1e-9)


def test_a_fit_of_the_nile():
    """Durbin and Koopman (2001), section 2.10."""
    level = sj.StateSpace(
        transition=1, observation=1, state_cov=1e3, obs_cov=1e4, free=["state_cov", "obs_cov"]
    )
    fit = sj.fit(level, sj.datasets.load("nile")["flow"], algorithm="square_root")
    assert fit.converged
    np.testing.assert_allclose(fit.params, [1469.1, 15099], rtol=1e-4)


def test_the_diffuse_convention():
    """The one diffuse step has an infinite variance of 3 squared."""
    model, y = sj.StateSpace(transition=1, observation=3, state_cov=1, obs_cov=1), [1.0, 2.0]
    found = sj.loglike(model, y, algorithm="square_root", convention="diffuse")
    assert found == pytest.approx(-0.5 * (math.log(2 * math.pi * 11) + 1 / 11) - math.log(3))


def test_hessenberg_forms():
    transition, loading = noise(0, 25).reshape(5, 5), noise(1, 10).reshape(5, 2)
    basis, condensed, matrix = sj.hessenberg(transition, loading, form="controller")
    np.testing.assert_allclose(basis @ basis.T, np.eye(5), atol=1e-14)
    whole = np.hstack([basis @ loading, basis @ transition @ basis.T])
    np.testing.assert_allclose(np.triu(np.hstack([matrix, condensed])), whole, atol=1e-14)
    basis, condensed, matrix = sj.hessenberg(transition, loading.T)
    whole = np.vstack([loading.T @ basis.T, basis @ transition @ basis.T])
    np.testing.assert_allclose(np.tril(np.vstack([matrix, condensed])), whole, atol=1e-14)


def test_refusals():
    model = sj.StateSpace(**dense.random_system(0, 1, dates=DATES))
    for algorithm, message in [("square_root_invariant", "vary over time"), ("qr", "Choose from")]:
        with pytest.raises(sj.InputError, match=message):
            sj.loglike(model, *dense.random_data(0, DATES), algorithm=algorithm)
