"""Simultaneous equations against published fits and dense algebra."""

import functools

import numpy as np
import pytest

import ssjax as sj
from tests import dense
from tests.models.vector.vector_oracle import draw, polynomial, product, vector_joint
from tests.reference import external

KMENTA = sj.datasets.load("kmenta")
Y, X = KMENTA[["q", "p"]], KMENTA[["d", "f"]].assign(t=np.arange(1.0, 21))
MARKET = sj.SimultaneousEquations(
    2, dependent=[0, 0], exog=["d", "f", "t"], free={"beta": [[1, 0, 0], [0, 1, 1]]}
)
DEMAND, SUPPLY = (
    ["constant[0]", "ar.L0[0,1]", "d[0]"],
    ["constant[1]", "ar.L0[1,1]", "f[1]", "t[1]"],
)
EYE = np.eye(2)


@functools.cache
def market():
    return sj.fit(MARKET, Y, X)


def test_kmenta():
    fit = market()
    assert fit.converged and fit.loglike == pytest.approx(-67.768095, abs=1e-6)
    np.testing.assert_allclose(fit.params[DEMAND], [93.6192, -0.2295, 0.3100], atol=6e-5)
    np.testing.assert_allclose(fit.params[SUPPLY], [51.9445, 0.2373, 0.2208, 0.3697], atol=6e-5)


def test_kmenta_in_other_units():
    fit = sj.fit(MARKET, Y * [1e6, 1e-6], X * [1e-4, 1e5, 1.0])
    assert fit.loglike == pytest.approx(-67.768095, abs=1e-6)
    assert fit.params["ar.L0[0,1]"] == pytest.approx(-0.2295e12, rel=3e-4)


