"""Fitting a panel whose series share some or all of their parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from ssjax.api.binding import ModelLike, bind_panel
from ssjax.api.fitting.many.batch import BatchFit
from ssjax.api.fitting.many.forecasts import BatchForecast
from ssjax.api.fitting.many.searches import as_arrays
from ssjax.api.fitting.record import Criteria, Settings, dates_scored
from ssjax.api.fitting.result import Fit
from ssjax.api.fitting.summary import estimate_cells, singularity_note, spread_table
from ssjax.core.arguments import choice
from ssjax.core.errors import InputError, warn
from ssjax.core.parameters import table_of, values_of, with_values
from ssjax.core.precision import is_traced
from ssjax.core.status import Status
from ssjax.estimation.options import Options, Starts
from ssjax.estimation.pooled.arrow import shared_covariance, variances
from ssjax.estimation.pooled.profile import Pool
from ssjax.estimation.pooled.search import Pooled, arrow_of, estimate_pooled
from ssjax.models.base import Model
from ssjax.models.custom import as_model
from ssjax.report import Content, Report, Summary, Table
from ssjax.series.panel import Panel
from ssjax.series.types import PanelData, PanelInputs

if TYPE_CHECKING:
    from ssjax.figures.types import Drawn, Selection, Where

_KINDS = {"hessian": "inverse Hessian", "clustered": "sandwich, clustered by series"}


class _Uncertainty(NamedTuple):
    """The shared values' covariance, every standard error, and a note of any that is missing."""

    cov: np.ndarray
    stderr: np.ndarray
    note: str | None


