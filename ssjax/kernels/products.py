"""Products of a few long rows, in the forms that XLA turns into vector instructions on CPU."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ssjax.core.matrices.linalg import from_lower, matmul
from ssjax.core.windows import row_at, window, with_window
from ssjax.runtime.sharing import is_sharing

# Past the first of these numbers of rows a loop is quicker, and past the second a library.
_MOST_SUMMED, _MOST_IN_BLOCKS = 16, 64
_BLOCK = 8


def gram_of(rows: Float[Array, "k ..."]) -> Float[Array, "k k"]:
    """The inner products of the rows."""
    flat = rows.reshape(len(rows), math.prod(rows.shape[1:]))
    if len(flat) > _MOST_SUMMED:
        is_library = is_sharing() or len(flat) > _MOST_IN_BLOCKS or not flat.size
        return matmul(flat, flat.T) if is_library else _in_blocks(flat)
    if is_sharing() or len(flat) < 2 or not flat.size:
        return _summed(flat)
    # XLA would compute each row afresh for every product, unless a branch made it store them.
    undefined = jnp.full((len(flat), len(flat)), jnp.nan, flat.dtype)
    return lax.cond(
        jnp.isnan(flat[0, 0]), lambda _: undefined, _summed if len(flat) <= 3 else _halved, flat
    )


def _summed(rows: Float[Array, "k n"]) -> Float[Array, "k k"]:
    return (rows[:, None] * rows).sum(axis=-1)


def _halved(rows: Float[Array, "k n"]) -> Float[Array, "k k"]:
    """With the products above the diagonal taken from those below it."""
    size = len(rows)
    lower = jnp.stack(
        [jnp.pad((rows[at] * rows[: at + 1]).sum(axis=1), (0, size - at - 1)) for at in range(size)]
    )
    return from_lower(lower)


def _in_blocks(rows: Float[Array, "k n"]) -> Float[Array, "k k"]:
    """A block of rows times each later row. XLA's product of two matrices is scalar code."""
    size = len(rows)
    firsts = np.minimum(np.arange(0, size, _BLOCK), size - _BLOCK)
    pairs = jnp.array([(first, at) for first in firsts for at in range(first, size)])

    def fill(table: Array, pair: Array) -> tuple[Array, None]:
        products = (window(rows, pair[0], _BLOCK) * row_at(rows, pair[1])).sum(axis=1)
        return with_window(table, products, pair[1] * size + pair[0]), None

    return from_lower(lax.scan(fill, jnp.zeros(size * size), pairs)[0].reshape(size, size))


def combination(weights: Float[Array, " k"], rows: Float[Array, "k n"]) -> Float[Array, " n"]:
    """`weights @ rows`."""
    if 0 < len(rows) <= _MOST_SUMMED // 2:
        return functools.reduce(jnp.add, (weights[at] * rows[at] for at in range(len(rows))))
    return matmul(weights[None], rows)[0]


@jax.custom_jvp
def reciprocal_root(variances: Float[Array, "*rows"]) -> Float[Array, "*rows"]:
    """XLA's own, which it would also make of `1 / sqrt`, takes three times as long."""
    return jnp.sqrt(1 / variances)


reciprocal_root.defjvps(lambda slope, root, _: slope * (-0.5 * root * root * root))
