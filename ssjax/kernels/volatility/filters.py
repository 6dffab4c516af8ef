"""The filters of a process whose errors have a conditional covariance."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.core.integration import in_levels
from ssjax.core.matrices.linalg import matmul, square_root
from ssjax.core.system import System
from ssjax.kernels.filter import FastFilter, Filter, Simulates
from ssjax.kernels.laws import Mixture, Predicts, PredictsEachDate, Scaled
from ssjax.kernels.linear.kalman import final_state, kalman_forecast
from ssjax.kernels.linear.propagation import propagate
from ssjax.kernels.logarithms import log
from ssjax.kernels.outputs import (
    Innovations,
    Likelihood,
    Prediction,
    likelihood_of_terms,
)
from ssjax.kernels.sample import Sample, data_end
from ssjax.kernels.volatility import joint
from ssjax.kernels.volatility.covariances import (
    MOST_SIDE_BY_SIDE,
    correlation_terms,
    margin_variances,
    vech_terms,
)
from ssjax.kernels.volatility.known_errors import tuned_likelihood
from ssjax.kernels.volatility.pairs import pair_terms
from ssjax.kernels.volatility.paths import Drawn, draw_errors
from ssjax.kernels.volatility.process import FEWEST_PATHS, FORECAST_PATHS, Heteroscedastic
from ssjax.kernels.volatility.recursions import Correlated, Univariate, Vech
from ssjax.kernels.volatility.shapes import Normal, Spherical
from ssjax.runtime.sharing import is_sharing, normal_draws, require_compiling


def _joint_likelihood(process: Heteroscedastic, sample: Sample, complete: bool) -> Likelihood:
    path = process.path(sample, complete)
    each = process.scored(path.innovations)
    # Empty rows after the last observation have no bearing on the likelihood.
    later = jnp.arange(len(sample.y)) >= data_end(sample)
    return process.total(each.errors, each.log_var, each.used, (path.valid | later).all())


def _static_ahead(system: System, sample: Sample, steps: int) -> Float[Array, "steps m"]:
    assert sample.length is not None
    return lax.dynamic_slice_in_dim(joint.static_mean(system, sample), sample.length, steps)


def _moments(
    process: Heteroscedastic, sample: Sample, path: joint.Path, steps: int, paths: int | None
) -> Prediction:
    """The forecasts of all but the premium."""
    assert sample.length is not None
    covs = process.future_covariances(sample, path, steps, paths=paths)
    system = process.mean(path.noise[0])
    if joint.is_static(system):
        mean = _static_ahead(system, sample, steps)
        return Prediction(mean, covs, jnp.ones(mean.shape, bool))
    # A date with no covariance must not spoil those before it.
    valid = jnp.isfinite(covs[:, :1, :1])
    noise = lax.dynamic_update_slice_in_dim(
        path.noise, jnp.where(valid, covs, path.noise[0]), sample.length, 0
    )
    system = joint.with_errors(system, noise)
    prediction = kalman_forecast(system, process.without_premium(sample, path), steps=steps)
    return prediction._replace(cov=jnp.where(valid, prediction.cov, jnp.nan))


def _paths(
    process: Heteroscedastic,
    sample: Sample,
    path: joint.Path | None,
    key: PRNGKeyArray,
    steps: int,
    paths: int,
) -> tuple[Float[Array, "steps paths m"], Drawn]:
    """Random values and their errors: after a filtered `path`, or else from the first row."""
    recursion, constants = process.recursion, process.ahead(sample, steps)
    if path is not None:
        system = joint.with_errors(process.mean(path.noise[0]), path.noise)
        system = in_levels(system, sample.exog)
        mean, cov = system.first_mean(sample.exog), system.first_cov()
        if system.n_states:
            mean, cov = final_state(system, process.without_premium(sample, path))[:2]
        pending = jnp.where(path.valid.all(), path.pending, jnp.nan)
    else:
        before = recursion.cov(recursion.under(process.shape).resting(constants[0]))
        before = jnp.where(joint.is_definite(before), before, recursion.cov(constants[0]))
        before = before if isinstance(process.before, str) else process.before
        pending = joint.presample_impact(recursion, before)
        system = in_levels(process.mean(recursion.cov(constants[0] + pending[0])), sample.exog)
        mean, cov = system.first_mean(sample.exog), system.first_cov()
    keys = jax.random.split(key)
    drawn = draw_errors(recursion, constants, pending, process.shape, keys[0], paths)
    state = mean[:, None] + matmul(square_root(cov), normal_draws(keys[1], (len(mean), paths)))
    origin, errors = 0 if sample.length is None else sample.length, drawn.errors
    system = joint.with_errors(system, jnp.eye(system.n_series))
    if others := system.noise_cov.shape[-1] - system.n_series:
        more = normal_draws(jax.random.fold_in(key, 2), (steps, paths, others))
        errors = jnp.concatenate([errors, more], axis=-1)
    values = propagate(system, sample.exog, state, errors.mT, origin)[1].mT
    return values + process.premium_of(drawn), drawn


def _with_premium(
    process: Heteroscedastic, sample: Sample, path: joint.Path, steps: int, paths: int | None = None
) -> Prediction:
    """The forecasts of it all. Past the first step, the premium's part is a mean over paths."""
    plain = _moments(process, sample, path, steps, paths)
    if process.recursion.premium is None:
        return plain
    if steps == 1:
        variance = process.future_covariances(sample, path, 1)[:, 0]
        return plain._replace(mean=plain.mean + process.recursion.premium.of(variance))
    values, drawn = _paths(process, sample, path, jax.random.key(0), steps, paths or FORECAST_PATHS)
    premium = jnp.asarray(process.premium_of(drawn))
    # A date's own error is uncorrelated with its premium, and would only add noise.
    rest, change = values - premium - drawn.errors, premium - premium.mean(axis=1, keepdims=True)
    added = (change * (change + 2 * (rest - plain.mean[:, None]))).mean(axis=1)
    return plain._replace(mean=plain.mean + premium.mean(axis=1), cov=plain.cov + added[..., None])


