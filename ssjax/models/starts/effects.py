"""Preliminary estimates of means, regressions and transfer functions, by least squares."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from ssjax.core.node import Node
from ssjax.core.parameters import parameters_of, table_of, values_of, with_values
from ssjax.kernels.sample import Block
from ssjax.models.starts.regression import (
    arma_from_correlations,
    autocorrelations,
    differences,
    regress,
    stationary_parts,
)
from ssjax.models.starts.spectra import SpectralForm, term_columns

_DECAYS = (0.5, 0.8, 0.95, 0.1, -0.5)
_MOST_KNOTS = 200


def stationary_part(difference: Sequence[float], series: np.ndarray) -> np.ndarray:
    return stationary_parts(difference, series[None], np.array([len(series)]))[0]


def constant_effects(
    model: Node, form: SpectralForm, block: Block
) -> tuple[Float[np.ndarray, "batch k"], Float[np.ndarray, "batch rows"]]:
    """For terms that are plain regressors: the values with each series' best coefficients, and
    the differences of what they leave."""
    table, own, levels = table_of(model), np.asarray(values_of(model)), block.y[..., 0]
    values, terms = np.tile(own, (len(levels), 1)), form.terms(block.exog[0], own)
    if not terms:
        return values, stationary_parts(form.difference, levels, block.lengths)
    design = term_columns(form, block.exog, own)
    at = np.array([-1 if term.position is None else term.position for term in terms])
    is_known = np.append(table.fixed, False)[at]
    levels, design = levels - design[..., is_known] @ own[at[is_known]], design[..., ~is_known]
    changes = stationary_parts(form.difference, levels, block.lengths)
    coefficients, rest = regress(changes, differences(form.difference, design))
    at = at[~is_known]
    values[:, at[at >= 0]] = coefficients[:, at >= 0]
    return values, rest


def is_stable(model: Node, values: Float[np.ndarray, " k"]) -> bool:
    """Whether the autoregressions are stationary at these values, with a little to spare."""
    spare = np.where(table_of(model).fixed, values, 1.002 * values)
    for each in parameters_of(with_values(model, spare)):
        if each.constraint and each.constraint.violation(np.asarray(each.value)):
            return False
    return True


def knot_spacing(rows: int) -> float:
    """The distance between the dates at which a varying coefficient is estimated."""
    return max(rows - 1, 1) / min(int(rows**0.75 / 4) + 1, _MOST_KNOTS)


def _tents(rows: int) -> Float[np.ndarray, "time knots"]:
    """A basis of the functions that are linear between knots."""
    places = np.arange(rows) / knot_spacing(rows)
    return np.maximum(1 - np.abs(places[:, None] - np.arange(max(round(places[-1]), 1) + 1)), 0)


def _step_variance(knots: np.ndarray, rows: int) -> float:
    """From how the changes grow with distance, in which the errors of estimation cancel."""
    near = far = np.mean(np.diff(knots) ** 2)
    if len(knots) > 6:
        near, far = (np.mean((knots[lag:] - knots[:-lag]) ** 2) for lag in (2, 4))
    return max((far - near) / 2, 0.05 * near) / knot_spacing(rows)


class Effects:
    """The regression of one series on the terms of a form, after a filter that whitens it."""

    def __init__(self, model: Node, form: SpectralForm, y: np.ndarray, exog: np.ndarray) -> None:
        self.model, self.form, self.table = model, form, table_of(model)
        self.y, self.exog, self.filter = y, exog, form.difference
        self.moving = [at for lags in form.denominators for at in lags if at in self.table.free]

    def solved(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values with the best linear coefficients, and what they leave of the series."""
        values, y, estimated = values.copy(), self.y, []
        for term in self.form.terms(self.exog, values):
            if term.position is not None and not term.varying and self.table.fixed[term.position]:
                y = y - values[term.position] * term.column
            else:
                estimated.append(term)
        if not estimated:
            return values, y
        blocks = [t.column[:, None] * (_tents(len(y)) if t.varying else 1.0) for t in estimated]
        design, changes = np.hstack(blocks), stationary_part(self.filter, y)
        coefficients = regress(changes[None], differences(self.filter, design[None]))[0][0]
        rest = y - design @ coefficients
        ends = np.cumsum([block.shape[1] for block in blocks])
        for term, own in zip(estimated, np.split(coefficients, ends[:-1]), strict=True):
            if term.position is not None and not self.table.fixed[term.position]:
                values[term.position] = _step_variance(own, len(y)) if term.varying else own[0]
        return values, rest

    def _errors(self, values: np.ndarray) -> np.ndarray:
        return np.nan_to_num(stationary_part(self.filter, self.solved(values)[1]))

    def _squares(self, values: np.ndarray) -> float:
        return (self._errors(values) ** 2).sum() if is_stable(self.model, values) else np.inf

    def _with(self, values: np.ndarray, at: Sequence[int], new: Any) -> np.ndarray:
        moved = self.table.expand(values, at, np.array(new, float))
        return np.clip(moved, self.table.lower, self.table.upper)

    def _decaying(self, values: np.ndarray, lags: Sequence[int], rate: float) -> np.ndarray:
        free = [at for at in lags if at in self.moving]
        return self._with(values, free, [rate, *[0.0] * len(free)][: len(free)])

    def _improved(self, values: np.ndarray) -> np.ndarray:
        """A few rates of decay for each denominator, and then Gauss-Newton steps on them all."""
        for lags in self.form.denominators:
            tried = [self._decaying(values, lags, rate) for rate in _DECAYS]
            values = min([*tried, values], key=self._squares)
        for _ in range(6):
            errors, now = self._errors(values), values[self.moving]
            nudged = (self._with(values, self.moving, now + d) for d in 1e-6 * np.eye(len(now)))
            slopes = np.column_stack([(self._errors(each) - errors) / 1e-6 for each in nudged])
            step = np.linalg.lstsq(slopes, -errors)[0]
            tried = [self._with(values, self.moving, now + share * step) for share in (0, 1, 0.3)]
            values = min(tried, key=self._squares)
            if np.abs(values[self.moving] - now).max() < 0.01:
                break
        return values

    def estimates(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The best values with what they leave of the series, and any others worth a search."""
        values = np.array(values_of(self.model))
        if not self.moving:
            values, rest = self.solved(values)
            varying = [term.position for term in self.form.terms(self.exog, values) if term.varying]
            scaled = np.array([at in varying for at in range(len(values))], bool)
            scales = (1.0, 0.02, 20.0) if varying else (1.0,)
            return [(np.where(scaled, scale * values, values), rest) for scale in scales]
        values = self._improved(values)
        changes = stationary_part(self.filter, self.solved(values)[1])
        order = min(4, len(changes) // 20)
        rho = autocorrelations(changes[None], 1, order)
        ar = arma_from_correlations(rho, range(1, order + 1), ())[0][0] if order else np.zeros(0)
        self.filter = tuple(np.convolve(self.filter, [1.0, *-ar]))
        values = other = self._improved(values)
        for lags in self.form.denominators:
            other = self._decaying(other, lags, 0.9 if values[list(lags)].sum() < 0.6 else 0.2)
        return [self.solved(values), self.solved(other)]
