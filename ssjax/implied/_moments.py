"""Theoretical autocovariances, correlations and spectra."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.linalg import schur, solve_discrete_lyapunov, solve_triangular

from ssjax.core.arguments import whole_number
from ssjax.core.errors import InputError
from ssjax.core.limits import check_numbers, check_steps
from ssjax.core.precision import as_leaf
from ssjax.implied._process import (
    LoweredModel,
    ModelOrFit,
    Stationary,
    differencing_note,
    model_of,
    stationary_part,
)
from ssjax.report import Content, Report, Table
from ssjax.series.types import Values
from ssjax.stats._multivariate import whittle_recursion

if TYPE_CHECKING:
    from ssjax.figures.types import Drawn, Selection, Where


def frame_of(values: np.ndarray, index: pd.Index, **labels: tuple[str, ...]) -> pd.DataFrame:
    """Matrices by row of `index`, with a column for each pair of labels."""
    columns = pd.MultiIndex.from_product(list(labels.values()), names=list(labels))
    return pd.DataFrame(values.reshape(len(index), len(columns)), index, columns, copy=True)


def table_of_frame(frame: pd.DataFrame, joint: str) -> Table:
    header = [str(frame.index.name), *(joint.join(pair) for pair in frame.columns)]
    return Table(header, list(frame.itertuples(name=None)))


def squeezed(values: np.ndarray) -> np.ndarray:
    """Matrices with one entry, as numbers."""
    return values[:, 0, 0] if values.shape[1:] == (1, 1) else values


@dataclass(frozen=True, eq=False)
class Correlogram(Report):
    """The result of `autocovariances`, `acf` and `pacf`, indexed by the lag from 0.

    For several series `values[k, i, j]` relates series `i` to series `j`, `k` periods earlier.
    `differences` has the polynomial, lag 0 first, that was applied to each series.
    """

    lags: Int[np.ndarray, " lag"]
    values: Float[np.ndarray, "lag *series"]
    names: tuple[str, ...]
    differences: tuple[np.ndarray, ...]
    _title: str
    _facts: Mapping[str, str]

    def to_frame(self) -> pd.DataFrame:
        """The values by lag, with a column for each series and lagged series."""
        index = pd.Index(self.lags, name="lag")
        return frame_of(self.values, index, series=self.names, lagged=self.names)

    def plot(self, ax: "Where" = None) -> "Drawn":
        """Draw a spike at each lag, with a panel for each pair of series."""
        from ssjax import plot

        return plot.acf(self, ax=ax)

    def _content(self) -> Content:
        tables = [table_of_frame(self.to_frame(), ", lagged ")]
        notes = [differencing_note(self.names, self.differences)]
        return Content(self._title, self._facts, tables, notes)


class _Moments(NamedTuple):
    lowered: LoweredModel
    part: Stationary
    covariances: Float[np.ndarray, "lag m m"]

    @staticmethod
    def of(model: ModelOrFit, lags: int, procedure: str) -> "_Moments":
        check_steps(lags := whole_number(lags, "lags"), "lags")
        size = model_of(model, procedure).n_series
        # A partial autocorrelation needs the coefficients of every order up to its own.
        held = lags * size**2 * (lags if procedure == "pacf" else 2)
        check_numbers(held, "The " + procedure, "Ask for fewer lags.")
        lowered = LoweredModel.of(model, procedure)
        part = stationary_part(lowered)
        matrix, seen, loading, direct = part.process
        cov = solve_discrete_lyapunov(matrix, loading @ loading.T) if len(matrix) else matrix
        # The autocovariances follow the same recursion as an impulse response.
        covariances = part.process._replace(
            state_noise=matrix @ cov @ seen.T + loading @ direct.T,
            obs_noise=seen @ cov @ seen.T + direct @ direct.T,
        ).responses(lags)
        covariances[0] = (covariances[0] + covariances[0].T) / 2
        return _Moments(lowered, part, covariances)

    @property
    def scale(self) -> Float[np.ndarray, " m"]:
        for name, variance in zip(self.lowered.names, np.diag(self.covariances[0]), strict=True):
            if not variance > 0:
                raise InputError(f"The model gives {name} no variance, so it has no correlations.")
        return np.sqrt(np.diag(self.covariances[0]))

    @property
    def correlations(self) -> Float[np.ndarray, "lag m m"]:
        return self.covariances / np.outer(self.scale, self.scale)

    def contemporaneous(self) -> Float[np.ndarray, "m m"]:
        return self.correlations[0]

    def result(self, title: str, values: np.ndarray) -> Correlogram:
        names, facts = self.lowered.names, self.lowered.facts()
        lags = np.arange(len(values))
        return Correlogram(lags, squeezed(values), names, self.part.differences, title, facts)


def autocovariances(model: ModelOrFit, *, lags: int = 20) -> Correlogram:
    r"""$\Gamma_k = \mathrm{cov}(w_t, w_{t-k})$ for `k` from 0 to `lags`, given the inputs.

    $w$ is the series after the differences that the model's unit roots call for.

    >>> import ssjax as sj
    >>> sj.implied.autocovariances(sj.SARIMA((0, 1, 1), ma=[0.5]), lags=2).values.round(6)
    array([1.25, 0.5 , 0.  ])
    """
    moments = _Moments.of(model, lags, "autocovariances")
    units = np.outer(moments.part.units, moments.part.units)
    return moments.result("Implied autocovariances", moments.covariances * units)


def acf(model: ModelOrFit, *, lags: int = 20) -> Correlogram:
    """The `autocovariances` over the standard deviations.

    >>> import ssjax as sj
    >>> sj.implied.acf(sj.SARIMA((1, 0, 0), ar=[0.5]), lags=2).values.round(6)
    array([1.  , 0.5 , 0.25])
    """
    moments = _Moments.of(model, lags, "acf")
    return moments.result("Implied autocorrelations", moments.correlations)


def pacf(model: ModelOrFit, *, lags: int = 20) -> Correlogram:
    """The last coefficient of the best linear predictor from each number of lags.

    For several series these are the partial autoregression matrices of Tiao and Box (1981), which
    `stats.partial_autoregression` estimates. Differences are taken as in `autocovariances`.

    >>> import ssjax as sj
    >>> sj.implied.pacf(sj.SARIMA((1, 0, 0), ar=[0.5]), lags=1).values.round(6)
    array([1. , 0.5])
    """
    moments = _Moments.of(model, lags, "pacf")
    size, scale = len(moments.scale), moments.scale * moments.part.units
    if np.linalg.eigvalsh(moments.contemporaneous())[0] < 1e-12:
        raise InputError("The model makes a series an exact function of the others. Add noise.")
    steps = whittle_recursion(moments)  # type: ignore[arg-type]
    last = np.array([step.forward[-1] if len(step.forward) else np.eye(size) for step in steps])
    return moments.result("Implied partial autocorrelations", last * scale[:, None] / scale)


@dataclass(frozen=True, eq=False)
class Spectrum(Report):
    """The result of `spectrum`, by frequency in radians a period.

    For several series `density[f]` is a Hermitian matrix, with the spectra on its diagonal.
    `differences` has the polynomial, lag 0 first, that was applied to each series.
    """

    frequencies: Float[np.ndarray, " frequency"]
    density: np.ndarray
    names: tuple[str, ...]
    differences: tuple[np.ndarray, ...]
    _note: str
    _facts: Mapping[str, str]

    def to_frame(self) -> pd.DataFrame:
        """The spectrum of each series, by frequency."""
        size = len(self.names)
        own = self.density.reshape(-1, size, size).diagonal(axis1=1, axis2=2).real
        index = pd.Index(self.frequencies, name="frequency")
        return pd.DataFrame(own, index, list(self.names), copy=True)

    def plot(
        self,
        ax: "Where" = None,
        *,
        log: bool = True,
        period: float | None = None,
        pair: "Selection" = None,
    ) -> "Drawn":
        """Draw each series' density, or the relation of a `pair`; see `ssjax.plot.spectrum`."""
        from ssjax import plot

        return plot.spectrum(self, log=log, period=period, pair=pair, ax=ax)

    def _content(self) -> Content:
        table = Table(["frequency", *self.names], list(self.to_frame().itertuples(name=None)))
        return Content("Implied spectrum", self._facts, [table], [self._note])


