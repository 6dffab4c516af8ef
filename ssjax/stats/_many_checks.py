"""The four tests of `diagnose` on the errors of many fits, as a table."""

import numpy as np
from jaxtyping import Float, Int
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from ssjax.core.errors import InputError
from ssjax.stats._diagnostics import Diagnostics, diagnose
from ssjax.stats._moments import chi2_pvalue

COLUMNS = (
    "nobs",
    *("ljung_box", "ljung_box_pvalue", "ljung_box_df", "ljung_box_lags"),
    *("normality", "normality_pvalue", "skewness", "excess_kurtosis"),
    *("heteroscedasticity", "heteroscedasticity_pvalue"),
    *("arch_lm", "arch_lm_pvalue", "arch_lm_lags"),
)
# Errors that vary by less than this share, or an ARCH design this near to singular, are left to
# the test of one series, which refuses the first and finds the rank of the second.
_DOUBTFUL = 1e-6


def _row(checks: Diagnostics) -> list[float]:
    box, normal, arch = checks.ljung_box, checks.normality, checks.arch_lm
    return [
        checks.nobs,
        *(box.stat, box.pvalue, box.df, box.lags),
        *(normal.stat, normal.pvalue, normal.skewness, normal.excess_kurtosis),
        *(checks.heteroscedasticity.stat, checks.heteroscedasticity.pvalue),
        *((arch.stat, arch.pvalue, arch.lags) if arch else [np.nan] * 3),
    ]


def _arch(errors: Float[np.ndarray, "batch time"], lags: int) -> Float[np.ndarray, " batch"]:
    """Engle's n R^2, from the correlations of a square and its lags; NaN where in doubt."""
    table = sliding_window_view(errors**2, lags + 1, axis=1)
    sizes, table = table.max(axis=1), table - table.mean(axis=1, keepdims=True)
    cov = table.mT @ table / table.shape[1]
    spread = np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
    matrix = cov / spread[:, None] / spread[..., None]
    is_sound = (spread > _DOUBTFUL * sizes).all(axis=1)
    is_sound[is_sound] = np.linalg.eigvalsh(matrix[is_sound])[:, 0] > _DOUBTFUL
    explained = np.full(len(errors), np.nan)
    explained[is_sound] = 1 - 1 / np.linalg.inv(matrix[is_sound])[:, -1, -1]
    return table.shape[1] * explained


def _rows_like(errors: Float[np.ndarray, "batch time"], like: Diagnostics) -> np.ndarray:
    """The rows of series with no gaps that have the length, and so the lags, of one checked."""
    assert like.arch_lm is not None
    count, box, arch_lags = errors.shape[1], like.ljung_box, like.arch_lm.lags
    z = (errors - errors.mean(axis=1, keepdims=True)) / errors.std(axis=1, keepdims=True)
    sums = np.array([np.einsum("bt,bt->b", z[:, k:], z[:, :-k]) for k in range(1, box.lags + 1)])
    q = (1 + 2 / count) * (1 / (count - np.arange(1, box.lags + 1))) @ sums**2
    squares = z * z
    skewness, kurtosis = (squares * z).mean(axis=1), (squares**2).mean(axis=1) - 3
    normality = count * (skewness**2 / 6 + kurtosis**2 / 24)
    third = like.heteroscedasticity.df
    ratio = (errors[:, -third:] ** 2).sum(axis=1) / (errors[:, :third] ** 2).sum(axis=1)
    two_sided = np.minimum(2 * special.fdtr(third, third, np.minimum(ratio, 1 / ratio)), 1.0)
    arch = _arch(errors, arch_lags)
    columns = [
        count,
        *(q, chi2_pvalue(q, box.df), box.df, box.lags),
        *(normality, chi2_pvalue(normality, 2), skewness, kurtosis),
        *(ratio, two_sided),
        *(arch, chi2_pvalue(arch, arch_lags), arch_lags),
    ]
    return np.column_stack(np.broadcast_arrays(*columns))


def check_many(
    errors: Float[np.ndarray, "batch time series"],
    lengths: Int[np.ndarray, " batch"],
    estimated: Int[np.ndarray, " batch"],
    periods: Int[np.ndarray, " batch"],
    lags: int | None,
) -> tuple[Float[np.ndarray, "batch columns"], dict[int, str]]:
    """A row of `COLUMNS` for each fit's standardised errors, and why any could not be checked."""
    table, refusals = np.full((len(errors), len(COLUMNS)), np.nan), {}
    is_left = np.ones(len(errors), bool)
    seen = ~np.isnan(errors[..., 0])
    counts, firsts = seen.sum(axis=1), seen.argmax(axis=1)
    spans = seen.shape[1] - seen[:, ::-1].argmax(axis=1) - firsts
    is_plain = (spans == counts) & (firsts + counts == lengths) & (errors.shape[2] == 1)
    kinds = np.column_stack([counts, estimated, periods])
    for at in range(len(errors)):
        if not is_left[at]:
            continue
        is_left[at], own = False, errors[at, : lengths[at]]
        try:
            checks = diagnose(own, lags=lags, n_estimated=estimated[at], period=periods[at])
        except InputError as error:
            refusals[at] = str(error)
            continue
        table[at] = _row(checks)
        if is_plain[at] and checks.arch_lm is not None:
            rows = np.flatnonzero(is_left & is_plain & (kinds == kinds[at]).all(axis=1))
            if len(rows):
                runs = errors[rows[:, None], firsts[rows, None] + np.arange(counts[at]), 0]
                with np.errstate(all="ignore"):
                    found = _rows_like(runs, checks)
                is_plain[rows], is_done = False, np.isfinite(found).all(axis=1)
                table[rows[is_done]], is_left[rows[is_done]] = found[is_done], False
    return table, refusals
