"""How much of a series' variation about its trend is seasonal."""

import functools

import numpy as np
import scipy
from jaxtyping import Float

from ssjax.core.limits import block_size, check_numbers
from ssjax.series.types import Data
from ssjax.stats._input import ROUNDING, as_count, as_series, require_length

_SEASONAL_WINDOW = 11


@functools.lru_cache(maxsize=512)
def _loess(size: int, window: int, degree: int, beyond: int = 0) -> "scipy.sparse.csr_array":
    return _weights(range(-beyond, size + beyond), size, window, degree)


def _local_lines(series: Float[np.ndarray, " time"], window: int) -> Float[np.ndarray, " time"]:
    """Loess of degree one. A large matrix of weights is built in blocks of rows, and not kept."""
    size = len(series)
    step = block_size(size, 16 * min(window, size), 0)
    if step == size:
        return _loess(size, window, 1) @ series
    blocks = (range(size)[first : first + step] for first in range(0, size, step))
    return np.concatenate([_weights(rows, size, window, 1) @ series for rows in blocks])


def _weights(rows: range, size: int, window: int, degree: int) -> "scipy.sparse.csr_array":
    """The matrix of a tricube-weighted local constant or line, at the dates in `rows`."""
    at, width = np.arange(rows.start, rows.stop)[:, None], min(window, size)
    near = np.clip(at - window // 2, 0, size - width) + np.arange(width)
    distance = near - at
    reach = np.abs(distance).max(axis=1, keepdims=True) + max(window - size, 0) // 2
    weights = (1 - (np.abs(distance) / reach) ** 3) ** 3
    weights /= weights.sum(axis=1, keepdims=True)
    if degree:
        centre = (weights * distance).sum(axis=1, keepdims=True)
        spread = (weights * (distance - centre) ** 2).sum(axis=1, keepdims=True)
        weights *= 1 - centre * (distance - centre) / spread
    return scipy.sparse.csr_array(
        (weights.ravel(), near.ravel(), np.arange(len(at) + 1) * width), (len(at), size)
    )


def _odd_above(number: float) -> int:
    return int(np.ceil(number)) // 2 * 2 + 1


def _smooth_seasons(series: Float[np.ndarray, " time"], period: int) -> np.ndarray:
    """Smooth each season across the years, and carry it one year past each end."""
    years, extra = divmod(len(series), period)
    table = np.append(series, np.zeros(period - extra)).reshape(years + 1, period)
    smooth = np.zeros((years + 3, period))
    smooth[:, :extra] = _loess(years + 1, _SEASONAL_WINDOW, 0, 1) @ table[:, :extra]
    smooth[:-1, extra:] = _loess(years, _SEASONAL_WINDOW, 0, 1) @ table[:-1, extra:]
    return smooth.ravel()[: len(series) + 2 * period]


def seasonal_strength(y: Data, period: int) -> float:
    """`1 - var(remainder) / var(seasonal + remainder)`, and at least 0.

    The parts come from two passes of the STL decomposition (Cleveland, Cleveland, McRae and
    Terpenning 1990) with a seasonal window of 11 years. `auto_sarima` takes a seasonal difference
    above 0.64. The series must have no gaps, and more than two full periods.

    >>> round(seasonal_strength(np.tile([1.0, 5.0, 2.0, 0.0], 6), 4), 6)
    1.0
    """
    series, period = as_series(y), as_count(period, "period", 2)
    require_length(len(series), 2 * period + 1, "The seasonal strength")
    size, trend = len(series), np.zeros(len(series))
    window = _odd_above(1.5 * period / (1 - 1.5 / _SEASONAL_WINDOW))
    check_numbers(size * window, "The weights of the trend", "Use a shorter period or stretch.")
    average = np.convolve(np.convolve(np.ones(period), np.ones(period)), np.ones(3)) / (
        3 * period**2
    )
    for _ in range(2):
        seasons = _smooth_seasons(series - trend, period)
        drift = _local_lines(np.convolve(seasons, average, "valid"), _odd_above(period + 1))
        seasonal = seasons[period:-period] - drift
        trend = _local_lines(series - seasonal, window)
    detrended = np.var(series - trend)
    if detrended <= (ROUNDING * size * np.abs(series).max()) ** 2:
        return 0.0
    return float(max(1 - np.var(series - trend - seasonal) / detrended, 0.0))
