"""A whole fit as one traced function: starts, search, choice of filter and a last refinement."""

import math
import re
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ssjax.core.matrices.linalg import matmul, solve, whitener
from ssjax.core.parameters import ParameterTable, table_of, values_of, with_values
from ssjax.core.precision import epsilon
from ssjax.estimation.likelihood import GENERAL, guarded_likelihood
from ssjax.estimation.objective import concentrated_position
from ssjax.estimation.optimisers.newton import where
from ssjax.estimation.optimisers.stopping import Limits
from ssjax.estimation.options import Status
from ssjax.estimation.search import local_search
from ssjax.kernels.linear.fast import holes_of
from ssjax.kernels.outputs import Route
from ssjax.kernels.sample import Sample
from ssjax.models.arima.factors import Factor
from ssjax.models.base import Model

# The stages of a fit. They run in one loop, so that the search is compiled once.
_LINEAR, _WHOLE, _TWIN, _POLISH = range(4)
_MOST_SHORT_ITERATIONS = 15


class Settings(NamedTuple):
    """The static options of a traced fit. `route` is "auto" or the general filter."""

    route: Route
    tolerance: float
    iterations: int


class Summit(NamedTuple):
    """The end of a traced fit. `strain` is as in `Model._strain`."""

    values: Float[Array, " k"]
    loglike: Float[Array, ""]
    converged: Bool[Array, ""]
    degenerate: Bool[Array, ""]
    on_boundary: Bool[Array, " k"]
    scaled_gradient: Float[Array, ""]
    strain: Float[Array, ""]


def _nowhere(values: Float[Array, " k"]) -> Summit:
    no, infinity = jnp.zeros((), bool), jnp.full((), jnp.inf, values.dtype)
    return Summit(values, -infinity, no, no, jnp.zeros(len(values), bool), infinity, infinity)


def _climb(model: Model, sample: Sample, route: Route, settings: Settings, wanted: Array) -> Summit:
    """Every stage on one route. A fit that is not `wanted` takes no steps.

    The mean and the regression coefficients move first, since their starting values may be any
    distance from the data. The last stage goes on past the tolerance, so that the estimates are a
    smooth function of the data to nearly all their digits.
    """
    table = table_of(model)
    scale_at = concentrated_position(table)
    moving = np.array([at for at in table.free if at != scale_at], int)
    is_linear = np.isin(moving, table.with_role("regression"))
    has_linear_stage = is_linear.any() and not is_linear.all()
    stages = [_LINEAR] * int(has_linear_stage) + [_WHOLE]
    renumbered = getattr(model, "_renumbered", None)
    stages += [_TWIN] * bool(moving_averages(model) or renumbered) + [_POLISH]
    needs_units = scale_at is None and variance_mask(table).any()

    def run(best: Summit, stage: Array) -> tuple[Summit, None]:
        start, is_first = definite(model, best.values), stage <= _WHOLE
        if needs_units:
            start = lax.cond(
                is_first, lambda: in_data_units(model, start, sample, route), lambda: start
            )
        start, flipped = invertible(model, start, stage == _TWIN)
        if renumbered:
            twin = jnp.where(stage == _TWIN, renumbered(start), start)
            start, flipped = twin, flipped | (twin != start).any()
        active = wanted & (is_first | (best.converged & ((stage == _POLISH) | flipped)))
        is_short = (stage == _LINEAR) | (stage == _POLISH)
        most = jnp.where(
            is_short, min(settings.iterations, _MOST_SHORT_ITERATIONS), settings.iterations
        )
        tolerance = settings.tolerance * jnp.where(stage == _POLISH, epsilon() ** 0.3, 1.0)
        slots = jnp.where((stage != _LINEAR) | is_linear, moving, -1) if has_linear_stage else None
        found = local_search(
            with_values(model, start), sample, slots, Limits(tolerance, active * most), route=route
        )
        is_finite = found.status != int(Status.NOT_FINITE)
        new = Summit(
            jnp.where(is_finite, found.values, best.values),
            jnp.where(is_finite, found.loglike, -jnp.inf),
            (found.status == int(Status.CONVERGED)) & (found.count > 0),
            found.status == int(Status.DEGENERATE),
            found.on_boundary,
            found.scaled_gradient,
            found.strain,
        )
        polished = best._replace(values=new.values, loglike=new.loglike)
        better = jnp.where(
            stage == _POLISH, new.scaled_gradient <= best.scaled_gradient, new.converged
        )
        rounding = epsilon() ** 0.5 * found.count + 64 * epsilon() * jnp.abs(best.loglike)
        taken = is_first | (active & better & (new.loglike >= best.loglike - rounding))
        return where(taken, where(stage == _POLISH, polished, new), best), None

    first = _nowhere(off_bounds(table, jnp.asarray(values_of(model))))
    return lax.scan(run, first, jnp.array(stages))[0]


