"""One local search for each row of a block, as one compiled program."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ssjax.batch.blocks import over_series
from ssjax.core.parameters import with_values
from ssjax.core.precision import AnyArray
from ssjax.estimation.objective import Objective
from ssjax.estimation.optimisers.first_order import minimize_with
from ssjax.estimation.optimisers.newton import minimize
from ssjax.estimation.optimisers.stopping import SLACK, Limits
from ssjax.kernels.outputs import Route
from ssjax.kernels.sample import Sample
from ssjax.models.base import Model


class Outcome(NamedTuple):
    """The end of a search. A row of `trace` is the log-likelihood, the scaled gradient and the
    parameter values at one iteration. `count` is the number of values scored."""

    values: Float[AnyArray, "*batch k"]
    loglike: Float[AnyArray, "*batch"]
    count: Int[AnyArray, "*batch"]
    status: Int[AnyArray, "*batch"]
    iterations: Int[AnyArray, "*batch"]
    evaluations: Int[AnyArray, "*batch"]
    scaled_gradient: Float[AnyArray, "*batch"]
    on_boundary: Bool[AnyArray, "*batch k"]
    strain: Float[AnyArray, "*batch"]
    trace: Float[AnyArray, "*batch rows columns"]


def local_search(
    model: Model,
    sample: Sample,
    slots: Int[Array, " f"] | None,
    limits: Limits,
    *,
    route: Route,
    method: Any = "bfgs",
    objective: str = "exact",
    trace_rows: int = 0,
) -> Outcome:
    """Climb from the model's values. For `slots`, see `Objective`."""
    if not isinstance(method, str):
        sample = sample.replace(early_exit=False)  # optax's line searches use reverse mode
    target = Objective(model, sample, route, objective, slots)
    if isinstance(method, str) or not target.coordinates.positions:
        search = minimize(target, limits, trace_rows, exact_hessian=method == "newton")
    else:
        search = minimize_with(method, target, limits, trace_rows)
    point = search.point
    values = target.values(point.free, point.details.scale)

    # On a boundary, the objective pushes into the fold and has nothing left to gain by it.
    map_curvature = target.map_curvature(point.free)
    distance = (jnp.abs(point.fold) + jnp.diag(point.information)) / map_curvature**2
    folded = (
        (point.fold >= 0) & (map_curvature != 0) & (distance <= (SLACK * limits.tolerance) ** 2)
    )
    nowhere = jnp.zeros(len(values), bool)
    on_boundary = target.table.expand(
        nowhere, target.coordinates.positions, target.scattered(folded, 0) > 0
    )

    trace = jnp.zeros((0, len(values) + 2))
    if trace_rows:
        path = jax.vmap(target.values)(search.trace[:, 3:], search.trace[:, 2])
        trace = jnp.concatenate([search.trace[:, :2] * np.array([-1, 1]), path], axis=1)
    return Outcome(
        values,
        -point.value,
        point.details.count,
        search.status,
        jnp.maximum(search.iterations, 0),
        search.evaluations,
        search.scaled_gradient,
        on_boundary,
        with_values(model, target.values(point.free))._strain(sample, route),
        trace,
    )


search_each = over_series(local_search)
