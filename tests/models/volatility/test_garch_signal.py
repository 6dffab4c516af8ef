"""Smoothing with GARCH errors, and GARCH errors beside other disturbances."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssjax as sj
from tests import dense

DATES, OMEGA, ALPHA, BETA, BEFORE = 30, 0.3, 0.25, 0.5, 1.5
VALUES = {"omega": OMEGA, "alpha": ALPHA, "beta": BETA, "presample": BEFORE}
Y = np.random.default_rng(0).normal(size=DATES).cumsum()
Y[[7, 8, 20]] = np.nan
STEPS = np.tri(DATES + 2)
FIRST = OMEGA + (ALPHA + BETA) * BEFORE


def autoregression(variances, noise=0.0, phi=0.6):
    """The joint law of the series and the errors, for `y = e / (1 - phi B) + noise`."""
    powers = np.arange(DATES + 2)
    weights = np.tril(phi ** np.abs(powers[:, None] - powers))
    earlier = np.outer(phi**powers, phi**powers) * phi**2 * FIRST / (1 - phi**2)
    return stacked(weights, variances, earlier + noise * np.eye(DATES + 2), STEPS[:, :0])


def walk(variances, noise=0.4):
    return stacked(STEPS, variances, noise * np.eye(DATES + 2), STEPS[:, :1])


def stacked(weights, variances, others, design):
    loading = np.vstack([weights, np.eye(DATES + 2)])
    cov = loading * variances @ loading.T + np.pad(others, (0, DATES + 2))
    return dense.Joint(np.zeros(len(cov)), np.pad(design, ((0, DATES + 2), (0, 0))), cov)


def by_conditioning(law):
    """Each variance from the moments of the error before it, given the data up to that date."""
    variances, y = np.full(DATES + 2, FIRST), np.r_[Y, np.nan, np.nan]
    for date in range(DATES + 1):
        mean, cov = dense.condition(law(variances), np.where(np.arange(len(y)) <= date, y, np.nan))
        at = DATES + 2 + date
        square = mean[at] ** 2 + cov[at, at]
        # The recursion waits while the first value only pins a diffuse level down.
        if date or not law(variances).design.size:
            variances[date + 1] = OMEGA + ALPHA * square + BETA * variances[date]
    return law(variances), y, variances


AR = sj.SARIMA((1, 0, 0), ar=0.6, mean=False)
CASES = {
    "alone": (AR, autoregression),
    "measured": (AR + sj.Irregular(sigma2=0.4), lambda h: autoregression(h, 0.4)),
    "steps": (sj.LocalLevel() + sj.Irregular(sigma2=0.4), walk),
}


@pytest.mark.parametrize("case", CASES)
def test_every_procedure_matches_dense_conditioning(case):
    mean_model, law = CASES[case]
    model, (joint, y, variances) = sj.GARCH(mean=mean_model, **VALUES), by_conditioning(law)
    mean, cov = dense.condition(joint, y)
    assert_allclose(sj.volatility(model, Y).var, variances[:DATES])
    assert_allclose(sj.loglike(model, Y), dense.loglike(joint, y))

    found = sj.smooth(model, Y)
    assert_allclose(found.interpolated, mean[:DATES], 0, 1e-9)
    assert_allclose(found.interpolated_var, np.diag(cov)[:DATES], 0, 1e-9)
    # The step that reaches the level at one date is the noise of the date before.
    lag = int(case == "steps")
    assert_allclose(found.noise[: DATES - lag, 0], mean[DATES + 2 + lag : -2], 0, 1e-9)
    forecast = sj.forecast(model, Y, 2)
    assert_allclose(forecast.mean, mean[DATES : DATES + 2])
    assert_allclose(forecast.stderr**2, np.diag(cov)[DATES : DATES + 2])


def test_components_add_up_and_keep_their_names():
    model, y = sj.GARCH(mean=CASES["steps"][0], **VALUES), pd.Series(Y)
    parts, smoothed = sj.decompose(model, y), sj.smooth(model, y)
    assert_allclose(parts.trend + parts.irregular, smoothed.interpolated, 0, 1e-9)
    assert_allclose(parts.trend, smoothed.state_mean["level"], 0, 1e-9)
    filtered = sj.filter(model, y)
    assert_allclose(filtered.state_mean.iloc[-1], smoothed.state_mean.iloc[-1])
    assert_allclose(filtered.loglike, sj.loglike(model, y))
    assert list(model.params) == ["irregular.sigma2", "omega", "alpha.L1", "beta.L1"]


def test_a_gap_is_filled_with_what_its_variance_adds_to_the_mean():
    model = sj.GARCH(mean=False, in_mean="variance", **VALUES).with_params({"kappa": 0.1})
    y = np.diff(Y)
    gaps = np.isnan(y)
    assert_allclose(sj.smooth(model, y).interpolated[gaps], 0.1 * sj.volatility(model, y).var[gaps])


def test_a_signal_measured_with_error_is_recovered_from_its_simulation():
    truth = sj.GARCH(mean=CASES["measured"][0], omega=0.2, alpha=0.2, beta=0.7)
    y = sj.simulate(truth, 1, 1000)
    assert_allclose(y.var(), 2 / (1 - 0.36) + 0.4, 0.2)
    fit = sj.fit(sj.GARCH(mean=sj.SARIMA((1, 0, 0), mean=False) + sj.Irregular()), y, max_starts=1)
    assert fit.converged and fit.loglike > sj.loglike(truth, y)
    assert_allclose(fit.params[["ar.L1", "alpha.L1", "beta.L1"]], [0.6, 0.2, 0.7], 0, 0.15)


def test_a_first_part_with_two_disturbances_is_refused():
    with pytest.raises(sj.InputError, match="2 disturbances.*Irregular"):
        sj.GARCH(mean=sj.LocalLinearTrend() + sj.Irregular())
