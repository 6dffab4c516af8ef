"""The generalised method of moments, with Jacobians by automatic differentiation."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy
from jaxtyping import Float
from scipy.special import chdtrc

from ssjax.core.errors import InputError, SsjaxWarning
from ssjax.report import Content
from ssjax.series.types import Data
from ssjax.stats._input import (
    ROUNDING,
    as_count,
    as_matrix,
    as_series,
    require_choice,
    require_length,
)
from ssjax.stats._least_squares import Coefficients
from ssjax.stats._newey_west import bartlett_lags, long_run_cov

# A search has ended when the step that remains is below this many standard errors.
_TOLERANCE = 1e-5
_RESTARTS = 3
_FIRST_STEP_ROUNDS = 25


@dataclass(frozen=True, eq=False)
class GMM(Coefficients):
    """The result of `gmm`, with `params`, `cov`, `stderr`, `tvalues`, `pvalues` and `wald()`.

    Attributes:
        j_stat, j_df, j_pvalue: Hansen's test of the overidentifying restrictions, T g' W g. The
            statistic and the p-value are None if there are none, and for method="one-step".
        mean_moments: g, at the estimate.
        weights: W, as used in the last minimisation.
        first_step: The estimate under the first weights.
        iterations: How many times efficient weights were estimated.
        converged: Every minimisation that the estimate rests on passed a scaled gradient test,
            the parameters are locally identified, and iterated weights settled.
    """

    j_stat: float | None
    j_df: int
    j_pvalue: float | None
    mean_moments: Float[np.ndarray, " moments"]
    weights: Float[np.ndarray, "moments moments"]
    first_step: pd.Series
    method: str
    lags: int
    demean: bool
    iterations: int
    converged: bool

    def _exact_df(self) -> None:
        return None

    def _content(self) -> Content:
        centring = "demeaned" if self.demean else "about zero"
        facts: dict[str, Any] = {
            "Method": self.method,
            "Observations": self.nobs,
            "Moments": len(self.mean_moments),
            "Their covariance": f"Newey-West, {self.lags} lags, {centring}",
            "Converged": "yes" if self.converged else "NO",
        }
        if self.j_stat is not None:
            facts |= {f"J ({self.j_df} d.f.)": self.j_stat, "P-value of J": self.j_pvalue}
        return Content("Generalised method of moments", facts, [self._table()])


def gmm(
    moments: Callable[[Any, Any], Any],
    start: Mapping[str, float] | Data,
    data: Any,
    *,
    method: str = "two-step",
    lags: int | None = None,
    weights: Data | None = None,
    demean: bool = False,
    max_iterations: int = 100,
) -> GMM:
    """Minimise g' W g, where g is the sample mean of moments that are zero in expectation.

    The efficient W is the inverse of S, the moments' Newey-West long-run covariance (Hansen 1982).
    With D the Jacobian of g, the estimates' covariance is (D' S^-1 D)^-1 / T, both taken at the
    final estimate. For method="one-step" it is the sandwich.

    Args:
        moments: `moments(params, data)` gives one row an observation and one column a moment. It
            is differentiated, so write it with `jax.numpy`. It runs in double precision.
        start: A mapping from name to value, and then `params` is a dict; or a vector.
        data: Passed on to `moments`. A series or a list of numbers arrives as an array, and a
            frame as a dict of its columns, also inside a tuple or a dict.
        method: "two-step", "iterated" (until the estimate settles) or "one-step".
        lags: Autocovariances in S; 0 for serially uncorrelated moments. By default
            floor(4 (T / 100)^(2/9)).
        weights: W of the first step. By default each moment is divided by its root mean square
            at the first-step estimate, so neither the units nor the start matter.
        demean: Whether S is taken about the moments' sample mean instead of zero.
        max_iterations: The limit for method="iterated".

    >>> def moments(p, y):
    ...     return jnp.column_stack([y - p["mean"], (y - p["mean"]) ** 2 - p["var"]])
    >>> y = np.array([12.0, 15, 14, 18, 17, 21, 19, 24])
    >>> gmm(moments, {"mean": 10.0, "var": 1.0}, y, lags=0).params.round(4).to_dict()
    {'mean': 17.5, 'var': 13.25}
    """
    require_choice(method, "method", ("one-step", "two-step", "iterated"))
    max_iterations = as_count(max_iterations, "max_iterations", 1)
    with jax.enable_x64(True):
        problem = _Problem(moments, start, data, lags, bool(demean))
        if weights is None:
            first, root, _, _ = problem.iterate(
                problem.start, problem.diagonal_root, _FIRST_STEP_ROUNDS
            )
        else:
            root = _weights_root(weights, problem.n_moments)
            first = problem.minimise(problem.start, root)
        theta, iterations, settled = first, 0, True
        df = problem.n_moments - len(first)
        # Only a two-step estimate with spare moments depends on where the first step ended.
        at_minimum = method != "two-step" or df == 0 or problem.is_minimum(first, root)
        if method != "one-step":
            rounds = max_iterations if method == "iterated" else 1
            theta, root, iterations, settled = problem.iterate(
                first, problem.efficient_root, rounds
            )
        at_minimum = at_minimum and problem.is_minimum(theta, root)
        cov = problem.covariance(theta, root if method == "one-step" else None)
        mean = problem.contributions(theta).mean(axis=0)

    failure = _failure(cov, at_minimum, settled or method != "iterated", iterations)
    if failure:
        warnings.warn(f"GMM did not converge: {failure}", SsjaxWarning, stacklevel=2)
    tested = df > 0 and method != "one-step"
    j_stat = problem.nobs * float(np.sum((root @ mean) ** 2))
    return GMM(
        params=pd.Series(theta, problem.names),
        cov=pd.DataFrame(cov, problem.names, problem.names),
        nobs=problem.nobs,
        j_stat=j_stat if tested else None,
        j_df=df,
        j_pvalue=float(chdtrc(df, j_stat)) if tested else None,
        mean_moments=mean,
        weights=root.T @ root,
        first_step=pd.Series(first, problem.names),
        method=method,
        lags=problem.lags,
        demean=problem.demean,
        iterations=iterations,
        converged=not failure,
    )


class _Problem:
    """A compiled moment function. A `root` is a matrix A with W = A' A."""

    def __init__(
        self, moments: Callable, start: Any, data: Any, lags: int | None, demean: bool
    ) -> None:
        named = isinstance(start, (Mapping, pd.Series))
        values = [start[key] for key in dict(start)] if named else np.atleast_1d(start)
        self.start = as_series(values, "start", missing="keep")
        keys = list(dict(start)) if named else [f"b{i + 1}" for i in range(len(self.start))]
        self.names = list(map(str, keys))
        data = jax.tree.map(_as_arrays, data, is_leaf=_is_number_list)

        def evaluate(theta: jax.Array) -> jax.Array:
            h = moments(dict(zip(keys, theta, strict=True)) if named else theta, data)
            if isinstance(h, (list, tuple)) or jnp.ndim(h) not in (1, 2):
                seen = f"a {type(h).__name__}" if isinstance(h, (list, tuple)) else jnp.shape(h)
                raise InputError(
                    f"moments returned {seen}. Return an array with one row an observation and "
                    "one column a moment, as jnp.column_stack makes; do not average it."
                )
            return jnp.asarray(h, float).reshape(len(h), -1)

        self._evaluate = jax.jit(evaluate)
        self._jacobian = jax.jit(jax.jacfwd(lambda theta: evaluate(theta).mean(axis=0)))
        self.nobs, self.n_moments = self._check_start().shape
        self.lags, self.demean = bartlett_lags(lags, self.nobs), demean

    def contributions(self, theta: np.ndarray) -> np.ndarray:
        return np.asarray(self._evaluate(theta))

    def jacobian(self, theta: np.ndarray) -> np.ndarray:
        jacobian = np.asarray(self._jacobian(theta))
        if not np.isfinite(jacobian).all():
            raise InputError(
                f"The moments have no finite derivative at {self._point(theta)}. Start elsewhere, "
                "or reparameterise so that the search cannot reach that point."
            )
        return jacobian

    def spread(self, theta: np.ndarray) -> np.ndarray:
        """S."""
        h = self.contributions(theta)
        return long_run_cov(h - h.mean(axis=0) if self.demean else h, self.lags)

    def diagonal_root(self, theta: np.ndarray) -> np.ndarray:
        """The weights that give each moment a mean square of one."""
        sizes = np.sqrt(np.mean(self.contributions(theta) ** 2, axis=0))
        if not sizes.all():
            raise InputError(
                f"Moment {np.argmin(sizes) + 1} is zero for every observation at "
                f"{self._point(theta)}. Drop it, or start elsewhere."
            )
        return np.diag(1 / sizes)

    def efficient_root(self, theta: np.ndarray) -> np.ndarray:
        unit = self.diagonal_root(theta)
        variances, axes = np.linalg.eigh(unit @ self.spread(theta) @ unit)
        if variances[0] <= 16 * ROUNDING * variances[-1]:
            raise InputError(
                f"The covariance of the moments is singular at {self._point(theta)}: one is a "
                "linear combination of the others. Drop it, or try another start."
            )
        return (axes / np.sqrt(variances)).T @ unit

    def minimise(self, theta: np.ndarray, root: np.ndarray) -> np.ndarray:
        for _ in range(_RESTARTS):
            theta = self._search(theta, root)
            if self.is_minimum(theta, root):
                break
        return theta

    def iterate(
        self, theta: np.ndarray, weigh: Callable[[np.ndarray], np.ndarray], rounds: int
    ) -> tuple[np.ndarray, np.ndarray, int, bool]:
        """Weigh and minimise in turn: the estimate, its root, the rounds, and if it settled."""
        for count in range(1, rounds + 1):
            root = weigh(theta)
            settled = self.is_minimum(theta, root)
            theta = self.minimise(theta, root)
            if settled or not self.is_minimum(theta, root):
                return theta, root, count, settled
        return theta, root, rounds, False

    def is_minimum(self, theta: np.ndarray, root: np.ndarray) -> bool:
        """Whether the Gauss-Newton step is a negligible share of each standard error."""
        influence, _ = _pseudo_inverse(root @ self.jacobian(theta))
        h = self.contributions(theta) @ (influence @ root).T
        noise = np.sqrt(np.mean(h**2, axis=0) / self.nobs)
        return bool(np.all(np.abs(h.mean(axis=0)) <= _TOLERANCE * noise))

    def covariance(self, theta: np.ndarray, root: np.ndarray | None) -> np.ndarray:
        """The sandwich for `root`, by default the efficient one. NaN if D lacks full rank."""
        root = self.efficient_root(theta) if root is None else root
        influence, identified = _pseudo_inverse(root @ self.jacobian(theta))
        bread = influence @ root
        return bread @ self.spread(theta) @ bread.T / self.nobs * (1.0 if identified else np.nan)

    def _search(self, origin: np.ndarray, root: np.ndarray) -> np.ndarray:
        """A trust-region search in coordinates where the residuals and the slopes are near 1."""
        root = root / (np.sqrt(np.mean((self.contributions(origin) @ root.T) ** 2)) or 1.0)
        slopes = np.linalg.norm(root @ self.jacobian(origin), axis=0)
        scale = 1 / np.where(slopes > 0, slopes, 1 / np.where(origin != 0, np.abs(origin), 1.0))
        # A trial point may leave the moments' domain; the solver then shortens its step.
        with np.errstate(all="ignore"):
            solution = scipy.optimize.least_squares(
                lambda u: root @ self.contributions(origin + scale * u).mean(axis=0),
                np.zeros_like(origin),
                lambda u: root @ self.jacobian(origin + scale * u) * scale,
                ftol=1e-15,
                xtol=1e-14,
                gtol=1e-14,
            )
        return origin + scale * solution.x

    def _check_start(self) -> np.ndarray:
        try:
            h = self.contributions(self.start)
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise InputError(
                "moments cannot be differentiated: it passes a parameter to NumPy, SciPy or "
                "pandas, or branches on one. Use jax.numpy, and jnp.where for branches."
            ) from error
        if h.shape[1] < len(self.start):
            raise InputError(
                f"moments returned shape {h.shape}: {h.shape[1]} moment(s) for {len(self.start)} "
                "parameters. Return one row an observation, and at least one column a parameter."
            )
        purpose = f"GMM with {h.shape[1]} moments (the columns that moments returns)"
        require_length(len(h), h.shape[1] + 1, purpose)
        if not np.isfinite(h).all():
            row, moment = np.argwhere(~np.isfinite(h))[0]
            raise InputError(
                f"Moment {moment + 1} is {h[row, moment]} in row {row} at the start, "
                f"{self._point(self.start)}. Remove missing data, or start elsewhere."
            )
        return h

    def _point(self, theta: np.ndarray) -> str:
        return ", ".join(f"{name}={x:g}" for name, x in zip(self.names, theta, strict=True))


