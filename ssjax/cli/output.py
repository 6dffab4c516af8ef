"""Printing results as text or JSON, and writing them to files."""

import json
import math
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from ssjax.api.fitting.fit import Fit
from ssjax.api.fitting.many.batch import BatchFit, contents_of
from ssjax.io.folders import write_piece, written_folder
from ssjax.io.writer import atomic_write, write_csv
from ssjax.series.calendars.dates import show
from ssjax.series.panel import only_dates

_LONGEST_LISTING = 20


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, pd.Series):
        value = value.to_dict()
    if isinstance(value, dict):
        return {str(name): _plain(each) for name, each in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if value is pd.NA or (isinstance(value, float) and not math.isfinite(value)):
        return None
    return value if isinstance(value, str | int | float | None) else show(value)


def _forecast_fields(forecast: Any, level: float) -> dict[str, Any]:
    if forecast is None:
        return {"forecast": []}
    parts = {"forecast": forecast.mean, "forecast_stderr": forecast.stderr}
    parts["forecast_lower"], parts["forecast_upper"] = forecast.interval(level)
    return {name: np.asarray(part) for name, part in parts.items()}


def _scale(level: float, logged: bool) -> dict[str, Any]:
    return {"log": logged, "forecast_kind": "median" if logged else "mean", "level": level}


def _heading(level: float, logged: bool) -> str:
    kind = "Median forecasts, turned back from logarithms," if logged else "Forecasts"
    return f"\n{kind} with {100 * level:g}% intervals"


def _draw(forecast: Any, path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4.5), layout="constrained")
    forecast.plot(ax=figure.subplots())
    with atomic_write(path, binary=True) as stream:
        figure.savefig(stream, format=path.rpartition(".")[2].lower(), dpi=150)


def report_fit(fit: Fit, forecast: Any, arguments: Namespace, logged: bool) -> None:
    level, described = arguments.level, arguments.command == "fit"
    frame = None if forecast is None else forecast.to_frame(level)
    if frame is not None and arguments.csv:
        write_csv(frame.rename_axis(frame.index.name or "date"), arguments.csv)
    if arguments.plot:
        _draw(forecast, arguments.plot)
    if arguments.json:
        uncertainty = ("stderr", "covariance_kind") if described else ()
        facts = ("params", *uncertainty, "loglike", "aic", "bic", "nobs", "converged", "message")
        fields = {"model": fit.model.title()} | {name: getattr(fit, name) for name in facts}
        fields |= _scale(level, logged) | _forecast_fields(forecast, level)
        dates = [] if frame is None else frame.index.tolist()
        print(json.dumps(_plain(fields | {"forecast_dates": dates}), indent=2))
        return
    print(fit.summary() if described else fit.model.title())
    if logged and described:
        print("The estimates and the likelihood are those of the logarithm of the series.")
    if frame is not None:
        print(_heading(level, logged), frame.to_string(), sep="\n")


def _series_fields(batch: BatchFit, forecast: Any, level: float) -> list[dict[str, Any]]:
    facts = ("loglike", "aic", "bic", "nobs", "converged", "status", "message")
    columns = {name: np.asarray(getattr(batch, name)) for name in facts}
    params, ahead = batch.params, _forecast_fields(forecast, level)
    if forecast is not None:
        dates = forecast.to_frame(None).iloc[:, 1].astype(object)
        ahead["forecast_dates"] = (
            dates.where(dates.notna(), None).to_numpy().reshape(len(batch), -1)
        )
        columns |= ahead
    if contents_of(batch).space is not None:
        columns["order"] = np.array(batch.orders.to_dict("records"))
    names = list(params)
    estimates = [
        {name: value for name, value in zip(names, row, strict=True) if not math.isnan(value)}
        for row in params.to_numpy().tolist()
    ]
    return [
        {"id": key, "params": estimates[at], "forecast": []}
        | {name: column[at] for name, column in columns.items()}
        for at, key in enumerate(batch.ids.tolist())
    ]


def _write_parquet(frame: pd.DataFrame, path: str) -> None:
    with written_folder(path) as drafts:
        write_piece(drafts, 0, frame)


def report_batch(batch: BatchFit, forecast: Any, arguments: Namespace, logged: bool) -> None:
    level = arguments.level
    if arguments.csv:
        write_csv(forecast.to_frame(level), arguments.csv, index=False)
    if folder := getattr(arguments, "parquet", None):
        frame = forecast.to_frame(level)
        if frame[time := frame.columns[1]].dtype == object:
            frame[time] = only_dates(frame[time]).infer_objects()
        _write_parquet(frame, folder)
    if getattr(arguments, "params", None):
        estimates = batch.to_frame().rename_axis(contents_of(batch).panel.id_column)
        (_write_parquet if folder else write_csv)(estimates, arguments.params)
    if arguments.json:
        fields = _scale(level, logged) | {"series": _series_fields(batch, forecast, level)}
        print(json.dumps(_plain(fields), indent=2))
        return
    table = batch.to_frame()
    print(repr(batch).strip("<>").removeprefix("BatchFit: "))
    print(table.drop(columns="message").to_string(max_rows=_LONGEST_LISTING, na_rep=""))
    for key, reason in table.loc[~batch.converged, "message"].head(_LONGEST_LISTING).items():
        print(f"{key}: {reason}")
    if forecast is not None and not (arguments.csv or folder):
        listing = forecast.to_frame(level).to_string(index=False, max_rows=5 * _LONGEST_LISTING)
        print(_heading(level, logged) + " (--csv writes them all)", listing, sep="\n")
