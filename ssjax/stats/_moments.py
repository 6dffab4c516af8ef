"""Lagged sums of products that respect gaps, and the portmanteau terms built from them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy
from jaxtyping import Bool, Float

from ssjax.core.errors import InputError
from ssjax.core.limits import check_numbers
from ssjax.stats._input import as_count, as_level, require_length, require_varying

SINGULAR = 1e-12
_FEWER = "Use fewer lags or series."
"""A variance below this share of the variance it came from counts as zero."""


def lagged_sums(
    z: Float[np.ndarray, "time series"], lags: int
) -> Float[np.ndarray, "lag series series"]:
    """Element [k, i, j] is the sum over t of z[t, i] * z[t - k, j], for k from 0 to `lags`."""
    size = scipy.fft.next_fast_len(len(z) + lags, real=True)
    waves = scipy.fft.rfft(z, size, axis=0)
    columns = [
        scipy.fft.irfft(waves * wave.conj()[:, None], size, axis=0)[: lags + 1].copy()
        for wave in waves.T
    ]
    return np.stack(columns, axis=-1)


@dataclass(frozen=True, eq=False)
class Moments:
    """Second moments of standardised series, each over the pairs of values that were observed."""

    z: Float[np.ndarray, "time series"]  # mean 0, variance 1, and 0 in the gaps
    seen: Bool[np.ndarray, "time series"]
    scale: Float[np.ndarray, " series"]
    sums: Float[np.ndarray, "lag series series"]
    pairs: Float[np.ndarray, "lag series series"]  # NaN where there are none

    @classmethod
    def of(cls, y: Float[np.ndarray, "time series"], names: Sequence[str], lags: int) -> "Moments":
        # Sums, counts of pairs, and the correlations and errors that come of them.
        check_numbers(6 * (lags + 1) * y.shape[1] ** 2, "The correlations", _FEWER)
        require_varying(y, names)
        seen = ~np.isnan(y)
        z, scale = standardise(y)
        z = np.where(seen, z, 0.0)
        pairs = np.rint(lagged_sums(seen.astype(float), lags))
        return cls(z, seen, scale, lagged_sums(z, lags), np.where(pairs > 0, pairs, np.nan))

    @property
    def nobs(self) -> int:
        return int(self.seen.any(axis=1).sum())

    @property
    def divisors(self) -> Float[np.ndarray, "lag series series"]:
        """The number of pairs plus the lag: the sample size, when there are no gaps."""
        return self.pairs + np.arange(len(self.pairs))[:, None, None]

    @property
    def correlations(self) -> Float[np.ndarray, "lag series series"]:
        values = np.clip(self.sums / self.divisors, -1, 1)
        # At lag 0, scale each pair by its own shared periods, as a correlation coefficient does.
        squares = (self.z**2).T @ self.seen
        shared = np.sqrt(squares * squares.T)
        values[0] = np.clip(self.sums[0] / np.where(shared > 0, shared, np.nan), -1, 1)
        np.fill_diagonal(values[0], 1.0)
        return values

    @property
    def covariances(self) -> Float[np.ndarray, "lag series series"]:
        return self.correlations * np.outer(self.scale, self.scale)

    def contemporaneous(self) -> Float[np.ndarray, "series series"]:
        """The correlation matrix at lag 0, checked to be of full rank."""
        matrix = np.where(self.pairs[0] >= 3, np.nan_to_num(self.correlations[0]), 0.0)
        if np.linalg.eigvalsh(matrix)[0] < SINGULAR:
            raise InputError(
                "The correlation matrix of the series is singular: one is a linear combination of "
                "the others, or too few periods are observed together. Drop a series."
            )
        return matrix

    def ljung_box_terms(self) -> Float[np.ndarray, "lag series series"]:
        """Each squared correlation over its variance under white noise; 0 at lag 0."""
        counts = self.seen.sum(axis=0)
        terms = self.sums**2 / self.pairs * (1 + 2 / np.sqrt(np.outer(counts, counts)))
        terms[0] = 0.0
        return terms

    def portmanteau_terms(self) -> tuple[Float[np.ndarray, " lag"], np.ndarray]:
        """The chi-square statistic of each lag's matrix, and its degrees of freedom.

        One series gives the terms of Ljung and Box (1978), several those of Hosking (1980).
        """
        df = np.isfinite(self.pairs).sum(axis=(1, 2))
        df[0] = 0
        if self.z.shape[1] == 1:
            return np.nan_to_num(self.ljung_box_terms()[:, 0, 0]), df
        matrix = self.contemporaneous()
        if (self.seen == self.seen[:, :1]).all():
            whiten = np.linalg.inv(np.linalg.cholesky(matrix))
            terms = ((whiten @ self.sums @ whiten.T) ** 2).sum(axis=(1, 2)) / self.pairs[:, 0, 0]
        else:
            terms = np.array([self._ragged_term(k, matrix) for k in range(len(df))])
        return np.where(df > 0, terms, 0.0), df

    def _ragged_term(self, lag: int, matrix: np.ndarray) -> float:
        """With partly observed rows, two sums covary only through the periods they share."""
        held = 2 * matrix.size * (len(self.seen) + 2 * matrix.size)
        check_numbers(
            held, "A joint test of series with gaps", "Use fewer series, or fill the gaps."
        )
        now, before = self.seen[lag:], self.seen[: len(self.seen) - lag]
        both = (now[:, :, None] & before[:, None, :]).reshape(len(now), -1)
        used = both.any(axis=0)
        if lag == 0 or not used.any():
            return 0.0
        shared = both[:, used].T.astype(float) @ both[:, used]
        sums = self.sums[lag].ravel()[used]
        cov = shared * np.kron(matrix, matrix)[np.ix_(used, used)]
        return float(sums @ np.linalg.solve(cov, sums))


def standardise(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column at mean 0 and variance 1 (divisor n), and its standard deviation."""
    centred = y - np.nanmean(y, axis=0)
    size = np.nanmax(np.abs(centred), axis=0)
    spread = np.sqrt(np.nanmean((centred / size) ** 2, axis=0))
    return centred / size / spread, size * spread


