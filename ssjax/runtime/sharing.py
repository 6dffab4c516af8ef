"""Kernels that are compiled once, on padded arrays, and shared by every model that fits in them.

While a function is traced for the interpreter, a call of a `shared` kernel is left as one opaque
operation. It pads its arguments, runs the compiled kernel and crops the results. Anywhere else the
same call is traced in line, at the true sizes.

Forward derivatives are shared too. The program of order `d` takes and gives `2^d` components: bit
`j` of a component's number says whether it is differentiated along the `j`-th direction. It takes
one direction of each kind a call, so it does not depend on the number of parameters.
"""

import contextlib
import contextvars
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad, batching

from ssjax.runtime import background, cache, programs
from ssjax.runtime.interpreter import LAZY_RULES, NeedsCompiling, Replayed, stopwatch

# JAX's caches of traces depend on this, so that a trace with opaque kernels is never compiled.
_sharing = jax.make_user_context(False)
# What to call the first time that a kernel turns out to need compiling.
_on_miss: contextvars.ContextVar[list[Callable[[], None]]] = contextvars.ContextVar("on_miss")
_MOST_KERNELS = 128
_SHORT, _FEW_NUMBERS = 1056, 50_000
_FEWEST_TO_SPLIT = 8

Result = TypeVar("Result")


def is_sharing() -> bool:
    """Whether the code now being traced is for the interpreter."""
    return bool(_sharing.value)


def sharing(wanted: bool = True) -> contextlib.AbstractContextManager:
    return _sharing(wanted)


@contextlib.contextmanager
def when_compiling(*work: Callable[[], object]) -> Iterator[None]:
    """If this block has to compile a kernel, a spare core does `work`, which is likely to too."""
    token = _on_miss.set([background.Task(each).start for each in work])
    try:
        yield
    finally:
        _on_miss.reset(token)


def require_compiling() -> None:
    """Declare that the code being traced is of no use to the interpreter."""
    if is_sharing():
        raise NeedsCompiling


def traced_once(function: Callable[..., Result]) -> Callable[..., Result]:
    """For the interpreter, trace a function once for each structure, and replay what it needs.

    Tracing is most of the wait for a new model, and most of what lowers one is constant. The
    keyword arguments are static.
    """

    @functools.lru_cache(maxsize=_MOST_KERNELS)
    def trace(structure: Any, kinds: tuple, static: tuple) -> tuple[Replayed, Any]:
        def flat(*leaves: Any) -> Result:
            return function(*structure.unflatten(leaves), **dict(static))

        shapes = (jax.ShapeDtypeStruct(*kind) for kind in kinds)
        jaxpr, results = jax.make_jaxpr(flat, return_shape=True)(*shapes)
        return Replayed(jaxpr), jax.tree.structure(results)

    @functools.wraps(function)
    def replay(*arguments: Any, **static: Any) -> Result:
        if not is_sharing():
            return function(*arguments, **static)
        leaves, structure = jax.tree.flatten(arguments)
        kinds = tuple((each.shape, each.dtype) for each in map(jax.typeof, leaves))
        replayed, results = trace(structure, kinds, tuple(static.items()))
        return results.unflatten(map(jnp.asarray, replayed(*leaves)))

    return replay


