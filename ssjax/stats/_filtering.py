"""Filtering by an ARIMA model or a transfer function, and first estimates of the latter."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np
import scipy
from jaxtyping import Float

from ssjax.core.errors import InputError
from ssjax.core.limits import check_design, check_numbers, check_steps
from ssjax.report import Content, Report, Table
from ssjax.series.types import Data, Labelled, Values
from ssjax.stats._input import as_count, as_matrix, as_series, like, observed_span, require_length
from ssjax.stats._moments import SINGULAR

if TYPE_CHECKING:
    from ssjax.figures.types import Drawn, Where

_MOST_BACKFORECASTS = 10_000_000


@runtime_checkable
class Arima(Protocol):
    """A model whose `polynomials()` has `ar`, `ma` and `difference`: lag 0 first, leading 1."""

    def polynomials(self) -> Any: ...


class FittedArima(Protocol):
    @property
    def model(self) -> object: ...


def prewhiten(
    model: Arima | FittedArima, y: Data, *, demean: bool = True, backforecast: bool = True
) -> Labelled:
    """Pass y through the inverse of a SARIMA model or fit: ar(B) difference(B) / ma(B).

    Fit the model to an input, and filter both the input and the output with it: their `ccf` is then
    proportional to the impulse response. Each column is filtered alone. The rows that differencing
    uses up are dropped, and `demean` removes the sample mean of what remains. With `backforecast`
    the filter starts from the exact expectation of its state given the series, otherwise from rest.
    A moving average that is not invertible is replaced by its invertible twin.

    >>> import ssjax as sj
    >>> sj.stats.prewhiten(sj.SARIMA((0, 1, 0)), [1, 2, 5, 7])
    array([-1.,  1.,  0.])
    """
    ar, ma, difference = _polynomials(getattr(model, "model", model))
    values, names = as_matrix(y, missing="keep")
    lost = len(difference) - 1
    filtered = np.full(values.shape, np.nan)
    for i, name in enumerate(names):
        rows = observed_span(values[:, i], name)
        require_length(rows.stop - rows.start, lost + 2, "Filtering by this model")
        changes = np.convolve(values[rows, i], difference, "valid")
        changes = changes - changes.mean() if demean else changes
        white = (
            _smooth_errors(ar, ma, changes)[0]
            if backforecast
            else scipy.signal.lfilter(ar, ma, changes)
        )
        filtered[rows.start + lost : rows.stop, i] = white
    return like(y, filtered[lost:], slice(lost, None))


def transfer_filter(
    x: Data,
    omega: float | Values,
    delta: float | Values = (),
    *,
    delay: int = 0,
    input_model: Arima | FittedArima | None = None,
) -> Labelled:
    """The response z of (1 - delta1 B - ...) z[t] = (omega0 + omega1 B + ...) x[t - delay].

    Before the sample x is taken to be zero, which leaves a transient. With `input_model`, a SARIMA
    model or fit for x, its past is backforecast instead, as far as the filter remembers.

    >>> import ssjax as sj
    >>> sj.stats.transfer_filter([1, 0, 0, 0], [2], [0.5], delay=1)
    array([0. , 2. , 1. , 0.5])
    """
    values = as_series(x, "x", missing="keep")
    rows = observed_span(values, "x")
    check_steps(delay := as_count(delay, "delay"), "delay")
    numerator = _coefficients(omega, "omega")
    denominator = (
        np.r_[1.0, -_coefficients(delta, "delta")] if np.asarray(delta).size else np.ones(1)
    )
    past = np.zeros(delay)
    if input_model is not None:
        steps = delay + len(numerator) + _memory(denominator)
        past = _backforecast(getattr(input_model, "model", input_model), values[rows], steps)
    response = scipy.signal.lfilter(numerator, denominator, np.r_[past, values[rows]])
    values[rows] = response[len(past) - delay : len(response) - delay]
    if not np.isfinite(values[rows]).all():
        raise InputError(f"The response overflows, as delta={delta} is explosive. Check its signs.")
    return like(x, values)


@dataclass(frozen=True, eq=False)
class TransferEstimates(Report):
    """The result of `transfer_estimates`, in the signs of `transfer_filter`.

    `implied` is the impulse response of the estimates, at the lags of `impulse_response`. `gain`
    is the sum of the whole response, or None if the filter is not `stable`.
    """

    omega: Float[np.ndarray, " omega"]
    delta: Float[np.ndarray, " delta"]
    delay: int
    stable: bool
    gain: float | None
    impulse_response: Float[np.ndarray, " lag"]
    implied: Float[np.ndarray, " lag"]

    def plot(self, ax: "Where" = None) -> "Drawn":
        """Draw the given impulse response, and as rings that of the estimates."""
        from ssjax.figures.lags import transfer

        return transfer(self.impulse_response, self.implied, ax)

    def _content(self) -> Content:
        rows = [[f"omega{k}", value] for k, value in enumerate(self.omega)]
        rows += [[f"delta{k}", value] for k, value in enumerate(self.delta, 1)]
        lags = range(len(self.implied))
        responses = {"lag": lags, "given": self.impulse_response, "implied": self.implied}
        return Content(
            "Preliminary transfer function",
            {"Delay": self.delay, "Gain": self.gain if self.stable else "none: it is unstable"},
            [Table(["", "estimate"], rows), Table.from_columns(responses, "Impulse response")],
            ["(1 - delta1 B - ...) z[t] = (omega0 + omega1 B + ...) x[t - delay]"],
        )


def transfer_estimates(
    impulse_response: Data, *, numerator: int = 0, denominator: int = 0, delay: int = 0
) -> TransferEstimates:
    """The transfer function of the given degrees that matches the start of an impulse response.

    The response is given from lag 0, as `ccf` returns it; the numerator + denominator + 1 values
    from `delay` on are matched exactly, and earlier ones are taken to be zero.

    >>> import ssjax as sj
    >>> estimates = sj.stats.transfer_estimates([0, 2, 1, 0.5], denominator=1, delay=1)
    >>> estimates.omega, estimates.delta
    (array([2.]), array([0.5]))
    """
    given = as_series(impulse_response, "impulse_response", missing="refuse")
    s, r = as_count(numerator, "numerator"), as_count(denominator, "denominator")
    delay = as_count(delay, "delay")
    if len(given) <= delay + s + r:
        raise InputError(
            f"These degrees need the impulse response to lag {delay + s + r}, but it ends at lag "
            f"{len(given) - 1}. Estimate more lags, or lower the degrees."
        )
    check_design(s + r + 1, r)
    v = given[delay : delay + s + r + 1]
    earlier = scipy.linalg.toeplitz(np.r_[0.0, v[:-1]], np.zeros(r + 1))[s + 1 :, :r]
    if r and np.linalg.matrix_rank(earlier, tol=SINGULAR * np.abs(v).max()) < r:
        raise InputError(
            f"The impulse response does not determine a denominator of degree {r}. Lower the "
            "degrees, or set the delay to the first lag with a response."
        )
    delta = np.linalg.solve(earlier, v[s + 1 :])
    polynomial = np.r_[1.0, -delta]
    omega = np.convolve(v, polynomial)[: s + 1]
    stable = _radius(polynomial) < 1
    implied = scipy.signal.lfilter(omega, polynomial, scipy.signal.unit_impulse(len(given), delay))
    gain = float(omega.sum() / polynomial.sum()) if stable else None
    return TransferEstimates(omega, delta, delay, stable, gain, given, implied)


def _coefficients(values: Any, name: str) -> Float[np.ndarray, " lag"]:
    return as_series(np.atleast_1d(values), name, missing="refuse")


def _radius(polynomial: Float[np.ndarray, " lag"]) -> float:
    """The rate at which the inverse of a lag polynomial decays."""
    check_numbers(2 * len(polynomial) ** 2, "The search for roots", "Give fewer coefficients.")
    return float(np.abs(np.roots(polynomial)).max(initial=0.0))


def _memory(denominator: Float[np.ndarray, " lag"]) -> int:
    """The number of lags after which a filter's weights are far below rounding error."""
    radius = _radius(denominator)
    if radius > 1 - 80 / _MOST_BACKFORECASTS:
        raise InputError(
            f"delta has an inverse root of size {radius:.6g}, so the filter never forgets the "
            "past and backforecasts cannot start it. Leave out input_model to start from rest."
        )
    return len(denominator) + (int(-80 / np.log(radius)) if radius else 0)


