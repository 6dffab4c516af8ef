"""The rules that every way of estimating follows, so that no two can disagree.

Each takes NumPy arrays or traced ones, with any leading axes. The test of convergence, which they
also share, is in `optimisers.stopping`.
"""

import math
from collections.abc import Iterable

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ssjax.core.parameters import ParameterTable, table_of
from ssjax.core.precision import AnyArray, epsilon, namespace
from ssjax.core.status import Status
from ssjax.models.base import Model
from ssjax.models.queries import twins_of
from ssjax.runtime.compilation import fresh

# Searches whose log-likelihoods differ by less than this have found the same optimum.
SAME = 1e-6
# A search that ended on a fast filter stands while rounding is below 1e-8 a term.
_MOST_ROUNDING = 5000.0
_MARGIN = 0.05
_LONGEST_LAG_STEP = 0.6


def variance_mask(table: ParameterTable) -> Bool[np.ndarray, " k"]:
    """The estimated parameters that range over the positive numbers and have units."""
    has_units = np.array([entry.role in ("", "variance", "scale") for entry in table.entries], bool)
    return has_units & (table.lower == 0) & (table.upper == math.inf) & ~table.fixed


def _bounds(table: ParameterTable) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, " k"]]:
    return fresh(table.lower), fresh(table.upper)


def off_bounds(
    table: ParameterTable, values: Float[AnyArray, "*batch k"]
) -> Float[AnyArray, "*batch k"]:
    """Move starts off their bounds, where the gradient in the optimiser's coordinates is zero."""
    if isinstance(values, np.ndarray) and ((values > table.lower) & (values < table.upper)).all():
        return values
    xp, (lower, upper) = namespace(values), _bounds(table)
    is_free = ~table.fixed & xp.isfinite(values)
    low, high = (values <= lower) & is_free, (values >= upper) & is_free
    end, width = xp.where(low, lower, xp.where(high, upper, 0.0)), upper - lower
    # With nothing else to give a variance of zero its scale, the other variances do.
    variances = variance_mask(table)
    largest = xp.where(variances, values, 0.0).max(axis=-1, keepdims=True, initial=0.0)
    size = xp.where(end != 0, xp.abs(end), xp.where(variances & (largest > 0), largest, 1.0))
    margin = _MARGIN * xp.where(np.isfinite(width), width, size)
    return xp.where(low, end + margin, xp.where(high, end - margin, values))


def step_limits(table: ParameterTable, positions: Iterable[int]) -> Float[np.ndarray, " f"]:
    """For the coordinates at these positions, what no step may exceed one when multiplied by."""
    return (
        np.array([table.entries[at].role == "lag" for at in positions], float) / _LONGEST_LAG_STEP
    )


def onto_bounds(
    table: ParameterTable,
    values: Float[AnyArray, "*batch k"],
    on_boundary: Bool[AnyArray, "*batch k"],
) -> Float[AnyArray, "*batch k"]:
    """Put values that have converged to a bound exactly on it."""
    xp, (lower, upper) = namespace(values), _bounds(table)
    end = xp.where(values - lower <= upper - values, lower, upper)
    return xp.where(on_boundary & xp.isfinite(end) & ~table.jointly_mapped, end, values)


def definite(table: ParameterTable, values: Float[Array, " k"]) -> Float[Array, " k"]:
    """Values whose covariances keep a Cholesky factor when rounding has made them singular."""
    growth = np.ones(values.shape[-1])
    for at, rows, columns in table.covariances:
        growth[at[(rows == columns) & table.jointly_mapped[at]]] += 8 * len(at) * epsilon()
    return values * growth


def needs_general_filter(
    status: Int[AnyArray, "*batch"], rounding: Float[AnyArray, "*batch"]
) -> Bool[AnyArray, "*batch"]:
    """Whether a search on a fast filter failed, or may have been misled by rounding."""
    most = _MOST_ROUNDING if rounding.dtype == np.float64 else 1.0
    is_doubtful = ~(rounding <= most) | (~(rounding <= 1) & (status == Status.STALLED.value))
    return (is_doubtful | (status == Status.NOT_FINITE.value)) & (status != Status.DEGENERATE.value)


def canonical(model: Model, values: Float[AnyArray, "batch k"]) -> Float[AnyArray, "batch k"]:
    """The values to report: the model's conventional twin, where its restrictions allow that.

    It is `values` itself if none could change.
    """
    if (twins := twins_of(model, values)) is values:
        return values
    xp, table = namespace(values), table_of(model)
    lower, upper = _bounds(table)
    held = xp.where(table.fixed, values, twins[:, table.source])
    allowed = (twins >= lower) & (twins <= upper) & (twins == held) & xp.isfinite(twins)
    return xp.where(allowed.all(axis=1, keepdims=True), twins, values)


def have_moved(
    values: Float[AnyArray, "*batch k"], twins: Float[AnyArray, "*batch k"]
) -> Bool[AnyArray, "*batch"]:
    """Whether a search must confirm the twins. A root on the unit circle is its own twin."""
    return (abs(twins - values) > 1e-3 * abs(twins)).any(axis=-1)


def rank(loglike: Float[AnyArray, "*batch"], status: Int[AnyArray, "*batch"]) -> AnyArray:
    """Higher is better: the log-likelihood, with near-ties going to a search that converged."""
    xp = namespace(loglike)
    ranks = loglike + SAME * (status == Status.CONVERGED.value)
    ranks = xp.where(status == Status.DEGENERATE.value, xp.finfo(ranks.dtype).min, ranks)
    return xp.where(status == Status.NOT_FINITE.value, -np.inf, ranks)


def first_best(ranks: Float[np.ndarray, "*batch starts"]) -> Int[np.ndarray, "*batch"]:
    """The earliest start among equals, so that rounding does not choose."""
    return (ranks >= ranks.max(axis=-1, keepdims=True) - 0.1 * SAME).argmax(axis=-1)
