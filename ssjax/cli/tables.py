"""The tables that the command writes, for one fit or for a batch."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from ssjax.api.fitting.many.batch import BatchFit, contents_of
from ssjax.api.fitting.result import Fit
from ssjax.api.volatility import Volatility
from ssjax.core.errors import InputError, warn
from ssjax.models.base import Model
from ssjax.models.volatility.garch import UnivariateModel
from ssjax.series.observations import data_of


def model_in(result: Fit | BatchFit) -> Model:
    return result.model if isinstance(result, Fit) else contents_of(result).model


def is_garch(result: Fit | BatchFit) -> bool:
    """Whether the model is of one series with a conditional variance."""
    return isinstance(model_in(result), UnivariateModel)


class Ahead:
    """The forecasts on the data's own scale, with those of the volatility if the model has one."""

    def __init__(
        self, result: Fit | BatchFit, steps: int, future: Any, level: float, logged: bool
    ) -> None:
        forecast = result.forecast(steps, future)
        self.steps, self.future = steps, future
        self.forecast = forecast.back_transform() if logged else forecast
        self.table = self.forecast.to_frame(level)
        self.volatility = _future_volatility(result, steps, future) if is_garch(result) else None
        if self.volatility is not None:
            self.table["volatility"] = self.volatility.ravel()


def _each_volatility(
    batch: BatchFit, steps: int = 0, future: Any = None
) -> Iterator[tuple[int, Volatility]]:
    """The position and the volatility of each series that has one."""
    panel, failures = contents_of(batch).panel, []
    inputs = None if future is None else panel.with_open_days(future).future_inputs(future, steps)
    for at, fit in enumerate(batch):
        try:
            if fit is not None:
                yield at, fit.volatility(steps, None if inputs is None else inputs[at])
        except InputError as error:
            failures.append(f"{panel.quoted_id(at)}: {error}")
    if failures:
        warn(f"{len(failures)} series have no volatility. The first is {failures[0]}")


def _future_volatility(
    result: Fit | BatchFit, steps: int, future: Any
) -> Float[np.ndarray, "*series steps"]:
    def std(own: Volatility) -> np.ndarray:
        assert own.forecast is not None
        return np.asarray(own.forecast.std)

    if isinstance(result, Fit):
        return std(result.volatility(steps, future))
    found = np.full((len(result), steps), np.nan)
    for at, own in _each_volatility(result, steps, future):
        found[at] = std(own)
    return found


def volatility(result: Fit | BatchFit) -> pd.DataFrame:
    """Each date's value, conditional standard deviation and standardised error."""
    if isinstance(result, Fit):
        data, own = data_of(result), result.volatility()
        columns = {"observed": data.y, "volatility": own.std, "standardized": own.standardized}
        return pd.DataFrame({k: np.ravel(v) for k, v in columns.items()}, data.timeline.index)
    panel = contents_of(result).panel
    std, errors = np.full((2, len(panel.stack.y)), np.nan)
    for at, own in _each_volatility(result):
        std[panel.stack.rows(at)], errors[panel.stack.rows(at)] = own.std, own.standardized
    columns = {"observed": panel.stack.y[:, 0], "volatility": std, "standardized": errors}
    return panel.past_frame(columns)


def components(result: Fit | BatchFit) -> pd.DataFrame:
    """Each date's value, its components, and the value less its seasonal."""
    if isinstance(result, Fit):
        return result.decompose().to_frame().set_axis(data_of(result).timeline.index)
    return result.decompose()


IN_SAMPLE = {"components": components, "volatility": volatility}
"""The tables with a row for each date of the data, by the flag that writes them."""
