"""Running a system forward from given states and noise."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ssjax.core.integration import in_levels
from ssjax.core.matrices.linalg import matmul, square_root
from ssjax.core.system import Dense, System, Transition
from ssjax.kernels.linear.kalman import fitted_constants, prepare, run_filter
from ssjax.kernels.sample import ROW_CLASSES, Sample, sweep
from ssjax.runtime.sharing import Padded, call_shared, is_sharing, normal_draws

# The expected information takes one filter pass for each independent shock, up to this many.
MOST_EXACT_PROBES = 2500
_RANDOM_PROBES = 128


def _noiseless(
    transition: Transition,
    first: Float[Array, " n"],
    offset: Float[Array, "time n"] | None,
    sample: Sample,
    keep: Callable[[Array, Array], Array],
) -> Array:
    def advance(state: Array, item: tuple) -> tuple[Array, Array]:
        moved = transition.at(item[0]) @ state
        return moved if item[1] is None else moved + item[1][:, None], keep(item[0], state)[:, 0]

    return sweep(advance, first[:, None], (jnp.arange(len(sample.y)), offset), sample)[1]


def _state_path_shared(matrix: Array, first: Array, offset: Array, sample: Sample) -> Array:
    return _noiseless(Dense(matrix), first, offset, sample, lambda _, state: state)


def state_path(
    system: System, first: Float[Array, " n"], offset: Float[Array, "time n"] | None, sample: Sample
) -> Float[Array, "time n"]:
    """The states with no noise, from `first`, with `offset` added at each step."""
    if not is_sharing():
        return _noiseless(system.transition, first, offset, sample, lambda _, state: state)
    offset = jnp.zeros((len(sample.y), len(first))) if offset is None else offset
    arrays = Padded(system.transition.dense(), "tnn"), Padded(first, "n"), Padded(offset, "tn")
    sizes = {"t": ROW_CLASSES, "n": (32,)}
    arguments = (*arrays, sample.replace(y=offset[:, :1]).padded())
    return call_shared(_state_path_shared, arguments, "tn", sizes, differentiated=True)  # type: ignore[arg-type]


def mean_path(system: System, sample: Sample) -> Float[Array, "time m"] | None:
    """The mean of `w` at each date, or None if it is zero."""
    direct, offset = system.obs_offset(sample.exog), system.state_offset(sample.exog)
    if not system.n_states or (offset is None and system.start.mean is None):
        return direct
    first = system.first_mean(sample.exog)
    if is_sharing():
        states = state_path(system, first, offset, sample)
        path = matmul(system.observation, states[..., None])[..., 0]
    else:
        path = _noiseless(
            system.transition, first, offset, sample, lambda date, x: system.at(date).observe(x)
        )
    return path if direct is None else path + direct


def propagate(
    system: System,
    exog: Float[Array, "time r"],
    first: Float[Array, "n paths"],
    shocks: Float[Array, "steps q paths"],
    origin: Int[Array, ""] | int = 0,
) -> tuple[Float[Array, "steps n paths"], Float[Array, "steps m paths"]]:
    """States and observations of a system in levels, from date `origin` on.

    `shocks` have unit variance: they are scaled by the square root of `noise_cov`.
    """
    state_offset, obs_offset = system.state_offset(exog), system.obs_offset(exog)
    varies = system.noise_cov.ndim == 3
    root = (jax.vmap(square_root) if varies else square_root)(system.noise_cov)

    def advance(state: Array, item: tuple) -> tuple[Array, tuple]:
        date, shock = item
        now, noise = system.at(date), matmul(root[date] if varies else root, shock)
        y = now.observe(state) + matmul(now.obs_noise, noise)
        moved = now.transition @ state + matmul(now.state_noise, noise)
        if obs_offset is not None:
            y = y + obs_offset[date][:, None]
        if state_offset is not None:
            moved = moved + state_offset[date][:, None]
        return moved, (state, y)

    return lax.scan(advance, first, (origin + jnp.arange(len(shocks)), shocks))[1]


def draw_paths(
    system: System,
    exog: Float[Array, "time r"],
    state: tuple[Float[Array, " n"], Float[Array, "n n"]],
    key: PRNGKeyArray,
    shape: tuple[int, int],
    origin: Int[Array, ""] | int = 0,
) -> Float[Array, "steps paths m"]:
    """Random paths, `shape = (steps, paths)`, from a state with this mean and covariance."""
    (steps, paths), (mean, cov) = shape, state
    noises = system.noise_cov.shape[-1]
    draws = normal_draws(key, (len(mean) + steps * noises, paths))
    first = mean[:, None] + matmul(square_root(cov), draws[: len(mean)])
    shocks = draws[len(mean) :].reshape(steps, noises, paths)
    return propagate(system, exog, first, shocks, origin)[1].mT


def expected_gram(system: System, sample: Sample, slopes: Callable[[Sample], Array]) -> Array:
    """The expectation of `S' S` over samples from the system, where `S = slopes(sample)`.

    `S` holds the errors' derivatives, which are affine in the shocks, so unit shocks give that.
    Past `MOST_EXACT_PROBES` shocks it is a mean over seeded random signs instead, whose
    relative error is about `(64 T)^(-1/2)`.
    """
    problem, system = prepare(system, sample), in_levels(system, sample.exog)
    constants = fitted_constants(problem, run_filter(problem, lambda step: step.errors)[1])
    mean = problem.first.columns @ jnp.concatenate([jnp.ones(1), constants.mean])
    root, size = square_root(system.first_cov()), system.n_states
    rows, noises = len(sample.y), system.noise_cov.shape[-1]

    def at(shocks: Array) -> Array:
        first = mean[:, None] + matmul(root, shocks[:size, None])
        y = propagate(system, sample.exog, first, shocks[size:].reshape(rows, noises, 1))[1]
        return slopes(sample.replace(y=jnp.where(sample.seen, y[..., 0], jnp.nan)))

    positions = jnp.arange(size + rows * noises)
    needed = size + (rows if sample.length is None else sample.length) * noises
    exact = needed <= MOST_EXACT_PROBES
    signs = np.zeros((1, len(positions)), np.int8)
    if len(positions) > MOST_EXACT_PROBES:
        signs = np.random.default_rng(0).choice(
            np.array([-1, 1], np.int8), (_RANDOM_PROBES, len(positions))
        )
    centre = at(jnp.zeros(len(positions)))

    def add(probe: Array, total: Array) -> Array:
        shocks = jnp.where(exact, positions == probe, jnp.asarray(signs)[probe]).astype(float)
        change = at(shocks) - centre
        return total + matmul(change.T, change) / jnp.where(exact, 1, _RANDOM_PROBES)

    probes = jnp.where(exact, needed, _RANDOM_PROBES)
    return lax.fori_loop(0, probes, add, matmul(centre.T, centre))
