"""The laws of a standardised error, each with mean zero and variance one."""

import abc
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ssjax.kernels.laws import Law
from ssjax.kernels.logarithms import log1p, raised
from ssjax.kernels.outputs import LOG_2PI

_SHIFT = 16
# A round of Marsaglia and Tsang's (2000) method fails at most once in twenty times. The few
# draws in a million that fail them all keep a central value.
_GAMMA_ROUNDS = 4


class Shape(Law):
    """Its log-density is a constant plus `log_kernel(coefficients, z)`, both from `factored`."""

    @abc.abstractmethod
    def factored(self) -> tuple[Float[Array, ""], tuple[Float[Array, ""], ...]]:
        """The constant and the coefficients, which need working out only once for a sample."""

    @staticmethod
    @abc.abstractmethod
    def log_kernel(coefficients: tuple[Array, ...], z: Array) -> Array: ...

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, width: int, paths: int) -> Float[Array, "width paths"]:
        """Vectors with an identity covariance."""

    @abc.abstractmethod
    def side_moments(self, power: Array | float) -> tuple[Array, Array]:
        """What the positive values add to `E|z|^power`, and what the negative ones do."""

    def terms(
        self, errors: Float[Array, "time m"], counts: Int[Array, " time"]
    ) -> Float[Array, " time"]:
        """The log-density of each row of uncorrelated errors, of which `counts` are in use."""
        constant, coefficients = self.factored()
        return jnp.where(counts > 0, constant + self.log_kernel(coefficients, errors[:, 0]), 0.0)


class Spherical(Shape):
    """A law for any number of series, whose density depends on their sum of squares alone."""

    @abc.abstractmethod
    def log_constant(self, counts: Int[Array, "..."] | int, width: int) -> Array:
        """The log-density at zero of `counts` errors, which is at most `width`."""

    @abc.abstractmethod
    def of_squares(self, squares: Array, counts: Int[Array, "..."] | int) -> Array:
        """The rest of it."""

    def terms(self, errors: Array, counts: Array) -> Array:
        squares = (errors**2).sum(axis=1)
        return self.log_constant(counts, errors.shape[1]) + self.of_squares(squares, counts)


