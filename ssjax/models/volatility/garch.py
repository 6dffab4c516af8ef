"""The GARCH family for one series."""

import abc
import numbers
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ssjax.core.arguments import choice, input_spec
from ssjax.core.constraints import Constraint
from ssjax.core.errors import InputError
from ssjax.core.parameters import Parameter, parameter, table_of, values_of
from ssjax.core.precision import AnyArray, as_leaf, namespace, placed
from ssjax.kernels.volatility.recursions import (
    Additive,
    Exponential,
    Power,
    Quadratic,
    Recursion,
    by_lag,
)
from ssjax.models.abilities import HasTwins, MayBeChaotic, register
from ssjax.models.arguments import Numbers, Order, as_vector
from ssjax.models.arima.sarima import SARIMA
from ssjax.models.base import Model
from ssjax.models.volatility.base import VolatilityModel, lag_shares
from ssjax.models.volatility.constraints import StickBreaking, Threshold
from ssjax.models.volatility.errors import KINDS, Errors
from ssjax.models.volatility.mean import Mean
from ssjax.runtime.compilation import compiled

_POWERS, _USUAL_POWER = (0.05, 4.0), 1.5
# At 1 the derivative of `(1 - gamma)^power` can be infinite.
_MOST_GAMMA = 0.9999


def lagged(name: str, lags: tuple[int, ...], value: Any, total: float, **options: Any) -> Parameter:
    """A coefficient for each lag, which by default share `total`."""
    value = total * lag_shares(lags) if value is None else as_vector(value, name)
    return parameter(value, [f"{name}.L{lag}" for lag in lags], role="lag", **options)


def intercept(value: Any, **options: Any) -> Parameter:
    return parameter(as_vector(value, "omega"), "omega", **options)


def joined(parts: Sequence[Parameter], constraint: Constraint) -> Parameter:
    """Coefficients as one array, under a constraint on them all."""
    entries = [entry for part in parts for entry in part.entries]
    value = as_leaf([each for part in parts for each in part.value], entries[0].name)
    entries = [entry._replace(position=at) for at, entry in enumerate(entries)]
    return Parameter(value, tuple(entries), value.shape, constraint)


# A filter is chaotic if it magnifies an error in its start by more than this over the sample.
_MOST_GROWTH = 1e3


