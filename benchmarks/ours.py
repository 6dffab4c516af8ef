"""ssjax's side of each workload, with default options, and the scoring of a peer's estimates."""

import numpy as np

import ssjax as sj
from benchmarks import data


def airline_model(period=12):
    return sj.SARIMA((0, 1, 1), (0, 1, 1, period))


def structural_model():
    return sj.LocalLinearTrend() + sj.Seasonal(12) + sj.Irregular()


def daily_model():
    return sj.SARIMA((1, 0, 0), (0, 1, 1, 365))


def _one(model, y):
    fit = sj.fit(model, y)
    return {"params": fit.params, "loglike": [fit.loglike], "converged": [fit.converged]}


def _many(model, panel, exog=None):
    batch = sj.fit_many(model, panel, exog, progress=False)
    return {"params": batch.params, "loglike": batch.loglike, "converged": batch.converged}


def airline_many(panel):
    return _many(airline_model(), panel)


def airline_by_period(given):
    return _many(airline_model(given[0]), *given[1:])


def airline_one(panel):
    return _one(airline_model(), panel[0])


def search(panel):
    batch = sj.auto_sarima_many(panel, 12, progress=False)
    return {"forecast": batch.forecast(18).mean, "converged": batch.converged}


def garch(panel):
    return _many(sj.GARCH(), panel)


def structural(panel):
    return _one(structural_model(), panel[0])


def varma(panel):
    return _one(sj.VARMAX(3, (1, 0, 1), mean=False), panel[0])


def daily(panel):
    return _one(daily_model(), panel[0])


_programs = {}


def score(panel):
    """As a user would embed it: `jit` of `value_and_grad`, with the data as an argument."""
    import jax

    with jax.enable_x64(True):
        if not _programs:
            _programs["model"] = sj.SARIMA((2, 0, 1), mean=False).with_params(data.LONG_ARMA)
            _programs["both"] = jax.jit(jax.value_and_grad(sj.loglike))
        value, slopes = jax.device_get(_programs["both"](_programs["model"], panel[0]))
    return {"loglike": [float(value)], "gradient": list(slopes.params.values())}


def _scored(model, y, estimates):
    """A peer's estimates on the boundary may round to just outside it, and score nothing."""
    try:
        return float(sj.loglike(model.with_params(estimates), y))
    except sj.InputError:
        return -np.inf


def _profiled(model, y, coefficients):
    """With the best variance for these coefficients, as peers define theirs in several ways."""
    return sj.fit(model.fix(coefficients), y).loglike


def airline_loglike(y, estimates):
    return _profiled(airline_model(), y, estimates)


def garch_loglike(y, estimates):
    return _scored(sj.GARCH(), y, estimates)


def structural_loglike(y, estimates):
    return _scored(structural_model(), y, estimates)


def varma_loglike(y, estimates):
    return _scored(sj.VARMAX(3, (1, 0, 1), mean=False, **estimates), y, {})


def daily_loglike(y, estimates):
    return _profiled(daily_model(), y, estimates)
