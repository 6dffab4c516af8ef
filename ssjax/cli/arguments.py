"""The command's flags."""

import argparse
import re
from collections.abc import Callable
from typing import Any, NoReturn

import ssjax
from ssjax.cli.models import KINDS, TRENDS, flag
from ssjax.models.volatility.errors import KINDS as LAWS

READER_OPTIONS = {
    "encoding": "a codec such as cp1251, for text that is not Unicode",
    "delimiter": "one character, or 'tab' or 'whitespace'",
    "decimal": "'.' or ','",
    "date_column": "the column that tells the time",
    "date_format": "codes of strftime, or 'excel' or 'unix'",
    "dayfirst": "whether 01/02/2024 is in February",
    "sheet": "the name of a worksheet",
    "unfold": "whether a table of years by months, or by quarters, is one series",
}


_SPELLINGS = {
    "dayfirst=True": "--dayfirst",
    "dayfirst=False": "--no-dayfirst",
    "form='trig'": "--season-form trig",
    "first_window, window or steps": "--first-window, --window or --steps",
    "See .status and .message.": "--csv writes the status of each.",
}


def as_flags(message: str) -> str:
    """A library's message, with its keywords spelled as the command's flags."""
    for keywords, flags in _SPELLINGS.items():
        message = message.replace(keywords, flags)
    pattern = rf"\b({'|'.join(READER_OPTIONS)})=(\S?)"

    def spelled(match: re.Match) -> str:
        gap = " " if match[2] not in ("", ",", ".") else ""
        return f"{flag(match[1])}{gap}{match[2]}"

    return re.sub(pattern, spelled, message)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"ssjax: error: {message}. See `{self.prog} --help`.\n")


def _whole_numbers(example: str) -> Callable[[str], tuple[int, ...]]:
    count = example.count(",") + 1

    def parse(text: str) -> tuple[int, ...]:
        parts = text.strip("() ").split(",")
        if len(parts) != count or not all(part.strip().isdecimal() for part in parts):
            raise argparse.ArgumentTypeError(f"{text!r} is not {count} whole numbers, as {example}")
        return tuple(map(int, parts))

    return parse


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, 0 or more")
    return int(text)


