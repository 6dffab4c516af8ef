"""Conditional standard deviations and correlations."""

from itertools import combinations

import numpy as np
import pandas as pd

from ssjax.core.errors import InputError
from ssjax.figures import canvas
from ssjax.figures.dates import Columns, joined, positions
from ssjax.figures.types import Drawn, Fit, Selection, Volatility, Where
from ssjax.stats._input import as_count


def volatility(
    result: Fit | Volatility,
    *,
    history: int | None = None,
    series: Selection = None,
    ax: Where = None,
) -> Drawn:
    """The conditional standard deviation, and any forecast of it; a panel for each series.

    Behind it are the sizes of the errors, recovered from the standardised ones.

    Args:
        result: the `Fit` of a volatility model, or the result of `volatility`, such as
            `fit.volatility(20)` for a forecast of 20 steps.
        history: the rows of the sample to show; by default all.
        series: the names or positions to draw.
    """
    result, std, index, first = _read(result, history, "volatility")
    wanted, sizes = canvas.chosen(series, std.names), abs(_errors(result))
    ahead = None if result.forecast is None else Columns.of_result(result.forecast.std).values
    grid = canvas.panels(ax, len(wanted))
    for axes, at in zip(grid.flat, wanted, strict=True):
        before, after = np.split(positions(axes, index[first:]), [len(sizes) - first])
        canvas.line(axes, before, sizes[first:, at], color="0.78", linewidth=0.6, label="|error|")
        canvas.line(axes, before, std.values[first:, at], color="C0", label="standard deviation")
        if ahead is not None:
            canvas.line(axes, after, ahead[:, at], color="C1", linewidth=1.6, label="forecast")
        if axes is grid[0, 0]:
            canvas.top_legend(axes)
        axes.set_ylim(bottom=0)
        canvas.title(axes, std.names[at])
    return canvas.returned(grid)


def correlations(
    result: Fit | Volatility,
    *,
    history: int | None = None,
    series: Selection = None,
    ax: Where = None,
) -> Drawn:
    """The conditional correlation of each pair of series, and its forecast if there is one.

    The arguments are those of `volatility`. There is a panel for each pair among `series`.
    """
    result, std, index, first = _read(result, history, "correlations")
    pairs = list(combinations(canvas.chosen(series, std.names), 2))
    if not pairs:
        raise InputError(
            "A correlation needs two series. Fit a VectorGARCH, and choose two or more."
        )
    grid = canvas.grid_of(ax, len(pairs))
    for axes, (i, j) in zip(grid.flat, pairs, strict=True):
        before, after = np.split(positions(axes, index[first:]), [len(std.values) - first])
        past = np.asarray(result.correlation)[first:, i, j]
        canvas.line(axes, before, past, color="C0", linewidth=1, label="correlation")
        if result.forecast is not None:
            ahead = np.asarray(result.forecast.correlation)[:, i, j]
            canvas.line(axes, after, ahead, color="C1", linewidth=1.6, label="forecast")
        # A least height keeps a constant correlation's rounding errors from filling the panel.
        axes.update_datalim([(0, np.nanmean(past) + side) for side in (-0.1, 0.1)], updatex=False)
        axes.autoscale_view()
        if np.prod(axes.get_ylim()) < 0:
            canvas.zero_line(axes)
        canvas.title(axes, f"Correlation of {std.names[i]} and {std.names[j]}")
    canvas.legend(grid[0, 0], least=2)
    return canvas.returned(grid)


def _read(
    result: Fit | Volatility, history: int | None, procedure: str
) -> tuple[Volatility, Columns, pd.Index, int]:
    """The volatilities, their standard deviations, all their labels and the first row to draw."""
    if isinstance(result, Fit):
        result = result.volatility()
    if not isinstance(result, Volatility):
        raise canvas.wrong_type(procedure, result, "a Fit, or the result of sj.volatility")
    std = Columns.of_result(result.std)
    index, rows = std.index, len(std.index)
    if result.forecast is not None:
        index = joined(index, Columns.of_result(result.forecast.std).index)
    first = 0 if history is None else max(rows - as_count(history, "history", 1), 0)
    return result, std, index, first


def _errors(result: Volatility) -> np.ndarray:
    """Undo the standardisation, which used the Cholesky factor of what each row observed."""
    errors, cov = Columns.of_result(result.standardized).values, np.asarray(result.cov)
    seen = ~np.isnan(errors)
    both = seen[:, :, None] & seen[:, None, :] & np.isfinite(cov)
    factor = np.linalg.cholesky(np.where(both, cov, np.eye(errors.shape[1])))
    return np.where(seen, np.einsum("tij,tj->ti", factor, np.nan_to_num(errors)), np.nan)
