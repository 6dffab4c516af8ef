"""Published estimates and likelihoods."""

import numpy as np
import pytest

import ssjax as sj
from tests.reference import external

AIRLINE = sj.SARIMA((0, 1, 1), (0, 1, 1, 12))
LOG_PASSENGERS = np.log(sj.datasets.load("airline")["passengers"])
DIFFERENCES = LOG_PASSENGERS.diff().diff(12).dropna()
DEMEANED = DIFFERENCES - DIFFERENCES.mean()
MODEL_A = sj.SARIMA((0, 0, 1), (0, 0, 1, 12), mean=False)


def test_airline():
    fit = sj.fit(AIRLINE, LOG_PASSENGERS)
    assert fit.converged and fit.nobs == 131
    np.testing.assert_allclose(fit.params, [-0.401823, -0.556937, 0.001348099], rtol=2e-6)
    assert fit.loglike == pytest.approx(244.696487, abs=1e-6)
    np.testing.assert_allclose(fit.stderr, [0.089645, 0.073105, 0.000167202], rtol=1e-5)


def test_demeaned_airline_of_chen_schulz_and_stephan():
    fit = sj.fit(MODEL_A, DEMEANED)
    np.testing.assert_allclose(fit.params, [-0.399793, -0.554458, 0.001350529], rtol=2e-6)
    assert fit.loglike == pytest.approx(244.603422, abs=1e-6)
    np.testing.assert_allclose(fit.params / fit.stderr, [-4.4726, -7.5762, 8.0632], atol=1e-4)
    assert fit.aic / 131 == pytest.approx(-3.688602, abs=1e-6)
    assert fit.bic / 131 == pytest.approx(-3.622758, abs=1e-6)


@pytest.mark.parametrize(
    ("model", "thetas", "squares", "t_ratios"),
    [
        (MODEL_A, [-0.377573, -0.572847], 0.18190627, [-4.2738, -8.1184]),
        (
            sj.SARIMA((0, 0, [1, 12]), mean=False),
            [-0.246426, -0.507969],
            0.19171630,
            [-2.7185, -5.8297],
        ),
    ],
)
def test_conditional_sum_of_squares(model, thetas, squares, t_ratios):
    fit = sj.fit(model, DEMEANED, objective="css")
    np.testing.assert_allclose(fit.params[:2], thetas, atol=1e-6)
    assert fit.params["sigma2"] * 131 == pytest.approx(squares, abs=1e-8)
    assert (fit.residuals() ** 2).sum() == pytest.approx(squares, abs=1e-8)
    assert fit.loglike == pytest.approx(-65.5 * (1 + np.log(2 * np.pi * squares / 131)), abs=1e-5)
    np.testing.assert_allclose((fit.params / fit.stderr)[:2], t_ratios, atol=1e-4)


def test_housing_sales_of_e4():
    fit = sj.fit(AIRLINE, external("housing")["sales"])
    assert fit.converged
    np.testing.assert_allclose(fit.params[:2], [-0.159459, -1.0], atol=2e-6)
    sigma = np.sqrt(fit.params["sigma2"])
    assert sigma == pytest.approx(3.453550, abs=1e-5)
    assert fit.loglike == pytest.approx(-311.753218, abs=1e-6)
    np.testing.assert_allclose(fit.stderr / [1, 1, 2 * sigma], [0.0872, 0.199, 0.414], rtol=3e-3)
    assert "ma.S.L12 has a root on the boundary" in fit.summary()


def test_expected_information_of_housing_starts():
    housing = external("housing")
    fit = sj.fit(AIRLINE, housing["starts"], housing[["labor_days"]], covariance="expected")
    sigma = np.sqrt(fit.params["sigma2"])
    np.testing.assert_allclose(
        [*fit.params[:3], sigma], [-0.200926, -0.852034, 2.039701, 6.001035], atol=1e-5
    )
    assert fit.loglike == pytest.approx(-367.179069, abs=1e-6)
    expected = [0.0931, 0.1414, 0.4208, 0.4676]
    np.testing.assert_allclose(fit.stderr / [1, 1, 1, 2 * sigma], expected, atol=5e-5)


def test_hamiltons_moving_average_filter():
    model = sj.StateSpace(
        transition=[[0, 0], [1, 0]],
        observation=[1, 0.8],
        selection=[1, 0],
        state_cov=2.0,
        obs_intercept=0.5,
        initial=sj.Initial(mean=[0, 0], cov=2 * np.eye(2)),
    )
    y = [1, 0.5, 1.5, 2.5, 3.5]
    expected = [
        [0.3048780, -0.1951600, 1.02502699, 1.100137, 2.031900],
        [0.2439024, 0.2439500, -0.03128374, 1.124828, 1.210125],
    ]
    found = sj.filter(model, y)
    np.testing.assert_allclose(found.state_mean.T, expected, atol=5e-7)
    assert found.loglike == pytest.approx(-8.550449935, abs=1e-9)
    assert sj.loglike(sj.SARIMA((0, 0, 1), mean=0.5, ma=0.8, sigma2=2), y) == pytest.approx(
        -8.550449935
    )


def test_nile():
    flow = sj.datasets.load("nile")["flow"].astype(float)
    level = sj.StateSpace(
        transition=1, observation=1, state_cov=1, obs_cov=1, free=["state_cov", "obs_cov"]
    )
    fit = sj.fit(level, flow)
    np.testing.assert_allclose(fit.params, [1469.177, 15098.52], rtol=1e-6)
    assert fit.loglike == pytest.approx(-632.545625, abs=1e-6)

    published = level.with_params({"state_cov[0,0]": 1469.1, "obs_cov[0,0]": 15099})
    assert sj.filter(published, flow).state_cov[-1, 0, 0] + 1469.1 == pytest.approx(5501.257942)
    flow.iloc[20:40] = flow.iloc[60:80] = np.nan
    # The published figure counts log(2 pi) for the diffuse step too.
    assert sj.loglike(published, flow) - 0.5 * np.log(2 * np.pi) == pytest.approx(
        -381.506001, abs=1e-6
    )
