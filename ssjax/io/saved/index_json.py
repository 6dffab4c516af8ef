"""A pandas index as plain JSON values, and back."""

import datetime as dt
from typing import Any

import numpy as np
import pandas as pd

from ssjax.core.errors import InputError

_WEEK = np.array(["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"])


def index_to_json(index: pd.Index) -> dict[str, Any]:
    """Numbers, text, lists and dictionaries from which `index_from_json` rebuilds `index`."""
    name = index.name.item() if isinstance(index.name, np.generic) else index.name
    out: dict[str, Any] = {"name": name if isinstance(name, str | int | None) else str(name)}
    if isinstance(index, pd.RangeIndex):
        return out | {"kind": "range", "values": [index.start, index.stop, index.step]}
    if isinstance(index, pd.PeriodIndex):
        return out | {"kind": "period", "values": index.asi8.tolist(), "freq": index.freqstr}
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        out |= {"values": index.asi8.tolist(), "unit": index.unit, "freq": _freq(index.freq)}
        if isinstance(index, pd.TimedeltaIndex):
            return out | {"kind": "timedelta"}
        return out | {"kind": "datetime", "zone": _zone(index.tz)}
    if index.dtype.kind in "iuf":
        return out | {"kind": "number", "values": index.tolist(), "dtype": str(index.dtype)}
    return out | {"kind": "text", "values": [str(label) for label in index]}


def index_from_json(data: dict[str, Any]) -> pd.Index:
    """The index that `index_to_json` wrote."""
    try:
        return _rebuild(data).rename(data["name"])
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise InputError(f"The saved dates are damaged ({error!r}). Save them again.") from error


def _rebuild(data: dict[str, Any]) -> pd.Index:
    kind, values = data["kind"], data["values"]
    if kind == "range":
        return pd.RangeIndex(*values)
    if kind == "period":
        return pd.PeriodIndex.from_ordinals(values, freq=data["freq"])
    if kind == "number":
        return pd.Index(values, dtype=data["dtype"])
    if kind == "text":
        return pd.Index(values)
    ticks, freq = np.array(values, np.int64), _offset(data["freq"])
    if kind == "timedelta":
        return pd.TimedeltaIndex(ticks.view(f"m8[{data['unit']}]"), freq=freq)
    if kind != "datetime":
        raise ValueError(f"unknown kind {kind!r}")
    index = pd.DatetimeIndex(ticks.view(f"M8[{data['unit']}]"))
    if (zone := data["zone"]) is not None:
        zone = zone if isinstance(zone, str) else dt.timezone(dt.timedelta(seconds=zone))
        index = index.tz_localize("UTC").tz_convert(zone)
    try:
        return pd.DatetimeIndex(index, freq=freq)
    except ValueError:
        # pandas 2 and 3 disagree on the length of a day across a change of the clocks.
        return index


def _zone(zone: dt.tzinfo | None) -> str | float | None:
    """A zone's name, or its fixed offset in seconds."""
    if zone is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name
    if (offset := zone.utcoffset(None)) is not None:
        return offset.total_seconds()
    if "zoneinfo/" in (filename := getattr(zone, "_filename", "")):
        return filename.rpartition("zoneinfo/")[2]
    raise InputError(
        f"The time zone {zone!r} has no name to save. Convert the dates to a named zone, "
        "as in y.tz_convert('Europe/Berlin')."
    )


def _freq(freq: Any) -> dict[str, Any] | None:
    """A frequency by its parts, since its alias leaves out holidays and opening hours."""
    if freq is None:
        return None
    options: dict[str, Any] = {}
    for key, value in freq.kwds.items():
        if key in ("holidays", "start", "end"):
            options[key] = [str(item)[: 10 if key == "holidays" else 5] for item in value]
        elif key == "calendar":
            options["weekmask"] = " ".join(_WEEK[value.weekmask])
        elif isinstance(value, int | str):
            options.setdefault(key, value)
    rule = {"type": type(freq).__name__, "n": int(freq.n), "options": options}
    return rule if hasattr(pd.offsets, type(freq).__name__) else None


def _offset(rule: dict[str, Any] | None) -> Any:
    if rule is None:
        return None
    kind = getattr(pd.offsets, rule["type"])
    if not issubclass(kind, pd.offsets.BaseOffset):
        raise ValueError(f"unknown frequency {rule['type']!r}")
    return kind(rule["n"], **rule["options"])
