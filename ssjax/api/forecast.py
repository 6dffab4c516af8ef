"""Forecasts with their uncertainty and dates."""

import dataclasses
from collections.abc import Sequence
from html import escape
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple, Self, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from ssjax.api.binding import checked_steps, input_rows, labelled
from ssjax.core.arguments import choice
from ssjax.core.box_cox import inverse, inverse_moments
from ssjax.core.errors import InputError, warn
from ssjax.core.parameters import values_of
from ssjax.core.precision import as_leaf, is_traced, namespace
from ssjax.estimation.prediction import forecast_block, horizon
from ssjax.kernels.outputs import Prediction
from ssjax.kernels.sample import Block, Sample, padded_length
from ssjax.models.base import Model
from ssjax.models.queries import check_dates, check_sample
from ssjax.series.observations import Observations, future_inputs, with_open_days
from ssjax.series.types import Labelled, Values

if TYPE_CHECKING:
    from ssjax.plot._types import Drawn, ForecastOptions, Where


class Interval(NamedTuple):
    """The ends of a prediction interval, each shaped like the forecast."""

    lower: Labelled
    upper: Labelled


def normal_quantile(level: float) -> float:
    """The half-width, in standard errors, of a central interval."""
    if not (isinstance(level, float | np.floating) and 0 < level < 1):
        raise InputError(f"level is {level!r}. Give a probability between 0 and 1, such as 0.95.")
    return NormalDist().inv_cdf(0.5 + float(level) / 2)


class Transformed(NamedTuple):
    """The normal forecast that a back-transformed one came from, and the transform."""

    mean: Labelled
    stderr: Labelled
    power: np.ndarray
    shift: np.ndarray


