"""What is read from the fast smoothers, named as in `smoothed`."""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ssjax.core.integration import in_levels
from ssjax.core.precision import AnyArray
from ssjax.core.system import System
from ssjax.kernels.linear.one_series.chain import chain_records
from ssjax.kernels.linear.one_series.choice import planned_moments, suits_chain
from ssjax.kernels.linear.one_series.matrices import joined
from ssjax.kernels.linear.one_series.parts import Records, Wanted
from ssjax.kernels.linear.smoothed import Covs, Reading, Smoothed
from ssjax.kernels.linear.stationary_start import with_stationary_cov
from ssjax.kernels.sample import Sample
from ssjax.kernels.storing import stored

# More numbers than this take longer to copy than to return as an array of their own.
_MOST_COPIED = 8192


@jax.tree_util.register_static
class Shapes(NamedTuple):
    """The sizes that `Stacked` was made with. `width` is that of a state's covariance, or 0."""

    rows: int
    states: int
    noises: int
    columns: int
    width: int
    has_noise_cov: bool

    @property
    def in_vector(self) -> tuple[bool, bool]:
        """Whether the records, and the states' covariances, are small enough to be copied there."""
        most = _MOST_COPIED / self.rows
        return self.columns <= most, self.states * self.width <= most


class Stacked(NamedTuple):
    """What `Smoothed` holds, in few arrays, since each costs a program some microseconds.

    The vector has a number that says whether it can be trusted, the loading, four series that need
    the data or a copy of their own, and zeros. Whichever of the other arrays are small follow.
    """

    vector: Float[AnyArray, " k"]
    records: Float[AnyArray, "time columns"] | None
    state_cov: Float[AnyArray, "time n width"] | None
    shapes: Shapes


class _View(NamedTuple):
    """An array, as NumPy reads it from one of those in `Stacked`."""

    source: int
    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int
    strides: tuple[int, ...]


def _views(shapes: Shapes, rows: int) -> list[_View]:
    """The items of `Smoothed`, then its loading, and any covariances of the noises."""
    padded, size, noises, columns, width, has_noise_cov = shapes
    signal, series, series_var, error_var, zeros, end = itertools.accumulate(
        [1 + size * noises, *[padded] * 4, _room_for_flags(padded, size)]
    )
    has_records, has_states = shapes.in_vector
    records = (0, end) if has_records else (1, 0)
    states = (0, end + has_records * padded * columns) if has_states else (2, 0)

    def view(source: int, first: int, *axes: tuple[int, int]) -> _View:
        shape, steps = zip(*axes, strict=True)
        return _View(source, shape, np.dtype(float), 8 * first, tuple(8 * each for each in steps))

    def column(first: int, *axes: tuple[int, int]) -> _View:
        return view(records[0], records[1] + first, (rows, columns), *axes)

    moves, count = size + noises, 2 * size + noises + 3
    views = [
        column(0, (size, 1)),
        view(*states, (rows, size * width), (size, width), (size, 1))
        if width
        else column(count, (size, 1)),
        _View(0, (rows, size), np.dtype(bool), 8 * zeros, (size, 1)),  # no state is left diffuse
        view(0, signal, (rows, 1)),
        column(2 * count - 2),
        *(view(0, first, (rows, 1)) for first in (series, series_var)),
        *(column(first + moves, (size, 1)) for first in (0, count)),
        *(column(first + count - 3) for first in (0, count)),
        *(column(first + size, (noises, 1)) for first in (0, count)),
        view(0, 1, (size, noises), (noises, 1)),
    ]
    if has_noise_cov:
        views.append(column(2 * count, (noises, noises), (noises, 1)))
        views.append(view(0, error_var, (rows, 1), (1, 1), (1, 1)))
    return views


def _room_for_flags(rows: int, states: int) -> int:
    return rows * states // 8 + 1


@functools.lru_cache(maxsize=1024)
def unstacker(shapes: Shapes, rows: int) -> Callable[[Stacked], Smoothed | None]:
    """What makes the result for so many dates, with no axis of series, unless it is not trusted.

    Slices and reshapes would take as long as smoothing a short series.
    """
    sources, sizes, dtypes, offsets, strides = zip(*_views(shapes, rows), strict=True)
    buffers = operator.itemgetter(*sources)
    view: Callable[..., Any] = np.ndarray

    def unstacked(found: Stacked) -> Smoothed | None:
        vector, records, state_cov, _ = found
        if not vector[0]:
            return None
        # A program's own arrays cannot be written to.
        own = vector.copy(), None if records is None else records[:rows].copy(), state_cov
        arrays = (*map(view, sizes, dtypes, buffers(own), offsets, strides), None, None)
        result = tuple.__new__(Smoothed, (*arrays[:13], None, None))
        # In the order of their names, as `with_attributes` would set them.
        result.noise_cov, result.obs_disturbance_cov = arrays[14:16]
        result.state_loading = arrays[13]
        return result

    return unstacked


def _records(system: System, sample: Sample, covs: Covs, plan: int, may_chain: bool) -> Records:
    if may_chain and suits_chain(system):
        return chain_records(system, sample, covs)
    mean, var, whole, trusted = planned_moments(system, sample, Wanted(None, *covs), plan)
    noise_cov = [whole[-1].reshape(len(mean), -1)] if covs.noises else []
    rows = stored(jnp.hstack)([mean, var, *noise_cov])
    return Records(rows, whole[0] if covs.states else None, trusted)


def fast_moments(
    system: System, sample: Sample, *, covs: Covs, plan: int, may_chain: bool
) -> Stacked:
    system = in_levels(with_stationary_cov(system), sample.exog)
    records, state_cov, trusted = _records(system, sample, covs, plan, may_chain)
    offset, seen = Reading.of(system, sample).offset[:, 0], sample.seen[:, 0]
    size, noises = system.state_noise.shape
    count = 2 * size + noises + 3
    series = (
        records[:, count - 2] + offset,
        jnp.where(seen, sample.y[:, 0], records[:, count - 1] + offset),
        jnp.where(seen, 0.0, records[:, 2 * count - 1]),
        records[:, 2 * count - 3],
    )
    parts: list = [trusted.astype(float), system.state_noise, *series]
    parts.append(jnp.zeros(_room_for_flags(len(seen), size)))
    width = 0 if state_cov is None else state_cov.shape[2]
    shapes = Shapes(len(seen), size, noises, records.shape[1], width, covs.noises)
    has_records, has_states = shapes.in_vector
    parts += [records] * has_records + [state_cov] * has_states
    vector = joined(*(each.ravel() for each in parts if each is not None))
    return Stacked(
        vector, None if has_records else records, None if has_states else state_cov, shapes
    )


def fast_reading(
    system: System, sample: Sample, reading: Reading, *, plan: int
) -> tuple[tuple[Array, Array, Array], Bool[Array, ""]]:
    """`smoothed_reading`, but with no errors to give, and whether to trust it."""
    system, wanted = in_levels(with_stationary_cov(system), sample.exog), Wanted(reading[:2])
    mean, var, _, trusted = planned_moments(system, sample, wanted, plan)
    return (mean + reading.offset, var, mean[:, :0]), trusted
