"""The errors and warnings that ssjax raises."""

import contextlib
import contextvars
import os
import sys
import warnings
from collections.abc import Iterator


class InputError(ValueError):
    """A model, a data set or an option that cannot be used. The message gives the cure."""


class SsjaxWarning(UserWarning):
    """The call went ahead, but something about the data or the result needs attention."""


_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep

_held: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("notices", default=None)


@contextlib.contextmanager
def held_notices() -> Iterator[list[str]]:
    """Within this block `warn` adds to a list. Unlike `catch_warnings`, it is safe on threads."""
    notices: list[str] = []
    token = _held.set(notices)
    try:
        yield notices
    finally:
        _held.reset(token)


def warn(notice: str) -> None:
    """Issue a notice from the first caller outside the package."""
    if (held := _held.get()) is not None:
        held.append(notice)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(notice, SsjaxWarning, stacklevel=level)
