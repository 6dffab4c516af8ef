"""The inputs of a model that has some of its own beside those of the models inside it."""

from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Int

from ssjax.core.arguments import default_names
from ssjax.core.errors import InputError


def ordered_inputs(
    groups: Iterable[tuple[str, ...] | None], order: Sequence[str] | None
) -> tuple[str, ...]:
    """Each name once, in the `order` given or else as they come."""
    names = tuple(dict.fromkeys(name for each in groups for name in each or ()))
    if order is not None and (
        not isinstance(order, list | tuple) or sorted(order) != sorted(names)
    ):
        raise InputError(f"exog is {order!r}. Give the names {list(names)} in any order.")
    return names if order is None else tuple(order)


def open_inputs(
    named: tuple[str, ...], given: tuple[str, ...]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names of the data's columns, and of those among them that the model has not named."""
    if named and given == default_names(len(named)):  # an array, which goes by position
        return named, ()
    if absent := [name for name in named if name not in given]:
        raise InputError(f"The model needs {absent} in exog, which has {list(given)}. Add them.")
    return given, tuple(name for name in given if name not in named)


def columns_of(names: Sequence[str] | None, inputs: Sequence[str]) -> Int[np.ndarray, " names"]:
    """Where some names stand among all the inputs."""
    return np.array([inputs.index(name) for name in names or ()], int)
