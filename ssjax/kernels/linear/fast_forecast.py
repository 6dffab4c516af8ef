"""Forecasts from the end of the Chandrasekhar recursions, at a cost that is linear in the states.

With no more data, the state's covariance changes at each step by a matrix of low rank: it gains
the share of the last innovation, and loses the change that the filter was about to make. So each
covariance is a running sum over two responses, and no covariance of the states is formed.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ssjax.core.matrices.linalg import matmul, whitener
from ssjax.core.polynomials import by_series
from ssjax.core.system import System
from ssjax.kernels.linear.chandrasekhar import filter_columns, first_gains
from ssjax.kernels.linear.fast import centred_differences, degrees
from ssjax.kernels.linear.propagation import mean_path
from ssjax.kernels.outputs import Prediction
from ssjax.kernels.sample import Sample


def fast_forecast(form: System, sample: Sample, steps: int) -> Prediction:
    """For a stationary form with one degree of difference, and data with nothing missing."""
    origin, width, skipped = sample.length, form.n_series, degrees(form)[0]
    assert origin is not None
    longer = sample.replace(length=origin + steps)
    columns = centred_differences(form, longer)[skipped:, :, None]
    extent = Sample(columns[..., 0], columns[:, 0, :0], origin - skipped, sample.early_exit)
    _, state, (cov, linked, factor, backward) = filter_columns(
        form, first_gains(form), columns, extent
    )

    def rows(path: Array | None, first: Array, count: int) -> Array:
        if path is None:
            return jnp.zeros((count, width))
        return lax.dynamic_slice_in_dim(path, first, count)

    # The columns are the mean, then the responses to what is gained and to what is lost.
    gained = whitener(cov)[0].T
    lost = gained if backward is None else whitener(backward)[0].T
    is_mean = np.arange(1 + 2 * width) == 0
    means = rows(mean_path(form, longer), origin, steps)[..., None] * is_mean
    first = jnp.concatenate([form.observe(state), matmul(cov, gained), jnp.zeros_like(cov)], axis=1)
    states = jnp.concatenate(
        [form.transition @ state, matmul(linked, gained), matmul(factor, lost)], axis=1
    )

    regression = form.regression_offset(sample.exog)
    past = rows(sample.filled, origin - skipped, skipped) - rows(
        regression, origin - skipped, skipped
    )
    weights = by_series(form.difference or [(1.0,)] * width)[..., None]

    def advance(carry: tuple, mean: Array) -> tuple[tuple, Array]:
        seen, states, recent = carry
        level = seen + mean
        for lag in np.flatnonzero(weights.any(axis=(1, 2)))[1:]:
            level = level - weights[lag] * recent[-lag]
        recent = jnp.concatenate([recent, level[None]])[1:]
        return (form.observe(states), form.transition @ states, recent), level

    levels = lax.scan(advance, (first, states, past[..., None] * is_mean), means)[1]
    gains, losses = levels[..., 1 : 1 + width], levels[..., 1 + width :]
    changes = matmul(gains, gains.mT) - matmul(losses, losses.mT)
    covs = lax.scan(lambda total, change: (total + change,) * 2, jnp.zeros_like(cov), changes)[1]
    mean = levels[..., 0] + rows(regression, origin, steps)
    return Prediction(mean, covs, jnp.ones(mean.shape, bool))
