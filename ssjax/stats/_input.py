"""Turn what a caller passes into float64 arrays and checked options, or refuse it."""

import sys
import warnings
from collections.abc import Collection, Mapping, Sequence
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

from ssjax.core.errors import InputError, SsjaxWarning
from ssjax.core.precision import ROUNDING, as_leaf
from ssjax.series.calendars.spacing import find_grid
from ssjax.series.calendars.spellings import spelling_of
from ssjax.series.types import Data, Labelled

Missing: TypeAlias = Literal["keep", "trim", "refuse"]
"""What to do with NaN: pass it on, drop it at the two ends and refuse it inside, or refuse it."""

"""Variation below this share of the size of the data is rounding error."""


def as_matrix(
    y: Data, name: str = "y", *, missing: Missing = "trim"
) -> tuple[Float[np.ndarray, "time series"], tuple[str, ...]]:
    """A float64 copy with one column a series, and the names of the columns."""
    values, names = _numbers(y, name)
    if values.ndim == 1:
        values = values[:, None]
    if values.ndim != 2 or values.size == 0:
        raise InputError(
            f"{name} has shape {values.shape}. Pass a series, or a table with one row a period "
            "and one column a series."
        )
    if np.isinf(values).any():
        raise InputError(
            f"{name} is infinite at position {np.argwhere(np.isinf(values))[0, 0]}. "
            "Look for a logarithm of zero or a division by zero."
        )
    width = values.shape[1]
    names = names or ((name,) if width == 1 else tuple(f"{name}{i + 1}" for i in range(width)))
    return _apply_missing(values, name, missing), names


def as_series(y: Data, name: str = "y", *, missing: Missing = "trim") -> Float[np.ndarray, " time"]:
    """A float64 copy of one series. A table of one column counts as a series."""
    values, _ = as_matrix(y, name, missing=missing)
    if values.shape[1] != 1:
        raise InputError(f"{name} has {values.shape[1]} columns, but one is needed. Select one.")
    return values[:, 0]


def as_pair(
    x: Data, y: Data, *, missing: Missing = "trim"
) -> tuple[Float[np.ndarray, " time"], Float[np.ndarray, " time"]]:
    """Two series on the same periods."""
    first, second = as_series(x, "x", missing="keep"), as_series(y, "y", missing="keep")
    require_aligned(x, y, "x", "y")
    both = _apply_missing(np.column_stack([first, second]), "x or y", missing)
    return both[:, 0], both[:, 1]


def require_aligned(first: Any, second: Any, first_name: str, second_name: str) -> None:
    """Refuse two inputs whose rows are not the same periods."""
    rows = [len(next(iter(y.values())) if isinstance(y, Mapping) else y) for y in (first, second)]
    if rows[0] != rows[1]:
        raise InputError(
            f"{first_name} has {rows[0]} rows and {second_name} has {rows[1]}. "
            "Cut both to the same periods."
        )
    one, other = index_of(first), index_of(second)
    if one is not None and other is not None and not one.equals(other):
        raise InputError(
            f"{first_name} and {second_name} have different indexes. Align them, or pass arrays "
            "to pair the rows by position."
        )


def index_of(y: object) -> pd.Index | None:
    """The labels of the rows, if they have any. A dict has those of its pandas columns."""
    parts = y.values() if isinstance(y, Mapping) else [y]
    return next((part.index for part in parts if isinstance(part, (pd.Series, pd.DataFrame))), None)


def is_named(y: Data) -> bool:
    """Whether results for `y` go back as pandas objects."""
    return isinstance(y, (pd.Series, pd.DataFrame, Mapping))


def observed_span(values: np.ndarray, name: str, trim: bool = True) -> slice:
    """The rows from the first complete one to the last. A gap between them is refused."""
    complete = ~np.isnan(values.reshape(len(values), -1)).any(axis=1)
    if not complete.any():
        raise InputError(f"{name} has no row without a missing value. Pass data with values in it.")
    first, last = np.flatnonzero(complete)[[0, -1]] if trim else (0, len(values) - 1)
    gaps = first + np.flatnonzero(~complete[first : last + 1])
    if gaps.size:
        raise InputError(
            f"{name} has {gaps.size} missing value(s), the first at position {gaps[0]}, and this "
            "procedure needs consecutive observations. Use a stretch without gaps, or fill them "
            "with the smoothed values of a fitted model. Dropping them would shift the lags."
        )
    return slice(int(first), int(last) + 1)


