"""The fits of many series."""

import functools
import operator
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Unpack, overload

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ssjax.api.binding import FitOptions, ModelLike, bind_panel, fit_options
from ssjax.api.fitting.batch_forecast import BatchForecast, forecast_panel
from ssjax.api.fitting.fingerprints import fingerprints
from ssjax.api.fitting.fit import Fit, quiet_stderr
from ssjax.api.fitting.record import (
    ORDER_NAMES,
    Record,
    Settings,
    as_stored,
    candidate_table,
    dates_scored,
)
from ssjax.api.fitting.saving import Batch, save_batch
from ssjax.api.fitting.summary import spread_table
from ssjax.batch.blocks import Devices
from ssjax.batch.chunks import Client
from ssjax.batch.running import Arrays, RunOptions, run
from ssjax.core.errors import InputError, warn
from ssjax.core.parameters import table_of
from ssjax.core.precision import is_traced
from ssjax.core.status import Status
from ssjax.estimation.driver import estimate
from ssjax.estimation.options import Options
from ssjax.estimation.order_search.selection import Space
from ssjax.estimation.order_search.stepwise import Order
from ssjax.estimation.search import Outcome
from ssjax.kernels.filter import Filter
from ssjax.kernels.sample import Block
from ssjax.models.base import Model
from ssjax.models.custom import as_model
from ssjax.report import Content, Summary
from ssjax.series.panel import Panel
from ssjax.series.types import FilePath, PanelData, PanelInputs


class BatchFit:
    """The result of `fit_many` or `auto_sarima_many`: a row for each series, in their order.

    `[i]` is the whole `Fit` of the series at position `i`, and raises the reason if it has none.
    A batch can also be sliced and iterated over, and there a series with no fit gives None.
    """

    def __init__(
        self, model: Model, panel: Panel, searches: Arrays, settings: Settings, space: Space | None
    ) -> None:
        """After an order search `model` is the widest of `space`, and absent terms are zero."""
        self._model, self._panel, self._searches = model, panel, searches
        self._settings, self._space = settings, space
        reasons = zip(
            searches["problem.position"].tolist(), searches["problem.text"].tolist(), strict=True
        )
        self._problems = dict(reasons) | panel.problems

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
            raise InputError(f"Series {self.ids[at]} has no fit: {self._reason(at)}")
        model, columns = self._member(at)
        record = Record.stored(model, searches, at, self._settings, columns)
        if self._space is not None:
            own = searches["candidate.position"] == at
            record = record._replace(candidates=searches["candidate.row"][own])
        return Fit(model, self._panel[at], record)

    @property
    def _title(self) -> str:
        return self._model.title() if self._space is None else "SARIMA order search"

    def __repr__(self) -> str:
        return f"<BatchFit: {self._title}, {self.converged.sum()} of {len(self)} series converged>"

    def _repr_html_(self) -> str:
        return self.to_frame().to_html(max_rows=20, max_cols=20)

    def _member(self, at: int) -> tuple[Model, Int[np.ndarray, " k"]]:
        """The model of one series, and which columns of the batch hold its values."""
        if self._space is None:
            return self._model, np.arange(self._searches["values"].shape[1])
        order, lost = (
            Order(*self._searches["order"][at].tolist()),
            self._searches["lost"][at].tolist(),
        )
        return self._space.model(order, tuple(lost)), self._space.columns(order)

    def _reason(self, at: int) -> str:
        return self._problems.get(at) or Status(self._searches["status"][at]).explanation

    @cached_property
    def _has_estimates(self) -> Bool[np.ndarray, " series"]:
        return ~np.isin(self._searches["status"], (Status.INVALID_DATA, Status.NOT_FINITE))

    @cached_property
    def _present(self) -> Bool[np.ndarray, "series k"]:
        """Which columns are parameters of each series' model."""
        present = np.ones(self._searches["values"].shape, bool)
        if self._space is not None:
            terms = zip(self._searches["order"].T, self._space.scope.largest, strict=True)
            flags = np.hstack([order[:, None] > np.arange(most) for order, most in terms])
            present[:, : flags.shape[1]] = flags
        return present

    def _frame(self, values: Float[np.ndarray, "series k"]) -> pd.DataFrame:
        shown = np.where(self._present & self._has_estimates[:, None], values, np.nan)
        frame = pd.DataFrame(shown, self.ids, list(table_of(self._model).names))
        return frame.loc[:, self._present.any(axis=0)]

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
        errors = np.full(self._searches["values"].shape, np.nan)
        for at in np.flatnonzero(self._has_estimates).tolist():
            errors[at, self._member(at)[1]] = quiet_stderr(self[at])
        return errors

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
        return self._present[:, table_of(self._model).free].sum(axis=1) * self._has_estimates

    @property
    def aic(self) -> Float[np.ndarray, " series"]:
        """As `Fit.aic`."""
        return -2 * self.loglike + 2 * self.n_params

    @property
    def bic(self) -> Float[np.ndarray, " series"]:
        """As `Fit.bic`."""
        return -2 * self.loglike + self.n_params * np.log(np.maximum(self.nobs, 1))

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
        return pd.Series(list(map(self._reason, range(len(self)))), self.ids, name="message")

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
        """A row for each series: its status, criteria, any orders chosen, and its estimates."""
        facts = {"nobs": self.nobs, "loglike": self.loglike, "aic": self.aic, "bic": self.bic}
        columns = [self.status, pd.DataFrame(facts, self.ids)]
        if self._space is not None:
            columns.append(self.orders.drop(columns="mean"))
        return pd.concat([*columns, self.params, self.message], axis=1)

    def _failures(self) -> str | None:
        """How many series did not converge, by the kind of failure."""
        degenerate = int((self._searches["status"] == Status.DEGENERATE).sum())
        unfitted, total = int((~self._has_estimates).sum()), int((~self.converged).sum())
        counts = {
            "stopped short of an optimum": total - degenerate - unfitted,
            "degenerate (predicted exactly, so estimates and criteria mean nothing)": degenerate,
            "could not be fitted": unfitted,
        }
        kinds = ", ".join(f"{count} {kind}" for kind, count in counts.items() if count)
        advice = "See their status and message."
        return (
            f"{total} of {len(self)} series did not converge: {kinds}. {advice}" if total else None
        )

    def summary(self) -> Summary:
        """How the searches ended, and the spread of the estimates over those that converged."""
        table, converged = table_of(self._model), self.converged
        facts = {"Series": len(self), "Converged": int(converged.sum())}
        values, present = self._searches["values"][converged], self._present[converged]
        estimates = {
            table.names[at]: values[present[:, at], at] for at in table.free if present[:, at].any()
        }
        tables = [spread_table(estimates)] if estimates else []
        return Summary(Content(self._title, facts, tables, [*filter(None, [self._failures()])]))

    def _groups(self) -> Iterator[tuple[Model, np.ndarray, np.ndarray]]:
        """Models that between them serve every fitted series, with its positions and columns."""
        fitted = np.flatnonzero(self._has_estimates)
        if self._space is None:
            yield self._model, fitted, self._member(0)[1]
            return
        lost, orders = self._searches["lost"][fitted], self._searches["order"][fitted]
        for pair in np.unique(lost, axis=0).tolist():
            own = (lost == pair).all(axis=1)
            order = Order(*orders[own].max(axis=0).tolist())
            yield self._space.model(order, tuple(pair)), fitted[own], self._space.columns(order)

    def forecast(self, steps: int, exog: PanelData | None = None) -> BatchForecast:
        """Forecasts, series by step, each from the end of its own series.

        `exog` holds the regressors' future values, laid out as their past ones were. A series with
        no fit gets NaN.
        """
        values = self._searches["values"]
        groups = [(model, rows, values[:, columns]) for model, rows, columns in self._groups()]
        return forecast_panel(self._panel, self._model, groups, steps, exog)

    def save(self, path: FilePath) -> None:
        """Write the batch, with its data, to one file that `ssjax.load` reads."""
        save_batch(path, contents_of(self))


