"""`ssjax backtest`, mostly of a random walk, whose forecasts have closed forms."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import ssjax as sj

NILE = sj.datasets.load("nile")["flow"]
Y = NILE.to_numpy()
WALK = ["--order", "0,1,0", "--steps", 2, "--first-window", 60, "--stride", 10]
ENDS = np.arange(60, 99, 10)
ERRORS = Y[ENDS[:, None] + [0, 1]] - Y[ENDS - 1, None]


@pytest.mark.parametrize("logged", [False, True])
def test_errors_are_on_the_scale_of_the_file(run, logged):
    NILE.to_csv("nile.csv")
    flags = [*WALK, "--window", 30, "--level", 0.5, "--csv", "out.csv", *["--log"] * logged]
    found = json.loads(run("backtest", "nile.csv", *flags, "--json").out)
    assert found["origins"] == [f"{1870 + end}-01-01" for end in ENDS] and found["converged"]
    naive = np.array([np.abs(np.diff(Y[end - 30 : end])).mean() for end in ENDS])
    assert found["accuracy"]["MASE"] == pytest.approx(np.mean(np.abs(ERRORS) / naive[:, None]))
    assert_allclose(found["accuracy_by_step"]["RMSE"], np.sqrt((ERRORS**2).mean(axis=0)))

    forth, back = (np.log, np.exp) if logged else (np.array, np.array)
    variances = [np.mean(np.diff(forth(Y[end - 30 : end])) ** 2) for end in ENDS]
    reach = norm.ppf(0.75) * np.sqrt(np.outer(variances, [1, 2]))
    table = pd.read_csv("out.csv")
    assert_allclose(table["upper"], back(forth(Y[ENDS - 1, None]) + reach).ravel())
    assert table["actual"].tolist() == Y[ENDS[:, None] + [0, 1]].ravel().tolist()
    assert_allclose(table["median" if logged else "mean"], Y[ENDS - 1].repeat(2))
    inside = table["actual"].between(table["lower"], table["upper"]).mean()
    assert 0 < found["accuracy"]["coverage"] == inside < 1


def test_estimates_are_kept_between_refits(run):
    NILE.to_csv("nile.csv")
    for flags, words, fitted in (
        (["--no-refit"], "at the first origin", [60] * 4),
        (["--refit", 2], "once in 2 origins", [60, 60, 80, 80]),
    ):
        assert words in run("backtest", "nile.csv", *WALK, *flags, "--csv", "out.csv").out
        first = pd.read_csv("out.csv").query("step == 1")
        std = [np.sqrt(np.mean(np.diff(Y[:end]) ** 2)) for end in fitted]
        assert_allclose((first["upper"] - first["mean"]) / norm.ppf(0.975), std)


def test_the_figure_says_that_it_is_in_logarithms(run):
    NILE.to_csv("nile.csv")
    run("backtest", "nile.csv", *WALK, "--log", "--plot", "paths.svg")
    assert "log of flow" in Path("paths.svg").read_text()


def test_a_search_sees_only_the_first_window(run):
    """Noise, and then a steep trend that a search of the whole series would difference."""
    y = np.random.default_rng(1).standard_normal(100) + np.maximum(np.arange(100) - 60, 0)
    pd.Series(y, NILE.index, name="y").to_csv("in.csv")
    found = json.loads(run("backtest", "in.csv", *WALK[2:], "--no-refit", "--json").out)
    assert found["model"] == sj.auto_sarima(y[:60]).model.title()
    assert ",0," in found["model"]


def test_each_series_of_a_file_is_scored_and_one_may_fail(run):
    wide = pd.DataFrame({"a": NILE, "short": NILE[:9], "b": 2 * NILE})
    wide.reset_index().melt("date", var_name="shop").dropna().to_csv("long.csv", index=False)
    output = run("backtest", "long.csv", *WALK, "--json", "--csv", "out.csv")
    assert "1 of 3 series could not be backtested. The first is 'short'" in output.err
    found, size = json.loads(output.out), np.abs(ERRORS).mean()
    a, short, b = found["series"]
    assert_allclose([each["accuracy"]["MAE"] for each in (a, b, found)], size * np.r_[1, 2, 1.5])
    assert not short["converged"] and "has 9 rows" in short["message"]
    assert_allclose(pd.read_csv("out.csv").query("shop == 'b'")["error"], 2 * ERRORS.ravel())
    wide[["a", "b"]].to_csv("wide.csv")
    assert f"{1.5 * size:.4f}" in run("backtest", "wide.csv", *WALK).out
    assert "holds several" in run("backtest", "wide.csv", *WALK, "--plot", "a.png", status=1).err


def test_breaches_of_the_value_at_risk(run):
    returns = sj.datasets.load("dem_gbp")["ret"]
    returns.to_csv("in.csv")
    flags = ["--model", "garch", "--steps", 1, "--first-window", 1900, "--no-refit", "--risk", 0.9]
    outputs = ["--json", "--csv", "out.csv", "--plot", "risk.png"]
    risk = json.loads(run("backtest", "in.csv", *flags, "--level", 0.8, *outputs).out)["risk"]
    table = pd.read_csv("out.csv")
    assert_allclose(table["value_at_risk"], -table["lower"])
    assert risk["count"] == 74
    assert risk["breaches"] == (returns.to_numpy()[1900:] < table["lower"]).sum() > 0
    assert Path("risk.png").read_bytes().startswith(b"\x89PNG")
