"""Vector GARCH of many series: its kernels, two steps, and the joint search."""

import functools
import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.signal import lfilter

import ssjax as sj
from ssjax.core.parameters import with_values
from ssjax.kernels.sample import Sample
from ssjax.kernels.volatility.filters import KnownErrors, SecondStep
from tests.models.volatility import loops

ROWS = 1100


def values_for(form, size):
    corr = 0.4 + 0.6 * np.eye(size)
    if form == "bekk":
        tilt = 0.03 * np.random.default_rng(0).normal(size=(size, size))
        return {
            "omega": 0.1 * corr,
            "alpha": 0.3 * np.eye(size) + tilt,
            "beta": 0.9 * np.eye(size) - tilt,
        }
    if form == "scalar_bekk":
        return {"omega": 0.1 * corr, "alpha": 0.3, "beta": 0.9}
    dcc = (0.06, 0.85) if form == "dcc" else (0.04, 0.85, 0.05)
    return {"omega": 0.1, "alpha": 0.15, "beta": 0.75, "corr": corr, "dcc": dcc}


@functools.cache
def returns(size, rows):
    shocks = np.random.default_rng(1).standard_normal((rows, size))

    def error_at(date, cov):
        return np.linalg.cholesky(cov) @ shocks[date]

    return loops.covariances("dcc", values_for("dcc", size), np.eye(size), rows, error_at)[1]


def log_densities(covs, errors, nu=None):
    if nu is None:
        squares = np.vecdot(errors, np.linalg.solve(covs, errors[..., None])[..., 0])
        return -0.5 * (np.linalg.slogdet(2 * np.pi * covs)[1] + squares)
    laws = (stats.multivariate_t(shape=cov * (1 - 2 / nu), df=nu) for cov in covs)
    return np.array([law.logpdf(error) for law, error in zip(laws, errors, strict=True)])


def slope_and_value(model, filter, y, step):
    sample = Sample(
        np.pad(y, ((0, 48 - len(y)), (0, 0)), constant_values=np.nan), np.zeros((48, 0))
    )

    def loglike(values):
        return filter.likelihood(with_values(model, values).process(sample.exog), sample).loglike

    with jax.enable_x64(True):
        point = np.array(list(model.params.values()))
        return jax.jit(lambda x: jax.jvp(loglike, (x,), (step,)))(point)


@pytest.mark.parametrize(
    ("form", "size", "nu"),
    [("adcc", 10, 6.0), ("dcc", 49, None), ("bekk", 3, None), ("scalar_bekk", 3, 6.0)],
)
def test_the_kernels_have_a_loops_value_and_slope(form, size, nu):
    def by_loop(model):
        values = {name: np.squeeze(each) for name, each in model.matrices.items()}
        covs = loops.covariances(form, values, y.T @ y / 41, 41, lambda t, _: y[t])[0]
        return log_densities(covs, y, model.params.get("nu")).sum()

    y, options = returns(size, 41), {"dist": "t", "nu": nu} if nu else {}
    options |= {"margins": "gjr", "gamma": 0.1} if form == "adcc" else {}
    model = sj.VectorGARCH(size, form=form, mean=False, **values_for(form, size), **options)
    point = np.array(list(model.params.values()))
    step = np.random.default_rng(0).normal(size=len(point))
    value, slope = slope_and_value(model, KnownErrors(), y, step)
    up, down = (by_loop(with_values(model, point + side * step)) for side in (1e-7, -1e-7))
    assert_allclose(value, by_loop(model), 1e-11)
    assert_allclose(slope, (up - down) / 2e-7, 1e-5)


def correlations(z, corr, a, b, g=0.0):
    falls = np.minimum(z, 0)
    news = a * (z[:, None] * z[..., None] - corr)
    news += g * (falls[:, None] * falls[..., None] - loops.joint_falls(corr))
    q = corr + lfilter([0, 1], [1, -b], news, axis=0)
    scale = np.diagonal(q, axis1=1, axis2=2) ** -0.5
    return q * scale[:, None] * scale[..., None]


