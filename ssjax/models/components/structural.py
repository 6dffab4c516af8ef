"""Unobserved components (Harvey 1989): trends, seasonals, cycles, noise and regression."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.core.arguments import default_names, input_spec
from ssjax.core.errors import InputError
from ssjax.core.limits import check_states
from ssjax.core.matrices.linalg import from_lower
from ssjax.core.parameters import (
    Parameter,
    covariance_parameter,
    mean_parameter,
    parameter,
    table_of,
)
from ssjax.core.precision import as_leaf
from ssjax.core.system import Dense, Start, System, observer_system
from ssjax.kernels.sample import Block
from ssjax.models.abilities import ChecksSample, ChecksValues, OpenInputs, register
from ssjax.models.arguments import Numbers, as_vector, check_covariance
from ssjax.models.components.base import Component, one_variance, part_name, scalar_form
from ssjax.models.names import Names, NamesStates
from ssjax.models.starts.spectra import SpectralForm, Term


@register
class LocalLevel(Component, NamesStates):
    r"""A random walk, $\mu_{t+1} = \mu_t + \eta_t$, from a diffuse start.

    The parameter is `level.sigma2`. `LocalLevel() + Irregular()` is the local level model.

    Args:
        sigma2: the variance of $\eta$.
        stochastic: if false, the level is an unknown constant and there is no parameter.
        name: the name of the part, and the stem of its parameters' names.

    >>> import ssjax as sj
    >>> (sj.LocalLevel(sigma2=1469.1) + sj.Irregular(sigma2=15099.0)).params
    {'level.sigma2': 1469.1, 'irregular.sigma2': 15099.0}
    """

    _sigma2: Parameter
    _name: str = eqx.field(static=True)

    component: ClassVar[str] = "trend"

    def __init__(
        self, *, sigma2: Numbers = 1.0, stochastic: bool = True, name: str = "level"
    ) -> None:
        self._name = part_name(name)
        self._sigma2 = one_variance(sigma2, f"{name}.sigma2", stochastic)

    def _system(self, exog: Float[Array, "time r"]) -> System:
        one, cov = jnp.ones((1, 1)), jnp.diag(self._sigma2.value)
        return System(
            Dense(one),
            one,
            one,
            jnp.zeros((1, 1)),
            cov,
            start=Start(jnp.zeros(1), jnp.zeros((1, 1)), one),
            differenced=scalar_form([1.0], [[0.0], [1.0]], cov, (1.0, -1.0)),
        )

    def count_states(self) -> int:
        return 1

    def names(self, part: str | None) -> Names:
        return Names((part or self._name,), (part or self._name,))

    def spectral_form(self) -> SpectralForm:
        return SpectralForm((1.0, -1.0), lambda values, z: np.full(len(z), values.sum()))

    def _keywords(self) -> dict[str, Any]:
        return {"stochastic": bool(self._sigma2.entries)}


@register
class LocalLinearTrend(Component, ChecksValues, NamesStates):
    r"""A level whose slope changes too.

    $$\mu_{t+1} = \mu_t + \nu_t + \eta_t, \qquad \nu_{t+1} = \phi \nu_t + \zeta_t$$

    The parameters are `level.sigma2`, `slope.sigma2` and, if the slope is damped, `slope.damping`.
    The states are the level and the slope. Both are diffuse, but a damped slope is stationary.

    Args:
        smooth: leave out $\eta$, which gives an integrated random walk.
        damped: estimate $\phi$ in $[0, 1)$. Otherwise it is 1.
        level_sigma2, slope_sigma2, damping: values. Giving `damping` implies `damped`.
        name: the name of the part. Any but the default goes in front of its parameters' names.

    >>> import ssjax as sj
    >>> sj.LocalLinearTrend(smooth=True, slope_sigma2=1 / 1600).params
    {'slope.sigma2': 0.000625}
    """

    _level: Parameter
    _slope: Parameter
    _damping: Parameter
    _name: str = eqx.field(static=True)

    component: ClassVar[str] = "trend"

    def __init__(
        self,
        smooth: bool = False,
        *,
        damped: bool = False,
        level_sigma2: Numbers = 1.0,
        slope_sigma2: Numbers = 1.0,
        damping: Numbers | None = None,
        name: str = "trend",
    ) -> None:
        if not isinstance(smooth, bool | np.bool_):
            raise InputError(f"smooth is {smooth!r}. Give True or False; values go by keyword.")
        self._name = part_name(name)
        stem = "" if name == "trend" else f"{name}."
        self._level = one_variance(level_sigma2, f"{stem}level.sigma2", not smooth)
        self._slope = one_variance(slope_sigma2, f"{stem}slope.sigma2")
        self._damping = parameter(1.0, [None])
        if damped or damping is not None:
            damping = 0.9 if damping is None else damping
            self._damping = parameter(damping, f"{stem}slope.damping", role="lag", lower=0, upper=1)

    def _system(self, exog: Float[Array, "time r"]) -> System:
        cov = jnp.diag(jnp.concatenate([self._level.value, self._slope.value]))
        if self._damping.entries:
            phi = jnp.reshape(self._damping.value, ())
            first = jnp.diag(jnp.stack([0.0, cov[1, 1] / (1 - phi**2)]))
            start = Start(jnp.zeros(2), first, jnp.eye(2, 1))
            form = scalar_form([1.0, -phi], [[0, 0], [1, 0], [-phi, 1]], cov, (1.0, -1.0))
        else:
            phi, start = jnp.ones(()), Start(jnp.zeros(2), jnp.zeros((2, 2)), jnp.eye(2))
            form = scalar_form([1.0], [[0, 0], [1, 0], [-1, 1]], cov, (1.0, -2.0, 1.0))
        transition = Dense(jnp.array([[1.0, 1.0], [0.0, phi]]))
        direct = jnp.zeros((1, 2))
        return System(
            transition, jnp.eye(1, 2), jnp.eye(2), direct, cov, start=start, differenced=form
        )

    def count_states(self) -> int:
        return 2

    def names(self, part: str | None) -> Names:
        stem = "" if (name := part or self._name) == "trend" else f"{name}."
        return Names((f"{stem}level", f"{stem}slope"), (f"{stem}level", f"{stem}slope"))

    def spectral_form(self) -> SpectralForm:
        rough = len(self._level.entries)

        def spectrum(values: np.ndarray, z: np.ndarray) -> np.ndarray:
            if self._damping.entries:
                return values[:rough].sum() + values[rough] / np.abs(1 - values[-1] * z) ** 2
            return values[:rough].sum() * np.abs(1 - z) ** 2 + values[rough]

        if not self._damping.entries:
            return SpectralForm((1.0, -2.0, 1.0), spectrum)
        shapes = np.array([[1.0] * (rough + 1) + [damping] for damping in (0.9, 0.5, 0.98)])
        return SpectralForm((1.0, -1.0), spectrum, shapes=lambda series: shapes)

    def _keywords(self) -> dict[str, Any]:
        return {"smooth": not self._level.entries, "damped": bool(self._damping.entries)}

    def check_values(self) -> None:
        if self._damping.entries and np.any(self._damping.value >= 1):
            raise InputError(f"{self._damping.names[0]} is 1. Give less, or use damped=False.")


@register
class Irregular(Component, NamesStates):
    """White noise. Added to a model of several series, it is an independent error in each.

    The parameter is `irregular.sigma2`; for several series `irregular.sigma2[0]` and so on; and
    with `cov`, the entries `irregular.cov[i,j]` of a full covariance.

    Args:
        sigma2: the variance, or one for each series.
        cov: a covariance matrix, for errors that are correlated across the series.
        name: the name of the part, and the stem of its parameters' names.

    >>> import ssjax as sj
    >>> (sj.SARIMA((1, 0, 0), mean=False) + sj.Irregular(sigma2=0.2)).params
    {'ar.L1': 0.0, 'sigma2': 1.0, 'irregular.sigma2': 0.2}
    """

    _noise: Parameter
    _name: str = eqx.field(static=True)

    component: ClassVar[str] = "irregular"

    def __init__(
        self, *, sigma2: Numbers = 1.0, cov: Numbers | None = None, name: str = "irregular"
    ) -> None:
        self._name = part_name(name)
        if cov is not None:
            matrix = as_leaf(cov, f"{name}.cov")
            if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
                raise InputError(f"{name}.cov has shape {matrix.shape}. Give a square matrix.")
            check_covariance(matrix, f"{name}.cov")
            self._noise = covariance_parameter(matrix, f"{name}.cov")
            return
        variances = as_leaf(sigma2, f"{name}.sigma2")
        if variances.ndim > 1 or not variances.size:
            raise InputError(
                f"{name}.sigma2 has shape {variances.shape}. Give a variance for each series, or a "
                "matrix as cov."
            )
        labels = [""] if variances.size == 1 else [f"[{at}]" for at in range(variances.size)]
        names = [f"{name}.sigma2{label}" for label in labels]
        self._noise = parameter(variances.reshape(-1), names, lower=0.0)

    @property
    def n_series(self) -> int:
        return self._noise.shape[0]

    def count_states(self) -> int:
        return 0

    def names(self, part: str | None) -> Names:
        name, width = part or self._name, self.n_series
        return Names((), (name,) if width == 1 else tuple(f"{name}[{at}]" for at in range(width)))

    def _widened(self, width: int) -> Self:
        if self._noise.shape != (1,):
            return self
        (entry,) = self._noise.entries
        entries = tuple(entry._replace(name=f"{entry.name}[{i}]", position=i) for i in range(width))
        return self._replaced(
            _noise=Parameter(self._noise.value * np.ones(width), entries, (width,))
        )

    def _system(self, exog: Float[Array, "time r"]) -> System:
        value, identity = jnp.asarray(self._noise.value), jnp.eye(self.n_series)[None]
        cov = jnp.diag(value) if value.ndim == 1 else from_lower(value)
        return observer_system(identity, identity, cov)

    def spectral_form(self) -> SpectralForm | None:
        if self._noise.shape != (1,):
            return None
        return SpectralForm((1.0,), lambda values, z: np.full(len(z), values[0]))

    def starts(self, block: Block) -> np.ndarray:
        y, seen = block.y, ~np.isnan(block.y)
        squares = (np.where(seen, y, 0.0) ** 2).sum(axis=1) / np.maximum(seen.sum(axis=1), 1)
        if len(self._noise.shape) == 2:
            rows, columns = np.tril_indices(self.n_series)
            squares = squares[:, rows] * (rows == columns)
        return squares[:, None]

    def _keywords(self) -> dict[str, Any]:
        if len(self._noise.shape) == 2:
            return {"cov": np.eye(self.n_series)}
        return {"sigma2": np.ones(self.n_series)}

    def title(self) -> str:
        return "Irregular()"


@register
class Regression(Component, OpenInputs, ChecksSample, NamesStates):
    r"""The effect $\beta_t' x_t$ of regressors.

    Fixed coefficients are parameters, named as the regressors are. Varying ones are states,
    $\beta_{t+1} = \beta_t + \xi_t$, from a diffuse start, and the parameters are the variances of
    their steps, `x1.sigma2` and so on.

    Args:
        exog: the number of regressors or their names. By default `fit` gives it every column that
            no other part names.
        varying: whether the coefficients are random walks.
        mean: whether to add a constant, `mean`. A float is its value.
        beta, sigma2: values of the fixed coefficients, or of the variances of varying ones.
        name: the name of the part.

    >>> import ssjax as sj
    >>> (sj.Regression(["price"], varying=True) + sj.Regression(["tax"], beta=[2.0])).params
    {'price.sigma2': 1.0, 'tax': 2.0}
    """

    _mean: Parameter
    _coefficients: Parameter
    _varying: bool = eqx.field(static=True)
    _inputs: tuple[str, ...] | None = eqx.field(static=True)
    _name: str = eqx.field(static=True)
    _wants_inputs: ClassVar[bool] = True

    component: ClassVar[str] = "input_effect"

    def __init__(
        self,
        exog: int | Sequence[str] | None = None,
        *,
        varying: bool = False,
        mean: bool | Numbers = False,
        beta: Numbers | None = None,
        sigma2: Numbers | None = None,
        name: str = "regression",
    ) -> None:
        if (beta if varying else sigma2) is not None:
            raise InputError(
                f"In {name}, beta is for fixed coefficients and sigma2 for varying ones, but "
                f"varying is {varying}. Give the other, or change varying."
            )
        self._name, self._varying = part_name(name), bool(varying)
        self._mean = mean_parameter(mean)
        values = as_vector(sigma2 if varying else beta, name)
        counted = exog is None and values is not None
        self._inputs = default_names(len(values)) if counted else input_spec(exog)
        self._coefficients = self._built(self._inputs or (), values)

    def _built(self, names: tuple[str, ...], values: Any = None) -> Parameter:
        if self._varying:
            check_states(len(names))
            values = np.ones(1) if values is None else values
            values = values * np.ones(len(names)) if len(values) == 1 else values
            return parameter(values, [f"{name}.sigma2" for name in names], lower=0.0)
        return parameter(
            np.zeros(len(names)) if values is None else values, names, role="regression"
        )

    @property
    def input_names(self) -> tuple[str, ...] | None:
        return self._inputs

    def count_states(self) -> int:
        return len(self._inputs or ()) if self._varying else 0

    def names(self, part: str | None) -> Names:
        return Names(self._inputs or (), self._inputs or ())

    def with_inputs(self, names: tuple[str, ...]) -> Self:
        return self._replaced(_coefficients=self._built(names), _inputs=names)

    def _system(self, exog: Float[Array, "time r"]) -> System:
        values, count = jnp.asarray(self._coefficients.value), exog.shape[1]
        mean = jnp.asarray(self._mean.value) if self._mean.entries else None
        if not (self._varying and count):
            return observer_system(
                jnp.ones((1, 1, 1)),
                jnp.zeros((1, 1, 0)),
                jnp.zeros((0, 0)),
                obs_intercept=mean,
                regression=values[None] if count else None,
            )
        return System(
            Dense(jnp.eye(count)),
            jnp.asarray(exog)[:, None],
            jnp.eye(count),
            jnp.zeros((1, count)),
            jnp.diag(values),
            obs_intercept=mean,
            start=Start(jnp.zeros(count), jnp.zeros((count, count)), jnp.eye(count)),
        )

    def spectral_form(self) -> SpectralForm:
        first = len(self._mean.entries)

        def terms(exog: np.ndarray, values: np.ndarray) -> list[Term]:
            constant = [Term(0, np.ones(len(exog)))] if first else []
            return constant + [Term(first + at, x, self._varying) for at, x in enumerate(exog.T)]

        return SpectralForm((1.0,), lambda values, z: np.zeros(len(z)), terms)

    def check_sample(self, rows: int, y: np.ndarray | None) -> None:
        if not table_of(self).names:
            raise InputError("Regression has no regressors. Pass exog, or leave the part out.")

    def _keywords(self) -> dict[str, Any]:
        return {"exog": self._inputs, "varying": self._varying, "mean": bool(self._mean.entries)}

    def title(self) -> str:
        terms = ["mean"] if self._mean.entries else []
        terms += self._inputs or ()
        if self._varying:
            terms.append("varying=True")
        return f"Regression({', '.join(terms)})"
