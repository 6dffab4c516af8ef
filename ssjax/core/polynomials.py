"""Lag polynomials, as arrays of coefficients with lag 0 first."""

import fractions
import functools
from collections.abc import Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ssjax.core.matrices.linalg import delay, matmul, pad_rows, shift_up


@functools.cache
def difference_polynomial(regular: int, seasonal: int = 0, period: int = 1) -> tuple[float, ...]:
    """The coefficients of `(1 - B)^regular (1 - B^period)^seasonal`."""
    product = np.ones(1)
    for lag in [1] * regular + [period] * seasonal:
        product = np.pad(product, (0, lag)) - np.pad(product, (lag, 0))
    return tuple(product.tolist())


def spread(coefficients: Float[Array, "k ..."], lags: Sequence[int]) -> Float[Array, "p ..."]:
    """Coefficients at increasing lags, as those of lags 1, 2, ... with zeros in between."""
    pieces, reached = [coefficients[:0]], 0
    for position, lag in enumerate(lags):
        if lag > reached + 1:
            pieces.append(jnp.zeros((lag - reached - 1, *coefficients.shape[1:])))
        pieces.append(coefficients[position : position + 1])
        reached = lag
    return coefficients if reached == len(lags) else jnp.concatenate(pieces)


def times_factor(
    polynomial: Float[Array, "p ..."], coefficients: Float[Array, "k ..."], lags: Sequence[int]
) -> Float[Array, "q ..."]:
    """`polynomial(B) (1 + sum_j coefficients[j] B^lags[j])`, for scalars or square matrices."""
    padded = product = pad_rows(polynomial, len(polynomial) + max(lags, default=0))
    for position, lag in enumerate(lags):
        moved, factor = delay(padded, lag), coefficients[position]
        product = product + (matmul(moved, factor) if factor.ndim == 2 else moved * factor)
    return product


def by_series(polynomials: Sequence[Sequence[float]]) -> Float[np.ndarray, "lags series"]:
    """One polynomial for each series, as the columns of a table padded with zeros."""
    length = max(map(len, polynomials))
    return np.array([[*each, *[0.0] * (length - len(each))] for each in polynomials]).T


def apply_difference(polynomials: Sequence[Sequence[float]], series: Any) -> Any:
    """Filter each series (the second axis) by its polynomial, from zeros before the start."""
    table = by_series(polynomials)
    table = table.reshape(table.shape + (1,) * (series.ndim - 2))
    result = series
    for lag in np.flatnonzero(table.reshape(len(table), -1).any(axis=1))[1:]:
        result = result + table[lag] * delay(series, int(lag))
    return result


def from_partials(partials: Float[Array, " p"]) -> Float[Array, " p"]:
    """The coefficients of `1 - sum_j phi_j B^j` that has these partial autocorrelations."""
    if len(partials) <= 1:
        return partials

    def step_up(carry: tuple, item: tuple) -> tuple:
        forward, backward = carry
        partial, order = item
        new = jnp.where(jnp.arange(len(forward)) == order, partial, forward - partial * backward)
        return (new, jnp.concatenate([partial[None], (backward - partial * forward)[:-1]])), None

    zeros = jnp.zeros_like(partials)
    return lax.scan(step_up, (zeros, zeros), (partials, jnp.arange(len(partials))))[0][0]


def to_partials(coefficients: Float[Array, " p"]) -> Float[Array, " p"]:
    """The inverse of `from_partials`. They are all inside (-1, 1) only if it is stationary."""
    if len(coefficients) <= 1:
        return coefficients

    def step_down(carry: tuple, _: None) -> tuple:
        forward, backward = carry
        partial = -backward[0] / forward[0]
        return (forward + partial * backward, shift_up(backward + partial * forward)), partial

    polynomial = jnp.concatenate([jnp.ones(1), -coefficients])
    return lax.scan(step_down, (polynomial, polynomial[::-1]), length=len(coefficients))[1][::-1]


def inverse_roots(coefficients: Float[np.ndarray, "*batch p"]) -> np.ndarray:
    """The reciprocals of the roots of `1 - sum_j c_j B^j`: inside the circle if it is stable."""
    order = coefficients.shape[-1]
    if order <= 1:
        return coefficients.astype(complex)
    companion = np.zeros((*coefficients.shape, order)) + np.eye(order, k=1)
    companion[..., 0] = coefficients
    return np.linalg.eigvals(companion).astype(complex)


def from_inverse_roots(roots: np.ndarray) -> Float[np.ndarray, "*batch p"]:
    """The inverse of `inverse_roots`."""
    product = np.zeros((*roots.shape[:-1], roots.shape[-1] + 1), complex)
    product[..., 0] = 1
    for position in range(roots.shape[-1]):
        product[..., 1:] -= roots[..., position, None] * product[..., :-1]
    return -product[..., 1:].real


Polynomial = tuple[float, ...]

# Differences whose squared coefficients sum to more than this lose too many digits to be of use.
_MOST_ENERGY = 1e4


