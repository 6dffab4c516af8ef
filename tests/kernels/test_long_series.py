"""The two steady-state methods, against the general filter, which has neither."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import ssjax as sj
from ssjax.estimation.information import Information
from ssjax.kernels.linear.embedded import steady
from ssjax.kernels.linear.embedded.automatic import Automatic
from ssjax.kernels.linear.filters import Chandrasekhar, Kalman
from ssjax.kernels.sample import Block, Sample
from tests.reference import noise

Y = 50 + lfilter([1, 0.4], [1, -0.6], noise(8, 2100))


def arma(ar, ma):
    return sj.SARIMA((1, 0, 1), ar=[ar], ma=[ma], mean=49.0, sigma2=1.3)


@pytest.fixture(scope="module")
def traced():
    def both(filter):
        def value(model, y):
            sample = Sample(y[:, None], np.zeros((len(y), 0)))
            return filter.likelihood(model.system(sample.exog), sample).loglike

        return jax.jit(jax.value_and_grad(value, (0, 1)))

    return both(Automatic()), both(Kalman())


@pytest.mark.parametrize(
    ("ar", "ma", "length", "is_steady"),
    [
        (0.6, 0.4, 2100, True),
        (0.0, 0.0, 2100, True),
        (0.99, -0.9, 1500, True),
        (0.6, -0.99, 2100, False),
        (0.6, 2.5, 2100, False),
        (0.6, 0.4, 300, False),
    ],
)
def test_the_blocked_filter_and_its_fallbacks_have_the_right_gradients(
    traced, ar, ma, length, is_steady
):
    model, y = arma(ar, ma), np.where(np.arange(2100) < length, Y, np.nan)
    with jax.enable_x64(True):
        sample = Sample(y[:, None], np.zeros((2100, 0)))
        system = model.system(sample.exog)
        assert steady.suits(system, sample) and steady.forgets(system, sample) == is_steady
        found, expected = (jax.tree.leaves(program(model, y)) for program in traced)
    for one, other in zip(found, expected, strict=True):
        assert_allclose(one, other, rtol=1e-9, atol=1e-9)


def test_the_blocked_filter_serves_vectors_in_any_units():
    units = np.array([1e-4, 1e5])
    ratios = units[:, None] / units
    model = sj.VARMAX(
        2,
        (1, 1, 1),
        ar=[np.array([[0.5, 0.2], [-0.1, 0.3]]) * ratios],
        ma=[np.array([[0.3, -0.2], [0.1, 0.4]]) * ratios],
        cov=np.array([[1, 0.5], [0.5, 2]]) * np.outer(units, units),
    )
    y = np.cumsum(noise(1, 4200).reshape(-1, 2), axis=0) * units
    with jax.enable_x64(True):
        sample = Sample(y, np.zeros((2100, 0)))
        found = jax.jit(
            lambda: steady.steady_likelihood(model.system(sample.exog), sample).loglike
        )()
    assert float(found) == pytest.approx(sj.loglike(model, y, algorithm="kalman"), abs=1e-8)


@pytest.mark.parametrize(
    ("ar", "ma"), [(0.6, 0.4), (0.0, 0.0), (0.5, 0.0), (0.5, -0.4999999), (0.2, 1.1)]
)
def test_settled_gains_leave_two_derivatives_right(ar, ma):
    block = Block.of(Y[:1000, None], np.zeros((1000, 0)))
    found, expected = (
        Information(arma(ar, ma), block, filter, "exact").gradient_and_hessian()
        for filter in (Chandrasekhar(), Kalman())
    )
    for one, other in zip(found, expected, strict=True):
        assert_allclose(one, other, rtol=1e-9, atol=1e-8)
