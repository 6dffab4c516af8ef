"""Components and their sums, against dense Gaussian algebra."""

import json

import numpy as np
import pandas as pd
import pytest

import ssjax as sj
from ssjax.core.polynomials import difference_polynomial, least_common_multiple
from ssjax.io.saved.recipes import describe, rebuild
from tests import dense
from tests.models.processes import added, arima, assert_agrees, shifted, wave, with_gaps
from tests.reference import W, noise

T = 60
Y, X = W[:T], noise(2, 2 * T).reshape(T, 2)


def test_parts_that_share_unit_roots():
    model = (
        sj.LocalLinearTrend(level_sigma2=0.3, slope_sigma2=0.02)
        + sj.SARIMA((1, 1, 1), ar=[0.5], ma=[0.3], mean=0.4, beta=[0.7, -0.2], sigma2=0.4)
        + sj.Seasonal(4, sigma2=0.1)
        + sj.Seasonal(12, harmonics=[1, 3, 6], sigma2=0.05)
        + sj.Cycle(7.5, 0.8, sigma2=0.2)
        + sj.Irregular(sigma2=0.5)
    )
    moments = added(
        arima(T, difference=[1, -1], sigma2=0.3),
        arima(T, difference=[1, -2, 1], sigma2=0.02),
        shifted(arima(T, [1, -0.5], [1, 0.3], [1, -1], 0.4, 0.4), X @ [0.7, -0.2]),
        arima(T, difference=[1, 1, 1, 1], sigma2=0.1),
        *(wave(T, 2 * np.pi * j / 12, 0.05) for j in (1, 3, 6)),
        wave(T, 2 * np.pi / 7.5, 0.2, 0.8),
        arima(T, sigma2=0.5),
    )
    assert_agrees(model, moments, Y, X)


def test_damped_trend_with_drift_and_a_period_that_is_not_whole():
    model = (
        sj.LocalLinearTrend(level_sigma2=0.3, slope_sigma2=0.1, damping=0.7)
        + sj.Seasonal(5.4, sigma2=0.05)
        + sj.SARIMA((0, 1, 0), mean=0.3, sigma2=0.1)
    )
    moments = added(
        arima(T, difference=[1, -1], sigma2=0.4, mean=0.3),
        arima(T, [1, -0.7], difference=[1, -1], sigma2=0.1),
        *(wave(T, 2 * np.pi * j / 5.4, 0.05) for j in (1, 2)),
    )
    assert_agrees(model, moments, Y)


def test_varying_coefficients_and_an_undamped_cycle():
    model = (
        sj.Regression(["a"], varying=True, sigma2=0.2)
        + sj.Regression(["b"], beta=[1.5], mean=2.0)
        + sj.Cycle(9.0, damped=False, sigma2=0.1)
        + sj.Irregular()
    )
    walk = arima(T, difference=[1, -1], sigma2=0.2)
    scaled = dense.Joint(2 + 1.5 * X[:, 1], X[:, :1], walk.cov * np.outer(X[:, 0], X[:, 0]))
    assert_agrees(model, added(scaled, wave(T, 2 * np.pi / 9, 0.1), arima(T)), Y, X, "kalman")


def test_a_long_period_with_few_harmonics_is_not_differenced():
    """Its polynomial has clustered roots and huge coefficients, which would lose every digit."""
    model = sj.LocalLevel() + sj.Seasonal(365.25, harmonics=8) + sj.Irregular()
    assert model.filter_for(0).name == "kalman"
    assert (sj.LocalLevel() + sj.Seasonal(365, "trig")).filter_for(0).name == "fast"


@pytest.mark.parametrize("seed", range(20))
def test_least_common_multiple_has_each_root_as_often_as_any_factor(seed):
    rng = np.random.default_rng(seed)
    orders = [(*rng.integers(0, [3, 2]).tolist(), int(rng.choice([2, 4, 6, 7, 12]))) for _ in "abc"]
    count = 0
    for turn in range(84):
        each = (d * (turn == 0) + big * (turn * period % 84 == 0) for d, big, period in orders)
        count += max(each)
    factors = tuple(difference_polynomial(*order) for order in orders)
    found = least_common_multiple(factors)
    assert len(found) == count + 1
    assert not any(np.polydiv(found, factor)[1].any() for factor in factors)


