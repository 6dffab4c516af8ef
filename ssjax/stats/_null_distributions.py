"""P-values and critical values of the statistics whose null distributions are not standard.

The quantiles are simulated by scripts/null_quantiles.py. They are interpolated in the reciprocal of
the sample size, and then on the normal-quantile scale of the probability.
"""

import csv
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, lru_cache
from importlib.resources import files

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtr, ndtri

from ssjax.report import Content, Report, Table

MOST_SERIES = 12
SIZES = {"1%": 0.01, "5%": 0.05, "10%": 0.1}
_REJECT_WHEN_SMALL = ("t", "rho")


@dataclass(frozen=True, eq=False)
class TabulatedStatistic(Report):
    """A test statistic, looked up in a table of its null distribution.

    Attributes:
        stat: The statistic.
        pvalue: Its p-value, from 0.0001 to 0.9999.
        pvalue_at_edge: The statistic lies beyond the table, so `pvalue` is only a bound.
        critical_values: By size: "1%", "5%" and "10%".
    """

    stat: float
    pvalue: float
    pvalue_at_edge: bool
    critical_values: dict[str, float]

    def _content(self) -> Content:
        return Content("Test statistic", {}, [tabulate({"": self})], edge_notes({"": self}))


def fewest_rows(series: int) -> int:
    """The smallest test regression in the table of Dickey-Fuller statistics."""
    return int(min(_table()[1]["t", "none", series]))


def look_up(
    stat: float, statistic: str, terms: str, series: int = 1, rows: float = np.inf
) -> TabulatedStatistic:
    """`stat` with its p-value and critical values, for a test regression of `rows` rows."""
    curve = _distribution(statistic, terms, series, rows)
    sign = 1 if statistic in _REJECT_WHEN_SMALL else -1
    inside = float(np.clip(stat, curve.x[0], curve.x[-1]))
    quantiles = dict(zip(_table()[0], curve.x.tolist(), strict=True))
    critical = {label: quantiles[p if sign > 0 else round(1 - p, 4)] for label, p in SIZES.items()}
    pvalue = round(float(ndtr(sign * curve(inside))), 12)
    return TabulatedStatistic(float(stat), pvalue, bool(inside != stat), critical)


def tabulate(statistics: Mapping[str, TabulatedStatistic], caption: str = "") -> Table:
    """One row a statistic. A p-value at the edge of its table shows as a bound."""
    rows = []
    for label, test in statistics.items():
        bound = ("<" if test.pvalue < 0.5 else ">") if test.pvalue_at_edge else ""
        pvalue = "" if np.isnan(test.pvalue) else f"{bound}{test.pvalue:.4f}"
        rows.append([label, test.stat, pvalue, *test.critical_values.values()])
    return Table(["", "statistic", "p-value", *SIZES], rows, caption)


def edge_notes(*groups: Mapping[str, TabulatedStatistic]) -> list[str]:
    if any(test.pvalue_at_edge for group in groups for test in group.values()):
        return ["A p-value marked < or > is the edge of the table, so it is only a bound."]
    return []


@cache
def _table() -> tuple[list[float], dict[tuple[str, str, int], dict[float, list[float]]]]:
    """The probabilities, and their quantiles by (statistic, terms, series) and then by rows."""
    text = files("ssjax.stats").joinpath("_null_quantiles.csv").read_text(encoding="ascii")
    header, *lines = csv.reader(text.splitlines())
    quantiles: dict[tuple[str, str, int], dict[float, list[float]]] = defaultdict(dict)
    for statistic, terms, series, rows, *values in lines:
        quantiles[statistic, terms, int(series)][float(rows)] = list(map(float, values))
    return list(map(float, header[4:])), dict(quantiles)


@lru_cache(maxsize=512)
def _distribution(statistic: str, terms: str, series: int, rows: float) -> PchipInterpolator:
    """The normal quantile of the distribution function, as a function of the statistic."""
    probabilities, table = _table()
    by_rows = table[statistic, terms, series]
    sizes = sorted(by_rows, reverse=True)
    quantiles = np.array([by_rows[size] for size in sizes])
    if len(sizes) > 1:
        quantiles = PchipInterpolator(1 / np.array(sizes), quantiles)(1 / rows)
    return PchipInterpolator(quantiles.ravel(), ndtri(probabilities))
