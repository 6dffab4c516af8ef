"""Timing one side of one workload in a new process, so that cold times and memory are its own."""

import concurrent.futures
import importlib
import multiprocessing
import os
import resource
import statistics
import subprocess
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

CORES = len(os.sched_getaffinity(0))
# Warm runs repeat until they have taken this long, and the median is reported.
_PATIENCE = 2.0
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Timing(NamedTuple):
    """Seconds from before the package's import to its first result, and for a later one."""

    cold: float
    warm: float
    compiling: float
    megabytes: float
    result: Any


def _peak_megabytes():
    """`ru_maxrss` survives `exec`, so for this process it would be at least that of its parent."""
    status = Path("/proc/self/status").read_text()
    own = int(status.partition("VmHWM:")[2].split()[0])
    return max(own, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss) / 1024


def _timed(work):
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def _warm(work, again=True):
    times = [_timed(work)[0]]
    while again and sum(times) < _PATIENCE:
        times.append(_timed(work)[0])
    return statistics.median(times)


def _ours(name, panel):
    importing, module = _timed(lambda: importlib.import_module("benchmarks.ours"))
    function = getattr(module, name)
    first, result = _timed(lambda: function(panel))
    from ssjax.runtime import background, compilation

    # Repeated calls move to a fused program, which a spare core compiles. A batch has it already.
    if len(panel) < compilation.policy.series:
        background.finish()
        began, calls = time.perf_counter(), 0
        while calls < compilation.policy.uses or time.perf_counter() - began < 0.5:
            function(panel)
            calls += 1
        background.finish()
    warm = _warm(lambda: function(panel))
    return Timing(importing + first, warm, first - warm, _peak_megabytes(), result)


def _quietly(function, y):
    with warnings.catch_warnings(record=True):
        try:
            return function(y)
        except (ValueError, ArithmeticError, RuntimeError):
            return None


def _peer(name, panel):
    """A panel is spread over one process to a core, forked after the imports and a first fit."""
    from benchmarks import peers

    function = getattr(peers, name)
    first, result = _timed(lambda: _quietly(function, panel[0]))
    if len(panel) == 1:
        warm = first if first > 30 else _warm(lambda: _quietly(function, panel[0]))
        return Timing(first, warm, 0.0, _peak_megabytes(), [result])
    with multiprocessing.get_context("fork").Pool(CORES) as pool:
        tasks = [(function, y) for y in panel]
        warm, results = _timed(lambda: pool.starmap(_quietly, tasks, len(panel) // 100 + 1))
    return Timing(first + warm, warm, 0.0, _peak_megabytes(), results)


def in_new_process(function, arguments, settings=()):
    """A call with its own memory, its own JAX and these further environment variables."""
    before = dict(os.environ)
    os.environ.update(settings)
    try:
        context = multiprocessing.get_context("spawn")
        with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
            return pool.submit(function, *arguments).result()
    finally:
        os.environ.clear()
        os.environ.update(before)


def _with_cache(folder):
    return {"SSJAX_CACHE_DIR": folder, "JAX_ENABLE_COMPILATION_CACHE": "false"}


def time_process(command, cache, is_peer=False):
    """Seconds for a whole process, and what it printed."""
    environment = os.environ | (_ONE_THREAD if is_peer else _with_cache(cache))
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    options = {"env": environment, "check": True, "capture_output": True, "text": True}
    return _timed(lambda: subprocess.run(command, **options).stdout)


def time_ours(name, panel):
    with tempfile.TemporaryDirectory() as cache:
        return in_new_process(_ours, (name, panel), _with_cache(cache))


def time_peer(name, panel):
    """The peers' matrices are small, and BLAS threads only slow them down."""
    return in_new_process(_peer, (name, panel), _ONE_THREAD)


def finishes(name, panel, seconds):
    """Whether a peer fits the first series within a time limit."""
    process = multiprocessing.get_context("spawn").Process(target=_peer, args=(name, panel[:1]))
    process.start()
    process.join(seconds)
    finished = not process.is_alive()
    process.kill()
    return finished
