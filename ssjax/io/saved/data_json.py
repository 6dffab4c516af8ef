"""The data behind a fit, as JSON values and arrays."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from ssjax.io.saved.index_json import index_from_json, index_to_json
from ssjax.series.calendars.dates import Timeline
from ssjax.series.observations import Observations
from ssjax.series.panel import Panel
from ssjax.series.stack import Counters, Stack


def _names(described: Mapping[str, Any], key: str) -> tuple[str, ...] | None:
    return None if described[key] is None else tuple(described[key])


def _check_rows(rows: int, arrays: Mapping[str, np.ndarray]) -> None:
    for name in ("data/y", "data/exog"):
        if arrays[name].ndim != 2 or len(arrays[name]) != rows or arrays[name].dtype.kind != "f":
            raise ValueError(f"{name} is not {rows} rows of numbers")
    if not arrays["data/y"].shape[1]:
        raise ValueError("data/y has no column")


def _checked_timeline(described: Any, most: int) -> Timeline:
    """A range states its length in a few bytes, so that is checked before its labels are read."""
    if described["kind"] == "range" and len(range(*described["values"])) > most:
        raise ValueError("an index is longer than the data")
    return Timeline(index_from_json(described))


def describe_series(data: Observations, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    arrays |= {"data/y": data.y, "data/exog": data.exog}
    facts = ("series_names", "input_names", "is_vector", "is_labelled")
    return {"index": index_to_json(data.timeline.index)} | {
        name: getattr(data, name) for name in facts
    }


def rebuild_series(described: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Observations:
    timeline = _checked_timeline(described["index"], len(arrays["data/y"]))
    _check_rows(len(timeline), arrays)
    return Observations(
        arrays["data/y"],
        arrays["data/exog"],
        timeline,
        _names(described, "series_names"),
        _names(described, "input_names"),
        described["is_vector"],
        described["is_labelled"],
    )


def describe_panel(panel: Panel, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    """Series with the same labels share one entry of "indexes"; with none at all it is null."""
    stack, indexes = panel.stack, None
    arrays |= {"data/y": stack.y, "data/exog": stack.exog, "data/lengths": stack.lengths}
    if not isinstance(stack.timelines, Counters):
        distinct: dict[str, int] = {}
        timelines = (stack.timelines[at] for at in range(len(panel)))
        texts = (
            json.dumps(None if each is None else index_to_json(each.index)) for each in timelines
        )
        arrays["data/index"] = np.array(
            [distinct.setdefault(text, len(distinct)) for text in texts]
        )
        indexes = list(map(json.loads, distinct))
    return {
        "ids": index_to_json(panel.ids),
        "indexes": indexes,
        "problems": list(stack.problems.items()),
        **{name: getattr(panel, name) for name in ("layout", "id_column", "time_column")},
        **{name: getattr(stack, name) for name in ("series_names", "input_names")},
    }


def rebuild_panel(described: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Panel:
    groups = lengths = arrays["data/lengths"]
    ids = index_from_json(described["ids"])
    if lengths.shape != (len(ids),) or lengths.dtype.kind != "i" or (lengths < 0).any():
        raise ValueError("data/lengths is not a count for each series")
    _check_rows(rows := sum(lengths.tolist()), arrays)
    timelines: Any = Counters(lengths)
    if described["indexes"] is not None:
        distinct = [each and _checked_timeline(each, rows) for each in described["indexes"]]
        groups = arrays["data/index"]
        timelines = [distinct[at] for at in groups.tolist()]
        if any(each and len(each) != n for each, n in zip(timelines, lengths, strict=True)):
            raise ValueError("an index is not as long as its series")
    stack = Stack(
        arrays["data/y"],
        arrays["data/exog"],
        lengths,
        timelines,
        groups,
        _names(described, "input_names"),
        _names(described, "series_names"),
        dict(described["problems"]),
    )
    layout = (described[name] for name in ("layout", "id_column", "time_column"))
    return Panel(ids, *layout, stack)  # type: ignore[call-arg]
