"""The data as kernels see them, and the one loop over time."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ssjax.core.node import Node

# Reverse mode keeps what each step needs. Past this many carried numbers in all, it keeps every
# sqrt(T)-th carry and recomputes the rest.
_MOST_STORED = 4_000_000


class Sample(Node):
    """Observations, with NaN where missing, and inputs.

    Rows from `length` on are padding, so that many lengths share one compiled program: there `y`
    is NaN and `exog` is finite. None means no padding. With `early_exit`, loops stop at `length`
    and padding costs nothing, but only forward-mode derivatives are possible.
    """

    y: Float[Array, "time m"]
    exog: Float[Array, "time r"]
    length: Int[Array, ""] | None = None
    early_exit: bool = eqx.field(static=True, default=False)

    @property
    def seen(self) -> Bool[Array, "time m"]:
        return ~jnp.isnan(self.y)

    @property
    def filled(self) -> Float[Array, "time m"]:
        """`y` with zeros for NaN. Masking before any arithmetic keeps gradients finite."""
        return jnp.where(self.seen, self.y, 0.0)

    def replace(self, **fields: Any) -> "Sample":
        return dataclasses.replace(self, **fields)


def padded_length(rows: int) -> int:
    """The padded length for this many rows."""
    return 160 if rows <= 160 else 1 << (rows - 1).bit_length()


def sweep(step: Callable, carry: Any, items: Any, sample: Sample) -> tuple[Any, Any]:
    """`lax.scan` of `step` over the rows of `items` that come before `sample.length`.

    The carry returned is the one at `length`, and outputs from there on are zero.
    """
    rows, length = len(jax.tree.leaves(items)[0]), sample.length
    if length is not None and sample.early_exit:
        return sweep_until(step, carry, items, length)
    carried = sum(jnp.size(leaf) for leaf in jax.tree.leaves(carry))
    if rows * carried > _MOST_STORED:
        return _sweep_in_blocks(step, carry, items, rows, rows if length is None else length)
    if length is None:
        return lax.scan(step, carry, items)
    return lax.scan(_guarded(step, length), carry, (jnp.arange(rows), items))


def _guarded(step: Callable, length: Any) -> Callable:
    def guarded(carry: Any, item: tuple) -> tuple[Any, Any]:
        live = item[0] < length
        moved, output = step(carry, item[1])
        return (
            jax.tree.map(lambda new, old: jnp.where(live, new, old), moved, carry),
            jax.tree.map(lambda value: jnp.where(live, value, jnp.zeros_like(value)), output),
        )

    return guarded


def sweep_until(step: Callable, carry: Any, items: Any, length: Array) -> tuple:
    """`sweep` as a loop that stops at `length`. It has forward-mode derivatives only."""
    return sweep_while(step, carry, items, length)[1:]


def sweep_while(
    step: Callable,
    carry: Any,
    items: Any,
    length: Array,
    holds: Callable[[Any], Any] = lambda carry: True,
    resume: tuple[Array, Any] | None = None,
) -> tuple:
    """The same for as long as the carry `holds`: the date reached, the carry and the outputs.

    `resume` is the date and the outputs at which another sweep stopped.
    """
    rows = len(jax.tree.leaves(items)[0])

    def row(date: Any) -> Any:
        return jax.tree.map(lambda item: _row(item, date), items)

    step = jax.jit(step, inline=True)  # so that finding the outputs' shapes does not trace it twice
    if resume is None:
        shapes = step.eval_shape(carry, row(0))[1]
        empty = jax.tree.map(lambda leaf: jnp.zeros((rows, *leaf.shape), leaf.dtype), shapes)
        resume = (jnp.zeros((), int), empty)

    def advance(state: tuple) -> tuple:
        date, before, outputs = state
        moved, output = step(before, row(date))
        return date + 1, moved, jax.tree.map(partial(_with_row, date=date), outputs, output)

    end = jnp.minimum(length, rows)
    start = (resume[0], carry, resume[1])
    return lax.while_loop(lambda state: (state[0] < end) & holds(state[1]), advance, start)


def _row(rows: Array, date: Array) -> Array:
    return lax.dynamic_index_in_dim(rows, date, keepdims=False, allow_negative_indices=False)


def _with_row(rows: Array, row: Array, date: Array) -> Array:
    return lax.dynamic_update_index_in_dim(rows, row, date, 0, allow_negative_indices=False)


def _sweep_in_blocks(step: Callable, carry: Any, items: Any, rows: int, length: Any) -> tuple:
    size = math.isqrt(rows - 1) + 1
    dates = np.arange(-(-rows // size) * size).reshape(-1, size)
    blocks = jax.tree.map(lambda item: jnp.asarray(item)[np.minimum(dates, rows - 1)], items)
    guarded = jax.checkpoint(_guarded(step, length), prevent_cse=False)
    block = jax.checkpoint(lambda state, item: lax.scan(guarded, state, item), prevent_cse=False)
    carry, outputs = lax.scan(block, carry, (jnp.asarray(dates), blocks))
    return carry, jax.tree.map(lambda out: out.reshape(dates.size, *out.shape[2:])[:rows], outputs)
