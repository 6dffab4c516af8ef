"""Splitting a transition matrix into its stationary and nonstationary parts."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.core.matrices.linalg import matmul, solve

_ROUNDING = 50 * np.finfo(float).eps
_DOUBLINGS = 40


def on_circle(matrix: Float[np.ndarray, "n n"], roots: np.ndarray) -> np.ndarray:
    """Which of these eigenvalues rounding error alone could have moved off the unit circle.

    Rounding scatters a root of multiplicity r by eps^(1/r), far more than the distance from one
    of a simple root that is stationary. So a root counts when a change in the matrix of the size
    of rounding error can move it all the way to the circle.
    """
    from scipy.linalg import eig, matrix_balance

    if not len(roots):
        return np.zeros(0, bool)
    balanced, identity = matrix_balance(matrix, permute=False)[0], np.eye(len(matrix))
    tolerance = _ROUNDING * max(float(np.linalg.norm(balanced)), 1.0)
    # The eigenvectors say how far each root can move, which rules out all but a few.
    every, left, right = eig(balanced, left=True)
    firmness = np.abs(np.vecdot(left.T, right.T))[np.abs(roots[:, None] - every).argmin(axis=1)]
    distance = np.abs(roots) - 1
    is_near = (np.abs(distance) <= 0.02) & (np.abs(distance) * firmness <= 100 * tolerance)
    for at in np.flatnonzero(is_near & (np.abs(distance) > tolerance)):
        path = roots[at] * (1 - np.array([1, 2 / 3, 1 / 3]) * distance[at] / abs(roots[at]))
        is_near[at] = all(np.linalg.norm(balanced - z * identity, -2) <= tolerance for z in path)
    return is_near


def is_nonstationary(matrix: Float[np.ndarray, "n n"], roots: np.ndarray) -> Bool[np.ndarray, " k"]:
    """Which of these eigenvalues are on or outside the unit circle, to within rounding."""
    flagged = np.abs(roots) >= 1
    near = ~flagged & (np.abs(roots) > 0.98)
    flagged[near] = on_circle(matrix, roots[near])
    return flagged


def nonstationary_basis(matrix: Float[np.ndarray, "n n"]) -> tuple[Float[np.ndarray, "n n"], int]:
    """A basis whose first `d` columns span the nonstationary invariant subspace, and `d`."""
    from scipy.linalg import matrix_balance, schur

    roots = np.linalg.eigvals(matrix)
    flagged = is_nonstationary(matrix, roots)
    if flagged.all() or not flagged.any():
        return np.eye(len(matrix)), int(flagged.sum())
    balanced, scaling = matrix_balance(matrix, permute=False)
    _, basis, count = schur(
        balanced, sort=lambda real, imag: flagged[np.abs(roots - complex(real, imag)).argmin()]
    )
    return scaling @ basis, count


def dominant_subspace(matrix: Float[Array, "n n"], count: int) -> Float[Array, "s d"]:
    """The `X` for which the columns of `[I; X]` span the `count` dominant roots' subspace.

    The subspace iteration `X <- (T21 + T22 X)(T11 + T12 X)^-1` is a Moebius map, which can be
    composed with itself, so it converges quadratically with no eigenvalue decomposition.
    """
    size = len(matrix)
    inverse = solve(matrix[:count, :count], jnp.eye(count))[0]
    upper = matmul(inverse, matrix[:count, count:])
    lower = matrix[count:, :count]

    def double(carry: tuple, _: None) -> tuple:
        head, tail, upper, graph = carry
        left = solve(jnp.eye(count) + matmul(upper, graph), jnp.eye(count))[0]
        right = jnp.eye(size - count) - matmul(graph, matmul(left, upper))
        head_left, tail_right = matmul(head, left), matmul(tail, right)
        new_head, new_tail = matmul(head_left, head), matmul(tail_right, tail)
        upper = upper + matmul(head_left, matmul(upper, tail))
        graph = graph + matmul(tail_right, matmul(graph, head))
        # Only the product of the two matters. Balancing them keeps either from overflowing.
        norm = lax.stop_gradient(jnp.abs(new_head).max())
        live = norm > 0
        return (new_head / jnp.where(live, norm, 1.0), new_tail * norm, upper, graph), None

    start = (inverse, matrix[count:, count:] - matmul(lower, upper), upper, matmul(lower, inverse))
    return lax.scan(double, start, length=_DOUBLINGS)[0][3]
