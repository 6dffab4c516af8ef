"""Batches on Dask clusters on loopback, which these tests start."""

import contextlib
import os
import pickle
import signal
import threading
import time

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import ssjax as sj
from ssjax.batch import spreading
from ssjax.batch.chunks import on_cluster
from ssjax.batch.parts import engines, sources
from ssjax.cli import main
from tests.batch.panels import WALK, airline_series, in_order, walks, write_files

distributed = pytest.importorskip("distributed")

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None}
# Even with no dashboard a scheduler serves HTTP, by default on a fixed port.
LOOPBACK["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
FRAME = walks(60, 20)


@pytest.fixture(scope="module")
def client():
    """Two worker processes. The client is not Dask's default one."""
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(sources, "_FEWEST_ROWS", 50)


@pytest.fixture(scope="module")
def expected():
    return in_order(sj.fit_many(WALK, FRAME).forecast(2).to_frame())


def test_the_order_search_and_its_forecasts_run_on_the_workers(client, monkeypatch):
    series = airline_series(4)
    options = {"max_order": (0, 1), "max_seasonal_order": (0, 1), "mean": False}
    local = sj.auto_sarima_many(series, 12, **options)
    forecasts = local.forecast(2).mean
    with monkeypatch.context() as patch:
        patch.setattr(spreading, "on_threads", None)
        remote = sj.auto_sarima_many(series, 12, client=client, **options)
        assert remote.orders.equals(local.orders)
        assert_allclose(remote.candidates["aicc"], local.candidates["aicc"], rtol=1e-12)
        assert_allclose(remote.forecast(2).mean, forecasts, rtol=1e-10)
    assert_allclose(pickle.loads(pickle.dumps(remote)).forecast(2).mean, forecasts, rtol=1e-10)


@pytest.mark.parametrize("is_default", [False, True])
def test_a_dask_frame_is_shuffled_fitted_and_resumed_on_the_workers(
    client, tmp_path, expected, is_default
):
    frame = pytest.importorskip("dask.dataframe").from_pandas(
        FRAME.sort_values("ds", ignore_index=True), 3
    )
    with client.as_current() if is_default else contextlib.nullcontext():
        batch = sj.fit_many(WALK, frame, client=None if is_default else client, checkpoint=tmp_path)
        found = batch.forecast(2).to_frame().compute(scheduler=client)
        written = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.zip")}
        assert batch.persist().counts().to_dict() == {"converged": 60}
    assert_frame_equal(in_order(found), expected, rtol=1e-9)
    assert len(written) > 10
    assert written == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.zip")}


def with_a_loss(results, client, later):
    """The results, with a worker killed after the second."""
    client.wait_for_workers(2)
    victim = min(client.run(os.getpid).values())
    for count, result in enumerate(results):
        if count == 1:
            os.kill(victim, signal.SIGKILL)
        later += [victim] * (count > 1)
        yield result


def test_killing_a_worker_mid_run_changes_nothing(client, monkeypatch):
    series, later = [*airline_series(40), [1.0]], []
    with pytest.warns(sj.SsjaxWarning, match="1 of 41"):
        local = sj.fit_many(WALK, series)
    monkeypatch.setattr(
        spreading, "on_cluster", lambda *x: with_a_loss(on_cluster(*x), client, later)
    )
    with pytest.warns(sj.SsjaxWarning, match="1 of 41"):
        remote = sj.fit_many(WALK, series, client=client, progress=False, chunk_size=2)
    assert len(later) > 15 and later[0] not in client.run(os.getpid).values()
    assert_allclose(remote.loglike, local.loglike, rtol=1e-10)
    assert remote.message.equals(local.message)


def test_the_command_goes_from_parquet_to_parquet_and_loses_a_worker_but_no_series(
    client, tmp_path, monkeypatch, expected
):
    folder, later, received = write_files(FRAME, tmp_path / "in", 7), [], []
    as_finished = engines.as_finished

    def watched(futures, ahead):
        results = as_finished(futures, ahead)
        for result in with_a_loss(results, client, later) if ahead() > 1 else results:
            received.append(len(pickle.dumps(result)) * (ahead() > 1))
            yield result

    monkeypatch.setattr(engines, "as_finished", watched)
    flags = ["--order=0,1,0", "--steps=2", f"--parquet={tmp_path / 'out'}"]
    assert main(["batch", str(folder), *flags, "--scheduler", client.scheduler.address]) == 0
    assert len(later) > 5 and later[0] not in client.run(os.getpid).values()
    assert_frame_equal(in_order(pd.read_parquet(tmp_path / "out")), expected, rtol=1e-9)
    assert max(received) < 500  # bytes of counts


def meet(folder, number):
    """It ends only once six tasks have begun."""
    (folder / str(number)).touch()
    deadline = time.monotonic() + 60
    while len(os.listdir(folder)) < 6 and time.monotonic() < deadline:
        time.sleep(0.02)
    return len(os.listdir(folder)) >= 6


def test_workers_that_join_late_get_work_and_a_closed_client_is_done_without(tmp_path):
    options = {"processes": False, "protocol": "tcp://", "threads_per_worker": 6, **LOOPBACK}
    with (
        distributed.LocalCluster(n_workers=0, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        (joining := threading.Timer(0.3, cluster.scale, [1])).start()
        assert all(on_cluster(client, meet, [(tmp_path, number) for number in range(6)]))
        joining.join()
        batch = sj.fit_many(WALK, [[1.0, 3.0, 2.0]], client=client)
    assert_allclose(batch.forecast(1).mean, 2.0)


def test_the_command_starts_and_closes_a_cluster_of_its_own(tmp_path, monkeypatch, expected):
    started, cluster = [], distributed.LocalCluster

    def on_threads(env, **options):
        started.append(cluster(processes=False, protocol="tcp://", **options))
        return started[0]

    monkeypatch.setattr(distributed, "LocalCluster", on_threads)
    flags = ["--order=0,1,0", "--steps=2", f"--parquet={tmp_path / 'out'}", "--workers=2"]
    assert main(["batch", str(write_files(FRAME, tmp_path / "in", 2)), *flags]) == 0
    assert_frame_equal(in_order(pd.read_parquet(tmp_path / "out")), expected, rtol=1e-9)
    assert started[0].status.name == "closed" and "//127.0.0.1:" in started[0].scheduler.address
