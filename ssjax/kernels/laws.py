"""Predictive laws that are not normal: how a filter describes one.

A law is a mixture. Its components are either all the cases there are, such as regimes, or one for
each simulated path, holding what is known in closed form given that path. The second kind reaches
far further into the tails than the paths' own values would.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssjax.core.node import Node
from ssjax.kernels.outputs import Prediction
from ssjax.kernels.sample import Sample


class Law(Node):
    """Distributions of one kind. Its fields are arrays that broadcast to `(steps, k, m)`.

    It is built in traced code, but `cdf` runs on the host, where the fields are NumPy arrays.
    """

    # Whether it takes only whole numbers, as its quantiles then do.
    is_whole: ClassVar[bool] = False

    @abc.abstractmethod
    def cdf(self, x: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        """`P(Y <= x)`, element by element, for any finite `x`. It may use SciPy."""


class Scaled(Law):
    """The law of `location + scale * Z`, where `Z` has the law `shape`, or is standard normal."""

    location: Float[Array, "#steps #k #m"]
    scale: Float[Array, "#steps #k #m"]
    shape: Law | None = None

    def cdf(self, x: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr

        z = (x - np.asarray(self.location)) / np.maximum(self.scale, np.finfo(float).tiny ** 0.5)
        return ndtr(z) if self.shape is None else self.shape.cdf(z)


class Points(Law):
    """Values that are certain, such as those of simulated paths."""

    values: Float[Array, "steps k m"]

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return 1.0 * (np.asarray(self.values) <= x)


class Mixture(NamedTuple):
    """The law of each series at each step, as `k` components whose `weights` add up to one.

    None stands for equal weights. `exact` marks the steps at which the components are not random
    draws, and so have no simulation error.
    """

    law: Law
    weights: Float[Array, "#steps k"] | None = None
    exact: Bool[Array, " #steps"] | bool = False


class Predicts(abc.ABC):
    """A filter whose forecasts are not normal, and which knows their law.

    Without it, the quantiles of a model that is not linear are those of its simulated paths, or
    normal ones if it has none.
    """

    @abc.abstractmethod
    def predictive(
        self, process: Any, sample: Sample, key: PRNGKeyArray, steps: int, paths: int
    ) -> Mixture:
        """The law of the `steps` rows from `sample.length` on, from up to `paths` draws."""


class PredictsEachDate(abc.ABC):
    """A filter that also knows the law of each date of a sample, given the earlier dates."""

    @abc.abstractmethod
    def one_step(self, process: Any, sample: Sample) -> tuple[Prediction, Mixture]:
        """The moments and the law of every row, whether or not it was observed."""