class Forecast(eqx.Module):
    """The conditional mean and standard error of each future value, for known parameters.

    `cov` holds the covariance between the series at each step, and `history` the data. After
    `back_transform`, `point` says whether `mean` holds means or medians.
    """

    mean: Labelled
    stderr: Labelled
    cov: Float[Array, "steps m m"]
    history: Labelled = None
    _transformed: Transformed | None = eqx.field(default=None, kw_only=True)
    point: str = eqx.field(default="mean", static=True, kw_only=True)

    def interval(self, level: float = 0.95) -> Interval:
        """The central normal interval `mean -+ z * stderr` that has this probability.

        It is normal whatever the model. With GARCH errors, Student t errors or regimes the future
        values are not normal, so it is an approximation: take quantiles of `Fit.simulate` instead.
        After `back_transform` it is that interval's image, which keeps its probability.
        """
        source = self if self._transformed is None else self._transformed
        half = normal_quantile(level) * source.stderr
        ends = source.mean - half, source.mean + half
        if self._transformed is None:
            return Interval(*ends)
        return Interval(*(original_scale(end, *self._transformed[2:]) for end in ends))

    def back_transform(
        self, power: float | Values = 0.0, *, shift: float | Values = 0.0, point: str = "median"
    ) -> Self:
        r"""The forecast of $y$, from one of $((y + s)^\lambda - 1) / \lambda$ or $\log(y + s)$.

        `power` is $\lambda$, with 0 for logs, and `shift` is $s$: one number, or one for each
        series. `point` chooses what `mean` holds: the "median" or the "mean". `stderr` becomes the
        standard deviation of $y$. `cov` stays on the transformed scale.

        >>> logs = sj.Forecast(np.array([0.0]), np.array([1.0]), np.ones((1, 1, 1)))
        >>> logs.back_transform().mean, logs.back_transform(point="mean").mean.round(4)
        (array([1.]), array([1.6487]))
        """
        choice(point, "point", ("median", "mean"))
        if self._transformed is not None:
            raise InputError("This forecast is already back-transformed. Start from the original.")
        powers, shifts = self._for_each(power, "power"), self._for_each(shift, "shift")
        mean, stderr = inverse_moments(_values(self.mean), _values(self.stderr), powers)
        centre = original_scale(self.mean, powers, shifts)
        if point == "mean":
            centre = _like(self.mean, mean - shifts)
        if not is_traced(centre) and (count := np.isinf(_values(centre)).sum()):
            warn(
                f"{count} of the back-transformed {point}s are infinite: the forecasts come too "
                "near the end of the transform's range. Check the power, or use the median."
            )
        return dataclasses.replace(
            self,
            mean=centre,
            stderr=_like(self.stderr, stderr),
            history=None if self.history is None else original_scale(self.history, powers, shifts),
            _transformed=Transformed(self.mean, self.stderr, powers, shifts),
            point=point,
        )

    def _for_each(self, value: Any, name: str) -> np.ndarray:
        """One number, or one for each series, shaped to broadcast against `mean`."""
        value = as_leaf(value, name)
        if is_traced(value):
            raise InputError(f"{name} is traced. Give it as a plain number.")
        if value.size == 1:
            return value.reshape(())
        by_row = np.ndim(self.cov) == 4 and np.ndim(self.mean) == 2
        count = len(self.mean) if by_row else np.shape(self.cov)[-1]
        if value.shape != (count,):
            raise InputError(
                f"{name} has shape {value.shape}. Give one number, or one for each of the {count} "
                "series."
            )
        return value[:, None] if by_row else value

    def to_frame(self, level: float | Sequence[float] | None = 0.95) -> pd.DataFrame:
        """A row for each step, with `mean` (or `median`), `stderr`, `lower` and `upper`.

        Several levels give `lower_80`, `upper_80` and so on, and None gives no interval. For
        several series the columns have two levels, the series first.

        >>> forecast = sj.Forecast(np.array([5.0]), np.array([1.0]), np.ones((1, 1, 1)))
        >>> forecast.to_frame().round(2).to_dict("list")
        {'mean': [5.0], 'stderr': [1.0], 'lower': [3.04], 'upper': [6.96]}
        """
        parts = {self.point: self.mean, "stderr": self.stderr}
        for each in [] if level is None else np.ravel(level).tolist():
            ends = self.interval(each)
            suffix = f"_{100 * each:g}" if np.iterable(level) else ""
            parts |= {f"lower{suffix}": ends.lower, f"upper{suffix}": ends.upper}

        *batch, steps, _, width = np.shape(self.cov)
        index = pd.RangeIndex(1, steps + 1, name="step")
        if batch:
            names = ["series", *[None] * (len(batch) - 1), "step"]
            index = pd.MultiIndex.from_product([*map(range, batch), index], names=names)
        elif isinstance(self.mean, pd.Series | pd.DataFrame):
            index = self.mean.index
        table = np.stack([np.asarray(part) for part in parts.values()], axis=-1)
        columns = pd.Index(list(parts))
        if np.ndim(self.mean) > len(batch) + 1:
            series = getattr(self.mean, "columns", range(width))
            columns = pd.MultiIndex.from_product([series, columns])
        return pd.DataFrame(table.reshape(len(index), -1), index, columns)

    def _heading(self) -> str:
        name = getattr(self.mean, "name", None)
        heading = "Forecast" if name is None else f"Forecast of {name}"
        if self._transformed is not None:
            source = "a Box-Cox transform" if np.any(self._transformed.power) else "logs"
            heading += f": {self.point}s, back-transformed from {source}"
        return f"{heading}, with 95% intervals"

    def _is_printable(self) -> bool:
        """Under a transformation the leaves may be tracers, shapes or anything else."""
        kinds = (np.ndarray, jax.Array, pd.Series, pd.DataFrame)
        parts = (self.mean, self.stderr, self.cov)
        return not is_traced(parts) and all(isinstance(part, kinds) for part in parts)

    def __repr__(self) -> str:
        if not self._is_printable():
            return f"Forecast(mean={self.mean!r}, stderr={self.stderr!r})"
        return f"{self._heading()}\n{self.to_frame()!r}"

    def _repr_html_(self) -> str | None:
        if not self._is_printable():
            return None
        table = self.to_frame().to_html(max_rows=60, max_cols=24, escape=True)
        return f"<div><h4>{escape(self._heading())}</h4>{table}</div>"

    def plot(self, ax: "Where" = None, **options: "Unpack[ForecastOptions]") -> "Drawn":
        """Draw the data and a fan of intervals; see `ssjax.plot.forecast`."""
        from ssjax import plot

        return plot.forecast(self, ax=ax, **options)


