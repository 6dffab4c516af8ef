"""Pairing a model with a caller's data, and putting labels back on what comes out."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import Any, TypeAlias, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssjax.core.arguments import default_names, is_mapping, whole_number
from ssjax.core.errors import InputError
from ssjax.core.limits import check_steps
from ssjax.core.node import once_a_node
from ssjax.core.parameters import table_of, values_of, with_values
from ssjax.core.precision import is_traced, warn_if_single
from ssjax.estimation.options import Method, Options, Starts
from ssjax.kernels.sample import Sample
from ssjax.models.abilities import TakesMoreInputs
from ssjax.models.base import Lowers, Model
from ssjax.models.composite.transfer import sought_inputs
from ssjax.models.custom import as_model
from ssjax.models.queries import (
    check_inputs,
    check_sample,
    check_values,
    remembered_inputs,
    seasons_of,
    with_inputs,
)
from ssjax.runtime.compilation import compiled
from ssjax.series.calendars.spacing import Week
from ssjax.series.needs import Needs
from ssjax.series.observations import Observations, input_table, observations
from ssjax.series.panel import Panel
from ssjax.series.panel import panel as as_panel
from ssjax.series.types import Labelled

ModelLike: TypeAlias = Model | Lowers
"""A model, or an equinox module whose `lower()` returns one."""

Key: TypeAlias = PRNGKeyArray | int | np.integer
"""A JAX random key, or the seed of one."""


class FitOptions(TypedDict, total=False):
    """The keywords of `fit`, for the procedures that pass them on."""

    method: Method
    objective: str
    algorithm: str
    covariance: str | None
    start: Starts | None
    max_starts: int | None
    tolerance: float
    max_iterations: int | None
    trace: bool


def _sought(model: Model) -> tuple[str, ...] | None:
    """The columns that `fit` looks for. None means all."""
    takes_all = isinstance(model, TakesMoreInputs) and model.takes_more_inputs()
    return None if takes_all else sought_inputs(model)


def with_regressors(model: Model, names: Sequence[str] | None, count: int) -> Model:
    """The model with its regressors filled in from the data, if it left them open."""
    if _sought(model) is not None or not (count or model.input_names):
        return model
    return with_inputs(model, default_names(count) if names is None else tuple(names))


class ModelNeeds(Needs):
    """The needs of one model, each worked out once and only if it is asked for."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._known: dict[tuple[tuple[str, ...] | None, int], np.ndarray] = {}

    def remembered(self, names: tuple[str, ...] | None, count: int) -> Bool[np.ndarray, " inputs"]:
        if (names, count) not in self._known:
            model = with_regressors(self._model, names, count)
            # Under a caller's transformation the values are unknown, and any will do.
            model = jax.tree.map(lambda x: np.ones(x.shape) / 7 if is_traced(x) else x, model)
            with jax.ensure_compile_time_eval():
                self._known[names, count] = np.asarray(_remembered(_in_general(model)))
        return self._known[names, count]

    def weekly_season(self, week: Week) -> int | None:
        return next((int(each) for each in self._seasons if each % week.rows == 0), None)

    @cached_property
    def _seasons(self) -> list[float]:
        return seasons_of(self._model)


def _in_general(model: Model) -> Model:
    """The model with its free values nudged, since a coefficient that starts at 0 hides a lag."""
    table = table_of(model)
    nudges = np.random.default_rng(0).uniform(1e-3, 2e-3, len(table.names))
    return with_values(model, values_of(model) + np.where(table.fixed, 0.0, nudges))


_remembered = compiled(remembered_inputs)


