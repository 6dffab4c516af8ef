"""Models whose inputs or errors follow another model."""

import itertools
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ssjax.core.arguments import default_names, input_spec
from ssjax.core.composition.cascade import driven_by_errors, driven_by_inputs
from ssjax.core.composition.sums import on_inputs
from ssjax.core.constraints import Covariance
from ssjax.core.errors import InputError
from ssjax.core.limits import check_states
from ssjax.core.parameters import (
    Entry,
    Parameter,
    map_entries,
    map_parameters,
    parameters_of,
    table_of,
)
from ssjax.core.polynomials import integrated, product
from ssjax.core.precision import AnyArray, placed
from ssjax.core.system import System
from ssjax.kernels.sample import Block
from ssjax.models.abilities import HasSpectrum, OpenInputs, register
from ssjax.models.base import Lowers, Model
from ssjax.models.components.structural import Regression
from ssjax.models.composite.base import (
    Composite,
    Part,
    all_inputs,
    linear_part,
    paired_starts,
    with_unique_names,
    without_scale,
)
from ssjax.models.composite.sum import Sum
from ssjax.models.composite.transfer import TransferFunction
from ssjax.models.linear import LinearModel, noise_arrays, outline_of
from ssjax.models.queries import (
    count_states,
    problems_of,
    spectral_form_of,
    starts_of,
    twins_of,
    with_inputs,
)
from ssjax.models.starts.identification import spectral_problems
from ssjax.models.starts.regression import differences
from ssjax.models.starts.spectra import Placed, SpectralForm, Term, combinations, grid
from ssjax.models.starts.whittle import spectral_starts
from ssjax.models.state_space.initial import Origin
from ssjax.models.subspace_starts import with_subspace_start


@register
def nest_inputs(
    model: Model | Lowers, input_model: Model | Lowers, inputs: Sequence[str] | None = None
) -> LinearModel:
    """The joint model of a model's series and its inputs, which follow `input_model`.

    The inputs become further columns of `y`, after the model's own, so they may have gaps and are
    forecast with it. The two models' noises are independent, and the time before the sample is
    that of the two running together.

    Args:
        inputs: the inputs that `input_model` describes, in the order of its series. By default all
            of them. Any others stay in `exog`.

    >>> import ssjax as sj
    >>> sales = sj.TransferFunction(sj.Input("lead", delay=3), sj.SARIMA((0, 1, 0)))
    >>> list(sj.nest_inputs(sales, sj.SARIMA((0, 1, 1))).params)
    ['lead.omega.L0', 'sigma2', 'lead.ma.L1', 'lead.sigma2']
    """
    return NestedInputs(
        linear_part(model, "model"), linear_part(input_model, "input_model"), inputs
    )


@register
def nest_errors(model: Model | Lowers, error_model: Model | Lowers) -> LinearModel:
    """The model with its white noise replaced by the series of `error_model`.

    The lag polynomials multiply, so this writes a model as a product of factors, with any number
    of seasonal periods. `model` needs one error for each series, and loses its own variance.

    >>> import ssjax as sj
    >>> daily, weekly = sj.SARIMA((0, 1, 1), (0, 1, 1, 24)), sj.SARIMA((0, 0, 0), (0, 1, 1, 168))
    >>> list(sj.nest_errors(daily, weekly).params)
    ['ma.L1', 'ma.S.L24', 'ma.S.L168', 'sigma2']
    """
    return NestedErrors(linear_part(model, "model"), linear_part(error_model, "error_model"))


def _nodes(model: Any, kind: type) -> list[Any]:
    nodes = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def _from_past(model: Any) -> bool:
    """Whether nothing in the model is given a start of its own."""
    given = (each.mean is not None or each.cov is not None for each in _nodes(model, Origin))
    return not any(given) and all(each._is_steady for each in _nodes(model, TransferFunction))


