"""Regression estimates of a vector model, and the data that allow none.

A long autoregression gives the errors, and each equation is then a regression on lagged values
and lagged errors (Hannan and Rissanen 1982). Present values on the right are replaced by their
predictions from the long autoregression, which is two-stage least squares.
"""

import math
import statistics
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from ssjax.models.starts.regression import dependent_columns, differences, interpolated
from ssjax.models.vector.arrays import Orders
from ssjax.models.vector.rivals import rivals
from ssjax.models.vector.roots import FACTORS, Arrays, factor_roots, simultaneity
from ssjax.runtime.blas import host_lapack

# How close to the unit circle a start's roots may be.
_RADIUS = {"ar": 0.995, "seasonal_ar": 0.98, "ma": 0.95, "seasonal_ma": 0.9}
# With fewer effective observations than this behind some combination of the coefficients, a mixed
# model is close to having a common factor, and is likely to have several optima.
_WEAK = 15.0
# So is one whose first estimate has a moving-average root this large, as the regressions shrink it.
_NEAR_THE_CIRCLE = 0.75
# And so is one whose errors are autocorrelated, by this many standard deviations over so many lags.
_MISFIT, _MISFIT_LAGS = 4.0, 24
# Less will do if one of the other signs is there too, and the series so few that starts are cheap.
_SLIGHT_MISFIT, _FEW_SERIES = 1.5, 3
# Data that an explosive root has multiplied by this much leave a stationary autoregression an
# optimum too close to the unit circle to be reached.
_EXPLODED = 300.0
_DEFINITE, _TINY = 1e-12, np.finfo(float).tiny


def differenced(orders: Orders, y: Float[np.ndarray, "time m"]) -> Float[np.ndarray, "time m"]:
    """Each series' differences by date. If gaps spoil most of them, the gaps are interpolated."""
    if not any(orders.d + orders.seasonal_d):
        return y
    result = np.full(y.shape, np.nan)
    for column, levels, polynomial in zip(result.T, y.T, orders.difference, strict=True):
        changes = differences(polynomial, levels[None])
        if 2 * (~np.isnan(changes)).sum() < (~np.isnan(levels)).sum() - len(polynomial):
            changes = differences(polynomial, interpolated(levels[None]))
        column[len(polynomial) - 1 :] = changes[0]
    return result


def lagged(series: np.ndarray, lags: Sequence[int], hold: bool = False) -> np.ndarray:
    """Time by lag and column. Before the sample are zeros, or with `hold` the first values."""
    if not (len(lags) and series.shape[1]):
        return series[:, :0]
    extended = np.concatenate([series[:1] if hold else np.zeros((1, series.shape[1])), series])
    dates = np.arange(1, len(extended))[:, None] - np.array(lags, int)
    return extended.take(dates, axis=0, mode="clip").reshape(len(series), -1)


def _alike(*marks: Bool[np.ndarray, "m _"]) -> list[list[int]]:
    """The series in groups that have the same marks, and so can share a regression."""
    groups: dict[bytes, list[int]] = {}
    for at, row in enumerate(np.concatenate(marks, axis=1)):
        groups.setdefault(row.tobytes(), []).append(at)
    return list(groups.values())


def _least_squares(
    y: Float[np.ndarray, "time c"], design: Float[np.ndarray, "time k"]
) -> tuple[Float[np.ndarray, "k c"], Float[np.ndarray, "time c"]]:
    """The coefficients and residuals of columns that are seen on the same dates."""
    seen = ~np.isnan(y[:, 0])
    rows, targets = design.compress(seen, axis=0), y.compress(seen, axis=0)
    gram = rows.T.dot(rows)
    # With a unit diagonal, the ridge that guards against a singular design has no units.
    unit = 1 / (np.sqrt(gram.diagonal()) + _TINY**0.25)[:, None]
    gram *= unit * unit.T
    gram.flat[:: len(gram) + 1] += 1e-12
    factors, coefficients = host_lapack().dgetrf(gram)[:2], 0.0
    for _ in range(2):  # the second round removes its bias
        step = unit * host_lapack().dgetrs(*factors, unit * rows.T.dot(targets))[0]
        coefficients, targets = coefficients + step, targets - rows.dot(step)
    return coefficients, y - design.dot(coefficients)  # type: ignore[return-value]


def _filled(series: Float[np.ndarray, "time m"]) -> tuple[np.ndarray, Float[np.ndarray, " m"]]:
    """With zeros for what is missing; and how many values each has, or one if it has none."""
    is_missing = np.isnan(series)
    counts = len(series) - np.ones(len(series)).dot(is_missing)
    return np.where(is_missing, 0.0, series), np.maximum(counts, 1)


