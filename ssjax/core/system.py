"""The state-space system: the seam between models and kernels."""

import abc
import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.core.matrices.linalg import block_diagonal, matmul, pad_rows, sandwich, shift_up, solve
from ssjax.core.matrices.lyapunov import solve_lyapunov
from ssjax.core.node import Node


class Transition(Node):
    """A square matrix known by its action on columns."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of states."""

    @abc.abstractmethod
    def __matmul__(self, columns: Float[Array, "n c"]) -> Float[Array, "n c"]: ...

    @abc.abstractmethod
    def dense(self) -> Float[Array, "*time n n"]:
        """The matrix itself."""

    @property
    def varies(self) -> bool:
        """Whether it changes over time."""
        return False

    def at(self, date: Array | int) -> "Transition":
        """The transition from this date to the next."""
        return self


class Dense(Transition):
    """Any matrix, or one for each date."""

    matrix: Float[Array, "*time n n"]

    @property
    def size(self) -> int:
        return self.matrix.shape[-1]

    def __matmul__(self, columns: Float[Array, "n c"]) -> Float[Array, "n c"]:
        return matmul(self.matrix, columns)

    def dense(self) -> Float[Array, "*time n n"]:
        return self.matrix

    @property
    def varies(self) -> bool:
        return self.matrix.ndim == 3

    def at(self, date: Array | int) -> Transition:
        return Dense(self.matrix[date]) if self.varies else self


class Companion(Transition):
    """Autoregressive coefficients down the first block column, identities above the diagonal.

    `feedback` stacks the `m` by `m` coefficients of lags 1 to `p`. The rest of the column, down
    to `n_states` rows, is zero, so with `p = 0` this is a pure shift.
    """

    feedback: Float[Array, "pm m"]
    n_states: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.n_states

    def __matmul__(self, columns: Float[Array, "n c"]) -> Float[Array, "n c"]:
        rows, width = self.feedback.shape
        shifted = shift_up(columns, width)
        return shifted + matmul(self.column(), columns[:width]) if rows else shifted

    def column(self) -> Float[Array, "n m"]:
        """The whole first block column."""
        return pad_rows(self.feedback, self.n_states)

    def dense(self) -> Float[Array, "n n"]:
        return self @ jnp.eye(self.n_states)


class BlockDiagonal(Transition):
    """Independent groups of states."""

    blocks: tuple[Transition, ...]

    @property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    def __matmul__(self, columns: Float[Array, "n c"]) -> Float[Array, "n c"]:
        edges = np.cumsum([0, *(block.size for block in self.blocks)])
        parts = zip(self.blocks, edges[:-1], edges[1:], strict=True)
        return jnp.concatenate([block @ columns[start:stop] for block, start, stop in parts])

    def dense(self) -> Float[Array, "*time n n"]:
        return block_diagonal(*(block.dense() for block in self.blocks))

    @property
    def varies(self) -> bool:
        return any(block.varies for block in self.blocks)

    def at(self, date: Array | int) -> Transition:
        return BlockDiagonal(tuple(block.at(date) for block in self.blocks))


# The fields that may gain a leading time axis, with the number of axes they have without it.
TIMED_FIELDS = {
    "observation": 2,
    "state_noise": 2,
    "obs_noise": 2,
    "noise_cov": 2,
    "state_intercept": 1,
    "obs_intercept": 1,
    "state_input": 2,
    "obs_input": 2,
    "regression": 2,
    "offset": 1,
}


class Start(NamedTuple):
    """The first state is `mean + diffuse @ delta + N(0, cov)`, with a flat prior on `delta`.

    A `mean` or `cov` of None is that of the stationary distribution, with the system and its
    inputs held at their first values before the sample.
    """

    mean: Float[Array, " n"] | None = None
    cov: Float[Array, "n n"] | None = None
    diffuse: Float[Array, "n d"] | None = None


