"""Each way of running compiles only when it should. `test_cache.py` checks that they agree."""

import functools
import math
import multiprocessing
import sys
import threading
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssjax as sj
from ssjax.runtime import background, compilation, programs, sharing
from ssjax.runtime.compilation import compiled
from tests.reference import noise
from tests.runtime.families import AIRLINE, CASES, PAIR, RETURNS, SWITCHING


@pytest.fixture
def policy(monkeypatch):
    """Nothing is fused unless a test says so, and nothing fused earlier is used."""

    def undescribed(key):
        raise compilation._Foreign

    monkeypatch.setattr(compilation, "_described", undescribed)
    monkeypatch.setattr(compilation, "policy", compilation.Policy(math.inf, math.inf, math.inf))
    monkeypatch.setattr(compilation, "_plan", functools.cache(compilation._Plan))
    return compilation.policy


@pytest.fixture
def no_cache(monkeypatch):
    monkeypatch.setenv("SSJAX_CACHE_DIR", "off")
    monkeypatch.setattr(programs, "_in_memory", {})


@pytest.fixture
def new_programs(monkeypatch):
    """Counts those that some work runs and this test has not, whether or not they were stored."""
    keys, call = set(), programs.Program.__call__
    monkeypatch.setattr(
        programs.Program, "__call__", lambda self, *x: keys.add(self.key) or call(self, *x)
    )

    def count(work):
        before = len(keys)
        return compiles(work) + len(keys) - before

    return count


def compiles(work):
    background.finish()
    before = programs.compiles
    work()
    background.finish()
    return programs.compiles - before


def every_verb(model, y, exog=None, steps=3):
    future = None if exog is None else exog[:steps]
    fit = sj.fit(model, y, exog)
    fit.summary(), fit.diagnose(), fit.forecast(steps, future), fit.simulate(0, steps, future)
    fit.update(y[:steps], future).forecast(steps, future)
    if not isinstance(model, sj.GARCH | sj.GJR | sj.EGARCH | sj.MarkovSwitching):
        fit.smooth(), fit.decompose()


WAVES = pd.DataFrame({"a": np.sin(np.arange(144)), "b": noise(0, 144)}).to_dict("list")
NEIGHBOURS = {
    "order, length and horizon": (
        CASES["sarima"],
        (sj.SARIMA((2, 1, 0), (1, 1, 0, 12)), np.r_[AIRLINE, AIRLINE + 1.5], None, 40),
    ),
    "bounds and fixed values": (
        CASES["sarima"],
        (
            sj.SARIMA((1, 1, 1), (0, 1, 1, 12)).fix({"ar.L1": 0.1}).bound({"ma.L1": (-0.9, 0)}),
            AIRLINE,
        ),
    ),
    "components": (
        CASES["structural"],
        (sj.LocalLinearTrend() + sj.Seasonal(12, "trig") + sj.Irregular(), AIRLINE[:120]),
    ),
    "vector order": (CASES["varma"], (sj.VARMAX(2, (2, 0, 0)), PAIR[:200])),
    "variance order": (CASES["gjr"], (sj.GJR(2, 1, dist="t"), RETURNS[:500])),
    "switching": (
        CASES["markov"],
        (sj.MarkovSwitching(2, switching=("mean", "variance")), SWITCHING[:200]),
    ),
}


@pytest.mark.parametrize("change", NEIGHBOURS)
def test_a_neighbouring_model_compiles_nothing(change, policy, new_programs):
    first, second = NEIGHBOURS[change]
    every_verb(*first)
    assert new_programs(lambda: every_verb(*second)) == 0


def test_other_regressors_and_an_order_search_compile_nothing(policy, new_programs):
    x = np.column_stack(list(WAVES.values()))
    every_verb(sj.SARIMA((0, 1, 1), (0, 1, 1, 12), exog=["a"]), AIRLINE, x[:, :1])
    other = sj.SARIMA((1, 1, 0), (0, 1, 1, 12), exog=["price", "rain"])
    assert new_programs(lambda: every_verb(other, AIRLINE, x)) == 0
    sj.auto_sarima(AIRLINE, 12)
    assert new_programs(lambda: sj.auto_sarima(AIRLINE[:100] ** 2, 12)) == 0


