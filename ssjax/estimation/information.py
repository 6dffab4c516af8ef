"""The gradient and the information matrices, for the parameters as they are reported."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from ssjax.batch.blocks import Block
from ssjax.core.errors import InputError
from ssjax.core.parameters import table_of, values_of, with_values
from ssjax.estimation.objective import criterion, outer, with_slopes
from ssjax.kernels.outputs import Route
from ssjax.kernels.sample import Sample
from ssjax.models.base import Model
from ssjax.runtime.compilation import compiled

# An eigenvalue of the information in correlation form below this is zero to within rounding.
_SINGULAR = 1e-10
# Up to this many parameters, second derivatives are quickest by forward mode twice.
_MOST_FORWARD = 6


def _by_free_values(model: Model) -> tuple[Callable[[Array], Model], Array]:
    """The model as a function of its free parameters, and their present values."""
    table, values = table_of(model), values_of(model)
    return lambda free: with_values(model, table.expand(values, table.free, free)), values[
        table.free
    ]


@compiled
def _curvature(
    model: Model, sample: Sample, *, route: Route, objective: str
) -> tuple[Array, Array]:
    rebuilt, point = _by_free_values(model)

    def loglike(free: Array) -> Array:
        return criterion(rebuilt(free), sample, route, objective).loglike

    gradient = jax.jacfwd(loglike) if sample.early_exit else jax.grad(loglike)
    found, hessian, _ = with_slopes(lambda free: (gradient(free), None), point)
    return found, -hessian


@compiled
def error_slopes(model: Model, sample: Sample, *, route: Route) -> tuple[Array, Array, Array]:
    """The derivatives of the standardised errors, their log-variances and the dates' terms."""
    rebuilt, point = _by_free_values(model)

    def parts(free: Array) -> tuple[tuple, None]:
        found = rebuilt(free)._innovations(sample, route)
        return (found.errors, found.log_var, found.terms), None

    return with_slopes(parts, point)[1]


@compiled
def _expected(model: Model, sample: Sample, *, route: Route) -> Array:
    """For a standardised error `z` of variance `f`, this sums `E[dz dz'] + dlog f dlog f' / 4`."""

    def slopes(data: Sample) -> Array:
        errors = error_slopes(model, data, route=route)[0]
        return errors.reshape(len(errors), -1).T

    log_var = error_slopes(model, sample, route=route)[1]
    return model._error_information(sample, route, slopes) + 0.25 * outer(log_var)


class Uncertainty(NamedTuple):
    """A covariance of the free parameters, NaN in the rows and columns that have none.

    `unidentified` marks those involved in a direction of no, or the wrong, curvature.
    """

    cov: Float[np.ndarray, "f f"]
    unidentified: Bool[np.ndarray, " f"]


class Information:
    """The derivatives of one fitted model on one series, each computed when first asked for."""

    def __init__(self, model: Model, block: Block, route: Route, objective: str) -> None:
        self.model, self.block, self.route, self.objective = model, block, route, objective
        self._second_order: tuple[np.ndarray, np.ndarray] | None = None

    def gradient_and_hessian(self) -> tuple[Float[np.ndarray, " f"], Float[np.ndarray, "f f"]]:
        """The gradient of the log-likelihood, and minus its Hessian."""
        size = len(table_of(self.model).free)
        if not size:
            return np.zeros(0), np.zeros((0, 0))
        if self._second_order is None:
            sample = self.block.sample(early_exit=size <= _MOST_FORWARD)
            self._second_order = _curvature(
                self.model, sample, route=self.route, objective=self.objective
            )
        return self._second_order

    def matrix(self, kind: str) -> Float[np.ndarray, "f f"]:
        """The information of one kind: "hessian", "expected" or "opg"."""
        if kind == "hessian" or not len(table_of(self.model).free):
            return self.gradient_and_hessian()[1]
        if kind == "expected":
            if not self.model._is_gaussian:
                raise InputError(
                    f"The expected information of {self.model.title()} has no closed form. Use "
                    "'hessian', 'opg' or 'sandwich'."
                )
            return _expected(self.model, self.block.sample(), route=self.route)
        scores = error_slopes(self.model, self.block.sample(), route=self.route)[2]
        return scores @ scores.T

    def uncertainty(self, kind: str, on_boundary: Bool[np.ndarray, " f"]) -> Uncertainty:
        """The covariance with the parameters on a boundary held there."""
        inside = np.ix_(~on_boundary, ~on_boundary)
        inverse, flat = invert_information(
            self.matrix("hessian" if kind == "sandwich" else kind)[inside]
        )
        if kind == "sandwich":
            inverse = inverse @ self.matrix("opg")[inside] @ inverse
        cov, unidentified = (
            np.full((len(on_boundary),) * 2, np.nan),
            np.zeros(len(on_boundary), bool),
        )
        cov[inside] = np.where(flat[:, None] | flat, np.nan, inverse)
        unidentified[~on_boundary] = flat
        return Uncertainty(cov, unidentified)


def invert_information(information: np.ndarray) -> tuple[np.ndarray, Bool[np.ndarray, " f"]]:
    """The inverse on the directions with positive curvature, and who takes part in the others."""
    if not np.isfinite(information).all():
        return np.zeros_like(information), np.ones(len(information), bool)
    scale = np.sqrt(np.abs(np.diag(information)))
    scale = np.where(scale > 0, scale, 1.0)
    scaled = information / scale[:, None] / scale
    values, vectors = np.linalg.eigh(0.5 * (scaled + scaled.T))
    curved = values > _SINGULAR
    inverse = (vectors[:, curved] / values[curved]) @ vectors[:, curved].T
    return inverse / scale[:, None] / scale, (vectors[:, ~curved] ** 2).sum(axis=1) > 1e-6
