"""The fast smoother: one series, stationary after differencing, with no covariance in its loops.

Such a process looks the same from every date, so moving one date on is the same as gaining an
observation before the sample and losing its last. Each changes a covariance by a matrix of rank
one, whose factor is the estimate for data that are a single 1 in the first or last row:

    predicted:  P[t+1] = P[t] - F[t] a[t+1] a[t+1]'          (the Chandrasekhar recursions)
    smoothed:   V[t+1] = V[t] - F (first[t+1] first[t+1]' - last[t] last[t]')

So every variance comes from means, and a date costs a few products with the transition. The first
`d` dates pin down the diffuse states, by the constant gain that forgets them in `d` steps. Each
missing value is a further column of data, estimated by least squares.

These recursions never forget a rounding error. So the estimates are put back into the observation
equation, and are not `trusted` unless it holds.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.core.matrices.linalg import looped_whitener, matmul, solve
from ssjax.core.system import Dense, System
from ssjax.kernels.linear.recursion import data_columns
from ssjax.kernels.linear.smoother import transposed
from ssjax.kernels.sample import Sample, sweep

# The columns of the data, and of a 1 in the first row and in the last. Those of the gaps follow.
_DATA, _FIRST, _LAST, OWN_COLUMNS = range(4)
# Up to this many states, a plain matrix product beats any use of the transition's structure.
_MOST_DENSE = 20
# In units of an innovation: the error allowed in the observation equation, and a gap's variance.
_MISFIT, _WIDEST_GAP = 1e-9, 1e6

Read = Callable[[Float[Array, "n c"], Float[Array, "q c"]], Float[Array, "k c"]]


class Moments(NamedTuple):
    """Of a reading given the whole sample. `covs` are the covariances of the chosen `blocks`."""

    mean: Float[Array, "time k"]
    var: Float[Array, "time k"]
    covs: tuple[Float[Array, "time a a"], ...]
    trusted: Bool[Array, ""]


def _inner(row: Float[Array, " n"], columns: Float[Array, "n c"]) -> Float[Array, " c"]:
    return matmul(row[None], columns)[0]


def _outer(left: Float[Array, " a"], right: Float[Array, " b"]) -> Float[Array, "a b"]:
    return left[:, None] * right


def _sweep_back(step: Callable, carry: Any, items: Any, length: Array) -> tuple[Any, Any]:
    """`sweep` from the last row of the data to the first."""
    rows = len(jax.tree.leaves(items)[0])

    def at(date: Any) -> Any:
        take = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
        return jax.tree.map(lambda item: take(item, date), items)

    def retreat(done: Array, state: tuple) -> tuple:
        moved, output = step(state[0], at(date := length - 1 - done))
        put = partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)
        return moved, jax.tree.map(lambda whole, row: put(whole, row, date), state[1], output)

    shapes = jax.eval_shape(step, carry, at(0))[1]
    empty = jax.tree.map(lambda leaf: jnp.zeros((rows, *leaf.shape), leaf.dtype), shapes)
    return lax.fori_loop(0, length, retreat, (carry, empty))


def _deadbeat(system: System) -> tuple[Float[Array, "d n"], Float[Array, " n"]]:
    """The diffuse states that only one of the first `d` dates sees, and the gain that ends them.

    Row `t` has the direction whose size is the error of date `t` under that gain.
    """
    transition, diffuse = system.transition, system.start.diffuse
    assert diffuse is not None
    if not (count := diffuse.shape[1]):
        return diffuse.T, jnp.zeros(system.n_states)

    def back(row: Array, _: None) -> tuple[Array, Array]:
        return transposed(transition, row), row[:, 0]

    seen = matmul(lax.scan(back, system.observation.T, length=count)[1], diffuse)
    latest = matmul(diffuse, solve(seen, jnp.eye(count, 1, 1 - count))[0])
    gain, directions = lax.scan(lambda x, _: (transition @ x, x[:, 0]), latest, length=count)
    return directions[::-1], gain[:, 0]


def _after_pinning(system: System, gain: Float[Array, " n"], count: int) -> Float[Array, "n n"]:
    """The state's covariance once the first `count` dates have been used with this gain."""
    transition, state_cov, row = system.transition, system.state_cov, system.observation[0]
    cross, own = system.cross_cov[:, 0], system.obs_cov[0, 0]

    def advance(cov: Array, _: None) -> tuple[Array, None]:
        moved = transition @ cov
        half = (
            0.5 * (_inner(row, cov) @ row + own) * gain - matmul(moved, row[:, None])[:, 0] - cross
        )
        return transition @ moved.T + state_cov + _outer(gain, half) + _outer(half, gain), None

    return lax.scan(advance, system.first_cov(), length=count)[0]


