"""Runs of rows that are predicted in one way: each from the row before, or all from one origin."""

import abc
import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, UInt32

from ssjax.core.parameters import values_of, with_values
from ssjax.estimation.likelihood import innovations_program
from ssjax.estimation.prediction import forecast_block, horizon
from ssjax.estimation.predictive import Request, answer, mixture_ahead, seed_of
from ssjax.estimation.quantiles import Mixtures
from ssjax.kernels.laws import Mixture, Predicts, PredictsEachDate, Scaled
from ssjax.kernels.outputs import Prediction
from ssjax.kernels.sample import Block, Sample
from ssjax.kernels.volatility.filters import VolatilityFilter
from ssjax.models.base import Model
from ssjax.runtime.compilation import compiled, job

# The components that all the draws of the parameters share, and the same for plain paths.
_COMPONENTS, _POINTS = 4096, 32768


class Stretch(abc.ABC):
    """Some rows of one series, and the data from which they are predicted."""

    @abc.abstractmethod
    def moments(self, model: Model, rough: bool = False) -> Prediction:
        """If `rough`, any simulation behind them may be a small one."""

    @abc.abstractmethod
    def law(self, model: Model, seed: UInt32[np.ndarray, " 2"], paths: int | None) -> Mixtures:
        """That of a model whose forecasts are not normal, as a batch of one."""


@compiled
def _each_date(model: Model, sample: Sample) -> tuple[Prediction, Mixture]:
    filter = model.filter_for(None)
    assert isinstance(filter, PredictsEachDate)
    return filter.one_step(model.process(sample.exog), sample)


@dataclasses.dataclass(frozen=True, eq=False)
class OneStep(Stretch):
    """Each of the `rows` given those before it. The law is normal unless the filter knows it."""

    block: Block
    rows: slice

    def moments(self, model: Model, rough: bool = False) -> Prediction:
        filter, sample = model.filter_for(None), self.block.sample()
        if isinstance(filter, PredictsEachDate):
            parts = _each_date(model, sample)[0]
        else:
            parts = innovations_program(model, sample, filter=filter)[:3]
        return Prediction(*(part[self.rows] for part in parts))

    def law(self, model: Model, seed: UInt32[np.ndarray, " 2"], paths: int | None) -> Mixtures:
        if isinstance(model.filter_for(None), PredictsEachDate):
            mixture = _each_date(model, self.block.sample())[1]
            return Mixtures.of([mixture], self.rows.stop).since(self.rows.start)
        mean, cov, _ = self.moments(model)
        law = Scaled(mean[:, None], np.sqrt(np.diagonal(cov, 0, 1, 2))[:, None])  # type: ignore[arg-type]
        return Mixtures.of([Mixture(law, None, True)], len(mean))


@compiled
def _rough_forecast(model: Model, sample: Sample, *, steps: int) -> Prediction:
    filter = model.filter_for(None)
    assert isinstance(filter, VolatilityFilter)
    return filter.rough_forecast(model.process(sample.exog), sample, steps)


@dataclasses.dataclass(frozen=True, eq=False)
class Ahead(Stretch):
    """The `steps` after the end of the block's data, less the first `skipped` of them."""

    block: Block
    steps: int
    skipped: int

    def moments(self, model: Model, rough: bool = False) -> Prediction:
        if rough and self.steps > 1 and isinstance(model.filter_for(None), VolatilityFilter):
            found = _rough_forecast(model, self.block.sample(), steps=horizon(self.steps))
            return Prediction(*(part[self.skipped : self.steps] for part in found))
        found = forecast_block(model, np.asarray(values_of(model))[None], self.block, self.steps)
        return Prediction(*(part[0, self.skipped :] for part in found))

    def law(self, model: Model, seed: UInt32[np.ndarray, " 2"], paths: int | None) -> Mixtures:
        mixture = mixture_ahead(model, self.block.sample(), seed, self.steps, paths)
        return Mixtures.of([mixture], self.steps).since(self.skipped)


def moments_over(stretches: Sequence[Stretch], model: Model, rough: bool = False) -> Prediction:
    """Those of all the rows, in order."""
    each = [stretch.moments(model, rough) for stretch in stretches]
    return Prediction(*map(np.concatenate, zip(*each, strict=True)))  # type: ignore[arg-type]


def _law_over_draws(
    stretch: Stretch, model: Model, draws: Float[np.ndarray, "draws k"], request: Request
) -> Mixtures:
    """The draws share out the paths, and each has its own seed."""
    usual = _COMPONENTS if isinstance(model.filter_for(None), Predicts) else _POINTS
    each, seed = max((request.paths or usual) // len(draws), 2), np.asarray(seed_of(request.key))
    laws = []
    with job(1):
        for at, values in enumerate(draws):
            law = stretch.law(with_values(model, values), seed ^ np.uint32(at), each)
            # Multiples of the golden ratio spread the draws' offsets evenly.
            laws.append(law.thinned(each, (0.5 + at * (5**0.5 - 1) / 2) % 1))
    return Mixtures.blended(laws)


def quantiles_over(
    stretch: Stretch,
    model: Model,
    draws: Float[np.ndarray, "draws k"] | None,
    mean: Float[np.ndarray, "rows m"],
    stderr: Float[np.ndarray, "rows m"],
    request: Request,
) -> Float[np.ndarray, "chances rows m"]:
    """Those of the model's law or, with `draws` of its values, of the average of their laws."""
    if draws is None:
        law = stretch.law(model, np.asarray(seed_of(request.key)), request.paths)
    else:
        law = _law_over_draws(stretch, model, draws, request)
    return answer(law, mean[None], stderr[None], request)[:, 0]
