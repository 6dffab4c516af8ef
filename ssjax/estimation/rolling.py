"""Fits and forecasts from many origins of one series, as one batch."""

import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ssjax.batch.chunks import Chunk, on_threads, plan
from ssjax.core.errors import InputError
from ssjax.core.parameters import table_of, values_of
from ssjax.core.status import Status
from ssjax.estimation.driver import estimate, too_few
from ssjax.estimation.options import Options
from ssjax.estimation.prediction import forecast_block, horizon
from ssjax.kernels.outputs import Prediction
from ssjax.kernels.sample import Block
from ssjax.models.base import Model
from ssjax.models.linear import LinearModel
from ssjax.models.queries import check_sample, fewest_observations
from ssjax.runtime.background import cores
from ssjax.runtime.compilation import compiled, job

_ORIGINS_TO_A_CHUNK = 64


class Windows(NamedTuple):
    """Stretches of one series. Window `i` has rows `firsts[i]` up to, but not with, `ends[i]`.

    With `dated`, each keeps its place in time, and the rows before it count as missing.
    """

    y: Float[np.ndarray, "time m"]
    exog: Float[np.ndarray, "time r"]
    firsts: Int[np.ndarray, " origins"]
    ends: Int[np.ndarray, " origins"]
    dated: bool

    @property
    def lengths(self) -> Int[np.ndarray, " origins"]:
        return self.ends if self.dated else self.ends - self.firsts

    def chunks(self, positions: Int[np.ndarray, " batch"], room: int) -> list[tuple[Chunk]]:
        rows, columns = self.lengths[positions] + room, self.y.shape[1] + self.exog.shape[1]
        return [(each,) for each in plan(positions, rows, columns, _ORIGINS_TO_A_CHUNK, cores())]

    def block(self, chunk: Chunk, steps: int) -> Block:
        """These windows and `steps` more rows of regressors. No later value of `y` is in it."""
        at, rows = chunk
        y = np.full((len(at), rows, self.y.shape[1]), np.nan)
        exog = np.zeros((len(at), rows, self.exog.shape[1]))
        for row, (first, end) in enumerate(zip(self.firsts[at], self.ends[at], strict=True)):
            offset = 0 if self.dated else first
            y[row, first - offset : end - offset] = self.y[first:end]
            exog[row, : end + steps - offset] = self.exog[offset : end + steps]
        return Block(y, exog, self.lengths[at])


def is_dated(model: Model, rows: int) -> bool:
    """Whether the model depends on a row's position, so that a window cannot be moved to row 0."""
    try:
        check_sample(model, sys.maxsize)
    except InputError:
        return True
    return isinstance(model, LinearModel) and bool(_changes_by_itself(model, rows=rows))


@compiled
def _changes_by_itself(model: LinearModel, *, rows: int) -> Bool[Array, ""]:
    """Whether an array with a time axis changes while the inputs stay the same."""
    width = len(model.input_names or ())
    arrays, longer = (jax.tree.leaves(model.system(jnp.ones((n, width)))) for n in (rows, rows + 1))
    timed = [
        array for array, other in zip(arrays, longer, strict=True) if array.shape != other.shape
    ]
    return jnp.array([(array != array[0]).any() for array in timed], bool).any()


class Rolled(NamedTuple):
    """For each origin: the values used, the status and reason of their fit, and the forecasts."""

    values: Float[np.ndarray, "origins k"]
    status: Int[np.ndarray, " origins"]
    reasons: list[str]
    prediction: Prediction


def _fits(
    model: Model, windows: Windows, positions: np.ndarray, options: Options
) -> tuple[np.ndarray, np.ndarray, dict[int, str]]:
    count = len(windows.ends)
    values, status = np.tile(values_of(model), (count, 1)), np.full(count, Status.CONVERGED)
    problems: dict[int, str] = {}

    def work(chunk: Chunk) -> None:
        at, estimates = chunk.positions, estimate(model, windows.block(chunk, 0), options)
        values[at], status[at] = estimates.outcome.values, estimates.outcome.status
        problems.update({int(at[row]): text for row, text in estimates.problems.items()})

    if len(table_of(model).free):
        list(on_threads(work, windows.chunks(positions, 0)))
    return values, status, problems


def roll(model: Model, windows: Windows, steps: int, every: int, options: Options) -> Rolled:
    """Fit at every `every`-th origin, and forecast from each with the latest values."""
    count, width = len(windows.ends), model.n_series
    latest = np.arange(count) // every * every
    with job(len(origins := np.unique(latest))):
        values, status, problems = _fits(model, windows, origins, options)
    values, status = values[latest], status[latest]
    reasons = [
        problems.get(at) or Status(code).explanation
        for at, code in zip(latest.tolist(), status.tolist(), strict=True)
    ]
    totals = np.concatenate([[0], np.cumsum((~np.isnan(windows.y)).sum(axis=1))])
    seen, fewest = totals[windows.ends] - totals[windows.firsts], fewest_observations(model)
    for at in np.flatnonzero(seen < fewest - 1):
        status[at], reasons[at] = Status.INVALID_DATA, too_few(fewest, seen[at])
    failed = np.isin(status, (Status.INVALID_DATA, Status.NOT_FINITE))
    values[failed] = np.nan

    shape = (count, steps, width)
    mean, cov, known = (
        np.full(shape, np.nan),
        np.full((*shape, width), np.nan),
        np.ones(shape, bool),
    )

    def work(chunk: Chunk) -> None:
        at = chunk.positions
        prediction = forecast_block(model, values[at], windows.block(chunk, steps), steps)
        mean[at], cov[at], known[at] = prediction

    with job(count):
        list(on_threads(work, windows.chunks(np.flatnonzero(~failed), horizon(steps))))
    return Rolled(values, status, reasons, Prediction(mean, cov, known))  # type: ignore[arg-type]


def at_each_origin(
    work: Callable[[np.ndarray, Block], np.ndarray],
    windows: Windows,
    rolled: Rolled,
    found: Float[np.ndarray, "results origins ..."],
) -> np.ndarray:
    """`found`, with `work(positions, block)` written to the origins that have a fit."""
    steps = rolled.prediction.mean.shape[1]
    fitted = np.flatnonzero(~np.isin(rolled.status, (Status.INVALID_DATA, Status.NOT_FINITE)))

    def fill(chunk: Chunk) -> None:
        found[:, chunk.positions] = work(chunk.positions, windows.block(chunk, steps))

    with job(len(fitted)):
        list(on_threads(fill, windows.chunks(fitted, horizon(steps))))
    return found
