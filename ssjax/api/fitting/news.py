"""What each new or revised value did to each estimate and forecast of a linear model."""

import dataclasses
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from ssjax.api.binding import check_width
from ssjax.api.linear_sample import LinearSample, linear_model
from ssjax.core.arguments import whole_number
from ssjax.core.errors import InputError
from ssjax.core.limits import check_numbers, check_steps
from ssjax.kernels.linear.smoothed import smoothed_moments
from ssjax.kernels.sample import Sample
from ssjax.models.base import Model
from ssjax.models.linear import LinearModel, outline_of
from ssjax.models.queries import check_sample
from ssjax.report import Content, Report, Table
from ssjax.runtime.compilation import compiled
from ssjax.runtime.sharing import require_compiling
from ssjax.series.calendars.dates import Timeline, counter, labels_like, show
from ssjax.series.observations import (
    Observations,
    input_table,
    observations,
    rows_at,
    with_open_days,
)
from ssjax.series.tables import as_table
from ssjax.series.types import Data

if TYPE_CHECKING:
    from ssjax.figures.types import Drawn, Where

_SHOWN = 10


@dataclasses.dataclass(frozen=True, eq=False)
class News(Report):
    r"""The result of `Fit.news`. Its tables are labelled by date and series.

    A *change* is a value that is new, revised or withdrawn. A *target* is a value that the earlier
    or the later data lack: a gap, a date past their end, or a forecast. For each target,

    $$\text{after} - \text{before} = \sum_{\text{changes}} \text{weight} \times \text{surprise}$$

    Attributes:
        changes: the `kind` of each, its `value`, what was `expected` and the `surprise`. A revised
            value was expected to stay as it was, and a new one to be as the revised data predict.
            If any regressor of the earlier dates was revised, a first row stands for them all.
        before: date by series, the earlier data with each target at its estimate.
        after: the same for the later data.
        weights: change by target, the effect of a surprise of one.
        impacts: change by target, the weight times the surprise.
        state_impacts: change by date by state, the impacts on the states of `smooth`.
    """

    changes: pd.DataFrame
    before: pd.DataFrame
    after: pd.DataFrame
    weights: pd.DataFrame
    impacts: pd.DataFrame
    state_impacts: Float[np.ndarray, "changes time n"]

    def to_frame(self, date: Hashable = None, series: Hashable = None) -> pd.DataFrame:
        """The changes, with their `weight` and `impact` on one target.

        By default that is the last date of the first series that has a target there.
        """
        target = self._target(date, series)
        return self.changes.assign(weight=self.weights[target], impact=self.impacts[target])

    def plot(
        self, ax: "Where" = None, *, date: Hashable = None, series: Hashable = None
    ) -> "Drawn":
        """Draw the ten largest impacts on one target as bars, and the sum of any others.

        `date` and `series` choose the target, as in `to_frame`.
        """
        from ssjax.figures.values import bars

        date, series = target = self._target(date, series)
        impacts = self.impacts[target].sort_values(key=abs, ascending=False)
        # An impact that should be zero comes out as rounding error.
        if not len(impacts := impacts[impacts.abs() > 1e-10 * impacts.abs().max()]):
            raise InputError(
                f"The new data leave {series} at {show(date)} as it was. Choose another target."
            )
        shown = {
            str(name) if pd.isna(when) else f"{name}, {show(when)}": impact
            for (when, name), impact in impacts.iloc[:_SHOWN].items()
        }
        if len(impacts) > _SHOWN:
            shown[f"{len(impacts) - _SHOWN} others"] = impacts.iloc[_SHOWN:].sum()
        move = f"from {self.before.at[target]:.4g} to {self.after.at[target]:.4g}"
        title = f"What moved {series} at {show(date)} {move}"
        return bars(list(shown), {"impact": np.array(list(shown.values()))}, title, ax)

    def _target(self, date: Any, series: Any) -> tuple[Any, Any]:
        chosen = self.impacts.columns
        if series is not None:
            chosen = chosen[chosen.get_level_values(1) == series]
        if len(chosen) and date is None:
            date = chosen[-1][0]
        dates = self.before.index
        if len(chosen) and date in dates:
            last = dates[np.arange(len(dates))[dates.get_loc(date)].max()]
            if len(chosen := chosen[chosen.get_level_values(0) == last]):
                return chosen[0]
        raise InputError(
            f"There is no estimate for date={date!r} and series={series!r}. Name a value that the "
            "earlier data lack, or ask news for more steps."
        )

    def _content(self) -> Content:
        facts = self.changes["kind"].value_counts().rename(str.capitalize).to_dict()
        if not self.impacts.size:
            return Content("News", facts or {"Changes": 0})
        date, series = self._target(None, None)
        facts |= {"Target": f"{series} at {show(date)}"}
        facts |= {"Before": self.before.at[date, series], "After": self.after.at[date, series]}
        table = self.to_frame().sort_values("impact", key=abs, ascending=False)[:_SHOWN]
        table = table.reset_index()
        table["date"] = ["" if pd.isna(each) else show(each) for each in table["date"]]
        caption = "The largest impacts" if len(self.changes) > _SHOWN else ""
        return Content("News", facts, [Table.from_columns(dict(table.items()), caption)])


