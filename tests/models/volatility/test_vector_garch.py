"""The vector forms."""

import jax
import numpy as np
import pytest
from scipy import stats

import ssjax as sj
from tests.models.volatility import loops
from tests.reference import external

OMEGA = [[0.1, 0.03], [0.03, 0.2]]
MARGINS = {
    "omega": [0.1, 0.2],
    "alpha": [0.15, 0.2],
    "beta": [0.75, 0.6],
    "corr": [[1, 0.4], [0.4, 1]],
}
TRUTH = {
    "diagonal": {
        "omega": OMEGA,
        "alpha": [[0.15, 0.1], [0.1, 0.2]],
        "beta": [[0.75, 0.65], [0.65, 0.6]],
    },
    "full": {
        "omega": OMEGA,
        "alpha": [[0.2, 0.02, 0.05], [0.01, 0.15, 0.02], [0.04, 0.0, 0.25]],
        "beta": [[0.55, 0.0, 0.05], [0.0, 0.5, 0.01], [0.03, 0.02, 0.5]],
    },
    "bekk": {
        "omega": OMEGA,
        "alpha": [[0.4, 0.1], [-0.1, 0.45]],
        "beta": [[0.85, -0.05], [0.08, 0.75]],
    },
    "ccc": MARGINS,
    "dcc": MARGINS | {"dcc": (0.1, 0.8)},
}


def sample(form, rows):
    shocks = np.random.default_rng(4).standard_normal((rows, 2))

    def error_at(date, cov):
        return np.linalg.cholesky(cov) @ shocks[date]

    return loops.covariances(form, TRUTH[form], np.eye(2), rows, error_at)[1]


@pytest.mark.parametrize("form", TRUTH)
def test_each_form_equals_a_loop_with_partly_missing_rows(form):
    y = sample(form, 100)
    y[[5, 40, 41], 0] = y[[41, 70], 1] = np.nan
    model = sj.VectorGARCH(2, form=form, mean=False, **TRUTH[form])
    scaled = np.nan_to_num(y) / np.sqrt(np.isfinite(y).sum(axis=0))
    longer = np.concatenate([y, np.full((5, 2), np.nan)])
    covs, _ = loops.covariances(form, TRUTH[form], scaled.T @ scaled, 105, lambda t, _: longer[t])
    found = sj.volatility(model, y, steps=5)
    np.testing.assert_allclose(found.cov, covs[:100], rtol=1e-10)
    np.testing.assert_allclose(
        found.standardized[9], np.linalg.solve(np.linalg.cholesky(covs[9]), y[9])
    )
    np.testing.assert_allclose(
        found.correlation[:, 0, 1], covs[:100, 0, 1] / found.std.prod(axis=1)
    )
    exact = np.ones((5, 2, 2), bool)
    exact[1:, [0, 1], [1, 0]] = form not in ("ccc", "dcc")
    np.testing.assert_allclose(found.forecast.cov[exact], covs[100:][exact], rtol=1e-10)
    if form == "dcc":
        # Two steps ahead, the expectation is over one error: Gauss-Hermite quadrature.
        nodes, weights = np.polynomial.hermite_e.hermegauss(9)
        total, root = 0.0, np.linalg.cholesky(covs[100])
        for i, j in np.ndindex(9, 9):
            longer[100] = root @ nodes[[i, j]]
            again = loops.covariances(
                form, TRUTH[form], scaled.T @ scaled, 102, lambda t, _: longer[t]
            )
            total += weights[i] * weights[j] * again[0][101, 0, 1] / (2 * np.pi)
        assert found.forecast.cov[1, 0, 1] == pytest.approx(total, abs=0.005)


@pytest.mark.parametrize("form", ["diagonal", "bekk"])
def test_each_form_recovers_its_parameters(form):
    y, truth = sample(form, 8000), sj.VectorGARCH(2, form=form, mean=False, **TRUTH[form])
    fit = sj.fit(sj.VectorGARCH(2, form=form, mean=False), y)
    covs, _ = loops.covariances(form, TRUTH[form], y.T @ y / 8000, 8000, lambda t, _: y[t])
    squares = np.vecdot(y, np.linalg.solve(covs, y[..., None])[..., 0])
    at_truth = -0.5 * (np.linalg.slogdet(2 * np.pi * covs)[1] + squares).sum()
    assert 0 < 2 * (fit.loglike - at_truth) < stats.chi2(fit.n_params).ppf(0.999)
    np.testing.assert_allclose(fit.params, list(truth.params.values()), atol=0.08)
    if form == "diagonal":
        model = sj.VectorGARCH(2, mean=False)
        far = {"alpha.L1[1,0]": 0.0, "beta.L1[1,0]": 0.0, "omega[1,0]": -0.1}
        assert sj.fit(model, y, start=far).loglike == pytest.approx(fit.loglike, abs=1e-6)
        with pytest.raises(sj.InputError, match="not finite at any starting point"):
            sj.fit(model, y, start={"alpha.L1[1,0]": 0.9})


