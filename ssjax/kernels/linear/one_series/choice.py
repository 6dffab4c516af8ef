"""Which fast smoother suits a problem."""

from ssjax.core.limits import SPARE_NUMBERS
from ssjax.core.system import System
from ssjax.kernels.linear.one_series.low_rank import low_rank_moments
from ssjax.kernels.linear.one_series.parts import Moments, Wanted
from ssjax.kernels.linear.one_series.shifted import columns_for, shifted_moments
from ssjax.kernels.sample import Sample

# With fewer states, a covariance costs less than the shifted smoother's further passes.
_FEWEST_SHIFTED = 7


def suits(system: System) -> bool:
    """Whether, of all its matrices, at most the observation varies over time."""
    noises = (system.state_noise, system.obs_noise, system.noise_cov)
    is_constant = not system.transition.varies and all(each.ndim == 2 for each in noises)
    return is_constant and system.noise_cov.size > 0 and not (system.varies and system.difference)


def plan_for(states: int, noises: int, rows: int, gaps: int | None) -> int | None:
    """The columns for the shifted smoother, 0 for that of low rank, or None if neither fits.

    `gaps` is None for a system with no stationary form, which the shifted smoother cannot take.
    """
    # What the smoother of low rank keeps of each date is a few vectors for each noise.
    fits = 4 * rows * (states + noises) * (noises + 2) <= SPARE_NUMBERS
    if gaps is not None and states >= _FEWEST_SHIFTED:
        columns = columns_for(gaps)
        is_quicker = not gaps or 2 * columns <= states
        if (is_quicker or not fits) and rows * columns * (noises + 2) <= SPARE_NUMBERS:
            return columns
    return 0 if fits else None


def planned_moments(system: System, sample: Sample, wanted: Wanted, plan: int) -> Moments:
    """For a system in levels."""
    if plan:
        return shifted_moments(system, sample, wanted, plan)
    return low_rank_moments(system, sample, wanted)
