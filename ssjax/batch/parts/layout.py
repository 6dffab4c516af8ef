"""Bringing the rows of each series together, with as little movement as the table allows.

A survey reads the ids. Where each series' rows are consecutive, only the one that straddles the end
of a piece has to move, and it joins the piece in which it began. Otherwise all rows are shuffled
by a hash of their id.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int, UInt64

from ssjax.batch.parts.engines import ADDRESS, Deferred, Engine
from ssjax.batch.parts.sources import Columns, Reader, Source, part_rows
from ssjax.core.errors import InputError
from ssjax.series.frames import code_times
from ssjax.series.panel import id_hashes

_MERGED_AT_ONCE, _SAMPLE_ROWS = 8, 200
# A series in a piece, and one past the last row that it has there.
_ENTRY = np.dtype([("hash", "u8"), ("piece", "i4"), ("end", "i4")])


class _Survey(NamedTuple):
    """The `rows` of some pieces. Unless their series are scattered, `firsts` has an entry for each
    series where it begins, in the order of the hashes, and `strays` one for each later piece."""

    rows: list[int]
    firsts: np.ndarray | None
    strays: np.ndarray


def _hashes(frame: pd.DataFrame, id_column: str) -> tuple[np.ndarray, UInt64[np.ndarray, " ids"]]:
    """Each row's place among the distinct ids, and their hashes."""
    codes, ids = pd.factorize(frame[id_column])
    if (codes < 0).any():
        raise InputError(f"Column {id_column!r} is empty in some rows. Give every row an id.")
    return codes, id_hashes(pd.Index(ids))


def _surveyed(id_column: str, number: int, frame: pd.DataFrame) -> _Survey:
    codes, hashes = _hashes(frame, id_column)
    entries = np.zeros(len(hashes), _ENTRY)
    entries["hash"], entries["piece"] = hashes, number
    np.maximum.at(ends := np.zeros(len(hashes), int), codes, np.arange(1, len(codes) + 1))
    entries["end"] = ends
    return _Survey([len(frame)], entries[np.argsort(hashes)], entries[:0])


def _merged(*surveys: _Survey) -> _Survey:
    rows = [count for survey in surveys for count in survey.rows]
    known = [survey.firsts for survey in surveys if survey.firsts is not None]
    if len(known) == len(surveys):
        entries = np.concatenate(known)
        firsts = np.unique(entries["hash"], return_index=True)[1]
        strays = np.concatenate([np.delete(entries, firsts), *(each.strays for each in surveys)])
        if len(strays) < len(rows):
            return _Survey(rows, entries[firsts], strays)
    return _Survey(rows, None, np.zeros(0, _ENTRY))


def _owners(survey: _Survey, count: int, hashes: np.ndarray) -> Int[np.ndarray, " ids"]:
    """The part that has each series. Those that no part has are shared out."""
    by_hash = (hashes % np.uint64(count)).astype(np.int64)
    if survey.firsts is None or not len(survey.firsts):
        return by_hash
    places = np.searchsorted(survey.firsts["hash"], hashes)
    entries = survey.firsts[np.minimum(places, len(survey.firsts) - 1)]
    return np.where(entries["hash"] == hashes, entries["piece"], by_hash)


def _outline(survey: _Survey) -> tuple[list[int], np.ndarray, np.ndarray | None]:
    """All that the client needs: the counts of rows, the strays, and the parts that own them."""
    owners = _owners(survey, len(survey.rows), survey.strays["hash"])
    return survey.rows, survey.strays, None if survey.firsts is None else owners


def _rows_of(id_column: str, hashes: np.ndarray, keep: bool, frame: pd.DataFrame) -> pd.DataFrame:
    codes, own = _hashes(frame, id_column)
    return frame[(np.isin(own, hashes) == keep)[codes]]


def _gathered(
    id_column: str, strays: np.ndarray, own: pd.DataFrame, *others: pd.DataFrame
) -> pd.DataFrame:
    own = _rows_of(id_column, strays, False, own) if len(strays) else own
    # Coded ids stay coded only if they have the same categories, and these began in this piece.
    alike = (
        plain_ids(each, id_column).astype({id_column: own[id_column].dtype}) for each in others
    )
    return pd.concat([own, *alike], ignore_index=True) if others else own


