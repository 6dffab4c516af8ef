"""The Chandrasekhar recursions for one series in observer form, which are Schur's algorithm.

With the data fed back, the transition is a shift. So nothing is moved: the innovations and the
factor lie along the dates, and each date corrects the window of dates that follows it. Derivatives
are in forward mode only.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ssjax.core.matrices.linalg import pad_rows
from ssjax.core.precision import epsilon
from ssjax.core.system import Companion, System
from ssjax.core.windows import (
    BLOCK,
    in_whole_blocks,
    row_at,
    window,
    window_size,
    with_row,
    with_window,
)
from ssjax.kernels.linear.chandrasekhar import first_gains


class _State(NamedTuple):
    """What is known on reaching a date.

    Before it, `errors` has the innovations; after it, the data less what is predicted so far.
    `linked` is the innovation's covariance with the next state. `weighted` and `reflection` are
    this date's innovation and factor, over its variance `cov`.
    """

    errors: Float[Array, " dates"]
    factor: Float[Array, " dates"]
    linked: Float[Array, " n"]
    cov: Float[Array, ""]
    weighted: Float[Array, ""]
    reflection: Float[Array, ""]


def _start(system: System, series: Array, refined: bool = True) -> tuple[_State, Array | None]:
    """The first state, and the column by which any autoregression feeds the data back."""
    assert isinstance(system.transition, Companion)
    gains, size = first_gains(system, refined), window_size(system.n_states)
    cov, factor, feedback = gains.cov[0, 0], pad_rows(gains.factor[:, 0], size), None
    linked = factor
    if len(system.transition.feedback):
        feedback = pad_rows(system.transition.feedback[:, 0], size)
        linked = factor - feedback * cov
    room = in_whole_blocks(len(series) + size)
    # At a place that XLA could see, it would pad the derivatives one number at a time.
    factors = with_window(jnp.zeros(room), factor, lax.optimization_barrier(jnp.zeros((), int)))
    errors = pad_rows(series, room)
    return _State(errors, factors, linked, cov, series[0] / cov, factor[0] / cov), feedback


def _predicting(series: Float[Array, " rows"], feedback: Array | None) -> Callable:
    def predict(date: Array, errors: Array, linked: Array, weighted: Array) -> Array:
        ahead = window(errors, date + 1, len(linked)) - weighted * linked
        if feedback is not None:
            ahead = ahead - row_at(series, date) * feedback
        return with_window(errors, ahead, date + 1)

    return predict


def _advance(date: Array, now: _State, predict: Callable) -> _State:
    errors, size = predict(date, now.errors, now.linked, now.weighted), len(now.linked)
    factor = window(now.factor, date + 1, size) - now.reflection * now.linked
    factor = with_window(now.factor, factor, date + 1)
    # The mixed form of the rotation, which reads the new factor, lets both be changed in place.
    kept = 1 - now.reflection * now.reflection
    linked, cov = (
        kept * now.linked - now.reflection * window(factor, date + 1, size),
        kept * now.cov,
    )
    inverse = 1 / cov
    ratios = (row_at(each, date + 1) * inverse for each in (errors, factor))
    return _State(errors, factor, linked, cov, *ratios)


def innovations_and_variances(
    system: System, series: Float[Array, " rows"], rows: Int[Array, ""], refined: bool
) -> tuple[Float[Array, " dates"], Float[Array, " blocks"]]:
    """Of the first `rows` dates. Later entries mean nothing. For `refined`, see `first_gains`.

    The gains stop moving once the factor, and so the change in their derivatives, is rounding error
    beside the largest so far. That must be later than the number of states, to cover the
    derivatives at coefficients that are exactly zero.
    """
    first, feedback = _start(system, series, refined)
    predict, size = _predicting(series, feedback), len(first.linked)

    def advance(date: Array, carry: tuple) -> tuple:
        return _advance(date, carry[0], predict), with_row(carry[1], carry[0].cov, date)

    def change(date: Array, now: _State) -> Float[Array, ""]:
        return lax.stop_gradient(jnp.abs(window(now.factor, date, size)).max() / now.cov)

    def is_moving(stretch: tuple) -> Array:
        date, largest, (now, _) = stretch
        is_calm = (change(date, now) <= epsilon() ** 0.55 * largest) & (date > system.n_states)
        return (date < rows) & ~is_calm

    def move_on(stretch: tuple) -> tuple:
        date, largest, carry = stretch
        end = jnp.minimum(date + BLOCK, rows)
        largest = jnp.maximum(largest, change(date, carry[0]))
        return end, largest, lax.fori_loop(date, end, advance, carry)

    begun = (jnp.zeros((), int), jnp.zeros(()), (first, jnp.ones(in_whole_blocks(len(series)))))
    settled_at, _, (last, covs) = lax.while_loop(is_moving, move_on, begun)
    gain = last.linked / last.cov

    def steady(date: Array, carry: tuple) -> tuple:
        errors = predict(date, carry[0], gain, carry[1])
        return errors, row_at(errors, date + 1)

    def hold(block: Array, covs: Array) -> Array:
        return with_window(covs, jnp.full(BLOCK, last.cov), block * BLOCK)

    carry = (last.errors, row_at(last.errors, settled_at))
    errors = lax.fori_loop(settled_at, rows, steady, carry)[0]
    return errors, lax.fori_loop(-(-settled_at // BLOCK), -(-rows // BLOCK), hold, covs)


def last_weights_and_solution(
    system: System, series: Float[Array, " rows"], rows: Int[Array, ""]
) -> tuple[Float[Array, " rows"], Float[Array, " rows"]]:
    """For a series whose first `rows` have the covariance matrix `S`.

    The first vector has the weight of each date in the last one's innovation. The second is
    `inv(S) @ series`, times that innovation's variance. Both are zero from `rows` on.
    """
    first, feedback = _start(system, series)
    predict, size, count = _predicting(series, feedback), len(first.linked), len(series)

    def advance(date: Array, carry: tuple) -> tuple:
        now, gains, weighted, _ = carry
        gains = with_row(gains, now.linked * (1 / now.cov), date)
        return _advance(date, now, predict), gains, with_row(weighted, now.weighted, date), now.cov

    begun = (first, jnp.zeros((count, size)), jnp.zeros(count), first.cov)
    _, gains, weighted, cov = lax.fori_loop(0, rows, advance, begun)

    # The transpose of the map from data to innovations, by back substitution.
    rights = jnp.where(jnp.arange(count) == rows - 1, 1.0, 0.0), weighted * cov

    def substitute(step: Array, known: tuple) -> tuple:
        gain = row_at(gains, date := rows - 1 - step)
        return tuple(
            with_row(each, row_at(right, date) - (gain * window(each, date + 1, size)).sum(), date)
            for each, right in zip(known, rights, strict=True)
        )

    known = lax.fori_loop(0, rows, substitute, (jnp.zeros(count + size),) * 2)

    totals = known[0][:count], known[1][:count]
    if feedback is None:
        return totals

    def less_lag(lag: Array, totals: tuple) -> tuple:
        return tuple(
            total - row_at(feedback, lag) * window(each, lag + 1, count)
            for total, each in zip(totals, known, strict=True)
        )

    return lax.fori_loop(0, system.n_states, less_lag, totals)
