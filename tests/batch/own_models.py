"""A user's own models, written as the first release's manual showed."""

import equinox as eqx
import jax.numpy as jnp

import ssjax as sj
from ssjax.core.parameters import Parameter, parameter
from ssjax.core.system import observer_system
from ssjax.models.linear import LinearModel


class Ratio(eqx.Module):
    noise: float
    q: float

    def lower(self):
        return sj.LocalLevel(sigma2=self.q * self.noise) + sj.Irregular(sigma2=self.noise)


class Walk(LinearModel):
    sigma2: Parameter
    n_series = 1

    def __init__(self):
        self.sigma2 = parameter(1.0, "sigma2", lower=0.0)

    def _system(self, exog):
        one, cov = jnp.ones((1, 1, 1)), jnp.reshape(self.sigma2.value, (1, 1))
        return observer_system(one, one, cov, difference=((1.0, -1.0),))


MODELS = {
    "module": sj.Custom(Ratio(2.0, 0.1)).bound({"q": (0, None)}),
    "sum": sj.Custom(Ratio(2.0, 0.1)) + sj.SARIMA((1, 0, 0), mean=False),
    "family": Walk(),
}
