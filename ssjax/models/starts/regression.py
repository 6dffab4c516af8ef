"""Moment and regression estimates, in NumPy and for a block of series at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ssjax.core.polynomials import from_inverse_roots, inverse_roots

_TINY = np.finfo(float).tiny


def differences(polynomial: Sequence[float], block: np.ndarray) -> np.ndarray:
    """Filter along the second axis, dropping the rows that would need earlier ones."""
    degree, rows = len(polynomial) - 1, max(block.shape[1] - len(polynomial) + 1, 0)
    result = block[:, degree : degree + rows]
    for lag, weight in enumerate(polynomial):
        if lag and weight:
            result = result + weight * block[:, degree - lag : degree - lag + rows]
    return result


def interpolated(block: Float[np.ndarray, "batch time"]) -> Float[np.ndarray, "batch time"]:
    """Straight lines across the gaps between a series' first and last values."""
    filled, dates = block.copy(), np.arange(block.shape[1])
    for series in filled:
        seen = ~np.isnan(series)
        if seen.any():
            series[:] = np.interp(dates, dates[seen], series[seen], np.nan, np.nan)
    return filled


def stationary_parts(
    polynomial: Sequence[float], levels: Float[np.ndarray, "batch time"], lengths: np.ndarray
) -> Float[np.ndarray, "batch rows"]:
    """The differences, with lines drawn across the gaps where they would spoil most of them."""
    series = differences(polynomial, levels)
    sparse = 2 * (~np.isnan(series)).sum(axis=1) < lengths - len(polynomial)
    if sparse.any():
        series = series.copy()
        series[sparse] = differences(polynomial, interpolated(levels[sparse]))
    return series


def solve_normal(gram: np.ndarray, right: np.ndarray, ridge: float) -> np.ndarray:
    """Scaled to a unit diagonal, so that the ridge does not depend on the regressors' units."""
    scale = np.sqrt(np.abs(np.diagonal(gram, axis1=-2, axis2=-1))) + _TINY**0.25
    scaled = gram / scale[..., None] / scale[..., None, :] + ridge * np.eye(gram.shape[-1])
    return np.linalg.solve(scaled, (right / scale)[..., None])[..., 0] / scale


def _gram(design: Float[np.ndarray, "batch time k"]) -> Float[np.ndarray, "batch k k"]:
    """By dot products unless it is large, since BLAS's threads go on spinning beside XLA's."""
    if design.shape[1] * design.shape[2] ** 2 > 10_000_000:
        return design.mT @ design
    columns = np.ascontiguousarray(design.mT)
    return np.vecdot(columns[:, :, None], columns[:, None])


def regress(
    y: Float[np.ndarray, "batch time"], design: Float[np.ndarray, "batch time k"]
) -> tuple[Float[np.ndarray, "batch k"], Float[np.ndarray, "batch time"]]:
    """Least squares on the rows where `y` is seen: coefficients and residuals."""
    coefficients = np.zeros((len(y), design.shape[-1]))
    if not design.shape[-1]:
        return coefficients, y
    seen = ~np.isnan(y)
    design, residuals = design * seen[..., None], y
    gram = _gram(design)
    # The second round removes the bias of the ridge, which only guards against a singular design.
    for _ in range(2):
        right = (design.mT @ np.where(seen, residuals, 0.0)[..., None])[..., 0]
        coefficients = coefficients + solve_normal(gram, right, 1e-12)
        residuals = y - (design @ coefficients[..., None])[..., 0]
    return coefficients, residuals


def dependent_columns(
    design: Float[np.ndarray, "*batch time k"], size: Float[np.ndarray, "*batch k"], share: float
) -> np.ndarray:
    """Which columns keep no more than `share` of their `size` beyond the span of earlier ones."""
    rest, dependent = design.copy(), np.zeros(size.shape, bool)
    for column in range(design.shape[-1]):
        norm = np.linalg.norm(rest[..., column], axis=-1)
        dependent[..., column] = norm <= share * size[..., column]
        unit = rest[..., column] / np.where(dependent[..., column], np.inf, norm)[..., None]
        later = rest[..., column + 1 :]
        later -= unit[..., None] * (unit[..., None, :] @ later)
    return dependent


def may_depend(
    design: Float[np.ndarray, "batch time k"], size: Float[np.ndarray, "batch k"]
) -> Bool[np.ndarray, " batch"]:
    """False where every column keeps over 1e-6 of its `size` beyond the span of the others."""
    unit = 1 / np.where(size > 0, size, np.inf)
    gram = np.nan_to_num(_gram(design) * unit[:, None] * unit[..., None], nan=0, posinf=0, neginf=0)
    return np.linalg.eigvalsh(gram)[:, 0] <= 1e-12


