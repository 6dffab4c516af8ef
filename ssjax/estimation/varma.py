"""The search of a VAR or VARMA on complete data, by its banded likelihood on the host.

The likelihood falls without bound towards a unit root or a singular covariance, so a search needs
no map to keep it from them, and its coordinates are the free values themselves. Only the two
matrices of an unrestricted VARMA(1,1) have local ones, from a `Chart`.
"""

import copy
import math
from functools import partial

import numpy as np
from jaxtyping import Float

from ssjax.batch.devices import present_devices
from ssjax.core.parameters import table_of, values_of
from ssjax.core.status import Status
from ssjax.estimation.optimisers.host import Ending, race_on_host
from ssjax.estimation.optimisers.judging import value_noise
from ssjax.estimation.options import Options
from ssjax.estimation.reverse import best_of_each, blank_trace
from ssjax.estimation.rules import canonical, step_limits
from ssjax.estimation.search import Outcome
from ssjax.kernels.filter import Filter
from ssjax.kernels.linear.filters import Chandrasekhar
from ssjax.kernels.sample import Block
from ssjax.models.base import Model
from ssjax.models.starts.regression import differences
from ssjax.models.vector.banded import Banded, BandedForm, Infeasible
from ssjax.models.vector.base import VectorModel
from ssjax.models.vector.chart import Chart, Place
from ssjax.models.vector.starts import lagged
from ssjax.runtime.blas import host_lapack
from ssjax.runtime.compilation import is_large_job

# Once dividing by the moving average magnifies this much, a search moves to the invertible twin.
_LOG_STRAYED = math.log(30.0)
# A series wanders if its changes have less than this share of its variance.
_WANDERING = 0.2
# The most numbers in the information and the derivatives behind it.
_MOST_NUMBERS = 1 << 25
# For so small a model, a fused program is quicker than NumPy's calls, and can use every core.
# That is only for a VAR. With a moving average, two searches could end at different maxima.
_MOST_COMPILED_CELLS = 20
_EPSILON = float(np.finfo(float).eps)
# The fast filter takes over from the estimates, so this is its `conditioning_limit` in float64.
_CONDITIONING_LIMIT = _EPSILON**-0.25


class _Layout:
    """How the free values of a model fill its cells."""

    def __init__(self, model: Model, form: BandedForm) -> None:
        self.model, self.form, self.table = model, form, table_of(model)
        table, self.size, series = self.table, len(self.table.free), form.shape.series
        # A constant has the slot after the last.
        slots = np.full(len(table.names) + 1, self.size)
        slots[table.free] = np.arange(self.size)
        self.value_slots = slots[table.source]
        self.slots = np.append(self.value_slots, self.size)[form.slots]
        self.sources = self.slots + (self.slots == self.size) * np.arange(len(self.slots))
        self.limit = step_limits(table, table.free)
        # Whether the first free values are the means, and nothing else.
        self.has_means = (self.slots < series).nonzero()[0].tolist() == list(range(series))
        self.has_means &= self.size >= series == len(set(self.slots[:series].tolist()))
        # Where the two matrices of a VARMA(1,1) are, if they are wholly free and so have a `Chart`.
        lags = self.slots[form.shape.input_cells.stop : -(series**2)]
        is_whole = (np.bincount(self.slots)[lags] == 1).all() and lags.max() < self.size
        is_charted = is_whole and form.shape.p == form.shape.q == 1 < series
        self.charted = lags if is_charted else None

    def cells(self, free: Float[np.ndarray, " f"]) -> Float[np.ndarray, " cells"]:
        return np.concatenate([free, self.form.cells]).take(self.sources)

    def values(self, free: Float[np.ndarray, " f"]) -> Float[np.ndarray, " k"]:
        if not self.table.is_restricted:
            return free
        moved = free.take(self.value_slots, mode="clip")
        return np.where(self.value_slots < self.size, moved, values_of(self.model))


