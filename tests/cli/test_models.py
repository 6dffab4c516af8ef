"""The command's structural and GARCH models."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import ssjax as sj
from ssjax.cli.arguments import parser
from ssjax.cli.inputs import many_series, one_series
from ssjax.cli.models import check_flags, model_of

NILE = sj.datasets.load("nile")["flow"]
RETURNS = sj.datasets.load("dem_gbp")["ret"]
PRICES = pd.Series(np.exp(np.r_[0, RETURNS.cumsum()] / 100), name="close").rename_axis("t")
LEVEL = ["--model", "structural", "--trend", "level"]
# Fiorentini, Calzolari and Panattoni (1996).
BENCHMARK = {"mean": -0.00619041, "omega": 0.0107613, "alpha.L1": 0.153134, "beta.L1": 0.805974}
TREND, NOISE = sj.LocalLinearTrend(), sj.Irregular()


@pytest.mark.parametrize(
    ("flags", "model"),
    [
        ("structural", TREND + sj.Seasonal(4) + NOISE),
        ("structural --season none --trend drift", TREND.fix({"slope.sigma2": 0.0}) + NOISE),
        (
            "structural --trend smooth --season 7 --season 365.25:3 --no-irregular",
            sj.LocalLinearTrend(smooth=True) + sj.Seasonal(7) + sj.Seasonal(365.25, harmonics=3),
        ),
        (
            "structural --trend damped --season-form trig --fixed-season --cycle",
            sj.LocalLinearTrend(damped=True)
            + sj.Seasonal(4, "trig", stochastic=False)
            + sj.Cycle()
            + NOISE,
        ),
        (
            "structural --trend constant --season none --cycle-period 4,16 --order 2,0,0",
            sj.Cycle(8.0).bound({"cycle.period": (4, 16)})
            + sj.SARIMA((2, 0, 0), mean=False)
            + sj.Regression(mean=True)
            + NOISE,
        ),
        ("garch --lags 2,0 --no-mean", sj.GARCH(2, 0, mean=False)),
        ("gjr --dist skewt --order 1,0,1", sj.GJR(mean=sj.SARIMA((1, 0, 1)), dist="skewt")),
        ("egarch --in-mean std --dist ged", sj.EGARCH(in_mean="std", dist="ged")),
        ("aparch --power 1 --dist t", sj.APARCH(power=1.0, dist="t")),
    ],
)
def test_flags_describe_the_model(flags, model):
    arguments = parser().parse_args(["fit", "unread", "--model", *flags.split()])
    check_flags(arguments)
    assert repr(model_of(arguments, lambda: 4)) == repr(model)


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("fit --trend level", 1, "--trend is for --model structural, and the model is sarima"),
        ("fit --model garch --cycle", 1, "--cycle is for --model structural"),
        ("batch --model structural --dist t", 1, "garch, gjr, egarch or aparch"),
        ("backtest --risk 0.99", 1, "--risk is for --model garch"),
        ("fit --volatility out.csv", 1, "--volatility is for"),
        ("fit --model gjr --power 1", 1, "--model aparch,"),
        ("fit --model garch --log", 1, "Use --prices"),
        ("fit --model garch --period 5", 1, "for an order search"),
        ("fit --model garch --seasonal 1,0,0,5", 1, "needs --order"),
        ("fit --model garch --prices", 1, "--prices needs positive values, and a is 0 at 1"),
        ("fit --model structural --seasonal 0,1,1,4", 1, "as --season."),
        ("fit --model structural --no-mean", 1, "from --trend"),
        ("fit --model structural --order 0,1,1", 1, "p,0,q"),
        ("fit --model structural --season 4 --season none", 1, "contradicts"),
        ("fit --model structural --fixed-season", 1, "needs a season"),
        ("fit --model structural --trend none --no-irregular", 1, "no component"),
        ("fit --model structural --season 4.5 --season-form dummy", 1, "--season-form trig"),
        ("fit --model structural --season 1", 2, "2 or more"),
        ("fit --model structural --cycle-period 9,3", 2, "rising"),
        ("fit --components in.csv", 1, "would overwrite an input"),
        ("fit --plot-components out.txt", 1, "--plot-components out.txt has no known format"),
        ("backtest --refit 2 --no-refit", 2, "not allowed with"),
        ("backtest --order 0,1,0 --steps 0", 1, "--steps 0"),
        ("backtest --order 0,1,0 --steps 9", 1, "Lower --first-window, --window or --steps"),
    ],
)
def test_flags_that_conflict_are_named(run, line, status, words):
    Path("in.csv").write_text("a\n1\n0\n2\n")
    command, *flags = line.split()
    output = run(command, "in.csv", *flags, status=status)
    assert words in output.err and output.err.count("\n") == 1 and not output.out


def smoothed_level(y, level, noise):
    """The least squares compromise between the data and a level that does not move."""
    steps = np.diff(np.eye(len(y)), axis=0)
    return np.linalg.solve(np.eye(len(y)) + noise / level * steps.T @ steps, y)


def test_the_local_level_of_the_nile(run):
    NILE.to_csv("nile.csv")
    found = json.loads(run("fit", "nile.csv", *LEVEL, "--json", "--save", "fit").out)
    # Durbin and Koopman (2012), section 2.10.
    assert_allclose(list(found["params"].values()), [1469.1, 15099], rtol=1e-4)
    level = smoothed_level(NILE, *found["params"].values())
    assert_allclose(found["components"]["trend"], level)
    assert found["components"]["dates"][0] == "1871-01-01"
    assert_allclose(found["forecast"], level[-1])
    run("forecast", "fit", "--components", "parts.csv", "--plot-components", "parts.svg")
    assert_allclose(sj.read("parts.csv")["irregular"], NILE - level)
    assert "trend" in Path("parts.svg").read_text()
    assert "holds LocalLevel" in run("forecast", "fit", "--risk", 0.99, status=1).err


def test_the_components_of_many_series_in_a_file_or_a_folder(run):
    wide = pd.DataFrame({"a": NILE, "b": NILE[:80] / 2})
    long = wide.reset_index().melt("date", var_name="id", value_name="y").dropna()
    wide.to_csv("wide.csv")
    Path("in").mkdir()
    for at in range(2):
        long[at::2].sort_values(["id", "date"]).to_parquet(f"in/{at}.parquet", index=False)
    run("batch", "wide.csv", *LEVEL, "--components", "parts.csv", "--params", "params.csv")
    assert "--season" in run("batch", "in", *LEVEL, "--components", "parts", status=1).err
    run("batch", "in", *LEVEL, "--season", "none", "--components", "parts", "--parquet", "ahead")
    variances = pd.read_csv("params.csv").loc[1, ["level.sigma2", "irregular.sigma2"]]
    level = smoothed_level(NILE[:80] / 2, *variances)
    assert_allclose(pd.read_csv("parts.csv").dropna()["trend"][100:], level, rtol=1e-5)
    assert_allclose(pd.read_parquet("parts").query("id == 'b'")["trend"], level, rtol=1e-5)
    assert_allclose(pd.read_parquet("ahead").query("id == 'b'")["mean"], level[-1], rtol=1e-5)


def deviations(returns, steps, mean, omega, alpha, beta):
    squares = (returns.to_numpy() - mean) ** 2
    variances = [omega + (alpha + beta) * squares.mean()]
    for square in [*squares, *[None] * (steps - 1)]:
        last = variances[-1]
        variances.append(omega + alpha * (last if square is None else square) + beta * last)
    return np.sqrt(variances)


def test_garch_from_prices_is_the_benchmark(run):
    PRICES.to_csv("prices.csv")
    flags = ["--steps", 3, "--risk", 0.99]
    fit = ["fit", "prices.csv", "--model", "garch", "--prices", "--save", "fit"]
    found = json.loads(run(*fit, *flags, "--json").out)
    assert found["params"] == pytest.approx(BENCHMARK, rel=2e-5)
    std, mean = deviations(RETURNS, 3, *found["params"].values()), found["params"]["mean"]
    assert_allclose(found["volatility"]["volatility"] + found["forecast_volatility"], std)
    assert found["risk"]["value_at_risk"] == pytest.approx(norm.ppf(0.99) * std[-3] - mean)
    assert found["persistence"] == pytest.approx(0.153134 + 0.805974, rel=1e-5)
    outputs = ["--csv", "ahead.csv", "--volatility", "past.csv", "--plot-volatility", "std.svg"]
    assert "Risk at 99%" in run("forecast", "fit", *flags, *outputs).out
    assert_allclose(pd.read_csv("ahead.csv")["volatility"], std[-3:])
    assert_allclose(pd.read_csv("past.csv")["standardized"], (RETURNS - mean) / std[:-3])
    assert "close, log return in %" in Path("std.svg").read_text()


def test_the_volatility_of_many_series_in_a_file_or_a_folder(run):
    pd.DataFrame({"bad": PRICES.mask(PRICES.index == 9, -1.0), "a": PRICES}).to_csv("wide.csv")
    flags = ["--model", "garch", "--steps", 2, "--volatility"]
    output = run("batch", "wide.csv", *flags, "past.csv", "--prices", "--json")
    bad, good = json.loads(output.out)["series"]
    assert "--prices needs positive values" in output.err
    assert bad["status"] == "invalid_data" and bad["forecast_volatility"] == [None, None]
    std = deviations(RETURNS, 2, *good["params"].values())
    assert_allclose(good["forecast_volatility"], std[-2:])
    assert_allclose(pd.read_csv("past.csv").query("unique_id == 'a'")["volatility"], std[:-2])
    Path("in").mkdir()
    RETURNS.rename_axis("ds").reset_index().assign(unique_id="a").to_parquet("in/all.parquet")
    run("batch", "in", *flags, "past", "--parquet", "ahead")
    written = [pd.read_parquet(folder)["volatility"] for folder in ("past", "ahead")]
    assert_allclose(np.concatenate(written), std, rtol=1e-6)
    assert "whole" in run("batch", "in", *flags, "past", "--prices", status=1).err


@pytest.mark.filterwarnings("ignore::ssjax.SsjaxWarning")
@pytest.mark.parametrize("seed", range(3))
def test_returns_do_not_depend_on_the_layout_or_order_of_the_prices(tmp_path, seed):
    """No return spans a skipped month or a missing price."""
    random = np.random.default_rng(seed)
    dates = pd.date_range("2020-01-01", periods=14, freq="MS", name="date")
    wide = pd.DataFrame(random.uniform(1, 2, (14, 2)), dates, ["a", "b"])
    wide.iloc[random.integers(3, 11), 0] = wide.iloc[random.integers(3, 11), 1] = np.nan
    expected = 100 * np.log(wide / wide.shift())[1:]
    long = wide.reset_index().melt("date", var_name="id").dropna().sample(frac=1, random_state=seed)

    def read(reader, table, index=False):
        table.to_csv(tmp_path / "in.csv", index=index)
        return reader(parser().parse_args(["batch", str(tmp_path / "in.csv"), "--prices"]))[0]

    assert_allclose(read(many_series, wide[::-1], True), expected)
    found = read(many_series, long).pivot(index="date", columns="id", values="value")
    assert_allclose(found.reindex(dates[1:]), expected)
    assert found.index[0] == dates[1]
    one = long[long["id"] == "a"].rename(columns={"id": "unique_id"})
    assert_allclose(read(one_series, one), expected["a"])
