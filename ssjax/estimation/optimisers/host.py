"""The search of `newton` and `race` for an objective in NumPy, which needs no compile.

It follows their rules for a step and for convergence, but with Python's own branches, and so asks
for the gradient only of a point that it may take, and for the information only when it starts
afresh. It can then also change its coordinates.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple, Protocol, Self

import numpy as np
from jaxtyping import Float

from ssjax.core.status import Status
from ssjax.estimation.optimisers.judging import (
    ARMIJO,
    AT_REST,
    FLATTER,
    LEAST_KEPT,
    MOST_BACKTRACKS,
    MOST_LINGERING,
    SHORTENING,
    is_hopeless,
    is_too_slow,
)
from ssjax.estimation.optimisers.stopping import SLACK
from ssjax.estimation.options import Options
from ssjax.runtime.blas import host_lapack

_EPSILON = float(np.finfo(float).eps)
# After a step that gains this much, or after so many steps, what a search has learned describes
# another place. It starts afresh, which costs as much as several steps.
_FAR, _STEPS_A_MODEL = 3.0, 50
# A step is first tried at a length whose slope promises at most so many times the gain of the last.
_MOST_GROWTH = 4.0
# Half the squared distance from an optimum, in standard errors, within which a search may be left.
_NEAR = 2.0
# With a scaled gradient above this, a search that seems to be ending may be passing a saddle.
_SETTLED = 0.005


class Point(Protocol):
    """Minus a log-likelihood at some coordinates. `noise` is the rounding error of its value.

    The coordinates may be local ones, which only the points that are `moved` from it share.
    """

    free: Float[np.ndarray, " f"]
    value: float
    noise: float

    @property
    def gradient(self) -> Float[np.ndarray, " f"]: ...

    def centred(self) -> Self:
        """The same point, in coordinates that suit the region about it."""

    def information(self) -> Float[np.ndarray, "f f"]:
        """Of a point that is `centred`."""

    def moved(self, step: Float[np.ndarray, " f"]) -> Self | None:
        """None where there is no likelihood."""

    def stride(self, step: Float[np.ndarray, " f"]) -> float:
        """A step's length, as a multiple of the longest that is safe."""

    def squared_distance(self, other: Self) -> float:
        """In standard errors, whatever the coordinates of each."""

    def values(self) -> Float[np.ndarray, " k"]:
        """The model's values there."""

    def twin(self) -> Self | None:
        """A point of the same height from which a search had better go on."""

    def is_dead_end(self) -> bool:
        """Whether a search that has come here can reach no optimum."""


class Ending(NamedTuple):
    """Where a search ended. `path` has the rows of its `Outcome.trace`, if one was asked for."""

    point: Point | None
    status: Status
    iterations: int
    evaluations: int
    scaled_gradient: float
    path: list[Float[np.ndarray, " columns"]]


class _Quadratic:
    """A search's model of the objective about its `point`, and the `step` to its minimum.

    The inverse of its curvature is `factor @ factor.T`, which rounding cannot make indefinite.
    """

    def __init__(self, point: Point) -> None:
        self.point, self.age, self.gain = point.centred(), 0, math.inf
        curvature, lapack = self.point.information(), host_lapack()
        own = curvature.diagonal()
        self.is_finite = math.isfinite(own.sum())
        # Directions that the data do not identify get no step.
        self.own = np.where(own > 0, own, 1.0)
        curvature.flat[:: len(own) + 1] = self.own * (1 + _EPSILON**0.75)
        root, indefinite = lapack.dpotrf(curvature)
        self.factor = np.diag(self.own**-0.5) if indefinite else lapack.dtrtri(root)[0]
        self.solve()

    def solve(self) -> None:
        self.scaled = self.point.gradient.dot(self.factor)
        self.step, self.length = -self.factor.dot(self.scaled), math.hypot(*self.scaled.tolist())

    def plain_length(self) -> float:
        """The largest derivative against its own information, which owes nothing to the path."""
        return math.sqrt((self.point.gradient**2 / self.own).max())

    def move(self, new: Point, share: float) -> None:
        """Learn from a `share` of the step: see `_bfgs_update`, `_gradient_change` in `newton`."""
        old, slope, predicted = self.point, -share * self.length**2, (share * self.length) ** 2
        change, pushed = new.gradient.dot(self.factor) - self.scaled, -share * self.scaled
        self.point, self.age, self.gain = new, self.age + 1, old.value - new.value
        observed = float(pushed.dot(change))
        if self.gain > 1e3 * old.noise and observed > 0:
            scale = 1 + min(max(6 * (self.gain + slope) / observed + 3, -0.5), 1.0)
            change, observed = scale * change, scale * observed
        if observed < LEAST_KEPT * predicted:
            weight = (1 - LEAST_KEPT) * predicted / (predicted - observed)
            change, observed = weight * change + (1 - weight) * pushed, LEAST_KEPT * predicted
        if observed * predicted > 0:
            row = pushed / math.sqrt(observed * predicted) - change / observed
            self.factor += (share * row[:, None] * self.step).T
        self.solve()


