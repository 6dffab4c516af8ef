"""Run workloads beside their peers, check that the answers agree, and print the ratios."""

import argparse
import importlib
import platform
import sys
from importlib.metadata import version

import numpy as np

from benchmarks import data
from benchmarks.command import time_command
from benchmarks.first_use import SCRIPTS, time_script
from benchmarks.measure import CORES, finishes, time_ours, time_peer
from benchmarks.scaling import scaling_rows
from benchmarks.workloads import WORKLOADS

NAMES = [*SCRIPTS, *list(WORKLOADS)[:3], "W3", *list(WORKLOADS)[3:], "scaling"]
# These need no peers, and have flags of their own.
_OWN_COMMANDS = ("devices", "million")
_EPILOG = "`devices` compares accelerators with the CPU, and `million` runs a panel on a cluster."
# A ratio counts if ours is no more than this below the peer's estimates on this share of series.
_SLACK, _SHARE = 1e-3, 0.99
# A peer that may not finish is stopped at this multiple of our cold time.
_PEER_LIMIT = 22


def _time(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def _likelihood_agreement(scorer, panel, found, estimates):
    from benchmarks import ours

    pairs = zip(panel, estimates, strict=True)
    theirs = [getattr(ours, scorer)(y, each) if each else -np.inf for y, each in pairs]
    lead = np.asarray(found) - theirs
    held = np.mean(lead >= -_SLACK)
    return (
        held >= _SHARE,
        f"ours as high on {held:.1%}, the peer's on {np.mean(lead <= _SLACK):.1%}",
    )


def _accuracy(forecasts, stride=1):
    """The mean sMAPE, in per cent, and the mean MASE against the seasonal naive forecast."""
    past, future = (part[::stride] for part in data.m3_monthly())
    errors = np.abs(np.array(future) - forecasts)
    naive = [np.abs(y[12:] - y[:-12]).mean() for y in past]
    smape = 200 * (errors / (np.abs(future) + np.abs(forecasts))).mean()
    return np.array([smape, (errors.mean(axis=1) / naive).mean()])


def _agreement(workload, panel, found, peer):
    """Whether the ratio counts, and the evidence."""
    stride = workload.stride
    if workload.scorer:
        loglike = found["loglike"][::stride]
        return _likelihood_agreement(workload.scorer, panel[::stride], loglike, peer)
    if "forecast" in found:
        own = _accuracy(found["forecast"][::stride], stride)
        theirs = _accuracy(np.array([each["forecast"] for each in peer]), stride)
        text = "sMAPE and MASE: ours {0}; the peer's {0}; ours on all {0}".format("{:.2f}, {:.4f}")
        return (own <= 1.01 * theirs).all(), text.format(
            *own, *theirs, *_accuracy(found["forecast"])
        )
    gap = abs(found["loglike"][0] - peer[0]["loglike"])
    slopes = np.abs(np.divide(found["gradient"], peer[0]["gradient"]) - 1).max()
    return gap <= _SLACK and slopes < 1e-4, f"values differ by {gap:.0e}, gradients by {slopes:.0e}"


def _run_workload(name, with_peers, stride):
    workload = WORKLOADS[name]
    workload = workload._replace(stride=stride or workload.stride)
    panel = workload.panel()
    print(f"\n{name}: {workload.title}. Target: {workload.target}")
    own = time_ours(workload.ours, panel)
    converged = own.result.get("converged")
    print(
        f"  ssjax: warm {_time(own.warm)}, cold {_time(own.cold)} (compiling "
        f"{_time(own.compiling)}), {own.megabytes:.0f} MB"
        + f", {1e6 * own.warm / len(panel):.0f} us a series" * (len(panel) > 1)
        + ("" if converged is None else f", {np.mean(converged):.1%} converged")
    )
    agreed = True
    for peer in workload.peers if with_peers else ():
        sample = panel[:: workload.stride]
        if workload.stand_in and not finishes(peer, sample, limit := _PEER_LIMIT * own.cold):
            estimates = time_peer(workload.stand_in, sample).result
            counts, evidence = _agreement(workload, panel, own.result, estimates)
            agreed &= counts
            print(f"  {peer}: stopped after {_time(limit)}")
            print(f"    ratio over {_PEER_LIMIT} cold; against {workload.stand_in}, {evidence}")
            continue
        found = time_peer(peer, sample)
        warm = found.warm * len(panel) / len(sample)
        cold = found.cold - found.warm + warm
        counts, evidence = _agreement(workload, panel, own.result, found.result)
        agreed &= counts
        print(
            f"  {peer}: warm {_time(warm)}, cold {_time(cold)}, {found.megabytes:.0f} MB"
            + f" (scaled from {len(sample)} series)" * (workload.stride > 1),
            f"    ratio {warm / own.warm:.1f} warm, {cold / own.cold:.2f} cold; {evidence}"
            + " -- DISAGREES" * (not counts),
            sep="\n",
        )
    return agreed


def _run_command():
    print("\nW3: `ssjax fit` on the airline file. Target: 3x the peer's time cold, 1.3x cached")
    (cold, cached, peer), found, estimates = time_command()
    counts, evidence = _likelihood_agreement(
        "airline_loglike", [data.log_airline()], [found["loglike"]], [estimates]
    )
    print(f"  ssjax: cold {_time(cold)}, cached {_time(cached)}; statsmodels: {_time(peer)}")
    print(f"    {cold / peer:.2f} times the peer's cold, {cached / peer:.2f} cached; {evidence}")
    return counts


def _run_script(name):
    script = SCRIPTS[name]
    print(f"\n{name}: {script.title}")
    first, first_peer, later, later_peer = time_script(script)
    for label, own, peer, target in (
        ("empty cache", first, first_peer, script.empty),
        ("later", later, later_peer, script.later),
    ):
        print(
            f"  {label}: {_time(own)}, peer {_time(peer)}, {own / peer:.2f} times. Target: {target}"
        )


def _run_scaling():
    print("\nScaling of the airline model\n  series  points  period  inputs  warm       memory")
    for *shape, found in scaling_rows():
        sizes = "".join(f"  {size:6}" for size in shape)
        print(f"{sizes}  {_time(found.warm):9}  {found.megabytes:.0f} MB")


def main():
    if len(sys.argv) > 1 and sys.argv[1] in _OWN_COMMANDS:
        sys.stdout.reconfigure(line_buffering=True)
        return importlib.import_module(f"benchmarks.{sys.argv[1]}").main(sys.argv[2:])
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__, epilog=_EPILOG)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(NAMES)}; or all")
    parser.add_argument("--no-peers", action="store_true", help="time ssjax alone")
    parser.add_argument("--stride", type=int, metavar="N", help="run peers on every Nth series")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"there is no workload {min(unknown)}")
    sys.stdout.reconfigure(line_buffering=True)
    packages = ("jax", "statsmodels", "statsforecast", "arch")
    versions = ", ".join(f"{name} {version(name)}" for name in packages)
    print(f"Python {platform.python_version()}, {versions}, {CORES} cores")
    agreed = True
    for name in arguments.names or NAMES:
        if name == "scaling":
            _run_scaling()
        elif name in SCRIPTS:
            _run_script(name)
        else:
            agreed &= (
                _run_command()
                if name == "W3"
                else _run_workload(name, not arguments.no_peers, arguments.stride)
            )
    return 0 if agreed else 1


if __name__ == "__main__":
    sys.exit(main())
