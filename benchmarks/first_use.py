"""Whole processes that use a model for the first time, beside the same work by a peer."""

import itertools
import statistics
import sys
import tempfile
from typing import NamedTuple

from benchmarks.measure import time_process


class Script(NamedTuple):
    """`name` is that in `notebook`. The targets are the most times the peer's time allowed."""

    name: str
    title: str
    empty: float
    later: float


SCRIPTS = {
    "N1": Script("sarima", "Four SARIMA orders: fit, summary, diagnose, forecast", 3, 1),
    "N2": Script("structural", "Two structural models: fit, summary, decompose, forecast", 3, 1),
    "N3": Script("search", "An order search and a forecast", 2, 1),
    "N4": Script("garch", "GARCH, GJR-t and EGARCH, with summaries", 4, 1.5),
    "N5": Script("vector", "A VAR and a VARMA, with summaries", 4, 1.5),
}


def time_script(script, repeats=3):
    """Median seconds of ours and the peer with an empty cache, then of both on the next day.

    The next day's cache holds only what the first day left there.
    """
    times = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as cache:
            command, row = [sys.executable, "-m", "benchmarks.notebook"], []
            for day, side in itertools.product("01", ("ours", "peer")):
                arguments = [f"{script.name}_{side}", day]
                row.append(time_process(command + arguments, cache, side == "peer")[0])
            times.append(row)
    return [statistics.median(each) for each in zip(*times, strict=True)]
