"""Loading fits and batches. docs/saved-files.md describes the format."""

import os
from collections.abc import Mapping
from typing import Annotated, Any, TypeAlias

import numpy as np

from ssjax.api.fitting.many.batch import BatchFit, contents_of
from ssjax.api.fitting.record import Record, Settings
from ssjax.api.fitting.result import Fit, record_of
from ssjax.api.fitting.saving import KIND, SEARCH, VERSION, checked_path, save_batch, save_fit
from ssjax.batch.running import check_stored
from ssjax.core.errors import InputError
from ssjax.core.parameters import table_of
from ssjax.estimation.order_search.selection import Space
from ssjax.estimation.order_search.stepwise import Order, Scope
from ssjax.io.saved.archive import read_archive
from ssjax.io.saved.data_json import rebuild_panel, rebuild_series
from ssjax.io.saved.recipes import rebuild
from ssjax.series.observations import data_of
from ssjax.series.types import FilePath

Loaded: TypeAlias = Annotated[Any, "a fit or a batch of fits, whichever was saved"]
"""Only the file says which, so it is left unchecked rather than have every caller cast it."""


def _rebuild_fit(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Fit:
    model, search = rebuild(header["model"], arrays), _searches(arrays)
    check_stored(search, None)
    if search["values"].shape != (len(table_of(model).names),):
        raise ValueError("the estimates are not one for each parameter")
    record = Record.stored(model, search, (), Settings(**header["settings"]))._replace(
        candidates=search.get("candidate.row"),
        estimated_rows=header["estimated_rows"],
        new_rows=header["new_rows"],
    )
    return Fit(model, rebuild_series(header["data"], arrays), record)


def _rebuild_batch(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> BatchFit:
    model, searches, space = rebuild(header["model"], arrays), _searches(arrays), None
    panel = rebuild_panel(header["data"], arrays)
    check_stored(searches, len(panel), header["order_search"] is not None)
    if searches["values"].shape != (len(panel), len(table_of(model).names)):
        raise ValueError("the estimates are not series by parameter")
    if header["order_search"] is not None:
        period, (largest, most_terms), d, seasonal_d, inputs = header["order_search"]
        space = Space(period, Scope(Order(*largest), most_terms), d, seasonal_d, tuple(inputs))
        if space.width != searches["values"].shape[1]:
            raise ValueError("the estimates are not those of the orders searched")
    return BatchFit(model, panel, searches, Settings(**header["settings"]), space)


def _searches(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    own = (name for name in arrays if name.startswith(SEARCH))
    return {name.removeprefix(SEARCH): arrays[name] for name in own}


def save_marked(result: Fit | BatchFit, path: Any, logged: bool) -> None:
    """Save for the command, which notes whether the data are the logarithms of the user's own."""
    if isinstance(result, Fit):
        save_fit(path, result.model, data_of(result), record_of(result), logged)
    else:
        save_batch(path, contents_of(result), logged)


def load_marked(path: Any) -> tuple[Loaded, bool]:
    """What `save_marked` was given: the result, and `logged`."""
    header, arrays = read_archive(checked_path(path), KIND, VERSION)
    try:
        build = {"fit": _rebuild_fit, "batch": _rebuild_batch}[header["type"]]
        return build(header, arrays), bool(header["logged"])
    except Exception as error:  # A constructor can raise anything at arguments from a file.
        raise InputError(
            f"{os.fspath(path)} does not describe a fit that can be rebuilt "
            f"({type(error).__name__}: {error}). Save it again."
        ) from None


def load(path: FilePath) -> Loaded:
    """The `Fit` or `BatchFit` that `save` wrote to this file. Nothing in a file is run as code.

    >>> import pathlib, tempfile
    >>> fit = sj.fit(sj.SARIMA((0, 0, 0)), [1.0, 2.0, 6.0])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(path := pathlib.Path(folder, "noise.ssjax"))
    ...     sj.load(path).params.equals(fit.params)
    True
    """
    return load_marked(path)[0]
