"""A folder of finished chunks, from which a long run resumes."""

import hashlib
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ssjax.core.errors import InputError, warn
from ssjax.io.saved.archive import read_archive, write_archive

_KIND, _VERSION = "ssjax checkpoint", 1
_MANIFEST = "run.zip"
# The part of an identity under which the first release knew a user's own model, without its code.
UNCHECKED_MODEL = "unchecked model"


def digest(parts: Iterable[Any]) -> str:
    """A fingerprint of some text and arrays of numbers. All NaNs count as the same."""
    total = hashlib.sha256()
    for part in parts:
        if isinstance(part, str):
            total.update(f"{len(part)}:{part}".encode())
        else:
            array = np.where(np.isnan(part), np.nan, part).astype("<f8")
            total.update(str(array.shape).encode() + array.tobytes())
    return total.hexdigest()


class Checkpoint:
    """The folder of one run, which `identity` describes by the fingerprints of its parts."""

    def __init__(self, folder: Any, identity: Mapping[str, str]) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise InputError(f"checkpoint is {folder!r}. Give the path of a folder.")
        self.folder, self.identity = Path(folder).expanduser(), dict(identity)
        self._unchecked = self.identity.pop(UNCHECKED_MODEL, None)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            names = [each.name for each in self.folder.iterdir() if not each.name.startswith(".")]
        except OSError as error:
            raise InputError(
                f"Cannot use {folder} for checkpoints: {error.strerror}. Name a writable folder."
            ) from None
        if _MANIFEST in names:
            self._resume()
        elif names:
            raise InputError(
                f"{folder} holds other files, such as {min(names)}, and no run to resume. Name an "
                "empty or new folder for the checkpoint."
            )
        else:
            write_archive(self.folder / _MANIFEST, _KIND, _VERSION, self.identity, {})

    def _resume(self) -> None:
        try:
            header = read_archive(self.folder / _MANIFEST, _KIND, _VERSION)[0]
        except InputError as error:
            raise InputError(f"{error} Or start afresh, in another folder.") from None
        is_unchecked = self._unchecked is not None and header.get("model") == self._unchecked
        if is_unchecked:
            self.identity["model"] = header["model"]
        self._check(header)
        if is_unchecked:
            warn(
                f"The checkpoint in {self.folder} does not record its model's code, nor its fields "
                "other than floats. If those have changed, name another folder."
            )
        if "optimiser" in self.identity and "optimiser" not in header:
            warn(
                f"The checkpoint in {self.folder} does not say which optax optimiser made it. If "
                "that was another, name another folder."
            )

    def _check(self, header: Mapping[str, Any]) -> None:
        # A folder from the first release has no fingerprint of its optimiser.
        stored = {"optimiser": self.identity.get("optimiser"), **header}
        if changed := [name for name, mark in self.identity.items() if stored.get(name) != mark]:
            raise InputError(
                f"The checkpoint in {self.folder} is from another run, with different "
                f"{' and '.join(changed)}. Repeat that run's call, or name another folder."
            )

    def finished(
        self, check: Callable[[dict[str, np.ndarray]], None]
    ) -> list[dict[str, np.ndarray]]:
        """The chunks written so far. One that is damaged, or for which `check` raises a
        `ValueError`, is left to be computed again."""
        chunks = []
        for path in sorted(self.folder.glob("chunk-*.zip")):
            try:
                header, arrays = read_archive(path, _KIND, _VERSION)
                check(arrays)
            except (InputError, ValueError):
                warn(f"{path} cannot be read, so its series are fitted again.")
                continue
            self._check(header)
            chunks.append(arrays)
        return chunks

    def add(self, first: int, arrays: Mapping[str, np.ndarray]) -> None:
        """Keep the results of the chunk that begins with this series."""
        path = self.folder / f"chunk-{first:09d}.zip"
        write_archive(path, _KIND, _VERSION, self.identity, arrays)
