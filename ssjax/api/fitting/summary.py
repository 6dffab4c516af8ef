"""The printed accounts of fits."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ssjax.core.parameters import values_of
from ssjax.models.queries import notes_of
from ssjax.report import Content, Summary, Table
from ssjax.series.calendars.dates import show

_OBJECTIVES = {
    "exact": "maximum likelihood",
    "css": "conditional sum of squares",
    "marginal": "marginal likelihood",
}
_KINDS = {
    "hessian": "inverse Hessian",
    "expected": "expected information",
    "opg": "outer product of the scores",
    "sandwich": "sandwich (robust)",
}
_METHODS = {"bfgs": "BFGS", "newton": "Newton"}


def singularity_note(names: Sequence[str]) -> str | None:
    """What to say of the parameters that the information matrix does not determine."""
    if not names:
        return None
    return (
        f"The information matrix is singular or not positive definite in {', '.join(names)}, "
        "so these have no standard errors. They may not be identified: fix one, or drop a term."
    )


def spread_table(estimates: Mapping[str, np.ndarray]) -> Table:
    """The quartiles of each parameter's estimates over many series."""
    rows = [
        [name, *(f"{value:.6g}" for value in np.quantile(values, [0, 0.25, 0.5, 0.75, 1]))]
        for name, values in estimates.items()
    ]
    header = ["parameter", "least", "25%", "median", "75%", "greatest"]
    return Table(header, rows, "Across the series")


def summarise(fit: Any, kind: str) -> Summary:
    """The summary of a `Fit`, with standard errors of this kind."""
    record, index, outcome = fit._record, fit._data.timeline.index, fit._record.outcome
    cov = fit._uncertainty(kind).cov
    correlation, condition = _correlation(fit._free_names, cov)
    missing = int(np.isnan(fit._data.y).sum())
    starts = f", best of {record.starts} starts" if record.starts > 1 else ""
    facts = {
        "Series": ", ".join(fit._data.series_names or ()) or None,
        "Sample": f"{show(index[0])} to {show(index[-1])}, {len(index)} rows"
        + f", {missing} missing" * bool(missing),
        "Observations": f"{fit.nobs} in the likelihood",
        "Objective": _OBJECTIVES[record.objective],
        "Log-likelihood": fit.loglike,
        "AIC": fit.aic,
        "BIC": fit.bic,
        "Optimiser": f"{_METHODS.get(record.method, record.method)}, {fit.iterations} iterations, "
        f"{outcome.evaluations} evaluations{starts}",
        "Converged": f"{'yes' if fit.converged else 'NO'}: {fit.message}",
        "Scaled gradient": f"{outcome.scaled_gradient:.1e} (tolerance {record.tolerance:g})",
        "Standard errors": _KINDS[kind],
        "Condition number": condition,
    }
    notes = [
        f"{name} is on the boundary of its range, and is held there for the standard errors."
        for name in fit.on_boundary.index[fit.on_boundary]
    ]
    if (rows := record.estimated_rows) is not None:
        notes.append(
            f"The estimates, their standard errors and the gradient come from the {rows} rows up "
            f"to {show(index[rows - 1])}. The later rows were added by update, with no refit."
        )
    notes += [*filter(None, [fit._singularity(kind)]), *notes_of(fit.model)]
    tables = [_estimates(fit, cov), *([correlation] if len(correlation.rows) > 1 else [])]
    facts = {label: value for label, value in facts.items() if value is not None}
    return Summary(Content(fit.model.title(), facts, tables, notes))


def _estimates(fit: Any, cov: np.ndarray) -> Table:
    table, gradient = fit._table, fit.gradient
    rows = []
    for at, (entry, value, stderr) in enumerate(
        zip(table.entries, values_of(fit.model), fit._stderr_from(cov), strict=True)
    ):
        if at not in table.free:
            cells = ["fixed" if entry.fixed else f"= {table.names[table.source[at]]}", "", ""]
        elif stderr > 0:
            cells = [f"{stderr:.6g}", f"{value / stderr:.3f}", f"{gradient[entry.name]:.1e}"]
        else:
            reason = "boundary" if fit._record.outcome.on_boundary[at] else "none"
            cells = [reason, "", f"{gradient[entry.name]:.1e}"]
        rows.append([entry.name, f"{value:.6g}", *cells])
    return Table(["parameter", "estimate", "std. error", "t-ratio", "gradient"], rows)


def _correlation(names: list[str], cov: np.ndarray) -> tuple[Table, str]:
    """The lower triangle for the parameters that have a variance, and its condition number."""
    kept = np.flatnonzero(np.diag(cov) > 0)
    scale = np.sqrt(np.diag(cov)[kept])
    matrix = cov[np.ix_(kept, kept)] / scale[:, None] / scale
    rows = [
        [names[at], *(f"{value:.2f}" if j <= i else "" for j, value in enumerate(matrix[i]))]
        for i, at in enumerate(kept)
    ]
    condition = f"{np.linalg.cond(matrix):.4g} (of the correlation matrix)" if len(kept) else "none"
    return Table(
        ["", *(names[at] for at in kept)], rows, "Correlation matrix of the estimates"
    ), condition
