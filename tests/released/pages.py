"""The examples of the first release's README and manual."""

from pathlib import Path

PAGES = sorted((Path(__file__).parent / "manual").glob("*.txt"))


def run(page):
    exec(compile(page.read_text("utf-8"), str(page), "exec"), {"__name__": "manual"})
