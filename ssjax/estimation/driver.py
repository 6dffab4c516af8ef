"""Estimating a block of series: checks, starts, filters, and the choice among searches."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ssjax.batch.blocks import put_rows
from ssjax.core.arguments import is_mapping
from ssjax.core.errors import InputError
from ssjax.core.limits import check_numbers
from ssjax.core.parameters import ParameterTable, table_of, values_of
from ssjax.core.status import Status
from ssjax.estimation.multistart import reverse_search, search_from
from ssjax.estimation.options import IN_TWO_STEPS, Options
from ssjax.estimation.portfolio.two_steps import (
    check_objective,
    gap_problems,
    in_two_steps,
    joint_starts,
)
from ssjax.estimation.rules import (
    canonical,
    have_moved,
    needs_general_filter,
    off_bounds,
    onto_bounds,
    rank,
)
from ssjax.estimation.search import Outcome, loglike_each
from ssjax.kernels.filter import FastFilter, Filter
from ssjax.kernels.sample import Block
from ssjax.models.abilities import Shortlists
from ssjax.models.base import Model
from ssjax.models.linear import covariance_filter, from_first_values
from ssjax.models.queries import (
    count_holes,
    count_states,
    fewest_observations,
    problems_of,
    starts_of,
)
from ssjax.models.starts.regression import stacked_starts
from ssjax.runtime.compilation import is_large_job, job

# A fast filter whose optimum is higher than the general one's by this much has misled its race.
_MOST_MISLED = 1e-3
# An optimum stands if the general filter has the same value there, to within this for each term.
_MOST_ERROR = 1e-8


class Estimates(NamedTuple):
    """For each series of a block: the best search, its filter, and how many starts were tried.

    `problems` has the reason for each series whose status is `INVALID_DATA`.
    """

    outcome: Outcome
    filters: list[Filter]
    starts: Int[np.ndarray, " batch"]
    problems: dict[int, str]


def data_problems(model: Model, block: Block) -> dict[int, str]:
    """The series that cannot be fitted, and why."""
    counts, fewest = (~np.isnan(block.y)).sum(axis=(1, 2)).tolist(), fewest_observations(model)
    short = {at: too_few(fewest, count) for at, count in enumerate(counts) if count < fewest}
    return problems_of(model, block.y, block.exog) | short


def too_few(fewest: int, count: int) -> str:
    used = f" (its differences or initial state use up {fewest - 1})" if fewest > 1 else ""
    return (
        f"The model needs at least {fewest} observations{used}, and {count} are available. Give "
        "more data, or use a model with fewer differences or lags."
    )


def guesses(model: Model, block: Block) -> Float[np.ndarray, "batch starts k"]:
    """The model's own starts. A series on which they break down gets NaN, and spoils no other."""
    try:
        with np.errstate(all="ignore"):
            return starts_of(model, block)
    except np.linalg.LinAlgError:
        if len(block.y) == 1:
            return np.full((1, 1, len(table_of(model).names)), np.nan)
    return stacked_starts([guesses(model, block.take([at]))[0] for at in range(len(block.y))])


def starting_values(
    model: Model, block: Block, options: Options, earlier: np.ndarray | None = None
) -> Float[np.ndarray, "batch starts k"]:
    """Starts that respect what is fixed, tied and bounded."""
    table = table_of(model)
    starts = guesses(model, block) if earlier is None else earlier[:, None]
    if options.start is not None:
        given = [options.start] if is_mapping(options.start) else options.start
        starts = np.stack([_overridden(model, starts[:, 0], each) for each in given], axis=1)
    starts = starts[:, : options.max_starts]
    if table.is_restricted:
        own, usable = values_of(model), ~np.isnan(starts).any(axis=2, keepdims=True)
        starts = np.where(usable, np.where(table.fixed, own, starts[..., table.source]), np.nan)
    return off_bounds(table, starts)


