"""The choice of a filter for traced arguments."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_max
from jax import lax
from jaxtyping import Array

from ssjax.core.system import System
from ssjax.kernels.linear.conditioning import conditioning_limit
from ssjax.kernels.linear.embedded import steady
from ssjax.kernels.linear.embedded.score import scalar_form_of, scored_likelihood
from ssjax.kernels.linear.fast import degrees, fast_conditioning, fast_likelihood
from ssjax.kernels.linear.filters import Kalman, LinearFilter, fast_form
from ssjax.kernels.linear.recursion import kalman_innovations
from ssjax.kernels.outputs import Innovations, Likelihood
from ssjax.kernels.sample import MOST_STORED, Sample, holes_of

# With fewer states, the fast path would add more to the compile than it saves.
_FEWEST_STATES = 20
# The passes for one series are as quick as the fast path up to about this many states.
_MOST_SCALAR = 256


def _branch(likelihood: Callable, which: int, checkpoint: bool) -> Callable:
    """A checkpoint keeps reverse mode from filling the stores of a branch that is not taken."""

    def branch(systems: tuple[System, System], sample: Sample) -> tuple[Array, ...]:
        return tuple(likelihood(systems[which], sample)[:3])

    return jax.checkpoint(branch) if checkpoint else branch


class Automatic(LinearFilter):
    """The fastest filter that is accurate, chosen while the program runs.

    Unless it is to be `scored`, as for a gradient in reverse mode, the general filter is
    differentiated as it stands. With `has_holes`, the data are known to rule the fast path out.
    """

    scored: bool = False
    has_holes: bool = False

    def likelihood(self, process: System, sample: Sample) -> Likelihood:
        size, width = process.n_states + sum(degrees(process)), process.n_series
        # The backward pass needs the whole state of every date, unless it is that for one series.
        is_scalar = scalar_form_of(process) is not None
        has_room = is_scalar or 2 * len(sample.y) * (size + width) * size <= MOST_STORED
        is_scored = self.scored and has_room and size > 0 and sample.length is None
        general = scored_likelihood if is_scored else Kalman().likelihood
        if self.has_holes or (form := fast_form(process, sample)) is None:
            return general(process, sample)
        if is_scored and is_scalar and size <= _MOST_SCALAR:
            return general(process, sample)
        is_steady = steady.suits(form, sample)
        if is_scored and form.n_states < _FEWEST_STATES and not is_steady:
            return general(process, sample)
        probed = lax.stop_gradient((form, sample))
        allowed = ~holes_of(sample).any() & (fast_conditioning(*probed) <= conditioning_limit())
        branches = [_branch(fast_likelihood, 1, True), _branch(general, 0, not is_scored)]
        index: Array = jnp.where(allowed, 0, 1)
        if is_steady:
            branches.insert(0, _branch(steady.steady_likelihood, 1, False))
            index = jnp.where(allowed & steady.forgets(*probed), 0, index + 1)
        # One choice for a whole `vmap` batch, or every branch would run for every member.
        return Likelihood(*lax.switch(unvmap_max(index), branches, (process, form), sample))

    def innovations(self, process: System, sample: Sample) -> Innovations:
        return kalman_innovations(process, sample)
