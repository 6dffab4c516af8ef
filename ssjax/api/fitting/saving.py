"""Saving fits and batches. docs/saved-files.md describes the format."""

import os
from typing import Any, NamedTuple

import numpy as np

from ssjax.api.fitting.record import Record, Settings, as_stored
from ssjax.batch.running import Arrays
from ssjax.core.errors import InputError
from ssjax.estimation.order_search.selection import Space
from ssjax.io.saved.archive import write_archive
from ssjax.io.saved.data_json import describe_panel, describe_series
from ssjax.io.saved.recipes import describe
from ssjax.models.base import Model
from ssjax.series.observations import Observations
from ssjax.series.panel import Panel

KIND, VERSION = "ssjax fit", 1
SEARCH = "search/"


def checked_path(path: Any) -> Any:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is of type {type(path).__name__}. Give the name of a file.")
    return path


def save_fit(
    path: Any, model: Model, data: Observations, record: Record, logged: bool = False
) -> None:
    """`logged` notes for the command that the data are the logarithms of the user's own."""
    search = as_stored(record.outcome, [record.filter])
    search |= {"route": search["route"][0], "holes": search["holes"][0], "starts": record.starts}  # type: ignore[dict-item]
    if record.candidates is not None:
        search["candidate.row"] = record.candidates
    arrays = {SEARCH + name: np.asarray(array) for name, array in search.items()}
    header = {
        "logged": logged,
        "type": "fit",
        "model": describe(model, arrays),
        "data": describe_series(data, arrays),
        "settings": {name: getattr(record, name) for name in Settings._fields},
        "estimated_rows": record.estimated_rows,
        "new_rows": record.new_rows,
    }
    write_archive(checked_path(path), KIND, VERSION, header, arrays)


class Batch(NamedTuple):
    """All that a `BatchFit` is made of. `space` is None unless orders were searched."""

    model: Model
    panel: Panel
    searches: Arrays
    settings: Settings
    space: Space | None


def save_batch(path: Any, batch: Batch, logged: bool = False) -> None:
    model, panel, searches, settings, space = batch
    arrays = {SEARCH + name: array for name, array in searches.items()}
    header = {
        "logged": logged,
        "type": "batch",
        "model": describe(model, arrays),
        "data": describe_panel(panel, arrays),
        "settings": settings._asdict(),
        "order_search": None if space is None else space.plain(),
    }
    write_archive(checked_path(path), KIND, VERSION, header, arrays)
