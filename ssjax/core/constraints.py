"""Maps from unconstrained coordinates onto the values that parameters may take.

Each constraint has two maps. The optimiser's map turns back at a boundary: a variance is `u^2` and
an interval is reached through `sin u`, so a value on the boundary is an ordinary optimum at a
finite `u`. The bijective map (`exp`, `tanh`) is one to one onto the interior, as a sampler needs.
"""

import abc
import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ssjax.core.matrices.linalg import from_lower, is_semidefinite, matmul, solve, whitener
from ssjax.core.polynomials import from_partials, inverse_roots, to_partials
from ssjax.core.precision import epsilon, placed


class Constraint(abc.ABC):
    """A set of values for a group of parameters. Subclasses are frozen dataclasses."""

    @abc.abstractmethod
    def constrain(self, free: Float[Array, " k"], bijective: bool) -> Float[Array, " k"]:
        """The values at these coordinates."""

    @abc.abstractmethod
    def unconstrain(self, values: Float[Array, " k"], bijective: bool) -> Float[Array, " k"]:
        """The coordinates of these values, or NaN if they are outside the set."""

    def map_curvature(self, free: Float[Array, " k"]) -> Float[Array, " k"]:
        """The optimiser's map's second derivative over its first, along each coordinate.

        It grows as one over the distance to a boundary, and so tells the optimiser where one is.
        """
        return jnp.zeros_like(free)

    def log_jacobian(self, free: Float[Array, " k"]) -> Float[Array, ""]:
        """The log-determinant of the derivative of the bijective map."""
        jacobian = jax.jacfwd(lambda point: self.constrain(point, True))(free)
        return solve(jacobian, jacobian[:, :0])[1]

    def joined(self, later: "Constraint", count: int) -> "Constraint | None":
        """One map for these coordinates and the next `count`, if they need each other."""
        return None

    def holds(self, value: Float[Array, "..."]) -> Bool[Array, ""] | bool:
        """Whether a parameter's whole array is allowed.

        The optimiser asks when entries are fixed, tied or bounded, so that the map cannot be
        used. There is no need to report what already makes the likelihood NaN.
        """
        return True

    def violation(self, value: Float[np.ndarray, "..."]) -> str | None:
        """What is wrong with a parameter's whole concrete array and how to cure it, if anything."""
        return None


@dataclasses.dataclass(frozen=True)
class Interval(Constraint):
    """Each value between two bounds, either of which may be infinite."""

    lower: float = -math.inf
    upper: float = math.inf

    def _end(self) -> tuple[float, float]:
        """The finite end of a half-line, and the direction in which it opens."""
        return (self.lower, 1.0) if math.isfinite(self.lower) else (self.upper, -1.0)

    @property
    def ends(self) -> int:
        return math.isfinite(self.lower) + math.isfinite(self.upper)

    def constrain(self, free: Float[Array, " k"], bijective: bool) -> Float[Array, " k"]:
        if self.ends == 2:
            unit = jnp.tanh(free) if bijective else jnp.sin(free)
            return (self.upper + self.lower) / 2 + (self.upper - self.lower) / 2 * unit
        if self.ends == 1:
            end, sign = self._end()
            return end + sign * (jnp.exp(free) if bijective else free**2)
        return free

    def unconstrain(self, values: Float[Array, " k"], bijective: bool) -> Float[Array, " k"]:
        if self.ends == 2:
            unit = (2 * values - self.upper - self.lower) / (self.upper - self.lower)
            inside = (values >= self.lower) & (values <= self.upper)
            unit = jnp.where(inside, jnp.clip(unit, -1, 1), jnp.nan)
            return jnp.arctanh(unit) if bijective else jnp.arcsin(unit)
        if self.ends == 1:
            end, sign = self._end()
            return (jnp.log if bijective else jnp.sqrt)(sign * (values - end))
        return values

    def log_jacobian(self, free: Float[Array, " k"]) -> Float[Array, ""]:
        if self.ends == 2:
            return (math.log(2 * (self.upper - self.lower)) - 2 * jnp.logaddexp(free, -free)).sum()
        return self.ends * free.sum()

    def map_curvature(self, free: Float[Array, " k"]) -> Float[Array, " k"]:
        if self.ends == 0:
            return jnp.zeros_like(free)
        return -jnp.sin(free) / jnp.cos(free) if self.ends == 2 else 1 / free


def _is_plainly_stationary(lags: tuple[int, ...], values: list[float]) -> bool:
    """A test that suffices, in far less time than the roots take.

    The Levinson recursion, run backward, lowers the order until the coefficients' sizes sum to less
    than 1. It gives up near the boundary, where it would magnify rounding errors.
    """
    margin = 0.999
    while not sum(map(abs, values)) < margin:
        *rest, last = values
        is_full = lags == tuple(range(lags[0], (len(lags) + 1) * lags[0], lags[0]))
        if not (is_full and len(lags) <= 4 and abs(last) < margin):
            return False
        values = [(a + last * b) / (1 - last**2) for a, b in zip(rest, rest[::-1], strict=True)]
    return True


