"""Predictions within a sample and after it."""

import datetime
import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tsa.statespace.sarimax import SARIMAX

import ssjax as sj
from tests import dense
from tests.reference import noise

MONTHS = pd.date_range("2000-01-01", periods=66, freq="MS")
X = pd.DataFrame({"x": noise(1, 66)}, MONTHS)
Y = (2 * X["x"] + noise(2, 66))[:60].rename("y")
WALK = sj.SARIMA((0, 1, 0))


def held(model, y, exog=None):
    """A fit at the model's own values."""
    return sj.fit(model.fix(list(model.params)), y, exog)


@pytest.mark.parametrize(
    ("start", "end", "dynamic"),
    [
        (None, None, False),
        (10, 65, False),
        ("2003-02-01", "2005-03-01", True),
        (20, 63, 7),
        ("2001-01-01", "2004-01-01", "2002-06-01"),
        (62, 65, False),
        (0, 5, True),
    ],
)
def test_against_statsmodels_with_gaps_and_a_regressor(start, end, dynamic):
    y = Y.mask(np.isin(np.arange(60), [11, 30, 31, 59]))
    model = sj.SARIMA((1, 0, 1), mean=False, exog=["x"], ar=0.6, ma=0.3, sigma2=1.5, beta=[2.0])
    theirs = SARIMAX(y, X[:60], order=(1, 0, 1)).filter([2.0, 0.6, 0.3, 1.5])
    last = MONTHS.get_loc(end) if isinstance(end, str) else end or 0
    exog = X[60 : last + 1] if last >= 60 else None
    expected = theirs.get_prediction(start, end, dynamic=dynamic, exog=exog).summary_frame(
        alpha=0.1
    )
    found = held(model, y, X[:60]).predict(start, end, dynamic=dynamic, exog=exog).to_frame(0.9)
    assert found.index.equals(expected.index)
    assert_allclose(found, expected, atol=1e-7)


def test_a_diffuse_vector_model_against_dense_algebra():
    arrays, (y, exog) = dense.random_system(3, 1), dense.random_data(3, 12)
    y[0], y[8] = np.nan, [0.5, 1.0]
    model = sj.StateSpace(**arrays)
    found = held(model, y[:9], exog[:9]).predict(0, 11, dynamic=6, exog=exog[9:])
    joint, first = dense.default_joint(arrays, 1, exog), np.argmax(~np.isnan(y).all(axis=1)) + 1
    assert np.isnan(found.mean[:first]).all() and np.isinf(found.stderr[:first]).all()
    for row in range(first, 12):
        mean, cov = dense.condition(
            joint, np.where(np.arange(12)[:, None] < min(row, 6), y, np.nan)
        )
        at = slice(2 * row, 2 * row + 2)
        assert_allclose(found.mean[row], mean[at], atol=1e-8)
        assert_allclose(found.cov[row], cov[at, at], atol=1e-8)
    assert list(found.to_frame().index) == list(range(12))


def test_it_agrees_with_fitted_and_forecast_and_undoes_logs():
    fit = sj.fit(WALK, Y)
    found = fit.predict(end=62)
    assert_allclose(found.mean[:60], fit.fitted())
    pd.testing.assert_frame_equal(
        found.to_frame()[60:], fit.forecast(3).to_frame(), check_freq=False
    )
    levels = pickle.loads(pickle.dumps(found)).back_transform()
    half = 1.959964 * np.sqrt(np.mean(np.diff(Y) ** 2))
    assert_allclose(levels.interval().upper[1:61], np.exp(Y + half), rtol=1e-5)
    assert levels.to_frame().iloc[0].drop("stderr").isna().all()


