"""Finding the parameters of a model of one series that its sample, or any, cannot tell apart."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from ssjax.core.parameters import table_of, values_of
from ssjax.core.polynomials import integrated
from ssjax.models.starts.regression import dependent_columns, differences, may_depend
from ssjax.models.starts.spectra import SpectralForm, Term, grid, term_columns

_verdicts: dict[Any, str | None] = {}


def spectral_problems(
    model: Any,
    form: SpectralForm,
    y: Float[np.ndarray, "batch time 1"],
    exog: Float[np.ndarray, "batch time r"],
    owners: Sequence[str] | None = None,
) -> dict[int, str]:
    """Why some series of a block cannot be fitted. `owners` names the part of each parameter."""
    table = table_of(model)
    labels = [
        repr(name) if owners is None else f"{name!r} of the part {owners[at]!r}"
        for at, name in enumerate(table.names)
    ]
    values = np.array(values_of(model))
    for rank, lags in enumerate(form.denominators):
        rates = np.eye(1, len(lags))[0] * 0.7 * (-0.8) ** rank
        values[list(lags)] = np.where(table.fixed[list(lags)], values[list(lags)], rates)
    values = values[table.source]
    terms = form.terms(exog[0], values)
    # The verdict on the spectrum does not depend on the data, so it is kept for the next fit.
    key = (jax.tree.structure(model), values_of(model)[table.fixed].tobytes(), *labels)
    if key not in _verdicts:
        if len(_verdicts) > 1024:
            _verdicts.clear()
        _verdicts[key] = _spectral_problem(model, form, terms, labels)
    if problem := _verdicts[key]:
        return dict.fromkeys(range(len(y)), problem)
    if not any(term.position is not None for term in terms):
        return {}
    seen = ~np.isnan(y[..., 0])
    reasons = {
        at: _regression_problem(model, form, seen[at], form.terms(exog[at], values), labels)
        for at in _suspects(seen, term_columns(form, exog, values), form.difference)
    }
    return {at: problem for at, problem in reasons.items() if problem}


def _suspects(
    seen: Bool[np.ndarray, "batch time"],
    levels: Float[np.ndarray, "batch time k"],
    difference: Sequence[float],
    has_mean: bool = False,
) -> list[int]:
    """The series whose regressors the complete differences do not show to be independent."""
    complete = ~np.isnan(differences(difference, np.where(seen, 0.0, np.nan)))
    design, size = (
        differences(difference, levels),
        np.sqrt(np.einsum("bt,btk,btk->bk", seen, levels, levels)),
    )
    if has_mean:
        design = np.concatenate([np.ones((*design.shape[:2], 1)), design], axis=2)
        size = np.column_stack([np.sqrt(complete.sum(axis=1)), size])
    design = design * complete[..., None]
    rows = np.flatnonzero(may_depend(design, size))
    return rows[dependent_columns(design[rows], size[rows], 1e-8).any(axis=1)].tolist()


def _dependence(design: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
    """The columns that depend on earlier ones, and all the columns at unit length."""
    sizes = np.linalg.norm(design, axis=0)
    return dependent_columns(design, sizes, share), design / np.where(sizes > 0, sizes, 1.0)


def _partners(unit: np.ndarray, dependent: np.ndarray, column: int) -> np.ndarray:
    """The earlier columns that a dependent one is made of."""
    earlier = np.flatnonzero(~dependent[:column])
    weights = np.linalg.lstsq(unit[:, earlier], unit[:, column])[0]
    return earlier[np.abs(weights) > 1e-5]


def _spectral_problem(
    model: Any, form: SpectralForm, terms: list[Term], labels: list[str]
) -> str | None:
    """The rank of the spectrum's derivatives at values with no coincidences among them."""
    table, z = table_of(model), grid(max(512, 4 * len(form.difference)))
    variances = np.array([entry.is_variance for entry in table.entries], bool)
    if not (variances & ~(table.fixed & (values_of(model) == 0))).any():
        return f"{model.title()} has no noise, so it has no likelihood. Add Irregular()."
    linear = {term.position for term in terms}.union(*form.denominators)
    free = [at for at in table.free.tolist() if at not in linear]
    if not free:
        return None
    draws = np.random.default_rng(0).uniform(0.2, 0.8, len(table.names))
    bounded = np.isfinite(table.lower) & ~variances
    width = np.minimum(np.where(bounded, table.upper - table.lower, 1.0), 8.0)
    lags = draws * (-1.0) ** np.arange(len(draws)) * 0.7
    values = np.where(variances, draws, np.where(bounded, table.lower + draws * width, lags))
    # A fixed variance counts only as zero or not, so that the units cannot matter.
    own = np.where(variances, draws * (values_of(model) > 0), values_of(model))
    values = np.where(table.fixed, own, values[table.source])

    def slope(at: int) -> np.ndarray:
        if variances[at]:
            return form.spectrum(np.where(variances, table.source == at, values), z)
        nudge = 1e-4 * (table.source == at)
        near, far = (
            form.spectrum(values + k * nudge, z) - form.spectrum(values - k * nudge, z)
            for k in (1, 2)
        )
        # A five-point difference, whose error stays below the tolerance on the rank.
        return 8 * near - far

    level = form.spectrum(values, z)
    slopes = (
        np.column_stack([slope(at) for at in free]) / (level + 1e-6 * np.median(level))[:, None]
    )
    dependent, unit = _dependence(slopes, 1e-9)
    if not dependent.any():
        return None
    column = int(dependent.argmax())
    others = [labels[free[at]] for at in _partners(unit, dependent, column)]
    cause = f"cannot be told apart from {' and '.join(others)}" if others else "has no effect"
    return f"The model is not identified: {labels[free[column]]} {cause}. Fix it, or drop a part."


