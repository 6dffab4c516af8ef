"""Transfer functions and interventions."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import ssjax as sj
from ssjax.models.composite.transfer import sought_inputs
from tests import dense
from tests.models.processes import arima, assert_agrees, filter_matrix, held, shifted
from tests.reference import W, external, noise

T = 60
Y, X = W[:T], 3 + noise(2, 2 * T + 10).reshape(-1, 2)
INPUTS = [
    sj.Input(delay=2, omega=[0.8, -0.3], delta=[0.6]),
    sj.Input(omega=[1.1], delta=[0.5, -0.3]),
]
NOISE = sj.SARIMA((1, 1, 0), ar=[0.4], mean=0.1, sigma2=0.7)
EFFECT = held([0, 0, 0.8, -0.3], [1, -0.6], X[:, 0]) + held([1.1], [1, -0.5, 0.3], X[:, 1])


def moments(dates):
    return shifted(arima(dates, [1, -0.4], [1], [1, -1], 0.7, 0.1), EFFECT[:dates])


def test_the_inputs_have_always_had_their_first_values():
    model = sj.TransferFunction(INPUTS, NOISE)
    assert_agrees(model, moments(T), Y, X[:T])
    mean, cov = dense.condition(moments(T + 5), np.r_[Y, np.full(5, np.nan)])
    forecast = sj.forecast(model, Y, 5, X[:T], X[T:])
    np.testing.assert_allclose(forecast.mean, mean[T:], atol=1e-8)
    np.testing.assert_allclose(forecast.stderr**2, np.diag(cov)[T:], atol=1e-8)


def test_a_diffuse_presample_is_free_of_the_earlier_inputs():
    past = [
        filter_matrix([0, 0, 0.8, -0.3], [1, -0.6], T + 3),
        filter_matrix([1.1], [1, -0.5, 0.3], T + 3),
    ]
    unknown = np.hstack([each[3:, :3] for each in past])
    known = moments(T)._replace(design=np.hstack([moments(T).design, unknown]))
    model = sj.TransferFunction(INPUTS, NOISE, presample="diffuse")
    assert_agrees(model, known, Y, X[:T], "kalman")


@pytest.fixture(scope="module")
def furnace():
    data = external("gas_furnace")
    return data["co2"] - data["co2"].mean(), data["gas_rate"] - data["gas_rate"].mean()


def test_gas_furnace_by_least_squares(furnace):
    """Box and Jenkins (1976), chapter 11. Their noise starts at the sixth observation."""
    y, x = furnace
    gas = sj.Input("gas_rate", delay=3, numerator=2, denominator=2)
    model = sj.TransferFunction(gas, sj.SARIMA((2, 0, 0), mean=False), presample="zero")
    fit = sj.fit(model, y.where(y.index > 5), x, objective="css")
    expected = [-0.530407, -0.371008, -0.510445, 0.565601, -0.011962, 1.532268, -0.633064]
    assert fit.converged and fit.nobs == 289
    np.testing.assert_allclose(fit.params, [*expected, 16.596991 / 289], atol=2e-6)


def test_gas_furnace_does_not_depend_on_the_origin_or_units_of_the_input(furnace):
    y, x = furnace
    model = sj.TransferFunction(
        sj.Input("gas_rate", delay=3, numerator=2, denominator=1), sj.SARIMA((2, 0, 0))
    )
    fit, moved = sj.fit(model, y, x), sj.fit(model, y, 1e6 * (x + 100))
    assert fit.converged and moved.converged
    np.testing.assert_allclose(fit.params[:6], [-0.53, -0.38, -0.52, 0.55, 1.53, -0.63], atol=0.01)
    assert moved.loglike == pytest.approx(fit.loglike, abs=1e-7)
    np.testing.assert_allclose(moved.params[:4] * [1e6, 1e6, 1e6, 1], fit.params[:4], rtol=1e-5)


def test_housing_starts_on_working_days():
    """The example of the E4 toolbox, with the true calendar."""
    data = external("housing")
    model = sj.TransferFunction(sj.Input("labor_days"), sj.SARIMA((0, 1, 1), (0, 1, 1, 12)))
    fit = sj.fit(model, data["starts"], data[["labor_days"]])
    assert fit.loglike == pytest.approx(-367.179069, abs=1e-6)
    np.testing.assert_allclose(
        fit.params ** [1, 1, 1, 0.5], [2.039701, -0.200926, -0.852034, 6.001035], atol=3e-6
    )
    np.testing.assert_allclose(fit.stderr[:3], [0.4224, 0.0881, 0.1363], atol=1e-4)


def test_preliminary_estimates_are_consistent():
    rng = np.random.default_rng(4)
    x = lfilter([1], [1, -0.7], rng.standard_normal((20_000, 2)), axis=0)
    y = held([0, 2, 1], [1, -0.9], x[:, 0]) + held([-1.5], [1, -1.1, 0.5], x[:, 1])
    y += lfilter([1, 0.5], [1, -1], rng.standard_normal(len(x)))
    inputs = [sj.Input(delay=1, numerator=1, denominator=1), sj.Input(denominator=2)]
    found = sj.preliminary(sj.TransferFunction(inputs, sj.SARIMA((0, 1, 1))), y, x).params
    np.testing.assert_allclose(
        list(found.values()), [2, 1, 0.9, -1.5, 1.1, -0.5, 0.5, 1], rtol=0.04
    )


def test_unidentified_inputs_are_named():
    model = sj.TransferFunction([sj.Input("a"), sj.Input("b", numerator=1)])
    with pytest.raises(sj.InputError, match="'b.omega.L0' of the part 'b'.*'a.omega.L0'"):
        sj.fit(model, Y, {"a": X[:T, 0], "b": 2 * X[:T, 0]})
    with pytest.raises(sj.InputError, match="'x1.omega.L0'.*zero wherever"):
        sj.fit(sj.TransferFunction(sj.Input(delay=3)), Y, sj.pulse(Y, T - 2))
    with pytest.raises(sj.InputError, match="part 'x1'.*not stationary"):
        sj.loglike(sj.TransferFunction(sj.Input(delta=[1.0])), Y, X[:T, 0])
    with pytest.raises(sj.InputError, match="2 values for the 3"):
        sj.Input(numerator=2, omega=[1, 2])


def test_unnamed_inputs_take_the_names_of_the_columns():
    model = sj.TransferFunction(INPUTS, NOISE).tie("x1.delta.L1", "x2.delta.L1").fix(["ar.L1"])
    named = model.with_inputs(("price", "rain"))
    assert repr(named).split() == repr(model).replace("x1", "price").replace("x2", "rain").split()
    assert sought_inputs(model) is None and sought_inputs(named) == ("price", "rain")
    for columns in [("a",), ("x2", "x1")]:
        with pytest.raises(sj.InputError, match="unnamed inputs"):
            model.with_inputs(columns)


def test_steps_and_pulses():
    y = pd.Series(0.0, pd.date_range("2020-01-31", periods=4, freq="ME"))
    assert sj.pulse(y, "2020-02").tolist() == [0, 1, 0, 0]
    later = sj.step(y, "2020-03-10", steps=2, name="law")
    assert later.tolist() == [0, 0, 1, 1, 1, 1]
    assert (later.name, later.index[-1]) == ("law", pd.Timestamp("2020-06-30"))
    assert sj.step(y.to_period("M"), "2020-04").tolist() == [0, 0, 0, 1]
    assert sj.pulse(pd.Series(0.0, [1990, 1991, 1992]), 1991).tolist() == [0, 1, 0]
    assert sj.pulse(np.zeros(3), 3, steps=1).tolist() == [0, 0, 0, 1]
    for at in ("2020", "2021-01", "2020-02-10", 2, "never"):
        with pytest.raises(sj.InputError, match="at is"):
            sj.pulse(y, at)


def test_unnamed_inputs_take_the_names_of_a_frames_columns():
    columns = np.random.default_rng(0).standard_normal((2, 40))
    frame = {"price": columns[0], "heat": columns[1]}
    model = sj.preliminary(sj.TransferFunction([sj.Input(), sj.Input()]), [2, -3] @ columns, frame)
    assert model.input_names == ("price", "heat")
