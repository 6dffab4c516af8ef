"""What all volatility models share: a mean, a recursion for its errors, and their distribution."""

import abc
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ssjax.core.constraints import covariance_violation
from ssjax.core.errors import InputError
from ssjax.core.integration import in_levels
from ssjax.core.limits import check_numbers, check_size
from ssjax.core.matrices.linalg import matmul, square_root, whitener
from ssjax.core.parameters import Parameter, parameter, table_of, values_of, with_values
from ssjax.core.precision import as_leaf, is_traced
from ssjax.core.system import Companion
from ssjax.kernels.linear.kalman import final_state, kalman_forecast, prepare
from ssjax.kernels.linear.propagation import propagate
from ssjax.kernels.outputs import Innovations, Likelihood, Prediction, Route, gaussian_likelihood
from ssjax.kernels.sample import Sample
from ssjax.kernels.volatility import joint as kernel
from ssjax.kernels.volatility.recursions import Recursion
from ssjax.kernels.volatility.student import student_terms
from ssjax.models.arima.factors import lag_list, largest_lag
from ssjax.models.base import Footprint, Model
from ssjax.models.linear import LinearModel
from ssjax.models.starts.identification import collinear_regressors
from ssjax.models.volatility.constraints import Freedom
from ssjax.models.volatility.mean import Mean
from ssjax.models.volatility.starts import volatility_starts

_LONGEST_LAG = 1_000
PRESAMPLE_RULES = {
    "sample": "the mean square of the residuals",
    "backcast": "a weighted mean square of the first 75 residuals",
    "unconditional": "the unconditional variance",
    "condition": "the mean square of the residuals, and the first dates only supply lags",
}


def shared_fields(
    mean: Mean, arch: Any, garch: Any, dist: Any, nu: Any, presample: Any
) -> dict[str, Any]:
    """The fields of a `VolatilityModel`, all but `_variance`."""
    if not isinstance(dist, str) or dist not in ("normal", "t"):
        raise InputError(f"dist is {dist!r}. Choose from 'normal', 't'.")
    if dist == "normal" and nu is not None:
        raise InputError("nu was given for normal errors. Add dist='t', or leave it out.")
    for name, order in (("arch", arch), ("garch", garch)):
        cure = f"Give lags of up to {_LONGEST_LAG:,}."
        check_size(largest_lag(order), _LONGEST_LAG, name + " is {}", cure)
    lags = lag_list(arch, "arch"), lag_list(garch, "garch")
    if not lags[0]:
        raise InputError(f"arch is {arch!r}, so no error would move the variance. Give 1 or more.")
    freedom = as_leaf([] if dist == "normal" else 8.0 if nu is None else nu, "nu").reshape(-1)
    rule = presample if isinstance(presample, str) else None
    if rule is not None and rule not in PRESAMPLE_RULES:
        rules = ", ".join(map(repr, PRESAMPLE_RULES))
        raise InputError(f"presample is {rule!r}. Give a variance or one of {rules}.")
    return {
        "_mean": mean,
        "_delta": parameter([], []),
        "_nu": parameter(freedom, ["nu"] * (dist == "t"), lower=2.0, constraint=Freedom()),
        "_before": None if rule else _given_presample(presample, mean.model.n_series),
        "_rule": rule,
        "_arch": lags[0],
        "_garch": lags[1],
    }


def _given_presample(value: Any, size: int) -> Float[Array, "m m"]:
    cov = as_leaf(value, "presample")
    if isinstance(value, bool) or cov.size != size**2:
        raise InputError(
            f"presample is {value!r}. Give a rule's name or a {size} by {size} covariance."
        )
    cov = cov.reshape(size, size)
    if not is_traced(cov) and (covariance_violation(cov) or not np.linalg.slogdet(cov)[0] > 0):
        raise InputError(f"presample is {value!r}. Give a positive (definite) variance.")
    return cov