def _polynomials(model: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The AR, invertible MA and differencing polynomials."""
    polynomials = model.polynomials() if isinstance(model, Arima) else None
    if polynomials is None or np.ndim(polynomials.ar) != 1:
        raise InputError(
            f"The model is a {type(model).__name__}, which is no ARIMA filter for one series. "
            "Pass a SARIMA model or its fit first, and the data second."
        )
    ar, ma, difference = (
        np.trim_zeros(
            _coefficients(getattr(polynomials, name), f"The model's {name} polynomial"), "b"
        )
        for name in ("ar", "ma", "difference")
    )
    return ar, _invertible(ma), difference


def _invertible(ma: Float[np.ndarray, " lag"]) -> Float[np.ndarray, " lag"]:
    """Reflect roots in the unit circle, by an all-pass factor applied in the frequency domain."""
    roots = np.roots(ma)
    # A repeated root on the circle is computed a little off it.
    outside = roots[np.abs(roots) > 1 + 1e-5]
    if not outside.size:
        return ma
    lag = np.exp(-2j * np.pi * np.arange(len(ma)) / len(ma))[:, None]
    all_pass = np.prod((lag - outside.conj()) / (1 - outside * lag), axis=1)
    twin = np.fft.ifft(np.fft.fft(ma) * all_pass).real
    return twin / twin[0]


def _smooth_errors(
    ar: Float[np.ndarray, " ar"], ma: Float[np.ndarray, " ma"], w: Float[np.ndarray, " time"]
) -> tuple[Float[np.ndarray, " time"], Float[np.ndarray, " step"]]:
    """E[errors | w] for a stationary ARMA process, and the state that continues w into the future.

    The errors are linear in the filter's starting state, whose prior is the stationary
    distribution, so its expectation is one ridge regression.
    """
    size = max(len(ar), len(ma), 2) - 1
    check_numbers(len(w) * size, "The backforecasts", "Use a shorter stretch or lower orders.")
    ar, ma = (np.pad(each, (0, size + 1 - len(each))) for each in (ar, ma))
    if _radius(np.trim_zeros(ar, "b")) >= 1:
        raise InputError(
            "The model's AR polynomial is not stationary, so it gives no backforecasts. Write unit "
            "roots as differences."
        )
    transition = np.eye(size, k=1)
    transition[:, 0] -= ar[1:]
    prior = scipy.linalg.solve_discrete_lyapunov(transition, np.outer((ma - ar)[1:], (ma - ar)[1:]))
    effects = scipy.linalg.toeplitz(
        scipy.signal.lfilter([1], ma, scipy.signal.unit_impulse(len(w))), np.zeros(size)
    )
    from_rest = scipy.signal.lfilter(ar, ma, w)
    state = np.linalg.solve(
        np.eye(size) + prior @ (effects.T @ effects), prior @ (effects.T @ from_rest)
    )
    # The state of lfilter's inverse filter is minus that of the filter.
    errors, final = scipy.signal.lfilter(ar, ma, w, zi=-state)
    return errors, -final


def _backforecast(model: Any, x: Float[np.ndarray, " time"], steps: int) -> np.ndarray:
    """The expected values of the `steps` periods before x, oldest first."""
    ar, ma, difference = _polynomials(model)
    params = dict(model.params)
    # Any object with polynomials and params will do, so regressors may be known only by name.
    others = [name for name in params if name.split(".")[0] not in ("ar", "ma", "mean", "sigma2")]
    if others := getattr(model, "input_names", None) or others:
        raise InputError(
            f"input_model has regressors ({', '.join(others)}), whose past is unknown. "
            "Give a model for x without them."
        )
    lost = len(difference) - 1
    require_length(len(x), lost + 1, "Backforecasting by this model")
    # Run backwards, the series has the same model; an odd number of differences flips the mean.
    backwards, mean = x[::-1], float(params.get("mean", 0.0)) * difference[-1]
    _, state = _smooth_errors(ar, ma, np.convolve(backwards, difference, "valid") - mean)
    changes = mean + scipy.signal.lfilter(state, ar, scipy.signal.unit_impulse(steps))
    if not lost:
        return changes[::-1]
    start = scipy.signal.lfiltic([1.0], difference, x[:lost])
    return scipy.signal.lfilter([1.0], difference, changes, zi=start)[0][::-1]
