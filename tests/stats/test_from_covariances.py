"""Partial autocorrelations and spectra from covariances that the caller supplies."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_toeplitz

import ssjax as sj
from tests import dense

PAIR = sj.datasets.load("bj_sales").diff().dropna()[["lead", "sales"]]
ARMA = dense.arma_autocovariances([1, -0.5], [1, 0.4], 2.0, 60)


def test_partial_autocorrelations_solve_the_yule_walker_equations():
    found = sj.stats.pacf(covariances=ARMA, nobs=400, lags=5)
    weights = [solve_toeplitz(ARMA[:k], ARMA[1 : k + 1]) for k in range(1, 6)]
    assert_allclose(found.values[1:], [each[-1] for each in weights])
    assert_allclose(found.variances[5], ARMA[0] - weights[-1] @ ARMA[1:6])
    assert_allclose(found.stderr[1:], 0.05)


def test_the_covariances_of_an_arma_process_give_its_spectrum():
    found = sj.stats.spectrum(covariances=ARMA, nobs=400, window="rectangular", truncation=60)
    z = np.exp(1j * found.frequencies)
    assert_allclose(found.density, np.abs((1 + 0.4 * z) / (1 - 0.5 * z)) ** 2 / np.pi)


def test_sample_covariances_give_what_the_data_do():
    covariances = sj.stats.correlation_matrices(PAIR, lags=20).covariances
    given, options = {"covariances": covariances, "nobs": 149}, {"truncation": 15, "align": "peak"}
    found = sj.stats.cross_spectrum(**given, **options)
    expected = sj.stats.cross_spectrum(PAIR["lead"], PAIR["sales"], **options)
    assert found.align == 3
    assert_allclose(found.density, expected.density)
    assert_allclose(found.interval("gain"), expected.interval("gain"))
    found, expected = sj.stats.multiple_pacf(**given, lags=4), sj.stats.multiple_pacf(PAIR, lags=4)
    assert_allclose(found.forward[-1], expected.forward[-1])
    assert_allclose(found.pvalue, expected.pvalue)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sj.stats.pacf(), "either the data"),
        (lambda: sj.stats.pacf(ARMA, covariances=ARMA, nobs=99), "either the data"),
        (lambda: sj.stats.pacf(covariances=ARMA), "nobs"),
        (lambda: sj.stats.pacf(covariances=[1, 0.9, 0.1], nobs=50), "not positive definite"),
        (lambda: sj.stats.pacf(covariances=[1, 0.5], nobs=50, lags=2), "end at lag 1"),
        (lambda: sj.stats.spectrum(covariances=ARMA[:5], nobs=99, truncation=9), "up to lag 8"),
        (lambda: sj.stats.multiple_pacf(covariances=ARMA, nobs=99), "lag by series by series"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(sj.InputError, match=message):
        call()