def test_a_batch_is_fused_once_for_any_names_and_lengths(policy, no_cache):
    policy.series = 8

    def batch(name, rows):
        panel = [noise(seed, rows + seed) for seed in range(8)]
        exog = [pd.DataFrame({name: noise(50 + seed, rows + seed)}) for seed in range(8)]
        return sj.fit_many(sj.SARIMA((1, 0, 0)), panel, exog)

    assert compiles(lambda: batch("price", 60)) == 1
    assert compiles(lambda: batch("rain", 130)) == 0


def test_repeated_calls_move_to_a_fused_program(policy, no_cache, monkeypatch):
    monkeypatch.setattr(background, "cores", lambda: 2)
    policy.uses, policy.spare_seconds = 3, 0.0
    model = sj.SARIMA((3, 0, 0), ar=[0.3, 0.1, 0.1])
    sj.loglike(sj.SARIMA((1, 0, 0)), AIRLINE)
    values = []
    counts = [compiles(lambda: values.append(sj.loglike(model, AIRLINE))) for _ in range(5)]
    assert counts == [0, 0, 1, 0, 0]
    assert_allclose(values, values[0], rtol=1e-13)


def test_a_call_that_runs_long_is_fused_on_the_way(policy):
    @compiled
    def count_to(end):
        return jax.lax.fori_loop(0, end, lambda at, total: total + at, 0)

    policy.seconds = 0.05
    assert compiles(lambda: count_to(3)) == 0
    assert count_to(10**8) == 10**8 * (10**8 - 1) // 2


def test_a_new_optimiser_object_is_no_new_program(policy, no_cache):
    def fit():
        sj.fit(sj.SARIMA((1, 0, 0)), noise(0, 50), method=optax.adam(0.05), tolerance=1e-2)

    assert (compiles(fit), compiles(fit)) == (1, 0)


def test_programs_in_memory_are_bounded():
    caches = (compilation._plan, sharing._kernel)
    assert all(0 < each.cache_parameters()["maxsize"] <= 512 for each in caches)
    program = programs.build(lambda x: [x + 41], [jax.ShapeDtypeStruct((3,), float)])
    key, alive = program.key, weakref.ref(program)
    del program
    assert alive() is None and key not in programs._in_memory


def test_a_failed_one_kernel_compile_says_so(policy, no_cache, monkeypatch):
    policy.series = 0
    monkeypatch.setattr(programs, "_ONE_KERNEL_OPTIONS", {"xla_no_such_option": 1})
    with pytest.warns(sj.SsjaxWarning, match="many times slower"):
        assert compiled(lambda x: x + 17)(np.ones(3)).tolist() == [18] * 3


def test_a_long_compile_is_announced_only_to_a_person(capsys, monkeypatch):
    monkeypatch.setattr(background, "_SECONDS_IN_SILENCE", 0.0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    for is_terminal in (False, True):
        monkeypatch.setattr(sys.stderr, "isatty", lambda answer=is_terminal: answer)
        with background.announced():
            for timer in (t for t in threading.enumerate() if isinstance(t, threading.Timer)):
                timer.join(5)
        assert ("ssjax: compiling" in capsys.readouterr().err) == is_terminal


def test_a_device_with_no_float64_gives_way_to_the_cpu(monkeypatch):
    class Metal:
        platform = "METAL"

    cpu = jax.local_devices(backend="cpu")
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: cpu if backend else [Metal()])
    assert programs.device.__wrapped__() is cpu[0]


def _fit_in_child(pipe):
    try:
        pipe.send(sj.fit(*CASES["sarima"]).status)
    except sj.InputError as error:
        pipe.send(str(error))


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_process_is_told_what_to_do():
    sj.fit(*CASES["sarima"])
    ours, theirs = multiprocessing.Pipe()
    child = multiprocessing.get_context("fork").Process(target=_fit_in_child, args=(theirs,))
    child.start()
    try:
        assert ours.poll(60)
        assert "spawn" in (message := ours.recv()) and "fit_many" in message
    finally:
        child.kill()


@pytest.mark.parametrize("name", ["sarima", "structural", "varma", "gjr", "markov"])
def test_strict_promotion_changes_nothing(name, policy):
    model, y = CASES[name]
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        fit = sj.fit(model, y)
        ahead = fit.forecast(2).mean
        with jax.enable_x64(True):
            traced = jax.jit(sj.loglike)(fit.model, jnp.asarray(y))
    assert traced == pytest.approx(fit.loglike, rel=1e-10)
    assert_allclose(ahead, sj.forecast(fit.model, y, 2).mean)
