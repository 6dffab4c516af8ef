"""The covariance recursion for one series in observer form, with any pattern of gaps.

A companion transition moves the covariance by a shift and a change of rank two, so a step is one
pass over it. Each diffuse constant is eliminated by the observation that pins it down, and the
rest of the sample is filtered without them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ssjax.core.integration import in_levels
from ssjax.core.matrices.linalg import matmul, pad_rows, shift_up
from ssjax.core.system import Companion, Start, System
from ssjax.core.windows import window
from ssjax.kernels.linear.chandrasekhar import first_gains
from ssjax.kernels.linear.fast import pinning_of
from ssjax.kernels.logarithms import log
from ssjax.kernels.outputs import Likelihood, Prediction, gaussian_likelihood
from ssjax.kernels.products import reciprocal_root
from ssjax.kernels.sample import Sample, data_end, sweep_while


def is_scalar_form(form: System) -> bool:
    """Whether a stationary form is of one series, and no input reaches its states."""
    is_driven = form.state_input is not None or form.obs_input is not None
    is_steady = all(
        each is None or each.ndim == 1 for each in (form.state_intercept, form.obs_intercept)
    )
    is_plain = is_steady and not is_driven and form.start.mean is None
    return form.observer_form and form.n_series == 1 and is_plain


def _shifted(cov: Float[Array, "n n"], by: int = 1) -> Float[Array, "n n"]:
    return jnp.pad(cov[by:, by:], (0, min(by, len(cov))))


def _both_ways(left: Float[Array, " n"], right: Float[Array, " n"]) -> Float[Array, "n n"]:
    return left[:, None] * right + right[:, None] * left


def stationary_cov(form: System) -> Float[Array, "n n"]:
    """Its first row comes from the polynomials, and each entry is then a sum down a diagonal."""
    assert isinstance(form.transition, Companion)
    gains, feedback = first_gains(form), form.transition.column()[:, 0]
    variance, moved = gains.cov - form.obs_cov, gains.linked - form.cross_cov
    cov = form.state_cov + _both_ways(feedback, moved[:, 0] - 0.5 * variance[0] * feedback)
    for doubling in range(max(len(cov) - 1, 0).bit_length()):
        cov = cov + _shifted(cov, 1 << doubling)
    return cov


class Levels(NamedTuple):
    """A system in levels, and its data net of all known terms, from the first that is seen."""

    system: System
    y: Float[Array, " time"]
    seen: Bool[Array, " time"]
    length: Int[Array, ""]


def levels_of(form: System, sample: Sample) -> Levels:
    system = in_levels(form.replace(start=Start(cov=stationary_cov(form))), sample.exog)
    # The process looks the same from any origin, and a long wait for it would cost digits.
    first, offset = jnp.argmax(sample.seen[:, 0]), system.obs_offset(sample.exog)
    later = np.arange(len(sample.y)) + first
    rows = jnp.minimum(later, len(later) - 1)
    y = (sample.filled if offset is None else sample.filled - offset)[rows, 0]
    return Levels(system, y, sample.seen[rows, 0] & (later < len(later)), data_end(sample) - first)


def eliminated(
    effects: Float[Array, "d n"], is_pinned: Bool[Array, " d"], move: Callable
) -> tuple[Array, Array]:
    """The constants' effects on the next state, and the gain by which this date pins one down."""
    loadings, effects = effects[:, 0], jax.vmap(move)(effects)
    pivot = jnp.where(is_pinned.any(), jnp.where(is_pinned, loadings, 0.0).sum(), 1.0)
    gain = jnp.where(is_pinned[:, None], effects, 0.0).sum(axis=0) / pivot
    return effects - loadings[:, None] * gain, gain


class _Run(NamedTuple):
    """From the first date that is seen: the errors, in which a missing value counts as zero."""

    errors: Float[Array, " time"]
    variances: Float[Array, " time"]
    used: Bool[Array, " time"]
    is_pinned: Bool[Array, ""]


