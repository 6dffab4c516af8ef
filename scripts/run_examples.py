"""Run the examples of the manual and the README, and check or write the outputs stored with them.

The ```python blocks of a page run in order, in one namespace, in an empty folder. A block shows
what it prints, the value of its last expression, and the figures that it leaves open. These are
stored straight under it, as a ```text block and as images in docs/figures/. An image's alt text
starts as a list of the figure's titles, and is kept if you write a better one.

A comment on the line before a block, such as `<!-- example: warns -->`, changes how it is run:

    warns    it must give a SsjaxWarning, which is shown; any other block must give none
    raises   it must raise an error, which is shown
    varies   its numbers change from run to run, so only its words are checked
    skip     it is not run
    run      for a ```sh block: run it too, beside a copy of data/
"""

import argparse
import ast
import contextlib
import io
import math
import multiprocessing
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
import traceback
import types
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from difflib import unified_diff
from importlib.util import find_spec
from itertools import repeat
from pathlib import Path

import numpy as np
from PIL import Image
from PIL.PngImagePlugin import PngInfo

ROOT = Path(__file__).resolve().parents[1]
FIGURES = ROOT / "docs" / "figures"
MARKS = {"warns", "raises", "varies", "skip", "run"}
# Packages that the `dev` extra leaves out. Unless it is named, such a page is run only with them.
NEEDS = {"adapters.md": ("sktime", "statsforecast")}

FENCE = re.compile(
    r"^(?:<!-- example: (?P<marks>[^\n]*?) -->\n+)?"
    r"(?P<indent> *)(?P<ticks>```+)(?P<language>\w*)[^\n]*\n(?P<code>.*?)^ *(?P=ticks)$",
    re.M | re.S,
)
IMAGE = r"\n+!\[([^\n]*)\]\((?:\S*/)?figures/([^/\s]+-\d+\.png)\)$"
STORED = re.compile(rf"(?:\n+```text\n(?P<text>.*?)\n```$)?(?P<images>(?:{IMAGE})*)", re.M | re.S)


@dataclass(frozen=True)
class Block:
    """An example, and the output that its page stores between the positions `start` and `end`."""

    language: str
    code: str
    marks: frozenset[str]
    line: int
    start: int
    end: int
    text: str
    images: list[tuple[str, str]]  # alt text and file name


@dataclass(frozen=True)
class Picture:
    png: bytes
    alt: str


@dataclass(frozen=True)
class Output:
    text: str
    pictures: list[Picture] = field(default_factory=list)


class ExampleError(Exception):
    """An example is malformed, or did not do what its marks say."""


def blocks_of(source: str) -> list[Block]:
    """The examples that are to be run."""
    blocks = []
    for fence in FENCE.finditer(source):
        marks = frozenset(re.findall(r"\w+", fence["marks"] or ""))
        line = source.count("\n", 0, fence.start("code"))
        if marks - MARKS:
            raise ExampleError(f"line {line}: the marks are {', '.join(sorted(MARKS))}.")
        if "skip" in marks or not (fence["language"] == "python" or "run" in marks):
            continue
        if fence["indent"]:
            raise ExampleError(f"line {line}: an example cannot be indented.")
        stored = STORED.match(source, fence.end())
        shown = stored["text"] or "", re.findall(IMAGE, stored["images"], re.M)
        blocks.append(Block(fence["language"], fence["code"], marks, line, *stored.span(), *shown))
    return blocks


# Comparing outputs

NUMBER = re.compile(r"(?<![\w.])[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?")
# What depends on the machine, on the path of a search, or on the version of pandas.
INCIDENTAL = re.compile(
    r"[\d.]+ ?(?:[mµ]?s|(?:milli)?seconds?|iterations?|evaluations?)\b"
    r"|\b(?:seconds|iterations|evaluations)\W+[\d.]+"
    r"|\b0x[0-9a-f]+|\bdtype(?:: |=)'?\w+|\b(?:object|str|None|NaN|nan)\b|\[[nmu]?s\b"
    r"|[-=]{3,}"
)
# A summary gives two digits of the gradient, of which an optimum leaves only noise.
SMALL_GRADIENT = re.compile(r"-?(?:\d\.\de-(?!0[12])\d+|0\.0e\+00)")
RELATIVE, NEGLIGIBLE = 2e-3, 1e-6


