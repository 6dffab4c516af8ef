"""The filter and its adjoint for one series in observer form, at a few passes over a covariance.

With the observation fed back, the transition is a shift `S` and the noise a moving average:

    x[t+1] = S x[t] + feedback y[t] + drift + noise,    y[t] = x[t][0] + error

Write a date's gain as `feedback + pull`. Whatever the pull, the state's error moves by the matrix
`S - pull [1, 0, ...]`. So the filter shifts its covariance and changes it by rank two, and the
adjoint shifts its own the other way and gives it a new border. A gap has no gain, and a value that
pins a diffuse constant down has the gain that eliminates it; neither counts in the likelihood.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.core.matrices.linalg import shift_up
from ssjax.core.polynomials import Polynomial
from ssjax.core.precision import epsilon
from ssjax.core.windows import row_at
from ssjax.kernels.linear.embedded.lanes import MOST_TERMS, in_every_lane, summed
from ssjax.kernels.outputs import LOG_2PI


class Terms(NamedTuple):
    """What the likelihood depends on, or its derivative with respect to each.

    `noise`, `cross` and `direct` are the covariances of the noise and the error. The rows of
    `diffuse` are the first state's responses to the constants. None means the first unit vectors.
    """

    feedback: Float[Array, "n *lanes"]
    drift: Float[Array, "n *lanes"]
    noise: Float[Array, "n n *lanes"]
    cross: Float[Array, "n *lanes"]
    direct: Float[Array, "*lanes"]
    y: Float[Array, "time *lanes"]
    mean: Float[Array, "n *lanes"]
    cov: Float[Array, "n n *lanes"]
    diffuse: Float[Array, "d n *lanes"] | None


def _combined(weights: Float[Array, "k *lanes"], rows: Float[Array, "k ..."]) -> Array:
    """`weights @ rows`. A long sum is a loop over groups of rows, each of which is one pass."""

    def part(first: Array | int, count: int) -> Array:
        own, those = (lax.dynamic_slice_in_dim(each, first, count) for each in (weights, rows))
        terms = [own[at] * those[at] for at in range(count)]
        return sum(terms[1:], terms[0])

    if len(rows) <= MOST_TERMS:
        return part(0, len(rows))
    groups, rest = divmod(len(rows) - 1, size := MOST_TERMS // 2)
    first = part(groups * size, rest + 1)
    return lax.fori_loop(0, groups, lambda at, total: total + part(at * size, size), first)


def _pinning_gains(difference: Polynomial, seen: Bool[Array, "time *lanes"]) -> Array:
    """The gains that eliminate the constants of a pure difference, and zero on all other dates.

    An autoregression multiplies the states by its polynomial, and so it does these gains.
    """
    degree, lanes = len(difference) - 1, seen.shape[1:]
    feedback = in_every_lane(-np.array(difference[1:]), seen[0])

    def eliminate(state: tuple) -> tuple:
        date, effects, reach, left, gains = state
        loadings, is_seen = effects[:, 0], row_at(seen, date)
        reach = jnp.maximum(reach, size := summed(loadings**2))
        pins = is_seen & (left > 0) & (size > epsilon() ** 1.14 * reach)
        direction = jnp.where(pins, loadings / jnp.where(pins, size, 1.0), 0.0)
        # Nothing is fed back from a value that is seen, so its rounding errors do not grow.
        pull = jnp.where(is_seen, shift_up(_combined(direction, effects)), -feedback)
        shifted = jnp.concatenate([effects[:, 1:], jnp.zeros_like(effects[:, :1])], axis=1)
        gain = jnp.concatenate([pins[None], jnp.where(pins, pull + feedback, 0.0)])
        gains = lax.dynamic_update_index_in_dim(gains, gain, date, 0)
        return date + 1, shifted - loadings[:, None] * pull, reach, left - pins, gains

    first = jnp.broadcast_to(in_every_lane(np.eye(degree), seen[0]), (degree, degree, *lanes))
    none = jnp.zeros((len(seen), 1 + degree, *lanes))
    start = (0, first, jnp.ones(lanes), jnp.full(lanes, degree), none)
    return lax.while_loop(lambda s: (s[0] < len(seen)) & s[3].any(), eliminate, start)[-1]


def _after(head: Array, rows: Array) -> Array:
    """The rows moved down by one, under a new first."""
    return jnp.concatenate([head[None], rows[:-1]])


def value_and_score(
    difference: Polynomial, terms: Terms, seen: Bool[Array, "time *lanes"]
) -> tuple[Float[Array, "*lanes"], Terms]:
    size, degree, lanes = len(terms.mean), len(difference) - 1, seen.shape[1:]
    pinning = _pinning_gains(difference, seen) if degree else None
    zero = jnp.zeros((), terms.y.dtype)

    def padded(array: Array, *edges: tuple[int, int]) -> Array:
        return lax.pad(array, zero, [(*each, 0) for each in (*edges, *[(0, 0)] * len(lanes))])

    def advance(carry: tuple, item: tuple) -> tuple:
        (mean, cov), (y, is_seen, pin) = carry, item
        variance, linked = cov[0, 0] + terms.direct, shift_up(cov[0]) + terms.cross
        is_used, forced = is_seen, -terms.feedback
        if pin is not None:
            is_used &= pin[0] == 0
            if terms.diffuse is None:
                forced += padded(pin[1:], (0, size - degree))
            else:
                forced += _combined(pin[1:], terms.diffuse)
        used = jnp.where(is_used, variance, 1.0)
        weight, error = is_used / used, jnp.where(is_seen, y - mean[0], 0.0)
        pull, level = jnp.where(is_used, weight * linked, forced), mean[0] + error
        half = linked - 0.5 * variance * pull
        cov = padded(cov[1:, 1:], (0, 1), (0, 1)) + terms.noise
        cov -= pull[:, None] * half + half[:, None] * pull
        mean = shift_up(mean) + terms.feedback * level + pull * error + terms.drift
        term = jnp.log(used) + weight * error**2 + LOG_2PI * is_used
        excess = jnp.where(is_used, 0.0, variance * pull - linked)
        return (mean, cov), (term, (pull, excess, weight, error, level))

    filtered: tuple = lax.scan(advance, (terms.mean, terms.cov), (terms.y, seen, pinning))
    deviances, dates = filtered[1]

    def retreat(carry: tuple, item: tuple) -> tuple:
        # The derivatives for the next state's mean, and twice that for its covariance.
        (slope, curve, sums), ((pull, excess, weight, error, level), is_seen, pin) = carry, item
        scaled, passed, through = weight * error, _combined(pull, slope), _combined(pull, curve)
        own, border = scaled - passed, scaled * slope - through
        corner = scaled * (own - passed) + _combined(pull, through) - weight
        # The derivative for a pull that is not the best one.
        by_pull = jnp.where(weight == 0, error * slope, 0.0) + _combined(excess, curve)
        by_diffuse = None if terms.diffuse is None else pin[1:, None] * by_pull
        slopes = (level * slope - by_pull, slope, curve, border, corner, by_diffuse)
        sums = [a if a is None else a + b for a, b in zip(sums, slopes, strict=True)]
        by_y = jnp.where(is_seen, _combined(terms.feedback, slope) - own, 0.0)
        below = jnp.concatenate([border[:, None], curve[:, :-1]], axis=1)
        return (_after(own, slope), _after(_after(corner, border), below), sums), by_y

    zeros = [None if each is None else jnp.zeros_like(each) for each in (*terms[:5], terms.diffuse)]
    last = (jnp.zeros_like(terms.mean), jnp.zeros_like(terms.cov), zeros)
    scanned: tuple = lax.scan(retreat, last, (dates, seen, pinning), reverse=True)
    (slope, curve, sums), by_y = scanned
    feedback, drift, noise, cross, direct, diffuse = sums
    score = Terms(
        feedback, drift, 0.5 * noise, cross, 0.5 * direct, by_y, slope, 0.5 * curve, diffuse
    )
    return -0.5 * summed(deviances), score
