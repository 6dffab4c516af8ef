"""A model for the list of a `StatsForecast`. It needs `pip install 'ssjax[statsforecast]'`."""

from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeAlias

import numpy as np
from jaxtyping import Float

try:
    from statsforecast.models import _TS
    from statsforecast.utils import ConformalIntervals
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"This adapter needs StatsForecast ({error}): pip install 'ssjax[statsforecast]'.",
        name=error.name,
    ) from error

from ssjax.adapters.fitting import Fitter, moved
from ssjax.adapters.forks import call
from ssjax.api.binding import ModelLike
from ssjax.api.fitting.result import Fit
from ssjax.api.forecast import Forecast
from ssjax.core.errors import InputError, warn

__all__ = ["SsjaxModel"]

Series: TypeAlias = Float[np.ndarray, " time"]
Regressors: TypeAlias = Float[np.ndarray, "time r"] | None
Levels: TypeAlias = Sequence[float] | None
Columns: TypeAlias = dict[str, np.ndarray]


def _columns(result: Fit, steps: int | None, exog: Regressors, level: Levels) -> Columns:
    """Forecasts, or with no steps the one-step predictions, in StatsForecast's names and order."""
    forecast: Forecast
    if steps is None:
        forecast, point, prefix = result.predict(), "fitted", "fitted-"
    else:
        forecast, point, prefix = result.forecast(steps, exog), "mean", ""
    ends = {each: forecast.interval(each / 100) for each in sorted(level or ())}
    lower = {f"{prefix}lo-{each}": ends[each].lower for each in reversed(ends)}
    upper = {f"{prefix}hi-{each}": ends[each].upper for each in ends}
    return {point: forecast.mean} | lower | upper


class SsjaxModel(_TS):
    """Any ssjax model of one series, or the SARIMA order search, as a model of StatsForecast.

    Args:
        model: the model to fit to each series. With None, `ssjax.auto_sarima` chooses one.
        season_length: the period of that search; by default 1, since StatsForecast gives no dates.
        options: keywords for `ssjax.fit`, or with no model for `ssjax.auto_sarima`.
        require_convergence: whether a fit that does not converge is an error as well as a warning.
            StatsForecast then turns to its `fallback_model`.
        alias: the name of the model's columns; by default its title, or "AutoSARIMA".
        prediction_intervals: conformal intervals, in place of those of the model's own law.

    After `fit`, `model_` is the `ssjax.Fit`.

    >>> import pandas as pd
    >>> from statsforecast import StatsForecast
    >>> data = pd.DataFrame({"unique_id": "a", "ds": [1, 2, 3], "y": [1.0, 3.0, 5.0]})
    >>> models = [SsjaxModel(sj.SARIMA((0, 1, 0)), alias="walk")]
    >>> StatsForecast(models, freq=1).forecast(1, data, level=[95]).round(2)
      unique_id  ds  walk  walk-lo-95  walk-hi-95
    0         a   4   5.0        1.08        8.92
    """

    model_: Fit

    def __init__(
        self,
        model: ModelLike | None = None,
        *,
        season_length: int | None = None,
        options: Mapping[str, object] | None = None,
        require_convergence: bool = False,
        alias: str | None = None,
        prediction_intervals: ConformalIntervals | None = None,
    ) -> None:
        # All is checked here, since a fallback model would hide an error in the fit.
        fitter = Fitter.checked(model, season_length, "season_length", options, require_convergence)
        if fitter.n_series != 1:
            raise InputError(
                f"The model is for {fitter.n_series} series, and StatsForecast fits one at a time. "
                "Use ssjax.fit_many, or the sktime adapter."
            )
        self._fitter, self.uses_exog = fitter, fitter.takes_regressors
        self.alias = alias or ("AutoSARIMA" if fitter.model is None else fitter.model.title())
        self.prediction_intervals = prediction_intervals

    def _used(self, X: Regressors) -> Regressors:
        return X if self.uses_exog and X is not None and X.size else None

    def _fitted(self) -> Fit:
        if "model_" not in vars(self):
            raise InputError(f"{self.alias} has no estimates yet. Call fit first.")
        return self.model_

    def _ahead(
        self, result: Fit, h: int, future: Regressors, level: Levels, y: Any = None, X: Any = None
    ) -> Columns:
        """Conformal intervals come from the errors in `y`, or without it from those of `fit`."""
        if self.prediction_intervals is None or not level:
            return call(_columns, result, h, self._used(future), level)
        columns = call(_columns, result, h, self._used(future), None)
        columns = self._add_conformal_intervals(columns, y, X, sorted(level))
        if np.isnan(columns[f"lo-{level[0]}"]).any():
            warn(
                f"Some conformal intervals of {self.alias} are NaN, since the windows that they "
                "come from have missing values. Leave out prediction_intervals for the model's own."
            )
        return columns

    def fit(self, y: Series, X: Regressors = None) -> Self:
        """Estimate the model. NaN in `y` is a missing value."""
        self.model_ = call(self._fitter.one, y, self._used(X))
        self._store_cs(y, X)
        return self

    def predict(self, h: int, X: Regressors = None, level: Levels = None) -> Columns:
        """The `mean` of `h` steps, with `lo-80` and `hi-80` for a level of 80 and so on."""
        return self._ahead(self._fitted(), h, X, level)

    def predict_in_sample(self, level: Levels = None) -> Columns:
        """The one-step predictions, `fitted`. They are NaN on the rows that differences use up."""
        return call(_columns, self._fitted(), None, None, level)

    def forecast(
        self,
        y: Series,
        h: int,
        X: Regressors = None,
        X_future: Regressors = None,
        level: Levels = None,
        fitted: bool = False,
    ) -> Columns:
        """`fit` and `predict`, with `predict_in_sample` if `fitted`. Nothing is kept."""
        result = call(self._fitter.one, y, self._used(X))
        in_sample = call(_columns, result, None, None, level) if fitted else {}
        return self._ahead(result, h, X_future, level, y, X) | in_sample

    def forward(
        self,
        y: Series,
        h: int,
        X: Regressors = None,
        X_future: Regressors = None,
        level: Levels = None,
        fitted: bool = False,
    ) -> Columns:
        """As `forecast`, but with the orders and estimates that `fit` found in other data."""
        result = call(moved, self._fitted(), y, self._used(X))
        in_sample = call(_columns, result, None, None, level) if fitted else {}
        return self._ahead(result, h, X_future, level, y, X) | in_sample

    def simulate(
        self,
        h: int,
        n_paths: int,
        y: Series | None = None,
        X: Regressors = None,
        X_future: Regressors = None,
        seed: int | None = None,
        error_distribution: str = "normal",
        error_params: Mapping[str, float] | None = None,
    ) -> Float[np.ndarray, "paths steps"]:
        """Random continuations under the model's own law, after a fit to `y` if that is given."""
        if error_distribution != "normal" or error_params:
            raise InputError(
                "An ssjax model draws its errors from its own law. Leave out error_distribution "
                "and error_params, and choose the law in the model, as GARCH(dist='t') does."
            )
        result = self._fitted() if y is None else call(self._fitter.one, y, self._used(X))
        key = np.random.default_rng().integers(2**31) if seed is None else seed
        return call(Fit.simulate, result, int(key), h, self._used(X_future), n_paths).T
