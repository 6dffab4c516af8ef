"""The vector error-correction model that Johansen's procedure estimates."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.core.errors import InputError
from ssjax.core.matrices.linalg import from_lower, matmul
from ssjax.core.parameters import Parameter, covariance_parameter, parameter
from ssjax.core.system import Start, System, observer_system
from ssjax.models.abilities import Saveable, register
from ssjax.models.arguments import mirrored
from ssjax.models.linear import LinearModel

if TYPE_CHECKING:
    from ssjax.stats import ErrorCorrectionEstimate


class ErrorCorrection(LinearModel, Saveable):
    r"""A cointegrated VAR, from `ssjax.stats.johansen(...).estimate(rank)`.

    $$\Delta y_t = \alpha \beta' y_{t-1} + \sum_i \Gamma_i \Delta y_{t-i} + \mu + \delta t + e_t$$

    The likelihood is conditional on the first `lags + 1` observations, as Johansen's is. $t$ is 1
    at the first row of the data, so with a trend pass data that begin where the estimate's did.

    The parameters are `alpha[i,j]`, `beta[i,j]`, `short_run.L1[i,j]`, `constant[i]`, `slope[i]` and
    `cov[i,j]`. The rows that normalise $\beta$ are not among them. A restricted constant or trend
    is `beta_term[j]`, and takes the place of `constant` or `slope`. Restrictions that the estimate
    was made under are in its values only: `fit` would relax them.

    >>> import ssjax as sj
    >>> u, v = np.random.default_rng(0).standard_normal((2, 100))
    >>> y = np.column_stack([np.cumsum(u), np.cumsum(u) + v])
    >>> estimate = sj.stats.johansen(y, lags=0, deterministic="none").estimate(1)
    >>> list(sj.ErrorCorrection(estimate).params)[:3]
    ['alpha[0,0]', 'alpha[1,0]', 'beta[1,0]']
    """

    _alpha: Parameter
    _beta: Parameter
    _short_run: Parameter
    _terms: Parameter
    _cov: Parameter
    _deterministic: str = eqx.field(static=True)

    def __init__(self, estimate: "ErrorCorrectionEstimate") -> None:
        from ssjax.stats import ErrorCorrectionEstimate

        if not isinstance(estimate, ErrorCorrectionEstimate):
            raise InputError(
                f"estimate is of type {type(estimate).__name__}. Pass the result of "
                "stats.johansen(y).estimate(rank), or the estimate of a test of restrictions."
            )
        n, rank = estimate.beta.shape
        self._deterministic = estimate.deterministic
        self._alpha = parameter(estimate.alpha, _indexed("alpha", n, rank))

        # A restricted term is one more row of beta.
        beta, names = estimate.beta, _indexed("beta", n, rank)
        if estimate.beta_term is not None:
            beta, names = np.vstack([beta, estimate.beta_term]), names + _indexed("beta_term", rank)
        pivots = [int(np.argmax((beta == unit).all(axis=1))) for unit in np.eye(rank)]
        free = [None if at // rank in pivots else name for at, name in enumerate(names)]
        self._beta = parameter(beta, free)

        lags = range(1, estimate.lags + 1)
        names = [name for lag in lags for name in _indexed(f"short_run.L{lag}", n, n)]
        self._short_run = parameter(estimate.short_run, names)

        count = {"constant": 1, "restricted_trend": 1, "trend": 2}.get(estimate.deterministic, 0)
        terms = np.array([estimate.constant, estimate.slope])[:count]
        names = _indexed("constant", n) + _indexed("slope", n)
        self._terms = parameter(terms, names[: terms.size], role="regression")
        self._cov = covariance_parameter(estimate.cov, "cov")

    @property
    def n_series(self) -> int:
        return self._alpha.shape[0]

    def title(self) -> str:
        rank, lags = self._alpha.shape[1], self._short_run.shape[0]
        return f"ErrorCorrection(rank={rank}, lags={lags}, deterministic={self._deterministic!r})"

    def recipe(self) -> tuple[str, dict[str, Any]]:
        n = self.n_series
        constant, slope = np.pad(self._terms.value, [(0, 2 - len(self._terms.value)), (0, 0)])
        return "error_correction", {
            "alpha": self._alpha.value,
            "beta": self._beta.value[:n],
            "beta_term": self._beta.value[n] if len(self._beta.value) > n else None,
            "short_run": self._short_run.value,
            "constant": constant,
            "slope": slope,
            "cov": mirrored(self._cov.value),
            "deterministic": self._deterministic,
        }

    def _system(self, exog: Float[Array, "time r"]) -> System:
        n, identity = self.n_series, jnp.eye(self.n_series)[None]
        impact = matmul(jnp.asarray(self._alpha.value), jnp.asarray(self._beta.value).T)
        # (1 - B)(I - sum_i Gamma_i B^i) - alpha beta' B
        short = jnp.concatenate([identity, -jnp.asarray(self._short_run.value)])
        ar = jnp.diff(short, axis=0, prepend=0.0, append=0.0).at[1].add(-impact[:, :n])
        size = n * len(short)
        start = Start(jnp.zeros(size), jnp.zeros((size, size)), jnp.eye(size))
        system = observer_system(ar, identity, from_lower(self._cov.value), start=start)

        terms = jnp.concatenate([jnp.asarray(self._terms.value), impact[:, n:].T])
        if not len(terms):
            return system
        level = terms[0]
        if len(terms) == 2:
            level = level + jnp.arange(1, len(exog) + 1)[:, None] * terms[1]
        # The terms enter the state just as the errors do.
        fed_back = matmul(system.state_noise, level[..., None])[..., 0]
        return system.replace(obs_intercept=level, state_intercept=fed_back)


@register
def error_correction(**coefficients: Any) -> ErrorCorrection:
    """The model from the coefficients of an estimate alone, as a saved file holds them."""
    from ssjax.stats import ErrorCorrectionEstimate

    rest: Any = {"residuals": None, "loglike": np.nan, "stderr": None, "names": (), "origin": None}
    return ErrorCorrection(ErrorCorrectionEstimate(**coefficients, **rest))


def _indexed(name: str, *shape: int) -> list[str]:
    return [f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(shape)]
