"""The walk through ARMA orders for one series (Hyndman and Khandakar 2008)."""

import functools
import math
import operator
from collections.abc import Generator
from typing import NamedTuple

# Candidates whose criteria differ by less than this are tied, so rounding cannot choose.
_TIE = 1e-6
_MOST_CANDIDATES = 94


class Order(NamedTuple):
    p: int
    q: int
    seasonal_p: int
    seasonal_q: int
    mean: int


class Scope(NamedTuple):
    """The largest of each order, and of `p + q + P + Q`."""

    largest: Order
    most_terms: int

    def allows(self, order: Order) -> bool:
        within = all(0 <= n <= most for n, most in zip(order, self.largest, strict=True))
        return within and sum(order[:4]) <= self.most_terms


_SINGLE = [(-1, 0), (0, -1), (1, 0), (0, 1), (-1, -1), (-1, 1), (1, -1), (1, 1)]
_MOVES = [(0, 0, *move) for move in _SINGLE] + [(*move, 0, 0) for move in _SINGLE]


def first_orders(largest: Order) -> list[Order]:
    """Where every walk begins: a mixed model, white noise, and one of each pure kind."""
    usual = [(2, 2, 1, 1, 1), (0, 0, 0, 0, 1), (1, 0, 1, 0, 1), (0, 1, 0, 1, 1), (0, 0, 0, 0, 0)]
    return list(dict.fromkeys(Order(*map(min, each, largest)) for each in usual))


@functools.lru_cache(maxsize=4096)
def _neighbours(order: Order, scope: Scope) -> list[Order]:
    moved = (Order(*map(operator.add, order, (*move, 0))) for move in _MOVES)
    return list(filter(scope.allows, [*moved, order._replace(mean=1 - order.mean)]))


def walk(scope: Scope) -> Generator[tuple[Order, Order | None], float, Order | None]:
    """Yield each order to fit, with the neighbour to start it from, and be sent its criterion.

    The walk moves to the first neighbour that is better, and returns the order that has none, or
    None if no candidate had a criterion below infinity.
    """
    tried: set[Order] = set()
    best, lowest = None, math.inf
    for order in filter(scope.allows, first_orders(scope.largest)):
        tried.add(order)
        if (criterion := (yield order, None)) < lowest - _TIE:
            best, lowest = order, criterion
    while best is not None and len(tried) < _MOST_CANDIDATES:
        order = next((o for o in _neighbours(best, scope) if o not in tried), None)  # type: ignore[assignment]
        if order is None:
            break
        tried.add(order)
        if (criterion := (yield order, best)) < lowest - _TIE:
            best, lowest = order, criterion
    return best
