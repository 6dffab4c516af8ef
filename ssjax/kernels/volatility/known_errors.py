"""One series with no holes, whose mean is a regression with autoregressive errors.

An autoregression needs its filter only for the first dates, as many as it has lags and differences.
From there on each error is a fixed combination of the data, and only the variance has a recursion.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.core.matrices.linalg import delay
from ssjax.core.polynomials import apply_difference
from ssjax.core.system import Companion, System
from ssjax.kernels.linear.fast import centred_differences, degrees
from ssjax.kernels.outputs import Likelihood
from ssjax.kernels.sample import Sample
from ssjax.kernels.volatility import joint
from ssjax.kernels.volatility.first_order import first_order_likelihood
from ssjax.kernels.volatility.process import Heteroscedastic, residuals
from ssjax.kernels.volatility.recursions import Additive, Univariate

# The code for the errors grows with their lags, and that of the first-order kernel with the square
# of its regressors.
_MOST_LAGS, _MOST_REGRESSORS = 32, 5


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


def _residuals(process: Heteroscedastic, mean: System, sample: Sample) -> tuple[Array, Array]:
    """What `residuals` gives, with no loop over the later dates."""
    if not (first := _filtered_dates(mean)):
        return residuals(process.mean, sample)
    errors = changes = centred_differences(mean, sample)
    for lag, coefficient in enumerate(_feedback(mean), 1):
        errors -= coefficient * delay(changes, lag)
    early, count = residuals(process.mean, _first_dates(mean, sample))
    later = jnp.where(sample.seen, errors, 0.0)[first:]
    return jnp.concatenate([early, later]), count + sample.seen[first:].sum()


class _Opening(NamedTuple):
    """The standardised errors of the filtered dates, and what is `pending` after them."""

    errors: Float[Array, "dates 1"]
    log_var: Float[Array, "dates 1"]
    used: Bool[Array, "dates 1"]
    valid: Bool[Array, ""]
    pending: Float[Array, " lags"]


def _opening(process: Heteroscedastic, mean: System, sample: Sample, before: Array) -> _Opening:
    if not (first := _filtered_dates(mean)):
        none, pending = jnp.zeros((0, 1)), joint.presample_impact(process.recursion, before)
        return _Opening(none, none, none > 0, before[0, 0] > 0, pending)
    shifts = None if process.shifts is None else process.shifts[:first]
    path = process._replace(before=before, shifts=shifts).path(_first_dates(mean, sample))
    each = process.scored(path.innovations)
    return _Opening(each.errors, each.log_var, each.used, path.valid.all(), path.pending)


def _still_conditioned(process: Heteroscedastic, mean: System) -> int:
    return max(process.conditioned - mean.n_states, 0)


def _additive(process: Heteroscedastic, mean: System, sample: Sample) -> Likelihood:
    recursion, first, later = process.recursion, _filtered_dates(mean), _later_dates(mean, sample)
    assert isinstance(recursion, Additive)
    known = _residuals(process, mean, sample)
    opening = _opening(process, mean, sample, process.presample(sample, known))
    errors, constants = known[0][first:, 0], process.constants(len(sample.y))[first:]
    levels = joint.complete_levels(
        recursion, constants, errors, opening.pending, later, process.memory
    )
    seen = later.seen[:, 0]
    valid = opening.valid & ((levels > 0) | ~seen).all()
    used = seen & (np.arange(len(seen)) >= _still_conditioned(process, mean))
    levels = jnp.where(used, levels, 1.0)
    white = jnp.where(used, errors, 0.0) * recursion.inverse_std(levels)
    parts = zip(opening[:3], (white, recursion.log_variance(levels), used), strict=True)
    return process.total(*(jnp.concatenate([a, b[:, None]]) for a, b in parts), valid)  # type: ignore[call-arg, arg-type]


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
    if process.takes_mean_square:
        squares, count = _sum_of_squares(centred, coefficients), centred.seen.sum()
        if _filtered_dates(mean):
            early, more = residuals(process.mean, _first_dates(mean, sample))
            squares, count = squares + (early**2).sum(), count + more[0]
        before = (squares / jnp.maximum(count, 1)).reshape(1, 1)
    else:
        before = process.presample(sample, _residuals(process, mean, sample))
    opening = _opening(process, mean, sample, before)
    first = jnp.where(opening.valid, recursion.constant + opening.pending[0], jnp.nan)
    later = first_order_likelihood(
        recursion, process.shape, coefficients, first, centred, _still_conditioned(process, mean)
    )
    if not _filtered_dates(mean):
        return later
    assert later.errors is not None
    early_part = process.total(*opening[:4])
    # As in the kernel, the errors are zeros whose derivatives give the information.
    informing = jnp.concatenate([opening.errors, 0.5 * opening.log_var])
    return later._replace(
        rest=later.rest + early_part.rest - 0.5 * early_part.squares,
        count=later.count + early_part.count,
        errors=jnp.concatenate([later.errors, informing - lax.stop_gradient(informing)]),
    )


def _is_first_order(process: Heteroscedastic, mean: System, sample: Sample) -> bool:
    """Whether `first_order_likelihood` covers the model, and the derivatives that may be taken."""
    recursion, slopes = process.recursion, mean.regression
    assert isinstance(recursion, Univariate)
    if any(x is not None for x in (process.shifts, mean.obs_input, mean.offset)):
        return False
    is_steady = np.ndim(mean.obs_intercept) <= 1 and np.ndim(slopes) <= 2
    regressors = (mean.n_states + 1) * (1 if slopes is None else 1 + slopes.shape[-1]) - 1
    is_allowed = recursion.is_linear or sample.early_exit
    return len(recursion.beta) == 1 and is_steady and is_allowed and regressors <= _MOST_REGRESSORS


def tuned_likelihood(process: Heteroscedastic, mean: System, sample: Sample) -> Likelihood | None:
    """The likelihood, or None if the joint filter must give it."""
    recursion, first = process.recursion, _filtered_dates(mean)
    # A premium is inside the autoregression, so it reaches the later dates' errors too.
    if first and (recursion.premium or mean.n_states > _MOST_LAGS or first >= len(sample.y)):
        return None
    if _is_first_order(process, mean, sample):
        return _first_order(process, mean, sample)
    if isinstance(recursion, Additive) and recursion.is_linear:
        return _additive(process, mean, sample)
    return None
