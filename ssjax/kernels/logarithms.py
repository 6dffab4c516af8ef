"""Logarithms in plain arithmetic.

On a CPU, XLA calls the C library for each logarithm of a double, which takes as long as all the
rest of a volatility model's date. These run in vector registers, and are right to rounding error.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ssjax.runtime.sharing import is_sharing

_ROOT_HALF, _ONE, _TWO_TO_52 = np.array([0.5**0.5, 1.0, 2.0**52]).view(np.uint64)
_SHIFT = np.uint64(52)


def _series(x: Array, excess: Array) -> Array:
    """Write `x` as `2^k (1 + f)`, and sum the series of `log(1 + f) = 2 atanh(f / (2 + f))`.

    Its own derivatives are right too, as JAX can drop a custom rule when it nests them in a loop.
    """
    exponent = (lax.bitcast_convert_type(x, np.uint64) + (_ONE - _ROOT_HALF)) >> _SHIFT
    k = lax.bitcast_convert_type(exponent | _TWO_TO_52, float) - (2.0**52 + 1023)
    shrink = lax.bitcast_convert_type((np.uint64(2046) - exponent) << _SHIFT, float)
    f = jnp.where(k == 0, excess, x * shrink - 1)
    s = f / (2 + f)
    total = jnp.zeros_like(s)
    for odd in range(19, 0, -2):
        total = total * (s * s) + 2 / odd
    return jnp.where((x > 0) & (x < 1e307), k * math.log(2) + s * total, np.nan)


def _is_plain(x: Array) -> bool:
    return is_sharing() or jnp.result_type(x) != np.float64 or jnp.ndim(x) == 0


@jax.custom_jvp
def log(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """Of a positive number short of overflow. Of any other it is not finite."""
    return jnp.log(x) if _is_plain(x) else _series(x, x - 1)


@jax.custom_jvp
def log1p(x: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.log1p(x) if _is_plain(x) else _series(1 + x, x)


log.defjvps(lambda slope, _, x: slope * (1 / x))
log1p.defjvps(lambda slope, _, x: slope * (1 / (1 + x)))


def raised(x: Float[Array, "..."], power: Array) -> Float[Array, "..."]:
    """`x ** power` for `x >= 0` and a positive power, with derivatives of zero at zero."""
    return jnp.where(x == 0, 0.0, jnp.exp(power * log(jnp.where(x == 0, 1.0, x))))
