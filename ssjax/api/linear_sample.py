"""A linear model paired with its sample, for the procedures that give an estimate at each date."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from ssjax.api.algorithms import COVARIANCE_FORMS, warn_of_loss
from ssjax.api.binding import ModelLike, bind, is_traced_model, labelled, traced_sample
from ssjax.core.arguments import choice
from ssjax.core.errors import InputError, warn
from ssjax.core.limits import SPARE_NUMBERS, check_numbers
from ssjax.core.node import once_a_node
from ssjax.core.precision import is_traced
from ssjax.estimation.likelihood import ALGORITHMS
from ssjax.kernels.linear.one_series.choice import plan_for
from ssjax.kernels.sample import Block, Sample
from ssjax.models.base import Model
from ssjax.models.composite.aggregation import Aggregated
from ssjax.models.custom import as_model
from ssjax.models.linear import LinearModel, outline_of
from ssjax.models.names import names_of, sizes_in_levels
from ssjax.models.queries import check_dates, count_states, unwrapped
from ssjax.models.volatility.base import VolatilityModel
from ssjax.models.volatility.mean import GivenVariances
from ssjax.runtime.compilation import compiled
from ssjax.series.numbered import numbered
from ssjax.series.observations import Observations
from ssjax.series.types import Labelled


def linear_model(model: ModelLike, procedure: str) -> LinearModel:
    """The argument of a procedure that needs a linear Gaussian system."""
    if not isinstance(model := as_model(model), LinearModel):
        raise InputError(
            f"{procedure} needs a linear Gaussian model, and {model.title()} is not one."
        )
    return model


def _check_family(model: Model, procedure: str) -> None:
    if not isinstance(model, LinearModel) and not isinstance(unwrapped(model), VolatilityModel):
        linear_model(model, procedure)


@compiled
def _given_variances(model: VolatilityModel, sample: Sample) -> tuple[Array, Array | None, Array]:
    """The errors' covariances, what they add to the mean, and the log-likelihood.

    The first are NaN unless all are definite.
    """
    process = model.process(sample.exog)
    path, terms = process.path(sample), model.filter_for(None).innovations(process, sample).terms
    premium = process.recursion.premium
    added = None if premium is None else premium.of(path.noise[:, 0])
    return jnp.where(path.valid.all(), path.noise, jnp.nan), added, terms.sum()


@once_a_node
def _labels(model: LinearModel) -> tuple[pd.Index, pd.Index]:
    states, noises = map(numbered, names_of(model, *sizes_in_levels(model)))
    return states, noises


@once_a_node
def _sizes_checked(model: LinearModel) -> set[tuple]:
    return set()


def _check_room(model: LinearModel, covariances: int, padded: int, smoother: bool) -> None:
    cure = "Pass full_cov=False for the variances."
    # The model's own count of its states comes first, as lowering a huge one is costly.
    check_numbers(covariances * count_states(model) ** 2, "state_cov", cure)
    check_dates(model, padded)
    states, diffuse, noises, *_ = outline_of(model)
    check_numbers(covariances * states**2, "state_cov", cure)
    # Moments for every date; the smoother also keeps the filter's state at 2 sqrt(T) dates.
    kept = 2 * padded * (states + noises)
    if smoother:
        kept += 2 * math.isqrt(padded) * states * (states + diffuse)
    check_numbers(kept, "The estimates of the states", "Use fewer dates or a smaller model.")


class LinearSample(NamedTuple):
    """A linear model with its sample. `data` is None under a caller's transformation.

    A model with GARCH errors becomes its mean, at the conditional variances that the sample gives
    them. `loglike` is then that model's own.
    """

    model: LinearModel
    sample: Sample
    rows: int
    is_vector: bool
    data: Observations | None
    loglike: Float[Array, ""] | None = None

    @staticmethod
    def of(procedure: str, model: ModelLike, y: Any, exog: Any) -> "LinearSample":
        _check_family(model := as_model(model), procedure)
        if not (is_traced_model(model) or is_traced(y, exog)):
            return LinearSample.concrete(procedure, *bind(model, y, exog))
        _, sample, is_vector = traced_sample(model, y, exog)
        return LinearSample._linear(model, sample, len(sample.y), is_vector, None)

    @staticmethod
    def concrete(procedure: str, model: Model, data: Observations) -> "LinearSample":
        _check_family(model, procedure)
        if isinstance(plain := unwrapped(model), Aggregated) and (
            problem := plain.misplaced(data.y)
        ):
            raise InputError(problem)
        sample = Block.of(data.y, data.exog).sample()
        return LinearSample._linear(model, sample, len(data.y), data.is_vector, data)

    @staticmethod
    def _linear(model: Model, sample: Sample, *rest: Any) -> "LinearSample":
        if isinstance(model, LinearModel):
            return LinearSample(model, sample, *rest)
        plain = unwrapped(model)
        assert isinstance(plain, VolatilityModel)
        check_dates(plain, len(sample.y))
        variances, added, loglike = _given_variances(plain, sample)
        if not is_traced(variances) and np.isnan(variances).any():
            raise InputError(
                "A conditional variance is not finite and positive (definite). Check the "
                "coefficients and the presample rule."
            )
        mean = plain.given(variances)
        assert isinstance(mean, GivenVariances)
        mean = dataclasses.replace(mean, added=added)
        own = sample.exog[:, : len(mean.input_names or ())]
        return LinearSample(mean, sample.replace(exog=own), *rest)._replace(loglike=loglike[()])

    def run(self, program: Callable, *arguments: Any, **static: Any) -> Any:
        """A program's arrays, without their padding."""
        return self.cropped(program(self.model, self.sample, *arguments, **static))

    def cropped(self, padded: Any) -> Any:
        return jax.tree.map(lambda part: part[: self.rows] if part.ndim else part, padded)

    def smooth(self, program: Callable, algorithm: str, *arguments: Any, **static: Any) -> Any:
        """The same for a program that takes a `form` of smoother, and gives its loss of digits.

        The default is the covariance form, unless that loses too many.
        """
        run = partial(self.run, program, *arguments, **static)
        if choice(algorithm, "algorithm", ALGORITHMS) not in ("auto", *COVARIANCE_FORMS):
            return run(form="square_root")[0]
        if self.data is None:
            return run(form="auto" if algorithm == "auto" else "kalman")[0]
        result, loss = run(form="kalman")
        if loss > 1 and algorithm == "auto":
            return run(form="square_root")[0]
        if loss > 1:
            warn_of_loss(algorithm)
        return result

    def fast_plan(self, algorithm: str) -> int | None:
        """Which of the fast smoothers to try, if any; see `plan_for`."""
        if self.data is None or not (isinstance(algorithm, str) and algorithm == "auto"):
            return None
        outline, (rows, width) = outline_of(self.model), self.sample.y.shape
        if width > 1 or not outline.n_states:
            return None
        gaps = int(np.count_nonzero(np.isnan(self.data.y))) if outline.has_fast_path else None
        return plan_for(outline.n_states, outline.n_noises, rows, gaps)

    def by_series(self, values: Any) -> Labelled:
        """Values by date and series, in the form that `y` came in."""
        if self.data is not None:
            return labelled(np.array(values), self.data)
        return values if self.is_vector else values[:, 0]

    def by_date(self, values: Any, columns: pd.Index | None = None) -> Labelled:
        """Values by date. A stack of matrices stays an array."""
        if self.data is None or not self.is_labelled or values.ndim > 2:
            return values
        return pd.DataFrame(values, self.data.timeline.index, columns, copy=True)

    def by_state(self, values: Any) -> Labelled:
        return self.by_date(values, _labels(self.model)[0].view()) if self.is_labelled else values

    def by_noise(self, values: Any) -> Labelled:
        return self.by_date(values, _labels(self.model)[1].view()) if self.is_labelled else values

    @property
    def is_labelled(self) -> bool:
        return self.data is not None and self.data.is_labelled

    def with_room(self, full_cov: bool = False, *, smoother: bool = True) -> "LinearSample":
        """Checked for size, and without its padding if that would waste much memory."""
        padded, checked = len(self.sample.y), _sizes_checked(self.model)
        if (sizes := (self.rows * full_cov, padded, smoother)) not in checked:
            _check_room(self.model, *sizes)
            checked.add(sizes)
        states = outline_of(self.model).n_states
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
