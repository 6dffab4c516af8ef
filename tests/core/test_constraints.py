"""The check of stationarity, on polynomials whose roots are known."""

import numpy as np

from ssjax.core.constraints import Stationary


def test_an_autoregression_is_refused_just_when_a_root_is_inside_the_circle():
    rng = np.random.default_rng(0)
    for _ in range(400):
        pairs, reals, period = rng.integers(3), rng.integers(1, 3), int(rng.choice([1, 12]))
        sizes = rng.choice([0.2, 0.7, 0.95, 0.998, 1.002, 1.3], pairs + reals)
        turned = sizes[:pairs] * np.exp(1j * rng.uniform(0.1, 3, pairs))
        roots = np.r_[turned, turned.conj(), sizes[pairs:] * rng.choice([-1, 1], reals)]
        limit = Stationary(tuple(range(period, period * len(roots) + 1, period)))
        assert (limit.violation(-np.poly(roots)[1:].real) is None) == (sizes.max() < 1)


def test_lags_that_are_left_out_count_as_zeros():
    values = np.array([1.2, -0.8])
    assert Stationary((1, 2)).violation(values) is None
    assert np.abs(np.roots([1, -1.2, 0, 0.8])).max() > 1
    assert "not stationary" in Stationary((1, 3)).violation(values)
