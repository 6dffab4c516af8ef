"""Fitting one model to many series."""

from collections.abc import Sequence
from functools import partial
from typing import Any, TypeAlias, TypedDict, Unpack, overload

import jax

from ssjax.api.binding import FitOptions, ModelLike, bind_panel, fit_options
from ssjax.api.fitting.many.batch import BatchFit, with_batch_warning
from ssjax.api.fitting.many.lazy import LazyBatch, earlier_estimates
from ssjax.api.fitting.many.plan import planner
from ssjax.api.fitting.many.searches import fit_panel
from ssjax.batch.chunks import Client
from ssjax.batch.devices import Devices
from ssjax.batch.parts.sources import Columns, is_in_parts
from ssjax.batch.spreading import RunOptions
from ssjax.core.errors import InputError
from ssjax.core.precision import is_traced
from ssjax.estimation.options import Options
from ssjax.models.base import Model
from ssjax.models.composite.transfer import sought_inputs
from ssjax.models.custom import as_model
from ssjax.series.types import FilePath, PanelData, PanelInputs, PartedData

WarmStart: TypeAlias = BatchFit | LazyBatch | PanelData | PartedData
"""An earlier batch, or its `to_frame()`: in memory, on Dask or in a Parquet folder."""


class BatchKeywords(TypedDict, total=False):
    """Those that `fit_many` and `auto_sarima_many` share, for their overloads."""

    id_column: str
    date_column: str
    value_column: str | Sequence[str]
    warm_start: WarmStart | None
    client: Client | None
    devices: Devices | None
    checkpoint: FilePath | None
    progress: bool | None
    chunk_size: int | None
    threads: int | None


class _Keywords(BatchKeywords, FitOptions):
    pass


def _fit_rows(
    model: Model,
    options: Options,
    names: tuple,
    panel: Any,
    exog: Any,
    earlier: Any,
    where: RunOptions,
) -> BatchFit:
    """The fits of a panel in memory, whose id, date and value columns have these `names`."""
    model, data = bind_panel(model, panel, exog, *names)
    return BatchFit(*fit_panel(model, data, options, where, earlier), where)


@overload
def fit_many(  # type: ignore[overload-overlap]
    model: ModelLike,
    panel: PartedData,
    exog: PanelInputs | PartedData | None = None,
    **keywords: Unpack[_Keywords],
) -> LazyBatch: ...


@overload
def fit_many(
    model: ModelLike,
    panel: PanelData,
    exog: PanelInputs | None = None,
    **keywords: Unpack[_Keywords],
) -> BatchFit: ...


def fit_many(
    model: ModelLike,
    panel: PanelData | PartedData,
    exog: PanelInputs | PartedData | None = None,
    *,
    id_column: str = "unique_id",
    date_column: str = "ds",
    value_column: str | Sequence[str] = "y",
    warm_start: WarmStart | None = None,
    client: Client | None = None,
    devices: Devices | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
    chunk_size: int | None = None,
    threads: int | None = None,
    **options: Unpack[FitOptions],
) -> BatchFit | LazyBatch:
    """Fit one model to each of many series, on every core.

    A series that fails gets its own status and message, and changes no other result.

    Args:
        panel: a list or dict of series of any lengths, an array of series by time, a wide frame
            of dates by series, or a long frame with the three named columns. A long Dask frame, or
            the path of Parquet files with those columns, gives a `LazyBatch`.
        exog: the regressors of each series, or one dated frame that all share. For a long frame,
            the names of its columns that hold them.
        warm_start: an earlier batch or its `to_frame()`. Each series starts from its estimates
            there, and afresh if it has none or does not converge from them.
        client: a `dask.distributed.Client`, to spread the work over its workers.
        devices: JAX devices to shard the batch over; by default every local accelerator.
        checkpoint: a folder for finished chunks. The same call resumes from it.
        progress: whether to show a bar; by default only for a long run.
        chunk_size: how many series to take at once. By default as many as suit the memory.
        threads: how many chunks run at once in this process; by default one to a core.
        options: the keywords of `fit`.

    >>> y = np.log(sj.datasets.load("airline")["passengers"].to_numpy())
    >>> sj.fit_many(sj.SARIMA((0, 1, 1), (0, 1, 1, 12)), [y, y[:100]]).converged.tolist()
    [True, True]
    """
    model, chosen = as_model(model), fit_options("fit_many", options)
    if is_traced(model) or isinstance(panel, jax.core.Tracer):
        raise InputError("fit_many needs concrete data. Under jit or grad, use vmap of estimate.")
    where = RunOptions(
        client=client,
        devices=devices,
        checkpoint=checkpoint,
        progress=progress,
        chunk_size=chunk_size,
        threads=threads,
    )
    fit = partial(_fit_rows, model, chosen, (id_column, date_column, value_column))
    earlier = earlier_estimates(warm_start, panel)
    if not is_in_parts(panel):
        return with_batch_warning(fit(panel, exog, earlier, where))
    columns = Columns.of(id_column, date_column, value_column)
    plan = planner(panel, exog, earlier, columns, sought_inputs(model), where, lambda _: fit)
    return LazyBatch(plan, model.title())
