"""Subspace estimates, and the starts made of them, against the systems that made the data."""

import equinox as eqx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import dlsim, lfilter

import ssjax as sj

TRANSITION = np.array([[0.7, 0.4, 0.0], [-0.4, 0.7, 0.0], [0.0, 0.0, -0.6]])
OBSERVATION = np.array([[1.0, 0.0, 1.0], [0.0, 1.0, -1.0]])
GAIN = np.array([[0.5, 0.1], [0.1, 0.5], [-0.3, 0.3]])
STATE_INPUT, OBS_INPUT = np.array([[1.0], [0.0], [0.5]]), np.array([[0.3], [0.0]])


def sample(dates, seed=0):
    rng = np.random.default_rng(seed)
    u, e = lfilter([1], [1, -0.5], rng.normal(size=(dates, 1)), axis=0), rng.normal(size=(dates, 2))
    system = TRANSITION, np.c_[STATE_INPUT, GAIN], OBSERVATION, np.c_[OBS_INPUT, np.eye(2)], 1
    return dlsim(system, np.c_[u, e])[1] + [10.0, -5.0], u


def responses(transition, observation, loading):
    return np.array(
        [observation @ np.linalg.matrix_power(transition, k) @ loading for k in range(6)]
    )


def error_of(model):
    own = model.matrices
    loading = np.c_[own["state_input"], own["selection"]]
    truth = responses(TRANSITION, OBSERVATION, np.c_[STATE_INPUT, GAIN])
    errors = responses(own["transition"], own["observation"], loading) - truth
    return max(
        *map(
            np.max, map(np.abs, [errors, own["obs_cov"] - np.eye(2), own["obs_input"] - OBS_INPUT])
        )
    )


def test_the_order_is_found_and_the_error_shrinks_with_the_sample():
    errors = {}
    for dates in (500, 8000):
        models = [sj.subspace(*sample(dates, seed)) for seed in range(3)]
        assert [len(each.matrices["transition"]) for each in models] == [3] * 3
        errors[dates] = np.mean(list(map(error_of, models)))
    assert errors[8000] < min(0.04, 0.5 * errors[500])


def test_units_levels_names_and_gaps():
    y, u = sample(4000)
    own = sj.subspace(y, u, n_states=3).matrices
    level = own["observation"] @ np.linalg.solve(
        np.eye(3) - own["transition"], own["state_intercept"]
    )
    assert_allclose(level + own["obs_intercept"], [10, -5], 0, 0.1)
    scaled = sj.subspace(y * [1e8, 1e-6], pd.DataFrame({"price": 1e3 * u[:, 0] + 7}), n_states=3)
    assert scaled.input_names == ("price",)
    assert_allclose(scaled.matrices["obs_input"] / [[1e5], [1e-9]], own["obs_input"], 1e-6)
    y[np.random.default_rng(1).random(y.shape) < 0.03] = np.nan
    assert error_of(sj.subspace(y, u)) < 0.1


def test_a_unit_root_and_white_noise():
    e = np.random.default_rng(2).normal(size=3000)
    own = sj.subspace(lfilter([1, -0.6], [1, -1], e + 0.1)).matrices
    assert_allclose(own["transition"], [[1]], 0, 0.005)
    assert_allclose(own["observation"] @ own["selection"], [[0.4]], 0, 0.04)
    own = sj.subspace(e).matrices
    assert not own["observation"].any()
    assert_allclose(own["obs_cov"], e.var(), 0.01)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (np.arange(6.0) ** 0.5, {}, "runs of 4 rows"),
        (np.ones(100), {}, "constant"),
        (np.sin(np.arange(100.0)), {}, "exactly"),
        (np.sin(np.arange(100.0) ** 2), {"n_states": 30}, "fewer states"),
        (np.sin(np.arange(100.0) ** 2), {"n_states": -1}, "whole number"),
    ],
)
def test_refusals(y, options, message):
    with pytest.raises(sj.InputError, match=message):
        sj.subspace(y, **options)


class Measured(eqx.Module):
    phi: float
    signal: float
    noise: float

    def lower(self):
        ar = sj.SARIMA((1, 0, 0), ar=self.phi, sigma2=self.signal, mean=False)
        return ar + sj.Irregular(sigma2=self.noise)


def measured(dates, width=1):
    signal, noise = np.random.default_rng(dates).normal(size=(2, dates, width))
    return lfilter([1], [1, -0.8], signal, axis=0) + 2**0.5 * noise


def by_matrices(dates):
    free = ["transition", "state_cov", "obs_cov", "obs_intercept"]
    model = sj.StateSpace(
        transition=0.2, observation=1.0, state_cov=5.0, obs_cov=0.3, obs_intercept=0.0, free=free
    )
    return model, measured(dates) + 3, [0.8, 1, 2, 3]


def custom(dates):
    return Measured(0.3, 0.2, 4.0), measured(dates), [0.8, 1, 2]


def vector_sum(dates):
    model = sj.VARMAX(2, (1, 0, 0), mean=False, free={"ar": "diagonal", "cov": "diagonal"})
    return model + sj.Irregular(), measured(dates, 2), [0.8, 0.8, 1, 1, 2, 2]


def nested(dates):
    inner = sj.StateSpace(
        transition=0.2,
        observation=1.0,
        state_cov=5.0,
        obs_cov=2.0,
        free=["transition", "state_cov"],
    )
    outer = sj.SARIMA((1, 1, 0), mean=False)
    y = lfilter([1], [1, 0.5], measured(dates), axis=0).cumsum(axis=0)
    return sj.nest_errors(outer, inner), y, [-0.5, 0.8, 1]


@pytest.mark.parametrize("case", [by_matrices, custom, vector_sum, nested])
def test_preliminary_estimates_are_consistent(case):
    errors = []
    for dates in (300, 16000):
        model, y, truth = case(dates)
        errors.append(
            np.abs(np.array([*sj.preliminary(model, y).params.values()]) / truth - 1).max()
        )
    # Maximum likelihood itself has a standard error of about 0.04 for the signal's variance.
    assert errors[1] < min(0.12, errors[0])
