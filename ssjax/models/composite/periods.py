"""Periods of aggregation that follow the calendar, and so differ in length."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from ssjax.core.errors import InputError
from ssjax.models.abilities import Saveable, register
from ssjax.series.calendars.frequencies import periods_of
from ssjax.series.calendars.spacing import check_inserted

# Enough periods to meet the longest of their kind: a month of 31 days, or a leap year.
_TO_MEET_ALL = 12


@register
@dataclasses.dataclass(frozen=True)
class AggregationPeriods(Saveable):
    """Rows of the frequency `freq` from the ordinal `first` on, and each series' own periods.

    `runs` has for each series the rows at which its frequency changes, with the new frequency. The
    last one goes on for ever, so forecasts have periods too.
    """

    freq: str
    first: int
    runs: tuple[tuple[tuple[int, str], ...], ...]

    def __post_init__(self) -> None:
        # A saved file gives lists.
        object.__setattr__(self, "runs", tuple(tuple(map(tuple, each)) for each in self.runs))

    def recipe(self) -> tuple[str, dict[str, Any]]:
        return "AggregationPeriods", dict(vars(self))

    @staticmethod
    def of(indexes: Sequence[pd.Index | None], freq: str | None) -> "AggregationPeriods":
        """From the labels of each series' values. None stands for a series seen in every row."""
        pieces = [[] if each is None else _pieces(each) for each in indexes]
        every = [piece for each in pieces for piece in each]
        freq = freq or min(every, key=lambda p: p[0].end_time - p[0].start_time).freqstr
        try:
            bounds = [[_rows_of(piece, freq) for piece in each] for each in pieces]
        except (ValueError, TypeError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(
                f"freq is {freq!r}. Give that of a period, such as 'D' or 'M'."
            ) from None
        first, runs = min(int(starts[0]) for each in bounds for starts, _ in each), []
        for own, rows in zip(pieces, bounds, strict=True):
            starts, ends = np.hstack(rows) if rows else np.zeros((2, 0))
            if (early := starts[1:] <= ends[:-1]).any():
                period = [each for piece in own for each in piece][early.argmax() + 1]
                raise InputError(
                    f"The period {period} overlaps the one before it, or is out of order. Sort the "
                    "series, and keep one value for each date."
                )
            changes = [(int(at[0][0]) - first, p.freqstr) for at, p in zip(rows, own, strict=True)]
            runs.append(tuple(changes) or ((0, freq),))
        return AggregationPeriods(freq, first, tuple(runs))

    def grid(self, rows: int) -> pd.PeriodIndex:
        return pd.PeriodIndex.from_ordinals(self.first + np.arange(rows), freq=self.freq)

    def longest(self) -> tuple[int, ...]:
        """The most rows in a period of each series."""

        def most(freq: str) -> int:
            periods = pd.period_range(self.grid(1)[0].asfreq(freq), periods=_TO_MEET_ALL)
            starts, ends = _rows_of(periods, self.freq)
            return int((ends - starts).max()) + 1

        return tuple(max(most(freq) for _, freq in each) for each in self.runs)

    def places(self, rows: int) -> tuple[Int[np.ndarray, "rows m"], Bool[np.ndarray, "rows m"]]:
        """How many rows of its period come before each row, and whether it is the last."""
        dates, grid = np.arange(rows + 1), self.grid(rows + 1)
        opens = np.zeros((rows + 1, len(self.runs)), bool)
        for series, runs in enumerate(self.runs):
            for at, (row, freq) in enumerate(runs):
                ordinals, row = grid.asfreq(freq).asi8, row if at else 0
                opens[row:, series] = (
                    np.diff(ordinals[row:], prepend=ordinals[row : row + 1] - 1) > 0
                )
        before = dates[:, None] - np.maximum.accumulate(opens * dates[:, None])
        return before[:-1], opens[1:]

    def aligned(self, columns: Sequence[pd.Series], at_start: Sequence[bool]) -> list[pd.Series]:
        """Each value in the last (or first) row of its period, and NaN elsewhere."""
        spans = [np.hstack([_rows_of(p, self.freq) for p in _pieces(c.index)]) for c in columns]
        rows = max(int(ends.max()) for _, ends in spans) + 1 - self.first
        check_inserted(rows - max(map(len, columns)))
        (before, is_last), placed = self.places(max(rows, 1)), []
        for series, (column, span) in enumerate(zip(columns, spans, strict=True)):
            starts, ends = span - self.first
            inside = np.maximum(ends, 0)
            fits = (
                (starts >= 0) & is_last[inside, series] & (before[inside, series] == ends - starts)
            )
            fits &= ~pd.Index(ends).duplicated()
            if not fits.all():
                raise InputError(
                    f"Series {series} has a value for {column.index[fits.argmin()]}, which is "
                    "repeated or is not one of the model's periods. Give aggregate the index of "
                    "each series as every."
                )
            values = np.full(rows, np.nan)
            values[starts if at_start[series] else ends] = column.to_numpy(float, na_value=np.nan)
            placed.append(pd.Series(values, self.grid(rows), name=column.name))
        return placed


def _pieces(index: pd.Index) -> list[pd.PeriodIndex]:
    """The labels, in runs of one frequency."""
    if not len(index):
        raise InputError("A series has no periods. Give the index of one that has values.")
    if index.dtype == object and all(isinstance(each, pd.Period) for each in index):
        return [pd.PeriodIndex(list(run)) for _, run in itertools.groupby(index, lambda p: p.freq)]
    return [periods_of(index)]


def _rows_of(periods: pd.PeriodIndex, freq: str) -> Int[np.ndarray, "2 periods"]:
    """The ordinals of the first and the last row of each period."""
    starts, ends = periods.asfreq(freq, "start"), periods.asfreq(freq, "end")
    own = periods.freqstr
    # A row that straddles two periods reaches into the one before, or the one after.
    inside = (starts.asfreq(own, "start") == periods) & (ends.asfreq(own, "end") == periods)
    if not inside.all():
        raise InputError(
            f"The period {periods[inside.argmin()]} is not a whole number of rows of frequency "
            f"{freq!r}. Give a freq that divides every period, such as 'D'."
        )
    return np.stack([starts.asi8, ends.asi8])