class UnivariateModel(VolatilityModel):
    """What the volatility models of one series share."""

    # `_variance` holds `omega` and then, in this order, the `alpha`, `gamma` and `beta`.
    _has_gamma: ClassVar[bool] = True
    # Those of any parameters that follow the `beta`.
    _further_starts: ClassVar[tuple[float, ...]] = ()

    def _build(self, given: dict[str, Any]) -> None:
        """Set every field but `_variance` from a constructor's arguments."""
        mean = given["mean"]
        if isinstance(mean, Model | str):
            mean = Mean.of(mean, 1)
        else:
            mean = Mean.unchecked(SARIMA((0, 0, 0), mean=mean))
        errors = Errors.of(choice(given["dist"], "dist", list(KINDS)), given["nu"], given["skew"])
        self._build_shared(mean, given["arch"], given["garch"], errors, given["presample"])
        if given["in_mean"] is not None:
            self._in_mean = choice(given["in_mean"], "in_mean", ("variance", "std", "log"))
            kappa = 0.0 if given["kappa"] is None else given["kappa"]
            self._kappa = parameter(as_vector(kappa, "kappa"), "kappa")
        elif given["kappa"] is not None:
            raise InputError("kappa was given with no in_mean. Add in_mean='std', or leave it out.")
        inputs, delta = given["variance_exog"], given["delta"]
        delta = as_vector(delta, "delta")
        inputs = len(delta) if inputs is None and delta is not None else inputs
        names = input_spec(inputs) or ()
        if isinstance(inputs, int | np.integer):
            first = len(mean.model.input_names or ())
            names = tuple(f"x{first + at + 1}" for at in range(len(names)))
        self._delta = parameter(
            np.zeros(len(names)) if delta is None else delta, [f"delta.{name}" for name in names]
        )
        self._variance_inputs = names

    def _split(self, values: Any) -> tuple[Any, Any, Any, Any]:
        """`omega`, `alpha`, `gamma` and `beta` from the values of `_variance`."""
        first = 1 + len(self._arch)
        second = first + len(self._arch) if self._has_gamma else first
        return (
            values[0],
            values[1:first],
            values[first:second],
            values[second : second + len(self._garch)],
        )

    def _coefficients(self) -> tuple[Array, Array, Array, Array]:
        """The same, with a row for every lag."""
        values = [each for part in self._variance for each in jnp.asarray(part.value)]
        omega, alpha, gamma, beta = self._split(values)
        if len(beta) < len(self._garch):
            beta = [*beta, 1 - sum(alpha) - sum(beta)]
        longest = max(self._arch + self._garch)
        alpha, beta = by_lag(alpha, self._arch, longest), by_lag(beta, self._garch, longest)
        return omega, alpha, by_lag(gamma, self._arch if gamma else (), longest), beta

    def _with_fixed(self, starts: np.ndarray) -> np.ndarray:
        """Starts for `_variance`, with the values that are fixed put back."""
        return np.where(table_of(self._variance).fixed, values_of(self._variance), starts)

    def _weights(self, arch: float, garch: float, late: bool) -> np.ndarray:
        """Starting values with `omega` still to be set."""
        gamma = np.zeros(len(self._arch) if self._has_gamma else 0)
        alpha, beta = arch * lag_shares(self._arch, late), garch * lag_shares(self._garch, late)
        values = np.concatenate([[0.0], alpha, gamma, beta, self._further_starts])
        return self._with_fixed(values[: len(table_of(self._variance).names)])

    def _variance_starts(
        self, cov: Float[np.ndarray, "batch 1 1"], arch: float, garch: float, late: bool
    ) -> Float[np.ndarray, "batch k"]:
        starts = np.tile(self._weights(arch, garch, late), (len(cov), 1))
        _, alpha, _, beta = self._split(starts[0])
        starts[:, 0] = cov[:, 0, 0] * max(1 - alpha.sum() - beta.sum(), 0.01)
        return starts

    def title(self) -> str:
        return self._described(type(self).__name__)

    def recipe(self) -> tuple[str, dict[str, Any]]:
        inputs: dict[str, Any] = {"variance_exog": list(self._variance_inputs) or None}
        inputs |= {"in_mean": self._in_mean} if self._in_mean else {}
        return type(self).__name__, self._shared_recipe() | inputs

    def notes(self) -> list[str]:
        persistence = self.persistence
        note = f"The persistence is {persistence:.6g}"
        note += ": the variance has no finite mean." if persistence >= 1 - 1e-12 else "."
        return [*super().notes(), note]

    def _named(self) -> tuple[Any, Any, Any, Any]:
        """The present `omega`, `alpha`, `gamma` and `beta`, without those that are implied."""
        return self._split(values_of(self._variance))

    @property
    @abc.abstractmethod
    def persistence(self) -> float:
        """The sum of the variance's autoregressive coefficients. It is stationary below 1."""


@compiled
def _persistence(model: UnivariateModel) -> Float[Array, ""]:
    """That of an `Additive` recursion, where it depends on the errors' law."""
    process = model.process(jnp.zeros((1, len(model.input_names or ()))))
    recursion = process.recursion.under(process.shape)
    assert isinstance(recursion, Additive)
    return (recursion.average + recursion.beta).sum()


