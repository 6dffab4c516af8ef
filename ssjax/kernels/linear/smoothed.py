"""What is read from the smoother: states, signals, components, shocks and random paths."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssjax.core.integration import in_levels
from ssjax.core.matrices.linalg import matmul, square_root
from ssjax.core.precision import AnyArray
from ssjax.core.system import BlockDiagonal, Dense, Start, System
from ssjax.kernels.linear.kalman import Problem, prepare
from ssjax.kernels.linear.padding import shared_in_levels
from ssjax.kernels.linear.smoother import (
    Hindsight,
    Posterior,
    Simulation,
    run_smoother,
    undetermined,
)
from ssjax.kernels.sample import Sample
from ssjax.runtime.sharing import Padded, require_compiling
from ssjax.series.types import Labelled


class Smoothed(NamedTuple):
    """Means and variances given the whole sample, with time on the first axis.

    `signal` is the observation less its `obs_disturbance`. `interpolated` is the observation
    itself: the data where there are any, and their estimate in the gaps. `noise` is the model's
    own vector of shocks, and the two disturbances are what it adds to the next state and to the
    observation. `disaggregated` is the high-frequency series of an `aggregate` model, else None.

    Where the data leave a variance infinite, as for a season that is never seen, a series has mean
    NaN. For a state, `state_diffuse` is true and `state_cov` holds only a finite part.
    """

    state_mean: Labelled
    state_cov: Labelled
    state_diffuse: Labelled
    signal: Labelled
    signal_var: Labelled
    interpolated: Labelled
    interpolated_var: Labelled
    state_disturbance: Labelled
    state_disturbance_var: Labelled
    obs_disturbance: Labelled
    obs_disturbance_var: Labelled
    noise: Labelled
    noise_var: Labelled
    disaggregated: Labelled = None
    disaggregated_var: Labelled = None


class SmoothedDraws(NamedTuple):
    """Joint draws given the whole sample, as time by path by element, named as in `Smoothed`."""

    state: Labelled
    signal: Labelled
    interpolated: Labelled
    noise: Labelled
    disaggregated: Labelled = None


class Reading(NamedTuple):
    """Further outputs of a system in levels: `observation x + noise e + offset`."""

    observation: Float[AnyArray, "*time k n"]
    noise: Float[AnyArray, "*time k q"]
    offset: Float[AnyArray, "time k"]

    @staticmethod
    def of(system: System, sample: Sample) -> "Reading":
        """The system's own series."""
        offset = system.obs_offset(sample.exog)
        offset = jnp.zeros(sample.y.shape) if offset is None else offset
        return Reading(system.observation, system.obs_noise, offset)

    def padded(self) -> "Reading":
        return Reading(*map(Padded, self, ("tkn", "tkq", "tk")))

    def at(self, date: Array) -> tuple[Array, Array]:
        observation, noise = (each[date] if each.ndim == 3 else each for each in self[:2])
        return observation, noise

    def given(self, look: Hindsight) -> Posterior:
        """Its distribution at one date, less the offset."""
        observation, noise = self.at(look.date)
        return look.of(partial(matmul, observation), noise)

    def unknown(self, problem: Problem) -> Bool[Array, "time k"]:
        return undetermined(problem, lambda date: self.at(date)[0])


def _masked(mean: Array, var: Array, unknown: Array) -> tuple[Array, Array]:
    """NaN and infinity where nothing is known."""
    return jnp.where(unknown, jnp.nan, mean), jnp.where(unknown, jnp.inf, var)


@shared_in_levels(
    Smoothed(*["tn", "tnn", "tn", "t", "t", "t", "t", "tn", "tn", "t", "t", "tq", "tq", "t", "t"])
)
def smoothed_moments(
    system: System, sample: Sample, latent: Reading | None, *, full_cov: bool
) -> Smoothed:
    """`latent` has the series in full, if they are seen only in part."""
    problem = prepare(system, sample)
    system = problem.system

    def keep(look: Hindsight) -> tuple:
        now, state = look.system, look.of(lambda columns: columns)
        noise = look.of(None, jnp.eye(now.noise_cov.shape[-1]))
        estimates = [look.of(now.observe), look.of(now.observe, now.obs_noise), noise]
        estimates += [] if latent is None else [latent.given(look)]
        disturbances = [
            (
                matmul(loading, noise.mean[:, None])[:, 0],
                jnp.maximum((matmul(loading, noise.cov) * loading).sum(axis=1), 0.0),
            )
            for loading in (now.state_noise, now.obs_noise)
        ]
        moments = [(each.mean, each.var) for each in estimates]
        return (state.mean, state.cov if full_cov else state.var), disturbances, moments

    state, disturbances, (signal, whole, noise, *rest) = run_smoother(problem, keep)
    size = system.n_states
    identity = jnp.eye(size)
    flags = undetermined(
        problem, lambda date: jnp.concatenate([identity, system.at(date).observation])
    )
    unknown = flags[:, size:] & ~sample.seen
    signal = _masked(signal[0] + problem.obs_offset, signal[1], unknown)
    mean, var = _masked(whole[0] + problem.obs_offset, whole[1], unknown)
    whole = jnp.where(sample.seen, sample.filled, mean), jnp.where(sample.seen, 0.0, var)
    disaggregated: tuple = ()
    if latent is not None:
        disaggregated = _masked(rest[0][0] + latent.offset, rest[0][1], latent.unknown(problem))
    pairs = (signal, whole, *disturbances, noise, disaggregated)
    return Smoothed(*state, flags[:, :size], *(part for pair in pairs for part in pair))  # type: ignore[call-arg]


