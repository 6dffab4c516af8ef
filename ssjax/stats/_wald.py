"""The Wald test of linear restrictions."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from ssjax.core.errors import InputError
from ssjax.report import Content, Report
from ssjax.series.types import Data, Values
from ssjax.stats._input import ROUNDING, as_count, as_matrix, as_number, as_series


@dataclass(frozen=True, eq=False)
class WaldTest(Report):
    """The result of `wald`.

    Attributes:
        stat: Chi-square with `df` degrees of freedom if `df_resid` is None. Otherwise that
            divided by `df`, which is F with (`df`, `df_resid`) degrees of freedom.
        hypotheses: The restrictions, written out.
    """

    stat: float
    pvalue: float
    df: int
    df_resid: int | None
    hypotheses: tuple[str, ...]

    def _content(self) -> Content:
        law = f"F({self.df}, {self.df_resid})" if self.df_resid else f"chi-square({self.df})"
        facts = {
            "Null": "; ".join(self.hypotheses),
            "Distribution": law,
            "Statistic": self.stat,
            "P-value": self.pvalue,
        }
        return Content("Wald test", facts)


def wald(
    params: Mapping[str, float] | Values,
    cov: Data,
    restrictions: Mapping[str, float] | Data,
    values: float | Values | None = None,
    *,
    df_resid: int | None = None,
) -> WaldTest:
    """Test R b = r, given estimates b and their covariance V.

        W = (R b - r)' (R V R')^-1 (R b - r)

    Args:
        params: The estimates. A pandas Series or a mapping gives them names.
        cov: Their covariance. A frame is matched to named estimates by its labels.
        restrictions: R, one row a restriction; or a mapping from name to value under the null.
        values: r, when `restrictions` is a matrix. Zeros by default.
        df_resid: Residual degrees of freedom, for the F form W / rows of R. Otherwise W is
            referred to the chi-square distribution.

    >>> test = wald({"a": 1.0, "b": 3.0}, [[1.0, 0.0], [0.0, 1.0]], [[1, -1]])
    >>> test.hypotheses, round(test.stat, 6)
    (('a - b = 0',), 2.0)
    """
    given = pd.Series(params) if isinstance(params, Mapping) else params
    estimates = as_series(given, "params", missing="keep")
    names = [f"b{i + 1}" for i in range(len(estimates))]
    if isinstance(given, pd.Series):
        names = list(map(str, given.index))
        if isinstance(cov, pd.DataFrame):
            cov = cov.reindex(index=given.index, columns=given.index)
    covariance, _ = as_matrix(cov, "cov", missing="keep")
    if covariance.shape != (len(names), len(names)):
        raise InputError(
            f"cov has shape {covariance.shape}, but there are {len(names)} estimates. Pass their "
            "covariance matrix, not their standard errors."
        )
    matrix, target = _linear_system(restrictions, values, names)
    hypotheses = tuple(_write(row, r, names) for row, r in zip(matrix, target, strict=True))

    used = matrix.any(axis=0)
    matrix, estimates, covariance = matrix[:, used], estimates[used], covariance[np.ix_(used, used)]
    if np.isnan(estimates).any() or np.isnan(covariance).any():
        raise InputError(
            f"An estimate or a covariance in {'; '.join(hypotheses)} is missing. Restrict only "
            "parameters that have a standard error."
        )
    stat = _quadratic_form(matrix @ estimates - target, matrix, covariance)
    df = len(matrix)
    if df_resid is None:
        return WaldTest(stat, float(chdtrc(df, stat)), df, None, hypotheses)
    df_resid = as_count(df_resid, "df_resid", 1)
    return WaldTest(stat / df, float(fdtrc(df, df_resid, stat / df)), df, df_resid, hypotheses)


def _linear_system(
    restrictions: Any, values: Any, names: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(restrictions, Mapping):
        if values is not None:
            raise InputError("restrictions is a mapping, which holds the values. Leave values out.")
        if not restrictions or not set(restrictions) <= set(names):
            raise InputError(f"restrictions names {list(restrictions)}. Choose from {names}.")
        rows = np.eye(len(names))[[names.index(name) for name in restrictions]]
        return rows, np.array([as_number(value, name) for name, value in restrictions.items()])
    matrix, _ = as_matrix(restrictions, "restrictions", missing="refuse")
    if np.ndim(restrictions) == 1:
        matrix = matrix.T
    if matrix.shape[1] != len(names):
        raise InputError(
            f"restrictions has {matrix.shape[1]} columns. Give one for each of {names}."
        )
    if values is None:
        return matrix, np.zeros(len(matrix))
    target = as_series(np.atleast_1d(values), "values", missing="refuse")
    if len(target) != len(matrix):
        raise InputError(
            f"values has {len(target)} entries. Give one for each of {len(matrix)} restrictions."
        )
    return matrix, target


def _quadratic_form(gap: np.ndarray, matrix: np.ndarray, cov: np.ndarray) -> float:
    # Each restriction is measured against the largest standard error that it could have.
    size = np.abs(matrix) @ np.sqrt(np.abs(np.diag(cov)))
    if size.all():
        scaled = matrix / size[:, None]
        variances, axes = np.linalg.eigh(scaled @ cov @ scaled.T)
        if variances[0] > ROUNDING * len(gap):
            return float(np.sum((axes.T @ (gap / size)) ** 2 / variances))
    raise InputError(
        "The covariance of the restrictions is not positive definite: one of them repeats the "
        "others, or concerns something that has no variance. Drop it."
    )


def _write(row: np.ndarray, value: float, names: list[str]) -> str:
    terms = [
        ("- " if weight < 0 else "+ ") + ("" if abs(weight) == 1 else f"{abs(weight):g} ") + name
        for weight, name in zip(row, names, strict=True)
        if weight
    ]
    return f"{' '.join(terms).removeprefix('+ ')} = {value:g}"
