"""The calls whose checkpoints the first release wrote."""

import numpy as np
import pandas as pd

import ssjax as sj

NILE = sj.datasets.load("nile")["flow"]


def _frame():
    parts = {"whole": NILE, "early": NILE[:90], "late": NILE[50:], "one": NILE[:1]}
    return pd.concat(parts, names=["unique_id", "ds"]).rename("y").reset_index()


RUNS = {
    "fit_many": lambda folder: sj.fit_many(sj.SARIMA((0, 1, 1)), _frame(), checkpoint=folder),
    "auto_sarima_many": lambda folder: sj.auto_sarima_many(
        _frame(), 1, d=1, max_order=(0, 1), mean=False, checkpoint=folder
    ),
}


def _models():
    arma = sj.SARIMA(([1, 3], 0, 1), ar=[0.25, 0.125], exog=["x"], beta=[2.0])
    whole = sj.SARIMA((1, 0, 1), exog=["x"])
    transfer = sj.TransferFunction(sj.Input("x", delay=3, denominator=1), sj.SARIMA((0, 1, 1)))
    level = {"transition": 1.0, "observation": 1.0, "state_cov": 1e3, "obs_cov": 1e4}
    start = sj.Initial(mean=2, cov=3)
    return {
        "airline": sj.SARIMA((0, 1, 1), (0, 1, 1, 12)),
        "marked": whole.fix({"mean": 3.0}).tie("x", "ma.L1").bound({"sigma2": (0.5, 2)}),
        "state_space": sj.StateSpace(**level, free=["obs_cov"]),
        "initial": sj.StateSpace(transition=0.5, observation=1, state_cov=1, initial=start),
        "level": sj.LocalLevel() + sj.Irregular(),
        "trend": sj.LocalLinearTrend(True) + sj.Seasonal(12) + sj.Cycle(8) + sj.Irregular(),
        "varying": sj.LocalLinearTrend(damped=True)
        + sj.Seasonal(52.18, harmonics=2)
        + sj.Regression(["x"], varying=True),
        "transfer": transfer,
        "nest_inputs": sj.nest_inputs(transfer, sj.SARIMA((0, 1, 1))),
        "nest_errors": sj.nest_errors(sj.SARIMA((0, 1, 1)), sj.SARIMA((1, 0, 0), mean=False)),
        "varmax": sj.VARMAX(2, (1, (0, 1), 1), (1, 0, 1, 4), exog=["x"], exog_lags=1),
        "simultaneous": sj.SimultaneousEquations(
            2, dependent=[0, 0], exog=["x", "z"], free={"beta": [[1, 0], [0, 1]]}
        ),
        "aggregate": sj.aggregate(sj.SARIMA((1, 0, 0)), 4),
        "hodrick_prescott": sj.HodrickPrescott(100),
        "garch": sj.GARCH(2, 1, mean=arma, integrated=True, variance_exog=["z"]),
        "gjr": sj.GJR(dist="t"),
        "agarch": sj.AGARCH(kind=2, mean=False, presample=0.5),
        "egarch": sj.EGARCH(),
        **{form: sj.VectorGARCH(2, form=form) for form in ("diagonal", "bekk", "ccc", "dcc")},
        "markov": sj.MarkovSwitching(3, 2, switching=("ar", "variance"), exog=["x"]),
    }


def _blank_run(model, **options):
    """A run on a series with no values, which has its fingerprints and needs no compiling."""
    y, names = np.full((1, 24, model.n_series), np.nan), model.input_names
    exog = pd.DataFrame({name: np.arange(24.0) for name in names}) if names else None
    return lambda folder: sj.fit_many(model, list(y), exog, checkpoint=folder, **options)


BLANK_RUNS = {name: _blank_run(model) for name, model in _models().items()} | {
    "options": _blank_run(
        sj.SARIMA((1, 0, 1)),
        method="newton",
        algorithm="kalman",
        start=[{"ma.L1": 0.25, "ar.L1": 0.5}],
        max_starts=2,
        tolerance=1e-8,
        max_iterations=50,
        trace=True,
    ),
    "css": _blank_run(sj.SARIMA((1, 0, 1)), objective="css", covariance="opg"),
}
