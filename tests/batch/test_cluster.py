"""Batches on a Dask cluster of separate processes on loopback, which these tests start."""

import os
import signal

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssjax as sj
from ssjax.api.fitting import fit_many as batch_fitting
from ssjax.batch import running
from tests.batch.panels import AIRLINE, airline_series

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, processes=True, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def test_the_order_search_equals_that_on_one_machine(client):
    series = airline_series(4)
    options = {"max_order": (0, 1), "max_seasonal_order": (0, 1), "mean": False}
    remote = sj.auto_sarima_many(series, 12, client=client, **options)
    local = sj.auto_sarima_many(series, 12, **options)
    assert remote.orders.equals(local.orders)
    assert_allclose(remote.candidates["aicc"], local.candidates["aicc"], rtol=1e-12)


def test_killing_a_worker_mid_run_changes_nothing(client, monkeypatch):
    series = [*airline_series(400), np.arange(5.0)]
    with pytest.warns(sj.SsjaxWarning, match="1 of 401"):
        local = sj.fit_many(AIRLINE, series)
    victim, on_cluster, after = min(client.run(os.getpid).values()), running.on_cluster, []

    def with_a_loss(*arguments):
        chunks = on_cluster(*arguments)
        yield next(chunks)
        os.kill(victim, signal.SIGKILL)
        for chunk in chunks:
            after.append(len(chunk["position"]))
            yield chunk

    monkeypatch.setattr(running, "on_cluster", with_a_loss)
    monkeypatch.setattr(batch_fitting, "_SERIES_TO_A_CHUNK", 16)
    with pytest.warns(sj.SsjaxWarning, match="1 of 401"):
        remote = sj.fit_many(AIRLINE, series, client=client, progress=False)
    assert sum(after) > 300 and victim not in client.run(os.getpid).values()
    assert_allclose(remote.params, local.params, rtol=1e-12)
    assert remote.message.equals(local.message)
