"""Starting values for a switching model: sort the dates into regimes, then regress."""

import functools
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ssjax.models.starts.regression import regress, shrink_roots, solve_normal

# The weight of a date in the regimes that it was not put in, which keeps all of them estimable.
_DOUBT = 0.04
_RANDOM_SORTS = 3


class RegimeValues(NamedTuple):
    """Sets of values with a row for each regime, whether or not they switch."""

    transition: Float[np.ndarray, "sets k k"]
    mean: Float[np.ndarray, "sets k means"]
    beta: Float[np.ndarray, "sets k r"]
    ar: Float[np.ndarray, "sets k p"]
    sigma2: Float[np.ndarray, "sets k 1"]

    def reordered(self, order: Int[np.ndarray, "sets k"]) -> "RegimeValues":
        sets = np.arange(len(order))[:, None]
        transition = self.transition[sets[..., None], order[..., None], order[:, None]]
        return RegimeValues(transition, *(part[sets, order] for part in self[1:]))


@functools.lru_cache(maxsize=16)
def _placing(regimes: int, switches: tuple[bool, ...]) -> Float[np.ndarray, "k c unknowns"]:
    """Which unknown each regime's coefficient is."""
    cells = np.arange(len(switches)) + np.outer(np.arange(regimes), switches) * len(switches)
    return 1.0 * (cells[..., None] == np.unique(cells))


def _regress_by_regime(
    y: Float[np.ndarray, "#sorts time"],
    design: Float[np.ndarray, "#sorts time c"],
    switches: np.ndarray,
    weights: Float[np.ndarray, "sorts k time"],
) -> Float[np.ndarray, "sorts k c"]:
    """Weighted least squares on one copy of the data for each regime, for each way of sorting."""
    (sorts, regimes, _), columns = weights.shape, len(switches)
    if not columns:
        return np.zeros((sorts, regimes, 0))
    rows = np.concatenate([design.mT, y[:, None]], axis=1)[:, None]
    by_column = [np.vecdot(weights[:, :, None], rows * rows[:, :, [at]]) for at in range(columns)]
    sums = np.stack(by_column, axis=2)
    placing = _placing(regimes, tuple(switches))
    gram = (placing.mT @ sums[..., :-1] @ placing).sum(axis=1)
    right = np.einsum("skc,kcu->su", sums[..., -1], placing)
    return np.einsum("su,kcu->skc", solve_normal(gram, right, 1e-10), placing)


def _lags(
    values: Float[np.ndarray, "*sorts time"], order: int
) -> Float[np.ndarray, "*sorts time p"]:
    dates = np.arange(values.shape[-1])[:, None] - np.arange(1, order + 1)
    return np.where(dates >= 0, values[..., np.maximum(dates, 0)], 0.0)


def local_mean(values: np.ndarray, width: int) -> np.ndarray:
    window = np.ones(min(width, len(values)))
    return np.convolve(values, window, "same") / np.convolve(np.ones(len(values)), window, "same")


def _signals(
    residuals: np.ndarray, exog: np.ndarray, order: int, switching: Collection[str]
) -> Iterator[np.ndarray]:
    """The score of each thing that switches, which is high where its value should be."""
    lags = _lags(residuals, order)
    errors = regress(residuals[None], lags[None])[1][0]
    if "mean" in switching:
        yield residuals
    if "variance" in switching:
        yield np.abs(errors)
    if "ar" in switching and order:
        yield errors * lags[:, 0]
    if "exog" in switching:
        yield from (residuals * (column - column.mean()) for column in exog.T[:3])


def _ranks(values: Float[np.ndarray, " time"]) -> Int[np.ndarray, " time"]:
    """Ties go by date. A stable sort takes three times as long, so it is kept for them."""
    order = values.argsort()
    if not np.diff(values[order]).all():
        order = values.argsort(kind="stable")
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order))
    return ranks


