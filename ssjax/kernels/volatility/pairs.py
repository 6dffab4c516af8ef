"""The composite likelihood of a dynamic correlation: that of every pair of series, added up.

The series are cut into groups, and each two groups make a tile of pairs. So the arithmetic is on
whole rows, and few pairs are counted twice only to be masked.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.kernels.logarithms import log
from ssjax.kernels.volatility.recursions import Dependence
from ssjax.kernels.volatility.shapes import Spherical, Student

_GROUP = 20
# One logarithm serves the product of this many dates' determinants.
_POOLED = 16


def pair_terms(
    dependence: Dependence,
    shape: Spherical,
    z: Float[Array, "time m"],
    used: Bool[Array, " time"],
    by_date: bool,
) -> Float[Array, " terms"]:
    """Terms that add up to the log-densities of all pairs, where `z` is zero after the data.

    With `by_date` there is one for each date. Otherwise there is one for each pair and run of
    dates, so that the products of their derivatives estimate the curvature.
    """
    size = z.shape[1]
    groups = -(-size // _GROUP)
    members = np.arange(groups * -(-size // groups)).reshape(groups, -1)
    first, second = (members[each] for each in np.tril_indices(groups))
    counted = (first[:, :, None] > second[:, None]) & (first[:, :, None] < size)
    first, second = np.minimum(first, size - 1), np.minimum(second, size - 1)
    cells = first[:, :, None], second[:, None]
    constant, log_constant = dependence.constant, shape.log_constant(2, 2)

    def own(q: Array, z: Array) -> tuple[Array, Array]:
        return jnp.diag(constant) + dependence.news(z, z) + dependence.beta * q, q

    scale = lax.rsqrt(lax.scan(own, jnp.ones(size), z)[1])
    constant = jnp.where(counted, constant[cells], 0.0)

    def date(q: Array, item: tuple) -> tuple[Array, Array, Array]:
        """The next `Q`, the determinant of each pair's correlation, and its quadratic form."""
        x, y, left, right, is_used = item
        x, y = x[:, :, None], y[:, None]
        rho = q * (left[:, :, None] * right[:, None])
        det = jnp.where(is_used, jnp.maximum(1 - rho**2, 0.0), 1.0)
        squares = jnp.where(is_used, x**2 + y**2 - 2 * rho * (x * y), 0.0) / det
        return constant + counted * dependence.news(x, y) + dependence.beta * q, det, squares

    def tiled(rows: tuple) -> tuple:
        z, scale, used = rows
        return z[..., first], z[..., second], scale[..., first], scale[..., second], used

    def scored(det: Array, squares: Array, used: Array) -> Array:
        terms = used.sum() * log_constant + shape.of_squares(squares, 2) - 0.5 * log(det)
        return jnp.where(counted, terms, 0.0)

    def one_date(q: Array, rows: tuple) -> tuple[Array, Array]:
        q, det, squares = date(q, tiled(rows))
        return q, scored(det, squares, rows[2]).sum()

    def pooled(carry: tuple, item: tuple) -> tuple[tuple, None]:
        q, det, squares = date(carry[0], item)
        if isinstance(shape, Student):
            # The product of the t's factors `1 + squares / (nu - 2)`, kept without its 1.
            squares = squares * (1 + carry[2] * (1 / (shape.nu - 2)))
        return (q, carry[1] * det, carry[2] + squares), None

    def run(q: Array, rows: tuple) -> tuple[Array, Array]:
        q, det, squares = lax.scan(pooled, (q, jnp.ones_like(q), jnp.zeros_like(q)), tiled(rows))[0]
        return q, scored(det, squares, rows[2])

    start, items = jnp.where(counted, dependence.correlation[cells], 0.0), (z, scale, used)
    if by_date:
        return lax.scan(jax.checkpoint(one_date, prevent_cse=False), start, items)[1]
    items = jax.tree.map(lambda x: x.reshape(-1, _POOLED, *x.shape[1:]), items)
    return lax.scan(run, start, items)[1]
