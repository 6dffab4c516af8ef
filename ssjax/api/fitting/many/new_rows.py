"""The rows that follow each series of a panel, checked and dated as `Fit.update` does it."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ssjax.api.fitting.many.members import alike
from ssjax.api.fitting.update import appended
from ssjax.core.errors import InputError, warn
from ssjax.models.base import Model
from ssjax.series.calendars.dates import show
from ssjax.series.frames import code_times, flatten, index_by, merge_inputs, require_columns
from ssjax.series.panel import Panel
from ssjax.series.stack import input_cube, is_frame, is_itemised, items_for
from ssjax.series.stack_dates import Tail
from ssjax.series.tables import as_floats, as_table

_WHAT = "The new y"


class _Given(NamedTuple):
    """New rows with the same labels, if any. `inputs` is their own array, or a shared table."""

    positions: Int[np.ndarray, " batch"]
    labels: pd.Index | None
    y: Float[np.ndarray, "batch time m"]
    inputs: Any


@contextlib.contextmanager
def _about(panel: Panel, position: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"Series {panel.quoted_id(position)}: {error}") from None


def _positions(panel: Panel, ids: pd.Index) -> Int[np.ndarray, " ids"]:
    """Where these ids are in the panel; -1 for one that is absent or unusable."""
    positions = panel.ids.get_indexer(ids)
    if len(unknown := ids[positions < 0].unique()):
        warn(
            f"The new rows have {len(unknown)} series that the batch lacks, such as "
            f"{unknown.tolist()[0]!r}. They were left out. To take them in, fit the whole panel "
            "with this batch as warm_start."
        )
    return np.where(np.isin(positions, list(panel.problems)), -1, positions)


def _from_long(panel: Panel, frame: pd.DataFrame, exog: Any) -> Iterator[_Given]:
    keys, names = (panel.id_column, panel.time_column), list(panel.input_names or ())
    values = list(panel.stack.series_names or ["y"])
    frame = frame.reset_index() if keys[1] in frame.index.names else frame
    require_columns(frame, [*keys, *values], _WHAT, "Lay it out like the data.")
    exog = flatten(exog, keys[0]) if is_frame(exog) else None
    if isinstance(exog, pd.DataFrame) and keys[0] in exog.columns:
        require_columns(exog, [*keys, *names], "exog", "Lay it out like the data.")
        frame, exog = merge_inputs(frame[[*keys, *values]], exog[[*keys, *names]], keys)[0], None
    if exog is None:
        require_columns(frame, names, _WHAT, "Add the regressors, or pass them as exog.")
        values += names
    owner = _positions(panel, pd.Index(frame[keys[0]]))
    if not len(frame := frame[owner >= 0]):
        return
    owner = owner[owner >= 0]
    times, pool = code_times(frame[keys[1]], panel[owner[0]].timeline.index)
    if (times < 0).any():
        with _about(panel, owner[np.argmin(times)]):
            raise InputError("A new row has no date. Fill it in or drop the row.")
    numbers, order = as_table(frame[values], _WHAT).values, np.lexsort((times, owner))
    positions, firsts, counts = np.unique(owner[order], return_index=True, return_counts=True)
    width, shared = len(panel.variables), None if exog is None else index_by(exog, keys[1])
    for same in alike(counts[:, None]):
        rows = order[firsts[same, None] + np.arange(counts[same[0]])]
        for dated in alike(times[rows]):
            cube, labels = numbers[rows[dated]], pool[times[rows[dated[0]]]]
            inputs = cube[..., width:] if exog is None and names else shared
            yield _Given(positions[same[dated]], labels, cube[..., :width], inputs)


def _from_wide(panel: Panel, frame: pd.DataFrame, exog: Any) -> _Given:
    if len(panel.variables) > 1:
        raise InputError(f"{_WHAT} has no column {panel.id_column!r}. Pass a long frame.")
    positions = _positions(panel, frame.columns)
    values = as_table(frame.loc[:, positions >= 0], _WHAT).values.T[..., None]
    shared = None if exog is None else index_by(flatten(exog, panel.id_column), panel.time_column)
    return _Given(positions[positions >= 0], frame.index, values, shared)


def _from_array(panel: Panel, y: Any, exog: Any) -> _Given:
    values, count, width = as_floats(y, _WHAT), len(panel), len(panel.variables)
    if values.shape[:1] != (count,) or values.ndim > 3 or not values.size:
        raise InputError(
            f"{_WHAT} has shape {values.shape}. Give a row for each of the {count} series."
        )
    if (width > 1 or values.ndim == 3) and values.shape[1:][-1:] != (width,):
        raise InputError(f"{_WHAT} has shape {values.shape}. Its last axis must have {width}.")
    values, usable = (
        values.reshape(count, -1, width),
        np.flatnonzero(_positions(panel, panel.ids) >= 0),
    )
    if exog is not None and not is_frame(exog):
        exog = input_cube(exog, count, values.shape[1], panel.input_names, "exog")[usable]
    return _Given(usable, None, values[usable], exog)


def _check_numbers(panel: Panel, given: _Given) -> None:
    faults = {f"{_WHAT} is infinite": np.isinf(given.y)}
    if isinstance(given.inputs, np.ndarray):
        faults["exog is NaN or infinite"] = ~np.isfinite(given.inputs)
    for fault, flags in faults.items():
        for member, row, _ in np.argwhere(flags)[:1]:
            place = f"new row {row}" if given.labels is None else show(given.labels[row])
            with _about(panel, given.positions[member]):
                raise InputError(f"{fault} at {place}. Correct it; only y may be NaN.")


def _tails_of(model: Model, panel: Panel, given: _Given) -> Iterator[Tail]:
    """Series with the same next dates are dated once, by following one with row numbers."""
    _check_numbers(panel, given)
    count, width = given.y.shape[1:]
    is_own = isinstance(given.inputs, np.ndarray)
    numbers: Any = np.arange(count, dtype=float)[:, None].repeat(width, axis=1)
    if given.labels is not None:
        numbers = pd.DataFrame(numbers, given.labels)
    for same in alike(panel.stack.groups[given.positions, None]):
        positions = given.positions[same]
        old = panel[positions[0]]
        # The dates of a long frame count even if they are row numbers.
        old = dataclasses.replace(old, is_labelled=old.is_labelled or panel.layout == "long")
        with _about(panel, positions[0]):
            probe = appended(model, old, numbers, given.inputs[0] if is_own else given.inputs)
        is_given, inputs = ~np.isnan(probe.y[len(old.y) :, 0]), probe.exog[len(old.y) :]
        y, exog = (
            np.full((len(same), len(inputs), width), np.nan),
            np.tile(inputs, (len(same), 1, 1)),
        )
        y[:, is_given] = given.y[same]
        if is_own:
            exog[:, is_given] = given.inputs[same]
        yield Tail(positions, probe.timeline.index[len(old.y) :], y, exog)


def _itemised(model: Model, panel: Panel, y: Any, exog: Any) -> Iterator[Tail]:
    ids = pd.Index(list(y), tupleize_cols=False) if isinstance(y, Mapping) else panel.ids
    if len(y) != len(ids):
        raise InputError(f"{_WHAT} has {len(y)} items. Give one for each of the {len(ids)} series.")
    items = y.values() if isinstance(y, Mapping) else y
    inputs = items_for(exog, ids, "exog")
    for position, item, own in zip(_positions(panel, ids).tolist(), items, inputs, strict=True):
        if position >= 0 and item is not None and np.shape(item)[:1] != (0,):
            with _about(panel, position):
                data = appended(model, old := panel[position], item, own)
            new = slice(len(old.y), None)
            labels = data.timeline.index[new]
            yield Tail(np.array([position]), labels, data.y[None, new], data.exog[None, new])


def tails(model: Model, panel: Panel, y: Any, exog: Any) -> list[Tail]:
    """The new rows of each series that has any, in any layout of a panel."""
    if isinstance(y, pd.Series) and y.index.nlevels == 1:  # one row of a wide frame
        y = y.to_dict() if y.name is None else y.to_frame().T
    y = flatten(y, panel.id_column) if is_frame(y) else y
    if isinstance(y, pd.Series):
        raise InputError(f"{_WHAT} is one series. Pass the new rows in the layout of a panel.")
    if is_frame(y) and panel.id_column in y.columns:
        given = list(_from_long(panel, y, exog))
    elif is_frame(y) and (exog is None or is_frame(exog)):
        given = [_from_wide(panel, index_by(y, panel.time_column), exog)]
    elif is_frame(y) or is_itemised(y):
        items = dict(index_by(y, panel.time_column).items()) if is_frame(y) else y
        return list(_itemised(model, panel, items, exog))
    else:
        given = [_from_array(panel, y, exog)]
    return [tail for each in given for tail in _tails_of(model, panel, each)]
