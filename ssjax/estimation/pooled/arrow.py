r"""The information matrix of a panel, which has the shape of an arrow.

With shared parameters first, minus the Hessian is $[[\sum A_i, B_1', B_2', \dots], [B_1, D_1, 0,
\dots], [B_2, 0, D_2, \dots], \dots]$. Eliminating each series' own block leaves
$S = \sum (A_i - B_i' D_i^{-1} B_i)$ for the shared ones, so nothing larger than one series' matrix
is ever formed.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ssjax.estimation.inversion import SINGULAR


class Inverse(NamedTuple):
    """A symmetric matrix inverted with each eigenvalue made positive and the zero ones left out.

    `flat` projects on the directions of zero or negative curvature, and `unit` is the diagonal of
    the projection on all directions.
    """

    matrix: Float[np.ndarray, "*batch n n"]
    flat: Float[np.ndarray, "*batch n n"]
    unit: Float[np.ndarray, "*batch n"]


def invert(matrix: Float[np.ndarray, "*batch n n"], size: Float[np.ndarray, "*batch n"]) -> Inverse:
    """`size` is the curvature of each coordinate against which zero is judged."""
    scale = np.sqrt(np.where(size != 0, np.abs(size), 1.0))
    values, vectors = np.linalg.eigh(matrix / scale[..., None] / scale[..., None, :])
    vectors = vectors / scale[..., None]
    weights = 1 / np.where(np.abs(values) > SINGULAR, np.abs(values), np.inf)
    inverse, flat = (
        (vectors * each[..., None, :]) @ vectors.mT for each in (weights, values <= SINGULAR)
    )
    return Inverse(inverse, flat, scale**-2)


class Arrow(NamedTuple):
    """The eliminated system. A step `d` in the shared coordinates moves the own by `-response d`.

    `scores` holds each series' gradient for the shared coordinates when its own follow them, and
    `curvature` is `S`, with a ridge at the level of its rounding.
    """

    shared: Inverse
    own: Inverse
    response: Float[np.ndarray, "series o s"]
    scores: Float[np.ndarray, "series s"]
    curvature: Float[np.ndarray, "s s"]


def eliminate(
    matrices: Float[np.ndarray, "series f f"], gradients: Float[np.ndarray, "series f"], count: int
) -> Arrow:
    """The arrow of these symmetric matrices, whose first `count` coordinates are shared."""
    corner, link = matrices[:, :count, :count].sum(axis=0), matrices[:, count:, :count]
    blocks = matrices[:, count:, count:]
    own = invert(blocks, np.diagonal(blocks, axis1=1, axis2=2))
    response = own.matrix @ link
    scores = gradients[:, :count] - (gradients[:, None, count:] @ response)[:, 0]
    left, size = corner - (link.mT @ response).sum(axis=0), np.abs(np.diag(corner))
    return Arrow(invert(left, size), own, response, scores, left + SINGULAR * np.diag(size))


def shared_covariance(arrow: Arrow, clustered: bool) -> Float[np.ndarray, "s s"]:
    """The inverse of `S`, or the sandwich of the series' scores with the factor `N / (N - 1)`."""
    inverse, count = arrow.shared.matrix, len(arrow.scores)
    if not clustered:
        return inverse
    return inverse @ (arrow.scores.T @ arrow.scores) @ inverse * count / (count - 1)


def variances(
    arrow: Arrow, jacobians: Float[np.ndarray, "series k f"], cov: Float[np.ndarray, "s s"]
) -> tuple[Float[np.ndarray, "series k"], Bool[np.ndarray, "series k"]]:
    """The variances of functions of each series' coordinates, and which are not identified."""
    by_own = jacobians[..., len(cov) :]
    by_shared = jacobians[..., : len(cov)] - by_own @ arrow.response

    def spread(shared: np.ndarray, own: np.ndarray) -> np.ndarray:
        return np.vecdot(by_shared @ shared, by_shared) + np.vecdot(by_own @ own, by_own)

    whole = by_shared**2 @ arrow.shared.unit + np.vecdot(by_own**2, arrow.own.unit[:, None])
    return spread(cov, arrow.own.matrix), spread(arrow.shared.flat, arrow.own.flat) > 1e-6 * whole
