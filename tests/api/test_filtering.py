"""Predicted states, gains, one step of the filter, Hessenberg forms and the names of states."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssjax as sj
from tests import dense

DATES = 8


def test_predicted_states_and_gains_match_dense_conditioning():
    arrays, (y, exog) = dense.random_system(1, 1), dense.random_data(1, DATES)
    model = sj.StateSpace(**arrays, initial=sj.Initial(diffuse=[True, False, False]))
    found, joint = sj.filter(model, y, exog), dense.default_joint(arrays, 1, exog)
    first = np.flatnonzero(~np.isnan(y).all(axis=1))[0]
    assert found.predicted_diffuse[: first + 1, 0].all()
    for date in range(first, DATES):
        at, upto = (
            2 * DATES + 3 * date + np.arange(3),
            np.where(np.arange(DATES)[:, None] <= date, y, np.nan),
        )
        for series, unit in enumerate(np.eye(2 * DATES)[2 * date : 2 * date + 2]):
            moved = (
                dense.condition(joint, upto + unit.reshape(-1, 2))[0]
                - dense.condition(joint, upto)[0]
            )
            assert_allclose(found.gain[date, :, series], moved[at], 0, 1e-9)
        if date + 1 < DATES:
            mean, cov = dense.condition(joint, upto)
            assert_allclose(found.predicted_mean[date + 1], mean[at + 3], 0, 1e-9)
            assert_allclose(found.predicted_cov[date + 1], cov[np.ix_(at + 3, at + 3)], 0, 1e-9)
    assert not found.predicted_diffuse[first + 1 :].any()
    for copy in (
        pickle.loads(pickle.dumps(found)),
        jax.tree.map(np.array, found),
        found._replace(),
    ):
        assert len(copy) == 6 and (copy.gain == found.gain).all()


def test_a_loop_of_steps_is_the_exact_filter():
    rng, y = np.random.default_rng(0), dense.random_data(2, DATES)[0]
    shapes = {
        "transition": (3, 3),
        "observation": (2, 3),
        "state_factor": (3, 1),
        "obs_factor": (2, 2),
    }
    given = {name: 0.6 * rng.normal(size=shape) for name, shape in shapes.items()}
    mean, factor, push = rng.normal(size=3), np.tril(rng.normal(size=(3, 3))), rng.normal(size=3)
    arrays = given | {"selection": given["state_factor"], "obs_selection": given["obs_factor"]}
    arrays |= {"state_cov": np.eye(1), "obs_cov": np.eye(2), "state_intercept": push}
    joint = dense.joint(arrays, DATES + 1, mean, factor @ factor.T, np.zeros((3, 0)))
    expected, cov = dense.condition(joint, y)

    def advance(carry, row):
        step = sj.filter_step(*carry, row, **given, intercept=push)
        return step[:2], step.loglike

    state, total = (mean, factor), 0.0
    for row in y:
        step = sj.filter_step(*state, row, **given, intercept=push)
        assert_allclose(
            step.mean, given["transition"] @ state[0] + step.gain @ step.innovation + push
        )
        state, total = step[:2], total + step.loglike
    assert_allclose(state[0], expected[-3:])
    assert_allclose(state[1], np.linalg.cholesky(cov[-3:, -3:]), 0, 1e-10)
    assert_allclose(total, dense.loglike(joint, y))
    with jax.enable_x64(True):
        assert_allclose(jax.lax.scan(advance, (mean, factor), y)[1].sum(), total)
    with pytest.raises(sj.InputError, match=r"factor has shape \(2, 2\).*3 rows"):
        sj.filter_step(mean, np.eye(2), y[0], **given)


@pytest.mark.parametrize("triangle", ["lower", "upper"])
@pytest.mark.parametrize("form", ["observer", "controller"])
def test_the_four_hessenberg_forms(form, triangle):
    rng = np.random.default_rng(0)
    transition, matrix = rng.normal(size=(5, 5)), rng.normal(size=(5, 2))
    is_observer, is_lower = form == "observer", triangle == "lower"
    basis, *found = sj.hessenberg(
        transition, matrix.T if is_observer else matrix, form=form, triangle=triangle
    )
    assert_allclose(basis @ basis.T, np.eye(5), 0, 1e-14)
    assert_allclose(found[0], basis @ transition @ basis.T, 0, 1e-13)
    assert_allclose(found[1], (basis @ matrix).T if is_observer else basis @ matrix, 0, 1e-13)
    whole = np.concatenate(found[:: -1 if is_observer == is_lower else 1], int(not is_observer))
    shift = 0 if is_observer == is_lower else -2 if is_observer else 2
    assert not (np.triu(whole, shift + 1) if is_lower else np.tril(whole, shift - 1)).any()


def test_states_and_noises_have_names():
    dates = pd.period_range("2000Q1", periods=24, freq="Q")
    x = pd.DataFrame({"price": np.random.default_rng(0).normal(size=24)}, dates)
    model = sj.LocalLinearTrend() + sj.Seasonal(4, "trig") + sj.SARIMA((1, 0, 0), mean=False)
    model += sj.Regression(["price"], varying=True, sigma2=0.0) + sj.Irregular()
    smoothed = sj.smooth(model, 3 * x["price"] + np.arange(24) / 2, x)
    waves = ["seasonal.cos1", "seasonal.sin1", "seasonal.cos2"]
    assert list(smoothed.state_mean) == ["level", "slope", *waves, "sarima.0", "price"]
    assert list(smoothed.noise_var) == ["level", "slope", *waves, "sarima", "price", "irregular"]
    assert_allclose(smoothed.state_mean[["slope", "price"]], [[0.5, 3]] * 24)
    assert smoothed.state_mean[6].equals(smoothed.state_mean["price"])


def test_a_model_given_by_matrices_can_name_its_states():
    matrices = {"transition": 1.0, "observation": 1.0, "state_cov": 0.0, "obs_cov": 1.0}
    found = sj.filter(sj.StateSpace(**matrices, states=["mean"]), pd.Series([1.0, 3.0, 8.0]))
    assert_allclose(found.predicted_mean["mean"][1:], [1, 2])
    with pytest.raises(sj.InputError, match="1 different names"):
        sj.StateSpace(**matrices, states=["a", "b"])
