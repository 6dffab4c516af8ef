"""The correlations of a fit's residuals with its inputs, which show a lag that was left out."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from ssjax.core.errors import InputError
from ssjax.core.limits import SPARE_NUMBERS
from ssjax.report import Content, Table
from ssjax.stats._correlation import ByLag
from ssjax.stats._moments import chi2_pvalue

_NEGLIGIBLE = 1e-7


@dataclass(frozen=True, eq=False)
class InputCorrelation(ByLag):
    """`values[k]` is the correlation of the residuals with the prewhitened input k periods before.

    `stderr` allows for estimation. `stat` is the score test that all these lags can be left out,
    on `df` degrees of freedom: n R^2, from regressing the residuals on them and on the errors'
    derivatives in the parameters.
    """

    lags: Int[np.ndarray, " lag"]
    values: Float[np.ndarray, " lag"]
    stderr: Float[np.ndarray, " lag"]
    stat: float
    df: int
    pvalue: float

    def _content(self) -> Content:
        columns = {"lag": self.lags, "ccf": self.values, "stderr": self.stderr, "5%": self.signs()}
        facts = {"Chi-square": self.stat, "Degrees of freedom": self.df, "p-value": self.pvalue}
        return Content(
            "Correlations of the residuals with an input", facts, [Table.from_columns(columns)]
        )


def _lagged(x: Float[np.ndarray, " time"], order: int) -> Float[np.ndarray, "rows order+2"]:
    """A constant, the standardised input at lags 1 to `order`, and last its present value."""
    table = sliding_window_view((x - np.mean(x)) / np.ptp(x), order + 1)[:, ::-1]
    return np.column_stack([np.ones(len(table)), table[:, 1:], table[:, 0]])


def prewhitened(inputs: Mapping[str, np.ndarray], rows: int) -> dict[str, np.ndarray]:
    """The errors of each input's autoregression, of the order that BIC picks, and zeros before.

    An input that its own past predicts exactly, as a trend or a wave, has none and is left out.
    """
    white, most = {}, min(int(2 * rows ** (1 / 3)), rows // 5)
    for name, x in inputs.items():
        if np.shape(x) != (rows,) or not np.isfinite(x).all():
            raise InputError(
                f"The input {name!r} must have a finite value for each of {rows} rows."
            )
        if not np.ptp(x) > 0:
            continue
        table = _lagged(x, most)
        left = np.asarray(np.linalg.qr(table, mode="r"))[:, -1] ** 2
        squares = np.cumsum(left[::-1])[::-1][1:]
        if len(squares) <= most or squares[-1] <= _NEGLIGIBLE**2 * len(table):
            continue
        order = int(np.argmin(len(table) * np.log(squares) + np.log(rows) * np.arange(most + 1)))
        design, latest = np.split(_lagged(x, order), [-1], axis=1)
        errors = (latest - design @ np.linalg.lstsq(design, latest)[0])[:, 0]
        white[name] = np.r_[np.zeros(order), errors]
    return white


def _basis(columns: Float[np.ndarray, "time k"], sizes: np.ndarray) -> Float[np.ndarray, "time r"]:
    """An orthonormal basis of the columns that are more than the rounding of their `sizes`."""
    vectors, lengths, _ = np.linalg.svd(
        columns / np.where(sizes > 0, sizes, 1), full_matrices=False
    )
    return vectors[:, lengths > _NEGLIGIBLE]


def input_correlations(
    residuals: Float[np.ndarray, " time"],
    white: Mapping[str, np.ndarray],
    lags: int,
    slopes: Float[np.ndarray, "time parameter"],
) -> dict[str, InputCorrelation]:
    """For each prewhitened input. `slopes` are the residuals' derivatives in the estimates."""
    if not white:
        return {}
    seen = ~np.isnan(residuals)
    errors, count = residuals[seen] - residuals[seen].mean(), int(seen.sum())
    # The derivative for a variance is the errors themselves, which moves no correlation.
    slopes = slopes[seen] - slopes[seen].mean(axis=0)
    sizes = np.linalg.norm(slopes, axis=0)
    estimated = _basis(slopes - np.outer(errors, errors @ slopes) / (errors @ errors), sizes)
    lags, found = min(lags, count // 3, max(SPARE_NUMBERS // count, 10)), {}
    for name, x in white.items():
        past = sliding_window_view(np.r_[np.zeros(lags), x], lags + 1)[seen, ::-1]
        past = past - past.mean(axis=0)
        sizes = np.linalg.norm(past, axis=0)
        rest = past - estimated @ (estimated.T @ past)
        basis, scale = _basis(rest, sizes), np.where(sizes > 0, sizes, np.nan)
        stat = (count - 1 - estimated.shape[1]) * ((errors @ basis) ** 2).sum() / (errors @ errors)
        found[name] = InputCorrelation(
            lags=np.arange(lags + 1),
            values=errors @ past / scale / np.linalg.norm(errors),
            # A lag that the fit has made zero is not significant for its rounding.
            stderr=np.maximum(np.linalg.norm(rest, axis=0) / scale, 1e-3) / count**0.5,
            stat=float(stat),
            df=basis.shape[1],
            pvalue=float(chi2_pvalue(stat, basis.shape[1])),
        )
    return found