def _shortlist(model: Model, starts: np.ndarray, block: Block, options: Options) -> np.ndarray:
    """See `Shortlists`. A caller who chooses the starts or the steps gets just those."""
    is_default = options.is_exact_bfgs and options.start is None
    is_whole = options.max_starts is None and options.iterations >= Options().iterations
    if not (isinstance(model, Shortlists) and is_default and is_whole and starts.shape[1] > 1):
        return starts
    with np.errstate(all="ignore"):
        return model.shortlist(starts, block)


def _overridden(model: Model, guess: np.ndarray, start: Any) -> np.ndarray:
    if not is_mapping(start):
        raise InputError(f"start is {start!r}. Map names to values, as in start=model.params.")
    given: Mapping[str, float] = dict(start)
    table = table_of(model)
    chosen = np.isin(table.source, table.source[table.positions(given)])
    return np.where(chosen, values_of(model.with_params(given)), guess)


def _alone(starts: Float[np.ndarray, "batch k"], width: int) -> Float[np.ndarray, "batch starts k"]:
    """One start for each series, shaped for the program that has run `width` of them."""
    idle = np.full((len(starts), width - 1, starts.shape[1]), np.nan)
    return np.concatenate([starts[:, None], idle], axis=1)


def _continue(
    model: Model,
    outcome: Outcome,
    rows: np.ndarray,
    starts: np.ndarray,
    block: Block,
    filter: Filter,
    options: Options,
) -> None:
    """Search again from `starts` in these rows, adding to their counts and traces."""
    again = search_from(model, starts, block.take(rows), filter, options)
    for trace, earlier, used in zip(
        again.trace, outcome.trace[rows], outcome.iterations[rows], strict=True
    ):
        if options.trace:
            trace[:] = np.concatenate([earlier[:used], trace])[: len(trace)]  # type: ignore[index]
    again = again._replace(
        iterations=again.iterations + outcome.iterations[rows],
        evaluations=again.evaluations + outcome.evaluations[rows],
    )
    put_rows(outcome, rows, again)


def _confirmed(
    model: Model, outcome: Outcome, rows: np.ndarray, block: Block, most_error: Any
) -> Bool[np.ndarray, " rows"]:
    """Whether the general filter has about the same log-likelihoods. Its own then replace them."""
    values, general = outcome.values[rows], model.filter_for(None)
    checked = loglike_each(model, values, block.take(rows), None, None, filter=general)
    is_same = abs(checked - outcome.loglike[rows]) <= most_error
    put_rows([outcome.loglike], rows, [checked], is_same)
    return is_same


def _continue_carefully(
    model: Model,
    outcome: Outcome,
    rows: np.ndarray,
    starts: Float[np.ndarray, "rows k"],
    block: Block,
    options: Options,
) -> None:
    """Continue to a log-likelihood by the general filter.

    In a fused program one series has a covariance filter that is as accurate and far quicker. It
    regresses coefficients out, so it is not for rows whose least squares were ill-conditioned.
    """
    is_left, quick = np.ones(len(rows), bool), covariance_filter(model)
    is_tried = np.isfinite(outcome.rounding[rows])
    if quick and options.is_exact_bfgs and is_large_job() and is_tried.any():
        tried = rows[is_tried]
        _continue(model, outcome, tried, starts[is_tried, None], block, quick, options)
        is_sound = np.isfinite(outcome.rounding[tried])
        is_left[is_tried] = ~(_confirmed(model, outcome, tried, block, _MOST_MISLED) & is_sound)
    if is_left.any():
        general = model.filter_for(None)
        _continue(model, outcome, rows[is_left], starts[is_left, None], block, general, options)


