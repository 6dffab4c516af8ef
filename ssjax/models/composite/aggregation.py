"""Series that are seen at a lower frequency than their model's."""

from collections.abc import Sequence
from typing import Any, Self, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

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
from ssjax.models.composite.periods import AggregationPeriods
from ssjax.models.linear import LinearModel
from ssjax.models.names import Names, NamesStates, names_of, sizes_in_levels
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
from ssjax.series.calendars.frequencies import columns_of, on_fine_grid
from ssjax.series.types import Labelled

_KINDS = ("sum", "mean", "last", "first")
# For the starts: how much noise is added within a period, as a share of what white noise has.
_ROUGHNESS = (0.3, 1.0, 0.0)


Every: TypeAlias = int | pd.Index | Sequence[int | pd.Index] | AggregationPeriods


@register
def aggregate(
    model: Model | Lowers,
    every: Every,
    kind: str | Sequence[str] = "sum",
    *,
    freq: str | None = None,
) -> "Aggregated":
    """A high-frequency model whose series are seen only once in `every` dates.

    The data stay on the high-frequency grid, with NaN between the values; `align` puts pandas
    series there. The parameters are those of `model`. `smooth` gives the high-frequency series as
    `disaggregated`, and `decompose` splits it. `forecast` and `simulate` give at every date the
    value for a period that ends there, so of a simulated sample keep the last row of each period.

    Args:
        every: the dates in one period, for all series or for each. An indicator has 1. For
            periods of unequal length, such as calendar months of days or quarters followed by
            months, give the series' own index. The rows then start with its first period, and a
            forecast is for the part of a period up to its row.
        kind: for all series or for each. A flow is a "sum" and an average a "mean": both stand in
            the last row of their period. A stock is the "last" or "first" value, in its own row.
        freq: with an index, the model's frequency. By default that of the shortest period.

    >>> yearly = sj.aggregate(sj.SARIMA((0, 0, 0), mean=False), 4)
    >>> sj.smooth(yearly, [np.nan, np.nan, np.nan, 8.0]).disaggregated.round(6)
    array([2., 2., 2., 2.])
    """
    given = list(every) if isinstance(every, list | tuple) else [every]
    if any(isinstance(each, pd.Index) for each in given):
        width = linear_part(model, "The model to aggregate").n_series
        given = _for_each(every, "every", width)
        if not all(isinstance(each, pd.Index) or np.array_equal(each, 1) for each in given):
            raise InputError("every mixes an index with a number. Give an index, or 1, for each.")
        every = AggregationPeriods.of([e if isinstance(e, pd.Index) else None for e in given], freq)
    elif freq is not None:
        raise InputError(f"freq is {freq!r}, but every is no index. Give the series' own as every.")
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
    NamesStates,
    Saveable,
):
    """The result of `aggregate`. `model` is the high-frequency model, at the present values.

    A sum or mean is observed as a moving one, whose earlier terms are further states. So the
    system does not vary over time, and those states start diffuse. With `periods` of unequal
    length, `every` is the longest, and the number of terms varies.
    """

    model: LinearModel
    every: tuple[int, ...] = eqx.field(static=True)
    kind: tuple[str, ...] = eqx.field(static=True)
    periods: AggregationPeriods | None = eqx.field(static=True)

    def __init__(self, model: Model | Lowers, every: Every, kind: str | Sequence[str]) -> None:
        self.model = linear_part(model, "The model to aggregate")
        if isinstance(self.model, Aggregated):
            raise InputError("The model is already aggregated. Give every for each series at once.")
        width, self.periods = self.model.n_series, None
        if isinstance(every, AggregationPeriods):
            self.periods, every = every, every.longest()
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

    def _terms(self, rows: int) -> tuple[Int[np.ndarray, "*time m"], Float[np.ndarray, "*time m"]]:
        """How many of those enter at each date, and the weight of each term."""
        lags = np.array(self._lags)
        if self.periods is not None:
            lags = np.minimum(self.periods.places(rows)[0], lags)
        return lags, np.where(np.array(self.kind) == "mean", 1 / (lags + 1), 1.0)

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
        at_start = [kind == "first" for kind in self.kind]
        if self.periods is None:
            return on_fine_grid(series, self.every, at_start)
        placed = self.periods.aligned(columns_of(series, self.n_series), at_start)
        return placed[0] if len(placed) == 1 else pd.concat(placed, axis=1)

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
        system, lags = self.latent(exog), self._lags
        if not sum(lags):
            return system
        counts, weights = self._terms(len(exog))
        ages = np.concatenate([np.arange(count) for count in lags])
        earlier = np.repeat(np.eye(len(lags)), lags, axis=1) * (ages < counts[..., None])
        rows, own = weights[..., None], np.zeros((*counts.shape, system.n_states - sum(lags)))
        earlier = np.concatenate([own, earlier], axis=-1)
        return system.replace(
            observation=rows * (system.observation + earlier),
            obs_noise=rows * system.obs_noise,
            obs_input=None if system.obs_input is None else rows * system.obs_input,
            obs_intercept=None if system.obs_intercept is None else weights * system.obs_intercept,
        )

    def count_states(self) -> int:
        return count_states(self.model) + sum(self._lags)

    def names(self, part: str | None) -> Names:
        own = names_of(self.model, *sizes_in_levels(self.model), part)
        stems = ["y"] if self.n_series == 1 else [f"y[{at}]" for at in range(self.n_series)]
        pairs = zip(stems, self._lags, strict=True)
        earlier = (f"{stem}.L{lag + 1}" for stem, lags in pairs for lag in range(lags))
        return own._replace(states=(*own.states, *earlier))

    def with_inputs(self, names: tuple[str, ...]) -> Self:
        return self._replaced(model=with_inputs(self.model, names))

    def title(self) -> str:
        pairs = zip(self.every, self.kind, strict=True)
        most = "up to " if self.periods else ""
        seen = ", ".join(
            f"{kind} of {most}{every}" if every > 1 else "in full" for every, kind in pairs
        )
        return f"{self.model.title()}, seen as {seen}"

    def recipe(self) -> tuple[str, dict[str, Any]]:
        return "aggregate", {
            "model": self.model,
            "every": self.periods or self.every,
            "kind": self.kind,
        }

    def check_sample(self, rows: int, y: np.ndarray | None) -> None:
        check_sample(self.model, rows)
        if self.periods and y is not None and (problem := self.misplaced(y)):
            raise InputError(problem)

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
        if self.periods is not None:
            before, is_last = self.periods.places(len(y))
            wrong = ~np.isnan(y) & ~np.where(np.array(self.kind) == "first", before == 0, is_last)
            if not wrong.any():
                return None
            (row, series), grid = np.argwhere(wrong)[0], self.periods.grid(len(y))
            return (
                f"Series {series} has a value in row {row}, which is {grid[row]} and inside a "
                f"period. The rows start at {grid[0]}: use model.align."
            )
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
        filled, dates = y.copy(), np.arange(y.shape[1])
        counts, weights = (np.broadcast_to(each, y.shape[1:]) for each in self._terms(len(dates)))
        for series in np.flatnonzero(np.array(self.every) > 1):
            pattern = roughness * np.random.default_rng(series).standard_normal(len(dates))
            for values in filled[..., series]:
                if not len(ends := np.flatnonzero(~np.isnan(values))):
                    continue
                lags = counts[ends, series]
                means = values[ends] / (weights[ends, series] * (lags + 1))
                size = np.diff(means).std() if len(ends) > 1 else 0.0
                spans = np.interp(dates, ends, lags + 1)
                line = (
                    np.interp(dates, ends - lags // 2, means) + size * np.sqrt(spans / 2) * pattern
                )
                line[ends[lags == 0]] = means[lags == 0]
                values[:] = np.where(
                    (dates >= ends[0] - lags[0]) & (dates <= ends[-1]), line, np.nan
                )
        return filled


def _for_each(value: Any, name: str, width: int) -> list[Any]:
    values = list(value) if isinstance(value, list | tuple | np.ndarray) else [value] * width
    if len(values) != width:
        raise InputError(f"{name} is {value!r}. Give one value, or one for each of {width} series.")
    return values
