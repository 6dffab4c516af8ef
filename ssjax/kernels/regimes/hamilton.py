"""Hamilton's (1989) filter for an autoregression whose parameters follow a Markov chain.

The filter runs on histories of regimes, flattened with the latest regime as the leading digit.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ssjax.core.matrices.linalg import delay, solve
from ssjax.core.matrices.orthogonal import vanishing
from ssjax.core.precision import AnyArray
from ssjax.kernels.logarithms import log
from ssjax.kernels.outputs import LOG_2PI, Innovations, Likelihood
from ssjax.kernels.sample import ROW_CLASSES, Sample, data_end, sweep
from ssjax.runtime.sharing import Padded, call_shared, is_sharing


class Switching(NamedTuple):
    """`y[t] = level[t, s[t]] + z[t]`, where `z` is autoregressive with the values of `s[t]`.

    `level` has one column if it is the same in all regimes. `transition[i, j]` leads from i to j.
    """

    transition: Float[Array, "k k"]
    level: Float[Array, "time levels"]
    ar: Float[Array, "k p"]
    variance: Float[Array, " k"]

    @property
    def memory(self) -> int:
        """How many regimes the filter remembers."""
        return max(self.ar.shape[1] if self.level.shape[1] > 1 else 0, 1)

    def padded(self) -> "Switching":
        """As the argument of a shared kernel. The histories depend on every size but the rows'."""
        return self._replace(level=Padded(self.level, "t "))  # type: ignore[arg-type]


class Weights(NamedTuple):
    """The numbers `factor * exp(log)`, which cannot underflow.

    A probability of zero has a `factor` of zero and a finite `log`, so it keeps its derivatives.
    """

    factor: Array
    log: Array

    def value(self) -> Array:
        return self.factor * jnp.exp(jnp.minimum(self.log, _headroom(self.log)))

    def total(self) -> "Weights":
        """The sum over the last axis."""
        factor, log = lax.stop_gradient(jnp.broadcast_arrays(*self))
        alive = factor > math.exp(-_headroom(log))
        top = jnp.where(alive, log + jnp.log(factor), -jnp.inf).max(axis=-1)
        top = jnp.where(alive.any(axis=-1), top, log.max(axis=-1))
        return Weights(Weights(self.factor, self.log - top[..., None]).value().sum(axis=-1), top)


def _headroom(like: Array) -> float:
    return 0.4 * math.log(jnp.finfo(like.dtype).max)


def recurrent_regimes(transition: Float[Array, "k k"]) -> Bool[Array, " k"]:
    """Those that can be reached from every regime. With none, there is no one long-run law."""
    reached = (transition > 0) | np.eye(len(transition), dtype=bool)
    for _ in range(len(transition).bit_length()):
        reached = (reached[:, :, None] & reached[None]).any(axis=1)
    return reached.all(axis=0)


def ergodic(transition: Float[Array, "k k"]) -> Float[Array, " k"]:
    """The long-run probabilities, or NaN if they are not unique."""
    size = len(transition)
    if size == 1:
        return jnp.ones(1)
    # The rates of leaving keep their digits where one less the probability of staying would not.
    moves = jnp.where(np.eye(size, dtype=bool), 0.0, transition)
    moves = moves / lax.stop_gradient(moves.max())
    solution = solve(jnp.diag(moves.sum(axis=1)) - moves.T + 1, jnp.ones((size, 1)))[0][:, 0]
    recurrent = recurrent_regimes(transition)
    solution = jnp.where(recurrent & (solution > 0), solution, vanishing(solution))
    return jnp.where(recurrent.any(), solution, jnp.nan)


def _along(values: Array, lag: int, regimes: int, length: int) -> Array:
    """For each history of this length, the value of its regime at this lag."""
    shape = (regimes**lag, regimes, regimes ** (length - lag - 1), *values.shape[1:])
    return jnp.broadcast_to(values[None, :, None], shape).reshape(-1, *values.shape[1:])


