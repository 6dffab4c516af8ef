"""Which numbers are concrete, and the precision in which they are handled."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from ssjax.core.errors import InputError, SsjaxWarning

# An array of JAX under a transformation, and of NumPy otherwise.
AnyArray: TypeAlias = Any

# Numbers that differ by less than this share of their size are equal but for rounding.
ROUNDING = 16 * float(np.finfo(float).eps)

_PLAIN = frozenset({np.ndarray, np.float64, float, int})
_warned_of_single_precision = False


def is_traced(*trees: Any) -> bool:
    """Whether any leaf belongs to a caller's `jit`, `grad` or `vmap`."""
    kinds = set(map(type, jax.tree_util.tree_leaves(trees)))
    return not kinds <= _PLAIN and any(issubclass(kind, Tracer) for kind in kinds)


def as_leaf(value: Any, name: str) -> Any:
    """A float64 NumPy array, or a JAX array in the caller's precision if `value` is traced."""
    if type(value) is float and math.isfinite(value):
        return np.array(value)
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    try:
        if np.iscomplexobj(value):
            raise TypeError
        array = np.array(value, dtype=np.float64)
    except OverflowError:
        raise InputError(f"{name} is too large for a float. Give a number below 1e308.") from None
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of real numbers, not {value!r}.") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity: {value!r}. Give finite numbers.")
    return array


def warn_if_single() -> None:
    """Say, once in a process, that a caller's transformation runs in single precision."""
    global _warned_of_single_precision
    if not jax.config.jax_enable_x64 and not _warned_of_single_precision:  # type: ignore[attr-defined]
        _warned_of_single_precision = True
        warnings.warn(
            "ssjax is running in single precision (float32) under a JAX transformation, so "
            "expect about five correct digits. For float64, call "
            "jax.config.update('jax_enable_x64', True) or use `with jax.enable_x64(True):`.",
            SsjaxWarning,
            stacklevel=4,
        )


def epsilon() -> float:
    """The rounding unit of the precision now in force."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is traced, and otherwise NumPy, so that one rule serves both."""
    return jnp if is_traced(*trees) else np


def placed(values: AnyArray, at: Any, new: AnyArray) -> AnyArray:
    """`values` with `new` at these positions of its last axis."""
    source = np.full(values.shape[-1], -1)
    source[at] = range(np.size(source[at]))
    if not (source >= 0).any():
        return values
    return namespace(values, new).where(source >= 0, new[..., np.maximum(source, 0)], values)


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """NumPy's broadcasting and mixing of types, which a caller may have forbidden in their code."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield
