"""A first look at data: over time, as a distribution, and spread against level."""

from collections.abc import Sized
from statistics import NormalDist
from typing import Any

import numpy as np
from jaxtyping import Float

from ssjax.core.errors import InputError
from ssjax.core.limits import MOST_MARKS, check_size
from ssjax.plot import _canvas as canvas
from ssjax.plot._time import Columns, positions
from ssjax.plot._types import Drawn, Where
from ssjax.series.types import Data, Values
from ssjax.stats._descriptive import RangeMean, range_mean
from ssjax.stats._input import ROUNDING, require_choice, require_varying

_MOST_BINS = 80


def series(
    y: Data,
    *,
    standardized: bool = False,
    together: bool = False,
    ax: Where = None,
    **style: object,
) -> Drawn:
    """Data against time, with a panel for each series. Lines break at missing values.

    Args:
        standardized: subtract the mean and divide by the standard deviation, and mark 0 and -+2.
        together: draw all the series in one panel, with a legend.
        style: keywords of matplotlib's `plot`, such as `color` and `label`.

    >>> from matplotlib.figure import Figure
    >>> sj.plot.series(sj.datasets.load("nile"), ax=Figure().subplots()).get_title()
    'flow'
    """
    values, index, names = Columns.of_data(y)
    if standardized:
        require_varying(values, ["y" if name is None else str(name) for name in names])
        values = (values - np.nanmean(values, axis=0)) / np.nanstd(values, axis=0, ddof=1)
    grid = canvas.panels(ax, 1 if together else len(names), height=1.9)
    for at, (column, name) in enumerate(zip(values.T, names, strict=True)):
        axes = grid[0 if together else at, 0]
        is_first = not axes.has_data()
        label = {} if name is None else {"label": str(name)}
        canvas.line(axes, positions(axes, index), column, **label | style)
        if standardized and is_first:
            standard_guides(axes)
        if is_first and not together:
            canvas.title(axes, name)
    for axes in grid.flat:
        if canvas.legend(axes, least=1 if together or "label" in style else 2):
            canvas.headroom(axes)
    return canvas.returned(grid)


def standard_guides(ax: Any) -> None:
    canvas.zero_line(ax)
    for limit in (-2, 2):
        ax.axhline(limit, color=canvas.GUIDE, linewidth=0.8, linestyle="--", zorder=1)


def histogram(
    y: Data, *, bins: int | str | Values | None = None, normal: bool = True, ax: Where = None
) -> Drawn:
    """The distribution of the observed values as a density, with a panel for each series.

    `bins` is as for `numpy.histogram`; the default keeps to the steps of rounded data. `normal`
    adds the normal density with the same mean and standard deviation.

    >>> from matplotlib.figure import Figure
    >>> ax = sj.plot.histogram([0, 1, 1, 2], bins=2, ax=Figure().subplots())
    >>> [float(bar.get_height()) for bar in ax.patches]
    [0.25, 0.75]
    """
    values, _, names = Columns.of_data(y)
    require_varying(values, ["y" if name is None else str(name) for name in names])
    samples = [column[~np.isnan(column)] for column in values.T]
    edges = [bin_edges(sample, bins) for sample in samples]
    grid = canvas.panels(ax, len(names), share_x=False)
    for axes, sample, cuts, name in zip(grid.flat, samples, edges, names, strict=True):
        law = NormalDist(sample.mean(), sample.std(ddof=1)) if normal else None
        draw_histogram(axes, sample, cuts, law, "normal")
        canvas.title(axes, name)
    return canvas.returned(grid)


