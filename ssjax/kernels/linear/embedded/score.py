"""The exact likelihood, with a rule for its derivatives that costs one backward pass."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_all
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from ssjax.core.composition.rational import side_by_side
from ssjax.core.matrices.linalg import matmul, sandwich
from ssjax.core.polynomials import Polynomial
from ssjax.core.precision import usual_promotion
from ssjax.core.system import Companion, Dense, System
from ssjax.kernels.lanes import as_kernel
from ssjax.kernels.linear.diffuse import pinning_log_det
from ssjax.kernels.linear.embedded import collapse, passes, scalar
from ssjax.kernels.linear.kalman import prepare
from ssjax.kernels.linear.scalar import is_scalar_form, levels_of
from ssjax.kernels.outputs import LOG_2PI, Likelihood
from ssjax.kernels.sample import Sample

Scored = tuple[Float[Array, ""], list[Array]]

# A shorter series is over before looking for a steady state would repay its compile.
_FEWEST_TO_SETTLE = 4096


@dataclasses.dataclass(frozen=True)
class _Score:
    """The value, and its derivatives for those leaves of the terms that are `wanted`.

    With a `difference` it is by the passes for one series. XLA prunes what is not wanted, which
    is most of the work when only variances are.
    """

    difference: Polynomial | None
    wanted: tuple[int, ...] = ()
    may_settle: bool = False

    def __call__(self, given: tuple) -> Scored:
        if self.difference is None:
            return self._kept(passes.value_and_score, given)
        return self._kept(
            partial(scalar.value_and_score, self.difference, may_settle=self.may_settle), given
        )

    def quickly(self, given: tuple) -> Scored:
        """The same in a way that cannot be differentiated."""
        if self.difference is None and collapse.suits(given[0]):
            # One choice for a whole `vmap` batch, or both would run for every member.
            allowed = unvmap_all(collapse.allows(given[0]))
            return lax.cond(allowed, partial(self._kept, collapse.value_and_score), self, given)
        if self.difference is None and not passes.has_lanes(given[0]):
            return self(given)
        score = dataclasses.replace(self, may_settle=len(given[0].y) >= _FEWEST_TO_SETTLE)
        return as_kernel(score, given, (jnp.zeros(()), self.chosen(given[0])))

    def chosen(self, terms: Any) -> list[Array]:
        return [jax.tree.leaves(terms)[at] for at in self.wanted]

    def _kept(self, function: Callable, given: tuple) -> Scored:
        value, score = function(*given)
        return value, self.chosen(score)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _value_and_score(score: _Score, given: tuple) -> Scored:
    return score.quickly(given)


@_value_and_score.defjvp
@usual_promotion()
def _(score: _Score, primals: tuple, tangents: tuple) -> tuple:
    """A change may correlate the errors, so second derivatives are never collapsed."""
    return jax.jvp(score, primals, tangents)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _value(score: _Score, given: tuple) -> Float[Array, ""]:
    return score.quickly(given)[0]


@partial(_value.defjvp, symbolic_zeros=True)
@usual_promotion()
def _(score: _Score, primals: tuple, tangents: tuple) -> tuple:
    changes = jax.tree.leaves(tangents[0][0])
    wanted = [at for at, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
    score = dataclasses.replace(score, wanted=tuple(wanted))
    value, slopes = _value_and_score(score, *primals)
    products = ((slope * changes[at]).sum() for at, slope in zip(wanted, slopes, strict=True))
    return value, sum(products, jnp.zeros_like(value))


def scalar_form_of(system: System) -> System | None:
    """The stationary form, if the passes for one series can take it."""
    form = system.stationary_form()
    return form if form is not None and is_scalar_form(form) and form.n_states else None


def _of_one_series(form: System, sample: Sample) -> Likelihood:
    levels, y, seen, _ = levels_of(form, sample)
    (mean, cov, diffuse), difference = levels.start, (form.difference or ((1.0,),))[0]
    assert mean is not None and cov is not None and diffuse is not None
    assert isinstance(levels.transition, Companion) and isinstance(form.transition, Companion)
    feedback = levels.transition.column()
    averaged = levels.state_noise - matmul(feedback, levels.obs_noise)
    # One product for all three covariances is less to compile.
    joint = sandwich(jnp.concatenate([levels.obs_noise, averaged]), levels.noise_cov)
    terms = scalar.Terms(
        feedback[:, 0],
        jnp.zeros(len(mean)) if levels.state_intercept is None else levels.state_intercept,
        joint[1:, 1:],
        joint[1:, 0],
        joint[0, 0],
        y,
        mean,
        # If every state is diffuse, a finite variance besides makes no difference.
        jnp.zeros(cov.shape) if diffuse.shape == cov.shape else cov,
        diffuse.T if diffuse.size and form.transition.feedback.size else None,
    )
    return Likelihood(_value(_Score(difference), (terms, seen)), jnp.zeros(()), seen.sum())


def scored_likelihood(system: System, sample: Sample) -> Likelihood:
    """The exact likelihood as a value alone, for a sample with no padding."""
    if form := scalar_form_of(system):
        return _of_one_series(form, sample)
    problem = prepare(system, sample)
    levels, pinning = problem.system, problem.pinning
    terms = passes.Terms(
        side_by_side([levels.transition.dense(), levels.observation], -2),
        sandwich(side_by_side([levels.state_noise, levels.obs_noise], -2), levels.noise_cov),
        problem.rows.state_offset,
        problem.rows.y,
        *problem.first,
    )
    is_plain = passes.has_lanes(terms) or isinstance(levels.transition, Dense)
    pinned = jnp.zeros(0, bool) if pinning is None else pinning.pinned
    setting = passes.Setting(None if is_plain else levels.transition, sample.seen, pinned)
    value, count = _value(_Score(None), (terms, setting)), sample.seen.sum() - pinned.sum()
    if pinning is not None and problem.effect is not None:
        value += pinning_log_det(problem.effect, pinning)
    return Likelihood(value - 0.5 * LOG_2PI * count, jnp.zeros(()), count)
