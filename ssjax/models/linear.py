"""Models that lower to a linear Gaussian system, and so get every procedure from its kernels."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.core.integration import in_levels
from ssjax.core.limits import check_states
from ssjax.core.matrices.linalg import matmul, square_root
from ssjax.core.node import once_a_node
from ssjax.core.parameters import table_of
from ssjax.core.system import System
from ssjax.kernels.linear import filters as routes
from ssjax.kernels.linear.fast import degrees
from ssjax.kernels.linear.kalman import (
    final_state,
    fitted_constants,
    kalman_forecast,
    prepare,
    run_filter,
)
from ssjax.kernels.linear.propagation import draw_paths, propagate
from ssjax.kernels.outputs import Innovations, Likelihood, Prediction, Route
from ssjax.kernels.sample import Sample
from ssjax.models.base import Footprint, Model


class Outline(NamedTuple):
    """What is known of a model's system without computing it."""

    n_states: int
    n_diffuse: int
    has_fast_path: bool
    n_noises: int = 1


_outlines: dict[Any, Outline] = {}

# The expected information takes one filter pass for each independent shock, up to this many.
MOST_EXACT_PROBES = 2500
_RANDOM_PROBES = 128


class LinearModel(Model):
    """A model defined by `_system`."""

    @abc.abstractmethod
    def _system(self, exog: Float[Array, "time r"]) -> System:
        """The system on these rows. It is traced, and time-varying arrays have `len(exog)` rows."""

    @once_a_node
    def outline(self) -> Outline:
        leaves, structure = jax.tree.flatten(self)
        key = (structure, tuple(np.shape(leaf) for leaf in leaves))
        if key not in _outlines:
            exog = np.zeros((1, len(self.input_names or ())))
            system = jax.eval_shape(lambda model, rows: model.system(rows), self, exog)
            form, lost = system.stationary_form(), sum(degrees(system))
            diffuse = lost + (0 if system.start.diffuse is None else system.start.diffuse.shape[1])
            if form is not None:
                diffuse = sum(degrees(form))
            check_states(states := max(system.n_states, diffuse))
            _outlines[key] = Outline(states, diffuse, form is not None, system.noise_cov.shape[-1])
        return _outlines[key]

    def count_states(self) -> int:
        """The states that can be counted without building the system, to refuse a whole at once.

        Any others are counted by `_outline`.
        """
        return 0

    def footprint(self) -> Footprint:
        (states, diffuse, _, noises), width = self.outline(), self.n_series
        date = width * (width + 4 * diffuse) + states * bool(self.input_names)
        return Footprint(date, 4 * states, 2 * noises + width)

    def fewest_observations(self) -> int:
        return self.outline().n_diffuse + 1

    def dynamic_count(self) -> int:
        """Of the variances and loadings, those of one innovation covariance only set the scale."""
        table, lags = table_of(self), super().dynamic_count()
        others = len(table.free) - lags - len(table.with_role("regression"))
        return lags + max(others - self.n_series * (self.n_series + 1) // 2, 0)

    def _route(self, holes: int) -> Route:
        outline = self.outline()
        room = 0 if holes == 0 else max(8, 1 << (holes - 1).bit_length())
        # A hole costs a column, where the general filter pays one for each state and constant.
        if outline.has_fast_path and room <= outline.n_states + outline.n_diffuse:
            return Route("fast", room)
        return Route("kalman")

    def _likelihood(self, sample: Sample, route: Route) -> Likelihood:
        return routes.likelihood(self.system(sample.exog), sample, route)

    def _strain(self, sample: Sample, route: Route) -> Float[Array, ""]:
        return routes.strain(self.system(sample.exog), sample, route)

    def _innovations(self, sample: Sample, route: Route) -> Innovations:
        return routes.innovations(self.system(sample.exog), sample, route)

    def _forecast(self, sample: Sample, steps: int) -> Prediction:
        return kalman_forecast(self.system(sample.exog), sample, steps)

    def _simulate(
        self, sample: Sample, key: PRNGKeyArray, steps: int, paths: int, onward: bool
    ) -> Float[Array, "steps paths m"]:
        system = self.system(sample.exog)
        if not onward:
            system = in_levels(system, sample.exog)
            start = (system.first_mean(sample.exog), system.first_cov())
            return draw_paths(system, sample.exog, start, key, (steps, paths))
        assert sample.length is not None
        problem = prepare(system, sample)
        state = final_state(problem)
        return draw_paths(problem.system, sample.exog, state, key, (steps, paths), sample.length)

    def _error_information(self, sample: Sample, route: Route, slopes: Any) -> Array:
        """The errors' derivatives are affine in the shocks, so unit shocks give the expectation.

        Past `MOST_EXACT_PROBES` shocks it is a mean over seeded random signs instead, whose
        relative error is about `(64 T)^(-1/2)`.
        """
        system = self.system(sample.exog)
        problem, system = prepare(system, sample), in_levels(system, sample.exog)
        constants = fitted_constants(problem, run_filter(problem, lambda step: step.errors)[1])
        mean = problem.first.columns @ jnp.concatenate([jnp.ones(1), constants.mean])
        root, size = square_root(system.first_cov()), system.n_states
        rows, noises = len(sample.y), system.noise_cov.shape[-1]

        def at(shocks: Array) -> Array:
            first = mean[:, None] + matmul(root, shocks[:size, None])
            y = propagate(system, sample.exog, first, shocks[size:].reshape(rows, noises, 1))[1]
            return slopes(sample.replace(y=jnp.where(sample.seen, y[..., 0], jnp.nan)))

        positions = jnp.arange(size + rows * noises)
        needed = size + (rows if sample.length is None else sample.length) * noises
        exact = needed <= MOST_EXACT_PROBES
        signs = np.zeros((1, len(positions)), np.int8)
        if len(positions) > MOST_EXACT_PROBES:
            signs = np.random.default_rng(0).choice(
                np.array([-1, 1], np.int8), (_RANDOM_PROBES, len(positions))
            )
        centre = at(jnp.zeros(len(positions)))

        def add(probe: Array, total: Array) -> Array:
            shocks = jnp.where(exact, positions == probe, jnp.asarray(signs)[probe]).astype(float)
            change = at(shocks) - centre
            return total + matmul(change.T, change) / jnp.where(exact, 1, _RANDOM_PROBES)

        probes = jnp.where(exact, needed, _RANDOM_PROBES)
        return lax.fori_loop(0, probes, add, matmul(centre.T, centre))