def spectrum(
    model: ModelOrFit, frequencies: int | Values = 241, *, differenced: bool = True
) -> Spectrum:
    r"""$f(\omega) = \frac{1}{2\pi} \sum_k \Gamma_k e^{-i \omega k}$, as in `stats.spectrum`.

    Args:
        frequencies: how many to spread evenly from 0 to $\pi$, or a list of them in radians.
        differenced: whether to take the differences of `autocovariances`. If not, the result is
            the pseudo-spectrum of the levels, which is infinite at the frequency of a unit root.

    >>> import ssjax as sj
    >>> (2 * np.pi * sj.implied.spectrum(sj.SARIMA((1, 0, 0), ar=[0.5]), [0.0]).density).round(6)
    array([4.])
    """
    if np.ndim(frequencies) == 0:  # type: ignore[arg-type]
        count = whole_number(frequencies, "The number of frequencies", 2)
        check_steps(count, "frequencies")
        frequencies = np.linspace(0, np.pi, count)
    omega = as_leaf(frequencies, "frequencies").ravel()
    size, cure = model_of(model, "spectrum").n_series, "Ask for fewer frequencies."
    check_numbers(6 * len(omega) * size**2, "The spectrum", cure)
    lowered = LoweredModel.of(model, "spectrum")
    (matrix, seen, loading, direct), units, differences = stationary_part(lowered)
    check_numbers(4 * len(omega) * direct.size, "The response to each noise", cure)
    response = np.tile(direct + 0j, (len(omega), 1, 1))
    if len(matrix):
        upper, basis = schur(matrix, output="complex")
        left, right, identity = seen @ basis, basis.conj().T @ loading, np.eye(len(matrix))
        for row, point in zip(response, np.exp(1j * omega), strict=True):
            row += left @ solve_triangular(point * identity - upper, right, check_finite=False)
    response *= units[:, None]
    poles, note = np.zeros(response.shape[:2], bool), differencing_note(lowered.names, differences)
    if not differenced and max(map(len, differences)) > 1:
        gains = np.array([np.polyval(each[::-1], np.exp(-1j * omega)) for each in differences]).T
        rounding = [
            4 * len(each) * np.finfo(float).eps * np.abs(each).sum() for each in differences
        ]
        poles = np.abs(gains) <= rounding
        response /= np.where(poles, 1.0, gains)[..., None]
        differences = (np.ones(1),) * len(units)
        note = "This is the pseudo-spectrum of the levels, infinite where there is a unit root."
    density = response @ response.conj().mT / (2 * np.pi)
    density[poles[:, None, :] | poles[:, :, None]] = np.inf
    values = density if len(units) > 1 else density[:, 0, 0].real
    return Spectrum(omega, values, lowered.names, differences, note, lowered.facts())
