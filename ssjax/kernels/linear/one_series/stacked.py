"""The smoother for few states and many gaps, whose cost does not depend on their number.

The state and the noise are stacked into one vector, which the series shows with no further error.
A date is then a dozen products of square matrices, none of them transposed, and all of a width that
fills the processor's vectors. The diffuse constants are further columns, as in `smoother`.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.core.matrices.linalg import block_diagonal, matmul, pad_rows
from ssjax.core.system import System
from ssjax.kernels.linear.accuracy import as_loss
from ssjax.kernels.linear.one_series.parts import (
    WIDEST,
    Moments,
    Read,
    Spread,
    estimated_columns,
    gram_of,
    inner,
    moments_of,
    not_negative,
    outer,
    sweep_back,
)
from ssjax.kernels.linear.recursion import data_columns
from ssjax.kernels.sample import Sample, sweep


def _rounded(size: int) -> int:
    return size if size <= 2 else -(-size // 4) * 4


def stacked_moments(
    system: System, sample: Sample, read: Read, blocks: tuple[slice, ...]
) -> Moments:
    """The moments of `read(state, noise)`, for a system in levels."""
    (size, noises), (mean, cov, diffuse) = system.state_noise.shape, system.start
    assert mean is not None and cov is not None and diffuse is not None
    assert sample.length is not None
    width, count = _rounded(size + noises), _rounded(1 + diffuse.shape[1])

    def square(matrix: Array) -> Float[Array, "p p"]:
        return pad_rows(pad_rows(matrix, width).T, width).T

    moves = square(jnp.concatenate([system.transition.dense(), system.state_noise], axis=1))
    row = pad_rows(jnp.concatenate([system.observation[0], system.obs_noise[0]]), width)
    fresh, turned = square(block_diagonal(0 * cov, system.noise_cov)), moves.T
    offset, drift = system.obs_offset(sample.exog), system.state_offset(sample.exog)
    y = (sample.filled - (0.0 if offset is None else offset))[:, 0]
    drift = None if drift is None else pad_rows(drift.T, width).T

    def advance(carry: tuple, item: tuple) -> tuple[tuple, tuple]:
        (state, cov, gram, sizes, most), (y, is_seen, drift) = carry, item
        linked = inner(row, cov)
        weight = jnp.where(is_seen, 1 / (linked @ row), 0.0)
        gain = weight * inner(linked, turned)
        surprise = y * (np.arange(count) == 0) - inner(row, state)
        moved = matmul(moves, state) + outer(gain, surprise)
        moved = moved if drift is None else moved + data_columns(drift, count)
        # In this form an error in the covariance's symmetry dies away by itself.
        spread = matmul(matmul(moves - outer(gain, row), cov), turned - outer(row, gain)) + fresh
        gram = gram + outer(weight * surprise, surprise)
        sizes = jnp.where(is_seen, jnp.maximum(sizes, (cov * np.eye(width)).sum(axis=0)), sizes)
        most = jnp.maximum(most, jnp.where(weight >= 0, weight, jnp.inf))
        return (moved, spread, gram, sizes, most), (state, cov, gain, weight, surprise)

    # Any finite variance may be added to a flat prior. This one is about that of an innovation.
    working = system.obs_cov[0, 0] + jnp.diag(system.state_cov).max()
    first = pad_rows(pad_rows(jnp.concatenate([mean[:, None], diffuse], axis=1), width).T, count).T
    cov = square(cov + working * matmul(diffuse, diffuse.T)) + fresh
    start = (first, cov, jnp.zeros((count, count)), jnp.zeros(width), jnp.zeros(()))
    (_, _, gram, sizes, most), steps = sweep(advance, start, (y, sample.seen[:, 0], drift), sample)
    is_constant = (np.arange(count) > 0) & (np.arange(count) <= diffuse.shape[1])
    mixing, widest = estimated_columns(gram, steps[-2], steps[-1], is_constant)
    trusted = (as_loss((most * (row**2 @ sizes)) ** 2) <= 1) & (widest <= WIDEST * working)

    def read_stacked(columns: Array) -> Array:
        return read(columns[:size], columns[size : size + noises])

    def retreat(later: tuple, step: tuple) -> tuple[tuple, tuple[Array, Spread]]:
        state, cov, gain, weight, surprise = step
        back = turned - outer(row, gain)
        score = matmul(back, later[0]) + outer(weight * row, surprise)
        information = matmul(matmul(back, later[1]), moves - outer(gain, row))
        information = information + outer(weight * row, row)
        state, cov = state + matmul(cov, score), cov - matmul(cov, matmul(information, cov))
        if count > 1:
            state = matmul(state, mixing)
            cov = cov + gram_of(state, is_constant)
        spread = not_negative(moments_of(read_stacked, blocks, cov))
        return (score, information), (read_stacked(state[:, :1])[:, 0], spread)

    last = (jnp.zeros_like(first), jnp.zeros_like(cov))
    means, (var, *covs) = sweep_back(retreat, last, steps, sample.length)[1]
    return Moments(means, var, tuple(covs), trusted & jnp.isfinite(means.sum() + var.sum()))
