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

from ssjax.core.matrices.linalg import block_diagonal, matmul, solve, symmetric
from ssjax.core.system import Dense, System
from ssjax.kernels.linear.one_series.matrices import copied
from ssjax.kernels.linear.one_series.parts import (
    WIDEST,
    Moments,
    Read,
    Spread,
    Wanted,
    estimated_columns,
    gram_of,
    inner,
    moments_of,
    not_negative,
    outer,
    sweep_between,
)
from ssjax.kernels.linear.recursion import data_columns
from ssjax.kernels.linear.smoother import plainest, transposed
from ssjax.kernels.sample import Sample, sweep, sweep_while
from ssjax.runtime.sharing import size_class

# The columns of the data, and of a 1 in the first row and in the last. Those of the gaps follow.
_DATA, _FIRST, _LAST, _OWN_COLUMNS = range(4)
# Without gaps one column is idle, which makes a row of them one vector of the processor.
_FEWEST_COLUMNS = 4
# The error allowed in the observation equation, in units of an innovation.
_MISFIT = 1e-9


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
            0.5 * (inner(row, cov) @ row + own) * gain - matmul(moved, row[:, None])[:, 0] - cross
        )
        # On a bare transpose here, JAX 0.12 would give up making the program one kernel.
        spread = transition @ copied(moved.T) + state_cov
        return spread + outer(gain, half) + outer(half, gain), None

    return lax.scan(advance, system.first_cov(), length=count)[0]


def _squares(factor: Float[Array, " k"], blocks: tuple[slice, ...]) -> Spread:
    """The variances, and the blocks of the covariance, that this factor makes."""
    return factor**2, *(outer(factor[at], factor[at]) for at in blocks)


def _plus(spread: Spread, weight: Any, more: Spread) -> Spread:
    return tuple(a + weight * b for a, b in zip(spread, more, strict=True))


class _Filtered(NamedTuple):
    """The forward pass. `variance` and `spread` are those of the last date, given the others."""

    gains: Float[Array, "time n"]
    weights: Float[Array, " time"]
    surprises: Float[Array, "time c"]
    gram: Float[Array, "c c"] | None
    variance: Float[Array, ""]
    spread: Spread


class _Columns(NamedTuple):
    """At each date: the data of every column, and what is added to the next state of the first."""

    data: Float[Array, "*time c"]
    drift: Float[Array, "*time n"] | None

    def moved_on(self, moved: Array, gain: Array, surprise: Array) -> Float[Array, "n c"]:
        moved = moved + outer(gain, surprise)
        return moved if self.drift is None else moved + data_columns(self.drift, len(surprise))


def _filter(
    system: System,
    sample: Sample,
    first: Float[Array, "n c"],
    columns: _Columns,
    deadbeat: Float[Array, " n"],
    read: Read,
    blocks: tuple[slice, ...],
) -> _Filtered:
    transition, row, diffuse = system.transition, system.observation[0], system.start.diffuse
    assert diffuse is not None
    pinning, count = diffuse.shape[1], first.shape[1]
    silent, has_gaps = jnp.zeros((system.noise_cov.shape[-1], 1)), count > _FEWEST_COLUMNS

    def advance(carry: tuple, item: tuple) -> tuple[tuple, tuple]:
        (state, link, variance, spread, gram), (date, now) = carry, item
        moved, seen = transition @ state, inner(row, state)
        fall = jnp.where(date > pinning, -variance, 0.0)
        link = link + fall * seen[_FIRST] * moved[:, _FIRST]
        variance = variance + fall * seen[_FIRST] ** 2
        spread = _plus(spread, fall, _squares(read(state[:, _FIRST, None], silent)[:, 0], blocks))
        gain = jnp.where(date < pinning, deadbeat, link / variance)
        weight, surprise = jnp.where(date < pinning, 0.0, 1 / variance), now.data - seen
        gram = gram + outer(weight * surprise, surprise) if has_gaps else None
        later = (now.moved_on(moved, gain, surprise), link, variance, spread, gram)
        return later, (gain, weight, surprise)

    cov = _after_pinning(system, deadbeat, pinning)
    linked = matmul(cov, row[:, None])
    joint = symmetric(block_diagonal(cov, system.noise_cov))
    start = (
        first,
        (transition @ linked + system.cross_cov)[:, 0],
        inner(row, linked)[0] + system.obs_cov[0, 0],
        moments_of(lambda both: read(*jnp.split(both, [len(cov)])), blocks, joint),
        jnp.zeros((count, count)) if has_gaps else None,
    )
    items = (jnp.arange(len(sample.y)), columns)
    (_, _, variance, spread, gram), kept = sweep(advance, start, items, sample)
    return _Filtered(*kept, gram, variance, spread)  # type: ignore[call-arg]


