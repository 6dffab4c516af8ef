"""The bytes of a user's file, within the size limit, and those bytes as text."""

import codecs
import gzip
import io
import re
import unicodedata
import zlib
from collections.abc import Iterator
from pathlib import Path

from ssjax.core.errors import InputError, warn

MAX_FILE_BYTES = 2**29
MAX_LINE_LENGTH = 2**25
# What a cell and a column take in memory, whatever they hold.
_CELL_BYTES, _COLUMN_BYTES = 8, 1024
# The most that deflate can pack into one byte.
_GZIP_RATIO = 1032

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CURE = "Name the file's encoding, as in encoding='cp1251' or 'gbk', or save it as UTF-8."


def check_bytes(size: int, what: str = "The file") -> None:
    """Refuse what is past the size limit."""
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"{what} is larger than the limit of {MAX_FILE_BYTES / 2**20:,.0f} MiB. Split it, or "
            "load it with pandas or Polars and pass the frame."
        )


def check_table(rows: int, columns: int, what: str, text_size: int = 0) -> None:
    """Refuse a table that would pass the size limit in memory, however small its file."""
    check_bytes(columns * (_CELL_BYTES * rows + _COLUMN_BYTES) + text_size, what)


def file_bytes(path: Path) -> bytes:
    """The contents of a file, unpacked if it is gzipped."""
    try:
        check_bytes(path.stat().st_size)
        with path.open("rb") as stream:
            data = b"".join(_bounded(stream, "The file"))
        if data.startswith(b"\x1f\x8b"):
            data = _unpacked(data)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"The gzip file is damaged ({error}). Get a new copy.") from error
    except OSError as error:
        raise InputError(f"{error.strerror}. Give the path of a readable file.") from error
    return data


def decode(data: bytes, encoding: str | None) -> str:
    """The text of a file, with Unix line ends and composed accents."""
    encoding = encoding or _declared(data)
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError as error:
        raise InputError(f"There is no encoding {encoding!r}. {_CURE}") from error
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        fault = f"Line {line} is not valid {encoding or 'UTF-8'} (byte 0x{data[error.start]:02X})"
        if encoding is not None or not _is_western(data):
            raise InputError(f"{fault}. {_CURE}") from error
        text = data.decode("cp1252")
        sample = text[max(error.start - 15, 0) : error.start + 15]
        word = next(part for part in re.split(r"[\r\n,;\t]", sample) if not part.isascii())
        warn(f"{fault}, so the encoding was taken to be cp1252, giving {word!r}. If not: {_CURE}")
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\x00", "")
    if len(re.findall(r"[\x01-\x08\x0e-\x1a]", text[:2000])) > 2:
        raise InputError("The file is not text, xlsx or Parquet. Export it as one of those.")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    _check_lines(text)
    return text if text.isascii() else unicodedata.normalize("NFC", text.replace("\u200b", ""))


def _check_lines(text: str) -> None:
    start = 0
    while len(text) - start > MAX_LINE_LENGTH:
        end = text.rfind("\n", start, start + MAX_LINE_LENGTH + 1)
        if end < 0:
            line = text.count("\n", 0, start) + 1
            raise InputError(
                f"Line {line} is longer than the limit of {MAX_LINE_LENGTH:,} characters. Export "
                "the table with a line for each row."
            )
        start = end + 1


def _bounded(stream: io.BufferedIOBase, what: str) -> Iterator[bytes]:
    """Pipes and packed files do not tell their size in advance."""
    size = lines = 0
    while chunk := stream.read(2**20):
        size, lines = size + len(chunk), lines + chunk.count(b"\n")
        check_bytes(size, what)
        check_table(lines, 1, f"{what}, as a table,")
        yield chunk


def _unpacked(data: bytes) -> bytes:
    def chunks() -> Iterator[bytes]:
        return _bounded(gzip.GzipFile(fileobj=io.BytesIO(data)), "The unpacked file")

    if _GZIP_RATIO * len(data) > MAX_FILE_BYTES:
        # Each member ends with its size, modulo 4 GiB, and the next starts as the first did.
        header = re.escape(data[:4]) + b".{4}" + re.escape(data[8:10])
        ends = [member.start() for member in re.finditer(header, data, re.DOTALL)][1:]
        sizes = (int.from_bytes(data[end - 4 : end], "little") for end in [*ends, len(data)])
        if (declared := sum(sizes)) <= _GZIP_RATIO * len(data):
            check_bytes(declared, "The gzip file is damaged, or what it holds")
        for _ in chunks():
            pass
    return b"".join(chunks())


def _declared(data: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zero bytes of UTF-16 without one."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[:2000:2], data[1:2000:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * zeros.count(0) > len(zeros) and 10 * others.count(0) < len(others):
            return encoding
    return None


def _is_western(data: bytes) -> bool:
    """Western text has accents here and there; other scripts have whole words of high bytes."""
    is_partly_utf8 = not data.decode("utf-8", "ignore").isascii()
    return not is_partly_utf8 and not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", data)
