"""Functions of the lag: correlograms and responses."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from ssjax import stats
from ssjax.core.errors import InputError
from ssjax.plot import _canvas as canvas
from ssjax.plot._time import Columns, each_series
from ssjax.plot._types import Drawn, ImpliedCorrelogram, ImpliedResponse, Selection, Where
from ssjax.series.types import Data

_MOST_MARKERS = 60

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
        if len(Columns.of_data(x, "x").names) == 1:
            raise InputError("x is one series. Pass a second as y, or a table of several.")
        return _result(stats.correlation_matrices(x, lags=lags), level, implied, ax)
    if implied is not None:
        raise InputError("implied goes with a table of series. Pass x and y as its columns.")
    estimate = stats.ccf(x, y, lags=lags)
    (first,), (second,) = Columns.of_data(x, "x").names, Columns.of_data(y).names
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
    bands, model = [each.band(level) for each in results], _implied(implied, names)
    grid = canvas.panels(ax, len(results))
    for at, (axes, result) in enumerate(zip(grid.flat, results, strict=True)):
        if ax is None and at:
            axes.sharey(grid[0, 0])
        stems(axes, result.lags[1:], result.values[1:], bands[at][1:])
        if model is not None:
            _circles(axes, model[: len(result.lags), at, at], 1, at == 0)
        canvas.title(
            axes, canvas.heading(result) + ("" if names[at] is None else f" of {names[at]}")
        )
    canvas.label_foot(grid, "lag")
    return canvas.returned(grid)


def _implied(implied: Any, names: Sequence[Any]) -> Float[np.ndarray, "lag m m"] | None:
    if implied is None:
        return None
    if not isinstance(implied, ImpliedCorrelogram):
        raise InputError(
            f"implied is a {type(implied).__name__}. Pass the result of sj.implied.acf or pacf."
        )
    order = matched(implied.names, names)
    return implied.values.reshape(len(implied.lags), len(order), len(order))[:, order][:, :, order]


def matched(implied: Sequence[str], names: Sequence[Any]) -> list[int]:
    """Where each series is in a model's result: by name if the two have the same names."""
    if len(implied) != len(names):
        raise InputError(
            f"implied is for {len(implied)} series, and the data have {len(names)}. Pass the "
            "series that the model describes."
        )
    spelt = [str(name) for name in names]
    if sorted(spelt) == sorted(implied):
        return [list(implied).index(name) for name in spelt]
    return list(range(len(names)))


def _result(result: ByLag, level: float, implied: Any, ax: Any, asked: int | None = None) -> Drawn:
    """Any result by lag: one panel, or a matrix of them. `asked` is the caller's `lags`."""
    if asked is not None:
        raise InputError(f"lags is {asked!r}, but a result has its lags already. Leave it out.")
    lags, size = result.lags, 1 if result.values.ndim == 1 else result.values.shape[1]
    values = result.values.reshape(len(lags), size, size)
    band = (
        result.band(level).reshape(values.shape) if isinstance(result, Unnamed | Matrices) else None
    )
    names: Sequence[str | None] = [None] if isinstance(result, Unnamed) else result.names
    heading = canvas.heading(result)
    model = _implied(implied, names)
    grid = canvas.panels(ax, size, size)
    for (i, j), axes in np.ndenumerate(grid):
        # Lag 0 is left out where it is 1, or the identity, by construction.
        is_trivial = lags[0] == 0 and values[0, i, j] == (i == j)
        shown = slice(int(is_trivial), None)
        stems(axes, lags[shown], values[shown, i, j], None if band is None else band[shown, i, j])
        if model is not None:
            _circles(axes, model[: len(lags), i, j], int(is_trivial), i == j == 0)
        canvas.title(axes, heading if size == 1 else f"{names[i]}, lagged {names[j]}")
    canvas.label_foot(grid, "lag")
    return canvas.returned(grid)


def stems(ax: Any, lags: Int[np.ndarray, " lag"], values: np.ndarray, band: Any = None) -> None:
    """A spike at each lag, over a band around zero that has a step for each."""
    size = 3.5 if len(lags) <= _MOST_MARKERS else 1.5
    (dots,) = ax.plot(lags, values, "o", markersize=size, zorder=3)
    ax.vlines(lags, 0, values, color=dots.get_color(), linewidth=1.4, zorder=2)
    if band is not None:
        edges, half = (lags[:, None] + [-0.5, 0.5]).ravel(), np.repeat(band, 2)
        ax.fill_between(edges, -half, half, color=canvas.GUIDE, alpha=0.25, linewidth=0)
    canvas.zero_line(ax)
    canvas.whole_ticks(ax)


def _circles(ax: Any, values: np.ndarray, first: int, with_legend: bool) -> None:
    lags = np.arange(first, len(values))
    ax.plot(lags, values[first:], "o", color="C1", fillstyle="none", label="model", zorder=4)
    if with_legend:
        canvas.legend(ax)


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
        result: that of `implied.impulse_response` or `implied.step_response`, which has no band;
            of `implied.variance_shares`, drawn as stacked bars; or an estimate from `stats.ccf` or
            `CrossSpectrum.impulse_response`, with a band of probability `level` around zero.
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
    rows = canvas.chosen(series, result.names)
    columns = canvas.chosen(sources, result.sources, "sources")
    values = result.values.reshape(-1, len(result.names), len(result.sources))
    if result.horizons[0] == 1:
        return _shares(result, values, rows, columns, ax)
    grid = canvas.panels(ax, len(rows), len(columns))
    marker = "o" if len(result.horizons) <= _MOST_MARKERS / len(columns) else None
    for (i, j), axes in np.ndenumerate(grid):
        name, source = result.names[rows[i]], result.sources[columns[j]]
        response = values[:, rows[i], columns[j]]
        axes.plot(result.horizons, response, marker=marker, markersize=3, linewidth=1.4)
        canvas.zero_line(axes)
        canvas.whole_ticks(axes)
        kind = canvas.heading(result) if grid.size == 1 else "Response"
        alone = values[0].size == 1 and name == source
        canvas.title(axes, f"{kind} of {name}" + ("" if alone else f" to {source}"))
    canvas.label_foot(grid, "horizon")
    return canvas.returned(grid)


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


def _shares(result: Any, values: np.ndarray, rows: list[int], columns: list[int], ax: Any) -> Any:
    grid = canvas.panels(ax, len(rows))
    for axes, row in zip(grid.flat, rows, strict=True):
        below = np.zeros(len(values))
        for column in columns:
            share = np.nan_to_num(values[:, row, column])
            bars = axes.bar(result.horizons, share, 0.9, bottom=below, color=f"C{column}")
            bars[0].set_label(result.sources[column])
            below = below + share
        axes.set_ylim(0, 1.25)
        axes.set_yticks([0, 0.5, 1])
        canvas.whole_ticks(axes)
        canvas.title(axes, f"{canvas.heading(result)} of {result.names[row]}")
    canvas.legend(grid[0, 0])
    canvas.label_foot(grid, "horizon")
    return canvas.returned(grid)
