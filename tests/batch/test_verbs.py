"""The verbs of a batch give what each member's own give, in long frames."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import ssjax as sj
from ssjax.api import decompose as decomposing
from ssjax.api.fitting.many import components
from ssjax.stats._diagnostics import diagnose
from ssjax.stats._many_checks import COLUMNS, check_many
from tests.batch.panels import AIRLINE, WALK, airline_series, long_frame
from tests.reference import noise

SERIES = airline_series(4, shortest=60, longest=70)
SERIES[1][[20, 41]] = np.nan
FRAME = long_frame([*SERIES, np.arange(5.0)])


@pytest.fixture(scope="module")
def batch():
    with pytest.warns(sj.SsjaxWarning, match="1 could not be fitted"):
        return sj.fit_many(AIRLINE, FRAME)


def members(batch, frame):
    """Each series' fit, with its own rows of a long frame."""
    for key, fit in zip(batch.ids, batch, strict=True):
        if fit is not None:
            yield fit, frame[frame["unique_id"] == key].set_index("ds")


def test_residuals_and_fitted_values(batch):
    frame = batch.residuals().merge(batch.fitted()).merge(FRAME)
    frame["z"] = batch.residuals(standardized=True)["residual"]
    assert len(frame) == len(FRAME) and list(frame)[:3] == ["unique_id", "ds", "residual"]
    assert frame.loc[frame["unique_id"] == "s4", ["residual", "fitted"]].isna().all(axis=None)
    for fit, own in members(batch, frame):
        assert own.index.equals(fit.residuals().index)
        assert_allclose(own["residual"], fit.residuals(), atol=1e-10)
        assert_allclose(own["fitted"], fit.fitted(), atol=1e-10)
        assert_allclose(own["z"], fit.residuals(standardized=True), atol=1e-10)


def test_diagnostics_have_a_row_for_each_series(batch):
    table = batch.diagnose(lags=8)
    assert table.loc["s4", list(COLUMNS)].isna().all() and "at least 14" in table["message"]["s4"]
    for key in ("s0", "s1"):
        alone, row = batch[batch.ids.get_loc(key)].diagnose(lags=8), table.loc[key]
        assert (row["nobs"], row["ljung_box_df"], row["message"]) == (alone.nobs, 6, "")
        for name in ("ljung_box", "normality", "heteroscedasticity", "arch_lm"):
            test = getattr(alone, name)
            assert_allclose([row[name], row[f"{name}_pvalue"]], [test.stat, test.pvalue], 1e-8)


@pytest.mark.parametrize("lags", [None, 3])
def test_the_tests_of_many_series_at_once_are_those_of_each(lags):
    rng = np.random.default_rng(0)
    errors = rng.standard_t(5, (40, 50, 1)) * 10.0 ** rng.integers(-8, 8, (40, 1, 1))
    errors[::2, :5], errors[7, 20], errors[9], errors[11, 3:] = np.nan, np.nan, 3.0, np.nan
    errors[13], errors[15, :20] = np.sign(errors[13]), 0.0
    estimated, periods = rng.integers(0, 2, 40), rng.choice([1, 12], 40)
    table, refusals = check_many(errors, np.full(40, 50), estimated, periods, lags)
    assert set(refusals) == {9, 11, 13} and np.isnan(table[[9, 11, 13]]).all()
    for at in set(range(40)) - set(refusals):
        one = diagnose(errors[at], lags=lags, n_estimated=estimated[at], period=periods[at])
        row = dict(zip(COLUMNS, table[at], strict=True))
        for name in ("ljung_box", "normality", "heteroscedasticity", "arch_lm"):
            test = getattr(one, name)
            assert_allclose([row[name], row[f"{name}_pvalue"]], [test.stat, test.pvalue], 1e-9)


def test_components(batch):
    frame = batch.decompose()
    for fit, own in members(batch, frame):
        alone = fit.decompose().to_frame()
        assert_allclose(own[list(alone)], alone, atol=1e-8)
    assert frame.loc[frame["unique_id"] == "s4", "trend"].isna().all()


