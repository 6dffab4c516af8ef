"""A fitted model and all that can be asked of it."""

from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool

from ssjax.api.algorithms import by_algorithm
from ssjax.api.binding import Key, as_key, checked_steps, labelled, path_count
from ssjax.api.decompose import (
    Decomposition,
    Periods,
    decomposed,
)
from ssjax.api.fitting.news import News, news_of
from ssjax.api.fitting.predict import Predictions, Rows, predicted, predictions_of, spread_of
from ssjax.api.fitting.record import (
    Criteria,
    Record,
    candidate_table,
    dates_scored,
    score,
)
from ssjax.api.fitting.saving import save_fit
from ssjax.api.fitting.summary import (
    OBJECTIVES,
    correlation_table,
    estimates_table,
    search_facts,
    singularity_note,
)
from ssjax.api.fitting.update import (
    Resumed,
    appended,
    filter_onward,
    final_state_program,
    resume_program,
)
from ssjax.api.forecast import Forecast, extended_block, forecast_of, labelled_forecast
from ssjax.api.linear_sample import LinearSample
from ssjax.api.regimes import Regimes, regimes_of
from ssjax.api.risk import Risk, Weights, risk_of
from ssjax.api.smooth import Outliers, shocks_of, smoothed, smoothed_draws
from ssjax.api.volatility import Volatility, doubts_of, volatility_of
from ssjax.core.arguments import choice
from ssjax.core.errors import InputError, warn
from ssjax.core.limits import check_numbers
from ssjax.core.parameters import ParameterTable, table_of, with_values
from ssjax.core.status import Status
from ssjax.estimation.information import Information, Uncertainty, error_slopes
from ssjax.estimation.likelihood import innovations_program
from ssjax.estimation.options import COVARIANCES
from ssjax.estimation.predicting.uncertainty import Spread
from ssjax.estimation.prediction import horizon, simulated
from ssjax.kernels.filter import FastFilter
from ssjax.kernels.linear.filters import Kalman, RecursiveFilter
from ssjax.kernels.linear.kalman import FinalState
from ssjax.kernels.linear.smoothed import Smoothed, SmoothedDraws
from ssjax.kernels.outputs import Innovations
from ssjax.kernels.sample import Block
from ssjax.kernels.volatility.process import FORECAST_PATHS
from ssjax.models.abilities import HasCurvature
from ssjax.models.base import Model
from ssjax.models.linear import LinearModel
from ssjax.models.queries import dynamic_count, notes_of
from ssjax.report import Content, Summary
from ssjax.series.calendars.dates import show
from ssjax.series.calendars.positions import When
from ssjax.series.observations import KeepsData, Observations, with_open_days
from ssjax.series.types import Data, FilePath, Labelled

if TYPE_CHECKING:
    from ssjax.figures.types import Drawn, Selection, Where
    from ssjax.stats import Diagnostics

FittedModel: TypeAlias = Annotated[Any, "a model of the class that was fitted"]
"""It is left unchecked, so that a family's own members, such as `order`, need no cast."""


@lru_cache(maxsize=1024)
def _labels(table: ParameterTable) -> pd.Index:
    """Building an index of text takes longer than all the rest of `Fit.params`."""
    return pd.Index(table.names)


def _errors(innovations: Innovations, y: np.ndarray, standardized: bool) -> np.ndarray:
    if standardized:
        return np.where(innovations.used, innovations.errors, np.nan)
    return np.where(innovations.known, y - innovations.mean, np.nan)