def test_one_process_written_four_ways():
    """A random walk plus an AR(1) is an ARIMA(1,1,1)."""
    phi, level, cycle = 0.6, 0.5, 1.2
    zero, one = level * (1 + phi**2) + 2 * cycle, -level * phi - cycle
    theta = (zero - np.sqrt(zero**2 - 4 * one**2)) / (2 * one)
    basis = noise(3, 4).reshape(2, 2)
    inverse = np.linalg.inv(basis)
    ways = [
        sj.SARIMA((1, 1, 1), ar=[phi], ma=[theta], sigma2=one / theta),
        sj.nest_errors(
            sj.SARIMA((1, 0, 0), ar=[phi], mean=False),
            sj.nest_errors(
                sj.SARIMA((0, 1, 0)),
                sj.SARIMA((0, 0, 1), ma=[theta], mean=False, sigma2=one / theta),
            ),
        ),
        sj.LocalLevel(sigma2=level) + sj.SARIMA((1, 0, 0), ar=[phi], mean=False, sigma2=cycle),
        sj.StateSpace(
            transition=basis @ np.diag([1, phi]) @ inverse,
            observation=np.ones((1, 2)) @ inverse,
            selection=basis,
            state_cov=np.diag([level, cycle]),
        ),
    ]
    moments = arima(T + 5, [1, -phi], [1, theta], [1, -1], one / theta)
    for y in (Y, with_gaps(Y, 0, 7, 8, 30, T - 1)):
        longer = np.r_[y, np.full(5, np.nan)]
        mean, cov = dense.condition(moments, longer)
        for model in ways:
            assert sj.loglike(model, y) == pytest.approx(dense.loglike(moments, longer), abs=1e-8)
            forecast = sj.forecast(model, y, 5)
            np.testing.assert_allclose(forecast.mean, mean[T:], rtol=0, atol=1e-8)
            np.testing.assert_allclose(forecast.stderr**2, np.diag(cov)[T:], rtol=0, atol=1e-8)


def test_a_cycle_that_is_nearly_a_fixed_wave():
    for damping in (0.9, 1 - 1e-6, 1 - 1e-10):
        model = sj.LocalLevel() + sj.Cycle(40.0, damping) + sj.Irregular()
        cycle = wave(T, 2 * np.pi / 40, 1 - damping**2, damping)
        moments = added(arima(T, difference=[1, -1]), cycle, arima(T))
        assert sj.loglike(model, Y) == pytest.approx(dense.loglike(moments, Y), abs=1e-9)


def test_names_are_unique_however_the_sum_is_bracketed():
    a, b, c = sj.Seasonal(7), sj.Seasonal(5), sj.Seasonal(3)
    names = ["seasonal.sigma2", "seasonal_2.sigma2", "seasonal_3.sigma2"]
    assert list(((a + b) + c).params) == list((a + (b + c)).params) == names
    tied = a + (b + c).tie("seasonal.sigma2", "seasonal_2.sigma2")
    assert list(tied.with_params({"seasonal_3.sigma2": 2.0}).params.values()) == [1, 2, 2]
    two = sj.SARIMA((1, 0, 0)) + sj.SARIMA((1, 0, 0), mean=False).fix(["ar.L1"])
    assert list(two.params) == ["ar.L1", "mean", "sigma2", "sarima_2.ar.L1", "sarima_2.sigma2"]
    assert "sarima_2.ar.L1   0 (fixed)" in repr(two)


def test_each_part_has_its_states_noises_and_inputs():
    model = (
        sj.SARIMA((1, 1, 0), exog=["b"]) + sj.Seasonal(4) + sj.Regression(["a", "c"], varying=True)
    )
    assert [(each.name, each.states, each.noises) for each in model.shares()] == [
        ("sarima", slice(0, 2), slice(0, 1)),
        ("seasonal", slice(2, 5), slice(1, 2)),
        ("regression", slice(5, 7), slice(2, 4)),
    ]


def test_unnamed_regressors_go_to_the_regression():
    model = sj.SARIMA((1, 0, 0)) + sj.Regression(["b"], varying=True) + sj.Regression()
    found = sj.preliminary(model, Y, pd.DataFrame(X, columns=["a", "b"]))
    assert list(found.params) == ["ar.L1", "mean", "sigma2", "b.sigma2", "a"]
    assert found.input_names == ("a", "b")


