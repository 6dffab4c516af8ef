"""The sum of independent models."""

import itertools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ssjax.core.composition.sums import add_systems
from ssjax.core.errors import InputError
from ssjax.core.integration import in_levels
from ssjax.core.limits import check_states
from ssjax.core.parameters import table_of
from ssjax.core.polynomials import roots_at_one
from ssjax.core.system import System
from ssjax.models.base import Footprint
from ssjax.models.components.base import Component
from ssjax.models.components.structural import Irregular
from ssjax.models.composite.base import (
    Composite,
    Named,
    all_inputs,
    differences_in,
    linear_part,
    paired_starts,
    spans,
    with_unique_names,
    without_scale,
)
from ssjax.models.linear import LinearModel
from ssjax.models.starts.identification import spectral_problems
from ssjax.models.starts.spectra import Placed, SpectralForm, is_variance, spectral_form_of, summed
from ssjax.models.starts.whittle import spectral_starts


class Share(NamedTuple):
    """What belongs to one part in the system of a sum, which is already in levels."""

    name: str
    states: slice
    noises: slice
    inputs: tuple[int, ...]


class Sum(Composite):
    """The sum of independent linear models, as made by `a + b`.

    `parts` has each one's name and model. Parameters keep their names, unless an earlier part has
    one of them: then they all take the part's name in front. Inputs are shared by name, and
    `exog` can set their order.

    >>> import ssjax as sj
    >>> sj.LocalLevel() + sj.Seasonal(7) + sj.Seasonal(30.4, harmonics=2)
    LocalLevel() + Seasonal(7) + Seasonal(30.4, form='trig', harmonics=2)
      level: LocalLevel()
        level.sigma2  1
      seasonal: Seasonal(7)
        seasonal.sigma2  1
      seasonal_2: Seasonal(30.4, form='trig', harmonics=2)
        seasonal_2.sigma2  1
    """

    def __init__(self, parts: Sequence[Any], exog: Sequence[str] | None = None) -> None:
        models = [linear_part(each, "A part of a sum") for each in parts]
        if not models:
            raise InputError("A sum has no parts. Give one or more models.")
        width = max(model.n_series for model in models)
        self._assemble([_group(model, width) for model in models], exog)

    def _assemble(self, groups: Sequence[Sequence[Named]], exog: Sequence[str] | None) -> None:
        named = with_unique_names(groups)
        width = max(each.model.n_series for each in named)
        for name, model, _ in named:
            if model.n_series != width:
                widest = next(each.name for each in named if each.model.n_series == width)
                raise InputError(
                    f"The part {name!r} is for {model.n_series} series and {widest!r} for {width}. "
                    "Every part of a sum must describe the same series."
                )
        self._names, self._models, self._own_names = zip(*named, strict=True)
        check_states(self.count_states())
        inputs = all_inputs(model.input_names for model in self._models)
        taker = self._taker()
        is_open = taker is not None and (not inputs or _wants_inputs(self._models[taker]))
        self._inputs = None if is_open else inputs
        if exog is not None:
            if sorted(exog) != sorted(inputs):
                raise InputError(f"exog is {exog!r}. Give the parts' inputs {inputs} in any order.")
            self._inputs = tuple(exog)

    @property
    def n_series(self) -> int:
        return self._models[0].n_series

    def _taker(self) -> int | None:
        """The part for the regressors that none names: a regression, or the first that is open."""
        waiting = [at for at, model in enumerate(self._models) if model.input_names is None]
        return max(waiting, key=lambda at: _wants_inputs(self._models[at]), default=None)

    def with_inputs(self, names: tuple[str, ...]) -> Self:
        claimed = all_inputs(model.input_names for model in self._models)
        for part, model in self.parts:
            if absent := [name for name in model.input_names or () if name not in names]:
                raise InputError(f"The part {part!r} needs {absent}, but exog has {list(names)}.")
        at, rest = self._taker(), tuple(name for name in names if name not in claimed)
        assert at is not None
        group = list(map(Named, self._names, self._models, self._own_names))
        own = dict(zip(table_of(group[at].model).names, group[at].own_names, strict=True))
        filled = group[at].model.with_inputs(rest)
        original = tuple(own.get(name, name) for name in table_of(filled).names)
        group[at] = Named(group[at].name, filled, original)
        _, models, own_names = zip(*with_unique_names([group]), strict=True)
        inputs = all_inputs(model.input_names for model in models)
        return self._replaced(
            _models=models,
            _own_names=own_names,
            _inputs=names if set(inputs) == set(names) else inputs,
        )

    def _columns(self, model: LinearModel) -> np.ndarray:
        if self._inputs is None and model.input_names:
            raise InputError("The regressors of a part are not named. Name them, or use fit.")
        return super()._columns(model)

    def _terms(self, exog: Float[Array, "time r"]) -> list[System]:
        """Each part's own system, on all the inputs."""
        return [self._part_system(model, exog) for model in self._models]

    def _part_systems(self, exog: Float[Array, "time r"]) -> list[System]:
        """Each part's system in levels, on all the inputs. Their outputs add up to the series."""
        return [in_levels(term, exog) for term in self._terms(exog)]

    def _shares(self) -> list[Share]:
        """Which states, noises and inputs of `_system` are each part's."""
        exog = np.zeros((1, len(self._inputs or ())))
        systems = jax.eval_shape(Sum._part_systems, self, exog)
        states = spans(system.n_states for system in systems)
        noises = spans(system.noise_cov.shape[-1] for system in systems)
        inputs = (tuple(self._columns(model).tolist()) for model in self._models)
        return list(map(Share, self._names, states, noises, inputs))

    def _system(self, exog: Float[Array, "time r"]) -> System:
        return add_systems(self._terms(exog), exog)

    def footprint(self) -> Footprint:
        parts = (model._plain().footprint() for model in self._models)
        return Footprint(*map(sum, zip(*parts, strict=True)))

    def title(self) -> str:
        return " + ".join(model.title() for model in self._models)

    def recipe(self) -> tuple[str, dict[str, Any]]:
        return "Sum", {"parts": self._originals(), "exog": self._inputs}

    def spectral_form(self) -> SpectralForm | None:
        placed = [
            Placed(form, span, self._columns(model))
            for model, span in zip(self._models, self._spans(), strict=True)
            if (form := spectral_form_of(model)) is not None
        ]
        return summed(placed) if len(placed) == len(self._models) else None

    def problems(
        self, y: Float[np.ndarray, "batch time m"], exog: Float[np.ndarray, "batch time r"]
    ) -> dict[int, str]:
        if (form := self.spectral_form()) is not None:
            return spectral_problems(self, form, y, exog, self._owners())
        if problem := self._repeated_noise() or self._absorbed_mean():
            return dict.fromkeys(range(len(y)), f"The model is not identified: {problem}")
        return {
            at: f"In the part {name!r}: {problem}"
            for name, model in self.parts
            if model.input_names and not isinstance(model, Component)
            for at, problem in model.problems(y, exog[..., self._columns(model)]).items()
        }

    def _repeated_noise(self) -> str | None:
        white = [n for n, m in self.parts if isinstance(m, Irregular) and len(table_of(m).free)]
        if len(white) < 2:
            return None
        return f"the parts {white[0]!r} and {white[1]!r} are both white noise. Drop one."

    def _absorbed_mean(self) -> str | None:
        """A mean that another part's own mean, or its further difference, leaves nothing to do."""
        claims: dict[int, list[tuple[int, bool, str, str]]] = {}
        for (part, model), own in zip(self.parts, self._own_names, strict=True):
            table = table_of(model)
            means = {own[at]: table.names[at] for at in table.free if not table.entries[at].tie}
            for series, polynomial in enumerate(differences_in(model)):
                degree = roots_at_one(polynomial)
                claims.setdefault(series, []).append((degree - 1, True, part, "unknown start"))
                if mean := means.get(f"mean[{series}]", means.get("mean")):
                    claims[series].append((degree, False, part, mean))
        for found in claims.values():
            for (degree, is_start, part, name), other in itertools.permutations(found, 2):
                if not is_start and (other[0] >= degree if other[1] else other[0] == degree):
                    return (
                        f"{name!r} of the part {part!r} cannot be told apart from the {other[3]} "
                        f"of {other[2]!r}. Give mean=False."
                    )
        return None

    def starts(
        self,
        y: Float[np.ndarray, "batch time m"],
        exog: Float[np.ndarray, "batch time r"],
        lengths: Int[np.ndarray, " batch"],
    ) -> Float[np.ndarray, "batch starts k"]:
        if (form := self.spectral_form()) is not None:
            return spectral_starts(self, form, y, exog, lengths)
        return self._shared_starts(y, exog, lengths)

    def _shared_starts(self, y: np.ndarray, exog: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """Each part's own estimates from the whole series, with the variance shared out."""
        changes = np.diff(y, axis=1, prepend=np.nan) / 2**0.5
        guesses, white = [], []
        for model in self._originals():
            white.append(isinstance(model, Irregular))
            data = changes if white[-1] else y
            guesses.append(model.starts(data, exog[..., self._columns(model)], lengths))
        entries, others = table_of(self).entries, max(white.count(False), 1)
        is_noise = np.array([is_variance(entry) or "cov[" in entry.name for entry in entries], bool)
        sizes, values, starts = [each.shape[2] for each in guesses], paired_starts(guesses, 3), []
        for error in (0.1, 0.5) if any(white) else (0.0,):
            shares = np.repeat(np.where(white, error, (1 - error) / others), sizes)
            starts.append(np.where(is_noise, shares * values, values))
        return np.concatenate(starts, axis=1)


def add(first: Any, second: Any) -> Sum:
    """The sum of two independent models."""
    return Sum([first, second])


def _wants_inputs(model: LinearModel) -> bool:
    return isinstance(model, Component) and model._wants_inputs


def _group(model: LinearModel, width: int) -> list[Named]:
    """The parts that one term of a sum brings."""
    if type(model) is not Sum:
        return [Named.of(_kind(model), without_scale(_widened(model, width)))]
    return [
        Named(_kind(part), _widened(part, width), table_of(_widened(original, width)).names)
        for part, original in zip(model._models, model._originals(), strict=True)
    ]


def _widened(model: LinearModel, width: int) -> LinearModel:
    return model._widened(width) if isinstance(model, Component) and width > 1 else model


def _kind(model: LinearModel) -> str:
    if isinstance(model, Component):
        return model._name
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", type(model).__name__).lower()
