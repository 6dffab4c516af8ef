"""The `ssjax` command, on files that these tests write."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssjax as sj
from tests.batch.panels import AIRLINE

ROOT = Path(__file__).parents[2]
FILE = str(ROOT / "data" / "airline.csv")
MODEL = ["--log", "--order", "0,1,1", "--seasonal", "0,1,1,12"]
PASSENGERS = sj.datasets.load("airline")["passengers"]


def test_json_has_the_published_fit_and_forecasts_in_the_datas_units(run):
    found = json.loads(run("fit", FILE, *MODEL, "--steps", 3, "--json").out)
    assert_allclose(list(found["params"].values()), [-0.4018, -0.5569, 0.001348], rtol=1e-4)
    assert found["loglike"] == pytest.approx(244.6965, abs=1e-4)
    logs = sj.fit(AIRLINE, np.log(PASSENGERS)).forecast(3)
    assert_allclose(found["forecast"], np.exp(logs.mean))
    assert_allclose(found["forecast_upper"], np.exp(logs.interval().upper))
    assert found["forecast_dates"] == ["1961-01-01", "1961-02-01", "1961-03-01"]
    assert found["forecast_kind"] == "median" and found["converged"] is True


def test_a_saved_fit_gives_the_same_forecasts(run):
    text = run("fit", FILE, *MODEL, "--save", "fit.ssjax", "--csv", "first.csv").out
    assert "244.6965" in text and "Median forecasts" in text
    run("forecast", "fit.ssjax", "--csv", "second.csv", "--plot", "fan.png")
    assert Path("first.csv").read_text() == Path("second.csv").read_text()
    assert list(pd.read_csv("first.csv")) == ["date", "median", "stderr", "lower", "upper"]
    assert Path("fan.png").read_bytes().startswith(b"\x89PNG")


def test_orders_are_searched_for_when_none_is_given(run):
    assert json.loads(run("fit", FILE, "--log", "--json").out)["model"] == "SARIMA(0,1,1)(0,1,1,12)"


def test_regressors_are_matched_by_name_and_date(run):
    Path("past.csv").write_text("year,y,Price\n2001,2,1\n2002,4.5,2\n2003,5.5,3\n2004,8,4\n")
    Path("next.csv").write_text("year,other,price\n2004,0,1\n2005,0,10\n")
    flags = ["fit", "past.csv", "--order", "0,0,0", "--no-mean", "--exog", "price", "--json"]
    assert json.loads(run(*flags).out)["forecast"] == []
    found = json.loads(run(*flags, "--future", "next.csv", "--steps", 1).out)
    assert found["forecast"] == pytest.approx([10 * 59.5 / 30])
    assert "--future" in run(*flags, "--steps", 1, status=1).err
    Path("next.csv").write_text("unique_id,price\na,1\nb,10\n")
    assert "ids but no dates" in run(*flags, "--future", "next.csv", "--steps", 2, status=1).err


def test_long_and_wide_batches_agree_and_keep_text_as_text(run):
    wide = pd.DataFrame({"=1+1": PASSENGERS, "short": PASSENGERS[:5], "b": PASSENGERS[:100]})
    wide.to_csv("wide.csv")
    long = wide.reset_index().melt("date", var_name="shop", value_name="sold").dropna()
    long.to_csv("long.csv", index=False)
    outputs = ["--steps", 2, "--csv", "out.csv", "--params", "params.csv", "--save", "all.ssjax"]
    printed = run("batch", "long.csv", *MODEL, *outputs)
    assert "2 of 3 series converged" in printed.out and "at least 14" in printed.out
    assert (
        printed.err == "ssjax: warning: 1 of 3 series did not converge: 1 could not be fitted. "
        "See their status and message.\n"
    )
    forecasts, params = pd.read_csv("out.csv"), pd.read_csv("params.csv", index_col="shop")
    assert list(params.index) == ["'=1+1", "short", "b"] == list(forecasts["shop"][::2])
    assert list(forecasts["date"][4:]) == ["1957-05-01", "1957-06-01"]
    assert params["loglike"].iloc[0] == pytest.approx(244.6965, abs=1e-4)
    for source in (["batch", "wide.csv", *MODEL], ["forecast", "all.ssjax"]):
        series = json.loads(run(*source, "--steps", 2, "--json").out)["series"]
        assert [each["status"] for each in series] == list(params["status"])
        assert_allclose(series[0]["forecast"], forecasts["median"][:2])
        assert series[1]["forecast"] == [None, None]


@pytest.mark.parametrize(
    ("text", "flags", "status", "words"),
    [
        (None, [], 1, "in.csv"),
        ("a,b\n1,2\n3,4\n", [], 1, "Several columns"),
        ("a\n1\n2\n", ["--column", "z"], 1, "'z'"),
        ("a\n1\n0\n", ["--log"], 1, "positive values, and a is 0"),
        ("a\n1\n2\n", MODEL, 1, "at least 14"),
        ("d,a\n01/02/2020,1\n03/04/2020,2\n", [], 1, "--dayfirst"),
        ("a\n1\n2\n", ["--order", "1,1"], 2, "3 whole numbers"),
        ("a\n1\n2\n", ["--seasonal", "0,1,1,12"], 1, "needs --order"),
        ("a\n1\n2\n", ["--order", "9999,0,0"], 1, "limit is 5,000"),
        ("a\n1\n2\n", ["--csv", "in.csv"], 1, "would overwrite an input"),
        ("a\n1\n2\n", ["--save", "no/such.ssjax"], 1, "folder that exists"),
        ("a\n1\n2\n", ["--plot", "fan.bmp"], 1, ".png"),
        ("a\n1\n2\n", ["--level", "95"], 2, "between 0 and 1"),
    ],
)
def test_errors_are_one_line(run, text, flags, status, words):
    if text is not None:
        Path("in.csv").write_text(text)
    output = run("fit", "in.csv", *flags, status=status)
    assert output.err.startswith("ssjax: error: ") and output.err.count("\n") == 1
    assert words in output.err and not output.out


def test_a_second_process_compiles_nothing_and_survives_a_damaged_cache(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "JAX_LOG_COMPILES": "1"}
    for name in ("JAX_COMPILATION_CACHE_DIR", "SSJAX_CACHE_DIR"):
        environment.pop(name, None)

    def process():
        command = [sys.executable, "-m", "ssjax", "fit", FILE, *MODEL, "--json"]
        return subprocess.run(command, env=environment, cwd=ROOT, capture_output=True, check=True)

    first, second = process(), process()
    assert b"XLA compilation" in first.stderr and b"XLA compilation" not in second.stderr
    min((tmp_path / "ssjax").iterdir(), key=os.path.getsize).write_bytes(b"damaged" * 9)
    assert first.stdout == second.stdout == process().stdout
