"""A table that is spread over a folder of Parquet files, read and written a piece at a time."""

import contextlib
import dataclasses
import os
import re
import shutil
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import pandas as pd

from ssjax.core.errors import InputError
from ssjax.io.writer import atomic_write
from ssjax.series.tables import ARROW_FAILURES
from ssjax.series.types import FilePath

_SUFFIXES = (".parquet", ".parq", ".pq")
_BATCH_ROWS = 1 << 16
_NULL_KEY = "__HIVE_DEFAULT_PARTITION__"
_WRITTEN = re.compile(r"ssjax-\d+\.parquet")


def _arrow() -> Any:
    try:
        import pyarrow.parquet
    except ImportError as error:
        raise InputError("Parquet needs pyarrow: pip install 'ssjax[parquet]'.") from error
    # This has pandas register its own types, or periods would be read as whole numbers.
    pyarrow.array(pd.array([], "period[D]"))
    return pyarrow


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(
            f"There is no {path}. Keep the files in place, at one path on every machine."
        ) from None
    except (_arrow().ArrowException, OSError, *ARROW_FAILURES) as error:
        raise InputError(
            f"{path} is damaged, or not a Parquet file ({error}). Replace or remove it; for other "
            "formats, ssjax.read gives a frame."
        ) from None


class _File(NamedTuple):
    """`keys` are the columns that its path spells, as in `store=7/part.parquet`."""

    path: Path
    schema: Any
    group_rows: list[int]
    keys: dict[str, str | None]


class _Run(NamedTuple):
    """So many `rows` from some row groups of a file, after the first `skipped`."""

    path: Path
    keys: dict[str, str | None]
    groups: tuple[int, ...]
    skipped: int
    rows: int


@dataclasses.dataclass(frozen=True)
class Piece:
    """Consecutive rows of a folder, which any process that sees its files can read."""

    runs: tuple[_Run, ...]

    def read(self, schema: Any, stop: int | None = None) -> pd.DataFrame:
        """The columns of `schema`, in its types, and at least the rows before `stop`."""
        pyarrow, tables, rows = _arrow(), [], 0
        for run in self.runs:
            with _reading(run.path):
                for table in _tables(run, schema):
                    tables.append(table)
                    if (rows := rows + len(table)) >= (stop or float("inf")):
                        break
            if stop is not None and rows >= stop:
                break
        with _reading(run.path):
            return pyarrow.concat_tables(tables).to_pandas(use_threads=False, date_as_object=False)


def _tables(run: _Run, schema: Any) -> Iterator[Any]:
    pyarrow, stored = _arrow(), [name for name in schema.names if name not in run.keys]
    coded = [name for name in stored if pyarrow.types.is_dictionary(schema.field(name).type)]

    def column(batch: Any, field: Any) -> Any:
        if field.name in run.keys:
            values = pyarrow.repeat(pyarrow.scalar(run.keys[field.name], "string"), len(batch))
        else:
            values = batch.column(field.name)
        if pyarrow.types.is_dictionary(values.type) and field.name not in coded:
            values = values.dictionary_decode()
        return values.cast(field.type, safe=not pyarrow.types.is_floating(field.type))

    options = {"read_dictionary": coded, "buffer_size": 1 << 20, "pre_buffer": False}
    with pyarrow.parquet.ParquetFile(run.path, **options) as file:
        first, end = run.skipped, run.skipped + run.rows
        for batch in file.iter_batches(_BATCH_ROWS, list(run.groups), stored, use_threads=False):
            if len(kept := batch.slice(max(first, 0), end - max(first, 0))):
                yield pyarrow.table([column(kept, field) for field in schema], schema=schema)
            first, end = first - len(batch), end - len(batch)
            if end <= 0:
                return
    raise InputError(f"{run.path} has lost rows since the run began. Run it again.")


def _natural(path: Path) -> list[Any]:
    """The order in which `part.10` follows `part.9`."""
    words = re.split(r"([0-9]+)", str(path))
    return [int(word) if at % 2 else word for at, word in enumerate(words)]


def _paths(root: Path) -> list[Path]:
    if not root.is_dir():
        return [root]
    found = []
    for folder, folders, names in os.walk(root, followlinks=True):
        folders[:] = [name for name in folders if name[0] not in "._" or "=" in name]
        found += [Path(folder, name) for name in names if name[0] not in "._"]
    named = [path for path in found if path.suffix.lower() in _SUFFIXES]
    return sorted(named or found, key=_natural)


def _opened(root: Path, path: Path) -> _File:
    pairs = (name.split("=", 1) for name in path.relative_to(root).parts[:-1] if "=" in name)
    keys = {unquote(name): None if text == _NULL_KEY else unquote(text) for name, text in pairs}
    with _reading(path), _arrow().parquet.ParquetFile(path) as file:
        rows = [file.metadata.row_group(at).num_rows for at in range(file.num_row_groups)]
        own = file.schema_arrow.remove_metadata()
    return _File(path, own, rows, {name: keys[name] for name in keys if name not in own.names})


def is_parquet(path: FilePath) -> bool:
    """Whether this is a plain file that begins as Parquet does."""
    with contextlib.suppress(OSError):
        if os.path.isfile(path):
            with open(path, "rb") as stream:
                return stream.read(4) == b"PAR1"
    return False


