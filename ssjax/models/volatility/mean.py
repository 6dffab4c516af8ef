"""A linear model in the role of the mean of a volatility model."""

import dataclasses
import itertools
from collections.abc import Collection
from functools import partial
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.core.composition.rational import side_by_side
from ssjax.core.constraints import Constraint
from ssjax.core.errors import InputError
from ssjax.core.integration import in_levels
from ssjax.core.matrices.linalg import matmul, sandwich, solve
from ssjax.core.node import Node
from ssjax.core.parameters import (
    Entry,
    Parameter,
    map_entries,
    map_parameters,
    parameters_of,
    table_of,
    values_of,
    with_values,
)
from ssjax.core.precision import is_traced
from ssjax.core.system import System
from ssjax.kernels.sample import Block, Sample
from ssjax.kernels.volatility.joint import with_errors
from ssjax.kernels.volatility.process import residuals
from ssjax.models.arima.sarima import SARIMA
from ssjax.models.base import Wrapper
from ssjax.models.components.cycles import Seasonal
from ssjax.models.components.structural import LocalLevel
from ssjax.models.composite.sum import Sum
from ssjax.models.linear import LinearModel, no_inputs, noise_arrays, outline_of
from ssjax.models.queries import starts_of
from ssjax.models.state_space.model import StateSpace
from ssjax.runtime.compilation import compiled

_CURE = (
    "Give a model with one error for each series, such as SARIMA, TransferFunction or VARMAX, or a "
    "sum that begins with one, or with LocalLevel() or Irregular(). A StateSpace must be in the "
    "form that implied.innovations_form returns."
)


def _first_random_part(model: LinearModel) -> LinearModel:
    """The model whose noises come first, and so have the conditional variance."""
    parts = [part for _, part in model.parts] if isinstance(model, Sum) else []
    return next((_first_random_part(p) for p in parts if outline_of(p).n_noises), model)


def _is_delayed(model: LinearModel) -> bool:
    """Whether those noises move only the next date's state, as a random walk's steps do."""
    return isinstance(_first_random_part(model), LocalLevel | Seasonal)


def _copies_of_error(model: LinearModel) -> list[int]:
    """The positions of a `StateSpace`'s covariances, if they make its two noises one."""
    names = ("state_cov", "obs_cov", "cross_cov")
    if not isinstance(model, StateSpace) or "cross_cov" not in model.matrices:
        return []
    covs = [model.matrices[name] for name in names]
    if is_traced(covs) or any(cov.shape != (model.n_series,) * 2 for cov in covs):
        return []
    is_one = all(np.array_equal(np.tril(cov), np.tril(covs[0])) for cov in covs)
    return [list(model.matrices).index(name) for name in names] if is_one else []


@compiled
def _direct_loading(model: LinearModel, exog: Float[Array, "time r"]) -> Float[Array, "*time m q"]:
    return model.system(exog).obs_noise


