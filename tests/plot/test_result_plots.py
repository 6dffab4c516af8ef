"""Every result that has a figure draws it, and draws its own numbers."""

import inspect
import re
import sys
from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.axes import Axes
from numpy.testing import assert_allclose

import ssjax as sj
from ssjax.api.importance import ImportanceSample
from tests.plot.drawn import AWKWARD, axes, lay_out, legend, line, shaded
from tests.reference import noise

Z = 1.959964
Y, X = noise(1, 60).cumsum(), noise(2, 60)
PAIR = pd.DataFrame({AWKWARD[0]: X, AWKWARD[1]: noise(3, 60)})
NILE = sj.datasets.load("nile")["flow"]
WHITE, WALK = sj.SARIMA((0, 0, 0)), sj.SARIMA((0, 1, 0))
LEVEL, AR = sj.LocalLevel() + sj.Irregular(), sj.SARIMA((1, 0, 0), ar=[0.5])
S, IMPLIED = sj.stats, sj.implied

NO_FIGURE = {
    "a test, or a few estimates": "ArchLM CoverageTest DickeyFuller ErrorCorrectionEstimate "
    "Estimate GMM Goodness Heteroscedasticity JarqueBera Johansen KPSS LeadsAndLags LeastSquares "
    "LikelihoodRatioTest LjungBox PhillipsPerron RestrictionTest TabulatedStatistic WaldTest",
    "a table, or matrices": "Description FilterStep Hessenberg LongRunCovariance",
    "drawn by the result that holds it": "Interval Shocks StandardErrors VarianceForecast",
    "too large to hold": "LazyBatch LazyForecast StreamedFrame",
}
# The other files of this folder draw these.
ELSEWHERE = {"BatchForecast", "Decomposition", "Forecast", "Regimes", "RiskBacktest", "Volatility"}


@cache
def walk():
    return sj.fit(WALK, Y)


RESULTS = {
    "Autocorrelation": lambda: S.acf(X),
    "Backtest": lambda: sj.backtest(WALK, Y, 3, first_window=50),
    "BatchFit": lambda: sj.fit_many(WHITE, [X, Y]),
    "BoxCoxChoice": lambda: S.boxcox_power(NILE),
    "CorrelationMatrices": lambda: S.correlation_matrices(PAIR),
    "Correlogram": lambda: IMPLIED.acf(AR),
    "CrossCorrelation": lambda: S.ccf(X, Y),
    "CrossSpectrum": lambda: S.cross_spectrum(X, Y),
    "Diagnostics": lambda: walk().diagnose(),
    "ExtendedAutocorrelation": lambda: S.eacf(X),
    "FilterResult": lambda: sj.filter(LEVEL, Y),
    "Fit": walk,
    "FractionalIntegration": lambda: S.gph(Y),
    "ImportanceSample": lambda: ImportanceSample(0.0, 0.0, 0.0, 1.0, PAIR, PAIR, PAIR**2),
    "InputCorrelation": lambda: sj.fit(WHITE, Y, {"x": X}).diagnose().inputs["x"],
    "MultiplePartialAutocorrelation": lambda: S.multiple_pacf(PAIR),
    "News": lambda: news(),
    "Outliers": lambda: sj.outliers(LEVEL, Y),
    "PartialAutocorrelation": lambda: S.pacf(X),
    "PartialAutoregression": lambda: S.partial_autoregression(PAIR),
    "PartialLagCorrelation": lambda: S.partial_lag_correlation(PAIR),
    "PooledFit": lambda: sj.fit_pooled(WHITE, [X, Y], shared=["sigma2"]),
    "Predictions": lambda: walk().predict(62, 65),
    "RangeMean": lambda: S.range_mean(NILE, 10),
    "Response": lambda: IMPLIED.impulse_response(AR),
    "Risk": lambda: walk().risk(),
    "Roots": lambda: IMPLIED.roots(AR),
    "Smoothed": lambda: sj.smooth(LEVEL, Y),
    "SmoothedDraws": lambda: sj.simulate_smoothed(LEVEL, 0, Y, paths=50),
    "SpectralResponse": lambda: S.cross_spectrum(X, Y).impulse_response(),
    "Spectrum": lambda: S.spectrum(X),
    "Spectrum of a model": lambda: IMPLIED.spectrum(AR),
    "TransferEstimates": lambda: S.transfer_estimates([1.0, 0.5, 0.2], denominator=1),
}


def news():
    return walk().news(np.r_[Y, Y[-1] + 2], steps=1)


def result_types():
    """The classes that are public, or that a public name's annotations lead to, less the models."""
    found = [getattr(part, name) for part in (sj, S, IMPLIED) for name in part.__all__]
    for value in found:
        if inspect.isclass(value):
            notes = [n for base in value.__mro__ for n in inspect.get_annotations(base).items()]
            notes = [note for name, note in notes if not name.startswith("_")]
            parts = [getattr(value, name, None) for name in dir(value) if not name.startswith("_")]
        else:
            notes, parts = [], [value]
        for part in parts:
            part = getattr(part, "fget", None) or getattr(part, "func", part)
            notes.append(getattr(part, "__annotations__", {}).get("return"))
        scope = vars(S) | vars(sys.modules[getattr(value, "__module__", "ssjax")])
        for word in re.findall(r"\w+", str(notes)):
            if is_result(scope.get(word)) and scope[word] not in found:
                found.append(scope[word])
    return list(filter(is_result, found))


