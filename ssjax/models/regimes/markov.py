"""Autoregressions and regressions whose parameters follow a Markov chain."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ssjax.core.arguments import default_names, input_spec, whole_number
from ssjax.core.constraints import Stationary
from ssjax.core.errors import InputError
from ssjax.core.limits import MOST_STATES, check_size
from ssjax.core.matrices.linalg import matmul
from ssjax.core.parameters import Parameter, parameter, table_of, values_of, with_values
from ssjax.core.precision import AnyArray, as_leaf, namespace
from ssjax.kernels.filter import Filter
from ssjax.kernels.regimes.filters import Hamilton, ScaledHamilton
from ssjax.kernels.regimes.hamilton import Switching, has_inner_gap, recurrent_regimes
from ssjax.kernels.sample import Block
from ssjax.models.abilities import (
    ChecksSample,
    ChecksValues,
    CountsDynamics,
    FindsProblems,
    Footprint,
    HasFootprint,
    HasGuesses,
    HasNotes,
    HasTwins,
    OpenInputs,
    RemembersInputs,
    Saveable,
    Shortlists,
    UsesUpData,
    register,
)
from ssjax.models.arguments import Numbers
from ssjax.models.base import Model
from ssjax.models.queries import check_constraints
from ssjax.models.regimes.chain import Chain
from ssjax.models.regimes.shortlist import Places, shortlist
from ssjax.models.regimes.starts import RegimeValues, switching_starts
from ssjax.models.starts.identification import collinear_regressors
from ssjax.models.starts.regression import stacked_starts

_PARTS = ("mean", "exog", "ar", "variance")
_MOST_REGIMES = 64
_GAP = (
    "y has missing values between observed ones. Across a gap, a switching autoregression has no "
    "exact likelihood of fixed size. Use a stretch without gaps, or order=0."
)


@register
class MarkovSwitching(
    Model,
    HasGuesses,
    Shortlists,
    HasTwins,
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
    r"""Hamilton's mean-adjusted autoregression, with regressors, in regimes $s_t$ = 0, 1, ...

    $$y_t = \mu(s_t) + \beta(s_t)' x_t + z_t, \qquad
      z_t = \phi_1(s_t) z_{t-1} + \dots + \phi_p(s_t) z_{t-p} + \sigma(s_t) e_t$$

    The chain has $P(s_t = j \mid s_{t-1} = i)$ = `p[i,j]` and starts from its long-run law. The
    likelihood is conditional on the first $p$ values. With two regimes the parameters are `p[0,0]`
    and `p[1,1]`, and with more they are the probabilities of moving. The others are `mean`, the
    regressors' names, `ar.L1`, ... and `sigma2`, with the regime in brackets if they switch. `fit`
    numbers the regimes by rising mean, or else variance, or else first switching coefficient.

    Args:
        order: $p$. Gaps inside the data are possible only if it is 0.
        switching: any of "mean", "exog", "ar" and "variance".
        independent: draw each date's regime afresh, with probabilities `weight[j]`: a mixture.
        exog: the number of regressors or their names. By default `fit` takes them from the data.
        transition: the matrix, whose rows add up to 1; if `independent`, the weights.
        mean, beta, ar, sigma2: values, with a first axis for the regimes if they switch. By
            default 0 and `sigma2` 1. `mean=False` leaves the mean out.

    >>> import ssjax as sj
    >>> model = sj.MarkovSwitching(2, transition=[[0.9, 0.1], [0.2, 0.8]], mean=[0, 2])
    >>> model.params
    {'p[0,0]': 0.9, 'p[1,1]': 0.8, 'mean[0]': 0.0, 'mean[1]': 2.0, 'sigma2': 1.0}
    """

    _chain: Chain
    _mean: Parameter
    _beta: Parameter
    _ar: Parameter
    _sigma2: Parameter
    switching: tuple[str, ...] = eqx.field(static=True)
    _inputs: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        n_regimes: int,
        order: int = 0,
        *,
        switching: Sequence[str] = ("mean",),
        independent: bool = False,
        exog: int | Sequence[str] | None = None,
        transition: Numbers | None = None,
        mean: bool | Numbers | None = None,
        beta: Numbers | None = None,
        ar: Numbers | None = None,
        sigma2: Numbers = 1.0,
    ) -> None:
        regimes, order = whole_number(n_regimes, "n_regimes", 1), whole_number(order, "order")
        self.switching = _checked_parts(switching, regimes)
        _check_size(regimes, order, self.switching)
        self._chain = Chain.build(regimes, bool(independent), transition)

        is_flag = isinstance(mean, bool | np.bool_)
        means = [] if is_flag and not mean else ["mean"]
        self._mean = self._part("mean", "mean", means, None if is_flag else mean)
        self._inputs = input_spec(exog)
        if exog is None and beta is not None:
            copies = regimes if "exog" in self.switching else 1
            self._inputs = default_names(max(as_leaf(beta, "beta").size // copies, 1))
        self._beta = self._part("exog", "beta", self._inputs or (), beta)
        lags = tuple(range(1, order + 1))
        # One regime may be explosive in a process that is stationary as a whole.
        stationary = None if "ar" in self.switching else Stationary(lags)
        names = [f"ar.L{lag}" for lag in lags]
        self._ar = self._part("ar", "ar", names, ar, role="lag", constraint=stationary)
        self._sigma2 = self._part("variance", "sigma2", ["sigma2"], sigma2, lower=0.0)
        for part, absent, cure in [
            ("mean", not means, "Leave out mean=False"),
            ("ar", not order, "Give an order above 0"),
            ("exog", self._inputs == (), "Give exog"),
        ]:
            if absent and part in self.switching:
                raise InputError(
                    f"switching has {part!r}, which the model lacks. {cure}, or change switching."
                )

    def _part(
        self, part: str, keyword: str, names: Sequence[str], value: Any, **options: Any
    ) -> Parameter:
        """A parameter with one copy of the names for each regime, if it switches."""
        switches = part in self.switching
        shape = (self.n_regimes if switches else 1, len(names))
        value = np.zeros(shape) if value is None else as_leaf(value, keyword)
        if switches and value.ndim < 2 and value.size == len(names):
            value = value.reshape(1, -1) * np.ones(shape)
        if value.size != shape[0] * shape[1] or (names and value.ndim > 1 and value.shape != shape):
            cure = f"Give {len(names)} values, or add {part!r} to switching"
            cure = f"Give a row for each regime: {shape}" if switches else cure
            raise InputError(f"{keyword} has shape {value.shape}. {cure}.")
        if switches:
            names = [f"{name}[{regime}]" for regime in range(shape[0]) for name in names]
        return parameter(value.reshape(-1), names, **options)

    @property
    def n_regimes(self) -> int:
        """The number of regimes."""
        return self._chain.regimes

    @property
    def order(self) -> int:
        """The number of autoregressive lags."""
        return self._shapes()[2][1]

    @property
    def transition(self) -> Float[Array, "k k"]:
        """Entry `[i, j]` is the probability of moving from regime `i` to regime `j`."""
        return self._chain.matrix()

    @property
    def n_series(self) -> int:
        return 1

    @property
    def input_names(self) -> tuple[str, ...] | None:
        return self._inputs

    def with_inputs(self, names: tuple[str, ...]) -> Self:
        return self._replaced(_beta=self._part("exog", "beta", names, None), _inputs=names)

    def title(self) -> str:
        kind = "independent regimes" if self._chain.independent else "regimes"
        switching = f", switching {' and '.join(self.switching)}" if self.switching else ""
        return f"MarkovSwitching({self.n_regimes} {kind}, order {self.order}{switching})"

    def recipe(self) -> tuple[str, dict[str, Any]]:
        return "MarkovSwitching", {
            "n_regimes": self.n_regimes,
            "order": self.order,
            "switching": self.switching,
            "independent": self._chain.independent,
            "exog": self._inputs,
            "mean": bool(self._mean.entries),
        }

    def process(self, exog: Float[Array, "time r"]) -> Switching:
        mean, beta, ar, sigma2 = map(jnp.asarray, self._tables())
        level = jnp.zeros((len(exog), 1)) + mean.sum(axis=1)
        if beta.size:
            level = level + matmul(exog, beta.T)
        return Switching(
            jnp.asarray(self.transition),
            level,
            jnp.broadcast_to(ar, (self.n_regimes, self.order)),
            jnp.broadcast_to(sigma2[:, 0], self.n_regimes),
        )

    def _parts(self) -> tuple[Parameter, ...]:
        return self._mean, self._beta, self._ar, self._sigma2

    def _shapes(self) -> list[tuple[int, int]]:
        """For each part, its number of copies and the values in each."""
        copies = [self.n_regimes if part in self.switching else 1 for part in _PARTS]
        return [(n, part.shape[0] // n) for n, part in zip(copies, self._parts(), strict=True)]

    def _tables(self) -> list[Any]:
        pairs = zip(self._parts(), self._shapes(), strict=True)
        return [part.value.reshape(shape) for part, shape in pairs]

    def filter_for(self, holes: int | None) -> Filter:
        estimated = tuple(not each.fixed and each.lower == 0 for each in self._sigma2.entries)
        # The scaled filter holds a density for each history at every date.
        is_small = holes is not None and self.n_histories <= 64
        return ScaledHamilton(estimated) if is_small else Hamilton(estimated)

    def remembered_inputs(self) -> Bool[Array, " inputs"]:
        return jnp.full(len(self._inputs or ()), self.order > 0)

    @property
    def n_histories(self) -> int:
        has_memory = {"mean", "exog"} & set(self.switching)
        return self.n_regimes ** (max(self.order, 1) if has_memory else 1)

    def footprint(self) -> Footprint:
        date = self.n_regimes * (2 + self.order)
        return Footprint(date, 4 + self.n_histories + self.n_regimes + self.order**2, 2)

    def fewest_observations(self) -> int:
        return self.order + 1

    def dynamic_count(self) -> int:
        return self.order

    def check_values(self) -> None:
        check_constraints(self)
        if not recurrent_regimes(self.transition).any():
            raise InputError(
                f"The chain {self.transition.tolist()} has no single long-run law to start from. "
                "Give probabilities by which some regime can be reached from all the others."
            )
        if not (self._sigma2.value > 0).all():
            raise InputError("A regime has a variance of 0, and so no density. Give one above 0.")

    def check_sample(self, rows: int, y: np.ndarray | None) -> None:
        if y is not None and self.order and has_inner_gap(~np.isnan(y[:, 0])):
            raise InputError(_GAP)

    def problems(self, y: np.ndarray, exog: np.ndarray) -> dict[int, str]:
        if "exog" in self.switching and not self._inputs:
            return dict.fromkeys(
                range(len(y)), "switching has 'exog', but none was given. Give it."
            )
        seen, names = ~np.isnan(y[..., 0]), self._inputs or ()
        held = np.array([each.is_held for each in self._beta.entries], bool)
        free = np.flatnonzero(~held.reshape(self._shapes()[1]).any(axis=0))
        has_mean = bool(self._mean.entries) and not any(each.fixed for each in self._mean.entries)
        names = tuple(names[at] for at in free)
        reasons = collinear_regressors(seen, exog[..., free], names, (1.0,), has_mean)
        gaps = np.flatnonzero(has_inner_gap(seen)).tolist() if self.order else []
        return reasons | dict.fromkeys(gaps, _GAP)

    def _packed(self, estimate: RegimeValues) -> Any:
        rows = zip(estimate[1:], self._shapes(), strict=True)
        parts = [each[:, :copies].reshape(len(each), copies * n) for each, (copies, n) in rows]
        xp = namespace(estimate)
        return xp.concatenate([self._chain.to_values(estimate.transition), *parts], axis=1)

    def _positions(self) -> list[Int[np.ndarray, "k width"]]:
        """For each part, where each regime's values stand among the parameters."""
        shapes = self._shapes()
        firsts = np.cumsum([self._chain.size, *(copies * width for copies, width in shapes)])
        return [
            first + np.arange(width) + (np.arange(self.n_regimes) % copies)[:, None] * width
            for first, (copies, width) in zip(firsts, shapes, strict=False)
        ]

    def _is_symmetric(self) -> bool:
        """Whether renumbering the regimes keeps everything that is fixed, tied or bounded."""
        chain = [each for row in self._chain.rows for each in row.entries]
        if any(each.is_held or (each.lower, each.upper) != (0, 1) for each in chain):
            return False
        for part, (copies, width) in zip(self._parts(), self._shapes(), strict=True):
            for entries in (part.entries[at::width] for at in range(width) if copies > 1):
                if len({(each.lower, each.upper, each.tie, each.fixed) for each in entries}) > 1:
                    return False
                if entries[0].fixed and not entries[0].tie:
                    return False
        return True

    def guess(
        self, y: Float[np.ndarray, "time m"], exog: Float[np.ndarray, "time r"]
    ) -> Sequence[Self]:
        return [with_values(self, values) for values in self._starts(y, exog, self._orders())]

    def starts(self, block: Block) -> Float[np.ndarray, "batch starts k"]:
        orders = self._orders()
        return stacked_starts([self._starts(*each, orders) for each in block.each()])

    def _orders(self) -> Int[np.ndarray, "orders k"] | None:
        """Where restrictions tell the regimes apart, the ways to number those of each start."""
        if self._is_symmetric():
            return None
        turns = [np.roll(np.arange(self.n_regimes), by) for by in range(self.n_regimes)]
        return np.unique([turn[::way] for turn in turns for way in (1, -1)], axis=0)

    def _starts(
        self, y: np.ndarray, exog: np.ndarray, orders: np.ndarray | None
    ) -> Float[np.ndarray, "starts k"]:
        seen = ~np.isnan(y[:, 0])
        structure = self.n_regimes, self.order, bool(self._mean.entries), self.switching
        starts = switching_starts(y[seen, 0], exog[seen], *structure, self._chain.independent)
        if orders is not None:
            copies = RegimeValues(*(np.repeat(part, len(orders), axis=0) for part in starts))
            starts = copies.reordered(np.tile(orders, (len(starts.mean), 1)))
        return self._packed(starts)

    def shortlist(
        self, starts: Float[np.ndarray, "batch starts k"], block: Block
    ) -> Float[np.ndarray, "batch starts k"]:
        mean, beta, ar, sigma2 = self._positions()
        coefficients = np.c_[mean if mean.size else np.full(self.n_regimes, -1), beta, ar]
        places = Places(self._chain, coefficients, sigma2[:, 0], "ar" not in self.switching)
        return shortlist(table_of(self), places, starts, block)

    def canonical(self, values: Float[AnyArray, "batch k"]) -> Float[AnyArray, "batch k"]:
        if not self._is_symmetric():
            return values
        xp, regimes = namespace(values), np.arange(self.n_regimes)
        chain: Any = self._chain.from_values(values[:, : self._chain.size])
        given = RegimeValues(chain, *(values[:, at] for at in self._positions()))
        # Comparing pairs, from the last key to the first, leaves no sort in a compiled search.
        precedes = regimes[:, None] < regimes
        keys = xp.concatenate([given.mean, given.sigma2, given.beta, given.ar], axis=2)
        for key in xp.moveaxis(keys, 2, 0)[::-1]:
            own, other = key[:, :, None], key[:, None]
            precedes = (own < other) | (precedes & ~(own > other))
        order = xp.argmax(precedes.sum(axis=1)[:, None] == regimes[:, None], axis=2)
        return self._packed(given.reordered(order))

    def notes(self) -> list[str]:
        notes = []
        if self.order:
            notes.append(f"The likelihood is conditional on the first {self.order} values.")
        variances = np.asarray(values_of(self._sigma2))
        if variances.min() < 1e-3 * variances.max():
            notes.append(
                f"{table_of(self._sigma2).names[variances.argmin()]} is "
                f"{variances.min() / variances.max():.1e} of the largest variance. The regime may "
                "have collapsed on a few values: look at regimes(), and bound the variances below."
            )
        return notes


def _checked_parts(switching: Any, regimes: int) -> tuple[str, ...]:
    parts = list(switching) if isinstance(switching, list | tuple | set) else [switching]
    if any(not isinstance(part, str) or part not in _PARTS for part in parts) or (
        regimes > 1 and not parts
    ):
        raise InputError(
            f"switching is {switching!r}. Name one or more of {', '.join(map(repr, _PARTS))}."
        )
    return tuple(part for part in _PARTS if part in parts)


def _check_size(regimes: int, order: int, switching: tuple[str, ...]) -> None:
    cure = f"Give at most {_MOST_REGIMES} regimes, and a lower order."
    check_size(regimes, _MOST_REGIMES, "n_regimes is {}", cure)
    check_size(regimes * order**2, MOST_STATES, "n_regimes * order**2 is {}", cure)
    if {"mean", "exog"} & set(switching) and regimes**order > MOST_STATES:
        raise InputError(
            f"A switching mean with {order} lags needs {regimes}**{order} histories, and the limit "
            f"is {MOST_STATES:,}. Lower the order, or pass the lags of y as regressors."
        )
