"""Value at risk, expected shortfall and their backtest."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import ssjax as sj
from ssjax.api.breaches import RiskBacktest
from tests.models.volatility import loops

Y = loops.returns(1, 200)
PAIR = pd.DataFrame({"a": Y, "b": Y[::-1]})
GJR = sj.GJR(mean=0.1, gamma=0.1, dist="t", nu=5.0)
GJR = GJR.fix(GJR.params)


def t_losses(mean, std, nu, level):
    """The closed forms of McNeil, Frey and Embrechts (2005)."""
    t, scale = stats.t.ppf(level, nu), std * np.sqrt(1 - 2 / nu)
    tail = stats.t.pdf(t, nu) * (nu + t**2) / ((nu - 1) * (1 - level))
    return scale * t - mean, scale * tail - mean


def figures(risk):
    return risk.value_at_risk, risk.expected_shortfall


def test_one_step_has_the_closed_form_for_long_and_short_positions():
    fit = sj.fit(GJR, Y)
    std = (
        loops.variances("GJR", GJR.params, np.r_[Y - 0.1, np.nan], np.mean((Y - 0.1) ** 2))[-1]
        ** 0.5
    )
    assert_allclose(figures(fit.risk()), t_losses(0.1, std, 5, 0.99), 1e-9)
    short = fit.risk(0.999, weights=-3)
    assert_allclose(figures(short), t_losses(-0.3, 3 * std, 5, 0.999), 1e-9)
    assert short.value_at_risk_stderr == 0 and "99.9% over the next step" in repr(short)


def test_a_linear_models_sum_is_normal():
    model = sj.SARIMA((1, 0, 0), ar=[0.5], mean=False, sigma2=2.0)
    risk = sj.fit(model.fix(model.params), Y).risk(0.95, 3)
    law = stats.norm(-0.875 * Y[-1], np.sqrt(2 * (1.75**2 + 1.5**2 + 1)))
    assert_allclose(figures(risk), [law.ppf(0.95), law.expect(lb=law.ppf(0.95)) / 0.05], 1e-8)


def test_several_steps_agree_with_a_plain_simulation_within_their_errors():
    fit, total = sj.fit(GJR, Y), 0.0
    h = fit.forecast(1).stderr[0] ** 2
    for z in np.random.default_rng(0).standard_t(5, (5, 200_000)) * 0.6**0.5:
        total, h = total + 0.1 + z * h**0.5, 0.1 + (0.8 + (0.1 + 0.1 * (z < 0)) * z**2) * h
    risk, worst = fit.risk(0.99, 5, paths=20_000), np.sort(-total)[-2000:]
    assert abs(risk.value_at_risk - worst[0]) < 5 * risk.value_at_risk_stderr < 0.15 * worst[0]
    assert (
        abs(risk.expected_shortfall - worst.mean())
        < 5 * risk.expected_shortfall_stderr
        < 0.2 * worst.mean()
    )


def test_a_portfolio_takes_its_weights_by_name():
    model = sj.VectorGARCH(2, form="dcc", mean=[0.1, 0.2], corr=0.6, dist="t", nu=5.0)
    fit, weights = sj.fit(model.fix(model.params), PAIR), np.array([2.0, -1.0])
    errors = np.r_[PAIR.to_numpy() - [0.1, 0.2], np.zeros((1, 2))]
    values = {
        "omega": 0.1,
        "alpha": 0.1,
        "beta": 0.8,
        "corr": [[1, 0.6], [0.6, 1]],
        "dcc": (0.03, 0.92),
    }
    cov = loops.covariances("dcc", values, errors.T @ errors / 200, 201, lambda t, _: errors[t])[0][
        -1
    ]
    expected = t_losses(0.0, np.sqrt(weights @ cov @ weights), 5, 0.99)
    assert_allclose(figures(fit.risk(weights={"b": -1, "a": 2})), expected, 1e-9)
    assert_allclose(fit.risk().value_at_risk["b"], t_losses(0.2, cov[1, 1] ** 0.5, 5, 0.99)[0])
    for weights, message in [
        ({"c": 1}, "'c', which is no series"),
        ([1], "each of the 2"),
        ([0, 0], "zero"),
    ]:
        with pytest.raises(sj.InputError, match=message):
            fit.risk(weights=weights)


def test_bad_levels_and_too_few_paths_are_refused():
    fit = sj.fit(GJR, Y)
    for options, message in [
        ({"level": 99}, "between 0 and 1"),
        ({"level": 0.01}, "give 0.99"),
        ({"steps": 5, "paths": 100}, "fewer than 5"),
    ]:
        with pytest.raises(sj.InputError, match=message):
            fit.risk(**options)


def test_a_backtest_rolls_the_one_step_figures_and_intervals():
    model, y = sj.GJR(mean=0.1, gamma=0.1, dist="t", nu=5.0, presample=1.0), pd.Series(Y)
    y[190] = np.nan
    rolled = sj.backtest(model.fix(model.params), y, 1, first_window=170)
    std = loops.variances("GJR", model.params, y.to_numpy() - 0.1, 1.0)[170:] ** 0.5
    risk, expected = rolled.risk(0.9), t_losses(0.1, std, 5, 0.9)
    assert_allclose(figures(risk), expected, 1e-9)
    assert_allclose(rolled.interval(0.8).lower[1], -expected[0], 1e-9)
    assert risk.breaches.equals((y[170:] < -expected[0]).rename("breach")) and risk.breaches.any()
    assert "29, from 170 to 199" in repr(risk)
    dots = risk.plot(Figure().subplots()).lines[-1]
    assert_allclose(dots.get_ydata(), y[170:][risk.breaches])


def test_the_coverage_tests_are_likelihood_ratios():
    def loglike(hits, chance=None):
        return stats.bernoulli(hits.mean() if chance is None else chance).logpmf(hits).sum()

    def tested(hits):
        limit = pd.Series(np.ones(len(hits)))
        return RiskBacktest(limit, limit, pd.Series(-2.0 * hits), 0.99)

    hits = np.isin(np.arange(250), [10, 11, 12, 80, 200, 201, 249])
    found, before, after = tested(hits), hits[:-1], hits[1:]
    number = 2 * (loglike(hits) - loglike(hits, 0.01))
    order = 2 * (loglike(after[before]) + loglike(after[~before]) - loglike(after))
    assert_allclose(found.kupiec, [number, 1, stats.chi2(1).sf(number)])
    assert_allclose(found.independence, [order, 1, stats.chi2(1).sf(order)])
    assert_allclose(found.christoffersen, [number + order, 2, stats.chi2(2).sf(number + order)])
    none = tested(np.zeros(250))
    assert none.independence.pvalue == 1
    assert none.kupiec.statistic == pytest.approx(-500 * np.log(0.99))
