"""Programs kept on disk, as later processes meet them."""

import functools
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from ssjax.cli import main
from ssjax.kernels.sample import Sample
from ssjax.runtime import cache, compilation
from tests.runtime.families import CASES
from tests.test_extend import Poisson

ROOT = Path(__file__).parents[2]
SCRIPT = """
import json, math, sys
from ssjax.runtime import background, compilation, programs
from tests.runtime.families import results
mode, *names = sys.argv[1:]
compilation.policy = compilation.Policy(math.inf, 0 if mode == "fused" else math.inf, math.inf)
def undescribed(key):
    raise compilation._Foreign
if mode == "shared":  # or it would take up the fused programs that other tests have stored
    compilation._described = undescribed
every_verb = ("weekly", "structural", "arima", "gjr")
found = {name: results(name, verbs=name in every_verb) for name in names}
background.finish()
print(json.dumps([programs.compiles, found]))
"""


def started(folder, *arguments):
    environment = os.environ | {"SSJAX_CACHE_DIR": str(folder)}
    command = [sys.executable, "-c", *arguments]
    return subprocess.Popen(command, env=environment, cwd=ROOT, stdout=subprocess.PIPE, text=True)


def ended(process):
    output = process.communicate()[0]
    assert process.returncode == 0
    return json.loads(output, parse_constant=str)


def run(folder, *arguments):
    return ended(started(folder, *arguments))


FAMILIES = ["structural", "varma", "gjr", "ccc", "markov"]
# The weekly model is large enough to call LAPACK, which a loaded program must set up.
MODELS = {"shared": ["weekly", *FAMILIES], "fused": FAMILIES}


@functools.cache
def first_results(mode):
    """From a process that leaves its programs in the cache."""
    return run(os.environ["SSJAX_CACHE_DIR"], SCRIPT, mode, *MODELS[mode])[1]


@pytest.mark.parametrize("mode", MODELS)
def test_a_second_process_compiles_nothing_and_finds_the_same(mode):
    first = first_results(mode)
    assert run(os.environ["SSJAX_CACHE_DIR"], SCRIPT, mode, *MODELS[mode]) == [0, first]


@pytest.mark.parametrize("name", FAMILIES)
def test_interpreted_and_fused_programs_agree(name):
    for verb, fused in first_results("fused")[name].items():
        pair = (np.array(each, float) for each in (first_results("shared")[name][verb], fused))
        np.testing.assert_allclose(*pair, rtol=2e-5, atol=1e-7, err_msg=verb)


SMALL = """
import json, numpy as np, ssjax as sj
from ssjax.runtime import programs
value = sj.loglike(sj.SARIMA((1, 0, 0), ar=0.5, mean=False), np.zeros(2))
error = value + np.log(2 * np.pi) - np.log(0.75) / 2
print(json.dumps([programs.compiles, round(float(error), 9)]))
"""


def test_a_cache_that_is_raced_damaged_or_foreign_costs_only_time(tmp_path):
    folder = tmp_path / "cache"
    assert [ended(each)[1] for each in [started(folder, SMALL) for _ in range(2)]] == [0, 0]
    assert run(folder, SMALL) == [0, 0]
    files = sorted(folder.iterdir(), key=os.path.getsize)
    # One file is cut short, and each of the others has a sound content under the wrong name.
    contents = [each.read_bytes() for each in files]
    for file, content in zip(files, [contents[0][:50], *contents[:-1]], strict=True):
        file.write_bytes(content)
    assert run(folder, SMALL) == [2, 0]  # the likelihood's kernel, and that of its rounding


def test_a_folder_that_cannot_be_made_is_passed_over(tmp_path, monkeypatch):
    (tmp_path / "file").write_text("")
    monkeypatch.setenv("SSJAX_CACHE_DIR", str(tmp_path / "file" / "cache"))
    cache.store("key", 1)
    assert not cache.is_writable() and cache.fetch("key") is None


def test_another_installation_or_an_open_folder_is_not_read(tmp_path, monkeypatch):
    monkeypatch.setenv("SSJAX_CACHE_DIR", str(tmp_path))
    cache.store("key", 1)
    assert cache.fetch("key") == 1
    tmp_path.chmod(0o777)
    assert cache.fetch("key") is None
    tmp_path.chmod(0o700)
    monkeypatch.setattr(cache, "_installation", lambda: "another version")
    assert cache.fetch("key") is None


def test_the_files_unused_for_longest_go_first(tmp_path, monkeypatch):
    monkeypatch.setenv("SSJAX_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "MOST_BYTES", 2500)
    (tmp_path / "notes.txt").write_bytes(bytes(5000))
    for key in "ab":
        cache.store(key, bytes(1000))
    for file in tmp_path.iterdir():
        os.utime(file, (0, 0))
    cache.fetch("a")
    cache.store("c", bytes(1000))
    assert [key for key in "abc" if cache.fetch(key)] == ["a", "c"]
    assert (tmp_path / "notes.txt").exists()


def test_the_switch_turns_it_off(monkeypatch):
    monkeypatch.setenv("SSJAX_CACHE_DIR", "off")
    cache.store("key", 1)
    assert cache.folder() is None and cache.fetch("key") is None


def test_only_built_in_models_are_found_again_without_tracing():
    structures = [jax.tree.structure(model) for model, _ in CASES.values()]
    assert len({repr(compilation._described(each)) for each in structures}) == len(set(structures))
    with pytest.raises(compilation._Foreign):
        compilation._described(jax.tree.structure(Poisson()))


def test_a_result_that_holds_a_module_is_found_again(fused):
    def doubled(y):
        return Sample(2 * y, y)

    doubled.__module__ = "ssjax.example"  # only ssjax's own functions are stored by name
    for _ in range(2):
        sample = compilation.compiled(doubled)(np.ones((2, 1)))
        assert sample.y.sum() == 4 and sample.length is None


def test_importing_changes_writes_and_loads_nothing_more(tmp_path):
    script = """
import json, sys, equinox, jax, pandas
settings, modules = dict(jax.config.values), set(sys.modules)
import ssjax
others = {name.partition(".")[0] for name in set(sys.modules) - modules} - sys.stdlib_module_names
has_started = bool(jax._src.xla_bridge._backends)
print(json.dumps([settings == dict(jax.config.values), sorted(others), has_started]))
"""
    is_unchanged, others, has_started = run(tmp_path / "cache", script)
    assert (
        is_unchanged and not has_started and set(others) <= {"ssjax", "jax", "jaxtyping", "equinox"}
    )
    assert not list(tmp_path.iterdir())


def test_after_warm_another_order_compiles_nothing(tmp_path):
    """The command's first model alone, as all of them take a minute."""
    script = """
import contextlib, importlib, itertools, json, sys
from ssjax.cli import main
warm = importlib.import_module("ssjax.cli.warm")
work = warm._work
warm._work = lambda rows: itertools.islice(work(rows), 1)
with contextlib.redirect_stdout(sys.stderr):
    status = main(["warm"])
print(json.dumps(status))
"""
    assert run(tmp_path, script) == 0
    assert run(tmp_path, SCRIPT, "shared", "arima")[0] == 0


def test_warm_needs_a_cache(monkeypatch, capsys):
    monkeypatch.setenv("SSJAX_CACHE_DIR", "off")
    assert main(["warm"]) == 1 and "SSJAX_CACHE_DIR" in capsys.readouterr().err
