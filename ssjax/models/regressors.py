"""Checks on the regressors of a series that is differenced."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from ssjax.models.preliminary import dependent_columns, differences


def collinear_regressors(
    seen: Bool[np.ndarray, "batch time"],
    exog: Float[np.ndarray, "batch time r"],
    names: Sequence[str],
    difference: Sequence[float],
    has_mean: bool,
) -> dict[int, str]:
    """The series in which some coefficient cannot be estimated, and why.

    A quick screen on the complete differences picks out suspects. Those are then examined in
    levels, which uses every value even when there are gaps.
    """
    if not names:
        return {}
    complete = ~np.isnan(differences(difference, np.where(seen, 0.0, np.nan)))
    design = differences(difference, exog)
    size = np.linalg.norm(exog * seen[..., None], axis=1)
    if has_mean:
        design = np.concatenate([np.ones((*design.shape[:2], 1)), design], axis=2)
        size = np.concatenate([np.ones((len(size), 1)), size], axis=1)
    suspects = dependent_columns(design * complete[..., None], size, 1e-8).any(axis=1)
    found = {
        int(at): _explain(seen[at], exog[at], names, difference, has_mean)
        for at in np.flatnonzero(suspects)
    }
    return {at: reason for at, reason in found.items() if reason}


def _explain(
    seen: np.ndarray,
    exog: np.ndarray,
    names: Sequence[str],
    difference: Sequence[float],
    has_mean: bool,
) -> str | None:
    from scipy.signal import lfilter

    degree = len(difference) - 1
    sources = np.concatenate(
        [np.eye(len(seen), degree), np.ones((len(seen), int(has_mean)))], axis=1
    )
    integrated = lfilter([1.0], difference, sources, axis=0) if degree else sources
    design = np.concatenate([integrated, exog], axis=1)[seen]

    def depends(columns: Sequence[int]) -> np.ndarray:
        chosen = design[:, columns]
        return dependent_columns(chosen, np.linalg.norm(chosen, axis=0), 1e-11)

    first = sources.shape[1]
    faulty = np.flatnonzero(depends(range(design.shape[1]))[first:])
    if not len(faulty):
        return None
    column = first + faulty[0]
    if not design[:, column].any():
        cause = "is zero wherever y is observed"
    elif depends([*range(degree), column])[-1]:
        cause = "vanishes on differencing"
    elif depends([*range(first), column])[-1]:
        cause = "is collinear with the mean" + " after differencing" * (degree > 0)
    else:
        earlier = ["the mean"] * has_mean + [repr(name) for name in names[: faulty[0]]]
        cause = f"is collinear with {', '.join(earlier)}"
    return f"The regressor {names[faulty[0]]!r} {cause}, so it has no estimate. Drop that column."
