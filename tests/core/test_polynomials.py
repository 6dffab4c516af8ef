"""Lag polynomials on the host."""

import numpy as np
import pytest
from scipy.signal import lfilter

from ssjax.core.polynomials import difference_polynomial, integrated


@pytest.mark.parametrize("shape", [(0,), (5,), (64, 2), (300, 3)])
@pytest.mark.parametrize("polynomial", [(1.0,), (1.0, -0.9, 0.3), difference_polynomial(2, 1, 70)])
def test_integration_is_a_recursive_filter(polynomial, shape):
    series = np.random.default_rng(0).standard_normal(shape)
    expected = lfilter([1.0], polynomial, series, axis=0) if len(series) else series
    np.testing.assert_allclose(integrated(polynomial, series), expected, rtol=1e-9, atol=1e-9)
