"""Responses to shocks and inputs, and the shares of forecast-error variance."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ssjax.api.fitting.result import Fit
from ssjax.api.forecast import normal_quantile
from ssjax.core.arguments import choice, whole_number
from ssjax.core.errors import InputError
from ssjax.core.limits import check_numbers, check_steps
from ssjax.core.matrices.riccati import cholesky
from ssjax.core.parameters import table_of, values_of, with_values
from ssjax.implied._moments import frame_of, squeezed, table_of_frame
from ssjax.implied._process import (
    LoweredModel,
    ModelOrFit,
    Realisation,
    innovations_system,
    lower_at,
    model_of,
)
from ssjax.models.linear import outline_of
from ssjax.report import Content, Report

if TYPE_CHECKING:
    from ssjax.figures.types import Drawn, Selection, Where

_SOURCES = ("shocks", "innovations", "inputs")
# In standard errors.
_STEP = 1e-4


@dataclass(frozen=True, eq=False)
class Response(Report):
    """The result of `impulse_response`, `step_response` and `variance_shares`.

    `values[k, i, j]` is for series `names[i]` and source `sources[j]` at `horizons[k]`. With one
    series and one source it is a vector. `stderr` is None unless it was asked for.
    """

    horizons: Int[np.ndarray, " horizon"]
    values: Float[np.ndarray, "horizon *pair"]
    names: tuple[str, ...]
    sources: tuple[str, ...]
    _title: str
    _facts: Mapping[str, str]
    stderr: Float[np.ndarray, "horizon *pair"] | None = None

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper confidence limits, for one horizon at a time."""
        if self.stderr is None:
            raise InputError("These responses have no standard errors. Pass a fit and stderr=True.")
        half = normal_quantile(level) * self.stderr
        return self.values - half, self.values + half

    def to_frame(self) -> pd.DataFrame:
        """The values by horizon, with a column for each series and source."""
        index = pd.Index(self.horizons, name="horizon")
        return frame_of(self.values, index, series=self.names, source=self.sources)

    def plot(
        self,
        ax: "Where" = None,
        *,
        series: "Selection" = None,
        sources: "Selection" = None,
        level: float = 0.95,
    ) -> "Drawn":
        """Draw the responses, with a band if they have `stderr`; see `plot.impulse_response`."""
        from ssjax import plot

        return plot.impulse_response(self, series=series, sources=sources, level=level, ax=ax)

    def _content(self) -> Content:
        note = "This is for the series themselves: any differences in the model are undone."
        return Content(self._title, self._facts, [table_of_frame(self.to_frame(), " <- ")], [note])


def _shock_names(lowered: LoweredModel) -> tuple[str, ...]:
    """Each noise is named after its series, or after the parameter that is its variance."""
    model, direct = lowered.model, np.asarray(lowered.levels.obs_noise)
    if np.array_equal(direct, np.eye(len(direct))):
        return lowered.names
    table = table_of(model)
    is_variance = (table.lower == 0) & (table.upper == np.inf)
    marks: Any = np.where(is_variance, np.pi + np.arange(len(table.names)), values_of(model))
    variances = np.diag(lower_at(with_values(model, marks))[0].noise_cov).tolist()
    owners = {marks[at]: table.names[at] for at in np.flatnonzero(is_variance)}
    names = [owners.get(each, "cov[").removesuffix(".sigma2") for each in variances]
    names = ["e" if name.startswith("cov[") or name == "sigma2" else name for name in names]
    return tuple(
        f"{name}{names[: at + 1].count(name)}" if names.count(name) > 1 else name
        for at, name in enumerate(names)
    )


def _driven(
    lowered: LoweredModel, to: str, orthogonal: bool
) -> tuple[Realisation, tuple[str, ...]]:
    """The process driven by these sources, and their names."""
    system = lowered.levels
    if to == "inputs":
        return _by_inputs(lowered, orthogonal)
    if to == "innovations":
        return Realisation.of(innovations_system(system), orthogonal), lowered.names
    matrix, seen, loading, direct = Realisation.of(system, orthogonal)
    # A noise that enters only the states is dated at the first state that it moves.
    late = ~direct.any(axis=0)
    moved = np.where(late, matrix @ loading, loading), np.where(late, seen @ loading, direct)
    return Realisation(matrix, seen, *moved), _shock_names(lowered)


def _by_inputs(lowered: LoweredModel, orthogonal: bool) -> tuple[Realisation, tuple[str, ...]]:
    system, names = lowered.levels, lowered.model.input_names
    if not names:
        raise InputError(f"{lowered.model.title()} has no inputs. Use to='shocks'.")
    if orthogonal:
        raise InputError("Inputs have no covariance to orthogonalise. Leave orthogonal out.")
    pairs = (system.state_input, system.n_states), (system.obs_input, system.n_series)
    loading, direct = (
        np.zeros((n, len(names))) if each is None else np.asarray(each) for each, n in pairs
    )
    if max(loading.ndim, direct.ndim) > 2:
        raise InputError("The inputs' coefficients vary over time, so they have no one response.")
    return Realisation.of(system)._replace(state_noise=loading, obs_noise=direct), names