def contents_of(batch: BatchFit) -> Batch:
    return Batch(batch._model, batch._panel, batch._searches, batch._settings, batch._space)


_SERIES_TO_A_CHUNK = 256


def as_arrays(
    nobs: np.ndarray,
    outcome: Outcome,
    filters: Sequence[Filter],
    starts: np.ndarray,
    problems: Mapping[int, str],
) -> Arrays:
    """The searches of some series, as a `BatchFit` holds them."""
    return as_stored(outcome, filters) | {
        "nobs": nobs,
        "starts": starts,
        "problem.position": np.array(list(problems), int),
        "problem.text": np.array(list(problems.values()), str),
    }


def _fit_block(model: Model, options: Options, block: Block) -> Arrays:
    estimates = estimate(model, block, options)
    return as_arrays(dates_scored(~np.isnan(block.y), estimates.outcome.count), *estimates)


def with_batch_warning(batch: BatchFit) -> BatchFit:
    """The batch, after one warning for all its series that did not converge."""
    if failures := batch._failures():
        warn(failures)
    return batch


def fit_many(
    model: ModelLike,
    panel: PanelData,
    exog: PanelInputs | None = None,
    *,
    id_column: str = "unique_id",
    date_column: str = "ds",
    value_column: str | Sequence[str] = "y",
    client: Client | None = None,
    devices: Devices | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
    **options: Unpack[FitOptions],
) -> BatchFit:
    """Fit one model to each of many series, on every core.

    A series that fails gets its own status and message, and changes no other result.

    Args:
        panel: a list or dict of series of any lengths, an array of series by time, a wide frame
            of dates by series, or a long frame with the three named columns.
        exog: the regressors of each series, or one dated frame that all share. For a long frame,
            the names of its columns that hold them.
        client: a `dask.distributed.Client`, to spread the work over its workers.
        devices: JAX devices to shard the batch over; by default every local accelerator.
        checkpoint: a folder for finished chunks. The same call resumes from it.
        progress: whether to show a bar; by default only for a long run.
        options: the keywords of `fit`.

    >>> y = np.log(sj.datasets.load("airline")["passengers"].to_numpy())
    >>> sj.fit_many(sj.SARIMA((0, 1, 1), (0, 1, 1, 12)), [y, y[:100]]).converged.tolist()
    [True, True]
    """
    model, chosen = as_model(model), fit_options("fit_many", options)
    if is_traced(model) or isinstance(panel, jax.core.Tracer):
        raise InputError("fit_many needs concrete data. Under jit or grad, use vmap of estimate.")
    where = RunOptions(client=client, devices=devices, checkpoint=checkpoint, progress=progress)
    model, data = bind_panel(model, panel, exog, id_column, date_column, value_column)
    identity = functools.partial(fingerprints, model, chosen, data)
    work = functools.partial(_fit_block, model, chosen)
    searches = run(work, data, _SERIES_TO_A_CHUNK, where, identity)
    return with_batch_warning(BatchFit(model, data, searches, Settings.of(chosen, model), None))
