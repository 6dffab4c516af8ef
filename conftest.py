"""What the tests and the examples in docstrings share."""

import gc
import importlib.util
import math
import os
import tempfile

import numpy as np
import pytest

import ssjax as sj
from ssjax.runtime import compilation

os.environ["MPLBACKEND"] = "Agg"
# The workers of one run, and the processes that they start, share a cache that begins empty.
if "SSJAX_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="ssjax-tests-", ignore_cleanup_errors=True)
    os.environ["SSJAX_CACHE_DIR"] = _cache.name
# Most of a test's time is compiling. The notebooks and the benchmarks run fully optimised code.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
# The two workers fill the cores, so a second thread of BLAS would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Without bytecode, each process that a test starts would spend seconds on importing ssjax.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# Tracing leaves millions of objects alive, which the collector would walk again and again.
gc.set_threshold(200_000, 20, 100)
# No core is spare here. SSJAX_TESTS_FUSED=1 runs every test on fused programs instead.
compilation.policy.uses = math.inf
if os.environ.get("SSJAX_TESTS_FUSED"):
    compilation.policy.series = 0

# An adapter cannot be imported without its framework. Its tests skip themselves.
collect_ignore = [
    f"ssjax/adapters/{name}.py"
    for name in ("sktime", "statsforecast")
    if importlib.util.find_spec(name) is None
] + ["tests/adapters/sktime_checks.py"]  # it runs only when it is named


@pytest.fixture(autouse=True)
def _names_for_docstrings(doctest_namespace):
    doctest_namespace.update(np=np, sj=sj)


@pytest.fixture
def fused(monkeypatch):
    """For a test of equality to the last digit, which holds within one way of running."""
    monkeypatch.setattr(compilation.policy, "series", 0)
