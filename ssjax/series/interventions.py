"""Inputs for intervention analysis (Box and Tiao 1975)."""

from typing import Any

import numpy as np
import pandas as pd

from ssjax.core.arguments import whole_number
from ssjax.core.errors import InputError, warn
from ssjax.core.limits import check_numbers, check_steps
from ssjax.series.calendars.dates import (
    Timeline,
    arrange,
    as_time_index,
    is_time,
    labels_like,
    show,
)
from ssjax.series.calendars.zones import local_dates, wall_clock
from ssjax.series.types import Data, Label, Labelled


def step(y: Data | int, at: Label, *, steps: int = 0, name: str = "step") -> Labelled:
    """An input that is 0 before `at` and 1 from then on.

    Args:
        y: the series, its index, or its length. A pandas object gives a Series with its labels,
            and with any skipped date that `fit` would insert.
        at: a label, such as "1983-02"; or a position from 0, if there are no labels. A date that
            falls between two labels means the later one. A time that the clocks repeat means the
            first, unless it has an offset, as in "2024-10-27 02:00+01:00".
        steps: further rows after the sample, so that the same input serves for a forecast.

    >>> import ssjax as sj
    >>> sj.step(4, 2).tolist()
    [0.0, 0.0, 1.0, 1.0]
    """
    index, position = _located(y, at, steps, exact=False)
    return _marked(slice(position, None), index, y, name)


def pulse(y: Data | int, at: Label, *, steps: int = 0, name: str = "pulse") -> Labelled:
    """An input that is 1 at `at` and 0 elsewhere. The arguments are those of `step`.

    Here `at` must be one of the labels, or a text such as "1983-02" that covers exactly one.

    >>> import ssjax as sj
    >>> sj.pulse(sj.datasets.load("nile")["flow"], "1913").sum().item()
    1.0
    """
    index, position = _located(y, at, steps, exact=True)
    return _marked(slice(position, position + 1), index, y, name)


def _has_labels(y: Any) -> bool:
    return isinstance(y, pd.Series | pd.DataFrame | pd.Index)


def _marked(rows: slice, index: pd.Index, y: Any, name: str) -> Any:
    marks = np.zeros(len(index))
    marks[rows] = 1.0
    return pd.Series(marks, index, name=name) if _has_labels(y) else marks


def _located(y: Any, at: Any, steps: int, exact: bool) -> tuple[pd.Index, int]:
    """The labels of the sample and of the further rows, and where `at` stands among them."""
    check_steps(steps := whole_number(steps, "steps"))
    if _has_labels(y):
        index = _rows(y if isinstance(y, pd.Index) else y.index, steps)
    else:
        length = len(y) if np.ndim(y) else whole_number(y, "The length", 1)
        check_numbers(length + steps, "The input", "Pass the series or its length.")
        index = pd.RangeIndex(length + steps)
    if not len(index):
        raise InputError("y is empty. Pass the series, its index or its length.")
    label = at
    if isinstance(at, int | np.integer) and index.dtype.kind not in "iuf":
        label = labels_like(pd.Index([at]), index)[0]
        if not isinstance(label, pd.Timestamp):
            raise InputError(
                f"at is {at}, but the rows have dates. Give one, such as '{show(index[0])}'."
            )
    try:
        first, last = _span(index, label)
    except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
        first = last = 0
    if at is None or last == 0 or first == len(index) or (exact and last - first != 1):
        raise InputError(
            f"at is {at!r}, which is not {'one of' if exact else 'among'} the rows "
            f"{show(index[0])} to {show(index[-1])}. Give a label in that range; for a later one, "
            "add rows with steps=."
        )
    return index, int(first)


def _rows(labels: pd.Index, steps: int) -> pd.Index:
    """The rows that a fit would have, and `steps` more."""
    index = as_time_index(labels)
    if not len(index) or not (steps or (is_time(index) and index.is_unique and not index.hasnans)):
        return index.sort_values()
    plan = arrange(index)
    if steps or len(plan.timeline) > len(index):
        for notice in plan.notices:
            warn(notice)
    index = plan.timeline.index
    return index.append(Timeline(index).future(steps)) if steps else index


def _span(index: pd.Index, at: Any) -> tuple[int, int]:
    """The first row that `at` covers, and the row after the last."""
    if not isinstance(index, pd.DatetimeIndex):
        return index.slice_locs(at, at)
    stamp = pd.Timestamp(at)
    if stamp is pd.NaT:
        return 0, 0
    if stamp.tz is not None:
        return index.slice_locs(stamp, stamp)
    # A time that is a label as it stands needs no guess about the zone.
    if stamp != stamp.normalize() and stamp in index.tz_localize(None):
        return _on_wall(index, at, stamp)
    local, assumption = local_dates(index)
    if assumption:
        warn(assumption)
    return _on_wall(local, at, stamp)


def _on_wall(index: pd.DatetimeIndex, at: Any, stamp: pd.Timestamp) -> tuple[int, int]:
    """A time with no zone is what the clocks showed, which they may have skipped or repeated."""
    wall = wall_clock(index)
    # The second pass through a repeated hour is held at the end of the first.
    passed = np.maximum.accumulate(wall)
    label = at if isinstance(at, str) else stamp
    first, last = pd.DatetimeIndex(passed).slice_locs(label, label)
    is_repeat = np.r_[False, wall[1:] <= passed[:-1]] & index.is_unique
    if last > first + 1 and is_repeat[first + 1 : last].all():
        last = first + 1
    elif last == first:
        moment = stamp.tz_localize(index.tz, ambiguous=True, nonexistent="shift_forward")
        first = last = min(first, int((index < moment).sum()))
    return first, last