@register
class GARCH(UnivariateModel):
    r"""A series whose errors have the conditional variance of Bollerslev (1986).

    $$y_t = \text{mean}_t + e_t, \quad e_t = \sqrt{h_t}\,z_t, \quad
    h_t = \omega + \sum_i \alpha_i e_{t-i}^2 + \sum_j \beta_j h_{t-j} + \delta' x_t$$

    The parameters are those of the mean, then `kappa`, `omega`, `alpha.L1`, `beta.L1`,
    `delta.<name>`, `nu` and `skew`. The coefficients are kept at 0 or more, but not forced to be
    stationary.

    Args:
        arch, garch: the number of lags of $e^2$ and of $h$, or lists of them. ARCH has `garch=0`.
        mean: a model in innovations form, such as `SARIMA((1, 0, 1))`, whose own variance is
            dropped. By default a constant, with any regressors that `fit` is given. False is zero,
            and a number is the constant's value.
        dist: the law of $z$, which has unit variance: "normal"; "t", Student's with `nu` degrees of
            freedom; "skewt", Hansen's (1994), where a negative `skew` lengthens the left tail; or
            "ged", with a density proportional to $\exp(-|z / c|^\nu)$.
        in_mean: adds $\kappa h_t$ ("variance"), $\kappa \sqrt{h_t}$ ("std") or $\kappa \log h_t$
            ("log") to $y_t$, as in Engle, Lilien and Robins (1987).
        integrated: IGARCH. The last $\beta$ is one less the other coefficients, and no parameter.
        variance_exog: the names of the regressors in the variance, or their number. Their columns
            come after those of the mean, whose own regressors must then be declared.
        presample: $h$ and $e^2$ before the sample. "sample" is the mean square of the residuals
            at the present parameters, "backcast" a mean of the first 75 with weights $0.94^t$, and
            "unconditional" the mean of $h$. "condition" is "sample" with the first dates left out
            of the likelihood, as many as the mean's AR order plus `arch`. A number is itself.
        omega, alpha, beta, delta, kappa, nu, skew: values.

    >>> import ssjax as sj
    >>> sj.GARCH(omega=0.02, alpha=0.1, beta=0.7).params
    {'mean': 0.0, 'omega': 0.02, 'alpha.L1': 0.1, 'beta.L1': 0.7}
    """

    _has_gamma: ClassVar[bool] = False
    _integrated: bool = eqx.field(static=True)

    def __init__(
        self,
        arch: Order = 1,
        garch: Order = 1,
        *,
        mean: Model | bool | Numbers | None = None,
        dist: str = "normal",
        in_mean: str | None = None,
        integrated: bool = False,
        variance_exog: int | Sequence[str] | None = None,
        presample: str | Numbers = "sample",
        omega: Numbers = 0.1,
        alpha: Numbers | None = None,
        beta: Numbers | None = None,
        delta: Numbers | None = None,
        kappa: Numbers | None = None,
        nu: Numbers | None = None,
        skew: Numbers | None = None,
    ) -> None:
        self._build(locals())
        self._integrated = bool(integrated)
        if integrated and not self._garch:
            raise InputError("An integrated model needs a lagged variance. Give garch=1 or more.")
        if integrated and self._rule == "unconditional":
            raise InputError(
                "An integrated model has no unconditional variance. Choose another presample rule."
            )
        lags = self._garch[:-1] if integrated else self._garch
        limits = {"lower": 0.0, "upper": 1.0 if integrated else np.inf}
        weights = [
            lagged("alpha", self._arch, alpha, 0.1, **limits),
            lagged("beta", lags, beta, 0.8, **limits),
        ]
        if integrated and len(self._arch + lags) > 1:
            weights = [joined(weights, StickBreaking())]
        self._variance = (intercept(omega, lower=0.0), *weights)

    def _recursion(self) -> Recursion:
        omega, alpha, _, beta = self._coefficients()
        return Quadratic(omega, beta, alpha)

    def _variance_starts(
        self, cov: Float[np.ndarray, "batch 1 1"], arch: float, garch: float, late: bool
    ) -> Float[np.ndarray, "batch k"]:
        if not self._integrated:
            return super()._variance_starts(cov, arch, garch, late)
        starts = super()._variance_starts(cov, arch, 1 - arch, late)
        starts[:, 0] = 0.1 * arch * cov[:, 0, 0]
        return starts

    @property
    def persistence(self) -> float:
        r"""$\sum \alpha + \sum \beta$. The variance is stationary if that is below 1."""
        _, alpha, _, beta = self._named()
        return 1.0 if self._integrated else alpha.sum() + beta.sum()

    def title(self) -> str:
        return self._described("IGARCH" if self._integrated else "GARCH")

    def recipe(self) -> tuple[str, dict[str, Any]]:
        return "GARCH", super().recipe()[1] | {"integrated": self._integrated}

    def notes(self) -> list[str]:
        if not self._integrated:
            return super().notes()
        _, alpha, _, beta = self._named()
        last = f"beta.L{self._garch[-1]} is {1 - alpha.sum() - beta.sum():.6g}"
        return [*super().notes(), f"{last}, one less the other coefficients."]


