"""The general filter's likelihood, with a rule for its derivatives that costs one backward pass."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_all
from jax import lax
from jaxtyping import Array, Float

from ssjax.core.composition.rational import side_by_side
from ssjax.core.matrices.linalg import sandwich
from ssjax.core.precision import usual_promotion
from ssjax.core.system import System
from ssjax.kernels.linear.diffuse import pinning_log_det
from ssjax.kernels.linear.embedded import collapse
from ssjax.kernels.linear.embedded.passes import Setting, Terms, backward, forward
from ssjax.kernels.linear.fast import degrees, pinning_of
from ssjax.kernels.linear.kalman import prepare
from ssjax.kernels.linear.scalar import eliminated, is_scalar_form, levels_of
from ssjax.kernels.outputs import LOG_2PI, Likelihood
from ssjax.kernels.sample import Sample, sweep_until


def _either(collapsed: Callable, general: Callable, terms: Terms, setting: Setting) -> Any:
    if not collapse.suits(terms):
        return general(terms, setting)
    # One choice for a whole `vmap` batch, or both would run for every member.
    return lax.cond(unvmap_all(collapse.allows(terms)), collapsed, general, terms, setting)


def _general(terms: Terms, setting: Setting) -> tuple[Float[Array, ""], Terms]:
    value, dates, mixing = forward(terms, setting)
    return value, backward(terms, setting, dates, mixing).score


@jax.custom_jvp
def _value_and_score(terms: Terms, setting: Setting) -> tuple[Float[Array, ""], Terms]:
    return _either(collapse.value_and_score, _general, terms, setting)


@_value_and_score.defjvp
@usual_promotion()
def _(primals: tuple, tangents: tuple) -> tuple:
    """A change may correlate the errors, so second derivatives are never collapsed."""
    return jax.jvp(_general, primals, tangents)


@jax.custom_jvp
def _value(terms: Terms, setting: Setting) -> Float[Array, ""]:
    return _either(collapse.value, lambda *given: forward(*given)[0], terms, setting)


@_value.defjvp
@usual_promotion()
def _(primals: tuple, tangents: tuple) -> tuple:
    # JAX prunes what no parameter needs from a plain loop, but not from one under a rule.
    scored = _value_and_score if collapse.suits(primals[0]) else _general
    value, score = scored(*primals)
    products = jax.tree.map(lambda slope, change: (slope * change).sum(), score, tangents[0])
    return value, sum(jax.tree.leaves(products))


def _terms(levels: System, drift: Array | None, y: Array, first: Array, cov: Array) -> Terms:
    rows = side_by_side([levels.transition.dense(), levels.observation], -2)
    noise = sandwich(side_by_side([levels.state_noise, levels.obs_noise], -2), levels.noise_cov)
    return Terms(rows, noise, drift, y, first, cov)


def _likelihood(value: Array, count: Array) -> Likelihood:
    return Likelihood(value - 0.5 * LOG_2PI * count, jnp.zeros(()), count)


def _of_moving_average(form: System, sample: Sample) -> Likelihood:
    """With no autoregression, the gains that eliminate the diffuse constants owe nothing to any
    parameter. That saves their columns, which are half the work."""
    levels, y, seen, _ = levels_of(form, sample)
    (mean, cov, diffuse), dates = levels.start, jnp.arange(len(y))
    assert mean is not None and cov is not None and diffuse is not None and form.difference
    pinning = pinning_of(form.difference[0], seen)
    transition, diffuse = lax.stop_gradient((levels.transition, diffuse))

    def eliminate(effects: Array, date: Array) -> tuple[Array, Array]:
        return eliminated(effects, date == pinning.row, lambda x: (transition @ x[:, None])[:, 0])

    forced = sweep_until(eliminate, diffuse.T, dates, pinning.row.max() + 1)[1]
    used = seen & (dates[:, None] != pinning.row).all(axis=1)
    terms = _terms(levels, levels.state_offset(sample.exog), y[:, None], mean[:, None], cov)
    setting = Setting(transition, used[:, None], jnp.zeros(0, bool), forced[:, None])
    return _likelihood(_value(terms, setting), used.sum())


def scored_likelihood(system: System, sample: Sample) -> Likelihood:
    """The exact likelihood as a value alone, for a sample with no padding."""
    form = system.stationary_form()
    if form and is_scalar_form(form) and degrees(form)[0] and not len(form.transition.feedback):  # type: ignore[attr-defined]
        return _of_moving_average(form, sample)
    problem = prepare(system, sample)
    levels, pinning = problem.system, problem.pinning
    terms = _terms(levels, problem.rows.state_offset, problem.rows.y, *problem.first)
    pinned = jnp.zeros(0, bool) if pinning is None else pinning.pinned
    value = _value(terms, Setting(levels.transition, sample.seen, pinned))
    if pinning is not None and problem.effect is not None:
        value += pinning_log_det(problem.effect, pinning)
    return _likelihood(value, sample.seen.sum() - pinned.sum())
