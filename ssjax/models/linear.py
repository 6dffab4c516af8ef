"""Models that lower to a linear Gaussian system, and so get every procedure from its kernels."""

import abc
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, Float

from ssjax.core.limits import check_states
from ssjax.core.parameters import is_parameter
from ssjax.core.polynomials import Polynomial
from ssjax.core.system import TIMED_FIELDS, Companion, System
from ssjax.kernels.filter import Filter
from ssjax.kernels.linear.fast import degrees
from ssjax.kernels.linear.filters import Chandrasekhar, GapFilling, Kalman, ScalarKalman
from ssjax.kernels.sample import Block
from ssjax.models.abilities import FindsProblems, HasGuesses, HasStarts
from ssjax.models.base import Model, by_structure
from ssjax.runtime.sharing import is_sharing, size_class, traced_once


class LinearModel(Model):
    """A model defined by `_system`."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # The first release's manual gave these two abilities as methods with an underscore.
        if "_guess" in vars(cls):
            cls.guess, cls.starts = vars(cls)["_guess"], HasGuesses.starts  # type: ignore[attr-defined]
            HasStarts.register(cls)
        if "_problems" in vars(cls):
            cls.problems = vars(cls)["_problems"]  # type: ignore[attr-defined]
            FindsProblems.register(cls)

    @abc.abstractmethod
    def _system(self, exog: Float[Array, "time r"]) -> System:
        """The system on these rows. It is traced, and time-varying arrays have `len(exog)` rows."""

    def system(self, exog: Float[Array, "time r"]) -> System:
        """What procedures call, and `_system` provides."""
        if is_sharing() and not exog.shape[1] and not outline_of(self).is_dated:
            exog = no_inputs(self)  # type: ignore[assignment]  # so that one trace serves any length
        return _lowered(self, exog)

    def process(self, exog: Float[Array, "time r"]) -> System:
        return self.system(exog)

    def filter_for(self, holes: int | None) -> Filter:
        if holes is None:
            return Kalman()
        if not (outline := outline_of(self)).has_fast_path:
            return Kalman()
        # A hole costs a column, where a covariance costs one for each state, and the general
        # filter one more for each diffuse constant.
        if self.n_series == 1:
            states = max(outline.n_states, outline.memory + outline.n_diffuse)
            room = size_class(holes, 8 if states >= 8 else 4) if holes else 0
            if room <= states:
                return Chandrasekhar(room)
            return ScalarKalman(outline.room_to_fill(holes))
        room = size_class(holes, 8) if holes else 0
        return Chandrasekhar(room) if room <= outline.n_states + outline.n_diffuse else Kalman()


@traced_once
def _lowered(model: LinearModel, exog: Float[Array, "time r"]) -> System:
    return model._system(exog)


class Outline(NamedTuple):
    """What is known of a model's system without computing it.

    `differences` has the polynomial that is known to make each series stationary, or 1. `memory`
    counts the earlier values of the series that the system's equation holds. With `has_any_origin`,
    rows before the first observation make no difference. A search of one series fills up to
    `most_filled` gaps.
    """

    n_states: int
    n_diffuse: int
    n_noises: int
    has_fast_path: bool
    is_dated: bool
    differences: tuple[Polynomial, ...]
    memory: int
    has_any_origin: bool
    most_filled: int

    def room_to_fill(self, holes: int) -> int:
        """The room that `GapFilling` is given for so many gaps, or 0 if skipping is quicker."""
        return min(self.most_filled, size_class(holes, 64)) if holes <= self.most_filled else 0


def _most_filled(form: System | None) -> int:
    """Filling gaps costs up to the square of their number, and skipping them that of the states."""
    if form is None or not isinstance(form.transition, Companion):
        return 0
    states = max(form.n_states, len(form.transition.feedback) + degrees(form)[0])
    return 4 * (states - 9) if states > 10 else 0


def gradient_filter(model: Model, filter: Filter) -> Filter:
    """A filter with the same likelihood, for a search that needs only its first derivatives."""
    if not (isinstance(filter, Chandrasekhar | ScalarKalman) and isinstance(model, LinearModel)):
        return filter
    if not filter.holes or model.n_series > 1:
        return filter
    room = outline_of(model).room_to_fill(filter.holes)
    return GapFilling(room, filter) if room else ScalarKalman(0, filter)


def covariance_filter(model: Model) -> Filter | None:
    """A quick filter that, like the general one, forgets its rounding errors, if there is one."""
    is_scalar = isinstance(model, LinearModel) and model.n_series == 1
    return ScalarKalman() if is_scalar and outline_of(model).has_fast_path else None  # type: ignore[arg-type]


def no_inputs(model: Model, rows: int = 1) -> Float[np.ndarray, "rows r"]:
    return np.zeros((rows, len(model.input_names or ())))


@by_structure
def outline_of(model: LinearModel) -> Outline:
    system = jax.eval_shape(_lowered, model, no_inputs(model))
    form, start, moves = system.stationary_form(), system.start, system.transition
    diffuse = sum(degrees(form or system))
    diffuse += 0 if form is not None or start.diffuse is None else start.diffuse.shape[1]
    check_states(states := max(system.n_states, diffuse))
    timed = (np.ndim(getattr(system, name)) > axes for name, axes in TIMED_FIELDS.items())
    is_dated = system.varies or any(timed)
    return Outline(
        states,
        diffuse,
        system.noise_cov.shape[-1],
        form is not None,
        is_dated,
        (form and form.difference) or ((1.0,),) * model.n_series,
        (moves.feedback.shape[0] if isinstance(moves, Companion) else moves.size) // model.n_series,
        form is not None and not is_dated and form.state_input is None and form.start.mean is None,
        _most_filled(form),
    )


def from_first_values(model: Model, block: Block) -> Block:
    """The block without the empty rows that begin its series, if the model cannot tell."""
    if not (np.isnan(block.y[:, 0]).any() and isinstance(model, LinearModel)):
        return block
    firsts, rows = (~np.isnan(block.y)).any(axis=2).argmax(axis=1), block.y.shape[1]
    if not (firsts.any() and outline_of(model).has_any_origin):
        return block
    y, exog = np.full_like(block.y, np.nan), np.zeros_like(block.exog)
    for at, first in enumerate(firsts.tolist()):
        y[at, : rows - first], exog[at, : rows - first] = (
            block.y[at, first:],
            block.exog[at, first:],
        )
    return Block(y, exog, block.lengths - firsts)


@by_structure
def noise_arrays(model: LinearModel) -> frozenset[int]:
    """The positions among `parameters_of(model)` of those that only set the noise's covariance.

    They are found by following what the system's other matrices are computed from.
    """
    nodes, structure = jax.tree.flatten(model, is_leaf=is_parameter)

    def matrices(*nodes: Any) -> Any:
        system = jax.tree.unflatten(structure, nodes).system(no_inputs(model))
        return system.replace(noise_cov=None, differenced=None, start=system.start.mean)

    jaxpr = jax.make_jaxpr(matrices)(*nodes).jaxpr
    used = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1]
    arrays = [pair for pair in zip(nodes, used, strict=True) if is_parameter(pair[0])]
    return frozenset(
        at for at, (each, is_used) in enumerate(arrays) if each.entries and not is_used
    )
