"""Sums and filters of dense Gaussian moments: the oracle for models made of other models."""

import numpy as np
from scipy.linalg import block_diag
from scipy.signal import lfilter

import ssjax as sj
from ssjax.estimation.likelihood import concrete_loglike, loglike_program
from ssjax.kernels.linear.filters import Kalman
from ssjax.kernels.sample import Block
from tests import dense


def arima(dates, ar=(1,), ma=(1,), difference=(1,), sigma2=1.0, mean=0.0):
    return dense.arima_joint(ar, ma, difference, sigma2, dates, mean)


def added(*parts):
    means, designs, covs = zip(*parts, strict=True)
    return dense.Joint(sum(means), np.hstack(designs), sum(covs))


def shifted(moments, path):
    return moments._replace(mean=moments.mean + path)


def mapped(matrix, moments):
    return dense.Joint(
        matrix @ moments.mean, matrix @ moments.design, matrix @ moments.cov @ matrix.T
    )


def independent(*parts):
    means, designs, covs = zip(*parts, strict=True)
    return dense.Joint(np.concatenate(means), block_diag(*designs), block_diag(*covs))


def filter_matrix(numerator, denominator, dates):
    return lfilter(numerator, denominator, np.eye(dates), axis=0)


def held(numerator, denominator, x, past=2000):
    """The filtered input, after a long past at its first value."""
    return lfilter(numerator, denominator, np.r_[np.full(past, x[0]), x])[past:]


def wave(dates, angle, sigma2, damping=1.0):
    """One trigonometric term, from its covariance function."""
    t = np.arange(dates)
    lags = np.abs(t[:, None] - t)
    if damping < 1:
        cov = sigma2 / (1 - damping**2) * damping**lags * np.cos(angle * lags)
        return dense.Joint(np.zeros(dates), np.zeros((dates, 0)), cov)
    design = np.column_stack([np.cos(angle * t), np.sin(angle * t)][: 1 + (angle < 3.14)])
    return dense.Joint(
        np.zeros(dates), design, sigma2 * np.minimum.outer(t, t) * np.cos(angle * lags)
    )


def with_gaps(y, *rows):
    y = np.array(y)
    y[list(rows)] = np.nan
    return y


def by_filter(model, y, exog=None):
    """The name of the filter that `loglike` takes, its value, and that of the general filter."""
    y = y.reshape(len(y), -1)
    block = Block.of(y, np.zeros((len(y), 0)) if exog is None else exog.reshape(len(y), -1))
    chosen = model.filter_for(int(block.holes()[0]))
    value, rounding = loglike_program(model, block.sample(), filter=chosen)
    assert rounding <= 1
    return chosen.name, value, concrete_loglike(model, block, Kalman())


def assert_agrees(model, moments, y, exog=None, filter="fast"):
    """Both filters give the dense likelihood, and the general filter does so with gaps too."""
    name, value, general = by_filter(model, y, exog)
    assert name == filter
    np.testing.assert_allclose([value, general], dense.loglike(moments, y), rtol=0, atol=1e-8)
    gappy = y.copy()
    gappy.flat[[1, 9, 10, *range(20, y.size - 2, 2)]] = np.nan
    np.testing.assert_allclose(
        sj.loglike(model, gappy, exog), dense.loglike(moments, gappy), atol=1e-8, rtol=0
    )
