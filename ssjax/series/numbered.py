"""Names for columns that can also be found by their numbers."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd


class _Name(str):
    """A name that keeps its number through any selection of the columns."""

    number: int


class _NumberedIndex(pd.Index):
    """pandas finds every label through these methods, and hands the index on to its results."""

    def _named(self, key: Any) -> Any:
        if type(key) is not int and not isinstance(key, np.integer):
            return key
        return next((x for x in self if isinstance(x, _Name) and x.number == key), key)

    def __contains__(self, key: Any) -> bool:
        return super().__contains__(self._named(key))

    def get_loc(self, key: Any) -> Any:
        return super().get_loc(self._named(key))

    def get_indexer(self, target: Any, *arguments: Any, **keywords: Any) -> Any:
        if (
            given := pd.Index(target, tupleize_cols=False)
        ).dtype.kind in "iuO" and given.nlevels == 1:
            target = pd.Index(list(map(self._named, given)), dtype=object, tupleize_cols=False)
        return super().get_indexer(target, *arguments, **keywords)

    def insert(self, loc: int, item: Any) -> pd.Index:
        return _index([*self[:loc], item, *self[loc:]])


def _index(labels: list[Hashable]) -> pd.Index:
    index = pd.Index(labels, dtype=object, tupleize_cols=False)
    index.__class__ = _NumberedIndex  # the constructor of an index chooses its own class
    return index


def numbered(names: Iterable[Hashable]) -> pd.Index:
    """An index of these names in which `0` finds the first of them, and so on."""
    labels = [_Name(name) if isinstance(name, str) else name for name in names]
    if not any(isinstance(label, _Name) for label in labels):
        return pd.RangeIndex(len(labels))
    for number, label in enumerate(labels):
        if isinstance(label, _Name):
            label.number = number
    return _index(labels)
