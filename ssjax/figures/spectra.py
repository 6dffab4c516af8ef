"""Spectra and cross-spectra."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ssjax.core.errors import InputError
from ssjax.core.limits import MOST_MARKS, check_size
from ssjax.figures import canvas
from ssjax.figures.lags import matched
from ssjax.figures.types import Drawn, ImpliedSpectrum, Selection, Where

# A density this far below the median is a zero with rounding error, which a log axis cannot show.
_ZERO = 1e-12
_PERIODS = (24, 12, 8, 6, 4, 3, 2)
_CROSS = ("squared coherency", "gain", "phase")


def _check(period: Any, implied: Any) -> None:
    if not (
        period is None or (isinstance(period, int | float | np.number) and 2 <= period < np.inf)
    ):
        raise InputError(f"period is {period!r}. Give a finite number, 2 or more.")
    check_size(int(period or 0) // 2, MOST_MARKS, "period marks {} frequencies", "Leave it out.")
    if implied is not None and not isinstance(implied, ImpliedSpectrum):
        raise InputError(
            f"implied is a {type(implied).__name__}. Pass the result of sj.implied.spectrum."
        )


def densities(
    estimates: Sequence[Any],
    names: Sequence[Any],
    ax: Where,
    *,
    level: float | None = 0.95,
    log: bool = True,
    period: float | None = None,
    implied: Any = None,
) -> Drawn:
    """A panel for each series, with its estimated spectrum, a model's, or both."""
    _check(period, implied)
    limits = [None if level is None else each.interval(level) for each in estimates]
    order = [] if implied is None else matched(implied.names, names)
    grid = canvas.panels(ax, len(names), height=2.4)
    for at, axes in enumerate(grid.flat):
        if estimates:
            omega, density = estimates[at].frequencies, _showable(estimates[at].density, log)
            color = canvas.line(axes, omega, density, label="estimate").get_color()
            if level is not None:
                lower, upper = np.where(np.isnan(density), np.nan, limits[at])  # type: ignore[arg-type]
                canvas.band(axes, omega, lower, upper, color=color, label=canvas.percent(level))
        if implied is not None:
            density = _showable(implied.to_frame().to_numpy()[:, order[at]], log)
            curve = canvas.line(axes, implied.frequencies, density, label="model", linewidth=1.5)
            for pole in implied.frequencies[np.isinf(density)]:
                axes.axvline(pole, color=curve.get_color(), linewidth=0.8, linestyle="--")
        axes.set_yscale("log" if log else "linear")
        axes.set_ylabel("density")
        heading = canvas.heading(estimates[at] if estimates else implied)
        canvas.title(axes, heading if names[at] is None else f"{heading} of {names[at]}")
    return _finished(grid, period)


def _showable(density: np.ndarray, log: bool) -> np.ndarray:
    finite = np.isfinite(density)
    if not (log and finite.any()):
        return density
    return np.where(density > _ZERO * np.median(abs(density[finite])), density, np.nan)


def _implied_cross(implied: Any, pair: Any) -> tuple[list[np.ndarray], str]:
    if pair is None and len(implied.names) == 2:
        pair = (0, 1)
    both = canvas.chosen(pair, implied.names, "pair")
    if len(both) != 2 or both[0] == both[1]:
        raise InputError(f"pair is {pair!r}. Give an input and an output among {implied.names}.")
    (x, y), density = both, implied.density
    with np.errstate(divide="ignore", invalid="ignore"):
        size = np.where(np.isfinite(density[:, x, y]), abs(density[:, x, y]), np.nan)
        gain = size / density[:, x, x].real
        coherency = gain * size / density[:, y, y].real
    phase = np.where(size > 0, np.angle(density[:, x, y]), np.nan)
    heading = f"Cross-spectrum of input {implied.names[x]} and output {implied.names[y]}"
    return [coherency, gain, phase], heading


