"""What MkDocs does for this site beyond mkdocs.yml. A warning here fails the strict build."""

import html
import inspect
import json
import os
import re
import sys
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
sys.path.insert(0, str(ROOT))  # the reference describes this tree, whatever is installed

import interface  # noqa: E402
import notebook_pages  # noqa: E402

log = get_plugin_logger("ssjax")

LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+(?=[#)])")
MATHS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
# Where the converter's MathML is not spaced as TeX would be: `\sim`, functions, and bars.
SPACING = {
    "<mi>&#x0007E;</mi>": "<mo>&#x223C;</mo>",
    "<mi>(log|exp|det|sin|cos)</mi>": r'<mo lspace="0.1em" rspace="0.15em">\1</mo>',
    "<mo([^>]*)>(&#x0007C;|&#x0002F;)": r'<mo\1 lspace="0" rspace="0">\2',
}
UNDRAWN = re.compile(r"\\[a-zA-Z]{2,}|>&<|\$<math|</math>\$")
DIRECTIVE = re.compile(r"^::: (\S+)$", re.M)
# The reference's pages give a result type that is not exported by its name alone.
PUBLIC = interface.documented()
PATHS = {name: f"{value.__module__}.{name}" for name, value in PUBLIC.items() if "." not in name}
PUBLIC |= {path: PUBLIC[name] for name, path in PATHS.items()}

# The pages that are made from files outside docs/, by their place in the site.
ELSEWHERE = {
    "contributing.md": ROOT / "CONTRIBUTING.md",
    "datasets.md": ROOT / "data" / "README.md",
    **{f"examples/{path.stem}.md": path for path in (ROOT / "examples").glob("*.py")},
    **{f"notebooks/{path.stem}.md": path for path in (ROOT / "notebooks").glob("*.ipynb")},
}
PLACES = {path: place for place, path in ELSEWHERE.items()}
PLACES |= {ROOT / "README.md": "index.md", ROOT / "notebooks": "notebooks.md"}


def on_files(files: Files, config) -> Files:
    for place, path in ELSEWHERE.items():
        if path.suffix == ".ipynb":
            made = dict(notebook_pages.files_of(path))
        elif path.suffix == ".py":
            made = {place: f"# examples/{path.name}\n\n```python\n{path.read_text('utf-8')}```"}
        else:
            made = {place: path.read_text("utf-8")}
        for name, content in made.items():
            files.append(File.generated(config, name, content=content))
    return files


def relinked(markdown: str, place: str) -> str:
    """Links are written for the repository. This points them at the same files in the site."""
    source = ELSEWHERE.get(place, DOCS / place)
    if source.suffix != ".md":
        return markdown

    def link(found: re.Match) -> str:
        target = (source.parent / found[0]).resolve()
        target = DOCS / PLACES[target] if target in PLACES else target
        return Path(os.path.relpath(target, (DOCS / place).parent)).as_posix()

    pieces = re.split(
        r"(^```.*?^```$|`[^`\n]+`|\$\$.*?\$\$|\$[^$\n]+\$)", markdown, flags=re.M | re.S
    )
    pieces[::2] = [LINK.sub(link, prose) for prose in pieces[::2]]
    return "".join(pieces)


def shown_members(path: str) -> list[str]:
    value = PUBLIC.get(path)
    if not inspect.isclass(value):
        return []
    if path.startswith("ssjax.extend."):  # what a family writes, as well as what it may call
        own = [name for name in vars(value) if name == "_system" or not name.startswith("_")]
        return [name for name in own if name not in interface.fields(value)]
    return list(interface.members(value))


def with_options(directive: re.Match) -> str:
    """Tell mkdocstrings how a name is spelt, and which of its members are for users."""
    path, name = PATHS.get(directive[1], directive[1]), directive[1].rpartition(".")[2]
    if path not in PUBLIC:  # an adapter, which is read and not imported
        return f"::: {path}\n    options: {{heading: {name}, members: false}}"
    members = shown_members(path)
    options = {
        "heading": directive[1].replace("ssjax.", "sj."),
        "toc_label": name,
        "members": members or False,
        "inherited_members": members,
        "filters": [],
        "merge_init_into_class": ".extend." in path or not interface.is_result(PUBLIC[path]),
    }
    return f"::: {path}\n    options: {json.dumps(options)}"


def on_page_markdown(markdown: str, page: Page, **details) -> str:
    return relinked(DIRECTIVE.sub(with_options, markdown), page.file.src_uri)


def on_page_content(content: str, page: Page, **details) -> str:
    """Maths becomes MathML, which a browser draws with no script."""

    def mathml(found: re.Match) -> str:
        tex = html.unescape(found[2]).replace("{aligned}", "{align*}")  # the converter's name
        maths = convert(tex, display="inline" if found[1] == "span" else "block")
        for written, spaced in SPACING.items():
            maths = re.sub(written, spaced, maths)
        return maths if found[1] == "span" else f'<div class="formula">{maths}</div>'

    for path in DIRECTIVE.findall(page.markdown):
        for anchor in [path, *(f"{path}.{name}" for name in shown_members(path))]:
            if f'id="{anchor}"' not in content:
                log.warning(f"{page.file.src_uri} does not show {anchor}.")
    content = MATHS.sub(mathml, content)
    for left in UNDRAWN.findall(re.sub(r"(?s)<code.*?</code>", "", content)):
        log.warning(f"{page.file.src_uri} has maths that was not drawn, at {left}.")
    return content
