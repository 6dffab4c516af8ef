"""The calls in the manual's tables exist, and its sign changes hold."""

import ast
import inspect
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssjax as sj
from tests.reference import A, noise

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [DOCS / "translations.md", *sorted(DOCS.glob("from-*.md"))]


def named_type(note, owner):
    """The first of our classes that an annotation names. It may be a string, or a union."""
    scope = vars(sj.stats) | vars(sys.modules[owner.__module__])
    for found in map(scope.get, re.findall(r"\w+", str(note))):
        if inspect.isclass(found) and found.__module__.startswith("ssjax."):
            return found
    return None


def is_stored(cls, name):
    """Whether instances have this attribute, though the class itself may not."""
    if any(name in inspect.get_annotations(base) for base in cls.__mro__):
        return True
    source = Path(inspect.getfile(cls)).read_text("utf-8").partition(f"\nclass {cls.__name__}")[2]
    return bool(re.search(rf"self\.{name}\b[^(\n]* = ", source.partition("\nclass ")[0]))


def resolve(node):
    """The object of an expression that starts at `sj`, `fit` or `model`; a call gives its type."""
    if isinstance(node, ast.Name):
        return {"sj": sj, "fit": sj.Fit, "model": sj.Model}.get(node.id)
    if isinstance(node, ast.Attribute) and (owner := resolve(node.value)) is not None:
        if inspect.isclass(owner) and is_stored(owner, node.attr):
            return named_type(inspect.get_annotations(owner).get(node.attr), owner)
        found = getattr(owner, node.attr)
        return found if callable(found) or inspect.ismodule(found) else None
    if isinstance(node, ast.Call) and (function := resolve(node.func)) is not None:
        is_method = next(iter(inspect.signature(function).parameters), None) == "self"
        keywords = {each.arg: None for each in node.keywords if each.arg}
        inspect.signature(function).bind_partial(*[None] * (is_method + len(node.args)), **keywords)
        if inspect.isclass(function):
            return function
        return named_type(inspect.signature(function).return_annotation, inspect.unwrap(function))
    return None


def check(code):
    """Raise if a name or a keyword is unknown, or if there are too many positional arguments."""
    code = re.sub(r"=(?=[,)])", "=...", code)
    for node in ast.walk(ast.parse(code, mode="eval")):
        resolve(node)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_calls_exist(page):
    prose = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.S)
    calls = [
        code for code in re.findall(r"`([^`\n]+)`", prose) if re.search(r"\b(sj|fit|model)\.", code)
    ]
    assert calls
    faults = []
    for code in calls:
        try:
            check(code)
        except (AttributeError, TypeError, SyntaxError) as error:
            faults.append(f"{code}: {error}")
    assert not faults


@pytest.mark.parametrize(
    "code",
    [
        "sj.stats.acf(y, nlags=)",
        "sj.stats.acf(y, 12)",
        "sj.fit(sj.ARIMA(order), y)",
        "sj.stats.johansen(y).restrict(1, gamma=D)",
        "fit.volatility(steps).forecast.mean",
        "model.freeze(values)",
    ],
)
def test_wrong_calls_are_caught(code):
    with pytest.raises((AttributeError, TypeError)):
        check(code)


def test_the_published_results_name_real_tests_and_all_their_data():
    text = (DOCS / "published.md").read_text("utf-8")
    for path in re.findall(r"`([\w/]*test_\w+\.py)`", text):
        assert (ROOT / "tests" / path).exists(), path
    sources = "".join(path.read_text("utf-8") for path in (ROOT / "tests").rglob("*.py"))
    names = set(re.findall(r'external\("(\w+)"\)', sources))
    assert names and not [name for name in names if f"`{name}`" not in text]


def test_the_arguments_of_statsmodels_cross_correlations_swap():
    peer = pytest.importorskip("statsmodels.tsa.stattools")
    x = np.roll(A, 2) + noise(2, 200)
    assert_allclose(sj.stats.ccf(A, x, lags=5).values[5:], peer.ccf(x, A, adjusted=False)[:6])
    assert_allclose(sj.stats.pacf(A, lags=5).values, peer.pacf(A, 5, method="ywm"))


def test_nags_correlation_matrices_are_transposes():
    y = np.column_stack([A, np.roll(A, 1) + noise(2, 200)])
    z = (y - y.mean(axis=0)) / y.std(axis=0)
    nags = z[:-1].T @ z[1:] / 200
    assert_allclose(sj.stats.correlation_matrices(y, lags=2).values[1].T, nags)
    assert_allclose(sj.stats.partial_lag_correlation(y, lags=2).values[1].T, nags)


def test_xplores_expanded_model():
    """Equations 1.18 and 1.19 of Chen, Schulz and Stephan."""
    model = sj.SARIMA(([1, 3], 1, 1), (1, 0, 0, 12), ar=[0.1, -0.25], seasonal_ar=[0.5], ma=[0.4])
    expanded = np.zeros(16)
    expanded[[1, 3, 12, 13, 15]] = [0.1, -0.25, 0.5, -0.1 * 0.5, 0.25 * 0.5]
    assert_allclose(model.polynomials().ar[1:], -expanded[1:])
    assert_allclose(model.polynomials().ma, [1, 0.4])


def test_xplores_diagnostics():
    """The airline model by conditional least squares, as Chen, Schulz and Stephan print it."""
    w = sj.stats.difference(np.log(sj.datasets.load("airline")["passengers"]), 1, 1, 12)
    w -= w.mean()
    fit = sj.fit(sj.SARIMA((0, 0, 1), (0, 0, 1, 12), mean=False), w, objective="css")
    found = sj.stats.goodness_of_fit(fit.residuals(), w, n_estimated=2)
    ours = [found.sum_of_squares, found.variance, found.r_squared, found.adjusted_r_squared]
    published = [0.1819, 0.0014, 0.3343, 0.3292, -3.7110, -3.6672]
    assert_allclose([*ours, found.aic, found.bic], published, rtol=0, atol=6e-5)


def test_given_errors_make_the_companions_autoregression():
    errors = [-0.4173555, 0.3476852, -0.7099808, 1.8360546, 1.1897463]
    printed = [-0.41735554, -0.02793483, -0.73512216, 1.17444460, 2.24674645]
    assert_allclose(sj.stats.transfer_filter(errors, [1], [0.9]), printed, atol=2e-7)


def test_least_squares_on_lagged_copies_is_an_autoregression():
    found = sj.stats.ols(A, sj.stats.lagged(A, range(1, 3)))
    design = np.column_stack([np.ones(198), A[1:-1], A[:-2]])
    assert_allclose(found.params, np.linalg.lstsq(design, A[2:])[0])
