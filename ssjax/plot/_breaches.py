"""A value at risk beside the returns."""

from typing import Protocol, runtime_checkable

import pandas as pd

from ssjax.figures import canvas
from ssjax.figures.dates import positions
from ssjax.figures.types import Drawn, Where


@runtime_checkable
class RiskBacktest(Protocol):
    @property
    def level(self) -> float: ...
    def to_frame(self) -> pd.DataFrame: ...


def breaches(result: RiskBacktest, *, ax: Where = None) -> Drawn:
    """The returns, the value at risk and expected shortfall below zero, and a dot on each breach.

    Args:
        result: the result of `backtest(...).risk()`.
    """
    if not isinstance(result, RiskBacktest) or "breach" not in (frame := result.to_frame()):
        raise canvas.wrong_type("breaches", result, "the result of backtest(...).risk()")
    axes = canvas.panels(ax, 1, height=3.2)[0, 0]
    dates, (actual, limit, shortfall, hits) = positions(axes, frame.index), frame.to_numpy(float).T
    canvas.line(axes, dates, actual, color="0.7", linewidth=0.6, label="return")
    canvas.line(axes, dates, -limit, color="C0", label="value at risk")
    canvas.line(axes, dates, -shortfall, color="C1", linewidth=0.7, label="expected shortfall")
    axes.plot(dates[hits > 0], actual[hits > 0], "o", color="C3", markersize=4, label="breach")
    canvas.top_legend(axes)
    canvas.title(axes, f"Breaches of the {canvas.percent(result.level)} value at risk")
    return axes