class _Series:
    r"""The objective of one sample.

    Data that wander fix the intercept $\phi(1) (\mu - \bar w)$ far better than the mean, which
    would follow a long curved ridge. So for them the intercept takes its place as a coordinate.

    Before the sample the inputs stand at their `first` values. That only adds to the intercept,
    and leaves `inputs` that start from zero.
    """

    def __init__(
        self, layout: _Layout, y: Float[np.ndarray, "time m"], exog: Float[np.ndarray, "time r"]
    ) -> None:
        form, rows = layout.form, np.count_nonzero(~np.isnan(y[:, 0]))
        self.layout, self.shape, self.w = layout, form.shape, y[:rows]
        if lost := len(form.differences[0]) - 1:
            pairs = zip(form.differences, self.w.T[:, None], strict=True)
            self.w = np.stack([differences(*each)[0] for each in pairs], axis=1)
        inputs = lagged(exog[:rows], form.input_lags, hold=True)
        self.first, self.inputs = inputs[0], inputs[lost:] - inputs[0]
        # With fewer dates the equations can fit exactly, which the compiled search watches for.
        self.is_short = len(self.w) - self.shape.memory <= self.shape.cells // self.shape.series
        self.centre = np.ones(len(self.w)).dot(self.w) / len(self.w)
        levels, changes = (self.w - self.centre).T, (self.w[1:] - self.w[:-1]).T
        wanders = np.vecdot(changes, changes) < _WANDERING * np.vecdot(levels, levels)
        self.by_intercept = layout.has_means and (self.shape.inputs > 0 or any(wanders.tolist()))

    def gain(self, cells: Float[np.ndarray, " cells"]) -> Float[np.ndarray, "m m"]:
        r"""$\phi(1)$."""
        size = self.shape.series
        return np.eye(size) - cells[self.shape.ar_cells].reshape(-1, size, size).sum(axis=0)

    def push(self, cells: Float[np.ndarray, " cells"]) -> Float[np.ndarray, " m"]:
        """What the first inputs add to the intercept."""
        return cells[self.shape.input_cells].reshape(self.shape.series, -1).dot(self.first)

    def coordinates(self, values: Float[np.ndarray, " k"]) -> Float[np.ndarray, " f"]:
        free, size = values[self.layout.table.free], self.shape.series
        if self.by_intercept:
            cells = self.layout.cells(free)
            free[:size] = self.gain(cells).dot(free[:size] - self.centre) + self.push(cells)
        return free

    def evaluate(self, free: Float[np.ndarray, " f"], chart: Chart | None) -> "_Point | None":
        if self.is_short:
            return None
        try:
            point = _Point(self, free, chart)
        except Infeasible:
            return None
        return point if math.isfinite(point.value) else None

    def at(self, values: Float[np.ndarray, " k"]) -> "_Point | None":
        return self.evaluate(self.coordinates(values), None)


class _Point:
    """See `host.Point`. `own` has the free values, with a mean for any intercept, and with the
    matrices for the coordinates of any `chart`."""

    def __init__(self, series: _Series, free: Float[np.ndarray, " f"], chart: Chart | None) -> None:
        self.series, self.layout, self.free, self.own = series, series.layout, free, free.copy()
        self.chart = chart
        self._place: Place | None = None
        if chart:
            self._place = chart.place(free[self.layout.charted])
            self.own[self.layout.charted] = self._place.lags
        self._gradient: np.ndarray | None = None
        # What the mean's derivatives by the cells have beyond the identity.
        self._bend: np.ndarray | None = None
        cells = self.layout.cells(self.own)
        if series.by_intercept or series.shape.inputs:
            self._shift_mean(cells)
        self.found = Banded(series.shape, cells, series.w, series.inputs)
        self.value = -self.found.loglike
        self.noise = value_noise(self.value, series.w.size, _EPSILON)

    def _shift_mean(self, cells: Float[np.ndarray, " cells"]) -> None:
        """Give the cells the mean that comes of any intercept and of the first inputs."""
        series, shape, size = self.series, self.series.shape, self.series.shape.series
        *_, inverse, singular = host_lapack().dgesv(series.gain(cells), np.eye(size))
        if singular:
            raise Infeasible
        self._bend = np.zeros((size, shape.cells))
        shift = inverse.dot(series.push(cells))
        if series.by_intercept:
            offset = inverse.dot(cells[:size])
            self.own[:size] = series.centre + offset - shift
            cells[:size], shift, self._bend[:, :size] = (
                series.centre,
                offset,
                inverse - np.eye(size),
            )
        else:
            self._bend[:, shape.input_cells] = (inverse[..., None] * series.first).reshape(size, -1)
        cells[:size] += shift
        by_lag = (inverse[:, None, :, None] * shift).repeat(shape.p, axis=1)
        self._bend[:, shape.ar_cells] = by_lag.reshape(size, -1)

    def _by_coordinates(self, slopes: Float[np.ndarray, "*rows cells"]) -> np.ndarray:
        if self._bend is None:
            return slopes
        return slopes + slopes[..., : len(self._bend)].dot(self._bend)

    @property
    def gradient(self) -> Float[np.ndarray, " f"]:
        if self._gradient is None:
            score = self._by_coordinates(self.found.score())
            self._gradient = -np.bincount(self.layout.slots, score)[: self.layout.size]
            if self.chart and self._place:
                lags = self.layout.charted
                self._gradient[lags] = self.chart.slopes(self._place, self._gradient[lags])
        return self._gradient

    def centred(self) -> "_Point":
        if self.layout.charted is None:
            return self
        point = copy.copy(self)
        point.chart, point.free = Chart(self.found), self.free.copy()
        point.free[self.layout.charted], point._place, point._gradient = 0.0, None, None
        return point

    def moved(self, step: Float[np.ndarray, " f"]) -> "_Point | None":
        return self.series.evaluate(self.free + step, self.chart)

    def stride(self, step: Float[np.ndarray, " f"]) -> float:
        """A chart has no limit, since it must pass where the coefficients are huge."""
        return 0.0 if self.chart else float(abs(step * self.layout.limit).max())

    def squared_distance(self, other: "_Point") -> float:
        return self.found.squared_distance(other.found)

    def information(self) -> Float[np.ndarray, "f f"]:
        by_cell = self._by_coordinates(self._by_coordinates(self.found.information()).T)
        slots, width = self.layout.slots, self.layout.size + 1
        sums = np.bincount((slots[:, None] * width + slots).ravel(), by_cell.ravel(), width**2)
        return sums.reshape(width, width)[:-1, :-1].copy()

    def values(self) -> Float[np.ndarray, " k"]:
        return self.layout.values(self.own)

    def twin(self) -> "_Point | None":
        if self.found.average.log_growth < _LOG_STRAYED:
            return None
        twin = canonical(self.layout.model, (values := self.values())[None])[0]
        return None if np.array_equal(twin, values) else self.series.at(twin)

    def is_dead_end(self) -> bool:
        return self.layout.charted is not None and self.found.is_piled_up()


