"""The banded likelihood of a VARMA, its score and its search, against dense algebra."""

import numpy as np
import pytest

import ssjax as sj
from ssjax.models.vector.banded import Average, Banded, Infeasible
from ssjax.models.vector.chart import Chart
from ssjax.runtime import compilation, programs
from tests import dense
from tests.models.vector.vector_oracle import draw

EYE = np.eye(2)
COV = np.array([[1.0, 0.5], [0.5, 2.0]])
TURN = np.array([[0.6, -0.8], [0.8, 0.6]])
PLAIN = np.array([[0.5, 0.2], [-0.3, 0.4]])
BOUNDARIES = {
    "an AR root beside 1": ([[[0.9999, 0.3], [0, 0.2]]], [PLAIN]),
    "an AR root beside -1": ([[[-0.999, 0.3], [0, 0.2]]], []),
    "a double AR root": ([1.96 * EYE, -(0.98**2) * EYE], []),
    "MA roots on the circle": ([PLAIN], [TURN]),
    "a double MA unit root": ([], [-2 * EYE, EYE]),
    "an MA root past the circle": ([PLAIN], [[[-1.1, 0.4], [0, 0.3]]]),
    "roots that cancel": ([PLAIN], [-PLAIN]),
    "roots that nearly cancel beside the circle": ([0.999 * TURN], [-TURN]),
    "zeros": ([0 * EYE], [0 * EYE, 0 * EYE]),
    "large nilpotent matrices": ([[[0, 30], [0, 0]]], [[[0, -29], [0, 0]]]),
    "weights that die out early": ([PLAIN], [0.02 * TURN]),
}


@pytest.fixture(autouse=True)
def _as_a_small_job(monkeypatch):
    monkeypatch.setattr(compilation.policy, "series", 200)


def input_effects(found, x):
    """Of inputs at lags 0 and 2, which have long stood at their first values."""
    x, effects = np.r_[np.tile(x[0], (300, 1)), x], np.zeros((300 + len(x), len(found["cov"])))
    for date in range(2, len(x)):
        effects[date] = found["beta"][0] @ x[date] + found["beta"][1] @ x[date - 2]
        effects[date] += sum(ar @ effects[date - 1 - lag] for lag, ar in enumerate(found["ar"]))
    return effects[300:]


def dense_loglike(model, y, x=None):
    """From the autocovariances of the lagged values and errors, stacked as one VAR(1).

    Beside a double root, double precision would leave this algebra only seven decimals.
    """
    found, (dates, size) = model.matrices, y.shape
    y = y if x is None else y - input_effects(found, x)[-dates:]
    p, q = max(len(found["ar"]), 1), len(found["ma"])
    moves, shocked = np.eye((p + q) * size, k=-size), np.eye((p + q) * size, size)
    moves[:size] = np.hstack(
        [*found["ar"], np.zeros((size, size * (p - len(found["ar"])))), *found["ma"]]
    )
    if q:
        moves[p * size : (p + 1) * size], shocked[p * size : (p + 1) * size] = 0, np.eye(size)
    power, moments, gamma = moves.astype(np.longdouble), shocked @ found["cov"] @ shocked.T, []
    for _ in range(24):
        power, moments = power @ power, moments + power @ moments @ power.T
    for _ in range(dates):
        gamma.append(moments[:size, :size])
        moments = moves @ moments
    lags = np.subtract.outer(np.arange(dates), np.arange(dates))
    blocks = np.array([*gamma, *(each.T for each in gamma[:0:-1])])[lags]
    cov, centred = blocks.swapaxes(1, 2).reshape(y.size, y.size), (y - found["mean"]).ravel()
    total = y.size * dense.LOG_2PI
    while len(cov):
        total, gain = (
            total + np.log(cov[0, 0]) + centred[0] ** 2 / cov[0, 0],
            cov[1:, 0] / cov[0, 0],
        )
        cov, centred = cov[1:, 1:] - np.outer(gain, cov[0, 1:]), centred[1:] - gain * centred[0]
    return float(-0.5 * total)


