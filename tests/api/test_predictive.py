"""Quantiles and intervals of laws that are not normal."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import ssjax as sj
from tests.models.volatility import loops

Y, PATHS = loops.returns(1, 200), 300_000


def check_coverage(forecast, outcomes, series=()):
    """Each tail of each interval, at steps 1 and 10, against both simulations' errors."""
    for level in (0.95, 0.99, 0.999):
        tail, (lower, upper) = (1 - level) / 2, forecast.interval(level)
        for step in (0, 9):
            shares = [
                (outcomes[step] < lower[step, *series]),
                (outcomes[step] > upper[step, *series]),
            ]
            limit = 4 * np.sqrt(tail / PATHS + step / 9 * tail / 200_000)
            assert_allclose(np.mean(shares, axis=1), tail, atol=limit)


def skewed_t(rng, size, nu=6.0, skew=-0.3):
    falls = rng.random(size) < (1 - skew) / 2
    x = np.abs(rng.standard_t(nu, size)) * np.where(falls, skew - 1, skew + 1)
    return (x - x.mean()) / x.std()


FAMILIES = {
    "GJR": (
        sj.GJR(gamma=0.1, dist="t", nu=5.0),
        lambda rng, size: rng.standard_t(5, size) * 0.6**0.5,
    ),
    "II": (sj.AGARCH(kind=2, gamma=-0.4, alpha=0.15), lambda rng, size: rng.normal(size=size)),
    "EGARCH": (
        sj.EGARCH(alpha=0.3, gamma=-0.1, dist="ged", nu=1.0),
        lambda rng, size: rng.laplace(0, 0.5**0.5, size),
    ),
    "APARCH": (
        sj.APARCH(gamma=0.4, dist="skewt", nu=6.0, skew=-0.3, in_mean="std", kappa=0.5),
        skewed_t,
    ),
}


@pytest.mark.parametrize("kind", FAMILIES)
def test_volatility_intervals_cover_what_a_plain_simulation_draws(kind):
    model, draw = FAMILIES[kind]
    params, forecast, outcomes = model.params, sj.forecast(model, Y, 10), []
    omega, alpha, gamma, beta = (params[x] for x in ("omega", "alpha.L1", "gamma.L1", "beta.L1"))
    h, power = forecast.stderr[0] ** 2, params.get("power", 2)
    for z in draw(np.random.default_rng(0), (10, PATHS)):
        outcomes.append((z + params.get("kappa", 0)) * h**0.5)
        if kind == "EGARCH":
            h = h**beta * np.exp(omega + alpha * (abs(z) - 0.5**0.5) + gamma * z)
        else:
            news = loops.news(kind, z * h**0.5, alpha, gamma, power)
            h = (omega + news + beta * h ** (power / 2)) ** (2 / power)
    check_coverage(forecast, outcomes)
    assert_allclose(forecast.mean, np.mean(outcomes, axis=1), atol=0.015)
    assert_allclose(forecast.stderr, np.std(outcomes, axis=1), 0.02)


def test_the_margins_of_a_vector_model_have_their_coverage():
    y, rng, outcomes = np.c_[Y, Y[::-1]], np.random.default_rng(0), []
    forecast = sj.forecast(sj.VectorGARCH(2, form="dcc", corr=0.6, dist="t", nu=5.0), y, 10)
    h = forecast.stderr[0, 1] ** 2
    for z in rng.standard_t(5, (10, PATHS)) * 0.6**0.5:
        outcomes.append(z * h**0.5)
        h = 0.1 + (0.1 * z**2 + 0.8) * h
    check_coverage(forecast, outcomes, [1])


@pytest.mark.parametrize("ar", [0.0, 0.7])
def test_switching_intervals_have_their_coverage(ar):
    moves, means, variances = (
        np.array([[0.95, 0.05], [0.2, 0.8]]),
        np.array([0.5, -1]),
        np.array([0.5, 5]),
    )
    values = {"transition": moves, "mean": means, "sigma2": variances, "ar": [ar] if ar else None}
    model = sj.MarkovSwitching(2, int(ar > 0), switching=("mean", "variance"), **values)
    rng, outcomes, forecast = np.random.default_rng(0), [], sj.forecast(model, Y, 10)
    regime = 1 * (rng.random(PATHS) < sj.regimes(model, Y).filtered[-1, 1])
    deviation = Y[-1] - means[regime]
    for _ in range(10):
        regime = 1 * (rng.random(PATHS) < moves[regime, 1])
        deviation = ar * deviation + variances[regime] ** 0.5 * rng.normal(size=PATHS)
        outcomes.append(means[regime] + deviation)
    check_coverage(forecast, outcomes)
    assert_allclose(forecast.quantile_stderr(0.01) > 0, (np.arange(10) > 0) & (ar > 0))
    if not ar:
        chances = sj.regimes(model, Y).filtered[-1] @ np.linalg.matrix_power(moves, 10)
        law = stats.norm(means, variances**0.5)
        exact = optimize.brentq(lambda x: chances @ law.cdf(x) - 0.001, -20, 20)
        assert forecast.quantile(0.001)[9] == pytest.approx(exact, rel=1e-10)
        assert_allclose(forecast.back_transform().mean, np.exp(forecast.quantile(0.5)))


def test_one_step_is_exact_and_later_ones_state_their_error():
    forecast = sj.forecast(FAMILIES["GJR"][0], Y, 10)
    exact = loops.unit_t(5.0).ppf(0.0005) * forecast.stderr[0]
    assert forecast.to_frame(0.999)["lower"].iloc[0] == pytest.approx(exact, rel=1e-10)
    seeded = np.array([forecast.quantile(0.01, key=key) for key in range(12)])
    stated = forecast.quantile_stderr(0.01)
    assert stated[0] == 0 and np.ptp(seeded[:, 0]) < 1e-10
    assert 0.5 < seeded[:, 9].std() / stated[9] < 1.6
    assert_allclose(
        sj.forecast(FAMILIES["GJR"][0], Y, 3).quantile(0.01), forecast.quantile(0.01)[:3]
    )
    with pytest.raises(sj.InputError, match="p is 1"):
        forecast.quantile(1)


def test_quantiles_work_under_jit_and_grad():
    def exact(omega, nu):
        params = {"omega": omega, "alpha.L1": 0.1, "beta.L1": 0.8}
        h = loops.variances("GARCH", params, np.r_[Y[:20], np.nan], 1.0)[-1]
        return loops.unit_t(nu).ppf(0.01) * h**0.5

    def ours(omega, nu):
        model = sj.GARCH(mean=False, omega=omega, dist="t", nu=nu, presample=1.0)
        return sj.forecast(model, Y[:20], 1).quantile(0.01)[0]

    with jax.enable_x64(True):
        value, slopes = jax.jit(jax.value_and_grad(ours, (0, 1)))(0.1, 5.0)
    steps = [exact(*[0.1, 5] + d) - exact(*[0.1, 5] - d) for d in 1e-5 * np.eye(2)]
    assert_allclose(value, exact(0.1, 5.0), 1e-10)
    assert_allclose(slopes, np.array(steps) / 2e-5, 1e-5)
