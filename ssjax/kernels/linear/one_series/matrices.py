"""A transition as a shift but for a few columns, its `heads`, and the products that it speeds up.

Vectors are rows, padded with idle states to fill the processor's vectors. XLA tiles a product only
if neither side is transposed, and makes no vector instructions of a loop that reads a padded or
joined array. So such arrays are first copied to a place that it cannot know, their `origin`.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ssjax.core.matrices.linalg import matmul
from ssjax.core.precision import AnyArray
from ssjax.core.system import BlockDiagonal, Companion, System, Transition
from ssjax.core.windows import window_size, with_window
from ssjax.kernels.linear.one_series.parts import inner, outer

# Unlike `matmul` never a sum of outer products, which would be computed again for its transpose.
dots = partial(jnp.matmul, precision="highest")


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


def by_rows(left: Float[Array, "a b"], right: Float[Array, "b c"]) -> Float[Array, "a c"]:
    """A large product that stays in line, as one in a library would split the kernel."""
    return lax.map(lambda row: inner(row, right), left)


class Matrices(NamedTuple):
    """`columns` has what the transition adds to a shift at each head, and `loading` what each noise
    adds to the state. `units` are the heads' unit vectors. `origin` is zero."""

    heads: list[int]
    units: Float[AnyArray, "h n"]
    columns: Float[Array, "h n"]
    loading: Float[Array, "q n"]
    direct: Float[Array, " q"]
    noise_cov: Float[Array, "q q"]
    state_cov: Float[Array, "n n"]
    origin: Int[Array, ""]

    @staticmethod
    def of(system: System, length: Int[Array, ""]) -> "Matrices":
        heads, size = heads_of(system.transition), system.n_states
        width = size if size <= 2 else -(-size // 4) * 4 if size <= 8 else window_size(size)
        units = np.eye(width)[heads]
        columns = (system.transition @ jnp.asarray(units[:, :size].T)).T - np.eye(size, k=-1)[heads]
        return Matrices(
            heads,
            units,
            padded(columns, width),
            padded(system.state_noise.T, width),
            system.obs_noise[0],
            system.noise_cov,
            padded(system.state_cov, width, 2),
            jnp.minimum(length, 0),
        )

    def shifted(self, array: Array, by: int, axes: int = 1) -> Array:
        """The last axes moved up by one, down if `by` is -1, or only copied if it is 0."""
        moves = np.arange(array.ndim) >= array.ndim - axes
        room = jnp.zeros(np.add(array.shape, moves * np.r_[np.ones(array.ndim - 1, int), 4]))
        places = [self.origin + place for place in (moves * int(by < 0)).tolist()]
        room = lax.dynamic_update_slice(room, array, places, allow_negative_indices=False)
        first = moves * int(by > 0)
        return lax.slice(room, first.tolist(), (first + array.shape).tolist())

    def joined(self, *parts: Float[Array, "k n"]) -> Float[Array, "rows n"]:
        room, at = jnp.zeros((sum(map(len, parts)), parts[0].shape[1])), self.origin
        for part in parts:
            room, at = with_window(room, part, at), at + len(part)
        return room

    def _at_heads(self, array: Array, axis: int) -> Array:
        runs = np.split(self.heads, np.flatnonzero(np.diff(self.heads) > 1) + 1)
        parts = [lax.slice_in_dim(array, run[0], run[-1] + 1, axis=axis) for run in runs]
        return jnp.concatenate(parts, axis)

    def moved(self, rows: Float[Array, "k n"], share: float = 1.0) -> Float[Array, "k n"]:
        """The transition applied to each row, with only a `share` of what the heads add."""
        return self.shifted(rows, 1) + matmul(self._at_heads(rows, 1), share * self.columns)

    def changed(self, cov: Array, by: int, rows: tuple, vectors: tuple) -> Float[Array, "n n"]:
        """A shifted covariance, plus the products of two sets of rows and of two vectors.

        Each product is taken both ways, so the shift flushes out any error in the symmetry. The
        first set of rows should be the same at every date, so that it is transposed only once.
        """
        product = dots(rows[0].T * (1 + self.origin), rows[1])
        pair = outer(*(self.shifted(vector, 0) for vector in vectors))
        return self.shifted(cov, by, 2) + both_ways(product) + both_ways(pair)

    def spread(
        self, cov: Float[Array, "n n"], gain: Array, half: Array, more: Array | None = None
    ) -> Float[Array, "n n"]:
        """`T cov T'`, less the product of `gain` and `half`, plus that of `loading` and `more`."""
        rows = self.columns, self.moved(self._at_heads(cov, 0), 0.5)
        if more is not None:
            rows = jnp.concatenate([rows[0], self.loading]), self.joined(rows[1], more)
        return self.changed(cov, 1, rows, (gain, -half))