def dense_slope(model, y, direction, step, x=None):
    """By a difference of fourth order."""

    def moved(by):
        values = np.array(list(model.params.values())) + by * step * direction
        return dense_loglike(model.with_params(dict(zip(model.params, values, strict=True))), y, x)

    return (8 * (moved(1) - moved(-1)) - moved(2) + moved(-2)) / (12 * step)


def banded(model, y):
    form = model.banded_form()
    return Banded(form.shape, form.cells, y, y[:, :0]), form.slots


def model_and_sample(ar, ma, cov, dates, seed=0):
    size = len(cov)
    ar, ma = np.reshape(ar, (-1, size, size)), np.reshape(ma, (-1, size, size))
    first, mean = np.eye(size)[None], np.arange(size) - 3.0
    model = sj.VARMAX(size, (len(ar), 0, len(ma)), ar=ar, ma=ma, cov=cov, mean=mean)
    return model, draw(seed, np.r_[first, -ar], np.r_[first, ma], cov, dates) + mean


def check_against_dense(model, y, step):
    found, slots = banded(model, y)
    assert found.loglike == pytest.approx(dense_loglike(model, y), abs=1e-8)
    direction = np.random.default_rng(0).normal(size=len(model.params))
    slope = found.score() @ direction[slots]
    assert slope == pytest.approx(dense_slope(model, y, direction, step), rel=1e-4)


@pytest.mark.parametrize("seed", range(24))
def test_random_models(seed):
    rng = np.random.default_rng(seed)
    size, (p, q) = 1 + seed % 4, divmod(1 + seed % 11, 3)
    ar, ma = (rng.uniform(-1, 1, (lags, size, size)) / max(size * lags, 1) for lags in (p, q))
    root = np.eye(size) + np.tril(rng.normal(size=(size, size)), -1)
    check_against_dense(*model_and_sample(ar, ma, root @ root.T, rng.integers(4, 25), seed), 1e-5)


@pytest.mark.parametrize("name", BOUNDARIES)
def test_boundary_cases(name):
    check_against_dense(*model_and_sample(*BOUNDARIES[name], COV, 40), 1e-6)


@pytest.mark.parametrize(
    "values",
    [
        {"ar": EYE},
        {"ar": -EYE},
        {"ar": 1.01 * TURN},
        {"ma": 2 * TURN},
        {"ma": [[1e4, -1e4], [1e4, -1e4]]},
        {"cov": np.ones((2, 2))},
    ],
)
def test_values_without_an_accurate_likelihood_are_refused(values):
    with pytest.raises(Infeasible):
        banded(sj.VARMAX(2, (1, 0, 1), **values), dense.random_data(0, 40)[0])


@pytest.mark.parametrize("ma", [[], [0.5 * TURN]])
def test_the_information_is_the_curvature_of_a_long_sample(ma):
    model, y = model_and_sample([PLAIN], ma, COV, 4000)
    form, (found, slots) = model.banded_form(), banded(model, y)
    for direction in np.random.default_rng(0).normal(size=(5, len(model.params)))[:, slots]:
        moved = Banded(form.shape, form.cells + 1e-6 * direction, y, y[:, :0])
        curvature = (found.score() - moved.score()) @ direction / 1e-6
        assert direction @ found.information() @ direction == pytest.approx(curvature, rel=0.1)


def check_is_at_the_top(fit, model, w, directions, x=None):
    assert fit.converged and fit.loglike == pytest.approx(dense_loglike(model, w, x), abs=1e-8)
    for direction in directions:
        assert abs(dense_slope(model, w, direction, 1e-5, x)) < 1e-3


