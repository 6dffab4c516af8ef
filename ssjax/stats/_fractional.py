"""Long memory: the order of fractional integration, and fractional differences."""

from dataclasses import dataclass
from math import isqrt
from typing import TYPE_CHECKING

import numpy as np
import scipy
from jaxtyping import Float

from ssjax.core.errors import InputError
from ssjax.core.limits import MOST_DIFFERENCES, check_size
from ssjax.report import Content, Report
from ssjax.series.types import Data, Labelled
from ssjax.stats._input import (
    ROUNDING,
    as_count,
    as_matrix,
    as_number,
    as_series,
    like,
    observed_span,
    require_length,
)
from ssjax.stats._moments import normal_quantile
from ssjax.stats._spectrum import periodogram

if TYPE_CHECKING:
    from ssjax.figures.types import Drawn, Where


@dataclass(frozen=True, eq=False)
class FractionalIntegration(Report):
    """The result of `gph`.

    `stderr` uses the asymptotic error variance pi^2 / 6, and `regression_stderr` the residual
    variance on m - 2 degrees of freedom. `stat` is d / stderr, and `pvalue` is its two-sided
    normal test of d = 0.
    """

    d: float
    stderr: float
    regression_stderr: float
    stat: float
    pvalue: float
    frequencies: Float[np.ndarray, " frequency"]
    log_periodogram: Float[np.ndarray, " frequency"]
    nobs: int

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Confidence limits for d."""
        half = normal_quantile(level) * self.stderr
        return self.d - half, self.d + half

    def plot(self, ax: "Where" = None) -> "Drawn":
        """Draw the lowest ordinates of the periodogram, and the regression that gives `d`."""
        from ssjax.figures.spectra import memory

        return memory(self.frequencies, self.log_periodogram, self.d, ax)

    def _content(self) -> Content:
        facts = {
            "d": self.d,
            "Asymptotic standard error": self.stderr,
            "Regression standard error": self.regression_stderr,
            "p-value of d = 0": self.pvalue,
            "Frequencies": len(self.frequencies),
            "Observations": self.nobs,
        }
        note = "The series looks nonstationary. Estimate d on its differences too, and add 1."
        return Content(
            "Geweke and Porter-Hudak estimate", facts, notes=[note] if self.d >= 0.5 else []
        )


def gph(y: Data, *, n_frequencies: int | None = None) -> FractionalIntegration:
    """The log-periodogram estimate of d in (1 - B)^d y (Geweke and Porter-Hudak 1983).

    d is minus the slope of the log periodogram on 2 log(2 sin(omega / 2)), over the lowest
    `n_frequencies` Fourier frequencies: floor(sqrt(n)) by default. It tends to 1 when the true
    value is larger.

    >>> import ssjax as sj
    >>> round(sj.stats.gph(sj.datasets.load("nile")).d, 2)
    0.39
    """
    values = as_series(y)
    count = max(isqrt(len(values)), 3) if n_frequencies is None else n_frequencies
    count = as_count(count, "n_frequencies", 3)
    require_length(len(values), 2 * count + 1, f"A regression on {count} frequencies")
    sample = periodogram(values)
    frequencies, density = sample.frequencies[1 : count + 1], sample.density[1 : count + 1]
    if density.min() <= (ROUNDING * np.abs(values).max()) ** 2:
        raise InputError(
            f"The periodogram of y is zero at frequency {frequencies[density.argmin()]:.4g}, so it "
            "has no logarithm: the series repeats exactly. Pass one with a random part."
        )
    regressor, logs = 2 * np.log(2 * np.sin(frequencies / 2)), np.log(density)
    regressor -= regressor.mean()
    spread = float(regressor @ regressor)
    d = -float(regressor @ (logs - logs.mean())) / spread
    errors = logs - logs.mean() + d * regressor
    stderr = np.pi / (6 * spread) ** 0.5
    return FractionalIntegration(
        d=d,
        stderr=stderr,
        regression_stderr=float(np.sqrt(errors @ errors / (count - 2) / spread)),
        stat=d / stderr,
        pvalue=float(2 * scipy.special.ndtr(-abs(d) / stderr)),
        frequencies=frequencies,
        log_periodogram=logs,
        nobs=len(values),
    )


def fractional_difference(y: Data, d: float, *, demean: bool = False) -> Labelled:
    """(1 - B)^d y, by the binomial expansion with zeros before the sample. No row is lost.

    A negative d integrates, and undoes the positive one. A level far from zero leaves a long
    transient, which `demean` avoids by removing the sample mean first.

    >>> import ssjax as sj
    >>> sj.stats.fractional_difference([1, 0, 0], 0.5)
    array([ 1.   , -0.5  , -0.125])
    """
    d = as_number(d, "d")
    values, names = as_matrix(y, missing="keep")
    # Whole differences are exact, and leave weights of at most 1 for the convolution.
    whole = int(d)
    check_size(abs(whole), MOST_DIFFERENCES, "The size of d is {}", "Give a d nearer zero.")
    for column, name in zip(values.T, names, strict=True):
        rows = observed_span(column, name)
        z = column[rows] - column[rows].mean() if demean else column[rows]
        for _ in range(abs(whole)):
            z = np.diff(z, prepend=0.0) if whole > 0 else z.cumsum()
        if d != whole:
            k = np.arange(1, len(z))
            z = scipy.signal.convolve(z, np.r_[1.0, np.cumprod((k - 1 - d + whole) / k)])[: len(z)]
        column[rows] = z
    return like(y, values)
