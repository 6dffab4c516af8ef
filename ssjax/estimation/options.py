"""What a caller can ask of the optimiser, and what it can answer."""

import dataclasses
import enum
from collections.abc import Mapping, Sequence
from typing import Any

from ssjax.core.errors import InputError
from ssjax.kernels.linear.filters import ALGORITHMS
from ssjax.kernels.outputs import Route
from ssjax.models.base import whole_number

OBJECTIVES = ("exact", "css", "marginal")
COVARIANCES = ("hessian", "expected", "opg", "sandwich")


class Status(enum.IntEnum):
    """Why the optimiser stopped. Comparing an array with `.value` is many times quicker."""

    RUNNING = 0
    CONVERGED = 1
    MAX_ITERATIONS = 2
    STALLED = 3
    NOT_FINITE = 4
    DEGENERATE = 5
    INVALID_DATA = 6

    @property
    def explanation(self) -> str:
        return _EXPLANATIONS[self]


_EXPLANATIONS = {
    Status.CONVERGED: "the scaled gradient passed its test",
    Status.MAX_ITERATIONS: (
        "the iterations ran out before the gradient test passed; raise max_iterations, simplify "
        "the model, or difference data that trend or explode"
    ),
    Status.STALLED: (
        "the line search found no better point, and the gradient test did not pass; the optimum "
        "may be on the edge of the feasible region, or the model unidentified"
    ),
    Status.NOT_FINITE: "the likelihood is not finite at any starting point; give a feasible start",
    Status.DEGENERATE: (
        "the fit is degenerate: the model predicts the data exactly, as it does a constant series, "
        "so the likelihood is unbounded"
    ),
    Status.INVALID_DATA: "the data cannot be used",
}


def choice(value: Any, name: str, allowed: Sequence[str]) -> str:
    """An argument that must be one of a few words."""
    if not isinstance(value, str) or value not in allowed:
        raise InputError(f"{name} is {value!r}. Choose from {', '.join(map(repr, allowed))}.")
    return value


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The keyword arguments of `fit`, checked. See there for their meaning."""

    method: Any = "bfgs"
    objective: str = "exact"
    algorithm: str = "auto"
    covariance: str | None = None
    start: Mapping[str, float] | Sequence[Mapping[str, float]] | None = None
    max_starts: int | None = None
    tolerance: float = 1e-6
    max_iterations: int | None = None
    trace: bool = False

    def __post_init__(self) -> None:
        if not self.uses_optax and self.method not in ("bfgs", "newton"):
            raise InputError(
                f"method is {self.method!r}. Give 'bfgs', 'newton' or an optax optimiser."
            )
        choice(self.objective, "objective", OBJECTIVES)
        choice(self.algorithm, "algorithm", ALGORITHMS)
        if self.objective == "css" and self.algorithm != "auto":
            raise InputError(
                f"algorithm is {self.algorithm!r}, but objective='css' runs no filter. Drop one."
            )
        if self.covariance is not None:
            choice(self.covariance, "covariance", COVARIANCES)
        if not (isinstance(self.tolerance, int | float) and self.tolerance > 0):
            raise InputError(f"tolerance is {self.tolerance!r}. Give a positive number.")
        if self.max_iterations is not None:
            whole_number(self.max_iterations, "max_iterations")
        if self.max_starts is not None:
            whole_number(self.max_starts, "max_starts", 1)

    @property
    def uses_optax(self) -> bool:
        return hasattr(self.method, "init") and hasattr(self.method, "update")

    @property
    def route(self) -> Route | None:
        """The route asked for, or None if the model and the data are to choose."""
        if self.objective == "css":
            return Route("css")
        return None if self.algorithm == "auto" else Route(self.algorithm)

    @property
    def iterations(self) -> int:
        default = 10_000 if self.uses_optax else 500
        # No search lasts longer, and its counter may have only 32 bits.
        return default if self.max_iterations is None else min(int(self.max_iterations), 2**31 - 2)
