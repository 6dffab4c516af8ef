"""A small mixed-frequency panel, and a factor model's moments written out date by date."""

import numpy as np
import pandas as pd
from scipy.linalg import toeplitz

import ssjax as sj
from tests import dense

BLOCKS = np.array([[1, 1], [1, 1], [1, 1], [1, 0], [1, 0], [1, 0]], bool)
MIXED = sj.DynamicFactor(6, 2, error_order=1, mean=False, blocks=BLOCKS, quarterly=[5])


def mixed_panel(rows=150):
    """Five monthly series with a ragged edge and gaps, and a quarterly one."""
    rng = np.random.default_rng(3)
    paths = rng.normal(size=(rows + 4, 8)) * [1, 1, 0.6, 0.8, 0.7, 0.9, 0.5, 0.6]
    for date in range(1, len(paths)):
        paths[date] += [0.7, 0.4, 0.3, -0.2, 0.1, 0.5, 0.2, 0.3] * paths[date - 1]
    loadings = BLOCKS * [[1.0, 0.9], [0.8, -0.7], [-0.6, 0.8], [0.9, 0], [0.7, 0], [0.5, 0]]
    series = paths[:, :2] @ loadings.T + paths[:, 2:]
    y = np.c_[series[4:, :5], np.convolve(series[:, 5], [1, 2, 3, 2, 1], "valid")]
    y[np.arange(rows) % 3 != 2, 5] = np.nan
    y[:7, 1] = y[40:43, 0] = y[41, 3] = y[-1, 2:] = y[-2, 4] = np.nan
    return pd.DataFrame(y, pd.period_range("2000-01", periods=rows, freq="M"), [*"abcde", "gdp"])


def dense_moments(rows, mean, loadings, ar, factor_cov, error_ar, sigma2, quarterly):
    """From autocovariances, with no state and no restriction on the loadings."""
    (width, size), span = loadings.shape, rows + 4
    companion = np.eye(len(ar) * size, k=-size)
    companion[:size] = np.hstack(list(ar))
    stationary = dense.stationary_cov(companion, np.pad(factor_cov, (0, len(companion) - size)))
    lagged = [
        (np.linalg.matrix_power(companion, h) @ stationary)[:size, :size] for h in range(span)
    ]
    dates = range(span)
    factors = np.block(
        [[lagged[s - t] if s >= t else lagged[t - s].T for t in dates] for s in dates]
    )
    cov = np.kron(np.eye(span), loadings) @ factors @ np.kron(np.eye(span), loadings.T)
    read = np.eye(rows * width, span * width, 4 * width)
    for at in range(width):
        own = dense.arma_autocovariances(np.r_[1, -error_ar[at]], [1], sigma2[at], span, 2000)
        cov[at::width, at::width] += toeplitz(own)
        if at in quarterly:
            weights = enumerate([1, 2, 3, 2, 1])
            read[at::width, at::width] = sum(w * np.eye(rows, span, 4 - lag) for lag, w in weights)
    return dense.Joint(np.tile(mean, rows), np.zeros((rows * width, 0)), read @ cov @ read.T)
