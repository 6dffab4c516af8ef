"""EM from all the starts of a switching autoregression at once, to find the few that matter.

Most starts lead to an optimum that another leads to, or to one that is far too low. They climb side
by side, in single precision, until that is plain. A quasi-Newton matrix corrects each EM step
(Jamshidian and Jennrich 1997). No number from here is reported: the exact search finishes the job.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ssjax.core.matrices.linalg import delay, solve_definite
from ssjax.core.precision import AnyArray
from ssjax.kernels.products import gram_of
from ssjax.kernels.regimes.expectations import FOLD, Lanes, expectations, inner
from ssjax.runtime.compilation import compiled
from ssjax.runtime.sharing import is_sharing

# With a mean square this small a share of its parts' squares, an error has too few digits left.
_FINEST = 1e-4
_LEAST_CHANCE = 1e-12
# The rounding error of a height, for each date.
_NOISE = 3e-7
# A step that gains more than this has left the region that the correction described.
_FAR = 5.0
# The longest steps in the square root of a chance, and in the logarithm of a variance.
_LONGEST_ROOT, _LONGEST_LOG = 0.25, 1.5
# A lane is at rest when it expects to gain less than this. It may gain many times what it expects.
_SETTLED, _OPTIMISM = 1e-3, 1e4
# The squared distance from an optimum, in standard errors, within which a lane will end there.
_NEAR = 0.5
# An exact search from one lane costs about as much as this many steps of them all.
_STEPS_A_SEARCH = 10
_FIRST_STEPS, _MOST_STEPS = 4, 60
# About what a second regime gains where there is none.
_BY_CHANCE = 10.0


class Freedom(NamedTuple):
    """What may move. `coefficients` has a direction for each unknown.

    A row of `variances` marks those that move as one, and is empty for one that is fixed. A row of
    `chain` marks the rows of the transition matrix that are the same.
    """

    coefficients: Float[AnyArray, "unknowns k c"]
    variances: Float[AnyArray, "k k"]
    chain: Float[AnyArray, "k k"]


class _Point(NamedTuple):
    """`em` is EM's step. A lane `is_blurred` where single precision cannot follow it."""

    place: Float[Array, "f lanes"]
    terms: Float[Array, "fold lanes"]
    gradient: Float[Array, "f lanes"]
    em: Float[Array, "f lanes"]
    is_blurred: Bool[Array, " lanes"]

    @property
    def height(self) -> Float[Array, " lanes"]:
        return self.terms.sum(axis=0)


def _dot(left: Array, right: Array) -> Array:
    return (left * right).sum(axis=-2)


def _solve(matrix: Float[Array, "n n lanes"], right: Float[Array, "n c lanes"]) -> Array:
    return jax.vmap(solve_definite, -1, -1)(matrix, right)[0]


