"""Axes to draw on, and text that is shown as it was written."""

import re
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any
from weakref import WeakSet

import numpy as np

from ssjax.core.errors import InputError

MOST_PANELS = 64
DATA = "0.25"
GUIDE = "0.6"
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}

_UNLABELLED = re.compile(r"|_nolegend_|_(child|container)\d+")
_with_headroom: WeakSet = WeakSet()


def wrong_type(procedure: str, value: Any, cure: str) -> InputError:
    return InputError(f"plot.{procedure} cannot draw a {type(value).__name__}. Pass {cure}.")


def panels(
    ax: Any,
    rows: int,
    columns: int = 1,
    *,
    share_x: bool = True,
    height: float = 2.2,
    size: tuple[float, float] | None = None,
) -> np.ndarray:
    """A grid of axes: those given, a new figure's, or a grid that takes the place of one axes.

    `height` is that of a row of a new figure, in inches, unless `size` gives the whole. New axes
    share x within a column.
    """
    from matplotlib.axes import Axes

    count, share = rows * columns, "col" if share_x else "none"
    if count > MOST_PANELS:
        raise InputError(
            f"This plot needs {count} panels, and the limit is {MOST_PANELS}. Draw fewer series."
        )
    if ax is None:
        from matplotlib import pyplot

        size = size or (max(8.0, 3.0 * columns), 3.8 if count == 1 else 0.6 + height * rows)
        figure = pyplot.figure(figsize=size, layout="constrained")
        grid = figure.subplots(rows, columns, sharex=share, squeeze=False)  # type: ignore[call-overload]
        for each in grid.flat:
            each.spines[["top", "right"]].set_visible(False)
        return grid
    given = np.array(ax, dtype=object)
    if not all(isinstance(each, Axes) for each in given.flat):
        raise InputError(f"ax is a {type(ax).__name__}. Give matplotlib axes, or a list of them.")
    if given.size == count:
        return given.reshape(rows, columns)
    if given.size == 1 and given.item().get_subplotspec() and not given.item().has_data():
        place = given.item().get_subplotspec()
        grid = place.subgridspec(rows, columns).subplots(sharex=share, squeeze=False)
        given.item().remove()
        return grid
    raise InputError(
        f"This plot has {count} panel(s), {rows} by {columns}, and ax holds {given.size}. Give an "
        "axes for each panel, or one empty subplot to divide."
    )


def returned(grid: np.ndarray) -> Any:
    """One axes, or an array with no dimension of length one, as `pyplot.subplots` gives."""
    return grid.item() if grid.size == 1 else grid.squeeze()


def heading(result: Any) -> str:
    """The title of a result's own summary."""
    return result.summary().partition("\n")[0]


def title(ax: Any, text: Any) -> None:
    if text is not None:
        ax.set_title(str(text), fontsize="medium", **LITERAL)


def legend(ax: Any, least: int = 1) -> Any:
    """A legend of all that has a label, if `least` things do. Labels may start with "_"."""
    artists = (*ax.lines, *ax.collections, *ax.patches)
    named = {
        each.get_label(): each for each in artists if not _UNLABELLED.fullmatch(each.get_label())
    }
    if len(named) < least:
        return None
    # In characters, roughly: the width of the axes, and that of each entry with its swatch.
    room, widths = 15 * ax.bbox.width / ax.figure.dpi, [len(label) + 6 for label in named]
    # Naming "best" stops matplotlib from warning that the search for a place is slow.
    box = ax.legend(
        list(named.values()),
        ["label"] * len(named),
        loc="best",
        fontsize="small",
        ncols=len(named) if sum(widths) <= room else max(1, int(room / max(widths))),
        columnspacing=1.2,
        handlelength=1.5,
    )
    for text, label in zip(box.get_texts(), named, strict=True):
        text.set(text=label, **LITERAL)
    return box


def label_foot(grid: np.ndarray, text: str) -> None:
    for ax in grid[-1]:
        # Axes that share x with those below them show no tick labels.
        if ax.xaxis.get_major_ticks(1)[0].label1.get_visible():
            ax.set_xlabel(text)


