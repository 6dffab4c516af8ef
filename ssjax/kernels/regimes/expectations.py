"""The E-step of EM for a switching regression, at many values of its parameters at once.

Each set of values has a *lane*, along the last axis, so that one vector instruction serves eight.
It costs one forward and one backward pass, whatever the number of parameters. Histories of regimes
are ordered as in `hamilton`.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ssjax.core.windows import row_at, with_row
from ssjax.kernels.sample import sweep_until

# Sums over time take this many dates at a step. Every padded length is a multiple of it.
FOLD = 16


class Lanes(NamedTuple):
    """Under history `j`, a date's log-density is `constant[j] - (weights[j] @ row)**2`.

    There is a density for each regime, or else for each history that is one regime longer than
    those of `first`, which is the law before the first date.
    """

    weights: Float[Array, "j d lanes"]
    constant: Float[Array, "j lanes"]
    transition: Float[Array, "k k lanes"]
    first: Float[Array, "histories lanes"]


class Expectations(NamedTuple):
    """Given all the data: each density's sum of `row row'`, the moves, and the first history.

    `terms[i]` is the log-likelihood of the dates `i`, `i + FOLD`, ...
    """

    terms: Float[Array, "fold lanes"]
    moments: Float[Array, "j d d lanes"]
    moves: Float[Array, "k k lanes"]
    first: Float[Array, "histories lanes"]


def _total(parts: Array, axis: int = 0) -> Array:
    """XLA does not vectorise its own sum along an axis that is not the last."""
    return functools.reduce(jnp.add, jnp.unstack(parts, axis=axis))


def inner(left: Array, right: Array) -> Array:
    """The sum of products along the first axes, as one pass over the result."""
    return functools.reduce(jnp.add, map(jnp.multiply, left, right))


def expectations(
    lanes: Lanes, rows: Float[Array, "time d"], length: Int[Array, ""]
) -> Expectations:
    """In the precision of `rows`, each of which starts with 1, or is all zero if it is not scored.

    No density counts as less than the square of that precision times the date's largest.
    """
    weights, constant, transition, first = (each.astype(rows.dtype) for each in lanes)
    regimes, (histories, width), limits = len(transition), first.shape, jnp.finfo(rows.dtype)
    arriving, blocks = transition.swapaxes(0, 1)[:, :, None], (length + FOLD - 1) // FOLD

    def without_oldest(paths: Array) -> Array:
        return _total(paths.reshape(histories, regimes, width), 1)

    # Each loop stores what it was handed, as one flat row: XLA vectorises no other kind of store.
    def advance(state: tuple, row: Array) -> tuple[tuple, tuple]:
        logs = constant * row[0] - inner(weights.swapaxes(0, 1), row) ** 2
        top = functools.reduce(jnp.maximum, logs)
        density = jnp.exp(jnp.maximum(logs - top, 2 * np.log(limits.eps)))
        past = (without_oldest(state[0]) * state[1]).reshape(regimes, -1, width)
        paths = (arriving * past).reshape(len(density), -1, width) * density[:, None]
        total = _total(paths.reshape(-1, width))
        return (paths, 1 / total), (state[0].ravel(), top + jnp.log(total))

    before = jnp.repeat(first / regimes, regimes, axis=0).reshape(len(constant), -1, width)
    start = before, jnp.ones_like(first[0])
    (last, scale), (filtered, terms) = sweep_until(advance, start, rows, blocks * FOLD)
    columns = np.tril_indices(rows.shape[1])
    products = rows[:, columns[0]] * rows[:, columns[1]]

    def retreat(step: Array, state: tuple) -> tuple:
        start = (blocks - 1 - step) * FOLD
        later, shares, moves, moments, folded = state

        def one_date(back: Array, state: tuple) -> tuple:
            (later, shares), at = state, FOLD - 1 - back
            paths = row_at(filtered, start + at)
            ratio = _total(later.reshape(regimes, histories, width))
            ratio /= without_oldest(paths) + limits.tiny
            earlier = paths.reshape(histories, regimes, width) * ratio[:, None]
            return earlier.ravel(), with_row(shares, later, at)

        later, shares = lax.fori_loop(0, FOLD, one_date, (later, shares))
        own, own_terms = (lax.dynamic_slice_in_dim(each, start, FOLD) for each in (products, terms))
        moments += inner(own[:, :, None], shares[:, None])
        return later, shares, moves + _total(shares), moments, folded + own_terms

    last = (last.reshape(-1, width) * scale).ravel()
    sums = (jnp.zeros((*n, len(last)), rows.dtype) for n in ((FOLD,), (), products.shape[1:]))
    state = (last, *sums, jnp.zeros((FOLD, width)))
    first, _, moves, moments, terms = lax.fori_loop(0, blocks, retreat, state)
    cells = np.zeros((rows.shape[1],) * 2, int)
    cells[columns] = cells[columns[::-1]] = np.arange(len(moments))
    moments = _total(moments.reshape(len(moments), len(constant), -1, width), 2)
    moves = moves.reshape(regimes, regimes, -1, width).sum(axis=2).swapaxes(0, 1)
    found = jnp.moveaxis(moments[cells], 2, 0), moves, without_oldest(first)
    return Expectations(terms, *(each.astype(terms.dtype) for each in found))
