"""The names of a linear model's states and noises, for the columns of labelled results."""

import abc
from typing import NamedTuple

import jax

from ssjax.core.integration import in_levels
from ssjax.models.base import Model, by_structure
from ssjax.models.linear import LinearModel, no_inputs
from ssjax.models.queries import unwrapped

Name = str | int


class Names(NamedTuple):
    """Of the states and the noises of a system in levels, in their order."""

    states: tuple[Name, ...] = ()
    noises: tuple[Name, ...] = ()


class NamesStates(abc.ABC):
    """Without it, states are `state.0`, `state.1`, ..., and noises are numbered likewise."""

    @abc.abstractmethod
    def names(self, part: str | None) -> Names:
        """Of its first states and noises. `part` is what a sum calls the model, if it is in one."""


@by_structure
def sizes_in_levels(model: LinearModel) -> tuple[int, int]:
    """How many states and noises the model's results have."""
    system = jax.eval_shape(
        lambda own, exog: in_levels(own.system(exog), exog), model, no_inputs(model)
    )
    return system.n_states, system.noise_cov.shape[-1]


def names_of(model: Model, states: int, noises: int, part: str | None = None) -> Names:
    """A name for each of this many states and noises. No two are alike."""
    plain = unwrapped(model)
    own = plain.names(part) if isinstance(plain, NamesStates) else Names()
    if not own.noises and noises == 1:
        own = own._replace(noises=(part or "error",))
    return Names(
        _completed(own.states, states, part or "state"),
        _completed(own.noises, noises, part or "error"),
    )


def _completed(given: tuple[Name, ...], count: int, stem: str) -> tuple[Name, ...]:
    names: dict[Name, None] = {}
    for at in range(count):
        name = given[at] if at < len(given) else f"{stem}.{at}"
        while name in names:
            name = f"{name}.{at}"
        names[name] = None
    return tuple(names)
