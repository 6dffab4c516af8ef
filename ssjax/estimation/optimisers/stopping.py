"""The gradient test, and the record of a search. All optimisers share them.

Gradients are measured against the curvature, so the test has no units: a scaled gradient of 1e-6
puts the estimates about 1e-6 standard errors from the optimum.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ssjax.core.matrices.linalg import solve_definite
from ssjax.core.precision import AnyArray, epsilon
from ssjax.core.status import Status
from ssjax.estimation.objective import Details, Point
from ssjax.estimation.options import Limits
from ssjax.estimation.regression import Regression

# How far the gradient may exceed the tolerance when it is measured by the information matrix
# alone, or when rounding leaves no better point.
SLACK = 100.0


class Search(NamedTuple):
    """Where an optimiser stands."""

    point: Point
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    evaluations: Int[Array, ""]
    scaled_gradient: Float[Array, ""]


def first_search(free: Float[Array, " f"], concentrated: int = 0) -> Search:
    """A search that has evaluated nothing yet, with so many `concentrated` coefficients."""
    size, zero = len(free), jnp.zeros((), int)
    regression = Regression(jnp.zeros(concentrated), jnp.zeros(())) if concentrated else None
    details = Details(jnp.ones(()), zero, jnp.zeros((), bool), regression)
    infinity = jnp.full((), jnp.inf, free.dtype)
    point = Point(
        free, infinity, jnp.zeros(size), jnp.zeros((size, size)), jnp.zeros(size), details
    )
    return Search(point, zero, zero - 1, zero, infinity)


def recorded(trace: Float[Array, "rows columns"], search: Search) -> Float[Array, "rows columns"]:
    """A row of a trace is the value, the scaled gradient, the scale, the coordinates and any
    concentrated coefficients."""
    if not len(trace):
        return trace
    point = search.point
    head = jnp.stack([point.value, search.scaled_gradient, point.details.scale])
    row = jnp.concatenate([head, point.free, *(point.details.regression or ())[:1]])
    return lax.dynamic_update_index_in_dim(trace, row, jnp.maximum(search.iterations, 0), 0)


def seed_curvature(point: Point) -> Float[Array, "f f"]:
    """A semidefinite estimate of the Hessian from first derivatives."""
    return point.information + jnp.diag(jnp.abs(point.boundary_curvature))


def newton_step(curvature: Float[Array, "f f"], gradient: Array) -> tuple[Array, Bool[Array, ""]]:
    """The step to the minimum of the quadratic, and whether the curvature is definite.

    Directions with no curvature at all, which the data do not identify, get no step.
    """
    diagonal = jnp.diag(curvature)
    ridge = jnp.where(diagonal == 0, 1.0, epsilon() ** 0.75 * diagonal)
    step, pivots = solve_definite(curvature + jnp.diag(ridge), -gradient[:, None])
    return step[:, 0], jnp.all(pivots > 0)


def coordinate_gradient(point: Point) -> Float[Array, ""]:
    """The largest derivative, each measured against its own coordinate's information."""
    own = jnp.diag(point.information) + jnp.maximum(point.boundary_curvature, 0.0)
    return jnp.sqrt(jnp.where(point.gradient == 0, 0.0, point.gradient**2 / own).max(initial=0.0))


def scaled_gradient(point: Point, step: Float[Array, " f"]) -> Float[Array, ""]:
    """The length of the gradient in the metric of the curvature that gave `step`.

    A quasi-Newton matrix can go wrong, so it is checked by a measure that owes nothing to the
    path taken.
    """
    length = jnp.sqrt(jnp.abs((point.gradient * step).sum()))
    return jnp.maximum(length, coordinate_gradient(point) / SLACK)


def verdict(search: Search, limits: Limits, stalled: Bool[Array, ""] | bool) -> Int[Array, ""]:
    """The status of a search."""
    point = search.point
    # The coordinates themselves are rounded, which limits how small the gradient can get.
    resolution = epsilon() * jnp.sqrt((point.free**2 * jnp.diag(point.information)).sum())
    tolerance = jnp.maximum(limits.tolerance, jnp.minimum(resolution, 1e-3))
    passed = search.scaled_gradient <= tolerance * jnp.where(stalled, SLACK, 1.0)
    outcomes = [
        (~jnp.isfinite(point.value), Status.NOT_FINITE),
        (point.details.degenerate, Status.DEGENERATE),
        (passed, Status.CONVERGED),
        (stalled, Status.STALLED),
        (search.iterations >= limits.iterations, Status.MAX_ITERATIONS),
    ]
    status = jnp.zeros((), int)
    for condition, outcome in reversed(outcomes):
        status = jnp.where(condition, int(outcome), status)
    return status


def is_on_boundary(
    point: Point, map_curvature: Float[AnyArray, " f"], tolerance: Float[ArrayLike, ""]
) -> Bool[AnyArray, " f"]:
    """The coordinates that are pushed into a boundary, with nothing left to gain there."""
    curvature = abs(point.boundary_curvature) + point.information.diagonal()
    is_near = curvature <= (SLACK * tolerance * map_curvature) ** 2
    return (point.boundary_curvature >= 0) & (map_curvature != 0) & is_near
