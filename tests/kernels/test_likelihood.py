"""The filters against dense Gaussian algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ssjax as sj
from ssjax.core.matrices.lyapunov import solve_lyapunov
from ssjax.estimation.likelihood import concrete_loglike, loglike_program
from ssjax.kernels.linear.filters import Chandrasekhar, Kalman
from ssjax.kernels.sample import Block
from tests import dense
from tests.reference import noise

DATES = 14


@pytest.mark.parametrize(("n_diffuse", "varies"), [(0, False), (1, False), (2, True), (3, False)])
def test_random_systems(n_diffuse, varies):
    for seed in range(12):
        radius = (0.5, 0.95, 0.9999)[seed % 3]
        arrays = dense.random_system(
            seed, n_diffuse, radius=radius, dates=DATES if varies else None
        )
        y, exog = dense.random_data(seed, DATES, missing=0.25 * (seed % 2))
        expected = dense.loglike(dense.default_joint(arrays, n_diffuse, exog), y)
        assert sj.loglike(sj.StateSpace(**arrays), y, exog) == pytest.approx(expected, abs=1e-8)


def test_filtered_states_and_forecasts():
    for seed in range(4):
        arrays = dense.random_system(seed, 1)
        y, exog = dense.random_data(seed, DATES + 3)
        y[0, 0], y[DATES:] = 1.0, np.nan
        model, moments = sj.StateSpace(**arrays), dense.default_joint(arrays, 1, exog)
        found = sj.filter(model, y[:DATES], exog[:DATES])
        assert found.loglike == pytest.approx(dense.loglike(moments, y), abs=1e-8)
        for date in range(DATES):
            mean, cov = dense.condition(moments, y[: date + 1])
            at = slice(y.size + 3 * date, y.size + 3 * date + 3)
            np.testing.assert_allclose(found.state_mean[date], mean[at], atol=1e-8)
            np.testing.assert_allclose(found.state_cov[date], cov[at, at], atol=1e-8)
        ahead = sj.forecast(model, y[:DATES], 3, exog[:DATES], exog[DATES:])
        at = slice(2 * DATES, y.size)
        np.testing.assert_allclose(ahead.mean.ravel(), mean[at], atol=1e-8)
        np.testing.assert_allclose(ahead.stderr.ravel() ** 2, np.diag(cov)[at], atol=1e-8)


def test_a_random_basis_changes_nothing():
    """The roots, a double unit root among them, are found and split off in any basis."""
    for seed in range(6):
        arrays = dense.random_system(seed, 2, size=4, radius=(0.6, 0.99)[seed % 2])
        y, exog = dense.random_data(seed, DATES)
        expected = dense.loglike(dense.default_joint(arrays, 2, exog), y)
        basis = np.linalg.qr(noise(seed, 16).reshape(4, 4))[0] * [1.0, 2.0, 0.5, 3.0]
        inverse = np.linalg.inv(basis)
        arrays |= {
            "transition": basis @ arrays["transition"] @ inverse,
            "observation": arrays["observation"] @ inverse,
            "selection": basis,
            "state_input": basis @ arrays["state_input"],
        }
        assert sj.loglike(sj.StateSpace(**arrays), y, exog) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(("n_diffuse", "missing"), [(0, 0.0), (1, 0.25)])
def test_gradient_and_hessian(n_diffuse, missing):
    arrays = dense.random_system(0, n_diffuse, size=2)
    y, exog = dense.random_data(0, 6, missing=missing)
    design = dense.default_joint(arrays, n_diffuse, exog).design
    pins = dense.pinning_rows(design[np.flatnonzero(~np.isnan(y.ravel()))])
    initial = sj.Initial(diffuse=np.arange(2) < n_diffuse)

    def moved(theta):
        return arrays | {
            "transition": arrays["transition"] + theta[0] * np.array([[0, 1], [0, 0.3]]),
            "observation": arrays["observation"] + theta[1],
            "state_cov": arrays["state_cov"] * (1 + theta[2]),
        }

    def ours(theta):
        return sj.loglike(sj.StateSpace(**moved(theta), initial=initial), y, exog)

    def oracle(theta):
        return dense.loglike(dense.default_joint(moved(theta), n_diffuse, exog, jnp), y, pins, jnp)

    def derivatives(function):
        both = jax.jacfwd(lambda theta: (jax.grad(function)(theta),) * 2, has_aux=True)
        return jax.jit(both)(np.array([0.05, 0.1, 0.2]))

    with jax.enable_x64(True):
        for found, expected in zip(derivatives(ours), derivatives(oracle), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-8)


def seasonal_model(seed):
    rng = np.random.default_rng(seed)
    partials = rng.uniform(-0.9, 0.9, 2) if seed % 3 else [0.99, -0.5]
    return sj.SARIMA(
        (2, 1, 1),
        (1, 1, 1, 4),
        ar=[partials[0] * (1 - partials[1]), partials[1]],
        ma=rng.uniform(-2, 2),
        seasonal_ar=rng.uniform(-0.9, 0.9),
        seasonal_ma=-1.0 if seed % 2 else rng.uniform(-2, 2),
        mean=rng.normal(),
        beta=[rng.normal()],
        sigma2=rng.uniform(0.5, 2),
    )


@pytest.mark.parametrize("gaps", [[], [0, 2, 6, 20, 21, 39], [1, 4, 5, 9]])
def test_fast_path_equals_the_general_filter_and_dense_algebra(gaps):
    for seed in range(9):
        model, y, exog = seasonal_model(seed), 3 * noise(seed, 40), noise(seed + 50, 40)
        y[gaps] = np.nan
        values = model.params
        moments = dense.arima_joint(*model.polynomials(), values["sigma2"], 40, values["mean"])
        expected = dense.loglike(moments, y - values["x1"] * exog)
        block = Block.of(y[:, None], exog[:, None])
        chosen = Chandrasekhar(8 if gaps else 0)
        fast = loglike_program(model, block.sample(), filter=chosen)[0]
        assert fast == pytest.approx(expected, rel=1e-8)
        assert fast == pytest.approx(concrete_loglike(model, block, Kalman()), rel=1e-10)


def test_a_season_that_is_never_observed():
    model, y, exog = seasonal_model(1), noise(0, 24), np.zeros(24)
    y[1::4] = np.nan
    values = model.params
    moments = dense.arima_joint(*model.polynomials(), values["sigma2"], 24, values["mean"])
    assert sj.loglike(model, y, exog) == pytest.approx(dense.loglike(moments, y), rel=1e-8)
    with pytest.warns(sj.SsjaxWarning, match="do not pin down 1 of"):
        ahead = sj.forecast(model, y, 4, exog, np.zeros(4))
    assert np.isinf(ahead.stderr).tolist() == [False, True, False, False]


def test_the_fast_path_gives_way_beside_a_unit_root():
    y, phi = np.cumsum(noise(3, 100)), 1 - 1e-12
    model = sj.SARIMA((1, 0, 0), mean=False, ar=phi)
    sample = Block.of(y[:, None], np.zeros((100, 0))).sample()
    assert loglike_program(model, sample, filter=Chandrasekhar())[1] > 1
    assert sj.loglike(model, y) == sj.loglike(model, y, algorithm="kalman")


def test_diffuse_regressors_in_any_units_and_arriving_late():
    """A level, and a coefficient whose regressor is zero until date 9."""
    y, step = noise(0, DATES)[:, None], (np.arange(DATES) >= 9) * noise(1, DATES)

    def arrays(scale):
        loadings = np.stack([np.ones(DATES), scale * step], axis=1)[:, None]
        return {
            "transition": np.eye(2),
            "observation": loadings,
            "state_cov": np.diag([0.3, 0.0]),
            "obs_cov": np.eye(1),
        }

    expected = dense.loglike(
        dense.joint(arrays(1), DATES, np.zeros(2), np.zeros((2, 2)), np.eye(2)), y
    )
    for scale in (1e-12, 1.0, 1e12):
        assert sj.loglike(sj.StateSpace(**arrays(scale)), y) == pytest.approx(expected, abs=1e-9)


def test_the_diffuse_convention_matches_statsmodels():
    from statsmodels.tsa.statespace.mlemodel import MLEModel

    arrays = dense.random_system(2, 3, width=1)
    arrays = {name: arrays[name] for name in ("transition", "observation", "state_cov", "obs_cov")}
    y = dense.random_data(2, DATES, width=1)[0]
    peer = MLEModel(y, k_states=3, initialization="diffuse")
    peer["design"], peer["selection"] = arrays["observation"], np.eye(3)
    for name in ("transition", "state_cov", "obs_cov"):
        peer[name] = arrays[name]
    # statsmodels counts log(2 pi) for the three diffuse steps too.
    expected = peer.loglike([]) + 1.5 * dense.LOG_2PI
    found = sj.loglike(sj.StateSpace(**arrays), y, convention="diffuse")
    assert found == pytest.approx(expected, abs=1e-8)


def test_lyapunov_solver_beside_a_unit_root():
    with jax.enable_x64(True):
        variance = jax.jit(
            jax.value_and_grad(lambda phi: solve_lyapunov(phi * np.eye(1), np.eye(1))[0, 0])
        )
        for gap in (0.5, 2.0**-20, 2.0**-33):
            value, slope = variance(1 - gap)
            exact = 1 / (gap * (2 - gap))
            assert value == pytest.approx(exact, rel=4e-16 / gap)
            assert slope == pytest.approx(2 * (1 - gap) * exact**2, rel=8e-16 / gap)
        assert np.isnan(variance(1.0)[0]) and np.isnan(variance(-1.5)[0])
