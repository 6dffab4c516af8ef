"""Making XLA store a result, where it would compute it afresh within each loop that reads it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

from ssjax.runtime import programs


def stored(function: Callable[..., Array]) -> Callable[..., Array]:
    """A function of arrays as a call of its own, whose arguments and result are in memory."""
    jitted = jax.jit(function)

    @functools.wraps(function)
    def call(*arrays: Any) -> Array:
        is_wanted = programs.device().platform == "cpu" and programs.one_kernel_wanted()
        result = jitted(*arrays)
        return set_xla_metadata(result, inlineable="false") if is_wanted else result

    return call
