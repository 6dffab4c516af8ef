"""The law of each date of a Markov-switching autoregression, given the earlier dates."""

import itertools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ssjax.core.matrices.linalg import delay
from ssjax.kernels.laws import Mixture, Scaled
from ssjax.kernels.outputs import Prediction
from ssjax.kernels.regimes.hamilton import Switching, ergodic
from ssjax.kernels.sample import Sample, sweep


def switching_laws(process: Switching, sample: Sample) -> tuple[Prediction, Mixture]:
    """A normal component for each history of regimes. Dates with a missing lag have no law."""
    (regimes, order), transition, memory = process.ar.shape, process.transition, process.memory
    # A row for each history, with the newest regime first.
    history = np.array(list(itertools.product(range(regimes), repeat=memory + 1)))
    level = jnp.broadcast_to(process.level, (len(sample.y), regimes))
    deviations = jnp.where(sample.seen, sample.filled - level, 0.0)
    location, known = level[:, history[:, 0]], jnp.ones(sample.y.shape, bool)
    for lag in range(1, order + 1):
        earlier = delay(deviations, lag)[:, history[:, min(lag, memory)]]
        location += process.ar[history[:, 0], lag - 1] * earlier
        known &= delay(sample.seen, lag)
    variance, move = process.variance[history[:, 0]], transition[history[:, 1], history[:, 0]]
    logs = -0.5 * (jnp.log(variance) + (sample.filled - location) ** 2 / variance)

    def extended(past: Array) -> Array:
        return move * jnp.tile(past, regimes)

    def advance(past: Array, density: Array) -> tuple[Array, Array]:
        joint = jnp.log(prior := extended(past)) + density
        now = jnp.exp(joint - joint.max()).reshape(-1, regimes).sum(axis=1)
        return now / now.sum(), prior

    first = ergodic(transition)[history[::regimes, -2]]
    for lag in range(memory - 1):
        first *= transition[history[::regimes, lag + 1], history[::regimes, lag]]
    weights = sweep(advance, first, jnp.where(known & sample.seen, logs, 0.0), sample)[1]
    mean = (weights * location).sum(axis=1, keepdims=True)
    spread = (weights * (variance + (location - mean) ** 2)).sum(axis=1)
    law = Scaled(location[..., None], jnp.sqrt(variance)[:, None])
    return Prediction(mean, spread[:, None, None], known), Mixture(law, weights, True)
