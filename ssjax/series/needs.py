"""What a model needs of the dates that its data leave out."""

from typing import Any

import numpy as np
from jaxtyping import Bool

from ssjax.series.calendars.dates import show
from ssjax.series.calendars.spacing import Week

ZEROED = "The regressors were set to 0 there."


class Needs:
    """The needs of a regression with a season of `period` rows, by default that of the dates.

    The rows are the same for every model. Its needs settle only what is refused or warned of, and
    are asked for only when dates are absent.
    """

    def __init__(self, period: int | None = None) -> None:
        self._period = period

    def remembered(self, names: tuple[str, ...] | None, count: int) -> Bool[np.ndarray, " inputs"]:
        """The regressors whose value on one row has an effect on later rows."""
        return np.zeros(count, bool)

    def weekly_season(self, week: Week) -> int | None:
        """The length of a season that spans whole weeks, if there is one."""
        if self._period is None:
            return week.rows if week.rows_a_day == 1 else None
        return None if self._period % week.rows else self._period

    def slip(self, week: Week | None) -> str | None:
        """The notice that the holidays in such weeks call for."""
        if week is None or (season := self.weekly_season(week)) is None:
            return None
        return (
            f"Absent working days were taken as holidays, which have no rows, so a season of "
            f"{season} rows slips against the days of the week. To keep it in step, give the "
            "holidays rows of NaN, as y.asfreq('B') does."
        )

    def refusal(self, names: tuple[str, ...] | None, column: int, date: Any) -> str:
        """Why a remembered regressor cannot do without a value."""
        name = f"x{column + 1}" if names is None else names[column]
        return (
            f"y skips {show(date)}, and exog has no value of {name!r} for that date. The model "
            "carries that input into later rows, so it cannot be made up. Give exog a row for "
            "each skipped date, or pass the data without dates to take the rows as consecutive."
        )


class _AnyDynamics(Needs):
    """Those of a system that is not known yet: it may remember every input."""

    def remembered(self, names: tuple[str, ...] | None, count: int) -> Bool[np.ndarray, " inputs"]:
        return np.ones(count, bool)


ANY_REGRESSION, ANY_DYNAMICS = Needs(), _AnyDynamics()
