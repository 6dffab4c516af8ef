"""The filter of a signal that is seen through a law that is not normal."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.core.matrices.linalg import each_date, matmul, sandwich, solve_definite, whitener
from ssjax.core.system import System
from ssjax.kernels.filter import Filter, Simulates
from ssjax.kernels.laws import Mixture, Predicts, PredictsEachDate
from ssjax.kernels.linear.filters import Kalman
from ssjax.kernels.linear.kalman import is_known
from ssjax.kernels.linear.padding import shared_in_levels
from ssjax.kernels.linear.propagation import draw_paths
from ssjax.kernels.outputs import Innovations, Likelihood, Prediction, likelihood_of_terms
from ssjax.kernels.sample import Sample
from ssjax.models.non_gaussian.families import NODES, WEIGHTS, Family
from ssjax.models.non_gaussian.laplace import Posterior, mode_of, weighted_draws
from ssjax.models.non_gaussian.sites import (
    Fitted,
    fit_constants,
    normal_equations,
    run_forward,
    shared_out,
)
from ssjax.runtime.sharing import Padded, require_compiling


class Observed(NamedTuple):
    """The system of the signal, and the law of the data given it."""

    system: System
    family: Family

    def padded(self) -> Family:
        """As the argument of a shared kernel."""
        return type(self.family)(Padded(self.family.size, "tm", 1.0), self.family.shape)  # type: ignore[arg-type]

    def ahead(self, origin: Array | int, steps: int) -> Family:
        size = lax.dynamic_slice_in_dim(self.family.size, origin, steps)
        return type(self.family)(jnp.where(size >= 0, size, jnp.nan), self.family.shape)


def _count(posterior: Posterior) -> Array:
    pinning = posterior.problem.pinning
    return posterior.problem.sample.seen.sum() - (0 if pinning is None else pinning.pinned.sum())


@shared_in_levels(("t", ""), differentiated=True)
def _laplace(system: System, sample: Sample, family: Family) -> tuple[Array, Array]:
    posterior = Posterior.of(system, sample, family)
    return posterior.terms(mode_of(posterior)), _count(posterior)


def _estimated(columns: Array, cov: Array, fitted: Fitted) -> tuple[Array, Array]:
    """The moments of a quantity that is carried as columns."""
    return (columns * fitted.weights).sum(axis=-1), cov + sandwich(columns[..., 1:], fitted.cov)


@shared_in_levels("h")
def _signal_ahead(system: System, sample: Sample, family: Family, *, steps: int) -> Prediction:
    origin = sample.length
    assert origin is not None
    posterior = Posterior.of(system, sample.replace(length=origin + steps), family)
    problem, sites = posterior.problem, posterior.sites(mode_of(posterior))
    found = run_forward(problem, sites)[1]
    rows = (found.predicted, found.rows[..., -system.n_series :], problem.obs_offset)
    columns, cov, offset, known = (
        lax.dynamic_slice_in_dim(each, origin, steps) for each in (*rows, is_known(problem))
    )
    mean, cov = _estimated(columns, cov, fit_constants(problem, sites, found))
    return Prediction(mean + offset, cov, known)


@shared_in_levels("t", differentiated=True)
def _signal_by_date(system: System, sample: Sample, family: Family) -> Prediction:
    """Each date's signal given the earlier sites, which are expanded about the whole mode."""
    posterior = Posterior.of(system, sample, family)
    problem, sites = posterior.problem, posterior.sites(mode_of(posterior), positive=True)
    found, width = run_forward(problem, sites)[1], system.n_series
    mean, cov, known = found.predicted[..., 0], found.rows[..., -width:], is_known(problem)
    if (pinning := problem.pinning) is not None:
        effects, weight, pull = normal_equations(problem, sites, found)
        each = matmul(effects.mT * weight[:, None], effects), (effects * pull[..., None]).sum(1)
        gram, right = (jnp.cumsum(part, axis=0) - part for part in each)
        is_late = problem.rows.date > pinning.row.max() // width
        identity = jnp.eye(len(pinning.row))
        gram = jnp.where(is_late[:, None, None], gram + identity * ~pinning.pinned, identity)
        inverse = jax.vmap(solve_definite, (0, None))(gram, identity * pinning.pinned)[0]
        is_late &= jnp.isfinite(inverse.sum(axis=(1, 2)))
        inverse = jnp.where(is_late[:, None, None], inverse, 0.0)
        mean += matmul(found.predicted[..., 1:], matmul(inverse, right[..., None]))[..., 0]
        cov, known = cov + sandwich(found.predicted[..., 1:], inverse), known & is_late[:, None]
    return Prediction(mean + problem.obs_offset, cov, known)


