"""From an information matrix to a covariance of the free parameters."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ssjax.core.parameters import table_of, values_of, with_values
from ssjax.models.base import Model

# An eigenvalue of the information in correlation form below this is zero to within rounding.
SINGULAR = 1e-10


def by_free_values(model: Model) -> tuple[Callable[[Array], Model], Array]:
    """The model as a function of its free parameters, and their present values."""
    table, values = table_of(model), values_of(model)

    def rebuilt(free: Array) -> Model:
        return with_values(model, table.expand(values, table.free, free))

    return rebuilt, values[table.free]


class Uncertainty(NamedTuple):
    """A covariance of the free parameters, NaN in the rows and columns that have none.

    `unidentified` marks those involved in a direction of no, or the wrong, curvature. `partial`, if
    it is known, has no NaN: it is the covariance along all the other directions.
    """

    cov: Float[np.ndarray, "f f"]
    unidentified: Bool[np.ndarray, " f"]
    partial: Float[np.ndarray, "f f"] | None = None


def invert_information(information: np.ndarray) -> tuple[np.ndarray, Bool[np.ndarray, " f"]]:
    """The inverse on the directions with positive curvature, and who takes part in the others."""
    if not np.isfinite(information).all():
        return np.zeros_like(information), np.ones(len(information), bool)
    scale = np.sqrt(np.abs(np.diag(information)))
    scale = np.where(scale > 0, scale, 1.0)
    scaled = information / scale[:, None] / scale
    values, vectors = np.linalg.eigh(0.5 * (scaled + scaled.T))
    curved = values > SINGULAR
    inverse = (vectors[:, curved] / values[curved]) @ vectors[:, curved].T
    return inverse / scale[:, None] / scale, (vectors[:, ~curved] ** 2).sum(axis=1) > 1e-6
