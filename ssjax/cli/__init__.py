"""The `ssjax` command."""

import contextlib
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from ssjax.cli.arguments import as_flags, parser
from ssjax.cli.commands import COMMANDS
from ssjax.core.errors import InputError, SsjaxWarning
from ssjax.runtime import cache


def _say(kind: str, message: Any) -> None:
    print(f"ssjax: {kind}: {as_flags(' '.join(str(message).split()))}", file=sys.stderr)


def run() -> None:
    """The process. Sparing the collector all that was imported saves time now, and at exit."""
    gc.freeze()
    status = main()
    gc.freeze()
    sys.exit(status)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. The exit status is 0, or 1 for input that cannot be used, or 2 for usage."""
    arguments = parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        keeping = cache.switched_off() if arguments.no_cache else contextlib.nullcontext()
        with warnings.catch_warnings(), keeping:
            warnings.simplefilter("always", SsjaxWarning)
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            COMMANDS[arguments.command](arguments)
            sys.stdout.flush()
    except InputError as error:
        _say("error", error)
        return 1
    except BrokenPipeError:
        # The reader has gone, as `head` does. This keeps Python from complaining as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except KeyboardInterrupt:
        _say("error", "Interrupted.")
        return 130
    return 0
