"""Procedures that are written once, on the families that other tests pass over."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.signal import lfilter

import ssjax as sj
from tests import dense
from tests.models.volatility import loops

RNG = np.random.default_rng(0)
E, X = RNG.normal(size=(2, 2, 120, 2))
RETURNS = loops.returns(rows=600)


def assert_is_maximum(loglike, point, value):
    """An independent likelihood has this value, and a Newton step on any axis gains nothing."""
    assert_allclose(loglike(point), value, 1e-9)
    for step in 1e-4 * np.eye(len(point)):
        ahead, behind = loglike(point + step) - value, loglike(point - step) - value
        assert ahead + behind < 0 and (ahead - behind) ** 2 < -1e-5 * (ahead + behind)


def test_a_batch_of_transfer_functions_is_nonlinear_least_squares():
    def effect(point, x):
        return lfilter([0, point[0]], [1, -point[1]], x - x[0]) + point[2]

    xs = X[..., 0] * (np.arange(120) > 2)
    ys = [effect([2, 0.5, 1], x) + e for x, e in zip(xs, E[..., 0], strict=True)]
    batch = sj.fit_many(sj.TransferFunction(sj.Input(delay=1, denominator=1)), ys, list(xs))
    for fit, y, x in zip(batch, ys, xs, strict=True):
        best = optimize.least_squares(lambda p, y=y, x=x: y - effect(p, x), [2, 0.5, 1], xtol=1e-12)
        assert_allclose(fit.params, [*best.x, 2 * best.cost / 120], 1e-4)


def test_a_batch_of_vector_autoregressions_and_their_checks():
    def whitened(point, y):
        ar, cov = point[:4].reshape(2, 2), loops.unvech(point[4:], 2)
        roots = np.linalg.cholesky([dense.stationary_cov(ar, cov), *[cov] * 119])
        errors = np.linalg.solve(roots, np.vstack([y[:1], y[1:] - y[:-1] @ ar.T])[..., None])
        log_dets = np.linalg.slogdet(roots)[1]
        return errors[..., 0], -120 * dense.LOG_2PI - log_dets.sum() - 0.5 * (errors**2).sum()

    ys = lfilter([1], [1, -0.5], E, axis=1)
    for fit, y in zip(sj.fit_many(sj.VARMAX(2, (1, 0, 0), mean=False), list(ys)), ys, strict=True):
        assert_is_maximum(lambda at, y=y: whitened(at, y)[1], fit.params.to_numpy(), fit.loglike)
    # Hosking's statistic.
    errors = whitened(fit.params.to_numpy(), y)[0]
    white = np.linalg.qr(errors - errors.mean(axis=0))[0]
    terms = [((white[k:].T @ white[:-k]) ** 2).sum() * 120**2 / (120 - k) for k in range(1, 5)]
    found = fit.diagnose(lags=4).ljung_box
    assert_allclose([found.stat, found.df], [sum(terms), 4 * 4 - 4])


def test_a_batch_of_simultaneous_equations_is_instrumental_variables():
    ys = (X + 0.3 * E) @ np.linalg.inv([[1, 1], [1, -1]]).T
    free = {"beta": np.eye(2)}
    market = sj.SimultaneousEquations(2, dependent=[0, 0], constant=False, exog=2, free=free)
    for fit, y, x in zip(sj.fit_many(market, list(ys), list(X)), ys, X, strict=True):
        slopes = [np.linalg.solve(x.T @ np.c_[y[:, 1], own], x.T @ y[:, 0])[0] for own in x.T]
        assert_allclose(fit.params[["ar.L0[0,1]", "ar.L0[1,1]"]], slopes, 1e-5)


def test_a_batch_of_totals_of_white_noise():
    ys = np.where(np.arange(120) % 4 == 3, 5 + E[..., 0], np.nan)
    batch = sj.fit_many(sj.aggregate(sj.SARIMA((0, 0, 0)), 4), ys)
    assert_allclose(batch.params, np.c_[np.nanmean(ys, 1), np.nanvar(ys, 1)] / 4, 1e-5)


def test_a_batch_of_vector_garch_models():
    ys = [np.c_[RETURNS, np.roll(RETURNS, shift) + 0.5 * RETURNS] for shift in (200, 300)]
    batch = sj.fit_many(sj.VectorGARCH(2, form="ccc", mean=False), ys)
    for fit, y in zip(batch, ys, strict=True):

        def loglike(point, y=y):
            values = dict(zip(("omega", "alpha", "beta"), point[:6].reshape(3, 2), strict=True))
            values["corr"] = [[1, point[6]], [point[6], 1]]
            covs = loops.covariances("ccc", values, y.T @ y / 600, 600, lambda t, _: y[t])[0]
            squares = np.vecdot(y, np.linalg.solve(covs, y[..., None])[..., 0])
            return -0.5 * (2 * dense.LOG_2PI + np.linalg.slogdet(covs)[1] + squares).sum()

        assert_allclose(loglike(fit.params.to_numpy()), fit.loglike)
    assert_is_maximum(loglike, fit.params.to_numpy(), fit.loglike)


DRIVER = np.r_[0, 0, 0, RNG.normal(size=597)]
VOLATILITY = {
    "integrated": (sj.GARCH(integrated=True, mean=False), 0.0),
    "shifted": (sj.AGARCH(kind=1, mean=False), 0.0),
    "transfer": (
        sj.GARCH(
            mean=sj.TransferFunction(sj.Input("x", denominator=1), sj.SARIMA((0, 0, 0), mean=False))
        ),
        lfilter([2], [1, -0.5], DRIVER),
    ),
}


@pytest.mark.parametrize("name", VOLATILITY)
def test_volatility_fits_maximise_a_plain_loop(name):
    model, effect = VOLATILITY[name]
    fit = sj.fit(model, RETURNS + effect, {"x": DRIVER} if name == "transfer" else None)

    def errors_and_variances(point):
        own = dict(zip(fit.params.index, point, strict=True))
        own.setdefault("beta.L1", 1 - own["alpha.L1"])
        mean = lfilter([own.get("x.omega.L0", 0)], [1, -own.get("x.delta.L1", 0)], DRIVER)
        errors = RETURNS + effect - mean
        return errors, loops.variances("I", own, errors, np.mean(errors**2))

    point = fit.params.to_numpy()
    assert_is_maximum(lambda at: loops.loglike(*errors_and_variances(at)), point, fit.loglike)
    if name == "shifted":
        errors, variances = errors_and_variances(point)
        white = errors / np.sqrt(variances) - np.mean(errors / np.sqrt(variances))
        terms = [(white[k:] @ white[:-k] / (white @ white)) ** 2 / (600 - k) for k in (1, 2, 3)]
        assert_allclose(fit.diagnose(lags=3).ljung_box.stat, 600 * 602 * sum(terms))


def test_nested_errors_are_smoothed_and_decomposed():
    model = sj.nest_errors(sj.SARIMA((0, 1, 1), ma=-0.4), sj.SARIMA((1, 0, 0), ar=0.6, mean=False))
    y = np.where(np.arange(30) % 7 == 3, np.nan, E[0, :30, 0].cumsum())
    mean, cov = dense.condition(dense.arima_joint([1, -0.6], [1, -0.4], [1, -1], 1.0, 30), y)
    found, parts = sj.smooth(model, y), sj.decompose(model, y)
    assert_allclose([found.interpolated, found.interpolated_var], [mean, np.diag(cov)], 0, 1e-9)
    assert_allclose(parts.trend + parts.cycle + parts.irregular, mean, 0, 1e-9)
    # The trend is Beveridge and Nelson's: each error moves it by its lasting effect.
    assert_allclose(np.diff(parts.trend), 0.6 / 0.4 * parts.irregular[:-1], 0, 1e-9)


def test_nested_inputs_fill_a_gap_in_the_input_from_the_output():
    output = sj.SARIMA((0, 0, 0), mean=False, exog=1, beta=[2.0])
    model = sj.nest_inputs(output, sj.SARIMA((0, 0, 0), mean=False))
    found = sj.smooth(model, [[5.0, np.nan], [np.nan, 3.0]])
    assert_allclose(found.interpolated, [[5, 2], [6, 3]])
    assert_allclose(found.interpolated_var, [[0, 0.2], [1, 0]], 0, 1e-12)


def test_estimate_numbers_regimes_by_rising_mean():
    is_high = np.arange(120) // 15 % 2 == 1
    y = E[0, :, 0] + 12 * is_high
    found = sj.estimate(sj.MarkovSwitching(2, mean=[11.0, 1.0]), y).params
    assert_allclose(
        [found["mean[0]"], found["mean[1]"]], [y[~is_high].mean(), y[is_high].mean()], 1e-5
    )


def test_the_square_root_smoother_exports_for_cuda():
    def total(y):
        model = sj.LocalLevel() + sj.Irregular()
        return sj.smooth(model, y, algorithm="square_root").signal.sum()

    with jax.enable_x64(True):
        exported = jax.export.export(jax.jit(total), platforms=["cuda"])(np.zeros(10))
    assert exported.platforms == ("cuda",) and "lapack" not in exported.mlir_module()


def test_a_likelihood_at_a_long_period_keeps_no_covariance_for_every_date():
    def sizes(jaxpr):
        for equation in jaxpr.eqns:
            yield from (getattr(each.aval, "size", 0) for each in equation.outvars)
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                yield from sizes(inner)

    model = sj.SARIMA((1, 0, 0), (0, 1, 1, 365), ar=0.5, seasonal_ma=-0.3)
    with jax.enable_x64(True):
        program = jax.make_jaxpr(lambda y: sj.loglike(model, y))(np.zeros(1460))
    assert max(sizes(program.jaxpr)) < 0.01 * 1460 * 366**2


def test_standard_errors_of_an_autoregressions_responses():
    fit = sj.fit(sj.SARIMA((1, 0, 0), mean=False), lfilter([1], [1, -0.6], E[0, :, 0]))
    found, lags = sj.implied.impulse_response(fit, 4, stderr=True), np.arange(5)
    expected = lags * fit.params["ar.L1"] ** (lags - 1.0) * fit.stderr["ar.L1"]
    assert_allclose(found.interval()[1] - found.values, 1.959964 * expected, 1e-6)


def test_a_first_state_that_is_given_a_date_before_the_sample():
    arrays, (y, exog) = dense.random_system(0, 0), dense.random_data(0, 9)
    mean, transition = np.array([1.0, -2.0, 0.5]), arrays["transition"]
    model = sj.StateSpace(**arrays, initial=sj.Initial(mean=mean, cov=2.0, before=True))
    first = transition @ mean + arrays["state_input"] @ exog[0]
    cov = 2 * transition @ transition.T + arrays["state_cov"]
    expected = dense.loglike(dense.joint(arrays, 9, first, cov, np.zeros((3, 0)), exog), y)
    assert_allclose(sj.loglike(sj.StateSpace(**model.recipe()[1]), y, exog), expected)
