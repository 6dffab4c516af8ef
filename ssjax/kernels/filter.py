"""What a filter is: the object that runs a model's process over a sample."""

import abc
import dataclasses
from typing import Any, ClassVar, dataclass_transform

from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.kernels.outputs import Innovations, Likelihood, Prediction
from ssjax.kernels.sample import Sample


@dataclass_transform(frozen_default=True)
class Filter(abc.ABC):
    """A way to compute on one kind of process. Its methods are traced.

    A filter is static: each is a frozen dataclass, and part of the key of a compiled program. A
    model says which one suits its data in `Model.filter_for`.
    """

    # What saved files call it. "kalman" stands for the one that takes any data, in every family.
    name: ClassVar[str] = "kalman"
    # The kind of covariance that a fit reports by default.
    covariance: ClassVar[str] = "hessian"
    # Whether its process can have diffuse states, so that `convention=` would change its value.
    has_diffuse_states: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True)(cls)

    @abc.abstractmethod
    def likelihood(self, process: Any, sample: Sample) -> Likelihood:
        """The log-likelihood, with what the optimiser needs to estimate its curvature."""

    @abc.abstractmethod
    def innovations(self, process: Any, sample: Sample) -> Innovations:
        """The one-step predictions, their errors and each date's term of the log-likelihood."""

    @abc.abstractmethod
    def forecast(self, process: Any, sample: Sample, steps: int) -> Prediction:
        """Forecasts of the rows from `sample.length` on, which the sample has room for."""


class FastFilter(Filter):
    """A filter for data with at most `holes` missing values before their end.

    Where it fails, or loses too much to rounding, the model's general filter takes over.
    """

    name: ClassVar[str] = "fast"
    holes: int = 0

    @abc.abstractmethod
    def rounding(self, process: Any, sample: Sample) -> Float[Array, ""]:
        """How far it magnifies rounding error, as a multiple of what a likelihood is allowed."""


class Simulates(abc.ABC):
    """A filter that can also draw from its process."""

    @abc.abstractmethod
    def simulate(
        self, process: Any, sample: Sample, key: PRNGKeyArray, steps: int, paths: int, onward: bool
    ) -> Float[Array, "steps paths m"]:
        """Paths from row `sample.length` given the data if `onward`, else from row 0 given none."""