class ParquetFolder:
    """The Parquet files in a folder and below it, or one such file. Only their footers are read.

    Names that begin with `.` or `_` are passed over, as are other suffixes if any file has one of
    Parquet's.
    """

    def __init__(self, path: FilePath) -> None:
        root = Path(path).expanduser().absolute()
        if not root.exists():
            raise InputError(f"There is no folder or file {os.fspath(path)}. Check the path.")
        files = (_opened(root, each) for each in _paths(root))
        self._files = [file for file in files if sum(file.group_rows)]
        if not self._files:
            raise InputError(f"{os.fspath(path)} has no rows of Parquet. Name a folder that has.")
        self.columns = [*self._files[0].schema.names, *self._files[0].keys]
        self.rows = sum(sum(file.group_rows) for file in self._files)

    def _type(self, name: str) -> Any:
        pyarrow, kinds = _arrow(), set()
        for file in self._files:
            if name in file.keys:
                # A key is a number only if that keeps its spelling, which "007" would lose.
                text = file.keys[name]
                is_whole = text is None or re.fullmatch(r"0|-?[1-9][0-9]{0,17}", text)
                kinds.add(pyarrow.int64() if is_whole else pyarrow.string())
            elif file.schema.names.count(name) != 1:
                raise InputError(
                    f"{file.path} does not have one column {name!r}; it has "
                    f"{file.schema.names[:20]}. Give every file the same columns."
                )
            else:
                kind = file.schema.field(name).type
                kind = kind.value_type if pyarrow.types.is_dictionary(kind) else kind
                kinds.add(
                    pyarrow.string() if "string" in str(kind) and not kind.num_fields else kind
                )
        if pyarrow.string() in kinds and all(name in file.keys for file in self._files):
            return pyarrow.string()
        try:
            schemas = [pyarrow.schema({name: kind}) for kind in kinds]
            return pyarrow.unify_schemas(schemas, promote_options="permissive").field(0).type
        except pyarrow.ArrowException:
            raise InputError(
                f"Column {name!r} has the types {sorted(map(str, kinds))} in different files. "
                "Write them all with one."
            ) from None

    def holds_numbers(self, name: str) -> bool:
        types, kind = _arrow().types, self._type(name)
        tests = (types.is_integer, types.is_floating, types.is_decimal, types.is_boolean)
        return any(test(kind) for test in tests)

    def schema(self, id_column: str, time_column: str | None, others: Sequence[str]) -> Any:
        """One type for each of these columns, whatever each file has.

        Text ids are read as codes, since each is repeated on many rows.
        """
        pyarrow = _arrow()
        kinds = {name: self._type(name) for name in filter(None, [id_column, time_column])}
        if kinds[id_column] == pyarrow.string():
            kinds[id_column] = pyarrow.dictionary(pyarrow.int32(), pyarrow.string())
        for name in others:
            kinds[name] = pyarrow.float64() if self.holds_numbers(name) else self._type(name)
        return pyarrow.schema(kinds)

    def whole(self) -> pd.DataFrame:
        schema = _arrow().schema({name: self._type(name) for name in self.columns})
        return self.pieces(self.rows)[0].read(schema)

    def pieces(self, rows: int) -> list[Piece]:
        """The table in pieces of about this many rows. Only a larger row group is cut."""
        pieces: list[list[_Run]] = []
        size = 0
        for file in self._files:
            for group, count in enumerate(file.group_rows):
                cuts = max(round(count / rows), 1) if count else 0
                for cut in range(cuts):
                    first, end = (count * each // cuts for each in (cut, cut + 1))
                    run = _Run(file.path, file.keys, (group,), first, end - first)
                    if not pieces or size + run.rows > rows:
                        pieces.append([])
                        size = 0
                    runs, size = pieces[-1], size + run.rows
                    if runs and runs[-1].path == run.path and not first:
                        last = runs.pop()
                        run = last._replace(groups=(*last.groups, group), rows=last.rows + run.rows)
                    runs.append(run)
        return [Piece(tuple(runs)) for runs in pieces]


def check_writable(path: FilePath) -> None:
    """Refuse a folder that holds anything but the files of `written_folder`."""
    folder = Path(path).expanduser()
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{os.fspath(path)} is a file. Name a folder for the Parquet files.")
    names = os.listdir(folder) if folder.exists() else []
    if others := [name for name in names if name[0] != "." and not _WRITTEN.fullmatch(name)]:
        raise InputError(
            f"{os.fspath(path)} holds other files, such as {min(others)}. Name an empty or new "
            "folder."
        )


@contextlib.contextmanager
def written_folder(path: FilePath) -> Iterator[Path]:
    """A hidden folder for `write_piece`. If all goes well, its files replace those of `path`."""
    check_writable(path)
    folder = Path(path).expanduser().absolute()
    drafts = folder / f".drafts-{uuid.uuid4().hex[:12]}"
    try:
        drafts.mkdir(parents=True)
    except OSError as error:
        raise InputError(
            f"Cannot write to {os.fspath(path)}: {error.strerror}. Name a writable folder."
        ) from None
    try:
        yield drafts
        names = set(filter(_WRITTEN.fullmatch, os.listdir(drafts)))
        for name in names:
            os.replace(drafts / name, folder / name)
        for name in set(filter(_WRITTEN.fullmatch, os.listdir(folder))) - names:
            (folder / name).unlink()
    finally:
        shutil.rmtree(drafts, ignore_errors=True)


def write_piece(folder: Path, number: int, frame: pd.DataFrame) -> None:
    """Write one file whole, so that a piece which is done twice does no harm.

    A named index becomes a column.
    """
    pyarrow = _arrow()
    frame = frame.reset_index(drop=frame.index.name is None)
    table = pyarrow.Table.from_pandas(frame, preserve_index=False, nthreads=1)
    # Trying a dictionary on numbers that never repeat doubles the time.
    coded = [name for name, dtype in frame.dtypes.items() if dtype.kind != "f"]
    with atomic_write(folder / f"ssjax-{number:05d}.parquet", binary=True) as stream:
        pyarrow.parquet.write_table(table, stream, use_dictionary=coded)
