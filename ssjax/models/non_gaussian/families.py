"""The laws of an observation given its signal. Each works element by element."""

import abc
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.core.node import Node
from ssjax.kernels.laws import Law, Scaled
from ssjax.kernels.outputs import LOG_2PI

# The trapezoid rule against a normal density, whose error falls geometrically with its spacing.
NODES = np.linspace(-6.4, 6.4, 257)
WEIGHTS = np.exp(-0.5 * NODES**2) / np.exp(-0.5 * NODES**2).sum()


class Family(Node):
    """`size` is the exposure or the number of trials, and `shape` has the family's parameters."""

    size: Float[Array, "time m"]
    shape: Float[Array, "parameters m"]
    # Whether the log-density is concave in the signal, so that there is one mode.
    is_concave: ClassVar[bool] = True

    @abc.abstractmethod
    def kernel(self, y: Array, signal: Array) -> Array:
        """The part of the log-density that depends on the signal."""

    @abc.abstractmethod
    def constant(self, y: Array) -> Array:
        """The rest of it."""

    @abc.abstractmethod
    def slopes(self, y: Array, signal: Array) -> tuple[Array, Array]:
        """Its first derivative, and minus its second."""

    @abc.abstractmethod
    def first_signal(self, y: Array) -> Array:
        """A signal that suits each value by itself."""

    @abc.abstractmethod
    def moments(self, mean: Float[Array, "time m"], cov: Float[Array, "time m m"]) -> tuple:
        """The mean and covariance of the observations, for a normal signal with these."""

    @abc.abstractmethod
    def law(self, signal: Float[Array, "time k m"]) -> Law: ...

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, signal: Float[Array, "time paths m"]) -> Array: ...

    def positive_curvature(self, y: Array, signal: Array) -> Array:
        """A stand-in for minus the second derivative that is never negative."""
        return self.slopes(y, signal)[1]

    def safe_curvature(self, y: Array, signal: Array) -> Array:
        """One with which a step towards the mode goes uphill."""
        return self.slopes(y, signal)[1]

    def unit(self) -> Array | float:
        """A change in the signal that the law would notice."""
        return 1.0


def _diagonal(variances: Float[Array, "time m"]) -> Float[Array, "time m m"]:
    return variances[..., None] * np.eye(variances.shape[-1])


def _exponentials(size: Array, mean: Array, cov: Array) -> tuple[Array, Array]:
    """The moments of `size * exp(signal)`."""
    rate = size * jnp.exp(mean + 0.5 * jnp.diagonal(cov, axis1=1, axis2=2))
    return rate, rate[..., None] * rate[:, None] * jnp.expm1(cov)


def _if_count(y: Array, value: Array) -> Array:
    return jnp.where((y >= 0) & (y == jnp.floor(y)), value, jnp.nan)


class _Counts(Law):
    """Negative binomial with variance `rate + dispersion * rate**2`, and Poisson at zero."""

    is_whole: ClassVar[bool] = True
    rate: Array
    dispersion: Array

    def cdf(self, x: np.ndarray) -> np.ndarray:
        from scipy.special import betaincc, pdtr

        count, is_poisson = np.floor(np.maximum(x, 0)), np.asarray(self.dispersion) < 1e-10
        chance = pdtr(count, self.rate) if is_poisson.any() else 0.0
        if not is_poisson.all():
            spread = np.where(is_poisson, 1.0, self.dispersion)
            odds = spread * self.rate
            chance = np.where(
                is_poisson, chance, betaincc(count + 1, 1 / spread, odds / (1 + odds))
            )
        return np.where(x < 0, 0.0, chance)


class Poisson(Family):
    def kernel(self, y: Array, signal: Array) -> Array:
        return y * signal - self.size * jnp.exp(signal)

    def constant(self, y: Array) -> Array:
        return _if_count(y, xlogy(y, self.size) - gammaln(y + 1))

    def slopes(self, y: Array, signal: Array) -> tuple[Array, Array]:
        rate = self.size * jnp.exp(signal)
        return y - rate, rate

    def first_signal(self, y: Array) -> Array:
        return jnp.log((y + 0.5) / self.size)

    def moments(self, mean: Array, cov: Array) -> tuple:
        rate, spread = _exponentials(self.size, mean, cov)
        return rate, spread + _diagonal(rate)

    def law(self, signal: Array) -> Law:
        return _Counts(self.size[:, None] * jnp.exp(signal), jnp.zeros((1, 1, 1)))

    def draw(self, key: PRNGKeyArray, signal: Array) -> Array:
        return _poisson_draws(key, self.size[:, None] * jnp.exp(signal))


