"""The filters of a process whose errors have a conditional covariance."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.core.integration import in_levels
from ssjax.core.limits import check_numbers
from ssjax.core.matrices.linalg import matmul, square_root
from ssjax.core.system import System
from ssjax.kernels.filter import FastFilter, Filter, Simulates
from ssjax.kernels.linear.kalman import final_state, kalman_forecast
from ssjax.kernels.linear.propagation import propagate
from ssjax.kernels.outputs import (
    Innovations,
    Likelihood,
    Prediction,
    gaussian_innovations,
    gaussian_likelihood,
)
from ssjax.kernels.sample import Sample, data_end
from ssjax.kernels.volatility import joint
from ssjax.kernels.volatility.garch_score import garch_likelihood
from ssjax.kernels.volatility.recursions import Quadratic, Recursion
from ssjax.kernels.volatility.student import student_terms
from ssjax.runtime.sharing import is_sharing, normal_draws

FORECAST_PATHS = 10_000


class Heteroscedastic(NamedTuple):
    """A mean in innovations form, a recursion for its errors' covariance, and their distribution.

    `mean(cov)` is the system with errors of that covariance. `shifts` is what inputs add to the
    recursion's constant at each date, and `nu` is None for normal errors. `before` is the errors'
    covariance before the sample, or the name of the rule that gives it. The first `conditioned`
    dates with an error only supply lags.
    """

    mean: Callable[[Array], System]
    recursion: Recursion
    shifts: Float[Array, " time"] | None
    nu: Float[Array, ""] | None
    before: Float[Array, "m m"] | str
    conditioned: int
    # The lags of the variance that enter, and whether `expected_covariances` is exact.
    memory: int
    has_closed_forecast: bool

    def constants(self, rows: int) -> Float[Array, "time *level"]:
        """The constant of the recursion at each date."""
        constant = self.recursion.constant
        constants = jnp.broadcast_to(constant, (rows, *constant.shape))
        return constants if self.shifts is None else constants + self.shifts

    def ahead(self, sample: Sample, steps: int) -> Float[Array, "steps *level"]:
        """The same from row `sample.length` on."""
        origin = 0 if sample.length is None else sample.length
        return lax.dynamic_slice_in_dim(self.constants(len(sample.y)), origin, steps)

    def presample(self, sample: Sample) -> Float[Array, "m m"]:
        """The covariance of the errors before the sample."""
        if not isinstance(self.before, str):
            return self.before
        if self.before == "unconditional":
            first = self.constants(len(sample.y))[joint.first_date(sample)]
            return self.recursion.cov(self.recursion.resting(first))
        errors, counts = residuals(self.mean, sample)
        if self.before == "backcast":
            return joint.backcast(errors, sample.seen)
        return joint.mean_square(errors, counts)

    def path(self, sample: Sample, complete: bool = False) -> joint.Path:
        constants, before = self.constants(len(sample.y)), self.presample(sample)
        return joint.run_jointly(self.recursion, constants, self.mean, before, sample, complete)

    def scored(self, gaussian: Innovations) -> Innovations:
        """Gaussian innovations without the dates that are conditioned on."""
        if not self.conditioned:
            return gaussian
        kept = (jnp.cumsum(gaussian.used.any(axis=1)) > self.conditioned)[:, None]
        mean, cov, known, errors, log_var, used, _ = gaussian
        return gaussian_innovations(mean, cov, known & kept, errors, log_var, used & kept)

    def total(self, errors: Array, log_var: Array, used: Array, valid: Array) -> Likelihood:
        """The likelihood of standardised errors, or none unless every covariance is `valid`."""
        barrier = jnp.where(valid, 0.0, -jnp.inf)
        if self.nu is None:
            return gaussian_likelihood(errors, log_var, used.sum(), barrier)
        terms = student_terms(self.nu, errors, used.sum(axis=1)) - 0.5 * log_var.sum(axis=1)
        return Likelihood(terms.sum() + barrier, jnp.zeros(()), used.sum(), None, log_var, terms)

    def future_covariances(
        self,
        sample: Sample,
        path: joint.Path,
        steps: int,
        key: PRNGKeyArray | None = None,
        paths: int = FORECAST_PATHS,
    ) -> Float[Array, "steps m m"]:
        """The expected covariances of the errors after the data; NaN if one is not definite."""
        constants, pending = self.ahead(sample, steps), path.pending
        covs = joint.expected_covariances(self.recursion, constants, pending)
        if not self.has_closed_forecast:
            each = 2 * (pending.size + covs[0].size)
            check_numbers(paths * each, "The simulation", "Ask volatility for fewer paths.")
            key = jax.random.key(0) if key is None else key
            drawn = joint.draw_errors(self.recursion, constants, pending, self.nu, key, paths)[1]
            if covs.shape[1] > 1:
                # The variances are exact, so only the correlations are taken from the draws.
                scale = jnp.sqrt(jnp.diagonal(covs / drawn, axis1=1, axis2=2))
                drawn = drawn * scale[:, None] * scale[..., None]
            covs = drawn
        valid = path.valid.all() & jax.vmap(joint.is_definite)(covs)
        return jnp.where(valid[:, None, None], covs, jnp.nan)


def residuals(mean: Callable[[Array], System], sample: Sample) -> tuple[Array, Array]:
    """The errors under a constant covariance, zero where there is none, and their counts.

    Only the ratios of that covariance's diagonal matter, and the data's spread gives them. Beside
    other disturbances its size matters too, and the data's changes give that.
    """
    spread = jnp.ones(width := sample.y.shape[1])
    if mean(jnp.eye(width)).noise_cov.shape[-1] > width:
        spread = joint.typical_change(sample)
    elif width > 1:
        counts = jnp.maximum(sample.seen.sum(axis=0), 1)
        centred = jnp.where(sample.seen, sample.filled - sample.filled.sum(axis=0) / counts, 0)
        spread = (centred**2).sum(axis=0) / counts
        spread = jnp.where(spread > 0, spread, 1.0)
    return joint.plain_residuals(mean(jnp.diag(spread)), sample)


def _joint_likelihood(process: Heteroscedastic, sample: Sample, complete: bool) -> Likelihood:
    path = process.path(sample, complete)
    each = process.scored(path.innovations)
    # Empty rows after the last observation have no bearing on the likelihood.
    later = jnp.arange(len(sample.y)) >= data_end(sample)
    return process.total(each.errors, each.log_var, each.used, (path.valid | later).all())


class VolatilityFilter(Filter, Simulates):
    """Its process is `Heteroscedastic`. The errors' law is seldom right, hence the sandwich."""

    covariance: ClassVar[str] = "sandwich"
    has_diffuse_states: ClassVar[bool] = True

    def innovations(self, process: Heteroscedastic, sample: Sample) -> Innovations:
        path = process.path(sample)
        each = process.scored(path.innovations)
        terms = each.terms
        if process.nu is not None:
            terms = process.total(each.errors, each.log_var, each.used, True).terms  # type: ignore[arg-type, assignment]
        return each._replace(terms=jnp.where(~path.valid & each.used.any(axis=1), -jnp.inf, terms))

    def forecast(self, process: Heteroscedastic, sample: Sample, steps: int) -> Prediction:
        assert sample.length is not None
        path = process.path(sample)
        covs = process.future_covariances(sample, path, steps)
        # A date with no covariance must not spoil those before it.
        valid = jnp.isfinite(covs[:, :1, :1])
        noise = lax.dynamic_update_slice_in_dim(
            path.noise, jnp.where(valid, covs, path.noise[0]), sample.length, 0
        )
        system = joint.with_errors(process.mean(noise[0]), noise)
        if joint.is_static(system):
            mean = lax.dynamic_slice_in_dim(joint.static_mean(system, sample), sample.length, steps)
            return Prediction(mean, covs, jnp.ones(mean.shape, bool))
        prediction = kalman_forecast(system, sample, steps=steps)
        return prediction._replace(cov=jnp.where(valid, prediction.cov, jnp.nan))

    def simulate(
        self,
        process: Heteroscedastic,
        sample: Sample,
        key: PRNGKeyArray,
        steps: int,
        paths: int,
        onward: bool,
    ) -> Float[Array, "steps paths m"]:
        recursion, constants = process.recursion, process.ahead(sample, steps)
        if onward:
            path = process.path(sample)
            system = joint.with_errors(process.mean(path.noise[0]), path.noise)
            system = in_levels(system, sample.exog)
            mean, cov = system.first_mean(sample.exog), system.first_cov()
            if system.n_states:
                mean, cov = final_state(system, sample)[:2]
            pending = jnp.where(path.valid.all(), path.pending, jnp.nan)
        else:
            before = recursion.cov(recursion.resting(constants[0]))
            before = jnp.where(joint.is_definite(before), before, recursion.cov(constants[0]))
            before = before if isinstance(process.before, str) else process.before
            pending = joint.presample_impact(recursion, before)
            system = in_levels(process.mean(recursion.cov(constants[0] + pending[0])), sample.exog)
            mean, cov = system.first_mean(sample.exog), system.first_cov()
        keys = jax.random.split(key)
        errors = joint.draw_errors(recursion, constants, pending, process.nu, keys[0], paths)[0]
        state = mean[:, None] + matmul(square_root(cov), normal_draws(keys[1], (len(mean), paths)))
        origin = 0 if sample.length is None else sample.length
        system = joint.with_errors(system, jnp.eye(system.n_series))
        if others := system.noise_cov.shape[-1] - system.n_series:
            drawn = normal_draws(jax.random.fold_in(key, 2), (steps, paths, others))
            errors = jnp.concatenate([errors, drawn], axis=-1)
        return propagate(system, sample.exog, state, errors.mT, origin)[1].mT


