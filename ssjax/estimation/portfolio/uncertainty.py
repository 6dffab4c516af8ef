"""The covariance of estimates made in two steps.

To first order an estimate's error is a sum over the dates of their influences, which are
uncorrelated, so the covariance is the sum of their products (Newey and McFadden 1994). A date's
influence on a later estimate includes what it does through the earlier ones: the margins move the
targeted correlations, and both move the second step.
"""

from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.core.limits import check_numbers
from ssjax.core.parameters import table_of, values_of, with_values
from ssjax.estimation.inversion import Uncertainty, invert_information
from ssjax.estimation.portfolio.two_steps import layout_of, targeted, whole_rows
from ssjax.estimation.reverse import tight
from ssjax.kernels.sample import Block, Sample
from ssjax.kernels.volatility.filters import SecondStep, standardised_margins
from ssjax.kernels.volatility.recursions import Dependence, joint_falls
from ssjax.models.base import Model
from ssjax.models.volatility.vector_garch import VectorGARCH
from ssjax.runtime.compilation import compiled
from ssjax.runtime.sharing import require_compiling


class _First(NamedTuple):
    """The standardised errors, and derivatives by the `j`-th free parameter of each margin."""

    z: Float[np.ndarray, "time m"]
    z_slopes: Float[np.ndarray, "j time m"]
    scores: Float[np.ndarray, "j time m"]
    hessians: Float[np.ndarray, "j j m"]


class _Second(NamedTuple):
    """For each free parameter: its scores, and their sum's derivatives by all values and by `z`."""

    scores: Float[np.ndarray, "f time"]
    by_values: Float[np.ndarray, "f k"]
    by_z: Float[np.ndarray, "f time m"]


@compiled
def _first_slopes(model: VectorGARCH, sample: Sample, steps: Float[Array, "j k"]) -> tuple:
    """The margins are separate, so one direction moves a parameter of every one at once."""
    require_compiling()

    def terms(values: Array) -> tuple[Array, Array]:
        process = with_values(model, values).process(sample.exog)
        z, log_var = standardised_margins(process, sample)
        is_scored = np.arange(len(z))[:, None] >= process.conditioned
        return z, -0.5 * (jnp.where(is_scored, z**2, 0.0) + log_var)

    def along(values: Array, step: Array) -> tuple[Array, Array]:
        return jax.jvp(terms, (values,), (step,))[1]

    def twice(step: Array, other: Array) -> Array:
        return jax.jvp(lambda x: along(x, step)[1].sum(axis=0), (values,), (other,))[1]

    values = jnp.asarray(values_of(model))
    hessians = lax.map(lambda step: lax.map(lambda other: twice(step, other), steps), steps)
    return terms(values)[0], *lax.map(lambda step: along(values, step), steps), hessians


@compiled
def _second_slopes(
    model: VectorGARCH, sample: Sample, steps: Float[Array, "f k"], *, composite: bool
) -> tuple:
    def total(values: Array, z: Array) -> tuple[Array, Array | None]:
        process = with_values(model, values).process(sample.exog)
        likelihood = SecondStep(composite, True).likelihood(process, sample.replace(y=z))
        return likelihood.rest, likelihood.terms

    def along(step: Array) -> tuple:
        gradient = jax.grad(total, (0, 1), has_aux=True)
        slopes, scores = jax.jvp(lambda x: gradient(x, sample.y), (values,), (step,))[1]
        return scores, *slopes

    values = jnp.asarray(values_of(model))
    return lax.map(along, steps)


@compiled
def _surprises(dependence: Dependence, z: Float[Array, "time m"]) -> Float[Array, "time pairs"]:
    """Uncorrelated terms whose mean is the error of each targeted correlation, to first order.

    Products of errors are autocorrelated, as each moves the later correlations. So a date counts
    with all that its surprise goes on to add, as in Francq, Horvath and Zakoian (2011).
    """
    require_compiling()
    size, weights, constant = z.shape[1], dependence.weights, dependence.constant
    gamma = weights[2] if dependence.is_asymmetric else 0.0
    both_fall = 0.25 + jnp.arcsin(dependence.correlation) / (2 * np.pi)
    decay = jnp.maximum(1 - weights[0] - weights[1] - gamma * both_fall, 1 / len(z))

    def advance(q: Array, z: Array) -> tuple[Array, Array]:
        rho = q / jnp.sqrt(jnp.diag(q)[:, None] * jnp.diag(q))

        def moved(products: Array) -> Array:
            """What a change in the second moments does to their correlation."""
            return products - 0.5 * rho * (jnp.diag(products)[:, None] + jnp.diag(products))

        own, falls = moved(z[:, None] * z), jnp.minimum(z, 0.0)
        news = weights[0] * own
        if dependence.is_asymmetric:
            news += gamma * moved(falls[:, None] * falls - joint_falls(rho))
        later = constant + dependence.news(z[:, None], z) + dependence.beta * q
        return later, (own + news / decay)[np.tril_indices(size, -1)]

    return lax.scan(advance, jnp.asarray(dependence.correlation), z)[1]


