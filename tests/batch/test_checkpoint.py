"""Resuming a run from its folder."""

import json
import subprocess
import sys
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import ssjax as sj
from ssjax.api.fitting.many import searches as batch_fitting
from ssjax.core.parameters import Parameter, parameter
from ssjax.core.system import observer_system
from ssjax.io.saved.archive import read_archive, write_archive
from ssjax.models.linear import LinearModel
from tests.batch.own_models import MODELS as OWN_MODELS
from tests.batch.panels import AIRLINE, airline_series

SERIES = airline_series(48)


@pytest.fixture
def fitted(monkeypatch):
    """The sizes of the blocks fitted. The run is interrupted when there are `stop` of them."""

    class Log(list):
        stop = None

    log, estimate = Log(), batch_fitting.estimate

    def counted(model, block, options):
        if log.stop is not None and len(log) >= log.stop:
            raise KeyboardInterrupt
        log.append(len(block.y))
        return estimate(model, block, options)

    monkeypatch.setattr(batch_fitting, "estimate", counted)
    monkeypatch.setattr(batch_fitting, "_FITS_TO_A_CHUNK", 2)
    return log


def test_an_interrupted_run_resumes_without_repeating_work(tmp_path, fitted):
    whole = sj.fit_many(AIRLINE, SERIES)
    fitted.clear()
    fitted.stop = 20
    with pytest.raises(KeyboardInterrupt):
        sj.fit_many(AIRLINE, SERIES, checkpoint=tmp_path)
    kept = sum(len(np.load(path)["position"]) for path in tmp_path.glob("chunk-*"))
    assert 0 < kept < 48
    fitted.clear()
    fitted.stop = None
    resumed = sj.fit_many(AIRLINE, SERIES, checkpoint=tmp_path)
    assert sum(fitted) == 48 - kept
    pd.testing.assert_frame_equal(resumed.to_frame(), whole.to_frame(), rtol=1e-6, atol=1e-7)
    assert_array_equal(sj.fit_many(AIRLINE, SERIES, checkpoint=tmp_path).params, resumed.params)
    assert sum(fitted) == 48 - kept


def test_a_damaged_chunk_is_fitted_again(tmp_path):
    whole = sj.fit_many(AIRLINE, SERIES, checkpoint=tmp_path)
    chunk = min(tmp_path.glob("chunk-*"))
    chunk.write_bytes(chunk.read_bytes()[:200])
    with pytest.warns(sj.SsjaxWarning, match="fitted again"):
        np.testing.assert_allclose(
            sj.fit_many(AIRLINE, SERIES, checkpoint=tmp_path).params, whole.params, 1e-6
        )