def check_width(model: Model, shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[1] != model.n_series:
        raise InputError(
            f"y has shape {shape}, but the model is for {model.n_series} series. Time is the first "
            "axis; for many separate series use fit_many or jax.vmap."
        )


# A model never changes, and these would take a tenth of a short smoothing at each call.
is_traced_model = once_a_node(is_traced)


@once_a_node
def _check_once(model: Model) -> None:
    if not is_traced_model(model):
        check_values(model)


def bind(
    model: ModelLike, y: Any, exog: Any, fill_inputs: bool = False
) -> tuple[Model, Observations]:
    """A checked model and concrete data. With `fill_inputs`, open regressors are filled in."""
    model = as_model(model)
    names = _input_names(model, exog, fill_inputs)
    data = observations(y, exog, input_names=names, needs=ModelNeeds(model))
    check_width(model, data.y.shape)
    model = with_regressors(model, data.input_names, data.exog.shape[1])
    check_sample(model, len(data.y), data.y)
    check_inputs(model, data.y, data.exog)
    if not fill_inputs:
        _check_once(model)
    return model, data


def bind_panel(
    model: Model, panel: Any, exog: Any, id_column: str, date_column: str, value_column: Any
) -> tuple[Model, Panel]:
    """A checked model, with any open regressors filled in, and many series."""
    data = as_panel(
        panel,
        exog,
        id_column=id_column,
        time_column=date_column,
        value_column=value_column,
        n_series=model.n_series,
        input_names=_sought(model),
        needs=ModelNeeds(model),
    )
    model = with_regressors(model, data.input_names, data.n_inputs)
    check_sample(model, int(data.lengths.max()))
    return model, data


def fit_options(procedure: str, options: FitOptions) -> Options:
    """The keywords of `fit` that another procedure passes on."""
    known = [field.name for field in dataclasses.fields(Options)]
    if unknown := [name for name in options if name not in known]:
        raise InputError(f"{procedure} has no option {unknown[0]!r}. Those of fit are {known}.")
    return Options(**options)


def _input_names(model: Model, exog: Any, fill_inputs: bool) -> tuple[str, ...] | None:
    if model.input_names is None and exog is not None and not fill_inputs:
        raise InputError(
            "exog was given, but the model has no coefficients for it. Build the model with "
            "exog= (a count or names) and set them, or let fit estimate them."
        )
    return _sought(model) if fill_inputs else model.input_names or ()


def input_rows(model: Model, exog: Any, rows: int, what: str = "exog") -> Float[Array, "rows r"]:
    """Regressors that carry no dates, or are traced, as a matrix with this many rows."""
    names = _input_names(model, exog, False) or ()
    if is_traced(exog):
        if is_mapping(exog):
            if absent := [name for name in names if name not in exog]:
                raise InputError(f"{what} has no {absent[0]!r}; it has {list(exog)}. Add it.")
            exog = jnp.column_stack([jnp.asarray(exog[name], dtype=float) for name in names])
        values = jnp.asarray(exog, dtype=float)
        values = values[:, None] if values.ndim == 1 else values
    else:
        table = input_table(exog, names, what)
        values = np.zeros((rows, 0)) if table is None else table.values  # type: ignore[assignment]
        if not np.isfinite(values).all():
            raise InputError(f"{what} holds NaN or infinity. Regressors must be known throughout.")
    if values.shape != (rows, len(names)):
        raise InputError(f"{what} has shape {values.shape}, but must be {(rows, len(names))}.")
    return values


def traced_sample(model: ModelLike, y: Any, exog: Any) -> tuple[Model, Sample, bool]:
    """The arguments under a caller's transformation, and whether `y` has a series axis."""
    warn_if_single()
    if not is_traced(y, exog):
        model, data = bind(model, y, exog)
        return model, Sample(data.y, data.exog), data.is_vector  # type: ignore[arg-type]
    model = as_model(model)
    if is_traced(y):
        values = jnp.asarray(y, dtype=float)
        is_vector = values.ndim > 1
        values = values if is_vector else values.reshape(-1, 1)
    else:
        data = observations(y, needs=ModelNeeds(model))
        values, is_vector = data.y, data.is_vector  # type: ignore[assignment]
    check_width(model, values.shape)
    check_sample(model, len(values))
    if not is_traced(model):
        check_values(model)
    return model, Sample(values, input_rows(model, exog, len(values))), is_vector


def checked_steps(steps: Any) -> int:
    check_steps(steps := whole_number(steps, "steps", 1))
    return steps


def path_count(paths: Any) -> int:
    """How many paths to draw. None is one, which is returned with no axis of paths."""
    return 1 if paths is None else whole_number(paths, "paths", 1)


def as_key(key: Any) -> PRNGKeyArray:
    """A JAX random key, from one of either kind or from a seed."""
    if isinstance(key, int | np.integer):
        if not -(2**63) <= int(key) < 2**63:
            raise InputError("The seed does not fit in 64 bits. Give one below 2**63.")
        with jax.ensure_compile_time_eval():
            return jax.random.key(key)
    dtype = getattr(key, "dtype", None)
    if dtype is None or not (
        jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) or dtype == np.uint32
    ):
        raise InputError(f"key is {key!r}. Give jax.random.key(seed), or the seed itself.")
    return key


def labelled(values: np.ndarray, data: Observations, index: pd.Index | None = None) -> Labelled:
    """Values by date and series, in the form that the data came in."""
    if not data.is_labelled:
        return values if data.is_vector else values[:, 0]
    index = data.timeline.index if index is None else index
    if data.is_vector:
        return pd.DataFrame(values, index, data.series_names and list(data.series_names))
    return pd.Series(values[:, 0], index, name=data.series_names[0] if data.series_names else None)
