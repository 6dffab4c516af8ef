"""The end of a long series, for `scalar`: no gaps are left, and the filter's gain has settled.

Such dates need only the means. They share one gain and one variance, whose derivatives are added up
and handed to the date at which the covariance was left.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ssjax.core.matrices.linalg import shift_up
from ssjax.core.windows import row_at, with_row
from ssjax.kernels.lanes import added, after, combined
from ssjax.kernels.outputs import LOG_2PI


class Settled(NamedTuple):
    """What the likelihood of those dates depends on, or its derivative with respect to each.

    `linked` is the pull times the `variance` of an innovation.
    """

    feedback: Float[Array, "n *lanes"]
    drift: Float[Array, "n *lanes"]
    linked: Float[Array, "n *lanes"]
    variance: Float[Array, "*lanes"]
    mean: Float[Array, "n *lanes"]
    y: Float[Array, "time *lanes"]


def end_of_gaps(seen: Bool[Array, "time *lanes"]) -> Int[Array, ""]:
    """The date from which every value is seen."""
    return lax.while_loop(
        lambda date: (date > 0) & row_at(seen, date - 1).all(),
        lambda date: date - 1,
        jnp.asarray(len(seen), int),
    )


def value_and_score(
    terms: Settled, first: Int[Array, ""]
) -> tuple[Float[Array, "*lanes"], Settled]:
    """Of the dates from `first` on, which may be none."""
    rows, zero = len(terms.y), jnp.zeros_like(terms.variance)
    variance = jnp.where(first < rows, terms.variance, 1.0)
    weight, pull = 1 / variance, terms.linked / variance

    def advance(date: Array, carry: tuple) -> tuple:
        mean, squares, errors = carry
        error = (y := row_at(terms.y, date)) - mean[0]
        mean = shift_up(mean) + terms.feedback * y + terms.drift + pull * error
        return mean, added(squares, error**2), with_row(errors, error, date)

    start = (terms.mean, (zero, zero), jnp.zeros_like(terms.y))
    _, (squares, _), errors = lax.fori_loop(first, rows, advance, start)

    def retreat(done: Array, carry: tuple) -> tuple:
        (slope, by_feedback, by_drift, by_pull, by_y), date = carry, rows - 1 - done
        own = weight * (error := row_at(errors, date)) - combined(pull, slope)
        sums = (
            by_feedback + row_at(terms.y, date) * slope,
            by_drift + slope,
            by_pull + error * slope,
        )
        return after(own, slope), *sums, with_row(by_y, combined(terms.feedback, slope) - own, date)

    last = (*[jnp.zeros_like(pull)] * 4, jnp.zeros_like(terms.y))
    slope, by_feedback, by_drift, by_pull, by_y = lax.fori_loop(0, rows - first, retreat, last)
    count = (rows - first).astype(zero.dtype)
    by_variance = weight * (0.5 * (weight * squares - count) - combined(pull, by_pull))
    value = -0.5 * (count * (jnp.log(variance) + LOG_2PI) + weight * squares)
    return value, Settled(by_feedback, by_drift, weight * by_pull, by_variance, slope, by_y)
