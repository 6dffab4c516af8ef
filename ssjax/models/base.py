"""What every model is: named parameters, and the few things that procedures ask of it."""

import abc
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ssjax.core.coordinates import Coordinates
from ssjax.core.errors import InputError
from ssjax.core.limits import check_coefficients, check_numbers
from ssjax.core.node import Node
from ssjax.core.parameters import (
    Entry,
    check_bounds,
    map_entries,
    parameters_of,
    table_of,
    values_of,
    with_values,
)
from ssjax.core.precision import as_leaf, is_traced
from ssjax.kernels.outputs import Innovations, Likelihood, Prediction, Route
from ssjax.kernels.sample import Sample
from ssjax.runtime.compilation import compiled


class Footprint(NamedTuple):
    """About how many numbers are held at once for a filtered date, a random path and its steps."""

    date: int
    path: int
    step: int


class Model(Node):
    """An immutable pytree whose leaves are its numbers and whose structure is static.

    The methods with a leading underscore are what procedures call, and what a new family
    provides. Those that take a `Sample` are traced. Those that take NumPy arrays run on the host,
    for a block of series at a time, padded at the end with NaN.
    """

    _covariance_kind: ClassVar[str] = "hessian"

    @property
    def _is_gaussian(self) -> bool:
        """Whether each observation is normal given the earlier ones."""
        return True

    @property
    def params(self) -> dict[str, Any]:
        """Each parameter's value by name, fixed ones included."""
        values, names = values_of(self), table_of(self).names
        if isinstance(values, np.ndarray) and values.ndim == 1:
            return dict(zip(names, values.tolist(), strict=True))
        return {name: values[..., position] for position, name in enumerate(names)}

    def with_params(self, values: Mapping[str, Any]) -> Self:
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
        new = (jnp if traced else np).stack([number.reshape(()) for number in numbers])
        if not traced:
            check_bounds([table.entries[position] for position in positions], new)
        return with_values(self, table.expand(values_of(self), table.source[positions], new))

    def fix(self, values: Mapping[str, Any] | Iterable[str]) -> Self:
        """The model with some parameters held out of estimation, at given or present values.

        >>> import ssjax as sj
        >>> model = sj.SARIMA((2, 0, 0)).fix({"ar.L2": -0.3})
        """
        if hasattr(values, "keys"):
            return self.with_params(values)._marked(values.keys(), fixed=True)  # type: ignore[arg-type]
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

    def from_unconstrained(self, vector: Float[Array, " f"]) -> tuple[Self, Float[Array, ""]]:
        """The model at such a vector, and `log |det d(free parameters) / d(vector)|`.

        Add the second to a log-density over the parameters to get one over the vector.

        >>> import ssjax as sj
        >>> model, log_jacobian = sj.SARIMA((0, 0, 0), mean=False).from_unconstrained([0.0])
        >>> model.params, float(log_jacobian)
        ({'sigma2': 1.0}, 0.0)
        """
        vector, size = as_leaf(vector, "The vector"), len(table_of(self).free)
        if vector.shape != (size,):
            raise InputError(f"The vector has shape {vector.shape}. Give one of length {size}.")
        return _from_unconstrained(self, vector)

    def __add__(self, other: Any) -> "Model":
        """The sum of independent components."""
        from ssjax.models.composite.sum import add

        return add(self, other)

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
            marks = ["fixed"] * entry.fixed + [f"tied to {entry.tie}"] * (
                entry.tie not in (None, entry.name)
            )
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

    @property
    def _sought_inputs(self) -> tuple[str, ...] | None:
        """The columns that `fit` looks for. None means all, and `with_inputs` is told of them."""
        return self.input_names

    def with_inputs(self, names: tuple[str, ...]) -> Self:
        """The model for these regressors. It is called only if `_sought_inputs` is None."""
        return self

    def title(self) -> str:
        """The structure, in a line."""
        return type(self).__name__

    def recipe(self) -> tuple[str, dict[str, Any]]:
        """A public constructor's name and the keywords that rebuild this structure, for saving.

        The keywords may hold JSON values, arrays and models. Parameter values, and what is fixed,
        bounded or tied, are saved apart and put back by name.
        """
        raise InputError(f"{self.title()} cannot be saved, as it is not a built-in model.")

    def _check(self, rows: int) -> None:
        """Raise if the model cannot be used on this many rows, whatever its values."""

    def footprint(self) -> Footprint:
        return Footprint(self.n_series**2, self.n_series, self.n_series)

    def check_values(self) -> None:
        """Raise if the concrete values are not those of a valid model."""
        for each in parameters_of(self):
            problem = each.constraint and each.constraint.violation(np.asarray(each.value))
            if problem:
                raise InputError(f"In {', '.join(each.names[:6])}: {problem}.")

    def _check_data(self, y: Float[np.ndarray, "time m"]) -> None:
        """Raise if the model cannot be used on these concrete data, whatever its values."""

    def fewest_observations(self) -> int:
        """The fewest observed values that leave the likelihood a term."""
        return 1

    def problems(
        self, y: Float[np.ndarray, "batch time m"], exog: Float[np.ndarray, "batch time r"]
    ) -> dict[int, str]:
        """Why some series of a block cannot be fitted, by position."""
        return {}

    def _route(self, holes: int) -> Route:
        """How to compute the likelihood of data with this many missing values before their end."""
        return Route("kalman")

    @abc.abstractmethod
    def _likelihood(self, sample: Sample, route: Route) -> Likelihood: ...

    def _strain(self, sample: Sample, route: Route) -> Float[Array, ""]:
        """Above one, the route loses too much to rounding and `Route("kalman")` is used."""
        return jnp.zeros(())

    @abc.abstractmethod
    def _innovations(self, sample: Sample, route: Route) -> Innovations: ...

    @abc.abstractmethod
    def _forecast(self, sample: Sample, steps: int) -> Prediction:
        """Forecasts of the rows from `sample.length` on, whose inputs are in `sample.exog`."""

    @abc.abstractmethod
    def _simulate(
        self, sample: Sample, key: PRNGKeyArray, steps: int, paths: int, onward: bool
    ) -> Float[Array, "steps paths m"]:
        """Paths from row `sample.length` given the data if `onward`, else from row 0 given none."""

    def _error_information(self, sample: Sample, route: Route, slopes: Any) -> Array:
        """The expectation of `S' S`, where `S = slopes(sample)` has a row for each error.

        `S` holds the derivatives of the standardised errors. The default is the value at the
        data, which conditions each term on its past.
        """
        found = slopes(sample)
        return found.T @ found

    def guess(
        self, y: Float[np.ndarray, "time m"], exog: Float[np.ndarray, "time r"]
    ) -> Sequence[Self]:
        """Starting points for one series, the likeliest first. Fixed values are put back later."""
        return [self]

    def starts(
        self,
        y: Float[np.ndarray, "batch time m"],
        exog: Float[np.ndarray, "batch time r"],
        lengths: Int[np.ndarray, " batch"],
    ) -> Float[np.ndarray, "batch starts k"]:
        """`guess` for a block, as values. A start with a NaN is not tried."""
        guesses = [
            self.guess(*data) for data in zip(_cut(y, lengths), _cut(exog, lengths), strict=True)
        ]
        return stacked_starts([[values_of(model) for model in models] for models in guesses])

    def canonical(
        self, values: Float[np.ndarray, "batch k"]
    ) -> tuple[Float[np.ndarray, "batch k"], Bool[np.ndarray, " batch"]]:
        """Of the values that give the same likelihood, those to report, and which were changed."""
        return values, np.zeros(len(values), bool)

    def _plain(self) -> "Model":
        """The built-in model that this one stands for."""
        return self

    def dynamic_count(self) -> int:
        """How many estimates shape the errors' autocorrelations, and so cost a test its freedom."""
        return len(table_of(self).with_role("lag"))

    def notes(self) -> list[str]:
        """What a summary should say about the concrete values, such as roots on a boundary."""
        return []