def shifted_moments(
    system: System, sample: Sample, read: Read, blocks: tuple[slice, ...], holes: int
) -> Moments:
    """The moments of `read(state, noise)`, for a system in levels and at most `holes` gaps."""
    if system.n_states <= _MOST_DENSE:
        system = system.replace(transition=Dense(system.transition.dense()))
    transition, row, length = system.transition, system.observation[0], sample.length
    (size, noises), dates = system.state_noise.shape, jnp.arange(len(sample.y))
    assert length is not None
    directions, deadbeat = _deadbeat(system)
    pinning, count = len(directions), OWN_COLUMNS + holes
    cov = _after_pinning(system, deadbeat, pinning)

    def squares(left: Float[Array, "k c"], weight: Any = 1.0) -> tuple[Array, ...]:
        """The variances, and the blocks of the covariance, that these factors make."""
        right = left * weight
        return (left * right).sum(axis=1), *(matmul(left[at], right[at].T) for at in blocks)

    def added(first: tuple, second: tuple) -> tuple:
        return tuple(a + b for a, b in zip(first, second, strict=True))

    # The gains, and the moments of the last date given the earlier ones.
    def learn(carry: tuple, date: Array) -> tuple[tuple, tuple]:
        (moved, surprise, link, variance, moments), is_proper = carry, date >= pinning
        gain = jnp.where(is_proper, link / variance, deadbeat)
        first = (moved + gain * surprise)[:, None]
        moved, seen = (transition @ first)[:, 0], _inner(row, first)[0]
        fall = jnp.where(is_proper & (date < length - 1), -variance, 0.0)
        moments = added(moments, squares(read(first, jnp.zeros((noises, 1))), fall))
        later = (moved, -seen, link + fall * seen * moved, variance + fall * seen**2, moments)
        return later, (gain, jnp.where(is_proper, 1 / variance, 0.0))

    linked = matmul(cov, row[:, None])
    link = (transition @ linked + system.cross_cov)[:, 0]
    variance = _inner(row, linked)[0] + system.obs_cov[0, 0]
    moments = _read_moments(read, blocks, cov, system.noise_cov)
    start = (jnp.zeros(size), jnp.ones(()), link, variance, moments)
    (*_, variance, moments), (gains, weights) = sweep(learn, start, dates, sample)

    # The filter, on every column.
    offset, drift = system.obs_offset(sample.exog), system.state_offset(sample.exog)
    y = jnp.where(sample.seen, sample.filled - (0.0 if offset is None else offset), 0.0)
    is_gap = ~sample.seen[:, 0] & (dates < length)
    slots = jnp.where(is_gap, _running_count(is_gap, sample), -1) if holes else None
    unit, column = jnp.sqrt(variance), np.arange(count)
    ends = jnp.stack([dates == 0, dates == length - 1], axis=1)
    own = jnp.concatenate([y, jnp.where(ends, unit, 0.0), jnp.zeros((len(y), holes))], axis=1)

    def moved_on(state: Array, gain: Array, surprise: Array, drift: Array | None) -> Array:
        moved = transition @ state + _outer(gain, surprise)
        return moved if drift is None else moved + data_columns(drift, count)

    def predict(carry: tuple, item: tuple) -> tuple[tuple, Array]:
        (state, gram), (data, slot, gain, weight, drift) = carry, item
        surprise = data - _inner(row, state)
        if holes:
            surprise = surprise + (column == OWN_COLUMNS + slot) * (slot >= 0)
            gram = gram + _outer(weight * surprise, surprise)
        return (moved_on(state, gain, surprise, drift), gram), surprise

    first = data_columns(system.first_mean(sample.exog), count)
    start = (first, jnp.zeros((count, count)) if holes else None)
    (_, gram), surprises = sweep(predict, start, (own, slots, gains, weights, drift), sample)
    trusted, mixing = length > pinning + 1, None
    if slots is not None:
        mixing, widest = _gap_columns(gram, surprises, weights, is_gap.sum())
        own = own + jnp.where(is_gap[:, None], mixing[OWN_COLUMNS + slots], 0.0)
        trusted &= widest <= _WIDEST_GAP * variance

    # Backward for the noises, and then forward again for the states.
    to_state = matmul(system.state_noise, system.noise_cov).T
    to_series = matmul(system.obs_noise, system.noise_cov)[0]

    def retreat(later: Array, item: tuple) -> tuple[Array, Array]:
        surprise, gain, weight = item
        surprise = surprise if mixing is None else _inner(surprise, mixing)
        score = weight * surprise - _inner(gain, later)
        current = transposed(transition, later) + _outer(row, score)
        return current, matmul(to_state, later) + _outer(to_series, score)

    score, noise = _sweep_back(retreat, jnp.zeros_like(first), (surprises, gains, weights), length)

    def follow(state: Array, item: tuple) -> tuple[Array, Array]:
        # The misfit should be zero. Feeding it back keeps rounding from growing at a unit root.
        data, noise, gain, drift = item
        misfit = data - _inner(row, state) - _inner(system.obs_noise[0], noise)
        return moved_on(state, gain, misfit, drift) + matmul(system.state_noise, noise), misfit

    items = (own, noise, gains, drift)
    first = first + matmul(system.first_cov(), score)
    if pinning:
        early = jax.tree.map(lambda rows: rows[np.minimum(np.arange(pinning), len(y) - 1)], items)
        first = first + matmul(directions.T, lax.scan(follow, first, early)[1])

    def estimate(carry: tuple, item: tuple) -> tuple[tuple, tuple]:
        (state, worst), (moved, misfit) = carry, follow(carry[0], item)
        values = read(state, item[1])
        gaps = squares(values[:, OWN_COLUMNS:]) if holes else None
        return (moved, worst + misfit**2), (values[:, :OWN_COLUMNS], gaps)

    (_, misfits), (values, gaps) = sweep(estimate, (first, jnp.zeros(count)), items, sample)
    # The data may be of any size, and have only to give finite estimates.
    allowed = jnp.where(column == _DATA, jnp.inf, _MISFIT**2 * length)
    scale = jnp.where(column < OWN_COLUMNS, variance, variance + (own**2).max(axis=0))
    trusted &= (misfits < allowed * scale).all()

    def accumulate(moments: tuple, item: tuple) -> tuple[tuple, tuple]:
        values, gaps = item
        moments = added(moments, squares(values[:, _LAST, None], -1.0))
        var, *covs = moments if gaps is None else added(moments, gaps)
        # A variance that is zero can round to just below it.
        floors = [np.where(np.eye(len(each), dtype=bool), 0.0, -np.inf) for each in covs]
        kept = jnp.maximum(var, 0.0), tuple(map(jnp.maximum, covs, floors))
        return added(moments, squares(values[:, _FIRST, None])), kept

    var, covs = _sweep_back(accumulate, moments, (values, gaps), length)[1]
    return Moments(values[..., _DATA], var, covs, trusted)


