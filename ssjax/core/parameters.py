"""Named parameters: the leaves of a model, and the flat table of them."""

import dataclasses
import difflib
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from ssjax.core.constraints import Constraint, Covariance
from ssjax.core.errors import InputError
from ssjax.core.node import once_a_node
from ssjax.core.precision import AnyArray, as_leaf, is_traced, namespace, placed

Tree = TypeVar("Tree")

# "variance" is that of a noise. "scale" is one that multiplies every variance of its model, so it
# can be concentrated out. "regression" enters the mean linearly. "lag" is a coefficient with no
# units, which moves in small steps. "positive" is any other number that looks like a variance.
Role = Literal["", "variance", "scale", "regression", "lag", "positive"]


class Entry(NamedTuple):
    """One named element of an array. Entries with the same `tie` share one value.

    `mean_of` is the series whose mean it is, if any. The name is for display alone.
    """

    name: str
    position: int
    role: Role = ""
    lower: float = -math.inf
    upper: float = math.inf
    fixed: bool = False
    tie: str | None = None
    mean_of: int | None = None

    @property
    def is_variance(self) -> bool:
        return self.role in ("variance", "scale")

    @property
    def is_held(self) -> bool:
        """Whether it is fixed or tied, and so cannot move by itself."""
        return self.fixed or self.tie is not None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Parameter:
    """An array of a model, of which the `entries` are parameters and the rest constants.

    `constraint` applies to the entries together. The optimiser uses its map if `mapped` is set
    and no entry is fixed, tied or given further bounds; otherwise it steps back from violations.
    """

    value: Float[AnyArray, "..."]
    entries: tuple[Entry, ...] = dataclasses.field(metadata={"static": True})
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    constraint: Constraint | None = dataclasses.field(metadata={"static": True}, default=None)
    mapped: bool = dataclasses.field(metadata={"static": True}, default=True)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(entry.name for entry in self.entries)

    def named(self) -> Float[AnyArray, "*batch k"]:
        """The values of the entries."""
        if self.value.ndim == 1 == len(self.shape) and len(self.entries) == self.shape[0]:
            return self.value
        leading = self.value.shape[: self.value.ndim - len(self.shape)]
        flat = self.value.reshape(*leading, math.prod(self.shape))
        positions = [entry.position for entry in self.entries]
        return (
            flat
            if positions == list(range(flat.shape[-1]))
            else flat[..., np.array(positions, int)]
        )

    def with_named(self, values: Float[AnyArray, " k"]) -> "Parameter":
        """The array with these values at its entries."""
        size, positions = math.prod(self.shape), [entry.position for entry in self.entries]
        if not positions:
            return self
        if positions != list(range(size)):
            values = placed(self.value.reshape(size), positions, values)
        return Parameter(
            values.reshape(self.shape), self.entries, self.shape, self.constraint, self.mapped
        )


def parameter(
    value: Any,
    names: Sequence[str | None] | str,
    *,
    role: Role = "",
    lower: float = -math.inf,
    upper: float = math.inf,
    constraint: Constraint | None = None,
    mapped: bool = True,
) -> Parameter:
    """A `Parameter` with one name, or None for a constant, for each element in C order.

    Values that range over the positive numbers are taken for variances, unless `role` says
    otherwise: see `Role`.

    >>> parameter([0.5, 0.0], ["phi", None], role="lag", lower=-1.0, upper=1.0).names
    ('phi',)
    """
    role = role or ("variance" if (lower, upper) == (0, math.inf) else "")
    names = [names] if isinstance(names, str) else list(names)
    label = ", ".join(name for name in names[:4] if name) or "A coefficient"
    value = as_leaf(value, label)
    if value.size != len(names):
        raise InputError(
            f"Got {value.size} values for the {len(names)} of ({label}). Give one each."
        )
    entries = tuple(
        Entry(name, position, role, lower, upper) for position, name in enumerate(names) if name
    )
    built = Parameter(value, entries, value.shape, constraint if entries else None, mapped)
    if (lower, upper) != (-math.inf, math.inf) and not is_traced(value):
        check_bounds(entries, built.named())
    return built


