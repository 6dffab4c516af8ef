"""Estimates that use the whole sample: smoothing, outliers and the simulation smoother."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.api.binding import Key, ModelLike, as_key, path_count
from ssjax.api.linear_sample import LinearSample
from ssjax.api.smooth_again import again, prepare, taken_apart
from ssjax.core.errors import InputError, warn
from ssjax.core.integration import in_levels
from ssjax.core.limits import SPARE_NUMBERS, check_numbers
from ssjax.core.precision import is_traced, warn_if_single
from ssjax.core.tuples import with_attributes
from ssjax.kernels.linear.one_series.choice import chain_pays, rows_for, suits
from ssjax.kernels.linear.one_series.results import Stacked, fast_moments, unstacker
from ssjax.kernels.linear.smoothed import (
    Covs,
    Reading,
    Smoothed,
    SmoothedDraws,
    moments_and_loss,
    smoothed_paths,
    smoothed_shocks,
)
from ssjax.kernels.sample import Sample
from ssjax.models.composite.aggregation import Aggregated
from ssjax.models.linear import LinearModel, outline_of
from ssjax.models.queries import unwrapped
from ssjax.report import Content, Summary, Table
from ssjax.runtime.compilation import compiled
from ssjax.runtime.packing import Layout, packed
from ssjax.runtime.sharing import is_sharing
from ssjax.series.calendars.dates import show
from ssjax.series.types import Data, Labelled

if TYPE_CHECKING:
    from ssjax.figures.types import Drawn, Selection, Where

_BY_SERIES = ("signal", "interpolated", "obs_disturbance", "disaggregated")
_FLOAT = np.dtype(float)
# The most numbers in the covariances of a series whose program is kept for `again`.
_LARGEST_PREPARED = 2**17
_THRESHOLD = 3.0
# A t-ratio needs three digits, where the other results are held to seven.
_MOST_LOSS = 1e4


def _latent(model: LinearModel, sample: Sample) -> Reading | None:
    """The high-frequency series of an aggregate."""
    if not isinstance(plain := unwrapped(model), Aggregated):
        return None
    return Reading.of(plain.latent(sample.exog), sample)


@compiled
def _moments(
    model: LinearModel, sample: Sample, *, covs: Covs, form: str
) -> tuple[Smoothed, Array]:
    system, latent = model.system(sample.exog), _latent(model, sample)
    padded = latent and latent.padded()
    moments, loss = moments_and_loss(system, sample, padded, covs=covs, form=form)
    # A constant loading is given one row, so that it is cropped as the other arrays are.
    loading = in_levels(system, sample.exog).state_noise
    loading = loading if loading.ndim == 3 else loading[None]
    return with_attributes(moments, state_loading=loading), loss


@compiled
def _fast_moments(
    vector: Float[Array, " k"], *, layout: Layout, covs: Covs, plan: int, may_chain: bool
) -> Stacked | tuple[Smoothed, Array]:
    """The fast smoother is compiled for each model, so the shared one serves until that pays."""
    sample, model = layout.unpacked(vector)
    is_plain = not (is_sharing() or isinstance(unwrapped(model), Aggregated))
    if is_plain and suits(system := model.system(sample.exog)):
        return fast_moments(system, sample, covs=covs, plan=plan, may_chain=may_chain)
    return _moments.function(model, sample, covs=covs, form="kalman")


def _fast(linear: LinearSample, covs: Covs, plan: int, may_chain: bool = False) -> Smoothed | None:
    """The moments, unless they have lost digits or the model's arrays cannot be packed."""
    model, rows, states = linear.model, linear.rows, outline_of(linear.model).n_states
    padded = rows_for(rows, states * covs.states)
    sample = jax.tree.map(lambda part: part[:padded] if part.ndim else part, linear.sample)
    if (pair := packed((sample, model))) is None:
        return None
    vector, layout = pair
    static = {"layout": layout, "covs": covs, "plan": plan, "may_chain": may_chain}
    program = _fast_moments.for_arrays_like(vector, **static)
    if not isinstance(found := program(vector), Stacked):
        return _checked(linear, linear.cropped(found[0])) if found[1] <= 1 else None
    result = (unstacked := unstacker(found.shapes, rows))(found)
    is_short = rows * max(states, 8) ** 2 <= _LARGEST_PREPARED and not sample.exog.size
    if result is not None and is_short:
        prepare(model, vector, rows, covs.states, program, unstacked)
    return result


def _fastest(linear: LinearSample, covs: Covs, plan: int) -> Smoothed | None:
    """The same, but first by the chain smoother if that would be quicker."""
    outline = outline_of(linear.model)
    pays = chain_pays(outline.n_states, outline.n_noises, linear.rows, plan)
    if not (pays and (history := taken_apart(linear.model)[1]).may_chain):
        return _fast(linear, covs, plan)
    if (result := _fast(linear, covs, plan, may_chain=True)) is None:
        result = _fast(linear, covs, plan)
        history.may_chain = result is None
    return result