@register
class GJR(UnivariateModel):
    r"""The threshold GARCH of Glosten, Jagannathan and Runkle (1993).

    $$h_t = \omega + \sum_i (\alpha_i + \gamma_i [e_{t-i} < 0])\,e_{t-i}^2
    + \sum_j \beta_j h_{t-j} + \delta' x_t$$

    A positive `gamma.L1` makes falls raise the variance more than rises. $\alpha_i$ and
    $\alpha_i + \gamma_i$ are kept at 0 or more. The arguments are those of `GARCH`.

    >>> import ssjax as sj
    >>> float(sj.GJR(alpha=0.125, gamma=0.25, beta=0.5).persistence)
    0.75
    """

    def __init__(
        self,
        arch: Order = 1,
        garch: Order = 1,
        *,
        mean: Model | bool | Numbers | None = None,
        dist: str = "normal",
        in_mean: str | None = None,
        variance_exog: int | Sequence[str] | None = None,
        presample: str | Numbers = "sample",
        omega: Numbers = 0.1,
        alpha: Numbers | None = None,
        gamma: Numbers | None = None,
        beta: Numbers | None = None,
        delta: Numbers | None = None,
        kappa: Numbers | None = None,
        nu: Numbers | None = None,
        skew: Numbers | None = None,
    ) -> None:
        self._build(locals())
        news = (
            lagged("alpha", self._arch, alpha, 0.1, lower=0.0),
            lagged("gamma", self._arch, gamma, 0.0),
        )
        self._variance = (
            intercept(omega, lower=0.0),
            joined(news, Threshold()),
            lagged("beta", self._garch, beta, 0.8, lower=0.0),
        )

    def _recursion(self) -> Recursion:
        omega, alpha, gamma, beta = self._coefficients()
        return Quadratic(omega, beta, alpha, falling=alpha + gamma)

    def _weights(self, arch: float, garch: float, late: bool) -> np.ndarray:
        values = super()._weights(arch, garch, late)
        _, alpha, gamma, _ = self._split(values)
        # Whichever of the two is fixed, the other keeps their sum clear of its bound.
        alpha += np.maximum(-gamma, 0.0)
        values = self._with_fixed(values)
        _, alpha, gamma, _ = self._split(values)
        gamma[alpha == 0] += arch / len(alpha)
        return self._with_fixed(values)

    @property
    def persistence(self) -> float:
        r"""$\sum \alpha + \sum \gamma / 2 + \sum \beta$. The variance is stationary below 1.

        With skewed errors, $E[z^2; z < 0]$ stands for the half.
        """
        if self._errors.skew.entries:
            return _persistence(self)[()]
        _, alpha, gamma, beta = self._named()
        return alpha.sum() + beta.sum() + gamma.sum() / 2


@register
class AGARCH(UnivariateModel, HasTwins):
    r"""The asymmetric GARCH models of types I (Engle and Ng 1993) and II.

    $$h_t = \omega + \sum_i \alpha_i n_i + \sum_j \beta_j h_{t-j} + \delta' x_t, \quad
    n_i = (e_{t-i} + \gamma_i)^2 \;\text{ or }\; (|e_{t-i}| + \gamma_i e_{t-i})^2$$

    for `kind` 1 or 2. A negative `gamma.L1` makes falls raise the variance more than rises. Type
    II is reported with $|\gamma| \le 1$. The other arguments are those of `GARCH`.

    >>> import ssjax as sj
    >>> list(sj.AGARCH(kind=2, mean=False).params)
    ['omega', 'alpha.L1', 'gamma.L1', 'beta.L1']
    """

    _kind: int = eqx.field(static=True)

    def __init__(
        self,
        arch: Order = 1,
        garch: Order = 1,
        *,
        kind: int | str = 1,
        mean: Model | bool | Numbers | None = None,
        dist: str = "normal",
        in_mean: str | None = None,
        variance_exog: int | Sequence[str] | None = None,
        presample: str | Numbers = "sample",
        omega: Numbers = 0.1,
        alpha: Numbers | None = None,
        gamma: Numbers | None = None,
        beta: Numbers | None = None,
        delta: Numbers | None = None,
        kappa: Numbers | None = None,
        nu: Numbers | None = None,
        skew: Numbers | None = None,
    ) -> None:
        self._build(locals())
        if not isinstance(kind, int | np.integer | str) or kind not in (1, 2, "I", "II"):
            raise InputError(f"kind is {kind!r}. Give 1 or 2.")
        self._kind = 1 if kind in (1, "I") else 2
        asymmetry = lagged("gamma", self._arch, gamma, 0.0)
        if self._kind == 1:
            asymmetry = parameter(asymmetry.value, asymmetry.names)  # it has the units of the data
        self._variance = (
            intercept(omega, lower=0.0),
            lagged("alpha", self._arch, alpha, 0.1, lower=0.0),
            asymmetry,
            lagged("beta", self._garch, beta, 0.8, lower=0.0),
        )

    def _recursion(self) -> Recursion:
        omega, alpha, gamma, beta = self._coefficients()
        if self._kind == 1:
            return Quadratic(omega, beta, alpha, shift=gamma)
        return Quadratic(omega, beta, alpha * (1 + gamma) ** 2, falling=alpha * (1 - gamma) ** 2)

    def canonical(self, values: Float[AnyArray, "batch k"]) -> Float[AnyArray, "batch k"]:
        """Type II is the same with the reciprocal of `gamma`, and `alpha` times its square."""
        if self._kind == 1:
            return values
        alpha, gamma = (np.array(table_of(self).positions(p.names)) for p in self._variance[1:3])
        square = namespace(values).maximum(values[:, gamma] ** 2, 1.0)
        values = placed(values, alpha, values[:, alpha] * square)
        return placed(values, gamma, values[:, gamma] / square)

    @property
    def persistence(self) -> float:
        r"""$\sum \alpha + \sum \beta$, plus $\sum \alpha \gamma^2$ for type II and no skew."""
        if self._errors.skew.entries:
            return _persistence(self)[()]
        _, alpha, gamma, beta = self._named()
        asymmetry = (alpha * gamma**2).sum() if self._kind == 2 else 0.0
        return alpha.sum() + beta.sum() + asymmetry

    def title(self) -> str:
        return self._described("Type I AGARCH" if self._kind == 1 else "Type II AGARCH")

    def recipe(self) -> tuple[str, dict[str, Any]]:
        return "AGARCH", super().recipe()[1] | {"kind": self._kind}


