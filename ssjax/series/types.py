"""The types of the data that callers pass in, and of the results that follow their labels."""

import datetime as dt
import os
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Protocol, TypeAlias

import numpy as np
import pandas as pd


class SupportsArray(Protocol):
    """An array of NumPy or JAX, or a series or table of pandas, Polars or pyarrow."""

    def __array__(self) -> np.ndarray: ...


class LazyFrame(Protocol):
    """A Polars query that has yet to run."""

    def collect(self) -> object: ...


class DaskFrame(Protocol):
    """A `dask.dataframe.DataFrame`."""

    def to_delayed(self) -> object: ...


Number: TypeAlias = float | np.number | None
"""One observation. None is a missing one."""

Values: TypeAlias = SupportsArray | Sequence["Number | Values"]
"""An array, a series or a frame, or nested lists of numbers."""

Data: TypeAlias = Values | LazyFrame | Mapping[Any, Values]
"""One series or several, with time running down. A mapping holds columns by name."""

PanelData: TypeAlias = Data | Sequence[Data] | Mapping[Any, Data]
"""Many series: a wide or a long frame, an array of series by time, a list, or a mapping by id."""

PanelInputs: TypeAlias = PanelData | Sequence[str]
"""The regressors of many series, or the names of their columns in a long frame."""

Label: TypeAlias = str | float | np.number | np.datetime64 | dt.date | dt.timedelta | pd.Period
"""The label of a row: a date, its text, or a number."""

FilePath: TypeAlias = str | os.PathLike[str]

PartedData: TypeAlias = DaskFrame | FilePath
"""A long table that need not fit in memory: a Dask frame, or Parquet files in a folder."""

Labelled: TypeAlias = Annotated[Any, "a pandas object if the data had labels, else a NumPy array"]
"""A result with a row for each time: a Series or DataFrame for pandas data, otherwise an array.

A type checker cannot tell which from the call, and a union would make it refuse `.loc` or `.T @`
until the caller had cast the result. So it is left unchecked.
"""