def test_a_series_that_cannot_be_decomposed_changes_no_other(batch, monkeypatch):
    whole, shares_of = batch.decompose(), decomposing.shares_of

    def refusing(model, periods):
        if model.params["sigma2"] == batch.params["sigma2"]["s2"]:
            raise sj.InputError("Its roots are too near.")
        return shares_of(model, periods)

    for module in (components, decomposing):
        monkeypatch.setattr(module, "shares_of", refusing)
    with pytest.warns(sj.SsjaxWarning, match="1 series .* 's2': Its roots are too near"):
        found = batch.decompose()
    is_lost = found["unique_id"] == "s2"
    assert found.loc[is_lost, "trend"].isna().all()
    assert_frame_equal(found[~is_lost], whole[~is_lost])


def test_precise_measurements_get_the_square_root_filter_as_one_fit_does():
    delta, rng = 2.0**-28, np.random.default_rng(0)
    observation = np.array([[1, 1], [1, 1 + delta]])
    panel = observation @ [0.3, -0.7] + delta * rng.standard_normal((2, 10, 2))
    model = sj.StateSpace(
        transition=np.eye(2),
        observation=observation,
        state_cov=np.zeros((2, 2)),
        obs_cov=delta**2 * np.eye(2),
        initial=sj.Initial(cov=np.eye(2)),
    )
    found = sj.fit_many(model, panel)
    exact = [sj.loglike(model, y, algorithm="square_root") for y in panel]
    assert_allclose(found.loglike, exact, rtol=1e-9)
    assert_allclose(found.forecast(1).stderr[1], found[1].forecast(1).stderr, rtol=1e-7)


def test_declared_components_of_series_with_no_dates():
    """The Hodrick-Prescott trend solves a penalised regression."""
    panel = np.stack([noise(seed, 30).cumsum() for seed in (1, 2)])
    frame = sj.fit_many(sj.HodrickPrescott(100), panel).decompose()
    second = np.diff(np.eye(30), 2, axis=0)
    trend = np.linalg.solve(np.eye(30) + 100 * second.T @ second, panel.T).T
    assert_allclose(frame["trend"], trend.ravel(), atol=1e-8)
    assert frame["ds"].tolist() == 2 * list(range(30))


def test_paths_have_the_forecasts_moments_and_do_not_depend_on_the_company():
    panel = {name: scale * noise(scale, 40).cumsum() for scale, name in enumerate("abc", 1)}
    panel["twin"] = panel["a"]
    whole = sj.fit_many(WALK, panel)
    frame, forecast = whole.simulate(0, 3, paths=4000), whole.forecast(3)
    assert list(frame) == ["unique_id", "ds", "path", "value"]
    values = frame.groupby(["unique_id", "ds"])["value"]
    errors = (values.mean().unstack().to_numpy() - forecast.mean) / forecast.stderr
    assert (errors.abs() < 4 / 4000**0.5).all(axis=None)
    assert_allclose(values.std().unstack(), forecast.stderr, rtol=0.05)
    by_id = frame.pivot(index=["ds", "path"], columns="unique_id", values="value").loc[40]
    assert abs(by_id["a"].corr(by_id["twin"])) < 0.06
    alone = sj.fit_many(WALK, {"c": panel["c"]}).simulate(0, 3, paths=4000)
    assert_allclose(alone["value"], frame.loc[frame["unique_id"] == "c", "value"])


def test_intervals_follow_each_models_own_law():
    returns = sj.datasets.load("dem_gbp").to_numpy(float)[:600, 0].reshape(2, -1)
    model = sj.MarkovSwitching(2, switching=("variance",), sigma2=[0.05, 0.6])
    found = sj.fit_many(model.fix(model.params), returns)
    forecast = found.forecast(1)
    upper = pickle.loads(pickle.dumps(forecast)).to_frame(0.999)["upper"]
    assert_allclose(upper, [fit.forecast(1).quantile(0.9995)[0] for fit in found], rtol=1e-9)
    assert (upper > (forecast.mean + 3.4 * forecast.stderr)[:, 0]).all()


