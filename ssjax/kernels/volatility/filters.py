"""The filters of a process whose errors have a conditional covariance."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssjax.core.integration import in_levels
from ssjax.core.limits import check_numbers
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
    gaussian_innovations,
    gaussian_likelihood,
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
from ssjax.kernels.volatility.first_order import first_order_likelihood
from ssjax.kernels.volatility.pairs import pair_terms
from ssjax.kernels.volatility.paths import Drawn, draw_errors
from ssjax.kernels.volatility.recursions import Additive, Correlated, Recursion, Univariate, Vech
from ssjax.kernels.volatility.shapes import Normal, Shape, Spherical
from ssjax.runtime.sharing import is_sharing, normal_draws, require_compiling

FORECAST_PATHS = 10_000
# A step of a path costs the cube of the number of series, so many series get fewer paths.
_MOST_WORK, _FEWEST_PATHS = 50_000_000, 200


def _usual_paths(n_series: int) -> int:
    return min(max(_MOST_WORK // n_series**3, _FEWEST_PATHS), FORECAST_PATHS)


class Heteroscedastic(NamedTuple):
    """A mean in innovations form, a recursion for its errors' covariance, and their distribution.

    `mean(cov)` is the system with errors of that covariance. `shifts` is what inputs add to the
    recursion's constant at each date, and `shape` is the law of a standardised error. `before` is
    the errors' covariance before the sample, or the name of the rule that gives it. The first
    `conditioned` dates with an error only supply lags.
    """

    mean: Callable[[Array], System]
    recursion: Recursion
    shifts: Float[Array, " time"] | None
    shape: Shape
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

    @property
    def takes_mean_square(self) -> bool:
        return isinstance(self.before, str) and self.before in ("sample", "condition")

    def presample(self, sample: Sample) -> Float[Array, "m m"]:
        """The covariance of the errors before the sample."""
        if not isinstance(self.before, str):
            return self.before
        if self.before == "unconditional":
            first = self.constants(len(sample.y))[joint.first_date(sample)]
            return self.recursion.cov(self.recursion.under(self.shape).resting(first))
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
        if isinstance(self.shape, Normal):
            return gaussian_likelihood(errors, log_var, used.sum(), barrier)
        terms = self.shape.terms(errors, used.sum(axis=1)) - 0.5 * log_var.sum(axis=1)
        return Likelihood(terms.sum() + barrier, jnp.zeros(()), used.sum(), None, log_var, terms)

    def future_covariances(
        self,
        sample: Sample,
        path: joint.Path,
        steps: int,
        key: PRNGKeyArray | None = None,
        paths: int | None = None,
    ) -> Float[Array, "steps m m"]:
        """The expected covariances of the errors after the data; NaN if one is not definite."""
        constants, pending = self.ahead(sample, steps), path.pending
        covs = joint.expected_covariances(self.recursion.under(self.shape), constants, pending)
        if steps > 1 and not self.has_closed_forecast:
            paths, each = (
                paths or _usual_paths(covs.shape[1]),
                2 * (pending.size + covs[0].size),
            )
            check_numbers(paths * each, "The simulation", "Ask volatility for fewer paths.")
            key = jax.random.key(0) if key is None else key
            drawn = draw_errors(self.recursion, constants, pending, self.shape, key, paths).cov
            if covs.shape[1] > 1:
                # The variances are exact, so only the correlations are taken from the draws.
                scale = jnp.sqrt(jnp.diagonal(covs / drawn, axis1=1, axis2=2))
                drawn = drawn * scale[:, None] * scale[..., None]
            covs = drawn
        valid = path.valid.all() & joint.each_date(joint.is_definite, covs)
        return jnp.where(valid[:, None, None], covs, jnp.nan)

    def without_premium(self, sample: Sample, path: joint.Path) -> Sample:
        """The data less what their variances added to the mean."""
        if (premium := self.recursion.premium) is None:
            return sample
        return sample.replace(y=sample.y - premium.of(path.noise[:, 0]))

    def premium_of(self, drawn: Drawn) -> Float[Array, "steps paths m"] | float:
        premium = self.recursion.premium
        return 0.0 if premium is None else premium.of(drawn.variances)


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
        return _with_premium(process, sample, process.path(sample), steps, _FEWEST_PATHS)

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
    """For a mean with no states and data with no holes, where every error is known at once."""

    def rounding(self, process: Heteroscedastic, sample: Sample) -> Float[Array, ""]:
        return jnp.zeros(())

    def likelihood(self, process: Heteroscedastic, sample: Sample) -> Likelihood:
        recursion, system = process.recursion, process.mean(jnp.eye(width := sample.y.shape[1]))
        # What is tuned for one recursion cannot be shared with the others.
        if is_sharing() or not joint.is_static(system):
            return _joint_likelihood(process, sample, complete=True)
        used = sample.seen[:, 0] & (np.arange(len(sample.y)) >= process.conditioned)
        if isinstance(recursion, Univariate) and _is_first_order(process, system, sample):
            return _first_order(process, recursion, system, sample)
        if isinstance(recursion, Additive) and recursion.is_linear:
            return _additive(process, recursion, sample, used)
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


def _is_first_order(process: Heteroscedastic, mean: System, sample: Sample) -> bool:
    """Whether `first_order_likelihood` covers the model, and the derivatives that may be taken."""
    recursion = process.recursion
    assert isinstance(recursion, Univariate)
    has_inputs = any(x is not None for x in (process.shifts, mean.regression, mean.obs_input))
    is_level = mean.obs_intercept is None or mean.obs_intercept.ndim == 1
    is_allowed = recursion.is_linear or sample.early_exit
    return len(recursion.beta) == 1 and is_level and is_allowed and not has_inputs


def _first_order(
    process: Heteroscedastic, recursion: Univariate, system: System, sample: Sample
) -> Likelihood:
    mean = joint.static_mean(system, sample)[0, 0]
    if process.takes_mean_square:
        # In this form only a number depends on the mean, and no derivative runs over the dates.
        count = sample.seen.sum()
        centre = sample.filled.sum() / count
        spread = (jnp.where(sample.seen, sample.filled - centre, 0.0) ** 2).sum() / count
        before = (spread + (centre - mean) ** 2).reshape(1, 1)
    else:
        before = process.presample(sample)
    first = recursion.constant + joint.presample_impact(recursion, before)[0]
    first = jnp.where(before[0, 0] > 0, first, jnp.nan)
    return first_order_likelihood(
        recursion, process.shape, mean, first, sample, process.conditioned
    )


def _additive(
    process: Heteroscedastic, recursion: Additive, sample: Sample, used: Bool[Array, " time"]
) -> Likelihood:
    errors, before = residuals(process.mean, sample)[0][:, 0], process.presample(sample)
    constants, seen = process.constants(len(errors)), sample.seen[:, 0]
    levels = joint.complete_levels(recursion, constants, errors, before, sample, process.memory)
    valid = (before[0, 0] > 0) & ((levels > 0) | ~seen).all()
    levels = jnp.where(used, levels, 1.0)
    white = jnp.where(used, errors, 0.0) * recursion.inverse_std(levels)
    log_var = recursion.log_variance(levels)
    return process.total(white[:, None], log_var[:, None], used[:, None], valid)
