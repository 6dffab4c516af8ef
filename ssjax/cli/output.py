"""Printing results as text or JSON, and writing them to files."""

import json
import math
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ssjax.api.fitting.many.batch import BatchFit, contents_of
from ssjax.api.fitting.result import Fit
from ssjax.api.risk import Risk
from ssjax.cli import tables
from ssjax.cli.tables import Ahead
from ssjax.core.criteria import CRITERIA
from ssjax.io.folders import write_piece, written_folder
from ssjax.io.writer import atomic_write, write_csv
from ssjax.series.calendars.dates import show
from ssjax.series.observations import data_of, future_inputs, with_open_days
from ssjax.series.panel import only_dates

LONGEST_LISTING = 20
_LAST_ROWS = 5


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


def print_json(fields: dict[str, Any]) -> None:
    print(json.dumps(_plain(fields), indent=2))


def _forecast_fields(ahead: Ahead | None, level: float) -> dict[str, Any]:
    if ahead is None:
        return {"forecast": []}
    forecast = ahead.forecast
    parts = {"forecast": forecast.mean, "forecast_stderr": forecast.stderr}
    parts["forecast_lower"], parts["forecast_upper"] = forecast.interval(level)
    if ahead.volatility is not None:
        parts["forecast_volatility"] = ahead.volatility
    return {name: np.asarray(part) for name, part in parts.items()}


def scale_fields(level: float, logged: bool) -> dict[str, Any]:
    return {"log": logged, "forecast_kind": "median" if logged else "mean", "level": level}


def _heading(level: float, logged: bool) -> str:
    kind = "Median forecasts, turned back from logarithms," if logged else "Forecasts"
    return f"\n{kind} with {100 * level:g}% intervals"


def draw(plot: Callable[..., object], path: str, height: float = 4.5) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, height), layout="constrained")
    plot(ax=figure.subplots())
    with atomic_write(path, binary=True) as stream:
        figure.savefig(stream, format=path.rpartition(".")[2].lower(), dpi=150)


def _write_dated(frame: pd.DataFrame, path: str) -> None:
    write_csv(frame.rename_axis(frame.index.name or "date"), path)


def _write_files(fit: Fit, ahead: Ahead | None, arguments: Namespace) -> None:
    if ahead is not None and arguments.csv:
        _write_dated(ahead.table, arguments.csv)
    if ahead is not None and arguments.plot:
        draw(ahead.forecast.plot, arguments.plot)
    for name, table in tables.IN_SAMPLE.items():
        if path := getattr(arguments, name):
            _write_dated(table(fit), path)
    if arguments.plot_components:
        draw(partial(fit.decompose().plot, level=arguments.level), arguments.plot_components, 8)
    if arguments.plot_volatility:
        onward = () if ahead is None else (ahead.steps, ahead.future)
        draw(fit.volatility(*onward).plot, arguments.plot_volatility)


def _in_sample(fit: Fit, arguments: Namespace) -> dict[str, pd.DataFrame]:
    """The table that suits the kind of model that has just been fitted, under its name."""
    if arguments.command != "fit" or arguments.model == "sarima":
        return {}
    name = "components" if arguments.model == "structural" else "volatility"
    return {name: tables.IN_SAMPLE[name](fit)}


def _risk(fit: Fit, ahead: Ahead | None, level: float | None) -> Risk | None:
    if ahead is None or level is None:
        return None
    data, names, exog = data_of(fit), fit.model.input_names, None
    if names:
        timeline = with_open_days(data, ahead.future).timeline
        exog = future_inputs(ahead.future, timeline, ahead.steps, names)[:1]
    return fit.risk(level, exog=exog)