def _poisson_draws(key: PRNGKeyArray, rate: Array) -> Array:
    """JAX draws in single precision, which a large rate defeats: that gets a normal's quantile.

    With the terms for skewness (Cornish and Fisher), its error is far below one count.
    """
    first, second = jax.random.split(key)
    is_small, z = rate < 1e4, jax.random.normal(second, rate.shape)
    large = jnp.round(rate + jnp.sqrt(rate) * z + (z**2 - 1) / 6)
    return jnp.where(is_small, jax.random.poisson(first, jnp.where(is_small, rate, 0.0)), large)


def _log1p_ratio(x: Array) -> Array:
    """`log(1 + x) / x`, with its derivatives right at zero."""
    is_small = x < 1e-3
    safe, small = jnp.where(is_small, 1.0, x), jnp.where(is_small, x, 0.0)
    series = 1 - small * (1 / 2 - small * (1 / 3 - small * (1 / 4 - small * (1 / 5 - small / 6))))
    return jnp.where(is_small, series, jnp.log1p(safe) / safe)


class NegativeBinomial(Family):
    """Its parameter is the dispersion `a`, in a variance of `rate + a rate^2`. It may be zero."""

    def kernel(self, y: Array, signal: Array) -> Array:
        rate, a = self.size * jnp.exp(signal), self.shape[0]
        return y * signal - (y * a + 1) * rate * _log1p_ratio(a * rate)

    def constant(self, y: Array) -> Array:
        # log Gamma(y + 1/a) - log Gamma(1/a) + y log a, by Stirling's series where that cancels.
        a = self.shape[0]
        is_small = a < 1 / 30
        r, near = 1 / jnp.where(is_small, 1.0, a), a / (1 + y * a)

        def tail(x: Array) -> Array:
            return x * (1 / 12 - x**2 * (1 / 360 - x**2 * (1 / 1260 - x**2 / 1680)))

        series = y * (_log1p_ratio(y * a) - 1) + (y - 0.5) * jnp.log1p(y * a) + tail(near) - tail(a)
        rising = jnp.where(is_small, series, gammaln(y + r) - gammaln(r) - y * jnp.log(r))
        return _if_count(y, rising + xlogy(y, self.size) - gammaln(y + 1))

    def slopes(self, y: Array, signal: Array) -> tuple[Array, Array]:
        rate, a = self.size * jnp.exp(signal), self.shape[0]
        return (y - rate) / (1 + a * rate), rate * (1 + a * y) / (1 + a * rate) ** 2

    def first_signal(self, y: Array) -> Array:
        return jnp.log((y + 0.5) / self.size)

    def moments(self, mean: Array, cov: Array) -> tuple:
        rate, spread = _exponentials(self.size, mean, cov)
        squares = rate**2 + jnp.diagonal(spread, axis1=1, axis2=2)
        return rate, spread + _diagonal(rate + self.shape[0] * squares)

    def law(self, signal: Array) -> Law:
        return _Counts(self.size[:, None] * jnp.exp(signal), self.shape[None])

    def draw(self, key: PRNGKeyArray, signal: Array) -> Array:
        (first, second), a = jax.random.split(key), self.shape[0]
        is_poisson = a < 1e-10
        mixing = a * jax.random.gamma(first, 1 / jnp.where(is_poisson, 1.0, a), signal.shape)
        rate = self.size[:, None] * jnp.exp(signal) * jnp.where(is_poisson, 1.0, mixing)
        return _poisson_draws(second, rate)


class _Successes(Law):
    is_whole: ClassVar[bool] = True
    trials: Array
    chance: Array

    def cdf(self, x: np.ndarray) -> np.ndarray:
        from scipy.special import betaincc

        count = np.floor(np.maximum(x, 0))
        some = betaincc(count + 1, np.maximum(self.trials - count, 1), self.chance)
        return np.where(x < 0, 0.0, np.where(count >= self.trials, 1.0, some))


class Binomial(Family):
    def kernel(self, y: Array, signal: Array) -> Array:
        return y * signal - self.size * jax.nn.softplus(signal)

    def constant(self, y: Array) -> Array:
        ways = gammaln(self.size + 1) - gammaln(y + 1) - gammaln(self.size - y + 1)
        return _if_count(y, _if_count(self.size - y, ways))

    def slopes(self, y: Array, signal: Array) -> tuple[Array, Array]:
        chance, rest = jax.nn.sigmoid(signal), jax.nn.sigmoid(-signal)
        return y * rest - (self.size - y) * chance, self.size * chance * rest

    def first_signal(self, y: Array) -> Array:
        return jnp.log((y + 0.5) / (self.size - y + 0.5))

    def moments(self, mean: Array, cov: Array) -> tuple:
        variance = jnp.diagonal(cov, axis1=1, axis2=2)
        std = jnp.sqrt(jnp.where(variance > 0, variance, 1.0))
        chances = jax.nn.sigmoid(mean[..., None] + (std * (variance > 0))[..., None] * NODES)
        chance, within = chances @ WEIGHTS, (chances * (1 - chances)) @ WEIGHTS
        spread = _diagonal((chances - chance[..., None]) ** 2 @ WEIGHTS)
        if (width := mean.shape[1]) > 1:
            # Mehler's formula: a power of the correlation for each Hermite coefficient.
            terms = chances @ (_hermite() * WEIGHTS).T
            powers = jnp.cumprod(
                jnp.repeat((cov / std[..., None] / std[:, None])[..., None], len(_hermite()), -1),
                -1,
            )
            between = (terms[:, None] * terms[:, :, None] * powers).sum(axis=-1)
            spread = jnp.where(np.eye(width, dtype=bool), spread, between)
        spread = self.size[..., None] * self.size[:, None] * spread
        return self.size * chance, spread + _diagonal(self.size * within)

    def law(self, signal: Array) -> Law:
        return _Successes(self.size[:, None], jax.nn.sigmoid(signal))

    def draw(self, key: PRNGKeyArray, signal: Array) -> Array:
        return jax.random.binomial(key, self.size[:, None], jax.nn.sigmoid(signal))


