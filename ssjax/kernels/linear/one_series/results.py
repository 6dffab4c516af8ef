"""What is read from the fast smoothers, named as in `smoothed`."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ssjax.core.integration import in_levels
from ssjax.core.precision import AnyArray
from ssjax.core.system import System
from ssjax.kernels.linear.one_series.choice import planned_moments
from ssjax.kernels.linear.one_series.matrices import joined
from ssjax.kernels.linear.one_series.parts import Wanted
from ssjax.kernels.linear.smoothed import Covs, Reading, Smoothed
from ssjax.kernels.linear.stationary_start import with_stationary_cov
from ssjax.kernels.sample import Sample

# More numbers than this take longer to copy than to return as an array of their own.
_MOST_COPIED = 8192


@jax.tree_util.register_static
class Shapes(NamedTuple):
    """Of the parts of one vector: the loading, and then those that have a row for each date."""

    loading: tuple[int, int]
    dated: tuple[tuple[int, ...], ...]


@functools.lru_cache(maxsize=1024)
def record_of(shapes: Shapes, rows: int) -> np.dtype:
    """The type by which NumPy cuts the vector into its parts, for so many dates, in one call."""
    sizes = [1, *map(math.prod, (shapes.loading, *shapes.dated))]
    *offsets, end = (8 * np.cumsum([0, *sizes])).tolist()
    formats: list = [float, (float, shapes.loading)]
    formats += [(float, (rows, *each[1:])) for each in shapes.dated]
    # No state is left diffuse, so those flags are read from zeros.
    formats[4] = (bool, (rows, shapes.loading[0]))
    names = [str(at) for at in range(len(formats))]
    return np.dtype({"names": names, "formats": formats, "offsets": offsets, "itemsize": end})  # type: ignore[call-overload]


class Stacked(NamedTuple):
    """What `Smoothed` holds, in one vector, since each array costs a program some microseconds.

    Its first number says whether it can be trusted. A large `state_cov` is kept out of it, and may
    have idle columns.
    """

    vector: Float[AnyArray, " k"]
    state_cov: Float[AnyArray, "time n n"]
    shapes: Shapes

    def unstacked(self, record: np.dtype) -> Smoothed | None:
        """With no axis of series, or None if it is not to be trusted."""
        trusted, loading, *items, noise_cov, error_cov = self.vector.copy().view(record).item()
        if not trusted:
            return None
        if self.state_cov is not None:
            items[1] = self.state_cov[: len(items[0]), :, : len(loading)]
        result = tuple.__new__(Smoothed, (*items, None, None))
        # In the order of their names, as `with_attributes` would set them.
        has_covs = noise_cov.ndim == 3
        result.noise_cov = noise_cov if has_covs else None
        result.obs_disturbance_cov = error_cov if has_covs else None
        result.state_loading = loading
        return result


def fast_moments(system: System, sample: Sample, *, covs: Covs, plan: int) -> Stacked:
    system = in_levels(with_stationary_cov(system), sample.exog)
    mean, var, whole, trusted = planned_moments(system, sample, Wanted(None, *covs), plan)
    offset, seen = Reading.of(system, sample).offset[:, 0], sample.seen[:, 0]
    size, noises = system.state_noise.shape
    cov, large = whole[0][..., :size] if covs.states else var[:, :size], None
    if covs.states and cov.size > _MOST_COPIED:
        cov, large = mean[:, :0], whole[0]
    dated = [mean[:, :size], cov, jnp.zeros((len(mean), -(-size // 8)))]
    dated += mean[:, -2] + offset, var[:, -2]
    dated += jnp.where(seen, sample.y[:, 0], mean[:, -1] + offset), jnp.where(seen, 0.0, var[:, -1])
    for at in (slice(size + noises, -3), -3, slice(size, size + noises)):
        dated += mean[:, at], var[:, at]
    dated += (whole[-1], var[:, -3, None, None]) if covs.noises else (var[:, :0], var[:, :0])
    parts = (trusted.astype(float), system.state_noise, *dated)
    vector = joined(*(each.ravel() for each in parts if each.size))
    return Stacked(vector, large, Shapes((size, noises), tuple(each.shape for each in dated)))


def fast_reading(
    system: System, sample: Sample, reading: Reading, *, plan: int
) -> tuple[tuple[Array, Array, Array], Bool[Array, ""]]:
    """`smoothed_reading`, but with no errors to give, and whether to trust it."""
    system, wanted = in_levels(with_stationary_cov(system), sample.exog), Wanted(reading[:2])
    mean, var, _, trusted = planned_moments(system, sample, wanted, plan)
    return (mean + reading.offset, var, mean[:, :0]), trusted
