"""Filtering and simulating a system whose first noises, the errors, have a conditional covariance.

The Kalman filter of the mean and the variance recursion advance together. The filter takes each
date's covariance from the recursion, and the recursion takes the error's first two moments given
the data so far (Harvey, Ruiz and Sentana 1992). Once the filter knows the state, and if there is no
other noise, that is the error itself.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.core.matrices.linalg import (
    LARGEST_UNROLLED,
    block_diagonal,
    delay,
    each_date,
    matmul,
    shift_up,
    whitener,
)
from ssjax.core.system import System, observer_system
from ssjax.kernels.linear.fast import degrees
from ssjax.kernels.linear.kalman import filter_step, kalman_likelihood, prepare
from ssjax.kernels.linear.padding import shared_in_levels
from ssjax.kernels.linear.recursion import Knowledge, observed
from ssjax.kernels.outputs import Innovations, gaussian_innovations
from ssjax.kernels.sample import Sample, sweep
from ssjax.kernels.volatility.recursions import Additive, Premium, Recursion
from ssjax.runtime.sharing import Padded, call_shared, is_sharing, require_compiling, size_class

# The weights of the "backcast" rule, which are those of the arch package.
_DECAY, BACKCAST_DATES = 0.94, 75


class Path(NamedTuple):
    """A filtered sample. `noise` is the covariance that the recursion gives each date's error.

    `pending` is what the sample adds to the levels after it. Where `valid` is false the covariance
    was not positive definite, and a stand-in has kept the arithmetic finite.
    """

    innovations: Innovations
    noise: Float[Array, "time m m"]
    valid: Bool[Array, " time"]
    pending: Float[Array, "lags *level"]


def with_errors(system: System, covs: Float[Array, "*time m m"]) -> System:
    """The system with these covariances for its first noises. Any others keep their own."""
    if (width := covs.shape[-1]) < system.noise_cov.shape[-1]:
        covs = block_diagonal(covs, system.noise_cov[..., width:, width:])
    return system.replace(noise_cov=covs)


def is_static(system: System) -> bool:
    """Whether the mean is a known function of the inputs, so that it needs no filter."""
    return system.n_states == 0 and not any(degrees(system))


def static_mean(system: System, sample: Sample) -> Float[Array, "time m"]:
    offsets = (system.obs_offset(sample.exog), system.regression_offset(sample.exog))
    return sum((each for each in offsets if each is not None), jnp.zeros(sample.y.shape))


def plain_residuals(system: System, sample: Sample) -> tuple[Float[Array, "time m"], Array]:
    """The errors under a constant, diagonal `noise_cov`, and how many each series has.

    Those that the start or a gap makes more variable are scaled down to the variance of the rest.
    """
    counts = sample.seen.sum(axis=0)
    if is_static(system):
        return jnp.where(sample.seen, sample.filled - static_mean(system, sample), 0.0), counts
    likelihood = kalman_likelihood(system, sample, conditional=True)
    assert likelihood.errors is not None
    lost = (counts.sum() - likelihood.count) / len(counts)
    return likelihood.errors * jnp.sqrt(
        jnp.diag(system.at(0).noise_cov)[: len(counts)]
    ), counts - lost


def typical_change(sample: Sample) -> Float[Array, " m"]:
    """Half the mean square of the changes between neighbouring values, or else 1."""
    paired = sample.seen[1:] & sample.seen[:-1]
    squares = jnp.where(paired, jnp.diff(sample.filled, axis=0), 0.0) ** 2
    size = 0.5 * squares.sum(axis=0) / jnp.maximum(paired.sum(axis=0), 1)
    return jnp.where(size > 0, size, 1.0)


def mean_square(residuals: Float[Array, "time m"], counts: Array) -> Float[Array, "m m"]:
    """The second moments about zero. They are semidefinite whatever the gaps."""
    scale = lax.rsqrt(jnp.maximum(counts, 1).astype(residuals.dtype))
    return (residuals[:, :, None] * residuals[:, None]).sum(axis=0) * (scale[:, None] * scale)


def backcast(residuals: Float[Array, "time m"], seen: Bool[Array, "time m"]) -> Array:
    """The second moments of the first residuals, with weights that fall geometrically."""
    rank = jnp.cumsum(seen, axis=0) - 1
    weights = jnp.where(seen & (rank < BACKCAST_DATES), _DECAY ** rank.astype(float), 0.0)
    return mean_square(residuals * jnp.sqrt(weights), weights.sum(axis=0))


def is_definite(cov: Float[Array, "m m"]) -> Bool[Array, ""]:
    pivots = whitener(lax.stop_gradient(cov))[1]
    return jnp.all((pivots > 0) & (pivots < jnp.inf))


def presample_impact(recursion: Recursion, cov: Float[Array, "m m"]) -> Array:
    """What the dates before the sample add to its first levels, if their errors are unknown."""
    level = recursion.level(cov)
    cov = recursion.cov(level)
    impact = recursion.impact(level, cov, jnp.zeros(len(cov)), cov)
    return impact if len(impact) == 1 else lax.cumsum(impact, reverse=True)


def complete_levels(
    recursion: Additive,
    constants: Float[Array, " time"],
    errors: Float[Array, " time"],
    pending: Float[Array, " lags"],
    sample: Sample,
    memory: int,
) -> Float[Array, " time"]:
    """The levels when every error is known, with `memory` lagged ones.

    Only a linear recursion in `memory` scalars is left inside the loop.
    """
    dates = np.arange(len(errors))
    for lag in range(len(pending)):
        news = recursion.news(delay(errors, lag + 1), lag)
        constants = constants + jnp.where(dates > lag, news, (dates == lag) * pending[lag])
    if not memory:
        return constants
    beta = [recursion.beta[lag] for lag in range(memory)]

    def advance(earlier: tuple, variance: Array) -> tuple:
        for weight, value in zip(beta, earlier, strict=True):
            variance = variance + weight * value
        return (variance, *earlier[:-1]), variance

    return sweep(advance, (jnp.zeros(()),) * memory, constants, sample)[1]


def _added(premium: Premium | None, noise: Float[Array, "*time m m"]) -> Array | float:
    """What the variance adds to the mean."""
    return 0.0 if premium is None else premium.of(noise[..., 0])


def _revealed(noise: Array, cov: Array, surprise: Array, seen: Array) -> tuple[Array, Array]:
    """The mean and covariance of an error, given the seen part of a surprise that includes it."""
    if len(noise) == 1:
        gain = jnp.where(seen, noise / cov, 0.0)
        return gain[0] * surprise, noise - gain * noise
    inverse = whitener(cov, seen)[0]
    gain = matmul(noise, inverse.T)
    return matmul(gain, matmul(inverse, surprise[:, None]))[:, 0], noise - matmul(gain, gain.T)


class _Observer(NamedTuple):
    """The mean's part of the loop.

    `step(carry, item, noise)` gives the next carry, the error's moments and the date's outputs,
    from which `finish` makes the innovations.
    """

    step: Callable
    carry: Any
    items: Any
    finish: Callable[[Any, Array], Innovations]


def _static_observer(
    system: System, sample: Sample, premium: Premium | None, complete: bool
) -> _Observer:
    mean, seen = static_mean(system, sample), sample.seen
    errors = jnp.where(seen, sample.filled - mean, 0.0)

    def step(_: None, item: tuple, noise: Array) -> tuple:
        error, is_seen = item
        error = jnp.where(is_seen, error - _added(premium, noise), 0.0)
        if complete or len(noise) == 1:
            return None, (error, jnp.where(is_seen.all(), 0.0, noise)), None
        return None, _revealed(noise, noise, error, is_seen), None

    def finish(_: None, noise: Array) -> Innovations:
        def whitened(cov: Array, is_seen: Array, error: Array) -> tuple[Array, Array]:
            inverse, pivots = whitener(cov, is_seen)
            return (inverse * error).sum(axis=-1), jnp.log(pivots)

        added, known = _added(premium, noise), jnp.ones_like(seen)
        white, log_var = each_date(whitened, noise, seen, errors - added)
        return gaussian_innovations(mean + added, noise, known, white, log_var, seen)

    return _Observer(step, None, (errors, seen), finish)


def _kalman_observer(system: System, sample: Sample, premium: Premium | None) -> _Observer:
    problem = prepare(system, sample)

    def step(carry: tuple, item: tuple, noise: Array) -> tuple:
        (state, known), row = carry, item[0]
        row = row._replace(y=row.y - jnp.where(row.seen, _added(premium, noise), 0.0))
        item = (row, *item[1:])
        state, update = filter_step(with_errors(problem.system.at(row.date), noise), state, row)
        known, outputs = observed(known, update, item, problem.pinning)
        mean, cov, finite = outputs[:3]
        return (state, known), _revealed(noise, cov, row.y - mean, row.seen & finite), outputs

    def finish(outputs: tuple, noise: Array) -> Innovations:
        mean = outputs[0] + problem.obs_offset + _added(premium, noise)
        return gaussian_innovations(mean, *outputs[1:])

    items = (problem.rows, problem.effect, problem.effect_size)
    return _Observer(step, (problem.first, Knowledge.before(problem.first)), items, finish)


def first_date(sample: Sample) -> Array:
    """The first row with an observation."""
    return jnp.argmax(sample.seen.any(axis=1))


def _opening(recursion: Recursion, constants: Array, before: Array, sample: Sample) -> tuple:
    """The first level, what is pending then, and whether their covariances are definite."""
    identity = np.eye(len(before))
    pending = presample_impact(recursion, jnp.where(is_definite(before), before, identity))
    opening = constants[first_date(sample)] + pending[0]
    starts = is_definite(before) & is_definite(recursion.cov(opening))
    return jnp.where(starts, opening, recursion.level(jnp.asarray(identity))), pending, starts


def _run(
    system: System,
    sample: Sample,
    recursion: Recursion,
    constants: Float[Array, "time *level"],
    before: Float[Array, "m m"],
    *,
    complete: bool = False,
) -> Path:
    opening, pending, starts = _opening(recursion, constants, before, sample)
    if is_static(system):
        observer = _static_observer(system, sample, recursion.premium, complete)
    else:
        observer = _kalman_observer(system, sample, recursion.premium)

    def advance(carry: tuple, item: tuple) -> tuple:
        (pending, state, begun), (constant, row, is_early) = carry, item
        level = constant + pending[0]
        valid = is_early | is_definite(recursion.cov(level))
        level = jnp.where(valid & ~is_early, level, opening)
        noise = recursion.cov(level)
        state, (shock, hidden), outputs = observer.step(state, row, noise)
        begun = begun | (hidden != noise).any()
        moved = shift_up(pending) + recursion.impact(level, noise, shock, hidden)
        return (jnp.where(begun, moved, pending), state, begun), (noise, ~valid, outputs)

    dates = jnp.arange(len(sample.y))
    items = (constants, observer.items, dates < first_date(sample))
    first = (pending, observer.carry, jnp.zeros((), bool))
    (pending, _, _), (noise, broken, outputs) = sweep(advance, first, items, sample)
    if sample.length is not None:
        noise = jnp.where((dates < sample.length)[:, None, None], noise, recursion.cov(opening))
    return Path(observer.finish(outputs, noise), noise, starts & ~broken, pending)


_PATH_AXES, _LAG_CLASSES = Path("t", "t", "t", "l"), (4, 16)  # type: ignore[arg-type]
_run_with_states = shared_in_levels(_PATH_AXES, differentiated=True, l=_LAG_CLASSES)(_run)


def _run_about(mean: Float[Array, "time m"], *arguments: Any) -> Path:
    identity = jnp.eye(mean.shape[1])
    return _run(
        observer_system(identity[None], identity[None], identity, obs_intercept=mean), *arguments
    )


def run_jointly(
    recursion: Recursion,
    constants: Float[Array, "time *level"],
    system_with: Callable[[Array], System],
    before: Float[Array, "m m"],
    sample: Sample,
    complete: bool = False,
) -> Path:
    """Filter a sample whose earlier errors have the covariance `before`.

    `system_with(cov)` is the mean with errors of that covariance. `complete` promises that no row
    is partly missing. The recursion waits for the first date that says something of an error, so
    rows that are empty or used up by differences change nothing.
    """
    if len(before) > LARGEST_UNROLLED:
        require_compiling()  # a shared kernel would keep every date's matrices, and their slopes
    if not is_static(system := system_with(jnp.eye(len(before)))):
        system = system_with(recursion.cov(_opening(recursion, constants, before, sample)[0]))
    if not is_sharing():
        return _run(system, sample, recursion, constants, before, complete=complete)
    more = recursion.padded(), Padded(constants, "t".ljust(constants.ndim)), before
    if not is_static(system):
        return _run_with_states(system, sample, *more)
    # A step is so cheap that most samples of daily returns can share one size.
    rows = size_class(len(constants), 8192 if len(before) == 1 else 2048)
    arguments = Padded(static_mean(system, sample), "tm"), sample.padded(), *more
    sizes = {"t": rows, "l": _LAG_CLASSES}
    return call_shared(_run_about, arguments, _PATH_AXES, sizes, differentiated=True)  # type: ignore[arg-type]


def expected_covariances(
    recursion: Recursion, constants: Float[Array, "steps *level"], pending: Array
) -> Float[Array, "steps m m"]:
    """The covariances of the coming errors, each unknown term replaced by its expectation."""

    def advance(pending: Array, constant: Array) -> tuple[Array, Array]:
        level = constant + pending[0]
        cov = recursion.cov(level)
        return shift_up(pending) + recursion.impact(level, cov, jnp.zeros(len(cov)), cov), cov

    return recursion.corrected(lax.scan(advance, pending, constants)[1])
