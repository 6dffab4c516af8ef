"""The first covariance of one stationary series in observer form, in O(n^2) work.

Doubling, which serves any system, takes dozens of products of n by n matrices for each derivative.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ssjax.core.system import Companion, System
from ssjax.kernels.linear.chandrasekhar import first_gains


def _shifted(cov: Float[Array, "n n"], by: int) -> Float[Array, "n n"]:
    return jnp.pad(cov[by:, by:], (0, min(by, len(cov))))


def both_ways(left: Float[Array, " n"], right: Float[Array, " n"]) -> Float[Array, "n n"]:
    return left[:, None] * right + right[:, None] * left


def _down_diagonals(cov: Float[Array, "n n"], terms: int) -> Float[Array, "n n"]:
    """Each entry plus those below and to the right of it, of which so many `terms` are not zero."""
    for doubling in range(max(terms - 1, 0).bit_length()):
        cov = cov + _shifted(cov, 1 << doubling)
    return cov


def with_stationary_cov(system: System) -> System:
    """The system with its first covariance written out, if this method applies to it.

    The first row comes from the polynomials, and each entry is then a sum down a diagonal.
    """
    is_scalar = system.observer_form and system.n_series == 1 and system.n_states > 0
    if not (is_scalar and system.stationary_form() is system):
        return system
    assert isinstance(system.transition, Companion)
    gains, feedback = first_gains(system, refined=True), system.transition.column()[:, 0]
    variance, moved = gains.cov - system.obs_cov, gains.linked - system.cross_cov
    cov = system.state_cov + both_ways(feedback, moved[:, 0] - 0.5 * variance[0] * feedback)
    return system.replace(start=system.start._replace(cov=_down_diagonals(cov, len(cov))))


def excess_cov(form: System) -> Float[Array, "n n"]:
    """The first covariance less the one that the state would have with no autoregression."""
    assert isinstance(form.transition, Companion)
    if not (order := len(form.transition.feedback)):
        return jnp.zeros((0, 0))
    gains, feedback = first_gains(form, refined=True), form.transition.column()[:, 0]
    change = both_ways(feedback, gains.linked[:, 0] - 0.5 * gains.cov[0] * feedback)
    return _down_diagonals(change, order)
