"""Engle's (2002) two steps: each series' own variance, and then the correlations.

The first step is Gaussian quasi-likelihood, whatever the errors' law. The long-run correlation is
targeted: it is that of the standardised errors. So the second step has at most four parameters. It
maximises the likelihood or, for very many series, the composite likelihood of all pairs (Pakel,
Shephard, Sheppard and Engle 2021).
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ssjax.core.errors import InputError
from ssjax.core.limits import check_size
from ssjax.core.node import once_a_node
from ssjax.core.parameters import table_of, values_of, with_values
from ssjax.core.status import Status
from ssjax.estimation.likelihood import loglike_program
from ssjax.estimation.options import IN_TWO_STEPS, Options
from ssjax.estimation.reverse import tight
from ssjax.estimation.rules import first_best, off_bounds, rank
from ssjax.estimation.search import Outcome, search_each
from ssjax.kernels.sample import Block, Sample
from ssjax.kernels.volatility.filters import SecondStep, standardised_margins
from ssjax.models.base import Model
from ssjax.models.volatility.vector_garch import VectorGARCH
from ssjax.runtime.compilation import compiled
from ssjax.runtime.sharing import require_compiling

# `driver.estimate`, which lies above this module.
Estimate = Callable[..., Any]

_MOST_JOINT, _MOST_SERIES = 600, 200
# The first start suits daily returns. The others are for a search that ends on a boundary.
_STARTS = [
    {"dcc.alpha": 0.02, "dcc.beta": 0.95, "dcc.gamma": 0.01, "nu": 8.0},
    {"dcc.alpha": 0.003, "dcc.beta": 0.99, "dcc.gamma": 0.002, "nu": 8.0},
    {"dcc.alpha": 0.05, "dcc.beta": 0.5, "dcc.gamma": 0.02, "nu": 8.0},
]
_SMALLER = "form='dcc' with objective='two_step', or with 'composite' past 50 series"


class Layout(NamedTuple):
    """Where each series' own parameters stand in the table, the correlations, and the rest."""

    margins: list[Int[np.ndarray, " k"]]
    corr: Int[np.ndarray, " pairs"]
    second: Int[np.ndarray, " rest"]


@once_a_node
def layout_of(model: VectorGARCH) -> Layout:
    margins, size = model.margin_positions(), model.n_series
    first = sum(map(len, margins))
    end = first + size * (size - 1) // 2
    return Layout(margins, np.arange(first, end), np.arange(end, len(table_of(model).names)))


def _obstacle(model: Model) -> str | None:
    """Why a model cannot be estimated in two steps."""
    if not (isinstance(model, VectorGARCH) and model.has_margins):
        return "it is no VectorGARCH of the form 'ccc', 'dcc' or 'adcc'"
    if not model.has_constant_mean:
        return "its mean is not constant. Fit the mean first, and give mean=False its residuals"
    table, layout = table_of(model), layout_of(model)
    group = np.arange(len(table.names))
    for at in (*layout.margins, layout.second):
        group[at] = at[0] if len(at) else 0
    is_narrowed = (table.lower[layout.corr] > -1) | (table.upper[layout.corr] < 1)
    if (group[table.source] != group).any() or is_narrowed.any():
        return "it bounds a correlation, or ties parameters that would be estimated apart"
    return None


def check_objective(model: Model, options: Options) -> None:
    """Refuse an objective that the model lacks, or a search that would not end."""
    if options.objective in IN_TWO_STEPS:
        if obstacle := _obstacle(model):
            raise InputError(
                f"{model.title()} cannot be fitted with objective={options.objective!r}: "
                f"{obstacle}. Or use objective='exact'."
            )
        if options.objective == "two_step":
            cure = "Use objective='composite'."
            check_size(model.n_series, _MOST_SERIES, "The second step has {} series", cure)
    elif isinstance(model, VectorGARCH):
        claim = f"{model.title()} has {{}} parameters to estimate at once"
        check_size(len(table_of(model).free), _MOST_JOINT, claim, f"Use {_SMALLER}.")


