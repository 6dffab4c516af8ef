"""Starting values for a switching model: sort the dates into regimes, then regress."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ssjax.models.starts.regression import regress, shrink_roots

# The weight of a date in the regimes that it was not put in, which keeps all of them estimable.
_DOUBT = 0.04
_RANDOM_SORTS = 3


class RegimeValues(NamedTuple):
    """Values with a row for each regime, whether or not they switch."""

    transition: Float[np.ndarray, "k k"]
    mean: Float[np.ndarray, "k means"]
    beta: Float[np.ndarray, "k r"]
    ar: Float[np.ndarray, "k p"]
    sigma2: Float[np.ndarray, "k 1"]

    def reordered(self, order: Int[np.ndarray, " k"]) -> "RegimeValues":
        return RegimeValues(self.transition[order][:, order], *(part[order] for part in self[1:]))


def _regress_by_regime(
    y: np.ndarray, design: np.ndarray, switches: np.ndarray, weights: Float[np.ndarray, "k time"]
) -> Float[np.ndarray, "k columns"]:
    """Weighted least squares on one copy of the data for each regime."""
    regimes, shared = len(weights), (~switches).sum()
    own = np.kron(np.eye(regimes), design[:, switches])
    stacked = np.concatenate([np.tile(design[:, ~switches], (regimes, 1)), own], axis=1)
    root = np.sqrt(weights).ravel()
    solution = regress((np.tile(y, regimes) * root)[None], (stacked * root[:, None])[None])[0][0]
    table = np.zeros((regimes, len(switches)))
    table[:, ~switches], table[:, switches] = (
        solution[:shared],
        solution[shared:].reshape(regimes, -1),
    )
    return table


def _lags(values: np.ndarray, order: int) -> Float[np.ndarray, "time p"]:
    dates = np.arange(len(values))[:, None] - np.arange(1, order + 1)
    return np.where(dates >= 0, values[np.maximum(dates, 0)], 0.0)


def _local_mean(values: np.ndarray, width: int) -> np.ndarray:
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


def _sorts(signals: list[np.ndarray], regimes: int, dates: int) -> Iterator[np.ndarray]:
    """Regimes for the dates: by ranks of each signal, by eras, and at random."""
    even = np.arange(1, regimes) / regimes

    def cut(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
        ranks = values.argsort(kind="stable").argsort(kind="stable")
        return np.searchsorted(shares, (ranks + 0.5) / dates)

    for signal in signals:
        yield from (cut(signal, shares) for shares in (even, even**2.5, 1 - even[::-1] ** 2.5))
        yield cut(_local_mean(signal, 7), even)
        # Equal ranges instead of equal counts find a regime that is rare but far away.
        yield np.searchsorted(signal.min() + even * np.ptp(signal), signal)
    yield cut(np.arange(dates), even)
    random = np.random.default_rng(0)
    for _ in range(_RANDOM_SORTS):
        yield cut(_local_mean(random.standard_normal(dates), 9), even)


def switching_starts(
    y: Float[np.ndarray, " time"],
    exog: Float[np.ndarray, "time r"],
    regimes: int,
    order: int,
    has_mean: bool,
    switching: Collection[str],
    independent: bool,
) -> Iterator[RegimeValues]:
    """Starts that do not depend on the units of the data, which have no gaps."""
    means, dates = int(has_mean), len(y)
    design = np.concatenate([np.ones((dates, means)), exog], axis=1)
    switches = np.repeat(["mean" in switching, "exog" in switching], [means, exog.shape[1]])
    pooled, residuals = (part[0] for part in regress(y[None], design[None]))
    least = 1e-6 * np.mean(residuals**2) + np.finfo(float).tiny ** 0.5
    signals = list(_signals(residuals, exog, order, switching))
    sorts = _sorts(signals, regimes, dates) if regimes > 1 else [np.zeros(dates, int)]

    for labels in sorts:
        member = labels == np.arange(regimes)[:, None]
        weights = member + _DOUBT * (member.sum(axis=1, keepdims=True) + 1) / dates
        shifts = _regress_by_regime(residuals, design, switches, weights)
        deviations = residuals - (design * shifts[labels]).sum(axis=1)
        lags = _lags(deviations, order)
        ar = _regress_by_regime(deviations, lags, np.full(order, "ar" in switching), weights)
        ar = shrink_roots(ar, range(1, order + 1), 0.98)
        squares = (deviations - ar @ lags.T) ** 2
        sigma2 = ((weights * squares).sum(axis=1) + squares.mean()) / (weights.sum(axis=1) + 1)
        if "variance" not in switching:
            sigma2[:] = np.average(squares, weights=weights)

        counts = member[:, :-1] @ member[:, 1:].T.astype(float) + 0.5
        if independent:
            transition = np.tile(counts.sum(axis=0) / counts.sum(), (regimes, 1))
        else:
            # Sorting by a noisy signal breaks up the spells.
            transition = 0.6 * counts / counts.sum(axis=1, keepdims=True) + 0.4 * np.eye(regimes)
        linear = pooled + shifts
        sigma2 = np.maximum(sigma2, least)[:, None]
        yield RegimeValues(transition, linear[:, :means], linear[:, means:], ar, sigma2)
