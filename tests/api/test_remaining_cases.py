"""The parts of the hard cases that cut across fits, forecasts, diagnostics and plots."""

import equinox as eqx
import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import ssjax as sj
from tests.reference import A, S, W

ARMA = sj.SARIMA((1, 0, 1))
ARIMA = sj.SARIMA((1, 1, 1))
WALK = sj.SARIMA((0, 1, 0))


def test_a_long_period_is_forecast_without_a_covariance_for_each_date():
    model = sj.SARIMA((1, 0, 0), (0, 1, 1, 365), ar=0.5, seasonal_ma=-0.3)
    with jax.enable_x64(True):
        function = jax.jit(lambda y: sj.forecast(model, y, 365).stderr)
        program = function.lower(np.zeros(1460)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 0.1 * 1460 * 366**2 * 8


def test_criteria_across_differences_depend_on_the_units():
    fits = {c: (sj.fit(ARMA, c * A), sj.fit(ARIMA, c * A)) for c in (1, 1000, 1e8)}
    assert [fit.aic for fit in fits[1]] == pytest.approx([532.496, 563.601], abs=1e-3)
    assert [fit.aic for fit in fits[1000]] == pytest.approx([3295.598, 3312.887], abs=1e-3)
    levels, changes = fits[1e8]
    assert levels.aic > changes.aic and (levels.nobs, changes.nobs) == (200, 199)
    with pytest.raises(sj.InputError, match="observations"):
        sj.lr_test(changes, levels)


class Misleading(eqx.Module):
    """White noise about `level`, whose derivative has the wrong sign, so no step is uphill."""

    level: float

    def lower(self):
        level = 2 * jax.lax.stop_gradient(self.level) - self.level
        return sj.SARIMA((0, 0, 0), mean=level, sigma2=13.25)


def test_a_failed_line_search_is_not_convergence():
    with pytest.warns(sj.SsjaxWarning):
        fit = sj.fit(Misleading(10.0), S)
    assert fit.status == "stalled" and not fit.converged


def test_tests_plots_and_accuracy_leave_out_the_first_value_of_an_integrated_series():
    fit = sj.fit(WALK, 1000 + W)
    checks = fit.diagnose(lags=10)
    assert checks.nobs == fit.nobs == 199
    assert checks.normality.stat == pytest.approx(sj.stats.jarque_bera(A[1:]).stat)
    assert checks.ljung_box.stat == pytest.approx(sj.stats.ljung_box(A[1:], lags=10).stat)
    assert np.nanmean((1000 + W - fit.fitted()) ** 2) == pytest.approx(np.mean(A[1:] ** 2))

    panels = sj.plot.diagnostics(fit, ax=Figure().subplots())
    drawn = max((line.get_ydata() for line in panels.flat[0].lines), key=len)
    np.testing.assert_allclose(drawn[np.isfinite(drawn)], A[1:] / np.mean(A[1:] ** 2) ** 0.5)


def test_a_seasonal_difference_takes_a_season_of_residuals_too():
    residuals = sj.fit(sj.SARIMA((0, 1, 0), (0, 1, 0, 4)), 1000 + W).residuals()
    assert np.isnan(residuals[:5]).all()
    np.testing.assert_allclose(residuals[5:], A[5:] - A[1:-4], atol=1e-9)