def size_class(size: int, *classes: int) -> int:
    """The first of these sizes that is enough, or else the last one doubled until it is."""
    last = classes[-1] << (max(size - 1, 0) // classes[-1]).bit_length()
    return next((each for each in classes if size <= each), last)


class Padded(NamedTuple):
    """An argument of a shared kernel, with a letter for each axis and the value to pad it with."""

    array: Any
    axes: str
    fill: float = 0.0


class _Layout:
    """Arrays laid end to end in one vector of float64, since each argument costs microseconds."""

    def __init__(self, kinds: Sequence[tuple[tuple[int, ...], np.dtype]]) -> None:
        self.kinds = tuple(kinds)
        ends = np.cumsum([0, *(math.prod(shape) for shape, _ in kinds)]).tolist()
        self.spans, self.size = list(map(slice, ends[:-1], ends[1:])), ends[-1]

    def is_float(self, leaf: int) -> bool:
        return self.kinds[leaf][1].kind == "f"

    def corner(self, vector: np.ndarray, leaf: int, shape: tuple[int, ...]) -> np.ndarray:
        """A view of the part of an array that is not padding."""
        return vector[self.spans[leaf]].reshape(self.kinds[leaf][0])[*map(slice, shape), ...]  # type: ignore[arg-type]


class _Kernel:
    """A function at padded sizes, with a program for each order of derivative."""

    def __init__(self, function: Callable, structure: Any, kinds: tuple, static: tuple) -> None:
        self.takes = _Layout(kinds)
        self._is_short = self.takes.size <= _FEW_NUMBERS and all(
            size <= _SHORT for shape, _ in kinds for size in shape
        )
        self._key = repr((function.__module__, function.__qualname__, structure, kinds, static))
        self._stored: dict[int, background.Task[programs.Program | None]] = {}
        self._programs: dict[int, background.Task[programs.Program]] = {}

        @jax.jit
        def unpacked(vector: jax.Array) -> Any:
            pairs = zip(self.takes.spans, kinds, strict=True)
            leaves = [vector[span].reshape(shape).astype(dtype) for span, (shape, dtype) in pairs]
            return function(*structure.unflatten(leaves), **dict(static))

        self._unpacked = unpacked
        if (outputs := cache.fetch(self._key)) is None:
            with sharing(False):
                shapes = unpacked.eval_shape(jax.ShapeDtypeStruct((self.takes.size,), float))
            leaves, tree = jax.tree.flatten(shapes)
            outputs = tree, [(leaf.shape, leaf.dtype) for leaf in leaves]
            cache.store(self._key, outputs)
        self.structure, self.gives = outputs[0], _Layout(outputs[1])

    def _components(self, vectors: Sequence[jax.Array]) -> list[jax.Array]:
        if len(vectors) == 1:
            leaves = jax.tree.leaves(self._unpacked(vectors[0]))
            return [jnp.concatenate([leaf.astype(float).ravel() for leaf in leaves])]
        half = len(vectors) // 2
        values, slopes = jax.jvp(self._components, (vectors[:half],), (vectors[half:],))
        return values + slopes

    def stored(self, order: int) -> background.Task[programs.Program | None]:
        load = functools.partial(programs.load, f"{self._key}, order {order}")
        return self._stored.setdefault(order, background.Task(load))

    def program(self, order: int) -> background.Task[programs.Program]:
        def built() -> programs.Program:
            key = f"{self._key}, order {order}"
            if stored := self.stored(order).result() or programs.load(key):
                return stored
            for start in _on_miss.get([]):
                start()
            _on_miss.get([]).clear()
            shape = jax.ShapeDtypeStruct((1 << order, self.takes.size), np.float64)
            # Unoptimised code compiles in a third of the time and runs in five times as long. That
            # suits a kernel without derivatives, which no search repeats for each parameter.
            level = 0 if self._is_short and not order else 1
            with sharing(False):
                return programs.build(lambda x: self._components(list(x)), [shape], key, level)

        return self._programs.setdefault(order, background.Task(built))


_kernel = functools.lru_cache(maxsize=_MOST_KERNELS)(_Kernel)


class _Call(NamedTuple):
    """The parameters of one opaque call.

    Each operand is a component of a leaf, and is batched or not by each enclosing `vmap`, the
    outermost first. Components that are known to be zero are left out.
    """

    kernel: _Kernel
    fills: tuple[float, ...]
    shapes: tuple[tuple[int, ...], ...]
    least_order: int
    operands: tuple[tuple[int, int, tuple[bool, ...]], ...]
    order: int = 0
    batch: tuple[int, ...] = ()

    def outputs(self) -> list[tuple[int, int, tuple[bool, ...]]]:
        """The same for the results. A component depends only on those whose bits it has."""
        outputs = []
        for component in range(1 << self.order):
            sources = [flags for own, _, flags in self.operands if own | component == component]
            flags = tuple(map(any, zip(*sources, strict=True)))
            leaves = range(len(self.shapes))
            outputs += [
                (component, leaf, flags)
                for leaf in leaves
                if not component or self.kernel.gives.is_float(leaf)
            ]
        return outputs

    def shape(self, leaf: int, flags: tuple[bool, ...]) -> tuple[int, ...]:
        return (*_where(self.batch, flags), *self.shapes[leaf])

    @property
    def program(self) -> background.Task[programs.Program]:
        return self.kernel.program(max(self.order, self.least_order))


def _where(items: Sequence[int], flags: Sequence[bool]) -> tuple[int, ...]:
    return tuple(item for item, flag in zip(items, flags, strict=True) if flag)


_primitive = jax.extend.core.Primitive("shared_kernel")
_primitive.multiple_results = True


@_primitive.def_abstract_eval
def _output_kinds(*operands: Any, call: _Call) -> list[Any]:
    kinds = call.kernel.gives.kinds
    return [
        jax.core.ShapedArray(call.shape(leaf, flags), kinds[leaf][1])
        for _, leaf, flags in call.outputs()
    ]


def _differentiate(primals: Sequence[Any], tangents: Sequence[Any], *, call: _Call) -> tuple:
    bit = 1 << call.order
    moving = [at for at, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    added = tuple((call.operands[at][0] | bit, *call.operands[at][1:]) for at in moving)
    higher = call._replace(operands=call.operands + added, order=call.order + 1)
    results = _primitive.bind(*primals, *(tangents[at] for at in moving), call=higher)
    named = {output[:2]: result for output, result in zip(higher.outputs(), results, strict=True)}
    values = [named[output[:2]] for output in call.outputs()]
    slopes = [named.get((component | bit, leaf)) for component, leaf, _ in call.outputs()]
    return values, [
        ad.Zero(jax.typeof(value).to_tangent_aval()) if slope is None else slope
        for value, slope in zip(values, slopes, strict=True)
    ]


def _batch(operands: Sequence[Any], axes: Sequence[int | None], *, call: _Call) -> tuple:
    pairs = list(zip(operands, axes, strict=True))
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    described = tuple(
        (component, leaf, (axis is not None, *flags))
        for (component, leaf, flags), axis in zip(call.operands, axes, strict=True)
    )
    wider = call._replace(operands=described, batch=(size, *call.batch))
    moved = [operand if axis is None else jnp.moveaxis(operand, axis, 0) for operand, axis in pairs]
    results = _primitive.bind(*moved, call=wider)
    return results, [0 if flags[0] else None for *_, flags in wider.outputs()]


def _runner(equation: Any, used: Sequence[bool]) -> Callable[..., list]:
    """The operation in NumPy: one call of the program for each member of the batch."""
    call: _Call = equation.params["call"]
    takes, gives, task = call.kernel.takes, call.kernel.gives, call.program
    blank = np.zeros((1 << max(call.order, call.least_order), takes.size))
    for span, fill in zip(takes.spans, call.fills, strict=True):
        blank[0, span] = fill
    outputs = [(at, *output) for at, output in enumerate(call.outputs()) if used[at]]
    # With no directions at all, one call still gives the values.
    members = list(np.ndindex(*(max(size, 1) for size in call.batch)))

    def serve(chosen: list, operands: Sequence[np.ndarray], results: list) -> None:
        packed, program, varying = blank.copy(), task.result(), []
        for operand, (component, leaf, flags) in zip(operands, call.operands, strict=True):
            corner = takes.corner(packed[component], leaf, operand.shape[sum(flags) :])
            if not any(flags):
                corner[...] = operand
            elif operand.size:
                varying.append((corner, operand, flags))
        for member in chosen:
            for corner, operand, flags in varying:
                corner[...] = operand[_where(member, flags)]
            with jax.enable_x64(True):
                vectors = program(packed)
            for at, component, leaf, flags in outputs:
                if results[at].size and (any(flags) or not any(member)):
                    corner = gives.corner(vectors[component], leaf, call.shapes[leaf])
                    results[at][_where(member, flags)] = corner

    def run(*operands: np.ndarray) -> list:
        watch = stopwatch.get()
        watch.check()
        if not task.done:
            task.result()
            watch.resume()
        results: list = [None] * len(used)
        for at, _, leaf, flags in outputs:
            results[at] = np.empty(call.shape(leaf, flags), gives.kinds[leaf][1])
        if len(members) < _FEWEST_TO_SPLIT or background.cores() == 1:
            serve(members, operands, results)
        else:
            # XLA releases the interpreter's lock, so a second core can take half the calls.
            with ThreadPoolExecutor(1) as other_core:
                half = other_core.submit(serve, members[1::2], operands, results)
                serve(members[::2], operands, results)
            half.result()
        return results

    return run


ad.primitive_jvps[_primitive] = _differentiate
batching.primitive_batchers[_primitive] = _batch
LAZY_RULES[_primitive.name] = _runner


def needed_programs(jaxpr: Any) -> Iterator[background.Task[programs.Program]]:
    """The programs of the kernels that a jaxpr is sure to call, in that order."""
    for equation in jaxpr.eqns:
        if equation.primitive is _primitive:
            yield equation.params["call"].program
        elif equation.primitive.name != "cond":
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                yield from needed_programs(inner)


def call_shared(
    function: Callable,
    arguments: Sequence[Any],
    gives: Any,
    padded: Mapping[str, int | tuple[int, ...]],
    *,
    sizes: Mapping[str, int] | None = None,
    differentiated: bool = False,
    **static: Any,
) -> Any:
    """`function(*arguments, **static)` as an opaque call. It must give the same on padded arrays.

    Args:
        function: defined at the top of a module, as its name is its key on disk.
        arguments: pytrees of arrays, some wrapped in `Padded`.
        gives: the letters of the results' axes, as a prefix of their tree. Empty is not padded.
        padded: for each letter that is padded, its size, or the classes to choose that from.
        sizes: the true size of any letter that no argument has.
        differentiated: whether first derivatives are usually wanted too, so that their program
            may as well serve for values.
    """
    leaves, structure = jax.tree.flatten(arguments, is_leaf=_is_padded)
    given = [leaf if _is_padded(leaf) else Padded(leaf, "") for leaf in leaves]
    arrays = [jnp.asarray(each.array) for each in given]
    # An array may lack the first of its axes, as one that does not vary lacks that of time.
    names = [
        each.axes.rjust(array.ndim)[max(len(each.axes) - array.ndim, 0) :]
        for each, array in zip(given, arrays, strict=True)
    ]
    true = dict(sizes or {})
    for array, axes in zip(arrays, names, strict=True):
        for letter, size in zip(axes, array.shape, strict=True):
            true[letter] = max(true.get(letter, 0), size)
    room = {
        letter: size if isinstance(size, int) else size_class(true.get(letter, 0), *size)
        for letter, size in padded.items()
    }
    kinds = [
        (tuple(map(room.get, axes, array.shape)), np.dtype(array.dtype))
        for array, axes in zip(arrays, names, strict=True)
    ]
    kernel = _kernel(function, structure, tuple(kinds), tuple(static.items()))
    # A spare core loads them while the trace goes on. A search is followed by a Hessian.
    for order in (1, 2) if differentiated else (0,):
        kernel.stored(order).start()
    results = kernel.structure.unflatten(range(len(kernel.gives.kinds)))
    letters = jax.tree.map(
        lambda axes, part: jax.tree.map(lambda _: axes, part), gives, results, is_leaf=_is_none
    )
    shapes = tuple(
        tuple(
            true.get(axes[at], 0) if at < len(axes) and axes[at] in padded else size
            for at, size in enumerate(shape)
        )
        for axes, (shape, _) in zip(jax.tree.leaves(letters), kernel.gives.kinds, strict=True)
    )
    operands = tuple((0, leaf, ()) for leaf in range(len(arrays)))
    call = _Call(kernel, tuple(each.fill for each in given), shapes, int(differentiated), operands)
    return kernel.structure.unflatten(_primitive.bind(*arrays, call=call))


def _is_none(node: Any) -> bool:
    return node is None


def _is_padded(node: Any) -> bool:
    return isinstance(node, Padded)


def unpadded(tree: Any) -> Any:
    """The arguments of a shared kernel, for a call that is traced in line."""
    return jax.tree.map(lambda x: x.array if _is_padded(x) else x, tree, is_leaf=_is_padded)


def _normals(data: jax.Array, *, count: int, kind: Any) -> jax.Array:
    return jax.random.normal(jax.random.wrap_key_data(data, impl=kind), (count,))


def key_data(key: jax.Array) -> tuple[jax.Array, str]:
    """A key as numbers and the name of its generator, which a shared kernel can take."""
    return jax.random.key_data(key), str(jax.random.key_impl(key))


def normal_draws(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """`jax.random.normal`. Each of its draws depends on its position alone, so more can be made."""
    if not is_sharing():
        return jax.random.normal(key, shape)
    (data, kind), count = key_data(key), math.prod(shape)
    room = size_class(count, 1 << 16)
    draws = call_shared(
        _normals, [data], "k", {"k": room}, sizes={"k": count}, count=room, kind=kind
    )
    return draws.reshape(shape)
