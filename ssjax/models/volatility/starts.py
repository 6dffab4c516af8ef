"""Starting values for volatility models, for a block of series at once."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ssjax.core.parameters import table_of, values_of
from ssjax.kernels.sample import Block

# Total weights of past errors and past variances. Most returns are close to the first pair.
_USUAL, _OTHERS = (0.09, 0.86), ((0.02, 0.97), (0.15, 0.45), (0.15, 0.02))
_USUAL_VECTOR, _OTHERS_VECTOR = (0.05, 0.9), ((0.15, 0.6),)
_ARCH_ONLY, _OTHER_ARCH_ONLY = (0.4, 0.0), ((0.9, 0.0),)
# The evidence of clustering, in standard errors, past which the likelihood has one peak.
_CLEAR = 6.0
_WINDOW = 16


def lag_shares(lags: tuple[int, ...], late: bool = False) -> Float[np.ndarray, " lags"]:
    """Weights that add up to one and fall with the lag, or rise if `late`."""
    weights = 1 / (1.0 + np.arange(len(lags))) ** 2
    return (weights[::-1] if late else weights) / max(weights.sum(), 1.0)


def with_fixed(model: Any, starts: np.ndarray) -> np.ndarray:
    """Starts for the model's `_variance`, with the values that are fixed put back."""
    return np.where(table_of(model._variance).fixed, values_of(model._variance), starts)


def _clustering(errors: Float[np.ndarray, "batch time"], counts: np.ndarray) -> np.ndarray:
    """How far the mean size of an error varies between windows, as a normal deviate."""
    windows = errors.shape[1] // _WINDOW
    sizes = np.abs(errors[:, : windows * _WINDOW])
    mean = sizes.sum(axis=1, keepdims=True) / counts[:, None]
    sizes = np.where(sizes > 0, sizes - mean, 0.0)
    sums = sizes.reshape(len(sizes), windows, _WINDOW) @ np.ones(_WINDOW)
    ratio = np.vecdot(sums, sums) / np.vecdot(sizes, sizes)
    return (ratio - 1) * np.sqrt(counts / (2 * _WINDOW))


def _calm_dates(y: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The data with the more turbulent half of their windows left out."""
    sizes = np.abs(errors) / np.abs(errors).sum(axis=1, keepdims=True)
    edges = np.arange(0, y.shape[1], _WINDOW)
    counts = np.add.reduceat((sizes > 0).sum(axis=2), edges, axis=1)
    typical = np.add.reduceat(sizes.sum(axis=2), edges, axis=1) / counts
    ordered = np.sort(typical, axis=1)
    median = ordered[np.arange(len(y)), ((counts > 0).sum(axis=1) - 1) // 2]
    calm = np.repeat(typical <= median[:, None], _WINDOW, axis=1)[:, : y.shape[1]]
    return np.where(calm[..., None], y, np.nan)


def volatility_starts(model: Any, block: Block) -> Float[np.ndarray, "batch starts k"]:
    """Usual weights with the residuals' covariance, and more starts where peaks may be several.

    That is so when the clustering is faint, when there are several lags, and when the mean has
    dynamics: least squares follows the turbulent dates, and the likelihood the calm ones.
    """
    y, mean, counts = block.y, model._mean, (~np.isnan(block.y)).sum(axis=1)
    means = mean.starts(block)
    errors = mean.errors_at(means[:, 0], block)
    scaled = errors / np.sqrt(counts[:, None])
    cov = np.vecdot(scaled.mT[:, None], scaled.mT[:, :, None])
    cov = cov + np.finfo(float).tiny ** 0.5 * np.eye(model.n_series)
    rest = [
        np.zeros((len(y), len(model._delta.entries))),
        np.full((len(y), len(model._nu.entries)), 8.0),
    ]

    def start(level: np.ndarray, weights: tuple[float, float], late: bool = False) -> np.ndarray:
        return np.concatenate([level, model._variance_starts(cov, *weights, late), *rest], axis=1)

    usual, others = (_USUAL, _OTHERS) if model.n_series == 1 else (_USUAL_VECTOR, _OTHERS_VECTOR)
    if not model._garch:
        usual, others = _ARCH_ONLY, _OTHER_ARCH_ONLY  # type: ignore[assignment]
    starts = [start(means[:, 0], usual)]
    faint = ~np.all(
        [_clustering(errors[..., at], counts[:, at]) > _CLEAR for at in range(model.n_series)],
        axis=0,
    )
    if faint.any():
        starts += [np.where(faint[:, None], start(means[:, 0], each), np.nan) for each in others]
    if max(len(model._arch), len(model._garch)) > 1:
        starts.append(start(means[:, 0], usual, late=True))
    if not mean.is_constant:
        calm = mean.starts(block._replace(y=_calm_dates(y, errors)))[:, 0]
        starts += [start(level, usual) for level in (*means.swapaxes(0, 1)[1:], calm)]
    return np.stack(starts, axis=1)
