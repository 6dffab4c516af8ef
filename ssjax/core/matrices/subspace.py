"""Subspace identification by canonical correlations (Larimore 1983), on the host.

The state is the part of the past of the series and inputs that best predicts the series' future.
Once it has been estimated, every matrix comes from a regression. The estimates are consistent, with
unit roots too (Bauer 2005), because the lengths of the past and the future grow with the sample.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from ssjax.core.errors import InputError
from ssjax.core.limits import check_numbers

# A direction that is this small beside the data is rounding.
_NEGLIGIBLE = 1e-9
_LONGEST_PAST, _MOST_CHOSEN = 60, 40


class Identified(NamedTuple):
    """A system in innovations form, whose errors `e` have the covariance `cov`.

    x[t+1] = transition x[t]  + state_input [u[t]; 1] + gain e[t]
    y[t]   = observation x[t] + obs_input [u[t]; 1]   + e[t]
    """

    transition: Float[np.ndarray, "n n"]
    state_input: Float[np.ndarray, "n r+1"]
    gain: Float[np.ndarray, "n m"]
    observation: Float[np.ndarray, "m n"]
    obs_input: Float[np.ndarray, "m r+1"]
    cov: Float[np.ndarray, "m m"]


def _windows(data: Float[np.ndarray, "time k"], length: int) -> Float[np.ndarray, "rows length k"]:
    """Every run of this many rows that has no gap."""
    if len(data) < length:
        return np.zeros((0, length, data.shape[1]))
    check_numbers(4 * data.size * length, "The lagged data", "Use fewer dates, series or states.")
    is_whole = sliding_window_view(~np.isnan(data).any(axis=1), length).all(axis=1)
    return sliding_window_view(data, length, axis=0).swapaxes(1, 2)[is_whole]


def _flat(windows: Float[np.ndarray, "rows length k"]) -> Float[np.ndarray, "rows columns"]:
    return windows.reshape(len(windows), -1)


def _with_constant(*columns: np.ndarray) -> np.ndarray:
    return np.column_stack([*columns, np.ones(len(columns[0]))])


def _orthonormal(columns: Float[np.ndarray, "rows k"]) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal basis of standardised columns, and the weights that make it from them."""
    basis, sizes, axes = np.linalg.svd(columns, full_matrices=False)
    kept = sizes > _NEGLIGIBLE * len(columns) ** 0.5
    return basis[:, kept], axes[kept].T / sizes[kept]


def _horizon(data: Float[np.ndarray, "time k"], width: int, fewest: int) -> int:
    """Twice the order that AIC picks for an autoregression, as far as the sample allows."""
    count, most = data.shape[1], min(int(1.5 * len(data) ** 0.5), _LONGEST_PAST)
    gaps = np.r_[0, np.cumsum(np.isnan(data).any(axis=1))]

    def allows(lags: int, rows_each: int) -> bool:
        whole = gaps[2 * lags :] == gaps[: max(len(gaps) - 2 * lags, 0)]
        return whole.sum() >= rows_each * lags * count + 2

    if not allows(fewest, 3):
        raise InputError(
            f"Subspace estimation needs {3 * fewest * count + 2} runs of {2 * fewest} rows with no "
            "missing value, and the data have fewer. Give more data, or ask for fewer states."
        )
    most = max((lags for lags in range(fewest, most + 1) if allows(lags, 5)), default=fewest)
    windows = _windows(data, most + 1)[:, ::-1]
    table = [
        np.ones(len(windows)),
        windows[:, 0, width:],
        _flat(windows[:, 1:]),
        windows[:, 0, :width],
    ]
    left = np.asarray(np.linalg.qr(np.column_stack(table), mode="r"))[1 + count - width :, -width:]
    scores = [
        len(windows) * np.linalg.slogdet(left[lags * count :].T @ left[lags * count :])[1]
        + 2 * lags * count * width
        for lags in range(most + 1)
    ]
    return int(np.clip(2 * np.argmin(scores), fewest, most))


def _regressed(now: np.ndarray, later: np.ndarray, y: np.ndarray, inputs: np.ndarray) -> Identified:
    """The matrices, from the states of neighbouring dates."""
    size, design = now.shape[1], _with_constant(now, inputs)
    seen = np.linalg.lstsq(design, y)[0].T
    errors = y - design @ seen.T
    moved = np.linalg.lstsq(np.hstack([design, errors]), later)[0].T
    cov = errors.T @ errors / (len(y) - design.shape[1])
    parts = *np.split(moved, [size, design.shape[1]], axis=1), *np.split(seen, [size], axis=1)
    return Identified(*parts, cov)  # type: ignore[call-arg]


