"""The layout for accelerators: sharded over virtual CPU devices, and exported for CUDA."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
from numpy.testing import assert_allclose

import ssjax as sj
from ssjax.estimation.options import Limits
from ssjax.estimation.search import search_each
from ssjax.kernels.linear.filters import Chandrasekhar
from ssjax.kernels.sample import Block
from tests.batch.panels import AIRLINE, airline_series

SCRIPT = """
import sys
import jax, numpy as np, ssjax as sj
from ssjax.estimation.search import search_each
from tests.batch.panels import AIRLINE, airline_series

compile_for, spread = search_each._sharded, []

def watched(devices, **static):
    def run(*arguments):
        found = compile_for(devices, **static)(*arguments)
        spread.append(len({shard.index[0].start for shard in found.values.addressable_shards}))
        return found
    return run

search_each._sharded = watched
batch = sj.fit_many(AIRLINE, airline_series(21), devices=jax.devices())
np.savez(sys.argv[1], params=batch.params, loglike=batch.loglike, spread=spread)
"""


def test_four_devices_give_the_results_of_one(tmp_path):
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=4"}
    command = [sys.executable, "-c", SCRIPT, str(tmp_path / "out.npz")]
    subprocess.run(command, env=environment, cwd=Path(__file__).parents[2], check=True)
    sharded, plain = np.load(tmp_path / "out.npz"), sj.fit_many(AIRLINE, airline_series(21))
    assert set(sharded["spread"]) == {4}
    assert_allclose(sharded["loglike"], plain.loglike, atol=1e-9, rtol=0)
    assert_allclose(sharded["params"], plain.params, atol=1e-6)


def test_the_whole_batched_search_exports_for_cuda():
    block = Block(np.zeros((8, 256, 1)), np.zeros((8, 256, 0)), np.full(8, 144))

    def search(values, y):
        rows, limits = (values, block._replace(y=y), None), Limits(1e-6, 500)
        return search_each.side_by_side(AIRLINE, rows, limits, filter=Chandrasekhar()).values

    with jax.enable_x64(True):
        exported = jax.export.export(jax.jit(search), platforms=["cuda"])(np.ones((8, 3)), block.y)
    assert exported.platforms == ("cuda",) and exported.out_avals[0].shape == (8, 3)
