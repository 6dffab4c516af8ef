"""The Newey-West estimate of a long-run covariance."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ssjax.core.limits import check_numbers
from ssjax.report import Content, Report, Table
from ssjax.series.types import Data
from ssjax.stats._input import as_count, as_matrix, require_length


@dataclass(frozen=True, eq=False)
class LongRunCovariance(Report):
    """The result of `newey_west`. `cov` is always a matrix, 1 by 1 for one series."""

    cov: Float[np.ndarray, "series series"]
    names: tuple[str, ...]
    lags: int
    nobs: int
    demean: bool

    def _content(self) -> Content:
        facts = {
            "Observations": self.nobs,
            "Lags": f"{self.lags} (Bartlett weights)",
            "Mean": "removed" if self.demean else "taken as zero",
        }
        rows = [[name, *row] for name, row in zip(self.names, self.cov, strict=True)]
        return Content("Newey-West long-run covariance", facts, [Table(["", *self.names], rows)])


def newey_west(y: Data, *, lags: int | None = None, demean: bool = True) -> LongRunCovariance:
    """The long-run covariance of one series or several (Newey and West 1987).

        S = G(0) + sum_j (1 - j / (lags + 1)) (G(j) + G(j)'),  G(j) = sum_t y[t] y[t-j]' / T

    `S / T` estimates the covariance of the sample mean. By default `lags` is
    floor(4 (T / 100)^(2/9)). For the standard errors of a regression, see `ols`.

    >>> newey_west([1.0, -1.0, 1.0, -1.0], lags=1).cov
    array([[0.25]])
    """
    values, names = as_matrix(y)
    require_length(len(values), 2, "A long-run covariance")
    lags = bartlett_lags(lags, len(values))
    if demean:
        values = values - values.mean(axis=0)
    return LongRunCovariance(long_run_cov(values, lags), names, lags, len(values), bool(demean))


def bartlett_lags(lags: int | None, nobs: int, name: str = "lags") -> int:
    """The caller's number of autocovariances, checked, or Newey and West's rule of thumb."""
    if lags is None:
        return min(int(4 * (nobs / 100) ** (2 / 9)), nobs - 1)
    lags = as_count(lags, name)
    require_length(nobs, lags + 1, f"A long-run variance with {name}={lags}")
    return lags


def plug_in_lags(u: Float[np.ndarray, " time"]) -> int:
    """The data-dependent bandwidth of Hobijn, Franses and Ooms (2004), for a series of mean 0."""
    nobs = len(u)
    pilot = np.arange(1, int(nobs ** (2 / 9)) + 1)
    products = np.array([u[j:] @ u[:-j] for j in pilot])
    level, slope = u @ u + 2 * products.sum(), 2 * pilot @ products
    if level == 0:
        return nobs - 1
    return int(min(1.1447 * (nobs * (slope / level) ** 2) ** (1 / 3), nobs - 1))


def long_run_cov(
    x: Float[np.ndarray, "time series"], lags: int
) -> Float[np.ndarray, "series series"]:
    """The Bartlett-weighted sum of the autocovariances about zero."""
    check_numbers(
        4 * x.shape[1] ** 2,
        "The long-run covariance",
        "Give time as the first axis, or fewer series.",
    )
    total = x.T @ x
    for j in range(1, lags + 1):
        product = x[j:].T @ x[:-j]
        total += (1 - j / (lags + 1)) * (product + product.T)
    return total / len(x)
