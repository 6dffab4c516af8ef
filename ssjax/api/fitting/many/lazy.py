"""A batch whose panel is too large to hold: a graph of work on its parts."""

import os
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from operator import attrgetter, methodcaller
from typing import Any, Unpack

import numpy as np
import pandas as pd

from ssjax.api.binding import FitOptions, Key
from ssjax.api.decompose import Periods
from ssjax.api.fitting.many.batch import BatchFit, contents_of, refitted
from ssjax.api.fitting.many.plan import PartedFrame, Plan, for_each_part
from ssjax.api.fitting.many.streamed import StreamedFrame
from ssjax.batch.parts.engines import Deferred
from ssjax.batch.parts.layout import Routed
from ssjax.batch.parts.sources import Columns, is_in_parts, source_of
from ssjax.core.errors import InputError
from ssjax.io.folders import ParquetFolder
from ssjax.series.stack import is_dask_frame
from ssjax.series.types import FilePath, PanelData, PartedData


def _forecast_frame(
    batch: BatchFit, exog: Any, *, steps: int, transform: dict[str, Any] | None, level: Any
) -> pd.DataFrame:
    forecast = batch.forecast(steps, exog)
    return (forecast if transform is None else forecast.back_transform(**transform)).to_frame(level)


def _estimates(batch: BatchFit, exog: Any) -> pd.DataFrame:
    return batch.to_frame()


class LazyForecast:
    """The forecasts of a `LazyBatch`, which are computed when their frame is."""

    def __init__(
        self, plan: Plan, steps: int, exog: Routed, transform: dict[str, Any] | None = None
    ) -> None:
        self._plan, self._steps, self._exog, self._transform = plan, steps, exog, transform
        plan.on_blank(self._verb(None), exog)

    def __repr__(self) -> str:
        return f"<LazyForecast: {self._steps} steps, in {len(self._plan.parts)} parts>"

    def _verb(self, level: Any) -> Callable:
        return partial(_forecast_frame, steps=self._steps, transform=self._transform, level=level)

    def back_transform(
        self, power: float = 0.0, *, shift: float = 0.0, point: str = "median"
    ) -> "LazyForecast":
        """As `Forecast.back_transform`, with one power and one shift for all series."""
        if self._transform is not None:
            raise InputError("This forecast is already back-transformed. Start from the original.")
        if np.ndim(power) or np.ndim(shift):
            raise InputError("A lazy forecast takes one power and one shift. Give two numbers.")
        transform = {"power": power, "shift": shift, "point": point}
        return LazyForecast(self._plan, self._steps, self._exog, transform)

    def to_frame(self, level: float | Sequence[float] | None = 0.95) -> PartedFrame:
        """As `BatchForecast.to_frame`."""
        return self._plan.frame(self._verb(level), self._exog)

    def to_parquet(
        self,
        path: FilePath,
        level: float | Sequence[float] | None = 0.95,
        *,
        estimates: FilePath | None = None,
    ) -> pd.Series:
        """Write `to_frame(level)` as a folder of Parquet files, and give the count of each status.

        The same pass writes the batch's `to_frame()` to any folder `estimates`. Files from an
        earlier call are replaced, but only once every part has been written.
        """
        plan = self._plan
        verbs = {path: plan.shaped(self._verb(level), self._exog)[0]}
        if estimates is not None:
            if os.path.realpath(estimates) == os.path.realpath(path):
                raise InputError("The forecasts and the estimates need a folder each. Name two.")
            verbs[estimates] = plan.shaped(_estimates, self._exog)[0]
        return plan.write(verbs, self._exog)


def _simulated(batch: BatchFit, exog: Any, *, key: Key, steps: int, paths: int) -> pd.DataFrame:
    return batch.simulate(key, steps, exog, paths)


def _updated(batch: BatchFit, y: pd.DataFrame, exog: Any) -> BatchFit:
    return batch.update(y, exog)


def _count_series(id_column: str, rows: pd.DataFrame) -> int:
    return rows[id_column].nunique()


