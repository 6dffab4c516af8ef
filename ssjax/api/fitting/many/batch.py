"""The fits of many series, in memory."""

import operator
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any, Unpack, overload

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ssjax.api.binding import FitOptions, Key, fit_options
from ssjax.api.decompose import Periods
from ssjax.api.fitting.many import errors
from ssjax.api.fitting.many.components import components
from ssjax.api.fitting.many.forecasts import BatchForecast, forecasts, simulations
from ssjax.api.fitting.many.members import NO_FIT, Members
from ssjax.api.fitting.many.searches import fit_panel, search_panel
from ssjax.api.fitting.many.updates import updated
from ssjax.api.fitting.record import ORDER_NAMES, Record, Settings, candidate_table
from ssjax.api.fitting.result import Fit
from ssjax.api.fitting.saving import Batch, save_batch
from ssjax.api.fitting.summary import spread_table
from ssjax.batch.running import Arrays
from ssjax.batch.spreading import RunOptions
from ssjax.core.criteria import information_criteria
from ssjax.core.errors import InputError, warn
from ssjax.core.parameters import table_of
from ssjax.core.status import Status
from ssjax.estimation.order_search.selection import Space
from ssjax.kernels.filter import Filter
from ssjax.kernels.linear.filters import NAMED_FILTERS
from ssjax.models.base import Model
from ssjax.report import Content, Summary
from ssjax.series.panel import Panel
from ssjax.series.types import FilePath, PanelData

if TYPE_CHECKING:
    from ssjax.figures.types import Drawn, Selection, Where


