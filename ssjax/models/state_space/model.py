"""A model given by its matrices."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.core.arguments import input_spec
from ssjax.core.errors import InputError
from ssjax.core.limits import check_states
from ssjax.core.matrices.linalg import block_diagonal, from_lower, is_semidefinite
from ssjax.core.parameters import (
    Entry,
    Parameter,
    covariance_parameter,
    table_of,
    values_of,
    with_values,
)
from ssjax.core.precision import as_leaf, is_traced
from ssjax.core.system import Dense, System
from ssjax.kernels.sample import Block
from ssjax.models.abilities import (
    ChecksSample,
    ChecksValues,
    CountsStates,
    HasGuesses,
    Saveable,
    register,
)
from ssjax.models.arguments import Numbers, check_covariance, mirrored
from ssjax.models.linear import LinearModel
from ssjax.models.names import Names, NamesStates
from ssjax.models.state_space.initial import Initial, Origin, moved_on
from ssjax.models.subspace_starts import with_subspace_start

# Each matrix's axes: states, series, state noises, observation noises, inputs.
_AXES = {
    "transition": "nn",
    "observation": "mn",
    "selection": "nw",
    "obs_selection": "mv",
    "state_cov": "ww",
    "obs_cov": "vv",
    "cross_cov": "wv",
    "state_input": "nr",
    "obs_input": "mr",
    "state_intercept": "n",
    "obs_intercept": "m",
}
_MEANING = {
    "n": "states",
    "m": "series",
    "w": "state noises",
    "v": "observation noises",
    "r": "inputs",
}
_COVARIANCES = ("state_cov", "obs_cov")
_LINEAR = ("state_input", "obs_input", "state_intercept", "obs_intercept")


@register
class StateSpace(
    LinearModel, HasGuesses, ChecksValues, ChecksSample, CountsStates, NamesStates, Saveable
):
    r"""A linear Gaussian state-space model.

        x[t+1] = transition x[t]  + state_intercept + state_input u[t] + selection w[t]
        y[t]   = observation x[t] + obs_intercept   + obs_input u[t]   + obs_selection v[t]

    with `var w = state_cov`, `var v = obs_cov` and `cov(w[t], v[t]) = cross_cov`. The selections
    default to the identity, and the other optional arrays to zero. An array that varies over
    time has the date as an extra first axis, and needs rows for any forecast dates too.

    Args:
        initial: the first state; see `Initial`. By default unit and explosive roots are diffuse
            and the rest start from their stationary distribution.
        exog: names for the inputs `u`.
        states: names for the states, in labelled results. By default they are their numbers.
        free: the entries that `fit` estimates, starting from the values given. Each item is a
            whole array, as in `"obs_cov"`, or one entry, as in `"transition[0,1]"`; or map the
            names of arrays to boolean masks. Only these entries are named parameters.

    >>> import ssjax as sj
    >>> level = sj.StateSpace(transition=1.0, observation=1.0, state_cov=1469.1, obs_cov=15099.0,
    ...                       free=["state_cov", "obs_cov"])
    >>> level.params
    {'state_cov[0,0]': 1469.1, 'obs_cov[0,0]': 15099.0}
    """

    _arrays: tuple[Parameter, ...]
    _origin: Origin
    _given: tuple[str, ...] = eqx.field(static=True)
    _inputs: tuple[str, ...] = eqx.field(static=True)
    _starts_before: bool = eqx.field(static=True)
    _states: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        *,
        transition: Numbers,
        observation: Numbers,
        state_cov: Numbers,
        obs_cov: Numbers | None = None,
        selection: Numbers | None = None,
        obs_selection: Numbers | None = None,
        cross_cov: Numbers | None = None,
        state_input: Numbers | None = None,
        obs_input: Numbers | None = None,
        state_intercept: Numbers | None = None,
        obs_intercept: Numbers | None = None,
        initial: Initial | None = None,
        exog: Sequence[str] | None = None,
        free: Sequence[str] | Mapping[str, Numbers] = (),
        states: Sequence[str] | None = None,
    ) -> None:
        arguments = locals()
        arrays, sizes = _shaped(
            {name: arguments[name] for name in _AXES if arguments[name] is not None}
        )
        check_states(sizes["n"])
        masks = _masks(free, arrays)
        self._given = tuple(arrays)
        self._arrays = tuple(_as_parameter(name, arrays[name], masks.get(name)) for name in arrays)
        self._inputs = input_spec(sizes.get("r", 0) if exog is None else exog) or ()
        if len(self._inputs) != sizes.get("r", 0):
            raise InputError(
                f"exog names {len(self._inputs)} inputs, but state_input and obs_input have "
                f"{sizes.get('r', 0)} columns. Give one name for each."
            )
        self._states = None if states is None else _state_names(states, sizes["n"])
        self._origin = Origin.build(initial, arrays["transition"], masks.get("transition"))
        self._starts_before = bool(initial and initial.before)
        for name in _COVARIANCES:
            if name in arrays:
                check_covariance(arrays[name], name)
        if not is_traced(self._arrays):
            self._check_noise()

    @property
    def matrices(self) -> dict[str, np.ndarray]:
        """The arrays by the constructor's names; in a gradient, the derivatives for each.

        The derivatives for a covariance are in its lower triangle, from which it is read.
        """
        return {name: each.value for name, each in zip(self._given, self._arrays, strict=True)}

    @property
    def n_series(self) -> int:
        return self._arrays[self._given.index("observation")].shape[-2]

    @property
    def input_names(self) -> tuple[str, ...]:
        return self._inputs

    def count_states(self) -> int:
        return self.matrices["transition"].shape[-1]

    def names(self, part: str | None) -> Names:
        """A noise that enters one named state by itself takes that state's name."""
        shapes = {name: each.shape for name, each in zip(self._given, self._arrays, strict=True)}
        moves, direct = shapes["state_cov"][-1], shapes.get("obs_cov", (0,))[-1]
        if self._states is None:
            numbered = Names(tuple(range(self.count_states())), tuple(range(moves + direct)))
            return Names() if part else numbered
        first = [f"w[{at}]" for at in range(moves)] if "selection" in shapes else self._states
        return Names(self._states, (*first, *(f"v[{at}]" for at in range(direct))))

    def _system(self, exog: Float[Array, "time r"]) -> System:
        arrays: dict[str, Any] = {
            name: _on_rows(jnp.asarray(value), len(exog))
            if value.ndim > len(_AXES[name])
            else jnp.asarray(value)
            for name, value in self.matrices.items()
        }
        size, width = arrays["transition"].shape[-1], self.n_series
        state_cov = from_lower(arrays["state_cov"])
        obs_cov = from_lower(arrays.get("obs_cov", jnp.zeros((0, 0))))
        cov, first = block_diagonal(state_cov, obs_cov), state_cov.shape[-1]
        if "cross_cov" in arrays:
            corner = block_diagonal(
                jnp.zeros((0, first)), arrays["cross_cov"], jnp.zeros((obs_cov.shape[-1], 0))
            )
            cov = cov + corner + corner.mT
            if cov.ndim == 2 and table_of(self).names:
                cov = jnp.where(is_semidefinite(cov), cov, jnp.nan)
        selection = arrays.get("selection", jnp.eye(size))
        obs_selection = arrays.get("obs_selection", jnp.eye(width, obs_cov.shape[-1]))
        system = System(
            Dense(arrays["transition"]),
            arrays["observation"],
            block_diagonal(selection, jnp.zeros((0, obs_cov.shape[-1]))),
            block_diagonal(jnp.zeros((0, first)), obs_selection),
            cov,
            **{name: arrays[name] for name in _LINEAR if name in arrays},
        )
        system = system.replace(start=self._origin.start(system, exog))
        return system.replace(start=moved_on(system, exog)) if self._starts_before else system

    def title(self) -> str:
        states, diffuse = self._arrays[0].shape[-1], self._origin.n_diffuse
        return f"StateSpace({self.n_series} series, {states} states, {diffuse} diffuse)"

    def recipe(self) -> tuple[str, dict[str, Any]]:
        arrays = {
            name: mirrored(value) if name in _COVARIANCES else value
            for name, value in self.matrices.items()
        }
        free = {
            name: np.isin(np.arange(each.value.size), [e.position for e in each.entries]).reshape(
                each.shape
            )
            for name, each in zip(self._given, self._arrays, strict=True)
            if each.entries
        }
        named = {} if self._states is None else {"states": self._states}
        return "StateSpace", arrays | named | {
            "initial": dataclasses.replace(self._origin.initial(), before=self._starts_before),
            "exog": self._inputs,
            "free": free,
        }

    def check_sample(self, rows: int, y: np.ndarray | None) -> None:
        for name, each in zip(self._given, self._arrays, strict=True):
            if len(each.shape) > len(_AXES[name]) and each.shape[0] < rows:
                raise InputError(
                    f"{name} varies over {each.shape[0]} dates, but {rows} are needed. Give it a "
                    "row for each observation and each forecast step."
                )

    def _check_noise(self) -> None:
        arrays = {name: np.asarray(value) for name, value in self.matrices.items()}
        covs = {name: mirrored(arrays[name]) for name in _COVARIANCES if name in arrays}
        for name, cov in covs.items():
            check_covariance(cov, name)
        if "cross_cov" in arrays:
            parts = [covs["state_cov"], arrays["cross_cov"], covs["obs_cov"]]
            dates = min((len(part) for part in parts if part.ndim == 3), default=1)
            q, s, r = (
                np.broadcast_to(p[:dates] if p.ndim == 3 else p, (dates, *p.shape[-2:]))
                for p in parts
            )
            joint = np.block([[q, s], [s.mT, r]])
            check_covariance(joint, "state_cov, obs_cov and cross_cov together")

    def check_values(self) -> None:
        self._check_noise()
        self._origin.check(np.asarray(self._arrays[0].value))

    def starts(self, block: Block) -> Float[np.ndarray, "batch starts k"]:
        return with_subspace_start(self, block, super().starts(block))

    def guess(
        self, y: Float[np.ndarray, "time m"], exog: Float[np.ndarray, "time r"]
    ) -> Sequence[Self]:
        """The given values, and the same with the free covariances in the units of the data."""
        table, values = table_of(self), values_of(self)
        kinds = [name in (*_COVARIANCES, "cross_cov") for name in self._given]
        is_cov = np.repeat(kinds, [len(each.entries) for each in self._arrays])
        variances = is_cov & (table.lower == 0) & ~table.fixed
        changes = [np.diff(each[~np.isnan(each)]) for each in y.T]
        spread = np.mean([each.var() for each in changes if len(each)] or 0.0)
        if not variances.any() or not spread > 0:
            return [self]
        total = values[variances].sum() or spread
        values = np.where(variances & (values == 0), 0.01 * total, values)
        scaled = np.where(is_cov, values * 0.5 * spread / total, values)
        return [with_values(self, values), with_values(self, scaled)]


