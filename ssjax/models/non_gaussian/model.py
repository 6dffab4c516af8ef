"""Observations that are not normal, over any linear signal."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ssjax.core.arguments import choice, whole_number
from ssjax.core.composition.sums import on_inputs
from ssjax.core.errors import InputError
from ssjax.core.parameters import Parameter, parameter, table_of
from ssjax.core.precision import AnyArray, as_leaf, is_traced, placed
from ssjax.kernels.filter import Filter
from ssjax.kernels.sample import Block
from ssjax.models.abilities import (
    ChecksInputs,
    ChecksSample,
    ChecksValues,
    CountsDynamics,
    CountsStates,
    FindsProblems,
    Footprint,
    HasFootprint,
    HasNotes,
    HasStarts,
    HasTwins,
    RemembersInputs,
    Saveable,
    TakesMoreInputs,
    UsesUpData,
    register,
)
from ssjax.models.arguments import Numbers
from ssjax.models.base import Lowers, Model
from ssjax.models.components.structural import Irregular
from ssjax.models.composite.base import linear_part, without_scale
from ssjax.models.composite.sum import Sum
from ssjax.models.inputs import columns_of, open_inputs, ordered_inputs
from ssjax.models.linear import LinearModel, outline_of
from ssjax.models.non_gaussian.families import FAMILIES
from ssjax.models.non_gaussian.filter import Laplace, Observed
from ssjax.models.queries import (
    check_sample,
    check_values,
    count_states,
    fewest_observations,
    footprint_of,
    notes_of,
    problems_of,
    remembered_inputs,
    seasons_of,
    starts_of,
    twins_of,
    with_inputs,
)

_COUNTS = ("poisson", "negative_binomial", "binomial")
# The families that take each keyword.
_KEYWORDS = {
    "exposure": _COUNTS[:2],
    "trials": ("binomial",),
    "dispersion": ("negative_binomial",),
    "nu": ("t",),
    "sigma2": ("t",),
}
# A t needs a variance, and past the upper end it cannot be told from a normal.
_NU_RANGE = (2.01, 500.0)
# Minus the mean of the logarithm of a chi-squared variable with one degree of freedom.
_LOG_SQUARE_BIAS = 1.27


@register
class NonGaussian(
    Model,
    HasStarts,
    HasTwins,
    ChecksValues,
    ChecksSample,
    ChecksInputs,
    FindsProblems,
    HasNotes,
    TakesMoreInputs,
    RemembersInputs,
    UsesUpData,
    CountsDynamics,
    CountsStates,
    HasFootprint,
    Saveable,
):
    r"""Values that are independent given a signal $\theta_t$, which follows a linear `model`.

    - "poisson": a count with mean $\mu_t = n_t e^{\theta_t}$, where $n_t$ is the `exposure`.
    - "negative_binomial": the same, with variance $\mu_t + a \mu_t^2$. $a$ is `dispersion`.
    - "binomial": the successes in $n_t$ `trials`, each with the chance $1 / (1 + e^{-\theta_t})$.
    - "t": $\theta_t + \sigma e_t$, where $e_t$ has `nu` degrees of freedom. $\sigma^2$ is
      `t.sigma2`.
    - "stochastic_volatility": normal, with mean zero and variance $e^{\theta_t}$.

    The other parameters are those of `model`. The likelihood is Laplace's approximation at the
    signal's mode. With diffuse states, the signal has a flat prior at the values that pin them.

    Args:
        exposure, trials: a number, or the name of a column of `exog`, or a name for each series.
            By default 1.
        dispersion, nu, sigma2: values, for all series or for each.
        draws: if not 0, importance sampling with this many paths corrects the likelihood. They
            come from the same `seed` at all parameter values, so it stays smooth.
        exog: the order of the inputs, for arrays. By default the signal's come first.

    >>> import ssjax as sj
    >>> sj.NonGaussian(sj.LocalLevel(sigma2=0.01), "negative_binomial", dispersion=0.5).params
    {'level.sigma2': 0.01, 'dispersion': 0.5}
    """

    _signal: LinearModel
    _shape: tuple[Parameter, ...]
    family: str = eqx.field(static=True)
    _size: float | tuple[str, ...] = eqx.field(static=True)
    _inputs: tuple[str, ...] = eqx.field(static=True)
    _draws: int = eqx.field(static=True)
    _seed: int = eqx.field(static=True)

    def __init__(
        self,
        model: Model | Lowers,
        family: str,
        *,
        exposure: float | str | Sequence[str] | None = None,
        trials: int | str | Sequence[str] | None = None,
        dispersion: Numbers | None = None,
        nu: Numbers | None = None,
        sigma2: Numbers | None = None,
        draws: int = 0,
        seed: int = 0,
        exog: Sequence[str] | None = None,
    ) -> None:
        self._signal = without_scale(linear_part(model, "The signal"))
        self.family, width = choice(family, "family", tuple(FAMILIES)), self._signal.n_series
        given = zip(_KEYWORDS.items(), (exposure, trials, dispersion, nu, sigma2), strict=True)
        for (keyword, families), value in given:
            if value is not None and family not in families:
                raise InputError(
                    f"{keyword} is for the family {' or '.join(map(repr, families))}, not "
                    f"{family!r}. Leave it out."
                )
        self._size = _checked_size(exposure if trials is None else trials, self._size_name, width)
        self._inputs = ordered_inputs([self._signal.input_names, self._size_columns], exog)
        self._draws, self._seed = whole_number(draws, "draws"), whole_number(seed, "seed")

        def each(value: Any, usual: float, name: str, **options: Any) -> Parameter:
            value = as_leaf(usual if value is None else value, name).reshape(-1)
            names = [name] if width == 1 else [f"{name}[{at}]" for at in range(width)]
            return parameter(value * np.ones(width) if value.size == 1 else value, names, **options)

        self._shape = ()
        if family == "negative_binomial":
            self._shape = (each(dispersion, 0.1, "dispersion", role="positive", lower=0.0),)
        if family == "t":
            freedom = each(nu, 8.0, "nu", lower=_NU_RANGE[0], upper=_NU_RANGE[1])
            self._shape = (freedom, each(sigma2, 1.0, "t.sigma2", lower=0.0))

    @property
    def signal(self) -> LinearModel:
        """The linear model of the signal, at the present values."""
        return self._signal

    @property
    def n_series(self) -> int:
        return self._signal.n_series

    @property
    def _size_name(self) -> str:
        return "trials" if self.family == "binomial" else "exposure"

    @property
    def _size_columns(self) -> tuple[str, ...]:
        return self._size if isinstance(self._size, tuple) else ()

    @property
    def input_names(self) -> tuple[str, ...] | None:
        return None if not self._inputs and self.takes_more_inputs() else self._inputs

    def takes_more_inputs(self) -> bool:
        return self._signal.input_names is None

    def with_inputs(self, names: tuple[str, ...]) -> Self:
        names, rest = open_inputs(self._inputs, names)
        return self._replaced(_signal=without_scale(with_inputs(self._signal, rest)), _inputs=names)

    def title(self) -> str:
        size = self._size if not self._size_columns else ", ".join(self._size_columns)
        extras = [f"{self._size_name} {size}"] * (self._size != 1.0)
        extras += [f"{self._draws} draws"] * bool(self._draws)
        return f"NonGaussian({', '.join([self._signal.title(), self.family, *extras])})"

    def recipe(self) -> tuple[str, dict[str, Any]]:
        size = {self._size_name: self._size} if self.family in _COUNTS else {}
        sampling = {"draws": self._draws, "seed": self._seed, "exog": self._inputs}
        return "NonGaussian", {"model": self._signal, "family": self.family} | size | sampling

    def _split(self, exog: Any) -> tuple[Any, Any]:
        """The signal's regressors, and the exposure or trials of each series."""
        own = exog[..., columns_of(self._signal.input_names, self._inputs)]
        if not self._size_columns:
            return own, np.full((*exog.shape[:-1], self.n_series), self._size)
        return own, exog[..., columns_of(self._size_columns, self._inputs)]

    def process(self, exog: Float[Array, "time r"]) -> Observed:
        own, size = self._split(exog)
        shape = jnp.reshape(jnp.array([each.value for each in self._shape]), (-1, self.n_series))
        columns = columns_of(self._signal.input_names, self._inputs).tolist()
        system = on_inputs(self._signal.system(own), columns, exog.shape[1])
        return Observed(system, FAMILIES[self.family](jnp.asarray(size), shape))

    def filter_for(self, holes: int | None) -> Filter:
        return Laplace(-(-self._draws // 2), self._seed)

    def _on_link_scale(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        """The data as the signal plus noise, roughly."""
        y = np.where(size > 0, y, np.nan)
        with np.errstate(all="ignore"):
            if self.family == "stochastic_volatility":
                counts = np.maximum((~np.isnan(y)).sum(axis=-2, keepdims=True), 1)
                # Fuller's correction keeps a value near zero from being a huge outlier.
                square = y**2 + (least := 0.02 * np.nansum(y**2, -2, keepdims=True) / counts)
                return np.log(square) - least / square + _LOG_SQUARE_BIAS
            if self.family == "t":
                return y
            return np.log((y + 0.5) / (size - y + 0.5 if self.family == "binomial" else size))

    def _with_noise(self) -> LinearModel:
        """A linear model for the data on the link's scale."""
        noise = Irregular(sigma2=np.ones(self.n_series))
        return Sum([self._signal, noise], self._signal.input_names)

    def starts(self, block: Block) -> Float[np.ndarray, "batch starts k"]:
        exog, size = self._split(block.exog)
        linked, width = self._on_link_scale(block.y, size), self.n_series
        starts = starts_of(self._with_noise(), Block(linked, exog, block.lengths))
        own, noise = starts[..., :-width], starts[..., -width:]
        if self.family == "negative_binomial":
            counted = np.nanmean(1 / (block.y + 1), axis=1)[:, None]
            return np.concatenate([own, np.maximum(noise - counted, 0.1 * counted)], axis=2)
        if self.family == "t":
            changes = np.nanvar(np.diff(linked, axis=1), axis=1)[:, None]
            square = np.fmax(0.75 * noise, 0.1 * changes)
            return np.concatenate([own, np.full(noise.shape, 8.0), square], axis=2)
        return own

    def canonical(self, values: Float[AnyArray, "batch k"]) -> Float[AnyArray, "batch k"]:
        span = slice(len(table_of(self._signal).names))
        twins = twins_of(self._signal, own := values[:, span])
        return values if twins is own else placed(values, span, twins)

    def check_values(self) -> None:
        check_values(self._signal)
        if self.family == "t" and not (self._shape[1].value > 0).all():
            raise InputError("t.sigma2 is 0, so the t has no density. Give a value above 0.")

    def check_sample(self, rows: int, y: np.ndarray | None) -> None:
        check_sample(self._signal, rows)

    def check_inputs(
        self, y: Float[np.ndarray, "time m"], exog: Float[np.ndarray, "time r"]
    ) -> None:
        if problem := self._impossible(y, self._split(exog)[1]):
            raise InputError(problem)

    def _impossible(self, y: np.ndarray, size: np.ndarray) -> str | None:
        """The first value that the family's law could not give."""
        if self.family not in _COUNTS:
            return None
        name, is_binomial = self._size_name, self.family == "binomial"
        cure = "the number of successes, not their share" if is_binomial else "whole counts"
        faults = [
            (y < 0, "y is {y:g}{at}, which is a negative count. Give NaN for a missing one."),
            (y > np.floor(y), "y is {y:g}{at}, which is not a whole number. Give " + cure + "."),
            (size < 0, name + " is {size:g}{at}, which is negative. Give 0 or more."),
            (is_binomial & (size > np.floor(size)), "trials is {size:g}{at}. Give a whole number."),
            (
                y > (size if is_binomial else np.where(size > 0, np.inf, 0)),
                "y is {y:g}{at}, but " + name + " is only {size:g}. Correct one of them.",
            ),
        ]
        for is_wrong, message in faults:
            for row, series in np.argwhere(is_wrong)[:1]:
                at = f" in row {row}" + f" of series {series}" * (self.n_series > 1)
                return message.format(y=y[row, series], size=size[row, series], at=at)
        return None

    def _unbounded(self, y: np.ndarray, size: np.ndarray) -> dict[int, str]:
        """The series of a block that are at the end of their range, in all rows or in a season.

        They draw a free level or season on without limit.
        """
        ends = [] if self.family == "t" else [(y > 0 if self.family in _COUNTS else y != 0, "zero")]
        ends += [(y < size, "equal to its trials")] * (self.family == "binomial")
        has_level = outline_of(self._signal).n_diffuse or table_of(self).with_role("regression")
        periods = [int(each) for each in seasons_of(self._signal) if each == int(each)]
        periods = [each for each in periods if each - 1 <= outline_of(self._signal).n_diffuse]
        seen, found = ~np.isnan(y) & (size > 0), dict[int, str]()
        for is_inside, what in ends if has_level else []:
            for period, first in ((p, first) for p in [1, *periods] for first in range(p)):
                own, inside = seen[:, first::period], is_inside[:, first::period]
                is_stuck = (own.any(axis=1) & ~(own & inside).any(axis=1)).any(axis=1)
                problem = (
                    f"Every value in rows {first}, {first + period}, ... is {what}, so that "
                    "season has no estimate. Describe the season by a few harmonics."
                    if period > 1
                    else f"Every value of a series is {what}, so its signal has no estimate."
                )
                found = dict.fromkeys(np.flatnonzero(is_stuck).tolist(), problem) | found
        return found

    def problems(self, y: np.ndarray, exog: np.ndarray) -> dict[int, str]:
        own, size = self._split(exog)
        found = self._unbounded(y, size)
        if self._impossible(y.reshape(-1, self.n_series), size.reshape(-1, self.n_series)):
            each = enumerate(map(self._impossible, y, size))
            found |= {at: problem for at, problem in each if problem}
        # The family's own noise may cure a fault of the signal, but unlike a normal one adds none.
        alone = problems_of(self._signal, linked := self._on_link_scale(y, size), own)
        noisy = problems_of(self._with_noise(), linked, own) if alone else {}
        return {at: noisy[at] for at in alone if at in noisy} | found

    def notes(self) -> list[str]:
        note = "The likelihood is Laplace's approximation; importance_sample measures its error."
        if self._draws:
            note = f"The likelihood is corrected by importance sampling, with {self._draws} draws."
        return [note, *notes_of(self._signal)]

    def remembered_inputs(self) -> Bool[Array, " inputs"]:
        own = remembered_inputs(self._signal)
        places = columns_of(self._signal.input_names, self._inputs)
        return (own & (places == np.arange(len(self._inputs))[:, None])).any(axis=1)

    def fewest_observations(self) -> int:
        return fewest_observations(self._signal)

    def dynamic_count(self) -> int:
        table = table_of(self._signal)
        return len(table.free) - len(table.with_role("regression"))

    def count_states(self) -> int:
        return count_states(self._signal)

    def footprint(self) -> Footprint:
        outline, (_, path, step) = outline_of(self._signal), footprint_of(self._signal)
        each = self.n_series * (8 + 2 * outline.n_diffuse) + outline.n_noises
        date = 2 * self.n_series * (outline.n_states + self.n_series) + each * (1 + self._draws)
        return Footprint(date, path, step + 4 * self.n_series)


def _checked_size(size: Any, name: str, width: int) -> float | tuple[str, ...]:
    if size is None:
        return 1.0
    if isinstance(size, int | float | np.number) and not is_traced(size):
        if not 0 < size < np.inf or (name == "trials" and float(size) % 1):
            raise InputError(
                f"{name} is {size}. Give a positive{' whole' * (name == 'trials')} number."
            )
        return float(size)
    names = (size,) * width if isinstance(size, str) else size
    is_list = isinstance(names, list | tuple) and all(isinstance(each, str) for each in names)
    if not is_list or len(names) != width:
        raise InputError(
            f"{name} must be a number, or the name of a column of exog, or {width} such names. "
            f"Give its values as fit(model, y, {{'n': values}}), with {name}='n'."
        )
    return tuple(names)
