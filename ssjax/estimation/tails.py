"""The lower tail of a portfolio's return, summed over some steps."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from ssjax.core.errors import InputError
from ssjax.core.integration import in_levels
from ssjax.core.limits import check_numbers
from ssjax.core.matrices.linalg import matmul, square_root
from ssjax.core.parameters import with_values
from ssjax.estimation.prediction import simulated
from ssjax.estimation.predictive import (
    MIXTURE_PATHS,
    Request,
    in_groups,
    is_normal,
    seed_of,
    usual_paths,
)
from ssjax.estimation.quantiles import Mixtures, mean_excess, quantile, quantile_stderr
from ssjax.kernels.filter import Simulates
from ssjax.kernels.laws import Law, Mixture, Points, Predicts, Scaled
from ssjax.kernels.linear.kalman import final_state
from ssjax.kernels.linear.propagation import propagate
from ssjax.kernels.sample import Block, Sample
from ssjax.kernels.volatility.filters import VolatilityFilter
from ssjax.models.base import Model
from ssjax.models.linear import LinearModel, outline_of
from ssjax.runtime.compilation import compiled, job

_USUAL_PATHS = 100_000
# How many simulated paths the tail should hold, and the fewest that say anything of it.
_USUAL_IN_TAIL, _FEWEST_IN_TAIL = 20, 5


class Tails(NamedTuple):
    """A quantile and the mean below it, with the standard errors that simulation leaves in them."""

    quantile: Float[np.ndarray, "batch portfolios"]
    mean: Float[np.ndarray, "batch portfolios"]
    quantile_stderr: Float[np.ndarray, "batch portfolios"]
    mean_stderr: Float[np.ndarray, "batch portfolios"]


class _Total(NamedTuple):
    """The law of each portfolio's total, as one step, and its moments."""

    mixture: Mixture
    mean: Float[Array, "1 portfolios"]
    stderr: Float[Array, "1 portfolios"]


class _Multiple(Law):
    """That of a continuous variable times a number that may be negative."""

    law: Law
    weight: Float[Array, " m"]

    def cdf(self, x: np.ndarray) -> np.ndarray:
        below = self.law.cdf(x / np.asarray(self.weight))
        return np.where(self.weight > 0, below, 1 - below)


def _scaled(mean: Array, stderr: Array, shape: Law | None = None) -> _Total:
    return _Total(Mixture(Scaled(mean, stderr, shape), None, True), mean[None], stderr[None])


@compiled
def _linear_total(
    model: LinearModel, sample: Sample, weights: Float[Array, "m portfolios"], *, steps: int
) -> _Total:
    """The total is linear in the shocks, so one path for each unit shock gives its variance."""
    assert sample.length is not None
    system = in_levels(model.system(sample.exog), sample.exog)
    (mean, cov, proper), noises = final_state(system, sample), system.noise_cov.shape[-1]
    units = jnp.eye(len(mean) + steps * noises, len(mean) + steps * noises + 1, 1)
    first = mean[:, None] + matmul(square_root(cov), units[: len(mean)])
    shocks = units[len(mean) :].reshape(steps, noises, -1)
    paths = propagate(system, sample.exog, first, shocks, sample.length)[1]
    totals = jnp.where(proper, matmul(weights.T, paths.sum(axis=0)), jnp.nan)
    return _scaled(totals[:, 0], jnp.sqrt(((totals[:, 1:] - totals[:, :1]) ** 2).sum(axis=1)))


