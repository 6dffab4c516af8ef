"""Many series with independent errors, filtered as one series for each state.

The idea is that of Jungbacker and Koopman (2015). The derivatives for the series' own matrices
then follow from the smoothed states.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ssjax.core.matrices.linalg import block_diagonal, matmul
from ssjax.core.precision import epsilon
from ssjax.kernels import lanes
from ssjax.kernels.linear.embedded.passes import Setting, Terms, backward, forward

_MOST_STATES = 16


def suits(terms: Terms) -> bool:
    """Whether the shapes allow it, and it would pay."""
    (size, count), width = terms.first.shape, terms.y.shape[1]
    is_plain = count == 1 and terms.rows.ndim == terms.noise.ndim == 2
    return is_plain and 0 < size <= _MOST_STATES and width > max(2 * size, 6)


def allows(terms: Terms) -> Bool[Array, ""]:
    """Whether the errors are independent, and none is so small that its series' squares, or its
    weight on the states, would swamp the rest."""
    size, width = len(terms.first), terms.y.shape[1]
    variances, observation = jnp.diag(terms.noise)[size:], terms.rows[size:]
    is_diagonal = (
        jnp.where(np.eye(width, size + width, size, dtype=bool), 0, terms.noise[size:]) == 0
    ).all()
    spread = jnp.diag(terms.first_cov) + jnp.diag(terms.noise)[:size] + terms.first[:, 0] ** 2
    largest = (observation**2 * spread).sum(axis=1) + (terms.y**2).mean(axis=0)
    return is_diagonal & (largest < epsilon() ** -0.35 * variances).all()


class _Collapsed(NamedTuple):
    """The smaller problem, each value's precision, and what that problem's likelihood lacks."""

    terms: Terms
    setting: Setting
    weights: Float[Array, "time m"]
    rest: Float[Array, ""]


def _collapsed(terms: Terms, setting: Setting) -> _Collapsed:
    size, dates = len(terms.first), len(terms.y)
    variances, observation = jnp.diag(terms.noise)[size:], terms.rows[size:]
    weights = setting.seen / variances
    pairs = (observation[:, :, None] * observation[:, None]).reshape(len(observation), -1)
    precision = matmul(weights, pairs).reshape(dates, size, size)
    left = jnp.concatenate([precision, matmul(weights * terms.y, observation)[..., None]], axis=2)
    # Cholesky's method, where a date with few values has pivots that are only rounding.
    roots = []
    for at in range(size):
        pivot = left[:, at, at, None]
        is_clear = pivot > 64 * epsilon() * precision[:, at, at, None]
        roots.append(
            jnp.where(is_clear, left[:, at] / jnp.sqrt(jnp.where(is_clear, pivot, 1.0)), 0.0)
        )
        left = left - roots[-1][:, :size, None] * roots[-1][:, None]
    root = jnp.stack(roots, axis=1)
    transition = jnp.broadcast_to(terms.rows[:size], (dates, size, size))
    small = terms._replace(
        rows=jnp.concatenate([transition, root[..., :size]], axis=1),
        noise=block_diagonal(terms.noise[:size, :size], jnp.eye(size)),
        y=root[..., size],
    )
    rest = (weights * terms.y**2 + setting.seen * jnp.log(variances)).sum() - (small.y**2).sum()
    return _Collapsed(
        small, setting._replace(seen=jnp.ones((dates, size), bool)), weights, -0.5 * rest
    )


def value_and_score(terms: Terms, setting: Setting) -> tuple[Float[Array, ""], Terms]:
    """The score is for every entry, also for those that have to be zero here."""
    size, observation = len(terms.first), terms.rows[len(terms.first) :]
    small, own, weights, rest = _collapsed(terms, setting)
    loglike, dates, mixing = forward(small, own)
    score, adjoints = backward(small, own, dates, mixing)

    product = jax.vmap(lanes.product)
    cov, pull = dates.state[..., :size], adjoints[..., size:]
    means = dates.state[..., size:] + product(cov, pull)
    spreads = cov + product(product(cov, adjoints[..., :size] - pull * pull.mT), cov)
    surprises = weights * (terms.y - matmul(means[..., 0], observation.T))
    weighted = weights[:, None] * observation.T
    shared = product(spreads, weighted)

    def summed(left: Array, right: Array) -> Array:
        return matmul(left.reshape(-1, left.shape[-1]).T, right.reshape(-1, right.shape[-1]))

    later = jnp.concatenate([pull[1:], jnp.zeros_like(pull[:1])])
    cross = summed(later.mT, surprises) + summed(
        means * later.mT - score.rows[:, :size].mT, weighted
    )
    errors = summed(surprises, surprises) + summed(weighted, shared) - jnp.diag(weights.sum(axis=0))
    loadings = summed(surprises, means.mT) - shared.sum(axis=0).T
    return loglike + rest, score._replace(
        rows=jnp.concatenate([score.rows[:, :size].sum(axis=0), loadings]),
        noise=jnp.block([[score.noise[:size, :size], 0.5 * cross], [0.5 * cross.T, 0.5 * errors]]),
        y=-surprises,
    )
