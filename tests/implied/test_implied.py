"""What a model implies, against closed forms, plain loops and published figures."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from scipy.signal import lfilter
from statsmodels.tsa.arima_process import arma_pacf

import ssjax as sj
from ssjax import implied
from ssjax.core.matrices.riccati import solve_riccati
from tests import dense
from tests.models.vector.vector_oracle import autocovariances, vector_joint, weights
from tests.stats.hamilton import series

EYE = np.eye(2)
AR, MA = np.array([[0.5, 0.2], [-0.3, 0.4]]), np.array([[0.4, 0.0], [0.3, 0.5]])
COV, BETA = np.array([[1.0, 0.5], [0.5, 2.0]]), np.array([[[1.0], [2.0]], [[-0.5], [0.3]]])
LEFT, RIGHT = np.array([EYE, -AR]), np.array([EYE, MA])
AIRLINE = sj.SARIMA((0, 1, 1), (0, 1, 1, 4), ma=[-0.6], seasonal_ma=[-0.5], sigma2=0.1)


def vector(units=(1.0, 1.0), ma=MA):
    """A model whose second series is differenced, in any units."""
    ratios, units = np.divide.outer(units, units), np.array(units)
    arrays = {"ar": AR * ratios, "ma": ma * ratios, "cov": COV * np.outer(units, units)}
    return sj.VARMAX(
        2, (1, [0, 1], 1), mean=units, beta=BETA * units[:, None], exog_lags=1, **arrays
    )


def level(ratio, noise=1.0):
    return sj.StateSpace(transition=1.0, observation=1.0, state_cov=ratio * noise, obs_cov=noise)


def test_hamilton_moving_average():
    found = implied.acf(sj.SARIMA((0, 0, 4), ma=[-0.6, 0.5, -0.5, 0.3]), lags=6)
    expected = [1, -0.6666667, 0.4871795, -0.3487179, 0.1538462, 0, 0]
    np.testing.assert_allclose(found.values, expected, atol=5e-8)


def test_hamilton_real_exchange_rate_response():
    z = series("z").to_numpy()
    lags = [z[13 - k : len(z) - k] for k in range(1, 14)]
    ar = np.linalg.lstsq(np.column_stack([np.ones(len(z) - 13), *lags]), z[13:])[0][1:]
    found = implied.impulse_response(sj.SARIMA((13, 0, 0), ar=ar), 48).values
    expected = [1.289313, 1.345363, 1.369905, 0.753245, 0.235805, 0.001572]
    np.testing.assert_allclose(found[[1, 6, 12, 24, 36, 48]], expected, atol=5e-7)


@pytest.mark.parametrize(
    "model", [AIRLINE, sj.VARMAX(1, (0, 1, 1), (0, 1, 1, 4), ma=-0.6, seasonal_ma=-0.5, cov=0.1)]
)
def test_e4_quarterly_airline_matrices(model):
    found = implied.state_space(model).matrices
    transition = np.eye(5, k=1)
    transition[:, 0] = [1, 0, 0, 1, -1]
    np.testing.assert_array_equal(found["transition"], transition)
    np.testing.assert_allclose(found["selection"].ravel(), [0.4, 0, 0, 0.5, -0.7], atol=1e-15)
    np.testing.assert_array_equal(found["observation"], np.eye(1, 5))
    assert found["obs_selection"] == 1
    assert found["state_cov"] == found["cross_cov"] == found["obs_cov"] == 0.1


def test_e4_vector_autoregression_has_its_printed_roots():
    model = sj.VARMAX(2, (1, 0, 0), ar=[[0.5, -0.3], [0, 0.6]], cov=[[1, 0.5], [0.5, 1]])
    found = implied.roots(model)
    np.testing.assert_allclose(1 / found.ar, [0.6, 0.5])
    assert found.is_stationary and not len(found.ma)


@pytest.mark.parametrize("units", [(1.0, 1.0), (1e8, 1e-7)])
def test_vector_moments(units):
    model, ratios = vector(units), np.divide.outer(units, units)
    gamma = autocovariances(LEFT, RIGHT, COV, 80)
    found = implied.autocovariances(model, lags=79)
    np.testing.assert_allclose(found.values / np.outer(units, units), gamma, atol=1e-12)
    assert "y1, (1 - B) y2" in repr(found)
    scale = np.sqrt(np.diag(gamma[0]))
    np.testing.assert_allclose(
        implied.acf(model, lags=3).values, gamma[:4] / np.outer(scale, scale)
    )

    toeplitz = np.block(
        [[gamma[j - i] if j >= i else gamma[i - j].T for j in range(3)] for i in range(3)]
    )
    last = (np.hstack(gamma[1:4]) @ np.linalg.inv(toeplitz))[:, -2:]
    np.testing.assert_allclose(implied.pacf(model, lags=3).values[3] / ratios, last, atol=1e-12)

    half = (gamma * np.exp(-0.7j * np.arange(80))[:, None, None]).sum(axis=0)
    density = implied.spectrum(model, [0.7]).density[0] / np.outer(units, units)
    np.testing.assert_allclose(2 * np.pi * density, half + half.conj().T - gamma[0], atol=1e-12)


def test_scalar_moments_are_those_of_the_differences():
    ma = AIRLINE.polynomials().ma
    np.testing.assert_allclose(
        implied.pacf(AIRLINE, lags=9).values, arma_pacf([1], ma, 10), atol=1e-12
    )
    found = implied.spectrum(AIRLINE, [0.0, 1.0, np.pi / 2], differenced=False)
    z = np.exp(1j)
    middle = 0.1 / (2 * np.pi) * abs(np.polyval(ma, z) / (1 - z) / (1 - z**4)) ** 2
    np.testing.assert_allclose(found.density, [np.inf, middle, np.inf])
    assert "pseudo-spectrum" in repr(found) and "(1 - B)(1 - B^4) y" in repr(implied.acf(AIRLINE))


def test_unit_roots_in_any_basis_are_found_and_differenced():
    arrays, basis = (
        implied.state_space(AIRLINE).matrices,
        np.random.default_rng(0).normal(size=(5, 5)),
    )
    inverse = np.linalg.inv(basis)
    arrays["transition"] = basis @ arrays["transition"] @ inverse
    arrays["selection"], arrays["observation"] = basis @ arrays["selection"], inverse[:1]
    raw = sj.StateSpace(**arrays)
    found = implied.autocovariances(raw, lags=7)
    np.testing.assert_array_equal(found.differences[0], [1, -1, 0, 0, -1, 1])
    expected = dense.arma_autocovariances([1], AIRLINE.polynomials().ma, 0.1, 8)
    np.testing.assert_allclose(found.values, expected, atol=1e-11)
    for model in (raw, AIRLINE):
        roots = implied.roots(model)
        np.testing.assert_allclose(roots.ar, [1, 1, -1j, 1j, -1], atol=1e-12)
        np.testing.assert_allclose(
            roots.ma, [*(2**0.25 * np.array([1, -1j, 1j, -1])), 1 / 0.6], atol=1e-10
        )
        assert roots.is_invertible and not roots.is_stationary


def test_each_series_gets_the_differences_it_needs():
    """A walk plus an autoregression, beside that autoregression."""
    model = sj.StateSpace(transition=np.diag([1, 0.5]), observation=[[1, 1], [0, 1]], state_cov=COV)
    found = implied.autocovariances(model, lags=4)
    assert [each.tolist() for each in found.differences] == [[1, -1], [1]]
    ma = np.array([[[1, 1], [0, 1]], [[-0.5, -1], [0, 0]]])
    np.testing.assert_allclose(
        found.values, autocovariances(np.array([EYE, -EYE / 2]), ma, COV, 5), atol=1e-12
    )


def test_responses_and_shares():
    model, psi = vector(), weights(LEFT, RIGHT, 9)
    to_inputs = weights(LEFT, BETA, 9)
    for each in (psi, to_inputs):
        each[:, 1] = each[:, 1].cumsum(axis=0)
    orthogonal = psi @ np.linalg.cholesky(COV)
    for options, expected in [
        ({}, psi),
        ({"to": "innovations"}, psi),
        ({"orthogonal": True}, orthogonal),
        ({"to": "inputs"}, to_inputs),
    ]:
        np.testing.assert_allclose(
            implied.impulse_response(model, 8, **options).values, expected, atol=1e-12
        )
        steps = implied.step_response(model, 8, **options)
        np.testing.assert_allclose(steps.values, expected.cumsum(axis=0), atol=1e-12)
    assert steps.to_frame()["y2", "x1"][0] == 2 and "y2 <- x1" in repr(steps)
    variances = np.diagonal((psi @ COV @ psi.mT).cumsum(axis=0), axis1=1, axis2=2)
    expected = (orthogonal**2).cumsum(axis=0) / variances[..., None]
    np.testing.assert_allclose(implied.variance_shares(model, 9).values, expected, atol=1e-12)


def test_components_name_their_shocks():
    model = (sj.LocalLevel() + sj.Irregular()).with_params({"level.sigma2": 0.5})
    found = implied.variance_shares(model, 3)
    assert found.sources == ("level", "irregular")
    np.testing.assert_allclose(found.values[:, 0, 0], [1 / 3, 2 / 4, 3 / 5])
    np.testing.assert_allclose(implied.roots(model).ma, [2.0])


def test_transfer_function_response():
    model = sj.TransferFunction(sj.Input("x", delay=2, denominator=1))
    model = model.with_params({"x.omega.L0": 3.0, "x.delta.L1": 0.5})
    found = implied.step_response(model, 6, to="inputs").values
    np.testing.assert_allclose(found, lfilter([0, 0, 3], [1, -0.5], np.ones(7)))


def test_explosive_and_noninvertible_models_have_roots():
    model = sj.SARIMA((1, 0, 1), ar=[1.1], ma=[2.0])
    found = implied.roots(model)
    np.testing.assert_allclose([found.ar[0], found.ma[0]], [1 / 1.1, -0.5])
    assert not found.is_stationary and not found.is_invertible
    np.testing.assert_allclose(implied.impulse_response(model, 2).values, [1, 3.1, 3.41])
    with pytest.raises(sj.InputError, match="explosive root"):
        implied.acf(model)


@pytest.mark.parametrize("convert", [implied.state_space, implied.innovations_form])
def test_other_forms_have_the_same_likelihood(convert):
    y, exog = dense.random_data(0, 30, missing=0.4)
    for ma in (MA, np.array([[2.0, 0.3], [0.5, 0.4]])):
        drive = (EYE - AR).sum(axis=1) + exog @ BETA[0].T + np.r_[exog[:1], exog[:-1]] @ BETA[1].T
        moments = vector_joint(LEFT, np.array([EYE, ma]), COV, [[1], [1, -1]], drive)
        found = sj.loglike(convert(vector(ma=ma)), y, exog)
        assert found == pytest.approx(dense.loglike(moments, y), abs=1e-8)


def test_state_space_keeps_a_given_start():
    initial = sj.Initial(mean=[1.0, 2.0], cov=COV, diffuse=[False, True])
    model = sj.StateSpace(transition=AR, observation=EYE, state_cov=COV, initial=initial)
    found = implied.state_space(model)._origin.initial()
    assert found.diffuse == (False, True)
    np.testing.assert_array_equal(np.vstack([found.mean, found.cov]), np.vstack([[1, 2], COV]))


def test_state_space_turns_diffuse_directions_that_mix_states():
    given = sj.StateSpace(
        transition=0.5, observation=1.0, state_cov=1.0, initial=sj.Initial(mean=4.0, cov=9.0)
    )
    model = implied.state_space(given + sj.SARIMA((1, 1, 0), ar=[0.4]))
    y = dense.random_data(0, 12, width=1)[0]
    powers = np.tril(0.5 ** np.subtract.outer(np.arange(12), np.arange(12)))
    moments = dense.arima_joint([1, -0.4], [1], [1, -1], 1.0, 12)
    cov = moments.cov + powers @ np.diag([9.0] + [1.0] * 11) @ powers.T
    expected = dense.loglike(moments._replace(mean=4 * powers[:, 0], cov=cov), y)
    assert sj.loglike(model, y[:, 0]) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("noise", [1e-18, 1.0, 1e18])
@pytest.mark.parametrize("ratio", [0.0, 1e-14, 0.1, 1e12])
def test_local_level_gain(ratio, noise):
    found = implied.innovations_form(level(ratio, noise)).matrices
    error = (ratio + np.sqrt(ratio**2 + 4 * ratio)) / 2
    assert found["selection"].item() == pytest.approx(error / (1 + error), rel=1e-8, abs=0)
    assert found["obs_cov"].item() == pytest.approx(noise * (1 + error), rel=1e-12, abs=0)


@pytest.mark.parametrize("seed", range(10))
def test_riccati_is_scipys_in_regular_cases(seed):
    rng = np.random.default_rng(seed)
    t, h, e, c = (
        rng.normal(size=shape) for shape in [(4, 4), (2, 4), (4, 2 + seed % 3), (2, 2 + seed % 3)]
    )
    expected = solve_discrete_are(t.T, h.T, e @ e.T, c @ c.T, s=e @ c.T)
    np.testing.assert_allclose(
        solve_riccati(t, h, e, c).state_cov, expected, atol=1e-9 * expected.max()
    )


def awkward_system(kind):
    """A system that the usual solvers fail on: transition, observation and noise loadings."""
    trend, season = np.array([[1.0, 1], [0, 1]]), np.vstack([-np.ones(3), np.eye(2, 3)])
    both = np.block([[trend, np.zeros((2, 3))], [np.zeros((3, 2)), season]])
    if kind == "fixed slope and season":
        return both, [[1, 0, 1, 0, 0]], np.eye(5, 2) * [1, 0], [[0, 1]]
    if kind == "no observation noise":
        return both, [[1, 0, 1, 0, 0]], np.eye(5)[:, 1:3], [[0, 0]]
    if kind == "two walks":
        return EYE, [[1, 1]], np.eye(2, 3), [[0, 0, 1]]
    if kind == "double root on the circle":
        return np.eye(2, k=1), [[1, 0]], [[-2], [1]], [[1]]
    return np.eye(3, k=1), np.eye(2, 3), [[0, 1], [2, 0], [1, 3]], [[1, 1], [1, 1]]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "kind",
    [
        "fixed slope and season",
        "no observation noise",
        "two walks",
        "double root on the circle",
        "singular",
    ],
)
def test_riccati_factors_the_spectrum_in_awkward_cases(kind, seed):
    t, h, e, c = (np.array(each, float) for each in awkward_system(kind))
    rng = np.random.default_rng(seed)
    basis = (
        rng.normal(size=t.shape) * 10.0 ** rng.integers(-6, 6, (len(t), 1))
        if seed
        else np.eye(len(t))
    )
    inverse = np.linalg.inv(basis)
    gain, cov, _ = solve_riccati(basis @ t @ inverse, h @ inverse, basis @ e, c)
    gain = inverse @ gain
    assert np.abs(np.linalg.eigvals(t - gain @ h)).max() < 1 + 1e-6
    for z in np.exp([0.3j, 1.1j, 2.5j]):
        through = h @ np.linalg.inv(z * np.eye(len(t)) - t)
        given, factor = through @ e + c, through @ gain + np.eye(len(h))
        np.testing.assert_allclose(
            factor @ cov @ factor.conj().T, given @ given.conj().T, rtol=1e-9
        )


def test_what_cannot_be_done_is_refused():
    varying = sj.StateSpace(transition=0.5, observation=np.ones((5, 1, 1)), state_cov=1.0)
    for call, message in [
        (lambda: implied.acf(varying), "constant over time"),
        (lambda: implied.acf(AIRLINE, lags=-1), "lags is -1"),
        (lambda: implied.impulse_response(AIRLINE, to="inputs"), "has no inputs"),
        (lambda: implied.impulse_response(AIRLINE, to="noise"), "to is"),
        (lambda: implied.acf(level(0.0, 0.0)), "no variance"),
        (lambda: implied.acf(vector().with_params({"cov[1,0]": 9.0})), "not positive semidefinite"),
        (lambda: solve_riccati(EYE / 2, EYE, np.zeros((2, 1)), np.ones((2, 1))), "singular"),
    ]:
        with pytest.raises(sj.InputError, match=message):
            call()