def traced_search(model: Model, sample: Sample, settings: Settings) -> Summit:
    """Maximise the likelihood from the model's values. It has no derivatives of its own.

    The fast path is tried where the data have no holes, and the general filter takes over if it
    fails or loses accuracy. Under `vmap`, no member's result depends on another's.
    """
    if settings.route == GENERAL or model._route(0).name != "fast":
        return _climb(model, sample, GENERAL, settings, jnp.ones((), bool))
    whole = ~holes_of(sample).any()
    fast = _climb(model, sample, Route("fast"), settings, whole)
    stands = whole & (fast.degenerate | (fast.converged & (fast.strain <= 1)))

    def general() -> Summit:
        return where(stands, fast, _climb(model, sample, GENERAL, settings, ~stands))

    return lax.cond(unvmap_any(~stands), general, lambda: fast)


# The sizes tried for the variances, as multiples of the variance of the data's changes.
_SIZES = tuple(10.0**power for power in range(2, -7, -1))


def variance_mask(table: ParameterTable) -> Bool[np.ndarray, " k"]:
    """The estimated parameters that range over the positive numbers and have units."""
    has_units = np.array([entry.role in ("", "scale") for entry in table.entries], bool)
    return has_units & (table.lower == 0) & (table.upper == math.inf) & ~table.fixed


def bounds_of(table: ParameterTable) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, " k"]]:
    """Copies, because JAX remembers the precision in which it first met an array."""
    return table.lower.copy(), table.upper.copy()


def off_bounds(table: ParameterTable, values: Float[Array, " k"]) -> Float[Array, " k"]:
    """Move values off their bounds, where the gradient in the optimiser's coordinates is zero."""
    variances, (lower, upper) = variance_mask(table), bounds_of(table)
    low, high = (values <= lower) & ~table.fixed, (values >= upper) & ~table.fixed
    end, width = jnp.where(low, lower, jnp.where(high, upper, 0.0)), upper - lower
    largest = jnp.where(variances, values, 0.0).max(initial=0.0)
    size = jnp.where(end != 0, jnp.abs(end), jnp.where(variances & (largest > 0), largest, 1.0))
    margin = 0.05 * jnp.where(np.isfinite(width), width, size)
    return jnp.where(low, end + margin, jnp.where(high, end - margin, values))


def matrices_of(table: ParameterTable) -> dict[str, Int[np.ndarray, "entries 3"]]:
    """For each matrix whose entries are named `label[i,j]`: their positions, rows and columns."""
    found: dict[str, list[tuple[int, int, int]]] = {}
    for at, name in enumerate(table.names):
        if match := re.fullmatch(r"(.+)\[(\d+),(\d+)\]", name):
            found.setdefault(match[1], []).append((at, int(match[2]), int(match[3])))
    return {label: np.array(entries) for label, entries in found.items()}


def _covariances(table: ParameterTable) -> list[Int[np.ndarray, "3 entries"]]:
    return [
        entries.T
        for label, entries in matrices_of(table).items()
        if label.endswith("cov") and not label.endswith("cross_cov")
    ]


def definite(model: Model, values: Float[Array, " k"]) -> Float[Array, " k"]:
    """Values whose covariances keep a Cholesky factor when rounding has made them singular."""
    table, growth = table_of(model), np.ones(values.shape[-1])
    for at, rows, columns in _covariances(table):
        growth[at[(rows == columns) & table.jointly_mapped[at]]] += 8 * len(at) * epsilon()
    return values * growth


def placed(values: Float[Array, " k"], at: np.ndarray, new: Array) -> Float[Array, " k"]:
    """`values` with `new` at these positions."""
    source = np.full(len(values), -1)
    source[at.ravel()] = range(at.size)
    return jnp.where(source >= 0, new.ravel()[np.maximum(source, 0)], values)


def _spread(sample: Sample) -> Float[Array, " m"]:
    """Half the variance of each series' changes from one seen value to the next."""
    seen, dates = sample.seen, jnp.arange(len(sample.y))[:, None]
    latest = lax.cummax(jnp.where(seen, dates, -1))[:-1]
    usable = seen[1:] & (latest >= 0)
    earlier = jnp.take_along_axis(sample.filled, jnp.maximum(latest, 0), axis=0)
    changes = jnp.where(usable, sample.filled[1:] - earlier, 0.0)
    return 0.5 * (changes**2).sum(axis=0) / jnp.maximum(usable.sum(axis=0), 1)


def in_data_units(
    model: Model, values: Float[Array, " k"], sample: Sample, route: Route
) -> Float[Array, " k"]:
    """The likeliest of `values` and of copies whose variances have sizes set by the data."""
    table, spread = table_of(model), _spread(sample)
    variances = variance_mask(table)
    scaled = variances.copy()
    largest = jnp.where(variances, values, 0.0).max()
    factors = jnp.full(len(values), jnp.exp(jnp.log(spread).mean()) / largest)
    for at, rows, columns in _covariances(table):
        scaled[at] = ~table.fixed[at]
        diagonal = at[rows == columns]
        if 1 < model.n_series == rows.max() + 1 == variances[diagonal].sum():
            own = jnp.sqrt(spread / values[diagonal])
            factors = placed(factors, at, own[rows] * own[columns])
    sized = values * factors * jnp.array(_SIZES)[:, None]
    copies = jnp.where(scaled, sized, values)[:, table.source]
    candidates = jnp.concatenate([values[None], copies])

    def loglike(candidate: Array) -> Array:
        return guarded_likelihood(with_values(model, candidate), sample, route).loglike

    return candidates[jnp.argmax(lax.map(loglike, candidates))]


