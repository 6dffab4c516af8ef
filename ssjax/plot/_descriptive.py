"""A first look at data: over time, as a distribution, and spread against level."""

from statistics import NormalDist

import numpy as np

from ssjax.figures import canvas
from ssjax.figures.dates import positions
from ssjax.figures.samples import bin_edges, draw_histogram, spread_by_level
from ssjax.figures.types import Drawn, Where
from ssjax.plot._data import columns_of
from ssjax.series.types import Data, Values
from ssjax.stats._descriptive import RangeMean, range_mean
from ssjax.stats._input import require_varying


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
    values, index, names = columns_of(y)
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
            canvas.guides(axes, 2)
        if is_first and not together:
            canvas.title(axes, name)
    for axes in grid.flat:
        canvas.top_legend(axes, least=1 if together or "label" in style else 2)
    return canvas.returned(grid)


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
    values, _, names = columns_of(y)
    require_varying(values, ["y" if name is None else str(name) for name in names])
    samples = [column[~np.isnan(column)] for column in values.T]
    edges = [bin_edges(sample, bins) for sample in samples]
    grid = canvas.panels(ax, len(names), share_x=False)
    for axes, sample, cuts, name in zip(grid.flat, samples, edges, names, strict=True):
        law = NormalDist(sample.mean(), sample.std(ddof=1)) if normal else None
        draw_histogram(axes, sample, cuts, law, "normal")
        canvas.title(axes, name)
    return canvas.returned(grid)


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
    if isinstance(y, RangeMean):
        results, names = [y], [None]
    else:
        values, _, names = columns_of(y)
        results = [range_mean(column, group_size) for column in values.T]
    return spread_by_level(results, names, spread, ax)
