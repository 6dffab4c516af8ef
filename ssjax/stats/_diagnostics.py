"""All the checks on a fitted model's standardised one-step errors, in one result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from ssjax.core.errors import InputError
from ssjax.core.limits import block_size, check_numbers
from ssjax.report import Content, Report, Table
from ssjax.series.types import Data
from ssjax.stats._input import as_count, as_matrix, index_of, require_length
from ssjax.stats._input_correlation import InputCorrelation, input_correlations, prewhitened
from ssjax.stats._moments import Moments, chi2_pvalue, gap_notes, normal_quantile, signs
from ssjax.stats._multivariate import sign_table
from ssjax.stats._residual_tests import (
    ArchLM,
    Heteroscedasticity,
    JarqueBera,
    LjungBox,
    arch_regressions,
    jarque_bera,
    portmanteau,
    portmanteau_lags,
    variance_ratio,
)

if TYPE_CHECKING:
    from ssjax.figures.types import Drawn, Selection, Where

_NEGLIGIBLE = 1e-7


@dataclass(frozen=True, eq=False)
class Diagnostics(Report):
    """Checks that standardised one-step errors are independent and normal with one variance.

    For one series, `acf` and `acf_stderr` are indexed by the lag, from 0, and `acf_correlation`
    is the correlation matrix of the estimates at lags 1 to L. For several, `acf[k, i, j]` is the
    correlation of series i with series j k periods earlier, `acf_correlation` has one matrix a
    series, the four tests are joint tests, and `by_series` has the checks on each series alone.
    `adjusted` says whether the standard errors allow for estimation. `arch_lm` is None if the
    gaps leave no lag to test. `inputs` has the residuals' correlations with each input, by its
    name; for several series they are in `by_series`. `index` has the dates of the rows, if any.
    """

    residuals: Float[np.ndarray, "time *series"]
    names: tuple[str, ...]
    lags: Int[np.ndarray, " lag"]
    acf: Float[np.ndarray, "lag *pair"]
    acf_stderr: Float[np.ndarray, "lag *pair"]
    acf_correlation: Float[np.ndarray, "*series lag-1 lag-1"]
    adjusted: bool
    ljung_box: LjungBox
    normality: JarqueBera
    heteroscedasticity: Heteroscedasticity
    arch_lm: ArchLM | None
    by_series: dict[str, "Diagnostics"]
    nobs: int
    inputs: dict[str, InputCorrelation] = field(default_factory=dict)
    index: pd.Index | None = None

    def band(self, level: float = 0.95) -> Float[np.ndarray, "lag *pair"]:
        """The half-width of the band around zero outside which `acf` is significant."""
        return normal_quantile(level) * self.acf_stderr

    def plot(
        self, ax: "Where" = None, *, level: float = 0.95, series: "Selection" = None
    ) -> "Drawn":
        """Draw the residuals and three checks on them; see `ssjax.plot.diagnostics`."""
        from ssjax.figures.samples import residual_checks

        return residual_checks(self, level, series, ax)

    def _tests(self, caption: str = "") -> Table:
        tests: dict[str, LjungBox | JarqueBera | Heteroscedasticity] = {
            f"Ljung-Box Q({self.ljung_box.lags})": self.ljung_box,
            "Normality (Jarque-Bera)": self.normality,
            f"Heteroscedasticity H({self.heteroscedasticity.df})": self.heteroscedasticity,
        }
        rows = [[name, test.stat, test.df, test.pvalue] for name, test in tests.items()]
        if arch := self.arch_lm:
            rows.append([f"ARCH LM({arch.lags})", arch.stat, arch.df, arch.pvalue])
        for name, each in self.inputs.items():
            rows.append([f"Correlation with {name}", each.stat, each.df, each.pvalue])
        return Table(["test", "statistic", "df", "p-value"], rows, caption)

    def _content(self) -> Content:
        facts: dict[str, object] = {
            "Observations": self.nobs,
            "Missing or diffuse values": int(np.isnan(self.residuals).sum()),
            "Standard errors": "allow for estimation" if self.adjusted else "of white noise",
        }
        symbols = signs(self.acf, self.band())
        if self.by_series:
            tables = [self._tests("All series")]
            tables += [each._tests(name) for name, each in self.by_series.items()]
            tables.append(sign_table(symbols, self.names))
        else:
            facts["Skewness"] = self.normality.skewness
            facts["Excess kurtosis"] = self.normality.excess_kurtosis
            columns = {"lag": self.lags, "acf": self.acf, "stderr": self.acf_stderr, "5%": symbols}
            correlogram = Table.from_columns({name: each[1:] for name, each in columns.items()})
            tables = [self._tests(), correlogram]
        return Content("Residual diagnostics", facts, tables, gap_notes(self.acf))


def diagnose(
    residuals: Data,
    *,
    lags: int | None = None,
    n_estimated: int = 0,
    period: int = 1,
    jacobian: Float[np.ndarray, "time series parameter"] | None = None,
    names: Sequence[str] | None = None,
    inputs: Mapping[str, Float[np.ndarray, " time"]] | None = None,
) -> Diagnostics:
    """Check standardised one-step errors, which are NaN where missing or diffuse.

    `n_estimated` is subtracted from the Ljung-Box degrees of freedom. `jacobian` is the derivative
    of the errors in the estimated parameters. Estimation makes the errors orthogonal to it, so the
    variance of an autocorrelation is (1 - R^2) / n, where R^2 is from regressing the lagged error
    on the Jacobian. For ARMA models that is the result of Box and Pierce (1970), McLeod (1978) and
    Li and McLeod (1981). Columns that only shift or rescale the errors have no effect.
    """
    values, own_names = as_matrix(residuals, "residuals", missing="keep")
    labels = own_names if names is None else tuple(map(str, names))
    width = values.shape[1]
    if len(labels) != width or len(set(labels)) != width:
        raise InputError(f"The names are {labels} for {width} series. Give each its own name.")
    n_estimated, period = as_count(n_estimated, "n_estimated"), as_count(period, "period", 1)
    fewest = int((~np.isnan(values)).sum(axis=0).min())
    require_length(fewest, 4, "A check of the residuals")
    lags = portmanteau_lags(lags, values, n_estimated, period)
    check_numbers((width + 4) * lags**2, "The correlations between lags", "Ask for fewer lags.")
    arch_lags = max(1, min(max(4, min(period, 12)), fewest // 5))
    moments = Moments.of(values, labels, lags)
    joint = portmanteau(moments, n_estimated)

    matrix = moments.contemporaneous()
    basis = _estimated_directions(jacobian, moments, matrix)
    explained, correlation = _explained_by_estimation(basis, moments)
    stderr = np.sqrt((1 - explained) / moments.divisors)
    stderr[0][np.diag_indices(width)] = 0.0

    white_inputs = prewhitened(inputs or {}, len(values))
    slopes = np.zeros((*values.shape, 0)) if jacobian is None else jacobian
    slopes, alone = np.reshape(slopes, (*values.shape, np.size(slopes) // values.size)), {}
    for i, name in enumerate(labels):
        column = values[:, i]
        own = Moments.of(column[:, None], [name], lags)
        # The parameters' degrees of freedom are shared among the m^2 correlograms.
        share = n_estimated / width**2 if jacobian is None else explained[:, i, i].sum()
        available = int(np.isfinite(own.pairs[1:]).sum())
        share = max(min(round(share), available - 1), 0)
        alone[name] = Diagnostics(
            residuals=column,
            names=(name,),
            lags=np.arange(lags + 1),
            acf=moments.correlations[:, i, i],
            acf_stderr=stderr[:, i, i],
            acf_correlation=correlation[i],
            adjusted=jacobian is not None,
            ljung_box=joint if width == 1 else portmanteau(own, share),
            normality=jarque_bera(column),
            heteroscedasticity=variance_ratio([column[moments.seen[:, i]]]),
            arch_lm=arch_regressions([column], arch_lags, 0),
            by_series={},
            nobs=own.nobs,
            index=index_of(residuals),
            inputs=input_correlations(column, white_inputs, lags, slopes[:, i]),
        )
    if width == 1:
        return alone[labels[0]]

    white = _mix(np.nan_to_num(values / moments.scale)[..., None], moments.seen, matrix, -1)[..., 0]
    columns = list(np.where(moments.seen, white, np.nan).T)
    return replace(
        alone[labels[0]],
        residuals=values,
        names=labels,
        acf=moments.correlations,
        acf_stderr=stderr,
        acf_correlation=correlation,
        ljung_box=joint,
        normality=_joint_normality([jarque_bera(column) for column in columns], moments.nobs),
        heteroscedasticity=variance_ratio([column[~np.isnan(column)] for column in columns]),
        arch_lm=arch_regressions(columns, arch_lags, 0),
        by_series=alone,
        inputs={},
        nobs=moments.nobs,
    )


def _joint_normality(tests: list[JarqueBera], nobs: int) -> JarqueBera:
    """The sum over uncorrelated series, with their mean skewness and kurtosis."""
    stat, df = sum(test.stat for test in tests), 2 * len(tests)
    skewness, kurtosis = np.mean([(test.skewness, test.excess_kurtosis) for test in tests], axis=0)
    return JarqueBera(
        stat, float(chi2_pvalue(stat, df)), df, float(skewness), float(kurtosis), nobs
    )


def _mix(
    values: Float[np.ndarray, "time series column"],
    seen: Bool[np.ndarray, "time series"],
    matrix: Float[np.ndarray, "series series"],
    power: int,
) -> Float[np.ndarray, "time series column"]:
    """Apply the Cholesky factor of each row's observed correlations (1) or its inverse (-1)."""
    mixed = np.zeros_like(values)
    patterns, which = np.unique(seen, axis=0, return_inverse=True)
    for i, pattern in enumerate(patterns):
        if pattern.any():
            factor = np.linalg.cholesky(matrix[np.ix_(pattern, pattern)])
            block = np.ix_(which.ravel() == i, pattern)
            mixed[block] = np.linalg.matrix_power(factor, power) @ values[block]
    return mixed


