"""One series with one lag, about a regression: value, gradient and information in one pass.

The sample is cut into stretches that run side by side, as vector arithmetic. Each must start where
the one before it ends. Newton's method finds those starts: in one step if the recursion is linear
in its level, and otherwise in a few, since a stretch all but forgets its start. The derivatives run
from zero in each stretch, beside one by its start, through which they are linked afterwards.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from ssjax.core.matrices.linalg import square_root
from ssjax.core.precision import epsilon, usual_promotion
from ssjax.core.windows import row_at
from ssjax.kernels.outputs import Likelihood
from ssjax.kernels.sample import Sample
from ssjax.kernels.volatility.recursions import Univariate
from ssjax.kernels.volatility.shapes import Shape

_STRETCHES = 32
# Where the expected information of the errors' law is summed. It only steers the search.
_NODES = np.sinh(np.linspace(-4.0, 4.0, 48))


class _Values(NamedTuple):
    """What the likelihood depends on. The leaves of `moving` are those that move the level."""

    moving: tuple[list[Float[Array, ""]], Univariate]
    first: Float[Array, ""]
    law: tuple[Float[Array, ""], ...]


class _Dates(NamedTuple):
    """The series and then its regressors, as rows of stretches.

    Each stretch has `rows` dates, or all of them if None.
    """

    y: list[Float[Array, "rows stretches"]]
    used: Float[Array, "rows stretches"]  # ones and zeros, which load faster than booleans
    rows: Array | None

    def fold(self, step: Callable, carry: Any) -> Any:
        def advance(row: Array, carry: Any) -> Any:
            return step(carry, *jax.tree.map(lambda each: row_at(each, row), self[:2]))

        return lax.fori_loop(0, len(self.used) if self.rows is None else self.rows, advance, carry)


def _error(moving: tuple, level: Array, y: list) -> Array:
    (constant, *slopes), recursion = moving
    error = y[0] - constant
    for slope, regressor in zip(slopes, y[1:], strict=True):
        error -= slope * regressor
    if recursion.premium is None:
        return error
    return error - recursion.premium.of(recursion.variance(level))


def _next(moving: tuple, level: Array, y: list) -> Array:
    return moving[1].after(level, _error(moving, level, y))


def _linked(first: Array, starts: Array, ends: Array, gains: Array) -> Array:
    """Starts that follow on from `first`, if each end moves by its gain times its start's move."""

    def follow(now: Array, own: tuple) -> tuple[Array, Array]:
        start, end, gain = own
        return end + gain * (now - start), now

    return lax.scan(follow, first, (starts, ends, gains))[1]


def _starts(values: _Values, dates: _Dates) -> Float[Array, " stretches"]:
    moving, first, _ = values
    guess = jnp.full(_STRETCHES, first)

    def improved(starts: Array) -> Array:
        def advance(carry: tuple, y: list, _: Array) -> tuple:
            return jax.jvp(lambda level: _next(moving, level, y), carry[:1], carry[1:])

        ends, gains = dates.fold(advance, (starts, jnp.ones(_STRETCHES)))
        found = _linked(first, starts, ends, gains)
        # A stretch that overflowed from a bad start must not spoil those after it for good.
        return jnp.where(jnp.isfinite(found), found, first)

    if moving[1].is_linear:
        return improved(guess)

    def is_moving(state: tuple) -> Array:
        count, old, new = state
        scale = moving[1].inverse_std(old) / moving[1].inverse_std(new)
        # Each step squares the error, and makes one more start exact whatever the recursion.
        return (count < _STRETCHES) & ~(jnp.abs(scale - 1) < epsilon() ** 0.42).all()

    start = jnp.zeros((), int), guess * np.nan, guess
    return lax.while_loop(is_moving, lambda s: (s[0] + 1, s[2], improved(s[2])), start)[2]


def _partials(function: Callable, leaves: list[Array]) -> list[Array]:
    def by(at: int) -> Array:
        def varied(leaf: Array) -> Array:
            return function(*leaves[:at], leaf, *leaves[at + 1 :])

        return jax.jvp(varied, (leaves[at],), (jnp.ones_like(leaves[at]),))[1]

    return list(map(by, range(len(leaves))))


