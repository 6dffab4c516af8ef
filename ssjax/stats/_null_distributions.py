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
from jaxtyping import Float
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
    probabilities, knots = _table()[0], _quantiles(statistic, terms, series, rows)
    sign = 1 if statistic in _REJECT_WHEN_SMALL else -1
    inside = float(np.clip(stat, knots[0], knots[-1]))
    quantiles = dict(zip(probabilities, knots.tolist(), strict=True))
    critical = {label: quantiles[p if sign > 0 else round(1 - p, 4)] for label, p in SIZES.items()}
    deviate = _monotone_cubic(knots, ndtri(probabilities), inside)
    pvalue = round(float(ndtr(sign * deviate)), 12)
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
def _quantiles(statistic: str, terms: str, series: int, rows: float) -> Float[np.ndarray, " p"]:
    """The quantiles at the table's probabilities, for a test regression of `rows` rows."""
    by_rows = _table()[1][statistic, terms, series]
    sizes = sorted(by_rows, reverse=True)
    if len(sizes) == 1:
        return np.array(by_rows[sizes[0]])
    by_probability = np.array([by_rows[size] for size in sizes]).T
    return _monotone_cubic(1 / np.array(sizes), by_probability, 1 / rows)


def _monotone_cubic(
    x: Float[np.ndarray, " knots"], y: Float[np.ndarray, "*curves knots"], at: float
) -> Float[np.ndarray, "*curves"]:
    """The interpolant of Fritsch and Butland (1984) through three or more knots.

    It is SciPy's `PchipInterpolator`, whose import takes longer than a whole order search.
    """
    widths = np.diff(x)
    secants = np.diff(y) / widths

    def slope(knot: int) -> np.ndarray:
        if knot in (0, len(widths)):
            # That of the parabola through the three end knots, limited so as not to overshoot.
            near, far = (0, 1) if knot == 0 else (-1, -2)
            own, share = secants[..., near], widths[near] / (widths[near] + widths[far])
            parabola = own + share * (own - secants[..., far])
            return np.clip(parabola, np.minimum(3 * own, 0), np.maximum(3 * own, 0))
        # A weighted harmonic mean of the secants on either side, and zero at a turning point.
        left, right = secants[..., knot - 1], secants[..., knot]
        share = (1 + widths[knot] / (widths[knot - 1] + widths[knot])) / 3
        divisor = np.where(left * right > 0, share * right + (1 - share) * left, np.inf)
        return left * right / divisor

    piece = int(np.clip(np.searchsorted(x, at, "right") - 1, 0, len(widths) - 1))
    secant, t = secants[..., piece], (at - x[piece]) / widths[piece]
    bulge = (1 - t) * (slope(piece) - secant) - t * (slope(piece + 1) - secant)
    return y[..., piece] + widths[piece] * t * (secant + (1 - t) * bulge)
