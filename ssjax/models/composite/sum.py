"""The sum of independent models."""

import itertools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, Float

from ssjax.core.composition.sums import add_systems
from ssjax.core.errors import InputError
from ssjax.core.integration import in_levels
from ssjax.core.limits import check_states
from ssjax.core.parameters import table_of
from ssjax.core.polynomials import roots_at_one
from ssjax.core.system import System
from ssjax.kernels.sample import Block
from ssjax.models.abilities import Footprint, HasFootprint, HasSpectrum, OpenInputs, register
from ssjax.models.base import Lowers, Model, by_structure
from ssjax.models.components.base import Component
from ssjax.models.components.structural import Irregular
from ssjax.models.composite.base import (
    Composite,
    Part,
    all_inputs,
    linear_part,
    paired_starts,
    spans,
    with_unique_names,
    without_scale,
)
from ssjax.models.custom import Custom
from ssjax.models.linear import LinearModel, no_inputs, outline_of
from ssjax.models.names import Names, NamesStates, names_of
from ssjax.models.queries import footprint_of, problems_of, spectral_form_of, starts_of, with_inputs
from ssjax.models.starts.identification import spectral_problems
from ssjax.models.starts.spectra import Placed, SpectralForm, summed
from ssjax.models.starts.whittle import spectral_starts
from ssjax.models.subspace_starts import with_subspace_start


class Share(NamedTuple):
    """What belongs to one part in the system of a sum, which is already in levels."""

    name: str
    model: LinearModel
    states: slice
    noises: slice