def _hermite() -> Float[np.ndarray, "degrees nodes"]:
    """The orthonormal Hermite polynomials of degrees 1 to 16, at the nodes."""
    sizes = np.sqrt(np.cumprod(np.arange(1.0, 17)))
    return (np.polynomial.hermite_e.hermevander(NODES, 16)[:, 1:] / sizes).T


class _Student(Law):
    nu: Array

    def cdf(self, x: np.ndarray) -> np.ndarray:
        from scipy.special import stdtr

        return stdtr(self.nu, x)


class Student(Family):
    """Its parameters are the degrees of freedom and the square of the scale."""

    is_concave: ClassVar[bool] = False

    def kernel(self, y: Array, signal: Array) -> Array:
        nu, square = self.shape
        return -0.5 * (nu + 1) * jnp.log1p((y - signal) ** 2 / (nu * square))

    def constant(self, y: Array) -> Array:
        nu, square = self.shape
        return gammaln((nu + 1) / 2) - gammaln(nu / 2) - 0.5 * jnp.log(np.pi * nu * square)

    def safe_curvature(self, y: Array, signal: Array) -> Array:
        """EM's weight, from the t as a mixture of normals."""
        nu, square = self.shape
        return (nu + 1) / (nu * square + (y - signal) ** 2)

    def _share(self, y: Array, signal: Array) -> Array:
        return 1 / (1 + (y - signal) ** 2 / self.shape.prod(axis=0))

    def slopes(self, y: Array, signal: Array) -> tuple[Array, Array]:
        weight = self.safe_curvature(y, signal)
        return weight * (y - signal), weight * (2 * self._share(y, signal) - 1)

    def positive_curvature(self, y: Array, signal: Array) -> Array:
        return self.safe_curvature(y, signal) * self._share(y, signal) ** 2

    def unit(self) -> Array:
        return jnp.sqrt(self.shape[1])

    def first_signal(self, y: Array) -> Array:
        return y

    def moments(self, mean: Array, cov: Array) -> tuple:
        nu, square = self.shape
        return mean, cov + jnp.diag(square * nu / (nu - 2))

    def law(self, signal: Array) -> Law:
        return Scaled(signal, self.unit()[None, None], _Student(self.shape[None, :1]))

    def draw(self, key: PRNGKeyArray, signal: Array) -> Array:
        return signal + self.unit() * jax.random.t(key, self.shape[0], signal.shape)


class StochasticVolatility(Family):
    """Normal with a mean of zero. The signal is the logarithm of the variance."""

    def kernel(self, y: Array, signal: Array) -> Array:
        return -0.5 * (signal + y**2 * jnp.exp(-signal))

    def constant(self, y: Array) -> Array:
        return jnp.full(y.shape, -0.5 * LOG_2PI)

    def slopes(self, y: Array, signal: Array) -> tuple[Array, Array]:
        half = 0.5 * y**2 * jnp.exp(-signal)
        return half - 0.5, half

    def first_signal(self, y: Array) -> Array:
        typical = (y**2).sum(axis=0) / jnp.maximum((y != 0).sum(axis=0), 1)
        return jnp.log(0.5 * (y**2 + jnp.where(typical > 0, typical, 1.0)))

    def moments(self, mean: Array, cov: Array) -> tuple:
        return jnp.zeros_like(mean), _diagonal(_exponentials(jnp.ones(()), mean, cov)[0])

    def law(self, signal: Array) -> Law:
        return Scaled(jnp.zeros((1, 1, 1)), jnp.exp(0.5 * signal))

    def draw(self, key: PRNGKeyArray, signal: Array) -> Array:
        return jnp.exp(0.5 * signal) * jax.random.normal(key, signal.shape)


FAMILIES: dict[str, type[Family]] = {
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "binomial": Binomial,
    "t": Student,
    "stochastic_volatility": StochasticVolatility,
}