class BatchFit:
    """The result of `fit_many` or `auto_sarima_many`: a row for each series, in their order.

    `[i]` is the whole `Fit` of the series at position `i`, and raises the reason if it has none.
    A batch can also be sliced and iterated over, and there a series with no fit gives None.
    Whatever is asked of the whole batch runs where the fits ran.
    """

    _where = RunOptions()

    def __init__(
        self,
        model: Model,
        panel: Panel,
        searches: Arrays,
        settings: Settings,
        space: Space | None,
        where: RunOptions = _where,
    ) -> None:
        """After an order search `model` is the widest of `space`, and absent terms are zero."""
        self._model, self._panel, self._searches = model, panel, searches
        self._settings, self._space, self._where = settings, space, where

    @cached_property
    def _members(self) -> Members:
        return Members(contents_of(self), self._where)

    def __sizeof__(self) -> int:
        """Dask goes by this in choosing what to move, and what to put on disk."""
        return sum(each.nbytes for each in (*self._panel.numbers(), *self._searches.values()))

    def __len__(self) -> int:
        return len(self._panel)

    def __iter__(self) -> Iterator[Fit | None]:
        return map(self._fit_if_any, range(len(self)))

    def __reversed__(self) -> Iterator[Fit | None]:
        return map(self._fit_if_any, range(len(self))[::-1])

    def _fit_if_any(self, at: int) -> Fit | None:
        return self[at] if self._has_estimates[at] else None

    @overload
    def __getitem__(self, position: int) -> Fit: ...

    @overload
    def __getitem__(self, position: slice) -> list[Fit | None]: ...

    def __getitem__(self, position: int | slice) -> Fit | list[Fit | None]:
        if isinstance(position, slice):
            return list(map(self._fit_if_any, range(len(self))[position]))
        if not hasattr(position, "__index__"):
            raise InputError(
                f"A batch is indexed by position, not by {position!r}. For a series by its id, use "
                "batch[batch.ids.get_loc(id)]."
            )
        at, searches = range(len(self))[operator.index(position)], self._searches
        if not self._has_estimates[at]:
            raise InputError(f"Series {self.ids[at]} has no fit: {self._reasons[at]}")
        model, _, columns, _ = self._members.group(np.array([at]))
        record = Record.stored(model, searches, at, self._settings, columns)
        if self._space is not None:
            own = searches["candidate.position"] == at
            record = record._replace(candidates=searches["candidate.row"][own])
        if (
            "new_rows" in searches
            and (rows := searches["estimated_rows"][at]) < self._panel.lengths[at]
        ):
            record = record._replace(
                estimated_rows=int(rows), new_rows=int(searches["new_rows"][at])
            )
        return Fit(model, self._panel[at], record)

    @property
    def _title(self) -> str:
        return self._model.title() if self._space is None else "SARIMA order search"

    def __repr__(self) -> str:
        return f"<BatchFit: {self._title}, {self.converged.sum()} of {len(self)} series converged>"

    def _repr_html_(self) -> str:
        return self.to_frame().to_html(max_rows=20, max_cols=20)

    @cached_property
    def _reasons(self) -> np.ndarray:
        return self._members.reasons()

    @property
    def _has_estimates(self) -> Bool[np.ndarray, " series"]:
        return self._members.has_estimates

    def _frame(self, values: Float[np.ndarray, "series k"]) -> pd.DataFrame:
        present = self._members.present
        shown = np.where(present & self._has_estimates[:, None], values, np.nan)
        frame = pd.DataFrame(shown, self.ids, list(table_of(self._model).names))
        return frame.loc[:, present.any(axis=0)]

    @property
    def ids(self) -> pd.Index:
        """The names of the series, or their positions if they had none."""
        return self._panel.ids

    @property
    def params(self) -> pd.DataFrame:
        """The estimates, series by parameter: NaN for a series with no fit, or no such term."""
        return self._frame(self._searches["values"])

    @property
    def stderr(self) -> pd.DataFrame:
        """Standard errors like `params`, computed when first asked for; NaN where there is none."""
        return self._frame(self._stderr)

    @cached_property
    def _stderr(self) -> Float[np.ndarray, "series k"]:
        return errors.standard_errors(self._members)

    @property
    def loglike(self) -> Float[np.ndarray, " series"]:
        """As `Fit.loglike`; NaN for a series with no fit."""
        return np.where(self._has_estimates, self._searches["loglike"], np.nan)

    @property
    def nobs(self) -> Int[np.ndarray, " series"]:
        """The number of dates in each likelihood."""
        return np.where(self._has_estimates, self._searches["nobs"], 0)

    @property
    def n_params(self) -> Int[np.ndarray, " series"]:
        """The number of parameters estimated for each series; zero for one with no fit."""
        return (
            self._members.present[:, table_of(self._model).free].sum(axis=1) * self._has_estimates
        )

    @property
    def _criteria(self) -> dict[str, Float[np.ndarray, " series"]]:
        return information_criteria(self.loglike, self.n_params, self.nobs)

    @property
    def aic(self) -> Float[np.ndarray, " series"]:
        """As `Fit.aic`."""
        return self._criteria["aic"]

    @property
    def aicc(self) -> Float[np.ndarray, " series"]:
        """As `Fit.aicc`."""
        return self._criteria["aicc"]

    @property
    def bic(self) -> Float[np.ndarray, " series"]:
        """As `Fit.bic`."""
        return self._criteria["bic"]

    @property
    def hqic(self) -> Float[np.ndarray, " series"]:
        """As `Fit.hqic`."""
        return self._criteria["hqic"]

    @property
    def converged(self) -> Bool[np.ndarray, " series"]:
        """Whether each scaled gradient passed its test."""
        return self._searches["status"] == Status.CONVERGED

    @property
    def iterations(self) -> Int[np.ndarray, " series"]:
        """The steps taken by the search that won."""
        return self._searches["iterations"].copy()

    @property
    def status(self) -> pd.Series:
        """As `Fit.status`, or "invalid_data" or "not_finite" for a series with no fit."""
        names = np.array([status.name.lower() for status in Status], object)
        return pd.Series(names[self._searches["status"]], self.ids, name="status")

    @property
    def message(self) -> pd.Series:
        """Why each search stopped, or why the series could not be fitted."""
        return pd.Series(self._reasons.copy(), self.ids, name="message")

    def _searched(self) -> Space:
        if self._space is None:
            raise InputError("No orders were searched. Use auto_sarima_many for that.")
        return self._space

    @property
    def orders(self) -> pd.DataFrame:
        """The orders that `auto_sarima_many` chose, and whether each model has a mean."""
        self._searched()
        table = np.hstack([self._searches["order"], self._searches["lost"]])
        frame = pd.DataFrame(table, self.ids, ["p", "q", "P", "Q", "mean", "d", "D"], "Int64")
        frame.iloc[~self._has_estimates] = pd.NA
        return frame[list(ORDER_NAMES)].astype({"mean": "boolean"})

    @property
    def candidates(self) -> pd.DataFrame:
        """Every model that `auto_sarima_many` tried, by series; see `Fit.candidates`."""
        self._searched()
        owners = self._searches["candidate.position"]
        order = np.argsort(owners, kind="stable")
        return candidate_table(self._searches["candidate.row"][order]).set_axis(
            self.ids[owners[order]]
        )

    def to_frame(self) -> pd.DataFrame:
        """A row for each series: its status, AIC and BIC, any orders chosen, and its estimates."""
        facts = {"nobs": self.nobs, "loglike": self.loglike, "aic": self.aic, "bic": self.bic}
        columns = [self.status, pd.DataFrame(facts, self.ids)]
        if self._space is not None:
            columns.append(self.orders.drop(columns="mean"))
        return pd.concat([*columns, self.params, self.message], axis=1)

    def _estimates(self) -> dict[str, np.ndarray]:
        """Those of each free parameter, over the series that have it and converged."""
        table, converged = table_of(self._model), self.converged
        values, present = self._searches["values"][converged], self._members.present[converged]
        return {
            table.names[at]: values[present[:, at], at] for at in table.free if present[:, at].any()
        }

    def summary(self) -> Summary:
        """How the searches ended, and the spread of the estimates over those that converged."""
        facts = {"Series": len(self), "Converged": int(self.converged.sum())}
        tables = [spread_table(estimates)] if (estimates := self._estimates()) else []
        return Summary(
            Content(self._title, facts, tables, [*filter(None, [failures(status_counts(self))])])
        )

    def plot(self, ax: "Where" = None, *, params: "Selection" = None) -> "Drawn":
        """Draw a histogram of each estimate over the series that converged.

        `params` chooses among them, by default the first twelve. For one series, use `[i].plot()`.
        """
        from ssjax.figures.samples import estimates

        return estimates(self._estimates(), params, ax)

    def forecast(self, steps: int, exog: PanelData | None = None) -> BatchForecast:
        """Forecasts, series by step, each from the end of its own series.

        `exog` holds the regressors' future values, laid out as their past ones were. A series with
        no fit gets NaN.
        """
        return forecasts(self._members, steps, exog)

    def simulate(
        self, key: Key, steps: int, exog: PanelData | None = None, paths: int = 1
    ) -> pd.DataFrame:
        """Random continuations, as a long frame of the id, the date, `path` and `value`.

        A series' paths depend on `key` and its id, and not on the other series.
        """
        return simulations(self._members, key, steps, exog, paths)

    def fitted(self) -> pd.DataFrame:
        """`Fit.fitted`, as a long frame of the id, the date and `fitted`."""
        return errors.fitted(self._members)

    def residuals(self, *, standardized: bool = False) -> pd.DataFrame:
        """`Fit.residuals`, as a long frame of the id, the date and `residual`."""
        return errors.residuals(self._members, bool(standardized))

    def diagnose(self, *, lags: int | None = None) -> pd.DataFrame:
        """The four tests of `Fit.diagnose` with their p-values, in a row for each series.

        A series that cannot be checked has NaN, and the reason in `message`.
        """
        return errors.diagnostics(self._members, lags)

    def decompose(self, *, period: Periods | None = None) -> pd.DataFrame:
        """`Fit.decompose`, as a long frame of the id, the date, the data and the components."""
        return components(self._members, period)

    def update(self, y: PanelData, exog: PanelData | None = None) -> "BatchFit":
        """The batch with new rows added and the same estimates, as `Fit.update` does it.

        `y` has the layout of a panel, and may leave out series. A long frame may hold its own
        regressors. This batch is unchanged.

        >>> batch = sj.fit_many(sj.SARIMA((0, 1, 0)), {"a": [1.0, 3.0, 2.0], "b": [5.0, 4.0, 6.0]})
        >>> batch.update({"b": [9.0]}).forecast(1).mean[1].round(6).to_dict()
        {'a': 2.0, 'b': 9.0}
        """
        return BatchFit(*updated(self._members, y, exog), self._where)

    def refit(self, **options: Unpack[FitOptions]) -> "BatchFit":
        """Estimate again on all the rows, each series starting from its own present estimates.

        The method, objective, algorithm, covariance and tolerance are this batch's unless given.
        Orders that were searched for are kept. A series that has no estimates, or does not
        converge from them, is fitted afresh.
        """
        return with_batch_warning(refitted(self, options))

    def save(self, path: FilePath) -> None:
        """Write the batch, with its data, to one file that `ssjax.load` reads."""
        save_batch(path, contents_of(self))


