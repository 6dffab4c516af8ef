"""A state-space model, and its order, from the data alone."""

from typing import Any

import numpy as np

from ssjax.core.arguments import default_names, whole_number
from ssjax.core.errors import InputError
from ssjax.core.limits import check_states
from ssjax.core.matrices.subspace import identify
from ssjax.core.precision import is_traced
from ssjax.models.state_space.model import StateSpace
from ssjax.series.needs import ANY_DYNAMICS
from ssjax.series.observations import observations
from ssjax.series.types import Data


def subspace(y: Data, exog: Data | None = None, *, n_states: int | None = None) -> StateSpace:
    r"""Identify a system by the canonical correlations of the past and the future, with no search.

    $$x_{t+1} = \Phi x_t + \Gamma u_t + c + K a_t, \qquad y_t = H x_t + D u_t + d + a_t$$

    In the result's `matrices`, `selection` is the gain $K$, and `state_cov`, `obs_cov` and
    `cross_cov` are each the covariance of $a_t$. The basis of the states is arbitrary. The
    estimates are consistent, unit roots included, if the inputs do not react to the series. Only
    runs of rows with no missing value are used.

    Args:
        n_states: by default the number with the least Schwarz criterion. A system with none has
            one state that stays at zero.

    >>> y = sj.simulate(sj.SARIMA((1, 0, 1), ar=0.8, ma=0.3), 0, 2000)
    >>> sj.subspace(y).matrices["transition"].round(1)
    array([[0.8]])
    """
    if is_traced(y, exog):
        raise InputError("subspace needs concrete data. Call it outside jit, grad and vmap.")
    if n_states is not None:
        check_states(n_states := whole_number(n_states, "n_states"))
    data = observations(y, exog, needs=ANY_DYNAMICS)
    found = identify(data.y, data.exog, n_states)
    if n_states is not None and len(found.transition) < n_states:
        raise InputError(
            f"n_states is {n_states}, but the past of these data spans only "
            f"{len(found.transition)} directions. Ask for fewer."
        )
    idle = int(not len(found.transition))
    moves = np.pad(found.state_input, ((0, idle), (0, 0)))
    inputs: dict[str, Any] = {}
    if count := data.exog.shape[1]:
        inputs = {"state_input": moves[:, :-1], "obs_input": found.obs_input[:, :-1]}
        inputs["exog"] = data.input_names or default_names(count)
    return StateSpace(
        transition=np.pad(found.transition, (0, idle)),
        observation=np.pad(found.observation, ((0, 0), (0, idle))),
        selection=np.pad(found.gain, ((0, idle), (0, 0))),
        state_cov=found.cov,
        obs_cov=found.cov,
        cross_cov=found.cov,
        state_intercept=moves[:, -1],
        obs_intercept=found.obs_input[:, -1],
        **inputs,
    )