def _summands(model: LinearModel, exog: Float[Array, "time r"]) -> list[System]:
    """Systems that add up to the model. Apart, they show which inputs pass through differences."""
    if not isinstance(model, Sum) or not _from_past(model):
        return [model.system(exog)]
    return [
        on_inputs(term, columns.tolist(), exog.shape[1])
        for part in model._models
        for columns in [model._columns(part)]
        for term in _summands(part, exog[:, columns])
    ]


class NestedInputs(Composite):
    """See `nest_inputs`."""

    _nested: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, model: LinearModel, inner: LinearModel, inputs: Any) -> None:
        nested = input_spec(inputs)
        if model.input_names is None:
            model = with_inputs(model, nested or default_names(inner.n_series))
        own = model.input_names or ()
        self._nested = own if nested is None else nested
        if not set(self._nested) <= set(own) or len(set(self._nested)) != inner.n_series:
            raise InputError(
                f"input_model is for {inner.n_series} series, and is to describe "
                f"{list(self._nested)}; {model.title()} has the inputs {list(own)}. Give a series "
                "for each input, or name those that it describes with inputs=."
            )
        if circular := set(self._nested).intersection(inner.input_names or ()):
            raise InputError(f"input_model takes {sorted(circular)} as inputs and describes them.")
        for part in _nodes(model, Regression):
            if part._varying and set(self._nested).intersection(part.input_names):
                raise InputError(
                    f"{part.title()} multiplies its input by a state, so the joint model is not "
                    "linear. Give that input a fixed coefficient, or keep it in exog."
                )
        # A coefficient of a random input shapes the variances as well as the mean.
        model = map_entries(lambda e: e._replace(role="") if e.role == "regression" else e, model)
        name = self._nested[0] if len(self._nested) == 1 else "inputs"
        parts = Part.of("output", without_scale(model)), Part.of(name, without_scale(inner))
        named = with_unique_names([[part] for part in parts])
        self._names, self._models, self._own_names = zip(*named, strict=True)
        check_states(self.count_states())
        rest = tuple(name for name in own if name not in self._nested)
        self._inputs = all_inputs([rest, inner.input_names])

    @property
    def n_series(self) -> int:
        return sum(model.n_series for model in self._models)

    def _outer_columns(self) -> np.ndarray:
        """Where the outer model's inputs stand among the nested ones followed by `exog`."""
        every = self._nested + (self._inputs or ())
        return np.array([every.index(name) for name in self._models[0].input_names or ()], int)

    def _system(self, exog: Float[Array, "time r"]) -> System:
        (outer, inner), columns = self._models, self._outer_columns()
        every = jnp.concatenate([jnp.zeros((len(exog), inner.n_series)), exog], axis=1)
        own = every[:, columns]
        terms = [
            on_inputs(term, columns.tolist(), every.shape[1]) for term in _summands(outer, own)
        ]
        return driven_by_inputs(
            terms, self._part_system(inner, exog), exog, _from_past(self._models)
        )

    def title(self) -> str:
        return f"nest_inputs({', '.join(model.title() for model in self._models)})"

    def recipe(self) -> tuple[str, dict[str, Any]]:
        outer, inner = self._originals()
        return "nest_inputs", {"model": outer, "input_model": inner, "inputs": self._nested}

    def _data(self, y: np.ndarray, exog: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each model's series and inputs, with lines drawn across the gaps in the inputs."""
        width = self._models[0].n_series
        filled, dates = np.zeros(y[..., width:].shape), np.arange(y.shape[1])
        for at, column in np.ndindex(filled.shape[::2]):
            series = y[at, :, width + column]
            if (seen := ~np.isnan(series)).any():
                filled[at, :, column] = np.interp(dates, dates[seen], series[seen])
        own = np.concatenate([filled, exog], axis=2)[..., self._outer_columns()]
        return [(y[..., :width], own), (y[..., width:], exog[..., self._columns(self._models[1])])]

    def problems(self, y: np.ndarray, exog: np.ndarray) -> dict[int, str]:
        return {
            at: f"In the part {name!r}: {problem}"
            for (name, model), data in zip(self.parts, self._data(y, exog), strict=True)
            for at, problem in problems_of(model, *data).items()
        }

    def starts(self, block: Block) -> Float[np.ndarray, "batch starts k"]:
        pairs = zip(self._originals(), self._data(block.y, block.exog), strict=True)
        return paired_starts(
            [starts_of(model, Block(*data, block.lengths)) for model, data in pairs]
        )


def _filled(each: Parameter, variance: float, entries: tuple[Entry, ...]) -> Parameter:
    """A variance, or a diagonal covariance, in the place of `each` and with these entries."""
    is_matrix = len(each.shape) == 2
    value = variance * (np.eye(each.shape[0]) if is_matrix else np.ones(each.shape))
    constraint = Covariance(each.shape[0]) if is_matrix and entries else None
    return Parameter(value, entries, each.shape, constraint, mapped=False)


class NestedErrors(Composite, HasSpectrum, OpenInputs):
    """See `nest_errors`."""

    # The entries that the outer model's variances had, by the position of their `Parameter`.
    _silenced: tuple[tuple[Entry, ...], ...] = eqx.field(static=True)

    def __init__(self, model: LinearModel, inner: LinearModel) -> None:
        check_states(count_states(model) + count_states(inner))
        noises = outline_of(model).n_noises
        if noises != model.n_series:
            raise InputError(
                f"model, {model.title()}, has {noises} noises for {model.n_series} series. Give "
                "one with an error for each series, such as SARIMA; error_model may have several."
            )
        if inner.n_series != noises:
            raise InputError(
                f"error_model is for {inner.n_series} series, but must be for {noises}."
            )
        silenced, positions = noise_arrays(model), itertools.count()
        arrays = enumerate(parameters_of(model))
        self._silenced = tuple(each.entries if at in silenced else () for at, each in arrays)
        model = map_parameters(
            lambda p: _filled(p, 0.0, ()) if next(positions) in silenced else p, model
        )
        inner = inner if _from_past(model) else without_scale(inner)
        named = with_unique_names([[Part.of("factor", model)], [Part.of("errors", inner)]])
        self._names, self._models, self._own_names = zip(*named, strict=True)
        inputs = all_inputs([model.input_names, inner.input_names])
        self._inputs = inputs if inputs or model.input_names is not None else None

    @property
    def n_series(self) -> int:
        return self._models[0].n_series

    def _whole_outer(self) -> tuple[LinearModel, Bool[np.ndarray, " k"]]:
        """The outer model as it came, with unit variances; and which of its entries are kept."""
        waiting = iter(self._silenced)
        kept: list[bool] = []

        def restored(each: Parameter) -> Parameter:
            entries = tuple(e._replace(fixed=False, tie=None) for e in next(waiting))
            kept.extend(not entries for _ in entries or each.entries)
            return _filled(each, 1.0, entries) if entries else each

        return map_parameters(restored, self._originals()[0]), np.array(kept, bool)

    def with_inputs(self, names: tuple[str, ...]) -> Self:
        filled = type(self)(with_inputs(self._whole_outer()[0], names), self._originals()[1])
        known = {entry.name: entry for entry in table_of(self).entries}
        return map_entries(lambda entry: known.get(entry.name, entry), filled)

    def _system(self, exog: Float[Array, "time r"]) -> System:
        outer, inner = (self._part_system(model, exog) for model in self._models)
        return driven_by_errors(outer, inner, exog, _from_past(self._models))

    def title(self) -> str:
        return f"nest_errors({', '.join(model.title() for model in self._models)})"

    def recipe(self) -> tuple[str, dict[str, Any]]:
        return "nest_errors", {"model": self._whole_outer()[0], "error_model": self._originals()[1]}

    def spectral_form(self) -> SpectralForm | None:
        (whole, kept), (first, second) = self._whole_outer(), self._spans()
        outer, below = spectral_form_of(whole), spectral_form_of(self._models[1])
        if outer is None or below is None:
            return None
        inner, columns = Placed(below, second, self._columns(self._models[1])), self._columns(whole)
        places = (np.cumsum(kept) - 1).tolist()

        def with_unit(values: np.ndarray) -> np.ndarray:
            full = np.ones(len(kept))
            full[kept] = values[first]
            return full

        def spectrum(values: np.ndarray, z: np.ndarray) -> np.ndarray:
            return outer.spectrum(with_unit(values), z) * below.spectrum(values[second], z)

        def terms(exog: np.ndarray, values: np.ndarray) -> list[Term]:
            own = [
                term._replace(position=None if term.position is None else places[term.position])
                for term in outer.terms(exog[:, columns], with_unit(values))
            ]
            passed = inner.terms(exog, values)
            return own + [t._replace(column=integrated(outer.difference, t.column)) for t in passed]

        def shapes(series: np.ndarray) -> np.ndarray:
            rests = [differences(each.difference, series[None])[0] for each in (below, outer)]
            own = outer.shapes(rests[0]) if outer.shapes else np.ones((1, len(kept)))
            return combinations([own[:, kept], inner.shapes(rests[1])])

        moving = tuple(tuple(places[at] for at in lags) for lags in outer.denominators)
        difference = product(outer.difference, below.difference)
        return SpectralForm(difference, spectrum, terms, shapes, moving + inner.denominators)

    def problems(self, y: np.ndarray, exog: np.ndarray) -> dict[int, str]:
        if (form := self.spectral_form()) is not None:
            return spectral_problems(self, form, y, exog, self._owners())
        outer = self._whole_outer()[0]
        return problems_of(outer, y, exog[..., self._columns(outer)])

    def starts(self, block: Block) -> Float[np.ndarray, "batch starts k"]:
        y, exog, lengths = block
        (outer, kept), inner, form = self._whole_outer(), self._originals()[1], self.spectral_form()
        if form is None:
            own = starts_of(outer, Block(y, exog[..., self._columns(outer)], lengths))[..., kept]
            changes = Block(_differenced(outer, y), exog[..., self._columns(inner)], lengths)
            return with_subspace_start(self, block, paired_starts([own, starts_of(inner, changes)]))
        starts, second = spectral_starts(self, form, block), self._spans()[1]
        # The regression found the errors' mean as it comes out of the outer filter.
        linear = [second.start + at for at in table_of(inner).with_role("regression")]
        above = spectral_form_of(outer)
        assert above is not None
        for values in starts.reshape(-1, starts.shape[2]) if linear else ():
            full = np.ones(len(kept))
            full[kept] = values[: second.start]
            values[linear] /= np.maximum(above.spectrum(full, grid(1))[0], 1e-4) ** 0.5
        return starts

    def canonical(self, values: Float[AnyArray, "batch k"]) -> Float[AnyArray, "batch k"]:
        """Reflecting a root of the outer model scales the errors, if they are free to be scaled."""
        (outer, kept), (first, second), inner = self._whole_outer(), self._spans(), self._models[1]
        if (twin := twins_of(inner, own := values[:, second])) is not own:
            values = placed(values, second, twin)
        entries = table_of(inner).entries
        variances = [second.start + at for at, entry in enumerate(entries) if entry.is_variance]
        held = any(
            e.role == "regression" or (e.is_variance and (e.fixed or e.lower or e.upper < np.inf))
            for e in entries
        )
        if held or (~kept).sum() != 1 or self.spectral_form() is None:
            return values
        full = placed(np.ones((len(values), len(kept))), kept, values[:, first])
        if (twin := twins_of(outer, full)) is full:
            return values
        scaled = values[:, np.array(variances, int)] * twin[:, ~kept]
        return placed(placed(values, first, twin[:, kept]), variances, scaled)


def _differenced(model: LinearModel, y: np.ndarray) -> np.ndarray:
    """A block with a model's differences taken, and NaN in the rows that they use up."""
    result = np.full(y.shape, np.nan)
    for at, polynomial in enumerate(outline_of(model).differences):
        result[:, len(polynomial) - 1 :, at] = differences(polynomial, y[..., at])
    return result