def _values(part: Any) -> Any:
    return part if is_traced(part) else np.asarray(part, dtype=np.float64)


def _like(template: Any, values: Any) -> Any:
    if isinstance(template, pd.DataFrame):
        return pd.DataFrame(values, template.index, template.columns)
    if isinstance(template, pd.Series):
        return pd.Series(values, template.index, name=template.name)
    return values


def original_scale(part: Any, power: np.ndarray, shift: np.ndarray) -> Any:
    return _like(part, inverse(_values(part), power) - shift)


def moments(prediction: Prediction) -> tuple[Any, Any]:
    """The mean and standard error: NaN and infinity where the data say nothing."""
    xp = namespace(prediction)
    variance = xp.diagonal(prediction.cov, axis1=-2, axis2=-1)
    # The inner `where` keeps the derivative of the root finite at a variance of zero.
    empty = variance <= 0
    stderr = xp.where(empty, 0.0, xp.sqrt(xp.where(empty, 1.0, variance)))
    known = prediction.known
    return xp.where(known, prediction.mean, np.nan), xp.where(known, stderr, np.inf)


def extended_block(
    model: Model, data: Observations, steps: int, future_exog: Any, room: int, first: int = 0
) -> Block:
    """The data from row `first`, with the inputs of `steps` more rows and room for `room`."""
    check_sample(model, len(data.y) + steps)
    check_dates(model, padded_length(len(data.y) - first + room))
    timeline = with_open_days(data, future_exog).timeline
    future = future_inputs(future_exog, timeline, steps, model.input_names or ())
    spare = np.zeros((room - steps, future.shape[1]))
    return Block.of(data.y[first:], np.concatenate([data.exog[first:], future, spare]))


def extended_sample(model: Model, sample: Sample, steps: int, future_exog: Any) -> Sample:
    """The same for a sample that may be traced."""
    rows = len(sample.y)
    check_sample(model, rows + steps)
    check_dates(model, rows + steps)
    return Sample(
        jnp.concatenate([sample.y, jnp.full((steps, model.n_series), jnp.nan)]),
        jnp.concatenate([sample.exog, input_rows(model, future_exog, steps, "future_exog")]),
        jnp.asarray(rows),
    )


def forecast_from(model: Model, data: Observations, steps: Any, future_exog: Any) -> Forecast:
    """Forecasts from concrete data, labelled as they were."""
    steps = checked_steps(steps)
    block = extended_block(model, data, steps, future_exog, horizon(steps))
    return forecast_of(model, block, steps, with_open_days(data, future_exog))


def forecast_of(model: Model, block: Block, steps: int, data: Observations) -> Forecast:
    """Forecasts from a block of one series that ends where `data` do."""
    prediction = forecast_block(model, np.asarray(values_of(model))[None], block, steps)
    return labelled_forecast(Prediction(*(part[0] for part in prediction)), data)


def labelled_forecast(prediction: Prediction, data: Observations) -> Forecast:
    if not (np.isfinite(prediction.mean).all() and np.isfinite(prediction.cov).all()):
        raise InputError(
            "The forecasts are not finite: the model gives an observation no variance, or it "
            "explodes. Check its variances and roots."
        )
    if not prediction.known.all():
        warn(
            f"The data do not pin down {(~prediction.known).sum()} of the forecasts, as when a "
            "season is never observed. Their mean is NaN and their standard error infinite."
        )
    index = data.timeline.future(len(prediction.mean)) if data.is_labelled else None
    mean, stderr = (labelled(part, data, index) for part in moments(prediction))
    return Forecast(mean, stderr, prediction.cov, labelled(data.y, data))
