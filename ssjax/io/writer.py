"""Write files whole or not at all, and CSV whose text stays text in a spreadsheet."""

import csv
import numbers
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from ssjax.core.errors import InputError
from ssjax.series.types import FilePath

# A spreadsheet starts a cell at the start of a field and, in some locales, after ; or a tab.
_CELL_START, _FORMULA = r"(^|[;\t\r\n])", r"(?='*[\s\"]*[-=+@－＝＋＠])"
_ESCAPE = re.compile(_CELL_START + _FORMULA)
_UNESCAPE = re.compile(_CELL_START + "'" + _FORMULA)


@contextmanager
def atomic_write(path: FilePath, *, binary: bool = False) -> Iterator[IO[Any]]:
    """Open a file that replaces `path` only when the block ends without an error.

    Text is UTF-8. Until then, readers see the old file; after a failure it is untouched.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     with atomic_write(Path(folder, "note.txt")) as stream:
    ...         _ = stream.write("whole")
    ...     Path(folder, "note.txt").read_text()
    'whole'
    """
    given = Path(os.path.expanduser(path))
    target = Path(os.path.realpath(given))
    draft = target.parent / f".{target.name[:40]}.{uuid.uuid4().hex[:12]}.tmp"
    mode, options = ("b", {}) if binary else ("", {"encoding": "utf-8", "newline": ""})
    opened: Any = open
    try:
        if given.exists() and not given.is_file():
            # A pipe or a device cannot be replaced, only written to.
            with opened(given, "w" + mode, **options) as stream:
                yield stream
            return
        try:
            with opened(draft, "x" + mode, **options) as stream:
                if target.exists():
                    shutil.copymode(target, draft)
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot write {os.fspath(path)}: {error.strerror or error}. Name a file in a folder "
            "that exists, is writable and has room."
        ) from error


def write_csv(frame: pd.DataFrame, target: FilePath | IO[str], *, index: bool = True) -> None:
    """Write a frame to a path, atomically, or to an open text stream.

    Text that a spreadsheet would run as a formula gets an apostrophe in front, in cells, names
    and the index alike; `read` takes it off again. Numbers keep every digit.

    >>> import sys
    >>> write_csv(pd.DataFrame({"id": ["=1+1"], "y": [-0.1]}), sys.stdout, index=False)
    id,y
    '=1+1,-0.1
    """
    safe = frame.copy(deep=False)
    texts = [j for j, dtype in enumerate(frame.dtypes) if dtype.kind not in "fiubmM"]
    for position in texts:
        safe.isetitem(position, _escaped(frame.iloc[:, position]))
    safe.index, safe.columns = _escaped_index(frame.index), _escaped_index(frame.columns)
    # Only quotes tell the spaces round an id from padding.
    labels = [safe.index.get_level_values(i) for i in range(safe.index.nlevels)]
    labels += [safe.iloc[:, position] for position in texts]
    padded = any(isinstance(c, str) and c != c.strip() for part in labels for c in part.unique())
    quoting = csv.QUOTE_NONNUMERIC if padded else csv.QUOTE_MINIMAL
    if isinstance(target, str | os.PathLike):
        with atomic_write(target) as stream:
            safe.to_csv(stream, index=index, lineterminator="\n", quoting=quoting)
    else:
        safe.to_csv(target, index=index, lineterminator="\n", quoting=quoting)


def unescape(text: str) -> str:
    """Text as it was before `write_csv` made it safe."""
    return _UNESCAPE.sub(r"\1", text) if "'" in text else text


def _escape(value: Any) -> Any:
    if value is None or isinstance(value, numbers.Number) or value is pd.NA:
        return value
    # The csv module does not quote a lone carriage return, which would end the row.
    return value if value is pd.NaT else _ESCAPE.sub(r"\1'", re.sub(r"\r\n?", "\n", str(value)))


def _escaped(values: pd.Series | pd.Index) -> np.ndarray:
    return np.array([_escape(value) for value in values.tolist()], object)


def _escaped_index(index: pd.Index) -> pd.Index:
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    levels = [
        level if level.dtype.kind in "fiubmM" else pd.Index(_escaped(level)) for level in levels
    ]
    names = [_escape(name) for name in index.names]
    return (
        pd.MultiIndex.from_arrays(levels, names=names)
        if len(levels) > 1
        else levels[0].rename(names[0])
    )
