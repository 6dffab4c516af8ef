"""Newton's method on the shared parameters of a panel, with each series' own profiled out."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ssjax.core.parameters import table_of, values_of
from ssjax.core.status import Status
from ssjax.estimation.driver import data_problems, starting_values
from ssjax.estimation.objective import Details, Point
from ssjax.estimation.optimisers.newton import advance, first_progress
from ssjax.estimation.optimisers.stopping import is_on_boundary
from ssjax.estimation.pooled.arrow import Arrow, eliminate, invert
from ssjax.estimation.pooled.profile import Pool, Profile
from ssjax.estimation.rules import SAME, canonical, first_best, onto_bounds, rank, step_limits
from ssjax.runtime.compilation import compiled, job

# Starts are made from, and chosen on, at most this many series.
_PILOT = 64
_MOST_ITERATIONS = 200
# While a step promises more than this for each observation, the Hessian is a poor guide.
_FAR = 0.02

# A search takes about as long as this many fits of each series.
_FITS_TO_A_SEARCH = 5
_advance, _first_progress = compiled(advance), compiled(first_progress)


class Pooled(NamedTuple):
    """The end of a search. `status` and `scaled_gradient` are those of the shared parameters."""

    profile: Profile
    status: Status
    iterations: int
    scaled_gradient: float


def arrow_of(point: Profile) -> Arrow:
    """The eliminated Hessian."""
    slopes = point.slopes
    return eliminate(slopes.hessian, slopes.gradient, len(point.free))


def _as_point(profile: Profile) -> tuple[Point, Float[np.ndarray, "s s"]]:
    """The profile as the optimiser sees it, and the curvature to step by.

    That is the Hessian, or the information while the optimum is far off.
    """
    count, details = len(profile.free), Details(1.0, profile.n_scored, False)  # type: ignore[arg-type]
    if not np.isfinite(profile.loglike):
        zeros = np.zeros((count, count))
        return Point(profile.free, np.inf, zeros[0], zeros, zeros[0], details), zeros  # type: ignore[arg-type]
    slopes, exact = profile.slopes, arrow_of(profile)
    gradient, pushes = exact.scores.sum(axis=0), slopes.gradient.copy()
    pushes[:, :count] = gradient / len(pushes)
    with np.errstate(all="ignore"):
        added = np.nan_to_num(pushes * slopes.map_curvature, posinf=0, neginf=0)
    boundary = added[:, :count].sum(axis=0)
    added[:, :count] = 0.0
    seeds = slopes.information + np.abs(added)[..., None] * np.eye(added.shape[1])
    information = eliminate(seeds, slopes.gradient, count).curvature
    point = Point(profile.free, -profile.loglike, gradient, information, boundary, details)  # type: ignore[arg-type]
    seed = information + np.diag(np.abs(boundary))
    is_far = gradient @ invert(seed, np.diag(seed)).matrix @ gradient > _FAR * profile.n_scored
    return point, seed if is_far else exact.curvature


def _ascend(pool: Pool, profile: Profile, iterations: int) -> Pooled:
    options = pool.options
    most = _MOST_ITERATIONS if options.max_iterations is None else options.iterations
    limits = options.limits._replace(iterations=np.int64(most - iterations))
    step_limit = step_limits(table_of(pool.model), pool.positions)
    state, trial = _first_progress(profile.free), profile
    while True:
        before, state = state.search, _advance(state, *_as_point(trial), limits, step_limit)
        _, status, taken, _, scaled_gradient = state.search
        profile = trial if taken > before.iterations else profile
        if status != Status.RUNNING:
            taken = iterations + max(int(taken), 0)
            return Pooled(profile, Status(int(status)), taken, float(scaled_gradient))
        trial = pool.at(profile.free + state.step, profile)


def _twin(pool: Pool, point: Profile) -> Profile:
    """The point at the values to report, if those are still the same for every series."""
    values = canonical(pool.model, before := point.outcome.values[point.included])
    shared = values[:, pool.is_shared]
    if (values == before).all() or not np.allclose(shared, shared[0], rtol=1e-9, atol=0):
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
    pooled = _ascend(pool, point, 0)
    while pooled.status != Status.MAX_ITERATIONS:
        twin = _twin(pool, pooled.profile)
        fresh = pool.at(twin.free, twin, cold=True)
        if not np.isfinite(fresh.loglike):
            break
        level, pooled = pooled.profile.loglike, _ascend(pool, fresh, pooled.iterations)
        if pooled.profile.loglike <= level + SAME:
            break
    return pooled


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
    distinct: list[np.ndarray] = []
    for rows_of_start in filter(None, tables.values()):
        # A median of valid covariances or stationary polynomials need not be one.
        centres = np.median(rows_of_start, axis=0), np.mean(rows_of_start, axis=0), rows_of_start[0]
        for free in map(pool.coordinates, centres):
            if np.isfinite(free).all():
                distinct += [] if any(np.array_equal(free, other) for other in distinct) else [free]
                break
    return distinct


def _best(pool: Pool, starts: list[np.ndarray], positions: np.ndarray) -> tuple[int, Pooled]:
    """The first of the starts whose search leaves out the fewest series and then climbs highest."""
    searches = [_climb(pool, pool.first(free, positions)) for free in starts]
    counts = np.array([each.profile.included.sum() for each in searches])
    ranks = rank(*np.transpose([(each.profile.loglike, each.status) for each in searches]))
    at = int(first_best(np.where(counts == counts.max(), np.maximum(ranks, -1e300), -np.inf)))
    return at, searches[at]


def estimate_pooled(pool: Pool, positions: Int[np.ndarray, " batch"]) -> Pooled:
    """Maximise the joint likelihood of the series at these positions."""
    with job(_FITS_TO_A_SEARCH * len(positions)):
        return _estimate_pooled(pool, positions)


def _estimate_pooled(pool: Pool, positions: Int[np.ndarray, " batch"]) -> Pooled:
    pilot = positions[np.linspace(0, len(positions) - 1, min(len(positions), _PILOT)).astype(int)]
    plain = pool.coordinates(np.asarray(values_of(pool.model)))
    starts = _central_starts(pool, pilot) or [plain]
    if len(starts) > 1 and len(pilot) < len(positions):
        starts = [starts[_best(pool, starts, pilot)[0]]]
    pooled = _best(pool, starts, positions)[1]
    if (pooled.profile.outcome.status == Status.NOT_FINITE).any():
        # Fixed values can make every guess infeasible where the model's own values are not.
        other = _best(pool, [plain], positions)[1]
        pooled = other if other.profile.included.sum() > pooled.profile.included.sum() else pooled
    if pooled.status == Status.CONVERGED:
        _settle(pool, pooled.profile)
    return pooled


def _settle(pool: Pool, point: Profile) -> None:
    """Mark the shared values that have converged to a bound, and put all such exactly on it."""
    table, outcome = table_of(pool.model), point.outcome
    map_curvature = point.slopes.map_curvature[0, : len(point.free)]
    held = is_on_boundary(_as_point(point)[0], map_curvature, pool.options.tolerance)
    leaders = pool.positions[held]
    outcome.on_boundary[point.included] |= np.isin(table.source, leaders)  # type: ignore[index]
    outcome.values[:] = onto_bounds(table, outcome.values, outcome.on_boundary)  # type: ignore[index]
