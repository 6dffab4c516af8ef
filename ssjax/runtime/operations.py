"""JAX's primitive operations in NumPy, with XLA's semantics.

Each rule takes an equation of a jaxpr, and gives a function of its operands.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

Rule = Callable[[Any], Callable[..., Any]]

RULES: dict[str, Rule] = {}

_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "abs": np.abs,
    "sign": np.sign,
    "max": np.maximum,
    "min": np.minimum,
    "rem": np.fmod,
    "pow": np.power,
    "square": np.square,
    "sqrt": np.sqrt,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "exp": np.exp,
    "exp2": np.exp2,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "tanh": np.tanh,
    "atanh": np.arctanh,
    "floor": np.floor,
    "ceil": np.ceil,
    "is_finite": np.isfinite,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
}
_REDUCTIONS = {
    "sum": np.add,
    "prod": np.multiply,
    "max": np.maximum,
    "min": np.minimum,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
}


def _rule(*names: str) -> Callable[[Rule], Rule]:
    def register(rule: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, rule))
        return rule

    return register


def _shape(variable: Any) -> tuple[int, ...]:
    return tuple(variable.aval.shape)


@_rule(*_ELEMENTWISE)
def _elementwise(equation: Any) -> Callable:
    return _ELEMENTWISE[equation.primitive.name]


@_rule("erf", "erfc")
def _error_function(equation: Any) -> Callable:
    function = np.vectorize(getattr(math, equation.primitive.name), otypes=[float])
    return lambda x: function(x).astype(x.dtype, copy=False)


@_rule("div")
def _divide(equation: Any) -> Callable:
    if equation.outvars[0].aval.dtype.kind in "iu":
        return lambda a, b: (a - np.fmod(a, b)) // b  # towards zero
    return np.divide


@_rule("integer_pow")
def _integer_power(equation: Any) -> Callable:
    power = equation.params["y"]
    return lambda x: np.power(x, power)


@_rule("convert_element_type")
def _convert(equation: Any) -> Callable:
    dtype = equation.params["new_dtype"]
    return lambda x: x.astype(dtype, copy=False)


@_rule("select_n")
def _select(equation: Any) -> Callable:
    if equation.invars[0].aval.dtype == bool and len(equation.invars) == 3:
        return lambda which, unless, given: np.where(which, given, unless)
    return lambda which, *cases: np.choose(which.astype(int), cases, mode="clip")


@_rule(*(f"reduce_{name}" for name in _REDUCTIONS))
def _reduce(equation: Any) -> Callable:
    name, dtype = equation.primitive.name.removeprefix("reduce_"), equation.outvars[0].aval.dtype
    options = {"axis": tuple(equation.params["axes"]), "dtype": dtype}
    if name in ("max", "min") and dtype.kind == "f":
        options["initial"] = -np.inf if name == "max" else np.inf
    return functools.partial(_REDUCTIONS[name].reduce, **options)


@_rule("cumsum", "cumprod", "cummax", "cummin")
def _accumulate(equation: Any) -> Callable:
    axis, dtype = equation.params["axis"], equation.outvars[0].aval.dtype
    way = (slice(None),) * axis + (slice(None, None, -1 if equation.params["reverse"] else 1),)
    accumulate = _REDUCTIONS[equation.primitive.name.removeprefix("cum")].accumulate
    return lambda x: accumulate(x[way], axis, dtype)[way]


@_rule("argmax", "argmin")
def _position(equation: Any) -> Callable:
    (axis,), dtype = equation.params["axes"], equation.params["index_dtype"]
    find = np.argmax if equation.primitive.name == "argmax" else np.argmin
    return lambda x: find(x, axis).astype(dtype)


@_rule("dot_general")
def _product(equation: Any) -> Callable:
    contracted, batch = equation.params["dimension_numbers"]
    orders, shapes, result = [], [], _shape(equation.outvars[0])
    for side, shape in enumerate(map(_shape, equation.invars)):
        kept = [axis for axis in range(len(shape)) if axis not in (*contracted[side], *batch[side])]
        groups = [batch[side], *((contracted[1], kept) if side else (kept, contracted[0]))]
        orders.append([axis for group in groups for axis in group])
        shapes.append([math.prod(shape[axis] for axis in group) for group in groups])

    def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        left = left.transpose(orders[0]).reshape(shapes[0])
        return (left @ right.transpose(orders[1]).reshape(shapes[1])).reshape(result)

    return product


@_rule("reshape", "squeeze")
def _reshape(equation: Any) -> Callable:
    shape = _shape(equation.outvars[0])
    if equation.primitive.name == "reshape" and (order := equation.params["dimensions"]):
        return lambda x: x.transpose(order).reshape(shape)
    return lambda x: x.reshape(shape)


@_rule("broadcast_in_dim")
def _broadcast(equation: Any) -> Callable:
    shape, dtype = _shape(equation.outvars[0]), equation.outvars[0].aval.dtype
    sizes = zip(equation.params["broadcast_dimensions"], _shape(equation.invars[0]), strict=True)
    own = dict(sizes)
    aligned = tuple(own.get(axis, 1) for axis in range(len(shape)))
    if aligned == shape:
        return lambda x: x.reshape(shape)
    if math.prod(shape) > 4096:
        return lambda x: np.broadcast_to(x.reshape(aligned), shape)

    def copied(x: np.ndarray) -> np.ndarray:  # quicker than making a view of a small array
        result = np.empty(shape, dtype)
        result[...] = x.reshape(aligned)
        return result

    return copied


@_rule("transpose")
def _transpose(equation: Any) -> Callable:
    order = equation.params["permutation"]
    return lambda x: x.transpose(order)


@_rule("rev")
def _reverse(equation: Any) -> Callable:
    axes, count = equation.params["dimensions"], len(_shape(equation.invars[0]))
    index = tuple(slice(None, None, -1 if axis in axes else 1) for axis in range(count))
    return lambda x: x[index]


@_rule("slice")
def _slice(equation: Any) -> Callable:
    starts, limits = equation.params["start_indices"], equation.params["limit_indices"]
    index = tuple(map(slice, starts, limits, equation.params["strides"] or [1] * len(starts)))
    return lambda x: x[index]


@_rule("concatenate")
def _concatenate(equation: Any) -> Callable:
    axis = equation.params["dimension"]
    return lambda *parts: np.concatenate(parts, axis)


@_rule("stack")
def _stack(equation: Any) -> Callable:
    axis = equation.params["axis"]
    return (lambda *parts: np.stack(parts, axis)) if axis else lambda *parts: np.array(parts)


@_rule("unstack")
def _unstack(equation: Any) -> Callable:
    axis = equation.params["axis"]
    return lambda x: list(np.moveaxis(x, axis, 0))


@_rule("split")
def _split(equation: Any) -> Callable:
    ends = np.cumsum([0, *equation.params["sizes"]]).tolist()
    before = (slice(None),) * equation.params["axis"]
    indices = [(*before, part) for part in map(slice, ends[:-1], ends[1:])]
    return lambda x: [x[index] for index in indices]


@_rule("tile")
def _tile(equation: Any) -> Callable:
    return functools.partial(np.tile, reps=equation.params["reps"])


@_rule("iota")
def _iota(equation: Any) -> Callable:
    shape, axis, dtype = (equation.params[name] for name in ("shape", "dimension", "dtype"))
    counts = np.arange(shape[axis], dtype=dtype).reshape(-1, *[1] * (len(shape) - axis - 1))
    return lambda: np.broadcast_to(counts, shape).copy()


@_rule("pad")
def _pad(equation: Any) -> Callable:
    """A negative width crops, so the array is padded by the positive ones and then cut."""
    config, dtype = equation.params["padding_config"], equation.outvars[0].aval.dtype
    whole, placed, kept = [], [], []
    for size, (low, high, between) in zip(_shape(equation.invars[0]), config, strict=True):
        spread = size + max(size - 1, 0) * between
        whole.append(max(low, 0) + spread + max(high, 0))
        placed.append(slice(max(low, 0), max(low, 0) + spread, between + 1))
        kept.append(slice(max(-low, 0), whole[-1] - max(-high, 0)))

    def pad(x: np.ndarray, value: np.ndarray) -> np.ndarray:
        result = np.empty(whole, dtype)
        result[...] = value
        result[*placed] = x
        return result[*kept]

    return pad


def _window(starts: tuple, shape: tuple[int, ...], sizes: tuple[int, ...]) -> list[slice]:
    """A window that would stick out is moved back inside."""
    return [
        slice(first := min(max(int(start), 0), whole - size), first + size)
        for start, whole, size in zip(starts, shape, sizes, strict=True)
    ]


@_rule("dynamic_slice")
def _dynamic_slice(equation: Any) -> Callable:
    sizes = _shape(equation.outvars[0])
    return lambda x, *starts: x[*_window(starts, x.shape, sizes)]


@_rule("dynamic_update_slice")
def _dynamic_update(equation: Any) -> Callable:
    def update(x: np.ndarray, new: np.ndarray, *starts: np.ndarray) -> np.ndarray:
        result = np.array(x)
        result[*_window(starts, x.shape, new.shape)] = new
        return result

    return update


@_rule("window")
def _read_window(equation: Any) -> Callable:
    read, before = _dynamic_slice(equation), (0,) * equation.params["axis"]
    return lambda start, x: read(x, *before, start, *(0,) * (x.ndim - len(before) - 1))


@_rule("with_window")
def _write_window(equation: Any) -> Callable:
    write, before = _dynamic_update(equation), (0,) * equation.params["axis"]
    return lambda start, x, new: write(x, new, *before, start, *(0,) * (x.ndim - len(before) - 1))


def _windows(
    operand: tuple[int, ...],
    result: tuple[int, ...],
    sizes: tuple[int, ...],
    numbers: lax.GatherDimensionNumbers,
) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """For an array of starts: where each element of a gather's result stands in the flattened
    operand, and whether its window was inside before it was moved there."""
    offset_axes, collapsed, indexed, paired, paired_starts = numbers
    batch_axes = [axis for axis in range(len(result)) if axis not in offset_axes]
    strides = np.array([math.prod(operand[axis + 1 :]) for axis in range(len(operand))], int)
    spanned = [axis for axis in range(len(operand)) if axis not in (*collapsed, *paired)]
    counts = np.indices(result, sparse=True)
    pairs = [*zip(spanned, offset_axes, strict=True)]
    pairs += zip(paired, [batch_axes[at] for at in paired_starts], strict=True)
    within = sum((strides[own] * counts[axis] for own, axis in pairs), np.zeros(result, int))
    aligned = [1 if axis in offset_axes else size for axis, size in enumerate(result)]
    last = np.array([operand[axis] - sizes[axis] for axis in indexed], int)
    steps = strides[list(indexed)]

    def locate(starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moved = np.minimum(np.maximum(starts, 0), last).astype(int, copy=False)
        return within + (moved @ steps).reshape(aligned), (moved == starts).all(-1).reshape(aligned)

    return locate


@_rule("gather")
def _gather(equation: Any) -> Callable:
    params, shapes = equation.params, map(_shape, (equation.invars[0], equation.outvars[0]))
    locate = _windows(*shapes, params["slice_sizes"], params["dimension_numbers"])  # type: ignore[arg-type, call-arg]
    fills = params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
    fill = np.asarray(params["fill_value"] if fills else 0, equation.outvars[0].aval.dtype)

    def gather(x: np.ndarray, starts: np.ndarray) -> np.ndarray:
        positions, inside = locate(starts)
        return np.where(inside, x.take(positions), fill) if fills else x.take(positions)

    return gather


@_rule("scatter", "scatter-add")
def _scatter(equation: Any) -> Callable:
    """The updates are laid out as a gather's result would be."""
    operand, _, updates = map(_shape, equation.invars)
    numbers = lax.GatherDimensionNumbers(*equation.params["dimension_numbers"])
    widths = iter(updates[axis] for axis in numbers.offset_dims)
    single = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    sizes = tuple(1 if axis in single else next(widths) for axis in range(len(operand)))
    locate = _windows(operand, updates, sizes, numbers)
    clips = equation.params["mode"] == lax.GatherScatterMode.CLIP
    put: Callable = np.put if equation.primitive.name == "scatter" else np.add.at

    def scatter(x: np.ndarray, starts: np.ndarray, new: np.ndarray) -> np.ndarray:
        positions, inside = locate(starts)
        result, kept = x.flatten(), np.broadcast_to(inside | clips, updates)
        put(result, np.asarray(positions)[kept], np.asarray(new)[kept])
        return result.reshape(operand)

    return scatter


@_rule("platform_index")
def _platform(equation: Any) -> Callable:
    choices = enumerate(equation.params["platforms"])
    chosen = np.int32(next(at for at, names in choices if names is None or "cpu" in names))
    return lambda: chosen


@_rule("unvmap_any", "unvmap_max")
def _across_batch(equation: Any) -> Callable:
    return np.any if equation.primitive.name == "unvmap_any" else np.max