def whole_rows(y: Float[np.ndarray, "time m"]) -> Float[np.ndarray, "rows m"]:
    """Without the empty rows at either end, which change nothing."""
    rows = np.flatnonzero(~np.isnan(y).all(axis=1))
    return y[rows[0] : rows[-1] + 1] if len(rows) else y


def gap_problems(block: Block, options: Options) -> dict[int, str]:
    """The series of a block that these options cannot take."""
    if options.objective not in IN_TWO_STEPS:
        return {}
    gaps = (int(np.isnan(whole_rows(y)).any(axis=1).sum()) for y, _ in block.each())
    return {
        at: f"objective={options.objective!r} needs whole rows, and {count} have a missing value. "
        "Drop those rows, or use objective='exact'."
        for at, count in enumerate(gaps)
        if count
    }


@compiled
def _standardised(model: VectorGARCH, sample: Sample) -> tuple[Array, Array]:
    require_compiling()
    z, log_var = standardised_margins(model.process(sample.exog), sample)
    return jnp.where(sample.seen, z, jnp.nan), log_var.sum()


def targeted(z: Float[np.ndarray, "time m"]) -> Float[np.ndarray, "m m"]:
    """The second moments, scaled to a correlation."""
    scaled = z / np.sqrt((z**2).sum(axis=0))
    return scaled.T @ scaled


def second_model(model: VectorGARCH) -> VectorGARCH:
    """With all but the second step's parameters fixed."""
    leaves, structure = jax.tree.flatten(model)
    return _fixed_structure(structure, tuple(map(np.shape, leaves))).unflatten(leaves)


@functools.lru_cache(maxsize=32)
def _fixed_structure(structure: Any, shapes: tuple) -> Any:
    model = structure.unflatten(map(np.zeros, shapes))
    names = table_of(model).names
    return jax.tree.structure(model.fix(names[: len(names) - len(layout_of(model).second)]))


def _first_step(
    model: VectorGARCH,
    y: np.ndarray,
    start: np.ndarray | None,
    options: Options,
    estimate: Estimate,
) -> list[tuple[Int[np.ndarray, "series k"], Outcome]]:
    """The searches of each group of series whose models are the same, and where their values go."""
    table, values, margins = table_of(model), values_of(model), layout_of(model).margins
    # A restriction, a unit root or a presample variance may set a series apart.
    is_apart = not isinstance(model.recipe()[1]["presample"], str)
    groups: dict[tuple, list[int]] = {}
    for series, at in enumerate(margins):
        marks = table.lower[at], table.upper[at], table.fixed[at], table.fixed[at] * values[at]
        key = *np.concatenate(marks).tolist(), *np.searchsorted(at, table.source[at]).tolist()
        groups.setdefault((series,) if is_apart else key, []).append(series)
    options = dataclasses.replace(options, objective="exact", start=None, trace=False)
    columns, found = Block.of(y, y[:, :0]), []
    for members in groups.values():
        at, zeros = np.array([margins[series] for series in members]), [0] * len(members)
        own = np.ascontiguousarray(columns.y[0].T[members, :, None])
        block = Block(own, columns.exog[zeros], columns.lengths[zeros])
        earlier = None if start is None else start[at]
        found.append((at, estimate(model.margin(members[0]), block, options, earlier).outcome))
    return found


