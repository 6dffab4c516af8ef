"""The fixed-interval smoother: any system, any start, any pattern of gaps.

The backward pass carries the score of the later data for the next state, and its variance: `r`
and `N` of de Jong (1989). No state covariance is inverted, so singular ones need no care. As in
the filter, each diffuse constant is a further column, and is estimated by least squares.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.core.matrices.linalg import matmul, sandwich, solve_definite, square_root, symmetric
from ssjax.core.precision import epsilon
from ssjax.core.system import Dense, System, Transition
from ssjax.kernels.linear.accuracy import as_loss, cancellation, inflation
from ssjax.kernels.linear.diffuse import Pinning
from ssjax.kernels.linear.kalman import (
    Problem,
    Row,
    State,
    Step,
    diffuse_effect,
    filter_step,
    working_variance,
)
from ssjax.kernels.sample import Sample, sweep

# Past this many numbers, only every sqrt(T)-th filtered state is kept and the rest recomputed.
_MOST_STORED = 4_000_000
# Up to this many states, a first variance beyond this multiple of the noise is carried as columns.
_MOST_SPLIT, _WIDEST_START = 64, 100.0
_MOST_DENSE = 20

Reader = Callable[[Float[Array, "n c"]], Float[Array, "k c"]]


class Score(NamedTuple):
    """The log-likelihood's derivative for a shift in something, by column, and its variance."""

    columns: Float[Array, "k c"]
    cov: Float[Array, "k k"]


class Posterior(NamedTuple):
    """A quantity given the whole sample. Each column of `draws` is one of its random values."""

    mean: Float[Array, " k"]
    cov: Float[Array, "k k"]
    var: Float[Array, " k"]
    draws: Float[Array, "k paths"]


class Hindsight(NamedTuple):
    """One date, seen from the end of the sample. A caller asks it for what it needs.

    The columns are the data's, one for each unknown constant, and one for each simulated path.
    `later` is the score for the next state, and `current` the score for this one.
    """

    date: Array
    system: System
    step: Step
    later: Score
    current: Score
    constants_cov: Float[Array, "d d"]
    noise: Float[Array, "q paths"]

    @property
    def errors(self) -> Float[Array, " m"]:
        """The filter's whitened errors, which are finite unless it failed."""
        return self.step.errors[:, 0]

    def of(self, read: Reader | None, loading: Float[Array, "k q"] | None = None) -> Posterior:
        """The distribution of `read(state) + loading @ noise`. Either term may be None."""
        now, step = self.system, self.step
        terms = []
        if read is not None:
            spread = read(step.state.cov).T
            moved = (now.transition @ spread).T
            terms.append((read(step.state.columns), read(spread), read(step.update), moved))
        if loading is not None:
            linked, simulated = matmul(loading, now.noise_cov), matmul(loading, self.noise)
            terms.append(
                (
                    jnp.pad(-simulated, ((0, 0), (1 + len(self.constants_cov), 0))),
                    matmul(linked, loading.T),
                    matmul(linked, matmul(step.whitener, now.obs_noise).T),
                    matmul(linked, now.state_noise.T),
                )
            )
        # The prediction, and its error's covariance with itself, the innovation and the next state.
        columns, cov, update, onward = (sum(each[1:], each[0]) for each in zip(*terms, strict=True))
        onward = onward - matmul(update, step.gain.T)
        columns = columns + matmul(update, step.errors) + matmul(onward, self.later.columns)
        mean, effect, errors = self._split(columns)

        products = [
            (-update, update),
            (-matmul(onward, self.later.cov), onward),
            (matmul(effect, self.constants_cov), effect),
        ]
        var = jnp.diag(cov) + sum((left * right).sum(axis=1) for left, right in products)
        cov = symmetric(cov + sum(matmul(left, right.T) for left, right in products))
        # A variance that is zero can round to just below it.
        var = jnp.maximum(var, 0.0)
        cov = jnp.where(np.eye(len(cov), dtype=bool), var, cov)
        return Posterior(mean, cov, var, mean[:, None] - errors)

    def score(self, direct: Float[Array, "m k"], onward: Float[Array, "n k"]) -> Score:
        """The score for shocks that add `direct` to this date's y, `onward` to the next state."""
        whitened = matmul(self.step.whitener, direct)
        surprise = (onward - matmul(self.step.gain, whitened)).T
        return Score(
            matmul(whitened.T, self.step.errors) + matmul(surprise, self.later.columns),
            matmul(whitened.T, whitened) + sandwich(surprise, self.later.cov),
        )

    def shock(self, score: Score) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
        """The least-squares size of each shock, taken alone, and its standard error.

        Both are NaN for a shock that the data cannot show, or that the diffuse start absorbs.
        """
        value, effect, _ = self._split(score.columns)
        whole = jnp.diag(score.cov)
        information = whole - (matmul(effect, self.constants_cov) * effect).sum(axis=1)
        shown = information > epsilon() ** 0.6 * jnp.abs(whole)
        information = jnp.where(shown, information, 1.0)
        size, stderr = value / information, lax.rsqrt(information)
        return jnp.where(shown, size, jnp.nan), jnp.where(shown, stderr, jnp.nan)

    def _split(self, columns: Array) -> tuple[Array, Array, Array]:
        edge = 1 + len(self.constants_cov)
        return columns[:, 0], columns[:, 1:edge], columns[:, edge:]