def last_place(number: str) -> float:
    """The value of a unit in the last digit of a rounded number. Whole numbers are exact."""
    digits, _, exponent = number.partition("e")
    decimals = len(digits.partition(".")[2])
    return 10.0 ** (int(exponent or 0) - decimals) if decimals else 0.0


def close(old: str, new: str) -> bool:
    if old.isdigit() and new.isdigit():
        return old == new
    if SMALL_GRADIENT.fullmatch(old) and SMALL_GRADIENT.fullmatch(new):
        return True
    rounding = 1.5 * min(last_place(old), last_place(new))
    return math.isclose(float(old), float(new), rel_tol=RELATIVE, abs_tol=rounding + NEGLIGIBLE)


def agree(old: str, new: str, varies: bool = False) -> bool:
    """Whether two outputs have the same words, and the same numbers but for their last digits."""
    texts = [INCIDENTAL.sub("~", text) for text in (old, new)]
    words = ["".join(NUMBER.sub("#", text).split()) for text in texts]
    return words[0] == words[1] and (varies or all(map(close, *map(NUMBER.findall, texts))))


# Figures


def outline(figure) -> str:
    """Each panel's title and the mean size of its lines. Unlike pixels, no font changes these."""
    panels = []
    for axes in figure.axes:
        heights = np.concatenate([[], *(line.get_xydata()[:, 1] for line in axes.lines)])
        heights = np.abs(heights[np.isfinite(heights)])
        panels.append(f"{axes.get_title()}: {heights.mean() if heights.size else 0:.2e}")
    return "\n".join(panels)


def outline_in(png: bytes) -> str:
    return Image.open(io.BytesIO(png)).info.get("Outline", "")


def alt_text(figure) -> str:
    parts = [figure.get_suptitle()]
    for axes in figure.axes:
        legend = [text.get_text() for text in axes.get_legend().texts] if axes.get_legend() else []
        title = axes.get_title() or axes.get_ylabel()
        parts.append(f"{title} ({', '.join(legend)})" if title and legend else title)
        parts += [] if title else legend
    listed = "; ".join(dict.fromkeys(filter(None, parts))) or "the example above"
    return "Plot of " + " ".join(re.sub(r"[][$]", "", listed).split())


