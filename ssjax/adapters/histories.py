"""The series of a frame, each with a row for every date, as sktime counts its steps."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from ssjax.api.binding import ModelNeeds
from ssjax.core.errors import InputError
from ssjax.models.base import Model
from ssjax.series.calendars.dates import arrange, show
from ssjax.series.needs import ANY_REGRESSION


def instances(frame: pd.DataFrame | None) -> dict[tuple, pd.DataFrame]:
    """The rows under each key of the levels before the last. With one level, the key is `()`."""
    if frame is None:
        return {}
    if frame.index.nlevels == 1:
        return {(): frame}
    levels = list(range(frame.index.nlevels - 1))
    keys, by_time = [frame.index.get_level_values(at) for at in levels], frame.droplevel(levels)
    return dict(iter(by_time.groupby(keys, sort=False, observed=True)))


def frequency(dates: pd.Index) -> Any:
    """That of dates, some of which may be skipped. It is None if they show none."""
    if not isinstance(dates, pd.DatetimeIndex):
        return 1
    if freq := dates.freq or dates.inferred_freq:
        return freq
    timeline = arrange(dates).timeline
    is_working = timeline.grid and timeline.grid.week and timeline.grid.week.rows == 5
    return timeline.index.inferred_freq or ("B" if is_working else None)


def _span(
    like: pd.Index, freq: Any, start: Any = None, end: Any = None, count: Any = None
) -> pd.Index:
    """Consecutive labels of the kind of `like`, from two of their start, end and count."""
    if isinstance(like, pd.DatetimeIndex):
        return pd.date_range(start, end, count, freq, name=like.name, unit=like.unit)
    if isinstance(like, pd.PeriodIndex):
        return pd.period_range(start, end, count, like.freq, like.name)
    start = end - count + 1 if start is None else start
    return pd.RangeIndex(start, start + count if end is None else end + 1, name=like.name)


@dataclasses.dataclass(frozen=True)
class History:
    """The data of one instance. `exog` has the rows that were given, later ones too."""

    y: pd.DataFrame
    exog: pd.DataFrame | None
    freq: Any

    @staticmethod
    def of(y: pd.DataFrame, exog: pd.DataFrame | None, freq: Any) -> "History":
        """A date that `y` skips gets a row of NaN."""
        index = y.index
        if freq is None:
            raise InputError(
                f"The dates from {show(index[0])} to {show(index[-1])} show no frequency, so a "
                "step has no length. Set one with asfreq, or index the data by periods."
            )
        whole = _span(index, freq, index[0], index[-1])
        if not whole.equals(index) and len(stray := index.difference(whole)):
            raise InputError(
                f"{show(stray[0])} is not a whole number of steps after {show(index[0])}. Resample "
                "the data to one frequency."
            )
        return History(y.reindex(whole), None if exog is None else exog.rename(columns=str), freq)

    def with_exog(self, exog: pd.DataFrame | None) -> "History":
        """These rows are added to the regressors, or replace them. Without any, none are used."""
        if self.exog is None or exog is None:
            return self
        exog = exog.rename(columns=str)
        kept = self.exog[~self.exog.index.isin(exog.index)]
        return dataclasses.replace(self, exog=pd.concat([kept, exog]).reindex(columns=kept.columns))

    def followed_by(self, y: pd.DataFrame, exog: pd.DataFrame | None) -> "History":
        """`y` replaces all from its first date on, as sktime's cutoff moves to its last."""
        joined = pd.concat([self.y[self.y.index < y.index[0]], y])
        return History.of(joined, self.with_exog(exog).exog, self.freq)

    def future(self, steps: int) -> pd.Index:
        return _span(self.y.index, self.freq, self.y.index[-1], count=steps + 1)[1:]

    def locate(
        self, horizon: pd.Index, is_relative: bool
    ) -> tuple[pd.Index, Int[np.ndarray, " k"]]:
        """The labels of a horizon, and their rows: negative before the data, and on past them."""
        index, last = self.y.index, self.y.index[-1]
        if is_relative and horizon.dtype.kind in "iu":
            steps = horizon.to_numpy()
            back, ahead = max(-steps.min(), 0), max(steps.max(), 0)
            labels = _span(index, self.freq, end=last, count=back + 1).append(self.future(ahead))
            return labels[steps + back], len(index) - 1 + steps
        labels = (last + horizon if is_relative else horizon).rename(index.name)
        rows = _span(index, self.freq, index[0], max(last, labels.max())).get_indexer(labels)
        if len(stray := labels[(rows < 0) & (labels >= index[0])]):
            raise InputError(
                f"The horizon has {show(stray[0])}, which is not a whole number of steps from "
                f"{show(last)}. Give dates of the data's frequency."
            )
        return labels, rows

    def regressors(
        self, dates: pd.Index, needed: Bool[np.ndarray, " dates"], model: Model | None
    ) -> pd.DataFrame | None:
        """Their values on these dates. One that is neither known nor needed is zero, unless the
        model would carry it into later dates."""
        if self.exog is None:
            return None
        exog, names = self.exog, model and model.input_names
        exog = exog[list(names)] if names and set(names) <= set(exog) else exog
        values = exog.reindex(dates).to_numpy(float, na_value=np.nan, copy=True)
        if np.isnan(spare := values[~needed]).any():
            needs = ANY_REGRESSION if model is None else ModelNeeds(model)
            unknown = np.isnan(spare) & needs.remembered(tuple(exog), exog.shape[1])
            values[~needed] = np.where(np.isnan(spare) & ~unknown, 0.0, spare)
        return pd.DataFrame(values, dates, exog.columns)

    def past_regressors(self, model: Model | None) -> pd.DataFrame | None:
        return self.regressors(self.y.index, self.y.notna().to_numpy().any(axis=1), model)

    def future_regressors(
        self, wanted: Int[np.ndarray, " k"], steps: int, model: Model
    ) -> dict[str, np.ndarray] | None:
        """Those of `steps` more dates, of which only some, counted from 0, are to be forecast."""
        if self.exog is None:
            return None
        dates = self.future(max(int(wanted.max()) + 1, 0))
        exog = self.regressors(dates, np.isin(np.arange(len(dates)), wanted), model)
        assert exog is not None
        for row, column in np.argwhere(np.isnan(values := exog.to_numpy()))[:1]:
            raise InputError(
                f"X has no value of {exog.columns[column]!r} at {show(dates[row])}, and the "
                "forecasts depend on it. Give X for every date up to the last of the horizon."
            )
        return dict(zip(exog, np.pad(values, ((0, steps - len(dates)), (0, 0))).T, strict=True))
