"""Estimating a block of series: checks, starts, routes, and the choice among searches."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ssjax.batch.blocks import Block
from ssjax.core.errors import InputError
from ssjax.core.limits import check_numbers
from ssjax.core.parameters import ParameterTable, table_of, values_of
from ssjax.estimation.likelihood import GENERAL, check_algorithm
from ssjax.estimation.optimisers.stopping import Limits
from ssjax.estimation.options import Options, Status
from ssjax.estimation.search import Outcome, search_each
from ssjax.kernels.outputs import Route
from ssjax.models.base import Model, stacked_starts
from ssjax.models.linear import LinearModel

# Searches whose log-likelihoods differ by less than this have found the same optimum.
_SAME = 1e-6
# A search that converged on the fast path stands while rounding is below 1e-8 a term.
_MOST_STRAIN = 5000.0


class Estimates(NamedTuple):
    """For each series of a block: the best search, its route, and how many starts were tried.

    `problems` has the reason for each series whose status is `INVALID_DATA`.
    """

    outcome: Outcome
    routes: list[Route]
    starts: Int[np.ndarray, " batch"]
    problems: dict[int, str]


def data_problems(model: Model, block: Block) -> dict[int, str]:
    """The series that cannot be fitted, and why."""
    counts, fewest = (block.y == block.y).sum(axis=(1, 2)).tolist(), model.fewest_observations()
    short = {at: too_few(fewest, count) for at, count in enumerate(counts) if count < fewest}
    return model.problems(block.y, block.exog) | short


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
            return model.starts(*block)
    except np.linalg.LinAlgError:
        if len(block.y) == 1:
            return np.full((1, 1, len(table_of(model).names)), np.nan)
    return stacked_starts([guesses(model, block.take([at]))[0] for at in range(len(block.y))])


def starting_values(
    model: Model, block: Block, options: Options
) -> Float[np.ndarray, "batch starts k"]:
    """Starts that respect what is fixed, tied and bounded."""
    table, starts = table_of(model), guesses(model, block)
    if options.start is not None:
        given = [options.start] if hasattr(options.start, "keys") else options.start
        starts = np.stack([_overridden(model, starts[:, 0], each) for each in given], axis=1)
    starts = starts[:, : options.max_starts]
    if table.is_restricted:
        own, usable = values_of(model), ~np.isnan(starts).any(axis=2, keepdims=True)
        starts = np.where(usable, np.where(table.fixed, own, starts[..., table.source]), np.nan)
    return _inside(table, starts)


def _overridden(model: Model, guess: np.ndarray, start: Any) -> np.ndarray:
    if not hasattr(start, "keys"):
        raise InputError(f"start is {start!r}. Map names to values, as in start=model.params.")
    given: Mapping[str, float] = dict(start)
    table = table_of(model)
    chosen = np.isin(table.source, table.source[table.positions(given)])
    return np.where(chosen, values_of(model.with_params(given)), guess)


def _inside(table: ParameterTable, starts: np.ndarray) -> np.ndarray:
    """Move starts off the bounds, where the gradient in the optimiser's coordinates is zero."""
    low, high = starts <= table.lower, starts >= table.upper
    if not (low | high).any():
        return starts
    low, high = low & ~table.fixed, high & ~table.fixed
    with np.errstate(invalid="ignore"):
        end, width = np.where(low, table.lower, table.upper), table.upper - table.lower
        # With nothing else to give a zero its scale, the other positive parameters do.
        positive = np.where(table.lower == 0, starts, 0.0).max(axis=2, keepdims=True)
        size = np.where(end != 0, np.abs(end), np.where(positive > 0, positive, 1.0))
        margin = 0.05 * np.where(np.isfinite(width), width, size)
        return np.where(low, end + margin, np.where(high, end - margin, starts))


def _search(
    model: Model, starts: np.ndarray, block: Block, route: Route, options: Options
) -> Outcome:
    return search_each(
        model,
        starts,
        block,
        None,
        Limits(np.float64(options.tolerance), np.int64(options.iterations)),  # type: ignore[arg-type]
        route=route,
        method=options.method,
        objective=options.objective,
        trace_rows=options.iterations + 1 if options.trace else 0,
    )


def _rank(outcome: Outcome) -> np.ndarray:
    """Higher is better: the log-likelihood, with near-ties going to a search that converged."""
    rank = outcome.loglike + _SAME * (outcome.status == Status.CONVERGED.value)
    rank = np.where(outcome.status == Status.DEGENERATE.value, -np.finfo(float).max, rank)
    return np.where(outcome.status == Status.NOT_FINITE.value, -np.inf, rank)


def _put(outcome: Outcome, rows: np.ndarray, new: Outcome) -> None:
    for whole, part in zip(outcome, new, strict=True):
        whole[rows] = part  # type: ignore[index]


def _continue(
    model: Model,
    outcome: Outcome,
    rows: np.ndarray,
    starts: np.ndarray,
    block: Block,
    route: Route,
    options: Options,
) -> None:
    """Search again from `starts` in these rows, adding to their counts and traces."""
    again = _search(model, starts, block.take(rows), route, options)
    for trace, earlier, used in zip(
        again.trace, outcome.trace[rows], outcome.iterations[rows], strict=True
    ):
        if options.trace:
            trace[:] = np.concatenate([earlier[:used], trace])[: len(trace)]  # type: ignore[index]
    again = again._replace(
        iterations=again.iterations + outcome.iterations[rows],
        evaluations=again.evaluations + outcome.evaluations[rows],
    )
    _put(outcome, rows, again)


