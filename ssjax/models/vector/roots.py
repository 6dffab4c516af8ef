"""The roots of matrix lag polynomials, and their reflection, on the host."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from ssjax.core.errors import InputError
from ssjax.core.matrices.riccati import cholesky, solve_riccati
from ssjax.models.vector.arrays import Orders

FACTORS = ("ar", "ma", "seasonal_ar", "seasonal_ma")

Arrays = Mapping[str, np.ndarray]


def simultaneity(arrays: Mapping[str, Any], dependent: Sequence[int] | None) -> Any:
    """The matrix that multiplies the present values, with every term on the left."""
    identity = np.eye(len(arrays["cov"]))
    return identity if dependent is None else identity[list(dependent)] - arrays["contemporaneous"]


def _first_term(arrays: Arrays, name: str, dependent: Sequence[int] | None) -> np.ndarray:
    identity = np.eye(len(arrays["cov"]))
    if name == "ar":
        return simultaneity(arrays, dependent)
    return arrays.get("impact", identity) if name == "ma" else identity


def _every_lag(stack: np.ndarray, lags: Sequence[int]) -> Float[np.ndarray, "p m m"]:
    full = np.zeros((max(lags, default=0), *stack.shape[1:]))
    full[np.array(lags, int) - 1] = stack
    return full


def factor_roots(
    arrays: Arrays, name: str, orders: Orders, dependent: Sequence[int] | None
) -> np.ndarray:
    """The reciprocals of the roots of a factor's determinant, a seasonal one's in `B^s`."""
    full = _every_lag(arrays[name], getattr(orders, name))
    if not len(full):
        return np.zeros(0)
    try:
        full = np.linalg.solve(_first_term(arrays, name, dependent), full)
    except np.linalg.LinAlgError:
        return np.full(1, np.inf)
    size = full.shape[1]
    companion = np.eye(len(full) * size, k=size)
    companion[:, :size] = full.reshape(-1, size) * (1 if name.endswith("ar") else -1)
    return np.linalg.eigvals(companion)


def _ma_autocovariances(arrays: Arrays, orders: Orders) -> Float[np.ndarray, "lags m m"]:
    def terms(name: str) -> list[tuple[int, np.ndarray]]:
        first = (0, _first_term(arrays, name, None))
        return [first, *zip(orders.lags(name), arrays[name], strict=True)]

    product = np.zeros((orders.reach("ma") + 1, *arrays["cov"].shape))
    for lag, regular in terms("ma"):
        for more, seasonal in terms("seasonal_ma"):
            product[lag + more] += regular @ seasonal
    weighted, count = product @ arrays["cov"], len(product)
    return np.array([(weighted[k:] @ product[: count - k].mT).sum(axis=0) for k in range(count)])


def _reflected(arrays: Arrays, name: str, orders: Orders) -> dict[str, np.ndarray]:
    """A moving-average factor and the covariance, from the factor's innovations form."""
    first, lags, size = _first_term(arrays, name, None), getattr(orders, name), len(arrays["cov"])
    later = np.linalg.solve(first, _every_lag(arrays[name], lags)).reshape(-1, size)
    root, shift = cholesky(arrays["cov"]), np.eye(len(later), k=size)
    gain, cov, _ = solve_riccati(shift, np.eye(size, len(later)), later @ root, root)
    return {name: first @ gain.reshape(-1, size, size)[np.array(lags) - 1], "cov": cov}


def invertible_twins(arrays: Arrays, estimated: Arrays, orders: Orders) -> Iterator[Arrays]:
    """The arrays as each moving-average factor in turn is made invertible.

    A factor is passed over if the process would change: because its twin needs an entry that is
    not `estimated`, or because it does not commute with the seasonal factor.
    """
    for name in ("seasonal_ma", "ma"):
        if not 1 < np.abs(factor_roots(arrays, name, orders, None)).max(initial=0.0) < np.inf:
            continue
        try:
            found = _reflected(arrays, name, orders)
        except InputError:
            continue
        twin = {
            **arrays,
            **{key: np.where(estimated[key], found[key], arrays[key]) for key in found},
        }
        before, after = _ma_autocovariances(arrays, orders), _ma_autocovariances(twin, orders)
        scale = np.sqrt(np.diag(before[0]))
        if (np.abs(after - before) <= 1e-10 * np.outer(scale, scale)).all():
            yield (arrays := twin)
