"""Write docs/api.md from the signatures and docstrings of the public names.

    python scripts/api_reference.py

A new public name needs a place in `TOPICS`. A result type is found from the return annotations,
and is listed under the first topic that returns it.
"""

import dataclasses
import inspect
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import ssjax as sj
from ssjax.models import abilities
from ssjax.models.base import Model
from ssjax.models.linear import LinearModel
from ssjax.report import Report

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
MODULES = ("stats", "implied", "plot", "datasets")

# What models offer the procedures, and not users: their core, their abilities and their parts.
FOR_PROCEDURES = {"process", "filter_for", "system", "title", "component"}
FOR_PROCEDURES |= {"latent", "misplaced", "n_histories", "part_systems", "shares"}
FOR_PROCEDURES |= {
    name for each in vars(abilities).values() for name in getattr(each, "__abstractmethods__", ())
}


# Heading, page, and the names that belong there. "plot.*" is what is left of that module.
TOPICS = [
    ("Models", "models.md", "SARIMA StateSpace Initial Model"),
    (
        "Components and nesting",
        "components.md",
        "LocalLevel LocalLinearTrend Seasonal Cycle Irregular Regression Sum nest_inputs "
        "nest_errors Custom",
    ),
    ("Transfer functions", "transfer-functions.md", "TransferFunction Input step pulse"),
    ("Vector models", "vector-models.md", "VARMAX SimultaneousEquations"),
    ("Volatility", "volatility.md", "GARCH GJR AGARCH APARCH EGARCH VectorGARCH volatility"),
    ("Regimes", "regimes.md", "MarkovSwitching regimes"),
    ("Switching linear models", "switching.md", "Switching"),
    ("Factors and news", "factors.md", "DynamicFactor"),
    ("Counts, shares and heavy tails", "non-gaussian.md", "NonGaussian importance_sample"),
    ("Likelihood and errors", "likelihood.md", "loglike InputError SsjaxWarning"),
    ("Filters", "filters.md", "filter filter_step hessenberg"),
    ("Forecasting", "forecasting.md", "forecast simulate Forecast"),
    (
        "Signal extraction",
        "signal-extraction.md",
        "smooth simulate_smoothed outliers decompose HodrickPrescott aggregate",
    ),
    ("Estimation", "estimation.md", "fit preliminary auto_sarima Fit"),
    ("Subspace estimation", "subspace.md", "subspace"),
    ("Batches", "batches.md", "fit_many auto_sarima_many BatchFit"),
    ("Panels and backtests", "panels.md", "fit_pooled backtest"),
    ("Inside larger programs", "embedding.md", "estimate"),
    ("What a model implies", "implied.md", "implied.* lr_test wald_test"),
    ("Data", "data.md", "read datasets.*"),
    ("Saved files", "saved-files.md", "load"),
    ("Transforms, identification and diagnostics", "statistics.md", "stats.*"),
    (
        "Spectra and long memory",
        "spectra.md",
        "stats.periodogram stats.spectrum stats.cross_spectrum stats.gph "
        "stats.fractional_difference stats.Spectrum stats.CrossSpectrum stats.SpectralResponse "
        "stats.FractionalIntegration",
    ),
    (
        "Unit roots and cointegration",
        "unit-roots.md",
        "stats.adf stats.phillips_perron stats.kpss stats.engle_granger stats.phillips_ouliaris "
        "stats.leads_and_lags stats.johansen ErrorCorrection stats.DickeyFuller "
        "stats.PhillipsPerron stats.KPSS stats.TabulatedStatistic stats.LeadsAndLags "
        "stats.Johansen stats.ErrorCorrectionEstimate stats.RestrictionTest",
    ),
    (
        "GMM and least squares",
        "gmm.md",
        "stats.gmm stats.newey_west stats.ols stats.wald stats.GMM stats.LongRunCovariance "
        "stats.LeastSquares stats.WaldTest",
    ),
    ("Plots", "plots.md", "plot.*"),
]

INTRODUCTION = """# API reference

Every public name, after `import ssjax as sj`. Each section links to the page that explains it, and
`help()` gives the whole docstring. `python scripts/api_reference.py` writes this page.

Functions return the result types; do not construct them. One marked as a report prints as a table,
shows as HTML in a notebook, and has `.summary()`."""


def public_names() -> dict[str, Any]:
    """Each public name, without `sj.`, and its object."""
    names = {name: getattr(sj, name) for name in sj.__all__ if name not in MODULES}
    for module in MODULES:
        found = getattr(sj, module)
        names |= {f"{module}.{name}": getattr(found, name) for name in found.__all__}
    return {name: value for name, value in names.items() if not name.startswith("_")}


def is_ours(value: Any) -> bool:
    return inspect.isclass(value) and value.__module__.startswith("ssjax.")


def is_result(value: Any) -> bool:
    """Whether users receive this class, as opposed to calling it."""
    if is_ours(value) and issubclass(value, Model):
        return value is not LinearModel and value.__name__ not in sj.__all__
    return is_ours(value) and not issubclass(value, (Exception, sj.Initial))


def arguments(function: Any) -> str:
    """The signature, without annotations or `self`."""
    signature = inspect.signature(function)
    kept = [
        each.replace(annotation=each.empty)
        for each in signature.parameters.values()
        if each.name != "self"
    ]
    return str(inspect.Signature(kept)).replace("'", '"')