def _outcome(layout: _Layout, options: Options, start: np.ndarray, ending: Ending) -> Outcome:
    point, status, iterations, evaluations, length, path = ending
    trace, nowhere = blank_trace(layout.table, options), np.zeros(len(start), bool)
    trace[: len(path)] = np.reshape(path, (-1, trace.shape[1]))
    effort = int(status), iterations, evaluations, length, nowhere
    if not isinstance(point, _Point) or status == Status.RUNNING:
        return Outcome(start, -np.inf, 0, *effort, np.inf, trace)  # type: ignore[arg-type]
    rounding = point.found.conditioning()
    if status == Status.STALLED:
        # The general filter goes on from where this method is at a loss, but not from a dead end.
        rounding = min(rounding, _CONDITIONING_LIMIT) if point.is_dead_end() else np.inf
    found = point.values(), -point.value, point.series.w.size
    return Outcome(*found, *effort, rounding / _CONDITIONING_LIMIT, trace)  # type: ignore[arg-type]


def _searches(
    layout: _Layout, options: Options, starts: Float[np.ndarray, "starts k"], block: Block
) -> list[Outcome]:
    series = _Series(layout, block.y[0], block.exog[0])
    endings = race_on_host(map(series.at, starts), options)
    outcomes = list(map(partial(_outcome, layout, options), starts, endings))
    return [each for each in outcomes if each.status == Status.NOT_FINITE] or outcomes


def search_varma(
    model: Model,
    starts: Float[np.ndarray, "batch starts k"],
    block: Block,
    filter: Filter,
    options: Options,
) -> Outcome | None:
    """The best search of each series, or None if this method does not apply.

    A series is `NOT_FINITE`, and needs the compiled search, if any of its starts is beyond it.
    """
    is_default = options.is_exact_bfgs and filter == Chandrasekhar(0)
    if not (is_default and isinstance(model, VectorModel)) or present_devices():
        return None
    table, form = table_of(model), model.banded_form()
    is_bounded = any(
        entry.lower != (0 if entry.is_variance else -math.inf) or entry.upper < math.inf
        for entry in table.entries
    )
    if form is None or is_bounded or not len(table.free):
        return None
    if not form.shape.q and form.shape.cells <= _MOST_COMPILED_CELLS and is_large_job():
        return None
    if form.shape.cells * (form.shape.cells + bool(form.shape.q) * block.y[0].size) > _MOST_NUMBERS:
        return None
    return best_of_each(partial(_searches, _Layout(model, form), options), starts, block)
