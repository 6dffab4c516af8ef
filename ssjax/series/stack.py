"""Many series stored end to end, and the ways to fill that store from arrays and lists."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ssjax.core.errors import InputError
from ssjax.series.calendars.dates import Timeline, counter
from ssjax.series.needs import Needs
from ssjax.series.observations import Observations, input_table, prepare
from ssjax.series.tables import as_floats, is_columnar


class Timelines(Protocol):
    """The timeline of each series, or None where its dates are unusable."""

    def __getitem__(self, position: int, /) -> Timeline | None: ...


@dataclass(frozen=True)
class Counters:
    """The timelines of series that have no labels."""

    lengths: Int[np.ndarray, " panel"]

    def __getitem__(self, position: int) -> Timeline:
        return counter(int(self.lengths[position]))


@dataclass
class Stack:
    """Series end to end. Those with the same number in `groups` have the same future dates."""

    y: Float[np.ndarray, "rows series"]
    exog: Float[np.ndarray, "rows inputs"]
    lengths: Int[np.ndarray, " panel"]
    timelines: Timelines
    groups: np.ndarray
    input_names: tuple[str, ...] | None = None
    series_names: tuple[str, ...] | None = None
    problems: dict[int, str] = field(default_factory=dict)
    notices: dict[int, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.starts = np.cumsum(self.lengths) - self.lengths

    def screen(self) -> None:
        """Record the series whose values cannot be used, and blank every unusable one."""
        for flags, reason in (
            (np.isinf(self.y), "y holds an infinite value. Use NaN for a missing one."),
            (~np.isfinite(self.exog), "exog holds NaN or an infinite value. Fill it in."),
        ):
            if flags.any():
                self._mark_unusable(self._any(flags), reason)
        self._mark_unusable(~self._any(~np.isnan(self.y)), "y has no observed value.")
        self.problems = dict(sorted(self.problems.items()))
        for position in self.problems:
            rows = self.rows(position)
            self.y[rows], self.exog[rows] = np.nan, 0.0
            self.notices.pop(position, None)

    def rows(self, position: int) -> slice:
        """Where one series lies."""
        return slice(self.starts[position], self.starts[position] + self.lengths[position])

    def _any(self, flags: Bool[np.ndarray, "rows columns"]) -> Bool[np.ndarray, " panel"]:
        out, filled = np.zeros(len(self.lengths), bool), self.lengths > 0
        if flags.size:
            out[filled] = np.logical_or.reduceat(flags, self.starts[filled]).any(axis=1)
        return out

    def _mark_unusable(self, faulty: Bool[np.ndarray, " panel"], reason: str) -> None:
        for position in np.flatnonzero(faulty).tolist():
            self.problems.setdefault(position, reason)


def is_frame(data: Any) -> bool:
    """Whether `data` is a frame or a series of pandas, Polars or pyarrow."""
    return isinstance(data, pd.DataFrame | pd.Series) or is_columnar(data)


def is_dask_frame(data: Any) -> bool:
    """Whether `data` is a frame or a series of Dask, which is not imported."""
    return type(data).__module__.startswith(("dask.dataframe", "dask_expr"))


def is_itemised(exog: Any) -> bool:
    """Whether `exog` is a list or a mapping, with an item for each series."""
    return isinstance(exog, Mapping | list | tuple)


def items_for(exog: Any, ids: pd.Index, what: str) -> list[Any]:
    """The regressors of each series, from a mapping by id, a list, an array or one shared table."""
    if isinstance(exog, Mapping):
        if not any(key in exog for key in ids):
            raise InputError(
                f"The keys of {what}, {list(exog)[:5]}, are not ids of series. Key it by id, or "
                "pass one DataFrame for regressors that all series share."
            )
        return [exog.get(key) for key in ids]
    if exog is None or is_frame(exog):
        return [exog] * len(ids)
    if not hasattr(exog, "__len__") or len(exog) != len(ids):
        raise InputError(
            f"{what} must have one item for each of the {len(ids)} series. Pass one DataFrame "
            "for regressors that all series share."
        )
    return list(exog)


def input_cube(
    exog: Any, count: int, length: int, input_names: Sequence[str] | None, what: str
) -> Float[np.ndarray, "panel time inputs"]:
    """An array of regressors: series by time (by input), or time (by input) if shared."""
    cube = as_floats(exog, what)
    if cube.shape[:2] == (count, length) and cube.ndim <= 3:
        cube = cube.reshape(count, length, -1)
    elif cube.shape[:1] == (length,) and cube.ndim <= 2:
        cube = np.repeat(cube.reshape(1, length, -1), count, axis=0)
    else:
        raise InputError(
            f"{what} has shape {cube.shape}. Pass ({count}, {length}, inputs), or "
            f"({length}, inputs) for regressors that all series share."
        )
    input_table(cube[0], input_names, what)
    return cube


def from_array(
    values: Float[np.ndarray, "panel time series"], exog: Any, input_names: tuple[str, ...] | None
) -> Stack:
    """Series of one length, without labels."""
    count, length, width = values.shape
    if exog is None:
        input_table(None, input_names, "exog")
        inputs, input_names = np.empty((count * length, 0)), None
    else:
        inputs = input_cube(exog, count, length, input_names, "exog").reshape(count * length, -1)
    lengths = np.full(count, length)
    return Stack(
        values.reshape(-1, width), inputs, lengths, Counters(lengths), lengths, input_names
    )


def from_items(
    items: Sequence[Any],
    inputs: Sequence[Any] | None,
    n_series: int,
    input_names: tuple[str, ...] | None,
    needs: Needs,
) -> Stack:
    """Series of any kind and length, each treated as it would be on its own."""
    if inputs is None:
        input_table(None, input_names, "exog")
        if n_series == 1 and all(_is_plain_vector(item) for item in items):
            lengths = np.fromiter(map(len, items), np.int64, len(items))
            y = np.concatenate(items, dtype=np.float64)[:, None]
            return Stack(y, np.empty((len(y), 0)), lengths, Counters(lengths), lengths)
    good: dict[int, Observations] = {}
    problems, notices = {}, {}

    def admit(position: int, names: tuple[str, ...] | None) -> None:
        good.pop(position, None)
        try:
            exog = None if inputs is None else inputs[position]
            data, said = prepare(items[position], exog, names, needs)
        except InputError as error:
            problems[position] = str(error)
            return
        if data.y.shape[1] != n_series:
            problems[position] = f"y has {data.y.shape[1]} columns; the model needs {n_series}."
            return
        good[position] = data
        if said:
            notices[position] = " ".join(said)

    for position in range(len(items)):
        admit(position, input_names)
    kinds = Counter((data.input_names, data.exog.shape[1]) for data in good.values())
    names, width = max(kinds, key=kinds.__getitem__, default=(input_names, len(input_names or ())))
    for position, data in list(good.items()):
        if names is not None and data.input_names != names:
            admit(position, names)
        elif names is None and data.exog.shape[1] != width:
            problems[position] = f"exog has {data.exog.shape[1]} columns; the others have {width}."
            del good[position]
    kept = dict(sorted(good.items()))
    series_names = _common_columns(kept, problems) if n_series > 1 else None
    timelines = [kept[i].timeline if i in kept else None for i in range(len(items))]
    return Stack(
        np.concatenate([np.empty((0, n_series)), *(data.y for data in kept.values())]),
        np.concatenate([np.empty((0, width)), *(data.exog for data in kept.values())]),
        np.array([0 if timeline is None else len(timeline) for timeline in timelines]),
        timelines,
        np.array([0 if timeline is None else id(timeline.index) for timeline in timelines]),
        names,
        series_names,
        problems,
        notices,
    )


def _is_plain_vector(item: Any) -> bool:
    return type(item) is np.ndarray and item.ndim == 1 and item.dtype.kind in "fiub"


def _common_columns(
    kept: dict[int, Observations], problems: dict[int, str]
) -> tuple[str, ...] | None:
    """The usual column names of vector series. The same names in another order are a fault."""
    seen = Counter(data.series_names for data in kept.values())
    usual = max(seen, key=seen.__getitem__, default=None)
    for position, data in kept.items():
        names = data.series_names
        if usual and names and names != usual and set(names) == set(usual):
            problems[position] = f"y has the columns {list(names)}. Order them as {list(usual)}."
    return usual if len({frozenset(names or ()) for names in seen}) == 1 else None
