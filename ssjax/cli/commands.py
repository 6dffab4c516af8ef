"""What each subcommand does."""

from argparse import Namespace
from functools import partial
from typing import Any

from ssjax.api.fitting.auto_sarima import auto_sarima, auto_sarima_many
from ssjax.api.fitting.fit import fit
from ssjax.api.fitting.fit_many import fit_many
from ssjax.api.fitting.loading import load_marked, save_marked
from ssjax.api.fitting.many.batch import BatchFit
from ssjax.api.fitting.many.lazy import LazyBatch
from ssjax.api.fitting.result import Fit
from ssjax.cli import folders, inputs
from ssjax.cli.backtests import backtests
from ssjax.cli.cluster import client_of
from ssjax.cli.models import check_flags, flag, model_of
from ssjax.cli.output import report_batch, report_fit
from ssjax.cli.tables import Ahead, is_garch, model_in
from ssjax.cli.warm import warm
from ssjax.core.errors import InputError

_USUAL_STEPS = 12


def _steps(arguments: Namespace, regressors: tuple[str, ...]) -> int:
    """How far to forecast, or 0 if no forecasts are wanted."""
    outputs = (getattr(arguments, name, None) for name in ("csv", "plot", "parquet", "risk"))
    needed = arguments.command in ("forecast", "backtest") or any(outputs)
    if arguments.steps is None:
        return 0 if regressors and arguments.future is None and not needed else _USUAL_STEPS
    if needed and not arguments.steps:
        raise InputError("With --steps 0 there are no forecasts to give. Ask for 1 or more.")
    return arguments.steps


def _finish(result: Fit | BatchFit, arguments: Namespace, logged: bool) -> None:
    if arguments.save is not None:
        save_marked(result, arguments.save, logged)
    ahead, names = None, model_in(result).input_names or ()
    if steps := _steps(arguments, names):
        future = inputs.future_inputs(arguments, names)
        ahead = Ahead(result, steps, future, arguments.level, logged)
    if isinstance(result, Fit):
        report_fit(result, ahead, arguments, logged)
    else:
        report_batch(result, ahead, arguments, logged)


def _fit(arguments: Namespace) -> None:
    inputs.check_outputs(arguments)
    check_flags(arguments)
    y, exog = inputs.one_series(arguments)
    if (model := model_of(arguments, partial(inputs.period_of, y))) is None:
        result = auto_sarima(y, arguments.period, exog, mean=arguments.mean is not False)
    else:
        result = fit(model, y, exog)
    _finish(result, arguments, arguments.log)


def _batch(arguments: Namespace) -> None:
    inputs.check_outputs(arguments)
    check_flags(arguments)
    source: Any = folders if folders.is_streamed(arguments) else inputs
    panel, layout = source.many_series(arguments)
    model = model_of(arguments, partial(source.shared_period, panel, layout))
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
    for name in inputs.PLOTS:
        if getattr(arguments, name) and not isinstance(result, Fit):
            raise InputError(
                f"{flag(name)} draws one series, and {arguments.file} is a batch. Use --csv."
            )
    if arguments.risk and not isinstance(result, Fit):
        raise InputError(f"--risk is for one series, and {arguments.file} is a batch. Use --level.")
    for name in ("volatility", "plot_volatility", "risk"):
        if getattr(arguments, name) and not is_garch(result):
            raise InputError(
                f"{flag(name)} is for a GARCH model of one series, and {arguments.file} holds "
                f"{model_in(result).title()}. Leave it out."
            )
    _finish(result, arguments, logged)


def _backtest(arguments: Namespace) -> None:
    inputs.check_outputs(arguments)
    check_flags(arguments)
    backtests(arguments, _steps(arguments, ()))


COMMANDS = {
    "fit": _fit,
    "forecast": _forecast,
    "batch": _batch,
    "backtest": _backtest,
    "warm": warm,
}
