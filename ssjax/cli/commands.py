"""What each subcommand does."""

import warnings
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from ssjax.api.binding import bind, checked_steps
from ssjax.api.fitting.auto_sarima import auto_sarima, auto_sarima_many
from ssjax.api.fitting.fit import Fit, fit
from ssjax.api.fitting.fit_many import BatchFit, fit_many
from ssjax.api.fitting.saving import load_marked, save
from ssjax.api.forecast import extended_block
from ssjax.batch.blocks import Block
from ssjax.cli import inputs
from ssjax.cli.output import report_batch, report_fit
from ssjax.core.errors import InputError
from ssjax.core.parameters import values_of
from ssjax.estimation.information import Information
from ssjax.estimation.likelihood import forecast_block, horizon
from ssjax.models.base import Model
from ssjax.runtime.compilation import in_a_hurry
from ssjax.series.observations import Observations

_USUAL_STEPS = 12
# Up to this many rows times squared states, compiling takes far longer than computing.
_BRIEF_WORK = 200_000


def _forecast_of(result: Fit | BatchFit, arguments: Namespace, logged: bool) -> Any:
    """The forecasts on the data's own scale, or None if none are wanted."""
    model = result.model if isinstance(result, Fit) else result._model
    names, steps = model.input_names or (), arguments.steps
    needed = arguments.command == "forecast" or arguments.csv or getattr(arguments, "plot", None)
    if steps is None:
        steps = 0 if names and arguments.future is None and not needed else _USUAL_STEPS
    if not steps:
        if needed:
            raise InputError("With --steps 0 there are no forecasts to give. Ask for 1 or more.")
        return None
    forecast = result.forecast(steps, inputs.future_inputs(arguments, names))
    return forecast.back_transform() if logged else forecast


def _finish(result: Fit | BatchFit, arguments: Namespace, logged: bool) -> None:
    if getattr(arguments, "save", None) is not None:
        save(result, arguments.save, logged=logged)
    report = report_fit if isinstance(result, Fit) else report_batch
    report(result, _forecast_of(result, arguments, logged), arguments, logged)  # type: ignore[arg-type]


def _compile_ahead(model: Model, data: Observations, steps: int) -> None:
    """Compile for the summary and the forecasts, while another core compiles for the fit."""
    block = Block.of(data.y, data.exog)
    Information(model, block, model._route(int(block.holes()[0])), "exact").gradient_and_hessian()
    if steps and not model.input_names:
        longer = extended_block(model, data, checked_steps(steps), None, horizon(steps))
        forecast_block(model, values_of(model)[None], longer, steps)


def _fit(arguments: Namespace) -> None:
    inputs.check_outputs(arguments)
    model, (y, exog) = inputs.model_of(arguments), inputs.one_series(arguments)
    if model is None:
        result = auto_sarima(y, arguments.period, exog, mean=arguments.mean is not False)
        return _finish(result, arguments, arguments.log)
    ar, ma, difference = model.polynomials()
    if len(y) * max(len(ar) + len(difference), len(ma)) ** 2 > _BRIEF_WORK:
        return _finish(fit(model, y, exog), arguments, arguments.log)
    with in_a_hurry(), ThreadPoolExecutor(1) as other_core:
        with warnings.catch_warnings(action="ignore"):
            bound = bind(model, y, exog, fill_inputs=True)
        steps = _USUAL_STEPS if arguments.steps is None else arguments.steps
        other_core.submit(_compile_ahead, *bound, steps)
        _finish(fit(model, y, exog), arguments, arguments.log)


def _batch(arguments: Namespace) -> None:
    inputs.check_outputs(arguments)
    model, (panel, layout) = inputs.model_of(arguments), inputs.many_series(arguments)
    layout["checkpoint"] = arguments.checkpoint
    if model is None:
        result = auto_sarima_many(
            panel, arguments.period, mean=arguments.mean is not False, **layout
        )
    else:
        result = fit_many(model, panel, **layout)
    if not result._has_estimates.any():
        raise InputError(f"No series could be fitted. For {result.ids[0]}: {result._reason(0)}")
    _finish(result, arguments, arguments.log)


def _forecast(arguments: Namespace) -> None:
    inputs.check_outputs(arguments)
    result, logged = load_marked(arguments.file)
    if arguments.plot and not isinstance(result, Fit):
        raise InputError(f"--plot draws one series, and {arguments.file} is a batch. Use --csv.")
    _finish(result, arguments, logged)


COMMANDS = {"fit": _fit, "forecast": _forecast, "batch": _batch}
