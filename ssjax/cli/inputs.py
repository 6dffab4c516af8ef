"""From the command's files and flags to data."""

import os
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ssjax.api.binding import ModelNeeds
from ssjax.cli.arguments import READER_OPTIONS
from ssjax.cli.models import flag
from ssjax.core.errors import InputError, held_notices, warn
from ssjax.io.folders import check_writable
from ssjax.io.text.reader import number_columns, pick_column, read_keyed
from ssjax.models.base import Model
from ssjax.series.calendars.dates import show
from ssjax.series.needs import ANY_REGRESSION, Needs
from ssjax.series.observations import observations
from ssjax.series.panel import Panel, panel

_PERCENT = 100
PLOTS = ("plot", "plot_components", "plot_volatility")
# These are folders of Parquet files wherever the forecasts are.
_TABLES = ("params", "parquet", "components", "volatility")


def _check_folder(name: str, path: str, taken: dict[str, str]) -> None:
    """A folder inside another would be read as a part of it."""
    real = Path(os.path.realpath(os.path.expanduser(path)))
    for other, what in taken.items():
        if real.is_relative_to(other) or Path(other).is_relative_to(real):
            raise InputError(f"{name} {path} would overlap {what}. Name a folder apart from it.")
    check_writable(path)


def writes_parquet(arguments: Namespace) -> bool:
    return arguments.command == "batch" and (
        arguments.parquet is not None or os.path.isdir(os.path.expanduser(arguments.file))
    )


def check_outputs(arguments: Namespace) -> None:
    """Refuse, before any work, an output that cannot be written or would destroy another file."""
    inputs = filter(None, [arguments.file, arguments.future])
    taken = {os.path.realpath(os.path.expanduser(path)): "an input" for path in inputs}
    for output in ("csv", *PLOTS, "save", *_TABLES):
        if (path := getattr(arguments, output, None)) is None:
            continue
        name, real = flag(output), os.path.realpath(os.path.expanduser(path))
        if output in PLOTS and not path.lower().endswith((".png", ".svg", ".pdf")):
            raise InputError(f"{name} {path} has no known format. End it in .png, .svg or .pdf.")
        if output in _TABLES and writes_parquet(arguments):
            _check_folder(name, path, taken)
        elif real in taken:
            raise InputError(f"{name} {path} would overwrite {taken[real]}. Name another file.")
        elif os.path.isdir(real) or not (
            os.path.exists(path) or os.path.isdir(os.path.dirname(real))
        ):
            raise InputError(f"Cannot write {name} {path}. Name a file in a folder that exists.")
        taken[real] = f"the output of {name}"


def table(arguments: Namespace, path: str, unfold: bool | None) -> tuple[pd.DataFrame, list[str]]:
    options = {name: getattr(arguments, name) for name in READER_OPTIONS}
    options["unfold"] = unfold
    return read_keyed(path, **options)


def _columns(frame: pd.DataFrame, arguments: Namespace) -> tuple[str, list[str]]:
    """The series and its regressors."""
    regressors = [pick_column(frame, name) for name in arguments.exog]
    column = pick_column(
        frame if arguments.column else frame.drop(columns=regressors), arguments.column
    )
    if column in regressors:
        raise InputError(f"{column!r} is the series itself. Leave it out of --exog.")
    return column, regressors


def table_of_series(arguments: Namespace) -> tuple[pd.DataFrame, list[str]]:
    """The file, in which a table of years by months is one series unless a column is named."""
    unfold = bool(arguments.unfold) if arguments.column or arguments.exog else arguments.unfold
    return table(arguments, arguments.file, unfold)


def one_series(arguments: Namespace) -> tuple[pd.Series, pd.DataFrame | None]:
    return series_in(*table_of_series(arguments), arguments)


def series_in(
    frame: pd.DataFrame, keys: list[str], arguments: Namespace
) -> tuple[pd.Series, pd.DataFrame | None]:
    """The one series of a table as it is to be fitted, and its regressors."""
    if keys:
        frame, id_column, time = with_one_id(frame, keys)
        if (count := frame[id_column].nunique()) > 1:
            raise InputError(f"{arguments.file} holds {count} series. Use `ssjax batch`.")
        frame = frame.drop(columns=id_column).set_index(time)
    column, regressors = _columns(frame, arguments)
    y, exog = frame[column], frame[regressors] if regressors else None
    if (name := _logging_flag(arguments)) and (y <= 0).any():
        first = int(np.argmax(y <= 0))
        raise InputError(
            f"{name} needs positive values, and {column} is {y.iloc[first]:g} at "
            f"{show(y.index[first])}. Correct it, or leave {name} out."
        )
    if not arguments.prices:
        return np.log(y) if arguments.log else y, exog
    # The rows of a long file are not yet in order, and may skip dates.
    data = observations(np.log(y))
    returns = _PERCENT * pd.Series(data.y[:, 0], data.timeline.index).diff().iloc[1:]
    if returns.empty:
        raise InputError(f"--prices needs two prices for a return, and {column} has one.")
    return returns.rename(f"{column}, log return in %"), exog


def _logging_flag(arguments: Namespace) -> str | None:
    return "--log" if arguments.log else "--prices" if arguments.prices else None


def _logged(values: Any, arguments: Namespace) -> Any:
    """A series with a value that has no logarithm fails alone, as one with an infinite value."""
    if (name := _logging_flag(arguments)) is None:
        return values
    if count := int(np.asarray(values <= 0).sum()):
        warn(f"{name} needs positive values, and {count} are not. Their series are left unfitted.")
    with np.errstate(divide="ignore"):
        return np.log(values.clip(lower=0))