@pytest.mark.parametrize(
    ("model", "series", "options", "words"),
    [
        (AIRLINE, [SERIES[0] + 1e-9, SERIES[1]], {}, "different data"),
        (AIRLINE, SERIES[1::-1], {}, "different data"),
        (AIRLINE.fix({"ma.L1": -0.4}), SERIES[:2], {}, "different model"),
        (sj.SARIMA((0, 2, 1), (0, 1, 1, 12)), SERIES[:2], {}, "different model"),
        (AIRLINE, SERIES[:2], {"objective": "css"}, "different options"),
    ],
)
def test_another_runs_folder_is_refused_and_kept(tmp_path, model, series, options, words):
    sj.fit_many(AIRLINE, SERIES[:2], checkpoint=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(sj.InputError, match=words):
        sj.fit_many(model, series, checkpoint=tmp_path, **options)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_a_folder_of_other_files_is_refused(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(sj.InputError, match="other files, such as notes.txt"):
        sj.fit_many(AIRLINE, SERIES, checkpoint=tmp_path)


SCALE = 1.0


def scaled(value):
    return SCALE * value


def module(power=1, form="plain", weights=(1, 2), closed=1.0, table=None, rule=jnp.exp, start=0.5):
    """A new class each time, under one name, as when a script is edited and run again."""
    table = np.ones(5000) if table is None else table

    class Own(eqx.Module):
        root: float
        power: int
        weights: np.ndarray
        rule: object
        form: str = eqx.field(static=True)

        def lower(self):
            variance = self.rule(self.root) ** self.power * self.weights[1] * closed
            variance = scaled(variance + (self.root**2 * table).mean())
            return sj.SARIMA((0, int(self.form != "plain"), 0), mean=False, sigma2=variance)

    return Own(start, power, np.array(weights), rule, form)


def subclass(factor=1.0, d=1, _guess=1.0):
    class Own(LinearModel):
        sigma2: Parameter

        def __init__(self):
            self.sigma2 = parameter(1.0, "sigma2", lower=0.0)

        @property
        def n_series(self):
            return 1

        def _system(self, exog):
            cov, one = factor * jnp.reshape(self.sigma2.value, (1, 1)), jnp.ones((1, 1, 1))
            return observer_system(one, one, cov, difference=(tuple(np.poly([1.0] * d).tolist()),))

        def _guess(self, y, exog):
            return [self.with_params({"sigma2": _guess})]

    return Own()


class Doubled(sj.SARIMA):
    def _system(self, exog):
        system = super()._system(exog)
        return system.replace(noise_cov=2 * system.noise_cov)


class Reached(Exception):
    """The folder was accepted, and the fitting began."""


@pytest.fixture
def accepts(tmp_path, monkeypatch):
    """Whether the folder takes a run, which is stopped before it compiles anything."""

    def stop(*_):
        raise Reached

    def attempt(model, exog=None, **options):
        with pytest.raises((Reached, sj.InputError)) as end:
            sj.fit_many(model, SERIES[:1], exog, checkpoint=tmp_path, **options)
        assert end.type is Reached or "from another run" in str(end.value)
        return end.type is Reached

    monkeypatch.setattr(batch_fitting, "estimate", stop)
    return attempt


def test_a_module_is_known_by_all_its_fields_and_all_that_it_runs(accepts, monkeypatch):
    assert accepts(module())
    changes = {"power": 2, "form": "walk", "weights": (1, 3), "closed": 1 + 1e-12, "start": 0.6}
    changes |= {"rule": jnp.cosh, "table": np.where(np.arange(5000) == 2500, 2.0, 1.0)}
    assert [name for name, value in changes.items() if accepts(module(**{name: value}))] == []
    assert not accepts(sj.Custom(module()).fix(["root"]))
    assert not accepts(sj.Custom(module()).bound({"root": (0, 1)}))
    assert accepts(module())
    monkeypatch.setitem(globals(), "SCALE", 2.0)
    assert not accepts(module())


@pytest.mark.parametrize(
    ("build", "others"),
    [
        (subclass, [subclass(factor=2.0), subclass(d=2), subclass(_guess=3.0)]),
        (lambda: sj.SARIMA((0, 1, 0)), [Doubled((0, 1, 0))]),
        (lambda: sj.SARIMA((0, 1, 0)) + sj.Irregular(), [Doubled((0, 1, 0)) + sj.Irregular()]),
        (lambda: sj.Custom(module()) + sj.LocalLevel(), [sj.Custom(module(2)) + sj.LocalLevel()]),
        (lambda: AIRLINE, [AIRLINE.bound({"ma.L1": (-1, 0)}), AIRLINE.tie("ma.L1", "ma.S.L12")]),
    ],
    ids=["own family", "subclass", "subclass in a sum", "module in a sum", "marks"],
)
def test_other_models_are_told_apart(accepts, build, others):
    assert accepts(build()) and not any(map(accepts, others)) and accepts(build())


def test_a_large_constant_inside_a_users_own_jit_is_seen(accepts):
    def weighing(middle):
        weights = jnp.ones(5000).at[2500].set(middle)
        return module(rule=jax.jit(lambda root: (root * weights).mean()))

    assert accepts(weighing(1)) and not accepts(weighing(2)) and accepts(weighing(1))


def test_regressors_are_told_apart(accepts):
    x = np.arange(len(SERIES[0])) ** 3.0
    assert accepts(AIRLINE, [x]) and not accepts(AIRLINE, [x + 1]) and not accepts(AIRLINE)


def test_optimisers_are_told_apart(accepts):
    def falling(steps):
        return optax.adam(optax.linear_schedule(0.1, 0.01, steps))

    assert accepts(AIRLINE, method=falling(100))
    for other in (falling(200), optax.adam(0.1), optax.sgd(0.1), optax.lbfgs(), "bfgs"):
        assert not accepts(AIRLINE, method=other)
    assert accepts(AIRLINE, method=falling(100))


def test_a_folder_that_does_not_name_its_optimiser_resumes_with_a_warning(accepts, tmp_path):
    accepts(AIRLINE, method=optax.adam(0.1))
    header = json.loads(zipfile.Path(tmp_path / "run.zip", "header.json").read_text())
    del header["optimiser"]
    write_archive(tmp_path / "run.zip", "ssjax checkpoint", 1, header, {})
    with pytest.warns(sj.SsjaxWarning, match="which optax optimiser"):
        assert accepts(AIRLINE, method=optax.adam(0.1))


def test_another_process_knows_the_same_code(accepts, tmp_path):
    script = (
        "from tests.batch.test_checkpoint import *\n"
        "batch_fitting.estimate = lambda *_: sys.exit(0)\n"
        "sj.fit_many(module(), SERIES[:1], checkpoint=sys.argv[1], method=optax.lbfgs())"
    )
    subprocess.run(
        [sys.executable, "-c", script, tmp_path], cwd=Path(__file__).parents[2], check=True
    )
    assert not accepts(module(2), method=optax.lbfgs())
    assert accepts(module(), method=optax.lbfgs())


def test_a_built_in_model_is_known_whatever_its_recipe_gains(accepts, monkeypatch):
    """A later release may order the arguments otherwise, and add some."""
    assert accepts(AIRLINE)
    name, arguments = AIRLINE.recipe()
    for further, same in (({"sigma2": 1.0}, True), ({"sigma2": 2.0}, False)):
        recipe = (name, further | dict(reversed(arguments.items())))
        monkeypatch.setattr(sj.SARIMA, "recipe", lambda _, recipe=recipe: recipe)
        assert accepts(AIRLINE) == same


@pytest.mark.parametrize(
    "change",
    [
        {"position": None},
        {"nobs": None},
        {"position": [99]},
        {"status": [9]},
        {"loglike": [0.0] * 3},
    ],
    ids=str,
)
def test_a_chunk_with_the_wrong_arrays_is_fitted_again(tmp_path, change):
    whole = sj.fit_many(AIRLINE, SERIES[:1], checkpoint=tmp_path)
    header, arrays = read_archive(chunk := min(tmp_path.glob("chunk-*")), "ssjax checkpoint", 1)
    kept = {name: array for name, array in (arrays | change).items() if array is not None}
    write_archive(chunk, "ssjax checkpoint", 1, header, kept)
    with pytest.warns(sj.SsjaxWarning, match="fitted again"):
        assert sj.fit_many(AIRLINE, SERIES[:1], checkpoint=tmp_path).params.equals(whole.params)


def test_a_modules_run_resumes_with_its_own_results(tmp_path, fitted):
    y = SERIES[0] - 100
    for _ in range(2):
        batch = sj.fit_many(module(), [y], checkpoint=tmp_path)
        assert batch.loglike[0] == pytest.approx(
            -len(y) / 2 * np.log(2 * np.pi * np.e * (y**2).mean())
        )
    assert fitted == [1]


# What release 0.1.0 wrote as the fingerprints of these models.
RELEASED = {
    "module": "cb20ec8caf25909f1d343b4f3ce566a772104aec623bb6748d7005f3a5dff530",
    "sum": "d1c450e7cf73a3fe130616e0330df6b5ebb1cef6b5065187fe3ab6fc6d2a2e09",
    "family": "b5468d4717ad6aced3dab244f2ce798abf8b9f7488e07925ca651e4df1cafd72",
}


@pytest.mark.parametrize("name", RELEASED)
def test_the_first_releases_folder_of_an_own_model_resumes(name, accepts, tmp_path):
    model, manifest = OWN_MODELS[name], (tmp_path / "run.zip", "ssjax checkpoint", 1)
    assert accepts(model)
    header = read_archive(*manifest)[0]
    parts = {part: header[part] for part in ("data", "options")}
    write_archive(*manifest, parts | {"model": RELEASED[name]}, {})
    with pytest.warns(sj.SsjaxWarning, match="does not record its model's code"):
        assert accepts(model)
    assert not accepts(model.with_params(dict.fromkeys(model.params, 0.5)))
