"""The cross-spectrum of an input and an output, and the regression at each frequency."""

import warnings
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np
import scipy
from jaxtyping import Complex, Float, Int

from ssjax.core.errors import InputError, SsjaxWarning
from ssjax.report import Content, Report, Table
from ssjax.series.types import Data, Values
from ssjax.stats._correlation import ByLag
from ssjax.stats._input import (
    as_count,
    as_covariances,
    as_level,
    as_pair,
    require_choice,
)
from ssjax.stats._moments import normal_quantile
from ssjax.stats._spectrum import Limits, Spectrum, chi2_limits, smoothed
from ssjax.stats._windows import WINDOWS, SpectralOptions, lagged_products, two_sided

if TYPE_CHECKING:
    from ssjax.figures.types import Drawn, Where


@dataclass(frozen=True, eq=False)
class SpectralResponse(ByLag):
    """The result of `CrossSpectrum.impulse_response`. `lags` runs from -L to L.

    A significant value at a negative lag means that y feeds back to x.
    """

    lags: Int[np.ndarray, " lag"]
    values: Float[np.ndarray, " lag"]
    stderr: Float[np.ndarray, " lag"]
    _settings: SpectralOptions

    def _content(self) -> Content:
        columns = {"lag": self.lags, "response": self.values, "stderr": self.stderr}
        table = Table.from_columns({**columns, "5%": self.signs()})
        return Content("Impulse response from the cross-spectrum", self._settings.facts(), [table])