@compiled
def _to_unconstrained(model: Model) -> Float[Array, " f"]:
    return Coordinates(table_of(model), bijective=True).unconstrain(jnp.asarray(values_of(model)))


@compiled
def _from_unconstrained(model: Model, vector: Float[Array, " f"]) -> tuple[Model, Array]:
    table = table_of(model)
    coordinates = Coordinates(table, bijective=True)
    values = coordinates.constrain(vector, jnp.asarray(values_of(model)))
    return with_values(model, values), coordinates.log_jacobian(vector)


def _cut(block: np.ndarray, lengths: np.ndarray) -> list[np.ndarray]:
    return [series[:length] for series, length in zip(block, lengths, strict=True)]


def stacked_starts(each: Sequence[Any]) -> Float[np.ndarray, "batch starts k"]:
    """Each series' starts in one array, with NaN where it has fewer than another."""
    table = np.full((len(each), max(map(len, each)), len(each[0][0])), np.nan)
    for row, own in zip(table, each, strict=True):
        row[: len(own)] = own
    return table


def as_model(model: Any) -> Model:
    """The argument of a procedure, which must be a model."""
    if not isinstance(model, Model):
        if isinstance(model, eqx.Module) and hasattr(model, "lower"):
            from ssjax.models.custom import Custom

            return Custom(model)
        raise InputError(
            f"The first argument must be a model, such as SARIMA((1, 0, 1)), not "
            f"{type(model).__name__}. The data come second."
        )
    return model


def check_dates(model: Model, rows: int) -> None:
    """Raise if the general filter could not hold what it keeps of this many dates."""
    cure = "Use fewer dates or steps, or a smaller model."
    check_numbers(rows * model._plain().footprint().date, "The filter", cure)


def whole_number(value: Any, name: str, least: int = 0) -> int:
    """An argument that must be an integer."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} is {value!r}. Give a whole number, {least} or more.")
    return int(value)


def default_names(count: int) -> tuple[str, ...]:
    """The names of regressors that have none."""
    check_coefficients(count)
    return tuple(f"x{position + 1}" for position in range(count))


def input_spec(exog: int | str | Sequence[str] | None) -> tuple[str, ...] | None:
    """The names meant by a constructor's `exog`, which is a count or the names themselves."""
    if exog is None:
        return None
    if isinstance(exog, int | np.integer):
        return default_names(whole_number(exog, "exog"))
    names = (exog,) if isinstance(exog, str) else tuple(exog)
    if getattr(exog, "ndim", 1) != 1 or not all(isinstance(name, str) for name in names):
        raise InputError(
            "A model's exog is the number of regressors or a list of their names. Pass their "
            "values to fit(model, y, exog)."
        )
    return tuple(map(str, names))
