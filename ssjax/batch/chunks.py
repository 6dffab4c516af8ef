"""Cutting a batch into chunks, and running them on threads or on a Dask cluster."""

import contextvars
import itertools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from jaxtyping import Int

from ssjax.kernels.sample import padded_length
from ssjax.runtime.background import cores

# A chunk's padded data hold no more than this many numbers, which bounds the memory of a run.
_MOST_NUMBERS = 1 << 22


class Chunk(NamedTuple):
    """Series that are padded to the same number of rows."""

    positions: Int[np.ndarray, " batch"]
    rows: int


def plan(
    positions: Int[np.ndarray, " batch"],
    lengths: Int[np.ndarray, " batch"],
    columns: int,
    most: int,
    workers: int,
) -> list[Chunk]:
    """Chunks of up to `most` series, of even sizes and enough of them to go round the workers."""
    distinct, which = np.unique(lengths, return_inverse=True)
    padded = np.array([padded_length(length) for length in distinct.tolist()], int)[which]
    chunks = []
    for rows in np.unique(padded).tolist()[::-1]:
        members = positions[padded == rows]
        size = max(min(most, _MOST_NUMBERS // (rows * columns)), 1)
        count = min(-(-len(members) // (size * workers)) * workers, len(members))
        chunks += [Chunk(part, rows) for part in np.array_split(members, count)]
    return chunks


def _as_finished(
    submit: Callable, first_finished: Callable, tasks: Iterable[tuple], ahead: int
) -> Iterator[Any]:
    """Results in the order they finish, with the data of only `ahead` tasks alive at once."""
    tasks, pending = iter(tasks), set()  # type: ignore[var-annotated]
    try:
        while pending := pending | {
            submit(*task) for task in itertools.islice(tasks, ahead - len(pending))
        }:
            finished, pending = first_finished(pending, return_when=FIRST_COMPLETED)
            for future in finished:
                yield future.result()
    finally:
        for future in pending:
            future.cancel()


def on_threads(work: Callable, tasks: Iterable[tuple]) -> Iterator[Any]:
    """`work(*task)` for each task, on one thread to a core."""
    with ThreadPoolExecutor(cores()) as pool:

        def submit(*task: Any) -> Any:
            return pool.submit(contextvars.copy_context().run, work, *task)

        yield from _as_finished(submit, wait, tasks, 2 * cores())


@runtime_checkable
class Client(Protocol):
    """A `dask.distributed.Client`."""

    def submit(self, func: Callable, /, *args: Any, pure: bool) -> Any: ...

    def nthreads(self) -> Any: ...


def cluster_threads(client: Client) -> int:
    return max(sum(client.nthreads().values()), 1)


def on_cluster(client: Client, work: Callable, tasks: Iterable[tuple]) -> Iterator[Any]:
    """The same on Dask. A task carries its own data, so a lost worker's tasks are run again."""
    import distributed

    def submit(*task: Any) -> Any:
        return client.submit(work, *task, pure=False)

    return _as_finished(submit, distributed.wait, tasks, 3 * cluster_threads(client))
