"""Predictions of any rows of a fit, within its sample or after it."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Float

from ssjax.api.binding import checked_steps, labelled
from ssjax.api.fitting.record import Record
from ssjax.api.forecast import (
    Forecast,
    Outlook,
    check_finite,
    extended_block,
    moments,
    warn_if_open,
)
from ssjax.core.errors import InputError, warn
from ssjax.core.parameters import table_of
from ssjax.core.status import Status
from ssjax.estimation.inversion import Uncertainty
from ssjax.estimation.likelihood import loglike_program
from ssjax.estimation.predicting.stretches import (
    Ahead,
    OneStep,
    Stretch,
    moments_over,
    quantiles_over,
)
from ssjax.estimation.predicting.uncertainty import Spread, by_delta_method, by_draws
from ssjax.estimation.prediction import horizon
from ssjax.estimation.predictive import Request, is_normal
from ssjax.kernels.laws import PredictsEachDate
from ssjax.kernels.outputs import Prediction
from ssjax.kernels.sample import Block, padded_length
from ssjax.models.base import Model
from ssjax.models.linear import LinearModel
from ssjax.models.queries import check_dates, fewest_observations
from ssjax.runtime.compilation import job
from ssjax.series.calendars.dates import show
from ssjax.series.calendars.positions import is_position, row_of
from ssjax.series.observations import Observations


class Predictions(Forecast):
    """The result of `Fit.predict`: a `Forecast` whose rows may lie within the sample.

    `start` is the position of its first row. The rows before position `origin` are each predicted
    from all the earlier data, and the others from the data before `origin`.
    """

    start: int = eqx.field(static=True, kw_only=True)
    origin: int = eqx.field(static=True, kw_only=True)

    def to_frame(self, level: float | Sequence[float] | None = 0.95) -> pd.DataFrame:
        """As `Forecast.to_frame`. For data with no labels, the index holds the positions."""
        frame = super().to_frame(level)
        if isinstance(self.mean, pd.Series | pd.DataFrame):
            return frame
        return frame.set_axis(pd.RangeIndex(self.start, self.start + len(frame), name="row"))


class Rows(NamedTuple):
    """The rows from `start` up to `stop` are wanted, and no data from `origin` on are used."""

    start: int
    stop: int
    origin: int

    @staticmethod
    def of(data: Observations, start: Any, end: Any, dynamic: Any) -> "Rows":
        """From the arguments of `Fit.predict`."""
        timeline, length = data.timeline, len(data.y)
        first = 0 if start is None else row_of(start, timeline, "start", "left")
        last = max(first, length - 1) if end is None else row_of(end, timeline, "end", "right")
        if last < first:
            raise InputError(f"No row lies from start={start!r} to end={end!r}. Give a later end.")
        if isinstance(dynamic, bool | np.bool_):
            origin = first if dynamic else length
        elif is_position(dynamic, timeline.index):
            if (origin := first + int(dynamic)) < 0:
                raise InputError(f"dynamic is {dynamic} rows from start, which is before the data.")
        else:
            origin = row_of(dynamic, timeline, "dynamic", "left")
        # After the last observation, one step at a time is the same as a forecast.
        observed = int(np.flatnonzero(~np.isnan(data.y).all(axis=1))[-1]) + 1
        return Rows(first, last + 1, min(origin, observed))


def _stretches(model: Model, data: Observations, rows: Rows, exog: Any) -> list[Stretch]:
    (start, stop, origin), length, inputs = rows, len(data.y), data.exog
    if stop > length:
        steps = checked_steps(stop - length)
        inputs = extended_block(model, data, steps, exog, steps).exog[0, :stop]
    elif exog is not None:
        raise InputError(
            "exog is for the dates after the sample, and end is within it. Leave exog out."
        )
    stretches: list[Stretch] = []
    if start < origin:
        check_dates(model, padded_length(length))
        stretches.append(OneStep(Block.of(data.y, data.exog), slice(start, min(origin, stop))))
    if origin < stop:
        seen = (~np.isnan(data.y[:origin])).sum()
        if not isinstance(model, LinearModel) and seen < (least := fewest_observations(model)):
            raise InputError(
                f"{model.title()} needs {least} observed values to forecast from, and has {seen} "
                "before the dynamic predictions. Give a later start or dynamic."
            )
        room = origin + horizon(checked_steps(stop - origin))
        check_dates(model, padded_length(room))
        inputs = np.pad(inputs[:stop], ((0, room - stop), (0, 0)))
        block = Block.of(data.y[:origin], inputs)
        stretches.append(Ahead(block, stop - origin, max(start - origin, 0)))
    return stretches


def _warn_of_made_up_inputs(data: Observations, rows: Rows) -> None:
    """A date that the data skipped was given regressors of zero, which they never are elsewhere."""
    is_gap, is_zero = np.isnan(data.y).all(axis=1), data.exog == 0
    if (~is_zero[~is_gap]).all(axis=0).any():
        made_up = np.flatnonzero((is_gap & is_zero.all(axis=1))[rows.start : rows.stop])
        if len(made_up):
            warn(
                f"The regressors are all 0 at {len(made_up)} dates with no data, the first being "
                f"{show(data.timeline.index[rows.start + made_up[0]])}, and the predictions there "
                "take them so. If those dates were skipped, fit with their rows of exog."
            )


def spread_of(model: Model, data: Observations, record: Record, found: Uncertainty) -> Spread:
    """The error in a fit's estimates, after a warning of any part of it that is not known."""
    if record.outcome.status == Status.DEGENERATE.value:
        raise InputError(
            "The model fits the data exactly, so its estimates have no covariance. Leave "
            "parameter_uncertainty out."
        )
    table, doubts = table_of(model), []
    names = np.array(table.names)[table.free]
    if len(held := names[np.asarray(record.outcome.on_boundary)[table.free]]):
        doubts.append(f"{', '.join(held)}: on a bound, and held there.")
    if len(flat := names[found.unidentified]):
        doubts.append(f"{', '.join(flat)}: not determined by the data in every direction.")
    if doubts:
        warn(f"The intervals leave out some of the error in the estimates. {' '.join(doubts)}")
    later = data.y[record.estimated_rows or len(data.y) :]
    count = int(record.outcome.count - (~np.isnan(later)).sum())
    cov = np.nan_to_num(found.cov if found.partial is None else found.partial)
    return Spread.of(model, cov, count, record.objective == "marginal")


