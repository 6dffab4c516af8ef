"""One-step errors of many series, the checks on them, and the standard errors of the estimates."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from ssjax.api.fitting.many.members import Members
from ssjax.batch.blocks import over_series
from ssjax.core.arguments import whole_number
from ssjax.core.parameters import table_of
from ssjax.core.status import Status
from ssjax.estimation.information import Information
from ssjax.estimation.likelihood import innovations_program
from ssjax.kernels.filter import Filter
from ssjax.kernels.sample import Block, Sample
from ssjax.models.base import Model
from ssjax.models.queries import dynamic_count


@over_series
def one_step_each(
    model: Model, sample: Sample, own: None, shared: None, *, filter: Filter
) -> tuple[Float[Array, "time m"], Float[Array, "time m"]]:
    """The predictions and the standardised errors, each NaN where there is none."""
    each = innovations_program.function(model, sample, filter=filter)
    predictions = jnp.where(each.known & sample.seen, each.mean, jnp.nan)
    return predictions, jnp.where(each.used, each.errors, jnp.nan)


def _one_step(
    model: Model, values: np.ndarray, block: Block, *, filter: Filter, standardized: bool
) -> Float[np.ndarray, "batch time m"]:
    found = one_step_each(model, values, block, None, None, filter=filter)[standardized]
    return found[:, : block.lengths.max()]


def _by_date(members: Members, standardized: bool) -> Float[np.ndarray, "rows m"]:
    found = members.each(partial(_one_step, standardized=standardized), members.filtered_groups())
    return members.by_date(found, members.model.n_series)


def fitted(members: Members) -> pd.DataFrame:
    panel = members.panel
    return panel.past_frame(panel.by_variable("fitted", _by_date(members, False)))


def residuals(members: Members, standardized: bool) -> pd.DataFrame:
    panel = members.panel
    errors = _by_date(members, True) if standardized else panel.stack.y - _by_date(members, False)
    return panel.past_frame(panel.by_variable("residual", errors))


def _checks(
    model: Model,
    values: np.ndarray,
    block: Block,
    estimated: np.ndarray,
    periods: np.ndarray,
    *,
    filter: Filter,
    lags: int | None,
) -> tuple[np.ndarray, dict[int, str]]:
    from ssjax.stats._many_checks import check_many  # it brings in SciPy

    errors = _one_step(model, values, block, filter=filter, standardized=True)
    return check_many(errors, block.lengths, estimated, periods, lags)


def diagnostics(members: Members, lags: Any) -> pd.DataFrame:
    from ssjax.stats._many_checks import COLUMNS

    lags = None if lags is None else whole_number(lags, "lags", 1)
    panel, estimated = members.panel, np.zeros(len(members.panel), int)
    for group in members.groups(exact=True):
        estimated[group.positions] = dynamic_count(group.model)
    table = np.full((len(panel), len(COLUMNS)), np.nan)
    reasons = np.where(members.has_estimates, "", members.reasons())
    work, groups = partial(_checks, lags=lags), members.filtered_groups()
    for (_, at, *_), (rows, refusals) in members.each(work, groups, estimated, panel.periods()):
        table[at], reasons[at[list(refusals)]] = rows, list(refusals.values())
    frame = pd.DataFrame(table, panel.ids, list(COLUMNS))
    counts = [name for name in COLUMNS if name == "nobs" or name.endswith(("_df", "_lags"))]
    return frame.astype(dict.fromkeys(counts, "Int64")).assign(message=reasons)


def _stderr(
    model: Model,
    values: np.ndarray,
    block: Block,
    held: Bool[np.ndarray, "batch k"],
    *,
    filter: Filter,
    objective: str,
    kind: str,
) -> Float[np.ndarray, "batch k"]:
    table, errors = table_of(model), np.zeros(values.shape)
    if len(table.free):
        each = Information.of_block(model, values, block, filter, objective, kind)
        for own, information, flags in zip(errors, each, held[:, table.free], strict=True):
            own[table.free] = np.sqrt(np.diag(information.uncertainty(kind, flags).cov))
    return errors[:, table.source]


def standard_errors(members: Members) -> Float[np.ndarray, "series k"]:
    """A term that a series' own model lacks is held at zero, like one on a boundary."""
    searches, settings = members.searches, members.settings
    held = searches["on_boundary"] | ~members.present
    held |= (searches["status"] == Status.DEGENERATE)[:, None]
    errors = np.full(held.shape, np.nan)
    work = partial(_stderr, objective=settings.objective, kind=settings.covariance)
    rows = searches.get("estimated_rows")
    for group in members.filtered_groups():
        for done, found in members.each(work, [group], held[:, group.columns], lengths=rows):
            errors[np.ix_(done.positions, group.columns)] = found
    return errors
