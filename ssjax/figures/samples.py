"""The distribution of a sample, and checks on residuals."""

from collections.abc import Mapping, Sequence, Sized
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from ssjax.core.arguments import choice
from ssjax.core.errors import InputError
from ssjax.core.limits import MOST_MARKS, check_size
from ssjax.core.precision import ROUNDING
from ssjax.figures import canvas
from ssjax.figures.dates import positions
from ssjax.figures.lags import stems
from ssjax.figures.types import Drawn, Selection, Where

_MOST_BINS, _USUAL_PANELS = 80, 12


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


def spread_by_level(results: Sequence[Any], names: Sequence[Any], spread: str, ax: Where) -> Drawn:
    """The spread of groups of values against their mean, with a panel for each result."""
    choice(spread, "spread", ("std", "range"))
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


def criterion_by_power(grid: np.ndarray, loss: np.ndarray, power: float, ax: Where) -> Drawn:
    axes = canvas.panels(ax, 1).item()
    canvas.line(axes, grid, loss, color="C0")
    axes.axvline(power, color="C1", linestyle="--", linewidth=1, label=f"least at {power:.2f}")
    axes.set(xlabel="power (0 is logs, and 1 no transform)", ylabel="criterion")
    canvas.legend(axes)
    canvas.title(axes, "Choice of a Box-Cox power")
    return axes


def estimates(columns: Mapping[str, np.ndarray], wanted: Selection, ax: Where) -> Drawn:
    """A histogram of each parameter's estimates over many series, with their median."""
    if not (names := list(columns)):
        raise InputError("No series has a converged estimate of its own to draw. See the status.")
    shown = canvas.chosen(wanted, names, "params")[: _USUAL_PANELS if wanted is None else None]
    across = next(count for count in (3, 2, 1) if len(shown) % count == 0)
    grid = canvas.panels(ax, len(shown) // across, across, share_x=False, height=2.4)
    for axes, at in zip(grid.flat, shown, strict=True):
        sample = columns[names[at]]
        is_spread = np.ptp(sample) > 1e-9 * abs(sample).max()
        edges = (
            bin_edges(sample)
            if is_spread
            else sample[0] + np.array([-0.05, 0.05]) * (abs(sample[0]) or 1)
        )
        axes.hist(sample, edges, color="C0", alpha=0.6, edgecolor="white", linewidth=0.4)
        axes.axvline(median := np.median(sample), color="C1", linewidth=1.4)
        axes.locator_params(axis="x", nbins=4)
        axes.locator_params(axis="y", integer=True)
        canvas.title(axes, f"{names[at]} (median {median:.3g})")
    for axes in grid[:, 0]:
        axes.set_ylabel("series")
    return canvas.returned(grid)


def residual_checks(report: Any, level: float, series: Selection, ax: Where) -> Drawn:
    """The four panels of each series of a `Diagnostics`."""
    index = pd.RangeIndex(len(report.residuals)) if report.index is None else report.index
    wanted = canvas.chosen(series, report.names)
    checks = [report.by_series.get(report.names[at], report) for at in wanted]
    bands = [each.band(level) for each in checks]
    shape = (2, 2) if len(checks) == 1 else (len(checks), 4)
    grid = canvas.panels(ax, *shape, share_x=False, height=2.7)
    for row, each, band in zip(grid.reshape(-1, 4), checks, bands, strict=True):
        over_time, correlogram, distribution, quantiles = row
        sample = each.residuals[~np.isnan(each.residuals)]
        canvas.line(over_time, positions(over_time, index), each.residuals, linewidth=0.8)
        canvas.guides(over_time, 2)
        name = each.names[0]
        is_named = len(report.names) > 1
        canvas.title(over_time, f"Residuals of {name}" if is_named else "Standardised residuals")
        stems(correlogram, each.lags[1:], each.acf[1:], band[1:])
        correlogram.set_xlabel("lag")
        canvas.title(correlogram, f"ACF (Ljung-Box {_pvalue(each.ljung_box.pvalue)})")
        draw_histogram(distribution, sample, bin_edges(sample), NormalDist(), "N(0, 1)")
        canvas.title(distribution, "Histogram")
        _quantiles(quantiles, sample)
        canvas.title(quantiles, f"Q-Q (Jarque-Bera {_pvalue(each.normality.pvalue)})")
    return canvas.returned(grid)


def _pvalue(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {value:.3f}"


def _quantiles(ax: Any, sample: np.ndarray) -> None:
    from scipy.special import ndtri

    expected = ndtri((np.arange(len(sample)) + 0.5) / len(sample))
    ax.plot(expected, np.sort(sample), "o", color="C0", markersize=2.5)
    ax.plot(expected[[0, -1]], expected[[0, -1]], color="C1", linewidth=1.2)
    ax.set_xlabel("normal quantile")
    ax.set_ylabel("residual")