def _solved(hessian: np.ndarray, scores: np.ndarray, moves: np.ndarray) -> tuple[Any, Any]:
    """The influences on the parameters that move, and which of them are not identified."""
    inverse, flat = invert_information(-hessian[np.ix_(moves, moves)])
    influence, unidentified = np.zeros_like(scores), np.zeros(len(moves), bool)
    influence[moves], unidentified[moves] = inverse @ scores[moves], flat
    return influence, unidentified


class TwoSteps:
    """The derivatives of one such fit, each computed when first asked for."""

    def __init__(self, model: Model, block: Block, objective: str) -> None:
        assert isinstance(model, VectorGARCH)
        self._model, self._table, self._is_composite = (
            model,
            table_of(model),
            objective == "composite",
        )
        y = whole_rows(block.y[0])
        self._rows, self._sample = len(y), tight(y, y[:, :0]).sample(early_exit=False)
        layout, is_free = layout_of(model), np.isin(range(len(self._table.names)), self._table.free)
        self._margins = [at[is_free[at]] for at in layout.margins]
        self._corr, self._rest = layout.corr, layout.second[is_free[layout.second]]

    def _step(self, positions: Any) -> Float[np.ndarray, " k"]:
        return 1.0 * np.isin(self._table.source, positions)

    @cached_property
    def _first(self) -> _First:
        slots = range(max(1, *map(len, self._margins)))
        steps = [self._step([at[j] for at in self._margins if j < len(at)]) for j in slots]
        return _First(*_first_slopes(self._model, self._sample, np.array(steps)))

    @cached_property
    def _second(self) -> _Second:
        sample = self._sample.replace(y=np.where(np.isnan(self._sample.y), np.nan, self._first.z))
        steps = np.array([self._step([at]) for at in self._rest])
        return _Second(*_second_slopes(self._model, sample, steps, composite=self._is_composite))

    def gradient(self) -> Float[np.ndarray, " f"]:
        """That of each parameter's own step. A targeted correlation has none, and gets zero."""
        gradient = np.zeros(len(self._table.names))
        for at, slopes in zip(self._margins, self._first.scores.sum(axis=1).T, strict=True):
            gradient[at] = slopes[: len(at)]
        if len(self._rest):
            gradient[self._rest] = self._second.scores.sum(axis=1)
        return gradient[self._table.free]

    def _on_correlations(self, on_margins: Float[np.ndarray, "j time m"]) -> np.ndarray:
        """Each date's influence on the targeted correlations, as pairs by dates."""
        first, arrays, rows = self._first, self._model.matrices, self._rows
        dependence = Dependence(arrays["corr"], arrays.get("dcc", np.zeros(2)))  # type: ignore[arg-type]
        influence = np.array(_surprises(dependence, first.z).T) / rows
        i, j = np.tril_indices(self._model.n_series, -1)
        corr, lengths = targeted(first.z), np.sqrt((first.z**2).sum(axis=0))
        for z_slope, moved in zip(first.z_slopes, on_margins, strict=True):
            # How the correlation of two series changes with a parameter of the first.
            slope = (z_slope / lengths).T @ (first.z / lengths)
            slope = slope - corr * np.diag(slope)[:, None]
            influence += slope[i, j, None] * moved.T[i] + slope[j, i, None] * moved.T[j]
        return influence * ~self._table.fixed[self._corr, None]

    def uncertainty(self, on_boundary: Bool[np.ndarray, " f"]) -> Uncertainty:
        """The covariance with the parameters on a boundary held there."""
        table, dates, size = self._table, len(self._sample.y), len(self._table.names)
        cure = "Use fewer series, or do without standard errors."
        check_numbers(size * (2 * size + 3 * dates), "The covariance of the estimates", cure)
        first, moves, flat = self._first, np.zeros(size, bool), np.zeros(size, bool)
        moves[table.free] = ~on_boundary
        influence, on_margins = np.zeros((size, dates)), np.zeros_like(first.scores)
        for series, at in enumerate(self._margins):
            own = slice(len(at))
            hessian, scores = first.hessians[own, own, series], first.scores[own, :, series]
            influence[at], flat[at] = _solved(hessian, scores, moves[at])
            on_margins[own, :, series] = influence[at]
        influence[self._corr] = self._on_correlations(on_margins)
        if len(rest := self._rest):
            second = self._second
            by_margins = np.einsum("ftm,jtm->fjm", second.by_z, first.z_slopes)
            scores = second.scores + np.einsum("fjm,jtm->ft", by_margins, on_margins)
            scores += second.by_values[:, self._corr] @ influence[self._corr]
            hessian = second.by_values @ np.array([self._step([at]) for at in rest]).T
            influence[rest], flat[rest] = _solved(hessian, scores, moves[rest])
        influence = influence[table.free]
        cov, unidentified = influence @ influence.T, flat[table.free]
        cov[on_boundary | unidentified] = cov[:, on_boundary | unidentified] = np.nan
        return Uncertainty(cov, unidentified)
