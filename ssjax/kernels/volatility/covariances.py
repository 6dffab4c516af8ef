"""The likelihood of several series with one lag, when every error is known at once.

The sample is cut into stretches that run side by side, along the last axis of every array. The
recursion is linear, so a first pass from zero says where each stretch should start. A density's
derivative by its covariance is in closed form, so no derivative passes through a factorisation,
and a gradient in reverse mode costs about as much as two more likelihoods.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Bool, Float

from ssjax.core.matrices.linalg import delay, matmul
from ssjax.core.precision import usual_promotion
from ssjax.core.windows import row_at
from ssjax.kernels.logarithms import log
from ssjax.kernels.volatility.recursions import (
    Correlated,
    Dependence,
    Vech,
    unvech,
    vech,
    vech_indices,
)
from ssjax.kernels.volatility.shapes import Spherical

# Past this many series, LAPACK on one date at a time is faster.
MOST_SIDE_BY_SIDE = 48
# A few series need more stretches to keep the processor busy, and many need fewer to fit its cache.
_STRETCHES = {12: 32, MOST_SIDE_BY_SIDE: 16}
# Past this many numbers in all the covariances, reverse mode computes them again.
_MOST_STORED = 8_000_000


def _swept(cov: Float[Array, "m m lanes"], x: Float[Array, "m lanes"]) -> tuple[Array, ...]:
    """The inverse, the inverse times `x`, and the pivots, by the sweep operator.

    With the unit vector taken off a pivot's row, a sweep is one update of rank one to the whole
    matrix, and leaves the diagonal 2 too large. Up to three are made in each pass over memory.
    """
    size = len(cov)
    block, index = 3 if size > 8 else 2, np.arange(size)[:, None]

    def panel(table: Array, x: Array, first: Array) -> tuple[list, Array, Array]:
        updates: list[tuple[Array, Array]] = []
        product = jnp.ones(x.shape[1])
        for offset in range(block):
            at, is_live = jnp.minimum(first + offset, size - 1), first + offset < size
            row = row_at(table, at)
            for earlier, scaled in updates:
                row = row - row_at(earlier, at) * scaled
            pivot = jnp.where(is_live, row_at(row, at), 1.0)
            row = jnp.where(is_live, row - (index == at), 0.0)
            updates.append((row, row / pivot))
            x, product = (
                x - row_at(x, at) * updates[-1][1],
                product * jnp.where(pivot > 0, pivot, 0),
            )
        return updates, x, product

    # The next rows are found at the end of a step, or XLA would find them again for each element.
    def sweep(carry: tuple, first: Array) -> tuple[tuple, Array]:
        table, (updates, x, product) = carry
        for row, scaled in updates:
            table = table - row[:, None] * scaled
        return (table, panel(table, x, first + block)), product

    start = cov, panel(cov, x, jnp.zeros((), int))
    (table, (_, x, _)), pivots = lax.scan(sweep, start, jnp.arange(0, size, block))
    return 2 * np.eye(size)[..., None] - table, x, pivots


def _solved(cov: Array, x: Array) -> tuple[Array, Array, Array, Array]:
    """The inverse, the inverse times `x`, that times `x` again, and the log-determinant."""
    if len(cov) <= MOST_SIDE_BY_SIDE:
        inverse, solution, pivots = _swept(cov, x)
        return inverse, solution, (solution * x).sum(axis=0), log(pivots).sum(axis=0)
    factor = lax.linalg.cholesky(cov[..., 0], symmetrize_input=False)
    white, inverse = (
        solve_triangular(factor, x, lower=True),
        cho_solve((factor, True), np.eye(len(x))),
    )
    log_det = 2 * log(jnp.diag(factor)).sum(keepdims=True)
    return inverse[..., None], matmul(inverse, x), (white**2).sum(axis=0), log_det


def _inner(left: Float[Array, "m m lanes"], right: Float[Array, "m m lanes"]) -> Array:
    """Summed a row at a time, since XLA does not vectorise a reduction over leading axes."""
    if not 6 < len(left) <= MOST_SIDE_BY_SIDE:
        return (left * right).sum(axis=(0, 1))
    rows = lax.scan(lambda total, row: (total + row[0] * row[1], None), 0 * right[0], (left, right))
    return rows[0].sum(axis=0)


@jax.custom_jvp
def _log_density(shape: Spherical, cov: Array, x: Array) -> Float[Array, " lanes"]:
    """Without its constant. It is NaN unless `cov` is definite, and its diagonal is near one."""
    *_, squares, log_det = _solved(cov, x)
    return shape.of_squares(squares, len(x)) - 0.5 * log_det


@_log_density.defjvp
@usual_promotion()
def _log_density_slope(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    shape, cov, x = primals
    inverse, solution, squares, log_det = _solved(cov, x)
    value, by_shape = jax.jvp(lambda s: s.of_squares(squares, len(x)), (shape,), tangents[:1])
    pull = jax.grad(lambda each: shape.of_squares(each, len(x)).sum())(squares) * solution
    by_cov = _inner(-0.5 * inverse - pull[:, None] * solution, tangents[1])
    return value - 0.5 * log_det, by_shape + by_cov + 2 * (pull * tangents[2]).sum(axis=0)


def _terms(
    first: Float[Array, "m m"],
    news: Callable[[Array], Float[Array, "m m lanes"]],
    beta: Float[Array, "#m #m 1"],
    density: Callable[[Array, Array], Float[Array, " lanes"]],
    errors: Float[Array, "time columns"],
) -> Float[Array, " time"]:
    """`density(H, e)` at each date, where `H' = news(e) + beta * H` from the `first`."""
    dates, size = len(errors), len(first)
    lanes = next((count for most, count in _STRETCHES.items() if size <= most), 1)
    rows = jnp.pad(errors, ((0, -dates % lanes), (0, 0))).reshape(lanes, -1, errors.shape[1])
    rows, starts = rows.transpose(1, 2, 0), first[..., None]

    def advance(cov: Array, row: Array) -> tuple[Array, None]:
        return news(row) + beta * cov, None

    def link(start: Array, end: Array) -> tuple[Array, Array]:
        return end[..., None] + beta ** len(rows) * start, start[..., 0]

    def scored(cov: Array, row: Array) -> tuple[Array, Array]:
        return advance(cov, row)[0], density(cov, row)

    if lanes > 1:
        ends = lax.scan(advance, jnp.zeros((size, size, lanes)), rows)[0]
        starts = jnp.moveaxis(lax.scan(link, starts, jnp.moveaxis(ends, -1, 0))[1], 0, -1)
    if dates * size**2 > _MOST_STORED:
        scored = jax.checkpoint(scored, prevent_cse=False)  # type: ignore[assignment]
    return lax.scan(scored, starts, rows)[1].T.ravel()[:dates]


def _totalled(terms: Array, shape: Spherical, size: int, used: Array) -> Float[Array, " time"]:
    return jnp.where(used, terms + shape.log_constant(size, size), 0.0)


def correlation_terms(
    dependence: Dependence, shape: Spherical, z: Float[Array, "time m"], used: Bool[Array, " time"]
) -> Float[Array, " time"]:
    """The log-density of each date's standardised errors, which are zero after the data."""
    size, constant = z.shape[1], dependence.constant[..., None]

    def news(z: Array) -> Array:
        return constant + dependence.news(z[:, None], z)

    def density(q: Array, z: Array) -> Array:
        diagonal = q.reshape(size**2, -1)[:: size + 1]
        return _log_density(shape, q, z * jnp.sqrt(diagonal)) + 0.5 * log(diagonal).sum(axis=0)

    terms = _terms(dependence.correlation, news, dependence.beta.reshape(1, 1, 1), density, z)
    return _totalled(terms, shape, size, used)


