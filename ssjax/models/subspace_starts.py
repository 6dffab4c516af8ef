"""Consistent starts for any linear model whose matrices are constant.

Subspace estimation gives a system with no restrictions. The start is the model nearest to it, in
the expected log-likelihood of data drawn from that system. That is a sum over a few frequencies,
so its cost does not grow with the sample, and it does not depend on the basis of the states.
"""

import contextlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ssjax.core.coordinates import values_at
from ssjax.core.errors import InputError
from ssjax.core.integration import in_levels
from ssjax.core.matrices.subspace import identify
from ssjax.core.parameters import table_of, values_of, with_values
from ssjax.kernels.filter import Filter
from ssjax.kernels.sample import Block, Sample
from ssjax.models.linear import LinearModel, no_inputs, outline_of
from ssjax.models.names import sizes_in_levels
from ssjax.models.queries import count_holes, point_of
from ssjax.runtime.compilation import compiled

# Past these sizes the match would take longer than the search that it is meant to shorten.
_MOST_STATES, _MOST_SERIES, _MOST_PARAMETERS, _MOST_STEPS = 40, 12, 100, 40
# The frequencies crowd towards zero, where slow roots differ, and miss every seasonal one.
_NODES = (np.arange(48) + 0.5) / 48
_CIRCLE, _WEIGHTS = np.exp(1j * np.pi * _NODES**2), _NODES / _NODES.sum()


class _Matrices(NamedTuple):
    """The columns of `loading` and `direct` are the inputs, and then the noises."""

    transition: Float[Array, "n n"]
    observation: Float[Array, "m n"]
    loading: Float[Array, "n r+q"]
    direct: Float[Array, "m r+q"]
    noise_cov: Float[Array, "q q"]


def _at(model: LinearModel, point: Float[Array, " f"]) -> LinearModel:
    return with_values(model, values_at(model, point))


@compiled
def _lowered(model: LinearModel, point: Float[Array, " f"]) -> tuple[_Matrices, tuple]:
    """The matrices' derivatives; and the matrices, the values and whether there is a start."""
    exog = jnp.asarray(no_inputs(model))

    def lower(point: Array) -> tuple[_Matrices, tuple]:
        moved = _at(model, point)
        system = in_levels(moved.system(exog), exog)

        def columns(inputs: Array | None, noises: Array) -> Array:
            inputs = jnp.zeros((len(noises), exog.shape[1])) if inputs is None else inputs
            return jnp.concatenate([inputs, noises], axis=1)

        matrices = _Matrices(
            system.transition.dense(),
            system.observation,
            columns(system.state_input, system.state_noise),
            columns(system.obs_input, system.obs_noise),
            system.noise_cov,
        )
        return matrices, (matrices, values_of(moved), jnp.isfinite(system.first_cov()).all())

    def along(direction: Array) -> tuple:
        return jax.jvp(lower, (point,), (direction,), has_aux=True)[1:]

    return jax.vmap(along, out_axes=(0, None))(jnp.eye(len(point)))


@compiled
def _errors(model: LinearModel, point: Array, sample: Sample, *, filter: Filter) -> Array | None:
    return filter.likelihood(_at(model, point).process(sample.exog), sample).errors


def _resolvent(transition: np.ndarray) -> Complex[np.ndarray, "frequency n n"]:
    return np.linalg.inv(_CIRCLE[:, None, None] * np.eye(len(transition)) - transition)


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().mT


class _Target(NamedTuple):
    """At each frequency: a root of the noise's spectrum, and the response to typical inputs."""

    root: Complex[np.ndarray, "frequency m m"]
    response: Complex[np.ndarray, "frequency m r"]
    sizes: Float[np.ndarray, " r"]

    @staticmethod
    def of(y: np.ndarray, exog: np.ndarray, n_states: int) -> "_Target":
        found, sizes = identify(y, exog, n_states), np.diff(exog, axis=0).std(axis=0)
        seen = found.observation @ _resolvent(found.transition)
        root = (seen @ found.gain + np.eye(len(found.cov))) @ np.linalg.cholesky(found.cov)
        return _Target(root, (seen @ found.state_input + found.obs_input)[..., :-1] * sizes, sizes)


class _Match(NamedTuple):
    """Twice the expected minus log-likelihood of one date, with its gradient and information."""

    point: Float[np.ndarray, " f"]
    values: Float[np.ndarray, " k"]
    distance: float
    gradient: Float[np.ndarray, " f"]
    information: Float[np.ndarray, "f f"]


