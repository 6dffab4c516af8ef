"""From the command's flags to a model."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

from ssjax.core.errors import InputError
from ssjax.models.arima.sarima import SARIMA
from ssjax.models.base import Model
from ssjax.models.components.cycles import Cycle, Seasonal
from ssjax.models.components.structural import Irregular, LocalLevel, LocalLinearTrend, Regression
from ssjax.models.composite.sum import Sum
from ssjax.models.volatility.garch import APARCH, EGARCH, GARCH, GJR

VARIANCES: dict[str, Callable[..., Model]] = {
    "garch": GARCH,
    "gjr": GJR,
    "egarch": EGARCH,
    "aparch": APARCH,
}
KINDS = ("sarima", "structural", *VARIANCES)

# A constant is the mean of the regression.
TRENDS: dict[str, Callable[[], Model] | None] = {
    "linear": LocalLinearTrend,
    "level": LocalLevel,
    "drift": lambda: LocalLinearTrend().fix({"slope.sigma2": 0.0}),
    "smooth": lambda: LocalLinearTrend(smooth=True),
    "damped": lambda: LocalLinearTrend(damped=True),
    "line": lambda: LocalLinearTrend().fix({"level.sigma2": 0.0, "slope.sigma2": 0.0}),
    "constant": None,
    "none": None,
}

_STRUCTURAL = ("trend", "season", "season_form", "fixed_season", "cycle", "cycle_period")
_GARCH = ("lags", "dist", "in_mean", "prices", "volatility", "plot_volatility", "risk")
# The kinds of model that each flag is for, unless it is for all.
_SERVES = (
    dict.fromkeys((*_STRUCTURAL, "no_irregular"), ("structural",))
    | dict.fromkeys(_GARCH, tuple(VARIANCES))
    | {"power": ("aparch",)}
)


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def check_flags(arguments: Namespace) -> None:
    """Refuse, before any work, flags that contradict each other or would have no effect."""
    kind = arguments.model
    for name, kinds in _SERVES.items():
        if getattr(arguments, name, None) not in (None, False) and kind not in kinds:
            choices = " or ".join(filter(None, [", ".join(kinds[:-1]), kinds[-1]]))
            raise InputError(
                f"{flag(name)} is for --model {choices}, and the model is {kind}. Change --model, "
                f"or leave {flag(name)} out."
            )
    # In a backtest the period also scales MASE, so it suits any model.
    has_period = arguments.period is not None and arguments.command != "backtest"
    if kind == "structural":
        if has_period or arguments.seasonal is not None:
            name = "--period" if has_period else "--seasonal"
            raise InputError(f"{name} is not for a structural model. Give its period as --season.")
        _check_structural(arguments)
    elif has_period and (kind != "sarima" or arguments.order or arguments.seasonal):
        raise InputError("--period is for an order search. Give the period in --seasonal.")
    elif arguments.seasonal is not None and arguments.order is None:
        other = ", or neither to search for them" if kind == "sarima" else ""
        raise InputError(f"--seasonal needs --order. Give both{other}.")
    if kind in VARIANCES and arguments.log:
        raise InputError(
            f"--model {kind} describes returns, and --log does not make them. Use --prices if the "
            "file holds prices, and otherwise neither."
        )


def _check_structural(arguments: Namespace) -> None:
    if arguments.mean is not None:
        raise InputError(
            "A structural model takes its mean from --trend, such as constant or drift. Leave out "
            "--mean and --no-mean."
        )
    if arguments.order is not None and arguments.order[1]:
        raise InputError(
            "In a structural model --order adds a stationary ARMA part, so it has no differences. "
            "Give p,0,q, and choose the trend with --trend."
        )
    if len(seasons := arguments.season or ()) > 1 and None in seasons:
        raise InputError("--season none contradicts the other --season. Leave one of them out.")


def model_of(arguments: Namespace, period_of_dates: Callable[[], int]) -> Model | None:
    """The model that checked flags describe, or None if its orders are to be searched for."""
    if arguments.model == "structural":
        return _structural(arguments, period_of_dates)
    sarima = None
    if arguments.order is not None:
        sarima = SARIMA(arguments.order, arguments.seasonal, mean=arguments.mean)
    if arguments.model == "sarima":
        return sarima
    options: dict[str, Any] = {"dist": arguments.dist or "normal", "in_mean": arguments.in_mean}
    options["mean"] = arguments.mean if sarima is None else sarima
    if arguments.power is not None:
        options["power"] = arguments.power
    return VARIANCES[arguments.model](*(arguments.lags or (1, 1)), **options)


def _seasons(arguments: Namespace, period_of_dates: Callable[[], int]) -> list[Model]:
    seasons = arguments.season
    if seasons is None:
        seasons = [(period, None)] if (period := period_of_dates()) > 1 else []
    form, stochastic = arguments.season_form, not arguments.fixed_season
    parts: list[Model] = [
        Seasonal(period, form, harmonics=harmonics, stochastic=stochastic)
        for period, harmonics in filter(None, seasons)
    ]
    if not parts and (form or not stochastic):
        name = "--season-form" if form else "--fixed-season"
        raise InputError(f"{name} needs a season, and there is none. Give its period as --season.")
    return parts


def _structural(arguments: Namespace, period_of_dates: Callable[[], int]) -> Model:
    trend = TRENDS[arguments.trend or "linear"]
    parts = ([] if trend is None else [trend()]) + _seasons(arguments, period_of_dates)
    if arguments.cycle_period is not None:
        shortest, longest = arguments.cycle_period
        parts.append(
            Cycle((shortest * longest) ** 0.5).bound({"cycle.period": (shortest, longest)})
        )
    elif arguments.cycle:
        parts.append(Cycle())
    if arguments.order is not None:
        parts.append(SARIMA(arguments.order, mean=False))
    if arguments.exog or arguments.trend == "constant":
        parts.append(Regression(mean=arguments.trend == "constant"))
    if not arguments.no_irregular:
        parts.append(Irregular())
    if not parts:
        raise InputError("The model has no component left. Give a --trend, --season or --cycle.")
    return Sum(parts)