def headroom(ax: Any) -> None:
    """Move the legend to a strip above what is drawn, which is reserved once for each axes."""
    ax.get_legend().set_loc("upper left")
    if ax in _with_headroom or not np.isfinite(ax.dataLim.intervaly).all():
        return
    bottom, top = ax.dataLim.intervaly
    share = min(ax.get_legend().get_window_extent().height / ax.bbox.height, 0.35)
    ax.update_datalim([(0, top + share / (1 - share) * (top - bottom))], updatex=False)
    ax.autoscale_view()
    _with_headroom.add(ax)


def zero_line(ax: Any) -> None:
    ax.axhline(0, color=GUIDE, linewidth=0.8, zorder=1)


def guides(ax: Any, limit: float) -> None:
    """Lines at zero and at this distance on each side of it."""
    zero_line(ax)
    for side in (-limit, limit):
        ax.axhline(side, color=GUIDE, linewidth=0.8, linestyle="--", zorder=1)


def whole_ticks(ax: Any) -> None:
    from matplotlib.ticker import MaxNLocator

    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def line(ax: Any, x: np.ndarray, y: np.ndarray, **style: Any) -> Any:
    """A line that breaks at gaps, with a dot for each value that has a gap on both sides."""
    y = np.where(np.isfinite(y), y, np.nan)
    if (alone := _isolated(~np.isnan(y))).any():
        style = {"marker": "o", "markersize": 3, "markevery": alone.tolist()} | style
    return ax.plot(x, y, **{"linewidth": 1.2} | style)[0]


def band(
    ax: Any, x: np.ndarray, lower: np.ndarray, upper: np.ndarray, alpha: float = 0.2, **style: Any
) -> Any:
    """Shade between finite limits, with a bar where there is no neighbour to shade towards."""
    known = np.isfinite(lower) & np.isfinite(upper)
    lower, upper = np.where(known, [lower, upper], np.nan)
    if (alone := _isolated(known)).any():
        ax.vlines(x[alone], lower[alone], upper[alone], style["color"], alpha=alpha, linewidth=6)
    return ax.fill_between(x, lower, upper, alpha=alpha, linewidth=0, **style)


def _isolated(known: np.ndarray) -> np.ndarray:
    padded = np.pad(known, 1)
    return known & ~padded[:-2] & ~padded[2:]


def chosen(wanted: Any, names: Sequence[Any], option: str = "series") -> list[int]:
    """The positions of some names, or of all for None. A number that is no name is a position."""
    labels = list(names)
    if wanted is None:
        return list(range(len(labels)))

    def position(key: Any) -> int:
        for spelling in (key, str(key)):
            if spelling in labels:
                return labels.index(spelling)
        if isinstance(key, int | np.integer) and -len(labels) <= key < len(labels):
            return int(key) % len(labels)
        shown = ", ".join(map(repr, labels[:10])) + (", ..." if len(labels) > 10 else "")
        raise InputError(f"{option} has {key!r}. Give a position, or choose from {shown}.")

    is_one = not np.iterable(wanted) or isinstance(wanted, str)
    keys = [wanted] if is_one or (isinstance(wanted, tuple) and wanted in labels) else list(wanted)
    if not keys:
        raise InputError(f"{option} is empty. Give at least one name, or leave it out.")
    return [position(key) for key in keys]


def half_width(level: Any) -> float:
    """That of a central normal band in standard errors, or 0 for no band."""
    if level is None:
        return 0.0
    if not (isinstance(level, float | np.floating) and 0 < level < 1):
        raise InputError(f"level is {level!r}. Give a fraction between 0 and 1, such as 0.95.")
    return NormalDist().inv_cdf((1 + float(level)) / 2)


def grid_of(ax: Any, count: int, *, share_x: bool = True, height: float = 1.9) -> np.ndarray:
    """So many panels: one above another, or in two columns if they are many and pair up."""
    columns = 2 if count > 3 and count % 2 == 0 else 1
    return panels(ax, count // columns, columns, share_x=share_x, height=height)


def top_legend(ax: Any, least: int = 1) -> None:
    """A legend in a strip of its own."""
    if legend(ax, least):
        headroom(ax)
