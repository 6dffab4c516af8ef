"""The short cuts of the default search change nothing that it finds."""

import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.signal import lfilter

import ssjax as sj
from ssjax.estimation.driver import starting_values
from ssjax.estimation.options import Options
from ssjax.kernels.sample import Block
from ssjax.runtime import compilation
from tests import dense
from tests.reference import A, noise

ARMA = sj.SARIMA((1, 0, 1), exog=0)


@pytest.mark.parametrize("seed", range(6))
def test_a_race_ends_as_high_as_the_best_of_its_starts_in_fewer_steps(seed):
    y = lfilter([1, -0.4], [1, -0.5], noise(seed, 50))  # roots that nearly cancel
    starts = starting_values(ARMA, Block.of(y[:, None], np.zeros((50, 0))), Options())[0]
    named = [dict(zip(ARMA.params, start, strict=True)) for start in starts]
    raced, each = sj.fit(ARMA, y, start=named), [sj.fit(ARMA, y, start=one) for one in named]
    assert raced.converged
    assert raced.loglike >= max(fit.loglike for fit in each) - 1e-4
    assert raced._record.outcome.evaluations < sum(fit._record.outcome.evaluations for fit in each)


def test_searches_along_one_ridge_are_not_all_followed_to_its_end():
    y = noise(0, 50) + np.tile([0.6, -0.6], 25)  # a fixed pattern, where two roots cancel at -1
    starts = [{"ar.L1": -ar, "ma.L1": ma} for ar, ma in [(0.9, 0.5), (0.95, 0.8), (0.8, 0.3)]]
    raced, each = sj.fit(ARMA, y, start=starts), [sj.fit(ARMA, y, start=one) for one in starts]
    assert raced.params["ar.L1"] < -0.999
    assert raced.loglike >= max(fit.loglike for fit in each) - 1e-4
    counts = [int(fit._record.outcome.evaluations) for fit in (raced, *each)]
    assert counts[0] < counts[1] + 0.4 * sum(counts[2:])


def test_a_batch_reaches_the_limit_where_two_roots_cancel_on_the_circle(fused, monkeypatch):
    monkeypatch.setattr("ssjax.estimation.driver._MOST_ERROR", -1.0)  # so that each is doubted
    signs = np.tile([1.0, -1.0], 25)
    panel = np.array([noise(seed, 50) + 0.6 * signs for seed in (0, 1)])
    batch = sj.fit_many(ARMA, panel, start={"ar.L1": -0.9, "ma.L1": 0.5})
    # The limit is white noise plus the signs times one random number.
    pattern = (panel @ signs) ** 2 / 50
    variance = (50 * panel.var(axis=1) - pattern) / 49
    limit = -0.5 * (49 * np.log(variance) + np.log(pattern) + 50 * (np.log(2 * np.pi) + 1))
    assert batch.converged.all()
    np.testing.assert_allclose(batch.loglike, limit, atol=1e-5, rtol=0)


def test_a_start_far_outside_the_invertible_region_does_not_crawl():
    y = lfilter([1, -0.05], [1, -0.6], noise(3, 200))
    fit = sj.fit(ARMA, y, start=[{"ma.L1": 5.0}, {"ma.L1": 8.0}], max_iterations=25)
    assert fit.converged
    assert fit.loglike == pytest.approx(sj.fit(ARMA, y).loglike, abs=1e-8)


@pytest.mark.parametrize("offset", [0.0, 1e5])
def test_coefficients_are_those_of_generalised_least_squares(offset):
    x = np.column_stack([noise(7, 200) + offset, np.arange(200.0)])
    fit = sj.fit(sj.SARIMA((1, 0, 1)), y := A + x @ [2.0, 0.1], x)
    ar, ma, _ = fit.model.polynomials()
    root = np.linalg.cholesky(toeplitz(dense.arma_autocovariances(ar, ma, 1.0, 200)))
    design = np.column_stack([np.ones(200), x - x.mean(axis=0)])
    expected = np.linalg.lstsq(np.linalg.solve(root, design), np.linalg.solve(root, y))[0]
    assert fit.converged
    np.testing.assert_allclose(fit.params[["x1", "x2"]], expected[1:], rtol=1e-6)
    assert fit.params["mean"] == pytest.approx(
        expected[0] - x.mean(axis=0) @ expected[1:], rel=1e-6
    )


def test_empty_rows_at_the_start_change_nothing():
    late, plain = sj.fit(ARMA, np.r_[[np.nan] * 40, A]), sj.fit(ARMA, A)
    assert late.loglike == pytest.approx(plain.loglike, rel=1e-12)
    np.testing.assert_allclose(late.stderr, plain.stderr, rtol=1e-6)
    np.testing.assert_allclose(late.forecast(3).mean, plain.forecast(3).mean, rtol=1e-9)


def test_a_search_on_adjoint_gradients_finds_the_same_optimum(monkeypatch):
    errors = np.column_stack([noise(1, 120), noise(2, 120)])
    y = lfilter([1, 0.5], [1, -0.6], errors @ [[1, 0.4], [0, 1]], axis=0)
    y[[7, 50], 0] = np.nan
    model = sj.VARMAX(2, (1, 0, 1), free={"ma": "diagonal"})
    forward = sj.fit(model, y, algorithm="kalman")
    monkeypatch.setattr("ssjax.estimation.objective._FEWEST_FOR_ADJOINT", 1)
    monkeypatch.setattr(compilation.policy, "series", 0)
    mixed = sj.fit(model, y, algorithm="kalman")
    assert mixed.converged
    np.testing.assert_allclose(mixed.params, forward.params, atol=1e-6)
    assert mixed.loglike == pytest.approx(forward.loglike, abs=1e-9)
    # It takes a further evaluation, with the information, before it ends.
    assert mixed._record.outcome.evaluations > forward._record.outcome.evaluations


def test_a_moving_average_finds_its_maximum_on_the_circle():
    y = np.cumsum(1 + noise(32, 24))  # a trend, which a short moving average fits badly
    model = sj.SARIMA((0, 0, 2), exog=0)

    def profiled(ma):
        root = np.linalg.cholesky(toeplitz(np.r_[np.correlate(ma, ma, "full")[2:], np.zeros(21)]))
        errors, ones = np.linalg.solve(root, np.column_stack([y, np.ones(24)])).T
        variance = np.mean((errors - ones * (ones @ errors) / (ones @ ones)) ** 2)
        return -12 * (np.log(2 * np.pi * variance) + 1) - np.log(np.diag(root)).sum()

    best = max(profiled([1, first, 1]) for first in np.linspace(-2, 2, 201))
    assert sj.fit(model, y, max_starts=1).loglike < best - 0.1
    assert sj.fit(model, y).loglike >= best - 1e-9
