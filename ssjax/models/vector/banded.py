r"""The exact likelihood of a VARMA on complete data, with its score, in NumPy and LAPACK.

All that happened before the sample reaches it through the first state $x \sim N(0, P)$ of the
innovations form. Given that, the errors are $e = e_0 - H x$, where $e_0$ are those from a start at
rest. Both $e_0$ and $H$ come from dividing by $\theta(B)$, which is one banded triangular solve,
and $x$ is then integrated out. The score is the expected score given $x$ (Fisher's identity), which
takes the transposed solve. So it costs no more than the likelihood, for any number of parameters.

The work is done on whitened series, whose errors have unit covariance, so units do not matter.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ssjax.core.polynomials import Polynomial
from ssjax.kernels.outputs import LOG_2PI
from ssjax.runtime.blas import host_lapack

# The first state's effect on the errors is followed until it has fallen by this much.
_LOG_NEGLIGIBLE = math.log(1e-24)
# A moving average that is not invertible magnifies it instead, and rounding error by its square.
_LOG_MOST_GROWTH = math.log(1e3)
# Whitened MA matrices far larger than their roots magnify it by up to the cube of their size.
_MOST_SIZE = 1e3
# With this many numbers a date, a product of matrices repays the cost of its call.
_MANY = 150
# Rounding error in the log-likelihood is about the first state's leverage times the machine's.
_MOST_LEVERAGE = 2e7


class Shape(NamedTuple):
    """A VARMA's sizes, where each lag of an input counts as one.

    Its *cells* are the mean, the inputs' coefficients as series by inputs, the MA matrices, the AR
    matrices and the covariance, laid end to end.
    """

    series: int
    p: int
    q: int
    inputs: int

    @property
    def memory(self) -> int:
        """The dates that the first state enters."""
        return max(self.p, self.q)

    @property
    def cells(self) -> int:
        return self.input_cells.stop + (self.p + self.q + 1) * self.series**2

    @property
    def input_cells(self) -> slice:
        return slice(self.series, self.series * (1 + self.inputs))

    @property
    def ar_cells(self) -> slice:
        return slice(self.input_cells.stop + self.q * self.series**2, -(self.series**2))


class BandedForm(NamedTuple):
    """A model's cells, the position of each among its values or -1, and its fixed polynomials."""

    shape: Shape
    cells: Float[np.ndarray, " cells"]
    slots: Int[np.ndarray, " cells"]
    differences: tuple[Polynomial, ...]
    input_lags: tuple[int, ...]


class Infeasible(Exception):
    """The values have no likelihood, or none that this method can find accurately."""


@functools.lru_cache(maxsize=64)
def _identity(size: int, shift: int = 0) -> Float[np.ndarray, "n n"]:
    return np.eye(size, k=shift)


@functools.lru_cache(maxsize=64)
def _band_cells(size: int, q: int) -> Int[np.ndarray, "m band"]:
    """Where one date's columns of the band are, in the MA matrices with zeros on either side."""
    columns = np.arange(size)[:, None]
    return (columns + np.arange((q + 1) * size)) * size + columns


def _companion(column: Float[np.ndarray, "n m"]) -> Float[np.ndarray, "n n"]:
    matrix = _identity(*column.shape).copy()
    matrix[:, : column.shape[1]] = column
    return matrix


