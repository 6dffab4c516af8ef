"""What the fast smoothers share. Each form is the one that XLA compiles to the tightest loop."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.core.matrices.linalg import looped_whitener, matmul
from ssjax.core.precision import AnyArray
from ssjax.kernels.linear.recursion import data_columns

# Beside an innovation's variance, the most that normal equations may leave an unknown value.
WIDEST = 1e6

Read = Callable[[Float[Array, "n c"], Float[Array, "q c"]], Float[Array, "k c"]]
# Variances, and then the covariances of some blocks.
Spread = tuple[Array, ...]


class Moments(NamedTuple):
    """Of a reading given the whole sample. `covs` are the covariances of the chosen `blocks`."""

    mean: Float[Array, "time k"]
    var: Float[Array, "time k"]
    covs: tuple[Float[Array, "time a a"], ...]
    trusted: Bool[Array, ""]


def inner(row: Float[Array, " n"], columns: Float[Array, "n c"]) -> Float[Array, " c"]:
    return matmul(row[None], columns)[0]


def outer(left: Float[Array, " a"], right: Float[Array, " b"]) -> Float[Array, "a b"]:
    return left[:, None] * right


def sweep_back(step: Callable, carry: Any, items: Any, length: Array) -> tuple[Any, Any]:
    """`sweep` from the last row of the data to the first."""
    rows = len(jax.tree.leaves(items)[0])

    def at(date: Any) -> Any:
        take = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
        return jax.tree.map(lambda item: take(item, date), items)

    def retreat(done: Array, state: tuple) -> tuple:
        moved, output = step(state[0], at(date := length - 1 - done))
        put = partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)
        return moved, jax.tree.map(lambda whole, row: put(whole, row, date), state[1], output)

    shapes = jax.eval_shape(step, carry, at(0))[1]
    empty = jax.tree.map(lambda leaf: jnp.zeros((rows, *leaf.shape), leaf.dtype), shapes)
    return lax.fori_loop(0, length, retreat, (carry, empty))


def gram_of(columns: Float[Array, "k c"], chosen: Bool[np.ndarray, " c"]) -> Float[Array, "k k"]:
    """The covariance that the chosen columns make.

    XLA vectorises a product only if its right side is not transposed, and padding forces a copy.
    """
    right = jnp.pad((columns * chosen).T, ((0, 0), (0, 4 - len(columns) % 4)))
    return matmul(columns, right)[:, : len(columns)]


def moments_of(
    read: Callable[[Array], Array], blocks: tuple[slice, ...], cov: Float[Array, "p p"]
) -> Spread:
    """The variances and blocks of a reading of a vector with this covariance."""
    linked = read(cov)
    var = matmul(linked * read(jnp.eye(len(cov))), jnp.ones((len(cov), 1)))[:, 0]
    return var, *(read(linked[at].T)[at] for at in blocks)


def not_negative(spread: Spread) -> Spread:
    """A variance that is zero can round to just below it."""
    floors = [np.where(np.eye(len(each), dtype=bool), 0.0, -np.inf) for each in spread[1:]]
    return jnp.maximum(spread[0], 0.0), *map(jnp.maximum, spread[1:], floors)


def estimated_columns(
    gram: Float[AnyArray, "c c"],
    weights: Float[Array, " time"],
    surprises: Float[Array, "time c"],
    is_unknown: Bool[AnyArray, " c"],
) -> tuple[Float[Array, "c c"], Float[Array, ""]]:
    """A change of columns that estimates some unknown values, and the largest variance of one.

    It adds their estimates to the data, which are the first column, and turns their own columns
    into a root of their covariance. A second round restores what is lost to a large level.
    """
    count = len(gram)
    gram = jnp.where(is_unknown[:, None] & is_unknown, gram, np.eye(count))
    whitener, data = looped_whitener(gram) * is_unknown, jnp.eye(1, count)[0]
    for _ in range(2):
        slope = inner(weights * matmul(surprises, data[:, None])[:, 0], surprises)
        data = data - inner(matmul(whitener, slope[:, None])[:, 0], whitener)
    return whitener.T + data_columns(data, count), (whitener**2).sum(axis=0).max()
