"""Running loops as one kernel inside a caller's program, with the members of a `vmap` side by side.

XLA's CPU runtime would dispatch each small operation of each date, and `vmap` puts its axis first,
where no vector instruction reaches it. So the loops are written for arrays that may have a further
last axis, of *lanes*, and a primitive hides them from the caller's transformations until the
program is lowered.

The caller's compiler options are not ours to set. Under the default ones a matrix product or a long
sum becomes a library call, which one kernel cannot hold, so such loops use `product` and `summed`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, Float

from ssjax.core.matrices.linalg import matmul
from ssjax.core.precision import AnyArray, usual_promotion
from ssjax.core.windows import window
from ssjax.runtime import programs

# The most terms that are written out one by one.
MOST_TERMS = 16
# The fewest of which LLVM is sure to make vector instructions. With more, what is kept of each date
# would leave the processor's cache.
_LANES = 16


def added(carry: tuple[Array, Array], term: Array) -> tuple[Array, Array]:
    """A total and its rounding error, with one more term, by Kahan's method.

    Plain sums over the dates would lose most of single precision's digits.
    """
    total, term = carry[0], term - carry[1]
    return total + term, ((total + term) - total) - term


def summed(terms: Float[Array, "k ..."]) -> Float[Array, "..."]:
    """The sum along the first axis."""
    if 0 < len(terms) <= MOST_TERMS:
        return functools.reduce(lax.add, jnp.unstack(terms))
    zero = jnp.zeros(terms.shape[1:], terms.dtype)
    return lax.scan(lambda carry, term: (added(carry, term), None), (zero, zero), terms)[0][0]


def combined(weights: Float[Array, "k *lanes"], rows: Float[Array, "k ..."]) -> Array:
    """`weights @ rows`. A long sum is a loop over groups of rows, each of which is one pass."""

    def part(first: Array | int, count: int) -> Array:
        own, those = (
            each[first : first + count] if isinstance(first, int) else window(each, first, count)
            for each in (weights, rows)
        )
        return functools.reduce(jnp.add, map(jnp.multiply, jnp.unstack(own), jnp.unstack(those)))

    if len(rows) <= MOST_TERMS:
        return part(0, len(rows))
    groups, rest = divmod(len(rows) - 1, size := MOST_TERMS // 2)
    first = part(groups * size, rest + 1)
    return lax.fori_loop(0, groups, lambda at, total: total + part(at * size, size), first)


def after(head: Array, rows: Array) -> Array:
    """The rows moved down by one, under a new first."""
    return jnp.concatenate([head[None], rows[:-1]])


def product(left: Float[Array, "a b *lanes"], right: Float[Array, "b c *lanes"]) -> Array:
    """The matrix product. With more than `MOST_TERMS` to a sum there can be no lanes."""
    if not 0 < len(right) <= MOST_TERMS:
        return matmul(left, right)
    terms = (
        lax.index_in_dim(left, at, 1) * lax.index_in_dim(right, at, 0) for at in range(len(right))
    )
    return functools.reduce(lax.add, terms)


def turned(matrix: Float[Array, "a b *lanes"]) -> Float[Array, "b a *lanes"]:
    return matrix.swapaxes(0, 1)


def in_every_lane(constant: AnyArray, scalar: Float[Array, "*lanes"]) -> AnyArray:
    """The constant, shaped to broadcast over the lanes of `scalar`."""
    return constant.reshape(constant.shape + (1,) * scalar.ndim)


class _Packing(NamedTuple):
    """How a tree lies in one vector.

    A kernel has one argument because JAX 0.10 aborts the process if XLA finds one unused.
    """

    structure: Any
    kinds: tuple[tuple[tuple[int, ...], bool], ...]

    @staticmethod
    def of(tree: Any) -> "_Packing":
        leaves, structure = jax.tree.flatten(tree)
        return _Packing(structure, tuple((leaf.shape, leaf.dtype == bool) for leaf in leaves))

    @property
    def sizes(self) -> list[int]:
        return [math.prod(shape) for shape, _ in self.kinds]

    def packed(self, tree: Any, lanes: tuple[int, ...] = ()) -> Float[Array, "k *lanes"]:
        pairs = zip(jax.tree.leaves(tree), self.sizes, strict=True)
        return jnp.concatenate([leaf.reshape((size, *lanes)) for leaf, size in pairs], dtype=float)

    def unpacked(self, vector: Float[Array, "k *lanes"]) -> Any:
        parts = zip(lax.split(vector, self.sizes), self.kinds, strict=True)
        return self.structure.unflatten(
            (part != 0 if is_flag else part).reshape(shape + vector.shape[1:])
            for part, (shape, is_flag) in parts
        )


class _Call(NamedTuple):
    function: Callable
    takes: _Packing
    gives: _Packing

    def in_lanes(self, vector: Float[Array, "k *lanes"]) -> Float[Array, "j *lanes"]:
        return self.gives.packed(self.function(self.takes.unpacked(vector)), vector.shape[1:])

    def for_groups(self, groups: Float[Array, "groups k *lanes"]) -> Array:
        return lax.map(self.in_lanes, groups) if len(groups) > 1 else self.in_lanes(groups[0])[None]


def _run(vectors: Float[Array, "*members k"], *, call: _Call, on_cpu: bool = False) -> Array:
    members, size = vectors.shape[:-1], sum(call.gives.sizes)
    if not (count := math.prod(members)):
        return jnp.zeros((*members, size), vectors.dtype)
    run = call.for_groups
    if on_cpu and programs.one_kernel_wanted():
        # A lone result that is large would be shared among threads, and the kernel not compile.
        pair = programs.as_one_kernel(
            jax.jit(lambda given: (call.for_groups(given), given.ravel()[:1]))
        )

        def run(groups: Array) -> Array:
            return pair(groups)[0]

    # A program may be lowered under other settings than it was traced with.
    with jax.enable_x64(vectors.dtype == np.float64), usual_promotion():
        rows = vectors.reshape(count, -1)
        if count == 1:
            return run(rows).reshape(*members, size)
        lanes = min(1 << (count - 1).bit_length(), _LANES) if on_cpu else count
        groups = jnp.concatenate([rows, rows[: -count % lanes]]).reshape(-1, lanes, rows.shape[1])
        return run(groups.mT).mT.reshape(-1, size)[:count].reshape(*members, size)


def _lowered(context: Any, vectors: Any, **static: Any) -> Any:
    """Under `shard_map` a loop's constant start would differ in type from its later values."""
    takes, gives = (
        [jax.core.ShapedArray(each.shape, each.dtype)]
        for each in (*context.avals_in, *context.avals_out)
    )
    context = context.replace(avals_in=takes, avals_out=gives)
    return mlir.lower_fun(_run, multiple_results=False)(context, vectors, **static)


def _batched(arguments: tuple, axes: tuple, *, call: _Call) -> tuple[Array, int]:
    return _kernel.bind(jnp.moveaxis(arguments[0], axes[0], 0), call=call), 0


_kernel = Primitive("ssjax_kernel")
_kernel.def_impl(_run)
_kernel.def_abstract_eval(
    lambda vectors, *, call: vectors.update(shape=(*vectors.shape[:-1], sum(call.gives.sizes)))
)
batching.primitive_batchers[_kernel] = _batched
mlir.register_lowering(_kernel, functools.partial(_lowered, on_cpu=False))
mlir.register_lowering(_kernel, functools.partial(_lowered, on_cpu=True), "cpu")


def as_kernel(function: Callable[[Any], Any], given: Any, like: Any) -> Any:
    """`function(given)`, whose arrays have the shapes of those in `like`. It has no derivatives."""
    call = _Call(function, _Packing.of(given), _Packing.of(like))
    return call.gives.unpacked(_kernel.bind(call.takes.packed(given), call=call))
