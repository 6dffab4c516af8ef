"""A progress bar for long runs."""

import time
from typing import Any

# Counted from the first piece's end, so that compiling does not make a run long.
_QUIET_SECONDS = 2.0


class Progress:
    """A bar on standard error. If `wanted` is None, it shows once the run proves long."""

    def __init__(self, total: int, unit: str, wanted: bool | None, done: int = 0) -> None:
        self._total, self._unit, self._wanted, self._done = total, unit, wanted, done
        self._began: float | None = None
        self._bar = self._opened() if wanted else None

    def _opened(self) -> Any:
        from tqdm import tqdm

        return tqdm(total=self._total, initial=self._done, unit=self._unit)

    def add(self, count: int) -> None:
        self._done, self._began = self._done + count, self._began or time.monotonic()
        is_long = self._done < self._total and time.monotonic() - self._began > _QUIET_SECONDS
        if self._bar is not None:
            self._bar.update(count)
        elif self._wanted is None and is_long:
            self._bar = self._opened()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
