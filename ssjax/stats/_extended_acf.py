"""The extended autocorrelation function of Tsay and Tiao (1984)."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from ssjax.core.errors import InputError
from ssjax.core.limits import check_design
from ssjax.report import Content, Table
from ssjax.series.types import Data
from ssjax.stats._correlation import Banded, acf
from ssjax.stats._input import as_count, as_series, require_length, require_varying
from ssjax.stats._moments import SINGULAR, standardise

if TYPE_CHECKING:
    from ssjax.figures.types import Drawn, Where


@dataclass(frozen=True, eq=False)
class ExtendedAutocorrelation(Banded):
    """The result of `eacf`, indexed by [p, q].

    `stderr` is Bartlett's formula along each row. It ignores the error in the AR coefficients, so
    below the first row the marks are a guide and come up more often than their level says.
    """

    values: Float[np.ndarray, "p q"]
    stderr: Float[np.ndarray, "p q"]
    nobs: int

    def plot(self, ax: "Where" = None, *, level: float = 0.95) -> "Drawn":
        """Draw the table in colours, with a cross where a value is significant and else a ring."""
        from ssjax.figures.lags import orders

        return orders(self.values, self.signs(level), ax)

    def _content(self) -> Content:
        header = ["p \\ q", *map(str, range(self.values.shape[1]))]
        numbers = [[p, *(f"{r:.2f}" for r in row)] for p, row in enumerate(self.values)]
        symbols = [[p, *row] for p, row in enumerate(self.signs())]
        return Content(
            "Extended autocorrelations",
            {"Observations": self.nobs, "Standard errors": "Bartlett"},
            [Table(header, numbers), Table(header, symbols, "Beyond 1.96 standard errors")],
            ["An ARMA(p, q) process leaves a triangle of dots whose top left corner is at (p, q)."],
        )


def eacf(y: Data, *, max_ar: int = 6, max_ma: int = 10) -> ExtendedAutocorrelation:
    """The table of extended autocorrelations, which identifies both orders of an ARMA model.

    Entry [p, q] is the autocorrelation at lag q + 1 of y filtered by the AR(p) coefficients of
    the (q + 1)-th iterated regression. Unit roots count towards p, so y need not be differenced.
    The mean is removed first.

    >>> import ssjax as sj
    >>> sj.stats.eacf(sj.datasets.load("nile"), max_ar=1, max_ma=2).signs()[1].tolist()
    ['-', '.', '.']
    """
    max_ar, max_ma = as_count(max_ar, "max_ar"), as_count(max_ma, "max_ma")
    series = as_series(y)
    longest = max_ar + max_ma + 1
    require_length(len(series), 2 * longest + 2, f"An extended ACF to ({max_ar}, {max_ma})")
    check_design(len(series) - longest, longest)
    require_varying(series)
    z, _ = standardise(series)
    filters = [_autoregression(z, p) for p in range(1, longest + 1)]
    values = np.empty((max_ar + 1, max_ma + 1))
    for q in range(max_ma + 1):
        if any(abs(each[-1]) < SINGULAR for each in filters[:-1]):
            raise _degenerate(f"An iterated regression at q = {q}")
        # Each iterated regression follows from two neighbours in the previous iteration.
        filters = [
            longer[:-1] - np.r_[0.0, shorter[:-1]] * longer[-1] / shorter[-1]
            for shorter, longer in zip(filters, filters[1:], strict=False)
        ]
        for p, weights in enumerate([np.ones(1), *filters[:max_ar]]):
            values[p, q] = acf(np.convolve(z, weights, "valid"), lags=q + 1).values[-1]
    stderr = np.sqrt((1 + 2 * (np.cumsum(values**2, axis=1) - values**2)) / len(z))
    return ExtendedAutocorrelation(values, stderr, len(z))


def _autoregression(z: Float[np.ndarray, " time"], order: int) -> Float[np.ndarray, " lag"]:
    """The least-squares polynomial [1, -phi1, ...]."""
    rows = sliding_window_view(z, order + 1)[:, ::-1]
    phi, _, rank, _ = np.linalg.lstsq(rows[:, 1:], rows[:, 0], rcond=SINGULAR)
    if rank < order:
        raise _degenerate(f"The autoregression of order {order}")
    return np.r_[1.0, -phi]


def _degenerate(subject: str) -> InputError:
    return InputError(
        f"{subject} is degenerate: y follows an exact pattern. Lower max_ar or max_ma, or remove "
        "the pattern."
    )
