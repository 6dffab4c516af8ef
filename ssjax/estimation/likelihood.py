"""The compiled entry to each thing that a model can compute from a sample."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.batch.blocks import Block, over_series
from ssjax.core.errors import InputError
from ssjax.core.limits import block_size, check_numbers
from ssjax.core.parameters import parameters_of
from ssjax.kernels.linear.filters import alternative_of, states
from ssjax.kernels.linear.information import OBSTACLES, obstacles
from ssjax.kernels.linear.recursion import Filtered
from ssjax.kernels.outputs import Innovations, Likelihood, Prediction, Route
from ssjax.kernels.sample import Sample
from ssjax.models.base import Model, check_dates
from ssjax.models.linear import LinearModel
from ssjax.runtime.compilation import compiled

GENERAL = Route("kalman")


def check_algorithm(model: Model, algorithm: str) -> None:
    """Raise if a filter is asked of a model that has a recursion of its own."""
    if algorithm != "auto" and not isinstance(model, LinearModel):
        raise InputError(
            f"algorithm={algorithm!r} is a filter for linear Gaussian models, and {model.title()} "
            "is not one. Leave algorithm out."
        )


@compiled
def _obstacles_program(model: LinearModel, sample: Sample) -> Array:
    return obstacles(model.system(sample.exog), sample)


def explain_refusal(model: Model, sample: Sample, route: Route) -> None:
    """Raise the reason why an information filter gave no result, if the fault is its own."""
    name = alternative_of(route) or ""
    if not name.startswith("information"):
        return
    reasons = [OBSTACLES[at] for at in np.flatnonzero(_obstacles_program(model, sample))]
    if not reasons and np.isfinite(loglike_program(model, sample, route=GENERAL)[0]):
        reasons = ["the data come to fix a state exactly, so its information grows without bound"]
    if reasons:
        raise InputError(
            f"algorithm={name!r} cannot filter this model: {reasons[0]}. Use "
            "algorithm='square_root'."
        )


def guarded_likelihood(model: Model, sample: Sample, route: Route) -> Likelihood:
    """The model's likelihood, made infeasible where a constraint on it is broken."""
    check_algorithm(model, alternative_of(route) or "auto")
    found = model._likelihood(sample, route)
    for each in parameters_of(model):
        restricted = any(entry.fixed or entry.tie for entry in each.entries) or not each.mapped
        if each.constraint is not None and restricted:
            found = found._replace(
                rest=jnp.where(each.constraint.holds(each.value), found.rest, jnp.nan)
            )
    return found


@compiled
def loglike_program(model: Model, sample: Sample, *, route: Route) -> tuple[Array, Array]:
    """The log-likelihood and the route's strain."""
    return guarded_likelihood(model, sample, route).loglike, model._strain(sample, route)


def concrete_loglike(model: Model, block: Block, route: Route | None = None) -> tuple[float, Route]:
    """The log-likelihood of one series by the best route that is accurate, and that route."""
    route = route or model._route(int(block.holes()[0]))
    if route.name != "fast":
        check_dates(model, block.y.shape[1])
    value, strain = loglike_program(model, block.sample(), route=route)
    if route.name == "fast" and not (strain <= 1 and np.isfinite(value)):
        return concrete_loglike(model, block, GENERAL)
    if not np.isfinite(value):
        explain_refusal(model, block.sample(), route)
    return value[()], route


@compiled
def innovations_program(model: Model, sample: Sample, *, route: Route) -> Innovations:
    return model._innovations(sample, route)


@compiled
def filter_program(
    model: LinearModel, sample: Sample, *, full_cov: bool, route: Route = GENERAL
) -> tuple[Innovations, Filtered]:
    return states(model.system(sample.exog), sample, route, full_cov)


@compiled
def forecast_program(model: Model, sample: Sample, *, steps: int) -> Prediction:
    return model._forecast(sample, steps)


@over_series
def _forecast_each(
    model: Model, sample: Sample, own: None, shared: None, *, steps: int
) -> Prediction:
    return model._forecast(sample, steps)


def horizon(steps: int) -> int:
    """The padded number of steps, so that most horizons share a program."""
    return max(32, 1 << (steps - 1).bit_length())


def forecast_block(model: Model, values: np.ndarray, block: Block, steps: int) -> Prediction:
    """Forecasts for each series of a block that has room for `horizon(steps)` more rows."""
    found = _forecast_each(model, values, block, None, None, steps=horizon(steps))
    return Prediction(*(part[:, :steps] for part in found))


@compiled
def simulate_program(
    model: Model, sample: Sample, key: PRNGKeyArray, *, steps: int, paths: int, onward: bool
) -> Float[Array, "steps paths m"]:
    """Paths that would together need far more room than their values are drawn in blocks."""
    footprint = model._plain().footprint()
    each = footprint.path + steps * footprint.step
    check_numbers(each, "One path and its noise", "Ask for fewer steps.")
    size = block_size(paths, each, steps * paths * model.n_series)
    if size == paths:
        return model._simulate(sample, key, steps, paths, onward)

    def add(block: Array, drawn: Array) -> Array:
        new = model._simulate(sample, jax.random.fold_in(key, block), steps, size, onward)
        # The last block is moved back to fit, and replaces some paths of the one before.
        return lax.dynamic_update_slice_in_dim(drawn, new, block * size, axis=1)

    return lax.fori_loop(0, -(-paths // size), add, jnp.zeros((steps, paths, model.n_series)))
