"""Estimates from default starts, against published figures and other programs."""

import numpy as np
import pytest
from scipy.signal import lfilter

import ssjax as sj
from tests.models.volatility import loops
from tests.reference import external

RETURNS = sj.datasets.load("dem_gbp")["ret"]


def test_fiorentini_calzolari_panattoni_benchmark():
    fit = sj.fit(sj.GARCH(), RETURNS)
    assert fit.converged and fit.covariance_kind == "sandwich"
    assert fit.loglike == pytest.approx(-1106.607881, abs=1e-6)
    np.testing.assert_allclose(fit.params, [-0.00619041, 0.0107613, 0.153134, 0.805974], rtol=1e-5)
    published = {
        "hessian": [0.00846212, 0.00285271, 0.0265228, 0.0335527],
        "opg": [0.00843359, 0.00132298, 0.0139737, 0.0165604],
        "sandwich": [0.00918935, 0.00649319, 0.0535317, 0.0724614],
    }
    for kind, expected in published.items():
        np.testing.assert_allclose(np.sqrt(np.diag(fit.covariance(kind))), expected, rtol=1e-5)
    assert "persistence is 0.959108" in str(fit.summary())


def test_units_do_not_matter():
    scales = np.array([1.0, 0.01, 1e-8, 1e8])
    batch = sj.fit_many(sj.GARCH(), scales[:, None] * loops.returns())
    assert batch.converged.all()
    np.testing.assert_allclose(
        batch.loglike, -2768.813122 - 2000 * np.log(scales), atol=1e-6, rtol=0
    )
    in_units = batch.params.to_numpy() / scales[:, None] ** [1, 2, 0, 0]
    np.testing.assert_allclose(in_units, [[0.000817, 0.056304, 0.117441, 0.828285]] * 4, atol=1e-6)


def test_faint_clustering_is_fitted_at_least_as_well_as_by_the_arch_package():
    arch = pytest.importorskip("arch")
    rng = np.random.default_rng(3)
    panel = [rng.standard_t(8, 1100) for _ in range(8)]
    batch = sj.fit_many(sj.GARCH(), panel)
    for y, ours in zip(panel, batch.loglike, strict=True):
        mean, omega, alpha, beta = (
            arch.arch_model(y).fit(disp="off").params.clip(lower=[-9, 0, 0, 0])
        )
        peer = sj.GARCH(mean=mean, omega=omega, alpha=alpha, beta=beta)
        assert ours >= sj.loglike(peer, y) - 1e-6


@pytest.fixture(scope="module")
def rate():
    return external("hamilton_fedfunds")["ffed"]["1955":"2000"].to_numpy()


def test_hamiltons_gaussian_arch(rate):
    fit = sj.fit(sj.GARCH(2, 0, presample="condition"), rate[1:], rate[:-1])
    assert fit.nobs == 549 and fit.loglike == pytest.approx(-187.352701, abs=1e-6)
    np.testing.assert_allclose(
        fit.params, [0.252281, 0.948581, 0.027347, 0.955453, 0.298590], atol=2e-6
    )
    for cov, stderr in [
        (fit.covariance("hessian"), [0.022984, 0.003615, 0.003659, 0.127007, 0.069174]),
        (fit.covariance(), [0.039078, 0.008677, 0.005311, 0.170791, 0.082490]),
        (
            fit.covariance("expected_sandwich"),
            [0.051483, 0.010916, 0.005179, 0.164415, 0.08545],
        ),
    ]:
        np.testing.assert_allclose(np.sqrt(np.diag(cov)), stderr, atol=2e-6)


def test_hamiltons_student_arch_written_as_an_autoregression(rate):
    fit = sj.fit(sj.GARCH(2, 0, mean=sj.SARIMA((1, 0, 0)), dist="t", presample="condition"), rate)
    assert fit.nobs == 549 and fit.loglike == pytest.approx(-137.444209, abs=1e-6)
    phi, mean, *rest = fit.params
    expected = [0.069830, 0.989419, 0.032708, 1.555143, 0.582243, 2.82083]
    np.testing.assert_allclose([mean * (1 - phi), phi, *rest], expected, rtol=2e-5)


@pytest.mark.parametrize(("family", "name"), [(sj.GJR, "GARCH"), (sj.EGARCH, "EGARCH")])
def test_asymmetric_fits_equal_those_of_the_arch_package(family, name):
    arch = pytest.importorskip("arch")
    peer = arch.arch_model(RETURNS.to_numpy(), vol=name, o=1, rescale=False)
    peer = peer.fit(disp="off", backcast=0.25, tol=1e-12)
    for scale in (1.0, 1e-6):
        fit = sj.fit(family(presample=0.25 * scale**2), scale * RETURNS)
        assert fit.loglike + 1974 * np.log(scale) == pytest.approx(peer.loglikelihood, abs=1e-5)
        np.testing.assert_allclose(fit.params[2:], peer.params[2:], atol=1e-4)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (sj.GARCH(dist="skewt", presample=0.25), {"dist": "skewt"}),
        (sj.APARCH(dist="ged", presample=0.25), {"dist": "ged", "vol": "APARCH", "o": 1}),
    ],
)
def test_other_laws_and_powers_reach_the_maxima_of_the_arch_package(model, options):
    arch = pytest.importorskip("arch")
    peer = arch.arch_model(RETURNS.to_numpy(), rescale=False, **options)
    peer, fit = peer.fit(disp="off", backcast=0.25, tol=1e-12), sj.fit(model, RETURNS)
    theirs = model.with_params(dict(zip(model.params, peer.params, strict=True)))
    assert fit.converged and fit.loglike >= sj.loglike(theirs, RETURNS) - 1e-6
    # arch keeps the persistence below one, and gives APARCH's presample no asymmetry.
    assert sj.loglike(theirs, RETURNS) == pytest.approx(peer.loglikelihood, abs=2e-3)


