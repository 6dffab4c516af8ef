"""Matrices at lag 0 in the seasonal factors of simultaneous equations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssjax as sj
from tests import dense

EYE = np.eye(2)
VALUES = {
    "contemporaneous": np.array([[0, 0.0], [0.4, 0]]),
    "ar": np.array([[0.3, 0.1], [0, -0.2]]),
    "seasonal_contemporaneous": np.array([[0, 0.5], [0, 0]]),
    "seasonal_ar": np.diag([0.3, 0.2]),
    "seasonal_impact": np.array([[1, 0], [-0.6, 1.0]]),
    "seasonal_ma": np.diag([0.2, -0.3]),
    "cov": np.diag([1.0, 2.0]),
}


def build(**free):
    return sj.SimultaneousEquations(2, (1, 0, 0), (1, 0, 1, 2), constant=False, free=free, **VALUES)


def test_the_likelihood_is_that_of_the_product_of_the_factors():
    def lag(count):
        return np.eye(150, k=-count)

    regular = np.kron(lag(0), EYE - VALUES["contemporaneous"]) - np.kron(lag(1), VALUES["ar"])
    seasonal = np.kron(lag(0), EYE - VALUES["seasonal_contemporaneous"])
    seasonal -= np.kron(lag(2), VALUES["seasonal_ar"])
    average = np.kron(lag(0), VALUES["seasonal_impact"]) + np.kron(lag(2), VALUES["seasonal_ma"])
    weights = np.linalg.solve(regular @ seasonal, average)[-24:]
    y = np.random.default_rng(0).normal(size=(12, 2))
    expected = dense.log_density(y.ravel(), weights @ np.kron(lag(0), VALUES["cov"]) @ weights.T)
    assert_allclose(sj.loglike(build(), y), expected)


def test_only_a_restricted_matrix_is_identified():
    y = np.random.default_rng(0).normal(size=(1, 40, 2))
    marks = {name: VALUES[name] != 0 for name in ("contemporaneous", "ar", "seasonal_ar", "cov")}
    marks["seasonal_ma"] = "diagonal"
    model = build(**marks, seasonal_contemporaneous=[[0, 1], [0, 0]])
    assert model.params["ar.S.L0[0,1]"] == 0.5 and not model.problems(y, y[..., :0])
    with pytest.raises(sj.InputError, match="moved into the regular factor"):
        sj.fit(build(seasonal_contemporaneous=True), y[0])
