"""Forecasts and random paths of a Markov-switching autoregression."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ssjax.core.matrices.linalg import is_semidefinite, matmul, sandwich, solve, square_root
from ssjax.kernels.outputs import Prediction
from ssjax.kernels.regimes.hamilton import Switching, ergodic, final_histories
from ssjax.kernels.sample import ROW_CLASSES, Sample, sweep
from ssjax.runtime.sharing import call_shared, is_sharing, key_data, size_class

# Steps that turn a start with the right covariances into one with the right shape too.
_BURN_IN = 200


class _Moments(NamedTuple):
    """The expectations of 1, `Z` and `Z Z'` over each regime, for the latest deviations `Z`."""

    chance: Float[Array, " k"]
    first: Float[Array, "k lags"]
    second: Float[Array, "k lags lags"]


def _companions(process: Switching) -> Float[Array, "k lags lags"]:
    regimes, order = process.ar.shape
    if not order:
        return jnp.zeros((regimes, 1, 1))
    shift = np.broadcast_to(np.eye(order - 1, order), (regimes, order - 1, order))
    return jnp.concatenate([process.ar[:, None], shift], axis=1)


def _next_moments(process: Switching, now: _Moments) -> _Moments:
    """The recursion of a Markov jump linear system (Costa, Fragoso and Marques 2005)."""
    chance, first, second = (
        matmul(process.transition.T, part.reshape(len(part), -1)).reshape(part.shape)
        for part in now
    )
    companions = _companions(process)
    corner = np.eye(1, second[0].size).reshape(second[0].shape)
    noise = (chance * process.variance)[:, None, None] * corner
    return _Moments(
        chance, (companions * first[:, None]).sum(axis=-1), sandwich(companions, second) + noise
    )


def switching_forecast(process: Switching, sample: Sample, steps: int) -> Prediction:
    """The exact mean and variance of the `steps` rows from `sample.length` on."""
    if is_sharing():
        return _shared(switching_forecast, process, sample, steps)
    origin, regimes = sample.length, len(process.transition)
    assert origin is not None
    end, chances, recent = final_histories(process, sample)
    first = chances[:, None] * recent
    parts = chances, first, first[:, :, None] * recent[:, None]
    start = _Moments(*(part.reshape(regimes, -1, *part.shape[1:]).sum(axis=1) for part in parts))

    def advance(now: _Moments, item: tuple) -> tuple[_Moments, tuple]:
        date, level = item
        later = _next_moments(process, now)
        deviation = later.first[:, 0]
        mean = level[0] + (later.chance * (level - level[0]) + deviation).sum()
        gap = level - mean
        variance = (later.chance * gap**2 + 2 * gap * deviation + later.second[:, 0, 0]).sum()
        held = jax.tree.map(lambda new, old: jnp.where(date >= end, new, old), later, now)
        return held, (mean, variance)

    items = (jnp.arange(len(sample.y)), process.level)
    moments = sweep(advance, start, items, sample.replace(length=origin + steps))[1]
    mean, variance = (lax.dynamic_slice_in_dim(rows, origin, steps) for rows in moments)
    return Prediction(mean[:, None], variance[:, None, None], jnp.ones((steps, 1), bool))


class _Paths(NamedTuple):
    regime: Int[Array, " paths"]
    recent: Float[Array, "paths lags"]


def _pick(key: PRNGKeyArray, chances: Float[Array, "*paths k"], paths: int) -> Int[Array, " paths"]:
    edges = jnp.cumsum(chances, axis=-1)
    return (jax.random.uniform(key, (paths, 1)) * edges[..., -1:] >= edges[..., :-1]).sum(axis=-1)


def _next_paths(process: Switching, now: _Paths, key: PRNGKeyArray) -> _Paths:
    keys, paths = jax.random.split(key), len(now.regime)
    regime = _pick(keys[0], process.transition[now.regime], paths)
    shock = jnp.sqrt(process.variance)[regime] * jax.random.normal(keys[1], (paths,))
    latest = (_companions(process)[regime, 0] * now.recent).sum(axis=1) + shock
    return _Paths(regime, jnp.concatenate([latest[:, None], now.recent[:, :-1]], axis=1))


def _long_run_paths(process: Switching, key: PRNGKeyArray, paths: int) -> _Paths:
    """Draws with the long-run probabilities and covariances; at rest if there are no such."""
    (regimes, order), keys = process.ar.shape, jax.random.split(key, 3)
    chance = ergodic(process.transition)
    regime = _pick(keys[0], chance, paths)
    if not order:
        return _Paths(regime, jnp.zeros((paths, 1)))

    def moved(flat: Array) -> Array:
        now = _Moments(chance, jnp.zeros((regimes, order)), flat.reshape(regimes, order, order))
        return _next_moments(process, now).second.ravel()

    zero = jnp.zeros(regimes * order**2)
    second = solve(jnp.eye(len(zero)) - jax.jacfwd(moved)(zero), moved(zero)[:, None])[0]
    visited = chance[:, None, None] > 0
    cov = second.reshape(regimes, order, order) / jnp.where(visited, chance[:, None, None], 1.0)
    cov = jnp.where(visited, cov, 0.0)
    stationary = jax.vmap(is_semidefinite)(cov).all()
    root = jax.vmap(square_root)(jnp.where(stationary, cov, 0.0))
    start = _Paths(regime, (root[regime] * jax.random.normal(keys[1], (paths, 1, order))).sum(-1))

    def burn(now: _Paths, own: PRNGKeyArray) -> tuple[_Paths, None]:
        later = _next_paths(process, now, own)
        return later._replace(recent=jnp.where(stationary, later.recent, 0.0)), None

    return lax.scan(burn, start, jax.random.split(keys[2], _BURN_IN))[0]


def switching_paths(
    process: Switching, sample: Sample, key: PRNGKeyArray, steps: int, paths: int, onward: bool
) -> Float[Array, "steps paths 1"]:
    """Paths from row `sample.length` given the data if `onward`, else from row 0 given none."""
    if is_sharing():
        data, kind = key_data(key)
        return _shared(
            _paths_from, process, sample, steps, data, kind=kind, paths=paths, onward=onward
        )
    keys, regimes = jax.random.split(key, 3), len(process.transition)
    level = jnp.broadcast_to(process.level, (len(process.level), regimes))
    if onward:
        assert sample.length is not None
        end, chances, recent = final_histories(process, sample)
        history = _pick(keys[0], chances, paths)
        start = lax.fori_loop(
            end,
            sample.length,
            lambda date, now: _next_paths(process, now, jax.random.fold_in(keys[1], date)),
            _Paths(history // (len(chances) // regimes), recent[history]),
        )
        level = lax.dynamic_slice_in_dim(level, sample.length, steps)
    else:
        chances, start = ergodic(process.transition), _long_run_paths(process, keys[0], paths)

    def advance(now: _Paths, item: tuple) -> tuple[_Paths, Array]:
        now = _next_paths(process, now, item[0])
        return now, item[1][now.regime] + now.recent[:, 0]

    drawn = lax.scan(advance, start, (jax.random.split(keys[2], steps), level[:steps]))[1]
    return jnp.where(jnp.isfinite(chances.sum()), drawn, jnp.nan)[..., None]


def _paths_from(
    process: Switching, sample: Sample, data: Array, *, kind: str, **static: Any
) -> Array:
    return switching_paths(process, sample, jax.random.wrap_key_data(data, impl=kind), **static)


def _shared(
    kernel: Callable, process: Switching, sample: Sample, steps: int, *more: Array, **static: Any
) -> Any:
    ahead = size_class(steps, 64)
    sizes = {"h": ahead, "t": size_class(len(sample.y) + ahead - steps, *ROW_CLASSES)}
    arguments = process.padded(), sample.padded(), *more
    return call_shared(kernel, arguments, "h", sizes, sizes={"h": steps}, steps=ahead, **static)
