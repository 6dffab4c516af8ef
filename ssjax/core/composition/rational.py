"""Linear filters from some columns (noises, inputs, a constant) to outputs, and how they combine.

A result stays a ratio of lag polynomials where they commute, since that is an observer form and
costs O(n) a step. Otherwise it is given states.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.core.matrices.linalg import block_diagonal, matmul, pad_rows, solve
from ssjax.core.polynomials import Polynomial, by_series
from ssjax.core.system import BlockDiagonal, Companion, Dense, System, Transition, observer_system


class Ratio(NamedTuple):
    """`ar(B) output = numerator(B) columns`, with lag 0 first and `ar[0]` the identity."""

    ar: Float[Array, "p m m"]
    numerator: Float[Array, "q m c"]


class Realisation(NamedTuple):
    """`x[t+1] = transition x[t] + loading v[t]` and `output = observation x[t] + direct v[t]`."""

    transition: Transition
    observation: Float[Array, "*time m n"]
    loading: Float[Array, "*time n c"]
    direct: Float[Array, "*time m c"]


Filter = Ratio | Realisation


class Columns(NamedTuple):
    """What drives a filter: noises, then inputs, then a constant if there is one."""

    noises: int
    inputs: int
    constant: bool

    @staticmethod
    def of(systems: Sequence[System], noises: int, inputs: int) -> "Columns":
        """The columns that these systems need between them."""

        def used(*names: str) -> bool:
            return any(getattr(each, name) is not None for each in systems for name in names)

        inputs *= used("state_input", "obs_input")
        return Columns(noises, inputs, used("state_intercept", "obs_intercept"))


def side_by_side(blocks: Sequence[Array], axis: int = -1) -> Array:
    """Concatenate matrices. Those with a leading time axis give one to the result."""
    dates = jnp.broadcast_shapes(*(block.shape[:-2] for block in blocks))
    return jnp.concatenate([jnp.broadcast_to(b, (*dates, *b.shape[-2:])) for b in blocks], axis)


def realisation(system: System, columns: Columns, first_noise: int = 0) -> Realisation:
    """The filter that gives a system's `w`, with its noises placed from `first_noise` on."""

    def gathered(noise: Array, inputs: Array | None, intercept: Array | None) -> Array:
        rows, later = noise.shape[-2], columns.noises - first_noise - noise.shape[-1]
        return side_by_side(
            [
                jnp.zeros((rows, first_noise)),
                noise,
                jnp.zeros((rows, later)),
                jnp.zeros((rows, columns.inputs)) if inputs is None else inputs,
                jnp.zeros((rows, int(columns.constant)))
                if intercept is None
                else intercept[..., None],
            ]
        )

    return Realisation(
        system.transition,
        system.observation,
        gathered(system.state_noise, system.state_input, system.state_intercept),
        gathered(system.obs_noise, system.obs_input, system.obs_intercept),
    )


