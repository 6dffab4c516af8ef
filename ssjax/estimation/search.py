"""One local search for each row of a block, as one compiled program."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ssjax.batch.blocks import over_series
from ssjax.core.parameters import with_values
from ssjax.core.precision import AnyArray
from ssjax.estimation.likelihood import rounding_of
from ssjax.estimation.objective import Objective
from ssjax.estimation.optimisers.first_order import minimize_with
from ssjax.estimation.optimisers.newton import minimize
from ssjax.estimation.optimisers.stopping import is_on_boundary
from ssjax.estimation.options import Limits, Method
from ssjax.kernels.filter import Filter
from ssjax.kernels.sample import Sample
from ssjax.models.base import Model


class Outcome(NamedTuple):
    """The end of a search. A row of `trace` is the log-likelihood, the scaled gradient and the
    parameter values at one iteration. `count` is the number of values scored, and for
    `rounding` see `FastFilter`."""

    values: Float[AnyArray, "*batch k"]
    loglike: Float[AnyArray, "*batch"]
    count: Int[AnyArray, "*batch"]
    status: Int[AnyArray, "*batch"]
    iterations: Int[AnyArray, "*batch"]
    evaluations: Int[AnyArray, "*batch"]
    scaled_gradient: Float[AnyArray, "*batch"]
    on_boundary: Bool[AnyArray, "*batch k"]
    rounding: Float[AnyArray, "*batch"]
    trace: Float[AnyArray, "*batch rows columns"]


def local_search(
    model: Model,
    sample: Sample,
    slots: Int[Array, " f"] | None,
    limits: Limits,
    *,
    filter: Filter,
    method: Method = "bfgs",
    objective: str = "exact",
    trace_rows: int = 0,
) -> Outcome:
    """Climb from the model's values. For `slots`, see `Objective`."""
    if not isinstance(method, str):
        sample = sample.replace(early_exit=False)  # optax's line searches use reverse mode
    target = Objective(model, sample, filter, objective, slots)
    trace = jnp.zeros((trace_rows, len(target.start()) + 3))
    if isinstance(method, str) or not target.coordinates.positions:
        search, trace = minimize(target, limits, trace, exact_hessian=method == "newton")
    else:
        search, trace = minimize_with(method, target, limits, trace)
    point = search.point
    values = target.values(point.free, point.details.scale)

    held = is_on_boundary(point, target.map_curvature(point.free), limits.tolerance)
    nowhere = jnp.zeros(len(values), bool)
    on_boundary = target.table.expand(
        nowhere, target.coordinates.positions, target.scattered(held, 0) > 0
    )

    path = jnp.zeros((0, len(values)))
    if trace_rows:
        path = jax.vmap(target.values)(trace[:, 3:], trace[:, 2])
    return Outcome(
        values,
        -point.value,
        point.details.count,
        search.status,
        jnp.maximum(search.iterations, 0),
        search.evaluations,
        search.scaled_gradient,
        on_boundary,
        rounding_of(with_values(model, target.values(point.free)), sample, filter),
        jnp.concatenate([trace[:, :2] * np.array([-1, 1]), path], axis=1),
    )


search_each = over_series(local_search)
