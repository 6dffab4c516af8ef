"""Variances, likelihoods and forecasts at given parameters."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.signal import lfilter

import ssjax as sj
from ssjax.core.parameters import with_values
from ssjax.kernels.sample import Block
from ssjax.kernels.volatility.filters import KnownErrors
from ssjax.kernels.volatility.shapes import Student
from tests.models.volatility import loops
from tests.reference import noise

Y = loops.returns(1, 200)
GAPPY = np.where(np.isin(np.arange(200), [1, 50, 51, 52, 120, 199]), np.nan, Y)
SHARED = {"mean": 0.1, "alpha": [0.1, 0.05], "beta": [0.5, 0.2]}
FAMILIES = {
    "GARCH": sj.GARCH([1, 3], 2, **SHARED),
    "GJR": sj.GJR(2, 2, gamma=[0.1, -0.03], dist="t", nu=5.0, **SHARED),
    "I": sj.AGARCH(2, [1, 4], gamma=[-0.4, 0.2], **SHARED),
    "II": sj.AGARCH(2, 2, kind=2, gamma=[-0.4, 0.2], **SHARED),
    "EGARCH": sj.EGARCH(2, 2, gamma=[-0.1, 0.04], dist="t", nu=6.0, **SHARED),
    "APARCH": sj.APARCH(2, 2, gamma=[0.4, -0.2], **SHARED),
}


@pytest.mark.parametrize("kind", FAMILIES)
def test_each_recursion_equals_a_loop(kind):
    model, steps = FAMILIES[kind], 0 if kind in ("EGARCH", "APARCH") else 6
    for y in (Y, GAPPY):
        errors = np.append(y - 0.1, [np.nan] * steps)
        expected = loops.variances(kind, model.params, errors, np.nanmean(errors**2))
        found = sj.volatility(model, y, steps=steps)
        np.testing.assert_allclose(found.var, expected[:200], rtol=1e-9)
        np.testing.assert_allclose(found.standardized, (errors / expected**0.5)[:200], rtol=1e-9)
        if steps:
            np.testing.assert_allclose(found.forecast.var, expected[200:], rtol=1e-12)
        if y is Y or kind == "GJR":
            total = loops.loglike(errors, expected, model.params.get("nu"))
            assert sj.loglike(model, y) == pytest.approx(total, rel=1e-10)


FIRST_ORDER = {
    "GJR": sj.GJR(mean=0.1, gamma=0.1, dist="t", nu=5.0, in_mean="std", kappa=0.3),
    "EGARCH": sj.EGARCH(mean=0.1, alpha=0.3, gamma=-0.2, beta=0.99),
    "APARCH": sj.APARCH(mean=0.1, gamma=0.4, presample="condition"),
}


@pytest.mark.parametrize("kind", FIRST_ORDER)
def test_the_tuned_kernel_has_a_loops_value_and_gradient_at_any_length(kind):
    def by_loop(values, y):
        params = dict(zip(model.params, values, strict=True))
        errors = y - params["mean"]
        h = loops.variances(kind, params, errors, np.mean(errors**2))
        scored = slice(kind == "APARCH", None)
        errors = errors - params.get("kappa", 0) * h**0.5
        return loops.loglike(errors[scored], h[scored], params.get("nu"))

    @jax.jit
    @jax.value_and_grad
    def tuned(values, sample):
        process = with_values(model, values).process(sample.exog)
        return KnownErrors().likelihood(process, sample).loglike

    model = FIRST_ORDER[kind]
    point = np.array(list(model.params.values()))
    for rows in (2, 31, 33, 200):
        y = Y[:rows]
        with jax.enable_x64(True):
            value, gradient = tuned(point, Block.of(y[:, None], np.zeros((200, 0))).sample())
        assert value == pytest.approx(by_loop(point, y), rel=1e-11)
    steps = [by_loop(point + d, y) - by_loop(point - d, y) for d in 1e-6 * np.eye(len(point))]
    np.testing.assert_allclose(gradient, np.array(steps) / 2e-6, rtol=1e-5)


def _autoregression_by_loop(params, y, x, differences):
    """An AR(1) about a regression, whose first value has the stationary variance."""
    phi, alpha, beta = params["ar.L1"], loops.lagged(params, "alpha"), params["beta.L1"]
    w = np.diff(y - params["x1"] * x, differences) - params["mean"]
    errors, share = np.r_[w[0], w[1:] - phi * w[:-1]], 1 - phi**2
    h = before = (share * w[0] ** 2 + (errors[1:] ** 2).sum()) / len(w)
    total, squares = 0.0, [before] * len(alpha)
    for date, error in enumerate(errors):
        h = params["omega"] + beta * h + sum(a * squares[-lag] for lag, a in alpha.items())
        total += loops.loglike(error, h if date else h / share)
        squares.append(error**2 if date else (share * error) ** 2 + (1 - share) * h)
    return total


@pytest.mark.parametrize(("arch", "differences"), [(1, 0), (2, 1)])
def test_the_tuned_kernels_take_a_regression_with_autoregressive_errors(arch, differences):
    mean = sj.SARIMA((1, differences, 0), ar=[0.6], beta=[0.3], mean=0.1 if differences else 1e4)
    model, y, x = sj.GARCH(arch, mean=mean), Y + 1e4, noise(5, 200)

    def by_loop(values, rows=200):
        params = dict(zip(model.params, values, strict=True))
        return _autoregression_by_loop(params, y[:rows], x[:rows], differences)

    @jax.jit
    def tuned(values, sample):
        def loglike(values):
            process = with_values(model, values).process(sample.exog)
            return (model.filter_for(0).likelihood(process, sample).loglike,) * 2

        return jax.jacfwd(loglike, has_aux=True)(values)

    point = np.array(list(model.params.values()))
    assert model.filter_for(0) == KnownErrors()
    for rows in (2, 34, 200):
        with jax.enable_x64(True):
            gradient, value = tuned(point, Block.of(y[:rows, None], x[:, None]).sample())
        assert value == pytest.approx(by_loop(point, rows), rel=1e-10)
    steps = [by_loop(point + d) - by_loop(point - d) for d in 1e-5 * np.eye(len(point))]
    np.testing.assert_allclose(gradient, np.array(steps) / 2e-5, rtol=1e-5)


def test_variance_in_the_mean_of_an_autoregression_equals_a_loop():
    mean, h = sj.SARIMA((1, 0, 0), ar=[0.5], mean=False), 0.1 + 0.9 * 2.0
    model = sj.GARCH(mean=mean, in_mean="log", kappa=0.4, presample=2.0)
    # The first value has the stationary variance, and reveals three quarters of its error.
    earlier = Y[0] - 0.4 * np.log(h)
    total, square = loops.loglike(earlier, h / 0.75), (0.75 * earlier) ** 2 + 0.25 * h
    for y in Y[1:]:
        h = 0.1 + 0.1 * square + 0.8 * h
        now = y - 0.4 * np.log(h)
        total += loops.loglike(error := now - 0.5 * earlier, h)
        earlier, square = now, error**2
    assert sj.loglike(model, Y) == pytest.approx(total, rel=1e-10)
    h, found = 0.1 + 0.1 * square + 0.8 * h, sj.forecast(model, Y, 1)
    np.testing.assert_allclose(found.mean, 0.4 * np.log(h) + 0.5 * earlier, rtol=1e-9)
    np.testing.assert_allclose(found.stderr**2, h, rtol=1e-9)


def test_aparch_of_power_two_is_gjr():
    gjr = sj.GJR(2, 2, **SHARED | {"alpha": [0.025, 0.05]}, gamma=[0.2, 0.0], dist="t")
    power = sj.APARCH(2, 2, **SHARED, power=2, gamma=[0.5, 0.0], dist="t")
    assert sj.loglike(power, GAPPY) == pytest.approx(sj.loglike(gjr, GAPPY), rel=1e-12)
    assert power.persistence == pytest.approx(gjr.persistence)


def test_empty_rows_at_the_ends_change_nothing():
    padded = np.concatenate([[np.nan] * 10, Y, [np.nan] * 3])
    model = FAMILIES["GJR"]
    assert sj.loglike(model, padded) == pytest.approx(sj.loglike(model, Y), rel=1e-12)


def test_integrated_model_with_regressors_in_mean_and_variance():
    x = pd.DataFrame({"load": np.abs(noise(3, 203)), "rate": noise(2, 203)})
    mean = sj.SARIMA((0, 0, 0), exog=["rate"], beta=[0.3])
    values = {"alpha": 0.2, "beta": 0.5, "delta": [0.2, 0.01], "presample": 2.0}
    model = sj.GARCH(1, 2, mean=mean, integrated=True, variance_exog=["load", "rate"], **values)
    errors = np.append(Y, [np.nan] * 3) - 0.3 * x["rate"].to_numpy()
    params, extra = model.params | {"beta.L2": 0.3}, x.to_numpy() @ [0.2, 0.01]
    expected = loops.variances("GARCH", params, errors, 2.0, extra)
    found = sj.volatility(model, pd.Series(Y), 3, x[:200], x[200:])
    both = pd.concat([found.var, found.forecast.var])
    pd.testing.assert_series_equal(both, pd.Series(expected), rtol=1e-12)
    assert sj.loglike(model, Y, x[:200]) == pytest.approx(loops.loglike(errors, expected), 1e-12)
    assert sj.loglike(model.with_params({"delta.load": -50.0}), Y, x[:200]) == -np.inf


def test_unconditional_presample_starts_at_the_mean_of_the_variance():
    model = sj.AGARCH(gamma=-0.5, alpha=0.2, beta=0.6, omega=0.1, presample="unconditional")
    assert sj.volatility(model, Y).var[0] == pytest.approx((0.1 + 0.2 * 0.25) / 0.2)
    with pytest.raises(sj.InputError, match="at row 0"):
        sj.volatility(model.with_params({"beta.L1": 0.9}), Y)


@pytest.mark.parametrize(("family", "name"), [(sj.GJR, "GARCH"), (sj.EGARCH, "EGARCH")])
def test_arch_package_agrees_under_its_presample_rule(family, name):
    arch = pytest.importorskip("arch")
    model = family(2, 1, mean=False, alpha=[0.1, 0.05], gamma=[0.06, -0.03], presample="backcast")
    peer = arch.arch_model(Y, mean="Zero", vol=name, p=2, o=2, q=1).fix(list(model.params.values()))
    assert sj.loglike(model, Y) == pytest.approx(peer.loglikelihood, rel=1e-12)


def test_egarch_forecasts_equal_integrals_and_simulation_approaches_them():
    values = {"mean": False, "omega": 0.05, "alpha": 0.3, "gamma": -0.2, "beta": 0.9}
    found = sj.volatility(sj.EGARCH(**values), Y, steps=5).forecast.var

    def factor(weight):
        def integrand(z):
            return np.exp(weight * (0.3 * (abs(z) - (2 / np.pi) ** 0.5) - 0.2 * z) - z * z / 2)

        return integrate.quad(integrand, -12, 12, points=[0])[0] / np.sqrt(2 * np.pi)

    centre = loops.variances(
        "EGARCH", sj.EGARCH(**values).params, np.append(Y, [np.nan] * 5), np.mean(Y**2)
    )
    expected = centre[200:] * np.cumprod([1, *(factor(0.9**lag) for lag in range(4))])
    np.testing.assert_allclose(found, expected, rtol=1e-9)
    drawn = sj.volatility(sj.EGARCH(dist="t", nu=1e5, **values), Y, steps=5).forecast.var
    np.testing.assert_allclose(drawn, expected, rtol=0.02)


def test_student_density_is_accurate_from_heavy_tails_to_the_normal_limit():
    errors = noise(0, 6).reshape(3, 2) * [[1, 1], [1, 0], [0, 0]]
    with jax.enable_x64(True):
        for nu in (2.1, 7.0, 300.0):
            pair = stats.multivariate_t(shape=np.eye(2) * (1 - 2 / nu), df=nu).logpdf(errors[0])
            expected = [pair, loops.unit_t(nu).logpdf(errors[1, 0]), 0.0]
            found = Student(np.array(nu)).terms(errors, np.array([2, 1, 0]))
            np.testing.assert_allclose(found, expected, rtol=1e-11)
            assert sum(Student(np.array(nu)).side_moments(1)) == pytest.approx(
                loops.unit_t(nu).expect(abs), rel=1e-7
            )
        found = Student(np.array(1e13)).terms(errors, np.array([2, 1, 0]))[0]
        assert found == pytest.approx(stats.norm.logpdf(errors[0]).sum(), rel=1e-12)


def dense_arima_garch(y, before, omega=0.1, alpha=0.2, beta=0.7):
    """ARIMA(1,1,1) by conditioning a Gaussian vector of errors on the changes since `y[0]`."""
    early, rows = 80, len(y)
    weights = lfilter([1, 0.4], [1, -0.6], np.eye(early + rows), axis=0)[early:]
    loading = np.cumsum(weights, axis=0) - weights[0]
    h = np.full(early + rows + 1, omega + (alpha + beta) * before)
    known, means, spreads = [], [np.nan], [np.nan]

    def given(row):
        link = loading[known] * h[:-1]
        gain = np.linalg.solve(link @ loading[known].T, link @ row)
        return gain @ (y[known] - y[0]), row**2 @ h[:-1] - gain @ link @ row

    for date in range(1, rows):
        mean, spread = given(loading[date])
        means.append(y[0] + mean)
        spreads.append(spread)
        known += [date] * bool(np.isfinite(y[date]))
        mean, spread = given(np.eye(early + rows)[early + date])
        h[early + date + 1] = omega + alpha * (mean**2 + spread) + beta * h[early + date]
    return np.array(means), np.array(spreads)


def test_arima_mean_with_gaps_equals_dense_algebra():
    mean = sj.SARIMA((1, 1, 1), ar=[0.6], ma=[0.4])
    model, y = sj.GARCH(mean=mean, alpha=0.2, beta=0.7), 1e6 + np.cumsum(Y[:60])
    y[[2, 20, 21, 40]] = np.nan
    # The mean's likelihood is rest - count * log(s) / 2 - squares / (2 s) at the variance s.
    unit, double = (sj.loglike(mean.with_params({"sigma2": s}), y) for s in (1.0, 2.0))
    before = 4 * (double - unit + 55 * np.log(2) / 2) / 55
    longer = np.append(y, [np.nan] * 4)
    means, spreads = dense_arima_garch(longer, before)
    assert sj.loglike(model, y) == pytest.approx(loops.loglike(longer - means, spreads), rel=1e-8)
    found = sj.forecast(model, y, 4)
    np.testing.assert_allclose(found.mean, means[60:], rtol=1e-12)
    np.testing.assert_allclose(found.stderr**2, spreads[60:], rtol=1e-8)
    constant = model.with_params({"omega": 2.0, "alpha.L1": 0.0, "beta.L1": 0.0})
    assert sj.loglike(constant, y) == pytest.approx(double, rel=1e-9)


def test_constant_gain_mean_is_its_arma_model():
    # The gain of an ARMA(1,1) is the sum of its coefficients.
    same = dict.fromkeys(("state_cov", "obs_cov", "cross_cov"), 3.0)
    mean = sj.StateSpace(transition=0.6, observation=1.0, selection=0.9, free="selection", **same)
    arma = sj.SARIMA((1, 0, 1), ar=[0.6], ma=[0.3], mean=False)
    found, expected = (sj.loglike(sj.GARCH(mean=each), GAPPY) for each in (mean, arma))
    assert found == pytest.approx(expected, rel=1e-10)


def test_transfer_function_mean_is_the_model_of_its_noise():
    x = np.append(0.0, noise(5, 199))
    mean = sj.TransferFunction(sj.Input(omega=[2.0], delta=[0.5]), sj.SARIMA((0, 0, 0), mean=False))
    model, y = sj.GARCH(mean=mean), GAPPY + lfilter([2], [1, -0.5], x)
    expected = loops.variances("GARCH", model.params, GAPPY, np.nanmean(GAPPY**2))
    assert sj.loglike(model, y, x) == pytest.approx(loops.loglike(GAPPY, expected), rel=1e-10)


def test_loglike_under_transformations_and_on_cuda():
    def reference(values, y):
        params = dict(zip(["omega", "alpha.L1", "gamma.L1", "beta.L1"], values, strict=True))
        return loops.loglike(y, loops.variances("EGARCH", params, y, np.nanmean(y**2)))

    def ours(values, y):
        omega, alpha, gamma, beta = values
        return sj.loglike(
            sj.EGARCH(mean=False, omega=omega, alpha=alpha, gamma=gamma, beta=beta), y
        )

    point, panel = np.array([0.02, 0.2, -0.1, 0.9]), np.stack([Y, GAPPY])
    with jax.enable_x64(True):
        found = jax.jit(jax.vmap(jax.grad(ours), (None, 0)))(point, panel)
        for gradient, y in zip(found, panel, strict=True):
            steps = [reference(point + d, y) - reference(point - d, y) for d in 1e-6 * np.eye(4)]
            np.testing.assert_allclose(gradient, np.array(steps) / 2e-6, rtol=1e-5)
        for model, y in [
            (sj.GJR(mean=sj.SARIMA((1, 0, 0)), dist="t"), Y),
            (sj.VectorGARCH(2, form="dcc"), panel.T),
        ]:
            leaves, structure = jax.tree.flatten(model)
            function = jax.grad(lambda each, y, s=structure: sj.loglike(s.unflatten(each), y))
            exported = jax.export.export(jax.jit(function), platforms=["cuda"])(leaves, y)
            assert exported.platforms == ("cuda",) and "lapack" not in exported.mlir_module()


def test_simulated_errors_standardise_to_their_distribution():
    model = FAMILIES["GJR"]
    y = sj.simulate(model, 0, 4000)
    before = 0.1 / (1 - model.persistence)
    z = (y - 0.1) / np.sqrt(loops.variances("GJR", model.params, y - 0.1, before))
    assert stats.kstest(z, loops.unit_t(5.0).cdf).pvalue > 0.01
    assert stats.kstest(z, "norm").pvalue < 1e-4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sj.GARCH(0, 1), "arch is 0"),
        (lambda: sj.GARCH(10**9), "lags of up to"),
        (lambda: sj.GARCH(alpha=-0.1), "alpha.L1 is -0.1"),
        (lambda: sj.GARCH(2, alpha=0.1), "Got 1 values"),
        (lambda: sj.GARCH(dist="cauchy"), "dist is 'cauchy'"),
        (lambda: sj.GARCH(nu=5.0), "dist='t'"),
        (lambda: sj.GARCH(dist="t", skew=0.1), "dist='skewt'"),
        (lambda: sj.GARCH(kappa=0.1), "in_mean='std'"),
        (lambda: sj.GARCH(in_mean=True), "in_mean is True"),
        (lambda: sj.APARCH(power=0), "power is 0"),
        (lambda: sj.APARCH(gamma=1.5), "gamma.L1 is 1.5"),
        (lambda: sj.GARCH(mean="zero"), "mean"),
        (lambda: sj.GARCH(presample="zero"), "presample is 'zero'"),
        (lambda: sj.GARCH(presample=0.0), "positive"),
        (lambda: sj.GARCH(1, 0, integrated=True), "lagged variance"),
        (lambda: sj.AGARCH(kind=3), "kind is 3"),
        (lambda: sj.GARCH(mean=sj.LocalLinearTrend()), "2 disturbances"),
        (lambda: sj.GARCH(mean=sj.VARMAX(2, (1, 0, 0))), "VectorGARCH"),
        (lambda: sj.loglike(sj.GJR(gamma=-0.5), Y), r"alpha \+ gamma is -0.4"),
        (lambda: sj.loglike(sj.GARCH(dist="t", nu=2.0), Y), "more than 2"),
        (lambda: sj.fit(sj.GARCH(), np.full(30, 7.0)), "constant"),
        (lambda: sj.fit(sj.GARCH(), Y, objective="css"), "no 'css' likelihood"),
        (lambda: sj.fit(sj.GARCH(variance_exog=1), Y, np.ones(200)), "collinear with omega"),
        (lambda: sj.volatility(sj.SARIMA((1, 0, 0)), Y), "needs a model such as GARCH"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(sj.InputError, match=message):
        call()
