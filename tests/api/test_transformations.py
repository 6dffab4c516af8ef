"""The pure functions under JAX's transformations."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import ssjax as sj
from tests import dense
from tests.reference import W

MODEL = sj.SARIMA((1, 1, 1), ar=0.6, ma=0.4)
WHOLE = W[:30]
GAPPY = np.where(np.isin(np.arange(30), [0, 7, 8, 29]), np.nan, WHOLE)


def oracle(theta, y):
    return dense.loglike(dense.arima_joint([1, -theta[0]], [1, theta[1]], [1, -1], theta[2], 30), y)


def ours(theta, y):
    return sj.loglike(MODEL.with_params(dict(zip(MODEL.params, theta, strict=True))), y)


def slopes(function, point, step=1e-3):
    """Central differences of the fourth order."""

    def along(unit):
        near, far = (
            function(point + k * unit) - function(point - k * unit) for k in (step, 2 * step)
        )
        return (8 * near - far) / (12 * step)

    return np.array([along(unit) for unit in np.eye(len(point))])


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def test_one_traced_program_is_right_with_and_without_gaps():
    theta = np.array([0.6, 0.4, 1.3])
    value_and_grad = jax.jit(jax.value_and_grad(ours))
    forward, hessian = jax.jit(jax.jacfwd(ours)), jax.jit(jax.hessian(ours))
    for y in (WHOLE, GAPPY):
        value, gradient = value_and_grad(theta, y)
        assert value == pytest.approx(oracle(theta, y), abs=1e-9)
        np.testing.assert_allclose(gradient, slopes(lambda t, y=y: oracle(t, y), theta), rtol=1e-7)
        np.testing.assert_allclose(forward(theta, y), gradient, rtol=1e-10)
        expected = slopes(lambda t, y=y: value_and_grad(t, y)[1], theta)
        np.testing.assert_allclose(hessian(theta, y), expected, rtol=1e-7)
    assert value_and_grad(np.array([1.1, 0.4, 1.3]), WHOLE)[0] == -np.inf


def test_vmap_over_models_and_data():
    thetas = np.array([[0.6, 0.4, 1.0], [-0.3, 2.0, 0.5]])
    batched = jax.jit(jax.vmap(ours))
    for panel in (np.stack([WHOLE, -WHOLE]), np.stack([WHOLE, GAPPY])):
        np.testing.assert_allclose(
            batched(thetas, panel), list(map(oracle, thetas, panel)), atol=1e-9
        )


def test_loglike_exports_for_cuda():
    arrays = dense.random_system(0, 1)
    basis = np.array([[1, 0.3, 0], [0.2, 1, 0], [0.5, 0, 1]])
    rotated = arrays | {"transition": basis @ arrays["transition"] @ np.linalg.inv(basis)}
    for model, *data in [(MODEL, GAPPY), (sj.StateSpace(**rotated), *dense.random_data(0, 9))]:

        def function(leaves, *data, model=model):
            rebuilt = jax.tree.unflatten(jax.tree.structure(model), leaves)
            return sj.loglike(rebuilt, *data)

        exported = jax.export.export(jax.jit(jax.grad(function)), platforms=["cuda"])(
            jax.tree.leaves(model), *data
        )
        assert exported.platforms == ("cuda",) and "lapack" not in exported.mlir_module()


def test_concrete_arguments_inside_a_callers_jit():
    with jax.enable_x64(False):
        shifted = jax.jit(
            lambda x: x + sj.loglike(MODEL, GAPPY) + sj.forecast(MODEL, WHOLE, 1).mean[0]
        )
        expected = oracle([0.6, 0.4, 1], GAPPY) + sj.forecast(MODEL, WHOLE, 1).mean[0]
        assert shifted(1.0) == pytest.approx(1 + expected, rel=1e-6)


def test_traced_forecasts_and_simulations_equal_concrete_ones():
    traced, concrete = (
        jax.jit(lambda m, y: sj.forecast(m, y, 3))(MODEL, GAPPY),
        sj.forecast(MODEL, GAPPY, 3),
    )
    np.testing.assert_allclose([traced.mean, traced.stderr], [concrete.mean, concrete.stderr])
    key = jax.random.key(1)
    np.testing.assert_allclose(
        jax.jit(lambda m, k: sj.simulate(m, k, 5))(MODEL, key), sj.simulate(MODEL, key, 5)
    )


def test_a_traced_transition_says_that_it_is_taken_as_stationary():
    def build(phi):
        return sj.StateSpace(transition=phi, observation=1.0, state_cov=1.0)

    with pytest.warns(sj.SsjaxWarning, match="traced transition"):
        jax.eval_shape(build, 0.5)


def test_importing_changes_no_setting_and_loads_nothing_heavy():
    code = (
        "import sys, jax; before = dict(jax.config.values); import ssjax;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "assert not {'matplotlib', 'optax', 'scipy.stats', 'dask'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_traced_mapping_of_regressors_is_matched_by_name():
    """With as many rows as regressors, a transposed table would go unnoticed by its shape."""
    model = sj.SARIMA((0, 0, 0), mean=False, exog=["b", "a"], beta=[1.0, 10.0])
    columns = {"a": np.array([1.0, 2.0]), "b": np.array([3.0, 5.0])}
    with jax.enable_x64(True):
        found = jax.jit(sj.loglike)(model, np.array([13.0, 25.0]), columns)
    assert float(found) == pytest.approx(-np.log(2 * np.pi))