def _law_information(log_kernel: Callable, law: tuple) -> tuple[Array, Array]:
    """That of one error for its location; and for its log-variance and the law's coefficients."""
    weights = jnp.exp(log_kernel(law, _NODES)) * np.sqrt(1 + _NODES**2)
    weights = weights / weights.sum()
    slope, *others = _partials(lambda z, *own: log_kernel(own, z), [jnp.asarray(_NODES), *law])
    scores = jnp.where(weights > 0, jnp.stack([slope, -0.5 * _NODES * slope, *others]), 0.0)
    scores = scores - (scores * weights).sum(axis=1, keepdims=True)
    whole = (scores[:, None] * scores * weights).sum(axis=-1)
    return whole[0, 0], whole[1:, 1:]


def _evaluate(log_kernel: Callable, values: _Values, dates: _Dates) -> tuple[Array, ...]:
    """The log-likelihood, the sum of `log h`, and the gradient and information by the leaves."""
    (leaves, structure), law = jax.tree.flatten(values.moving), values.law
    size, has_premium = len(leaves) + 1, values.moving[1].premium is not None
    pairs = list(itertools.combinations_with_replacement(range(size), 2))
    # The columns that move the error: all of them, or the mean's alone.
    shifting = range(size if has_premium else len(values.moving[0]))
    shifting_pairs = list(itertools.combinations_with_replacement(shifting, 2))

    def date(y: list, level: Array, *own: Array) -> tuple[Array, Array, Array]:
        moving = jax.tree.unflatten(structure, own)
        return _next(moving, level, y), moving[1].log_variance(level), _error(moving, level, y)

    def along(at: int, y: list, level: Array, slope: Array) -> tuple[Array, Array, Array]:
        if at == len(leaves):
            return jax.jvp(lambda x: date(y, x, *leaves), (level,), (slope,))[1]

        def varied(x: Array, leaf: Array) -> tuple:
            return date(y, x, *leaves[:at], leaf, *leaves[at + 1 :])

        return jax.jvp(varied, (level, leaves[at]), (slope, jnp.ones_like(leaves[at])))[1]

    def additions(y: list, used: Array, level: Array, slopes: list) -> tuple:
        later, log_var, error = date(y, level, *leaves)
        moved = (along(at, y, level, slope) for at, slope in enumerate(slopes))
        slopes, scales, shifts = map(list, zip(*moved, strict=True))
        inverse = values.moving[1].inverse_std(level)
        z, shifts = error * inverse, [shifts[at] * inverse for at in shifting]
        pull, *by_law = _partials(lambda z, *own: log_kernel(own, z), [z, *law])
        scores = [-0.5 * (1 + z * pull) * each for each in scales]
        for at in shifting:
            scores[at] += pull * shifts[at]
        added = (
            [log_kernel(law, z), log_var, *by_law],
            scores,
            scales if law else [],
            [scales[i] * scales[j] for i, j in pairs],
            [shifts[i] * shifts[j] for i, j in shifting_pairs],
        )
        return later, slopes, jax.tree.map(lambda each: jnp.where(used > 0, each, 0.0), added)

    def advance(carry: tuple, y: list, used: Array) -> tuple:
        level, slopes, added = additions(y, used, *carry[:2])
        return level, slopes, jax.tree.map(jnp.add, carry[2], added)

    zeros, counts = jnp.zeros(_STRETCHES), (2 + len(law), size, size * bool(law))
    empty = tuple([zeros] * count for count in (*counts, len(pairs), len(shifting_pairs)))
    start = _starts(values, dates), [*[zeros] * len(leaves), zeros + 1], empty
    _, ends, (totals, scores, scales, products, shifts) = dates.fold(advance, start)

    # How each stretch's start depends on the leaves and on the first level.
    offsets = jnp.stack([*ends[:-1], zeros], axis=1)
    links = _linked(jnp.eye(size)[-1], zeros, offsets, ends[-1]).T
    links = jnp.where(dates.used.any(axis=0), links, 0.0)
    own = np.arange(size) < len(leaves)

    def chained(sums: Array) -> Array:
        """Derivatives by the leaves and each stretch's start, as ones by the leaves and `first`."""
        return jnp.where(own[:, None], sums, 0.0) + links * sums[..., -1:, :]

    def square(sums: list, cells: list) -> Array:
        source = np.full((size, size), len(sums))
        source[*np.transpose(cells)] = source[*np.transpose(cells)[::-1]] = range(len(sums))
        return jnp.stack([*sums, zeros])[source]

    (kernels, logs, *by_law), count = jnp.stack(totals).sum(axis=1), dates.used.sum()
    gradient = jnp.concatenate([chained(jnp.stack(scores)).sum(axis=1), jnp.array(by_law)])
    location, rest = _law_information(log_kernel, law)
    gram = rest[0, 0] * square(products, pairs) + location * square(shifts, shifting_pairs)
    information = chained(chained(gram).swapaxes(0, 1)).sum(axis=-1)
    if law:
        cross = chained(jnp.stack(scales)).sum(axis=1, keepdims=True) * rest[0, 1:]
        information = jnp.block([[information, cross], [cross.T, count * rest[1:, 1:]]])
    return kernels - 0.5 * logs, logs, gradient, information


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _loglike(log_kernel: Callable, values: _Values, dates: _Dates) -> tuple[Array, Array, Array]:
    """The two sums, and zeros whose derivatives are a square root of the information."""
    total, logs, gradient, _ = _evaluate(log_kernel, values, dates)
    return total, logs, jnp.zeros(len(gradient))