def _weights(table: Float[Array, "k c lanes"], order: int, has_memory: bool) -> Array:
    """What gives each history's error from a row: 1, then each lag of `y` and the regressors."""
    regimes, inputs = len(table), table.shape[1] - order
    count = regimes ** (1 + order * has_memory)

    def at(values: Array, lag: int) -> Array:
        newer = regimes ** (lag * has_memory)
        shape = (newer, regimes, count // newer // regimes, *values.shape[1:])
        return jnp.broadcast_to(values[None, :, None], shape).reshape(count, *values.shape[1:])

    deviation = jnp.concatenate(
        [-table[:, :1], jnp.ones_like(table[:, :1]), -table[:, 1:inputs]], 1
    )
    lags = [at(deviation, 0)]
    lags += [-at(table[:, inputs + lag, None], 0) * at(deviation, lag + 1) for lag in range(order)]
    return jnp.concatenate([sum(each[:, :1] for each in lags), *(each[:, 1:] for each in lags)], 1)


def _parts(place: Array, regimes: int) -> tuple[Array, Array, Array]:
    """The square roots of the chances, the variances' logarithms, and the coefficients."""
    roots, logs, table = jnp.split(place, [regimes**2, regimes**2 + regimes])
    shape = (regimes, -1, place.shape[1])
    return roots.reshape(shape), logs, table.reshape(shape)


def _chances(roots: Float[Array, "k k lanes"]) -> Float[Array, "k k lanes"]:
    squares = roots**2 + _LEAST_CHANCE
    return squares / squares.sum(axis=1, keepdims=True)


def _evaluate(
    place: Array, rows: Array, length: Array, freedom: Freedom, order: int, has_memory: bool
) -> _Point:
    regimes, width = len(freedom.chain), place.shape[1]
    roots, logs, table = _parts(place, regimes)
    chances, precision = _chances(roots), jnp.exp(-logs)
    # The sums of this inverse's columns are the long-run law, and it gives that law's slopes too.
    identity = jnp.broadcast_to(np.eye(regimes)[..., None], chances.shape)
    inverse = _solve(identity - chances + 1, identity)
    law = jnp.maximum(inverse.sum(axis=0), _LEAST_CHANCE)

    def moved(direction: AnyArray) -> tuple[Array, Array]:
        along = jnp.broadcast_to(direction[..., None], table.shape)
        return jax.jvp(lambda each: _weights(each, order, has_memory), (table,), (along,))

    weights, slopes = jax.vmap(moved, out_axes=(None, 2))(freedom.coefficients)
    copies = len(weights) // regimes
    own, earlier = jnp.repeat(precision, copies, axis=0), max(copies // regimes, 1)
    lanes = Lanes(
        weights * jnp.sqrt(0.5 * own)[:, None],
        jnp.repeat(-0.5 * logs, copies, axis=0),
        chances,
        # The first dates are not scored, so only the latest regime of this history matters.
        jnp.repeat(law / earlier, earlier, axis=0),
    )
    terms, moments, moves, first = expectations(lanes, rows, length)

    def by_regime(each: Array) -> Array:
        return each.reshape(regimes, -1, width).sum(axis=1)

    def pooled(marks: AnyArray, each: Array) -> Array:
        return inner(jnp.reshape(marks.T, (regimes, regimes, *[1] * (each.ndim - 1))), each)

    # One Gauss-Newton step for the coefficients, which is exact unless both means and lags move.
    both = jnp.concatenate([slopes, weights[:, :, None]], axis=2).swapaxes(0, 1)
    pushed = inner(moments.swapaxes(0, 1)[:, :, :, None], both[:, :, None]).swapaxes(0, 1)
    each = inner(both[:, :, :, None], pushed[:, :, None])
    gram = inner(each, own[:, None, None])
    pull, unit = -gram[:-1, -1], np.eye(len(gram) - 1)[..., None]
    step = _solve(gram[:-1, :-1] * (1 + 1e-6 * unit) + 1e-12 * unit, pull[:, None])[:, 0]
    directions = freedom.coefficients.reshape(len(pull), table[..., 0].size, 1)
    sizes = jnp.sqrt((directions**2).sum(axis=1))[:, None]

    dates, squares = by_regime(moments[:, 0, 0]), by_regime(each[:, -1, -1])
    parts = by_regime(weights**2 * jnp.diagonal(moments, 0, 1, 2).swapaxes(1, 2))
    seen, due = (pooled(freedom.variances, x) + 1e-9 for x in (squares * precision, dates))

    # The first regime's part of the gradient joins the counts on the side where it is positive.
    lean = law[:, None] * _dot(inverse, by_regime(first) / law)
    lean = chances * (lean - _dot(lean, chances)[:, None])
    made = moves + jnp.maximum(lean, 0.0)
    expected = chances * moves.sum(axis=1, keepdims=True) + jnp.maximum(-lean, 0.0)
    ratio = (pooled(freedom.chain, made) + 1e-30) / (pooled(freedom.chain, expected) + 1e-30)

    def joined(chain: Array, variances: Array, coefficients: Array) -> Array:
        return jnp.concatenate([chain.reshape(-1, width), variances, coefficients])

    gradient = joined(
        2 * (made - expected) * roots / (roots**2 + _LEAST_CHANCE),
        0.5 * (squares * precision - dates),
        (directions / sizes**2 * pull[:, None]).sum(axis=0),
    )
    em = joined(
        roots * (jnp.sqrt(ratio) - 1), jnp.log(seen / due), (directions * step[:, None]).sum(axis=0)
    )
    is_sharp = pooled(freedom.variances, squares - _FINEST * parts) >= 0
    is_clear = is_sharp.all(axis=0) & (logs.min(axis=0) > logs.max(axis=0) + np.log(_FINEST))
    return _Point(place, terms, gradient, em, ~(is_clear & jnp.isfinite(_dot(gradient, em))))


class _Climb(NamedTuple):
    """The next step from each `point` is `share` times its `direction`.

    That is EM's step plus `correction @ gradient`. `calm` counts the steps in a row that found the
    likelihood concave, or else, below zero, those that were refused.
    """

    point: _Point
    correction: Float[Array, "f f lanes"]
    direction: Float[Array, "f lanes"]
    share: Float[Array, " lanes"]
    calm: Int[Array, " lanes"]
    steps: Int[Array, ""]


def _advance(climb: _Climb, new: _Point, noise: Array, regimes: int) -> _Climb:
    """Take or refuse each lane's new point. Heights that differ by `noise` are equal."""
    old, correction, direction, share, calm, steps = climb
    step, gain, is_first = new.place - old.place, new.height - old.height, steps == 0
    is_taken = is_first | ((gain > -noise) & ~old.is_blurred)

    # The BFGS update of the inverse, with Powell's damping, which lengthens steps up a hollow.
    change, assumed = old.gradient - new.gradient, share * old.gradient
    observed, predicted = _dot(step, change), _dot(step, assumed)
    is_concave = (observed >= 0.2 * predicted) & ~is_first
    weight = jnp.where(is_concave, 1.0, 0.8 * predicted / (predicted - observed))
    image = weight * (old.em - new.em + _dot(correction, change)) + (1 - weight) * step
    change = weight * change + (1 - weight) * assumed
    product = _dot(step, change)
    half = step[:, None] * ((0.5 + 0.5 * _dot(change, image) / product) * step - image) / product
    is_telling = is_taken & (predicted > 1e-3 * noise)
    correction += jnp.where(is_telling, half + half.swapaxes(0, 1), 0.0)

    # A refused step is shortened. After a second refusal, or a long way, EM goes on by itself.
    point = jax.tree.map(lambda a, b: jnp.where(is_taken, a, b), new, old)
    bold = point.em + _dot(correction, point.gradient)
    is_kept = (_dot(bold, point.gradient) > 0) & (is_taken | (calm >= 0)) & ~(gain > _FAR)
    direction = jnp.where(is_kept, bold, point.em)
    roots, logs, _ = _parts(jnp.abs(direction), regimes)
    longest = jnp.maximum(roots.max(axis=(0, 1)) / _LONGEST_ROOT, logs.max(axis=0) / _LONGEST_LOG)
    share = jnp.where(is_taken | (calm == -1), 1 / jnp.maximum(longest, 1.0), 0.3 * share)
    calm = jnp.where(is_taken, (jnp.maximum(calm, 0) + 1) * is_concave, jnp.minimum(calm, 0) - 1)
    return _Climb(point, jnp.where(is_kept, correction, 0.0), direction, share, calm, steps + 1)


class _Standings(NamedTuple):
    """The lanes that may yet win, those at rest, the highest of these, and its nearest rival."""

    is_alive: Bool[Array, " lanes"]
    is_settled: Bool[Array, " lanes"]
    best: Float[Array, ""]
    rival: Float[Array, ""]


def _standings(climb: _Climb) -> _Standings:
    point, height, is_clear = climb.point, climb.point.height, ~climb.point.is_blurred
    gain = 0.5 * jnp.maximum(_dot(point.gradient, climb.direction), _dot(point.gradient, point.em))
    # Where the regimes are nearly alike, EM expects little and has a long way to go.
    is_steady = ((climb.calm >= 2) | (gain < 1e-3 * _SETTLED)) & is_clear
    is_settled = is_steady & (gain < _SETTLED)
    best = jnp.where(is_settled, height, -jnp.inf).max()
    is_hopeless = is_steady & (height + _OPTIMISM * gain < best)
    # The terms tell two lanes apart by about their distance in standard errors, in any numbering.
    apart = point.terms[:, :, None] - point.terms[:, None]
    is_near, order = (inner(apart, apart) < _NEAR) & is_settled[:, None], np.arange(len(height))
    is_ahead = (height[:, None] > height) | ((height[:, None] == height) & (order[:, None] < order))
    is_repeat = (is_near & (is_ahead | ~is_settled)).any(axis=0) & is_clear
    is_other = (is_settled | is_hopeless) & ~(is_near & (height == best)[:, None]).any(axis=0)
    rival = jnp.where(is_other, height, -jnp.inf).max()
    return _Standings(~is_hopeless & ~is_repeat, is_settled, best, rival)


class Ends(NamedTuple):
    """Where each lane stopped. `height` is NaN if it cannot win, and minus infinity if it blurred.

    `lead` is how far the best optimum stands above every other lane, and above a single regime.
    """

    place: Float[AnyArray, "*batch f lanes"]
    height: Float[AnyArray, "*batch lanes"]
    lead: Float[AnyArray, "*batch"]


@compiled
def climb(
    data: Float[Array, "time columns"],
    length: Int[Array, ""],
    place: Float[Array, "f lanes"],
    freedom: Freedom,
    *,
    order: int,
    has_memory: bool,
) -> Ends:
    """`data` has `y` and the regressors, from the first value on. See `_parts` for a `place`.

    The errors have a memory if they depend on the regimes of the lags.
    """
    if is_sharing():  # for a few fits, it takes longer to compile than it saves
        return Ends(place, jnp.full(place.shape[1], -jnp.inf), jnp.zeros(()))
    lagged = jnp.concatenate([delay(data, lag) for lag in range(order + 1)], axis=1)
    is_scored = (jnp.arange(len(data)) >= order) & ~jnp.isnan(data[:, 0])
    rows = jnp.where(is_scored[:, None], jnp.pad(lagged, ((0, 0), (1, 0)), constant_values=1), 0.0)
    single, regimes = rows.astype(np.float32), len(freedom.chain)
    by_chance = _one_regime(rows) + _BY_CHANCE

    def iterate(state: tuple) -> tuple:
        now = state[0]
        trial = now.point.place + jnp.where(now.point.is_blurred, 0.0, now.share * now.direction)
        new = _evaluate(trial, single, length, freedom, order, has_memory)
        now = _advance(now, new, _NOISE * length, regimes)
        return now, _standings(now)

    def goes_on(state: tuple) -> Array:
        now, standings = state
        left = (standings.is_alive & ~standings.is_settled & ~now.point.is_blurred).sum()
        most = jnp.minimum(_STEPS_A_SEARCH * (left + 1), _MOST_STEPS)
        # With no sign of regimes, no optimum will have a clear lead.
        has_regimes = (now.point.height > by_chance).any()
        return (left > 0) & (now.steps < jnp.where(has_regimes, most, _FIRST_STEPS))

    zeros, each, zero = jnp.zeros_like(place), jnp.zeros(place.shape[1]), jnp.zeros(())
    blank = _Point(place, jnp.zeros((FOLD, len(each))), zeros, zeros, each > 0)
    square = jnp.zeros((len(place), *place.shape))
    first = _Climb(blank, square, zeros, each, each.astype(int), zero.astype(int))
    last, standings = lax.while_loop(
        goes_on, iterate, (first, _Standings(each == 0, each > 0, zero, zero))
    )
    height = jnp.where(last.point.is_blurred, -jnp.inf, last.point.height)
    lead = standings.best - jnp.maximum(standings.rival, by_chance)
    return Ends(last.point.place, jnp.where(standings.is_alive, height, jnp.nan), lead)


def _one_regime(rows: Float[Array, "time d"]) -> Float[Array, ""]:
    """The height of the regression of the second column on all the others."""
    gram = gram_of(jnp.roll(rows.T, -2, axis=0))
    ridge = 1e-9 * np.eye(len(gram))
    count, pivots = rows[:, 0].sum(), solve_definite(gram + ridge * (gram + 1), gram[:, :0])[1]
    return -0.5 * count * (jnp.log(pivots[-1] / count) + 1)
