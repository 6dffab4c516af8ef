"""What a linear model leaves over, and what it splits the data into."""

from typing import Any

import numpy as np

from ssjax.core.errors import InputError
from ssjax.figures import canvas
from ssjax.figures.dates import Columns, positions
from ssjax.figures.types import Decomposition, Drawn, Fit, Selection, Where
from ssjax.stats import Diagnostics

_KINDS = ("trend", "seasonal", "cycle", "input_effect", "irregular")


def diagnostics(
    fit: Fit | Diagnostics,
    *,
    lags: int | None = None,
    level: float = 0.95,
    series: Selection = None,
    ax: Where = None,
) -> Drawn:
    """Standardised residuals over time, their correlogram, histogram and normal quantiles.

    The correlogram's band allows for the parameters being estimated, as in `Fit.diagnose`. Dates
    with no residual are left out. One series gives 2 by 2 panels, and several a row of 4 each.

    Args:
        fit: a `Fit`, or the result of its `diagnose`.
        series: the names or positions to draw.
    """
    if isinstance(fit, Fit):
        report = fit.diagnose(lags=lags)
    elif isinstance(fit, Diagnostics):
        if lags is not None:
            raise InputError(f"lags is {lags!r}, but a result has its lags already. Leave it out.")
        report = fit
    else:
        raise canvas.wrong_type("diagnostics", fit, "a Fit; for one of a batch, batch[i]")
    return report.plot(ax, level=level, series=series)


def components(
    result: Fit | Decomposition,
    *,
    level: float | None = 0.95,
    parts: bool = False,
    series: Selection = None,
    ax: Where = None,
) -> Drawn:
    """The data, and below them each component that the model has; a column for each series.

    The first panel also shows the seasonally adjusted series, and the estimates of missing values.

    Args:
        result: a `Fit`, or the result of `decompose`.
        level: the probability of the band around each component but the irregular, or None.
        parts: draw the parts of a sum by name, which keeps two seasonals apart.
        series: the names or positions to draw.
    """
    if isinstance(result, Fit):
        result = result.decompose()
    if not isinstance(result, Decomposition):
        raise canvas.wrong_type("components", result, "a Fit, or the result of sj.decompose")
    width = canvas.half_width(level)
    observed, index, names = Columns.of_result(result.observed)
    wanted = canvas.chosen(series, names)
    kinds = {
        kind: _estimate(getattr(result, kind), getattr(result.stderr, kind)) for kind in _KINDS
    }
    shown = {
        kind.replace("_", " "): each for kind, each in kinds.items() if each[..., wanted].any()
    }
    if parts:
        if not result.parts:
            raise InputError("This model is not a sum, so it has no parts. Leave parts out.")
        errors = result.stderr.parts
        shown = {name: _estimate(mean, errors[name]) for name, mean in result.parts.items()}
    total = sum(mean for mean, _ in kinds.values())
    adjusted = Columns.of_result(result.adjusted).values

    grid = canvas.panels(ax, 1 + len(shown), len(wanted), height=1.65)
    for (top, *below), at in zip(grid.T, wanted, strict=True):
        x = positions(top, index)
        canvas.line(top, x, observed[:, at], color=canvas.DATA, linewidth=1, label="observed")
        if kinds["seasonal"][..., at].any():
            canvas.line(top, x, adjusted[:, at], color="C1", label="adjusted")
        if (gaps := np.isnan(observed[:, at])).any():
            filled = np.asarray(total)[gaps, at]
            top.plot(x[gaps], filled, "o", color="C3", markersize=2, label="estimated")
        canvas.title(top, names[at])
        for axes, (name, (mean, stderr)) in zip(below, shown.items(), strict=True):
            x, centre = positions(axes, index), mean[:, at]
            canvas.line(axes, x, centre, color="C0", linewidth=1)
            if width and name != "irregular":
                half = width * stderr[:, at]
                canvas.band(axes, x, centre - half, centre + half, 0.25, color="C0")
            if np.nanmin(centre, initial=np.inf) < 0 < np.nanmax(centre, initial=-np.inf):
                canvas.zero_line(axes)
    for axes, name in zip(grid[:, 0], ["data", *shown], strict=True):
        axes.set_ylabel(name, **canvas.LITERAL)
    canvas.top_legend(grid[0, 0], least=2)
    return canvas.returned(grid)


def _estimate(mean: Any, stderr: Any) -> np.ndarray:
    return np.array([Columns.of_result(mean).values, Columns.of_result(stderr).values])