def compressed(png: bytes, note: str = "") -> bytes:
    """A plot in a palette of 128 colours, which takes about a third of the room."""
    image = Image.open(io.BytesIO(png)).convert("RGB")
    indexed = image.quantize(128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    # Each entry becomes the commonest colour that it stands for, so that no flat area is tinted.
    pixels, entries = np.asarray(image).reshape(-1, 3), np.asarray(indexed).ravel()
    _, first, counts = np.unique(pixels @ [1, 256, 256**2], return_index=True, return_counts=True)
    palette = np.zeros((128, 3), np.uint8)
    for at in first[counts.argsort(kind="stable")]:
        palette[entries[at]] = pixels[at]
    indexed.putpalette(palette.tobytes())
    notes, small = PngInfo(), io.BytesIO()
    notes.add_text("Outline", note)
    indexed.save(small, "png", optimize=True, pnginfo=notes)
    return small.getvalue()


def picture_of(figure) -> Picture:
    drawn = io.BytesIO()
    figure.savefig(drawn, format="png", dpi=100, bbox_inches="tight")
    return Picture(compressed(drawn.getvalue(), outline(figure)), alt_text(figure))


# Running a page


def is_drawing(value: object) -> bool:
    """Whether this is what a plotting call returns, whose text says nothing."""
    from matplotlib.artist import Artist

    if isinstance(value, np.ndarray) and value.dtype == object:
        value = list(value.flat)
    if isinstance(value, list | tuple):
        return any(map(is_drawing, value))
    return isinstance(value, Artist)


def evaluate(block: Block, page: Path, namespace: dict) -> object:
    """Run the code. The result is the value of its last line, if that is an expression."""
    tree = ast.parse("\n" * block.line + block.code, str(page))
    last = tree.body.pop() if tree.body and isinstance(tree.body[-1], ast.Expr) else None
    exec(compile(tree, str(page), "exec"), namespace)
    return eval(compile(ast.Expression(last.value), str(page), "eval"), namespace) if last else None


def run_python(block: Block, page: Path, namespace: dict) -> Output:
    from matplotlib import pyplot
    from matplotlib.figure import Figure

    from ssjax import SsjaxWarning

    printed, warned, value = io.StringIO(), [], None

    def show_warning(message, category, *place):
        if issubclass(category, SsjaxWarning):
            warned.append(message)
            print(f"SsjaxWarning: {message}", file=printed)

    with (
        warnings.catch_warnings(),
        contextlib.redirect_stdout(printed),
        contextlib.redirect_stderr(io.StringIO()),  # progress bars
    ):
        warnings.simplefilter("always", SsjaxWarning)
        warnings.showwarning = show_warning
        try:
            value = evaluate(block, page, namespace)
            if value is not None and not is_drawing(value):
                print(repr(value))
        except Exception as error:
            if "raises" not in block.marks:
                raise ExampleError(f"line {block.line}:\n{traceback.format_exc()}") from None
            print(f"{type(error).__name__}: {error}")
        else:
            if "raises" in block.marks:
                raise ExampleError(f"line {block.line}: marked `raises`, but raised nothing.")
    if warned and "warns" not in block.marks:
        raise ExampleError(f"line {block.line}: not marked `warns`, but warned: {warned[0]}")
    if "warns" in block.marks and not warned:
        raise ExampleError(f"line {block.line}: marked `warns`, but gave no SsjaxWarning.")

    figures = [pyplot.figure(number) for number in pyplot.get_fignums()]
    if isinstance(value, Figure) and value not in figures:
        figures.append(value)
    pictures = [picture_of(figure) for figure in figures]
    pyplot.close("all")
    return Output(tidy(printed.getvalue()), pictures)


def run_shell(block: Block) -> Output:
    shutil.copytree(ROOT / "data", "data", dirs_exist_ok=True)
    python = f"PYTHONPATH={shlex.quote(os.pathsep.join(sys.path))} {shlex.quote(sys.executable)}"
    script = f'ssjax() {{ {python} -m ssjax "$@"; }}\n{block.code}'
    done = subprocess.run(["bash", "-ec", script], capture_output=True, text=True)
    if bool(done.returncode) != ("raises" in block.marks):
        raise ExampleError(f"line {block.line}: exit status {done.returncode}.\n{done.stderr}")
    return Output(tidy(done.stdout + (done.stderr if block.marks & {"raises", "warns"} else "")))


def tidy(text: str) -> str:
    return "\n".join(line.rstrip() for line in text.splitlines()).strip("\n")


@contextlib.contextmanager
def fresh_start() -> Iterator[dict]:
    """An empty folder and namespace. Pages share a process, so their settings are undone."""
    import jax
    import pandas as pd
    from matplotlib import pyplot

    module = sys.modules["example"] = types.ModuleType("example")
    wide = jax.config.jax_enable_x64
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        pyplot.rc_context(),
        np.printoptions(legacy="1.25", linewidth=100),  # 0.5, not np.float64(0.5)
        pd.option_context(
            *("display.expand_frame_repr", False, "display.max_columns", 20),
            *("display.width", 100, "display.precision", 6),
        ),
    ):
        try:
            yield vars(module)
        finally:
            jax.config.update("jax_enable_x64", wide)
            pyplot.close("all")


def outputs_of(page: Path, blocks: list[Block]) -> list[Output]:
    if not blocks:
        return []
    with fresh_start() as namespace:
        return [
            run_python(block, page, namespace) if block.language == "python" else run_shell(block)
            for block in blocks
        ]