@pytest.mark.parametrize(
    ("form", "options", "implied"),
    [
        ("scalar_bekk", {"alpha": 0.3, "beta": 0.9}, {}),
        ("diagonal_bekk", {"alpha": [0.3, -0.2], "beta": [0.9, 0.8]}, {}),
        ("scalar_bekk", {"alpha": 0.6, "integrated": True}, {"beta": 0.8}),
        ("diagonal", {"alpha": 0.1, "integrated": True}, {"beta": 0.9}),
        (
            "full",
            {"alpha": 0.1 * np.eye(3), "beta": 0.8, "integrated": np.eye(2, dtype=bool)},
            {"beta": np.diag([0.9, 0.8, 0.9])},
        ),
        ("ccc", MARGINS | {"integrated": [False, True]}, {"beta": [0.75, 0.8]}),
        ("adcc", MARGINS | {"margins": "gjr", "gamma": [0.1, -0.1], "dcc": (0.05, 0.8, 0.1)}, {}),
    ],
)
def test_restricted_integrated_and_asymmetric_forms_equal_a_loop(form, options, implied):
    y, options = sample("dcc", 100), {"omega": OMEGA} | options
    model = sj.VectorGARCH(2, form=form, mean=False, **options)
    covs, _ = loops.covariances(form, options | implied, y.T @ y / 100, 100, lambda t, _: y[t])
    np.testing.assert_allclose(sj.volatility(model, y).cov, covs, rtol=1e-10)


def test_a_unit_root_in_the_squares_is_an_integrated_model():
    model = sj.VectorGARCH.from_varma(np.eye(2), np.diag([1, 0.8, 0.8]), -0.7 * np.eye(3))
    assert "IGARCH" in model.title() and "beta.L1[0,0]" not in model.params
    moved = model.with_params({"alpha.L1[0,0]": 0.25}).matrices
    np.testing.assert_allclose(moved["beta"][0], [[0.75, 0.7], [0.7, 0.7]])


def test_an_indefinite_covariance_has_no_density_and_no_nan():
    y, values = sample("diagonal", 100), TRUTH["diagonal"] | {"alpha": [[0.1, 0.9], [0.9, 0.1]]}
    model = sj.VectorGARCH(2, mean=False, **values)
    with jax.enable_x64(True):
        value, slope = jax.jvp(lambda each: sj.loglike(each, y), (model,), (model,))
        assert value == -np.inf and np.isfinite(slope)
    with pytest.raises(sj.InputError, match="not finite and positive"):
        sj.volatility(model, y, steps=5)


def test_varma_form_of_the_squares():
    model = sj.VectorGARCH.from_varma(0.1 * np.eye(2), 0.8 * np.eye(3), -0.7 * np.eye(3))
    found = [model.params[f"{name}[0,0]"] for name in ("omega", "alpha.L1", "beta.L1")]
    np.testing.assert_allclose(found, [0.02, 0.1, 0.7])
    varma = sj.VectorGARCH(2, form="bekk", **TRUTH["bekk"]).to_varma()
    omega, alpha, beta = (np.array(each) for each in TRUTH["bekk"].values())
    np.testing.assert_allclose(
        omega + alpha.T @ varma.cov @ alpha + beta.T @ varma.cov @ beta, varma.cov
    )
    full, y = sj.VectorGARCH.from_varma(*varma, mean=False), sample("bekk", 100)
    expected = loops.covariances("bekk", TRUTH["bekk"], y.T @ y / 100, 100, lambda t, _: y[t])[0]
    np.testing.assert_allclose(sj.volatility(full, y, steps=5).cov, expected, rtol=1e-10)