def _match(model: LinearModel, point: np.ndarray, target: _Target) -> _Match | None:
    """None where the model has no likelihood."""
    slopes, (own, values, has_start) = _lowered(model, point)
    if not (has_start and all(np.isfinite(each).all() for each in (*own, *slopes))):
        return None
    slopes, count = _Matrices(*(each[:, None] for each in slopes)), len(target.sizes)
    resolvent = _resolvent(own.transition)
    seen, moved = own.observation @ resolvent, resolvent @ own.loading
    response = seen @ own.loading + own.direct
    change = slopes.observation @ moved + slopes.direct
    change = change + seen @ slopes.transition @ moved + seen @ slopes.loading
    noise = response[..., count:]
    try:
        factor = np.linalg.cholesky(noise @ own.noise_cov @ _adjoint(noise))
    except np.linalg.LinAlgError:
        return None

    # From here on, all is in units of the model's own spectrum.
    whitener = np.linalg.inv(factor)
    noise, change = whitener @ noise, whitener @ change
    half = (change[..., count:] @ own.noise_cov + 0.5 * noise @ slopes.noise_cov) @ _adjoint(noise)
    misfit = whitener @ (target.response - response[..., :count] * target.sizes)
    errors = np.concatenate([whitener @ target.root, misfit], axis=-1)
    excess = errors @ _adjoint(errors) - np.eye(noise.shape[-2])
    terms = 2 * np.log(np.diagonal(factor, axis1=1, axis2=2).real) + (np.abs(errors) ** 2).sum(
        axis=2
    )

    def rows(spectrum: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        both = np.concatenate([spectrum, 2**0.5 * inputs], axis=-1) * _WEIGHTS[:, None, None] ** 0.5
        return both.reshape(*both.shape[:-3], -1).view(float)

    design = rows(half + _adjoint(half), change[..., :count] * target.sizes)
    distance = _WEIGHTS @ terms.sum(axis=1)
    return _Match(point, values, distance, -design @ rows(excess, misfit), design @ design.T)


def _nearest(model: LinearModel, best: _Match, target: _Target, dates: int) -> _Match:
    """The method of scoring, damped as by Marquardt, to a tenth of a standard error."""
    damping = 1e-3
    for _ in range(_MOST_STEPS):
        scale = np.sqrt(np.diag(best.information))
        scale = np.where(scale > 0, scale, np.inf)
        curvature = best.information / scale / scale[:, None] + damping * np.eye(len(scale))
        step = -np.linalg.solve(curvature, best.gradient / scale) / scale
        if -dates * (best.gradient @ step) * (1 + damping) < 0.02:
            break
        trial = _match(model, best.point + step, target)
        if trial is not None and trial.distance < best.distance:
            best, damping = trial, damping / 5
        else:
            damping = max(10 * damping, 0.1)
    return best


def _with_levels(model: LinearModel, best: _Match, block: Block) -> Float[np.ndarray, " k"]:
    """The values, with the intercepts, which no spectrum shows, by generalised least squares."""
    table = table_of(model)
    kinds = [table.entries[at] for at in table.free]
    is_open = np.array([(each.lower, each.upper) == (-np.inf, np.inf) for each in kinds])
    idle = np.eye(len(kinds))[(np.diag(best.information) == 0) & is_open]
    if not len(idle):
        return best.values
    sample, filter = block.sample(), model.filter_for(int(count_holes(model, block)[0]))
    if (errors := _errors(model, best.point, sample, filter=filter)) is None:
        return best.values
    steps = idle * np.nanstd(block.y)
    moved = [_errors(model, best.point + step, sample, filter=filter) - errors for step in steps]
    design = np.reshape(moved, (len(steps), -1)).T
    if not np.isfinite(design).all():
        return best.values
    point = best.point - np.linalg.lstsq(design, errors.ravel(), rcond=1e-8)[0] @ steps
    # A parameter can also be idle because the point is one of symmetry.
    is_better = np.sum(_errors(model, point, sample, filter=filter) ** 2) < np.sum(errors**2)
    return _lowered(model, point)[1][1] if is_better else best.values


def _start(model: LinearModel, block: Block, rough: np.ndarray, n_states: int) -> np.ndarray | None:
    """For a block of one series, from the nearest of its rough starts."""
    (y, exog), table = next(block.each()), table_of(model)
    target = _Target.of(y, exog, n_states)
    rough = np.where(table.fixed, values_of(model), rough[:, table.source])
    points = (point_of(with_values(model, each)) for each in rough if np.isfinite(each).all())
    if not (tried := [each for point in points if (each := _match(model, point, target))]):
        return None
    best = _nearest(model, min(tried, key=lambda each: each.distance), target, len(y))
    return _with_levels(model, best, block)


def with_subspace_start(
    model: LinearModel, block: Block, rough: Float[np.ndarray, "batch starts k"]
) -> Float[np.ndarray, "batch starts k"]:
    """The rough starts, after the consistent one of each series whose data allow it."""
    is_small = 0 < len(table_of(model).free) <= _MOST_PARAMETERS and model.n_series <= _MOST_SERIES
    if not is_small or outline_of(model).is_dated:
        return rough
    if (n_states := sizes_in_levels(model)[0]) > _MOST_STATES:
        return rough
    starts = np.concatenate([rough, np.full_like(rough[:, :1], np.nan)], axis=1)
    for at, own in enumerate(rough):
        # Data with too many gaps, or too short for so many states, keep their rough starts.
        with contextlib.suppress(InputError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            if (first := _start(model, block.take([at]), own, n_states)) is not None:
                starts[at] = [first, *own]
    return starts
