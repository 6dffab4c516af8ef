"""The laws of a standardised error."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from ssjax.kernels.logarithms import log, log1p
from ssjax.kernels.volatility import shapes
from tests.models.volatility import loops

Z = np.array([-9.0, -2.0, -0.1, 0.0, 0.3, 4.0])


@pytest.mark.parametrize(
    ("shape", "name"),
    [
        (shapes.SkewedStudent(4.5, -0.4), "SkewStudent"),
        (shapes.GeneralisedError(1.3), "GeneralizedError"),
    ],
)
def test_each_law_is_that_of_the_arch_package(shape, name):
    peer, values = getattr(pytest.importorskip("arch.univariate"), name)(), jax.tree.leaves(shape)

    @jax.jit
    def results(shape):
        terms = shape.terms(Z[:, None], np.ones(len(Z)))
        return terms, shape.side_moments(1.4), shape.draw(jax.random.key(0), 1, 20_000)[0]

    def moment(z):
        return abs(z) ** 1.4 * np.exp(peer.loglikelihood(values, np.array([z]), np.ones(1)))

    with jax.enable_x64(True):
        terms, sides, drawn = jax.tree.map(np.asarray, results(shape))
    assert_allclose(terms, peer.loglikelihood(values, Z, np.ones(len(Z)), individual=True), 1e-12)
    assert_allclose(shape.cdf(Z), peer.cdf(Z, values), 1e-10)
    halves = [integrate.quad(moment, *ends)[0] for ends in ((0, np.inf), (-np.inf, 0))]
    assert_allclose(sides, halves, 1e-7)
    assert stats.kstest(drawn, lambda z: peer.cdf(z, values)).pvalue > 0.01


def test_vectors_of_t_errors_share_one_scale():
    with jax.enable_x64(True):
        draw = jax.jit(lambda key: shapes.Student(5.0).draw(key, 3, 20_000))
        drawn = np.asarray(draw(jax.random.key(0)))
    assert stats.kstest(drawn.sum(axis=0) / 3**0.5, loops.unit_t(5.0).cdf).pvalue > 0.01
    assert stats.kstest((drawn**2).mean(axis=0) * 5 / 3, stats.f(3, 5).cdf).pvalue > 0.01


def test_the_vectorised_logarithms_are_right_to_rounding():
    x = np.exp(np.random.default_rng(0).normal(size=3000) * np.repeat([1e-8, 1, 150], 1000))
    with jax.enable_x64(True):
        found = jax.jit(lambda x: (log(x), log1p(x), log(-x), log(0 * x)))(x)
    assert_allclose(found[:2], [np.log(x), np.log1p(x)], 1e-15)
    assert not np.isfinite(found[2:]).any()
