r"""Starts for a VARMA(1,1) that has several maxima, each aimed at a kind that regressions miss.

Such a model has as many roots as series, and data often have more features than that: a drifting
level in this or that mixture of the series, and cycles at several frequencies. There is a maximum
for each way to spend the roots. So most starts here choose the moving average, and given that the
autoregression is a matter of generalised least squares.

The data `z` have no mean, and are in units in which their errors have about unit covariance.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ssjax.models.vector.banded import Average
from ssjax.runtime.blas import host_lapack

# The moduli of the roots that are tried: for one mixture of the series, and for several.
_ALONE, _TOGETHER = 0.95, 0.9
# The periodogram is taken at so many times the Fourier frequencies.
_FINER = 4
_RIDGE = 1e-6
# A state that the data barely show gives huge coefficients, whose likelihood has few digits.
_LARGEST = 30.0


class Rival(NamedTuple):
    ar: Float[np.ndarray, "m m"]
    ma: Float[np.ndarray, "m m"]
    cov: Float[np.ndarray, "m m"]


def _regressed(target: np.ndarray, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and residuals. A start has no need of the last digits."""
    gram = design.T.dot(design)
    gram.flat[:: len(gram) + 1] += _RIDGE
    coefficients = host_lapack().dgesv(gram, design.T.dot(target))[2]
    return coefficients, target - design.dot(coefficients)


def _given(z: Float[np.ndarray, "time m"], ma: Float[np.ndarray, "m m"]) -> Rival:
    """The best model with this moving average, and with any state before the sample."""
    rows, size = z.shape
    design = np.zeros((rows, size, size + 1, size))
    design[0, :, size] = np.eye(size)
    for i in range(size):
        design[1:, i, i] = z[:-1]
    design = Average(ma[None], rows).divided(design.reshape(rows, size, -1))
    found, errors = _regressed(z.ravel(), design.reshape(rows * size, -1))
    errors = errors.reshape(z.shape)
    return Rival(found[:-size].reshape(size, size) - ma, ma, errors.T.dot(errors) / rows)


def _canonical(z: Float[np.ndarray, "time m"], horizon: int) -> Rival:
    """The model whose state is the best predictors of so many dates ahead (Larimore 1990)."""
    (rows, size), lapack = z.shape, host_lapack()
    horizon = max(min(horizon, rows // (3 * size)), 2)
    width, padded = horizon * size, np.zeros((rows + 2 * horizon, size))
    padded[horizon:-horizon] = z
    windows = padded[np.arange(rows)[:, None] + np.arange(2 * horizon)].reshape(rows, -1)
    products = windows.T.dot(windows) + np.eye(2 * width)
    behind, ahead = (
        lapack.dtrtri(lapack.dpotrf(each)[0])[0]
        for each in (products[:width, :width], products[width:, width:])
    )
    linked = behind.T.dot(products[:width, width:]).dot(ahead)
    state = windows[:, :width].dot(behind.dot(np.linalg.eigh(linked.dot(linked.T))[1][:, -size:]))
    # With the predictions themselves for the state, its equation holds the coefficients.
    errors = _regressed(z, state)[1]
    found = _regressed((z - errors)[1:], np.concatenate([z, errors], axis=1)[:-1])[0]
    return Rival(found[:size].T, found[size:].T, errors.T.dot(errors) / rows)


def _cycles(errors: Float[np.ndarray, "time m"]) -> list[Float[np.ndarray, "m m"]]:
    """Moving averages with a pair of roots at the highest peak of the periodogram: for a cycle of
    the shape that it has there, and for a round one in the same plane."""
    rows, size = errors.shape
    waves = np.fft.rfft(errors, _FINER * rows, axis=0)
    power = (abs(waves) ** 2).sum(axis=1)
    peak = 6 + power[6:-6].argmax()  # any closer to the ends, and it is a real root's
    angle, wave = 2 * math.pi * peak / (_FINER * rows), waves[peak]
    turn = np.array([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])
    plane, sizes, axes = np.linalg.svd(np.array([wave.real, -wave.imag]).T, full_matrices=False)
    shaped = plane * np.maximum(sizes / sizes[0], 0.01)
    turn = -_TOGETHER * axes.dot(turn).dot(axes.T)
    return [each.dot(turn).dot((each / (each**2).sum(axis=0)).T) for each in (shaped, plane)]


def _averages(z: Float[np.ndarray, "time m"]) -> list[Float[np.ndarray, "m m"]]:
    """For a level that drifts in one mixture of the series, for a cycle, and for drift in all."""
    errors = _regressed(z[1:], z[:-1])[1]
    levels = errors.cumsum(axis=0)
    # The mixtures whose sums wander least and most.
    ends = np.linalg.eigh(levels.T.dot(levels))[1].T[[0, -1]]
    drifts = [-_ALONE * np.outer(each, each) for each in ends]
    return [*drifts, *_cycles(errors), -_TOGETHER * np.eye(z.shape[1])]


def rivals(z: Float[np.ndarray, "time m"], is_misfit: bool) -> list[Rival]:
    """One; or all kinds, if the model leaves much of the data's pattern unexplained."""
    found = [_canonical(z, 12 if is_misfit else 6)]
    if is_misfit:
        found += [_given(z, ma) for ma in _averages(z)]
    return [each for each in found if abs(each.ma).max() < _LARGEST]
