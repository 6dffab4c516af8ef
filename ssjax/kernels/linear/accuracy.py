"""How many digits the covariance forms lose, so that the square-root forms can take over.

A covariance is updated by subtraction, which leaves an error of about `epsilon` times its largest
past value. That matters beside the smallest variance of an innovation, so the measure is their
ratio. Each function gives a multiple of the loss that is allowed: more than 1 is too much.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ssjax.core.matrices.linalg import solve_definite
from ssjax.core.precision import epsilon
from ssjax.core.system import System
from ssjax.kernels.linear.kalman import Problem, fitted_constants, prepare, run_filter
from ssjax.kernels.linear.padding import shared_in_levels
from ssjax.kernels.sample import Sample


def as_loss(magnification: Float[Array, ""]) -> Float[Array, ""]:
    """About seven of the sixteen digits of float64 must survive. NaN is an infinite loss."""
    return jnp.where(magnification >= 0, magnification * epsilon() ** 0.56, jnp.inf)


def _terms(system: System, variances: Float[Array, " n"]) -> Float[Array, "*time m"]:
    """The size of the terms that are summed to make the variance of each series."""
    own = jnp.diagonal(system.obs_cov, axis1=-2, axis2=-1)
    return (system.observation**2 * variances).sum(axis=-1) + own


def cancellation(
    problem: Problem, variances: Float[Array, "time n"], log_var: Float[Array, "time m"]
) -> Float[Array, ""]:
    """The largest ratio of those terms to the variance of an innovation."""
    seen = problem.sample.seen
    largest = jnp.where(seen.any(axis=1)[:, None], variances, 0.0).max(axis=0)
    ratios = jnp.where(seen, _terms(problem.system, largest) * jnp.exp(-log_var), 0.0)
    return jnp.where(jnp.isnan(ratios), jnp.inf, ratios).max()


def inflation(design: Float[Array, "rows d"], cov: Float[Array, "d d"]) -> Float[Array, ""]:
    """The largest variance inflation factor, by which normal equations magnify rounding."""
    factors = (design**2).sum(axis=0) * jnp.diag(cov)
    return jnp.where(factors >= 0, factors, jnp.inf).max(initial=0.0)


@shared_in_levels("")
def _measured_loss(system: System, sample: Sample) -> Float[Array, ""]:
    problem = prepare(system, sample)
    kept = run_filter(problem, lambda step: (jnp.diag(step.state.cov), step.log_var, step.errors))
    variances, log_var, errors = kept[1]
    design = errors.reshape(-1, errors.shape[-1])[:, 1:]
    constants = inflation(design, fitted_constants(problem, errors).cov)
    return as_loss(jnp.maximum(cancellation(problem, variances, log_var), constants))


def filter_loss(system: System, sample: Sample) -> Float[Array, ""]:
    """The loss of the covariance filter. Most systems with a stationary form need no pass."""
    if (form := system.stationary_form()) is None:
        return _measured_loss(system, sample)
    terms = _terms(form, jnp.diag(form.first_cov()))
    # No innovation varies less than the noise in the observation does.
    least = solve_definite(form.obs_cov, form.obs_cov[:, :0])[1]
    bound = as_loss(jnp.where(least > 0, terms / least, jnp.inf).max())
    return lax.cond(bound <= 1, lambda: bound, lambda: _measured_loss(system, sample))
