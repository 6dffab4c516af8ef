"""A normal forecast of a Box-Cox transform, in the units of the original series."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ssjax.core.precision import is_traced

# Normal mass further out than this many standard errors is below rounding error.
_REACH = 8.0
_NODES = 96


def inverse(value: Any, power: np.ndarray) -> Any:
    """`(1 + power * value) ** (1 / power)`, or its limit, zero or infinity, outside its range."""
    xp = jnp if is_traced(value) else np
    divisor = np.where(power == 0, 1.0, power)
    with np.errstate(over="ignore", invalid="ignore"):
        outside = power * value <= -1
        logs = xp.log1p(xp.where(outside | (power == 0), 0.0, power * value)) / divisor
        level = xp.exp(xp.where(power == 0, value, logs))
    return xp.where(outside, np.where(power > 0, 0.0, np.inf), level)


def inverse_moments(mean: Any, stderr: Any, power: np.ndarray) -> tuple[Any, Any]:
    """The mean and standard deviation of `inverse` of a normal variable.

    For logs they are in closed form, and otherwise found by Gauss-Legendre quadrature. A negative
    power has a pole, and both are infinite if that lies within nine standard errors.
    """
    xp = jnp if is_traced(mean, stderr) else np
    with np.errstate(all="ignore"):
        level = xp.exp(mean + stderr**2 / 2)
        spread = level * xp.sqrt(xp.expm1(stderr**2))
        if not np.any(power):
            return level, spread
        median, base = inverse(mean, power), 1 + power * mean
        slope = xp.where((stderr > 0) & (power != 0), np.abs(power) * stderr, 1e-30)
        distance = base / slope
        # Below `low` a positive power gives zero. Past its peak the integrand falls like a normal.
        low = xp.where(power > 0, xp.clip(-distance, -_REACH, _REACH), -_REACH)
        peak = 2 * stderr / xp.maximum(xp.abs(base), 1e-30)
        high = _REACH + xp.where(power > 0, xp.minimum(peak, (2 / np.abs(power)) ** 0.5), 0.0)
        mass = first = second = 0.0
        for node, weight in zip(*np.polynomial.legendre.leggauss(_NODES), strict=True):
            z = low + (high - low) * (node + 1) / 2
            weight = weight * (high - low) / 2 * xp.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
            change = inverse(mean + stderr * z, power) - median
            mass, first, second = (
                mass + weight,
                first + weight * change,
                second + weight * change**2,
            )
        at_zero = xp.where(low > -_REACH, 1 - mass, 0.0)
        first, second = first - at_zero * median, second + at_zero * median**2
        moments = median + first, xp.sqrt(xp.maximum(second - first**2, 0.0))
        endless = (power < 0) & (distance < _REACH + 1)
    return (
        xp.where(power == 0, level, xp.where(endless, np.inf, moments[0])),
        xp.where(power == 0, spread, xp.where(endless, np.inf, moments[1])),
    )
