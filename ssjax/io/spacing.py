"""The calendar that a run of dates follows. It lives in `core`, for `stats` and `align` too."""

from ssjax.core.spacing import find_grid

__all__ = ["find_grid"]
