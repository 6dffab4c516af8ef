"""From the command's files and flags to data and a model."""

import os
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ssjax.cli.arguments import READER_OPTIONS
from ssjax.core.errors import InputError, warn
from ssjax.io.folders import check_writable
from ssjax.io.text.reader import number_columns, pick_column, read_keyed
from ssjax.models.arima.sarima import SARIMA
from ssjax.series.calendars.dates import show

_OUTPUTS = ("csv", "plot", "save", "params", "parquet")


def _check_folder(flag: str, path: str, taken: dict[str, str]) -> None:
    """A folder inside another would be read as a part of it."""
    real = Path(os.path.realpath(os.path.expanduser(path)))
    for other, what in taken.items():
        if real.is_relative_to(other) or Path(other).is_relative_to(real):
            raise InputError(f"--{flag} {path} would overlap {what}. Name a folder apart from it.")
    check_writable(path)


def writes_parquet(arguments: Namespace) -> bool:
    return arguments.command == "batch" and (
        arguments.parquet is not None or os.path.isdir(os.path.expanduser(arguments.file))
    )


def check_outputs(arguments: Namespace) -> None:
    """Refuse, before any work, an output that cannot be written or would destroy another file."""
    inputs = filter(None, [arguments.file, arguments.future])
    taken = {os.path.realpath(os.path.expanduser(path)): "an input" for path in inputs}
    for flag in _OUTPUTS:
        if (path := getattr(arguments, flag, None)) is None:
            continue
        if flag == "plot" and not path.lower().endswith((".png", ".svg", ".pdf")):
            raise InputError(f"--plot {path} has no known format. End it in .png, .svg or .pdf.")
        real = os.path.realpath(os.path.expanduser(path))
        if flag in ("params", "parquet") and writes_parquet(arguments):
            _check_folder(flag, path, taken)
        elif real in taken:
            raise InputError(f"--{flag} {path} would overwrite {taken[real]}. Name another file.")
        elif os.path.isdir(real) or not (
            os.path.exists(path) or os.path.isdir(os.path.dirname(real))
        ):
            raise InputError(f"Cannot write --{flag} {path}. Name a file in a folder that exists.")
        taken[real] = f"the output of --{flag}"


def table(arguments: Namespace, path: str, unfold: bool | None) -> tuple[pd.DataFrame, list[str]]:
    options = {name: getattr(arguments, name) for name in READER_OPTIONS}
    options["unfold"] = unfold
    return read_keyed(path, **options)


def model_of(arguments: Namespace) -> SARIMA | None:
    """The model that the flags describe, or None if its orders are to be searched for."""
    if arguments.order is None and arguments.seasonal is None:
        return None
    if arguments.period is not None:
        raise InputError("--period is for an order search. Give the period in --seasonal.")
    if arguments.order is None:
        raise InputError("--seasonal needs --order. Give both, or neither to search for them.")
    return SARIMA(arguments.order, arguments.seasonal, mean=arguments.mean)


def _columns(frame: pd.DataFrame, arguments: Namespace) -> tuple[str, list[str]]:
    """The series and its regressors."""
    regressors = [pick_column(frame, name) for name in arguments.exog]
    column = pick_column(
        frame if arguments.column else frame.drop(columns=regressors), arguments.column
    )
    if column in regressors:
        raise InputError(f"{column!r} is the series itself. Leave it out of --exog.")
    return column, regressors


def one_series(arguments: Namespace) -> tuple[pd.Series, pd.DataFrame | None]:
    # Naming a column, such as Jan, asks for the table as it stands.
    unfold = bool(arguments.unfold) if arguments.column or arguments.exog else arguments.unfold
    frame, keys = table(arguments, arguments.file, unfold)
    if keys:
        frame, id_column, time = with_one_id(frame, keys)
        if (count := frame[id_column].nunique()) > 1:
            raise InputError(f"{arguments.file} holds {count} series. Use `ssjax batch`.")
        frame = frame.drop(columns=id_column).set_index(time)
    column, regressors = _columns(frame, arguments)
    y = frame[column]
    if arguments.log and (y <= 0).any():
        first = (y <= 0).idxmax()
        raise InputError(
            f"--log needs positive values, and {column} is {y[first]:g} at {show(first)}. Correct "
            "it, or leave --log out."
        )
    return (np.log(y) if arguments.log else y), frame[regressors] if regressors else None


def _logged(values: Any) -> Any:
    """A series with a value that has no logarithm fails alone, as one with an infinite value."""
    if count := int(np.asarray(values <= 0).sum()):
        warn(f"--log needs positive values, and {count} are not. Their series are left unfitted.")
    with np.errstate(divide="ignore"):
        return np.log(values.clip(lower=0))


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
    frame, keys = table(arguments, arguments.file, bool(arguments.unfold))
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
        wide = frame[[pick_column(frame, name) for name in names]]
        exog = frame[regressors] if regressors else None
        return _logged(wide) if arguments.log else wide, {"exog": exog}
    frame, id_column, time = with_one_id(frame, keys)
    column, regressors = _columns(frame.drop(columns=[id_column, time]), arguments)
    if arguments.log:
        frame[column] = _logged(frame[column])
    layout = {"id_column": id_column, "date_column": time, "value_column": column}
    return frame[[id_column, time, column, *regressors]], layout | {"exog": regressors or None}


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
    columns = [pick_column(frame, name) for name in names]
    return frame[keys + columns].set_axis([*keys, *names], axis=1)
