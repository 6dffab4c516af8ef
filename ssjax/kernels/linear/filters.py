"""Choosing the filter for a system."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_max
from jax import lax
from jaxtyping import Array

from ssjax.core.errors import InputError
from ssjax.core.system import System
from ssjax.kernels.linear import steady
from ssjax.kernels.linear.chandrasekhar import conditioning_limit
from ssjax.kernels.linear.conditional import conditional_innovations
from ssjax.kernels.linear.fast import (
    degrees,
    fast_conditioning,
    fast_innovations,
    fast_likelihood,
    holes_of,
)
from ssjax.kernels.linear.information import condensed_information_filter, information_filter
from ssjax.kernels.linear.kalman import kalman_likelihood
from ssjax.kernels.linear.parallel import parallel_filter
from ssjax.kernels.linear.recursion import (
    Filter,
    Filtered,
    Recursion,
    kalman_innovations,
    kalman_states,
    recursion_likelihood,
    recursion_states,
)
from ssjax.kernels.linear.square_root import condensed_square_root_filter, square_root_filter
from ssjax.kernels.outputs import Innovations, Likelihood, Route, gaussian_likelihood
from ssjax.kernels.sample import Sample


class Alternative(NamedTuple):
    """A filter, and the one that gives its derivatives if it does not give them itself.

    With `same_values`, the second is the first with more carried, and so can stand in for it.
    """

    values: Filter
    derivatives: Filter | None = None
    same_values: bool = False


_DIFFERENTIABLE = partial(square_root_filter, differentiable=True)

ALTERNATIVES = {
    "square_root": Alternative(square_root_filter, _DIFFERENTIABLE, True),
    "square_root_invariant": Alternative(
        condensed_square_root_filter,
        partial(condensed_square_root_filter, differentiable=True),
        True,
    ),
    "information": Alternative(information_filter, _DIFFERENTIABLE),
    "information_invariant": Alternative(condensed_information_filter, _DIFFERENTIABLE),
    "parallel": Alternative(parallel_filter),
}


def run_alternative(
    name: str, read: Callable[[Recursion], Any], system: System, sample: Sample
) -> Any:
    """What `read` takes from the named filter, with derivatives of any order."""
    if name.endswith("_invariant") and system.varies:
        raise InputError(
            f"algorithm={name!r} needs matrices that do not vary over time, and this model's do. "
            f"Use algorithm={name.removesuffix('_invariant')!r}."
        )
    values, derivatives, same_values = ALTERNATIVES[name]
    if derivatives is None:
        return read(values(system, sample))

    @jax.custom_jvp
    def result(system: System, sample: Sample) -> Any:
        return read(values(system, sample))

    @result.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple:
        found, slopes = jax.jvp(lambda *given: read(derivatives(*given)), primals, tangents)
        return found if same_values else result(*primals), slopes

    return result(system, sample)


def _branch(likelihood: Callable, which: int, checkpoint: bool = True) -> Callable:
    """A checkpoint keeps reverse mode from filling the stores of a branch that is not taken."""

    def branch(systems: tuple[System, System], sample: Sample) -> tuple[Array, ...]:
        return tuple(likelihood(systems[which], sample)[:3])

    return jax.checkpoint(branch) if checkpoint else branch


def automatic_likelihood(system: System, form: System, sample: Sample) -> Likelihood:
    """By the fastest filter that the data and the conditioning allow. `form` is stationary."""
    probed = lax.stop_gradient((form, sample))
    allowed = ~holes_of(sample).any() & (fast_conditioning(*probed) <= conditioning_limit())
    branches = [_branch(fast_likelihood, 1), _branch(kalman_likelihood, 0)]
    index: Array = jnp.where(allowed, 0, 1)
    if steady.suits(form, sample):
        branches.insert(0, _branch(steady.steady_likelihood, 1, checkpoint=False))
        index = jnp.where(allowed & steady.forgets(*probed), 0, index + 1)
    # One choice for a whole `vmap` batch, or every branch would run for every member.
    return Likelihood(*lax.switch(unvmap_max(index), branches, (system, form), sample))


ALGORITHMS = ("auto", "kalman", *ALTERNATIVES)
# Added to the name of an alternative, this keeps the terms of the diffuse steps.
_DIFFUSE = ", diffuse"


def route_for(algorithm: str, conditional: bool = True) -> Route | None:
    """The route of an algorithm, or None if the model and the data are to choose."""
    if not conditional:
        return Route(algorithm + _DIFFUSE if algorithm in ALTERNATIVES else "diffuse")
    return None if algorithm == "auto" else Route(algorithm)


def alternative_of(route: Route) -> str | None:
    """The name of the alternative filter that a route runs, if it runs one."""
    name = route.name.removesuffix(_DIFFUSE)
    return name if name in ALTERNATIVES else None


def _fast_form(system: System, sample: Sample) -> System | None:
    form = system.stationary_form()
    return form if form is not None and len(sample.y) > max(degrees(form)) else None


def likelihood(system: System, sample: Sample, route: Route) -> Likelihood:
    """The likelihood by a route. One that needs a stationary form falls back without it."""
    if route.name == "css":
        found = conditional_innovations(system, sample)
        return gaussian_likelihood(found.errors, found.log_var, found.used.sum())
    if name := alternative_of(route):
        read = partial(recursion_likelihood, conditional=name == route.name)
        return run_alternative(name, read, system, sample)
    form = _fast_form(system, sample)
    if route.name == "fast" and form is not None:
        return fast_likelihood(form, sample, route.holes)
    if route.name == "auto" and form is not None:
        return automatic_likelihood(system, form, sample)
    return kalman_likelihood(system, sample, conditional=route.name != "diffuse")


def strain(system: System, sample: Sample, route: Route) -> Array:
    """How far a route magnifies rounding error, as a multiple of what it is allowed."""
    form = _fast_form(system, sample)
    if route.name != "fast" or form is None:
        return jnp.zeros(())
    return fast_conditioning(form, sample) / conditioning_limit()


def innovations(system: System, sample: Sample, route: Route) -> Innovations:
    """One-step predictions by a route, or by the general filter if the route gives none."""
    if route.name == "css":
        return conditional_innovations(system, sample)
    if alternative_of(route):
        return states(system, sample, route, keep_cov=False)[0]
    form = _fast_form(system, sample)
    if route == Route("fast") and form is not None and len(set(degrees(form))) == 1:
        return fast_innovations(form, sample)
    return kalman_innovations(system, sample)


def states(
    system: System, sample: Sample, route: Route, keep_cov: bool
) -> tuple[Innovations, Filtered]:
    """The innovations and the filtered states, by an alternative or else by the general filter."""
    if name := alternative_of(route):
        return run_alternative(name, partial(recursion_states, keep_cov=keep_cov), system, sample)
    return kalman_states(system, sample, keep_cov)