def _state_names(states: Any, count: int) -> tuple[str, ...]:
    names = tuple(np.atleast_1d(np.array(states, object)).tolist())
    if not all(isinstance(name, str) for name in names) or {len(names), len(set(names))} != {count}:
        raise InputError(f"states is {states!r}. Give {count} different names, one for each state.")
    return names


def _on_rows(array: Array, rows: int) -> Array:
    """A time-varying array cut to the sample, or carried on through its padding."""
    return (
        array[:rows] if len(array) >= rows else array[np.minimum(np.arange(rows), len(array) - 1)]
    )


def _shaped(given: dict[str, Any]) -> tuple[dict[str, Any], dict[str, int]]:
    """The arrays with all their axes, and the size of each axis."""
    arrays: dict[str, Any] = {}
    sizes: dict[str, int] = {}
    if "obs_cov" not in given and (needing := {"cross_cov", "obs_selection"} & set(given)):
        raise InputError(f"{needing.pop()} needs observation noise. Give obs_cov too.")
    for name, value in given.items():
        axes, array = _AXES[name], as_leaf(value, name)
        if name in _COVARIANCES:
            sizes.setdefault(axes[0], sizes["n" if name == "state_cov" else "m"])
        if array.ndim < len(axes):
            rows = sizes.get(axes[0], 1) if len(axes) == 2 else 1
            is_column = len(axes) == 2 and (rows == array.size or sizes.get(axes[1]) == 1)
            array = array.reshape((-1, 1) if is_column else (1, -1)[-len(axes) :])
        shape = array.shape[-len(axes) :]
        wanted = tuple(sizes.setdefault(axis, size) for axis, size in zip(axes, shape, strict=True))
        if shape != wanted or array.ndim > len(axes) + 1 or not array.size:
            meaning = " by ".join(_MEANING[axis] for axis in axes)
            raise InputError(
                f"{name} has shape {array.shape}, but must be {meaning}, {wanted}. If it varies "
                "over time, the date is an extra first axis."
            )
        arrays[name] = array
    return arrays, sizes


