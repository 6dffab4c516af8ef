"""Descriptive statistics, and the evidence on which Box-Cox power steadies the variance."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Float, Int

from ssjax.core.errors import InputError
from ssjax.report import Content, Report, Table
from ssjax.series.types import Data
from ssjax.stats._input import (
    ROUNDING,
    as_count,
    as_matrix,
    as_number,
    as_series,
    require_choice,
    require_length,
    require_varying,
)
from ssjax.stats._residual_tests import jarque_bera

if TYPE_CHECKING:
    from ssjax.figures.types import Drawn, Where


@dataclass(frozen=True, eq=False)
class Description(Report):
    """The result of `describe`.

    `table` has a row for each statistic and a column for each series. `correlation` is between
    the series, over the periods in which both are observed. `outliers` lists, for each series, the
    positions more than three standard deviations from its mean.
    """

    table: pd.DataFrame
    correlation: pd.DataFrame
    outliers: dict[str, Int[np.ndarray, " outlier"]]

    def _content(self) -> Content:
        whole = ("nobs", "missing", "argmin", "argmax")
        rows = [
            [label, *(row.astype(int) if label in whole else row)]
            for label, row in self.table.iterrows()
        ]
        tables = [Table(["", *self.table.columns], rows)]
        if len(self.correlation) > 1:
            rows = [[label, *row] for label, row in self.correlation.iterrows()]
            tables.append(Table(["", *self.correlation.columns], rows, "Correlations"))
        notes = [
            f"{name} is over 3 standard deviations from its mean at {len(positions)} position(s): "
            + ", ".join(map(str, positions[:10]))
            + (", ..." if len(positions) > 10 else "")
            for name, positions in self.outliers.items()
            if len(positions)
        ]
        if self.table.isna().to_numpy().any():
            notes.append("An empty cell is undefined: the series is constant or too short.")
        notes.append("mean_stderr, mean_t and the Jarque-Bera test assume no autocorrelation.")
        return Content("Descriptive statistics", {}, tables, notes)


def describe(y: Data) -> Description:
    """Moments, quartiles, extremes, a normality test and correlations, skipping missing values.

    `std` has the divisor n - 1; skewness and excess kurtosis are the plain moment ratios.

    >>> import ssjax as sj
    >>> float(sj.stats.describe([1, 2, 6]).table.loc["mean", "y"])
    3.0
    """
    values, names = as_matrix(y, missing="keep")
    columns = [_statistics(column, name) for column, name in zip(values.T, names, strict=True)]
    table = pd.DataFrame(columns, index=names, dtype=float).T
    spread = table.loc["std"].to_numpy()
    z = (values - table.loc["mean"].to_numpy()) / np.where(spread > 0, spread, np.nan)
    outliers = {name: np.flatnonzero(abs(each) > 3) for name, each in zip(names, z.T, strict=True)}
    return Description(table, pd.DataFrame(z, columns=names).corr(), outliers)


def _statistics(column: Float[np.ndarray, " time"], name: str) -> dict[str, float]:
    seen = column[~np.isnan(column)]
    require_length(len(seen), 1, f"A description of {name}")
    varies = np.ptp(seen) > ROUNDING * np.abs(seen).max()
    std = np.nan if len(seen) == 1 else seen.std(ddof=1) if varies else 0.0
    shape = jarque_bera(seen) if varies and len(seen) >= 4 else None
    quartiles = np.quantile(seen, [0, 0.25, 0.5, 0.75, 1])
    return {
        "nobs": len(seen),
        "missing": len(column) - len(seen),
        "mean": seen.mean(),
        "mean_stderr": std / np.sqrt(len(seen)),
        "mean_t": seen.mean() / std * np.sqrt(len(seen)) if varies else np.nan,
        "std": std,
        **dict(zip(["min", "q1", "median", "q3", "max"], quartiles, strict=True)),
        "argmin": int(np.nanargmin(column)),
        "argmax": int(np.nanargmax(column)),
        "skewness": shape.skewness if shape else np.nan,
        "excess_kurtosis": shape.excess_kurtosis if shape else np.nan,
        "jarque_bera": shape.stat if shape else np.nan,
        "jarque_bera_pvalue": shape.pvalue if shape else np.nan,
    }


@dataclass(frozen=True, eq=False)
class RangeMean(Report):
    """The result of `range_mean`, with one entry a group; `start` is its first position.

    `power` is one minus the slope of log `std` on log `mean`: the Box-Cox power that would level
    the plot. It is None unless at least three groups have a positive mean and spread.
    """

    start: Int[np.ndarray, " group"]
    mean: Float[np.ndarray, " group"]
    range: Float[np.ndarray, " group"]
    std: Float[np.ndarray, " group"]
    power: float | None
    group_size: int
    nobs: int

    def plot(self, ax: "Where" = None, *, spread: str = "std") -> "Drawn":
        """Draw each group's "std" or "range" against its mean; see `ssjax.plot.deviation_mean`."""
        from ssjax.figures.samples import spread_by_level

        return spread_by_level([self], [None], spread, ax)

    def _content(self) -> Content:
        facts = {
            "Observations": self.nobs,
            "Group size": self.group_size,
            "Suggested Box-Cox power": "none" if self.power is None else self.power,
        }
        columns = {"start": self.start, "mean": self.mean, "range": self.range, "std": self.std}
        return Content("Range and deviation against mean", facts, [Table.from_columns(columns)])


