"""The least-squares objective with backforecasts (Box and Jenkins 1976, section 7.1)."""

import jax.numpy as jnp
from jax import lax

from ssjax.core.errors import InputError
from ssjax.core.parameters import table_of, values_of
from ssjax.kernels.outputs import LOG_2PI, Likelihood
from ssjax.models.base import Model
from ssjax.models.linear import LinearModel
from ssjax.models.queries import twins_of


def least_squares(model: Model, exact: Likelihood) -> Likelihood:
    """The exact likelihood without its determinant, but for the part that is the variance's.

    Estimating the errors before the sample makes the sum of squares the quadratic form of the exact
    likelihood. It falls without bound as a moving average leaves the invertible region, so values
    that have an invertible twin are not allowed.
    """
    scales = [at for at, entry in enumerate(table_of(model).entries) if entry.role == "scale"]
    if not isinstance(model, LinearModel) or len(scales) != 1 or exact.errors is None:
        raise InputError(
            "The least-squares objective needs a model with one error variance, such as SARIMA or "
            f"TransferFunction, and {model.title()} is not one. Use objective='exact'."
        )
    values = jnp.asarray(values_of(model))
    held, log_var = lax.stop_gradient(values), jnp.log(values[scales[0]])
    is_invertible = twins_of(model, held[None])[0, scales[0]] <= held[scales[0]]
    rest = -0.5 * exact.count * (LOG_2PI + log_var)
    return exact._replace(
        rest=jnp.where(is_invertible & jnp.isfinite(exact.rest), rest, jnp.nan),
        log_var=jnp.where(exact.errors == 0, 0.0, log_var),
    )
