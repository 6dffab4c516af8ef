"""A user's own parameterisation of a built-in model."""

import contextlib
from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.core.errors import InputError
from ssjax.core.matrices.linalg import is_semidefinite
from ssjax.core.parameters import (
    Parameter,
    is_parameter,
    parameter,
    parameters_of,
    renamed,
    table_of,
    values_of,
)
from ssjax.core.precision import AnyArray, as_leaf, is_traced
from ssjax.core.system import System
from ssjax.kernels.filter import Filter
from ssjax.kernels.sample import Block
from ssjax.models.abilities import FindsProblems, HasStarts
from ssjax.models.base import Lowers, Model, Wrapper
from ssjax.models.linear import LinearModel
from ssjax.models.queries import problems_of
from ssjax.models.state_space.initial import Origin, roots_known
from ssjax.models.subspace_starts import with_subspace_start
from ssjax.runtime.compilation import fresh
from ssjax.runtime.programs import check_not_forked


class _ByKind(type(Wrapper)):  # type: ignore[misc]
    """Makes a `Custom` a `LinearModel` exactly if the model that it stands for is one."""

    def __call__(cls, module: Lowers) -> "Custom":
        custom = super().__call__(module)
        is_linear = cls is Custom and isinstance(custom.lowered(), LinearModel)
        return _CustomLinear(module) if is_linear else custom


class Custom(Wrapper, FindsProblems, metaclass=_ByKind):
    """A model from any equinox module whose method `lower()` returns a built-in model.

    Every floating-point leaf of the module is a parameter, named by its path, as in `phi` or
    `loadings[1]`, and `fit` starts from its value; a linear model also gets a consistent start
    near it, by subspace estimation. The procedures wrap such a module themselves;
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
    _title: str = eqx.field(static=True)
    _n_series: int = eqx.field(static=True)
    _inputs: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, module: Lowers) -> None:
        if not isinstance(module, eqx.Module) or not isinstance(module, Lowers):
            raise InputError(
                f"Custom is given {type(module).__name__}. Give an equinox module with a method "
                "lower() that returns a model."
            )
        paths, self._structure = jax.tree.flatten_with_path(module, is_leaf=is_parameter)
        pairs = [_split(path, leaf) for path, leaf in paths]
        self._leaves, self._static = tuple(p[0] for p in pairs), tuple(p[1] for p in pairs)
        model = self._as_written()
        if not isinstance(model, Model):
            raise InputError(
                f"{type(module).__name__}.lower() returns {type(model).__name__}. Return a model, "
                "such as StateSpace(...)."
            )
        self._origins = tuple(filter(_is_origin, jax.tree.leaves(model, is_leaf=_is_origin)))
        self._title = f"{type(module).__name__} as {model.title()}"
        self._n_series, self._inputs = model.n_series, model.input_names or ()

    def __getstate__(self) -> dict[str, Any]:
        """A module's tree structure holds a sentinel of equinox that no copy of it equals, so a
        module with numbered leaves travels in its place."""
        skeleton = jax.tree.unflatten(self._structure, range(len(self._leaves)))
        return vars(self) | {"_structure": skeleton}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _structure=jax.tree.structure(state["_structure"]))

    @property
    def module(self) -> Any:
        """The user's module at the present values."""
        return self._module(lambda value: value)

    def _module(self, convert: Callable[[AnyArray], AnyArray]) -> Any:
        def leaf(own: Any, static: Any) -> Any:
            if static is _WHOLE:
                return own
            return static if own is None else convert(own.value if is_parameter(own) else own)

        return jax.tree.unflatten(self._structure, map(leaf, self._leaves, self._static))

    def _as_written(self) -> Any:
        """Constants stay concrete even under `jit`, so that a transition's roots can be seen."""
        precision = contextlib.nullcontext() if is_traced(self._leaves) else jax.enable_x64(True)
        check_not_forked()
        with precision, jax.ensure_compile_time_eval():
            return self._module(jnp.asarray).lower()

    def lowered(self) -> Model:
        """The built-in model at the present values."""
        with roots_known():
            model = self._as_written()
        settled = iter(self._origins)

        def as_settled(node: Any) -> Any:
            if not _is_origin(node):
                return node
            first = next(settled)
            return Origin(node.mean, node.cov, first.basis, first.diffuse)

        return jax.tree.map(as_settled, model, is_leaf=_is_origin)

    @property
    def n_series(self) -> int:
        return self._n_series

    @property
    def input_names(self) -> tuple[str, ...]:
        return self._inputs

    def title(self) -> str:
        return self._title

    def process(self, exog: Float[Array, "time r"]) -> Any:
        return self.lowered().process(exog)

    def filter_for(self, holes: int | None) -> Filter:
        return self.lowered().filter_for(holes)

    def problems(self, y: np.ndarray, exog: np.ndarray) -> dict[int, str]:
        # A linear model's checks are of its own parameters, and the module's may be far fewer.
        return {} if isinstance(self, LinearModel) else problems_of(self.lowered(), y, exog)


