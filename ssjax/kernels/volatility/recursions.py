"""Recursions for a conditional covariance, one date at a time.

Each has a `level`, from which the covariance is read: a variance, its log or a half-vectorised
matrix. The level of a date is a constant plus the impacts of the last few dates.

The error of a date is given as a `shock`, its expectation given the data so far, and `hidden`, the
covariance that remains about it. A fully observed error has nothing hidden; a missing or future
one has no shock and all of its covariance hidden.
"""

import abc
import dataclasses
import math
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Float, Int

from ssjax.core.matrices.linalg import shift_up, solve
from ssjax.core.node import Node
from ssjax.kernels.logarithms import log, raised
from ssjax.kernels.volatility.shapes import Shape, Spherical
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


class Premium(Node):
    """`kappa` times the "variance", its square root ("std") or its "log", added to the mean."""

    kappa: Float[Array, ""]
    form: str = eqx.field(static=True)

    def of(self, variance: Float[Array, "..."]) -> Float[Array, "..."]:
        if self.form == "variance":
            return self.kappa * variance
        return self.kappa * (jnp.sqrt(variance) if self.form == "std" else log(variance))


class Recursion(Node):
    """The coefficients of a recursion, with a row for each lag from 1 to the longest."""

    constant: Float[Array, " *level"]
    premium: Premium | None = eqx.field(default=None, kw_only=True)

    def replace(self, **fields: Any) -> Any:
        return dataclasses.replace(self, **fields)

    def _padded(self, **by_lag: Array | None) -> "Recursion":
        present = {name: each for name, each in by_lag.items() if each is not None}
        return self.replace(**{name: Padded(x, "l".ljust(x.ndim)) for name, x in present.items()})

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

    def under(self, shape: Shape) -> "Recursion":
        """With a hidden error that has this law, rather than one deviation up or down."""
        return self

    def corrected(self, covs: Float[Array, "steps m m"]) -> Float[Array, "steps m m"]:
        """Expected future covariances from those at the expected levels, under normal errors."""
        return covs


class Univariate(Recursion):
    """For one series. Its own methods work on many levels at once."""

    beta: Float[Array, " lags"]

    @abc.abstractmethod
    def variance(self, level: Array) -> Array: ...

    @abc.abstractmethod
    def log_variance(self, level: Array) -> Array: ...

    def inverse_std(self, level: Array) -> Array:
        return jnp.exp(-0.5 * self.log_variance(level))

    def cov(self, level: Array) -> Array:
        return self.variance(level).reshape(1, 1)

    def first_lag(self) -> "Univariate":
        """With a number in place of each row of coefficients, and only what `after` needs."""
        return jax.tree.map(lambda leaf: jnp.reshape(leaf, ()), self)

    @abc.abstractmethod
    def after(self, level: Array, error: Array) -> Array:
        """The level that follows a known error, in the result of `first_lag`."""

    @property
    def is_linear(self) -> bool:
        """Whether a level is a linear function of the earlier ones, given the data."""
        return False


class Additive(Univariate):
    """`level = constant + sum_j c_j size(e_j) + beta_j level_j`, over the lags `j`.

    `c_j` is `falling[j]` after a negative error and `rising[j]` otherwise, or always if `falling`
    is None. `sides` is what rises and falls add to the expected size, over the level.
    """

    rising: Float[Array, " lags"]
    falling: Float[Array, " lags"] | None = None
    sides: tuple[Array, Array] | None = None

    @abc.abstractmethod
    def size(self, error: Array, lag: Any) -> Array: ...

    @property
    def average(self) -> Float[Array, " lags"]:
        """The coefficient of the level that a hidden error has."""
        falling = self.rising if self.falling is None else self.falling
        up, down = self.sides or (0.5, 0.5)
        return up * self.rising + down * falling

    def news(self, error: Array, lag: Any = ...) -> Array:
        """The term in a known error: at every lag, or for many errors at one."""
        weight = self.rising[lag]
        if self.falling is not None:
            weight = jnp.where(error < 0, self.falling[lag], weight)
        return weight * self.size(error, lag)

    def impact(self, level: Array, cov: Array, shock: Array, hidden: Array) -> Array:
        return self.news(shock[0]) + self.average * self.level(hidden) + self.beta * level

    def after(self, level: Array, error: Array) -> Array:
        return self.constant + self.news(error) + self.beta * level

    def resting(self, constant: Array) -> Array:
        return (constant + self.news(jnp.zeros(())).sum()) / (1 - (self.average + self.beta).sum())

    @property
    def is_linear(self) -> bool:
        return self.premium is None


class Quadratic(Additive):
    """The level is the variance, and the size of an error `(e + shift_j)^2`."""

    shift: Float[Array, " lags"] | None = None

    def variance(self, level: Array) -> Array:
        return level

    def log_variance(self, level: Array) -> Array:
        return log(level)

    def inverse_std(self, level: Array) -> Array:
        return jnp.sqrt(level) * (1 / level)  # XLA's own `rsqrt` is three times as slow

    def level(self, cov: Array) -> Array:
        return cov[0, 0]

    def size(self, error: Array, lag: Any) -> Array:
        return (error if self.shift is None else error + self.shift[lag]) ** 2

    def under(self, shape: Shape) -> Recursion:
        if self.falling is None or isinstance(shape, Spherical):
            return self
        down = shape.side_moments(2)[1]
        return self.replace(sides=(1 - down, down))

    def padded(self) -> Recursion:
        falling = self.rising if self.falling is None else self.falling
        shift = jnp.zeros_like(falling) if self.shift is None else self.shift
        return self._padded(rising=self.rising, beta=self.beta, falling=falling, shift=shift)


