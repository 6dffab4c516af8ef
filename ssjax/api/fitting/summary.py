"""The printed accounts of fits."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ssjax.api.fitting.record import Record
from ssjax.core.parameters import ParameterTable
from ssjax.core.status import Status
from ssjax.report import Table

OBJECTIVES = {
    "exact": "maximum likelihood",
    "css": "conditional sum of squares",
    "least_squares": "sum of squares, with backforecasts",
    "marginal": "marginal likelihood",
    "two_step": "two steps, with the correlations targeted",
    "composite": "two steps, with the composite likelihood of all pairs",
}
# Past this many parameters, a table of their correlations is too large to read.
_MOST_CORRELATED = 40
_KINDS = {
    "hessian": "inverse Hessian",
    "expected": "expected information",
    "opg": "outer product of the scores",
    "sandwich": "sandwich (robust)",
    "expected_sandwich": "sandwich of the expected information",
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


def search_facts(record: Record, kind: str) -> dict[str, str]:
    """How the search of a single fit went, and the `kind` of its standard errors."""
    outcome, status = record.outcome, Status(int(record.outcome.status))
    method = _METHODS.get(record.method, record.method)
    starts = f", best of {record.starts} starts" if record.starts > 1 else ""
    return {
        "Optimiser": f"{method}, {outcome.iterations} iterations, "
        f"{outcome.evaluations} evaluations{starts}",
        "Converged": f"{'yes' if status == Status.CONVERGED else 'NO'}: {status.explanation}",
        "Scaled gradient": f"{outcome.scaled_gradient:.1e} (tolerance {record.tolerance:g})",
        "Standard errors": _KINDS[kind],
    }


def estimate_cells(value: float, stderr: float, is_held: bool) -> list[str]:
    """An estimate, its standard error or the reason why it has none, and its t-ratio."""
    if stderr > 0:
        return [f"{value:.6g}", f"{stderr:.6g}", f"{value / stderr:.3f}"]
    return [f"{value:.6g}", "boundary" if is_held else "none", ""]


def estimates_table(
    table: ParameterTable, record: Record, stderr: np.ndarray, gradient: pd.Series
) -> Table:
    values, held, rows = np.asarray(record.outcome.values), record.outcome.on_boundary, []
    slopes = dict(zip(table.free.tolist(), gradient.tolist(), strict=True))
    for at, entry in enumerate(table.entries):
        if at in slopes:
            cells = estimate_cells(values[at], stderr[at], bool(held[at]))
            rows.append([entry.name, *cells, f"{slopes[at]:.1e}"])
        else:
            reason = "fixed" if entry.fixed else f"= {table.names[table.source[at]]}"
            rows.append([entry.name, f"{values[at]:.6g}", reason, "", ""])
    return Table(["parameter", "estimate", "std. error", "t-ratio", "gradient"], rows)


def correlation_table(names: list[str], cov: np.ndarray) -> tuple[Table, str]:
    """The lower triangle for the parameters that have a variance, and its condition number."""
    kept = np.flatnonzero(np.diag(cov) > 0)
    if len(kept) > _MOST_CORRELATED:
        return Table([], []), f"not computed for more than {_MOST_CORRELATED} parameters"
    scale = np.sqrt(np.diag(cov)[kept])
    matrix = cov[np.ix_(kept, kept)] / scale[:, None] / scale
    rows = [
        [names[at], *(f"{value:.2f}" if j <= i else "" for j, value in enumerate(matrix[i]))]
        for i, at in enumerate(kept)
    ]
    condition = f"{np.linalg.cond(matrix):.4g} (of the correlation matrix)" if len(kept) else "none"
    header = ["", *(names[at] for at in kept)]
    return Table(header, rows, "Correlation matrix of the estimates"), condition