class Mean(Node):
    """A linear model, less the parameters of the covariance of its first noises: the errors.

    `noise` has the position, entries and constraint of each array that was taken out. `linear`
    names the regression coefficients, which lose that role: they now move the variances too.
    """

    model: LinearModel
    noise: tuple[tuple[int, tuple[Entry, ...], Constraint | None], ...] = eqx.field(static=True)
    linear: tuple[str, ...] = eqx.field(static=True)

    @staticmethod
    def of(model: object, n_series: int) -> "Mean":
        """Check that a model can be the mean of this many series."""
        if not isinstance(model, LinearModel):
            raise InputError(
                f"mean is {model!r}. Give a linear model such as SARIMA((1, 0, 1)), True for a "
                "constant or False for none."
            )
        if model.n_series != n_series:
            raise InputError(
                f"The mean is for {model.n_series} series, and the variance for {n_series}. Use "
                "GARCH for one series and VectorGARCH for several."
            )
        if copies := _copies_of_error(model):
            return Mean.unchecked(model, copies)
        first, outline = _first_random_part(model), outline_of(model)
        if (count := outline_of(first).n_noises) != n_series:
            raise InputError(
                f"The mean, {first.title()}, has {count} disturbances for {n_series} series. "
                + _CURE
            )
        if (outline.n_noises > n_series or _is_delayed(model)) and not (
            outline.n_states and len(noise_arrays(first)) == 1
        ):
            raise InputError(
                f"In the mean, {model.title()}, the first disturbance has no variance of its own, "
                f"or no part has states. {_CURE}"
            )
        if _is_delayed(model):
            if not outline.has_fast_path:
                raise InputError(
                    f"The first disturbance of the mean, {model.title()}, reaches the series a "
                    "date later, so every part must be stationary after differencing. Put "
                    "Irregular() first."
                )
            return Mean.unchecked(model)
        direct = _direct_loading(model, no_inputs(model))[..., :n_series]
        if not is_traced(direct) and not np.any(direct, axis=-1).all():
            raise InputError(
                f"The disturbances of the mean, {model.title()}, reach the series only a date "
                f"later. {_CURE}"
            )
        return Mean.unchecked(model)

    @staticmethod
    def unchecked(model: LinearModel, copies: Collection[int] = ()) -> "Mean":
        """`copies` has the positions of further arrays that hold the errors' covariance."""
        taken, positions = noise_arrays(model).union(copies), itertools.count()
        if isinstance(model, Sum):
            # The variances of the later parts stay as parameters.
            taken = frozenset(sorted(taken)[: len(noise_arrays(_first_random_part(model)))])
        arrays = enumerate(parameters_of(model))
        noise = tuple((at, p.entries, p.constraint) for at, p in arrays if at in taken)
        linear = tuple(e.name for e in table_of(model).entries if e.role == "regression")
        model = map_parameters(
            lambda p: Parameter(p.value, (), p.shape) if next(positions) in taken else p, model
        )
        model = map_entries(lambda e: e._replace(role="") if e.name in linear else e, model)
        return Mean(model, noise, linear)

    def _with_noise(self, cov: Any, named: bool) -> LinearModel:
        records, positions = {at: rest for at, *rest in self.noise}, itertools.count()

        def restored(each: Parameter) -> Parameter:
            record: Any = records.get(next(positions))
            if record is None:
                return each
            value = (cov if len(each.shape) == 2 else cov.diagonal()).reshape(each.shape)
            each = dataclasses.replace(each, value=value)
            if named:
                each = dataclasses.replace(each, entries=record[0], constraint=record[1])
            return each

        return map_parameters(restored, self.model)

    def whole(self) -> LinearModel:
        """The model on its own, with errors of unit variance."""
        return map_entries(
            lambda e: e._replace(role="regression") if e.name in self.linear else e,
            self._with_noise(np.eye(self.model.n_series), True),
        )

    def _lowered(self, cov: Float[Array, "m m"], exog: Float[Array, "time r"]) -> System:
        return self._with_noise(cov, False).system(exog[:, : len(self.model.input_names or ())])

    @property
    def is_autoregression(self) -> bool:
        """Whether it is a `SARIMA` with no moving average."""
        if not isinstance(model := self.model, SARIMA):
            return False
        return not (model.order[2] or (model.seasonal_order and model.seasonal_order[2]))

    @property
    def _has_copies(self) -> bool:
        """Whether the state noise and the observation noise are the same error."""
        return isinstance(self.model, StateSpace) and "cross_cov" in self.model.matrices

    def system(self, cov: Float[Array, "m m"], exog: Float[Array, "time r"]) -> System:
        """The system whose first noises are added to the series, and have this covariance."""
        system, width = self._lowered(cov, exog), len(cov)
        if _is_delayed(self.model):
            system = _a_date_later(in_levels(system, exog), width)
        direct, loading = system.obs_noise, system.state_noise
        if self._has_copies:
            direct, loading = direct[..., width:], loading[..., :width]
        moved = matmul(loading[..., :width], _inverse(direct[..., :width]))
        if direct.shape[-1] == width:
            return system.replace(
                state_noise=moved, obs_noise=jnp.eye(width), noise_cov=cov, differenced=None
            )
        return with_errors(system, cov).replace(
            state_noise=side_by_side([moved, loading[..., width:]]),
            obs_noise=side_by_side([jnp.eye(width), direct[..., width:]]),
            differenced=None,
        )

    def system_given(self, covs: Float[Array, "time m m"], exog: Float[Array, "time r"]) -> System:
        """The model's own system, with the noises that give the errors these covariances."""
        width = covs.shape[-1]
        if _is_delayed(self.model):
            # The noise of one date is the error of the next, and the last one's is not seen.
            own = jnp.concatenate([covs[1:], covs[-1:]])
            return with_errors(self._lowered(covs[0], exog), own).replace(differenced=None)
        direct = self._lowered(covs[0], exog).obs_noise
        own = sandwich(
            _inverse(direct[..., width:] if self._has_copies else direct[..., :width]), covs
        )
        system = self._lowered(own[0], exog).replace(differenced=None)
        return with_errors(system, jnp.tile(own, (1, 2, 2)) if self._has_copies else own)

    @property
    def is_constant(self) -> bool:
        """Whether it is just a level for each series, or nothing."""
        count = len(table_of(self.model).names)
        has_levels = count == len(self.linear) and count in (0, self.model.n_series)
        return has_levels and not self.model.input_names and not outline_of(self.model).n_states

    def starts(self, block: Block) -> Float[np.ndarray, "batch starts k"]:
        """The model's own starting values, with those that are fixed put back."""
        (y, exog, lengths), table = block, table_of(self.model)
        if not table.names:
            return np.zeros((len(y), 1, 0))
        if self.is_constant:
            seen = ~np.isnan(y)
            starts = (np.where(seen, y, 0.0).sum(axis=1) / seen.sum(axis=1))[:, None]
        else:
            whole = self.whole()
            starts = starts_of(whole, Block(y, exog[..., : len(whole.input_names or ())], lengths))
            starts = starts[..., table_of(whole).positions(table.names)]
        return np.where(table.fixed, values_of(self.model), starts[..., table.source])

    def errors_at(
        self, values: Float[np.ndarray, "batch k"], block: Block
    ) -> Float[np.ndarray, "batch time m"]:
        """The residuals of each series at its own values, with zeros where it has none."""
        if self.is_constant:
            y = block.y
            return np.where(np.isnan(y), 0.0, y - values[:, None] if values.shape[1] else y)
        each = (
            _residuals(with_values(self, own), block.sample(at)) for at, own in enumerate(values)
        )
        return np.stack(list(each))


