"""What every model is: named parameters, and the few things that procedures ask of it."""

import abc
import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Protocol, Self, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.core.coordinates import Coordinates
from ssjax.core.errors import InputError
from ssjax.core.node import Node, once_a_node
from ssjax.core.parameters import Entry, check_bounds, map_entries, table_of, values_of, with_values
from ssjax.core.precision import as_leaf, is_traced, namespace
from ssjax.kernels.filter import Filter
from ssjax.models.abilities import registered
from ssjax.models.arguments import Numbers
from ssjax.runtime.compilation import compiled
from ssjax.runtime.programs import own_settings
from ssjax.runtime.sharing import sharing

Result = TypeVar("Result")


@runtime_checkable
class ByName(Protocol):
    """Values by the names of parameters: a mapping, or a pandas series."""

    def keys(self) -> Iterable[str]: ...

    def __getitem__(self, name: str, /) -> Numbers: ...


@runtime_checkable
class Lowers(Protocol):
    """An equinox module of the user's own, which procedures take in place of a model."""

    def lower(self) -> "Model": ...


class Model(Node):
    """An immutable pytree whose leaves are its numbers and whose structure is static.

    A family gives `n_series`, lowers itself to a `process`, and names the filter that runs it. A
    `LinearModel` needs only its system. Anything more is an ability: see `ssjax.extend`.
    """

    @property
    def params(self) -> dict[str, float]:
        """Each parameter's value by name, fixed ones included. Under JAX they are arrays."""
        values, names = values_of(self), table_of(self).names
        if isinstance(values, np.ndarray) and values.ndim == 1:
            return dict(zip(names, values.tolist(), strict=True))
        return {name: values[..., position] for position, name in enumerate(names)}

    def with_params(self, values: ByName) -> Self:
        """The model with new values, which may be traced, for some of its parameters.

        >>> import ssjax as sj
        >>> sj.SARIMA((1, 0, 0), mean=False).with_params({"ar.L1": 0.5}).params
        {'ar.L1': 0.5, 'sigma2': 1.0}
        """
        table, given = table_of(self), dict(values)
        positions = table.positions(given)
        if not given:
            return self
        numbers = [as_leaf(value, name) for name, value in given.items()]
        for name, number in zip(given, numbers, strict=True):
            if number.size != 1:
                raise InputError(f"{name} is one number, but the value has shape {number.shape}.")
        traced = is_traced(numbers)
        new = namespace(numbers).stack([number.reshape(()) for number in numbers])
        if not traced:
            check_bounds([table.entries[position] for position in positions], new)
        return with_values(self, table.expand(values_of(self), table.source[positions], new))

    def fix(self, values: ByName | Iterable[str]) -> Self:
        """The model with some parameters held out of estimation, at given or present values.

        >>> import ssjax as sj
        >>> model = sj.SARIMA((2, 0, 0)).fix({"ar.L2": -0.3})
        """
        if isinstance(values, ByName):
            return self.with_params(values)._marked(values.keys(), fixed=True)
        return self._marked(values, fixed=True)

    def free(self, names: Iterable[str]) -> Self:
        """The model with fixed parameters estimated again."""
        return self._marked(names, fixed=False)

    def bound(self, bounds: Mapping[str, tuple[float | None, float | None]]) -> Self:
        """The model with parameters kept within closed intervals; None leaves an end open.

        A present value outside its interval moves to the nearest end.

        >>> import ssjax as sj
        >>> model = sj.SARIMA((0, 1, 1)).bound({"ma.L1": (-0.9, 0.0)})
        """
        model = self
        for name, (lower, upper) in bounds.items():
            table = table_of(model)
            entry = table.entries[table.positions([name])[0]]
            low = max(entry.lower, -math.inf if lower is None else float(lower))
            high = min(entry.upper, math.inf if upper is None else float(upper))
            if not low < high:
                raise InputError(
                    f"The bounds ({lower}, {upper}) leave {name} no room within "
                    f"[{entry.lower:g}, {entry.upper:g}]. Widen them, or fix it."
                )
            value = model.params[name]
            clipped = jnp.clip(value, low, high) if is_traced(value) else min(max(value, low), high)
            model = model._marked([name], lower=low, upper=high).with_params({name: clipped})
        return model

    def tie(self, *names: str) -> Self:
        """The model with these parameters sharing one value, at first that of the first named.

        >>> import ssjax as sj
        >>> model = sj.SARIMA((0, 1, 1), (0, 1, 1, 12)).tie("ma.L1", "ma.S.L12")
        """
        if len(set(names)) < 2:
            raise InputError(f"Cannot tie {names}. Name two or more parameters.")
        table = table_of(self)
        entries = [table.entries[position] for position in table.positions(names)]
        tied = self._marked(
            names,
            tie=names[0],
            lower=max(entry.lower for entry in entries),
            upper=min(entry.upper for entry in entries),
            fixed=any(entry.fixed for entry in entries),
        )
        return tied.with_params({names[0]: self.params[names[0]]})

    def to_unconstrained(self) -> Float[Array, " f"]:
        """The free parameters as one vector that can take any real values.

        Variances are logs, covariances log-Cholesky factors, and stationary autoregressions the
        inverse hyperbolic tangents of their partial autocorrelations.
        """
        return _to_unconstrained(self)

    def from_unconstrained(self, vector: Numbers) -> tuple[Self, Float[Array, ""]]:
        """The model at such a vector, and `log |det d(free parameters) / d(vector)|`.

        Add the second to a log-density over the parameters to get one over the vector.

        >>> import ssjax as sj
        >>> model, log_jacobian = sj.SARIMA((0, 0, 0), mean=False).from_unconstrained([0.0])
        >>> model.params, float(log_jacobian)
        ({'sigma2': 1.0}, 0.0)
        """
        free, size = as_leaf(vector, "The vector"), len(table_of(self).free)
        if free.shape != (size,):
            raise InputError(f"The vector has shape {free.shape}. Give one of length {size}.")
        return _from_unconstrained(self, free)

    def __add__(self, other: "Model | Lowers") -> "Model":
        """The sum of independent components."""
        return registered("Sum")([self, other])

    def _marked(self, names: Iterable[str], **fields: Any) -> Self:
        """Change the description of some parameters, and of those tied to them."""
        table = table_of(self)
        leaders = table.source[table.positions([names] if isinstance(names, str) else names)]
        chosen = {table.names[at] for at in np.flatnonzero(np.isin(table.source, leaders))}

        def change(entry: Entry) -> Entry:
            return entry._replace(**fields) if entry.name in chosen else entry

        return map_entries(change, self)

    def _replaced(self, **fields: Any) -> Self:
        """A copy with some fields changed, static ones too, that skips the constructor."""
        copy = object.__new__(type(self))
        for name, value in (vars(self) | fields).items():
            object.__setattr__(copy, name, value)
        return copy

    def __repr__(self) -> str:
        entries = table_of(self).entries
        width = max((len(entry.name) for entry in entries), default=0)
        lines = [self.title()]
        for entry, value in zip(entries, self.params.values(), strict=True):
            shown = f"{value:.6g}" if isinstance(value, float) else str(value)
            marks = ["fixed"] if entry.fixed else []
            if entry.tie not in (None, entry.name):
                marks.append(f"tied to {entry.tie}")
            lines.append(f"  {entry.name:<{width}}  {shown}" + "".join(f" ({m})" for m in marks))
        return "\n".join(lines)

    @property
    @abc.abstractmethod
    def n_series(self) -> int:
        """The number of observed series."""

    @property
    def input_names(self) -> tuple[str, ...] | None:
        """The names of the regressors. None means that `fit` takes them from the data."""
        return ()

    def title(self) -> str:
        """The structure, in a line."""
        return type(self).__name__

    @abc.abstractmethod
    def process(self, exog: Float[Array, "time r"]) -> Any:
        """What the model's filters take, at its values and on these rows. It is traced."""

    @abc.abstractmethod
    def filter_for(self, holes: int | None) -> Filter:
        """The filter for data with this many missing values before their end, or for any data."""


