"""`ssjax backtest`: forecasts of each series from many past dates, and how good they were."""

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ssjax.api.fitting.auto_sarima import auto_sarima
from ssjax.api.fitting.backtest import backtest, measures, naive_errors
from ssjax.cli import inputs
from ssjax.cli.models import model_of
from ssjax.cli.output import LONGEST_LISTING, draw, print_json, scale_fields
from ssjax.core.errors import InputError, held_notices, warn
from ssjax.io.text.reader import number_columns, pick_column
from ssjax.io.writer import write_csv
from ssjax.models.base import Model
from ssjax.report import Content, Summary, Table
from ssjax.series.calendars.dates import show
from ssjax.series.observations import Observations, observations
from ssjax.series.panel import Panel

_COVERAGE_TESTS = ("kupiec", "independence", "christoffersen")


class _Scored:
    """The backtest of one series, with its forecasts and errors on the scale of the file."""

    def __init__(
        self, model: Model | None, data: Observations, steps: int, arguments: Namespace
    ) -> None:
        self._arguments, self._is_searched = arguments, model is None
        index, rows = data.timeline.index, len(data.y)
        name = (data.series_names or ["y"])[0]
        y = pd.Series(data.y[:, 0], index, name=f"log of {name}" if arguments.log else name)
        exog = pd.DataFrame(data.exog, index, data.input_names) if data.exog.size else None
        first = arguments.first_window or arguments.window or max(min(rows // 2, rows - steps), 1)
        if model is None:
            known = slice(max(first - (arguments.window or first), 0), first)
            model = _searched(y.iloc[known], None if exog is None else exog.iloc[known], arguments)
        self.title = model.title()
        self.result = result = backtest(
            model,
            y,
            steps,
            exog,
            first_window=first,
            window=arguments.window,
            stride=arguments.stride,
            refit=False if arguments.no_refit else arguments.refit or True,
            period=arguments.period,
        )
        self.risk = None if arguments.risk is None else result.risk(arguments.risk)

        # A logged series is normal, so the exponential of its forecast is the median.
        back = np.exp if arguments.log else np.asarray
        parts = (result.actual, result.mean, *result.interval(arguments.level))
        self._cubes = back(np.stack(parts))[..., None]
        ends = first + arguments.stride * np.arange(len(result.origins))
        firsts = np.maximum(ends - (arguments.window or rows), 0)
        self._naive = naive_errors(back(data.y), firsts, ends, result.period)

    def _measures(self, axis: int | tuple[int, int]) -> dict[str, np.ndarray]:
        found = measures(self._cubes[0], self._cubes[1], self._cubes[2:], self._naive, axis)
        return {name: each[..., 0] for name, each in found.items()}

    def accuracy(self) -> dict[str, Any]:
        return {name: each.item() for name, each in self._measures((0, 1)).items()}

    def table(self) -> pd.DataFrame:
        """A row for each forecast."""
        table = self.result.to_frame(self._arguments.level)[["origin", "step", "date"]]
        actual, point, lower, upper = self._cubes.reshape(4, -1)
        if self._arguments.log:
            # The round trip through logarithms would show 242 as 242.00000000000009.
            actual = np.char.mod("%.14g", actual).astype(float)
        columns = {"actual": actual, "median" if self._arguments.log else "mean": point}
        columns |= {"lower": lower, "upper": upper, "error": actual - point}
        steps = self._cubes.shape[2]
        table = table.assign(**columns, status=self.result.status.to_numpy().repeat(steps))
        if self.risk is not None:
            for name in ("value_at_risk", "expected_shortfall"):
                table.loc[table["step"] == 1, name] = getattr(self.risk, name).to_numpy()
        return table

    def risk_fields(self) -> dict[str, Any]:
        if (risk := self.risk) is None:
            return {}
        dates = int((risk.actual + risk.value_at_risk).count())
        fields = {"level": risk.level, "count": dates, "breaches": int(risk.breaches.sum())}
        return fields | {f"{name}_pvalue": getattr(risk, name).pvalue for name in _COVERAGE_TESTS}

    def fields(self) -> dict[str, Any]:
        """What the JSON says of this series."""
        fields: dict[str, Any] = {"model": self.title, "origins": self.result.origins.tolist()}
        fields |= {"status": self.result.status.tolist(), "converged": self.result.converged.all()}
        fields |= {"period": self.result.period, "accuracy": self.accuracy()}
        fields["accuracy_by_step"] = self._measures(0)
        return fields | ({} if self.risk is None else {"risk": self.risk_fields()})

    def summary(self) -> str:
        origins, by_step, overall = self.result.origins, self._measures(0), self.accuracy()
        facts = {"Origins": f"{len(origins)}, from {show(origins[0])} to {show(origins[-1])}"}
        facts |= _design(self._arguments, self._is_searched)
        facts["MASE"] = f"scaled by the naive forecast at lag {self.result.period}"
        if failed := int((~self.result.converged).sum()):
            facts["Not converged"] = f"at {failed} origins"
        columns = {"step": [*map(str, self.result.mean.columns), "all"]}
        columns |= {name: [*by_step[name], overall[name]] for name in overall}
        text = Summary(Content(f"Backtest of {self.title}", facts, [Table.from_columns(columns)]))
        return text if self.risk is None else f"{text}\n\n{self.risk}"


def _searched(y: pd.Series, exog: pd.DataFrame | None, arguments: Namespace) -> Model:
    """The orders are chosen on the first window, since later rows would flatter the forecasts."""
    with held_notices():
        found = auto_sarima(y, arguments.period, exog, mean=arguments.mean is not False)
    return found.model


def _design(arguments: Namespace, is_searched: bool) -> dict[str, str]:
    every = arguments.refit or 1
    when = "at each origin" if every == 1 else f"once in {every} origins"
    facts = {"Window": f"{arguments.window} rows" if arguments.window else "expanding"}
    if is_searched:
        facts["Orders"] = "chosen on the first window"
    facts["Parameters"] = f"estimated {'at the first origin' if arguments.no_refit else when}"
    if arguments.exog:
        facts["Regressors"] = "their actual future values are used"
    if arguments.log:
        facts["Forecasts"] = "medians, turned back from logarithms"
    return facts | {"Coverage": f"of {100 * arguments.level:g}% intervals"}


def _holds_many(frame: pd.DataFrame, keys: list[str], arguments: Namespace) -> bool:
    if arguments.id_column is not None:
        return True
    if keys:
        return len(frame[keys[:-1]].drop_duplicates()) > 1
    rest = frame.drop(columns=[pick_column(frame, name) for name in arguments.exog])
    return not arguments.column and rest[number_columns(rest)].notna().any().sum() > 1


def backtests(arguments: Namespace, steps: int) -> None:
    frame, keys = inputs.table_of_series(arguments)
    if _holds_many(frame, keys, arguments):
        if arguments.plot:
            raise InputError(
                f"--plot draws one series, and {arguments.file} holds several. Use --csv."
            )
        frame, layout = inputs.panel_in(frame, keys, arguments)
        model = model_of(arguments, partial(inputs.shared_period, frame, layout))
        _report_many(model, inputs.as_panel(frame, layout, model), steps, arguments)
        return
    y, exog = inputs.series_in(frame, keys, arguments)
    model = model_of(arguments, partial(inputs.period_of, y))
    scored = _Scored(model, observations(y, exog, needs=inputs.needs_of(model)), steps, arguments)
    if arguments.csv:
        write_csv(scored.table(), arguments.csv, index=False)
    if arguments.plot:
        paths = partial(scored.result.plot, level=arguments.level)
        draw(paths if scored.risk is None else scored.risk.plot, arguments.plot)
    if arguments.json:
        print_json(scale_fields(arguments.level, arguments.log) | scored.fields())
    else:
        print(scored.summary())


def _each(
    model: Model | None, panel: Panel, steps: int, arguments: Namespace
) -> list[_Scored | str]:
    """Each series' backtest, or the reason why it has none."""
    found: list[_Scored | str] = []
    noticed = []
    for at in range(len(panel)):
        with held_notices() as notices:
            try:
                found.append(panel.problems.get(at) or _Scored(model, panel[at], steps, arguments))
            except InputError as error:
                found.append(str(error))
        if notices:
            noticed.append(f"{panel.quoted_id(at)}: {' '.join(notices)}")
    failed = [f"{panel.quoted_id(at)}: {x}" for at, x in enumerate(found) if isinstance(x, str)]
    if len(failed) == len(panel):
        raise InputError(f"No series could be backtested. For {failed[0]}")
    for listed, what in ((failed, "could not be backtested"), (noticed, "gave a warning")):
        if listed:
            warn(f"{len(listed)} of {len(panel)} series {what}. The first is {listed[0]}")
    return found


def _report_many(model: Model | None, panel: Panel, steps: int, arguments: Namespace) -> None:
    found = dict(zip(panel.ids.tolist(), _each(model, panel, steps, arguments), strict=True))
    scored = {key: each for key, each in found.items() if not isinstance(each, str)}
    if arguments.csv:
        table = pd.concat({key: each.table() for key, each in scored.items()}).droplevel(1)
        write_csv(table.rename_axis(panel.id_column), arguments.csv)
    accuracy = pd.DataFrame([each.accuracy() for each in scored.values()], list(scored))
    overall = accuracy.mean().to_dict() | {"count": int(accuracy["count"].sum())}
    if arguments.json:
        series = [
            {"id": key}
            | ({"converged": False, "message": each} if isinstance(each, str) else each.fields())
            for key, each in found.items()
        ]
        scale = scale_fields(arguments.level, arguments.log)
        print_json(scale | {"accuracy": overall, "series": series})
        return
    facts = {"Series": f"{len(scored)} of {len(found)}"} | _design(arguments, model is None)
    columns: dict[str, Any] = {panel.id_column: [*map(str, scored), "mean"]}
    columns |= {name: [*accuracy[name], overall[name]] for name in overall}
    if arguments.risk is not None:
        risks = [each.risk_fields() for each in scored.values()]
        for name in ("breaches", "kupiec_pvalue"):
            columns[name] = [*(each[name] for each in risks), None]
    if model is None:
        columns["model"] = [*(each.title for each in scored.values()), None]
    notes = [
        f"{key}: {each if isinstance(each, str) else 'the fit did not converge at every origin'}"
        for key, each in found.items()
        if isinstance(each, str) or not each.result.converged.all()
    ]
    title = f"Backtest of {'a SARIMA order search' if model is None else model.title()}"
    print(Summary(Content(title, facts, [Table.from_columns(columns)], notes[:LONGEST_LISTING])))
