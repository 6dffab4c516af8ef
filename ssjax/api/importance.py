"""Importance sampling, which measures and corrects the error of Laplace's approximation."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.api.binding import Key, ModelLike, as_key, bind, labelled, traced_sample
from ssjax.core.arguments import whole_number
from ssjax.core.errors import InputError
from ssjax.core.limits import check_numbers
from ssjax.core.precision import is_traced
from ssjax.kernels.sample import Block, Sample
from ssjax.models.custom import as_model
from ssjax.models.linear import outline_of
from ssjax.models.non_gaussian.laplace import Posterior, mode_of, weighted_draws
from ssjax.models.non_gaussian.model import NonGaussian
from ssjax.models.queries import unwrapped
from ssjax.report import Content, Report
from ssjax.runtime.compilation import compiled
from ssjax.series.types import Data, Labelled

if TYPE_CHECKING:
    from ssjax.figures.types import Drawn, Selection, Where

_FEW_EFFECTIVE = 0.1


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ImportanceSample(Report):
    """The result of `importance_sample`. The signal is on the link's scale, shaped like the data.

    Attributes:
        loglike: the log-likelihood by sampling, with its simulation error `stderr`.
        laplace: Laplace's approximation to it.
        effective_share: the share of the draws that equal weights would need for this precision.
        mode: the likeliest path of the signal given all the data.
        signal: its mean given all the data, with its variance `signal_var`.
    """

    loglike: Float[Array, ""]
    stderr: Float[Array, ""]
    laplace: Float[Array, ""]
    effective_share: Float[Array, ""]
    mode: Labelled
    signal: Labelled
    signal_var: Labelled

    def plot(
        self, ax: "Where" = None, *, level: float | None = 0.95, series: "Selection" = None
    ) -> "Drawn":
        """Draw the signal on the link's scale, with a normal band of this probability."""
        from ssjax.figures import paths

        return paths.signal(self.signal, self.signal_var, None, series, level, ax)

    def _content(self) -> Content:
        if is_traced(self) or np.ndim(self.loglike):
            return Content("Importance sampling (traced or batched)")
        labels = ("Log-likelihood", "Simulation error", "By Laplace", "Effective share of draws")
        numbers = (self.loglike, self.stderr, self.laplace, self.effective_share)
        doubt = "A few draws carry most of the weight, so the simulation error may be understated."
        notes = [doubt] if self.effective_share < _FEW_EFFECTIVE else []
        facts = dict(zip(labels, map(float, numbers), strict=True))
        return Content("Importance sampling", facts, notes=notes)


@compiled
def _program(
    model: NonGaussian, sample: Sample, key: PRNGKeyArray, *, pairs: int
) -> tuple[Array, ...]:
    states, diffuse, noises, *_ = outline_of(model.signal)
    each = states + noises + model.n_series * (12 + 2 * diffuse)
    check_numbers(len(sample.y) * pairs * each, "The draws", "Ask for fewer.")
    system, family = model.process(sample.exog)
    mode = mode_of(posterior := Posterior.of(system, sample, family))
    paths, logs = weighted_draws(posterior, mode, key, pairs)
    correction = jax.nn.logsumexp(logs) - np.log(logs.size)
    weights = jnp.exp(logs - correction)
    mean = (weights[..., None, None] * paths).mean(axis=(0, 1))
    var = (weights[..., None, None] * (paths - mean) ** 2).mean(axis=(0, 1))
    known = posterior.is_known()
    return (
        posterior.terms(mode, positive=True).sum() + correction,
        weights.mean(axis=0).std(ddof=1) / pairs**0.5,
        posterior.terms(mode).sum(),
        1 / (weights**2).mean(),
        *(jnp.where(known, each, jnp.nan) for each in (mode, mean)),
        jnp.where(known, var, jnp.inf),
    )


def importance_sample(
    model: ModelLike, y: Data, exog: Data | None = None, *, draws: int = 1000, key: Key = 0
) -> ImportanceSample:
    r"""The likelihood of a `NonGaussian` model, and its signal given the data, by simulation.

    Paths $\theta$ of the signal are drawn in antithetic pairs from the normal law $g$ of Laplace's
    approximation, and weighted by $p(y, \theta) / g(\theta)$ (Durbin and Koopman 1997). This is a
    pure function, like `loglike`.
    """
    plain, pairs = unwrapped(as_model(model)), -(-whole_number(draws, "draws", 4) // 2)
    if not isinstance(plain, NonGaussian):
        raise InputError(f"importance_sample is for a NonGaussian model, not {plain.title()}.")
    if is_traced(plain, y, exog, key):
        bound, sample, is_vector = traced_sample(plain, y, exog)
        found = _program(bound, sample, as_key(key), pairs=pairs)
        return ImportanceSample(*found[:4], *(p if is_vector else p[:, 0] for p in found[4:]))
    bound, data = bind(plain, y, exog)
    found = _program(bound, Block.of(data.y, data.exog).sample(), as_key(key), pairs=pairs)
    if not np.isfinite(found[0]):
        raise InputError(
            "The signal has no likeliest path, as when every count of a season is zero. Check the "
            "data and the model's variances."
        )
    paths = (labelled(each[: len(data.y)], data) for each in found[4:])
    return ImportanceSample(*(each[()] for each in found[:4]), *paths)
