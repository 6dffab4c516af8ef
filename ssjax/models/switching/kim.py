"""Kim's (1994) filter and smoother.

The filter keeps one normal law of the state for each regime. At each date it updates every pair of
an old regime and a new one, and then *collapses* the pairs that end in the same regime to their
mean and covariance. Only that is approximate. Axes `i` and `j` are the old and the new regime.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.core.matrices.linalg import matmul, sandwich, symmetric
from ssjax.core.precision import epsilon
from ssjax.kernels.linear.diffuse import close_direction, exposure, find_pinning
from ssjax.kernels.outputs import LOG_2PI
from ssjax.kernels.regimes.hamilton import ergodic
from ssjax.kernels.sample import Sample, sweep
from ssjax.models.switching.forms import Form


class SwitchingSystem(NamedTuple):
    """`chain[..., i, j]` is the chance of arriving in regime `j` from `i`."""

    chain: Float[Array, "*time k k"]
    form: Form

    def at(self, date: Array | int) -> "SwitchingSystem":
        def dated(array: Array, axes: int) -> Array:
            return array[date] if array.ndim > axes else array

        fields = map(dated, self.form, (3, 2, 3, 3, 2, 3, 2, 3, 3))
        return SwitchingSystem(dated(self.chain, 2), Form(*fields))


class Belief(NamedTuple):
    """The chance of each regime, and the law of the state in it."""

    chances: Float[Array, " k"]
    mean: Float[Array, "k n"]
    cov: Float[Array, "k n n"]


class Pins(NamedTuple):
    """How the diffuse states are pinned down, which must be the same in all regimes.

    A value that `pins` one fits exactly, and moves the state and the series by its `gain`. `open`
    spans the states that are still unknown after each date, and `known` marks the series that had
    a finite prediction. `agree` is whether the regimes treat the unknown states alike.
    """

    pins: Bool[Array, "time m"]
    gain: Float[Array, "time m joint"]
    known: Bool[Array, "time m"]
    open: Float[Array, "time n d"]
    agree: Bool[Array, " time"]


def times(matrix: Float[Array, "... a b"], vector: Float[Array, "... b"]) -> Float[Array, "... a"]:
    return (matrix * vector[..., None, :]).sum(axis=-1)


def pins_of(regimes: SwitchingSystem, sample: Sample) -> Pins | None:
    first, dates, width = regimes.form.diffuse, jnp.arange(len(sample.y)), sample.y.shape[1]
    if not first.shape[-1]:
        return None

    def spread(columns: Array, date: Array) -> tuple[Array, tuple]:
        now = regimes.at(date).form
        moved = jnp.where(date == 0, first, matmul(now.transition, columns))
        size = matmul(jnp.abs(now.observation[0]), jnp.abs(moved[0]))
        return moved[0], (jnp.concatenate([moved, matmul(now.observation, moved)], axis=1), size)

    every, size = sweep(spread, first[0], dates, sample)[1]
    joint = every[:, 0]
    pinning = find_pinning(joint[:, -width:], size, sample.seen)

    def close(open: Array, item: tuple) -> tuple[Array, tuple]:
        date, every, size = item
        effect, before = every[0, -width:], open
        fixed, unknown, reach = lax.stop_gradient((every, open, jnp.maximum(size, pinning.reach)))
        known = ~exposure(fixed[0, -width:], reach, unknown).any(axis=-1)
        apart = jnp.abs(matmul(fixed - fixed[0], unknown))
        agree = (apart <= epsilon() ** 0.5 * matmul(jnp.abs(fixed[0]), jnp.abs(unknown))).all()
        chosen = pinning.row == date * width + jnp.arange(width)[:, None]
        open, gains = lax.scan(lambda o, x: close_direction(o, *x), before, (effect, chosen))
        rest = matmul(every[0, :-width], open)
        return open, (chosen.any(axis=1), matmul(gains, every[0].T), known, rest, agree)

    found = Pins(*sweep(close, jnp.eye(first.shape[-1]), (dates, every, size), sample)[1])
    is_padding = dates >= (len(dates) if sample.length is None else sample.length)
    return found._replace(agree=found.agree | is_padding)


class Step(NamedTuple):
    """All that one date gives. `predicted` and `cov` are those of the series, for each pair.

    `origins[i, j]` is the chance of the old regime given the new one and the data so far.
    """

    belief: Belief
    prior: Float[Array, "i j"]
    predicted: Float[Array, "i j m"]
    cov: Float[Array, "i j m m"]
    log_var: Float[Array, "i j m"]
    origins: Float[Array, "i j"]
    term: Float[Array, ""]


def moved(now: Form, mean: Array, cov: Array) -> tuple[Array, Array]:
    """The state after each regime's move, from each regime's law."""
    later = times(now.transition, mean[:, None]) + now.drift
    return later, sandwich(now.transition, cov[:, None]) + now.state_cov


def collapsed(weights: Array, mean: Array, cov: Array) -> tuple[Array, Array]:
    """The moments of a mixture over the first axis."""
    centre = (weights[..., None] * mean).sum(axis=0)
    spread = (mean - centre)[..., None] * (mean - centre)[..., None, :]
    return centre, symmetric((weights[..., None, None] * (cov + spread)).sum(axis=0))


def _condition(joint: tuple, item: tuple) -> tuple[tuple, tuple]:
    """Use one value, in every pair."""
    (mean, cov), (at, y, seen, pins, exact) = joint, item
    linked = cov[..., at, :]
    variance, error = linked[..., at], jnp.where(seen, y - mean[..., at], 0.0)
    is_scored = seen if pins is None else seen & ~pins
    safe = jnp.where(is_scored, variance, 1.0)
    gain = linked * (is_scored / safe)[..., None]
    if pins is None:
        cov = cov - gain[..., None] * linked[..., None, :]
    else:
        gain = gain + exact
        half = gain[..., None] * (linked - 0.5 * variance[..., None] * gain)[..., None, :]
        cov = cov - half - half.mT
    log_var = jnp.log(safe)
    density = -0.5 * is_scored * (LOG_2PI + log_var + error**2 / safe)
    return (mean + gain * error[..., None], cov), (density, log_var)


def _step(regimes: SwitchingSystem, belief: Belief, item: tuple) -> Step:
    date, *values = item
    (chain, now), size = regimes.at(date), belief.mean.shape[1]
    mean, cov = moved(now, belief.mean, belief.cov)
    mean, cov = jnp.where(date == 0, now.mean, mean), jnp.where(date == 0, now.cov, cov)
    predicted, linked = times(now.observation, mean) + now.offset, matmul(now.observation, cov)
    spread = matmul(linked, now.observation.mT) + now.obs_cov
    rows = [jnp.concatenate(pair, axis=-1) for pair in ((cov, linked.mT), (linked, spread))]
    joint = jnp.concatenate([mean, predicted], axis=-1), jnp.concatenate(rows, axis=-2)
    if (width := predicted.shape[-1]) == 1:
        joint, found = _condition(joint, (size, *jax.tree.map(lambda x: x[0], values)))
        density, log_var = (each[None] for each in found)
    else:
        joint, (density, log_var) = lax.scan(_condition, joint, (size + np.arange(width), *values))

    # Each new regime's densities are scaled by their largest, so that none underflows.
    prior, density = belief.chances[:, None] * chain, density.sum(axis=0)
    is_live = (prior > 0).any(axis=0)
    top = lax.stop_gradient(jnp.where((prior > 0) | ~is_live, density, -jnp.inf).max(axis=0))
    weights = prior * jnp.exp(jnp.minimum(density - top, 60.0))
    arrivals = weights.sum(axis=0)
    origins = jnp.where(is_live, weights / jnp.where(is_live, arrivals, 1.0), 1 / len(prior))
    highest = jnp.where(is_live, top, -jnp.inf).max()
    chances = arrivals * jnp.exp(jnp.minimum(top - highest, 60.0))
    total = chances.sum()
    # A chance too small for its square would spoil the next date's derivatives.
    is_lost = (chances > 0) & (chances < total * jnp.finfo(total.dtype).tiny ** 0.3)
    state = collapsed(origins, joint[0][..., :size], joint[1][..., :size, :size])
    belief = Belief(jnp.where(is_lost, 0.0, chances / total), *state)
    log_var = jnp.moveaxis(log_var, 0, -1)
    return Step(belief, prior, predicted, spread, log_var, origins, highest + jnp.log(total))


def run_kim(
    regimes: SwitchingSystem, sample: Sample, keep: Callable[[Step], Any]
) -> tuple[Belief, Any, Pins | None]:
    """The belief after the last row, and what `keep` takes from each date.

    The chain starts from the long-run law of its first matrix, and each regime from its own start.
    """

    def advance(belief: Belief, item: tuple) -> tuple[Belief, Any]:
        step = _step(regimes, belief, item)
        return step.belief, keep(step)

    pins = pins_of(regimes, sample)
    first = Belief(ergodic(regimes.at(0).chain), regimes.form.mean, regimes.form.cov)
    pinned = (None, None) if pins is None else (pins.pins, pins.gain)
    items = (jnp.arange(len(sample.y)), sample.filled, sample.seen, *pinned)
    return *sweep(advance, first, items, sample), pins


class Smoothed(NamedTuple):
    """The regimes' chances given the data so far and given all, and means given all."""

    loglike: Float[Array, ""]
    filtered: Float[Array, "time k"]
    smoothed: Float[Array, "time k"]
    state: Float[Array, "time n"]
    signal: Float[Array, "time m"]


