"""Running series side by side on accelerators, as many at a time as their memory holds."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from ssjax.core.errors import InputError
from ssjax.core.precision import usual_promotion
from ssjax.runtime import machine, programs
from ssjax.runtime.compilation import fresh

Devices: TypeAlias = Sequence[jax.Device] | jax.Device

# A device's share is padded to a power of two, at least this, so that few programs are compiled.
_LEAST_SHARE = 16
# The part of a device's free memory that a program may take. The rest allows for fragmentation.
_USABLE = 0.8


class _Placement(NamedTuple):
    devices: tuple = ()
    chunk_size: int | None = None


_placement: contextvars.ContextVar[_Placement | None] = contextvars.ContextVar(
    "placement", default=None
)


def checked_devices(devices: Any) -> tuple:
    """The devices asked for; by default every local accelerator that has float64."""
    if devices is None:
        return () if programs.device().platform == "cpu" else tuple(jax.local_devices())
    listed = tuple(devices) if isinstance(devices, list | tuple) else (devices,)
    if not listed or not all(isinstance(each, jax.Device) for each in listed):
        raise InputError(f"devices is {devices!r}. Give a list such as jax.local_devices().")
    return tuple(dict.fromkeys(listed))


def present_devices() -> tuple:
    return (_placement.get() or _Placement()).devices


@contextlib.contextmanager
def on_devices(devices: tuple, chunk_size: int | None = None) -> Iterator[None]:
    """Within this block, the series of a batch run side by side, sharded over these devices.

    `chunk_size` is how many run at once. By default that is found from the memory that they need.
    """
    token = _placement.set(_Placement(devices, chunk_size))
    try:
        yield
    finally:
        _placement.reset(token)


def is_exhaustion(error: BaseException) -> bool:
    """Whether the host or a device ran out of memory. JAX raises XLA's report as either type."""
    if isinstance(error, jax.errors.JaxRuntimeError | ValueError):
        return "RESOURCE_EXHAUSTED" in str(error) or "Out of memory" in str(error)
    return isinstance(error, MemoryError)


def too_large(error: BaseException) -> InputError:
    reason = str(error).partition("\n")[0][:200] or "out of memory"
    return InputError(
        f"One series alone does not fit in memory ({reason}). Use a smaller model or shorter "
        "series, fewer threads, or a device with more memory."
    )


def free_memory(devices: tuple) -> float:
    """The bytes that a program may take on each of these devices."""

    def free(device: jax.Device) -> float:
        if "bytes_limit" in (stats := device.memory_stats() or {}):
            return _USABLE * (stats["bytes_limit"] - stats.get("bytes_in_use", 0))
        # CPU devices share the host's memory, with each other and with the data.
        return machine.memory() / (4 * len(devices))

    return min(map(free, devices))


def workspace(program: jax.stages.Compiled) -> int:
    """The bytes that a program needs on each device, by XLA's analysis; 0 if there is none."""
    if (sizes := program.memory_analysis()) is None:
        return 0
    return sizes.temp_size_in_bytes + sizes.argument_size_in_bytes + sizes.output_size_in_bytes


class _Kind:
    """The programs for one function, set of devices and shape of row, by the size of a share."""

    def __init__(self, function: Callable, devices: tuple, static: tuple, _shapes: tuple) -> None:
        # No device waits for another inside a search, as each loops over its own share.
        whole, split = jax.sharding.PartitionSpec(), jax.sharding.PartitionSpec("series")
        sharded = jax.shard_map(
            functools.partial(function, **dict(static)),
            mesh=jax.sharding.Mesh(np.array(devices), "series"),
            in_specs=(whole, split, whole),
            out_specs=split,
            check_vma=False,
        )
        self._jitted, self._devices = jax.jit(sharded), devices
        self._programs: dict[int, jax.stages.Compiled] = {}
        # The largest share that has not run out of memory.
        self.ceiling = 1 << 30

    def _program(self, share: int, model: Any, rows: Any, shared: Any) -> jax.stages.Compiled:
        if share not in self._programs:
            size = share * len(self._devices)
            kinds = jax.tree.map(
                lambda x: jax.ShapeDtypeStruct((size, *x.shape[1:]), x.dtype), rows
            )
            self._programs[share] = self._jitted.lower(model, kinds, shared).compile()
        return self._programs[share]

    def fitting(self, share: int, *arguments: Any) -> int:
        """`share` if its workspace fits, or else a smaller power of two that should."""
        need, room = workspace(self._program(share, *arguments)), free_memory(self._devices)
        if need <= room or share == 1:
            return share
        return 1 << (max(int(share * room / need), 1).bit_length() - 1)

    def run(self, share: int, model: Any, rows: Any, shared: Any) -> Any:
        program, size = self._program(share, model, rows, shared), share * len(self._devices)
        results = []
        for first in range(0, total := len(rows[0]), size):
            count = min(size, total - first)
            taken = first + np.arange(size) % count
            found = program(model, jax.tree.map(lambda x, at=taken: x[at], rows), shared)
            results.append(jax.tree.map(lambda x, n=count: np.array(x)[:n], found))
        return jax.tree.map(lambda *parts: np.concatenate(parts), *results)


_kind = functools.lru_cache(maxsize=64)(_Kind)


class Sharded:
    """Runs `function(model, rows, shared, **static)` on the present devices, in shares of the rows.

    A share is the largest whose workspace fits. If memory runs out even so, it is halved.
    """

    def __init__(self, function: Callable) -> None:
        self._function = function

    def __call__(self, model: Any, rows: tuple, shared: Any, **static: Any) -> Any:
        programs.check_not_forked()
        devices, chunk_size = _placement.get() or _Placement()
        arguments = jax.tree.map(fresh, model), rows, jax.tree.map(fresh, shared)
        one = jax.tree.map(lambda leaf: leaf[:1], rows)
        leaves, structure = jax.tree.flatten((model, one, shared))
        shapes = structure, *((np.shape(x), getattr(x, "dtype", type(x))) for x in leaves)
        kind = _kind(self._function, devices, tuple(static.items()), shapes)
        share = max(_LEAST_SHARE, 1 << ((len(rows[0]) - 1) // len(devices)).bit_length())
        if chunk_size is not None:
            share = min(share, max(chunk_size // len(devices), 1))
        with jax.enable_x64(True), usual_promotion():
            while True:
                share = min(share, kind.ceiling)
                try:
                    if chunk_size is None and (fits := kind.fitting(share, *arguments)) < share:
                        share = fits
                        continue
                    return kind.run(share, *arguments)
                except Exception as error:
                    if not is_exhaustion(error):
                        raise
                    if share == 1:
                        raise too_large(error) from None
                    kind.ceiling = share // 2
