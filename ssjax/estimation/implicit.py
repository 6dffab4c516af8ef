r"""Derivatives of estimates, by the implicit function theorem.

At a maximum $u$ of $\ell(u, p)$ the gradient is zero for every $p$, so
$du = -\ell_{uu}^{-1} \ell_{up}\,dp$ and $d\ell = \ell_p\,dp$. Here $u$ is in the optimiser's
coordinates, which fold at a boundary: there a parameter's own derivative by $u$ is zero and the
objective still has curvature. So the same formula holds a variance at zero, or a covariance at its
rank, and moves the other estimates as the constrained problem does.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float

from ssjax.core.coordinates import Coordinates, values_at
from ssjax.core.matrices.linalg import solve_definite, symmetric
from ssjax.core.parameters import table_of, with_values
from ssjax.core.precision import epsilon, usual_promotion
from ssjax.core.status import Status
from ssjax.estimation.likelihood import at_run_time, guarded_likelihood
from ssjax.estimation.objective import with_slopes
from ssjax.estimation.rules import definite, onto_bounds
from ssjax.estimation.traced import TracedOptions, traced_search
from ssjax.kernels.sample import Sample
from ssjax.models.base import Model
from ssjax.runtime.compilation import compiled


class _Optimum(NamedTuple):
    free: Float[Array, " f"]
    loglike: Float[Array, ""]
    converged: Bool[Array, ""]
    on_boundary: Bool[Array, " k"]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _optimum(structure: Any, options: TracedOptions, leaves: list[Array]) -> _Optimum:
    model, sample = jax.tree.unflatten(structure, leaves)
    optimum = traced_search(model, sample, options)
    free = Coordinates(table_of(model)).unconstrain(definite(table_of(model), optimum.values))
    converged = optimum.converged & jnp.isfinite(free).all()
    loglike = jnp.where(optimum.status == int(Status.DEGENERATE), jnp.inf, optimum.loglike)
    return _Optimum(free, loglike, converged, optimum.on_boundary & converged)


def _unless(valid: Bool[Array, ""], changes: list[Array], size: int) -> Float[Array, " size"]:
    """Zeros if `valid` or if nothing changes, and otherwise NaN; the same when transposed.

    A product with NaN would also spoil the zero that a caller's mask sends back in reverse mode,
    and with it the gradient of a whole batch.
    """

    def spoil(_: Any, vector: Array) -> Array:
        return jnp.where(valid | (vector == 0).all(), jnp.zeros_like(vector), jnp.nan)

    joined = jnp.concatenate([*(change.ravel() for change in changes), jnp.zeros(size)])
    spoiled = lax.custom_linear_solve(lambda vector: vector, joined, spoil, symmetric=True)
    return spoiled[len(joined) - size :]


def _inverse(curvature: Float[Array, "f f"]) -> tuple[Float[Array, "f f"], Bool[Array, ""]]:
    """The inverse, or zeros, and whether the matrix is positive definite in any units."""
    if not len(curvature):
        return curvature, jnp.ones((), bool)
    scale = lax.rsqrt(lax.stop_gradient(jnp.diag(curvature)))
    scaled = symmetric(curvature * scale[:, None] * scale)
    inverse, pivots = solve_definite(scaled, jnp.eye(len(curvature)))
    curved = (pivots > epsilon() ** 0.7).all()
    return jnp.where(curved, inverse * scale[:, None] * scale, 0.0), curved


@usual_promotion()
def _optimum_jvp(structure: Any, options: TracedOptions, primals: tuple, tangents: tuple) -> tuple:
    (leaves,), (changes,) = primals, tangents
    # The recursive call, and not a stored point, makes derivatives of every order right.
    optimum = _optimum(structure, options, leaves)
    moved = [at for at, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
    point, changes = [leaves[at] for at in moved], [changes[at] for at in moved]

    def loglike(free: Array, arguments: list[Array]) -> Array:
        given = dict(zip(moved, arguments, strict=True))
        model, sample = structure.unflatten([given.get(*each) for each in enumerate(leaves)])
        model = with_values(model, values_at(model, free))
        return guarded_likelihood(model, sample, at_run_time(options.general, options.fast)).loglike

    def with_gradient(free: Array, arguments: list[Array]) -> tuple[Array, Array]:
        def function(at: Array) -> tuple[Array, None]:
            return loglike(at, arguments), None

        return with_slopes(function, free)[:2]

    size = len(optimum.free)
    hessian = with_slopes(lambda free: (with_gradient(free, point)[1], None), optimum.free)[1]
    inverse, curved = _inverse(-hessian)
    kept = [jnp.where(optimum.converged, change, 0.0) for change in changes]
    rise, push = jax.jvp(functools.partial(with_gradient, optimum.free), (point,), (kept,))[1]
    regular = optimum.converged & curved
    step = jnp.where(regular, (inverse * push).sum(axis=1), 0.0) + _unless(regular, changes, size)
    rise = jnp.where(optimum.converged, rise, 0.0) + _unless(optimum.converged, changes, 1)[0]
    flags = (np.zeros(flag.shape, jax.dtypes.float0) for flag in optimum[2:])
    return optimum, _Optimum(step, rise, *flags)  # type: ignore[arg-type]


_optimum.defjvp(_optimum_jvp, symbolic_zeros=True)


@compiled
def maximise(
    model: Model, sample: Sample, *, options: TracedOptions
) -> tuple[Model, Float[Array, ""], Bool[Array, ""]]:
    """The fitted model, its log-likelihood and whether the search converged."""
    leaves, structure = jax.tree.flatten((model, sample))
    optimum = _optimum(structure, options, [jnp.asarray(leaf) for leaf in leaves])
    values = onto_bounds(table_of(model), values_at(model, optimum.free), optimum.on_boundary)
    return with_values(model, values), optimum.loglike, optimum.converged