def margin_variances(
    recursion: Correlated, pending: Float[Array, "lags m"], errors: Float[Array, "time m"]
) -> Float[Array, "time m"]:
    """Each series' own variances, for any lags. `pending` comes from before the sample."""

    def advance(pending: list, error: Array) -> tuple[list, Array]:
        variance = recursion.constant[0] + pending[0]
        added = recursion.margin_news(error) + recursion.beta * variance
        return [*map(jnp.add, pending[1:], added[:-1]), added[-1]], variance

    return lax.scan(advance, list(pending), errors)[1]


def _accumulated(news: Float[Array, "time k"], beta: Float[Array, "k k"]) -> Float[Array, "time k"]:
    """`x[t] = news[t] + x[t - 1] @ beta`, in a few large products instead of many small ones.

    The last dates of each run of four follow the same recursion with `beta^4`, and give the rest.
    """
    if (dates := len(news)) == 1:
        return news
    runs = jnp.pad(news, ((0, -dates % 4), (0, 0))).reshape(-1, 4, len(beta))
    powers, within = [beta], [runs[:, 0]]
    for at in range(1, 4):
        powers.append(matmul(powers[-1], beta))
        within.append(runs[:, at] + matmul(within[-1], beta))
    before = delay(_accumulated(within[-1], powers[-1]), 1)
    whole = jnp.concatenate(within, axis=1) + matmul(before, jnp.concatenate(powers, axis=1))
    return whole.reshape(-1, len(beta))[:dates]


def _dense_levels(
    recursion: Vech, first: Float[Array, "m m"], errors: Float[Array, "time m"]
) -> Float[Array, "k time"]:
    (alpha,), (beta,), (rows, columns) = recursion.alpha, recursion.beta, vech_indices(len(first))
    news = recursion.constant + matmul(errors[:-1, rows] * errors[:-1, columns], alpha.T)
    return _accumulated(jnp.concatenate([vech(first)[None], news]), beta.T).T


def vech_terms(
    recursion: Vech,
    shape: Spherical,
    first: Float[Array, "m m"],
    errors: Float[Array, "time m"],
    used: Bool[Array, " time"],
) -> Float[Array, " time"]:
    """The log-density of each date's errors, where the first has the covariance `first`.

    If the coefficients are whole matrices, there are at most `MOST_SIDE_BY_SIDE` series.
    """
    size, (alpha,), (beta,) = len(first), recursion.alpha, recursion.beta
    # The sweep needs variances near one, so the series are put in their own units.
    counts = jnp.maximum(used.sum(), 1)
    scale = lax.stop_gradient(jnp.sqrt(jnp.diag(first) + (errors**2).sum(axis=0) / counts))
    units, rows = (scale[:, None] * scale)[..., None], jnp.column_stack([errors / scale, used])

    def news(row: Array) -> Array:
        return constant + weights * (row[:-1, None] * row[:-1])

    def density(cov: Array, row: Array) -> Array:
        # After the data a covariance has no bearing on the likelihood, and may be anything.
        return _log_density(shape, jnp.where(row[-1] > 0, cov, np.eye(size)[..., None]), row[:-1])

    if alpha.ndim == 2:
        covs = _dense_levels(recursion, first, errors)[unvech(np.arange(len(alpha)))]
        terms = density(covs / units, rows.T)
    else:
        constant, weights = unvech(recursion.constant)[..., None] / units, unvech(alpha)[..., None]
        terms = _terms(first / units[..., 0], news, unvech(beta)[..., None], density, rows)
    return _totalled(terms - jnp.log(scale).sum(), shape, size, used)
