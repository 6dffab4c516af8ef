"""A rolling value at risk beside the outcomes, and tests of its breaches."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from ssjax.report import Content, Report, Table
from ssjax.series.calendars.dates import show

if TYPE_CHECKING:
    from ssjax.figures.types import Drawn, Where


class CoverageTest(NamedTuple):
    """A likelihood ratio. If the model is right, it is chi-squared on `df` degrees of freedom."""

    statistic: float
    df: int
    pvalue: float


def _ratio(observed: np.ndarray, expected: np.ndarray, df: int) -> CoverageTest:
    """For counts against those that are expected. An empty cell adds nothing."""
    filled = observed > 0
    return _tested(2 * (observed[filled] * np.log(observed[filled] / expected[filled])).sum(), df)


def _tested(statistic: float, df: int) -> CoverageTest:
    from scipy.special import chdtrc

    statistic = max(float(statistic), 0.0)
    return CoverageTest(statistic, df, float(chdtrc(df, statistic)))


@dataclasses.dataclass(frozen=True, eq=False)
class RiskBacktest(Report):
    """The result of `Backtest.risk`. Each series is indexed by the date that was forecast.

    `value_at_risk` and `expected_shortfall` are positive losses, and `actual` is the return. The
    tests leave out the dates that lack a forecast or an outcome.
    """

    value_at_risk: pd.Series
    expected_shortfall: pd.Series
    actual: pd.Series
    level: float

    @property
    def _counted(self) -> np.ndarray:
        return (self.actual + self.value_at_risk).notna().to_numpy()

    @property
    def breaches(self) -> pd.Series:
        """Whether the loss was greater than the value at risk."""
        return (self.actual < -self.value_at_risk).rename("breach")

    @property
    def kupiec(self) -> CoverageTest:
        """Kupiec's (1995) test that the share of breaches is `1 - level`."""
        counts = np.bincount(self.breaches.to_numpy()[self._counted], minlength=2)
        return _ratio(counts, counts.sum() * np.array([self.level, 1 - self.level]), 1)

    @property
    def independence(self) -> CoverageTest:
        """Christoffersen's (1998) test that a breach makes the next no more or less likely."""
        hits, counted = self.breaches.to_numpy(), self._counted
        pairs = (2 * hits[:-1] + hits[1:])[counted[:-1] & counted[1:]]
        counts = np.bincount(pairs, minlength=4).reshape(2, 2)
        expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / max(len(pairs), 1)
        return _ratio(counts, expected, 1)

    @property
    def christoffersen(self) -> CoverageTest:
        """His test of conditional coverage, which is the sum of those two."""
        return _tested(self.kupiec.statistic + self.independence.statistic, 2)

    def to_frame(self) -> pd.DataFrame:
        """A row for each date, with its return, the two figures and whether it was a breach."""
        parts = self.actual, self.value_at_risk, self.expected_shortfall, self.breaches
        return pd.concat(parts, axis=1)

    def plot(self, ax: "Where" = None) -> "Drawn":
        """Draw the returns, their limits and the breaches; see `ssjax.plot.breaches`."""
        from ssjax import plot

        return plot.breaches(self, ax=ax)

    def _content(self) -> Content:
        dates, count, hits = self.actual.index, int(self._counted.sum()), self.breaches.to_numpy()
        facts = {
            "Dates": f"{count}, from {show(dates[0])} to {show(dates[-1])}",
            "Breaches": f"{hits.sum()}, where {count * (1 - self.level):.1f} are expected",
        }
        if hits.any():
            loss, expected = -self.actual[hits].mean(), self.expected_shortfall[hits].mean()
            facts["Mean loss in them"] = f"{loss:.4g}, where {expected:.4g} is expected"
        tests = {
            "Kupiec: their number": self.kupiec,
            "Christoffersen: their independence": self.independence,
            "Christoffersen: both": self.christoffersen,
        }
        rows = [[name, *test] for name, test in tests.items()]
        table = Table(["test", "statistic", "df", "p-value"], rows)
        return Content(f"Backtest of the {100 * self.level:g}% value at risk", facts, [table])
