"""Optimisers, objectives, restrictions and what a fit reports."""

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from scipy.linalg import toeplitz
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter

import ssjax as sj
from tests import dense
from tests.reference import A, W, noise

ARMA = sj.SARIMA((1, 0, 1))
AIRLINE = sj.SARIMA((0, 1, 1), (0, 1, 1, 12))
LOG_PASSENGERS = np.log(sj.datasets.load("airline")["passengers"])
BEST = [0.29436, 0.60018, -0.25152, 0.80275]


@pytest.mark.parametrize(
    "method", ["newton", optax.lbfgs(), optax.adam(0.02)], ids=["newton", "lbfgs", "adam"]
)
def test_other_optimisers_reach_the_same_optimum_from_a_poor_start(method):
    fit = sj.fit(ARMA, 1e6 * A, method=method, start={"ar.L1": 0.7, "ma.L1": -0.4, "mean": 2e6})
    assert fit.converged
    np.testing.assert_allclose(fit.params / [1, 1, 1e6, 1e12], BEST, atol=1e-5)


def test_the_trace_climbs_from_the_start_to_the_estimates():
    start = {"ar.L1": -0.5, "ma.L1": 0.1, "mean": 3.0}
    fit = sj.fit(ARMA, A, start=start, trace=True)
    trace = fit.trace
    np.testing.assert_allclose(trace.iloc[0][list(start)], list(start.values()))
    np.testing.assert_allclose(trace.iloc[-1][fit.params.index], fit.params)
    assert (np.diff(trace["loglike"]) > -1e-9).all() and trace["scaled_gradient"].iloc[-1] <= 1e-6
    middle = trace.iloc[2]
    assert sj.loglike(ARMA.with_params(middle[fit.params.index]), A) == pytest.approx(
        middle["loglike"]
    )
    with pytest.raises(sj.InputError, match="trace=True"):
        _ = sj.fit(ARMA, A).trace


def test_the_tolerance_is_a_distance_in_standard_errors():
    loose, tight = (sj.fit(ARMA, A, tolerance=each, max_starts=1) for each in (0.05, 1e-9))
    assert loose.iterations < tight.iterations
    assert (abs(loose.params - tight.params) / tight.stderr).max() < 0.2
    assert (abs(tight.gradient) * tight.stderr).max() < 1e-8


def test_a_start_outside_the_circle_is_reported_as_its_invertible_twin():
    np.testing.assert_allclose(sj.fit(ARMA, A, start={"ma.L1": 1.7}).params, BEST, atol=1e-5)


def test_a_search_that_starts_with_both_roots_on_the_circle_converges():
    y = noise(1, 60)
    fit = sj.fit(AIRLINE, y)
    np.testing.assert_allclose(fit.params[:2], -1, atol=1e-4)
    assert fit.converged and sj.fit(AIRLINE, y, start=fit.params).converged


def test_seeded_series_are_fitted_at_least_as_well_as_by_statsmodels():
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    for seed in range(10):
        phi, theta = np.random.default_rng(seed).uniform(-0.9, 0.9, 2)
        y = 3 + lfilter([1, theta], [1, -phi], noise(seed, 80))
        peer, fit = SARIMAX(y, np.ones(80), order=(1, 0, 1)), sj.fit(ARMA, y)
        assert fit.converged
        assert fit.loglike == pytest.approx(
            peer.loglike(fit.params.to_numpy()[[2, 0, 1, 3]]), abs=1e-6
        )
        assert fit.loglike > peer.fit([3, phi, theta, 1], disp=False).llf - 1e-6


def test_marginal_likelihood_is_restricted_maximum_likelihood():
    design = np.stack([np.ones(40), noise(9, 40)], axis=1)
    y = A[:40] + design @ [1, 2]

    def profile(phi):
        inverse = np.linalg.inv(toeplitz(phi ** np.arange(40)) / (1 - phi**2))
        gram = design.T @ inverse @ design
        beta = np.linalg.solve(gram, design.T @ inverse @ y)
        sigma2 = (y - design @ beta) @ inverse @ (y - design @ beta) / 38
        logs = 38 * (1 + np.log(2 * np.pi * sigma2)) - np.linalg.slogdet(inverse)[1]
        return 0.5 * (logs + np.linalg.slogdet(gram)[1]), [phi, *beta, sigma2]

    best = minimize_scalar(
        lambda phi: profile(phi)[0], bounds=(-0.99, 0.99), options={"xatol": 1e-9}
    )
    fit = sj.fit(sj.SARIMA((1, 0, 0)), y, design[:, 1], objective="marginal")
    np.testing.assert_allclose(fit.params, profile(best.x)[1], atol=1e-6)
    assert fit.loglike == pytest.approx(-best.fun, abs=1e-9)


