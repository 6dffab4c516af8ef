"""A linear Gaussian signal, multiplied at each value by the exponential of a quadratic.

Such a *site* stands for an observation. Written as a slope and a curvature, rather than as a
pseudo-observation and its variance, it may have a curvature of zero, as a return of zero has, or a
negative one, as an outlier of a t has. As in the Kalman filter, each diffuse constant is a further
column of the state.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.core.matrices.linalg import matmul, solve_definite, symmetric
from ssjax.kernels.linear.diffuse import pinning_log_det
from ssjax.kernels.linear.kalman import Problem, State
from ssjax.kernels.outputs import LOG_2PI
from ssjax.kernels.sample import Sample, sweep


class Sites(NamedTuple):
    """`exp(slope * x - curvature * x**2 / 2)`, where `x` is the signal less `centre`."""

    centre: Float[Array, "time m"]
    slope: Float[Array, "time m"]
    curvature: Float[Array, "time m"]


class Pass(NamedTuple):
    """What the filter finds. The *joint* vector is the next state followed by the signal.

    `predicted`, and its covariance `rows` with the joint vector, use the earlier dates alone.
    `distance` from the centre, `linked` and `variance` use the date's earlier series too.
    """

    predicted: Float[Array, "time m c"]
    rows: Float[Array, "time m joint"]
    distance: Float[Array, "time m c"]
    linked: Float[Array, "time m joint"]
    variance: Float[Array, "time m"]


def _each_series(step: Callable, carry: Any, items: Any, reverse: bool = False) -> tuple:
    if len(items[0]) > 1:
        return lax.scan(step, carry, items, reverse=reverse)
    carry, output = step(carry, jax.tree.map(lambda each: each[0], items))
    return carry, jax.tree.map(lambda each: each[None], output)


def run_forward(problem: Problem, sites: Sites) -> tuple[State, Pass]:
    """The state after the last row, and what each date gives."""
    system, size = problem.system, problem.system.n_states
    first = np.arange(problem.first.columns.shape[1]) == 0

    def condition(joint: State, item: tuple) -> tuple[State, tuple]:
        at, centre, slope, curvature = item
        distance, linked = joint.columns[at] - centre * first, joint.cov[at]
        shrink = 1 / (1 + curvature * linked[at])
        columns = joint.columns + linked[:, None] * (
            shrink * (slope * first - curvature * distance)
        )
        cov = joint.cov - linked[:, None] * (linked * curvature * shrink)
        return State(columns, cov), (distance, linked, linked[at])

    def advance(state: State, item: tuple) -> tuple[State, Pass]:
        date, drift, site = item
        now = system.at(date)

        def both(columns: Array) -> Array:
            return jnp.concatenate([now.transition @ columns, now.observe(columns)])

        noise = jnp.concatenate([now.state_noise, now.obs_noise])
        cov = both(both(state.cov).T) + matmul(matmul(noise, now.noise_cov), noise.T)
        joint = State(both(state.columns), cov)
        after, each = _each_series(condition, joint, (size + np.arange(system.n_series), *site))
        columns = after.columns[:size] + (0.0 if drift is None else drift[:, None] * first)
        later = State(columns, symmetric(after.cov[:size, :size]))
        return later, Pass(joint.columns[size:], cov[size:], *each)

    sites = sites._replace(centre=sites.centre - problem.obs_offset)
    items = (problem.rows.date, problem.rows.state_offset, sites)
    return sweep(advance, problem.first, items, problem.sample)


class Fitted(NamedTuple):
    """The diffuse constants given all the sites. `weights` is one, and then their estimates."""

    weights: Float[Array, " c"]
    cov: Float[Array, "d d"]
    pivots: Float[Array, " d"]


def normal_equations(problem: Problem, sites: Sites, found: Pass) -> tuple[Array, Array, Array]:
    """For each value, the constants' effects, their weight, and their pull."""
    assert problem.pinning is not None
    shrink = 1 / (1 + sites.curvature * found.variance)
    pull = shrink * (sites.slope - sites.curvature * found.distance[..., 0])
    effects = jnp.where(problem.pinning.pinned, found.distance[..., 1:], 0.0)
    return effects, shrink * sites.curvature, pull


