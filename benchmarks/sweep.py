"""Panels of models drawn from a seed, each beside its fastest peer: `python -m benchmarks.sweep`.

A peer fits the first series of each panel, for a second or two, on one core. Its time for the panel
is scaled from that, as if it used every core perfectly. Cases 0 to 39 are of one series, 40 to 43
are vector models, and 44 to 46 are factors, switching systems and counts.
"""

import argparse
import importlib
import statistics
import time
import warnings

import numpy as np
from threadpoolctl import threadpool_limits

import ssjax as sj
from benchmarks import sweep_families, sweep_vectors
from benchmarks.measure import CORES
from benchmarks.sweep_cases import case
from benchmarks.sweep_peers import PEERS
from ssjax.runtime import compilation

_PEER_SECONDS, _FEWEST_SERIES = 1.5, 3
_SLACK, _UNIVARIATE = 1e-3, 40
# The families of the cases after those, each with the module that draws, builds and scores it.
_LATER = [(name, each) for each in (sweep_vectors, sweep_families) for name in each.FAMILIES]
_MODULES = dict(_LATER)
_PEERS = PEERS | sweep_vectors.PEERS | sweep_families.PEERS


def drawn_case(seed, number):
    if number < _UNIVARIATE:
        return case(seed, number)
    family, module = _LATER[number - _UNIVARIATE]
    return module.case(np.random.default_rng([seed, number]), family, bool(number // 2 % 2))


def model_of(case, **values):
    if case.family in _MODULES:
        return _MODULES[case.family].model_of(case, **values)
    if case.family == "sarima":
        order, seasonal = case.form
        return sj.SARIMA(order, (*seasonal, case.period) if any(seasonal) else None)
    if case.family == "structural":
        model = sj.LocalLinearTrend() if case.form[0] == "slope" else sj.LocalLevel()
        model = model + sj.Seasonal(case.period) if case.period > 1 else model
        return model + sj.Regression() + sj.Irregular() if case.exog else model + sj.Irregular()
    if case.family == "volatility":
        return getattr(sj, case.form[0])(dist=case.form[1])
    return sj.MarkovSwitching(2, switching=("mean", "variance"), **values)


def time_ours(case):
    """Seconds for the panel once its program is fused, and the fits."""
    model, times = model_of(case), []
    with compilation.job(int(compilation.policy.series)):
        while len(times) < 2 or sum(times[1:]) < 0.5:
            began = time.perf_counter()
            batch = sj.fit_many(model, case.panel, case.exog, progress=False)
            times.append(time.perf_counter() - began)
    return statistics.median(times[1:]), batch


def _attempt(peer, case, at):
    try:
        with warnings.catch_warnings(record=True):
            return peer(case, case.panel[at], case.exog and case.exog[at])
    except (ValueError, ArithmeticError, RuntimeError):
        return None


def time_peer(peer, case):
    """Seconds for the panel, and the estimates for its first series. A failure counts no time."""
    times, estimates = [], []
    with threadpool_limits(1):
        if peer not in _imported and case.family not in _MODULES:
            _imported.add(peer)
            _attempt(peer, case, 0)
        began = time.perf_counter()
        for at in range(len(case.panel)):
            before = time.perf_counter()
            estimates.append(_attempt(peer, case, at))
            if estimates[-1]:
                times.append(time.perf_counter() - before)
            spent = time.perf_counter() - began
            if times and spent > _PEER_SECONDS * (1 if len(times) >= _FEWEST_SERIES else 4):
                break
    return np.mean(times or np.inf) * len(case.panel) / CORES, estimates


_imported = set()


def scored(case, at, estimates):
    """Our likelihood of a peer's estimates, with any that are not given at their best."""
    if case.family in _MODULES:
        return _MODULES[case.family].scored(case, at, estimates)
    y, exog = case.panel[at], case.exog and case.exog[at]
    try:
        if case.family == "regimes":
            return sj.loglike(model_of(case, **estimates), y)
        return sj.fit(model_of(case).fix(estimates), y, exog).loglike
    except sj.InputError:
        return -np.inf


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.sweep", description=__doc__)
    parser.add_argument("seed", type=int)
    parser.add_argument("numbers", nargs="*", type=int, help="the cases to run; by default all")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    compilation.policy.uses = np.inf  # nothing compiles behind a timing
    importlib.import_module("statsmodels.tsa.api")  # so that no peer's time includes it
    ratios, held = {}, []
    for number in arguments.numbers or range(_UNIVARIATE + len(_LATER)):
        drawn = drawn_case(arguments.seed, number)
        own, batch = time_ours(drawn)
        timed = {peer.__name__: time_peer(peer, drawn) for peer in _PEERS[drawn.family]}
        name = min(timed, key=lambda name: timed[name][0])
        checks = [
            batch.loglike[at] >= scored(drawn, at, estimates) - _SLACK
            for _, every in timed.values()
            for at, estimates in enumerate(every)
            if estimates
        ]
        label, ratio = f"{number}: {drawn.title}", timed[name][0] / own
        if number < _UNIVARIATE:
            ratios[label], held = ratio, held + checks
        print(
            f"{label}\n  {1e3 * own / len(drawn.panel):.2f} ms a series, {ratio:.1f} times {name}; "
            f"{batch.converged.mean():.0%} converged, as high on {sum(checks)} of {len(checks)}",
            flush=True,
        )
    if not ratios:
        return
    mean = statistics.geometric_mean(ratios.values())
    print(f"\nOne series: geometric mean {mean:.1f}, as high on {np.mean(held):.1%}. The least:")
    for label in sorted(ratios, key=ratios.get)[:5]:
        print(f"  {ratios[label]:.1f}  {label}")


if __name__ == "__main__":
    main()