@register
class APARCH(UnivariateModel):
    r"""The asymmetric power ARCH of Ding, Granger and Engle (1993), for $\sigma_t = \sqrt{h_t}$.

    $$\sigma_t^p = \omega + \sum_i \alpha_i (|e_{t-i}| - \gamma_i e_{t-i})^p
    + \sum_j \beta_j \sigma_{t-j}^p + \delta' x_t$$

    A positive `gamma.L1` makes falls raise the variance more than rises, and $|\gamma| < 1$. With
    `power=None`, $p$ is the parameter `power`, between 0.05 and 4. A number holds it: 1 is the
    threshold ARCH of Zakoian (1994), and 2 is `GJR` in other coordinates. The other arguments are
    those of `GARCH`; "unconditional" is the mean of $\sigma^p$.

    >>> import ssjax as sj
    >>> list(sj.APARCH(mean=False).params)
    ['omega', 'alpha.L1', 'gamma.L1', 'beta.L1', 'power']
    """

    _further_starts: ClassVar[tuple[float, ...]] = (_USUAL_POWER,)
    _power: float | None = eqx.field(static=True)

    def __init__(
        self,
        arch: Order = 1,
        garch: Order = 1,
        *,
        power: float | None = None,
        mean: Model | bool | Numbers | None = None,
        dist: str = "normal",
        in_mean: str | None = None,
        variance_exog: int | Sequence[str] | None = None,
        presample: str | Numbers = "sample",
        omega: Numbers = 0.1,
        alpha: Numbers | None = None,
        gamma: Numbers | None = None,
        beta: Numbers | None = None,
        delta: Numbers | None = None,
        kappa: Numbers | None = None,
        nu: Numbers | None = None,
        skew: Numbers | None = None,
    ) -> None:
        self._build(locals())
        is_number = isinstance(power, numbers.Real) and not isinstance(power, bool)
        if power is not None and not (is_number and _POWERS[0] <= power <= _POWERS[1]):
            raise InputError(f"power is {power!r}. Give None, or a number from 0.05 to 4.")
        self._power = None if power is None else float(power)
        estimated = parameter([_USUAL_POWER], "power", lower=_POWERS[0], upper=_POWERS[1])
        self._variance = (
            intercept(omega, lower=0.0),
            lagged("alpha", self._arch, alpha, 0.1, lower=0.0),
            lagged("gamma", self._arch, gamma, 0.0, lower=-_MOST_GAMMA, upper=_MOST_GAMMA),
            lagged("beta", self._garch, beta, 0.8, lower=0.0),
            *([estimated] if power is None else []),
        )

    def _recursion(self) -> Recursion:
        omega, alpha, gamma, beta = self._coefficients()
        power = jnp.asarray(self._power or self._variance[-1].value[0])
        rising, falling = alpha * (1 - gamma) ** power, alpha * (1 + gamma) ** power
        return Power(omega, beta, rising, falling, power=power)

    @property
    def _has_closed_forecast(self) -> bool:
        return self._power == 2

    def _variance_starts(
        self, cov: Float[np.ndarray, "batch 1 1"], arch: float, garch: float, late: bool
    ) -> Float[np.ndarray, "batch k"]:
        power = self._power or self._weights(arch, garch, late)[-1]
        return super()._variance_starts(cov ** (power / 2), arch, garch, late)

    @property
    def persistence(self) -> float:
        r"""$\sum \alpha E(|z| - \gamma z)^p + \sum \beta$. Below 1, $\sigma^p$ has a mean."""
        return _persistence(self)[()]

    def title(self) -> str:
        return self._described("APARCH" if self._power is None else f"Power {self._power:g} APARCH")

    def recipe(self) -> tuple[str, dict[str, Any]]:
        return "APARCH", super().recipe()[1] | {"power": self._power}


