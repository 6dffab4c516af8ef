"""Put times that a spreadsheet made by repeated addition back on their even steps."""

import numpy as np
import pandas as pd

from ssjax.core.errors import warn
from ssjax.series.calendars.spacing import find_grid

# The error of a step, as a share of it, when 1/24 is typed with six decimals.
_RATE = 1e-5


def without_drift(dates: pd.DatetimeIndex, resolution: float = 0.0) -> pd.DatetimeIndex:
    """The dates on whole minutes or seconds, if only rounding keeps them off a calendar.

    1/24 has no exact binary form, so each addition errs a little and the errors add up. The
    steps are rounded rather than the times, since a step's error stays small in any length of
    file. `resolution` is the precision in seconds to which the times were written.

    >>> times = pd.to_datetime(["2024-01-01 00:00:00.000", "2024-01-01 00:59:59.999"] +
    ...                        ["2024-01-01 01:59:59.998"])
    >>> without_drift(times).strftime("%H:%M:%S").tolist()
    ['00:00:00', '01:00:00', '02:00:00']
    """
    codes, distinct = pd.factorize(dates, sort=True)
    if len(distinct) < 3:
        return dates
    ticks, second = distinct.asi8, int(np.timedelta64(1, "s") / np.timedelta64(1, dates.unit))
    gaps = np.diff(ticks)
    # Text cut off at whole seconds turns a millisecond's error into a second's.
    for unit, slack in ((60 * second, (1.01 + resolution) * second), (second, second / 100)):
        steps = (gaps + unit // 2) // unit * unit
        errors = gaps - steps
        if not errors.any():
            return dates
        allowed = 2 * slack + _RATE * (ticks[1:] - ticks[0])
        if np.abs(errors).max() > slack or (np.abs(np.cumsum(errors)) > allowed).any():
            continue
        start = (ticks[0] + unit // 2) // unit * unit
        if abs(start - ticks[0]) > 2 * slack:
            start = (ticks[0] + second // 2) // second * second
        moves = start + np.r_[0, np.cumsum(steps)] - ticks
        even = distinct + moves.astype(f"m8[{dates.unit}]")
        if even.nunique() < 3 or find_grid(even.unique()) is None:
            continue
        if (furthest := np.abs(moves).max() / second) >= 1:
            warn(
                f"The times stray from even steps by up to {furthest:.3g} s, as rounding in a "
                "spreadsheet makes them; they were put back on those steps."
            )
        return even[codes]
    return dates