def like(template: Any, values: np.ndarray, rows: slice = slice(None)) -> Labelled:
    """`values` (time by series) with the labels and the rank of `template`, at its `rows`."""
    if isinstance(template, Mapping):
        template = frame_of(template, "y")
    if isinstance(template, pd.DataFrame):
        return pd.DataFrame(values, index=template.index[rows], columns=template.columns)
    if isinstance(template, pd.Series):
        return pd.Series(values.ravel(), index=template.index[rows], name=template.name)
    return values.ravel() if np.ndim(template) == 1 else values


def require_length(available: int, needed: int, purpose: str) -> None:
    """Refuse a sample that is too short. `purpose` is a noun phrase: "An ACF to lag 12"."""
    if available < needed:
        raise InputError(
            f"{purpose} needs at least {needed} observations, but there are {available}. "
            "Use a longer series, or fewer lags or terms."
        )


def require_varying(values: np.ndarray, names: str | Sequence[str] = "y") -> None:
    """Refuse a series, or a column of a table, that is constant up to rounding error."""
    columns = values.reshape(len(values), -1).T
    labels = [names] * len(columns) if isinstance(names, str) else names
    for column, label in zip(columns, labels, strict=True):
        seen = column[~np.isnan(column)]
        if seen.size == 0:
            raise InputError(f"{label} has no observed value. Pass a series with data in it.")
        if np.ptp(seen) <= ROUNDING * np.abs(seen).max():
            raise InputError(
                f"{label} is constant (every value is {seen[0]:g}), so there is no variation to "
                "analyse. Pass a series that varies."
            )


def as_covariances(
    covariances: Any, nobs: Any, data: Sequence[Any], axes: int
) -> tuple[Float[np.ndarray, "lag *pair"], int]:
    """Covariances that stand in for the `data`, by lag from 0, and the length of their sample."""
    if covariances is None or any(each is not None for each in data):
        raise InputError("Give either the data, or covariances and nobs.")
    values = as_leaf(covariances, "covariances")
    if values.ndim != axes or len(values) < 2 or len(set(values.shape[1:])) > 1 or not values.size:
        shape = "one for each lag" if axes == 1 else "as lag by series by series"
        raise InputError(
            f"covariances has shape {values.shape}. Give them {shape}, from 0 to 1 on."
        )
    if not (np.diag(np.atleast_2d(values[0])) > 0).all():
        raise InputError("covariances must begin at lag 0, with positive variances.")
    return values, as_count(nobs, "nobs, the length of the sample,", len(values))


def as_count(value: Any, name: str, minimum: int = 0) -> int:
    """A whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} is {value!r}. Give a whole number of at least {minimum}.")
    return int(value)


def as_number(value: Any, name: str, low: float = -np.inf, high: float = np.inf) -> float:
    """A finite number from `low` to `high`, both included."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    real = isinstance(value, Real) and not isinstance(value, bool)
    real = real and not (isinstance(value, int) and abs(value) > sys.float_info.max)
    if not (real and np.isfinite(float(value)) and low <= float(value) <= high):
        span = "" if np.isinf(low) and np.isinf(high) else f" from {low:g} to {high:g}"
        raise InputError(f"{name} is {value!r}. Give a finite number{span}.")
    return float(value)


def as_level(level: Any) -> float:
    """A confidence level, as a fraction."""
    if not isinstance(level, Real) or level <= 0 or not level < 1:
        raise InputError(f"level is {level!r}. Give a fraction between 0 and 1, such as 0.95.")
    return float(level)


def require_choice(value: Any, name: str, choices: Collection[Any]) -> None:
    """Refuse an option that is not one of `choices`."""
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise InputError(f"{name} is {value!r}. Choose from {', '.join(map(repr, choices))}.")


def _numbers(y: Any, name: str) -> tuple[np.ndarray, tuple[str, ...]]:
    """The values as float64, with every kind of null as NaN, and the names that came with them."""
    if type(y).__module__.partition(".")[0] == "polars":
        y = y.collect() if hasattr(y, "collect") else y
        frame = y if hasattr(y, "columns") else y.to_frame(y.name or name)
        y = pd.DataFrame({column: frame[column].to_numpy() for column in frame.columns})
    if isinstance(y, Mapping):
        y = frame_of(y, name)
    if isinstance(y, pd.Series):
        y = y.to_frame(name if y.name is None else y.name)
    if not isinstance(y, pd.DataFrame):
        return _floats(y, name), ()
    _check_dates(y.index, name)
    names = tuple(str(column) for column in y.columns)
    columns = [_floats(y.iloc[:, i].to_numpy(), label) for i, label in enumerate(names)]
    return (np.column_stack(columns) if columns else np.empty(y.shape)), names