def _law(family: Family, mean: Float[Array, "time m"], cov: Float[Array, "time m m"]) -> Mixture:
    """That of the observations, for a normal signal with these moments."""
    variance = jnp.diagonal(cov, axis1=1, axis2=2)
    std = (variance > 0) * jnp.sqrt(jnp.where(variance > 0, variance, 1.0))
    nodes = mean[:, None] + std[:, None] * NODES[:, None]
    return Mixture(family.law(nodes), jnp.asarray(WEIGHTS)[None], True)


class Laplace(Filter, Simulates, Predicts, PredictsEachDate):
    """Its process is `Observed`. With `pairs`, importance sampling corrects the likelihood."""

    has_diffuse_states: ClassVar[bool] = True
    pairs: int = 0
    seed: int = 0

    def likelihood(self, process: Observed, sample: Sample) -> Likelihood:
        if not self.pairs:
            return likelihood_of_terms(*_laplace(process.system, sample, process.padded()))
        require_compiling()
        posterior = Posterior.of(process.system, sample, process.family)
        mode = mode_of(posterior)
        logs = weighted_draws(posterior, mode, jax.random.key(self.seed), self.pairs)[1]
        correction = jax.nn.logsumexp(logs) - np.log(logs.size)
        terms = shared_out(posterior.terms(mode, positive=True), correction, posterior.problem)
        return likelihood_of_terms(terms, _count(posterior))

    def innovations(self, process: Observed, sample: Sample) -> Innovations:
        signal = _signal_by_date(process.system, sample, process.padded())
        rows = len(sample.y) if sample.length is None else sample.length
        # The variance of a rate overflows where the first few values leave its logarithm vague.
        spread = jnp.diagonal(signal.cov, axis1=1, axis2=2) * process.family.is_concave
        known = signal.known & (spread < 50) & (jnp.arange(len(sample.y)) < rows)[:, None]
        both = known[..., None] & known[:, None]
        mean, cov = process.family.moments(known * signal.mean, both * signal.cov)
        used = sample.seen & known & (process.family.size > 0)
        inverse, pivots = each_date(whitener, cov, used)
        errors = (inverse * (used * (sample.filled - mean))[:, None]).sum(axis=-1)
        terms = self.likelihood(process, sample).terms
        assert terms is not None
        return Innovations(mean, cov, known, errors, jnp.log(pivots), used, terms)

    def forecast(self, process: Observed, sample: Sample, steps: int) -> Prediction:
        assert sample.length is not None
        signal = _signal_ahead(process.system, sample, process.padded(), steps=steps)
        mean, cov = process.ahead(sample.length, steps).moments(signal.mean, signal.cov)
        return Prediction(mean, cov, signal.known)

    def one_step(self, process: Observed, sample: Sample) -> tuple[Prediction, Mixture]:
        mean, cov, _ = _signal_by_date(process.system, sample, process.padded())
        each = Prediction(*self.innovations(process, sample)[:3])
        return each, _law(process.family, mean, cov)

    def predictive(
        self, process: Observed, sample: Sample, key: PRNGKeyArray, steps: int, paths: int
    ) -> Mixture:
        assert sample.length is not None
        mean, cov, _ = _signal_ahead(process.system, sample, process.padded(), steps=steps)
        return _law(process.ahead(sample.length, steps), mean, cov)

    def simulate(
        self,
        process: Observed,
        sample: Sample,
        key: PRNGKeyArray,
        steps: int,
        paths: int,
        onward: bool,
    ) -> Float[Array, "steps paths m"]:
        require_compiling()
        first, second = jax.random.split(key)
        if not onward:
            signal = Kalman().simulate(process.system, sample, first, steps, paths, onward)
            return process.ahead(0, steps).draw(second, signal)
        origin = sample.length
        assert origin is not None
        posterior = Posterior.of(process.system, sample, process.family)
        problem, sites = posterior.problem, posterior.sites(mode_of(posterior))
        last, found = run_forward(problem, sites)
        state = _estimated(*last, fit_constants(problem, sites, found))
        signal = draw_paths(problem.system, sample.exog, state, first, (steps, paths), origin)
        return process.ahead(origin, steps).draw(second, signal)