def following(frame, key, count, skipped=0):
    last = frame.loc[frame["unique_id"] == key, "ds"].max()
    dates = pd.date_range(last, periods=count + skipped + 1, freq="MS")[skipped + 1 :]
    return pd.DataFrame({"unique_id": key, "ds": dates, "y": 100 + noise(count, count)})


def test_an_update_is_that_of_each_member(batch, tmp_path):
    parts = [following(FRAME, "s0", 2), following(FRAME, "s2", 1, 2), following(FRAME, "s4", 1)]
    new = pd.concat(parts)[::-1]
    with pytest.warns(sj.SsjaxWarning, match="nserted as missing"):
        later = batch.update(new)
    assert_frame_equal(later.params, batch.params)
    assert_frame_equal(later.stderr, batch.stderr, rtol=1e-7)
    assert len(batch.fitted()) == len(FRAME) and len(later.fitted()) == len(FRAME) + 6
    whole = pd.concat([FRAME, new]).set_index(["unique_id", "ds"])["y"]
    later.save(tmp_path / "later.ssjax")
    for found in (later, sj.load(tmp_path / "later.ssjax")):
        forecasts = found.forecast(2).to_frame().set_index(["unique_id", "ds"])["mean"]
        for key in ("s0", "s1", "s2"):
            y, fit = whole[key].sort_index().asfreq("MS"), found[at := found.ids.get_loc(key)]
            assert_allclose(found.loglike[at], sj.loglike(fit.model, y), rtol=1e-10)
            assert found.nobs[at] == y.count() - 13
            alone = sj.forecast(fit.model, y, 2).mean
            assert forecasts[key].index.equals(alone.index)
            assert_allclose(forecasts[key], alone, rtol=1e-10)
    assert len(later[0].new_innovations()) == 2


DATES = pd.date_range("2020-01-01", periods=12, freq="D")
WIDE = pd.DataFrame({"a": noise(1, 12), "b": noise(2, 12)}, DATES)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (WIDE[:10], WIDE[10:][["b", "a"]]),
        (WIDE[:11], WIDE.iloc[11]),
        (WIDE[:10], WIDE[10:].to_numpy().T),
        (WIDE[:11].to_numpy().T, WIDE.to_numpy()[11]),
        (list(WIDE[:10].to_numpy().T), list(WIDE[10:].to_numpy().T)),
        (dict(WIDE[:10].items()), dict(WIDE[10:].items())),
    ],
    ids=["wide", "one row", "array after dates", "arrays", "lists", "dicts"],
)
def test_an_update_takes_any_layout(old, new):
    later = sj.fit_many(WALK, old).update(new)
    assert_allclose(later.residuals()["residual"], WIDE.diff().to_numpy().T.ravel(), atol=1e-12)
    frame = later.forecast(1).to_frame()
    assert_allclose(frame["mean"], WIDE.iloc[-1])
    assert set(frame["ds"]) in ({12}, {pd.Timestamp("2020-01-13")})


@pytest.mark.parametrize("way", ["in the rows", "long", "shared"])
def test_an_update_takes_regressors(way):
    """White noise with a regressor has the errors of least squares."""
    frame = WIDE.rename_axis("ds").melt(ignore_index=False, var_name="unique_id", value_name="y")
    frame = frame.reset_index().assign(x=np.tile(noise(3, 12), 2))
    old, new = frame[frame["ds"] < DATES[10]], frame[frame["ds"] >= DATES[10]]
    first = sj.fit_many(sj.SARIMA((0, 0, 0), mean=False), old, ["x"])
    exog = {"in the rows": None, "long": new, "shared": frame[:12].set_index("ds")[["x"]]}[way]
    later = first.update(new if exog is None else new.drop(columns="x"), exog)
    expected = frame["y"] - frame["x"] * first.params["x"].repeat(12).to_numpy()
    assert_allclose(later.residuals()["residual"], expected, atol=1e-12)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"ds": pd.Timestamp("2001-01")}, "Series 's0'.*do not follow on"),
        ({"y": np.inf}, "Series 's0'.*infinite at 200"),
        ({"y": 1e300}, "'s0' gives its new observations no density"),
        ({"ds": pd.NaT}, "Series 's0'.*no date"),
    ],
)
def test_bad_new_rows_are_refused(batch, change, words):
    with pytest.raises(sj.InputError, match=words):
        batch.update(following(FRAME, "s0", 1).assign(**change))


