"""Figures, in matplotlib, which is imported when the first one is drawn.

Every function takes `ax` and returns the axes that it drew on, or an array of them for several
panels. `ax` is an axes for each panel, or one empty subplot to divide. Without it, pyplot makes a
figure. Nothing here shows a figure or changes a matplotlib setting.
"""

from ssjax.plot._breaches import breaches
from ssjax.plot._descriptive import deviation_mean, histogram, series
from ssjax.plot._fitted import components, diagnostics
from ssjax.plot._forecast import forecast
from ssjax.plot._lags import acf, cross_correlations, impulse_response, pacf
from ssjax.plot._regimes import regimes
from ssjax.plot._spectra import spectrum
from ssjax.plot._variances import correlations, volatility

__all__ = [
    "acf",
    "breaches",
    "components",
    "correlations",
    "cross_correlations",
    "deviation_mean",
    "diagnostics",
    "forecast",
    "histogram",
    "impulse_response",
    "pacf",
    "regimes",
    "series",
    "spectrum",
    "volatility",
]
