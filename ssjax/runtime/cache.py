"""Compiled programs kept on disk, for the command.

JAX's persistent cache is keyed by the lowered program, so each run would still trace and lower it,
which takes longer than all the rest of the command. These are keyed by what the trace depends on.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jaxlib.version
import numpy as np

_MOST_FILES = 200
_folder: Path | None = None


def default_folder() -> Path:
    """Inside the folder of JAX's own cache if one is set, and otherwise the user's cache."""
    base = os.environ.get("JAX_COMPILATION_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
    return Path(base or os.path.expanduser("~/.cache")) / "ssjax"


def _is_private(folder: Path) -> bool:
    """The files are code that will be run, so nobody else may be able to write them."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return False
    return os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


@contextlib.contextmanager
def kept_in(folder: Path | None) -> Iterator[None]:
    """Within this block, look for programs in a folder and add new ones, if it can be used."""
    global _folder
    before, _folder = _folder, folder if folder and _is_private(folder) else None
    try:
        yield
    finally:
        _folder = before


@functools.cache
def _installation() -> str:
    """Everything besides its arguments that a program depends on."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    code = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    processor = np._core._multiarray_umath.__cpu_features__  # type: ignore[attr-defined]
    versions = (sys.version, jax.__version__, jaxlib.version.__version__)
    return repr((code, settings, processor, versions, jax.devices()[0].device_kind))


def remembered(key: Any, build: Callable[[], Any]) -> Any:
    """The program that `key` describes: from the folder in use, or else built and put there."""
    if (folder := _folder) is None:
        return build()
    from jax.experimental.serialize_executable import deserialize_and_load, serialize

    path = folder / f"{hashlib.sha256(repr((key, _installation())).encode()).hexdigest()}.program"
    # The cache only saves time, so whatever goes wrong with it, the program is compiled afresh.
    with contextlib.suppress(Exception):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            code, takes, gives = pickle.loads(stored[32:])
            return deserialize_and_load(code, takes, gives, execution_devices=jax.devices()[:1])
    program = build()
    with contextlib.suppress(Exception):
        stored = pickle.dumps(serialize(program))
        with tempfile.NamedTemporaryFile(dir=folder, suffix=".program", delete=False) as draft:
            draft.write(hashlib.sha256(stored).digest() + stored)
        os.replace(draft.name, path)
        for old in sorted(folder.glob("*.program"), key=os.path.getmtime)[:-_MOST_FILES]:
            old.unlink()
    return program
