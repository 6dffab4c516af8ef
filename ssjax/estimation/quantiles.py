"""Quantiles and tail means of mixtures, on the host."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ssjax.kernels.laws import Law, Mixture, Points, Scaled

_MOST_ROUNDS = 200
# Scales that differ by less than this share are merged. Tail chances then move by about 1e-5.
_SCALE_STEP = 0.004


class _Members(Law):
    """A batch of mixtures, as the components of a single one."""

    law: Law
    weights: Float[np.ndarray, "batch steps k m"]

    @property
    def is_whole(self) -> bool:  # type: ignore[override]
        return self.law.is_whole

    def cdf(self, x: Float[np.ndarray, "1 steps 1 m"]) -> Float[np.ndarray, "1 steps batch m"]:
        return (self.weights * self.law.cdf(x)).sum(axis=2, keepdims=True).swapaxes(0, 2)


class Mixtures(NamedTuple):
    """Mixtures side by side. Every array, those of `law` too, has these four axes."""

    law: Law
    weights: Float[np.ndarray, "batch steps k m"]
    exact: Bool[np.ndarray, "batch steps 1 1"]

    @staticmethod
    def of(each: Sequence[Mixture], steps: int) -> "Mixtures":
        """The first `steps` steps of some concrete mixtures."""

        def stacked(*leaves: Any) -> np.ndarray:
            whole = np.stack(leaves)
            return whole.reshape(len(whole), *(1,) * (4 - whole.ndim), *whole.shape[1:])[:, :steps]

        law = jax.tree.map(stacked, *(mixture.law for mixture in each))
        if each[0].weights is None:
            count = max(leaf.shape[2] for leaf in jax.tree.leaves(law))
            weights = np.full((1, 1, count, 1), 1 / count)
        else:
            weights = stacked(*(np.asarray(mixture.weights)[..., None] for mixture in each))
        exact = stacked(*(np.reshape(mixture.exact, (-1, 1, 1)) for mixture in each))
        return Mixtures(law, weights, exact > 0)

    @staticmethod
    def blended(each: Sequence["Mixtures"]) -> "Mixtures":
        """The average of some batches of one, which are taken to be drawn at random."""
        is_points = isinstance(each[0].law, Points)
        laws = (one.law for one in each)
        law = jax.tree.map(lambda *leaves: np.concatenate(leaves, 2 * is_points), *laws)
        count = law.values.shape[2] if is_points else len(each)
        if not is_points:
            law = _Members(law, np.concatenate([one.weights for one in each]))
        return Mixtures(law, np.full((1, 1, count, 1), 1 / count), np.zeros((1, 1, 1, 1), bool))

    def since(self, step: int) -> "Mixtures":
        """The steps from this one on."""
        return jax.tree.map(lambda leaf: leaf[:, step:] if leaf.shape[1] > 1 else leaf, self)

    def thinned(self, most: int, offset: float) -> "Mixtures":
        """At most so many components, by systematic sampling from an `offset` in [0, 1)."""
        if (count := self.weights.shape[2]) <= most:
            return self
        edges = self.weights.cumsum(axis=2)
        picks = (edges < (np.arange(most) + offset) / most).sum(axis=2)[..., None]
        picks = np.minimum(picks, count - 1)
        law = jax.tree.map(
            lambda leaf: np.take_along_axis(leaf, picks, 2) if leaf.shape[2] > 1 else leaf, self.law
        )
        return Mixtures(law, np.full((1, 1, most, 1), 1 / most), np.zeros_like(self.exact))

    def components(self, x: Float[np.ndarray, "batch steps m"]) -> np.ndarray:
        """The chance that each component gives of a value up to `x`."""
        return self.law.cdf(x[:, :, None])

    def cdf(self, x: Float[np.ndarray, "batch steps m"]) -> Float[np.ndarray, "batch steps m"]:
        return (self.weights * self.components(x)).sum(axis=2)

    def averaged(self, each: Float[np.ndarray, "batch steps k m"]) -> tuple[np.ndarray, np.ndarray]:
        """The mean over the components, and the standard error of drawing them at random."""
        mean = (self.weights * each).sum(axis=2, keepdims=True)
        squares = np.where(self.exact, 0.0, (self.weights * (each - mean)) ** 2)
        return mean[:, :, 0], np.sqrt(squares.sum(axis=2))

    def merged(self) -> "Mixtures":
        """Nearly the same with far fewer components, if many differ only in their scale."""
        law = self.law
        if not isinstance(law, Scaled) or law.location.shape[2] > 1 or law.scale.shape[2] < 1000:
            return self
        if self.exact.all() or any(leaf.shape[2] > 1 for leaf in jax.tree.leaves(law.shape)):
            return self
        scale, weights = (
            np.moveaxis(x, 2, -1) for x in np.broadcast_arrays(law.scale, self.weights)
        )
        bins = np.log(scale / scale.min(axis=-1, keepdims=True)) / _SCALE_STEP
        if not bins.max() < scale.shape[-1] / 2:
            return self
        shape = (*scale.shape[:-1], int(bins.max()) + 1)
        cells = bins.astype(int) + shape[-1] * np.arange(np.prod(shape[:-1])).reshape(
            *shape[:-1], 1
        )
        mass, total = (
            np.moveaxis(np.bincount(cells.ravel(), x.ravel(), np.prod(shape)).reshape(shape), -1, 2)
            for x in (weights, weights * scale)
        )
        scale = np.where(mass > 0, total / mass, 1.0)
        return Mixtures(Scaled(law.location, scale, law.shape), mass, self.exact)  # type: ignore[arg-type]


def quantile(
    mixtures: Mixtures,
    p: Float[np.ndarray, "..."] | float,
    mean: Float[np.ndarray, "batch steps m"],
    stderr: Float[np.ndarray, "batch steps m"],
) -> Float[np.ndarray, "batch steps m"]:
    """The least `x` with `cdf(x) >= p`, or NaN where there is none. The moments say where to look.

    The search is by false position (the Illinois rule) on the normal deviate of the `cdf`, which
    is close to a straight line. For whole numbers it is by bisection.
    """
    from scipy.special import ndtri

    law, target = mixtures.law, ndtri(p)
    if isinstance(law, Points):
        ordered = np.sort(law.values, axis=2)
        rank = np.nan_to_num(np.ceil(np.broadcast_to(p, mean.shape) * ordered.shape[2]))
        rank = np.clip(rank.astype(int) - 1, 0, ordered.shape[2] - 1)
        found = np.take_along_axis(ordered, rank[:, :, None], axis=2)[:, :, 0]
        return np.where(np.isnan(mean + ordered[:, :, -1]), np.nan, found)

    def excess(x: np.ndarray) -> np.ndarray:
        return ndtri(np.clip(mixtures.cdf(np.nan_to_num(x)), 1e-300, 1 - 1e-16)) - target + 0 * x

    whole = np.ceil if law.is_whole else np.asarray
    reach = whole(np.maximum(0.5 * stderr, np.spacing(np.abs(mean))))
    low = high = whole(mean + target * stderr)
    below = above = excess(low)
    for _ in range(_MOST_ROUNDS):
        down, up = below >= 0, above < 0
        if not (down | up).any():
            break
        trial = np.where(down, low - reach, high + reach)
        value, reach = excess(trial), 3 * reach
        low, high = np.select([down, up], [[trial, low], [high, trial]], np.array([low, high]))
        below, above = np.select(
            [down, up], [[value, below], [above, value]], np.array([below, above])
        )

    found = high
    was_low: np.ndarray = np.zeros(mean.shape)
    is_open = (below < 0) & (above >= 0)
    is_lost = ~is_open
    for _ in range(_MOST_ROUNDS):
        is_open &= high - low > (1 if law.is_whole else 4 * np.spacing(np.abs(high)))
        if not is_open.any():
            break
        trial = whole(low + (high - low) * (0.5 if law.is_whole else below / (below - above)))
        value = excess(trial := np.where(is_open, trial, found))
        is_low = value < 0
        low, high = np.where(is_low, trial, low), np.where(is_low, high, trial)
        below = np.where(is_low, value, np.where(was_low < 0, 0.5, 1.0) * below)
        above = np.where(is_low, np.where(was_low > 0, 0.5, 1.0) * above, value)
        found, was_low = np.where(is_open, high if law.is_whole else trial, found), is_low - 0.5
        is_open &= law.is_whole | (np.abs(value) > 1e-12)
    return np.where(is_lost, np.nan, found + 0.0)  # the sum has no negative zero


def quantile_stderr(
    mixtures: Mixtures, p: float, mean: np.ndarray, stderr: np.ndarray
) -> np.ndarray:
    """Half the distance between the quantiles at `p` less and plus the standard error of `cdf`."""
    found = quantile(merged := mixtures.merged(), p, mean, stderr)
    error = mixtures.averaged(mixtures.components(np.nan_to_num(found)))[1]
    ends = np.clip(p - error, 0.01 * p, None), np.clip(p + error, None, 0.99 + 0.01 * p)
    lower, upper = (quantile(merged, end, mean, stderr) for end in ends)
    return 0.5 * (upper - lower)


def quantile_slopes(
    mixtures: Mixtures, x: Float[np.ndarray, "batch steps m"], stderr: np.ndarray
) -> list[Float[np.ndarray, "batch steps k m"]]:
    """The derivatives of the quantile `x` by each leaf of the law, and last by the weights.

    The `cdf` stays at its level, and its own derivatives are central differences.
    """
    each, (leaves, structure) = mixtures.components(x), jax.tree.flatten(mixtures.law)
    if mixtures.law.is_whole:
        return [np.zeros_like(each)] * (len(leaves) + 1)
    slopes, width = [], 1e-5 * stderr
    for at, leaf in enumerate(leaves):
        step = 1e-6 * np.where(leaf == 0, stderr[:, :, None], np.abs(leaf))
        moved = ([*leaves[:at], leaf + side, *leaves[at + 1 :]] for side in (step, -step))
        up, down = (jax.tree.unflatten(structure, own).cdf(x[:, :, None]) for own in moved)
        slopes.append(mixtures.weights * (up - down) / (2 * step))
    density = (mixtures.cdf(x + width) - mixtures.cdf(x - width)) / (2 * width)
    return [-slope / density[:, :, None] for slope in (*slopes, each)]


def mean_excess(
    mixtures: Mixtures, x: Float[np.ndarray, "batch steps m"], stderr: np.ndarray
) -> Float[np.ndarray, "batch steps k m"]:
    """`E max(x - Y, 0)` under each component, which is the integral of its `cdf` up to `x`.

    The rule is the double-exponential one, which tails as heavy as a t's do not slow down.
    """
    if isinstance(mixtures.law, Points):
        return np.maximum(x[:, :, None] - np.asarray(mixtures.law.values), 0.0)
    spacing, total = 1 / 16, np.zeros(())
    for node in np.arange(-3.5, 3.6, spacing):
        distance = stderr * np.exp(0.5 * np.pi * np.sinh(node))
        weight = 0.5 * np.pi * np.cosh(node) * spacing * distance
        total = total + weight[:, :, None] * mixtures.components(x - distance)
    return total
