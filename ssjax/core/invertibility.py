"""The invertible moving average that has the autocovariances of a given one."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ssjax.core.errors import InputError
from ssjax.core.matrices.linalg import matmul, pad_rows, solve, whitener
from ssjax.core.matrices.riccati import cholesky, solve_riccati
from ssjax.core.polynomials import from_inverse_roots, inverse_roots
from ssjax.core.precision import AnyArray, epsilon, is_traced

_MOST_STEPS = 40


def invertible_twin(
    coefficients: Float[AnyArray, "batch q m m"], cov: Float[AnyArray, "batch m m"]
) -> tuple[Float[AnyArray, "batch q m m"], Float[AnyArray, "batch m m"]]:
    """For `(I + sum_j C_j B^j) e`: the coefficients and covariance with every root reflected out of
    the unit circle. Those that are invertible already, or have no twin, come back unchanged.
    """
    if is_traced(coefficients, cov):
        is_quadratic = coefficients.shape[1] <= 2 and cov.shape[-1] == 1
        return jax.vmap(_by_formula if is_quadratic else _by_newton)(coefficients, cov)
    # A polynomial whose coefficients add up to less than one in size is invertible.
    rows = np.flatnonzero(np.abs(coefficients).sum(axis=(1, 2, 3)) >= 1)
    if not len(rows):
        return coefficients, cov
    twins, covs = coefficients.copy(), cov.copy()
    if cov.shape[-1] > 1:
        for at in rows:
            twins[at], covs[at] = _by_riccati(coefficients[at], cov[at])
    else:
        roots = inverse_roots(-coefficients[rows, :, 0, 0])
        moduli = np.maximum(np.abs(roots), 1.0)
        outside = (moduli > 1).any(axis=1)
        twins[rows[outside], :, 0, 0] = -from_inverse_roots(roots / moduli**2)[outside]
        covs[rows, 0, 0] *= moduli.prod(axis=1) ** 2
    return twins, covs


def _by_riccati(coefficients: np.ndarray, cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The twin is the moving average's steady-state innovations form."""
    size, stacked = len(cov), coefficients.reshape(-1, len(cov))
    shift, reading, root = np.eye(len(stacked), k=size), np.eye(size, len(stacked)), cholesky(cov)
    if np.abs(np.linalg.eigvals(shift - stacked @ reading)).max() <= 1:
        return coefficients, cov
    try:
        gain, wider, _ = solve_riccati(shift, reading, stacked @ root, root)
    except InputError:
        return coefficients, cov
    return gain.reshape(coefficients.shape), wider


def _by_formula(
    coefficients: Float[Array, "q 1 1"], cov: Float[Array, "1 1"]
) -> tuple[Array, Array]:
    """For one series and at most two lags, whose inverse roots solve `r^2 + a r + b = 0`."""
    a, b = pad_rows(coefficients.ravel(), 2)
    discriminant = a * a - 4 * b
    far = -0.5 * (a + jnp.where(a < 0, -1, 1) * jnp.sqrt(jnp.maximum(discriminant, 0)))
    is_real = (discriminant > 0) & (abs(far) > 1)
    has_one = is_real & (abs(b) <= abs(far))
    has_both = ~has_one & (abs(b) > 1)
    far, product = jnp.where(has_one, far, 1.0), jnp.where(has_both, b, 1.0)
    twin = jnp.where(has_one, jnp.stack([-(1 + b) / far, b / far**2]), jnp.stack([a, b]))
    twin = jnp.where(has_both, jnp.stack([a, 1.0]) / product, twin)
    return twin[: len(coefficients), None, None], cov * (far * product) ** 2


def _by_newton(
    coefficients: Float[Array, "q m m"], cov: Float[Array, "m m"]
) -> tuple[Array, Array]:
    """Wilson's method, since a GPU has no eigenvalues of a general matrix.

    It is Newton's iteration on the autocovariances, which keeps an invertible start invertible. It
    works on the whitened series, so units do not matter.
    """
    count, size = len(coefficients) + 1, len(cov)
    inverse = whitener(cov)[0]
    root = matmul(cov, inverse.T)
    whitened = matmul(matmul(inverse, coefficients), root)
    above = (np.arange(count)[:, None, None] == 0) & ~np.tri(size, dtype=bool)

    def equations(flat: Array) -> Array:
        """The autocovariances, with the first matrix's upper triangle in place of the repeats."""
        stack = flat.reshape(count, size, size)
        lagged = [matmul(stack[lag:], stack[: count - lag].mT).sum(axis=0) for lag in range(count)]
        return jnp.where(above, stack, jnp.stack(lagged)).ravel()

    target = equations(jnp.concatenate([jnp.eye(size)[None], whitened]).ravel())

    def improve(state: tuple) -> tuple:
        flat, steps, _ = state
        excess = (equations(flat) - target)[:, None]
        step = solve(jax.jacfwd(equations)(flat), excess)[0][:, 0]
        is_large = jnp.abs(step).max() > epsilon() ** 0.5 * jnp.abs(flat).max()
        return flat - step, steps + 1, is_large & (steps < _MOST_STEPS)

    start = jnp.sqrt(target.max()) * jnp.eye(count * size, size).ravel()
    flat = lax.while_loop(lambda state: state[2], improve, (start, 0, True))[0]
    stack = flat.reshape(count, size, size)
    undo, log_det = solve(stack[0], inverse)
    stack = matmul(root, stack)
    twin, wider = matmul(stack[1:], undo), matmul(stack[0], stack[0].T)
    # Reflecting a root makes the errors more variable. Less than this is the iteration's own error.
    reflected = (log_det > 4 * epsilon() ** 0.5) & jnp.isfinite(twin.sum() + wider.sum())
    return jnp.where(reflected, twin, coefficients), jnp.where(reflected, wider, cov)