def _best_search(
    model: Model, starts: np.ndarray, block: Block, filter: Filter, options: Options
) -> tuple[Outcome, Bool[np.ndarray, " batch"]]:
    """The best of each series' searches, and whether it ended on the general filter."""
    best = search_from(model, starts, block, filter, options)
    is_sound = (best.rounding <= 1).all() and best.status.max() == Status.CONVERGED.value
    if is_sound or not isinstance(filter, FastFilter):
        return best, np.zeros(len(starts), bool)
    is_general, general = needs_general_filter(best.status, best.rounding), model.filter_for(None)
    is_misled = is_general & (best.status == Status.NOT_FINITE.value)
    is_doubted = is_general & ~is_misled
    is_done = (best.status == Status.CONVERGED.value) & np.isfinite(best.rounding)
    if options.objective == "exact" and len(rows := np.flatnonzero(is_doubted & is_done)):
        # `rounding` is only a bound, and one value costs far less than a search.
        is_doubted[rows] = ~_confirmed(model, best, rows, block, _MOST_ERROR * best.count[rows])
    if len(rows := np.flatnonzero(is_doubted)):
        claimed, ends = best.loglike[rows], off_bounds(table_of(model), best.values[rows])
        _continue_carefully(model, best, rows, ends, block, options)
        # A height that was rounding error may have cut a better start short.
        is_misled[rows] = ~(best.loglike[rows] > claimed - _MOST_MISLED) & (starts.shape[1] > 1)
    if len(rows := np.flatnonzero(is_misled)):
        again = search_from(model, starts[rows], block.take(rows), general, options)
        ranks = rank(again.loglike, again.status), rank(best.loglike, best.status)[rows]
        put_rows(best, rows, again, ranks[0] >= ranks[1])
    return best, is_general


def _report_twins(
    model: Model,
    best: Outcome,
    block: Block,
    filter: Filter,
    is_general: np.ndarray,
    width: int,
    options: Options,
) -> None:
    """Move to the canonical values, and confirm there that a converged search is still at rest."""
    for _ in range(3):
        finite = np.isfinite(best.values).all(axis=1, keepdims=True)
        usable: Any = best.values
        if not finite.all():
            usable = np.where(finite, usable, values_of(model))
        if (values := canonical(model, usable)) is usable:
            return
        moved = have_moved(usable, values)
        best.values[:] = np.where(finite, values, best.values)  # type: ignore[index]
        if not (moved := moved & (best.status == Status.CONVERGED.value)).any():
            return
        if len(rows := np.flatnonzero(moved & ~is_general)):
            _continue(model, best, rows, _alone(values[rows], width), block, filter, options)
        if len(rows := np.flatnonzero(moved & is_general)):
            _continue_carefully(model, best, rows, values[rows], block, options)


def blank_outcome(count: int, size: int, options: Options) -> Outcome:
    """The outcome of series that were not searched."""

    def numbers(*shape: int) -> Any:
        return np.full((count, *shape), np.nan)

    def zeros() -> Any:
        return np.zeros(count, int)

    trace = numbers(options.iterations + 1 if options.trace else 0, size + 2)
    invalid, nowhere = zeros() + Status.INVALID_DATA.value, np.zeros((count, size), bool)
    return Outcome(
        numbers(size),
        numbers(),
        zeros(),
        invalid,
        zeros(),
        zeros(),
        numbers(),
        nowhere,
        numbers(),
        trace,
    )  # type: ignore[arg-type]


def _check_room(model: Model, block: Block, options: Options) -> None:
    """The search carries the derivative of each error, and of the states' covariance."""
    table, states = table_of(model), count_states(model)
    slopes = len(table.free) * (len(table.free) + block.y[0].size + states**2)
    if options.objective not in IN_TWO_STEPS and reverse_search(model, options) is None:
        check_numbers(slopes, "The derivatives", "Lower the orders, or fix some parameters.")
    trace = options.trace * len(block.y) * (options.iterations + 1) * (len(table.names) + 3)
    check_numbers(trace, "The trace", "Lower max_iterations.")


