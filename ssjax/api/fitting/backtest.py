"""Rolling-origin evaluation of a model's forecasts."""

import dataclasses
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias, Unpack

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ssjax.api.binding import FitOptions, ModelLike, bind, checked_steps, fit_options, labelled
from ssjax.api.breaches import RiskBacktest
from ssjax.api.forecast import Interval, central_chances, moments, normal_quantile
from ssjax.api.risk import Weights, portfolio, tail_request
from ssjax.core.arguments import whole_number
from ssjax.core.errors import InputError, warn
from ssjax.core.limits import MOST_NUMBERS, check_numbers, check_size
from ssjax.core.parameters import table_of
from ssjax.core.precision import is_traced
from ssjax.core.status import Status
from ssjax.estimation.predictive import Request, is_normal, quantile_block
from ssjax.estimation.rolling import Rolled, Windows, at_each_origin, is_dated, roll
from ssjax.estimation.tails import tail_block
from ssjax.kernels.sample import Block
from ssjax.models.base import Model
from ssjax.models.queries import check_values
from ssjax.report import Content, Report, Table
from ssjax.series.calendars.dates import show
from ssjax.series.observations import Observations
from ssjax.series.types import Data

if TYPE_CHECKING:
    from ssjax.figures.types import Drawn, Selection, Where

Accuracy: TypeAlias = Annotated[Any, "a pandas series for one series, and a frame for several"]
"""It is left unchecked for the same reason as `Labelled`."""

# Fewer than for one forecast, as there are many. A 95% interval's chance is then within about 0.2%.
_PATHS = 4_000


def naive_errors(
    y: Float[np.ndarray, "time m"],
    firsts: Int[np.ndarray, " origins"],
    ends: Int[np.ndarray, " origins"],
    period: int,
) -> Float[np.ndarray, "origins m"]:
    """The mean of `|y[t] - y[t - period]|` within each window; NaN if it has no such pair."""
    changes = np.abs(y[period:] - y[:-period])
    windows = (
        changes[first : max(end - period, 0)] for first, end in zip(firsts, ends, strict=True)
    )
    return np.stack([_mean(each, ~np.isnan(each), 0) for each in windows])


def _mean(values: np.ndarray, counted: np.ndarray, axis: Any) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.where(counted, values, 0.0).sum(axis=axis) / counted.sum(axis=axis)


