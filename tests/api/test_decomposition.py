"""Decomposition against a published table, closed forms and penalised least squares."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import ssjax as sj
from ssjax.core.matrices.modes import projectors
from ssjax.core.polynomials import difference_polynomial
from tests import dense
from tests.reference import A, W, external, noise


def total(found):
    return found.trend + found.seasonal + found.cycle + found.input_effect + found.irregular


def companion(polynomial):
    matrix = np.eye(len(polynomial) - 1, k=1)
    matrix[:, 0] = -polynomial[1:]
    return matrix


def test_housing_sales():
    """Section 4.1 of the E4 paper (Jerez, Sotoca and Casals)."""
    sales = external("housing")["sales"]
    model = sj.SARIMA((0, 1, 1), (0, 1, 1, 12), ma=-0.1595, seasonal_ma=-1.0, sigma2=3.4536**2)
    found = sj.decompose(model, sales)
    expected = [
        [44.751374, -6.395441, -0.355934],
        [44.481290, -2.606337, 2.125047],
        [33.030779, 5.364585, -2.395364],
        [46.104779, 7.215519, 2.679702],
    ]
    table = found.to_frame()[["trend", "seasonal", "irregular"]]
    assert_allclose(table.iloc[[0, 1, 62, 124]], expected, 0, 1e-6)
    assert_allclose(total(found), sales, 0, 1e-10)
    assert_allclose(found.adjusted, sales - found.seasonal, 0, 1e-10)
    assert_allclose(found.stderr.adjusted, found.stderr.seasonal, 1e-6)
    assert not found.cycle.any() and table.index.equals(sales.index)


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-8, 0), (1e8, 0), (1, 1e9)])
def test_arima_with_drift_and_a_regressor_has_the_closed_form(scale, shift):
    """The trend is the Beveridge-Nelson trend less its latest shock."""
    phi, drift, beta, x = 0.6, 0.3, 2.0, noise(9, 200)
    model = sj.SARIMA((1, 1, 0), ar=phi, mean=drift * scale, beta=beta * scale, sigma2=scale**2)
    found = sj.decompose(model, scale * (W + beta * x) + shift, x)
    growth = np.diff(W) - drift
    expected = {
        "trend": W[1:-1] + drift + phi / (1 - phi) * growth[:-1] + shift / scale,
        "cycle": -(phi**2) / (1 - phi) * growth[:-1],
        "irregular": growth[1:] - phi * growth[:-1],
        "input_effect": beta * x[2:],
        "seasonal": 0.0,
    }
    for name, values in expected.items():
        assert_allclose(getattr(found, name)[2:] / scale, values, 0, 1e-9 + 3e-15 * shift)


def test_a_vector_model_splits_alike_in_any_basis():
    """In the first basis the components are single states, whose moments dense algebra gives."""
    rng = np.random.default_rng(0)
    arrays = dense.random_system(4, 2) | {"transition": np.diag([1.0, -1.0, 0.6])}
    y, exog = dense.random_data(4, 20)
    mean, cov = dense.condition(dense.default_joint(arrays, 2, exog), y)
    loading, push = arrays["observation"], exog @ arrays["state_input"].T
    response = [np.array([0, 0, push[0, 2] / 0.4])]
    for row in push[:-1]:
        response.append(arrays["transition"] @ response[-1] + row)
    states = mean[40:].reshape(20, 3) - response
    spread = np.sqrt(np.diag(cov)[40:]).reshape(20, 3)

    basis = rng.normal(size=(3, 3))
    inverse = np.linalg.inv(basis)
    rotated = arrays | {
        "transition": basis @ arrays["transition"] @ inverse,
        "observation": loading @ inverse,
        "selection": basis,
        "state_input": basis @ arrays["state_input"],
    }
    found = sj.decompose(sj.StateSpace(**rotated), pd.DataFrame(y, columns=["b", "a"]), exog)
    for at, name in enumerate(["trend", "seasonal", "cycle"]):
        level = arrays["obs_intercept"] * (name == "trend")
        assert_allclose(
            getattr(found, name), np.outer(states[:, at], loading[:, at]) + level, 0, 1e-8
        )
        assert_allclose(
            getattr(found.stderr, name), np.outer(spread[:, at], abs(loading[:, at])), 0, 1e-8
        )
    assert_allclose(
        found.input_effect, response @ loading.T + exog @ arrays["obs_input"].T, 0, 1e-8
    )
    assert_allclose(total(found), mean[:40].reshape(20, 2), 0, 1e-8)
    assert found.to_frame()["a"]["cycle"].equals(found.cycle["a"].rename("cycle"))


@pytest.mark.parametrize(
    ("factors", "period", "counts"),
    [
        ([difference_polynomial(2, 2, 12)], 12, {"trend": 4, "seasonal": 22}),
        ([[1, -1], [1, 0, 0, 0, -0.5], [1, 0.7]], 4, {"trend": 1, "seasonal": 3, "cycle": 2}),
        (
            [difference_polynomial(1, 1, 12), [1, -0.999]],
            12,
            {"trend": 2, "seasonal": 11, "cycle": 1},
        ),
        (
            [difference_polynomial(1, 1, 7), np.eye(1, 15)[0]],
            7,
            {"trend": 2, "seasonal": 6, "cycle": 14},
        ),
        ([[1, -1.05], [1, -1, 1]], 4, {"trend": 1, "cycle": 2}),
    ],
)
def test_roots_are_sorted_by_kind(factors, period, counts):
    product = np.ones(1)
    for factor in factors:
        product = np.convolve(product, factor)
    matrix = companion(product)
    found = projectors(matrix, [period])
    assert {kind: round(np.trace(each)) for kind, each in found.items()} == counts
    for each in found.values():
        assert_allclose(each @ matrix, matrix @ each, 0, 1e-9 * np.abs(each).max())


def test_a_sum_gives_its_own_components():
    x, y = noise(9, 60), W[:60] + np.tile([1.0, 0, -2, 1], 15)
    y[[5, 30]] = np.nan
    model = (
        sj.LocalLinearTrend(damping=0.8, slope_sigma2=0.1)
        + sj.Seasonal(4)
        + sj.SARIMA((1, 0, 0), ar=0.5, mean=False)
        + sj.Regression(1, varying=True, sigma2=0.01)
        + sj.Irregular()
    )
    found, smoothed = sj.decompose(model, y, x), sj.smooth(model, y, x, full_cov=False)
    states, spread = smoothed.state_mean, np.sqrt(smoothed.state_cov)
    assert_allclose([found.trend, found.seasonal], states[:, [0, 2]].T, 0, 1e-9)
    assert_allclose([found.stderr.trend, found.stderr.seasonal], spread[:, [0, 2]].T, 0, 1e-9)
    assert_allclose(found.cycle[:-1], states[1:, 5] / 0.5, 0, 1e-9)
    assert_allclose(found.input_effect, x * states[:, 6], 0, 1e-9)
    assert_allclose(total(found), smoothed.interpolated, 0, 1e-9)
    assert list(found.parts) == [name for name, _ in model.parts]
    assert_allclose(list(found.parts.values()), found[:5], 0, 1e-9)


def test_a_transfer_function_has_its_dynamic_input_effect():
    x = np.r_[0.0, noise(9, 199)]
    effect = lfilter([0, 0, 1.5], [1, -0.7], x)
    model = sj.TransferFunction(
        sj.Input("x", delay=2, denominator=1), sj.SARIMA((0, 1, 0))
    ).with_params({"x.omega.L0": 1.5, "x.delta.L1": 0.7})
    found = sj.decompose(model, W + effect, x)
    assert_allclose(found.input_effect, effect, 0, 1e-9)
    assert_allclose([found.trend[1:], found.irregular[1:]], [W[:-1], A[1:]], 0, 1e-9)


def penalised(y, smoothing):
    """The trend by least squares on the stacked rows, and the root of its covariance."""
    seen, identity = ~np.isnan(y), np.eye(len(y))
    inverse = np.linalg.pinv(np.vstack([identity[seen], smoothing**0.5 * np.diff(identity, 2, 0)]))
    return inverse[:, : seen.sum()] @ y[seen], np.linalg.norm(inverse, axis=1)


@pytest.mark.parametrize("smoothing", [6.25, 1600, 1e11])
def test_hodrick_prescott_is_penalised_least_squares(smoothing):
    y = np.where(np.isin(np.arange(200), [0, 1, 50, 51, 199]), np.nan, W)
    found = sj.decompose(sj.HodrickPrescott(smoothing, sigma2=4.0), y)
    trend, spread = penalised(y, smoothing)
    assert_allclose(found.trend, trend, 0, 1e-7)
    assert_allclose(found.stderr.trend, 2 * spread, 1e-7)


def test_hodrick_prescott_is_differentiable_in_its_smoothing():
    y = A[:30]
    with jax.enable_x64(True):
        slope = jax.jit(jax.jacfwd(lambda s: sj.decompose(sj.HodrickPrescott(s), y).trend))(10.0)
    assert_allclose(slope, (penalised(y, 10.0001)[0] - penalised(y, 9.9999)[0]) / 2e-4, 0, 1e-8)


def test_hodrick_prescott_fits_its_variance():
    y = lfilter([1], [1, -2, 1], 0.05 * noise(0, 80)) + noise(1, 80)
    fitted, trend = sj.fit(sj.HodrickPrescott(400), y), penalised(y, 400)[0]
    penalty = np.sum((y - trend) ** 2) + 400 * np.sum(np.diff(trend, 2) ** 2)
    assert_allclose(fitted.params, [400, penalty / 78], 1e-8)
    assert_allclose(fitted.decompose().trend, trend, 0, 1e-8)


def test_what_cannot_be_split_is_refused():
    with pytest.raises(sj.InputError, match="positive"):
        sj.HodrickPrescott(0)
    with pytest.raises(sj.InputError, match="period is 1"):
        sj.decompose(sj.HodrickPrescott(), W, period=1)
    with pytest.raises(sj.InputError, match="varies over time"):
        model = sj.StateSpace(transition=np.full((9, 1, 1), 0.5), observation=1.0, state_cov=1.0)
        sj.decompose(model, W[:9])
    with jax.enable_x64(True), pytest.raises(sj.InputError, match="traced values"):
        jax.jit(sj.decompose)(sj.SARIMA((1, 0, 0)), W)
    with pytest.raises(sj.InputError, match="too near"):
        projectors(companion(np.r_[1, 0, 0, 0, -1e-5, np.zeros(12)]), [4])
