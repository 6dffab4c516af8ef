"""Linear models in the form in which they can take turns.

    x[t] = transition x[t-1] + drift + N(0, state_cov)
    y[t] = observation x[t] + offset + N(0, obs_cov)

Everything in both equations is that of the regime at `t`, as in Kim (1994). A state has to mean the
same in every regime, so an ARMA model holds its past values and errors here, and not forecasts.
"""

import collections
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.core.integration import in_levels
from ssjax.core.matrices.linalg import block_diagonal, matmul, pad_rows, sandwich, solve
from ssjax.core.matrices.lyapunov import solve_lyapunov
from ssjax.core.precision import AnyArray, epsilon
from ssjax.core.system import Companion, System
from ssjax.models.arguments import largest_lag
from ssjax.models.arima.sarima import SARIMA
from ssjax.models.components.base import Component
from ssjax.models.composite.sum import Sum
from ssjax.models.inputs import columns_of
from ssjax.models.linear import LinearModel
from ssjax.models.queries import unwrapped
from ssjax.models.vector.varmax import VARMAX


class Form(NamedTuple):
    """One regime or, with an axis for them after any axis of time, all of them.

    The last three fields are the law of the first state, as in `Start`.
    """

    transition: Float[Array, "*time n n"]
    drift: Float[Array, "time n"]
    state_cov: Float[Array, "*time n n"]
    observation: Float[Array, "*time m n"]
    offset: Float[Array, "time m"]
    obs_cov: Float[Array, "*time m m"]
    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]
    diffuse: Float[Array, "n d"]


def _or_zeros(array: Array | None, *shape: int) -> Array:
    return jnp.zeros(shape) if array is None else jnp.broadcast_to(array, shape)


def _earlier(rows: Array, lag: int = 1) -> Array:
    """Each row from `lag` dates before, with the first row standing for those before the sample."""
    return jnp.concatenate([jnp.repeat(rows[:1], lag, axis=0), rows])[: len(rows)]


def _arriving(matrix: Float[Array, "*time a b"]) -> Array:
    """A system's matrix for leaving a date, under the date at which it arrives."""
    return _earlier(matrix) if matrix.ndim == 3 else matrix


def _beside(*blocks: Array, axis: int = -1) -> Array:
    """Matrices joined along one axis. Any that has an axis of time gives one to the rest."""
    time = jnp.broadcast_shapes(*(block.shape[:-2] for block in blocks))
    return jnp.concatenate([jnp.broadcast_to(b, (*time, *b.shape[-2:])) for b in blocks], axis)


def _plain_form(system: System, exog: Array) -> Form:
    """For a system in levels whose states and observations have independent noises."""
    rows, (mean, cov, diffuse) = len(exog), system.start
    return Form(
        _arriving(system.transition.dense()),
        _earlier(_or_zeros(system.state_offset(exog), rows, system.n_states)),
        _arriving(system.state_cov),
        system.observation,
        _or_zeros(system.obs_offset(exog), rows, system.n_series),
        system.obs_cov,
        mean,  # type: ignore[arg-type]
        cov,  # type: ignore[arg-type]
        diffuse,  # type: ignore[arg-type]
    )


def _regressed(cov: Float[Array, "q q"], on: Bool[Array, " q"]) -> tuple[Array, Array]:
    """The matrix that predicts noises from some of them, and the covariance of what is left."""

    def eliminate(carry: tuple, at: Array) -> tuple:
        left, rest = carry
        is_live = on[at] & (rest[at, at] > 64 * epsilon() * cov[at, at])
        gain = (is_live * rest[at] / jnp.where(is_live, rest[at, at], 1.0))[:, None]
        return (left - gain * left[at], rest - gain * rest[at]), None

    left, rest = lax.scan(eliminate, (jnp.eye(len(cov)), cov), jnp.arange(len(cov)))[0]
    return jnp.eye(len(cov)) - left, rest


