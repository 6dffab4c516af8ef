"""The errors and warnings that ssjax raises."""

import os
import sys
import warnings


class InputError(ValueError):
    """A model, a data set or an option that cannot be used. The message gives the cure."""


class SsjaxWarning(UserWarning):
    """The call went ahead, but something about the data or the result needs attention."""


_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


def warn(notice: str) -> None:
    """Issue a notice from the first caller outside the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(notice, SsjaxWarning, stacklevel=level)
