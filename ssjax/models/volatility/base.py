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
from ssjax.kernels.volatility.filters import JointFilter, KnownErrors
from ssjax.kernels.volatility.process import Heteroscedastic
from ssjax.kernels.volatility.recursions import Premium, Recursion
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
from ssjax.models.arguments import Numbers, Order, as_order, lag_list, largest_lag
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
from ssjax.models.volatility.errors import Errors
from ssjax.models.volatility.mean import GivenVariances, Mean

# Total weights of past errors and past variances. Most returns are close to the first pair.
_WEIGHTS = [(0.09, 0.86), (0.02, 0.97), (0.15, 0.45), (0.15, 0.02)]
_VECTOR_WEIGHTS = [(0.05, 0.9), (0.15, 0.6)]
_ARCH_WEIGHTS = [(0.4, 0.0), (0.9, 0.0)]
# The evidence of clustering, in standard errors, past which the likelihood has one peak.
_CLEAR = 6.0
# A crash is a square this many times the mean one, and at least this share of them all.
_CRASH, _CRASH_SHARE = 80.0, 0.1
_REACTING, _IGNORING = (0.9, 0.02), (0.001, 0.9985)
_WINDOW = 16
_LONGEST_LAG = 1_000
_LONG_RUN, _MANY_ZEROS = 10, 0.15
_ZEROS_CURE = "If they are days with no trading, drop them or make them NaN."
PRESAMPLE_RULES = {
    "sample": "the mean square of the residuals",
    "backcast": "a weighted mean square of the first 75 residuals",
    "unconditional": "the unconditional variance",
    "condition": "the mean square of the residuals, and the first dates only supply lags",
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
    _kappa: Parameter
    _variance: tuple[Parameter, ...]
    _delta: Parameter
    _errors: Errors
    _before: Float[Array, "m m"] | None
    _variance_inputs: tuple[str, ...] = eqx.field(static=True)
    _in_mean: str | None = eqx.field(static=True)
    _rule: str | None = eqx.field(static=True)
    _arch: tuple[int, ...] = eqx.field(static=True)
    _garch: tuple[int, ...] = eqx.field(static=True)

    def _build_shared(
        self,
        mean: Mean,
        arch: Order,
        garch: Order,
        errors: Errors,
        presample: Numbers | str,
    ) -> None:
        """Set every field but `_variance`, with no regressor in the variance and no premium."""
        for name, order in (("arch", arch), ("garch", garch)):
            cure = f"Give lags of up to {_LONGEST_LAG:,}."
            check_size(largest_lag(order), _LONGEST_LAG, name + " is {}", cure)
        self._arch, self._garch = lag_list(arch, "arch"), lag_list(garch, "garch")
        if not self._arch:
            raise InputError(
                f"arch is {arch!r}, so no error would move the variance. Give 1 or more."
            )
        self._errors, self._variance_inputs, self._in_mean = errors, (), None
        self._delta = self._kappa = parameter([], [])
        rule = presample if isinstance(presample, str) else None
        if rule is not None and rule not in PRESAMPLE_RULES:
            rules = ", ".join(map(repr, PRESAMPLE_RULES))
            raise InputError(f"presample is {rule!r}. Give a variance or one of {rules}.")
        self._mean, self._rule = mean, rule
        self._before = None if rule else _given_presample(presample, mean.model.n_series)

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
    def has_constant_mean(self) -> bool:
        """Whether the mean is just a level for each series, or nothing."""
        return self._mean.is_constant

    def given(self, covs: Float[Array, "time m m"]) -> LinearModel:
        """The linear model that the mean is if its errors have these covariances."""
        return GivenVariances(self._mean, covs)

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
        title = f"{name}({as_order(self._arch)},{as_order(self._garch)})".replace(", ", ",")
        title += self._errors.title + (f"; {self._in_mean} in the mean" if self._in_mean else "")
        if not self._mean.is_constant:
            return f"{title}; mean: {self.mean.title()}"
        return title + ("; constant mean" if self._mean.linear else "; zero mean")

    def _shared_recipe(self) -> dict[str, Any]:
        return {
            "arch": list(self._arch),
            "garch": list(self._garch),
            "mean": self.mean,
            "dist": self._errors.name,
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

    def doubts(self, y: Float[np.ndarray, "time m"]) -> list[str]:
        """Why a fit with these values to these data may mislead."""
        zeros, found = y == 0, []
        share = (zeros.sum(axis=0) / np.maximum((~np.isnan(y)).sum(axis=0), 1)).max()
        # How many zeros run up to each row.
        dates = np.arange(1, len(y) + 1)[:, None]
        runs = dates - np.maximum.accumulate(np.where(zeros, 0, dates), axis=0)
        last, series = np.unravel_index(runs.argmax(), runs.shape)
        if (longest := runs[last, series]) >= _LONG_RUN:
            which = f" of series {series}" if self.n_series > 1 else ""
            found.append(
                f"Rows {last - longest + 1} to {last}{which} are a run of {longest} zero returns, "
                f"which pulls the variance towards zero. {_ZEROS_CURE}"
            )
        if (least := self._errors.least_nu) is not None:
            cause = f"{share:.0%} of the returns are exactly zero. {_ZEROS_CURE}"
            found.append(
                f"nu is on its lower bound, {least:g}, so the variances and intervals are "
                f"unsafe. {cause if share >= 0.02 else 'Look for errors in the data, or fix nu.'}"
            )
        elif share >= _MANY_ZEROS and self._errors.nu.entries and not found:
            found.append(
                f"{share:.0%} of the returns are exactly zero, which the errors' law takes for "
                f"heavy tails. {_ZEROS_CURE}"
            )
        return found

    def problems(self, y: np.ndarray, exog: np.ndarray) -> dict[int, str]:
        reasons: dict[int, str] = {}
        free = [not entry.is_held for entry in self._delta.entries]
        if any(free):
            names = np.array(self._variance_inputs)[free].tolist()
            columns = exog[..., np.array(self._variance_columns())[free]]
            has_omega = not self._variance[0].entries[0].fixed
            seen = ~np.isnan(y[..., 0])
            reasons = collinear_regressors(seen, columns, names, (1.0,), has_omega, "omega")
        # Even a constant mean of several series checks that none is a function of the others.
        if not self._mean.is_constant or (self.n_series > 1 and not _are_distinct(y)):
            own = exog[..., : len(self._mean.model.input_names or ())]
            reasons |= problems_of(self.mean, y, own)
        flat = ~(np.fmax.reduce(y, axis=1) > np.fmin.reduce(y, axis=1))
        reason = "A series is constant, so it has no variance to model. Give data that vary."
        return reasons | dict.fromkeys(np.flatnonzero(flat.any(axis=1)).tolist(), reason)

    def remembered_inputs(self) -> Bool[Array, " inputs"]:
        own, count = remembered_inputs(self._mean.model), len(self.input_names or ())
        in_variance = np.isin(np.arange(count), self._variance_columns())
        return jnp.pad(own, (0, count - len(own))) | in_variance

    def filter_for(self, holes: int | None) -> Filter:
        is_known = self._mean.is_autoregression or not outline_of(self._mean.model).n_states
        return KnownErrors() if is_known and holes == 0 else JointFilter()

    def process(self, exog: Float[Array, "time r"]) -> Heteroscedastic:
        columns = self._variance_columns()
        terms = [self._delta.value[at] * exog[:, column] for at, column in enumerate(columns)]
        recursion = self._recursion()
        if self._in_mean:
            premium = Premium(jnp.asarray(self._kappa.value)[0], self._in_mean)
            recursion = recursion.replace(premium=premium)
        return Heteroscedastic(
            partial(self._mean.system, exog=exog),
            recursion,
            sum(terms[1:], terms[0]) if terms else None,
            self._errors.shape(),
            self._rule or jnp.asarray(self._before),
            self._conditioned(),
            max(self._garch, default=0),
            self._has_closed_forecast,
            self._mean.is_autoregression,
        )

    def starts(self, block: Block) -> Float[np.ndarray, "batch starts k"]:
        """Usual weights with the residuals' covariance, and more starts where peaks may be several.

        That is so when the clustering is faint, when there are several lags, and when the mean has
        dynamics: least squares follows the turbulent dates, and the likelihood the calm ones. After
        a crash, one peak has a variance that ignores the errors, and others one that follows them.
        """
        y, mean, counts = block.y, self._mean, (~np.isnan(block.y)).sum(axis=1)
        means = mean.starts(block)
        errors = mean.errors_at(means[:, 0], block)
        scaled = errors / np.sqrt(counts[:, None])
        cov = np.vecdot(scaled.mT[:, None], scaled.mT[:, :, None])
        cov = cov + np.finfo(float).tiny ** 0.5 * np.eye(self.n_series)
        kappa = np.zeros((len(y), len(self._kappa.entries)))
        rest = [
            np.zeros((len(y), len(self._delta.entries))),
            np.tile(self._errors.start, (len(y), 1)),
        ]

        def start(level: np.ndarray, arch: float, garch: float, late: bool = False) -> np.ndarray:
            return np.hstack([level, kappa, self._variance_starts(cov, arch, garch, late), *rest])

        first = means[:, 0]
        weights = _WEIGHTS if self.n_series == 1 else _VECTOR_WEIGHTS
        usual, *others = weights if self._garch else _ARCH_WEIGHTS
        starts = [start(first, *usual)]
        evidence = [_clustering(errors[..., at], counts[:, at]) for at in range(self.n_series)]
        faint = ~(np.mean(evidence, axis=0) > _CLEAR)
        squares = errors[..., 0] ** 2
        share = squares.max(axis=1) / squares.sum(axis=1)
        crashed = (share > np.maximum(_CRASH / counts[:, 0], _CRASH_SHARE)) & (self.n_series == 1)
        if (several := faint | crashed).any():
            starts += [np.where(several[:, None], start(first, *each), np.nan) for each in others]
        if crashed.any():
            # Beside a crash, the mean decides how much the error before it adds to the variance.
            shift = 0.15 * np.sqrt(cov[:, 0]) * mean.is_constant
            own = [(first + shift, _REACTING), (first - shift, _REACTING)]
            own += [(first, _IGNORING)] if self._garch else []
            starts += [np.where(crashed[:, None], start(x, *each), np.nan) for x, each in own]
        if max(len(self._arch), len(self._garch)) > 1:
            starts.append(start(first, *usual, late=True))
        if not mean.is_constant:
            calm = mean.starts(block._replace(y=_calm_dates(y, errors)))[:, 0]
            starts += [start(level, *usual) for level in (*means.swapaxes(0, 1)[1:], calm)]
        return np.stack(starts, axis=1)


def lag_shares(lags: tuple[int, ...], late: bool = False) -> Float[np.ndarray, " lags"]:
    """Weights that add up to one and fall with the lag, or rise if `late`."""
    weights = 1 / (1.0 + np.arange(len(lags))) ** 2
    return (weights[::-1] if late else weights) / max(weights.sum(), 1.0)


def _are_distinct(y: Float[np.ndarray, "batch time m"]) -> bool:
    """A quick proof that no series is a constant plus a combination of the others."""
    for each in y:
        rows = each[~np.isnan(each).any(axis=1)]
        if len(rows) <= y.shape[2] + 1:
            return False
        with np.errstate(all="ignore"):
            scaled = (rows - rows.mean(axis=0)) / np.linalg.norm(rows, axis=0)
        if not (np.isfinite(scaled).all() and np.linalg.eigvalsh(scaled.T @ scaled)[0] > 1e-9):
            return False
    return True


def _clustering(errors: Float[np.ndarray, "batch time"], counts: np.ndarray) -> np.ndarray:
    """How far the mean size of an error varies between windows, as a normal deviate."""
    windows = errors.shape[1] // _WINDOW
    sizes = np.abs(errors[:, : windows * _WINDOW])
    mean = sizes.sum(axis=1, keepdims=True) / counts[:, None]
    sizes = np.where(sizes > 0, sizes - mean, 0.0)
    sums = sizes.reshape(len(sizes), windows, _WINDOW) @ np.ones(_WINDOW)
    ratio = np.vecdot(sums, sums) / np.vecdot(sizes, sizes)
    return (ratio - 1) * np.sqrt(counts / (2 * _WINDOW))


def _calm_dates(y: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The data with the more turbulent half of their windows left out."""
    sizes = np.abs(errors) / np.abs(errors).sum(axis=1, keepdims=True)
    edges = np.arange(0, y.shape[1], _WINDOW)
    counts = np.add.reduceat((sizes > 0).sum(axis=2), edges, axis=1)
    typical = np.add.reduceat(sizes.sum(axis=2), edges, axis=1) / counts
    ordered = np.sort(typical, axis=1)
    median = ordered[np.arange(len(y)), ((counts > 0).sum(axis=1) - 1) // 2]
    calm = np.repeat(typical <= median[:, None], _WINDOW, axis=1)[:, : y.shape[1]]
    return np.where(calm[..., None], y, np.nan)
