"""Transfer functions: inputs that act through rational lags."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.core.arguments import whole_number
from ssjax.core.composition.sums import add_systems, on_inputs
from ssjax.core.errors import InputError
from ssjax.core.limits import check_states
from ssjax.core.matrices.linalg import delay as delayed
from ssjax.core.parameters import Parameter, map_entries, parameter, renamed, table_of
from ssjax.core.polynomials import integrated, spread
from ssjax.core.system import Start, System, observer_system
from ssjax.kernels.filter import Filter
from ssjax.kernels.linear.filters import Kalman
from ssjax.kernels.linear.propagation import mean_path
from ssjax.kernels.sample import Sample
from ssjax.models.abilities import CountsDynamics, HasNotes, register
from ssjax.models.arguments import Numbers, Order, as_order, as_vector, lag_list, largest_lag
from ssjax.models.arima.factors import Factor
from ssjax.models.arima.sarima import SARIMA
from ssjax.models.base import Lowers, Model
from ssjax.models.components.base import Component, part_name
from ssjax.models.composite.base import Part, linear_part
from ssjax.models.composite.sum import Sum
from ssjax.models.linear import LinearModel
from ssjax.models.queries import dynamic_count
from ssjax.models.starts.spectra import SpectralForm, Term

_PRESAMPLES = ("steady", "diffuse", "zero")


@register
class Input(Component, HasNotes):
    r"""The effect $z$ of one input $x$, for a `TransferFunction` or a sum.

    $$(1 - \delta_1 B - \dots - \delta_r B^r)\,z_t
    = (\omega_0 + \omega_1 B + \dots + \omega_s B^s)\,x_{t-b}$$

    The parameters are `name.omega.L0` on and `name.delta.L1` on. The denominator is kept stable.

    Args:
        name: the input's column in `exog`. By default `x1`, `x2`, ... by position; if no input of
            a `TransferFunction` has a name, `fit` gives them those of the columns, in order.
        delay: $b$.
        numerator, denominator: $s$ and $r$, or lists of the lags present. By default they are
            those of the values given, or 0.
        omega, delta: values, by default 0.

    >>> import ssjax as sj
    >>> sj.Input("price", delay=2, omega=[3.0, 1.0], delta=[0.5]).gain
    8.0
    """

    _omega: Parameter
    _delta: Factor
    _lags: tuple[int, ...] = eqx.field(static=True)
    delay: int = eqx.field(static=True)
    _name: str = eqx.field(static=True)
    _is_named: bool = eqx.field(static=True)

    component: ClassVar[str] = "input_effect"

    def __init__(
        self,
        name: str | None = None,
        *,
        delay: int = 0,
        numerator: Order | None = None,
        denominator: Order | None = None,
        omega: Numbers | None = None,
        delta: Numbers | None = None,
    ) -> None:
        self._is_named = name is not None
        self._name = name = "x1" if name is None else part_name(name)
        self.delay = whole_number(delay, f"The delay of {name}")
        weights, decays = as_vector(omega, f"{name}.omega"), as_vector(delta, f"{name}.delta")
        if numerator is None:
            numerator = 0 if omega is None else len(weights) - 1
        if denominator is None:
            denominator = 0 if delta is None else len(decays)
        check_states(max(self.delay + largest_lag(numerator), largest_lag(denominator)))
        self._lags = lag_list(numerator, f"The numerator of {name}", first=0)
        below = lag_list(denominator, f"The denominator of {name}")
        names = [f"{name}.omega.L{lag}" for lag in self._lags]
        weights = np.zeros(len(names)) if omega is None else weights
        self._omega = parameter(weights, names, role="regression")
        self._delta = Factor.build(f"{name}.delta", below, 1, -1, decays)

    @property
    def input_names(self) -> tuple[str, ...]:
        return (self._name,)

    @property
    def gain(self) -> float:
        """The final effect of a lasting unit step in the input."""
        gain = self._omega.value.sum() / (1 - self._delta.coefficients.value.sum())
        return gain.item() if isinstance(gain, np.generic) else gain

    @property
    def _has_memory(self) -> bool:
        return bool(self.delay or self._lags[-1] or self._delta.lags)

    def count_states(self) -> int:
        return max(self.delay + self._lags[-1], self._delta.degree)

    def _called(self, name: str) -> Self:
        """The input under the name that its position gives it."""
        names = (*self._omega.names, *self._delta.coefficients.names)
        changes = {old: name + old.removeprefix(self._name) for old in names}
        return renamed(self, changes)._replaced(_name=name, _is_named=True)

    def _numerator(self) -> Float[Array, " lags"]:
        return spread(jnp.asarray(self._omega.value), [self.delay + lag + 1 for lag in self._lags])

    def _system(self, exog: Float[Array, "time r"]) -> System:
        ar, inputs = self._delta.times(jnp.ones(1)), self._numerator()
        silent = jnp.zeros((1, 1, 0)), jnp.zeros((0, 0))
        return observer_system(ar[:, None, None], *silent, inputs[:, None, None])

    def _from_zero(self, x: Float[Array, " time"], size: int) -> Start:
        """The start that keeps the effect at zero until every lag of the input is in the sample."""
        numerator, reach = self._numerator(), self.delay + self._lags[-1]
        head = jnp.asarray(x)[np.minimum(np.arange(size), len(x) - 1)]
        early = sum(numerator[self.delay + j] * delayed(head, self.delay + j) for j in self._lags)
        return Start(jnp.where(np.arange(size) < reach, -early, 0.0))

    def spectral_form(self) -> SpectralForm:
        count, below = len(self._lags), np.array(self._delta.lags, int)

        def terms(exog: np.ndarray, values: np.ndarray) -> list[Term]:
            denominator = np.eye(1, below.max(initial=0) + 1)[0]
            denominator[below] = -values[count:]
            x, dates = exog[:, 0], np.arange(len(exog))
            level = x[0] / (denominator.sum() or 1.0)
            smooth = np.concatenate([[0.0], integrated(denominator, x - x[0])]) + level
            columns = (smooth[np.maximum(dates + 1 - self.delay - lag, 0)] for lag in self._lags)
            return [Term(at, column) for at, column in enumerate(columns)]

        moving = (tuple(range(count, count + len(below))),) if len(below) else ()
        return SpectralForm((1.0,), lambda values, z: np.zeros(len(z)), terms, denominators=moving)

    def _keywords(self) -> dict[str, Any]:
        numerator = as_order(self._lags, first=0)
        return {"delay": self.delay, "numerator": numerator, "denominator": self._delta.order}

    def title(self) -> str:
        shown = [f"{key}={value}" for key, value in self._keywords().items() if value]
        return f"Input({', '.join([repr(self._name), *shown])})"

    def notes(self) -> list[str]:
        if len(self._lags) + len(self._delta.lags) == 1:
            return []
        note = f"A lasting unit step in {self._name} has a final effect of {self.gain:.6g}."
        if self._delta.boundary_notes():
            note = (
                f"The denominator of {self._name} has a root on the unit circle, so its effect "
                "does not die away. Use the input's running sum instead."
            )
        return [note]


@register
class TransferFunction(Sum, CountsDynamics):
    r"""One series driven by inputs through rational lags, with noise (Box and Jenkins 1976).

    $$y_t = \sum_i \frac{\omega_i(B)}{\delta_i(B)}\,x_{i,t-b_i} + N_t$$

    The inputs are given in levels, also when the noise is differenced. For the signs, see `Input`.

    Args:
        inputs: an `Input`, or a list of them.
        noise: the model of $N$, such as a `SARIMA` or a sum of components. By default white noise
            with a mean.
        presample: what is assumed of the time before the sample. "steady": each input had always
            had its first value. "diffuse": nothing, so the likelihood is conditional on the first
            observations, which that time could affect in any way. "zero": each effect is zero
            until all its lags are in the sample, as in Box and Jenkins's conditional estimates.

    >>> import ssjax as sj
    >>> lead = sj.Input("lead", delay=3, denominator=1)
    >>> list(sj.TransferFunction(lead, sj.SARIMA((0, 1, 1))).params)
    ['lead.omega.L0', 'lead.delta.L1', 'ma.L1', 'sigma2']
    """

    presample: str = eqx.field(static=True)
    # Whether every input is known by its position alone.
    _is_unnamed: bool = eqx.field(static=True)

    def __init__(
        self,
        inputs: Input | Sequence[Input],
        noise: Model | Lowers | None = None,
        *,
        presample: str = "steady",
    ) -> None:
        given: list[Any] = list(inputs) if isinstance(inputs, list | tuple) else [inputs]
        if not given or not all(isinstance(each, Input) for each in given):
            raise InputError(
                f"inputs is {inputs!r}. Give an Input, such as Input('price', delay=1), or a list "
                "of them; the values of the inputs go to fit as exog."
            )
        if presample not in _PRESAMPLES:
            raise InputError(f"presample is {presample!r}. Give one of {_PRESAMPLES}.")
        noise = linear_part(SARIMA((0, 0, 0)) if noise is None else noise, "noise")
        if noise.n_series != 1:
            raise InputError(f"noise is for {noise.n_series} series. For more than one use VARMAX.")
        self._is_unnamed = not noise.input_names and not any(each._is_named for each in given)
        given = [e if e._is_named else e._called(f"x{at + 1}") for at, e in enumerate(given)]
        self.presample = presample
        # The effects have no noise, so a variance that scales the noise model scales the whole.
        effects = [[Part.of(each._name, each)] for each in given]
        self._assemble([*effects, [Part.of("noise", noise)]], None)

    def with_inputs(self, names: tuple[str, ...]) -> Self:
        if self.input_names is None:
            return super().with_inputs(names)
        own = self.input_names
        if len(names) != len(own) or any(
            a != b and a in own for a, b in zip(names, own, strict=True)
        ):
            raise InputError(
                f"exog has the columns {list(names)} for the unnamed inputs {list(own)}. Give one "
                "column for each, in that order, or name them, as in Input('price')."
            )
        *inputs, noise = self._originals()
        called = [each._called(name) for each, name in zip(inputs, names, strict=True)]  # type: ignore[attr-defined]
        filled = type(self)(called, noise, presample=self.presample)
        # Ties between the parts do not survive their being put together again.
        changes = dict(zip(table_of(self).names, table_of(filled).names, strict=True))
        known = {entry.name: entry for entry in table_of(renamed(self, changes)).entries}
        return map_entries(lambda entry: known[entry.name], filled)

    @property
    def _is_steady(self) -> bool:
        return self.presample == "steady"

    @property
    def _effects(self) -> list[Input]:
        return [each for each in self._models[:-1] if isinstance(each, Input)]

    def _part_system(self, model: LinearModel, exog: Float[Array, "time r"]) -> System:
        system = super()._part_system(model, exog)
        if not isinstance(model, Input) or self._is_steady:
            return system
        if self.presample == "zero" and system.n_states:
            x = exog[:, self._columns(model)[0]]
            return system.replace(start=model._from_zero(x, system.n_states))
        if self.presample == "diffuse" and model is self._models[0]:
            return add_systems([system, on_inputs(self._transient(), (), exog.shape[1])], exog)
        return system

    def _transient(self) -> System:
        """Any sequence that the unseen past of the inputs could leave behind."""
        product, reach = jnp.ones(1), 0
        for each in self._effects:
            product = each._delta.times(product)
            reach = max(reach, each.delay + each._lags[-1] - max(each._delta.lags, default=0))
        size = len(product) - 1 + reach
        free = observer_system(product[:, None, None], jnp.zeros((size + 1, 1, 0)), jnp.eye(0))
        return free.replace(start=Start(jnp.zeros(size), jnp.zeros((size, size)), jnp.eye(size)))

    def transients(self, exog: Float[np.ndarray, "time r"]) -> Float[np.ndarray, "k time"]:
        """The sequences that a steady start rules out, for the inputs that move from the first."""
        shapes = []
        for each in self._effects if self._is_steady else ():
            x, count = exog[:, self._columns(each)[0]], each.count_states()
            # An input that stands still at first, as a step does, is taken to have stood so before.
            if count and x[1 % len(x)] != x[0] and x[2 % len(x)] != x[1 % len(x)]:
                denominator = np.eye(1, each._delta.degree + 1)[0]
                denominator[list(each._delta.lags)] = -each._delta.coefficients.value
                shapes += [integrated(denominator, pulse) for pulse in np.eye(count, len(x))]
        return np.array(shapes)

    def process(self, exog: Float[Array, "time r"]) -> System:
        """Known effects need no states: they shift the noise, which keeps its fast path."""
        if self.presample == "diffuse":
            return self.system(exog)
        rows, noise = Sample(exog[:, :1], exog), self._models[-1]
        effect = sum(mean_path(self._part_system(each, exog), rows) for each in self._effects)  # type: ignore[misc]
        return self._part_system(noise, exog).shifted(effect)  # type: ignore[arg-type]

    def filter_for(self, holes: int | None) -> Filter:
        return Kalman() if self.presample == "diffuse" else self._models[-1].filter_for(holes)

    def notes(self) -> list[str]:
        notes = super().notes()
        if self._is_steady and any(each._has_memory for each in self._effects):
            notes.append(
                "Before the sample each input is taken to have stood at its first value; "
                "presample='diffuse' assumes nothing."
            )
        return notes

    def dynamic_count(self) -> int:
        return dynamic_count(self._models[-1])

    def title(self) -> str:
        *inputs, noise = (model.title() for model in self._models)
        start = "" if self._is_steady else f", presample={self.presample!r}"
        return f"TransferFunction({', '.join(inputs)}, noise={noise}{start})"

    def recipe(self) -> tuple[str, dict[str, Any]]:
        *inputs, noise = self._originals()
        return "TransferFunction", {"inputs": inputs, "noise": noise, "presample": self.presample}


def sought_inputs(model: Model) -> tuple[str, ...] | None:
    """The columns that `fit` looks for. None means all, and `with_inputs` is told of them."""
    is_unnamed = isinstance(model, TransferFunction) and model._is_unnamed
    return None if is_unnamed else model.input_names
