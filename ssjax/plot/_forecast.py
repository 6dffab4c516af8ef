"""The fan chart."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from ssjax.core.errors import InputError
from ssjax.figures import canvas
from ssjax.figures.dates import Columns, default_names, joined, positions
from ssjax.figures.types import Drawn, Forecast, Predictions, Selection, Where
from ssjax.plot._data import columns_of
from ssjax.series.panel import KeepsPanel, history_of, panel_of
from ssjax.series.types import Data
from ssjax.stats._input import as_count, as_level

if TYPE_CHECKING:
    from matplotlib.typing import ColorType

_USUAL_MEMBERS = 6
_TINT = 0.2


class _Fan(NamedTuple):
    """One panel. `curves` holds the point forecast, then each interval's lower and upper end.

    Predictions within a sample have its data at their first steps `during`, and use none from the
    step `origin` on.
    """

    name: Any
    variable: Any
    past: Float[np.ndarray, " time"]
    index: pd.Index
    curves: Float[np.ndarray, "curve steps"]
    during: Float[np.ndarray, " rows"] = np.zeros(0)
    origin: int = 0


def forecast(
    result: Forecast,
    *,
    level: float | Sequence[float] | None = (0.5, 0.8, 0.95),
    history: int | None = None,
    series: Selection = None,
    actual: Data | None = None,
    color: "ColorType" = "C0",
    label: str | None = None,
    ax: Where = None,
) -> Drawn:
    """The end of the data, the point forecasts and a fan of intervals; a panel for each series.

    Args:
        result: a `Forecast`, of one fit or of a batch, back-transformed or not. That of
            `Fit.predict` is drawn over the data, with a dotted line where it turns dynamic.
        level: the probability of each interval, or None for no fan.
        history: the rows of earlier data to show; by default 12 for each step, and at least 100.
            For `Fit.predict` it is half as many as are predicted, and at least 24.
        series: the names or positions to draw. For a batch they are ids, by default the first six.
        actual: what came to pass, drawn as dots. It is matched by date and name if it has them.
        color, label: those of the point forecasts, to tell apart two that share an axes.

    >>> from matplotlib.figure import Figure
    >>> ahead = sj.Forecast(np.array([3.0, 4.0]), np.ones(2), np.ones((2, 1, 1)), np.arange(3.0))
    >>> ax = sj.plot.forecast(ahead, level=0.9, ax=Figure().subplots())
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['observed', 'mean', '90%']
    """
    if not isinstance(result, Forecast):
        raise canvas.wrong_type("forecast", result, "a Forecast, such as fit.forecast(12)")
    levels = [] if level is None else sorted(map(as_level, np.ravel(level).tolist()))
    steps, _, width = np.shape(result.cov)[-3:]
    usual = max(steps // 2, 24) if isinstance(result, Predictions) else max(12 * steps, 100)
    rows = usual if history is None else as_count(history, "history")
    parts = [result.mean, *(end for each in levels for end in result.interval(each))]
    curves = np.array([np.asarray(part, float).reshape(-1, steps, width) for part in parts])
    is_batch = np.ndim(result.cov) > 3
    fans = list(_members(result, curves, series) if is_batch else _fans(result, curves, series))
    outcomes = [None if actual is None else _outcome(actual, fan, fans) for fan in fans]

    columns = width if is_batch and width > 1 else 2 if len(fans) > 3 and len(fans) % 2 == 0 else 1
    grid = canvas.panels(ax, len(fans) // columns, columns, share_x=not is_batch)
    for axes, fan, outcome in zip(grid.flat, fans, outcomes, strict=True):
        _draw(axes, fan, rows, levels, outcome, {"color": color, "label": label or result.point})
    _legend(grid[0, 0], levels)
    return canvas.returned(grid)


def _fans(result: Forecast, curves: np.ndarray, series: Any) -> Iterator[_Fan]:
    mean = Columns.of_result(result.mean)
    is_labelled = isinstance(result.mean, pd.Series | pd.DataFrame)
    labels, during, origin = mean.index, mean.values[:0], 0
    if result.history is None:
        past, index = mean.values[:0], mean.index if is_labelled else mean.index + 1
    else:
        past, index, _ = Columns.of_result(result.history)
        if isinstance(result, Predictions):
            start, origin = result.start, result.origin - result.start
            past, during, index = past[:start], past[start : start + len(labels)], index[:start]
            labels = labels if is_labelled else labels + start
        index = joined(index, labels)
    for at in canvas.chosen(series, mean.names):
        name, own = mean.names[at], curves[:, 0, :, at]
        yield _Fan(name, name, past[:, at], index, own, during[:, at], origin)


def _members(result: Forecast, curves: np.ndarray, series: Any) -> Iterator[_Fan]:
    """The panels of a batch: that of `fit_many`, or one made by `vmap`."""
    _, count, steps, width = curves.shape
    panel = panel_of(result) if isinstance(result, KeepsPanel) else None
    ids = range(count) if panel is None else panel.ids
    variables = default_names(width) if panel is None else panel.variables
    wanted = canvas.chosen(series, ids)[: _USUAL_MEMBERS if series is None else None]
    for at in wanted:
        past, index = np.empty((0, width)), pd.RangeIndex(1, steps + 1)
        if isinstance(result, KeepsPanel) and at not in panel_of(result).problems:
            data = history_of(result, at)
            past = data.y
            index = joined(data.timeline.index, data.timeline.future(steps))
        elif result.history is not None:
            past = np.asarray(result.history, float).reshape(count, -1, width)[at]
            index = pd.RangeIndex(len(past) + steps)
        name = f"series {at}" if ids[at] == at else ids[at]
        place = f" ({at + 1} of {count})" if series is None and len(wanted) < count else ""
        for column, variable in enumerate(variables):
            heading = f"{name}: {variable}{place}" if width > 1 else f"{name}{place}"
            key = variable if width > 1 else ids[at]
            yield _Fan(heading, key, past[:, column], index, curves[:, at, :, column])


def _outcome(actual: Data, fan: _Fan, fans: list[_Fan]) -> Float[np.ndarray, " steps"]:
    """The actual values of one panel, at its steps."""
    values, index, names = columns_of(actual, "actual")
    future, wanted = fan.index[len(fan.past) :], [each.variable for each in fans]
    is_named = hasattr(actual, "columns") and len(names) + len(fans) > 2
    spelt = [str(name) for name in names]
    if len(set(wanted)) < len(wanted):
        raise InputError("actual cannot serve several members of this batch. Choose one: series=.")
    if is_named and str(fan.variable) in spelt:
        column = values[:, spelt.index(str(fan.variable))]
    elif not is_named and len(names) == len(fans):
        column = values[:, wanted.index(fan.variable)]
    else:
        raise InputError(f"actual has the columns {names}, and the plot needs {wanted}.")
    if isinstance(actual, pd.Series | pd.DataFrame):
        if not index.is_unique or ((rows := index.get_indexer(future)) < 0).all():
            raise InputError(
                f"actual needs one row for some of the labels from {future[0]} to {future[-1]}. "
                "Index it like the forecast, or pass an array to match it by position."
            )
        return np.where(rows < 0, np.nan, column[rows])
    if len(column) > len(future):
        raise InputError(
            f"actual has {len(column)} rows for {len(future)} steps. Start it at the first step, "
            "and end it by the last."
        )
    return np.r_[column, np.full(len(future) - len(column), np.nan)]


def _draw(
    ax: Any,
    fan: _Fan,
    rows: int,
    levels: list[float],
    outcome: np.ndarray | None,
    style: dict[str, Any],
) -> None:
    first = max(len(fan.past) - rows, 0)
    past, (centre, *ends) = fan.past[first:], fan.curves
    before, after = np.split(positions(ax, fan.index[first:]), [len(past)])
    if len(fan.during):
        seen = np.r_[past, fan.during]
        x = np.r_[before, after][: len(seen)]
        width = 1 if len(seen) <= 300 else 0.5
        canvas.line(ax, x, seen, color=canvas.DATA, linewidth=width, label="observed", zorder=3)
        if 0 < fan.origin < len(after):
            ax.axvline(after[fan.origin - 1], color=canvas.GUIDE, linewidth=1, linestyle=":")
    elif len(past):
        canvas.line(ax, before, past, color=canvas.DATA, label="observed")
        link = np.array([before[-1], after[0]]), [past[-1], centre[0]]
        ax.plot(*link, color=style["color"], linewidth=1, linestyle=":")
    canvas.line(ax, after, centre, linewidth=1.6, **style)
    if outcome is not None:
        ax.plot(after, outcome, "o", color="C3", markersize=3, label="actual")
    if np.isnan(centre).all():
        ax.text(0.5, 0.5, "no forecast", ha="center", va="center", transform=ax.transAxes)
    else:
        limits = _within_view(ax, np.reshape(ends, (-1, 2, len(after))), centre)
        for at, (lower, upper) in enumerate(limits):
            name = canvas.percent(levels[at])
            canvas.band(ax, after, lower, upper, _TINT, color=style["color"], label=name)
    canvas.title(ax, fan.name)


def _legend(ax: Any, levels: list[float]) -> None:
    """The bands lie over one another, so each swatch gets the shade that its band shows."""
    if box := canvas.legend(ax):
        canvas.headroom(ax)
        depth = {canvas.percent(each): len(levels) - at for at, each in enumerate(levels)}
        for swatch, text in zip(box.legend_handles, box.get_texts(), strict=True):
            if text.get_text() in depth:
                swatch.set_alpha(1 - (1 - _TINT) ** depth[text.get_text()])


def _within_view(ax: Any, limits: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Intervals with an infinite end, as a Box-Cox power can give, run off the edge of the axes."""
    limits = np.where(np.isfinite(centre), limits, np.nan)
    if not np.isinf(limits).any():
        return limits
    shown = np.r_[limits[np.isfinite(limits)], ax.get_ylim()]
    bottom, top = shown.min() - 0.05 * np.ptp(shown), shown.max() + 0.05 * np.ptp(shown)
    ax.set_ylim(bottom, top)
    return np.clip(limits, bottom, top)