def frame_of(columns: Mapping[Any, Data], name: str) -> pd.DataFrame:
    """A dict of columns as a frame. Unlike pandas, this neither joins indexes nor broadcasts."""
    arrays = {key: _floats(column, f"{name}[{key!r}]") for key, column in columns.items()}
    first = next(iter(columns), None)
    dated = next((key for key in columns if index_of(columns[key]) is not None), first)
    for key, values in arrays.items():
        if values.ndim != 1:
            raise InputError(
                f"{name}[{key!r}] has shape {values.shape}. Each item of a dict must be one column."
            )
    for key, column in columns.items():
        require_aligned(columns[dated], column, f"{name}[{dated!r}]", f"{name}[{key!r}]")
    return pd.DataFrame(arrays, index_of(columns))


def _not_data(y: Any, name: str) -> InputError:
    cure = "its residuals(), or " if callable(getattr(type(y), "residuals", None)) else ""
    return InputError(
        f"{name} is of type {type(y).__name__}, which is not data. Pass {cure}numbers in a list, "
        "an array, a series, a frame or a dict of columns."
    )


def _floats(y: Data, name: str) -> np.ndarray:
    # A batch of fits is a sequence, which NumPy would build in full before failing.
    if type(y).__module__.startswith("ssjax."):
        raise _not_data(y, name)
    if isinstance(y, np.ma.MaskedArray):
        y = y.tolist()
    try:
        raw = np.asarray(y)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} cannot be read as numbers ({error}). Pass numbers, in rows of equal length."
        ) from None
    if raw.dtype.kind == "O" and raw.ndim == 0:
        raise _not_data(y, name)
    if raw.dtype.kind == "O":
        items = np.where(pd.isna(raw), np.nan, raw)
        for position, item in enumerate(items.flat):
            if not _is_real(item):
                raise InputError(
                    f"{name} holds values of type {type(item).__name__}, not real numbers, first "
                    f"at position {position * len(raw) // raw.size}. Convert it, or leave it out "
                    "if it is a column of dates or labels."
                )
        return items.astype(float)
    if raw.dtype.kind not in "biuf":
        raise InputError(
            f"{name} holds values of type {raw.dtype}, not real numbers. Convert it, or leave it "
            "out if it is a column of dates or labels."
        )
    return raw.astype(float)


def _is_real(item: Any) -> bool:
    if isinstance(item, (Real, Decimal)):
        return True
    return getattr(item, "shape", None) == () and item.dtype.kind in "biuf"


def _check_dates(index: pd.Index, name: str) -> None:
    """Refuse dates out of order, and warn of skipped ones. A holiday is not a skipped date."""
    is_dated = isinstance(index, (pd.DatetimeIndex, pd.PeriodIndex))
    if not is_dated and not _spells_times(index):
        return
    if not (index.is_monotonic_increasing and index.is_unique):
        if not is_dated:
            return
        raise InputError(
            f"The dates of {name} are out of order or repeated. Call sort_index() and keep one "
            "row a date."
        )
    is_stated = isinstance(index, pd.DatetimeIndex) and index.freq is not None
    grid = None if is_stated or len(index) < 3 else find_grid(index)
    if grid and grid.positions[-1] >= len(index):
        before = index[int(np.argmax(np.diff(grid.positions) > 1))]
        warnings.warn(
            f"{name} skips dates after {before}, and its rows were taken as consecutive. Reindex "
            "it with NaN in the gaps, as asfreq() does.",
            SsjaxWarning,
            stacklevel=5,
        )


def _spells_times(index: pd.Index) -> bool:
    if isinstance(index, pd.RangeIndex) or index.dtype.kind not in "iu" or index.hasnans:
        return False
    return (len(index) > 0 and 1500 <= index.min() <= index.max() <= 2200) or spelling_of(
        index
    ) is not None


def _apply_missing(values: np.ndarray, name: str, missing: Missing) -> np.ndarray:
    return values if missing == "keep" else values[observed_span(values, name, missing == "trim")]
