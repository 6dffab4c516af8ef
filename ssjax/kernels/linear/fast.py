"""The fast path: difference the data, then run the Chandrasekhar recursions on them.

A missing value is an unknown constant added to the series (Gomez, Maravall and Pena 1999), so a
few gaps cost a column of data each instead of the general filter's covariance.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ssjax.core.polynomials import apply_difference, integrated
from ssjax.core.system import System
from ssjax.kernels.linear.chandrasekhar import Dates, filter_columns, first_gains
from ssjax.kernels.linear.conditioning import conditioning
from ssjax.kernels.linear.diffuse import Pinning, estimate_constants, find_pinning
from ssjax.kernels.linear.padding import Matrices
from ssjax.kernels.linear.propagation import mean_path
from ssjax.kernels.linear.schur import innovations_and_variances
from ssjax.kernels.linear.standardising import standardised
from ssjax.kernels.logarithms import log
from ssjax.kernels.outputs import Innovations, Likelihood, gaussian_innovations, gaussian_likelihood
from ssjax.kernels.products import reciprocal_root
from ssjax.kernels.sample import ROW_CLASSES, Sample, data_end, holes_of
from ssjax.runtime.sharing import Padded, call_shared, is_sharing


class Whitened(NamedTuple):
    """The filter's output on the rows that differencing leaves. It is zero past the data."""

    innovations: Float[Array, "rows m c"]
    cov: Float[Array, "rows m m"]
    errors: Float[Array, "rows m c"]
    log_var: Float[Array, "rows m"]
    rows: Int[Array, ""]


def degrees(system: System) -> list[int]:
    """How many first values of each series differencing uses up."""
    return [len(each) - 1 for each in system.difference or [(1.0,)] * system.n_series]


def centred_differences(system: System, sample: Sample, fill: Array | float = 0.0) -> Array:
    """`w` less its mean, with `fill` for what is missing and zeros before the sample."""
    regression, mean = system.regression_offset(sample.exog), mean_path(system, sample)
    values = sample.filled if regression is None else sample.filled - regression
    values = jnp.where(sample.seen, values, fill)
    if system.difference is not None:
        values = apply_difference(system.difference, values)
    return values if mean is None else values - mean


def filled_differences(system: System, sample: Sample) -> Array:
    """The same with each series' mean for what is missing, so that its level costs no digits."""
    regression = system.regression_offset(sample.exog)
    net = jnp.where(sample.seen, sample.filled - (0.0 if regression is None else regression), 0)
    fill = lax.stop_gradient(net.sum(axis=0) / jnp.maximum(sample.seen.sum(axis=0), 1))
    return centred_differences(system, sample, fill)


def _is_for_schur(system: System, early_exit: bool) -> bool:
    return early_exit and system.observer_form and system.n_series == 1


def _filtered(
    system: System,
    columns: Float[Array, "rows m c"],
    rows: Int[Array, ""],
    early_exit: bool,
    refined: bool,
) -> Whitened:
    """Filter the first `rows` of columns of differences."""
    live = (jnp.arange(len(columns)) < rows)[:, None]
    if _is_for_schur(system, early_exit):
        each = jax.vmap(
            partial(innovations_and_variances, refined=refined), (None, 1, None), (1, None)
        )
        innovations, cov = (x[: len(columns)] for x in each(system, columns[:, 0], rows))
        dates = Dates(jnp.where(live, innovations, 0.0)[:, None], (live * cov[:, None])[:, None])
    else:
        # Without early exit the recursion runs on through the padding: a guard would cost more.
        extent = Sample(
            columns[..., 0], columns[:, 0, :0], rows if early_exit else None, early_exit
        )
        dates = filter_columns(system, first_gains(system), columns, extent).dates
    if dates.errors is None or dates.pivots is None:
        pivots = jnp.where(live, dates.cov[:, 0], 1.0)
        errors = reciprocal_root(pivots)[..., None] * jnp.where(
            live[..., None], dates.innovations, 0.0
        )
    else:
        pivots, errors = (
            jnp.where(live, dates.pivots, 1.0),
            jnp.where(live[..., None], dates.errors, 0.0),
        )
    return Whitened(dates.innovations, dates.cov, errors, log(pivots), rows)


def _whitened_shared(
    matrices: Matrices, columns: Array, rows: Array, *, observer_form: bool
) -> Whitened:
    # Refining would add a tenth to the wait for a first fit, and few fits need it.
    return _filtered(matrices.system(observer_form), columns, rows, early_exit=True, refined=False)


def _conditioning_shared(matrices: Matrices, rows: Array, *, observer_form: bool) -> Array:
    return conditioning(matrices.system(observer_form), rows, refined=False)


def _classes(system: System) -> dict[str, Any]:
    """A step costs O(n) for one series, so a generous size is cheap. For several it costs more."""
    width = system.n_series
    if width == 1:
        return {"n": (32,), "q": (16,), "t": ROW_CLASSES}
    return {"n": (max(3 * width, 8),), "q": (width, 16), "t": (544, *ROW_CLASSES)}


