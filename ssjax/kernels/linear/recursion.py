"""What the filters share: their outputs, what each date shows of the state, and changes of basis.

Each treats a proper start only, with the diffuse constants as further columns; see `diffuse`. For
predictions that use only the data up to each date, the constants are learned alongside the filter,
one observation at a time, with their covariance in square-root form (Potter's update).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.core.matrices.linalg import matmul, sandwich, symmetric
from ssjax.core.matrices.orthogonal import lower_inverse, upper_factor
from ssjax.core.system import Dense, System
from ssjax.kernels.linear.diffuse import close_direction, exposure
from ssjax.kernels.linear.kalman import (
    FinalState,
    Problem,
    Row,
    State,
    filter_step,
    final_state,
    likelihood_of,
    prepare,
)
from ssjax.kernels.linear.padding import shared_in_levels
from ssjax.kernels.outputs import Innovations, Likelihood, gaussian_innovations
from ssjax.kernels.sample import Sample, sweep


class Update(NamedTuple):
    """What one date gives, for known diffuse constants. XLA drops what a caller does not use.

    `predicted` and `cov` are the moments of the observations, and `errors` their whitened
    innovations. `before` and `after` are the state's columns on either side of them, and
    `before_cov` and `state_cov` its covariances there.
    """

    errors: Float[Array, "m c"]
    log_var: Float[Array, " m"]
    predicted: Float[Array, "m c"]
    cov: Float[Array, "m m"]
    before: Float[Array, "n c"]
    after: Float[Array, "n c"]
    state_cov: Float[Array, "n n"]
    before_cov: Float[Array, "n n"]

    def mapped(self, back: Float[Array, "n n"]) -> "Update":
        """The same for the states `back @ x`."""
        return self._replace(
            before=matmul(back, self.before),
            after=matmul(back, self.after),
            state_cov=sandwich(back, self.state_cov),
            before_cov=sandwich(back, self.before_cov),
        )


class Recursion(NamedTuple):
    """A filter set up for one problem. If `first` is None, no step depends on another."""

    problem: Problem
    first: Any
    step: Callable[[Any, Row], tuple[Any, Update]]


def over_dates(step: Callable, carry: Any, items: Any, sample: Sample) -> Any:
    """The outputs of `sweep`, for all dates at once if nothing is carried."""
    if jax.tree.leaves(carry):
        return sweep(step, carry, items, sample)[1]

    def alone(date: Array, item: Any) -> Any:
        live = True if sample.length is None else date < sample.length
        return jax.tree.map(
            lambda part: jnp.where(live, part, jnp.zeros_like(part)), step(carry, item)[1]
        )

    return jax.vmap(alone)(jnp.arange(len(sample.y)), items)


def recursion_likelihood(recursion: Recursion, conditional: bool) -> Likelihood:
    """The exact likelihood; see `kalman.likelihood_of`."""
    problem = recursion.problem

    def advance(carry: Any, row: Row) -> tuple:
        carry, update = recursion.step(carry, row)
        return carry, (update.errors, update.log_var)

    errors, log_var = over_dates(advance, recursion.first, problem.rows, problem.sample)
    if problem.pinning is None:
        return likelihood_of(problem, errors, log_var, conditional)
    # On orthonormal columns the normal equations lose nothing, however alike the constants are.
    root = reduced_columns(errors, problem.pinning.pinned)[:, 1:]
    design = matmul(errors[..., 1:], lower_inverse(root.T).T)
    errors = jnp.concatenate([errors[..., :1], design], axis=-1)
    likelihood = likelihood_of(problem, errors, log_var, conditional)
    return likelihood._replace(rest=likelihood.rest - jnp.log(jnp.abs(jnp.diag(root))).sum())


def reduced_columns(
    errors: Float[Array, "time m c"], pinned: Bool[Array, " d"]
) -> Float[Array, "d c"]:
    """The same least-squares problem in `d` rows, triangular in the constants' columns.

    A constant that is not pinned down is held at zero.
    """
    count, errors = len(pinned), errors.reshape(-1, errors.shape[-1])
    design = jnp.where(pinned, errors[:, 1 : 1 + count], 0.0)
    table = jnp.concatenate([design, errors[:, :1], errors[:, 1 + count :]], axis=1)
    held = jnp.eye(count, table.shape[1]) * ~pinned[:, None]
    root, data, rest = jnp.split(
        upper_factor(jnp.concatenate([held, table]), count)[:count], [count, count + 1], axis=1
    )
    return jnp.concatenate([data, root, rest], axis=1)


def data_columns(values: Float[Array, " a"], count: int) -> Float[Array, "a c"]:
    """A known vector as columns: it does not depend on the diffuse constants."""
    return values[:, None] * (jnp.arange(count) == 0)


def typical_variances(system: System, extra: Array | float = 0.0) -> Float[Array, " n"]:
    """A variance in the units of each state: what a few steps of noise, plus `extra`, give it."""
    system, extra = lax.stop_gradient((system, extra))
    noise = system.state_cov

    def spread(cov: Array, date: Array) -> tuple[Array, Array]:
        transition = system.transition.at(date)
        return transition @ (transition @ cov).T, jnp.abs(jnp.diag(cov)) / (date + 1.0) ** 4

    first = (noise if noise.ndim == 2 else noise.mean(axis=0)) + extra
    return lax.scan(spread, first, jnp.arange(max(system.n_states, 1)))[1].sum(axis=0)


def state_scales(problem: Problem) -> Float[Array, " n"]:
    """Powers of two by which to divide the states, so that rotations do not mix their units."""
    first = lax.stop_gradient(problem.system.at(0))
    scales = jnp.sqrt(typical_variances(problem.system, problem.first.cov))
    # A state that is known exactly takes its units from the things that it moves.
    series = jnp.sqrt((first.observation**2 * scales**2).sum(axis=1) + jnp.diag(first.obs_cov))
    targets = jnp.concatenate([series, scales])[:, None]
    effects = jnp.abs(jnp.concatenate([first.observation, first.transition.dense()]))
    largest = jnp.where(targets > 0, effects / targets, 0.0).max(axis=0)
    scales = jnp.where(scales > 0, scales, jnp.where(largest > 0, 1 / largest, 1.0))
    return jnp.exp2(jnp.round(jnp.log2(scales)))


def in_basis(system: System, forward: Float[Array, "n n"], back: Float[Array, "n n"]) -> System:
    """The matrices of a time-invariant system for the states `forward @ x`, with no means."""
    return System(
        Dense(matmul(forward, system.transition @ back)),
        system.observe(back),
        matmul(forward, system.state_noise),
        system.obs_noise,
        system.noise_cov,
    )


def row_in_basis(row: Row, forward: Float[Array, "n n"]) -> Row:
    """The data of a date for the states `forward @ x`."""
    if row.state_offset is None:
        return row
    return row._replace(state_offset=(forward * row.state_offset).sum(axis=1))


class Knowledge(NamedTuple):
    """The constants so far: `mean + root @ N(0, I)`, plus anything in the span of `open`."""

    mean: Float[Array, " d"]
    root: Float[Array, "d d"]
    open: Float[Array, "d d"]

    @staticmethod
    def before(first: State) -> "Knowledge":
        """Nothing is known of the constants that the first state carries."""
        count = first.columns.shape[1] - 1
        return Knowledge(jnp.zeros(count), jnp.zeros((count, count)), jnp.eye(count))

    def of(self, columns: Float[Array, "a c"], cov: Float[Array, "a a"]) -> tuple[Array, Array]:
        """The mean and finite covariance of a quantity carried as columns."""
        spread = matmul(columns[:, 1:], self.root)
        return columns[:, 0] + (columns[:, 1:] * self.mean).sum(axis=1), cov + matmul(
            spread, spread.T
        )


class Estimate(NamedTuple):
    """Where `diffuse` is true a state's variance is infinite, and `cov` has its finite part."""

    mean: Float[Array, "time n"]
    cov: Float[Array, "time n n"]
    diffuse: Bool[Array, "time n"]


