"""Files for the reader's tests, made in memory."""

import io
import tempfile
import zipfile
from pathlib import Path

import pytest

from ssjax.io.text.reader import read


def parse(content, **options):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data")
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read(path, **options)


def workbook(rows, change=None):
    """The bytes of a workbook with these rows, after `change(book, sheet)`."""
    book = pytest.importorskip("openpyxl").Workbook()
    for row in rows:
        book.active.append(list(row))
    if change:
        change(book, book.active)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def to_excel(frame, **options):
    pytest.importorskip("openpyxl")
    frame.to_excel(stream := io.BytesIO(), engine="openpyxl", **options)
    return stream.getvalue()


def rewritten(book, change, part="xl/worksheets/sheet1.xml"):
    """A workbook as another program might write it: `change` maps the XML of one part."""
    stream = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(book)) as old,
        zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as new,
    ):
        for name in old.namelist():
            text = old.read(name).decode()
            new.writestr(name, change(text) if name == part else text)
    return stream.getvalue()