def _masks(
    free: Sequence[str] | Mapping[str, Any], arrays: dict[str, Any]
) -> dict[str, np.ndarray]:
    """Which entries of each array are free."""
    free = [free] if isinstance(free, str) else free
    masks: dict[str, np.ndarray] = {}
    for item, marks in (free if isinstance(free, Mapping) else dict.fromkeys(free, True)).items():
        match = re.fullmatch(r"(\w+)(?:\[([\d, ]+)\])?", str(item))
        if match is None or match[1] not in arrays:
            raise InputError(
                f"free names {item!r}. Name one of the arrays given ({', '.join(arrays)}), or an "
                "entry such as 'transition[0,1]'."
            )
        name, shape = match[1], arrays[match[1]].shape
        if len(shape) > len(_AXES[name]):
            raise InputError(f"{name} varies over time, so it cannot be free. Write a model class.")
        mask = masks.setdefault(name, np.zeros(shape, bool))
        try:
            cell = tuple(map(int, match[2].split(","))) if match[2] else ...
            mask[cell] |= np.asarray(marks, bool)
        except (IndexError, ValueError):
            raise InputError(
                f"free marks {item!r}, which does not fit its shape {shape}."
            ) from None
    return masks


def _as_parameter(name: str, value: Any, mask: np.ndarray | None) -> Parameter:
    if mask is None:
        return Parameter(value, (), value.shape)
    if name in _COVARIANCES:
        return covariance_parameter(value, name, mask)
    entries = tuple(
        Entry(
            f"{name}[{','.join(map(str, np.unravel_index(position, mask.shape)))}]",
            position,
            "regression" if name in _LINEAR else "",
        )
        for position in np.flatnonzero(mask).tolist()
    )
    return Parameter(value, entries, value.shape)
