"""Saved fits: round trips, the files of each release, and files that are damaged."""

import io
import json
import zipfile

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ssjax as sj
from ssjax.io.saved.recipes import describe, rebuild
from tests.batch.panels import AIRLINE as MODEL
from tests.batch.panels import airline_series, long_frame
from tests.io.saved.families import AIRLINE, SALES, cases, fixture

CASES = cases()
ARMA = sj.SARIMA(([1, 3], 0, 1), ar=[0.3, 0.1], exog=["price"], beta=[2.0])
STRUCTURES = [
    *(model for model, _, _ in CASES.values()),
    ARMA.fix({"mean": 3.0}).tie("ar.L1", "ma.L1").bound({"sigma2": (0.5, 2)}),
    ARMA.fix({"ar.L3": 0.2}) + sj.Cycle(7.5) + sj.Irregular(),
    sj.LocalLinearTrend(damped=True)
    + sj.Seasonal(52.18, harmonics=2)
    + sj.Regression(["x"], varying=True),
    sj.VARMAX(2, (1, (0, 1), 1), (1, 0, 0, 4), exog=["u"], exog_lags=1) + sj.Irregular(),
    sj.StateSpace(
        transition=[[0.5, 0.5], [0.25, 0.75]],
        observation=np.arange(12.0).reshape(6, 1, 2),
        state_cov=np.eye(2),
        free=["state_cov"],
    ),
    sj.StateSpace(transition=0.5, observation=1, state_cov=1, initial=sj.Initial(mean=2, cov=3)),
    sj.GARCH(2, 1, mean=ARMA, integrated=True, variance_exog=["volume"]),
    sj.AGARCH(kind=2, mean=False, presample=0.5),
    sj.EGARCH(dist="t"),
    *(
        sj.VectorGARCH(2, form=form, mean=sj.VARMAX(2, (1, 0, 0)))
        for form in ("full", "bekk", "dcc")
    ),
    sj.MarkovSwitching(3, 2, switching=("ar", "variance"), exog=["x"]),
    sj.MarkovSwitching(2, independent=True),
    sj.DynamicFactor(5, 3, 2, error_order=2, quarterly=[1], weights=[1, 1, 1]).free(
        ["loading[0,1]"]
    ),
    sj.Switching([ARMA, ARMA + sj.Irregular()], shared=["price"], transition_exog=["u"]),
    sj.NonGaussian(ARMA, "binomial", trials="n", draws=10, seed=3, exog=["n", "price"]),
    sj.NonGaussian(sj.VARMAX(2, (1, 0, 0)), "t", nu=[4, 5]),
    *(
        sj.ErrorCorrection(sj.stats.johansen(SALES, lags=1, deterministic=terms).estimate(1))
        for terms in ("none", "restricted_trend", "trend")
    ),
]


def assert_same_model(found, model):
    assert jax.tree.structure(found) == jax.tree.structure(model)
    for leaf, expected in zip(jax.tree.leaves(found), jax.tree.leaves(model), strict=True):
        assert_array_equal(leaf, expected)


@pytest.mark.parametrize("model", STRUCTURES, ids=lambda model: model.title()[:40])
def test_a_model_is_rebuilt_exactly_from_json_and_arrays(model):
    arrays = {}
    text = json.dumps(describe(model, arrays), allow_nan=False)
    assert_same_model(rebuild(json.loads(text), arrays), model)


@pytest.mark.parametrize("name", CASES)
def test_the_first_releases_fits_open_whole(name):
    """The stored likelihood is that of the original model and data at the loaded estimates."""
    fit, (model, y, exog) = sj.load(fixture(name)), CASES[name]
    assert fit.converged and list(fit.params.index) == list(model.params)
    assert_array_equal(fit._data.y.squeeze(), y.squeeze())
    assert fit._data.timeline.index.equals(y.index)
    for scored in (fit.model, model.with_params(fit.params)):
        assert sj.loglike(scored, y, exog) == pytest.approx(fit.loglike, abs=1e-7)


@pytest.fixture(scope="module")
def fit():
    y = AIRLINE[:140].tz_localize("Europe/Berlin").rename("<b>é</b>")
    return sj.fit(MODEL, y)


