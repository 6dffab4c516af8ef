"""One series with no holes, whose mean is a regression with autoregressive errors.

An autoregression needs its filter only for the first dates, as many as it has lags and differences.
From there on each error is a fixed combination of the data, and only the variance has a recursion.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ssjax.core.matrices.linalg import delay
from ssjax.core.polynomials import apply_difference
from ssjax.core.system import Companion, System
from ssjax.core.windows import row_at, window
from ssjax.kernels.linear.fast import centred_differences, degrees
from ssjax.kernels.linear.stationary_start import with_stationary_cov
from ssjax.kernels.outputs import Likelihood
from ssjax.kernels.sample import Sample
from ssjax.kernels.volatility import joint
from ssjax.kernels.volatility.first_order import first_order_likelihood
from ssjax.kernels.volatility.process import Heteroscedastic, residuals
from ssjax.kernels.volatility.recursions import Additive, Univariate

# The first-order kernel's code grows with the square of the number of its regressors.
_MOST_REGRESSORS = 5


def _feedback(mean: System) -> Float[Array, " p"]:
    if not mean.n_states:
        return jnp.zeros(0)
    assert isinstance(mean.transition, Companion)
    return mean.transition.feedback[:, 0]


def _filtered_dates(mean: System) -> int:
    return mean.n_states + degrees(mean)[0]


def _first_dates(mean: System, sample: Sample) -> Sample:
    return Sample(sample.y[: _filtered_dates(mean)], sample.exog[: _filtered_dates(mean)])


def _later_dates(mean: System, sample: Sample) -> Sample:
    first = _filtered_dates(mean)
    length = None if sample.length is None else jnp.maximum(sample.length - first, 0)
    return sample.replace(y=sample.y[first:], exog=sample.exog[first:], length=length)


def _later_errors(mean: System, sample: Sample) -> Float[Array, " later"]:
    changes, first = centred_differences(mean, sample)[:, 0], _filtered_dates(mean)
    errors, feedback = changes[first:], _feedback(mean)

    def less_lag(at: Array, errors: Array) -> Array:
        return errors - row_at(feedback, at) * window(changes, first - 1 - at, len(errors))

    if len(feedback):
        # XLA would unroll a loop of one step, and then find its coefficient afresh for each date.
        feedback = jnp.append(feedback, 0.0)
        errors = lax.fori_loop(0, len(feedback), less_lag, errors)
    return jnp.where(sample.seen[first:, 0], errors, 0.0)


def _presample(process: Heteroscedastic, mean: System, sample: Sample, squares: Array) -> Array:
    """`process.presample`, given the sum of `squares` of the later errors."""
    if process.takes_mean_square:
        count = _later_dates(mean, sample).seen.sum()
        if _filtered_dates(mean):
            early, more = residuals(process.mean, _first_dates(mean, sample))
            squares, count = squares + (early**2).sum(), count + more[0]
        return (squares / jnp.maximum(count, 1)).reshape(1, 1)
    if mean.n_states and isinstance(process.before, str) and process.before == "backcast":
        rows = _filtered_dates(mean) + joint.BACKCAST_DATES
        sample = Sample(sample.y[:rows], sample.exog[:rows])
    return process.presample(sample)


class _Opening(NamedTuple):
    """The log-likelihood of the filtered dates, and what is `pending` after them."""

    loglike: Float[ArrayLike, ""]
    count: Int[ArrayLike, ""]  # type: ignore[assignment]
    valid: Bool[Array, ""]
    pending: Float[Array, " lags"]

    def followed_by(self, later: Likelihood) -> Likelihood:
        """Only the later dates give the information, which merely steers a search."""
        return later._replace(rest=later.rest + self.loglike, count=later.count + self.count)


def _opening(process: Heteroscedastic, mean: System, sample: Sample, squares: Array) -> _Opening:
    """`squares` is the sum over the later errors."""
    before = _presample(process, mean, sample, squares)
    if not (first := _filtered_dates(mean)):
        return _Opening(0.0, 0, before[0, 0] > 0, joint.presample_impact(process.recursion, before))
    shifts = None if process.shifts is None else process.shifts[:first]
    path = process._replace(before=before, shifts=shifts).path(_first_dates(mean, sample))
    each = process.scored(path.innovations)
    total = process.total(each.errors, each.log_var, each.used, valid := path.valid.all())
    return _Opening(total.rest - 0.5 * total.squares, total.count, valid, path.pending)


def _still_conditioned(process: Heteroscedastic, mean: System) -> int:
    return max(process.conditioned - mean.n_states, 0)


def _additive(process: Heteroscedastic, mean: System, sample: Sample) -> Likelihood:
    recursion, first, later = process.recursion, _filtered_dates(mean), _later_dates(mean, sample)
    assert isinstance(recursion, Additive)
    errors, constants = _later_errors(mean, sample), process.constants(len(sample.y))[first:]
    opening = _opening(process, mean, sample, (errors**2).sum())
    levels = joint.complete_levels(
        recursion, constants, errors, opening.pending, later, process.memory
    )
    seen = later.seen[:, 0]
    valid = opening.valid & ((levels > 0) | ~seen).all()
    used = seen & (np.arange(len(seen)) >= _still_conditioned(process, mean))
    levels = jnp.where(used, levels, 1.0)
    white = jnp.where(used, errors, 0.0) * recursion.inverse_std(levels)
    log_var = recursion.log_variance(levels)
    return opening.followed_by(
        process.total(white[:, None], log_var[:, None], used[:, None], valid)
    )


def _as_regression(mean: System, sample: Sample) -> tuple[Sample, Float[Array, " c"]]:
    """The later dates' differences, with their own lags and those of the regressors as inputs.

    The coefficients begin with a constant's. All columns are centred, so no level costs digits.
    """
    feedback, later = _feedback(mean), _later_dates(mean, sample)
    slopes = jnp.zeros(0) if mean.regression is None else mean.regression[0]
    data = jnp.concatenate([sample.filled, sample.exog[:, : len(slopes)]], axis=1)
    if mean.difference is not None:
        data = apply_difference(mean.difference * data.shape[1], data)
    lags = [delay(data, lag) for lag in range(len(feedback) + 1)]
    columns = jnp.concatenate(lags, axis=1)[_filtered_dates(mean) :]
    # The weights that give the error. The first, of the difference itself, is one.
    polynomial = jnp.concatenate([jnp.ones(1), -feedback])
    weights = (polynomial[:, None] * jnp.concatenate([jnp.ones(1), -slopes])).ravel()
    centres = jnp.where(later.seen, columns, 0.0).sum(axis=0) / jnp.maximum(later.seen.sum(), 1)
    level = 0.0 if mean.obs_intercept is None else mean.obs_intercept[0] * polynomial.sum()
    columns = jnp.where(later.seen, columns - centres, 0.0)
    centred = later.replace(y=jnp.where(later.seen, columns[:, :1], np.nan), exog=columns[:, 1:])
    return centred, jnp.concatenate([(level - (weights * centres).sum())[None], -weights[1:]])


def _sum_of_squares(centred: Sample, coefficients: Float[Array, " c"]) -> Float[Array, ""]:
    """Of that regression's errors, as a quadratic form: no derivative then runs over the dates."""
    inputs, slopes = centred.exog.T, coefficients[1:]
    errors = centred.filled[:, 0]
    for slope, column in zip(lax.stop_gradient(slopes), inputs, strict=True):
        errors -= slope * column
    moves, gram = slopes - lax.stop_gradient(slopes), (inputs[:, None] * inputs).sum(axis=-1)
    change = moves * ((gram * moves).sum(axis=1) - 2 * (inputs * errors).sum(axis=1))
    return (errors**2).sum() + change.sum() + centred.seen.sum() * coefficients[0] ** 2


