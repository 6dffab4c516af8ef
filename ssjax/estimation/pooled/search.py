"""Newton's method on the shared parameters of a panel, with each series' own profiled out."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ssjax.core.parameters import table_of, values_of
from ssjax.estimation.driver import data_problems, starting_values
from ssjax.estimation.optimisers.stopping import SLACK
from ssjax.estimation.options import Status
from ssjax.estimation.pooled.arrow import Arrow, eliminate
from ssjax.estimation.pooled.profile import SAME, Pool, Profile

# Starts are made from, and chosen on, at most this many series.
_PILOT = 64
_MOST_ITERATIONS = 200
_MOST_BACKTRACKS = 20
_LONGEST_LAG_STEP = 0.6
# While a step promises more than this for each observation, the Hessian is a poor guide.
_FAR = 0.02
_EPSILON = np.finfo(float).eps


class Pooled(NamedTuple):
    """The end of a search. `status` and `scaled_gradient` are those of the shared parameters."""

    profile: Profile
    status: Status
    iterations: int
    scaled_gradient: float


class _Direction(NamedTuple):
    step: Float[np.ndarray, " s"]
    gradient: Float[np.ndarray, " s"]
    scaled_gradient: float
    on_boundary: Bool[np.ndarray, " s"]


def arrow_of(point: Profile) -> Arrow:
    """The eliminated Hessian."""
    slopes = point.slopes
    return eliminate(slopes.hessian, slopes.gradient, len(point.free))


def _direction(pool: Pool, point: Profile) -> _Direction:
    """Newton's step, or the method of scoring's while the optimum is far off."""
    slopes, count, exact = point.slopes, len(point.free), arrow_of(point)
    gradient, map_curvature = exact.scores.sum(axis=0), slopes.map_curvature[0, :count]
    pushes = slopes.gradient.copy()
    pushes[:, :count] = gradient / len(pushes)
    with np.errstate(all="ignore"):
        folds = np.nan_to_num(
            np.where(pushes == 0, 0.0, pushes * slopes.map_curvature), posinf=0, neginf=0
        )
        seeds = slopes.information + np.abs(folds)[..., None] * np.eye(folds.shape[1])
        fold, seed = folds[:, :count].sum(axis=0), seeds[:, :count, :count].sum(axis=0)
        alone = np.diag(seed) - np.maximum(-fold, 0.0)
        each = np.where(gradient == 0, 0.0, np.abs(gradient) / np.sqrt(np.abs(alone)))
        curvature = np.maximum(np.diag(seed), 1 / exact.shared.unit)
        is_near = curvature <= (SLACK * pool.options.tolerance * map_curvature) ** 2

    step = -exact.shared.matrix @ gradient
    scaled = max(np.sqrt(abs(gradient @ step)), each.max() / SLACK)
    scoring = -eliminate(seeds, slopes.gradient, count).shared.matrix @ gradient
    if -gradient @ scoring > _FAR * point.n_scored:
        step = scoring
    entries = table_of(pool.model).entries
    is_lag = np.array([entries[at].role == "lag" for at in pool.positions])
    step = step / max(np.abs(step * is_lag).max() / _LONGEST_LAG_STEP, 1.0)
    return _Direction(step, gradient, float(scaled), (fold >= 0) & (map_curvature != 0) & is_near)


def _line_search(pool: Pool, point: Profile, direction: _Direction) -> Profile | None:
    """Armijo's test; or, once values differ by no more than rounding, a flatter slope."""
    step, level = direction.step, point.loglike
    rounding = _EPSILON**0.65 * point.n_scored + 64 * _EPSILON * abs(level)
    for _ in range(_MOST_BACKTRACKS):
        promised = -direction.gradient @ step
        trial = pool.at(point.free + step, point)
        gain = trial.loglike - level
        if gain > 1e-4 * promised + rounding:
            return trial
        if gain >= -rounding and abs(arrow_of(trial).scores.sum(axis=0) @ step) < 0.9 * promised:
            return trial
        if promised <= rounding:
            break
        is_curved = -np.inf < gain < promised
        step = step * (np.clip(0.5 * promised / (promised - gain), 0.1, 0.5) if is_curved else 0.4)
    return None


def _ascend(pool: Pool, point: Profile, iterations: int) -> Pooled:
    options = pool.options
    most = _MOST_ITERATIONS if options.max_iterations is None else options.max_iterations
    while True:
        direction = _direction(pool, point)
        scaled = direction.scaled_gradient
        if scaled <= options.tolerance:
            return Pooled(point, Status.CONVERGED, iterations, scaled)
        if iterations >= most:
            return Pooled(point, Status.MAX_ITERATIONS, iterations, scaled)
        better = _line_search(pool, point, direction)
        if better is None:
            passed = scaled <= SLACK * options.tolerance
            return Pooled(point, Status.CONVERGED if passed else Status.STALLED, iterations, scaled)
        point, iterations = better, iterations + 1


