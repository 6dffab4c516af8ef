"""A fit that is a pure function, for use inside larger JAX programs."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from ssjax.api.binding import ModelLike, bind, traced_sample, with_regressors
from ssjax.core.arguments import is_mapping
from ssjax.core.errors import InputError
from ssjax.core.precision import epsilon, is_traced
from ssjax.estimation.driver import data_problems, too_few
from ssjax.estimation.implicit import maximise
from ssjax.estimation.likelihood import traced_filters
from ssjax.estimation.options import Options
from ssjax.estimation.traced import TracedOptions
from ssjax.kernels.sample import Block
from ssjax.models.base import Model
from ssjax.models.custom import as_model
from ssjax.models.queries import check_values, fewest_observations
from ssjax.series.observations import input_table
from ssjax.series.types import Data

_DOUBLE_TOLERANCE, _SINGLE_TOLERANCE = 1e-6, 1e-4


class Estimate(NamedTuple):
    """The result of `estimate`: a pytree, so under `vmap` each leaf gains a first axis."""

    model: Model
    loglike: Float[Array, ""]
    converged: Bool[Array, ""]

    @property
    def params(self) -> dict[str, Any]:
        """The estimates and the fixed values, by name."""
        return self.model.params


def estimate(
    model: ModelLike,
    y: Data,
    exog: Data | None = None,
    *,
    algorithm: str = "auto",
    tolerance: float | None = None,
    max_iterations: int = 500,
) -> Estimate:
    r"""Maximum likelihood as a pure function, safe under `jit`, `vmap`, `grad` and `jacfwd`.

    One search starts from the model's values, once the mean, the regression coefficients and the
    size of the variances have been brought to the data. Where the likelihood has several maxima,
    `fit` tries several starts and may find a higher one.

    The estimates $\hat\theta$ are differentiable, to any order, with respect to everything else
    $p$ in the likelihood: the data, the regressors, fixed parameters and constant matrices.

    $$d\hat\theta = -\ell_{\theta\theta}^{-1}\,\ell_{\theta p}\,dp$$

    A parameter on a boundary stays there. If the search did not converge, or the Hessian is
    singular, the derivatives are NaN; `jnp.where(result.converged, ...)` masks a failed search.

    Args:
        algorithm: the filter; see `loglike`. "kalman" compiles the general one alone.
        tolerance: as in `fit`. By default 1e-6, and 1e-4 in single precision.

    >>> import ssjax as sj
    >>> model, loglike, converged = sj.estimate(sj.SARIMA((0, 0, 0)), [1.0, 2.0, 6.0])
    >>> round(model.params["mean"], 6), bool(converged)
    (3.0, True)
    """
    traced = is_traced(model, y, exog)
    if tolerance is None:
        is_single = traced and epsilon() > np.finfo(float).eps
        tolerance = _SINGLE_TOLERANCE if is_single else _DOUBLE_TOLERANCE
    options = Options(algorithm=algorithm, tolerance=tolerance, max_iterations=max_iterations)
    if traced:
        model, sample, _ = traced_sample(_with_open_inputs(as_model(model), exog), y, exog)
        if sample.y.size < fewest_observations(model):
            raise InputError(too_few(fewest_observations(model), sample.y.size))
    else:
        model, data = bind(model, y, exog, fill_inputs=True)
        check_values(model)
        block = Block.of(data.y, data.exog)
        for problem in data_problems(model, block).values():
            raise InputError(problem)
        sample = block.sample()
    traced_options = TracedOptions(
        *traced_filters(model, sample, algorithm), options.tolerance, options.iterations
    )
    fitted, loglike, converged = maximise(model, sample, options=traced_options)
    return Estimate(fitted, loglike[()], converged[()])


def _with_open_inputs(model: Model, exog: Any) -> Model:
    """The model with a coefficient for each regressor, if it left them open."""
    if exog is None or model.input_names is not None:
        return model
    if not is_traced(exog):
        table = input_table(exog, None, "exog")
        return with_regressors(model, table.names, table.values.shape[1]) if table else model
    if is_mapping(exog):
        return with_regressors(model, [str(name) for name in exog], len(exog))
    shape = jax.numpy.asarray(exog).shape
    return with_regressors(model, None, shape[1] if len(shape) > 1 else 1)
