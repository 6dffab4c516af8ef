"""What a model may be able to do, beyond the core of `Model`.

Each ability is a protocol of one method. A family declares it by listing it among its bases, and
procedures ask through `queries`, which has what is assumed of a model that lacks it. The methods
run on the host, in NumPy, unless they say otherwise.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ssjax.core.errors import InputError
from ssjax.core.parameters import values_of
from ssjax.core.precision import AnyArray
from ssjax.kernels.sample import Block
from ssjax.models.starts.regression import stacked_starts
from ssjax.models.starts.spectra import SpectralForm

Constructor = TypeVar("Constructor", bound=Callable[..., Any])


class HasStarts(abc.ABC):
    """Without it, a search starts from the model's own values."""

    @abc.abstractmethod
    def starts(self, block: Block) -> Float[np.ndarray, "batch starts k"]:
        """Values to start from for each series, the likeliest first. A start with NaN is not tried.

        Fixed values are put back later, and values on a bound are moved off it.
        """


class HasGuesses(HasStarts):
    """Starts for one series at a time, which is easier to write and slower for a large panel."""

    @abc.abstractmethod
    def guess(
        self, y: Float[np.ndarray, "time m"], exog: Float[np.ndarray, "time r"]
    ) -> Sequence[Self]:
        """The model at each start, the likeliest first. `y` has NaN where it is missing."""

    def starts(self, block: Block) -> Float[np.ndarray, "batch starts k"]:
        return stacked_starts([list(map(values_of, self.guess(*each))) for each in block.each()])


class Shortlists(abc.ABC):
    """The model has a cheap way to tell which of many starts are worth an exact search."""

    @abc.abstractmethod
    def shortlist(
        self, starts: Float[np.ndarray, "batch starts k"], block: Block
    ) -> Float[np.ndarray, "batch starts k"]:
        """Values to search from in their place, or `starts` itself. A row with NaN is not tried.

        They keep what is fixed, tied and bounded. If the best search from them does not converge,
        the starts are tried after all.
        """


class MayBeChaotic(abc.ABC):
    """At some values the model's filter magnifies its own errors, instead of forgetting them.

    The likelihood there is a field of spikes, on which a search climbs without end.
    """

    @abc.abstractmethod
    def is_chaotic(self, count: Int[ArrayLike, ""]) -> Bool[AnyArray, ""]:
        """Whether it does so over a sample of `count` values. It may be traced."""


class HasTwins(abc.ABC):
    """Several sets of values give one likelihood, and one of them is the conventional one."""

    @abc.abstractmethod
    def canonical(self, values: Float[AnyArray, "batch k"]) -> Float[AnyArray, "batch k"]:
        """The values to report, NumPy or traced; `values` itself if none could change."""


class Curvature(NamedTuple):
    """The cells of a sparse symmetric matrix over a model's values. Repeated cells add up.

    Each row of `flat` is a move of about one standard error along which the matrix is far too
    steep, as when all the loadings on a factor grow together. It is added to the matrix's inverse.
    """

    rows: Int[np.ndarray, " cells"]
    columns: Int[np.ndarray, " cells"]
    values: Float[np.ndarray, " cells"]
    flat: Float[np.ndarray, "moves k"] | None = None

    @staticmethod
    def of(*blocks: tuple[Int[np.ndarray, "b k"], Float[np.ndarray, "b k k"]]) -> "Curvature":
        """From stacks of square blocks, each with its positions. A position of -1 is left out."""
        cells = [np.broadcast_arrays(at[:, :, None], at[:, None], block) for at, block in blocks]
        rows, columns, values = (np.concatenate([c[i].ravel() for c in cells]) for i in range(3))
        kept = (rows >= 0) & (columns >= 0)
        return Curvature(rows[kept], columns[kept], values[kept])


class HasCurvature(abc.ABC):
    """For a model with hundreds of parameters, whose search then costs little more for each.

    Without it, a step takes one forward-mode pass for each parameter. With it, a step takes one
    reverse-mode pass in all, and a limited-memory BFGS search corrects the curvature given here.
    """

    @abc.abstractmethod
    def curvature(
        self, y: Float[np.ndarray, "time m"], exog: Float[np.ndarray, "time r"]
    ) -> Curvature:
        """A definite guess at minus the log-likelihood's Hessian, in the order of `params`.

        The information of the complete data, which EM uses, will do.
        """


class HasRotations(HasTwins):
    """Some values are fixed only to choose among twins, and a search is quicker without that."""

    @abc.abstractmethod
    def relaxed(self) -> Self:
        """The model with those values free. `canonical` must bring them back to where they were."""


class CountsHoles(abc.ABC):
    """Without it, `filter_for` is told of every missing value before the end of the data."""

    @abc.abstractmethod
    def count_holes(self, block: Block) -> Int[np.ndarray, " batch"]:
        """For each series of the block, the number that `filter_for` needs to know."""