def _carried_form(system: System, exog: Array) -> Form:
    """For any system in levels. The state also holds the noise, for its effect on the next date."""
    form, size, cov = _plain_form(system, exog), system.n_states, system.noise_cov
    if not (size and (noises := cov.shape[-1])):
        return form
    is_seen = (system.obs_noise != 0).reshape(-1, noises).any(axis=0)
    split = jax.vmap(_regressed, (0, None)) if cov.ndim == 3 else _regressed
    predictor, rest = split(cov, is_seen)
    moves = _beside(form.transition, _arriving(matmul(system.state_noise, predictor)))
    return Form(
        _beside(moves, jnp.zeros((noises, size + noises)), axis=-2),
        jnp.pad(form.drift, ((0, 0), (0, noises))),
        block_diagonal(_arriving(sandwich(system.state_noise, rest)), cov),
        _beside(system.observation, system.obs_noise),
        form.offset,
        jnp.zeros((system.n_series,) * 2),
        pad_rows(form.mean, size + noises),
        block_diagonal(form.cov, system.at(0).noise_cov),
        pad_rows(form.diffuse, size + noises),
    )


class _Lags(NamedTuple):
    """How many values and errors an ARMA model's state holds, and how many noises make an error."""

    values: int
    errors: int
    noises: int


