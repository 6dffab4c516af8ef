"""The square-root covariance filter (Morf and Kailath 1975; Verhaegen and Van Dooren 1986).

With `P = S S'` and the noise `e = L N(0, I)`, one orthogonal reduction makes a step:

    [ obs_noise L    observation S ]       [ F^(1/2)  0       0 ]
    [ state_noise L  transition S  ] Q  =  [ gain     S_next  0 ]

A root has no derivative where its covariance is singular, as at a variance of zero. So when the
filter is differentiated, each covariance is `root root' + remainder`. The remainder is zero, and
its derivatives are those that the root cannot carry. The sum is exact to every order.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.core.matrices.linalg import (
    block_diagonal,
    matmul,
    sandwich,
    square_root,
    symmetric,
    whitener,
)
from ssjax.core.matrices.orthogonal import lower_inverse, observer_basis, triangularise, vanishing
from ssjax.core.precision import epsilon
from ssjax.core.system import System
from ssjax.kernels.linear.kalman import Row, prepare
from ssjax.kernels.linear.recursion import (
    Recursion,
    Update,
    data_columns,
    in_basis,
    row_in_basis,
    state_scales,
)
from ssjax.kernels.sample import Sample


class Factored(NamedTuple):
    """The covariance `root root' + remainder`. Without derivatives there is no remainder."""

    root: Float[Array, "*time n n"]
    remainder: Float[Array, "*time n n"] | None


def factored(cov: Float[Array, "*time n n"], differentiable: bool = False) -> Factored:
    root = (jax.vmap(square_root) if cov.ndim == 3 else square_root)(cov)
    return Factored(root, vanishing(cov - matmul(root, root.mT)) if differentiable else None)


def _gram(rows: Float[Array, "a b"]) -> Float[Array, "a a"]:
    return matmul(rows, rows.T)


def pre_array(
    now: System, noise: Float[Array, "q q"], root: Float[Array, "n n"], seen: Bool[Array, " m"]
) -> tuple[Float[Array, "m+n m+q+n"], Float[Array, "m q+n"]]:
    """The array to reduce, and the root of the covariance of all the series, seen or not."""
    observed = jnp.concatenate([matmul(now.obs_noise, noise), now.observe(root)], axis=1)
    moved = jnp.concatenate([matmul(now.state_noise, noise), now.transition @ root], axis=1)
    # A missing value is replaced by a unit noise of its own, which says nothing of the state.
    own, kept = jnp.where(seen, 0.0, np.eye(len(seen))), jnp.where(seen[:, None], observed, 0.0)
    return jnp.block([[own, kept], [jnp.zeros((len(root), len(seen))), moved]]), observed


def has_variance(factor: Float[Array, "m m"], pre: Float[Array, "a b"]) -> Bool[Array, " m"]:
    """Which innovations vary by more than the rounding of their rows."""
    return jnp.abs(jnp.diag(factor)) > 8 * epsilon() * jnp.abs(pre[: len(factor)]).max(axis=1)


def _step(
    now: System, noise: Factored, state: tuple[Array, Factored], row: Row, banded: bool
) -> tuple[tuple[Array, Factored], Update]:
    columns, (root, remainder) = state
    (size, count), (width, noises) = columns.shape, now.obs_noise.shape
    seen = row.seen[:, None]
    pre, observed = pre_array(now, noise.root, root, row.seen)
    post = triangularise(pre.T, width + size, width + noises if banded else None).T

    factor = lax.stop_gradient(post[:width, :width])
    inverse, log_var = lower_inverse(factor), 2 * jnp.log(jnp.diag(factor))
    log_var = jnp.where(has_variance(factor, pre), log_var, jnp.nan)
    top, gain = matmul(inverse, post[:width]), post[width:, :width]
    kept = slice(width, width + size)
    later = Factored(post[width:, kept], None)
    inverse, cov = jnp.where(seen, inverse, 0.0), _gram(observed)

    if remainder is not None:
        assert noise.remainder is not None
        # The same step in covariance form, on observations that are already white.
        extra = block_diagonal(noise.remainder, remainder)
        reading = jnp.concatenate([now.obs_noise, now.observation], axis=1)
        moving = jnp.concatenate([now.state_noise, now.transition.dense()], axis=1)
        cov = cov + sandwich(reading, extra)
        correction, pivots = whitener(_gram(top) + sandwich(matmul(inverse, reading), extra))
        top, inverse = matmul(correction, top), matmul(correction, inverse)
        reading, log_var = matmul(inverse, reading), log_var + jnp.log(pivots)
        linked = matmul(extra, reading.T)
        gain = matmul(post[width:], top.T) + matmul(moving, linked)
        rest = post[width:] - matmul(gain, top)
        dropped = _gram(rest[:, :width]) + _gram(rest[:, width + size :])
        carried = sandwich(moving - matmul(gain, reading), extra)
        later = Factored(rest[:, kept], vanishing(symmetric(dropped + carried)))

    predicted = now.observe(columns)
    errors = matmul(inverse, data_columns(row.y, count) - predicted)
    following = now.transition @ columns + matmul(gain, errors)
    if row.state_offset is not None:
        following = following + data_columns(row.state_offset, count)

    white = matmul(inverse, observed)
    update = matmul(root, white[:, noises:].T)
    if remainder is not None:
        update = update + linked[noises:]
    state_cov = _gram(jnp.pad(root, ((0, 0), (noises, 0))) - matmul(update, white))
    if remainder is not None:
        unexplained = jnp.eye(size, noises + size, noises) - matmul(update, reading)
        state_cov = state_cov + sandwich(unexplained, extra)
    after = columns + matmul(update, errors)
    before_cov = _gram(root) if remainder is None else _gram(root) + remainder
    states = (columns, after, state_cov, before_cov)
    return (following, later), Update(errors, log_var, predicted, cov, *states)


def square_root_filter(system: System, sample: Sample, differentiable: bool = False) -> Recursion:
    """The filter for any system."""
    problem = prepare(system, sample)
    noise = factored(problem.system.noise_cov, differentiable)

    def step(state: tuple, row: Row) -> tuple:
        own = jax.tree.map(lambda part: part[row.date] if part.ndim == 3 else part, noise)
        return _step(problem.system.at(row.date), own, state, row, banded=False)

    first = problem.first.columns, factored(problem.first.cov, differentiable)
    return Recursion(problem, first, step)


def condensed_square_root_filter(
    system: System, sample: Sample, differentiable: bool = False
) -> Recursion:
    """The filter for a time-invariant system, in lower observer Hessenberg form.

    There the right half of the array is lower trapezoidal, so each reflection is short.
    """
    problem = prepare(system, sample)
    scales = state_scales(problem)
    balanced = in_basis(problem.system, jnp.diag(1 / scales), jnp.diag(scales))
    basis = observer_basis(balanced.transition.dense(), balanced.observation)
    forward, back = basis / scales, scales[:, None] * basis.T
    condensed = in_basis(balanced, basis, basis.T)
    noise = factored(condensed.noise_cov, differentiable)

    def step(state: tuple, row: Row) -> tuple:
        state, update = _step(condensed, noise, state, row_in_basis(row, forward), banded=True)
        return state, update.mapped(back)

    root, remainder = factored(problem.first.cov, differentiable)
    start = Factored(
        triangularise(matmul(forward, root).T, len(root)).T,
        None if remainder is None else sandwich(forward, remainder),
    )
    return Recursion(problem, (matmul(forward, problem.first.columns), start), step)
