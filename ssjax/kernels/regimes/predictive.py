"""The predictive law of a Markov-switching autoregression, which is normal given the regimes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.core.matrices.linalg import matmul, sandwich
from ssjax.kernels.laws import Mixture, Scaled
from ssjax.kernels.regimes.hamilton import Switching, final_histories
from ssjax.kernels.sample import Sample


def switching_law(
    process: Switching, sample: Sample, key: PRNGKeyArray, steps: int, paths: int
) -> Mixture:
    """A component for each regime or, with lags, for each of many paths of regimes.

    Those paths share out the weight of each history and first regime, so the first step is exact.
    """
    assert sample.length is not None
    (regimes, order), transition = process.ar.shape, process.transition
    end, chances, recent = final_histories(process, sample)
    level = jnp.broadcast_to(process.level, (len(process.level), regimes))
    level = lax.dynamic_slice_in_dim(level, sample.length, steps)
    if not order:

        def spread(now: Array, _: None = None) -> tuple[Array, Array]:
            return (later := matmul(now[None], transition)[0]), later

        chances = lax.fori_loop(end, sample.length, lambda _, now: spread(now)[0], chances)
        weights = lax.scan(spread, chances, length=steps)[1]
        return Mixture(Scaled(level[..., None], jnp.sqrt(process.variance)[:, None]), weights, True)

    cases = len(chances) * regimes
    copies = max(paths // cases, 1)
    history, first = np.divmod(np.arange(cases * copies) % cases, regimes)
    weights = chances[history] * transition[history // (len(chances) // regimes), first] / copies
    shift = np.broadcast_to(np.eye(order - 1, order), (regimes, order - 1, order))
    companions = jnp.concatenate([process.ar[:, None], shift], axis=1)
    edges, corner = jnp.cumsum(transition, axis=1), np.eye(1, order**2).reshape(1, order, order)

    def advance(carry: tuple, date: Array) -> tuple[tuple, tuple]:
        regime, mean, cov = carry
        mean = (companions[regime] * mean[:, None]).sum(axis=-1)
        cov = sandwich(companions[regime], cov) + process.variance[regime, None, None] * corner
        chance = jax.random.uniform(jax.random.fold_in(key, date - end), (len(regime), 1))
        later = (chance >= edges[regime, :-1]).sum(axis=1)
        return (later, mean, cov), (regime, mean[:, 0], cov[:, 0, 0])

    start = jnp.asarray(first, int), recent[history], jnp.zeros((len(first), order, order))
    start = lax.fori_loop(end, sample.length, lambda date, now: advance(now, date)[0], start)
    regime, mean, variance = lax.scan(advance, start, sample.length + jnp.arange(steps))[1]
    location: Float[Array, "steps k"] = mean + jnp.take_along_axis(level, regime, axis=1)
    exact = (np.arange(steps) == 0) & (end == sample.length)
    return Mixture(Scaled(location[..., None], jnp.sqrt(variance)[..., None]), weights[None], exact)
