"""The everyday paths load none of the slow subpackages of SciPy."""

import subprocess
import sys
from pathlib import Path

PROGRAM = """
import sys
import numpy as np
import ssjax as sj

y = np.log(np.arange(1.0, 61.0)) + np.random.default_rng(0).normal(0, 0.1, 60)
fit = sj.fit(sj.SARIMA((0, 1, 1)), y)
print(fit.summary(), fit.forecast(4), fit.diagnose(), fit.decompose())
print(sj.auto_sarima(y, period=4, max_order=(1, 1), max_seasonal_order=(0, 0)))
slow = {"scipy.signal", "scipy.optimize", "scipy.interpolate", "scipy.stats"}
assert not slow & set(sys.modules), slow & set(sys.modules)
"""


def test_fitting_diagnosing_and_choosing_orders_load_little_of_scipy():
    root = Path(__file__).parents[2]
    run = subprocess.run([sys.executable, "-c", PROGRAM], cwd=root, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
