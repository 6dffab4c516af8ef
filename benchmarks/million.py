"""Parquet to Parquet forecasts on two Dask workers, one of which is killed on the way."""

import argparse
import os
import signal
import tempfile
import threading
import time
import warnings
from pathlib import Path

import numpy as np

from benchmarks import data
from benchmarks.measure import in_new_process

LENGTH, STEPS, WORKERS = 100, 12, 2
MOST_RATIO, MOST_CLIENT, MOST_WORKER = 2, 500, 1500
# A file's rows are no multiple of a series', so that series straddle files.
_FILE_ROWS, _IN_MEMORY, _CHECKED = 1_000_003, 100_000, 50


def _model():
    import ssjax as sj

    warnings.simplefilter("ignore", sj.SsjaxWarning)
    return sj.SARIMA((0, 1, 1), (0, 1, 1, 12))


def _table(first, count):
    """The long table of some series, from the airline model."""
    import pandas as pd
    import pyarrow as pa

    ar = np.convolve([1, -1], data.seasonal_factor(-1, 12))
    y = data.arma(
        ar, np.convolve([1, -0.4], data.seasonal_factor(-0.6, 12)), (count, LENGTH), first
    )
    ids = pa.array([f"series {at}" for at in range(first, first + count)])
    dates = np.tile(pd.date_range("2015-01", periods=LENGTH, freq="MS"), count)
    return pa.table(
        {"unique_id": ids.take(np.arange(count).repeat(LENGTH)), "ds": dates, "y": y.ravel()}
    )


def _write_panel(folder, count):
    import pyarrow as pa
    from pyarrow.parquet import write_table

    folder.mkdir()
    waiting, files = _table(0, 1)[:0], 0
    for first in range(0, count, 10_000):
        waiting = pa.concat_tables([waiting, _table(first, min(10_000, count - first))])
        while len(waiting) >= _FILE_ROWS or (len(waiting) and first + 10_000 >= count):
            write_table(waiting[:_FILE_ROWS], folder / f"part.{files}.parquet")
            waiting, files = waiting[_FILE_ROWS:], files + 1


def _timed(work):
    began, cpu = time.perf_counter(), time.process_time()
    result = work()
    return np.array([time.perf_counter() - began, time.process_time() - cpu]), result


def _in_memory(count):
    """Seconds and CPU seconds a series, once compiled, on as many threads as there are workers."""
    import ssjax as sj

    model, frame = _model(), _table(0, count).to_pandas()
    array, options = (
        frame["y"].to_numpy().reshape(count, -1),
        {"progress": False, "threads": WORKERS},
    )
    sj.fit_many(model, array[:10_000], **options).forecast(STEPS)
    from_array = _timed(lambda: sj.fit_many(model, array, **options))[0]
    from_frame, batch = _timed(lambda: sj.fit_many(model, frame, **options))
    forecasts = _timed(lambda: batch.forecast(STEPS).to_frame())[0]
    return from_array / count, from_frame / count, forecasts / count


def _peak_megabytes(pid):
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def _cpu_seconds(pid):
    import psutil

    return sum(psutil.Process(pid).cpu_times()[:2])


def _forecast(source, target, **options):
    import ssjax as sj

    return (
        sj.fit_many(_model(), source, progress=False, **options).forecast(STEPS).to_parquet(target)
    )


def _on_cluster(root, count):
    """Seconds, CPU seconds, the peak megabytes of the client and of each worker, and the kills."""
    from distributed import Client

    from ssjax.cli.cluster import local_cluster

    with local_cluster(WORKERS, {}) as cluster, Client(cluster) as client:
        _forecast(root / "few", root / "warm", client=client)
        spent = {pid: _cpu_seconds(pid) for pid in client.run(os.getpid).values()}
        victim, peaks, used, over = min(spent), {}, {}, threading.Event()

        def note(pid):
            peaks[pid], used[pid] = _peak_megabytes(pid), _cpu_seconds(pid) - spent.get(pid, 0)

        def kill_a_third_of_the_way():
            while not over.wait(0.2):
                written = (root / "out").glob(".drafts-*/*.parquet")
                # A forecast takes about 32 bytes: four floats.
                if 3 * sum(path.stat().st_size for path in written) >= 32 * STEPS * count:
                    note(victim)
                    os.kill(victim, signal.SIGKILL)
                    return

        (killer := threading.Thread(target=kill_a_third_of_the_way)).start()
        try:
            times, counts = _timed(lambda: _forecast(root / "in", root / "out", client=client))
        finally:
            over.set(), killer.join()
        is_killed = victim in peaks
        client.wait_for_workers(WORKERS, timeout=120)
        for pid in client.run(os.getpid).values():
            note(pid)
    times[1] += sum(used.values())
    return times / count, _peak_megabytes(os.getpid()), max(peaks.values()), is_killed, counts


