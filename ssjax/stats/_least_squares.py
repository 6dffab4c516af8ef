"""Least squares, with classical or Newey-West standard errors."""

import abc
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import ndtr, stdtr

from ssjax.core.errors import InputError
from ssjax.report import Content, Report, Table
from ssjax.series.types import Data, Values
from ssjax.stats._design import (
    Variable,
    as_trend,
    deterministic_terms,
    factorise,
    response_and_regressors,
)
from ssjax.stats._input import require_length
from ssjax.stats._newey_west import bartlett_lags, long_run_cov
from ssjax.stats._wald import WaldTest, wald


@dataclass(frozen=True, eq=False)
class Coefficients(Report):
    """Named estimates with a covariance, and the inference that follows from them."""

    params: pd.Series
    cov: pd.DataFrame
    nobs: int

    @abc.abstractmethod
    def _exact_df(self) -> int | None:
        """Degrees of freedom for t and F distributions; None where inference is asymptotic."""

    @property
    def stderr(self) -> pd.Series:
        """The square roots of the diagonal of `cov`."""
        return pd.Series(np.sqrt(np.diag(self.cov)), self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        """`params / stderr`."""
        return self.params / self.stderr

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, for the null that a coefficient is zero."""
        df, lower = self._exact_df(), -self.tvalues.abs()
        return 2 * (ndtr(lower) if df is None else stdtr(df, lower))

    def wald(
        self, restrictions: Mapping[str, float] | Data, values: float | Values | None = None
    ) -> WaldTest:
        """Test linear restrictions on the coefficients, given as for `ssjax.stats.wald`."""
        return wald(self.params, self.cov, restrictions, values, df_resid=self._exact_df())

    def _table(self) -> Table:
        columns = {"estimate": self.params, "std. error": self.stderr, "t": self.tvalues}
        return Table.from_columns({"": self.params.index, **columns, "p-value": self.pvalues})


@dataclass(frozen=True, eq=False)
class LeastSquares(Coefficients):
    """A fitted regression, with `params`, `cov`, `stderr`, `tvalues`, `pvalues` and `wald()`.

    The p-values take the regressors to be stationary. They do not hold for the level of a series
    with a unit root, nor for the deterministic terms beside it.

    Attributes:
        sigma2: The residual sum of squares over `df_resid`.
        hac_lags: The lags of the Newey-West covariance; None for the classical one.
    """

    response: str
    residuals: Float[np.ndarray, " rows"]
    sigma2: float
    df_resid: int
    hac_lags: int | None

    def _exact_df(self) -> int | None:
        return self.df_resid if self.hac_lags is None else None

    def _content(self) -> Content:
        kind = "classical" if self.hac_lags is None else f"Newey-West, {self.hac_lags} lags"
        facts = {
            "Response": self.response,
            "Observations": self.nobs,
            "Residual variance": self.sigma2,
            "Standard errors": kind,
        }
        return Content("Least squares", facts, [self._table()])


def ols(y: Data, x: Data, *, trend: str = "constant", hac_lags: int | None = None) -> LeastSquares:
    """Regress `y` on deterministic terms and the columns of `x`.

    Args:
        trend: "none", "constant" or "trend" (a constant and t = 1, 2, ...); or "n", "c", "ct".
        hac_lags: None gives the classical covariance s^2 (X'X)^-1, with t and F tests. A number
            gives Newey and West's T (X'X)^-1 S (X'X)^-1, with normal and chi-square tests, where S
            is the long-run covariance of x[t] u[t]. Zero gives White's.

    >>> ols([1.0, 3.0, 2.0, 5.0], [0.0, 1.0, 2.0, 3.0]).params.round(6).to_dict()
    {'const': 1.1, 'x': 1.1}
    """
    response, regressors = response_and_regressors(y, x)
    terms = deterministic_terms(as_trend(trend), range(len(response.values)))
    return regress(response, [*terms, *regressors], hac_lags)


def regress(
    response: Variable, regressors: Sequence[Variable], hac_lags: int | None = None
) -> LeastSquares:
    rows, width = len(response.values), len(regressors)
    require_length(rows, width + 1, f"A regression with {width} coefficients")
    names = pd.Index([c.name for c in regressors])
    if not names.is_unique:
        raise InputError(
            f"Two regressors are named {names[names.duplicated()][0]!r}. Rename or drop one; a "
            "constant and a trend are added by the option trend."
        )
    q, r = factorise([*regressors, response])
    inverse = np.linalg.inv(r[:-1, :-1]) / np.array([c.size for c in regressors])[:, None]
    params = inverse @ r[:-1, -1] * response.size
    residuals = q[:, -1] * r[-1, -1] * response.size
    sigma2 = float(residuals @ residuals) / (rows - width)
    if hac_lags is None:
        cov = sigma2 * inverse @ inverse.T
    else:
        hac_lags = bartlett_lags(hac_lags, rows, "hac_lags")
        cov = rows * long_run_cov(q[:, :-1] @ inverse.T * residuals[:, None], hac_lags)
    return LeastSquares(
        params=pd.Series(params, names),
        cov=pd.DataFrame(cov, names, names),
        nobs=rows,
        response=response.name,
        residuals=residuals,
        sigma2=sigma2,
        df_resid=rows - width,
        hac_lags=hac_lags,
    )