def _second_step(
    model: VectorGARCH, z: Block, given: np.ndarray | None, options: Options
) -> Outcome:
    """The best search, for a model at the first step's estimates."""
    model, rest = second_model(model), layout_of(model).second
    table, values = table_of(model), values_of(model)
    if given is None:
        given = np.tile(values, (len(_STARTS), 1))
        given[:, rest] = [[start[table.names[at]] for at in rest] for start in _STARTS]
        given = np.clip(given, table.lower, table.upper)[: options.max_starts]
        rounds = [slice(1), slice(1, None)]
    else:
        rounds = [slice(None)]
    starts = off_bounds(table, np.where(table.fixed, values, given[:, table.source]))
    static = {
        "filter": SecondStep(options.objective == "composite", options.method != "bfgs"),
        "method": options.method,
        "objective": "exact",
        "trace_rows": options.iterations + 1 if options.trace else 0,
    }
    outcomes = []
    for chosen in filter(len, (starts[each] for each in rounds)):
        block = z.take([0] * len(chosen))
        outcomes.append(last := search_each(model, chosen, block, None, options.limits, **static))
        if last.status[0] == Status.CONVERGED.value and not last.on_boundary[0].any():
            break
    every = Outcome(*map(np.concatenate, zip(*outcomes, strict=True)))
    best = Outcome(*(part[first_best(rank(every.loglike, every.status))] for part in every))
    return best._replace(evaluations=every.evaluations.sum())


def _one(
    model: VectorGARCH,
    y: np.ndarray,
    starts: np.ndarray | None,
    options: Options,
    estimate: Estimate,
) -> Outcome:
    y, table, corr = whole_rows(y), table_of(model), layout_of(model).corr
    first = _first_step(model, y, None if starts is None else starts[0], options, estimate)
    values, held = np.array(values_of(model)), np.zeros(len(table.names), bool)
    for at, outcome in first:
        values[at], held[at] = outcome.values, outcome.on_boundary
    block = tight(y, y[:, :0])
    z, log_var = _standardised(with_values(model, values), block.sample())
    with np.errstate(all="ignore"):
        target = targeted(z[: len(y)])[np.tril_indices(model.n_series, -1)]
    values[corr] = np.where(table.fixed[corr], values[corr], target)
    block = block._replace(y=z[None])
    last = _second_step(with_values(model, values), block, starts, options)
    loglike, count = last.loglike, last.count
    if options.objective == "composite":
        fitted, count = with_values(model, last.values), count // (model.n_series - 1)
        loglike = loglike_program(fitted, block.sample(), filter=SecondStep())[0]
    searches = [outcome for _, outcome in first] + [last]
    status = max(np.max(each.status) for each in searches)
    return last._replace(
        loglike=loglike - 0.5 * log_var,
        count=count,
        status=status if np.isfinite(loglike) else max(status, Status.NOT_FINITE.value),
        scaled_gradient=max(np.max(each.scaled_gradient) for each in searches),
        on_boundary=held | last.on_boundary,
    )


def in_two_steps(
    model: Model,
    block: Block,
    starts: Float[np.ndarray, "batch starts k"] | None,
    options: Options,
    estimate: Estimate,
) -> Outcome:
    """The estimates for each row of a block, with the model's whole log-likelihood at them.

    The status and the scaled gradient are the worst of all the searches. The counts and the trace
    are those of the second step.
    """
    assert isinstance(model, VectorGARCH)
    each = [
        _one(model, y, None if starts is None else starts[at], options, estimate)
        for at, (y, _) in enumerate(block.each())
    ]
    return Outcome(*map(np.array, zip(*each, strict=True)))  # type: ignore[arg-type]


def joint_starts(
    model: Model, block: Block, estimate: Estimate
) -> Float[np.ndarray, "batch k"] | None:
    """The two-step estimates, if the model and the data have them, to start a joint fit from."""
    options = Options(objective="two_step", tolerance=1e-3)
    if _obstacle(model) or gap_problems(block, options):
        return None
    found = in_two_steps(model, block, None, options, estimate)
    if not np.isfinite(found.loglike).all():
        return None
    assert isinstance(model, VectorGARCH)
    # On a boundary the search's coordinates have no gradient, so it is left a little behind.
    with np.errstate(all="ignore"):
        return 0.99 * np.asarray(found.values) + 0.01 * model.starts(block)[:, 0]
