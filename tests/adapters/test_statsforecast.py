"""The model for StatsForecast, beside ssjax's own results and StatsForecast's models."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssjax as sj
from tests.adapters.modules import Level

statsforecast = pytest.importorskip("statsforecast")

from statsforecast import StatsForecast  # noqa: E402
from statsforecast.models import ARIMA, Naive  # noqa: E402
from statsforecast.utils import ConformalIntervals  # noqa: E402

from ssjax.adapters.statsforecast import SsjaxModel  # noqa: E402

NILE = sj.datasets.load("nile")["flow"].to_numpy()
SERIES = {"a": NILE, "b": NILE[::-1][:80] / 2}
WALK, MA = sj.SARIMA((0, 1, 0)), sj.SARIMA((0, 1, 1))


def long(series=SERIES, **more):
    frames = (
        pd.DataFrame({"unique_id": name, "ds": np.arange(len(y)), "y": y} | more)
        for name, y in series.items()
    )
    return pd.concat(frames, ignore_index=True)


def ours(model, *others, **options):
    return StatsForecast([SsjaxModel(model, alias="ours", **options), *others], freq=1)


def assert_same_columns(table, **tolerances):
    mine, theirs = table.filter(like="ours"), table.filter(like="peer")
    assert mine.shape == theirs.shape
    assert_allclose(mine, theirs[[name.replace("ours", "peer") for name in mine]], **tolerances)


def test_forecasts_are_those_of_ssjax_and_near_those_of_the_peer():
    model = sj.SARIMA((1, 1, 0))
    both = ours(model, ARIMA((1, 1, 0), alias="peer"))
    table = both.forecast(3, long(), level=[95, 80])
    assert [name.replace("ours", "peer") for name in table][2:7] == list(table)[7:]
    assert_allclose(table["ours"], table["peer"], rtol=1e-3)
    # The first step shows the variance, which the peer divides by one fewer than its 99 or 79 rows.
    reach = [table[f"{name}-hi-95"] - table[name] for name in ("ours", "peer")]
    assert_allclose((reach[0] / reach[1])[::3], np.sqrt([98 / 99, 78 / 79]), rtol=1e-4)
    direct = sj.fit(model, SERIES["b"])
    ahead = direct.forecast(3)
    assert_allclose(table[["ours", "ours-lo-80"]][3:].T, [ahead.mean, ahead.interval(0.8).lower])
    pd.testing.assert_frame_equal(both.fit(long()).predict(3, level=[95, 80]), table)
    assert both.fitted_[1, 0].model_.params.equals(direct.params)


def test_a_random_walk_is_the_naive_model_in_the_sample_too():
    both = ours(WALK, Naive(alias="peer"))
    assert_same_columns(both.forecast(3, long(), level=[80, 95], fitted=True), rtol=1e-6)
    assert_same_columns(both.forecast_fitted_values(), rtol=1e-6)
    fitted = SsjaxModel(WALK).fit(NILE).predict_in_sample()["fitted"]
    assert_allclose(fitted, [np.nan, *NILE[:-1]])


@pytest.mark.parametrize("method", ["conformal_distribution", "conformal_error"])
def test_conformal_intervals_are_those_of_the_peer(method):
    conformal = {"prediction_intervals": ConformalIntervals(3, 2, method)}
    both = ours(WALK, Naive(alias="peer"))
    assert_same_columns(both.forecast(2, long(), level=[80, 90], **conformal))
    assert_same_columns(both.fit(long(), **conformal).predict(2, level=[80, 90]))
    with pytest.warns(sj.SsjaxWarning, match="conformal intervals of ours are NaN"):
        both.forecast(2, long({"a": np.r_[NILE[:98], np.nan, 1]}), level=[80])


@pytest.mark.parametrize(("refit", "window"), [(True, None), (False, None), (2, None), (False, 50)])
def test_cross_validation_is_the_backtest(refit, window):
    both = ours(MA)
    design = {"n_windows": 3, "step_size": 5, "input_size": window, "refit": refit}
    table = both.cross_validation(2, long({"a": NILE}), level=[90], fitted=True, **design)
    direct = sj.backtest(MA, NILE, 2, first_window=88, stride=5, window=window, refit=refit)
    assert_allclose(table[["ours", "ours-hi-90"]], direct.to_frame(0.9)[["mean", "upper"]], 1e-6)
    assert both.cross_validation_fitted_values()["ours"].isna().sum() == 3


def test_the_search_takes_its_season_and_options():
    y = sj.datasets.load("german_unemployment")["unadjusted"].to_numpy()
    options = {"max_order": (1, 0), "max_seasonal_order": (0, 1)}
    model = SsjaxModel(season_length=4, options=options).fit(y[:100])
    direct = sj.auto_sarima(y[:100], 4, **options).model
    assert repr(model) == "AutoSARIMA" and model.model_.model.title() == direct.title()
    assert_allclose(model.forward(y, 2)["mean"], sj.forecast(direct, y, 2).mean)


def test_regressors_go_to_the_models_that_take_them_and_gaps_are_skipped():
    x = np.random.default_rng(0).normal(size=100)
    y = np.where(np.arange(100) == 7, np.nan, NILE + 300 * x).astype(np.float32)
    level = sj.LocalLevel() + sj.Irregular()
    both = ours(sj.SARIMA((0, 0, 0)), SsjaxModel(level))
    future = pd.DataFrame({"unique_id": "a", "ds": [100, 101], "x": [1.0, -2.0]})
    table = both.forecast(2, long({"a": y}, x=x), future)
    line = np.polyfit(np.delete(x, 7), np.delete(y, 7), 1)
    assert_allclose(table["ours"], np.polyval(line, [1, -2]), rtol=1e-6)
    assert_allclose(table["LocalLevel() + Irregular()"], sj.fit(level, y).forecast(2).mean)


def test_intervals_follow_the_models_own_law():
    returns, model = sj.datasets.load("dem_gbp")["ret"].to_numpy(), sj.GARCH(dist="t")
    found = SsjaxModel(model).forecast(returns, 1, level=[99.9])
    direct = sj.fit(model, returns).forecast(1)
    assert_allclose(found["hi-99.9"], direct.interval(0.999).upper)
    assert found["hi-99.9"] > direct.mean + 5 * direct.stderr


def test_simulations_have_the_spread_of_the_forecasts():
    paths = ours(WALK).simulate(2, long({"a": NILE}), n_paths=2000, seed=1)
    spread = np.sqrt(np.mean(np.diff(NILE) ** 2) * np.array([1, 2]))
    assert_allclose(paths.groupby("ds")["ours"].std(), spread, rtol=0.06)
    with pytest.raises(sj.InputError, match="own law"):
        SsjaxModel(WALK).simulate(2, 5, NILE, error_distribution="t")


def test_a_failure_warns_or_goes_to_the_fallback():
    hasty = {"options": {"max_iterations": 1, "max_starts": 1}}
    with pytest.warns(sj.SsjaxWarning, match="did not converge"):
        assert ours(MA, **hasty).forecast(1, long())["ours"][0] != NILE[-1]
    strict = ours(MA, **hasty, require_convergence=True)
    with pytest.warns(sj.SsjaxWarning), pytest.raises(RuntimeError, match="did not converge"):
        strict.forecast(1, long())
    strict.fallback_model = Naive()
    with pytest.warns(sj.SsjaxWarning, match="did not converge"):
        assert strict.forecast(1, long({"a": NILE, "b": [3.0]}))["ours"].tolist() == [NILE[-1], 3]


def test_a_saved_forecaster_predicts_the_same(tmp_path):
    fitted = ours(MA).fit(long())
    fitted.save(tmp_path / "saved")
    loaded = StatsForecast.load(tmp_path / "saved")
    pd.testing.assert_frame_equal(loaded.predict(2, level=[80]), fitted.predict(2, level=[80]))


@pytest.mark.filterwarnings("ignore:.*fork")
def test_workers_forked_after_jax_has_started_do_not_fall_back():
    models = [SsjaxModel(MA), SsjaxModel(Level(8.0, 0.0), alias="own")]
    data = long(SERIES | {"short": [3.0]})
    alone, forked = (StatsForecast(models, 1, n_jobs, Naive()) for n_jobs in (1, 2))
    expected = alone.forecast(2, data)
    assert expected["own"][0] != NILE[-1] and expected["own"][4] == 3
    pd.testing.assert_frame_equal(forked.forecast(2, data), expected)
    pd.testing.assert_frame_equal(forked.fit(data).predict(2), expected)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"model": sj.VARMAX(2, (1, 0, 0))}, "one at a time"),
        ({"model": MA, "season_length": 12}, "season_length is for the order search"),
        ({"model": MA, "options": {"max_order": (1, 1)}}, "no option 'max_order'"),
        ({"options": {"method": "newton"}}, "no option 'method'"),
        ({"model": "arima"}, "model"),
    ],
)
def test_mistakes_are_refused_before_a_fallback_could_hide_them(arguments, words):
    with pytest.raises(sj.InputError, match=words):
        SsjaxModel(**arguments)


def test_there_are_no_predictions_before_a_fit():
    with pytest.raises(sj.InputError, match="Call fit first"):
        SsjaxModel(MA).predict(1)