def _inverse(direct: Float[Array, "*time m m"]) -> Float[Array, "*time m m"]:
    if (width := direct.shape[-1]) == 1:
        return 1 / direct
    return jnp.vectorize(lambda c: solve(c, jnp.eye(width))[0], signature="(m,m)->(m,m)")(direct)


def _a_date_later(system: System, width: int) -> System:
    """The same process, with its first noises dated when they reach the series.

    Its state is the original less their effect. They move only diffuse states, so the start holds.
    """
    first, rest = jnp.split(system.state_noise, [width], axis=-1)
    return system.replace(
        state_noise=side_by_side([system.transition @ first, rest]),
        obs_noise=side_by_side([system.observe(first), system.obs_noise[..., width:]]),
    )


class GivenVariances(LinearModel, Wrapper):
    """A mean whose errors have these covariances, which makes it a linear Gaussian model.

    `added` is what the covariances add to the series, if they enter the mean.
    """

    mean: Mean
    covs: Float[Array, "time m m"]
    added: Float[Array, "time m"] | None = None

    def lowered(self) -> LinearModel:
        return self.mean.whole()

    @property
    def n_series(self) -> int:
        return self.mean.model.n_series

    @property
    def input_names(self) -> tuple[str, ...] | None:
        return self.mean.model.input_names

    def _system(self, exog: Float[Array, "time r"]) -> System:
        system = self.mean.system_given(jnp.asarray(self.covs)[: len(exog)], exog)
        return system if self.added is None else system.shifted(self.added[: len(exog)])


@compiled
def _residuals(mean: Mean, sample: Sample) -> Float[Array, "time m"]:
    return residuals(partial(mean.system, exog=sample.exog), sample)[0]