class _CustomLinear(LinearModel, Custom, HasStarts):
    __init__ = Custom.__init__

    def starts(self, block: Block) -> Float[np.ndarray, "batch starts k"]:
        return with_subspace_start(self, block, np.tile(values_of(self), (len(block.y), 1, 1)))

    def _system(self, exog: Float[Array, "time r"]) -> System:
        model = cast(LinearModel, self.lowered())
        system = model.system(exog)
        # The optimiser steps back from a NaN, and it cannot see the lowered model's constraints.
        allowed = is_allowed(model)
        if system.noise_cov.ndim == 2 and system.noise_cov.size:
            allowed &= is_semidefinite(system.noise_cov)

        def guarded(each: System) -> System:
            cov, form = each.noise_cov + jnp.where(allowed, 0.0, jnp.nan), each.differenced
            return each.replace(noise_cov=cov, differenced=form and guarded(form))

        return guarded(system)


def as_model(model: object) -> Model:
    """The argument of a procedure, which must be a model or a module that lowers to one."""
    check_not_forked()
    if isinstance(model, Model):
        return model
    if isinstance(model, eqx.Module) and isinstance(model, Lowers):
        return Custom(model)
    raise InputError(
        f"The first argument must be a model, such as SARIMA((1, 0, 1)), not "
        f"{type(model).__name__}. The data come second."
    )


# Marks a leaf that is a built-in model's own `Parameter`, and goes back into the module as one.
_WHOLE = object()


def _is_origin(node: Any) -> bool:
    return isinstance(node, Origin)


def _split(path: tuple, leaf: Any) -> tuple[Any, Any]:
    """A leaf of the module as its numbers and its static remainder."""
    steps = [jax.tree_util.keystr((key,), simple=True) for key in path]
    if is_parameter(leaf):
        # The path to the model that holds it: up to its private fields, or to this field.
        stem = steps[: next((at for at, step in enumerate(steps) if step[0] == "_"), -1)]
        leaf = renamed(leaf, {name: ".".join([*stem, name]) for name in leaf.names})
        entries = tuple(entry._replace(role="", mean_of=None) for entry in leaf.entries)
        return Parameter(leaf.value, entries, leaf.shape, leaf.constraint, leaf.mapped), _WHOLE
    if not (isinstance(leaf, float) or eqx.is_inexact_array(leaf)):
        return (leaf, None) if eqx.is_array(leaf) else (None, leaf)
    value = as_leaf(leaf, name := ".".join(steps))
    places = (f"[{','.join(map(str, at))}]" if at else "" for at in np.ndindex(value.shape))
    return parameter(value, [name + place for place in places]), None


def is_allowed(model: Model) -> Array:
    """Whether a model's values are within its bounds and constraints."""
    table, values = table_of(model), values_of(model)
    allowed = jnp.all((values >= fresh(table.lower)) & (values <= fresh(table.upper)))
    for each in parameters_of(model):
        if each.constraint is not None:
            allowed &= each.constraint.holds(each.value)
    return allowed
