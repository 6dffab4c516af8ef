"""The base of every typed result: one description, shown as text or as HTML."""

import abc
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any

import numpy as np

_LONGEST_TABLE = 80


@dataclass(frozen=True)
class Table:
    """Rows of numbers or text under a header. NaN and None show as empty cells."""

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    caption: str = ""

    @classmethod
    def from_columns(cls, columns: Mapping[str, Iterable[Any]], caption: str = "") -> "Table":
        return cls(list(columns), list(zip(*columns.values(), strict=True)), caption)

    def cells(self) -> list[list[str]]:
        """The rows as text. A long table keeps its two ends."""
        rows = list(self.rows)
        if len(rows) > _LONGEST_TABLE:
            rows = [*rows[:10], ["..."] * len(self.header), *rows[-10:]]
        return [[_cell(value) for value in row] for row in rows]


@dataclass(frozen=True)
class Content:
    """What a result shows: a title, labelled facts (sample, lags, terms), tables and notes."""

    title: str
    facts: Mapping[str, Any] = field(default_factory=dict)
    tables: Sequence[Table] = ()
    notes: Sequence[str] = ()


class Summary(str):
    """Text that also shows as tables in a notebook."""

    _content: Content

    def __new__(cls, content: Content) -> "Summary":
        width = max(map(len, content.facts), default=0)
        facts = [f"{label:<{width}}  {_cell(value)}" for label, value in content.facts.items()]
        blocks = [[content.title, "=" * len(content.title), *facts]]
        blocks += [_text_table(table) for table in content.tables]
        blocks.append(list(content.notes))
        text = "\n\n".join("\n".join(map(str.rstrip, block)) for block in blocks if block)
        summary = super().__new__(cls, text)
        summary._content = content
        return summary

    def __reduce__(self) -> tuple[Any, ...]:
        return Summary, (self._content,)

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        content = self._content
        facts = "".join(
            f"<tr><th>{escape(label)}</th><td>{escape(_cell(value))}</td></tr>"
            for label, value in content.facts.items()
        )
        tables = "".join(map(_html_table, content.tables))
        notes = "".join(f"<p>{escape(note)}</p>" for note in content.notes)
        return f"<div><h4>{escape(content.title)}</h4><table>{facts}</table>{tables}{notes}</div>"


class Report(abc.ABC):
    """A result that prints itself. Subclasses are `@dataclass(frozen=True, eq=False)`."""

    def __init_subclass__(cls) -> None:
        # `dataclass` writes its own __repr__ unless the class body already has one.
        cls.__repr__ = Report.__repr__  # type: ignore[method-assign]

    @abc.abstractmethod
    def _content(self) -> Content: ...

    def summary(self) -> Summary:
        """The result as text, with the sample and the options behind it."""
        return Summary(self._content())

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _cell(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, (float, np.floating)):
        if np.isnan(value):
            return ""
        plain = value == 0 or 1e-3 <= abs(float(value)) < 1e7
        return f"{value:.4f}" if plain else f"{value:.3e}"
    return str(value)


def _text_table(table: Table) -> list[str]:
    rows = [list(table.header), *table.cells()]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    labelled = bool(len(table.rows)) and isinstance(table.rows[0][0], str)
    lines = [
        "  ".join(
            cell.ljust(width) if labelled and i == 0 else cell.rjust(width)
            for i, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in rows
    ]
    return [table.caption, *lines] if table.caption else lines


def _html_table(table: Table) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    caption = f"<caption>{escape(table.caption)}</caption>" if table.caption else ""
    body = "".join(row(cells, "td") for cells in table.cells())
    return f"<table>{caption}<thead>{row(table.header, 'th')}</thead><tbody>{body}</tbody></table>"