def filter_of(form: System, columns: Columns, first_noise: int = 0) -> Filter:
    """`realisation`, as a ratio if the system is in observer form."""
    realised, width = realisation(form, columns, first_noise), form.n_series
    if not form.observer_form:
        return realised
    assert isinstance(form.transition, Companion)
    feedback, later = form.transition.feedback, realised.loading
    if len(feedback):
        later = later - matmul(form.transition.column(), realised.direct)
    numerator = jnp.concatenate([realised.direct, later])
    return Ratio(
        jnp.concatenate([np.eye(width), -feedback]).reshape(-1, width, width),
        numerator.reshape(len(numerator) // width, width, numerator.shape[-1]),
    )


def finite(numerator: Any) -> Ratio:
    """The filter with this finite response."""
    return Ratio(np.eye(numerator.shape[1])[None], numerator)  # type: ignore[arg-type]


def realised(each: Filter) -> Realisation:
    if isinstance(each, Realisation):
        return each
    form = observer_system(each.ar, each.numerator, jnp.zeros((0, 0)))
    return Realisation(form.transition, form.observation, form.state_noise, form.obs_noise)


def recombined(each: Filter, change: Callable[[Array], Array]) -> Filter:
    """The filter with a linear `change` applied to its axis of columns."""
    if isinstance(each, Ratio):
        return each._replace(numerator=change(each.numerator))
    return each._replace(loading=change(each.loading), direct=change(each.direct))


def convolve(left: Float[Array, "p a b"], right: Float[Array, "q b c"]) -> Float[Array, "r a c"]:
    """The product of two matrix polynomials."""
    if len(left) > len(right):
        return convolve(right.mT, left.mT).mT
    if len(left) == 1:
        return matmul(left[0], right)
    size = len(left) + len(right) - 1
    lagged = pad_rows(right, size)[(np.arange(size)[:, None] - np.arange(len(left))) % size]
    return matmul(left, lagged).sum(axis=1)


def _added(first: Array, second: Array) -> Array:
    size = max(len(first), len(second))
    return pad_rows(first, size) + pad_rows(second, size)


def _scaled(scalar: Float[Array, "p 1 1"], polynomial: Array) -> Array:
    """A scalar polynomial times each entry of a matrix one."""
    flat = convolve(scalar, polynomial.reshape(len(polynomial), 1, -1))
    return flat.reshape(len(flat), *polynomial.shape[1:])


def parallel(first: Filter, second: Filter) -> Filter:
    """The sum of the outputs of two filters of the same columns."""
    if (
        isinstance(first, Ratio)
        and isinstance(second, Ratio)
        and 1 in (len(first.ar), len(second.ar), first.ar.shape[1])
    ):
        terms = convolve(second.ar, first.numerator), convolve(first.ar, second.numerator)
        return Ratio(convolve(first.ar, second.ar), _added(*terms))
    first, second = realised(first), realised(second)
    return Realisation(
        joined([first.transition, second.transition]),
        side_by_side([first.observation, second.observation]),
        side_by_side([first.loading, second.loading], -2),
        first.direct + second.direct,
    )


def joined(blocks: Sequence[Transition]) -> Transition:
    """Independent groups of states, leaving out the empty ones."""
    kept = [block for block in blocks if block.size] or blocks[:1]
    return kept[0] if len(kept) == 1 else BlockDiagonal(tuple(kept))


def fed(outer: Filter, inner: Filter) -> Filter:
    """The filter whose first columns are the outputs of `inner`, and whose others it shares."""
    if isinstance(outer, Ratio) and isinstance(inner, Ratio):
        count = inner.ar.shape[1]
        if len(inner.ar) == 1 or count == 1:
            scalar = inner.ar[:, :1, :1]
            through = convolve(outer.numerator[..., :count], inner.numerator)
            own = _scaled(scalar, outer.numerator[..., count:])
            return Ratio(_scaled(scalar, outer.ar), _added(through, own))
    outer, inner = realised(outer), realised(inner)
    count, sizes = inner.observation.shape[-2], (outer.transition.size, inner.transition.size)
    into, direct = outer.loading[..., :count], outer.direct[..., :count]
    corner = block_diagonal(
        jnp.zeros((0, sizes[0])), matmul(into, inner.observation), jnp.zeros((sizes[1], 0))
    )
    return Realisation(
        Dense(block_diagonal(outer.transition.dense(), inner.transition.dense()) + corner),
        side_by_side([outer.observation, matmul(direct, inner.observation)]),
        side_by_side([outer.loading[..., count:] + matmul(into, inner.direct), inner.loading], -2),
        outer.direct[..., count:] + matmul(direct, inner.direct),
    )


def followed(each: Filter, polynomials: Sequence[Polynomial]) -> Filter:
    """The filter with each output passed through its own polynomial."""
    table = by_series(polynomials)
    if len(table) == 1:
        return each
    if isinstance(each, Ratio) and len(set(polynomials)) == 1:
        return each._replace(numerator=_scaled(table[:, :1, None], each.numerator))  # type: ignore[arg-type]
    shared = (each.numerator if isinstance(each, Ratio) else each.direct).shape[-1]
    diagonal = table[:, :, None] * np.eye(len(polynomials), len(polynomials) + shared)
    return fed(finite(diagonal), each)


def by_column(each: Ratio, polynomials: Sequence[Polynomial]) -> Ratio:
    """The filter with each column first passed through its own polynomial."""
    diagonal = by_series(polynomials)[:, :, None] * np.eye(len(polynomials))
    return each._replace(numerator=convolve(each.numerator, jnp.asarray(diagonal)))


def stationary_system(each: Filter, columns: Columns, noise_cov: Array, **fields: Any) -> System:
    """The system of a stable, time-invariant filter. Its constant becomes the mean of `w`."""
    noises, last = columns.noises, columns.noises + columns.inputs
    if isinstance(each, Ratio):
        if columns.constant:
            mean = solve(each.ar.sum(axis=0), each.numerator[..., last:].sum(axis=0))[0]
            fields["obs_intercept"] = mean[:, 0]
        inputs = each.numerator[..., noises:last] if columns.inputs else None
        return observer_system(each.ar, each.numerator[..., :noises], noise_cov, inputs, **fields)
    if columns.constant:
        gap = jnp.eye(each.transition.size) - each.transition.dense()
        mean = matmul(each.observation, solve(gap, each.loading[:, last:])[0])
        fields["obs_intercept"] = mean[:, 0] + each.direct[:, last]
    return system_of(each, columns._replace(constant=False), noise_cov, **fields)


def system_of(each: Realisation, columns: Columns, noise_cov: Array, **fields: Any) -> System:
    """The inverse of `realisation`."""
    noises, last = columns.noises, columns.noises + columns.inputs
    for side, matrix in (("state", each.loading), ("obs", each.direct)):
        fields[f"{side}_noise"] = matrix[..., :noises]
        if columns.inputs:
            fields[f"{side}_input"] = matrix[..., noises:last]
        if columns.constant:
            fields[f"{side}_intercept"] = matrix[..., last]
    return System(each.transition, each.observation, noise_cov=noise_cov, **fields)