def _mean(series: Float[np.ndarray, "time m"]) -> Float[np.ndarray, " m"]:
    filled, counts = _filled(series)
    return np.ones(len(series)).dot(filled) / counts


def _covariance(errors: Float[np.ndarray, "time m"]) -> Float[np.ndarray, "m m"]:
    filled, counts = _filled(errors)
    products = filled.T.dot(filled) / np.sqrt(counts[:, None] * counts)
    return products + _TINY**0.5 * np.eye(len(counts))


def _cross_lags(orders: Orders, kind: str) -> list[int]:
    """The lags at which only products of a regular and a seasonal coefficient stand."""
    regular, seasonal = orders.lags(kind), orders.lags(f"seasonal_{kind}")
    return sorted({a + b for a in regular for b in seasonal} - {*regular, *seasonal})


def _long_lags(orders: Orders, rows: int, size: int) -> list[int]:
    near, seasons = max(orders.ar, default=0), max(orders.seasonal_ar, default=0)
    own = {*orders.lags("ar"), *orders.lags("seasonal_ar"), *_cross_lags(orders, "ar")}
    if orders.ma:
        near += max(2 * orders.ma[-1], round(1.5 * math.log(rows)))
    if orders.seasonal_ma:
        seasons += 2 * orders.seasonal_ma[-1] + 1
    more = {i + j * orders.period for i in range(near + 1) for j in range(seasons + 1)} - own - {0}
    # The weights fall geometrically along both the regular and the seasonal lags.
    ranked = sorted(more, key=lambda lag: sum(divmod(lag, orders.period)))
    room = max(rows // (4 * size) - len(own), 1) if orders.ma or orders.seasonal_ma else 0
    return sorted(own) + ranked[:room]


class _Regressions:
    """The data of the equations, about their means, and the long autoregression's errors."""

    def __init__(
        self,
        arrays: Arrays,
        estimated: Arrays,
        orders: Orders,
        dependent: Sequence[int] | None,
        y: np.ndarray,
        exog: np.ndarray,
    ) -> None:
        self.arrays, self.estimated = arrays, estimated
        self.orders, self.dependent = orders, dependent
        self.level = "mean" if dependent is None else "constant"
        w, inputs = differenced(orders, y), lagged(exog, orders.inputs, hold=True)
        self.mean = _mean(w)
        self.input_mean = _mean(inputs[~np.isnan(w).all(axis=1)]) if inputs.size else np.zeros(0)
        self.w, self.inputs = w - self.mean, inputs - self.input_mean
        self.filled = np.where(np.isnan(w), 0.0, self.w)
        rows, size = w.shape
        # Rows whose lags reach before the sample are left out if they can be spared.
        first = orders.reach("ar") + max(map(len, orders.difference)) - 1
        self.w[: first if 3 * first < rows else 0] = np.nan
        self.has_ma = bool(orders.ma or orders.seasonal_ma)
        is_plain = dependent is None and not self.has_ma
        self.innovations = np.zeros((rows, size)) if is_plain else self._long_errors(exog)
        # The effective observations behind the worst-determined combination of coefficients.
        self.strength = math.inf
        self.residuals = self.w

    def _long_errors(self, exog: np.ndarray) -> Float[np.ndarray, "time m"]:
        orders, has_ma, (rows, size) = self.orders, self.has_ma, self.w.shape
        # Inverting a moving average spreads the inputs over the past, as it does the series.
        usable = max(int((~np.isnan(self.w)).sum()) // size, 1)
        lags = _long_lags(orders, usable, size + exog.shape[1] if has_ma else size)
        columns = [np.ones((rows, 1)), self.inputs, lagged(self.filled, lags)]
        if has_ma and exog.size:
            further = {lag + own for lag in lags for own in orders.inputs} - {*orders.inputs}
            columns.append(lagged(exog - exog.mean(axis=0), sorted(further), hold=True))
        design, errors = np.concatenate(columns, axis=1), np.empty((rows, size))
        for group in _alike(np.isnan(self.w.T)):
            errors[:, group] = _least_squares(self.w[:, group], design)[1]
        return np.where(np.isnan(errors), 0.0, errors)

    def solve(self, errors: np.ndarray, masks: Arrays) -> dict[str, np.ndarray]:
        """The estimates given the errors, of the entries in `masks`."""
        orders, size = self.orders, self.w.shape[1]
        estimates = {name: each.copy() for name, each in self.arrays.items()}
        terms = {
            name: lagged(self.filled if name.endswith("ar") else errors, lags)
            for name in FACTORS
            if (lags := orders.lags(name))
        }
        terms["beta"] = self.inputs
        if self.dependent is not None:
            terms["contemporaneous"] = self.filled
        design, residuals = np.concatenate(list(terms.values()), axis=1), np.empty(self.w.shape)
        free, values = (
            np.concatenate([each[name].swapaxes(0, -2).reshape(size, -1) for name in terms], axis=1)
            for each in (masks, estimates)
        )
        values[free] = 0.0
        left = self.w if self.dependent is None else self.w[:, self.dependent]
        targets = left - design.dot(values.T)
        # A structural equation has instruments of its own.
        for group in _alike(free, np.isnan(left.T), np.eye(size) * bool(self.dependent) > 0):
            own = free[group[0]]
            found, residuals[:, group] = self._equations(
                group[0], targets[:, group], design.compress(own, axis=1), errors
            )
            values[np.array(group)[:, None], own] = found.T
        for name, term in terms.items():
            by_equation, width = estimates[name].swapaxes(0, -2), term.shape[1]
            by_equation[:], values = values[:, :width].reshape(by_equation.shape), values[:, width:]
        if self.dependent is not None:
            # The regressions gave the seasonal coefficients times the matrices of lag 0.
            leading = {
                "seasonal_ar": simultaneity(estimates, self.dependent),
                "seasonal_ma": estimates["impact"],
            }
            for name, matrix in leading.items():
                estimates[name] = np.where(
                    masks[name], _divided(matrix, estimates[name]), estimates[name]
                )
            structural = _divided(estimates["impact"], np.nan_to_num(residuals).T).T
            residuals = np.where(np.isnan(residuals), np.nan, structural)
        self.residuals = residuals
        return self._completed(estimates, _covariance(residuals))

    def rivals(self, first: Arrays, is_doubtful: bool) -> list[Arrays]:
        """More starts for complete data, beside the `first`, which was the last to be solved."""
        root, indefinite = host_lapack().dpotrf(first["cov"], 1)
        if indefinite:
            return []
        whitener = host_lapack().dtrtri(root, 1)[0]
        is_seen = ~np.isnan(self.residuals[:, 0])
        enough = _SLIGHT_MISFIT if is_doubtful and len(root) <= _FEW_SERIES else _MISFIT
        is_misfit = _autocorrelation(self.residuals[is_seen].dot(whitener.T)) > enough
        if not (is_misfit or is_doubtful):
            return []
        w = self.filled[is_seen]
        starts: list[Arrays] = []
        if self.inputs.size:
            w = _least_squares(w, self.inputs[is_seen])[1]
        for ar, ma, cov in rivals(w.dot(whitener.T), is_misfit):
            estimates = {**first, "ar": 0 * first["ar"], "ma": 0 * first["ma"]}
            estimates["ar"][0], estimates["ma"][0] = root @ [ar, ma] @ whitener
            starts.append(self._completed(estimates, root.dot(cov).dot(root.T)))
        return starts

    def _equations(
        self, i: int, target: np.ndarray, design: np.ndarray, errors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and residuals of equation `i` and those that are like it."""
        size, count, seen = self.w.shape[1], design.shape[1], ~np.isnan(target[:, 0])
        others = [np.ones((len(target), 1))]
        for kind, series in (("ar", self.filled), ("ma", errors)):
            if 0 < 10 * size * len(lags := _cross_lags(self.orders, kind)) < len(target):
                others.append(lagged(series, lags))
        regressors = np.concatenate([design, *others], axis=1)
        if self.dependent is not None:
            present = self.estimated["contemporaneous"][i]
            instruments = regressors.copy()
            instruments[:, count - present.sum() : count] -= self.innovations[:, present]
            sizes = np.linalg.norm(regressors[seen], axis=0)
            # With too few instruments the system is recursive, or identified by its errors.
            if not dependent_columns(instruments[seen], sizes, 1e-6).any():
                coefficients = _least_squares(target, instruments)[0]
                return coefficients[:count], target - regressors @ coefficients
        coefficients, residuals = _least_squares(target, regressors)
        if count and self.has_ma:
            least = _least_root(design.T.dot(design))
            self.strength = min(self.strength, least * np.count_nonzero(seen))
        return coefficients[:count], residuals

    def _completed(
        self, estimates: dict[str, np.ndarray], cov: np.ndarray
    ) -> dict[str, np.ndarray]:
        """The estimates made feasible, with their covariance and level."""
        for name in filter(self.orders.lags, FACTORS):
            estimates[name] = self._damped(estimates, name)
        estimates["cov"] = _feasible(cov, self.arrays["cov"], self.estimated["cov"])
        if not (self.dependent or self.input_mean.size):
            estimates["mean"] = np.where(self.estimated["mean"], self.mean, estimates["mean"])
            return estimates
        left, size = simultaneity(estimates, self.dependent), len(cov)
        gain = (left - estimates["ar"].sum(axis=0)) @ (
            np.eye(size) - estimates["seasonal_ar"].sum(axis=0)
        )
        push = estimates["beta"].transpose(1, 0, 2).reshape(size, -1) @ self.input_mean
        level = gain @ self.mean - push if self.dependent else self.mean - _divided(gain, push)
        estimates[self.level] = np.where(self.estimated[self.level], level, estimates[self.level])
        return estimates

    def _damped(self, estimates: Arrays, name: str) -> np.ndarray:
        """A factor with its estimates shrunk until its roots are within the radius."""
        powers = np.array(getattr(self.orders, name))[:, None, None]
        trial, damping, best = estimates[name], 1.0, (math.inf, estimates[name])
        for attempt in range(20):
            roots = factor_roots({**estimates, name: trial}, name, self.orders, self.dependent)
            if (largest := np.abs(roots).max(initial=0.0)) <= _RADIUS[name] * (1 + 1e-9):
                return trial
            best = min(best, (largest, trial), key=lambda pair: pair[0])
            damping *= _RADIUS[name] / largest * 0.97**attempt
            trial = np.where(
                self.estimated[name], estimates[name] * damping**powers, estimates[name]
            )
        return best[1]


def _autocorrelation(errors: Float[np.ndarray, "time m"]) -> float:
    """Hosking's portmanteau statistic of whitened errors, as a standard normal deviate."""
    rows, size = errors.shape
    count = min(_MISFIT_LAGS, rows // 4)
    products = errors.T.dot(lagged(errors, range(1, count + 1))).reshape(size, count, size)
    statistic = (products**2).sum(axis=(0, 2)).dot(1 / np.arange(rows - 1, rows - 1 - count, -1))
    freedom = size**2 * (count - 2)
    return float(statistic - freedom) / math.sqrt(2 * freedom)


def _has_rivals(estimated: Arrays, orders: Orders, y: Float[np.ndarray, "time m"]) -> bool:
    """Whether a reduced form has whole matrices at lag 1, and data enough with no gap."""
    is_whole = all(1 in orders.lags(name) and estimated[name].all() for name in ("ar", "ma"))
    is_seen = ~np.isnan(y)
    rows = np.flatnonzero(is_seen.any(axis=1))
    if not is_whole or orders.seasonal_ar or orders.seasonal_ma or y.shape[1] == 1:
        return False
    lost = max(map(len, orders.difference)) + orders.reach("ar")
    return len(rows) - lost >= 8 * y.shape[1] and bool(is_seen[rows[0] : rows[-1] + 1].all())


def _divided(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`inv(matrix) @ right`, or `right` itself if there is no inverse."""
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        return right


def _least_root(cov: np.ndarray) -> float:
    """The least eigenvalue of the correlations."""
    size = np.sqrt(np.maximum(cov.diagonal(), _TINY))
    return float(host_lapack().dsyev(cov / size / size[:, None], 0)[0][0])


def _feasible(cov: np.ndarray, given: np.ndarray, estimated: np.ndarray) -> np.ndarray:
    """A positive definite matrix near `cov` that keeps the entries not `estimated`."""
    if estimated.all() and _least_root(cov) > _DEFINITE:
        return cov
    scale = np.sqrt(np.where(np.diag(estimated), np.diag(cov), np.diag(given)) / np.diag(cov))
    cov, diagonal = cov * np.outer(scale, scale), np.eye(len(cov), dtype=bool)
    for attempt in range(40):
        trial = np.where(estimated, cov * 1.5 ** (attempt * np.where(diagonal, 0.5, -1.0)), given)
        if _least_root(trial) > _DEFINITE:
            break
    return trial


def regression_starts(
    arrays: Arrays,
    estimated: Arrays,
    orders: Orders,
    dependent: Sequence[int] | None,
    y: Float[np.ndarray, "time m"],
    exog: Float[np.ndarray, "time r"],
) -> list[Arrays]:
    """Consistent estimates; and for a mixed model that may have several optima, more starts.

    Those are its `rivals` if it can have them, and otherwise its pure parts.
    """
    data = _Regressions(arrays, estimated, orders, dependent, y, exog)
    errors, averages = data.innovations, ("ma", "seasonal_ma")
    if dependent is not None and (orders.ma or orders.seasonal_ma):
        # Lagged structural errors are combinations of lagged innovations, so far unknown.
        rough = data.solve(
            errors, {**estimated, **{name: np.ones_like(estimated[name]) for name in averages}}
        )
        errors = errors @ _divided(rough["impact"], simultaneity(rough, dependent)).T
    starts: list[Arrays] = [data.solve(errors, estimated)]
    pairs = (("ar", "ma"), ("seasonal_ar", "seasonal_ma"))
    if any(estimated[a].any() and estimated[b].any() for a, b in pairs):
        radius = np.abs(factor_roots(starts[0], "ma", orders, dependent)).max(initial=0.0)
        count = 2 if data.strength < _WEAK else int(radius > _NEAR_THE_CIRCLE)
        if dependent is None and _has_rivals(estimated, orders, y):
            return starts + data.rivals(starts[0], count > 0)
        for dropped in (averages, ("ar", "seasonal_ar"))[:count]:
            data.arrays = {**arrays, **{name: arrays[name] * ~estimated[name] for name in dropped}}
            absent = {name: np.zeros_like(estimated[name]) for name in dropped}
            starts.append(data.solve(errors, {**estimated, **absent}))
    return starts


def explosion(
    orders: Orders, y: Float[np.ndarray, "time m"], exog: Float[np.ndarray, "time r"]
) -> str | None:
    """The complaint about a series that grows geometrically, and not through the inputs."""
    for i, w in enumerate(differenced(orders, y).T):
        sizes = np.abs(w[1:] - w[:-1])
        sizes = sizes[is_seen := ~np.isnan(sizes)]
        if (eighth := len(sizes) // 8) < 3:
            continue
        # Medians, so that a late outlier does not pass for growth.
        early, late = (
            statistics.median(each.tolist()) for each in (sizes[:eighth], sizes[-eighth:])
        )
        if not 0 < _EXPLODED * early < late:
            continue
        rows = 1 + np.flatnonzero(is_seen)
        inputs = lagged(exog, orders.inputs, hold=True)[rows]
        design = np.column_stack([np.ones(len(rows)), inputs, w[rows - 1]])
        if (root := abs(_least_squares(w[rows, None], design)[0][-1, 0])) > _EXPLODED ** (
            1 / len(rows)
        ):
            return (
                f"Series {i} is explosive, with a root of about {root:.3g}, and the autoregression "
                "is kept stationary. Take logs and a difference, or use StateSpace with a diffuse "
                "start."
            )
    return None


def data_problem(
    orders: Orders,
    has_level: Bool[np.ndarray, " m"],
    has_input: Bool[np.ndarray, "lags m r"],
    names: Sequence[str],
    y: Float[np.ndarray, "time m"],
    exog: Float[np.ndarray, "time r"],
) -> str | None:
    """Why the model has no estimates on these data, if it has none."""
    w, inputs = differenced(orders, y), lagged(exog, orders.inputs, hold=True)
    labels = [
        f"{name!r} at lag {lag}" if lag else repr(name) for lag in orders.inputs for name in names
    ]
    seen = ~np.isnan(w)
    for i, rows in enumerate(seen.T):
        if not rows.any():
            after = " after differencing" if len(orders.difference[i]) > 1 else ""
            return f"Series {i} has no observed value{after}. Give more data, or drop it."
        if not names:
            continue
        used = np.flatnonzero(np.r_[has_level[i], has_input[:, i].ravel()])
        design = np.hstack([np.ones((len(w), 1)), inputs])[rows][:, used]
        faulty = used[dependent_columns(design, np.linalg.norm(design, axis=0), 1e-11)]
        if len(faulty):
            return (
                f"In equation {i}, the input {labels[faulty[0] - 1]} is zero or collinear with the "
                "constant and the inputs before it, so it has no estimate. Drop that column."
            )
    complete = seen.all(axis=1)
    if w.shape[1] == 1 or (count := np.count_nonzero(complete)) <= w.shape[1] + 1:
        return None
    design = np.concatenate([np.ones((count, 1)), w.compress(complete, axis=0)], axis=1)
    # The diagonal of R is what each column has beyond the span of those before it.
    beyond = np.abs(host_lapack().dgeqrf(design)[0].diagonal()[1:])
    levels = np.fmin(np.abs(y.compress(complete, axis=0).T), 1e150)
    (faulty,) = (beyond <= 1e-13 * np.sqrt(np.vecdot(levels, levels))).nonzero()
    if not len(faulty):
        return None
    return (
        f"Series {faulty[0]}, differenced as the model says, is constant or an exact linear "
        "function of the series before it, so the errors' covariance is singular. Drop it."
    )
