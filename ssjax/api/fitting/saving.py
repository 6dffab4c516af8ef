"""Saving fits and batches, and loading them. docs/saved-files.md describes the format."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from ssjax.api.fitting.fit import Fit, Settings
from ssjax.api.fitting.fit_many import BatchFit
from ssjax.api.fitting.record import Record
from ssjax.batch.running import check_stored
from ssjax.core.errors import InputError
from ssjax.core.parameters import table_of
from ssjax.estimation.order_search.selection import Space
from ssjax.estimation.order_search.stepwise import Order, Scope
from ssjax.io.saved.archive import read_archive, write_archive
from ssjax.io.saved.data_json import describe_panel, describe_series, rebuild_panel, rebuild_series
from ssjax.io.saved.recipes import describe, rebuild

_KIND, VERSION = "ssjax fit", 1
_SEARCH = "search/"


def _checked_path(path: Any) -> Any:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is of type {type(path).__name__}. Give the name of a file.")
    return path


def _describe_fit(fit: Fit, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    record = fit._record
    found = record.outcome._asdict() | {"starts": record.starts}
    found |= {"route": np.array(record.route.name, bytes), "holes": record.route.holes}
    if record.candidates is not None:
        found["candidate.row"] = record.candidates
    arrays |= {_SEARCH + name: np.asarray(array) for name, array in found.items()}
    return {
        "type": "fit",
        "model": describe(fit.model, arrays),
        "data": describe_series(fit._data, arrays),
        "settings": {name: getattr(record, name) for name in Settings._fields},
        "estimated_rows": record.estimated_rows,
        "new_rows": record.new_rows,
    }


def _rebuild_fit(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Fit:
    model, found = rebuild(header["model"], arrays), _searches(arrays)
    check_stored(found, None)
    if found["values"].shape != (len(table_of(model).names),):
        raise ValueError("the estimates are not one for each parameter")
    record = Record.stored(found, (), Settings(**header["settings"]))._replace(
        candidates=found.get("candidate.row"),
        estimated_rows=header["estimated_rows"],
        new_rows=header["new_rows"],
    )
    return Fit(model, rebuild_series(header["data"], arrays), record)


def _describe_batch(batch: BatchFit, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    arrays |= {_SEARCH + name: array for name, array in batch._found.items()}
    return {
        "type": "batch",
        "model": describe(batch._model, arrays),
        "data": describe_panel(batch._panel, arrays),
        "settings": batch._settings._asdict(),
        "order_search": None if batch._space is None else batch._space.plain(),
    }


def _rebuild_batch(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> BatchFit:
    model, found, space = rebuild(header["model"], arrays), _searches(arrays), None
    panel = rebuild_panel(header["data"], arrays)
    check_stored(found, len(panel), header["order_search"] is not None)
    if found["values"].shape != (len(panel), len(table_of(model).names)):
        raise ValueError("the estimates are not series by parameter")
    if header["order_search"] is not None:
        period, (largest, most_terms), d, seasonal_d, inputs = header["order_search"]
        space = Space(period, Scope(Order(*largest), most_terms), d, seasonal_d, tuple(inputs))
        if space.width != found["values"].shape[1]:
            raise ValueError("the estimates are not those of the orders searched")
    return BatchFit(model, panel, found, Settings(**header["settings"]), space)


def _searches(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    own = (name for name in arrays if name.startswith(_SEARCH))
    return {name.removeprefix(_SEARCH): arrays[name] for name in own}


def save(result: Fit | BatchFit, path: Any, logged: bool = False) -> None:
    """`logged` notes for the command that the data are the logarithms of the user's own."""
    arrays: dict[str, np.ndarray] = {}
    if isinstance(result, Fit):
        header = _describe_fit(result, arrays)
    else:
        header = _describe_batch(result, arrays)
    write_archive(_checked_path(path), _KIND, VERSION, {"logged": logged} | header, arrays)


def load_marked(path: Any) -> tuple[Any, bool]:
    """What `save` was given: the result, and `logged`."""
    header, arrays = read_archive(_checked_path(path), _KIND, VERSION)
    try:
        build = {"fit": _rebuild_fit, "batch": _rebuild_batch}[header["type"]]
        return build(header, arrays), bool(header["logged"])
    except Exception as error:  # A constructor can raise anything at arguments from a file.
        raise InputError(
            f"{os.fspath(path)} does not describe a fit that can be rebuilt "
            f"({type(error).__name__}: {error}). Save it again."
        ) from None


def load(path: str | os.PathLike[str]) -> Any:
    """The `Fit` or `BatchFit` that `save` wrote to this file. Nothing in a file is run as code.

    >>> import pathlib, tempfile
    >>> fit = sj.fit(sj.SARIMA((0, 0, 0)), [1.0, 2.0, 6.0])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(path := pathlib.Path(folder, "noise.ssjax"))
    ...     sj.load(path).params.equals(fit.params)
    True
    """
    return load_marked(path)[0]
