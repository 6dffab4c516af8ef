"""Recursions for a conditional covariance, one date at a time.

Each has a `level`, from which the covariance is read: a variance, its log or a half-vectorised
matrix. The level of a date is a constant plus the impacts of the last few dates.

The error of a date is given as a `shock`, its expectation given the data so far, and `hidden`, the
covariance that remains about it. A fully observed error has nothing hidden; a missing or future
one has no shock and all of its covariance hidden.
"""

import abc
import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Float, Int

from ssjax.core.matrices.linalg import shift_up, solve
from ssjax.core.node import Node
from ssjax.runtime.sharing import Padded

# The width, in standard deviations, over which the slope of |z| turns from -1 to 1.
_KINK = 1e-6

_Either = TypeVar("_Either", Array, np.ndarray)


def by_lag(values: Any, lags: tuple[int, ...], longest: int) -> Array:
    """Coefficients with a row for every lag from 1 to `longest`, of zeros for the absent ones."""
    values = jnp.asarray(values)
    if len(lags) == longest:
        return values
    rows = dict(zip(lags, values, strict=True))
    return jnp.stack([rows.get(lag + 1, jnp.zeros(values.shape[1:])) for lag in range(longest)])


def _by_lag(*coefficients: Array) -> list[Any]:
    return [Padded(each, "l".ljust(each.ndim)) for each in coefficients]


class Recursion(Node):
    """The coefficients of a recursion, with a row for each lag from 1 to the longest."""

    constant: Float[Array, " *level"]

    @abc.abstractmethod
    def cov(self, level: Float[Array, " *level"]) -> Float[Array, "m m"]:
        """The covariance at a level."""

    @abc.abstractmethod
    def level(self, cov: Float[Array, "m m"]) -> Float[Array, " *level"]:
        """The level of the dates before the sample, if their errors have this covariance."""

    @abc.abstractmethod
    def impact(
        self,
        level: Float[Array, " *level"],
        cov: Float[Array, "m m"],
        shock: Float[Array, " m"],
        hidden: Float[Array, "m m"],
    ) -> Float[Array, "lags *level"]:
        """What a date adds to the level of each later one."""

    @abc.abstractmethod
    def resting(self, constant: Float[Array, " *level"]) -> Float[Array, " *level"]:
        """The unconditional mean of the level. If there is none, its covariance is not definite."""

    @abc.abstractmethod
    def padded(self) -> "Recursion":
        """As the argument of a shared kernel, in which its lags have the letter `l`."""

    def corrected(self, covs: Float[Array, "steps m m"]) -> Float[Array, "steps m m"]:
        """Expected future covariances from those at the expected levels, under normal errors."""
        return covs


class Quadratic(Recursion):
    """`h = constant + sum_j c_j (e_j + shift_j)^2 + beta_j h_j`, over the lags `j`.

    `c_j` is `falling[j]` after a negative error and `rising[j]` otherwise. None stands for the
    same coefficient, and for no shift.
    """

    rising: Float[Array, " lags"]
    beta: Float[Array, " lags"]
    falling: Float[Array, " lags"] | None = None
    shift: Float[Array, " lags"] | None = None

    def cov(self, level: Array) -> Array:
        return level.reshape(1, 1)

    def level(self, cov: Array) -> Array:
        return cov[0, 0]

    @property
    def average(self) -> Float[Array, " lags"]:
        """The coefficient of the variance of a symmetric error."""
        return self.rising if self.falling is None else 0.5 * (self.rising + self.falling)

    def news(self, error: Array, lag: int | slice = slice(None)) -> Array:
        """The term in a known error: at every lag, or for many errors at one."""
        weight = self.rising[lag]
        if self.falling is not None:
            weight = jnp.where(error < 0, self.falling[lag], weight)
        return weight * (error if self.shift is None else error + self.shift[lag]) ** 2

    def impact(self, level: Array, cov: Array, shock: Array, hidden: Array) -> Array:
        return self.news(shock[0]) + self.average * hidden[0, 0] + self.beta * level

    def resting(self, constant: Array) -> Array:
        return (constant + self.news(jnp.zeros(())).sum()) / (1 - (self.average + self.beta).sum())

    def padded(self) -> Recursion:
        falling = self.rising if self.falling is None else self.falling
        shift = jnp.zeros_like(falling) if self.shift is None else self.shift
        return Quadratic(self.constant, *_by_lag(self.rising, self.beta, falling, shift))


@jax.custom_jvp
def _magnitude(z: Array) -> Array:
    """`|z|`, with a slope that passes through every subgradient close to zero.

    The likelihood has a kink wherever a residual is zero, and its maximum is often on one. There
    the gradient test can then pass, while second derivatives remain those of the smooth part.
    """
    return jnp.abs(z)


