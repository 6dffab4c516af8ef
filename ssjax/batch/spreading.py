"""Where the chunks of a batch run: on threads, on devices or on a Dask cluster."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from ssjax.batch.chunks import Chunk, Client, cluster_threads, on_cluster, on_threads, plan
from ssjax.batch.devices import Devices, checked_devices, is_exhaustion, on_devices, too_large
from ssjax.core.arguments import whole_number
from ssjax.core.errors import InputError
from ssjax.runtime.compilation import job
from ssjax.runtime.machine import cores
from ssjax.series.types import FilePath

_SERIES_TO_A_DEVICE = 4096


@dataclasses.dataclass(frozen=True, kw_only=True)
class RunOptions:
    """The keywords of `fit_many` that change where it runs, and never what it finds."""

    client: Client | None = None
    devices: Devices | None = None
    checkpoint: FilePath | None = None
    progress: bool | None = None
    chunk_size: int | None = None
    threads: int | None = None

    def __post_init__(self) -> None:
        if self.client is not None and not isinstance(self.client, Client):
            raise InputError(f"client is {self.client!r}. Give a dask.distributed.Client.")
        for name in ("devices", "threads"):
            if self.client is not None and getattr(self, name) is not None:
                raise InputError(
                    f"Give client or {name}, not both: each worker has its own {name}."
                )
        for name in ("chunk_size", "threads"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, whole_number(value, name, 1))
        if self.devices is not None:
            checked_devices(self.devices)

    def __getstate__(self) -> dict[str, Any]:
        """Another process has neither this one's client nor its devices."""
        return vars(self) | {"client": None, "devices": None}

    def afterwards(self) -> "RunOptions":
        """Where later work on the results runs: here, once the client has been closed."""
        is_open = self.client is not None and self.client.status == "running"
        return dataclasses.replace(self, client=self.client if is_open else None, checkpoint=None)

    def chunks(
        self,
        positions: Int[np.ndarray, " batch"],
        lengths: Int[np.ndarray, " batch"],
        columns: int,
        most: int,
    ) -> list[Chunk]:
        """The chunks of some series. `most` is the usual size for one core."""
        if self.chunk_size is not None:
            return plan(positions, lengths, columns, self.chunk_size, 1, bounded=False)
        if self.client is not None:
            return plan(positions, lengths, columns, most, cluster_threads(self.client))
        if devices := checked_devices(self.devices):
            return plan(positions, lengths, columns, _SERIES_TO_A_DEVICE * len(devices), 1)
        return plan(positions, lengths, columns, most, self.threads or cores())


class Task(NamedTuple):
    """The call `work(*rows)`. Each array in `rows` has a row for each series at `positions`."""

    work: Callable
    positions: Int[np.ndarray, " batch"]
    rows: tuple


def _in_halves(work: Callable, positions: np.ndarray, rows: tuple) -> list[tuple[np.ndarray, Any]]:
    """The result, or if memory runs out those of each half."""
    try:
        return [(positions, work(*rows))]
    except Exception as error:
        if not is_exhaustion(error) or isinstance(error, InputError):
            raise
        if len(positions) == 1:
            raise too_large(error) from None
    # Outside the handler, the arrays of the failed attempt have been freed.
    halves = slice(None, len(positions) // 2), slice(len(positions) // 2, None)
    parts = (jax.tree.map(operator.itemgetter(half), (positions, rows)) for half in halves)
    return [result for part in parts for result in _in_halves(work, *part)]


def _attempt(devices: Any, chunk_size: int | None, total: int, *task: Any) -> list[tuple]:
    with on_devices(checked_devices(devices), chunk_size), job(total):
        return _in_halves(*task)


def spread(
    tasks: Iterable[Task], total: int, where: RunOptions
) -> Generator[tuple[np.ndarray, Any], None, None]:
    """The positions and the result of each task, as they finish. The job has `total` series."""
    attempt = functools.partial(_attempt, where.devices, where.chunk_size, total)
    finished: Any
    if where.client is not None:
        finished = on_cluster(where.client, attempt, tasks)
    else:
        threads = 1 if checked_devices(where.devices) else where.threads
        finished = on_threads(attempt, tasks, threads)
    with job(total), closing(finished):
        for results in finished:
            yield from results