def _extended(transition: Array, past: Array) -> Array:
    """The probability of each history that is one regime longer."""
    return (transition.T[:, :, None] * past.reshape(len(transition), -1)).reshape(-1)


class Steps(NamedTuple):
    """For each date: its term, the moments of its prediction, and the filtered probabilities."""

    terms: Float[Array, " time"]
    error: Float[Array, " time"]
    variance: Float[Array, " time"]
    filtered: Float[Array, "time k"]


def _lagged(rows: Array, order: int) -> Array:
    """Lags 0 to `order`, along a second axis."""
    return jnp.stack([rows, *(delay(rows, lag) for lag in range(1, order + 1))], axis=1)


def scored_dates(seen: Bool[Array, " time"], order: int) -> Bool[Array, " time"]:
    """Those that are seen along with all their lags."""
    return _lagged(seen, order).all(axis=1)


def has_inner_gap(seen: Bool[AnyArray, "*batch time"]) -> Bool[AnyArray, "*batch"]:
    """Whether the observed values come in more than one run."""
    return (seen[..., 1:] & ~seen[..., :-1]).sum(axis=-1) + seen[..., 0] > 1


def _dates(process: Switching, sample: Sample) -> tuple[Array, Bool[Array, " time"]]:
    """For each date: its deviations from the levels with their lags, and whether it is scored."""
    order = process.ar.shape[1]
    deviations = jnp.where(sample.seen, sample.filled - process.level, 0.0)
    return _lagged(deviations, order), scored_dates(sample.seen[:, 0], order)


def _densities(process: Switching, length: int) -> Callable[[Array, Array], tuple[Array, Array]]:
    """A function from one of the `_dates` to the error and log-density of each history.

    Given all the dates along a last axis, it gives them so too.
    """
    regimes, order = process.ar.shape
    precision = _along(1 / process.variance, 0, regimes, length)
    constant = -0.5 * (LOG_2PI - jnp.log(precision))
    weights = [-_along(process.ar[:, lag], 0, regimes, length) for lag in range(order)]

    def at(recent: Array, scored: Array) -> tuple[Array, Array]:
        errors, each = _along(recent[0], 0, regimes, length), (..., *[None] * scored.ndim)
        for lag, weight in enumerate(weights, 1):
            earlier = recent[lag]
            errors += weight[each] * (
                _along(earlier, lag, regimes, length) if len(earlier) > 1 else earlier
            )
        return errors, jnp.where(scored, constant[each] - 0.5 * errors**2 * precision[each], 0.0)

    return at


def _first_histories(process: Switching, sample: Sample) -> Float[Array, " histories"]:
    first = ergodic(process.transition)
    for _ in range(process.memory - 1):
        first = _extended(process.transition, first)
    if process.ar.shape[1]:
        return jnp.where(has_inner_gap(sample.seen[:, 0]), jnp.nan, first)
    return first


def hamilton_filter(
    process: Switching, sample: Sample, tilt: Float[Array, "time k"] | None = None
) -> tuple[Float[Array, " histories"], Steps]:
    """The probabilities of the histories at `sample.length`, and what each date gives.

    The chain starts from its long-run law. `tilt` is added to each regime's log-density. With
    lags, a gap inside the data makes everything NaN.
    """
    if is_sharing():
        arguments, rows = (process.padded(), sample.padded()), {"t": ROW_CLASSES}
        return call_shared(hamilton_filter, arguments, ("", "t"), rows, differentiated=True)
    regimes, length = len(process.transition), process.memory + 1
    variance, density_of = _along(process.variance, 0, regimes, length), _densities(process, length)

    def advance(past: Weights, item: tuple) -> tuple[Weights, Steps]:
        recent, scored, added = item
        errors, density = density_of(recent, scored)
        if added is not None:
            density = density + _along(added, 0, regimes, length)
        prior = Weights(_extended(process.transition, past.factor), jnp.tile(past.log, regimes))
        joint = Weights(
            prior.factor.reshape(-1, regimes), (prior.log + density).reshape(-1, regimes)
        ).total()
        whole = joint.total()
        now = Weights(joint.factor / whole.factor, joint.log - whole.log)

        chances = prior.value()
        error = (chances * errors).sum()
        spread = (chances * (variance + (errors - error) ** 2)).sum()
        term = jnp.where(scored | (added is not None), whole.log + jnp.log(whole.factor), 0.0)
        return now, Steps(term, error, spread, now.value().reshape(regimes, -1).sum(axis=1))

    first, items = _first_histories(process, sample), (*_dates(process, sample), tilt)
    last, steps = sweep(advance, Weights(first, jnp.zeros_like(first)), items, sample)
    return last.value(), steps