def is_whole(polynomial: Sequence[float]) -> bool:
    """Whether every coefficient is an integer."""
    return all(float(each).is_integer() for each in polynomial)


def tidied(coefficients: np.ndarray) -> Polynomial | None:
    """Computed coefficients, as integers if they all are; None if too large to difference by."""
    if not np.abs(coefficients).max() < _MOST_ENERGY or coefficients @ coefficients > _MOST_ENERGY:
        return None
    whole = np.round(coefficients) + 0.0
    coefficients = whole if np.abs(coefficients - whole).max() < 1e-11 else coefficients
    return tuple((coefficients / coefficients[0]).tolist())


def product(first: Polynomial, second: Polynomial) -> Polynomial:
    return tuple(np.convolve(first, second).tolist())


@functools.lru_cache(maxsize=256)
def quotient(multiple: Polynomial, factor: Polynomial) -> Polynomial | None:
    """`multiple / factor`, or None if that leaves a remainder."""
    size = len(multiple) - len(factor) + 1
    if size < 1:
        return None
    if is_whole(factor) and is_whole(multiple):
        divided = np.polydiv(multiple, factor)[0]
    else:
        shifts = _shifts(factor, size)
        divided = np.linalg.lstsq(shifts, np.array(multiple))[0]
    error = np.abs(np.convolve(divided, factor) - multiple).max()
    return tuple((divided / divided[0]).tolist()) if error < 1e-11 else None


def roots_at_one(polynomial: Polynomial) -> int:
    """How many times `1 - B` divides it."""
    rest = quotient(polynomial, (1.0, -1.0))
    return 0 if rest is None else 1 + roots_at_one(rest)


@functools.lru_cache(maxsize=256)
def least_common_multiple(polynomials: tuple[Polynomial, ...]) -> Polynomial | None:
    """None if rounding leaves in doubt which roots are shared, or the result is too large."""
    total: Polynomial | None = (1.0,)
    for each in sorted(polynomials, key=is_whole, reverse=True):
        assert total is not None
        if len(each) == 1 or len(total) == 1:
            total = product(total, each)
            continue
        missing = (_exact_cofactor if is_whole(total + each) else _cofactor)(total, each)
        if missing is None or (total := tidied(np.convolve(total, missing))) is None:
            return None
    assert total is not None
    return total if all(quotient(total, each) for each in polynomials) else None


def _exact_cofactor(known: Polynomial, new: Polynomial) -> np.ndarray:
    """The factor of `new` that `known` lacks, by Euclid's algorithm in rational numbers."""
    first, second = ([fractions.Fraction(c) for c in each] for each in (known, new))
    while second:
        while len(first) >= len(second):
            ratio = first[0] / second[0]
            for at, coefficient in enumerate(second if ratio else ()):
                first[at] -= ratio * coefficient
            del first[0]
        while first and not first[0]:
            del first[0]
        first, second = second, first
    return np.polydiv(new, [float(each / first[0]) for each in first])[0]


def _cofactor(known: Polynomial, new: Polynomial) -> np.ndarray | None:
    """The same in floating point: each shared root lowers the rank of Sylvester's matrix."""

    def sylvester(shared: int) -> np.ndarray:
        return np.hstack([_shifts(known, len(new) - shared), _shifts(new, len(known) - shared)])

    values = np.linalg.svd(sylvester(1), compute_uv=False)
    shared = int((values < 1e-13 * values[0]).sum())
    if shared != (values < 1e-6 * values[0]).sum():
        return None
    if not shared:
        return np.array(new)
    cofactor = np.linalg.svd(sylvester(shared))[2][-1, : len(new) - shared]
    return cofactor / cofactor[0]


def _shifts(polynomial: Polynomial, count: int) -> np.ndarray:
    """The matrix that multiplies `count` coefficients by the polynomial."""
    return np.column_stack([np.pad(polynomial, (lag, count - 1 - lag)) for lag in range(count)])


# `integrated` takes this many dates at once, in one matrix product.
_STRIDE = 64


@functools.lru_cache(maxsize=64)
def _stride_weights(polynomial: Polynomial) -> Float[np.ndarray, "stride lags+stride"]:
    """Each date of a stride, as a combination of the results before it and the inputs in it."""
    lags = len(polynomial) - 1
    weights = np.eye(lags + _STRIDE)
    for at in range(_STRIDE):
        weights[lags + at] -= np.dot(polynomial[:0:-1], weights[at : at + lags])
    return weights[lags:]


def integrated(
    polynomial: Iterable[float], series: Float[np.ndarray, "time *k"]
) -> Float[np.ndarray, "time *k"]:
    """The solution of `polynomial(B) x = series` from zeros. SciPy's takes a second to import."""
    if not (lags := len(polynomial := tuple(polynomial)) - 1):
        return series
    weights = _stride_weights(polynomial)
    solved = np.concatenate([np.zeros((lags, *series.shape[1:])), series])
    for first in range(0, len(series), _STRIDE):
        window = solved[first : first + lags + _STRIDE]
        window[lags:] = weights[: len(window) - lags, : len(window)] @ window
    return solved[lags:]
