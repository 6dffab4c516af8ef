"""The general Kalman filter: any system, any start, any pattern of gaps.

The state is carried as columns. The first is its mean when the diffuse constants are zero, and
each further one is its derivative with respect to a constant; see `diffuse`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ssjax.core.integration import in_levels
from ssjax.core.matrices.linalg import matmul, sandwich, symmetric, whitener
from ssjax.core.system import System
from ssjax.kernels.linear.diffuse import (
    Constants,
    Pinning,
    estimate_constants,
    exposure,
    find_pinning,
    pinning_log_det,
)
from ssjax.kernels.linear.padding import shared_in_levels
from ssjax.kernels.outputs import Likelihood, Prediction, gaussian_likelihood
from ssjax.kernels.sample import Sample, sweep


class State(NamedTuple):
    """The state given the earlier dates and the diffuse constants."""

    columns: Float[Array, "n c"]
    cov: Float[Array, "n n"]


class Row(NamedTuple):
    """The data of one date, or of all of them. `y` is net of `obs_offset`, and zero if unseen."""

    date: Int[Array, "*time"]
    y: Float[Array, "*time m"]
    seen: Bool[Array, "*time m"]
    state_offset: Float[Array, "*time n"] | None


class Problem(NamedTuple):
    """A system in levels, ready to filter.

    `effect` is the response of each observation to each diffuse constant, and `effect_size`
    bounds the terms summed to make it. They and `pinning` are None with no diffuse states.
    """

    system: System
    sample: Sample
    first: State
    rows: Row
    obs_offset: Float[Array, "time m"]
    effect: Float[Array, "time m d"] | None
    effect_size: Float[Array, "time m d"] | None
    pinning: Pinning | None


class Step(NamedTuple):
    """All that one step computes. A caller keeps what it needs, and XLA drops the rest.

    `whitener` is the inverse Cholesky factor of the seen part of `cov`. `errors` are the whitened
    innovations of each column, `gain` their effect on the next state, `update` on this one.
    """

    state: State
    predicted: Float[Array, "m c"]
    cov: Float[Array, "m m"]
    whitener: Float[Array, "m m"]
    log_var: Float[Array, " m"]
    errors: Float[Array, "m c"]
    gain: Float[Array, "n m"]
    update: Float[Array, "n m"]


def prepare(system: System, sample: Sample) -> Problem:
    """Put a system in levels, take the known terms from the data and find the pinning rows."""
    system = in_levels(system, sample.exog).replace(differenced=None)
    mean, cov, diffuse = system.start
    assert mean is not None and cov is not None and diffuse is not None
    offset = system.obs_offset(sample.exog)
    offset = jnp.zeros(sample.y.shape) if offset is None else offset
    y = jnp.where(sample.seen, sample.filled - offset, 0.0)
    rows = Row(jnp.arange(len(y)), y, sample.seen, system.state_offset(sample.exog))
    effect = size = pinning = None
    if diffuse.shape[1]:
        effect, size = diffuse_effect(system, diffuse, sample)
        pinning = find_pinning(effect, size, sample.seen)
        cov = cov + sandwich(diffuse, jnp.diag(working_variance(system, pinning)))
    first = State(jnp.concatenate([mean[:, None], diffuse], axis=1), cov)
    return Problem(system, sample, first, rows, offset, effect, size, pinning)


def diffuse_effect(system: System, diffuse: Array, sample: Sample) -> tuple[Array, Array]:
    def advance(columns: Array, date: Array) -> tuple:
        now = system.at(date)
        absolute = now.replace(observation=jnp.abs(now.observation))
        size = lax.stop_gradient(absolute.observe(jnp.abs(columns)))
        return now.transition @ columns, (now.observe(columns), size)

    return sweep(advance, diffuse, jnp.arange(len(sample.y)), sample)[1]


def working_variance(system: System, pinning: Pinning) -> Float[Array, " d"]:
    """A variance for each diffuse constant that moves the data about as much as the noise does.

    Adding any finite variance to a flat prior changes nothing, so this is exact. It keeps the
    innovations' variances positive in a model with no observation noise, and keeps the filter
    stable when the moving average is not invertible.
    """
    system = lax.stop_gradient(system)
    first, length = system.at(0), max(system.n_states, 1)
    loading = jnp.abs(system.observation).reshape(-1, *first.observation.shape).max(axis=0)
    loading = first.observation if system.observation.ndim == 2 else loading

    def respond(columns: Array, _: None) -> tuple[Array, Array]:
        return first.transition @ columns, jnp.diag(
            sandwich(matmul(loading, columns), first.noise_cov)
        )

    responses = lax.scan(respond, first.state_noise, length=length)[1]
    delayed = (responses / jnp.arange(1, length + 1)[:, None] ** 4).sum(axis=0)
    noise = (jnp.diag(first.obs_cov) + delayed)[:, None]
    usable = (pinning.reach > 0) & (noise > 0)
    variance = jnp.where(usable, noise / jnp.where(usable, pinning.reach, 1.0) ** 2, jnp.inf)
    least = variance.min(axis=0)
    return jnp.where(jnp.isfinite(least), least, 0.0)


def filter_step(system: System, state: State, row: Row) -> tuple[State, Step]:
    """Use the observations of one date and move to the next."""
    now = system.at(row.date)
    columns, cov = state
    predicted = now.observe(columns)
    linked = now.observe(cov).T
    obs_cov = now.observe(linked) + now.obs_cov
    inverse, pivots = whitener(obs_cov, row.seen)
    first = jnp.arange(columns.shape[1]) == 0
    errors = matmul(inverse, row.y[:, None] * first - predicted)
    gain = matmul(now.transition @ linked + now.cross_cov, inverse.T)

    moved = now.transition @ columns + matmul(gain, errors)
    if row.state_offset is not None:
        moved = moved + row.state_offset[:, None] * first
    spread = now.transition @ (now.transition @ cov).T + now.state_cov - matmul(gain, gain.T)
    update = matmul(linked, inverse.T)
    step = Step(state, predicted, obs_cov, inverse, jnp.log(pivots), errors, gain, update)
    return State(moved, symmetric(spread)), step


def run_filter(problem: Problem, keep: Callable[[Step], Any]) -> tuple[State, Any]:
    """The state after the last row, and what `keep` takes from each step."""

    def advance(state: State, row: Row) -> tuple[State, Any]:
        state, step = filter_step(problem.system, state, row)
        return state, keep(step)

    return sweep(advance, problem.first, problem.rows, problem.sample)


def fitted_constants(problem: Problem, errors: Float[Array, "time m c"]) -> Constants:
    """The diffuse constants given the whole sample. With none, the arrays are empty."""
    if problem.pinning is None:
        return Constants(jnp.zeros(0), jnp.zeros((0, 0)), errors[..., 0], jnp.zeros(()))
    return estimate_constants(errors, problem.pinning.pinned, with_cov=True)


def combine(columns: Array, cov: Array, constants: Constants) -> tuple[Array, Array]:
    """The mean and covariance of a quantity carried as columns, with the constants estimated."""
    effect = columns[..., 1:]
    mean = columns[..., 0] + (effect * constants.mean).sum(axis=-1)
    return mean, symmetric(cov + sandwich(effect, constants.cov))


def likelihood_of(
    problem: Problem, errors: Float[Array, "time m c"], log_var: Array, conditional: bool = True
) -> Likelihood:
    """The likelihood from the whitened columns of any filter.

    If `conditional`, it is the density given the pinning rows. Otherwise it keeps the
    `-log(F_inf) / 2` of those rows, and depends on the basis of the diffuse states.
    """
    count = problem.sample.seen.sum()
    if problem.pinning is None or problem.effect is None:
        return gaussian_likelihood(errors[..., 0], log_var, count)
    pinned = problem.pinning.pinned
    constants = estimate_constants(errors, pinned)
    adjustment = pinning_log_det(problem.effect, problem.pinning) - 0.5 * constants.log_det
    if not conditional:
        rows = problem.effect.reshape(-1, len(pinned))[jnp.maximum(problem.pinning.row, 0)]
        adjustment = adjustment - _log_volume(rows, pinned)
    return gaussian_likelihood(constants.errors, log_var, count - pinned.sum(), adjustment)


def _log_volume(rows: Float[Array, "d d"], active: Bool[Array, " d"]) -> Float[Array, ""]:
    """Half the sum of `log F_inf`: the log-volume spanned by the active rows, by Gram-Schmidt."""

    def project(rest: Array, index: Array) -> tuple[Array, Array]:
        row = jnp.where(active[index], rest[index], 0.0)
        squared = jnp.where(active[index], row @ row, 1.0)
        return rest - (rest @ row)[:, None] * (row / squared), 0.5 * jnp.log(squared)

    return lax.scan(project, rows, jnp.arange(len(rows)))[1].sum()


@shared_in_levels(Likelihood("", "", "", "t", "t"), differentiated=True)  # type: ignore[arg-type]
def kalman_likelihood(system: System, sample: Sample, *, conditional: bool) -> Likelihood:
    """The exact likelihood by the general filter."""
    problem = prepare(system, sample)
    _, (errors, log_var) = run_filter(problem, lambda step: (step.errors, step.log_var))
    return likelihood_of(problem, errors, log_var, conditional)


def is_known(problem: Problem) -> Bool[Array, "time m"]:
    """Where the whole sample leaves the observation a finite variance."""
    if problem.pinning is None or problem.effect is None or problem.effect_size is None:
        return jnp.ones(problem.sample.y.shape, bool)
    reach = jnp.maximum(problem.effect_size, problem.pinning.reach)
    return ~exposure(lax.stop_gradient(problem.effect), reach, problem.pinning.open).any(axis=-1)


@shared_in_levels("h")
def kalman_forecast(system: System, sample: Sample, *, steps: int) -> Prediction:
    """Forecasts of the `steps` rows from `sample.length` on, which the sample has room for."""
    origin = sample.length
    assert origin is not None
    problem = prepare(system, sample.replace(length=origin + steps))
    _, (errors, predicted, cov) = run_filter(problem, lambda s: (s.errors, s.predicted, s.cov))

    def ahead(rows: Array) -> Array:
        return lax.dynamic_slice_in_dim(rows, origin, steps)

    mean, cov = combine(ahead(predicted), ahead(cov), fitted_constants(problem, errors))
    return Prediction(mean + ahead(problem.obs_offset), cov, ahead(is_known(problem)))


class FinalState(NamedTuple):
    """The state one step after a sample. Unless `proper`, some of its variance is infinite."""

    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]
    proper: Bool[Array, ""]


@shared_in_levels(FinalState("n", "nn", ""))  # type: ignore[arg-type]
def final_state(system: System, sample: Sample) -> FinalState:
    """The state of the system in levels, after the data."""
    problem = prepare(system, sample)
    state, errors = run_filter(problem, lambda step: step.errors)
    proper = jnp.asarray(True)
    if problem.pinning is not None:
        # A constant that was never pinned down does no harm once it has left the state.
        proper = ~matmul(state.columns[:, 1:], problem.pinning.open).any()
    return FinalState(*combine(state.columns, state.cov, fitted_constants(problem, errors)), proper)
