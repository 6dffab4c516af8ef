"""VARMAX against dense algebra, published fits and statsmodels."""

import jax
import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.statespace.varmax import VARMAX as Peer

import ssjax as sj
from ssjax.core.coordinates import Coordinates
from ssjax.core.parameters import table_of, values_of
from ssjax.estimation.rules import canonical
from ssjax.models.vector.stationarity import from_free, to_free
from ssjax.runtime.compilation import compiled
from tests import dense
from tests.models.vector.vector_oracle import (
    autocovariances,
    draw,
    polynomial,
    product,
    vector_joint,
)
from tests.reference import external

EYE = np.eye(2)
AR, MA = np.array([[0.5, 0.2], [-0.3, 0.4]]), np.array([[0.4, 0.0], [0.3, 0.5]])
COV = np.array([[1.0, 0.5], [0.5, 2.0]])
MIXED = sj.VARMAX(2, (1, 0, 1))


def mixed_sample(seed, ar=AR, ma=MA, dates=250):
    return draw(seed, np.array([EYE, -ar]), np.array([EYE, ma]), COV, dates) + [3.0, -1.0]


def uneven_case(seed, dates=24):
    """A seasonal model with lagged inputs and other differences for each series, and its oracle."""
    rng = np.random.default_rng(seed)
    ar, ma, big_ar, big_ma = rng.uniform(-0.35, 0.35, (4, 1, 2, 2))
    beta, mean, exog = rng.normal(size=(2, 2, 1)), rng.normal(size=2), rng.normal(size=(dates, 1))
    model = sj.VARMAX(
        2,
        (1, [1, 0], [2]),
        (1, [0, 1], 1, 3),
        **{"ar": ar, "ma": 3 * ma, "seasonal_ar": big_ar, "seasonal_ma": big_ma},
        **{"mean": mean, "cov": COV, "beta": beta, "exog_lags": [0, 2]},
    )
    left = product(polynomial(EYE, ar, [1], -1), polynomial(EYE, big_ar, [3], -1))
    right = product(polynomial(EYE, 3 * ma, [2]), polynomial(EYE, big_ma, [3]))
    earlier = exog[np.maximum(np.arange(dates) - 2, 0)]
    drive = left.sum(axis=0) @ mean + exog @ beta[0].T + earlier @ beta[1].T
    return model, exog, vector_joint(left, right, COV, [[1, -1], [1, 0, 0, -1]], drive)


@pytest.mark.parametrize("missing", [0.0, 0.1, 0.5])
@pytest.mark.parametrize("seed", range(4))
def test_likelihood_is_the_dense_one(seed, missing):
    model, exog, moments = uneven_case(seed, 40)
    y = dense.random_data(seed, 40, missing=missing)[0]
    assert sj.loglike(model, y, exog) == pytest.approx(dense.loglike(moments, y), abs=1e-8)


def test_forecasts_are_the_dense_ones():
    model, exog, moments = uneven_case(0)
    y = dense.random_data(0, 24, missing=0.15)[0]
    y[20:] = np.nan
    mean, cov = dense.condition(moments, y)
    found = sj.forecast(model, y[:20], 4, exog[:20], exog[20:])
    np.testing.assert_allclose(found.mean.ravel(), mean[40:], atol=1e-8)
    np.testing.assert_allclose(found.stderr.ravel() ** 2, np.diag(cov)[40:], rtol=1e-8)


def test_one_series_is_sarima():
    values = {"ar": [0.3], "ma": [-0.4], "seasonal_ma": [-0.6], "mean": 0.001}
    orders = (1, 1, 1), (0, 1, 1, 12)
    y = np.log(sj.datasets.load("airline")["passengers"])
    scalar = sj.loglike(sj.SARIMA(*orders, sigma2=0.002, **values), y)
    assert sj.loglike(sj.VARMAX(1, *orders, cov=0.002, **values), y) == pytest.approx(scalar, 1e-12)


