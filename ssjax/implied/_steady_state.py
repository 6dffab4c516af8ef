"""The steady-state innovations form of a time-invariant system, on the host."""

import jax
import numpy as np
from jaxtyping import Float

from ssjax.core.errors import InputError
from ssjax.core.matrices.riccati import SteadyState, cholesky, solve_riccati
from ssjax.core.system import System


def dense_transition(system: System) -> Float[np.ndarray, "n n"]:
    """The transition matrix of a concrete system, in float64."""
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        return np.asarray(system.transition.dense())


def steady_state(system: System) -> SteadyState:
    """The gain and innovation covariance of a concrete system, in its own states.

        x[t+1] = transition x[t] + gain a[t]
        w[t]   = observation x[t] + a[t],     var a = cov

    The means and inputs enter as they did, and `x[t]` is now the state's expectation given the
    infinite past (Casals, Sotoca and Jerez 1999). A `difference` stays outside: to have its unit
    roots among the states, pass the system `in_levels`.
    """
    if system.varies:
        raise InputError(
            "The model's matrices vary over time, so it has no steady-state innovations form. Use "
            "filter or smooth."
        )
    root = cholesky(np.asarray(system.noise_cov))
    return solve_riccati(
        dense_transition(system),
        np.asarray(system.observation),
        np.asarray(system.state_noise) @ root,
        np.asarray(system.obs_noise) @ root,
    )
