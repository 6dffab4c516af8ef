"""Random errors of a volatility model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.core.matrices.linalg import shift_up
from ssjax.kernels.volatility.recursions import Recursion
from ssjax.kernels.volatility.shapes import Shape
from ssjax.runtime.sharing import Padded, call_shared, is_sharing, key_data, require_compiling

# A shared kernel is not optimised, and would take longer over more paths than a compile does.
_MOST_SHARED = 25_000


class Drawn(NamedTuple):
    """Errors, the variance of each given its own path, and the mean of the paths' covariances."""

    errors: Float[Array, "steps paths m"]
    variances: Float[Array, "steps paths m"]
    cov: Float[Array, "steps m m"]


def _coloured(cov: Float[Array, "m m paths"], white: Float[Array, "m paths"]) -> Array:
    """The Cholesky factor times `white`, or NaN if there is none.

    It is plain arithmetic, since two batched calls of LAPACK at once can deadlock XLA's threads.
    """
    if len(cov) == 1:
        return jnp.sqrt(cov[0]) * white
    index = np.arange(len(cov))[:, None]

    def column(rest: Array, at: Array) -> Array:
        return jnp.where(index >= at, rest[at], 0.0) / jnp.sqrt(rest[at, at])

    def eliminate(carry: tuple, at: Array) -> tuple[tuple, None]:
        rest, own, total = carry
        rest = rest - own[:, None] * own
        return (rest, column(rest, at), total + own * white[at - 1]), None

    start = cov, column(cov, jnp.zeros((), int)), jnp.zeros_like(white)
    _, last, total = lax.scan(eliminate, start, jnp.arange(1, len(cov)))[0]
    return total + last * white[-1]


def _draw(
    recursion: Recursion, constants: Array, pending: Array, shape: Shape, key: Array, paths: int
) -> Drawn:
    def impact(level: Array, cov: Array, error: Array) -> Array:
        return recursion.impact(level, cov, error, jnp.zeros_like(cov))

    def advance(pending: Array, item: tuple) -> tuple[Array, Drawn]:
        level = item[1][..., None] + pending[0]
        cov = jax.vmap(recursion.cov, -1, -1)(level)
        errors = _coloured(cov, shape.draw(jax.random.fold_in(key, item[0]), len(cov), paths))
        pending = shift_up(pending) + jax.vmap(impact, -1, -1)(level, cov, errors)
        return pending, Drawn(errors.T, jnp.diagonal(cov), cov.mean(axis=-1))

    every = jnp.broadcast_to(pending[..., None], (*pending.shape, paths))
    return lax.scan(advance, every, (jnp.arange(len(constants)), constants))[1]


def _draw_shared(data: Array, *arguments: Any, kind: str, paths: int) -> Drawn:
    return _draw(*arguments, jax.random.wrap_key_data(data, impl=kind), paths)  # type: ignore[call-arg]


def draw_errors(
    recursion: Recursion,
    constants: Float[Array, "steps *level"],
    pending: Float[Array, "lags *level"],
    shape: Shape,
    key: PRNGKeyArray,
    paths: int,
) -> Drawn:
    """A step's draws do not depend on how many steps follow it."""
    if paths > _MOST_SHARED:
        require_compiling()
    if not is_sharing():
        return _draw(recursion, constants, pending, shape, key, paths)
    (data, kind), sizes = key_data(key), {"h": (16,), "l": (2, 4, 16)}
    padded = Padded(constants, "h".ljust(constants.ndim)), Padded(pending, "l".ljust(pending.ndim))
    arguments = data, recursion.padded(), *padded, shape
    return call_shared(_draw_shared, arguments, "h", sizes, kind=kind, paths=paths)