def scaled_filter(
    process: Switching, sample: Sample, floor: Array | None = None
) -> tuple[Array, Float[Array, "time k"]]:
    """Each date's term and filtered probabilities, from plain probabilities.

    The loop has no exponential or logarithm. It is as exact as `hamilton_filter` unless a
    probability underflows and later comes to matter. `floor` is added to each at every date.
    """
    (regimes, order), seen = process.ar.shape, sample.seen[:, 0]
    # As `_dates`, but with time as the last axis, along which XLA uses vector instructions.
    deviations = jnp.where(seen, sample.filled[:, 0] - process.level.T, 0.0)
    longer, scored = jnp.pad(deviations, ((0, 0), (order, 0))), scored_dates(seen, order)
    recent = jnp.stack([longer[:, order - lag :][:, : len(seen)] for lag in range(order + 1)])
    # Where the oldest regime has no bearing on a density, it is summed out first.
    is_short = not process.ar.shape[1] or process.level.shape[1] == 1
    length = process.memory + (not is_short)
    densities = _densities(process, length)(recent, scored)[1]
    top = functools.reduce(jnp.maximum, lax.stop_gradient(densities))
    scaled = jnp.exp(densities - top)

    def advance(past: Array, date: Array) -> tuple[Array, tuple]:
        prior = _extended(process.transition, past).reshape(-1, regimes)
        density = lax.dynamic_index_in_dim(scaled, date, 1, False, allow_negative_indices=False)
        if is_short:
            joint = density * functools.reduce(jnp.add, prior.T)
        else:
            joint = functools.reduce(jnp.add, (prior * density.reshape(prior.shape)).T)
        joint = joint if floor is None else joint + floor
        total = functools.reduce(jnp.add, joint) if len(joint) <= 4 else joint.sum()
        now = joint * (1 / lax.stop_gradient(total))
        return now, (total, lax.stop_gradient(now).reshape(regimes, -1).sum(axis=1))

    dates = jnp.arange(len(scored))
    totals, filtered = sweep(advance, _first_histories(process, sample), dates, sample)[1]
    # The scale is a constant, so each total has the derivatives of all the terms up to its date.
    logs = log(jnp.where(totals == 0, 1.0, totals))
    terms = top + logs - delay(logs - lax.stop_gradient(logs), 1)
    return jnp.where(scored, jnp.where(totals == 0, jnp.nan, terms), 0.0), filtered


def underflow_matters(process: Switching, sample: Sample) -> Bool[Array, ""]:
    """Whether `scaled_filter` changes when it is given back more than underflow can have taken."""
    limits = jnp.finfo(process.transition.dtype)
    floors = jnp.array([0.0, limits.tiny / limits.eps], limits.dtype)
    least, most = lax.map(lambda floor: scaled_filter(process, sample, floor)[0], floors)
    return ~(jnp.abs(most - least) <= 64 * limits.eps * (1 + jnp.abs(least))).all()