@register
class Sum(Composite, HasSpectrum, OpenInputs, HasFootprint, NamesStates):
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

    def __init__(self, parts: Sequence[Model | Lowers], exog: Sequence[str] | None = None) -> None:
        models = [linear_part(each, "A part of a sum") for each in parts]
        if not models:
            raise InputError("A sum has no parts. Give one or more models.")
        width = max(model.n_series for model in models)
        self._assemble([_group(model, width) for model in models], exog)

    def _assemble(self, groups: Sequence[Sequence[Part]], exog: Sequence[str] | None) -> None:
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
        open_part = self._open_part()
        is_open = open_part is not None and (not inputs or _wants_inputs(self._models[open_part]))
        self._inputs = None if is_open else inputs
        if exog is not None:
            if sorted(exog) != sorted(inputs):
                raise InputError(f"exog is {exog!r}. Give the parts' inputs {inputs} in any order.")
            self._inputs = tuple(exog)

    @property
    def n_series(self) -> int:
        return self._models[0].n_series

    def _open_part(self) -> int | None:
        """The part for the regressors that none names: a regression, or the first that is open."""
        waiting = [at for at, model in enumerate(self._models) if model.input_names is None]
        return max(waiting, key=lambda at: _wants_inputs(self._models[at]), default=None)

    def with_inputs(self, names: tuple[str, ...]) -> Self:
        claimed = all_inputs(model.input_names for model in self._models)
        for part, model in self.parts:
            if absent := [name for name in model.input_names or () if name not in names]:
                raise InputError(f"The part {part!r} needs {absent}, but exog has {list(names)}.")
        at, rest = self._open_part(), tuple(name for name in names if name not in claimed)
        assert at is not None
        group = list(map(Part, self._names, self._models, self._own_names))
        own = dict(zip(table_of(group[at].model).names, group[at].own_names, strict=True))
        filled = with_inputs(group[at].model, rest)
        original = tuple(own.get(name, name) for name in table_of(filled).names)
        group[at] = Part(group[at].name, filled, original)
        _, models, own_names = zip(*with_unique_names([group]), strict=True)
        inputs = all_inputs(model.input_names for model in models)
        return self._replaced(
            _models=models,
            _own_names=own_names,
            _inputs=names if set(inputs) == set(names) else inputs,
        )

    def _terms(self, exog: Float[Array, "time r"]) -> list[System]:
        """Each part's own system, on all the inputs."""
        return [self._part_system(model, exog) for model in self._models]

    def part_systems(self, exog: Float[Array, "time r"]) -> list[System]:
        """Each part's system in levels, on all the inputs. Their outputs add up to the series."""
        return [in_levels(term, exog) for term in self._terms(exog)]

    def shares(self) -> list[Share]:
        """Which states and noises of `system` are each part's."""
        return list(map(Share, self._names, self._models, *_spans_in_system(self)))

    def names(self, part: str | None) -> Names:
        each = [
            names_of(model, states.stop - states.start, noises.stop - noises.start, name)
            for name, model, states, noises in self.shares()
        ]
        return Names(*(tuple(itertools.chain(*names)) for names in zip(*each, strict=True)))

    def _system(self, exog: Float[Array, "time r"]) -> System:
        return add_systems(self._terms(exog), exog)

    def footprint(self) -> Footprint:
        parts = (footprint_of(model) for model in self._models)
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

    def problems(self, y: np.ndarray, exog: np.ndarray) -> dict[int, str]:
        if (form := self.spectral_form()) is not None:
            return spectral_problems(self, form, y, exog, self._owners())
        if problem := self._repeated_noise() or self._absorbed_mean():
            return dict.fromkeys(range(len(y)), f"The model is not identified: {problem}")
        return {
            at: f"In the part {name!r}: {problem}"
            for name, model in self.parts
            if model.input_names and not isinstance(model, Component)
            for at, problem in problems_of(model, y, exog[..., self._columns(model)]).items()
        }

    def _repeated_noise(self) -> str | None:
        white = [n for n, m in self.parts if isinstance(m, Irregular) and len(table_of(m).free)]
        if len(white) < 2:
            return None
        return f"the parts {white[0]!r} and {white[1]!r} are both white noise. Drop one."

    def _absorbed_mean(self) -> str | None:
        """A mean that another part's own mean, or its further difference, leaves nothing to do."""
        # A mean adds a polynomial in time of some degree; a diffuse start adds all lower ones.
        claims: dict[int, list[tuple[int, bool, str, str]]] = {}
        for part, model in self.parts:
            means = {e.mean_of: e.name for e in table_of(model).entries if not e.is_held}
            for series, polynomial in enumerate(outline_of(model).differences):
                degree = roots_at_one(polynomial)
                claims.setdefault(series, []).append((degree - 1, True, part, "unknown start"))
                if mean := means.get(series):
                    claims[series].append((degree, False, part, mean))
        for rivals in claims.values():
            for claim, other in itertools.permutations(rivals, 2):
                (degree, is_start, part, name), (reach, of_start, owner, rival) = claim, other
                if not is_start and (reach >= degree if of_start else reach == degree):
                    return (
                        f"{name!r} of the part {part!r} cannot be told apart from the {rival} "
                        f"of {owner!r}. Give mean=False."
                    )
        return None

    def starts(self, block: Block) -> Float[np.ndarray, "batch starts k"]:
        if (form := self.spectral_form()) is not None:
            return spectral_starts(self, form, block)
        return with_subspace_start(self, block, self._shared_starts(*block))

    def _shared_starts(self, y: np.ndarray, exog: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """Each part's own estimates from the whole series, with the variance shared out."""
        changes = np.diff(y, axis=1, prepend=np.nan) / 2**0.5
        guesses, white = [], []
        for model in self._originals():
            white.append(isinstance(model, Irregular))
            data = changes if white[-1] else y
            guesses.append(starts_of(model, Block(data, exog[..., self._columns(model)], lengths)))
        is_noise, others = table_of(self).is_noise, max(white.count(False), 1)
        sizes, values, starts = [each.shape[2] for each in guesses], paired_starts(guesses, 3), []
        for error in (0.1, 0.5) if any(white) else (0.0,):
            shares = np.repeat(np.where(white, error, (1 - error) / others), sizes)
            starts.append(np.where(is_noise, shares * values, values))
        return np.concatenate(starts, axis=1)


def _wants_inputs(model: LinearModel) -> bool:
    return isinstance(model, Component) and model._wants_inputs


def _group(model: LinearModel, width: int) -> list[Part]:
    """The parts that one term of a sum brings."""
    if type(model) is not Sum:
        return [Part.of(_kind(model), without_scale(_widened(model, width)))]
    return [
        Part(_kind(part), _widened(part, width), table_of(_widened(original, width)).names)
        for part, original in zip(model._models, model._originals(), strict=True)
    ]


def _widened(model: LinearModel, width: int) -> LinearModel:
    return model._widened(width) if isinstance(model, Component) and width > 1 else model


def _kind(model: LinearModel) -> str:
    if isinstance(model, Component):
        return model._name
    name = "Custom" if isinstance(model, Custom) else type(model).__name__
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()


@by_structure
def _spans_in_system(model: Sum) -> tuple[list[slice], list[slice]]:
    systems = jax.eval_shape(Sum.part_systems, model, no_inputs(model))
    sizes = [(each.n_states, each.noise_cov.shape[-1]) for each in systems]
    return spans(size[0] for size in sizes), spans(size[1] for size in sizes)
