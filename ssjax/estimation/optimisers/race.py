"""BFGS from several starts, each followed only for as long as it may find something new.

Most starts lead to an optimum that an earlier one has found, and a search spends half its steps
within a standard error or two of its end.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ssjax.core.status import Status
from ssjax.estimation.objective import Objective, Point
from ssjax.estimation.optimisers.judging import AT_REST, is_hopeless
from ssjax.estimation.optimisers.newton import Progress, first_progress, stepper, where
from ssjax.estimation.optimisers.stopping import Search, recorded
from ssjax.estimation.options import Limits
from ssjax.estimation.rules import SAME, rank

Restart = Callable[[Point], tuple[Bool[Array, ""], Float[Array, " f"]]]

_STEPS_BETWEEN_RESTARTS = 4
# From further below an optimum than this, the slope alone too often misleads.
_ALMOST = 0.1
# A search that was lost where the filter is chaotic is no estimate, however high it got.
_HANDICAP = 1e6


class _Optima(NamedTuple):
    """Where earlier searches came to rest. The `value` of an empty place is infinite."""

    free: Float[Array, "f starts"]
    value: Float[Array, " starts"]


def _expected_gain(search: Search) -> Float[Array, ""]:
    return 0.5 * search.scaled_gradient**2


def _rank(search: Search, objective: Objective) -> Float[Array, ""]:
    height = -search.point.value
    if (is_chaotic := objective.is_chaotic(search.point)) is not None:
        height -= jnp.where(is_chaotic & (search.status != int(Status.CONVERGED)), _HANDICAP, 0.0)
    return jnp.where(search.status == int(Status.RUNNING), -jnp.inf, rank(height, search.status))


def _is_on_the_way(gap: Array, expected: Array, squared_miss: Array) -> Bool[Array, " starts"]:
    """Whether a quadratic model has about the height and the place of a known optimum.

    That is `gap` below the search, and the model's minimum misses it by so many standard errors.
    """
    return (abs(gap - expected) < 0.5 * gap) & (0.5 * squared_miss < 0.3 * gap)


def _is_repeating(progress: Progress, known: _Optima) -> Bool[Array, ""]:
    """Whether its quadratic model has about the place and the height of a known optimum.

    On a ridge that model sees only a short way. So a search that is almost as high also repeats if
    its slope is that of a parabola whose bottom is the optimum.
    """
    point = progress.search.point
    miss = (point.free + progress.step)[:, None] - known.free
    squared = (miss * (progress.curvature[:, :, None] * miss[:, None]).sum(axis=0)).sum(axis=0)
    gap, expected = point.value - known.value, _expected_gain(progress.search)
    slope = (point.gradient[:, None] * (point.free[:, None] - known.free)).sum(axis=0)
    is_on_ridge = (expected < gap) & (gap < _ALMOST) & (abs(0.5 * slope - gap) < 0.25 * gap)
    return (_is_on_the_way(gap, expected, squared) | is_on_ridge).any()


def _restarted(progress: Progress, restart: Restart, concentrated: int) -> Progress:
    search = progress.search
    is_due, free = restart(search.point)
    again = first_progress(free, concentrated)
    counted = again.search._replace(
        iterations=search.iterations - 1, evaluations=search.evaluations
    )
    return where(is_due, again._replace(search=counted), progress)


def race(
    objective: Objective,
    starts: Float[Array, "starts f"],
    count: Int[Array, ""],
    limits: Limits,
    trace: Array,
    restart: Restart | None,
) -> tuple[Search, Array]:
    """The best search from the first `count` starts, with the evaluations of all, and its trace.

    `restart` may name a point of the same height from which a search had better go on.
    """
    step, concentrated = stepper(objective, starts[0], limits), len(objective.linear)

    def iterate(carried: tuple[Progress, Array]) -> tuple[Progress, Array]:
        progress, trace = carried
        if restart is not None:
            progress = lax.cond(
                (progress.search.evaluations + 1) % _STEPS_BETWEEN_RESTARTS == 0,
                lambda: _restarted(progress, restart, concentrated),
                lambda: progress,
            )
        progress = step(progress)
        return progress, recorded(trace, progress.search)

    def follow(at: Array, state: tuple) -> tuple:
        best, known, evaluations = state
        bar = _rank(best[0], objective)

        def goes_on(carried: tuple[Progress, Array]) -> Array:
            search = carried[0].search
            is_over = is_hopeless(search.point.value, _expected_gain(search), -bar)
            is_over |= _is_repeating(carried[0], known)
            return (search.status == int(Status.RUNNING)) & ~is_over

        first = (first_progress(starts[at], concentrated), trace)
        progress, path = lax.while_loop(goes_on, iterate, first)
        search, point = progress.search, progress.search.point
        own = _Optima((point.free + progress.step)[:, None], point.value - _expected_gain(search))
        is_new = (search.scaled_gradient < AT_REST) & ~_is_repeating(progress, known)
        # The earliest start wins among equals, so that rounding does not choose.
        is_best = (at == 0) | (_rank(search, objective) > bar + 0.1 * SAME)
        return (
            where(is_best, (search, path), best),
            where(is_new & (jnp.arange(len(starts)) == at), own, known),
            evaluations + search.evaluations,
        )

    nothing = first_progress(starts[0], concentrated).search
    nowhere = _Optima(starts.T, jnp.full(len(starts), jnp.inf, starts.dtype))
    state = ((nothing, trace), nowhere, nothing.evaluations)
    (best, trace), _, evaluations = lax.fori_loop(0, count, follow, state)
    return best._replace(evaluations=evaluations), trace
