"""The few starts of a switching autoregression that are worth an exact search."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ssjax.core.parameters import ParameterTable
from ssjax.core.polynomials import inverse_roots
from ssjax.kernels.sample import Block
from ssjax.models.regimes.chain import Chain
from ssjax.models.regimes.em import Ends, Freedom, climb
from ssjax.models.starts.regression import regress
from ssjax.runtime.sharing import size_class

# EM keeps a number for each date, history and start, and sums the products of a date's columns.
_MOST_STORED, _MOST_COLUMNS, _MOST_REGIMES = 20_000_000, 40, 8
# Where the optima are closer than this, as on short samples, the highest is often a narrow one that
# EM's path does not lead to. Then the exact search tries every start.
_CLEAR_LEAD = 10.0


class Places(NamedTuple):
    """Where a model's values hold those of a switching autoregression. Its chain comes first.

    A row of `coefficients` has a regime's mean, its regression and its lags, with -1 for a zero.
    """

    chain: Chain
    coefficients: Int[np.ndarray, "k c"]
    variances: Int[np.ndarray, " k"]
    is_stationary: bool


def _freedom(table: ParameterTable, places: Places) -> Freedom | None:
    """None if a restriction is one that EM's steps would not keep."""
    chain, leaders = places.chain, np.append(np.where(table.fixed, -1, table.source), -1)
    own, variances = leaders[places.coefficients], leaders[places.variances]
    unknowns = np.unique(own[own >= 0])
    is_held = any(entry.is_held for row in chain.rows for entry in row.entries)
    if is_held or np.isin(variances, unknowns).any():
        return None
    return Freedom(
        1.0 * (own == unknowns[:, None, None]),
        1.0 * ((variances[:, None] == variances) & (variances >= 0)),
        np.ones((chain.regimes,) * 2) if chain.independent else np.eye(chain.regimes),
    )


def shortlist(
    table: ParameterTable,
    places: Places,
    starts: Float[np.ndarray, "batch starts k"],
    block: Block,
) -> Float[np.ndarray, "batch starts k"]:
    """Points that EM reaches from the starts, the highest first, among rows of NaN.

    A series keeps its own starts if its best optimum is in doubt, or if EM leaves the values that
    the model allows. So EM only saves time, and the exact search ends where it would without it.
    """
    (regimes, columns), inputs = places.coefficients.shape, 1 + block.exog.shape[2]
    order, freedom, count = columns - inputs, _freedom(table, places), starts.shape[1]
    levels = np.append(table.source, -1)[places.coefficients[:, :inputs]]
    has_memory = bool(order and (levels != levels[0]).any())
    width = size_class(count, 16, 24, 32, 48, 64)
    stored = regimes ** (1 + max(order * has_memory, 1)) * width * block.y.shape[1]
    is_large = stored > _MOST_STORED or (order + 1) * inputs > _MOST_COLUMNS
    if freedom is None or is_large or regimes > _MOST_REGIMES:
        return starts

    # Idle lanes repeat other starts.
    values = np.where(np.isnan(starts).any(axis=2, keepdims=True), starts[:, :1], starts)
    values = values[:, np.arange(width) % count]
    data, units = _standardised(block, order)
    each = []
    for rows, length, place, unit in zip(
        data, block.lengths, _lanes(values, places, units), units.coefficients, strict=True
    ):
        directions = freedom.coefficients / unit[0]
        own = freedom._replace(coefficients=directions / directions.max(axis=(1, 2), keepdims=True))
        each.append(climb(rows, length, place, own, order=order, has_memory=has_memory))
    ends = Ends(*map(np.array, zip(*each, strict=True)))

    if not (ends.lead > _CLEAR_LEAD).any():
        return starts
    found = _values(np.asarray(ends.place), values, places, units)
    found = np.where(table.fixed, values, found[..., table.source])
    is_listed, is_blurred = np.isfinite(ends.height), np.isinf(ends.height)
    is_served = _are_allowed(table, places, found, is_listed, order) & (ends.lead > _CLEAR_LEAD)
    # A lane that EM could not follow goes back to its start.
    found = np.where(is_listed[..., None], found, np.where(is_blurred[..., None], values, np.nan))
    ranks = np.argsort(-ends.height, axis=1, kind="stable")[:, :count, None]
    return np.where(is_served[:, None, None], np.take_along_axis(found, ranks, axis=1), starts)


