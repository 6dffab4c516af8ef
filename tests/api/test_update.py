"""Updating a fit, against filtering the whole sample."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssjax as sj
from ssjax.kernels.sample import Block
from tests import dense
from tests.reference import W, noise

DATES = pd.date_range("2000-01-31", periods=200, freq="ME")
X = pd.DataFrame({"x": noise(9, 200)}, DATES)
Y = pd.Series(W + 2 * X["x"], DATES, name="<b>sales</b>")


@pytest.fixture(scope="module")
def fitted():
    return sj.fit(sj.SARIMA((1, 1, 1), mean=True), Y[:150], X[:150])


def assert_as_whole(updated, y, exog, future):
    model, rows = updated.model, len(updated.new_innovations())
    whole = sj.filter(model, y, exog)
    expected = sj.forecast(model, y, len(future), exog, future)
    found = updated.forecast(len(future), future)
    assert_allclose(updated.loglike, whole.loglike, 0, 1e-9)
    assert_allclose(np.ravel(updated.residuals()), np.ravel(whole.innovations), 0, 1e-9)
    assert_allclose(
        np.ravel(updated.new_innovations()), np.ravel(whole.innovations[-rows:]), 0, 1e-9
    )
    assert_allclose(found.mean, expected.mean, 0, 1e-9)
    assert_allclose(found.cov, expected.cov, 0, 1e-9)


def test_updates_in_turn_equal_one_filter(fitted):
    y = Y[:190].copy()
    y.iloc[[160, 161, 189]] = np.nan
    updated = fitted.update(y[150:170], X).update(y.iloc[170], {"x": X["x"].iloc[170]})
    updated = updated.update(y[171:].to_numpy(), X[171:190].to_numpy())
    assert_as_whole(updated, y, X[:190], X[190:])
    assert updated.new_innovations().index.equals(DATES[171:190])
    assert updated.forecast(10, X).mean.index.equals(DATES[190:])
    assert (fitted.nobs, updated.nobs) == (149, 186)
    assert updated.params.equals(fitted.params)
    standardized = updated.residuals(standardized=True)[171:]
    assert_allclose(updated.new_innovations(standardized=True), standardized, 0, 1e-9)


def test_standard_errors_stay_those_of_the_rows_fitted(fitted):
    updated = fitted.update(Y[150:], X)
    assert_allclose(updated.stderr, fitted.stderr, 1e-12)
    assert "150 rows up to 2012-06-30" in updated.summary()


def test_the_history_is_not_filtered_again(fitted, monkeypatch):
    updated, lengths, build = fitted.update(Y[150:160], X), [], Block.of
    monkeypatch.setattr(Block, "of", lambda y, exog: lengths.append(len(y)) or build(y, exog))
    updated = pickle.loads(pickle.dumps(updated)).update(Y[160:163], X)
    updated.new_innovations()
    expected = updated.forecast(3, X)
    paths = updated.simulate(0, 3, X, paths=4000)
    assert lengths == [3, 0, 0]
    assert_allclose(paths.mean(axis=1), expected.mean, 0, 4 * expected.stderr.max() / 4000**0.5)
    assert_allclose(paths.std(axis=1), expected.stderr, 0.05)


def test_a_garch_model_is_filtered_again_across_holidays():
    days = pd.bdate_range("2020-01-01", periods=203).delete([20, 160, 190])
    y = pd.Series(noise(1, 200) * np.exp(np.sin(np.arange(200) / 15)), days)
    model = sj.GARCH().with_params({"omega": 0.1, "alpha.L1": 0.2, "beta.L1": 0.7})
    updated = sj.fit(model.fix(list(model.params)), y[:150]).update(y[150:])
    assert_allclose(updated.loglike, sj.loglike(updated.model, y), 0, 1e-9)
    assert_allclose(updated.forecast(3).stderr, sj.forecast(updated.model, y, 3).stderr)
    assert updated.new_innovations().index.equals(days[150:]) and updated.nobs == 200


def test_matrices_that_vary_carry_on_from_the_right_date():
    arrays = dense.random_system(1, 1, dates=30)
    y, exog = dense.random_data(1, 30)
    model = sj.StateSpace(**arrays, initial=sj.Initial(diffuse=[True, False, False]))
    y = pd.DataFrame(y, columns=["a", "b"])
    updated = sj.fit(model, y[:12], exog[:12]).update(y.iloc[12], exog[12:13])
    updated = updated.update(y[13:25][["b", "a"]], exog[13:25])
    assert_as_whole(updated, y[:25], exog[:25], exog[25:])
    with pytest.raises(sj.InputError, match="31 are needed"):
        updated.update(np.zeros((6, 2)), np.zeros(6))


def test_a_state_that_is_still_diffuse_is_not_resumed():
    y = noise(2, 24)
    y[2:16:4] = np.nan
    model = sj.SARIMA((0, 0, 0), (0, 1, 0, 4)).fix(["sigma2"])
    updated = sj.fit(model, y[:16]).update(y[16:])
    assert_allclose(updated.new_innovations(), y[16:] - y[12:20])
    assert_allclose(updated.loglike, dense.log_density(*white_differences(y)))


def white_differences(y):
    changes = y[4:] - y[:-4]
    return changes[~np.isnan(changes)], np.eye((~np.isnan(changes)).sum())


@pytest.mark.parametrize(
    ("y", "exog", "message"),
    [
        (Y[149:155], X, "should be 2012-07-31, but it is 2012-06-30"),
        (Y[150:152].shift(-15, "D"), X, "should be 2012-07-31, but it is 2012-07-16"),
        (Y.iloc[[150, 152, 151]], X, "new row 1 should be"),
        (Y[150:155].reset_index(drop=True), X, "do not follow on"),
        (Y[150:155], None, "no values were given"),
        (Y[150:155], X[:153], "no row for 2012-10-31"),
        (Y[150:155], np.zeros(4), "4 rows"),
        ([], X, "one row or more"),
        ([np.inf], X, "is inf"),
    ],
)
def test_rows_that_do_not_follow_on_are_refused(fitted, y, exog, message):
    with pytest.raises(sj.InputError, match=message):
        fitted.update(y, exog)


def test_a_fit_smooths_with_its_labels(fitted):
    found = fitted.smooth()
    assert found.state_mean.index.equals(DATES[:150]) and found.signal.name == Y.name
    assert_allclose(found.signal + found.obs_disturbance, Y[:150], 0, 1e-9)
    with pytest.raises(sj.InputError, match="Call update first"):
        fitted.new_innovations()


def test_no_paths_is_one_continuation_shaped_like_the_data(fitted):
    alone, one = (fitted.simulate(0, 3, X, paths) for paths in (None, 1))
    pd.testing.assert_series_equal(alone, one[0].rename(Y.name))
