"""Find the ids, dates, values and regressors in a wide or a long frame."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ssjax.core.errors import InputError
from ssjax.io.dates import DATED, as_time_index, is_time, show
from ssjax.io.labelled import input_table, prepare
from ssjax.io.long_frame import from_long, numbers_or_faults, require_columns
from ssjax.io.needs import Needs
from ssjax.io.notices import warn
from ssjax.io.stack import (
    Stack,
    from_array,
    from_items,
    input_cube,
    is_frame,
    is_itemised,
    items_for,
)
from ssjax.io.tables import from_polars, index_by_date, is_polars


def flatten(data: Any, id_column: str) -> pd.DataFrame | pd.Series:
    """A pandas object whose ids, if it has any, are in a column."""
    data = from_polars(data) if is_polars(data) else data
    in_columns = isinstance(data, pd.DataFrame) and id_column in data.columns
    return data.reset_index() if id_column in data.index.names and not in_columns else data


def index_by(frame: Any, time_column: str) -> Any:
    """The frame indexed by its column of times, if it has one."""
    if isinstance(frame, pd.Series):
        return frame
    return frame.set_index(time_column) if time_column in frame.columns else index_by_date(frame)


def wide_by_time(
    frame: pd.DataFrame, id_column: str, time_column: str, n_series: int
) -> pd.DataFrame:
    """The frame indexed by time, unless it seems to be a long one with other column names."""
    cure = (
        f"If it is a long frame, it has no column {id_column!r}: pass id_column, date_column "
        f"and value_column. Its columns are {frame.columns[:20].tolist()}."
    )
    if n_series > 1:
        raise InputError(
            f"A wide frame has one variable for each series, and the model needs {n_series}. "
            f"Pass a list of frames or a long frame. {cure}"
        )
    frame = index_by(frame, time_column)
    frame = frame.set_axis(as_time_index(frame.index))
    if is_time(frame.index) and not frame.index.is_unique:
        repeated = show(frame.index[frame.index.duplicated()][0])
        raise InputError(f"The date {repeated} is repeated. Keep one row for each date. {cure}")
    if not frame.columns.is_unique:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise InputError(f"The frame has two columns named {twice!r}. Rename or drop one.")
    for name, dtype in frame.dtypes.items():
        if dtype.kind not in "fiub":
            try:
                numbers_or_faults(frame[name])
            except InputError as error:
                raise InputError(f"{error} {cure}") from None
    if isinstance(frame.columns, pd.MultiIndex):
        frame = frame.set_axis(frame.columns.to_flat_index(), axis=1)
    return frame


def stack_wide(
    frame: pd.DataFrame, exog: Any, names: tuple[str, ...] | None, needs: Needs
) -> Stack:
    """The columns of a frame that is indexed by time."""
    count = frame.shape[1]
    if exog is not None and not is_frame(exog) and not is_itemised(exog):
        exog = list(input_cube(exog, count, len(frame), names, "exog"))
    if is_itemised(exog) or any(dtype.kind not in "fiub" for dtype in set(frame.dtypes)):
        inputs = None if exog is None else items_for(exog, frame.columns, "exog")
        return from_items([column for _, column in frame.items()], inputs, 1, names, needs)
    # The dates and the regressors are common, so arranging the row numbers serves every series.
    numbers = pd.Series(np.arange(len(frame)), frame.index)
    common, notices = prepare(numbers, exog, names, needs)
    values = frame.to_numpy(np.float64, na_value=np.nan).T
    rows = common.y[:, 0]
    values = np.take(values, np.nan_to_num(rows).astype(np.int64), axis=1)
    values[:, np.isnan(rows)] = np.nan
    for notice in notices:
        warn(notice)
    return replace(
        from_array(values[..., None], None, None),
        exog=np.tile(common.exog, (count, 1)),
        timelines=[common.timeline] * count,
        input_names=common.input_names,
    )


def stack_long(
    frame: pd.DataFrame,
    exog: Any,
    keys: tuple[str, str],
    value_columns: list[str],
    names: tuple[str, ...] | None,
    needs: Needs,
) -> tuple[pd.Index, Stack]:
    """The ids and series of a long frame. `keys` names its id and time columns."""
    id_column, time_column = keys
    if time_column not in frame.columns and (
        time_column in frame.index.names or isinstance(frame.index, DATED)
    ):
        index = frame.index
        level = index.get_level_values(time_column) if index.nlevels > 1 else index
        frame = frame.assign(**{time_column: level}).reset_index(drop=True)
    cure = "Name the columns with id_column, date_column and value_column."
    require_columns(frame, [*keys, *value_columns], "The long frame", cure)
    second = None
    if is_frame(exog):
        exog = flatten(exog, id_column)
        if isinstance(exog, pd.Series) or id_column not in exog.columns:
            table = input_table(index_by(exog, time_column), names, "exog")
            if table is None or not is_time(as_time_index(table.index)):
                raise InputError(
                    f"exog has neither dates nor a column {id_column!r}. Index it by date, or "
                    "put the regressors in the long frame and pass their names."
                )
            return from_long(frame, *keys, value_columns, table, needs)
        require_columns(exog, keys, "exog", "Lay it out like the data.")
        second = exog.drop(columns=value_columns, errors="ignore")
        frame, exog = _merge(frame[[*keys, *value_columns]], second, keys)
    listed = [exog] if isinstance(exog, str) else [] if exog is None else exog
    if not isinstance(listed, list | tuple | pd.Index) or not all(
        isinstance(n, str) for n in listed
    ):
        raise InputError(
            "For a long frame, exog must be a list of its columns' names, a second long frame, "
            "or a dated frame that all series share."
        )
    if names is not None and len(listed) and not (names and set(names) <= set(listed)):
        raise InputError(
            f"exog names {list(listed)}, but the model's regressors are {list(names)}. Make "
            "them agree."
        )
    wanted = list(listed if names is None else names)
    require_columns(frame, wanted, "The long frame", "Regressors are matched by name.")
    if clash := set(wanted) & {id_column, *value_columns}:
        raise InputError(
            f"Column {clash.pop()!r} cannot also be a regressor. Leave it out of exog."
        )
    return from_long(frame, *keys, value_columns, wanted, needs, second)


def _merge(
    frame: pd.DataFrame, exog: pd.DataFrame, keys: tuple[str, str]
) -> tuple[pd.DataFrame, list[str]]:
    """The frame with the columns of a second long frame joined on, and their names."""
    try:
        merged = frame.merge(exog, how="left", on=list(keys))
    except ValueError as error:
        raise InputError(
            f"The columns {list(keys)} have other types in exog than in the data. Convert them."
        ) from error
    return merged, [name for name in exog.columns if name not in keys]