def test_conditional_sum_of_squares_of_an_autoregression_is_least_squares():
    fit = sj.fit(sj.SARIMA((2, 1, 0)), W, objective="css")
    phi, squares = np.linalg.lstsq(np.stack([A[2:-1], A[1:-2]], axis=1), A[3:])[:2]
    np.testing.assert_allclose(fit.params, [*phi, squares[0] / 197], atol=1e-6)
    assert fit.nobs == 197


def test_fixed_tied_and_bounded_parameters():
    def profile(theta, seasonal):
        w = LOG_PASSENGERS.diff().diff(12).dropna().to_numpy()
        ma = np.convolve([1, theta], [1, *[0] * 11, seasonal])
        cov = toeplitz(dense.arma_autocovariances([1], ma, 1, 131, 200))
        return -dense.log_density(w, cov * (w @ np.linalg.solve(cov, w)) / 131)

    def best(function):
        return minimize_scalar(function, bounds=(-0.9, 0), options={"xatol": 1e-9}).x

    tied = sj.fit(AIRLINE.tie("ma.L1", "ma.S.L12"), LOG_PASSENGERS)
    np.testing.assert_allclose(tied.params[:2], best(lambda t: profile(t, t)), atol=1e-6)
    assert tied.n_params == 2 and "= ma.L1" in tied.summary()

    expected = [-0.2, best(lambda t: profile(-0.2, t))]
    fixed = sj.fit(AIRLINE.fix({"ma.L1": -0.2}), LOG_PASSENGERS)
    bounded = sj.fit(AIRLINE.bound({"ma.L1": (-0.2, 0.5)}), LOG_PASSENGERS)
    for fit in (fixed, bounded):
        assert fit.converged and fit.params["ma.L1"] == -0.2
        np.testing.assert_allclose(fit.params[:2], expected, atol=1e-6)
    assert fixed.stderr["ma.L1"] == 0 and fixed.aic == pytest.approx(2 * profile(*expected) + 4)
    assert bounded.on_boundary.tolist() == [True, False, False]
    np.testing.assert_allclose(bounded.stderr[1:], fixed.stderr[1:], rtol=1e-5)


def test_a_subset_autoregression_steps_back_from_an_explosive_point():
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    fit = sj.fit(sj.SARIMA(([1, 3], 0, 0), mean=False), W, start={"ar.L1": 0.9, "ar.L3": 0.0})
    peer = SARIMAX(W, order=([1, 3], 0, 0), enforce_stationarity=False, initialization="stationary")
    assert fit.converged
    assert fit.loglike == pytest.approx(peer.loglike(fit.params.to_numpy()), abs=1e-6)
    np.testing.assert_allclose(peer.score(fit.params.to_numpy()) * fit.stderr, 0, atol=1e-3)


def test_forecasts_and_simulations_match_dense_conditioning():
    fit = sj.fit(AIRLINE, LOG_PASSENGERS)
    moments = dense.arima_joint(*fit.model.polynomials(), fit.params["sigma2"], 158)
    mean, cov = dense.condition(moments, np.concatenate([LOG_PASSENGERS, np.full(14, np.nan)]))
    mean, cov = mean[144:], cov[144:, 144:]
    ahead = fit.forecast(14)
    np.testing.assert_allclose(ahead.mean, mean, atol=1e-8)
    lower, upper = ahead.interval(0.9)
    np.testing.assert_allclose(upper - lower, 2 * 1.6448536 * np.sqrt(np.diag(cov)), rtol=1e-6)

    paths = fit.simulate(jax.random.key(0), 14, paths=20_000)
    assert paths.index.equals(pd.date_range("1961-01-01", periods=14, freq="MS"))
    whitened = np.linalg.solve(np.linalg.cholesky(cov), paths.to_numpy() - mean[:, None])
    np.testing.assert_allclose(whitened @ whitened.T / 20_000, np.eye(14), atol=0.04)


def test_a_simulation_is_stationary_from_its_first_value():
    model = ARMA.with_params({"ar.L1": 0.9, "ma.L1": 0.4, "mean": 5, "sigma2": 2})
    paths = sj.simulate(model, 0, 4, paths=20_000)
    root = np.linalg.cholesky(toeplitz(dense.arma_autocovariances([1, -0.9], [1, 0.4], 2, 4)))
    whitened = np.linalg.solve(root, paths - 5)
    np.testing.assert_allclose(whitened @ whitened.T / 20_000, np.eye(4), atol=0.04)