@compiled
def _responses(model: LinearModel, sample: Sample, cells: Int[Array, " c"]) -> tuple[Array, Array]:
    """The smoothed series beside the states, and their derivatives by some cells of the data.

    The smoother is linear in the data, so all the cells share one recursion for the covariances.
    """
    require_compiling()
    system = model.system(sample.exog)

    def estimates(y: Array) -> Array:
        each = smoothed_moments(system, sample.replace(y=y), None, full_cov=False)
        return jnp.concatenate([each.interpolated, each.state_mean], axis=1)

    def along(cell: Array) -> tuple[Array, Array]:
        impulse = (jnp.arange(sample.y.size) == cell).reshape(sample.y.shape)
        return jax.jvp(estimates, (sample.y,), (impulse.astype(float),))

    return jax.vmap(along, out_axes=(None, 0))(cells)


class _Vintage(NamedTuple):
    """Estimates from one set of data, and the weight that each of some cells has in them."""

    estimates: Float[np.ndarray, "time columns"]
    weights: Float[np.ndarray, "cells time columns"]


def _smoothed(
    model: LinearModel, data: Observations, cells: Bool[np.ndarray, "time m"]
) -> _Vintage:
    linear, rows = LinearSample.concrete("news", model, data).with_room(), len(data.y)
    at, size = np.flatnonzero(cells), min(max(model.n_series, 8), 32)
    # Each date keeps several matrices of the series, so most of the padding is dropped.
    room, weights = -(-rows // 64) * 64, []
    sample = linear.sample.replace(y=linear.sample.y[:room], exog=linear.sample.exog[:room])
    for first in range(0, max(len(at), 1), size):
        chunk = at[first : first + size]
        padded = np.pad(chunk, (0, size - len(chunk)), constant_values=-1)
        estimates, each = _responses(model, sample, padded)
        weights.append(each[: len(chunk), :rows].copy())
    linear.check_finite(estimates[:rows, model.n_series :])
    return _Vintage(estimates[:rows], np.concatenate(weights))


def _later_data(model: Model, old: Observations, y: Any) -> tuple[Observations, int]:
    """The later data from the old data's first date on, and the row at which `y` begins."""
    by_name = model.n_series > 1 or isinstance(y, pd.DataFrame) and y.shape[1] > 1
    table, rows = as_table(y, "The new y", old.series_names if by_name else None), len(old.y)
    check_width(model, table.values.shape)
    if table.index is None or not old.is_labelled:
        if (added := len(table.values) - rows) < 0:
            raise InputError(
                f"The new y has {len(table.values)} rows, and the fit has {rows}. Without dates, "
                "give all the data from the first row on."
            )
        index = old.timeline.index.append(old.timeline.future(added))
        timeline = Timeline(index) if old.is_labelled else counter(len(index))
        return dataclasses.replace(old, y=observations(table.values).y, timeline=timeline), 0
    dates = old.timeline.index
    given = labels_like(table.index, dates)
    try:
        first = int((dates < given.min()).sum())
    except TypeError:
        raise InputError(
            f"The new y is indexed by {given.dtype}, and the fit by {dates.dtype}. Index it as the "
            "data of the fit were."
        ) from None
    whole = np.concatenate([old.y[:first], table.values])
    new = observations(pd.DataFrame(whole, dates[:first].append(given.rename(dates.name))))
    if not new.timeline.index[:rows].equals(dates):
        raise InputError(
            f"The new y runs from {show(given.min())} to {show(given.max())}, and the fit from "
            f"{show(dates[0])} to {show(dates[-1])}. Give data on the same calendar that begin no "
            "earlier and end no earlier."
        )
    return dataclasses.replace(old, y=new.y, timeline=new.timeline), first


def _later_inputs(
    model: Model, old: Observations, exog: Any, dates: pd.Index, first: int
) -> Float[np.ndarray, "time r"]:
    """The regressors on all the dates. Those of the fit's rows stay unless they are given."""
    inputs, rows = np.zeros((len(dates), old.exog.shape[1])), len(old.y)
    inputs[:rows] = old.exog
    if exog is None and len(dates) == rows:
        return inputs
    if (table := input_table(exog, model.input_names or (), "exog")) is None:
        return inputs
    if table.index is not None and old.is_labelled:
        at = rows_at(labels_like(table.index, dates), dates, "exog", np.arange(len(dates)) < rows)
        inputs[at >= 0] = table.values[at[at >= 0]]
    elif len(table.values) in (len(dates), len(dates) - first, len(dates) - rows):
        inputs[len(dates) - len(table.values) :] = table.values
    else:
        raise InputError(
            f"exog has {len(table.values)} rows. Give {len(dates) - first}: one for each row of "
            "the new y, and one for each step after it."
        )
    if not np.isfinite(inputs).all():
        raise InputError("exog holds NaN or infinity. Regressors must be known throughout.")
    return inputs


def news_of(model: Model, old: Observations, y: Data, exog: Data | None, steps: int) -> News:
    """The parts are taken in turn: regressors, withdrawn values, revised ones, and new ones."""
    model, width = linear_model(model, "news"), model.n_series
    check_steps(steps := whole_number(steps, "steps"))
    new, first = _later_data(model, old, y)
    dates = new.timeline.index
    dates = dates.append(with_open_days(new, exog).timeline.future(steps)) if steps else dates
    inputs = _later_inputs(model, old, exog, dates, first)
    earlier, later = (
        np.pad(each.y, ((0, len(dates) - len(each.y)), (0, 0)), constant_values=np.nan)
        for each in (old, new)
    )
    check_sample(model, len(dates), later)
    had, has = ~np.isnan(earlier), ~np.isnan(later)
    kinds = {"withdrawn": had & ~has, "revised": had & has & (earlier != later), "new": has & ~had}
    count = sum(int(each.sum()) for each in kinds.values())
    size = 4 * count * len(dates) * (width + outline_of(model).n_states)
    check_numbers(size, f"The impacts of {count:,} changes", "Take the changes in several parts.")

    def vintage(values: np.ndarray, cells: np.ndarray, exog: np.ndarray = inputs) -> _Vintage:
        return _smoothed(model, dataclasses.replace(new, y=values, exog=exog), cells)

    common = vintage(np.where(has, earlier, np.nan), kinds["revised"])
    start = vintage(earlier, kinds["withdrawn"]) if kinds["withdrawn"].any() else None
    end = vintage(later, kinds["new"])
    revisions = (later - earlier)[kinds["revised"]]
    revised = common.estimates + np.tensordot(revisions, common.weights, 1)
    # Withdrawing a value is the reverse of its arrival: it moves to what the rest predict.
    values = [common.estimates[:, :width], later, later]
    pairs = zip(kinds.values(), values, [earlier, earlier, revised[:, :width]], strict=True)
    value, expected = np.concatenate([[a[cells], b[cells]] for cells, a, b in pairs], axis=1)
    if np.isnan(value - expected).any():
        raise InputError(
            "The earlier data give no prediction of some of the changed values, as when a season "
            "was never observed, so they have no surprise. Use update for those first."
        )
    weights = np.concatenate([each.weights for each in (start, common, end) if each])
    row, column = np.concatenate([np.nonzero(cells) for cells in kinds.values()], axis=1)
    names = pd.Index(old.series_names or range(width))
    labels = pd.MultiIndex.from_arrays([dates[row], names[column]], names=["date", "series"])
    kind = np.repeat(list(kinds), [each.sum() for each in kinds.values()])
    columns = {"kind": kind, "value": value, "expected": expected, "surprise": value - expected}
    changes, impacts = pd.DataFrame(columns, labels), weights * (value - expected)[:, None, None]

    before = (start or common).estimates
    if (inputs[: len(old.y)] != old.exog).any():
        original = np.concatenate([old.exog, inputs[len(old.y) :]])
        moved, before = before, vintage(earlier, had & ~had, original).estimates
        impacts = np.concatenate([[moved - before], impacts])
        weights = np.concatenate([[np.full(before.shape, np.nan)], weights])
        changes = changes.reset_index().reindex(range(-1, len(changes)))
        changes = changes.astype({"series": object, "kind": object})
        changes.loc[-1, ["series", "kind"]] = "exog", "regressors"
        changes = changes.set_index(["date", "series"])
    row, column = np.nonzero(~(had & has))
    targets = pd.MultiIndex.from_arrays([dates[row], names[column]], names=["date", "series"])
    frames = [pd.DataFrame(e[:, :width], dates, names, copy=True) for e in (before, end.estimates)]
    frames += [pd.DataFrame(e[:, row, column], changes.index, targets) for e in (weights, impacts)]
    return News(changes, frames[0], frames[1], frames[2], frames[3], impacts[..., width:].copy())
