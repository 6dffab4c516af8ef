"""Series that are seen at a lower frequency than their model's."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from ssjax.core.arguments import whole_number
from ssjax.core.errors import InputError
from ssjax.core.integration import in_levels
from ssjax.core.limits import check_states, check_steps
from ssjax.core.matrices.linalg import block_diagonal, matmul, pad_rows
from ssjax.core.precision import AnyArray
from ssjax.core.system import Dense, Start, System
from ssjax.kernels.sample import Block
from ssjax.models.abilities import (
    ChecksSample,
    ChecksValues,
    CountsDynamics,
    CountsStates,
    FindsProblems,
    HasNotes,
    HasStarts,
    HasTwins,
    OpenInputs,
    Saveable,
    UsesUpData,
    register,
)
from ssjax.models.base import Lowers, Model
from ssjax.models.composite.base import linear_part
from ssjax.models.linear import LinearModel
from ssjax.models.queries import (
    check_sample,
    check_values,
    count_states,
    dynamic_count,
    fewest_observations,
    notes_of,
    problems_of,
    starts_of,
    twins_of,
    with_inputs,
)
from ssjax.models.starts.regression import interpolated
from ssjax.series.calendars.frequencies import on_fine_grid
from ssjax.series.types import Labelled

_KINDS = ("sum", "mean", "last", "first")
# For the starts: how much noise is added within a period, as a share of what white noise has.
_ROUGHNESS = (0.3, 1.0, 0.0)


@register
def aggregate(
    model: Model | Lowers, every: int | Sequence[int], kind: str | Sequence[str] = "sum"
) -> "Aggregated":
    """A high-frequency model whose series are seen only once in `every` dates.

    The data stay on the high-frequency grid, with NaN between the values; `align` puts pandas
    series there. The parameters are those of `model`. `smooth` gives the high-frequency series as
    `disaggregated`, and `decompose` splits it. `forecast` and `simulate` give at every date the
    value for a period that ends there, so of a simulated sample keep the last row of each period.

    Args:
        every: the dates in one period, for all series or for each. An indicator has 1.
        kind: for all series or for each. A flow is a "sum" and an average a "mean": both stand in
            the last row of their period. A stock is the "last" or "first" value, in its own row.

    >>> yearly = sj.aggregate(sj.SARIMA((0, 0, 0), mean=False), 4)
    >>> sj.smooth(yearly, [np.nan, np.nan, np.nan, 8.0]).disaggregated.round(6)
    array([2., 2., 2., 2.])
    """
    return Aggregated(model, every, kind)


class Aggregated(
    LinearModel,
    HasStarts,
    HasTwins,
    ChecksValues,
    ChecksSample,
    FindsProblems,
    HasNotes,
    OpenInputs,
    UsesUpData,
    CountsDynamics,
    CountsStates,
    Saveable,
):
    """The result of `aggregate`. `model` is the high-frequency model, at the present values.

    A sum or mean is observed as a moving one, whose earlier terms are further states. So the
    system does not vary over time, and those states start diffuse.
    """

    model: LinearModel
    every: tuple[int, ...] = eqx.field(static=True)
    kind: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self, model: Model | Lowers, every: int | Sequence[int], kind: str | Sequence[str]
    ) -> None:
        self.model = linear_part(model, "The model to aggregate")
        if isinstance(self.model, Aggregated):
            raise InputError("The model is already aggregated. Give every for each series at once.")
        width = self.model.n_series
        self.every = tuple(whole_number(n, "every", 1) for n in _for_each(every, "every", width))
        self.kind = tuple(_for_each(kind, "kind", width))
        if not all(each in _KINDS for each in self.kind):
            raise InputError(f"kind is {kind!r}. Choose from {', '.join(_KINDS)}.")
        check_states(self.count_states())
        check_steps(max(self.every), "every")

    @property
    def n_series(self) -> int:
        return self.model.n_series

    @property
    def input_names(self) -> tuple[str, ...] | None:
        return self.model.input_names

    @property
    def _lags(self) -> list[int]:
        """How many earlier values enter an observation of each series."""
        pairs = zip(self.every, self.kind, strict=True)
        return [every - 1 if kind in ("sum", "mean") else 0 for every, kind in pairs]

    @property
    def _weights(self) -> Float[np.ndarray, " m"]:
        return np.where(np.array(self.kind) == "mean", 1 / np.array(self.every), 1.0)

    def align(self, *series: pd.Series | pd.DataFrame) -> Labelled:
        """Pandas series, each at its own frequency, as data for this model, indexed by periods.

        Years and quarters end at dates that end a month, and start at dates that start one, so
        fiscal years need no `freq`. Any other date stands for the calendar period that holds it. A
        whole number is a year, or spells a period, as 20241 does.

        >>> import pandas as pd
        >>> yearly = sj.aggregate(sj.SARIMA((1, 0, 0)), 4)
        >>> y = yearly.align(pd.Series([40.0, 44.0], [2023, 2024]))
        >>> len(y), str(y.index[0]), y.iloc[:4].tolist()
        (8, '2023Q1', [nan, nan, nan, 40.0])
        """
        return on_fine_grid(series, self.every, [kind == "first" for kind in self.kind])

    def latent(self, exog: Float[Array, "time r"]) -> System:
        """The high-frequency series, as an output of the states of `_system`."""
        system = in_levels(self.model.system(exog), exog)
        lags, size = self._lags, system.n_states
        if not (added := sum(lags)):
            return system
        entering = block_diagonal(*(jnp.eye(count, 1) for count in lags))
        shift = block_diagonal(*(jnp.eye(count, k=-1) for count in lags))
        feed, keep = jnp.pad(entering, ((size, 0), (0, 0))), jnp.eye(size + added, size)

        def moved(state: Array | None, direct: Array | None) -> Any:
            terms = [matmul(a, b) for a, b in ((keep, state), (feed, direct)) if b is not None]
            return sum(terms) if terms else None

        def column(vector: Array | None) -> Array | None:
            return None if vector is None else vector[..., None]

        observation = matmul(system.observation, keep.T)
        intercept = moved(column(system.state_intercept), column(system.obs_intercept))
        mean, cov, diffuse = system.start
        assert mean is not None and cov is not None and diffuse is not None
        return system.replace(
            transition=Dense(
                block_diagonal(system.transition.dense(), shift) + matmul(feed, observation)
            ),
            observation=observation,
            state_noise=moved(system.state_noise, system.obs_noise),
            state_input=moved(system.state_input, system.obs_input),
            state_intercept=None if intercept is None else intercept[..., 0],
            start=Start(
                pad_rows(mean, size + added),
                jnp.pad(cov, (0, added)),
                block_diagonal(diffuse, jnp.eye(added)),
            ),
            differenced=None,
            observer_form=False,
        )

    def _system(self, exog: Float[Array, "time r"]) -> System:
        system, lags, weights = self.latent(exog), self._lags, self._weights
        if not sum(lags):
            return system
        earlier = np.repeat(np.eye(len(lags)), lags, axis=1)
        earlier = np.pad(earlier, ((0, 0), (system.n_states - sum(lags), 0)))
        rows = weights[:, None]
        return system.replace(
            observation=rows * (system.observation + earlier),
            obs_noise=rows * system.obs_noise,
            obs_input=None if system.obs_input is None else rows * system.obs_input,
            obs_intercept=None if system.obs_intercept is None else weights * system.obs_intercept,
        )

    def count_states(self) -> int:
        return count_states(self.model) + sum(self._lags)

    def with_inputs(self, names: tuple[str, ...]) -> Self:
        return self._replaced(model=with_inputs(self.model, names))

    def title(self) -> str:
        pairs = zip(self.every, self.kind, strict=True)
        seen = ", ".join(f"{kind} of {every}" if every > 1 else "in full" for every, kind in pairs)
        return f"{self.model.title()}, seen as {seen}"

    def recipe(self) -> tuple[str, dict[str, Any]]:
        return "aggregate", {"model": self.model, "every": self.every, "kind": self.kind}

    def check_sample(self, rows: int, y: np.ndarray | None) -> None:
        check_sample(self.model, rows)

    def check_values(self) -> None:
        check_values(self.model)

    def fewest_observations(self) -> int:
        return fewest_observations(self.model)

    def dynamic_count(self) -> int:
        return dynamic_count(self.model)

    def notes(self) -> list[str]:
        return notes_of(self.model)

    def canonical(self, values: Float[AnyArray, "batch k"]) -> Float[AnyArray, "batch k"]:
        return twins_of(self.model, values)

    def misplaced(self, y: Float[np.ndarray, "time m"]) -> str | None:
        """The complaint about a total whose period starts before the sample, if there is one."""
        for series, lags in enumerate(self._lags):
            if len(rows := np.flatnonzero(~np.isnan(y[:lags, series]))):
                return (
                    f"Series {series} has a value in row {rows[0]}, but a {self.kind[series]} of "
                    f"{lags + 1} dates stands in the last row of its period, with NaN between. "
                    "Use model.align, or start the sample with the first date of a period."
                )
        return None

    def problems(self, y: np.ndarray, exog: np.ndarray) -> dict[int, str]:
        misplaced = {at: problem for at, each in enumerate(y) if (problem := self.misplaced(each))}
        return problems_of(self.model, self._spread(y, 0.0), exog) | misplaced

    def starts(self, block: Block) -> Float[np.ndarray, "batch starts k"]:
        """The model's own starts on made-up high-frequency series, from smooth to rough.

        Totals say little about the movement within a period, so the likelihood often has one
        optimum for each degree of roughness.
        """
        guesses = [
            starts_of(self.model, block._replace(y=self._spread(block.y, r))) for r in _ROUGHNESS
        ]
        starts = [each[:, :1] for each in guesses] + [guesses[0][:, 1:3]]
        return np.concatenate(starts, axis=1)

    def _spread(self, y: Float[np.ndarray, "batch time m"], roughness: float) -> np.ndarray:
        """Straight lines through the periods' averages, with a fixed pattern of noise added."""
        filled = y.copy()
        for series, (every, lags) in enumerate(zip(self.every, self._lags, strict=True)):
            if every == 1:
                continue
            values = y[..., series] / (self._weights[series] * (lags + 1))
            steps = np.full((lags + 1, *values.shape), np.nan)
            for lag in range(min(lags + 1, values.shape[1])):
                steps[lag, :, : values.shape[1] - lag] = values[:, lag:]
            line = interpolated(steps[lags // 2])
            line = np.where(np.isnan(line), np.fmax.reduce(steps), line)
            changes = [np.diff(each[~np.isnan(each)]) for each in values]
            size = np.array([each.std() if len(each) else 0.0 for each in changes])
            pattern = np.random.default_rng(series).standard_normal(values.shape[1])
            scale = roughness * ((lags + 1) / 2) ** 0.5
            filled[..., series] = line + scale * np.outer(size, pattern)
        return filled


def _for_each(value: Any, name: str, width: int) -> list[Any]:
    values = list(value) if isinstance(value, list | tuple | np.ndarray) else [value] * width
    if len(values) != width:
        raise InputError(f"{name} is {value!r}. Give one value, or one for each of {width} series.")
    return values