def _estimated_directions(
    jacobian: np.ndarray | None, moments: Moments, matrix: Float[np.ndarray, "series series"]
) -> Float[np.ndarray, "time series rank"]:
    """A basis of the changes that the parameters can make to the errors' dynamics.

    It is orthonormal once the series are decorrelated.
    """
    time, width = moments.z.shape
    slopes = np.zeros((time, width, 0)) if jacobian is None else np.asarray(jacobian, dtype=float)
    if slopes.ndim == 2 and width == 1:
        slopes = slopes[:, None, :]
    if slopes.ndim != 3 or slopes.shape[:2] != (time, width):
        raise InputError(f"jacobian has shape {slopes.shape}. Give ({time}, {width}, parameters).")
    if not np.isfinite(slopes[moments.seen]).all():
        raise InputError(
            "jacobian is not finite at an observed residual. Check the estimates, or leave it out."
        )
    slopes = np.where(moments.seen[..., None], slopes, 0.0) / moments.scale[:, None]
    sizes = np.abs(slopes).max(axis=(0, 1))
    if not sizes.any():
        return slopes[..., :0]
    slopes = _mix(slopes[..., sizes > 0] / sizes[sizes > 0], moments.seen, matrix, -1)
    slopes /= np.sqrt((slopes**2).sum(axis=(0, 1)))
    # Correlations are free of the errors' means and covariance, so those directions drop out.
    static = np.column_stack([np.ones(time), moments.z])
    for i, rows in enumerate(moments.seen.T):
        slopes[rows, i] -= static[rows] @ np.linalg.lstsq(static[rows], slopes[rows, i])[0]
    vectors, lengths, _ = np.linalg.svd(slopes.reshape(time * width, -1), full_matrices=False)
    basis = vectors.reshape(time, width, -1)[..., lengths > _NEGLIGIBLE]
    return _mix(basis, moments.seen, matrix, 1)


