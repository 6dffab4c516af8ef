"""BFGS and Newton's method, as one loop with one call of the objective."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.core.matrices.linalg import solve_definite
from ssjax.core.precision import epsilon
from ssjax.core.status import Status
from ssjax.estimation.objective import Objective, Point
from ssjax.estimation.optimisers.judging import (
    ARMIJO,
    FLATTER,
    LEAST_KEPT,
    MOST_BACKTRACKS,
    MOST_LINGERING,
    SHORTENING,
    value_noise,
)
from ssjax.estimation.optimisers.stopping import (
    SLACK,
    Search,
    coordinate_gradient,
    first_search,
    newton_step,
    recorded,
    scaled_gradient,
    seed_curvature,
    verdict,
)
from ssjax.estimation.options import Limits
from ssjax.estimation.regression import Regression
from ssjax.runtime.hoisting import hoisted
from ssjax.runtime.sharing import Padded, call_shared, is_sharing

_STEPS_TO_INFORM = 32
# A search's first steps may pass through chaos on their way to an optimum.
_STEPS_TO_RETURN = 40
# A step that gains more than this has left the region that the old curvature described.
_FAR = 1.0
# After a step that gains more than this, fresh information is a better guide than what was learned.
_NEAR = 0.1
# No step may lose more than this to rounding, however near a unit root.
_MOST_NOISE = 1e-6


class Progress(NamedTuple):
    """A search, and the `step` from its point to the one that it wants evaluated next."""

    search: Search
    curvature: Float[Array, "f f"]
    step: Float[Array, " f"]
    backtracks: Array
    is_fresh: Bool[Array, ""]
    lingered: Array


def where(condition: Array, chosen: Any, other: Any) -> Any:
    """`jnp.where` on each leaf of two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def _bfgs_update(curvature: Array, step: Array, change: Array) -> Array:
    """Powell's damped update, which stays definite and lengthens steps on a concave stretch."""
    pushed = (curvature * step).sum(axis=1)
    predicted, observed = (step * pushed).sum(), (step * change).sum()
    damped = (1 - LEAST_KEPT) * predicted / (predicted - observed)
    weight = jnp.where(observed < LEAST_KEPT * predicted, damped, 1.0)
    change = weight * change + (1 - weight) * pushed
    gained = change[:, None] * (change / (step * change).sum())
    updated = curvature + gained - pushed[:, None] * (pushed / predicted)
    return jnp.where(jnp.isfinite(updated.sum()) & (predicted > 0), updated, curvature)


def _updated(curvature: Array, step: Array, change: Array) -> Array:
    """The symmetric rank-one update where it is within a factor of two of BFGS's, else that one.

    It keeps what earlier steps taught even though no line search is exact, so it converges sooner.
    """
    cautious = _bfgs_update(curvature, step, change)
    rest = change - (curvature * step).sum(axis=1)
    bold = curvature + rest[:, None] * (rest / (rest * step).sum())
    margins = jnp.stack([2 * bold - cautious, 2 * cautious - bold])
    margins += jnp.diag(jnp.diag(cautious) == 0)  # an idle coordinate has no say
    pivots = jax.vmap(lambda margin: solve_definite(margin, margin[:, :0])[1])(margins)
    return jnp.where((pivots > 0).all(), bold, cautious)


def _gradient_change(old: Point, new: Point, step: Array) -> Float[Array, " f"]:
    """The change in the gradient, scaled to the curvature at the step's end instead of its middle.

    That is read from the cubic through both values and slopes, while rounding leaves it clear.
    """
    gain, change = old.value - new.value, new.gradient - old.gradient
    middle = (step * change).sum()
    excess = (6 * gain + 3 * ((old.gradient + new.gradient) * step).sum()) / middle
    clear = (gain > 1e3 * _rounding(old)) & (middle > 0) & jnp.isfinite(excess)
    return change * (1 + jnp.where(clear, jnp.clip(excess, -0.5, 1.0), 0.0))


def _learned(curvature: Array, old: Point, new: Point, step: Array) -> Float[Array, "f f"]:
    """The curvature after a step: the new information, and what it has been found to miss.

    Along a ridge or beside a unit root, the Hessian changes faster than steps alone could teach.
    """
    seed = seed_curvature(new)
    drift = seed - seed_curvature(old)
    is_informed = (new.information != old.information).any()
    is_far = old.value - new.value > jnp.where(is_informed, _NEAR, _FAR)
    is_kept = newton_step((1 - LEAST_KEPT) * curvature + drift, step)[1]
    base = jnp.where(is_far, seed, curvature + jnp.where(is_kept, drift, 0.0))
    return _updated(base, step, _gradient_change(old, new, step))


