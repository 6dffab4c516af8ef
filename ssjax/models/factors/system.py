"""A factor model as a state-space system.

The *core* states are the factors with their lags, and then the errors of the quarterly series with
theirs. The whole system adds the errors of the monthly series, if those are autoregressive.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.core.matrices.linalg import block_diagonal, matmul, pad_rows
from ssjax.core.matrices.lyapunov import solve_lyapunov
from ssjax.core.system import BlockDiagonal, Dense, Start, System
from ssjax.models.factors.values import Layout, Values


class States(NamedTuple):
    """Stationary states. `shocked` places the noises in them, and `design` reads the series."""

    transition: Float[Array, "n n"]
    shocked: Float[Array, "n q"]
    first_cov: Float[Array, "n n"]
    design: Float[Array, "m n"]


def _companion(coefficients: Float[Array, "p k k"], lags: int) -> Float[Array, "n n"]:
    size = coefficients.shape[-1]
    top = pad_rows(coefficients, lags).transpose(1, 0, 2).reshape(size, lags * size)
    return jnp.concatenate([top, np.eye((lags - 1) * size, lags * size)])


def _weights(layout: Layout, lags: int) -> Float[np.ndarray, "m lags"]:
    """How much of each date goes into the value of each series."""
    weights = np.tile(np.eye(1, lags), (layout.n_series, 1))
    if layout.quarterly and lags >= len(layout.weights):
        weights[list(layout.quarterly), : len(layout.weights)] = layout.weights
    return weights


def _factor_states(values: Values, layout: Layout) -> States:
    size, lags = layout.n_factors, layout.lags
    transition, shocked = _companion(values.ar, lags), jnp.eye(lags * size, size + layout.n_series)
    shocked = shocked * (np.arange(lags * size) < size)[:, None]
    first = solve_lyapunov(transition, jnp.diag(1.0 * (jnp.arange(lags * size) < size)))
    design = _weights(layout, lags)[:, :, None] * values.loadings[:, None]
    return States(transition, shocked, first, design.reshape(layout.n_series, lags * size))


def _error_states(values: Values, layout: Layout, series: np.ndarray, lags: int) -> States:
    """The errors of these series: all those of one date, and then those of the date before."""
    count, width = len(series), layout.n_series
    each = jax.vmap(lambda ar: _companion(ar[:, None, None], lags))(values.error_ar[series])
    corner = jnp.eye(lags) * (np.arange(lags) == 0)
    first = jax.vmap(solve_lyapunov, (0, None))(each, corner) * values.variances[series, None, None]

    def apart(matrices: Float[Array, "count lags lags"]) -> Array:
        spread = matrices.transpose(1, 0, 2)[..., None] * jnp.eye(count)[:, None]
        return spread.reshape(lags * count, lags * count)

    own = 1.0 * (jnp.arange(width)[:, None] == series)
    design = (_weights(layout, lags)[:, :, None] * own[:, None]).reshape(width, lags * count)
    shocked = jnp.pad(own.T, ((0, (lags - 1) * count), (layout.n_factors, 0)))
    return States(apart(each), shocked, apart(first), design)


def _joined(groups: list[States]) -> States:
    transitions, shocked, first, designs = zip(*groups, strict=True)
    return States(
        block_diagonal(*transitions),
        jnp.concatenate(shocked),
        block_diagonal(*first),
        jnp.concatenate(designs, axis=1),
    )


class FactorSystem(System):
    """The system, with what the collapsed filter reads in its place."""

    values: Values = eqx.field(kw_only=True)
    core: States = eqx.field(kw_only=True)
    layout: Layout = eqx.field(kw_only=True, static=True)

    @property
    def core_noise(self) -> Float[Array, "n n"]:
        """The covariance of the noise that enters the core states."""
        variances = jnp.concatenate([jnp.ones(self.layout.n_factors), self.values.variances])
        return matmul(self.core.shocked * variances, self.core.shocked.T)


def factor_system(values: Values, layout: Layout) -> tuple[System, States]:
    """The whole system, and its core states. The noises are the factors' and then the series'."""
    size, width, order = layout.n_factors, layout.n_series, layout.error_order
    groups = [_factor_states(values, layout)]
    if layout.quarterly:
        lags = max(order, len(layout.weights))
        groups.append(_error_states(values, layout, np.array(layout.quarterly), lags))
    core, direct = _joined(groups), np.isin(np.arange(width), layout.monthly) & (order == 0)
    if order and len(layout.monthly):
        groups.append(_error_states(values, layout, layout.monthly, order))
    whole = _joined(groups)
    system = System(
        BlockDiagonal(tuple(Dense(each.transition) for each in groups)),
        whole.design,
        whole.shocked,
        jnp.eye(width, size + width, size) * direct[:, None],
        jnp.diag(jnp.concatenate([jnp.ones(size), values.variances])),
        obs_intercept=values.mean,
        start=Start(jnp.zeros(len(whole.first_cov)), whole.first_cov),
    )
    return system, core
