"""Information criteria, and the table of several fits."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools import eval_measures
from statsmodels.tsa.api import VAR

import ssjax as sj
from tests.reference import noise

NILE = sj.datasets.load("nile")["flow"]
WHITE, WALK, IMA = sj.SARIMA((0, 0, 0)), sj.SARIMA((0, 1, 0)), sj.SARIMA((0, 1, 1))
CRITERIA = ["aic", "aicc", "bic", "hqic"]


def by_statsmodels(loglike, nobs, n_params):
    return [getattr(eval_measures, name)(loglike, nobs, n_params) for name in CRITERIA]


def criteria(result):
    return [getattr(result, name) for name in CRITERIA]


def test_the_criteria_of_a_fit_and_its_summary():
    fit = sj.fit(IMA, NILE)
    expected = by_statsmodels(-632.545625, 99, 2)  # Durbin and Koopman's likelihood
    assert_allclose(criteria(fit), expected, rtol=1e-8)
    assert f"{fit.aicc:.4f}" in fit.summary() and f"{fit.hqic:.4f}" in fit.summary()


def test_the_order_search_chooses_by_the_same_aicc():
    fit = sj.auto_sarima(NILE, max_order=(1, 1))
    tried = fit.candidates.query("verdict == 'admissible'")
    assert fit.aicc == pytest.approx(tried["aicc"].min(), abs=1e-4)


def test_the_criteria_of_batches_and_pooled_fits():
    panel = [noise(1, 30), noise(2, 12), [1.0, 3.0, 2.0], [np.nan] * 5]
    with pytest.warns(sj.SsjaxWarning, match="could not be fitted"):
        batch = sj.fit_many(WHITE, panel)
    frame = pd.DataFrame(np.transpose(criteria(batch)), columns=CRITERIA)
    # Programs read the table's columns by position too, from CSV and Parquet files.
    assert list(batch.to_frame())[:6] == ["status", "nobs", "loglike", "aic", "bic", "mean"]
    for at, y in enumerate(panel[:3]):
        loglike = -len(y) / 2 * (1 + np.log(2 * np.pi * np.var(y)))
        assert_allclose(frame.iloc[at], by_statsmodels(loglike, len(y), 2))
    assert frame["aicc"][2] == np.inf and frame.iloc[3].isna().all()
    pooled = sj.fit_pooled(WHITE, panel[:2])
    assert_allclose(criteria(pooled), by_statsmodels(pooled.loglike, 42, pooled.n_params))
    assert "HQIC" in pooled.summary()


def test_a_file_of_the_first_release_has_the_criteria():
    fit = sj.load(Path(__file__).parents[1] / "released" / "saved" / "sarima.ssjax")
    assert_allclose(criteria(fit), by_statsmodels(fit.loglike, fit.nobs, fit.n_params))


def test_the_criteria_of_residuals_and_of_vector_autoregressions():
    errors = noise(1, 40)
    loglike = -20 * (1 + np.log(2 * np.pi * np.mean(errors**2)))
    found = sj.stats.goodness_of_fit(errors, errors + noise(2, 40), n_estimated=3)
    assert_allclose(criteria(found), np.divide(by_statsmodels(loglike, 40, 3), 40))

    y = np.column_stack([errors, noise(2, 40)])
    found, theirs = sj.stats.partial_autoregression(y, lags=3), VAR(y).select_order(3).ics
    assert_allclose(np.diff(found.hqic), np.diff(theirs["hqic"]))
    # Hurvich and Tsai's form for m = 2 series, n = 37 rows and q regressors an equation.
    q = 1 + 2 * np.arange(4)
    expected = np.linalg.slogdet(found.cov)[1] + 2 * (37 + q) / (37 - q - 3)
    assert_allclose(np.diff(found.aicc), np.diff(expected))


def test_the_table_ranks_the_fits():
    fits = [sj.fit(WALK, NILE), sj.fit(IMA, NILE)]
    table = sj.compare(fits, criterion="bic")
    assert list(table.index) == [IMA.title(), WALK.title()]
    walk = -99 / 2 * (1 + np.log(2 * np.pi * np.mean(np.diff(NILE) ** 2)))
    expected = np.array([by_statsmodels(-632.545625, 99, 2), by_statsmodels(walk, 99, 1)])
    assert_allclose(table[CRITERIA], expected, rtol=1e-8)
    assert_allclose(table["delta"], expected[:, 2] - expected[0, 2], atol=1e-5)
    assert table["weight"].sum() == pytest.approx(1)
    assert np.divide(*table["weight"]) == pytest.approx(np.exp(np.ptp(expected[:, 2]) / 2), 1e-5)
    assert sj.compare([fits[0], fits[0]]).index.is_unique


def test_one_process_written_two_ways_ties():
    level = sj.fit(sj.LocalLevel() + sj.Irregular(), NILE)
    table = sj.compare({"level": level, "arima": sj.fit(IMA, NILE)})
    assert_allclose(table.loc[["level", "arima"], "weight"], 0.5, atol=1e-6)


def test_likelihoods_of_different_things_are_refused():
    fit = sj.fit(WALK, NILE)
    for other, message in [
        (sj.fit(WALK, NILE[1:]), "different data"),
        (sj.fit(WALK, np.log(NILE)), "transformations"),
        (sj.fit(WHITE, NILE), "different observations, 99 and 100.*backtest"),
        (sj.fit(WALK, NILE, objective="css"), "objectives"),
        (WALK, r"fits\[1\] is a SARIMA"),
    ]:
        with pytest.raises(sj.InputError, match=message):
            sj.compare([fit, other])
    for fits, message in [(fit, "list of fits"), ([], "empty")]:
        with pytest.raises(sj.InputError, match=message):
            sj.compare(fits)
    with pytest.raises(sj.InputError, match="criterion is 'fpe'"):
        sj.compare([fit], criterion="fpe")


def test_diffuse_coefficients_that_use_up_different_dates_are_refused():
    model = sj.Regression("step", varying=True).fix({"step.sigma2": 0.0}) + sj.Irregular()

    def fitted(date):
        step = pd.DataFrame({"step": 1.0 * (np.arange(100) >= date)}, NILE.index)
        return sj.fit(model, NILE, step)

    with pytest.raises(sj.InputError, match="though as many"):
        sj.compare([fitted(28), fitted(60)])


def test_counts_are_not_compared_with_a_density():
    y = np.random.default_rng(0).poisson(4, 40).astype(float)
    counts = sj.fit(sj.NonGaussian(WHITE.fix({"sigma2": 0.01}), "poisson"), y)
    with pytest.raises(sj.InputError, match="whole numbers"):
        sj.compare([counts, sj.fit(WHITE, y)])


def test_a_likelihood_short_of_its_maximum_is_warned_of():
    updated = sj.fit(WALK, NILE[:80]).update(NILE[80:])
    with pytest.warns(sj.SsjaxWarning, match="'old' was updated"):
        sj.compare({"old": updated, "new": sj.fit(WALK, NILE)})
