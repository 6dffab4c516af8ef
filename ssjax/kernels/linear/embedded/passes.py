"""The general filter and its adjoint, in as few operations a date as the algebra allows.

The backward pass is that of the disturbance smoother (Koopman and Shephard 1992). It gives the
derivative for every matrix at once, and keeps far less of each date than reverse mode would.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.core.matrices.linalg import whitener
from ssjax.core.system import Transition
from ssjax.kernels.lanes import (
    MOST_TERMS,
    in_every_lane,
    product,
    summed,
    turned,
)
from ssjax.kernels.storing import stored


class Terms(NamedTuple):
    """What a likelihood depends on, or its derivative with respect to each.

    `rows` has the transition above the observation, and `noise` is the covariance of what is added
    to both. `first` has the mean of the first state, then its response to each diffuse constant.
    Here and below, a problem that `has_lanes` may have a further last axis on every array.
    """

    rows: Float[Array, "*time n+m n"]
    noise: Float[Array, "*time n+m n+m"]
    drift: Float[Array, "time n"] | None
    y: Float[Array, "time m"]
    first: Float[Array, "n c"]
    first_cov: Float[Array, "n n"]


class Setting(NamedTuple):
    """Which values and constants count, and the transition again if its structure is to be used."""

    transition: Transition | None
    seen: Bool[Array, "time m"]
    active: Bool[Array, " d"]


class Dates(NamedTuple):
    """The filter's `state` is the covariance beside the columns. `weighted` has the gain's
    transpose, the innovations and the identity, each times the whitener."""

    state: Float[Array, "*time n n+c"]
    weighted: Float[Array, "*time m n+c+m"]


def has_lanes(terms: Terms) -> bool:
    """Whether the passes need no library, as they must not in one kernel."""
    (size, count), width = terms.first.shape, terms.y.shape[1]
    return max(size, count, width) <= MOST_TERMS


def _dated(terms: Terms, matrix: Array, date: Array) -> Array:
    return matrix[date] if matrix.ndim > terms.first.ndim else matrix


def _moved(
    terms: Terms, setting: Setting, date: Array, columns: Array, back: bool = False
) -> Array:
    """The product with the transition, or with its transpose to go `back`."""
    if setting.transition is None:
        matrix = _dated(terms, terms.rows, date)[: len(columns)]
        return product(turned(matrix) if back else matrix, columns)
    move = setting.transition.at(date).__matmul__
    return jax.linear_transpose(move, columns)(columns)[0] if back else move(columns)


def _symmetric(matrix: Array) -> Array:
    return 0.5 * (matrix + turned(matrix))


def _whitened(cov: Array, counts: Array) -> tuple[Array, Array]:
    """The `whitener`, and the log-determinant."""
    if len(cov) > MOST_TERMS:
        root, pivots = whitener(cov, counts)
        return root, jnp.log(pivots).sum()
    identity = jnp.broadcast_to(in_every_lane(np.eye(len(cov)), cov[0, 0]), cov.shape)
    rest = jnp.concatenate([jnp.where(counts[:, None] & counts, cov, identity), identity], axis=1)

    def eliminate(rest: Array, at: Array | int) -> tuple[Array, tuple]:
        row = rest[at] * jnp.sqrt(1 / rest[at, at])
        return rest - row[: len(cov), None] * row, (row[len(cov) :], jnp.log(rest[at, at]))

    if len(cov) == 1:
        root, logs = jax.tree.map(lambda part: part[None], eliminate(rest, 0)[1])
    else:
        root, logs = lax.scan(eliminate, rest, jnp.arange(len(cov)))[1]
    return jnp.where(counts[:, None], root, 0.0), summed(logs)


def forward(terms: Terms, setting: Setting) -> tuple[Float[Array, ""], Dates, Float[Array, "c c"]]:
    """The log-likelihood less its constant, the dates, and how to mix their columns.

    Mixed so, the first column has the best constants, and each other is a unit error in them.
    """
    (size, count, *lanes), width = terms.first.shape, terms.y.shape[1]

    def constant(matrix: np.ndarray) -> Array:
        return jnp.broadcast_to(in_every_lane(matrix, terms.y[0, 0]), (*matrix.shape, *lanes))

    is_mean = constant(np.eye(1, size + count, size))

    def advance(carry: tuple, item: tuple) -> tuple:
        (state, gram), (date, y, seen, drift) = carry, item
        observation, noise = (
            _dated(terms, terms.rows, date)[size:],
            _dated(terms, terms.noise, date),
        )
        moved, read = _moved(terms, setting, date, state), product(observation, state)
        both = turned(jnp.concatenate([moved, read])[:, :size])
        spread = _moved(terms, setting, date, both) + noise[:size]
        cov = product(read[:, :size], turned(observation)) + noise[size:, size:]
        root, log_det = _whitened(cov, seen)
        errors = y[:, None] * is_mean[:, size:] - read[:, size:]
        parts = [-turned(spread[:, size:]), errors, constant(np.eye(width))]
        weighted = product(root, jnp.concatenate(parts, axis=1))
        later = jnp.concatenate([_symmetric(spread[:, :size]), moved[:, size:]], axis=1)
        later -= product(turned(weighted[:, :size]), weighted[:, :-width])
        later = later if drift is None else later + drift[:, None] * is_mean
        gram += product(turned(weighted[:, size:-width]), weighted[:, size:-width])
        return (later, gram), (log_det, Dates(state, weighted))

    first = jnp.concatenate([terms.first_cov, terms.first], axis=1)
    start = (first, jnp.zeros((count, count, *lanes)))
    items = (jnp.arange(len(terms.y)), terms.y, setting.seen, terms.drift)
    scanned: tuple = lax.scan(advance, start, items)
    (_, gram), (log_dets, dates) = scanned
    log_det, mixing = summed(log_dets), constant(np.eye(1, count))
    if count > 1:
        root, more = _whitened(gram[1:, 1:], setting.active)
        constants = -product(turned(root), product(root, gram[1:, :1]))
        mixing = jnp.concatenate([mixing, jnp.concatenate([constants, turned(root)], axis=1)])
        log_det += more
    # Residuals keep the digits that the sums of squares lose to a large level.
    errors = dates.weighted[:, :, size:-width].reshape(-1, count, *lanes)
    squares = summed(product(errors, mixing[:, :1])[:, 0] ** 2)
    return -0.5 * (log_det + squares), dates, mixing


class Adjoints(NamedTuple):
    """The `score`, and each date's derivatives for its state: twice that for the covariance,
    beside those for the columns."""

    score: Terms
    states: Float[Array, "time n n+c"]


def backward(terms: Terms, setting: Setting, dates: Dates, mixing: Array) -> Adjoints:
    size, count = terms.first.shape[:2]

    def mixed(columns: Array) -> Array:
        return columns if count == 1 else product(columns, mixing)

    def unwhitened(weighted: Array) -> Array:
        gain, errors, root = jnp.split(weighted, [size, size + count], axis=1)
        scaled = product(turned(root), mixed(errors))
        excess = product(scaled, turned(scaled)) - product(turned(root), root)
        return jnp.concatenate([-product(turned(root), gain), scaled, excess], axis=1)

    def retreat(carry: tuple, item: tuple) -> tuple:
        (later, totals), (date, state, packed) = carry, item
        gain, scaled, excess = jnp.split(packed, [size, size + count], axis=1)
        observation = turned(_dated(terms, terms.rows, date)[size:])

        def pulled(columns: Array) -> Array:
            moved = _moved(terms, setting, date, columns[:size], back=True)
            return moved + product(observation, columns[size:])

        through = product(gain, later)
        surprise = scaled - through[:, size:]
        linked = product(scaled, turned(later[:, size:])) - through[:, :size]
        own = excess - product(through[:, size:], turned(scaled)) - product(linked, turned(gain))
        blocks = [later[:, :size], turned(linked), later[:, size:]], [linked, own, surprise]
        whole = jnp.concatenate([jnp.concatenate(row, axis=1) for row in blocks])
        # In lanes, XLA would work this product out afresh for each term of the next.
        half = (stored(pulled) if whole.ndim > 2 else pulled)(whole)
        across = turned(half[:, :-count])
        earlier = jnp.concatenate([_symmetric(pulled(across)), half[:, -count:]], axis=1)

        columns = turned(mixed(state[:, size:]))
        rows = product(across, state[:, :size]) + product(whole[:, -count:], columns)
        slopes = rows, whole[:, :-count]
        totals = [
            None if total is None else total + new
            for total, new in zip(totals, slopes, strict=True)
        ]
        each = [new if total is None else None for total, new in zip(totals, slopes, strict=True)]
        return (earlier, totals), (each, whole[:, -count], earlier)

    zeros = [None if each.ndim > terms.first.ndim else jnp.zeros_like(each) for each in terms[:2]]
    items = (jnp.arange(len(terms.y)), dates.state, jax.vmap(unwhitened)(dates.weighted))
    last = (jnp.zeros_like(dates.state[0]), zeros)
    scanned: tuple = lax.scan(retreat, last, items, reverse=True)
    (first, totals), (each, means, states) = scanned
    rows, noise = (new if total is None else total for total, new in zip(totals, each, strict=True))
    drift = None if terms.drift is None else means[:, :size]
    start = product(first[:, size:], turned(mixing)), 0.5 * first[:, :size]
    return Adjoints(Terms(rows, 0.5 * noise, drift, -means[:, size:], *start), states)


def value_and_score(terms: Terms, setting: Setting) -> tuple[Float[Array, ""], Terms]:
    value, dates, mixing = forward(terms, setting)
    return value, backward(terms, setting, dates, mixing).score
