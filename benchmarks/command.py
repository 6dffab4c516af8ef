"""W3: the whole process of `ssjax fit` beside a statsmodels script that prints the same things."""

import json
import statistics
import sys
import tempfile

from benchmarks.data import AIRLINE_FILE
from benchmarks.measure import time_process
from benchmarks.peers import AIRLINE_NAMES

_SCRIPT = """
import sys
import numpy as np, pandas as pd
from statsmodels.tsa.statespace.sarimax import SARIMAX

y = np.log(pd.read_csv(sys.argv[1], index_col=0, parse_dates=True)["passengers"].asfreq("MS"))
fit = SARIMAX(y, order=(0, 1, 1), seasonal_order=(0, 1, 1, 12)).fit(disp=False)
print(fit.summary(), np.exp(fit.get_forecast(12).summary_frame()), fit.params.tolist(), sep="\\n")
"""
_FLAGS = ["--log", "--order", "0,1,1", "--seasonal", "0,1,1,12", "--steps", "12"]


def time_command(repeats=3):
    """Median seconds of ours cold, ours cached and the peer, and the estimates of both."""
    ours = [sys.executable, "-m", "ssjax", "fit", str(AIRLINE_FILE), *_FLAGS]
    peer = [sys.executable, "-c", _SCRIPT, str(AIRLINE_FILE)]
    times = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as cache:
            runs = [time_process(command, cache, command is peer) for command in (ours, ours, peer)]
            found = json.loads(time_process([*ours, "--json"], cache)[1])
        times.append([seconds for seconds, _ in runs])
    estimates = dict(zip(AIRLINE_NAMES, json.loads(runs[2][1].splitlines()[-1])[:2], strict=True))
    return [statistics.median(each) for each in zip(*times, strict=True)], found, estimates
