"""The processors and the memory that this process may use, within any container's quota."""

import contextlib
import functools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# Where the system does not say how much memory it has.
_USUAL_MEMORY = 8 << 30


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and those above it, in either version.

    A container may see its own group at the root, under a path that is only the host's.
    """
    with contextlib.suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = PurePosixPath(path.lstrip("/"))
                yield from (_GROUPS / controllers / each for each in (own, *own.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    """The numbers in some files; none if one is absent, or says "max" or -1 for no limit."""
    try:
        numbers = [int(word) for name in names for word in (folder / name).read_text().split()]
    except (OSError, ValueError):
        return []
    return numbers if all(number > 0 for number in numbers) else []


@functools.cache
def _cpu_quota() -> float:
    pairs = (
        _numbers(folder, "cpu.max") or _numbers(folder, "cpu.cfs_quota_us", "cpu.cfs_period_us")
        for folder in _control_groups("cpu")
    )
    return min((pair[0] / pair[1] for pair in pairs if len(pair) == 2), default=math.inf)


def cores() -> int:
    """The processors that this process may use. A quota of 1.5 counts as two."""
    count = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    return math.ceil(min(count, _cpu_quota()))


@functools.cache
def memory() -> int:
    """The bytes of memory that this process may use."""
    try:
        whole = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, OSError, ValueError):
        whole = _USUAL_MEMORY
    limits = [
        limit
        for folder in _control_groups("memory")
        for limit in _numbers(folder, "memory.max") or _numbers(folder, "memory.limit_in_bytes")
    ]
    return min([whole, *limits])