class VolatilityFilter(Filter, Simulates, Predicts, PredictsEachDate):
    """Its process is `Heteroscedastic`. The errors' law is seldom right, hence the sandwich."""

    covariance: ClassVar[str] = "sandwich"
    has_diffuse_states: ClassVar[bool] = True

    def innovations(self, process: Heteroscedastic, sample: Sample) -> Innovations:
        path = process.path(sample)
        each = process.scored(path.innovations)
        terms = each.terms
        if not isinstance(process.shape, Normal):
            terms = process.total(each.errors, each.log_var, each.used, True).terms  # type: ignore[arg-type, assignment]
        return each._replace(terms=jnp.where(~path.valid & each.used.any(axis=1), -jnp.inf, terms))

    def forecast(self, process: Heteroscedastic, sample: Sample, steps: int) -> Prediction:
        return _with_premium(process, sample, process.path(sample), steps)

    def rough_forecast(self, process: Heteroscedastic, sample: Sample, steps: int) -> Prediction:
        """From few paths, where it needs any. That is enough to compare nearby parameters."""
        return _with_premium(process, sample, process.path(sample), steps, FEWEST_PATHS)

    def one_step(self, process: Heteroscedastic, sample: Sample) -> tuple[Prediction, Mixture]:
        """Each error has the law that the likelihood scores it by."""
        each = Prediction(*process.scored(process.path(sample).innovations)[:3])
        scale = jnp.sqrt(jnp.diagonal(each.cov, 0, 1, 2))
        return each, Mixture(Scaled(each.mean[:, None], scale[:, None], process.shape), None, True)

    def predictive(
        self, process: Heteroscedastic, sample: Sample, key: PRNGKeyArray, steps: int, paths: int
    ) -> Mixture:
        """Given a path up to its last error, a value has the errors' own law."""
        path = process.path(sample)
        first, system = _with_premium(process, sample, path, 1), process.mean(path.noise[0])
        location, scale = first.mean[None], jnp.sqrt(jnp.diagonal(first.cov, 0, 1, 2))[None]
        # Beside other, normal disturbances the first step has a closed form only if it is normal.
        is_alone = system.noise_cov.shape[-1] == system.n_series
        exact = (np.arange(steps) == 0) & (is_alone or isinstance(process.shape, Normal))
        if not exact.all():
            values, drawn = _paths(process, sample, path, key, steps, paths)
            later = values - drawn.errors
            if joint.is_static(system) and process.recursion.premium is None:
                later = _static_ahead(system, sample, steps)[:, None]
            location = jnp.where(exact[:, None, None], location, later)
            scale = jnp.where(exact[:, None, None], scale, jnp.sqrt(drawn.variances))
        return Mixture(Scaled(location, scale, process.shape), None, exact)

    def simulate(
        self,
        process: Heteroscedastic,
        sample: Sample,
        key: PRNGKeyArray,
        steps: int,
        paths: int,
        onward: bool,
    ) -> Float[Array, "steps paths m"]:
        path = process.path(sample) if onward else None
        return _paths(process, sample, path, key, steps, paths)[0]


