"""Regression coefficients, which a search need not move: generalised least squares gives them.

The standardised errors are linear in such a coefficient, and their variances do not depend on it.
So its derivative costs the filter one more column of data, and none of its gains.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.core.matrices.linalg import solve_definite
from ssjax.core.node import once_a_node
from ssjax.core.parameters import Parameter, is_parameter, table_of, values_of, with_values
from ssjax.models.base import Model
from ssjax.models.linear import LinearModel
from ssjax.models.queries import spectral_form_of


@once_a_node
def linear_positions(model: Model) -> tuple[int, ...]:
    """The free, unbounded coefficients that a model states to multiply regressors of its series."""
    table = table_of(model)
    if not (isinstance(model, LinearModel) and table.with_role("regression")):
        return ()
    if (form := spectral_form_of(model)) is None:
        return ()
    terms = form.terms(np.zeros((1, len(model.input_names or ()))), np.asarray(values_of(model)))
    stated = {term.position for term in terms if not term.varying}
    return tuple(
        at
        for at in table.with_role("regression")
        if stated.issuperset(np.flatnonzero(table.source == at).tolist())
        and (table.lower[at], table.upper[at]) == (-math.inf, math.inf)
    )


def with_coefficients(
    model: Model, origin: Model, linear: tuple[int, ...], coefficients: Float[Array, " c"]
) -> Model:
    """The model with these values at the `linear` positions. `origin` has its fixed values.

    Each array is given only what it depends on, so that JAX leaves out derivatives that are zero.
    """
    table, first = table_of(model), 0
    is_linear = np.isin(table.source, linear)

    def chosen(own: Parameter, regressed: Parameter) -> Parameter:
        nonlocal first
        if not is_parameter(own):
            return own
        span = slice(first, first := first + len(own.entries))
        if not is_linear[span].any():
            return own
        if (is_linear | table.fixed)[span].all():
            return regressed
        return own.with_named(jnp.where(is_linear[span], regressed.named(), own.named()))

    values = table.expand(jnp.asarray(values_of(origin)), linear, coefficients)
    return jax.tree.map(chosen, model, with_values(origin, values), is_leaf=is_parameter)


class Regression(NamedTuple):
    """The best coefficients, and how far rounding had left them from it, in standard errors."""

    coefficients: Float[Array, " c"]
    miss: Float[Array, ""]


class LeastSquares(NamedTuple):
    """A regression on the rows of `design`, the derivatives of the standardised errors."""

    design: Float[Array, "c errors"]
    inverse: Float[Array, "c c"]
    coefficients: Float[Array, " c"]

    @staticmethod
    def of(design: Array, gram: Array, origin: Float[Array, " c"], errors: Array) -> "LeastSquares":
        """From the errors at the coefficients `origin`."""
        inverse = solve_definite(gram, jnp.eye(len(gram)))[0]
        first = LeastSquares(design.reshape(len(design), -1), inverse, origin)
        return first._replace(coefficients=first.refined(errors, 1.0).coefficients)

    def refined(self, errors: Array, scale: Array | float) -> Regression:
        """The step from the errors at `coefficients`. A second one mends the first's rounding."""
        slope = (self.design * errors.ravel()).sum(axis=1)
        step = -(self.inverse * slope).sum(axis=1)
        return Regression(self.coefficients + step, jnp.sqrt(abs((step * slope).sum()) / scale))