def is_result(value):
    homes = ("ssjax.api", "ssjax.stats", "ssjax.implied", "ssjax.kernels.linear.smoothed")
    return inspect.isclass(value) and value.__module__.startswith(homes)


def test_every_result_has_a_figure_or_a_reason_for_none():
    kinds = result_types()
    drawn = {kind.__name__ for kind in kinds if "plot" in dir(kind)}
    assert drawn == {name.split()[0] for name in RESULTS} | ELSEWHERE
    excused = set(" ".join(NO_FIGURE.values()).split())
    assert {kind.__name__ for kind in kinds} - drawn <= excused and not excused & drawn


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_makes_one_figure_and_returns_its_axes(name):
    """A notebook shows each open figure, and would show a returned one a second time."""
    result = RESULTS[name]()
    assert type(result).__name__ == name.split()[0]
    pyplot.close("all")
    panels = np.ravel(result.plot())
    assert len(pyplot.get_fignums()) == 1
    pyplot.close("all")
    assert all(isinstance(each, Axes) and each.has_data() for each in panels)


def test_predictions_lie_over_their_own_rows():
    ax = walk().predict(50, 62, dynamic=5).plot(axes(), level=0.95, history=10)
    assert_allclose(line(ax, "observed").get_data(), [np.arange(40, 60), Y[40:]])
    assert_allclose(line(ax, "mean").get_data(), [np.arange(50, 63), np.r_[Y[49:55], [Y[54]] * 7]])
    x, lower, upper = shaded(ax)
    steps = np.r_[[1] * 5, 1:9]
    assert_allclose(upper - lower, 2 * Z * np.sqrt(steps * np.mean(np.diff(Y) ** 2)), rtol=1e-5)
    assert list(line(walk().predict(62, 63).plot(axes()), "mean").get_xdata()) == [62, 63]
    assert legend(walk().plot(axes())) == ["observed", "one step ahead", "95%"]


def test_diagnostics_keep_their_dates():
    panels = sj.fit(WALK, NILE).diagnose().plot(axes())
    assert np.array_equal(panels[0, 0].lines[0].get_xdata(), NILE.index)


def test_a_backtest_puts_each_forecast_at_its_target():
    result = RESULTS["Backtest"]()
    ax = result.plot(axes(), step=2)
    assert_allclose(line(ax, "forecast, 2 ahead").get_data(), [np.arange(51, 59), Y[49:57]])
    assert_allclose(shaded(ax)[2], result.interval().upper[2])
    assert legend(result.plot(axes())) == ["observed", "forecast"]
    with pytest.raises(sj.InputError, match="from 1 to 3"):
        result.plot(step=4)


def test_a_gap_in_a_walk_is_drawn_as_a_bridge():
    y = [1.0, np.nan, np.nan, 4.0]
    ax = sj.smooth(WALK, y).plot(axes())
    assert_allclose(line(ax, "smoothed").get_ydata(), [1, 2, 3, 4])
    assert_allclose(line(ax, "observed").get_ydata(), y)
    assert_allclose(shaded(ax)[2] - [1, 2, 3, 4], Z * np.sqrt([0, 2 / 3, 2 / 3, 0]), atol=1e-6)


def test_states_are_left_out_while_they_are_diffuse():
    y = pd.Series([np.nan, 3.0, 6.0])
    ax = sj.filter(LEVEL, y, full_cov=False).plot(axes())
    assert_allclose(line(ax, "filtered").get_ydata(), [np.nan, 3, 5])
    assert_allclose(shaded(ax)[2], [3 + Z, 5 + Z * np.sqrt(2 / 3)])
    assert sj.smooth(LEVEL, y).plot(axes(), states="level").get_title() == "level"


def test_bars_roots_shocks_and_responses():
    assert_allclose([bar.get_width() for bar in news().plot(axes()).patches], [2])
    risk = sj.fit(sj.SARIMA((0, 0, 0), mean=False), [1.0, -1.0]).risk().plot(axes())
    assert_allclose([bar.get_width() for bar in risk.patches], [2.326348, 2.665214], rtol=1e-6)
    assert_allclose(line(IMPLIED.roots(AR).plot(axes()), "autoregressive").get_xydata(), [[0.5, 0]])
    shocks = sj.outliers(sj.SARIMA((0, 0, 0), mean=False), [0.5, -1.0, 6.0, 0.0]).plot(axes())
    assert_allclose(shocks[0].lines[1].get_xydata(), [[2, 6]])
    fit = sj.fit(AR, X)
    _, lower, upper = shaded(IMPLIED.impulse_response(fit, 2, stderr=True).plot(axes()))
    assert upper[1] - lower[1] == pytest.approx(2 * Z * fit.stderr["ar.L1"], rel=1e-5)


def test_a_batch_shows_its_estimates_and_names_are_literal():
    ax = sj.fit_many(WHITE, [X, X + 1, X + 5]).plot(axes(), params="mean")
    assert sum(bar.get_height() for bar in ax.patches) == 3
    assert ax.lines[0].get_xdata()[0] == pytest.approx(X.mean() + 1)
    lay_out(RESULTS["ImportanceSample"]().plot(axes()))