def fit_constants(problem: Problem, sites: Sites, found: Pass) -> Fitted:
    if problem.pinning is None:
        return Fitted(jnp.ones(1), jnp.zeros((0, 0)), jnp.ones(0))
    pinned = problem.pinning.pinned
    effects, weight, pull = normal_equations(problem, sites, found)
    effects = effects.reshape(-1, len(pinned))
    gram = matmul(effects.T * weight.ravel(), effects) + jnp.diag(jnp.where(pinned, 0.0, 1.0))
    right = (effects.T * pull.ravel()).sum(axis=1)[:, None]
    solution, pivots = solve_definite(gram, jnp.concatenate([right, jnp.diag(1.0 * pinned)], 1))
    return Fitted(jnp.concatenate([jnp.ones(1), solution[:, 0]]), solution[:, 1:], pivots)


def is_peak(sites: Sites, found: Pass, fitted: Fitted) -> Bool[Array, ""]:
    """Whether the product is a density, though some of the filter's steps may not have been.

    A step whose pivot is negative takes away a direction of positive curvature or gives one back.
    """
    is_negative = 1 + sites.curvature * found.variance < 0
    return ((is_negative * jnp.sign(sites.curvature)).sum() == 0) & (fitted.pivots > 0).all()


def log_integral(problem: Problem, sites: Sites) -> Float[Array, " time"]:
    """The logarithm of the sites' expected product, by date.

    With diffuse states, the signal has a flat prior at the values that pin them down.
    """
    found = run_forward(problem, sites)[1]
    fitted = fit_constants(problem, sites, found)
    distance, (_, slope, curvature) = (found.distance * fitted.weights).sum(axis=-1), sites
    pivot = 1 + curvature * found.variance
    exponent = (slope - 0.5 * curvature * distance) * distance + 0.5 * found.variance * slope**2
    terms = (exponent / pivot - 0.5 * jnp.log(jnp.abs(pivot))).sum(axis=1)
    if problem.pinning is not None and problem.effect is not None:
        rest = 0.5 * (problem.pinning.pinned.sum() * LOG_2PI - jnp.log(fitted.pivots).sum())
        terms = shared_out(terms, rest + pinning_log_det(problem.effect, problem.pinning), problem)
    return terms + jnp.where(is_peak(sites, found, fitted), 0.0, jnp.nan)


def shared_out(terms: Float[Array, " time"], whole: Array, problem: Problem) -> Array:
    """The terms, with equal shares of something that belongs to no one date."""
    dates = problem.sample.seen.any(axis=1)
    return terms + dates * whole / jnp.maximum(dates.sum(), 1)


def _backwards(rows: Any, sample: Sample) -> Any:
    count = len(sample.y)
    order = (count if sample.length is None else sample.length) - 1 - jnp.arange(count)
    return jax.tree.map(lambda each: each[jnp.maximum(order, 0)], rows)


def peak(problem: Problem, sites: Sites) -> tuple[Array, Array, Bool[Array, ""]]:
    """The signal at the top of the product, the sites' slopes there, and whether it is a top."""
    system, found = problem.system, run_forward(problem, sites)[1]
    fitted, size = fit_constants(problem, sites, found), system.n_states
    shrink = 1 / (1 + sites.curvature * found.variance)
    pull = shrink * (sites.slope - sites.curvature * (found.distance * fitted.weights).sum(axis=-1))

    def undo(score: Array, item: tuple) -> tuple[Array, Array]:
        at, pull, weight, linked = item
        slope = pull - weight * (linked * score).sum()
        return score + slope * (jnp.arange(len(score)) == at), slope

    def retreat(later: Array, item: tuple) -> tuple[Array, tuple]:
        date, rows, *each = item
        now, places = system.at(date), size + np.arange(system.n_series)
        score, slopes = _each_series(undo, jnp.pad(later, (0, len(places))), (places, *each), True)
        both = jnp.concatenate([now.transition.dense(), now.observation])
        return (both * score[:, None]).sum(axis=0), ((rows * score).sum(axis=1), slopes)

    items = (problem.rows.date, found.rows, pull, shrink * sites.curvature, found.linked)
    kept = sweep(retreat, jnp.zeros(size), _backwards(items, problem.sample), problem.sample)[1]
    shift, slopes = _backwards(kept, problem.sample)
    signal = problem.obs_offset + (found.predicted * fitted.weights).sum(axis=-1) + shift
    return signal, slopes, is_peak(sites, found, fitted)
