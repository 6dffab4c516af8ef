"""Any array or frame as float64 numbers, with the row and column labels that it had."""

import datetime as dt
import decimal
import json
import numbers
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from ssjax.core.errors import InputError
from ssjax.series.calendars.dates import DATED, show

DATE_NAMES = frozenset(
    ["date", "dates", "ds", "datetime", "timestamp", "datum", "fecha", "observation_date"]
)
# What pyarrow raises for a value that pandas cannot hold, such as a date past the year 9999.
ARROW_FAILURES = (ValueError, KeyError, TypeError, OverflowError, NotImplementedError)


@dataclass(frozen=True, eq=False)
class DataTable:
    """Numbers by row and column. Labels that the data did not have are None."""

    values: Float[np.ndarray, "rows columns"]
    index: pd.Index | None
    names: tuple[str, ...] | None
    is_2d: bool


def is_columnar(data: Any) -> bool:
    """Whether `data` is a Polars object or a pyarrow table. Neither library is imported."""
    return type(data).__module__.startswith("polars.") or _is_arrow(data)


def _is_arrow(data: Any) -> bool:
    kind = type(data)
    return kind.__module__.startswith("pyarrow.") and kind.__name__ in ("Table", "RecordBatch")


def from_arrow(table: Any) -> tuple[pd.DataFrame, set[str]]:
    """A pyarrow table in pandas, and the names of the columns that pandas could hold."""

    def converted(table: Any) -> tuple[pd.DataFrame, set[str]]:
        names = set(table.column_names)
        if notes := table.schema.pandas_metadata:
            # pyarrow looks up every column that pandas wrote, even one that is not in the table.
            notes["columns"] = [c for c in notes["columns"] if c.get("field_name") in names]
            notes["index_columns"] = [
                c for c in notes["index_columns"] if not isinstance(c, str) or c in names
            ]
            table = table.replace_schema_metadata({"pandas": json.dumps(notes)})
        return table.to_pandas(use_threads=False), names

    try:
        return converted(table)
    except ARROW_FAILURES:
        kept = []
        for position in range(table.num_columns):
            with suppress(*ARROW_FAILURES):
                converted(table.select([position]))
                kept.append(position)
        return converted(table.select(kept))


def to_pandas(data: Any) -> pd.DataFrame | pd.Series:
    """A pyarrow table, or a Polars frame or series, in pandas. Polars needs no pyarrow."""
    if _is_arrow(data):
        return from_arrow(data)[0]
    if hasattr(data, "collect"):
        data = data.collect()
    if hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: to_pandas(column) for column in data.get_columns()})
    if data.dtype.is_nested():
        # NumPy would give records and arrays a second axis.
        return pd.Series(data.to_list(), dtype=object, name=data.name or None)
    if str(data.dtype).endswith("Int128"):
        data = data.cast(float)
    series = pd.Series(data.to_numpy(), name=data.name or None)
    if zone := getattr(data.dtype, "time_zone", None):
        series = series.dt.tz_localize("UTC").dt.tz_convert(zone)
    return series


def as_table(data: Any, what: str, wanted: Sequence[str] | None = None) -> DataTable:
    """A copy of `data` as a table. If its columns have names, `wanted` picks among them."""
    if isinstance(data, pd.Series):
        names = None if data.name is None else (str(data.name),)
        if wanted is not None and names is not None:
            _positions(names, wanted, what)
        return DataTable(as_floats(data, what)[:, None], data.index, names, False)
    if isinstance(data, pd.DataFrame):
        return _frame_table(data, what, wanted)
    if is_columnar(data):
        table = as_table(to_pandas(data), what, wanted)
        return table if isinstance(table.index, DATED) else replace(table, index=None)
    if isinstance(data, Mapping):
        return _mapping_table(data, what, wanted)
    values = as_floats(data, what)
    if values.ndim not in (1, 2):
        raise InputError(
            f"{what} has shape {values.shape}. Pass a vector, or a matrix with one row for "
            "each time."
        )
    return DataTable(values if values.ndim == 2 else values[:, None], None, None, values.ndim == 2)


def as_floats(data: Any, what: str) -> np.ndarray:
    """A float64 copy, with NaN for whatever the container counts as missing."""
    if isinstance(data, pd.Series):
        if isinstance(data.dtype, np.dtype):
            data = data.values
        elif data.dtype.kind in "fiub":
            return data.to_numpy(np.float64, na_value=np.nan, copy=True)
        else:
            data = data.to_numpy(object)
    if isinstance(data, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(data), np.nan, as_floats(data.filled(0), what))
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise InputError(
            f"The rows of {what} differ in length. Pad them with NaN, or use fit_many for "
            "several series."
        ) from error
    kind = array.dtype.kind
    if kind in "fiub" or array.dtype.name == "bfloat16":
        return array.astype(np.float64, order="C")
    if kind in "mM":
        raise InputError(f"{what} holds dates or durations. Pass numbers, with dates as the index.")
    items = np.asarray(data, object).ravel()
    return np.array([_number(item, what) for item in items], np.float64).reshape(array.shape)


