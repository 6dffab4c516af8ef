"""The periodogram and smoothed spectra of one series."""

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Unpack

import numpy as np
from jaxtyping import Float
from scipy import special

from ssjax.core.errors import SsjaxWarning
from ssjax.report import Content, Report, Table
from ssjax.series.types import Data, Values
from ssjax.stats._input import (
    ROUNDING,
    as_covariances,
    as_level,
    as_series,
    require_choice,
)
from ssjax.stats._windows import WINDOWS, SpectralOptions, lagged_products, two_sided

if TYPE_CHECKING:
    from ssjax.figures.types import Drawn, SpectrumOptions, Where

Limits = tuple[Float[np.ndarray, " frequency"], Float[np.ndarray, " frequency"]]


@dataclass(frozen=True, eq=False)
class Spectrum(Report):
    """The result of `periodogram` and `spectrum`.

    `frequencies` run from 0 to pi, in radians a period, and twice the integral of `density` over
    them is the variance. An estimate is about the true value times chi-square(df) / df. Estimates
    one `bandwidth` apart are nearly independent.
    """

    frequencies: Float[np.ndarray, " frequency"]
    density: Float[np.ndarray, " frequency"]
    df: float
    bandwidth: float
    nobs: int
    _settings: SpectralOptions

    @property
    def periods(self) -> Float[np.ndarray, " frequency"]:
        """The length of the cycle at each frequency, infinite at 0."""
        return np.r_[np.inf, 2 * np.pi / self.frequencies[1:]]

    def interval(self, level: float = 0.95) -> Limits:
        """Lower and upper confidence limits at each frequency; NaN where `density` is negative.

        They allow for the loss of up to half the degrees of freedom near 0 and pi.
        """
        df = self._settings.local_df
        return chi2_limits(np.where(self.density < 0, np.nan, self.density) * df, df, level)

    def plot(self, ax: "Where" = None, **options: "Unpack[SpectrumOptions]") -> "Drawn":
        """Draw the density with its band; see `ssjax.plot.spectrum`."""
        from ssjax.figures.spectra import densities

        return densities([self], [None], ax, **options)

    def _content(self) -> Content:
        lower, upper = self.interval()
        columns = {
            "frequency": self.frequencies,
            "period": self.periods,
            "density": self.density,
            "2.5%": lower,
            "97.5%": upper,
        }
        peak = self.density.argmax()
        facts = {
            **self._settings.facts(),
            "Peak": f"{self.frequencies[peak]:.4f} radians, period {self.periods[peak]:.4g}",
        }
        title = "Smoothed spectrum" if self._settings.window else "Periodogram"
        return Content(title, facts, [Table.from_columns(columns)])


def periodogram(
    y: Data, *, detrend: str = "mean", taper: float = 0.0, divisions: int | None = None
) -> Spectrum:
    """The sample spectrum |sum(y[t] exp(i omega t))|^2 / (2 pi n), at omega = 2 pi j / divisions.

    `detrend` is "none", "mean" or "linear". `taper` is the share of the series, both ends
    together, that is damped by a cosine bell; the lost variance is restored. `divisions` is n by
    default, which gives the Fourier frequencies.

    >>> import ssjax as sj
    >>> result = sj.stats.periodogram([1, 0, -1, 0] * 5)
    >>> float(result.periods[result.density.argmax()])
    4.0
    """
    values = as_series(y)
    settings = SpectralOptions.of(len(values), detrend=detrend, taper=taper, divisions=divisions)
    waves = settings.transform(np.arange(len(values)), settings.prepare(values, "y"))
    return _result(np.abs(waves) ** 2 / (2 * np.pi), settings)


def spectrum(
    y: Data | None = None,
    *,
    window: str = "parzen",
    truncation: int | None = None,
    shape: float = 0.5,
    detrend: str = "mean",
    taper: float = 0.0,
    divisions: int | None = None,
    covariances: Values | None = None,
    nobs: int | None = None,
) -> Spectrum:
    """The smoothed spectrum (c[0] + 2 sum(w[k] c[k] cos(k omega))) / (2 pi).

    The lag windows "parzen", "tukey", "bartlett" and "rectangular" are zero from lag `truncation`
    on. "trapezium" averages the periodogram over a band of width 2 pi / truncation, with weights
    that are flat over a share `shape` of it: 0 is a triangle, 1 is Daniell's window. A larger
    truncation shows more detail and more noise; by default it is about 2 sqrt(n), or sqrt(n) for
    the trapezium and sqrt(n) / 2 for the rectangle. The other options are those of `periodogram`.

    In place of `y`, give its `covariances` from lag 0 on and its length `nobs`. `detrend` and
    `taper` then only describe how they were made.

    >>> import ssjax as sj
    >>> round(sj.stats.spectrum(sj.datasets.load("nile"), truncation=20).df, 1)
    18.5
    """
    require_choice(window, "window", WINDOWS)
    if y is None or covariances is not None:
        values, nobs = as_covariances(covariances, nobs, [y], 1)
    else:
        nobs = len(values := as_series(y))
    settings = SpectralOptions.of(
        nobs,
        lags=len(values),
        window=window,
        truncation=truncation,
        shape=shape,
        detrend=detrend,
        taper=taper,
        divisions=divisions,
    )
    if y is None:
        result = smoothed(two_sided(values, values), settings)
    else:
        values = settings.prepare(values, "y")
        result = smoothed(lagged_products(values, values), settings)
    if negative := int((result.density < 0).sum()):
        warnings.warn(
            f"The {window} window gives a negative spectrum at {negative} frequencies, where there "
            "are no confidence limits. The parzen window never does.",
            SsjaxWarning,
            stacklevel=2,
        )
    return result


def smoothed(covariances: Float[np.ndarray, " lag"], settings: SpectralOptions) -> Spectrum:
    density = settings.smooth(covariances).real
    return _result(np.where(abs(density) <= ROUNDING * density.max(), 0.0, density), settings)


def chi2_limits(total: np.ndarray, df: np.ndarray, level: float) -> Limits:
    """Limits for a scale s, given that total / s is chi-square."""
    tail = (1 - as_level(level)) / 2
    return total / special.chdtri(df, tail), total / special.chdtri(df, 1 - tail)


def _result(density: Float[np.ndarray, " frequency"], settings: SpectralOptions) -> Spectrum:
    return Spectrum(
        settings.frequencies, density, settings.df, settings.bandwidth, settings.nobs, settings
    )
