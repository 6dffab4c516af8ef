"""The exact likelihood of a long series from the steady-state filter, with no loop over time.

An invertible innovations form has a constant gain. Filtering from rest with it leaves errors that
are white but for the effect of the first state, which dies away and is corrected for exactly (de
Jong 1991). A constant filter acts on blocks of dates as a matrix product, so every operation here
is on whole arrays, and reverse mode costs about what the value does.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ssjax.core.matrices.linalg import delay, matmul, pad_rows, solve, whitener
from ssjax.core.precision import epsilon
from ssjax.core.system import System
from ssjax.kernels.linear.fast import centred_differences, degrees
from ssjax.kernels.outputs import LOG_2PI, Likelihood
from ssjax.kernels.sample import Sample, data_end

_FEWEST_ROWS, _MOST_STATES = 2048, 64
_BLOCK, _LONGEST_MEMORY = 16, 8192


class _Blocked(NamedTuple):
    """The filter over `_BLOCK` dates: errors `direct y - output x`, next state `power x + input y`.

    `response` continues `output` for as long as the filter may remember a state.
    """

    direct: Float[Array, "bm bm"]
    output: Float[Array, "bm n"]
    input: Float[Array, "n bm"]
    powers: list[Float[Array, "n n"]]
    response: Float[Array, "memory n"]
    log_det: Float[Array, ""]


def _memory(system: System, sample: Sample) -> int:
    rows = len(sample.y) - degrees(system)[0]
    return min(1 << (rows // 2).bit_length() - 1, _LONGEST_MEMORY)


def suits(system: System, sample: Sample) -> bool:
    """Whether a stationary form has the structure, and the sample the length, for this method."""
    innovations_form = system.obs_noise.shape[-1] == system.n_series
    long = len(sample.y) - max(degrees(system)) >= _FEWEST_ROWS
    small = 0 < system.n_states <= _MOST_STATES
    return innovations_form and long and small and len(set(degrees(system))) == 1


def _blocked(system: System, memory: int) -> _Blocked:
    """Each step doubles the number of dates covered. `powers` are those of 1, 2, 4... blocks."""
    direct, pivots = whitener(system.obs_cov)
    input = matmul(system.cross_cov, matmul(direct.T, direct))
    power = system.transition.dense() - matmul(input, system.observation)
    output = matmul(direct, system.observation)
    for _ in range(_BLOCK.bit_length() - 1):
        direct = jnp.block([[direct, jnp.zeros_like(direct)], [-matmul(output, input), direct]])
        output = jnp.concatenate([output, matmul(output, power)])
        input = jnp.concatenate([matmul(power, input), input], axis=1)
        power = matmul(power, power)
    response, powers = output, []
    for _ in range((memory // _BLOCK).bit_length() - 1):
        response = jnp.concatenate([response, matmul(response, power)])
        powers.append(power)
        power = matmul(power, power)
    return _Blocked(direct, output, input, powers, response, jnp.log(pivots).sum())


def forgets(system: System, sample: Sample) -> Bool[Array, ""]:
    """Whether the filter forgets each state, to rounding, well within the data."""
    memory = _memory(system, sample)
    size = jnp.abs(_blocked(system, memory).response)
    late, largest = size[-len(size) // 4 :].max(axis=0), size.max(axis=0)
    enough = data_end(sample) - degrees(system)[0] >= memory
    return enough & jnp.isfinite(size.sum()) & (late <= epsilon() * largest).all()


def steady_likelihood(system: System, sample: Sample) -> Likelihood:
    """The likelihood of data with no holes, where `suits` and `forgets` hold."""
    skipped, width = degrees(system)[0], system.n_series
    step, rows = _blocked(system, _memory(system, sample)), data_end(sample) - skipped
    data = centred_differences(system, sample)[skipped:]
    blocks = pad_rows(data, -(-len(data) // _BLOCK) * _BLOCK).reshape(-1, _BLOCK * width)

    states = delay(jnp.matmul(blocks, step.input.T, precision="highest"), 1)
    for doubling, power in enumerate(step.powers):
        states = states + jnp.matmul(delay(states, 1 << doubling), power.T, precision="highest")
    errors = (matmul(blocks, step.direct.T) - matmul(states, step.output.T)).ravel()
    early, late = errors[: len(step.response)], errors[len(step.response) :]
    late = jnp.where(jnp.arange(len(early), len(errors)) < rows * width, late, 0.0)

    # The first state is `cov @ weights`. Forming its residuals keeps a large level from cancelling.
    cov, response = system.first_cov(), step.response
    spread = jnp.eye(len(cov)) + matmul(matmul(response.T, response), cov)
    weights, log_det = solve(spread, matmul(response.T, early[:, None]))
    first = matmul(cov, weights)
    residuals = early - matmul(response, first)[:, 0]
    squares = (residuals**2).sum() + (weights * first).sum() + (late**2).sum()
    rest = -0.5 * (rows * (width * LOG_2PI + step.log_det) + log_det)
    return Likelihood(rest, squares, rows * width)
