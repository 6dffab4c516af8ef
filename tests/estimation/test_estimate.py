"""`estimate`: its values against `fit`, and its derivatives against refits and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ssjax as sj
from ssjax.core.parameters import values_of
from ssjax.estimation.rules import canonical
from ssjax.kernels.linear.embedded.automatic import Automatic
from ssjax.kernels.linear.filters import Chandrasekhar, Kalman
from tests.reference import A, noise

ARMA = sj.SARIMA((1, 0, 1))
LEVEL = sj.StateSpace(
    transition=1.0, observation=1.0, state_cov=1.0, obs_cov=1.0, free=["state_cov", "obs_cov"]
)
SINGLE = pytest.mark.filterwarnings("ignore:ssjax is running in single precision")


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def vector(result):
    return jnp.stack([*result.params.values(), result.loglike])


@pytest.mark.parametrize(
    ("scale", "level", "start"),
    [(1, 0, {}), (1e-8, 0, {}), (1e8, 0, {}), (1, 1e9, {}), (1, 0, {"ma.L1": 2.0})],
)
def test_the_answer_is_the_same_in_any_units_and_from_a_non_invertible_start(scale, level, start):
    model, loglike, converged = sj.estimate(ARMA.with_params(start), scale * A + level)
    phi, theta, mean, variance = model.params.values()
    assert converged
    np.testing.assert_allclose(
        [phi, theta, (mean - level) / scale, variance / scale**2],
        [0.29436, 0.60018, -0.25152, 0.80275],
        atol=1e-5,
    )
    assert loglike == pytest.approx(-262.248136 - 200 * np.log(scale), abs=1e-6)


def test_reverse_derivatives_of_a_batch_equal_those_of_refits():
    """The batch holds a whole series, one with gaps, and one whose likelihood is unbounded."""
    model, x = sj.SARIMA((1, 0, 1), mean=False, exog=1), noise(9, 60)
    whole = A[:60] + 2 * x
    panel = np.stack([whole, np.where(np.isin(range(60), [0, 20, 21]), np.nan, whole), 3 * x])
    weights = np.array([1.0, -2.0, 0.5, 3.0, 0.1])

    def score(y, x, theta):
        found = sj.estimate(model.fix({"ma.L1": theta}), y, x, algorithm="kalman")
        return vector(found) @ weights, found

    def masked(panel, xs, theta):
        scores, found = jax.vmap(score, (0, 0, None))(panel, xs, theta)
        return jnp.where(found.converged, scores, 0.0).sum(), found

    def refit(y, x, theta):
        fit = sj.fit(model.fix({"ma.L1": theta}), y, x, tolerance=1e-11, algorithm="kalman")
        return np.append(fit.params, fit.loglike)

    gradient = jax.jit(jax.grad(masked, (0, 1, 2), has_aux=True))
    (by_y, by_x, by_theta), found = gradient(panel, np.tile(x, (3, 1)), 0.4)
    assert found.converged.tolist() == [True, True, False]
    assert not by_y[2].any() and not by_y[1, np.isnan(panel[1])].any()

    def slope(y, dy=0.0, dx=0.0, dtheta=0.0, h=1e-3):
        ends = [refit(y + k * dy, x + k * dx, 0.4 + k * dtheta) for k in (2 * h, h, -h, -2 * h)]
        return np.array([-1, 8, -8, 1]) @ ends @ weights / (12 * h)

    for at, y in enumerate(panel[:2]):
        np.testing.assert_allclose(vector(found)[:, at], refit(y, x, 0.4), rtol=1e-8)
        for direction in noise(at, 180).reshape(3, 60):
            assert by_y[at] @ direction == pytest.approx(slope(y, dy=direction), rel=1e-6)
            assert by_x[at] @ direction == pytest.approx(slope(y, dx=direction), rel=1e-6)
    assert by_theta == pytest.approx(sum(slope(y, dtheta=1.0) for y in panel[:2]), rel=1e-6)


def test_first_and_second_derivatives_equal_those_of_least_squares_on_and_off_a_bound():
    model = sj.SARIMA((0, 0, 0), exog=1).bound({"x1": (0.0, 5.0)})
    x, dx, dy = noise(0, 36).reshape(3, 12)

    def ours(y, x):
        return vector(sj.estimate(model, y, x))

    def closed(y, x):
        seen = ~jnp.isnan(y)
        y, centred = jnp.where(seen, y, 0.0), jnp.where(seen, x - x.mean(where=seen), 0.0)
        slope = jnp.clip(centred @ y / (centred @ centred), 0.0, 5.0)
        mean, variance = (y - slope * x).mean(where=seen), (y - slope * x).var(where=seen)
        loglike = -0.5 * seen.sum() * (jnp.log(2 * np.pi * variance) + 1)
        return jnp.stack([mean, slope, variance, loglike])

    def derivatives(function, y):
        def with_slope(t):
            return jax.jvp(lambda t: function(y + t * dy, x + t * dx), (t,), (1.0,))

        (value, first), (_, second) = jax.jvp(with_slope, (0.0,), (1.0,))
        return jnp.stack([value, first, second])

    derivatives = jax.jit(derivatives, static_argnums=0)
    for slope, bound, gaps in [(2, None, []), (2, None, [3, 4]), (-2, 0, []), (9, 5, [0])]:
        y = 1 + slope * x + noise(1, 12)
        y[gaps] = np.nan
        found = derivatives(ours, y)
        np.testing.assert_allclose(found, derivatives(closed, y), rtol=1e-8, atol=1e-9)
        assert bound is None or found[:, 1].tolist() == [bound, 0, 0]


def test_no_derivative_is_given_without_a_regular_maximum():
    model = sj.SARIMA((0, 0, 0), exog=1)

    @jax.jit
    def run(y, x):
        def function(y):
            found = sj.estimate(model, y, x, algorithm="kalman", max_iterations=0)
            return vector(found), found.converged

        # Both modes, and a change in the data whose elements cancel.
        value, forward, converged = jax.jvp(function, (y,), (np.arange(8) - 3.5,), has_aux=True)
        return value, converged, forward, jax.jacrev(function, has_aux=True)(y)[0]

    y, x = noise(0, 16).reshape(2, 8)
    _, converged, forward, reverse = run(y - np.polyval(np.polyfit(x, y, 1), x), x)
    assert converged and np.isfinite(forward).all() and np.isfinite(reverse).all()

    value, converged, forward, reverse = run(y + 3 * x, x)
    assert not converged and np.isfinite(value).all()
    assert np.isnan(forward).all() and np.isnan(reverse).all()

    # A constant beside the mean: the maximum is a ridge, whose height alone has a derivative.
    _, converged, forward, reverse = run(y - y.mean(), np.ones(8))
    assert converged and np.isnan(forward[:2]).all() and np.isnan(reverse[:2]).all()
    np.testing.assert_allclose(reverse[-1], -(y - y.mean()) / y.var(), rtol=1e-9)


@SINGLE
def test_single_precision_with_a_variance_of_zero_and_default_values_far_from_the_data():
    flat, nile = 5 + noise(12, 100), sj.datasets.load("nile").to_numpy().ravel()

    def noise_variance(y):
        found = sj.estimate(LEVEL, y)
        return found.params["obs_cov[0,0]"], found

    def with_slope(y, change):
        return jax.jvp(noise_variance, (y,), (change,), has_aux=True)[1:]

    panel, change = np.stack([flat, 1e-4 * flat, nile]), noise(0, 100)
    with jax.enable_x64(False):
        changes = np.stack([change, change, nile - nile.mean()])
        slopes, found = jax.device_get(jax.jit(jax.vmap(with_slope))(panel, changes))
        values = np.asarray(vector(found)).T
    assert values.dtype == np.float32 and np.all(found.converged)
    np.testing.assert_allclose(values[0], [0, 0.840569, -134.180537], rtol=1e-5)
    np.testing.assert_allclose(values[1, :2], [0, 0.840569e-8], rtol=1e-5)
    assert slopes[0] == pytest.approx(2 * (flat - flat.mean()) @ change / 99, rel=1e-4)
    # Durbin and Koopman's estimates; a variance is homogeneous of degree two in the data.
    np.testing.assert_allclose(values[2, :2], [1469.1, 15099], rtol=2e-4)
    assert slopes[2] == pytest.approx(2 * 15099, rel=1e-3)


def test_twins_have_the_same_autocovariances_and_no_root_inside_the_circle():
    def autocovariances(stack, cov):
        stack = np.concatenate([np.eye(2)[None], stack])
        return [(stack[lag:] @ cov @ stack[: 3 - lag].mT).sum(axis=0) for lag in range(3)]

    def radius(stack):
        return np.abs(np.linalg.eigvals(np.vstack([-np.hstack(stack), np.eye(2, 4)]))).max()

    reflect, units, flips = jax.jit(canonical), np.array([1e-3, 1e3]), 0
    cov = np.array([[1, 0.5], [0.5, 2]]) * np.outer(units, units)
    for seed in range(12):
        stack = 0.7 * noise(seed, 8).reshape(2, 2, 2) * np.outer(units, 1 / units)
        model = sj.VARMAX(2, (0, 0, 2), ma=stack, cov=cov)
        values = reflect(model, values_of(model)[None])[0]
        changed = (values != values_of(model)).any()
        twin = model.with_params(dict(zip(model.params, np.asarray(values), strict=True))).matrices
        assert changed == (radius(stack) > 1) and radius(twin["ma"]) < 1
        np.testing.assert_allclose(
            autocovariances(twin["ma"], twin["cov"]), autocovariances(stack, cov), rtol=1e-8
        )
        flips += int(changed)
    assert 0 < flips < 12


def test_a_batch_of_fits_exports_for_cuda():
    def fits(panel):
        return jax.vmap(lambda y: vector(sj.estimate(ARMA, y)))(panel)

    exported = jax.export.export(jax.jit(fits), platforms=["cuda"])(np.zeros((4, 30)))
    assert exported.platforms == ("cuda",) and "lapack" not in exported.mlir_module()


def test_open_regressors_are_named_from_traced_or_concrete_data():
    y, x = noise(0, 20).reshape(2, 10)
    white = sj.SARIMA((0, 0, 0))

    def names(y, exog):
        return sj.estimate(white, y, exog, algorithm="kalman").params

    assert "x1" in jax.eval_shape(names, y, x)
    assert "price" in jax.eval_shape(lambda y: names(y, {"price": x}), y)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: sj.estimate(ARMA, A, tolerance=0), "tolerance is 0"),
        (lambda: sj.estimate(ARMA, A, algorithm="quick"), "algorithm is 'quick'"),
        (lambda: sj.estimate(ARMA, A, np.ones(200)), "collinear with the mean"),
        (lambda: sj.estimate(ARMA.with_params({"ar.L1": 1.5}), A), "not stationary"),
        (lambda: jax.jit(sj.estimate)(sj.SARIMA((0, 2, 0)), A[:2]), "at least 3"),
        (lambda: jax.jit(sj.estimate)(ARMA, A.reshape(2, 100)), "jax.vmap"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(sj.InputError, match=words):
        call()


def test_the_search_runs_the_filter_that_is_named(monkeypatch):
    def refuse(*arguments):
        raise AssertionError("another filter ran")

    model, y = sj.SARIMA((1, 0, 0), mean=False), noise(0, 37)
    expected = sj.fit(model, y).params
    for other in (Kalman, Chandrasekhar, Automatic):
        monkeypatch.setattr(other, "likelihood", refuse)
    found = sj.estimate(model, y, algorithm="square_root")
    assert found.converged
    np.testing.assert_allclose(list(found.params.values()), expected, atol=1e-6)
