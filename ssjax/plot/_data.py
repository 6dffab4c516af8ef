"""A caller's data, as columns to draw."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ssjax.core.errors import InputError
from ssjax.figures.dates import Columns, kind_of
from ssjax.series.types import Data
from ssjax.stats._input import as_matrix, frame_of, index_of


def columns_of(y: Any, name: str = "y") -> Columns:
    """A caller's data, checked, and in order if they have dates."""
    if not isinstance(y, pd.Series | pd.DataFrame) and hasattr(y, "params"):
        raise InputError(
            f"{name} is a {type(y).__name__}, and this plot needs data. Pass a series, such as "
            "fit.residuals(), or a result of sj.implied, such as sj.implied.acf(fit)."
        )
    if isinstance(y, Mapping) and index_of(y) is not None:
        y = frame_of(y, name)
    if isinstance(y, pd.Series | pd.DataFrame):
        if y.index.inferred_type in ("date", "datetime"):
            y = y.set_axis(pd.to_datetime(y.index, utc=_has_zone(y.index)))
        if kind_of(y.index) in ("dates", "durations"):
            y = y[y.index.notna()].sort_index(kind="stable")
        values, _ = as_matrix(y.reset_index(drop=True), name, missing="keep")
        return Columns(values, y.index, list(y.columns) if y.ndim == 2 else [y.name])
    values, names = as_matrix(y, name, missing="keep")
    return Columns(values, pd.RangeIndex(len(values)), [None] if names == (name,) else [*names])


def each_series(y: Data) -> tuple[list[Any], list[Any]]:
    """The series of a caller's data, and their names. Dates are kept, for a statistic to check."""
    values, _, names = columns_of(y)
    if isinstance(y, pd.Series | pd.DataFrame):
        return [column for _, column in pd.DataFrame(y).items()], names
    return list(values.T), names


def _has_zone(index: pd.Index) -> bool:
    return any(getattr(label, "tzinfo", None) for label in index)
