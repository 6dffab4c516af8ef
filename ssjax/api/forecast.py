"""Forecasts with their uncertainty and dates."""

import abc
import dataclasses
from collections.abc import Sequence
from html import escape
from operator import itemgetter
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple, Self, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from ssjax.api.binding import Key, as_key, checked_steps, input_rows, labelled
from ssjax.core.arguments import choice, whole_number
from ssjax.core.box_cox import inverse, inverse_moments
from ssjax.core.errors import InputError, warn
from ssjax.core.node import Node
from ssjax.core.parameters import values_of
from ssjax.core.precision import AnyArray, as_leaf, is_traced, namespace
from ssjax.estimation.prediction import forecast_block, horizon
from ssjax.estimation.predictive import Request, is_normal, quantile_block, traced_quantiles
from ssjax.kernels.outputs import Prediction
from ssjax.kernels.sample import Block, Sample, padded_length
from ssjax.models.base import Model
from ssjax.models.queries import check_dates, check_sample
from ssjax.series.observations import Observations, future_inputs, with_open_days
from ssjax.series.types import Labelled, Values

if TYPE_CHECKING:
    from ssjax.figures.types import Drawn, ForecastOptions, Where


class Interval(NamedTuple):
    """The ends of a prediction interval, each shaped like the forecast."""

    lower: Labelled
    upper: Labelled


def probability(value: Any, name: str) -> float:
    if not (isinstance(value, float | np.floating) and 0 < value < 1):
        raise InputError(f"{name} is {value!r}. Give a probability between 0 and 1, such as 0.95.")
    return float(value)


def central_chances(levels: Sequence[float]) -> list[float]:
    """The chances of a value below the lower and the upper end of each central interval."""
    return [0.5 + side * probability(level, "level") for level in levels for side in (-0.5, 0.5)]


def normal_quantile(level: float) -> float:
    """The half-width, in standard errors, of a central interval."""
    return NormalDist().inv_cdf(central_chances([level])[1])


def request_of(chances: Sequence[float], key: Any = None, paths: Any = None) -> Request:
    """A caller's seed and number of paths, checked."""
    paths = None if paths is None else whole_number(paths, "paths", 2)
    return Request(chances, None if key is None else as_key(key), paths)


class Outlook(Node):
    """What a forecast keeps, so that it can find the quantiles of a law that is not normal."""

    @abc.abstractmethod
    def quantiles(
        self,
        mean: Float[AnyArray, "*batch steps m"],
        stderr: Float[AnyArray, "*batch steps m"],
        request: Request,
    ) -> Float[AnyArray, "chances *batch steps m"]:
        """It is given the moments of the forecast, on the model's own scale."""


class SampleOutlook(Outlook):
    """That of one model and sample, or after `vmap` of many."""

    model: Model
    sample: Sample

    def quantiles(self, mean: Any, stderr: Any, request: Request) -> Any:
        def of(own: SampleOutlook, mean: Any, stderr: Any) -> Any:
            return own.quantiles(mean, stderr, request)

        if is_traced(self, mean, request.key):
            if mean.ndim > 2:
                return jax.vmap(of, out_axes=1)(self, mean, stderr)
            return traced_quantiles(self.model, self.sample, mean, stderr, request)
        whole = jax.tree.map(np.asarray, (self, mean, stderr))
        if mean.ndim > 2:
            members = (jax.tree.map(itemgetter(at), whole) for at in range(len(mean)))
            return np.stack([of(*each) for each in members], axis=1)
        model, sample = whole[0].model, whole[0].sample
        rows = int(sample.length)
        spare = max(rows + horizon(len(mean)) - len(sample.y), 0)
        block = Block.of(sample.y[:rows], np.pad(sample.exog, ((0, spare), (0, 0))))
        values = np.asarray(values_of(model))[None]
        return quantile_block(model, values, block, mean[None], stderr[None], request)[:, 0]


def outlook_of(model: Model, sample: Sample) -> Outlook | None:
    """None if the law is normal. The sample has room for the steps."""
    return None if is_normal(model) else SampleOutlook(model, sample)


class Transformed(NamedTuple):
    """The forecast that a back-transformed one came from, and the transform."""

    mean: Labelled
    stderr: Labelled
    power: np.ndarray
    shift: np.ndarray


