"""Forecasts and random paths of many series."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from ssjax.api.algorithms import by_algorithm
from ssjax.api.binding import as_key, checked_steps
from ssjax.api.fitting.many.members import Group, Members
from ssjax.api.forecast import Forecast, Outlook, moments, original_scale
from ssjax.batch.blocks import over_series
from ssjax.core.arguments import whole_number
from ssjax.core.errors import warn
from ssjax.core.limits import check_numbers
from ssjax.estimation.prediction import forecast_block, horizon, simulated
from ssjax.estimation.predictive import Request, is_normal, quantile_block
from ssjax.kernels.linear.filters import RecursiveFilter
from ssjax.kernels.sample import Block, Sample, padded_length
from ssjax.models.base import Model
from ssjax.models.queries import check_dates, check_sample
from ssjax.series.observations import Observations
from ssjax.series.panel import KeepsPanel, Panel, id_hashes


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


@dataclasses.dataclass(frozen=True, eq=False)
class _Onward:
    """The series of a batch, with their next dates and the regressors on them."""

    members: Members
    panel: Panel
    future: Float[np.ndarray, "series steps inputs"]

    @staticmethod
    def of(members: Members, steps: int, exog: Any) -> "_Onward":
        longest = int(members.panel.lengths.max())
        check_dates(members.model, padded_length(longest + horizon(steps)))
        check_sample(members.model, longest + steps)
        panel = members.panel.with_open_days(exog)
        return _Onward(members, panel, panel.future_inputs(exog, steps))

    def each(
        self, work: Callable, *own: Any, groups: Iterable[Group] | None = None
    ) -> Iterator[tuple[Group, Any]]:
        groups, room = groups or self.members.groups(), horizon(self.future.shape[1])
        return self.members.each(work, groups, *own, future=self.future, room=room)


def _by_own_algorithm(group: Group) -> Group:
    """As for one fit, a filter that was given or changed to makes the forecasts too."""
    algorithm = group.filter.name if isinstance(group.filter, RecursiveFilter) else "auto"
    return group._replace(model=by_algorithm(group.model, algorithm), filter=None)


class _BatchOutlook(Outlook):
    onward: _Onward = eqx.field(static=True)

    def quantiles(self, mean: Any, stderr: Any, request: Request) -> Any:
        found = np.full((len(request.chances), *mean.shape), np.nan)
        for group, part in self.onward.each(partial(quantile_block, request=request), mean, stderr):
            found[:, group.positions] = part
        return found


def forecasts(members: Members, steps: Any, exog: Any) -> BatchForecast:
    steps, count, width = checked_steps(steps), len(members.panel), members.model.n_series
    # Means, standard errors and covariances.
    check_numbers(count * steps * width * (2 + width), "The forecasts", "Ask for fewer steps.")
    onward = _Onward.of(members, steps, exog)
    mean, stderr = np.full((2, count, steps, width), np.nan)
    cov: Any = np.full((count, steps, width, width), np.nan)
    work, groups = (
        partial(forecast_block, steps=steps),
        map(_by_own_algorithm, members.filtered_groups()),
    )
    for (_, at, *_), prediction in onward.each(work, groups=groups):
        (mean[at], stderr[at]), cov[at] = moments(prediction), prediction.cov
    if faulty := (members.has_estimates & ~np.isfinite(mean + stderr).all(axis=(1, 2))).sum():
        warn(
            f"{faulty} series have forecasts that are NaN or infinite: their data do not pin them "
            "down, as when a season is never observed, or their models explode."
        )
    panel, outlook = onward.panel, None if is_normal(members.model) else _BatchOutlook(onward)
    parts: Any = [mean, stderr] if width > 1 else [mean[..., 0], stderr[..., 0]]
    if width == 1 and panel.layout not in ("list", "array"):
        labels = pd.RangeIndex(1, steps + 1, name="step")
        parts = [pd.DataFrame(part, panel.ids, labels) for part in parts]
    return BatchForecast(parts[0], parts[1], cov, _panel=panel, _outlook=outlook)


@over_series
def paths_each(
    model: Model,
    sample: Sample,
    own: UInt32[Array, " 2"],
    key: PRNGKeyArray,
    *,
    steps: int,
    paths: int,
) -> Float[Array, "steps paths m"]:
    key = jax.random.fold_in(jax.random.fold_in(key, own[0]), own[1])
    return simulated(model, sample, key, steps, paths, onward=True)


def _paths_block(
    model: Model, values: np.ndarray, block: Block, seeds: np.ndarray, *, key: Any, **static: int
) -> np.ndarray:
    return paths_each(model, values, block, seeds, key, **static)


def simulations(members: Members, key: Any, steps: Any, exog: Any, paths: Any) -> pd.DataFrame:
    """Each series' key comes from its id, so that its paths do not depend on its company."""
    steps, paths, key = checked_steps(steps), whole_number(paths, "paths", 1), as_key(key)
    count, width = len(members.panel), members.model.n_series
    check_numbers(count * steps * paths * (width + 3), "The simulation", "Ask for fewer paths.")
    onward = _Onward.of(members, steps, exog)
    panel, drawn = onward.panel, np.full((count, steps, paths, width), np.nan)
    seeds = id_hashes(panel.ids).astype("<u8").view("<u4").reshape(-1, 2)
    for group, part in onward.each(partial(_paths_block, key=key, steps=steps, paths=paths), seeds):
        drawn[group.positions] = part
    if faulty := (members.has_estimates & ~np.isfinite(drawn).all(axis=(1, 2, 3))).sum():
        warn(
            f"{faulty} series have a simulated path that exploded, or reached a variance that is "
            "not positive (definite). Check their estimates, or ask for fewer steps."
        )
    frame = panel.future_frame(steps, {}).take(np.arange(count * steps).repeat(paths))
    columns = {"path": np.tile(np.arange(paths), count * steps)}
    columns |= panel.by_variable("value", drawn.reshape(-1, width))
    return panel.with_columns(frame.reset_index(drop=True), columns)
