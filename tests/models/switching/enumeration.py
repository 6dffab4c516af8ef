"""Every path of regimes, each by dense algebra: the oracle for Kim's filter.

`python -m tests.models.switching.enumeration` measures the errors that docs/switching.md reports.
"""

import functools
import itertools

import numpy as np
from scipy.special import logsumexp

import ssjax as sj
from tests import dense

CHAIN = np.array([[0.9, 0.1], [0.25, 0.75]])


def level(state_var, noise_var):
    """A local level whose regime sets the move into a date, and that date's noise."""
    models = [
        sj.LocalLevel(sigma2=q) + sj.Irregular(sigma2=h)
        for q, h in zip(state_var, noise_var, strict=True)
    ]

    def moments(path):
        sums = np.tri(len(path))
        cov = (sums * np.take(state_var, path)) @ sums.T + np.diag(np.take(noise_var, path))
        return dense.Joint(np.zeros(len(path)), np.ones((len(path), 1)), cov)

    return models, moments


def autoregression(mean, ar, cov):
    """`y[t] - mean[s[t]]` follows the VAR of `s[t]`, from the stationary law of the first regime.

    The arguments are by regime, and `ar` is then by lag.
    """
    mean, ar, cov = map(np.array, (mean, ar, cov))
    order, width = ar.shape[1:3]
    models = [
        sj.VARMAX(width, (order, 0, 0), mean=m, ar=a, cov=c)
        for m, a, c in zip(mean, ar, cov, strict=True)
    ]
    size = order * width
    companions = [np.vstack([np.hstack(list(each)), np.eye(size - width, size)]) for each in ar]

    def moments(path):
        first = dense.stationary_cov(companions[path[0]], np.pad(cov[path[0]], (0, size - width)))
        state = np.eye(size, size + width * len(path))
        shocks, rows = np.pad(first, (0, width * len(path))), [state[:width]]
        for date, regime in enumerate(path[1:]):
            own = slice(size + date * width, size + (date + 1) * width)
            state, shocks[own, own] = companions[regime] @ state, cov[regime]
            state[:width, own] += np.eye(width)
            rows.append(state[:width])
        rows = np.vstack(rows)
        return dense.Joint(mean[list(path)].ravel(), rows[:, :0], rows @ shocks @ rows.T)

    return models, moments


def enumerated(moments, y, chains=CHAIN):
    """The log-likelihood, the paths and their chances given `y`. `chains` may be one for a date."""
    chains = np.broadcast_to(chains, (len(y), 2, 2))
    first = np.array([chains[0, 1, 0], chains[0, 0, 1]])
    paths = np.array(list(itertools.product(range(2), repeat=len(y))))
    logs = np.log(first[paths[:, 0]] / first.sum())
    logs += np.log(chains[np.arange(1, len(y)), paths[:, :-1], paths[:, 1:]]).sum(axis=1)
    pins = dense.pinning_rows(moments(tuple(paths[0])).design[~np.isnan(y.ravel())])
    logs += [dense.loglike(moments(tuple(path)), y, pins) for path in paths]
    return logsumexp(logs), paths, np.exp(logs - logsumexp(logs))


def errors(models, moments, rows, samples):
    """The errors of the log-likelihood and of the smoothed chances, on samples from the model."""
    model, moments = sj.Switching(models, transition=CHAIN), functools.cache(moments)
    for y in sj.simulate(model, 0, rows, paths=samples).T:
        found, (loglike, paths, chances) = sj.regimes(model, y), enumerated(moments, y)
        yield abs(found.loglike - loglike), np.abs(found.smoothed[:, 1] - chances @ paths).max()


if __name__ == "__main__":
    lags, unit = [[[0.6]], [[0.25]]], [[[1.0]]] * 2
    for name, case in {
        "AR(2), means 0 and 2": autoregression([[0.0], [2.0]], [lags] * 2, unit),
        "Level variances 0.1 and 2": level([0.1, 2.0], [1.0, 1.0]),
        "Noise variances 1 and 9": level([0.5, 0.5], [1.0, 9.0]),
    }.items():
        found = np.array(list(errors(*case, rows=10, samples=40)))
        print(name, "median", np.median(found, axis=0).round(4), "most", found.max(axis=0).round(4))
