"""Long tables that come in pieces: a folder of Parquet files, a Dask frame, or one pandas frame."""

import abc
import os
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssjax.batch.parts.engines import Deferred, Engine
from ssjax.core.errors import InputError
from ssjax.io.folders import ParquetFolder
from ssjax.series.frames import flatten
from ssjax.series.stack import is_dask_frame, is_frame

# The rows of a part bound the memory of the work on it. A smaller table has smaller parts, so that
# several workers have some; their size depends on the data alone, so any cluster can resume a run.
_MOST_ROWS, _FEWEST_ROWS, _FEWEST_PARTS = 1 << 20, 1 << 15, 16


def part_rows(total: int) -> int:
    return int(np.clip(total // _FEWEST_PARTS, _FEWEST_ROWS, _MOST_ROWS))


class Columns(NamedTuple):
    """The columns to read."""

    id: str
    time: str | None
    others: tuple[str, ...] = ()

    @staticmethod
    def of(id: str, time: str, values: str | Sequence[str]) -> "Columns":
        return Columns(id, time, (values,) if isinstance(values, str) else tuple(values))

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(filter(None, (self.id, self.time, *self.others))))


# From the number of a piece, and how many of its first rows are needed (None for all), to a frame.
Reader = Callable[[int, int | None], Deferred]


class Source(abc.ABC):
    """A table with these `columns`."""

    columns: Sequence[Any]

    @abc.abstractmethod
    def open(self, engine: Engine, columns: Columns) -> tuple[int, Reader, Reader]:
        """The number of pieces, how to read them, and how to read their ids if no more."""


class FolderSource(Source):
    """Any `change` is made to the values of each piece as it is read."""

    def __init__(self, folder: ParquetFolder, change: Callable | None = None) -> None:
        self.folder, self.columns, self._change = folder, folder.columns, change

    @cached_property
    def _pieces(self) -> list:
        return self.folder.pieces(part_rows(self.folder.rows))

    def open(self, engine: Engine, columns: Columns) -> tuple[int, Reader, Reader]:
        def read(schema: Any, change: Callable | None, number: int, stop: int | None) -> Deferred:
            rows = engine.call(partial(self._pieces[number].read, schema, stop))
            return rows if change is None else engine.call(change, rows)

        whole, ids = self.folder.schema(*columns), self.folder.schema(columns.id, None, ())
        return len(self._pieces), partial(read, whole, self._change), partial(read, ids, None)


class DaskSource(Source):
    def __init__(self, frame: Any) -> None:
        if frame.ndim != 2:
            raise InputError("The data are one Dask series. Pass a long Dask frame.")
        is_key = frame.index.name is not None and frame.index.name not in frame.columns
        self._frame = frame.reset_index() if is_key else frame
        self.columns = self._frame.columns.tolist()

    def open(self, engine: Engine, columns: Columns) -> tuple[int, Reader, Reader]:
        # Asking for the ids alone could change how Dask divides the rows.
        pieces = self._frame[columns.names].to_delayed()

        def read(number: int, stop: int | None) -> Deferred:
            return pieces[number]

        return len(pieces), read, read


class FrameSource(Source):
    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame, self.columns = frame, frame.columns.tolist()

    def open(self, engine: Engine, columns: Columns) -> tuple[int, Reader, Reader]:
        piece = engine.call(self._frame[columns.names].copy)
        return 1, lambda *_: piece, lambda *_: piece


def is_in_parts(data: Any) -> bool:
    return isinstance(data, str | os.PathLike | Source) or is_dask_frame(data)


def source_of(data: Any, id_column: str) -> Source | None:
    """The data as a source, if they are in parts or are a long frame."""
    if isinstance(data, Source):
        return data
    if is_in_parts(data):
        return DaskSource(data) if is_dask_frame(data) else FolderSource(ParquetFolder(data))
    frame = flatten(data, id_column) if is_frame(data) else None
    return FrameSource(frame) if isinstance(frame, pd.DataFrame) and id_column in frame else None
