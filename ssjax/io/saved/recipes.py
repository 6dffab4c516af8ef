"""A model as JSON values and arrays: its constructor, arguments and named parameters."""

import inspect
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ssjax.core.errors import InputError
from ssjax.core.parameters import Entry, map_entries, table_of, values_of, with_values
from ssjax.models.abilities import Saveable, registered
from ssjax.models.base import Model, Wrapper

_VECTOR = (
    "n_series order seasonal_order exog exog_lags free dependent contemporaneous impact constant "
    "mean beta ar ma seasonal_ar seasonal_ma cov"
)
_VOLATILITY = "n_series form arch garch mean dist presample variance_exog integrated kind"
# The arguments in the checkpoints of format version 1, in their order there. Never add to these.
_FIRST_ARGUMENTS = {
    "SARIMA": "order seasonal_order mean exog",
    "StateSpace": (
        "transition observation selection obs_selection state_cov obs_cov cross_cov state_input "
        "obs_input state_intercept obs_intercept initial exog free"
    ),
    "Initial": "mean cov diffuse",
    "LocalLevel": "stochastic name",
    "LocalLinearTrend": "smooth damped name",
    "Seasonal": "period form harmonics stochastic name",
    "Cycle": "damped name",
    "Irregular": "sigma2 cov name",
    "Regression": "exog varying mean name",
    "Sum": "parts exog",
    "TransferFunction": "inputs noise presample",
    "Input": "delay numerator denominator name",
    "nest_inputs": "model input_model inputs",
    "nest_errors": "model error_model",
    "aggregate": "model every kind",
    "error_correction": "alpha beta beta_term short_run constant slope cov deterministic",
    "MarkovSwitching": "n_regimes order switching independent exog mean",
    **dict.fromkeys(("VARMAX", "SimultaneousEquations"), _VECTOR),
    **dict.fromkeys(("GARCH", "GJR", "AGARCH", "EGARCH", "VectorGARCH"), _VOLATILITY),
}


def describe(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """A model, or an argument of one, as JSON values. Its arrays are added to `arrays`."""
    if isinstance(value, Wrapper):
        raise InputError(
            f"{value.title()} cannot be saved, as a file holds no code. Save its params, and give "
            "them to with_params later."
        )
    if isinstance(value, Model) and not isinstance(value, Saveable):
        raise InputError(
            f"{value.title()} cannot be saved, as it is not a built-in model. Give it a recipe and "
            "register it: see ssjax.extend."
        )
    if isinstance(value, Saveable):
        constructor, arguments = value.recipe()
        registered(constructor)  # so that no file is written that could not be read
        described = {name: describe(each, arrays) for name, each in arguments.items()}
        recipe: dict[str, Any] = {"constructor": constructor, "arguments": described}
        if isinstance(value, Model):
            pairs = zip(table_of(value).entries, np.asarray(values_of(value)).tolist(), strict=True)
            recipe["parameters"] = [_described_entry(*pair) for pair in pairs]
        return recipe
    if isinstance(value, np.generic):
        return describe(value.item(), arrays)
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | tuple):
        return [describe(each, arrays) for each in value]
    if isinstance(value, Mapping):
        return {"items": describe(list(value.items()), arrays)}
    arrays[name := f"model/{len(arrays)}"] = np.asarray(value)
    return {"array": name}


def _described_entry(entry: Entry, value: float) -> dict[str, Any]:
    bounds = [end if math.isfinite(end) else None for end in (entry.lower, entry.upper)]
    marks = {"fixed": entry.fixed, "bounds": bounds, "tie": entry.tie}
    return {"name": entry.name, "value": value, **marks}


def rebuild(described: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    """The inverse of `describe`."""
    if isinstance(described, list):
        return [rebuild(each, arrays) for each in described]
    if not isinstance(described, dict):
        return described
    if "array" in described:
        return arrays[described["array"]]
    if "float" in described:
        return float(described["float"])
    if "items" in described:
        return dict(rebuild(described["items"], arrays))
    arguments = {name: rebuild(each, arrays) for name, each in described["arguments"].items()}
    built = registered(described["constructor"])(**arguments)
    return _restored(built, described["parameters"]) if "parameters" in described else built


def _restored(model: Model, parameters: list[dict[str, Any]]) -> Model:
    saved, names = {each["name"]: each for each in parameters}, table_of(model).names
    if list(saved) != list(names):
        raise ValueError(f"{model.title()} has the parameters {list(names)}, not {list(saved)}")

    def marked(entry: Entry) -> Entry:
        own = saved[entry.name]
        lower, upper = own["bounds"]
        return entry._replace(
            fixed=bool(own["fixed"]),
            tie=own["tie"],
            lower=-math.inf if lower is None else float(lower),
            upper=math.inf if upper is None else float(upper),
        )

    values = np.array([saved[name]["value"] for name in names], float)
    return with_values(map_entries(marked, model), values)


def fingerprint(model: Model) -> list[Any]:
    """Text and arrays that differ between any two built-in models, and are the same in any release.

    They do not depend on the order of a recipe, nor on a later argument that is at its default.
    """
    arrays: dict[str, np.ndarray] = {}
    kept: list[np.ndarray] = []

    def settled(node: Any) -> Any:
        if isinstance(node, list):
            return list(map(settled, node))
        if not isinstance(node, dict):
            return node
        if "array" in node:
            kept.append(arrays[node["array"]])
            return {"array": f"model/{len(kept) - 1}"}
        if "constructor" not in node:
            return {key: settled(value) for key, value in node.items()}
        given = node["arguments"]
        names = _telling_arguments(node["constructor"], given)
        return node | {"arguments": {name: settled(given[name]) for name in names}}

    return [json.dumps(settled(describe(model, arrays))), *kept]


def _telling_arguments(constructor: str, given: Mapping[str, Any]) -> list[str]:
    first = [name for name in _FIRST_ARGUMENTS.get(constructor, "").split() if name in given]
    build = registered(constructor)
    accepted = inspect.signature(build.__init__ if inspect.isclass(build) else build).parameters
    usual = {
        name: describe(each.default, {})
        for name, each in accepted.items()
        if each.default is not each.empty
    }
    later = sorted(set(given) - set(first))
    return first + [name for name in later if name not in usual or given[name] != usual[name]]
