"""How time and memory grow with the length, the series, the seasonal period and the regressors."""

import numpy as np

from benchmarks import data
from benchmarks.measure import time_ours

# Series, points, period and regressors.
SHAPES = [
    (1_000, 144, 12, 0),
    (10_000, 144, 12, 0),
    (1_000, 1_440, 12, 0),
    (100, 1_440, 12, 0),
    (100, 1_440, 120, 0),
    (100, 1_440, 12, 2),
    (100, 1_440, 12, 20),
]


def scaling_rows():
    for shape in SHAPES:
        count, length, period, regressors = shape
        exog = np.random.default_rng(0).normal(size=(count, length, regressors))
        given = (
            period,
            data.airline_panel(count, length, period),
            list(exog) if regressors else None,
        )
        yield *shape, time_ours("airline_by_period", given)
