"""A user's own parameterisation."""

import copy
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ssjax as sj
from tests import dense
from tests.models.processes import added, arima
from tests.reference import W, external
from tests.runtime.families import AIRLINE, PAIR, RETURNS, SWITCHING
from tests.test_extend import ExponentialSmoothing


class Level(eqx.Module):
    log_noise: float
    log_ratio: float
    label: str = "local level"

    def lower(self):
        noise = jnp.exp(self.log_noise)
        return sj.StateSpace(
            transition=jnp.eye(1),
            observation=jnp.eye(1),
            state_cov=noise * jnp.exp(self.log_ratio),
            obs_cov=noise,
        )


def test_nile_by_the_signal_to_noise_ratio():
    """Durbin and Koopman (2001), chapter 2."""
    flow = sj.datasets.load("nile")["flow"]
    fit = sj.fit(Level(8.0, 0.0), flow)
    assert fit.converged
    assert fit.loglike == pytest.approx(-632.545625, abs=1e-6)
    assert fit.model.module.log_ratio == pytest.approx(-2.32989, abs=1e-5)

    def oracle(values):
        noise, ratio = np.exp(values)
        walk = arima(100, difference=[1, -1], sigma2=noise * ratio)
        return dense.loglike(added(walk, arima(100, sigma2=noise)), flow.to_numpy())

    def curvature(a, b):
        at = fit.params.to_numpy()
        return oracle(at + a + b) - oracle(at + a - b) - oracle(at - a + b) + oracle(at - a - b)

    steps = 1e-3 * np.eye(2)
    hessian = np.array([[curvature(a, b) for a in steps] for b in steps]) / 4e-6
    np.testing.assert_allclose(fit.stderr, np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=1e-4)
    assert fit.forecast(1).mean.iloc[0] == pytest.approx(798.37, abs=0.01)


class WalkPlusCycle(eqx.Module):
    phi: jax.Array
    variances: jax.Array

    def lower(self):
        return sj.StateSpace(
            transition=jnp.diag(jnp.array([1.0, self.phi])),
            observation=[1.0, 1.0],
            state_cov=jnp.diag(self.variances),
        )


def oracle(phi, level, cycle):
    walk = arima(50, difference=[1, -1], sigma2=level)
    return dense.loglike(added(walk, arima(50, [1, -phi], sigma2=cycle)), W[:50])


def test_a_unit_root_is_found_in_a_transition_that_has_parameters():
    module = WalkPlusCycle(np.array(0.6), np.array([0.5, 0.8]))
    assert sj.loglike(module, W[:50]) == pytest.approx(oracle(0.6, 0.5, 0.8), abs=1e-9)
    point, steps = np.array([0.6, 0.5, 0.8]), 1e-5 * np.eye(3)
    slopes = [(oracle(*point + step) - oracle(*point - step)) / 2e-5 for step in steps]
    with jax.enable_x64(True):
        gradient = jax.grad(sj.loglike)(module, W[:50])
    assert isinstance(gradient, WalkPlusCycle)
    np.testing.assert_allclose([gradient.phi, *gradient.variances], slopes, rtol=1e-6)


class Parts(eqx.Module):
    phi: jax.Array
    variances: jax.Array

    def lower(self):
        cycle = sj.SARIMA((1, 0, 0), ar=self.phi, mean=False, sigma2=self.variances[1])
        return sj.LocalLevel(sigma2=self.variances[0]) + cycle


def test_ties_and_bounds():
    model = sj.Custom(Parts(0.2, np.ones(2))).tie("variances[0]", "variances[1]")
    fit = sj.fit(model.bound({"phi": (0, 0.3)}), W[:50])
    phi, level, cycle = fit.params
    assert fit.converged and (phi, level) == (0.3, cycle)
    assert fit._record.filter.name == "fast"
    assert fit.loglike == pytest.approx(oracle(phi, level, cycle), abs=1e-8)
    assert fit.loglike > max(oracle(phi, k * level, k * level) for k in (0.99, 1.01))


class Coincident(eqx.Module):
    """One factor with unit shocks, and an autoregression of its own in each series."""

    loadings: jax.Array
    phi: jax.Array
    scales: jax.Array

    def lower(self):
        return sj.StateSpace(
            transition=jnp.diag(self.phi),
            observation=jnp.column_stack([self.loadings, jnp.eye(2)]),
            state_cov=jnp.diag(jnp.append(1.0, self.scales**2)),
        )


def test_stock_and_watson():
    """Hamilton (1994), chapter 13, on income and consumption. Both errors' variances are zero."""
    y = np.log(external("hamilton_coninc")[["gyd82", "gc82"]]).diff().dropna()
    start = Coincident(np.full(2, 0.005), np.full(3, 0.1), np.full(2, 0.005))
    fit = sj.fit(sj.Custom(start) + sj.Irregular(), y - y.mean())
    assert fit.converged
    assert fit.loglike == pytest.approx(1127.39626, abs=1e-5)
    expected = [0.0044954, 0.0047130, 0.52679, 0.25242, 0.44788, 0.0094805, 0.0051080, 0, 0]
    np.testing.assert_allclose(fit.params.abs(), expected, rtol=1e-4)


