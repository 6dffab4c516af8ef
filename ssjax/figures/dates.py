"""Series as columns of numbers, and their labels as positions on an axis."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from ssjax.figures.canvas import whole_ticks

_UNITS = {"days": 86400.0, "hours": 3600.0, "minutes": 60.0, "seconds": 1.0}


class Columns(NamedTuple):
    """Values by time and series. A lone series with no name has the name None."""

    values: Float[np.ndarray, "time series"]
    index: pd.Index
    names: list[Any]

    @staticmethod
    def of_result(part: Any) -> "Columns":
        """A field of a result, which may be infinite."""
        values = np.asarray(part, dtype=float).reshape(len(part), -1)
        if isinstance(part, pd.DataFrame):
            return Columns(values, part.index, list(part.columns))
        if isinstance(part, pd.Series):
            return Columns(values, part.index, [part.name])
        return Columns(values, pd.RangeIndex(len(values)), default_names(values.shape[1]))


def default_names(count: int) -> list[Any]:
    return [None] if count == 1 else [f"y{at + 1}" for at in range(count)]


def kind_of(index: pd.Index) -> str:
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return "dates"
    if isinstance(index, pd.TimedeltaIndex):
        return "durations"
    return "numbers" if index.dtype.kind in "iuf" and index.is_monotonic_increasing else "names"


def positions(ax: Any, index: pd.Index) -> np.ndarray:
    """Where each label goes on the x axis, which gets ticks to suit unless it is already in use."""
    kind, fresh = kind_of(index), not (ax.has_data() or ax.xaxis.have_units())
    if kind == "dates":
        return _dates(ax, index, fresh)
    if kind == "durations":
        seconds = index.total_seconds().to_numpy()
        unit = next((u for u, size in _UNITS.items() if abs(seconds).max() >= 3 * size), "seconds")
        if ax.get_subplotspec() is None or ax.get_subplotspec().is_last_row():
            ax.set_xlabel(unit)
        return seconds / _UNITS[unit]
    if fresh and index.dtype.kind != "f":
        whole_ticks(ax)
    if kind == "numbers":
        return index.to_numpy(dtype=float)
    if fresh:
        ax.xaxis.set_major_formatter(lambda x, _: _tick_name(index, x))
    return np.arange(len(index), dtype=float)


def _tick_name(index: pd.Index, x: float) -> str:
    return str(index[int(x)]).replace("$", r"\$") if x % 1 == 0 and 0 <= x < len(index) else ""


def _dates(ax: Any, index: pd.Index, fresh: bool) -> np.ndarray:
    from matplotlib import dates

    zone = getattr(index, "tz", None)
    if (frequency := getattr(ax, "freq", None)) is not None:
        # pandas has drawn here, and its x axis counts periods. It also fixed the limits.
        ax.set_autoscalex_on(True)
        if isinstance(index, pd.PeriodIndex):
            return index.asfreq(frequency, "start").asi8
        return index.tz_localize(None).to_period(frequency).asi8
    if isinstance(index, pd.PeriodIndex):
        # Microseconds reach the years that nanosecond timestamps do not.
        x = index.asfreq("us", "start").asi8.astype("datetime64[us]")
    else:
        x = (index if zone is None else index.tz_convert(None)).to_numpy()
    if fresh:
        ax.xaxis_date(zone)
        inches = ax.bbox.width / ax.figure.dpi
        locator = dates.AutoDateLocator(zone, minticks=2, maxticks=max(int(1.6 * inches), 6))
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))
    return x


def joined(past: pd.Index, future: pd.Index) -> pd.Index:
    """The labels of a sample and of the steps after it; row numbers if they do not follow on."""
    if not len(past):
        return future
    if kind_of(past) == kind_of(future) != "names" and past[-1] < future[0]:
        return past.append(future)
    return pd.RangeIndex(len(past) + len(future))