def test_starts_are_two_stage_least_squares():
    found, instruments = sj.preliminary(MARKET, Y, X).params, np.column_stack([np.ones(20), X])
    price = instruments @ np.linalg.lstsq(instruments, Y["p"])[0]
    for names, inputs in ((DEMAND, ["d"]), (SUPPLY, ["f", "t"])):
        expected = np.linalg.lstsq(np.column_stack([np.ones(20), price, X[inputs]]), Y["q"])[0]
        np.testing.assert_allclose([found[name] for name in names], expected, rtol=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_dynamic_likelihood_is_the_dense_one(seed):
    rng = np.random.default_rng(seed)
    present, ar, ma, big_ar, big_ma, tilt = rng.uniform(-0.25, 0.25, (6, 2, 2))
    beta, constant, cov = (
        rng.normal(size=(2, 1)),
        rng.normal(size=2),
        np.array([[2, 0.5], [0.5, 1]]),
    )
    model = sj.SimultaneousEquations(
        2,
        (1, [0, 1], 1),
        (1, 0, 1, 2),
        **{"contemporaneous": present, "impact": EYE + tilt, "constant": constant, "beta": beta},
        **{"ar": ar, "ma": ma, "seasonal_ar": big_ar, "seasonal_ma": big_ma, "cov": cov},
    )
    first = EYE - present * (1 - EYE)
    left = product(polynomial(first, [ar], [1], -1), polynomial(EYE, [big_ar], [2], -1))
    right = product(polynomial(EYE + tilt, [ma], [1]), polynomial(EYE, [big_ma], [2]))
    y, exog = dense.random_data(seed, 30, missing=0.5)
    moments = vector_joint(left, right, cov, [[1], [1, -1]], constant + exog @ beta.T)
    assert sj.loglike(model, y, exog) == pytest.approx(dense.loglike(moments, y), abs=1e-8)


def test_dynamic_starts_are_consistent():
    present, ar = np.array([[0, 0.5], [-0.8, 0]]), np.diag([0.5, 0.3])
    ma, cov = np.diag([0.4, 0.6]), np.array([[1.0, 0.6], [0.6, 1.0]])
    x = np.random.default_rng(0).normal(size=(10_000, 2))
    y = draw(1, np.array([EYE - present, -ar]), np.array([EYE, ma]), cov, len(x), x + [1, 2])
    free = {"ar": "diagonal", "ma": "diagonal", "beta": EYE}
    found = sj.preliminary(sj.SimultaneousEquations(2, (1, 0, 1), exog=2, free=free), y, x).matrices
    truth = {"contemporaneous": present, "ar": ar, "ma": ma, "cov": cov, "constant": [1, 2]}
    for name, value in truth.items():
        np.testing.assert_allclose(found[name].squeeze(), value, atol=0.06, err_msg=name)


def test_cointegrated_housing_model():
    """With sales first, the likelihood is that of the differences of the two errors."""
    data = external("housing")
    relation = sj.SimultaneousEquations(
        2,
        constant=False,
        exog=["labor_days"],
        free={"contemporaneous": [[0, 0], [1, 0]], "beta": [[0], [1]], "cov": "diagonal"},
    )
    free = {"ar": np.diag([0, 1]), "ma": np.diag([1, 0]), "seasonal_ma": "diagonal"}
    model = sj.nest_errors(relation, sj.VARMAX(2, (1, [1, 0], 1), (0, 1, 1, 12), free=free))
    fit = sj.fit(model, data[["sales", "starts"]], data[["labor_days"]])
    assert fit.converged and fit.loglike == pytest.approx(-659.790003, abs=1e-6)
    names = ["ar.L0[1,0]", "labor_days[1]", "ar.L1[1,1]", "ma.L1[0,0]", "ma.S.L12[1,1]"]
    expected = [1.82798, 1.91466, 0.42952, -0.11110, -1.04601, -1.00772]
    np.testing.assert_allclose(fit.params[[*names, "ma.S.L12[0,0]"]], expected, atol=2e-5)
    cov = fit.params[["cov[1,1]", "cov[1,0]", "cov[1,0]", "cov[0,0]"]].to_numpy().reshape(2, 2)
    root = [[6.49446, 0], [-2.47102, 2.39185]]
    np.testing.assert_allclose(np.linalg.cholesky(cov), root, atol=2e-5)


LOWER = np.tri(3, k=-1)


@pytest.mark.parametrize(
    ("size", "keywords", "fault"),
    [
        (2, {"exog": 2, "free": {"beta": EYE}}, None),
        (2, {"exog": 2, "free": {"beta": [[1, 0], [1, 1]]}}, "Equation 1 .* with equation 0"),
        (2, {}, "Equation 0 .* Nor are these equations: 1"),
        (2, {"order": (1, 0, 0), "free": {"ar": "diagonal"}}, None),
        (3, {"free": {"contemporaneous": LOWER, "cov": "diagonal"}}, None),
        (3, {"free": {"contemporaneous": LOWER}}, "Equation 1"),
        # Equation 0 leaves out two inputs, enough by counting, but both are in equation 1 alone.
        (3, {"exog": 3, "free": {"beta": [[1, 0, 0], [0, 1, 1], [1, 0, 0]]}}, "Equation 0 .* 2"),
        (3, {"free": {"contemporaneous": 0, "impact": LOWER, "cov": "diagonal"}}, None),
        (3, {"free": {"contemporaneous": 0, "impact": LOWER}}, "errors .* not identified"),
        (2, {"dependent": [0, 0], "free": {"contemporaneous": 0}}, "cannot be solved"),
    ],
)
def test_identification(size, keywords, fault):
    model, rng = sj.SimultaneousEquations(size, **keywords), np.random.default_rng(0)
    y, x = rng.normal(size=(50, size)), rng.normal(size=(50, keywords.get("exog", 0)))
    if fault is None:
        assert np.isfinite(
            list(sj.preliminary(model, y, x if x.size else None).params.values())
        ).all()
    else:
        with pytest.raises(sj.InputError, match=fault):
            sj.fit(model, y, x if x.size else None)


def test_fixing_and_tying_identify():
    model = sj.SimultaneousEquations(2, exog=2, free={"beta": [[1, 0], [1, 1]]})
    assert model._unidentified() and not model.fix({"x1[1]": 1e-9})._unidentified()
    assert not model.tie("x1[0]", "x1[1]")._unidentified()


def test_unsolvable_values_are_refused():
    with pytest.raises(sj.InputError, match="cannot be solved"):
        sj.loglike(MARKET, Y, X)
    with pytest.raises(sj.InputError, match="dependent is"):
        sj.SimultaneousEquations(2, dependent=[0, 2])
