"""A user's own parameterisation of a built-in model."""

import contextlib
import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.core.errors import InputError, SsjaxWarning
from ssjax.core.matrices.linalg import is_semidefinite
from ssjax.core.parameters import Parameter, parameter, parameters_of, table_of, values_of
from ssjax.core.precision import as_leaf, is_traced
from ssjax.core.system import System
from ssjax.kernels.outputs import Innovations, Likelihood, Prediction, Route
from ssjax.kernels.sample import Sample
from ssjax.models.base import Model
from ssjax.models.composite.base import renamed
from ssjax.models.linear import LinearModel
from ssjax.models.state_space.initial import Origin


class _Facts(NamedTuple):
    """What the lowered model says of itself, whatever the values."""

    title: str
    n_series: int
    input_names: tuple[str, ...]
    is_linear: bool
    is_gaussian: bool
    covariance_kind: str


class Custom(LinearModel):
    """A model from any equinox module whose method `lower()` returns a built-in model.

    Every floating-point leaf of the module is a parameter, named by its path, as in `phi` or
    `loadings[1]`, and `fit` starts from its value. The procedures wrap such a module themselves;
    wrap it first to fix, bound or tie its parameters, or to add it to another model. `module` is
    the module at the present values.

    `lower` must be traceable by JAX. Which states of a `StateSpace` are diffuse is settled once,
    at the values that the module has here.

    >>> import equinox as eqx, ssjax as sj
    >>> class Ratio(eqx.Module):
    ...     noise: float
    ...     q: float
    ...     def lower(self):
    ...         return sj.LocalLevel(sigma2=self.q * self.noise) + sj.Irregular(sigma2=self.noise)
    >>> sj.Custom(Ratio(2.0, 0.1)).bound({"q": (0, None)}).params
    {'noise': 2.0, 'q': 0.1}
    """

    # A `Parameter` or a constant array for each leaf of the module, and None for the static ones.
    _leaves: tuple[Any, ...]
    _origins: tuple[Origin, ...]
    _static: tuple[Any, ...] = eqx.field(static=True)
    _structure: Any = eqx.field(static=True)
    _facts: _Facts = eqx.field(static=True)

    def __init__(self, module: Any) -> None:
        if not isinstance(module, eqx.Module) or not callable(getattr(module, "lower", None)):
            raise InputError(
                f"Custom is given {type(module).__name__}. Give an equinox module with a method "
                "lower() that returns a model."
            )
        paths, self._structure = jax.tree.flatten_with_path(module, is_leaf=_is_parameter)
        pairs = [_split(path, leaf) for path, leaf in paths]
        self._leaves, self._static = tuple(p[0] for p in pairs), tuple(p[1] for p in pairs)
        model = self._as_written()
        if not isinstance(model, Model):
            raise InputError(
                f"{type(module).__name__}.lower() returns {type(model).__name__}. Return a model, "
                "such as StateSpace(...)."
            )
        self._origins = tuple(filter(_is_origin, jax.tree.leaves(model, is_leaf=_is_origin)))
        self._facts = _Facts(
            f"{type(module).__name__} as {model.title()}",
            model.n_series,
            model.input_names or (),
            isinstance(model, LinearModel),
            model._is_gaussian,
            model._covariance_kind,
        )

    @property
    def module(self) -> Any:
        """The user's module at the present values."""
        return self._module(lambda value: value)

    def _module(self, convert: Any) -> Any:
        def leaf(own: Any, static: Any) -> Any:
            if static is _WHOLE:
                return own
            return static if own is None else convert(own.value if _is_parameter(own) else own)

        return jax.tree.unflatten(self._structure, map(leaf, self._leaves, self._static))

    def _as_written(self) -> Any:
        """Constants stay concrete even under `jit`, so that a transition's roots can be seen."""
        precision = contextlib.nullcontext() if is_traced(self._leaves) else jax.enable_x64(True)
        with precision, jax.ensure_compile_time_eval():
            return self._module(jnp.asarray).lower()

    def lowered(self) -> Any:
        """The built-in model at the present values."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The roots of a traced transition", SsjaxWarning)
            model = self._as_written()
        settled = iter(self._origins)

        def as_settled(node: Any) -> Any:
            if not _is_origin(node):
                return node
            first = next(settled)
            return Origin(node.mean, node.cov, first.basis, first.diffuse)

        return jax.tree.map(as_settled, model, is_leaf=_is_origin)

    def _plain(self) -> Model:
        return self.lowered()._plain()

    @property
    def n_series(self) -> int:
        return self._facts.n_series

    @property
    def input_names(self) -> tuple[str, ...]:
        return self._facts.input_names

    @property
    def _is_gaussian(self) -> bool:
        return self._facts.is_gaussian

    @property
    def _covariance_kind(self) -> str:  # type: ignore[override]
        return self._facts.covariance_kind

    def title(self) -> str:
        return self._facts.title

    def recipe(self) -> tuple[str, dict[str, Any]]:
        raise InputError(
            f"{self.title()} cannot be saved, as a file holds no code. Save its params, and give "
            "them to with_params later."
        )

    def _system(self, exog: Float[Array, "time r"]) -> System:
        if not self._facts.is_linear:
            raise InputError(f"This needs a linear Gaussian model, and {self.title()} is not one.")
        model = self.lowered()
        system = model.system(exog)
        # The optimiser steps back from a NaN, and it cannot see the lowered model's constraints.
        allowed = _is_allowed(model)
        if system.noise_cov.ndim == 2 and system.noise_cov.size:
            allowed &= is_semidefinite(system.noise_cov)

        def guarded(each: System) -> System:
            cov, form = each.noise_cov + jnp.where(allowed, 0.0, jnp.nan), each.differenced
            return each.replace(noise_cov=cov, differenced=form and guarded(form))

        return guarded(system)

    def _engine(self) -> Any:
        """What computes the procedures: the kernels on `_system`, or a nonlinear model itself."""
        return super() if self._facts.is_linear else self.lowered()

    def _check(self, rows: int) -> None:
        self.lowered()._check(rows)

    def check_values(self) -> None:
        self.lowered().check_values()

    def notes(self) -> list[str]:
        return self.lowered().notes()

    def fewest_observations(self) -> int:
        return self._engine().fewest_observations()

    def dynamic_count(self) -> int:
        return self._engine().dynamic_count()

    def _route(self, holes: int) -> Route:
        return self._engine()._route(holes)

    def _likelihood(self, sample: Sample, route: Route) -> Likelihood:
        engine = self._engine()
        found = engine._likelihood(sample, route)
        if self._facts.is_linear:
            return found
        return found._replace(rest=jnp.where(_is_allowed(engine), found.rest, jnp.nan))

    def _strain(self, sample: Sample, route: Route) -> Float[Array, ""]:
        return self._engine()._strain(sample, route)

    def _innovations(self, sample: Sample, route: Route) -> Innovations:
        return self._engine()._innovations(sample, route)

    def _forecast(self, sample: Sample, steps: int) -> Prediction:
        return self._engine()._forecast(sample, steps)

    def _simulate(
        self, sample: Sample, key: PRNGKeyArray, steps: int, paths: int, onward: bool
    ) -> Float[Array, "steps paths m"]:
        return self._engine()._simulate(sample, key, steps, paths, onward)

    def _error_information(self, sample: Sample, route: Route, slopes: Any) -> Array:
        return self._engine()._error_information(sample, route, slopes)


# Marks a leaf that is a built-in model's own `Parameter`, and goes back into the module as one.
_WHOLE = object()


def _is_parameter(node: Any) -> bool:
    return isinstance(node, Parameter)


def _is_origin(node: Any) -> bool:
    return isinstance(node, Origin)


def _split(path: tuple, leaf: Any) -> tuple[Any, Any]:
    """A leaf of the module as its numbers and its static remainder."""
    steps = [jax.tree_util.keystr((key,), simple=True) for key in path]
    if _is_parameter(leaf):
        stem = ".".join(steps[: next(at for at, step in enumerate(steps) if step[0] == "_")])
        leaf = renamed(leaf, {name: f"{stem}.{name}" for name in leaf.names})
        entries = tuple(entry._replace(role="") for entry in leaf.entries)
        return Parameter(leaf.value, entries, leaf.shape, leaf.constraint, leaf.mapped), _WHOLE
    if not (isinstance(leaf, float) or eqx.is_inexact_array(leaf)):
        return (leaf, None) if eqx.is_array(leaf) else (None, leaf)
    value = as_leaf(leaf, name := ".".join(steps))
    places = (f"[{','.join(map(str, at))}]" if at else "" for at in np.ndindex(value.shape))
    return parameter(value, [name + place for place in places]), None


def _is_allowed(model: Model) -> Array:
    """Whether a model's values are within its bounds and constraints."""
    table, values = table_of(model), values_of(model)
    allowed = jnp.all((values >= table.lower) & (values <= table.upper))
    for each in parameters_of(model):
        if each.constraint is not None:
            allowed &= each.constraint.holds(each.value)
    return allowed
