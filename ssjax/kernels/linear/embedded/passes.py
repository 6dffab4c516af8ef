"""The general filter and its adjoint, in as few operations a date as the algebra allows.

The backward pass is that of the disturbance smoother (Koopman and Shephard 1992). It gives the
derivative for every matrix at once, and keeps far less of each date than reverse mode would.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.core.matrices.linalg import matmul, symmetric, whitener
from ssjax.core.system import Dense, Transition

# XLA takes longer to dispatch a matrix product than to add up this many outer products.
_MOST_ADDED, _MOST_SUMMED = 6, 1000


class Terms(NamedTuple):
    """What a likelihood depends on, or its derivative with respect to each.

    `rows` has the transition above the observation, and `noise` is the covariance of what is added
    to both. `first` has the mean of the first state, then its response to each diffuse constant.
    """

    rows: Float[Array, "*time n+m n"]
    noise: Float[Array, "*time n+m n+m"]
    drift: Float[Array, "time n"] | None
    y: Float[Array, "time m"]
    first: Float[Array, "n c"]
    first_cov: Float[Array, "n n"]


class Setting(NamedTuple):
    """The transition again, with its structure, and which values and constants count.

    A value of one series that does not count may still move the state by a `forced` gain, which
    must not depend on any parameter.
    """

    transition: Transition
    seen: Bool[Array, "time m"]
    active: Bool[Array, " d"]
    forced: Float[Array, "time 1 n"] | None = None


class Dates(NamedTuple):
    """The filter's `state` is the covariance beside the columns. `weighted` has the gain's
    transpose, the innovations and the identity, each times the whitener."""

    state: Float[Array, "*time n n+c"]
    weighted: Float[Array, "*time m n+c+m"]


def product(left: Float[Array, "*time a b"], right: Float[Array, "*time b c"]) -> Array:
    if not 1 <= (inner := left.shape[-1]) <= _MOST_ADDED:
        is_small = left.shape[-2] * inner * right.shape[-1] <= _MOST_SUMMED
        return (
            (left[..., None] * right[..., None, :, :]).sum(axis=-2)
            if is_small
            else matmul(left, right)
        )
    return functools.reduce(
        jnp.add, (left[..., j, None] * right[..., j, None, :] for j in range(inner))
    )


def _dated(matrix: Array, date: Array) -> Array:
    return matrix[date] if matrix.ndim == 3 else matrix


def _moved(transition: Transition, columns: Array, transposed: bool = False) -> Array:
    if isinstance(transition, Dense):
        return product(transition.matrix.T if transposed else transition.matrix, columns)
    if not transposed:
        return transition @ columns
    return jax.linear_transpose(transition.__matmul__, columns)(columns)[0]


def forward(terms: Terms, setting: Setting) -> tuple[Float[Array, ""], Dates, Float[Array, "c c"]]:
    """The log-likelihood less its constant, the dates, and how to mix their columns.

    Mixed so, the first column has the best constants, and each other is a unit error in them.
    """
    (size, count), width = terms.first.shape, terms.y.shape[1]
    is_mean = np.arange(size + count) == size

    def advance(state: Array, item: tuple) -> tuple:
        date, y, seen, drift, forced = item
        transition, observation = setting.transition.at(date), _dated(terms.rows, date)[size:]
        noise = _dated(terms.noise, date)
        moved, read = _moved(transition, state), product(observation, state)
        spread = _moved(transition, jnp.concatenate([moved, read])[:, :size].T) + noise[:size]
        cov = product(read[:, :size], observation.T) + noise[size:, size:]
        root = whitener(cov, seen)[0]
        errors = y[:, None] * is_mean[size:] - read[:, size:]
        weighted = product(
            root, jnp.concatenate([-spread[:, size:].T, errors, np.eye(width)], axis=1)
        )
        later = jnp.concatenate([symmetric(spread[:, :size]), moved[:, size:]], axis=1)
        later -= product(weighted[:, :size].T, weighted[:, :-width])
        if forced is not None:
            half = spread[:, size:] - 0.5 * cov * forced.T
            later += forced.T * jnp.concatenate([-half.T, errors], axis=1) - half * jnp.pad(
                forced, ((0, 0), (0, count))
            )
        return later if drift is None else later + drift[:, None] * is_mean, Dates(state, weighted)

    first = jnp.concatenate([terms.first_cov, terms.first], axis=1)
    items = (jnp.arange(len(terms.y)), terms.y, setting.seen, terms.drift, setting.forced)
    dates: Dates = lax.scan(advance, first, items)[1]
    roots = jnp.diagonal(dates.weighted[..., -width:], axis1=1, axis2=2)
    value, mixing = -2 * jnp.log(jnp.where(setting.seen, roots, 1.0)).sum(), jnp.ones((1, 1))
    errors = dates.weighted[..., size:-width].reshape(-1, count)
    if count > 1:
        gram = matmul(errors.T, errors)
        root, pivots = whitener(gram[1:, 1:], setting.active)
        constants = -product(root.T, product(root, gram[1:, :1]))
        mixing = jnp.block([[jnp.eye(1, count)], [constants, root.T]])
        value += jnp.log(pivots).sum()
    return -0.5 * (value + (product(errors, mixing[:, :1]) ** 2).sum()), dates, mixing


class Adjoints(NamedTuple):
    """The `score`, and each date's derivatives for its state: twice that for the covariance,
    beside those for the columns."""

    score: Terms
    states: Float[Array, "time n n+c"]


def backward(terms: Terms, setting: Setting, dates: Dates, mixing: Array) -> Adjoints:
    size, count = terms.first.shape
    gains, errors, roots = jnp.split(dates.weighted, [size, size + count], axis=2)
    errors = matmul(errors, mixing)
    gains, scaled = -product(roots.mT, gains), product(roots.mT, errors)
    gains = gains if setting.forced is None else gains + setting.forced
    excess = product(scaled, scaled.mT) - product(roots.mT, roots)

    def retreat(carry: tuple, item: tuple) -> tuple:
        (later, totals), (date, state, packed) = carry, item
        gain, scaled, excess = jnp.split(packed, [size, size + count], axis=1)
        transition, observation = setting.transition.at(date), _dated(terms.rows, date)[size:]

        def pulled(columns: Array) -> Array:
            return _moved(transition, columns[:size], True) + product(observation.T, columns[size:])

        through = product(gain, later)
        surprise = scaled - through[:, size:]
        linked = product(scaled, later[:, size:].T) - through[:, :size]
        own = excess - product(through[:, size:], scaled.T) - product(linked, gain.T)
        whole = jnp.block([[later[:, :size], linked.T, later[:, size:]], [linked, own, surprise]])
        half = pulled(whole)
        earlier = jnp.concatenate([symmetric(pulled(half[:, :-count].T)), half[:, -count:]], axis=1)

        columns = product(state[:, size:], mixing)
        rows = product(half[:, :-count].T, state[:, :size]) + product(whole[:, -count:], columns.T)
        slopes = rows, whole[:, :-count]
        totals = [
            None if total is None else total + new
            for total, new in zip(totals, slopes, strict=True)
        ]
        each = [new if total is None else None for total, new in zip(totals, slopes, strict=True)]
        return (earlier, totals), (each, whole[:, -count], earlier)

    zeros = [None if matrix.ndim == 3 else jnp.zeros_like(matrix) for matrix in terms[:2]]
    items = (jnp.arange(len(errors)), dates.state, jnp.concatenate([gains, scaled, excess], axis=2))
    last = (jnp.zeros((size, size + count)), zeros)
    scanned: tuple = lax.scan(retreat, last, items, reverse=True)
    (first, totals), (each, means, states) = scanned
    rows, noise = (new if total is None else total for total, new in zip(totals, each, strict=True))
    drift = None if terms.drift is None else means[:, :size]
    start = product(first[:, size:], mixing.T), 0.5 * first[:, :size]
    return Adjoints(Terms(rows, 0.5 * noise, drift, -means[:, size:], *start), states)
