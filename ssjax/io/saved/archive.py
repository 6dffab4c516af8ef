"""A file of JSON and arrays: a zip of `header.json` and `.npy` members, with no pickle."""

import json
import math
import os
import struct
import zipfile
from collections.abc import Mapping
from typing import IO, Any

import numpy as np

from ssjax.core.errors import InputError
from ssjax.io.writer import atomic_write
from ssjax.series.types import FilePath

_HEADER = "header.json"
# The signature and the count of members, in the record that ends a zip.
_END = struct.Struct("<4s6xH10x")
# What is written here is not compressed, so only a file that was packed again can pass this limit:
# so many times its own size, and so many bytes more.
_MOST_EXPANSION, _SPARE_BYTES = 50, 64 << 20


def write_archive(
    path: FilePath,
    kind: str,
    version: int,
    content: Mapping[str, Any],
    arrays: Mapping[str, np.ndarray],
) -> None:
    """Write the whole file, or leave what was there."""
    header = json.dumps({"format": kind, "version": version, **content}, allow_nan=False, indent=1)
    with atomic_write(path, binary=True) as stream, zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), header)
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read_archive(
    path: FilePath, kind: str, newest: int
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays of a file of this kind, in a version up to `newest`."""
    shown = os.fspath(path)
    try:
        stream = open(os.path.expanduser(path), "rb")  # noqa: SIM115
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {shown}: {reason}. Check the path.") from None
    try:
        with stream, zipfile.ZipFile(stream) as archive:
            _check_whole(archive, stream, shown)
            header = json.loads(archive.read(_HEADER))
            _check_header(header, shown, kind, newest)
            members = [each for each in archive.infolist() if each.filename.endswith(".npy")]
            return header, {each.filename[:-4]: _read_array(archive, each) for each in members}
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"{shown} does not fit in memory. Save the batch in parts.") from None
    except Exception as error:  # The parsers of zip, JSON and NumPy have errors of many types.
        raise InputError(
            f"{shown} is truncated, damaged or not an {kind} file ({error}). Copy or save it again."
        ) from None


def _check_whole(archive: zipfile.ZipFile, stream: IO[bytes], shown: str) -> None:
    """Check the sizes, the list of members and every checksum, before anything is parsed."""
    members, size = archive.infolist(), stream.seek(0, os.SEEK_END)
    unpacked = sum(member.file_size for member in members)
    if unpacked > _MOST_EXPANSION * size + _SPARE_BYTES:
        raise InputError(
            f"{shown} is damaged or highly compressed: its {size:,} bytes claim to unpack to "
            f"{unpacked:,}. Use the file as ssjax wrote it."
        )
    # No checksum covers the directory, where a wrong length hides the members that follow it.
    stream.seek(-_END.size - len(archive.comment), os.SEEK_END)
    signature, count = _END.unpack(stream.read(_END.size))
    if signature == b"PK\5\6" and count not in (len(members), 0xFFFF):
        raise ValueError(f"it lists {len(members)} of its {count} members")
    for member in members:
        with archive.open(member) as content:
            while content.read(1 << 20):
                pass


def _check_header(header: Any, shown: str, kind: str, newest: int) -> None:
    if not isinstance(header, dict) or header.get("format") != kind:
        raise InputError(f"{shown} is not an {kind} file. Name one that ssjax wrote.")
    version = header["version"]
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"its version is {version!r}")
    if version > newest:
        raise InputError(
            f"{shown} was written by a newer ssjax, in format version {version}; this one reads "
            f"up to version {newest}. Upgrade ssjax."
        )


def _read_array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    """One member, whose stated shape is checked before memory is set aside for it."""
    with archive.open(member) as stream:
        if np.lib.format.read_magic(stream) != (1, 0):
            raise ValueError(f"{member.filename} is not a plain array")
        shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
        if stream.tell() + math.prod(shape) * dtype.itemsize != member.file_size:
            raise ValueError(f"{member.filename} does not have its stated size")
        if not dtype.itemsize:
            raise ValueError(f"{member.filename} has items of no size")
        stream.seek(0)
        return np.lib.format.read_array(stream, allow_pickle=False)
