"""The dates of all the rows of a stack, and a stack with more rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ssjax.series.calendars.dates import Timeline
from ssjax.series.frames import CodedTimelines
from ssjax.series.stack import Counters, Stack, Timelines


class Tail(NamedTuple):
    """Rows with the same labels, which follow the series at `positions`."""

    positions: Int[np.ndarray, " batch"]
    labels: pd.Index
    y: Float[np.ndarray, "batch time series"]
    exog: Float[np.ndarray, "batch time inputs"]


def _row_numbers(stack: Stack) -> Int[np.ndarray, " rows"]:
    return np.arange(len(stack.y)) - stack.starts.repeat(stack.lengths)


def coded_dates(stack: Stack) -> tuple[pd.Index, Int[np.ndarray, " rows"]]:
    """A pool of labels, and each row's place in it; -1 where its series has no usable dates."""
    timelines = stack.timelines
    if isinstance(timelines, Counters):
        return pd.RangeIndex(stack.lengths.max()), _row_numbers(stack)
    if isinstance(timelines, CodedTimelines):
        return timelines.pool, np.where(timelines.usable.repeat(stack.lengths), timelines.codes, -1)
    pools: list[pd.Index] = []
    known: dict[int, int] = {}
    offsets, size = np.full(len(stack.lengths), -1), 0
    for at in range(len(offsets)):
        if (timeline := timelines[at]) is not None:
            if id(timeline.index) not in known:
                known[id(timeline.index)], size = size, size + len(timeline)
                pools.append(timeline.index)
            offsets[at] = known[id(timeline.index)]
    offsets = offsets.repeat(stack.lengths)
    pool = pools[0].append(pools[1:]) if pools else pd.DatetimeIndex([])
    return pool, np.where(offsets < 0, -1, offsets + _row_numbers(stack))


def extended(stack: Stack, tails: Sequence[Tail]) -> Stack:
    """A new stack, in which the tails follow their series."""
    lengths, followers = stack.lengths.copy(), np.zeros(len(stack.lengths), int)
    for number, tail in enumerate(tails, 1):
        lengths[tail.positions] += len(tail.labels)
        followers[tail.positions] = number
    starts = np.cumsum(lengths) - lengths
    old = starts.repeat(stack.lengths) + _row_numbers(stack)
    new = [(starts + stack.lengths)[t.positions, None] + np.arange(len(t.labels)) for t in tails]

    def with_rows(rows: np.ndarray, more: Sequence[np.ndarray]) -> np.ndarray:
        whole = np.empty((lengths.sum(), *rows.shape[1:]), rows.dtype)
        whole[old] = rows
        for places, each in zip(new, more, strict=True):
            whole[places] = each
        return whole

    timelines: Timelines
    groups = np.unique(stack.groups, return_inverse=True)[1] * (len(tails) + 1) + followers
    if isinstance(coded := stack.timelines, Counters):
        timelines, groups = Counters(lengths), lengths
    elif isinstance(coded, CodedTimelines):
        ends = np.cumsum([len(coded.pool), *(len(tail.labels) for tail in tails)])
        codes = with_rows(coded.codes, list(map(np.arange, ends[:-1], ends[1:])))
        pool = coded.pool.append([tail.labels for tail in tails])
        timelines = replace(coded, pool=pool, codes=codes, ends=np.cumsum(lengths))
    else:
        timelines = _followed(stack, tails)
    y, exog = (
        with_rows(stack.y, [t.y for t in tails]),
        with_rows(stack.exog, [t.exog for t in tails]),
    )
    return replace(stack, y=y, exog=exog, lengths=lengths, timelines=timelines, groups=groups)


def _followed(stack: Stack, tails: Sequence[Tail]) -> list[Timeline | None]:
    """Series that shared a timeline and a tail share the longer one."""
    timelines = [stack.timelines[at] for at in range(len(stack.lengths))]
    for tail in tails:
        known: dict[int, Timeline] = {}
        for at in tail.positions.tolist():
            old = stack.timelines[at]
            assert old is not None
            if id(old) not in known:
                known[id(old)] = Timeline(old.index.append(tail.labels))
            timelines[at] = known[id(old)]
    return timelines