def _best_search(
    model: Model, starts: np.ndarray, block: Block, route: Route, options: Options
) -> Outcome:
    """The best of each series' searches, at the values to report."""
    if starts.shape[1] == 1:
        best = _search(model, starts[:, 0], block, route, options)
    else:
        usable = ~np.isnan(starts).any(axis=2)
        usable[:, 0] = True
        series = np.nonzero(usable)[0]
        every = _search(model, starts[usable], block.take(series), route, options)
        ranks = np.full(usable.shape, -np.inf)
        ranks[usable] = _rank(every)
        # The earliest start among equals, so that rounding does not choose.
        chosen = (ranks >= ranks.max(axis=1, keepdims=True) - 0.1 * _SAME).argmax(axis=1)
        jobs = np.cumsum(usable).reshape(usable.shape)[np.arange(len(usable)), chosen] - 1
        best = Outcome(*(part[jobs] for part in every))
        best.evaluations[:] = np.bincount(series, every.evaluations)  # type: ignore[index]

    (failed,) = (best.status == Status.NOT_FINITE.value).nonzero()
    if len(failed) and options.start is None:
        # Fixed values can make every estimate infeasible where the model's own values are not.
        own = _inside(table_of(model), np.tile(values_of(model), (len(failed), 1, 1)))[:, 0]
        _continue(model, best, failed, own, block, route, options)
    if options.objective != "css":
        _report_twins(model, best, block, route, options)
    return best


def _report_twins(
    model: Model, best: Outcome, block: Block, route: Route, options: Options
) -> None:
    """Move to the canonical values, and confirm there that a converged search is still at rest."""
    for _ in range(3):
        finite = np.isfinite(best.values).all(axis=1, keepdims=True)
        usable: Any = best.values
        if not finite.all():
            usable = np.where(finite, usable, values_of(model))
        values, changed = model.canonical(usable)
        if not changed.any():
            return
        # A root that has converged to the unit circle is its own twin.
        moved = (np.abs(values - best.values) > 1e-3 * np.abs(values)).any(axis=1)
        best.values[changed] = values[changed]  # type: ignore[index]
        rows = np.flatnonzero(changed & moved & (best.status == Status.CONVERGED.value))
        if not len(rows):
            return
        _continue(model, best, rows, values[rows], block, route, options)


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
    table, states = table_of(model), model.count_states() if isinstance(model, LinearModel) else 0
    slopes = len(table.free) * (len(table.free) + block.y[0].size + states**2)
    check_numbers(slopes, "The derivatives", "Lower the orders, or fix some parameters.")
    # A program has room for the traces of 32 series, however few it is given.
    trace = (
        options.trace * max(len(block.y), 32) * (options.iterations + 1) * (len(table.names) + 3)
    )
    check_numbers(trace, "The trace", "Lower max_iterations.")


def estimate(model: Model, block: Block, options: Options) -> Estimates:
    """Fit each series of a block. What becomes of one has no effect on any other."""
    check_algorithm(model, options.algorithm)
    table, count = table_of(model), len(block.y)
    if options.objective == "marginal" and not table.with_role("regression"):
        raise InputError(
            "The marginal likelihood needs a free mean or regressor. Use objective='exact'."
        )
    _check_room(model, block, options)
    problems = data_problems(model, block)
    holes = block.holes().tolist()
    plans = {n: options.route or model._route(n) for n in set(holes)}
    routes, tried = [plans[n] for n in holes], np.zeros(count, int)
    if not problems and len(set(routes)) == 1:
        outcome, routes, tried = _by_route(model, block, routes[0], options)
    else:
        outcome = blank_outcome(count, len(table.names), options)
        groups: dict[Route, list[int]] = {}
        for at in sorted(set(range(count)) - set(problems)):
            groups.setdefault(routes[at], []).append(at)
        for route, rows in groups.items():
            found, taken, tried[rows] = _by_route(model, block.take(rows), route, options)
            _put(outcome, np.array(rows), found)
            for at, each in zip(rows, taken, strict=True):
                routes[at] = each
    _settle(table, outcome)
    return Estimates(outcome, routes, tried, problems)


def _by_route(
    model: Model, block: Block, route: Route, options: Options
) -> tuple[Outcome, list[Route], Int[np.ndarray, " batch"]]:
    """The best searches, by the general filter where the fast path loses too much to rounding."""
    starts, routes = starting_values(model, block, options), [route] * len(block.y)
    found: Any = _best_search(model, starts, block, route, options)
    doubtful = ~(found.strain <= 1) | (found.status == Status.NOT_FINITE.value)
    if route.name == "fast" and doubtful.any():
        excused = (found.strain <= _MOST_STRAIN) & ~np.isin(
            found.status, (Status.STALLED, Status.NOT_FINITE)
        )
        again = np.flatnonzero(doubtful & ~excused & (found.status != Status.DEGENERATE.value))
        if len(again):
            _put(
                found,
                again,
                _best_search(model, starts[again], block.take(again), GENERAL, options),
            )
        for at in again:
            routes[at] = GENERAL
    return found, routes, (~np.isnan(starts).any(axis=2)).sum(axis=1)


def _settle(table: ParameterTable, outcome: Any) -> None:
    """Put values that have converged to a bound exactly on it, and mark unbounded likelihoods."""
    outcome.loglike[outcome.status == Status.DEGENERATE.value] = np.inf
    if outcome.on_boundary.any():
        outcome.on_boundary[outcome.status != Status.CONVERGED.value] = False
        values = outcome.values
        end = np.where(values - table.lower <= table.upper - values, table.lower, table.upper)
        snapped = outcome.on_boundary & np.isfinite(end) & ~table.jointly_mapped
        values[snapped] = end[snapped]
