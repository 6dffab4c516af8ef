"""The row that a caller means by a date or a position, within a sample or after it."""

import datetime
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from ssjax.core.errors import InputError
from ssjax.series.calendars.dates import DATED, Timeline, show

When: TypeAlias = int | float | str | datetime.date | np.datetime64 | pd.Period | pd.Timedelta
"""A date, its text, or a position."""


def is_position(when: Any, index: pd.Index) -> bool:
    """Whole numbers are, but for those among labels such as years, which no row could be at."""
    if isinstance(when, bool) or not isinstance(when, int | np.integer):
        return False
    return not (index.dtype.kind in "iuf" and len(index) <= index[0] <= when)


def _as_label(when: Any, index: pd.Index) -> Any:
    if isinstance(when, bool | np.bool_) or not pd.api.types.is_scalar(when) or pd.isna(when):
        raise TypeError
    if not isinstance(index, DATED):
        # Decimal years that were carried forward differ from written ones by rounding.
        return round(float(when), 9) if index.dtype.kind in "iuf" else when
    if isinstance(when, pd.Period):
        return when
    if isinstance(when, datetime.date | np.datetime64):
        stamp, zone = pd.Timestamp(when), getattr(index, "tz", None)
        return stamp.tz_localize(zone) if stamp.tz is None else stamp
    return when


def _bound(index: pd.Index, label: Any, side: str) -> int:
    """How many rows come before the label, or with "right" before its end."""
    if isinstance(label, pd.Period) and getattr(index, "freq", None) != label.freq:
        label = _as_label(label.start_time if side == "left" else label.end_time.floor("s"), index)
    if index.dtype.kind == "f":
        index = pd.Index(np.round(index.to_numpy(), 9))
    return int(index.get_slice_bound(label, side))


def row_of(when: Any, timeline: Timeline, name: str, side: Literal["left", "right"]) -> int:
    """The first row from `when` on or, for the "right" side, the last row up to it.

    So text such as "1960" stands for the whole of that year, as it does in a slice of pandas.

    >>> import pandas as pd
    >>> months = Timeline(pd.period_range("1959-01", periods=12, freq="M"))
    >>> row_of("1960", months, "start", "left"), row_of("1960", months, "end", "right")
    (12, 23)
    """
    index = timeline.index
    span = f"The sample has {len(index)} rows, from {show(index[0])} to {show(index[-1])}."
    if is_position(when, index):
        if when < -len(index):
            raise InputError(f"{name} is {when}, which is before the first row. {span}")
        return int(when + len(index) * (when < 0))
    try:
        label, steps = _as_label(when, index), 0
        if not isinstance(index, DATED) and index.dtype.kind not in "iuf":
            return int(index.get_loc(label))
        # A label may span several rows, so the dates go on until one is past it.
        while _bound(index, label, side) == len(index):
            steps = 2 * steps + 16
            index = timeline.index.append(timeline.future(steps, quietly=True))
        is_early, row = not _bound(index, label, "right"), _bound(index, label, side)
    except InputError:
        raise
    except (TypeError, ValueError, KeyError, OverflowError):
        raise InputError(
            f"{name} is {when!r}. Give a position, or a label like those of the data. {span}"
        ) from None
    if is_early:
        raise InputError(f"{name} is {when!r}, which is before the first row. {span}")
    return row - (side == "right")
