"""The covariance recursion for one series in observer form, with any pattern of gaps.

With the data fed back, the transition is a shift and the noise a moving average. So a step is one
pass over the covariance. Each diffuse constant is eliminated by the observation that pins it down,
and the rest of the sample is filtered without them.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ssjax.core.integration import in_levels
from ssjax.core.matrices.linalg import matmul, pad_rows
from ssjax.core.system import Companion, System
from ssjax.core.windows import row_at, window, window_size, with_row, with_window
from ssjax.kernels.linear.chandrasekhar import scalar_polynomials
from ssjax.kernels.linear.diffuse import pinning_gains
from ssjax.kernels.linear.standardising import standardised
from ssjax.kernels.linear.stationary_start import both_ways, excess_cov, with_stationary_cov
from ssjax.kernels.outputs import Likelihood, Prediction
from ssjax.kernels.sample import Sample, data_end


def is_scalar_form(form: System) -> bool:
    """Whether a stationary form is of one series, and no input reaches its states."""
    is_driven = form.state_input is not None or form.obs_input is not None
    is_steady = all(
        each is None or each.ndim == 1 for each in (form.state_intercept, form.obs_intercept)
    )
    is_plain = is_steady and not is_driven and form.start.mean is None
    return form.observer_form and form.n_series == 1 and is_plain


class Levels(NamedTuple):
    """A system in levels, and its data net of all known terms, from the first that is seen."""

    system: System
    y: Float[Array, " time"]
    seen: Bool[Array, " time"]
    length: Int[Array, ""]


def levels_of(form: System, sample: Sample) -> Levels:
    system = in_levels(with_stationary_cov(form), sample.exog)
    # The process looks the same from any origin, and a long wait for it would cost digits.
    first, offset = jnp.argmax(sample.seen[:, 0]), system.obs_offset(sample.exog)
    later = np.arange(len(sample.y)) + first
    rows = jnp.minimum(later, len(later) - 1)
    y = (sample.filled if offset is None else sample.filled - offset)[rows, 0]
    return Levels(system, y, sample.seen[rows, 0] & (later < len(later)), data_end(sample) - first)


class _State(NamedTuple):
    """What is known on reaching a date.

    `excess` is the state's covariance less that of the moving average alone, with a last row and
    column of zeros. Before the date `errors` has the innovations, and after it the data less what
    is predicted so far. `linked` is the innovation's covariance with the next state.
    """

    date: Int[Array, ""]
    excess: Float[Array, "rows columns"]
    errors: Float[Array, " dates"]
    variances: Float[Array, " time"]
    linked: Float[Array, " n"]
    variance: Float[Array, ""]
    precision: Float[Array, ""]
    error: Float[Array, ""]


class _Run(NamedTuple):
    """From the first date that is seen: the errors, in which a missing value counts as zero."""

    errors: Float[Array, " dates"]
    variances: Float[Array, " time"]
    used: Bool[Array, " time"]
    end: Int[Array, ""]
    is_pinned: Bool[Array, ""]


def _run(form: System, sample: Sample, beyond: Array | int = 0) -> _Run:
    """Filter the data and so many dates `beyond` their end. Forward mode only."""
    system, y, used, length = levels_of(form, sample)
    mean, _, diffuse = system.start
    assert mean is not None and diffuse is not None and isinstance(system.transition, Companion)
    states, size = max(system.n_states, 1), window_size(system.n_states)
    feedback = pad_rows(system.transition.column()[:, 0], size)
    averaged = pad_rows(scalar_polynomials(form)[1], size + 1)
    drift = 0.0 if system.state_intercept is None else pad_rows(system.state_intercept, size)

    # How the error of a date that is not used stays in the state: a row for each constant that it
    # may be spent on, and a last one for a missing value.
    leaks, kinds, is_known = feedback[None], jnp.zeros(len(y), int), jnp.ones((), bool)
    if count := diffuse.shape[1]:
        # The gains are those of the differences alone, times the autoregression. So a search finds
        # them once, from the dates of the gaps.
        plain = pinning_gains(form.difference[0], used)  # type: ignore[index]
        is_pinning = plain[:, 0] > 0
        kinds = jnp.where(is_pinning, jnp.cumsum(is_pinning) - 1, count)
        pinning_dates = (kinds == np.arange(count)[:, None]).argmax(axis=1)
        gains = matmul(plain[pinning_dates, 1:], pad_rows(diffuse, size).T)
        leaks = feedback - pad_rows(gains, count + 1)
        used, is_known = used & ~is_pinning, is_pinning.sum() == count

    def reached(date: Array, excess: Array, errors: Array, variances: Array) -> _State:
        first = excess[0] + averaged
        own = first[1:], first[0], 1 / first[0], row_at(errors, date)
        return _State(date, excess, errors, variances, *own)

    def moved(now: _State, change: Array, correction: Array) -> _State:
        excess = lax.dynamic_update_slice(now.excess, now.excess[1:, 1:] + change, (0, 0))
        predicted = correction + row_at(y, now.date) * feedback + drift
        later = now.date + 1
        errors = with_window(now.errors, window(now.errors, later, size) - predicted, later)
        return reached(later, excess, errors, with_row(now.variances, now.variance, now.date))

    def update(now: _State) -> _State:
        change = -(now.linked[:states] * now.precision)[:, None] * now.linked
        return moved(now, change, (now.error * now.precision) * now.linked)

    def skip(now: _State) -> _State:
        leak = row_at(leaks, row_at(kinds, now.date))
        change = both_ways(leak, now.linked + (0.5 * now.variance) * leak)[:states]
        return moved(now, change, -now.error * leak)

    # A branch at each date would copy the covariance, so each kind of date has its own loop.
    end = jnp.minimum(length + beyond, len(y))

    def stretch(now: _State) -> _State:
        now = lax.while_loop(lambda now: (now.date < end) & row_at(used, now.date), update, now)
        return lax.while_loop(lambda now: (now.date < end) & ~row_at(used, now.date), skip, now)

    excess = excess_cov(form)
    excess = jnp.pad(excess, ((0, states + 1 - len(excess)), (0, size + 1 - len(excess))))
    errors = pad_rows(y, len(y) + size) - pad_rows(mean, len(y) + size)
    first = reached(jnp.zeros((), int), excess, errors, jnp.zeros(len(y)))
    last = lax.while_loop(lambda now: now.date < end, stretch, first)
    return _Run(last.errors, last.variances, used, end, is_known)


def scalar_likelihood(form: System, sample: Sample) -> Likelihood:
    """The exact likelihood, given the values that pin the differences down."""
    run = _run(form, sample)
    return standardised(run.errors, run.variances, run.used, run.end)


def scalar_forecast(form: System, sample: Sample, steps: int) -> Prediction:
    """The mean is NaN unless the data pin every difference down."""
    assert sample.length is not None
    run = _run(form, sample, sample.length + steps - data_end(sample))
    origin = sample.length - jnp.argmax(sample.seen[:, 0])
    mean = jnp.where(run.is_pinned, -window(run.errors, origin, steps), jnp.nan)[:, None]
    return Prediction(
        mean, window(run.variances, origin, steps)[:, None, None], jnp.ones(mean.shape, bool)
    )
