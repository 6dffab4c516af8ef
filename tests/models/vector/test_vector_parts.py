"""Sums and nestings of models of several series."""

import numpy as np
import pytest
from scipy.linalg import block_diag

import ssjax as sj
from tests import dense
from tests.models.processes import added, arima, assert_agrees, independent, mapped
from tests.reference import W

T, PAST = 25, 80
Y = np.column_stack([W[:T], W[T : 2 * T]])
PHI, THETA = np.array([[0.5, 0.2], [-0.3, 0.4]]), np.array([[0.3, -0.4], [0.1, 0.2]])
COV = np.array([[1.0, 0.4], [0.4, 0.7]])


def lag(matrix, dates):
    """`I + matrix B`, on rows stacked by date."""
    return np.eye(2 * dates) + np.kron(np.eye(dates, k=-1), matrix)


def white(cov, dates):
    return dense.Joint(np.zeros(2 * dates), np.zeros((2 * dates, 0)), np.kron(np.eye(dates), cov))


def test_a_sum_whose_series_are_differenced_differently():
    model = (
        sj.VARMAX(2, (1, 0, 0), mean=[0.0, 1.0], ar=[PHI], cov=COV)
        + sj.VARMAX(2, (0, [1, 0], 0), mean=False, cov=np.diag([0.3, 0.2]))
        + sj.Irregular(sigma2=0.5)
    )
    stationary = mapped(np.linalg.inv(lag(-PHI, T + PAST))[2 * PAST :], white(COV, T + PAST))
    apart = independent(arima(T, difference=[1, -1], sigma2=0.3), arima(T, sigma2=0.2, mean=1.0))
    by_date = np.eye(2 * T)[np.arange(2 * T).reshape(2, T).T.ravel()]
    assert_agrees(model, added(stationary, mapped(by_date, apart), white(0.5 * np.eye(2), T)), Y)


def test_factors_that_do_not_commute():
    """`(I - PHI B)(1 - B) y = (I + THETA B) a`, where `a` is a vector AR(1)."""
    outer = sj.VARMAX(2, (1, 1, 1), ar=[PHI], ma=[THETA])
    model = sj.nest_errors(outer, sj.VARMAX(2, (1, 0, 0), mean=False, ar=[PHI.T], cov=COV))
    dates = T + PAST
    response = np.linalg.solve(lag(-PHI, dates), lag(THETA, dates)) @ np.linalg.inv(
        lag(-PHI.T, dates)
    )
    running = np.linalg.inv(lag(-np.eye(2), T))
    moments = mapped(running @ response[2 * PAST :], white(COV, dates))
    assert_agrees(model, moments._replace(design=running[:, :2]), Y)


def test_measurement_error_is_fitted_for_each_series():
    signal = sj.VARMAX(2, (1, 0, 0), mean=False, ar=[[[0.9, 0.2], [-0.2, 0.8]]], cov=COV)
    truth = signal + sj.Irregular(sigma2=[0.5, 2.0])
    first = np.linalg.inv(lag(-signal.matrices["ar"][0], 250))
    rng = np.random.default_rng(0)
    shocks = block_diag(*[np.linalg.cholesky(COV)] * 250) @ rng.standard_normal(500)
    y = (first @ shocks).reshape(-1, 2) + rng.standard_normal((250, 2)) * np.sqrt([0.5, 2.0])
    fit = sj.fit(sj.VARMAX(2, (1, 0, 0), mean=False) + sj.Irregular(), y * [1e-4, 1e4])
    assert fit.converged
    assert list(fit.params.index[-2:]) == ["irregular.sigma2[0]", "irregular.sigma2[1]"]
    assert fit.loglike == pytest.approx(sj.fit(truth, y, start=truth.params).loglike, abs=1e-6)


def test_unidentified_sums_name_the_part():
    with pytest.raises(
        sj.InputError, match=r"mean\[1\]' of the part 'varmax_2'.*start of 'varmax'"
    ):
        sj.fit(
            sj.VARMAX(2, (0, [0, 1], 0), mean=False) + sj.VARMAX(2, (1, 0, 0), mean=[0.0, 0.0]), Y
        )
    with pytest.raises(sj.InputError, match="'irregular' and 'irregular_2'"):
        sj.fit(sj.Irregular() + sj.Irregular() + sj.VARMAX(2, (1, 0, 0)), Y)
