"""The likelihood of one series from its innovations, in a program that stops at the data's end.

Written on whole arrays, each sum and each derivative would be a pass over all the padding, and XLA
would repeat the roots and divisions in every one. For a few states that costs more than the filter.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ssjax.core.matrices.linalg import pad_rows
from ssjax.core.windows import BLOCK, in_whole_blocks, window, with_window
from ssjax.kernels.logarithms import log
from ssjax.kernels.outputs import LOG_2PI, Likelihood
from ssjax.kernels.products import reciprocal_root


def standardised(
    innovations: Float[Array, " dates"],
    variances: Float[Array, " dates"],
    used: Bool[Array, " time"],
    end: Int[Array, ""],
) -> Likelihood:
    """Of the `used` dates, which are all before `end`. Forward mode only."""
    size = in_whole_blocks(len(used))
    innovations, variances = (pad_rows(x, max(size, len(x))) for x in (innovations, variances))
    weights = pad_rows(used.astype(variances.dtype), size)  # numbers load faster than booleans

    def block(at: Array, carry: tuple) -> tuple:
        (errors, log_var, squares, logs), first = carry, at * BLOCK
        is_used = window(weights, first, BLOCK) > 0
        variance = jnp.where(is_used, window(variances, first, BLOCK), 1.0)
        error = jnp.where(is_used, window(innovations, first, BLOCK), 0.0)
        errors = with_window(errors, error * reciprocal_root(variance), first)
        log_var = with_window(log_var, log(variance), first)
        squares += window(errors, first, BLOCK) ** 2
        return errors, log_var, squares, logs + window(log_var, first, BLOCK)

    empty = jnp.zeros(size), jnp.zeros(size), jnp.zeros(BLOCK), jnp.zeros(BLOCK)
    errors, log_var, squares, logs = lax.fori_loop(0, -(-end // BLOCK), block, empty)
    count = used.sum()
    rest = -0.5 * (count * LOG_2PI + logs.sum())
    return Likelihood(rest, squares.sum(), count, errors[:, None], log_var[:, None])
