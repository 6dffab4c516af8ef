"""Preliminary estimates from the periodogram of the differenced series.

They maximise Whittle's likelihood with the spectrum replaced by the expectation of the
periodogram (Sykulski et al. 2019), which allows for gaps and for spectra that touch zero.
"""

import numpy as np
from jaxtyping import Float

from ssjax.core.node import Node
from ssjax.core.parameters import table_of
from ssjax.kernels.sample import Block
from ssjax.models.starts.effects import Effects, is_stable, knot_spacing, stationary_part
from ssjax.models.starts.regression import stacked_starts
from ssjax.models.starts.spectra import SpectralForm, Term, grid, power

_MOST_REFINED = 4
# A variance starts with at least this share of the spectrum somewhere, so that it can move.
_LEAST_SHARE = 0.05


def spectral_starts(
    model: Node, form: SpectralForm, block: Block
) -> Float[np.ndarray, "batch starts k"]:
    """Starts for each series of a block, the likeliest first."""
    return stacked_starts([_starts(model, form, y[:, 0], exog) for y, exog in block.each()])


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
        self.z, seen = grid(len(changes)), ~np.isnan(changes)
        size, self.count = 2 * len(self.z) - 2, seen.sum()
        self.periodogram = np.abs(np.fft.rfft(np.where(seen, changes, 0.0), size)) ** 2 / self.count
        self.overlap = np.fft.irfft(np.abs(np.fft.rfft(seen, size)) ** 2) / self.count
        self.is_variance = np.array([entry.is_variance for entry in self.table.entries], bool)
        linear = {term.position for term in terms}.union(*form.denominators)
        free = self.table.free.tolist()
        self.variances = [at for at in free if self.is_variance[at] and at not in linear]
        self.shapes = [at for at in free if not self.is_variance[at] and at not in linear]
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
        expected = np.fft.rfft(np.fft.irfft(spectra) * self.overlap).real
        return np.maximum(expected, 1e-14 * expected.max(axis=1, keepdims=True))

    def _by_variance(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the other variances give, and what a unit of each of those sought does."""
        units = self.table.source == np.array(self.variances, int)[:, None]
        rows = np.vstack([values * ~units.any(axis=0), units])
        expected = self.expected(np.where(self.is_variance, rows, values))
        return expected[0], expected[1:]

    def loss(self, expected: np.ndarray) -> float:
        terms = np.log(expected) + self.periodogram / expected
        return 0.5 * self.count * terms.mean()

    def _moved(self, values: np.ndarray, at: list[int], new: np.ndarray) -> np.ndarray:
        return np.array(self.table.expand(values, at, new))

    def _step(self, slopes: np.ndarray, expected: np.ndarray, least: np.ndarray) -> np.ndarray:
        """The scoring step, with any element that would fall below `least` held there."""
        slopes = slopes / expected
        sizes = np.sqrt((slopes**2).sum(axis=1)) + np.finfo(float).tiny ** 0.25
        slopes, least = slopes / sizes[:, None], least * sizes
        gram = slopes @ slopes.T + 1e-9 * np.eye(len(slopes))
        right, held = slopes @ (self.periodogram / expected - 1), np.zeros(len(slopes), bool)
        while True:
            matrix = np.where(held[:, None], np.eye(len(held)), gram)
            step = np.linalg.solve(matrix, np.where(held, least, right))
            if not (below := (step < least) & ~held).any():
                return step / sizes
            held |= below

    def with_variances(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """The loss and the values with the best variances for these shapes."""
        known, units = self._by_variance(values)
        if not self.variances:
            return (self.loss(known) if known.all() else 0.0), values
        variances = 1 / (units.mean(axis=1) * len(units)) * self.periodogram.mean()
        for _ in range(8):
            step = self._step(units, known + variances @ units, -0.95 * variances)
            variances = variances + step
        return self.loss(known + variances @ units), self._moved(values, self.variances, variances)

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
        loss, is_variance = self.loss(expected), self.is_variance[at]
        for _ in range(12):
            nudges = np.where(is_variance, values[at], 1e-6 * np.maximum(np.abs(values[at]), 1))
            nudged = self.expected(values + nudges[:, None] * directions)
            slopes = (nudged - expected) / nudges[:, None]
            step = self._step(slopes, expected, np.where(is_variance, -0.9 * values[at], -1e3))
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

    def _ceilings(self, values: np.ndarray) -> np.ndarray:
        """For each variance, the value at which it alone fills the spectrum at some frequency."""
        known, units = self._by_variance(values)
        return ((known + values[self.variances] @ units) / units).min(axis=1)

    def lifted(self, values: np.ndarray) -> np.ndarray:
        """The values with no variance too small for a search to move it."""
        if not self.variances:
            return values
        variances = np.maximum(values[self.variances], _LEAST_SHARE * self._ceilings(values))
        return self._moved(values, self.variances, variances)

    def alternatives(self, values: np.ndarray) -> list[np.ndarray]:
        """Starts for the other optima, in which a different variance explains the same swings."""
        if len(self.variances) < 2:
            return []
        variances, ceilings = values[self.variances], self._ceilings(values)
        small = variances < 0.3 * ceilings
        swapped = np.where(small, 10 * ceilings, 0.01 * variances)
        if len(variances) == 2 or self.shapes:
            return [self._moved(values, self.variances, swapped)]
        units = self._by_variance(values)[1]
        shares = variances * (units / (variances @ units)).mean(axis=1)
        calmer = np.where(
            shares == shares.max(), variances, np.where(small, 3 * ceilings, 1e-3 * variances)
        )
        return [self._moved(values, self.variances, each) for each in (swapped, calmer)]