@dataclass(frozen=True, eq=False)
class CrossSpectrum(Report):
    """The result of `cross_spectrum`, at `frequencies` from 0 to pi in radians a period.

    `density` is complex: the cospectrum plus i times the quadrature spectrum. `amplitude` is its
    size and `phase` its angle, which is +omega b when y follows x by b periods. `coherency` is the
    squared coherency amplitude^2 / (fx fy), `gain` is amplitude / fx, and `noise` is
    fy (1 - coherency), where fx and fy are the densities of `x_spectrum` and `y_spectrum`.
    """

    frequencies: Float[np.ndarray, " frequency"]
    density: Complex[np.ndarray, " frequency"]
    amplitude: Float[np.ndarray, " frequency"]
    phase: Float[np.ndarray, " frequency"]
    coherency: Float[np.ndarray, " frequency"]
    gain: Float[np.ndarray, " frequency"]
    noise: Float[np.ndarray, " frequency"]
    x_spectrum: Spectrum
    y_spectrum: Spectrum
    align: int
    df: float
    bandwidth: float
    nobs: int
    _settings: SpectralOptions

    def coherency_threshold(self, level: float = 0.95) -> Float[np.ndarray, " frequency"]:
        """The squared coherency that unrelated series stay below with probability `level`."""
        df = self._settings.local_df
        # The regression has two coefficients, but only one at 0 and pi, where it is real.
        spent = df / self.df
        return scipy.special.betaincinv(spent, df / 2 - spent, as_level(level))

    def interval(self, quantity: str, level: float = 0.95) -> Limits:
        """Lower and upper limits for "amplitude", "coherency", "gain", "phase" or "noise".

        They are large-sample limits for one frequency at a time, and all but the last are
        meaningful only where the coherency passes `coherency_threshold`. Where the gain could be
        zero, the phase's limits span the whole circle.
        """
        require_choice(quantity, "quantity", ("amplitude", "coherency", "gain", "phase", "noise"))
        df, z = self._settings.local_df, normal_quantile(level)
        left = df * (1 - 2 / self.df)
        if quantity == "noise":
            return chi2_limits(self.noise * df, left, level)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            if quantity == "amplitude":
                factor = np.exp(z * np.sqrt((1 + 1 / self.coherency) / df))
                upper = np.where(np.isinf(factor), np.inf, self.amplitude * factor)
                return self.amplitude / factor, upper
            if quantity == "coherency":
                centre = np.arctanh(np.sqrt(self.coherency)) - 1 / (self.df - 2)
                lower, upper = np.maximum(centre + np.outer([-z, z], left**-0.5), 0)
                return np.tanh(lower) ** 2, np.tanh(upper) ** 2
            radius = scipy.special.stdtrit(left, (1 + level) / 2)
            radius = radius * np.sqrt(self.noise / self.x_spectrum.density / left)
            if quantity == "gain":
                return np.maximum(self.gain - radius, 0), self.gain + radius
            half = np.where(radius >= self.gain, np.pi, np.arcsin(radius / self.gain))
            return self.phase - half, self.phase + half

    def impulse_response(self, lags: int = 10) -> SpectralResponse:
        """The weights of y[t] = sum(v[k] x[t - k]) + noise, from the transform of density / fx.

        No prewhitening is needed. The window shrinks weights that are far from lag `align`, so
        keep the response well within the truncation.
        """
        lags, divisions = as_count(lags, "lags"), self._settings.divisions
        if 2 * lags >= divisions:
            raise InputError(
                f"{divisions} frequency divisions resolve {(divisions - 1) // 2} lags, not {lags}. "
                "Ask for fewer lags, or give cross_spectrum more divisions."
            )
        if np.isnan(self.gain).any():
            raise InputError(
                "The gain is undefined at some frequencies, so it has no transform. "
                "Use the parzen window, or a smaller truncation."
            )
        wanted = np.arange(-lags, lags + 1)
        weights = scipy.fft.irfft(self.density.conj() / self.x_spectrum.density, divisions)
        stderr = np.sqrt([self._response_variance(lag) for lag in wanted.tolist()])
        return SpectralResponse(wanted, weights[wanted], stderr, self._settings)

    def _response_variance(self, lag: int) -> float:
        """A weight's error is the windowed cross-covariance of x and the noise, filtered by 1 / fx.

        Without the window this is the mean of noise / fx over the frequencies, divided by n.
        """
        size, fx = self._settings.divisions, self.x_spectrum.density
        offsets = (np.arange(size) - self.align + size // 2) % size - size // 2
        loadings = np.roll(scipy.fft.irfft(1 / fx, size), lag) * self._settings.weights(offsets)
        mean = scipy.fft.irfft(
            np.abs(scipy.fft.rfft(loadings) * fx) ** 2 * (self.noise / fx), size
        )[0]
        return max(mean, 0.0) * self._settings.taper_loss / self.nobs * self.df / (self.df - 2)

    def plot(
        self, ax: "Where" = None, *, level: float | None = 0.95, period: float | None = None
    ) -> "Drawn":
        """Draw the squared coherency, the gain and the phase; see `ssjax.plot.spectrum`."""
        from ssjax.figures.spectra import cross

        return cross(self, None, None, level, period, ax)

    def _content(self) -> Content:
        columns = {
            "frequency": self.frequencies,
            "amplitude": self.amplitude,
            "squared coherency": self.coherency,
            "5%": np.where(self.coherency > self.coherency_threshold(), "+", "."),
            "gain": self.gain,
            "phase": self.phase,
            "noise": self.noise,
        }
        return Content(
            "Cross-spectrum of input x and output y",
            {**self._settings.facts(), "Alignment": self.align},
            [Table.from_columns(columns)],
            ["A phase that rises with the frequency means that y follows x."],
        )


def cross_spectrum(
    x: Data | None = None,
    y: Data | None = None,
    *,
    window: str = "parzen",
    truncation: int | None = None,
    shape: float = 0.5,
    align: int | str = 0,
    detrend: str = "mean",
    taper: float = 0.0,
    divisions: int | None = None,
    covariances: Values | None = None,
    nobs: int | None = None,
) -> CrossSpectrum:
    """The smoothed cross-spectrum sum(w[k - align] cov(x[t], y[t + k]) exp(i k omega)) / (2 pi).

    `align` centres the window on the delay of y behind x, without which the coherency of delayed
    series is too low; "peak" takes the lag of the largest absolute cross-covariance within the
    truncation. The other options are those of `spectrum`, and apply to both series. In place of the
    data, `covariances` are those that `correlation_matrices` gives for the columns x and y.

    >>> import ssjax as sj
    >>> data = sj.datasets.load("bj_sales").diff()
    >>> sj.stats.cross_spectrum(data["lead"], data["sales"], align="peak").align
    3
    """
    require_choice(window, "window", WINDOWS)
    given = None
    if x is None or y is None or covariances is not None:
        given, nobs = as_covariances(covariances, nobs, [x, y], 3)
        if given.shape[1] != 2:
            raise InputError(f"covariances are of {given.shape[1]} series. Give those of x and y.")
    else:
        nobs = len((pair := as_pair(x, y))[0])
    settings = SpectralOptions.of(
        nobs,
        lags=None if given is None else len(given),
        window=window,
        truncation=truncation,
        shape=shape,
        detrend=detrend,
        taper=taper,
        divisions=divisions,
    )
    if settings.df < 3:
        raise InputError(
            f"Truncation {settings.truncation} leaves {settings.df:.2g} degrees of freedom, and "
            "with so little smoothing any two series look coherent. Use a smaller truncation."
        )
    cells = ((0, 0), (1, 1), (0, 1))
    if given is None:
        ready = settings.prepare(pair[0], "x"), settings.prepare(pair[1], "y")
        *own, cross = (lagged_products(ready[i], ready[j]) for i, j in cells)
    else:
        *own, cross = (two_sided(given[:, i, j], given[:, j, i]) for i, j in cells)
    shift = _alignment(align, cross, settings)
    density = settings.smooth(cross, shift)
    x_spectrum, y_spectrum = (smoothed(each, settings) for each in own)

    positive = (x_spectrum.density > 0) & (y_spectrum.density > 0)
    gain = np.abs(density) / np.where(positive, x_spectrum.density, np.nan)
    coherency = gain * np.abs(density) / np.where(positive, y_spectrum.density, np.nan)
    valid = coherency <= 1 + 1e-6
    if not valid.all():
        warnings.warn(
            f"At {(~valid).sum()} frequencies the {window} window gives a spectrum that is not "
            "positive or a coherency above 1; coherency, gain and noise are NaN there. Use the "
            "parzen window, or a smaller truncation.",
            SsjaxWarning,
            stacklevel=2,
        )
    coherency = np.where(valid, np.minimum(coherency, 1), np.nan)
    return CrossSpectrum(
        frequencies=settings.frequencies,
        density=density,
        amplitude=np.abs(density),
        phase=np.angle(density),
        coherency=coherency,
        gain=np.where(valid, gain, np.nan),
        noise=y_spectrum.density * (1 - coherency),
        x_spectrum=x_spectrum,
        y_spectrum=y_spectrum,
        align=shift,
        df=settings.df,
        bandwidth=settings.bandwidth,
        nobs=settings.nobs,
        _settings=settings,
    )


def _alignment(align: int | str, covariances: np.ndarray, settings: SpectralOptions) -> int:
    if isinstance(align, str) and align == "peak":
        lags = np.arange(len(covariances)) - len(covariances) // 2
        near = np.abs(lags) <= settings.truncation
        return int(lags[near][np.abs(covariances[near]).argmax()])
    nobs = settings.nobs
    if isinstance(align, bool) or not isinstance(align, Integral) or abs(int(align)) >= nobs:
        raise InputError(f"align is {align!r}. Give 'peak' or a lag smaller in size than {nobs}.")
    return int(align)