class _Units(NamedTuple):
    """A coefficient is `shift + coefficients *` that of the standardised data; so for variances."""

    shift: Float[np.ndarray, "batch 1 1 c"]
    coefficients: Float[np.ndarray, "batch 1 1 c"]
    variances: Float[np.ndarray, "batch 1 1"]


def _standardised(block: Block, order: int) -> tuple[Float[np.ndarray, "batch time c"], _Units]:
    """The residuals of one regression and its regressors, of size one, from the first value on."""
    y, count = block.y[..., 0], len(block.y)
    design = np.pad(block.exog, ((0, 0), (0, 0), (1, 0)), constant_values=1.0)
    (pooled, residuals), seen = regress(y, design), ~np.isnan(y)
    data = np.concatenate([residuals[..., None], block.exog], axis=2)
    squares = (np.where(seen[..., None], data, 0.0) ** 2).sum(axis=1) / seen.sum(axis=1)[:, None]
    sizes = np.sqrt(np.where(squares > 0, squares, 1.0))
    data /= sizes[:, None]
    for at in np.flatnonzero(~seen[:, 0]):
        data[at] = np.roll(data[at], -seen[at].argmax(), axis=0)
    shift = np.c_[pooled, np.zeros((count, order))]
    unit = np.c_[sizes[:, 0], sizes[:, :1] / sizes[:, 1:], np.ones((count, order))]
    return data, _Units(shift[:, None, None], unit[:, None, None], sizes[:, :1, None] ** 2)


def _with_zero(values: Float[np.ndarray, "batch lanes k"]) -> np.ndarray:
    """With a place for the position -1."""
    return np.pad(values, ((0, 0), (0, 0), (0, 1)))


def _lanes(
    values: Float[np.ndarray, "batch lanes k"], places: Places, units: _Units
) -> Float[np.ndarray, "batch f lanes"]:
    """EM's coordinates of these values."""
    parts = [
        np.sqrt(places.chain.from_values(values[..., : places.chain.size])),
        np.log(values[..., places.variances] / units.variances),
        (_with_zero(values)[..., places.coefficients] - units.shift) / units.coefficients,
    ]
    return np.concatenate([part.reshape(*values.shape[:2], -1) for part in parts], axis=2).mT


def _values(
    lanes: Float[np.ndarray, "batch f lanes"], others: np.ndarray, places: Places, units: _Units
) -> Float[np.ndarray, "batch lanes k"]:
    """The inverse of `_lanes`, with no chance on its bound. `others` has what EM does not know."""
    regimes, values = places.chain.regimes, _with_zero(others)
    roots, logs, table = np.split(lanes.mT, [regimes**2, regimes**2 + regimes], axis=2)
    shape = (*values.shape[:2], regimes, -1)
    odds = roots.reshape(shape) ** 2 + 1e-8
    values[..., : places.chain.size] = places.chain.to_values(odds / odds.sum(-1, keepdims=True))
    values[..., places.variances] = np.exp(logs) * units.variances
    values[..., places.coefficients] = table.reshape(shape) * units.coefficients + units.shift
    return values[..., :-1]


def _are_allowed(
    table: ParameterTable, places: Places, values: np.ndarray, is_listed: np.ndarray, order: int
) -> Bool[np.ndarray, " batch"]:
    """Whether all of a series' listed values keep their bounds, and are stationary if they must."""
    is_inside = (((values > table.lower) & (values < table.upper)) | table.fixed).all(axis=2)
    if places.is_stationary and order and (is_asked := is_listed & is_inside).any():
        lags = _with_zero(values)[is_asked][:, places.coefficients[:, -order:]]
        radii = np.abs(inverse_roots(lags.reshape(-1, order))).reshape(len(lags), -1)
        is_inside[is_asked] = radii.max(axis=1) < 1
    return (is_inside | ~is_listed).all(axis=1)
