"""The regression summaries of a fit's residuals."""

from dataclasses import dataclass

import numpy as np

from ssjax.core.criteria import information_criteria
from ssjax.report import Content, Report
from ssjax.series.types import Data
from ssjax.stats._input import as_count, as_pair, require_length, require_varying


@dataclass(frozen=True, eq=False)
class Goodness(Report):
    """The result of `goodness_of_fit`. The four criteria are divided by `nobs`."""

    sum_of_squares: float
    variance: float
    r_squared: float
    adjusted_r_squared: float
    aic: float
    bic: float
    nobs: int
    aicc: float
    hqic: float

    def _content(self) -> Content:
        facts = {
            "Observations": self.nobs,
            "Sum of squares": self.sum_of_squares,
            "Residual variance": self.variance,
            "R squared": self.r_squared,
            "Adjusted R squared": self.adjusted_r_squared,
            "AIC, an observation": self.aic,
            "AICc, an observation": self.aicc,
            "BIC, an observation": self.bic,
            "HQIC, an observation": self.hqic,
        }
        return Content("Goodness of fit", facts)


def goodness_of_fit(residuals: Data, y: Data, *, n_estimated: int = 0) -> Goodness:
    """How much of the variation of y about its mean is explained, on the dates that both have.

    `n_estimated` counts the coefficients, and not the variance. The criteria are those of the
    normal likelihood of these residuals. For a differenced model, give the differences as `y`.

    >>> import ssjax as sj
    >>> sj.stats.goodness_of_fit([1, -1, 1, -1], [2, -2, 2, -2]).r_squared
    0.75
    """
    pair = np.column_stack(as_pair(residuals, y, missing="keep"))
    errors, values = pair[~np.isnan(pair).any(axis=1)].T
    count, spent = len(errors), as_count(n_estimated, "n_estimated")
    require_length(count, max(spent + 1, 2), "A measure of fit")
    require_varying(values)
    squares = float(errors @ errors)
    unexplained = squares / float(count * values.var())
    deviance = 1 + float(np.log(2 * np.pi * squares / count)) if squares else -np.inf
    criteria = information_criteria(-0.5 * count * deviance, spent, count)
    return Goodness(
        sum_of_squares=squares,
        variance=squares / (count - spent),
        r_squared=1 - unexplained,
        adjusted_r_squared=1 - unexplained * (count - 1) / (count - spent),
        nobs=count,
        **{name: float(value) / count for name, value in criteria.items()},
    )
