"""Fitting one model to many series."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ssjax.analysis.blocks import Block
from ssjax.core.errors import InputError
from ssjax.core.precision import is_traced
from ssjax.estimation.driver import estimate
from ssjax.estimation.options import Options
from ssjax.estimation.search import Outcome
from ssjax.io.notices import warn
from ssjax.kernels.outputs import Route
from ssjax.models.base import Model, as_model
from ssjax.results.batch import BatchFit
from ssjax.results.binding import bind_panel, fit_options
from ssjax.results.fingerprints import fingerprints
from ssjax.results.fitting import Settings
from ssjax.results.record import dates_scored
from ssjax.results.running import Arrays, Venue, run

_SERIES_TO_A_CHUNK = 256


def as_arrays(
    nobs: np.ndarray,
    outcome: Outcome,
    routes: Sequence[Route],
    starts: np.ndarray,
    problems: Mapping[int, str],
) -> Arrays:
    """The searches of some series, as a `BatchFit` holds them."""
    names, holes = zip(*routes, strict=True)
    return outcome._asdict() | {
        "nobs": nobs,
        "route": np.array(names, bytes),
        "holes": np.array(holes),
        "starts": starts,
        "problem.position": np.array(list(problems), int),
        "problem.text": np.array(list(problems.values()), str),
    }


def _fit_block(model: Model, options: Options, block: Block) -> Arrays:
    found = estimate(model, block, options)
    return as_arrays(dates_scored(~np.isnan(block.y), found.outcome.count), *found)


def announced(batch: BatchFit) -> BatchFit:
    """The batch, after one warning for all its series that did not converge."""
    if failures := batch._failures():
        warn(failures)
    return batch


def fit_many(
    model: Model,
    panel: Any,
    exog: Any = None,
    *,
    id_column: str = "unique_id",
    date_column: str = "ds",
    value_column: str | Sequence[str] = "y",
    client: Any = None,
    devices: Sequence[Any] | None = None,
    checkpoint: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> BatchFit:
    """Fit one model to each of many series, on every core.

    A series that fails gets its own status and message, and changes no other result.

    Args:
        panel: a list or dict of series of any lengths, an array of series by time, a wide frame
            of dates by series, or a long frame with the three named columns.
        exog: the regressors of each series, or one dated frame that all share. For a long frame,
            the names of its columns that hold them.
        client: a `dask.distributed.Client`, to spread the work over its workers.
        devices: JAX devices to shard the batch over; by default every local accelerator.
        checkpoint: a folder for finished chunks. The same call resumes from it.
        progress: whether to show a bar; by default only for a long run.
        options: the keywords of `fit`.

    >>> y = np.log(sj.datasets.load("airline")["passengers"].to_numpy())
    >>> sj.fit_many(sj.SARIMA((0, 1, 1), (0, 1, 1, 12)), [y, y[:100]]).converged.tolist()
    [True, True]
    """
    model, chosen = as_model(model), fit_options("fit_many", options)
    if is_traced(model) or (hasattr(panel, "aval") and is_traced(panel)):
        raise InputError("fit_many needs concrete data. Under jit or grad, use vmap of estimate.")
    venue = Venue(client=client, devices=devices, checkpoint=checkpoint, progress=progress)
    model, data = bind_panel(model, panel, exog, id_column, date_column, value_column)
    identity = functools.partial(fingerprints, model, chosen, data)
    job = functools.partial(_fit_block, model, chosen)
    found = run(job, data, _SERIES_TO_A_CHUNK, venue, identity)
    return announced(
        BatchFit(model, data, found, Settings.of(chosen, model._covariance_kind), None)
    )