@pytest.mark.parametrize(
    "model",
    [
        sj.LocalLinearTrend(True, damped=True) + (sj.Seasonal(7) + sj.Seasonal(9.5, harmonics=[2])),
        sj.LocalLevel(stochastic=False) + sj.Cycle(damped=False) + sj.Cycle() + sj.Irregular(),
        sj.Regression(["a"], varying=True, mean=True) + sj.Irregular(name="error"),
        sj.TransferFunction(
            [sj.Input(numerator=[0, 2]), sj.Input(denominator=1)], presample="zero"
        ),
        sj.nest_errors(sj.SARIMA((1, 1, 0)), sj.nest_errors(sj.LocalLevel(), sj.SARIMA((1, 0, 0)))),
        sj.nest_inputs(sj.SARIMA((1, 0, 0), exog=2), sj.SARIMA((1, 0, 0)), ["x2"]) + sj.Irregular(),
    ],
    ids=range(6),
)
def test_a_recipe_rebuilds_the_structure(model):
    arrays, model = {}, model.fix({list(model.params)[-1]: 0.25})
    again = rebuild(json.loads(json.dumps(describe(model, arrays))), arrays)
    assert repr(again) == repr(model)
    assert again.input_names == model.input_names


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (sj.LocalLevel() + sj.Irregular() + sj.Irregular(), "'irregular_2'.*apart.*'irregular'"),
        (sj.LocalLinearTrend() + sj.LocalLevel(), "'level' cannot be told apart.*'trend'"),
        (sj.SARIMA((0, 1, 1)) + sj.Irregular(), "'irregular'.*apart from 'ma.L1'"),
        (sj.SARIMA((1, 0, 1)) + sj.Irregular(), "'irregular'.*apart"),
        (sj.LocalLevel() + sj.SARIMA((1, 0, 0)), "'mean' of the part 'sarima'.*unknown start"),
        (sj.SARIMA((1, 0, 0)) + sj.SARIMA((2, 0, 0)), "'sarima_2'.*collinear with 'mean'"),
        (sj.LocalLevel(stochastic=False) + sj.Seasonal(4, stochastic=False), "no noise"),
        (sj.Regression() + sj.Irregular(), "'regression'.*no regressors"),
    ],
    ids=range(8),
)
def test_an_unidentified_model_names_the_part(model, message):
    with pytest.raises(sj.InputError, match=message):
        sj.fit(model, Y)


@pytest.mark.parametrize(
    "model",
    [
        (sj.LocalLevel() + sj.Irregular() + sj.Irregular()).fix({"irregular_2.sigma2": 1e-12}),
        (sj.SARIMA((0, 1, 1)) + sj.Irregular()).fix({"ma.L1": 0.5}),
        sj.SARIMA((2, 0, 1)) + sj.Irregular(),
        sj.LocalLinearTrend(damped=True) + sj.Cycle() + sj.Cycle() + sj.Irregular(),
        sj.LocalLevel() + sj.Seasonal(12) + sj.Seasonal(12, "trig") + sj.Irregular(),
        sj.LocalLevel() + sj.Seasonal(365.25, harmonics=3) + sj.Seasonal(7) + sj.Irregular(),
    ],
    ids=range(6),
)
def test_an_identified_model_is_accepted(model):
    assert np.isfinite(list(sj.preliminary(model, W).params.values())).all()


def test_collinear_regressors_name_the_part():
    model = sj.LocalLinearTrend() + sj.Regression() + sj.Irregular()
    with pytest.raises(sj.InputError, match="'x3' of the part 'regression'.*'x1'.*'x2'"):
        sj.fit(model, Y, np.column_stack([X, X @ [1, 2]]))
    with pytest.raises(sj.InputError, match="'x1'.*unknown start"):
        sj.fit(model, Y, np.arange(T))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sj.Seasonal(1), "period is 1"),
        (lambda: sj.Seasonal(52.18, "dummy"), "whole period"),
        (lambda: sj.Seasonal(12, harmonics=7), "1 to 6"),
        (lambda: sj.Cycle(1.5), "cycle.period is 1.5"),
        (lambda: sj.LocalLevel(sigma2=-1), "level.sigma2 is -1"),
        (lambda: sj.Irregular(cov=[[1, 2], [2, 1]]), "irregular.cov.*not positive semidefinite"),
        (lambda: sj.LocalLevel() + sj.Irregular(sigma2=[1, 2]), "'level' is for 1 series"),
        (lambda: sj.LocalLevel() + 3, "is 3. Give a model"),
        (lambda: sj.loglike(sj.Irregular() + sj.SARIMA((1, 0, 0), ar=[1.1]), Y), "part 'sarima'"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(sj.InputError, match=message):
        build()