def covariance_parameter(value: Any, name: str, free: Any = True) -> Parameter:
    """A covariance, read from its lower triangle, where the mask `free` marks the parameters.

    Read the matrix with `from_lower(parameter.value)`.
    """
    value = as_leaf(value, name)
    size = value.shape[-1]
    mask = np.broadcast_to(free, (size, size))
    mask = np.tril(mask | mask.T)
    entries = tuple(
        Entry(f"{name}[{i},{j}]", i * size + j, *(("variance", 0.0) if i == j else ()))
        for i, j in np.argwhere(mask).tolist()
    )
    mapped = size > 1 and len(entries) == size * (size + 1) // 2
    return Parameter(value, entries, value.shape, Covariance(size), mapped)


def mean_parameter(mean: Any) -> Parameter:
    """The mean of one series: True for one that starts at zero, False for none, or its value."""
    is_flag = isinstance(mean, bool | np.bool_)
    value = np.zeros(int(mean)) if is_flag else as_leaf(mean, "mean").reshape(-1)
    if not is_flag and value.size != 1:
        raise InputError(f"Got {value.size} values for the 1 of (mean). Give one each.")
    return Parameter(value, (Entry("mean", 0, "regression", mean_of=0),) * value.size, value.shape)


def check_bounds(entries: Sequence[Entry], values: Float[np.ndarray, " k"]) -> None:
    for entry, value in zip(entries, values.tolist(), strict=True):
        if not entry.lower <= value <= entry.upper:
            raise InputError(
                f"{entry.name} is {value:g}. Give a value in [{entry.lower:g}, {entry.upper:g}]."
            )


def is_parameter(node: Any) -> bool:
    return isinstance(node, Parameter)


@once_a_node
def parameters_of(tree: Any) -> tuple[Parameter, ...]:
    """The `Parameter` nodes of a model, in the order of its table."""
    return tuple(filter(is_parameter, jax.tree.leaves(tree, is_leaf=is_parameter)))


def map_parameters(change: Callable[[Parameter], Parameter], tree: Tree) -> Tree:
    """The model with `change` applied to each `Parameter`, in order."""
    return jax.tree.map(
        lambda node: change(node) if is_parameter(node) else node, tree, is_leaf=is_parameter
    )


def map_entries(change: Callable[[Entry], Entry], tree: Tree) -> Tree:
    """The model with `change` applied to the description of each named value."""

    def rebuilt(old: Parameter) -> Parameter:
        entries = tuple(map(change, old.entries))
        # A map that knows the old bounds cannot keep new ones.
        same_bounds = all(
            (a.lower, a.upper) == (b.lower, b.upper)
            for a, b in zip(entries, old.entries, strict=True)
        )
        return Parameter(old.value, entries, old.shape, old.constraint, old.mapped and same_bounds)

    return map_parameters(rebuilt, tree)


def renamed(model: Tree, changes: dict[str, str]) -> Tree:
    """The model with new names for some of its parameters."""

    def change(entry: Entry) -> Entry:
        tie = entry.tie and changes.get(entry.tie, entry.tie)
        return entry._replace(name=changes.get(entry.name, entry.name), tie=tie)

    return map_entries(change, model)


def values_of(tree: Any) -> Float[AnyArray, "*batch k"]:
    """All named values of a model, fixed ones included."""
    pieces = [each.named() for each in parameters_of(tree) if each.entries] or [np.zeros(0)]
    return namespace(pieces).concatenate(pieces, axis=-1)


def with_values(tree: Tree, values: Float[AnyArray, " k"]) -> Tree:
    """The inverse of `values_of`."""
    taken = 0

    def filled(old: Parameter) -> Parameter:
        nonlocal taken
        taken += len(old.entries)
        return old.with_named(values[taken - len(old.entries) : taken])

    return map_parameters(filled, tree)


