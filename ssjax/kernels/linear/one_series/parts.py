"""What the fast smoothers share. Each form is the one that XLA compiles to the tightest loop."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ssjax.core.matrices.linalg import looped_whitener, matmul
from ssjax.core.precision import AnyArray
from ssjax.kernels.linear.recursion import data_columns
from ssjax.kernels.sample import sweep_while
from ssjax.kernels.storing import stored

# Beside an innovation's variance, the most that normal equations may leave an unknown value.
WIDEST = 1e6

Read = Callable[[Float[Array, "n c"], Float[Array, "q c"]], Float[Array, "k c"]]
# Variances, and then the covariances of some blocks.
Spread = tuple[Array, ...]


class Wanted(NamedTuple):
    """What is to be estimated: `rows[0] @ state + rows[1] @ noise`, or else everything.

    Everything is the state, the noise, what that adds to the next state and to the observation,
    the signal, and the observation. The first two may come with their whole covariances.
    """

    rows: tuple[Float[Array, "*time k n"], Float[Array, "*time k q"]] | None
    state_cov: bool = False
    noise_cov: bool = False


class Moments(NamedTuple):
    """Of what is `Wanted`, given the whole sample."""

    mean: Float[Array, "time k"]
    var: Float[Array, "time k"]
    covs: tuple[Float[Array, "time a a"], ...]
    trusted: Bool[Array, ""]


class Records(NamedTuple):
    """Everything that can be `Wanted`, in a row for each date: the means, the variances, and then
    the noises' covariance if it is wanted. Both arrays may have idle columns."""

    rows: Float[Array, "time k"]
    state_cov: Float[Array, "time n w"] | None
    trusted: Bool[Array, ""]


def inner(row: Float[Array, " n"], columns: Float[Array, "n c"]) -> Float[Array, " c"]:
    return matmul(row[None], columns)[0]


def outer(left: Float[Array, " a"], right: Float[Array, " b"]) -> Float[Array, "a b"]:
    return left[:, None] * right


def room_for(shape: tuple[int, ...]) -> Array:
    """Zeros. XLA writes them one by one unless they are kept flat."""
    count = math.prod(shape)
    filled = stored(partial(jnp.full, count))
    return (filled(jnp.zeros(())) if count else jnp.zeros(0)).reshape(shape)


def room_for_outputs(step: Any, carry: Any, items: Any) -> tuple:
    """Zeros for what a jitted step gives at every date."""
    shapes = step.eval_shape(carry, jax.tree.map(lambda each: each[0], items))[1]
    rows = len(jax.tree.leaves(items)[0])
    return jax.tree.map(lambda leaf: room_for((rows, *leaf.shape)), shapes)


def sweep_between(
    step: Callable,
    carry: Any,
    items: Any,
    first: Array | int,
    end: Array,
    kept: tuple = (),
    backward: bool = False,
) -> tuple[Any, tuple]:
    """`sweep_while` for a step that gives a tuple, whose first few parts go into those `kept`."""
    step = jax.jit(step, inline=True)
    outputs = (*kept, *room_for_outputs(step, carry, items)[len(kept) :])
    resume = (jnp.asarray(first, int), outputs)
    return sweep_while(step, carry, items, end, resume=resume, backward=backward)[1:]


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
    diagonals = [np.array(True), *(np.eye(len(each), each.shape[1]) > 0 for each in spread[1:])]
    floors = (np.where(is_variance, 0.0, -np.inf) for is_variance in diagonals)
    return tuple(jnp.where(a < floor, floor, a) for a, floor in zip(spread, floors, strict=True))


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
