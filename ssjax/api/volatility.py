"""Conditional variances, in the sample and beyond it."""

from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.api.binding import Key, ModelLike, as_key, bind, checked_steps, labelled, traced_sample
from ssjax.api.forecast import extended_block, extended_sample
from ssjax.core.arguments import whole_number
from ssjax.core.errors import InputError
from ssjax.core.precision import is_traced
from ssjax.estimation.prediction import horizon
from ssjax.kernels.sample import Block, Sample
from ssjax.kernels.volatility.process import FORECAST_PATHS
from ssjax.models.base import Model
from ssjax.models.custom import as_model
from ssjax.models.queries import check_dates, unwrapped
from ssjax.models.volatility.base import VolatilityModel
from ssjax.runtime.compilation import compiled
from ssjax.series.observations import Observations, with_open_days
from ssjax.series.types import Data, Labelled

if TYPE_CHECKING:
    from ssjax.figures.types import Drawn, VolatilityOptions, Where


class VarianceForecast(NamedTuple):
    """The expected covariance of each future error, given the data, and what follows from it."""

    var: Labelled
    std: Labelled
    cov: Float[Array, "steps m m"]
    correlation: Float[Array, "steps m m"]


class Volatility(eqx.Module):
    """The covariance of each date's error given the earlier dates.

    `var`, its square root `std` and `standardized` are shaped and labelled like the data.
    `standardized` holds the one-step errors over their standard deviation, or for several series
    over the Cholesky factor of their covariance, and NaN where there is none. `forecast` is None
    unless steps were asked for.
    """

    var: Labelled
    std: Labelled
    cov: Float[Array, "time m m"]
    correlation: Float[Array, "time m m"]
    standardized: Labelled
    forecast: VarianceForecast | None

    def plot(self, ax: "Where" = None, **options: "Unpack[VolatilityOptions]") -> "Drawn":
        """Draw the standard deviation and any forecast of it; see `ssjax.plot.volatility`."""
        from ssjax import plot

        return plot.volatility(self, ax=ax, **options)


@compiled
def _program(
    model: VolatilityModel,
    sample: Sample,
    key: PRNGKeyArray | None,
    *,
    steps: int,
    paths: int | None,
) -> tuple[Array, Array, Array | None]:
    process = model.process(sample.exog)
    path = process.path(sample)
    scored, valid = process.scored(path.innovations), jnp.cumsum(~path.valid)[:, None] == 0
    return (
        jnp.where(valid[..., None], path.noise, jnp.nan),
        jnp.where(scored.used & valid, scored.errors, jnp.nan),
        process.future_covariances(sample, path, steps, key, paths) if steps else None,
    )


def doubts_of(model: Model, y: Float[np.ndarray, "time m"]) -> list[str]:
    """What a fit of a volatility model should warn of."""
    return plain.doubts(y) if isinstance(plain := unwrapped(model), VolatilityModel) else []


def _checked(model: Any, steps: Any, future_exog: Any) -> tuple[VolatilityModel, int]:
    if not isinstance(model := unwrapped(as_model(model)), VolatilityModel):
        raise InputError(f"volatility needs a model such as GARCH, and {model.title()} is not one.")
    if whole_number(steps, "steps") == 0 and future_exog is not None:
        raise InputError("Future regressors were given, but steps is 0. Ask for some steps.")
    return model, checked_steps(steps) if steps else 0


def _simulation(key: Any, paths: Any) -> tuple[PRNGKeyArray | None, int | None]:
    """The usual number of paths is given as None, since many series get fewer."""
    paths = whole_number(paths, "paths", 1)
    return None if key is None else as_key(key), None if paths == FORECAST_PATHS else paths


def _parts(cov: Any, label: Any) -> tuple[Any, Any, Any, Any]:
    variance = cov.diagonal(axis1=1, axis2=2)
    std = variance**0.5
    return label(variance), label(std), cov, cov / std[:, None] / std[..., None]


def volatility(
    model: ModelLike,
    y: Data,
    steps: int = 0,
    exog: Data | None = None,
    future_exog: Data | None = None,
    *,
    key: Key | None = None,
    paths: int = FORECAST_PATHS,
) -> Volatility:
    r"""The conditional covariances $H_t$ of a volatility model's errors, and $E[H_{T+h} \mid y]$.

    Args:
        steps: how many dates after the data to forecast.
        future_exog: the regressors at those dates.
        key, paths: the seed and size of the simulation, for the forecasts that have no closed form:
            APARCH, EGARCH with errors that are not normal, and the correlations of CCC and DCC.
            Past 17 series, the usual number of paths falls as the cube of theirs, down to 200.

    A covariance that is not positive definite raises an error, or under a transformation is NaN.

    >>> import ssjax as sj
    >>> model = sj.GARCH(mean=False, omega=1.0, alpha=0.25, beta=0.5, presample=4.0)
    >>> result = sj.volatility(model, [2.0, 4.0], steps=2)
    >>> result.var.tolist(), result.forecast.var.tolist()
    ([4.0, 4.0], [7.0, 6.25])
    """
    model, steps = _checked(model, steps, future_exog)
    if not is_traced(model, y, exog, future_exog, key):
        return volatility_of(*bind(model, y, exog), steps, future_exog, key, paths)
    _, sample, is_vector = traced_sample(model, y, exog)
    rows, (key, count) = len(sample.y), _simulation(key, paths)
    if steps:
        sample = extended_sample(model, sample, steps, future_exog)
    cov, errors, ahead = _program(model, sample, key, steps=steps, paths=count)

    def shaped(values: Array) -> Array:
        return values if is_vector else values[:, 0]

    forecast = VarianceForecast(*_parts(ahead, shaped)) if steps else None
    return Volatility(*_parts(cov[:rows], shaped), shaped(errors[:rows]), forecast)


def volatility_of(
    model: Model, data: Observations, steps: Any, exog: Any, key: Any, paths: Any
) -> Volatility:
    """`volatility` of concrete data, labelled as they were. `exog` holds the future regressors."""
    model, steps = _checked(model, steps, exog)
    key, paths = _simulation(key, paths)
    check_dates(model, len(data.y))
    room, rows = steps and horizon(steps), len(data.y)
    block = extended_block(model, data, steps, exog, room) if steps else Block.of(data.y, data.exog)
    arrays = _program(model, block.sample(), key, steps=room, paths=paths)
    cov, errors, ahead = jax.tree.map(np.array, arrays)
    every = np.concatenate([cov[:rows], ahead[:steps]]) if steps else cov[:rows]
    if len(broken := np.flatnonzero(~np.isfinite(every).all(axis=(1, 2)))):
        where = f"row {broken[0]}" if broken[0] < rows else f"step {broken[0] - rows + 1} ahead"
        raise InputError(
            f"The conditional variance at {where} is not finite and positive (definite). Check the "
            "coefficients and the presample rule."
        )
    forecast = None
    if steps:
        index = with_open_days(data, exog).timeline.future(steps) if data.is_labelled else None
        forecast = VarianceForecast(
            *_parts(ahead[:steps], lambda v: labelled(v.copy(), data, index))
        )
    return Volatility(
        *_parts(cov[:rows], lambda v: labelled(v.copy(), data)),
        labelled(errors[:rows], data),
        forecast,
    )