@compiled
def _next_total(
    model: Model,
    sample: Sample,
    weights: Float[Array, "m portfolios"],
    seed: UInt32[Array, " 2"],
    *,
    is_each: bool,
    paths: int,
) -> _Total | None:
    """One step's, from its law if that is enough. `is_each` says that no series are combined."""
    filter, process = model.filter_for(None), model.process(sample.exog)
    (mean,), (cov,), (known,) = filter.forecast(process, sample, 1)
    mean = jnp.where(known.all(), matmul(mean[None], weights)[0], jnp.nan)
    stderr = jnp.sqrt((matmul(cov, weights) * weights).sum(axis=0))
    if is_normal(model):
        return _scaled(mean, stderr)
    if not isinstance(filter, Predicts):
        return None
    key = jax.random.wrap_key_data(seed, impl="threefry2x32")
    mixture = filter.predictive(process, sample, key, 1, paths)
    if is_each and not mixture.law.is_whole and not isinstance(mixture.law, Points):
        law = _Multiple(mixture.law, jnp.diag(weights))
        return _Total(mixture._replace(law=law), mean[None], stderr[None])
    # Every combination of normal or t errors has the same shape.
    if isinstance(filter, VolatilityFilter) and np.all(mixture.exact):
        return _scaled(mean, stderr, process.shape)
    return None


def _drawn_total(
    model: Model, sample: Sample, weights: np.ndarray, steps: int, request: Request
) -> _Total:
    if not isinstance(model.filter_for(None), Simulates):
        raise InputError(
            f"This risk has no closed form, and {model.title()} cannot be simulated. Give its "
            "filter a simulate method."
        )
    (chance,) = request.chances
    usual = max(usual_paths(model, steps, _USUAL_PATHS), math.ceil(_USUAL_IN_TAIL / chance))
    paths = request.paths or usual
    if paths * chance < _FEWEST_IN_TAIL:
        raise InputError(
            f"Of {paths:,} paths, fewer than {_FEWEST_IN_TAIL} would lie beyond this level. Give "
            f"paths={usual:_} or more."
        )
    check_numbers(steps * paths * model.n_series, "The simulation", "Ask for fewer steps or paths.")
    key = jax.random.key(0) if request.key is None else request.key
    totals = np.sum(simulated(model, sample, key, steps, paths, onward=True), axis=0) @ weights
    return _Total(
        Mixture(Points(totals[None])), totals.mean(axis=0)[None], totals.std(axis=0)[None]
    )


def _total(
    model: Model, sample: Sample, weights: np.ndarray, steps: int, request: Request
) -> _Total:
    if steps == 1:
        is_each = np.array_equal(weights != 0, np.eye(len(weights)))
        static = {"is_each": is_each, "paths": request.paths or MIXTURE_PATHS}
        if total := _next_total(model, sample, weights, seed_of(request.key), **static):
            return total
    elif isinstance(model, LinearModel):
        outline = outline_of(model)
        width = outline.n_states + outline.n_diffuse + outline.n_noises + model.n_series
        check_numbers(
            steps * width * (steps * outline.n_noises + width), "The sum", "Ask for fewer steps."
        )
        return _linear_total(model, sample, weights, steps=steps)
    return _drawn_total(model, sample, weights, steps, request)


def _tails(totals: list[_Total], chance: float) -> Tails:
    mixtures = Mixtures.of([each.mixture for each in totals], 1)
    mean, stderr = np.array([(each.mean, each.stderr) for each in totals]).swapaxes(0, 1)
    found = quantile(mixtures, chance, mean, stderr)
    # This form of the mean holds for a law with atoms too (Rockafellar and Uryasev 2002).
    excess, error = mixtures.averaged(mean_excess(mixtures, found, stderr))
    spread = 0 * found if mixtures.exact.all() else quantile_stderr(mixtures, chance, mean, stderr)
    return Tails(*(x[:, 0] for x in (found, found - excess / chance, spread, error / chance)))


def tail_block(
    model: Model,
    values: Float[np.ndarray, "batch k"],
    block: Block,
    weights: Float[np.ndarray, "m portfolios"],
    steps: int,
    request: Request,
) -> Tails:
    """For the one chance of the request, and a block that has room for the steps."""
    totals = (
        _total(with_values(model, own), block.sample(at), weights, steps, request)
        for at, own in enumerate(values)
    )
    with job(len(values)), np.errstate(all="ignore"):
        each = [_tails(group, request.chances[0]) for group in in_groups(totals)]
    return Tails(*map(np.concatenate, zip(*each, strict=True)))
