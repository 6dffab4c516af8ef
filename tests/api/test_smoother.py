"""The smoother against dense conditioning, published figures and hard cases."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssjax as sj
from ssjax.kernels.linear import smoother
from tests import dense
from tests.reference import W, noise

DATES = 14
ARIMA = sj.SARIMA((1, 1, 1), ar=0.6, ma=0.4)


def level(state_cov, obs_cov):
    return sj.StateSpace(transition=1.0, observation=1.0, state_cov=state_cov, obs_cov=obs_cov)


def random_case(seed, n_diffuse, varying=False):
    arrays = dense.random_system(seed, n_diffuse, dates=DATES + 1 if varying else None)
    y, exog = dense.random_data(seed, DATES)
    model = sj.StateSpace(**arrays, initial=sj.Initial(diffuse=np.arange(3) < n_diffuse))
    return arrays, model, y, exog


def conditioned(arrays, n_diffuse, y, exog):
    """The moments of all series and states, with one more date for the last disturbance."""
    exog, y = np.vstack([exog, [[0.0]]]), np.vstack([y, [[np.nan] * 2]])
    return dense.condition(dense.default_joint(arrays, n_diffuse, exog), y)


def assert_matches_dense(found, arrays, n_diffuse, y, exog):
    mean, cov = conditioned(arrays, n_diffuse, y, exog)
    pick = np.eye(len(mean))
    series = pick[: 2 * (DATES + 1)].reshape(DATES + 1, 2, -1)[:-1]
    states = pick[2 * (DATES + 1) :].reshape(DATES + 1, 3, -1)
    signal = np.broadcast_to(arrays["observation"], (DATES + 1, 2, 3))[:-1] @ states[:-1]
    offset = arrays["obs_intercept"] + exog @ arrays["obs_input"].T
    push = exog @ arrays["state_input"].T
    moves = states[1:] - arrays["transition"] @ states[:-1]
    expected = {
        "signal": (signal, offset),
        "interpolated": (series, 0.0),
        "obs_disturbance": (series - signal, -offset),
        "state_disturbance": (moves, -push),
        "noise": (np.concatenate([moves, series - signal], 1), -np.hstack([push, offset])),
    }
    for name, (weights, shift) in expected.items():
        var = np.diagonal(weights @ cov @ weights.mT, axis1=1, axis2=2)
        assert_allclose(getattr(found, name), weights @ mean + shift, 0, 1e-8, err_msg=name)
        assert_allclose(getattr(found, f"{name}_var"), var, 0, 1e-8, err_msg=name)
        if found.noise_cov is not None and name.endswith(("disturbance", "noise")):
            assert_allclose(getattr(found, f"{name}_cov"), weights @ cov @ weights.mT, 0, 1e-8)
    state_cov = states[:-1] @ cov @ states[:-1].mT
    if found.state_cov.ndim == 2:
        state_cov = np.diagonal(state_cov, axis1=1, axis2=2)
    assert_allclose(found.state_mean, states[:-1] @ mean, 0, 1e-8)
    assert_allclose(found.state_cov, state_cov, 0, 1e-8)
    assert not found.state_diffuse.any()


@pytest.mark.parametrize(("n_diffuse", "varying"), [(0, False), (2, True)])
def test_random_systems_match_dense_conditioning(n_diffuse, varying):
    for seed in range(12):
        arrays, model, y, exog = random_case(seed, n_diffuse, varying)
        assert_matches_dense(sj.smooth(model, y, exog), arrays, n_diffuse, y, exog)


def test_the_square_root_smoother_matches_dense_conditioning():
    for seed in range(6):
        arrays, model, y, exog = random_case(seed, 2, varying=True)
        assert_matches_dense(sj.smooth(model, y, exog, algorithm="square_root"), arrays, 2, y, exog)


def test_recomputing_in_blocks_changes_nothing(monkeypatch):
    monkeypatch.setattr(smoother, "_MOST_STORED", 0)
    arrays, model, y, exog = random_case(3, 1)
    with jax.enable_x64(True):
        found = jax.jit(lambda y: sj.smooth(model, y, exog, full_cov=False, algorithm="kalman"))(y)
    assert_matches_dense(jax.tree.map(np.asarray, found), arrays, 1, y, exog)


def test_a_long_period_keeps_no_covariance_for_each_date():
    model = sj.SARIMA((1, 0, 0), (0, 1, 1, 365), ar=0.5, seasonal_ma=-0.3)

    def sizes(jaxpr):
        for equation in jaxpr.eqns:
            yield from (getattr(each.aval, "size", 0) for each in equation.outvars)
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                yield from sizes(inner)

    with jax.enable_x64(True):
        program = jax.make_jaxpr(lambda y: sj.smooth(model, y, full_cov=False))
        assert max(sizes(program(np.zeros((1460, 1))).jaxpr)) < 2 * 1460**0.5 * 366**2


def test_nile_level():
    """Durbin and Koopman (2001, chapter 2)."""
    flow = sj.datasets.load("nile")["flow"].astype(float)
    found, at = sj.smooth(level(1469.1, 15099.0), flow), [0, 27, 49, 99]
    means = [1111.668319, 999.585219, 834.763259, 798.370293]
    variances = [4032.157942, 2326.756958, 2326.756870, 4032.157942]
    assert_allclose(found.state_mean.iloc[at, 0], means, 0, 1e-6)
    assert_allclose(found.state_cov[at, 0, 0], variances, 0, 1e-6)
    assert found.signal.index.equals(flow.index) and found.signal.name == "flow"

    flow.iloc[np.r_[20:40, 60:80]] = np.nan
    found = sj.smooth(level(1469.1, 15099.0), flow)
    assert_allclose(found.signal.iloc[[29, 69]], [903.421103, 837.177324], 0, 1e-6)
    assert_allclose(found.signal_var.iloc[29], 9715.005902, 0, 1e-6)


def test_a_level_with_no_variance_is_the_mean():
    found = sj.smooth(level(0.0, 0.840569), 5 + noise(12, 100))
    assert_allclose(found.state_mean, 5.044366, 0, 1e-6)
    assert_allclose(found.state_cov, 0.00840569)


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-8, 0), (1e8, 0), (1, 1e9)])
def test_gaps_under_differencing_in_any_units(scale, shift):
    y = np.r_[[np.nan] * 10, W, [np.nan] * 3]
    y[[60, 61, 62, 130]] = np.nan
    found = sj.smooth(ARIMA.with_params({"sigma2": scale**2}), scale * y + shift)
    mean, cov = dense.condition(dense.arima_joint([1, -0.6], [1, 0.4], [1, -1], 1.0, len(y)), y)
    assert_allclose((found.interpolated[61] - shift) / scale, -7.746685, 0, 1e-6)
    assert_allclose((found.interpolated - shift) / scale, mean, 0, 1e-8 + 2e-15 * shift)
    assert_allclose(found.interpolated_var / scale**2, np.diag(cov), 0, 1e-8)
    assert (np.diagonal(found.state_cov, axis1=1, axis2=2) >= 0).all()


@pytest.mark.parametrize("prior", [1e-3, 1e3, 1e7, 1e12])
def test_a_large_prior_variance_costs_no_accuracy(prior):
    """The oracle inverts the precision of all the states, in which a large prior is harmless."""
    transition, y = np.array([[1.0, 1.0], [0.0, 1.0]]), W[:20]
    model = sj.StateSpace(
        transition=transition,
        observation=[1.0, 0.0],
        state_cov=np.diag([0.1, 0.01]),
        obs_cov=1.0,
        initial=sj.Initial(cov=prior),
    )
    shocks = np.eye(40) - np.kron(np.eye(20, k=-1), transition)
    weights = np.r_[1 / prior, 1 / prior, np.tile([10.0, 100.0], 19)]
    cov = np.linalg.inv(shocks.T * weights @ shocks + np.diag(np.tile([1.0, 0.0], 20)))
    found = sj.smooth(model, y, full_cov=False)
    assert_allclose(found.state_mean.ravel(), cov[:, ::2] @ y, 0, 1e-10)
    assert_allclose(found.state_cov.ravel(), np.diag(cov), 1e-9)


def test_half_seen_rows():
    model = sj.StateSpace(
        transition=1.0,
        observation=[[1.0], [1.0]],
        state_cov=0.5,
        obs_cov=[[1, 0.5], [0.5, 2]],
        obs_intercept=[0, 1],
    )
    y = pd.DataFrame({"a": [1, np.nan, 0.5, np.nan, 2], "b": [2, 1.5, np.nan, np.nan, 3]})
    found = sj.smooth(model, y, full_cov=False)
    means = [0.929799, 0.889685, 0.946991, 1.227794, 1.508596]
    assert_allclose(found.state_mean[0], means, 0, 1e-6)
    assert_allclose(found.state_cov[0], [0.511461, 0.477282, 0.435939, 0.601105, 0.561605], 0, 1e-6)
    assert list(found.interpolated.columns) == ["a", "b"]


def test_a_season_that_is_never_seen_is_flagged():
    y = noise(2, 24)
    y[2::4], y[9] = np.nan, np.nan
    with pytest.warns(sj.SsjaxWarning, match="do not pin down 6"):
        found = sj.smooth(sj.SARIMA((0, 0, 0), (0, 1, 0, 4)), y)
    assert np.isnan(found.interpolated[2::4]).all() and np.isinf(found.signal_var[2::4]).all()
    assert_allclose([found.interpolated[9], found.interpolated_var[9]], [(y[5] + y[13]) / 2, 0.5])
    assert (found.state_diffuse.sum(axis=1) == 1).all()


def test_a_model_with_no_noise_is_refused():
    with pytest.raises(sj.InputError, match="no variance"):
        sj.smooth(level(0.0, 0.0), [1.0, 2.0, 3.0])


def test_gradients_and_cuda_export():
    y = np.where(np.isin(np.arange(20), [0, 7, 8, 19]), np.nan, W[:20])

    def ours(theta):
        found = sj.smooth(ARIMA.with_params(dict(zip(ARIMA.params, theta, strict=True))), y)
        return jnp.sum(found.interpolated**2 + found.interpolated_var)

    def oracle(theta):
        moments = dense.arima_joint([1, -theta[0]], [1, theta[1]], [1, -1], theta[2], 20)
        mean, cov = dense.condition(moments, y)
        return np.sum(mean**2 + np.diag(cov))

    theta = np.array([0.6, 0.4, 1.3])
    slopes = [(oracle(theta + step) - oracle(theta - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    with jax.enable_x64(True):
        gradient = jax.jit(jax.grad(ours))
        assert_allclose(gradient(theta), slopes, 1e-6)
        assert jax.export.export(gradient, platforms=["cuda"])(theta).platforms == ("cuda",)


def test_shocks_are_those_of_generalised_least_squares():
    arrays, model, y, exog = random_case(5, 1)
    found, joint = sj.outliers(model, y, exog), dense.default_joint(arrays, 1, exog)
    seen = np.flatnonzero(~np.isnan(y.ravel()))
    inverse = np.linalg.inv(joint.cov[np.ix_(seen, seen)])

    def assert_fits(shocks, date, element, effect):
        design = np.column_stack([joint.design[seen], effect.ravel()[seen]])
        expected = [np.nan] * 2
        if np.linalg.matrix_rank(design) == 2:
            cov = np.linalg.inv(design.T @ inverse @ design)
            size = (cov @ design.T @ inverse @ (y.ravel()[seen] - joint.mean[seen]))[1]
            expected = [size, size / np.sqrt(cov[1, 1])]
        assert_allclose([shocks.size[date, element], shocks.tvalues[date, element]], expected, 1e-7)

    def response(date, state):
        effect = np.zeros((DATES, 2))
        for later in range(date, DATES):
            effect[later], state = arrays["observation"] @ state, arrays["transition"] @ state
        return effect

    dates = np.arange(DATES)[:, None]
    for date in range(DATES):
        for series, unit in enumerate(np.eye(2)):
            assert_fits(found.additive, date, series, (dates == date) * unit)
            assert_fits(found.innovation, date, 3 + series, (dates == date) * unit)
            assert_fits(found.level, date, series, (dates >= date) * unit)
        for state, unit in enumerate(np.eye(3)):
            assert_fits(found.state, date, state, response(date, unit))
            assert_fits(found.innovation, date, state, response(date + 1, unit))


def test_the_nile_has_a_break_in_1899_and_an_outlier_in_1913():
    flow = sj.datasets.load("nile")["flow"]
    flow.index = pd.RangeIndex(1871, 1971)
    found = sj.outliers(level(1469.1, 15099.0), flow)
    table = found.to_frame()
    assert table[["date", "kind"]].to_numpy().tolist() == [[1899, "level"], [1913, "additive"]]
    assert np.isnan(found.level.size[1871]) and "1913" in repr(found)
    assert "Found" in found._repr_html_() and found.to_frame(10.0).empty
    with pytest.raises(sj.InputError, match="Choose from"):
        found.to_frame(kinds="slope")


@pytest.mark.parametrize("algorithm", ["auto", "square_root"])
def test_draws_have_the_joint_conditional_distribution(algorithm):
    arrays, model, y, exog = random_case(7, 2)
    paths = 4000
    drawn = sj.simulate_smoothed(model, 0, y, exog, paths=paths, algorithm=algorithm)
    mean, cov = conditioned(arrays, 2, y, exog)
    gaps = np.flatnonzero(np.isnan(y))
    at = np.r_[gaps, 2 * (DATES + 1) + np.arange(3 * DATES)]
    series, states = (np.moveaxis(a, 1, 0).reshape(paths, -1) for a in (drawn[2], drawn.state))
    scale = np.sqrt(np.diag(cov)[at])
    errors = (np.hstack([series[:, gaps], states]) - mean[at]) / scale
    assert np.abs(errors.mean(axis=0)).max() < 4 / np.sqrt(paths)
    correlation = cov[np.ix_(at, at)] / scale / scale[:, None]
    assert np.abs(errors.T @ errors / paths - correlation).max() < 6 / np.sqrt(paths)

    moved = drawn.state @ arrays["transition"].T + (exog @ arrays["state_input"].T)[:, None]
    assert_allclose((moved + drawn.noise[..., :3])[:-1], drawn.state[1:], 0, 1e-9)
    assert_allclose(drawn.signal + drawn.noise[..., 3:], drawn.interpolated, 0, 1e-9)


@pytest.mark.parametrize("procedure", [sj.filter, sj.smooth])
def test_states_come_back_in_the_form_of_the_data(procedure):
    flow, model = sj.datasets.load("nile")["flow"], level(1469.1, 15099.0)
    dated, plain = procedure(model, flow), procedure(model, flow.to_numpy())
    for name in ("state_mean", "state_diffuse"):
        assert isinstance(getattr(plain, name), np.ndarray)
        expected = pd.DataFrame(getattr(plain, name), flow.index)
        pd.testing.assert_frame_equal(getattr(dated, name), expected)
    assert isinstance(dated.state_cov, np.ndarray) and dated.state_cov.shape == (100, 1, 1)
    assert plain.state_mean[:, 0].shape == (100,)
    name = "innovations" if procedure is sj.filter else "signal"
    expected = pd.Series(getattr(plain, name), flow.index, name="flow")
    pd.testing.assert_series_equal(getattr(dated, name), expected)


def test_no_paths_is_one_path_without_its_axis():
    flow, model = sj.datasets.load("nile")["flow"], level(1469.1, 15099.0)
    alone, one = (sj.simulate_smoothed(model, 0, flow, paths=paths) for paths in (None, 1))
    pd.testing.assert_series_equal(alone.signal, one.signal[0].rename("flow"))
    pd.testing.assert_frame_equal(alone.state, pd.DataFrame(one.state[:, 0], flow.index))