def _lagged_sums(block: Float[np.ndarray, "batch time"], lags: Sequence[int]) -> np.ndarray:
    filled, rows = np.where(np.isnan(block), 0.0, block), block.shape[1]
    return np.array([np.vecdot(filled[:, lag:], filled[:, : max(rows - lag, 0)]) for lag in lags]).T


def autocovariances(block: Float[np.ndarray, "batch time"], lags: Sequence[int]) -> np.ndarray:
    """Sums of lagged products about zero, over the number of values seen."""
    return _lagged_sums(block, lags) / np.maximum((~np.isnan(block)).sum(axis=1), 1)[:, None]


def autocorrelations(block: Float[np.ndarray, "batch time"], step: int, count: int) -> np.ndarray:
    """The autocorrelations at lags 0, `step`, ..., `count * step`."""
    rho = _lagged_sums(block, range(0, (count + 1) * step, step))
    rho[:, 1:] /= rho[:, :1] + _TINY
    rho[:, 0] = 1.0
    return rho


def long_order(ar_lags: Sequence[int], ma_lags: Sequence[int]) -> int:
    """How many autocorrelations `arma_from_correlations` needs."""
    p, q = max(ar_lags, default=0), max(ma_lags, default=0)
    return p if q == 0 else 1 if (p, q) == (0, 1) else max(p, q) + q + 4


def arma_from_correlations(
    rho: Float[np.ndarray, "batch lags"], ar_lags: Sequence[int], ma_lags: Sequence[int]
) -> tuple[Float[np.ndarray, "batch p"], Float[np.ndarray, "batch q"]]:
    """Coefficients of `(1 - sum ar B^j) y = (1 + sum ma B^j) e`.

    This is the regression of Hannan and Rissanen (1982) on lagged values and on the lagged errors
    of a long autoregression, written in the autocorrelations so that gaps do not matter.
    """
    if not len(ar_lags) and list(ma_lags) in ([], [1]):
        # An MA(1) in closed form: its first autocorrelation cannot pass 1/2.
        first = rho[:, 1 : 1 + len(ma_lags)].clip(-0.49, 0.49)
        return rho[:, :0], first / (0.5 + np.sqrt(0.25 - first * first))
    ar, ma = np.array(ar_lags, dtype=int), np.array(ma_lags, dtype=int)
    gram, right = rho[:, np.abs(ar[:, None] - ar)], rho[:, ar]
    if len(ma):
        long = np.arange(1, rho.shape[1])
        weights = solve_normal(rho[:, np.abs(long[:, None] - long)], rho[:, long], 1e-8)
        variance = np.maximum(1 - np.vecdot(weights, rho[:, long]), 1e-8)[:, None]
        psi = np.zeros((len(rho), ma.max() + 2))
        psi[:, 0] = 1
        for lag in range(1, ma.max() + 1):
            psi[:, lag] = np.vecdot(weights[:, :lag], psi[:, lag - 1 :: -1])
        cross = variance[..., None] * psi[:, np.maximum(ma - ar[:, None], -1)]
        gram = np.block([[gram, cross], [cross.mT, variance[..., None] * np.eye(len(ma))]])
        right = np.concatenate([right, variance * psi[:, ma]], axis=1)
    solution = solve_normal(gram, right, 1e-3 if len(ma) else 1e-8)
    return solution[:, : len(ar)], solution[:, len(ar) :]


def shrink_roots(
    coefficients: Float[np.ndarray, "batch k"], lags: Sequence[int], radius: float
) -> Float[np.ndarray, "batch k"]:
    """Damp `1 - sum c B^lags` until its inverse roots are within `radius`."""
    if len(lags) <= 1:
        return coefficients.clip(-radius, radius)
    full = np.zeros((len(coefficients), max(lags)))
    full[:, np.array(lags) - 1] = coefficients
    largest = np.abs(inverse_roots(full)).max(axis=1, keepdims=True)
    return coefficients * (radius / np.maximum(largest, radius)) ** np.array(lags)


def with_roots(coefficients: Float[np.ndarray, "batch p"], roots: np.ndarray) -> np.ndarray:
    """The coefficients of `1 - sum c B^j` after it gains these inverse roots."""
    added = np.broadcast_to(roots, (len(coefficients), len(roots)))
    return from_inverse_roots(np.concatenate([inverse_roots(coefficients), added], axis=1))


def stacked_starts(each: Sequence[Any]) -> Float[np.ndarray, "batch starts k"]:
    """Each series' starts in one array, with NaN where it has fewer than another."""
    table = np.full((len(each), max(map(len, each)), len(each[0][0])), np.nan)
    for row, own in zip(table, each, strict=True):
        row[: len(own)] = own
    return table
