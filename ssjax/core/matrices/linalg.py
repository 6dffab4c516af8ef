"""Small linear algebra as plain arithmetic, so that loops around it compile as one kernel."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag, lu_factor, lu_solve, solve_triangular
from jaxtyping import Array, Bool, Float

from ssjax.core.precision import epsilon

LARGEST_UNROLLED = 6
_LARGEST_LOOPED = 64


def matmul(left: Float[Array, "a b"], right: Float[Array, "b c"]) -> Float[Array, "a c"]:
    """The matrix product; a sum of outer products, which XLA fuses, if there are few of them."""
    inner = left.shape[-1]
    if 0 < inner <= 3:
        terms = [left[..., j : j + 1] * right[..., j : j + 1, :] for j in range(inner)]
        return sum(terms[1:], terms[0])
    return jnp.matmul(left, right, precision="highest")


def sandwich(outer: Float[Array, "a b"], middle: Float[Array, "b b"]) -> Float[Array, "a a"]:
    """`outer @ middle @ outer.T`, for each date if either varies over time."""
    return matmul(matmul(outer, middle), outer.mT)


def symmetric(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The symmetric part."""
    return 0.5 * (matrix + matrix.mT)


def from_lower(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The symmetric matrix with this lower triangle, which is where covariances are stored."""
    return jnp.where(np.tri(matrix.shape[-1], dtype=bool), matrix, matrix.mT)


def block_diagonal(*blocks: Float[Array, "..."]) -> Float[Array, "..."]:
    """Blocks down the diagonal. Those with a leading time axis give one to the result."""
    dates = [block.shape[0] for block in blocks if block.ndim == 3]
    if not dates:
        return block_diag(*blocks)
    timed = [jnp.broadcast_to(block, (dates[0], *block.shape[-2:])) for block in blocks]
    return jnp.vectorize(block_diag, signature=_stacked_signature(len(blocks)))(*timed)


def _stacked_signature(count: int) -> str:
    return ",".join(f"(a{j},b{j})" for j in range(count)) + "->(a,b)"


def shift_up(rows: Float[Array, "n ..."], by: int = 1) -> Float[Array, "n ..."]:
    """Drop the first rows and put zeros at the end."""
    return jnp.concatenate([rows[by:], jnp.zeros_like(rows[:by])])


def pad_rows(rows: Float[Array, "a ..."], count: int) -> Float[Array, "n ..."]:
    """Add rows of zeros up to `count`."""
    if len(rows) == count:
        return jnp.asarray(rows)
    return jnp.concatenate([rows, jnp.zeros((count - len(rows), *rows.shape[1:]))])


def whitener(
    cov: Float[Array, "m m"], seen: Bool[Array, " m"] | None = None
) -> tuple[Float[Array, "m m"], Float[Array, " m"]]:
    """The inverse Cholesky factor of the seen part of a covariance, and its pivots.

    Pivot `i` is the variance of element `i` given the seen ones before it. Unseen elements get
    a row and column of zeros and a pivot of one. A pivot that is not positive gives NaN.
    """
    size = len(cov)
    identity = np.eye(size)
    if seen is not None:
        cov = jnp.where(seen[:, None] & seen[None, :], cov, identity)
    if size > LARGEST_UNROLLED:
        factor = jnp.linalg.cholesky(cov)
        inverse, pivots = solve_triangular(factor, identity, lower=True), jnp.diag(factor) ** 2
    elif size == 1:
        inverse, pivots = lax.rsqrt(cov), cov[0]
    else:
        rest, rows, diagonal = jnp.concatenate([cov, identity], axis=1), [], []
        for _ in range(size):
            row, pivot = rest[0, 1:], rest[0, 0]
            rows.append(row[-size:])
            diagonal.append(pivot)
            rest = rest[1:, 1:] - rest[1:, :1] * (row / pivot)
        pivots = jnp.stack(diagonal)
        inverse = jnp.stack(rows) * lax.rsqrt(pivots)[:, None]
    return (inverse if seen is None else jnp.where(seen[:, None], inverse, 0.0)), pivots


def looped_whitener(cov: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse Cholesky factor, by a loop that calls no library at any size."""
    size = len(cov)
    positions = jnp.arange(size)[:, None]

    def eliminate(table: Array, index: Array) -> tuple[Array, Array]:
        row = table[index] * lax.rsqrt(table[index, index])
        return table - jnp.where(positions > index, row[:size, None], 0.0) * row, row[size:]

    return lax.scan(eliminate, jnp.concatenate([cov, jnp.eye(size)], axis=1), jnp.arange(size))[1]


def each_date(function: Callable, covs: Float[Array, "time m m"], *others: Array) -> Any:
    """`vmap`, unless that would batch LAPACK calls, two of which can deadlock XLA's threads."""
    if covs.shape[-1] <= LARGEST_UNROLLED:
        return jax.vmap(function)(covs, *others)
    return lax.map(lambda row: function(*row), (covs, *others))


def solve(
    matrix: Float[Array, "n n"], right: Float[Array, "n c"]
) -> tuple[Float[Array, "n c"], Float[Array, ""]]:
    """The solution of `matrix @ x = right`, and the log of the determinant's absolute value."""
    size = len(matrix)
    if size == 0:
        return right, jnp.zeros(())
    if size > _LARGEST_LOOPED:
        factors = lu_factor(matrix)
        return lu_solve(factors, right), jnp.log(jnp.abs(jnp.diag(factors[0]))).sum()

    def eliminate(carry: tuple, column: Array) -> tuple:
        table, unused = carry
        entries = table[:, column]
        index = jnp.argmax(jnp.where(unused, jnp.abs(entries), -1.0))
        chosen = jnp.arange(size) == index
        row = table[index] / entries[index]
        table = jnp.where(chosen[:, None], row, table - entries[:, None] * row)
        return (table, unused & ~chosen), (index, entries[index])

    start = (jnp.concatenate([matrix, right], axis=1), jnp.ones(size, bool))
    scanned: tuple = lax.scan(eliminate, start, jnp.arange(size))
    (table, _), (order, pivots) = scanned
    return table[order, size:], jnp.log(jnp.abs(pivots)).sum()


def solve_definite(
    matrix: Float[Array, "n n"], right: Float[Array, "n c"]
) -> tuple[Float[Array, "n c"], Float[Array, " n"]]:
    """The solution for a symmetric matrix, and pivots that are positive only if it is definite."""
    size = len(matrix)
    if size > _LARGEST_LOOPED:
        inverse, pivots = whitener(matrix)
        return matmul(inverse.T, matmul(inverse, right)), pivots

    def eliminate(table: Array, index: Array) -> tuple[Array, Array]:
        pivot = table[index, index]
        row = table[index] / pivot
        others = table - table[:, index][:, None] * row
        return jnp.where((jnp.arange(size) == index)[:, None], row, others), pivot

    table, pivots = lax.scan(eliminate, jnp.concatenate([matrix, right], axis=1), jnp.arange(size))
    return table[:, size:], pivots


def square_root(cov: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A matrix `L` with `L @ L.T = cov`, for a covariance that may be singular.

    Pivoting on the largest remaining share of a variance keeps rounding error from growing. The
    columns are ordered so that `L` has the pivots on its diagonal.
    """
    size = len(cov)
    if size == 0:
        return cov
    variances = lax.stop_gradient(jnp.diag(cov))
    weights = jnp.where(variances > 0, 1 / variances, 0.0)

    def eliminate(carry: tuple, _: None) -> tuple:
        rest, factor = carry
        shares = jnp.diag(rest) * weights
        # The first of those that tie, so that rounding cannot change the paths drawn from a seed.
        index = jnp.argmax(shares >= 0.999 * shares.max())
        live = shares[index] > 8 * size * epsilon()
        column = jnp.where(live, rest[index] * lax.rsqrt(jnp.where(live, rest[index, index], 1)), 0)
        # A variance that is only rounding error may come with covariances that are too large.
        limit = 2 * jnp.sqrt(jnp.maximum(lax.stop_gradient(jnp.diag(rest)), 0.0))
        column = jnp.where(jnp.abs(column) <= limit, column, 0.0)
        factor = factor + column[:, None] * (jnp.arange(size) == index)
        return (rest - column[:, None] * column, factor), None

    return lax.scan(eliminate, (cov, jnp.zeros_like(cov)), length=size)[0][1]


def is_semidefinite(cov: Float[Array, "n n"]) -> Bool[Array, ""]:
    """Whether a symmetric matrix is a covariance, to within rounding in any units."""
    variances = jnp.diag(cov)
    loosened = cov + jnp.diag(jnp.where(variances == 0, 1.0, variances * epsilon() ** 0.75))
    isolated = jnp.all((variances[:, None] != 0) | (cov == 0))
    return isolated & jnp.all(solve_definite(loosened, cov[:, :0])[1] > 0)


def delay(series: Float[Array, "time ..."], lag: int) -> Float[Array, "time ..."]:
    """The series `lag` steps earlier, with zeros before its start."""
    if lag == 0:
        return series
    return jnp.concatenate([jnp.zeros_like(series[:lag]), series[:-lag]])
