"""A factor model beside statsmodels' `DynamicFactorMQ`: `python -m benchmarks.factors`.

The panel has 100 simulated series of 600 months with a ragged edge, and 3 factors. Both fit the
same standardised data, on one thread. statsmodels runs EM to its own tolerance, with each of its
filters, and the fastest counts. That leaves it short of the maximum, so the ratio is a lower bound.
"""

import argparse
import resource
import statistics
import time
import warnings

import numpy as np
from threadpoolctl import threadpool_limits

import ssjax as sj


def panel(rng, width, rows, size, error_order):
    """Standardised series, in which the factors make about half of the variance."""
    turn = np.linalg.qr(rng.normal(size=(size, size)))[0]
    ar = turn @ np.diag(np.linspace(0.85, 0.4, size)) @ turn.T
    memory = error_order * rng.uniform(-0.2, 0.7, width)
    factors, errors = rng.normal(size=(rows + 50, size)), rng.normal(size=(rows + 50, width))
    for date in range(1, len(factors)):
        factors[date] += ar @ factors[date - 1]
        errors[date] += memory * errors[date - 1]
    y = factors @ rng.normal(size=(size, width)) / (2 * size) ** 0.5
    y = (y + errors * rng.uniform(0.6, 1.4, width))[50:]
    y[np.arange(rows)[:, None] >= rows - rng.integers(3, size=width)] = np.nan
    return (y - np.nanmean(y, axis=0)) / np.nanstd(y, axis=0)


def peer_values(y, size, error_order, **settings):
    """statsmodels' estimates, as keywords of `DynamicFactor`."""
    from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

    options = {"idiosyncratic_ar1": bool(error_order), "standardize": False}
    peer, width = DynamicFactorMQ(y, factor_multiplicities=size, **options), y.shape[1]
    for name, value in settings.items():
        setattr(peer.ssm, name, value)
    with warnings.catch_warnings(record=True):
        params = peer.fit(return_params=True)
    ends = np.cumsum([width * size, size**2, size * (size + 1) // 2, width * error_order])
    loadings, ar, lower, error_ar, sigma2 = np.split(params, ends)
    root = np.zeros((size, size))
    root[np.tril_indices(size)] = lower
    return {
        "loadings": loadings.reshape(width, size),
        "ar": ar.reshape(size, size),
        "factor_cov": root @ root.T,
        "error_ar": error_ar.reshape(width, error_order),
        "sigma2": sigma2,
    }


def _timed(work):
    began = time.process_time()
    result = work()
    return time.process_time() - began, result


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.factors", description=__doc__)
    parser.add_argument("--series", type=int, default=100)
    parser.add_argument("--error-order", type=int, default=0, choices=(0, 1))
    parser.add_argument("--alone", action="store_true", help="leave statsmodels out")
    arguments = parser.parse_args()
    width, order = arguments.series, arguments.error_order
    y = panel(np.random.default_rng(0), width, 600, 3, order)

    def model(**values):
        return sj.DynamicFactor(width, 3, error_order=order, mean=False, **values)

    with threadpool_limits(1):
        first, fit = _timed(lambda: sj.fit(model(), y))
        warm = statistics.median(_timed(lambda: sj.fit(model(), y))[0] for _ in range(5))
        megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(
            f"ssjax: {warm:.3f} s of CPU warm, {first:.1f} s at first, {megabytes:.0f} MB; "
            f"{fit.status} at {fit.loglike:.4f}",
            flush=True,
        )
        filters = {"univariate": {"filter_univariate": True}, "conventional": {}}
        for name, settings in {} if arguments.alone else filters.items():
            seconds, values = _timed(lambda own=settings: peer_values(y, 3, order, **own))
            short = fit.loglike - sj.loglike(model(**values), y)
            print(
                f"statsmodels, {name} filter: {seconds:.2f} s, {seconds / warm:.0f} times as long; "
                f"{short:.4f} below our log-likelihood",
                flush=True,
            )


if __name__ == "__main__":
    main()
