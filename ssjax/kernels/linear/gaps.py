"""The likelihood of one series with gaps, at little more than the cost of a complete one.

Let `Q` be the precision matrix of the complete series. The likelihood is that of the series with
its gaps filled by their conditional means, less half the log-determinant of the rows and columns
of `Q` at the gaps. The differences have a Toeplitz covariance, so by Gohberg and Semencul's formula
every entry of `Q` follows from one vector: the `weights` that give the last date's innovation.

    cov * Q[s, t] = sum_j weights[j] weights[j + t - s] ([j >= s] - [j < rows - 1 - t])

The log-determinant's derivative is found in reverse, as far as those weights. Its product with
their own derivatives is then that of the last innovation of one more column of data. So a gap adds
nothing to the cost of a parameter. Derivatives beyond the first would be wrong.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ssjax.core.matrices.linalg import from_lower
from ssjax.core.polynomials import apply_difference
from ssjax.core.system import System
from ssjax.core.windows import row_at, window, with_row
from ssjax.kernels.linear.fast import Whitened, degrees, filled_differences, late_pinning, whitened
from ssjax.kernels.linear.schur import last_weights_and_solution
from ssjax.kernels.outputs import Likelihood, gaussian_likelihood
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


class Gaps(NamedTuple):
    """The first `count` of `dates` are missing, in a series of `rows`."""

    dates: Int[Array, " room"]
    count: Int[Array, ""]
    rows: Int[Array, ""]


def _partners(weights: Float[Array, " time"], gaps: Gaps) -> Callable[[Array, Array], Array]:
    """For two gaps, what multiplies each weight in the formula for their entry."""
    size = len(weights)
    padded, positions = jnp.pad(weights, size), jnp.arange(size)

    def partners(one: Array, other: Array) -> Float[Array, " time"]:
        s, t = row_at(gaps.dates, one), row_at(gaps.dates, other)
        moved = window(padded, size + t - s, size)
        ahead = jnp.where(positions >= s, moved, 0.0)
        return ahead - jnp.where(positions < gaps.rows - 1 - t, moved, 0.0)

    return partners


def _at_gaps(weights: Float[Array, " time"], gaps: Gaps) -> Float[Array, "room room"]:
    partners, room = _partners(weights, gaps), len(gaps.dates)

    def row(one: Array, table: Array) -> Array:
        def entry(other: Array, table: Array) -> Array:
            value = (weights * partners(one, other)).sum().reshape(1, 1)
            return lax.dynamic_update_slice(
                table, value, (one, other), allow_negative_indices=False
            )

        return lax.fori_loop(0, one + 1, entry, table)

    return from_lower(lax.fori_loop(0, gaps.count, row, jnp.zeros((room, room))))


def _inverse(
    matrix: Float[Array, "room room"], count: Int[Array, ""]
) -> tuple[Float[Array, "room room"], Float[Array, ""]]:
    """Of its first `count` rows and columns, with their log-determinant, by the sweep operator."""
    positions = jnp.arange(len(matrix))

    def eliminate(at: Array, carry: tuple) -> tuple:
        table, log_det = carry
        pivot_row = row_at(table, at)
        pivot, line = row_at(pivot_row, at), jnp.where(positions == at, -1.0, pivot_row)
        scaled = line / pivot

        def update(index: Array, table: Array) -> Array:
            kept = jnp.where((positions == at) | (index == at), 0.0, row_at(table, index))
            return with_row(table, kept - row_at(line, index) * scaled, index)

        return lax.fori_loop(0, count, update, table), log_det + jnp.log(pivot)

    swept, log_det = lax.fori_loop(0, count, eliminate, (matrix, jnp.zeros(())))
    return -swept, log_det


def _log_det_gradient(
    weights: Float[Array, " time"], inverse: Float[Array, "room room"], gaps: Gaps
) -> Float[Array, " time"]:
    partners = _partners(weights, gaps)

    def row(one: Array, total: Array) -> Array:
        def entry(other: Array, total: Array) -> Array:
            return total + row_at(row_at(inverse, one), other) * partners(one, other)

        return lax.fori_loop(0, gaps.count, entry, total)

    return 2 * lax.fori_loop(0, gaps.count, row, jnp.zeros_like(weights))


class Filling(NamedTuple):
    """The differences of the filled series, and `cov * Q` at the gaps by its inverse."""

    differences: Float[Array, " rows"]
    weights: Float[Array, " time"]
    inverse: Float[Array, "room room"]
    log_det: Float[Array, ""]
    gaps: Gaps


def _filling(form: System, sample: Sample, room: int) -> Filling:
    """Only the data have derivatives here. At the best values, the system's need no others."""
    is_missing, degree = holes_of(sample)[:, 0], degrees(form)[0]
    earlier, room = jnp.cumsum(is_missing), min(room, len(is_missing))
    dates = jnp.minimum((earlier <= jnp.arange(room)[:, None]).sum(axis=1), len(earlier) - 1)
    gaps = Gaps(dates, earlier[-1], data_end(sample))

    rough = filled_differences(form, sample)[degree:, 0]
    last, solution = last_weights_and_solution(lax.stop_gradient(form), rough, gaps.rows - degree)
    weights = _undifferenced(form, last)
    inverse, log_det = _inverse(_at_gaps(weights, gaps), gaps.count)
    excess = (inverse * _undifferenced(form, solution)[dates]).sum(axis=1)
    pulses = jnp.where(is_missing, excess[jnp.maximum(earlier - 1, 0)], 0.0)
    return Filling(rough - _differenced(form, pulses), weights, inverse, log_det, gaps)


def filled_likelihood(form: System, sample: Sample, room: int) -> Likelihood:
    """The exact likelihood with at most `room` gaps, for first derivatives in forward mode."""
    differences, weights, inverse, log_det, gaps = _filling(form, sample, room)
    pull = _differenced(form, _log_det_gradient(weights, inverse, gaps))
    rows = jnp.maximum(gaps.rows - degrees(form)[0], 0)
    # With the columns on a first axis, each has its states in whole vector registers.
    runs = jax.vmap(whitened, (None, 0, None, None), Whitened(0, None, 0, None, None))(  # type: ignore[arg-type]
        form, jnp.stack([differences, pull])[..., None, None], rows, True
    )
    log_var = runs.log_var
    moved = row_at(runs.innovations[1, :, 0, 0], rows - 1)
    log_det += moved - lax.stop_gradient(moved) - gaps.count * row_at(log_var[:, 0], rows - 1)
    adjustment = -0.5 * log_det
    if degrees(form)[0]:
        adjustment += late_pinning(_difference(form), sample.seen[:, 0])
    return gaussian_likelihood(runs.errors[0, ..., 0], log_var, rows - gaps.count, adjustment)


def filling_conditioning(form: System, sample: Sample, room: int) -> Float[Array, ""]:
    """How far the log-determinant magnifies rounding, for each row. Long gaps make it large."""
    _, weights, inverse, _, gaps = _filling(form, sample, room)
    return (weights**2).sum() * jnp.trace(inverse) / gaps.rows
