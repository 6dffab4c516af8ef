"""The probabilities of regimes."""

from typing import Any

import numpy as np
import pandas as pd

from ssjax.core.errors import InputError
from ssjax.figures import canvas
from ssjax.figures.dates import Columns, positions
from ssjax.figures.types import Drawn, Fit, Regimes, Where
from ssjax.plot._data import columns_of
from ssjax.series.observations import KeepsData, data_of
from ssjax.series.types import Data
from ssjax.stats._input import index_of


def regimes(
    result: Fit | Regimes, y: Data | None = None, *, filtered: bool = False, ax: Where = None
) -> Drawn:
    """The data, shaded by the most probable regime, over a panel of each regime's probability.

    Args:
        result: the `Fit` of a switching model, or the result of `regimes`.
        y: a series for the top panel. By default it is a fit's data; with neither, there is none.
        filtered: add the probabilities given the past alone to those given the whole sample.
    """
    data = None if y is None else columns_of(y)
    if data is None and isinstance(result, KeepsData):
        fitted = data_of(result)
        data = Columns(fitted.y, fitted.timeline.index, list(fitted.series_names or [None]))
    if isinstance(result, Fit):
        result = result.regimes()
    if not isinstance(result, Regimes):
        raise canvas.wrong_type("regimes", result, "a Fit, or the result of sj.regimes")
    smoothed, index, _ = Columns.of_result(result.smoothed)
    if data is not None:
        is_labelled = isinstance(result.smoothed, pd.DataFrame)
        has_labels = y is not None and index_of(y) is not None
        values = _lined_up(data, index, is_labelled and has_labels)
        index = index if is_labelled else data.index
    count = smoothed.shape[1]
    grid = canvas.panels(ax, count + (data is not None), height=1.6)
    if data is not None:
        top = grid[0, 0]
        x = positions(top, index)
        canvas.line(top, x, values, color=canvas.DATA, linewidth=0.9)
        _shade(top, x, smoothed.argmax(axis=1), count)
        canvas.title(top, data.names[0])
    for regime, axes in enumerate(grid[-count:, 0]):
        x, color = positions(axes, index), f"C{regime}"
        canvas.line(axes, x, smoothed[:, regime], color=color, label="smoothed")
        axes.fill_between(x, 0, smoothed[:, regime], color=color, alpha=0.25, linewidth=0)
        if filtered:
            past = np.asarray(result.filtered)[:, regime]
            canvas.line(axes, x, past, color=canvas.DATA, linewidth=0.6, label="filtered")
        axes.set_ylim(-0.03, 1.4 if filtered else 1.05)
        axes.set_yticks([0, 0.5, 1])
        axes.set_ylabel(f"P(regime {regime})")
    canvas.legend(grid[-count, 0], least=2)
    return canvas.returned(grid)


def _lined_up(data: Columns, index: pd.Index, by_label: bool) -> np.ndarray:
    if len(data.names) != 1:
        raise InputError(f"y has {len(data.names)} columns, but one is needed. Select one.")
    if by_label and not data.index.equals(index):
        if not data.index.is_unique or ((rows := data.index.get_indexer(index)) < 0).all():
            raise InputError(
                f"y needs one row for some of the labels from {index[0]} to {index[-1]}. Index it "
                "like the data, or pass an array to match it by position."
            )
        return np.where(rows < 0, np.nan, data.values[rows, 0])
    if len(data.values) != len(index):
        raise InputError(
            f"y has {len(data.values)} rows and the regimes have {len(index)}. Pass the same dates."
        )
    return data.values[:, 0]


def _shade(ax: Any, x: np.ndarray, likeliest: np.ndarray, count: int) -> None:
    """Colour each spell, from halfway before its first date to halfway after its last."""
    at = np.asarray(ax.convert_xunits(x), dtype=float)
    edges = np.r_[at[0], (at[1:] + at[:-1]) / 2, at[-1]]
    starts = np.flatnonzero(np.diff(likeliest, prepend=-1))
    spans = np.column_stack([edges[starts], np.diff(edges[np.r_[starts, len(at)]])])
    style = {"alpha": 0.2, "linewidth": 0, "transform": ax.get_xaxis_transform()}
    limits = ax.get_ylim()
    for regime in range(count):
        ax.broken_barh(spans[likeliest[starts] == regime], (0, 1), color=f"C{regime}", **style)
    ax.set_ylim(limits)
