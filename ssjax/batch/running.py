"""Running one job on every series of a panel: where, with what feedback, and resumably."""

import dataclasses
import functools
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from typing import Any

import numpy as np

from ssjax.batch.blocks import Devices, checked_devices, on_devices
from ssjax.batch.checkpoint import Checkpoint, digest
from ssjax.batch.chunks import Chunk, Client, cluster_threads, on_cluster, on_threads, plan
from ssjax.core.errors import InputError
from ssjax.core.status import Status
from ssjax.kernels.sample import Block
from ssjax.runtime.background import cores
from ssjax.runtime.compilation import job
from ssjax.series.panel import Panel
from ssjax.series.types import FilePath

# A job's results. "position" has each series' place in the panel. An array whose name has a dot,
# such as "problem.text", belongs to a table with any number of rows. The rest have one a series.
Arrays = dict[str, np.ndarray]

# Counted from the first chunk's end, so that compiling does not make a run long.
_QUIET_SECONDS = 2.0
_SERIES_TO_A_DEVICE = 4096

# The kind of number and the count of axes in each array of format version 1, for a batch.
_SEARCH = {
    **dict.fromkeys(("count", "status", "iterations", "evaluations", "holes", "starts"), ("iu", 1)),
    **dict.fromkeys(("loglike", "scaled_gradient", "strain"), ("f", 1)),
    "values": ("f", 2),
    "on_boundary": ("b", 2),
    "trace": ("f", 3),
    "route": ("S", 1),
}
_BATCH = {"nobs": ("iu", 1), "problem.position": ("iu", 1), "problem.text": ("U", 1)}
_ORDERS = {
    "order": ("iu", 2),
    "lost": ("iu", 2),
    "candidate.position": ("iu", 1),
    "candidate.row": ("f", 2),
}


def check_stored(arrays: Mapping[str, np.ndarray], count: int | None, orders: bool = False) -> None:
    """Raise a `ValueError` unless arrays from a file are the searches of `count` series, or for
    None those of a single fit, which lack the first axis."""
    rows = () if count is None else (count,)
    wanted = _SEARCH | (_BATCH if rows else {}) | (_ORDERS if orders else {})
    for name, (kinds, axes) in wanted.items():
        array = arrays.get(name)
        if array is None or array.dtype.kind not in kinds or array.ndim != axes - 1 + len(rows):
            raise ValueError(f"the array {name} is absent or of the wrong type")
        if "." not in name and array.shape[: len(rows)] != rows:
            raise ValueError(f"the array {name} does not have a row for each series")
    if not np.isin(arrays["status"], list(Status)).all():
        raise ValueError("a status is unknown")


def _check_chunk(total: int, chunk: Arrays) -> None:
    positions = chunk.get("position", np.zeros(()))
    if positions.ndim != 1 or positions.dtype.kind != "i":
        raise ValueError("the chunk does not list its series")
    if ((positions < 0) | (positions >= total)).any():
        raise ValueError("the chunk has series that the panel does not")
    check_stored(chunk, len(positions), not _ORDERS.keys().isdisjoint(chunk))


@dataclasses.dataclass(frozen=True, kw_only=True)
class RunOptions:
    """The keywords of `fit_many` that change where it runs, and never what it finds."""

    client: Client | None = None
    devices: Devices | None = None
    checkpoint: FilePath | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        if self.client is not None and not isinstance(self.client, Client):
            raise InputError(f"client is {self.client!r}. Give a dask.distributed.Client.")
        if self.client is not None and self.devices is not None:
            raise InputError("Give client or devices, not both: each worker uses its own devices.")


def _on_own_devices(
    work: Callable, devices: Any, total: int, positions: np.ndarray, block: Block
) -> Arrays:
    with on_devices(checked_devices(devices)), job(total):
        arrays = work(block)
    owners = {name: positions[rows] for name, rows in arrays.items() if name.endswith(".position")}
    return arrays | owners | {"position": positions}


def _compute(
    function: Callable, panel: Panel, left: np.ndarray, most: int, where: RunOptions
) -> Iterator[Arrays]:
    def task(chunk: Chunk) -> tuple[np.ndarray, Block]:
        return chunk.positions, Block(*panel.block(*chunk), panel.lengths[chunk.positions])

    def tasks(most: int, workers: int) -> Iterator[tuple]:
        return map(task, plan(left, panel.lengths[left], panel.n_columns, most, workers))

    work = functools.partial(_on_own_devices, function, where.devices, len(panel))
    if where.client is not None:
        yield from on_cluster(where.client, work, tasks(most, cluster_threads(where.client)))
    elif devices := checked_devices(where.devices):
        yield from (work(*each) for each in tasks(_SERIES_TO_A_DEVICE * len(devices), 1))
    else:
        yield from on_threads(work, tasks(most, cores()))


def _with_bar(
    chunks: Iterator[Arrays], done: int, total: int, wanted: bool | None
) -> Iterator[Arrays]:
    """Pass the chunks on, with a bar on standard error: by default once the run proves long."""
    began, bar = None, None

    def opened() -> Any:
        from tqdm import tqdm

        return tqdm(total=total, initial=done, unit=" series")

    try:
        bar = opened() if wanted else None
        for chunk in chunks:
            done, began = done + len(chunk["position"]), began or time.monotonic()
            if bar is not None:
                bar.update(len(chunk["position"]))
            elif wanted is None and done < total and time.monotonic() - began > _QUIET_SECONDS:
                bar = opened()
            yield chunk
    finally:
        if bar is not None:
            bar.close()


def run(
    work: Callable[[Block], Arrays],
    panel: Panel,
    most: int,
    where: RunOptions,
    identity: Callable[[], Mapping[str, str]],
) -> Arrays:
    """The results of `work` on chunks of up to `most` series, joined in the panel's order.

    `identity` gives the fingerprints that, with the data's, tell this run from any other.
    """
    folder, chunks = None, []
    if where.checkpoint is not None:
        folder = Checkpoint(where.checkpoint, {"data": digest(panel.numbers()), **identity()})
        chunks = folder.finished(functools.partial(_check_chunk, len(panel)))
    done = np.concatenate([np.zeros(0, int), *(chunk["position"] for chunk in chunks)])
    left = np.setdiff1d(np.arange(len(panel)), done)
    with job(len(panel)), closing(_compute(work, panel, left, most, where)) as computed:  # type: ignore[type-var]
        for chunk in _with_bar(computed, len(done), len(panel), where.progress):
            if folder is not None:
                folder.add(int(chunk["position"][0]), chunk)
            chunks.append(chunk)
    joined = {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}
    order = np.unique(joined.pop("position"), return_index=True)[1]
    return {name: array if "." in name else array[order] for name, array in joined.items()}