@_magnitude.defjvp
def _magnitude_slope(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    slope = jnp.clip(lax.stop_gradient(primals[0]) / _KINK, -1.0, 1.0)
    return _magnitude(primals[0]), slope * tangents[0]


class Exponential(Recursion):
    """`log h = constant + sum_j alpha_j (|z_j| - mean_size) + gamma_j z_j + beta_j log h_j`."""

    alpha: Float[Array, " lags"]
    gamma: Float[Array, " lags"]
    beta: Float[Array, " lags"]
    mean_size: Float[Array, ""]

    def cov(self, level: Array) -> Array:
        return jnp.exp(level).reshape(1, 1)

    def level(self, cov: Array) -> Array:
        return jnp.log(cov[0, 0])

    def impact(self, level: Array, cov: Array, shock: Array, hidden: Array) -> Array:
        z, share = shock[0] * lax.rsqrt(cov[0, 0]), (cov - hidden)[0, 0] / cov[0, 0]
        spread = jnp.where(share > 0, jnp.sqrt(jnp.where(share > 0, share, 1.0)), 0.0)
        size = _magnitude(z) - spread * self.mean_size
        return self.alpha * size + self.gamma * z + self.beta * level

    def resting(self, constant: Array) -> Array:
        return jnp.where(self.beta.sum() < 1, constant / (1 - self.beta.sum()), jnp.nan)

    def padded(self) -> Recursion:
        return Exponential(
            self.constant, *_by_lag(self.alpha, self.gamma, self.beta), self.mean_size
        )  # type: ignore[call-arg]

    def corrected(self, covs: Array) -> Array:
        """A future `z` enters `log h` as `a (|z| - E|z|) + g z`, whose exponential has the mean
        `exp(-a E|z|) [exp((a + g)^2 / 2) Phi(a + g) + exp((a - g)^2 / 2) Phi(a - g)]`."""

        def respond(carry: tuple, _: None) -> tuple:
            pending, total = carry
            size, sign = pending[0]
            sides = jnp.stack([size + sign, size - sign])
            gained = jnp.logaddexp(*(0.5 * sides**2 + log_ndtr(sides))) - size * self.mean_size
            return (shift_up(pending) + self.beta[:, None] * pending[0], total + gained), total

        first = (jnp.stack([self.alpha, self.gamma], axis=1), jnp.zeros(()))
        return covs * jnp.exp(lax.scan(respond, first, length=len(covs))[1])[:, None, None]


def vech_indices(size: int) -> tuple[Int[np.ndarray, " k"], Int[np.ndarray, " k"]]:
    """The rows and columns of the lower triangle, column by column."""
    columns, rows = np.triu_indices(size)
    return rows, columns


def vech(matrix: _Either) -> _Either:
    """The columns of the lower triangle, stacked."""
    return matrix[..., *vech_indices(matrix.shape[-1])]


def unvech(vector: _Either) -> _Either:
    """The symmetric matrix with this `vech`."""
    size = math.isqrt(2 * vector.shape[-1])
    rows, columns = vech_indices(size)
    source = np.zeros((size, size), int)
    source[rows, columns] = source[columns, rows] = range(len(rows))
    return vector[..., source]


class Vech(Recursion):
    """`vech H = constant + sum_j alpha_j vech(e_j e_j') + beta_j vech H_j`.

    Each lag's coefficient is a matrix, or just its diagonal.
    """

    alpha: Float[Array, "lags k *k"]
    beta: Float[Array, "lags k *k"]

    def cov(self, level: Array) -> Array:
        return unvech(level)

    def level(self, cov: Array) -> Array:
        return vech(cov)

    def impact(self, level: Array, cov: Array, shock: Array, hidden: Array) -> Array:
        terms = self.alpha * vech(shock[:, None] * shock + hidden) + self.beta * level
        return terms if terms.ndim == 2 else terms.sum(axis=-1)

    def resting(self, constant: Array) -> Array:
        total = (self.alpha + self.beta).sum(axis=0)
        if total.ndim == 1:
            return constant / (1 - total)
        return solve(jnp.eye(len(total)) - total, constant[:, None])[0][:, 0]

    def padded(self) -> Recursion:
        return Vech(self.constant, *_by_lag(self.alpha, self.beta))


class Correlated(Recursion):
    """A GARCH variance for each series, and the dynamic correlation of Engle (2002).

    The first row of the level holds the variances. The others hold `Q`, which moves by `weights`
    on the standardised errors' products and on itself, and is scaled to give the correlations.
    """

    alpha: Float[Array, "lags m"]
    beta: Float[Array, "lags m"]
    correlation: Float[Array, "m m"]
    weights: Float[Array, " 2"]

    def cov(self, level: Array) -> Array:
        scale = jnp.sqrt(level[0] / jnp.diag(level[1:]))
        return level[1:] * (scale[:, None] * scale)

    def level(self, cov: Array) -> Array:
        return jnp.concatenate([jnp.diag(cov)[None], self.correlation])

    def impact(self, level: Array, cov: Array, shock: Array, hidden: Array) -> Array:
        products, scale = shock[:, None] * shock + hidden, lax.rsqrt(level[0])
        variances = self.alpha * jnp.diag(products) + self.beta * level[0]
        moved = self.weights[0] * products * (scale[:, None] * scale) + self.weights[1] * level[1:]
        is_first = np.arange(len(variances))[:, None, None] == 0
        return jnp.concatenate([variances[:, None], jnp.where(is_first, moved, 0.0)], axis=1)

    def resting(self, constant: Array) -> Array:
        return self.level(jnp.diag(constant[0] / (1 - (self.alpha + self.beta).sum(axis=0))))

    def padded(self) -> Recursion:
        return Correlated(
            self.constant, *_by_lag(self.alpha, self.beta), self.correlation, self.weights
        )  # type: ignore[call-arg]
