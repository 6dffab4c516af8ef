"""The results of the unit-root tests, on a series or on the residuals of a relation."""

from dataclasses import dataclass
from typing import Any

from ssjax.report import Content, Table
from ssjax.stats._design import TERMS_IN_WORDS
from ssjax.stats._least_squares import LeastSquares
from ssjax.stats._null_distributions import TabulatedStatistic, edge_notes, tabulate


@dataclass(frozen=True, eq=False)
class _SeriesTest(TabulatedStatistic):
    nobs: int
    trend: str
    lags: int
    lag_choice: str

    def _facts(self, null: str, lags_label: str) -> dict[str, Any]:
        return {
            "Null": null,
            "Terms": TERMS_IN_WORDS[self.trend],
            lags_label: f"{self.lags} ({self.lag_choice})",
            "Observations": self.nobs,
        }


@dataclass(frozen=True, eq=False)
class KPSS(_SeriesTest):
    """The result of `kpss`. A large `stat` rejects stationarity.

    Attributes:
        stat, pvalue, pvalue_at_edge, critical_values: As in `TabulatedStatistic`.
        nobs, trend, lags, lag_choice: The sample, the terms, the lags and how they were chosen.
        long_run_variance: The Newey-West estimate for the residuals.
    """

    long_run_variance: float

    def _content(self) -> Content:
        facts = self._facts("stationary about the terms", "Newey-West lags")
        rows = {"KPSS": self}
        return Content("KPSS test", facts, [tabulate(rows)], edge_notes(rows))


@dataclass(frozen=True, eq=False)
class _AutoregressionTest(_SeriesTest):
    rho: float
    rho_stderr: float
    regression: LeastSquares
    relation: LeastSquares | None
    drift: bool

    def _describe(
        self,
        titles: tuple[str, str],
        lags_label: str,
        statistics: dict[str, TabulatedStatistic | None],
        extra: dict[str, Any],
    ) -> Content:
        rows = {label: test for label, test in statistics.items() if test is not None}
        null = "a unit root" if self.relation is None else "no cointegration"
        facts = self._facts(null, lags_label) | {"rho": self.rho, "Its std. error": self.rho_stderr}
        tables, notes = [tabulate(rows)], edge_notes(rows)
        if self.relation is not None:
            params = self.relation.params
            caption = f"Regression of {self.relation.response}, {self.relation.nobs} observations"
            tables.append(Table.from_columns({"": params.index, "estimate": params}, caption))
        if self.drift:
            notes.append("The p-values are those for regressors that drift.")
        return Content(titles[self.relation is not None], facts | extra, tables, notes)


@dataclass(frozen=True, eq=False)
class DickeyFuller(_AutoregressionTest):
    """The result of `adf` or `engle_granger`. A `stat` far below zero rejects the unit root.

    Attributes:
        stat, pvalue, pvalue_at_edge, critical_values: For the t statistic (rho - 1) / rho_stderr.
        nobs: T, the rows of the test regression.
        trend, lags, lag_choice: The terms, the lagged differences and how they were chosen.
        rho, rho_stderr: The sum of the autoregressive coefficients in levels.
        rho_test: T (rho - 1) / (1 - sum of zeta). None if that sum is 1 or more, when the
            differences are not stationary and the statistic has no meaning.
        f_test: The joint test of rho = 1 and a zero for the last deterministic term: Dickey and
            Fuller's Phi1 or Phi3. None without terms, and for `engle_granger`.
        unit_root_probability: The probability of rho >= 1 under a flat prior: the area of
            Student's t with T degrees of freedom below `stat`. None for `engle_granger`.
        regression: The test regression, in differences: the level's coefficient is rho - 1.
        relation, drift: The cointegrating regression of `engle_granger` (else None), and its
            option.
    """

    rho_test: TabulatedStatistic | None
    f_test: TabulatedStatistic | None
    unit_root_probability: float | None

    def _content(self) -> Content:
        title = "Augmented Dickey-Fuller test" if self.lags else "Dickey-Fuller test"
        probability = self.unit_root_probability
        return self._describe(
            (title, "Engle-Granger test"),
            "Lagged differences",
            {"t": self, "rho": self.rho_test, "F": self.f_test},
            {} if probability is None else {"Flat-prior P(rho >= 1)": probability},
        )


@dataclass(frozen=True, eq=False)
class PhillipsPerron(_AutoregressionTest):
    """The result of `phillips_perron` or `phillips_ouliaris`. A low `stat` rejects the unit root.

    Attributes:
        stat, pvalue, pvalue_at_edge, critical_values: For Z(t).
        nobs: T, the rows of the test regression.
        trend, lags, lag_choice: The terms, the Newey-West lags and how they were chosen.
        rho, rho_stderr: The least-squares autoregressive coefficient.
        rho_test: Z(rho).
        short_run_variance, long_run_variance: gamma0 and lambda^2 of the residuals.
        regression: The test regression, in differences: the level's coefficient is rho - 1.
        relation, drift: The cointegrating regression of `phillips_ouliaris` (else None), and its
            option.
    """

    rho_test: TabulatedStatistic
    short_run_variance: float
    long_run_variance: float

    def _content(self) -> Content:
        return self._describe(
            ("Phillips-Perron test", "Phillips-Ouliaris test"),
            "Newey-West lags",
            {"Z(t)": self, "Z(rho)": self.rho_test},
            {"Long-run variance": self.long_run_variance},
        )
