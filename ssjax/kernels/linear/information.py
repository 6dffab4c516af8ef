"""The square-root information filter (Dyer and McReynolds 1969; Bierman 1977).

What is known of the state is the equation `root @ x = target + N(0, I)`, where `root' root` is
the inverse of its covariance. An observation adds rows to it. A step in time substitutes
`x[t] = inv(transition) (x[t+1] - noise)` and eliminates the noise. Both are orthogonal reductions.

This module gives values only: its derivatives are taken by the square-root covariance filter.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.core.matrices.linalg import matmul, sandwich, solve, square_root, whitener
from ssjax.core.matrices.orthogonal import controller_basis, lower_inverse, triangularise
from ssjax.core.precision import epsilon
from ssjax.core.system import System
from ssjax.kernels.linear.kalman import Problem, Row, prepare
from ssjax.kernels.linear.recursion import (
    Recursion,
    Update,
    data_columns,
    in_basis,
    row_in_basis,
    state_scales,
)
from ssjax.kernels.sample import Sample, sweep

# Why the filter cannot be used, in the order of `obstacles`.
OBSTACLES = (
    "the observation noise has a singular covariance, so an observation holds infinite information",
    "the transition is singular, or nearly so, and the filter needs its inverse (with correlated "
    "noise, as in an ARMA model, that of transition - cross_cov inv(obs_cov) observation)",
    "the first state has a singular covariance, which is infinite information",
)


class _Equation(NamedTuple):
    root: Float[Array, "n n"]
    target: Float[Array, "n c"]


class _Reversed(NamedTuple):
    """A date's system, solved for the earlier state, with noise that the observations leave.

        x[t] = inverse (x[t+1] - feed y[t] - offset) - loading N(0, I)

    `weight` whitens the observation noise, and `regular` says whether it and `inverse` exist.
    """

    weight: Float[Array, "m m"]
    feed: Float[Array, "n m"]
    inverse: Float[Array, "n n"]
    loading: Float[Array, "n q"]
    regular: Bool[Array, " 2"]


def _reversed(now: System, seen: Bool[Array, " m"], scales: Float[Array, " n"]) -> _Reversed:
    weight, pivots = whitener(now.obs_cov, seen)
    noisy = (~seen | (pivots > epsilon() ** 0.75 * jnp.diag(now.obs_cov))).all()
    feed = matmul(matmul(now.cross_cov, weight.T), weight)
    units = scales / scales[:, None]
    whole, revealed = now.transition.dense() * units, matmul(feed, now.observation) * units
    inverse = solve(whole - revealed, jnp.eye(now.n_states))[0]
    size = (jnp.abs(whole) + jnp.abs(revealed)).max(initial=1.0)
    invertible = (jnp.abs(inverse) * size < epsilon() ** -0.4).all()
    inverse = inverse / units
    left = matmul(now.state_noise - matmul(feed, now.obs_noise), square_root(now.noise_cov))
    return _Reversed(weight, feed, inverse, matmul(inverse, left), jnp.stack([noisy, invertible]))


def _observe(now: System, weight: Array, known: _Equation, row: Row) -> tuple[_Equation, Update]:
    """Reduce the equations for the state and the observations together, the state first.

    The rows left for the observations are the inverse Cholesky factor of their covariance.
    """
    (size, count), width = known.target.shape, now.n_series
    seen, y = row.seen[:, None], data_columns(row.y, count)
    own = jnp.where(seen, weight, np.eye(width))[:, ::-1]
    pre = jnp.block(
        [
            [-matmul(weight, now.observation), own, jnp.zeros((width, count))],
            [known.root, jnp.zeros((size, width)), known.target],
        ]
    )
    post = triangularise(pre, size + width, width)
    on_y = post[:, size : size + width][:, ::-1]
    targets = post[:, size + width :] - matmul(on_y, y)
    learned = _Equation(post[:size, :size], targets[:size])
    errors = jnp.where(seen, -targets[size:][::-1], 0.0)
    log_var = jnp.where(row.seen, -2 * jnp.log(jnp.diag(on_y[size:][::-1])), 0.0)

    spread, narrower = lower_inverse(known.root.T).T, lower_inverse(learned.root.T).T
    before, observed = matmul(spread, known.target), now.observe(spread)
    return learned, Update(
        errors,
        log_var,
        now.observe(before),
        matmul(observed, observed.T) + now.obs_cov,
        before,
        matmul(narrower, learned.target),
        matmul(narrower, narrower.T),
        matmul(spread, spread.T),
    )


def _checked(update: Update, known: _Equation, scales: Array | float) -> Update:
    """The update, made NaN if it has lost its digits.

    Information on a stable state with no noise grows without bound. A huge row that leads with a
    small entry then swamps the rows below it.
    """
    size = jnp.abs(known.root * scales)
    largest = size.max(axis=1, initial=0.0)
    swamped = (largest > epsilon() ** -0.75) & (largest > 1e3 * jnp.diag(size))
    return update._replace(log_var=jnp.where(swamped.any(), jnp.nan, update.log_var))


def _step(
    now: System, earlier: _Reversed, known: _Equation, row: Row, banded: bool
) -> tuple[_Equation, Update]:
    known, update = _observe(now, earlier.weight, known, row)
    (size, count), noises = known.target.shape, earlier.loading.shape[1]
    offset = (earlier.feed * row.y).sum(axis=1)
    offset = offset if row.state_offset is None else offset + row.state_offset
    moved = matmul(known.root, earlier.inverse)
    target = known.target + matmul(moved, data_columns(offset, count))
    rows = jnp.concatenate([-matmul(known.root, earlier.loading), moved, target], axis=1)
    pre = jnp.concatenate([np.eye(noises, rows.shape[1]), rows])
    post = triangularise(pre, noises + size, noises if banded else None)[noises:, noises:]
    update = update._replace(log_var=jnp.where(earlier.regular.all(), update.log_var, jnp.nan))
    return _Equation(post[:, :size], post[:, size:]), update


def _first_root(problem: Problem) -> Float[Array, "n n"]:
    """A root of the first covariance, with any variance for a constant that is never observed."""
    cov = problem.first.cov
    if problem.pinning is not None:
        unobserved = (problem.pinning.reach == 0).all(axis=0)
        cov = cov + sandwich(problem.first.columns[:, 1:], jnp.diag(jnp.where(unobserved, 1.0, 0)))
    return square_root(cov)


def _first_equation(problem: Problem, forward: Float[Array, "n n"]) -> _Equation:
    spread, size = _first_root(problem), len(forward)
    lower = triangularise(matmul(forward, spread).T, size).T
    root = jnp.where((jnp.diag(spread) > 0).all(), lower_inverse(lower), jnp.nan)
    root = triangularise(root, size)
    return _Equation(root, matmul(root, matmul(forward, problem.first.columns)))


def information_filter(system: System, sample: Sample) -> Recursion:
    """The filter for a system that may vary over time."""
    problem = prepare(system, sample)
    scales = state_scales(problem)

    def step(known: _Equation, row: Row) -> tuple:
        now = problem.system.at(row.date)
        later, update = _step(now, _reversed(now, row.seen, scales), known, row, banded=False)
        return later, _checked(update, known, scales)

    return Recursion(problem, _first_equation(problem, jnp.eye(len(scales))), step)


def condensed_information_filter(system: System, sample: Sample) -> Recursion:
    """The filter for a time-invariant system, in upper controller Hessenberg form.

    There `[loading, inverse]` is upper trapezoidal, so each reflection is short. Both depend on
    what is observed, so a date with a gap takes the general step.
    """
    problem = prepare(system, sample)
    scales = state_scales(problem)
    ones, everything = jnp.ones(len(scales)), jnp.ones(system.n_series, bool)
    balanced = in_basis(problem.system, jnp.diag(1 / scales), jnp.diag(scales))
    whole = _reversed(balanced, everything, ones)
    basis = controller_basis(whole.inverse, whole.loading)
    forward, back = basis / scales, scales[:, None] * basis.T
    condensed = in_basis(balanced, basis, basis.T)

    def rotated(earlier: _Reversed) -> _Reversed:
        return earlier._replace(
            feed=matmul(basis, earlier.feed),
            inverse=sandwich(basis, earlier.inverse),
            loading=matmul(basis, earlier.loading),
        )

    complete = rotated(whole)

    def step(known: _Equation, row: Row) -> tuple:
        row = row_in_basis(row, forward)
        later, update = lax.cond(
            row.seen.all(),
            lambda: _step(condensed, complete, known, row, banded=True),
            lambda: _step(
                condensed, rotated(_reversed(balanced, row.seen, ones)), known, row, banded=False
            ),
        )
        return later, _checked(update, known, 1.0).mapped(back)

    return Recursion(problem, _first_equation(problem, forward), step)


def obstacles(system: System, sample: Sample) -> Bool[Array, " 3"]:
    """Which of `OBSTACLES` stand in the filter's way."""
    problem = prepare(system, sample)
    scales = state_scales(problem)

    def examine(_: None, row: Row) -> tuple[None, Array]:
        return None, ~_reversed(problem.system.at(row.date), row.seen, scales).regular

    obstructed = sweep(examine, None, problem.rows, sample)[1].any(axis=0)
    return jnp.append(obstructed, ~(jnp.diag(_first_root(problem)) > 0).all())