class System(Node):
    """A linear Gaussian state-space system, driven by one noise vector `e ~ N(0, noise_cov)`.

        x[t+1] = transition x[t] + state_intercept + state_input u[t] + state_noise e[t]
        w[t]   = observation x[t] + obs_intercept  + obs_input u[t]   + obs_noise e[t]
        difference(B) (y[t] - regression u[t] - offset[t]) = w[t]

    One noise vector covers correlated state and observation noise, and the innovations form.
    Any array may have a leading time axis, and a missing one is zero.

    `difference` has one polynomial for each series, and the values of `y` before the sample are
    diffuse. `observer_form` promises a `Companion` transition observed through its first block.
    A system with diffuse states may carry `differenced`: the same process as a stationary system
    with a `difference`, which opens the fast path to it.
    """

    transition: Transition
    observation: Float[Array, "*time m n"]
    state_noise: Float[Array, "*time n q"]
    obs_noise: Float[Array, "*time m q"]
    noise_cov: Float[Array, "*time q q"]
    state_intercept: Float[Array, "*time n"] | None = None
    obs_intercept: Float[Array, "*time m"] | None = None
    state_input: Float[Array, "*time n r"] | None = None
    obs_input: Float[Array, "*time m r"] | None = None
    regression: Float[Array, "*time m r"] | None = None
    offset: Float[Array, "time m"] | None = None
    start: Start = Start()
    differenced: "System | None" = None
    difference: tuple[tuple[float, ...], ...] | None = eqx.field(static=True, default=None)
    observer_form: bool = eqx.field(static=True, default=False)

    @property
    def n_states(self) -> int:
        return self.transition.size

    @property
    def n_series(self) -> int:
        return self.observation.shape[-2]

    @property
    def varies(self) -> bool:
        """Whether anything but the means changes over time."""
        matrices = (self.observation, self.state_noise, self.obs_noise, self.noise_cov)
        return self.transition.varies or any(matrix.ndim == 3 for matrix in matrices)

    def replace(self, **fields: Any) -> "System":
        return dataclasses.replace(self, **fields)

    def shifted(self, offset: Float[Array, "time m"]) -> "System":
        """The system of the series plus a known path. It is for filtering, not for composing."""
        differenced = self.differenced and self.differenced.shifted(offset)
        return self.replace(offset=offset, differenced=differenced)

    def at(self, date: Array | int) -> "System":
        """The matrices of one date."""
        timed = {
            name: value[date]
            for name, axes in TIMED_FIELDS.items()
            if (value := getattr(self, name)) is not None and value.ndim > axes
        }
        return self.replace(transition=self.transition.at(date), **timed)

    def observe(self, columns: Float[Array, "n c"]) -> Float[Array, "m c"]:
        """`observation @ columns`."""
        if self.observer_form:
            return pad_rows(columns[: self.n_series], self.n_series)
        return matmul(self.observation, columns)

    @property
    def state_cov(self) -> Float[Array, "*time n n"]:
        """The covariance of the noise that enters the states."""
        return sandwich(self.state_noise, self.noise_cov)

    @property
    def obs_cov(self) -> Float[Array, "*time m m"]:
        """The covariance of the noise that enters the observations."""
        return sandwich(self.obs_noise, self.noise_cov)

    @property
    def cross_cov(self) -> Float[Array, "*time n m"]:
        """The covariance between the two."""
        return matmul(matmul(self.state_noise, self.noise_cov), self.obs_noise.mT)

    def state_offset(self, exog: Float[Array, "time r"]) -> Float[Array, "time n"] | None:
        """What is added to the next state at each date, if anything."""
        return _offset(self.state_intercept, self.state_input, exog)

    def obs_offset(self, exog: Float[Array, "time r"]) -> Float[Array, "time m"] | None:
        """What is added to `w` at each date, if anything."""
        return _offset(self.obs_intercept, self.obs_input, exog)

    def regression_offset(self, exog: Float[Array, "time r"]) -> Float[Array, "time m"] | None:
        """What is taken from `y` before it is differenced, if anything."""
        return _offset(self.offset, self.regression, exog)

    def first_mean(self, exog: Float[Array, "time r"]) -> Float[Array, " n"]:
        """The mean of the first state."""
        if self.start.mean is not None:
            return self.start.mean
        offset = self.state_offset(exog)
        if offset is None:
            return jnp.zeros(self.n_states)
        return solve(jnp.eye(self.n_states) - self.transition.at(0).dense(), offset[:1].T)[0][:, 0]

    def first_cov(self) -> Float[Array, "n n"]:
        """The finite part of the covariance of the first state."""
        if self.start.cov is not None:
            return self.start.cov
        first = self.at(0)
        return solve_lyapunov(first.transition.dense(), first.state_cov)

    def stationary_form(self) -> "System | None":
        """The system that the fast path runs on, or None if there is none."""
        if not self.varies and self.start.cov is None and self.start.diffuse is None:
            return self
        return self.differenced


def _offset(intercept: Array | None, gain: Array | None, exog: Array) -> Array | None:
    total = None
    if gain is not None and gain.shape[-1]:
        total = matmul(gain, exog[..., None])[..., 0]
    if intercept is not None:
        level = jnp.broadcast_to(intercept, (len(exog), intercept.shape[-1]))
        total = level if total is None else total + level
    return total


def observer_system(
    ar: Float[Array, "p m m"],
    ma: Float[Array, "q m noises"],
    noise_cov: Float[Array, "noises noises"],
    inputs: Float[Array, "g m r"] | None = None,
    **fields: Any,
) -> System:
    """The observer form of `ar(B) w = inputs(B) u + ma(B) e`.

    The polynomials have lag 0 first, and `ar[0]` is the identity. With `ma[0]` the identity too,
    this is the innovations form. `fields` are further fields of the `System`.
    """
    width = ar.shape[1]
    size = width * (max(len(ar), len(ma), 0 if inputs is None else len(inputs)) - 1)
    transition = Companion(-ar[1:].reshape(-1, width), size)

    def loading(polynomial: Array) -> Array:
        later = polynomial[1:].reshape((len(polynomial) - 1) * width, polynomial.shape[-1])
        if len(ar) == 1:
            return pad_rows(later, size)
        return pad_rows(later, size) + matmul(transition.column(), polynomial[0])

    if inputs is not None:
        fields |= {"state_input": loading(inputs), "obs_input": inputs[0]}
    observation = jnp.asarray(np.eye(width, size))
    return System(
        transition, observation, loading(ma), ma[0], noise_cov, observer_form=True, **fields
    )
