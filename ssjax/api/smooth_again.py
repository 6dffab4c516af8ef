"""Smoothing a short series as one was smoothed before, with little Python on the way."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ssjax.core.errors import InputError
from ssjax.core.node import once_a_node
from ssjax.core.parameters import is_parameter
from ssjax.kernels.linear.one_series.results import Stacked
from ssjax.kernels.linear.smoothed import Smoothed
from ssjax.models.abilities import ChecksInputs, ChecksSample, ChecksValues
from ssjax.models.base import Wrapper
from ssjax.models.composite.sum import Sum
from ssjax.models.linear import LinearModel
from ssjax.models.queries import check_inputs, check_sample, check_values

_CONCRETE = {np.ndarray, np.float64}
# How many structures, and lengths of each, stay prepared.
_MOST_PREPARED = 256


class _Prepared(NamedTuple):
    """The program for one structure of model and one length of series, what comes between `y` and
    the model's arrays in its argument, and what reads its result."""

    program: Callable[[np.ndarray], Stacked]
    between: Float[np.ndarray, " k"]
    unstacked: Callable[[Stacked], Smoothed | None]
    checks_data: bool


@dataclasses.dataclass
class History:
    """What has served the models of one structure.

    Programs for short series are `prepared` by their length, `full_cov` and whether they have gaps.
    The chain smoother is given up once it has failed where another did not.
    """

    prepared: dict[tuple[int, bool, bool], _Prepared] = dataclasses.field(default_factory=dict)
    may_chain: bool = True
    is_valid: Callable[[Any, list[np.ndarray]], bool] | None = None


@functools.lru_cache(maxsize=_MOST_PREPARED)
def _history(structure: Any, kinds: tuple) -> History:
    return History()


def taken_apart(model: Any) -> tuple[list[np.ndarray], History]:
    """A concrete linear model's own arrays, not copies, and its history."""
    leaves, structure = jax.tree.flatten(model)
    if not (isinstance(model, LinearModel) and set(map(type, leaves)) <= _CONCRETE):
        return [], History()
    return leaves, _history(structure, tuple([(leaf.shape, leaf.dtype) for leaf in leaves]))


def _validator(model: LinearModel) -> Callable[[Any, list[np.ndarray]], bool]:
    """What tells, from a model of this structure and its arrays, that `check_values` would pass.

    Finding the few arrays and parts that have anything to check takes longer than checking them.
    """
    is_sum = isinstance(model, Sum)
    parts = [part for _, part in model.parts] if isinstance(model, Sum) else [model]
    own = [at for at, part in enumerate(parts) if isinstance(part, ChecksValues | Wrapper)]
    nodes = [
        (index in own, node)
        for index, part in enumerate(parts)
        for node in jax.tree.leaves(part, is_leaf=is_parameter)
    ]
    limits = [
        (at, node.constraint)
        for at, (is_checked, node) in enumerate(nodes)
        if not is_checked and is_parameter(node) and node.constraint
    ]

    def is_valid(model: Any, arrays: list[np.ndarray]) -> bool:
        try:
            for at in own:
                check_values(model.parts[at][1] if is_sum else model)
        except InputError:
            return False
        return not any(limit.violation(np.asarray(arrays[at])) for at, limit in limits)

    return is_valid


@once_a_node
def _checked_apart(model: Any) -> tuple[list[np.ndarray], History]:
    arrays, history = taken_apart(model)
    if arrays:
        history.is_valid = history.is_valid or _validator(model)
        if not history.is_valid(model, arrays):
            check_values(model)
    return arrays, history


def _has_gaps(y: Float[np.ndarray, " time"]) -> bool:
    """In a fifth of the time that a mask takes. The largest is the first NaN, if there is one."""
    return len(y) > 0 and math.isnan(y[y.argmax()])


def again(model: Any, y: Float[np.ndarray, " time"], full_cov: bool) -> Smoothed | None:
    """Smooth with no binding, which for a short series would take longer than all the rest.

    None unless a like call has come before. The program does not trust infinite data, nor more gaps
    than it was planned for.
    """
    arrays, history = _checked_apart(model)
    if (prepared := history.prepared.get((len(y), full_cov, _has_gaps(y)))) is None:
        return None
    vector = np.concatenate((y, prepared.between, *arrays), axis=None)
    result = prepared.unstacked(prepared.program(vector))
    if prepared.checks_data and result is not None:
        check_sample(model, len(y), column := y[:, None])
        check_inputs(model, column, column[:, :0])
    return result


def _checks_data(model: LinearModel) -> bool:
    """Whether it may refuse some data of a length that it has taken before.

    A sum tells its parts only the length.
    """
    is_checked = isinstance(model, ChecksSample) and not isinstance(model, Sum)
    return is_checked or isinstance(model, ChecksInputs | Wrapper)


def prepare(
    model: LinearModel,
    vector: Float[np.ndarray, " k"],
    rows: int,
    full_cov: bool,
    program: Callable[[np.ndarray], Stacked],
    unstacked: Callable[[Stacked], Smoothed | None],
) -> None:
    """Keep a program for `again`. Its `vector` began with the data and ended with the model."""
    arrays, history = taken_apart(model)
    if arrays:
        if len(history.prepared) >= _MOST_PREPARED:
            history.prepared.clear()
        between = vector[rows : len(vector) - sum(array.size for array in arrays)]
        key = rows, full_cov, _has_gaps(vector[:rows])
        history.prepared[key] = _Prepared(program, between, unstacked, _checks_data(model))