def _whiten(system: System, sample: Sample, columns: Float[Array, "time m c"]) -> Whitened:
    skipped = min(degrees(system))
    columns, rows = columns[skipped:], jnp.maximum(data_end(sample) - skipped, 0)
    if not is_sharing():
        return _filtered(system, columns, rows, sample.early_exit, refined=True)
    return call_shared(
        _whitened_shared,
        (Matrices.of(system), Padded(columns, "tmc"), rows),
        Whitened("tmc", "t", "tmc", "t", ""),  # type: ignore[arg-type]
        _classes(system) | {"c": (1, 9, 17, 33)},
        differentiated=True,
        observer_form=system.observer_form,
    )


def fast_conditioning(system: System, sample: Sample) -> Float[Array, ""]:
    """See `conditioning`."""
    rows = data_end(sample) - min(degrees(system))
    if not is_sharing():
        return conditioning(system, rows, len(sample.y))
    arguments, form = (Matrices.of(system), rows), system.observer_form
    return call_shared(_conditioning_shared, arguments, "", _classes(system), observer_form=form)


def _dummies(system: System, sample: Sample, holes: int) -> tuple[Array, Bool[Array, " d"]]:
    """A column for each constant, and whether it is in use.

    The constants are the missing values, and the first differences of any series whose
    polynomial is longer than another's.
    """
    lost, dates = degrees(system), np.arange(len(sample.y))
    cells = [(t, i) for i, degree in enumerate(lost) for t in range(min(lost), degree)]
    ragged = np.zeros((*sample.y.shape, len(cells)))
    for column, (date, series) in enumerate(cells):
        ragged[dates == date, series, column] = 1.0
    reached = np.array([date for date, _ in cells], dtype=int) < data_end(sample)
    if not holes:
        return jnp.asarray(ragged), jnp.asarray(reached)
    missing = holes_of(sample)
    rank = jnp.where(missing, jnp.cumsum(missing).reshape(missing.shape), 0)
    pulses = jnp.where(rank[..., None] == jnp.arange(1, holes + 1), 1.0, 0.0)
    if system.difference is not None:
        pulses = apply_difference(system.difference, pulses)
    active = jnp.arange(holes) < missing.sum()
    return jnp.concatenate([ragged, pulses], axis=-1), jnp.concatenate([reached, active])


def _pinning_of(polynomial: tuple[float, ...], seen: Bool[Array, " time"]) -> Pinning:
    """Which observations of one series pin down its values before the sample."""
    degree, dates = len(polynomial) - 1, len(seen)
    response = np.r_[np.zeros(degree), integrated(polynomial, np.eye(1, dates)[0])]
    effect = jnp.asarray(response)[jnp.arange(dates)[:, None, None] + degree - jnp.arange(degree)]
    return find_pinning(effect, jnp.abs(effect), seen[:, None])


def late_pinning(polynomial: tuple[float, ...], seen: Bool[Array, " time"]) -> Float[Array, ""]:
    """The log-Jacobian for conditioning on later values, when some first ones are missing."""

    def search() -> Array:
        pinning = _pinning_of(polynomial, seen)
        return jnp.where(pinning.pinned.all(), pinning.log_pivots, jnp.nan)

    return lax.cond(seen[: len(polynomial) - 1].all(), lambda: jnp.zeros(()), search)


def fast_likelihood(system: System, sample: Sample, holes: int = 0) -> Likelihood:
    """The exact likelihood of a stationary form, on data with at most `holes` missing values."""
    columns = (filled_differences if holes else centred_differences)(system, sample)[..., None]
    if not holes and _is_for_schur(system, sample.early_exit) and not is_sharing():
        series = columns[(skipped := degrees(system)[0]) :, 0, 0]
        rows = jnp.maximum(data_end(sample) - skipped, 0)
        filtered = innovations_and_variances(system, series, rows, refined=True)
        return standardised(*filtered, jnp.arange(len(series)) < rows, rows)
    if not holes and len(set(degrees(system))) == 1:
        run = _whiten(system, sample, columns)
        return gaussian_likelihood(run.errors[..., 0], run.log_var, run.rows * system.n_series)

    dummies, active = _dummies(system, sample, holes)
    run = _whiten(system, sample, jnp.concatenate([columns, dummies], axis=-1))
    constants = estimate_constants(run.errors, active)
    adjustment = -0.5 * constants.log_det
    for at, polynomial in enumerate(system.difference or ()):
        if holes and len(polynomial) > 1:
            adjustment = adjustment + late_pinning(polynomial, sample.seen[:, at])
    count = run.rows * system.n_series - active.sum()
    return gaussian_likelihood(constants.errors, run.log_var, count, adjustment)


def fast_innovations(system: System, sample: Sample) -> Innovations:
    """One-step predictions, for data with no holes and one degree of difference."""
    run = _whiten(system, sample, centred_differences(system, sample)[..., None])
    skipped = degrees(system)[0]

    def restored(rows: Array) -> Array:
        return jnp.concatenate([jnp.zeros((skipped, *rows.shape[1:])), rows])

    used = sample.seen & (jnp.arange(len(sample.y)) >= skipped)[:, None]
    mean = sample.filled - restored(run.innovations[..., 0])
    errors, log_var = restored(run.errors[..., 0]), restored(run.log_var)
    return gaussian_innovations(mean, restored(run.cov), used, errors, log_var, used)