def test_the_composite_likelihood_adds_up_every_pair():
    def by_pairs(a, b, g, nu):
        every = correlations(z, values["corr"], a, b, g)
        pairs = np.array(list(itertools.combinations(range(23), 2)))
        covs, errors = every[:, pairs[:, :, None], pairs[:, None]], z[:, pairs]
        squares = np.vecdot(errors, np.linalg.solve(covs, errors[..., None])[..., 0])
        kernel = -(nu / 2 + 1) * np.log1p(squares / (nu - 2)) - 0.5 * np.linalg.slogdet(covs)[1]
        return (kernel + np.log(nu / (nu - 2) / (2 * np.pi))).sum()

    z, values = returns(23, 41), values_for("adcc", 23)
    model = sj.VectorGARCH(23, form="adcc", dist="t", nu=6.0, **values)
    point, step = np.array([*values["dcc"], 6.0]), np.array([1.0, -2.0, 3.0, 40.0])
    every = np.r_[np.zeros(len(model.params) - 4), step]
    slope = (by_pairs(*point + 1e-7 * step) - by_pairs(*point - 1e-7 * step)) / 2e-7
    for by_date in (False, True):
        found = slope_and_value(model, SecondStep(True, by_date), z, every)
        assert_allclose(found[0], by_pairs(*point), 1e-12)
        assert_allclose(found[1], slope, 1e-6)


def margins(values, y):
    """The standardised errors and their terms, from means, omegas, alphas and betas."""
    (mean, omega, alpha, beta), columns = values.reshape(4, -1), []
    for at, errors in enumerate((y - mean).T):
        before = np.mean(errors**2)
        news = omega[at] + alpha[at] * np.r_[before, errors[:-1] ** 2]
        columns.append(lfilter([1], [1, -beta[at]], news, zi=[beta[at] * before])[0])
    z = (y - mean) / np.sqrt(h := np.transpose(columns))
    return z, -0.5 * (z**2 + np.log(h))


def target(z):
    scaled = z / np.linalg.norm(z, axis=0)
    return scaled.T @ scaled


def jacobian(function, point, step=1e-5):
    moves = step * np.eye(len(point))
    return np.array([function(point + d) - function(point - d) for d in moves]) / (2 * step)


@pytest.fixture(scope="module")
def two_steps():
    return sj.fit(sj.VectorGARCH(3, form="dcc"), returns(3, ROWS), objective="two_step")


def test_two_steps_are_the_margins_own_fits_and_then_a_maximum(two_steps):
    y, values = returns(3, ROWS), two_steps.params.to_numpy()
    alone = np.array([sj.fit(sj.GARCH(), each).params for each in y.T])
    assert_allclose(values[:12], alone.T.ravel(), atol=1e-7)
    z = margins(values[:12], y)[0]
    assert_allclose(two_steps.model.matrices["corr"], target(z), 1e-12)
    best = optimize.minimize(
        lambda x: -log_densities(correlations(z, target(z), *x), z).sum(),
        [0.05, 0.85],
        method="Nelder-Mead",
        options={"xatol": 1e-7},
    )
    assert two_steps.converged and two_steps.nobs == ROWS
    assert_allclose(values[-2:], best.x, atol=1e-5)
    whole = margins(values[:12], y)[1].sum() + 0.5 * (z**2).sum() - best.fun
    assert two_steps.loglike == pytest.approx(whole, abs=1e-6)
    # Empty rows at either end change nothing.
    padded = np.pad(y, ((1, 2), (0, 0)), constant_values=np.nan)
    assert_allclose(sj.fit(two_steps.model, padded, objective="two_step").params, values)