# Checking and writing a page


def revised(
    page: Path, source: str, outputs: list[Output], figures: Path
) -> tuple[str, dict[Path, bytes]]:
    """The page with these outputs, and its figures. A stored text that agrees is left as it is."""
    pieces, files, position = [], {}, 0
    for block, output in zip(blocks_of(source), outputs, strict=True):
        pieces.append(source[position : block.start])
        position = block.end
        is_current = agree(block.text, output.text, "varies" in block.marks)
        if text := block.text if is_current else output.text:
            pieces.append(f"\n\n```text\n{text}\n```")
        for number, picture in enumerate(output.pictures):
            path = figures / f"{page.stem.lower()}-{len(files) + 1}.png"
            alt = block.images[number][0] if number < len(block.images) else ""
            link = Path(os.path.relpath(path, page.parent)).as_posix()
            pieces.append(f"\n\n![{alt or picture.alt}]({link})")
            keep = "varies" in block.marks and is_current and path.exists()
            files[path] = path.read_bytes() if keep else picture.png
    return "".join(pieces) + source[position:], files


def update(page: Path, write: bool, figures: Path = FIGURES) -> list[str]:
    """Run a page, and give what is wrong with it. With `write`, stale outputs are replaced."""
    try:
        blocks = blocks_of(page.read_text("utf-8"))
        outputs = outputs_of(page, blocks)
        source = page.read_text("utf-8")  # its prose may have been edited meanwhile
        if [block.code for block in blocks_of(source)] != [block.code for block in blocks]:
            raise ExampleError("The examples were edited while they ran.")
    except ExampleError as error:
        return [str(error)]
    text, files = revised(page, source, outputs, figures)
    own = re.compile(rf"{re.escape(page.stem.lower())}-\d+\.png")
    unused = [path for path in figures.glob("*") if own.fullmatch(path.name) and path not in files]
    if write:
        page.write_text(text, "utf-8")
        for path, png in files.items():
            figures.mkdir(exist_ok=True)
            path.write_bytes(png)
        for path in unused:
            path.unlink()
        return []
    stale = list(unified_diff(source.split("\n"), text.split("\n"), "stored", "run", lineterm=""))
    stale += [f"{path.name} is not used." for path in unused]
    for path, png in files.items():
        if not (path.exists() and agree(outline_in(path.read_bytes()), outline_in(png))):
            stale.append(f"{path.name} is not what its example draws.")
    return [*stale, "Run this script with --write."] if stale else []


def start_worker() -> None:
    sys.path.insert(0, str(ROOT))
    os.environ["MPLBACKEND"] = "Agg"
    # As in the tests, whose cache this can then share: most of the time would go to compiling.
    os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
    from ssjax.runtime import compilation

    compilation.policy.uses = math.inf


def report(page: Path, write: bool) -> bool:
    start = time.process_time()
    faults = update(page, write)
    seconds = time.process_time() - start
    verdict = f"{'FAILED' if faults else 'ok':6} {page.name} ({seconds:.0f} s of CPU)"
    print("\n".join([verdict, *faults]), flush=True)
    return not faults


def every_page() -> Iterator[Path]:
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]:
        if absent := [name for name in NEEDS.get(page.name, ()) if not find_spec(name)]:
            print(f"skip   {page.name}, which needs {' and '.join(absent)}", flush=True)
        else:
            yield page


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("pages", nargs="*", type=Path, help="by default, the README and docs/*.md")
    parser.add_argument("--write", action="store_true", help="store the outputs in the pages")
    parser.add_argument("--jobs", type=int, default=2, help="how many pages to run at a time")
    arguments = parser.parse_args()
    pages = [page.resolve() for page in arguments.pages] or list(every_page())
    if missing := [str(page) for page in pages if not page.is_file()]:
        parser.error(f"there is no page {', '.join(missing)}")
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(arguments.jobs, context, start_worker) as pool:
        passed = list(pool.map(report, pages, repeat(arguments.write)))
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
