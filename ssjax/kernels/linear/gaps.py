"""The likelihood of one series with gaps, at little more than the cost of a complete one.

Let `Q` be the precision matrix of the complete series. The likelihood is that of the series with
its gaps filled by their conditional means, less half the log-determinant of the rows and columns
of `Q` at the gaps. Those follow from the `weights` that give the last date's innovation.

The log-determinant's derivative is found in reverse, as far as those weights. Its product with
their own derivatives is then that of the last innovation of one more column of data. So a gap adds
nothing to the cost of a parameter. Derivatives beyond the first would be wrong.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ssjax.core.polynomials import apply_difference
from ssjax.core.system import System
from ssjax.core.windows import row_at
from ssjax.kernels.linear.fast import degrees, filled_differences, late_pinning
from ssjax.kernels.linear.precision_at_gaps import Gaps, inverse_at_gaps, log_det_gradient
from ssjax.kernels.linear.schur import innovations_and_variances, last_weights_and_solution
from ssjax.kernels.linear.standardising import standardised
from ssjax.kernels.outputs import LOG_2PI, Likelihood
from ssjax.kernels.sample import Sample, data_end, holes_of


def can_fill(form: System) -> bool:
    """The formula needs a difference that reads the same backwards, as unit roots do."""
    polynomial = np.array(_difference(form))
    is_symmetric = any(np.array_equal(polynomial, sign * polynomial[::-1]) for sign in (1, -1))
    return form.observer_form and form.n_series == 1 and form.n_states > 0 and is_symmetric


def _difference(form: System) -> tuple[float, ...]:
    return form.difference[0] if form.difference else (1.0,)


def _differenced(form: System, series: Float[Array, " time"]) -> Float[Array, " rows"]:
    return apply_difference([_difference(form)], series[:, None])[degrees(form)[0] :, 0]


def _undifferenced(form: System, weights: Float[Array, " rows"]) -> Float[Array, " time"]:
    """The weights on the series itself that equal these on its differences."""
    levels = jnp.zeros(len(weights) + degrees(form)[0])
    return jax.linear_transpose(lambda series: _differenced(form, series), levels)(weights)[0]


class Filling(NamedTuple):
    """The differences of the filled series, and `cov * Q` at the gaps by its inverse."""

    differences: Float[Array, " rows"]
    weights: Float[Array, " time"]
    inverse: Float[Array, "room room"]
    log_det: Float[Array, ""]
    gaps: Gaps


def _filling(form: System, sample: Sample, room: int) -> Filling:
    """Only the data have derivatives here. At the best values, the system's need no others."""
    gaps, degree = Gaps.of(holes_of(sample)[:, 0], data_end(sample), room), degrees(form)[0]
    rough = filled_differences(form, sample)[degree:, 0]
    last, solution = last_weights_and_solution(lax.stop_gradient(form), rough, gaps.rows - degree)
    weights = _undifferenced(form, last)
    inverse, log_det = inverse_at_gaps(weights, gaps)
    excess = (inverse * gaps.gathered(_undifferenced(form, solution))).sum(axis=1)
    return Filling(rough - _differenced(form, gaps.spread(excess)), weights, inverse, log_det, gaps)


def filled_likelihood(form: System, sample: Sample, room: int) -> Likelihood:
    """The exact likelihood with at most `room` gaps, for first derivatives in forward mode."""
    differences, weights, inverse, log_det, gaps = _filling(form, sample, room)
    pull = _differenced(form, log_det_gradient(weights, inverse, gaps))
    rows = jnp.maximum(gaps.rows - degrees(form)[0], 0)
    # With the columns on a first axis, each has its states in whole vector registers.
    innovations, variances = jax.vmap(
        lambda series: innovations_and_variances(form, series, rows, refined=True), 0, (0, None)
    )(jnp.stack([differences, pull]))
    filled = standardised(innovations[0], variances, jnp.arange(len(pull)) < rows, rows)
    moved, last = row_at(innovations[1], rows - 1), row_at(variances, rows - 1)
    log_det += moved - lax.stop_gradient(moved) - gaps.count * jnp.log(last)
    rest = filled.rest - 0.5 * (log_det - gaps.count * LOG_2PI)
    if degrees(form)[0]:
        rest += late_pinning(_difference(form), sample.seen[:, 0])
    return filled._replace(rest=rest, count=rows - gaps.count)


def filling_conditioning(form: System, sample: Sample, room: int) -> Float[Array, ""]:
    """How far the log-determinant magnifies rounding, for each row. Long gaps make it large."""
    _, weights, inverse, _, gaps = _filling(form, sample, room)
    return (weights**2).sum() * jnp.trace(inverse) / gaps.rows
