"""Householder reductions as plain arithmetic, differentiated with the reflections held still.

A triangular factor has no derivative where its matrix loses rank. What is returned here is `Q' A`
for the orthogonal `Q` of the present values, taken as a constant. So its derivative `Q' dA` always
exists, and is not triangular: callers use the whole array, of which only `A' A` matters.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ssjax.core.matrices.linalg import matmul, pad_rows

_LARGEST_LOOPED = 64


@jax.custom_jvp
def vanishing(value: Array) -> Array:
    """Zeros that have the derivatives of `value`."""
    return jnp.zeros_like(value)


vanishing.defjvp(lambda primals, tangents: (vanishing(primals[0]), tangents[0]))


def _reflect(rows: Float[Array, "a b"], column: Float[Array, " a"], head: Array) -> Array:
    """Mix the rows from `head` on so that `column` would be zero below it, and not negative at it.

    The row with the largest entry goes first, which keeps small rows accurate beside large ones
    (Powell and Reid 1969).
    """
    positions = jnp.arange(len(rows))
    column = jnp.where(positions >= head, lax.stop_gradient(column), 0.0)
    largest = jnp.maximum(jnp.argmax(jnp.abs(column)), head)
    is_head, is_largest = (positions == head)[:, None], (positions == largest)[:, None]

    def swapped(array: Array) -> Array:
        return jnp.where(is_head, array[largest], jnp.where(is_largest, array[head], array))

    pivot = column[largest]
    unit = swapped(column[:, None]) / jnp.where(pivot == 0, 1.0, pivot)
    norm = jnp.sqrt(jnp.maximum((unit**2).sum(), 1.0))
    normal, rows = jnp.where(is_head, 1 + norm, unit), swapped(rows)
    rows = rows - normal * ((normal * rows).sum(axis=0) / (norm * (1 + norm)))
    return jnp.where(is_head & (pivot >= 0), -rows, rows)


def triangularise(
    array: Float[Array, "a b"], count: int, band: int | None = None
) -> Float[Array, "a b"]:
    """`Q' array`, with its first `count` columns upper triangular and no negative diagonal.

    `band` promises that those columns are zero from more than that many rows below the diagonal.
    Each reflection then touches `band + 1` rows.
    """
    height = len(array)
    window = height if band is None else min(band + 1, height)

    def eliminate(whole: Array, index: Array) -> tuple[Array, None]:
        top = jnp.minimum(index, height - window)
        rows = whole if window == height else lax.dynamic_slice_in_dim(whole, top, window)
        rows = _reflect(rows, rows[:, index], index - top)
        if window < height:
            rows = lax.dynamic_update_slice_in_dim(whole, rows, top, 0)
        return rows, None

    if count:
        array = lax.scan(eliminate, array, jnp.arange(count))[0]
    below = np.arange(array.shape[1]) < np.minimum(np.arange(height), count)[:, None]
    return jnp.where(below, vanishing(array), array)


def upper_factor(array: Float[Array, "a b"], count: int) -> Float[Array, "a b"]:
    """The values of `triangularise`, up to the rows' signs, by the library if that is faster."""
    array = lax.stop_gradient(array)
    if count <= _LARGEST_LOOPED:
        return triangularise(array, count)
    return pad_rows(jnp.linalg.qr(array, mode="r"), len(array))


def lower_inverse(lower: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of a lower triangular matrix, by substitution."""
    size = len(lower)
    if size <= 1:
        return 1 / lower

    def substitute(inverse: Array, index: Array) -> tuple[Array, None]:
        here = jnp.arange(size) == index
        row = (here - (lower[index][:, None] * inverse).sum(axis=0)) / lower[index, index]
        return jnp.where(here[:, None], row, inverse), None

    return lax.scan(substitute, jnp.zeros_like(lower), jnp.arange(size))[0]


def controller_basis(
    transition: Float[Array, "n n"], loading: Float[Array, "n q"]
) -> Float[Array, "n n"]:
    """An orthogonal `U` that makes `[U loading, U transition U']` upper trapezoidal.

    That is the upper controller Hessenberg form (Van Dooren and Verhaegen 1985). `U` is a constant
    to differentiation.
    """
    transition, loading = lax.stop_gradient((transition, loading))
    size, width = loading.shape

    def eliminate(basis: Array, index: Array) -> tuple[Array, None]:
        moved = matmul(transition, basis[jnp.maximum(index - width, 0)][:, None])[:, 0]
        column = jnp.where(index < width, loading[:, jnp.minimum(index, width - 1)], moved)
        return _reflect(basis, (basis * column).sum(axis=1), index), None

    return lax.scan(eliminate, jnp.eye(size), jnp.arange(size))[0] if size else jnp.eye(0)


def observer_basis(
    transition: Float[Array, "n n"], observation: Float[Array, "m n"]
) -> Float[Array, "n n"]:
    """An orthogonal `U` that makes `[observation U'; U transition U']` lower trapezoidal."""
    return controller_basis(transition.T, observation.T)
