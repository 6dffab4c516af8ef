"""Unknown constants with a flat prior: diffuse initial states, and missing values.

Filters handle a proper start only. Each unknown constant becomes a further column of data, and
is then estimated by generalised least squares from the filtered columns (de Jong 1991). The
first observations that pin the constants down are conditioned on, which makes the likelihood
independent of how the constants are scaled or combined.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ssjax.core.matrices.linalg import matmul, shift_up, solve, solve_definite
from ssjax.core.polynomials import Polynomial
from ssjax.core.precision import epsilon
from ssjax.core.windows import row_at, with_row
from ssjax.kernels.lanes import combined, in_every_lane
from ssjax.kernels.products import combination, gram_of


class Pinning(NamedTuple):
    """Which observations pin down which constants.

    `row[j]` is the position in the flattened sample that pins constant `j`, or -1 if none does.
    The columns of `open` span the directions left unknown. `reach` is the size of each constant's
    effect on each series up to the last of those rows.
    """

    row: Int[Array, " d"]
    open: Float[Array, "d d"]
    reach: Float[Array, "m d"]
    log_pivots: Float[Array, ""]

    @property
    def pinned(self) -> Bool[Array, " d"]:
        return self.row >= 0


def _tolerance() -> float:
    return epsilon() ** 0.57


def exposure(effect: Float[Array, "... d"], reach: Float[Array, "... d"], open: Array) -> Array:
    """How much of each open direction a row sees, as a share of what it could see.

    The share does not depend on any units. One that is no more than rounding error is zero.
    """
    size = (reach[..., :, None] * jnp.abs(open)).sum(axis=-2)
    share = jnp.abs((effect[..., :, None] * open).sum(axis=-2)) / jnp.where(size > 0, size, 1.0)
    return jnp.where(share > _tolerance(), share, 0.0)


def close_direction(open: Array, effect: Array, chosen: Bool[Array, " d"]) -> tuple[Array, Array]:
    """Eliminate the chosen direction with a row; also the gain that makes the row fit exactly."""
    seen = (effect[:, None] * open).sum(axis=0)
    pivot = jnp.where(chosen.any(), jnp.where(chosen, seen, 0.0).sum(), 1.0)
    gain = jnp.where(chosen, open, 0.0).sum(axis=1) / pivot
    return jnp.where(chosen, 0.0, open - gain[:, None] * seen), gain


def find_pinning(
    effect: Float[Array, "time m d"], size: Float[Array, "time m d"], seen: Bool[Array, "time m"]
) -> Pinning:
    """Gaussian elimination on the seen rows of `effect` in order, until none is left open.

    `size` bounds the terms that were summed to make `effect`, and so its rounding error.
    """
    effect, size = lax.stop_gradient((effect, size))
    dates, width, count = effect.shape
    last = jnp.max(jnp.where(seen.any(axis=1), jnp.arange(dates) + 1, 0)) * width

    def examine(state: tuple) -> tuple:
        position, pinning = state
        date, series = position // width, position % width
        reach = jnp.maximum(pinning.reach, size[date])
        row = effect[date, series]
        share = exposure(row, reach[series], pinning.open) * seen[date, series]
        chosen = (jnp.arange(count) == jnp.argmax(share)) & (share > 0)
        open, _ = close_direction(pinning.open, row, chosen)
        # What has cancelled to rounding error is made exactly zero, so that it cannot pin later.
        open = jnp.where(jnp.abs(open) > _tolerance() ** 1.5 * jnp.abs(pinning.open), open, 0.0)
        pivot = jnp.where(chosen, (row[:, None] * pinning.open).sum(axis=0), 1.0)
        log_pivots = pinning.log_pivots + jnp.log(jnp.abs(pivot.prod()))
        return position + 1, Pinning(
            jnp.where(chosen, position, pinning.row), open, reach, log_pivots
        )

    def unfinished(state: tuple) -> Array:
        return (state[0] < last) & ~state[1].pinned.all()

    none = Pinning(
        jnp.full(count, -1), jnp.eye(count), size[: count + 1].max(axis=0), jnp.zeros(())
    )
    return lax.while_loop(unfinished, examine, (jnp.zeros((), int), none))[1]


def pinning_log_det(effect: Float[Array, "time m d"], pinning: Pinning) -> Float[Array, ""]:
    """The log-determinant of the pinning rows' effects, with its derivatives."""
    count, pinned = effect.shape[-1], pinning.pinned
    rows = effect.reshape(-1, count)[jnp.maximum(pinning.row, 0)]
    square = jnp.where(pinned[:, None] & pinned, rows, jnp.eye(count))
    scale = lax.stop_gradient(jnp.abs(square).max(axis=1))
    return solve(square / scale[:, None], square[:, :0])[1] + jnp.log(scale).sum()


