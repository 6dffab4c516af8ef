"""Cointegration in one equation: the residual tests, and estimation by leads and lags."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ssjax.core.errors import InputError
from ssjax.core.limits import check_design
from ssjax.report import Content
from ssjax.series.types import Data
from ssjax.stats._design import (
    TERMS_IN_WORDS,
    TRENDS,
    Variable,
    as_trend,
    best_nested,
    column,
    deterministic_terms,
    differences,
    lagged,
    response_and_regressors,
)
from ssjax.stats._input import as_count, require_length
from ssjax.stats._least_squares import Coefficients, LeastSquares, regress
from ssjax.stats._newey_west import bartlett_lags, long_run_cov
from ssjax.stats._null_distributions import MOST_SERIES, fewest_rows
from ssjax.stats._unit_roots import (
    DickeyFuller,
    PhillipsPerron,
    TestedSeries,
    require_stochastic,
    run_dickey_fuller,
    run_phillips_perron,
)


def engle_granger(
    y: Data,
    x: Data,
    *,
    trend: str = "constant",
    lags: int | None = None,
    criterion: str = "aic",
    max_lags: int | None = None,
    drift: bool = False,
) -> DickeyFuller:
    """The test of Engle and Granger (1987). The null is that `y` and `x` are not cointegrated.

    `y` is regressed on the terms and on `x`; the result holds that regression as `relation`. Its
    residuals get a Dickey-Fuller test without terms, whose p-values allow for the estimation.

    Args:
        x: From 1 to 11 series with unit roots, not cointegrated among themselves.
        trend: The terms of the cointegrating regression: "none", "constant" or "trend".
        lags, criterion, max_lags: As in `adf`.
        drift: Whether some series of `x` drifts, although the regression has only a constant.
            This changes the p-values alone (Hamilton 1994, section 19.2, case 3).

    >>> rng = np.random.default_rng(0)
    >>> x = np.cumsum(rng.standard_normal(200))
    >>> engle_granger(2 * x + rng.standard_normal(200), x, lags=1).pvalue < 0.01
    True
    """
    return run_dickey_fuller(_residuals(y, x, trend, drift), lags, criterion, max_lags)


def phillips_ouliaris(
    y: Data, x: Data, *, trend: str = "constant", lags: int | None = None, drift: bool = False
) -> PhillipsPerron:
    """The Z tests of Phillips and Ouliaris (1990). The null is no cointegration.

    As `engle_granger`, but the residuals get the statistics of `phillips_perron`, and `lags`
    counts the autocovariances in their long-run variance.

    >>> rng = np.random.default_rng(0)
    >>> x = np.cumsum(rng.standard_normal(200))
    >>> phillips_ouliaris(2 * x + rng.standard_normal(200), x, lags=4).pvalue < 0.01
    True
    """
    return run_phillips_perron(_residuals(y, x, trend, drift), lags)


@dataclass(frozen=True, eq=False)
class LeadsAndLags(Coefficients):
    """The result of `leads_and_lags`.

    `params`, `cov`, `stderr`, `tvalues`, `pvalues` and `wald()` concern the terms and the levels
    of `x`, and are corrected for the serial correlation of the residuals.

    Attributes:
        regression: The whole regression, with uncorrected standard errors.
        long_run_variance: lambda^2, that of the residuals.
        ar: The residuals' autoregression. Empty if `hac_lags` was given.
    """

    trend: str
    leads: int
    lags: int
    lag_choice: str
    regression: LeastSquares
    long_run_variance: float
    ar: Float[np.ndarray, " order"]
    hac_lags: int | None

    def _exact_df(self) -> None:
        return None

    def _content(self) -> Content:
        source = f"AR({len(self.ar)})"
        if self.hac_lags is not None:
            source = f"Newey-West, {self.hac_lags} lags"
        facts = {
            "Response": self.regression.response,
            "Terms": TERMS_IN_WORDS[self.trend],
            "Leads, lags": f"{self.leads}, {self.lags} ({self.lag_choice})",
            "Observations": self.nobs,
            "Residual variance": self.regression.sigma2,
            f"Long-run variance ({source})": self.long_run_variance,
        }
        return Content("Cointegrating regression with leads and lags", facts, [self._table()])


def leads_and_lags(
    y: Data,
    x: Data,
    *,
    trend: str = "constant",
    lags: int | None = None,
    leads: int | None = None,
    ar_order: int | None = None,
    hac_lags: int | None = None,
) -> LeadsAndLags:
    """Estimate a cointegrating vector by dynamic OLS (Saikkonen 1991; Stock and Watson 1993).

        y[t] = c + delta t + b' x[t] + sum_j g[j]' (x[t-j] - x[t-j-1]) + u[t],  j = -leads..lags

    The covariance of c, delta and b is the classical one times lambda^2 / s^2, the long-run
    variance of u over its variance. Their t-ratios are then asymptotically normal.

    Args:
        trend: "none", "constant" or "trend"; or "n", "c", "ct".
        lags, leads: If one is given, the other equals it. If neither is, BIC chooses one number
            for both, up to 4 (n / 100)^(1/4).
        ar_order: lambda = sigma / (1 - sum of phi), from an autoregression of u of this order,
            with sigma^2 its mean squared error. The default is 2.
        hac_lags: Take lambda^2 from the Newey-West estimate with these lags instead.

    >>> rng = np.random.default_rng(0)
    >>> x = np.cumsum(rng.standard_normal(200))
    >>> fit = leads_and_lags(2 * x + rng.standard_normal(200), x, lags=2)
    >>> round(float(fit.params["x"]), 1), fit.wald({"x": 1}).pvalue < 0.01
    (2.0, True)
    """
    response, levels = _series(y, x, 3)
    trend, length = as_trend(trend), len(response.values)
    if ar_order is not None and hac_lags is not None:
        raise InputError(
            f"ar_order is {ar_order!r} and hac_lags is {hac_lags!r}. They are two ways to estimate "
            "one long-run variance: give only one."
        )
    choice = "given"
    if lags is None and leads is None:
        lags, choice = _choose_window(response, levels, trend)
    lags = as_count(leads, "leads") if lags is None else as_count(lags, "lags")
    leads = lags if leads is None else as_count(leads, "leads")
    kept = TRENDS.index(trend) + len(levels)
    window = leads + lags + 1
    purpose = f"A regression with {leads} leads and {lags} lags"
    require_length(length, window * (len(levels) + 1) + kept + 1, purpose)
    regression = regress(*_design(response, levels, trend, leads, lags))

    if hac_lags is None:
        order = 2 if ar_order is None else as_count(ar_order, "ar_order")
        ar, variance = _autoregressive_variance(regression.residuals, order)
    else:
        hac_lags = bartlett_lags(hac_lags, regression.nobs, "hac_lags")
        ar, variance = np.empty(0), long_run_cov(regression.residuals[:, None], hac_lags).item()
    return LeadsAndLags(
        params=regression.params.iloc[:kept],
        cov=regression.cov.iloc[:kept, :kept] * (variance / regression.sigma2),
        nobs=regression.nobs,
        trend=trend,
        leads=leads,
        lags=lags,
        lag_choice=choice,
        regression=regression,
        long_run_variance=variance,
        ar=ar,
        hac_lags=hac_lags,
    )


def _series(y: Data, x: Data, needed: int) -> tuple[Variable, list[Variable]]:
    response, levels = response_and_regressors(y, x)
    require_length(len(response.values), needed, "A cointegrating regression")
    for series in (response, *levels):
        require_stochastic(series)
    return response, levels


def _residuals(y: Data, x: Data, trend: str, drift: bool) -> TestedSeries:
    response, levels = _series(y, x, fewest_rows(2) + 1)
    trend = as_trend(trend)
    if len(levels) >= MOST_SERIES:
        raise InputError(
            f"x has {len(levels)} series, but the tables stop at {MOST_SERIES - 1}. Use fewer."
        )
    if drift and trend != "constant":
        raise InputError(
            f"drift=True applies only to trend='constant', but trend is {trend!r}. A regression "
            "with a trend already allows for drift."
        )
    terms = deterministic_terms(trend, range(len(response.values)))
    relation = regress(response, [*terms, *levels])
    residuals = Variable("residual", relation.residuals, response.size)
    return TestedSeries(residuals, trend, len(levels) + 1, relation, bool(drift))


def _design(
    response: Variable, levels: list[Variable], trend: str, leads: int, lags: int
) -> tuple[Variable, list[Variable]]:
    """The differences are ordered by distance from t, so narrower windows are leading columns."""
    rows = range(lags + 1, len(response.values) - leads)
    check_design(len(rows), len(levels) * (leads + lags + 2))
    regressors = [*deterministic_terms(trend, rows), *(lagged(x, 0, rows) for x in levels)]
    for lag in sorted(range(-leads, lags + 1), key=abs):
        regressors += [change for x in levels for change in differences(x, [lag], rows)]
    return lagged(response, 0, rows), regressors


def _choose_window(response: Variable, levels: list[Variable], trend: str) -> tuple[int, str]:
    length = len(response.values)
    widths = [
        TRENDS.index(trend) + len(levels) * (2 * k + 2)
        for k in range(int(4 * (length / 100) ** 0.25) + 1)
    ]
    widths = [width for k, width in enumerate(widths) if length - 2 * k - 1 >= 2 * width]
    if len(widths) < 2:
        return 0, "the sample allows no more"
    most = len(widths) - 1
    best = best_nested(*_design(response, levels, trend, most, most), widths, "bic")
    return best, f"least BIC of 0 to {most}"


def _autoregressive_variance(u: np.ndarray, order: int) -> tuple[np.ndarray, float]:
    if order == 0:
        return np.empty(0), float(np.mean(u**2))
    require_length(len(u), 2 * order + 1, f"An AR({order}) for the residuals")
    check_design(len(u) - order, order)
    series, rows = column("residual", u), range(order, len(u))
    now, *past = (lagged(series, lag, rows) for lag in range(order + 1))
    fit = regress(now, past)
    ar = fit.params.to_numpy()
    if ar.sum() >= 1:
        raise InputError(
            f"The residuals' autoregressive coefficients sum to {ar.sum():.4f}, so they have no "
            "long-run variance. The series may not be cointegrated: check with engle_granger."
        )
    return ar, float(np.mean(fit.residuals**2) / (1 - ar.sum()) ** 2)
