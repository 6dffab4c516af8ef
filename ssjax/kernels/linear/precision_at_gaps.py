"""The entries of one series' precision matrix `Q` at its gaps, and their log-determinant.

The series' differences have a Toeplitz covariance. So by Gohberg and Semencul's formula all of `Q`
follows from the `weights` w that give the last date's innovation, whose variance is `cov`:

    cov * Q[s, t] = sum over j >= s of (w[j] w[j + t - s] - v[j] v[j + t - s])

where `v[j] = w[rows - 2 - j]`. The sum is taken for each pair of gaps if there are few, and
otherwise for every `t - s` at once, date by date.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ssjax.core.matrices.linalg import from_lower
from ssjax.core.windows import row_at, window, with_row, with_window


class Gaps(NamedTuple):
    """The first `count` of `dates` are missing, in a series of `rows`. Later ones are `rows`.

    `rank` is the position among them of the last gap up to each date.
    """

    dates: Int[Array, " room"]
    count: Int[Array, ""]  # type: ignore[assignment]
    rows: Int[Array, ""]
    is_missing: Bool[Array, " time"]
    rank: Int[Array, " time"]

    @staticmethod
    def of(is_missing: Bool[Array, " time"], rows: Int[Array, ""], room: int) -> "Gaps":
        so_far = jnp.cumsum(is_missing)
        dates = (so_far <= jnp.arange(min(room, len(so_far)) + 1)[:, None]).sum(axis=1)
        return Gaps(
            jnp.minimum(dates, rows), so_far[-1], rows, is_missing, jnp.maximum(so_far - 1, 0)
        )

    @property
    def are_few(self) -> Bool[Array, ""]:
        return self.count**2 <= 1.5 * self.rows

    def spread(self, each: Float[Array, " room"]) -> Float[Array, " time"]:
        """A value at each gap, and zero at other dates."""
        return jnp.where(self.is_missing, each[self.rank], 0.0)

    def gathered(
        self, series: Float[Array, " time"], origin: Array | int = 0
    ) -> Float[Array, " room"]:
        """The values at the gaps, of a series that begins at a date. The rest mean nothing."""
        return series[jnp.clip(self.dates - origin, 0, len(series) - 1)]


def _partners(padded: Float[Array, " thrice"], gaps: Gaps, one: Array, other: Array) -> Array:
    """For two gaps, what multiplies each weight in their entry. Both sums are written in w."""
    s, t, size = row_at(gaps.dates, one), row_at(gaps.dates, other), len(padded) // 3
    moved, dates = window(padded, size + t - s, size), jnp.arange(size)
    return jnp.where(dates >= s, moved, 0.0) - jnp.where(dates < gaps.rows - 1 - t, moved, 0.0)


def _by_pairs(weights: Float[Array, " time"], gaps: Gaps) -> Float[Array, "room room"]:
    padded, room = jnp.pad(weights, len(weights)), len(gaps.dates)

    def row(one: Array, cells: Array) -> Array:
        def entry(other: Array, cells: Array) -> Array:
            value = (weights * _partners(padded, gaps, one, other)).sum()
            return with_row(cells, value, other * room + one)

        return lax.fori_loop(0, one + 1, entry, cells)

    return lax.fori_loop(0, gaps.count, row, jnp.zeros(room * room)).reshape(room, room)


def _gradient_by_pairs(weights: Float[Array, " time"], inverse: Array, gaps: Gaps) -> Array:
    padded = jnp.pad(weights, len(weights))

    def row(one: Array, total: Array) -> Array:
        def entry(other: Array, total: Array) -> Array:
            return total + row_at(row_at(inverse, one), other) * _partners(padded, gaps, one, other)

        return lax.fori_loop(0, gaps.count, entry, total)

    return 2 * lax.fori_loop(0, gaps.count, row, jnp.zeros_like(weights))


def _mirrored(weights: Float[Array, " time"], gaps: Gaps) -> Float[Array, " time"]:
    """v from w. The map is its own transpose."""
    size = len(weights)
    return window(jnp.pad(weights[::-1], (0, size + 1)), size + 1 - gaps.rows, size)


def _by_dates(weights: Float[Array, " time"], gaps: Gaps) -> Float[Array, "room room"]:
    size, room = len(weights), len(gaps.dates)
    w, v = (jnp.pad(each, (0, size)) for each in (weights, _mirrored(weights, gaps)))

    def add(date: Array, sums: Array) -> Array:
        return (
            sums + row_at(w, date) * window(w, date, size) - row_at(v, date) * window(v, date, size)
        )

    def earlier_gap(step: Array, carry: tuple) -> tuple:
        date, later = window(gaps.dates, one := gaps.count - 1 - step, 2)
        sums = lax.fori_loop(date, later, add, carry[0])
        row = jnp.where(jnp.arange(room) < gaps.count, gaps.gathered(sums, date), 0.0)
        return sums, with_row(carry[1], row, one)

    return lax.fori_loop(0, gaps.count, earlier_gap, (jnp.zeros(size), jnp.zeros((room, room))))[1]


def _gradient_by_dates(weights: Float[Array, " time"], inverse: Array, gaps: Gaps) -> Array:
    size = len(weights)
    both = [jnp.pad(each, (0, size)) for each in (weights, _mirrored(weights, gaps))]

    def later_gap(one: Array, carry: tuple) -> tuple:
        date, later = window(gaps.dates, one, 2)
        row = window(jnp.pad(gaps.spread(row_at(inverse, one)), (0, size)), date, size)
        # What the sum at each lag is worth. An entry off the diagonal stands twice in the matrix.
        worth = carry[0] + jnp.where(jnp.arange(size) == 0, 1.0, 2.0) * row

        def add(date: Array, totals: list) -> list:
            return [
                (
                    with_window(far, window(far, date, size) + row_at(each, date) * worth, date),
                    with_row(near, (window(each, date, size) * worth).sum(), date),
                )
                for each, (far, near) in zip(both, totals, strict=True)
            ]

        return worth, lax.fori_loop(date, later, add, carry[1])

    nothing = jnp.zeros(size), [(jnp.zeros(2 * size), jnp.zeros(size))] * 2
    of_w, of_v = (
        far[:size] + near for far, near in lax.fori_loop(0, gaps.count, later_gap, nothing)[1]
    )
    return of_w - _mirrored(of_v, gaps)


def inverse_at_gaps(
    weights: Float[Array, " time"], gaps: Gaps
) -> tuple[Float[Array, "room room"], Float[Array, ""]]:
    """The inverse of `cov * Q` at the gaps, and that matrix's log-determinant, by sweeping."""
    matrix = from_lower(lax.cond(gaps.are_few, _by_pairs, _by_dates, weights, gaps).T)
    places = jnp.arange(len(matrix))

    def eliminate(at: Array, carry: tuple) -> tuple:
        table, pivot_row, log_det = carry
        pivot, line = row_at(pivot_row, at), jnp.where(places == at, -1.0, pivot_row)
        scaled = line / pivot

        def update(index: Array, table: Array) -> Array:
            kept = jnp.where((places == at) | (index == at), 0.0, row_at(table, index))
            return with_row(table, kept - row_at(line, index) * scaled, index)

        # If the next step read its row from the table, XLA would first copy the whole of it.
        table = lax.fori_loop(0, gaps.count, update, table)
        return table, row_at(table, at + 1), log_det + jnp.log(pivot)

    swept, _, log_det = lax.fori_loop(0, gaps.count, eliminate, (matrix, matrix[0], jnp.zeros(())))
    return -swept, log_det


def log_det_gradient(
    weights: Float[Array, " time"], inverse: Float[Array, "room room"], gaps: Gaps
) -> Float[Array, " time"]:
    """The derivative of that log-determinant by each weight up to `rows`."""
    return lax.cond(gaps.are_few, _gradient_by_pairs, _gradient_by_dates, weights, inverse, gaps)
