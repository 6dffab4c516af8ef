"""A griffe extension that turns the docstrings into the Markdown of the reference.

Their sections describe several names on one line, which griffe's own parsers cannot read.
"""

import inspect
import re
import textwrap
from typing import Any

import griffe
from interface import documented, fields, is_result

from ssjax.report import Report

SECTION = re.compile(r"^(Args|Attributes):\n((?:    .*\n?)+)", re.M)
DOCTEST = re.compile(r"^>>> .*(?:\n.+)*", re.M)
HEADINGS = {"Args": "Arguments", "Attributes": "Fields"}
IN_WORDS = {"Labelled": "an array, or a pandas object for labelled data"}


def entries(section: str) -> list[tuple[list[str], str]]:
    """The names and the description of each entry."""
    parts = [
        each.partition(":") for each in re.split(r"\n(?=\S)", textwrap.dedent(section).strip())
    ]
    return [(names.split(", "), " ".join(text.split())) for names, _, text in parts]


def listed(heading: str, rows: list[tuple[list[str], str]]) -> str:
    items = [f"{', '.join(f'`{name}`' for name in names)}\n:   {text}" for names, text in rows]
    return "\n\n".join([f"**{heading}**", *items, ""])


def markdown(text: str, types: dict[str, str], public: set[str]) -> str:
    """A docstring as Markdown. `types` has the fields, which are listed if it leaves them out."""
    described = SECTION.findall(text)
    known = {
        n for kind, body in described if kind == "Attributes" for ns, _ in entries(body) for n in ns
    }
    rest = [
        ([name], IN_WORDS.get(kind, f"`{kind}`"))
        for name, kind in types.items()
        if name not in known
    ]

    def section(found: re.Match) -> str:
        return listed(HEADINGS[found[1]], entries(found[2]) + rest * (found[1] == "Attributes"))

    # A line of a formula that begins with a sign would be taken for an item of a list.
    text = re.sub(r"(\$\$?)[^$]+\1", lambda found: " ".join(found[0].split()), text)
    text = SECTION.sub(section, text)
    text = DOCTEST.sub(lambda found: f"```pycon\n{found[0]}\n```", text)
    text = re.sub(
        r"`(ssjax\.[\w.]+)`", lambda n: f"[{n[0]}][{n[1]}]" if n[1] in public else n[0], text
    )
    return f"{text}\n\n{listed('Fields', rest)}" if rest and not known else text


def inherited(member: griffe.Object) -> str:
    """The docstring of the nearest member that this one overrides and that has one."""
    bases = member.parent.mro() if member.parent and member.parent.is_class else []
    found = (base.members[member.name].docstring for base in bases if member.name in base.members)
    return next((each.value for each in found if each), "")


def defined_in(parent: griffe.Object) -> list[griffe.Object]:
    own = [member for member in parent.members.values() if not member.is_alias]
    return [each for member in own for each in (member, *defined_in(member))]


class AsMarkdown(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **details: Any) -> None:
        public = documented()
        classes = {
            f"{value.__module__}.{value.__name__}": value
            for value in public.values()
            if inspect.isclass(value)
        }
        texts = {}
        for member in defined_in(pkg):
            text, types = member.docstring.value if member.docstring else inherited(member), {}
            if kind := classes.get(member.path):
                known = member.all_members
                types = {
                    name: str(getattr(known.get(name), "annotation", None) or "object")
                    for name in fields(kind)
                }
                if is_result(kind) and issubclass(kind, Report):
                    text += "\n\nIt prints as a table, which `summary()` also gives."
            texts[member] = markdown(text, types, set(public))
        for member, text in texts.items():
            member.docstring = griffe.Docstring(text, parent=member) if text else None
