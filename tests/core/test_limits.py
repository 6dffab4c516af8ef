"""A size past a limit is refused at once, and large work for a modest result stays in bounds."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import ssjax as sj
from ssjax.core import limits
from ssjax.core.integration import in_levels
from ssjax.models.queries import footprint_of
from ssjax.stats._diagnostics import diagnose

STATES, STEPS, NUMBERS = "limit is 5,000\\.", "limit is 1,000,000\\.", "limit is 500,000,000\\."
COEFFICIENTS, SHORT = "limit is 2,000,000\\.", "needs at least .* observations"
DIFFERENCES, MARKS = "limit is 500\\.", "limit is 20,000\\."

# Each call, and what its InputError must say. N stands for each of several huge integers.
REFUSED = {
    "sj.SARIMA((N, 0, 0))": STATES,
    "sj.SARIMA((0, N, 0))": STATES,
    "sj.SARIMA((0, 0, [1, N]))": STATES,
    "sj.SARIMA((range(1, N), 0, 0))": STATES,
    "sj.SARIMA((0, 0, 0), (0, N, 0, N))": STATES,
    "sj.SARIMA((10**9, -(10**9), 0))": STATES,
    "sj.SARIMA((1e30, 0, 0))": "whole number",
    "sj.SARIMA((0, 0, 0), exog=N)": COEFFICIENTS,
    "sj.SARIMA((0, 0, 0), sigma2=10**400)": "too large",
    "sj.Seasonal(N)": STATES,
    "sj.Seasonal(1e300)": STATES,
    "sj.Seasonal(10**400, harmonics=2)": "period is 1.0e\\+400",
    "sj.Seasonal(12, harmonics=N)": "has 1 to 6",
    "sj.Seasonal(10**10, harmonics=N)": STATES,
    "sj.Seasonal(3000) + sj.Seasonal(3001)": "5,999 states",
    "sj.Seasonal(5001, 'trig') + sj.LocalLevel()": "5,001 states",
    "sj.Regression(N)": COEFFICIENTS,
    "sj.Regression(6000, varying=True)": STATES,
    "sj.Input(delay=N)": STATES,
    "sj.Input(numerator=N)": STATES,
    "sj.Input(denominator=N)": STATES,
    "sj.TransferFunction([sj.Input(delay=3000), sj.Input(delay=3000)])": STATES,
    "sj.nest_errors(seasonal(3000), seasonal(3001))": STATES,
    "sj.nest_inputs(sj.TransferFunction(sj.Input(delay=3000)), seasonal(3000))": STATES,
    "sj.aggregate(ar, N)": STATES,
    "sj.aggregate(ar, N, 'last')": STEPS,
    "sj.aggregate(seasonal(3000), 3000)": STATES,
    "sj.VARMAX(N, (1, 0, 0))": STATES,
    "sj.VARMAX(5000, (0, 0, 0))": COEFFICIENTS,
    "sj.VARMAX(1000, (5, 0, 5))": COEFFICIENTS,
    "sj.VARMAX(1000, (0, 4000, 0))": STATES,
    "sj.VARMAX(2, (1, 0, 0), exog=1, exog_lags=N)": STATES,
    "sj.VARMAX(2, (1, 0, 0), exog=10**4, exog_lags=2000)": COEFFICIENTS,
    "sj.SimultaneousEquations(3000)": COEFFICIENTS,
    "sj.GARCH(N)": "limit is 1,000\\.",
    "sj.EGARCH(1, [1, N])": "limit is 1,000\\.",
    "sj.GJR(variance_exog=N)": COEFFICIENTS,
    "sj.VectorGARCH(N)": COEFFICIENTS,
    "sj.VectorGARCH(100, form='full')": COEFFICIENTS,
    "sj.VectorGARCH(400, form='bekk')": NUMBERS,
    "sj.VectorGARCH(200, 1000)": COEFFICIENTS,
    "sj.MarkovSwitching(N)": "limit is 64\\.",
    "sj.MarkovSwitching(2, N)": STATES,
    "sj.MarkovSwitching(2, 40)": "histories",
    "sj.regimes(sj.MarkovSwitching(2, 12), long)": NUMBERS,
    "sj.forecast(ar, y, N)": STEPS,
    "sj.forecast(ar, y, 1e10)": "whole number",
    "sj.forecast(seasonal(365), long, 10**6)": NUMBERS,
    "sj.forecast(sj.VARMAX(40, (1, 0, 0)), wide[:, :40], 10**6)": NUMBERS,
    "sj.forecast(sj.Seasonal(4000, 'trig') + sj.LocalLevel(), y, 10**6)": NUMBERS,
    "sj.simulate(ar, 0, N)": STEPS,
    "sj.simulate(ar, 0, 10, paths=N)": NUMBERS,
    "sj.simulate(ar, 10**30, 10)": "64 bits",
    "sj.simulate(sj.Seasonal(600, 'trig'), 0, 10**6)": NUMBERS,
    "sj.simulate_smoothed(ar, 0, y, paths=N)": NUMBERS,
    "sj.simulate_smoothed(sj.Seasonal(4000) + sj.LocalLevel(), 0, long, paths=10)": NUMBERS,
    "sj.loglike(seasonal(4000), long, algorithm='kalman')": NUMBERS,
    "sj.filter(seasonal(365), long)": "full_cov=False",
    "sj.filter(seasonal(4000), long, full_cov=False)": NUMBERS,
    "sj.smooth(sj.Seasonal(4000) + sj.LocalLevel(), y)": "full_cov=False",
    "sj.smooth(seasonal(4000), long[:8000], full_cov=False)": NUMBERS,
    "sj.outliers(seasonal(4000), long[:8000])": NUMBERS,
    "sj.decompose(sj.Seasonal(4000) + sj.LocalLevel(), long[:8000])": NUMBERS,
    "sj.volatility(sj.GARCH(), y, N)": STEPS,
    "sj.volatility(sj.EGARCH(dist='t'), y, 5, paths=N)": NUMBERS,
    "sj.volatility(sj.EGARCH(100, dist='t'), y, 5, paths=10**8)": NUMBERS,
    "sj.fit(ar, y, max_iterations=N, trace=True)": "Lower max_iterations",
    "sj.fit(sj.SARIMA((2000, 0, 0)), long)": NUMBERS,
    "sj.auto_sarima(y, N)": STATES,
    "sj.auto_sarima(y, d=N)": STATES,
    "sj.auto_sarima(y, 4, seasonal_d=N)": STATES,
    "sj.auto_sarima(y, max_order=(N, 1))": STATES,
    "sj.backtest(ar, y, N)": STEPS,
    "sj.backtest(ar, y, 1, window=N)": "y has 100 rows",
    "sj.backtest(ar, y, 1, period=N)": NUMBERS,
    "sj.backtest(ar, long, 30_000)": NUMBERS,
    "sj.implied.acf(ar, lags=N)": STEPS,
    "sj.implied.pacf(ar, lags=10**6)": NUMBERS,
    "sj.implied.autocovariances(sj.VARMAX(40, (1, 0, 0)), lags=10**6)": NUMBERS,
    "sj.implied.impulse_response(ar, N)": STEPS,
    "sj.implied.variance_shares(sj.VARMAX(40, (1, 0, 0)), 10**6)": NUMBERS,
    "sj.implied.spectrum(ar, N)": STEPS,
    "sj.implied.spectrum(sj.VARMAX(40, (1, 0, 0)), 10**6)": NUMBERS,
    "stats.acf(y, lags=N)": SHORT,
    "stats.ccf(y, y, lags=N)": SHORT,
    "stats.pacf(long, lags=50_000)": NUMBERS,
    "stats.eacf(y, max_ar=N)": SHORT,
    "stats.eacf(long, max_ma=20_000)": NUMBERS,
    "stats.ljung_box(y, n_estimated=N)": SHORT,
    "stats.ljung_box(np.where(wide > 2, np.nan, wide), lags=2)": NUMBERS,
    "stats.arch_lm(y, lags=N)": SHORT,
    "stats.arch_lm(long, lags=20_000)": NUMBERS,
    "stats.correlation_matrices(wide.reshape(20, -1), lags=10)": NUMBERS,
    "stats.partial_autoregression(long.reshape(-1, 2), lags=5000)": NUMBERS,
    "stats.partial_lag_correlation(long.reshape(-1, 2), lags=15_000)": NUMBERS,
    "stats.multiple_pacf(long.reshape(-1, 2), lags=15_000)": NUMBERS,
    "stats.difference(y, N)": DIFFERENCES,
    "stats.difference(y, 0, N, 4)": DIFFERENCES,
    "stats.difference(y, 0, 1, N)": SHORT,
    "stats.undifference(y, 5000, history=long)": DIFFERENCES,
    "stats.fractional_difference(y, -1e10)": DIFFERENCES,
    "stats.fractional_difference(y, 10**400)": "finite number",
    "stats.lagged(long, range(50_000))": NUMBERS,
    "stats.lagged(y, range(N))": NUMBERS,
    "stats.range_mean(y, N)": SHORT,
    "stats.boxcox_power(y**2, period=N)": SHORT,
    "stats.seasonal_strength(y, N)": SHORT,
    "stats.seasonal_strength(long, 40_000)": NUMBERS,
    "stats.transfer_filter(y, [1.0], delay=N)": STEPS,
    "stats.transfer_filter(y, [1.0], long, input_model=ar)": NUMBERS,
    "stats.transfer_estimates(y, delay=N)": "ends at lag 99",
    "stats.transfer_estimates(long, denominator=50_000)": NUMBERS,
    "stats.periodogram(y, divisions=N)": NUMBERS,
    "stats.spectrum(y, divisions=N)": NUMBERS,
    "stats.spectrum(y, truncation=N)": SHORT,
    "stats.cross_spectrum(y, y**2, divisions=N)": NUMBERS,
    "stats.cross_spectrum(y, y**2, align=N)": "smaller in size",
    "stats.cross_spectrum(y, y**2).impulse_response(N)": "fewer lags",
    "stats.acf(y).band(N)": "fraction",
    "stats.gph(y, n_frequencies=N)": SHORT,
    "stats.adf(y, lags=N)": SHORT,
    "stats.adf(long, lags=20_000)": NUMBERS,
    "stats.adf(long, max_lags=20_000)": NUMBERS,
    "stats.phillips_perron(y, lags=N)": SHORT,
    "stats.kpss(y, lags=N)": SHORT,
    "stats.engle_granger(long, long**2, lags=20_000)": NUMBERS,
    "stats.leads_and_lags(y, y**2, leads=N)": SHORT,
    "stats.leads_and_lags(long, long**2, lags=5000)": NUMBERS,
    "stats.leads_and_lags(long, long**2, lags=0, ar_order=20_000)": NUMBERS,
    "stats.johansen(long.reshape(-1, 2), lags=10_000)": NUMBERS,
    "stats.newey_west(y, lags=N)": SHORT,
    "stats.newey_west(long.reshape(4, -1))": NUMBERS,
    "stats.ols(y, y**2, hac_lags=N)": SHORT,
    "sj.plot.histogram(y, bins=N)": MARKS,
    "sj.plot.histogram(np.r_[y, 1e10], bins='fd')": MARKS,
    "sj.plot.spectrum(y, period=1e10)": MARKS,
    "sj.plot.pacf(long, lags=50_000)": NUMBERS,
    "sj.plot.deviation_mean(y, group_size=N)": SHORT,
}

# Each call, and the shape of its result. Done in one piece, it would need gigabytes.
BOUNDED = {
    "sj.simulate(sj.Seasonal(100), 0, 2, paths=600_000)": [2, 600_000],
    "stats.seasonal_strength(long[:6000], 2900)": [],
    "stats.correlation_matrices(np.resize(long[1:], (10_000, 110)), lags=1).values": [2, 110, 110],
}

CHILD = """
import json, re, resource, sys, time
from pathlib import Path
resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))
import numpy as np
import ssjax as sj
from ssjax import implied, plot, stats