def _sizes(regimes: SwitchingSystem, beliefs: Belief) -> Float[Array, " n"]:
    """A standard deviation in the units of each state, even of one that the data give exactly."""
    now = lax.stop_gradient(regimes.at(0).form)

    def spread(cov: Array, date: Array) -> tuple[Array, Array]:
        return sandwich(now.transition, cov), jnp.diagonal(cov, 0, 1, 2) / (date + 1.0) ** 4

    noise = lax.scan(spread, now.state_cov, jnp.arange(max(now.mean.shape[1], 1)))[1]
    seen = jnp.diagonal(lax.stop_gradient(beliefs.cov), 0, 2, 3)
    variances = jnp.concatenate([noise, seen]).max(axis=(0, 1))
    return jnp.sqrt(jnp.where(variances > 0, variances, 1.0))


def kim_smoother(regimes: SwitchingSystem, sample: Sample) -> Smoothed:
    """The sample's loops must not stop early.

    Given the next regime, a regime's chance here uses the data up to the next date, one more than
    in Kim's own smoother. That makes it exact for a first-order autoregression.
    """
    _, (beliefs, origins, terms), pins = run_kim(regimes, sample, lambda s: (s.belief, *s[-2:]))
    (rows, count, size), scale = beliefs.mean.shape, _sizes(regimes, beliefs)
    last, dates = (rows if sample.length is None else sample.length) - 1, jnp.arange(rows)
    unknown = jnp.zeros((rows, size, 0)) if pins is None else pins.open

    def regression(date: Array, mean: Array, cov: Array, open: Array) -> tuple[Array, Array]:
        """Of a state on the next. Unknown states border the covariance, as a flat prior does."""
        now = regimes.at(jnp.minimum(date + 1, rows - 1)).form
        later, spread = moved(now, mean, cov)
        effect = matmul(now.transition[0], open) / scale[:, None]
        squares = lax.stop_gradient((effect**2).sum(axis=0))
        length = jnp.sqrt(jnp.where(squares > 0, squares, 1.0))
        border, open = (
            jnp.broadcast_to(each / length, (count, count, *open.shape)) for each in (effect, open)
        )
        upper = jnp.concatenate([spread / scale / scale[:, None], border], axis=-1)
        lower = jnp.pad(border.mT, ((0, 0), (0, 0), (0, 0), (0, len(length))))
        whole = jnp.concatenate([upper, lower], axis=-2)
        inverse = jnp.linalg.pinv(whole, rtol=epsilon() ** 0.75, hermitian=True)
        linked = jnp.concatenate([matmul(cov[:, None], now.transition.mT) / scale, open], axis=-1)
        return later, matmul(linked, inverse[..., :size]) / scale

    later, gains = jax.vmap(regression)(dates, beliefs.mean, beliefs.cov, unknown)

    def retreat(after: tuple, item: tuple) -> tuple[tuple, tuple]:
        date, chances, mean, origins, later, gain = item
        pairs = origins * after[0]
        total = pairs.sum(axis=1, keepdims=True)
        onward = pairs / jnp.where(total > 0, total, 1.0)
        shift = (onward[..., None] * times(gain, after[1] - later)).sum(axis=1)
        now = (
            jnp.where(date < last, total[:, 0], chances),
            mean + jnp.where(date < last, shift, 0.0),
        )
        form, weights = regimes.at(date).form, now[0][:, None]
        signal = times(form.observation, now[1]) + form.offset
        return now, (now[0], (weights * now[1]).sum(axis=0), (weights * signal).sum(axis=0))

    items = (dates, beliefs.chances, beliefs.mean, jnp.roll(origins, -1, axis=0), later, gains)
    end = beliefs.chances[-1], beliefs.mean[-1]
    smoothed, state, signal = lax.scan(retreat, end, items, reverse=True)[1]
    agree = True if pins is None else pins.agree.all()
    return Smoothed(
        jnp.where(agree, terms.sum(), jnp.nan), beliefs.chances, smoothed, state, signal
    )
