"""Running a system forward from given states and noise."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ssjax.core.matrices.linalg import matmul, square_root
from ssjax.core.system import System
from ssjax.kernels.sample import Sample, sweep


def mean_path(system: System, sample: Sample) -> Float[Array, "time m"] | None:
    """The mean of `w` at each date, or None if it is zero."""
    direct, offset = system.obs_offset(sample.exog), system.state_offset(sample.exog)
    if offset is None and system.start.mean is None:
        return direct

    def advance(state: Array, item: tuple) -> tuple[Array, Array]:
        now = system.at(item[0])
        moved = now.transition @ state
        return moved if item[1] is None else moved + item[1][:, None], now.observe(state)[:, 0]

    first = system.first_mean(sample.exog)[:, None]
    path = sweep(advance, first, (jnp.arange(len(sample.y)), offset), sample)[1]
    return path if direct is None else path + direct


def propagate(
    system: System,
    exog: Float[Array, "time r"],
    first: Float[Array, "n paths"],
    shocks: Float[Array, "steps q paths"],
    origin: Int[Array, ""] | int = 0,
) -> tuple[Float[Array, "steps n paths"], Float[Array, "steps m paths"]]:
    """States and observations of a system in levels, from date `origin` on.

    `shocks` have unit variance: they are scaled by the square root of `noise_cov`.
    """
    state_offset, obs_offset = system.state_offset(exog), system.obs_offset(exog)
    varies = system.noise_cov.ndim == 3
    root = (jax.vmap(square_root) if varies else square_root)(system.noise_cov)

    def advance(state: Array, item: tuple) -> tuple[Array, tuple]:
        date, shock = item
        now, noise = system.at(date), matmul(root[date] if varies else root, shock)
        y = now.observe(state) + matmul(now.obs_noise, noise)
        moved = now.transition @ state + matmul(now.state_noise, noise)
        if obs_offset is not None:
            y = y + obs_offset[date][:, None]
        if state_offset is not None:
            moved = moved + state_offset[date][:, None]
        return moved, (state, y)

    return lax.scan(advance, first, (origin + jnp.arange(len(shocks)), shocks))[1]


def draw_paths(
    system: System,
    exog: Float[Array, "time r"],
    state: tuple[Float[Array, " n"], Float[Array, "n n"]],
    key: PRNGKeyArray,
    shape: tuple[int, int],
    origin: Int[Array, ""] | int = 0,
) -> Float[Array, "steps paths m"]:
    """Random paths, `shape = (steps, paths)`, from a state with this mean and covariance."""
    (steps, paths), (mean, cov) = shape, state
    noises = system.noise_cov.shape[-1]
    draws = jax.random.normal(key, (len(mean) + steps * noises, paths))
    first = mean[:, None] + matmul(square_root(cov), draws[: len(mean)])
    shocks = draws[len(mean) :].reshape(steps, noises, paths)
    return propagate(system, exog, first, shocks, origin)[1].mT
