"""The decompositions of many series."""

import contextlib
from functools import partial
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
from ssjax.api.fitting.many.members import Members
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


def _at_once(model: LinearModel, values: np.ndarray, block: Block, periods: Any) -> tuple:
    if _is_declared(model):
        return components_each(model, values, block, None, shares_of(model, periods))
    each = [shares_of(with_values(model, row), periods) for row in values]
    return components_each(model, values, block, jax.tree.map(lambda *x: np.stack(x), *each), None)


def _components(
    model: Model, values: np.ndarray, block: Block, *, periods: list[float] | None
) -> Float[np.ndarray, "batch time components m"]:
    """A series that needs the square-root smoother, or has GARCH errors, is taken on its own."""
    means = np.full((*block.y.shape[:2], len(_NAMES), model.n_series), np.nan)
    loss = np.full(len(values), np.inf)
    if isinstance(model, LinearModel):
        means, loss = _at_once(model, values, block, periods)
    for at in np.flatnonzero(~(loss <= 1)).tolist():
        rows, means[at] = block.lengths[at], np.nan
        y, exog = block.y[at, :rows], block.exog[at, :rows] if block.exog.size else None
        with contextlib.suppress(InputError), held_notices():
            alone = decompose(with_values(model, values[at]), y, exog, period=periods)
            means[at, :rows] = np.stack([getattr(alone, name) for name in _NAMES], axis=1)
    return means[:, : block.lengths.max()]


def components(members: Members, period: Any) -> pd.DataFrame:
    model, panel = members.model, members.panel
    if not isinstance(unwrapped(model), VolatilityModel):
        linear_model(model, "decompose")
    work = partial(_components, periods=checked_periods(period))
    check_dates(model, padded_length(int(panel.lengths.max())))
    # Terms of zero would add roots, and with them a season that a series' own model may lack.
    groups = members.groups(exact=True)
    found = (each for group in groups for each in members.each(work, [group]))
    means = members.by_date(found, len(_NAMES), model.n_series)
    is_unknown = np.isnan(means).any(axis=(1, 2)) & members.has_estimates.repeat(panel.lengths)
    if faulty := len(np.unique(np.arange(len(panel)).repeat(panel.lengths)[is_unknown])):
        warn(
            f"{faulty} series have components that are NaN: their data do not pin them down, as "
            "when a season is never observed, or their models give an observation no variance."
        )
    columns = panel.by_variable("observed", panel.stack.y)
    for at, name in enumerate(_NAMES):
        columns |= panel.by_variable(name, means[:, at])
    return panel.past_frame(columns)
