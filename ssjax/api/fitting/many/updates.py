"""A batch with new observations and the same estimates."""

from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Array

from ssjax.api.fitting.many.members import Members
from ssjax.api.fitting.many.new_rows import tails
from ssjax.api.fitting.record import dates_scored, score
from ssjax.api.fitting.saving import Batch
from ssjax.batch.blocks import over_series
from ssjax.core.errors import InputError, held_notices, warn
from ssjax.core.status import Status
from ssjax.kernels.filter import FastFilter, Filter
from ssjax.kernels.sample import Block, Sample
from ssjax.models.base import Model


@over_series
def score_each(
    model: Model, sample: Sample, own: None, shared: None, *, filter: Filter, objective: str
) -> tuple[Array, Array]:
    return score.function(model, sample, filter=filter, objective=objective)


def _scores(model: Model, values: np.ndarray, block: Block, **static: Any) -> tuple:
    loglike, count = score_each(model, values, block, None, None, **static)
    return loglike, count, dates_scored(~np.isnan(block.y), count)


def updated(members: Members, y: Any, exog: Any) -> Batch:
    old, searches = members.panel, {name: x.copy() for name, x in members.searches.items()}
    with held_notices() as notices:
        new = tails(members.model, old, y, exog)
    if distinct := list(dict.fromkeys(notices)):
        warn(
            " ".join(distinct[:3])
            + f" ({len(distinct) - 3} more like these.)" * (len(distinct) > 3)
        )
    panel = old.followed_by(new)
    searches["new_rows"] = panel.lengths - old.lengths
    searches.setdefault("estimated_rows", old.lengths)

    # A fast filter was chosen for the holes that there were.
    missing = np.r_[0, np.isnan(panel.stack.y).any(axis=1).cumsum()]
    last, end = (panel.stack.starts + each for each in (old.lengths - 1, panel.lengths))
    has_grown = searches["new_rows"] > 0
    is_fast = searches["route"] == FastFilter.name.encode()
    is_general = is_fast & has_grown & (missing[end] > missing[np.maximum(last, 0)])
    searches["route"] = np.where(is_general, Filter.name.encode(), searches["route"])
    searches["holes"][is_general] = 0

    batch = members.batch._replace(panel=panel, searches=searches)
    now = Members(batch, members.where)
    groups = [
        g._replace(positions=g.positions[has_grown[g.positions]]) for g in now.filtered_groups()
    ]
    work = partial(_scores, objective=members.settings.objective)
    for (_, at, *_), found in now.each(work, groups):
        searches["loglike"][at], searches["count"][at], searches["nobs"][at] = found
    is_degenerate = searches["status"] == Status.DEGENERATE
    searches["loglike"][is_degenerate] = np.inf
    is_lost = now.has_estimates & ~is_degenerate & ~np.isfinite(searches["loglike"])
    if is_lost.any():
        first = panel.quoted_id(int(is_lost.argmax()))
        raise InputError(
            f"The model of series {first} gives its new observations no density: one "
            "of them has no variance, or the recursion overflows. Check their values, or fit again."
        )
    return batch
