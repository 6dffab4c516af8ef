"""The Dask cluster that `ssjax batch` joins or starts."""

import contextlib
import logging
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

from ssjax.core.errors import InputError

_SECONDS_TO_CONNECT = 15


def local_cluster(workers: int, environment: dict[str, str]) -> Any:
    """Processes of one thread each, on loopback and with no dashboard."""
    import dask
    import distributed

    # Dask's setting has each large array mapped afresh, which costs a third more time.
    with dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}):
        return distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.ERROR,
            env=environment,
        )


@contextlib.contextmanager
def client_of(arguments: Namespace) -> Iterator[Any]:
    """The client that the flags ask for, or None. A cluster of its own is closed afterwards."""
    if arguments.scheduler is None and arguments.workers is None:
        yield None
        return
    try:
        import distributed
    except ImportError as error:
        raise InputError("A cluster needs Dask: pip install 'ssjax[dask]'.") from error
    with contextlib.ExitStack() as stack:
        address: Any = arguments.scheduler
        if address is None:
            settings = {"SSJAX_CACHE_DIR": "off"} if arguments.no_cache else {}
            address = stack.enter_context(local_cluster(arguments.workers, settings))
        try:
            client = stack.enter_context(distributed.Client(address, timeout=_SECONDS_TO_CONNECT))
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot reach a Dask scheduler at {address} ({error}). Give the address that "
                "`dask scheduler` prints."
            ) from None
        try:
            yield client
        except distributed.KilledWorker as error:
            raise InputError(
                f"Workers kept dying on one part of the panel ({error.task}), most likely for lack "
                "of memory. Give each more memory, or fewer threads."
            ) from None
