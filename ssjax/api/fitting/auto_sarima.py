"""Choosing the orders of a SARIMA model."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Unpack, overload

import numpy as np

from ssjax.api.fitting.fit import Fit, likely_next, with_warning
from ssjax.api.fitting.fit_many import BatchKeywords, WarmStart
from ssjax.api.fitting.many.batch import BatchFit, with_batch_warning
from ssjax.api.fitting.many.lazy import LazyBatch, earlier_estimates
from ssjax.api.fitting.many.plan import Fitter, Peek, planner
from ssjax.api.fitting.many.searches import SEARCH_SETTINGS, search_block, search_panel
from ssjax.api.fitting.record import Record
from ssjax.batch.chunks import Client
from ssjax.batch.devices import Devices
from ssjax.batch.parts.sources import Columns, is_in_parts
from ssjax.batch.spreading import RunOptions
from ssjax.core.arguments import default_names, whole_number
from ssjax.core.errors import InputError
from ssjax.core.limits import check_states, check_steps
from ssjax.core.status import Status
from ssjax.estimation.options import Options
from ssjax.estimation.order_search.selection import Space
from ssjax.estimation.order_search.stepwise import Order, Scope
from ssjax.kernels.sample import Block
from ssjax.runtime.sharing import when_compiling
from ssjax.series.calendars.dates import Timeline
from ssjax.series.needs import Needs
from ssjax.series.observations import observations
from ssjax.series.panel import Panel
from ssjax.series.panel import panel as as_panel
from ssjax.series.types import Data, FilePath, PanelData, PanelInputs, PartedData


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


def _period_of(timelines: Sequence[Timeline], elsewhere: int | None = None) -> int:
    periods = {timeline.period or 1 for timeline in timelines} | (
        {elsewhere} if elsewhere else set()
    )
    if len(periods) > 1:
        raise InputError(f"The series' dates imply periods {sorted(periods)}. Give period.")
    return periods.pop() if periods else 1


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
        search = search_block(space, Block.of(data.y, data.exog))
    for problem in search["problem.text"].tolist():
        raise InputError(problem)
    if search["status"][0] == Status.NOT_FINITE:
        raise InputError("No candidate has a finite likelihood. Rescale the data.")
    order = Order(*search["order"][0].tolist())
    model = space.model(order, tuple(search["lost"][0].tolist()))
    record = Record.stored(model, search, 0, SEARCH_SETTINGS, space.columns(order))
    return with_warning(Fit(model, data, record._replace(candidates=search["candidate.row"])))


def _panel(period: int | None, names: tuple, rows: Any, exog: Any) -> Panel:
    keywords = dict(zip(("id_column", "time_column", "value_column"), names, strict=True))
    return as_panel(rows, exog, **keywords, needs=_needs(period))


def _period_of_rows(read: Callable[..., Panel], rows: Any, exog: Any) -> int | None:
    """None if no series is usable."""
    return _period_of(timelines) if (timelines := read(rows, exog).distinct_timelines()) else None


def _search_rows(
    read: Callable[..., Panel],
    space_of: Callable[..., Space],
    period: int | None,
    is_given: bool,
    rows: Any,
    exog: Any,
    earlier: Any,
    where: RunOptions,
) -> BatchFit:
    """A period that was not given is that of the dates, and in every part of a panel the same."""
    data = read(rows, exog)
    if not is_given:
        period = _period_of(data.distinct_timelines(), period)
    space = space_of(period, data.input_names or default_names(data.n_inputs))
    return BatchFit(*search_panel(space, data, where, earlier), where)


class _Keywords(BatchKeywords, total=False):
    d: int | None
    seasonal_d: int | None
    max_order: tuple[int, int]
    max_seasonal_order: tuple[int, int]
    max_terms: int
    mean: bool


@overload
def auto_sarima_many(  # type: ignore[overload-overlap]
    panel: PartedData,
    period: int | None = None,
    exog: PanelInputs | PartedData | None = None,
    **keywords: Unpack[_Keywords],
) -> LazyBatch: ...


@overload
def auto_sarima_many(
    panel: PanelData,
    period: int | None = None,
    exog: PanelInputs | None = None,
    **keywords: Unpack[_Keywords],
) -> BatchFit: ...


def auto_sarima_many(
    panel: PanelData | PartedData,
    period: int | None = None,
    exog: PanelInputs | PartedData | None = None,
    *,
    d: int | None = None,
    seasonal_d: int | None = None,
    max_order: tuple[int, int] = (5, 5),
    max_seasonal_order: tuple[int, int] = (2, 2),
    max_terms: int = 6,
    mean: bool = True,
    id_column: str = "unique_id",
    date_column: str = "ds",
    value_column: str | Sequence[str] = "y",
    warm_start: WarmStart | None = None,
    client: Client | None = None,
    devices: Devices | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
    chunk_size: int | None = None,
    threads: int | None = None,
) -> BatchFit | LazyBatch:
    """`auto_sarima` on each of many series, with the panels and the keywords of `fit_many`.

    The result also has `orders` and `candidates`. With `warm_start` a series keeps the orders that
    it has there, unless it does not converge with them.

    >>> nile = sj.datasets.load("nile")["flow"]
    >>> sj.auto_sarima_many([nile, nile.diff()[1:]], max_order=(1, 1)).orders["d"].tolist()
    [1, 0]
    """
    where = RunOptions(
        client=client,
        devices=devices,
        checkpoint=checkpoint,
        progress=progress,
        chunk_size=chunk_size,
        threads=threads,
    )
    read = partial(_panel, period, (id_column, date_column, value_column))
    limits: dict[str, Any] = {"max_order": max_order, "max_seasonal_order": max_seasonal_order}
    space_of = partial(_space, d=d, seasonal_d=seasonal_d, **limits, max_terms=max_terms, mean=mean)
    search, earlier = partial(_search_rows, read, space_of), earlier_estimates(warm_start, panel)
    if not is_in_parts(panel):
        return with_batch_warning(search(period, period is not None, panel, exog, earlier, where))

    def fitter(peek: Peek) -> Fitter:
        if period is not None:
            return partial(search, period, True)
        return partial(search, peek(partial(_period_of_rows, read)) or 1, False)

    columns = Columns.of(id_column, date_column, value_column)
    plan = planner(panel, exog, earlier, columns, None, where, fitter)
    return LazyBatch(plan, "SARIMA order search")