def test_gradient_through_the_constructor():
    y = mixed_sample(0, dates=15)

    def oracle(ar):
        polynomials = np.array([EYE, -ar]), np.array([EYE, MA])
        return dense.loglike(vector_joint(*polynomials, COV, [[1], [1]], np.zeros((15, 2))), y)

    def loglike(ar):
        return sj.loglike(sj.VARMAX(2, (1, 0, 1), mean=False, ar=ar, ma=MA, cov=COV), y)

    direction = np.array([[1.0, -2.0], [0.5, 0.3]])
    with jax.enable_x64(True):
        slope = np.vdot(jax.jit(jax.grad(loglike))(AR), direction)
    change = oracle(AR + 1e-6 * direction) - oracle(AR - 1e-6 * direction)
    assert slope == pytest.approx(change / 2e-6, rel=1e-7)


def test_fit_is_at_the_optimum_of_statsmodels():
    y = pd.DataFrame(mixed_sample(1), pd.date_range("2000", periods=250, freq="MS"), ["a", "b"])
    fit = sj.fit(MIXED, y)
    found = fit.model.matrices
    assert fit.converged and fit._record.filter.name == "fast"
    assert fit._record.outcome.evaluations <= 15
    with pytest.warns(Warning, match="not generically robust"):
        peer = Peer(y, order=(1, 1))
    intercept = (EYE - found["ar"][0]) @ found["mean"]
    root = np.linalg.cholesky(found["cov"])[np.tril_indices(2)]
    values = np.concatenate([intercept, found["ar"].ravel(), found["ma"].ravel(), root])
    assert fit.loglike == pytest.approx(peer.loglike(values), abs=1e-6)
    assert np.abs(peer.score(values)).max() < 1e-3


def test_units_of_each_series_do_not_matter():
    y, units = mixed_sample(2), np.array([1e7, 1e-6])
    plain, odd = sj.fit(MIXED, y), sj.fit(MIXED, y * units + [1e10, 0])
    assert odd.loglike + 250 * np.log(units).sum() == pytest.approx(plain.loglike, abs=1e-6)
    assert abs(odd.iterations - plain.iterations) <= 1
    for name in ("ar", "ma"):
        scaled = odd.model.matrices[name] * units / units[:, None]
        np.testing.assert_allclose(scaled, plain.model.matrices[name], atol=1e-5)


def test_random_walks_get_a_stationary_fit():
    fit = sj.fit(MIXED, mixed_sample(3, ar=EYE))
    moduli = np.abs(np.linalg.eigvals(fit.model.matrices["ar"][0]))
    assert fit.converged and moduli.min() > 0.9 and moduli.max() < 1


def test_the_invertible_twin_is_reported():
    y, outside = mixed_sample(4), np.array([[2.0, 0.3], [0.5, 0.4]])
    model = sj.VARMAX(2, (1, 0, 1), ar=AR, ma=outside, cov=COV, mean=[3.0, -1.0])
    values = canonical(model, values_of(model)[None])
    changed = (values != values_of(model)).any(axis=1)
    twin = model.with_params(dict(zip(model.params, values[0], strict=True))).matrices
    assert changed.all() and np.abs(np.linalg.eigvals(twin["ma"][0])).max() < 1
    np.testing.assert_allclose(
        autocovariances(EYE[None], np.array([EYE, twin["ma"][0]]), twin["cov"], 2),
        autocovariances(EYE[None], np.array([EYE, outside]), COV, 2),
        rtol=1e-12,
    )
    restarted = sj.fit(MIXED, y, start=model.params)
    np.testing.assert_allclose(restarted.params, sj.fit(MIXED, y).params, atol=1e-5)


@pytest.mark.parametrize(("cov", "has_twin"), [(COV, False), (np.diag([1.0, 2.0]), True)])
def test_a_restricted_twin_must_keep_the_restrictions(cov, has_twin):
    model = sj.VARMAX(2, (0, 0, 1), ma=np.diag([2.0, 0.5]), cov=cov, free={"ma": "diagonal"})
    values = canonical(model, values_of(model)[None])
    changed = (values != values_of(model)).any(axis=1)
    assert changed[0] == has_twin
    expected = [0, 0, 0.5, 0.5, 4, 0, 2] if has_twin else values_of(model)
    np.testing.assert_allclose(values[0], expected, atol=1e-12)


