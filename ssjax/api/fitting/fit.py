"""Fitting one model to one sample."""

import dataclasses
from collections.abc import Callable

import numpy as np

from ssjax.api.algorithms import loses_digits
from ssjax.api.binding import ModelLike, bind
from ssjax.api.decompose import (
    component_moments,
)
from ssjax.api.fitting.record import (
    Record,
    Settings,
)
from ssjax.api.fitting.result import Fit
from ssjax.api.fitting.transient import warn_of_transient
from ssjax.api.linear_sample import LinearSample
from ssjax.api.volatility import doubts_of
from ssjax.core.errors import InputError, warn
from ssjax.core.parameters import values_of, with_values
from ssjax.core.precision import is_traced
from ssjax.core.status import Status
from ssjax.estimation.driver import Estimates, data_problems, estimate, starting_values
from ssjax.estimation.information import Information
from ssjax.estimation.likelihood import explain_refusal
from ssjax.estimation.options import Method, Options, Starts
from ssjax.estimation.prediction import forecast_block, horizon
from ssjax.estimation.search import Outcome
from ssjax.kernels.sample import ROW_CLASSES, Block
from ssjax.models.base import Model
from ssjax.models.composite.sum import Sum
from ssjax.models.queries import check_values, count_holes
from ssjax.runtime.sharing import when_compiling
from ssjax.series.observations import Observations, data_of
from ssjax.series.types import Data


def fit(
    model: ModelLike,
    y: Data,
    exog: Data | None = None,
    *,
    method: Method = "bfgs",
    objective: str = "exact",
    algorithm: str = "auto",
    covariance: str | None = None,
    start: Starts | None = None,
    max_starts: int | None = None,
    tolerance: float = 1e-6,
    max_iterations: int | None = None,
    trace: bool = False,
) -> Fit:
    r"""Estimate a model's free parameters by maximum likelihood.

    Args:
        y: the series, with time on the first axis and NaN where missing.
        exog: the regressors, matched to `y` by date and to the model by name where they have them.
        method: "bfgs", "newton" (the exact Hessian, made definite where it is not) or any optax
            optimiser.
        objective: "exact", "css" (the conditional sum of squares), "least_squares" (the sum
            of squares with the errors before the sample estimated) or "marginal" (the exact
            likelihood with the mean and regression coefficients integrated out). A `VectorGARCH`
            of many series also has "two_step" and "composite".
        algorithm: the filter; see `loglike`.
        covariance: the kind behind `stderr`: see `Fit.covariance`. By default "hessian", and
            "sandwich" for volatility models.
        start: values by name that replace the preliminary estimates, or a list of such starts.
        max_starts: the most starts to try. Models prone to several optima have several.
        tolerance: the search has converged when $\sqrt{g' H^{-1} g}$ is below this, where $g$ and
            $H$ are the gradient and curvature of the log-likelihood. That is about the distance to
            the optimum in standard errors.
        max_iterations: by default 500, or 10,000 for an optax optimiser.
        trace: whether to keep each iteration, for `Fit.trace`.

    A search that does not converge still returns its best point, with a warning.

    >>> import numpy as np, ssjax as sj
    >>> y = np.log(sj.datasets.load("airline")["passengers"])
    >>> sj.fit(sj.SARIMA((0, 1, 1), (0, 1, 1, 12)), y).params.round(4).tolist()
    [-0.4018, -0.5569, 0.0013]
    """
    options = Options(
        method=method,
        objective=objective,
        algorithm=algorithm,
        covariance=covariance,
        start=start,
        max_starts=max_starts,
        tolerance=tolerance,
        max_iterations=max_iterations,
        trace=trace,
    )
    if is_traced(model, y, exog):
        raise InputError("fit needs concrete data. Under jit, grad or vmap, use estimate.")
    model, data = bind(model, y, exog, fill_inputs=True)
    with when_compiling(*likely_next(model, data, options)):
        estimates = estimate(model, block := Block.of(data.y, data.exog), options)
    if loses_digits(model, data, estimates, options):
        options = dataclasses.replace(options, algorithm="square_root")
        estimates = estimate(model, block, options)
    result = with_warning(fit_of(model, data, estimates, 0, options))
    if result.converged:
        warn_of_transient(result.model, block, estimates.filters[0])
    return result


def likely_next(model: Model, data: Observations, options: Options) -> list[Callable[[], object]]:
    """What usually follows a fit, so that a spare core can compile it: a summary, and forecasts."""

    def curvature() -> object:
        block = Block.of(data.y, data.exog)
        filter = options.filter_for(model, int(count_holes(model, block)[0]))
        return Information(model, block, filter, options.objective).gradient_and_hessian()

    def forecast() -> object:
        block = Block.of(data.y, np.pad(data.exog, ((0, horizon(1)), (0, 0))))
        return forecast_block(model, np.asarray(values_of(model))[None], block, 2)

    def decomposition() -> object:
        bound = LinearSample.concrete("decompose", model, data)
        return component_moments(bound, None)

    is_structural = type(model) is Sum and len(data.y) <= ROW_CLASSES[0]
    return [curvature, decomposition, forecast] if is_structural else [curvature, forecast]


def with_warning(result: Fit) -> Fit:
    """The fit, after a warning if it did not converge or if its data mislead it."""
    doubts = doubts_of(result.model, data_of(result).y)
    if not result.converged:
        doubts = [f"The fit did not converge: {result.message}.", *doubts]
    if doubts:
        warn(" ".join(doubts))
    return result


def preliminary(model: ModelLike, y: Data, exog: Data | None = None) -> Model:
    """The model at the quick estimates, by moments or regression, from which `fit` starts.

    >>> import ssjax as sj
    >>> sj.preliminary(sj.SARIMA((0, 0, 0)), [1.0, 2.0, 6.0]).params["mean"]
    3.0
    """
    model, data = bind(model, y, exog, fill_inputs=True)
    block = Block.of(data.y, data.exog)
    for problem in data_problems(model, block).values():
        raise InputError(problem)
    return with_values(model, starting_values(model, block, Options())[0, 0])


def fit_of(
    model: Model, data: Observations, estimates: Estimates, position: int, options: Options
) -> Fit:
    """The `Fit` of one series of a block. A series that has no estimates raises its reason."""
    outcome = Outcome(*(part[position] for part in estimates.outcome))
    if position in estimates.problems:
        raise InputError(estimates.problems[position])
    if outcome.status == Status.NOT_FINITE.value:
        check_values(model)
        block = Block.of(data.y, data.exog)
        start = with_values(model, starting_values(model, block, options)[0, 0])
        explain_refusal(start, block.sample(), estimates.filters[position])
        raise InputError(f"{model.title()} cannot be fitted: {Status.NOT_FINITE.explanation}.")
    settings = Settings.of(options, model)
    record = Record(
        outcome, estimates.filters[position], int(estimates.starts[position]), *settings
    )
    return Fit(model, data, record)
