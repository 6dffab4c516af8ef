"""Regression with multiplicative seasonal ARIMA errors."""

import itertools
from collections.abc import Sequence, Sized
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.core.arguments import default_names, input_spec, whole_number
from ssjax.core.errors import InputError
from ssjax.core.invertibility import invertible_twin
from ssjax.core.limits import check_states
from ssjax.core.parameters import Parameter, mean_parameter, parameter, values_of
from ssjax.core.polynomials import difference_polynomial, integrated
from ssjax.core.precision import AnyArray, placed
from ssjax.core.system import System, observer_system
from ssjax.kernels.sample import Block
from ssjax.models.abilities import (
    CountsStates,
    FindsProblems,
    HasNotes,
    HasSeason,
    HasSpectrum,
    HasStarts,
    HasTwins,
    OpenInputs,
    Saveable,
    register,
)
from ssjax.models.arguments import Numbers, Order, StatedOrder, as_vector, lag_list, largest_lag
from ssjax.models.arima.factors import Factor, arma_starts
from ssjax.models.linear import LinearModel
from ssjax.models.starts.identification import collinear_regressors
from ssjax.models.starts.regression import (
    autocovariances,
    differences,
    regress,
    stationary_parts,
)
from ssjax.models.starts.spectra import SpectralForm, Term, power

_LEAST_VARIANCE = np.finfo(float).tiny ** 0.5


class Polynomials(NamedTuple):
    """Expanded lag polynomials, lag 0 first: `ar(B) difference(B) y = ma(B) e`."""

    ar: Float[np.ndarray, " p"]
    ma: Float[np.ndarray, " q"]
    difference: Float[np.ndarray, " d"]