def cross(
    estimate: Any, implied: Any, pair: Selection, level: float | None, period: Any, ax: Where
) -> Drawn:
    """The coherency, gain and phase of an estimate, of a model, or of both."""
    _check(period, implied)
    model, heading = ([], "Cross-spectrum") if implied is None else _implied_cross(implied, pair)
    grid = canvas.panels(ax, 3, height=1.9)
    for at, (axes, name) in enumerate(zip(grid.flat, _CROSS, strict=True)):
        # A phase wraps round, so its points are not joined.
        dots = {"linestyle": "", "marker": ".", "markersize": 3, "markevery": None}
        style, quantity = dots if name == "phase" else {}, name.split()[-1]
        if estimate is not None:
            omega, values = estimate.frequencies, getattr(estimate, quantity)
            canvas.line(axes, omega, values, color="C0", label="estimate", **style)
            if level is not None:
                _cross_limits(axes, estimate, quantity, level)
        if model:
            canvas.line(axes, implied.frequencies, model[at], color="C1", label="model", **style)
        axes.set_ylabel(name)
    grid[0, 0].set_ylim(0, 1.3)
    grid[0, 0].set_yticks([0, 0.5, 1])
    grid[1, 0].set_ylim(bottom=0)
    grid[2, 0].set_ylim(-1.08 * np.pi, 1.08 * np.pi)
    grid[2, 0].set_yticks([-np.pi, 0, np.pi], ["\N{MINUS SIGN}π", "0", "π"])
    canvas.title(grid[0, 0], heading)
    return _finished(grid, period)


def _cross_limits(ax: Any, estimate: Any, quantity: str, level: float) -> None:
    """Gain and phase have limits only where the series are coherent."""
    omega, threshold = estimate.frequencies, estimate.coherency_threshold(level)
    limits = np.array(estimate.interval(quantity, level))
    if quantity == "coherency":
        style = {"color": canvas.GUIDE, "linestyle": "--", "linewidth": 1}
        ax.plot(omega, threshold, label="no relation", **style)
    else:
        limits[:, ~(estimate.coherency > threshold)] = np.nan
    if quantity == "phase":
        ax.vlines(omega, limits[0], limits[1], color="C0", alpha=0.25, linewidth=1.5)
    else:
        canvas.band(ax, omega, limits[0], limits[1], color="C0", label=canvas.percent(level))


def _finished(grid: np.ndarray, period: float | None) -> Drawn:
    """The panels, with their legend and their axes of frequency."""
    canvas.legend(grid[0, 0], least=2)
    for ax in grid.flat:
        ax.set_xticks(np.linspace(0, np.pi, 5), ["0", "π/4", "π/2", "3π/4", "π"])
        ax.set_xlim(0, np.pi)
        for k in range(1, int((period or 0) / 2) + 1):
            omega = 2 * np.pi * k / period  # type: ignore[operator]
            ax.axvline(omega, color=canvas.GUIDE, linewidth=0.6, linestyle=":", zorder=1)
    canvas.label_foot(grid, "frequency (radians)")
    if not grid[0, 0].child_axes:
        top = grid[0, 0].secondary_xaxis("top")
        top.set_xticks(2 * np.pi / np.array(_PERIODS), [str(each) for each in _PERIODS])
        top.tick_params(labelsize="small", colors="0.4")
        top.set_xlabel("length of cycle", fontsize="small", color="0.4")
    return canvas.returned(grid)


def memory(frequencies: np.ndarray, logs: np.ndarray, d: float, ax: Where) -> Drawn:
    """The lowest ordinates of a periodogram, and the regression whose slope gives `d`."""
    axes, regressor = canvas.panels(ax, 1).item(), 2 * np.log(2 * np.sin(frequencies / 2))
    fitted = np.exp(logs.mean() - d * (regressor - regressor.mean()))
    axes.loglog(frequencies, np.exp(logs), "o", color="C0", markersize=4, label="periodogram")
    axes.loglog(frequencies, fitted, color="C1", label=f"d = {d:.2f}")
    axes.set(xlabel="frequency (radians)", ylabel="density")
    canvas.legend(axes)
    canvas.title(axes, "Log-periodogram regression")
    return axes