def columns_for(gaps: int) -> int:
    """How many columns to give a sample with this many gaps, so that many share a program."""
    needed = gaps + _OWN_COLUMNS
    step = max(16, size_class(needed, 64) // 4)
    return -(-needed // step) * step if gaps else _FEWEST_COLUMNS


def _reader(system: System, wanted: Wanted) -> tuple[Read, tuple[slice, ...]]:
    """What is wanted of a state and a noise, and the blocks of it whose covariances are."""
    size, noises = system.state_noise.shape

    def read(state: Array, noise: Array) -> Array:
        if wanted.rows is not None:
            return matmul(wanted.rows[0], state) + matmul(wanted.rows[1], noise)
        signal, direct = matmul(system.observation, state), matmul(system.obs_noise, noise)
        moves = matmul(system.state_noise, noise)
        return jnp.concatenate([state, noise, moves, direct, signal, signal + direct])

    return read, (slice(size),) * wanted.state_cov + (
        slice(size, size + noises),
    ) * wanted.noise_cov


def shifted_moments(system: System, sample: Sample, wanted: Wanted, count: int) -> Moments:
    """For a system in levels, with `count` columns."""
    system, (read, blocks) = plainest(system), _reader(system, wanted)
    transition, row, length = system.transition, system.observation[0], sample.length
    assert length is not None
    directions, deadbeat = _deadbeat(system)
    dates, column, pinning = jnp.arange(len(sample.y)), np.arange(count), len(directions)

    offset = system.obs_offset(sample.exog)
    y = jnp.where(sample.seen, sample.filled - (0.0 if offset is None else offset), 0.0)
    is_gap = ~sample.seen[:, 0] & (dates < length)
    units = (dates[:, None] == 0) & (column == _FIRST)
    units |= (dates[:, None] == length - 1) & (column == _LAST)
    if has_gaps := count > _FEWEST_COLUMNS:
        slots = _OWN_COLUMNS + _running_count(is_gap, sample)
        units |= is_gap[:, None] & (slots[:, None] == column)
    columns = _Columns(jnp.where(column == _DATA, y, units), system.state_offset(sample.exog))
    first = data_columns(system.first_mean(sample.exog), count)
    filtered = _filter(system, sample, first, columns, deadbeat, read, blocks)
    variance, trusted, mixing = filtered.variance, length > pinning + 1, None
    trusted &= is_gap.sum() <= (count - _OWN_COLUMNS) * has_gaps
    if has_gaps:
        is_unknown = (column >= _OWN_COLUMNS) & (column < _OWN_COLUMNS + is_gap.sum())
        mixing, widest = estimated_columns(filtered.gram, *filtered[1:3], is_unknown)
        mixing = mixing + np.diag(np.isin(column, (_FIRST, _LAST)))
        own = jnp.where(column < _OWN_COLUMNS, columns.data, 0.0)
        columns = columns._replace(data=own + jnp.where(is_gap[:, None], mixing[slots], 0.0))
        trusted &= widest <= WIDEST * variance

    # Backward for the noises, and then forward again for the states.
    to_state = matmul(system.noise_cov, copied(system.state_noise.T))
    pulled: Callable[[Array], Array] = partial(transposed, transition)
    if isinstance(transition, Dense):
        pulled = partial(matmul, copied(transition.matrix.T))
    to_series = matmul(system.obs_noise, system.noise_cov)[0]

    def retreat(later: Array, item: tuple) -> tuple[Array, Array]:
        gain, weight, surprise = item
        surprise = surprise if mixing is None else inner(surprise, mixing)
        score = weight * surprise - inner(gain, later)
        current = pulled(later) + outer(row, score)
        return current, matmul(to_state, later) + outer(to_series, score)

    _, score, noises = sweep_while(
        retreat, jnp.zeros_like(first), filtered[:3], length, backward=True
    )

    def follow(state: Array, item: tuple) -> tuple[Array, Array]:
        # The misfit should be zero. Feeding it back keeps rounding from growing at a unit root.
        now, noise, gain = item
        misfit = now.data - inner(row, state) - inner(system.obs_noise[0], noise)
        moved = transition @ state + matmul(system.state_noise, noise)
        return now.moved_on(moved, gain, misfit), misfit

    items = (columns, noises, filtered.gains)
    first = first + matmul(system.first_cov(), score)
    if pinning:
        early = jax.tree.map(lambda rows: rows[np.minimum(np.arange(pinning), len(y) - 1)], items)
        first = first + matmul(directions.T, lax.scan(follow, first, early)[1])

    def estimate(carry: tuple, item: tuple) -> tuple[tuple, tuple]:
        (state, total), (moved, misfit) = carry, follow(carry[0], item)
        own = read(state[:, :_OWN_COLUMNS], item[1][:, :_OWN_COLUMNS])
        gaps = None
        if has_gaps:
            factors, is_own = read(state, item[1]), column < _OWN_COLUMNS
            var = matmul(factors**2, jnp.asarray(1.0 - is_own[:, None]))[:, 0]
            gaps = (var, *(gram_of(factors[at], ~is_own) for at in blocks))
        return (moved, total + misfit**2), (own.T, gaps)

    (_, misfits), (values, gaps) = sweep(estimate, (first, jnp.zeros(count)), items, sample)
    # The data may be of any size, and have only to give finite estimates.
    scale = jnp.where(column < _OWN_COLUMNS, 1.0, widest + variance if has_gaps else 1.0)
    trusted &= (misfits < jnp.where(column == _DATA, jnp.inf, _MISFIT**2 * length * scale)).all()

    def accumulate(carry: tuple, item: tuple) -> tuple[tuple, Spread]:
        (spread, later), (values, gaps) = carry, item
        spread = _plus(spread, variance, _squares(later, blocks))
        spread = _plus(spread, -variance, _squares(values[_LAST], blocks))
        whole = spread if gaps is None else _plus(spread, 1.0, gaps)
        return (spread, values[_FIRST]), not_negative(whole)

    last = (filtered.spread, jnp.zeros(values.shape[-1]))
    var, *covs = sweep_between(accumulate, last, (values, gaps), 0, length, backward=True)[1]
    return Moments(values[:, _DATA], var, tuple(covs), trusted)


def _running_count(flags: Bool[Array, " time"], sample: Sample) -> Array:
    """How many of the earlier flags are set."""
    return sweep(lambda count, flag: (count + flag, count), jnp.zeros((), int), flags, sample)[1]
