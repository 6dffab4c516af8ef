"""Every name, argument and member of the first release is still there."""

import dataclasses
import functools
import importlib
import inspect
import json
from pathlib import Path

import jax
import numpy as np
import pytest

import ssjax as sj

SURFACE = json.loads((Path(__file__).parent / "surface.json").read_text("utf-8"))
KINDS = {
    inspect.Parameter.POSITIONAL_ONLY: "positional ",
    inspect.Parameter.POSITIONAL_OR_KEYWORD: "",
    inspect.Parameter.VAR_POSITIONAL: "*",
    inspect.Parameter.KEYWORD_ONLY: "keyword ",
    inspect.Parameter.VAR_KEYWORD: "**",
}


def public(name):
    return functools.reduce(getattr, name.split("."), sj)


def broken_arguments(released, function):
    """The arguments for which some call that the release took would fail or change meaning."""
    now = {n: each for n, each in inspect.signature(function).parameters.items() if n != "self"}
    kinds = [KINDS[each.kind] for each in now.values()]
    broken, known = [], set()
    for position, text in enumerate(released):
        head, _, default = text.partition("=")
        known.add(name := head.removeprefix("keyword ").lstrip("*"))
        kind, found = head.removesuffix(name), now.get(name)
        if kind.startswith("*"):
            kept = kind in kinds and (kind == "**" or kinds.index(kind) == position)
        elif found is None or (default and repr(found.default) != default):
            kept = False
        elif kind == "keyword ":
            kept = KINDS[found.kind] in ("", kind)
        else:
            kept = KINDS[found.kind] == "" and list(now).index(name) == position
        broken += [] if kept else [text]
    return broken + [
        name
        for name, each in now.items()
        if name not in known and each.default is each.empty and "*" not in KINDS[each.kind]
    ]


def check_members(record, kind, names):
    assert set(record.get("attributes", [])) <= set(names)
    assert set(record.get("operators", [])) <= set(dir(kind))
    for name, arguments in record.get("methods", {}).items():
        assert not broken_arguments(arguments, getattr(kind, name)), name
    for base in record.get("bases", []):
        built_in = base in [each.__name__ for each in kind.__mro__]
        assert issubclass(kind, public(base)) if base in SURFACE["classes"] else built_in, base
    if "items" in record:  # A tuple can be unpacked, so it cannot grow.
        assert list(kind._fields) == record["items"]


@pytest.mark.parametrize(
    ("function", "broken"),
    [
        (lambda y, lags=1, *, trend="c": 0, []),
        (lambda y, lags=1, more=2, *, other=3, trend="c": 0, []),
        (lambda x, lags=1, *, trend="c": 0, ["y", "x"]),
        (lambda y, /, lags=1, *, trend="c": 0, ["y"]),
        (lambda y, more=2, lags=1, *, trend="c": 0, ["lags=1"]),
        (lambda y, *, lags=1, trend="c": 0, ["lags=1"]),
        (lambda y, lags, *, trend="c": 0, ["lags=1"]),
        (lambda y, lags=1, *, trend="n": 0, ["keyword trend='c'"]),
        (lambda y, lags=1: 0, ["keyword trend='c'"]),
        (lambda y, lags=1, *, trend="c", more: 0, ["more"]),
    ],
)
def test_the_comparison_tells_a_break_from_an_addition(function, broken):
    assert broken_arguments(["y", "lags=1", "keyword trend='c'"], function) == broken


@pytest.mark.parametrize("module", SURFACE["exports"])
def test_exports(module):
    found = importlib.import_module(f"ssjax.{module}".rstrip("."))
    assert set(SURFACE["exports"][module]) <= set(found.__all__)
    assert all(getattr(found, name) is not None for name in SURFACE["exports"][module])


@pytest.mark.parametrize("name", SURFACE["signatures"])
def test_signatures(name):
    found = public(name)
    # The metaclass of an equinox module hides the arguments of its constructor.
    found = found.__init__ if inspect.isclass(found) else found
    assert not broken_arguments(SURFACE["signatures"][name], found)


@pytest.mark.parametrize("name", SURFACE["classes"])
def test_classes(name):
    kind = public(name)
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    check_members(SURFACE["classes"][name], kind, [*dir(kind), *(each.name for each in fields)])


def test_the_imports_for_adding_a_model():
    from ssjax.core.parameters import Parameter, parameter
    from ssjax.core.system import observer_system
    from ssjax.models.linear import LinearModel

    for path, arguments in SURFACE["extension"].items():
        found = parameter if path.endswith(".parameter") else observer_system
        assert not broken_arguments(arguments, found)
    assert isinstance(parameter(0.5, "alpha"), Parameter)
    assert issubclass(LinearModel, sj.Model) and issubclass(sj.SARIMA, LinearModel)


def test_a_transfer_function_is_a_sum():
    assert isinstance(sj.TransferFunction(sj.Input("x")), sj.Sum)
    assert isinstance(sj.LocalLevel() + sj.Irregular(), sj.Sum)


Y = sj.datasets.load("nile")["flow"].to_numpy() / 100
NOISE, WALK = sj.SARIMA((0, 0, 0)), sj.SARIMA((0, 1, 0))
LEVEL = sj.LocalLevel() + sj.Irregular()

# The types that have no public name, by a call that returns each.
RESULTS = {
    "Aggregated": lambda: sj.aggregate(NOISE, 4),
    "Backtest": lambda: sj.backtest(NOISE, Y, 1, first_window=98),
    "BatchForecast": lambda: sj.fit_many(NOISE, [Y]).forecast(1),
    "Decomposition": lambda: sj.decompose(LEVEL, Y),
    "Estimate": lambda: sj.estimate(NOISE, Y),
    "FilterResult": lambda: sj.filter(LEVEL, Y),
    "Hessenberg": lambda: sj.hessenberg(np.eye(2), np.ones((1, 2))),
    "Interval": lambda: sj.forecast(NOISE, Y, 1).interval(),
    "LikelihoodRatioTest": lambda: sj.lr_test(sj.fit(NOISE.fix({"mean": 9}), Y), sj.fit(NOISE, Y)),
    "NestedErrors": lambda: sj.nest_errors(WALK, sj.SARIMA((1, 0, 0), mean=False)),
    "NestedInputs": lambda: sj.nest_inputs(sj.TransferFunction(sj.Input("x")), WALK),
    "Outliers": lambda: sj.outliers(LEVEL, Y),
    "Polynomials": lambda: WALK.polynomials(),
    "PooledFit": lambda: sj.fit_pooled(NOISE, [Y, Y[::-1]]),
    "Regimes": lambda: sj.regimes(sj.MarkovSwitching(2), Y),
    "Shocks": lambda: sj.outliers(LEVEL, Y).additive,
    "Smoothed": lambda: sj.smooth(LEVEL, Y),
    "SmoothedDraws": lambda: sj.simulate_smoothed(LEVEL, jax.random.key(0), Y),
    "SquaresVARMA": lambda: sj.VectorGARCH(2).to_varma(),
    "StandardErrors": lambda: sj.decompose(LEVEL, Y).stderr,
    "Summary": lambda: sj.stats.describe(Y).summary(),
    "VarianceForecast": lambda: sj.volatility(sj.GARCH(), Y, 1).forecast,
    "Volatility": lambda: sj.volatility(sj.GARCH(), Y, 1),
}


@pytest.mark.parametrize("name", SURFACE["results"])
def test_results(name):
    found = RESULTS[name]()
    check_members(SURFACE["results"][name], type(found), dir(found))
