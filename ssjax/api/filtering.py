"""The filter's states at each date, and one step of it for a loop of the caller's own."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ssjax.api.algorithms import algorithm_for
from ssjax.api.binding import ModelLike
from ssjax.api.linear_sample import LinearSample
from ssjax.core.arguments import choice
from ssjax.core.errors import InputError
from ssjax.core.precision import AnyArray, as_leaf, is_traced, namespace, warn_if_single
from ssjax.core.tuples import WithAttributes, with_attributes
from ssjax.estimation.likelihood import ALGORITHMS, choose_filter, explain_refusal
from ssjax.kernels.linear.filters import StateFilter
from ssjax.kernels.linear.recursion import Filtered
from ssjax.kernels.outputs import Innovations
from ssjax.kernels.sample import Sample
from ssjax.models.linear import LinearModel
from ssjax.runtime.compilation import compiled
from ssjax.series.types import Data, Labelled, Values

if TYPE_CHECKING:
    from ssjax.figures.types import Drawn, Selection, Where


class _Items(NamedTuple):
    state_mean: Labelled
    state_cov: Labelled
    state_diffuse: Labelled
    innovations: Labelled
    innovation_cov: Float[Array, "time m m"]
    loglike: Float[Array, ""]


class FilterResult(WithAttributes, _Items):
    """The states given the data up to and including each date, and the one-step errors.

    Where `state_diffuse` is true the state's variance is still infinite, and `state_cov` has only
    its finite part. `innovations` is shaped like the data, and is NaN where a value is missing or
    had no finite prediction. For pandas data, all but the stacks of matrices carry their dates.

    `predicted_mean`, `predicted_cov` and `predicted_diffuse` use the earlier dates alone. `gain` is
    the Kalman gain, as time by state by series, with zeros for a missing value:
    `state_mean = predicted_mean + gain @ innovations`. These four are not items of the tuple.
    """

    predicted_mean: Labelled = None
    predicted_cov: Labelled = None
    predicted_diffuse: Labelled = None
    gain: Float[AnyArray, "time n m"] = None

    def plot(
        self, ax: "Where" = None, *, states: "Selection" = None, level: float | None = 0.95
    ) -> "Drawn":
        """Draw the filtered `states`, by name or position and by default the first six."""
        from ssjax.figures import paths

        return paths.states(self, states, level, "filtered", ax)


@compiled
def _states(
    model: LinearModel, sample: Sample, *, full_cov: bool, filter: StateFilter
) -> tuple[Innovations, Filtered]:
    return filter.states(model.system(sample.exog), sample, full_cov)


def filter(
    model: ModelLike,
    y: Data,
    exog: Data | None = None,
    *,
    full_cov: bool = True,
    algorithm: str = "auto",
) -> FilterResult:
    r"""The Kalman filter: $E[x_t \mid y_1, \dots, y_t]$ and its covariance, from an exact start.

    With `full_cov=False`, the states' covariances hold only the variances, as time by state. For
    `algorithm` see `loglike`; here "auto" is "kalman", or "square_root" if that loses digits.

    >>> import ssjax as sj
    >>> level = sj.StateSpace(transition=1.0, observation=1.0, state_cov=0.0, obs_cov=1.0)
    >>> found = sj.filter(level, [1.0, 3.0, 8.0])
    >>> found.state_mean.ravel().round(6), found.gain.ravel().round(3)  # the running mean
    (array([1., 2., 4.]), array([1.   , 0.5  , 0.333]))
    """
    linear, full_cov = LinearSample.of("filter", model, y, exog), bool(full_cov)
    linear = linear.with_room(full_cov, smoother=False)
    choice(algorithm, "algorithm", ALGORITHMS)
    if linear.data is not None:
        own = linear.data.exog[:, : linear.sample.exog.shape[1]]
        algorithm = algorithm_for(linear.model, replace(linear.data, exog=own), algorithm)
    chosen = choose_filter(linear.model, None, algorithm)
    innovations, states = linear.run(_states, full_cov=full_cov, filter=chosen)
    total = innovations.terms.sum()
    if linear.data is not None and not np.isfinite(total):
        explain_refusal(linear.model, linear.sample, chosen)
        raise InputError(
            "The model gives an observation no variance, so it cannot be filtered. Add noise."
        )
    errors = linear.sample.y[: linear.rows] - innovations.mean
    errors = linear.by_series(namespace(errors).where(innovations.known, errors, np.nan))
    total = total if linear.loglike is None else linear.loglike
    mean, cov, diffuse = map(linear.by_state, states.filtered)
    result = FilterResult(mean, cov, diffuse, errors, innovations.cov, total)
    mean, cov, diffuse = map(linear.by_state, states.predicted)
    return with_attributes(
        result, predicted_mean=mean, predicted_cov=cov, predicted_diffuse=diffuse, gain=states.gain
    )


class FilterStep(NamedTuple):
    """The next state's `mean` and lower triangular `factor`, and what this date's data showed.

    `gain` moves the next state: `mean = transition @ earlier + gain @ innovation + intercept`.
    `innovation_factor` is the Cholesky factor of the innovation's covariance, and `loglike` this
    date's term. A missing value has an innovation and a gain of zero, and a unit row of the factor.
    """

    mean: Float[AnyArray, " n"]
    factor: Float[AnyArray, "n n"]
    gain: Float[AnyArray, "n m"]
    innovation: Float[AnyArray, " m"]
    innovation_factor: Float[AnyArray, "m m"]
    loglike: Float[AnyArray, ""]


def filter_step(
    mean: Values,
    factor: Values,
    y: Values | float,
    *,
    transition: Values | float,
    observation: Values | float,
    state_factor: Values | float,
    obs_factor: Values | float,
    intercept: Values | float = 0.0,
) -> FilterStep:
    r"""One step of the square-root covariance filter, from a predicted state to the next.

    $$x_{t+1} = A x_t + c + G w_t, \qquad y_t = C x_t + J v_t$$

    for independent unit normals $w$ and $v$. Before `y` is seen, the state has this `mean` and the
    covariance `factor @ factor.T`. `state_factor` is $G$, with any number of columns, `obs_factor`
    is $J$, and `intercept` is $c$. NaN in `y` is missing. It works under `jit`, `lax.scan` and
    `vmap`, and has derivatives while the next covariance is not singular.

    >>> step = sj.filter_step([0.0], [[3.0]], 5.0, transition=1.0, observation=1.0,
    ...                       state_factor=0.0, obs_factor=4.0)
    >>> step.mean.round(6), step.factor.round(6), step.innovation_factor.round(6)
    (array([1.8]), array([[2.4]]), array([[5.]]))
    """
    given = (mean, factor, y, transition, observation, state_factor, obs_factor, intercept)
    xp, traced = namespace(given), is_traced(given)
    if traced:
        warn_if_single()
    y, mean = xp.ravel(xp.asarray(y, dtype=float)), xp.ravel(as_leaf(mean, "mean"))
    if not traced and np.isinf(y).any():
        raise InputError("y holds infinity. Give finite numbers, and NaN for a missing one.")
    size, width, seen = len(mean), len(y), ~xp.isnan(y)
    factor, transition = (
        _matrix(factor, "factor", size),
        _matrix(transition, "transition", size, size),
    )
    observation = _matrix(observation, "observation", width, size)
    moves, direct = (
        _matrix(state_factor, "state_factor", size),
        _matrix(obs_factor, "obs_factor", width),
    )
    if np.shape(intercept := as_leaf(intercept, "intercept")) not in ((), (size,)):
        raise InputError(f"intercept has shape {intercept.shape}. Give one value for each state.")

    # The array of `kernels.linear.square_root`, with a unit noise in place of a missing value.
    observed = xp.hstack([direct, observation @ factor, xp.zeros((width, moves.shape[1] + size))])
    moved = xp.hstack([xp.zeros((size, direct.shape[1])), transition @ factor, moves])
    top = xp.hstack([xp.diag(1.0 - seen), xp.where(seen[:, None], observed, 0.0)])
    pre = xp.vstack([top, xp.pad(moved, ((0, 0), (width, size)))])
    post = xp.linalg.qr(pre.T, mode="r").T
    post = post * xp.where(xp.diag(post) < 0, -1.0, 1.0)
    root, pivots = post[:width, :width], xp.diag(post)[:width]
    if not traced and not (pivots > 8 * np.finfo(float).eps * np.abs(top).max(axis=1)).all():
        raise InputError("The step gives an observation no variance. Add noise in obs_factor.")

    innovation = xp.where(seen, xp.where(seen, y, 0.0) - observation @ mean, 0.0)
    white = xp.linalg.solve(root, innovation)
    return FilterStep(
        transition @ mean + post[width:, :width] @ white + intercept,
        post[width:, width:],
        xp.linalg.solve(root.T, post[width:, :width].T).T * seen,
        innovation,
        root,
        -0.5 * (seen.sum() * math.log(2 * math.pi) + white @ white) - xp.log(pivots).sum(),
    )


def _matrix(value: Any, name: str, rows: int, columns: int | None = None) -> AnyArray:
    """A number or a vector stands for a matrix with one row or one column."""
    array = as_leaf(value, name)
    if array.ndim < 2 and (rows == 1 or array.size == rows):
        array = array.reshape(rows, -1)
    if array.ndim != 2 or len(array) != rows or columns not in (None, array.shape[1]):
        wanted = f"{rows} rows" + ("" if columns is None else f" and {columns} columns")
        raise InputError(f"{name} has shape {array.shape}, but mean and y call for {wanted}.")
    return array
