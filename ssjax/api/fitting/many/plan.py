"""The graph of work behind a lazy batch: the rows of each part, its fits, and a verb on them."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ssjax.api.fitting.many.batch import BatchFit, contents_of
from ssjax.api.fitting.many.streamed import Noted, StreamedFrame, dask_frame, then, write_parts
from ssjax.batch.devices import checked_devices
from ssjax.batch.parts.engines import DaskEngine, Deferred, Engine, Streaming
from ssjax.batch.parts.layout import Layout, Routed, gather
from ssjax.batch.parts.sources import Columns, DaskSource, Source, source_of
from ssjax.batch.spreading import RunOptions
from ssjax.core.errors import InputError, held_notices
from ssjax.runtime.compilation import job
from ssjax.runtime.machine import cores
from ssjax.series.frames import code_times, require_columns
from ssjax.series.panel import only_dates
from ssjax.series.types import FilePath

PartedFrame: TypeAlias = Annotated[Any, "a Dask frame, or without Dask a StreamedFrame"]
"""Either has `compute()` and `to_parquet(path)`."""


# From the rows of a part, its regressors, any earlier estimates and where to run, to its batch.
Fitter: TypeAlias = Callable[[pd.DataFrame, Any, Any, RunOptions], BatchFit]
# It calls a function on the rows and regressors of each part in turn, until that gives a value.
Peek: TypeAlias = Callable[[Callable[[pd.DataFrame, Any], Any]], Any]

# For a guess at the number of series, which decides only whether compiling is worth while.
_USUAL_LENGTH = 100


class Plan(NamedTuple):
    """`blank` is a batch of a few series with no values. Verbs run on it at no cost, and so check
    their arguments at once and show the columns of their results."""

    layout: Layout
    rows: list[Deferred]
    parts: list[Deferred]
    blank: BatchFit
    dates: Any
    progress: bool | None

    @property
    def keys(self) -> tuple[str, str]:
        return (panel := contents_of(self.blank).panel).id_column, panel.time_column

    def then(self, step: Callable, *more: Routed) -> list[Deferred]:
        arguments = zip(self.parts, *(each.parts for each in more), strict=True)
        return [self.layout.engine.call(partial(then, step), *each) for each in arguments]

    def on_blank(self, step: Callable, *more: Routed) -> Any:
        with held_notices():
            return step(self.blank, *(each.sample for each in more))

    def shaped(self, verb: Callable, *more: Routed) -> tuple[Callable, pd.DataFrame]:
        """A verb whose frames have the same columns and types in every part, and an empty one."""
        like = self.on_blank(verb, *more).iloc[:0]
        if (time := self.keys[1]) in like.columns:
            like = like.assign(**{time: pd.array([], self.dates)})
        return partial(_conformed, verb, like, self.keys), like

    def frame(self, verb: Callable, *more: Routed) -> PartedFrame:
        (step, like), engine = self.shaped(verb, *more), self.layout.engine
        if isinstance(engine, DaskEngine):
            return dask_frame(engine, self.then(step, *more), like)
        return StreamedFrame(engine, self.then(step, *more), like, self.progress)

    def write(self, verbs: dict[FilePath, Callable], *more: Routed) -> pd.Series:
        """In one pass, write what each verb gives to its folder, and count the statuses."""
        parts = self.then(partial(_each, list(verbs.values())), *more)
        return write_parts(self.layout.engine, parts, list(verbs), self.progress)

    def inputs(self, exog: Any) -> Routed:
        """The regressors for each part."""
        names = contents_of(self.blank).panel.input_names or ()
        return for_each_part(self.layout, exog, Columns(*self.keys, names), "exog")


def _each(verbs: Sequence[Callable], *arguments: Any) -> list[pd.DataFrame]:
    return [verb(*arguments) for verb in verbs]


def _dates_as(column: pd.Series, kind: Any) -> pd.Series:
    if kind.kind in "iuf":
        return column.astype("Int64" if kind.kind != "f" and column.hasnans else kind)
    is_mixed = column.dtype == object or column.dtype.kind in "iu"
    return (only_dates(column) if is_mixed else column).astype(kind)


def _conformed(
    verb: Callable, like: pd.DataFrame, keys: tuple[str, str], *arguments: Any
) -> pd.DataFrame:
    frame, (ids, time) = verb(*arguments), keys
    if not frame.columns.equals(like.columns):
        frame = frame.reindex(columns=like.columns)
    if ids not in like.columns:
        return frame.set_axis(frame.index.astype(like.index.dtype))
    frame[ids] = frame[ids].astype(like[ids].dtype)
    if frame[time].dtype != like[time].dtype:
        frame[time] = _dates_as(frame[time], like[time].dtype)
    return frame


def _itself(value: Any) -> Any:
    return value


def for_each_part(layout: Layout, data: Any, columns: Columns, what: str) -> Routed:
    """A long table goes to the parts by its ids. Anything else goes whole to every part."""
    if (source := source_of(data, columns.id)) is None:
        whole = layout.engine.call(partial(_itself, data))
        return Routed([whole] * layout.count, data)
    if isinstance(source, DaskSource) and not isinstance(layout.engine, DaskEngine):
        raise InputError(f"{what} is a Dask frame, but the panel is not on Dask. Pass a client.")
    wanted = [columns.id, *filter(None, [columns.time])]
    require_columns(pd.DataFrame(columns=source.columns), wanted, what, "Lay it out like the data.")
    # A verb says better than the reader what it lacks.
    others = tuple(name for name in columns.others if name in source.columns)
    return layout.routed(source, columns._replace(others=others))


def _whole_table(layout: Layout, data: Any, keys: Columns, what: str) -> Routed:
    """The same, with all the columns that a long table has, apart from a batch's messages."""
    source = source_of(data, keys.id)
    others = (
        [] if source is None else [x for x in source.columns if x not in (*keys.names, "message")]
    )
    return for_each_part(layout, source or data, keys._replace(others=tuple(others)), what)


