"""Filling the cache with the kernels that the usual models share."""

from argparse import Namespace
from collections.abc import Callable, Iterator

import numpy as np

from ssjax.api.binding import bind
from ssjax.api.fitting.fit import fit_of
from ssjax.api.fitting.result import Fit
from ssjax.batch.chunks import on_threads
from ssjax.core.errors import InputError
from ssjax.estimation.driver import estimate
from ssjax.estimation.options import Options
from ssjax.kernels.sample import ROW_CLASSES, Block
from ssjax.models.arima.sarima import SARIMA
from ssjax.models.base import Model
from ssjax.models.components.cycles import Seasonal
from ssjax.models.components.structural import Irregular, LocalLevel, LocalLinearTrend
from ssjax.models.regimes.markov import MarkovSwitching
from ssjax.models.vector.varmax import VARMAX
from ssjax.models.volatility.garch import APARCH, EGARCH, GARCH, GJR
from ssjax.runtime import background, cache, programs
from ssjax.runtime.compilation import job
from ssjax.runtime.sharing import size_class

# The horizon of the command, for the kernels that simulate each step.
_STEPS = 12


def _linear(model: Model, y: np.ndarray) -> None:
    result = _fitted(model, y)
    result.smooth(), result.decompose(), result.outliers()
    result.update(y[-2:]).forecast(1)


def _garch(model: Model, y: np.ndarray) -> None:
    result = _fitted(model, y)
    result.volatility(), result.volatility(_STEPS), result.risk()
    result.forecast(_STEPS).interval()


def _fitted(model: Model, y: np.ndarray) -> Fit:
    # The kernels are the same however far the search goes, and an unfinished one warns.
    model, data = bind(model, y, None, fill_inputs=True)
    options = Options(max_starts=1, max_iterations=1)
    result = fit_of(model, data, estimate(model, Block.of(data.y, data.exog), options), 0, options)
    result.summary(), result.diagnose(), result.forecast(1), result.simulate(0, 1)
    return result


def _work(rows: int) -> Iterator[tuple[Callable, Model, np.ndarray]]:
    """A model of each kind and size of system, on this many rows of noise."""
    noise = np.random.default_rng(0).standard_normal((rows, 3))
    y, gapped = noise[:, 0], np.where(np.arange(rows) == rows // 2, np.nan, noise[:, 0])
    structural = LocalLinearTrend() + Seasonal(12) + Irregular()
    airline = SARIMA((0, 1, 1), (0, 1, 1, 12))
    for model in (SARIMA((1, 1, 1)), airline, SARIMA((1, 0, 1), (2, 1, 0, 12)), structural):
        yield _linear, model, y
    yield _linear, airline, gapped
    yield _linear, structural, gapped
    for width in (2, 3):
        yield _linear, VARMAX(width, (1, 0, 1)), noise[:, :width]
    yield _linear, LocalLevel() + Irregular(), y
    for garch in (GARCH(), GJR(dist="t"), EGARCH(), APARCH()):
        yield _garch, garch, y
    yield _fitted, MarkovSwitching(2), y


def warm(arguments: Namespace) -> None:
    if not cache.is_writable():
        where = cache.folder() or "switched off"
        raise InputError(
            f"The cache ({where}) cannot be filled. Set SSJAX_CACHE_DIR to a folder that only you "
            "can write to."
        )
    longest = size_class(arguments.rows, *ROW_CLASSES)
    if longest > ROW_CLASSES[-1]:
        raise InputError(f"--rows is {arguments.rows}. Give at most {ROW_CLASSES[-1]}.")
    tasks = [task for rows in ROW_CLASSES if rows <= longest for task in _work(rows // 3)]
    before = programs.compiles
    with job(1):
        list(on_threads(lambda work, *rest: work(*rest), tasks))
    background.finish()
    print(f"Compiled {programs.compiles - before} programs. The cache is in {cache.folder()}.")