def _checked(linear: LinearSample, moments: Smoothed) -> Smoothed:
    linear.check_finite(moments.noise)
    series = moments.interpolated if moments.disaggregated is None else moments.disaggregated
    linear.warn_if_unknown(series, "missing values")
    loading = moments.state_loading
    return with_attributes(moments, state_loading=loading[0] if len(loading) == 1 else loading)


@compiled
def _draws(
    model: LinearModel, sample: Sample, key: PRNGKeyArray, *, paths: int, form: str
) -> tuple[SmoothedDraws, Array]:
    system, latent = model.system(sample.exog), _latent(model, sample)
    return smoothed_paths(system, sample, latent, key, paths, form)


@compiled
def _shocks(model: LinearModel, sample: Sample) -> tuple[tuple[list[tuple], Array], Array]:
    return smoothed_shocks(model.system(sample.exog), sample)


def smooth(
    model: ModelLike,
    y: Data,
    exog: Data | None = None,
    *,
    full_cov: bool = True,
    algorithm: str = "auto",
) -> Smoothed:
    r"""The exact smoother: $E[x_t \mid y_1, \dots, y_T]$ and its covariance, at every date.

    The result also has the signal, the interpolated values and the disturbances, each with its
    variance. With `full_cov=False`, `state_cov` holds only the variances, as time by state, and
    memory does not grow by a covariance for each date. GARCH errors are given their conditional
    variances, as if those were known.

    `algorithm` takes the names of `loglike`. "kalman" and "parallel" mean the covariance smoother,
    and the others the square-root smoother. "auto" is the fastest that keeps its digits.

    >>> walk = sj.SARIMA((0, 1, 0))
    >>> sj.smooth(walk, [1.0, np.nan, np.nan, 7.0]).interpolated.round(6)
    array([1., 3., 5., 7.])
    """
    is_usual = exog is None and type(algorithm) is str and algorithm == "auto"
    is_bare = type(y) is np.ndarray and y.ndim == 1 and y.dtype is _FLOAT
    if is_usual and is_bare and (result := again(model, y, bool(full_cov))):  # type: ignore[arg-type]
        return result
    return smoothed(LinearSample.of("smooth", model, y, exog), full_cov, algorithm)


def _labeller(linear: LinearSample, name: str) -> Callable[[Any], Labelled]:
    if name.startswith(_BY_SERIES):
        return linear.by_series
    return linear.by_noise if name.startswith("noise") else linear.by_state


def smoothed(linear: LinearSample, full_cov: bool, algorithm: str = "auto") -> Smoothed:
    linear = linear.with_room(full_cov := bool(full_cov))
    numbers = len(linear.sample.y) * (
        outline_of(linear.model).n_noises ** 2 + linear.model.n_series**2
    )
    covs = Covs(full_cov, full_cov and numbers <= SPARE_NUMBERS)
    plan = linear.fast_plan(algorithm)
    moments = None if plan is None else _fastest(linear, covs, plan)
    moments = moments or _checked(linear, linear.smooth(_moments, algorithm, covs=covs))
    return _labelled(linear, moments)


def _labelled(linear: LinearSample, moments: Smoothed) -> Smoothed:
    """A series may come with or without an axis of its own."""
    if not (linear.is_labelled or linear.is_vector) and moments.signal.ndim == 1:
        return moments
    items = [
        _labeller(linear, name)(each[:, None] if each.ndim == 1 else each)
        for name, each in zip(Smoothed._fields, moments, strict=True)
        if each is not None
    ]
    return with_attributes(Smoothed(*items), **vars(moments))


def simulate_smoothed(
    model: ModelLike,
    key: Key,
    y: Data,
    exog: Data | None = None,
    *,
    paths: int | None = None,
    algorithm: str = "auto",
) -> SmoothedDraws:
    r"""Draws of whole paths from $p(x_1, \dots, x_T \mid y_1, \dots, y_T)$, and of the gaps.

    Each array is time by path, and then by state, noise or series. For one series that last axis
    is dropped, and with `paths=None` so is that of the paths. For a pandas `y`, results with at
    most two axes carry its dates. `algorithm` is as in `smooth`, and does not change the draws.

    >>> walk = sj.SARIMA((0, 1, 0))
    >>> sj.simulate_smoothed(walk, 0, [1.0, np.nan, 7.0], paths=50).interpolated.shape
    (3, 50)
    """
    linear = LinearSample.of("simulate_smoothed", model, y, exog)
    return smoothed_draws(linear, key, paths, algorithm)


