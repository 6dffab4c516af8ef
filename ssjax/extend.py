"""The names for writing a family of models. docs/extending.md is the guide.

A linear family subclasses `LinearModel`, and gives `n_series` and `_system`. Any other subclasses
`Model`, and gives `n_series`, a `process` and a `Filter` for it. Each further ability is a base
class with one method.
"""

from ssjax.core.matrices.linalg import from_lower
from ssjax.core.parameters import Parameter, covariance_parameter, parameter
from ssjax.core.system import Dense, Start, System, observer_system
from ssjax.kernels.filter import Filter, Simulates
from ssjax.kernels.laws import Law, Mixture, Points, Predicts, Scaled
from ssjax.kernels.outputs import (
    Innovations,
    Likelihood,
    Prediction,
    gaussian_innovations,
    gaussian_likelihood,
    likelihood_of_terms,
)
from ssjax.kernels.sample import Block, Sample, sweep
from ssjax.models.abilities import (
    ChecksInputs,
    ChecksSample,
    ChecksValues,
    CountsHoles,
    Curvature,
    FindsProblems,
    HasCurvature,
    HasGuesses,
    HasNotes,
    HasRotations,
    HasSeason,
    HasStarts,
    HasTwins,
    OneComponent,
    OpenInputs,
    Saveable,
    TakesMoreInputs,
    UsesUpData,
    register,
)
from ssjax.models.base import Model
from ssjax.models.linear import LinearModel
from ssjax.models.names import Names, NamesStates

__all__ = [
    "Block",
    "ChecksInputs",
    "ChecksSample",
    "ChecksValues",
    "CountsHoles",
    "Curvature",
    "Dense",
    "Filter",
    "FindsProblems",
    "HasCurvature",
    "HasGuesses",
    "HasNotes",
    "HasRotations",
    "HasSeason",
    "HasStarts",
    "HasTwins",
    "Innovations",
    "Law",
    "Likelihood",
    "LinearModel",
    "Mixture",
    "Model",
    "Names",
    "NamesStates",
    "OneComponent",
    "OpenInputs",
    "Parameter",
    "Points",
    "Prediction",
    "Predicts",
    "Sample",
    "Saveable",
    "Scaled",
    "Simulates",
    "Start",
    "System",
    "TakesMoreInputs",
    "UsesUpData",
    "covariance_parameter",
    "from_lower",
    "gaussian_innovations",
    "gaussian_likelihood",
    "likelihood_of_terms",
    "observer_system",
    "parameter",
    "register",
    "sweep",
]
