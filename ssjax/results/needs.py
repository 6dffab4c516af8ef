"""What a model needs of absent dates: the inputs that it remembers, and its seasons."""

from collections.abc import Sequence
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ssjax.core.compilation import compiled
from ssjax.core.integration import in_levels
from ssjax.core.parameters import table_of, values_of, with_values
from ssjax.core.precision import is_traced
from ssjax.core.spacing import Week
from ssjax.io.needs import Needs
from ssjax.models.base import Model, default_names
from ssjax.models.cycles import Seasonal
from ssjax.models.linear import LinearModel
from ssjax.models.markov import MarkovSwitching
from ssjax.models.sarima import SARIMA
from ssjax.models.vector import VectorModel
from ssjax.models.volatility import VolatilityModel


def with_regressors(model: Model, names: Sequence[str] | None, count: int) -> Model:
    """The model with its regressors filled in from the data, if it left them open."""
    if model._sought_inputs is not None or not (count or model.input_names):
        return model
    return model._with_inputs(default_names(count) if names is None else tuple(names))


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
        return _seasons(self._model)


def _seasons(model: Model) -> list[float]:
    """The periods of all the seasonal parts of a model."""
    model = model._plain()
    if isinstance(model, Seasonal):
        return [model.period]
    if isinstance(model, SARIMA | VectorModel):
        return [model.seasonal_order[3]] if model.seasonal_order else []
    parts = jax.tree.leaves(model, is_leaf=lambda x: x is not model and isinstance(x, Model))
    return [period for part in parts if isinstance(part, Model) for period in _seasons(part)]


def _in_general(model: Model) -> Model:
    """The model with its free values nudged, since a coefficient that starts at 0 hides a lag."""
    table = table_of(model)
    nudges = np.random.default_rng(0).uniform(1e-3, 2e-3, len(table.names))
    return with_values(model, values_of(model) + np.where(table.fixed, 0.0, nudges))


@compiled
def _remembered(model: Model) -> Bool[Array, " inputs"]:
    count, model = len(model.input_names or ()), model._plain()
    if isinstance(model, MarkovSwitching):
        return jnp.full(count, model.order > 0)
    if isinstance(model, VolatilityModel):
        own = _reach_the_states(model._mean.model)
        in_variance = np.isin(np.arange(count), model._variance_columns())
        return jnp.pad(own, (0, count - len(own))) | in_variance
    return _reach_the_states(model) if isinstance(model, LinearModel) else jnp.ones(count, bool)


def _reach_the_states(model: LinearModel) -> Bool[Array, " inputs"]:
    """The inputs that change how one state leads to the next, rather than only what is seen."""
    count = len(model.input_names or ())
    # Matrices that vary over time are followed to their last date.
    rows = max([2, *(len(leaf) for leaf in jax.tree.leaves(model) if jnp.ndim(leaf) == 3)])

    def motion(inputs: Float[Array, " inputs"]) -> list[Array]:
        exog = jnp.tile(inputs, (rows, 1))
        system = in_levels(model._system(exog), exog)
        parts = (system.transition.dense(), system.state_noise, system.state_offset(exog))
        return [part for part in parts if part is not None]

    # The first probe is the base, and each other one changes one input.
    probes = jax.vmap(motion)(1.0 + jnp.eye(count + 1, count, -1))
    changed = [(each[1:] != each[0]).any(axis=tuple(range(1, each.ndim))) for each in probes]
    return jnp.stack(changed).any(axis=0)