def test_the_summary_hides_nothing():
    text = sj.fit(AIRLINE, LOG_PASSENGERS.rename("<b>sales</b>")).summary()
    for wanted in (
        "t-ratio",
        "gradient",
        "Correlation",
        "Condition number",
        "AIC",
        "BIC",
        "Hessian",
        "passed",
    ):
        assert wanted in text
    assert "244.6965" in text and "-4.482" in text
    assert "&lt;b&gt;sales" in text._repr_html_()


def test_the_one_kernel_attribute_changes_no_result(monkeypatch):
    fast = sj.fit(AIRLINE, LOG_PASSENGERS)
    monkeypatch.setenv("SSJAX_ONE_KERNEL", "0")
    plain = sj.fit(AIRLINE, LOG_PASSENGERS)
    np.testing.assert_allclose(plain.params, fast.params, rtol=1e-12)
    assert plain.iterations == fast.iterations


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sj.SARIMA((1, 0)), r"\(p, d, q\)"),
        (lambda: sj.SARIMA((1, -1, 0)), "d is -1"),
        (lambda: sj.SARIMA((1.5, 0, 0)), "p is 1.5"),
        (lambda: sj.SARIMA(([2, 1], 0, 0)), "increasing"),
        (lambda: sj.SARIMA((0, 0, 0), (1, 0, 0, 1)), "period"),
        (lambda: sj.SARIMA((0, 0, 0), (0, 1, 1, 10**9)), "limit is 5,000"),
        (lambda: sj.SARIMA((2, 0, 0), ar=[0.5]), "1 values for the 2"),
        (lambda: sj.SARIMA((0, 0, 0), sigma2=-1), "sigma2 is -1"),
        (lambda: sj.SARIMA((0, 0, 0), exog=np.ones((5, 1))), "values to fit"),
        (lambda: ARMA.with_params({"ar.1": 0.5}), "Did you mean 'ar.L1'"),
        (lambda: ARMA.with_params({"ar.L1": np.nan}), "NaN"),
        (lambda: ARMA.bound({"sigma2": (None, -1)}), "no room"),
        (lambda: sj.loglike(ARMA.with_params({"ar.L1": 1.2}), A), "not stationary"),
        (lambda: sj.loglike(ARMA, A, A), "no coefficients"),
        (lambda: sj.loglike(ARMA, np.ones((9, 2))), "for 1 series"),
        (lambda: sj.fit(A, ARMA), "must be a model"),
        (lambda: sj.fit(ARMA, [1.0, np.inf, 2.0]), "inf"),
        (lambda: sj.fit(ARMA, np.full(9, np.nan)), "0 are available"),
        (lambda: sj.fit(ARMA, A, {"mean": W}), "Two parameters are called 'mean'"),
        (lambda: sj.fit(ARMA, A, method="lbfgs"), "optax optimiser"),
        (lambda: sj.fit(ARMA, A, tolerance=0), "positive"),
        (lambda: sj.fit(AIRLINE, W, objective="marginal"), "mean or regressor"),
        (lambda: sj.fit(ARMA, A, start={"ar.L1": 1.5}), "feasible start"),
        (lambda: sj.fit(ARMA, A).forecast(0), "steps is 0"),
        (lambda: sj.fit(ARMA, A).forecast(10**9), "limit"),
        (lambda: sj.fit(ARMA, A).forecast(2).interval(95), "between 0 and 1"),
        (
            lambda: sj.StateSpace(transition=np.eye(2), observation=[1, 0, 0], state_cov=1),
            "observation has shape",
        ),
        (
            lambda: sj.StateSpace(transition=0, observation=1, state_cov=-1),
            "state_cov: .* not positive",
        ),
        (
            lambda: sj.StateSpace(transition=0, observation=1, state_cov=1, obs_cov=1, cross_cov=2),
            "cross_cov",
        ),
        (
            lambda: sj.StateSpace(transition=0, observation=1, state_cov=1, free=["obs_cov"]),
            "free names",
        ),
        (
            lambda: sj.loglike(
                sj.StateSpace(transition=0, observation=np.ones((5, 1, 1)), state_cov=1), A
            ),
            "5 dates",
        ),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(sj.InputError, match=message):
        call()
