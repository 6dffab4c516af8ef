"""Forecasts of many series."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd

from ssjax.api.binding import checked_steps
from ssjax.api.forecast import Forecast, moments, original_scale
from ssjax.batch.blocks import checked_devices, on_devices
from ssjax.batch.chunks import Chunk, on_threads, plan
from ssjax.core.errors import warn
from ssjax.core.limits import check_numbers
from ssjax.estimation.prediction import forecast_block, horizon
from ssjax.kernels.sample import Block, padded_length
from ssjax.models.base import Model
from ssjax.models.queries import check_dates, check_sample
from ssjax.runtime.background import cores
from ssjax.runtime.compilation import job
from ssjax.series.observations import Observations
from ssjax.series.panel import KeepsPanel, Panel

_SERIES_TO_A_CHUNK = 256


class BatchForecast(Forecast, KeepsPanel):
    """A `Forecast` whose arrays are series by step, and by variable for a vector model.

    They are frames indexed by id if the series had ids. `to_frame` gives the dates. `history` is
    None, as the series may differ in length; `plot` still draws each one's data.
    """

    _panel: Panel = eqx.field(static=True, kw_only=True)

    def _history(self, position: int) -> Observations:
        data = self._panel[position]
        if self._transformed is None:
            return data
        options = self._transformed.power, self._transformed.shift
        power, shift = (each[position] if each.ndim == 2 else each for each in options)
        return dataclasses.replace(data, y=np.asarray(original_scale(data.y, power, shift)))

    def to_frame(self, level: float | Sequence[float] | None = 0.95) -> pd.DataFrame:
        """A long frame: the id, the date, and then the columns of `Forecast.to_frame`.

        For a vector model each of those is followed by the name of a variable, as in `mean.sales`.
        """
        table, shape = super().to_frame(level), np.shape(self.mean)[:2]
        if np.ndim(self.mean) == 3:
            table.columns = [f"{name}.{self._panel.variables[at]}" for at, name in table.columns]
        columns = {name: column.to_numpy().reshape(shape) for name, column in table.items()}
        return self._panel.future_frame(shape[1], columns)


def forecast_panel(
    panel: Panel,
    model: Model,
    groups: Iterable[tuple[Model, np.ndarray, np.ndarray]],
    steps: Any,
    exog: Any,
) -> BatchForecast:
    """Each group is a model, the positions that it serves, and its values for all positions."""
    steps, width = checked_steps(steps), model.n_series
    # Means, standard errors and covariances.
    check_numbers(len(panel) * steps * width * (2 + width), "The forecasts", "Ask for fewer steps.")
    check_dates(model, padded_length(int(panel.lengths.max()) + horizon(steps)))
    check_sample(model, int(panel.lengths.max()) + steps)
    panel = panel.with_open_days(exog)
    future, devices = panel.future_inputs(exog, steps), checked_devices(None)
    mean, stderr = np.full((2, len(panel), steps, width), np.nan)
    cov: Any = np.full((len(panel), steps, width, width), np.nan)

    def work(model: Model, values: np.ndarray, chunk: Chunk) -> int:
        at = chunk.positions
        block = Block(*panel.block(*chunk), panel.lengths[at])
        ahead = block.lengths[:, None] + np.arange(steps)
        block.exog[np.arange(len(at))[:, None], ahead] = future[at]
        with on_devices(devices):
            prediction = forecast_block(model, values[at], block, steps)
        (mean[at], stderr[at]), cov[at] = moments(prediction), prediction.cov
        return int((~np.isfinite(mean[at] + stderr[at])).any(axis=(1, 2)).sum())

    rows = panel.lengths + horizon(steps)
    tasks = [
        (member, values, chunk)
        for member, at, values in groups
        for chunk in plan(at, rows[at], panel.n_columns, _SERIES_TO_A_CHUNK, 1)
    ]
    if len(tasks) == 1 and len(tasks[0][2].positions) > cores():
        member, values, whole = tasks[0]
        parts = np.array_split(whole.positions, cores())
        tasks = [(member, values, Chunk(part, whole.rows)) for part in parts]
    with job(len(panel)):
        faulty = sum(on_threads(work, tasks))
    if faulty:
        warn(
            f"{faulty} series have forecasts that are NaN or infinite: their data do not pin them "
            "down, as when a season is never observed, or their models explode."
        )
    if width > 1:
        return BatchForecast(mean, stderr, cov, _panel=panel)
    labelled: Any = [mean[..., 0], stderr[..., 0]]
    if panel.layout not in ("list", "array"):
        labels = pd.RangeIndex(1, steps + 1, name="step")
        labelled = [pd.DataFrame(part, panel.ids, labels) for part in labelled]
    return BatchForecast(labelled[0], labelled[1], cov, _panel=panel)
