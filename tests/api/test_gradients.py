"""Gradients of `loglike`, and the map between a model and an unconstrained vector."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ssjax as sj
from ssjax.core.parameters import table_of, values_of
from ssjax.models.queries import check_values
from tests import dense
from tests.reference import W, noise


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def assert_slopes(gradients, oracle, arguments):
    """Each gradient along a random direction, against central differences of the fourth order."""
    for at, gradient in enumerate(gradients):
        direction = noise(at, np.size(gradient)).reshape(np.shape(gradient))

        def moved(step, at=at, direction=direction):
            return oracle(*arguments[:at], arguments[at] + step * direction, *arguments[at + 1 :])

        slope = (8 * (moved(1e-4) - moved(-1e-4)) - (moved(2e-4) - moved(-2e-4))) / 12e-4
        assert (gradient * direction).sum() == pytest.approx(slope, rel=1e-7)


def test_gradients_reach_the_parameters_data_and_inputs_of_an_arima_model():
    def ours(theta, y, x):
        model = sj.SARIMA((1, 1, 1), ar=theta[:1], ma=theta[1:2], beta=theta[2:3], sigma2=theta[3])
        return sj.loglike(model, y, x)

    def oracle(theta, y, x):
        joint = dense.arima_joint([1, -theta[0]], [1, theta[1]], [1, -1], theta[3], 25)
        return dense.loglike(joint, y - theta[2] * x)

    gradient = jax.jit(jax.grad(ours, (0, 1, 2)))
    for gaps in ([], [0, 7, 8, 24]):
        y = np.where(np.isin(range(25), gaps), np.nan, W[:25])
        arguments = np.array([0.6, 0.4, 1.5, 1.3]), y, noise(9, 25)
        found = [np.asarray(each) for each in gradient(*arguments)]
        assert_slopes(found, oracle, arguments)
        assert not found[1][gaps].any() and not found[2][gaps].any()


@pytest.mark.parametrize(
    "model",
    [
        sj.SARIMA((3, 0, 3), (0, 0, 1, 4), exog=1)
        .fix({"ma.L3": 0.1})
        .tie("ma.L1", "ma.S.L4")
        .bound({"ma.L2": (-0.5, 0.9), "x1": (None, 2.0), "mean": (-1.0, None)}),
        sj.StateSpace(
            transition=0.5 * np.eye(3),
            observation=np.ones(3),
            state_cov=np.eye(3),
            free="state_cov",
        ),
    ],
    ids=["restricted", "covariance"],
)
def test_the_unconstrained_map_is_one_to_one_and_has_its_log_jacobian(model):
    free = table_of(model).free

    @jax.jit
    def run(vector):
        moved, log_jacobian = model.from_unconstrained(vector)
        jacobian = jax.jacfwd(lambda at: values_of(model.from_unconstrained(at)[0])[free])(vector)
        return moved, log_jacobian, jacobian, moved.to_unconstrained()

    for seed in range(5):
        vector = noise(seed, len(free))
        moved, log_jacobian, jacobian, back = jax.device_get(run(vector))
        np.testing.assert_allclose(back, vector, atol=1e-8)
        assert log_jacobian == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-9)
        check_values(moved)
        model.with_params(moved.params)  # which checks the bounds


@pytest.mark.filterwarnings("ignore:ssjax is running in single precision")
def test_a_model_that_was_traced_in_single_precision_still_works_in_double():
    model, y = sj.SARIMA((0, 0, 0), mean=0.1, sigma2=0.3), noise(0, 5)
    exact = dense.log_density(y - 0.1, 0.3 * np.eye(5))
    with jax.enable_x64(False):
        single = jax.jit(lambda y: sj.loglike(model, y))
        assert single(y).dtype == jnp.float32 and single(y) == pytest.approx(exact, rel=1e-5)
        assert sj.loglike(model, y) == pytest.approx(exact, rel=1e-13)
