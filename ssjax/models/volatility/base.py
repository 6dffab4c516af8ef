"""What all volatility models share: a mean, a recursion for its errors, and their distribution."""

import abc
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ssjax.core.constraints import covariance_violation
from ssjax.core.errors import InputError
from ssjax.core.limits import check_size
from ssjax.core.parameters import Parameter, parameter
from ssjax.core.precision import as_leaf, is_traced
from ssjax.kernels.filter import Filter
from ssjax.kernels.sample import Block
from ssjax.kernels.volatility.filters import Heteroscedastic, JointFilter, KnownErrors
from ssjax.kernels.volatility.recursions import Recursion
from ssjax.models.abilities import (
    ChecksSample,
    ChecksValues,
    CountsDynamics,
    FindsProblems,
    Footprint,
    HasFootprint,
    HasNotes,
    HasStarts,
    OpenInputs,
    RemembersInputs,
    Saveable,
    UsesUpData,
)
from ssjax.models.arima.factors import lag_list, largest_lag
from ssjax.models.base import Model
from ssjax.models.linear import LinearModel, outline_of
from ssjax.models.queries import (
    check_constraints,
    check_sample,
    check_values,
    dynamic_count,
    fewest_observations,
    footprint_of,
    notes_of,
    problems_of,
    remembered_inputs,
    with_inputs,
)
from ssjax.models.starts.identification import collinear_regressors
from ssjax.models.volatility.constraints import Freedom
from ssjax.models.volatility.mean import Mean
from ssjax.models.volatility.starts import volatility_starts

_LONGEST_LAG = 1_000
PRESAMPLE_RULES = {
    "sample": "the mean square of the residuals",
    "backcast": "a weighted mean square of the first 75 residuals",
    "unconditional": "the unconditional variance",
    "condition": "the mean square of the residuals, and the first dates only supply lags",
}


def shared_fields(
    mean: Mean, arch: Any, garch: Any, dist: Any, nu: Any, presample: Any
) -> dict[str, Any]:
    """The fields of a `VolatilityModel`, all but `_variance`."""
    if not isinstance(dist, str) or dist not in ("normal", "t"):
        raise InputError(f"dist is {dist!r}. Choose from 'normal', 't'.")
    if dist == "normal" and nu is not None:
        raise InputError("nu was given for normal errors. Add dist='t', or leave it out.")
    for name, order in (("arch", arch), ("garch", garch)):
        cure = f"Give lags of up to {_LONGEST_LAG:,}."
        check_size(largest_lag(order), _LONGEST_LAG, name + " is {}", cure)
    lags = lag_list(arch, "arch"), lag_list(garch, "garch")
    if not lags[0]:
        raise InputError(f"arch is {arch!r}, so no error would move the variance. Give 1 or more.")
    freedom = as_leaf([] if dist == "normal" else 8.0 if nu is None else nu, "nu").reshape(-1)
    rule = presample if isinstance(presample, str) else None
    if rule is not None and rule not in PRESAMPLE_RULES:
        rules = ", ".join(map(repr, PRESAMPLE_RULES))
        raise InputError(f"presample is {rule!r}. Give a variance or one of {rules}.")
    return {
        "_mean": mean,
        "_delta": parameter([], []),
        "_variance_inputs": (),
        "_nu": parameter(freedom, ["nu"] * (dist == "t"), lower=2.0, constraint=Freedom()),
        "_before": None if rule else _given_presample(presample, mean.model.n_series),
        "_rule": rule,
        "_arch": lags[0],
        "_garch": lags[1],
    }


def _given_presample(value: Any, size: int) -> Float[Array, "m m"]:
    cov = as_leaf(value, "presample")
    if isinstance(value, bool) or cov.size != size**2:
        raise InputError(
            f"presample is {value!r}. Give a rule's name or a {size} by {size} covariance."
        )
    cov = cov.reshape(size, size)
    if not is_traced(cov) and (covariance_violation(cov) or not np.linalg.slogdet(cov)[0] > 0):
        raise InputError(f"presample is {value!r}. Give a positive (definite) variance.")
    return cov


