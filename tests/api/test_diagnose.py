"""`Fit.diagnose`, which adds the effect of estimation to the residual checks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import ssjax as sj
from tests.reference import noise


def test_the_nile_fit_has_durbin_and_koopmans_diagnostics():
    nile = sj.datasets.load("nile")["flow"]
    found = sj.fit(sj.LocalLevel() + sj.Irregular(), nile).diagnose(lags=9)
    assert found.nobs == 99 and found.ljung_box.df == 8
    statistics = [found.normality.stat, found.heteroscedasticity.stat, found.ljung_box.stat]
    assert statistics == pytest.approx([0.05, 0.61, 8.84], abs=0.005)


def test_residual_autocorrelations_have_box_and_pierces_variances():
    """After an AR(1) fit, that at lag k has variance (1 - phi^(2k-2) (1 - phi^2)) / n."""
    y = lfilter([1], [1, -0.5], noise(3, 4000))
    fit = sj.fit(sj.SARIMA((1, 0, 0), mean=False), y)
    phi, lags = fit.params["ar.L1"], np.arange(1, 6)
    expected = np.sqrt((1 - phi ** (2 * lags - 2) * (1 - phi**2)) / 4000)
    assert_allclose(fit.diagnose(lags=5).acf_stderr[1:], expected, rtol=0.05)
