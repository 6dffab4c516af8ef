"""The smoother for a few noises and any gaps, in two passes of a few thin products a date.

The pass back gathers the information that the data from each date on hold about its state, as
dynamic programming would. That gives each date's noise, given its state and the sample, as

    noise = rule @ [state, 1] + error

So the smoothed states are a Markov chain, and the pass forward carries its mean and covariance. A
diffuse start needs no special dates: it only adds no information to that of the first state. But
the observation must have a noise of its own, and the result is not trusted if that is tiny.

Each pass carries one *table*: a symmetric matrix, and beside it the linear term or the mean. The
transition moves it by a shift and a change of low rank, as in `matrices`. Cheap passes are over
flat arrays, since LLVM would unroll the rows and then make no vector instructions of them.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.core.matrices.linalg import matmul, square_root
from ssjax.core.precision import epsilon
from ssjax.core.system import System
from ssjax.core.windows import row_at, window_size, with_row
from ssjax.kernels.linear.one_series.matrices import by_rows, copied, dots, heads_of, joined, padded
from ssjax.kernels.linear.one_series.parts import Records, inner, outer, room_for
from ssjax.kernels.linear.one_series.passes import diagonal, whitener_of
from ssjax.kernels.linear.smoothed import Covs
from ssjax.kernels.sample import Sample
from ssjax.kernels.storing import stored

# The most error that rounding may be expected to leave, and the most dates that it builds up over.
_MOST_ERROR, _LONGEST_MEMORY = 2e-9, 2000
# With more states, the products at the start would be library calls, which split the kernel.
_MOST_IN_LINE = 24


def _only(at: int, width: int) -> Bool[Array, " width"]:
    # Not a NumPy array, since each constant costs every call of the program an allocation.
    return jnp.arange(width) == at


def _at_least(floor: Array, array: Array) -> Array:
    """NaN in the array is kept, at less cost than by `maximum`."""
    return jnp.where(array < floor, floor, array)


def _in_fours(matrix: Float[Array, "a b"]) -> Float[Array, "a c"]:
    return padded(matrix, -(-matrix.shape[1] // 4) * 4)


@stored
def _plus_half(one: Float[Array, " k"], other: Float[Array, " k"]) -> Float[Array, " k"]:
    return one + 0.5 * other


def _spread(table: Array, left: Float[Array, "k w"], right: Float[Array, "k w"]) -> Array:
    """The table plus a product, which is taken both ways to keep it symmetric."""
    size = len(table)
    for one, other in zip(left, right, strict=True):
        table = table + outer(one[:size], other) + outer(other[:size], one)
    return table


def _eliminated(at: int, matrix: Float[Array, "q q"]) -> Float[Array, "q q"]:
    is_pivot = _only(at, len(matrix))
    row = jnp.where(is_pivot, 1.0, matrix[at]) * (1 / matrix[at, at])
    rest = jnp.where(is_pivot, 0.0, matrix) - outer(matrix[:, at], row)
    return jnp.where(is_pivot[:, None], row, rest)


def _inverse(matrix: Float[Array, "q q"]) -> Float[Array, "q q"]:
    """By Gauss-Jordan elimination in place, with no exchange of rows."""
    for at in range(len(matrix)):
        matrix = stored(partial(_eliminated, at))(matrix)
    return matrix


class _Shift(NamedTuple):
    """Moves the states' columns of a flat table left by one, or right if `by` is -1.

    With a `stride` of one row, it moves the rows likewise.
    """

    by: int
    stride: int
    is_moved: Float[Array, " cells"]
    is_mean: Float[Array, " cells"]

    @staticmethod
    def of(by: int, size: int, width: int, rows: int | None = None) -> "_Shift":
        """For so many `rows`, or else for a whole table."""

        def masks() -> Array:
            row, column = jnp.indices((rows or size, width))
            is_moved = (column < size - (by > 0)) & (column >= (by < 0))
            is_kept = row < (rows or size - (by > 0))
            return jnp.stack([is_moved & is_kept, (column == size) & is_kept]).astype(float)

        return _Shift(by, 0 if rows else by * width, *copied(masks()).reshape(2, -1))

    def room(self, table: Array, beyond: Float[Array, " k"] | None = None) -> Float[Array, " room"]:
        """The table, stored beside what the shift reads beyond it."""
        beyond = jnp.zeros(abs(self.stride) + 2) if beyond is None else beyond
        return joined(*(table.ravel(), beyond)[:: self.by])

    def __call__(self, room: Float[Array, " room"]) -> Float[Array, " cells"]:
        cells = len(self.is_mean)
        first = self.stride + (self.by < 0) * (len(room) - cells)
        moved, mean = (room[at : at + cells] for at in (first + self.by, first))
        return moved * self.is_moved + mean * self.is_mean


class _Motion(NamedTuple):
    """The next state is the shifted one, plus the `known` rows times its heads and white noises.

    `units` pick the heads. The noises are the `root` times the white ones, of which the observation
    has only the last, times `direct`.
    """

    size: int
    units: Float[Array, "h w"]
    known: Float[Array, "h+q w"]
    root: Float[Array, "q q"]
    direct: Float[Array, ""]
    observation: Float[Array, "*time 1 w"]
    drift: Float[Array, "time w"] | None

    @staticmethod
    def of(system: System, sample: Sample) -> "_Motion":
        size, root = system.n_states, square_root(system.noise_cov)
        if len(root) > 1:  # a Householder reflection
            direct = inner(system.obs_noise[0], root)
            length = jnp.copysign(jnp.sqrt(dots(direct, direct)), direct[-1])
            normal = direct + length * _only(len(root) - 1, len(root))
            root -= outer(dots(root, normal), normal / (length * normal[-1]))
        width, drift = window_size(size + 1), system.state_offset(sample.exog)
        units = jnp.stack([1.0 * _only(head, width) for head in heads_of(system.transition)])
        columns = (system.transition @ units[:, :size].T).T - padded(units[:, 1:size], size)
        # A transpose that is folded into a product makes JAX 0.12 split the kernel.
        known = jnp.concatenate([columns, copied(matmul(system.state_noise, root)).T])
        return _Motion(
            size,
            copied(units),
            padded(known, width),
            root,
            inner(system.obs_noise[0], root)[-1],
            padded(system.observation, width),
            None if drift is None else padded(drift, width),
        )

    def row(self, date: Array) -> Float[Array, "1 w"]:
        return row_at(self.observation, date) if self.observation.ndim == 3 else self.observation


def _backward(
    motion: _Motion, y: Float[Array, " time"], sample: Sample, columns: int
) -> tuple[Float[Array, "n w"], Float[Array, " n"], Float[Array, "time columns"]]:
    """The first state's information, the largest of each element's, and every date's record.

    A record begins with the rule for the white noises, and the covariance of its error.
    """
    (size, units, known), length = motion[:3], sample.length
    assert length is not None
    (count, width), noises = units.shape, len(motion.root)
    whole, thin = _Shift.of(-1, size, width), _Shift.of(-1, size, width, len(known))
    narrow, across = stored(lambda known: known[:, :size])(known), _in_fours(known.T)
    prior = jnp.diag(1.0 * (jnp.arange(len(known)) >= count))
    is_mean, is_last = copied(1.0 * _only(size, width)), _only(noises - 1, noises)

    def retreat(done: Array, carry: tuple) -> tuple:
        (information, largest, records), date = carry, length - 1 - done
        if motion.drift is not None:
            information += outer(dots(information, row_at(motion.drift, date)), is_mean)
        linked = matmul(narrow, information)
        curve = matmul(linked, across)[:, : len(known)] + prior
        moved = thin(thin.room(linked))
        slopes = moved.reshape(-1, width)[count:] + matmul(curve[count:, :count], units)
        # A value that is seen fixes the last noise, in place of its normal equation.
        is_exact = (row_at(sample.seen, date) & is_last)[:, None]
        inverse = _inverse(jnp.where(is_exact, motion.direct * is_last, curve[count:, count:]))
        misfit = row_at(y, date) * is_mean - motion.row(date)
        rule = matmul(inverse, jnp.where(is_exact, misfit, -slopes))
        record = joined(rule.ravel(), jnp.where(is_exact.T, 0.0, inverse).ravel())
        # The whole quadratic form at the rule, so that an error in the rule counts only squared.
        rule = joined(units, rule)
        half = _plus_half(moved, matmul(curve, rule).ravel()).reshape(-1, width)
        earlier = _spread(whole(whole.room(information)).reshape(size, width), rule, half)
        return earlier, _at_least(largest, diagonal(earlier)), _written(records, record, date)

    last = jnp.zeros((size, width)), jnp.zeros(size), room_for((len(y), columns))
    return lax.fori_loop(0, length, retreat, last)


def _written(rows: Float[Array, "time c"], first: Float[Array, " k"], date: Array) -> Array:
    """With the first numbers of one row replaced."""
    place = (date, jnp.zeros_like(date))
    return lax.dynamic_update_slice(rows, first[None], place, allow_negative_indices=False)


def _first_state(system: System, information: Float[Array, "n w"]) -> Float[Array, "n w"]:
    (mean, cov, diffuse), (size, width) = system.start, information.shape
    assert mean is not None and cov is not None and diffuse is not None
    # If every state is diffuse, a finite variance besides makes no difference.
    proper = cov[:0] if diffuse.shape == cov.shape else square_root(cov).T
    roots = padded(jnp.concatenate([proper, diffuse.T]), width)
    product = matmul if size <= _MOST_IN_LINE else by_rows
    linked = product(roots[:, :size], information)
    prior = jnp.diag(1.0 * (jnp.arange(len(roots)) < len(proper)))
    whitener = whitener_of(product(linked, copied(roots.T)) + prior)
    root, is_mean = product(whitener, roots), _only(size, width)
    pull = dots(whitener, dots(linked, padded(mean, width) + is_mean))
    return product(copied(root.T[:size]), root - outer(pull, is_mean)) + outer(mean, is_mean)


def _readings(motion: _Motion, with_cov: bool) -> tuple[Float[Array, "k q+1"], Array]:
    """What a record has besides the state, from the white noises and the signal; and its variances
    and the noises' covariance, from their flat covariance."""
    noises = len(motion.root)
    own, signal = motion.direct * _only(noises - 1, noises + 1), 1.0 * _only(noises, noises + 1)
    noise = jnp.concatenate([motion.root, motion.known[-noises:, : motion.size].T])
    rows = jnp.vstack([padded(noise, noises + 1), own, signal, signal + own])
    squares = rows[:, :, None] * rows[:, None]
    if with_cov:
        pairs = rows[:noises, None, :, None] * rows[:noises, None]
        squares = jnp.concatenate([squares, pairs.reshape(-1, *squares.shape[1:])])
    return rows, squares.reshape(len(squares), -1)


