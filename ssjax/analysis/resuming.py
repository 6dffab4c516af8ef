"""Carrying on a filter from the state in which a sample left it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ssjax.core.compilation import compiled
from ssjax.core.integration import in_levels
from ssjax.core.linalg import matmul
from ssjax.core.system import TIMED_FIELDS, Start, System
from ssjax.kernels.kalman import combine, fitted_constants, prepare, run_filter
from ssjax.kernels.outputs import Innovations
from ssjax.kernels.sample import Sample, bucket
from ssjax.kernels.sequential import kalman_innovations
from ssjax.models.base import Footprint, Model
from ssjax.models.linear import LinearModel


class FinalState(NamedTuple):
    """The state one step after a sample. Unless `proper`, some of its variance is infinite."""

    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]
    proper: Bool[Array, ""]


def can_resume(model: Model) -> bool:
    """Whether the model's system alone gives its forecasts, and so each term of its likelihood."""
    return type(model)._forecast is LinearModel._forecast


class Resumed(LinearModel):
    """A model on the rows from `origin` on, started from what the earlier rows say of its state.

    `past` holds the earlier inputs, with room for the later ones, if the matrices depend on the
    date. They are then built for all dates, but only the later ones are filtered.
    """

    model: LinearModel
    state: FinalState
    origin: Int[Array, ""]
    past: Float[Array, "rows r"] | None

    @staticmethod
    def after(model: Any, state: FinalState, exog: np.ndarray, room: int) -> "Resumed":
        """The model after the rows of `exog`, for samples that are padded to `room` rows."""
        leaves, structure = jax.tree.flatten(model)
        past = None
        if _is_dated(structure, tuple(map(np.shape, leaves)), exog.shape[1]):
            past = np.pad(exog, ((0, bucket(len(exog) + room) - len(exog)), (0, 0)))
        return Resumed(model, state, np.asarray(len(exog)), past)  # type: ignore[arg-type]

    @property
    def n_series(self) -> int:
        return self.model.n_series

    def _footprint(self) -> Footprint:
        return self.model._plain()._footprint()

    def _system(self, exog: Float[Array, "time r"]) -> System:
        whole = exog
        if self.past is not None:
            whole = jax.lax.dynamic_update_slice_in_dim(self.past, exog, self.origin, 0)
        system = in_levels(self.model._system(whole), whole)
        if self.past is not None:
            system = system.at(self.origin + jnp.arange(len(exog)))
        return system.replace(start=Start(self.state.mean, self.state.cov), differenced=None)


@functools.lru_cache(maxsize=256)
def _is_dated(structure: Any, shapes: tuple, inputs: int) -> bool:
    model = structure.unflatten([jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes])
    system = jax.eval_shape(
        lambda model, exog: in_levels(model._system(exog), exog), model, np.zeros((2, inputs))
    )
    arrays = ((getattr(system, name), axes) for name, axes in TIMED_FIELDS.items())
    return system.varies or any(each is not None and each.ndim > axes for each, axes in arrays)


@compiled
def final_state_program(model: LinearModel, sample: Sample) -> FinalState:
    problem = prepare(model._system(sample.exog), sample)
    state, errors = run_filter(problem, lambda step: step.errors)
    proper = jnp.asarray(True)
    if problem.pinning is not None:
        # A constant that was never pinned down does no harm once it has left the state.
        proper = ~matmul(state.columns[:, 1:], problem.pinning.open).any()
    return FinalState(*combine(state.columns, state.cov, fitted_constants(problem, errors)), proper)


@compiled
def resume_program(model: Resumed, sample: Sample) -> tuple[Innovations, FinalState]:
    found = kalman_innovations(model._system(sample.exog), sample)
    return found, final_state_program.function(model, sample)
