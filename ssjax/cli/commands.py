"""What each subcommand does."""

from argparse import Namespace
from typing import Any

from ssjax.api.fitting.auto_sarima import auto_sarima, auto_sarima_many
from ssjax.api.fitting.fit import Fit, fit
from ssjax.api.fitting.fit_many import fit_many
from ssjax.api.fitting.loading import load_marked, save_marked
from ssjax.api.fitting.many.batch import BatchFit, contents_of
from ssjax.api.fitting.many.lazy import LazyBatch
from ssjax.cli import folders, inputs
from ssjax.cli.cluster import client_of
from ssjax.cli.output import report_batch, report_fit
from ssjax.cli.warm import warm
from ssjax.core.errors import InputError

_USUAL_STEPS = 12


def _steps(arguments: Namespace, regressors: tuple[str, ...]) -> int:
    """How far to forecast, or 0 if no forecasts are wanted."""
    outputs = (getattr(arguments, flag, None) for flag in ("csv", "plot", "parquet"))
    needed = arguments.command == "forecast" or any(outputs)
    if arguments.steps is None:
        return 0 if regressors and arguments.future is None and not needed else _USUAL_STEPS
    if needed and not arguments.steps:
        raise InputError("With --steps 0 there are no forecasts to give. Ask for 1 or more.")
    return arguments.steps


def _forecast_of(result: Fit | BatchFit, arguments: Namespace, logged: bool) -> Any:
    """The forecasts on the data's own scale, or None if none are wanted."""
    model = result.model if isinstance(result, Fit) else contents_of(result).model
    if not (steps := _steps(arguments, names := model.input_names or ())):
        return None
    forecast = result.forecast(steps, inputs.future_inputs(arguments, names))
    return forecast.back_transform() if logged else forecast


def _finish(result: Fit | BatchFit, arguments: Namespace, logged: bool) -> None:
    if getattr(arguments, "save", None) is not None:
        save_marked(result, arguments.save, logged)
    report = report_fit if isinstance(result, Fit) else report_batch
    report(result, _forecast_of(result, arguments, logged), arguments, logged)  # type: ignore[arg-type]


def _fit(arguments: Namespace) -> None:
    inputs.check_outputs(arguments)
    model, (y, exog) = inputs.model_of(arguments), inputs.one_series(arguments)
    if model is None:
        result = auto_sarima(y, arguments.period, exog, mean=arguments.mean is not False)
    else:
        result = fit(model, y, exog)
    _finish(result, arguments, arguments.log)


def _batch(arguments: Namespace) -> None:
    inputs.check_outputs(arguments)
    read: Any = folders.many_series if folders.is_streamed(arguments) else inputs.many_series
    model, (panel, layout) = inputs.model_of(arguments), read(arguments)
    names = ("checkpoint", "warm_start", "chunk_size", "threads")
    keywords = layout | {name: getattr(arguments, name) for name in names}
    with client_of(arguments) as keywords["client"]:
        result: BatchFit | LazyBatch
        if model is None:
            mean = arguments.mean is not False
            result = auto_sarima_many(panel, arguments.period, mean=mean, **keywords)
        else:
            result = fit_many(model, panel, **keywords)
        if isinstance(result, LazyBatch):
            regressors = tuple(layout["exog"] or ())
            folders.report(result, arguments, _steps(arguments, regressors), regressors)
            return
        if result.status.isin(["invalid_data", "not_finite"]).all():
            reason = result.message.iloc[0]
            raise InputError(f"No series could be fitted. For {result.ids[0]}: {reason}")
        _finish(result, arguments, arguments.log)


def _forecast(arguments: Namespace) -> None:
    inputs.check_outputs(arguments)
    result, logged = load_marked(arguments.file)
    if arguments.plot and not isinstance(result, Fit):
        raise InputError(f"--plot draws one series, and {arguments.file} is a batch. Use --csv.")
    _finish(result, arguments, logged)


COMMANDS = {"fit": _fit, "forecast": _forecast, "batch": _batch, "warm": warm}