def pinning_gains(
    difference: Polynomial, seen: Bool[Array, "time *lanes"]
) -> Float[Array, "time 1+d *lanes"]:
    """The gains that eliminate the constants of a pure difference, and zero on all other dates.

    Each follows a 1 that marks its date. An autoregression multiplies the states by its polynomial,
    and so it does these gains.
    """
    degree, lanes = len(difference) - 1, seen.shape[1:]
    feedback = in_every_lane(-np.array(difference[1:]), seen[0])

    def eliminate(state: tuple) -> tuple:
        date, effects, reach, left, gains = state
        loadings, is_seen = effects[:, 0], row_at(seen, date)
        linked = combined(loadings, effects)
        reach = jnp.maximum(reach, size := linked[0])
        pins = is_seen & (left > 0) & (size > epsilon() ** 1.14 * reach)
        linked *= pins / jnp.where(pins, size, 1.0)
        # Nothing is fed back from a value that is seen, so its rounding errors do not grow.
        pull = jnp.where(is_seen, shift_up(linked), -feedback)
        shifted = jnp.concatenate([effects[:, 1:], jnp.zeros_like(effects[:, :1])], axis=1)
        gains = with_row(gains, jnp.concatenate([pins[None], pins * (pull + feedback)]), date)
        return date + 1, shifted - loadings[:, None] * pull, reach, left - pins, gains

    first = jnp.broadcast_to(in_every_lane(np.eye(degree), seen[0]), (degree, degree, *lanes))
    none = jnp.zeros((len(seen), 1 + degree, *lanes))
    start = (0, first, jnp.ones(lanes), jnp.full(lanes, degree), none)
    return lax.while_loop(lambda s: (s[0] < len(seen)) & s[3].any(), eliminate, start)[-1]


class Constants(NamedTuple):
    """Least-squares estimates of the constants, and the errors that remain."""

    mean: Float[Array, " d"]
    cov: Float[Array, "d d"]
    errors: Float[Array, "rows m"]
    log_det: Float[Array, ""]


@jax.custom_jvp
def _regress(
    data: Float[Array, " errors"], design: Float[Array, "d errors"], idle: Float[Array, " d"]
) -> Constants:
    gram = gram_of(design) + jnp.diag(idle)
    right = jnp.concatenate([-(design * data).sum(axis=1)[:, None], jnp.diag(1 - idle)], axis=1)
    solution, pivots = solve_definite(gram, right)
    errors = data + combination(solution[:, 0], design)
    return Constants(solution[:, 0], solution[:, 1:], errors, jnp.log(pivots).sum())


@_regress.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Constants, Constants]:
    """Only the covariance needs the derivative of the Gram matrix, which costs `d` times more."""
    (_, design, _), (data_slope, design_slope, _) = primals, tangents
    fitted = mean, cov, errors, _ = _regress(*primals)
    direct = data_slope + combination(mean, design_slope)
    mean_slope = -(cov * (design * direct + design_slope * errors).sum(axis=1)).sum(axis=1)
    dual = jax.vmap(combination, (0, None))(cov, design)
    half = matmul(matmul(cov, design_slope), dual.T)
    errors_slope = direct + combination(mean_slope, design)
    return fitted, Constants(
        mean_slope, -half - half.T, errors_slope, 2 * (dual * design_slope).sum()
    )


def estimate_constants(
    columns: Float[Array, "rows m c"], active: Bool[Array, " d"], with_cov: bool = False
) -> Constants:
    """Minimise the squares of `columns @ [1, constants]` over the active constants.

    The errors are formed from the estimates, not from sums of squares, so a large level in the
    data costs no accuracy.
    """
    flat = columns.reshape(-1, columns.shape[-1]).T
    design = jnp.where(active[:, None], flat[1:], 0.0)
    fitted = _regress(flat[0], design, jnp.where(active, 0.0, 1.0))
    cov = fitted.cov if with_cov else fitted.cov[:, :0]
    return fitted._replace(cov=cov, errors=fitted.errors.reshape(columns.shape[:-1]))
