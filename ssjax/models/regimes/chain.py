"""The transition probabilities of a Markov chain, as parameters."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ssjax.core.constraints import Constraint, Interval
from ssjax.core.errors import InputError
from ssjax.core.parameters import Parameter, parameter, values_of
from ssjax.core.precision import AnyArray, as_leaf, epsilon, is_traced, namespace

_UNIT = Interval(0.0, 1.0)
# Probabilities may be given rounded.
_ROUNDING = 1e-6


@dataclasses.dataclass(frozen=True)
class Simplex(Constraint):
    """Probabilities that add up to at most one. Each coordinate takes a share of what is left."""

    def constrain(self, free: Float[Array, " k"], bijective: bool) -> Float[Array, " k"]:
        left, values = jnp.ones(()), []
        for share in _UNIT.constrain(free, bijective):
            values.append(left * share)
            left = left * (1 - share)
        return jnp.stack(values)

    def unconstrain(self, values: Float[Array, " k"], bijective: bool) -> Float[Array, " k"]:
        left = 1 - (jnp.cumsum(values) - values)
        shares = jnp.minimum(values / jnp.where(left > 0, left, 1.0), 1.0)
        return _UNIT.unconstrain(jnp.where(self.holds(values), shares, jnp.nan), bijective)

    def map_curvature(self, free: Float[Array, " k"]) -> Float[Array, " k"]:
        return _UNIT.map_curvature(free)

    def holds(self, value: Float[Array, " k"]) -> Bool[Array, ""]:
        return value.sum() <= 1 + 8 * epsilon()

    def violation(self, value: Float[np.ndarray, " k"]) -> str | None:
        if value.sum() <= 1 + 1e-12:
            return None
        return f"the probabilities add up to {value.sum():.6g}. Give ones that add up to 1 at most"


def _named_columns(regimes: int, independent: bool) -> Int[np.ndarray, "rows named"]:
    """The entries of each row that are parameters. The other one is what they leave."""
    if independent:
        return np.arange(regimes - 1)[None]
    if regimes == 2:
        return np.array([[0], [1]])
    # Leaving out the probability of staying, which is seldom zero, gives each bound a parameter.
    return np.array([np.delete(np.arange(regimes), row) for row in range(regimes)])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Chain:
    """One `Parameter` for each row of the transition matrix, or one for all if `independent`."""

    rows: tuple[Parameter, ...]
    regimes: int = dataclasses.field(metadata={"static": True})
    independent: bool = dataclasses.field(metadata={"static": True})

    @staticmethod
    def build(regimes: int, independent: bool, transition: Any) -> "Chain":
        if transition is None:
            stay = 0.0 if independent else 0.8
            transition = (stay * np.eye(regimes) + (1 - stay) / regimes)[0 if independent else ...]
        matrix = as_leaf(transition, "transition")
        shape = (regimes,) if independent else (regimes, regimes)
        if matrix.shape != shape:
            what = "each regime's weight" if independent else "a row for each regime"
            raise InputError(f"transition has shape {matrix.shape}. Give {what}: {shape}.")
        matrix = matrix.reshape(-1, regimes)
        if not is_traced(matrix):
            if matrix.min() < 0 or np.abs(matrix.sum(axis=1) - 1).max() > _ROUNDING:
                raise InputError(
                    f"transition is {matrix.tolist()}. Give probabilities that add up to 1 along "
                    "each row: entry [i, j] is that of moving from regime i to regime j."
                )
            matrix = matrix / np.maximum(matrix.sum(axis=1, keepdims=True), 1.0)
        rows = tuple(
            parameter(
                matrix[row, columns],
                [f"weight[{to}]" if independent else f"p[{row},{to}]" for to in columns],
                role="lag",
                lower=0.0,
                upper=1.0,
                constraint=Simplex() if regimes > 2 else None,
            )
            for row, columns in enumerate(_named_columns(regimes, independent))
        )
        return Chain(rows, regimes, independent)

    @property
    def size(self) -> int:
        """The number of its parameters."""
        return sum(len(row.entries) for row in self.rows)

    def matrix(self) -> Float[Array, "k k"]:
        return self.from_values(values_of(self))

    def from_values(self, values: Float[AnyArray, "*batch named"]) -> Float[Array, "*batch k k"]:
        """The transition matrix that has these parameter values."""
        xp = namespace(values)
        columns = _named_columns(self.regimes, self.independent)
        placed = columns[..., None] == np.arange(self.regimes)
        named = values.reshape(*values.shape[:-1], *placed.shape[:2], 1)
        rest = 1 - named.sum(axis=-2)
        rest = xp.where((rest < 0) & (rest > -_ROUNDING), 0.0, rest)
        rows = xp.where(placed.any(axis=1), (named * placed).sum(axis=-2), rest)
        return xp.broadcast_to(rows, (*values.shape[:-1], self.regimes, self.regimes))

    def to_values(
        self, matrix: Float[np.ndarray, "*batch k k"]
    ) -> Float[np.ndarray, "*batch named"]:
        """The inverse of `from_values`."""
        columns = _named_columns(self.regimes, self.independent)
        named = matrix[..., np.arange(len(columns))[:, None], columns]
        return named.reshape(*matrix.shape[:-2], columns.size)