class _Race:
    """Searches in turn, each of which knows where the earlier ones came to rest."""

    def __init__(self, options: Options) -> None:
        self.options, self.best, self.evaluations = options, math.inf, 0
        self.known: list[Point] = []

    def line_search(self, model: _Quadratic) -> tuple[Point, float] | None:
        """A point that passes Armijo's test, or is flatter and as high to within rounding; and
        the share of the model's step that leads there."""
        old, step, fall = model.point, model.step, model.length**2
        share, least = 1 / max(old.stride(step), 1.0), min(1e-3 * fall, _EPSILON**0.5)
        if model.gain > 1e3 * old.noise:
            share = min(share, _MOST_GROWTH * model.gain / fall)
        for _ in range(MOST_BACKTRACKS):
            cut, slope = 0.4, -share * fall
            self.evaluations += 1
            if new := old.moved(share * step):
                rise = new.value - old.value
                if rise < ARMIJO * slope or (
                    rise <= old.noise and abs(new.gradient.dot(step)) <= FLATTER * fall
                ):
                    return new, share
                if rise > slope:
                    cut = min(max(-0.5 * slope / (rise - slope), SHORTENING[0]), SHORTENING[1])
            share *= cut
            if share * fall <= least:
                break
        return None

    def is_over(self, model: _Quadratic) -> bool:
        """Whether a search has settled below the best, or is on the slope of a known optimum.

        On a quadratic, half the squared distance is the difference in height.
        """
        point, expected = model.point, 0.5 * model.length**2
        if model.length < _SETTLED and is_hopeless(point.value, expected, self.best):
            return True
        return any(
            expected < 1.5 * (gap := point.value - optimum.value) < 1.5 * _NEAR
            and 0.5 * point.squared_distance(optimum) < min(2.5 * gap, _NEAR)
            for optimum in self.known
        )

    def climb(self, point: Point | None) -> Ending:
        options, self.evaluations = self.options, 1
        path: list[np.ndarray] = []
        values: list[float] = []
        if point is None:
            return Ending(None, Status.NOT_FINITE, 0, 1, math.inf, path)
        model, status, iterations, lingered = _Quadratic(point), Status.RUNNING, 0, 0
        # The coordinates themselves are rounded, which limits how small the gradient can get.
        resolution = _EPSILON * math.sqrt(point.free**2 @ model.own)
        tolerance = max(options.tolerance, min(resolution, 1e-3))
        while status == Status.RUNNING:
            point, length = model.point, model.length
            values.append(point.value)
            if length <= SLACK * tolerance:
                length, lingered = max(length, model.plain_length() / SLACK), lingered + 1
            if options.trace:
                path[iterations:] = [np.r_[-point.value, length, *point.values()]]
            if not (model.is_finite and math.isfinite(length)):
                return Ending(None, Status.NOT_FINITE, iterations, self.evaluations, length, path)
            if length <= tolerance * (SLACK if lingered >= MOST_LINGERING else 1):
                status = Status.CONVERGED
            elif iterations >= options.iterations:
                status = Status.MAX_ITERATIONS
            elif self.is_over(model) or is_too_slow(
                values, options.iterations - iterations, self.best
            ):
                break
            elif point.is_dead_end():
                status = Status.STALLED
            elif found := self.line_search(model):
                (new, share), iterations = found, iterations + 1
                twin = new.twin()
                if twin or point.value - new.value > _FAR or model.age >= _STEPS_A_MODEL:
                    model = _Quadratic(twin or new)
                else:
                    model.move(new, share)
            elif model.age:
                model = _Quadratic(point)
            else:
                length = model.plain_length()
                status = Status.CONVERGED if length <= SLACK * tolerance else Status.STALLED
        if status != Status.RUNNING:
            self.best = min(self.best, point.value)
        if length < (_SETTLED if status == Status.RUNNING else AT_REST):
            self.known.append(point)
        return Ending(point, status, iterations, self.evaluations, length, path)


def race_on_host(starts: Iterable[Point | None], options: Options) -> Iterator[Ending]:
    """The search from each start. One that can find nothing new is left running."""
    return map(_Race(options).climb, starts)
