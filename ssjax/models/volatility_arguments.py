"""The arguments that every volatility model takes, checked."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ssjax.core.constraints import covariance_violation
from ssjax.core.errors import InputError
from ssjax.core.limits import check_size
from ssjax.core.parameters import parameter
from ssjax.core.precision import as_leaf, is_traced
from ssjax.models.conditional_mean import Mean
from ssjax.models.factors import lag_list, largest_lag
from ssjax.models.variance_constraints import Freedom

_LONGEST_LAG = 1_000
PRESAMPLE_RULES = {
    "sample": "the mean square of the residuals",
    "backcast": "a weighted mean square of the first 75 residuals",
    "unconditional": "the unconditional variance",
    "condition": "the mean square of the residuals, and the first dates only supply lags",
}


def shared_fields(
    mean: Mean, arch: Any, garch: Any, dist: Any, nu: Any, presample: Any
) -> dict[str, Any]:
    """The fields of a `VolatilityModel`, all but `_variance`."""
    if not isinstance(dist, str) or dist not in ("normal", "t"):
        raise InputError(f"dist is {dist!r}. Choose from 'normal', 't'.")
    if dist == "normal" and nu is not None:
        raise InputError("nu was given for normal errors. Add dist='t', or leave it out.")
    for name, order in (("arch", arch), ("garch", garch)):
        cure = f"Give lags of up to {_LONGEST_LAG:,}."
        check_size(largest_lag(order), _LONGEST_LAG, name + " is {}", cure)
    lags = lag_list(arch, "arch"), lag_list(garch, "garch")
    if not lags[0]:
        raise InputError(f"arch is {arch!r}, so no error would move the variance. Give 1 or more.")
    freedom = as_leaf([] if dist == "normal" else 8.0 if nu is None else nu, "nu").reshape(-1)
    rule = presample if isinstance(presample, str) else None
    if rule is not None and rule not in PRESAMPLE_RULES:
        rules = ", ".join(map(repr, PRESAMPLE_RULES))
        raise InputError(f"presample is {rule!r}. Give a variance or one of {rules}.")
    return {
        "_mean": mean,
        "_delta": parameter([], []),
        "_nu": parameter(freedom, ["nu"] * (dist == "t"), lower=2.0, constraint=Freedom()),
        "_before": None if rule else _given_presample(presample, mean.model.n_series),
        "_rule": rule,
        "_arch": lags[0],
        "_garch": lags[1],
    }


def _given_presample(value: Any, size: int) -> Float[Array, "m m"]:
    cov = as_leaf(value, "presample")
    if isinstance(value, bool) or cov.size != size**2:
        raise InputError(
            f"presample is {value!r}. Give a rule's name or a {size} by {size} covariance."
        )
    cov = cov.reshape(size, size)
    if not is_traced(cov) and (covariance_violation(cov) or not np.linalg.slogdet(cov)[0] > 0):
        raise InputError(f"presample is {value!r}. Give a positive (definite) variance.")
    return cov