@register
class SARIMA(
    LinearModel,
    HasStarts,
    HasTwins,
    HasSpectrum,
    FindsProblems,
    HasNotes,
    OpenInputs,
    HasSeason,
    CountsStates,
    Saveable,
):
    r"""Regression with seasonal ARIMA errors.

    $$\phi(B)\,\Phi(B^s)\,[(1-B)^d (1-B^s)^D (y_t - \beta' x_t) - \mu]
      = \theta(B)\,\Theta(B^s)\,e_t$$

    with $\phi(B) = 1 - \phi_1 B - \dots$ and $\theta(B) = 1 + \theta_1 B + \dots$, the signs of R
    and statsmodels, and $e_t \sim N(0, \sigma^2)$. The parameters are `ar.L1`, `ma.L1`,
    `ar.S.L12`, `ma.S.L12`, `mean`, the regressors' names and `sigma2`.

    Args:
        order: `(p, d, q)`. `p` or `q` may be a list of the lags present.
        seasonal_order: `(P, D, Q, s)`. Lists count seasons: `[2]` is lag `2 s`.
        mean: whether to estimate $\mu$, the mean of the differenced series (a drift when `d` is
            1; never the intercept). By default only without differencing. A float is its value.
        exog: the number of regressors or their names. By default `fit` takes them from the data.
        ar, ma, seasonal_ar, seasonal_ma, beta, sigma2: values, by default 0 and `sigma2` 1.

    >>> import ssjax as sj
    >>> airline = sj.SARIMA((0, 1, 1), (0, 1, 1, 4), ma=[-0.6], seasonal_ma=[-0.5])
    >>> airline.polynomials().ma.tolist()
    [1.0, -0.6, 0.0, 0.0, -0.5, 0.3]
    """

    _ar: Factor
    _ma: Factor
    _seasonal_ar: Factor
    _seasonal_ma: Factor
    _mean: Parameter
    _beta: Parameter
    _sigma2: Parameter
    _differences: tuple[int, int] = eqx.field(static=True)
    _inputs: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        order: Sequence[Order],
        seasonal_order: Sequence[Order] | None = None,
        *,
        mean: bool | Numbers | None = None,
        exog: int | Sequence[str] | None = None,
        ar: Numbers | None = None,
        ma: Numbers | None = None,
        seasonal_ar: Numbers | None = None,
        seasonal_ma: Numbers | None = None,
        beta: Numbers | None = None,
        sigma2: Numbers = 1.0,
    ) -> None:
        (p, d, q), (big_p, big_d, big_q, period) = parse_orders(order, seasonal_order)
        self._ar = Factor.build("ar", p, 1, -1, ar)
        self._ma = Factor.build("ma", q, 1, 1, ma)
        self._seasonal_ar = Factor.build("ar.S", big_p, period, -1, seasonal_ar)
        self._seasonal_ma = Factor.build("ma.S", big_q, period, 1, seasonal_ma)
        self._differences = (d, big_d)

        self._mean = mean_parameter(d + big_d == 0 if mean is None else mean)

        values = as_vector(beta, "beta")
        self._inputs = (
            default_names(len(values)) if exog is None and beta is not None else input_spec(exog)
        )
        names = self._inputs or ()
        values = np.zeros(len(names)) if beta is None else values
        is_empty = not (names or len(values))
        self._beta = (
            Parameter(values, (), (0,)) if is_empty else parameter(values, names, role="regression")
        )
        self._sigma2 = parameter(as_vector(sigma2, "sigma2"), "sigma2", role="scale", lower=0.0)

    @property
    def order(self) -> tuple[StatedOrder, int, StatedOrder]:
        """`(p, d, q)`."""
        return self._ar.order, self._differences[0], self._ma.order

    @property
    def seasonal_order(self) -> tuple[StatedOrder, int, StatedOrder, int] | None:
        """`(P, D, Q, s)`, or None for a model with no period."""
        ar, ma = self._seasonal_ar, self._seasonal_ma
        return None if ar.period == 1 else (ar.order, self._differences[1], ma.order, ar.period)

    @property
    def n_series(self) -> int:
        return 1

    @property
    def input_names(self) -> tuple[str, ...] | None:
        return self._inputs

    def polynomials(self) -> Polynomials:
        """The regular and seasonal factors multiplied out, each with its leading 1."""
        return Polynomials(
            np.convolve(self._ar.expanded(), self._seasonal_ar.expanded()),
            np.convolve(self._ma.expanded(), self._seasonal_ma.expanded()),
            np.array(self._difference()),
        )

    def _difference(self) -> tuple[float, ...]:
        return difference_polynomial(*self._differences, self._seasonal_ar.period)

    def _system(self, exog: Float[Array, "time r"]) -> System:
        ar = self._seasonal_ar.times(self._ar.times(jnp.ones(1)))
        ma = self._seasonal_ma.times(self._ma.times(jnp.ones(1)))
        return observer_system(
            ar[:, None, None],
            ma[:, None, None],
            jnp.asarray(self._sigma2.value)[None],
            obs_intercept=jnp.asarray(self._mean.value) if self._mean.entries else None,
            regression=jnp.asarray(self._beta.value)[None] if self._inputs else None,
            difference=(self._difference(),),
        )

    def count_states(self) -> int:
        ar, ma, seasonal_ar, seasonal_ma = (each.degree for each in self._factors())
        return max(ar + seasonal_ar + len(self._difference()) - 1, ma + seasonal_ma)

    def season(self) -> int | None:
        return self.seasonal_order[3] if self.seasonal_order else None

    def with_inputs(self, names: tuple[str, ...]) -> Self:
        beta = parameter(np.zeros(len(names)), names, role="regression")
        return self._replaced(_beta=beta, _inputs=names)

    def title(self) -> str:
        orders = [self.order, *filter(None, [self.seasonal_order])]
        title = "SARIMA" + "".join(str(each).replace(" ", "") for each in orders)
        extras = ["drift" if sum(self._differences) else "mean"] if self._mean.entries else []
        if self._inputs:
            extras.append("regressors")
        return title + (f" with {' and '.join(extras)}" if extras else "")

    def recipe(self) -> tuple[str, dict[str, Any]]:
        orders = {"order": self.order, "seasonal_order": self.seasonal_order}
        return "SARIMA", orders | {"mean": bool(self._mean.entries), "exog": self._inputs}

    def _factors(self) -> tuple[Factor, ...]:
        return self._ar, self._ma, self._seasonal_ar, self._seasonal_ma

    def notes(self) -> list[str]:
        notes = [note for factor in self._factors() for note in factor.boundary_notes()]
        if self._mean.entries:
            series = "differenced series" if sum(self._differences) else "series"
            if self._inputs:
                series += " less its regression"
            note = f"{self._mean.names[0]} is the mean of the {series}"
            intercept = self._mean.value[0] * self.polynomials().ar.sum()
            has_ar = self._ar.lags or self._seasonal_ar.lags
            notes.append(note + (f"; the intercept is {intercept:.6g}." if has_ar else "."))
        return notes

    def problems(self, y: np.ndarray, exog: np.ndarray) -> dict[int, str]:
        free = [at for at, entry in enumerate(self._beta.entries) if not entry.is_held]
        if not free:
            return {}
        has_mean = any(not entry.fixed for entry in self._mean.entries)
        names = [self._beta.names[at] for at in free]
        seen = ~np.isnan(y[..., 0])
        return collinear_regressors(seen, exog[..., free], names, self._difference(), has_mean)

    def starts(self, block: Block) -> Float[np.ndarray, "batch starts k"]:
        y, exog, lengths = block
        series = stationary_parts(self._difference(), y[..., 0], lengths)
        linear, residuals = self._regression_start(series, exog)

        regular = arma_starts(residuals, self._ar, self._ma)
        seasonal = arma_starts(residuals, self._seasonal_ar, self._seasonal_ma)
        pairs = itertools.chain(
            ((each, seasonal[0]) for each in regular), ((regular[0], each) for each in seasonal[1:])
        )
        variance = autocovariances(residuals, [0]) + _LEAST_VARIANCE
        columns = [column for pair in pairs for column in (*pair, linear, variance)]
        count = len(regular) + len(seasonal) - 1
        return np.concatenate(columns, axis=1).reshape(len(y), count, -1)

    def _regression_start(
        self, series: np.ndarray, exog: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the coefficients by least squares on the differences, and the residuals."""
        entries = self._mean.entries + self._beta.entries
        if not entries:
            return series[:, :0], series
        constant = np.ones((*series.shape, len(self._mean.entries)))
        design = np.concatenate([constant, differences(self._difference(), exog)], axis=2)
        fixed = np.array([entry.fixed for entry in entries])
        values = np.tile(values_of((self._mean, self._beta)), (len(series), 1))
        known = design[..., fixed] @ values[0, fixed]
        values[:, ~fixed], residuals = regress(series - known, design[..., ~fixed])
        return values, residuals

    def _spans(self) -> list[tuple[Factor, range]]:
        """Each factor, and where its coefficients stand among the values."""
        ends = np.cumsum([0, *(len(factor.lags) for factor in self._factors())]).tolist()
        return list(zip(self._factors(), map(range, ends[:-1], ends[1:]), strict=True))

    def canonical(self, values: Float[AnyArray, "batch k"]) -> Float[AnyArray, "batch k"]:
        """The invertible moving averages, which need a larger variance."""
        counts = [len(factor.lags) for factor in self._factors()]
        # Coefficients whose sizes add up to less than one are invertible, as most are.
        if (
            isinstance(values, np.ndarray)
            and (np.abs(values[:, : sum(counts)]) * max(counts) < 1).all()
        ):
            return values
        (variance,) = self._sigma2.entries
        if variance.is_held or (variance.lower, variance.upper) != (0, np.inf):
            return values
        for factor, span in self._spans():
            if factor.has_twin:
                given = values[:, span.start : span.stop, None, None]
                twin, wider = invertible_twin(given, values[:, -1:, None])
                if twin is not given:
                    values = placed(placed(values, span, twin[..., 0, 0]), [-1], wider[:, 0])
        return values

    def spectral_form(self) -> SpectralForm:
        difference, spans, lags = self._difference(), self._spans(), self._ar.lags
        first, means = spans[-1][1].stop, len(self._mean.entries)

        def spectrum(values: np.ndarray, z: np.ndarray) -> np.ndarray:
            total = np.full(len(z), values[-1])
            for factor, span in spans:
                if factor.lags:
                    full = np.eye(1, factor.degree + 1)[0]
                    full[np.array(factor.lags) * factor.period] = factor.sign * values[span]
                    total = total * power(full, z) ** factor.sign
            return total

        def terms(exog: np.ndarray, values: np.ndarray) -> list[Term]:
            drift = [Term(first, integrated(difference, np.ones(len(exog)))) for _ in range(means)]
            return drift + [Term(first + means + at, column) for at, column in enumerate(exog.T)]

        def shapes(series: np.ndarray) -> np.ndarray:
            bare, rows = SARIMA(self.order, self.seasonal_order, mean=False), len(series)
            moments = bare.starts(
                Block(series[None, :, None], np.zeros((1, rows, 0)), np.array([rows]))
            )
            # In a sum, the moments are those of the whole. A part tends to look like these.
            typical = np.zeros((3 if lags else 0, first))
            if lags:
                typical[:, 0] = 0.8, 0.4, -0.5
            if lags[:2] == (1, 2):
                typical[1, :2] = 1.4, -0.6
            tried = np.concatenate([moments[0, :, :first], typical])
            return np.column_stack([tried, np.ones((len(tried), len(values_of(self)) - first))])

        return SpectralForm(difference, spectrum, terms, shapes if first else None)


def _has_length(value: object, length: int) -> bool:
    return isinstance(value, Sized) and len(value) == length


def parse_orders(order: Any, seasonal_order: Any) -> tuple[tuple, tuple]:
    """Checked `(ar lags, d, ma lags)` and `(seasonal ar lags, D, seasonal ma lags, period)`."""
    seasonal_order = (0, 0, 0, 1) if seasonal_order is None else seasonal_order
    if not _has_length(order, 3):
        raise InputError(f"order is {order!r}. Give (p, d, q), such as (1, 0, 1).")
    if not _has_length(seasonal_order, 4):
        raise InputError(
            f"seasonal_order is {seasonal_order!r}. Give (P, D, Q, s), such as (0, 1, 1, 12)."
        )
    period = whole_number(seasonal_order[3], "The period s")
    sizes = [largest_lag(each) for each in (*order, *seasonal_order[:3])]
    check_states(
        max(sizes[0] + sizes[1] + period * (sizes[3] + sizes[4]), sizes[2] + period * sizes[5])
    )
    regular = lag_list(order[0], "p"), whole_number(order[1], "d"), lag_list(order[2], "q")
    seasonal = (
        lag_list(seasonal_order[0], "P"),
        whole_number(seasonal_order[1], "D"),
        lag_list(seasonal_order[2], "Q"),
    )
    if period < 2 and any(seasonal):
        raise InputError(f"The period s is {period}. Give 2 or more, or leave seasonal_order out.")
    return regular, (*seasonal, max(period, 1))
