"""Pausing Python's garbage collector while much is made and little is dropped.

Importing and tracing both make objects by the hundred thousand, and the collector would go through
them all several times. That doubles the time of this package's import.
"""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
