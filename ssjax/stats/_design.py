"""Columns of a test regression, and their factorisation with a check for exact relations."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ssjax.core.errors import InputError
from ssjax.core.limits import check_design
from ssjax.series.types import Data
from ssjax.stats._input import ROUNDING, as_matrix, as_series, require_aligned, require_choice

TRENDS = ("none", "constant", "trend")
TERMS_IN_WORDS = {"none": "none", "constant": "constant", "trend": "constant and linear trend"}
_SHORT_TRENDS = dict(zip(("n", "c", "ct"), TRENDS, strict=True))


class Variable(NamedTuple):
    """A variable of a regression.

    `size` is the magnitude of the numbers that it was computed from, which sets its rounding
    error: a difference carries the rounding error of the levels.
    """

    name: str
    values: Float[np.ndarray, " rows"]
    size: float


def column(name: str, values: Float[np.ndarray, " rows"]) -> Variable:
    return Variable(name, values, float(np.abs(values).max()))


def as_trend(trend: str) -> str:
    """The long spelling of a choice of deterministic terms."""
    require_choice(trend, "trend", (*TRENDS, *_SHORT_TRENDS))
    return _SHORT_TRENDS.get(trend, trend)


def response_and_regressors(y: Data, x: Data) -> tuple[Variable, list[Variable]]:
    """`y` and the columns of `x` on the periods where all are observed."""
    response, (name, *_) = as_matrix(y, "y", missing="keep")
    regressors, names = as_matrix(x, "x", missing="keep")
    require_aligned(y, x, "y", "x")
    both, _ = as_matrix(
        np.column_stack([as_series(response, missing="keep"), regressors]), "y or x"
    )
    return column(name, both[:, 0]), list(map(column, names, both[:, 1:].T))


def deterministic_terms(trend: str, rows: range) -> list[Variable]:
    """The constant and the trend at positions `rows`. The trend is 1 at position 0."""
    time = np.arange(rows.start, rows.stop) + 1.0
    return [column("const", np.ones_like(time)), column("trend", time)][: TRENDS.index(trend)]


def lagged(series: Variable, lag: int, rows: range) -> Variable:
    """The series `lag` periods before the positions `rows`; after them if `lag` is negative."""
    suffix = f".L{lag}" if lag > 0 else f".F{-lag}" if lag else ""
    values = series.values[rows.start - lag : rows.stop - lag]
    return Variable(series.name + suffix, values, series.size)


def differences(series: Variable, lags: Sequence[int], rows: range) -> list[Variable]:
    """The first difference of the series at each of `lags`."""
    check_design(len(rows), len(lags))
    change = Variable(f"D.{series.name}", np.diff(series.values, prepend=np.nan), series.size)
    return [lagged(change, lag, rows) for lag in lags]


def factorise(columns: Sequence[Variable]) -> tuple[np.ndarray, np.ndarray]:
    """Q and R of the columns, each divided by its size. An exact linear relation is refused."""
    check_design(len(columns[0].values), len(columns))
    scaled = np.column_stack([c.values / (c.size or 1.0) for c in columns])
    q, r = np.linalg.qr(scaled)
    noise = 16 * ROUNDING * np.sqrt(len(scaled))

    def singular(count: int) -> bool:
        return bool(np.linalg.svd(r[:count, :count], compute_uv=False)[-1] <= noise)

    if singular(len(columns)):
        last = next(i for i in range(len(columns)) if singular(i + 1))
        others = ", ".join(c.name for c in columns[:last])
        relation = f"a linear combination of {others}" if others else "zero"
        raise InputError(
            f"{columns[last].name} is, up to rounding error, {relation} over the rows of the "
            "regression, so nothing random is left. Leave out a series that is deterministic or "
            "repeats others, or use fewer lags or terms."
        )
    return q, r


def best_nested(
    response: Variable, regressors: Sequence[Variable], counts: Sequence[int], criterion: str
) -> int:
    """Which of `counts`, each a number of leading regressors, has the least "aic" or "bic"."""
    _, r = factorise([*regressors, response])
    rows, widths = len(response.values), np.asarray(counts)
    residual_sums = np.cumsum(r[::-1, -1] ** 2)[::-1]
    penalty = 2.0 if criterion == "aic" else np.log(rows)
    return int(np.argmin(rows * np.log(residual_sums[widths]) + penalty * widths))
