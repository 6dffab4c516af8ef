"""The arrays of a factor model, and the rotation that identifies them."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ssjax.core.precision import AnyArray, namespace, placed


class Layout(NamedTuple):
    """What is static. Each of the `blocks` has its factors, and the series that load on them."""

    n_series: int
    blocks: tuple[tuple[tuple[int, ...], tuple[int, ...]], ...]
    order: int
    error_order: int
    quarterly: tuple[int, ...]
    weights: tuple[float, ...]

    @property
    def n_factors(self) -> int:
        return sum(len(factors) for factors, _ in self.blocks)

    @property
    def lags(self) -> int:
        """How many dates of the factors the state holds."""
        return max(self.order, self.error_order + 1, len(self.weights) * bool(self.quarterly))

    @property
    def monthly(self) -> Int[np.ndarray, " monthly"]:
        return np.setdiff1d(np.arange(self.n_series), self.quarterly)

    @property
    def loads(self) -> Bool[np.ndarray, "m k"]:
        """Which series load on which factors."""
        return _loads(self).copy()

    @property
    def anchored(self) -> Bool[np.ndarray, "m k"]:
        """The loadings that are zero only to identify the factors."""
        mask = np.zeros((self.n_series, self.n_factors), bool)
        for factors, series in self.blocks:
            mask[np.ix_(series[: len(factors)], factors)] = ~np.tri(len(factors), dtype=bool)
        return mask


@functools.lru_cache(maxsize=32)
def _loads(layout: Layout) -> Bool[np.ndarray, "m k"]:
    mask = np.zeros((layout.n_series, layout.n_factors), bool)
    for factors, series in layout.blocks:
        mask[np.ix_(series, factors)] = True
    return mask


class Values(NamedTuple):
    """`ar[l]` is the matrix of lag `l + 1`, and the factors' shocks have unit covariance."""

    mean: Float[AnyArray, " m"]
    loadings: Float[AnyArray, "m k"]
    ar: Float[AnyArray, "p k k"]
    error_ar: Float[AnyArray, "m q"]
    variances: Float[AnyArray, " m"]

    def in_basis(self, basis: Float[AnyArray, "k k"]) -> "Values":
        """The same process for the factors `g`, where `f = basis @ g`."""
        inverse = namespace(self, basis).linalg.inv(basis)
        return self._replace(loadings=self.loadings @ basis, ar=inverse @ self.ar @ basis)


def identified(values: Values, layout: Layout, blocks: list[int] | None = None) -> Values:
    """Some blocks, or all, turned so that their first loadings are triangular. It may be traced."""
    xp, size = namespace(values), layout.n_factors
    turn, zero = xp.eye(size).ravel(), np.zeros((layout.n_series, size), bool)
    for at in range(len(layout.blocks)) if blocks is None else blocks:
        factors, series = map(np.array, layout.blocks[at])
        basis, triangle = xp.linalg.qr(values.loadings[np.ix_(series[: len(factors)], factors)].T)
        basis = basis * xp.where(xp.diag(triangle) < 0, -1.0, 1.0)
        turn = placed(turn, (factors[:, None] * size + factors).ravel(), basis.ravel())
        zero[:, factors] = layout.anchored[:, factors]
    turned = values.in_basis(turn.reshape(size, size))
    return turned._replace(loadings=xp.where(zero, 0.0, turned.loadings))