def plain_ids(frame: pd.DataFrame, id_column: str) -> pd.DataFrame:
    kind = frame[id_column].dtype
    is_coded = isinstance(kind, pd.CategoricalDtype)
    return frame.astype({id_column: kind.categories.dtype}) if is_coded else frame


def _addressed(id_column: str, count: int, frame: pd.DataFrame, survey: _Survey) -> pd.DataFrame:
    codes, hashes = _hashes(frame, id_column)
    addresses = {ADDRESS: _owners(survey, count, hashes)[codes]}
    return plain_ids(frame, id_column).assign(**addresses).reset_index(drop=True)


def _in_order(columns: Columns, frame: pd.DataFrame) -> pd.DataFrame:
    """A shuffle leaves rows in no set order, and a checkpoint needs one."""
    if not len(frame):
        return frame
    owners, (times, pool) = (
        pd.factorize(frame[columns.id], sort=True)[0],
        code_times(frame[columns.time]),
    )
    return frame.take(np.argsort(owners * (len(pool) + 1) + times, kind="stable"))


def _head(id_column: str, frame: pd.DataFrame) -> pd.DataFrame:
    return plain_ids(frame.iloc[:_SAMPLE_ROWS], id_column).reset_index(drop=True)


def _sample(engine: Engine, id_column: str, read: Reader, numbers: list[int]) -> pd.DataFrame:
    """The first rows of the first of these pieces that has any."""
    for number in numbers:
        rows = engine.result(engine.call(partial(_head, id_column), read(number, _SAMPLE_ROWS)))
        if len(rows):
            break
    return rows


class Routed(NamedTuple):
    """The rows of a table for each part, and a few of them that show its types."""

    parts: list[Deferred]
    sample: pd.DataFrame


@dataclasses.dataclass(frozen=True)
class Layout:
    """Which of `count` parts has each series. The survey itself stays with the engine."""

    engine: Engine
    count: int
    survey: Deferred

    def routed(self, source: Source, columns: Columns) -> Routed:
        """Another table, with each row in the part that has its series."""
        pieces, read, _ = source.open(self.engine, columns)
        return self.shuffled(read, list(range(pieces)), columns.id)

    def shuffled(self, read: Reader, numbers: list[int], id_column: str) -> Routed:
        engine, address = self.engine, partial(_addressed, id_column, self.count)
        sample, survey = _sample(engine, id_column, read, numbers), engine.shared(self.survey)
        frames = [engine.call(address, read(number, None), survey) for number in numbers]
        like = sample.iloc[:0].assign(**{ADDRESS: np.zeros(0, np.int64)})
        return Routed(engine.shuffle(frames, like, self.count), sample)


def gather(engine: Engine, source: Source, columns: Columns) -> tuple[Layout, Routed]:
    """Survey a long table, and divide it into parts that each have whole series."""
    count, read, read_ids = source.open(engine, columns)
    level = [
        engine.call(partial(_surveyed, columns.id, number), read_ids(number, None))
        for number in range(count)
    ]
    while len(level) > 1:
        firsts = range(0, len(level), _MERGED_AT_ONCE)
        level = [engine.call(_merged, *level[at : at + _MERGED_AT_ONCE]) for at in firsts]
    rows, strays, owners = engine.result(engine.call(_outline, level[0]))
    if not (filled := np.flatnonzero(rows).tolist()):
        raise InputError("The panel is empty. Pass at least one series with one value.")
    if owners is None:
        scattered = engine.call(partial(_Survey, [], None, strays))
        layout = Layout(engine, -(-sum(rows) // part_rows(sum(rows))), scattered)
        parts, sample = layout.shuffled(read, filled, columns.id)
        return layout, Routed([engine.call(partial(_in_order, columns), x) for x in parts], sample)

    def part(number: int) -> Deferred:
        mine, others = strays[owners == number], []
        for piece in np.unique(mine["piece"]).tolist():
            there = mine[mine["piece"] == piece]
            rows = read(piece, int(there["end"].max()))
            others.append(engine.call(partial(_rows_of, columns.id, there["hash"], True), rows))
        leaving = strays["hash"][strays["piece"] == number]
        return engine.call(partial(_gathered, columns.id, leaving), read(number, None), *others)

    sample = _sample(engine, columns.id, read, filled)
    return Layout(engine, count, level[0]), Routed(list(map(part, range(count))), sample)
