"""The function that the optimisers minimise, in unconstrained coordinates."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ssjax.core.coordinates import Coordinates
from ssjax.core.errors import InputError
from ssjax.core.matrices.linalg import solve_definite
from ssjax.core.parameters import ParameterTable, table_of, values_of, with_values
from ssjax.core.precision import epsilon
from ssjax.estimation.least_squares import least_squares
from ssjax.estimation.likelihood import guarded_likelihood
from ssjax.estimation.regression import LeastSquares, Regression, with_coefficients
from ssjax.estimation.rules import step_limits
from ssjax.kernels.filter import Filter
from ssjax.kernels.linear.embedded.automatic import Automatic
from ssjax.kernels.linear.filters import Chandrasekhar, Kalman
from ssjax.kernels.outputs import LOG_2PI, Likelihood
from ssjax.kernels.products import gram_of
from ssjax.kernels.sample import Sample
from ssjax.models.abilities import MayBeChaotic
from ssjax.models.base import Model
from ssjax.runtime.sharing import is_sharing, traced_once

# A backward pass is quicker from about 20 parameters, but up to here it would double the compile.
_FEWEST_FOR_ADJOINT = 65


def with_slopes(function: Callable, point: Float[Array, " k"]) -> tuple[Any, Any, Any]:
    """`(outputs, aux) = function(point)` and the outputs' derivatives along a first axis.

    Forward mode stores nothing, lets loops stop at the end of the data, and gives the derivative
    of every error, from which the information matrix comes at no further cost.
    """

    def along(direction: Array) -> tuple:
        return jax.jvp(function, (point,), (direction,), has_aux=True)

    return jax.vmap(along, out_axes=(None, 0, None))(jnp.eye(len(point)))


def outer(slopes: Float[Array, "k ..."]) -> Float[Array, "k k"]:
    """The sum of outer products of per-term derivatives."""
    return gram_of(slopes)


def criterion(model: Model, sample: Sample, filter: Filter, objective: str) -> Likelihood:
    """The likelihood that an objective maximises.

    The marginal one integrates the regression coefficients out under a flat prior. The errors are
    linear in them, so that is the joint likelihood at their best values less half the
    log-determinant of their information.
    """
    if objective == "least_squares":
        return least_squares(model, guarded_likelihood(model, sample, filter))
    table = table_of(model)
    linear = table.with_role("regression") if objective == "marginal" else []
    if not linear:
        return guarded_likelihood(model, sample, filter)
    values = values_of(model)

    def errors(coefficients: Array) -> tuple[Any, Likelihood]:
        changed = with_values(model, table.expand(values, linear, coefficients))
        likelihood = guarded_likelihood(changed, sample, filter)
        if likelihood.errors is None:
            raise InputError(
                f"{model.title()} has no 'marginal' likelihood, as its errors are not linear in "
                "its coefficients. Use objective='exact'."
            )
        return likelihood.errors, likelihood

    _, slopes, likelihood = with_slopes(errors, values[np.array(linear)])
    log_det = jnp.log(solve_definite(outer(slopes), jnp.zeros((len(linear), 0)))[1]).sum()
    rest = likelihood.rest - 0.5 * log_det + 0.5 * len(linear) * LOG_2PI
    return likelihood._replace(rest=rest, count=likelihood.count - len(linear))


def concentrated_position(table: ParameterTable) -> int | None:
    """The free, unrestricted parameter that multiplies every variance, if there is one."""
    for position in table.with_role("scale"):
        entry = table.entries[position]
        if entry.tie is None and (entry.lower, entry.upper) == (0, math.inf):
            return position
    return None


def coordinates_of(table: ParameterTable, linear: tuple[int, ...]) -> Coordinates:
    scale_at = concentrated_position(table)
    return Coordinates(table, skip=linear if scale_at is None else (*linear, scale_at))


@traced_once
def _constrained(
    model: Model, free: Float[Array, " f"], *, linear: tuple[int, ...]
) -> Float[Array, " k"]:
    return coordinates_of(table_of(model), linear).constrain(free, jnp.asarray(values_of(model)))


class Details(NamedTuple):
    """What else is known at a point.

    `scale` is the best value of the concentrated variance, and `regression` has those of any
    concentrated coefficients.
    """

    scale: Float[Array, ""]
    count: Int[Array, ""]  # type: ignore[assignment]
    degenerate: Bool[Array, ""]
    regression: Regression | None = None


class Point(NamedTuple):
    """Minus the log-likelihood at some coordinates.

    `information` is a semidefinite estimate of its Hessian from first derivatives.
    `boundary_curvature` is what each coordinate's own map adds to it: positive when the objective
    pushes the parameter into a boundary.
    """

    free: Float[Array, " f"]
    value: Float[Array, ""]
    gradient: Float[Array, " f"]
    information: Float[Array, "f f"]
    boundary_curvature: Float[Array, " f"]
    details: Details

    @property
    def is_finite(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.value + self.gradient.sum() + self.information.sum())

    def with_regression(self, regression: Regression | None) -> "Point":
        return self._replace(details=self.details._replace(regression=regression))


class Objective:
    """The objective for one sample.

    With `slots`, only the parameters at those positions move, and a slot of -1 is idle. So one
    compiled program fits every submodel with that many parameters, at the cost of that many.
    The coefficients at the `linear` positions have no coordinates: see `regression`.
    """

    def __init__(
        self,
        model: Model,
        sample: Sample,
        filter: Filter,
        kind: str = "exact",
        slots: Int[Array, " f"] | None = None,
        linear: tuple[int, ...] = (),
    ) -> None:
        self.model, self.sample, self.filter, self.kind = model, sample, filter, kind
        self.table, self.linear = table_of(model), linear
        self.scale_at = concentrated_position(self.table)
        self.coordinates = coordinates_of(self.table, linear)
        at = np.array(self.coordinates.positions, dtype=int)
        self._origin = self.coordinates.unconstrain(jnp.asarray(values_of(model)))
        self._chosen = None if slots is None else slots[:, None] == at
        self.step_limit = self._gathered(step_limits(self.table, self.coordinates.positions))
        # Errors this small are the rounding of the data, so the fit is exact.
        size = jnp.abs(sample.filled).max(axis=0)
        self.floor = jnp.maximum((64 * epsilon() * size) ** 2, jnp.finfo(size.dtype).tiny ** 0.5)
        self.seen = jnp.maximum(sample.seen.sum(axis=0), 1)

    def _gathered(self, each: Any) -> Any:
        return each if self._chosen is None else jnp.where(self._chosen, each, 0.0).sum(axis=1)

    def scattered(self, free: Float[Array, " f"], others: Any) -> Array:
        """A value for every coordinate: `free` for those that move, and `others` for the rest."""
        if self._chosen is None:
            return free
        moved = jnp.where(self._chosen, free[:, None], 0.0).sum(axis=0)
        return jnp.where(self._chosen.any(axis=0), moved, others)

    def start(self, values: Float[Array, " k"] | None = None) -> Float[Array, " f"]:
        """The coordinates of these values, by default the model's own."""
        return self._gathered(
            self._origin if values is None else self.coordinates.unconstrain(values)
        )

    def map_curvature(self, free: Float[Array, " f"]) -> Float[Array, " f"]:
        """See `Constraint.map_curvature`."""
        return self._gathered(self.coordinates.map_curvature(self.scattered(free, self._origin)))

    def values(
        self,
        free: Float[Array, " f"],
        scale: Array | float = 1.0,
        coefficients: Float[Array, " c"] | None = None,
    ) -> Float[Array, " k"]:
        """All parameter values at these coordinates."""
        every = self.scattered(free, self._origin)
        values = _constrained(self.model, every, linear=self.linear)
        if coefficients is not None:
            values = self.table.expand(values, self.linear, coefficients)
        if self.scale_at is None:
            return values
        return jnp.where(np.arange(len(values)) == self.scale_at, scale, values)

    def _likelihood(self, free: Float[Array, " f"], coefficients: Array | None) -> Likelihood:
        model = with_values(self.model, self.values(free))
        if coefficients is not None:
            model = with_coefficients(model, self.model, self.linear, coefficients)
        return criterion(model, self.sample, self.filter, self.kind)

    def _parts(
        self, free: Float[Array, " f"], coefficients: Array | None = None
    ) -> tuple[tuple, Details]:
        likelihood = self._likelihood(free, coefficients)
        scale, value = jnp.ones(()), 0.5 * likelihood.squares - likelihood.rest
        if self.scale_at is not None:
            scale = jnp.maximum(likelihood.squares / likelihood.count, 0.01 * self.floor.min())
            value = 0.5 * likelihood.count * (jnp.log(scale) + 1) - likelihood.rest
        degenerate = jnp.zeros((), bool)
        if likelihood.log_var is not None:
            typical = scale * jnp.exp(likelihood.log_var.sum(axis=0) / self.seen)
            degenerate = (typical <= self.floor).any()
        return (value, likelihood.errors, likelihood.log_var, likelihood.terms), Details(
            scale, likelihood.count, degenerate
        )

    def value(self, free: Float[Array, " f"]) -> Float[Array, ""]:
        return self._parts(free)[0][0]

    def _regress(self, free: Float[Array, " f"]) -> LeastSquares:
        def errors(coefficients: Array) -> tuple[Any, None]:
            return self._likelihood(free, coefficients).errors, None

        origin = jnp.asarray(values_of(self.model))[np.array(self.linear)]
        residuals, design, _ = with_slopes(errors, origin)
        return LeastSquares.of(design, outer(design), origin, residuals)

    def __call__(self, free: Float[Array, " f"]) -> Point:
        fitted = self._regress(free) if self.linear else None
        # At the best coefficients, the gradient owes nothing to how they would change.
        parts = partial(self._parts, coefficients=fitted and fitted.coefficients)
        (value, residuals, *_), (gradient, errors, log_var, terms), details = with_slopes(
            parts, free
        )
        if fitted:
            details = details._replace(regression=fitted.refined(residuals, details.scale))
        if errors is None:
            information = outer(terms)
        else:
            information = outer(errors) / details.scale + 0.25 * outer(log_var)
        return Point(free, value, gradient, information, self._bent(free, gradient), details)

    def is_chaotic(self, point: Point) -> Bool[Array, ""] | None:
        """See `MayBeChaotic`. It is None for a model that never is."""
        if not isinstance(self.model, MayBeChaotic):
            return None
        model = with_values(self.model, self.values(point.free))
        return jnp.asarray(model.is_chaotic(point.details.count))

    @property
    def has_adjoint(self) -> bool:
        """Whether `by_adjoint` applies, and saves enough to be worth compiling."""
        is_plain = self.kind == "exact" and self.scale_at is None and not self.linear
        is_linear = isinstance(self.filter, Chandrasekhar) or self.filter == Kalman()
        is_wide = len(self.coordinates.positions) >= _FEWEST_FOR_ADJOINT and self._chosen is None
        return is_plain and is_linear and is_wide and self.sample.early_exit and not is_sharing()

    def by_adjoint(self, free: Float[Array, " f"], near: Point) -> Point:
        """The point by one backward pass, with the information and details of one `near` it."""
        whole, scored = (
            Sample(self.sample.y, self.sample.exog),
            Automatic(scored=True, has_holes=True),
        )

        def loss(free: Array) -> Array:
            model = with_values(self.model, self.values(free))
            return -guarded_likelihood(model, whole, scored).loglike

        value, gradient = jax.value_and_grad(loss)(free)
        return Point(
            free, value, gradient, near.information, self._bent(free, gradient), near.details
        )

    def _bent(self, free: Float[Array, " f"], gradient: Float[Array, " f"]) -> Float[Array, " f"]:
        return jnp.where(gradient == 0, 0.0, gradient * self.map_curvature(free))

    def hessian(self, free: Float[Array, " f"]) -> Float[Array, "f f"]:
        return jax.jacfwd(jax.jacfwd(self.value))(free)