class Filtered(NamedTuple):
    """The states before and after each date's data, and the derivative of the latter for them."""

    predicted: Estimate
    filtered: Estimate
    gain: Float[Array, "time n m"]


def learn(known: Knowledge, item: tuple) -> tuple[Knowledge, tuple]:
    """Use one whitened observation, which pins the `chosen` constant if there is one."""
    columns, chosen = item
    effect, pins = -columns[1:], chosen.any()
    error = columns[0] - (effect * known.mean).sum()
    loading = (effect[:, None] * known.root).sum(axis=0)
    variance = 1 + (loading**2).sum()
    linked = (known.root * loading).sum(axis=1)
    open, exact = close_direction(known.open, effect, chosen)
    mean = known.mean + jnp.where(pins, exact, linked / variance) * error
    shrink = jnp.where(pins, exact, linked / (variance + jnp.sqrt(variance)))
    root = known.root - shrink[:, None] * loading + exact[:, None] * chosen
    return Knowledge(mean, root, open), (error * lax.rsqrt(variance), jnp.log(variance), pins)


def observed(known: Knowledge, update: Any, item: tuple, pinning: Any) -> tuple[Knowledge, tuple]:
    """The constants after one date's filter step, and that date's part of the `Innovations`."""
    row, effect, size = item
    mean, cov = known.of(update.predicted, update.cov)
    errors, log_var, used = update.errors[:, 0], update.log_var, row.seen
    finite = jnp.ones(width := len(mean), bool)
    if pinning is not None:
        reach = jnp.maximum(size, pinning.reach)
        finite = ~exposure(*lax.stop_gradient((effect, reach, known.open))).any(axis=-1)
        chosen = pinning.row == row.date * width + jnp.arange(width)[:, None]
        known, (errors, extra, pins) = lax.scan(learn, known, (update.errors, chosen))
        log_var, used, finite = log_var + extra, used & ~pins, finite & ~pins
    return known, (mean, cov, finite, errors, log_var, used)


