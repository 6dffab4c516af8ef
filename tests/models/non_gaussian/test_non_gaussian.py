"""Laplace's approximation against dense algebra, and importance sampling against quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logsumexp

import ssjax as sj
from ssjax.models.non_gaussian.families import FAMILIES

COUNTS = np.array([3, 0, np.nan, 7, 12, 4, 0, 0, 2, 9, np.nan, 5])
SIZES = np.array([9, 4, 6, 12, 15, 9, 2, 11, 7, 14, 8, 10.0])
# For each family: its parameters, and SciPy's law given the signal and the size.
LAWS = {
    "poisson": ([], lambda s, n: stats.poisson(n * np.exp(s))),
    "negative_binomial": ([0.4], lambda s, n: stats.nbinom(2.5, 1 / (1 + 0.4 * n * np.exp(s)))),
    "binomial": ([], lambda s, n: stats.binom(n, expit(s))),
    "t": ([4.5, 2.0], lambda s, n: stats.t(4.5, s, 2**0.5)),
    "stochastic_volatility": ([], lambda s, n: stats.norm(0, np.exp(s / 2))),
}


def log_density(name, y, signal, size):
    law = LAWS[name][1](signal, size)
    return law.logpdf(y) if name in ("t", "stochastic_volatility") else law.logpmf(y)


@pytest.mark.parametrize("name", LAWS)
def test_each_family_is_scipys_law(name):
    y, signal, size = np.array([[0.0], [3.0], [9.0]]), np.array([[0.4], [-1.0], [0.2]]), 9.0
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    laws, weights = LAWS[name][1](signal + 0.7 * nodes, size), weights / weights.sum()

    @jax.jit
    def parts():
        family = FAMILIES[name](np.full((3, 1), size), np.reshape(LAWS[name][0], (-1, 1)))
        density = family.kernel(y, signal) + family.constant(y)
        moments = family.moments(signal, np.full((3, 1, 1), 0.49))
        return density, family.slopes(y, signal), moments, family.law(signal[:, None])

    with jax.enable_x64(True):
        density, (slope, curvature), (mean, cov), law = jax.tree.map(np.array, parts())
    low, centre, high = (log_density(name, y, signal + step, size) for step in (-1e-4, 0, 1e-4))
    assert_allclose(density, centre, rtol=1e-12)
    assert_allclose(
        [slope, curvature], [(high - low) / 2e-4, (2 * centre - low - high) / 1e-8], 1e-4, 1e-5
    )
    assert_allclose(mean[:, 0], expected := laws.mean() @ weights, atol=1e-7)
    assert_allclose(cov.ravel(), (laws.var() + laws.mean() ** 2) @ weights - expected**2, 1e-5)
    assert_allclose(law.cdf(y[:, None] - 1)[:, 0], LAWS[name][1](signal, size).cdf(y - 1), 1e-10)


def test_the_negative_binomial_reaches_the_poisson():
    spreads, y = np.array([0.0, 1e-9, 1e-3, 0.033, 0.034]), np.array([[0.0], [4.0], [300.0]])
    family = FAMILIES["negative_binomial"](np.ones((1, 1)), spreads[None])
    with jax.enable_x64(True):
        found = jax.jit(lambda: family.kernel(y, jnp.log(5.0)) + family.constant(y))()
    # With the ratio of gamma functions as a product, SciPy's cancellation is avoided.
    rising = [np.log1p(np.arange(count)[:, None] * spreads).sum(axis=0) for count in y[:, 0]]
    tail = np.r_[5.0, np.log1p(5 * spreads[1:]) / spreads[1:]]
    expected = stats.poisson.logpmf(y, 5) + 5 + rising - y * np.log1p(5 * spreads) - tail
    assert_allclose(found, expected, rtol=1e-12)


def dense_laplace(density, precision, log_normaliser, mean):
    """By plain Newton steps, which take complex numbers. Also the mode and its covariance."""
    signal = mean + 0.0 * log_normaliser
    for step in range(400):
        _, slope, curvature, safe = density(signal)
        weight = np.diag(safe if step < 380 else curvature)
        signal = signal + np.linalg.solve(precision + weight, slope - precision @ (signal - mean))
    value, _, curvature, _ = density(signal)
    total = precision + np.diag(curvature)
    prior = log_normaliser - 0.5 * (signal - mean) @ precision @ (signal - mean)
    volume = 0.5 * (len(signal) * np.log(2 * np.pi) - np.log(np.linalg.det(total)))
    return value + prior + volume, signal, np.linalg.inv(total)


def poisson_level(variance, y=COUNTS, sizes=SIZES):
    """A random walk, with a flat prior on its first value."""
    seen, changes = ~np.isnan(y), np.diff(np.eye(len(y)), axis=0)
    y = np.nan_to_num(y)

    def density(signal):
        rate = seen * sizes * np.exp(signal)
        constant = (stats.poisson.logpmf(y, sizes) + sizes)[seen].sum()
        return constant + (y * signal - rate).sum(), y - rate, rate, rate

    normaliser = -0.5 * len(changes) * np.log(2 * np.pi * variance)
    return dense_laplace(density, changes.T @ changes / variance, normaliser, np.zeros(len(y)))


def student_ar(ar, mean, sigma2, square, y):
    seen, lags = ~np.isnan(y), np.abs(np.subtract.outer(*[np.arange(len(y))] * 2))
    cov, y = sigma2 * ar**lags / (1 - ar**2), np.nan_to_num(y)

    def density(signal):
        errors = seen * (y - signal)
        weight = seen * 5 / (4 * square + errors**2)
        terms = (
            stats.t.logpdf(0, 4) - np.log(square) / 2 - 2.5 * np.log(1 + errors**2 / (4 * square))
        )
        curvature = weight * (4 * square - errors**2) / (4 * square + errors**2)
        return terms[seen].sum(), weight * errors, curvature, weight

    normaliser = -0.5 * np.log(np.linalg.det(2 * np.pi * cov))
    return dense_laplace(density, np.linalg.inv(cov), normaliser, np.full(len(y), mean))[0]


def test_laplace_and_its_gradient_are_the_dense_ones_with_outliers_of_a_t():
    y, point = np.where(np.arange(12) == 4, 40.0, COUNTS), np.array([0.6, 3.0, 1.5, 4.0])

    def loglike(values):
        signal = sj.SARIMA((1, 0, 0), ar=values[:1], mean=values[1], sigma2=values[2])
        return sj.loglike(sj.NonGaussian(signal, "t", nu=4.0, sigma2=values[3]), y)

    with jax.enable_x64(True):
        value, gradient = jax.jit(jax.value_and_grad(loglike))(point)
    assert_allclose(value, student_ar(*point, y), rtol=1e-11)
    slopes = [student_ar(*(point + 1e-30j * move), y).imag / 1e-30 for move in np.eye(4)]
    assert_allclose(gradient, slopes, rtol=1e-9)


LEVEL = sj.NonGaussian(sj.LocalLevel(sigma2=0.3), "poisson", exposure="n")


def test_a_fit_of_counts_has_the_dense_maximum_curvature_and_forecast(request):
    panel = {"flat": np.round(SIZES / 2), "moving": COUNTS, "none": 0 * COUNTS, "bad": -COUNTS}
    with pytest.warns(sj.SsjaxWarning):
        batch = sj.fit_many(LEVEL, list(panel.values()), [{"n": SIZES}] * 4, progress=False)
    assert batch.converged.tolist() == [True, True, False, False]
    assert batch[0].params["level.sigma2"] == 0
    fit, variance = batch[1], batch[1].params["level.sigma2"]

    def slope(at):
        return poisson_level(at + 1e-30j)[0].imag / 1e-30

    assert_allclose(fit.loglike, poisson_level(variance)[0], rtol=1e-11)

    _, mode, cov = poisson_level(variance, np.r_[COUNTS, np.nan], np.r_[SIZES, 3])
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    rates, weights = 3 * np.exp(mode[-1] + cov[-1, -1] ** 0.5 * nodes), weights / weights.sum()
    chances = stats.poisson.cdf(np.arange(60)[:, None], rates) @ weights
    forecast = fit.forecast(1, {"n": [3]})
    assert_allclose(forecast.mean, rates @ weights)
    assert_allclose(np.ravel(forecast.interval(0.9)), np.searchsorted(chances, [0.05, 0.95]))
    paths = fit.simulate(0, 1, {"n": [3]}, paths=20_000)
    assert_allclose((paths <= np.arange(60)[:, None]).mean(axis=1), chances, atol=0.012)

    request.getfixturevalue("fused")  # second derivatives compile sooner at their true sizes
    assert_allclose(fit.gradient, slope(variance), atol=1e-9)
    assert_allclose(fit.stderr**-2, (slope(variance - 1e-5) - slope(variance + 1e-5)) / 2e-5, 1e-6)


def test_importance_sampling_agrees_with_quadrature():
    y, sizes, grid = np.array([1.0, 0, np.nan, 2, 0]), SIZES[:5], np.linspace(-14, 4, 601)
    move = stats.norm.pdf(grid[:, None], grid, 2.0**0.5) * (grid[1] - grid[0])
    logs = np.nan_to_num(log_density("poisson", y[:, None], grid, sizes[:, None]))
    forward = logs[0] + np.log(grid[1] - grid[0])
    for each in logs[1:]:
        forward = each + np.log(move @ np.exp(forward))
    found = sj.importance_sample(LEVEL.with_params({"level.sigma2": 2.0}), y, sizes, draws=4000)
    assert_allclose(found.laplace, poisson_level(2.0, y, sizes)[0], rtol=1e-11)
    assert abs(found.loglike - logsumexp(forward)) < 3 * found.stderr < 0.06
    assert abs(found.laplace - logsumexp(forward)) > 4 * found.stderr
    assert_allclose(found.signal[-1], np.exp(forward - logsumexp(forward)) @ grid, atol=0.08)
    assert found.mode[-1] - found.signal[-1] > 0.2
    corrected = sj.NonGaussian(sj.LocalLevel(sigma2=2.0), "poisson", exposure="n", draws=4000)
    assert_allclose(sj.loglike(corrected, y, sizes), found.loglike, rtol=1e-12)


@pytest.mark.parametrize(
    ("family", "keywords", "y", "message"),
    [
        ("poisson", {}, [1, -2, 3], "y is -2 in row 1, which is a negative count"),
        ("negative_binomial", {}, [1, 2, 2.5], "y is 2.5 in row 2, which is not a whole number"),
        ("binomial", {"trials": 4}, [1, 5, 3], "y is 5 in row 1, but trials is only 4"),
        ("binomial", {}, [0.2, 0.5, 1], "successes, not their share"),
        ("binomial", {"trials": 2}, [2, 2, 2], "Every value of a series is equal to its trials"),
        ("poisson", {}, [0, 0, 0], "Every value of a series is zero"),
        ("poisson", {"exposure": "n"}, [1, 2, 3], r"regressors \['n'\], but no values"),
        ("poisson", {"exposure": np.ones(3)}, [1, 2, 3], "name of a column of exog"),
        ("poisson", {"trials": 3}, [1, 2, 3], "trials is for the family 'binomial'"),
        ("gamma", {}, [1, 2, 3], "family is 'gamma'"),
        ("t", {"nu": 1.5}, [1, 2, 3], "nu is 1.5"),
    ],
)
def test_wrong_input_is_named(family, keywords, y, message):
    with pytest.raises(sj.InputError, match=message):
        sj.fit(sj.NonGaussian(sj.LocalLevel(), family, **keywords), y)