class _StudentOutlook(Outlook):
    degrees: Float[np.ndarray, "rows m"]

    def quantiles(self, mean: Any, stderr: Any, request: Request) -> Any:
        from scipy.special import stdtrit

        if request.stderr:
            return np.stack([0 * mean for _ in request.chances])
        with np.errstate(invalid="ignore"):
            return np.stack([mean + stdtrit(self.degrees, p) * stderr for p in request.chances])


@dataclasses.dataclass(frozen=True, eq=False)
class _Laws:
    """What gives each row its law. The first `split` rows are one step ahead."""

    model: Model
    draws: Float[np.ndarray, "draws k"] | None
    stretches: list[Stretch]
    split: int


class _StretchOutlook(Outlook):
    laws: _Laws = eqx.field(static=True)

    def quantiles(self, mean: Any, stderr: Any, request: Request) -> Any:
        laws, found = self.laws, []
        for stretch in laws.stretches:
            at = slice(laws.split) if isinstance(stretch, OneStep) else slice(laws.split, None)
            own = mean[at], stderr[at]
            found.append(quantiles_over(stretch, laws.model, laws.draws, *own, request))
        return np.concatenate(found, axis=1)


def predicted(
    model: Model, data: Observations, rows: Rows, exog: Any, spread: Spread | None
) -> tuple[Prediction, Outlook | None]:
    """The moments of these rows, and their law if it is not normal."""
    stretches, split = _stretches(model, data, rows, exog), max(rows.origin - rows.start, 0)
    predict, draws, filter = partial(moments_over, stretches), None, model.filter_for(None)
    with job(1):
        check_finite(prediction := predict(model))
        warn_if_open(prediction.known[split:])
        _warn_of_made_up_inputs(data, rows)
        if spread is not None and len(spread.moves):
            if is_normal(model):
                prediction, degrees = by_delta_method(model, predict, prediction, spread)
                check_finite(prediction)
                return prediction, _StudentOutlook(degrees)
            sample = Block.of(data.y, data.exog).sample()

            def loglike(drawn: Model) -> float:
                return float(loglike_program(drawn, sample, filter=filter)[0])

            rough = partial(predict, rough=True)
            prediction, draws = by_draws(model, rough, prediction, spread, loglike)
    if is_normal(model):
        return prediction, None
    if split and not isinstance(filter, PredictsEachDate):
        warn(f"{model.title()} gives no law for dates in the sample, so normal ones stand in.")
    return prediction, _StretchOutlook(_Laws(model, draws, stretches, split))


def predictions_of(
    model: Model, data: Observations, rows: Rows, exog: Any, spread: Spread | None
) -> Predictions:
    prediction, outlook = predicted(model, data, rows, exog, spread)
    index, beyond = data.timeline.index, rows.stop - len(data.y)
    if beyond > 0 and data.is_labelled:
        index = index.append(data.timeline.future(beyond))
    index = index[rows.start : rows.stop]
    mean, stderr = (labelled(part, data, index) for part in moments(prediction))
    return Predictions(
        mean,
        stderr,
        prediction.cov,
        labelled(data.y, data),
        _outlook=outlook,
        parameter_uncertainty=spread is not None,
        start=rows.start,
        origin=rows.origin,
    )
