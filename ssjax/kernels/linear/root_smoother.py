"""The square-root smoother, which subtracts no covariance and inverts none.

Write the state's error as `root @ N(0, I)`, and the noise likewise. The orthogonal matrix of a step
of the square-root filter turns those unit normals into three independent groups:

    [noise; state] = rotation @ [innovation; next state; rest]

The sample fixes the first group, tells of the second what the later dates have found, and says
nothing of the third. So the backward pass only applies the rotations to a mean and a root. The
diffuse constants are further columns, as in `smoother`, and are estimated by orthogonal reduction.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.core.matrices.linalg import matmul
from ssjax.core.matrices.orthogonal import lower_inverse, upper_factor
from ssjax.core.system import System
from ssjax.kernels.linear.kalman import Problem, Row
from ssjax.kernels.linear.recursion import data_columns, reduced_columns
from ssjax.kernels.linear.smoother import (
    Constants,
    Passes,
    Posterior,
    Reader,
    Simulation,
    centred,
    no_simulation,
    run_passes,
)
from ssjax.kernels.linear.square_root import factored, has_variance, pre_array


class Rooted(NamedTuple):
    """The distribution `columns + root @ N(0, I)`."""

    columns: Float[Array, "k c"]
    root: Float[Array, "k a"]


class _Step(NamedTuple):
    state: Rooted
    errors: Float[Array, "m c"]
    rotation: Float[Array, "q+n m+n+q"]


class RootHindsight(NamedTuple):
    """One date, seen from the end of the sample, as `smoother.Hindsight` is."""

    date: Array
    system: System
    errors: Float[Array, " m"]
    state: Rooted
    noise: Rooted
    constants_root: Float[Array, "d d"]

    def of(self, read: Reader | None, loading: Float[Array, "k q"] | None = None) -> Posterior:
        """The distribution of `read(state) + loading @ noise`. Either term may be None."""
        terms = [] if read is None else [[read(part) for part in self.state]]
        terms += [] if loading is None else [[matmul(loading, part) for part in self.noise]]
        columns, root = (sum(each[1:], each[0]) for each in zip(*terms, strict=True))
        mean, effect, errors = jnp.split(columns, [1, 1 + len(self.constants_root)], axis=1)
        root = jnp.concatenate([root, matmul(effect, self.constants_root)], axis=1)
        return Posterior(mean[:, 0], matmul(root, root.T), (root**2).sum(axis=1), mean - errors)


def run_root_smoother(
    problem: Problem, keep: Callable[[RootHindsight], Any], simulation: Simulation | None = None
) -> Any:
    """What `keep` takes from each date. The values have no derivatives."""
    problem, simulation = jax.lax.stop_gradient((problem, simulation or no_simulation(problem)))
    system, noise_roots = problem.system, factored(problem.system.noise_cov).root
    size, width, noises = system.n_states, system.n_series, noise_roots.shape[-1]
    columns = jnp.concatenate([problem.first.columns, -simulation.first], axis=1)
    count = columns.shape[1]

    def dated(date: Array, drawn: Array) -> tuple[System, Array, Array]:
        """The system, the root of its noise, and the simulated noise in the paths' columns."""
        root = noise_roots[date] if noise_roots.ndim == 3 else noise_roots
        return system.at(date), root, jnp.pad(drawn, ((0, 0), (count - drawn.shape[1], 0)))

    def advance(state: Rooted, row: Row, drawn: Array) -> tuple[Rooted, _Step]:
        now, noise_root, drawn = dated(row.date, drawn)
        pre = pre_array(now, noise_root, state.root, row.seen)[0]
        units = np.eye(noises + size, pre.shape[1], width)
        post = upper_factor(jnp.concatenate([pre, units]).T, width + size).T
        factor, moved = post[:width, :width], post[width : width + size]

        data = data_columns(row.y, count) + matmul(now.obs_noise, drawn)
        surprise = jnp.where(row.seen[:, None], data - now.observe(state.columns), 0.0)
        errors = matmul(lower_inverse(factor), surprise)
        errors = jnp.where(has_variance(factor, pre)[:, None], errors, jnp.nan)
        following = now.transition @ state.columns - matmul(now.state_noise, drawn)
        following = following + matmul(moved[:, :width], errors)
        if row.state_offset is not None:
            following = following + data_columns(row.state_offset, count)
        later = Rooted(following, moved[:, width : width + size])
        return later, _Step(state, errors, post[width + size :])

    def retreat(
        later: Rooted, step: _Step, date: Array, drawn: Array, constants: Constants
    ) -> tuple:
        now, noise_root, drawn = dated(date, drawn)
        fixed, onward, rest = jnp.split(step.rotation, [width, width + size], axis=1)
        errors = centred(step.errors, constants)
        mean = matmul(fixed, errors) + matmul(onward, later.columns)
        root = jnp.concatenate([matmul(onward, later.root), rest], axis=1)
        state = Rooted(
            centred(step.state.columns, constants) + matmul(step.state.root, mean[noises:]),
            matmul(step.state.root, root[noises:]),
        )
        noise = Rooted(matmul(noise_root, mean[:noises]) - drawn, matmul(noise_root, root[:noises]))
        current = Rooted(mean[noises:], upper_factor(root[noises:].T, size)[:size].T)
        return current, RootHindsight(date, now, errors[:, 0], state, noise, constants.spread)

    def constants(errors: Float[Array, "time m c"]) -> Constants:
        if problem.pinning is None:
            return Constants(jnp.zeros((0, count)), jnp.zeros((0, 0)))
        pinned, position = problem.pinning.pinned, np.arange(count)
        reduced, is_own = (
            reduced_columns(errors, pinned),
            (position > 0) & (position <= len(pinned)),
        )
        root = lower_inverse(reduced[:, 1 : 1 + len(pinned)].T).T * pinned
        return Constants(-matmul(root, jnp.where(is_own, 0.0, reduced)), root)

    first = Rooted(columns, factored(problem.first.cov).root)
    last = Rooted(jnp.zeros_like(columns), jnp.eye(size))
    passes = Passes(first, last, advance, constants, retreat)
    return run_passes(problem, passes, keep, simulation.noise)[0]
