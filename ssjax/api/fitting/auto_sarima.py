"""Choosing the orders of a SARIMA model."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ssjax.api.fitting.fit import Fit, likely_next, with_warning
from ssjax.api.fitting.fit_many import BatchFit, as_arrays, with_batch_warning
from ssjax.api.fitting.record import Record, Settings, dates_scored
from ssjax.batch.blocks import Devices
from ssjax.batch.checkpoint import digest
from ssjax.batch.chunks import Client
from ssjax.batch.running import Arrays, RunOptions, run
from ssjax.core.arguments import default_names, whole_number
from ssjax.core.errors import InputError
from ssjax.core.limits import check_states, check_steps
from ssjax.core.status import Status
from ssjax.estimation.options import Options
from ssjax.estimation.order_search.selection import FITS_TO_A_SEARCH, Space, select_orders
from ssjax.estimation.order_search.stepwise import Order, Scope
from ssjax.kernels.linear.filters import Chandrasekhar, Kalman
from ssjax.kernels.sample import Block
from ssjax.models.arima.sarima import SARIMA
from ssjax.runtime.compilation import job
from ssjax.runtime.sharing import when_compiling
from ssjax.series.calendars.dates import Timeline
from ssjax.series.needs import Needs
from ssjax.series.observations import observations
from ssjax.series.panel import panel as as_panel
from ssjax.series.types import Data, FilePath, PanelData, PanelInputs

_SERIES_TO_A_CHUNK = 384
_SETTINGS = Settings.of(Options(), SARIMA((0, 0, 0)))


def _pair(value: Any, name: str) -> list[int]:
    if np.shape(value) != (2,):
        raise InputError(f"{name} is {value!r}. Give the largest AR and MA orders, such as (2, 2).")
    return [whole_number(each, f"An order in {name}") for each in value]


def _space(
    period: Any,
    inputs: tuple[str, ...],
    d: int | None,
    seasonal_d: int | None,
    max_order: Any,
    max_seasonal_order: Any,
    max_terms: int,
    mean: bool,
) -> Space:
    period = whole_number(period, "period", 1)
    if period == 1 and seasonal_d:
        raise InputError("seasonal_d needs a season. Give a period of 2 or more.")
    seasonal = _pair(max_seasonal_order, "max_seasonal_order")
    if period == 1:
        seasonal = [0, 0]
    largest = Order._make([*_pair(max_order, "max_order"), *seasonal, int(bool(mean))])
    d = None if d is None else whole_number(d, "d")
    seasonal_d = None if seasonal_d is None else whole_number(seasonal_d, "seasonal_d")
    check_states(
        max(largest.p + period * largest.seasonal_p, largest.q + period * largest.seasonal_q)
    )
    check_states((d or 0) + period * (seasonal_d or 0))
    check_steps(period, "period")
    return Space(
        period, Scope(largest, whole_number(max_terms, "max_terms")), d, seasonal_d, inputs
    )


def _needs(period: int | None) -> Needs:
    return Needs(None if period is None else whole_number(period, "period", 1))


def _period_of(timelines: Sequence[Timeline]) -> int:
    periods = {timeline.period or 1 for timeline in timelines}
    if len(periods) > 1:
        raise InputError(f"The series' dates imply periods {sorted(periods)}. Give period.")
    return periods.pop() if periods else 1


def _search_block(space: Space, block: Block) -> Arrays:
    with job(FITS_TO_A_SEARCH * len(block.y)):
        chosen = select_orders(space, block)
    # The rare series with holes needs no program of its own for residuals and standard errors.
    filters = [Kalman() if holes else Chandrasekhar() for holes in block.holes().tolist()]
    owners = chosen.candidates[:, 0].astype(int)
    nobs = dates_scored(~np.isnan(block.y), chosen.outcome.count)
    return as_arrays(nobs, chosen.outcome, filters, np.ones(len(filters), int), chosen.problems) | {
        "order": chosen.orders,
        "lost": chosen.lost,
        "candidate.position": owners,
        "candidate.row": np.hstack([chosen.candidates[:, 1:], chosen.lost[owners]]),
    }


def auto_sarima(
    y: Data,
    period: int | None = None,
    exog: Data | None = None,
    *,
    d: int | None = None,
    seasonal_d: int | None = None,
    max_order: tuple[int, int] = (5, 5),
    max_seasonal_order: tuple[int, int] = (2, 2),
    max_terms: int = 6,
    mean: bool = True,
) -> Fit:
    r"""Choose a SARIMA model for a series, and fit it.

    The differences come first, by tests: one seasonal difference if the season is strong, then
    regular ones until KPSS accepts at 5%. The other orders are then chosen stepwise (Hyndman and
    Khandakar 2008) by the exact $\mathrm{AICc} = -2 \log L + 2k + 2k(k+1)/(n-k-1)$. All candidates
    are scored on the same observations, so the units do not matter. `Fit.candidates` lists them.

    Args:
        period: the rows in a season, 1 for none. By default it comes from the dates, or is 1.
        d, seasonal_d: the numbers of differences, if they are not to be tested for.
        max_order, max_seasonal_order: the largest `(p, q)` and `(P, Q)`.
        max_terms: the largest `p + q + P + Q`.
        mean: whether a mean, or with one difference a drift, may be included.

    >>> nile = sj.datasets.load("nile")["flow"]
    >>> sj.auto_sarima(nile, max_order=(1, 1)).model.order
    (1, 1, 1)
    """
    data = observations(y, exog, needs=_needs(period))
    if data.y.shape[1] != 1:
        raise InputError(f"y has {data.y.shape[1]} columns. For several, use auto_sarima_many.")
    period = _period_of([data.timeline]) if period is None else period
    inputs = data.input_names or default_names(data.exog.shape[1])
    space = _space(period, inputs, d, seasonal_d, max_order, max_seasonal_order, max_terms, mean)
    # Whichever model is chosen, it will probably share its kernels with this one.
    with when_compiling(likely_next(space.model(Order(0, 1, 0, 0, 0)), data, Options())[-1]):
        search = _search_block(space, Block.of(data.y, data.exog))
    for problem in search["problem.text"].tolist():
        raise InputError(problem)
    if search["status"][0] == Status.NOT_FINITE:
        raise InputError("No candidate has a finite likelihood. Rescale the data.")
    order = Order(*search["order"][0].tolist())
    model = space.model(order, tuple(search["lost"][0].tolist()))
    record = Record.stored(model, search, 0, _SETTINGS, space.columns(order))
    return with_warning(Fit(model, data, record._replace(candidates=search["candidate.row"])))


def auto_sarima_many(
    panel: PanelData,
    period: int | None = None,
    exog: PanelInputs | None = None,
    *,
    d: int | None = None,
    seasonal_d: int | None = None,
    max_order: tuple[int, int] = (5, 5),
    max_seasonal_order: tuple[int, int] = (2, 2),
    max_terms: int = 6,
    mean: bool = True,
    id_column: str = "unique_id",
    date_column: str = "ds",
    value_column: str = "y",
    client: Client | None = None,
    devices: Devices | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> BatchFit:
    """`auto_sarima` on each of many series, with the panels and the keywords of `fit_many`.

    The result also has `orders` and `candidates`.

    >>> nile = sj.datasets.load("nile")["flow"]
    >>> sj.auto_sarima_many([nile, nile.diff()[1:]], max_order=(1, 1)).orders["d"].tolist()
    [1, 0]
    """
    where = RunOptions(client=client, devices=devices, checkpoint=checkpoint, progress=progress)
    data = as_panel(
        panel,
        exog,
        id_column=id_column,
        time_column=date_column,
        value_column=value_column,
        needs=_needs(period),
    )
    period = _period_of(data.distinct_timelines()) if period is None else period
    inputs = data.input_names or default_names(data.n_inputs)
    space = _space(period, inputs, d, seasonal_d, max_order, max_seasonal_order, max_terms, mean)
    widest = space.model(space.scope.largest)

    def identity() -> dict[str, str]:
        return {"model": digest([repr(space.plain())])}

    searches = run(
        functools.partial(_search_block, space), data, _SERIES_TO_A_CHUNK, where, identity
    )
    return with_batch_warning(BatchFit(widest, data, searches, _SETTINGS, space))
