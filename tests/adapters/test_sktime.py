"""The sktime forecaster, beside ssjax's own results and sktime's forecasters."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_index_equal, assert_series_equal

import ssjax as sj
from tests.adapters.modules import Level

pytest.importorskip("sktime")

from sktime.forecasting.base import ForecastingHorizon
from sktime.forecasting.compose import TransformedTargetForecaster
from sktime.forecasting.model_selection import ForecastingGridSearchCV
from sktime.forecasting.naive import NaiveForecaster
from sktime.forecasting.sarimax import SARIMAX
from sktime.performance_metrics.forecasting import MeanAbsoluteError
from sktime.split import ExpandingWindowSplitter
from sktime.transformations.boxcox import LogTransformer

from ssjax.adapters.sktime import SsjaxForecaster

NILE = sj.datasets.load("nile")["flow"].to_period("Y")
WALK, MA, LINE = sj.SARIMA((0, 1, 0)), sj.SARIMA((0, 1, 1)), sj.SARIMA((0, 0, 0))
X = pd.DataFrame({"x": np.random.default_rng(0).normal(size=100)}, NILE.index)
Y = NILE + 300 * X["x"]


def test_it_agrees_with_sktimes_sarimax():
    horizon, small = [-3, 0, 1, 4], Y[:90] / 100
    model = sj.SARIMA((1, 0, 0), mean=False)
    ours = SsjaxForecaster(model).fit(small - 9, X[:90], horizon)
    peer = SARIMAX(order=(1, 0, 0), trend="n").fit(small - 9, X[:90], horizon)
    future = X[90:94]
    assert_series_equal(
        ours.predict(X=future), peer.predict(X=future), atol=2e-3, check_names=False
    )
    found, expected = (
        each.predict_interval([1, 2, 3, 4], future, [0.5, 0.9]) for each in (ours, peer)
    )
    assert_frame_equal(found, expected, atol=2e-3, check_dtype=False, check_names=False)


def test_predictions_and_parameters_are_those_of_ssjax():
    y = NILE.mask(NILE.index.year == 1900)
    ours, direct = SsjaxForecaster(MA).fit(y), sj.fit(MA, y)
    ahead = direct.forecast(3)
    assert_allclose(ours.predict([1, 3]), ahead.mean[::2])
    assert_allclose(ours.predict_quantiles([1, 2, 3], alpha=0.1).iloc[:, 0], ahead.quantile(0.1))
    assert_allclose(ours.predict_var([1, 2, 3])["flow"], ahead.stderr**2)
    assert_allclose(
        ours.predict_proba([1, 2, 3]).ppf(pd.DataFrame(0.1, ahead.mean.index, ["flow"])).iloc[:, 0],
        ahead.quantile(0.1),
    )
    assert_allclose(ours.predict_residuals(y), direct.residuals())
    params = ours.get_fitted_params()
    assert params["ma.L1"] == direct.params["ma.L1"] and params["converged"] is True
    assert params["aic"] == direct.aic and params["fit"] is ours.fit_
    assert ours.predict([-200]).isna().all()


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(5, 105),
        pd.date_range("2020-01-31", periods=100, freq="ME"),
        pd.bdate_range("2020-01-01", periods=100),
        pd.date_range("2020-03-25", periods=100, freq="h", tz="Europe/Paris"),
    ],
)
def test_steps_and_skipped_dates_are_counted_as_sktime_counts_them(index):
    y, horizon = NILE.set_axis(index), [-2, 0, 1, 5]
    expected = NaiveForecaster().fit(y).predict(horizon)
    with pytest.warns(sj.SsjaxWarning, match="y skips 2 dates"):
        ours = SsjaxForecaster(WALK).fit(y.drop(index[[20, 21]]))
    assert_series_equal(ours.predict(horizon), expected, check_freq=False, check_index_type=False)
    absolute = ForecastingHorizon(
        expected.index, is_relative=False, freq=getattr(index, "freq", None)
    )
    assert_allclose(ours.predict(absolute), expected)
    steps = np.diff(y.drop(index[[20, 21]])) ** 2
    steps[19] /= 3
    assert_allclose(ours.predict_var([2]), 2 * steps.mean(), rtol=1e-6)


def test_regressors_are_needed_only_where_they_matter():
    with pytest.warns(sj.SsjaxWarning, match="skips 1 dates"):
        ours = SsjaxForecaster(LINE).fit(Y[:90].drop(Y.index[7]), X[:90].drop(Y.index[7]))
    line = np.polyfit(np.delete(X["x"][:90], 7), np.delete(Y[:90], 7), 1)
    assert_allclose(ours.predict([2, 5], X.iloc[[91, 94]]), np.polyval(line, X["x"].iloc[[91, 94]]))
    with pytest.raises(sj.InputError, match="no value of 'x' at 1961"):
        ours.predict([1, 2], X.iloc[[91]])
    with pytest.warns(sj.SsjaxWarning, match="regressors are all 0"):
        assert ours.predict([-83, -82]).isna().tolist() == [False, True]

    lagged = sj.TransferFunction(sj.Input("x", delay=1), LINE)
    ours = SsjaxForecaster(lagged).fit(Y[:90], X[:90].assign(unused=1.0))
    assert_allclose(ours.predict([2], X[90:]), sj.fit(lagged, Y[:90], X).forecast(2, X).mean[1:])
    with pytest.raises(sj.InputError, match="no value of 'x' at 1961"):
        ours.predict([2], X.iloc[[91]])


def test_updates_keep_or_renew_the_estimates_and_never_look_ahead():
    ours = SsjaxForecaster(MA).fit(Y[:80], X[:80])
    model = ours.fit_.model

    def held(y):
        return sj.forecast(model, y, 1, X, X).mean

    ours.update(Y[80:90], X[80:90], update_params=False)
    assert_allclose(ours.predict(1, X), held(Y[:90]))
    ours.update(Y[70:85] + 9, X[70:85], update_params=False)
    assert_allclose(ours.predict(1, X), held(revised := pd.concat([Y[:70], Y[70:85] + 9])))
    ours.update(Y[85:95], X[85:95])
    direct = sj.fit(MA, pd.concat([revised, Y[85:95]]), X)
    assert_allclose(ours.predict(1, X), direct.forecast(1, X).mean)
    assert ours.get_fitted_params()["nobs"] == 94
    with pytest.raises(sj.InputError, match="exog is NaN at 1966"):
        ours.update(Y[95:])
    assert_series_equal(ours.predict(1, X), direct.forecast(1, X).mean, check_names=False)


def test_a_model_of_several_series_takes_the_columns_together():
    y = sj.datasets.load("bj_sales").diff().iloc[1:].reset_index(drop=True)
    ours = SsjaxForecaster(sj.VARMAX(2, (1, 0, 0)), options={"objective": "css"}).fit(y)
    design = np.column_stack([np.ones(len(y)), y])
    least_squares = design @ np.linalg.lstsq(design[:-1], y[1:])[0]
    assert_allclose(ours.predict([0, 1]), least_squares[-2:], atol=1e-6)
    ends = ours.predict_interval([1, 2], coverage=0.8)
    assert_allclose(ends["sales", 0.8, "upper"], ours.fit_.forecast(2).interval(0.8).upper["sales"])
    with pytest.raises(sj.InputError, match="for 2 series, and y has 1"):
        ours.fit(y["sales"])


def hierarchy(frame):
    """Three instances that start and end at different dates."""
    parts = {("north", 1): frame[:90], ("north", 2): 2 * frame[10:90], ("east", 1): frame[:80]}
    return pd.concat(parts, names=["region", "shop", "date"])


def test_a_hierarchy_is_one_batch_with_the_results_of_separate_fits():
    frame = pd.DataFrame({"a": Y, "b": NILE})
    y, horizon = hierarchy(frame), [0, 1, 2]
    exog = pd.concat(dict.fromkeys(y.index.droplevel(-1), X), names=y.index.names)
    ours = SsjaxForecaster(MA).fit(y, exog.loc[y.index], horizon)
    assert isinstance(ours.fit_, sj.BatchFit) and len(ours.fit_) == 6
    assert_index_equal(
        ours.predict(X=exog).index,
        NaiveForecaster().fit(y).predict(horizon).index,
        check_order=False,
    )
    alone = SsjaxForecaster(MA).fit(NILE[:80].rename("b"), X[:80], horizon)
    assert ours.get_fitted_params()["x"].loc[[("east", 1, "b")]].item() == pytest.approx(
        alone.fit_.params["x"], rel=1e-4
    )
    for _ in range(2):
        found = ours.predict_interval(X=exog).sort_index().loc[("east", 1), ["b"]]
        assert_frame_equal(found, alone.predict_interval(X=X), rtol=1e-5)
        new = pd.concat({("east", 1): frame[80:85]}, names=y.index.names)
        ours.update(new, exog.loc[new.index], update_params=False)
        alone.update(NILE[80:85].rename("b"), X[80:85], update_params=False)


def test_a_series_that_fails_is_told_of_and_spoils_no_other():
    y = pd.DataFrame({"good": NILE, "empty": np.nan})
    with pytest.warns(sj.SsjaxWarning, match="1 of 2 series did not converge"):
        ours = SsjaxForecaster(WALK).fit(y)
    assert_allclose(ours.predict([0, 1]), [[NILE.iloc[-2], np.nan], [NILE.iloc[-1], np.nan]])
    assert ours.get_fitted_params()["status"].tolist() == ["converged", "invalid_data"]
    with pytest.warns(sj.SsjaxWarning), pytest.raises(RuntimeError, match="empty did not conv"):
        SsjaxForecaster(WALK, require_convergence=True).fit(y)
    with pytest.warns(sj.SsjaxWarning), pytest.raises(sj.InputError, match="No series could"):
        SsjaxForecaster(WALK).fit(y * np.nan)
    with pytest.warns(sj.SsjaxWarning, match="The fit did not converge"):
        SsjaxForecaster(MA, options={"max_iterations": 1, "max_starts": 1}).fit(NILE)


def test_the_search_finds_the_airline_model_inside_a_pipeline():
    y = sj.datasets.load("airline")["passengers"].to_period("M")
    search = SsjaxForecaster(options={"max_order": (1, 1), "max_seasonal_order": (0, 1)})
    pipeline = TransformedTargetForecaster([LogTransformer(), search]).fit(y)
    direct = sj.fit(sj.SARIMA((0, 1, 1), (0, 1, 1, 12)), np.log(y)).forecast(2).back_transform()
    assert_allclose(pipeline.predict([1, 2]), direct.mean, rtol=1e-6)


def test_a_grid_search_scores_models_as_the_backtest_does():
    models = [LINE, WALK, MA]
    folds = ExpandingWindowSplitter([1, 2], initial_window=60, step_length=10)
    search = ForecastingGridSearchCV(
        SsjaxForecaster(),
        folds,
        {"model": models},
        MeanAbsoluteError(),
        error_score="raise",
        backend=None,
    ).fit(NILE)
    errors = [sj.backtest(m, NILE, 2, first_window=60, stride=10).accuracy()["MAE"] for m in models]
    assert_allclose(search.cv_results_["mean_test_MeanAbsoluteError"], errors, rtol=1e-5)
    assert search.best_params_["model"].title() == models[np.argmin(errors)].title()


def test_a_users_own_model_survives_cloning_and_pickling():
    ours = SsjaxForecaster(sj.Custom(Level(8.0, 0.0))).clone().fit(NILE)
    loaded = pickle.loads(pickle.dumps(ours))
    # Durbin and Koopman (2012), section 2.8.
    assert_allclose(loaded.predict([1]), 798.37, atol=0.01)


def test_a_law_that_is_not_normal_is_not_passed_off_as_one():
    returns, model = sj.datasets.load("dem_gbp")["ret"], sj.GARCH(dist="t")
    ours = SsjaxForecaster(model).fit(returns)
    found = ours.predict_quantiles([0, 1], alpha=0.001).iloc[:, 0]
    assert_allclose(found, ours.fit_.predict(1973, 1974).quantile(0.001))
    assert (found < -4 * np.sqrt(ours.predict_var([0, 1])["ret"])).all()
    with pytest.raises(NotImplementedError, match="not normal"):
        ours.predict_proba([1])
