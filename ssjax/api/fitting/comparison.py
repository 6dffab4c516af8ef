"""Several fits in one table, and when their likelihoods can be compared."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ssjax.api.fitting.result import Fit, record_of, scored_values
from ssjax.core.arguments import choice
from ssjax.core.criteria import CRITERIA
from ssjax.core.errors import InputError, warn
from ssjax.core.parameters import table_of
from ssjax.estimation.options import IN_TWO_STEPS
from ssjax.models.non_gaussian.model import NonGaussian
from ssjax.models.queries import unwrapped
from ssjax.models.switching.model import Switching
from ssjax.series.observations import data_of

_CONTINUOUS = ("t", "stochastic_volatility")


def _observed(fit: Fit) -> slice:
    """The rows from the first with an observation to the last."""
    rows = np.flatnonzero(~np.isnan(data_of(fit).y).all(axis=1))
    return slice(rows[0], rows[-1] + 1)


def _is_of_counts(fit: Fit) -> bool:
    model = unwrapped(fit.model)
    return isinstance(model, NonGaussian) and model.family not in _CONTINUOUS


def obstacle(first: Fit, second: Fit) -> str | None:
    """Why two likelihoods are not of the same thing, with the cure; None if they are."""
    fits = first, second
    y, other = (data_of(fit).y[_observed(fit)] for fit in fits)
    if not np.array_equal(y, other, equal_nan=True):
        how = "or transformations of them" if y.shape == other.shape else f"and {other.shape}"
        return (
            f"The fits are to different data (of shape {y.shape} {how}), so their likelihoods "
            "cannot be compared. Fit both models to the same values."
        )
    if _is_of_counts(first) != _is_of_counts(second):
        return (
            "One likelihood is the probability of whole numbers, and the other is a density. "
            "Use count models for both."
        )
    objectives = [record_of(fit).objective for fit in fits]
    if objectives[0] != objectives[1]:
        return f"The fits have the objectives {objectives}. Use one for both."
    if objectives[0] == "marginal":
        tables = [table_of(fit.model) for fit in fits]
        effects = [{table.names[at] for at in table.with_role("regression")} for table in tables]
        inputs = [data_of(fit).exog[_observed(fit)] for fit in fits]
        if effects[0] != effects[1] or not np.array_equal(inputs[0], inputs[1]):
            return (
                "Marginal likelihoods with different means or regressors are densities of "
                "different contrasts of the data. Use objective='exact'."
            )
    cure = (
        "Use the same differences, or the same diffuse states, in both; with objective='css', "
        "regimes or GARCH, the same autoregressive lags too, fixing coefficients at zero."
    )
    counts = [int(record_of(fit).outcome.count) for fit in fits]
    if counts[0] != counts[1]:
        return (
            f"The fits are scored on different observations, {counts[0]} and {counts[1]} values. "
            + cure
        )
    # Equal counts can still be of different values: with several series, with gaps, or where a
    # diffuse coefficient waits for its regressor to move. A non-Gaussian model's residuals start
    # later than its likelihood does, so they cannot tell.
    is_gaussian = not any(isinstance(unwrapped(fit.model), NonGaussian) for fit in fits)
    if is_gaussian and counts[0] < (~np.isnan(y)).sum():
        used = [scored_values(fit)[_observed(fit)] for fit in fits]
        if not np.array_equal(used[0], used[1]):
            return f"The fits are scored on different observations, though as many. {cure}"
    return None


def _named(fits: Any) -> dict[Hashable, Fit]:
    if not isinstance(fits, Iterable) or isinstance(fits, str):
        raise InputError(f"fits is a {type(fits).__name__}. Pass a list of fits, or a dict.")
    given = dict(fits) if isinstance(fits, Mapping) else dict(enumerate(fits))
    if not given:
        raise InputError("fits is empty. Pass at least one fit.")
    for key, fit in given.items():
        if not isinstance(fit, Fit):
            raise InputError(f"fits[{key!r}] is a {type(fit).__name__}. Pass the result of fit.")
    if isinstance(fits, Mapping):
        return given
    titles = [fit.model.title() for fit in given.values()]
    uses = Counter(titles)
    return {f"{t} [{at}]" if uses[t] > 1 else t: given[at] for at, t in enumerate(titles)}


def _doubt(fit: Fit) -> str | None:
    """Why a fit's criteria are not quite those of a maximised, exact likelihood."""
    record = record_of(fit)
    if not fit.converged:
        return "did not converge, so its criteria may be too high"
    if record.estimated_rows is not None:
        return "was updated with no refit, so its likelihood is not at its maximum"
    if record.objective in IN_TWO_STEPS:
        return "was estimated in two steps, so its likelihood is not at its maximum"
    return None


def compare(
    fits: Iterable[Fit] | Mapping[Hashable, Fit], *, criterion: str = "aic"
) -> pd.DataFrame:
    r"""A table of several fits to the same data, the best first.

    Its columns are `n_params`, `nobs`, `loglike`, the four information criteria, `delta` and
    `weight`. `delta` is $\Delta_i$, the chosen criterion less its lowest value. `weight` is the
    share $e^{-\Delta_i / 2} / \sum_j e^{-\Delta_j / 2}$, which for "aic" is Akaike's weight.

    The likelihoods must be of the same thing. Fits are refused if they differ in their data or its
    transformation, in the observations that differences or diffuse states use up, in their
    `objective`, or if only some are of counts. `backtest` can compare those by their forecasts.
    There is a warning if a likelihood is not at its maximum, or if only some are approximate.

    Args:
        fits: a list, whose rows are named by their models, or a dict with names of your own.
        criterion: "aic", "aicc", "bic" or "hqic".

    >>> y = sj.datasets.load("nile")["flow"]
    >>> fits = {"walk": sj.fit(sj.SARIMA((0, 1, 0)), y), "ima": sj.fit(sj.SARIMA((0, 1, 1)), y)}
    >>> sj.compare(fits)["aic"].round(1).to_dict()
    {'ima': 1269.1, 'walk': 1296.7}
    """
    choice(criterion, "criterion", CRITERIA)
    named = _named(fits)
    (name, first), *others = named.items()
    for other, fit in others:
        if reason := obstacle(first, fit):
            raise InputError(
                f"{name!r} and {other!r} cannot be compared by likelihood. {reason} Or compare "
                "their forecasts, with backtest."
            )
    for name, fit in named.items():
        if not np.isfinite(fit.loglike):
            raise InputError(f"{name!r} fits the data exactly, so it has no criteria. Drop it.")
    doubts = [f"{name!r} {doubt}." for name, fit in named.items() if (doubt := _doubt(fit))]
    rough = [n for n, f in named.items() if isinstance(unwrapped(f.model), NonGaussian | Switching)]
    if 0 < len(rough) < len(named):
        doubts.append(
            f"The likelihood of {', '.join(map(repr, rough))} is an approximation, so a small "
            "difference from the others means little."
        )
    columns = ("n_params", "nobs", "loglike", *CRITERIA)
    rows = [[getattr(fit, column) for column in columns] for fit in named.values()]
    table = pd.DataFrame(rows, pd.Index(list(named), name="model", tupleize_cols=False), columns)
    if np.isinf(table[criterion]).all():
        raise InputError("No fit has enough observations for an AICc. Choose another criterion.")
    if doubts:
        warn(" ".join(doubts))
    table["delta"] = table[criterion] - table[criterion].min()
    table["weight"] = (odds := np.exp(-table["delta"] / 2)) / odds.sum()
    return table.sort_values(criterion, kind="stable")