def test_any_coordinates_give_a_stationary_autoregression_and_back():
    forward, backward = compiled(from_free), compiled(to_free)
    for seed in range(20):
        free = np.random.default_rng(seed).normal(scale=1.5, size=(3, 2, 2))
        companion = np.vstack([np.hstack(forward(free)), np.eye(4, 6)])
        assert np.abs(np.linalg.eigvals(companion)).max() < 1
        np.testing.assert_allclose(backward(forward(free)), free, atol=1e-7)
    assert np.isnan(backward(np.array([1.1 * EYE, 0 * EYE, 0 * EYE]))).any()


def test_bijective_map_and_its_jacobian():
    model = sj.VARMAX(2, (1, 0, 0), mean=False, ar=AR, cov=COV)
    assert len(Coordinates(table_of(model)).runs) == 1
    vector = model.to_unconstrained()
    back, log_jacobian = model.from_unconstrained(vector)
    np.testing.assert_allclose(values_of(back), values_of(model), atol=1e-12)
    columns = [
        values_of(model.from_unconstrained(vector + step)[0])
        - values_of(model.from_unconstrained(vector - step)[0])
        for step in 1e-6 * np.eye(7)
    ]
    assert log_jacobian == pytest.approx(np.linalg.slogdet(np.array(columns) / 2e-6)[1], abs=1e-7)


def test_preliminary_estimates_are_consistent():
    big_ar, big_ma = np.array([[0.4, 0.1], [0.0, -0.3]]), np.array([[0.3, 0.0], [0.2, -0.4]])
    left = product(polynomial(EYE, [AR], [1], -1), polynomial(EYE, [big_ar], [4], -1))
    right = product(polynomial(EYE, [MA], [1]), polynomial(EYE, [big_ma], [4]))
    x = 1 + np.random.default_rng(0).normal(size=(20_000, 1))
    y = draw(1, left, right, COV, len(x), x * [2.0, -1.0]) + [5.0, 0.0]
    y[:, 1] = y[:, 1].cumsum()
    model = sj.VARMAX(2, (1, [0, 1], 1), (1, 0, 1, 4), free={"ma": MA != 0})
    found = sj.preliminary(model, y, x).matrices
    truth = {"ar": AR, "ma": MA, "seasonal_ar": big_ar, "seasonal_ma": big_ma, "cov": COV}
    for name, value in (truth | {"beta": [2.0, -1.0]}).items():
        np.testing.assert_allclose(found[name].squeeze(), value, atol=0.06, err_msg=name)
    np.testing.assert_allclose(found["mean"], [5.0, 0.0], atol=0.3)


def mink_and_muskrat():
    data = external("mink_muskrat")
    mink = data["log_mink"] - data["log_mink"].mean()
    return pd.DataFrame({"muskrat": data["log_muskrat"].diff(), "mink": mink}).iloc[1:]


def test_jenkins_and_alavi_mixed_model():
    own = [np.diag(each) for each in ([1, 1], [1, 1], [1, 0], [1, 0])]
    fit = sj.fit(sj.VARMAX(2, (4, 0, 1), mean=False, free={"ar": own}), mink_and_muskrat())
    found = fit.model.matrices
    assert fit.converged and fit.loglike == pytest.approx(9.005941, abs=1e-6)
    ar = [[0.68872, 1.26796], [-0.59409, -0.55930], [0.06819, 0], [-0.28155, 0]]
    printed = {
        "ar": np.array([np.diag(each) for each in ar]),
        "ma": np.array([[[-0.29662, -0.86420], [0.60269, -0.83519]]]),
        "cov": np.array([[0.06393, 0.01912], [0.01912, 0.04232]]),
    }
    for name, value in printed.items():
        np.testing.assert_allclose(found[name], value, atol=1e-4)

    # E4 stops short in the fifth decimal: dense algebra prefers our coefficients to its own.
    def score(arrays):
        left, right = np.r_[[EYE], -arrays["ar"]], np.r_[[EYE], arrays["ma"]]
        moments = vector_joint(left, right, found["cov"], [[1], [1]], np.zeros((61, 2)))
        return dense.loglike(moments, mink_and_muskrat().to_numpy())

    assert score(printed) + 1e-8 < score(found) == pytest.approx(fit.loglike, abs=1e-9)


