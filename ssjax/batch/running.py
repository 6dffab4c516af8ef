"""Running one search on every series of a panel, resumably."""

import functools
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from itertools import starmap

import numpy as np

from ssjax.batch.checkpoint import Checkpoint, digest
from ssjax.batch.progress import Progress
from ssjax.batch.spreading import RunOptions, Task, spread
from ssjax.core.status import Status
from ssjax.kernels.sample import Block, padded_length
from ssjax.series.panel import Panel

# A job's results. "position" has each series' place in the panel. An array whose name has a dot,
# such as "problem.text", belongs to a table with any number of rows. The rest have one a series.
Arrays = dict[str, np.ndarray]

_SHORT_ROWS = 64

# The kind of number and the count of axes in each array of format version 1, for a batch.
_SEARCH = {
    **dict.fromkeys(("count", "status", "iterations", "evaluations", "holes", "starts"), ("iu", 1)),
    **dict.fromkeys(("loglike", "scaled_gradient", "strain"), ("f", 1)),
    "values": ("f", 2),
    "on_boundary": ("b", 2),
    "trace": ("f", 3),
    "route": ("S", 1),
}
_BATCH = {"nobs": ("iu", 1), "problem.position": ("iu", 1), "problem.text": ("U", 1)}
_ORDERS = {
    "order": ("iu", 2),
    "lost": ("iu", 2),
    "candidate.position": ("iu", 1),
    "candidate.row": ("f", 2),
}


def check_stored(arrays: Mapping[str, np.ndarray], count: int | None, orders: bool = False) -> None:
    """Raise a `ValueError` unless arrays from a file are the searches of `count` series, or for
    None those of a single fit, which lack the first axis."""
    rows = () if count is None else (count,)
    wanted = _SEARCH | (_BATCH if rows else {}) | (_ORDERS if orders else {})
    for name, (kinds, axes) in wanted.items():
        array = arrays.get(name)
        if array is None or array.dtype.kind not in kinds or array.ndim != axes - 1 + len(rows):
            raise ValueError(f"the array {name} is absent or of the wrong type")
        if "." not in name and array.shape[: len(rows)] != rows:
            raise ValueError(f"the array {name} does not have a row for each series")
    if not np.isin(arrays["status"], list(Status)).all():
        raise ValueError("a status is unknown")


def _check_chunk(total: int, chunk: Arrays) -> None:
    positions = chunk.get("position", np.zeros(()))
    if positions.ndim != 1 or positions.dtype.kind != "i":
        raise ValueError("the chunk does not list its series")
    if ((positions < 0) | (positions >= total)).any():
        raise ValueError("the chunk has series that the panel does not")
    check_stored(chunk, len(positions), not _ORDERS.keys().isdisjoint(chunk))


def placed(positions: np.ndarray, arrays: Arrays) -> Arrays:
    """The results of a block, marked with the places of its series in a larger whole."""
    owners = {name: positions[rows] for name, rows in arrays.items() if name.endswith(".position")}
    return arrays | owners | {"position": positions}


def joined(chunks: Sequence[Arrays]) -> Arrays:
    """Placed results in the order of their series. Of two for one series, the first counts."""
    whole = {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}
    order = np.unique(whole.pop("position"), return_index=True)[1]
    return {name: array if "." in name else array[order] for name, array in whole.items()}


def run(
    work: Callable[..., Arrays],
    panel: Panel,
    most: int,
    where: RunOptions,
    identity: Callable[[], Mapping[str, str]],
    own: tuple[np.ndarray, ...] = (),
) -> Arrays:
    """The results of `work(block, *own)` on chunks of up to `most` series, in the panel's order.

    The arrays of `own` have a row for each series. `identity` gives the fingerprints that, with the
    data's, tell this run from any other.
    """
    folder, chunks = None, []
    if where.checkpoint is not None:
        folder = Checkpoint(where.checkpoint, {"data": digest(panel.numbers()), **identity()})
        chunks = folder.finished(functools.partial(_check_chunk, len(panel)))
    is_left = np.ones(len(panel), bool)
    for chunk in chunks:
        is_left[chunk["position"]] = False
    left = np.flatnonzero(is_left)
    # Short series spend less on padding, if that does not cost the panel a second program.
    usual = padded_length(1)
    is_short = panel.lengths[panel.lengths <= usual].max(initial=0) <= _SHORT_ROWS

    def task(at: np.ndarray, rows: int) -> Task:
        y, exog = panel.block(at, _SHORT_ROWS if is_short and rows == usual else rows)
        return Task(work, at, (Block(y, exog, panel.lengths[at]), *(each[at] for each in own)))

    tasks = starmap(task, where.chunks(left, panel.lengths[left], panel.n_columns, most))
    bar = Progress(len(panel), " series", where.progress, len(panel) - len(left))
    with closing(spread(tasks, len(panel), where)) as computed, closing(bar):
        for positions, arrays in computed:
            chunks.append(chunk := placed(positions, arrays))
            if folder is not None:
                folder.add(int(positions[0]), chunk)
            bar.add(len(positions))
    return joined(chunks)
