"""What an adapter fits, and how it keeps the estimates when the data change."""

import dataclasses
import inspect
from collections.abc import Hashable, Mapping
from typing import Any

from ssjax.api.binding import ModelLike, bind, fit_options
from ssjax.api.fitting.auto_sarima import auto_sarima, auto_sarima_many
from ssjax.api.fitting.fit import fit
from ssjax.api.fitting.fit_many import fit_many
from ssjax.api.fitting.many.batch import BatchFit
from ssjax.api.fitting.result import Fit, record_of
from ssjax.core.arguments import whole_number
from ssjax.core.errors import InputError
from ssjax.models.base import Model
from ssjax.models.custom import as_model
from ssjax.series.types import Data

_SEARCH_OPTIONS = [
    name
    for name, parameter in inspect.signature(auto_sarima).parameters.items()
    if parameter.kind is parameter.KEYWORD_ONLY
]
_STRICT = "With require_convergence=False it would be used, after a warning."


@dataclasses.dataclass(frozen=True)
class Fitter:
    """A model and the keywords of `fit`, or with no model the period and those of `auto_sarima`."""

    model: Model | None
    period: int | None
    options: dict[str, Any]
    require_convergence: bool

    @staticmethod
    def checked(
        model: ModelLike | None,
        period: int | None,
        period_name: str,
        options: Mapping[str, Any] | None,
        require_convergence: bool,
    ) -> "Fitter":
        """`period_name` is the framework's word for the period."""
        if not isinstance(options, Mapping | None):
            raise InputError(f"options is {options!r}. Give a dict of keywords.")
        given: Any = dict(options or {})
        if model is None:
            if unknown := [name for name in given if name not in _SEARCH_OPTIONS]:
                raise InputError(
                    f"The order search has no option {unknown[0]!r}. It has {_SEARCH_OPTIONS}."
                )
            period = None if period is None else whole_number(period, period_name, 1)
            return Fitter(None, period, given, require_convergence)
        if period is not None:
            raise InputError(
                f"{period_name} is for the order search, and a model has its own season. Leave out "
                "one of the two."
            )
        fit_options("The adapter", given)
        return Fitter(as_model(model), None, given, require_convergence)

    @property
    def n_series(self) -> int:
        return 1 if self.model is None else self.model.n_series

    @property
    def takes_regressors(self) -> bool:
        """A framework gives the same regressors to every model, and expects some to ignore them."""
        return self.model is None or self.model.input_names != ()

    def one(self, y: Data, exog: Data | None) -> Fit:
        if self.model is None:
            result = auto_sarima(y, self.period, exog, **self.options)
        else:
            result = fit(self.model, y, exog, **self.options)
        if self.require_convergence and not result.converged:
            raise RuntimeError(f"The fit did not converge: {result.message}. {_STRICT}")
        return result

    def many(self, panel: dict[Hashable, Any], exog: dict[Hashable, Any] | None) -> BatchFit:
        if self.model is None:
            batch = auto_sarima_many(panel, self.period, exog, **self.options)
        else:
            batch = fit_many(self.model, panel, exog, **self.options)
        if batch.status.isin(["invalid_data", "not_finite"]).all():
            raise InputError(
                f"No series could be fitted. For {batch.ids[0]}: {batch.message.iloc[0]}"
            )
        if self.require_convergence and not batch.converged.all():
            at = int(batch.converged.argmin())
            reason = batch.message.iloc[at]
            raise RuntimeError(f"The fit of {batch.ids[at]} did not converge: {reason}. {_STRICT}")
        return batch


def moved(result: Fit, y: Data, exog: Data | None) -> Fit:
    """The same estimates on other data, which need not follow on as those of `Fit.update` must.

    It serves only to predict: its likelihood and criteria are still those of the first data.
    """
    # Asking to fill the inputs spares the check of values, which an exact fit would fail.
    return Fit(*bind(result.model, y, exog, fill_inputs=True), record_of(result))
