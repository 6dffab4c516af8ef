"""A linear model paired with its sample, for the procedures that give an estimate at each date."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from ssjax.api.binding import ModelLike, bind, labelled, traced_sample
from ssjax.core.errors import InputError, warn
from ssjax.core.limits import SPARE_NUMBERS, check_numbers
from ssjax.core.precision import is_traced
from ssjax.kernels.sample import Block, Sample
from ssjax.models.base import Model
from ssjax.models.composite.aggregation import Aggregated
from ssjax.models.custom import as_model
from ssjax.models.linear import LinearModel, outline_of
from ssjax.models.queries import check_dates, count_states, unwrapped
from ssjax.series.observations import Observations
from ssjax.series.types import Labelled


def linear_model(model: ModelLike, procedure: str) -> LinearModel:
    """The argument of a procedure that needs a linear Gaussian system."""
    if not isinstance(model := as_model(model), LinearModel):
        raise InputError(
            f"{procedure} needs a linear Gaussian model, and {model.title()} is not one."
        )
    return model


class LinearSample(NamedTuple):
    """A linear model with its sample. `data` is None under a caller's transformation."""

    model: LinearModel
    sample: Sample
    rows: int
    is_vector: bool
    data: Observations | None

    @staticmethod
    def of(procedure: str, model: ModelLike, y: Any, exog: Any) -> "LinearSample":
        model = linear_model(model, procedure)
        if not is_traced(model, y, exog):
            return LinearSample.concrete(procedure, *bind(model, y, exog))
        _, sample, is_vector = traced_sample(model, y, exog)
        return LinearSample(model, sample, len(sample.y), is_vector, None)

    @staticmethod
    def concrete(procedure: str, model: Model, data: Observations) -> "LinearSample":
        if isinstance(plain := unwrapped(model), Aggregated) and (
            problem := plain.misplaced(data.y)
        ):
            raise InputError(problem)
        sample = Block.of(data.y, data.exog).sample()
        return LinearSample(
            linear_model(model, procedure), sample, len(data.y), data.is_vector, data
        )

    def run(self, program: Callable, *arguments: Any, **static: Any) -> Any:
        """A program's arrays, without their padding."""
        padded = program(self.model, self.sample, *arguments, **static)
        return jax.tree.map(lambda part: part[: self.rows], padded)

    def by_series(self, values: Any) -> Labelled:
        """Values by date and series, in the form that `y` came in."""
        if self.data is not None:
            return labelled(np.array(values), self.data)
        return values if self.is_vector else values[:, 0]

    def by_date(self, values: Any) -> Labelled:
        """Values by date and by state or noise."""
        if self.data is None or not self.data.is_labelled or values.ndim > 2:
            return values
        return pd.DataFrame(values, self.data.timeline.index, copy=True)

    def with_room(self, full_cov: bool = False, *, smoother: bool = True) -> "LinearSample":
        """Checked for size, and without its padding if that would waste much memory."""
        cure = "Pass full_cov=False for the variances."
        covariances = self.rows if full_cov else 0
        # The model's own count of its states comes first, as lowering a huge one is costly.
        check_numbers(covariances * count_states(self.model) ** 2, "state_cov", cure)
        check_dates(self.model, padded := len(self.sample.y))
        states, diffuse, noises, *_ = outline_of(self.model)
        check_numbers(covariances * states**2, "state_cov", cure)
        # Moments for every date; the smoother also keeps the filter's state at 2 sqrt(T) dates.
        kept = 2 * padded * (states + noises)
        if smoother:
            kept += 2 * math.isqrt(padded) * states * (states + diffuse)
        check_numbers(kept, "The estimates of the states", "Use fewer dates or a smaller model.")
        if not full_cov or (padded - self.rows) * states**2 <= SPARE_NUMBERS:
            return self
        y, exog = self.sample.y[: self.rows], self.sample.exog[: self.rows]
        return self._replace(sample=self.sample.replace(y=y, exog=exog))

    def check_finite(self, values: Any) -> None:
        if not is_traced(values) and not np.isfinite(values).all():
            raise InputError(
                "The model gives an observation no variance, or it explodes, so it cannot be "
                "smoothed. Add noise, or check its roots."
            )

    def warn_if_unknown(self, values: Any, what: str) -> None:
        if self.data is not None and (count := np.isnan(values).sum()):
            warn(
                f"The data do not pin down {count} of the {what}, as when a season is never "
                "observed. They are NaN, with an infinite variance."
            )
