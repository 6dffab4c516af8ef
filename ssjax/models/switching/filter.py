"""The filter of linear models that take turns."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ssjax.core.matrices.linalg import each_date, sandwich, square_root, whitener
from ssjax.core.precision import epsilon
from ssjax.kernels.filter import Filter, Simulates
from ssjax.kernels.laws import Mixture, Predicts, PredictsEachDate, Scaled
from ssjax.kernels.outputs import Innovations, Likelihood, Prediction
from ssjax.kernels.regimes.hamilton import ergodic
from ssjax.kernels.sample import ROW_CLASSES, Sample
from ssjax.models.switching.forms import Form
from ssjax.models.switching.kim import Belief, Step, SwitchingSystem, collapsed, run_kim, times
from ssjax.runtime.sharing import Padded, call_shared, is_sharing, require_compiling, size_class

_AXES = ("t nn", "t n", "t nn", "t  n", "t  ", "t   ", " n", " nn", " nd")


def _shared(
    kernel: Callable, gives: Any, regimes: SwitchingSystem, sample: Sample, **options: Any
) -> Any:
    """Idle states change nothing, so models with as many regimes and series share a kernel."""
    if not is_sharing():
        return kernel(regimes, sample)
    size, diffuse = regimes.form.diffuse.shape[1:]
    room = size_class(size, 2, 4, 8)
    padded = SwitchingSystem(Padded(regimes.chain, "t  "), Form(*map(Padded, regimes.form, _AXES)))  # type: ignore[arg-type]
    sizes = {"t": ROW_CLASSES, "n": room, "d": room if diffuse else 0}
    return call_shared(kernel, (padded, sample.padded()), gives, sizes, **options)  # type: ignore[arg-type]


def _likelihood(regimes: SwitchingSystem, sample: Sample) -> tuple[Array, Array, Array]:
    """The terms, the logarithm of the least variance of any pair, and the values scored."""

    def keep(step: Step) -> tuple[Array, Array, Array]:
        log_var = lax.stop_gradient(step.log_var)
        return step.term, log_var.min(axis=(0, 1)), log_var.max(axis=(0, 1))

    _, (terms, least, most), pins = run_kim(regimes, sample, keep)
    is_valid = (regimes.chain >= 0).all() & (True if pins is None else pins.agree.all())
    # A regime that closes in on values that it fits exactly has no maximum.
    least = jnp.where(least - most < 2 * np.log(epsilon() ** 0.45), -jnp.inf, least)
    count = sample.seen.sum() - (0 if pins is None else pins.pins.sum())
    return terms + jnp.where(is_valid, 0.0, jnp.nan), least, count


def _predictions(regimes: SwitchingSystem, sample: Sample) -> tuple[Prediction, Array, Array]:
    """The moments of each date's mixture, the values that are scored, and the terms."""

    def keep(step: Step) -> tuple:
        pairs = (step.prior, step.predicted, step.cov)
        return *collapsed(*(each.reshape(-1, *each.shape[2:]) for each in pairs)), step.term

    _, (mean, cov, terms), pins = run_kim(regimes, sample, keep)
    if pins is None:
        return Prediction(mean, cov, jnp.ones(mean.shape, bool)), sample.seen, terms
    mean = mean + jnp.where(pins.agree.all(), 0.0, jnp.nan)
    return Prediction(mean, cov, pins.known), sample.seen & pins.known, terms


def _final(regimes: SwitchingSystem, sample: Sample) -> Belief:
    return run_kim(regimes, sample, lambda _: None)[0]


def _next_regime(key: PRNGKeyArray, chances: Float[Array, "paths k"]) -> Int[Array, " paths"]:
    chance = jax.random.uniform(key, (len(chances), 1))
    return (chance >= jnp.cumsum(chances, axis=1)[:, :-1]).sum(axis=1)


def _normal(key: PRNGKeyArray, cov: Float[Array, "k n n"], regime: Int[Array, " paths"]) -> Array:
    shocks = jax.random.normal(key, (len(regime), cov.shape[-1]))
    return times(jax.vmap(square_root)(cov)[regime], shocks)


