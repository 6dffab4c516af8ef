"""Running a jaxpr in NumPy, which needs no compile.

XLA takes milliseconds to compile each operation, and NumPy a microsecond or two to run a small one.
So for the few hundred operations that lower a model, this is the quicker way until they have run
thousands of times. The loops over time stay compiled: see `sharing`.
"""

import abc
import contextvars
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.extend.core
import numpy as np

from ssjax.runtime import background
from ssjax.runtime.operations import RULES
from ssjax.runtime.programs import equations, is_key

# Primitives that only wrap another jaxpr, with the name of the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "pjit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
_IDENTITIES = ("stop_gradient", "copy", "optimization_barrier", "name")

# These have derivatives other than those of what they compute.
_DERIVATIVE_RULES = ("stop_gradient", "custom_jvp_call", "custom_vjp_call", "custom_linear_solve")

# A scan of more operations than this in all takes about as long as compiling it.
_MOST_OPERATIONS = 1_000_000
# A larger constant is not kept with its program, but made when it is needed.
_LARGEST_FOLDED = 100_000
# The times that a search evaluates what is inside its loop, roughly.
_USUAL_ITERATIONS = 30

# Rules that are also told which of their outputs are used.
LAZY_RULES: dict[str, Callable[[Any, Sequence[bool]], Callable[..., Any]]] = {}


class NeedsCompiling(Exception):
    """The function cannot be interpreted, or has been for longer than compiling it would take."""


class Stopwatch:
    """Counts the seconds spent interpreting, and raises `NeedsCompiling` past a limit."""

    def __init__(self, limit: float) -> None:
        self.seconds, self._limit = 0.0, limit
        self.resume()

    def resume(self) -> None:
        """Leave out the time since the last reading."""
        self._last = time.perf_counter()

    def read(self) -> float:
        before, self._last = self._last, time.perf_counter()
        # A thread that is tracing holds the interpreter's lock, and makes this one seem slow.
        self.seconds += 0.0 if background.is_busy() else self._last - before
        return self.seconds

    def check(self) -> None:
        if self.read() > self._limit:
            raise NeedsCompiling


stopwatch: contextvars.ContextVar[Stopwatch] = contextvars.ContextVar("stopwatch")


class _Step(NamedTuple):
    equation: Any
    inputs: list[int]
    outputs: list[int]


class _Straight(abc.ABC):
    """A jaxpr as a list of calls, with constants folded and unused results left out.

    Every value has a numbered slot.
    """

    _keeps_rules: bool

    def __init__(self, jaxpr: Any) -> None:
        self._count = len(_opened(jaxpr)[0].invars)
        self._slots: list[Any] = [None] * self._count
        steps: list[_Step] = []
        self._results = self._inline(jaxpr, list(range(self._count)), steps)
        used, self._calls = set(self._results), []
        for equation, inputs, outputs in reversed(steps):
            if equation.effects or not used.isdisjoint(outputs):
                function = self._function(equation, [slot in used for slot in outputs])
                single = None if equation.primitive.multiple_results else outputs[0]
                self._calls.append((function, inputs, single, outputs))
                used.update(inputs)
        self._calls.reverse()
        self._slots = [value if slot in used else None for slot, value in enumerate(self._slots)]

    @abc.abstractmethod
    def _function(self, equation: Any, used: Sequence[bool]) -> Callable[..., Any]:
        """What computes an equation's outputs, of which some are `used`."""

    def _step(self, equation: Any, inputs: list[int], steps: list[_Step]) -> list[int]:
        steps.append(_Step(equation, inputs, [self._slot() for _ in equation.outvars]))
        return steps[-1].outputs

    def _slot(self, value: Any = None) -> int:
        self._slots.append(value)
        return len(self._slots) - 1

    def _constant(self, value: Any, variable: Any) -> int:
        # A view, as JAX remembers the precision in which it first met an array.
        kind = variable.aval
        return self._slot(value if is_key(kind) else np.asarray(value, kind.dtype).view())

    def _inline(self, closed: Any, arguments: list[int], steps: list[_Step]) -> list[int]:
        jaxpr, constants = _opened(closed)
        slots = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, value in zip(jaxpr.constvars, constants, strict=True):
            slots[variable] = self._constant(value, variable)

        def read(atom: Any) -> int:
            is_literal = isinstance(atom, jax.extend.core.Literal)
            return self._constant(atom.val, atom) if is_literal else slots[atom]

        for equation in jaxpr.eqns:
            name, inputs = equation.primitive.name, list(map(read, equation.invars))
            known = [self._slots[slot] for slot in inputs]
            is_small = all(each.aval.size <= _LARGEST_FOLDED for each in equation.outvars)
            is_constant = all(value is not None for value in known)
            if name in _DERIVATIVE_RULES and self._keeps_rules and not is_constant:
                outputs = self._step(equation, inputs, steps)
            elif name in _CALLS:
                outputs = self._inline(equation.params[_CALLS[name]], inputs, steps)
            elif name in _IDENTITIES:
                outputs = inputs
            elif name == "cond" and known[0] is not None:
                outputs = self._inline(equation.params["branches"][known[0]], inputs[1:], steps)
            elif name == "custom_linear_solve":
                lengths, solver = equation.params["const_lengths"], equation.params["jaxprs"].solve
                own = inputs[lengths.matvec + lengths.vecmat :][: lengths.solve]
                outputs = self._inline(solver, own + inputs[sum(lengths) :], steps)
            elif _has_rule(equation) and is_constant and is_small:
                with np.errstate(all="ignore"):
                    value = RULES[name](equation)(*known)
                values = value if equation.primitive.multiple_results else [value]
                outputs = list(map(self._slot, values))
            else:
                outputs = self._step(equation, inputs, steps)
            slots.update(zip(equation.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars))

    def __call__(self, *arguments: Any) -> list[Any]:
        slots = self._slots.copy()
        slots[: self._count] = arguments
        value_in = slots.__getitem__
        for function, inputs, single, outputs in self._calls:
            if single is not None:
                slots[single] = function(*map(value_in, inputs))
            else:
                for slot, value in zip(outputs, function(*map(value_in, inputs)), strict=True):
                    slots[slot] = value
        return list(map(value_in, self._results))


