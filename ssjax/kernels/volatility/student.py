"""Student's t distribution scaled to unit variance, accurate up to its normal limit."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ssjax.kernels.outputs import LOG_2PI

_SHIFT = 16


def _log_gamma_ratio(x: Array) -> Array:
    """`log(Gamma(x + 1/2) / (Gamma(x) sqrt(x)))`, which a difference of logs loses for large `x`.

    It is the asymptotic series at `x + 16`, brought down by the recurrence.
    """
    r = 1 / (x + _SHIFT)
    series = r * (-1 / 8 + r**2 * (1 / 192 + r**2 * (-1 / 640 + r**2 * 17 / 14336)))
    steps = jnp.log1p(0.5 / (x[..., None] + np.arange(_SHIFT))).sum(axis=-1)
    return series + 0.5 * jnp.log1p(_SHIFT / x) - steps


def student_terms(
    nu: Float[Array, ""], errors: Float[Array, "time m"], counts: Int[Array, " time"]
) -> Float[Array, " time"]:
    """The log-density of each row of uncorrelated errors, of which `counts` are in use."""
    earlier = np.arange(errors.shape[1])
    each = _log_gamma_ratio((nu + earlier) / 2) + 0.5 * (
        jnp.log1p((earlier + 2) / (nu - 2)) - LOG_2PI
    )
    constants = jnp.where(counts[:, None] > earlier, each, 0.0).sum(axis=1)
    return constants - 0.5 * (nu + counts) * jnp.log1p((errors**2).sum(axis=1) / (nu - 2))


def mean_size(nu: Float[Array, ""] | None) -> Float[Array, ""]:
    """`E|z|`. With None for the degrees of freedom, `z` is normal."""
    normal = math.sqrt(2 / math.pi)
    if nu is None:
        return jnp.asarray(normal)
    return normal * jnp.sqrt((nu - 2) * nu) / (nu - 1) * jnp.exp(_log_gamma_ratio(nu / 2))


def draw(
    key: PRNGKeyArray, nu: Float[Array, ""] | None, paths: int, width: int
) -> Float[Array, "paths width"]:
    """Vectors with an identity covariance: multivariate t, or normal if `nu` is None."""
    first, second = jax.random.split(key)
    normal = jax.random.normal(first, (paths, width))
    if nu is None:
        return normal
    return normal * jnp.sqrt((nu / 2 - 1) / jax.random.gamma(second, nu / 2, (paths, 1)))