def _twin(pool: Pool, point: Profile) -> Profile:
    """The point at the values to report, if those are still the same for every series."""
    values, changed = pool.model.canonical(np.asarray(point.outcome.values[point.included]))
    shared = values[:, pool.is_shared]
    if not changed.any() or not np.allclose(shared, shared[0], rtol=1e-9, atol=0):
        return point
    moved = np.array(point.outcome.values)
    moved[point.included] = values
    near = point._replace(outcome=point.outcome._replace(values=moved))  # type: ignore[arg-type]
    twin = pool.at(pool.coordinates(values[0]), near)
    return twin if twin.loglike >= point.loglike - SAME else point


def _climb(pool: Pool, point: Profile) -> Pooled:
    """Ascend, then fit each series afresh, until that finds nothing higher."""
    if not point.included.any():
        return Pooled(point, Status.NOT_FINITE, 0, np.inf)
    found = _ascend(pool, point, 0)
    while found.status != Status.MAX_ITERATIONS:
        twin = _twin(pool, found.profile)
        fresh = pool.at(twin.free, twin, cold=True)
        if not np.isfinite(fresh.loglike):
            break
        level, found = found.profile.loglike, _ascend(pool, fresh, found.iterations)
        if found.profile.loglike <= level + SAME:
            break
    return found


def _central_starts(pool: Pool, pilot: Int[np.ndarray, " batch"]) -> list[np.ndarray]:
    """For each of the model's starts, coordinates that are typical of these series."""
    tables: dict[int, list[np.ndarray]] = {}
    for chunk in pool.chunks(pilot):
        block = pool.block(*chunk)
        rows = np.setdiff1d(np.arange(len(block.y)), list(data_problems(pool.inner, block)))
        if len(rows):
            starts = starting_values(pool.model, block.take(rows), pool.options)
            for column, table in enumerate(starts.swapaxes(0, 1)):
                tables.setdefault(column, []).extend(table[np.isfinite(table).all(axis=1)])
    found: list[np.ndarray] = []
    for rows_of_start in filter(None, tables.values()):
        # A median of valid covariances or stationary polynomials need not be one.
        centres = np.median(rows_of_start, axis=0), np.mean(rows_of_start, axis=0), rows_of_start[0]
        for free in map(pool.coordinates, centres):
            if np.isfinite(free).all():
                found += [] if any(np.array_equal(free, other) for other in found) else [free]
                break
    return found


def _best(pool: Pool, starts: list[np.ndarray], positions: np.ndarray) -> tuple[int, Pooled]:
    """The first of the starts whose search leaves out the fewest series and then climbs highest."""

    def rank(found: Pooled) -> tuple[int, float]:
        level = found.profile.loglike + SAME * (found.status == Status.CONVERGED)
        return int(found.profile.included.sum()), level

    searches = enumerate(_climb(pool, pool.first(free, positions)) for free in starts)
    best = next(searches)
    for other in searches:
        count, level = rank(best[1])
        best = other if rank(other[1]) > (count, level + 0.1 * SAME) else best
    return best


def estimate_pooled(pool: Pool, positions: Int[np.ndarray, " batch"]) -> Pooled:
    """Maximise the joint likelihood of the series at these positions."""
    pilot = positions[np.linspace(0, len(positions) - 1, min(len(positions), _PILOT)).astype(int)]
    plain = pool.coordinates(np.asarray(values_of(pool.model)))
    starts = _central_starts(pool, pilot) or [plain]
    if len(starts) > 1 and len(pilot) < len(positions):
        starts = [starts[_best(pool, starts, pilot)[0]]]
    found = _best(pool, starts, positions)[1]
    if (found.profile.outcome.status == Status.NOT_FINITE).any():
        # Fixed values can make every guess infeasible where the model's own values are not.
        other = _best(pool, [plain], positions)[1]
        found = other if other.profile.included.sum() > found.profile.included.sum() else found
    if found.status == Status.CONVERGED:
        _settle(pool, found.profile)
    return found


def _settle(pool: Pool, point: Profile) -> None:
    """Mark the shared values that have converged to a bound, and put all such exactly on it."""
    table, outcome = table_of(pool.model), point.outcome
    leaders = pool.positions[_direction(pool, point).on_boundary]
    outcome.on_boundary[point.included] |= np.isin(table.source, leaders)  # type: ignore[index]
    values = np.asarray(outcome.values)
    end = np.where(values - table.lower <= table.upper - values, table.lower, table.upper)
    snapped = outcome.on_boundary & np.isfinite(end) & ~table.jointly_mapped
    values[snapped] = end[snapped]
