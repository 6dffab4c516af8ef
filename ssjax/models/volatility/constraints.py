"""The sets in which the coefficients of volatility models lie."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.core.constraints import Constraint, Interval
from ssjax.core.matrices.linalg import matmul, whitener

_POSITIVE, _SHARE = Interval(0.0, math.inf), Interval(0.0, 1.0)


@dataclasses.dataclass(frozen=True)
class Threshold(Constraint):
    """The `alpha` of each lag and then its `gamma`, with `alpha` and `alpha + gamma` at least 0."""

    def constrain(self, free: Float[Array, " k"], bijective: bool) -> Float[Array, " k"]:
        rising, falling = _POSITIVE.constrain(free, bijective).reshape(2, -1)
        return jnp.concatenate([rising, falling - rising])

    def unconstrain(self, values: Float[Array, " k"], bijective: bool) -> Float[Array, " k"]:
        alpha, gamma = values.reshape(2, -1)
        return _POSITIVE.unconstrain(jnp.concatenate([alpha, alpha + gamma]), bijective)

    def map_curvature(self, free: Float[Array, " k"]) -> Float[Array, " k"]:
        return _POSITIVE.map_curvature(free)

    def holds(self, value: Float[Array, " k"]) -> Bool[Array, ""]:
        return jnp.all(value.reshape(2, -1).sum(axis=0) >= 0)

    def violation(self, value: Float[np.ndarray, " k"]) -> str | None:
        least = value.reshape(2, -1).sum(axis=0).min()
        return None if least >= 0 else f"alpha + gamma is {least:g}. Give a sum of 0 or more"


@dataclasses.dataclass(frozen=True)
class StickBreaking(Constraint):
    """Values of at least 0 that add up to at most 1. Each is a share of what the others leave.

    With `weights`, the sum is a weighted one.
    """

    weights: tuple[float, ...] | float = 1.0

    def constrain(self, free: Float[Array, " k"], bijective: bool) -> Float[Array, " k"]:
        values: list[Array] = []
        for share in _SHARE.constrain(free, bijective):
            values.append(share * (1 - sum(values)))
        return jnp.stack(values) / np.array(self.weights)

    def unconstrain(self, values: Float[Array, " k"], bijective: bool) -> Float[Array, " k"]:
        values = values * np.array(self.weights)
        left = 1 - (np.tri(len(values), k=-1) * values).sum(axis=1)
        return _SHARE.unconstrain(values / left, bijective)

    def map_curvature(self, free: Float[Array, " k"]) -> Float[Array, " k"]:
        return _SHARE.map_curvature(free)

    def holds(self, value: Float[Array, " k"]) -> Bool[Array, ""]:
        return (value * np.array(self.weights)).sum() <= 1

    def violation(self, value: Float[np.ndarray, " k"]) -> str | None:
        value = value * np.array(self.weights)
        if value.sum() <= 1 + value.size * np.finfo(float).eps:
            return None
        return f"the sum is {value.sum():g}. Give values that add up to 1 or less"


@dataclasses.dataclass(frozen=True)
class Tails(Constraint):
    """A `nu` above `limit`, which is searched from `least` to `most` through its reciprocal.

    A t's likelihood is smooth in that up to the normal limit, which is then an ordinary boundary.
    """

    limit: float
    least: float
    most: float

    @property
    def _reciprocal(self) -> Interval:
        return Interval(1 / self.most, 1 / self.least)

    def constrain(self, free: Float[Array, " 1"], bijective: bool) -> Float[Array, " 1"]:
        if bijective:
            return self.limit + jnp.exp(free)
        return 1 / self._reciprocal.constrain(free, False)

    def unconstrain(self, values: Float[Array, " 1"], bijective: bool) -> Float[Array, " 1"]:
        if bijective:
            return jnp.log(values - self.limit)
        inside = jnp.clip(1 / values, 2 / self.most, 0.999 / self.least)
        return self._reciprocal.unconstrain(inside, False)

    def map_curvature(self, free: Float[Array, " 1"]) -> Float[Array, " 1"]:
        return self._reciprocal.map_curvature(free)

    def violation(self, value: Float[np.ndarray, " 1"]) -> str | None:
        if value[0] > self.limit:
            return None
        return f"the errors have no variance. Give more than {self.limit:g}"


@dataclasses.dataclass(frozen=True)
class Correlation(Constraint):
    """A positive definite correlation matrix, given below its diagonal, by rows.

    The coordinates are those of a unit lower triangle whose rows, normalised, are its factor.
    """

    size: int

    def _triangle(self, entries: Float[Array, " k"]) -> Float[Array, "m m"]:
        below, source = np.tri(self.size, k=-1, dtype=bool), np.zeros((self.size,) * 2, int)
        source[below] = range(below.sum())
        return jnp.where(below, jnp.asarray(entries)[source], np.eye(self.size))

    def matrix(self, values: Float[Array, " k"]) -> Float[Array, "m m"]:
        """The whole matrix."""
        lower = self._triangle(values)
        return lower + lower.T - np.eye(self.size)

    def constrain(self, free: Float[Array, " k"], bijective: bool) -> Float[Array, " k"]:
        factor = self._triangle(free)
        factor = factor * lax.rsqrt((factor**2).sum(axis=1, keepdims=True))
        return matmul(factor, factor.T)[np.tril_indices(self.size, -1)]

    def unconstrain(self, values: Float[Array, " k"], bijective: bool) -> Float[Array, " k"]:
        matrix = self.matrix(values)
        factor = matmul(matrix, whitener(matrix)[0].T)
        return (factor / jnp.diag(factor)[:, None])[np.tril_indices(self.size, -1)]

    def violation(self, value: Float[np.ndarray, " k"]) -> str | None:
        lower = np.eye(self.size)
        lower[np.tril_indices(self.size, -1)] = value
        if (least := np.linalg.eigvalsh(lower).min()) > 0:
            return None
        return f"the matrix is not positive definite (eigenvalue {least:.3g}). Give correlations"
