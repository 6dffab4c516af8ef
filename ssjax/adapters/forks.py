"""Calls from a process that was forked after JAX had started, and so cannot run it.

Such a process hands its calls to a new interpreter, which ends when it does. That is a plain
subprocess, since a worker of `multiprocessing.Pool` may not start a `multiprocessing.Process`.
"""

import functools
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import cloudpickle

from ssjax.core.errors import InputError, held_notices, warn
from ssjax.runtime.programs import check_not_forked

Result = TypeVar("Result")


@functools.cache
def _interpreter(owner: int) -> subprocess.Popen:
    """That of the process `owner`. A further fork must not share its pipes."""
    return subprocess.Popen(
        [sys.executable, "-c", f"from {__name__} import serve; serve()"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
    )


def _is_forked() -> bool:
    try:
        check_not_forked()
    except InputError:
        return True
    return False


def call(function: Callable[..., Result], *arguments: Any) -> Result:
    """`function(*arguments)` with its warnings and errors, wherever JAX can run."""
    if not _is_forked():
        return function(*arguments)
    process = _interpreter(os.getpid())
    assert process.stdin and process.stdout
    try:
        pickle.dump(cloudpickle.dumps((function, arguments)), process.stdin)
        process.stdin.flush()
        value, error, notices = pickle.loads(pickle.load(process.stdout))
    except (EOFError, OSError, pickle.UnpicklingError) as failure:
        _interpreter.cache_clear()
        message = "The process that runs JAX for this worker has died. Try again with n_jobs=1."
        # A fallback model would swallow the error.
        warn(message)
        raise RuntimeError(message) from failure
    for notice in notices:
        warn(notice)
    if error is not None:
        raise error
    return value


def serve() -> None:
    """Answer calls until the caller closes the pipe. Whatever is printed goes to standard error."""
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    requests = os.fdopen(sys.stdin.fileno(), "rb", closefd=False)
    while requests.peek(1):
        request, value, error = pickle.load(requests), None, None
        with held_notices() as notices:
            try:
                function, arguments = pickle.loads(request)
                value = function(*arguments)
            except Exception as failure:
                error = failure
        pickle.dump(cloudpickle.dumps((value, error, notices)), replies)
        replies.flush()