def _rounding(point: Point) -> Float[Array, ""]:
    return value_noise(point.value, point.details.count, epsilon())


def _corner_noise(point: Point, step_limit: Array) -> Float[Array, ""]:
    """What rounding the coefficients of lags does to the value. It is large beside a unit root.

    There a coordinate's map is flat, and one over its slope is about its `map_curvature`.
    """
    is_lag = (step_limit > 0) & (point.gradient != 0)
    stretch = jnp.where(is_lag, point.boundary_curvature / point.gradient, 0.0)
    noise = 8 * epsilon() * jnp.sqrt((jnp.diag(point.information) * stretch**2).sum())
    return jnp.minimum(noise, _MOST_NOISE)


def _made_definite(hessian: Array, point: Point) -> Array:
    """The Hessian plus the least multiple of the information, on a grid, that makes it definite."""
    seed = seed_curvature(point)
    seed = seed + 1e-3 * jnp.diag(jnp.diag(seed))

    def indefinite(weight: Array) -> Array:
        return ~newton_step(hessian + 0.5 * weight * seed, point.gradient)[1] & (weight < 1e6)

    weight = lax.while_loop(indefinite, lambda weight: jnp.maximum(4 * weight, 1e-3), jnp.zeros(()))
    return jnp.where(weight < 1e6, hessian + weight * seed, seed)


def _is_progress(old: Point, new: Point, step: Array, step_limit: Array) -> Bool[Array, ""]:
    """Armijo's test; or, once values differ by no more than rounding, a flatter slope."""
    slope, new_slope = (old.gradient * step).sum(), (new.gradient * step).sum()
    noise = _rounding(old) + _corner_noise(old, step_limit)
    flatter = (new.value <= old.value + noise) & (jnp.abs(new_slope) <= -FLATTER * slope)
    return new.is_finite & ((new.value < old.value + ARMIJO * slope) | flatter)


def _shortening(old: Point, new: Point, step: Array) -> Float[Array, ""]:
    """The share of a rejected step to try next, from the cubic through its values and slopes."""
    slope, end = (old.gradient * step).sum(), (new.gradient * step).sum()
    rise = new.value - old.value
    mixed = slope + end - 3 * rise
    root = jnp.sqrt(mixed**2 - slope * end)
    cubic = 1 - (end + root - mixed) / (end - slope + 2 * root)
    share = jnp.where(jnp.isfinite(cubic), cubic, -0.5 * slope / (rise - slope))
    return jnp.where(jnp.isfinite(new.value + share), jnp.clip(share, *SHORTENING), 0.4)


def first_progress(free: Float[Array, " f"], concentrated: int = 0) -> Progress:
    search = first_search(free, concentrated)
    zeros = search.point.information, search.point.gradient
    return Progress(search, *zeros, search.evaluations, jnp.ones((), bool), search.evaluations)


def _with_regression(state: Progress, regression: Regression | None) -> Progress:
    point = state.search.point.with_regression(regression)
    return state._replace(search=state.search._replace(point=point))


def _advance(
    state: Progress, new: Point, hessian: Array | None, limits: Limits, step_limit: Array
) -> Progress:
    search, curvature, step = state.search, state.curvature, state.step
    old, first = search.point, search.iterations < 0
    accepted = _is_progress(old, new, step, step_limit)
    point = where(accepted, new, old)

    shorter = step * _shortening(old, new, step)
    promised = -(old.gradient * shorter).sum()
    hopeless = promised < jnp.minimum(1e-3 * search.scaled_gradient**2, epsilon() ** 0.5)
    failed = ~accepted & (hopeless | (state.backtracks >= MOST_BACKTRACKS))
    if hessian is None:
        learned = _learned(curvature, old, new, step)
    else:
        learned = lax.cond(accepted, lambda: _made_definite(hessian, new), lambda: curvature)
    # When a line search fails, forget what was learned and try once more.
    curvature = jnp.where(accepted, learned, jnp.where(failed, seed_curvature(point), curvature))

    full, definite = newton_step(curvature, point.gradient)
    capped = full / jnp.maximum((jnp.abs(full) * step_limit).max(), 1.0)
    measured = jnp.where(definite, scaled_gradient(point, full), jnp.inf)
    # The information can be singular where the Hessian is not, as with two roots on the unit
    # circle. When no step gains anything, the derivatives are judged one at a time.
    stalled = failed & state.is_fresh
    unchanged = jnp.where(stalled, coordinate_gradient(point), search.scaled_gradient)
    search = search._replace(
        point=point,
        iterations=search.iterations + accepted,
        evaluations=search.evaluations + 1,
        scaled_gradient=jnp.where(accepted, measured, unchanged),
    )
    # Towards a corner, as where two roots cancel on the circle, rounding sets the pace.
    is_near = search.scaled_gradient <= SLACK * limits.tolerance
    lingered = state.lingered + is_near
    least = jnp.maximum(0.5 * search.scaled_gradient**2, _rounding(point))
    is_blurred = _corner_noise(point, step_limit) > least
    stalled |= is_near & (is_blurred | (lingered >= MOST_LINGERING))
    return Progress(
        search._replace(status=verdict(search, limits, stalled)),
        curvature,
        jnp.where(accepted | failed, capped, shorter),
        jnp.where(accepted | failed, 0, state.backtracks + 1),
        jnp.where(accepted, first & (hessian is None), state.is_fresh | failed),
        lingered,
    )