def _first_order(process: Heteroscedastic, mean: System, sample: Sample) -> Likelihood:
    recursion, (centred, coefficients) = process.recursion, _as_regression(mean, sample)
    assert isinstance(recursion, Univariate)
    opening = _opening(process, mean, sample, _sum_of_squares(centred, coefficients))
    first = jnp.where(opening.valid, recursion.constant + opening.pending[0], jnp.nan)
    later = first_order_likelihood(
        recursion, process.shape, coefficients, first, centred, _still_conditioned(process, mean)
    )
    return opening.followed_by(later)


def _is_first_order(process: Heteroscedastic, mean: System, sample: Sample) -> bool:
    """Whether `first_order_likelihood` covers the model, and the derivatives that may be taken."""
    recursion, slopes = process.recursion, mean.regression
    assert isinstance(recursion, Univariate)
    if any(x is not None for x in (process.shifts, mean.obs_input, mean.offset)):
        return False
    level = mean.obs_intercept
    is_steady = (level is None or level.ndim == 1) and (slopes is None or slopes.ndim == 2)
    regressors = (mean.n_states + 1) * (1 if slopes is None else 1 + slopes.shape[-1]) - 1
    is_allowed = recursion.is_linear or sample.early_exit
    return len(recursion.beta) == 1 and is_steady and is_allowed and regressors <= _MOST_REGRESSORS


def tuned_likelihood(process: Heteroscedastic, mean: System, sample: Sample) -> Likelihood | None:
    """The likelihood, or None if the joint filter must give it."""
    recursion, first = process.recursion, _filtered_dates(mean)
    # A premium is inside the autoregression, so it reaches the later dates' errors too.
    if first and (recursion.premium or first >= len(sample.y)):
        return None
    given = process.mean
    process = process._replace(mean=lambda cov: with_stationary_cov(given(cov)))
    if _is_first_order(process, mean, sample):
        return _first_order(process, mean, sample)
    if isinstance(recursion, Additive) and recursion.is_linear:
        return _additive(process, mean, sample)
    return None
