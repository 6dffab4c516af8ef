"""Conditional least squares: the errors of an innovations form started from rest."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ssjax.core.errors import InputError
from ssjax.core.matrices.linalg import delay, matmul, whitener
from ssjax.core.polynomials import by_series
from ssjax.core.system import Companion, System
from ssjax.kernels.linear.fast import centred_differences, degrees
from ssjax.kernels.outputs import Innovations, gaussian_innovations
from ssjax.kernels.sample import Sample, sweep


def conditional_innovations(system: System, sample: Sample) -> Innovations:
    """The errors given the first `d + p` observations, with all earlier errors zero.

    `d` and `p` are the degrees of the difference and autoregressive polynomials. A date whose
    differences cannot all be formed is left out, with an error of zero.
    """
    form = system.stationary_form()
    if form is None or not form.observer_form or form.obs_noise.shape[1] != form.n_series:
        raise InputError(
            "The conditional sum of squares needs a model with one error for each series, such "
            "as SARIMA or VARMAX. Use objective='exact'."
        )
    assert isinstance(form.transition, Companion)
    width, dates = form.n_series, jnp.arange(len(sample.y))
    table = by_series(form.difference or [(1.0,)] * width)
    complete = dates >= max(degrees(form))
    for lag in np.flatnonzero(table.any(axis=1)):
        complete &= (delay(sample.seen, int(lag)) | (table[lag] == 0)).all(axis=1)
    scored = complete & (jnp.cumsum(complete) > len(form.transition.feedback) // width)

    inverse, pivots = whitener(form.obs_cov)
    gain = matmul(form.cross_cov, matmul(inverse.T, inverse))
    column = form.transition.column()

    def advance(state: Array, item: tuple) -> tuple[Array, Array]:
        data, is_complete, is_scored = item
        surprise = jnp.where(is_complete, data[:, None] - form.observe(state), 0.0)
        moved = form.transition @ state + matmul(jnp.where(is_scored, gain, column), surprise)
        return moved, surprise[:, 0]

    items = (centred_differences(form, sample), complete, scored)
    surprises = sweep(advance, jnp.zeros((form.n_states, 1)), items, sample)[1]
    used = jnp.broadcast_to(scored[:, None], sample.y.shape)
    cov = jnp.broadcast_to(form.obs_cov, (len(dates), width, width))
    errors = matmul(surprises, inverse.T)
    return gaussian_innovations(sample.filled - surprises, cov, used, errors, jnp.log(pivots), used)