def _lags_of(model: LinearModel, system: System) -> _Lags:
    assert isinstance(system.transition, Companion)
    width, reach = system.n_series, system.n_states // system.n_series
    if isinstance(model, SARIMA | VARMAX):
        *_, seasonal, period = model.seasonal_order or (0, 0)
        reach = largest_lag(model.order[2]) + largest_lag(seasonal) * period
    order = max(len(system.transition.feedback) // width, 1)
    return _Lags(order, reach, system.noise_cov.shape[-1])


def _arma_form(system: System, exog: Array, lags: _Lags) -> Form:
    """For an observer form. The state is the latest values less their mean, and then errors."""
    assert isinstance(system.transition, Companion)
    rows, width, noises = len(exog), system.n_series, system.noise_cov.shape[-1]
    values, errors = lags.values * width, lags.errors * lags.noises
    column = system.transition.column()

    def by_lag(later: Array, first: Array | None, count: int) -> Array:
        """The coefficients of lags 1 to `count`, which the observer form mixes with the AR's."""
        later = later if first is None else later - matmul(column, first)
        kept = pad_rows(later[: count * width], count * width)
        return kept.reshape(count, width, later.shape[-1])

    def in_a_row(blocks: Array, size: int) -> Array:
        wider = jnp.pad(blocks, ((0, 0), (0, 0), (0, size - blocks.shape[-1])))
        return wider.transpose(1, 0, 2).reshape(width, len(blocks) * size)

    ar = by_lag(column, None, lags.values)
    ma = by_lag(system.state_noise, system.obs_noise, lags.errors)
    shifts = block_diagonal(jnp.eye(values, k=-width), jnp.eye(errors, k=-lags.noises))
    top = jnp.concatenate([in_a_row(ar, width), in_a_row(ma, lags.noises)], axis=1)
    transition = jnp.concatenate([top, shifts[width:]])
    shocked = jnp.concatenate([pad_rows(system.obs_noise, values), jnp.eye(errors, noises)])
    state_cov, reach = sandwich(shocked, system.noise_cov), system.n_states // width

    push = jnp.zeros((rows, width))
    if system.state_intercept is not None:
        push += system.state_intercept.reshape(reach, width).sum(axis=0)
    if system.obs_input is not None:
        push += matmul(exog, system.obs_input.T)
    if system.state_input is not None:
        for lag, gain in enumerate(by_lag(system.state_input, system.obs_input, reach), 1):
            push += matmul(_earlier(exog, lag), gain.T)
    mean = solve(jnp.eye(width) - ar.sum(axis=0), push[:1].T)[0][:, 0]
    form = Form(
        transition,
        jnp.pad(push, ((0, 0), (0, values + errors - width))),
        state_cov,
        jnp.eye(width, values + errors),
        _or_zeros(system.obs_intercept, rows, width),
        jnp.zeros((width, width)),
        pad_rows(jnp.tile(mean, lags.values), values + errors),
        solve_lyapunov(transition, state_cov),
        jnp.zeros((values + errors, 0)),
    )
    form = _integrated(form, system.difference or ())
    return form._replace(
        offset=form.offset + _or_zeros(system.regression_offset(exog), rows, width)
    )


def _integrated(form: Form, difference: Sequence[tuple[float, ...]]) -> Form:
    """With the latest values of each differenced series added to the state, and diffuse."""
    degrees = np.array([len(each) - 1 for each in difference], int)
    if not (added := int(degrees.sum())):
        return form
    moves: AnyArray
    enters: AnyArray
    size, moves, enters = len(form.mean), np.eye(added, k=-1), np.zeros((added, len(degrees)))
    for series, first in enumerate(np.cumsum(degrees) - degrees):
        if degree := degrees[series]:
            moves[first], enters[first, series] = 0.0, 1.0
            moves[first, first : first + degree] = np.negative(difference[series][1:])
    lift = jnp.concatenate([np.eye(size), matmul(enters, form.observation)])
    return Form(
        _beside(matmul(lift, form.transition), jnp.pad(moves, ((size, 0), (0, 0)))),
        matmul(form.drift, lift.T) + jnp.pad(matmul(form.offset, enters.T), ((0, 0), (size, 0))),
        sandwich(lift, form.state_cov),
        _beside(form.observation * (degrees == 0)[:, None], enters.T),
        form.offset * (degrees == 0),
        form.obs_cov,
        pad_rows(form.mean, size + added),
        jnp.pad(form.cov, (0, added)),
        jnp.eye(size + added, added, -size),
    )


def _is_arma(system: System) -> bool:
    pushes = ((system.state_input, 2), (system.obs_input, 2), (system.state_intercept, 1))
    is_timed = any(each is not None and each.ndim > axes for each, axes in pushes)
    has_own_start = any(each is not None for each in system.start)
    return system.observer_form and not (system.varies or is_timed or has_own_start)


def _parts(model: LinearModel) -> list[LinearModel]:
    plain: Any = unwrapped(model)
    return (
        [part for _, each in plain.parts for part in _parts(each)]
        if type(plain) is Sum
        else [plain]
    )


def stacked_forms(models: Sequence[LinearModel], exog: Array, names: Sequence[str]) -> Form:
    """The regimes on one state. `names` are those of the columns of `exog`.

    Parts of one kind and size share their states. In a regime that lacks a part, it goes on unseen,
    as it does in the first regime that has it.
    """
    found: dict[Hashable, dict[int, Any]] = {}
    for regime, model in enumerate(models):
        repeats: collections.Counter = collections.Counter()
        for part in _parts(model):
            own = exog[:, columns_of(part.input_names, names)]
            system, is_component = part.system(own), isinstance(part, Component)
            if _is_arma(system) and not is_component:
                kind: Hashable = system.difference or ((1.0,),) * system.n_series
                piece: Any = (system, own, _lags_of(part, system))
            else:
                piece = (_plain_form if is_component else _carried_form)(
                    in_levels(system, own), own
                )
                kind = (type(part), piece.diffuse.shape)
            found.setdefault((kind, repeats[kind]), {})[regime] = piece
            repeats[kind] += 1

    regimes: list[list[Form]] = [[] for _ in models]
    for pieces in found.values():
        if not isinstance(next(iter(pieces.values())), Form):
            lags = _Lags(*np.max([each[2] for each in pieces.values()], axis=0).tolist())
            pieces = {regime: _arma_form(each[0], each[1], lags) for regime, each in pieces.items()}
        first = next(iter(pieces.values()))
        seen = ("observation", "offset", "obs_cov")
        unseen = first._replace(**{name: jnp.zeros(getattr(first, name).shape) for name in seen})
        for regime, forms in enumerate(regimes):
            forms.append(pieces.get(regime, unseen))
    fields = zip(*map(_added, regimes), strict=True)
    axes = (-3, -2, -3, -3, -2, -3, -2, -3, -3)
    return Form(
        *(jnp.stack(jnp.broadcast_arrays(*f), a) for f, a in zip(fields, axes, strict=True))
    )


def _added(forms: list[Form]) -> Form:
    each: Any = Form(*zip(*forms, strict=True))  # type: ignore[arg-type]
    return Form(
        block_diagonal(*each.transition),
        jnp.concatenate(each.drift, axis=1),
        block_diagonal(*each.state_cov),
        _beside(*each.observation),
        sum(each.offset[1:], each.offset[0]),
        sum(each.obs_cov[1:], each.obs_cov[0]),
        jnp.concatenate(each.mean),
        block_diagonal(*each.cov),
        block_diagonal(*each.diffuse),
    )