def _positive(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, 1 or more")
    return int(text)


def _probability(text: str) -> float:
    if not re.fullmatch(r"0?\.\d*[1-9]\d*", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not between 0 and 1, as 0.95 is")
    return float(text)


_NUMBER = r"([0-9]+(?:\.[0-9]+)?)"


def _season(text: str) -> tuple[float, int | None] | None:
    """The period and the number of harmonics."""
    if text == "none":
        return None
    if not (match := re.fullmatch(rf"{_NUMBER}(?::([0-9]+))?", text)) or float(match[1]) < 2:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not none, a period of 2 or more, or a period with harmonics, as 365.25:3"
        )
    return float(match[1]), None if match[2] is None else int(match[2])


def _periods(text: str) -> tuple[float, float]:
    match = re.fullmatch(rf"{_NUMBER}, ?{_NUMBER}", text)
    if not match or not 2 <= float(match[1]) < float(match[2]):
        raise argparse.ArgumentTypeError(f"{text!r} is not two rising periods from 2 up, as 6,40")
    return float(match[1]), float(match[2])


def _power(text: str) -> float:
    if not re.fullmatch(_NUMBER, text) or not float(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number, as 1 is")
    return float(text)


def _add_model(command: Any) -> None:
    add = command.add_argument_group("model").add_argument
    add("--model", choices=KINDS, default="sarima", help="the kind of model (default sarima)")
    add("--column", metavar="NAME", help="the series, if several columns hold numbers")
    add("--log", action="store_true", help="fit the logarithm; forecasts are turned back")
    text = "of a SARIMA (by default searched for), a GARCH model's mean or a structural ARMA part"
    add("--order", type=_whole_numbers("0,1,1"), metavar="p,d,q", help=text)
    add("--seasonal", type=_whole_numbers("0,1,1,12"), metavar="P,D,Q,s", help="the seasonal order")
    add("--period", type=_count, metavar="N", help="the season of a search; by default from dates")
    add(
        "--mean",
        action=argparse.BooleanOptionalAction,
        help="estimate a mean or drift; by default only without differences",
    )
    add("--exog", action="append", default=[], metavar="NAME", help="a regressor; may be repeated")

    add = command.add_argument_group("with --model structural").add_argument
    add("--trend", choices=TRENDS, help="default linear: a level and a slope that both wander")
    text = "a seasonal period, with H harmonics, or none; may be repeated; by default from dates"
    add("--season", type=_season, action="append", metavar="PERIOD[:H]", help=text)
    add("--season-form", choices=("dummy", "trig"), help="by default dummy, where that can be")
    add("--fixed-season", action="store_true", help="the seasonal pattern never changes")
    add("--cycle", action="store_true", help="add a damped stochastic cycle")
    add("--cycle-period", type=_periods, metavar="MIN,MAX", help="add one, with these bounds")
    add("--no-irregular", action="store_true", help="leave out the observation noise")

    add = command.add_argument_group("with --model garch, gjr, egarch or aparch").add_argument
    add("--prices", action="store_true", help="the file holds prices: fit 100 times log returns")
    text = "of past errors and past variances (default 1,1)"
    add("--lags", type=_whole_numbers("1,1"), metavar="ARCH,GARCH", help=text)
    add("--dist", choices=LAWS, help="the law of the errors (default normal)")
    add("--in-mean", choices=("std", "variance", "log"), help="add this term to the mean")
    add("--power", type=_power, metavar="P", help="hold the power of aparch; 1 is threshold ARCH")


# The commands that have each of these flags, and what argparse is told of it.
_OUTPUTS: dict[str, tuple[str, dict[str, Any]]] = {
    "future": ("fit forecast batch", {"help": "a file with the regressors' future values"}),
    "save": ("fit batch", {"help": "save the fit, for `ssjax forecast` or ssjax.load"}),
    "components": ("fit forecast batch", {"help": "write the trend, seasonal and other parts"}),
    "volatility": ("fit forecast batch", {"help": "write a GARCH model's standard deviations"}),
    "plot": ("fit forecast backtest", {"help": "draw the forecasts, as PNG, SVG or PDF"}),
    "plot_components": ("fit forecast", {"help": "draw the components"}),
    "plot_volatility": ("fit forecast", {"help": "draw the standard deviations"}),
    "risk": (
        "fit forecast backtest",
        {"type": _probability, "metavar": "P", "help": "a GARCH model's one-step value at risk"},
    ),
}


def _add_output(command: Any) -> Callable[..., Any]:
    """Add the flags that every command has, and give the function that adds more beside them."""
    add = command.add_argument_group("forecasts and output").add_argument
    add("--steps", type=_count, metavar="N", help="steps ahead (default 12)")
    add("--level", type=_probability, default=0.95, help="of the intervals (default 0.95)")
    add("--json", action="store_true", help="print JSON instead of text")
    add("--csv", metavar="FILE", help="write the forecasts to a CSV file")
    add("--no-cache", action="store_true", help="neither read nor keep compiled programs")
    return add


def _add_backtest(command: Any) -> None:
    group = command.add_argument_group("origins: the dates from which forecasts are made")
    add = group.add_argument
    text = "rows up to the first origin (default --window, or half the data)"
    add("--first-window", type=_positive, metavar="N", help=text)
    add("--window", type=_positive, metavar="N", help="use only the last N rows (default all)")
    add("--stride", type=_positive, default=1, metavar="N", help="rows between origins (default 1)")
    add = group.add_mutually_exclusive_group().add_argument
    add("--refit", type=_positive, metavar="N", help="estimate at every Nth origin (default 1)")
    add("--no-refit", action="store_true", help="estimate at the first origin only")


def _add_batch(command: Any) -> None:
    add = command.add_argument
    add("--parquet", metavar="FOLDER", help="write the forecasts as Parquet files")
    text = "write the estimates: to a CSV file, or with --parquet or a folder to a Parquet folder"
    add("--params", metavar="FILE", help=text)
    add("--warm-start", metavar="FOLDER", help="start from the Parquet that --params wrote earlier")
    add("--checkpoint", metavar="FOLDER", help="keep finished work, and resume it")
    group = command.add_argument_group("where it runs (by default on every core, in this process)")
    add = group.add_mutually_exclusive_group().add_argument
    add("--scheduler", metavar="ADDRESS", help="on the workers of this Dask scheduler")
    add("--workers", type=_positive, metavar="N", help="on a local Dask cluster of N processes")
    add("--threads", type=_positive, metavar="N", help="on N threads")
    group.add_argument("--chunk-size", type=_positive, metavar="N", help="series to take at once")


def _add_reader(command: Any) -> None:
    group = command.add_argument_group("reading files (each is worked out where it can be)")
    for name, text in READER_OPTIONS.items():
        kind = {"action": argparse.BooleanOptionalAction} if name in ("dayfirst", "unfold") else {}
        group.add_argument(flag(name), help=text, **kind)


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="ssjax", description="Fit and forecast time series.", allow_abbrev=False)
    top.add_argument("--version", action="version", version=f"ssjax {ssjax.__version__}")
    commands = top.add_subparsers(dest="command", required=True)

    def command(name: str, text: str, file: str) -> Any:
        added = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        added.add_argument("file", metavar="FILE", help=file)
        if name != "forecast":
            _add_model(added)
        add = _add_output(added)
        for each, (serves, options) in _OUTPUTS.items():
            if name in serves.split():
                add(flag(each), **{"metavar": "FILE"} | options)
            else:
                added.set_defaults(**{each: None})
        if name in ("batch", "backtest"):
            added.add_argument(
                "--id-column", metavar="NAME", help="the series' names in a long file"
            )
        _add_reader(added)
        return added

    tables = "CSV, TSV, whitespace-separated, xlsx or Parquet"
    command("fit", "Fit a SARIMA, structural or GARCH model to one series, and forecast.", tables)
    command("forecast", "Forecast from a saved fit or batch.", "written by --save")
    text = "Fit and forecast each series of a long or wide file, or of a Parquet folder."
    _add_batch(command("batch", text, f"{tables}; or a folder of Parquet files"))
    text = "Forecast each series of a file from many past dates, and score the errors."
    _add_backtest(command("backtest", text, tables))
    text = "Compile the kernels that the usual models share, and keep them in the cache."
    warm = commands.add_parser("warm", help=text, description=text, allow_abbrev=False)
    text = "the longest series to prepare for (default 1000)"
    warm.add_argument("--rows", type=_count, default=1000, metavar="N", help=text)
    warm.set_defaults(no_cache=False)
    return top