@dataclass(frozen=True, eq=False)
class PooledFit(Report, Criteria):
    """The result of `fit_pooled`.

    `model` has the shared parameters fixed at their estimates, ready to be fitted to a new series.
    `series` is that model's fit to each series of the panel, with each one's status, and `[i]` is
    `series[i]`. Their standard errors take the shared values as known; those of `stderr` do not.
    """

    model: Model
    series: BatchFit
    covariance_kind: str
    _pool: Pool
    _search: Pooled
    _uncertainties: dict[str, _Uncertainty] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.series)

    def __getitem__(self, position: int) -> Fit:
        return self.series[position]

    @property
    def params(self) -> pd.DataFrame:
        """The estimates, series by parameter. A shared one has the same value in every row."""
        return self.series.params

    @property
    def shared(self) -> pd.Series:
        """The estimates of the shared parameters."""
        return pd.Series(values_of(self.model)[self._pool.positions], self._names, name="estimate")

    @property
    def included(self) -> pd.Series:
        """Whether each series is in the likelihood. `series.message` says why one is not."""
        return pd.Series(self._search.profile.included, self.series.ids, name="included", copy=True)

    @property
    def loglike(self) -> float:
        """The joint log-likelihood of the included series, with all constants."""
        return self._search.profile.loglike

    @property
    def nobs(self) -> int:
        """The number of dates in the likelihood, summed over the series."""
        return int(self.series.nobs[self._search.profile.included].sum())

    @property
    def n_params(self) -> int:
        """The shared parameters, and the own ones of every included series."""
        own = len(table_of(self.model).free)
        return len(self._names) + own * int(self._search.profile.included.sum())

    @property
    def _status(self) -> Status:
        profile = self._search.profile
        codes = [self._search.status, *profile.outcome.status[profile.included].tolist()]
        return Status(next((code for code in codes if code != Status.CONVERGED), Status.CONVERGED))

    @property
    def converged(self) -> bool:
        """Whether the scaled gradient passed its test, for the shared values and each series."""
        return self._status == Status.CONVERGED

    @property
    def status(self) -> str:
        """One of "converged", "max_iterations" and "stalled"."""
        return self._status.name.lower()

    @property
    def message(self) -> str:
        """Why the search stopped."""
        if self.converged or self._search.status != Status.CONVERGED:
            return self._status.explanation
        failed = int((self._search.profile.included & ~self.series.converged).sum())
        return f"the own parameters of {failed} series did not converge; see .series.message"

    @property
    def iterations(self) -> int:
        """The steps taken by the shared parameters."""
        return self._search.iterations

    @property
    def _names(self) -> list[str]:
        return [table_of(self.model).names[at] for at in self._pool.positions]

    def _kind(self, kind: str | None, argument: str) -> str:
        kind = self.covariance_kind if kind is None else choice(kind, argument, tuple(_KINDS))
        _check_clusters(kind, self._search.profile.included.sum(), len(self._names), argument)
        return kind

    def _uncertainty(self, kind: str) -> _Uncertainty:
        if kind in self._uncertainties:
            return self._uncertainties[kind]
        profile, at = self._search.profile, self._pool.positions
        arrow, jacobians = arrow_of(profile), profile.slopes.jacobian
        cov = shared_covariance(arrow, kind == "clustered")
        each, flat = variances(arrow, jacobians, cov)
        held = np.asarray(profile.outcome.on_boundary[profile.included])
        stderr = np.full(profile.outcome.values.shape, np.nan)
        stderr[profile.included] = np.where(flat | held, np.nan, np.sqrt(np.maximum(each, 0.0)))
        jacobian, absent = jacobians[0, at, : len(at)], (flat | held)[0, at]
        cov = np.where(absent[:, None] | absent, np.nan, jacobian @ cov @ jacobian.T)
        names = np.array(table_of(self.model).names)[(flat & ~held).any(0)].tolist()
        self._uncertainties[kind] = _Uncertainty(cov, stderr, singularity_note(names))
        return self._uncertainties[kind]

    def _with_warning(self, kind: str) -> _Uncertainty:
        if note := self._uncertainty(kind).note:
            warn(note)
        return self._uncertainty(kind)

    def covariance(self, kind: str | None = None) -> pd.DataFrame:
        """The covariance of the shared estimates, allowing for each series' own being estimated.

        `kind` is "hessian" or "clustered"; by default `covariance_kind`.
        """
        cov = self._with_warning(self._kind(kind, "kind")).cov
        return pd.DataFrame(cov, self._names, self._names, copy=True)

    @property
    def shared_stderr(self) -> pd.Series:
        """The standard errors of `shared`; NaN on a boundary."""
        return pd.Series(np.sqrt(np.diag(self.covariance())), self._names, name="stderr")

    @property
    def stderr(self) -> pd.DataFrame:
        """Standard errors like `params`, from the joint information; NaN where there is none."""
        errors = self._with_warning(self.covariance_kind).stderr
        return pd.DataFrame(errors, self.series.ids, self.params.columns, copy=True)

    def forecast(self, steps: int, exog: PanelData | None = None) -> BatchForecast:
        """Forecasts, series by step; see `BatchFit.forecast`."""
        return self.series.forecast(steps, exog)

    def plot(self, ax: "Where" = None, *, params: "Selection" = None) -> "Drawn":
        """Draw a histogram of each estimate that is not shared; see `BatchFit.plot`."""
        return self.series.plot(ax, params=params)

    def summary(self, covariance: str | None = None) -> Summary:
        """The estimates, with standard errors of this kind, and the state of the search."""
        return Summary(self._content(covariance))

    def _content(self, covariance: str | None = None) -> Content:
        uncertainty = self._uncertainty(kind := self._kind(covariance, "covariance"))
        profile, table = self._search.profile, table_of(self.model)
        kept = int(profile.included.sum())
        facts = {
            "Series": f"{kept}, and {len(self) - kept} left out" if kept < len(self) else f"{kept}",
            "Observations": f"{self.nobs} in the likelihood",
            "Parameters": f"{len(self._names)} shared, {len(table.free)} for each series",
            "Log-likelihood": self.loglike,
            **self._criteria_facts(),
            "Optimiser": f"Newton, {self.iterations} iterations",
            "Converged": f"{'yes' if self.converged else 'NO'}: {self.message}",
            "Scaled gradient": f"{self._search.scaled_gradient:.1e} "
            f"(tolerance {self._pool.options.tolerance:g})",
            "Standard errors": _KINDS[kind],
        }
        held = profile.outcome.on_boundary[profile.included][0, self._pool.positions]
        columns = self._names, self.shared, np.sqrt(np.diag(uncertainty.cov)), held
        rows = [[name, *estimate_cells(*rest)] for name, *rest in zip(*columns, strict=True)]
        tables = [Table(["parameter", "estimate", "std. error", "t-ratio"], rows, "Shared")]
        if len(table.free):
            own = profile.outcome.values[profile.included]
            tables.append(spread_table({table.names[at]: own[:, at] for at in table.free}))
        notes = [*filter(None, [uncertainty.note])]
        return Content(f"Pooled {self.model.title()}", facts, tables, notes)