FORECAST_PATHS = 10_000


class VolatilityModel(Model):
    """A family gives its coefficients as `_variance`, and turns them into a `_recursion`."""

    _covariance_kind: ClassVar[str] = "sandwich"

    _mean: Mean
    _variance: tuple[Parameter, ...]
    _delta: Parameter
    _nu: Parameter
    _before: Float[Array, "m m"] | None
    _rule: str | None = eqx.field(static=True)
    _arch: tuple[int, ...] = eqx.field(static=True)
    _garch: tuple[int, ...] = eqx.field(static=True)

    @abc.abstractmethod
    def _recursion(self) -> Recursion:
        """The recursion at the model's values. It is traced."""

    @abc.abstractmethod
    def _variance_starts(
        self, cov: Float[np.ndarray, "batch m m"], arch: float, garch: float, late: bool
    ) -> Float[np.ndarray, "batch k"]:
        """Values of `_variance` for errors of this covariance.

        `arch` and `garch` are the total weights of past errors and past variances. Most of each
        goes to the first lag, or to the last if `late`.
        """

    @property
    def _has_closed_forecast(self) -> bool:
        """Whether `expected_covariances` is exact for this model."""
        return True

    @property
    def n_series(self) -> int:
        return self._mean.model.n_series

    @property
    def mean(self) -> LinearModel:
        """The model of the mean, at its present values and with errors of unit variance."""
        return self._mean.whole()

    @property
    def _is_gaussian(self) -> bool:
        return not self._nu.entries

    @property
    def _freedom(self) -> Array | None:
        return None if self._is_gaussian else jnp.asarray(self._nu.value)[0]

    @property
    def _variance_inputs(self) -> tuple[str, ...]:
        return tuple(name.removeprefix("delta.") for name in self._delta.names)

    @property
    def input_names(self) -> tuple[str, ...] | None:
        own, extra = self._mean.model.input_names, self._variance_inputs
        return tuple(dict.fromkeys((*(own or ()), *extra))) if extra else own

    def with_inputs(self, names: tuple[str, ...]) -> Self:
        return self._replaced(_mean=Mean.unchecked(self.mean.with_inputs(names)))

    def _variance_columns(self) -> list[int]:
        return [(self.input_names or ()).index(name) for name in self._variance_inputs]

    def _described(self, name: str) -> str:
        """The title of a family with this name."""
        orders = [
            len(lags) if max(lags, default=0) == len(lags) else list(lags)
            for lags in (self._arch, self._garch)
        ]
        title = f"{name}({orders[0]},{orders[1]})".replace(", ", ",")
        title += " with Student t errors" * (not self._is_gaussian)
        if not self._mean.is_constant:
            return f"{title}; mean: {self.mean.title()}"
        return title + ("; constant mean" if self._mean.linear else "; zero mean")

    def _shared_recipe(self) -> dict[str, Any]:
        return {
            "arch": list(self._arch),
            "garch": list(self._garch),
            "mean": self.mean,
            "dist": "normal" if self._is_gaussian else "t",
            "presample": self._rule or self._before,
        }

    def _check(self, rows: int) -> None:
        self._mean.model._check(rows)

    def footprint(self) -> Footprint:
        mean, square = self._mean.model._plain().footprint(), self.n_series**2
        pending = 2 * square * (1 + max(self._arch + self._garch))
        return Footprint(mean.date + 2 * square, mean.path + pending, mean.step)

    def _check_paths(self, paths: int) -> None:
        """Raise if a forecast of the variances would need too large a simulation."""
        if not self._has_closed_forecast:
            cure = "Ask volatility for fewer paths."
            check_numbers(paths * self.footprint().path, "The simulation", cure)

    def check_values(self) -> None:
        self.mean.check_values()
        super().check_values()

    def _conditioned(self) -> int:
        """How many dates after those lost to differencing are left out of the likelihood."""
        if self._rule != "condition":
            return 0
        exog = np.zeros((1, len(self._mean.model.input_names or ())))
        moves = jax.eval_shape(lambda model: model.system(exog), self._mean.model).transition
        lags = moves.feedback.shape[0] if isinstance(moves, Companion) else moves.size
        return lags // self.n_series + max(self._arch)

    def fewest_observations(self) -> int:
        return self._mean.model.fewest_observations() + self._conditioned() * self.n_series

    def dynamic_count(self) -> int:
        return self.mean.dynamic_count()

    def notes(self) -> list[str]:
        rule = PRESAMPLE_RULES[self._rule] if self._rule else "the value given"
        notes = [] if self._mean.is_constant else self.mean.notes()
        return [*notes, f"Before the sample, variances and squared errors are {rule}."]

    def problems(
        self, y: Float[np.ndarray, "batch time m"], exog: Float[np.ndarray, "batch time r"]
    ) -> dict[int, str]:
        found: dict[int, str] = {}
        free = [not (entry.fixed or entry.tie) for entry in self._delta.entries]
        if any(free):
            names = np.array(self._variance_inputs)[free].tolist()
            columns = exog[..., np.array(self._variance_columns())[free]]
            has_omega = not self._variance[0].entries[0].fixed
            faults = collinear_regressors(~np.isnan(y[..., 0]), columns, names, (1.0,), has_omega)
            found = {at: text.replace("the mean", "omega") for at, text in faults.items()}
        if not self._mean.is_constant:
            found |= self.mean.problems(y, exog[..., : len(self._mean.model.input_names or ())])
        flat = ~(np.fmax.reduce(y, axis=1) > np.fmin.reduce(y, axis=1))
        reason = "A series is constant, so it has no variance to model. Give data that vary."
        return found | dict.fromkeys(np.flatnonzero(flat.any(axis=1)).tolist(), reason)

    def _route(self, holes: int) -> Route:
        return Route("fast" if holes == 0 and self._mean.is_constant else "kalman")

    def _constants(self, recursion: Recursion, exog: Float[Array, "time r"]) -> Array:
        """The constant of the recursion at each date."""
        constants = jnp.broadcast_to(recursion.constant, (len(exog), *recursion.constant.shape))
        for position, column in enumerate(self._variance_columns()):
            constants = constants + self._delta.value[position] * exog[:, column]
        return constants

    def _presample(self, recursion: Recursion, constants: Array, sample: Sample) -> Array:
        """The covariance of the errors before the sample."""
        if self._before is not None:
            return jnp.asarray(self._before)
        if self._rule == "unconditional":
            return recursion.cov(recursion.resting(constants[kernel.first_date(sample)]))
        residuals, counts = self._mean.residuals(sample)
        if self._rule == "backcast":
            return kernel.backcast(residuals, sample.seen)
        return kernel.mean_square(residuals, counts)

    def _path(self, sample: Sample, complete: bool = False) -> kernel.Path:
        recursion = self._recursion()
        constants = self._constants(recursion, sample.exog)
        before = self._presample(recursion, constants, sample)
        return kernel.run_jointly(
            recursion,
            constants,
            lambda cov: self._mean.system(cov, sample.exog),
            before,
            sample,
            complete,
        )

    def _scored(self, found: Innovations) -> Innovations:
        """Gaussian innovations under the model's own distribution and presample rule."""
        if dates := self._conditioned():
            kept = jnp.cumsum(found.used.any(axis=1)) > dates
            found = found._replace(
                known=found.known & kept[:, None],
                errors=jnp.where(kept[:, None], found.errors, 0.0),
                log_var=jnp.where(kept[:, None], found.log_var, 0.0),
                used=found.used & kept[:, None],
                terms=jnp.where(kept, found.terms, 0.0),
            )
        if (nu := self._freedom) is None:
            return found
        terms = student_terms(nu, found.errors, found.used.sum(axis=1))
        return found._replace(terms=terms - 0.5 * found.log_var.sum(axis=1))

    def _total(self, errors: Array, log_var: Array, used: Array, valid: Array) -> Likelihood:
        """The likelihood of standardised errors, or none unless every covariance is `valid`."""
        barrier = jnp.where(valid, 0.0, -jnp.inf)
        if (nu := self._freedom) is None:
            return gaussian_likelihood(errors, log_var, used.sum(), barrier)
        terms = student_terms(nu, errors, used.sum(axis=1)) - 0.5 * log_var.sum(axis=1)
        return Likelihood(terms.sum() + barrier, jnp.zeros(()), used.sum(), None, log_var, terms)

    def _likelihood(self, sample: Sample, route: Route) -> Likelihood:
        if route.name in ("css", "diffuse"):
            raise InputError(
                f"A volatility model has no {route.name!r} likelihood. Leave the option out; "
                "presample='condition' conditions on the first observations."
            )
        path = self._path(sample, route.name == "fast")
        found = self._scored(path.innovations)
        # Empty rows after the last observation have no bearing on the likelihood.
        later = jnp.arange(len(sample.y)) >= len(sample.y) - jnp.argmax(
            sample.seen.any(axis=1)[::-1]
        )
        return self._total(found.errors, found.log_var, found.used, (path.valid | later).all())

    def _innovations(self, sample: Sample, route: Route) -> Innovations:
        path = self._path(sample)
        found = self._scored(path.innovations)
        broken = ~path.valid & found.used.any(axis=1)
        return found._replace(terms=jnp.where(broken, -jnp.inf, found.terms))

    def _error_information(self, sample: Sample, route: Route, slopes: Any) -> Array:
        """Given the past, a date's information is `dm' F^-1 dm + tr(F^-1 dF F^-1 dF) / 2`.

        The caller adds the part that the log-variances carry, so that is taken off.
        """
        table, values = table_of(self), values_of(self)

        def moments(free: Array) -> tuple[tuple, Innovations]:
            model = with_values(self, table.expand(values, table.free.tolist(), free))
            found = model._innovations(sample, route)
            return (found.mean[..., None], found.cov, found.log_var), found

        changes, found = jax.jacfwd(moments, has_aux=True)(values[table.free])
        mean, cov, log_var = (jnp.moveaxis(each, -1, 0) for each in changes)
        inverse = jax.vmap(whitener)(found.cov, found.used)[0]

        def gram(rows: Array) -> Array:
            return matmul(rows.reshape(len(rows), -1), rows.reshape(len(rows), -1).T)

        spread = matmul(matmul(inverse, cov), inverse.mT)
        return gram(matmul(inverse, mean)) + 0.5 * gram(spread) - 0.25 * gram(log_var)

    def _ahead(self, sample: Sample, steps: int) -> tuple[Recursion, Array]:
        """The recursion, and its constants from row `sample.length` on."""
        recursion, origin = self._recursion(), 0 if sample.length is None else sample.length
        return recursion, self._constants(
            recursion, lax.dynamic_slice_in_dim(sample.exog, origin, steps)
        )

    def _future_covariances(
        self,
        sample: Sample,
        path: kernel.Path,
        steps: int,
        key: PRNGKeyArray | None = None,
        paths: int = FORECAST_PATHS,
    ) -> Float[Array, "steps m m"]:
        """The expected covariances of the errors after the data; NaN if one is not definite."""
        recursion, constants = self._ahead(sample, steps)
        covs = kernel.expected_covariances(recursion, constants, path.pending)
        if not self._has_closed_forecast:
            key = jax.random.key(0) if key is None else key
            drawn = kernel.draw_errors(
                recursion, constants, path.pending, self._freedom, key, paths
            )[1]
            if self.n_series > 1:
                # The variances are exact, so only the correlations are taken from the draws.
                scale = jnp.sqrt(jnp.diagonal(covs / drawn, axis1=1, axis2=2))
                drawn = drawn * scale[:, None] * scale[..., None]
            covs = drawn
        valid = path.valid.all() & jax.vmap(kernel.is_definite)(covs)
        return jnp.where(valid[:, None, None], covs, jnp.nan)

    def _forecast(self, sample: Sample, steps: int) -> Prediction:
        assert sample.length is not None
        self._check_paths(FORECAST_PATHS)
        path = self._path(sample)
        covs = self._future_covariances(sample, path, steps)
        # A date with no covariance must not spoil those before it.
        valid = jnp.isfinite(covs[:, :1, :1])
        noise = lax.dynamic_update_slice_in_dim(
            path.noise, jnp.where(valid, covs, path.noise[0]), sample.length, 0
        )
        system = self._mean.system(noise[0], sample.exog).replace(noise_cov=noise)
        found = kalman_forecast(system, sample, steps)
        return found._replace(cov=jnp.where(valid, found.cov, jnp.nan))

    def _simulate(
        self, sample: Sample, key: PRNGKeyArray, steps: int, paths: int, onward: bool
    ) -> Float[Array, "steps paths m"]:
        recursion, constants = self._ahead(sample, steps)
        if onward:
            path = self._path(sample)
            system = self._mean.system(path.noise[0], sample.exog).replace(noise_cov=path.noise)
            problem = prepare(system, sample)
            system, (mean, cov) = problem.system, final_state(problem)
            pending = jnp.where(path.valid.all(), path.pending, jnp.nan)
        else:
            before = recursion.cov(recursion.resting(constants[0]))
            before = jnp.where(kernel.is_definite(before), before, recursion.cov(constants[0]))
            before = before if self._before is None else jnp.asarray(self._before)
            pending = kernel.presample_impact(recursion, before)
            first = self._mean.system(recursion.cov(constants[0] + pending[0]), sample.exog)
            system = in_levels(first, sample.exog)
            mean, cov = system.first_mean(sample.exog), system.first_cov()
        keys = jax.random.split(key)
        errors = kernel.draw_errors(recursion, constants, pending, self._freedom, keys[0], paths)[0]
        draws = jax.random.normal(keys[1], (len(mean), paths))
        state = mean[:, None] + matmul(square_root(cov), draws)
        origin = 0 if sample.length is None else sample.length
        system = system.replace(noise_cov=jnp.eye(self.n_series))
        return propagate(system, sample.exog, state, errors.mT, origin)[1].mT

    def guess(
        self, y: Float[np.ndarray, "time m"], exog: Float[np.ndarray, "time r"]
    ) -> list[Self]:
        starts = self.starts(y[None], exog[None], np.array([len(y)]))[0]
        return [with_values(self, start) for start in starts if not np.isnan(start).any()]

    def starts(
        self,
        y: Float[np.ndarray, "batch time m"],
        exog: Float[np.ndarray, "batch time r"],
        lengths: Int[np.ndarray, " batch"],
    ) -> Float[np.ndarray, "batch starts k"]:
        return volatility_starts(self, y, exog, lengths)

    def canonical(
        self, values: Float[np.ndarray, "batch k"]
    ) -> tuple[Float[np.ndarray, "batch k"], Bool[np.ndarray, " batch"]]:
        twins, table = self._twins(values.copy()), table_of(self)
        allowed = (
            (twins >= table.lower) & (twins <= table.upper) & (twins == twins[:, table.source])
        )
        allowed &= ~table.fixed | (twins == values)
        changed = allowed.all(axis=1) & (twins != values).any(axis=1)
        return np.where(changed[:, None], twins, values), changed

    def _twins(self, values: Float[np.ndarray, "batch k"]) -> Float[np.ndarray, "batch k"]:
        """Overwrite values with the conventional ones that give the same variances."""
        return values
