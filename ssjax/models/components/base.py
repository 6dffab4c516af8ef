"""What the unobserved components share."""

import abc
import inspect
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.core.errors import InputError
from ssjax.core.parameters import Parameter, parameter
from ssjax.core.polynomials import Polynomial
from ssjax.core.system import System, observer_system
from ssjax.kernels.sample import Block
from ssjax.models.abilities import (
    CountsStates,
    FindsProblems,
    HasSpectrum,
    HasStarts,
    OneComponent,
    Saveable,
)
from ssjax.models.arguments import Numbers, as_vector
from ssjax.models.linear import LinearModel
from ssjax.models.starts.identification import spectral_problems
from ssjax.models.starts.whittle import spectral_starts


class Component(
    LinearModel, OneComponent, HasSpectrum, HasStarts, FindsProblems, CountsStates, Saveable
):
    """A model that is meant to be a part of a sum, and is a model by itself too."""

    _name: eqx.AbstractVar[str]
    # Whether it comes first for the regressors that no other part of a sum names.
    _wants_inputs: ClassVar[bool] = False

    @property
    def n_series(self) -> int:
        return 1

    @abc.abstractmethod
    def _keywords(self) -> dict[str, Any]:
        """The constructor's arguments that set the structure."""

    def _widened(self, width: int) -> Self:
        """The component for this many series, if it can be."""
        return self

    def recipe(self) -> tuple[str, dict[str, Any]]:
        return type(self).__name__, self._keywords() | {"name": self._name}

    def title(self) -> str:
        defaults = inspect.signature(type(self).__init__).parameters
        shown = (
            repr(value) if defaults[key].default is inspect.Parameter.empty else f"{key}={value!r}"
            for key, value in self._keywords().items()
            if value != defaults[key].default
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    def problems(self, y: np.ndarray, exog: np.ndarray) -> dict[int, str]:
        form = self.spectral_form()
        return {} if form is None else spectral_problems(self, form, y, exog)

    def starts(self, block: Block) -> Float[np.ndarray, "batch starts k"]:
        form = self.spectral_form()
        assert form is not None
        return spectral_starts(self, form, block)


def part_name(name: object) -> str:
    if not isinstance(name, str) or not name:
        raise InputError(f"name is {name!r}. Give a word, such as 'weekly'.")
    return name


def one_variance(value: Numbers, name: str, present: bool = True) -> Parameter:
    """One variance, or a constant zero in its place."""
    if not present:
        return parameter(np.zeros(1), [None])
    return parameter(as_vector(value, name), name, lower=0.0)


def scalar_form(ar: Any, ma: Any, cov: Float[Array, "q q"], difference: Polynomial) -> System:
    """The stationary form of one series, from `ar` by lag and `ma` by lag and noise."""
    ar, ma = jnp.array(ar, dtype=float), jnp.array(ma, dtype=float)
    return observer_system(ar[:, None, None], ma[:, None], cov, difference=(difference,))
