"""The Gaussian GARCH(1,1) with a constant mean: value, gradient and information together.

The variance and its four derivatives follow linear recursions with the one coefficient `beta`. So
the sample is cut into stretches that run side by side from zero, as vector arithmetic, and each
is corrected afterwards for where it should have started. That is exact.
"""

import itertools
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from ssjax.core.matrices.linalg import square_root
from ssjax.core.precision import usual_promotion
from ssjax.kernels.outputs import LOG_2PI, Likelihood
from ssjax.kernels.volatility.joint import pooled_logs

_STRETCHES = 16
_PAIRS = list(itertools.combinations_with_replacement(range(4), 2))


@jax.custom_jvp
def _sums(*arrays: Array) -> tuple[Array, ...]:
    """The sum of each array, in one loop, where they need not wait for one another."""
    zeros, axes = (np.zeros((), arrays[0].dtype),) * len(arrays), tuple(range(arrays[0].ndim))
    return tuple(lax.reduce(arrays, zeros, lambda a, b: tuple(map(operator.add, a, b)), axes))


_sums.defjvp(lambda arrays, tangents: (_sums(*arrays), tuple(each.sum() for each in tangents)))


def _variances(theta: Array, errors: Float[Array, "rows stretches"], first: Array) -> list[Array]:
    """The variance and its derivatives at each date, from their values at the `first`."""
    _, omega, alpha, beta = theta

    def advance(carry: tuple, error: Array) -> tuple:
        (variance, *slopes), power, power_slope = carry
        direct = (-2 * alpha * error, 1.0, error**2, variance)
        slopes = [new + beta * old for new, old in zip(direct, slopes, strict=True)]
        moved = [omega + alpha * error**2 + beta * variance, *slopes]
        return (moved, beta * power, power + beta * power_slope), carry

    def corrected(from_zero: list, power: Array, power_slope: Array, start: Array) -> list[Array]:
        variances = [each + power * own for each, own in zip(from_zero, start, strict=True)]
        return [*variances[:-1], variances[-1] + power_slope * start[0]]

    zeros = ([jnp.zeros(_STRETCHES)] * 5, jnp.ones(1), jnp.zeros(1))
    within: tuple
    (ends, power, power_slope), within = lax.scan(advance, zeros, errors)

    def link(start: Array, end: list) -> tuple[Array, Array]:
        return jnp.concatenate(corrected(end, power, power_slope, start)), start

    return corrected(within[0], within[1], within[2], lax.scan(link, first, ends)[1].T)


def _evaluate(theta: Float[Array, " 4"], y: Float[Array, " time"]) -> tuple[Array, ...]:
    """The sums of `e^2 / h + log h` and of `log h`, the first's gradient, and the information."""
    mean, omega, alpha, beta = theta
    y = jnp.pad(y, (0, -len(y) % _STRETCHES), constant_values=np.nan).reshape(_STRETCHES, -1).T
    seen = ~jnp.isnan(y)
    errors = jnp.where(seen, jnp.where(seen, y, 0.0) - mean, 0.0)
    count, total, squares = _sums(seen.astype(errors.dtype), errors, errors**2)
    before, memory = squares / count, alpha + beta
    first = jnp.stack([omega + memory * before, -2 * memory * total / count, 1.0, before, before])
    variances, *slopes = _variances(theta, errors, first)

    variances = jnp.where(seen, variances, first[0])
    logs = pooled_logs(variances.ravel()).sum() - (y.size - count) * jnp.log(first[0])
    inverse = jnp.where(seen, 1 / variances, 0.0)
    relative, ratio = [jnp.where(seen, each, 0.0) * inverse for each in slopes], errors**2 * inverse
    squares, precision, pull, *rest = _sums(
        ratio,
        inverse,
        errors * inverse,
        *((1 - ratio) * each for each in relative),
        *(relative[i] * relative[j] for i, j in _PAIRS),
    )
    source = [[4 + _PAIRS.index((min(i, j), max(i, j))) for i in range(4)] for j in range(4)]
    sums, on_mean = jnp.stack(rest), np.eye(4)[0]
    information = 0.5 * sums[np.array(source)] + np.diag(on_mean) * precision
    return squares + logs, logs, sums[:4] - 2 * on_mean * pull, information


@jax.custom_jvp
def _deviance(theta: Float[Array, " 4"], y: Float[Array, " time"]) -> tuple[Array, Array, Array]:
    """The two sums, and four zeros whose derivatives are a square root of the information."""
    total, logs, *_ = _evaluate(theta, y)
    return total, logs, jnp.zeros(4)


@usual_promotion()
def _deviance_slope(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (theta, y), (step, change) = primals, tangents
    total, logs, gradient, information = _evaluate(theta, y)
    step = jnp.zeros(4) if isinstance(step, SymbolicZero) else step
    slope = (gradient * step).sum()
    if not isinstance(change, SymbolicZero):
        slope = slope + jax.jvp(lambda data: _evaluate(theta, data)[0], (y,), (change,))[1]
    root = square_root(lax.stop_gradient(information))
    return (total, logs, jnp.zeros(4)), (slope, jnp.zeros(()), (root * step[:, None]).sum(axis=0))


_deviance.defjvp(_deviance_slope, symbolic_zeros=True)


def garch_likelihood(theta: Float[Array, " 4"], y: Float[Array, " time"]) -> Likelihood:
    """The likelihood at `(mean, omega, alpha, beta)`, of data with no gap before their end.

    The squared error and the variance before the sample are the residuals' mean square.
    """
    total, logs, errors = _deviance(theta, y)
    count, logs = (~jnp.isnan(y)).sum(), lax.stop_gradient(logs)
    rest = -0.5 * (count * LOG_2PI + logs)
    return Likelihood(rest, total - logs, count, errors[:, None], logs.reshape(1, 1))