def test_two_step_standard_errors_are_those_of_the_stacked_equations(two_steps):
    """Each equation is differenced numerically, and the targets' noise is a martingale's."""
    y, values, below = returns(3, ROWS), two_steps.params.to_numpy(), np.tril_indices(3, -1)

    def equations(x):
        z, corr = margins(x[:12], y)[0], np.eye(3)
        corr[below] = corr[below[::-1]] = x[12:15]
        first = jacobian(lambda own: margins(own, y)[1].sum(axis=1), x[:12])
        second = jacobian(lambda own: log_densities(correlations(z, corr, *own), z), x[15:])
        return np.vstack([first, np.outer((target(z) - corr)[below], [1 / ROWS] * ROWS), second])

    terms, z, (a, b) = equations(values), margins(values[:12], y)[0], values[15:]
    rho, (i, j) = correlations(z, target(z), a, b)[:, *below], below
    surprises = z[:, i] * z[:, j] - rho * (z[:, i] ** 2 + z[:, j] ** 2) / 2
    terms[12:15] = surprises.T * (1 - b) / (1 - a - b) / ROWS
    influence = np.linalg.solve(jacobian(lambda x: equations(x).sum(axis=1), values).T, terms)
    assert_allclose(two_steps.stderr, np.linalg.norm(influence, axis=1), 1e-3)
    assert two_steps.gradient.abs().max() < 1e-2 and "correlations targeted" in two_steps.summary()
    with pytest.raises(sj.InputError, match="only their 'sandwich'"):
        two_steps.covariance("hessian")
    with pytest.raises(sj.InputError, match="Use wald_test"):
        sj.lr_test(two_steps, two_steps, df=1)


def test_the_joint_fit_climbs_from_two_steps_to_a_loops_maximum(two_steps):
    def terms(x):
        (z, own), corr = margins(x[:12], y), np.eye(3)
        corr[np.tril_indices(3, -1)] = corr[np.triu_indices(3, 1)] = x[12:15]
        return log_densities(correlations(z, corr, *x[15:]), z) + (own + z**2 / 2).sum(axis=1)

    y = returns(3, ROWS)
    fit = sj.fit(sj.VectorGARCH(3, form="dcc"), y, trace=True)
    assert fit.converged and fit.loglike > two_steps.loglike
    rescaled = sj.fit(sj.VectorGARCH(3, form="dcc"), y * [1e-4, 1e4, 1])
    assert rescaled.loglike == pytest.approx(fit.loglike, abs=1e-6)
    assert fit.trace["loglike"].iloc[0] == pytest.approx(two_steps.loglike, abs=0.1)
    scores = jacobian(terms, fit.params.to_numpy(), 1e-6)
    assert fit.loglike == pytest.approx(terms(fit.params.to_numpy()).sum(), abs=1e-7)
    assert np.abs(scores.sum(axis=1) / np.linalg.norm(scores, axis=1)).max() < 1e-4
    assert_allclose(np.linalg.inv(fit.covariance("opg")), scores @ scores.T, 1e-4, 1e-2)


@pytest.mark.parametrize(
    ("model", "objective", "message"),
    [
        (sj.VectorGARCH(3, form="bekk"), "two_step", "no VectorGARCH of the form"),
        (sj.VectorGARCH(3, form="dcc", mean=sj.VARMAX(3, (1, 0, 0))), "composite", "Fit the mean"),
        (sj.VectorGARCH(3, form="dcc").tie("omega[0]", "omega[1]"), "two_step", "ties parameters"),
        (sj.VectorGARCH(3, form="ccc"), "two_step", "1 have a missing value"),
        (sj.VectorGARCH(6, form="full"), "exact", "909 parameters.*objective='two_step'"),
        (sj.VectorGARCH(40, form="dcc"), "exact", "942 parameters.*objective='two_step'"),
    ],
)
def test_what_cannot_be_estimated_is_refused_at_once(model, objective, message):
    y = np.random.default_rng(0).normal(size=(100, model.n_series))
    y[50, 0] = np.nan
    with pytest.raises(sj.InputError, match=message):
        sj.fit(model, y, objective=objective)


def test_two_steps_need_no_room_for_the_joint_derivatives(two_steps, monkeypatch):
    # Enough for a margin's 4 parameters on 2,080 padded rows, and not for all 17 on three series.
    monkeypatch.setattr("ssjax.core.limits.MOST_NUMBERS", 50_000)
    model, y = sj.VectorGARCH(3, form="dcc"), returns(3, ROWS)
    assert_allclose(sj.fit(model, y, objective="two_step").params, two_steps.params, 1e-4)
