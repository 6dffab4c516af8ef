"""Every verb of every family lowers for CUDA. Exporting needs no GPU, and compiles nothing."""

import os
from functools import partial

import equinox as eqx
import jax
import numpy as np
import pytest

import ssjax as sj
from ssjax.api.decompose import decompose_program, shares_of
from ssjax.api.fitting.many.components import components_each
from ssjax.api.fitting.many.errors import one_step_each
from ssjax.api.fitting.many.forecasts import paths_each
from ssjax.api.fitting.many.updates import score_each
from ssjax.api.fitting.news import _responses
from ssjax.batch import devices
from ssjax.core.parameters import values_of, with_values
from ssjax.estimation.information import information_each
from ssjax.estimation.likelihood import guarded_likelihood, innovations_program
from ssjax.estimation.options import Options
from ssjax.estimation.prediction import forecast_block, simulated
from ssjax.estimation.predictive import _mixture, seed_of
from ssjax.estimation.search import race_each, search_each
from ssjax.kernels.sample import Block, Sample
from ssjax.runtime.collector import collector_paused

KEY = jax.random.key(0)
AR = sj.SARIMA((1, 0, 0), mean=False)
WALKS = np.random.default_rng(0).normal(size=(40, 2)).cumsum(axis=0)


class Decay(eqx.Module):
    rate: jax.Array

    def lower(self):
        return sj.SARIMA((1, 0, 0), mean=False, ar=jax.numpy.tanh(self.rate)[None])


# The verbs of one series that only some families have.
LINEAR = (
    sj.filter,
    sj.smooth,
    sj.outliers,
    lambda model, y, exog: sj.simulate_smoothed(model, KEY, y, exog),
)
VOLATILITY = (lambda model, y, exog: sj.volatility(model, y, 2, exog, key=KEY, paths=4),)
REGIMES = (sj.regimes,)
SAMPLED = (partial(sj.importance_sample, draws=4, key=KEY),)

# A new family joins with one line.
FAMILIES = {
    "sarima": (sj.SARIMA((0, 1, 1)), LINEAR),
    "structural": (sj.LocalLevel() + sj.Irregular(), LINEAR),
    "state space": (
        sj.StateSpace(
            transition=[[0.5]], observation=[[1.0]], state_cov=[[1.0]], free=["transition"]
        ),
        LINEAR,
    ),
    "transfer": (sj.TransferFunction(sj.Input("x", denominator=1)), LINEAR),
    "aggregate": (sj.aggregate(AR, 2), LINEAR),
    "varmax": (sj.VARMAX(2, (1, 0, 0), mean=False), LINEAR),
    "simultaneous": (sj.SimultaneousEquations(2, (1, 0, 0), constant=False), LINEAR),
    "error correction": (sj.ErrorCorrection(sj.stats.johansen(WALKS, lags=0).estimate(1)), LINEAR),
    "custom": (sj.Custom(Decay(np.zeros(()))), LINEAR),
    "factors": (sj.DynamicFactor(2), LINEAR),
    "garch": (sj.GARCH(), VOLATILITY),
    "gjr": (sj.GJR(dist="t"), VOLATILITY),
    "agarch": (sj.AGARCH(kind=2), VOLATILITY),
    "egarch": (sj.EGARCH(dist="ged"), VOLATILITY),
    "aparch": (sj.APARCH(dist="skewt"), VOLATILITY),
    "dcc": (sj.VectorGARCH(2, form="dcc"), VOLATILITY),
    "markov": (sj.MarkovSwitching(2), REGIMES),
    "switching": (sj.Switching([AR, AR]), REGIMES),
    "counts": (sj.NonGaussian(AR, "poisson"), SAMPLED),
}


@pytest.fixture(autouse=True)
def quick_tracing():
    """Collecting garbage and noting each operation's place in the source take half the time."""
    before = jax.config.jax_include_full_tracebacks_in_locations
    jax.config.update("jax_include_full_tracebacks_in_locations", False)
    with collector_paused():
        yield
    jax.config.update("jax_include_full_tracebacks_in_locations", before)