def contents_of(batch: BatchFit) -> Batch:
    return Batch(batch._model, batch._panel, batch._searches, batch._settings, batch._space)


def refitted(batch: BatchFit, options: FitOptions) -> BatchFit:
    (model, panel, searches, settings, space), where = contents_of(batch), batch._where.afterwards()
    if space is not None:
        if options:
            raise InputError(f"An order search has no option {min(options)!r}. Leave it out.")
        return BatchFit(*search_panel(space, panel, where, batch.to_frame()), where)
    usual: Any = settings._asdict()
    if settings.method == "optax":
        del usual["method"]
    # The name of the general filter does not say that it was asked for.
    route, *others = map(bytes.decode, np.unique(searches["route"]).tolist())
    is_named = not others and route in NAMED_FILTERS and route != Filter.name
    if is_named and options.get("objective") != "css":
        usual["algorithm"] = route
    chosen = fit_options("refit", usual | options)
    return BatchFit(*fit_panel(model, panel, chosen, where, batch.to_frame()), where)


def status_counts(batch: BatchFit) -> Int[np.ndarray, " statuses"]:
    return np.bincount(batch._searches["status"], minlength=len(Status))


def failures(counts: Int[np.ndarray, " statuses"]) -> str | None:
    """How many series did not converge, by the kind of failure."""
    degenerate, unfitted = counts[Status.DEGENERATE], counts[list(NO_FIT)].sum()
    total = counts.sum() - counts[Status.CONVERGED]
    by_kind = {
        "stopped short of an optimum": total - degenerate - unfitted,
        "degenerate (predicted exactly, so estimates and criteria mean nothing)": degenerate,
        "could not be fitted": unfitted,
    }
    kinds = ", ".join(f"{count} {kind}" for kind, count in by_kind.items() if count)
    advice = "See their status and message."
    return (
        f"{total} of {counts.sum()} series did not converge: {kinds}. {advice}" if total else None
    )


def with_batch_warning(batch: BatchFit) -> BatchFit:
    """The batch, after one warning for all its series that did not converge."""
    if notice := failures(status_counts(batch)):
        warn(notice)
    return batch
