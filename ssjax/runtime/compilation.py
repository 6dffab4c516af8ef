"""Running a JAX function on concrete data: in float64, and on CPU as one kernel.

XLA's CPU runtime dispatches each operation of a loop at each step, unless it has compiled the
loop as one kernel. An undocumented attribute asks for that. This module is the only place that
uses it, and setting the environment variable `SSJAX_ONE_KERNEL=0` turns it off.
"""

import contextlib
import functools
import math
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

from ssjax.core.precision import is_traced
from ssjax.runtime.cache import remembered

# These call a library at run time, which one kernel cannot do.
_LIBRARY_CALLS = frozenset(
    {"cholesky", "eig", "eigh", "lu", "qr", "geqrf", "svd", "triangular_solve", "sort", "top_k"}
    | {"fft", "custom_call", "ffi_call", "pure_callback", "io_callback", "debug_callback"}
    | {"debug_print", "threefry2x32", "random_bits"}
)
# Past this many multiplications a matrix product is faster in the library than in line.
_LARGEST_INLINE_PRODUCT = 200_000

_hurried = False


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from _equations(inner)


def _fits_one_kernel(jaxpr: Any) -> bool:
    for equation in _equations(jaxpr):
        if equation.primitive.name in _LIBRARY_CALLS:
            return False
        if equation.primitive.name == "dot_general":
            contracted = equation.params["dimension_numbers"][0][0]
            inner = math.prod(equation.invars[0].aval.shape[axis] for axis in contracted)
            if inner * equation.outvars[0].aval.size > _LARGEST_INLINE_PRODUCT:
                return False
    return True


def _one_kernel_wanted() -> bool:
    """The attribute is used only with the releases of JAX that it has been tested on."""
    return os.environ.get("SSJAX_ONE_KERNEL") != "0" and jax.__version_info__ < (0, 13)


@contextlib.contextmanager
def in_a_hurry() -> Iterator[None]:
    """Compile with little optimisation, for programs that will run once on a short series."""
    global _hurried
    before, _hurried = _hurried, True
    try:
        yield
    finally:
        _hurried = before


def _compile(function: Callable, leaves: list[Any]) -> Callable:
    """A program that takes the leaves that are not empty, and returns a pair: result first."""

    def whole(*arguments: Any) -> tuple[Any, Any]:
        given = iter(arguments)
        result = function(*(next(given) if leaf.size else jnp.asarray(leaf) for leaf in leaves))
        # JAX 0.10 aborts the process if a kernel has an argument that XLA finds it does not use.
        touched = [each.ravel()[0].astype(float) for each in arguments if not _is_key(each)]
        return result, sum(touched)

    present = [leaf for leaf in leaves if leaf.size]
    inner = jax.jit(whole)
    traced = inner.trace(*present)
    on_cpu = jax.default_backend() == "cpu" and not any(map(_is_key, present))
    if not (on_cpu and _one_kernel_wanted() and _fits_one_kernel(traced.jaxpr.jaxpr)):
        return traced.lower().compile()

    def marked(*arguments: Any) -> Any:
        return set_xla_metadata(inner(*arguments), xla_cpu_small_call="true", inlineable="false")

    # JAX 0.10 cannot put library fusions or fused scatters inside such a kernel.
    options: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}
    # LLVM's third level unrolls the short loops before it can vectorise them, and takes longer.
    if "xla_backend_optimization_level" not in os.environ.get("XLA_FLAGS", ""):
        options["xla_backend_optimization_level"] = 0 if _hurried else 2
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    try:
        return jax.jit(marked).trace(*present).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return traced.lower().compile()


class compiled:
    """Decorate a function of pytrees of arrays, whose keyword arguments are static.

    Concrete arguments run in float64 and give NumPy arrays, even from inside a caller's `jit`.
    Traced arguments join the caller's computation, in the caller's precision.
    """

    def __init__(self, function: Callable) -> None:
        self.function = function
        self.programs: dict[Any, Callable] = {}
        self._locks: dict[Any, threading.Lock] = {}
        self._staged = jax.jit(
            lambda arguments, static: function(*arguments, **dict(static)), static_argnums=1
        )
        functools.update_wrapper(self, function)

    def __call__(self, *arguments: Any, **static: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        if is_traced(leaves):
            return self._staged(jax.tree.map(fresh, arguments), tuple(static.items()))
        leaves = list(map(_widened, leaves))
        shapes = tuple([(leaf.shape, leaf.dtype) for leaf in leaves])
        key = (structure, shapes, tuple(static.items()), _one_kernel_wanted(), _hurried)
        with jax.enable_x64(True):
            program = self.programs.get(key) or self._build(key, structure, leaves, static)
            return jax.tree.map(np.asarray, program(*(leaf for leaf in leaves if leaf.size))[0])

    def _build(self, key: Any, structure: Any, leaves: list[Any], static: dict) -> Callable:
        def flat(*values: Any) -> Any:
            return self.function(*jax.tree.unflatten(structure, values), **static)

        with self._locks.setdefault(key, threading.Lock()):
            if key not in self.programs:
                name = (self.function.__module__, self.function.__qualname__)
                self.programs[key] = remembered((name, key), lambda: _compile(flat, leaves))
            return self.programs[key]


def fresh(leaf: Any) -> Any:
    """A new view: JAX remembers an array's conversion by its identity, whatever the precision."""
    return leaf.view() if type(leaf) is np.ndarray else leaf


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _widened(leaf: Any) -> Any:
    if type(leaf) is not np.ndarray:
        if isinstance(leaf, jax.Array) and _is_key(leaf):
            return leaf
        leaf = np.asarray(leaf)
    return leaf.astype(np.float64, copy=False).view() if leaf.dtype.kind == "f" else leaf
