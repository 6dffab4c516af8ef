"""The products with a transition: as a plain matrix, or as a shift but for a few columns.

Vectors are rows. XLA tiles a product only if neither side is transposed, and makes no vector
instructions of a loop that reads a padded or joined array. So such arrays are first stored, by
`joined` or `copied`.
"""

import abc
import dataclasses
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ssjax.core.matrices.linalg import matmul
from ssjax.core.system import BlockDiagonal, Companion, System, Transition
from ssjax.core.windows import window_size
from ssjax.kernels.linear.one_series.parts import inner, outer
from ssjax.kernels.storing import stored

# Unlike `matmul` never a sum of outer products, which would be computed again for its transpose.
dots = partial(jnp.matmul, precision="highest")

# So many outer products join one pass over a covariance. More are a matrix product.
_MOST_WRITTEN_OUT = 6


def heads_of(transition: Transition) -> list[int]:
    """The columns in which it may differ from the matrix that shifts the states up by one."""
    if isinstance(transition, BlockDiagonal):
        edges = np.cumsum([0, *(block.size for block in transition.blocks)]).tolist()
        pairs = zip(edges, transition.blocks, strict=False)
        return [edge + head for edge, block in pairs for head in heads_of(block)]
    is_scalar = isinstance(transition, Companion) and transition.feedback.shape[1] == 1
    return list(range(transition.size))[: 1 if is_scalar else None]


def padded(array: Array, width: int, axes: int = 1) -> Array:
    """With zeros up to this width, on each of its last axes."""
    return jnp.pad(array, [(0, 0)] * (array.ndim - axes) + [(0, width - array.shape[-1])] * axes)


