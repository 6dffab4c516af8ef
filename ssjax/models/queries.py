"""What procedures ask of a model: each ability, or what is assumed of a model that lacks it."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ssjax.core.coordinates import Coordinates
from ssjax.core.errors import InputError
from ssjax.core.integration import in_levels
from ssjax.core.limits import check_numbers
from ssjax.core.parameters import parameters_of, table_of, values_of
from ssjax.core.precision import AnyArray
from ssjax.kernels.sample import Block
from ssjax.models.abilities import (
    ChecksInputs,
    ChecksSample,
    ChecksValues,
    CountsDynamics,
    CountsHoles,
    CountsStates,
    FindsProblems,
    Footprint,
    HasFootprint,
    HasNotes,
    HasSeason,
    HasSpectrum,
    HasStarts,
    HasTwins,
    OpenInputs,
    RemembersInputs,
    UsesUpData,
)
from ssjax.models.base import Model, Wrapper
from ssjax.models.linear import LinearModel, outline_of
from ssjax.models.starts.spectra import SpectralForm
from ssjax.runtime.compilation import compiled

Family = TypeVar("Family", bound=Model)


def unwrapped(model: Model) -> Model:
    """The model that a `Custom` one stands for at its present values, or else the model itself."""
    return unwrapped(model.lowered()) if isinstance(model, Wrapper) else model


def starts_of(model: Model, block: Block) -> Float[np.ndarray, "batch starts k"]:
    if isinstance(model, HasStarts):
        return model.starts(block)
    return np.tile(values_of(model), (len(block.y), 1, 1))


def twins_of(model: Model, values: Float[AnyArray, "batch k"]) -> Float[AnyArray, "batch k"]:
    return model.canonical(values) if isinstance(model, HasTwins) else values


def count_holes(model: Model, block: Block) -> Int[np.ndarray, " batch"]:
    return model.count_holes(block) if isinstance(model, CountsHoles) else block.holes()


def spectral_form_of(model: Model) -> SpectralForm | None:
    return model.spectral_form() if isinstance(model, HasSpectrum) else None


def check_constraints(model: Model) -> None:
    """Raise if a parameter's concrete array is outside its constraint."""
    for each in parameters_of(model):
        problem = each.constraint and each.constraint.violation(np.asarray(each.value))
        if problem:
            raise InputError(f"In {', '.join(each.names[:6])}: {problem}.")


def check_values(model: Model) -> None:
    model = unwrapped(model)
    if isinstance(model, ChecksValues):
        model.check_values()
    else:
        check_constraints(model)


def check_sample(model: Model, rows: int, y: Float[np.ndarray, "time m"] | None = None) -> None:
    if isinstance(model := unwrapped(model), ChecksSample):
        model.check_sample(rows, y)


def check_inputs(
    model: Model, y: Float[np.ndarray, "time m"], exog: Float[np.ndarray, "time r"]
) -> None:
    if isinstance(model := unwrapped(model), ChecksInputs):
        model.check_inputs(y, exog)


def problems_of(
    model: Model, y: Float[np.ndarray, "batch time m"], exog: Float[np.ndarray, "batch time r"]
) -> dict[int, str]:
    return model.problems(y, exog) if isinstance(model, FindsProblems) else {}


def notes_of(model: Model) -> list[str]:
    return plain.notes() if isinstance(plain := unwrapped(model), HasNotes) else []


def with_inputs(model: Family, names: tuple[str, ...]) -> Family:
    return model.with_inputs(names) if isinstance(model, OpenInputs) else model


def seasons_of(model: Model) -> list[float]:
    """The periods of all the seasonal parts of a model."""
    if isinstance(plain := unwrapped(model), HasSeason):
        return [period] if (period := plain.season()) else []
    parts = jax.tree.leaves(plain, is_leaf=lambda x: x is not plain and isinstance(x, Model))
    return [period for part in parts if isinstance(part, Model) for period in seasons_of(part)]


def fewest_observations(model: Model) -> int:
    if isinstance(plain := unwrapped(model), UsesUpData):
        return plain.fewest_observations()
    return outline_of(model).n_diffuse + 1 if isinstance(model, LinearModel) else 1


def dynamic_count(model: Model) -> int:
    # A linear wrapper has parameters of its own to count.
    model = model if isinstance(model, LinearModel) else unwrapped(model)
    if isinstance(model, CountsDynamics):
        return model.dynamic_count()
    table = table_of(model)
    lags = len(table.with_role("lag"))
    if not isinstance(model, LinearModel):
        return lags
    # Of the variances and loadings, those of one innovation covariance only set the scale.
    others = len(table.free) - lags - len(table.with_role("regression"))
    return lags + max(others - model.n_series * (model.n_series + 1) // 2, 0)


def count_states(model: Model) -> int:
    """Those that can be counted without building the system. `outline_of` checks any others."""
    return model.count_states() if isinstance(model, CountsStates) else 0


def footprint_of(model: Model) -> Footprint:
    width = model.n_series
    if isinstance(plain := unwrapped(model), HasFootprint):
        return plain.footprint()
    if not isinstance(model, LinearModel):
        return Footprint(width**2, width, width)
    states, diffuse, noises, *_ = outline_of(model)
    date = width * (width + 4 * diffuse) + (states if model.input_names else 0)
    return Footprint(date, 4 * states, 2 * noises + width)


def check_dates(model: Model, rows: int) -> None:
    """Raise if the general filter could not hold what it keeps of this many dates."""
    cure = "Use fewer dates or steps, or a smaller model."
    check_numbers(rows * footprint_of(model).date, "The filter", cure)


def remembered_inputs(model: Model) -> Bool[Array, " inputs"]:
    """It is traced."""
    if isinstance(model := unwrapped(model), RemembersInputs):
        return model.remembered_inputs()
    if isinstance(model, LinearModel):
        return _reach_the_states(model)
    return jnp.ones(len(model.input_names or ()), bool)


def _reach_the_states(model: LinearModel) -> Bool[Array, " inputs"]:
    """The inputs that change how one state leads to the next, rather than only what is seen."""
    count = len(model.input_names or ())
    # Matrices that vary over time are followed to their last date.
    rows = max([2, *(len(leaf) for leaf in jax.tree.leaves(model) if jnp.ndim(leaf) == 3)])

    def motion(inputs: Float[Array, " inputs"]) -> list[Array]:
        exog = jnp.tile(inputs, (rows, 1))
        system = in_levels(model.system(exog), exog)
        parts = (system.transition.dense(), system.state_noise, system.state_offset(exog))
        return [part for part in parts if part is not None]

    # The first probe is the base, and each other one changes one input.
    probes = jax.vmap(motion)(1.0 + jnp.eye(count + 1, count, -1))
    changed = [(each[1:] != each[0]).any(axis=tuple(range(1, each.ndim))) for each in probes]
    return jnp.stack(changed).any(axis=0)


@compiled
def point_of(model: Model) -> Float[Array, " f"]:
    """The search's coordinates of the model's own values."""
    return Coordinates(table_of(model)).unconstrain(jnp.asarray(values_of(model)))
