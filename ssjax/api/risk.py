"""Value at risk and expected shortfall."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

from ssjax.api.forecast import probability, request_of
from ssjax.core.errors import InputError
from ssjax.core.parameters import values_of
from ssjax.core.precision import as_leaf
from ssjax.estimation.predictive import Request
from ssjax.estimation.tails import tail_block
from ssjax.kernels.sample import Block
from ssjax.models.arguments import Numbers
from ssjax.models.base import Model
from ssjax.report import Content, Report, Table
from ssjax.series.observations import Observations

if TYPE_CHECKING:
    from ssjax.figures.types import Drawn, Where

Weights: TypeAlias = Numbers | Mapping[str, float] | pd.Series
Loss: TypeAlias = Annotated[Any, "a number, or a pandas series with one for each of several series"]


@dataclasses.dataclass(frozen=True, eq=False)
class Risk(Report):
    """The losses in the lower tail of the sum over the next `steps`, as positive numbers.

    A loss exceeds `value_at_risk` with the chance `1 - level`, and is then `expected_shortfall` on
    average. Their `stderr` are what simulation leaves in them, and are zero for a closed form.
    """

    value_at_risk: Loss
    expected_shortfall: Loss
    value_at_risk_stderr: Loss
    expected_shortfall_stderr: Loss
    level: float
    steps: int

    def plot(self, ax: "Where" = None) -> "Drawn":
        """Draw the two losses as bars, with a pair for each series."""
        from ssjax.figures.dates import default_names
        from ssjax.figures.values import bars

        limit = self.value_at_risk
        names = limit.index if isinstance(limit, pd.Series) else default_names(np.size(limit))
        losses = {
            "value at risk": np.ravel(limit),
            "expected shortfall": np.ravel(self.expected_shortfall),
        }
        labels = ["loss" if name is None else str(name) for name in names]
        return bars(labels, losses, self._content().title, ax)

    def _content(self) -> Content:
        columns: dict[str, Any] = {}
        if isinstance(self.value_at_risk, pd.Series):
            columns["series"] = map(str, self.value_at_risk.index)
        columns["value at risk"] = np.ravel(self.value_at_risk)
        columns["expected shortfall"] = np.ravel(self.expected_shortfall)
        notes = []
        if (error := np.max(self.value_at_risk_stderr)) > 0:
            notes = [
                f"They are simulated, with standard errors of up to {error:.2g} and "
                f"{np.max(self.expected_shortfall_stderr):.2g}."
            ]
        horizon = "the next step" if self.steps == 1 else f"the next {self.steps} steps"
        title = f"Risk at {100 * self.level:g}% over {horizon}"
        return Content(title, {}, [Table.from_columns(columns)], notes)


def tail_request(level: Any, key: Any, paths: Any) -> Request:
    if probability(level, "level") < 0.5:
        raise InputError(
            f"level is {level!r}, which is the chance of no breach. For the worst "
            f"{100 * level:g}% of outcomes, give {1 - level:g}."
        )
    # So that 0.99 leaves 0.01 exactly, which decides the rank of a simulated quantile.
    return request_of([float(f"{1 - level:.12g}")], key, paths)


def portfolio(weights: Any, data: Observations) -> Float[np.ndarray, " m"]:
    """The amount held of each series. By name, one that is left out has none."""
    names, width = data.series_names, data.y.shape[1]
    is_positional = isinstance(weights, pd.Series) and weights.index.equals(pd.RangeIndex(width))
    if isinstance(weights, Mapping | pd.Series) and not (is_positional and not names):
        given = {str(name): value for name, value in weights.items()}
        if unknown := [name for name in given if name not in (names or ())]:
            cure = f"Use the names {list(names)}." if names else "Give them in the columns' order."
            raise InputError(
                f"weights names {unknown[0]!r}, which is no series of the data. {cure}"
            )
        if len(given) < len(weights):
            raise InputError("weights names a series twice. Give one amount for each.")
        weights = [given.get(name, 0.0) for name in names or ()]
    amounts = np.atleast_1d(np.asarray(as_leaf(weights, "weights")))
    if amounts.shape != (width,) or not amounts.any():
        raise InputError(
            f"weights is {amounts.tolist()}. Give a number for each of the {width} series, and not "
            "all zero."
        )
    return amounts


def risk_of(
    model: Model,
    block: Block,
    data: Observations,
    steps: int,
    weights: Any,
    level: Any,
    *draws: Any,
) -> Risk:
    """From a block of one series that ends where `data` do. `draws` are the key and the paths."""
    request, width = tail_request(level, *draws), model.n_series
    columns = np.eye(width) if weights is None else portfolio(weights, data)[:, None]
    values = np.asarray(values_of(model))[None]
    quantile, mean, *errors = (
        x[0] for x in tail_block(model, values, block, columns, steps, request)
    )
    if not np.isfinite(quantile + mean).all():
        raise InputError(
            "The risk is not finite: the data do not pin the forecasts down, or the model "
            "explodes. Check its variances and roots."
        )

    def shown(each: np.ndarray) -> Any:
        return float(each[0]) if len(each) == 1 else pd.Series(each, data.series_names or None)

    return Risk(*map(shown, (-quantile, -mean, *errors)), float(level), steps)  # type: ignore[call-arg]
