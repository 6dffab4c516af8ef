"""Reduced-rank regression of an error-correction model, free or restricted, and its estimate."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from jaxtyping import Float

from ssjax.report import Content, Report, Table
from ssjax.stats._design import Variable, deterministic_terms, differences, factorise, lagged

# For each case: all its terms, how many of them are unrestricted, and the case in words.
CASES = {
    "none": ("none", 0, "none"),
    "restricted_constant": ("constant", 0, "constant inside the relations only"),
    "constant": ("constant", 1, "unrestricted constant"),
    "restricted_trend": ("trend", 1, "unrestricted constant, trend inside the relations only"),
    "trend": ("trend", 2, "unrestricted constant and trend"),
}
_HALF_PRECISION = float(np.sqrt(np.finfo(float).eps))


@dataclass(frozen=True, eq=False)
class ErrorCorrectionEstimate(Report):
    """A maximum-likelihood error-correction model. `ssjax.ErrorCorrection` forecasts from it.

        dy[t] = alpha beta' y[t-1] + sum_i short_run[i-1] dy[t-i] + constant + slope t + e[t]
        y[t]  = sum_i ar[i-1] y[t-i] + constant + slope t + e[t]

    Attributes:
        beta: One relation a column, scaled so that its first independent rows are the identity.
        beta_term: The coefficient of the restricted constant or trend in each relation; else
            None. `constant` or `slope` already holds `alpha @ beta_term`.
        cov: The covariance of e, with divisor `nobs`.
        loglike: Gaussian, given the first `lags + 1` observations.
        origin: The index label of the first row of the data (0 for an array). There t is 1.
        stderr: Asymptotic standard errors of "alpha", "beta", "short_run" and any "beta_term",
            in their shapes. None for an estimate under restrictions.
    """

    alpha: Float[np.ndarray, "series rank"]
    beta: Float[np.ndarray, "series rank"]
    beta_term: Float[np.ndarray, " rank"] | None
    short_run: Float[np.ndarray, "lags series series"]
    constant: Float[np.ndarray, " series"]
    slope: Float[np.ndarray, " series"]
    cov: Float[np.ndarray, "series series"]
    residuals: Float[np.ndarray, "rows series"]
    loglike: float
    stderr: dict[str, np.ndarray] | None
    deterministic: str
    names: tuple[str, ...]
    origin: Hashable

    @property
    def rank(self) -> int:
        """The number of cointegrating relations."""
        return self.beta.shape[1]

    @property
    def lags(self) -> int:
        """The number of lagged differences."""
        return len(self.short_run)

    @property
    def nobs(self) -> int:
        """The rows of the regression."""
        return len(self.residuals)

    @property
    def ar(self) -> Float[np.ndarray, "order series series"]:
        """The `lags + 1` coefficient matrices of the autoregression in levels."""
        first = -np.eye(len(self.names)) - self.alpha @ self.beta.T
        return np.diff([first, *self.short_run, np.zeros_like(first)], axis=0)

    def _content(self) -> Content:
        facts = {
            "Rank": self.rank,
            "Terms": CASES[self.deterministic][2],
            "Lagged differences": self.lags,
            "Observations": self.nobs,
            "Log-likelihood": self.loglike,
        }
        tables = [self._relation_table(j) for j in range(self.rank)]
        equations: dict[str, Any] = {"": self.names}
        terms = CASES[self.deterministic][0]
        if terms != "none":
            equations["constant"] = self.constant
        if terms == "trend":
            equations["slope"] = self.slope
            facts["t = 1 at"] = self.origin
        equations["error s.d."] = np.sqrt(np.diag(self.cov))
        tables.append(Table.from_columns(equations, "Equations"))
        for lag, matrix in enumerate(self.short_run, 1):
            rows = [[name, *row] for name, row in zip(self.names, matrix, strict=True)]
            tables.append(Table(["", *self.names], rows, f"Differences at lag {lag}"))
        return Content("Error-correction model", facts, tables)

    def _relation_table(self, j: int) -> Table:
        def error(name: str, *index: int) -> float | None:
            return None if self.stderr is None else self.stderr[name][index] or None

        rows = [
            [name, self.beta[i, j], error("beta", i, j), self.alpha[i, j], error("alpha", i, j)]
            for i, name in enumerate(self.names)
        ]
        if self.beta_term is not None:
            term = CASES[self.deterministic][0]
            rows.append([term, self.beta_term[j], error("beta_term", j), None, None])
        return Table(["", "beta", "std. error", "alpha", "std. error"], rows, f"Relation {j + 1}")


class ReducedRank:
    """The regression of differences on levels, once the short run is partialled out of both.

    Its methods work on columns divided by their sizes (`change_sizes`, `level_sizes`), so that no
    choice of a basis or of a pivot depends on the units of a series. The levels end with the
    restricted term, if there is one.
    """

    def __init__(
        self, series: list[Variable], rows: range, lags: int, deterministic: str, origin: Hashable
    ) -> None:
        trend, self._n_free, _ = CASES[deterministic]
        terms = deterministic_terms(trend, rows)
        past = [d for i in range(1, lags + 1) for y in series for d in differences(y, [i], rows)]
        short = [*terms[: self._n_free], *past]
        levels = [*(lagged(y, 1, rows) for y in series), *terms[self._n_free :]]
        changes = [d for y in series for d in differences(y, [0], rows)]
        self._q, self._r = factorise([*short, *levels, *changes])
        self._split = k = len(short)
        self._short_sizes = np.array([c.size for c in short])
        self.level_sizes = np.array([c.size for c in levels])
        self.change_sizes = np.array([c.size for c in changes])
        # The two sets of residuals, as coordinates in an orthonormal basis of their span.
        self._levels, self._changes = np.hsplit(self._r[k:, k:], [len(levels)])
        self.names = tuple(y.name for y in series)
        self.nobs, self.lags = len(rows), lags
        self.deterministic, self._origin = deterministic, origin

    def solve(
        self,
        beta_space: np.ndarray | None = None,
        alpha_space: np.ndarray | None = None,
        known: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The squared canonical correlations, largest first, and vectors with v' S11 v = I.

        With `known` vectors, they are those of the directions that remain.
        """
        space = np.eye(len(self.level_sizes)) if beta_space is None else beta_space
        changes, given = self._split_equations(alpha_space)
        if known is not None:
            space, given = scipy.linalg.null_space(known.T), self._levels @ known
        left, _ = np.linalg.qr(_partial_out(changes, given))
        right, root = np.linalg.qr(_partial_out(self._levels @ space, given))
        _, correlations, directions = np.linalg.svd(left.T @ right, full_matrices=False)
        return correlations**2, space @ np.linalg.solve(root, directions.T) * np.sqrt(self.nobs)

    def estimate(
        self, vectors: np.ndarray, alpha_space: np.ndarray | None = None, *, free: bool = False
    ) -> ErrorCorrectionEstimate:
        """Everything else, given vectors that span beta. `free` says that nothing is restricted."""
        n, k, sizes = len(self.names), self._split, self.change_sizes
        pivots = _first_independent_rows(vectors * np.linalg.norm(self._levels, axis=0)[:, None])
        beta = vectors @ np.linalg.inv(vectors[pivots])
        beta[pivots] = np.eye(len(pivots))
        changes, given = self._split_equations(alpha_space)
        alpha = _coefficients(changes, _partial_out(self._levels @ beta, given)).T
        if alpha_space is not None:
            alpha = alpha_space @ alpha
        unexplained = self._r[:, k:] @ np.vstack([-beta @ alpha.T, np.eye(n)])
        short = np.linalg.solve(self._r[:k, :k], unexplained[:k]).T
        errors = unexplained[k:] / np.sqrt(self.nobs)
        log_root = np.log(np.abs(np.diag(np.linalg.qr(errors, mode="r"))) * sizes).sum()

        parts = self._in_units(alpha, beta, short, pivots)
        terms = np.zeros((n, 2))
        terms[:, : self._n_free] = parts.pop("terms")
        if "beta_term" in parts:
            terms[:, self._n_free] = parts["alpha"] @ parts["beta_term"]
        stderr = None
        if free:
            stderr = self._in_units(*self._standard_errors(alpha, beta, errors, pivots), pivots)
            del stderr["terms"]
        return ErrorCorrectionEstimate(
            alpha=parts["alpha"],
            beta=parts["beta"],
            beta_term=parts.get("beta_term"),
            short_run=parts["short_run"],
            constant=terms[:, 0],
            slope=terms[:, 1],
            cov=(errors * sizes).T @ (errors * sizes),
            residuals=self._q[:, k:] @ unexplained[k:] * sizes,
            loglike=float(-self.nobs * (log_root + n * (1 + np.log(2 * np.pi)) / 2)),
            stderr=stderr,
            deterministic=self.deterministic,
            names=self.names,
            origin=self._origin,
        )

    def _split_equations(self, alpha_space: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The combinations of the differences that adjust, and those that do not."""
        if alpha_space is None:
            return self._changes, self._changes[:, :0]
        adjusting = self._changes @ np.linalg.pinv(alpha_space).T
        return adjusting, self._changes @ scipy.linalg.null_space(alpha_space.T)

    def _standard_errors(
        self, alpha: np.ndarray, beta: np.ndarray, errors: np.ndarray, pivots: list[int]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Johansen (1995), chapter 13: beta is mixed normal, and as good as known for the rest."""
        k, width = self._split, len(beta)
        regressors = np.hstack([self._r[:, :k], self._r[:, k : k + width] @ beta])
        others = np.outer(np.linalg.norm(errors, axis=0), _inverse_gram_roots(regressors))
        loose = [i for i in range(width) if i not in pivots]
        whitened_alpha = np.linalg.solve(np.linalg.qr(errors).R.T, alpha)
        beta_errors = np.zeros_like(beta)
        beta_errors[loose] = np.outer(
            _inverse_gram_roots(self._levels[:, loose]), _inverse_gram_roots(whitened_alpha)
        )
        return others[:, k:], beta_errors, others[:, :k]

    def _in_units(
        self, alpha: np.ndarray, beta: np.ndarray, short: np.ndarray, pivots: list[int]
    ) -> dict[str, np.ndarray]:
        n, equations = len(self.names), self.change_sizes[:, None]
        relations = self.level_sizes[pivots]
        beta = beta * relations / self.level_sizes[:, None]
        short = short * equations / self._short_sizes
        parts = {
            "alpha": alpha * equations / relations,
            "beta": beta[:n],
            "short_run": short[:, self._n_free :].reshape(n, self.lags, n).transpose(1, 0, 2),
            "terms": short[:, : self._n_free],
        }
        return parts | ({"beta_term": beta[n]} if len(beta) > n else {})


def _coefficients(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    q, r = np.linalg.qr(x)
    return np.linalg.solve(r, q.T @ y)


def _partial_out(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    q, _ = np.linalg.qr(x)
    return y - q @ (q.T @ y)


def _inverse_gram_roots(x: np.ndarray) -> np.ndarray:
    """The square roots of the diagonal of (X'X)^-1."""
    return np.linalg.norm(np.linalg.inv(np.linalg.qr(x, mode="r")), axis=1)


def _first_independent_rows(vectors: np.ndarray) -> list[int]:
    basis, _ = np.linalg.qr(vectors)
    rows: list[int] = []
    for i, row in enumerate(basis):
        if np.linalg.norm(_partial_out(row, basis[rows].T)) > _HALF_PRECISION:
            rows.append(i)
    return rows