def _read_moments(read: Read, blocks: tuple[slice, ...], cov: Array, noise_cov: Array) -> tuple:
    """The variances and blocks of a reading of a state and a noise that are independent."""
    size, noises = len(cov), len(noise_cov)

    def of_both(columns: Array) -> Array:
        return read(columns[:size], columns[size:])

    linked = of_both(jax.scipy.linalg.block_diag(cov, noise_cov))
    var = (linked * of_both(jnp.eye(size + noises))).sum(axis=1)
    covs = (of_both(linked[at].T)[at] for at in blocks)
    return var, *(0.5 * (each + each.T) for each in covs)


def _running_count(flags: Bool[Array, " time"], sample: Sample) -> Array:
    """How many of the earlier flags are set."""
    return sweep(lambda count, flag: (count + flag, count), jnp.zeros((), int), flags, sample)[1]


def _gap_columns(
    gram: Float[Array, "c c"], surprises: Float[Array, "time c"], weights: Array, gaps: Array
) -> tuple[Float[Array, "c c"], Float[Array, ""]]:
    """The change of columns that fills the gaps, and the largest variance of one.

    It adds their estimates to the data, and turns their own columns into a root of their
    covariance. A second round restores what the normal equations lose to a large level.
    """
    count = len(gram)
    is_gap = (np.arange(count) >= OWN_COLUMNS) & (np.arange(count) < OWN_COLUMNS + gaps)
    whitener = looped_whitener(jnp.where(is_gap[:, None] & is_gap, gram, np.eye(count))) * is_gap
    data = jnp.eye(1, count)[0]
    for _ in range(2):
        slope = _inner(weights * matmul(surprises, data[:, None])[:, 0], surprises)
        data = data - _inner(matmul(whitener, slope[:, None])[:, 0], whitener)
    kept = np.diag(np.isin(np.arange(count), (_FIRST, _LAST))).astype(float)
    mixing = whitener.T + kept + data_columns(data, count)
    return mixing, (whitener**2).sum(axis=0).max()