def _long_returns(frame: pd.DataFrame, layout: dict[str, Any]) -> pd.DataFrame:
    """Returns from log prices whose rows are in any order. None spans a skipped date."""
    column, rows = layout["value_column"], np.arange(len(frame), dtype=float)
    # A panel of row numbers tells which row comes before which.
    with held_notices():
        stack = as_panel(frame.assign(**{column: rows}), layout | {"exog": None}).stack
    order, firsts = stack.y[:, 0], stack.starts[stack.lengths > 0]
    follows = np.setdiff1d(np.flatnonzero(~np.isnan(np.diff(order))) + 1, firsts)
    later, earlier = order[follows].astype(int), order[follows - 1].astype(int)
    logs, returns = frame[column].to_numpy(), np.full(len(frame), np.nan)
    with np.errstate(invalid="ignore"):
        returns[later] = _PERCENT * (logs[later] - logs[earlier])
    # A series of one price keeps its row, so that it is reported.
    spent = order[stack.starts[stack.lengths > 1]]
    return frame.assign(**{column: returns})[~np.isin(rows, spent)]


def needs_of(model: Model | None) -> Needs:
    return ANY_REGRESSION if model is None else ModelNeeds(model)


def as_panel(frame: pd.DataFrame, layout: dict[str, Any], model: Model | None = None) -> Panel:
    """The panel that `fit_many` makes of a frame with these keywords."""
    keywords = {name.replace("date", "time"): value for name, value in layout.items()}
    return panel(frame, **keywords, needs=needs_of(model))


def period_of(y: pd.Series) -> int:
    """The rows in the season that a series' dates imply, or 1."""
    with held_notices():
        return observations(y).timeline.period or 1


def shared_period(frame: pd.DataFrame, layout: dict[str, Any]) -> int:
    """The same for a panel."""
    with held_notices():
        timelines = as_panel(frame, layout).distinct_timelines()
    periods = {each.period or 1 for each in timelines if len(each) > 2}
    if len(periods) > 1:
        raise InputError(f"The series' dates imply periods {sorted(periods)}. Give --season.")
    return max(periods, default=1)


def with_one_id(frame: pd.DataFrame, keys: list[str]) -> tuple[pd.DataFrame, str, str]:
    """A long frame whose id columns are joined into one, and the names of its ids and dates."""
    *ids, time = keys
    if len(ids) > 1:
        joined = frame[ids[0]].astype(str).str.cat(frame[ids[1:]].astype(str), sep="/")
        frame = frame.drop(columns=ids).assign(**{"/".join(ids): joined})
    return frame, "/".join(ids), time


def _series_names(frame: pd.DataFrame, regressors: list[str]) -> list[str]:
    """The columns of a wide file that hold series."""
    rest = frame.drop(columns=regressors)
    names = number_columns(rest) or [pick_column(rest)]
    if others := rest.columns.drop(names).tolist():
        warn(f"The columns {others[:12]} do not hold numbers; they were left out.")
    return names


def many_series(arguments: Namespace) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A panel, and the keywords that describe its layout."""
    return panel_in(*table(arguments, arguments.file, bool(arguments.unfold)), arguments)


def panel_in(
    frame: pd.DataFrame, keys: list[str], arguments: Namespace
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The series of a table as they are to be fitted, and the keywords of their layout."""
    if arguments.id_column is not None:
        named = pick_column(frame, arguments.id_column, numeric=False)
        if not keys:
            keys = [frame.index.name or "ds"]
            frame = frame.rename_axis(keys[0]).reset_index()
        keys = [named, keys[-1]]
    if not keys:
        if "unique_id" in map(str.lower, frame.columns):
            raise InputError("The file has ids but no dates. Add them, or name --date-column.")
        regressors = [pick_column(frame, name) for name in arguments.exog]
        names = [arguments.column] if arguments.column else _series_names(frame, regressors)
        wide = _logged(frame[[pick_column(frame, name) for name in names]], arguments)
        if arguments.prices:
            wide, frame = _PERCENT * wide.diff().iloc[1:], frame.iloc[1:]
        return wide, {"exog": frame[regressors] if regressors else None}
    frame, id_column, time = with_one_id(frame, keys)
    column, regressors = _columns(frame.drop(columns=[id_column, time]), arguments)
    frame[column] = _logged(frame[column], arguments)
    layout: dict[str, Any] = {"id_column": id_column, "date_column": time, "value_column": column}
    frame, layout = (
        frame[[id_column, time, column, *regressors]],
        layout | {"exog": regressors or None},
    )
    return _long_returns(frame, layout) if arguments.prices else frame, layout


def future_inputs(arguments: Namespace, names: tuple[str, ...]) -> pd.DataFrame | None:
    """The regressors' future values, under the names that the model has for them."""
    if arguments.future is None:
        if names:
            raise InputError(
                f"Forecasts need the future {', '.join(names)}. Give their file as --future."
            )
        return None
    if not names:
        raise InputError("--future holds regressors, and the model has none. Leave it out.")
    frame, keys = table(arguments, arguments.future, False)
    if keys:
        frame, *keys = with_one_id(frame, keys)
    elif any(name.lower() == "unique_id" and frame[name].nunique() > 1 for name in frame):
        raise InputError("--future has ids but no dates. Add them, or name --date-column.")
    columns = [pick_column(frame, name) for name in names]
    return frame[keys + columns].set_axis([*keys, *names], axis=1)