def _explained_by_estimation(
    basis: Float[np.ndarray, "time series rank"], moments: Moments
) -> tuple[Float[np.ndarray, "lag series series"], Float[np.ndarray, "series lag-1 lag-1"]]:
    """The share of each correlation's variance that estimation removes, and how the
    autocorrelations of each series then correlate across lags."""
    lags, width = len(moments.sums) - 1, moments.z.shape[1]
    explained = np.zeros(moments.sums.shape)
    correlation = np.tile(np.eye(lags), (width, 1, 1))
    if basis.shape[-1] == 0:
        return explained, correlation
    for j, column in enumerate(moments.z.T):
        past = sliding_window_view(np.r_[np.zeros(lags), column[:-1]], lags)[:, ::-1]
        for i, rows in enumerate(moments.seen.T):
            total, fitted = np.zeros(lags), np.zeros((lags, basis.shape[-1]))
            gram, dates = np.zeros((lags, lags) if i == j else 0), np.flatnonzero(rows)
            size = block_size(len(dates), 4 * lags, 0)
            for block in np.split(dates, range(size, len(dates), size)):
                regressand = past[block]
                total += np.einsum("tk,tk->k", regressand, regressand)
                fitted += regressand.T @ basis[block, i]
                if i == j:
                    gram += regressand.T @ regressand
            shares = (fitted**2).sum(axis=1) / np.where(total > 0, total, np.inf)
            explained[1:, i, j] = np.minimum(shares, 1.0)
            if i == j:
                cov = gram - fitted @ fitted.T
                spread = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), np.inf))
                correlation[i] = np.clip(cov / np.outer(spread, spread), -1, 1)
                np.fill_diagonal(correlation[i], 1.0)
    return explained, correlation