def _is_number_list(data: Any) -> bool:
    return isinstance(data, list) and all(isinstance(item, Real) for item in data)


def _as_arrays(data: Any) -> Any:
    """A frame as a dict of arrays, a series as an array, and anything else as it is."""
    if hasattr(data, "columns"):
        return {name: _as_arrays(data[name]) for name in data.columns}
    if hasattr(data, "__array__") or _is_number_list(data):
        values = np.asarray(data)
        return values.astype(float) if values.dtype.kind == "f" else values
    return data


def _pseudo_inverse(matrix: np.ndarray) -> tuple[np.ndarray, bool]:
    """The left inverse, and whether the columns are independent, whatever their units."""
    lengths = np.linalg.norm(matrix, axis=0)
    lengths = np.where(lengths > 0, lengths, 1.0)
    u, s, vt = np.linalg.svd(matrix / lengths, full_matrices=False)
    kept = s > 16 * ROUNDING * s[0]
    return (vt[kept].T / s[kept]) @ u[:, kept].T / lengths[:, None], bool(kept.all())


def _weights_root(weights: Data, n_moments: int) -> np.ndarray:
    matrix, _ = as_matrix(weights, "weights", missing="refuse")
    if matrix.shape != (n_moments, n_moments):
        raise InputError(
            f"weights has shape {matrix.shape}. Give a square matrix for the {n_moments} moments."
        )
    try:
        # A quadratic form sees only the symmetric part of its matrix.
        return np.linalg.cholesky((matrix + matrix.T) / 2).T
    except np.linalg.LinAlgError:
        raise InputError("weights is not positive definite. Give one that is, or none.") from None


def _failure(cov: np.ndarray, at_minimum: bool, settled: bool, iterations: int) -> str:
    if np.isnan(cov).any():
        return (
            "the moments do not identify every parameter at the estimate, so the standard errors "
            "are NaN. Drop a parameter, add a moment or try another start."
        )
    if not at_minimum:
        return "the search stopped short of a minimum. Try another start."
    if not settled:
        return f"the weights had not settled after {iterations} rounds. Raise max_iterations."
    return ""