@pytest.fixture
def file(fit, tmp_path):
    fit.save(tmp_path / "fit.ssjax")
    return tmp_path / "fit.ssjax"


def test_a_loaded_fit_forecasts_and_updates_identically(fit, file):
    loaded, new = sj.load(file), AIRLINE[140:].to_numpy()
    assert loaded.summary() == fit.summary()
    assert loaded.forecast(5).to_frame().equals(fit.forecast(5).to_frame())
    updated = fit.update(new)
    assert loaded.update(new).forecast(5).to_frame().equals(updated.forecast(5).to_frame())
    updated.save(file)
    again = sj.load(file)
    assert again.summary() == updated.summary()
    assert_allclose(again.forecast(5).to_frame(), updated.forecast(5).to_frame(), rtol=1e-12)
    assert_allclose(again.new_innovations(), updated.new_innovations(), atol=1e-12)


@pytest.mark.parametrize("layout", [list, long_frame, lambda ys: np.array([y[:50] for y in ys])])
def test_a_loaded_batch_is_the_same(layout, tmp_path):
    batch = sj.fit_many(MODEL, layout(airline_series(3)))
    batch.save(tmp_path / "batch.ssjax")
    loaded = sj.load(tmp_path / "batch.ssjax")
    assert loaded.to_frame().equals(batch.to_frame())
    assert loaded.forecast(2).to_frame().equals(batch.forecast(2).to_frame())
    assert loaded[1].summary() == batch[1].summary()


def rewrite(file, name, change):
    with zipfile.ZipFile(file) as archive:
        members = {each: archive.read(each) for each in archive.namelist()}
    with zipfile.ZipFile(file, "w") as archive:
        for each, content in (members | {name: change(members[name])}).items():
            archive.writestr(each, content)


def pickled(_):
    np.save(stream := io.BytesIO(), np.array([{}], object))
    return stream.getvalue()


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("header.json", lambda text: text.replace(b'"version": 1', b'"version": 2'), "newer ssjax"),
        ("header.json", lambda text: text.replace(b"ssjax fit", b"other"), "not an ssjax fit"),
        (
            "header.json",
            lambda text: text.replace(b'"SARIMA"', b'"exec"'),
            "'exec' is not registered",
        ),
        ("header.json", lambda text: text.replace(b"ma.L1", b"ma.L2"), "has the parameters"),
        ("header.json", lambda text: text[:-9], "damaged"),
        ("data/y.npy", lambda data: data.replace(b"(140, 1)", b"(9999,9)"), "stated size"),
        ("data/y.npy", pickled, "damaged"),
    ],
)
def test_an_altered_file_is_refused_with_the_reason(file, name, change, words):
    rewrite(file, name, change)
    with pytest.raises(sj.InputError, match=words):
        sj.load(file)


def test_no_truncation_or_flipped_bit_loads_as_something_else(fit, file):
    whole, rng = file.read_bytes(), np.random.default_rng(0)
    for length in rng.integers(0, len(whole), 40):
        file.write_bytes(whole[:length])
        with pytest.raises(sj.InputError, match="truncated"):
            sj.load(file)
    for at in rng.integers(0, len(whole), 300):
        file.write_bytes(whole[:at] + bytes([whole[at] ^ 1 << at % 8]) + whole[at + 1 :])
        try:
            loaded = sj.load(file)
        except sj.InputError:
            continue
        assert loaded.params.equals(fit.params) and loaded.loglike == fit.loglike
        assert_array_equal(loaded._data.y, fit._data.y)


def test_a_failed_save_leaves_the_old_file(fit, file):
    class Own(eqx.Module):
        variance: np.ndarray

        def lower(self):
            return sj.SARIMA((0, 0, 0), mean=False, sigma2=self.variance)

    before = file.read_bytes()
    with pytest.raises(sj.InputError, match="cannot be saved"):
        sj.fit(Own(np.ones(())), [1.0, -2.0]).save(file)
    with pytest.raises(sj.InputError, match="Cannot write"):
        fit.save(file.parent / "absent" / "fit.ssjax")
    assert file.read_bytes() == before and len(list(file.parent.iterdir())) == 1
