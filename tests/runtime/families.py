"""A model of each family with data for it, and what every verb gives on them."""

import numpy as np

import ssjax as sj


def _data():
    rng = np.random.default_rng(0)
    airline = np.log(sj.datasets.load("airline")["passengers"].to_numpy(float))
    shocks = rng.standard_normal((301, 2))
    returns = sj.datasets.load("dem_gbp").to_numpy(float)[:600, 0]
    switching = shocks[1:, 0] + 3 * (np.arange(300) // 40 % 2)
    return airline, shocks[1:] + 0.5 * shocks[:-1, ::-1], returns, switching


AIRLINE, PAIR, RETURNS, SWITCHING = _data()
WEEKLY = np.cumsum(PAIR[:208, 0]) + np.tile(PAIR[:52, 1], 4) + PAIR[50:258, 1]

CASES = {
    "sarima": (sj.SARIMA((0, 1, 1), (0, 1, 1, 12)), AIRLINE),
    "arima": (sj.SARIMA((2, 1, 0)), AIRLINE),
    "weekly": (sj.SARIMA((0, 1, 1), (0, 1, 1, 52)), WEEKLY),
    "structural": (sj.LocalLevel() + sj.Seasonal(12) + sj.Irregular(), AIRLINE),
    "varma": (sj.VARMAX(2, (0, 0, 1)), PAIR),
    "gjr": (sj.GJR(dist="t"), RETURNS),
    "egarch": (sj.EGARCH(), RETURNS),
    "ccc": (sj.VectorGARCH(2, form="ccc"), RETURNS.reshape(2, -1).T),
    "markov": (sj.MarkovSwitching(2), SWITCHING),
}
LINEAR = ("sarima", "arima", "weekly", "structural", "varma")


def results(name, verbs=True):
    """Lists of numbers by verb."""
    model, y = CASES[name]
    fit = sj.fit(model, y)
    assert fit.converged
    found = {"params": fit.params, "stderr": fit.stderr, "forecast": fit.forecast(5).stderr}
    if verbs:
        found |= {"residuals": fit.residuals(), "paths": fit.simulate(0, 4, paths=3)}
    if verbs and name in LINEAR:
        found |= {"smooth": fit.smooth().interpolated, "trend": fit.decompose().stderr.trend}
        found |= {"update": fit.update(y[-2:]).forecast(2).mean}
    return {verb: np.asarray(each).ravel().tolist() for verb, each in found.items()}
