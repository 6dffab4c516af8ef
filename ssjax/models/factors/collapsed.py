"""The likelihood of a factor model, at a cost that is linear in the number of series.

Given the factors, the monthly series are independent once each has been filtered by its own
autoregression. So a date's values *collapse* to one small vector and its precision (compare
Jungbacker and Koopman 2015). Three things do not collapse:

- A quarterly series has its errors in the state.
- A value that is missing between two seen ones enters the autoregression of later dates. It takes a
  *slot* in the state for as long as it does.
- A series with next to no error would swamp the precision. The sharpest ones, as many as there are
  factors, update the state one at a time, as the quarterly ones do.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ssjax.core.matrices.linalg import block_diagonal, matmul, sandwich, solve, symmetric
from ssjax.core.precision import AnyArray, epsilon, namespace, usual_promotion
from ssjax.kernels.filter import FastFilter
from ssjax.kernels.linear.filters import Kalman, LinearFilter
from ssjax.kernels.linear.kalman import final_state
from ssjax.kernels.outputs import LOG_2PI, Innovations, Likelihood, Prediction, likelihood_of_terms
from ssjax.kernels.sample import Sample, sweep
from ssjax.models.factors.system import FactorSystem
from ssjax.runtime.sharing import require_compiling


def inner_gaps(seen: Bool[AnyArray, "*batch time m"]) -> Bool[AnyArray, "*batch time m"]:
    """The missing values that lie between two seen ones of their series."""
    so_far = namespace(seen).cumsum(seen, axis=-2)
    return ~seen & (so_far > 0) & (so_far < so_far[..., -1:, :])


def _by_age(ar: Float[Array, "m q"], variances: Float[Array, " m"]) -> tuple[Array, Array]:
    """The best predictors from 0 to `q` earlier values, and their variances (Levinson's recursion).

    They are NaN for an autoregression that is not stationary.
    """
    order, coefficients, spreads = ar.shape[1], [ar], [variances]
    for _ in range(order):
        last, rest = ar[:, -1:], ar[:, :-1]
        left = jnp.where(jnp.abs(last) < 1, 1 - last**2, jnp.nan)
        ar = (rest + last * rest[:, ::-1]) / left
        coefficients.append(jnp.pad(ar, ((0, 0), (0, order - ar.shape[1]))))
        spreads.append(spreads[-1] / left[:, 0])
    return jnp.stack(coefficients[::-1]).mT, jnp.stack(spreads[::-1])


def _sharpest(system: FactorSystem) -> tuple[Int[Array, " k"], Float[Array, ""]]:
    """The monthly series with the most signal for their noise, and that ratio for the next one."""
    values, monthly = lax.stop_gradient(system.values), system.layout.monthly
    variances = values.variances[monthly]
    ratios = jnp.where(variances > 0, (values.loadings[monthly] ** 2).sum(1) / variances, jnp.inf)

    def take(left: Array, _: None) -> tuple[Array, Array]:
        return jnp.where(jnp.arange(len(left)) == (best := jnp.argmax(left)), -1.0, left), best

    left, chosen = lax.scan(take, ratios, length=min(system.layout.n_factors, len(monthly)))
    return chosen, left.max()


@jax.custom_jvp
def _inverse(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, ""]]:
    """The inverse and the log-determinant, with no derivative taken through the elimination."""
    return solve(matrix, jnp.eye(len(matrix)))


@_inverse.defjvp
@usual_promotion()
def _inverse_slopes(primals: tuple, tangents: tuple) -> tuple:
    inverse, log_det = _inverse(*primals)
    moved = matmul(inverse, tangents[0])
    return (inverse, log_det), (-matmul(moved, inverse), (inverse.T * tangents[0]).sum())


class _State(NamedTuple):
    """The slots, the latest date's first, and then the core states."""

    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]


class _Rows(NamedTuple):
    """Independent observations `target = design @ state[:r] + noise`."""

    design: Float[Array, "rows r"]
    target: Float[Array, " rows"]
    variance: Float[Array, " rows"]
    seen: Bool[Array, " rows"]


