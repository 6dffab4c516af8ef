"""Turning a system for a differenced series into one for the series itself."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.core.matrices.linalg import block_diagonal, matmul, pad_rows
from ssjax.core.polynomials import by_series, times_factor
from ssjax.core.system import Companion, Dense, Start, System


def in_levels(system: System, exog: Float[Array, "time r"]) -> System:
    """The same process with no `difference` and no `regression`, and its start spelled out.

    Each difference polynomial brings as many diffuse directions as its degree. An observer form
    stays one, with the product of the two polynomials and so with no more states than it needs.
    The result keeps the stationary form, if there is one, as `differenced`.
    """
    diffuse = system.start.diffuse
    start = Start(
        system.first_mean(exog),
        system.first_cov(),
        jnp.zeros((system.n_states, 0)) if diffuse is None else diffuse,
    )
    result = system.replace(start=start, differenced=system.stationary_form(), difference=None)
    if system.difference is not None and max(map(len, system.difference)) > 1:
        grow = _multiplied if system.observer_form else _appended
        result = _fed_back(*grow(result, system.difference))
    if system.regression is not None:
        direct = system.regression + (0.0 if result.obs_input is None else result.obs_input)
        result = result.replace(obs_input=direct, regression=None)
    if system.offset is not None:
        level = system.offset + (0.0 if result.obs_intercept is None else result.obs_intercept)
        result = result.replace(obs_intercept=level, offset=None)
    return result


def _multiplied(system: System, difference: tuple) -> tuple[System, Array, Array]:
    assert isinstance(system.transition, Companion)
    width, table = system.n_series, by_series(difference)
    lags = [int(lag) for lag in np.flatnonzero(table.any(axis=1))[1:]]
    feedback = system.transition.feedback
    ar = jnp.concatenate([np.eye(width)[None], -feedback.reshape(-1, width, width)])
    product = times_factor(ar, jnp.asarray(table[lags, :, None] * np.eye(width)), lags)
    size = max(system.n_states, (len(product) - 1) * width)
    transition = Companion(-product[1:].reshape(-1, width), size)

    # The state is the numerator of the free response, so a value before the sample that starts
    # series i at lag j enters it as column i of B^j ar(B).
    lag, series = np.array([(j, i) for i, p in enumerate(difference) for j in range(len(p) - 1)]).T
    rows = jnp.arange(size)[:, None] - width * lag
    stacked = pad_rows(ar.reshape(-1, width), size + width)
    diffuse = jnp.where(rows >= 0, stacked[jnp.maximum(rows, 0), series], 0.0)

    grown = system.replace(transition=transition, observation=jnp.asarray(np.eye(width, size)))
    return grown, transition.column() - pad_rows(feedback, size), diffuse


def _appended(system: System, difference: tuple) -> tuple[System, Array, Array]:
    columns = [-np.array(polynomial[1:])[:, None] for polynomial in difference]
    gain = block_diagonal(*map(jnp.asarray, columns))
    first = block_diagonal(*(jnp.eye(1, len(column)) for column in columns))
    shift = block_diagonal(*(jnp.eye(len(column), k=1) for column in columns))
    before, added = system.n_states, len(gain)

    gain = jnp.concatenate([jnp.zeros((before, system.n_series)), gain])
    leading = system.observation.shape[:-2]
    observation = jnp.concatenate(
        [system.observation, jnp.broadcast_to(first, (*leading, *first.shape))], axis=-1
    )
    matrix = block_diagonal(system.transition.dense(), shift) + matmul(gain, observation)
    grown = system.replace(transition=Dense(matrix), observation=observation)
    return grown, gain, jnp.eye(before + added, added, k=-before)


def _fed_back(system: System, gain: Array, diffuse: Array) -> System:
    """Pad the state's other terms to the new size, and feed the direct terms of `w` into it."""
    size = len(gain)

    def combined(state: Array | None, direct: Array | None) -> Array | None:
        if state is not None:
            state = jnp.pad(
                state, [(0, 0)] * (state.ndim - 2) + [(0, size - state.shape[-2]), (0, 0)]
            )
        if direct is None:
            return state
        return matmul(gain, direct) + (0.0 if state is None else state)

    def as_column(vector: Array | None) -> Array | None:
        return None if vector is None else vector[..., None]

    mean, cov, earlier = system.start
    assert mean is not None and cov is not None and earlier is not None
    intercept = combined(as_column(system.state_intercept), as_column(system.obs_intercept))
    return system.replace(
        state_noise=combined(system.state_noise, system.obs_noise),
        state_input=combined(system.state_input, system.obs_input),
        state_intercept=None if intercept is None else intercept[..., 0],
        start=Start(
            pad_rows(mean, size),
            jnp.pad(cov, (0, size - len(cov))),
            jnp.concatenate([pad_rows(earlier, size), diffuse], axis=1),
        ),
    )
