"""The decompositions of many series."""

import contextlib
from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from ssjax.api.decompose import (
    KINDS,
    Shares,
    checked_periods,
    decompose,
    decompose_program,
    parts_of,
    shares_of,
)
from ssjax.api.fitting.many.members import Group, Members
from ssjax.api.linear_sample import linear_model
from ssjax.batch.blocks import over_series
from ssjax.core.errors import InputError, held_notices, warn
from ssjax.core.parameters import with_values
from ssjax.kernels.sample import Block, Sample, padded_length
from ssjax.models.abilities import OneComponent
from ssjax.models.base import Model
from ssjax.models.linear import LinearModel
from ssjax.models.queries import check_dates, unwrapped
from ssjax.models.volatility.base import VolatilityModel

_NAMES = (*KINDS, "adjusted")
# The shares of a series hold several squares of its states. This many numbers are held at once.
_MOST_NUMBERS = 1 << 22


@over_series
def components_each(
    model: LinearModel, sample: Sample, own: Shares | None, shared: Shares | None
) -> tuple[Float[Array, "time components m"], Float[Array, ""]]:
    """The means, and the smoother's loss of digits."""
    (means, *_), loss = decompose_program.function(model, sample, own or shared)
    return means[:, : len(_NAMES)], loss


def _is_declared(model: Any) -> bool:
    """Whether each part says what it is, so that the shares do not depend on the values."""
    if parts := parts_of(model):
        return all(_is_declared(part) for _, part, *_ in parts)
    return isinstance(unwrapped(model), OneComponent)


def _at_once(
    model: LinearModel, values: np.ndarray, block: Block, periods: list[float] | None
) -> Iterator[tuple[Any, tuple]]:
    """Some rows and their results. Those whose roots cannot be sorted are left out."""
    if _is_declared(model):
        yield slice(None), components_each(model, values, block, None, shares_of(model, periods))
        return
    waiting: dict[int, Shares] = {}
    for at, row in enumerate(values):
        with contextlib.suppress(InputError):
            waiting[at] = shares_of(with_values(model, row), periods)
        size = len(waiting) and len(waiting) * next(iter(waiting.values())).states.size
        if waiting and (size > _MOST_NUMBERS or at == len(values) - 1):
            rows, own = list(waiting), jax.tree.map(lambda *x: np.stack(x), *waiting.values())
            yield rows, components_each(model, values[rows], block.take(rows), own, None)
            waiting = {}


def _components(
    model: Model, values: np.ndarray, block: Block, *, periods: list[float] | None
) -> tuple[Float[np.ndarray, "batch time components m"], dict[int, str]]:
    """The means, and why any series has none.

    One that needs the square-root smoother, or has GARCH errors, is taken on its own.
    """
    means = np.full((*block.y.shape[:2], len(_NAMES), model.n_series), np.nan)
    loss, refusals = np.full(len(values), np.inf), {}
    if isinstance(model, LinearModel):
        for some, found in _at_once(model, values, block, periods):
            means[some], loss[some] = found
    for at in np.flatnonzero(~(loss <= 1)).tolist():
        rows, means[at] = block.lengths[at], np.nan
        y, exog = block.y[at, :rows], block.exog[at, :rows] if block.exog.size else None
        try:
            with held_notices():
                alone = decompose(with_values(model, values[at]), y, exog, period=periods)
            means[at, :rows] = np.stack([getattr(alone, name) for name in _NAMES], axis=1)
        except InputError as error:
            refusals[at] = str(error)
    return means[:, : block.lengths.max()], refusals


def components(members: Members, period: Any) -> pd.DataFrame:
    model, panel = members.model, members.panel
    if not isinstance(unwrapped(model), VolatilityModel):
        linear_model(model, "decompose")
    work = partial(_components, periods=checked_periods(period))
    check_dates(model, padded_length(int(panel.lengths.max())))
    # Terms of zero would add roots, and with them a season that a series' own model may lack.
    groups, reasons = members.groups(exact=True), {}

    def found() -> Iterator[tuple[Group, np.ndarray]]:
        for done, (means, refusals) in chain.from_iterable(members.each(work, [g]) for g in groups):
            reasons.update({done.positions[at]: text for at, text in refusals.items()})
            yield done, means

    means = members.by_date(found(), len(_NAMES), model.n_series)
    is_unknown = np.isnan(means).any(axis=(1, 2)) & members.has_estimates.repeat(panel.lengths)
    if len(faulty := np.unique(np.arange(len(panel)).repeat(panel.lengths)[is_unknown])):
        usual = "The data do not pin them down, as when a season is never observed."
        warn(
            f"{len(faulty)} series have components that are NaN. The first is "
            f"{panel.quoted_id(faulty[0])}: {reasons.get(faulty[0], usual)}"
        )
    columns = panel.by_variable("observed", panel.stack.y)
    for at, name in enumerate(_NAMES):
        columns |= panel.by_variable(name, means[:, at])
    return panel.past_frame(columns)