def both_ways(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return matrix + matrix.T


@stored
def joined(*parts: Float[Array, "k ..."]) -> Float[Array, "rows ..."]:
    """The parts, one under another and stored."""
    return jnp.concatenate(parts)


def _from_room(array: Array, by: int) -> Array:
    """The array moved along its memory by so many places, with zeros coming in."""
    # A single zero would be a constant, which costs every call of the program an allocation.
    zeros = jnp.zeros(abs(by) + 2)
    room = joined(array.ravel(), zeros) if by >= 0 else joined(zeros, array.ravel())
    return room[by if by >= 0 else 2 :][: array.size].reshape(array.shape)


def copied(array: Array) -> Array:
    """The array as it is, but stored, so that XLA cannot see through a transpose."""
    return _from_room(array, 0)


def shifted(rows: Float[Array, "k n"], by: int, axes: int = 1) -> Float[Array, "k n"]:
    """The last axes moved up by one, or down if `by` is -1."""
    width = rows.shape[1]
    # What has come round from the next row is taken out.
    is_own = np.arange(width) != (width - 1 if by > 0 else 0)
    return _from_room(rows, by * (1 + width * (axes - 1))) * is_own.astype(float)


def by_rows(left: Float[Array, "a b"], right: Float[Array, "b c"]) -> Float[Array, "a c"]:
    """A large product that stays in line, as one in a library would split the kernel."""
    return lax.map(lambda row: inner(row, right), left)


@dataclasses.dataclass(frozen=True)
class Matrices(abc.ABC):
    """`loading` has what each noise adds to the `size` states.

    `columns` are those of the transition, or of the part of it that is not a shift.
    """

    size: int
    columns: Float[Array, "h n"]
    loading: Float[Array, "q n"]
    direct: Float[Array, " q"]
    noise_cov: Float[Array, "q q"]
    state_cov: Float[Array, "n n"]

    @abc.abstractmethod
    def moved(self, rows: Float[Array, "k n"]) -> Float[Array, "k n"]:
        """The transition applied to each row."""

    @abc.abstractmethod
    def pulled(self, rows: Float[Array, "k n"], products: Float[Array, "k h"]) -> Array:
        """Its transpose applied to each row, given their products with the `columns`."""

    @abc.abstractmethod
    def predicted(self, cov: Float[Array, "n n"], linked: Array, weight: Array) -> Array:
        """The filter's next covariance; see `Filtered`."""

    @abc.abstractmethod
    def gathered(self, information: Array, back: Array, products: Array, border: tuple) -> Array:
        """`T' N T`, plus the product of the `border`'s two vectors taken both ways.

        `back` is `columns @ N @ T`, and `products` begins with `columns @ N @ columns.T`.
        """

    def times(self, rows: Float[Array, "k n"], cov: Float[Array, "size n"]) -> Float[Array, "k n"]:
        """The product with a covariance, which has idle columns but no idle rows."""
        return matmul(rows[:, : self.size], cov)


def _fields(
    system: System, columns: Array, width: int
) -> tuple[int, Array, Array, Array, Array, Array]:
    return (
        system.n_states,
        padded(columns, width),
        padded(copied(system.state_noise.T), width),
        system.obs_noise[0],
        system.noise_cov,
        padded(system.state_cov, width, 2),
    )


@dataclasses.dataclass(frozen=True)
class DenseMatrices(Matrices):
    """The transition as a plain matrix."""

    transition: Float[Array, "n n"]

    @staticmethod
    def of(system: System) -> "DenseMatrices":
        transition = system.transition.dense()
        columns = copied(transition.T)
        return DenseMatrices(*_fields(system, columns, len(columns)), transition)

    def moved(self, rows: Array) -> Array:
        return matmul(rows, self.columns)

    def pulled(self, rows: Array, products: Array) -> Array:
        return products

    def predicted(self, cov: Array, linked: Array, weight: Array) -> Array:
        moved = dots(self.transition, dots(cov, self.columns))
        return 0.5 * both_ways(moved) + self.state_cov - outer(weight * linked, linked)

    def gathered(self, information: Array, back: Array, products: Array, border: tuple) -> Array:
        return both_ways(0.5 * back + outer(*map(copied, border)))


@dataclasses.dataclass(frozen=True)
class ShiftMatrices(Matrices):
    """The transition as a shift but for the columns at its `heads`, whose unit vectors are `units`.

    The states are padded with idle ones to fill the processor's vectors.
    """

    heads: list[int]
    units: Float[Array, "h n"]

    @staticmethod
    def of(system: System) -> "ShiftMatrices":
        heads, size = heads_of(system.transition), system.n_states
        units = np.eye(width := window_size(size))[heads]
        columns = (system.transition @ jnp.asarray(units[:, :size].T)).T - np.eye(size, k=-1)[heads]
        return ShiftMatrices(*_fields(system, columns, width), heads, jnp.asarray(units))

    def _at_heads(self, array: Array, axis: int) -> Array:
        runs = np.split(self.heads, np.flatnonzero(np.diff(self.heads) > 1) + 1)
        parts = [lax.slice_in_dim(array, run[0], run[-1] + 1, axis=axis) for run in runs]
        return jnp.concatenate(parts, axis)

    def moved(self, rows: Array, share: float = 1.0) -> Array:
        """With only a `share` of what the heads add."""
        return shifted(rows, 1) + matmul(self._at_heads(rows, 1), share * self.columns)

    def pulled(self, rows: Array, products: Array) -> Array:
        return copied(shifted(rows, -1) + matmul(products, self.units))

    def predicted(self, cov: Array, linked: Array, weight: Array) -> Array:
        vectors = joined(self._half_moved(cov), linked[None], -weight * linked[None])
        moved = self._changed(cov, 1, (self.columns, vectors[:-2]))
        return moved + outer(vectors[-1, : self.size], vectors[-2]) + self.state_cov[: self.size]

    def gathered(self, information: Array, back: Array, products: Array, border: tuple) -> Array:
        heads = back - 0.5 * matmul(products[: len(back), : len(back)], self.units)
        vectors = joined(heads, *(each[None] for each in border))
        pairs = (self.units, vectors[:-2]), (vectors[-2:-1], vectors[-1:])
        return self._changed(information, -1, *pairs)

    def spread(self, cov: Array, gain: Array, half: Array, more: Float[Array, "q n"]) -> Array:
        """`T cov T'`, less the product of `gain` and `half`, plus that of `loading` and `more`."""
        vectors, count = joined(self._half_moved(cov), more, gain[None], -half[None]), len(more)
        pairs = (self.columns, vectors[: -2 - count]), (self.loading, vectors[-2 - count : -2])
        return self._changed(cov, 1, *pairs, (vectors[-2:-1], vectors[-1:]))

    def _half_moved(self, cov: Array) -> Float[Array, "h n"]:
        return self.moved(self._at_heads(cov, 0), 0.5)

    def _changed(self, cov: Array, by: int, *pairs: tuple[Array, Array]) -> Array:
        """A shifted covariance, plus the product of each pair of sets of rows.

        Each product is taken both ways, so the shift flushes out any error in the symmetry.
        """
        total, size = shifted(cov, by, 2), self.size
        for left, right in pairs:
            if len(left) > _MOST_WRITTEN_OUT:
                total += both_ways(dots(copied(left.T), right))[:size]
                continue
            for one, other in zip(left, right, strict=True):
                total = total + outer(one[:size], other) + outer(other[:size], one)
        return total