def test_one_crash_does_not_leave_the_search_on_a_lower_peak():
    y, h = np.random.default_rng(6).normal(size=1000), 1.0
    for date in range(1000):
        y[date] *= h**0.5
        h = 0.05 + 0.08 * y[date] ** 2 + 0.87 * h
    y[600] = -25
    fit = sj.fit(sj.GARCH(), y)
    assert fit.loglike == pytest.approx(-1634.618, abs=1e-3)
    np.testing.assert_allclose(fit.params, [0.177, 0.84, 1.063, 0], atol=5e-3)


def test_warnings_name_zero_returns_and_a_nu_on_its_bound():
    y = RETURNS.to_numpy()
    with pytest.warns(sj.SsjaxWarning, match=r"nu is on its lower bound.* 3\d% of the returns"):
        fit = sj.fit(sj.GARCH(dist="t"), y * (np.random.default_rng(0).random(len(y)) > 0.35))
    assert fit.on_boundary["nu"]
    with pytest.warns(sj.SsjaxWarning, match="Rows 1974 to 2013 are a run of 40 zero returns"):
        sj.fit(sj.GARCH(), np.r_[y, np.zeros(40)], max_iterations=30)


def test_egarch_converges_where_its_maximum_is_on_a_kink():
    panel = np.array([loops.returns(seed, 1100) for seed in range(30)])
    batch = sj.fit_many(sj.EGARCH(presample=1.0), panel)
    on_kink = np.abs(panel - batch.params[["mean"]].to_numpy()).min(axis=1) < 2e-6
    assert batch.converged.all() and on_kink.any()


def test_egarch_prefers_a_maximum_to_the_spikes_where_its_filter_is_chaotic():
    y = RETURNS.to_numpy()[1050:1550]
    calm, wild = {"alpha.L1": 0.2}, {"omega": -0.02, "alpha.L1": -0.05, "beta.L1": 0.99}
    with pytest.warns(sj.SsjaxWarning, match="did not converge.*magnifies its own errors"):
        lost = sj.fit(sj.EGARCH(), y, start=wild)
    assert lost.iterations < 50
    # By the loop, a change in the variance before the sample has grown by the end.
    errors = y - lost.params["mean"]
    paths = [
        loops.variances("EGARCH", lost.params, errors, errors.var() * x) for x in (1, 1 + 1e-9)
    ]
    assert np.abs(np.log(paths[1] / paths[0])).max() > 1e-7
    for starts in ([calm, wild], [wild, calm], None):
        fit = sj.fit(sj.EGARCH(), y, start=starts)
        assert fit.converged and fit.params["alpha.L1"] > 0 and fit.loglike < lost.loglike


def test_type_two_asymmetry_is_gjr_in_other_coordinates():
    gjr = sj.fit(sj.GJR(presample=0.25), RETURNS)
    fit = sj.fit(
        sj.AGARCH(kind=2, presample=0.25), RETURNS, start={"alpha.L1": 0.01, "gamma.L1": -4.0}
    )
    alpha, gamma = fit.params[["alpha.L1", "gamma.L1"]]
    assert fit.loglike == pytest.approx(gjr.loglike, abs=1e-8) and abs(gamma) < 1
    expected = gjr.params[["alpha.L1", "gamma.L1"]]
    np.testing.assert_allclose([alpha * (1 + gamma) ** 2, -4 * alpha * gamma], expected, rtol=1e-4)


def test_arma_garch_with_gaps_recovers_its_parameters_and_continues_the_data():
    y = 3 + lfilter([1, 0.4], [1, -0.6], loops.returns(2, 2000))
    y[np.random.default_rng(0).choice(1990, 100)] = np.nan
    fit = sj.fit(sj.GARCH(mean=sj.SARIMA((1, 0, 1))), y)
    # Four standard errors at this length.
    limits = [0.09, 0.1, 0.3, 0.06, 0.07, 0.1]
    assert (np.abs(fit.params - [0.6, 0.4, 3, 0.05, 0.1, 0.85]) < limits).all()
    paths, forecast = fit.simulate(0, 4, paths=20_000), fit.forecast(4)
    np.testing.assert_allclose(paths.mean(axis=1), forecast.mean, atol=0.05)
    np.testing.assert_allclose(paths.std(axis=1), forecast.stderr, rtol=0.03)


@pytest.mark.parametrize(
    "model",
    [
        sj.GARCH([1, 3], 2, integrated=True, variance_exog=["load"], delta=0.2, presample=2.0),
        sj.AGARCH(kind=2, mean=sj.SARIMA((1, 1, 0), exog=["rate"]), dist="t").fix({"nu": 5.0}),
        sj.APARCH(power=1, dist="skewt", in_mean="log"),
        sj.VectorGARCH(2, form="adcc", margins="gjr"),
        sj.VectorGARCH(2, integrated=[[True, False], [False, False]]),
        sj.VectorGARCH(2, form="dcc", mean=sj.VARMAX(2, (1, 0, 0), free={"ar": "diagonal"})),
    ],
)
def test_recipes_rebuild_the_structure(model):
    name, keywords = model.recipe()
    rebuilt = getattr(sj, name)(**keywords).with_params(model.params)
    assert rebuilt.title() == model.title() and rebuilt.input_names == model.input_names
    assert list(rebuilt.params) == list(model.params) and rebuilt.notes() == model.notes()
