"""Markov switching against published figures, sums over all paths, and statsmodels."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp
from scipy.stats import norm

import ssjax as sj
from ssjax.estimation.likelihood import loglike_program
from ssjax.kernels.sample import Block
from tests.reference import external, noise

HAMILTON = sj.MarkovSwitching(2, 4)
MIXED = sj.MarkovSwitching(2, switching=("mean", "variance"))
EVERYTHING = ("mean", "exog", "ar", "variance")


@pytest.fixture(scope="module")
def growth():
    return 100 * np.log(external("hamilton_gnpdata")["gnp"]).diff().dropna()


def test_hamiltons_model_of_gnp(growth):
    fit = sj.fit(HAMILTON, growth)
    assert fit.converged and fit.nobs == 131
    assert fit.loglike == pytest.approx(-181.263395, abs=1e-6)
    estimates = [0.754671, 0.904085, -0.358813, 1.163517, 0.013487, -0.057521, -0.246983, -0.212921]
    np.testing.assert_allclose(fit.params, [*estimates, 0.769005**2], atol=3e-6)
    errors = [0.09652, 0.03774, 0.26454, 0.07452, 0.11999, 0.13766, 0.10691, 0.11053]
    np.testing.assert_allclose(fit.stderr, [*errors, 2 * 0.769005 * 0.06674], atol=2e-5)

    found = fit.regimes()
    quarters = ["1952Q2", "1957Q4", "1960Q4", "1970Q1", "1974Q4", "1979Q3", "1984Q4"]
    dates = pd.PeriodIndex(quarters, freq="Q").to_timestamp()
    filtered = [0.2233, 0.9710, 0.9726, 0.9492, 0.9842, 0.0956, 0.0723]
    smoothed = [0.0319, 0.9926, 0.8854, 0.9722, 0.9982, 0.7246, 0.0723]
    np.testing.assert_allclose(found.filtered.loc[dates, 0], filtered, atol=6e-5)
    np.testing.assert_allclose(found.smoothed.loc[dates, 0], smoothed, atol=6e-5)
    np.testing.assert_allclose(found.durations, 1 / (1 - np.array(estimates[:2])), rtol=2e-5)
    assert "duration" in repr(found) and "conditional on the first 4" in fit.summary()


def test_other_samples_and_units(growth):
    assert sj.fit(HAMILTON, growth[:"1984-04"]).loglike == pytest.approx(-179.408240, abs=1e-6)
    for scale, shift in [(1e-8, 0), (1e8, 0), (-1, 1e6)]:
        fit = sj.fit(HAMILTON, scale * growth + shift)
        assert fit.converged and fit.params["mean[0]"] < fit.params["mean[1]"]
        assert fit.loglike == pytest.approx(-181.263395 - 131 * np.log(abs(scale)), abs=1e-5)


def test_an_outlier_does_not_underflow():
    model = sj.MarkovSwitching(2, transition=[[0.9, 0.1], [0.2, 0.8]], mean=[0, 2])
    y = [0.1, -0.3, 2.2, 1.9, 60, 0.2]
    assert sj.loglike(model, y) == pytest.approx(-1691.656653, abs=1e-6)
    expected = [0.076340, 0.013283, 0.574949, 0.859345, 1, 0.446776]
    np.testing.assert_allclose(sj.regimes(model, y).filtered[:, 1], expected, atol=1e-6)


def test_the_scaled_filter_gives_way_where_probabilities_could_underflow(fused):
    test_an_outlier_does_not_underflow()
    # The second regime is never left, and the data rule it out before they call for it again.
    model = sj.MarkovSwitching(2, transition=[[0.9, 0.1], [1e-300, 1.0]], mean=[0, 2])
    y = np.array([2.0, 2.0, 500.0, -900.0, 0.0, 0.0])
    with jax.enable_x64(True):
        in_logs = float(jax.jit(sj.loglike)(model, y))
    assert sj.loglike(model, y) == pytest.approx(in_logs, rel=1e-14)
    # A chance of zero is no reason to give way, so long as nothing is lost.
    never = model.with_params({"p[0,0]": 0.0, "p[1,1]": 0.6})
    sample = Block.of(noise(0, 6)[:, None], np.zeros((6, 0))).sample()
    (scaled, rounding), (in_logs, _) = (
        loglike_program(never, sample, filter=never.filter_for(holes)) for holes in (0, None)
    )
    assert rounding == 0 and scaled == pytest.approx(float(in_logs), rel=1e-13)


@pytest.mark.parametrize("switching", [("mean", "ar"), ("ar", "variance")])
def test_the_scaled_filter_is_the_filter_in_logarithms(switching, fused):
    model = sj.MarkovSwitching(3, 2, switching=switching)
    for seed in range(5):
        rng = np.random.default_rng(seed)
        drawn = model.from_unconstrained(rng.standard_normal(len(model.to_unconstrained())))[0]
        sample = Block.of(rng.standard_t(2, (40, 1)), np.zeros((40, 0))).sample()
        (scaled, rounding), (in_logs, _) = (
            loglike_program(drawn, sample, filter=model.filter_for(holes)) for holes in (0, None)
        )
        assert rounding == 0 and scaled == pytest.approx(float(in_logs), rel=1e-13)


def random_values(seed, regimes, order):
    rng = np.random.default_rng(seed)
    return {
        "transition": rng.dirichlet(np.ones(regimes), regimes),
        "mean": rng.normal(size=regimes),
        "beta": rng.normal(size=(regimes, 1)),
        "ar": rng.uniform(-0.6, 0.6, (regimes, order)),
        "sigma2": rng.uniform(0.3, 2, regimes),
    }


def all_paths(values, y, x):
    """Every path of regimes, its log-density with `y`, and on it the moments of later dates."""
    transition, (regimes, order) = values["transition"], values["ar"].shape
    paths = np.array(list(itertools.product(range(regimes), repeat=len(x))))
    start = np.linalg.matrix_power(transition, 4096)[0]
    with np.errstate(divide="ignore"):
        log = np.log(start[paths[:, 0]] * transition[paths[:, :-1], paths[:, 1:]].prod(axis=1))
    level = values["mean"][paths] + values["beta"][paths, 0] * x
    z, loading = np.zeros(paths.shape), np.zeros((*paths.shape, len(x)))
    for t in range(len(x)):
        ar, sd = values["ar"][paths[:, t]], np.sqrt(values["sigma2"])[paths[:, t]]
        predicted = sum(ar[:, j] * z[:, t - 1 - j] for j in range(order))
        if t < len(y) and not np.isnan(y[t]):
            z[:, t] = y[t] - level[:, t]
            log = log + (t >= order) * norm.logpdf(z[:, t], predicted, sd)
        else:
            z[:, t] = predicted
            loading[:, t] = sum(ar[:, j, None] * loading[:, t - 1 - j] for j in range(order))
            loading[:, t, t] = sd
    return paths, log, level + z, (loading**2).sum(axis=2)


@pytest.mark.parametrize(("regimes", "order"), [(3, 2), (2, 0)])
def test_a_sum_over_all_paths(regimes, order):
    for seed in range(4):
        values, y, x = random_values(seed, regimes, order), noise(seed, 6), noise(seed + 9, 8)
        if seed == 1:
            y[3] = 1e3
        if seed == 2:
            y[[5] if order else [0, 2, 5]] = np.nan
        if seed == 3:
            values["transition"][0] = np.eye(regimes)[1]
        switching = [part for part in EVERYTHING if order or part != "ar"]
        model = sj.MarkovSwitching(regimes, order, switching=switching, **values)
        paths, log, mean, variance = all_paths(values, y, x)
        assert sj.loglike(model, y, x[:6]) == pytest.approx(logsumexp(log), rel=1e-11)
        weights, found = np.exp(log - logsumexp(log)), sj.regimes(model, y, x[:6])
        smoothed = np.tensordot(weights, np.eye(regimes)[paths], 1)
        np.testing.assert_allclose(found.smoothed, smoothed[:6], atol=1e-9)
        np.testing.assert_allclose(found.filtered[-1], smoothed[5], atol=1e-9)
        ahead, centre = sj.forecast(model, y, 2, x[:6], x[6:]), weights @ mean
        np.testing.assert_allclose(ahead.mean, centre[6:], rtol=1e-8)
        spread = weights @ (variance + (mean - centre) ** 2)
        np.testing.assert_allclose(ahead.stderr**2, spread[6:], rtol=1e-8)


def test_the_gradient_at_a_probability_of_zero_and_export():
    values, y, x = random_values(0, 2, 1), noise(0, 6), noise(1, 6)

    def moved(stay):
        return values | {"transition": [[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]]}

    def ours(stay):
        return sj.loglike(sj.MarkovSwitching(2, 1, switching=EVERYTHING, **moved(stay)), y, x)

    def exact(stay):
        return logsumexp(all_paths({k: np.array(v) for k, v in moved(stay).items()}, y, x)[1])

    with jax.enable_x64(True):
        gradient = jax.jit(jax.grad(ours))
        for point in np.array([[0.0, 0.6], [0.7, 1.0], [0.3, 0.4]]):
            steps = np.diag([1e-6, -1e-6])
            sums = [4 * exact(point + h) - exact(point + 2 * h) - 3 * exact(point) for h in steps]
            np.testing.assert_allclose(gradient(point), sums / np.diag(2 * steps), rtol=1e-4)
        assert "lapack" not in jax.export.export(gradient, platforms=["cuda"])(point).mlir_module()


def test_statsmodels_agrees():
    sm = pytest.importorskip("statsmodels.tsa.api")
    values, y, x = random_values(5, 3, 2), noise(5, 80), noise(6, 80)
    values["sigma2"][:] = 0.8
    peer = sm.MarkovAutoregression(y, 3, 2, exog=x, switching_exog=True)
    parts = [values["transition"].T[:2], values["mean"], values["beta"], [0.8], values["ar"].T]
    theirs = peer.smooth(np.concatenate([np.ravel(part) for part in parts]), cov_type="none")
    ours = sj.regimes(sj.MarkovSwitching(3, 2, switching=EVERYTHING, **values), y, x)
    assert ours.loglike == pytest.approx(theirs.llf, abs=1e-9)
    np.testing.assert_allclose(ours.filtered[2:], theirs.filtered_marginal_probabilities, atol=1e-9)
    np.testing.assert_allclose(ours.smoothed[2:], theirs.smoothed_marginal_probabilities, atol=1e-9)
    np.testing.assert_allclose(ours.durations, theirs.expected_durations)


def test_a_collapsing_regime_is_passed_over_or_flagged():
    y = noise(0, 60)
    y[30] = 60
    with pytest.warns(sj.SsjaxWarning, match="degenerate"):
        fit = sj.fit(MIXED, y, start={"mean[0]": 0, "mean[1]": 60, "sigma2[0]": 1, "sigma2[1]": 1})
    assert fit.status == "degenerate" and "collapsed" in fit.model.notes()[0]
    samples = [noise(seed, 40) for seed in range(8)] + [noise(0, 60).round(), y]
    with pytest.warns(sj.SsjaxWarning, match="1 of 10 series did not converge"):
        batch = sj.fit_many(MIXED, samples)
    variances = batch.params.filter(like="sigma2")
    sound = variances.min(axis=1) > 1e-4 * variances.max(axis=1)
    assert sound[:9].all() and list(batch.status) == ["converged"] * 9 + ["degenerate"]


def test_a_mixture_matches_expectation_maximisation():
    rng = np.random.default_rng(0)
    y = rng.normal(size=250) * 0.7 + rng.choice([-4, 0, 5], 250, p=[0.2, 0.5, 0.3])
    weight, mean, variance = np.ones(3) / 3, np.array([-4.0, 0, 5]), 1.0
    for _ in range(200):
        share = weight * norm.pdf(y[:, None], mean, variance**0.5)
        share /= share.sum(axis=1, keepdims=True)
        weight, mean = share.mean(axis=0), y @ share / share.sum(axis=0)
        variance = (share * (y[:, None] - mean) ** 2).sum() / len(y)
    fit = sj.fit(sj.MarkovSwitching(3, independent=True), y)
    np.testing.assert_allclose(fit.params, [*weight[:2], *mean, variance], atol=1e-6)


def test_probabilities_reach_their_bounds():
    path = np.tile(np.repeat([0, 1, 2], [8, 5, 4]), 12)
    fit = sj.fit(sj.MarkovSwitching(3), 20.0 * path + noise(0, len(path)))
    assert fit.converged
    assert list(fit.params.index[fit.on_boundary]) == ["p[0,2]", "p[1,0]", "p[2,1]"]
    np.testing.assert_allclose(1 / (1 - np.diag(fit.model.transition)), [8, 5, 4], rtol=0.1)


def test_simulations_have_the_forecasts_moments(tmp_path):
    values = {"transition": [[0.9, 0.1], [0.3, 0.7]], "mean": [0, 3], "ar": [[0.3], [0.8]]}
    model = sj.MarkovSwitching(2, 1, switching=("mean", "ar"), **values)
    drawn = sj.simulate(model, 0, 200, paths=5000)
    fit = sj.fit(model, np.append(drawn[:, 0], np.nan))
    assert fit.converged and fit.loglike > sj.loglike(model, drawn[:, 0])
    far, near = sj.forecast(model, [0.0, 0.0], 32), fit.forecast(3)
    for paths, mean, sd in [
        (drawn[:1], far.mean[-1], far.stderr[-1]),
        (fit.simulate(1, 3, paths=5000), near.mean, near.stderr),
    ]:
        np.testing.assert_array_less(np.abs(paths.mean(axis=1) - mean), 4 * sd / 5000**0.5)
        np.testing.assert_allclose(paths.std(axis=1), sd, rtol=0.06)
    before = sj.forecast(fit.model, drawn[:50, 0], 1)
    assert fit.fitted()[50] == pytest.approx(before.mean[0])
    standardised = (drawn[50, 0] - before.mean[0]) / before.stderr[0]
    assert fit.residuals(standardized=True)[50] == pytest.approx(standardised)
    fit.save(tmp_path / "fit")
    assert sj.load(tmp_path / "fit").model.params == fit.model.params


def test_traced_values_are_renumbered_by_mean_and_then_variance():
    chain, order = np.array([[0.7, 0.2, 0.1], [0.3, 0.6, 0.1], [0.15, 0.35, 0.5]]), [2, 0, 1]
    given = {"transition": chain, "mean": np.array([1.0, 1, -1]), "sigma2": np.array([2.0, 3, 4])}
    sorted_ = {name: each[order] for name, each in given.items()}
    sorted_["transition"] = chain[np.ix_(order, order)]
    model, expected = (
        sj.MarkovSwitching(3, switching=MIXED.switching, **g) for g in (given, sorted_)
    )
    with jax.enable_x64(True):
        found = jax.jit(model.canonical)(np.array([list(model.params.values())]))[0]
    np.testing.assert_allclose(found, list(expected.params.values()), rtol=1e-12)


def test_refusals():
    gappy = np.where(np.arange(30) == 9, np.nan, noise(0, 30))
    for call, message in [
        (lambda: sj.fit(HAMILTON, gappy), "gap"),
        (lambda: sj.loglike(HAMILTON, gappy), "gap"),
        (lambda: sj.forecast(HAMILTON, gappy, 1), "gap"),
        (lambda: sj.regimes(HAMILTON, gappy), "gap"),
        (lambda: sj.regimes(sj.SARIMA((1, 0, 0)), gappy), "no regimes"),
        (lambda: sj.loglike(MIXED, gappy, algorithm="square_root"), "linear Gaussian"),
        (lambda: sj.fit(MIXED, gappy, algorithm="parallel"), "linear Gaussian"),
        (lambda: sj.loglike(sj.MarkovSwitching(2, transition=np.eye(2)), gappy), "long-run"),
        (lambda: sj.MarkovSwitching(2, transition=[[0.9, 0.2], [0.1, 0.8]]), "each row"),
        (lambda: sj.MarkovSwitching(2, sigma2=[1, 2]), "add 'variance'"),
        (lambda: sj.MarkovSwitching(2, switching=("ar",)), "order above 0"),
        (lambda: sj.MarkovSwitching(2, switching=("trend",)), "one or more"),
        (lambda: sj.MarkovSwitching(3, 12), "histories"),
    ]:
        with pytest.raises(sj.InputError, match=message):
            call()
