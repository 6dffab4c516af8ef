"""`backtest` against a loop of `fit`, and its measures against their definitions."""

import numpy as np
import pandas as pd
import pytest

import ssjax as sj
from tests.reference import A, S, noise

DATES = pd.period_range("2010Q1", periods=50, freq="Q")
X = pd.DataFrame({"price": noise(9, 50)}, DATES)
Y = (10 + A[:50] + 2 * X["price"]).rename("sales")
Y.iloc[[5, 41]] = np.nan
MODEL = sj.SARIMA((1, 0, 0))
WALK = sj.SARIMA((0, 1, 0)).fix({"sigma2": 4.0})


def run(y=Y, x=X, **options):
    return sj.backtest(MODEL, y, 3, x, algorithm="kalman", **options)


@pytest.mark.parametrize(
    ("options", "ends", "every"),
    [
        ({}, range(25, 48), 1),
        ({"window": 30, "stride": 4}, range(30, 48, 4), 1),
        ({"first_window": 20, "window": 24, "stride": 3, "refit": 4}, range(20, 48, 3), 4),
        ({"first_window": 40, "refit": False}, range(40, 48), 100),
    ],
)
def test_forecasts_equal_those_of_a_loop_of_fits(options, ends, every):
    found = run(**options)
    assert found.origins.equals(DATES[np.array(ends) - 1]) and found.converged.all()
    for at, end in enumerate(ends):
        past = slice(max(end - options.get("window", end), 0), end)
        y, x = Y.iloc[past], X.iloc[past]
        if at % every == 0:
            fit = sj.fit(MODEL, y, x, algorithm="kalman")
        forecast = sj.forecast(fit.model, y, 3, x, X.iloc[end : end + 3])
        np.testing.assert_allclose(found.params.iloc[at], fit.params, rtol=1e-8)
        np.testing.assert_allclose(found.mean.iloc[at], forecast.mean, rtol=1e-8)
        np.testing.assert_allclose(found.stderr.iloc[at], forecast.stderr, rtol=1e-8)
        rows = found.to_frame().iloc[3 * at : 3 * at + 3]
        assert rows["date"].tolist() == forecast.mean.index.tolist()
        np.testing.assert_allclose(rows["error"], Y.iloc[end : end + 3] - forecast.mean, atol=1e-7)


@pytest.mark.parametrize("options", [{}, {"window": 25}, {"refit": False}, {"refit": 3}])
def test_nothing_leaks_from_the_future(fused, options):
    y, x = Y.copy(), X.copy()
    y.iloc[35:], x.iloc[38:] = 1000 * noise(3, 15), 50 * noise(4, 12)[:, None]
    before, after = run(**options), run(y, x, **options)
    last = DATES[34]
    pd.testing.assert_frame_equal(before.mean[:last], after.mean[:last], check_exact=True)
    assert (before.mean.loc[DATES[35]] != after.mean.loc[DATES[35]]).all()


def test_the_measures_follow_their_definitions():
    found = run(window=30)
    frame = found.to_frame(0.8).dropna()
    frame["naive"] = [Y[:origin].tail(30).diff(4).abs().mean() for origin in frame["origin"]]

    def measures(rows):
        size = rows["error"].abs()
        return {
            "ME": rows["error"].mean(),
            "MAE": size.mean(),
            "RMSE": np.sqrt((size**2).mean()),
            "MAPE": 100 * (size / rows["actual"].abs()).mean(),
            "sMAPE": 200 * (size / (rows["actual"].abs() + rows["mean"].abs())).mean(),
            "MASE": (size / rows["naive"]).mean(),
            "coverage": (size <= 1.2815515655 * rows["stderr"]).mean(),
            "count": len(rows),
        }

    assert found.period == 4 and len(frame) == 18 * 3 - 3
    assert found.accuracy(0.8).to_dict() == pytest.approx(measures(frame))
    for step, rows in frame.groupby("step"):
        assert found.accuracy_by_step(0.8).loc[step].to_dict() == pytest.approx(measures(rows))
    assert f"{measures(frame)['RMSE']:.4f}" in found.summary()


def test_a_random_walk_by_hand():
    found = sj.backtest(WALK, S, steps=2, first_window=5)
    np.testing.assert_allclose(found.errors, [[4, 2], [-2, 3]])
    np.testing.assert_allclose(found.stderr, [[2, np.sqrt(8)]] * 2)
    assert found.origins.tolist() == [4, 5]
    assert found.accuracy()["MASE"] == pytest.approx((6 / 2.25 + 5 / 2.6) / 4)
    assert found.accuracy()["coverage"] == 0.75


def test_an_origin_that_cannot_be_fitted_gets_its_reason_and_spoils_no_other():
    step = pd.DataFrame({"price": 1.0 * (np.arange(50) >= 27)}, DATES)
    with pytest.warns(sj.SsjaxWarning, match="3 of 23 origins"):
        found = run(x=step)
    assert (found.status[:3] == "invalid_data").all() and "'price' is zero" in found.message.iloc[0]
    assert found.mean[:3].isna().all(axis=None) and found.params[:3].isna().all(axis=None)
    later = run(x=step, first_window=28)
    pd.testing.assert_frame_equal(found.mean[3:], later.mean)
    pd.testing.assert_series_equal(found.accuracy(), later.accuracy())


def test_a_moving_window_keeps_the_dates_of_time_varying_matrices():
    """A constant level, which the first series sees through a loading that varies."""
    loadings = np.stack([np.arange(1.0, 13), np.ones(12)], axis=1)
    model = sj.StateSpace(
        transition=1.0, observation=loadings[..., None], state_cov=0.0, obs_cov=np.eye(2)
    )
    y = pd.DataFrame(3 * loadings + noise(0, 24).reshape(12, 2), columns=["a", "b"])
    found = sj.backtest(model, y, steps=2, window=4)
    for end in range(4, 11):
        design, seen = loadings[end - 4 : end], y.to_numpy()[end - 4 : end]
        expected = loadings[end : end + 2] * (design * seen).sum() / (design**2).sum()
        np.testing.assert_allclose(found.mean.loc[end - 1].unstack(0), expected)
    rows = found.to_frame().query("series == 'b' and step == 2")
    np.testing.assert_array_equal(rows["actual"], y["b"][5:])
    assert found.accuracy_by_step().loc[("b", 2), "ME"] == pytest.approx(rows["error"].mean())
    assert found.accuracy().loc["a", "MAE"] == pytest.approx(
        found.errors["a"].abs().mean(axis=None)
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"steps": 0}, "steps is 0"),
        ({"steps": 8}, "y has 8 rows"),
        ({"steps": 1, "window": 8}, "y has 8 rows"),
        ({"steps": 1, "stride": 0}, "stride is 0"),
        ({"steps": 1, "refit": "no"}, "refit is 'no'"),
        ({"steps": 1, "period": 0}, "period is 0"),
        ({"steps": 1, "horizon": 3}, "no option 'horizon'"),
        ({"steps": 1}, "No origin can be fitted.* at least 13"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(sj.InputError, match=words):
        sj.backtest(sj.SARIMA((0, 0, 0), (0, 1, 0, 12)), S, **options)