def has_collapsed(
    process: Switching, sample: Sample, filtered: Float[Array, "time k"]
) -> Bool[Array, " k"]:
    """Which regimes are closing in on values that they fit exactly, where there is no maximum.

    Such a regime has a tiny share of the largest variance, and no more dates than it could have
    coefficients; or, on tied values, a share that is rounding error.
    """
    order = process.ar.shape[1]
    scored = scored_dates(sample.seen[:, 0], order)
    dates = jnp.where(scored, filtered.T, 0.0).sum(axis=1)
    share = process.variance / process.variance.max()
    few = dates < order + sample.exog.shape[1] + 1.5
    return share < jnp.where(few, 1e-6, jnp.finfo(share.dtype).eps)


def switching_likelihood(
    process: Switching, sample: Sample, estimated: Bool[np.ndarray, " k"], scaled: bool
) -> Likelihood:
    """The density given the first `p` values. `estimated` marks the variances that are free.

    `log_var` is that of the narrowest regime, and minus infinity if it has collapsed, which is
    how the optimiser learns that the likelihood is unbounded.
    """
    if scaled:
        terms, filtered = scaled_filter(process, sample)
    else:
        terms, *_, filtered = hamilton_filter(process, sample)[1]
    count = scored_dates(sample.seen[:, 0], process.ar.shape[1]).sum()
    variance = jnp.where(has_collapsed(process, sample, filtered), 0.0, process.variance)
    least = lax.stop_gradient(jnp.where(estimated, variance, jnp.inf).min())
    log_var = jnp.where(sample.seen, jnp.log(least), 0.0)
    return Likelihood(terms.sum(), jnp.zeros(()), count, None, log_var, terms)


def switching_innovations(process: Switching, sample: Sample) -> Innovations:
    """The mean and variance of each one-step mixture, and the errors standardised by them."""
    steps = hamilton_filter(process, sample)[1]
    used = scored_dates(sample.seen[:, 0], process.ar.shape[1])
    variance = jnp.where(used, steps.variance, 1.0)
    errors = jnp.where(used, steps.error, 0.0) * lax.rsqrt(variance)
    return Innovations(
        sample.filled - steps.error[:, None],
        variance[:, None, None],
        used[:, None],
        errors[:, None],
        jnp.log(variance)[:, None],
        used[:, None],
        steps.terms,
    )


def regime_probabilities(process: Switching, sample: Sample) -> tuple[Array, Array, Array]:
    """The log-likelihood, and the filtered and smoothed probabilities.

    A smoothed probability is the derivative of the log-likelihood with respect to that regime's
    log-density at that date, so reverse mode runs the backward pass of Kim (1994).
    """
    if is_sharing():
        arguments = process.padded(), sample.padded()
        return call_shared(regime_probabilities, arguments, ("", "t", "t"), {"t": ROW_CLASSES})

    def loglike(tilt: Array) -> tuple[Array, Array]:
        steps = hamilton_filter(process, sample.replace(early_exit=False), tilt)[1]
        return steps.terms.sum(), steps.filtered

    tilt = jnp.zeros((len(sample.y), len(process.transition)))
    (total, filtered), smoothed = jax.value_and_grad(loglike, has_aux=True)(tilt)
    return total, filtered, smoothed


def final_histories(
    process: Switching, sample: Sample
) -> tuple[Int[Array, ""], Float[Array, " histories"], Float[Array, "histories lags"]]:
    """The end of the data, and there each history's probability and latest deviations."""
    (regimes, order), end = process.ar.shape, data_end(sample)
    chances = hamilton_filter(process, sample.replace(length=end))[0]
    if not order:
        return end, chances, jnp.zeros((len(chances), 1))
    dates = end - 1 - jnp.arange(order)
    recent = jnp.asarray(sample.filled - process.level)[dates]
    chances = jnp.where(sample.seen.sum() >= order, chances, jnp.nan)
    if recent.shape[1] == 1:
        return end, chances, jnp.broadcast_to(recent.T, (regimes, order))
    by_lag = [_along(recent[lag], lag, regimes, order) for lag in range(order)]
    return end, chances, jnp.stack(by_lag, axis=1)
