"""The signal's mode given the data, and the approximations that are built on it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssjax.core.matrices.linalg import matmul, square_root
from ssjax.core.precision import epsilon, usual_promotion
from ssjax.core.system import System
from ssjax.kernels.linear.kalman import Problem, is_known, prepare
from ssjax.kernels.linear.propagation import propagate
from ssjax.kernels.sample import Sample
from ssjax.models.non_gaussian.families import Family
from ssjax.models.non_gaussian.sites import Sites, log_integral, peak

_MOST_STEPS, _MOST_HALVINGS = 200, 40


class Posterior(NamedTuple):
    """A signal with its data. A value of no exposure, or of no trials, counts as missing."""

    problem: Problem
    family: Family

    @staticmethod
    def of(system: System, sample: Sample, family: Family) -> "Posterior":
        is_empty = (family.size == 0) & (sample.filled == 0)
        sample = sample.replace(y=jnp.where(is_empty, jnp.nan, sample.y))
        size = jnp.where(sample.seen, family.size, 1.0)
        return Posterior(prepare(system, sample), type(family)(size, family.shape))

    def where_seen(self, function: Callable, signal: Array) -> Any:
        """A function of the data and the signal, which is zero in the gaps."""
        sample = self.problem.sample
        results = function(sample.filled, jnp.where(sample.seen, signal, 0.0))
        return jax.tree.map(lambda each: jnp.where(sample.seen, each, 0.0), results)

    def sites(self, signal: Array, positive: bool = False) -> Sites:
        """Each log-density's expansion to second order, or one that is never convex."""
        slope, curvature = self.where_seen(self.family.slopes, signal)
        if positive:
            curvature = self.where_seen(self.family.positive_curvature, signal)
        return Sites(signal, slope, curvature)

    def is_known(self) -> Bool[Array, "time m"]:
        """Where the data leave the signal a finite variance."""
        return is_known(self.problem)

    def kernel(self, signal: Array) -> Float[Array, "time m"]:
        return self.where_seen(self.family.kernel, signal)

    def terms(self, mode: Array, positive: bool = False) -> Float[Array, " time"]:
        """Laplace's approximation to the log-likelihood, by date."""
        constant = self.where_seen(lambda y, _: self.family.constant(y), mode)
        heights = (self.kernel(mode) + constant).sum(axis=1)
        return heights + log_integral(self.problem, self.sites(mode, positive))


class _Climb(NamedTuple):
    """`pull` is minus the slope of the signal's own log-density, which is linear in the signal.

    `caution` moves the curvature from Newton's towards one that is sure to climb.
    """

    signal: Float[Array, "time m"]
    pull: Float[Array, "time m"]
    caution: Float[Array, ""]
    steps: Array
    is_done: Bool[Array, ""]


def _find_mode(posterior: Posterior) -> Float[Array, "time m"]:
    """Newton's method, with halved steps. It is NaN if there is no mode, or none is found."""
    (problem, family), seen = posterior, posterior.problem.sample.seen

    def climb(now: _Climb) -> _Climb:
        sites, is_first = posterior.sites(now.signal), now.steps == 0
        if not family.is_concave:
            safe = posterior.where_seen(family.safe_curvature, now.signal)
            sites = sites._replace(
                curvature=sites.curvature + now.caution * (safe - sites.curvature)
            )
        signal, pull, is_peak = peak(problem, sites)
        step, change = signal - now.signal, pull - now.pull
        linear, square = (seen * now.pull * step).sum(), (seen * change * step).sum()
        height = posterior.kernel(now.signal)
        rounding = 64 * epsilon() * (jnp.abs(height) + jnp.abs(sites.slope * signal) + seen).sum()

        def falls(share: Array) -> Array:
            gain = (posterior.kernel(now.signal + share * step) - height).sum()
            climbs = gain - share * linear - 0.5 * share**2 * square >= -rounding
            return ~climbs & ~is_first & (share > 0.5**_MOST_HALVINGS)

        share = lax.while_loop(falls, lambda share: share / 2, jnp.ones(()))
        share = jnp.where(is_peak, share, 0.0)
        # Newton's next step would be the square of this one.
        small = epsilon() ** 0.4 * family.unit() + 64 * epsilon() * jnp.abs(signal)
        is_done = (~seen | (jnp.abs(step) <= small)).all() & (share == 1) & (now.caution == 0)
        bolder = jnp.where(now.caution > 0.1, now.caution / 2, 0.0)
        caution = jnp.where(share >= 0.5, bolder, jnp.minimum(2 * now.caution + 0.125, 1.0))
        caution = caution * (not family.is_concave)
        moved = jnp.where(is_peak, now.signal + share * step, now.signal)
        pull = jnp.where(is_peak, now.pull + share * change, now.pull)
        is_lost = ~jnp.isfinite(moved.sum()) | (~is_peak & (family.is_concave | (now.caution == 1)))
        return _Climb(moved, pull, caution, jnp.where(is_lost, _MOST_STEPS, now.steps + 1), is_done)

    first = posterior.where_seen(lambda y, _: family.first_signal(y), problem.obs_offset)
    caution, zero = jnp.ones(()) * (not family.is_concave), jnp.zeros((), int)
    start = _Climb(first, jnp.zeros_like(first), caution, zero, zero > 0)
    end = lax.while_loop(lambda now: ~now.is_done & (now.steps < _MOST_STEPS), climb, start)
    return jnp.where(end.is_done, end.signal, jnp.nan)


