"""News of a model with a diffuse start and a regressor, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssjax as sj
from tests import dense

DATES = pd.period_range("2020-01", periods=17, freq="M")
VALUES, X = np.random.default_rng(0).normal(size=(2, 17)).cumsum(axis=1)
OLD = pd.Series(np.where(np.arange(12) == 4, np.nan, VALUES[:12]), DATES[:12], name="sales")
PRICE = pd.DataFrame({"price": X}, DATES)


@pytest.fixture(scope="module")
def fit():
    model = sj.SARIMA((1, 1, 0), exog=["price"])
    return sj.fit(model.fix({"ar.L1": 0.5, "price": 2.0, "sigma2": 1.0}), OLD, PRICE)


def estimates(y, x=X):
    moments = dense.arima_joint([1, -0.5], [1], [1, -1], 1.0, 17)
    return dense.condition(moments, y.reindex(DATES).to_numpy() - 2 * x)[0] + 2 * x


def test_each_part_is_the_change_that_it_alone_makes(fit):
    later = pd.Series(VALUES[:14], DATES[:14], name="sales")
    later.iloc[[7, 11]], x = [np.nan, 5.0], X + (np.arange(17) == 10)
    news = fit.news(later, PRICE.assign(price=x), steps=3)
    kinds = ["regressors", "withdrawn", "revised", "new", "new", "new"]
    assert news.changes["kind"].tolist() == kinds
    stages = [estimates(OLD), estimates(OLD, x), estimates(y := OLD.drop(DATES[7]), x)]
    y[DATES[11]] = 5.0
    stages.append(revised := estimates(y, x))
    # A new value's part is its own surprise, with the other new values as they were expected.
    expected = pd.Series(revised, DATES)[:14].where(later.notna())
    alone = [estimates(expected.mask(DATES[:14] == DATES[at], later), x) for at in (4, 12, 13)]
    targets = [4, 7, 12, 13, 14, 15, 16]
    parts = np.vstack([np.diff(stages, axis=0), np.array(alone) - revised])
    assert_allclose(news.impacts, parts[:, targets], atol=1e-9)
    assert_allclose(news.before["sales"], stages[0], atol=1e-9)
    assert_allclose(news.after["sales"], estimates(later, x), atol=1e-9)
    assert_allclose(news.impacts.sum(), (news.after - news.before).iloc[targets, 0], atol=1e-12)
    table = news.to_frame()
    assert_allclose((table["weight"] * table["surprise"])[1:], parts[1:, -1], atol=1e-9)
    assert "sales at 2021-05" in str(news)
    states = [
        sj.smooth(fit.model, *each).state_mean[:12] for each in [(OLD, PRICE), (later, x[:14])]
    ]
    assert_allclose(news.state_impacts.sum(axis=0)[:12], states[1] - states[0], atol=1e-9)


def test_only_the_new_rows_or_an_array_will_do(fit):
    later = pd.concat([OLD, pd.Series(VALUES[12:14], DATES[12:14], name="sales")])
    change = (estimates(later) - estimates(OLD))[[4, 12, 13, 14]]
    for y, exog in [(later[12:], PRICE), (later[12:], X[12:15]), (later.to_numpy(), X[:15])]:
        assert_allclose(fit.news(y, exog, steps=1).impacts.sum(), change, atol=1e-9)
    assert fit.news(OLD).changes.empty and "Changes" in str(fit.news(OLD))


def test_wrong_data_are_named(fit):
    for arguments, message in [
        ((OLD[:8], PRICE), "end no earlier"),
        ((VALUES[:8], X[:8]), "has 8 rows, and the fit has 12"),
        ((VALUES[:14],), "no values were given"),
        ((VALUES[:14], X[:5]), "exog has 5 rows"),
        ((OLD.reset_index(drop=True), PRICE), "indexed by int64"),
    ]:
        with pytest.raises(sj.InputError, match=message):
            fit.news(*arguments)
    with pytest.raises(sj.InputError, match="no estimate for date='2020-02'"):
        fit.news(OLD).to_frame("2020-02")