class Wrapper(Model):
    """A model that stands for another, which has parameters of its own."""

    @abc.abstractmethod
    def lowered(self) -> Model:
        """The other model, at the present values."""


@compiled
def _to_unconstrained(model: Model) -> Float[Array, " f"]:
    return Coordinates(table_of(model), bijective=True).unconstrain(jnp.asarray(values_of(model)))


@compiled
def _from_unconstrained(model: Model, vector: Float[Array, " f"]) -> tuple[Model, Array]:
    table = table_of(model)
    coordinates = Coordinates(table, bijective=True)
    values = coordinates.constrain(vector, jnp.asarray(values_of(model)))
    return with_values(model, values), coordinates.log_jacobian(vector)


def by_structure(function: Callable[[Any], Result]) -> Callable[[Any], Result]:
    """Remember what `function` says of all models that differ only in their values.

    It is given shapes in place of the values, and so has to work by tracing.
    """

    @functools.lru_cache(maxsize=512)
    def of_structure(structure: Any, kinds: tuple) -> Result:
        with own_settings(), sharing():
            return function(structure.unflatten([jax.ShapeDtypeStruct(*each) for each in kinds]))

    @once_a_node
    @functools.wraps(function)
    def remembered(model: Any) -> Result:
        leaves, structure = jax.tree.flatten(model)
        kinds = [(x.shape, float if x.dtype.kind == "f" else x.dtype) for x in map(_array, leaves)]
        return of_structure(structure, tuple(kinds))

    return remembered


def _array(leaf: Any) -> Any:
    return np.asarray(leaf) if isinstance(leaf, int | float) else leaf