class Simulation(NamedTuple):
    """Draws of the first state's error and of the noise, for the simulation smoother.

    Their columns carry the filter's error on each simulated path and never the path itself, so
    they stay small however the system grows (compare Durbin and Koopman 2002).
    """

    first: Float[Array, "n paths"]
    noise: Float[Array, "time q paths"]


class Constants(NamedTuple):
    """The constants that each column implies (none for their own), and their uncertainty.

    `spread` is their covariance, or in the square-root form a root of it.
    """

    mean: Float[Array, "d c"]
    spread: Float[Array, "d d"]


class Passes(NamedTuple):
    """One form of the smoother, as the steps of its two passes.

    `advance(state, row, noise)` gives the next state and a step with whitened `errors`, from all
    of which come the `constants`. `retreat(later, step, date, noise, constants)` gives what the
    data from this date on say, and what is asked for that date's estimates. `last` starts it.
    """

    first: Any
    last: Any
    advance: Callable[[Any, Row, Array], tuple[Any, Any]]
    constants: Callable[[Array], Constants]
    retreat: Callable[..., tuple[Any, Any]]


def plainest(system: System) -> System:
    """With few states, a plain matrix product beats any use of the transition's structure."""
    if system.n_states > _MOST_DENSE:
        return system
    return system.replace(transition=Dense(system.transition.dense()), observer_form=False)


def no_simulation(problem: Problem) -> Simulation:
    noises = problem.system.noise_cov.shape[-1]
    return Simulation(problem.first.columns[:, :0], jnp.zeros((len(problem.sample.y), noises, 0)))


def run_smoother(
    problem: Problem, keep: Callable[[Hindsight], Any], simulation: Simulation | None = None
) -> tuple[Any, Float[Array, ""]]:
    """What `keep` takes from each date, and the loss of digits; see `accuracy`."""
    system, simulation = plainest(problem.system), simulation or no_simulation(problem)
    wide, cov = _split_start(problem)
    columns = jnp.concatenate([problem.first.columns, wide, -simulation.first], axis=1)

    def retreat(later: Score, step: Step, date: Array, noise: Array, constants: Constants) -> tuple:
        state = step.state._replace(columns=centred(step.state.columns, constants))
        now, step = (
            system.at(date),
            step._replace(state=state, errors=centred(step.errors, constants)),
        )
        current = _earlier(now, step, later)
        return current, Hindsight(date, now, step, later, current, constants.spread, noise)

    def keep_more(look: Hindsight) -> tuple:
        return keep(look), (jnp.diag(look.step.state.cov), look.step.log_var)

    passes = Passes(
        State(columns, cov),
        Score(jnp.zeros_like(columns), jnp.zeros_like(cov)),
        partial(_advance, system),
        partial(_constants, problem, wide),
        retreat,
    )
    (kept, sizes), errors, constants = run_passes(problem, passes, keep_more, simulation.noise)
    design = errors.reshape(-1, errors.shape[-1])[:, 1 : 1 + len(constants.spread)]
    # `P - P N P` squares the filter's magnification of rounding error.
    magnified = jnp.maximum(cancellation(problem, *sizes) ** 2, inflation(design, constants.spread))
    return kept, as_loss(lax.stop_gradient(magnified))


