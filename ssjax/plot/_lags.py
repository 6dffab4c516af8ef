"""Functions of the lag: correlograms and responses."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from ssjax import stats
from ssjax.core.errors import InputError
from ssjax.figures import canvas
from ssjax.figures.lags import by_lag, circles, implied_values, responses, stems
from ssjax.figures.types import Drawn, ImpliedCorrelogram, ImpliedResponse, Selection, Where
from ssjax.plot._data import columns_of, each_series
from ssjax.series.types import Data

EstimatedResponse: TypeAlias = stats.CrossCorrelation | stats.SpectralResponse
Unnamed: TypeAlias = stats.Autocorrelation | stats.PartialAutocorrelation | EstimatedResponse
Matrices: TypeAlias = (
    stats.CorrelationMatrices | stats.PartialAutoregression | stats.PartialLagCorrelation
)
ByLag: TypeAlias = Unnamed | Matrices | stats.MultiplePartialAutocorrelation | ImpliedCorrelogram
"""A result that has `values` for each of its `lags`."""


def acf(
    y: Data | ByLag,
    *,
    lags: int | None = None,
    level: float = 0.95,
    implied: ImpliedCorrelogram | None = None,
    ax: Where = None,
) -> Drawn:
    """Autocorrelations from lag 1, with Bartlett's band around zero; a panel for each series.

    Args:
        y: data, or the result of `stats.acf` or `implied.acf`.
        level: the probability of the band.
        implied: the result of `implied.acf`, drawn over the sample's values as circles.

    >>> from matplotlib.figure import Figure
    >>> ax = sj.plot.acf([1, 2, 3, 4], lags=2, ax=Figure().subplots())
    >>> ax.lines[0].get_ydata().round(6)
    array([ 0.25, -0.3 ])
    """
    return _own(stats.acf, y, lags, level, implied, ax)


def pacf(
    y: Data | ByLag,
    *,
    lags: int | None = None,
    level: float = 0.95,
    implied: ImpliedCorrelogram | None = None,
    ax: Where = None,
) -> Drawn:
    """Partial autocorrelations from lag 1, with the band of white noise. The options are `acf`'s.

    `y` may also be the result of `stats.pacf` or `implied.pacf`. Those of
    `stats.partial_autoregression` and `stats.partial_lag_correlation` give a matrix of panels.

    >>> from matplotlib.figure import Figure
    >>> sj.plot.pacf(sj.datasets.load("nile"), ax=Figure().subplots()).get_title()
    'Partial autocorrelations of flow'
    """
    return _own(stats.pacf, y, lags, level, implied, ax)


def cross_correlations(
    x: Data | ByLag,
    y: Data | None = None,
    *,
    lags: int | None = None,
    level: float = 0.95,
    implied: ImpliedCorrelogram | None = None,
    ax: Where = None,
) -> Drawn:
    """Cross-correlations of a pair, or of all the columns of a table, with the band of white noise.

    For a pair the value at lag k is corr(x[t], y[t + k]), so x leads at positive lags. For a table,
    panel [i, j] has corr(series i at t, series j at t - k). `x` may also be the result of
    `stats.ccf`, `stats.correlation_matrices` or `implied.acf`. With a table, `implied` adds the
    values of `implied.acf`.

    >>> from matplotlib.figure import Figure
    >>> data = sj.datasets.load("bj_sales").diff()
    >>> sj.plot.cross_correlations(data, lags=6, ax=Figure().subplots()).shape
    (2, 2)
    """
    if isinstance(x, ByLag):
        if y is None:
            return _result(x, level, implied, ax, lags)
        raise InputError("x is a result, which has its series already. Leave y out.")
    if y is None:
        if len(columns_of(x, "x").names) == 1:
            raise InputError("x is one series. Pass a second as y, or a table of several.")
        return _result(stats.correlation_matrices(x, lags=lags), level, implied, ax)
    if implied is not None:
        raise InputError("implied goes with a table of series. Pass x and y as its columns.")
    estimate = stats.ccf(x, y, lags=lags)
    (first,), (second,) = columns_of(x, "x").names, columns_of(y).names
    first, second = "x" if first is None else first, "y" if second is None else second
    axes = _result(estimate, level, None, ax)
    canvas.title(axes, f"Cross-correlations of {first} and {second}")
    axes.set_xlabel(f"lag of {second} behind {first}", **canvas.LITERAL)
    return axes


def _own(
    estimate: Callable[..., Any],
    y: Data | ByLag,
    lags: int | None,
    level: float,
    implied: Any,
    ax: Any,
) -> Any:
    """The correlogram of each series with itself."""
    if isinstance(y, ByLag):
        return _result(y, level, implied, ax, lags)
    columns, names = each_series(y)
    results = [estimate(column, lags=lags) for column in columns]
    bands, model = [each.band(level) for each in results], implied_values(implied, names)
    grid = canvas.panels(ax, len(results))
    for at, (axes, result) in enumerate(zip(grid.flat, results, strict=True)):
        if ax is None and at:
            axes.sharey(grid[0, 0])
        stems(axes, result.lags[1:], result.values[1:], bands[at][1:])
        if model is not None:
            circles(axes, model[: len(result.lags), at, at], 1, at == 0)
        canvas.title(
            axes, canvas.heading(result) + ("" if names[at] is None else f" of {names[at]}")
        )
    canvas.label_foot(grid, "lag")
    return canvas.returned(grid)


def _result(result: ByLag, level: float, implied: Any, ax: Any, asked: int | None = None) -> Drawn:
    """`asked` is the caller's `lags`."""
    if asked is not None:
        raise InputError(f"lags is {asked!r}, but a result has its lags already. Leave it out.")
    band = result.band(level) if isinstance(result, Unnamed | Matrices) else None
    return by_lag(
        result, [None] if isinstance(result, Unnamed) else result.names, band, implied, ax
    )


