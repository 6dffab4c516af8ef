"""Systems whose inputs or errors are the output of another system."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ssjax.core.composition.rational import (
    Columns,
    Filter,
    Ratio,
    Realisation,
    by_column,
    fed,
    filter_of,
    finite,
    followed,
    parallel,
    realisation,
    realised,
    recombined,
    side_by_side,
    stationary_system,
    system_of,
)
from ssjax.core.composition.sums import (
    add_systems,
    differences_of,
    independent_starts,
    noise_offsets,
    steady_form,
)
from ssjax.core.integration import in_levels
from ssjax.core.matrices.linalg import block_diagonal, matmul, sandwich, solve, solve_definite
from ssjax.core.matrices.lyapunov import solve_lyapunov
from ssjax.core.polynomials import Polynomial, by_series, least_common_multiple, product, quotient
from ssjax.core.precision import epsilon
from ssjax.core.system import Start, System


def driven_by_errors(outer: System, inner: System, exog: Array, from_past: bool) -> System:
    """The system `outer` with its noises replaced by the series of `inner`.

    With `from_past`, the two have been running together since the infinite past. Otherwise each
    has its own start, independent of the other's.
    """
    forms = steady_form(outer), steady_form(inner)
    form = None
    if from_past and forms[0] is not None and forms[1] is not None:
        form = _errors_form(forms[0], forms[1], exog.shape[1])
    if form is not None and forms[0] is outer and forms[1] is inner:
        return form
    outer, inner = in_levels(outer, exog), in_levels(inner, exog)
    count, noises = inner.n_series, inner.noise_cov.shape[-1]
    columns = Columns.of([outer, inner], noises, exog.shape[1])
    driven = realisation(outer, columns._replace(noises=count + noises))
    whole = realised(fed(driven, realisation(inner, columns)))
    system = system_of(whole, columns, inner.noise_cov, differenced=form)
    return system.replace(start=_start(system, outer, inner, exog, from_past))


def _whole_filter(form: System, columns: Columns, first_noise: int) -> Filter:
    """The filter that gives the differences of a series, its regression included."""
    whole = filter_of(form, columns, first_noise)
    if form.regression is None:
        return whole
    direct = jnp.pad(form.regression, ((0, 0), (columns.noises, int(columns.constant))))
    return parallel(whole, finite(by_series(differences_of(form))[:, :, None] * direct))


def _errors_form(outer: System, inner: System, inputs: int) -> System | None:
    """The differences multiply, if those of the errors commute with the outer filter."""
    count, noises, (own, *others) = inner.n_series, inner.noise_cov.shape[-1], differences_of(inner)
    if any(other != own for other in others):
        return None
    columns = Columns.of([outer, inner], noises, inputs)
    if inner.regression is not None:
        columns = columns._replace(inputs=inputs)
    errors = _whole_filter(inner, columns, 0)
    driven = filter_of(outer, columns._replace(noises=count + noises))
    if len(own) > 1 and any(Columns.of([outer], 0, inputs)):
        if not isinstance(driven, Ratio):
            return None
        driven = by_column(driven, [(1.0,)] * count + [own] * sum(columns))
    return stationary_system(
        fed(driven, errors),
        columns,
        inner.noise_cov,
        regression=outer.regression,
        difference=tuple(product(each, own) for each in differences_of(outer)),
    )


def driven_by_inputs(
    terms: Sequence[System], inner: System, exog: Array, from_past: bool
) -> System:
    """The sum of `terms`, whose first inputs are the series of `inner`, and those series after it.

    The further inputs of `terms` are `exog`, as are those of `inner`.
    """
    count, inputs = inner.n_series, exog.shape[1]
    forms = [form for each in (*terms, inner) if (form := steady_form(each)) is not None]
    form = None
    if from_past and len(forms) == len(terms) + 1:
        form = _inputs_form(forms[:-1], forms[-1], inputs)
    outer = add_systems(terms, jnp.concatenate([jnp.zeros((len(exog), count)), exog], axis=1))
    inner = in_levels(inner, exog)
    offsets = noise_offsets([outer, inner])
    columns = Columns.of([outer, inner], offsets[-1], inputs)._replace(inputs=inputs)
    driven = realisation(outer, columns._replace(inputs=count + inputs))
    driven = _passing(_inputs_first(driven, columns, count), count)
    whole = realised(fed(driven, realisation(inner, columns, offsets[1])))
    cov = block_diagonal(outer.noise_cov, inner.noise_cov)
    system = system_of(whole, columns, cov, differenced=form)
    return system.replace(start=_start(system, outer, inner, exog, from_past))


def _inputs_first(each: Filter, columns: Columns, count: int) -> Filter:
    """Move the first `count` inputs in front of the noises."""
    first, last = columns.noises, columns.noises + count
    return recombined(
        each, lambda m: jnp.concatenate([m[..., first:last], m[..., :first], m[..., last:]], -1)
    )


def _passing(each: Filter, count: int) -> Realisation:
    """The filter with its first `count` columns as further outputs."""
    each = realised(each)
    return each._replace(
        observation=side_by_side([each.observation, jnp.zeros((count, each.transition.size))], -2),
        direct=side_by_side([each.direct, jnp.eye(count, each.direct.shape[-1])], -2),
    )


def _inputs_form(terms: Sequence[System], inner: System, inputs: int) -> System | None:
    """There is one if the outputs' differences remove the inputs' unit roots too.

    Otherwise the series are cointegrated, and no differencing of each gives the likelihood.
    """
    count, below = inner.n_series, differences_of(inner)
    own = [differences_of(term) for term in terms]
    common = [lcm for series in zip(*own, strict=True) if (lcm := least_common_multiple(series))]
    links = [[quotient(above, each) for each in below] for above in common]
    if len(common) < terms[0].n_series or not all(map(all, links)):
        return None
    offsets = noise_offsets([*terms, inner])
    columns = Columns.of([*terms, inner], offsets[-1], inputs)._replace(inputs=inputs)
    shared = sum(columns)

    filters = []
    for term, at, difference in zip(terms, offsets, own, strict=False):
        rest: list[Polynomial] = list(map(quotient, common, difference))  # type: ignore[arg-type]
        each = filter_of(term, columns._replace(inputs=count + inputs), at)
        each = _inputs_first(each, columns, count)
        if max(map(len, below)) == 1 or not Columns.of([term], 0, 1).inputs:
            filters.append(followed(each, rest))
            continue
        left = [quotient(rest[0], one) for one in below]
        if len(set(rest)) > 1 or not all(left) or not isinstance(each, Ratio):
            return None
        filters.append(by_column(each, left + rest[:1] * shared))  # type: ignore[arg-type]

    regression = None
    if gains := [term.regression for term in terms if term.regression is not None]:
        gain = sum(gains[1:], gains[0])
        table = by_series([each for row in links for each in row])  # type: ignore[misc]
        direct = table.reshape(len(table), -1, count) * gain[:, :count]
        filters.append(finite(jnp.pad(direct, ((0, 0), (0, 0), (0, shared)))))
        regression = jnp.pad(gain[:, count:], ((0, count), (0, 0))) if inputs else None
    driven = _passing(functools.reduce(parallel, filters), count)
    return stationary_system(
        fed(driven, _whole_filter(inner, columns, offsets[-2])),
        columns,
        block_diagonal(*(each.noise_cov for each in (*terms, inner))),
        regression=regression,
        difference=(*common, *below),
    )


def _start(system: System, outer: System, inner: System, exog: Array, from_past: bool) -> Start:
    """The start of a cascade, whose states are those of `outer` and then those of `inner`.

    The diffuse directions span the invariant subspace of the unit roots, which takes in the outer
    states' response to those of `inner`. What is left beyond them is stationary.
    """
    if not from_past:
        return independent_starts([outer, inner])
    above, below = outer.start.diffuse, inner.start.diffuse
    assert above is not None and below is not None
    first, size = system.at(0), outer.n_states
    transition, reading = first.transition.dense(), _coordinates(below)
    beyond = jnp.eye(size) - matmul(above, _coordinates(above))
    response = _sylvester(
        matmul(beyond, transition[:size, :size]),
        matmul(reading, matmul(transition[size:, size:], below)),
        matmul(beyond, matmul(transition[:size, size:], below)),
    )
    moved = jnp.concatenate([response, below])
    kept = block_diagonal(beyond, jnp.eye(len(below)))
    kept = kept - jnp.pad(matmul(moved, reading), ((0, 0), (size, 0)))
    stable, offset = matmul(kept, transition), system.state_offset(exog)
    mean = jnp.zeros(len(kept))
    if offset is not None:
        mean = solve(jnp.eye(len(kept)) - stable, matmul(kept, offset[:1].T))[0][:, 0]
    diffuse = jnp.concatenate([jnp.pad(above, ((0, len(below)), (0, 0))), moved], axis=1)
    return Start(mean, solve_lyapunov(stable, sandwich(kept, first.state_cov)), diffuse)


def _coordinates(basis: Float[Array, "n d"]) -> Float[Array, "d n"]:
    """The left inverse of independent columns."""
    return solve_definite(matmul(basis.T, basis), basis.T)[0] if basis.size else basis.T


def _sylvester(stable: Array, unit: Array, right: Float[Array, "n d"]) -> Float[Array, "n d"]:
    """The `X` with `X unit - stable X = right`, as the sum of `stable^k right unit^-(k+1)`."""
    if not right.size:
        return right
    inverse = solve(unit, jnp.eye(len(unit)))[0]

    def summed(left: Array, back: Array, first: Array) -> Array:
        def double(carry: tuple) -> tuple:
            count, left, back, total = carry
            total = total + matmul(matmul(left, total), back)
            return count + 1, matmul(left, left), matmul(back, back), total

        def unfinished(carry: tuple) -> Array:
            return (carry[0] < 60) & (jnp.abs(carry[1]).max() > epsilon() ** 2)

        return lax.while_loop(unfinished, double, (0, left, back, first))[3]

    return lax.custom_linear_solve(
        lambda unknown: unknown - matmul(matmul(stable, unknown), inverse),
        matmul(right, inverse),
        solve=lambda _, first: summed(stable, inverse, first),
        transpose_solve=lambda _, first: summed(stable.T, inverse.T, first),
    )
