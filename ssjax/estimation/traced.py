"""A whole fit as one traced function: starts, search, choice of filter and a last refinement."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ssjax.core.parameters import table_of, values_of, with_values
from ssjax.core.precision import epsilon, placed
from ssjax.core.status import Status
from ssjax.estimation.likelihood import guarded_likelihood
from ssjax.estimation.objective import concentrated_position
from ssjax.estimation.optimisers.newton import where
from ssjax.estimation.options import Limits
from ssjax.estimation.rules import (
    canonical,
    definite,
    needs_general_filter,
    off_bounds,
    variance_mask,
)
from ssjax.estimation.search import local_search
from ssjax.kernels.filter import FastFilter, Filter
from ssjax.kernels.sample import Sample, holes_of
from ssjax.models.base import Model
from ssjax.models.queries import twins_of

# The stages of a fit. They run in one loop, so that the search is compiled once.
_LINEAR, _WHOLE, _TWIN, _POLISH = range(4)
_MOST_SHORT_ITERATIONS = 15


class TracedOptions(NamedTuple):
    """The static options of a traced fit. For the filters, see `traced_filters`."""

    general: Filter
    fast: FastFilter | None
    tolerance: float
    iterations: int


class Maximum(NamedTuple):
    """The end of a traced fit, named as in `Outcome`."""

    values: Float[Array, " k"]
    loglike: Float[Array, ""]
    status: Int[Array, ""]
    on_boundary: Bool[Array, " k"]
    scaled_gradient: Float[Array, ""]
    rounding: Float[Array, ""]

    @property
    def converged(self) -> Bool[Array, ""]:
        return self.status == int(Status.CONVERGED)


def _nowhere(values: Float[Array, " k"]) -> Maximum:
    status, infinity = (
        jnp.full((), int(Status.NOT_FINITE), int),
        jnp.full((), jnp.inf, values.dtype),
    )
    return Maximum(values, -infinity, status, jnp.zeros(len(values), bool), infinity, infinity)


def _climb(
    model: Model, sample: Sample, filter: Filter, options: TracedOptions, wanted: Array
) -> Maximum:
    """Every stage on one filter. A fit that is not `wanted` takes no steps.

    The mean and the regression coefficients move first, since their starting values may be any
    distance from the data. The last stage goes on past the tolerance, so that the estimates are a
    smooth function of the data to nearly all their digits.
    """
    table = table_of(model)
    scale_at = concentrated_position(table)
    moving = np.array([at for at in table.free if at != scale_at], int)
    is_linear = np.isin(moving, table.with_role("regression"))
    has_linear_stage = is_linear.any() and not is_linear.all()
    own = jnp.asarray(values_of(model))[None]
    has_twins = twins_of(model, own) is not own
    stages = np.flatnonzero([bool(has_linear_stage), True, has_twins, True])
    needs_units = scale_at is None and variance_mask(table).any()

    def run(best: Maximum, stage: Array) -> tuple[Maximum, None]:
        start, is_first = definite(table, best.values), stage <= _WHOLE
        if needs_units:
            start = lax.cond(
                is_first, lambda: in_data_units(model, start, sample, filter), lambda: start
            )
        flipped = jnp.zeros((), bool)
        if has_twins:
            twin = lax.cond(stage == _TWIN, partial(canonical, model), lambda x: x, start[None])[0]
            start, flipped = twin, (twin != start).any()
        active = wanted & (is_first | (best.converged & ((stage == _POLISH) | flipped)))
        is_short = (stage == _LINEAR) | (stage == _POLISH)
        most = jnp.where(
            is_short, min(options.iterations, _MOST_SHORT_ITERATIONS), options.iterations
        )
        tolerance = options.tolerance * jnp.where(stage == _POLISH, epsilon() ** 0.3, 1.0)
        slots = jnp.where((stage != _LINEAR) | is_linear, moving, -1) if has_linear_stage else None
        outcome = local_search(
            with_values(model, start),
            sample,
            slots,
            Limits(tolerance, active * most),
            filter=filter,
        )
        is_finite = outcome.status != int(Status.NOT_FINITE)
        new = Maximum(
            jnp.where(is_finite, outcome.values, best.values),
            jnp.where(is_finite, outcome.loglike, -jnp.inf),
            jnp.where(outcome.count > 0, outcome.status, int(Status.INVALID_DATA)),
            outcome.on_boundary,
            outcome.scaled_gradient,
            outcome.rounding,
        )
        polished = best._replace(values=new.values, loglike=new.loglike)
        better = jnp.where(
            stage == _POLISH, new.scaled_gradient <= best.scaled_gradient, new.converged
        )
        rounding = epsilon() ** 0.5 * outcome.count + 64 * epsilon() * jnp.abs(best.loglike)
        taken = is_first | (active & better & (new.loglike >= best.loglike - rounding))
        return where(taken, where(stage == _POLISH, polished, new), best), None

    first = _nowhere(off_bounds(table, own[0]))
    return lax.scan(run, first, jnp.array(stages))[0]


def traced_search(model: Model, sample: Sample, options: TracedOptions) -> Maximum:
    """Maximise the likelihood from the model's values. It has no derivatives of its own.

    The fast path is tried where the data have no holes, and the general filter takes over if it
    fails or loses accuracy. Under `vmap`, no member's result depends on another's.
    """
    if options.fast is None:
        return _climb(model, sample, options.general, options, jnp.ones((), bool))
    whole = ~holes_of(sample).any()
    fast = _climb(model, sample, options.fast, options, whole)
    again = ~whole | needs_general_filter(fast.status, fast.rounding)

    def general() -> Maximum:
        return where(again, _climb(model, sample, options.general, options, again), fast)

    return lax.cond(unvmap_any(again), general, lambda: fast)


# The sizes tried for the variances, as multiples of the variance of the data's changes.
_SIZES = tuple(10.0**power for power in range(2, -7, -1))


def _spread(sample: Sample) -> Float[Array, " m"]:
    """Half the variance of each series' changes from one seen value to the next."""
    seen, dates = sample.seen, jnp.arange(len(sample.y))[:, None]
    latest = lax.cummax(jnp.where(seen, dates, -1))[:-1]
    usable = seen[1:] & (latest >= 0)
    earlier = jnp.take_along_axis(sample.filled, jnp.maximum(latest, 0), axis=0)
    changes = jnp.where(usable, sample.filled[1:] - earlier, 0.0)
    return 0.5 * (changes**2).sum(axis=0) / jnp.maximum(usable.sum(axis=0), 1)


def in_data_units(
    model: Model, values: Float[Array, " k"], sample: Sample, filter: Filter
) -> Float[Array, " k"]:
    """The likeliest of `values` and of copies whose variances have sizes set by the data."""
    table, spread = table_of(model), _spread(sample)
    variances = variance_mask(table)
    scaled = variances.copy()
    largest = jnp.where(variances, values, 0.0).max()
    factors = jnp.full(len(values), jnp.exp(jnp.log(spread).mean()) / largest)
    for at, rows, columns in table.covariances:
        scaled[at] = ~table.fixed[at]
        diagonal = at[rows == columns]
        if 1 < model.n_series == rows.max() + 1 == variances[diagonal].sum():
            own = jnp.sqrt(spread / values[diagonal])
            factors = placed(factors, at, own[rows] * own[columns])
    sized = values * factors * jnp.array(_SIZES)[:, None]
    copies = jnp.where(scaled, sized, values)[:, table.source]
    candidates = jnp.concatenate([values[None], copies])

    def loglike(candidate: Array) -> Array:
        return guarded_likelihood(with_values(model, candidate), sample, filter).loglike

    return candidates[jnp.argmax(lax.map(loglike, candidates))]