def _run(form: System, sample: Sample, beyond: Array | int = 0) -> _Run:
    """Filter the data and so many dates `beyond` their end. Forward mode only."""
    system, y, seen, length = levels_of(form, sample)
    (mean, cov, diffuse), dates = system.start, np.arange(len(sample.y))
    assert mean is not None and cov is not None and diffuse is not None
    assert isinstance(system.transition, Companion)
    # Whole vector registers, as in the Chandrasekhar recursions.
    size = max(system.n_states, 1) if system.n_states <= 8 else -(-system.n_states // 4) * 4

    def padded(array: Array) -> Array:
        return jnp.pad(array, (0, size - len(array)))

    # With the observation fed back, the transition is a shift and the noise a moving average.
    feedback = padded(system.transition.column()[:, 0])
    averaged = system.state_noise - matmul(system.transition.column(), system.obs_noise)
    shifting = system.replace(state_noise=averaged)
    noise, cross = padded(shifting.state_cov), padded(shifting.cross_cov[:, 0])
    direct = system.obs_cov[0, 0]
    drift = 0.0 if system.state_intercept is None else padded(system.state_intercept)

    def moved(state: Array) -> Array:
        return shift_up(state) + feedback * state[0]

    def step(carry: tuple, item: tuple, pin: tuple | None = None) -> tuple:
        (mean, cov), (value, is_seen) = carry, item
        error, variance, linked = value - mean[0], cov[0, 0] + direct, shift_up(cov[0]) + cross
        gain = linked * (1 / variance)
        spread = _shifted(cov) + noise - gain[:, None] * linked
        # An error that is not seen, or is spent on a constant, stays in the state by this much.
        gain = gain + feedback
        used = jnp.where(is_seen, gain, 0.0)
        if pin is not None:
            used = jnp.where(pin[0], pin[1], used)

        def unseen() -> Array:
            return spread + (gain - used)[:, None] * (variance * (gain - used))

        cov = unseen() if pin is not None else lax.cond(is_seen, lambda: spread, unseen)
        return (moved(mean) + drift + used * error, cov), (error, variance)

    carry, resume, used, is_known = (padded(mean), padded(cov)), None, seen, jnp.ones((), bool)
    if diffuse.shape[1]:
        pinning = pinning_of(form.difference[0], seen)  # type: ignore[index]

        def early_step(carry: tuple, item: tuple) -> tuple:
            is_pinned = item[2] == pinning.row
            effects, gain = eliminated(carry[1], is_pinned, moved)
            state, outputs = step(carry[0], item[:2], (is_pinned.any(), gain))
            return (state, effects), outputs

        start = (carry, pad_rows(diffuse, size).T)
        date, (carry, _), outputs = sweep_while(
            early_step, start, (y, seen, jnp.asarray(dates)), pinning.row.max() + 1
        )
        resume, used = (date, outputs), seen & (dates[:, None] != pinning.row).all(axis=1)
        is_known = pinning.pinned.all()
    errors, variances = sweep_while(step, carry, (y, seen), length + beyond, resume=resume)[2]
    return _Run(errors, variances, used, is_known)


def scalar_likelihood(form: System, sample: Sample) -> Likelihood:
    """The exact likelihood, given the values that pin the differences down."""
    errors, variances, used, _ = _run(form, sample)
    variances = jnp.where(used, variances, 1.0)
    errors = jnp.where(used, errors, 0.0) * reciprocal_root(variances)
    return gaussian_likelihood(errors[:, None], log(variances)[:, None], used.sum())


def scalar_forecast(form: System, sample: Sample, steps: int) -> Prediction:
    """The mean is NaN unless the data pin every difference down."""
    assert sample.length is not None
    run = _run(form, sample, sample.length + steps - data_end(sample))
    origin = sample.length - jnp.argmax(sample.seen[:, 0])
    mean = jnp.where(run.is_pinned, -window(run.errors, origin, steps), jnp.nan)[:, None]
    return Prediction(
        mean, window(run.variances, origin, steps)[:, None, None], jnp.ones(mean.shape, bool)
    )
