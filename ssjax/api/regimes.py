"""Which regime a switching model was in, and how long regimes last."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from ssjax.api.binding import ModelLike, bind, labelled, traced_sample
from ssjax.core.errors import InputError
from ssjax.core.limits import check_numbers
from ssjax.core.precision import is_traced
from ssjax.kernels.regimes.hamilton import ergodic, regime_probabilities
from ssjax.kernels.sample import Block, Sample
from ssjax.models.base import Model
from ssjax.models.custom import as_model
from ssjax.models.queries import check_sample, unwrapped
from ssjax.models.regimes.markov import MarkovSwitching
from ssjax.models.switching.kim import kim_smoother
from ssjax.models.switching.model import Switching
from ssjax.report import Content, Report, Table
from ssjax.runtime.compilation import compiled
from ssjax.series.observations import Observations
from ssjax.series.types import Data, Labelled

if TYPE_CHECKING:
    from ssjax.figures.types import Drawn, RegimesOptions, Where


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
        transitions: date by regime by regime, the matrix of the move into each date, if it depends
            on inputs. `transition` is then their mean.
        state_mean: for a `Switching` model, date by state, the mean given all the data.
        signal: the same for the series less their observation noise. It fills the gaps.
    """

    filtered: Labelled
    smoothed: Labelled
    transition: Labelled
    durations: Labelled
    ergodic: Labelled
    loglike: Float[Array, ""]
    transitions: Float[Array, "time k k"] | None = None
    state_mean: Labelled = None
    signal: Labelled = None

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


def _with_spells(
    loglike: Array, filtered: Array, smoothed: Array, transition: Float[Array, "k k"]
) -> Regimes:
    leaving = jnp.where(np.eye(len(transition), dtype=bool), 0.0, transition).sum(axis=1)
    durations = jnp.where(leaving > 0, 1 / jnp.where(leaving > 0, leaving, 1.0), jnp.inf)
    return Regimes(filtered, smoothed, transition, durations, ergodic(transition), loglike)


@compiled
def _program(model: MarkovSwitching | Switching, sample: Sample) -> Regimes:
    rows, cure = len(sample.y), "Use fewer dates, regimes or lags."
    if isinstance(model, MarkovSwitching):
        # The backward pass keeps several weights for each history and the regime that follows it.
        check_numbers(4 * rows * model.n_histories * model.n_regimes, "The smoother", cure)
        process = model.process(sample.exog)
        return _with_spells(*regime_probabilities(process, sample), process.transition)
    check_numbers(16 * rows * (model.n_regimes * model.count_states()) ** 2, "The smoother", cure)
    chain, _ = regimes = model.process(sample.exog)
    found, transitions = kim_smoother(regimes, sample), chain if chain.ndim == 3 else None
    if transitions is not None:
        is_real = jnp.arange(rows) < (rows if sample.length is None else sample.length)
        chain = (is_real[:, None, None] * transitions).sum(axis=0) / is_real.sum()
    usual = _with_spells(*found[:3], chain)
    return replace(usual, transitions=transitions, state_mean=found.state, signal=found.signal)


def _switching_model(model: Any) -> MarkovSwitching | Switching:
    if not isinstance(model := unwrapped(as_model(model)), MarkovSwitching | Switching):
        raise InputError(
            f"{model.title()} has no regimes. Use a MarkovSwitching or a Switching model."
        )
    return model


def regimes(model: ModelLike, y: Data, exog: Data | None = None) -> Regimes:
    r"""$P(s_t = j \mid y_1, \dots, y_t)$ and $P(s_t = j \mid y_1, \dots, y_T)$ for every date.

    Values that are conditioned on, such as the first `order` of a `MarkovSwitching`, have the
    long-run probabilities as their filtered ones. This is a pure function, like `loglike`.

    >>> import ssjax as sj
    >>> model = sj.MarkovSwitching(2, transition=[[0.9, 0.1], [0.2, 0.8]], mean=[0, 2])
    >>> sj.regimes(model, [0.1, -0.3, 2.2]).filtered[:, 1].round(4)
    array([0.0763, 0.0133, 0.5749])
    """
    model = _switching_model(model)
    if is_traced(model, y, exog):
        bound, sample, is_vector = traced_sample(model, y, exog)
        found = _program(bound, sample)
        is_one = found.signal is not None and not is_vector
        return replace(found, signal=found.signal[:, 0]) if is_one else found
    return regimes_of(*bind(model, y, exog))


def regimes_of(model: Model, data: Observations) -> Regimes:
    """`regimes` for concrete data, labelled as they were."""
    check_sample(model := _switching_model(model), len(data.y), data.y)
    sample = Block.of(data.y, data.exog).sample(early_exit=False)
    found, rows = _program(model, sample), len(data.y)
    filtered, smoothed = (np.clip(part[:rows], 0, 1) for part in (found.filtered, found.smoothed))
    if not (np.isfinite(found.loglike) and np.isfinite(smoothed).all()):
        raise InputError("No regime gives the data a density. Check the variances and the units.")
    found = replace(found, filtered=filtered, smoothed=smoothed, loglike=found.loglike[()])
    if found.transitions is not None:
        found = replace(found, transitions=found.transitions[:rows])
    if found.signal is not None:
        state = found.state_mean[:rows]
        state = pd.DataFrame(state, data.timeline.index) if data.is_labelled else state
        found = replace(found, state_mean=state, signal=labelled(found.signal[:rows], data))
    if not data.is_labelled:
        return found
    names = pd.RangeIndex(len(found.transition), name="regime")
    moves = names.rename("from"), names.rename("to")
    return replace(
        found,
        filtered=pd.DataFrame(filtered, data.timeline.index, names),
        smoothed=pd.DataFrame(smoothed, data.timeline.index, names),
        transition=pd.DataFrame(found.transition, *moves, copy=True),
        durations=pd.Series(found.durations, names, name="duration", copy=True),
        ergodic=pd.Series(found.ergodic, names, name="ergodic", copy=True),
    )