def advance(
    state: Progress,
    new: Point,
    hessian: Float[Array, "f f"] | None,
    limits: Limits,
    step_limit: Float[Array, " f"],
) -> Progress:
    """Take or refuse the point that was asked for, and choose the next. BFGS needs no `hessian`."""
    arguments = (state, new, hessian, limits, step_limit)
    if not is_sharing():
        return _advance(*arguments)
    # Every axis runs over the coordinates, and a coordinate of zeros is idle.
    bare = (_with_regression(state, None), new.with_regression(None), *arguments[2:])
    padded = jax.tree.map(lambda array: Padded(array, "ff"), bare)
    later: Progress = call_shared(_advance, padded, "ff", {"f": (16, 48)})
    regressions = new.details.regression, state.search.point.details.regression
    accepted = later.search.iterations > state.search.iterations
    return _with_regression(later, where(accepted, *regressions))


def _unless_lost(search: Search, objective: Objective) -> Search:
    """A search that stays where the filter is chaotic has stalled, though it could climb on."""
    if (is_chaotic := objective.is_chaotic(search.point)) is None:
        return search
    is_late = (search.status == int(Status.RUNNING)) & (search.evaluations > _STEPS_TO_RETURN)
    status = jnp.where(is_chaotic & is_late, int(Status.STALLED), search.status)
    return search._replace(status=status)


def stepper(
    objective: Objective, example: Float[Array, " f"], limits: Limits
) -> Callable[[Progress], Progress]:
    """A step of BFGS: the evaluation that a search wants, and what it then does.

    With many parameters, the information costs several times what an adjoint's gradient does. It
    is then found only on a long climb, now and then, and before a search may end.
    """
    evaluate = hoisted(objective, example)

    def step(state: Progress) -> Progress:
        search, free = state.search, state.search.point.free + state.step
        if not objective.has_adjoint:
            state = advance(state, evaluate(free), None, limits, objective.step_limit)
            return state._replace(search=_unless_lost(state.search, objective))
        is_due = (state.is_fresh & (search.evaluations != 1)) | (
            search.evaluations % _STEPS_TO_INFORM == 0
        )
        informs = is_due | ~(0.5 * search.scaled_gradient**2 < _FAR)
        new = lax.cond(
            informs, lambda: evaluate(free), lambda: objective.by_adjoint(free, search.point)
        )
        state = advance(state, new, None, limits, objective.step_limit)
        has_ended = state.search.status != int(Status.RUNNING)
        goes_on = has_ended & ~informs & (state.search.iterations < limits.iterations)
        status = jnp.where(goes_on, int(Status.RUNNING), state.search.status)
        return state._replace(
            search=state.search._replace(status=status), is_fresh=state.is_fresh | goes_on
        )

    return step


def minimize(
    objective: Objective, limits: Limits, trace: Array, exact_hessian: bool
) -> tuple[Search, Array]:
    """Search from the objective's start. An infeasible trial point shortens the step."""

    def newton(evaluate: Callable[[Array], Point], state: Progress) -> Progress:
        new = evaluate(state.search.point.free + state.step)
        accepted = _is_progress(state.search.point, new, state.step, objective.step_limit)
        hessian = lax.cond(accepted, objective.hessian, jnp.diag, new.free)
        return advance(state, new, hessian, limits, objective.step_limit)

    def iterate(carried: tuple[Progress, Array]) -> tuple[Progress, Array]:
        state = step(carried[0])
        return state, recorded(carried[1], state.search)

    state = first_progress(start := objective.start(), len(objective.linear))
    if not len(start):
        zero = state.backtracks
        search = Search(objective(start), zero, zero, zero + 1, jnp.zeros(()))
        return search._replace(status=verdict(search, limits, False)), recorded(trace, search)
    step = (
        partial(newton, hoisted(objective, start))
        if exact_hessian
        else stepper(objective, start, limits)
    )
    state, trace = lax.while_loop(
        lambda carried: carried[0].search.status == int(Status.RUNNING), iterate, (state, trace)
    )
    return state.search, trace
