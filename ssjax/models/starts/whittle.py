"""Preliminary estimates from the periodogram of the differenced series.

They maximise Whittle's likelihood with the spectrum replaced by the expectation of the
periodogram (Sykulski et al. 2019), which allows for gaps and for spectra that touch zero.
"""

import numpy as np
from jaxtyping import Float

from ssjax.core.node import Node
from ssjax.core.parameters import ParameterTable, table_of, values_of
from ssjax.kernels.sample import Block
from ssjax.models.starts.effects import (
    Effects,
    constant_effects,
    is_stable,
    knot_spacing,
    stationary_part,
)
from ssjax.models.starts.regression import stacked_starts
from ssjax.models.starts.spectra import SpectralForm, Term, grid, half_grid, power
from ssjax.models.starts.variances import Noises, Periodogram

_MOST_REFINED = 4


def spectral_starts(
    model: Node, form: SpectralForm, block: Block
) -> Float[np.ndarray, "batch starts k"]:
    """Starts for each series of a block, the likeliest first."""
    values = np.asarray(values_of(model))
    terms = form.terms(block.exog[0], values)
    variances, shapes = _sought(table_of(model), form, terms)
    if shapes or any(form.denominators) or any(term.varying for term in terms):
        return stacked_starts([_starts(model, form, y[:, 0], exog) for y, exog in block.each()])
    return _variance_starts(model, form, block, variances)


def _sought(table: ParameterTable, form: SpectralForm, terms: list[Term]) -> tuple[list, list]:
    """The positions of the free variances, and of the free values that shape the spectrum."""
    linear = {term.position for term in terms}.union(*form.denominators)
    free = [at for at in table.free.tolist() if at not in linear]
    variances = [at for at in free if table.entries[at].is_variance]
    return variances, [at for at in free if at not in variances]


def _by_variance(table: ParameterTable, values: np.ndarray, sought: list[int]) -> np.ndarray:
    """Rows of values: with the variances that are not sought, then a unit of each that is."""
    is_variance = np.array([entry.is_variance for entry in table.entries], bool)
    units = table.source == np.array(sought, int)[:, None]
    return np.where(is_variance, np.vstack([values * ~units.any(axis=0), units]), values)


def _variance_starts(
    model: Node, form: SpectralForm, block: Block, sought: list[int]
) -> Float[np.ndarray, "batch starts k"]:
    """Where the variances alone set the spectrum, all the series share each one's part in it."""
    table, (values, changes) = table_of(model), constant_effects(model, form, block)
    if not sought:
        return values[:, None]
    starts = np.full((len(values), min(len(sought), 3), values.shape[1]), np.nan)
    starts[:, 0], rows = values, _by_variance(table, np.asarray(values_of(model)), sought)
    halves = np.array([half_grid(length - len(form.difference) + 1) for length in block.lengths])
    halves[~(np.nansum(changes**2, axis=1) > 0)] = 0
    for half in np.unique(halves[halves > 0]).tolist():
        own, z = np.flatnonzero(halves == half), grid(half)
        periodogram = Periodogram.of(changes[own, :half], len(z))
        expected = periodogram.expected(np.array([form.spectrum(each, z) for each in rows]))
        noises = Noises(expected[:, 0], expected[:, 1:])
        variances = noises.fitted(periodogram)
        for at, each in enumerate([noises.lifted(variances), *noises.alternatives(variances)]):
            starts[own, at] = table.expand(values[own], sought, each)
    return starts


def _starts(model: Node, form: SpectralForm, y: np.ndarray, exog: np.ndarray) -> np.ndarray:
    (values, series), *others = Effects(model, form, y, exog).estimates()
    table, terms = table_of(model), form.terms(exog, values)
    changes = stationary_part(form.difference, series)
    if not np.nansum(changes**2) > 0:
        return values[None]
    problem = _Whittle(model, form, changes, terms)
    candidates = values[None]
    if problem.shapes:
        assert form.shapes is not None
        shapes = problem.inside(form.shapes(series)[:, table.source])
        moving = np.isin(table.source, problem.shapes)
        candidates = np.unique(np.where(moving, shapes, values), axis=0)
        candidates = np.array([each for each in candidates if is_stable(model, each)] or [values])
    fits = sorted((problem.with_variances(each) for each in candidates), key=lambda fit: fit[0])
    if problem.shapes:
        fits = problem.distinct([problem.refined(fit[1]) for fit in fits[: 2 * _MOST_REFINED]])
    starts = [problem.lifted(fit[1]) for fit in fits[:_MOST_REFINED]]
    of_noise = np.isin(table.source, problem.shapes + problem.variances)
    starts += [np.where(of_noise, starts[0], other) for other, _ in others]
    return np.array(starts + problem.alternatives(fits[0][1]))


