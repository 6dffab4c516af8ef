"""A process whose errors have a conditional covariance, as its filters see it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.core.limits import check_numbers
from ssjax.core.system import System
from ssjax.kernels.outputs import (
    Innovations,
    Likelihood,
    gaussian_innovations,
    gaussian_likelihood,
)
from ssjax.kernels.sample import Sample
from ssjax.kernels.volatility import joint
from ssjax.kernels.volatility.paths import Drawn, draw_errors
from ssjax.kernels.volatility.recursions import Recursion
from ssjax.kernels.volatility.shapes import Normal, Shape

FORECAST_PATHS = 10_000
# A step of a path costs the cube of the number of series, so many series get fewer paths.
_MOST_WORK, FEWEST_PATHS = 50_000_000, 200


def _usual_paths(n_series: int) -> int:
    return min(max(_MOST_WORK // n_series**3, FEWEST_PATHS), FORECAST_PATHS)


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
    # Whether the mean is one series' autoregression with no moving average, in observer form.
    is_autoregression: bool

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