class Kim(Filter, Simulates, Predicts, PredictsEachDate):
    """Its process is `SwitchingSystem`."""

    has_diffuse_states: ClassVar[bool] = True

    def likelihood(self, process: SwitchingSystem, sample: Sample) -> Likelihood:
        gives = ("t", "t", "")
        terms, log_var, count = _shared(_likelihood, gives, process, sample, differentiated=True)
        return Likelihood(terms.sum(), jnp.zeros(()), count, None, log_var, terms)

    def innovations(self, process: SwitchingSystem, sample: Sample) -> Innovations:
        (mean, cov, known), used, terms = _shared(_predictions, "t", process, sample)
        inverse, pivots = each_date(whitener, cov, used)
        errors = times(inverse, used * (sample.filled - mean))
        return Innovations(mean, cov, known, errors, jnp.log(pivots), used, terms)

    def forecast(self, process: SwitchingSystem, sample: Sample, steps: int) -> Prediction:
        """Collapsing keeps the mean and covariance, so the steps add no error to the filter's."""
        origin = sample.length
        assert origin is not None
        every = _shared(_predictions, "t", process, sample.replace(length=origin + steps))[0]
        return Prediction(*(lax.dynamic_slice_in_dim(each, origin, steps) for each in every))

    def one_step(self, process: SwitchingSystem, sample: Sample) -> tuple[Prediction, Mixture]:
        """A normal law for each pair of an old and a new regime."""

        def keep(step: Step) -> tuple[Array, ...]:
            variance = jnp.diagonal(step.cov, axis1=-2, axis2=-1)
            pairs = step.prior, step.predicted, jnp.sqrt(jnp.maximum(variance, 0.0))
            return tuple(each.reshape(-1, *each.shape[2:]) for each in pairs)

        weights, mean, std = run_kim(process, sample, keep)[1]
        return _predictions(process, sample)[0], Mixture(Scaled(mean, std), weights, True)

    def predictive(
        self, process: SwitchingSystem, sample: Sample, key: PRNGKeyArray, steps: int, paths: int
    ) -> Mixture:
        """A normal law for each path of regimes. The paths share out the first pairs' chances."""
        require_compiling()
        origin, belief = sample.length, _final(process, sample)
        assert origin is not None
        count = len(belief.chances)
        copies = max(paths // count**2, 1) if steps > 1 else 1
        old, new = np.divmod(np.arange(count**2 * copies) % count**2, count)
        weights = belief.chances[old] * process.at(origin).chain[old, new] / copies

        def advance(carry: tuple, step: Array) -> tuple[tuple, tuple]:
            (regime, mean, cov), (chain, form) = carry, process.at(origin + step)
            drawn = _next_regime(jax.random.fold_in(key, step), chain[regime])
            regime = jnp.where(step == 0, new, drawn)
            now = Form(*(each[regime] for each in form))
            mean = times(now.transition, mean) + now.drift
            cov = sandwich(now.transition, cov) + now.state_cov
            spread = jnp.diagonal(sandwich(now.observation, cov) + now.obs_cov, axis1=1, axis2=2)
            return (regime, mean, cov), (times(now.observation, mean) + now.offset, spread)

        start = jnp.asarray(old, int), belief.mean[old], belief.cov[old]
        mean, variance = lax.scan(advance, start, jnp.arange(steps))[1]
        std = (variance > 0) * jnp.sqrt(jnp.where(variance > 0, variance, 1.0))
        return Mixture(Scaled(mean, std), weights[None], jnp.arange(steps) == 0)

    def simulate(
        self,
        process: SwitchingSystem,
        sample: Sample,
        key: PRNGKeyArray,
        steps: int,
        paths: int,
        onward: bool,
    ) -> Float[Array, "steps paths m"]:
        require_compiling()
        origin: Any = sample.length if onward else 0
        belief = Belief(ergodic(process.at(0).chain), process.form.mean, process.form.cov)
        belief, keys = _final(process, sample) if onward else belief, jax.random.split(key, 3)
        regime = _next_regime(keys[0], jnp.tile(belief.chances, (paths, 1)))
        state = belief.mean[regime] + _normal(keys[1], belief.cov, regime)

        def advance(carry: tuple, date: Array) -> tuple[tuple, Array]:
            (before, state), (chain, now) = carry, process.at(date)
            own = jax.random.split(jax.random.fold_in(keys[2], date - origin), 3)
            regime = jnp.where(date == 0, before, _next_regime(own[0], chain[before]))
            later = times(now.transition[regime], state) + now.drift[regime]
            state = jnp.where(date == 0, state, later + _normal(own[1], now.state_cov, regime))
            signal = times(now.observation[regime], state) + now.offset[regime]
            return (regime, state), signal + _normal(own[2], now.obs_cov, regime)

        return lax.scan(advance, (regime, state), origin + jnp.arange(steps))[1]
