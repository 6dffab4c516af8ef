"""The Kalman filter as a prefix sum over dates (Sarkka and Garcia-Fernandez 2021).

The published elements start each date from a known state. That needs a regular observation
noise, and overflows when a moving average is not invertible. Here each starts from a reference
covariance instead, and the sum runs on departures from it. The result does not depend on the
reference, and every partial sum is a stable filter.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ssjax.core.integration import in_levels
from ssjax.core.limits import check_numbers
from ssjax.core.matrices.linalg import matmul, sandwich, solve, symmetric
from ssjax.core.system import System
from ssjax.kernels.linear.diffuse import find_pinning
from ssjax.kernels.linear.kalman import Problem, Row, State, filter_step, prepare, working_variance
from ssjax.kernels.linear.recursion import Recursion, Update, typical_variances
from ssjax.kernels.sample import Sample
from ssjax.runtime.sharing import require_compiling


class _Span(NamedTuple):
    """The filter over some dates, from mean `x` and the reference covariance.

    It ends at mean `transition x + columns` and the reference plus `excess`. The log-likelihood of
    its observations is `score' x - x' information x / 2` and a constant.
    """

    transition: Float[Array, "n n"]
    columns: Float[Array, "n c"]
    excess: Float[Array, "n n"]
    score: Float[Array, "n c"]
    information: Float[Array, "n n"]


def _joined(early: _Span, late: _Span) -> _Span:
    size = len(early.excess)
    pulled = early.columns + matmul(early.excess, late.score)
    right = jnp.concatenate([early.transition, early.excess, pulled], axis=1)
    solved = solve(jnp.eye(size) + matmul(early.excess, late.information), right)[0]
    ahead, behind = matmul(late.transition, solved), solved[:, :size].T
    return _Span(
        ahead[:, :size],
        ahead[:, 2 * size :] + late.columns,
        symmetric(matmul(ahead[:, size : 2 * size], late.transition.T)) + late.excess,
        matmul(behind, late.score - matmul(late.information, early.columns)) + early.score,
        symmetric(matmul(behind, matmul(late.information, early.transition))) + early.information,
    )


def _prepared(system: System, sample: Sample) -> Problem:
    """`kalman.prepare`, with the effects of the diffuse constants as a prefix product too."""
    system = in_levels(system, sample.exog)
    diffuse, dates = system.start.diffuse, jnp.arange(len(sample.y))
    problem = prepare(system.replace(start=system.start._replace(diffuse=None)), sample)
    if diffuse is None or not diffuse.shape[1]:
        return problem

    def into(date: Array) -> Array:
        moves = (date > 0) & (True if sample.length is None else date < sample.length)
        return jnp.where(moves, system.transition.at(date - 1).dense(), jnp.eye(len(diffuse)))

    products = lax.associative_scan(lambda early, late: matmul(late, early), jax.vmap(into)(dates))
    columns = matmul(products, diffuse)
    effect = matmul(system.observation, columns)
    size = lax.stop_gradient(matmul(jnp.abs(system.observation), jnp.abs(columns)))
    pinning = find_pinning(effect, size, sample.seen)
    first = State(
        jnp.concatenate([problem.first.columns, diffuse], axis=1),
        problem.first.cov + sandwich(diffuse, jnp.diag(working_variance(system, pinning))),
    )
    return problem._replace(first=first, effect=effect, effect_size=size, pinning=pinning)


def parallel_filter(system: System, sample: Sample) -> Recursion:
    """The filter for any system, in about `2 log2(T)` rounds."""
    require_compiling()
    problem = _prepared(system, sample)
    system, (columns, cov) = problem.system, problem.first
    check_numbers(
        8 * len(sample.y) * len(cov) * sum(columns.shape),
        "The parallel filter",
        "It keeps several matrices for every date. Use algorithm='auto'.",
    )
    reference = State(jnp.zeros_like(columns), jnp.diag(typical_variances(system)))
    zero = jnp.zeros_like(cov)
    idle = _Span(jnp.eye(len(cov)), reference.columns, zero, reference.columns, zero)

    def span(row: Row) -> _Span:
        now = system.at(row.date)
        later, step = filter_step(system, reference, row)
        white = matmul(step.whitener, now.observation)
        prefixes = _Span(
            now.transition.dense() - matmul(step.gain, white),
            later.columns,
            later.cov - reference.cov,
            matmul(white.T, step.errors),
            matmul(white.T, white),
        )
        live = True if sample.length is None else row.date < sample.length
        return jax.tree.map(lambda own, other: jnp.where(live, own, other), prefixes, idle)

    start = idle._replace(transition=zero, columns=columns, excess=cov - reference.cov)
    spans = jax.tree.map(
        lambda head, rest: jnp.concatenate([head[None], rest[:-1]]),
        start,
        jax.vmap(span)(problem.rows),
    )
    sums = lax.associative_scan(jax.vmap(_joined), spans)

    def step(_: None, row: Row) -> tuple[None, Update]:
        state = State(sums.columns[row.date], sums.excess[row.date] + reference.cov)
        prefixes = filter_step(system, state, row)[1]
        return None, Update(
            prefixes.errors,
            prefixes.log_var,
            prefixes.predicted,
            prefixes.cov,
            state.columns,
            state.columns + matmul(prefixes.update, prefixes.errors),
            state.cov - matmul(prefixes.update, prefixes.update.T),
            state.cov,
        )

    return Recursion(problem, None, step)