class _Lyapunov:
    """Solves `X = F X F' + Q`, and its transpose, from one Schur form of `F`'s Cayley transform."""

    def __init__(self, transition: Float[np.ndarray, "n n"]) -> None:
        lapack, identity = host_lapack(), _identity(len(transition))
        *_, inverse, singular = lapack.dgesv(identity + transition, identity)
        if singular:
            raise Infeasible
        cayley = inverse - 0.5 * identity
        self.form, _, real, _, self.basis, _, failed = lapack.dgees(lambda *_: None, cayley)
        if failed or not min(real.tolist()) > 0:
            raise Infeasible  # not stationary
        self.inward = self.basis.T.dot(inverse)

    def solve(self, noise: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
        right = self.inward.dot(noise).dot(self.inward.T)
        solution = host_lapack().dtrsyl(self.form, self.form, right, "N", "T")[0]
        return self.basis.dot(solution).dot(self.basis.T)

    def solve_transposed(self, slopes: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
        right = self.basis.T.dot(slopes).dot(self.basis)
        solution = host_lapack().dtrsyl(self.form, self.form, right, "T", "N")[0]
        return self.inward.T.dot(solution).dot(self.inward)


class Average:
    """A moving average, as a banded lower triangular matrix over all dates and series.

    `log_growth` is how much its inverse's weights grow from the first date to the last.
    """

    def __init__(self, ma: Float[np.ndarray, "q m m"], rows: int) -> None:
        (q, size), self.band, self.log_growth = ma.shape[:2], None, -math.inf
        self.ma = list(ma)
        self.moduli: list[float] = []
        if not q:
            return
        if np.vdot(ma, ma) > _MOST_SIZE**2:
            raise Infeasible
        real, imaginary, *_ = host_lapack().dgeev(_companion(-ma.reshape(-1, size)), 0, 0)
        self.moduli = list(map(math.hypot, real.tolist(), imaginary.tolist()))
        self.log_growth = rows * math.log(max(self.moduli) + 1e-9)
        if not self.log_growth < _LOG_MOST_GROWTH:
            raise Infeasible
        padded = np.zeros((q + 2, size, size))
        padded[1:-1] = ma
        columns = padded.take(_band_cells(size, q)).reshape(1, -1)
        self.band = columns.repeat(rows, 0).reshape(rows * size, -1).T

    def divide(self, series: Float[np.ndarray, "*count rows m"], transposed: bool = False) -> None:
        """Replace each contiguous series by its product with the inverse."""
        if self.band is not None:
            length = series.shape[-2] * series.shape[-1]
            columns, trans = series.reshape(-1, length).T, "T" if transposed else "N"
            host_lapack().dtbtrs(self.band[:, :length], columns, "L", trans, "U", 1)

    def divided(self, columns: Float[np.ndarray, "rows m count"]) -> np.ndarray:
        """The product of the inverse with each column, which may overwrite them.

        LAPACK takes them one by one. Many are quicker together, a date at a time.
        """
        if self.band is None:
            return columns
        rows, size, count = columns.shape
        if size * count < _MANY * len(self.ma):
            flat = columns.reshape(-1, count)
            flat = host_lapack().dtbtrs(self.band[:, : len(flat)], flat, "L", "N", "U")[0]
            return flat.reshape(columns.shape)  # type: ignore[no-any-return]
        for date in range(1, rows):
            for lag, matrix in enumerate(self.ma[:date], 1):
                columns[date] -= matrix.dot(columns[date - lag])
        return columns


class Banded:
    """The log-likelihood of complete, differenced data `w` at these cells.

    The `inputs` are zero before the sample.
    """

    def __init__(
        self,
        shape: Shape,
        cells: Float[np.ndarray, " cells"],
        w: Float[np.ndarray, "rows m"],
        inputs: Float[np.ndarray, "rows inputs"],
    ) -> None:
        (size, p, q, _), memory, rows, lapack = shape, shape.memory, len(w), host_lapack()
        matrices, states = cells[shape.input_cells.stop :].reshape(-1, size, size), memory * size
        self.root, indefinite = lapack.dpotrf(matrices[-1], 1)
        if indefinite or rows <= memory or not math.isfinite(cells.dot(cells)):
            raise Infeasible
        self.shape, self.whitener = shape, lapack.dtrtri(self.root, 1)[0]
        lags = self.whitener @ matrices[:-1] @ self.root
        self.ar, self.average = lags[q:], Average(lags[:q], rows)

        feedback = np.zeros((states, size))
        feedback[: p * size] = self.ar.reshape(-1, size)
        self.transition, self.gain = _companion(feedback), feedback
        self.gain[: q * size] += lags[:q].reshape(-1, size)
        self.lyapunov = _Lyapunov(self.transition)
        self.prior = self.lyapunov.solve(self.gain.dot(self.gain.T))

        self.w = (w - cells[:size]).dot(self.whitener.T)
        self.errors, self.inputs = self.w.copy(), inputs
        if shape.inputs:
            self.errors -= inputs.dot(
                self.whitener.dot(cells[shape.input_cells].reshape(size, -1)).T
            )
        for lag, matrix in enumerate(self.ar, 1):
            self.errors[lag:] -= self.w[:-lag].dot(matrix.T)
        self.average.divide(self.errors)
        decay = max(self.average.log_growth / _LOG_NEGLIGIBLE, 1.0)
        reach = min(memory + q * size + int(rows / decay), rows)
        self.effects = np.eye(states, reach * size)
        self.average.divide(self.effects.reshape(states, reach, size))

        # The prior may be singular, as when the two polynomials cancel, so it is never inverted.
        early, self.gram = self.errors[:reach].ravel(), self.effects.dot(self.effects.T)
        identity = _identity(states)
        factors, _, self.shrink, _ = lapack.dgesv(identity + self.gram.dot(self.prior), identity)
        self.posterior = self.prior.dot(self.shrink)
        self.pull = self.shrink.dot(self.effects.dot(early))
        first = self.prior.dot(self.pull)
        early -= first.dot(self.effects)

        self.products = self.errors.T.dot(self.errors)
        squares = sum(self.products.diagonal().tolist()) + first.dot(self.pull)
        log_det = _log_det(factors) + 2 * rows * _log_det(self.root)
        self.loglike = -0.5 * float(squares + log_det + w.size * LOG_2PI)

    def score(self) -> Float[np.ndarray, " cells"]:
        """The derivatives by the cells. Those of a covariance and its mirror image are equal."""
        (size, p, q, _), rows, states = self.shape, len(self.w), len(self.prior)
        # The first state's law.
        by_prior = self.pull[:, None] * self.pull - self.shrink.dot(self.gram)
        by_noise = self.lyapunov.solve_transposed(0.5 * (by_prior + by_prior.T))
        by_gain = by_noise.dot(self.gain)
        by_feedback = by_gain + by_noise.dot(self.transition).dot(self.prior[:, :size])

        # The errors at its mean, and their covariance about that.
        weights, doubts = self.errors.copy(), self.posterior.dot(self.effects)
        spread = doubts.reshape(-1, size).T.dot(self.effects.reshape(-1, size))
        effects, doubts = self.effects.reshape(states, -1, size), doubts.reshape(states, -1, size)
        self.average.divide(weights, transposed=True)
        self.average.divide(doubts, transposed=True)

        slopes = np.empty((q + p + 1, size, size))
        slopes[:q] = by_gain[: q * size].reshape(q, size, size)
        slopes[q:-1] = by_feedback[: p * size].reshape(p, size, size)
        slopes[-1] = 0.5 * (
            self.products + spread + self.gain.T.dot(by_gain) - rows * _identity(size)
        )
        for lag in range(1, q + 1):
            doubt = (doubts[:, lag:].mT @ effects[:, :-lag]).sum(axis=0)
            slopes[lag - 1] += weights[lag:].T.dot(self.errors[:-lag]) + doubt
        by_mean = total = np.ones(rows).dot(weights)
        for lag, matrix in enumerate(self.ar, 1):
            slopes[q + lag - 1] += weights[lag:].T.dot(self.w[:-lag])
            total = total - weights[lag - 1]
            by_mean = by_mean - total.dot(matrix)

        slopes = self.whitener.T @ slopes
        by_inputs = self.whitener.T.dot(weights.T.dot(self.inputs)) if self.shape.inputs else ()
        by_lags, by_cov = slopes[:-1] @ self.root.T, slopes[-1].dot(self.whitener)
        return np.concatenate([by_mean.dot(self.whitener), by_inputs, by_lags, by_cov], axis=None)

    def information(self) -> Float[np.ndarray, "cells cells"]:
        """Gauss and Newton's estimate of minus the Hessian, with the first state at its best."""
        (size, p, q, _), rows, memory = self.shape, len(self.w), self.shape.memory
        # A date's regressors: the lags of the mean that it has, inputs, lagged errors and data.
        lagged = np.zeros((q + p, size, rows))
        for at, series, count in ((0, self.errors, q), (q, self.w, p)):
            for lag in range(1, count + 1):
                lagged[at + lag - 1, :, lag:] = self.root.dot(series[:-lag].T)
        has_lags = np.arange(rows) >= np.arange(p + 1)[:, None]
        design = np.concatenate([has_lags, self.inputs.T, lagged.reshape(-1, rows)])
        if not q:
            # Nothing then links the later dates, so any others with the same products will do.
            later = np.triu(host_lapack().dgeqrf(design[:, memory:].T)[0][: len(design)])
            design = np.concatenate([design[:, :memory], later.T], axis=1)

        # What each regressor adds to each whitened error's derivative by each cell.
        count, own = self.shape.cells - size**2, self.shape.input_cells
        weights, first_lag = np.zeros((len(design), size, count)), p + 1 + self.shape.inputs
        weights[: p + 1, :, :size] = (
            np.concatenate([_identity(size)[None], -self.ar]) @ self.whitener
        )
        for at, cell in enumerate(range(own.start, own.start + self.shape.inputs), p + 1):
            weights[at, :, cell : own.stop : self.shape.inputs] = self.whitener
        for at in range((q + p) * size):
            cell = own.stop + at // size * size**2 + at % size
            weights[first_lag + at, :, cell : cell + size**2 : size] = self.whitener
        slopes = design.T.dot(weights.reshape(len(design), -1)).reshape(-1, size, count)
        flat = self.average.divided(slopes).reshape(-1, count)

        # As a sum of squares, it stays semidefinite however much the first state absorbs.
        early = flat[: self.effects.shape[1]]
        pulls = self.shrink.dot(self.effects.dot(early))
        firsts = self.prior.dot(pulls)
        early -= self.effects.T.dot(firsts)
        information, precision = np.zeros((self.shape.cells,) * 2), self.whitener.T @ self.whitener
        information[:count, :count] = flat.T.dot(flat) + pulls.T.dot(firsts)
        pairs = 0.5 * rows * precision[:, None, :, None] * precision[:, None]
        information[count:, count:] = pairs.reshape(size**2, -1)
        return information

    def squared_distance(self, other: "Banded") -> float:
        """From other values for the same data, in standard errors if they are close."""
        turn = self.whitener.dot(other.root)
        apart = self.errors - other.errors.dot(turn.T)
        wider = turn.dot(turn.T) - _identity(len(turn))
        return float(np.vdot(apart, apart) + 0.5 * len(apart) * np.vdot(wider, wider))

    def is_piled_up(self) -> bool:
        """Whether three or more MA roots crowd so closely at the circle that digits run short.

        The first state's leverage is its prior variance over what the data leave of that. It grows
        as the number of dates with a simple root, and as its fifth power with a triple one.
        """
        if np.vdot(self.gram, self.prior) < _MOST_LEVERAGE:
            return False
        return sum(modulus > 1 - 10 / len(self.w) for modulus in self.average.moduli) >= 3

    def conditioning(self) -> float:
        """A bound on what `kernels.linear.conditioning` measures: variances times precisions."""
        size, p = self.shape[:2]
        weights = np.zeros((size, max(self.effects.shape[1] // size, p + 1), size))
        weights[:, 0] = self.whitener.T
        weights[:, 1 : p + 1] = -(self.ar @ self.whitener).transpose(2, 0, 1)
        self.average.divide(weights)
        variances = (self.root.dot(self.prior[:size, :size] + _identity(size)) * self.root).sum(1)
        return float(variances.dot((weights**2).sum(axis=(1, 2))))


def _log_det(triangle: Float[np.ndarray, "n n"]) -> float:
    sizes = list(map(abs, triangle.diagonal().tolist()))
    return sum(map(math.log, sizes)) if min(sizes) > 0 else math.nan