def _error_log_dets(
    systems: list[Identified], data: Float[np.ndarray, "time k"], skipped: int
) -> Float[np.ndarray, " systems"]:
    """The log-determinant of the covariance of each one's errors, after the first rows."""
    width, size = len(systems[-1].cov), len(systems[-1].transition)
    inputs, seen = _with_constant(data[:, width:]), ~np.isnan(data[:, :width])
    # All run together, with idle states. One product moves a state, given its error and inputs.
    moves = np.zeros((len(systems), size, size + width + inputs.shape[1]))
    shows = np.zeros((len(systems), width, size))
    for move, show, each in zip(moves, shows, systems, strict=True):
        own = len(each.transition)
        move[:own, :own], show[:, :own] = each.transition, each.observation
        move[:own, size:] = np.hstack([each.gain, each.state_input])
    errors = np.stack([data[:, :width] - inputs @ each.obs_input.T for each in systems], axis=1)
    known = np.zeros((len(systems), moves.shape[-1], 1))
    for error, is_seen, given in zip(errors, seen, inputs, strict=True):
        error[:] = np.where(is_seen, error - (shows @ known[:, :size])[..., 0], 0.0)
        known[:, size : size + width, 0], known[:, size + width :, 0] = error, given
        known[:, :size] = moves @ known
    kept = errors[skipped:][seen[skipped:].all(axis=1)].swapaxes(0, 1)
    sign, log_dets = np.linalg.slogdet(kept.mT @ kept)
    return np.where((sign > 0) & np.isfinite(log_dets), log_dets, np.inf)


def identify(
    y: Float[np.ndarray, "time m"], exog: Float[np.ndarray, "time r"], n_states: int | None = None
) -> Identified:
    """The system with at most this many states, or as many as Schwarz's criterion picks."""
    data, width = np.hstack([y, exog]), y.shape[1]
    if (np.isnan(y).all(axis=0)).any() or not (np.nanmax(y, axis=0) > np.nanmin(y, axis=0)).all():
        raise InputError("A series is constant or has no values. Give data that vary.")
    centre, scale = np.nanmean(data, axis=0), np.nanstd(data, axis=0)
    scale = np.where(scale > 0, scale, 1.0)
    data = (data - centre) / scale
    with np.errstate(divide="ignore"):
        lags = _horizon(data, width, max(-(-(n_states or 0) // width) + 1, 2))

    windows = _windows(data, 2 * lags)
    past, future = _flat(windows[:, :lags]), windows[:, lags:]
    known = _orthonormal(_with_constant(_flat(future[..., width:])))[0]
    earlier, weights = _orthonormal(past - known @ (known.T @ past))
    coming = _flat(future[..., :width])
    coming = _orthonormal(coming - known @ (known.T @ coming))[0]
    axes, correlations, _ = np.linalg.svd(earlier.T @ coming, full_matrices=False)
    weights = weights @ axes * len(past) ** 0.5

    windows = _windows(data, lags + 1)
    now, later = _flat(windows[:, :-1]) @ weights, _flat(windows[:, 1:]) @ weights
    series, inputs = np.split(windows[:, -1], [width], axis=1)

    def of_order(order: int) -> Identified:
        return _regressed(now[:, :order], later[:, :order], series, inputs)

    if np.linalg.eigvalsh(of_order(_MOST_CHOSEN).cov)[0] <= _NEGLIGIBLE**2:
        raise InputError(
            "The past, the inputs and the other series predict a series exactly, so it has no "
            "error. Drop that series, or the input that repeats it."
        )
    if n_states is None:
        # A state whose correlation could not pay for its parameters need not be tried.
        cost = (width + data.shape[1]) * np.log(len(now)) / len(now)
        most = min(int((correlations**2 > 0.5 * cost).sum()), _MOST_CHOSEN)
        with np.errstate(all="ignore"):
            fits = _error_log_dets(list(map(of_order, range(most + 1))), data, 2 * lags)
        n_states = int(np.argmin(fits + cost * np.arange(most + 1)))
    return _in_units(of_order(n_states), centre, scale)


def _in_units(found: Identified, centre: np.ndarray, scale: np.ndarray) -> Identified:
    width = len(found.cov)
    units, inputs = scale[:width, None], np.eye(len(scale) - width + 1)
    inputs[:-1] = np.column_stack([np.eye(len(inputs) - 1), -centre[width:]]) / scale[width:, None]
    direct = units * found.obs_input @ inputs
    direct[:, -1] += centre[:width]
    return found._replace(
        state_input=found.state_input @ inputs,
        gain=found.gain / units.T,
        observation=units * found.observation,
        obs_input=direct,
        cov=units * found.cov * units.T,
    )
