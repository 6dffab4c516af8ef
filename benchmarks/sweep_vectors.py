"""The sweep's vector autoregressions, with and without moving averages, and their peer."""

import time

import numpy as np

import ssjax as sj
from benchmarks.sweep_cases import Case, real_series

FAMILIES = ("var", "varma", "var", "varma")
# The peer can take many minutes. Stopped here, it gives a ratio that is a lower bound.
_MOST_SECONDS = 120


def _simulated(rng, width, p, q, rows):
    def matrices(count):
        drawn = rng.normal(size=(count, width, width)) + width**0.5 * np.eye(width)
        return 0.8 / max(count, 1) * drawn / np.linalg.norm(drawn, 2, (1, 2), keepdims=True)

    ar, ma, y = matrices(p), matrices(q), np.zeros((rows + 50, width))
    errors = rng.normal(size=y.shape) @ (np.eye(width) + 0.3 * np.tri(width, k=-1)).T
    for date in range(max(p, q), len(y)):
        y[date] = errors[date] + np.einsum("lij,lj->i", ar, y[date - p : date][::-1])
        y[date] += np.einsum("lij,lj->i", ma, errors[date - q : date][::-1])
    return y[50:] + 1


def _growth_rates(rng, width):
    """Of monthly series, in per cent, over the last rows that they all have."""
    series = [y for y in real_series(rng, 12, 200)[1] if len(y) > 90][:width]
    rows = min(map(len, series))
    return 100 * np.diff([y[-rows:] for y in series]).T


def case(rng, family, is_real):
    width = int(rng.integers(2, 9 if family == "var" or not is_real else 4))
    p, q = (int(rng.integers(1, 4)), 0) if family == "var" else (1, 1)
    rows = int(rng.choice([200, 500]))
    panel = [
        _growth_rates(rng, width) if is_real else _simulated(rng, width, p, q, rows) for _ in "ab"
    ]
    return Case(family, (width, p, q), 1, "real" if is_real else "simulated", 0, panel, None)


def model_of(case, **values):
    width, p, q = case.form
    return sj.VARMAX(width, (p, 0, q), **values)


def scored(case, at, estimates):
    """Our likelihood of a peer's estimates."""
    try:
        return sj.loglike(model_of(case, **estimates), case.panel[at])
    except sj.InputError:
        return -np.inf


def varmax(case, y, exog):
    from statsmodels.tsa.statespace.varmax import VARMAX

    (width, p, q), began = case.form, time.perf_counter()

    def watch(_):
        if time.perf_counter() - began > _MOST_SECONDS:
            raise StopIteration

    found = VARMAX(y, order=(p, q)).fit(
        maxiter=1000, disp=False, return_params=True, callback=watch
    )
    constant, ar, ma, lower = np.split(found, np.cumsum([width, p * width**2, q * width**2]))
    root = np.zeros((width, width))
    root[np.tril_indices(width)] = lower
    ar, ma = (each.reshape(width, -1, width).swapaxes(0, 1) for each in (ar, ma))
    mean = np.linalg.solve(np.eye(width) - ar.sum(axis=0), constant)
    return {"mean": mean, "ar": ar, "cov": root @ root.T} | ({"ma": ma} if q else {})


PEERS = dict.fromkeys(FAMILIES, (varmax,))
