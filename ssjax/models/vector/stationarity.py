"""Coordinates for stationary vector autoregressions (Ansley and Kohn 1986).

Any matrix `A` gives a partial autocorrelation `P = inv(K) A`, where `K K' = I + A A'`, whose
singular values are below one. Whittle's recursion turns a list of them into a stationary
autoregression. It is carried here as a normalised lattice: two polynomials, forward and backward,
whose errors have unit variance.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ssjax.core.constraints import Constraint, Covariance, Interval
from ssjax.core.matrices.linalg import delay, from_lower, matmul, pad_rows, sandwich, whitener
from ssjax.core.matrices.lyapunov import solve_lyapunov


def _factor(cov: Float[Array, "m m"]) -> tuple[Float[Array, "m m"], Float[Array, "m m"]]:
    """The lower Cholesky factor and its inverse."""
    inverse = whitener(cov)[0]
    return matmul(cov, inverse.T), inverse


def _step_up(lattice: tuple, free: Float[Array, "m m"]) -> tuple:
    """The lattice of the next order, with the inverse of the forward polynomial's first term."""
    forward, backward, inverse = lattice
    identity, backward = jnp.eye(len(free)), delay(backward, 1)
    ahead, shrink = _factor(identity + matmul(free, free.T))
    behind = _factor(identity + matmul(free.T, free))[0].T
    return (
        matmul(ahead, forward) - matmul(free, backward),
        matmul(behind, backward - matmul(matmul(shrink, free).T, forward)),
        matmul(inverse, shrink),
    )


def _climb(step: Callable, items: Array, size: int) -> tuple[tuple, Any]:
    """Scan a step from the lattice of order zero."""
    first = pad_rows(jnp.eye(size)[None], len(items) + 1)
    return lax.scan(step, (first, first, first[0]), items, unroll=len(items) == 1)


def from_free(free: Float[Array, "p m m"]) -> Float[Array, "p m m"]:
    """The stationary coefficients at these coordinates, for errors of unit variance."""
    lattice = _climb(lambda now, each: (_step_up(now, each), None), free, free.shape[1])[0]
    return -matmul(lattice[0][1:], lattice[2])


def to_free(coefficients: Float[Array, "p m m"]) -> Float[Array, "p m m"]:
    """The inverse of `from_free`, or NaN if the autoregression is not stationary."""
    order, size = coefficients.shape[:2]
    states = (order + 1) * size

    def side_by_side(polynomial: Array) -> Array:
        return polynomial.transpose(1, 0, 2).reshape(size, states)

    top = side_by_side(pad_rows(coefficients, order + 1))
    companion = jnp.concatenate([top, np.eye(states - size, states)])
    lagged = solve_lyapunov(companion, jnp.asarray(np.diag(np.arange(states) < size), float))
    standardise = whitener(lagged[:size, :size])[0]

    def step(lattice: tuple, _: Array) -> tuple[tuple, Array]:
        forward = side_by_side(matmul(lattice[0], standardise))
        backward = side_by_side(matmul(delay(lattice[1], 1), standardise))
        partial = matmul(matmul(forward, lagged), backward.T)
        # The variance of what is left, without the cancellation in I - P P'.
        free = matmul(whitener(sandwich(forward - matmul(partial, backward), lagged))[0], partial)
        return _step_up(lattice, free), free

    return _climb(step, jnp.arange(order), size)[1]


@dataclasses.dataclass(frozen=True)
class StationaryVectors(Constraint):
    """Autoregressive factors, in one stack of matrices.

    `factors` has the number of entries of each, and whether it is a whole polynomial. The entries
    of one that is not are their own coordinates, and the likelihood is NaN where they are not
    stationary.

    The coefficients have the units of ratios of the series, and in the wrong units the map is too
    sharply curved to search along. So the optimiser uses it only once `joined` to the errors'
    covariance, which gives the units, and otherwise steps back.
    """

    size: int
    factors: tuple[tuple[int, bool], ...]

    def each(self, apply: Callable[[Array], Array], vector: Float[Array, " k"]) -> Array:
        """`vector` with a function applied to the matrices of each whole factor."""
        parts = jnp.split(vector, np.cumsum([count for count, _ in self.factors[:-1]]).tolist())
        return jnp.concatenate(
            [
                apply(part.reshape(-1, self.size, self.size)).ravel() if count and whole else part
                for part, (count, whole) in zip(parts, self.factors, strict=True)
            ]
        )

    def constrain(self, free: Float[Array, " k"], bijective: bool) -> Float[Array, " k"]:
        return self.each(from_free, free) if bijective else free

    def unconstrain(self, values: Float[Array, " k"], bijective: bool) -> Float[Array, " k"]:
        return self.each(to_free, values) if bijective else values

    def joined(self, later: Constraint, count: int) -> Constraint | None:
        is_noise = later == Covariance(self.size) or (later == Interval(0.0) and count == self.size)
        return _InUnitsOfNoise(self, later) if is_noise else None


@dataclasses.dataclass(frozen=True)
class _InUnitsOfNoise(Constraint):
    """Factors followed by their errors' covariance or variances, and mapped in those units."""

    ar: StationaryVectors
    noise: Constraint

    def _split(self, vector: Float[Array, " k"]) -> list[Array]:
        return jnp.split(vector, [sum(count for count, _ in self.ar.factors)])

    def _roots(self, entries: Float[Array, " c"]) -> tuple[Array, Array]:
        if isinstance(self.noise, Covariance):
            return _factor(from_lower(self.noise._square(entries)))
        return _factor(jnp.diag(entries))

    def constrain(self, free: Float[Array, " k"], bijective: bool) -> Float[Array, " k"]:
        first, last = self._split(free)
        root, inverse = self._roots(noise := self.noise.constrain(last, bijective))
        values = self.ar.each(lambda each: matmul(matmul(root, from_free(each)), inverse), first)
        return jnp.concatenate([values, noise])

    def unconstrain(self, values: Float[Array, " k"], bijective: bool) -> Float[Array, " k"]:
        first, noise = self._split(values)
        root, inverse = self._roots(noise)
        free = self.ar.each(lambda each: to_free(matmul(matmul(inverse, each), root)), first)
        return jnp.concatenate([free, self.noise.unconstrain(noise, bijective)])

    def map_curvature(self, free: Float[Array, " k"]) -> Float[Array, " k"]:
        first, last = self._split(free)
        return jnp.concatenate([jnp.zeros_like(first), self.noise.map_curvature(last)])
