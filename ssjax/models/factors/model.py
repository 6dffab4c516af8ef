"""Many series driven by a few common factors."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ssjax.core.arguments import whole_number
from ssjax.core.constraints import Constraint, Stationary
from ssjax.core.errors import InputError
from ssjax.core.limits import check_coefficients, check_states
from ssjax.core.parameters import Parameter, parameter, table_of, with_values
from ssjax.core.polynomials import inverse_roots
from ssjax.core.precision import AnyArray, as_leaf, is_traced, namespace, placed
from ssjax.core.system import System
from ssjax.kernels.filter import Filter
from ssjax.kernels.sample import Block
from ssjax.models.abilities import (
    ChecksSample,
    ChecksValues,
    CountsDynamics,
    CountsHoles,
    CountsStates,
    Curvature,
    FindsProblems,
    Footprint,
    HasCurvature,
    HasFootprint,
    HasGuesses,
    HasNotes,
    HasRotations,
    Saveable,
    UsesUpData,
    register,
)
from ssjax.models.arguments import Numbers, check_covariance
from ssjax.models.factors.collapsed import Collapsed, OneAtATime, inner_gaps
from ssjax.models.factors.starts import factor_starts, flat_moves, information
from ssjax.models.factors.system import FactorSystem, factor_system
from ssjax.models.factors.values import Layout, Values, identified
from ssjax.models.linear import LinearModel
from ssjax.models.names import Names, NamesStates
from ssjax.models.queries import check_constraints
from ssjax.models.vector.stationarity import StationaryVectors
from ssjax.runtime.sharing import size_class

_GROWTH_WEIGHTS = (1.0, 2.0, 3.0, 2.0, 1.0)


@dataclasses.dataclass(frozen=True)
class _StationaryRows(Constraint):
    """One stationary autoregression of this order for each series."""

    order: int

    def _each(self, method: Any, vector: Array, *more: bool) -> Array:
        one = Stationary(tuple(range(1, self.order + 1)))
        return jax.vmap(lambda row: method(one, row, *more))(vector.reshape(-1, self.order)).ravel()

    def constrain(self, free: Float[Array, " k"], bijective: bool) -> Float[Array, " k"]:
        return self._each(Stationary.constrain, free, bijective)

    def unconstrain(self, values: Float[Array, " k"], bijective: bool) -> Float[Array, " k"]:
        return self._each(Stationary.unconstrain, values, bijective)

    def map_curvature(self, free: Float[Array, " k"]) -> Float[Array, " k"]:
        return self._each(Stationary.map_curvature, free)

    def violation(self, value: Float[np.ndarray, "m q"]) -> str | None:
        for at in np.flatnonzero(np.abs(inverse_roots(value)).max(axis=1) >= 1):
            return f"the errors of series {at} are not stationary. Difference that series"
        return None


@register
class DynamicFactor(
    LinearModel,
    HasGuesses,
    HasCurvature,
    HasRotations,
    CountsHoles,
    ChecksValues,
    ChecksSample,
    FindsProblems,
    HasNotes,
    NamesStates,
    UsesUpData,
    CountsDynamics,
    CountsStates,
    HasFootprint,
    Saveable,
):
    r"""Stationary series that share a few factors, which follow a vector autoregression.

    $$y_{it} = \mu_i + \lambda_i' f_t + u_{it}, \qquad
      f_t = A_1 f_{t-1} + \dots + A_p f_{t-p} + \eta_t, \qquad
      u_{it} = \rho_{i1} u_{i,t-1} + \dots + \rho_{iq} u_{i,t-q} + e_{it}$$

    The parameters are `mean[i]`, `loading[i,j]`, `ar.L1[j,k]`, ..., `error.L1[i]`, ... and
    `sigma2[i]`, the variance of $e_{it}$. Any value may be missing. The factors are the first
    states, `factor[0]`, `factor[1]`, ...

    Three restrictions identify the factors. The shocks $\eta_t$ have unit covariance. Within a
    block, the first series does not load on the second factor or later ones, the second not on
    the third or later ones, and so on. And `fit` makes the loadings on that diagonal positive.

    Args:
        order: $p$.
        error_order: $q$.
        mean: the means, or False for none. By default they are estimated.
        blocks: series by factors, true where a series loads on a factor. Factors with the same
            column form a block, which has its own VAR and is independent of the others.
        quarterly: the positions of the series that are seen in the last month of each quarter.
            Such a value is $\mu_i + \sum_l w_l (\lambda_i' f_{t-l} + u_{i,t-l})$.
        weights: $w_0, w_1, \dots$ The default suits growth rates (Mariano and Murasawa 2003).
        loadings, ar, error_ar, sigma2: values, as series by factors, lags by factors by factors,
            series by lags, and one for each series.
        factor_cov: the covariance of $\eta_t$. Values that break the restrictions are turned into
            those of the same process that keep them.

    >>> import ssjax as sj
    >>> sj.DynamicFactor(2, loadings=[1.0, 0.5], ar=0.8, factor_cov=4.0).loadings.tolist()
    [[2.0], [1.0]]
    """

    _mean: Parameter
    _loadings: Parameter
    _ar: tuple[Parameter, ...]
    _error_ar: Parameter
    _sigma2: Parameter
    _layout: Layout = eqx.field(static=True)

    def __init__(
        self,
        n_series: int,
        n_factors: int = 1,
        order: int = 1,
        *,
        error_order: int = 0,
        mean: bool | Numbers | None = None,
        blocks: Numbers | None = None,
        quarterly: Sequence[int] = (),
        weights: Sequence[float] = _GROWTH_WEIGHTS,
        loadings: Numbers | None = None,
        ar: Numbers | None = None,
        factor_cov: Numbers | None = None,
        error_ar: Numbers | None = None,
        sigma2: Numbers = 1.0,
    ) -> None:
        layout = _checked_layout(
            n_series, n_factors, order, error_order, blocks, quarterly, weights
        )
        self._layout, width, size = layout, layout.n_series, layout.n_factors
        check_states(self.count_states())
        is_flag, loads, anchored = isinstance(mean, bool | np.bool_), layout.loads, layout.anchored
        values = Values(
            _shaped(0.0 if is_flag or mean is None else mean, "mean", (width,)),
            _shaped(
                1.0 * (loads & ~anchored) if loadings is None else loadings, "loadings", loads.shape
            ),
            _shaped(ar, "ar", (layout.order, size, size), is_square=True),
            _shaped(error_ar, "error_ar", (width, layout.error_order)),
            _shaped(sigma2, "sigma2", (width,)),
        )
        values = _restricted(values, factor_cov, layout)

        series, lags = range(width), range(1, layout.order + 1)
        means = [None if is_flag and not mean else f"mean[{i}]" for i in series]
        own = parameter(values.mean, means, role="regression")
        entries = tuple(each._replace(mean_of=each.position) for each in own.entries)
        self._mean = dataclasses.replace(own, entries=entries)
        names = [f"loading[{i},{j}]" if loads[i, j] else None for i, j in np.ndindex(loads.shape)]
        own, zeros = parameter(values.loadings, names), anchored.ravel().tolist()
        entries = tuple(each._replace(fixed=zeros[each.position]) for each in own.entries)
        self._loadings = dataclasses.replace(own, entries=entries)
        self._ar = tuple(
            parameter(
                values.ar[:, *np.ix_(block, block)],
                [f"ar.L{lag}[{i},{j}]" for lag in lags for i in block for j in block],
                role="lag",
                constraint=StationaryVectors(len(block), ((len(lags) * len(block) ** 2, True),)),
            )
            for block, _ in layout.blocks
        )
        names = [f"error.L{lag + 1}[{i}]" for i in series for lag in range(layout.error_order)]
        stationary = _StationaryRows(layout.error_order)
        self._error_ar = parameter(values.error_ar, names, role="lag", constraint=stationary)
        self._sigma2 = parameter(values.variances, [f"sigma2[{i}]" for i in series], lower=0.0)

    @property
    def n_series(self) -> int:
        return self._layout.n_series

    @property
    def n_factors(self) -> int:
        """The number of factors."""
        return self._layout.n_factors

    @property
    def order(self) -> int:
        """The order of the factors' VAR."""
        return self._layout.order

    @property
    def error_order(self) -> int:
        """The order of each series' own autoregression."""
        return self._layout.error_order

    @property
    def loadings(self) -> Float[Array, "m k"]:
        """The loadings, as series by factors."""
        return self._loadings.value.copy()

    @property
    def ar(self) -> Float[Array, "p k k"]:
        """The matrices of the factors' VAR, with lag 1 first."""
        size, xp = self.n_factors, namespace(self._ar)
        whole = xp.zeros((self.order, size * size))
        for (own, _), block in zip(self._layout.blocks, self._ar, strict=True):
            cells = np.add.outer(np.array(own) * size, own).ravel()
            whole = placed(whole, cells, block.value.reshape(self.order, len(cells)))
        return whole.reshape(self.order, size, size)

    def _values(self) -> Values:
        mean, loadings = self._mean.value, self._loadings.value
        return Values(mean, loadings, self.ar, self._error_ar.value, self._sigma2.value)

    def _packed(self, values: Values) -> Float[AnyArray, " k"]:
        """In the order of `params`."""
        every = namespace(values).concatenate([part.ravel() for part in values])
        return every[_order(self._layout, bool(self._mean.entries))]

    def title(self) -> str:
        layout = self._layout
        parts = [
            f"{layout.n_series} series",
            f"{self.n_factors} factor{'s' * (self.n_factors > 1)}",
        ]
        parts += [f"{len(layout.blocks)} blocks"] * (len(layout.blocks) > 1)
        parts += [f"order {layout.order}"]
        parts += [f"error order {layout.error_order}"] * bool(layout.error_order)
        parts += [f"{len(layout.quarterly)} quarterly"] * bool(layout.quarterly)
        return f"DynamicFactor({', '.join(parts)})"

    def recipe(self) -> tuple[str, dict[str, Any]]:
        layout = self._layout
        return "DynamicFactor", {
            "n_series": layout.n_series,
            "n_factors": layout.n_factors,
            "order": layout.order,
            "error_order": layout.error_order,
            "mean": bool(self._mean.entries),
            "blocks": layout.loads,
            "quarterly": layout.quarterly,
            "weights": layout.weights,
        }

    def _system(self, exog: Float[Array, "time r"]) -> System:
        return factor_system(jax.tree.map(jnp.asarray, self._values()), self._layout)[0]

    def process(self, exog: Float[Array, "time r"]) -> FactorSystem:
        values = jax.tree.map(jnp.asarray, self._values())
        system, core = factor_system(values, self._layout)
        fields = {each.name: getattr(system, each.name) for each in dataclasses.fields(System)}
        return FactorSystem(**fields, values=values, core=core, layout=self._layout)

    def count_holes(self, block: Block) -> Int[np.ndarray, " batch"]:
        if not self.error_order:
            return np.zeros(len(block.y), int)
        return inner_gaps(~np.isnan(block.y[..., self._layout.monthly])).sum(axis=2).max(axis=1)

    def filter_for(self, holes: int | None) -> Filter:
        if holes is None:
            return OneAtATime()
        slots = size_class(holes, 0, 2, 4, 8, 12, 16, 24, 32) if self.error_order else 0
        return Collapsed(min(slots, len(self._layout.monthly)))

    def count_states(self) -> int:
        layout, slow = self._layout, len(self._layout.quarterly)
        errors = (layout.n_series - slow) * layout.error_order
        errors += slow * max(layout.error_order, len(layout.weights))
        return layout.n_factors * layout.lags + errors

    def names(self, part: str | None) -> Names:
        layout, stem = self._layout, f"{part}." if part else ""
        slow_lags = max(layout.error_order, len(layout.weights))
        groups = [
            ("factor", range(self.n_factors), layout.lags),
            ("error", layout.quarterly, slow_lags),
            ("error", layout.monthly, layout.error_order),
        ]
        states = tuple(
            f"{stem}{kind}{f'.L{lag}' if lag else ''}[{at}]"
            for kind, members, lags in groups
            for lag in range(lags)
            for at in members
        )
        noises = [f"{stem}factor[{at}]" for at in range(self.n_factors)]
        return Names(states, (*noises, *(f"{stem}error[{at}]" for at in range(self.n_series))))

    def footprint(self) -> Footprint:
        width = self.n_series
        return Footprint(width**2, 4 * self.count_states(), 3 * width + 2 * self.n_factors)

    def fewest_observations(self) -> int:
        return 1

    def dynamic_count(self) -> int:
        return len(table_of(self).with_role("lag"))

    def guess(
        self, y: Float[np.ndarray, "time m"], exog: Float[np.ndarray, "time r"]
    ) -> Sequence[Self]:
        mean, seen = np.array(self._mean.value), ~np.isnan(y)
        free = [each.position for each in self._mean.entries if not each.fixed]
        mean[free] = (np.where(seen, y, 0.0).sum(axis=0) / np.maximum(seen.sum(axis=0), 1))[free]
        starts = (identified(each, self._layout) for each in factor_starts(y, mean, self._layout))
        return [with_values(self, self._packed(each)) for each in starts]

    def curvature(
        self, y: Float[np.ndarray, "time m"], exog: Float[np.ndarray, "time r"]
    ) -> Curvature:
        layout, size, values = self._layout, self.n_factors, self._values()
        blocks = information(values, ~np.isnan(y), layout)
        at = _positions(layout, bool(self._mean.entries))
        curvature = Curvature.of(
            (at.mean[:, None], blocks.mean),
            (at.loadings, blocks.loadings),
            (at.ar.swapaxes(0, 1).reshape(size, layout.order * size), blocks.ar[None]),
            (at.error_ar, blocks.error_ar),
            (at.variances[:, None], blocks.variances),
        )
        moves = flat_moves(values, len(y), layout)
        return curvature._replace(flat=np.stack(list(map(self._packed, moves))))

    def _turning_blocks(self) -> list[int]:
        """The blocks with no restrictions but those that identify them."""
        layout, anchored = self._layout, self._layout.anchored.ravel()
        odd = np.zeros(anchored.shape, bool)
        if not is_traced(self._loadings):
            odd = anchored & (self._loadings.value.ravel() != 0)

        def is_plain(entry: Any, fixed: bool = False) -> bool:
            marks = (entry.fixed, entry.tie, entry.lower, entry.upper)
            return marks == (fixed, None, -np.inf, np.inf)

        for entry in self._loadings.entries:
            odd[entry.position] |= not is_plain(entry, anchored[entry.position])
        by_factor = odd.reshape(self._loadings.shape)
        return [
            at
            for at, ((own, _), ar) in enumerate(zip(layout.blocks, self._ar, strict=True))
            if not by_factor[:, list(own)].any() and all(map(is_plain, ar.entries))
        ]

    def relaxed(self) -> Self:
        layout = self._layout
        turning = {j for at in self._turning_blocks() for j in layout.blocks[at][0]}
        return self.free(
            f"loading[{i},{j}]" for i, j in np.argwhere(layout.anchored) if j in turning
        )

    def canonical(self, values: Float[AnyArray, "batch k"]) -> Float[AnyArray, "batch k"]:
        if not (blocks := self._turning_blocks()):
            return values
        each = (
            identified(with_values(self, row)._values(), self._layout, blocks) for row in values
        )
        return namespace(values).stack(list(map(self._packed, each)))

    def check_values(self) -> None:
        check_constraints(self)
        size, states = self.n_factors, self.order * self.n_factors
        companion = np.eye(states, k=-size)
        companion[:size] = self.ar.swapaxes(0, 1).reshape(size, states)[:states]
        if (radius := np.abs(np.linalg.eigvals(companion)).max(initial=0.0)) >= 1:
            raise InputError(
                f"The factors' VAR is not stationary: it has a root of size {radius:.4g}. Give an "
                "ar whose roots are inside the unit circle, and difference series that trend."
            )

    def _misplaced(self, y: Float[np.ndarray, "time m"]) -> str | None:
        for series in self._layout.quarterly:
            rows = np.flatnonzero(~np.isnan(y[:, series]))
            for at in np.flatnonzero(np.diff(rows) == 1):
                return (
                    f"Series {series} is quarterly, but has values in both rows {rows[at]} and "
                    f"{rows[at + 1]}. Keep each in the last month of its quarter, with NaN between."
                )
        return None

    def check_sample(self, rows: int, y: np.ndarray | None) -> None:
        if y is not None and (problem := self._misplaced(y)):
            raise InputError(problem)

    def problems(self, y: np.ndarray, exog: np.ndarray) -> dict[int, str]:
        found = ((at, self._misplaced(own) or self._unusable(own)) for at, own in enumerate(y))
        return {at: problem for at, problem in found if problem}

    def _unusable(self, y: Float[np.ndarray, "time m"]) -> str | None:
        """A series with too little in it for its own parameters, or that repeats another."""
        seen, estimated = ~np.isnan(y), np.array([not e.is_held for e in self._sigma2.entries])
        needed = self._layout.loads.sum(axis=1) + self.error_order + bool(self._mean.entries) + 1
        for at in np.flatnonzero(estimated & ((counts := seen.sum(axis=0)) < needed)):
            return (
                f"Series {at} has {counts[at]} values, and needs {needed[at]} for its own "
                "parameters. Drop it, or use fewer factors."
            )
        low, high = np.where(seen, y, np.inf).min(axis=0), np.where(seen, y, -np.inf).max(axis=0)
        for at in np.flatnonzero(estimated & (low == high)):
            return f"Series {at} is constant, so its likelihood has no maximum. Drop it."
        # Two series that differ only in their units have the same shares of their range.
        shapes: dict[bytes, np.integer] = {}
        for at in np.flatnonzero(estimated & (counts > 20)):
            shares = np.where(seen[:, at], (y[:, at] - low[at]) / (high[at] - low[at]), 0.5)
            key = np.round(np.abs(shares - 0.5), 9).tobytes()
            if (first := shapes.setdefault(key, at)) != at and len(set(shares)) > 2:
                return (
                    f"Series {at} repeats series {first}, up to its units, so the likelihood has "
                    "no maximum. Drop one of them."
                )
        return None

    def notes(self) -> list[str]:
        if len(self._turning_blocks()) < len(self._layout.blocks):
            return ["The factors' shocks have unit covariance."]
        return [
            "To identify the factors, their shocks have unit covariance, and the first loadings of "
            "each block form a triangle with a positive diagonal."
        ]


@functools.lru_cache(maxsize=32)
def _positions(layout: Layout, has_mean: bool) -> Values:
    """Where each value stands among the parameters, or -1 for a constant."""
    width, size, numbers = layout.n_series, layout.n_factors, itertools.count()

    def take(*shape: int) -> np.ndarray:
        return np.fromiter(numbers, int, math.prod(shape)).reshape(shape)

    mean, loads = take(width) if has_mean else np.full(width, -1), layout.loads
    loadings, ar = np.full(loads.shape, -1), np.full((layout.order, size, size), -1)
    loadings[loads] = take(loads.sum())
    for own, _ in layout.blocks:
        ar[:, np.array(own)[:, None], own] = take(layout.order, len(own), len(own))
    return Values(mean, loadings, ar, take(width, layout.error_order), take(width))


@functools.lru_cache(maxsize=32)
def _order(layout: Layout, has_mean: bool) -> Int[np.ndarray, " k"]:
    """Where each parameter stands among the values laid end to end."""
    positions = np.concatenate([part.ravel() for part in _positions(layout, has_mean)])
    return np.argsort(positions)[(positions < 0).sum() :]


def _shaped(value: Any, name: str, shape: tuple[int, ...], is_square: bool = False) -> Any:
    """Values of this shape, less any axes of length one. A number fills it, or its diagonals."""
    if value is None:
        return np.zeros(shape)
    value = as_leaf(value, name)
    if value.ndim == 0 and np.prod(shape) and not (is_square and shape[:-2] > (1,)):
        return value * (np.eye(shape[-1]).reshape(shape) if is_square else np.ones(shape))
    if [n for n in value.shape if n != 1] != [n for n in shape if n != 1]:
        raise InputError(f"{name} has shape {value.shape}. Give an array of shape {shape}.")
    return value.reshape(shape)


def _restricted(values: Values, cov: Any, layout: Layout) -> Values:
    """The values that were given, checked against the blocks and made to keep the restrictions."""
    loads, size = layout.loads, layout.n_factors
    together = (loads[:, :, None] == loads[:, None]).all(axis=0)
    cov = None if cov is None else _shaped(cov, "factor_cov", (size, size), is_square=True)
    given = [("loadings", values.loadings, loads), ("ar", values.ar, together)]
    for name, value, allowed in [*given, ("factor_cov", cov, together)]:
        if value is not None and not is_traced(value) and (value * ~allowed).any():
            at = np.argwhere(value * ~allowed)[0].tolist()
            raise InputError(f"{name}{at} is not zero, but blocks rules it out. Make it zero.")
    if cov is not None:
        check_covariance(cov, "factor_cov")
        if not is_traced(cov) and np.linalg.eigvalsh(cov).min() <= 0:
            raise InputError("factor_cov is singular. Give a definite one, or use fewer factors.")
        values = values.in_basis(namespace(cov).linalg.cholesky(cov))
    if is_traced(values):
        values = values._replace(loadings=values.loadings * loads)
        return identified(values, layout) if layout.anchored.any() else values
    return identified(values, layout) if values.loadings[layout.anchored].any() else values


def _checked_layout(
    n_series: Any,
    n_factors: Any,
    order: Any,
    error_order: Any,
    blocks: Any,
    slow: Any,
    weights: Any,
) -> Layout:
    width, size = whole_number(n_series, "n_series", 1), whole_number(n_factors, "n_factors", 1)
    order, error_order = whole_number(order, "order"), whole_number(error_order, "error_order")
    if size >= width:
        raise InputError(
            f"n_factors is {size}, which is too many factors for {width} series. Give fewer "
            "factors than series."
        )
    check_coefficients(width * (size + error_order + 2) + order * size**2)
    loads = np.ones((width, size)) if blocks is None else _shaped(blocks, "blocks", (width, size))
    if is_traced(loads) or not np.isin(loads, (0, 1)).all():
        raise InputError("blocks must hold only True and False. Give values as loadings=.")
    groups: dict[tuple[int, ...], list[int]] = {}
    for factor, column in enumerate(loads.T):
        groups.setdefault(tuple(np.flatnonzero(column).tolist()), []).append(factor)
    for series, factors in groups.items():
        if len(series) <= len(factors):
            raise InputError(
                f"blocks gives the factors {factors} only {len(series)} series. Give each block "
                "more series than factors."
            )
    positions = [
        whole_number(at, "A position in quarterly") for at in np.ravel(np.array(slow, object))
    ]
    if len(set(positions)) < len(positions) or max(positions, default=0) >= width:
        raise InputError(f"quarterly is {positions}. Give distinct columns from 0 to {width - 1}.")
    weights = as_leaf(weights, "weights")
    if is_traced(weights) or weights.ndim != 1 or not weights.any():
        raise InputError(f"weights is {weights}. Give plain numbers, such as (1, 2, 3, 2, 1).")
    paired = tuple((tuple(factors), series) for series, factors in groups.items())
    return Layout(
        width, paired, order, error_order, tuple(sorted(positions)), tuple(weights.tolist())
    )
