"""What every spectral estimate shares: detrending, tapering, lag windows and the transform."""

from dataclasses import dataclass

import numpy as np
import scipy
from jaxtyping import Complex, Float

from ssjax.core.errors import InputError
from ssjax.core.limits import check_numbers
from ssjax.stats._input import (
    ROUNDING,
    as_count,
    as_number,
    require_choice,
    require_length,
    require_varying,
)

WINDOWS = ("parzen", "tukey", "bartlett", "rectangular", "trapezium")


def lagged_products(x: np.ndarray, y: np.ndarray) -> Float[np.ndarray, " lag"]:
    """cov(x[t], y[t + k]) for every k, negative first, from prepared series."""
    return scipy.signal.correlate(y, x, method="fft")


def two_sided(backward: np.ndarray, forward: np.ndarray) -> Float[np.ndarray, " lag"]:
    """The same from the covariances at lags 0, -1, ... and at lags 0, 1, ..."""
    return np.r_[backward[:0:-1], forward]


@dataclass(frozen=True)
class SpectralOptions:
    """The checked options of an estimate. `window` is None for the periodogram."""

    nobs: int
    detrend: str
    taper: float
    divisions: int
    window: str | None
    truncation: int
    shape: float

    @classmethod
    def of(
        cls,
        nobs: int,
        *,
        detrend: str,
        taper: float,
        divisions: int | None,
        window: str | None = None,
        truncation: int | None = None,
        shape: float = 0.5,
        lags: int | None = None,
    ) -> "SpectralOptions":
        """`lags` counts the covariances that were given in place of data, if any were."""
        require_choice(detrend, "detrend", ("none", "mean", "linear"))
        require_length(nobs, 4, "A spectrum")
        if truncation is None:
            # About sqrt(n) independent estimates, each on about sqrt(n) degrees of freedom.
            per_lag = {"rectangular": 0.5, "trapezium": 1.0}.get(str(window), 2.0)
            truncation = max(2, min(round(per_lag * nobs**0.5), nobs // 3, lags or nobs))
        truncation = as_count(truncation, "truncation", 1)
        require_length(nobs, truncation, f"A spectrum with truncation {truncation}")
        if divisions is not None:
            divisions = as_count(divisions, "divisions", 2)
            # A transform of awkward length works on several complex arrays of twice that length.
            check_numbers(16 * divisions, "The Fourier transform", "Ask for fewer divisions.")
        return cls(
            nobs=nobs,
            detrend=detrend,
            taper=as_number(taper, "taper", 0, 1),
            divisions=divisions or nobs,
            window=window,
            truncation=truncation,
            shape=as_number(shape, "shape", 0, 1),
        )

    @property
    def frequencies(self) -> Float[np.ndarray, " frequency"]:
        return 2 * np.pi * np.arange(self.divisions // 2 + 1) / self.divisions

    def prepare(self, y: Float[np.ndarray, " time"], name: str) -> Float[np.ndarray, " time"]:
        """The detrended, tapered series, scaled so that its lagged sums are covariances."""
        left = y
        if self.detrend != "none":
            require_varying(y, name)
            left = y - y.mean()
        if self.detrend == "linear":
            left = scipy.signal.detrend(left)
        if np.abs(left).max() <= ROUNDING * np.abs(y).max():
            raise InputError(
                f"Nothing is left of {name} with detrend={self.detrend!r}: it is an exact line. "
                "Pass a series that varies around its trend."
            )
        bell = self._bell()
        return left * bell / np.sqrt(bell @ bell)

    def weights(self, lags: np.ndarray) -> np.ndarray:
        """The lag window. A trapezium in frequency is a product of two sincs in the lag."""
        u = np.abs(lags) / self.truncation
        if self.window == "trapezium":
            return np.sinc(u * (1 + self.shape) / 2) * np.sinc(u * (1 - self.shape) / 2)
        inside = {
            "rectangular": np.ones_like(u),
            "bartlett": 1 - u,
            "tukey": (1 + np.cos(np.pi * u)) / 2,
            "parzen": np.where(u <= 0.5, 1 - 6 * u**2 + 6 * u**3, 2 * (1 - u) ** 3),
        }
        return np.where(u < 1, inside[str(self.window)], 0.0)

    def smooth(
        self, covariances: Float[np.ndarray, " lag"], align: int = 0
    ) -> Complex[np.ndarray, " frequency"]:
        """sum(w[k - align] covariances[k] exp(i omega k)) / (2 pi), for k from -K to K."""
        last = len(covariances) // 2
        needed = self.nobs - 1 if self.window == "trapezium" else self.truncation - 1 + abs(align)
        if last < min(needed, self.nobs - 1):
            raise InputError(
                f"The {self.window} window needs covariances up to lag {needed}, and they end at "
                f"lag {last}. Give more, or use a lag window with a smaller truncation."
            )
        lags = np.arange(-last, last + 1)
        return self.transform(lags, covariances * self.weights(lags - align)) / (2 * np.pi)

    def transform(self, lags: np.ndarray, terms: np.ndarray) -> Complex[np.ndarray, " frequency"]:
        """sum(terms * exp(i omega lags)) at each frequency."""
        return scipy.fft.rfft(np.bincount(lags % self.divisions, terms, self.divisions)).conj()

    @property
    def bandwidth(self) -> float:
        """The width in radians of the rectangular frequency window with the same variance."""
        if self.window is None:
            return 2 * np.pi / self.nobs
        squares = self.weights(np.arange(1 - self.nobs, self.nobs)) ** 2
        return 2 * np.pi / min(float(squares.sum()), self.nobs)

    @property
    def taper_loss(self) -> float:
        """The factor by which the taper raises the variance of a smoothed estimate."""
        bell = self._bell()
        return float(np.mean(bell**4) / np.mean(bell**2) ** 2)

    @property
    def df(self) -> float:
        return max(2.0, self.nobs * self.bandwidth / np.pi / self.taper_loss)

    @property
    def local_df(self) -> Float[np.ndarray, " frequency"]:
        """Near 0 and pi the window overlaps its mirror image, and up to half of `df` is lost."""
        if self.window is None:
            at_end = 2 * np.arange(self.divisions // 2 + 1) % self.divisions == 0
            return np.where(at_end, 1.0, 2.0)
        lags = np.arange(1 - self.nobs, self.nobs)
        squares = self.weights(lags) ** 2
        overlap = self.transform(2 * lags, squares).real / squares.sum()
        return self.df / (1 + np.clip(overlap, 0, 1))

    def facts(self) -> dict[str, object]:
        window = f"{self.window}, truncation {self.truncation}"
        if self.window == "trapezium":
            window = f"trapezium of shape {self.shape:g}, base 2 pi / {self.truncation}"
        return {
            "Observations": self.nobs,
            "Detrending": self.detrend,
            "Tapered share": self.taper,
            "Window": window if self.window else "none",
            "Bandwidth (radians)": self.bandwidth,
            "Degrees of freedom": self.df,
        }

    def _bell(self) -> Float[np.ndarray, " time"]:
        """The split cosine bell, over a share `taper` of the series, half at each end."""
        ends = int(round(self.nobs * self.taper / 2, 9))
        rise = (1 - np.cos(np.pi * (np.arange(ends) + 0.5) / max(ends, 1))) / 2
        return np.r_[rise, np.ones(self.nobs - 2 * ends), rise[::-1]]