def smoothed_draws(
    linear: LinearSample, key: Any, paths: Any, algorithm: str = "auto"
) -> SmoothedDraws:
    count = path_count(paths)
    outline = outline_of(linear.model)
    width = outline.n_states + outline.n_noises + linear.model.n_series
    check_numbers(len(linear.sample.y) * count * width, "The simulation", "Ask for fewer paths.")
    if is_traced(key):
        warn_if_single()
        linear = linear._replace(data=None)
    draws = linear.with_room().smooth(_draws, algorithm, as_key(key), paths=count)
    linear.check_finite(draws.noise)
    series = draws.interpolated if draws.disaggregated is None else draws.disaggregated
    linear.warn_if_unknown(series[:, 0], "missing values")

    def shaped(name: str, values: Any) -> Any:
        if paths is None:
            return _labeller(linear, name)(values[:, 0])
        is_one_series = name in _BY_SERIES and not linear.is_vector
        return linear.by_date(values[..., 0]) if is_one_series else values

    parts = draws._asdict().items()
    return SmoothedDraws(**{name: shaped(name, each) for name, each in parts if each is not None})


class Shocks(NamedTuple):
    """One kind of shock at each date. It is NaN where the data could not show such a shock."""

    size: Labelled
    stderr: Labelled
    tvalues: Labelled


class Outliers(NamedTuple):
    """What a single shock of each kind would be estimated at, for every date.

    `additive` moves one observation and `level` moves all from that date on; these are shaped like
    the data. `innovation` is a shock to each of the model's noises, and `state` to each state.
    """

    additive: Shocks
    level: Shocks
    innovation: Shocks
    state: Shocks

    def to_frame(
        self, threshold: float = _THRESHOLD, kinds: str | Iterable[str] = ("additive", "level")
    ) -> pd.DataFrame:
        """The shocks whose t-ratio is `threshold` or more in size, the largest first.

        `element` is the series, noise or state that is shocked.
        """
        kinds = [kinds] if isinstance(kinds, str) else list(kinds)
        if not kinds or not set(kinds) <= set(self._fields):
            raise InputError(f"kinds is {kinds!r}. Choose from {', '.join(self._fields)}.")
        if not (isinstance(threshold, int | float | np.number) and threshold >= 0):
            raise InputError(f"threshold is {threshold!r}. Give a t-ratio, such as 3.0.")
        tables = []
        for kind in kinds:
            frames = {name: pd.DataFrame(v) for name, v in getattr(self, kind)._asdict().items()}
            ratios = frames["tvalues"]
            at = np.nonzero(np.abs(ratios.to_numpy()) >= threshold)
            labels = {"date": ratios.index[at[0]], "kind": kind, "element": ratios.columns[at[1]]}
            numbers = {name: frame.to_numpy()[at] for name, frame in frames.items()}
            tables.append(pd.DataFrame(labels | numbers))
        table = pd.concat([each for each in tables if len(each)] or tables[:1])
        return table.sort_values("tvalues", key=abs, ascending=False, ignore_index=True)

    def plot(
        self, ax: "Where" = None, *, threshold: float = _THRESHOLD, series: "Selection" = None
    ) -> "Drawn":
        """Draw the t-ratios of additive outliers and level shifts, with a dot on the large ones."""
        from ssjax.figures import paths

        return paths.shocks(self, threshold, series, ax)

    def summary(self) -> Summary:
        """The additive outliers and level shifts whose t-ratio is three or more in size."""
        table = self.to_frame()
        table["date"] = [show(date) for date in table["date"]]
        note = "Each shock is estimated alone, so one event can show at several dates or kinds."
        facts = {"Threshold": f"|t| >= {_THRESHOLD:g}", "Found": len(table)}
        tables = [Table.from_columns(dict(table.items()))] if len(table) else []
        return Summary(Content("Outliers and level shifts", facts, tables, [note]))

    def __repr__(self) -> str:
        return "Outliers(traced)" if is_traced(self) else str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def outliers(model: ModelLike, y: Data, exog: Data | None = None) -> Outliers:
    """Outliers and breaks at every date, from one pass of the smoother (de Jong and Penzer 1998).

    Each size and t-ratio is what generalised least squares gives for that one intervention, with
    the model's parameters held as they are.

    >>> white = sj.SARIMA((0, 0, 0), mean=False)
    >>> sj.outliers(white, [0.5, -1.0, 6.0, 0.0]).additive.tvalues.round(6)
    array([ 0.5, -1. ,  6. ,  0. ])
    """
    return shocks_of(LinearSample.of("outliers", model, y, exog))


def shocks_of(linear: LinearSample) -> Outliers:
    (shocks, finite), loss = linear.with_room().run(_shocks)
    linear.check_finite(finite)
    if not is_traced(loss) and loss > _MOST_LOSS:
        warn(
            "The sizes and t-ratios may have lost most of their digits: some variances are tiny "
            "beside others. Mark a large first variance as diffuse, or add noise."
        )
    labels = (linear.by_series, linear.by_series, linear.by_noise, linear.by_state)
    return Outliers(
        *(
            Shocks(label(size), label(stderr), label(size / stderr))
            for label, (size, stderr) in zip(labels, shocks, strict=True)
        )
    )
