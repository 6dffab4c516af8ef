"""The filter of a Markov-switching autoregression."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.kernels.filter import Filter, Simulates
from ssjax.kernels.outputs import Innovations, Likelihood, Prediction
from ssjax.kernels.regimes.hamilton import Switching, switching_innovations, switching_likelihood
from ssjax.kernels.regimes.paths import switching_forecast, switching_paths
from ssjax.kernels.sample import Sample


class Hamilton(Filter, Simulates):
    """Its process is `Switching`. `estimated` marks the variances that are free to collapse."""

    estimated: tuple[bool, ...]

    def likelihood(self, process: Switching, sample: Sample) -> Likelihood:
        each = switching_likelihood(process, sample, np.array(self.estimated))
        return each._replace(rest=jnp.where((process.transition >= 0).all(), each.rest, jnp.nan))

    def innovations(self, process: Switching, sample: Sample) -> Innovations:
        return switching_innovations(process, sample)

    def forecast(self, process: Switching, sample: Sample, steps: int) -> Prediction:
        return switching_forecast(process, sample, steps)

    def simulate(
        self,
        process: Switching,
        sample: Sample,
        key: PRNGKeyArray,
        steps: int,
        paths: int,
        onward: bool,
    ) -> Float[Array, "steps paths m"]:
        return switching_paths(process, sample, key, steps, paths, onward)