class _Whittle:
    """The objective for one series, and Fisher scoring on it."""

    def __init__(
        self, model: Node, form: SpectralForm, changes: np.ndarray, terms: list[Term]
    ) -> None:
        self.model, self.form, self.table = model, form, table_of(model)
        self.z = grid(len(changes))
        self.periodogram = Periodogram.of(changes, len(self.z))
        self.variances, self.shapes = _sought(self.table, form, terms)
        self.varying = [(t.position, self._unfollowed(t.column)) for t in terms if t.varying]

    def _unfollowed(self, column: np.ndarray) -> np.ndarray:
        """About the spectrum that a coefficient's unit steps leave between the knots of its fit."""
        size, spacing = 2 * len(self.z) - 2, knot_spacing(len(column))
        products = np.fft.irfft(np.abs(np.fft.rfft(column, size)) ** 2) / len(column)
        lags = np.minimum(np.arange(size), size - np.arange(size))
        spectrum = np.fft.rfft(products * np.maximum(1 - 2 * lags / spacing, 0)).real
        return spacing / 15 * spectrum * power(self.form.difference, self.z)

    def expected(self, rows: Float[np.ndarray, "c k"]) -> Float[np.ndarray, "c frequencies"]:
        """The expectation of the periodogram at each row of values."""
        spectra = np.array([self.form.spectrum(values, self.z) for values in rows])
        for position, spread in self.varying:
            spectra += rows[:, position, None] * spread
        return self.periodogram.expected(spectra)

    def _noises(self, values: np.ndarray) -> Noises:
        expected = self.expected(_by_variance(self.table, values, self.variances))
        return Noises(expected[0], expected[1:])

    def loss(self, expected: np.ndarray) -> float:
        terms = np.log(expected) + self.periodogram.ordinates / expected
        return 0.5 * self.periodogram.count[0] * terms.mean()

    def _moved(self, values: np.ndarray, at: list[int], new: np.ndarray) -> np.ndarray:
        return np.array(self.table.expand(values, at, new))

    def with_variances(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """The loss and the values with the best variances for these shapes."""
        noises = self._noises(values)
        if not self.variances:
            return (self.loss(noises.known) if noises.known.all() else 0.0), values
        variances = noises.fitted(self.periodogram)
        return self.loss(noises.total(variances)), self._moved(values, self.variances, variances)

    def inside(self, values: np.ndarray) -> np.ndarray:
        """The values with the shapes kept a little within their bounds."""
        lower, upper = self.table.lower, self.table.upper
        margin = np.where(np.isfinite(upper - lower), 0.01 * (upper - lower), 0.01)
        moving = np.isin(self.table.source, self.shapes)
        return np.where(moving, np.clip(values, lower + margin, upper - margin), values)

    def refined(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """The loss and the values after scoring on the shapes and the variances together."""
        at = self.variances + self.shapes
        directions = self.table.source == np.array(at)[:, None]
        expected = self.expected(values[None])[0]
        loss, is_variance = self.loss(expected), np.isin(at, self.variances)
        for _ in range(12):
            nudges = np.where(is_variance, values[at], 1e-6 * np.maximum(np.abs(values[at]), 1))
            nudged = self.expected(values + nudges[:, None] * directions)
            slopes = (nudged - expected) / nudges[:, None]
            step = self.periodogram.scoring_step(
                slopes, expected, np.where(is_variance, -0.9 * values[at], -1e3)
            )
            reach = np.abs(step) / (0.3 * np.maximum(np.abs(values[at]), 1))
            step /= max(reach[~is_variance].max(), 1.0)
            for share in (1.0, 0.4, 0.1):
                trial = self.inside(self._moved(values, at, values[at] + share * step))
                at_trial = self.expected(trial[None])[0]
                if self.loss(at_trial) < loss and is_stable(self.model, trial):
                    break
            else:
                break
            values, expected, gain, loss = (
                trial,
                at_trial,
                loss - self.loss(at_trial),
                self.loss(at_trial),
            )
            if gain < 0.02:
                break
        return loss, values

    def distinct(self, fits: list[tuple[float, np.ndarray]]) -> list[tuple[float, np.ndarray]]:
        """The fits in order, without those close to a better one or far below the best."""
        kept: list[tuple[float, np.ndarray]] = []
        for loss, values in sorted(fits, key=lambda fit: fit[0]):
            own = values[self.shapes]
            near = (np.allclose(own, other[self.shapes], rtol=0.1, atol=0.05) for _, other in kept)
            if not any(near) and (not kept or loss < kept[0][0] + 10):
                kept.append((loss, values))
        return kept

    def lifted(self, values: np.ndarray) -> np.ndarray:
        variances = self._noises(values).lifted(values[self.variances])
        return self._moved(values, self.variances, variances)

    def alternatives(self, values: np.ndarray) -> list[np.ndarray]:
        others = self._noises(values).alternatives(values[self.variances])
        return [
            self._moved(values, self.variances, each)
            for each in others[: 1 if self.shapes else None]
        ]
