"""Differentiable state-space models for time-series econometrics.

The names in `__all__`, with those of `ssjax.stats`, `ssjax.implied`, `ssjax.plot`,
`ssjax.datasets` and `ssjax.extend`, are the public interface. The other modules may change in any
release.
"""

from ssjax.runtime.collector import collector_paused as _collector_paused

with _collector_paused():
    from ssjax import datasets
    from ssjax.api.decompose import decompose
    from ssjax.api.filtering import filter, filter_step
    from ssjax.api.fitting.auto_sarima import auto_sarima, auto_sarima_many
    from ssjax.api.fitting.backtest import backtest
    from ssjax.api.fitting.comparison import compare
    from ssjax.api.fitting.estimate import estimate
    from ssjax.api.fitting.fit import fit, preliminary
    from ssjax.api.fitting.fit_many import BatchFit, fit_many
    from ssjax.api.fitting.fit_pooled import fit_pooled
    from ssjax.api.fitting.hypotheses import lr_test, wald_test
    from ssjax.api.fitting.loading import load
    from ssjax.api.fitting.result import Fit
    from ssjax.api.forecast import Forecast
    from ssjax.api.hessenberg import hessenberg
    from ssjax.api.importance import importance_sample
    from ssjax.api.loglike import forecast, loglike, simulate
    from ssjax.api.regimes import regimes
    from ssjax.api.smooth import outliers, simulate_smoothed, smooth
    from ssjax.api.subspace import subspace
    from ssjax.api.volatility import volatility
    from ssjax.core.errors import InputError, SsjaxWarning
    from ssjax.io.text.reader import read
    from ssjax.models.arima.sarima import SARIMA
    from ssjax.models.base import Model
    from ssjax.models.components.cycles import Cycle, Seasonal
    from ssjax.models.components.hodrick_prescott import HodrickPrescott
    from ssjax.models.components.structural import (
        Irregular,
        LocalLevel,
        LocalLinearTrend,
        Regression,
    )
    from ssjax.models.composite.aggregation import aggregate
    from ssjax.models.composite.nesting import nest_errors, nest_inputs
    from ssjax.models.composite.sum import Sum
    from ssjax.models.composite.transfer import Input, TransferFunction
    from ssjax.models.custom import Custom
    from ssjax.models.factors.model import DynamicFactor
    from ssjax.models.non_gaussian.model import NonGaussian
    from ssjax.models.regimes.markov import MarkovSwitching
    from ssjax.models.state_space.initial import Initial
    from ssjax.models.state_space.model import StateSpace
    from ssjax.models.switching.model import Switching
    from ssjax.models.vector.error_correction import ErrorCorrection
    from ssjax.models.vector.simultaneous import SimultaneousEquations
    from ssjax.models.vector.varmax import VARMAX
    from ssjax.models.volatility.garch import AGARCH, APARCH, EGARCH, GARCH, GJR
    from ssjax.models.volatility.vector_garch import VectorGARCH
    from ssjax.series.interventions import pulse, step

__version__ = "0.1.0"

__all__ = [
    "AGARCH",
    "APARCH",
    "EGARCH",
    "GARCH",
    "GJR",
    "SARIMA",
    "VARMAX",
    "BatchFit",
    "Custom",
    "Cycle",
    "DynamicFactor",
    "ErrorCorrection",
    "Fit",
    "Forecast",
    "HodrickPrescott",
    "Initial",
    "Input",
    "InputError",
    "Irregular",
    "LocalLevel",
    "LocalLinearTrend",
    "MarkovSwitching",
    "Model",
    "NonGaussian",
    "Regression",
    "Seasonal",
    "SimultaneousEquations",
    "SsjaxWarning",
    "StateSpace",
    "Sum",
    "Switching",
    "TransferFunction",
    "VectorGARCH",
    "aggregate",
    "auto_sarima",
    "auto_sarima_many",
    "backtest",
    "compare",
    "datasets",
    "decompose",
    "estimate",
    "filter",
    "filter_step",
    "fit",
    "fit_many",
    "fit_pooled",
    "forecast",
    "hessenberg",
    "importance_sample",
    "load",
    "loglike",
    "lr_test",
    "nest_errors",
    "nest_inputs",
    "outliers",
    "preliminary",
    "pulse",
    "read",
    "regimes",
    "simulate",
    "simulate_smoothed",
    "smooth",
    "step",
    "subspace",
    "volatility",
    "wald_test",
]

# These are imported when first used, as most bring in SciPy or matplotlib.
_ON_DEMAND = ("extend", "implied", "plot", "stats")


def __getattr__(name: str) -> object:
    if name in _ON_DEMAND:
        from importlib import import_module

        return import_module(f"ssjax.{name}")
    raise AttributeError(f"module 'ssjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_ON_DEMAND, "__version__"])