class HasSpectrum(abc.ABC):
    """With it, sums that hold the model get spectral starts and checks of identification."""

    @abc.abstractmethod
    def spectral_form(self) -> SpectralForm | None:
        """None if this instance has none."""


class ChecksValues(abc.ABC):
    """Without it, only the constraints of the parameters are checked."""

    @abc.abstractmethod
    def check_values(self) -> None:
        """Raise `InputError` if the values are not those of a valid model."""


class ChecksSample(abc.ABC):
    """The model cannot be used on every sample, whatever its values."""

    @abc.abstractmethod
    def check_sample(self, rows: int, y: Float[np.ndarray, "time m"] | None) -> None:
        """Raise `InputError` for this many rows, or for these data if they are known."""


class ChecksInputs(abc.ABC):
    """Some data are impossible beside their inputs, such as more successes than trials."""

    @abc.abstractmethod
    def check_inputs(
        self, y: Float[np.ndarray, "time m"], exog: Float[np.ndarray, "time r"]
    ) -> None:
        """Raise `InputError` for such data."""


class FindsProblems(abc.ABC):
    """Some data cannot identify the model."""

    @abc.abstractmethod
    def problems(
        self, y: Float[np.ndarray, "batch time m"], exog: Float[np.ndarray, "batch time r"]
    ) -> dict[int, str]:
        """Why some series of a block cannot be fitted, by position."""


class HasNotes(abc.ABC):
    @abc.abstractmethod
    def notes(self) -> list[str]:
        """What a summary should say about the values, such as roots on a boundary."""


class OpenInputs(abc.ABC):
    """The model can leave its regressors open, by `input_names` of None, for `fit` to fill in."""

    @abc.abstractmethod
    def with_inputs(self, names: tuple[str, ...]) -> Self:
        """The model for these regressors."""


class TakesMoreInputs(OpenInputs):
    """The model can name some inputs and leave others open. `with_inputs` is then told of all."""

    @abc.abstractmethod
    def takes_more_inputs(self) -> bool:
        """Whether `fit` should take every column of its `exog`, beside those that are named."""


class RemembersInputs(abc.ABC):
    """Without it, a model that is not linear is taken to remember all its inputs."""

    @abc.abstractmethod
    def remembered_inputs(self) -> Bool[Array, " inputs"]:
        """Which inputs affect later dates too, so that they cannot be made up. It is traced."""


class OneComponent(abc.ABC):
    """Without it, `decompose` splits the model by the roots of its transition."""

    # "trend", "seasonal", "cycle", "input_effect" or "irregular".
    component: ClassVar[str]


class HasSeason(abc.ABC):
    @abc.abstractmethod
    def season(self) -> float | None:
        """The rows in a season, if this instance has one."""


class UsesUpData(abc.ABC):
    """Without it, the first observations only pin down the diffuse states of a linear model."""

    @abc.abstractmethod
    def fewest_observations(self) -> int:
        """The fewest observed values that leave the likelihood a term."""


class CountsDynamics(abc.ABC):
    @abc.abstractmethod
    def dynamic_count(self) -> int:
        """How many estimates shape the errors' autocorrelations, and so cost a test its freedom."""


class CountsStates(abc.ABC):
    """With it, a model that is too large is refused before any matrix is built."""

    @abc.abstractmethod
    def count_states(self) -> int: ...


class Footprint(NamedTuple):
    """About how many numbers are held at once for a filtered date, a random path and its steps."""

    date: int
    path: int
    step: int


class HasFootprint(abc.ABC):
    """Without it, the memory that a model needs is read from its system, or taken to be small."""

    @abc.abstractmethod
    def footprint(self) -> Footprint: ...


class Saveable(abc.ABC):
    """The model can be written to a file, if its constructor is registered."""

    @abc.abstractmethod
    def recipe(self) -> tuple[str, dict[str, Any]]:
        """The name of a registered constructor, and the keywords that rebuild this structure.

        The keywords may hold JSON values, arrays and models. Parameter values, and what is fixed,
        bounded or tied, are saved apart and put back by name.
        """


# Only these are ever called when a file is read.
_constructors: dict[str, Callable[..., Any]] = {}


def register(constructor: Constructor) -> Constructor:
    """Decorate a class or function that a saved file may name, by its `__name__`."""
    name, module = constructor.__name__, constructor.__module__
    if _constructors.setdefault(name, constructor).__module__ != module:
        owner = _constructors[name].__module__
        raise InputError(f"{name!r} is already registered, by {owner}. Choose another name.")
    _constructors[name] = constructor
    return constructor


def registered(name: str) -> Callable[..., Any]:
    if name not in _constructors:
        raise InputError(
            f"The model {name!r} is not registered. Import the module that defines and registers "
            "it, or upgrade ssjax."
        )
    return _constructors[name]