class Power(Additive):
    """The level is the standard deviation to the `power`, and the size of an error `|e|^power`."""

    power: Float[Array, ""] = eqx.field(kw_only=True)

    def variance(self, level: Array) -> Array:
        return jnp.exp(self.log_variance(level))

    def log_variance(self, level: Array) -> Array:
        return (2 / self.power) * log(level)

    def level(self, cov: Array) -> Array:
        # What remains hidden of a known error is rounding, and may be negative.
        return raised(jnp.maximum(cov[0, 0], 0.0), self.power / 2)

    def size(self, error: Array, lag: Any) -> Array:
        return raised(jnp.abs(error), self.power)

    def under(self, shape: Shape) -> Recursion:
        return self.replace(sides=shape.side_moments(self.power))

    def padded(self) -> Recursion:
        return self._padded(rising=self.rising, beta=self.beta, falling=self.falling)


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


class Exponential(Univariate):
    """`log h = constant + sum_j alpha_j (|z_j| - mean_size) + gamma_j z_j + beta_j log h_j`."""

    alpha: Float[Array, " lags"]
    gamma: Float[Array, " lags"]
    mean_size: Float[Array, ""]

    def variance(self, level: Array) -> Array:
        return jnp.exp(level)

    def log_variance(self, level: Array) -> Array:
        return level

    def first_lag(self) -> Univariate:
        constant = self.constant - self.alpha[0] * self.mean_size
        return Univariate.first_lag(self.replace(constant=constant, mean_size=None))

    def after(self, level: Array, error: Array) -> Array:
        z = error * self.inverse_std(level)
        return self.constant + self.alpha * _magnitude(z) + self.gamma * z + self.beta * level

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
        return self._padded(alpha=self.alpha, gamma=self.gamma, beta=self.beta)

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
        return self._padded(alpha=self.alpha, beta=self.beta)


def joint_falls(cov: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """`E[n n']` for the negative part `n` of a normal or t vector with this covariance."""
    variances = jnp.diag(cov)
    alive = variances > 0
    std = jnp.sqrt(jnp.where(alive, variances, 1.0))
    apart = alive[:, None] & alive & ~np.eye(len(cov), dtype=bool)
    rho = jnp.clip(jnp.where(apart, cov / std[:, None] / std, 0.0), -1 + 1e-12, 1 - 1e-12)
    share = (rho * (np.pi / 2 + jnp.arcsin(rho)) + jnp.sqrt(1 - rho**2)) / (2 * np.pi)
    return jnp.where(apart, share * std[:, None] * std, jnp.diag(variances / 2))


class Dependence(NamedTuple):
    """`Q' = constant + alpha z z' + gamma n n' + beta Q`, for the negative part `n` of `z`.

    That is Engle's (2002) recursion, with the asymmetry of Cappiello, Engle and Sheppard (2006) if
    there is a third weight. The constant makes `correlation` the mean of `Q`.
    """

    correlation: Float[Array, "m m"]
    weights: Float[Array, " weights"]

    @property
    def beta(self) -> Float[Array, ""]:
        return self.weights[1]

    @property
    def is_asymmetric(self) -> bool:
        return len(self.weights) == 3

    @property
    def constant(self) -> Float[Array, "m m"]:
        constant = (1 - self.weights[0] - self.beta) * self.correlation
        if self.is_asymmetric:
            return constant - self.weights[2] * joint_falls(self.correlation)
        return constant

    def news(self, left: Array, right: Array) -> Array:
        """The terms in two standardised errors."""
        terms = (self.weights[0] * left) * right
        if self.is_asymmetric:
            return terms + (self.weights[2] * jnp.minimum(left, 0.0)) * jnp.minimum(right, 0.0)
        return terms


class Correlated(Recursion):
    """A GARCH or GJR variance for each series, and a `Dependence` between them.

    The first row of the level holds the variances. The others hold `Q`, which is scaled to give
    the correlations.
    """

    alpha: Float[Array, "lags m"]
    gamma: Float[Array, "lags m"] | None
    beta: Float[Array, "lags m"]
    dependence: Dependence

    @property
    def average(self) -> Float[Array, "lags m"]:
        """The coefficient of the variance of a symmetric error."""
        return self.alpha if self.gamma is None else self.alpha + 0.5 * self.gamma

    def margin_news(self, error: Float[Array, " m"]) -> Float[Array, "lags m"]:
        weight = self.alpha if self.gamma is None else self.alpha + self.gamma * (error < 0)
        return weight * error**2

    def cov(self, level: Array) -> Array:
        scale = jnp.sqrt(level[0] / jnp.diag(level[1:]))
        return level[1:] * (scale[:, None] * scale)

    def level(self, cov: Array) -> Array:
        return jnp.concatenate([jnp.diag(cov)[None], self.dependence.correlation])

    def impact(self, level: Array, cov: Array, shock: Array, hidden: Array) -> Array:
        dependence, scale = self.dependence, lax.rsqrt(level[0])
        variances = self.margin_news(shock) + self.average * jnp.diag(hidden) + self.beta * level[0]
        news = dependence.news(shock[:, None], shock) + dependence.weights[0] * hidden
        if dependence.is_asymmetric:
            news = news + dependence.weights[2] * joint_falls(hidden)
        moved = news * (scale[:, None] * scale) + dependence.beta * level[1:]
        is_first = np.arange(len(variances))[:, None, None] == 0
        return jnp.concatenate([variances[:, None], jnp.where(is_first, moved, 0.0)], axis=1)

    def resting(self, constant: Array) -> Array:
        return self.level(jnp.diag(constant[0] / (1 - (self.average + self.beta).sum(axis=0))))

    def padded(self) -> Recursion:
        return self._padded(alpha=self.alpha, gamma=self.gamma, beta=self.beta)