@shared_in_levels(("tk", "tk", "t"), k=(16,))
def smoothed_reading(
    system: System, sample: Sample, reading: Reading
) -> tuple[Array, Array, Array]:
    """The means and variances of a reading, and the filter's errors."""
    problem = prepare(system, sample)

    def keep(look: Hindsight) -> tuple[Array, Array, Array]:
        each = reading.given(look)
        return each.mean, each.var, look.step.errors[:, 0]

    mean, var, errors = run_smoother(problem, keep)
    return *_masked(mean + reading.offset, var, reading.unknown(problem)), errors


def smoothed_paths(
    system: System, sample: Sample, latent: Reading | None, key: PRNGKeyArray, paths: int
) -> SmoothedDraws:
    """The simulation smoother."""
    require_compiling()
    problem = prepare(system, sample)
    system = problem.system
    dates, size, noises = len(sample.y), system.n_states, system.noise_cov.shape[-1]
    normal = jax.random.normal(key, (size + dates * noises, paths))
    root = (jax.vmap(square_root) if system.noise_cov.ndim == 3 else square_root)(system.noise_cov)
    simulation = Simulation(
        matmul(square_root(problem.first.cov), normal[:size]),
        matmul(root, normal[size:].reshape(dates, noises, paths)),
    )
    readings = [Reading.of(system, sample), *([] if latent is None else [latent])]

    def keep(look: Hindsight) -> list[Array]:
        state = look.of(lambda columns: columns).draws
        noise = look.of(None, jnp.eye(noises)).draws
        dated = [reading.at(look.date) for reading in readings]
        series = [matmul(seen, state) + matmul(direct, noise) for seen, direct in dated]
        return [each.T for each in (state, noise, look.system.observe(state), *series)]

    def finished(draws: Array, reading: Reading) -> Array:
        draws = draws + reading.offset[:, None]
        return jnp.where(reading.unknown(problem)[:, None], jnp.nan, draws)

    state, noise, signal, whole, *rest = run_smoother(problem, keep, simulation)
    identity = jnp.eye(size)
    return SmoothedDraws(
        jnp.where(undetermined(problem, lambda _: identity)[:, None], jnp.nan, state),
        finished(signal, readings[0]),
        jnp.where(sample.seen[:, None], sample.filled[:, None], finished(whole, readings[0])),
        noise,
        None if latent is None else finished(rest[0], latent),
    )


@shared_in_levels((["t", "t", "tq", "tn"], "t"))
def smoothed_shocks(system: System, sample: Sample) -> tuple[list[tuple[Array, Array]], Array]:
    """The size and standard error of additive, level, innovation and state shocks at each date.

    Also the filter's errors, which are finite unless it failed.
    """
    system = in_levels(system, sample.exog)
    size, width = system.n_states, system.n_series

    def keep(look: Hindsight) -> tuple:
        now = look.system
        states = look.shock(look.current)
        return [
            look.shock(look.score(jnp.eye(width), jnp.zeros((size + width, width)))),
            (states[0][size:], states[1][size:]),
            look.shock(look.score(now.obs_noise, now.state_noise)),
            (states[0][:size], states[1][:size]),
        ], look.step.errors[:, 0]

    return run_smoother(prepare(_with_levels(system), sample), keep)


def _with_levels(system: System) -> System:
    """Add to each series a constant state that is zero. A shock to it is a shift in the level."""
    width, (mean, cov, diffuse) = system.n_series, system.start
    assert cov is not None

    def longer(array: Any, axis: int) -> Any:
        if array is None:
            return None
        return jnp.pad(array, [(0, width * (at == array.ndim + axis)) for at in range(array.ndim)])

    return system.replace(
        transition=BlockDiagonal((system.transition, Dense(jnp.eye(width)))),
        observation=longer(system.observation, -1)
        + np.eye(width, system.n_states + width, system.n_states),
        state_noise=longer(system.state_noise, -2),
        state_input=longer(system.state_input, -2),
        state_intercept=longer(system.state_intercept, -1),
        start=Start(longer(mean, -1), jnp.pad(cov, (0, width)), longer(diffuse, -2)),
        differenced=None,
        observer_form=False,
    )
