"""Any time-invariant model, written out as a `StateSpace`."""

from typing import Any

import numpy as np
from scipy.linalg import null_space, solve_discrete_lyapunov

from ssjax.core.errors import InputError
from ssjax.core.matrices.roots import nonstationary_basis
from ssjax.core.system import System
from ssjax.implied._process import LoweredModel, ModelOrFit, innovations_system, lower_at
from ssjax.models.queries import check_values
from ssjax.models.state_space.initial import Initial
from ssjax.models.state_space.model import StateSpace

_MEANS = ("state_input", "obs_input", "state_intercept", "obs_intercept")
# The arrays that have a row for each state.
_BY_STATE = ("transition", "selection", "state_input", "state_intercept")


def state_space(model: ModelOrFit) -> StateSpace:
    """The model as a `StateSpace` with the same likelihood and forecasts; read its `matrices`.

    Differences become states with unit roots. A noise that enters both equations, as an ARIMA
    model's does, is in both `state_cov` and `obs_cov`, and `cross_cov` says that they are one.

    >>> import ssjax as sj
    >>> matrices = sj.implied.state_space(sj.SARIMA((0, 1, 1), ma=[-0.6])).matrices
    >>> matrices["transition"], matrices["selection"]
    (array([[1.]]), array([[0.4]]))
    """
    lowered = _checked(model, "state_space")
    system = lowered.levels
    arrays, inputs = _arrays(system), lowered.model.input_names or ()
    if not system.n_states:
        return StateSpace(**arrays, exog=inputs)
    # The first state's mean is affine in the first inputs, so this many values of them settle it.
    probes = [np.zeros(len(inputs)), *np.eye(len(inputs))]
    means = np.array([lower_at(lowered.model, each)[0].start.mean for each in probes])
    if _starts_from_the_past(system, means):
        return StateSpace(**arrays, exog=inputs)
    if (means != means[0]).any():
        raise InputError(
            f"The first state of {lowered.model.title()} depends on its inputs in a way that "
            "Initial cannot describe. Use the model as it is."
        )
    cov, diffuse = np.asarray(system.start.cov), np.asarray(system.start.diffuse)
    mean, flags = means[0], diffuse.any(axis=1)
    if flags.sum() != diffuse.shape[1]:
        # Turn the states so that the diffuse directions are the first of them.
        basis = np.hstack([diffuse, null_space(diffuse.T)])
        inverse, flags = np.linalg.inv(basis), np.arange(len(basis)) < diffuse.shape[1]
        arrays |= {name: inverse @ arrays[name] for name in _BY_STATE if name in arrays}
        arrays |= {name: arrays[name] @ basis for name in ("transition", "observation")}
        mean, cov = inverse @ mean, inverse @ cov @ inverse.T
    return StateSpace(**arrays, exog=inputs, initial=Initial(mean=mean, cov=cov, diffuse=flags))


def innovations_form(model: ModelOrFit) -> StateSpace:
    r"""The same process driven by its one-step prediction errors alone.

    $$x_{t+1} = \Phi x_t + \Gamma u_t + K a_t, \qquad y_t = H x_t + D u_t + a_t$$

    In the result's `matrices`, `selection` is the steady-state gain $K$, and `state_cov`, `obs_cov`
    and `cross_cov` are each the covariance of $a_t$. It starts as if it had always been running,
    so it has the model's likelihood unless the model was given a start of its own.

    >>> import ssjax as sj
    >>> level = sj.StateSpace(transition=1.0, observation=1.0, state_cov=1.0, obs_cov=2.0)
    >>> matrices = sj.implied.innovations_form(level).matrices
    >>> matrices["selection"].round(6), matrices["obs_cov"].round(6)
    (array([[0.5]]), array([[4.]]))
    """
    lowered = _checked(model, "innovations_form")
    system = innovations_system(lowered.levels)
    return StateSpace(**_arrays(system, keep_all=True), exog=lowered.model.input_names or ())


def _checked(model: ModelOrFit, procedure: str) -> LoweredModel:
    lowered = LoweredModel.of(model, procedure)
    check_values(lowered.model)
    for name in _MEANS:
        if np.ndim(getattr(lowered.levels, name)) > (2 if name.endswith("input") else 1):
            raise InputError(
                f"{procedure} needs terms that are constant over time, and the mean of "
                f"{lowered.model.title()} varies. Write that as an input."
            )
    return lowered


def _arrays(system: System, keep_all: bool = False) -> dict[str, Any]:
    """The keywords of `StateSpace`. Each equation has the noises that enter it, or `keep_all`."""
    loading, direct, cov = map(np.asarray, (system.state_noise, system.obs_noise, system.noise_cov))
    first = loading.any(axis=0) | (keep_all or not loading.any())
    second = direct.any(axis=0)
    arrays = {
        "transition": np.asarray(system.transition.dense()),
        "observation": np.asarray(system.observation),
        "selection": loading[:, first],
        "state_cov": cov[np.ix_(first, first)],
    }
    if second.any():
        arrays |= {"obs_selection": direct[:, second], "obs_cov": cov[np.ix_(second, second)]}
        if (cross := cov[np.ix_(first, second)]).any():
            arrays["cross_cov"] = cross
    for name in _MEANS:
        value = getattr(system, name)
        if value is not None and (value.size if name.endswith("input") else value.any()):
            arrays[name] = np.asarray(value)
    if not system.n_states:
        # A `StateSpace` has at least one state, and this one stays at zero.
        arrays |= {
            name: np.zeros((1, *arrays[name].shape[1:])) for name in _BY_STATE if name in arrays
        }
        arrays |= {"transition": np.zeros((1, 1)), "observation": np.zeros((system.n_series, 1))}
    return arrays


def _starts_from_the_past(system: System, means: np.ndarray) -> bool:
    """Whether the unit roots are diffuse and the rest stationary, as `Initial()` would have it.

    `means` has the first state's mean with no inputs, and with each in turn at one.
    """
    matrix, diffuse = np.asarray(system.transition.dense()), np.asarray(system.start.diffuse)
    basis, count = nonstationary_basis(matrix)
    if count != diffuse.shape[1]:
        return False
    if count == len(matrix):
        return True
    inverse = np.linalg.inv(basis)
    reading, stable = inverse[count:], (inverse @ matrix @ basis)[count:, count:]
    offsets = np.zeros((len(matrix), len(means)))
    if system.state_input is not None:
        offsets[:, 1:] = system.state_input
    if system.state_intercept is not None:
        offsets += np.asarray(system.state_intercept)[:, None]
    noise = reading @ np.asarray(system.state_noise)
    cov = solve_discrete_lyapunov(stable, noise @ np.asarray(system.noise_cov) @ noise.T)
    level = np.linalg.solve(np.eye(len(stable)) - stable, reading @ offsets)
    given = np.asarray(system.start.cov)
    pairs = [(reading @ given @ reading.T, cov), (reading @ means.T, level)]
    sizes = [np.abs(reading) @ np.abs(given) @ np.abs(reading.T), np.abs(reading) @ np.abs(means.T)]
    parts = np.abs(inverse @ diffuse)
    return bool((parts[count:] <= 1e-6 * parts.max(axis=0)).all()) and all(
        np.abs(a - b).max() <= 1e-7 * size.max() for (a, b), size in zip(pairs, sizes, strict=True)
    )