def fit_pooled(
    model: ModelLike,
    panel: PanelData,
    exog: PanelInputs | None = None,
    *,
    shared: str | Sequence[str] | None = None,
    id_column: str = "unique_id",
    date_column: str = "ds",
    value_column: str | Sequence[str] = "y",
    covariance: str = "hessian",
    algorithm: str = "auto",
    start: Starts | None = None,
    max_starts: int | None = None,
    tolerance: float = 1e-6,
    max_iterations: int | None = None,
) -> PooledFit:
    r"""Fit independent series that share parameters, by their joint exact likelihood.

    This maximises $\sum_i \ell(y_i; \theta, \psi_i)$ over the shared $\theta$ and each series' own
    $\psi_i$. Time and memory grow in proportion to the number of series. A series that cannot be
    used, or whose likelihood is unbounded, is left out with a warning.

    Args:
        panel, exog: as in `fit_many`.
        shared: the names of the shared parameters; by default all that are free.
        covariance: "hessian", or "clustered" for standard errors of the shared parameters that
            hold whatever the distribution within a series.
        max_iterations: the most steps of the shared parameters; by default 200.
        algorithm, start, max_starts, tolerance: as in `fit`.

    >>> pooled = sj.fit_pooled(sj.SARIMA((0, 0, 0)), [[1, 2, 3], [10, 14]], shared="sigma2")
    >>> pooled.params.round(6).to_numpy().tolist()
    [[2.0, 2.0], [12.0, 2.0]]
    """
    model = as_model(model)
    choice(covariance, "covariance", tuple(_KINDS))
    options = Options(
        algorithm=algorithm,
        start=start,
        max_starts=max_starts,
        tolerance=tolerance,
        max_iterations=max_iterations,
    )
    if is_traced(model) or isinstance(panel, jax.core.Tracer):
        raise InputError(
            "fit_pooled needs concrete data. Under jit or grad, sum a vmap of loglike."
        )
    model, data = bind_panel(model, panel, exog, id_column, date_column, value_column)
    pool = Pool(model, _shared_names(model, shared), data.block, data.lengths, options)
    readable = np.setdiff1d(np.arange(len(data)), list(data.problems))
    if not len(readable):
        raise InputError(f"No series can be used. The first: {data.problems[0]}")

    search = estimate_pooled(pool, readable)
    included = search.profile.included
    batch = _batch(pool, data, search)
    if not included.any():
        raise InputError(f"No series can be used. The first: {batch.message.iloc[0]}")
    values = np.where(pool.is_shared, search.profile.outcome.values[included][0], values_of(model))
    result = PooledFit(with_values(pool.inner, values), batch, covariance, pool, search)  # type: ignore[arg-type]
    _check_clusters(covariance, included.sum(), len(pool.positions), "covariance")
    if not included.all():
        warn(
            f"{(~included).sum()} of {len(data)} series were left out of the pooled likelihood. "
            "See .series.status and .series.message."
        )
    if not result.converged:
        warn(f"The pooled fit did not converge: {result.message}.")
    return result


def _check_clusters(kind: str, series: int, shared: int, argument: str) -> None:
    if kind == "clustered" and series <= shared:
        raise InputError(
            f"Clustered standard errors need more series than the {shared} shared parameters, "
            f"and there are {series}. Use {argument}='hessian'."
        )


def _shared_names(model: Model, shared: Any) -> tuple[str, ...]:
    table = table_of(model)
    if shared is None:
        shared = [table.names[at] for at in table.free]
    if not hasattr(shared, "__iter__"):
        raise InputError(f"shared is {shared!r}. Give the names of parameters, or None for all.")
    positions = table.positions([shared] if isinstance(shared, str) else shared)
    chosen = table.free[np.isin(table.free, table.source[positions])]
    if not len(chosen):
        raise InputError("No free parameter is shared. Name one in shared, or use fit_many.")
    return tuple(table.names[at] for at in chosen)


def _batch(pool: Pool, data: Panel, search: Pooled) -> BatchFit:
    """Each series' fit, given the shared values."""
    profile, nobs = search.profile, np.zeros(len(data), int)
    outcome = profile.outcome
    for chunk in pool.chunks(np.arange(len(data))):
        seen = ~np.isnan(pool.block(*chunk).y)
        nobs[chunk.positions] = dates_scored(seen, outcome.count[chunk.positions])
    if profile.included.any():
        # A degenerate series was set aside at the start, but it forecasts with the final values.
        values = np.where(pool.is_shared, outcome.values[profile.included][0], outcome.values)
        outcome = outcome._replace(values=values)  # type: ignore[arg-type]
    arrays = as_arrays(nobs, outcome, profile.filters, profile.starts, profile.problems)
    settings = Settings.of(pool.options, pool.model)
    return BatchFit(pool.inner, data, arrays, settings, None)
