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
from ssjax.kernels.lanes import added, after, combined, in_every_lane
from ssjax.kernels.linear.diffuse import pinning_gains
from ssjax.kernels.linear.embedded import settled
from ssjax.kernels.outputs import LOG_2PI
from ssjax.kernels.sample import sweep_while
from ssjax.kernels.storing import stored

# XLA would write a long sum out again in each of its uses, which is slow to compile.
_once_combined = stored(combined)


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


def value_and_score(
    difference: Polynomial, terms: Terms, seen: Bool[Array, "time *lanes"], may_settle: bool = False
) -> tuple[Float[Array, "*lanes"], Terms]:
    """If it `may_settle`, its loops have no fixed length, and so it cannot be differentiated."""
    size, degree, lanes = len(terms.mean), len(difference) - 1, seen.shape[1:]
    pinning = pinning_gains(difference, seen) if degree else None
    zero = jnp.zeros((), terms.y.dtype)

    def padded(array: Array, *edges: tuple[int, int]) -> Array:
        return lax.pad(array, zero, [(*each, 0) for each in (*edges, *[(0, 0)] * len(lanes))])

    def read(cov: Array) -> tuple[Array, Array]:
        return cov[0, 0] + terms.direct, shift_up(cov[0]) + terms.cross

    def bordered(corner: Array, border: Array, curve: Array) -> Array:
        below = jnp.concatenate([border[:, None], curve[:, :-1]], axis=1)
        return after(after(corner, border), below)

    def advance(carry: tuple, item: tuple) -> tuple:
        (mean, cov, deviance, probe), (y, is_seen, pin, date) = carry, item
        variance, linked = read(cov)
        is_used, forced = is_seen, -terms.feedback
        if pin is not None:
            is_used &= pin[0] == 0
            if terms.diffuse is None:
                forced += padded(pin[1:], (0, size - degree))
            else:
                forced += combined(pin[1:], terms.diffuse)
        used = jnp.where(is_used, variance, 1.0)
        weight, error = is_used / used, jnp.where(is_seen, y - mean[0], 0.0)
        pull, level = jnp.where(is_used, weight * linked, forced), mean[0] + error
        half = linked - 0.5 * variance * pull
        cov = padded(cov[1:, 1:], (0, 1), (0, 1)) + terms.noise
        cov -= pull[:, None] * half + half[:, None] * pull
        mean = shift_up(mean) + terms.feedback * level + pull * error + terms.drift
        term = jnp.log(used) + weight * error**2 + LOG_2PI * is_used
        excess = jnp.where(is_used, 0.0, variance * pull - linked)
        if probe is not None:
            is_last_run = is_used & (date >= end_of_gaps)
            probe = jnp.where(is_last_run, shift_up(probe) - pull * probe[0], any_error)
        return (mean, cov, added(deviance, term), probe), (pull, excess, weight, error, level)

    def retreat(carry: tuple, item: tuple) -> tuple:
        # The derivatives for the next state's mean, and twice that for its covariance.
        (slope, curve, sums), ((pull, excess, weight, error, level), is_seen, pin) = carry, item
        passed, through = _once_combined(pull, slope), _once_combined(pull, curve)
        scaled = weight * error
        own, border = scaled - passed, scaled * slope - through
        corner = scaled * (own - passed) + _once_combined(pull, through) - weight
        # The derivative for a pull that is not the best one.
        by_pull = jnp.where(weight == 0, error * slope, 0.0) + combined(excess, curve)
        by_diffuse = None if terms.diffuse is None else pin[1:, None] * by_pull
        slopes = (level * slope - by_pull, slope, curve, border, corner, by_diffuse)
        sums = [a if a is None else a + b for a, b in zip(sums, slopes, strict=True)]
        by_y = jnp.where(is_seen, combined(terms.feedback, slope) - own, 0.0)
        return (after(own, slope), bordered(corner, border, curve), sums), by_y

    zeros = [None if each is None else jnp.zeros_like(each) for each in (*terms[:5], terms.diffuse)]
    first = (terms.mean, terms.cov, (jnp.zeros(lanes), jnp.zeros(lanes)))
    if may_settle:
        # The covariance and its derivatives have settled once the filter has forgotten an error.
        any_error = jnp.zeros_like(terms.mean) + in_every_lane(np.cos(np.arange(size)), seen[0])
        end_of_gaps = settled.end_of_gaps(seen)
        end, (mean, cov, deviance, _), dates = sweep_while(
            advance,
            (*first, any_error),
            (terms.y, seen, pinning, jnp.arange(len(seen))),
            jnp.asarray(len(seen)),
            lambda carry: ~(combined(carry[-1], carry[-1]) < epsilon() ** 2).all(),
        )
        variance, linked = read(cov)
        rest = settled.Settled(terms.feedback, terms.drift, linked, variance, mean, terms.y)
        value, by = settled.value_and_score(rest, end)
        sums = [by.feedback, by.drift, zeros[2], by.linked, 2 * by.variance, zeros[5]]
        last = (by.mean, bordered(2 * by.variance, by.linked, jnp.zeros_like(cov)), sums)
        _, (slope, curve, sums), by_y = sweep_while(
            retreat,
            last,
            (dates, seen, pinning),
            end,
            resume=(jnp.zeros((), int), by.y),
            backward=True,
        )
    else:
        filtered: tuple = lax.scan(advance, (*first, None), (terms.y, seen, pinning, None))
        deviance, value = filtered[0][2], zero
        last = (jnp.zeros_like(terms.mean), jnp.zeros_like(terms.cov), zeros)
        scanned: tuple = lax.scan(retreat, last, (filtered[1], seen, pinning), reverse=True)
        (slope, curve, sums), by_y = scanned
    feedback, drift, noise, cross, direct, diffuse = sums
    score = Terms(
        feedback, drift, 0.5 * noise, cross, 0.5 * direct, by_y, slope, 0.5 * curve, diffuse
    )
    return value - 0.5 * deviance[0], score