def bin_edges(sample: Float[np.ndarray, " value"], bins: Any = None) -> np.ndarray:
    width = 2 * np.ptp(np.quantile(sample, [0.25, 0.75])) / np.cbrt(len(sample))
    if bins is None:
        # Freedman and Diaconis's rule, kept between Sturges's and what the eye can use.
        count = np.ptp(sample) / width if width > ROUNDING * np.ptp(sample) else 0
        bins = int(np.ceil(min(max(count, np.log2(len(sample)) + 1), _MOST_BINS)))
        if step := _recorded_to(sample):
            # Bins that cut across the steps of rounded data would show gaps and spikes.
            steps = round(np.ptp(sample) / step) + 1
            each = max(round(steps / bins), -(-steps // _MOST_BINS))
            return sample.min() + step * (each * np.arange(-(-steps // each) + 1) - 0.5)
    # Of NumPy's named rules, only this one lets an outlier ask for any number of bins.
    if isinstance(bins, str):
        wanted = int(np.ptp(sample) / width) if bins == "fd" and width else 0
    elif isinstance(bins, int | np.integer):
        wanted = int(bins)
    else:
        wanted = len(bins) - 1 if np.iterable(bins) and isinstance(bins, Sized) else 0
    check_size(wanted, MOST_MARKS, "There would be {} bins", "Give a lower count as bins.")
    try:
        return np.histogram_bin_edges(sample, bins)
    except (TypeError, ValueError) as error:
        raise InputError(f"bins is {bins!r} ({error}). Give a count, or rising edges.") from None


def _recorded_to(sample: np.ndarray) -> float | None:
    """The step that all the values are rounded to, if there is a coarse one."""
    places = (np.sort(sample) - sample.min()) / np.ptp(sample)
    gaps = np.diff(places)
    step = gaps[gaps > 1e-9].min()
    on_grid = step > 1e-3 and np.allclose(places / step, np.round(places / step), rtol=0, atol=1e-4)
    return float(step * np.ptp(sample)) if on_grid else None


def draw_histogram(
    ax: Any, sample: np.ndarray, edges: np.ndarray, law: NormalDist | None, label: str
) -> None:
    # Values beyond the caller's edges still count, so that the bars compare with the curve.
    heights = np.histogram(sample, edges)[0] / len(sample) / np.diff(edges)
    style = {"color": "C0", "alpha": 0.6, "edgecolor": "white", "linewidth": 0.4}
    ax.bar(edges[:-1], heights, np.diff(edges), align="edge", **style)
    ax.set_ylabel("density")
    if law is not None:
        ends = min(edges[0], law.mean - 3 * law.stdev), max(edges[-1], law.mean + 3 * law.stdev)
        x = np.linspace(*ends, 401)
        ax.plot(x, [law.pdf(each) for each in x], color="C1", linewidth=1.4, label=label)
        canvas.legend(ax)


def deviation_mean(
    y: Data | RangeMean, *, group_size: int = 12, spread: str = "std", ax: Where = None
) -> Drawn:
    """The spread of successive groups of values against their mean, from `stats.range_mean`.

    A rising pattern calls for a transform. The curve is `spread = c * mean ** (1 - power)`, fitted
    in logs, and `power` is the Box-Cox power that would level it: 0 for logs, 1 for none.

    Args:
        y: data, with a panel for each series, or the result of `stats.range_mean`.
        group_size: a multiple of the seasonal period.
        spread: "std" or "range".

    >>> from matplotlib.figure import Figure
    >>> ax = sj.plot.deviation_mean([1, 3, 10, 30], group_size=2, ax=Figure().subplots())
    >>> ax.lines[0].get_xdata()
    array([ 2., 20.])
    """
    require_choice(spread, "spread", ("std", "range"))
    if isinstance(y, RangeMean):
        results, names = [y], [None]
    else:
        values, _, names = Columns.of_data(y)
        results = [range_mean(column, group_size) for column in values.T]
    grid = canvas.panels(ax, len(results), share_x=False, height=2.6)
    for axes, groups, name in zip(grid.flat, results, names, strict=True):
        height = getattr(groups, spread)
        axes.plot(groups.mean, height, "o", color="C0", markersize=5)
        if groups.power is not None:
            moving = groups.range > ROUNDING * groups.mean
            slope, intercept = np.polyfit(np.log(groups.mean[moving]), np.log(height[moving]), 1)
            x = np.linspace(groups.mean.min(), groups.mean.max(), 101)
            label = f"Box-Cox power {1 - slope:.2f}"
            axes.plot(x, np.exp(intercept + slope * np.log(x)), color="C1", label=label)
            canvas.legend(axes).set_loc("upper left" if slope > 0 else "lower left")
        axes.set_ylim(0, 1.15 * height.max() or None)
        axes.set_xlabel(f"mean of {groups.group_size} values")
        axes.set_ylabel("standard deviation" if spread == "std" else "range")
        canvas.title(axes, name)
    return canvas.returned(grid)