class LazyBatch:
    """The result of `fit_many` or `auto_sarima_many` on a Dask frame or a Parquet folder.

    It has the verbs of a `BatchFit`, whose frames are here computed part by part when they are
    used. Each use fits the series again, unless there is a checkpoint or `persist` was called.
    """

    def __init__(self, plan: Callable[[], Plan], title: str) -> None:
        self._planner, self._title = plan, title

    @cached_property
    def _plan(self) -> Plan:
        """The first use reads the ids, to find the series that straddle parts."""
        return self._planner()

    def __repr__(self) -> str:
        return f"<LazyBatch: {self._title}>"

    def __len__(self) -> int:
        """The number of series. It reads the panel, but fits nothing."""
        engine, count = self._plan.layout.engine, partial(_count_series, self._plan.keys[0])
        return sum(engine.results([engine.call(count, rows) for rows in self._plan.rows]))

    def _with(self, parts: list[Deferred]) -> "LazyBatch":
        return LazyBatch(partial(self._plan._replace, parts=parts), self._title)

    def persist(self) -> "LazyBatch":
        """The batch with its fits and data kept: on Dask's workers, or in a temporary folder."""
        return self._with(self._plan.layout.engine.persist(self._plan.parts))

    def counts(self) -> pd.Series:
        """Fit the series, and give the number that have each status."""
        return self._plan.write({})

    def to_parquet(self, path: FilePath) -> pd.Series:
        """Write `to_frame()` as a folder of Parquet files, and give the `counts`."""
        return self._plan.write({path: self._plan.shaped(BatchFit.to_frame)[0]})

    def to_frame(self) -> PartedFrame:
        """As `BatchFit.to_frame`. After an order search it has a column for every possible term."""
        return self._plan.frame(BatchFit.to_frame)

    @property
    def params(self) -> PartedFrame:
        """As `BatchFit.params`."""
        return self._plan.frame(attrgetter("params"))

    @property
    def stderr(self) -> PartedFrame:
        """As `BatchFit.stderr`."""
        return self._plan.frame(attrgetter("stderr"))

    @property
    def orders(self) -> PartedFrame:
        """As `BatchFit.orders`."""
        return self._plan.frame(attrgetter("orders"))

    @property
    def candidates(self) -> PartedFrame:
        """As `BatchFit.candidates`."""
        return self._plan.frame(attrgetter("candidates"))

    def forecast(self, steps: int, exog: PanelData | PartedData | None = None) -> LazyForecast:
        """As `BatchFit.forecast`. `exog` is a long table, or one dated frame that all share."""
        return LazyForecast(self._plan, steps, self._plan.inputs(exog))

    def simulate(
        self, key: Key, steps: int, exog: PanelData | PartedData | None = None, paths: int = 1
    ) -> PartedFrame:
        """As `BatchFit.simulate`, and with the same paths."""
        verb = partial(_simulated, key=key, steps=steps, paths=paths)
        return self._plan.frame(verb, self._plan.inputs(exog))

    def fitted(self) -> PartedFrame:
        """As `BatchFit.fitted`."""
        return self._plan.frame(BatchFit.fitted)

    def residuals(self, *, standardized: bool = False) -> PartedFrame:
        """As `BatchFit.residuals`."""
        return self._plan.frame(methodcaller("residuals", standardized=standardized))

    def diagnose(self, *, lags: int | None = None) -> PartedFrame:
        """As `BatchFit.diagnose`."""
        return self._plan.frame(methodcaller("diagnose", lags=lags))

    def decompose(self, *, period: Periods | None = None) -> PartedFrame:
        """As `BatchFit.decompose`."""
        return self._plan.frame(methodcaller("decompose", period=period))

    def update(
        self, y: PanelData | PartedData, exog: PanelData | PartedData | None = None
    ) -> "LazyBatch":
        """As `BatchFit.update`, with the new rows in a long table."""
        plan = self._plan
        if (source := source_of(y, plan.keys[0])) is None:
            raise InputError(f"The new y has no column {plan.keys[0]!r}. Pass a long table.")
        panel = contents_of(plan.blank).panel
        columns = Columns(*plan.keys, (*panel.variables, *(panel.input_names or ())))
        more = for_each_part(plan.layout, source, columns, "The new y"), plan.inputs(exog)
        plan.on_blank(_updated, *more)
        return self._with(plan.then(_updated, *more))

    def refit(self, **options: Unpack[FitOptions]) -> "LazyBatch":
        """As `BatchFit.refit`."""
        self._plan.on_blank(step := partial(refitted, options=options))
        return self._with(self._plan.then(step))


def plan_of(batch: LazyBatch) -> Plan:
    return batch._plan


def earlier_estimates(warm_start: Any, panel: Any) -> Any:
    """The table behind `warm_start`. It is brought into memory if the panel is there."""
    table = warm_start.to_frame() if isinstance(warm_start, BatchFit | LazyBatch) else warm_start
    if isinstance(table, StreamedFrame) or (is_dask_frame(table) and not is_in_parts(panel)):
        return table.compute()
    if isinstance(table, str | os.PathLike) and not is_in_parts(panel):
        return ParquetFolder(table).whole()
    return table
