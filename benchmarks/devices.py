"""Run batches on this machine's accelerators and on its CPU, compare results, and print ratios."""

import argparse
import os
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks import data
from benchmarks.measure import in_new_process

# Rounding differs between devices, and may send a rare search to another optimum. So results agree
# if on this share of series the log-likelihoods are within the first gap, and the rest within the
# second, in standard errors.
_SHARE, _LOGLIKE_GAP, _GAP = 0.99, 1e-4, 1e-2
_STEPS = 12


class Case(NamedTuple):
    """`fit` takes the package, the panel and where to run. An order search has fewer series."""

    title: str
    panel: Callable
    fit: Callable
    share: float = 1.0


def _fits(model):
    return lambda sj, panel, **where: sj.fit_many(model(sj), panel, **where)


def _airline(sj):
    return sj.SARIMA((0, 1, 1), (0, 1, 1, 12))


def _noisy_walks(count):
    steps, noise = np.random.default_rng(2).standard_normal((2, count, 150))
    return steps.cumsum(axis=1) + noise


def _two_regimes(count):
    return np.random.default_rng(4).standard_normal((count, 300)) + 3 * (np.arange(300) // 40 % 2)


CASES = {
    "airline": Case("Airline, 144 points", lambda n: data.airline_panel(n, 144), _fits(_airline)),
    "gaps": Case(
        "The same with 5% missing",
        lambda n: data.with_gaps(data.airline_panel(n, 144)),
        _fits(_airline),
    ),
    "level": Case(
        "Local level, 150 points", _noisy_walks, _fits(lambda sj: sj.LocalLevel() + sj.Irregular())
    ),
    "garch": Case(
        "GARCH(1,1), 1,000 returns",
        lambda n: data.garch_panel(n, 1000),
        _fits(lambda sj: sj.GARCH()),
    ),
    "regimes": Case(
        "Two regimes, 300 points", _two_regimes, _fits(lambda sj: sj.MarkovSwitching(2)), 1 / 4
    ),
    "orders": Case(
        "Order search, 144 points",
        lambda n: data.airline_panel(n, 144),
        lambda sj, panel, **where: sj.auto_sarima_many(panel, 12, **where),
        1 / 8,
    ),
}


def _run(name, count, chunk_size, is_sharded):
    """The devices, the seconds of each verb once compiled, and its results."""
    import jax

    import ssjax as sj
    from ssjax.runtime import background, compilation

    compilation.policy.series = 0  # however few the series, both sides run compiled programs
    warnings.simplefilter("ignore", sj.SsjaxWarning)
    case, seconds = CASES[name], {}
    panel = case.panel(max(int(count * case.share), 1))
    where = {"devices": jax.local_devices(), "chunk_size": chunk_size} if is_sharded else {}

    def timed(verb, work):
        began = time.perf_counter()
        result = work()
        seconds[verb] = time.perf_counter() - began
        return result

    for _ in ("compiling", "compiled"):
        background.finish()
        batch = timed("fit", lambda: case.fit(sj, panel, progress=False, **where))
        forecast = timed("forecast", lambda batch=batch: batch.forecast(_STEPS))
        stderr = timed("stderr", lambda batch=batch: batch.stderr)
    results = batch.loglike, batch.params, stderr, forecast.mean, forecast.stderr
    return [each.device_kind for each in jax.local_devices()], seconds, results


def _platform():
    import jax

    return jax.default_backend()


def agreement(theirs, ours):
    """The share of series on which two runs' results agree, for each kind of result."""
    (loglike, params, stderr, mean, spread), other = theirs, ours
    other_params, other_stderr = (each.reindex(columns=params.columns) for each in other[1:3])

    def share(first, second, allowed):
        first, second, allowed = map(np.asarray, (first, second, allowed))
        close = (np.abs(first - second) <= allowed) | (np.isnan(first) & np.isnan(second))
        return close.reshape(len(close), -1).all(axis=1).mean()

    # An estimate on a boundary has no standard error, and should be the same.
    room = _GAP * stderr.fillna(1e-6)
    return {
        "log-likelihood": share(loglike, other[0], _LOGLIKE_GAP),
        "estimates": share(params, other_params, room),
        "standard errors": share(stderr, other_stderr, room),
        "forecasts": share(
            np.hstack([mean, spread]), np.hstack(other[3:]), _GAP * np.tile(spread, 2)
        ),
    }


def main(argv=None):
    parser = argparse.ArgumentParser("python -m benchmarks devices", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(CASES)}; or all")
    parser.add_argument(
        "--series", type=int, metavar="N", help="by default 8192, or 16 with no GPU"
    )
    parser.add_argument("--chunk-size", type=int, metavar="N", help="series on the devices at once")
    arguments = parser.parse_args(argv)
    if unknown := set(arguments.names) - set(CASES):
        parser.error(f"there is no case {min(unknown)}")
    settings, is_virtual = {}, in_new_process(_platform, ()) == "cpu"
    if is_virtual:
        flags = os.environ.get("XLA_FLAGS", "") + " --xla_force_host_platform_device_count=2"
        settings = {"XLA_FLAGS": flags}
        print("JAX sees no accelerator, so two virtual CPU devices stand in. That checks the")
        print("results of the layout, and the ratios say nothing of a GPU.")
    count, agreed = arguments.series or (16 if is_virtual else 8192), True
    for name in arguments.names or (["airline", "garch"] if is_virtual else CASES):
        on_cpu = in_new_process(_run, (name, count, None, False), {"JAX_PLATFORMS": "cpu"})
        kinds, seconds, results = in_new_process(
            _run, (name, count, arguments.chunk_size, True), settings
        )
        print(f"\n{CASES[name].title}: {len(results[0])} series on {len(kinds)} x {kinds[0]}")
        for verb, own in seconds.items():
            cpu = on_cpu[1][verb]
            print(f"  {verb:8}  CPU {cpu:.3g} s, devices {own:.3g} s, ratio {cpu / own:.2f}")
        shares = agreement(on_cpu[2], results)
        agreed &= (agrees := min(shares.values()) >= _SHARE)
        evidence = ", ".join(f"{kind} {share:.1%}" for kind, share in shares.items())
        print(f"  series that agree: {evidence}" + " -- DISAGREES" * (not agrees))
    return 0 if agreed else 1