def _keeps_digits(motion: _Motion, loss: Array, y: Array, sample: Sample) -> Bool[Array, ""]:
    """`loss` is the factor by which a date's rounding grows, in a variance or in a mean.

    At a unit root the errors of all dates add up. A mean's are in proportion to the level of the
    data, and count beside the noise of one date.
    """
    assert sample.length is not None
    dates = jnp.minimum(sample.length, _LONGEST_MEMORY)
    loadings = dots(motion.known[len(motion.units) :], motion.row(jnp.zeros((), int))[0])
    level = jnp.where(sample.seen[:, 0], y**2, 0.0).max()
    level /= motion.direct**2 + dots(loadings, loadings)
    return epsilon() * loss * (dates + jnp.sqrt(dates * level)) <= _MOST_ERROR


def chain_records(system: System, sample: Sample, covs: Covs) -> Records:
    """For a system in levels, of whose matrices only the observation may vary over time."""
    motion, offset = _Motion.of(system, sample), system.obs_offset(sample.exog)
    y = (sample.filled - (0.0 if offset is None else offset))[:, 0]
    size, units, known = motion[:3]
    (count, width), noises = units.shape, len(motion.root)
    rows, squares = _readings(motion, covs.noises)
    # Each date's record takes the place of its rule.
    columns = max(2 * size + len(rows) + len(squares), noises * (width + noises))
    information, largest, records = _backward(motion, y, sample, columns)

    whole, thin = _Shift.of(1, size, width), _Shift.of(1, size, width, len(known) + 1)
    onto_means, onto_covs = _in_fours(rows.T), _in_fours(squares.T)
    # A variance that is zero can round to just below it.
    floor = copied(jnp.where(jnp.eye(size, width) > 0, 0.0, -jnp.inf))
    cell = jnp.arange(len(squares)) - len(rows)
    floors = copied(jnp.where((cell < 0) | (cell % (noises + 1) == 0), 0.0, -jnp.inf))
    # Below the table comes the constant 1, which has that mean and no variance.
    is_mean = copied(1.0 * _only(size, width))
    below = joined(is_mean, jnp.zeros(max((width - size - 1) * width, 2)))
    # The signal is read with the heads and the noises, and adds nothing to the next state.
    taller = joined(known, jnp.zeros((1, width)))

    @stored
    def turned(rule: Array) -> Array:
        return _in_fours(jnp.where(_only(size, width), 0.0, rule).T).ravel()

    def advance(date: Array, carry: tuple) -> tuple:
        state, widest, records, states = carry
        record, room = row_at(records, date), whole.room(state, below)
        rule = joined(units.ravel(), record[: noises * width], motion.row(date)[0])
        error = record[noises * width :][: noises**2].reshape(noises, noises)
        linked = matmul(rule := rule.reshape(-1, width), room[: width**2].reshape(width, width))
        cov = matmul(linked, turned(rule).reshape(width, -1))[:, : len(rule)]
        cov += jnp.pad(error, (count, 1))
        half = _plus_half(thin(thin.room(linked)), matmul(cov, taller).ravel()).reshape(-1, width)
        later = _at_least(floor, _spread(whole(room).reshape(size, width), known, half[:-1]))
        if motion.drift is not None:
            later += outer(row_at(motion.drift, date)[:size], is_mean)
        state = room[: state.size]
        means = inner(linked[count:, size], onto_means)[: len(rows)]
        spreads = _at_least(floors, inner(cov[count:, count:].ravel(), onto_covs)[: len(squares)])
        record = joined(state[size::width], means, variances := state[:: width + 1], spreads)
        states = states if states is None else with_row(states, state, date)
        return later, _at_least(widest, variances), _written(records, record, date), states

    states = room_for((len(y), size * width)) if covs.states else None
    first = _first_state(system, information), jnp.zeros(size), records, states
    last, widest, records, states = lax.fori_loop(0, sample.length, advance, first)
    # An error in the information counts beside the inverse of the variance. NaN lasts to the end.
    trusted = _keeps_digits(motion, dots(largest, widest), y, sample) & jnp.isfinite(last.sum())
    return Records(records, None if states is None else states.reshape(-1, size, width), trusted)