@jax.custom_jvp
def _following(mode: Array, posterior: Posterior) -> Array:
    """The mode, with its derivatives by the posterior."""
    return mode


@usual_promotion()
def _mode_slopes(primals: tuple, tangents: tuple) -> tuple:
    """At the mode, where Newton's step ends does not depend on where it begins.

    So the mode moves as the end of one step does. Since the rule calls `_following`, its own
    derivatives are right too.
    """
    structure: Any
    mode, (leaves, structure) = _following(*primals), jax.tree.flatten(primals[1])
    slopes = structure.flatten_up_to(tangents[1])
    moving = {at: each for at, each in enumerate(slopes) if not isinstance(each, SymbolicZero)}

    def step(moved: dict[int, Array]) -> Array:
        posterior = structure.unflatten(moved.get(at, each) for at, each in enumerate(leaves))
        return peak(posterior.problem, posterior.sites(mode))[0]

    return mode, jax.jvp(step, ({at: leaves[at] for at in moving},), (moving,))[1]


_following.defjvp(_mode_slopes, symbolic_zeros=True)


def mode_of(posterior: Posterior) -> Float[Array, "time m"]:
    """The likeliest path of the signal given the data, with derivatives of any order."""
    return _following(_find_mode(lax.stop_gradient(posterior)), posterior)


def weighted_draws(
    posterior: Posterior, mode: Array, key: PRNGKeyArray, pairs: int
) -> tuple[Float[Array, "2 pairs time m"], Float[Array, "2 pairs"]]:
    """Paths on either side of the mode, from the normal approximation, and their log-weights.

    The likelihood is that of `terms(mode, positive=True)` times the mean weight (Durbin and
    Koopman 1997). Each path is one from the signal's own law, corrected by the smoother.
    """
    problem, sites = posterior.problem, posterior.sites(mode, positive=True)
    means = dict.fromkeys(("state_intercept", "obs_intercept", "state_input", "obs_input"))
    system, (rows, width) = problem.system.replace(**means), mode.shape
    centred = problem._replace(
        first=problem.first._replace(columns=problem.first.columns.at[:, 0].set(0.0)),
        rows=problem.rows._replace(state_offset=None),
        obs_offset=jnp.zeros_like(mode),
    )
    # With the dates last to grow, padding leaves the draws of the data's own dates as they are.
    size, noises = system.n_states, system.noise_cov.shape[-1]
    normal = jax.random.normal(key, (size + rows * (noises + width), pairs))
    shocks = normal[size:].reshape(rows, noises + width, pairs)
    first = matmul(square_root(system.first_cov()), normal[:size])
    free = propagate(system, problem.sample.exog, first, shocks[:, :noises])[1]
    is_curved = sites.curvature > 0
    root = is_curved * jnp.sqrt(jnp.where(is_curved, sites.curvature, 1.0))

    def corrected(path: Array, noise: Array) -> Array:
        slope = root * noise - jnp.where(is_curved, sites.curvature * path, 0.0)
        return path + peak(centred, Sites(centred.obs_offset, slope, sites.curvature))[0]

    def log_weight(move: Array) -> Array:
        move = jnp.where(problem.sample.seen, move, 0.0)
        quadratic = (sites.slope - 0.5 * sites.curvature * move) * move
        return (posterior.kernel(mode + move) - posterior.kernel(mode) - quadratic).sum()

    moves = jax.vmap(corrected, in_axes=2)(free, shocks[:, noises:])
    moves = jnp.stack([moves, -moves])
    return mode + moves, jax.vmap(jax.vmap(log_weight))(moves)
