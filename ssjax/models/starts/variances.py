"""The variances of several noises, from a periodogram and the share of it that each would explain.

Every function takes any leading axes, so that a block of series is served at once.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# A variance starts with at least this share of the spectrum somewhere, so that it can move.
_LEAST_SHARE = 0.05


class Periodogram(NamedTuple):
    """`overlap` is the share of the `count` values that have a partner at each lag."""

    ordinates: Float[np.ndarray, "*batch frequencies"]
    overlap: Float[np.ndarray, "*batch lags"]
    count: Float[np.ndarray, "*batch 1"]  # type: ignore[assignment]

    @staticmethod
    def of(changes: Float[np.ndarray, "*batch time"], frequencies: int) -> "Periodogram":
        size, seen = 2 * frequencies - 2, ~np.isnan(changes)
        count = np.maximum(seen.sum(axis=-1, keepdims=True), 1)
        ordinates = np.abs(np.fft.rfft(np.where(seen, changes, 0.0), size)) ** 2 / count
        return Periodogram(
            ordinates, np.fft.irfft(np.abs(np.fft.rfft(seen, size)) ** 2) / count, count
        )

    def expected(
        self, spectra: Float[np.ndarray, "c frequencies"]
    ) -> Float[np.ndarray, "*batch c frequencies"]:
        """Its expectation under each spectrum."""
        expected = np.fft.rfft(np.fft.irfft(spectra) * self.overlap[..., None, :]).real
        return np.maximum(expected, 1e-14 * expected.max(axis=-1, keepdims=True))

    def scoring_step(
        self,
        slopes: Float[np.ndarray, "*batch k frequencies"],
        expected: Float[np.ndarray, "*batch frequencies"],
        least: Float[np.ndarray, "*batch k"],
    ) -> Float[np.ndarray, "*batch k"]:
        """Fisher's step on Whittle's likelihood, with no element let fall below `least`."""
        slopes, identity = slopes / expected[..., None, :], np.eye(least.shape[-1])
        gram = np.vecdot(slopes[..., None, :], slopes[..., None, :, :])
        sizes = np.sqrt(np.diagonal(gram, axis1=-2, axis2=-1)) + np.finfo(float).tiny ** 0.25
        gram = gram / sizes[..., None] / sizes[..., None, :] + 1e-9 * identity
        right = np.vecdot(slopes, (self.ordinates / expected - 1)[..., None, :]) / sizes
        least, held = least * sizes, np.zeros(least.shape, bool)
        while True:
            matrix = np.where(held[..., None], identity, gram)
            step = np.linalg.solve(matrix, np.where(held, least, right)[..., None])[..., 0]
            if not (below := (step < least) & ~held).any():
                return step / sizes
            held |= below


class Noises(NamedTuple):
    """The expected periodogram is `known`, plus the `units` times the variances that are sought."""

    known: Float[np.ndarray, "*batch frequencies"]
    units: Float[np.ndarray, "*batch v frequencies"]

    def total(self, variances: Float[np.ndarray, "*batch v"]) -> np.ndarray:
        return self.known + np.einsum("...v,...vf->...f", variances, self.units)

    def fitted(self, periodogram: Periodogram) -> Float[np.ndarray, "*batch v"]:
        """The variances after a few steps of scoring, from equal shares."""
        level = periodogram.ordinates.mean(axis=-1, keepdims=True)
        variances = level / (self.units.mean(axis=-1) * self.units.shape[-2])
        for _ in range(8):
            step = periodogram.scoring_step(self.units, self.total(variances), -0.95 * variances)
            variances = variances + step
        return variances

    def _ceilings(self, variances: np.ndarray) -> np.ndarray:
        """For each variance, the value at which it alone fills the spectrum at some frequency."""
        return (self.total(variances)[..., None, :] / self.units).min(axis=-1)

    def lifted(self, variances: Float[np.ndarray, "*batch v"]) -> Float[np.ndarray, "*batch v"]:
        """With none too small for a search to move it."""
        return np.maximum(variances, _LEAST_SHARE * self._ceilings(variances))

    def alternatives(self, variances: Float[np.ndarray, "*batch v"]) -> list[np.ndarray]:
        """Starts for the other optima, in which a different variance explains the same swings."""
        if variances.shape[-1] < 2:
            return []
        ceilings = self._ceilings(variances)
        small = variances < 0.3 * ceilings
        swapped = np.where(small, 10 * ceilings, 0.01 * variances)
        if variances.shape[-1] == 2:
            return [swapped]
        own = (self.total(variances) - self.known)[..., None, :]
        shares = variances * (self.units / own).mean(axis=-1)
        is_largest = shares == shares.max(axis=-1, keepdims=True)
        return [
            swapped,
            np.where(is_largest, variances, np.where(small, 3 * ceilings, 1e-3 * variances)),
        ]
