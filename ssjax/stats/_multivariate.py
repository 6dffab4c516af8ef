"""Identification of vector series: correlation matrices and three partial versions of them.

Element [k, i, j] always relates series i to series j k periods earlier: the column leads the row.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from ssjax.core.errors import InputError
from ssjax.core.limits import check_design, check_numbers
from ssjax.report import Content, Report, Table
from ssjax.series.types import Data, Values
from ssjax.stats._correlation import Banded
from ssjax.stats._input import (
    as_count,
    as_covariances,
    as_matrix,
    require_length,
    require_varying,
)
from ssjax.stats._moments import (
    SINGULAR,
    Moments,
    chi2_pvalue,
    choose_lags,
    gap_notes,
    standardise,
    up_to_lag,
)

if TYPE_CHECKING:
    from ssjax.figures.types import Drawn, ImpliedCorrelogram, Where


def sign_table(symbols: np.ndarray, names: Sequence[str]) -> Table:
    """The `+ . -` display: one cell for each pair of series, one symbol for each lag from 1."""
    rows = [[name, *map("".join, symbols[1:, i].T)] for i, name in enumerate(names)]
    caption = f"Significant at 5%, lags 1 to {len(symbols) - 1} (the column leads the row)"
    return Table(["", *names], rows, caption)


def _matrix_content(
    title: str,
    result: "CorrelationMatrices | PartialAutoregression | PartialLagCorrelation",
    extra: dict[str, np.ndarray],
    facts: dict[str, object],
) -> Content:
    tests = {"lag": result.lags, "chi-square": result.stat, "p-value": result.pvalue, **extra}
    numbers = [
        [str(k) if i == 0 else "", name, *result.values[k, i]]
        for k in result.lags[1:]
        for i, name in enumerate(result.names)
    ]
    return Content(
        title,
        {"Observations": result.nobs, "Lags": result.lags[-1], **facts},
        [
            sign_table(result.signs(), result.names),
            Table.from_columns({name: column[1:] for name, column in tests.items()}),
            Table(["lag", "", *result.names], numbers),
        ],
        gap_notes(result.values),
    )


class MatricesByLag(Banded):
    """Estimates that have a matrix for each lag, with a row and a column for each of `names`."""

    names: tuple[str, ...]

    def plot(
        self,
        ax: "Where" = None,
        *,
        level: float = 0.95,
        implied: "ImpliedCorrelogram | None" = None,
    ) -> "Drawn":
        """Draw a panel for each element; see `ssjax.plot.cross_correlations`."""
        from ssjax.figures.lags import by_lag

        return by_lag(self, self.names, self.band(level), implied, ax)


@dataclass(frozen=True, eq=False)
class CorrelationMatrices(MatricesByLag):
    """The result of `correlation_matrices`. Arrays are indexed by the lag, from 0.

    Under white noise, `stat[k]` tests the matrix at lag k on m^2 degrees of freedom, and
    `ljung_box[k]` those at lags 1 to k together. `pairwise_ljung_box[i, j]` is the statistic of
    one element over all the lags.
    """

    lags: Int[np.ndarray, " lag"]
    values: Float[np.ndarray, "lag series series"]
    stderr: Float[np.ndarray, "lag series series"]
    covariances: Float[np.ndarray, "lag series series"]
    stat: Float[np.ndarray, " lag"]
    pvalue: Float[np.ndarray, " lag"]
    ljung_box: Float[np.ndarray, " lag"]
    ljung_box_pvalue: Float[np.ndarray, " lag"]
    pairwise_ljung_box: Float[np.ndarray, "series series"]
    names: tuple[str, ...]
    nobs: int

    def _content(self) -> Content:
        extra = {"Ljung-Box": self.ljung_box, "its p-value": self.ljung_box_pvalue}
        facts: dict[str, object] = {"Standard errors": "of white noise"}
        return _matrix_content("Cross-correlation matrices", self, extra, facts)


def correlation_matrices(y: Data, *, lags: int | None = None) -> CorrelationMatrices:
    """Sample matrices [k, i, j] = corr(y[t, i], y[t - k, j]), which cut off after a vector MA(q).

    Divisors and gaps are treated as in `acf`.

    >>> import ssjax as sj
    >>> data = sj.datasets.load("bj_sales")[["lead", "sales"]].diff()
    >>> "".join(sj.stats.correlation_matrices(data, lags=5).signs()[1:, 1, 0])
    '.-+..'
    """
    values, names = as_matrix(y, missing="keep")
    lags = choose_lags(lags, values, "A cross-correlation function")
    moments = Moments.of(values, names, lags)
    terms, df = moments.portmanteau_terms()
    stderr = moments.divisors**-0.5
    np.fill_diagonal(stderr[0], 0.0)
    return CorrelationMatrices(
        lags=np.arange(lags + 1),
        values=moments.correlations,
        stderr=stderr,
        covariances=moments.covariances,
        stat=terms,
        pvalue=chi2_pvalue(terms, df),
        ljung_box=terms.cumsum(),
        ljung_box_pvalue=chi2_pvalue(terms.cumsum(), df.cumsum()),
        pairwise_ljung_box=np.nansum(moments.ljung_box_terms(), axis=0),
        names=names,
        nobs=moments.nobs,
    )


@dataclass(frozen=True, eq=False)
class PartialAutoregression(MatricesByLag):
    """The result of `partial_autoregression`. Arrays are indexed by the lag, from 0.

    `stat[k]` tests a VAR(k - 1) against a VAR(k), on m^2 degrees of freedom. `cov[k]` is the
    residual covariance of the VAR(k), with divisor `nobs`, the rows that all the fits share.
    `aic`, `bic` and `hqic` are log det cov plus a penalty for k m^2 coefficients, per row. `aicc`
    is `aic` with the correction of Hurvich and Tsai (1993) for a short sample.
    """

    lags: Int[np.ndarray, " lag"]
    values: Float[np.ndarray, "lag series series"]
    stderr: Float[np.ndarray, "lag series series"]
    stat: Float[np.ndarray, " lag"]
    pvalue: Float[np.ndarray, " lag"]
    cov: Float[np.ndarray, "lag series series"]
    aic: Float[np.ndarray, " lag"]
    bic: Float[np.ndarray, " lag"]
    names: tuple[str, ...]
    nobs: int
    aicc: Float[np.ndarray, " lag"]
    hqic: Float[np.ndarray, " lag"]

    def _content(self) -> Content:
        extra = {"AIC": self.aic, "AICc": self.aicc, "BIC": self.bic, "HQIC": self.hqic}
        facts: dict[str, object] = {"Method": "least squares with a constant, on one sample"}
        facts |= {f"Order with least {name}": each.argmin() for name, each in extra.items()}
        return _matrix_content("Partial autoregression matrices", self, extra, facts)


def partial_autoregression(y: Data, *, lags: int | None = None) -> PartialAutoregression:
    """The last coefficient matrix of a least-squares VAR of each order (Tiao and Box 1981).

    They cut off after a VAR(p). Every fit uses the N rows after the first `lags`. With S[k] the
    residual sums of squares and products, the test is -(N - 3/2 - k m) log(|S[k]| / |S[k-1]|).

    >>> import ssjax as sj
    >>> data = sj.datasets.load("bj_sales")[["lead", "sales"]].diff()
    >>> sj.stats.partial_autoregression(data, lags=4).values.shape
    (5, 2, 2)
    """
    values, names, lags = _vector_sample(y, lags, "A partial autoregression function")
    z, scale = standardise(values)
    rows, width = len(z) - lags, len(names)
    check_design(rows, (lags + 1) * width)
    past = [z[lags - k : len(z) - k] for k in range(1, lags + 1)]
    # One QR factorisation holds every nested regression.
    factor = np.asarray(np.linalg.qr(np.column_stack([np.ones(rows), *past, z[lags:]]), mode="r"))
    if np.min(np.diag(factor) ** 2) < SINGULAR * rows:
        raise _predictable(lags)
    partial, stderr = np.tile(np.eye(width), (lags + 1, 1, 1)), np.zeros((lags + 1, width, width))
    cov = np.empty_like(partial)
    for k in range(lags + 1):
        used = 1 + k * width
        cov[k] = factor[used:, -width:].T @ factor[used:, -width:] / rows
        if k:
            block = slice(used - width, used)
            inverse = scipy.linalg.solve_triangular(factor[block, block], np.eye(width))
            partial[k] = (inverse @ factor[block, -width:]).T
            variances = np.diag(cov[k]) * rows / (rows - used)
            stderr[k] = np.sqrt(np.outer(variances, (inverse**2).sum(axis=1)))
    order = np.arange(lags + 1)
    logdet = np.linalg.slogdet(cov)[1] + 2 * np.log(scale).sum()
    stat = np.r_[0.0, -(rows - 1.5 - order[1:] * width) * np.diff(logdet)]
    units = scale[:, None] / scale
    aic, spare = logdet + 2 * order * width**2 / rows, rows - (order + 1) * width - 2
    # The correction counts the constants and the covariance too.
    size = width * (1 + order * width) + width * (width + 1) / 2
    correction = np.where(spare > 0, 2 * size * (1 / np.maximum(spare, 1) - 1 / rows), np.inf)
    return PartialAutoregression(
        lags=order,
        values=partial * units,
        stderr=stderr * units,
        stat=stat,
        pvalue=chi2_pvalue(stat, width**2),
        cov=cov * np.outer(scale, scale),
        aic=aic,
        aicc=aic + correction,
        hqic=logdet + 2 * np.log(np.log(rows)) * order * width**2 / rows,
        bic=logdet + np.log(rows) * order * width**2 / rows,
        names=names,
        nobs=rows,
    )


@dataclass(frozen=True, eq=False)
class PartialLagCorrelation(MatricesByLag):
    """The result of `partial_lag_correlation`. Arrays are indexed by the lag, from 0.

    `stat[k]` is chi-square on m^2 degrees of freedom for a VAR of an order below k.
    """

    lags: Int[np.ndarray, " lag"]
    values: Float[np.ndarray, "lag series series"]
    stderr: Float[np.ndarray, "lag series series"]
    stat: Float[np.ndarray, " lag"]
    pvalue: Float[np.ndarray, " lag"]
    names: tuple[str, ...]
    nobs: int

    def _content(self) -> Content:
        return _matrix_content("Partial lag correlation matrices", self, {}, {})


def partial_lag_correlation(y: Data, *, lags: int | None = None) -> PartialLagCorrelation:
    """corr(y[t, i], y[t - k, j]) given the vectors in between (Heyse and Wei 1985).

    They cut off after a VAR(p), and equal `pacf` for one series. The statistic is n times the sum
    of the squared canonical correlations. Heyse and Wei sum the squared elements instead, which
    is the same for uncorrelated series and rejects too often for correlated ones.

    >>> import ssjax as sj
    >>> sj.stats.partial_lag_correlation(sj.datasets.load("nile"), lags=2).values.ravel().round(3)
    array([1.   , 0.498, 0.181])
    """
    values, names, lags = _vector_sample(y, lags, "A partial lag correlation function")
    steps = list(whittle_recursion(Moments.of(values, names, lags)))
    stat = len(values) * np.array([step.canonical for step in steps])
    stderr = np.full((lags + 1, len(names), len(names)), len(values) ** -0.5)
    np.fill_diagonal(stderr[0], 0.0)
    return PartialLagCorrelation(
        lags=np.arange(lags + 1),
        values=np.array([step.correlation for step in steps]),
        stderr=stderr,
        stat=stat,
        pvalue=chi2_pvalue(stat, len(names) ** 2),
        names=names,
        nobs=len(values),
    )


@dataclass(frozen=True, eq=False)
class MultiplePartialAutocorrelation(Report):
    """The result of `multiple_pacf`. Everything is indexed by the lag, from 0.

    `forward[k]` stacks the k matrices that predict y[t] from y[t-1], ..., y[t-k], with error
    covariance `cov[k]`; its last is the Yule-Walker partial autoregression matrix. `backward[k]`
    and `backward_cov[k]` do the same from y[t+1], ..., y[t+k]. `stat` is -n log(1 - values), on
    m^2 degrees of freedom. `fpe` is `variance_ratios` times (n + k m^2) / (n - k m^2), infinite
    once k m^2 reaches n, and `order` is the lag at which it is least.
    """

    lags: Int[np.ndarray, " lag"]
    values: Float[np.ndarray, " lag"]
    stat: Float[np.ndarray, " lag"]
    pvalue: Float[np.ndarray, " lag"]
    variance_ratios: Float[np.ndarray, " lag"]
    fpe: Float[np.ndarray, " lag"]
    order: int
    forward: tuple[Float[np.ndarray, "_ series series"], ...]
    backward: tuple[Float[np.ndarray, "_ series series"], ...]
    cov: Float[np.ndarray, "lag series series"]
    backward_cov: Float[np.ndarray, "lag series series"]
    names: tuple[str, ...]
    nobs: int

    def plot(self, ax: "Where" = None) -> "Drawn":
        """Draw a spike at each lag."""
        from ssjax.figures.lags import by_lag

        return by_lag(self, self.names, None, None, ax)

    def _content(self) -> Content:
        columns = {
            "lag": self.lags,
            "squared pacf": self.values,
            "chi-square": self.stat,
            "p-value": self.pvalue,
            "variance ratio": self.variance_ratios,
            "FPE": self.fpe,
        }
        facts = {
            "Series": ", ".join(self.names),
            "Observations": self.nobs,
            "Method": "Yule-Walker",
            "Order with least FPE": self.order,
        }
        table = Table.from_columns({name: column[1:] for name, column in columns.items()})
        return Content("Multiple squared partial autocorrelations", facts, [table])


def multiple_pacf(
    y: Data | None = None,
    *,
    lags: int | None = None,
    covariances: Values | None = None,
    nobs: int | None = None,
) -> MultiplePartialAutocorrelation:
    """Multiple squared partial autocorrelations 1 - v[k] / v[k-1], by Whittle's recursion.

    v[k] is the determinant of the error covariance of the best predictor from k lags, over that
    of the covariance of y. For one series the result is the square of `pacf`.
    In place of `y`, give `covariances` as `correlation_matrices` does, and the length `nobs`.

    >>> import ssjax as sj
    >>> sj.stats.multiple_pacf(sj.datasets.load("nile"), lags=2).values.round(3)
    array([0.   , 0.248, 0.033])
    """
    if y is None or covariances is not None:
        given, nobs = as_covariances(covariances, nobs, [y], 3)
        given, scale = up_to_lag(given, lags), np.sqrt(np.diag(given[0]))
        r, names = given / np.outer(scale, scale), tuple(f"y{at + 1}" for at in range(len(scale)))
        if not np.allclose(r[0], r[0].T) or np.linalg.eigvalsh(r[0])[0] < SINGULAR:
            raise InputError("covariances must begin with a symmetric, positive definite matrix.")
        steps = list(_predictors(r, r[0]))
    else:
        values, names, lags = _vector_sample(y, lags, "A multiple partial autocorrelation function")
        moments = Moments.of(values, names, lags)
        steps, nobs, scale = list(whittle_recursion(moments)), len(values), moments.scale
    lags = len(steps) - 1
    cov = np.array([step.cov for step in steps])
    logdet = np.linalg.slogdet(cov)[1]
    gained, ratios = np.r_[0.0, -np.diff(logdet)], np.exp(logdet - logdet[0])
    spent = np.arange(lags + 1) * len(names) ** 2
    fpe = np.where(spent < nobs, ratios * (nobs + spent) / np.maximum(nobs - spent, 1), np.inf)
    units, squares = scale[:, None] / scale, np.outer(scale, scale)
    return MultiplePartialAutocorrelation(
        lags=np.arange(lags + 1),
        values=-np.expm1(-gained),
        stat=nobs * gained,
        pvalue=chi2_pvalue(nobs * gained, len(names) ** 2),
        variance_ratios=ratios,
        fpe=fpe,
        order=int(fpe.argmin()),
        forward=tuple(step.forward * units for step in steps),
        backward=tuple(step.backward * units for step in steps),
        cov=cov * squares,
        backward_cov=np.array([step.backward_cov for step in steps]) * squares,
        names=names,
        nobs=nobs,
    )


class _Predictor(NamedTuple):
    forward: Float[np.ndarray, "lag series series"]
    backward: Float[np.ndarray, "lag series series"]
    cov: Float[np.ndarray, "series series"]
    backward_cov: Float[np.ndarray, "series series"]
    correlation: Float[np.ndarray, "series series"]  # of the previous order's two errors
    canonical: float  # the sum of their squared canonical correlations


def whittle_recursion(moments: Moments) -> Iterator[_Predictor]:
    """The forward and backward predictors of each order, in standardised units."""
    return _predictors(moments.correlations, moments.contemporaneous())


def _predictors(
    r: Float[np.ndarray, "lag series series"], start: np.ndarray
) -> Iterator[_Predictor]:
    step = _Predictor(r[:0], r[:0], start, start, start, 0.0)
    yield step
    for k in range(1, len(r)):
        cross = r[k] - (step.forward @ r[k - 1 : 0 : -1]).sum(axis=0)
        ahead = np.linalg.solve(step.backward_cov, cross.T).T
        behind = np.linalg.solve(step.cov, cross).T
        step = _Predictor(
            forward=np.concatenate([step.forward - ahead @ step.backward[::-1], ahead[None]]),
            backward=np.concatenate([step.backward - behind @ step.forward[::-1], behind[None]]),
            cov=step.cov - ahead @ cross.T,
            backward_cov=step.backward_cov - behind @ cross,
            correlation=cross / np.sqrt(np.outer(np.diag(step.cov), np.diag(step.backward_cov))),
            canonical=float(np.trace(ahead @ behind)),
        )
        if np.linalg.eigvalsh(step.cov)[0] < SINGULAR:
            raise _predictable(k)
        yield step


def _vector_sample(
    y: Data, lags: int | None, purpose: str
) -> tuple[Float[np.ndarray, "time series"], tuple[str, ...], int]:
    """Data without gaps, and a last lag at which a VAR still has a residual covariance."""
    values, names = as_matrix(y)
    width = len(names)
    if lags is None:
        lags = max(1, min(choose_lags(None, values, purpose), len(values) // (3 * (width + 1))))
    lags = as_count(lags, "lags", 1)
    require_length(len(values), (lags + 1) * (width + 1) + 1, f"{purpose} to lag {lags}")
    check_numbers(2 * (lags * width) ** 2, "The coefficients of every order", "Ask for fewer lags.")
    require_varying(values, names)
    return values, names, lags


def _predictable(lags: int) -> InputError:
    return InputError(
        f"A series is an exact linear function of the others and of {lags} lag(s). "
        "Drop it, or use fewer lags."
    )