def _all_at_once(state: _State, rows: _Rows) -> tuple[_State, Array]:
    """The update by the collapsed rows, and twice minus their log-density, less its constant."""
    design, size = rows.design, rows.design.shape[1]
    variance = jnp.where(rows.seen, rows.variance, 1.0)
    weight, linked = rows.seen / variance, state.cov[:, :size]
    errors = rows.target - (design * state.mean[:size]).sum(axis=1)
    weighted = design.T * weight
    precision = matmul(weighted, design)
    inverse, log_det = _inverse(jnp.eye(size) + matmul(precision, linked[:size]))
    score = (inverse * (weighted * errors).sum(axis=1)).sum(axis=1)
    shift = (linked * score).sum(axis=1)
    # These squares are least at `shift`, so its rounding error hardly reaches them.
    left = errors - (design * shift[:size]).sum(axis=1)
    squares = (weight * left**2).sum() + (score * shift[:size]).sum()
    cov = state.cov - sandwich(linked, matmul(inverse, precision))
    return _State(state.mean + shift, cov), squares + log_det


def _one_by_one(state: _State, rows: _Rows) -> tuple[_State, Array]:
    def update(state: _State, row: _Rows) -> tuple[_State, Array]:
        linked = (state.cov * row.design).sum(axis=1)
        variance = jnp.where(row.seen, (row.design * linked).sum() + row.variance, 1.0)
        error = row.seen * (row.target - (row.design * state.mean).sum())
        gain = linked * (row.seen / variance)
        moved = _State(state.mean + gain * error, state.cov - gain[:, None] * linked)
        return moved, error**2 / variance + jnp.log(variance)

    state, terms = lax.scan(update, state, rows)
    return state, terms.sum()


def _run(
    system: FactorSystem, sample: Sample, slots: int, collapse: bool
) -> tuple[_State, Float[Array, " time"]]:
    """The state after the data, and the terms: NaN if a date has more inner gaps than `slots`."""
    values, core, layout = system.values, system.core, system.layout
    monthly, quarterly = layout.monthly, np.array(layout.quarterly, int)
    order, noise = layout.error_order, system.core_noise
    held, loadings = order * slots, values.loadings[monthly]
    size, reach = held + len(core.transition), held + (order + 1) * layout.n_factors
    collapse = collapse and len(monthly) > layout.n_factors
    direct = _sharpest(system)[0] if collapse else np.arange(len(monthly))
    is_pooled = (jnp.arange(len(monthly))[:, None] != direct).all(axis=1)

    data, seen = jnp.where(sample.seen, sample.filled - values.mean, 0.0), sample.seen[:, monthly]
    ages = jnp.clip(jnp.cumsum(jnp.cumsum(seen, axis=0) > 0, axis=0) - 1, 0, order) if order else 0
    coefficients, spreads = _by_age(values.error_ar[monthly], values.variances[monthly])
    # The logarithms of the pooled series' variances are taken once, not at every date.
    logs = jnp.log(jnp.where(is_pooled, spreads, 1.0))
    gaps = inner_gaps(seen) if order else jnp.zeros(seen.shape, bool)
    places = jnp.where(gaps, jnp.cumsum(gaps, axis=1) - 1, -1) if held else None

    def with_lags(rows: Array, before: Any) -> Array:
        longer = jnp.pad(rows, ((order, 0), (0, 0)), constant_values=before)
        return jnp.stack([longer[order - lag :][: len(rows)] for lag in range(order + 1)], axis=1)

    def of_age(table: Array, age: Array | None) -> Array:
        return table[0] if age is None else sum(table[a] * (age == a) for a in range(order + 1))  # type: ignore[return-value]

    def advance(state: _State, item: tuple) -> tuple[_State, Array]:
        y, seen, age, place, slow, is_due = item
        ar, variance = of_age(coefficients, age), of_age(spreads, age)
        known = (ar * y[1:]).sum(axis=0)
        columns = [loadings, *(-each[:, None] * loadings for each in ar)]
        if held:
            taken = 1.0 * (place[..., None] == np.arange(slots))
            columns = [*(ar[..., None] * taken[1:]), *columns]
        rows, term = _Rows(jnp.concatenate(columns, axis=1), y[0] - known, variance, seen), 0.0
        if collapse:
            state, term = _all_at_once(state, rows._replace(seen=seen & is_pooled))  # type: ignore[assignment]
            term += (seen * of_age(logs, age)).sum()
        own = _Rows(*(part[direct] for part in rows)) if collapse else rows
        own = own._replace(design=jnp.pad(own.design, ((0, 0), (0, size - reach))))
        if len(quarterly):
            design = jnp.pad(core.design[quarterly], ((0, 0), (held, 0)))
            more = _Rows(design, slow, jnp.zeros(len(quarterly)), is_due)
            own = jax.tree.map(lambda *parts: jnp.concatenate(parts), own, more)
        state, rest = _one_by_one(state, own)

        transition, drift, added = core.transition, 0.0, noise
        if held:
            entering = jnp.pad(matmul(taken[0].T, rows.design), ((0, 0), (0, size - reach)))
            later = jnp.pad(transition, ((0, 0), (held, 0)))
            transition = jnp.concatenate([entering, np.eye(held - slots, size), later])
            drift = jnp.pad((taken[0].T * known).sum(axis=1), (0, size - slots))  # type: ignore[assignment]
            spread = jnp.pad((taken[0].T * variance).sum(axis=1), (0, held - slots))
            added = block_diagonal(jnp.diag(spread), noise)
        mean = (transition * state.mean).sum(axis=1) + drift
        return _State(mean, symmetric(sandwich(transition, state.cov) + added)), term + rest

    items = (
        with_lags(data[:, monthly], 0.0),
        seen,
        ages if order else None,
        None if places is None else with_lags(places, -1),
        data[:, quarterly],
        sample.seen[:, quarterly],
    )
    first = _State(jnp.zeros(size), jnp.pad(core.first_cov, (held, 0)))
    # Reverse mode then keeps only the state of each date, not an array for each series.
    last, terms = sweep(jax.checkpoint(advance, prevent_cse=False), first, items, sample)
    terms = -0.5 * (terms + LOG_2PI * sample.seen.sum(axis=1))
    fits = (gaps.sum(axis=1) <= slots).all()
    return last, terms + jnp.where(fits, 0.0, jnp.nan)


