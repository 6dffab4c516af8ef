"""Starting values: the dates are shared out in several ways, and each regime fits its own."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from ssjax.core.parameters import table_of, values_of
from ssjax.kernels.sample import Block
from ssjax.models.arima.sarima import SARIMA
from ssjax.models.inputs import columns_of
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
    model: LinearModel, block: Block, masks: Bool[np.ndarray, "batch masks time"]
) -> Float[np.ndarray, "batch masks k"]:
    """A model's first start on each set of dates, or on the first set where that gives none."""
    block = block.take(np.repeat(np.arange(len(masks)), masks.shape[1]))
    block.y[~masks.reshape(len(block.y), -1)] = np.nan

    def first(block: Block) -> np.ndarray:
        try:
            return starts_of(model, block)[:, 0]
        except np.linalg.LinAlgError:
            if len(block.y) == 1:
                return np.full((1, len(table_of(model).names)), np.nan)
            return np.concatenate([first(block.take([at])) for at in range(len(block.y))])

    starts = (starts := first(block)).reshape(*masks.shape[:2], starts.shape[1])
    is_usable = np.isfinite(starts).all(axis=2, keepdims=True)
    return np.where(is_usable, starts, np.where(is_usable[:, :1], starts[:, :1], values_of(model)))


def autoregression_places(
    models: Sequence[LinearModel], firsts: Sequence[int], inputs: Sequence[str]
) -> tuple[Int[np.ndarray, "k c"], Int[np.ndarray, " k"]] | None:
    """The coefficients and variances of `Places`, if every model is a plain autoregression.

    `firsts` are the positions of the models' first values.
    """
    columns = []
    for model in models:
        if not isinstance(model, SARIMA) or model.seasonal_order or any(model.order[1:]):
            return None
        lags, own = model.order[0], columns_of(model.input_names, inputs)
        lags = range(1, lags + 1) if isinstance(lags, int) else lags
        has_mean = any(entry.mean_of is not None for entry in table_of(model).entries)
        columns.append([*(len(inputs) + lag for lag in lags), *[0] * has_mean, *(1 + own)])
    last = max([len(inputs), *(column for own in columns for column in own)])
    coefficients = np.full((len(models), last + 1), -1)
    for row, first, places in zip(coefficients, firsts, columns, strict=True):
        row[places] = first + np.arange(len(places))
    return coefficients, np.add(firsts, list(map(len, columns)))
