"""EM's passes against sums over all paths, and its shortlist against a search from every start."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import ssjax as sj
from ssjax.estimation.driver import starting_values
from ssjax.estimation.options import Options
from ssjax.kernels.regimes.expectations import FOLD, Lanes, expectations
from ssjax.kernels.sample import Block
from ssjax.models.switching.starts import autoregression_places
from ssjax.runtime import compilation

MIXED = sj.MarkovSwitching(2, switching=("mean", "variance"), exog=0)


def by_enumeration(lanes, rows, lane):
    weights, constant, transition, first = (each[..., lane] for each in lanes)
    regimes = len(transition)
    memory, reach = (round(np.log(len(each)) / np.log(regimes)) for each in (first, constant))
    paths = np.array(list(itertools.product(range(regimes), repeat=memory + len(rows))))

    def history(end, length):
        return paths[:, end - length : end] @ regimes ** np.arange(length)

    ends = memory + 1 + np.arange(len(rows))
    own = np.array([history(end, reach) for end in ends]).T
    moves = np.eye(regimes**2)[np.array([history(end, 2) for end in ends]).T].sum(axis=1)
    with np.errstate(divide="ignore"):
        log = np.log(first[history(memory, memory)])
        log += np.log(transition[paths[:, memory - 1 : -1], paths[:, memory:]]).sum(axis=1)
    log += (constant[own] * rows[:, 0] - (weights[own] * rows).sum(axis=2) ** 2).sum(axis=1)
    chances = np.exp(log - logsumexp(log))
    shares = np.tensordot(chances, np.eye(len(constant))[own], 1)
    return (
        logsumexp(log),
        np.einsum("tj,ta,tb->jab", shares, rows, rows),
        (chances @ moves).reshape(regimes, regimes).T,
        chances @ np.eye(len(first))[history(memory, memory)],
    )


@pytest.mark.parametrize(("regimes", "histories", "densities"), [(3, 3, 3), (2, 4, 8)])
def test_the_expectations_are_sums_over_all_paths(regimes, histories, densities):
    rng, dates = np.random.default_rng(densities), 6
    transition = rng.dirichlet(np.ones(regimes), (regimes, 4)).swapaxes(1, 2)
    transition[0, :, 1] = np.eye(regimes)[1]  # a regime that never lasts
    transition[1, :, 2] = np.eye(regimes)[1]  # and one that never ends
    weights, constant = 0.5 * rng.normal(size=(densities, 3, 4)), rng.normal(size=(densities, 4))
    lanes = Lanes(weights, constant, transition, rng.dirichlet(np.ones(histories), 4).T)
    # The dates straddle two folds. One of them is not scored, like those before and after.
    rows = np.c_[np.ones(dates), rng.normal(size=(dates, 2))] * (np.arange(dates) != 2)[:, None]
    before, after = FOLD - 3, FOLD + 3 - dates
    with jax.enable_x64(True):
        padded = np.pad(rows, ((before, after + FOLD), (0, 0)))
        found = jax.device_get(jax.jit(expectations)(lanes, padded, before + dates))
    for lane in range(4):
        chain, start = transition[..., lane], lanes.first[:, lane]
        step = np.zeros((histories, histories))
        for old, new in np.ndindex(histories, regimes):
            latest = old * regimes // histories
            step[old, (new * histories + old) // regimes] = chain[latest, new]
        moved = start @ np.linalg.matrix_power(step, before)
        shifted = lanes._replace(first=np.tile(moved[:, None], 4))
        loglike, moments, moves, first = by_enumeration(shifted, rows, lane)
        assert_allclose(found.terms[:, lane].sum(), loglike, rtol=1e-10)
        assert_allclose(found.moments[..., lane], moments, atol=1e-10)

        # The chain alone gives the moves on the dates that have no data.
        def idle(forward, backward, count, step=step):
            powers = [np.linalg.matrix_power(step, n) for n in range(count)]
            pairs = zip(powers, powers[::-1], strict=True)
            every = sum(np.outer(forward @ a, b @ backward) * step for a, b in pairs)
            return every.reshape(regimes, -1, regimes, histories // regimes).sum(axis=(1, 3))

        pull = first / np.where(moved > 0, moved, 1.0)
        assert_allclose(
            found.first[:, lane], start * (np.linalg.matrix_power(step, before) @ pull), atol=1e-10
        )
        rest = found.moves[..., lane] - moves - idle(start, pull, before)
        assert_allclose(rest.sum(), after, rtol=1e-10)
        assert_allclose(rest, rest.sum(axis=1, keepdims=True) * chain, atol=1e-10)


def two_regimes(seed, rows=300):
    rng = np.random.default_rng(seed)
    state = np.cumsum(rng.random(rows) < 0.05) % 2
    return rng.standard_normal(rows) * (1 + state) + 3 * state


def listed(model, y):
    block = Block.of(y[:, None], np.zeros((len(y), 0)))
    starts = starting_values(model, block, Options())
    with compilation.job(int(compilation.policy.series)):
        rows = model.shortlist(starts, block)[0]
    return starts[0], rows[~np.isnan(rows).any(axis=1)]


def test_clear_regimes_need_one_exact_search_in_any_units():
    y = two_regimes(0)
    y[[0, 1, 40, 41, 299]] = np.nan
    everywhere = sj.fit(MIXED, y, max_starts=99)
    for scale, shift in [(1, 0), (1e-9, 0), (1e5, 1e10)]:
        rows = listed(MIXED, scale * y + shift)[1]
        model = MIXED.with_params(dict(zip(MIXED.params, rows[0], strict=True)))
        height = sj.loglike(model, scale * y + shift) + everywhere.nobs * np.log(scale)
        assert len(rows) <= 3 and height == pytest.approx(everywhere.loglike, abs=2e-3)
    assert_allclose(sj.fit(MIXED, y).params, everywhere.params, rtol=1e-5)


def test_every_start_is_kept_where_em_cannot_decide():
    y = two_regimes(1)
    far_apart = y + 1e4 * (y > 1.5)
    bounded = MIXED.bound({"sigma2[0]": (2.0, None), "sigma2[1]": (2.0, None)})
    for model, data in [(MIXED, np.diff(y[:40])), (MIXED, far_apart), (bounded, y)]:
        starts, rows = listed(model, data)
        assert np.array_equal(starts, rows)


@pytest.mark.parametrize(
    "model",
    [
        MIXED.tie("sigma2[0]", "sigma2[1]"),
        sj.Switching([sj.SARIMA((0, 0, 0), exog=0)] * 2),
        sj.MarkovSwitching(2, 1, switching=("mean", "ar"), exog=0).fix({"sigma2": 2.0}),
    ],
)
def test_em_ends_where_the_likelihood_is_flat(model):
    y = two_regimes(2)
    top = dict(zip(model.params, listed(model, y)[1][0], strict=True))
    fit = sj.fit(model, y, start=top)
    assert fit.loglike - sj.loglike(model.with_params(top), y) < 0.01


def test_autoregressions_of_any_lags_are_found_among_the_values():
    regimes = [sj.SARIMA(([1, 3], 0, 0), exog=["b"]), sj.SARIMA((1, 0, 0), mean=False, exog=["a"])]
    model = sj.Switching(regimes, exog=["a", "b"])
    names = np.array([*model.params, ""])
    coefficients, variances = autoregression_places(model.models, [2, 7], model.input_names)
    assert names[coefficients].tolist() == [
        ["mean[0]", "", "b[0]", "ar.L1[0]", "", "ar.L3[0]"],
        ["", "a[1]", "", "ar.L1[1]", "", ""],
    ]
    assert names[variances].tolist() == ["sigma2[0]", "sigma2[1]"]
    for other in [sj.SARIMA((1, 0, 1)), sj.SARIMA((1, 1, 0)), sj.LocalLevel()]:
        assert autoregression_places([other], [0], ()) is None