class JointFilter(VolatilityFilter):
    """For any mean and any pattern of gaps."""

    def likelihood(self, process: Heteroscedastic, sample: Sample) -> Likelihood:
        return _joint_likelihood(process, sample, complete=False)


class KnownErrors(FastFilter, VolatilityFilter):
    """For data with no holes, and a mean whose errors they give at once: see `known_errors`."""

    def rounding(self, process: Heteroscedastic, sample: Sample) -> Float[Array, ""]:
        return jnp.zeros(())

    def likelihood(self, process: Heteroscedastic, sample: Sample) -> Likelihood:
        recursion, system = process.recursion, process.mean(jnp.eye(width := sample.y.shape[1]))
        # What is tuned for one recursion cannot be shared with the others.
        if is_sharing() or not (joint.is_static(system) or process.is_autoregression):
            return _joint_likelihood(process, sample, complete=True)
        if isinstance(recursion, Univariate):
            tuned = tuned_likelihood(process, system, sample)
            return _joint_likelihood(process, sample, complete=True) if tuned is None else tuned
        used = sample.seen[:, 0] & (np.arange(len(sample.y)) >= process.conditioned)
        if isinstance(recursion, Correlated):
            z, log_var = standardised_margins(process, sample)
            terms = correlation_terms(recursion.dependence, _spherical(process), z, used)
            return likelihood_of_terms(terms - 0.5 * log_var.sum(axis=1), width * used.sum())
        if isinstance(recursion, Vech) and len(recursion.beta) == 1 and width <= MOST_SIDE_BY_SIDE:
            errors, before = joint.plain_residuals(system, sample)[0], process.presample(sample)
            first = recursion.cov(recursion.constant + joint.presample_impact(recursion, before)[0])
            terms = vech_terms(recursion, _spherical(process), first, errors, used)
            return likelihood_of_terms(terms, width * used.sum())
        return _joint_likelihood(process, sample, complete=True)


class SecondStep(VolatilityFilter):
    """For the correlations of a `Correlated` recursion, where the data are standardised errors.

    It scores them all together or, if `composite`, pair by pair. With `by_date`, the terms of a
    composite likelihood are those of the dates.
    """

    composite: bool = False
    by_date: bool = False

    def likelihood(self, process: Heteroscedastic, sample: Sample) -> Likelihood:
        require_compiling()
        recursion, (rows, width) = process.recursion, sample.y.shape
        assert isinstance(recursion, Correlated)
        used = sample.seen[:, 0] & (np.arange(rows) >= process.conditioned)
        arguments = recursion.dependence, _spherical(process), sample.filled, used
        if not self.composite:
            return likelihood_of_terms(correlation_terms(*arguments), width * used.sum())
        terms = pair_terms(*arguments, self.by_date).ravel()
        return likelihood_of_terms(terms, width * (width - 1) * used.sum())


def _spherical(process: Heteroscedastic) -> Spherical:
    assert isinstance(process.shape, Spherical)
    return process.shape


def standardised_margins(
    process: Heteroscedastic, sample: Sample
) -> tuple[Float[Array, "time m"], Float[Array, "time m"]]:
    """Each error over its own deviation, and the logs of the variances that are scored.

    It is for a `Correlated` recursion, a mean with no states, and data with no holes.
    """
    recursion, seen = process.recursion, sample.seen
    assert isinstance(recursion, Correlated)
    errors = joint.plain_residuals(process.mean(jnp.eye(seen.shape[1])), sample)[0]
    if process.takes_mean_square:
        before = (errors**2).sum(axis=0) / seen.sum(axis=0)
    else:
        before = jnp.diag(process.presample(sample))
    pending = lax.cumsum((recursion.average + recursion.beta) * before, reverse=True)
    variances = margin_variances(recursion, jnp.where(before > 0, pending, jnp.nan), errors)
    variances = jnp.where(seen, variances, 1.0)
    is_scored = np.arange(len(seen))[:, None] >= process.conditioned
    return errors * jnp.sqrt(1 / variances), jnp.where(is_scored, log(variances), 0.0)