@register
class EGARCH(UnivariateModel, MayBeChaotic):
    r"""The exponential GARCH of Nelson (1991).

    $$\log h_t = \omega + \sum_i \alpha_i (|z_{t-i}| - E|z|) + \sum_i \gamma_i z_{t-i}
    + \sum_j \beta_j \log h_{t-j} + \delta' x_t$$

    $E|z|$ is that of the errors' distribution. A negative `gamma.L1` makes falls raise the
    variance more than rises. No coefficient is bounded. The arguments are those of `GARCH`; before
    the sample the terms in $z$ are zero, and "unconditional" is the mean of $\log h$.

    >>> import ssjax as sj
    >>> list(sj.EGARCH(dist="t").params)
    ['mean', 'omega', 'alpha.L1', 'gamma.L1', 'beta.L1', 'nu']
    """

    def __init__(
        self,
        arch: Order = 1,
        garch: Order = 1,
        *,
        mean: Model | bool | Numbers | None = None,
        dist: str = "normal",
        in_mean: str | None = None,
        variance_exog: int | Sequence[str] | None = None,
        presample: str | Numbers = "sample",
        omega: Numbers = 0.0,
        alpha: Numbers | None = None,
        gamma: Numbers | None = None,
        beta: Numbers | None = None,
        delta: Numbers | None = None,
        kappa: Numbers | None = None,
        nu: Numbers | None = None,
        skew: Numbers | None = None,
    ) -> None:
        self._build(locals())
        self._variance = (
            intercept(omega),
            lagged("alpha", self._arch, alpha, 0.1),
            lagged("gamma", self._arch, gamma, 0.0),
            lagged("beta", self._garch, beta, 0.8),
        )

    def _recursion(self) -> Recursion:
        omega, alpha, gamma, beta = self._coefficients()
        return Exponential(omega, beta, alpha, gamma, sum(self._errors.shape().side_moments(1)))  # type: ignore[arg-type]

    def is_chaotic(self, count: Int[ArrayLike, ""]) -> Bool[AnyArray, ""]:
        """By the mean derivative of `log h` by its lags, through `z` too, for normal errors."""
        _, alpha, _, beta = self._named()
        return beta.sum() - alpha.sum() / np.sqrt(2 * np.pi) > _MOST_GROWTH ** (1 / count)

    def doubts(self, y: Float[np.ndarray, "time m"]) -> list[str]:
        chaos = (
            "At these values the variance magnifies its own errors, so the likelihood is a field "
            "of spikes and forecasts mean little. Use more data, heavy-tailed errors, or GJR."
        )
        return [*super().doubts(y), *[chaos] * bool(self.is_chaotic((~np.isnan(y)).sum()))]

    @property
    def _has_closed_forecast(self) -> bool:
        return self._errors.is_normal

    def _variance_starts(
        self, cov: Float[np.ndarray, "batch 1 1"], arch: float, garch: float, late: bool
    ) -> Float[np.ndarray, "batch k"]:
        starts = np.tile(self._weights(min(2 * arch, 0.5), arch + garch, late), (len(cov), 1))
        starts[:, 0] = np.log(cov[:, 0, 0]) * (1 - self._split(starts[0])[3].sum())
        return starts

    @property
    def persistence(self) -> float:
        r"""$\sum \beta$, the sum of the autoregressive coefficients of $\log h$."""
        return self._named()[3].sum()
