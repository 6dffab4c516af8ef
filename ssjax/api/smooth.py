"""Estimates that use the whole sample: smoothing, outliers and the simulation smoother."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssjax.api.binding import as_key, path_count
from ssjax.api.linear_sample import LinearSample
from ssjax.core.errors import InputError
from ssjax.core.integration import in_levels
from ssjax.core.limits import check_numbers
from ssjax.core.matrices.linalg import matmul, square_root
from ssjax.core.precision import is_traced, warn_if_single
from ssjax.core.system import BlockDiagonal, Dense, Start, System
from ssjax.kernels.linear.kalman import Problem, prepare
from ssjax.kernels.linear.smoother import Hindsight, Simulation, run_smoother, undetermined
from ssjax.kernels.sample import Sample
from ssjax.models.base import Model
from ssjax.models.linear import LinearModel
from ssjax.report import Content, Summary, Table
from ssjax.runtime.compilation import compiled
from ssjax.series.calendars.dates import show


class Smoothed(NamedTuple):
    """Means and variances given the whole sample, with time on the first axis.

    `signal` is the observation less its `obs_disturbance`. `interpolated` is the observation
    itself: the data where there are any, and their estimate in the gaps. `noise` is the model's
    own vector of shocks, and the two disturbances are what it adds to the next state and to the
    observation. `disaggregated` is the high-frequency series of an `aggregate` model, else None.

    Where the data leave a variance infinite, as for a season that is never seen, a series has mean
    NaN. For a state, `state_diffuse` is true and `state_cov` holds only a finite part.
    """

    state_mean: Any
    state_cov: Any
    state_diffuse: Any
    signal: Any
    signal_var: Any
    interpolated: Any
    interpolated_var: Any
    state_disturbance: Any
    state_disturbance_var: Any
    obs_disturbance: Any
    obs_disturbance_var: Any
    noise: Any
    noise_var: Any
    disaggregated: Any = None
    disaggregated_var: Any = None


class SmoothedDraws(NamedTuple):
    """Joint draws given the whole sample, as time by path by element, named as in `Smoothed`."""

    state: Any
    signal: Any
    interpolated: Any
    noise: Any
    disaggregated: Any = None


def latent_system(model: LinearModel, sample: Sample) -> System | None:
    """For a model whose series are seen only in part, the same states observed in full."""
    return model._latent(sample.exog) if hasattr(model, "_latent") else None


def _unknown(problem: Problem, view: System) -> Bool[Array, "time m"]:
    return undetermined(problem, lambda date: view.at(date).observation)


def obs_offset(view: System, sample: Sample) -> Float[Array, "time m"]:
    offset = view.obs_offset(sample.exog)
    return jnp.zeros(sample.y.shape) if offset is None else offset


def masked(mean: Array, var: Array, unknown: Array) -> tuple[Array, Array]:
    """NaN and infinity where nothing is known."""
    return jnp.where(unknown, jnp.nan, mean), jnp.where(unknown, jnp.inf, var)


@compiled
def smooth_program(model: LinearModel, sample: Sample, *, full_cov: bool) -> Smoothed:
    problem = prepare(model.system(sample.exog), sample)
    system, latent = problem.system, latent_system(model, sample)

    def keep(look: Hindsight) -> tuple:
        now, state = look.system, look.of(lambda columns: columns)
        noise = look.of(None, jnp.eye(now.noise_cov.shape[-1]))
        estimates = [look.of(now.observe), look.of(now.observe, now.obs_noise), noise]
        if latent is not None:
            full = latent.at(look.date)
            estimates.append(look.of(full.observe, full.obs_noise))
        disturbances = [
            (
                matmul(loading, noise.mean[:, None])[:, 0],
                jnp.maximum((matmul(loading, noise.cov) * loading).sum(axis=1), 0.0),
            )
            for loading in (now.state_noise, now.obs_noise)
        ]
        moments = [(each.mean, each.var) for each in estimates]
        return (state.mean, state.cov if full_cov else state.var), disturbances, moments

    state, disturbances, (signal, whole, noise, *rest) = run_smoother(problem, keep)
    size = system.n_states
    identity = jnp.eye(size)
    flags = undetermined(
        problem, lambda date: jnp.concatenate([identity, system.at(date).observation])
    )
    unknown = flags[:, size:] & ~sample.seen
    signal = masked(signal[0] + problem.obs_offset, signal[1], unknown)
    mean, var = masked(whole[0] + problem.obs_offset, whole[1], unknown)
    whole = jnp.where(sample.seen, sample.filled, mean), jnp.where(sample.seen, 0.0, var)
    disaggregated: tuple = ()
    if latent is not None:
        mean, var = rest[0]
        disaggregated = masked(mean + obs_offset(latent, sample), var, _unknown(problem, latent))
    pairs = (signal, whole, *disturbances, noise, disaggregated)
    return Smoothed(*state, flags[:, :size], *(part for pair in pairs for part in pair))  # type: ignore[call-arg]


@compiled
def draws_program(
    model: LinearModel, sample: Sample, key: PRNGKeyArray, *, paths: int
) -> SmoothedDraws:
    problem = prepare(model.system(sample.exog), sample)
    system, latent = problem.system, latent_system(model, sample)
    dates, size, noises = len(sample.y), system.n_states, system.noise_cov.shape[-1]
    normal = jax.random.normal(key, (size + dates * noises, paths))
    root = (jax.vmap(square_root) if system.noise_cov.ndim == 3 else square_root)(system.noise_cov)
    simulation = Simulation(
        matmul(square_root(problem.first.cov), normal[:size]),
        matmul(root, normal[size:].reshape(dates, noises, paths)),
    )
    views = [system, *([] if latent is None else [latent])]

    def keep(look: Hindsight) -> list[Array]:
        state = look.of(lambda columns: columns).draws
        noise = look.of(None, jnp.eye(noises)).draws
        dated = [view.at(look.date) for view in views]
        series = [now.observe(state) + matmul(now.obs_noise, noise) for now in dated]
        return [each.T for each in (state, noise, look.system.observe(state), *series)]

    def finished(draws: Array, view: System) -> Array:
        draws = draws + obs_offset(view, sample)[:, None]
        return jnp.where(_unknown(problem, view)[:, None], jnp.nan, draws)

    state, noise, signal, whole, *rest = run_smoother(problem, keep, simulation)
    identity = jnp.eye(size)
    return SmoothedDraws(
        jnp.where(undetermined(problem, lambda _: identity)[:, None], jnp.nan, state),
        finished(signal, system),
        jnp.where(sample.seen[:, None], sample.filled[:, None], finished(whole, system)),
        noise,
        None if latent is None else finished(rest[0], latent),
    )


@compiled
def outliers_program(model: LinearModel, sample: Sample) -> tuple[list[tuple[Array, Array]], Array]:
    """The size and standard error of additive, level, innovation and state shocks at each date.

    Also the filter's errors, which are finite unless it failed.
    """
    system = in_levels(model.system(sample.exog), sample.exog)
    size, width = system.n_states, system.n_series

    def keep(look: Hindsight) -> tuple:
        now = look.system
        states = look.shock(look.current)
        return [
            look.shock(look.score(jnp.eye(width), jnp.zeros((size + width, width)))),
            (states[0][size:], states[1][size:]),
            look.shock(look.score(now.obs_noise, now.state_noise)),
            (states[0][:size], states[1][:size]),
        ], look.step.errors[:, 0]

    return run_smoother(prepare(_with_levels(system), sample), keep)


def _with_levels(system: System) -> System:
    """Add to each series a constant state that is zero. A shock to it is a shift in the level."""
    width, (mean, cov, diffuse) = system.n_series, system.start
    assert cov is not None

    def longer(array: Any, axis: int) -> Any:
        if array is None:
            return None
        return jnp.pad(array, [(0, width * (at == array.ndim + axis)) for at in range(array.ndim)])

    return system.replace(
        transition=BlockDiagonal((system.transition, Dense(jnp.eye(width)))),
        observation=longer(system.observation, -1)
        + np.eye(width, system.n_states + width, system.n_states),
        state_noise=longer(system.state_noise, -2),
        state_input=longer(system.state_input, -2),
        state_intercept=longer(system.state_intercept, -1),
        start=Start(longer(mean, -1), jnp.pad(cov, (0, width)), longer(diffuse, -2)),
        differenced=None,
        observer_form=False,
    )


_BY_SERIES = ("signal", "interpolated", "obs_disturbance", "disaggregated")
_THRESHOLD = 3.0


def smooth(model: Model, y: Any, exog: Any = None, *, full_cov: bool = True) -> Smoothed:
    r"""The exact smoother: $E[x_t \mid y_1, \dots, y_T]$ and its covariance, at every date.

    The result also has the signal, the interpolated values and the disturbances, each with its
    variance. With `full_cov=False`, `state_cov` holds only the variances, as time by state, and
    memory does not grow by a covariance for each date.

    >>> walk = sj.SARIMA((0, 1, 0))
    >>> sj.smooth(walk, [1.0, np.nan, np.nan, 7.0]).interpolated.round(6)
    array([1., 3., 5., 7.])
    """
    return smoothed(LinearSample.of("smooth", model, y, exog), full_cov)


def smoothed(bound: LinearSample, full_cov: bool) -> Smoothed:
    bound = bound.with_room(full_cov := bool(full_cov))
    found = bound.run(smooth_program, full_cov=full_cov)
    bound.check_finite(found.noise)
    series = found.interpolated if found.disaggregated is None else found.disaggregated
    bound.warn_if_unknown(series, "missing values")
    return Smoothed(
        **{
            name: (bound.by_series if name.startswith(_BY_SERIES) else bound.by_date)(values)
            for name, values in found._asdict().items()
            if values is not None
        }
    )


def simulate_smoothed(
    model: Model, key: Any, y: Any, exog: Any = None, *, paths: int | None = None
) -> SmoothedDraws:
    r"""Draws of whole paths from $p(x_1, \dots, x_T \mid y_1, \dots, y_T)$, and of the gaps.

    Each array is time by path, and then by state, noise or series. For one series that last axis
    is dropped, and with `paths=None` so is that of the paths. For a pandas `y`, results with at
    most two axes carry its dates.

    >>> walk = sj.SARIMA((0, 1, 0))
    >>> sj.simulate_smoothed(walk, 0, [1.0, np.nan, 7.0], paths=50).interpolated.shape
    (3, 50)
    """
    return smoothed_draws(LinearSample.of("simulate_smoothed", model, y, exog), key, paths)


def smoothed_draws(bound: LinearSample, key: Any, paths: Any) -> SmoothedDraws:
    count = path_count(paths)
    outline = bound.model.outline()
    width = outline.n_states + outline.n_noises + bound.model.n_series
    check_numbers(len(bound.sample.y) * count * width, "The simulation", "Ask for fewer paths.")
    if is_traced(key):
        warn_if_single()
        bound = bound._replace(data=None)
    found = bound.with_room().run(draws_program, as_key(key), paths=count)
    bound.check_finite(found.noise)
    series = found.interpolated if found.disaggregated is None else found.disaggregated
    bound.warn_if_unknown(series[:, 0], "missing values")

    def shaped(name: str, values: Any) -> Any:
        if paths is None:
            return (bound.by_series if name in _BY_SERIES else bound.by_date)(values[:, 0])
        is_one_series = name in _BY_SERIES and not bound.is_vector
        return bound.by_date(values[..., 0]) if is_one_series else values

    parts = found._asdict().items()
    return SmoothedDraws(**{name: shaped(name, each) for name, each in parts if each is not None})


class Shocks(NamedTuple):
    """One kind of shock at each date. It is NaN where the data could not show such a shock."""

    size: Any
    stderr: Any
    tvalues: Any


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
        self, threshold: float = _THRESHOLD, kinds: Any = ("additive", "level")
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

    def summary(self) -> Summary:
        """The additive outliers and level shifts whose t-ratio is three or more in size."""
        table = self.to_frame()
        table["date"] = [show(date) for date in table["date"]]
        note = "Each shock is estimated alone, so one event can show at several dates or kinds."
        facts = {"Threshold": f"|t| >= {_THRESHOLD:g}", "Found": len(table)}
        tables = [Table.from_columns(dict(table.items()))] * bool(len(table))  # type: ignore[arg-type]
        return Summary(Content("Outliers and level shifts", facts, tables, [note]))

    def __repr__(self) -> str:
        return "Outliers(traced)" if is_traced(self) else str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def outliers(model: Model, y: Any, exog: Any = None) -> Outliers:
    """Outliers and breaks at every date, from one pass of the smoother (de Jong and Penzer 1998).

    Each size and t-ratio is what generalised least squares gives for that one intervention, with
    the model's parameters held as they are.

    >>> white = sj.SARIMA((0, 0, 0), mean=False)
    >>> sj.outliers(white, [0.5, -1.0, 6.0, 0.0]).additive.tvalues.round(6)
    array([ 0.5, -1. ,  6. ,  0. ])
    """
    return shocks_of(LinearSample.of("outliers", model, y, exog))


def shocks_of(bound: LinearSample) -> Outliers:
    found, finite = bound.with_room().run(outliers_program)
    bound.check_finite(finite)
    labels = (bound.by_series, bound.by_series, bound.by_date, bound.by_date)
    return Outliers(
        *(
            Shocks(label(size), label(stderr), label(size / stderr))
            for label, (size, stderr) in zip(labels, found, strict=True)
        )
    )
