"""The composite likelihood of a dynamic correlation: that of every pair of series, added up.

The series are cut into groups, and each two groups make a tile of pairs. So the arithmetic is on
whole rows, and few pairs are counted twice only to be masked.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.core.matrices.orthogonal import vanishing
from ssjax.kernels.logarithms import log
from ssjax.kernels.volatility.recursions import Dependence
from ssjax.kernels.volatility.shapes import Spherical, Student

_GROUP = 20
# One logarithm serves the product of this many dates' determinants.
_POOLED = 16


class _Group(NamedTuple):
    """Some series' standardised errors, and what scales their part of `Q` to a correlation."""

    z: Float[Array, "*time group"]
    scale: Float[Array, "*time group"]


def _tile_terms(
    dependence: Dependence,
    shape: Spherical,
    matrices: tuple[Float[Array, "group group"], ...],
    items: tuple[_Group, _Group, Float[Array, " time"]],
    by_date: bool,
) -> Array:
    # A pair that is not counted may be a series with itself. It is given no correlation.
    counted, constant, start = matrices
    log_constant = shape.log_constant(2, 2)

    def date(q: Array, item: tuple) -> tuple[Array, Array, Array, Array]:
        """The next `Q`, and each pair's correlation, product and sum of squares."""
        (x, left), (y, right), used = item
        later = counted * (constant + dependence.news(x[:, None], y)) + dependence.beta * q
        x, y = used * x[:, None], used * y
        return later, q * (left[:, None] * right), x * y, x**2 + y**2

    def scored(det: Array, squares: Array, used: Array) -> Array:
        return counted * (used.sum() * log_constant + shape.of_squares(squares, 2) - 0.5 * log(det))

    def one_date(q: Array, item: tuple) -> tuple[Array, Array]:
        q, rho, product, total = date(q, item)
        det = 1 - rho**2
        return q, scored(det, (total - 2 * rho * product) / det, item[2]).sum()

    def pooled(carry: tuple, item: tuple) -> tuple[tuple, None]:
        q, moving, product, total = date(carry[0], item)
        rho, (_, dets, pool, slopes) = lax.stop_gradient(moving), carry
        det = 1 - rho**2
        squares = added = (total - 2 * rho * product) / det
        weight: Array | float = 1.0
        if isinstance(shape, Student):
            # The product of the t's factors `1 + squares / (nu - 2)`, kept without its 1.
            added = squares * (1 + pool * (1 / (shape.nu - 2)))
            weight = (shape.nu + 2) / (shape.nu - 2 + squares)
        slope = lax.stop_gradient((rho + weight * (product - rho * squares)) / det)
        return (q, dets * jnp.maximum(det, 0.0), pool + added, slopes + slope * moving), None

    def run(q: Array, rows: tuple) -> tuple[Array, Array]:
        zeros = jnp.zeros_like(q)
        q, det, squares, slopes = lax.scan(pooled, (q, zeros + 1, zeros, zeros), rows)[0]
        return q, scored(det, squares, rows[2]) + vanishing(slopes)

    if by_date:
        return lax.scan(one_date, counted * start, items)[1]
    runs = jax.tree.map(lambda x: x.reshape(-1, _POOLED, *x.shape[1:]), items)
    return lax.scan(run, counted * start, runs)[1]


def pair_terms(
    dependence: Dependence,
    shape: Spherical,
    z: Float[Array, "time m"],
    used: Bool[Array, " time"],
    by_date: bool,
) -> Float[Array, " terms"]:
    """Terms that add up to the log-densities of all pairs, where `z` is zero after the data.

    With `by_date` there is one for each date. Otherwise there is one for each pair and run of
    dates, so that the products of their derivatives estimate the curvature. Those are quicker, but
    have first derivatives only, and only by the correlations' weights and the `shape`.
    """
    size, constant = z.shape[1], dependence.constant
    count = -(-size // _GROUP)
    members = np.arange(count * -(-size // count)).reshape(count, -1)
    tiles = np.tril_indices(count)
    rows, columns = members[tiles[0], :, None], members[tiles[1], None]
    counted = 1.0 * ((rows > columns) & (rows < size))
    cells = np.minimum(rows, size - 1), np.minimum(columns, size - 1)

    def own(q: Array, z: Array) -> tuple[Array, Array]:
        return jnp.diag(constant) + dependence.news(z, z) + dependence.beta * q, q

    weights = used.astype(z.dtype)
    scale = weights[:, None] * jnp.sqrt(1 / lax.scan(own, jnp.ones(size), z)[1])
    groups = _Group(*(x[:, np.minimum(members, size - 1)].swapaxes(0, 1) for x in (z, scale)))

    @jax.checkpoint
    def tile(item: tuple) -> Array:
        left, right = (_Group(groups.z[at], groups.scale[at]) for at in item[0])
        return _tile_terms(dependence, shape, item[1], (left, right, weights), by_date)

    terms = lax.map(tile, (tiles, (counted, constant[cells], dependence.correlation[cells])))
    return terms.sum(axis=0) if by_date else terms.ravel()
