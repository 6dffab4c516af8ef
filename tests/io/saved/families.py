"""A small fit of each family. `python -m tests.io.saved.families` writes the missing fixtures.

A fixture is never written again: it stands for the files that users of its release have.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import ssjax as sj
from tests.models.factors.panels import MIXED, mixed_panel

TESTS = Path(__file__).parents[2]
NILE = sj.datasets.load("nile")["flow"]
SALES = sj.datasets.load("bj_sales")[["sales", "lead"]][:100]
RETURNS = sj.datasets.load("dem_gbp").iloc[:, 0]
AIRLINE = np.log(sj.datasets.load("airline")["passengers"])


def cases():
    """The model, the data and the regressors, by name."""
    lead, kmenta = SALES[["lead"]], sj.datasets.load("kmenta")
    transfer = sj.TransferFunction(sj.Input("lead", delay=3, denominator=1), sj.SARIMA((0, 1, 1)))
    pair = pd.DataFrame({"a": RETURNS[:150].to_numpy(), "b": RETURNS[150:300].to_numpy()})
    yearly = sj.aggregate(sj.SARIMA((1, 0, 0)), 4)
    level = {"transition": 1.0, "observation": 1.0, "state_cov": 1e3, "obs_cov": 1e4}
    market = sj.SimultaneousEquations(
        2, dependent=[0, 0], exog=["d", "f"], free={"beta": [[1, 0], [0, 1]]}
    )
    counts = sj.NonGaussian(sj.LocalLevel(), "poisson", exposure="n")
    return {
        "sarima": (sj.SARIMA((0, 1, 1), (0, 1, 1, 12)).bound({"ma.L1": (-1, 0)}), AIRLINE, None),
        "state_space": (sj.StateSpace(**level, free=["obs_cov"]), NILE, None),
        "components": (sj.LocalLinearTrend(True) + sj.Seasonal(12) + sj.Irregular(), AIRLINE, None),
        "transfer": (transfer, SALES["sales"], lead),
        "nest_inputs": (sj.nest_inputs(transfer, sj.SARIMA((0, 1, 1))), SALES, None),
        "nest_errors": (
            sj.nest_errors(sj.SARIMA((0, 1, 1)), sj.SARIMA((1, 0, 0), mean=False)),
            NILE,
            None,
        ),
        "varmax": (sj.VARMAX(2, (1, 1, 0)), SALES, None),
        "simultaneous": (market, kmenta.iloc[:, :2], kmenta[["d", "f"]]),
        "error_correction": (
            sj.ErrorCorrection(sj.stats.johansen(SALES, lags=0).estimate(1)),
            SALES,
            None,
        ),
        "aggregate": (yearly, yearly.align(NILE[:25].set_axis(range(1871, 1896))), None),
        "hodrick_prescott": (sj.HodrickPrescott(100), NILE, None),
        "garch": (sj.GJR(dist="t"), RETURNS[:150], None),
        "vector_garch": (sj.VectorGARCH(2, garch=0, form="ccc"), pair, None),
        "markov": (sj.MarkovSwitching(2), NILE, None),
        "factors": (MIXED, mixed_panel(), None),
        "switching": (sj.Switching([sj.SARIMA((0, 0, 0))] * 2, shared=["sigma2"]), NILE, None),
        "non_gaussian": (counts, NILE // 100, {"n": np.linspace(1, 2, 100)}),
    }


def fixture(name):
    """The file of a family, which for those of the first release is among that release's tests."""
    released = TESTS / "released" / "saved" / f"{name}.ssjax"
    return released if released.exists() else TESTS / "saving" / "fixtures" / released.name


if __name__ == "__main__":
    for name, case in cases().items():
        if not (path := fixture(name)).exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            sj.fit(*case).save(path)