def test_bad_modules():
    class Wrong(eqx.Module):
        value: float

        def lower(self):
            return self.value

    with pytest.raises(sj.InputError, match=r"Wrong.lower\(\) returns"):
        sj.loglike(Wrong(1.0), W)
    with pytest.raises(sj.InputError, match="state_cov.*not positive semidefinite"):
        sj.loglike(WalkPlusCycle(0.5, np.array([1.0, -1.0])), W)


def test_a_module_that_lowers_to_a_garch_has_its_volatility():
    class Tied(eqx.Module):
        weight: np.ndarray

        def lower(self):
            return sj.GARCH(garch=0, mean=False, omega=1 - self.weight, alpha=self.weight[None])

    found = sj.volatility(Tied(np.array(0.25)), np.array([2.0, 4.0, 1.0]))
    assert found.var[1:] == pytest.approx([0.75 + 0.25 * 4, 0.75 + 0.25 * 16])


class Holder(eqx.Module):
    inner: sj.Model

    def lower(self):
        return self.inner


def numbers(result):
    return np.concatenate([np.ravel(leaf).astype(float) for leaf in jax.tree.leaves(result)])


def verbs(model, y, exog=None):
    """What each verb gives at the model's own values, or the kind of its refusal."""
    held, future = model.fix(model.params), None if exog is None else exog[:3]
    fit = sj.fit(held, y, exog)
    calls = {
        "loglike": lambda: sj.loglike(model, y, exog),
        "forecast": lambda: sj.forecast(model, y, 3, exog, future).to_frame(),
        "simulate": lambda: sj.simulate(model, 0, 3, future),
        "smooth": lambda: sj.smooth(model, y, exog),
        "decompose": lambda: sj.decompose(model, y, exog),
        "volatility": lambda: sj.volatility(model, y, 3, exog, future),
        "regimes": lambda: sj.regimes(model, y, exog),
        "roots": lambda: np.sort(np.abs(sj.implied.roots(model).ar)),
        "backtest": lambda: sj.backtest(held, y, 2, exog, window=len(y) - 4).mean,
        "update": lambda: fit.update(y[:3], future).forecast(3, future).stderr,
        "residuals": lambda: fit.residuals(standardized=True),
        "covariance": lambda: fit.covariance_kind == "sandwich",
        "fit_many": lambda: sj.fit_many(held, [y], None if exog is None else [exog]).loglike,
    }
    found = {}
    for name, call in calls.items():
        try:
            found[name] = numbers(call())
        except sj.InputError:
            found[name] = "refused"
    return found


TOTALS = np.where(np.arange(144) % 3 == 2, AIRLINE, np.nan)


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (sj.GARCH(omega=0.02, alpha=0.1, beta=0.8), (RETURNS,)),
        (sj.MarkovSwitching(2, mean=[0.0, 3.0]), (SWITCHING,)),
        (sj.LocalLevel() + sj.Seasonal(12) + sj.Regression(1), (AIRLINE, PAIR[:144, 0])),
        (sj.SARIMA((0, 1, 1), (0, 1, 1, 12), ma=-0.4, seasonal_ma=-0.5), (AIRLINE,)),
        (sj.aggregate(sj.LocalLevel() + sj.Irregular(), 3), (TOTALS,)),
        (ExponentialSmoothing(), (AIRLINE,)),
    ],
    ids=lambda each: each.title() if isinstance(each, sj.Model) else "",
)
def test_a_wrapped_model_is_the_model_in_every_verb(model, data):
    plain, wrapped = verbs(model, *data), verbs(sj.Custom(Holder(model)), *data)
    assert sum(isinstance(each, str) for each in plain.values()) <= 4
    for name, expected in plain.items():
        if isinstance(expected, str):
            assert wrapped[name] == expected, name
        else:
            np.testing.assert_allclose(wrapped[name], expected, 1e-8, 1e-10, err_msg=name)


def test_a_wrapped_garch_is_refitted_in_a_sliding_backtest():
    model = sj.GARCH(omega=0.02, alpha=0.1, beta=0.8)
    plain, wrapped = (
        sj.backtest(each, RETURNS, 1, window=590, stride=5) for each in (model, Holder(model))
    )
    np.testing.assert_allclose(wrapped.params, plain.params, atol=1e-5)
    np.testing.assert_allclose(wrapped.stderr, plain.stderr, rtol=1e-5)


def test_a_pickled_or_copied_model_still_lowers():
    model = sj.Custom(Level(8.0, -1.0, "kept")).fix(["log_ratio"])
    for other in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert other.module.label == "kept" and repr(other) == repr(model)
        assert other.lowered().matrices["state_cov"] == pytest.approx(np.exp(7.0))