def test_jenkins_and_alavi_autoregression():
    absent = dict.fromkeys(["ar.L3[0,0]", "ar.L3[0,1]", "ar.L3[1,0]"], 0.0)
    fit = sj.fit(sj.VARMAX(2, (3, 0, 0), mean=False).fix(absent), mink_and_muskrat())
    found = fit.model.matrices
    assert fit.converged and fit.loglike == pytest.approx(3.904851, abs=1e-6)
    printed = [
        [[-0.24855, 0.73136], [-0.42474, -0.78921]],
        [[0.18078, -0.36963], [0.29996, -0.28179]],
        [[0, 0], [0, 0.55784]],
    ]
    np.testing.assert_allclose(-found["ar"], printed, atol=2e-5)
    np.testing.assert_allclose(found["cov"], [[0.05931, 0.01790], [0.01790, 0.05419]], atol=1e-5)


def test_sunspots():
    y = external("wolf_sunspots")["corrected"] / 10
    fit = sj.fit(sj.VARMAX(1, (2, 0, 2), mean=False), y - y.mean())
    assert fit.loglike == pytest.approx(-280.980770, abs=1e-6)
    np.testing.assert_allclose(fit.params, [-0.1764, 0.2105, 1.4511, -0.7656, 1.1850**2], atol=2e-4)


def test_recipe_rebuilds_the_structure():
    masked = sj.VARMAX(2, (1, 0, 0), ar=AR, mean=[True, False], free={"ar": "diagonal"})
    for model in (uneven_case(0)[0], masked, MIXED):
        name, keywords = model.recipe()
        rebuilt = getattr(sj, name)(**keywords)
        assert jax.tree.structure(rebuilt) == jax.tree.structure(model)
        assert all(map(np.array_equal, jax.tree.leaves(rebuilt), jax.tree.leaves(model)))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"ar": np.zeros((2, 2, 2))}, r"ar has shape \(2, 2, 2\).*\(1, 2, 2\)"),
        ({"cov": [[1, 2], [2, 1]]}, "cov: it is not positive semidefinite"),
        ({"cov": [[1, 0.5], [0, 1]]}, "cov: it is not symmetric"),
        ({"mean": [1.0, 2.0, 3.0]}, "mean has shape"),
        ({"order": (1, [1, 0, 1], 0)}, "d is .* 2 series"),
        ({"free": {"ra": "diagonal"}}, "free names 'ra'"),
        ({"free": {"ar": [1, 0, 1]}}, r"free\['ar'\]"),
        ({"free": {"beta": [[1, 0], [0, 1]]}}, "Name the inputs"),
        ({"exog": 2, "beta": np.ones((2, 3))}, "beta has shape"),
        ({"exog_lags": [2, 1]}, "increasing order"),
    ],
)
def test_bad_arguments_are_named(keywords, message):
    with pytest.raises(sj.InputError, match=message):
        sj.VARMAX(**({"n_series": 2, "order": (1, 0, 0)} | keywords))


def test_bad_values_and_data_are_named():
    y = mixed_sample(0, dates=40)
    with pytest.raises(sj.InputError, match="seasonal_ar is not stationary.*1.2"):
        sj.loglike(sj.VARMAX(2, (0, 0, 0), (1, 0, 0, 4), seasonal_ar=1.2 * EYE), y)
    with pytest.raises(sj.InputError, match="cov: it is not positive"):
        sj.loglike(MIXED.with_params({"cov[1,0]": 3.0}), y)
    with pytest.raises(sj.InputError, match="Series 1.*linear function"):
        sj.fit(MIXED, y[:, :1] * [1, 3] + [0, 2])
    with pytest.raises(sj.InputError, match="Series 1 is explosive.* 1.5,"):
        sj.fit(MIXED, y + np.outer(1.5 ** np.arange(40), [0, 1]))
    with pytest.raises(sj.InputError, match="Series 1 has no observed value"):
        sj.fit(MIXED, y * [1, np.nan])
    with pytest.raises(sj.InputError, match="input 'x1' at lag 1 is zero or collinear"):
        sj.fit(sj.VARMAX(2, (1, 0, 0), exog_lags=1), y, np.eye(40)[-1])
