"""The facts about a search that fits of every kind keep, and the criteria made of them."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from ssjax.core.criteria import LABELS, information_criteria
from ssjax.core.errors import InputError
from ssjax.core.status import Status
from ssjax.estimation.likelihood import stored_filter
from ssjax.estimation.objective import criterion
from ssjax.estimation.options import Options
from ssjax.estimation.order_search.selection import Verdict
from ssjax.estimation.search import Outcome
from ssjax.kernels.filter import FastFilter, Filter
from ssjax.kernels.sample import Sample
from ssjax.models.base import Model
from ssjax.runtime.compilation import compiled

# Format version 1 has its own name for one of the fields.
_STORED = [name.replace("rounding", "strain") for name in Outcome._fields]


class Settings(NamedTuple):
    """What a result keeps of the options, in the order of `Record`'s fields."""

    method: str
    objective: str
    covariance: str
    tolerance: float

    @staticmethod
    def of(options: Options, model: Model) -> "Settings":
        method = options.method if isinstance(options.method, str) else "optax"
        covariance = options.covariance or model.filter_for(None).covariance
        return Settings(method, options.objective, covariance, options.tolerance)


def as_stored(outcome: Outcome, filters: Sequence[Filter]) -> dict[str, np.ndarray]:
    """Searches as arrays, with the names of format version 1."""
    arrays = dict(zip(_STORED, outcome, strict=True))
    fast = {kind for kind in set(map(type, filters)) if issubclass(kind, FastFilter)}
    holes = [each.holes if type(each) in fast else 0 for each in filters]  # type: ignore[attr-defined]
    names = np.array([each.name for each in filters], bytes)
    return arrays | {"route": names, "holes": np.array(holes)}  # type: ignore[return-value]


class Record(NamedTuple):
    """How a model was fitted.

    After `Fit.update`, the estimates come from the first `estimated_rows` rows alone, and the last
    `new_rows` came with the latest update. The outcome's likelihood and count cover all rows.
    """

    outcome: Outcome
    filter: Filter
    starts: int
    method: str
    objective: str
    covariance: str
    tolerance: float
    candidates: np.ndarray | None = None
    estimated_rows: int | None = None
    new_rows: int = 0

    @staticmethod
    def stored(
        model: Model,
        searches: Mapping[str, np.ndarray],
        at: Any,
        settings: Settings,
        columns: Any = slice(None),
    ) -> "Record":
        """The search at index `at` of arrays laid out as a batch's, with some of its values."""
        outcome = Outcome(*(searches[name][at] for name in _STORED))
        outcome = outcome._replace(
            values=outcome.values[columns], on_boundary=outcome.on_boundary[columns]
        )
        filter = stored_filter(model, searches["route"][at].decode(), int(searches["holes"][at]))
        return Record(outcome, filter, int(searches["starts"][at]), *settings)

    def extended(self, loglike: Any, count: Any, filter: Filter, rows: int, added: int) -> "Record":
        """The record once `added` rows follow `rows`, given the likelihood of them all."""
        if self.outcome.status == Status.DEGENERATE.value:
            loglike = self.outcome.loglike
        elif not np.isfinite(loglike):
            raise InputError(
                "The model gives the new observations no density: one of them has no variance, or "
                "the recursion overflows. Check their values, or fit again."
            )
        return self._replace(
            outcome=self.outcome._replace(loglike=loglike, count=count),
            filter=filter,
            estimated_rows=self.estimated_rows or rows,
            new_rows=added,
        )


def dates_scored(seen: np.ndarray, count: Any) -> Any:
    """The dates with an observation, less those used up by differences or an initial state."""
    return seen.any(axis=-1).sum(axis=-1) - (seen.sum(axis=(-2, -1)) - count) // seen.shape[-1]


@compiled
def score(model: Model, sample: Sample, *, filter: Filter, objective: str) -> tuple[Array, Array]:
    """The objective at the model's values, and the number of observations in it."""
    scored = criterion(model, sample, filter, objective)
    return scored.loglike, scored.count


class Criteria(abc.ABC):
    """The information criteria of one likelihood."""

    @property
    @abc.abstractmethod
    def loglike(self) -> float: ...

    @property
    @abc.abstractmethod
    def nobs(self) -> int: ...

    @property
    @abc.abstractmethod
    def n_params(self) -> int: ...

    def _criterion(self, name: str) -> float:
        return float(information_criteria(self.loglike, self.n_params, self.nobs)[name])

    def _criteria_facts(self) -> dict[str, float]:
        return {label: self._criterion(name) for name, label in LABELS.items()}

    @property
    def aic(self) -> float:
        """Akaike's criterion, `-2 loglike + 2 n_params`."""
        return self._criterion("aic")

    @property
    def aicc(self) -> float:
        """`aic + 2 k (k + 1) / (nobs - k - 1)` with `k = n_params`: AIC for a short sample.

        It is infinite unless `nobs > k + 1`. `auto_sarima` chooses by it.
        """
        return self._criterion("aicc")

    @property
    def bic(self) -> float:
        """Schwarz's criterion, `-2 loglike + n_params log(nobs)`."""
        return self._criterion("bic")

    @property
    def hqic(self) -> float:
        """Hannan and Quinn's criterion, `-2 loglike + 2 n_params log(log(nobs))`."""
        return self._criterion("hqic")


ORDER_NAMES = ("p", "d", "q", "P", "D", "Q", "mean")


def candidate_table(rows: Float[np.ndarray, "rows 10"]) -> pd.DataFrame:
    """Labels for rows of an `Order`, the log-likelihood, the AICc, a `Verdict`, `d` and `D`."""
    names = ["p", "q", "P", "Q", "mean", "loglike", "aicc", "verdict", "d", "D"]
    frame = pd.DataFrame(rows, columns=names)[[*ORDER_NAMES, "loglike", "aicc", "verdict"]]
    verdicts = np.array([each.name.lower() for each in Verdict], object)
    frame["verdict"] = verdicts[frame["verdict"].to_numpy(int)]
    return frame.astype(dict.fromkeys(ORDER_NAMES, int) | {"mean": bool})