def run_passes(
    problem: Problem,
    passes: Passes,
    keep: Callable[[Any], Any],
    noise: Float[Array, "time q paths"],
) -> tuple[Any, Float[Array, "time m c"], Constants]:
    """What `keep` takes from each date, the filter's errors and the constants."""
    sample, items = problem.sample, (problem.rows, noise)
    dates = len(sample.y)

    def forward(state: Any, items: tuple, sample: Sample) -> tuple[Any, Any]:
        return sweep(lambda state, item: passes.advance(state, *item), state, items, sample)

    def backward(later: Any, steps: Any, items: tuple, sample: Sample) -> tuple[Any, Any]:
        def retreat(later: Any, item: tuple) -> tuple[Any, Any]:
            current, look = passes.retreat(later, *item, constants)
            return current, keep(look)

        rows = _reversed((steps, items[0].date, items[1]), sample)
        later, kept = sweep(retreat, later, rows, sample)
        return later, _reversed(kept, sample)

    if dates * sum(part.size for part in passes.first) <= _MOST_STORED:
        steps = forward(passes.first, items, sample)[1]
        constants = passes.constants(steps.errors)
        return backward(passes.last, steps, items, sample)[1], steps.errors, constants

    span = math.isqrt(dates - 1) + 1
    table = np.arange(-(-dates // span) * span).reshape(-1, span)
    blocks = jax.tree.map(lambda item: jnp.asarray(item)[np.minimum(table, dates - 1)], items)
    lengths = jnp.clip((dates if sample.length is None else sample.length) - table[:, 0], 0, span)

    def joined(parts: Array) -> Array:
        return parts.reshape(table.size, *parts.shape[2:])[:dates]

    def cross(state: Any, block: tuple) -> tuple[Any, tuple]:
        moved, steps = forward(state, block[0], sample.replace(length=block[1]))
        return moved, (state, steps.errors)

    def recross(later: Any, block: tuple) -> tuple[Any, Any]:
        state, items, length = block
        part = sample.replace(length=length)
        return backward(later, forward(state, items, part)[1], items, part)

    starts, errors = lax.scan(jax.checkpoint(cross), passes.first, (blocks, lengths))[1]
    constants = passes.constants(errors := joined(errors))
    kept = lax.scan(jax.checkpoint(recross), passes.last, (starts, blocks, lengths), reverse=True)
    return jax.tree.map(joined, kept[1]), errors, constants


def _advance(system: System, state: State, row: Row, noise: Array) -> tuple[State, Step]:
    """A step of the filter, in which the simulated columns meet their noise."""
    state, step = filter_step(system, state, row)
    if not noise.shape[1]:
        return state, step
    now = system.at(row.date)
    noise = jnp.pad(noise, ((0, 0), (state.columns.shape[1] - noise.shape[1], 0)))
    errors = matmul(matmul(step.whitener, now.obs_noise), noise)
    columns = state.columns + matmul(step.gain, errors) - matmul(now.state_noise, noise)
    return state._replace(columns=columns), step._replace(errors=step.errors + errors)


def _split_start(problem: Problem) -> tuple[Float[Array, "n w"], Float[Array, "n n"]]:
    """The first covariance as `wide @ wide.T + rest`, where `rest` is not far above the noise.

    The rounding error of `P - P N P` grows as the square of `P`, which would ruin the first
    variances after a large prior. The columns of `wide` are constants with a unit normal prior.
    """
    system, cov = problem.system, problem.first.cov
    if not 0 < len(cov) <= _MOST_SPLIT:
        return cov[:, :0], cov
    fixed, system = lax.stop_gradient((cov, system))
    root, early = square_root(fixed), problem.sample.y[: len(cov) + 1]
    reach = diffuse_effect(system, root, Sample(early, early[:, :0]))[1].max(axis=0)
    share = _WIDEST_START * working_variance(system, Pinning(None, None, reach, None))  # type: ignore[arg-type]
    share = jnp.where((share > 0) & (share < 1), share, 1.0)
    rest = matmul(root * share, root.T) + (cov - fixed)
    return root * jnp.sqrt(1 - share), jnp.where((share < 1).any(), rest, cov)


def _constants(
    problem: Problem, wide: Float[Array, "n w"], errors: Float[Array, "time m c"]
) -> Constants:
    """A second round on the residuals restores what the normal equations lose to a large level."""
    pinned = jnp.zeros(0, bool) if problem.pinning is None else problem.pinning.pinned
    active = jnp.concatenate([pinned, jnp.ones(wide.shape[1], bool)])
    prior = jnp.diag(jnp.arange(len(active)) >= len(pinned)).astype(float)
    errors, position = errors.reshape(-1, errors.shape[-1]), np.arange(errors.shape[-1])
    if not len(active):
        return Constants(errors[:0], jnp.zeros((0, 0)))
    design = jnp.where(active, errors[:, 1 : 1 + len(active)], 0.0)
    data = jnp.where((position == 0) | (position > len(active)), errors, 0.0)
    gram = matmul(design.T, design) + prior + jnp.diag(jnp.where(active, 0.0, 1.0))
    cov = solve_definite(gram, jnp.diag(jnp.where(active, 1.0, 0.0)))[0]
    mean = -matmul(cov, matmul(design.T, data))
    slope = matmul(design.T, data + matmul(design, mean)) + matmul(prior, mean)
    return Constants(mean - matmul(cov, slope), cov)


def centred(columns: Float[Array, "k c"], constants: Constants) -> Float[Array, "k c"]:
    """The columns with the constants at their estimates."""
    if not (count := len(constants.mean)):
        return columns
    effect = columns[:, 1 : 1 + count]
    data = columns[:, :1] + matmul(effect, constants.mean[:, :1])
    paths = columns[:, 1 + count :] + matmul(effect, constants.mean[:, 1 + count :])
    return jnp.concatenate([data, effect, paths], axis=1)


def transposed(transition: Transition, columns: Float[Array, "n c"]) -> Float[Array, "n c"]:
    """`transition.T @ columns`, by the same structure."""
    return jax.linear_transpose(lambda each: transition @ each, columns)(columns)[0]


def _earlier(now: System, step: Step, later: Score) -> Score:
    """`r <- Z' e + L' r` and `N <- Z' Z + L' N L`, where `L = T - K Z` and `Z` is whitened."""
    seen = matmul(step.whitener, now.observation).T

    def pulled(columns: Array) -> Array:
        return transposed(now.transition, columns) - matmul(seen, matmul(step.gain.T, columns))

    return Score(
        matmul(seen, step.errors) + pulled(later.columns),
        symmetric(matmul(seen, seen.T) + pulled(pulled(later.cov).T)),
    )


def _reversed(rows: Any, sample: Sample) -> Any:
    """The rows before `sample.length` in reverse order. Padding repeats the first."""
    if sample.length is None:
        return jax.tree.map(lambda each: each[::-1], rows)
    order = jnp.maximum(sample.length - 1 - jnp.arange(len(jax.tree.leaves(rows)[0])), 0)
    return jax.tree.map(lambda each: each[order], rows)


def undetermined(problem: Problem, weights: Callable[[Array], Array]) -> Bool[Array, "time k"]:
    """Where the sample leaves `weights(date) @ state` an infinite variance."""
    system, dates = lax.stop_gradient(problem.system), problem.rows.date
    none = jnp.zeros((len(dates), jax.eval_shape(weights, dates[0]).shape[0]), bool)
    if problem.pinning is None:
        return none
    open = problem.pinning.open

    def advance(carry: tuple, date: Array) -> tuple[tuple, Array]:
        effect, reach = carry
        rows, reach = lax.stop_gradient(weights(date)), jnp.maximum(reach, jnp.abs(effect))
        size = matmul(matmul(jnp.abs(rows), reach), jnp.abs(open))
        exposed = jnp.abs(matmul(matmul(rows, effect), open)) > epsilon() ** 0.57 * size
        return (system.at(date).transition @ effect, reach), exposed.any(axis=1)

    diffuse = lax.stop_gradient(problem.first.columns[:, 1:])
    return lax.cond(
        problem.pinning.pinned.all(),
        lambda: none,
        lambda: sweep(advance, (diffuse, jnp.abs(diffuse)), dates, problem.sample)[1],
    )