def measures(
    actual: Float[np.ndarray, "origins steps m"],
    mean: Float[np.ndarray, "origins steps m"],
    ends: Float[np.ndarray, "2 origins steps m"],
    naive: Float[np.ndarray, "origins m"],
    axis: Any,
) -> dict[str, np.ndarray]:
    """Each measure over the forecasts along `axis` that were made and whose outcome is known.

    An error of zero counts as zero whatever it is divided by.
    """
    errors = actual - mean
    size, counted = np.abs(errors), ~np.isnan(errors)

    def over(divisor: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return _mean(np.where((size == 0) & (divisor == 0), 0.0, size / divisor), counted, axis)

    return {
        "ME": _mean(errors, counted, axis),
        "MAE": _mean(size, counted, axis),
        "RMSE": np.sqrt(_mean(errors**2, counted, axis)),
        "MAPE": 100 * over(np.abs(actual)),
        "sMAPE": 200 * over(np.abs(actual) + np.abs(mean)),
        "MASE": over(naive[:, None]),
        "coverage": _mean((actual >= ends[0]) & (actual <= ends[1]), counted, axis),
        "count": counted.sum(axis=axis),
    }


@dataclasses.dataclass(frozen=True, eq=False)
class Backtest(Report):
    """The result of `backtest`. An origin is the date of the last row that its forecasts used.

    `mean`, `stderr`, `actual` and `errors` are frames of origin by step. For a model of several
    series their columns have two levels, the series and the step. `period` is the lag of the naive
    forecast that scales MASE.
    """

    period: int
    _model: Model
    _data: Observations
    _windows: Windows
    _rolled: Rolled
    _design: dict[str, str]

    @property
    def origins(self) -> pd.Index:
        """The date, or the position from 0, of the last row of each window."""
        return self._data.timeline.index[self._windows.ends - 1].rename("origin")

    @property
    def _steps(self) -> pd.Index:
        return pd.RangeIndex(1, self._rolled.prediction.mean.shape[1] + 1, name="step")

    @property
    def _series(self) -> pd.Index:
        return pd.Index(self._data.series_names or range(self._model.n_series), name="series")

    @property
    def _targets(self) -> np.ndarray:
        """The row that each forecast is for."""
        return self._windows.ends[:, None] + np.arange(len(self._steps))

    @cached_property
    def _cubes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The outcomes, forecasts and standard errors, each origin by step by series."""
        return self._data.y[self._targets], *moments(self._rolled.prediction)

    def _frame(self, cube: np.ndarray) -> pd.DataFrame:
        columns = self._steps
        if self._model.n_series > 1:
            columns = pd.MultiIndex.from_product([self._series, columns])
        return pd.DataFrame(cube.mT.reshape(len(cube), -1), self.origins, columns, copy=True)

    @property
    def actual(self) -> pd.DataFrame:
        """What was observed; NaN where it is missing."""
        return self._frame(self._cubes[0])

    @property
    def mean(self) -> pd.DataFrame:
        """The forecasts; NaN from an origin that has no fit."""
        return self._frame(self._cubes[1])

    @property
    def stderr(self) -> pd.DataFrame:
        """The forecasts' standard errors, for known parameters."""
        return self._frame(self._cubes[2])

    @property
    def errors(self) -> pd.DataFrame:
        """`actual - mean`."""
        return self.actual - self.mean

    @cached_property
    def _known_ends(self) -> dict[float, np.ndarray]:
        return {}

    def _ends(self, level: float) -> Float[np.ndarray, "2 origins steps m"]:
        (_, mean, stderr), rolled = self._cubes, self._rolled
        if is_normal(self._model):
            return mean + np.multiply.outer([-1, 1], normal_quantile(level) * stderr)
        request = Request(central_chances([level]), paths=_PATHS)

        def work(at: np.ndarray, block: Block) -> np.ndarray:
            return quantile_block(
                self._model, rolled.values[at], block, mean[at], stderr[at], request
            )

        if level not in self._known_ends:
            blank = np.full((2, *mean.shape), np.nan)
            self._known_ends[level] = at_each_origin(work, self._windows, rolled, blank)
        return self._known_ends[level]

    def interval(self, level: float = 0.95) -> Interval:
        """The central interval of each forecast, under the model's own law."""
        return Interval(*map(self._frame, self._ends(level)))

    def risk(self, level: float = 0.99, *, weights: Weights | None = None) -> RiskBacktest:
        """The one-step value at risk and expected shortfall from each origin, and their breaches.

        The arguments are those of `Fit.risk`, but several series need `weights`.
        """
        request, model, rolled = tail_request(level, None, None), self._model, self._rolled
        if weights is None and model.n_series > 1:
            raise InputError("Several series need a portfolio. Give weights, one for each series.")
        amounts = portfolio(1.0 if weights is None else weights, self._data)

        def work(at: np.ndarray, block: Block) -> np.ndarray:
            tails = tail_block(model, rolled.values[at], block, amounts[:, None], 1, request)
            return -np.array(tails)[:2, :, 0]

        losses = at_each_origin(
            work, self._windows, rolled, np.full((2, len(rolled.values)), np.nan)
        )
        # A series that is not held may be missing.
        actual = self._cubes[0][:, 0, amounts != 0] @ amounts[amounts != 0]
        if np.isnan(actual + losses[0]).all():
            raise InputError("No date has both a value at risk and an outcome. Check the data.")
        dates = self._data.timeline.index[self._windows.ends].rename("date")
        parts = {"value_at_risk": losses[0], "expected_shortfall": losses[1], "actual": actual}
        series = {name: pd.Series(each, dates, name=name) for name, each in parts.items()}
        return RiskBacktest(**series, level=float(level))

    @property
    def params(self) -> pd.DataFrame:
        """The values behind each origin's forecasts."""
        names = list(table_of(self._model).names)
        return pd.DataFrame(self._rolled.values, self.origins, names, copy=True)

    @property
    def converged(self) -> pd.Series:
        """Whether the fit behind each origin's forecasts converged."""
        return pd.Series(self._rolled.status == Status.CONVERGED, self.origins, name="converged")

    @property
    def status(self) -> pd.Series:
        """The status of that fit, as in `BatchFit.status`."""
        names = [Status(code).name.lower() for code in self._rolled.status.tolist()]
        return pd.Series(names, self.origins, name="status")

    @property
    def message(self) -> pd.Series:
        """Why that search stopped, or why the window could not be fitted."""
        return pd.Series(self._rolled.reasons, self.origins, name="message")

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each forecast, with its origin, step, date, outcome, interval and error."""
        actual, mean, stderr = (cube.ravel() for cube in self._cubes)
        origin, step, series = np.indices(self._cubes[0].shape).reshape(3, -1)
        keys = {
            "origin": self.origins[origin],
            "step": step + 1,
            "date": self._data.timeline.index[self._targets[origin, step]],
        }
        if self._model.n_series > 1:
            keys["series"] = self._series[series]
        lower, upper = self._ends(level).reshape(2, -1)
        numbers = {"actual": actual, "mean": mean, "stderr": stderr}
        numbers |= {"lower": lower, "upper": upper, "error": actual - mean}
        return pd.DataFrame(keys | numbers)

    def _measures(self, level: float, axis: Any) -> dict[str, np.ndarray]:
        (actual, mean, _), windows = self._cubes, self._windows
        naive = naive_errors(windows.y, windows.firsts, windows.ends, self.period)
        return measures(actual, mean, self._ends(level), naive, axis)

    def accuracy(self, level: float = 0.95) -> Accuracy:
        """ME, MAE, RMSE, MAPE, sMAPE, MASE, the intervals' coverage and the count of errors.

        It is a Series over all origins and steps, or a frame with a row for each of several series.
        """
        frame = pd.DataFrame(self._measures(level, (0, 1)), self._series)
        return frame if self._model.n_series > 1 else frame.iloc[0].rename("accuracy")

    def accuracy_by_step(self, level: float = 0.95) -> pd.DataFrame:
        """The same measures, with a row for each step, or for each series and step."""
        columns = {name: each.T.ravel() for name, each in self._measures(level, 0).items()}
        return pd.DataFrame(columns, self.mean.columns)

    def plot(
        self,
        ax: "Where" = None,
        *,
        step: int | None = None,
        level: float | None = 0.95,
        series: "Selection" = None,
    ) -> "Drawn":
        """Draw the forecasts over the data, with intervals unless the forecasts overlap.

        By default each origin has a line of all its steps. With `step`, one line joins the
        forecasts that were made so many steps ahead.
        """
        from ssjax.figures.dates import Columns
        from ssjax.figures.paths import past_forecasts

        steps, label = slice(None), "forecast"
        if step is not None:
            if whole_number(step, "step", 1) > len(self._steps):
                raise InputError(f"step is {step}. Give one from 1 to {len(self._steps)}.")
            steps, label = slice(step - 1, step), f"forecast, {step} ahead"
        curves = np.array([self._cubes[1], *(() if level is None else self._ends(level))])
        data = Columns.of_result(labelled(self._data.y, self._data))
        return past_forecasts(
            data, self._targets[:, steps], curves[:, :, steps], level, label, series, ax
        )

    def _content(self) -> Content:
        origins, failed = self.origins, int((~self.converged).sum())
        facts = {"Origins": f"{len(origins)}, from {show(origins[0])} to {show(origins[-1])}"}
        facts |= self._design | {"MASE": f"scaled by the naive forecast at lag {self.period}"}
        facts["Coverage"] = f"of 95% {'normal ' if is_normal(self._model) else ''}intervals"
        by_step, overall = self._measures(0.95, 0), self._measures(0.95, (0, 1))
        tables = [
            Table.from_columns(
                {"step": [*map(str, self._steps), "all"]}
                | {key: [*by_step[key][:, at], overall[key][at]] for key in overall},
                f"Series {name}" if self._model.n_series > 1 else "",
            )
            for at, name in enumerate(self._series)
        ]
        notes = [f"The fit did not converge at {failed} origins; see .message."] if failed else []
        if self._model.input_names:
            notes.append("The forecasts use the regressors' actual future values.")
        if np.isnan(overall["MASE"][overall["count"] > 0]).any():
            notes.append(f"MASE is missing: a window has no two values {self.period} rows apart.")
        return Content(f"Backtest of {self._model.title()}", facts, tables, notes)


def backtest(
    model: ModelLike,
    y: Data,
    steps: int,
    exog: Data | None = None,
    *,
    first_window: int | None = None,
    window: int | None = None,
    stride: int = 1,
    refit: bool | int = True,
    period: int | None = None,
    **options: Unpack[FitOptions],
) -> Backtest:
    """Forecast from a series of origins, each with only the data up to it, and score the errors.

    Origins run up to the last from which all `steps` fall inside the sample. Regressors are taken
    as known in advance. An origin that cannot be fitted gets a status and NaN, with a warning.

    Args:
        steps: how far to forecast from each origin.
        first_window: the rows up to the first origin; by default `window`, or half the data.
        window: use only this many rows before each origin. By default the window expands.
        stride: the number of rows from one origin to the next.
        refit: True estimates at every origin, a number `k` at every `k`-th, and False at the first
            alone. To keep given values throughout, pass `model.fix(model.params)`.
        period: the lag of the naive forecast that scales MASE; by default the season of the
            dates, or 1.
        options: the keywords of `fit`.

    >>> walk = sj.SARIMA((0, 1, 0)).fix({"sigma2": 1.0})
    >>> sj.backtest(walk, [1, 2, 4, 7, 11], steps=2).errors.round(6).to_numpy().tolist()
    [[2.0, 5.0], [3.0, 7.0]]
    """
    chosen, steps = fit_options("backtest", options), checked_steps(steps)
    if is_traced(model, y, exog):
        raise InputError("backtest needs concrete data. Under jit or grad, use vmap of estimate.")
    model, data = bind(model, y, exog, fill_inputs=True)
    is_given = not len(table_of(model).free)
    if is_given:
        check_values(model)
    windows = _windows(model, data, steps, first_window, window, whole_number(stride, "stride", 1))
    count = len(windows.ends)
    check_numbers(
        count * steps * model.n_series * (2 + model.n_series), "The forecasts", "Raise the stride."
    )
    if isinstance(refit, bool | np.bool_):
        every = 1 if refit else count
    else:
        every = min(whole_number(refit, "refit", 1), count)
    period = (data.timeline.period or 1) if period is None else whole_number(period, "period", 1)
    check_size(period, MOST_NUMBERS, "period is {}", "Give the rows in a season.")

    rolled = roll(model, windows, steps, every, chosen)
    lost = np.isin(rolled.status, (Status.INVALID_DATA, Status.NOT_FINITE))
    if lost.all():
        raise InputError(f"No origin can be fitted. The first: {rolled.reasons[0]}")
    fitted = "at the first origin" if every >= count else f"once in {every} origins"
    fitted = "at each origin" if every == 1 else fitted
    design = {
        "Window": "expanding" if window is None else f"{window} rows",
        "Parameters": "as given" if is_given else f"estimated {fitted}",
    }
    if failures := int((rolled.status != Status.CONVERGED).sum()):
        warn(
            f"The fit did not converge at {failures} of {count} origins. See .status and .message."
        )
    if unknowable := int((~np.isfinite(moments(rolled.prediction)[0][~lost])).sum()):
        warn(
            f"{unknowable} forecasts are not finite: their windows do not pin them down, as when a "
            "season is never observed, or the model explodes. The measures leave out any NaN."
        )
    return Backtest(period, model, data, windows, rolled, design)


def _windows(
    model: Model, data: Observations, steps: int, first_window: Any, window: Any, stride: int
) -> Windows:
    rows = len(data.y)
    window = None if window is None else whole_number(window, "window", 1)
    if first_window is None:
        first_window = window or max(min(rows // 2, rows - steps), 1)
    first_window = whole_number(first_window, "first_window", 1)
    if first_window + steps > rows:
        raise InputError(
            f"The first origin comes after {first_window} rows and {steps} steps follow it, but y "
            f"has {rows} rows. Lower first_window, window or steps."
        )
    ends = np.arange(first_window, rows - steps + 1, min(stride, rows))
    firsts = np.maximum(ends - min(window or rows, rows), 0)
    return Windows(data.y, data.exog, firsts, ends, bool(firsts.any()) and is_dated(model, rows))
