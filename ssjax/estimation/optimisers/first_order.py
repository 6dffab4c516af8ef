"""Fitting with any optax optimiser, under the same gradient test as the built-in methods."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ssjax.core.status import Status
from ssjax.estimation.objective import Objective
from ssjax.estimation.optimisers.newton import where
from ssjax.estimation.optimisers.stopping import (
    Search,
    first_search,
    newton_step,
    recorded,
    scaled_gradient,
    seed_curvature,
    verdict,
)
from ssjax.estimation.options import Limits
from ssjax.runtime.sharing import require_compiling


def minimize_with(
    optimiser: Any, objective: Objective, limits: Limits, trace: Array
) -> tuple[Search, Array]:
    """Search from the objective's start.

    The optimiser sees the objective for one observation, in coordinates scaled so that its
    curvature is about one. So a learning rate means the same in any units.
    """
    import optax

    require_compiling()
    optimiser = optax.with_extra_args_support(optimiser)
    origin = objective(objective.start())
    count = origin.details.count
    curvature = jnp.diag(seed_curvature(origin)) / count
    unit = jnp.where(curvature > 0, lax.rsqrt(curvature), 1.0)

    def mean_value(position: Array) -> Array:
        value = (objective.value(origin.free + unit * position) - origin.value) / count
        return jnp.where(jnp.isfinite(value), value, jnp.inf)

    def advance(state: tuple) -> tuple:
        search, trace, memory, step, backtracks = state
        new = objective(search.point.free + step)
        point = where(new.is_finite, new, search.point)
        updates, later = optimiser.update(
            point.gradient * unit / count,
            memory,
            (point.free - origin.free) / unit,
            value=(point.value - origin.value) / count,
            grad=point.gradient * unit / count,
            value_fn=mean_value,
        )
        measured = scaled_gradient(point, newton_step(seed_curvature(point), point.gradient)[0])
        search = search._replace(
            point=point,
            iterations=search.iterations + new.is_finite,
            evaluations=search.evaluations + 1,
            scaled_gradient=measured,
        )
        search = search._replace(status=verdict(search, limits, backtracks > 50))
        moved = (later, unit * updates, jnp.zeros_like(backtracks))
        return (
            search,
            recorded(trace, search),
            *where(new.is_finite, moved, (memory, step / 2, backtracks + 1)),
        )

    search, zeros = first_search(origin.free), jnp.zeros_like(origin.free)
    state = (search, trace, optimiser.init(zeros), zeros, search.evaluations)
    return lax.while_loop(lambda now: now[0].status == int(Status.RUNNING), advance, state)[:2]