@dataclasses.dataclass(frozen=True)
class Stationary(Constraint):
    """The coefficients of a stationary `1 - sum_j c_j B^lags[j]`.

    The coordinates give the partial autocorrelations, which is possible only when `lags` is
    1, 2, ..., p. Parameters with other lags are built with `mapped=False`.
    """

    lags: tuple[int, ...]

    @staticmethod
    def _partials() -> Interval:
        edge = 1 - epsilon() ** 0.75
        return Interval(-edge, edge)

    def constrain(self, free: Float[Array, " k"], bijective: bool) -> Float[Array, " k"]:
        return from_partials(self._partials().constrain(free, bijective))

    def unconstrain(self, values: Float[Array, " k"], bijective: bool) -> Float[Array, " k"]:
        return self._partials().unconstrain(to_partials(values), bijective)

    def map_curvature(self, free: Float[Array, " k"]) -> Float[Array, " k"]:
        return self._partials().map_curvature(free)

    def violation(self, value: Float[np.ndarray, " k"]) -> str | None:
        if _is_plainly_stationary(self.lags, value.tolist()):
            return None
        lags = np.array(self.lags) // math.gcd(*self.lags)
        full = np.zeros(lags.max())
        full[lags - 1] = value
        if np.abs(inverse_roots(full)).max() < 1:
            return None
        return (
            f"the autoregression {value.tolist()} is not stationary. Write a unit root as a "
            "difference, or use StateSpace with a diffuse start"
        )


@dataclasses.dataclass(frozen=True)
class Covariance(Constraint):
    """The lower triangle, by rows, of a covariance; its coordinates are the Cholesky factor."""

    size: int

    def _square(self, entries: Float[Array, " k"]) -> Float[Array, "n n"]:
        cells = np.flatnonzero(np.tri(self.size))
        return placed(np.zeros(self.size**2), cells, entries).reshape(self.size, self.size)

    def _entries(self, matrix: Float[Array, "n n"]) -> Float[Array, " k"]:
        # Not slices joined together, whose derivatives JAX 0.10 can compile wrongly for the CPU.
        return matrix.ravel()[np.flatnonzero(np.tri(self.size))]

    def _on_diagonal(self) -> Bool[np.ndarray, " k"]:
        return np.eye(self.size, dtype=bool)[np.tril_indices(self.size)]

    def constrain(self, free: Float[Array, " k"], bijective: bool) -> Float[Array, " k"]:
        if bijective:
            diagonal = self._on_diagonal()
            free = jnp.where(diagonal, jnp.exp(jnp.where(diagonal, free, 0.0)), free)
        factor = self._square(free)
        return self._entries(matmul(factor, factor.T))

    def unconstrain(self, values: Float[Array, " k"], bijective: bool) -> Float[Array, " k"]:
        cov = from_lower(self._square(values))
        free = self._entries(matmul(cov, whitener(cov)[0].T))
        if bijective:
            diagonal = self._on_diagonal()
            free = jnp.where(diagonal, jnp.log(jnp.where(diagonal, free, 1.0)), free)
        return free

    def map_curvature(self, free: Float[Array, " k"]) -> Float[Array, " k"]:
        return jnp.where(self._on_diagonal(), 1 / free, 0.0)

    def holds(self, value: Float[Array, "n n"]) -> Bool[Array, ""] | bool:
        return value.ndim > 2 or is_semidefinite(from_lower(value))

    def violation(self, value: Float[np.ndarray, "*time n n"]) -> str | None:
        return covariance_violation(np.tril(value) + np.tril(value, -1).mT)


def covariance_violation(cov: Float[np.ndarray, "*time n n"]) -> str | None:
    """Why a concrete matrix is not a covariance, if it is not."""
    if cov.size == 0:
        return None
    scale = np.sqrt(np.abs(np.diagonal(cov, axis1=-2, axis2=-1)))
    scale = np.where(
        scale > 0, scale, np.sqrt(np.abs(cov).max(axis=-1)) + np.finfo(float).tiny ** 0.5
    )
    correlation = cov / scale[..., None] / scale[..., None, :]
    if np.abs(correlation - correlation.mT).max() > 1e-6:
        return "it is not symmetric. Give a covariance matrix"
    if np.linalg.eigvalsh(correlation).min() < -1e-6:
        least = np.linalg.eigvalsh(cov).min()
        return f"it is not positive semidefinite (eigenvalue {least:.3g}). Give a covariance matrix"
    return None
