"""Reading and writing a window of an array, at a place that a loop moves.

These are `lax.dynamic_slice_in_dim` and `lax.dynamic_update_slice_in_dim`, except under `vmap`. JAX
would turn them into a gather and a scatter, whose checks of their indices cost as much as a short
filter's step. A search has all its derivatives under `vmap`, and they share one place.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike, Int

# The fewest rows for which LLVM makes vector instructions of even a short loop body.
BLOCK = 32


def _primitive(name: str, plain: Callable, shape: Callable) -> Primitive:
    """`plain(start, *arrays, axis=...)`, which is linear in the arrays."""
    primitive = Primitive(name)

    def jvp(primals: tuple, tangents: tuple, **static: Any) -> tuple:
        slopes = map(ad.instantiate_zeros, tangents[1:])
        return primitive.bind(*primals, **static), primitive.bind(primals[0], *slopes, **static)

    def batch(arguments: tuple, axes: tuple, *, axis: int, **static: Any) -> tuple:
        if axes[0] is not None:
            return jax.vmap(partial(plain, axis=axis, **static), tuple(axes))(*arguments), 0
        pairs = list(zip(arguments[1:], axes[1:], strict=True))
        size = next(array.shape[at] for array, at in pairs if at is not None)
        arrays = (
            jnp.broadcast_to(array, (size, *array.shape))
            if at is None
            else jnp.moveaxis(array, at, 0)
            for array, at in pairs
        )
        return primitive.bind(arguments[0], *arrays, axis=axis + 1, **static), 0

    primitive.def_impl(plain)
    primitive.def_abstract_eval(shape)
    mlir.register_lowering(primitive, mlir.lower_fun(plain, multiple_results=False))
    ad.primitive_jvps[primitive], batching.primitive_batchers[primitive] = jvp, batch
    return primitive


def _read(start: Array, array: Array, *, axis: int, size: int) -> Array:
    return lax.dynamic_slice_in_dim(array, start, size, axis, allow_negative_indices=False)


def _write(start: Array, array: Array, values: Array, *, axis: int) -> Array:
    return lax.dynamic_update_slice_in_dim(array, values, start, axis, allow_negative_indices=False)


def _read_shape(_: Any, array: Any, *, axis: int, size: int) -> Any:
    return jax.core.ShapedArray((*array.shape[:axis], size, *array.shape[axis + 1 :]), array.dtype)


_read_p = _primitive("window", _read, _read_shape)
_write_p = _primitive("with_window", _write, lambda _, array, values, axis: array)


def _read_transposed(pull: Any, start: Array, array: Any, *, axis: int, size: int) -> tuple:
    zeros = jnp.zeros(array.aval.shape, array.aval.dtype)
    return None, _write_p.bind(start, zeros, ad.instantiate_zeros(pull), axis=axis)


def _write_transposed(pull: Any, start: Array, array: Any, values: Any, *, axis: int) -> tuple:
    pull, is_wanted = ad.instantiate_zeros(pull), ad.is_undefined_primal
    size = (values.aval if is_wanted(values) else values).shape[axis]
    inside = _read_p.bind(start, pull, axis=axis, size=size)
    outside = _write_p.bind(start, pull, jnp.zeros_like(inside), axis=axis)
    return None, outside if is_wanted(array) else None, inside if is_wanted(values) else None


ad.primitive_transposes[_read_p] = _read_transposed
ad.primitive_transposes[_write_p] = _write_transposed


def window(rows: Array, start: Int[ArrayLike, ""], size: int) -> Array:
    """`rows[start : start + size]`."""
    return _read_p.bind(start, rows, axis=0, size=size)


def with_window(rows: Array, values: Array, start: Int[ArrayLike, ""]) -> Array:
    """`rows` with `values` from `start` on."""
    return _write_p.bind(start, rows, values, axis=0)


def row_at(rows: Array, at: Int[ArrayLike, ""]) -> Array:
    return window(rows, at, 1)[0]


def with_row(rows: Array, row: Array, at: Int[ArrayLike, ""]) -> Array:
    return with_window(rows, row[None], at)


def in_whole_blocks(rows: int) -> int:
    """Room for so many rows, in a loop that takes `BLOCK` of them at a time."""
    return -(-rows // BLOCK) * BLOCK


def window_size(count: int) -> int:
    """Room for so many numbers. LLVM uses vector instructions from 16 on, and eight at a time."""
    return max(count, 1) if count < 6 else max(16, -(-count // 8) * 8)