def factor_likelihood(
    system: FactorSystem, sample: Sample, slots: int, collapse: bool
) -> Likelihood:
    return likelihood_of_terms(_run(system, sample, slots, collapse)[1], sample.seen.sum())


class Collapsed(FastFilter, LinearFilter):
    """For data with at most `holes` inner gaps on one date. Its process is a `FactorSystem`."""

    def likelihood(self, process: FactorSystem, sample: Sample) -> Likelihood:
        return factor_likelihood(process, sample, self.holes, collapse=True)

    def innovations(self, process: FactorSystem, sample: Sample) -> Innovations:
        return Kalman().innovations(process, sample)

    def rounding(self, process: FactorSystem, sample: Sample) -> Float[Array, ""]:
        if len(process.layout.monthly) <= process.layout.n_factors:
            return jnp.zeros(())
        return _sharpest(process)[1] * epsilon() ** 0.35


class OneAtATime(Kalman):
    """For any data and any variances: no series is collapsed, and every one can have a slot."""

    def likelihood(self, process: Any, sample: Sample) -> Likelihood:
        run, monthly = partial(factor_likelihood, collapse=False), process.layout.monthly
        if not (process.layout.error_order and len(monthly)):
            return run(process, sample, 0)
        has_gaps = unvmap_any(inner_gaps(sample.seen[:, monthly]).any())
        # A checkpoint keeps reverse mode from filling the stores of the branch that is not taken.
        branches = (jax.checkpoint(partial(run, slots=slots)) for slots in (len(monthly), 0))
        return lax.cond(has_gaps, *branches, process, sample)

    def forecast(self, process: Any, sample: Sample, steps: int) -> Prediction:
        """From the last state, so that no covariance of the series is kept for earlier dates."""
        require_compiling()
        if process.layout.error_order:
            last = _State(*final_state(process, sample)[:2])
        else:
            last = _run(process, sample, 0, collapse=False)[0]
        transition, design, noise = (
            process.transition.dense(),
            process.observation,
            process.state_cov,
        )

        def advance(state: _State, _: None) -> tuple[_State, _State]:
            mean = (transition * state.mean).sum(axis=1)
            return _State(mean, sandwich(transition, state.cov) + noise), state

        states = lax.scan(advance, last, length=steps)[1]
        mean = matmul(states.mean, design.T) + process.values.mean
        cov = symmetric(sandwich(design, states.cov) + process.obs_cov)
        return Prediction(mean, cov, jnp.ones(mean.shape, bool))
