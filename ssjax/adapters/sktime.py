"""A forecaster for sktime. It needs `pip install 'ssjax[sktime]'`."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

try:
    from sktime.forecasting.base import BaseForecaster, ForecastingHorizon
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"This adapter needs sktime ({error}): pip install 'ssjax[sktime]'.", name=error.name
    ) from error

from ssjax.adapters.fitting import Fitter, moved
from ssjax.adapters.histories import History, frequency, instances
from ssjax.api.binding import ModelLike
from ssjax.api.fitting.many.batch import BatchFit, contents_of
from ssjax.api.fitting.result import Fit
from ssjax.api.forecast import Forecast
from ssjax.core.criteria import CRITERIA
from ssjax.core.errors import InputError, warn
from ssjax.estimation.predictive import is_normal
from ssjax.models.arima.sarima import SARIMA
from ssjax.models.base import Model
from ssjax.models.components.structural import Irregular, LocalLevel
from ssjax.series.calendars.dates import show

__all__ = ["SsjaxForecaster"]

_LAYOUTS = ["pd.DataFrame", "pd-multiindex", "pd_multiindex_hier"]
_FACTS = ("loglike", *CRITERIA, "nobs", "converged", "status", "message")

# From a forecast to some arrays that are shaped like its mean.
Reader = Callable[[Forecast], Sequence[Any]]


class _Member(NamedTuple):
    """What one fit describes: some columns of one instance."""

    id: Hashable
    key: tuple
    columns: slice


class SsjaxForecaster(BaseForecaster):
    """Any ssjax model, or the SARIMA order search, as a forecaster of sktime.

    A model of one series is fitted to each column of `y`, and to each instance of a panel or
    hierarchy, all at once by `ssjax.fit_many`. A model of several series takes the columns
    together. NaN and skipped dates are missing values.

    Args:
        model: the model to fit. With None, `ssjax.auto_sarima` chooses one for each series.
        sp: the period of that search; by default that of the dates.
        options: keywords for `ssjax.fit`, or with no model for `ssjax.auto_sarima`.
        require_convergence: whether a fit that does not converge is an error as well as a warning.

    After `fit`, `fit_` is the `ssjax.Fit`, or for several series the `ssjax.BatchFit`.

    >>> import pandas as pd, ssjax as sj
    >>> from ssjax.adapters.sktime import SsjaxForecaster
    >>> forecaster = SsjaxForecaster(sj.SARIMA((0, 1, 0))).fit(pd.Series([1.0, 3.0, 5.0]))
    >>> forecaster.predict([1, 2]).round(2).to_dict()
    {3: 5.0, 4: 5.0}
    >>> forecaster.predict_var([1, 2])[0].round(2).to_dict()
    {3: 4.0, 4: 8.0}
    """

    _tags = {
        "authors": "ssjax developers",
        "maintainers": "ssjax developers",
        "y_inner_mtype": _LAYOUTS,
        "X_inner_mtype": _LAYOUTS,
        "requires-fh-in-fit": False,
        "capability:multivariate": True,
        "capability:exogenous": True,
        "capability:categorical_in_X": False,
        "capability:missing_values": True,
        "capability:pred_int": True,
        "capability:update": True,
    }

    fit_: Fit | BatchFit

    def __init__(
        self,
        model: ModelLike | None = None,
        sp: int | None = None,
        options: Mapping[str, object] | None = None,
        require_convergence: bool = False,
    ) -> None:
        self.model, self.sp, self.options = model, sp, options
        self.require_convergence = require_convergence
        super().__init__()
        if isinstance(model, Model) and model.input_names == ():
            self.set_tags(**{"capability:exogenous": False})

    def _fit(self, y: pd.DataFrame, X: pd.DataFrame | None, fh: ForecastingHorizon | None) -> Self:
        fitter = Fitter.checked(self.model, self.sp, "sp", self.options, self.require_convergence)
        if fitter.n_series not in (1, y.shape[1]):
            raise InputError(
                f"The model is for {fitter.n_series} series, and y has {y.shape[1]} columns. Give "
                "a column for each."
            )
        self._fitter, self._columns, self._levels = fitter, y.columns, list(y.index.names)
        self._histories: dict[tuple, History] = {}
        self._take(y, X if fitter.takes_regressors else None)
        self._estimate()
        return self

    def _update(self, y: pd.DataFrame, X: pd.DataFrame | None, update_params: bool = True) -> Self:
        if set(y.columns) != set(self._columns):
            raise InputError(
                f"y has the columns {list(y.columns)}, and the fit had {list(self._columns)}. "
                "Give the same."
            )
        if not update_params and (new := [k for k in instances(y) if k not in self._histories]):
            raise InputError(f"{new[0]} is new, and has no estimates. Use update_params=True.")
        earlier = self._histories
        self._take(y[self._columns], X if self._has_regressors else None)
        try:
            if update_params:
                self._estimate()
            else:
                self._move()
        except Exception:
            # The old estimates would otherwise forecast from the old data under the new dates.
            self._histories = earlier
            raise
        return self

    def _move(self) -> None:
        """Put the estimates, as they are, on the present histories."""
        model = self._fitter.model
        self._moved: list[Fit | None] | None = [
            None
            if result is None
            else moved(result, self._values(each), self._past_regressors(each, model))
            for each, result in zip(self._members(), self._estimates(), strict=True)
        ]

    @property
    def _has_regressors(self) -> bool:
        return any(each.exog is not None for each in self._histories.values())

    def _take(self, y: pd.DataFrame, X: pd.DataFrame | None) -> None:
        """Add these rows to the histories."""
        histories, exog, skipped = dict(self._histories), instances(X), []
        for key, rows in instances(y).items():
            if key in histories:
                histories[key] = histories[key].followed_by(rows, exog.get(key))
                given = self._histories[key].y.index.append(rows.index)
            else:
                if exog and key not in exog:
                    raise InputError(f"X has no rows for {key}. Give every instance its own.")
                freq = frequency(rows.index) or frequency(y.index.unique(-1).sort_values())
                histories[key], given = History.of(rows, exog.get(key), freq), rows.index
            if len(whole := histories[key].y.index) > len(rows):
                skipped += whole[~whole.isin(given)].tolist()
        if skipped:
            warn(
                f"y skips {len(skipped)} dates, such as {show(skipped[0])}. They count as missing."
            )
        self._histories = histories

    def _members(self) -> Iterator[_Member]:
        width = self._fitter.n_series
        for key in self._histories:
            for at in range(0, len(self._columns), width):
                name = key if width == len(self._columns) else (*key, self._columns[at])
                yield _Member(name[0] if len(name) == 1 else name, key, slice(at, at + width))

    def _values(self, member: _Member) -> pd.Series | pd.DataFrame:
        columns = member.columns if self._fitter.n_series > 1 else member.columns.start
        return self._histories[member.key].y.iloc[:, columns]

    def _past_regressors(self, member: _Member, model: Model | None) -> pd.DataFrame | None:
        return self._histories[member.key].past_regressors(model)

    def _estimate(self) -> None:
        members, model = list(self._members()), self._fitter.model
        y = {each.id: self._values(each) for each in members}
        exog = {each.id: self._past_regressors(each, model) for each in members}
        if members[0].id == ():
            self.fit_ = self._fitter.one(y[()], exog[()])
        else:
            self.fit_ = self._fitter.many(y, exog if self._has_regressors else None)
        self._moved = None

    def _estimates(self) -> list[Fit | None]:
        return [self.fit_] if isinstance(self.fit_, Fit) else list(self.fit_)

    @property
    def _structure(self) -> Model:
        """A model with the regressors and the kind of law that every fit has."""
        return self.fit_.model if isinstance(self.fit_, Fit) else contents_of(self.fit_).model

    def _get_fitted_params(self) -> dict[str, Any]:
        result, facts = self.fit_, {name: getattr(self.fit_, name) for name in _FACTS}
        if isinstance(result, BatchFit):
            facts = {name: pd.Series(each, result.ids, name=name) for name, each in facts.items()}
        return dict(result.params.items()) | facts | {"fit": result}

    def _beyond(
        self, rows: dict[tuple, Int[np.ndarray, " k"]], X: pd.DataFrame | None, read: Reader
    ) -> list[Float[np.ndarray, "parts steps m"] | None]:
        """The forecasts of each member, as far as its horizon goes."""
        members, exog, model = list(self._members()), instances(X), self._structure
        ahead = {key: each - len(self._histories[key].y) for key, each in rows.items()}
        if (steps := int(max(each.max() for each in ahead.values())) + 1) <= 0:
            return [None] * len(members)
        future = {
            key: history.with_exog(exog.get(key)).future_regressors(ahead[key], steps, model)
            for key, history in self._histories.items()
        }

        def parts(forecast: Forecast, *shape: int) -> np.ndarray:
            return np.array(read(forecast), float).reshape(-1, *shape, steps, model.n_series)

        if isinstance(self.fit_, BatchFit) and self._moved is None:
            inputs: Any = (
                {each.id: future[each.key] for each in members} if model.input_names else None
            )
            return list(parts(self.fit_.forecast(steps, inputs), len(members)).swapaxes(0, 1))
        return [
            None if result is None else parts(result.forecast(steps, future[each.key]))
            for each, result in zip(members, self._moved or self._estimates(), strict=True)
        ]

    def _table(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, read: Reader, columns: pd.Index
    ) -> pd.DataFrame:
        """What `read` gives at each date of the horizon, for each instance and column of y."""
        located = {
            key: each.locate(fh.to_pandas(), fh.is_relative)
            for key, each in self._histories.items()
        }
        rows = {key: each for key, (_, each) in located.items()}
        shape = (len(fh), len(self._columns), len(columns) // len(self._columns))
        values = {key: np.full(shape, np.nan) for key in rows}
        results = None
        for at, (member, beyond) in enumerate(
            zip(self._members(), self._beyond(rows, X, read), strict=True)
        ):
            history, own, out = self._histories[member.key], rows[member.key], values[member.key]
            length = len(history.y)
            if beyond is not None:
                later = own >= length
                out[later, member.columns] = np.moveaxis(beyond, 0, -1)[own[later] - length]
            if (within := (own >= 0) & (own < length)).any():
                results = results or self._moved or self._estimates()
                if (result := results[at]) is not None:
                    out[within, member.columns] = _one_step(result, history, read)[own[within]]
        index = pd.concat(
            {key or 0: pd.Series(0, each) for key, (each, _) in located.items()}
        ).index
        index = index.droplevel(0) if () in rows else index
        table = np.concatenate(list(values.values())).reshape(len(index), -1)
        return pd.DataFrame(table, index.set_names(self._levels), columns)

    def _predict(self, fh: ForecastingHorizon, X: pd.DataFrame | None) -> pd.DataFrame:
        return self._table(fh, X, lambda forecast: [forecast.mean], self._columns)

    def _predict_quantiles(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, alpha: list[float]
    ) -> pd.DataFrame:
        columns = pd.MultiIndex.from_product([self._columns, alpha])
        return self._table(fh, X, lambda found: [found.quantile(float(p)) for p in alpha], columns)

    def _predict_var(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None = None, cov: bool = False
    ) -> pd.DataFrame:
        if cov:
            raise NotImplementedError(
                "The covariances between dates are not computed. Use cov=False, or draw paths with "
                "fit_.simulate."
            )
        return self._table(fh, X, lambda forecast: [forecast.stderr**2], self._columns)

    def _predict_proba(self, fh: ForecastingHorizon, X: pd.DataFrame | None, marginal: bool) -> Any:
        if not is_normal(self._structure):
            raise NotImplementedError(
                f"The forecasts of {self._structure.title()} are not normal, and sktime would give "
                "a normal distribution. Use predict_quantiles or predict_interval."
            )
        return super()._predict_proba(fh=fh, X=X, marginal=marginal)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """The instances on which sktime's `check_estimator` runs."""
        return [
            {"sp": 1, "options": {"max_order": (1, 0)}},
            {"model": SARIMA((1, 0, 0))},
            {"model": LocalLevel() + Irregular(), "options": {"max_starts": 1}},
        ]


def _one_step(result: Fit, history: History, read: Reader) -> Float[np.ndarray, "time m parts"]:
    """What `read` gives for each date from the earlier ones; NaN where a regressor is unknown."""
    parts = np.array(read(result.predict()), float).reshape(
        -1, len(history.y), result.model.n_series
    )
    every = np.ones(len(history.y), bool)
    if (exog := history.regressors(history.y.index, every, result.model)) is not None:
        parts[:, exog.isna().any(axis=1)] = np.nan
    return np.moveaxis(parts, 0, -1)
