"""Vector GARCH beside multiarch's two steps: `python -m benchmarks.portfolio`.

Both sides are warm, build their model, start the variances alike and compute no standard errors.
A time is the median of repeated fits. The data are drawn from a DCC model in plain NumPy.
"""

import argparse
import resource
import statistics
import time

import numpy as np
from threadpoolctl import threadpool_limits

import ssjax as sj
from ssjax.runtime import compilation

# The series, the dates, our form and our objective. The first is first for its peak of memory.
CASES = [
    (100, 2500, "dcc", "composite"),
    (4, 2000, "dcc", "two_step"),
    (10, 2000, "dcc", "two_step"),
    (30, 2000, "dcc", "two_step"),
    (4, 2000, "dcc", "exact"),
    (10, 2000, "dcc", "exact"),
    (5, 2000, "bekk", "exact"),
]
_PATIENCE = 1.0


def returns(size, rows, seed):
    rng = np.random.default_rng([seed, size])
    loadings = rng.uniform(0.4, 0.8, size)
    corr = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    alpha, persistence = rng.uniform(0.05, 0.12, size), rng.uniform(0.94, 0.99, size)
    q, h, y = corr, np.ones(size), np.empty((rows, size))
    for date in range(rows):
        z = np.linalg.cholesky(q) @ rng.standard_normal(size) / np.sqrt(np.diag(q))
        y[date] = z * np.sqrt(h)
        h = 1 - persistence + alpha * y[date] ** 2 + (persistence - alpha) * h
        q = 0.03 * corr + 0.02 * np.outer(z, z) + 0.95 * q
    return y


def timed(work, clock):
    """The median time of some calls, and a result."""
    times = []
    while sum(times) < _PATIENCE:
        began = clock()
        result = work()
        times.append(clock() - began)
    return statistics.median(times), result


def time_ours(y, form, objective, clock):
    def fit():
        return sj.fit(sj.VectorGARCH(y.shape[1], form=form), y, objective=objective)

    # As for a batch, so that the fused programs are compiled before the timing and not during it.
    with compilation.job(int(compilation.policy.series)):
        fit()
        return timed(fit, clock)


def time_peer(y, clock, **options):
    import multiarch

    def fit(data):
        return multiarch.DCC(data, convention="tsmarch", **options).fit(se=None)

    with threadpool_limits(1):
        fit(y[:, :3].copy())  # its kernels are compiled once for all sizes
        return timed(lambda: fit(y), clock)


def scored(peer, y):
    """Our likelihood of the peer's estimates."""
    mean, omega, alpha, beta = np.transpose(peer.uparams)
    corr = np.corrcoef(peer.std_resid.to_numpy().T)
    values = {"omega": omega, "alpha": alpha, "beta": beta, "corr": corr, "dcc": peer.corr_params}
    return sj.loglike(sj.VectorGARCH(y.shape[1], form="dcc", mean=mean, **values), y)


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.portfolio", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cpu", action="store_true", help="time the processor, not the clock")
    parser.add_argument("numbers", nargs="*", type=int, help="the cases to run; by default all")
    arguments = parser.parse_args()
    clock = time.process_time if arguments.cpu else time.perf_counter
    for size, rows, form, objective in [CASES[at] for at in arguments.numbers] or CASES:
        y = returns(size, rows, arguments.seed)
        own, fit = time_ours(y, form, objective, clock)
        print(
            f"{form}, {objective}, {size} series of {rows} dates: {1e3 * own:.0f} ms, {fit.status}"
        )
        settings = [{}]
        if objective == "composite":
            print(f"  peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10} MB")
            settings = [{"estimator": "composite", "pairs": each} for each in ("all", "adjacent")]
        for options in settings:
            theirs, peer = time_peer(y, clock, **options)
            pairs = f" on {options['pairs']} pairs" if options else ""
            line = f"  multiarch{pairs} {1e3 * theirs:.0f} ms, {theirs / own:.2f} times ours"
            if form == "dcc":
                line += (
                    f"; a, b {peer.corr_params.round(4)}, ours {fit.model.matrices['dcc'].round(4)}"
                )
            if form == "dcc" and objective == "exact":
                line += f"; our log-likelihood is {fit.loglike - scored(peer, y):.2f} higher"
            print(line, flush=True)


if __name__ == "__main__":
    main()