class ParameterTable:
    """What is static about a model's parameters. Get one from `table_of`.

    `free` lists the positions that are estimated, one for each tied group, and `source` gives
    for every position the one whose value it takes.
    """

    def __init__(
        self, arrays: tuple[tuple[tuple[Entry, ...], Constraint | None, bool], ...]
    ) -> None:
        # Each array's entries, with its constraint if that can give their coordinates.
        self.groups = groups = [(own, joint if mapped else None) for own, joint, mapped in arrays]
        self.entries = tuple(entry for entries, _ in groups for entry in entries)
        self.names = tuple(entry.name for entry in self.entries)
        self._positions = {name: position for position, name in enumerate(self.names)}
        if len(self._positions) < len(self.names):
            repeated = next(name for name in self.names if self.names.count(name) > 1)
            raise InputError(f"Two parameters are called {repeated!r}. Rename a regressor or part.")
        leaders: dict[str, int] = {}
        self.source = np.array(
            [
                position if entry.tie is None else leaders.setdefault(entry.tie, position)
                for position, entry in enumerate(self.entries)
            ],
            dtype=int,
        )
        self.fixed = np.array([entry.fixed for entry in self.entries], dtype=bool)
        self.free = np.flatnonzero(~self.fixed & (self.source == np.arange(len(self.names))))
        self.lower = np.array([entry.lower for entry in self.entries])
        self.upper = np.array([entry.upper for entry in self.entries])
        self.is_restricted = len(self.free) < len(self.names)
        # Where a group's own constraint gives the coordinates, in place of each entry's bounds.
        self.jointly_mapped = np.array(
            [
                joint is not None and not any(other.is_held for other in entries)
                for entries, joint in groups
                for _ in entries
            ],
            dtype=bool,
        )

        # For each covariance matrix: the positions, rows and columns of its entries.
        self.covariances = [
            (np.array(self.positions(e.name for e in own)), *np.divmod(cells, joint.size))
            for own, joint, _ in arrays
            if isinstance(joint, Covariance) and (cells := [entry.position for entry in own])
        ]
        # Which are variances or covariances, and so grow with the square of the data's units.
        self.is_noise = np.array([entry.is_variance for entry in self.entries], bool)
        for at, _, _ in self.covariances:
            self.is_noise[at] = True

    def positions(self, names: Iterable[str]) -> list[int]:
        """Where these names stand. An unknown one is an error."""
        names = list(names)
        for name in names:
            if name not in self._positions:
                near = difflib.get_close_matches(str(name), self.names, n=1)
                hint = f" Did you mean {near[0]!r}?" if near else ""
                known = ", ".join(self.names) or "none"
                raise InputError(f"The model has no parameter {name!r}; it has {known}.{hint}")
        return [self._positions[name] for name in names]

    def with_role(self, role: Role) -> list[int]:
        """The free positions that have this role."""
        return [int(position) for position in self.free if self.entries[position].role == role]

    def expand(self, values: Float[AnyArray, " k"], at: Iterable[int], new: AnyArray) -> AnyArray:
        """`values` with `new` at these positions and at those tied to them."""
        slots = {int(position): slot for slot, position in enumerate(at)}
        source = np.array([slots.get(int(leader), -1) for leader in self.source], dtype=int)
        if np.array_equal(source, np.arange(len(source))):
            return new
        if not slots:
            return values
        return namespace(values, new).where(source >= 0, new[..., np.maximum(source, 0)], values)


_cached_table = functools.lru_cache(maxsize=1024)(ParameterTable)


@once_a_node
def table_of(tree: Any) -> ParameterTable:
    """The table of a model's parameters, shared by all models of the same structure."""
    nodes = parameters_of(tree)
    return _cached_table(tuple((p.entries, p.constraint, p.mapped) for p in nodes))