def _fitted(
    fit: Fitter, where: RunOptions, parts: int, rows: pd.DataFrame, exog: Any, earlier: Any
) -> Noted:
    # A compile serves every part that this process takes.
    with job(parts * len(rows) // _USUAL_LENGTH):
        return then(fit, Noted(rows if len(rows) else None), exog, earlier, where)


def _peeked(function: Callable, rows: pd.DataFrame, exog: Any) -> Any:
    with held_notices():
        return function(rows, exog) if len(rows) else None


def _peek(engine: Engine, rows: Routed, exog: Routed, function: Callable) -> Any:
    pairs = zip(rows.parts, exog.parts, strict=True)
    found = (engine.result(engine.call(partial(_peeked, function), *pair)) for pair in pairs)
    return next((each for each in found if each is not None), None)


def _engine(source: Source, where: RunOptions) -> tuple[Engine, RunOptions]:
    """The engine, and how each part runs within it."""
    inner = dataclasses.replace(where, client=None, progress=False)
    if where.client is not None or isinstance(source, DaskSource):
        return DaskEngine(where.client), dataclasses.replace(inner, threads=where.threads or 1)
    # With two parts under way, one can be read while the other is fitted.
    threads = where.threads or cores()
    lanes = 1 if threads % 2 or checked_devices(where.devices) else 2
    return Streaming(lanes), dataclasses.replace(inner, threads=threads // lanes)


def _in_own_folder(where: RunOptions, number: int) -> RunOptions:
    if where.checkpoint is None:
        return where
    folder = Path(where.checkpoint).expanduser().absolute()
    return dataclasses.replace(where, checkpoint=folder / f"part-{number:05d}")


def _date_type(times: pd.Series) -> Any:
    kind = code_times(times)[1].dtype
    # Decimal years may be whole in the first rows alone.
    return times.dtype if times.dtype.kind == "f" and kind.kind in "iu" else kind


def planner(
    panel: Any,
    exog: Any,
    earlier: Any,
    columns: Columns,
    inputs: Sequence[str] | None,
    where: RunOptions,
    fitter: Callable[[Peek], Fitter],
) -> Callable[[], Plan]:
    """Check what can be checked without reading any rows, and leave the rest for later.

    The other `columns` are the values, and `inputs` are any regressors that the model names.
    """
    source = source_of(panel, columns.id)
    assert source is not None
    exog = [exog] if isinstance(exog, str) and exog in source.columns else exog
    listed = exog if isinstance(exog, list | tuple | pd.Index) else inputs if exog is None else None
    wanted = columns._replace(others=(*columns.others, *(() if listed is None else listed)))
    cure = "Name the columns with id_column, date_column, value_column and exog."
    require_columns(pd.DataFrame(columns=source.columns), wanted.names, "The long table", cure)
    if earlier is not None and (earlier := source_of(earlier, columns.id)) is None:
        raise InputError(f"warm_start has no {columns.id!r}. Give an earlier batch's to_frame().")
    engine, inner = _engine(source, where)

    def plan() -> Plan:
        layout, rows = gather(engine, source, wanted)
        regressors = _whole_table(layout, exog, Columns(columns.id, columns.time), "exog")
        starts = _whole_table(layout, earlier, Columns(columns.id, None), "warm_start")
        fit = fitter(partial(_peek, engine, rows, regressors))
        with held_notices():
            # This run's checkpoint is the top folder, which so refuses another model at once.
            no_values = rows.sample.assign(**dict.fromkeys(columns.others, np.nan))
            blank = fit(no_values, regressors.sample, starts.sample, inner)
            dates = _date_type(rows.sample[columns.time])
        if (contents := contents_of(blank)).space is not None:
            # Any term may be chosen in some part, so each needs a column.
            contents.searches["order"][:] = contents.space.scope.largest
        parts = [
            engine.call(partial(_fitted, fit, _in_own_folder(inner, number), layout.count), *each)
            for number, each in enumerate(
                zip(rows.parts, regressors.parts, starts.parts, strict=True)
            )
        ]
        return Plan(layout, rows.parts, parts, blank, dates, where.progress)

    return plan
