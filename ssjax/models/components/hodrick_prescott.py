"""The Hodrick-Prescott filter as a model."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.core.errors import InputError
from ssjax.core.parameters import Parameter, map_entries, parameter, with_values
from ssjax.core.precision import is_traced
from ssjax.core.system import Dense, Start, System
from ssjax.models.abilities import ChecksValues, HasGuesses, OneComponent, Saveable, register
from ssjax.models.arguments import Numbers, as_vector
from ssjax.models.components.base import scalar_form
from ssjax.models.linear import LinearModel
from ssjax.models.names import Names, NamesStates


@register
class HodrickPrescott(LinearModel, OneComponent, HasGuesses, ChecksValues, NamesStates, Saveable):
    r"""The model whose smoothed trend is the filter of Hodrick and Prescott (1997).

    $$y_t = \tau_t + \varepsilon_t, \qquad (1 - B)^2 \tau_{t+2} = \zeta_t, \qquad
    \operatorname{var} \zeta_t = \sigma^2 / \lambda$$

    That trend minimises $\sum (y_t - \tau_t)^2 + \lambda \sum ((1 - B)^2 \tau_t)^2$, where the
    first sum skips missing values. In `decompose`, what the filter calls the cycle is `irregular`.

    Args:
        smoothing: $\lambda$, usually 1600 for quarters. It is fixed, until `.free(["smoothing"])`.
        sigma2: the variance of $\varepsilon$. It sets the standard errors, and not the trend.

    >>> sj.HodrickPrescott(1600).params
    {'smoothing': 1600.0, 'sigma2': 1.0}
    """

    _smoothing: Parameter
    _sigma2: Parameter

    component: ClassVar[str] = "trend"

    def __init__(self, smoothing: Numbers = 1600.0, *, sigma2: Numbers = 1.0) -> None:
        ratio = parameter(
            as_vector(smoothing, "smoothing"), "smoothing", role="positive", lower=0.0
        )
        self._smoothing = map_entries(lambda entry: entry._replace(fixed=True), ratio)
        self._sigma2 = parameter(as_vector(sigma2, "sigma2"), "sigma2", role="scale", lower=0.0)
        if not is_traced(ratio):
            self.check_values()

    @property
    def n_series(self) -> int:
        return 1

    def _system(self, exog: Float[Array, "time r"]) -> System:
        sigma2 = jnp.asarray(self._sigma2.value)
        cov = jnp.diag(jnp.concatenate([sigma2 / self._smoothing.value, sigma2]))
        return System(
            Dense(jnp.array([[1.0, 1.0], [0.0, 1.0]])),
            jnp.eye(1, 2),
            jnp.eye(2, k=-1),
            jnp.eye(1, 2, k=1),
            cov,
            start=Start(jnp.zeros(2), jnp.zeros((2, 2)), jnp.eye(2)),
            differenced=scalar_form([1.0], [[0, 1], [0, -2], [1, 1]], cov, (1.0, -2.0, 1.0)),
        )

    def names(self, part: str | None) -> Names:
        return Names(("level", "slope"), ("slope", "irregular"))

    def title(self) -> str:
        return "HodrickPrescott()"

    def recipe(self) -> tuple[str, dict[str, Any]]:
        return "HodrickPrescott", {}

    def check_values(self) -> None:
        if np.any(self._smoothing.value <= 0):
            raise InputError("smoothing is 0. Give a positive number, such as 1600 for quarters.")

    def guess(
        self, y: Float[np.ndarray, "time m"], exog: Float[np.ndarray, "time r"]
    ) -> Sequence[Self]:
        """The second difference has variance `sigma2 * (6 + 1 / smoothing)`."""
        changes = np.diff(y[~np.isnan(y)], 2)
        spread = np.sum(changes**2) / max(len(changes), 1) + np.finfo(float).tiny ** 0.5
        given = self._smoothing.value.item()
        ratios = [given] if self._smoothing.entries[0].fixed else [given, 1.0]
        return [with_values(self, np.array([each, spread / (6 + 1 / each)])) for each in ratios]
