"""The flags, defaults, JSON keys and exit statuses of the first release's command."""

import json
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssjax as sj

HERE = Path(__file__).parent
FLAGS = json.loads((HERE / "surface.json").read_text("utf-8"))["flags"]
NILE = sj.datasets.load("nile")["flow"]

SCALE = {"log", "forecast_kind", "level"}
AHEAD = {"forecast", "forecast_stderr", "forecast_lower", "forecast_upper", "forecast_dates"}
FACTS = {"params", "loglike", "aic", "bic", "nobs", "converged", "message"}


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run `python -m ssjax` with a line of arguments, and give what it prints."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    NILE.to_csv("one.csv")
    pd.DataFrame({"a": NILE, "b": 2 * NILE}).to_csv("two.csv")

    def run(line, *paths, status=0):
        monkeypatch.setattr(sys, "argv", ["ssjax", *line.split(), *map(str, paths)])
        with pytest.raises(SystemExit) as end:
            runpy.run_module("ssjax", run_name="__main__")
        printed = capsys.readouterr()
        assert (end.value.code or 0) == status, printed.err
        return printed.out

    return run


@pytest.mark.parametrize("name", FLAGS)
def test_flags(command, name):
    """Each is listed, and takes a value if and only if it did."""
    text = command(f"{name} --help")
    for flag, takes_value in FLAGS[name].items():
        assert re.search(rf"(?<![\w-]){flag}(?![\w-])", text), flag
        command(f"{name} {flag} --help", status=2 * takes_value)


def test_exit_statuses(command):
    assert command("--version").split() == ["ssjax", sj.__version__]
    command("fit absent.csv", status=1)
    command("fit", status=2)


def test_fit_and_forecast(command):
    """A random walk, whose estimates and forecasts have closed forms."""
    found = json.loads(command("fit one.csv --order 0,1,0 --json --save walk --csv out.csv"))
    assert set(found) >= SCALE | AHEAD | FACTS | {"model", "stderr", "covariance_kind"}
    assert (found["log"], found["forecast_kind"], found["level"]) == (False, "mean", 0.95)
    variance = np.mean(np.diff(NILE) ** 2)
    assert found["params"] == {"sigma2": pytest.approx(variance)}
    reach = 1.959964 * np.sqrt(variance * np.arange(1, 13))
    assert_allclose(found["forecast_upper"], NILE.iloc[-1] + reach, rtol=1e-6)
    assert list(pd.read_csv("out.csv"))[1:5] == ["mean", "stderr", "lower", "upper"]
    again = json.loads(command("forecast walk --json --no-cache"))
    assert set(again) >= SCALE | AHEAD | FACTS | {"model"}
    assert_allclose(again["forecast_upper"], found["forecast_upper"])


def test_batch(command):
    found = json.loads(command("batch two.csv --order 0,1,0 --log --steps 2 --level 0.8 --json"))
    assert (found["log"], found["forecast_kind"], found["level"]) == (True, "median", 0.8)
    assert [each["id"] for each in found["series"]] == ["a", "b"]
    assert set(found["series"][1]) >= AHEAD | FACTS | {"status"}
    assert_allclose(found["series"][1]["forecast"], [2 * NILE.iloc[-1]] * 2)


def test_the_orders_of_a_search(command):
    found = json.loads(command("forecast --json", HERE / "saved" / "order_search.ssjax"))
    assert set(found["series"][0]["order"]) >= {"p", "d", "q", "P", "D", "Q", "mean"}
    assert found["series"][2]["loglike"] is None
