"""What every filter returns, whatever the model."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

LOG_2PI = math.log(2 * math.pi)


class Likelihood(NamedTuple):
    """A log-likelihood of `count` values, equal to `rest - squares / 2`.

    `squares` is the part that a common scale of all variances would divide. The optimiser
    estimates the curvature from the derivatives of `errors` (standardised, zero where unused) and
    `log_var`, or, for a density that is not Gaussian, from those of the `terms` of each date.
    """

    rest: Float[Array, ""]
    squares: Float[Array, ""]
    count: Int[Array, ""]  # type: ignore[assignment]
    errors: Float[Array, "rows m"] | None = None
    log_var: Float[Array, "rows m"] | None = None
    terms: Float[Array, " rows"] | None = None

    @property
    def loglike(self) -> Float[Array, ""]:
        """Minus infinity where the model has no density."""
        value = self.rest - 0.5 * self.squares
        return jnp.where(jnp.isfinite(value), value, -jnp.inf)


def gaussian_likelihood(
    errors: Float[Array, "rows m"],
    log_var: Float[Array, "rows m"],
    count: Int[Array, ""],
    adjustment: Float[Array, ""] | float = 0.0,
) -> Likelihood:
    """The likelihood of independent errors, with `adjustment` added."""
    rest = adjustment - 0.5 * (count * LOG_2PI + log_var.sum())
    return Likelihood(rest, (errors**2).sum(), count, errors, log_var)


class Innovations(NamedTuple):
    """One-step predictions and their errors. All arrays are finite; the masks say what counts.

    `mean` and `cov` use the earlier dates alone, and `known` is false where the variance is
    infinite. `errors` and `log_var` take the elements of a date one at a time, each given those
    before it, and are zero where `used` is false. `terms` add up to the log-likelihood.
    """

    mean: Float[Array, "time m"]
    cov: Float[Array, "time m m"]
    known: Bool[Array, "time m"]
    errors: Float[Array, "time m"]
    log_var: Float[Array, "time m"]
    used: Bool[Array, "time m"]
    terms: Float[Array, " time"]


def gaussian_innovations(
    mean: Array, cov: Array, known: Array, errors: Array, log_var: Array, used: Array
) -> Innovations:
    """`Innovations` with Gaussian terms."""
    errors, log_var = jnp.where(used, errors, 0.0), jnp.where(used, log_var, 0.0)
    terms = -0.5 * (used * LOG_2PI + log_var + errors**2).sum(axis=1)
    return Innovations(mean, cov, known, errors, log_var, used, terms)


def likelihood_of_terms(terms: Float[Array, " time"], count: Int[Array, ""]) -> Likelihood:
    """The likelihood of `count` values, from each date's log-density given the earlier ones."""
    return Likelihood(terms.sum(), jnp.zeros(()), count, terms=terms)


class Prediction(NamedTuple):
    """Forecasts. `known` is false where the data leave the variance infinite."""

    mean: Float[Array, "steps m"]
    cov: Float[Array, "steps m m"]
    known: Bool[Array, "steps m"]