@functools.lru_cache(maxsize=16)
def _cuts(regimes: int, dates: int) -> Int[np.ndarray, "3 ranks"]:
    """The regime of each rank: in equal shares, with the first regime rare, and with the last."""
    even, places = np.arange(1, regimes) / regimes, (np.arange(dates) + 0.5) / dates
    shares = (even, even**2.5, 1 - even[::-1] ** 2.5)
    return np.array([np.searchsorted(each, places) for each in shares], np.int8)


@functools.lru_cache(maxsize=16)
def _blind_sorts(regimes: int, dates: int) -> list[np.ndarray]:
    """By eras, and at random."""
    noises = np.random.default_rng(0).standard_normal((_RANDOM_SORTS, dates))
    signals = [np.arange(dates), *(local_mean(noise, 9) for noise in noises)]
    return [_cuts(regimes, dates)[0, _ranks(signal)] for signal in signals]


def _sorts(signals: list[np.ndarray], regimes: int, dates: int) -> Iterator[np.ndarray]:
    """Regimes for the dates: by ranks of each signal, and then with no regard to the data."""
    even, cuts = np.arange(1, regimes) / regimes, _cuts(regimes, dates)
    for signal in signals:
        yield from cuts.take(_ranks(signal), axis=1)
        yield cuts[0].take(_ranks(local_mean(signal, 7)))
        # Equal ranges instead of equal counts find a regime that is rare but far away.
        yield (signal > (signal.min() + even * np.ptp(signal))[:, None]).sum(axis=0, dtype=np.int8)
    yield from _blind_sorts(regimes, dates)


def switching_starts(
    y: Float[np.ndarray, " time"],
    exog: Float[np.ndarray, "time r"],
    regimes: int,
    order: int,
    has_mean: bool,
    switching: Collection[str],
    independent: bool,
) -> RegimeValues:
    """Starts that do not depend on the units of the data, which have no gaps."""
    means, dates = int(has_mean), len(y)
    design = np.concatenate([np.ones((dates, means)), exog], axis=1)
    switches = np.repeat(["mean" in switching, "exog" in switching], [means, exog.shape[1]])
    pooled, residuals = (part[0] for part in regress(y[None], design[None]))
    least = 1e-6 * np.mean(residuals**2) + np.finfo(float).tiny ** 0.5
    signals = list(_signals(residuals, exog, order, switching))
    labels = np.array(list(_sorts(signals, regimes, dates)) if regimes > 1 else [[0] * dates])

    member = (labels[:, None] == np.arange(regimes, dtype=np.int8)[:, None]).astype(float)
    weights = member + _DOUBT * (member.sum(axis=2, keepdims=True) + 1) / dates
    shifts = _regress_by_regime(residuals[None], design[None], switches, weights)
    deviations = np.tile(residuals, (len(labels), 1))
    for column, shift in zip(design.T, np.moveaxis(shifts, 2, 0), strict=True):
        deviations -= column * np.einsum("sk,skt->st", shift, member)
    lags = _lags(deviations, order)
    ar = _regress_by_regime(deviations, lags, np.full(order, "ar" in switching), weights)
    ar = shrink_roots(ar.reshape(len(ar) * regimes, order), range(1, order + 1), 0.98).reshape(
        ar.shape
    )
    squares = (deviations[:, None] - ar @ lags.mT if order else deviations[:, None]) ** 2
    sums, totals = np.vecdot(weights, squares), weights.sum(axis=2)
    sigma2 = (sums + squares.mean(axis=(1, 2))[:, None]) / (totals + 1)
    if "variance" not in switching:
        sigma2[:] = (sums.sum(axis=1) / totals.sum(axis=1))[:, None]

    counts = np.vecdot(member[:, :, None, :-1], member[:, None, :, 1:]) + 0.5
    if independent:
        counts = np.broadcast_to(counts.sum(axis=1, keepdims=True), counts.shape)
    transition = counts / counts.sum(axis=2, keepdims=True)
    if not independent:
        # Sorting by a noisy signal breaks up the spells.
        transition = 0.6 * transition + 0.4 * np.eye(regimes)
    linear, sigma2 = pooled + shifts, np.maximum(sigma2, least)[..., None]
    return RegimeValues(transition, linear[..., :means], linear[..., means:], ar, sigma2)