def report_fit(fit: Fit, ahead: Ahead | None, arguments: Namespace, logged: bool) -> None:
    level, described = arguments.level, arguments.command == "fit"
    risk, in_sample = _risk(fit, ahead, arguments.risk), _in_sample(fit, arguments)
    _write_files(fit, ahead, arguments)
    if arguments.json:
        uncertainty = ("stderr", "covariance_kind") if described else ()
        facts = ("params", *uncertainty, "loglike", *CRITERIA, "nobs", "converged", "message")
        fields = {"model": fit.model.title()} | {name: getattr(fit, name) for name in facts}
        fields |= scale_fields(level, logged) | _forecast_fields(ahead, level)
        fields["forecast_dates"] = [] if ahead is None else ahead.table.index.tolist()
        if tables.is_garch(fit):
            fields["persistence"] = fit.model.persistence
        if risk is not None:
            names = ("level", "value_at_risk", "expected_shortfall")
            fields["risk"] = {name: getattr(risk, name) for name in names}
        for name, table in in_sample.items():
            fields[name] = {"dates": table.index.tolist()} | table.to_dict("list")
        print_json(fields)
        return
    print(fit.summary() if described else fit.model.title())
    if logged and described:
        print("The estimates and the likelihood are those of the logarithm of the series.")
    for name, table in in_sample.items():
        scale = " of the logarithm" if logged else ""
        print(f"\n{name.title()}{scale} at the last dates (--{name} writes them all)")
        print(table.loc[:, (table != 0).any()].tail(_LAST_ROWS).to_string())
    if ahead is not None:
        print(_heading(level, logged), ahead.table.to_string(), sep="\n")
    if risk is not None:
        print(f"\n{risk}")


def _series_fields(batch: BatchFit, ahead: Ahead | None, level: float) -> list[dict[str, Any]]:
    facts = ("loglike", *CRITERIA, "nobs", "converged", "status", "message")
    columns = {name: np.asarray(getattr(batch, name)) for name in facts}
    params = batch.params
    if ahead is not None:
        columns |= _forecast_fields(ahead, level)
        dates = ahead.table.iloc[:, 1].astype(object)
        columns["forecast_dates"] = (
            dates.where(dates.notna(), None).to_numpy().reshape(len(batch), -1)
        )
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


def _write_long(frame: pd.DataFrame, path: str, as_parquet: bool) -> None:
    """Write a frame whose first columns are the id and the date."""
    if not as_parquet:
        write_csv(frame, path, index=False)
        return
    if frame[time := frame.columns[1]].dtype == object:
        frame = frame.assign(**{time: only_dates(frame[time]).infer_objects()})
    _write_parquet(frame, path)


def report_batch(batch: BatchFit, ahead: Ahead | None, arguments: Namespace, logged: bool) -> None:
    level, folder = arguments.level, getattr(arguments, "parquet", None)
    if ahead is not None and arguments.csv:
        _write_long(ahead.table, arguments.csv, False)
    if ahead is not None and folder:
        _write_long(ahead.table, folder, True)
    if getattr(arguments, "params", None):
        estimates = batch.to_frame().rename_axis(contents_of(batch).panel.id_column)
        (_write_parquet if folder else write_csv)(estimates, arguments.params)
    for name, in_sample in tables.IN_SAMPLE.items():
        if path := getattr(arguments, name):
            _write_long(in_sample(batch), path, bool(folder))
    if arguments.json:
        print_json(scale_fields(level, logged) | {"series": _series_fields(batch, ahead, level)})
        return
    table = batch.to_frame()
    print(repr(batch).strip("<>").removeprefix("BatchFit: "))
    print(table.drop(columns="message").to_string(max_rows=LONGEST_LISTING, na_rep=""))
    for key, reason in table.loc[~batch.converged, "message"].head(LONGEST_LISTING).items():
        print(f"{key}: {reason}")
    if ahead is not None and not (arguments.csv or folder):
        listing = ahead.table.to_string(index=False, max_rows=5 * LONGEST_LISTING)
        print(_heading(level, logged) + " (--csv writes them all)", listing, sep="\n")
