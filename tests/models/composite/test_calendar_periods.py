"""Periods of unequal length, against the dense algebra of their totals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import ssjax as sj
from tests import dense

AR = sj.SARIMA((1, 0, 0), ar=0.7, mean=2.0)
MONTHS = pd.period_range("2019-01", periods=600, freq="M")


def fine_series(index):
    return pd.Series(
        2 + lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=len(index))), index
    )


def assert_matches_dense(model, totals, kind):
    y = model.align(totals)
    starts, ends = ([p.asfreq(y.index.freq, how) for p in totals.index] for how in "se")
    weights = np.array([(y.index >= a) & (y.index <= b) for a, b in zip(starts, ends, strict=True)])
    weights = weights / (weights.sum(axis=1, keepdims=True) if kind == "mean" else 1)
    fine, loading = (
        dense.arima_joint([1, -0.7], [1], [1], 1.0, len(y)),
        np.vstack([weights, np.eye(len(y))]),
    )
    joint = dense.Joint(2 * loading.sum(axis=1), loading[:, :0], loading @ fine.cov @ loading.T)
    mean, cov = dense.condition(joint, totals.to_numpy())
    found = sj.smooth(model, y, full_cov=False)
    assert_allclose(found.disaggregated, mean[len(totals) :], 0, 1e-8)
    assert_allclose(found.disaggregated_var, np.diag(cov)[len(totals) :], 0, 1e-8)
    assert_allclose(sj.loglike(model, y), dense.loglike(joint, totals.to_numpy()))


def quarters_then_months(months, change):
    fine = fine_series(MONTHS[:months])
    early = fine[:change]
    return pd.concat([early.groupby(early.index.asfreq("Q")).sum(), fine[change:]])


def test_quarters_and_then_months():
    totals = quarters_then_months(24, 15)
    totals.iloc[2] = np.nan
    assert_matches_dense(sj.aggregate(AR, totals.index), totals, "sum")


def test_days_add_up_to_calendar_months_through_a_leap_february():
    days = fine_series(pd.period_range("2024-01-01", "2024-04-30", freq="D"))
    means = days.groupby(days.index.asfreq("M")).mean()
    model = sj.aggregate(AR, means.index, "mean", freq="D")
    assert_matches_dense(model, means, "mean")
    dated = means.to_timestamp()
    same = sj.aggregate(AR, dated.index, "mean", freq="D").align(dated)
    pd.testing.assert_series_equal(same, model.align(means))


def test_a_fit_recovers_the_model_and_goes_on_in_months(tmp_path):
    totals = quarters_then_months(600, 450)
    model = sj.aggregate(sj.SARIMA((1, 0, 0)), totals.index)
    fit = sj.fit(model, model.align(totals), max_starts=1)
    assert_allclose(fit.params[["ar.L1", "mean", "sigma2"]], [0.7, 2, 1], 0, 0.15)
    fit.save(tmp_path / "fit.ssjax")
    phi, mean = fit.params[["ar.L1", "mean"]]
    expected = mean + phi ** np.arange(1, 4) * (totals.iloc[-1] - mean)
    assert_allclose(sj.load(tmp_path / "fit.ssjax").forecast(3).mean, expected)


def test_refusals():
    totals = quarters_then_months(24, 15)
    model = sj.aggregate(AR, totals.index)
    for call, message in [
        (lambda: sj.loglike(model, model.align(totals)[1:]), "inside a period.*align"),
        (lambda: model.align(fine_series(MONTHS[:5])), "not one of the model's periods"),
        (lambda: sj.aggregate(AR, totals.index[::-1]), "out of order"),
        (lambda: sj.aggregate(AR, MONTHS, freq="W"), "not a whole number of rows"),
        (lambda: sj.aggregate(AR, MONTHS, freq="fortnight"), "freq is 'fortnight'"),
        (lambda: sj.aggregate(AR, 3, freq="M"), "every is no index"),
    ]:
        with pytest.raises(sj.InputError, match=message):
            call()
