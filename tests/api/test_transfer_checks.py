"""Least squares with backforecasts, residuals' correlations with inputs, and the transient."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.signal import lfilter

import ssjax as sj
from ssjax.stats._diagnostics import diagnose

SALES = sj.datasets.load("bj_sales")


def test_least_squares_minimises_the_errors_with_the_first_one_estimated():
    w = np.diff(sj.datasets.load("nile")["flow"].to_numpy(float))

    def errors(point):
        return np.r_[point[1], lfilter([1], [1, point[0]], w, zi=[-point[0] * point[1]])[0]]

    best = optimize.least_squares(errors, [-0.5, 0.0], xtol=1e-14, ftol=1e-14, x_scale="jac")
    fit = sj.fit(sj.SARIMA((0, 1, 1)), np.r_[0, w.cumsum()], objective="least_squares")
    assert_allclose(fit.params, [best.x[0], 2 * best.cost / len(w)], 1e-5)
    with pytest.raises(sj.InputError, match="one error variance"):
        sj.fit(sj.LocalLevel() + sj.Irregular(), w, objective="least_squares")


def test_a_steady_start_on_series_m_is_warned_of_and_a_left_out_lag_is_found():
    model = sj.TransferFunction(
        sj.Input("lead", delay=3, denominator=1), sj.SARIMA((0, 1, 1), mean=True)
    )
    with pytest.warns(sj.SsjaxWarning, match="presample='diffuse'"):
        sj.fit(model, SALES["sales"], SALES[["lead"]])

    x, e = np.random.default_rng(0).normal(size=(2, 150)).cumsum(axis=1)
    y = lfilter([0, 0, 0, 2], [1, -0.5], x - x[0]) + e + 0.8 * np.r_[np.zeros(7), x[:-7] - x[0]]
    checks = sj.fit(model, y, {"lead": x}).diagnose(lags=10)
    found = checks.inputs["lead"]
    assert np.argmax(found.values / found.stderr) == 7 and found.pvalue < 1e-3
    assert "Correlation with lead" in str(checks)


def test_the_correlations_have_their_nominal_size_after_estimation():
    rng, pvalues, ratios = np.random.default_rng(0), [], []
    for _ in range(200):
        x, e = lfilter([1], [1, -0.8], rng.normal(size=200)), rng.normal(size=200)
        residuals = e - x * (x @ e) / (x @ x)
        found = diagnose(residuals, lags=5, jacobian=-x[:, None], inputs={"x": x}).inputs["x"]
        pvalues.append(found.pvalue)
        ratios.append(found.values / found.stderr)
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01
    assert_allclose(np.std(ratios, axis=0), 1, 0.15)
    assert not diagnose(e, inputs={"trend": np.arange(200.0), "one": np.ones(200)}).inputs
