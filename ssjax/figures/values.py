"""A few numbers side by side: as bars, or as points in the complex plane."""

from collections.abc import Mapping, Sequence

import numpy as np

from ssjax.figures import canvas
from ssjax.figures.types import Drawn, Where


def bars(labels: Sequence[str], groups: Mapping[str, np.ndarray], title: str, ax: Where) -> Drawn:
    """A horizontal bar for each label in each group, the first label at the top."""
    axes, thickness = canvas.panels(ax, 1).item(), 0.7 / len(groups)
    for at, (name, values) in enumerate(groups.items()):
        places = np.arange(len(labels)) + (at - (len(groups) - 1) / 2) * thickness
        drawn = axes.barh(places, values, thickness, color=f"C{at}")
        drawn[0].set_label(name)
        axes.bar_label(drawn, fmt="%.3g", padding=3, fontsize="small")
    axes.set_yticks(range(len(labels)), labels, **canvas.LITERAL)
    axes.axvline(0, color=canvas.GUIDE, linewidth=0.8)
    axes.margins(x=0.12)
    # The room above the first bar is the legend's.
    axes.set_ylim(len(labels) - 0.4, -0.6 - 0.12 * len(labels) * (len(groups) > 1))
    if box := canvas.legend(axes, least=2):
        box.set_loc("upper right")
    canvas.title(axes, title)
    return axes


def inverse_roots(ar: np.ndarray, ma: np.ndarray, ax: Where) -> Drawn:
    """The reciprocals of some roots, and the unit circle."""
    axes, angles = canvas.panels(ax, 1, size=(4.6, 4.6)).item(), np.linspace(0, 2 * np.pi, 241)
    axes.plot(np.cos(angles), np.sin(angles), color=canvas.GUIDE, linewidth=1)
    canvas.zero_line(axes)
    axes.axvline(0, color=canvas.GUIDE, linewidth=0.8, zorder=1)
    for roots, label, style in ((ar, "autoregressive", "xC0"), (ma, "moving average", "oC1")):
        if len(points := 1 / roots[roots != 0]):
            axes.plot(points.real, points.imag, style, fillstyle="none", mew=1.5, label=label)
    axes.set(xlabel="real", ylabel="imaginary", aspect="equal")
    axes.locator_params(nbins=5)
    canvas.top_legend(axes)
    canvas.title(axes, "Inverse roots")
    return axes