def test_new_series_are_left_out_with_a_warning(batch):
    with pytest.warns(sj.SsjaxWarning, match="1 series that the batch lacks, such as 'new'"):
        later = batch.update(following(FRAME, "s0", 1).assign(unique_id="new"))
    assert_array_equal(later.loglike, batch.loglike)


def test_a_refit_finds_the_same_optimum_in_fewer_steps():
    series = airline_series(6, 1, 130, 140)
    old = [y[:-1] for y in series[:5]] + [series[5][:10]]
    with pytest.warns(sj.SsjaxWarning, match="1 could not be fitted"):
        yesterday = sj.fit_many(AIRLINE, old)
    afresh = sj.fit_many(AIRLINE, series)
    refit = yesterday.update([y[len(x) :] for x, y in zip(old, series, strict=True)]).refit()
    for warm in (refit, sj.fit_many(AIRLINE, series, warm_start=yesterday.to_frame()[::-1])):
        assert_allclose(warm.loglike, afresh.loglike, atol=1e-8, rtol=0)
        assert warm.iterations.sum() < afresh.iterations.sum()


def test_a_warm_start_leaves_a_root_on_the_unit_circle():
    afresh = sj.fit_many(AIRLINE, SERIES[:1])
    warm = sj.fit_many(AIRLINE, SERIES[:1], warm_start=afresh.params.assign(**{"ma.L1": -1.0}))
    assert_allclose(warm.loglike, afresh.loglike, atol=1e-8, rtol=0)
    with pytest.raises(sj.InputError, match="warm_start has no column 'ma.S.L12'"):
        sj.fit_many(AIRLINE, SERIES[:1], warm_start=afresh.params.iloc[:, ::2])


def test_the_verbs_after_an_order_search():
    """Series with different orders share a program, in which their other terms are zero."""
    shocks = noise(4, 201)
    panel = [shocks[1:] + 0.9 * shocks[:-1] + 5, noise(5, 200), noise(6, 200).cumsum()]
    found = sj.auto_sarima_many([y[:-2] for y in panel], max_order=(1, 1))
    assert len(found.orders.drop_duplicates()) == 3
    errors = found.residuals()["residual"].to_numpy().reshape(3, -1)
    for at, fit in enumerate(found):
        assert_allclose(errors[at], fit.residuals(), atol=1e-9)
        assert_allclose(found.stderr.iloc[at].dropna(), fit.stderr, rtol=1e-7)
    refit = found.update([y[-2:] for y in panel]).refit()
    assert refit.orders.equals(found.orders) and not len(refit.candidates)
    alone = [sj.fit(fit.model, y).loglike for fit, y in zip(found, panel, strict=True)]
    assert_allclose(refit.loglike, alone, atol=1e-8, rtol=0)


def test_a_vector_model_has_a_column_for_each_variable():
    frame = long_frame([noise(1, 20), noise(2, 20)], z=[noise(3, 20), noise(4, 20)])
    found = sj.fit_many(sj.VARMAX(2, (0, 0, 0)), frame, value_column=["y", "z"])
    both = found.residuals().merge(frame)
    centred = both["z"] - both.groupby("unique_id")["z"].transform("mean")
    assert_allclose(both["residual.z"], centred, atol=1e-6)
    assert found.diagnose(lags=2)["ljung_box_df"].tolist() == [8, 8]