_MOST_STEPS = 40


class MovingAverage(NamedTuple):
    """The positions of a factor's coefficients, and those of its covariance if it is a matrix."""

    coefficients: Int[np.ndarray, "q m m"]
    cov: Int[np.ndarray, "m m"] | None


def moving_averages(model: Model) -> list[MovingAverage]:
    """The moving-average factors that are unrestricted, so that their roots can be reflected."""
    table = table_of(model)
    found = [
        MovingAverage(np.reshape(table.positions(node.coefficients.names), (-1, 1, 1)), None)
        for node in jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, Factor))
        if isinstance(node, Factor) and node.sign > 0 and node.coefficients.mapped and node.lags
    ]
    matrices, stacks = matrices_of(table), dict[tuple[str, str], dict[int, np.ndarray]]()
    for label, entries in matrices.items():
        if match := re.fullmatch(r"(.*)ma(\.S)?\.L(\d+)", label):
            stacks.setdefault((match[1], match[2]), {})[int(match[3])] = entries[:, 0]
    for (owner, _), stack in stacks.items():
        at, rows, columns = matrices.get(f"{owner}cov", np.zeros((0, 3), int)).T
        size, lags = rows.max(initial=0) + 1, list(stack)
        is_whole = lags == list(range(lags[0], lags[-1] + 1, lags[0]))
        is_full = all(len(each) == size**2 for each in stack.values())
        if is_whole and is_full and 2 * len(at) == size * (size + 1):
            cov = np.zeros((size, size), int)
            cov[rows, columns] = cov[columns, rows] = at
            found.append(MovingAverage(np.reshape(list(stack.values()), (-1, size, size)), cov))
    loose = np.array([not (entry.fixed or entry.tie) for entry in table.entries], bool)
    return [each for each in found if all(at is None or loose[at].all() for at in each)]


def invertible(
    model: Model, values: Float[Array, " k"], wanted: Bool[Array, ""]
) -> tuple[Float[Array, " k"], Bool[Array, ""]]:
    """Values with moving-average roots reflected out of the unit circle, and whether any were.

    A scalar factor's variance is left as it was, for the next search to find.
    """
    changed = jnp.zeros((), bool)
    for at, cov_at in moving_averages(model):
        cov = jnp.ones((1, 1)) if cov_at is None else values[cov_at]
        coefficients, wider, growth = _spectral_factor(values[at], cov, wanted)
        twin = placed(values, at, coefficients)
        twin = twin if cov_at is None else placed(twin, cov_at, wider)
        moved = wanted & (growth > 8 * epsilon() ** 0.5) & jnp.isfinite(twin).all()
        values, changed = jnp.where(moved, twin, values), changed | moved
    return values, changed


def _spectral_factor(
    coefficients: Float[Array, "q m m"], cov: Float[Array, "m m"], wanted: Bool[Array, ""]
) -> tuple[Float[Array, "q m m"], Float[Array, "m m"], Float[Array, ""]]:
    """The invertible moving average with these autocovariances, and the rise in `log det cov`.

    This is Wilson's method: Newton's iteration on the autocovariances, which keeps an invertible
    start invertible. It works on the whitened series, so units do not matter.
    """
    count, size = len(coefficients) + 1, len(cov)
    inverse = whitener(cov)[0]
    root = matmul(cov, inverse.T)
    whitened = matmul(matmul(inverse, coefficients), root)
    above = (np.arange(count)[:, None, None] == 0) & ~np.tri(size, dtype=bool)

    def equations(flat: Array) -> Array:
        """The autocovariances, with the first matrix's upper triangle in place of the repeats."""
        stack = flat.reshape(count, size, size)
        lagged = [matmul(stack[lag:], stack[: count - lag].mT).sum(axis=0) for lag in range(count)]
        return jnp.where(above, stack, jnp.stack(lagged)).ravel()

    target = equations(jnp.concatenate([jnp.eye(size)[None], whitened]).ravel())

    def improve(state: tuple) -> tuple:
        flat, steps, _ = state
        excess = (equations(flat) - target)[:, None]
        step = solve(jax.jacfwd(equations)(flat), excess)[0][:, 0]
        is_large = jnp.abs(step).max() > epsilon() ** 0.5 * jnp.abs(flat).max()
        return flat - step, steps + 1, is_large & (steps < _MOST_STEPS)

    start = jnp.sqrt(target.max()) * jnp.eye(count * size, size).ravel()
    flat = lax.while_loop(lambda state: state[2], improve, (start, 0, wanted))[0]
    stack = flat.reshape(count, size, size)
    undo, log_det = solve(stack[0], inverse)
    stack = matmul(root, stack)
    return matmul(stack[1:], undo), matmul(stack[0], stack[0].T), 2 * log_det
