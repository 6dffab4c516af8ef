"""The columns of a Parquet file, measured before they are unpacked."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ssjax.core.errors import InputError, warn
from ssjax.io.text.decoding import check_bytes, check_table
from ssjax.io.text.headers import join_levels
from ssjax.io.text.time_column import YEAR_NAMES, Column
from ssjax.series.calendars.dates import DATED, as_time_index, is_time
from ssjax.series.tables import ARROW_FAILURES, from_arrow

_WHAT = "The unpacked table"
_BATCH_BYTES = 2**24


def parquet_columns(data: bytes) -> tuple[list[Column], Column | None]:
    """The columns, a pandas index among them, and that index if it tells the time."""
    try:
        import pyarrow
    except ImportError as error:
        raise InputError("Reading Parquet needs pyarrow: pip install 'ssjax[parquet]'.") from error
    try:
        frame = _flat_frame(pyarrow.py_buffer(data))
    except InputError:
        raise
    except (pyarrow.ArrowException, OSError, *ARROW_FAILURES) as error:
        raise InputError(f"The Parquet file is damaged ({error}). Get a new copy.") from error
    if frame.empty:
        raise InputError("The file has no data. Export it again.")
    labels = frame.columns
    levels = [list(map(str, labels.get_level_values(i))) for i in range(labels.nlevels)]
    columns = [_column(name, frame.iloc[:, j]) for j, name in enumerate(join_levels(levels))]
    index = frame.index
    if index.nlevels == 1 and _tells_time(index, columns):
        usual = "year" if index.dtype.kind in "iu" and index.max() < 10_000 else "date"
        taken = any(column.name == usual for column in columns)
        times = _column(index.name or ("index" if taken else usual), index)
        return [times, *columns], times
    if index.names == [None] and index.dtype.kind in "iu":
        return columns, None
    keys = []
    for level in map(index.get_level_values, range(index.nlevels)):
        is_years = level.dtype.kind in "iu" and is_time(level)
        keys.append(_column(level.name or ("year" if is_years else ""), level))
    return keys + columns, None


def _tells_time(index: pd.Index, columns: list[Column]) -> bool:
    """Dates do. Years and the like may be row numbers, so a column of dates comes before them."""
    if isinstance(index, DATED):
        return index.dtype.kind != "m"
    if index.dtype.kind not in "iu" or any(
        column.name.lower() in YEAR_NAMES or column.spells_dates() for column in columns
    ):
        return False
    return is_time(index.rename(None)) or isinstance(as_time_index(index.rename("date")), DATED)


def _column(label: object, values: pd.Series | pd.Index) -> Column:
    series = pd.Series(values.array)
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = pd.Series(np.asarray(series))
    kind = pd.api.types.infer_dtype(series)
    cells: Any = series.astype(np.float64) if kind == "decimal" else series
    if kind in ("string", "empty"):
        cells = series.to_numpy(object, na_value="")
    name = str(label).strip()
    return Column(name, cells, partial("Row {1}, column {0!r}".format, name), lambda _: True)


def _flat_frame(buffer: Any) -> pd.DataFrame:
    """The columns that have one value in each row. The others are never unpacked."""
    from pyarrow.parquet import ParquetFile

    file = ParquetFile(buffer)
    leaves = [
        j
        for j, leaf in enumerate(file.schema)
        if leaf.path == leaf.name and not leaf.max_repetition_level
    ]
    if not leaves:
        raise InputError("Every column holds lists or records. Flatten them.")
    _measure(buffer, file, leaves)
    frame, kept = from_arrow(file.reader.read_all(leaves, use_threads=False))
    if left := [name for name in file.schema_arrow.names if name not in kept]:
        warn(
            f"The columns {left[:12]} hold lists or records, or values that pandas has no type "
            "for; they were left out."
        )
    return frame


def _measure(buffer: Any, file: Any, leaves: list[int]) -> None:
    """Refuse a table past the size limit. Repeats take no room in the file, but do in memory."""
    import pyarrow
    from pyarrow.compute import binary_length
    from pyarrow.parquet import ParquetFile

    groups = [file.metadata.row_group(i) for i in range(file.num_row_groups)]
    rows = max(file.metadata.num_rows, sum(group.num_rows for group in groups))
    schema = {j: file.schema.column(j) for j in leaves}
    size = rows * sum(max(leaf.length - 8, 0) for leaf in schema.values())
    check_table(rows, len(leaves), _WHAT, size)
    chunks = {j: [group.column(j) for group in groups] for j in leaves}
    check_bytes(sum(part.total_uncompressed_size for j in leaves for part in chunks[j]), _WHAT)
    texts = [j for j in leaves if schema[j].physical_type == "BYTE_ARRAY"]
    encodings = {j: {name for part in chunks[j] for name in part.encodings} for j in texts}
    coded = [j for j in texts if any("DICTIONARY" in name for name in encodings[j])]
    as_codes = ParquetFile(buffer, metadata=file.metadata, read_dictionary=coded)
    fields = as_codes.schema_arrow
    categories = {field.name for field in fields if pyarrow.types.is_dictionary(field.type)}
    for j in texts:
        stored = [part.total_uncompressed_size for part in chunks[j]]
        is_delta = "DELTA_BYTE_ARRAY" in encodings[j]
        if j in coded and schema[j].name in categories and not is_delta:
            source, step = as_codes, 2**18
        elif j in coded or is_delta:
            # Each value may repeat an earlier one, and none is longer than its chunk.
            source, step = file, max(_BATCH_BYTES // max([1, *stored]), 1)
        else:
            size += sum(stored)
            continue
        for batch in source.reader.iter_batches(step, range(len(groups)), [j], use_threads=False):
            values = batch.column(0)
            if isinstance(values, pyarrow.DictionaryArray):
                size += binary_length(values.dictionary).take(values.indices).sum().as_py() or 0
            else:
                size += values.nbytes
            check_table(rows, len(leaves), _WHAT, size)
    check_table(rows, len(leaves), _WHAT, size)