class VolatilityModel(
    Model,
    HasStarts,
    ChecksValues,
    ChecksSample,
    FindsProblems,
    HasNotes,
    OpenInputs,
    RemembersInputs,
    UsesUpData,
    CountsDynamics,
    HasFootprint,
    Saveable,
):
    """A family gives its coefficients as `_variance`, and turns them into a `_recursion`."""

    _mean: Mean
    _variance: tuple[Parameter, ...]
    _delta: Parameter
    _nu: Parameter
    _before: Float[Array, "m m"] | None
    _variance_inputs: tuple[str, ...] = eqx.field(static=True)
    _rule: str | None = eqx.field(static=True)
    _arch: tuple[int, ...] = eqx.field(static=True)
    _garch: tuple[int, ...] = eqx.field(static=True)

    @abc.abstractmethod
    def _recursion(self) -> Recursion:
        """The recursion at the model's values. It is traced."""

    @abc.abstractmethod
    def _variance_starts(
        self, cov: Float[np.ndarray, "batch m m"], arch: float, garch: float, late: bool
    ) -> Float[np.ndarray, "batch k"]:
        """Values of `_variance` for errors of this covariance.

        `arch` and `garch` are the total weights of past errors and past variances. Most of each
        goes to the first lag, or to the last if `late`.
        """

    @property
    def _has_closed_forecast(self) -> bool:
        """Whether `expected_covariances` is exact for this model."""
        return True

    @property
    def n_series(self) -> int:
        return self._mean.model.n_series

    @property
    def mean(self) -> LinearModel:
        """The model of the mean, at its present values and with errors of unit variance."""
        return self._mean.whole()

    @property
    def _is_gaussian(self) -> bool:
        return not self._nu.entries

    @property
    def _freedom(self) -> Array | None:
        return None if self._is_gaussian else jnp.asarray(self._nu.value)[0]

    @property
    def input_names(self) -> tuple[str, ...] | None:
        own, extra = self._mean.model.input_names, self._variance_inputs
        return tuple(dict.fromkeys((*(own or ()), *extra))) if extra else own

    def with_inputs(self, names: tuple[str, ...]) -> Self:
        return self._replaced(_mean=Mean.unchecked(with_inputs(self.mean, names)))

    def _variance_columns(self) -> list[int]:
        return [(self.input_names or ()).index(name) for name in self._variance_inputs]

    def _described(self, name: str) -> str:
        """The title of a family with this name."""
        orders = [
            len(lags) if max(lags, default=0) == len(lags) else list(lags)
            for lags in (self._arch, self._garch)
        ]
        title = f"{name}({orders[0]},{orders[1]})".replace(", ", ",")
        title += " with Student t errors" * (not self._is_gaussian)
        if not self._mean.is_constant:
            return f"{title}; mean: {self.mean.title()}"
        return title + ("; constant mean" if self._mean.linear else "; zero mean")

    def _shared_recipe(self) -> dict[str, Any]:
        return {
            "arch": list(self._arch),
            "garch": list(self._garch),
            "mean": self.mean,
            "dist": "normal" if self._is_gaussian else "t",
            "presample": self._rule or self._before,
        }

    def check_sample(self, rows: int, y: np.ndarray | None) -> None:
        check_sample(self._mean.model, rows)

    def footprint(self) -> Footprint:
        mean, square = footprint_of(self._mean.model), self.n_series**2
        pending = 2 * square * (1 + max(self._arch + self._garch))
        return Footprint(mean.date + 2 * square, mean.path + pending, mean.step)

    def check_values(self) -> None:
        check_values(self.mean)
        check_constraints(self)

    def _conditioned(self) -> int:
        """How many dates after those lost to differencing are left out of the likelihood."""
        if self._rule != "condition":
            return 0
        return outline_of(self._mean.model).memory + max(self._arch)

    def fewest_observations(self) -> int:
        return fewest_observations(self._mean.model) + self._conditioned() * self.n_series

    def dynamic_count(self) -> int:
        return dynamic_count(self.mean)

    def notes(self) -> list[str]:
        rule = PRESAMPLE_RULES[self._rule] if self._rule else "the value given"
        notes = [] if self._mean.is_constant else notes_of(self.mean)
        return [*notes, f"Before the sample, variances and squared errors are {rule}."]

    def problems(self, y: np.ndarray, exog: np.ndarray) -> dict[int, str]:
        found: dict[int, str] = {}
        free = [not entry.is_held for entry in self._delta.entries]
        if any(free):
            names = np.array(self._variance_inputs)[free].tolist()
            columns = exog[..., np.array(self._variance_columns())[free]]
            has_omega = not self._variance[0].entries[0].fixed
            faults = collinear_regressors(~np.isnan(y[..., 0]), columns, names, (1.0,), has_omega)
            found = {at: text.replace("the mean", "omega") for at, text in faults.items()}
        if not self._mean.is_constant:
            found |= problems_of(self.mean, y, exog[..., : len(self._mean.model.input_names or ())])
        flat = ~(np.fmax.reduce(y, axis=1) > np.fmin.reduce(y, axis=1))
        reason = "A series is constant, so it has no variance to model. Give data that vary."
        return found | dict.fromkeys(np.flatnonzero(flat.any(axis=1)).tolist(), reason)

    def remembered_inputs(self) -> Bool[Array, " inputs"]:
        own, count = remembered_inputs(self._mean.model), len(self.input_names or ())
        in_variance = np.isin(np.arange(count), self._variance_columns())
        return jnp.pad(own, (0, count - len(own))) | in_variance

    def filter_for(self, holes: int | None) -> Filter:
        is_known = holes == 0 and not outline_of(self._mean.model).n_states
        return KnownErrors() if is_known else JointFilter()

    def process(self, exog: Float[Array, "time r"]) -> Heteroscedastic:
        columns = self._variance_columns()
        terms = [self._delta.value[at] * exog[:, column] for at, column in enumerate(columns)]
        return Heteroscedastic(
            partial(self._mean.system, exog=exog),
            self._recursion(),
            sum(terms[1:], terms[0]) if terms else None,
            self._freedom,
            self._rule or jnp.asarray(self._before),
            self._conditioned(),
            max(self._garch, default=0),
            self._has_closed_forecast,
        )

    def starts(self, block: Block) -> Float[np.ndarray, "batch starts k"]:
        return volatility_starts(self, block)