def test_a_restricted_fit_of_differences_is_at_the_top_and_compiles_nothing():
    w, compiles = model_and_sample([PLAIN], [0.5 * TURN], COV, 40)[1], programs.compiles
    model = sj.VARMAX(2, (1, 1, 1), mean=True, ma=0.1 * TURN, free={"ma": "diagonal"})
    model = model.fix({"ar.L1[0,1]": 0.2}).tie("ar.L1[0,0]", "ar.L1[1,1]")
    y = np.r_[[[np.nan] * 2, [0, 0]], w.cumsum(axis=0), [[np.nan] * 2]]
    fit = sj.fit(model, y, trace=True)
    names, found = list(model.params), fit.model.matrices
    assert programs.compiles == compiles
    assert found["ar"][0, 0, 1] == 0.2 and found["ar"][0, 0, 0] == found["ar"][0, 1, 1]
    assert found["ma"][0, 0, 1] == 0.1 * TURN[0, 1]
    groups = [[name] for name in names if not name.startswith("ar")]
    groups += [["ar.L1[1,0]"], ["ar.L1[0,0]", "ar.L1[1,1]"]]
    check_is_at_the_top(fit, fit.model, w, [np.isin(names, group) for group in groups])
    assert len(fit.trace) == fit.iterations + 1
    np.testing.assert_allclose(fit.trace[names].iloc[-1], list(fit.model.params.values()))


@pytest.mark.parametrize(
    ("ar", "ma"), [([EYE], []), ([[[1, 0], [0.5, 0.3]]], [PLAIN]), ([PLAIN], [-EYE])]
)
def test_fits_beside_the_unit_circle_stay_on_the_fast_path(ar, ma):
    model, y = model_and_sample(ar, ma, COV, 40)
    fit = sj.fit(sj.VARMAX(2, model.order), y)
    assert fit._record.filter.name == "fast"
    check_is_at_the_top(
        fit, fit.model, y, np.random.default_rng(0).normal(size=(3, len(model.params)))
    )


@pytest.mark.parametrize("order", [(2, 0, 0), (1, 1, 1), (1, 0, 1), (0, 1, 1)])
def test_a_fit_with_inputs_is_at_the_top(order):
    rng, compiles = np.random.default_rng(1), programs.compiles
    x = 3 + rng.normal(size=(50, 2))
    w = model_and_sample([0.5 * PLAIN], [0.5 * TURN], COV, 50)[1] + x @ PLAIN
    model = sj.VARMAX(2, order, exog_lags=[0, 2], exog=2)
    fit = sj.fit(model, w.cumsum(axis=0) if order[1] else w, x)
    assert programs.compiles == compiles
    check_is_at_the_top(fit, fit.model, w[order[1] :], rng.normal(size=(3, len(model.params))), x)


def test_each_series_of_a_batch_has_its_own_fit_even_beside_one_that_is_too_short():
    panel = [model_and_sample([PLAIN], [], COV, dates)[1] for dates in (40, 4, 30)]
    batch = sj.fit_many(sj.VARMAX(2, (1, 0, 0)), panel[::2])
    with pytest.warns(sj.SsjaxWarning):
        mixed = sj.fit_many(sj.VARMAX(2, (1, 0, 0)), panel)
    assert mixed[1].status == "degenerate"
    for at, y in enumerate(panel[::2]):
        assert mixed[2 * at].loglike == batch[at].loglike
        assert batch[at].loglike == pytest.approx(dense_loglike(batch[at].model, y), abs=1e-8)


def test_a_search_that_crosses_the_circle_goes_on_from_the_twin():
    y = model_and_sample([], [0.6 * EYE], COV, 100)[1]
    model = sj.VARMAX(2, (0, 0, 1))
    outside = sj.fit(model, y, start={"ma.L1[0,0]": 1.03, "ma.L1[1,1]": 1.03})
    assert outside.converged and outside._record.filter.name == "fast"
    np.testing.assert_allclose(outside.params, sj.fit(model, y).params, atol=1e-5)


