"""Which fast smoother suits a problem."""

from ssjax.core.limits import SPARE_NUMBERS
from ssjax.core.system import System
from ssjax.kernels.linear.one_series.parts import Moments, Read
from ssjax.kernels.linear.one_series.shifted import columns_for, shifted_moments
from ssjax.kernels.linear.one_series.stacked import stacked_moments
from ssjax.kernels.sample import Sample

# Past this many states and noises, a product of their matrices cannot be compiled in line.
_MOST_STACKED = 56


def plan_for(states: int, noises: int, rows: int, gaps: int) -> int | None:
    """The columns for the shifted smoother, 0 for the stacked one, or None if neither suits."""
    columns, width = columns_for(gaps), states + noises
    if (
        gaps
        and columns > 2 * width
        and width <= _MOST_STACKED
        and 2 * rows * width**2 <= SPARE_NUMBERS
    ):
        return 0
    fits = columns <= 8 * width and rows * columns * (noises + 2) <= SPARE_NUMBERS
    return columns if fits else None


def planned_moments(
    system: System, sample: Sample, read: Read, blocks: tuple[slice, ...], plan: int
) -> Moments:
    """The moments of `read(state, noise)`, for a system in levels."""
    if plan:
        return shifted_moments(system, sample, read, blocks, plan)
    return stacked_moments(system, sample, read, blocks)