def range_mean(y: Data, group_size: int = 12) -> RangeMean:
    """The mean, range and standard deviation (divisor n - 1) of successive groups of values.

    A spread that grows with the mean calls for a transform. Use a multiple of the seasonal period
    as the group size. The last group ends with the series, so the oldest values may be left over;
    a group with a missing value is skipped.

    >>> import ssjax as sj
    >>> sj.stats.range_mean([1, 3, 10, 30], 2).range
    array([ 2., 20.])
    """
    group_size = as_count(group_size, "group_size", 2)
    start, groups = _groups(as_series(y, missing="keep"), group_size)
    mean, spread, std = groups.mean(axis=1), np.ptp(groups, axis=1), groups.std(axis=1, ddof=1)
    moving = spread > ROUNDING * np.abs(mean)
    power = None
    if mean.min() > 0 and moving.sum() >= 3 and np.ptp(mean[moving]) > ROUNDING * mean.max():
        level = np.log(mean[moving]) - np.log(mean[moving]).mean()
        power = float(1 - level @ np.log(std[moving] / std.max()) / (level @ level))
    return RangeMean(start, mean, spread, std, power, group_size, groups.size)


def _groups(y: Float[np.ndarray, " time"], size: int) -> tuple[np.ndarray, np.ndarray]:
    """The first positions and the values of the complete groups, counted back from the end."""
    seen = np.flatnonzero(~np.isnan(y))
    require_length(len(seen), 2 * size, f"A comparison of groups of {size}")
    start = np.arange((seen[-1] + 1) % size, seen[-1] + 1, size)
    groups = y[start[:, None] + np.arange(size)]
    whole = ~np.isnan(groups).any(axis=1)
    if whole.sum() < 2:
        raise InputError(
            f"Only {whole.sum()} group(s) of {size} values have no gap, and two are needed. "
            "Use smaller groups, or fill the gaps."
        )
    return start[whole], groups[whole]


@dataclass(frozen=True, eq=False)
class BoxCoxChoice(Report):
    """The result of `boxcox_power`. `loss` is the minimised criterion at each power of `grid`."""

    power: float
    at_bound: bool
    grid: Float[np.ndarray, " grid"]
    loss: Float[np.ndarray, " grid"]
    method: str
    period: int
    nobs: int

    def plot(self, ax: "Where" = None) -> "Drawn":
        """Draw the criterion against the power, and mark its least value."""
        from ssjax.figures.samples import criterion_by_power

        return criterion_by_power(self.grid, self.loss, self.power, ax)

    def _content(self) -> Content:
        facts = {
            "Power": self.power,
            "Method": self.method,
            "Searched": f"{self.grid[0]:g} to {self.grid[-1]:g}",
            "Period": self.period,
            "Observations": self.nobs,
        }
        notes = ["The power is at a bound of the search."] if self.at_bound else []
        return Content("Choice of a Box-Cox power", facts, notes=notes)


