"""The pure functions of a model and data.

On concrete arguments they run in float64 and return NumPy or pandas objects. Under `jit`, `grad`,
`jacfwd`, `hessian` or `vmap` they join the caller's computation.
"""

import numpy as np
from jaxtyping import Array, Float

from ssjax.api.algorithms import algorithm_for, by_algorithm
from ssjax.api.binding import (
    Key,
    ModelLike,
    as_key,
    bind,
    checked_steps,
    input_rows,
    path_count,
    traced_sample,
)
from ssjax.api.forecast import Forecast, extended_sample, forecast_from, moments, outlook_of
from ssjax.core.arguments import choice
from ssjax.core.errors import InputError
from ssjax.core.limits import check_numbers
from ssjax.core.precision import is_traced, warn_if_single
from ssjax.estimation.driver import too_few
from ssjax.estimation.likelihood import (
    ALGORITHMS,
    choose_filter,
    concrete_loglike,
    embedded_filter,
    loglike_program,
)
from ssjax.estimation.prediction import forecast_program, simulated
from ssjax.kernels.sample import Block, Sample
from ssjax.models.custom import as_model
from ssjax.models.queries import (
    check_dates,
    check_sample,
    check_values,
    count_holes,
    fewest_observations,
)
from ssjax.series.types import Data


def loglike(
    model: ModelLike,
    y: Data,
    exog: Data | None = None,
    *,
    convention: str = "conditional",
    algorithm: str = "auto",
) -> Float[Array, ""]:
    r"""The log-likelihood, with all constants. Time is the first axis and NaN is missing.

    For a linear model it is exact. Volatility and switching models condition on a start.
    With diffuse states it is the density of the sample given the first observations that pin them
    down, which for an ARIMA model is that of the differenced series. `convention="diffuse"` adds
    $-\frac12 \log F_\infty$ for each of those observations, as KFAS does. Where the model has no
    density, as at a traced value that is not stationary, the result is minus infinity.

    Every `algorithm` gives this one likelihood:

    - "auto": the fast path where the model and the data allow it, and otherwise "kalman". On
      concrete arguments it changes to "square_root" if those would lose digits.
    - "kalman": the general covariance filter.
    - "square_root": carries a factor of the covariance, for ill-conditioned problems.
    - "information": carries a factor of its inverse. It needs an invertible transition and
      observation noise; under a transformation, their lack gives minus infinity.
    - "square_root_invariant", "information_invariant": the same two in Hessenberg form, for
      matrices that do not vary over time.
    - "parallel": a prefix sum over the dates, for accelerators.

    >>> import ssjax as sj
    >>> white = sj.SARIMA((0, 0, 0), mean=False)
    >>> round(float(sj.loglike(white, [0.0, 0.0])), 6)  # -log(2 pi)
    -1.837877
    """
    choice(convention, "convention", ("conditional", "diffuse"))
    algorithm, conditional = choice(algorithm, "algorithm", ALGORITHMS), convention == "conditional"
    if is_traced(model, y, exog):
        model, sample, _ = traced_sample(model, y, exog)
        if len(sample.y) * model.n_series < fewest_observations(model):
            raise InputError(too_few(fewest_observations(model), sample.y.size))
        chosen = embedded_filter(model, sample, algorithm, conditional)
        return loglike_program(model, sample, filter=chosen)[0]
    model, data = bind(model, y, exog)
    if (count := (~np.isnan(data.y)).sum()) < fewest_observations(model):
        raise InputError(too_few(fewest_observations(model), count))
    block = Block.of(data.y, data.exog)
    holes = int(count_holes(model, block)[0])
    algorithm = algorithm_for(model, data, algorithm)
    chosen = choose_filter(model, holes, algorithm, conditional=conditional)
    return concrete_loglike(model, block, chosen)  # type: ignore[return-value]


def forecast(
    model: ModelLike,
    y: Data,
    steps: int,
    exog: Data | None = None,
    future_exog: Data | None = None,
    *,
    algorithm: str = "auto",
) -> Forecast:
    r"""$E[y_{T+h} \mid y_1, \dots, y_T]$ and its standard error for `h` = 1 to `steps`.

    For `algorithm`, see `loglike`.

    >>> import ssjax as sj
    >>> sj.forecast(sj.SARIMA((1, 0, 0), ar=[0.5], mean=False), [1.0, 8.0], 3).mean.round(6)
    array([4., 2., 1.])
    """
    if not is_traced(model, y, exog, future_exog):
        model, data = bind(model, y, exog)
        check_dates(model, len(data.y) + checked_steps(steps))  # before any pass of the filter
        algorithm = algorithm_for(model, data, algorithm)
        return forecast_from(by_algorithm(model, algorithm), data, steps, future_exog)
    model, sample, is_vector = traced_sample(model, y, exog)
    model, steps = by_algorithm(model, algorithm), checked_steps(steps)
    longer = extended_sample(model, sample, steps, future_exog)
    prediction = forecast_program(model, longer, steps=steps)
    mean, stderr = (part if is_vector else part[:, 0] for part in moments(prediction))
    return Forecast(mean, stderr, prediction.cov, _outlook=outlook_of(model, longer))


def simulate(
    model: ModelLike, key: Key, steps: int, exog: Data | None = None, *, paths: int | None = None
) -> Float[Array, "steps *paths"]:
    """A random sample from the model.

    A linear model needs no burn-in: its stationary states are drawn from their distribution, and
    diffuse ones start at their initial mean, by default zero. Time is the first axis; then come
    the paths, unless `paths` is None, and the series, if there are several.

    >>> import jax, ssjax as sj
    >>> sj.simulate(sj.SARIMA((1, 0, 0), ar=[0.5]), jax.random.key(0), 100).shape
    (100,)
    """
    model, steps = as_model(model), checked_steps(steps)
    count = path_count(paths)
    check_numbers(steps * count * model.n_series, "The simulation", "Ask for fewer steps or paths.")
    check_sample(model, steps)
    if not is_traced(model):
        check_values(model)
    if is_traced(model, key, exog):
        warn_if_single()
    sample = Sample(np.full((steps, model.n_series), np.nan), input_rows(model, exog, steps))  # type: ignore[arg-type]
    drawn = simulated(model, sample, as_key(key), steps, count, onward=False)
    drawn = drawn if model.n_series > 1 else drawn[..., 0]
    return drawn[:, 0] if paths is None else drawn
