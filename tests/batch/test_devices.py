"""The layout for accelerators, on virtual CPU devices, and the memory that a chunk may take."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ssjax as sj
from ssjax.api.fitting.many import searches
from ssjax.batch import devices
from ssjax.runtime import machine
from tests.batch.panels import AIRLINE, WALK, airline_series

SCRIPT = """
import sys
import jax, numpy as np, ssjax as sj
from ssjax.batch import devices
from tests.batch.panels import AIRLINE, airline_series

spread, workspace = [], devices.workspace

def watched(program):
    spread.append(len(jax.tree.leaves(program.output_shardings)[0].device_set))
    return workspace(program)

devices.workspace = watched
batch = sj.fit_many(AIRLINE, airline_series(21), devices=jax.devices())
searched, means = len(spread), batch.forecast(2).mean
assert 0 < searched < len(spread)
np.savez(sys.argv[1], params=batch.params, loglike=batch.loglike, means=means, spread=spread)
"""


def test_four_devices_give_the_results_of_one(tmp_path):
    flags = os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=4"
    command = [sys.executable, "-c", SCRIPT, str(tmp_path / "out.npz")]
    root = Path(__file__).parents[2]
    subprocess.run(command, env=os.environ | {"XLA_FLAGS": flags}, cwd=root, check=True)
    sharded, plain = np.load(tmp_path / "out.npz"), sj.fit_many(AIRLINE, airline_series(21))
    assert set(sharded["spread"]) == {4}
    assert_allclose(sharded["loglike"], plain.loglike, atol=1e-9, rtol=0)
    assert_allclose(sharded["params"], plain.params, atol=1e-6)
    assert_allclose(sharded["means"], plain.forecast(2).mean, atol=1e-4)


ROWS = np.random.default_rng(0).standard_normal((100, 64))


@pytest.fixture
def sorted_products(monkeypatch):
    """A function that needs 32 kB of workspace for each row, and the shares that it ran in."""
    shares, run = [], devices._Kind.run

    def function(model, rows, shared):
        return jax.vmap(lambda x: jnp.sort(jnp.outer(x, x).ravel())[-3])(rows[0])

    def watched(kind, share, *arguments):
        shares.append(share)
        if share > call.most:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 1 GiB")
        return run(kind, share, *arguments)

    def call(chunk_size=None):
        with devices.on_devices((jax.devices()[0],), chunk_size):
            found = devices.Sharded(function)(None, (ROWS,), None)
        assert_array_equal(found, [np.sort(np.outer(x, x), axis=None)[-3] for x in ROWS])
        return shares

    call.most = np.inf
    monkeypatch.setattr(devices._Kind, "run", watched)
    return call


def test_a_share_is_as_large_as_its_workspace_allows(sorted_products, monkeypatch):
    assert sorted_products() == [128]
    monkeypatch.setattr(devices, "free_memory", lambda _: 12 * 32768)
    assert sorted_products()[1:] in ([4], [8])
    assert sorted_products(chunk_size=50)[2:] == [50]


def test_a_share_is_halved_when_memory_runs_out(sorted_products):
    sorted_products.most = 40
    assert sorted_products() == [128, 64, 32]
    assert sorted_products()[3:] == [32]
    sorted_products.most = 0
    with pytest.raises(sj.InputError, match="One series alone does not fit in memory"):
        sorted_products()


def test_a_chunk_is_halved_when_the_hosts_memory_runs_out(monkeypatch):
    panel, sizes, estimate = ROWS[:11], [], searches.estimate
    whole = sj.fit_many(WALK, panel)

    def limited(model, block, options):
        sizes.append(len(block.y))
        if len(block.y) > 3:
            raise MemoryError
        return estimate(model, block, options)

    monkeypatch.setattr(searches, "estimate", limited)
    assert_allclose(sj.fit_many(WALK, panel, threads=1).params, whole.params, rtol=1e-12)
    assert sizes == [11, 5, 2, 3, 6, 3, 3]
    sj.fit_many(WALK, panel, chunk_size=3, threads=3)
    assert sorted(sizes[7:]) == [2, 3, 3, 3]


@pytest.mark.parametrize(
    ("membership", "files", "cores", "memory"),
    [
        ("0::/", {"cpu.max": "250000 100000", "memory.max": "4096"}, 3, 4096),
        ("0::/a/b", {"a/cpu.max": "50000 100000", "a/b/cpu.max": "max 100000"}, 1, None),
        ("0::/", {"cpu.max": "max 100000", "memory.max": "max"}, 64, None),
        (
            "2:cpu,cpuacct:/docker/x\n1:memory:/docker/x",
            {
                "cpu,cpuacct/cpu.cfs_quota_us": "400000",
                "cpu,cpuacct/cpu.cfs_period_us": "100000",
                "memory/memory.limit_in_bytes": "8192",
            },
            4,
            8192,
        ),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64, None),
    ],
)
def test_a_containers_quotas_are_respected(tmp_path, monkeypatch, membership, files, cores, memory):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "_cpu_quota", machine._cpu_quota.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    whole = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    assert (machine.cores(), machine.memory.__wrapped__()) == (cores, memory or whole)
