"""Autocorrelations, partial autocorrelations and cross-correlations."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int

from ssjax.core.errors import InputError
from ssjax.core.limits import check_numbers
from ssjax.report import Content, Report, Table
from ssjax.series.types import Data, Values
from ssjax.stats._input import as_covariances, as_pair, as_series
from ssjax.stats._moments import (
    SINGULAR,
    Moments,
    chi2_pvalue,
    choose_lags,
    gap_notes,
    normal_quantile,
    signs,
    up_to_lag,
)

if TYPE_CHECKING:
    from ssjax.figures.types import Drawn, ImpliedCorrelogram, Where


class Banded(Report):
    """Estimates by lag, with standard errors under the hypothesis that they are zero."""

    values: np.ndarray
    stderr: np.ndarray

    def band(self, level: float = 0.95) -> np.ndarray:
        """The half-width of the band around zero outside which a value is significant."""
        return normal_quantile(level) * self.stderr

    def signs(self, level: float = 0.95) -> np.ndarray:
        """'+' for each value above the band, '-' below it and '.' inside."""
        return signs(self.values, self.band(level))


class ByLag(Banded):
    """Those that have one value for each of their `lags`."""

    lags: np.ndarray

    def plot(
        self,
        ax: "Where" = None,
        *,
        level: float = 0.95,
        implied: "ImpliedCorrelogram | None" = None,
    ) -> "Drawn":
        """Draw a spike at each lag, over the band around zero; see `ssjax.plot.acf`."""
        from ssjax.figures.lags import by_lag

        return by_lag(self, [None], self.band(level), implied, ax)


@dataclass(frozen=True, eq=False)
class Autocorrelation(ByLag):
    """The result of `acf`. Every array is indexed by the lag, from 0.

    `stderr[k]` is Bartlett's, for a moving average of order k - 1. `ljung_box[k]` tests lags 1 to
    k together, on k degrees of freedom.
    """

    lags: Int[np.ndarray, " lag"]
    values: Float[np.ndarray, " lag"]
    stderr: Float[np.ndarray, " lag"]
    covariances: Float[np.ndarray, " lag"]
    ljung_box: Float[np.ndarray, " lag"]
    ljung_box_pvalue: Float[np.ndarray, " lag"]
    nobs: int

    def _content(self) -> Content:
        columns = {
            "lag": self.lags,
            "acf": self.values,
            "stderr": self.stderr,
            "5%": self.signs(),
            "Ljung-Box": self.ljung_box,
            "p-value": self.ljung_box_pvalue,
        }
        facts = {
            "Observations": self.nobs,
            "Lags": self.lags[-1],
            "Variance": self.covariances[0],
            "Standard errors": "Bartlett",
        }
        table = Table.from_columns({name: column[1:] for name, column in columns.items()})
        return Content("Autocorrelations", facts, [table], gap_notes(self.values))


def acf(y: Data, *, lags: int | None = None) -> Autocorrelation:
    """Sample autocorrelations r[k] = c[k] / c[0], with c[k] = sum((y[t] - m)(y[t-k] - m)) / n.

    With gaps, the sum is over the observed pairs and the divisor is their number plus k.
    `lags` is 10 log10(n) by default.

    >>> import ssjax as sj
    >>> sj.stats.acf([1, 2, 3, 4], lags=2).values.round(6)
    array([ 1.  ,  0.25, -0.3 ])
    """
    values = as_series(y, missing="keep")[:, None]
    lags = choose_lags(lags, values, "An autocorrelation function")
    moments = Moments.of(values, ["y"], lags)
    r = moments.correlations[:, 0, 0]
    terms, df = moments.portmanteau_terms()
    return Autocorrelation(
        lags=np.arange(lags + 1),
        values=r,
        stderr=np.r_[
            0.0, np.sqrt((2 * np.nancumsum(r[:-1] ** 2) - 1) / moments.divisors[1:, 0, 0])
        ],
        covariances=moments.covariances[:, 0, 0],
        ljung_box=terms.cumsum(),
        ljung_box_pvalue=chi2_pvalue(terms.cumsum(), df.cumsum()),
        nobs=moments.nobs,
    )


@dataclass(frozen=True, eq=False)
class PartialAutocorrelation(ByLag):
    """The result of `pacf`. Every array is indexed by the lag, from 0.

    `coefficients[k, :k]` predict y[t] from y[t-1], ..., y[t-k], all less the mean, with error
    variance `variances[k]`. `fpe[k]` is that variance times (n + k) / (n - k), Akaike's final
    prediction error, and `order` is the lag at which it is least.
    """

    lags: Int[np.ndarray, " lag"]
    values: Float[np.ndarray, " lag"]
    stderr: Float[np.ndarray, " lag"]
    coefficients: Float[np.ndarray, "lag lag-1"]
    variances: Float[np.ndarray, " lag"]
    fpe: Float[np.ndarray, " lag"]
    order: int
    nobs: int

    def _content(self) -> Content:
        columns = {
            "lag": self.lags,
            "pacf": self.values,
            "stderr": self.stderr,
            "5%": self.signs(),
            "error variance": self.variances,
            "FPE": self.fpe,
        }
        facts = {
            "Observations": self.nobs,
            "Lags": self.lags[-1],
            "Method": "Yule-Walker",
            "Order with least FPE": self.order,
        }
        table = Table.from_columns({name: column[1:] for name, column in columns.items()})
        return Content("Partial autocorrelations", facts, [table])


def pacf(
    y: Data | None = None,
    *,
    lags: int | None = None,
    covariances: Values | None = None,
    nobs: int | None = None,
) -> PartialAutocorrelation:
    """Partial autocorrelations and finite predictors, by Durbin's recursion on `acf`.

    The value at lag k is the last coefficient of y[t] = phi[1] y[t-1] + ... + phi[k] y[t-k] + e.
    In place of `y`, give its `covariances` or correlations from lag 0 on, and its length `nobs`.

    >>> import ssjax as sj
    >>> sj.stats.pacf(sj.datasets.load("nile"), lags=2).values.round(3)
    array([1.   , 0.498, 0.181])
    """
    if y is None or covariances is not None:
        given, nobs = as_covariances(covariances, nobs, [y], 1)
        given = up_to_lag(given, lags)
        r, variance, white = given / given[0], given[0], np.full(len(given) - 1, nobs**-0.5)
    else:
        sample = acf(y, lags=lags)
        r, variance, nobs = sample.values, sample.covariances[0], sample.nobs
        # Bartlett's errors less their dependence on earlier lags: one over the root of the divisor.
        white = sample.stderr[1:] / np.sqrt(2 * np.cumsum(r[:-1] ** 2) - 1)
    last, every = len(r) - 1, np.arange(len(r))
    check_numbers((last + 1) * last, "The coefficients of every order", "Ask for fewer lags.")
    phi, ratios = np.zeros((last + 1, last)), np.ones(last + 1)
    for k in range(1, last + 1):
        previous = phi[k - 1, : k - 1]
        partial = (r[k] - previous @ r[k - 1 : 0 : -1]) / ratios[k - 1]
        phi[k, :k] = np.r_[previous - partial * previous[::-1], partial]
        ratios[k] = ratios[k - 1] * (1 - partial**2)
        if not ratios[k] > SINGULAR:
            raise InputError(
                f"The autocorrelations of y are not positive definite at lag {k}: it has too many "
                "gaps, or is exactly predictable. Use fewer lags, or fill the gaps."
            )
    variances, penalty = ratios * variance, (nobs + every) / (nobs - every)
    return PartialAutocorrelation(
        lags=every,
        values=np.r_[1.0, np.diagonal(phi, -1)],
        stderr=np.r_[0.0, white],
        coefficients=phi,
        variances=variances,
        fpe=variances * penalty,
        order=int(np.argmin(ratios * penalty)),
        nobs=nobs,
    )


@dataclass(frozen=True, eq=False)
class CrossCorrelation(ByLag):
    """The result of `ccf`. `lags` runs from -L to L, and x leads y at positive lags.

    `impulse_response[k]`, for k from 0 to L, is the correlation times sd(y) / sd(x). `stat` tests
    lags 1 to L together and `feedback_stat` lags -1 to -L, each on L degrees of freedom. These and
    `stderr` hold only if x is white noise: see `prewhiten`.
    """

    lags: Int[np.ndarray, " lag"]
    values: Float[np.ndarray, " lag"]
    stderr: Float[np.ndarray, " lag"]
    covariances: Float[np.ndarray, " lag"]
    impulse_response: Float[np.ndarray, " response"]
    stat: float
    pvalue: float
    feedback_stat: float
    feedback_pvalue: float
    nobs: int

    def _content(self) -> Content:
        last = int(self.lags[-1])
        columns: dict[str, np.ndarray | list] = {
            "lag": self.lags,
            "ccf": self.values,
            "stderr": self.stderr,
            "5%": self.signs(),
            "impulse response": [*[None] * last, *self.impulse_response],
        }
        tests = [
            ["x does not lead y", self.stat, self.pvalue],
            ["y does not lead x", self.feedback_stat, self.feedback_pvalue],
        ]
        return Content(
            "Cross-correlations of x[t] and y[t + lag]",
            {"Observations": self.nobs, "Lags": f"{-last} to {last}"},
            [Table.from_columns(columns), Table(["hypothesis", "Q", "p-value"], tests)],
            [
                "The standard errors and the impulse response assume that x is white noise, "
                "and the tests that both series are.",
                *gap_notes(self.values),
            ],
        )


def ccf(x: Data, y: Data, *, lags: int | None = None) -> CrossCorrelation:
    """Sample cross-correlations r[k] = corr(x[t], y[t + k]) of an input x and an output y.

    Divisors and gaps are treated as in `acf`.

    >>> import ssjax as sj
    >>> data = sj.datasets.load("bj_sales").diff()
    >>> result = sj.stats.ccf(data["lead"], data["sales"], lags=5)
    >>> int(result.lags[result.values.argmax()])
    3
    """
    values = np.column_stack(as_pair(x, y, missing="keep"))
    lags = choose_lags(lags, values, "A cross-correlation function")
    moments = Moments.of(values, ["x", "y"], lags)
    together = int(moments.seen.all(axis=1).sum())
    if np.isnan(moments.pairs[:, [0, 1], [1, 0]]).all():
        raise InputError(
            f"x and y are never observed within {lags} periods of each other. Check their dates."
        )

    def two_sided(matrices: np.ndarray) -> np.ndarray:
        return np.r_[matrices[:0:-1, 0, 1], matrices[:, 1, 0]]

    terms = moments.ljung_box_terms()[1:]
    stat = np.nansum(terms, axis=0)
    pvalue = chi2_pvalue(stat, np.isfinite(terms).sum(axis=0))
    return CrossCorrelation(
        lags=np.arange(-lags, lags + 1),
        values=two_sided(moments.correlations),
        stderr=two_sided(moments.divisors) ** -0.5,
        covariances=two_sided(moments.covariances),
        impulse_response=moments.correlations[:, 1, 0] * moments.scale[1] / moments.scale[0],
        stat=float(stat[1, 0]),
        pvalue=float(pvalue[1, 0]),
        feedback_stat=float(stat[0, 1]),
        feedback_pvalue=float(pvalue[0, 1]),
        nobs=together,
    )
