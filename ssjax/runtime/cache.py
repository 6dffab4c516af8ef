"""Compiled programs kept on disk, in the folder that `SSJAX_CACHE_DIR` names or the user's cache.

JAX's own persistent cache is keyed by the lowered program, so a new process would still trace and
lower it, which takes longer than a whole fit. These are keyed by what the trace depends on.

The cache only saves time. Whatever goes wrong with it, the caller compiles afresh.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import equinox
import jax
import jaxlib.version
import numpy as np

MOST_BYTES = 256 << 20

_SUFFIX = ".program"
_switched_off = False


def folder() -> Path | None:
    """Where programs are kept, or None if they are not."""
    chosen = os.environ.get("SSJAX_CACHE_DIR")
    if _switched_off or chosen in ("", "off"):
        return None
    base = os.environ.get("JAX_COMPILATION_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
    return Path(os.path.expanduser(chosen or os.path.join(base or "~/.cache", "ssjax")))


@contextlib.contextmanager
def switched_off() -> Iterator[None]:
    """Within this block nothing is read from the folder or written to it."""
    global _switched_off
    before, _switched_off = _switched_off, True
    try:
        yield
    finally:
        _switched_off = before


def _is_private(path: Path) -> bool:
    """The files are code that will be run, so only this user and root may be able to write them."""
    status = path.stat()
    return os.name != "posix" or (status.st_uid in (0, os.getuid()) and not status.st_mode & 0o022)


def is_writable() -> bool:
    """Whether new programs can be kept. This makes the folder."""
    if (place := folder()) is None:
        return False
    try:
        place.mkdir(mode=0o700, parents=True, exist_ok=True)
        return _is_private(place) and os.access(place, os.W_OK)
    except OSError:
        return False


@functools.cache
def _installation() -> str:
    """The code, the libraries and the processor that a program was compiled from and for."""
    code = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        code.update(path.read_bytes())
    features = np._core._multiarray_umath.__cpu_features__  # type: ignore[attr-defined]
    libraries = (jax.__version__, jaxlib.version.__version__, equinox.__version__, np.__version__)
    return repr((code.hexdigest(), sys.version, libraries, platform.machine(), features))


def _path(place: Path, key: str) -> Path:
    config = jax.config.values
    settings = [config[name] for name in ("jax_threefry_partitionable", "jax_default_prng_impl")]
    described = repr((key, _installation(), os.environ.get("XLA_FLAGS"), settings))
    return place / (hashlib.sha256(described.encode()).hexdigest() + _SUFFIX)


def _checksum(path: Path, content: bytes) -> bytes:
    """The name is part of it, so that a sound file under another's name is not taken for that."""
    return hashlib.sha256(path.name.encode() + content).digest()


def fetch(key: str) -> Any:
    """What was stored under this key, or None."""
    if (place := folder()) is None:
        return None
    with contextlib.suppress(Exception):
        path = _path(place, key)
        if _is_private(place) and _is_private(path) and path.is_file():
            stored = path.read_bytes()
            if _checksum(path, stored[32:]) == stored[:32]:
                with contextlib.suppress(OSError):
                    os.utime(path)  # the files that go first are those unused for longest
                return pickle.loads(stored[32:])
    return None


def store(key: str, value: Any) -> None:
    """Keep a value that can be pickled. A reader sees the whole file or none of it."""
    if (place := folder()) is None or not is_writable():
        return
    with contextlib.suppress(Exception):
        path, content = _path(place, key), pickle.dumps(value)
        # A draft has the suffix too, so one that a crash leaves behind is pruned in its turn.
        with tempfile.NamedTemporaryFile(dir=place, suffix=_SUFFIX, delete=False) as draft:
            draft.write(_checksum(path, content) + content)
        os.chmod(draft.name, 0o644)
        os.replace(draft.name, path)
        _prune(place)


def _prune(place: Path) -> None:
    files = []
    for path in place.glob(f"*{_SUFFIX}"):
        with contextlib.suppress(OSError):
            status = path.stat()
            files.append((status.st_mtime, status.st_size, path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        if (total := total + size) > MOST_BYTES:
            path.unlink(missing_ok=True)
