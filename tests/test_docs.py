"""The manual's links lead somewhere, and its lists are whole. CI also runs its examples."""

import re
from pathlib import Path

import pytest

from scripts.website import interface

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_resolve(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`|\$[^$]*\$", "", page.read_text("utf-8"), flags=re.S)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors_of(target), f"{path}#{anchor}"


def test_the_reference_lists_every_public_name_and_result_once():
    """The site's build checks that each one's members are then shown."""
    text = "".join(page.read_text("utf-8") for page in (ROOT / "docs" / "reference").glob("*.md"))
    listed = re.findall(r"^::: (?!ssjax\.adapters\.)(\S+)$", text, re.M)
    expected = interface.documented()
    assert {"ssjax.fit", "ssjax.stats.adf", "ssjax.extend.Filter", "Shocks"} <= set(expected)
    assert set(listed) == set(expected) and len(listed) == len(expected)


def test_the_readme_links_to_every_page():
    linked = set(re.findall(r"\(docs/([\w-]+\.md)", (ROOT / "README.md").read_text("utf-8")))
    assert {page.name for page in (ROOT / "docs").glob("*.md")} - linked == {"index.md"}


def test_every_figure_is_shown():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    shown = set(re.findall(r"figures/([\w-]+\.png)", text))
    assert shown == {path.name for path in (ROOT / "docs" / "figures").iterdir()}