class Normal(Spherical):
    def factored(self) -> tuple[Array, tuple[Array, ...]]:
        return self.log_constant(1, 1), ()

    @staticmethod
    def log_kernel(coefficients: tuple[Array, ...], z: Array) -> Array:
        return -0.5 * z**2

    def log_constant(self, counts: Array | int, width: int) -> Array:
        return -0.5 * LOG_2PI * jnp.asarray(counts)

    def of_squares(self, squares: Array, counts: Array | int) -> Array:
        return -0.5 * squares

    def draw(self, key: PRNGKeyArray, width: int, paths: int) -> Array:
        return jax.random.normal(jax.random.split(key)[0], (paths, width)).T

    def side_moments(self, power: Array | float) -> tuple[Array, Array]:
        half = 2 ** (power / 2 - 1) * jnp.exp(gammaln((power + 1) / 2)) / math.sqrt(math.pi)
        return half, half

    def cdf(self, x: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr

        return ndtr(x)


def _log_gamma_ratio(x: Array) -> Array:
    """`log(Gamma(x + 1/2) / (Gamma(x) sqrt(x)))`, which a difference of logs loses for large `x`.

    It is the asymptotic series at `x + 16`, brought down by the recurrence.
    """
    r = 1 / (x + _SHIFT)
    series = r * (-1 / 8 + r**2 * (1 / 192 + r**2 * (-1 / 640 + r**2 * 17 / 14336)))
    steps = log1p(0.5 / (x[..., None] + np.arange(_SHIFT))).sum(axis=-1)
    return series + 0.5 * jnp.log1p(_SHIFT / x) - steps


def _student_cdf(nu: np.ndarray, x: np.ndarray) -> np.ndarray:
    from scipy.special import stdtr

    return stdtr(nu, x * np.sqrt(nu / (nu - 2)))


class Student(Spherical):
    """Student's t, accurate up to its normal limit."""

    nu: Float[Array, ""]

    def factored(self) -> tuple[Array, tuple[Array, ...]]:
        return self.log_constant(1, 1), (self.nu,)

    @staticmethod
    def log_kernel(coefficients: tuple[Array, ...], z: Array) -> Array:
        (nu,) = coefficients
        return -0.5 * (nu + 1) * log1p(z**2 * (1 / (nu - 2)))

    def log_constant(self, counts: Array | int, width: int) -> Array:
        nu, earlier = self.nu, np.arange(width)
        each = _log_gamma_ratio((nu + earlier) / 2) + 0.5 * (
            jnp.log1p((earlier + 2) / (nu - 2)) - LOG_2PI
        )
        return jnp.where(jnp.asarray(counts)[..., None] > earlier, each, 0.0).sum(axis=-1)

    def of_squares(self, squares: Array, counts: Array | int) -> Array:
        return -0.5 * (self.nu + counts) * log1p(squares * (1 / (self.nu - 2)))

    def draw(self, key: PRNGKeyArray, width: int, paths: int) -> Array:
        """Each is a t given those before it, by Bailey's (1994) polar method with no rejection."""
        radius, angle = jax.random.uniform(key, (2, width, paths))
        freedom = self.nu + np.arange(width)[:, None]
        each = jnp.sqrt(jnp.expm1(-2 * log1p(-radius) / freedom)) * jnp.cos(2 * np.pi * angle)
        if width == 1:  # XLA would spend seconds on folding the product of ones below
            return each * jnp.sqrt(self.nu - 2)
        grown = jnp.cumprod(jnp.concatenate([jnp.ones((1, paths)), 1 + each[:-1] ** 2]), axis=0)
        return each * jnp.sqrt((self.nu - 2) * grown)

    def side_moments(self, power: Array | float) -> tuple[Array, Array]:
        nu = self.nu
        if isinstance(power, int) and power == 1:
            ratio = jnp.sqrt((nu - 2) * nu) / (nu - 1) * jnp.exp(_log_gamma_ratio(nu / 2))
            return (ratio / math.sqrt(2 * math.pi),) * 2
        if isinstance(power, int) and power == 2:
            return (jnp.asarray(0.5),) * 2
        logs = gammaln((nu - power) / 2) - gammaln(nu / 2) + power / 2 * jnp.log(nu / 2 - 1)
        return (jnp.where(power < nu, Normal().side_moments(power)[0] * jnp.exp(logs), np.inf),) * 2

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return _student_cdf(np.asarray(self.nu), x)


class SkewedStudent(Shape):
    """Hansen's (1994): a t, stretched by `1 - skew` below its mode and `1 + skew` above it.

    That has the mean `a` and the standard deviation `b`, and is then standardised.
    """

    nu: Float[Array, ""]
    skew: Float[Array, ""]

    def _moments(self) -> tuple[Array, Array]:
        a = 4 * self.skew * Student(self.nu).side_moments(1)[0]
        return a, jnp.sqrt(1 + 3 * self.skew**2 - a**2)

    def factored(self) -> tuple[Array, tuple[Array, ...]]:
        a, b = self._moments()
        return Student(self.nu).log_constant(1, 1) + jnp.log(b), (self.nu, self.skew, a, b)

    @staticmethod
    def log_kernel(coefficients: tuple[Array, ...], z: Array) -> Array:
        nu, skew, a, b = coefficients
        x = a + b * z
        return Student.log_kernel((nu,), x * jnp.where(x < 0, 1 / (1 - skew), 1 / (1 + skew)))

    def draw(self, key: PRNGKeyArray, width: int, paths: int) -> Array:
        (a, b), keys = self._moments(), jax.random.split(key)
        size = jnp.abs(Student(self.nu).draw(keys[0], width, paths))
        falls = jax.random.uniform(keys[1], size.shape) < (1 - self.skew) / 2
        return (size * jnp.where(falls, self.skew - 1, self.skew + 1) - a) / b

    def side_moments(self, power: Array | float) -> tuple[Array, Array]:
        """By double-exponential quadrature, in pieces that meet at the mode."""
        (constant, coefficients), (a, b) = self.factored(), self._moments()
        nodes = np.arange(-3.25, 4.3 if constant.dtype == np.float64 else 3.3, 0.125)
        far = np.exp(0.5 * np.pi * np.sinh(nodes))
        widths = 0.125 * 0.5 * np.pi * np.cosh(nodes) * far

        def side(sign: float) -> Array:
            mode = jnp.maximum(-sign * a / b, 0.0)
            z = jnp.concatenate([mode * (far / (1 + far)), mode + far])
            weights = jnp.concatenate([mode * (widths / (1 + far) ** 2), widths])
            density = jnp.exp(constant + self.log_kernel(coefficients, sign * z))
            total = (weights * density * raised(z, jnp.asarray(power, float))).sum()
            return jnp.where(power < self.nu, total, np.inf)

        return side(1.0), side(-1.0)

    def cdf(self, x: np.ndarray) -> np.ndarray:
        from scipy.special import poch

        nu, skew = np.asarray(self.nu), np.asarray(self.skew)
        a = 4 * skew * poch(nu / 2, 0.5) * np.sqrt((nu - 2) / np.pi) / (nu - 1)
        x = a + np.sqrt(1 + 3 * skew**2 - a**2) * x
        stretch = np.where(x < 0, 1 - skew, 1 + skew)
        tail = stretch * _student_cdf(nu, -np.abs(x) / stretch)
        return np.where(x < 0, tail, 1 - tail)


def _gamma_draws(key: PRNGKeyArray, shape: Array, size: tuple[int, ...]) -> Array:
    """For a shape of at least one. `jax.random.gamma` makes its draws one after another."""
    centre = shape - 1 / 3

    def attempt(found: Array, key: PRNGKeyArray) -> tuple[Array, None]:
        keys = jax.random.split(key)
        z, u = jax.random.normal(keys[0], size), jax.random.uniform(keys[1], size)
        cube = jnp.maximum(1 + z / jnp.sqrt(9 * centre), 1e-6) ** 3
        passes = jnp.log(u) < 0.5 * z**2 + centre * (1 - cube + jnp.log(cube))
        return jnp.where(passes, cube, found), None

    return centre * lax.scan(attempt, jnp.ones(size), jax.random.split(key, _GAMMA_ROUNDS))[0]


class GeneralisedError(Shape):
    """The density is proportional to `exp(-|z / width|^nu)`: Laplace's at 1, and normal at 2."""

    nu: Float[Array, ""]

    def _log_width(self) -> Array:
        return 0.5 * (gammaln(1 / self.nu) - gammaln(3 / self.nu))

    def factored(self) -> tuple[Array, tuple[Array, ...]]:
        constant = -math.log(2) - gammaln(1 + 1 / self.nu) - self._log_width()
        return constant, (self.nu, jnp.exp(-self._log_width()))

    @staticmethod
    def log_kernel(coefficients: tuple[Array, ...], z: Array) -> Array:
        nu, inverse_width = coefficients
        return -raised(jnp.abs(z) * inverse_width, nu)

    def draw(self, key: PRNGKeyArray, width: int, paths: int) -> Array:
        """It is uniform within a radius whose power `nu` has a gamma law."""
        keys = jax.random.split(key)
        radius = raised(_gamma_draws(keys[0], 1 + 1 / self.nu, (width, paths)), 1 / self.nu)
        within = 2 * jax.random.uniform(keys[1], radius.shape) - 1
        return jnp.exp(self._log_width()) * radius * within

    def side_moments(self, power: Array | float) -> tuple[Array, Array]:
        logs = power * self._log_width() + gammaln((power + 1) / self.nu) - gammaln(1 / self.nu)
        return (0.5 * jnp.exp(logs),) * 2

    def cdf(self, x: np.ndarray) -> np.ndarray:
        from scipy import special

        nu = np.asarray(self.nu)
        width = np.exp(0.5 * (special.gammaln(1 / nu) - special.gammaln(3 / nu)))
        tail = 0.5 * special.gammaincc(1 / nu, np.abs(x / width) ** nu)
        return np.where(x < 0, tail, 1 - tail)
