"""Which regime a switching model was in, and how long regimes last."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from ssjax.api.binding import ModelLike, bind, traced_sample
from ssjax.core.errors import InputError
from ssjax.core.limits import check_numbers
from ssjax.core.precision import is_traced
from ssjax.kernels.regimes.hamilton import ergodic, regime_probabilities
from ssjax.kernels.sample import Block, Sample
from ssjax.models.base import Model
from ssjax.models.custom import as_model
from ssjax.models.queries import check_sample, unwrapped
from ssjax.models.regimes.markov import MarkovSwitching
from ssjax.report import Content, Report, Table
from ssjax.runtime.compilation import compiled
from ssjax.series.observations import Observations
from ssjax.series.types import Data, Labelled

if TYPE_CHECKING:
    from ssjax.plot._types import Drawn, RegimesOptions, Where


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Regimes(Report):
    """The result of `regimes`: pandas objects for labelled data, and otherwise arrays.

    Attributes:
        filtered: date by regime, the probabilities given the data up to and including each date.
        smoothed: the same given all the data.
        transition: entry `[i, j]` is the probability of moving from regime `i` to regime `j`.
        durations: the expected length of a spell, `1 / (1 - transition[i, i])`.
        ergodic: the long-run probabilities.
    """

    filtered: Labelled
    smoothed: Labelled
    transition: Labelled
    durations: Labelled
    ergodic: Labelled
    loglike: Float[Array, ""]

    def plot(self, ax: "Where" = None, **options: "Unpack[RegimesOptions]") -> "Drawn":
        """Draw each regime's probability, under the data if `y=`; see `ssjax.plot.regimes`."""
        from ssjax import plot

        return plot.regimes(self, ax=ax, **options)

    def _content(self) -> Content:
        if is_traced(self):
            return Content("Regimes (traced)")
        transition, smoothed = np.asarray(self.transition), np.asarray(self.smoothed)
        count = transition.shape[-1]
        if transition.ndim > 2:
            return Content("Regimes", {"Batch": transition.shape[:-2], "Regimes": count})
        columns = {
            "regime": [str(regime) for regime in range(count)],
            **{f"to {regime}": transition[:, regime] for regime in range(count)},
            "duration": np.asarray(self.durations),
            "long run": np.asarray(self.ergodic),
            "share of sample": smoothed.mean(axis=0),
            "last date": smoothed[-1],
        }
        facts = {"Dates": len(smoothed), "Log-likelihood": float(self.loglike)}
        return Content("Regimes", facts, [Table.from_columns(columns)])


@compiled
def _program(model: MarkovSwitching, sample: Sample) -> tuple[Array, ...]:
    # The backward pass keeps several weights for each history and the regime that follows it.
    kept = 4 * len(sample.y) * model.n_histories * model.n_regimes
    check_numbers(kept, "The smoother", "Use fewer dates, regimes or lags.")
    process = model.process(sample.exog)
    loglike, filtered, smoothed = regime_probabilities(process, sample)
    transition = process.transition
    leaving = jnp.where(np.eye(len(transition), dtype=bool), 0.0, transition).sum(axis=1)
    durations = jnp.where(leaving > 0, 1 / jnp.where(leaving > 0, leaving, 1.0), jnp.inf)
    return filtered, smoothed, transition, durations, ergodic(transition), loglike


def _switching_model(model: Any) -> MarkovSwitching:
    if not isinstance(model := unwrapped(as_model(model)), MarkovSwitching):
        raise InputError(f"{model.title()} has no regimes. Use a MarkovSwitching model.")
    return model


def regimes(model: ModelLike, y: Data, exog: Data | None = None) -> Regimes:
    r"""$P(s_t = j \mid y_1, \dots, y_t)$ and $P(s_t = j \mid y_1, \dots, y_T)$ for every date.

    The first `order` values are conditioned on, so their filtered probabilities are the long-run
    ones. This is a pure function, like `loglike`.

    >>> import ssjax as sj
    >>> model = sj.MarkovSwitching(2, transition=[[0.9, 0.1], [0.2, 0.8]], mean=[0, 2])
    >>> sj.regimes(model, [0.1, -0.3, 2.2]).filtered[:, 1].round(4)
    array([0.0763, 0.0133, 0.5749])
    """
    model = _switching_model(model)
    if is_traced(model, y, exog):
        return Regimes(*_program(*traced_sample(model, y, exog)[:2]))
    return regimes_of(*bind(model, y, exog))


def regimes_of(model: Model, data: Observations) -> Regimes:
    """`regimes` for concrete data, labelled as they were."""
    check_sample(model := _switching_model(model), len(data.y), data.y)
    sample = Block.of(data.y, data.exog).sample(early_exit=False)
    *probabilities, transition, durations, long_run, loglike = _program(model, sample)
    filtered, smoothed = (np.clip(part[: len(data.y)], 0.0, 1.0) for part in probabilities)
    if not (np.isfinite(loglike) and np.isfinite(smoothed).all()):
        raise InputError("No regime gives the data a density. Check the variances and the units.")
    if not data.is_labelled:
        return Regimes(filtered, smoothed, transition, durations, long_run, loglike[()])
    names = pd.RangeIndex(len(transition), name="regime")
    return Regimes(
        pd.DataFrame(filtered, data.timeline.index, names),
        pd.DataFrame(smoothed, data.timeline.index, names),
        pd.DataFrame(transition, names.rename("from"), names.rename("to"), copy=True),
        pd.Series(durations, names, name="duration", copy=True),
        pd.Series(long_run, names, name="ergodic", copy=True),
        loglike[()],
    )
