"""Johansen's tests of the cointegrating rank, and of restrictions on the relations."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from jaxtyping import Bool, Float
from scipy.special import chdtrc

from ssjax.core.errors import InputError, SsjaxWarning
from ssjax.core.limits import check_design
from ssjax.report import Content, Report
from ssjax.series.types import Data
from ssjax.stats._design import TRENDS, column
from ssjax.stats._input import (
    as_count,
    as_matrix,
    as_number,
    index_of,
    require_choice,
    require_length,
)
from ssjax.stats._null_distributions import (
    MOST_SERIES,
    SIZES,
    TabulatedStatistic,
    edge_notes,
    look_up,
    tabulate,
)
from ssjax.stats._reduced_rank import CASES, ErrorCorrectionEstimate, ReducedRank
from ssjax.stats._unit_roots import require_stochastic


@dataclass(frozen=True, eq=False)
class RestrictionTest(Report):
    """The result of `Johansen.restrict`: a likelihood ratio, chi-square with `df` degrees.

    Attributes:
        eigenvalues: Those of the restricted problem.
        estimate: The model under the restrictions.
    """

    stat: float
    pvalue: float
    df: int
    hypothesis: str
    eigenvalues: Float[np.ndarray, " roots"]
    estimate: ErrorCorrectionEstimate

    def _content(self) -> Content:
        model = self.estimate._content()
        facts = {
            "Null": self.hypothesis,
            **model.facts,
            "Likelihood ratio": self.stat,
            "Degrees of freedom": self.df,
            "P-value": self.pvalue,
        }
        title = "Test of restrictions on the cointegrating relations"
        return Content(title, facts, model.tables[: self.estimate.rank])


@dataclass(frozen=True, eq=False)
class Johansen(Report):
    """The result of `johansen`. Entry r of each array is for the null that the rank is r.

    Attributes:
        eigenvalues: The squared canonical correlations, largest first.
        eigenvectors: Their vectors v, as columns, with v' S11 v = I and a first entry that is not
            negative. A restricted constant or trend adds a last row.
        trace: -T sum of log(1 - eigenvalues[r:]), against full rank.
        max_eig: -T log(1 - eigenvalues[r]), against rank r + 1.
        trace_pvalues, max_eig_pvalues: Asymptotic, from 0.0001 to 0.9999.
        trace_at_edge, max_eig_at_edge: Where the p-value is only the edge of the table.
        trace_critical_values, max_eig_critical_values: By size: "1%", "5%" and "10%".
        nobs: T, the rows of the regression.
    """

    eigenvalues: Float[np.ndarray, " series"]
    eigenvectors: Float[np.ndarray, "levels series"]
    trace: Float[np.ndarray, " series"]
    trace_pvalues: Float[np.ndarray, " series"]
    trace_at_edge: Bool[np.ndarray, " series"]
    trace_critical_values: dict[str, Float[np.ndarray, " series"]]
    max_eig: Float[np.ndarray, " series"]
    max_eig_pvalues: Float[np.ndarray, " series"]
    max_eig_at_edge: Bool[np.ndarray, " series"]
    max_eig_critical_values: dict[str, Float[np.ndarray, " series"]]
    nobs: int
    lags: int
    deterministic: str
    names: tuple[str, ...]
    _problem: ReducedRank

    def select_rank(self, size: float = 0.05, *, statistic: str = "trace") -> int:
        """The first rank, from 0 up, that "trace" or "max_eig" does not reject at `size`."""
        size = as_number(size, "size", 0.001, 0.5)
        require_choice(statistic, "statistic", ("trace", "max_eig"))
        pvalues = self.trace_pvalues if statistic == "trace" else self.max_eig_pvalues
        if np.isnan(pvalues).any():
            raise InputError(
                f"There are {len(pvalues)} series, but the tables stop at {MOST_SERIES}. Choose "
                "the rank from the eigenvalues, or use fewer series."
            )
        return next((r for r, pvalue in enumerate(pvalues) if pvalue >= size), len(pvalues))

    def estimate(self, rank: int) -> ErrorCorrectionEstimate:
        """The maximum-likelihood error-correction model with `rank` relations."""
        _, vectors = self._problem.solve()
        return self._problem.estimate(vectors[:, : self._as_rank(rank, 0)], free=True)

    def restrict(
        self,
        rank: int,
        *,
        beta: Data | None = None,
        alpha: Data | None = None,
        known: Data | None = None,
    ) -> RestrictionTest:
        """Test restrictions by their likelihood ratio, given the rank (Johansen 1995, ch. 7, 8).

        Each matrix has one row a series, in their order; a vector counts as one column.

        Args:
            beta: H, for the null that every relation is a combination of its columns. A
                restricted constant or trend stays free, unless H has one more row for it.
            alpha: A, for the null that every column of alpha is a combination of its columns.
                A row of zeros makes that series weakly exogenous. It may be joined with `beta`.
            known: Vectors that are among the relations, the others being free. They need a last
                row for a restricted constant or trend.
        """
        rank = self._as_rank(rank, 1)
        problem, n, width = self._problem, len(self.names), len(self.eigenvectors)
        if (known is None) == (beta is None and alpha is None):
            raise InputError("Give beta, alpha or both; or else give known alone.")
        df, nulls = 0, []
        if beta is not None:
            beta = _as_basis(beta, "beta", problem.level_sizes, range(rank, width + 1), n)
            df += rank * (width - beta.shape[1])
            nulls.append("beta = H phi")
        if alpha is not None:
            alpha = _as_basis(alpha, "alpha", 1 / problem.change_sizes, range(rank, n + 1))
            df += rank * (n - alpha.shape[1])
            nulls.append("alpha = A psi")
        if known is not None:
            known = _as_basis(known, "known", problem.level_sizes, range(1, rank + 1))
            df += known.shape[1] * (width - rank)
            nulls.append(f"{known.shape[1]} of the relations known")
        if df == 0:
            raise InputError(
                f"At rank {rank} these matrices restrict nothing. Give fewer columns, or a lower "
                "rank."
            )
        eigenvalues, vectors = problem.solve(beta, alpha, known)
        if known is not None:
            vectors = np.hstack([known, vectors])
        estimate = problem.estimate(vectors[:, :rank], alpha)
        stat = max(2 * (self.estimate(rank).loglike - estimate.loglike), 0.0)
        pvalue = float(chdtrc(df, stat))
        return RestrictionTest(stat, pvalue, df, " and ".join(nulls), eigenvalues, estimate)

    def _as_rank(self, rank: int, least: int) -> int:
        if as_count(rank, "rank", least) > len(self.names):
            raise InputError(f"rank is {rank}. Give at most {len(self.names)}, one a series.")
        return int(rank)

    def _content(self) -> Content:
        facts = {
            "Series": ", ".join(self.names),
            "Terms": CASES[self.deterministic][2],
            "Lagged differences": self.lags,
            "Observations": self.nobs,
            "Eigenvalues": ", ".join(f"{value:.4f}" for value in self.eigenvalues),
        }
        trace = _rank_tests(self.trace, "trace", self.deterministic)
        max_eig = _rank_tests(self.max_eig, "max_eig", self.deterministic)
        tables = [tabulate(trace, "Trace"), tabulate(max_eig, "Maximum eigenvalue")]
        return Content("Johansen test", facts, tables, edge_notes(trace, max_eig))


def johansen(y: Data, *, lags: int = 1, deterministic: str = "constant") -> Johansen:
    """Johansen's (1991) likelihood-ratio tests of the cointegrating rank.

    That is the rank of alpha beta' in

        dy[t] = alpha beta' y[t-1] + sum_i Gamma[i] dy[t-i] + constant + slope t + e[t]

    Args:
        y: One column a series.
        lags: The number of lagged differences: one less than the order of the VAR in levels.
        deterministic: "none"; "restricted_constant" (inside the relations only); "constant"
            (unrestricted, so the series drift); "restricted_trend" (an unrestricted constant and a
            trend inside the relations); or "trend" (both unrestricted). Each has its own tables.

    >>> u, v, w = np.random.default_rng(21).standard_normal((3, 250))
    >>> y = np.column_stack([np.cumsum(u) + v, 5 + 0.5 * np.cumsum(u) + w])
    >>> test = johansen(y, lags=1, deterministic="restricted_constant")
    >>> test.trace.round(2), test.select_rank()
    (array([119.81,   2.21]), 1)
    """
    require_choice(deterministic, "deterministic", CASES)
    lags = as_count(lags, "lags")
    padded, names = as_matrix(y, missing="keep")
    values, _ = as_matrix(padded)
    n = len(names)
    needed = lags + 1 + n * (lags + 2) + TRENDS.index(CASES[deterministic][0])
    require_length(len(values), needed, f"Johansen's test on {n} series with {lags} lags")
    check_design(len(values) - lags - 1, n * (lags + 2))
    for name, series in zip(names, values.T, strict=True):
        require_stochastic(column(name, series))
    # Rows dropped from the start still count as time, so that t is 1 at the caller's first row.
    first = int(np.argmin(np.isnan(padded).any(axis=1)))
    columns = [
        column(name, np.pad(series, (first, 0)))
        for name, series in zip(names, values.T, strict=True)
    ]
    rows = range(first + lags + 1, first + len(values))
    index = index_of(y)
    origin = 0 if index is None else index[0]
    problem = ReducedRank(columns, rows, lags, deterministic, origin)

    eigenvalues, vectors = problem.solve()
    if 1 - eigenvalues[0] < 1e4 * np.finfo(float).eps:
        raise InputError(
            "A combination of the differences is predicted all but exactly by the levels. Leave "
            "out a series that is deterministic, or that is a lag of the others."
        )
    if n > MOST_SERIES:
        warnings.warn(
            f"y has {n} series, but the tables stop at {MOST_SERIES} common trends. The p-values "
            f"and critical values of ranks below {n - MOST_SERIES} are NaN.",
            SsjaxWarning,
            stacklevel=2,
        )
    max_eig = -len(rows) * np.log1p(-eigenvalues)
    return Johansen(
        eigenvalues=eigenvalues,
        eigenvectors=vectors * np.copysign(1, vectors[0]) / problem.level_sizes[:, None],
        **_fields(np.cumsum(max_eig[::-1])[::-1], "trace", deterministic),
        **_fields(max_eig, "max_eig", deterministic),
        nobs=len(rows),
        lags=lags,
        deterministic=deterministic,
        names=names,
        _problem=problem,
    )


def _rank_tests(stats: np.ndarray, statistic: str, case: str) -> dict[str, TabulatedStatistic]:
    return {
        f"rank {rank}": look_up(stat, statistic, case, len(stats) - rank)
        if len(stats) - rank <= MOST_SERIES
        else TabulatedStatistic(stat, np.nan, False, dict.fromkeys(SIZES, np.nan))
        for rank, stat in enumerate(stats)
    }


def _fields(stats: np.ndarray, statistic: str, case: str) -> dict[str, Any]:
    tests = _rank_tests(stats, statistic, case).values()
    return {
        statistic: stats,
        f"{statistic}_pvalues": np.array([test.pvalue for test in tests]),
        f"{statistic}_at_edge": np.array([test.pvalue_at_edge for test in tests]),
        f"{statistic}_critical_values": {
            size: np.array([test.critical_values[size] for test in tests]) for size in SIZES
        },
    }


def _as_basis(
    matrix: Data, name: str, scale: np.ndarray, widths: range, n_series: int | None = None
) -> np.ndarray:
    """A restriction matrix in the problem's units. With `n_series` rows, it gains a free term."""
    basis, _ = as_matrix(matrix, name, missing="refuse")
    given = basis.shape[1]
    if len(basis) == n_series == len(scale) - 1:
        basis = scipy.linalg.block_diag(basis, 1.0)
    if len(basis) != len(scale):
        raise InputError(
            f"{name} has {len(basis)} rows, but {len(scale)} are expected: one a series, and for "
            "beta or known a last one for a restricted term. Each column is one vector."
        )
    if given not in widths or basis.shape[1] not in widths:
        raise InputError(
            f"{name} has {given} columns. At this rank, give from {widths[0]} to {widths[-1]}."
        )
    basis = basis * scale[:, None]
    lengths = np.linalg.norm(basis, axis=0)
    if not lengths.all() or np.linalg.matrix_rank(basis / lengths) < len(lengths):
        raise InputError(f"The columns of {name} are linearly dependent. Drop the redundant ones.")
    return basis / lengths