class Fit(Criteria, KeepsData):
    """The result of `fit`. Derivatives are computed on demand."""

    def __init__(
        self, model: Model, data: Observations, record: Record, state: FinalState | None = None
    ) -> None:
        """Only the structure of `model` matters: its values are those of the record."""
        self._structure, self._data, self._record, self._state = model, data, record, state
        self._table = table_of(model)
        self._uncertainties: dict[str, Uncertainty] = {}

    @cached_property
    def model(self) -> FittedModel:
        """The model at the estimates."""
        return with_values(self._structure, self._record.outcome.values.copy())

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.model, self._data, self._record, self._state)

    def __repr__(self) -> str:
        return f"<Fit: {self.status}, log-likelihood {self.loglike:.6g}>\n{self.model!r}"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def params(self) -> pd.Series:
        """The estimates, and the fixed values."""
        values = self._record.outcome.values.copy()
        return pd.Series(values, _labels(self._table).view(), name="estimate", copy=False)

    @property
    def loglike(self) -> float:
        """The objective at the estimates, with all constants. It is infinite if `"degenerate"`."""
        return float(self._record.outcome.loglike)

    @cached_property
    def nobs(self) -> int:
        """The number of dates in the likelihood."""
        return int(dates_scored(~np.isnan(self._data.y), self._record.outcome.count))

    @property
    def n_params(self) -> int:
        """The number of parameters estimated, variances included."""
        return len(self._table.free)

    @property
    def converged(self) -> bool:
        """Whether the scaled gradient passed its test."""
        return bool(self._record.outcome.status == Status.CONVERGED.value)

    @property
    def status(self) -> str:
        """One of "converged", "max_iterations", "stalled" and "degenerate"."""
        return Status(int(self._record.outcome.status)).name.lower()

    @property
    def message(self) -> str:
        """Why the optimiser stopped."""
        return Status(int(self._record.outcome.status)).explanation

    @property
    def iterations(self) -> int:
        """The steps taken by the search that won."""
        return int(self._record.outcome.iterations)

    @property
    def trace(self) -> pd.DataFrame:
        """The log-likelihood, scaled gradient and values at each iteration of that search."""
        rows = np.asarray(self._record.outcome.trace)
        if not len(rows):
            raise InputError("No trace was kept. Fit again with trace=True.")
        columns = ["loglike", "scaled_gradient", *self._table.names]
        return pd.DataFrame(rows[: self.iterations + 1], columns=columns).rename_axis("iteration")

    @property
    def candidates(self) -> pd.DataFrame:
        """The models that `auto_sarima` tried, in that order, with their log-likelihood, AICc and
        verdict."""
        if self._record.candidates is None:
            raise InputError("No orders were searched. Use auto_sarima for that.")
        return candidate_table(self._record.candidates)

    @cached_property
    def _block(self) -> Block:
        return Block.of(self._data.y, self._data.exog)

    @cached_property
    def _information(self) -> Information:
        rows = self._record.estimated_rows
        block = Block.of(self._data.y[:rows], self._data.exog[:rows])
        return Information(self.model, block, self._record.filter, self._record.objective)

    @property
    def _free_names(self) -> list[str]:
        return [self._table.names[position] for position in self._table.free]

    @property
    def gradient(self) -> pd.Series:
        """The derivative of the log-likelihood for each free parameter, as reported."""
        gradient = self._information.gradient_and_hessian()[0]
        return pd.Series(gradient, self._free_names, name="gradient", copy=True)

    @property
    def on_boundary(self) -> pd.Series:
        """Whether each estimate is at a bound, such as a variance of zero."""
        return pd.Series(
            self._record.outcome.on_boundary, self._table.names, name="on_boundary", copy=True
        )

    @property
    def covariance_kind(self) -> str:
        """The kind of covariance behind `stderr`."""
        return self._record.covariance

    def _kind(self, kind: str | None, argument: str) -> str:
        return self.covariance_kind if kind is None else choice(kind, argument, COVARIANCES)

    def _uncertainty(self, kind: str) -> Uncertainty:
        if kind not in self._uncertainties:
            held = np.asarray(self._record.outcome.on_boundary)[self._table.free]
            held = held | (self._record.outcome.status == Status.DEGENERATE.value)
            self._uncertainties[kind] = self._information.uncertainty(kind, held)
        return self._uncertainties[kind]

    def _singularity(self, kind: str) -> str | None:
        names = np.array(self._free_names)[self._uncertainty(kind).unidentified]
        return singularity_note(names.tolist())

    def covariance(self, kind: str | None = None) -> pd.DataFrame:
        """The covariance of the free parameters as reported, by automatic differentiation.

        With `H` minus the Hessian and `G` the sum of outer products of each date's score, the
        kinds are "hessian" (`inv(H)`), "expected" (`inv(E[H])`), "opg" (`inv(G)`), "sandwich"
        (`inv(H) G inv(H)`) and "expected_sandwich" (the same with `E[H]`). A parameter on a
        boundary is held there and gets NaN.
        """
        kind = self._kind(kind, "kind")
        if problem := self._singularity(kind):
            warn(problem)
        return pd.DataFrame(
            self._uncertainty(kind).cov, self._free_names, self._free_names, copy=True
        )

    def _stderr_from(self, cov: np.ndarray) -> np.ndarray:
        zeros = np.zeros(len(self._table.names))
        return np.asarray(self._table.expand(zeros, self._table.free, np.sqrt(np.diag(cov))))  # type: ignore[arg-type]

    @property
    def stderr(self) -> pd.Series:
        """Standard errors of the kind `covariance_kind`. That of a fixed value is zero."""
        return pd.Series(
            self._stderr_from(self.covariance().to_numpy()), self._table.names, name="stderr"
        )

    def summary(self, covariance: str | None = None) -> Summary:
        """The estimates, their uncertainty and the state of the search, as printable text."""
        kind = self._kind(covariance, "covariance")
        record, index, cov = self._record, self._data.timeline.index, self._uncertainty(kind).cov
        correlation, condition = correlation_table(self._free_names, cov)
        sample = f"{show(index[0])} to {show(index[-1])}, {len(index)} rows"
        missing = int(np.isnan(self._data.y).sum())
        facts = {
            "Series": ", ".join(self._data.series_names or ()) or None,
            "Sample": f"{sample}, {missing} missing" if missing else sample,
            "Observations": f"{self.nobs} in the likelihood",
            "Objective": OBJECTIVES[record.objective],
            "Log-likelihood": self.loglike,
            **self._criteria_facts(),
            **search_facts(record, kind),
            "Condition number": condition,
        }
        notes = [
            f"{name} is on the boundary of its range, and is held there for the standard errors."
            for name in self.on_boundary.index[self.on_boundary]
        ]
        if (rows := record.estimated_rows) is not None:
            notes.append(
                f"The estimates, their standard errors and the gradient come from the {rows} rows "
                f"up to {show(index[rows - 1])}. The later rows were added by update, with no "
                "refit."
            )
        notes += [*filter(None, [self._singularity(kind)]), *notes_of(self.model)]
        notes += doubts_of(self.model, self._data.y)
        tables = [estimates_table(self._table, record, self._stderr_from(cov), self.gradient)]
        if len(correlation.rows) > 1:
            tables.append(correlation)
        facts = {label: value for label, value in facts.items() if value is not None}
        return Summary(Content(self.model.title(), facts, tables, notes))

    @cached_property
    def _innovations(self) -> Innovations:
        padded = innovations_program(self.model, self._block.sample(), filter=self._record.filter)
        return Innovations(*(part[: len(self._data.y)] for part in padded))

    def fitted(self) -> Labelled:
        """One-step predictions of the observed values; NaN where there is no residual."""
        innovations = self._innovations
        usable = innovations.known & ~np.isnan(self._data.y)
        return labelled(np.where(usable, innovations.mean, np.nan), self._data)

    def residuals(self, *, standardized: bool = False) -> Labelled:
        """One-step prediction errors; NaN where a value is missing or had no finite prediction.

        Standardised ones are divided by their own standard deviation, or for several series by
        the Cholesky factor of their covariance.
        """
        return labelled(_errors(self._innovations, self._data.y, standardized), self._data)

    def update(
        self,
        y: Data | float,
        exog: Data | Mapping[str, float] | None = None,
        *,
        algorithm: str = "auto",
    ) -> "Fit":
        """The fit with new observations added and the same estimates. This one is unchanged.

        Forecasts, residuals and the log-likelihood are those of the whole sample, while standard
        errors remain those of the rows that were fitted. A linear model carries on from its stored
        final state, and any other is filtered again. Dates must follow on; NaN is missing.
        `algorithm` is by default that of the fit. A square-root form filters the whole sample.
        """
        data, old = appended(self.model, self._data, y, exog), self._data
        rows, record, outcome = len(old.y), self._record, self._record.outcome
        filter, state, innovations = record.filter, None, None
        if isinstance(filter, FastFilter) and np.isnan(data.y[rows - 1 :]).any():
            filter = self.model.filter_for(None)
        block = Block.of(data.y[rows:], data.exog[rows:])
        resumed = self._resumed(block) if self._resumes() else None
        filter = filter_onward(self.model, resumed, data, rows, filter, algorithm)
        if resumed is not None and not isinstance(filter, RecursiveFilter):
            innovations, state = resume_program(resumed, block.sample())
            loglike, count = (
                outcome.loglike + innovations.terms.sum(),
                outcome.count + innovations.used.sum(),
            )
        else:
            sample = Block.of(data.y, data.exog).sample()
            loglike, count = score(self.model, sample, filter=filter, objective=record.objective)
        record = record.extended(loglike, count, filter, rows, len(data.y) - rows)
        updated = Fit(self.model, data, record, state)
        if innovations is not None:
            updated._new_innovations = Innovations(
                *(part[: record.new_rows] for part in innovations)
            )
        return updated

    def _resumes(self) -> bool:
        """Whether a stored state stands for the sample. The first call computes that state."""
        record = self._record
        exact = record.objective == "exact" and record.outcome.status != Status.DEGENERATE.value
        if not (
            exact
            and isinstance(record.filter, Kalman | FastFilter)
            and isinstance(self.model, LinearModel)
        ):
            return False
        if self._state is None:
            self._state = final_state_program(self.model, self._block.sample())
        return bool(self._state.proper)

    def _resumed(self, block: Block) -> Resumed:
        assert self._state is not None
        return Resumed.after(self.model, self._state, self._data.exog, block.y.shape[1])

    @cached_property
    def _new_innovations(self) -> Innovations:
        return Innovations(*(part[-self._record.new_rows :] for part in self._innovations))

    def new_innovations(self, *, standardized: bool = False) -> Labelled:
        """The `residuals` of the rows that the latest `update` added."""
        if not (rows := self._record.new_rows):
            raise InputError("This fit has no new rows. Call update first, or use residuals.")
        errors = _errors(self._new_innovations, self._data.y[-rows:], standardized)
        return labelled(errors, self._data, self._data.timeline.index[-rows:])

    def news(self, y: Data, exog: Data | None = None, *, steps: int = 0) -> News:
        """What each new or revised value in `y` did to each estimate and forecast.

        It is for any linear model, at the present estimates, and the parts add up exactly.

        Args:
            y: the later data. With dates they may begin at any date of the fit or just after it,
                and earlier rows stay as they were. Without dates they begin at the first row.
            exog: the regressors on those rows and on the `steps` after them.
            steps: how many dates past the end of `y` to forecast.
        """
        return news_of(self.model, self._data, y, exog, steps)

    def _algorithm(self, algorithm: str) -> str:
        """By default, the filter that the fit was given or changed to."""
        own = self._record.filter
        return own.name if algorithm == "auto" and isinstance(own, RecursiveFilter) else algorithm

    def _onward(
        self, steps: int, exog: Any, room: int, resumes: bool = True
    ) -> tuple[Model, Block]:
        """What to run to go on from the end of the data: after an update, none of the history."""
        resumes = resumes and self._record.new_rows > 0 and self._resumes()
        first = len(self._data.y) if resumes else 0
        block = extended_block(self.model, self._data, steps, exog, room, first)
        return self._resumed(block) if resumes else self.model, block

    def _spread(self, wanted: Any) -> Spread | None:
        """The error in the estimates, if `parameter_uncertainty` asks for it."""
        if not isinstance(wanted, bool | np.bool_):
            raise InputError(f"parameter_uncertainty is {wanted!r}. Give True or False.")
        if not wanted:
            return None
        return spread_of(
            self.model, self._data, self._record, self._uncertainty(self.covariance_kind)
        )

    def forecast(
        self,
        steps: int,
        exog: Data | None = None,
        *,
        algorithm: str = "auto",
        parameter_uncertainty: bool = False,
    ) -> Forecast:
        r"""Forecasts from the end of the data.

        Args:
            exog: the regressors' future values.
            algorithm: by default that of the fit; see `ssjax.loglike`.
            parameter_uncertainty: whether `stderr`, `cov` and the intervals include the error in
                the estimates, whose covariance $S$ is `covariance()`. `mean` stays as it is.

        For a linear Gaussian model, the variance $V$ then becomes $(V + g' S g) \, n / (n - k)$,
        where $g$ is the forecast's gradient in the parameters, $n$ counts the observations and $k$
        the estimates that are not variances. The law is Student's t, with degrees of freedom that
        say how well $V$ is known. For a regression with white noise that is the exact interval.
        Any other model has the average of its laws at 128 seeded draws of the parameters. An
        estimate on a bound is held there, with a warning.

        >>> fit = sj.fit(sj.SARIMA((0, 0, 0)), [1.0, 2.0, 6.0])
        >>> wider = fit.forecast(1, parameter_uncertainty=True)
        >>> fit.forecast(1).stderr.round(3), wider.stderr.round(3)
        (array([2.16]), array([3.055]))
        """
        steps, algorithm = checked_steps(steps), self._algorithm(algorithm)
        data, spread = with_open_days(self._data, exog), self._spread(parameter_uncertainty)
        if spread is None:
            model, block = self._onward(steps, exog, horizon(steps), algorithm == "auto")
            return forecast_of(by_algorithm(model, algorithm), block, steps, data)
        rows = Rows(len(data.y), len(data.y) + steps, len(data.y))
        found, outlook = predicted(by_algorithm(self.model, algorithm), data, rows, exog, spread)
        return labelled_forecast(found, data, outlook, parameter_uncertainty=True)

    def predict(
        self,
        start: When | None = None,
        end: When | None = None,
        *,
        dynamic: bool | When = False,
        exog: Data | None = None,
        parameter_uncertainty: bool = False,
    ) -> Predictions:
        """Predictions of the rows from `start` to `end`, both included, with their intervals.

        Each row of the sample is predicted from the data before it, whether or not it is missing,
        and rows after the sample are forecasts. The estimates are always those of the whole fit.
        The first rows, which differences, diffuse states or conditioning use up, have a mean of
        NaN and an infinite standard error. As in `fitted`, the whole sample also sets a volatility
        model's presample variance, and the point about which a `NonGaussian` model is expanded.

        Args:
            start, end: dates, their text, or positions; by default the ends of the sample. Text
                such as "1960" covers that whole year. A negative position counts from the end.
            dynamic: the date from which no more data are used, so that the rest are forecasts from
                there. True is `start`, and a whole number counts rows from `start`.
            exog: the regressors' values after the sample, up to `end`.
            parameter_uncertainty: as in `forecast`.

        >>> walk = sj.fit(sj.SARIMA((0, 1, 0)), [1.0, 3.0, 2.0, 5.0])
        >>> walk.predict(1, 4).mean.round(6), walk.predict(1, 4, dynamic=1).mean.round(6)
        (array([1., 3., 2., 5.]), array([1., 3., 3., 3.]))
        """
        data = with_open_days(self._data, exog)
        rows, spread = Rows.of(data, start, end, dynamic), self._spread(parameter_uncertainty)
        model = by_algorithm(self.model, self._algorithm("auto"))
        return predictions_of(model, data, rows, exog, spread)

    def plot(
        self,
        ax: "Where" = None,
        *,
        level: float | Sequence[float] | None = 0.95,
        series: "Selection" = None,
    ) -> "Drawn":
        """Draw the data with their one-step predictions and intervals, which are `predict()`.

        For the residuals, use `diagnose().plot()`.
        """
        return self.predict().plot(ax, level=level, series=series, label="one step ahead")

    def simulate(
        self, key: Key, steps: int, exog: Data | None = None, paths: int | None = 1
    ) -> Labelled:
        """Random continuations of the data: steps by paths, and by series if there are several.

        With `paths=None` there is one path, shaped like the data.
        """
        steps, count = checked_steps(steps), path_count(paths)
        check_numbers(steps * count * self.model.n_series, "The simulation", "Ask for fewer paths.")
        model, block = self._onward(steps, exog, steps)
        drawn = simulated(model, block.sample(), as_key(key), steps, count, onward=True)
        timeline = with_open_days(self._data, exog).timeline
        index = timeline.future(steps) if self._data.is_labelled else None
        if paths is None:
            return labelled(np.array(drawn[:, 0]), self._data, index)
        if self.model.n_series > 1:
            return drawn
        if index is None:
            return drawn[..., 0]
        return pd.DataFrame(drawn[..., 0], index).rename_axis(columns="path")

    def risk(
        self,
        level: float = 0.99,
        steps: int = 1,
        *,
        weights: Weights | None = None,
        exog: Data | None = None,
        key: Key | None = None,
        paths: int | None = None,
    ) -> Risk:
        """The value at risk and expected shortfall of the sum over the next `steps`, as losses.

        Args:
            level: the chance that the loss is no greater than the value at risk.
            weights: the amount held of each series, in order or by name. A short position is
                negative. Without them, each series has its own figures.
            exog: the regressors' future values.
            key, paths: the seed and size of the simulation, where there is no closed form.

        >>> normal = sj.fit(sj.SARIMA((0, 0, 0), mean=False), [1.0, -1.0]).risk(0.99, 4)
        >>> round(normal.value_at_risk, 3), round(normal.expected_shortfall, 3)
        (4.653, 5.33)
        """
        steps = checked_steps(steps)
        model, block = self._onward(steps, exog, horizon(steps))
        return risk_of(model, block, self._data, steps, weights, level, key, paths)

    def smooth(self, *, full_cov: bool = True, algorithm: str = "auto") -> Smoothed:
        """States, signal, gaps and disturbances given all the data; see `ssjax.smooth`."""
        linear = LinearSample.concrete("smooth", self.model, self._data)
        return smoothed(linear, full_cov, algorithm)

    def simulate_smoothed(
        self, key: Key, *, paths: int | None = None, algorithm: str = "auto"
    ) -> SmoothedDraws:
        """Random states and missing values given all the data; see `ssjax.simulate_smoothed`."""
        linear = LinearSample.concrete("simulate_smoothed", self.model, self._data)
        return smoothed_draws(linear, key, paths, algorithm)

    def outliers(self) -> Outliers:
        """The size and t-ratio of an outlier or a break at each date; see `ssjax.outliers`."""
        return shocks_of(LinearSample.concrete("outliers", self.model, self._data))

    def decompose(self, *, period: Periods | None = None) -> Decomposition:
        """Trend, seasonal, cycle, input effect and irregular; see `ssjax.decompose`."""
        return decomposed(LinearSample.concrete("decompose", self.model, self._data), period)

    def diagnose(self, *, lags: int | None = None) -> "Diagnostics":
        """Checks on the standardised residuals, which allow for the parameters being estimated."""
        data, jacobian = self._data, None
        # With hundreds of parameters, the errors' derivatives would take minutes and gigabytes.
        if self.n_params and not (isinstance(self.model, HasCurvature) and self.n_params > 50):
            slopes = error_slopes(self.model, self._block.sample(), filter=self._record.filter)[0]
            jacobian = np.moveaxis(slopes[:, : len(data.y)], 0, -1)
        from ssjax.stats._diagnostics import diagnose  # it brings in SciPy

        return diagnose(
            self.residuals(standardized=True),
            lags=lags,
            n_estimated=dynamic_count(self.model),
            period=data.timeline.period or 1,
            jacobian=jacobian,
            names=data.series_names,
            inputs=dict(zip(self.model.input_names or (), data.exog.T, strict=True)),
        )

    def volatility(
        self,
        steps: int = 0,
        exog: Data | None = None,
        *,
        key: Key | None = None,
        paths: int = FORECAST_PATHS,
    ) -> Volatility:
        """The conditional variances of a volatility model; see `ssjax.volatility`."""
        return volatility_of(self.model, self._data, steps, exog, key, paths)

    def regimes(self) -> Regimes:
        """The regime probabilities of a switching model; see `ssjax.regimes`."""
        return regimes_of(self.model, self._data)

    def save(self, path: FilePath) -> None:
        """Write the fit to one file, which `ssjax.load` reads."""
        save_fit(path, self.model, self._data, self._record)


def record_of(fit: Fit) -> Record:
    return fit._record


def scored_values(fit: Fit) -> Bool[np.ndarray, "time series"]:
    """Which observations are in the likelihood."""
    return np.asarray(fit._innovations.used)
