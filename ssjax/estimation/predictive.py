"""The predictive law of a model at given values, and its quantiles."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from ssjax.core.limits import check_numbers
from ssjax.core.parameters import with_values
from ssjax.core.precision import AnyArray
from ssjax.estimation.prediction import horizon
from ssjax.estimation.quantiles import Mixtures, quantile, quantile_slopes, quantile_stderr
from ssjax.kernels.filter import Simulates
from ssjax.kernels.laws import Mixture, Points, Predicts
from ssjax.kernels.sample import Block, Sample
from ssjax.models.base import Model
from ssjax.models.linear import LinearModel
from ssjax.models.queries import footprint_of
from ssjax.runtime.compilation import compiled, job

# The paths behind a mixture, and those whose own values have to serve. A model or a horizon for
# which they would take more than so many numbers gets fewer.
MIXTURE_PATHS, PLAIN_PATHS, _FEWEST_PATHS, _MOST_NUMBERS = 20_000, 50_000, 200, 2**25
_NUMBERS_AT_ONCE = 2**18

Item = TypeVar("Item")


class Request(NamedTuple):
    """Quantiles at these `chances`, or with `stderr` their simulation errors.

    `key` and `paths` are the seed and size of any simulation, or None for the usual ones.
    """

    chances: Sequence[float]
    key: PRNGKeyArray | None = None
    paths: int | None = None
    stderr: bool = False


def is_normal(model: Model) -> bool:
    """Whether the mean and standard error of a forecast are all that is known of its law."""
    if isinstance(model, LinearModel):
        return True
    return not isinstance(model.filter_for(None), Predicts | Simulates)


def usual_paths(model: Model, steps: int, most: int) -> int:
    footprint = footprint_of(model)
    each = footprint.path + steps * footprint.step
    return min(max(_MOST_NUMBERS // each, _FEWEST_PATHS), most)


def _path_count(model: Model, steps: int, paths: int | None) -> int:
    most = MIXTURE_PATHS if isinstance(model.filter_for(None), Predicts) else PLAIN_PATHS
    paths, footprint = paths or usual_paths(model, horizon(steps), most), footprint_of(model)
    each = footprint.path + steps * footprint.step
    check_numbers(paths * each, "The simulation", "Ask for fewer steps or paths.")
    return paths


@compiled
def _mixture(
    model: Model, sample: Sample, seed: UInt32[Array, " 2"], *, steps: int, paths: int
) -> Mixture:
    filter, process = model.filter_for(None), model.process(sample.exog)
    key = jax.random.wrap_key_data(seed, impl="threefry2x32")
    if isinstance(filter, Predicts):
        return filter.predictive(process, sample, key, steps, paths)
    assert isinstance(filter, Simulates)
    return Mixture(Points(filter.simulate(process, sample, key, steps, paths, True).astype(float)))


def mixture_ahead(
    model: Model, sample: Sample, seed: UInt32[AnyArray, " 2"], steps: int, paths: int | None
) -> Mixture:
    """The law of at least the next `steps` rows of a concrete sample."""
    # One step is often in closed form. Other horizons share a few programs.
    is_padded = steps > 1 and isinstance(model.filter_for(None), Predicts)
    room = max(16, 1 << (steps - 1).bit_length()) if is_padded else steps
    return _mixture(model, sample, seed, steps=room, paths=_path_count(model, steps, paths))


def seed_of(key: PRNGKeyArray | None) -> UInt32[AnyArray, " 2"]:
    """A key as plain numbers, since a program that takes a key cannot be one kernel."""
    return np.zeros(2, np.uint32) if key is None else jax.random.bits(key, (2,), np.uint32)


def in_groups(items: Iterable[Item]) -> Iterator[list[Item]]:
    """Pytrees of one structure, as many at a time as the host works through quickest."""
    waiting: list[Item] = []
    for item in items:
        waiting.append(item)
        if len(waiting) * sum(map(np.size, jax.tree.leaves(item))) > _NUMBERS_AT_ONCE:
            yield waiting
            waiting = []
    if waiting:
        yield waiting


def answer(mixtures: Mixtures, mean: np.ndarray, stderr: np.ndarray, request: Request) -> Any:
    """What was requested, as chances by batch by steps by series."""
    with np.errstate(all="ignore"):
        if request.stderr:
            return np.stack([quantile_stderr(mixtures, p, mean, stderr) for p in request.chances])
        merged = mixtures.merged()
        return np.stack([quantile(merged, p, mean, stderr) for p in request.chances])


def quantile_block(
    model: Model,
    values: Float[np.ndarray, "batch k"],
    block: Block,
    mean: Float[np.ndarray, "batch steps m"],
    stderr: Float[np.ndarray, "batch steps m"],
    request: Request,
) -> Float[np.ndarray, "chances batch steps m"]:
    """Quantiles for the arguments of `forecast_block`, given the moments that it found.

    Each series has the same seed, so its result does not depend on its company.
    """
    found, steps, done = np.empty((len(request.chances), *mean.shape)), mean.shape[1], 0
    seed = seed_of(request.key)
    mixtures = (
        mixture_ahead(with_values(model, own), block.sample(at), seed, steps, request.paths)
        for at, own in enumerate(values)
    )
    with job(len(values)):
        for group in in_groups(mixtures):
            at, done = slice(done, done + len(group)), done + len(group)
            found[:, at] = answer(Mixtures.of(group, steps), mean[at], stderr[at], request)
    return found


def _on_host(function: Callable, shapes: list[tuple[int, ...]], *arguments: Any) -> list[Array]:
    """A NumPy function of traced pytrees, with no derivatives.

    The numbers travel as bytes, since the thread that calls it may not have float64 enabled.
    """
    dtype = jnp.result_type(float)
    leaves, structure = jax.tree.flatten(lax.stop_gradient(arguments))

    def call(*given: Array) -> list[np.ndarray]:
        numbers = (np.array(each).view(dtype)[..., 0].astype(float) for each in given)
        results = function(*jax.tree.unflatten(structure, numbers))
        return [np.array(each, dtype, order="C")[..., None].view(np.uint8) for each in results]

    kinds = [jax.ShapeDtypeStruct((*shape, dtype.itemsize), np.uint8) for shape in shapes]
    sent = [lax.bitcast_convert_type(jnp.asarray(leaf, dtype), np.uint8) for leaf in leaves]
    results = jax.pure_callback(call, kinds, *sent, vmap_method="sequential")
    return [lax.bitcast_convert_type(each, dtype) for each in results]


def traced_quantiles(
    model: Model,
    sample: Sample,
    mean: Float[AnyArray, "steps m"],
    stderr: Float[AnyArray, "steps m"],
    request: Request,
) -> Float[Array, "chances steps m"]:
    """The same for one sample that may be traced. The host finds them, and their derivatives."""
    steps = len(mean)
    paths = _path_count(model, steps, request.paths)
    mixture = _mixture(model, sample, seed_of(request.key), steps=steps, paths=paths)
    if isinstance(mixture.law, Points) and not request.stderr:
        ranks = [max(math.ceil(p * paths) - 1, 0) for p in request.chances]
        return jnp.sort(mixture.law.values, axis=1)[:, np.array(ranks)].swapaxes(0, 1)
    inputs = [] if request.stderr else jax.tree.leaves(mixture.law)
    if inputs and mixture.weights is not None:
        inputs.append(mixture.weights[..., None])
    shape = jnp.broadcast_shapes((steps, 1, mean.shape[1]), *map(jnp.shape, inputs))

    def solved(own: Mixture, centre: np.ndarray, spread: np.ndarray) -> list[np.ndarray]:
        mixtures = Mixtures.of([own], steps)
        found = answer(mixtures, centre[None], spread[None], request)
        with np.errstate(all="ignore"):
            slopes = [quantile_slopes(mixtures, x, spread[None]) for x in found if inputs]
        by_input = [[np.broadcast_to(x[at][0], shape) for x in slopes] for at in range(len(inputs))]
        return [found[:, 0], *map(np.nan_to_num, by_input)]

    shapes = [(len(request.chances), *each) for each in (mean.shape, *[shape] * len(inputs))]
    found, *slopes = _on_host(solved, shapes, mixture, mean, stderr)
    for leaf, slope in zip(inputs, slopes, strict=True):
        change = jnp.broadcast_to(leaf - lax.stop_gradient(leaf), slope.shape)
        found += (slope * change).sum(axis=2)
    return found