def _streamed(root, count):
    _forecast(root / "few", root / "warm", threads=WORKERS)
    times = _timed(lambda: _forecast(root / "in", root / "out", threads=WORKERS))[0]
    return times / count, _peak_megabytes(os.getpid())


def _audit(root, count):
    """Whether every series has its forecasts once, and how far some are from those in memory."""
    import pandas as pd
    import pyarrow.compute as pc
    import pyarrow.dataset as ds

    import ssjax as sj

    written = ds.dataset(root / "out")
    table = written.to_table(["unique_id"], filter=pc.is_finite(pc.field("upper")))
    rows = pc.value_counts(table["unique_id"]).field("counts").to_numpy()
    # Series 10,000 straddles the first two files, and series 20,000 the next two.
    chosen = {*range(0, count, 10_000), *np.linspace(0, count - 1, _CHECKED, dtype=int).tolist()}
    wanted = pc.field("unique_id").isin([f"series {at}" for at in chosen])
    panel = ds.dataset(root / "in").to_table(filter=wanted).to_pandas()
    expected = sj.fit_many(_model(), panel).forecast(STEPS).to_frame()
    both = pd.merge(
        expected, written.to_table(filter=wanted).to_pandas(), "left", ["unique_id", "ds"]
    )
    gap = np.max(np.abs(both["mean_x"] - both["mean_y"]).to_numpy() / both["stderr_x"].to_numpy())
    return int((rows == STEPS).sum()), gap


def _each(times):
    return f"{1e6 * times[0]:.0f} us a series ({1e6 * times[1]:.0f} of CPU)"


def main(argv=None):
    parser = argparse.ArgumentParser("python -m benchmarks million", description=__doc__)
    parser.add_argument("--series", type=int, default=1_000_000, metavar="N")
    parser.add_argument("--streamed", action="store_true", help="also time one process, no Dask")
    arguments = parser.parse_args(argv)
    if (count := arguments.series) < 10_000:
        parser.error("give at least 10,000 series, so that a worker can be killed on the way")
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder)
        os.environ.setdefault("SSJAX_CACHE_DIR", str(root / "cache"))
        for name, size in (("in", count), ("few", 10_000)):
            in_new_process(_write_panel, (root / name, size))
        print(f"The airline model on {count:,} series of {LENGTH} points, and {STEPS} forecasts")
        from_array, from_frame, forecasts = in_new_process(_in_memory, (min(count, _IN_MEMORY),))
        print(f"  fit_many in memory, from an array: {_each(from_array)}")
        print(
            f"    from a long frame: {_each(from_frame)}; forecasts to a frame: {_each(forecasts)}"
        )
        times, client, worker, is_killed, counts = in_new_process(_on_cluster, (root, count))
        kept, gap = in_new_process(_audit, (root, count))
        ratios = times[0] / from_frame[0], times[0] / from_array[0]
        print(f"  {WORKERS} workers: {times[0] * count:.1f} s, {_each(times)}")
        print(
            f"    {ratios[0]:.2f} times the fits from a long frame, {ratios[1]:.2f} from an array"
        )
        print(f"    peak memory: client {client:.0f} MB, largest worker {worker:.0f} MB")
        print(f"    {kept:,} series forecast; statuses {counts.to_dict()}")
        print(f"    a sample is within {gap:.0e} standard errors of the forecasts in memory")
        if arguments.streamed:
            times, megabytes = in_new_process(_streamed, (root, count))
            print(f"  one process, no Dask: {_each(times)}, peak memory {megabytes:.0f} MB")
    targets = {
        f"at most {MOST_RATIO} times the fits from a long frame": ratios[0] <= MOST_RATIO,
        f"client under {MOST_CLIENT} MB": client < MOST_CLIENT,
        f"workers under {MOST_WORKER} MB": worker < MOST_WORKER,
        "a worker killed": is_killed,
        "no series lost or changed": kept == count and gap < 1e-4,
    }
    for target, is_met in targets.items():
        print(f"  {'met' if is_met else 'MISSED'}: {target}")
    return 0 if all(targets.values()) else 1