def exported(function, *arguments):
    """Zeros in the shape of the function's results, once it has been exported."""
    structures = []

    def flat(*leaves):
        results, structure = jax.tree.flatten(function(*given.unflatten(leaves)))
        structures.append(structure)
        return results

    leaves, given = jax.tree.flatten(arguments)
    with jax.enable_x64(True):
        program = jax.export.export(jax.jit(flat), platforms=["cuda"])(*leaves)
    assert program.platforms == ("cuda",)
    return structures[0].unflatten(np.zeros(each.shape, each.dtype) for each in program.out_avals)


def test_exporting_refuses_what_only_a_cpu_has():
    with pytest.raises(NotImplementedError):
        exported(jax.scipy.linalg.schur, np.eye(2))


def block_for(model):
    shapes = ((2, 40, width) for width in (model.n_series, len(model.input_names or ())))
    return Block(*map(np.ones, shapes), np.full(2, 8))


@pytest.mark.parametrize("family", FAMILIES)
def test_every_verb_of_one_series(family):
    model, verbs = FAMILIES[family]
    y, exog, _ = block_for(model).take(0)
    shares = shares_of(model, None) if verbs is LINEAR else None

    def every_verb(model, y, exog):
        sample, inputs = Sample(y, exog, np.array(6)), exog if exog.size else None
        filters = dict.fromkeys([model.filter_for(None), model.filter_for(0)])

        def scores(values):
            own = with_values(model, values)
            return sum(guarded_likelihood(own, sample, filter).loglike for filter in filters)

        return [
            jax.jvp(scores, (values_of(model),), (values_of(model),))[1],
            innovations_program(model, sample, filter=model.filter_for(None)),
            sj.forecast(model, y, 2, inputs, None if inputs is None else inputs[:2]).stderr,
            simulated(model, sample, KEY, 2, 2, onward=True),
            shares and decompose_program(model, sample, shares),
            # The law that the host takes quantiles and risk from.
            None if verbs is LINEAR else _mixture(model, sample, seed_of(None), steps=2, paths=2),
            [verb(model, y, inputs) for verb in verbs],
        ]

    slope, innovations, stderr, paths, *_ = exported(every_verb, model, y[:8], exog[:8])
    width = model.n_series
    assert (slope.shape, innovations.mean.shape) == ((), (8, width))
    assert (stderr.shape, paths.shape) == ((2, width), (2, 2, width))


def test_the_weights_of_news():
    model, sample = FAMILIES["factors"][0], Sample(np.ones((8, 2)), np.ones((8, 0)), np.array(6))
    estimates, weights = exported(_responses, model, sample, np.arange(3))
    assert weights.shape == (3, *estimates.shape)


@pytest.mark.parametrize("family", FAMILIES if os.environ.get("SSJAX_TESTS_EXPORT") else ["sarima"])
def test_every_program_of_a_batch(family, monkeypatch):
    """These put the verbs above in a search or under `vmap`, alike for every family. Setting
    SSJAX_TESTS_EXPORT=1 exports them for each, which takes minutes."""
    (model, verbs), done = FAMILIES[family], set()
    block, values = block_for(model), np.tile(values_of(model), (2, 1))
    filter = model.filter_for(0)

    def instead_of_running(self, *arguments, **static):
        done.add(self)
        return exported(partial(self._function, **static), *arguments)

    monkeypatch.setattr(devices.Sharded, "__call__", instead_of_running)
    with devices.on_devices((jax.devices()[0],)):
        static, limits = {"filter": filter, "objective": "exact"}, Options().limits
        search_each(model, values, block, None, limits, **static)
        starts = np.stack([values, values], axis=1)
        race_each(model, values, block, starts, limits, **static, trace_rows=0, linear=())
        information_each(model, values, block, None, None, **static, kind="hessian")
        score_each(model, values, block, None, None, **static)
        one_step_each(model, values, block, None, None, filter=filter)
        forecast_block(model, values, block, 2)
        paths_each(model, values, block, np.zeros((2, 2), np.uint32), KEY, steps=2, paths=2)
        if verbs is LINEAR:
            components_each(model, values, block, None, shares_of(model, None))
    assert len(done) >= 7 + (verbs is LINEAR)
