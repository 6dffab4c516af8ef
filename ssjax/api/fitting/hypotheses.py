"""Likelihood-ratio and Wald tests on fitted models."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ssjax.api.fitting.comparison import obstacle
from ssjax.api.fitting.result import Fit, record_of
from ssjax.core.arguments import is_mapping
from ssjax.core.errors import InputError, warn
from ssjax.core.parameters import ParameterTable, table_of
from ssjax.core.precision import as_leaf
from ssjax.estimation.options import IN_TWO_STEPS
from ssjax.report import Content, Report
from ssjax.series.types import Values

if TYPE_CHECKING:
    from ssjax.stats import WaldTest

Restrictions: TypeAlias = str | Mapping[str, float] | Sequence[str | Mapping[str, float]] | Values
"""Names, values by name, rows of weights by name, or a matrix; see `wald_test`."""

# Twice the log-likelihood that two converged searches for one optimum can differ by.
_SLACK = 1e-5


@dataclass(frozen=True, eq=False)
class LikelihoodRatioTest(Report):
    """The result of `lr_test`. `stat` is chi-square with `df` degrees of freedom under the null."""

    stat: float
    pvalue: float
    df: int
    nobs: int
    _facts: Mapping[str, str]
    _notes: tuple[str, ...]

    def _content(self) -> Content:
        facts = {
            **self._facts,
            "Observations": self.nobs,
            "Distribution": f"chi-square({self.df})",
            "Statistic": self.stat,
            "P-value": self.pvalue,
        }
        return Content("Likelihood-ratio test", facts, notes=self._notes)


def _as_fit(fit: Any, name: str) -> Fit:
    if not isinstance(fit, Fit):
        raise InputError(f"{name} is of type {type(fit).__name__}. Pass the result of fit.")
    if not np.isfinite(fit.loglike):
        raise InputError(f"{name} fits the data exactly, so its likelihood has no maximum to test.")
    if not fit.converged:
        warn(f"{name} did not converge, so the test may be wrong: {fit.message}.")
    return fit


def lr_test(restricted: Fit, full: Fit, *, df: int | None = None) -> LikelihoodRatioTest:
    r"""Test a model against one that contains it: $2(\ell_{full} - \ell_{restricted}) \sim \chi^2$.

    Both must be scored on the same observations, so they need the same differencing. That one is
    a special case of the other is for the caller to know. The distribution does not hold if the
    null puts a parameter on a boundary, as a zero variance does, or leaves one unidentified.

    Args:
        df: the number of restrictions, by default the difference in the number of parameters.

    >>> import ssjax as sj
    >>> y, model = [1.0, 2.0, 6.0], sj.SARIMA((0, 0, 0))
    >>> test = sj.lr_test(sj.fit(model.fix({"mean": 0.0}), y), sj.fit(model, y))
    >>> round(test.stat, 4), test.df  # 3 log(41 / 14)
    (3.2235, 1)
    """
    from scipy.special import chdtrc

    from ssjax.stats._input import as_count

    restricted, full = _as_fit(restricted, "restricted"), _as_fit(full, "full")
    if reason := obstacle(restricted, full):
        raise InputError(reason)
    if record_of(full).objective in IN_TWO_STEPS:
        raise InputError(
            "Estimates made in two steps do not maximise the likelihood, so its ratio is not "
            "chi-squared. Use wald_test, or fit with objective='exact'."
        )
    if df is None and full.n_params <= restricted.n_params:
        raise InputError(
            f"restricted has {restricted.n_params} free parameters and full has {full.n_params}. "
            "Pass the smaller model first; for models that are not nested, use compare."
        )
    df = full.n_params - restricted.n_params if df is None else as_count(df, "df", 1)
    stat = 2 * (full.loglike - restricted.loglike)
    if stat < -_SLACK:
        raise InputError(
            f"The restricted log-likelihood, {restricted.loglike:.6f}, is above the full one, "
            f"{full.loglike:.6f}. Either the models are not nested, or full stopped at a local "
            "optimum: fit it again with start= at the restricted estimates."
        )
    null, table, smaller = restricted.model.params, table_of(full.model), table_of(restricted.model)
    estimated = {smaller.names[at] for at in smaller.free}
    notes = tuple(
        f"The null puts {entry.name} on the boundary, where the chi-square p-value is too large."
        for entry in (table.entries[at] for at in table.free)
        if entry.name not in estimated and null.get(entry.name, 0.0) in (entry.lower, entry.upper)
    )
    facts = {
        label: f"{fit.model.title()}, {fit.n_params} parameters, log-likelihood {fit.loglike:.4f}"
        for label, fit in (("Restricted", restricted), ("Full", full))
    }
    stat = max(stat, 0.0)
    return LikelihoodRatioTest(stat, float(chdtrc(df, stat)), df, full.nobs, facts, notes)


def wald_test(
    fit: Fit,
    restrictions: Restrictions,
    values: float | Values | None = None,
    *,
    covariance: str | None = None,
) -> "WaldTest":
    r"""Test $R b = r$ by $(Rb - r)' (R V R')^{-1} (Rb - r) \sim \chi^2$, at the estimates $b$.

    Args:
        restrictions: a name or a list of names, each zero under the null; a mapping from names to
            their values under it; a list of mappings from names to weights, each a row of $R$; or
            $R$ itself, with a column for each of `fit.params`.
        values: $r$, by default zeros.
        covariance: the kind of $V$; see `Fit.covariance`.

    >>> import ssjax as sj
    >>> fit = sj.fit(sj.SARIMA((0, 0, 0)), [1.0, 2.0, 6.0])
    >>> round(sj.wald_test(fit, {"mean": 1.0}).stat, 4)  # 4 / (14 / 9)
    2.5714
    """
    from ssjax.stats import wald

    table = table_of(_as_fit(fit, "fit").model)
    if is_mapping(restrictions) and np.ndim(restrictions) < 2:  # type: ignore[arg-type]
        if values is not None:
            raise InputError("restrictions is a mapping, which holds the values. Leave values out.")
        null = dict(restrictions)  # type: ignore[arg-type]
        restrictions, values = list(null), list(null.values())
    matrix = _matrix(table, [restrictions] if isinstance(restrictions, str) else restrictions)
    # Tied parameters share a row and a column, and fixed ones have no variance.
    among_free = table.source[:, None] == table.free
    cov = np.pad(fit.covariance(covariance).to_numpy(), (0, 1))
    at = np.where(among_free.any(axis=1), among_free.argmax(axis=1), -1)
    for row in matrix:
        if row.any() and not row[at >= 0].any():
            names = ", ".join(np.array(table.names)[row != 0])
            raise InputError(f"{names} is fixed, so it cannot be tested. Free it and fit again.")
    return wald(fit.params, cov[np.ix_(at, at)], matrix, values)


def _matrix(table: ParameterTable, restrictions: Any) -> np.ndarray:
    if hasattr(restrictions, "columns"):
        restrictions = restrictions.to_dict("records")
    if not (isinstance(restrictions, Sequence) or hasattr(restrictions, "__array__")):
        raise InputError(f"restrictions is {restrictions!r}. Give names, a mapping or a matrix.")
    if not len(rows := list(restrictions)):
        raise InputError("restrictions is empty. Name a parameter to test.")
    if all(isinstance(row, str | Mapping) for row in rows):
        matrix = np.zeros((len(rows), len(table.names)))
        for line, row in zip(matrix, rows, strict=True):
            weights = {row: 1.0} if isinstance(row, str) else row
            line[table.positions(weights)] = as_leaf(list(weights.values()), "The weights")
        return matrix
    matrix = np.atleast_2d(as_leaf(restrictions, "restrictions"))
    if matrix.shape[1:] != (len(table.names),):
        raise InputError(
            f"restrictions has shape {matrix.shape}. Give a column for each of {list(table.names)}."
        )
    return matrix