class JointFilter(VolatilityFilter):
    """For any mean and any pattern of gaps."""

    def likelihood(self, process: Heteroscedastic, sample: Sample) -> Likelihood:
        return _joint_likelihood(process, sample, complete=False)


class KnownErrors(FastFilter, VolatilityFilter):
    """For a mean with no states and data with no holes, where every error is known at once."""

    def rounding(self, process: Heteroscedastic, sample: Sample) -> Float[Array, ""]:
        return jnp.zeros(())

    def likelihood(self, process: Heteroscedastic, sample: Sample) -> Likelihood:
        recursion = process.recursion
        # What is tuned for one recursion cannot be shared with the others.
        if is_sharing() or not isinstance(recursion, Quadratic):
            return _joint_likelihood(process, sample, complete=True)
        system = process.mean(jnp.eye(1))
        if _is_plain_garch(process, recursion, system):
            mean = joint.static_mean(system, sample)[0, 0]
            theta = jnp.stack([mean, recursion.constant, recursion.rising[0], recursion.beta[0]])
            return garch_likelihood(theta, sample.y[:, 0])
        errors, before = joint.plain_residuals(system, sample)[0][:, 0], process.presample(sample)
        constants, seen = process.constants(len(errors)), sample.seen[:, 0]
        variances = joint.complete_variances(
            recursion, constants, errors, before, sample, process.memory
        )
        valid = (before[0, 0] > 0) & ((variances > 0) | ~seen).all()
        used = seen & (np.arange(len(seen)) >= process.conditioned)
        # Unused rows take a variance of the same size, whose logarithm is then taken off again.
        scale = lax.stop_gradient(jnp.abs(variances[0]))
        variances = jnp.where(used, variances, scale)
        log_var = joint.pooled_logs(variances) - jnp.where(used, 0.0, jnp.log(scale))
        white = jnp.where(used, errors, 0.0) * lax.rsqrt(variances)
        return process.total(white[:, None], log_var[:, None], used[:, None], valid)


def _is_plain_garch(process: Heteroscedastic, recursion: Quadratic, mean: System) -> bool:
    """Whether it is the Gaussian GARCH(1,1) with a constant mean that `garch_score` covers."""
    absent = [process.nu, process.shifts, recursion.falling, recursion.shift]
    absent += [mean.regression, mean.obs_input]
    is_level = mean.obs_intercept is None or mean.obs_intercept.ndim == 1
    is_usual = isinstance(process.before, str) and process.before == "sample"
    return (
        all(each is None for each in absent) and len(recursion.beta) == 1 and is_level and is_usual
    )