def sentence(value: Any) -> str:
    """The first paragraph of the docstring, unless Python made that up from the fields."""
    text = (inspect.getdoc(value) or "").split("\n\n")[0]
    if inspect.isclass(value) and text.startswith(f"{value.__name__}("):
        return ""
    return " ".join(text.split()).replace("|", r"\|")


def fields(cls: type) -> list[str]:
    """The attributes that are stored, not computed."""
    if dataclasses.is_dataclass(cls):
        names = [each.name for each in dataclasses.fields(cls)]
    elif hasattr(cls, "_fields"):
        names = list(cls._fields)
    elif inspect.isfunction(cls.__init__):
        sides = re.findall(
            r"^\s*(self\.[\w., ]+?)(?::.*)? = ", inspect.getsource(cls.__init__), re.M
        )
        names = re.findall(r"self\.(\w+)", " ".join(sides))
    else:
        names = []
    return [name for name in names if not name.startswith("_")]


def overridden(cls: type, common: type) -> set[str]:
    """The methods that take other arguments than those of the base."""
    shared = [name for name in dir(common) if inspect.isfunction(getattr(common, name))]
    return {
        name
        for name in shared
        if not name.startswith("_")
        and arguments(getattr(cls, name)) != arguments(getattr(common, name))
    }


def members(cls: type) -> dict[str, Any]:
    """The methods and properties that ssjax defines, less those that all of its kind have."""
    names = {name for base in cls.__mro__ if is_ours(base) for name in vars(base)}
    names -= set(fields(cls)) | (FOR_PROCEDURES if issubclass(cls, Model | sj.Initial) else set())
    for common in (Model, Report):
        if issubclass(cls, common) and cls is not common:
            names -= set(dir(common)) - overridden(cls, common)
    return {name: getattr(cls, name) for name in sorted(names) if not name.startswith("_")}


def returned(value: Any) -> Iterator[type]:
    """The result types in what a function or property returns, or in what a class holds."""
    if inspect.isclass(value):
        for member in members(value).values():
            yield from returned(member)
        notes = [inspect.get_annotations(value).get(name) for name in fields(value)]
    else:
        value = inspect.unwrap(getattr(value, "fget", None) or getattr(value, "func", value))
        notes = [getattr(value, "__annotations__", {}).get("return")]
    for note in filter(None, notes):
        scope = vars(sj.stats) | vars(sys.modules[value.__module__])
        for word in re.findall(r"\w+", str(note)):
            if is_result(scope.get(word)) and not issubclass(scope[word], str):
                yield scope[word]


def table(heading: str, rows: list[tuple[str, str]]) -> list[str]:
    lines = [f"| `{call}` | {text} |" for call, text in rows]
    return ["\n".join([f"| {heading} | What it is |", "| --- | --- |", *lines])] if rows else []


def member_rows(cls: type, prefix: str = "") -> list[tuple[str, str]]:
    return [
        (f"{prefix}.{name}{arguments(member) if callable(member) else ''}", sentence(member))
        for name, member in members(cls).items()
    ]


def result_blocks(cls: type, label: str) -> list[str]:
    about = [sentence(cls), "A report." if issubclass(cls, Report) else ""]
    if stored := fields(cls):
        about.append(f"Attributes: {', '.join(f'`{name}`' for name in stored)}.")
    return [f"### `{label}`", " ".join(filter(None, about)), *table("Member", member_rows(cls))]


def names_by_topic(names: dict[str, Any]) -> list[list[str]]:
    """The names of each topic. Every name must have a topic, and every topic real names."""
    listed = {name for *_, text in TOPICS for name in text.split() if "*" not in name}
    groups = []
    for *_, text in TOPICS:
        group = []
        for entry in text.split():
            rest = [n for n in sorted(names) if n.startswith(entry[:-1]) and n not in listed]
            group += rest if entry.endswith("*") else [entry]
        groups.append(group)
    if unmatched := set(names) ^ {name for group in groups for name in group}:
        raise LookupError(f"Add to TOPICS, or remove from it: {', '.join(sorted(unmatched))}.")
    return groups


def page() -> str:
    """The text of docs/api.md."""
    names = public_names()
    exported = {value: name for name, value in names.items() if is_result(value)}
    shown = set(exported)
    blocks = [INTRODUCTION]
    for (heading, link, _), group in zip(TOPICS, names_by_topic(names), strict=True):
        blocks += [f"## {heading}", f"See [{link}]({link})."]
        rows, results = [], [names[name] for name in group if is_result(names[name])]
        for name in group:
            value = names[name]
            if is_result(value) or value is Model:
                continue
            is_error = is_ours(value) and issubclass(value, Exception)
            kind = next(returned(value), None) if inspect.isfunction(value) else None
            gives = f" Returns `{kind.__name__}`." if kind else ""
            rows.append(
                (f"sj.{name}{'' if is_error else arguments(value)}", sentence(value) + gives)
            )
            if is_ours(value) and not is_error:
                rows += member_rows(value, f"sj.{name}")
        blocks += table("Name", rows)
        if "Model" in group:
            blocks += [
                "### `sj.Model`",
                "The base of every model. `a + b` is a sum of linear ones.",
            ]
            blocks += table("Member", member_rows(Model))
        pending = [names[name] for name in group]
        for value in pending:
            for kind in returned(value):
                if kind not in shown:
                    shown.add(kind)
                    results.append(kind)
                    pending.append(kind)
        for kind in results:
            blocks += result_blocks(
                kind, f"sj.{exported[kind]}" if kind in exported else kind.__name__
            )
    return "\n\n".join(filter(None, blocks)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
