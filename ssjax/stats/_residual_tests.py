"""Tests that residuals are uncorrelated, normal and of constant variance."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from ssjax.core.errors import InputError
from ssjax.core.limits import check_design
from ssjax.report import Content, Report
from ssjax.series.types import Data
from ssjax.stats._input import as_count, as_matrix, as_series, require_length, require_varying
from ssjax.stats._moments import Moments, chi2_pvalue, choose_lags, span, standardise


@dataclass(frozen=True, eq=False)
class LjungBox(Report):
    """The result of `ljung_box`: chi-square on `df` degrees of freedom under white noise."""

    stat: float
    pvalue: float
    df: int
    lags: int
    nobs: int

    def _content(self) -> Content:
        facts = {**_verdict(self, "no autocorrelation"), "Lags": self.lags}
        return Content("Ljung-Box test", facts)


def ljung_box(y: Data, *, lags: int | None = None, n_estimated: int = 0) -> LjungBox:
    """The portmanteau test Q = n (n + 2) sum(r[k]^2 / (n - k)) over lags 1 to `lags`.

    With m columns it is Hosking's (1980) test of all auto- and cross-correlations. There are
    m^2 lags - n_estimated degrees of freedom, where `n_estimated` counts the AR and MA parameters
    fitted to obtain y. With gaps, n - k becomes the number of pairs observed at lag k.
    `lags` is 10 by default, at most n / 5, and raised if that leaves too few degrees of freedom.

    >>> import ssjax as sj
    >>> round(sj.stats.ljung_box(sj.datasets.load("nile"), lags=5).stat, 2)
    63.97
    """
    values, names = as_matrix(y, missing="keep")
    n_estimated = as_count(n_estimated, "n_estimated")
    lags = portmanteau_lags(lags, values, n_estimated, period=1)
    return portmanteau(Moments.of(values, names, lags), n_estimated)


def portmanteau_lags(
    lags: int | None, y: Float[np.ndarray, "time series"], n_estimated: int, period: int
) -> int:
    """Two seasons or 10 lags, within a fifth of the sample, leaving some degrees of freedom."""
    nobs = int((~np.isnan(y)).sum(axis=0).min())
    if lags is None and nobs >= 3:
        # A series seen once a year in monthly rows has a correlation at every twelfth lag only.
        spacing = max(int(np.diff(np.flatnonzero(~np.isnan(column))).min()) for column in y.T)
        used = n_estimated // y.shape[1] ** 2
        wanted = max(min(max(10, 2 * period), nobs // 5), spacing * (used + 3))
        lags = max(min(wanted, span(y) - 1), used + 1)
    return choose_lags(lags, y, "A portmanteau test")


def portmanteau(moments: Moments, n_estimated: int) -> LjungBox:
    terms, counts = moments.portmanteau_terms()
    stat, df, lags = float(terms.sum()), int(counts.sum()) - n_estimated, len(terms) - 1
    if df < 1:
        raise InputError(
            f"{lags} lags give {counts.sum()} correlations, which leaves nothing to test after "
            f"{n_estimated} estimated parameters. Use more lags."
        )
    return LjungBox(stat, float(chi2_pvalue(stat, df)), df, lags, moments.nobs)


@dataclass(frozen=True, eq=False)
class JarqueBera(Report):
    """The result of `jarque_bera`: chi-square on `df` degrees of freedom in large samples."""

    stat: float
    pvalue: float
    df: int
    skewness: float
    excess_kurtosis: float
    nobs: int

    def _content(self) -> Content:
        shape = {"Skewness": self.skewness, "Excess kurtosis": self.excess_kurtosis}
        return Content("Jarque-Bera test", {**_verdict(self, "normality"), **shape})


def jarque_bera(y: Data) -> JarqueBera:
    """The normality test n (S^2 / 6 + K^2 / 24), from the skewness S and excess kurtosis K.

    Missing values are skipped.

    >>> import ssjax as sj
    >>> round(sj.stats.jarque_bera(sj.datasets.load("nile")).pvalue, 2)
    0.35
    """
    seen = _observed(y, 4, "A normality test")
    z, _ = standardise(seen)
    skewness, kurtosis = float(np.mean(z**3)), float(np.mean(z**4)) - 3
    stat = len(z) * (skewness**2 / 6 + kurtosis**2 / 24)
    return JarqueBera(stat, float(chi2_pvalue(stat, 2)), 2, skewness, kurtosis, len(z))


@dataclass(frozen=True, eq=False)
class Heteroscedasticity(Report):
    """The result of `heteroscedasticity`: F on (`df`, `df`) degrees of freedom, two-sided."""

    stat: float
    pvalue: float
    df: int
    nobs: int

    def _content(self) -> Content:
        facts = _verdict(self, "the same variance in the first and the last third")
        return Content(f"Heteroscedasticity test H({self.df})", facts)


def heteroscedasticity(y: Data) -> Heteroscedasticity:
    """H(h), the sum of the last h squared residuals over that of the first h, with h near n / 3.

    A value above 1 means a growing variance. Missing values are skipped; no mean is removed.

    >>> import ssjax as sj
    >>> round(sj.stats.heteroscedasticity([1, -1, 5, 0, 2, -2]).stat, 6)
    4.0
    """
    return variance_ratio([_observed(y, 3, "A heteroscedasticity test")])


def variance_ratio(columns: list[Float[np.ndarray, " _"]]) -> Heteroscedasticity:
    """H, pooled over independent series that have one variance and no gaps."""
    size = max(np.abs(column).max() for column in columns)
    thirds = [(column / size, round(len(column) / 3)) for column in columns]
    early = sum(float(column[:h] @ column[:h]) for column, h in thirds)
    late = sum(float(column[-h:] @ column[-h:]) for column, h in thirds)
    if early == late == 0:
        raise InputError(
            "The residuals are zero throughout their first and last thirds, so there are no "
            "variances to compare. Test the stretch in which they vary."
        )
    stat, df = late / early if early else np.inf, sum(h for _, h in thirds)
    pvalue = 2 * special.fdtr(df, df, min(early, late) / max(early, late))
    return Heteroscedasticity(stat, min(float(pvalue), 1.0), df, max(map(len, columns)))


@dataclass(frozen=True, eq=False)
class ArchLM(Report):
    """The result of `arch_lm`.

    `stat` is chi-square on `df` degrees of freedom, and `fstat` is F on (`df`, `df_resid`).
    `nobs` counts the rows of the regression.
    """

    stat: float
    pvalue: float
    df: int
    fstat: float
    f_pvalue: float
    df_resid: int
    lags: int
    order: int
    nobs: int

    def _content(self) -> Content:
        facts = {
            **_verdict(self, f"no ARCH beyond lag {self.order}" if self.order else "no ARCH"),
            "Lags": self.lags,
            f"F({self.df}, {self.df_resid})": self.fstat,
            "p-value of F": self.f_pvalue,
        }
        return Content("ARCH LM test", facts)


def arch_lm(y: Data, *, lags: int = 4, order: int = 0) -> ArchLM:
    """Engle's (1982) test: n R^2 from regressing y[t]^2 on a constant and `lags` of its lags.

    y are residuals: no mean is removed. With `order` above 0, the first `order` lags stay in the
    null model and only the rest are tested; that p-value is a guide only, as the regression's
    errors are then heteroscedastic. A missing lagged square is replaced by the mean square, which
    keeps the test's size and every other lag of its row.

    >>> import ssjax as sj
    >>> sj.stats.arch_lm(sj.datasets.load("dem_gbp")).pvalue < 1e-10
    True
    """
    lags, order = as_count(lags, "lags", 1), as_count(order, "order")
    if order >= lags:
        raise InputError(f"order is {order} and lags is {lags}. Give more lags than the order.")
    _observed(y, 2 * lags + 2, f"An ARCH test with {lags} lags")
    result = arch_regressions([as_series(y, missing="keep")], lags, order)
    if result is None:
        raise InputError(
            f"No two values of y are observed {order + 1} to {lags} periods apart. Use more lags."
        )
    return result


def arch_regressions(
    columns: list[Float[np.ndarray, " _"]], lags: int, order: int
) -> ArchLM | None:
    """The test summed over independent series, or None if the gaps leave no lag to test."""
    stat, df, df_resid, rows, nobs = 0.0, 0, 0, 0, 0
    for column in columns:
        check_design(len(column) - lags, lags + 1)
        squares = (column[np.argmax(~np.isnan(column)) :] / np.nanmax(np.abs(column))) ** 2
        require_varying(squares[lags:], "The square of the residuals")
        table = sliding_window_view(standardise(squares)[0], lags + 1)[:, ::-1]
        table = np.nan_to_num(table[~np.isnan(table[:, 0])])
        null, null_rank = _regress(table[:, : order + 1])
        full, full_rank = _regress(table)
        if full_rank > null_rank:
            stat += len(table) * max(1 - full / null, 0.0)
            df, df_resid = df + full_rank - null_rank, df_resid + len(table) - full_rank
            rows, nobs = rows + len(table), max(nobs, len(table))
    if df == 0:
        return None
    fstat = stat / (rows - stat) * df_resid / df if stat < rows else np.inf
    pvalue, f_pvalue = float(chi2_pvalue(stat, df)), float(special.fdtrc(df, df_resid, fstat))
    return ArchLM(stat, pvalue, df, fstat, f_pvalue, df_resid, lags, order, nobs)


def _regress(table: Float[np.ndarray, "time column"]) -> tuple[float, int]:
    """The residual sum of squares of the first column on a constant and the rest, and the rank."""
    design = np.column_stack([np.ones(len(table)), table[:, 1:]])
    coefficients, _, rank, _ = np.linalg.lstsq(design, table[:, 0])
    return float(np.sum((table[:, 0] - design @ coefficients) ** 2)), int(rank)


def _observed(y: Data, needed: int, purpose: str) -> Float[np.ndarray, " time"]:
    values = as_series(y, missing="keep")
    seen = values[~np.isnan(values)]
    require_length(len(seen), needed, purpose)
    require_varying(seen)
    return seen


def _verdict(
    test: LjungBox | JarqueBera | Heteroscedasticity | ArchLM, null: str
) -> dict[str, object]:
    return {
        "Null hypothesis": null,
        "Statistic": test.stat,
        "Degrees of freedom": test.df,
        "p-value": test.pvalue,
        "Observations": test.nobs,
    }