def _regression_problem(
    model: Any, form: SpectralForm, seen: np.ndarray, terms: list[Term], labels: list[str]
) -> str | None:
    """The first coefficient whose regressor adds nothing to the diffuse states and earlier ones."""
    table = table_of(model)
    unknown = [term.column for term in terms if term.position is None]
    columns: dict[int, np.ndarray] = {}
    for term in terms:
        if term.position is not None and (term.varying or not table.fixed[term.position]):
            leader = term.position if term.varying else table.source[term.position]
            columns[leader] = columns.get(leader, 0.0) + term.column
    if not columns or not seen.any():
        return None
    design = np.column_stack([*unknown, *columns.values()])
    # The differences lose what lies beside a gap, so a suspect is examined in levels.
    starts = integrated(form.difference, np.eye(len(seen), len(form.difference) - 1))
    dependent, unit = _dependence(np.column_stack([starts, design])[seen], 1e-11)
    first, names = len(dependent) - len(columns), [labels[at] for at in columns]
    if not dependent[first:].any():
        return None
    column = first + int(dependent[first:].argmax())
    others = [
        names[at - first] if at >= first else "the unknown start of a level, trend or seasonal"
        for at in _partners(unit, dependent, column)
    ]
    cause = f"is collinear with {' and '.join(dict.fromkeys(others))}"
    cause = cause if others else "is zero wherever y is observed"
    return (
        f"The model is not identified: the regressor for {names[column - first]} {cause}. Drop "
        "that column, or for a mean give mean=False."
    )


def collinear_regressors(
    seen: Bool[np.ndarray, "batch time"],
    exog: Float[np.ndarray, "batch time r"],
    names: Sequence[str],
    difference: Sequence[float],
    has_mean: bool,
    mean_label: str = "the mean",
) -> dict[int, str]:
    """The series in which some coefficient cannot be estimated, and why.

    A quick screen on the complete differences picks out suspects. Those are then examined in
    levels, which uses every value even when there are gaps.
    """
    if not names:
        return {}
    reasons = {
        at: _explain(seen[at], exog[at], names, difference, has_mean, mean_label)
        for at in _suspects(seen, exog, difference, has_mean)
    }
    return {at: reason for at, reason in reasons.items() if reason}


def _explain(
    seen: np.ndarray,
    exog: np.ndarray,
    names: Sequence[str],
    difference: Sequence[float],
    has_mean: bool,
    mean_label: str,
) -> str | None:
    degree = len(difference) - 1
    sources = np.concatenate(
        [np.eye(len(seen), degree), np.ones((len(seen), int(has_mean)))], axis=1
    )
    design = np.concatenate([integrated(difference, sources), exog], axis=1)[seen]

    def depends(columns: Sequence[int]) -> np.ndarray:
        chosen = design[:, columns]
        return dependent_columns(chosen, np.linalg.norm(chosen, axis=0), 1e-11)

    first = sources.shape[1]
    faulty = np.flatnonzero(depends(range(design.shape[1]))[first:])
    if not len(faulty):
        return None
    column = first + faulty[0]
    if not design[:, column].any():
        cause = "is zero wherever y is observed"
    elif depends([*range(degree), column])[-1]:
        cause = "vanishes on differencing"
    elif depends([*range(first), column])[-1]:
        cause = f"is collinear with {mean_label}" + (" after differencing" if degree else "")
    else:
        earlier = [mean_label] if has_mean else []
        earlier += map(repr, names[: faulty[0]])
        cause = f"is collinear with {', '.join(earlier)}"
    return f"The regressor {names[faulty[0]]!r} {cause}, so it has no estimate. Drop that column."
