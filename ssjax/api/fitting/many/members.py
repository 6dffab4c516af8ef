"""The fitted series of a batch, in groups that share a program, and running a verb on them."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ssjax.api.fitting.saving import Batch
from ssjax.batch.spreading import RunOptions, Task, spread
from ssjax.core.status import Status
from ssjax.estimation.likelihood import stored_filter
from ssjax.estimation.order_search.stepwise import Order
from ssjax.kernels.filter import Filter
from ssjax.kernels.sample import Block
from ssjax.models.base import Model

_SERIES_TO_A_CHUNK = 1024
NO_FIT = (Status.INVALID_DATA, Status.NOT_FINITE)


class Group(NamedTuple):
    """Series that one model serves. `columns` says where its values are among the batch's."""

    model: Model
    positions: Int[np.ndarray, " batch"]
    columns: Int[np.ndarray, " k"]
    filter: Filter | None = None


def alike(keys: Int[np.ndarray, "batch columns"]) -> list[Int[np.ndarray, " members"]]:
    """The rows that have each distinct key."""
    order = np.lexsort(keys.T) if keys.shape[1] else np.arange(len(keys))
    changes = np.flatnonzero(np.diff(keys[order], axis=0).any(axis=1)) + 1
    return np.split(order, changes) if len(keys) else []


class Members:
    """What a batch is made of, and where work on it runs."""

    def __init__(self, batch: Batch, where: RunOptions) -> None:
        self.batch, self.where = batch, where
        self.model, self.panel, self.searches, self.settings, self.space = batch

    @cached_property
    def has_estimates(self) -> Bool[np.ndarray, " series"]:
        return ~np.isin(self.searches["status"], NO_FIT)

    @cached_property
    def present(self) -> Bool[np.ndarray, "series k"]:
        """Which columns are parameters of each series' model."""
        present = np.ones(self.searches["values"].shape, bool)
        if self.space is not None:
            terms = zip(self.searches["order"].T, self.space.scope.largest, strict=True)
            flags = np.hstack([order[:, None] > np.arange(most) for order, most in terms])
            present[:, : flags.shape[1]] = flags
        return present

    def reasons(self) -> np.ndarray:
        """Why each search stopped, or why the series could not be fitted."""
        texts = ["", *(status.explanation for status in Status if status != Status.RUNNING)]
        reasons = np.array(texts, object)[self.searches["status"]]
        reasons[self.searches["problem.position"]] = self.searches["problem.text"].tolist()
        reasons[list(self.panel.problems)] = list(self.panel.problems.values())
        return reasons

    def group(self, positions: np.ndarray) -> Group:
        """After an order search, the least model that holds those of series differenced alike."""
        if self.space is None:
            return Group(self.model, positions, np.arange(self.searches["values"].shape[1]))
        order = Order(*self.searches["order"][positions].max(axis=0).tolist())
        lost = tuple(self.searches["lost"][positions[0]].tolist())
        return Group(self.space.model(order, lost), positions, self.space.columns(order))

    def groups(self, *, exact: bool = False) -> list[Group]:
        """Models that between them serve every fitted series, with zeros for the terms that one
        lacks. If `exact`, each order has its own."""
        fitted = np.flatnonzero(self.has_estimates)
        names = () if self.space is None else ("lost", "order") if exact else ("lost",)
        keys = np.hstack([fitted[:, None][:, :0], *(self.searches[name][fitted] for name in names)])
        return [self.group(fitted[rows]) for rows in alike(keys)]

    def filtered_groups(self) -> Iterator[Group]:
        """The same, split by the filter that each series was fitted with."""
        routes, holes = self.searches["route"], self.searches["holes"]
        keys = np.column_stack([np.unique(routes, return_inverse=True)[1], holes])
        for group in self.groups():
            for rows in alike(keys[group.positions]):
                first = (positions := group.positions[rows])[0]
                filter = stored_filter(group.model, routes[first].decode(), int(holes[first]))
                yield group._replace(positions=positions, filter=filter)

    def each(
        self,
        work: Callable,
        groups: Iterable[Group],
        *own: Any,
        future: Float[np.ndarray, "series steps inputs"] | None = None,
        room: int = 0,
        lengths: Int[np.ndarray, " series"] | None = None,
    ) -> Iterator[tuple[Group, Any]]:
        """`work(model, values, block, *own)` on chunks, each given back as a group with its result.

        It is also given any `filter` of the group. The arrays of `own` have a row for each series.
        A block has `room` for more rows, the first with the `future` regressors, and is cut to any
        `lengths`.
        """
        panel, where, groups = self.panel, self.where.afterwards(), list(groups)
        owner = np.zeros(len(panel), int)

        def tasks() -> Iterator[Task]:
            for number, (model, positions, columns, filter) in enumerate(groups):
                owner[positions], sizes = number, panel.lengths[positions] + room
                bound = partial(work, model, **({} if filter is None else {"filter": filter}))
                for at, rows in where.chunks(positions, sizes, panel.n_columns, _SERIES_TO_A_CHUNK):
                    block = Block(*panel.block(at, rows), panel.lengths[at])
                    if lengths is not None:
                        block = block._replace(lengths=lengths[at])
                        block.y[np.arange(rows) >= lengths[at, None]] = np.nan
                    if future is not None and future.size:
                        ahead = block.lengths[:, None] + np.arange(future.shape[1])
                        block.exog[np.arange(len(at))[:, None], ahead] = future[at]
                    values = self.searches["values"][at][:, columns]
                    yield Task(
                        bound, at, (values, block, *jax.tree.map(lambda x, at=at: x[at], own))
                    )

        total = sum(len(group.positions) for group in groups)
        for at, result in spread(tasks(), total, where):
            yield groups[owner[at[0]]]._replace(positions=at), result

    def by_date(
        self, results: Iterable[tuple[Group, Float[np.ndarray, "batch time *each"]]], *shape: int
    ) -> Float[np.ndarray, "rows *each"]:
        """Padded results end to end, as the panel has its rows; NaN for a series with none."""
        stack = self.panel.stack
        whole = np.full((len(stack.y), *shape), np.nan)
        for group, padded in results:
            dates = np.arange(padded.shape[1])
            is_real = dates < stack.lengths[group.positions, None]
            whole[(stack.starts[group.positions, None] + dates)[is_real]] = padded[is_real]
        return whole
