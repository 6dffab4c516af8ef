"""Functions of the lag: correlograms and responses."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ssjax.core.errors import InputError
from ssjax.figures import canvas
from ssjax.figures.types import Drawn, ImpliedCorrelogram, ImpliedResponse, Selection, Where

_MOST_MARKERS = 60


def implied_values(implied: Any, names: Sequence[Any]) -> Float[np.ndarray, "lag m m"] | None:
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


def by_lag(
    result: Any, names: Sequence[Any], band: np.ndarray | None, implied: Any, ax: Where
) -> Drawn:
    """Any result that has `values` for each of its `lags`: one panel, or a matrix of them."""
    lags, size = result.lags, 1 if result.values.ndim == 1 else result.values.shape[1]
    values = result.values.reshape(len(lags), size, size)
    band = None if band is None else band.reshape(values.shape)
    heading, model = canvas.heading(result), implied_values(implied, names)
    grid = canvas.panels(ax, size, size)
    for (i, j), axes in np.ndenumerate(grid):
        # Lag 0 is left out where it is 1, or the identity, by construction.
        is_trivial = lags[0] == 0 and values[0, i, j] == (i == j)
        shown = slice(int(is_trivial), None)
        stems(axes, lags[shown], values[shown, i, j], None if band is None else band[shown, i, j])
        if model is not None:
            circles(axes, model[: len(lags), i, j], int(is_trivial), i == j == 0)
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


def circles(ax: Any, values: np.ndarray, first: int, with_legend: bool) -> None:
    lags = np.arange(first, len(values))
    ax.plot(lags, values[first:], "o", color="C1", fillstyle="none", label="model", zorder=4)
    if with_legend:
        canvas.legend(ax)


def responses(
    result: ImpliedResponse, series: Selection, sources: Selection, level: float | None, ax: Where
) -> Drawn:
    """A model's responses, with a band if they have standard errors, or its variance shares."""
    rows = canvas.chosen(series, result.names)
    columns = canvas.chosen(sources, result.sources, "sources")
    values = result.values.reshape(-1, len(result.names), len(result.sources))
    if result.horizons[0] == 1:
        return _shares(result, values, rows, columns, ax)
    ends = None
    if level is not None and result.stderr is not None:
        ends = np.reshape(result.interval(level), (2, *values.shape))
    grid = canvas.panels(ax, len(rows), len(columns))
    marker = "o" if len(result.horizons) <= _MOST_MARKERS / len(columns) else None
    for (i, j), axes in np.ndenumerate(grid):
        name, source = result.names[rows[i]], result.sources[columns[j]]
        response = values[:, rows[i], columns[j]]
        (curve,) = axes.plot(result.horizons, response, marker=marker, markersize=3, linewidth=1.4)
        if ends is not None:
            lower, upper = ends[:, :, rows[i], columns[j]]
            canvas.band(axes, result.horizons, lower, upper, color=curve.get_color())
        canvas.zero_line(axes)
        canvas.whole_ticks(axes)
        kind = canvas.heading(result) if grid.size == 1 else "Response"
        alone = values[0].size == 1 and name == source
        canvas.title(axes, f"{kind} of {name}" + ("" if alone else f" to {source}"))
    canvas.label_foot(grid, "horizon")
    return canvas.returned(grid)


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


def transfer(given: np.ndarray, implied: np.ndarray, ax: Where) -> Drawn:
    """An estimated impulse response, under that of the transfer function matched to it."""
    axes = canvas.panels(ax, 1).item()
    stems(axes, np.arange(len(given)), given)
    circles(axes, implied, 0, True)
    canvas.title(axes, "Impulse response")
    axes.set_xlabel("lag")
    return axes


def orders(values: Float[np.ndarray, "p q"], signs: np.ndarray, ax: Where) -> Drawn:
    """A table of correlations by two orders, as colours, with a cross where one is significant."""
    axes = canvas.panels(ax, 1).item()
    image = axes.imshow(values, cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto")
    for chosen, marker in ((np.isin(signs, ["+", "-"]), "x"), (signs == ".", "o")):
        style = {"color": "0.1", "fillstyle": "none", "markersize": 6}
        axes.plot(*np.nonzero(chosen)[::-1], marker, **style)
    axes.set(xlabel="moving-average order q", ylabel="autoregressive order p")
    axes.set(xticks=range(values.shape[1]), yticks=range(len(values)))
    axes.figure.colorbar(image, ax=axes)
    canvas.title(axes, "Extended autocorrelations (x where significant)")
    return axes
