"""Which filter runs, and the likelihood and innovations that it gives."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.core.errors import InputError
from ssjax.core.parameters import parameters_of
from ssjax.core.precision import is_traced
from ssjax.kernels.filter import FastFilter, Filter
from ssjax.kernels.linear.embedded.automatic import Automatic
from ssjax.kernels.linear.filters import (
    NAMED_FILTERS,
    Chandrasekhar,
    ConditionalSquares,
    InformationFilter,
    Kalman,
)
from ssjax.kernels.linear.information import OBSTACLES, obstacles
from ssjax.kernels.outputs import Innovations, Likelihood
from ssjax.kernels.sample import Block, Sample
from ssjax.models.abilities import CountsHoles
from ssjax.models.base import Model, Wrapper
from ssjax.models.custom import is_allowed
from ssjax.models.linear import LinearModel
from ssjax.models.queries import check_dates, unwrapped
from ssjax.runtime.compilation import compiled
from ssjax.runtime.sharing import traced_once

ALGORITHMS = ("auto", *NAMED_FILTERS)


def _has_own_linear_filter(model: Model) -> bool:
    return isinstance(model, LinearModel) and isinstance(model, CountsHoles)


def choose_filter(
    model: Model,
    holes: int | None,
    algorithm: str = "auto",
    objective: str = "exact",
    conditional: bool = True,
) -> Filter:
    """The filter that the options ask for, or else the model's own for data with so many holes."""
    if (objective, algorithm) == ("marginal", "auto") and _has_own_linear_filter(model):
        return Kalman()  # the model's own need not give the errors of each series
    if algorithm == "auto" and objective != "css" and conditional:
        return model.filter_for(holes)
    if isinstance(model, LinearModel):
        if objective == "css":
            return ConditionalSquares()
        return NAMED_FILTERS.get(algorithm, Kalman)(conditional)
    if algorithm != "auto":
        raise InputError(
            f"algorithm={algorithm!r} is a filter for linear Gaussian models, and {model.title()} "
            "is not one. Leave algorithm out."
        )
    if objective == "css":
        raise InputError(
            f"{model.title()} has no 'css' likelihood, as it has no sum of squares. Use "
            "objective='exact'."
        )
    if (general := model.filter_for(None)).has_diffuse_states:
        raise InputError(f"{model.title()} has no 'diffuse' likelihood. Leave convention out.")
    return general


def traced_filters(
    model: Model, sample: Sample, algorithm: str, conditional: bool = True
) -> tuple[Filter, FastFilter | None]:
    """For data that may be traced: a filter for any, and one to try first if they have no holes."""
    general = choose_filter(model, None, algorithm, conditional=conditional)
    if algorithm != "auto" or not conditional:
        return general, None
    if not is_traced(sample.y) and Block.of(sample.y, sample.y[:, :0]).holes()[0]:  # type: ignore[arg-type]
        return general, None
    return general, fast if isinstance(fast := model.filter_for(0), FastFilter) else None


def at_run_time(general: Filter, fast: FastFilter | None) -> Filter:
    """One filter that stands for such a pair."""
    return Automatic() if isinstance(fast, Chandrasekhar) else general


def embedded_filter(model: Model, sample: Sample, algorithm: str, conditional: bool) -> Filter:
    """The filter for a likelihood that a caller may differentiate."""
    general, fast = traced_filters(model, sample, algorithm, conditional)
    if algorithm == "auto" and general == Kalman():
        return Automatic(scored=True, has_holes=not isinstance(fast, Chandrasekhar))
    return general


def stored_filter(model: Model, name: str, holes: int) -> Filter:
    """The filter that a file names."""
    is_own = name == FastFilter.name and _has_own_linear_filter(model)
    if is_own or not isinstance(model, LinearModel):
        return model.filter_for(holes if name == FastFilter.name else None)
    if name == FastFilter.name:
        return Chandrasekhar(holes)
    return ConditionalSquares() if name == "css" else NAMED_FILTERS.get(name, Kalman)()


def guarded_likelihood(model: Model, sample: Sample, filter: Filter) -> Likelihood:
    """The model's likelihood, made infeasible where a constraint on it is broken."""
    return _guarded_likelihood(model, sample, filter=filter)


@traced_once
def _guarded_likelihood(model: Model, sample: Sample, *, filter: Filter) -> Likelihood:
    likelihood = filter.likelihood(model.process(sample.exog), sample)
    allowed = [
        each.constraint.holds(each.value)
        for each in parameters_of(model)
        if each.constraint and (not each.mapped or any(entry.is_held for entry in each.entries))
    ]
    if isinstance(model, Wrapper) and not isinstance(model, LinearModel):
        allowed.append(is_allowed(unwrapped(model)))
    for holds in allowed:
        likelihood = likelihood._replace(rest=jnp.where(holds, likelihood.rest, jnp.nan))
    return likelihood


def rounding_of(model: Model, sample: Sample, filter: Filter) -> Float[Array, ""]:
    """See `FastFilter.rounding`."""
    if not isinstance(filter, FastFilter):
        return jnp.zeros(())
    return filter.rounding(model.process(sample.exog), sample)


@compiled
def loglike_program(model: Model, sample: Sample, *, filter: Filter) -> tuple[Array, Array]:
    return guarded_likelihood(model, sample, filter).loglike, rounding_of(model, sample, filter)


def concrete_loglike(model: Model, block: Block, filter: Filter) -> float:
    """The log-likelihood of one series, by the general filter if a fast one is not accurate."""
    if not (is_fast := isinstance(filter, FastFilter)):
        check_dates(model, block.y.shape[1])
    value, rounding = loglike_program(model, block.sample(), filter=filter)
    if is_fast and not (rounding <= 1 and np.isfinite(value)):
        return concrete_loglike(model, block, model.filter_for(None))
    if not np.isfinite(value):
        explain_refusal(model, block.sample(), filter)
    return value[()]


@compiled
@traced_once
def innovations_program(model: Model, sample: Sample, *, filter: Filter) -> Innovations:
    return filter.innovations(model.process(sample.exog), sample)


@compiled
def _obstacles_program(model: LinearModel, sample: Sample) -> Array:
    return obstacles(model.system(sample.exog), sample)


def explain_refusal(model: Model, sample: Sample, filter: Filter) -> None:
    """Raise the reason why an information filter gave no result, if the fault is its own."""
    if not isinstance(filter, InformationFilter):
        return
    reasons = [OBSTACLES[at] for at in np.flatnonzero(_obstacles_program(model, sample))]
    if not reasons and np.isfinite(loglike_program(model, sample, filter=Kalman())[0]):
        reasons = ["the data come to fix a state exactly, so its information grows without bound"]
    if reasons:
        raise InputError(
            f"algorithm={filter.name!r} cannot filter this model: {reasons[0]}. Use "
            "algorithm='square_root'."
        )