long = np.random.default_rng(0).normal(size=100_000)
y, wide, ar = long[:100], long.reshape(-1, 200), sj.SARIMA((1, 0, 0), ar=[0.5])
seasonal = lambda period: sj.SARIMA((0, 1, 1), (0, 1, 1, period))
peak = lambda: int(re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1]) / 1024
found = {}
for call in json.load(sys.stdin):
    for N in (10**10, np.int64(2**62), 10**30, 10**400) if re.search(r"\\bN\\b", call) else (0,):
        before, start = peak(), time.perf_counter()
        try:
            outcome = list(np.shape(eval(call)))
        except Exception as error:
            outcome = f"{type(error).__name__}: {error}"
        found.setdefault(call, []).append([outcome, peak() - before, time.perf_counter() - start])
print(json.dumps(found))
"""


def run_capped(calls):
    """For each call and each N: its error or shape, the rise in peak MiB, and the seconds."""
    child = subprocess.run(
        [sys.executable, "-c", CHILD],
        input=json.dumps(calls),
        cwd=Path(sj.__file__).parents[1],
        env=os.environ | {"XLA_FLAGS": ""},  # here the time goes to running, not to compiling
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert child.returncode == 0, child.stderr[-2000:]
    return json.loads(child.stdout)


@pytest.fixture(scope="module")
def outcomes():
    if sys.platform != "linux":
        pytest.skip("The cap and the peak are those of Linux.")
    return run_capped([*REFUSED, *BOUNDED])


@pytest.mark.parametrize("call", REFUSED)
def test_a_size_past_its_limit_is_refused_in_little_memory(outcomes, call):
    for outcome, rise, _ in outcomes[call]:
        assert re.match(f"InputError: .*{REFUSED[call]}", str(outcome))
        assert rise < 100


def test_all_the_refusals_together_take_little_memory(outcomes):
    assert sum(rise for call in REFUSED for _, rise, _ in outcomes[call]) < 200


@pytest.mark.parametrize("call", BOUNDED)
def test_a_modest_result_takes_bounded_memory(outcomes, call):
    assert all(outcome == BOUNDED[call] for outcome, _, _ in outcomes[call])
    assert sum(rise for call in BOUNDED for _, rise, _ in outcomes[call]) < 800


def test_paths_drawn_in_blocks_are_distinct_and_have_the_models_law(monkeypatch):
    monkeypatch.setattr(limits, "SPARE_NUMBERS", 100_000)
    model = sj.SARIMA((0, 0, 0), (1, 0, 0, 12), mean=False, seasonal_ar=[0.6])
    assert limits.block_size(20_001, footprint_of(model).path, 2 * 20_001) < 1000
    drawn = sj.simulate(model, 0, 2, paths=20_001)
    assert len(np.unique(drawn)) == drawn.size and (drawn != 0).all()
    np.testing.assert_allclose(np.cov(drawn), np.eye(2) / (1 - 0.6**2), atol=0.06)


def test_a_simulation_of_ordinary_size_is_drawn_in_one_piece():
    assert limits.block_size(100_000, 3 * 1000, 1000 * 100_000) == 100_000
    assert limits.block_size(50_000, 4 * 366, 10 * 50_000) == 50_000


@pytest.mark.parametrize(
    "model",
    [
        sj.LocalLinearTrend() + sj.Seasonal(4) + sj.Seasonal(6, "trig") + sj.Cycle(),
        sj.LocalLevel() + sj.Regression(2, varying=True) + sj.Seasonal(7.5, harmonics=2),
        sj.aggregate(sj.SARIMA((2, 1, 0), (0, 1, 1, 4)), 3),
        sj.TransferFunction(sj.Input(delay=2, denominator=1), sj.SARIMA((1, 1, 3))),
        sj.VARMAX(2, (2, 1, 1)),
    ],
    ids=lambda model: type(model).__name__,
)
def test_the_states_counted_for_the_limit_are_those_of_the_system(model):
    exog = np.zeros((1, len(model.input_names or ())))
    system = jax.eval_shape(lambda model, rows: in_levels(model.system(rows), rows), model, exog)
    assert model.count_states() == system.n_states


def test_dropping_the_padding_changes_no_estimate(monkeypatch):
    monkeypatch.setattr("ssjax.api.linear_sample.SPARE_NUMBERS", 0)
    found = sj.smooth(sj.SARIMA((0, 1, 0)), [1.0, np.nan, np.nan, 7.0])
    np.testing.assert_allclose(found.interpolated, [1, 3, 5, 7])
    np.testing.assert_allclose(found.interpolated_var, [0, 2 / 3, 2 / 3, 0], atol=1e-12)


def test_a_huge_bound_on_the_work_is_no_bound():
    walk, y = sj.SARIMA((0, 1, 0)), np.array([1.0, 2.0, 4.0, 7.0, 11.0])
    found = sj.backtest(walk, y, 1, stride=10**30, refit=10**30, max_iterations=10**30)
    np.testing.assert_allclose(found.errors, [[2.0]])


def test_statistics_in_blocks_equal_those_in_one_piece(monkeypatch):
    rng = np.random.default_rng(0)
    y, slopes = rng.normal(size=300) + np.arange(300) % 7, rng.normal(size=(300, 1, 2))

    def computed():
        checks = diagnose(y, lags=8, jacobian=slopes)
        return np.r_[sj.stats.seasonal_strength(y, 7), checks.acf_stderr, *checks.acf_correlation]

    whole = computed()
    monkeypatch.setattr(limits, "SPARE_NUMBERS", 5000)
    np.testing.assert_allclose(computed(), whole, rtol=1e-10)


def test_a_delay_beyond_the_sample_leaves_no_response():
    assert not sj.stats.transfer_filter(np.ones(5), [1.0], [0.5], delay=10**6).any()


def test_a_batch_counts_every_array_of_its_forecasts():
    batch = sj.fit_many(sj.SARIMA((0, 1, 0)), np.random.default_rng(0).normal(size=(200, 5)))
    with pytest.raises(sj.InputError, match="600,000,000 numbers"):
        batch.forecast(10**6)
