"""Two ways to run deferred work on the parts of a table: by Dask, or in turn in this process."""

import abc
import collections
import contextvars
import dataclasses
import pickle
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Annotated, Any, TypeAlias

import pandas as pd

from ssjax.batch.chunks import Client, as_finished
from ssjax.core.errors import InputError
from ssjax.runtime.background import Task

Deferred: TypeAlias = Annotated[Any, "a value that an engine has yet to compute"]

# The column that tells a shuffle where each row goes.
ADDRESS = "_ssjax_part"


class Engine(abc.ABC):
    """It builds graphs of calls, and runs them."""

    @abc.abstractmethod
    def call(self, function: Callable, *arguments: Deferred) -> Deferred:
        """A call for later. Arguments that are not deferred belong in a `partial`."""

    @abc.abstractmethod
    def results(self, values: Sequence[Deferred]) -> Iterator[Any]:
        """Compute the values and bring them to this process, in any order."""

    @abc.abstractmethod
    def persist(self, values: Sequence[Deferred]) -> list[Deferred]:
        """The same values, computed once and kept outside this process's memory."""

    @abc.abstractmethod
    def shuffle(self, frames: Sequence[Deferred], like: pd.DataFrame, count: int) -> list[Deferred]:
        """The rows of some frames, in `count` frames by their `ADDRESS`, which they then lose."""

    @abc.abstractmethod
    def shared(self, value: Deferred) -> Deferred:
        """The value, to be computed once for the many calls that take it."""

    def result(self, value: Deferred) -> Any:
        (found,) = self.results([value])
        return found


def _default_client() -> Client | None:
    try:
        from distributed import default_client

        return default_client()
    except (ImportError, ValueError):
        return None


@dataclasses.dataclass(frozen=True)
class DaskEngine(Engine):
    """With no client, Dask uses its default one, or else the threads of this process."""

    client: Client | None

    def call(self, function: Callable, *arguments: Deferred) -> Deferred:
        import dask

        return dask.delayed(function, pure=False)(*arguments)

    def results(self, values: Sequence[Deferred]) -> Iterator[Any]:
        import dask

        if (client := self.client or _default_client()) is None:
            return iter(dask.compute(*values))
        # A future that is kept after use would be computed again if its worker died.
        futures = client.compute(list(values))
        return as_finished((futures.pop() for _ in values), lambda: len(values))

    def persist(self, values: Sequence[Deferred]) -> list[Deferred]:
        import dask

        return list(self.client.persist(list(values)) if self.client else dask.persist(*values))

    def shared(self, value: Deferred) -> Deferred:
        return value

    def frame(self, frames: Sequence[Deferred], like: pd.DataFrame) -> Any:
        """A Dask frame with these partitions."""
        import dask.dataframe

        return dask.dataframe.from_delayed(list(frames), like, verify_meta=False)

    def shuffle(self, frames: Sequence[Deferred], like: pd.DataFrame, count: int) -> list[Deferred]:
        # Dask's own choice with no default client keeps the rows on one machine's disk.
        method = "p2p" if _default_client() else "tasks"
        divisions = list(range(count + 1))
        moved = self.frame(frames, like).set_index(
            ADDRESS, divisions=divisions, shuffle_method=method
        )
        return [self.call(_unaddressed, each) for each in moved.to_delayed()]


def _unaddressed(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.reset_index(drop=True)


class _Call:
    """The deferred value of `Streaming`. Nothing is kept, unless it is `shared`."""

    def __init__(self, function: Callable, arguments: Sequence["_Call"]) -> None:
        self.function, self.arguments = function, arguments

    def compute(self) -> Any:
        return self.function(*(each.compute() for each in self.arguments))


class _Scratch:
    """A private temporary folder of pickles, which goes when nothing refers to it."""

    def __init__(self) -> None:
        self._folder = Path(tempfile.mkdtemp(prefix="ssjax-"))
        weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)

    def add(self, number: int, value: Any) -> None:
        try:
            with open(self._folder / str(number), "ab") as stream:
                pickle.dump(value, stream, pickle.HIGHEST_PROTOCOL)
        except OSError as error:
            raise InputError(
                f"Cannot write to {self._folder}: {error.strerror}. Set TMPDIR to a folder with "
                "room for the panel."
            ) from None

    def items(self, number: int) -> Iterator[Any]:
        with open(self._folder / str(number), "rb") as stream:
            while stream.peek(1):
                yield pickle.load(stream)

    def first(self, number: int) -> Any:
        return next(self.items(number))


@dataclasses.dataclass(frozen=True)
class Streaming(Engine):
    """It computes `lanes` values at a time, and gives them in order."""

    lanes: int

    def call(self, function: Callable, *arguments: Deferred) -> Deferred:
        return _Call(function, arguments)

    def results(self, values: Sequence[Deferred]) -> Iterator[Any]:
        if self.lanes == 1 or len(values) == 1:
            yield from (value.compute() for value in values)
            return
        running: collections.deque[Future] = collections.deque()
        with ThreadPoolExecutor(self.lanes) as pool:
            try:
                for value in values:
                    running.append(pool.submit(contextvars.copy_context().run, value.compute))
                    if len(running) > self.lanes:
                        yield running.popleft().result()
                while running:
                    yield running.popleft().result()
            finally:
                for future in running:
                    future.cancel()

    def shared(self, value: Deferred) -> Deferred:
        return self.call(Task(value.compute).result)

    def persist(self, values: Sequence[Deferred]) -> list[Deferred]:
        scratch = _Scratch()
        for number, value in enumerate(self.results(values)):
            scratch.add(number, value)
        return [self.call(partial(scratch.first, number)) for number in range(len(values))]

    def shuffle(self, frames: Sequence[Deferred], like: pd.DataFrame, count: int) -> list[Deferred]:
        def spill() -> _Scratch:
            scratch, filled = _Scratch(), set()
            for frame in self.results(frames):
                for number, rows in frame.groupby(ADDRESS):
                    scratch.add(number, rows.drop(columns=ADDRESS))
                    filled.add(number)
            for number in set(range(count)) - filled:
                scratch.add(number, like.drop(columns=ADDRESS))
            return scratch

        def part(number: int) -> pd.DataFrame:
            return pd.concat(spilled.result().items(number), ignore_index=True)

        spilled = Task(spill)
        return [self.call(partial(part, number)) for number in range(count)]