def boxcox_power(
    y: Data, *, period: int = 1, method: str = "guerrero", bounds: tuple[float, float] = (-1, 2)
) -> BoxCoxChoice:
    """Choose the power (lambda) for `boxcox`. It does not depend on the units of `y`.

    "guerrero" (Guerrero 1993) cuts the series into groups of `period` values, two at least, and
    minimises the coefficient of variation of std / mean^(1 - power). "likelihood" (Box and Cox
    1964) maximises the Gaussian likelihood of a linear trend with seasonal means.

    >>> import ssjax as sj
    >>> round(sj.stats.boxcox_power(sj.datasets.load("airline"), period=12).power, 2)
    -0.29
    """
    require_choice(method, "method", ("guerrero", "likelihood"))
    period = as_count(period, "period", 1)
    if np.shape(bounds) != (2,) or not as_number(bounds[0], "bounds") < as_number(
        bounds[1], "bounds"
    ):
        raise InputError(f"bounds is {bounds!r}. Give (lowest, highest), such as (-1, 2).")
    values = as_series(y, missing="keep")
    require_varying(values)
    if np.nanmin(values) <= 0:
        raise InputError(
            f"y goes down to {np.nanmin(values):g}, but a Box-Cox transform needs positive values. "
            "Add a constant first."
        )
    relative = values / np.exp(np.nanmean(np.log(values)))
    loss, nobs = (_guerrero if method == "guerrero" else _profile)(relative, period)
    grid = np.linspace(*bounds, 61)
    losses = np.array([loss(power) for power in grid])
    best = int(losses.argmin())
    bracket = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    refined = scipy.optimize.minimize_scalar(loss, bounds=bracket, options={"xatol": 1e-8})
    power = float(refined.x if refined.fun < losses[best] else grid[best])
    return BoxCoxChoice(power, power in tuple(bounds), grid, losses, method, period, nobs)


def _guerrero(y: np.ndarray, period: int) -> tuple[Callable[[float], float], int]:
    _, groups = _groups(y, max(period, 2))
    mean, std = groups.mean(axis=1), groups.std(axis=1, ddof=1)
    if min(np.ptp(mean), std.max()) <= ROUNDING * mean.max():
        raise InputError(
            "The groups of y all have one mean, or no spread, so they say nothing about the "
            "power. Try another period, or method='likelihood'."
        )

    def loss(power: float) -> float:
        ratio = std / mean ** (1 - power)
        return float(ratio.std(ddof=1) / ratio.mean())

    return loss, groups.size


def _profile(y: np.ndarray, period: int) -> tuple[Callable[[float], float], int]:
    """Minus the profile log-likelihood. `y` has geometric mean 1, so the Jacobian is 1."""
    time = np.flatnonzero(~np.isnan(y))
    require_length(len(time), period + 4, "A trend with seasonal means")
    season = np.unique(time % period, return_inverse=True)[1]

    def within_season(values: np.ndarray) -> np.ndarray:
        return values - (np.bincount(season, values) / np.bincount(season))[season]

    trend = within_season(time.astype(float))
    if np.abs(within_season(y[time])).max() <= ROUNDING * y[time].max():
        raise InputError(
            f"y repeats exactly every {period} periods, so any power fits. Choose one yourself."
        )

    def loss(power: float) -> float:
        z = within_season(scipy.special.boxcox(y[time], power))
        variance = np.mean((z - trend * (trend @ z) / (trend @ trend)) ** 2)
        return float(len(time) / 2 * np.log(variance)) if variance > 0 else -np.inf

    return loss, len(time)