def estimate(
    model: Model,
    block: Block,
    options: Options,
    earlier: Float[np.ndarray, "batch k"] | None = None,
) -> Estimates:
    """Fit each series of a block. What becomes of one has no effect on any other.

    With `earlier`, each series has one search, from its own row of finite values.
    """
    moved = from_first_values(model, block) if options.objective == "exact" else block
    with job(len(block.y)):
        estimates = _estimate(model, moved, options, earlier)
    if moved is not block:
        # What is later asked of a fit is asked of all its rows.
        for at, holes in enumerate(count_holes(model, block).tolist()):
            if isinstance(estimates.filters[at], FastFilter):
                estimates.filters[at] = options.filter_for(model, holes)
    return estimates


def _estimate(
    model: Model, block: Block, options: Options, earlier: np.ndarray | None
) -> Estimates:
    table, count = table_of(model), len(block.y)
    if options.objective == "marginal" and not table.with_role("regression"):
        raise InputError(
            "The marginal likelihood needs a free mean or regressor. Use objective='exact'."
        )
    check_objective(model, options)
    _check_room(model, block, options)
    problems = gap_problems(block, options) | data_problems(model, block)
    holes = count_holes(model, block).tolist()
    plans = {n: options.filter_for(model, n) for n in set(holes)}
    filters, tried = [plans[n] for n in holes], np.zeros(count, int)
    if not problems and len(set(filters)) == 1:
        outcome, filters, tried = _by_filter(model, block, filters[0], options, earlier)
    else:
        outcome = blank_outcome(count, len(table.names), options)
        groups: dict[Filter, list[int]] = {}
        for at in sorted(set(range(count)) - set(problems)):
            groups.setdefault(filters[at], []).append(at)
        for filter, rows in groups.items():
            part, own = block.take(rows), None if earlier is None else earlier[rows]
            searched, taken, tried[rows] = _by_filter(model, part, filter, options, own)
            put_rows(outcome, np.array(rows), searched)
            for at, each in zip(rows, taken, strict=True):
                filters[at] = each
    settle(table, outcome)
    return Estimates(outcome, filters, tried, problems)


def _by_filter(
    model: Model, block: Block, filter: Filter, options: Options, earlier: np.ndarray | None
) -> tuple[Outcome, list[Filter], Int[np.ndarray, " batch"]]:
    """The best searches at the values to report, and the filter that each ended on."""
    if options.objective in IN_TWO_STEPS:
        is_given = earlier is not None or options.start is not None
        given = starting_values(model, block, options, earlier) if is_given else None
        best = in_two_steps(model, block, given, options, estimate)
        return best, [filter] * len(block.y), np.ones(len(block.y), int)
    earlier = joint_starts(model, block, estimate) if earlier is None else earlier
    starts = starting_values(model, block, options, earlier)
    listed = _shortlist(model, starts, block, options)
    best, is_general = _best_search(model, listed, block, filter, options)
    if listed is not starts and len(rows := np.flatnonzero(best.status != Status.CONVERGED.value)):
        again, is_general[rows] = _best_search(
            model, starts[rows], block.take(rows), filter, options
        )
        put_rows(best, rows, again)
    (failed,) = (best.status == Status.NOT_FINITE.value).nonzero()
    if len(failed) and options.start is None:
        # Fixed values can make every estimate infeasible where the model's own values are not.
        own = off_bounds(table_of(model), np.tile(values_of(model), (len(failed), 1, 1)))
        again, is_general[failed] = _best_search(model, own, block.take(failed), filter, options)
        put_rows(best, failed, again)
    pair = (filter, model.filter_for(None) if is_general.any() else filter)
    if options.objective != "css":
        _report_twins(model, best, block, filter, is_general, listed.shape[1], options)
    filters = [pair[each] for each in is_general.tolist()]
    return best, filters, (~np.isnan(starts).any(axis=2)).sum(axis=1)


def settle(table: ParameterTable, outcome: Any) -> None:
    """Put values that have converged to a bound exactly on it, and mark unbounded likelihoods."""
    outcome.loglike[outcome.status == Status.DEGENERATE.value] = np.inf
    if outcome.on_boundary.any():
        outcome.on_boundary[outcome.status != Status.CONVERGED.value] = False
        outcome.values[:] = onto_bounds(table, outcome.values, outcome.on_boundary)
