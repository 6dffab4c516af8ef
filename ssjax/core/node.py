"""The base of the package's pytrees."""

import functools
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx

Result = TypeVar("Result")


class Node(eqx.Module):
    """An equinox module whose methods are plain bound methods.

    Equinox wraps each one in a pytree as it is looked up, which takes as long as filtering a short
    series several times over.
    """

    __getattribute__ = object.__getattribute__


def once_a_node(function: Callable[[Any], Result]) -> Callable[[Any], Result]:
    """Remember a function of a pytree for as long as the tree lives, if it is a `Node`."""
    known: dict[int, tuple[Any, Result]] = {}

    @functools.wraps(function)
    def remembered(tree: Any) -> Result:
        if (key := id(tree)) in known:
            return known[key][1]
        result = function(tree)
        if isinstance(tree, Node):
            known[key] = (weakref.ref(tree, lambda _: known.pop(key, None)), result)
        return result

    return remembered
