"""Starting values: the dates are shared out in several ways, and each regime fits its own."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from ssjax.core.parameters import table_of, values_of
from ssjax.kernels.sample import Block
from ssjax.models.linear import LinearModel
from ssjax.models.queries import starts_of
from ssjax.models.regimes.starts import local_mean


def _standardised(values: Float[np.ndarray, "time m"]) -> Float[np.ndarray, "time m"]:
    """With zero in the gaps."""
    seen = ~np.isnan(values)
    counts = np.maximum(seen.sum(axis=0), 1)
    centred = np.where(seen, values - np.nansum(values, axis=0) / counts, 0.0)
    scale = np.sqrt((centred**2).sum(axis=0) / counts)
    return centred / np.where(scale > 0, scale, 1.0)


def partitions(
    y: Float[np.ndarray, "time m"], exog: Float[np.ndarray, "time r"], count: int, trends: bool
) -> Iterator[Int[np.ndarray, " time"]]:
    """A regime for each date: by its level, volatility, persistence, inputs' effect and time."""
    z = _standardised(np.diff(y, axis=0, prepend=np.nan) if trends else y)
    before = np.pad(z, ((1, 0), (0, 0)))[:-1]
    surprise = z - before * (z * before).mean(axis=0)
    level, noise = local_mean(z.mean(axis=1), 3), local_mean((surprise**2).mean(axis=1), 9)
    memory = local_mean((z * before).mean(axis=1), 21) / (
        local_mean((z**2).mean(axis=1), 21) + 1e-3
    )
    scores = [(level, 1), (noise, 1), (memory, 1), (level, 2.3), (level, 0.43), (noise, 2.3)]
    scores += [(local_mean(z[:, 0] * x, 9), 1) for x in _standardised(exog).T[:2]]
    for score, power in [*scores, (np.arange(len(y)), 1)]:
        # A power other than one makes the first or the last regime rare.
        ranks = (np.argsort(np.argsort(score, kind="stable")) + 0.5) / len(y)
        yield (ranks**power * count).astype(int)


def regime_starts(
    model: LinearModel, y: np.ndarray, exog: np.ndarray, masks: list[np.ndarray]
) -> Float[np.ndarray, "masks k"]:
    """A model's first start on each set of dates, or on the first set where that gives none."""
    one = Block.of(y, exog)
    block = one.take([0] * len(masks))
    block.y[:, : len(y)][~np.array(masks)] = np.nan

    def first(block: Block) -> np.ndarray:
        try:
            return starts_of(model, block)[:, 0]
        except np.linalg.LinAlgError:
            if len(block.y) == 1:
                return np.full((1, len(table_of(model).names)), np.nan)
            return np.concatenate([first(block.take([at])) for at in range(len(block.y))])

    starts = first(block)
    is_usable = np.isfinite(starts).all(axis=1, keepdims=True)
    return np.where(is_usable, starts, starts[0] if is_usable[0] else values_of(model))
