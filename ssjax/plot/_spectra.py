"""Spectra and cross-spectra."""

from typing import Any

from ssjax import stats
from ssjax.core.errors import InputError
from ssjax.figures.spectra import cross, densities
from ssjax.figures.types import Drawn, ImpliedSpectrum, Selection, Where
from ssjax.plot._data import each_series
from ssjax.series.types import Data


def spectrum(
    y: Data | stats.Spectrum | stats.CrossSpectrum | ImpliedSpectrum,
    *,
    level: float | None = 0.95,
    log: bool = True,
    period: float | None = None,
    implied: ImpliedSpectrum | None = None,
    pair: Selection = None,
    ax: Where = None,
) -> Drawn:
    """A spectrum with its confidence band, or the coherency, gain and phase of a cross-spectrum.

    The frequency is in radians a period, and the upper edge gives the length of the cycle.

    Args:
        y: data, which get `stats.spectrum` with its defaults, or the result of `stats.spectrum`,
            `stats.periodogram`, `stats.cross_spectrum` or `implied.spectrum`.
        level: the probability of the band, or None for no band.
        log: whether the density has a logarithmic axis.
        period: marks the seasonal frequencies `2 pi k / period`.
        implied: the result of `implied.spectrum`, drawn over an estimate.
        pair: the (input, output) series of a vector model's spectrum, by name or position, whose
            coherency, gain and phase are wanted.

    >>> from matplotlib.figure import Figure
    >>> sj.plot.spectrum(sj.datasets.load("nile"), ax=Figure().subplots()).get_yscale()
    'log'
    """
    estimate: object = y
    if isinstance(y, ImpliedSpectrum):
        if implied is not None:
            raise InputError("y is a model's spectrum too. To compare two, draw both on one ax.")
        estimate, implied = None, y
    if pair is not None and implied is None:
        raise InputError("pair is for a model's spectrum. For data, pass sj.stats.cross_spectrum.")
    if pair is not None or isinstance(estimate, stats.CrossSpectrum):
        if not (estimate is None or isinstance(estimate, stats.CrossSpectrum)):
            raise InputError(
                "pair needs a cross-spectrum. Pass the result of sj.stats.cross_spectrum."
            )
        return cross(estimate, implied, pair, level, period, ax)
    estimates, names = ([], list(y.names)) if isinstance(y, ImpliedSpectrum) else _estimates(y)
    return densities(estimates, names, ax, level=level, log=log, period=period, implied=implied)


def _estimates(y: Any) -> tuple[list[stats.Spectrum], list[Any]]:
    if isinstance(y, stats.Spectrum):
        return [y], [None]
    columns, names = each_series(y)
    return [stats.spectrum(column) for column in columns], names
