"""Matrix lag polynomials and the moments that they imply, by plain loops."""

import numpy as np
from scipy.signal import lfilter

from tests.dense import Joint


def polynomial(first, stack, lags, sign=1):
    """`first + sign * sum_j stack[j] B^lags[j]`, lag 0 first."""
    result = np.zeros((max(lags, default=0) + 1, *np.shape(first)))
    result[0] = first
    for matrix, lag in zip(stack, lags, strict=True):
        result[lag] += sign * matrix
    return result


def product(left, right):
    result = np.zeros((len(left) + len(right) - 1, left.shape[1], right.shape[2]))
    for i, a in enumerate(left):
        for j, b in enumerate(right):
            result[i + j] += a @ b
    return result


def weights(ar, ma, count):
    """The first terms of `inv(ar(B)) ma(B)`."""
    psi = np.zeros((count, *ma.shape[1:]))
    for k in range(count):
        earlier = sum(ar[j] @ psi[k - j] for j in range(1, min(k + 1, len(ar))))
        psi[k] = np.linalg.solve(ar[0], (ma[k] if k < len(ma) else 0 * ma[0]) - earlier)
    return psi


def autocovariances(ar, ma, cov, count, terms=600):
    psi = weights(ar, ma, terms)
    return np.array([(psi[k:] @ cov @ psi[: terms - k].mT).sum(axis=0) for k in range(count)])


def vector_joint(ar, ma, cov, differences, drive):
    """The moments of `y` when `ar(B) w = drive + ma(B) e`, with `drive` held before the sample."""
    dates, size = drive.shape
    gamma = autocovariances(ar, ma, cov, dates)
    blocks = [
        [gamma[t - s] if t >= s else gamma[s - t].T for s in range(dates)] for t in range(dates)
    ]
    mean = [np.linalg.solve(ar.sum(axis=0), drive[0])] * len(ar)
    for row in drive:
        mean.append(np.linalg.solve(ar[0], row - sum(ar[j] @ mean[-j] for j in range(1, len(ar)))))
    integrate = sum(
        np.kron(lfilter([1.0], each, np.eye(dates), axis=0), np.diag(np.arange(size) == i))
        for i, each in enumerate(differences)
    )
    first = [t * size + i for i, each in enumerate(differences) for t in range(len(each) - 1)]
    levels = integrate @ np.ravel(mean[len(ar) :])
    return Joint(levels, integrate[:, first], integrate @ np.block(blocks) @ integrate.T)


def draw(seed, ar, ma, cov, dates, drive=0.0):
    """A sample of `ar(B) w = drive + ma(B) e`, after a burn-in with no drive."""
    size, burn = len(cov), 200
    shocks = np.random.default_rng(seed).multivariate_normal(np.zeros(size), cov, burn + dates)
    w = np.zeros(shocks.shape)
    w[burn:] = drive
    inverse = np.linalg.inv(ar[0])
    for t in range(max(len(ar), len(ma)), len(w)):
        pushed = w[t] + sum(ma[j] @ shocks[t - j] for j in range(len(ma)))
        w[t] = inverse @ (pushed - sum(ar[j] @ w[t - j] for j in range(1, len(ar))))
    return w[burn:]
