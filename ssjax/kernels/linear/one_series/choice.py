"""Which fast smoother suits a problem."""

from ssjax.core.limits import SPARE_NUMBERS
from ssjax.core.system import System
from ssjax.kernels.linear.one_series.dense import dense_moments
from ssjax.kernels.linear.one_series.low_rank import low_rank_moments
from ssjax.kernels.linear.one_series.matrices import heads_of
from ssjax.kernels.linear.one_series.parts import Moments, Wanted
from ssjax.kernels.linear.one_series.shifted import columns_for, shifted_moments
from ssjax.kernels.sample import Sample, padded_length

# Plans: the quicker of the two smoothers that take any gaps, and the one that needs less memory.
# Any other plan is a number of columns for the shifted smoother.
ANY_GAPS, LOW_RANK = -1, 0
# With fewer states, a covariance costs less than the shifted smoother's further passes.
_FEWEST_SHIFTED = 4
# Plain products are the quickest up to the first size. XLA tiles them up to the second, so they
# also serve a transition that is far from a shift.
_MOST_DENSE, _MOST_TILED = 8, 32
_FEWEST_ROWS = 64
# The chain smoother writes out a term for each noise, and for each column that is not a shift's.
_CHAINED_STATES, _MOST_WRITTEN_OUT = range(7, 129), 6


def suits(system: System) -> bool:
    """Whether, of all its matrices, at most the observation varies over time."""
    noises = (system.state_noise, system.obs_noise, system.noise_cov)
    is_constant = not system.transition.varies and all(each.ndim == 2 for each in noises)
    return is_constant and system.noise_cov.size > 0 and not (system.varies and system.difference)


def rows_for(rows: int, states: int) -> int:
    """The padded length, if the covariances of so many states are wanted.

    Padding has to be filled with zeros, so large results get twice as many lengths as is usual.
    """
    if rows <= _FEWEST_ROWS:
        return _FEWEST_ROWS
    usual = padded_length(rows)
    between = usual * 3 // 4 + 8 if usual > padded_length(0) else 104
    return between if rows <= between and states > 4 else usual


def plan_for(states: int, noises: int, rows: int, gaps: int | None) -> int | None:
    """The plan of the quickest smoother, or None if none fits.

    `gaps` is None for a system with no stationary form, which the shifted smoother cannot take.
    """
    # What the smoother of low rank keeps of each date is a few vectors for each noise.
    fits = 4 * rows * (states + noises) * (noises + 2) <= SPARE_NUMBERS
    if gaps is not None and states >= _FEWEST_SHIFTED:
        columns = columns_for(gaps)
        is_quicker = not gaps or 2 * columns <= states
        if (is_quicker or not fits) and rows * columns * (noises + 2) <= SPARE_NUMBERS:
            return columns
    if not fits:
        return None
    return ANY_GAPS if 2 * rows * states**2 <= SPARE_NUMBERS else LOW_RANK


def chain_pays(states: int, noises: int, rows: int, plan: int) -> bool:
    """Whether to try the chain smoother before the one that is planned."""
    if plan in (ANY_GAPS, LOW_RANK):
        # Its dates cost more than the dense smoother's with few states, but its start costs less.
        is_tiny = states < _FEWEST_SHIFTED and rows <= _FEWEST_ROWS
        return (is_tiny or states in _CHAINED_STATES) and noises <= _MOST_WRITTEN_OUT
    # With one noise, and states that fill the processor's vectors, it beats the shifted one too.
    return noises == 1 and 12 <= states < 16


def suits_chain(system: System) -> bool:
    """Whether the transition is near enough to a shift."""
    return len(heads_of(system.transition)) <= _MOST_WRITTEN_OUT


def planned_moments(system: System, sample: Sample, wanted: Wanted, plan: int) -> Moments:
    """For a system in levels."""
    if plan not in (ANY_GAPS, LOW_RANK):
        return shifted_moments(system, sample, wanted, plan)
    size, heads = system.n_states, len(heads_of(system.transition))
    is_dense = size <= _MOST_DENSE or (size <= _MOST_TILED and 3 * heads >= size)
    return (dense_moments if plan == ANY_GAPS and is_dense else low_rank_moments)(
        system, sample, wanted
    )