@pytest.mark.parametrize(
    ("index", "start", "end", "rows"),
    [
        (MONTHS[:60], "2004", "2005", (48, 71)),
        (MONTHS[:60], datetime.date(2000, 2, 15), np.datetime64("2000-05-20"), (2, 4)),
        (MONTHS[:60], pd.Period("2001Q2"), pd.Period("2001Q2"), (15, 17)),
        (MONTHS[:60], -3, None, (57, 59)),
        (MONTHS[:60].tz_localize("Asia/Tokyo"), pd.Timestamp("2000-03-01"), "2010-01", (2, 120)),
        (MONTHS[:60].to_period(), "2004", pd.Period("2005-02"), (48, 61)),
        (MONTHS[:60].to_period(), pd.Timestamp("2000-03-09"), pd.Period("2000"), (2, 11)),
        (pd.Index(range(1901, 1961)), 1950, "1962", (49, 61)),
        (pd.Index(range(1901, 1961)), 5, 70, (5, 70)),
        (pd.Index(1990 + np.arange(60) / 12), 1990.5, 1995 + 1 / 12, (6, 61)),
        (pd.Index([f"case {at}" for at in range(60)]), "case 9", "case 11", (9, 11)),
    ],
)
def test_dates_text_and_positions(index, start, end, rows):
    found = sj.fit(WALK, Y.set_axis(index)).predict(start, end)
    assert (found.start, found.start + len(found.mean) - 1) == rows
    assert found.mean.index[0] == index[rows[0]]
    assert found.mean.iloc[0] == pytest.approx(Y.iloc[rows[0] - 1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "1999"}, "before the first row"),
        ({"start": -61}, "before the first row"),
        ({"start": "soon"}, "Give a position, or a label"),
        ({"end": 2.5}, "Give a position, or a label"),
        ({"start": True}, "Give a position, or a label"),
        ({"dynamic": None}, "dynamic is None"),
        ({"start": 5, "end": 4}, "later end"),
        ({"start": 5, "dynamic": -6}, "before the data"),
        ({"exog": X}, "end is within it"),
        ({"end": 10**9}, "steps"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(sj.InputError, match=message):
        sj.fit(WALK, Y).predict(**options)


def test_what_the_data_cannot_give_is_warned_of():
    with pytest.warns(sj.SsjaxWarning, match="do not pin down 60"):
        assert sj.fit(WALK, Y).predict(dynamic=True).mean.isna().all()
    with pytest.warns(sj.SsjaxWarning, match="skipped"):
        fit = sj.fit(sj.SARIMA((0, 0, 0)), Y.drop(MONTHS[7]), X[:60].drop(MONTHS[7]))
    with pytest.warns(sj.SsjaxWarning, match="all 0 at 1 dates.*2000-08-01"):
        fit.predict()


def test_garch_has_the_law_of_its_errors():
    y = noise(3, 40)
    y[20] = np.nan
    values = {"mean": 0.1, "omega": 0.2, "alpha.L1": 0.1, "beta.L1": 0.7, "nu": 5.0}
    fit = held(sj.GARCH(dist="t", presample=1.0).with_params(values), y)
    variance = [1.0]
    for error in np.where(np.arange(40) < 35, y, np.nan) - 0.1:
        square = variance[-1] if np.isnan(error) else error**2
        variance.append(0.2 + 0.1 * square + 0.7 * variance[-1])
    found = fit.predict(2, 40, dynamic=33)
    assert_allclose(found.stderr, np.sqrt(variance[2:]))
    expected = 0.1 + stats.t.ppf(0.01, 5) * np.sqrt(0.6 * np.array(variance[2:36]))
    assert_allclose(fit.predict(2, 35).quantile(0.01), expected)
    with pytest.raises(sj.InputError, match="later start"):
        fit.predict(dynamic=True)


def chance_by_enumeration(y, value, transition, means, variances, ar):
    """`P(next <= value | y)`, over every path of two regimes."""
    total = below = 0.0
    for path in itertools.product(range(2), repeat=len(y) + 1):
        path, z = np.array(path), np.r_[y, value] - means[list(path)]
        errors = z[len(ar) :] - sum(c * z[len(ar) - k : -k] for k, c in enumerate(ar, 1))
        laws = stats.norm(0, np.sqrt(variances[path[len(ar) :]]))
        weight = transition[1 - path[0], path[0]] * transition[path[:-1], path[1:]].prod()
        weight *= np.nanprod(laws.pdf(errors)[:-1])
        total, below = total + weight, below + weight * laws.cdf(errors)[-1]
    return below / total


@pytest.mark.parametrize("kind", ["gap", "lags", "kim"])
def test_regimes_have_their_mixtures(kind):
    transition = np.array([[0.9, 0.1], [0.3, 0.7]])
    means, variances = np.array([-1.0, 2.0]), np.array([0.5, 2.0])
    y, ar = np.array([0.3, 2.5, -1.0, 0.8, 1.9, 0.1]), [0.4, -0.2] * (kind == "lags")
    y[4] = y[4] if ar else np.nan
    if kind == "kim":
        each = [
            sj.SARIMA((0, 0, 0), mean=m, sigma2=v) for m, v in zip(means, variances, strict=True)
        ]
        model = sj.Switching(each, transition=transition)
    else:
        options = {"transition": transition, "mean": means, "sigma2": variances, "ar": ar or None}
        model = sj.MarkovSwitching(2, len(ar), switching=("mean", "variance"), **options)
    found = held(model, y).predict(end=5)
    assert np.isnan(found.mean).sum() == len(ar)
    for row, value in list(enumerate(found.quantile(0.2)))[2:]:
        chance = chance_by_enumeration(y[:row], value, transition, means, variances, ar)
        assert chance == pytest.approx(0.2)


def test_counts_have_whole_quantiles():
    y = np.random.default_rng(0).poisson(4, 40).astype(float)
    y[5] = np.nan
    signal = sj.SARIMA((0, 0, 0), mean=1.4, sigma2=0.09)
    found = held(sj.NonGaussian(signal, "poisson"), y).predict(3)
    rates = np.exp(1.4 + 0.3 * stats.norm.ppf((np.arange(2000) + 0.5) / 2000))
    chances = stats.poisson.cdf(np.arange(30)[:, None], rates).mean(axis=1)
    assert_allclose(found.mean, np.exp(1.4 + 0.045))
    assert (found.quantile(0.9) == np.argmax(chances >= 0.9)).all()
