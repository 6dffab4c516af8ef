"""The smoother for any gaps, in which a date costs a few passes over a covariance.

The transition moves a covariance by a shift and a change of low rank; see `matrices`. That serves
the filter's `P` and de Jong's `N`. The smoothed covariance `P - P N P` would cost the cube of the
size. But the smoothed states obey the state equation, so a third pass carries their covariance
forward, given that of each date's noise with its state. It feeds the observation's misfit back
through the filter's gain, which makes rounding errors die away.

The diffuse constants are further columns, as in `smoother`, but only over the *opening*: the dates
that it takes to know them roughly. The state then absorbs them (de Jong 1991).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ssjax.core.matrices.linalg import looped_whitener, matmul
from ssjax.core.system import System
from ssjax.kernels.linear.accuracy import as_loss
from ssjax.kernels.linear.one_series.matrices import Matrices, both_ways, by_rows, dots, padded
from ssjax.kernels.linear.one_series.parts import (
    WIDEST,
    Moments,
    Wanted,
    inner,
    not_negative,
    outer,
    sweep_between,
)
from ssjax.kernels.sample import Sample

# The opening ends once no constant has a variance of more than this many innovations.
_ROUGHLY = 300.0


class _Filtered(NamedTuple):
    """One date of the filter. `half` is what it gives to `spread`."""

    gain: Float[Array, "*time n"]
    half: Float[Array, "*time n"]
    weight: Float[Array, "*time"]
    surprise: Float[Array, "*time"]


class _Opening(NamedTuple):
    """The constants' effects on the state after the opening and on each of its observations, the
    inverse Cholesky factor of the information that it gives of them, and their estimate."""

    length: Int[Array, ""]
    effects: Float[Array, "d n"]
    loadings: Float[Array, "time d"]
    whitener: Float[Array, "d d"]
    estimate: Float[Array, " d"]

    @property
    def root(self) -> Float[Array, "d n"]:
        """Of the covariance that the constants add to the state."""
        return by_rows(self.whitener, self.effects)

    @property
    def widest(self) -> Float[Array, ""]:
        return (self.whitener**2).sum(axis=0).max()


class _Problem(NamedTuple):
    """`row` gives a date's observation vector. `working` is about the variance of an innovation."""

    matrices: Matrices
    row: Callable[[Array], Float[Array, " n"]]
    y: Float[Array, " time"]
    seen: Bool[Array, " time"]
    drift: Float[Array, "time n"] | None
    length: Int[Array, ""]
    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]
    diffuse: Float[Array, "d n"]
    working: Float[Array, ""]


