"""Likelihood-ratio and Wald tests, against the closed forms of a linear regression."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

import ssjax as sj
from tests.reference import noise

X = pd.DataFrame({"a": noise(1, 60), "b": noise(2, 60)})
Y = 1 + 0.4 * X["a"] + 0.1 * X["b"] + noise(3, 60)
WHITE = sj.SARIMA((0, 0, 0))


def squares(y, *columns):
    return np.linalg.lstsq(np.column_stack([np.ones(60), *columns]), y)[1][0]


def test_likelihood_ratio():
    test = sj.lr_test(sj.fit(WHITE, Y), sj.fit(WHITE, Y, X))
    expected = 60 * np.log(squares(Y) / squares(Y, X))
    assert (test.stat, test.df) == (pytest.approx(expected), 2)
    assert test.pvalue == pytest.approx(chi2.sf(expected, 2)) and "chi-square(2)" in repr(test)


@pytest.mark.parametrize(
    ("arguments", "restricted"),
    [
        (("a",), (Y, X["b"])),
        ((["a", "b"],), (Y,)),
        (({"a": 0.5},), (Y - 0.5 * X["a"], X["b"])),
        (([{"a": 1, "b": -1}],), (Y, X["a"] + X["b"])),
        (([[0, 1, 1, 0]], 1.0), (Y - X["b"], X["a"] - X["b"])),
    ],
)
def test_wald(arguments, restricted):
    test = sj.wald_test(sj.fit(WHITE, Y, X), *arguments)
    assert test.stat == pytest.approx(60 * (squares(*restricted) / squares(Y, X) - 1), rel=1e-6)


def test_incomparable_fits_are_refused():
    small, large = sj.fit(WHITE, Y), sj.fit(WHITE, Y, X)
    for first, second, message in [
        (sj.fit(WHITE, Y[1:]), large, "different data"),
        (sj.fit(WHITE, 2 * Y), large, "different data"),
        (sj.fit(sj.SARIMA((0, 1, 0)), Y), large, "different observations, 59 and 60"),
        (large, small, "smaller model first"),
        (WHITE, large, "Pass the result of fit"),
    ]:
        with pytest.raises(sj.InputError, match=message):
            sj.lr_test(first, second)
    with pytest.raises(sj.InputError, match="not nested"):
        sj.lr_test(large, small, df=1)


def test_bad_restrictions_are_refused():
    fit = sj.fit(WHITE, Y, X)
    for restrictions, message in [
        ("c", "no parameter 'c'"),
        ([[1, 0]], "column for"),
        ([], "empty"),
    ]:
        with pytest.raises(sj.InputError, match=message):
            sj.wald_test(fit, restrictions)
    with pytest.raises(sj.InputError, match="mean is fixed"):
        sj.wald_test(sj.fit(WHITE.fix({"mean": 1.0}), Y), "mean")