class Interpreted(_Straight):
    """A jaxpr in NumPy. One call of the outermost program runs it about `repeats` times."""

    _keeps_rules = False

    def __init__(self, jaxpr: Any, repeats: int = 1) -> None:
        self._repeats = repeats
        super().__init__(jaxpr)
        if len(self._calls) * repeats > _MOST_OPERATIONS:
            raise NeedsCompiling

    def _function(self, equation: Any, used: Sequence[bool]) -> Callable[..., Any]:
        name = equation.primitive.name
        if name in LAZY_RULES:
            return LAZY_RULES[name](equation, used)
        if name in _CONTROL:
            return _CONTROL[name](equation, self._repeats)
        return RULES[name](equation) if _has_rule(equation) else _by_jax(equation)


class Replayed(_Straight):
    """A jaxpr in JAX again, where it can be transformed, but with far fewer operations."""

    _keeps_rules = True

    def _function(self, equation: Any, used: Sequence[bool]) -> Callable[..., Any]:
        primitive, params = equation.primitive, equation.params
        return lambda *operands: primitive.bind(*operands, **primitive.get_bind_params(params))


def _opened(jaxpr: Any) -> tuple[Any, Sequence[Any]]:
    """A jaxpr and the values of its constants."""
    is_closed = isinstance(jaxpr, jax.extend.core.ClosedJaxpr)
    return (jaxpr.jaxpr, jaxpr.consts) if is_closed else (jaxpr, ())


def _has_rule(equation: Any) -> bool:
    """NumPy has no random keys, and its products of mixed types follow other rules."""
    kinds = [each.aval for each in (*equation.invars, *equation.outvars)]
    is_mixed = equation.primitive.name in ("mul", "dot_general") and (
        len({kind.dtype for kind in kinds}) > 1
    )
    is_plain = all(isinstance(kind.dtype, np.dtype) for kind in kinds)
    return equation.primitive.name in RULES and is_plain and not is_mixed


def _by_jax(equation: Any) -> Callable[..., Any]:
    """Any other operation is compiled by itself, when it first runs."""
    inner = jax.extend.core.jaxprs_in_params(equation.params)
    if equation.effects or any(e.primitive.name in LAZY_RULES for j in inner for e in equations(j)):
        raise NeedsCompiling
    operation = jax.jit(lambda *operands: equation.primitive.bind(*operands, **equation.params))

    def run(*operands: Any) -> Any:
        with jax.ensure_compile_time_eval():
            result = operation(*operands)
        return jax.tree.map(lambda each: each if is_key(each) else np.asarray(each), result)

    return run


def _cond(equation: Any, repeats: int) -> Callable[..., Any]:
    branches = [Interpreted(branch, repeats) for branch in equation.params["branches"]]
    return lambda index, *operands: branches[index](*operands)


def _while(equation: Any, repeats: int) -> Callable[..., Any]:
    params, repeats = equation.params, max(repeats, _USUAL_ITERATIONS)
    holds, body = (Interpreted(params[name], repeats) for name in ("cond_jaxpr", "body_jaxpr"))
    middle = params["cond_nconsts"]
    end = middle + params["body_nconsts"]

    def run(*operands: Any) -> Sequence[Any]:
        carry: Sequence[Any] = operands[end:]
        while (going := holds(*operands[:middle], *carry)[0]).any():
            stopwatch.get().check()
            moved = body(*operands[middle:end], *carry)
            if going.ndim:
                # Under `vmap` each member stops by itself.
                moved = [
                    np.where(going.reshape(going.shape + (1,) * (new.ndim - going.ndim)), new, old)
                    for new, old in zip(moved, carry, strict=True)
                ]
            carry = moved
        return carry

    return run


def _scan(equation: Any, repeats: int) -> Callable[..., Any]:
    length, closed = equation.params["length"], equation.params["jaxpr"]
    body, jaxpr = Interpreted(closed, repeats * length), _opened(closed)[0]

    def whole(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        """How many of them are not stacked by step. JAX's releases record that differently."""
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    carried, end = whole(equation.outvars, jaxpr.outvars), whole(equation.invars, jaxpr.invars)
    kinds = [each.aval for each in equation.outvars[carried:]]
    steps = range(length)[:: -1 if equation.params["reverse"] else 1]
    if any(map(is_key, kinds)):
        raise NeedsCompiling

    def run(*operands: Any) -> Sequence[Any]:
        constants, items = operands[: end - carried], operands[end:]
        carry: Sequence[Any] = operands[end - carried : end]
        stacks = [np.empty(kind.shape, kind.dtype) for kind in kinds]
        for step in steps:
            results = body(*constants, *carry, *[item[step] for item in items])
            carry = results[:carried]
            for stack, result in zip(stacks, results[carried:], strict=True):
                stack[step] = result
        return [*carry, *stacks]

    return run


_CONTROL = {"cond": _cond, "while": _while, "scan": _scan}
