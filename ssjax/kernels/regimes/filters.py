"""The filter of a Markov-switching autoregression."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.kernels.filter import FastFilter, Filter, Simulates
from ssjax.kernels.laws import Mixture, Predicts, PredictsEachDate
from ssjax.kernels.outputs import Innovations, Likelihood, Prediction
from ssjax.kernels.regimes.hamilton import (
    Switching,
    switching_innovations,
    switching_likelihood,
    underflow_matters,
)
from ssjax.kernels.regimes.one_step import switching_laws
from ssjax.kernels.regimes.paths import switching_forecast, switching_paths
from ssjax.kernels.regimes.predictive import switching_law
from ssjax.kernels.sample import Sample
from ssjax.runtime.sharing import is_sharing


class Hamilton(Filter, Simulates, Predicts, PredictsEachDate):
    """Its process is `Switching`. `estimated` marks the variances that are free to collapse."""

    estimated: tuple[bool, ...]

    def likelihood(self, process: Switching, sample: Sample) -> Likelihood:
        # Only a fused program gains by the scaled filter, so it has no shared kernel.
        scaled = isinstance(self, ScaledHamilton) and not is_sharing()
        each = switching_likelihood(process, sample, np.array(self.estimated), scaled)
        return each._replace(rest=jnp.where((process.transition >= 0).all(), each.rest, jnp.nan))

    def innovations(self, process: Switching, sample: Sample) -> Innovations:
        return switching_innovations(process, sample)

    def forecast(self, process: Switching, sample: Sample, steps: int) -> Prediction:
        return switching_forecast(process, sample, steps)

    def one_step(self, process: Switching, sample: Sample) -> tuple[Prediction, Mixture]:
        return switching_laws(process, sample)

    def predictive(
        self, process: Switching, sample: Sample, key: PRNGKeyArray, steps: int, paths: int
    ) -> Mixture:
        return switching_law(process, sample, key, steps, paths)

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


class ScaledHamilton(FastFilter, Hamilton):
    """The same in plain probabilities, for as long as none that matters underflows."""

    def rounding(self, process: Switching, sample: Sample) -> Float[Array, ""]:
        if is_sharing():
            return jnp.zeros(())
        # A history's probability is at least the product of its moves, times a date's total.
        least = jnp.finfo(process.transition.dtype).tiny ** (0.25 / (process.memory + 1))
        return lax.cond(
            (process.transition >= least).all(),
            lambda: jnp.zeros(()),
            lambda: jnp.where(underflow_matters(process, sample), jnp.inf, jnp.zeros(())),
        )