def recursion_states(recursion: Recursion, keep_cov: bool | None) -> tuple[Innovations, Any]:
    """The innovations, and the states with covariances, with variances, or for None not at all."""
    problem, pinning = recursion.problem, recursion.problem.pinning
    nothing = Knowledge.before(problem.first)

    def advance(carry: tuple, item: tuple) -> tuple:
        row, earlier = item[0], nothing if pinning is None else carry[1]

        def given(y: Array) -> tuple[Array, tuple]:
            state, update = recursion.step(carry[0], row._replace(y=y))
            known, moments = observed(earlier, update, item, pinning)
            return known.of(update.after, update.state_cov)[0], (state, update, known, moments)

        if keep_cov is None:
            (state, update, known, moments), states = given(row.y)[1], None
        else:
            # As a derivative, the gain is exact in the diffuse steps too, and inverts nothing.
            gain, (state, update, known, moments) = jax.jacfwd(given, has_aux=True)(row.y)
            reach = jnp.abs(update.before[:, 1:]) + jnp.abs(update.after[:, 1:])
            states = Filtered(
                _estimate(earlier, update.before, update.before_cov, reach, keep_cov),
                _estimate(known, update.after, update.state_cov, reach, keep_cov),
                gain,
            )
        return (state, None if pinning is None else known), (moments, states)

    first = (recursion.first, None if pinning is None else nothing)
    items = (problem.rows, problem.effect, problem.effect_size)
    (mean, *rest), states = over_dates(advance, first, items, problem.sample)
    return gaussian_innovations(mean + problem.obs_offset, *rest), states


def _estimate(
    known: Knowledge, columns: Array, cov: Array, reach: Float[Array, "n d"], keep_cov: bool
) -> Estimate:
    mean, cov = known.of(columns, cov)
    # A variance that is zero can round to just below it.
    cov = jnp.where(jnp.eye(len(cov), dtype=bool) & (cov < 0), 0.0, symmetric(cov))
    diffuse = exposure(*lax.stop_gradient((columns[:, 1:], reach, known.open))).any(axis=-1)
    return Estimate(mean, cov if keep_cov else jnp.diag(cov), diffuse)


def _general(system: System, sample: Sample) -> Recursion:
    problem = prepare(system, sample)

    def step(state: State, row: Row) -> tuple[State, Update]:
        later, each = filter_step(problem.system, state, row)
        after = state.columns + matmul(each.update, each.errors)
        cov = state.cov - matmul(each.update, each.update.T)
        moments = (each.errors, each.log_var, each.predicted, each.cov)
        return later, Update(*moments, state.columns, after, cov, state.cov)

    return Recursion(problem, problem.first, step)


@shared_in_levels("t", differentiated=True)
def kalman_innovations(system: System, sample: Sample) -> Innovations:
    """One-step predictions and errors by the general filter."""
    return recursion_states(_general(system, sample), None)[0]


@shared_in_levels(("t", Filtered(*[Estimate("tn", "tnn", "tn")] * 2, "tn")))  # type: ignore[arg-type, call-arg]
def kalman_states(
    system: System, sample: Sample, *, keep_cov: bool
) -> tuple[Innovations, Filtered]:
    """The innovations and the filtered states. Without `keep_cov`, `cov` holds variances only."""
    return recursion_states(_general(system, sample), keep_cov)


@shared_in_levels(("t", FinalState("n", "nn", "")))  # type: ignore[arg-type]
def kalman_update(system: System, sample: Sample) -> tuple[Innovations, FinalState]:
    """The innovations of some new rows, and the state after them."""
    return kalman_innovations(system, sample), final_state(system, sample)
