"""Estimates over time: states and signals, random paths, shocks, and past forecasts."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ssjax.core.errors import InputError
from ssjax.figures import canvas
from ssjax.figures.dates import Columns, default_names, positions
from ssjax.figures.types import Drawn, Selection, Where

_USUAL_STATES, _MOST_PATHS = 6, 50


def _with_bands(
    mean: Columns, variance: Any, wanted: list[int], level: Any, label: str, ax: Where
) -> np.ndarray:
    """A panel for each wanted column."""
    half = canvas.half_width(level) * np.sqrt(np.maximum(Columns.of_result(variance).values, 0))
    grid = canvas.grid_of(ax, len(wanted))
    for axes, at in zip(grid.flat, wanted, strict=True):
        x, centre = positions(axes, mean.index), mean.values[:, at]
        canvas.line(axes, x, centre, color="C0", label=label, zorder=3)
        if level is not None:
            ends = centre - half[:, at], centre + half[:, at]
            canvas.band(axes, x, *ends, 0.25, color="C0", label=canvas.percent(level))
        canvas.title(axes, mean.names[at])
    return grid


def states(result: Any, wanted: Selection, level: float | None, label: str, ax: Where) -> Drawn:
    """The filtered or smoothed states, left out where their variance is infinite."""
    values, index, names = Columns.of_result(result.state_mean)
    if not values.size:
        raise InputError("This model has no states to draw.")
    if not isinstance(result.state_mean, pd.DataFrame):
        names = [f"state {at}" for at in range(len(names))]
    cov = np.asarray(result.state_cov)
    mean = Columns(np.where(result.state_diffuse, np.nan, values), index, names)
    shown = canvas.chosen(wanted, names, "states")[: _USUAL_STATES if wanted is None else None]
    variance = np.diagonal(cov, axis1=1, axis2=2) if cov.ndim == 3 else cov
    grid = _with_bands(mean, variance, shown, level, label, ax)
    canvas.top_legend(grid[0, 0])
    return canvas.returned(grid)


def signal(
    mean: Any, variance: Any, data: Any, series: Selection, level: float | None, ax: Where
) -> Drawn:
    """A signal given all the data, over those `data` if they are on its scale."""
    columns = Columns.of_result(mean)
    wanted = canvas.chosen(series, columns.names)
    grid = _with_bands(columns, variance, wanted, level, "smoothed", ax)
    if data is not None:
        for axes, column in zip(grid.flat, Columns.of_result(data).values.T[wanted], strict=True):
            style = {"color": canvas.DATA, "markersize": 3, "label": "observed"}
            axes.plot(positions(axes, columns.index), column, ".", **style)
    canvas.top_legend(grid[0, 0])
    return canvas.returned(grid)


def _has_signal(noise: Any, data: Any) -> bool:
    """With no more noises than series, as in an ARIMA model, only the gaps are left to estimate."""
    return np.size(noise) > np.size(data)


def smoothed(
    result: Any, series: Selection, wanted: Selection, level: float | None, ax: Where
) -> Drawn:
    """The `wanted` states of a `Smoothed`, or without any its signal."""
    if wanted is not None:
        if series is not None:
            raise InputError("Both series and states were given. Draw one kind at a time.")
        return states(result, wanted, level, "smoothed", ax)
    if result.disaggregated is not None:
        return signal(result.disaggregated, result.disaggregated_var, None, series, level, ax)
    data = np.where(np.asarray(result.interpolated_var) == 0, result.interpolated, np.nan)
    if _has_signal(result.noise, data):
        return signal(result.signal, result.signal_var, data, series, level, ax)
    return signal(result.interpolated, result.interpolated_var, data, series, level, ax)


def draws(result: Any, series: Selection, ax: Where) -> Drawn:
    """Random paths of each series, as thin lines, under the mean of them all."""
    drawn = result.disaggregated
    if drawn is None:
        drawn = result.signal if _has_signal(result.noise, result.signal) else result.interpolated
    (values, index, names), has_paths = Columns.of_result(drawn), np.ndim(result.noise) == 3
    cube = values.reshape(len(values), np.shape(drawn)[1] if has_paths else 1, -1)
    names = default_names(cube.shape[2]) if has_paths else names
    wanted, shown = canvas.chosen(series, names), min(cube.shape[1], _MOST_PATHS)
    grid = canvas.grid_of(ax, len(wanted))
    for axes, at in zip(grid.flat, wanted, strict=True):
        x = positions(axes, index)
        axes.plot(x, cube[:, :shown, at], color="C0", linewidth=0.7, alpha=shown**-0.4)
        if shown > 1:
            label = f"mean of {cube.shape[1]} draws"
            canvas.line(axes, x, cube[..., at].mean(axis=1), color=canvas.DATA, label=label)
        canvas.title(axes, names[at])
    canvas.top_legend(grid[0, 0])
    return canvas.returned(grid)


def shocks(result: Any, threshold: float, series: Selection, ax: Where) -> Drawn:
    """A row of t-ratios for each kind of shock, and a column for each series."""
    if not (isinstance(threshold, int | float | np.number) and threshold >= 0):
        raise InputError(f"threshold is {threshold!r}. Give a t-ratio, such as 3.0.")
    kinds = {
        "Additive outliers": Columns.of_result(result.additive.tvalues),
        "Level shifts": Columns.of_result(result.level.tvalues),
    }
    _, index, names = next(iter(kinds.values()))
    wanted = canvas.chosen(series, names)
    grid = canvas.panels(ax, len(kinds), len(wanted))
    for row, (kind, each) in zip(grid, kinds.items(), strict=True):
        for axes, at in zip(row, wanted, strict=True):
            x, values = positions(axes, index), each.values[:, at]
            canvas.line(axes, x, values, color="C0", linewidth=0.9)
            is_large = abs(values) >= threshold
            axes.plot(x[is_large], values[is_large], "o", color="C3", markersize=4)
            canvas.guides(axes, threshold)
            canvas.title(axes, kind if names[at] is None else f"{kind} in {names[at]}")
        row[0].set_ylabel("t-ratio")
    return canvas.returned(grid)


def past_forecasts(
    data: Columns,
    targets: Int[np.ndarray, "origins steps"],
    curves: Float[np.ndarray, "curve origins steps m"],
    level: float | None,
    label: str,
    series: Selection,
    ax: Where,
) -> Drawn:
    """The data under forecasts of the rows `targets`. `curves` has the mean, then any interval.

    One step from each origin is one line. Several steps are a line for each origin.
    """
    wanted, is_one_line = canvas.chosen(series, data.names), targets.shape[1] == 1
    # The data go back as far before the first forecast as the forecasts go on after it.
    first = max(targets.min() - max(int(np.ptp(targets)), 24), 0)
    grid = canvas.grid_of(ax, len(wanted), height=2.2)
    for axes, at in zip(grid.flat, wanted, strict=True):
        x = positions(axes, data.index)
        style: dict[str, Any] = {"color": canvas.DATA, "label": "observed", "zorder": 3}
        canvas.line(axes, x[first:], data.values[first:, at], linewidth=1, **style)
        own = curves[..., at]
        runs = (targets.T, own.mT) if is_one_line else (targets, own)
        is_crowded = len(np.unique(targets)) < targets.size
        for rows, (mean, *ends) in zip(runs[0], runs[1].swapaxes(0, 1), strict=True):
            style = {"linewidth": 0.8, "alpha": 0.6} if is_crowded else {"linewidth": 1.5}
            canvas.line(axes, x[rows], mean, color="C0", label=label, **style)
            if level is not None and not is_crowded:
                canvas.band(axes, x[rows], *ends, color="C0", label=canvas.percent(level))
        canvas.title(axes, data.names[at])
    canvas.top_legend(grid[0, 0])
    return canvas.returned(grid)
