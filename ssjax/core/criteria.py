"""Information criteria, for one likelihood or for an array of them."""

import math

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

CRITERIA = ("aic", "aicc", "bic", "hqic")
LABELS = {"aic": "AIC", "aicc": "AICc", "bic": "BIC", "hqic": "HQIC"}


def information_criteria(
    loglike: ArrayLike, n_params: ArrayLike, nobs: ArrayLike
) -> dict[str, Float[np.ndarray, "..."]]:
    """Each of `CRITERIA` by name: minus twice the log-likelihood, plus its own penalty."""
    deviance, size, count = -2 * np.asarray(loglike), np.asarray(n_params), np.asarray(nobs)
    aic, spare = deviance + 2 * size, count - size - 1
    # The correction grows without limit as the parameters use up the sample.
    is_spent = (spare < 1) & (size > 0) & ~np.isnan(deviance)
    return {
        "aic": aic,
        "aicc": np.where(is_spent, np.inf, aic + 2 * size * (size + 1) / np.maximum(spare, 1)),
        "bic": deviance + size * np.log(np.maximum(count, 1)),
        # Below three observations the double logarithm would reward parameters.
        "hqic": deviance + 2 * size * np.log(np.log(np.maximum(count, math.e))),
    }
