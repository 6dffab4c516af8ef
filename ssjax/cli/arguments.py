"""The command's flags."""

import argparse
import re
from collections.abc import Callable
from typing import Any, NoReturn

import ssjax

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


def as_flags(message: str) -> str:
    """A library's message, with the reader's keywords spelled as the command's flags."""
    message = message.replace("dayfirst=True", "--dayfirst")
    message = message.replace("dayfirst=False", "--no-dayfirst")
    pattern = rf"\b({'|'.join(READER_OPTIONS)})=(\S?)"

    def flag(match: re.Match) -> str:
        gap = " " if match[2] not in ("", ",", ".") else ""
        return f"--{match[1].replace('_', '-')}{gap}{match[2]}"

    return re.sub(pattern, flag, message)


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


def _add_model(command: Any) -> None:
    add = command.add_argument_group("model").add_argument
    add("--column", metavar="NAME", help="the series, if several columns hold numbers")
    add("--log", action="store_true", help="fit the logarithm; forecasts are turned back")
    add("--order", type=_whole_numbers("0,1,1"), metavar="p,d,q", help="by default, searched for")
    add("--seasonal", type=_whole_numbers("0,1,1,12"), metavar="P,D,Q,s", help="the seasonal order")
    add("--period", type=_count, metavar="N", help="the season of a search; by default from dates")
    add(
        "--mean",
        action=argparse.BooleanOptionalAction,
        help="estimate a mean or drift; by default only without differences",
    )
    add("--exog", action="append", default=[], metavar="NAME", help="a regressor; may be repeated")
    add("--save", metavar="FILE", help="save the fit, for `ssjax forecast` or ssjax.load")


def _add_output(command: Any) -> None:
    add = command.add_argument_group("forecasts and output").add_argument
    add("--steps", type=_count, metavar="N", help="steps ahead (default 12)")
    add("--future", metavar="FILE", help="a file with the regressors' future values")
    add("--level", type=_probability, default=0.95, help="of the intervals (default 0.95)")
    add("--json", action="store_true", help="print JSON instead of text")
    add("--csv", metavar="FILE", help="write the forecasts to a CSV file")
    add("--no-cache", action="store_true", help="neither read nor keep compiled programs")


def _add_batch(command: Any) -> None:
    add = command.add_argument
    add("--id-column", metavar="NAME", help="the series' names in a long file")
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
        group.add_argument(f"--{name.replace('_', '-')}", help=text, **kind)


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="ssjax", description="Fit and forecast time series.", allow_abbrev=False)
    top.add_argument("--version", action="version", version=f"ssjax {ssjax.__version__}")
    commands = top.add_subparsers(dest="command", required=True)

    def command(name: str, text: str, file: str) -> Any:
        added = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        added.add_argument("file", metavar="FILE", help=file)
        if name != "forecast":
            _add_model(added)
        _add_output(added)
        _add_reader(added)
        return added

    tables = "CSV, TSV, whitespace-separated, xlsx or Parquet"
    fit = command("fit", "Fit a SARIMA model to one series, and forecast it.", tables)
    forecast = command("forecast", "Forecast from a saved fit or batch.", "written by --save")
    for each in (fit, forecast):
        each.add_argument("--plot", metavar="FILE", help="draw the forecasts, as PNG, SVG or PDF")
    text = "Fit and forecast each series of a long or wide file, or of a Parquet folder."
    _add_batch(command("batch", text, f"{tables}; or a folder of Parquet files"))
    text = "Compile the kernels that the usual models share, and keep them in the cache."
    warm = commands.add_parser("warm", help=text, description=text, allow_abbrev=False)
    text = "the longest series to prepare for (default 1000)"
    warm.add_argument("--rows", type=_count, default=1000, metavar="N", help=text)
    warm.set_defaults(no_cache=False)
    return top
