"""The map between a model's free parameters and one unconstrained vector."""

import itertools
from collections.abc import Callable, Collection
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.core.constraints import Constraint, Interval
from ssjax.core.parameters import ParameterTable, table_of, values_of


class Coordinates:
    """One coordinate for each free parameter, leaving out the positions in `skip`."""

    def __init__(
        self, table: ParameterTable, skip: Collection[int] = (), bijective: bool = False
    ) -> None:
        self.table, self.bijective = table, bijective
        self.positions = [int(position) for position in table.free if position not in skip]
        moving, first = set(self.positions), 0
        # Runs of coordinates, each with the constraint that maps it.
        self.runs: list[tuple[Constraint, int]] = []
        for entries, joint in table.groups:
            own = [entry for at, entry in enumerate(entries, first) if at in moving]
            first += len(entries)
            if joint and own and table.jointly_mapped[first - 1]:
                self.runs.append((joint, len(own)))
                continue
            for bounds, run in itertools.groupby(own, lambda entry: (entry.lower, entry.upper)):
                self.runs.append((Interval(*bounds), len(list(run))))
        for at in reversed(range(len(self.runs) - 1)):
            (constraint, count), later = self.runs[at : at + 2]
            if both := constraint.joined(*later):
                self.runs[at : at + 2] = [(both, count + later[1])]

    def _by_run(self, apply: Callable[[Constraint, Array], Array], vector: Array) -> Array:
        ends = np.cumsum([0, *(count for _, count in self.runs)])
        pieces = [
            apply(constraint, vector[start : start + count])
            for (constraint, count), start in zip(self.runs, ends, strict=False)
        ]
        return jnp.concatenate(pieces) if pieces else vector

    def constrain(self, free: Float[Array, " f"], values: Float[Array, " k"]) -> Array:
        """`values` with the free ones replaced by those at these coordinates."""
        moved = self._by_run(lambda each, part: each.constrain(part, self.bijective), free)
        return self.table.expand(values, self.positions, moved)

    def unconstrain(self, values: Float[Array, " k"]) -> Float[Array, " f"]:
        chosen = values[np.array(self.positions, dtype=int)]
        return self._by_run(lambda each, part: each.unconstrain(part, self.bijective), chosen)

    def log_jacobian(self, free: Float[Array, " f"]) -> Float[Array, ""]:
        """The log-determinant of the derivative of the free values."""
        return self._by_run(lambda each, part: each.log_jacobian(part)[None], free).sum()

    def map_curvature(self, free: Float[Array, " f"]) -> Float[Array, " f"]:
        """See `Constraint.map_curvature`."""
        return self._by_run(lambda each, part: each.map_curvature(part), free)


def values_at(model: Any, free: Float[Array, " f"]) -> Float[Array, " k"]:
    """The model's values, with the free ones at these coordinates."""
    return Coordinates(table_of(model)).constrain(free, jnp.asarray(values_of(model)))