@pytest.mark.parametrize("size", [2, 3, 6])
def test_a_chart_starts_along_the_coefficients_and_has_the_right_slopes(size):
    rng = np.random.default_rng(size)
    ar, ma = rng.uniform(-1, 1, (2, 1, size, size)) / size
    root = np.tril(rng.normal(size=(size, size)), -1) + np.diag(np.arange(1.0, size + 1))
    chart = Chart(banded(*model_and_sample(ar, ma, root @ root.T, 30))[0])
    step, weights, away = rng.normal(size=(3, 2 * size**2))

    def slope(at):
        return (chart.place(at + 1e-6 * step).lags - chart.place(at - 1e-6 * step).lags) / 2e-6

    np.testing.assert_allclose(chart.place(0 * step).lags, np.r_[ma, ar].ravel(), atol=1e-12)
    np.testing.assert_allclose(slope(0 * step), step, atol=1e-6)
    found = chart.slopes(chart.place(0.02 * away), weights)
    assert found @ step == pytest.approx(weights @ slope(0.02 * away), rel=1e-6)


@pytest.mark.parametrize("count", [3, 200])
def test_few_or_many_columns_are_divided_by_the_moving_average(count):
    rng = np.random.default_rng(0)
    ma, columns = 0.3 * rng.normal(size=(2, 2, 2)), rng.normal(size=(9, 2, count))
    matrix = sum(np.kron(np.eye(9, k=-lag), each) for lag, each in enumerate([EYE, *ma]))
    found = Average(ma, 9).divided(columns.copy()).reshape(18, count)
    np.testing.assert_allclose(matrix @ found, columns.reshape(18, count), atol=1e-12)


def test_a_search_passes_where_the_coefficients_are_infinite():
    """An AR(2) beside white noise has two states, but is only a limit of VARMA(1,1) models."""
    lags = [np.diag([1.4, 0]), np.diag([-0.8, 0])]
    for seed in range(8):
        truth, y = model_and_sample(lags, [], COV, 60, seed)
        fit = sj.fit(sj.VARMAX(2, (1, 0, 1)), y)
        assert fit.converged and fit.loglike > dense_loglike(truth, y)
        assert fit.loglike == pytest.approx(dense_loglike(fit.model, y), abs=1e-7)


def test_data_with_two_cycles_get_the_better_one_alone_and_in_a_large_job():
    dates, model = np.arange(60), sj.VARMAX(2, (1, 0, 1))
    y = 1.2 * np.c_[np.cos(dates * np.pi / 6), np.sin(2.0 * dates)]
    y += np.random.default_rng(9).normal(size=y.shape)
    fit = sj.fit(model, y)
    assert fit.loglike > sj.fit(model, y, max_starts=1).loglike + 1
    assert fit.converged and fit.loglike == pytest.approx(dense_loglike(fit.model, y), abs=1e-8)
    angles = abs(np.angle(np.linalg.eigvals(fit.model.matrices["ar"][0])))
    assert min(abs(angles[0] - 2), abs(angles[0] - np.pi / 6)) < 0.1
    with compilation.job(200):
        assert sj.fit_many(model, [y]).loglike[0] == pytest.approx(fit.loglike, abs=1e-10)


def test_roots_that_pile_up_at_the_circle_end_the_search_unconverged():
    size, compiles = 6, programs.compiles
    y = np.random.default_rng(0).normal(size=(45, size))
    with pytest.warns(sj.SsjaxWarning):
        fit = sj.fit(sj.VARMAX(size, (1, 0, 1)), y, max_starts=1)
    assert fit.status == "stalled" and programs.compiles == compiles
    assert (abs(np.linalg.eigvals(fit.model.matrices["ma"][0])) > 0.95).sum() >= 3
    assert fit.loglike == pytest.approx(dense_loglike(fit.model, y), abs=1e-8 * y.size)