@usual_promotion()
def _loglike_slope(log_kernel: Callable, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (values, dates), change = primals, tangents[1].y
    total, logs, gradient, information = _evaluate(log_kernel, values, dates)
    steps = jax.tree.leaves(tangents[0])
    step = jnp.stack([jnp.zeros(()) if isinstance(x, SymbolicZero) else x for x in steps])
    slope = (gradient * step).sum()
    if not all(isinstance(each, SymbolicZero) for each in change):
        change = [jnp.zeros(x.shape) if isinstance(x, SymbolicZero) else x for x in change]

        def by_data(y: list) -> Array:
            return _evaluate(log_kernel, values, dates._replace(y=y))[0]

        slope = slope + jax.jvp(by_data, (dates.y,), (change,))[1]
    root = square_root(lax.stop_gradient(information))
    errors = (root * step[:, None]).sum(axis=0)
    return (total, logs, jnp.zeros(len(step))), (slope, jnp.zeros(()), errors)


_loglike.defjvp(_loglike_slope, symbolic_zeros=True)


def first_order_likelihood(
    recursion: Univariate,
    shape: Shape,
    coefficients: Float[Array, " c"],
    first: Float[Array, ""],
    sample: Sample,
    conditioned: int = 0,
) -> Likelihood:
    """The likelihood of data with no gap before their end, whose first date has the level `first`.

    The mean's `coefficients` are those of a constant and then of the sample's inputs. Unless the
    recursion is linear, it has forward-mode derivatives only.
    """
    most = -(-len(sample.y) // _STRETCHES)
    rows = -(-sample.length // _STRETCHES) if sample.early_exit else None  # type: ignore[operator]
    at = np.arange(most)[:, None] + (most if rows is None else rows) * np.arange(_STRETCHES)
    y, *inputs = (
        jnp.asarray(column).at[at].get(mode="fill", fill_value=np.nan)
        for column in (sample.y[:, 0], *sample.exog.T)
    )
    seen = ~jnp.isnan(y) & (np.arange(most)[:, None] < (most if rows is None else rows))
    used = seen & (at >= conditioned)
    columns = [jnp.where(seen, y, lax.stop_gradient(coefficients[0]))]
    columns += [jnp.where(seen, each, 0.0) for each in inputs]
    dates = _Dates(columns, used.astype(y.dtype), rows)
    (constant, law), count = shape.factored(), used.sum()
    values = _Values((list(coefficients), recursion.first_lag()), first, law)
    total, logs, errors = _loglike(shape.log_kernel, values, dates)
    logs = lax.stop_gradient(logs).reshape(1, 1)
    return Likelihood(total + count * constant, jnp.zeros(()), count, errors[:, None], logs)