def impulse_response(
    result: ImpliedResponse | EstimatedResponse,
    *,
    series: Selection = None,
    sources: Selection = None,
    level: float = 0.95,
    ax: Where = None,
) -> Drawn:
    """Responses by horizon, with a row for each series and a column for each shock or input.

    Args:
        result: that of `implied.impulse_response` or `implied.step_response`, with a band of
            probability `level` if it has standard errors; of `implied.variance_shares`, drawn as
            stacked bars; or an estimate from `stats.ccf` or `CrossSpectrum.impulse_response`, with
            a band around zero.
        series, sources: the names or positions to draw, for a model's responses.

    >>> from matplotlib.figure import Figure
    >>> response = sj.implied.impulse_response(sj.SARIMA((1, 0, 0), ar=[0.5]), 2)
    >>> sj.plot.impulse_response(response, ax=Figure().subplots()).lines[0].get_ydata()
    array([1.  , 0.5 , 0.25])
    """
    if isinstance(result, EstimatedResponse) and result.lags[0] < 0:
        return _estimated_response(result, level, ax)
    if not isinstance(result, ImpliedResponse):
        cure = "the result of sj.implied.impulse_response(fit), or of sj.stats.ccf(x, y)"
        raise canvas.wrong_type("impulse_response", result, cure)
    return responses(result, series, sources, level, ax)


def _estimated_response(result: EstimatedResponse, level: float, ax: Any) -> Any:
    lags, values, band = result.lags, result.values, result.band(level)
    if isinstance(result, stats.CrossCorrelation):
        # The weights are the correlations times sd(y) / sd(x), and so is their band.
        ahead, weights = lags >= 0, result.impulse_response
        ratio = np.nanmax(abs(weights)) / np.nanmax(abs(values[ahead]))
        lags, values, band = lags[ahead], weights, ratio * band[ahead]
    axes = canvas.panels(ax, 1).item()
    stems(axes, lags, values, band)
    canvas.title(axes, "Estimated impulse response")
    axes.set_xlabel("lag")
    return axes