def _response(model: ModelOrFit, steps: int, to: str, orthogonal: bool, procedure: str) -> Response:
    """The impulse response, with all its axes."""
    check_steps(steps)
    choice(to, "to", _SOURCES)
    own = model_of(model, procedure)
    width = len(own.input_names or ()) if to == "inputs" else own.n_series
    width = outline_of(own).n_noises if to == "shocks" else width
    check_numbers(2 * steps * own.n_series * width, "The responses", "Ask for fewer steps.")
    lowered = LoweredModel.of(model, procedure)
    process, sources = _driven(lowered, to, orthogonal)
    size = "one standard deviation, by Cholesky in this order" if orthogonal else "one unit"
    facts = lowered.facts() | {to.capitalize(): ", ".join(sources), "Size": size}
    values = process.responses(steps)
    return Response(np.arange(steps + 1), values, lowered.names, sources, "Impulse response", facts)


def _with_stderr(
    response: Callable[[ModelOrFit], Response], fit: ModelOrFit, wanted: bool
) -> Response:
    """The response, with standard errors by the delta method if they are wanted."""
    found = response(fit)
    if not wanted:
        return found
    if not isinstance(fit, Fit):
        raise InputError("Standard errors need the estimates' covariance. Pass a fit, not a model.")
    table, values = table_of(fit.model), values_of(fit.model)
    moving = ~fit.on_boundary.to_numpy()[table.free]
    cov = fit.covariance().to_numpy()[np.ix_(moving, moving)]
    variance = np.full(found.values.shape, 0.0 if np.isfinite(cov).all() else np.nan)
    # Central differences along each column of a root of the covariance.
    for column in cholesky(np.nan_to_num(cov)).T:
        step = table.expand(0 * values, table.free[moving], _STEP * column)
        ahead, behind = (response(with_values(fit.model, values + s)).values for s in (step, -step))
        variance += ((ahead - behind) / (2 * _STEP)) ** 2
    return replace(found, stderr=np.sqrt(variance))


def impulse_response(
    model: ModelOrFit,
    steps: int = 20,
    *,
    to: str = "shocks",
    orthogonal: bool = False,
    stderr: bool = False,
) -> Response:
    r"""$\partial y_{t+h} / \partial e_t$ for `h` from 0 to `steps`, for the series in levels.

    Args:
        to: "shocks", the model's own noises; "innovations", its one-step prediction errors, which
            are the same for an invertible SARIMA or VARMAX; or "inputs".
        orthogonal: whether to use uncorrelated shocks of one standard deviation, from the lower
            Cholesky factor of the covariance, instead of a unit change in one at a time.
        stderr: for a fit, whether to add standard errors, which `interval` makes into bands.

    >>> import ssjax as sj
    >>> sj.implied.impulse_response(sj.SARIMA((1, 1, 0), ar=[0.5]), 2).values
    array([1.  , 1.5 , 1.75])
    """

    def response(model: ModelOrFit) -> Response:
        found = _response(model, whole_number(steps, "steps"), to, orthogonal, "impulse_response")
        return replace(found, values=squeezed(found.values))

    return _with_stderr(response, model, stderr)


def step_response(
    model: ModelOrFit,
    steps: int = 20,
    *,
    to: str = "shocks",
    orthogonal: bool = False,
    stderr: bool = False,
) -> Response:
    """The response to a lasting change: the running sum of `impulse_response`.

    >>> import ssjax as sj
    >>> sj.implied.step_response(sj.SARIMA((1, 0, 0), ar=[0.5]), 2).values
    array([1.  , 1.5 , 1.75])
    """

    def response(model: ModelOrFit) -> Response:
        found = _response(model, whole_number(steps, "steps"), to, orthogonal, "step_response")
        return replace(found, values=squeezed(found.values.cumsum(axis=0)), _title="Step response")

    return _with_stderr(response, model, stderr)


def variance_shares(model: ModelOrFit, steps: int = 20, *, to: str = "shocks") -> Response:
    """Each orthogonal shock's share in the variance of forecasts 1 to `steps` periods ahead.

    The forecasts are made knowing the shocks so far. A share is NaN at a horizon at which no shock
    has reached the series. For `to`, see `impulse_response`.

    >>> import ssjax as sj
    >>> model = sj.VARMAX(2, (0, 0, 0), cov=[[1.0, 0.5], [0.5, 1.0]])
    >>> sj.implied.variance_shares(model, 1).values[0].round(6)
    array([[1.  , 0.  ],
           [0.25, 0.75]])
    """
    choice(to, "to", _SOURCES[:2])
    response = _response(model, whole_number(steps, "steps", 1) - 1, to, True, "variance_shares")
    parts = (response.values**2).cumsum(axis=0)
    total = parts.sum(axis=2, keepdims=True)
    shares = squeezed(parts / np.where(total > 0, total, np.nan))
    title = "Shares of forecast-error variance"
    return replace(response, horizons=response.horizons + 1, values=shares, _title=title)
