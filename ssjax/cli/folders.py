"""`ssjax batch` on Parquet files that are never all in memory."""

import json
import os
from argparse import Namespace
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ssjax.api.fitting.many.batch import BatchFit
from ssjax.api.fitting.many.lazy import LazyBatch, plan_of
from ssjax.batch.parts.sources import FolderSource
from ssjax.cli import inputs, tables
from ssjax.cli.arguments import READER_OPTIONS
from ssjax.cli.models import flag
from ssjax.core.errors import InputError, warn
from ssjax.io.folders import ParquetFolder, is_parquet
from ssjax.io.text.reader import pick_column
from ssjax.series.tables import DATE_NAMES


def is_streamed(arguments: Namespace) -> bool:
    """A folder is. So is one long Parquet file, if the forecasts go to Parquet too."""
    if os.path.isdir(path := os.path.expanduser(arguments.file)):
        return True
    in_memory = arguments.csv or arguments.save or arguments.prices
    if arguments.parquet is None or in_memory or not is_parquet(path):
        return False
    ids = (arguments.id_column or "unique_id").lower()
    return ids in map(str.lower, ParquetFolder(path).columns)


def _column(folder: ParquetFolder, name: str | None, usual: Iterable[str], option: str) -> str:
    """The column that a flag names, whatever its letter case, or else the only usual one."""
    if name is not None:
        return pick_column(pd.DataFrame(0.0, [0], folder.columns), name, numeric=False)
    if len(found := list(usual)) != 1:
        raise InputError(
            f"The files have the columns {folder.columns[:20]}. Name one with {option}."
        )
    return found[0]


def _logged(column: str, frame: pd.DataFrame) -> pd.DataFrame:
    """A series with a value that has no logarithm fails alone, as one with an infinite value."""
    with np.errstate(divide="ignore"):
        return frame.assign(**{column: np.log(frame[column].clip(lower=0))})


def many_series(arguments: Namespace) -> tuple[FolderSource, dict[str, Any]]:
    """A panel, and the keywords that describe its layout."""
    if whole := next((name for name in ("csv", "save") if getattr(arguments, name)), None):
        raise InputError(f"--{whole} would bring a whole folder's results here. Use --parquet.")
    if arguments.prices:
        raise InputError(
            "--prices needs each series whole, and a folder is read a piece at a time. Store the "
            "returns in it, or put the prices in one file."
        )
    if not any(getattr(arguments, name) for name in ("parquet", "params", *tables.IN_SAMPLE)):
        raise InputError("A folder's results go to Parquet. Name a folder for them with --parquet.")
    given = (name for name in READER_OPTIONS if getattr(arguments, name) is not None)
    if unused := [name for name in given if name != "date_column" and arguments.future is None]:
        warn(f"{flag(unused[0])} has no effect on Parquet files that are read in parts.")
    folder = ParquetFolder(arguments.file)
    named = {name.strip().lower(): name for name in folder.columns}
    dates = [name for low, name in named.items() if low in DATE_NAMES]
    time = _column(folder, arguments.date_column, dates, "--date-column")
    regressors = [_column(folder, name, [], "--exog") for name in arguments.exog]
    rest = [name for name in folder.columns if name not in (time, *regressors)]
    texts = (name for name in rest if not folder.holds_numbers(name))
    ids = _column(folder, arguments.id_column or named.get("unique_id"), texts, "--id-column")
    numbers = [name for name in rest if name != ids and folder.holds_numbers(name)]
    if not (numbers or arguments.column):
        raise InputError(
            f"None of the columns {folder.columns[:20]} holds the values as numbers. Write them "
            "as numbers, and not as text."
        )
    values = _column(folder, arguments.column or named.get("y"), numbers, "--column")
    if not folder.holds_numbers(values):
        raise InputError(f"Column {values!r} does not hold numbers. Name another with --column.")
    layout = {"id_column": ids, "date_column": time, "value_column": values}
    source = FolderSource(folder, partial(_logged, values) if arguments.log else None)
    return source, layout | {"exog": regressors or None}


def shared_period(source: FolderSource, layout: dict[str, Any]) -> int:
    raise InputError(
        "The model is built before these Parquet files are read, so their dates cannot give its "
        "season. Give --season, as a period or as none."
    )


def _forecasts(batch: BatchFit, future: Any, **options: Any) -> pd.DataFrame:
    return tables.Ahead(batch, future=future, **options).table


def _of_batch(table: Callable[[BatchFit], pd.DataFrame], batch: BatchFit, _: Any) -> pd.DataFrame:
    return table(batch)


def _write(
    batch: LazyBatch, arguments: Namespace, steps: int, regressors: tuple[str, ...]
) -> pd.Series:
    """Write every table in one pass, since each pass fits the series again."""
    verbs: dict[Any, Callable] = {
        path: partial(_of_batch, table)
        for name, table in ({"params": BatchFit.to_frame} | tables.IN_SAMPLE).items()
        if (path := getattr(arguments, name)) is not None
    }
    future: Any = None
    if arguments.parquet is not None:
        future = arguments.future
        if not (regressors and future and os.path.isdir(os.path.expanduser(future))):
            future = inputs.future_inputs(arguments, regressors)
        options = {"steps": steps, "level": arguments.level, "logged": arguments.log}
        verbs[arguments.parquet] = partial(_forecasts, **options)
    plan = plan_of(batch)
    routed = plan.inputs(future)
    return plan.write({path: plan.shaped(verb, routed)[0] for path, verb in verbs.items()}, routed)


def report(batch: LazyBatch, arguments: Namespace, steps: int, regressors: tuple[str, ...]) -> None:
    """Write the results on the workers, and print the count of each status."""
    counts = _write(batch, arguments, steps, regressors)
    if arguments.log and "invalid_data" in counts:
        warn(
            "--log needs positive values. A series with any other is said to hold an infinite one."
        )
    if arguments.json:
        print(json.dumps({"n_series": int(counts.sum()), "statuses": counts.to_dict()}, indent=2))
    else:
        print(f"{counts.get('converged', 0)} of {counts.sum()} series converged")
        print(counts.rename_axis(None).to_string())
    if counts.drop(["invalid_data", "not_finite"], errors="ignore").empty:
        raise InputError("No series could be fitted. --params writes the reason for each.")