def exchange_rate_objective(z, phi, cov, a, b, as_e4):
    """Minus the log-likelihood. E4 feeds the recursion the first value, and ssjax its error."""
    first = cov / (1 - np.outer(phi, phi))
    gain = np.eye(2) if as_e4 else cov @ np.linalg.inv(first)
    product = np.outer(gain @ z[0], gain @ z[0]) + cov - gain @ cov
    total, h = stats.multivariate_normal(cov=first).logpdf(z[0]), cov
    for error in z[1:] - phi * z[:-1]:
        h = cov * (1 + a) + (b - a) * product - b * h
        total -= 0.5 * (np.linalg.slogdet(2 * np.pi * h)[1] + error @ np.linalg.solve(h, error))
        product = np.outer(error, error)
    return -total


def test_e4_exchange_rates():
    z = 100 * np.diff(np.log(external("dm_yen_weekly").to_numpy()), axis=0)
    z -= z.mean(axis=0)
    published = np.array(
        [
            0.2444,
            0.3002,
            1.8096,
            1.1445,
            1.6656,
            -0.9729,
            -0.9420,
            -0.8609,
            -0.9158,
            -0.8726,
            -0.7390,
        ]
    )
    computed = np.array(
        [
            0.2614,
            0.3259,
            1.6882,
            1.0696,
            1.6070,
            -0.9706,
            -0.9413,
            -0.8516,
            -0.9108,
            -0.8709,
            -0.7217,
        ]
    )
    stderr = np.array([318, 340, 2820, 1553, 1708, 120, 153, 350, 206, 239, 468]) / 1e4

    def objective(values, as_e4):
        matrices = (loops.unvech(each, 2) for each in values[2:].reshape(3, 3))
        return exchange_rate_objective(z, values[:2], *matrices, as_e4)

    assert objective(published, as_e4=True) == pytest.approx(2054.849407, abs=1e-6)
    mean = sj.VARMAX(2, (1, 0, 0), mean=False, free={"ar": "diagonal"})
    fit = sj.fit(sj.VectorGARCH(2, mean=mean, presample="unconditional"), z)
    cov, ar, ma = fit.model.to_varma()
    found = np.concatenate([fit.params[:2], loops.vech(cov), -np.diag(ar[0]), np.diag(ma[0])])
    assert -fit.loglike == pytest.approx(objective(found, as_e4=False), abs=1e-8)
    assert -fit.loglike == pytest.approx(2054.177726, abs=0.05)
    assert objective(found, as_e4=True) == pytest.approx(2054.177726, abs=1e-3)
    assert (np.abs(found - published) < stderr).all() and (
        np.abs(found - computed) < stderr / 20
    ).all()
    correlation = fit.volatility().correlation[:, 1, 0]
    summary = [correlation.min(), correlation.mean(), correlation.max()]
    np.testing.assert_allclose(summary, [0.318, 0.644, 0.905], atol=2e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sj.VectorGARCH(1), "n_series is 1"),
        (lambda: sj.VectorGARCH(2, form="vec"), "form is 'vec'"),
        (lambda: sj.VectorGARCH(2, corr=0.5), "corr was given"),
        (lambda: sj.VectorGARCH(2, margins="gjr"), "margins was given"),
        (lambda: sj.VectorGARCH(2, form="dcc", gamma=0.1), "margins='gjr'"),
        (lambda: sj.VectorGARCH(2, form="bekk", integrated=True), "cannot have these unit roots"),
        (lambda: sj.VectorGARCH(2, integrated=[True, False]), "symmetric matrix"),
        (lambda: sj.VectorGARCH(2, garch=0, integrated=True), "lagged variance"),
        (lambda: sj.VectorGARCH(2, form="full", alpha=np.eye(2)), "alpha has shape"),
        (lambda: sj.VectorGARCH(2, omega=[[1, 0.5], [0, 1]]), "not symmetric"),
        (lambda: sj.VectorGARCH(2, form="dcc").to_varma(), "not linear"),
        (lambda: sj.VectorGARCH(2, alpha=0.3, beta=0.8).to_varma(), "modulus 1.1"),
        (
            lambda: sj.simulate(sj.VectorGARCH(3, form="ccc", corr=-0.9), 0, 5),
            "not positive definite",
        ),
        (lambda: sj.simulate(sj.VectorGARCH(2, form="dcc", dcc=(0.5, 0.6)), 0, 5), "sum is 1.1"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(sj.InputError, match=message):
        call()
