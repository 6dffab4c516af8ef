"""The kinds of argument that the constructors of several families take: values and lags."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float

from ssjax.core.arguments import whole_number
from ssjax.core.constraints import covariance_violation
from ssjax.core.errors import InputError
from ssjax.core.precision import AnyArray, as_leaf, is_traced
from ssjax.series.types import Values

Numbers: TypeAlias = float | np.number | np.bool_ | Values
"""The values of coefficients, or a mask: a number, nested lists or an array, perhaps traced."""

Order: TypeAlias = int | np.integer | Sequence[int] | np.ndarray
"""A number of lags, or a list of those that are present."""

StatedOrder: TypeAlias = int | Any
"""An order that a model reports: an `int`, or a list if it skips lags.

With `list[int]` in place of `Any`, a type checker would refuse `p + q` for every model.
"""


def as_vector(value: Numbers | None, name: str) -> Float[AnyArray, " k"]:
    """The values along one axis. None stays None."""
    return None if value is None else as_leaf(value, name).reshape(-1)


def mirrored(cov: Float[np.ndarray, "*time m m"]) -> Float[np.ndarray, "*time m m"]:
    """A concrete covariance from its lower triangle, which is all that a parameter updates."""
    return np.tril(cov) + np.tril(cov, -1).mT


def check_covariance(cov: Float[AnyArray, "*time m m"], name: str) -> None:
    if not is_traced(cov) and (problem := covariance_violation(cov)):
        raise InputError(f"{name}: {problem}.")


def largest_lag(order: Any) -> int:
    """The reach of an order, before its lags are listed. What is malformed counts as zero."""
    if isinstance(order, int):
        return max(order, 0)
    if isinstance(order, range):
        return max(order[0], order[-1], 0) if order else 0
    if isinstance(order, list | tuple):
        return max(map(largest_lag, order), default=0)
    return int(np.max(order, initial=0)) if np.asarray(order).dtype.kind in "iu" else 0


def lag_list(order: Any, name: str, first: int = 1) -> tuple[int, ...]:
    """The lags meant by an order. Those of an input start at 0, and there must be one."""
    if isinstance(order, int) or np.ndim(order) == 0:
        return tuple(range(first, whole_number(order, name) + 1))
    lags = tuple(whole_number(lag, f"{name} has a lag that", first) for lag in order)
    if list(lags) != sorted(set(lags)) or (first == 0 and not lags):
        raise InputError(f"{name} is {list(lags)}. List each lag once, in increasing order.")
    return lags


def has_every_lag(lags: Sequence[int], first: int = 1) -> bool:
    return list(lags) == list(range(first, first + len(lags)))


def as_order(lags: Sequence[int], first: int = 1) -> StatedOrder:
    """The inverse of `lag_list`."""
    return max(lags, default=0) if has_every_lag(lags, first) else list(lags)
