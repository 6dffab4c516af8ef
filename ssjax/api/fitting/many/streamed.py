"""Results that are computed a part at a time, and what is said of them afterwards."""

import contextlib
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from ssjax.api.fitting.many.batch import BatchFit, failures, status_counts
from ssjax.batch.parts.engines import DaskEngine, Deferred, Engine
from ssjax.batch.progress import Progress
from ssjax.core.errors import SsjaxWarning, held_notices, warn
from ssjax.core.status import Status
from ssjax.io.folders import write_piece, written_folder
from ssjax.series.types import FilePath


class Noted(NamedTuple):
    """What one part gave, its count of each status, and the warnings that it held back.

    The value is None for a part with no series.
    """

    value: Any = None
    counts: Int[np.ndarray, " statuses"] = np.zeros(len(Status), int)
    notices: tuple[str, ...] = ()


def then(step: Callable, earlier: Noted, *more: Any) -> Noted:
    """The next step of a part."""
    if earlier.value is None:
        return earlier
    with held_notices() as notices:
        value = step(earlier.value, *more)
    counts = status_counts(value) if isinstance(value, BatchFit) else earlier.counts
    return Noted(value, counts, (*earlier.notices, *notices))


def _warnings(parts: Sequence[Noted]) -> Iterator[str]:
    """One warning of each kind, however many parts gave it."""
    kinds: dict[str, list[str]] = {}
    for notice in (notice for part in parts for notice in dict.fromkeys(part.notices)):
        kinds.setdefault(re.sub(r"\d+", "", notice)[:40], []).append(notice)
    for first, *rest in kinds.values():
        others = f", and likewise in {len(rest)} more" if rest else ""
        yield f"In one part of the panel{others}: {first}"
    if failed := failures(np.sum([part.counts for part in parts], axis=0)):
        yield failed


def finished(engine: Engine, parts: Sequence[Deferred], progress: bool | None) -> Iterator[Noted]:
    """The parts as they are computed. The warnings come after the last."""
    notes = []
    with contextlib.closing(Progress(len(parts), " parts", progress)) as bar:
        for part in engine.results(parts):
            notes.append(part._replace(value=None))
            bar.add(1)
            yield part
    for notice in _warnings(notes):
        warn(notice)


def _partition(like: pd.DataFrame, part: Noted) -> pd.DataFrame:
    """Nothing runs after a Dask frame's last partition, so each one gives its own warnings."""
    say: Callable[[str], None] = warn
    if distributed := sys.modules.get("distributed"):
        with contextlib.suppress(ValueError):
            distributed.get_worker()
            say = partial(distributed.warn, category=SsjaxWarning)
    for notice in filter(None, [*part.notices, failures(part.counts)]):
        say(f"In one part of the panel: {notice}")
    return like if part.value is None else part.value


def dask_frame(engine: DaskEngine, parts: Sequence[Deferred], like: pd.DataFrame) -> Any:
    return engine.frame([engine.call(partial(_partition, like), part) for part in parts], like)


def _write(folders: Sequence[Path], number: int, frames: Iterable[pd.DataFrame]) -> bool:
    for folder, frame in zip(folders, frames, strict=True):
        if len(frame):
            write_piece(folder, number, frame)
    return True


def write_parts(
    engine: Engine, parts: Sequence[Deferred], paths: Sequence[FilePath], progress: bool | None
) -> pd.Series:
    """Write each part's frames, one to each folder, and give the count of each status."""
    with contextlib.ExitStack() as stack:
        folders = [stack.enter_context(written_folder(path)) for path in paths]
        written = [
            engine.call(partial(then, partial(_write, folders, number)), part)
            for number, part in enumerate(parts)
        ]
        counts = np.sum([part.counts for part in finished(engine, written, progress)], axis=0)
    names = pd.Index([status.name.lower() for status in Status], name="status")
    return pd.Series(counts, names, name="series")[counts > 0]


def _alone(frame: pd.DataFrame) -> list[pd.DataFrame]:
    return [frame]


class StreamedFrame:
    """A frame that is computed a part at a time in this process, whenever it is used.

    It stands in for a Dask frame where there is no Dask. A loop over it gives pandas frames.
    """

    def __init__(
        self, engine: Engine, parts: Sequence[Deferred], like: pd.DataFrame, progress: bool | None
    ) -> None:
        self._engine, self._parts, self._like, self._progress = engine, parts, like, progress

    def __repr__(self) -> str:
        return f"<StreamedFrame: {len(self._parts)} parts, columns {self.columns.tolist()}>"

    def __iter__(self) -> Iterator[pd.DataFrame]:
        parts = finished(self._engine, self._parts, self._progress)
        return (part.value for part in parts if part.value is not None)

    @property
    def columns(self) -> pd.Index:
        """The names of the columns."""
        return self._like.columns

    def compute(self) -> pd.DataFrame:
        """The whole frame, in memory."""
        return pd.concat(list(self), ignore_index=self._like.index.name is None)

    def to_parquet(self, path: FilePath) -> None:
        """Write a folder with a file for each part. It replaces one that was written this way."""
        parts = [self._engine.call(partial(then, _alone), part) for part in self._parts]
        write_parts(self._engine, parts, [path], self._progress)