class Forecast(eqx.Module):
    """The conditional mean and standard error of each future value.

    `cov` holds the covariance between the series at each step, and `history` the data. After
    `back_transform`, `point` says whether `mean` holds means or medians. The parameters are taken
    as known unless `parameter_uncertainty` is true; see `Fit.forecast`.
    """

    mean: Labelled
    stderr: Labelled
    cov: Float[Array, "steps m m"]
    history: Labelled = None
    _transformed: Transformed | None = eqx.field(default=None, kw_only=True)
    point: str = eqx.field(default="mean", static=True, kw_only=True)
    parameter_uncertainty: bool = eqx.field(default=False, static=True, kw_only=True)
    _outlook: Outlook | None = eqx.field(default=None, kw_only=True)

    def _quantiles(self, request: Request) -> list[Any]:
        """On the model's own scale, each shaped and labelled like `mean`."""
        source = self if self._transformed is None else self._transformed
        if self._outlook is None:
            if request.stderr:
                return [0 * source.mean for _ in request.chances]
            return [source.mean + NormalDist().inv_cdf(p) * source.stderr for p in request.chances]
        mean, stderr = _values(source.mean), _values(source.stderr)
        shape = np.shape(self.cov)[:-1]
        found = self._outlook.quantiles(mean.reshape(shape), stderr.reshape(shape), request)
        lost = 0 if is_traced(found) else np.isnan(found[0]).sum() - np.isnan(mean).sum()
        if lost > 0:
            warn(
                f"{lost} forecasts have no quantiles: a simulated path exploded, or reached a "
                "variance that is not positive (definite). Check the model, or ask for fewer steps."
            )
        return [_like(source.mean, each.reshape(mean.shape)) for each in found]

    def _original(self, part: Any) -> Any:
        return part if self._transformed is None else original_scale(part, *self._transformed[2:])

    def quantile(self, p: float, *, key: Key | None = None, paths: int | None = None) -> Labelled:
        """The value that each future one stays at or below with the chance `p`.

        It is that of the model's own law: in closed form where there is one, and otherwise from
        `paths` simulated paths with the seed `key`, which is by default a fixed one.

        >>> sj.Forecast(np.array([5.0]), np.array([2.0]), np.ones((1, 1, 1))).quantile(0.1).round(2)
        array([2.44])
        """
        return self._original(self._quantiles(request_of([probability(p, "p")], key, paths))[0])

    def quantile_stderr(
        self, p: float, *, key: Key | None = None, paths: int | None = None
    ) -> Labelled:
        """The standard error that simulation leaves in `quantile`; zero for a closed form."""
        request = request_of([probability(p, "p")], key, paths)
        error = self._quantiles(request._replace(stderr=True))[0]
        if self._transformed is None:
            return error
        centre = self._quantiles(request)[0]
        return 0.5 * (self._original(centre + error) - self._original(centre - error))

    def interval(
        self, level: float = 0.95, *, key: Key | None = None, paths: int | None = None
    ) -> Interval:
        """The central interval that has this probability, between two values of `quantile`.

        For a linear Gaussian model it is `mean -+ z * stderr`, with a quantile of Student's t for
        `z` under `parameter_uncertainty`. After `back_transform` it is the image of the model's
        interval, which keeps its probability.
        """
        return self._intervals([level], key, paths)[0]

    def _intervals(self, levels: list[float], key: Any = None, paths: Any = None) -> list[Interval]:
        request = request_of(central_chances(levels), key, paths)
        if self._outlook is None or not levels:
            source = self if self._transformed is None else self._transformed
            halves = [normal_quantile(level) * source.stderr for level in levels]
            ends = [end for half in halves for end in (source.mean - half, source.mean + half)]
        else:
            ends = self._quantiles(request)
        ends = list(map(self._original, ends))
        return list(map(Interval, ends[::2], ends[1::2]))

    def back_transform(
        self, power: float | Values = 0.0, *, shift: float | Values = 0.0, point: str = "median"
    ) -> Self:
        r"""The forecast of $y$, from one of $((y + s)^\lambda - 1) / \lambda$ or $\log(y + s)$.

        `power` is $\lambda$, with 0 for logs, and `shift` is $s$: one number, or one for each
        series. `point` chooses what `mean` holds: the "median" or the "mean". `stderr` becomes the
        standard deviation of $y$. `cov` stays on the transformed scale. Medians and quantiles are
        those of the model's own law, while means and `stderr` take it to be normal.

        >>> logs = sj.Forecast(np.array([0.0]), np.array([1.0]), np.ones((1, 1, 1)))
        >>> logs.back_transform().mean, logs.back_transform(point="mean").mean.round(4)
        (array([1.]), array([1.6487]))
        """
        choice(point, "point", ("median", "mean"))
        if self._transformed is not None:
            raise InputError("This forecast is already back-transformed. Start from the original.")
        powers, shifts = self._for_each(power, "power"), self._for_each(shift, "shift")
        mean, stderr = inverse_moments(_values(self.mean), _values(self.stderr), powers)
        if point == "mean":
            centre = _like(self.mean, mean - shifts)
        else:
            median = self.mean if self._outlook is None else self.quantile(0.5)
            centre = original_scale(median, powers, shifts)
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
        levels = [] if level is None else np.ravel(level).tolist()
        for each, ends in zip(levels, self._intervals(levels), strict=True):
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
        allowance = " that allow for the error in the estimates" * self.parameter_uncertainty
        return f"{heading}, with 95% intervals{allowance}"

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
    check_finite(prediction := Prediction(*(part[0] for part in prediction)))
    warn_if_open(prediction.known)
    return labelled_forecast(prediction, data, outlook_of(model, block.sample()))


def check_finite(prediction: Prediction) -> None:
    if not (np.isfinite(prediction.mean).all() and np.isfinite(prediction.cov).all()):
        raise InputError(
            "The forecasts are not finite: the model gives an observation no variance, or it "
            "explodes. Check its variances and roots."
        )


def warn_if_open(known: Bool[AnyArray, "steps m"]) -> None:
    if not known.all():
        warn(
            f"The data do not pin down {(~known).sum()} of the forecasts, as when a "
            "season is never observed. Their mean is NaN and their standard error infinite."
        )


def labelled_forecast(
    prediction: Prediction, data: Observations, outlook: Outlook | None = None, **fields: Any
) -> Forecast:
    index = data.timeline.future(len(prediction.mean)) if data.is_labelled else None
    mean, stderr = (labelled(part, data, index) for part in moments(prediction))
    history = labelled(data.y, data)
    return Forecast(mean, stderr, prediction.cov, history, _outlook=outlook, **fields)
