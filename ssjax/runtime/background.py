"""Work that is done once, by the first thread to need it or by a spare core before then."""

import collections
import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

from ssjax.runtime.machine import cores

Result = TypeVar("Result")

_SECONDS_IN_SILENCE = 2.0

_queue: collections.deque["Task"] = collections.deque()
_queue_lock = threading.Lock()
_workers: set[threading.Thread] = set()


class Task(Generic[Result]):
    """A function's result, computed at most once. A failure is not kept, so it can be retried."""

    def __init__(self, function: Callable[[], Result]) -> None:
        self._function, self._lock = function, threading.Lock()
        self._result: list[Result] = []

    @property
    def done(self) -> bool:
        return bool(self._result)

    def result(self) -> Result:
        """The result: computed here, or waited for if another thread has begun."""
        if not self._result:
            if self._lock.locked() and not in_background():
                _add_worker(most=2)  # to use the core that this thread leaves idle
            with self._lock:
                if not self._result:
                    self._result.append(self._function())
        return self._result[0]

    def start(self) -> None:
        """Have a spare core compute the result, if there is one."""
        if not self.done and cores() > 1:
            _queue.append(self)
            _add_worker(most=1)


def _add_worker(most: int) -> None:
    with _queue_lock:
        if _queue and len(_workers) < most:
            # Not a daemon: XLA may crash if the interpreter exits in the middle of a compile.
            _workers.add(worker := threading.Thread(target=_work, name="ssjax compiler"))
            worker.start()


def _work() -> None:
    is_first = True
    while True:
        with _queue_lock:
            is_wanted = is_first or len(_workers) == 1
            if not (_queue and is_wanted and threading.main_thread().is_alive()):
                _workers.discard(threading.current_thread())
                return
            task = _queue.popleft()
        if not (task.done or task._lock.locked()):
            is_first = False
            # Whoever needs the result will try again, and then sees the error.
            with contextlib.suppress(Exception):
                task.result()


def in_background() -> bool:
    """Whether this thread is working ahead, so that nobody waits for it."""
    return threading.current_thread() in _workers


def is_busy() -> bool:
    return bool(_workers)


def finish() -> None:
    """Wait until no work is left in the background."""
    while workers := list(_workers):
        workers[0].join()


_announcing = threading.Lock()


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def announced() -> Iterator[None]:
    """Tell a person at a terminal or a notebook what a long wait is for."""
    if in_background() or not _is_watched() or not _announcing.acquire(blocking=False):
        yield
        return
    text = "ssjax: compiling for a new kind of model or data. This is needed only once."
    timer = threading.Timer(_SECONDS_IN_SILENCE, lambda: print(text, file=sys.stderr, flush=True))
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        _announcing.release()