def check_finite(table: DataTable, what: str, *, allow_nan: bool) -> None:
    """Refuse infinite values, and NaN unless allowed, saying where the first one is."""
    bad = np.isinf(table.values) if allow_nan else ~np.isfinite(table.values)
    if not bad.any():
        return
    row, column = np.argwhere(bad)[0]
    value = table.values[row, column]
    place = f"position {row}" if table.index is None else show(table.index[row])
    if table.names or table.values.shape[1] > 1:
        place += f" in column {table.names[column] if table.names else int(column)!r}"
    if allow_nan:
        cure = "Use NaN for a missing value; the logarithm of zero is a common cause."
    else:
        cure = "Regressors must be known on every row: fill the value in, or drop the row."
    raise InputError(f"{what} is {'NaN' if np.isnan(value) else value} at {place}. {cure}")


def holds_dates(column: pd.Series) -> bool:
    """Whether a column's type is one of dates."""
    if column.dtype == object:
        return len(column) > 0 and isinstance(column.iloc[0], dt.date | pd.Period)
    return column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype)


def index_by_date(frame: pd.DataFrame) -> pd.DataFrame:
    """Move a frame's column of dates to its index, unless that has dates already.

    Among several, it is the one named as dates are, or else the only one that could be an index.
    """
    if isinstance(frame.index, DATED):
        return frame
    single = ~frame.columns.duplicated(keep=False)
    others = [name for name, dtype in frame.dtypes[single].items() if dtype.kind not in "fiub"]
    dated = [name for name in others if holds_dates(frame[name])]
    if len(dated) > 1:
        dated = [name for name in dated if str(name).lower() in DATE_NAMES] or dated
    if len(dated) > 1:
        dated = [name for name in dated if frame[name].is_unique and not frame[name].hasnans]
    return frame.set_index(dated[0]) if len(dated) == 1 else frame


def _frame_table(frame: pd.DataFrame, what: str, wanted: Sequence[str] | None) -> DataTable:
    frame = index_by_date(frame)
    labels = frame.columns.tolist()
    names = None if labels == list(range(len(labels))) else tuple(map(str, labels))
    if names is not None:
        chosen = _positions(names, names if wanted is None else wanted, what)
        if chosen != list(range(len(names))):
            frame, names = frame.iloc[:, chosen], tuple(names[i] for i in chosen)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "fiub" for dtype in frame.dtypes):
        return DataTable(np.array(frame.to_numpy(np.float64), order="C"), frame.index, names, True)
    columns = [as_floats(column, f"Column {name!r} of {what}") for name, column in frame.items()]
    return DataTable(np.column_stack(columns), frame.index, names, True)


def _mapping_table(data: Mapping, what: str, wanted: Sequence[str] | None) -> DataTable:
    columns = {key: to_pandas(v).array if is_columnar(v) else v for key, v in data.items()}
    try:
        frame = pd.DataFrame(columns)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"The columns of {what} do not form a table ({error}). Give each name one value "
            "for each time."
        ) from error
    table = _frame_table(frame, what, wanted)
    labelled = any(isinstance(column, pd.Series) for column in data.values())
    return table if labelled or isinstance(table.index, DATED) else replace(table, index=None)


def _positions(names: tuple[str, ...], wanted: Sequence[str], what: str) -> list[int]:
    where = {name: i for i, name in enumerate(names)}
    # A model built with a count of regressors has no names to go by. Only a lone one is certain.
    if list(wanted) == ["x1"] and len(names) == 1:
        return [0]
    for name in wanted:
        if name not in where:
            raise InputError(
                f"{what} has no column {name!r}; it has {list(names)}. Regressors are matched "
                f"by name, so name the columns {list(wanted)}."
            )
        if len(where) < len(names) and names.count(name) > 1:
            raise InputError(f"{what} has two columns named {name!r}. Rename or drop one.")
    return [where[name] for name in wanted]


def _number(item: Any, what: str) -> float:
    if item is None or item is pd.NA or item is np.ma.masked:
        return np.nan
    if isinstance(item, numbers.Real | decimal.Decimal | np.bool_):
        return float(item)
    if isinstance(item, numbers.Complex):
        raise InputError(f"{what} holds the complex number {item}. Pass real numbers.")
    if isinstance(item, str | bytes):
        raise InputError(
            f"{what} holds the text {item[:40]!r}. Pass numbers: convert text with "
            "pandas.to_numeric, or read a file with ssjax.read."
        )
    raise InputError(
        f"{what} holds a {type(item).__name__}, not a number. Pass a series, frame, array or "
        "list of numbers."
    )