def _filter(problem: _Problem) -> tuple[_Filtered, _Opening | None, Float[Array, ""]]:
    """The dates, the opening, and by how much rounding errors are magnified."""
    matrices, rows, count = problem.matrices, len(problem.y), len(problem.diffuse)
    linked_noise = inner(matrices.direct, matrices.noise_cov)
    cross, own = inner(linked_noise, matrices.loading), linked_noise @ matrices.direct

    def advance(carry: tuple, date: Array, item: tuple) -> tuple[tuple, tuple]:
        (mean, cov, sizes, most, *opening), (y, is_seen, drift) = carry, item
        read = inner(row := problem.row(date), cov)
        linked, surprise = matrices.moved(read[None])[0] + cross, y - dots(mean, row)
        weight = jnp.where(is_seen, 1 / (dots(read, row) + own), 0.0)
        now = _Filtered(gain := weight * linked, 0.5 * linked, weight, surprise)
        mean = matrices.moved(mean[None])[0] + gain * surprise + (0.0 if drift is None else drift)
        terms = is_seen * row**2 * cov.ravel()[:: len(cov) + 1]
        sizes = jnp.where(terms > sizes, terms, sizes)
        most = jnp.maximum(most, jnp.where(weight >= 0, weight, jnp.inf))
        later = (mean, matrices.spread(cov, gain, now.half) + matrices.state_cov, sizes, most)
        if not opening:
            return later, (now,)
        effects, gram, slope = opening
        loadings = dots(effects, row)
        effects = matrices.moved(effects) - outer(loadings, gain)
        gram += outer(weight * loadings, loadings)
        slope += weight * surprise * loadings
        return (*later, effects, gram, slope), (now, loadings)

    items = (problem.y, problem.seen, problem.drift)
    carry: tuple = (problem.mean, problem.cov, jnp.zeros(len(problem.mean)), jnp.zeros(()))
    kept: tuple = ()
    date, opening = jnp.zeros((), int), None
    if count:

        def opened(date: Array, carry: tuple, kept: tuple, whitener: Array) -> _Opening:
            estimate = inner(dots(whitener, carry[-1]), whitener)
            return _Opening(date, carry[-3], kept[1], whitener, estimate)

        def go_on(state: tuple) -> tuple:
            end = jnp.minimum(jnp.maximum(count, state[0] * 3 // 2 + 1), problem.length)
            carry, kept = sweep_between(advance, state[1], items, state[0], end, state[2])
            return end, carry, kept, looped_whitener(carry[-2])

        def is_open(state: tuple) -> Array:
            is_known = opened(*state).widest <= _ROUGHLY * problem.working
            return (state[0] < problem.length) & ~is_known

        unknown = jnp.full((count, count), jnp.nan)
        carry = (*carry, problem.diffuse, jnp.zeros((count, count)), jnp.zeros(count))
        vectors, scalars = jnp.zeros((rows, len(problem.mean))), jnp.zeros(rows)
        kept = (_Filtered(vectors, vectors, scalars, scalars), jnp.zeros((rows, count)))
        state = lax.while_loop(is_open, go_on, (date, carry, kept, unknown))
        opening, (date, (mean, cov, *checks), kept, _) = opened(*state), state
        mean, root = mean + inner(opening.estimate, opening.effects), opening.root
        carry = (mean, cov + by_rows(root.T, root), *checks[:2])
    (*_, sizes, most), (filtered,) = sweep_between(
        advance, carry, items, date, problem.length, kept[:1]
    )
    return filtered, opening, (most * sizes.sum()) ** 2


class _Noise(NamedTuple):
    """One date's noise given the sample. Its covariance with the state is `-link @ P`, and in the
    opening has a further term that is due to the constants."""

    mean: Float[Array, "*time q"]
    cov: Float[Array, "*time q q"]
    link: Float[Array, "*time q n"]


class _First(NamedTuple):
    """The first state given the sample, and its covariances with the whitened constants."""

    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]
    effects: Float[Array, "d n"] | None


def _noises(
    problem: _Problem, filtered: _Filtered, opening: _Opening | None
) -> tuple[_Noise, Float[Array, "time d q"] | None, _First]:
    """The disturbance smoother, with each noise's covariance with the whitened constants."""
    matrices, count = problem.matrices, len(problem.matrices.heads)
    direct = inner(matrices.direct, matrices.noise_cov)
    known = jnp.concatenate([matrices.columns, matmul(matrices.noise_cov, matrices.loading)])
    across = padded(known.T, -(-len(known) // 4) * 4)

    def pulled(rows: Array) -> tuple[Array, Array]:
        """The rows times the transition, and their products with those that are `known`."""
        products = matmul(rows, across)[:, : len(known)]
        moved = matrices.shifted(rows, -1) + matmul(products[:, :count], matrices.units)
        return matrices.shifted(moved, 0), products

    def retreat(carry: tuple, date: Array, item: tuple) -> tuple[tuple, tuple]:
        (score, information, *effects), (gain, _, weight, surprise) = carry, item[0]
        row = problem.row(date)
        if effects:  # in the opening, whose `estimate` and `root` are found below
            surprise -= dots(item[1], estimate)
        rows = matrices.joined(
            matmul(known, information), inner(gain, information)[None], score[None]
        )
        (back, products), through = pulled(rows), dots(rows, gain)
        own, error, noises = weight + through[-2], weight * surprise - through[-1], slice(count, -2)

        heads = back[:count] - 0.5 * matmul(products[:count, :count], matrices.units)
        border = row, 0.5 * own * row - back[-2]
        earlier = (
            back[-1] + error * row,
            matrices.changed(information, -1, (matrices.units, heads), border),
        )
        shared = both_ways(outer(direct, through[noises] - 0.5 * own * direct))
        noise = _Noise(
            products[-1, count:] + error * direct,
            matrices.noise_cov - products[noises, count:] + shared,
            back[noises] - outer(direct, back[-2]) + outer(own * direct - through[noises], row),
        )
        if not effects:
            return earlier, (noise,)
        errors = -weight * inner(item[1], root) - dots(effects[0], gain)
        back, products = pulled(effects[0])
        on_noise = products[:, count:] + outer(errors, direct)
        noise = noise._replace(cov=noise.cov + matmul(matrices.shifted(on_noise.T, 0), on_noise))
        return (*earlier, back + outer(errors, row)), (noise, on_noise)

    mean, cov, end = problem.mean, problem.cov, 0 if opening is None else opening.length
    last = (jnp.zeros_like(mean), jnp.zeros_like(cov))
    (score, information), kept = sweep_between(
        retreat, last, (filtered,), end, problem.length, backward=True
    )
    effects, added = None, jnp.zeros(())
    if opening is not None:
        # What the later data say of the state if the constants are known, and of the constants.
        whitened = opening.root
        linked = by_rows(whitened, information)
        left = jnp.eye(len(linked)) - by_rows(linked, whitened.T)
        whitener = looped_whitener(left)
        estimate = opening.estimate + inner(dots(whitened, score), opening.whitener)
        root = by_rows(opening.whitener.T, by_rows(left, whitener.T))
        linked = by_rows(whitener, linked)
        carry = (score, information + by_rows(linked.T, linked), -linked)
        items = (filtered, opening.loadings)
        (score, information, effects), kept = sweep_between(
            retreat, carry, items, 0, end, kept, backward=True
        )
        effects = by_rows(root.T, problem.diffuse) + by_rows(effects, cov)
        mean, added = mean + inner(estimate, problem.diffuse), by_rows(effects.T, effects)
    spread = 0.5 * both_ways(cov - by_rows(by_rows(cov, information), cov) + added)
    return kept[0], kept[1] if opening else None, _First(mean + inner(score, cov), spread, effects)


def low_rank_moments(system: System, sample: Sample, wanted: Wanted) -> Moments:
    """For a system in levels, of whose matrices only the observation may vary over time."""
    (size, noises), (mean, cov, diffuse) = system.state_noise.shape, system.start
    assert mean is not None and cov is not None and diffuse is not None
    assert sample.length is not None
    matrices = Matrices.of(system, sample.length)
    observation = padded(system.observation, width := len(matrices.state_cov))
    offset, drift = system.obs_offset(sample.exog), system.state_offset(sample.exog)
    # Any finite variance may be added to a flat prior. This one is about that of an innovation.
    working, diffuse = system.obs_cov[0, 0] + jnp.diag(system.state_cov).max(), diffuse.T
    diffuse, cov = padded(diffuse, width), padded(cov, width, 2)
    problem = _Problem(
        matrices,
        lambda date: (observation[date] if observation.ndim == 3 else observation)[0],
        (sample.filled - (0.0 if offset is None else offset))[:, 0],
        sample.seen[:, 0],
        None if drift is None else padded(drift, width),
        sample.length,
        padded(mean, width),
        cov + working * by_rows(diffuse.T, diffuse) if len(diffuse) else cov,
        diffuse,
        working,
    )
    filtered, opening, magnified = _filter(problem)
    smoothed, on_noises, first = _noises(problem, filtered, opening)
    direct, loading = matrices.direct, matrices.loading

    def estimate(carry: tuple, date: Array, item: tuple) -> tuple[tuple, tuple]:
        (mean, cov, predicted, worst, *effects), row = carry, problem.row(date)
        y, drift, (gain, half, weight, _), noise, *on_noise = item
        link = -matmul(noise.link, predicted)
        if effects:
            link += matmul(matrices.shifted(on_noise[0].T, 0), effects[0])
        # The covariances of the signal with the state, and of the series with state and noise.
        read, from_direct = inner(row, cov), inner(direct, noise.cov)
        with_state, with_noise = read + inner(direct, link), dots(link, row) + from_direct
        series_var = dots(with_state, row) + dots(with_noise, direct)
        signal, error, moves = dots(mean, row), dots(noise.mean, direct), inner(noise.mean, loading)
        pushed = matmul(noise.cov, loading)

        onward = matrices.moved(matrices.joined(link, with_state[None], mean[None]))
        misfit = onward[-2] + inner(with_noise, loading) - 0.5 * series_var * gain
        following = onward[-1] + moves + gain * (y - signal - error)
        later: tuple = (
            following if drift is None else following + drift,
            matrices.spread(cov, gain, misfit, onward[:-2] + 0.5 * pushed),
            matrices.spread(predicted, gain, half) + matrices.state_cov,
            jnp.maximum(worst, weight * jnp.abs(series_var)),
        )
        if effects:
            unexplained = dots(effects[0], row) + dots(on_noise[0], direct)
            moved = matrices.moved(effects[0]) + matmul(on_noise[0], loading)
            later += (moved - outer(unexplained, gain),)

        if wanted.rows is not None:
            seen, own = (each[date] if each.ndim == 3 else each for each in wanted.rows)
            seen = padded(seen, width)
            var = ((matmul(seen, cov) + 2 * matmul(own, link)) * seen).sum(axis=1)
            var += (matmul(own, noise.cov) * own).sum(axis=1)
            return later, ((dots(seen, mean) + dots(own, noise.mean), *not_negative((var,))),)
        series = jnp.stack([signal, error, signal + error])
        means = [mean[:size], noise.mean, moves[:size], series]
        variances = [
            cov.ravel()[:: width + 1][:size],
            noise.cov.ravel()[:: noises + 1],
            inner(jnp.ones(noises), pushed * loading)[:size],
            jnp.stack([dots(read, row), dots(from_direct, direct), series_var]),
        ]
        blocks = [cov[:size]] * wanted.state_cov + [noise.cov] * wanted.noise_cov
        spread = not_negative((jnp.concatenate(variances), *blocks))
        return later, ((jnp.concatenate(means), *spread),)

    items = (problem.y, problem.drift, filtered, smoothed)
    carry, date = (first.mean, first.cov, problem.cov, jnp.zeros(())), jnp.zeros((), int)
    kept: tuple = ()
    trusted = as_loss(magnified) <= 1
    if opening is not None:
        date, root = opening.length, opening.root
        (mean, cov, predicted, worst, _), kept = sweep_between(
            estimate, (*carry, first.effects), (*items, on_noises), 0, date
        )
        carry = (mean, cov, predicted + by_rows(root.T, root), worst)
        trusted &= opening.widest <= WIDEST * working
    (mean, cov, _, worst), ((means, var, *covs),) = sweep_between(
        estimate, carry, items, date, sample.length, kept
    )
    # A value that is seen has no variance left. NaN would have lasted to the end.
    trusted &= (worst <= 1e-9) & jnp.isfinite(mean.sum() + cov.sum())
    return Moments(means, var, tuple(covs), trusted)