def choose_lags(lags: int | None, y: Float[np.ndarray, "time series"], purpose: str) -> int:
    """The last lag of a correlogram: 10 log10(n / m) unless given, and less than n."""
    nobs = int((~np.isnan(y)).sum(axis=0).min())
    require_length(nobs, 3, purpose)
    if lags is None:
        return int(np.clip(10 * np.log10(nobs / y.shape[1]), 1, nobs - 1))
    lags = as_count(lags, "lags", 1)
    require_length(span(y), lags + 1, f"{purpose} to lag {lags}")
    return lags


def up_to_lag(covariances: np.ndarray, lags: int | None) -> np.ndarray:
    """Given covariances as far as `lags`, or all of them."""
    if lags is not None and as_count(lags, "lags", 1) >= len(covariances):
        raise InputError(
            f"Lag {lags} is needed, but the covariances end at lag {len(covariances) - 1}. Give "
            "more of them, or use fewer lags."
        )
    return covariances if lags is None else covariances[: lags + 1]


def span(y: Float[np.ndarray, "time series"]) -> int:
    """The number of periods from the first observation to the last."""
    return int(np.ptp(np.flatnonzero(~np.isnan(y).all(axis=1)))) + 1


def chi2_pvalue(stat: np.ndarray | float, df: np.ndarray | int) -> np.ndarray:
    """The upper tail; 1 where there is nothing to test."""
    return np.where(
        np.asarray(df) > 0, scipy.special.chdtrc(np.maximum(df, 1), np.maximum(stat, 0)), 1.0
    )


def normal_quantile(level: float) -> float:
    """The half-width, in standard errors, of a two-sided interval."""
    return float(scipy.special.ndtri((1 + as_level(level)) / 2))


def signs(values: np.ndarray, band: np.ndarray) -> np.ndarray:
    """'+' above the band, '-' below it, '.' inside, and '?' where there is no estimate."""
    return np.select([np.isnan(values), values > band, values < -band], ["?", "+", "-"], ".")


def gap_notes(values: np.ndarray) -> list[str]:
    """A note for a summary whose correlations include NaN."""
    if not np.isnan(values).any():
        return []
    return [
        "At some lags no pair of values was observed. They have no estimate and are not tested."
    ]
