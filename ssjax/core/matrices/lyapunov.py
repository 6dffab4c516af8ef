"""The stationary moments of a stable system, by methods that differentiate and run on a GPU."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ssjax.core.matrices.linalg import delay, matmul, pad_rows, sandwich, shift_up, symmetric
from ssjax.core.precision import epsilon

# 2^60 terms: enough for any root that differs from one in double precision.
_MOST_DOUBLINGS = 60


def _doubled_sum(transition: Float[Array, "n n"], first: Float[Array, "n n"]) -> Array:
    """`sum_k T^k first T'^k`, with the number of terms doubling at each step."""

    def remains(power: Array) -> Array:
        return jnp.abs(power).max() > epsilon() ** 2

    def double(carry: tuple) -> tuple:
        count, power, total = carry
        return count + 1, matmul(power, power), total + sandwich(power, total)

    def unfinished(carry: tuple) -> Array:
        return (carry[0] < _MOST_DOUBLINGS) & remains(carry[1])

    _, power, total = lax.while_loop(unfinished, double, (0, transition, first))
    return jnp.where(jnp.abs(power).max() <= epsilon() ** 2, total, jnp.nan)


def solve_lyapunov(
    transition: Float[Array, "n n"], cov: Float[Array, "n n"]
) -> Float[Array, "n n"]:
    """The solution of `P = T P T' + cov`, or NaN if `T` has a root on or outside the circle.

    Derivatives of any order, in either mode, are further solves of the same equation. One round
    of refinement repairs the digits that repeated squaring loses beside a multiple root.
    """
    if len(transition) == 0:
        return cov

    def refined(matrix: Array, right: Array) -> Array:
        def correct(total: Array, _: None) -> tuple[Array, None]:
            return total + _doubled_sum(matrix, right - total + sandwich(matrix, total)), None

        return lax.scan(correct, jnp.zeros_like(right), length=2)[0]

    solution = lax.custom_linear_solve(
        lambda unknown: unknown - sandwich(transition, unknown),
        cov,
        solve=lambda _, right: refined(transition, right),
        transpose_solve=lambda _, right: refined(transition.T, right),
    )
    return symmetric(solution)


def causal_numerator(ar: Float[Array, " p"], ma_cov: Float[Array, " n"]) -> Float[Array, " n"]:
    """The polynomial `x` with `x(B) / ar(B) = g[0] / 2 + g[1] B + g[2] B^2 + ...`.

    Here `g` is the autocovariance function of a scalar process whose product with `ar(B)` has
    autocovariances `ma_cov`. This is the O(n^2) recursion of Tunnicliffe Wilson (1979): step the
    polynomial down to degree zero, then build `x` on the way back. It gives NaN unless `ar` is
    stationary. Each polynomial is carried with its reverse, so that no step indexes by degree.
    """
    size = len(ma_cov)
    halved = jnp.concatenate([0.5 * ma_cov[:1], ma_cov[1:]])
    if len(ar) == 1:
        return halved

    def step_down(carry: tuple, _: None) -> tuple:
        forward, backward, right = carry
        reflection, weight = backward[0] / forward[0], right[0] / forward[0]
        return (
            forward - reflection * backward,
            shift_up(backward - reflection * forward),
            shift_up(right - weight * forward),
        ), (reflection, weight)

    def step_up(carry: tuple, item: tuple) -> tuple:
        forward, backward = carry[0], delay(carry[1], 1)
        reflection, weight, degree = item
        return (
            forward - reflection * backward + weight * (jnp.arange(size) == degree),
            backward - reflection * forward + weight * (jnp.arange(size) == 0),
        ), None

    padded = pad_rows(ar, size)
    scanned: tuple = lax.scan(step_down, (padded, padded[::-1], halved[::-1]), length=size - 1)
    (last, _, right), (reflections, weights) = scanned
    constant = pad_rows(right[:1] / last[0], size)
    items = (reflections, weights, jnp.arange(size - 1, 0, -1))
    numerator = lax.scan(step_up, (constant, constant), items, reverse=True)[0][0]
    return jnp.where(jnp.all(jnp.abs(reflections) < 1), numerator, jnp.nan)
