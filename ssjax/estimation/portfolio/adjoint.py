"""The joint likelihood of a vector GARCH with many parameters.

Its gradient comes from one pass in reverse mode, whatever their number. The information takes a
pass for each parameter, so the search finds it at its start, and again only after a long climb.
Those passes run one after another, and so need no more memory than one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ssjax.core.coordinates import Coordinates, values_at
from ssjax.core.parameters import table_of, values_of, with_values
from ssjax.core.precision import placed
from ssjax.core.status import Status
from ssjax.estimation.inversion import by_free_values
from ssjax.estimation.likelihood import guarded_likelihood
from ssjax.estimation.objective import Details, Point
from ssjax.estimation.optimisers.newton import advance, first_progress
from ssjax.estimation.optimisers.stopping import is_on_boundary
from ssjax.estimation.options import Options
from ssjax.estimation.reverse import (
    best_of_each,
    blank_trace,
    boundary_values,
    loss,
    reversible,
    terms_of,
)
from ssjax.estimation.rules import step_limits
from ssjax.estimation.search import Outcome
from ssjax.kernels.filter import Filter
from ssjax.kernels.sample import Block, Sample
from ssjax.models.abilities import HasCurvature
from ssjax.models.base import Model
from ssjax.models.queries import point_of
from ssjax.models.volatility.vector_garch import VectorGARCH
from ssjax.runtime.compilation import compiled
from ssjax.runtime.sharing import require_compiling

# Up to this many parameters, a forward pass for each is as quick, and needs no compile.
_MOST_FORWARD = 12

_advance, _first_progress = compiled(advance), compiled(first_progress)


def is_large(model: Model) -> bool:
    return (
        isinstance(model, VectorGARCH | HasCurvature) and len(table_of(model).free) > _MOST_FORWARD
    )


def slopes_in_turn(function: Callable[[Array], Any], point: Float[Array, " f"]) -> Any:
    """The derivatives of the results by each element of `point`, along a first axis."""
    require_compiling()
    return lax.map(lambda step: jax.jvp(function, (point,), (step,))[1], jnp.eye(len(point)))


def _linear_slopes(function: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
    """The same with the result, where what all directions share is worth storing."""
    require_compiling()
    result, slope = jax.linearize(function, point)
    return result, lax.map(slope, jnp.eye(len(point)))


@compiled
def curvature(model: Model, sample: Sample, *, filter: Filter) -> tuple[Array, Array]:
    """The gradient by the free parameters, and minus the Hessian."""
    rebuilt, point = by_free_values(model)
    gradient = jax.grad(lambda free: guarded_likelihood(rebuilt(free), sample, filter).loglike)
    slopes, hessian = _linear_slopes(gradient, point)
    return slopes, -hessian


@compiled
def _scores(model: Model, sample: Sample, *, filter: Filter) -> Float[Array, "f time"]:
    rebuilt, point = by_free_values(model)
    return _linear_slopes(
        lambda free: terms_of(guarded_likelihood(rebuilt(free), sample, filter)), point
    )[1]


def score_products(model: Model, sample: Sample, filter: Filter) -> Float[np.ndarray, "f f"]:
    """The sum of the outer products of each date's score."""
    scores = np.asarray(_scores(model, sample, filter=filter))
    return scores @ scores.T


class _Evaluation(NamedTuple):
    """A point whose information is still to be filled in, and the map from it to the values."""

    point: Point
    values: Float[np.ndarray, " k"]
    jacobian: Float[np.ndarray, "f f"]
    map_curvature: Float[np.ndarray, " f"]


@compiled
def _evaluate(free: Array, model: Model, sample: Sample, *, filter: Filter) -> _Evaluation:
    table, values = table_of(model), values_at(model, free)
    (value, found), slopes = jax.value_and_grad(loss, has_aux=True)(values, model, sample, filter)
    jacobian = jax.jacfwd(lambda point: values_at(model, point))(free)
    gradient, bends = (
        (slopes[:, None] * jacobian).sum(axis=0),
        Coordinates(table).map_curvature(free),
    )
    boundary = jnp.where(gradient == 0, 0.0, gradient * bends)
    for at, rows, columns in table.covariances:
        if table.jointly_mapped[at].all():
            # Every element of a Cholesky factor enters its row's variance as a square. If the
            # covariance loses rank by two or more, that is all the curvature that some have.
            own = 2 * slopes[at[rows == columns][rows]]
            boundary = placed(boundary, np.searchsorted(table.free, at), own)
    details = Details(jnp.ones(()), found.count, jnp.zeros((), bool))
    point = Point(free, value, gradient, jnp.zeros(()), boundary, details)
    return _Evaluation(point, values, jacobian[table.free], bends)  # type: ignore[arg-type]


@compiled
def _hessian(free: Array, model: Model, sample: Sample, *, filter: Filter) -> Array:
    gradient = jax.grad(lambda point: loss(values_at(model, point), model, sample, filter)[0])
    return _linear_slopes(gradient, free)[1]


def _climb(model: Model, sample: Sample, filter: Filter, options: Options) -> Outcome:
    table, start = table_of(model), point_of(model)
    state, limit, size = _first_progress(start), step_limits(table, table.free), len(start)
    trace = blank_trace(table, options)
    products, informed_at = np.zeros((size, size)), np.inf
    values, bends = values_of(model), np.zeros(size)
    while state.search.status == Status.RUNNING.value:
        old, taken, hessian = state.search.point, state.search.iterations, None
        trial = _evaluate(old.free + state.step, model, sample, filter=filter)
        value = trial.point.value
        # The estimates have moved by many standard errors, or the search is beginning anew.
        is_stale = value < informed_at - (1 if state.is_fresh else 2 * size)
        if is_stale and value < old.value:
            products = score_products(with_values(model, trial.values), sample, filter)
            informed_at = value
        information = trial.jacobian.T @ products @ trial.jacobian
        if value < old.value - 1 and not is_stale:
            # After such a gain `advance` starts again from the information, which has not changed.
            information = state.curvature
        if options.method == "newton":
            hessian = _hessian(trial.point.free, model, sample, filter=filter)
        new = trial.point._replace(information=information)
        state = _advance(state, new, hessian, options.limits, limit)
        if state.search.iterations > taken:
            values, bends = trial.values, trial.map_curvature
            if options.trace:
                trace[state.search.iterations] = [-value, state.search.scaled_gradient, *values]
    point, status, iterations, evaluations, scaled_gradient = state.search
    on_boundary = boundary_values(table, is_on_boundary(point, bends, options.tolerance))
    ending: Any = status, max(iterations, 0), evaluations, scaled_gradient, on_boundary, 0.0, trace
    return Outcome(values, -point.value, point.details.count, *ending)


def search(
    model: Model,
    starts: Float[np.ndarray, "batch starts k"],
    block: Block,
    filter: Filter,
    options: Options,
) -> Outcome:
    """The best search of each series of a block."""

    def searches(own: np.ndarray, series: Block) -> list[Outcome]:
        sample = reversible(series)
        return [_climb(with_values(model, start), sample, filter, options) for start in own]

    return best_of_each(searches, starts, block)
