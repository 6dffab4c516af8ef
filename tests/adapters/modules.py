"""A user's own model, where another process can import it."""

import equinox as eqx
import jax.numpy as jnp

import ssjax as sj


class Level(eqx.Module):
    log_noise: float
    log_ratio: float

    def lower(self):
        noise = jnp.exp(self.log_noise)
        level = sj.LocalLevel(sigma2=noise * jnp.exp(self.log_ratio))
        return level + sj.Irregular(sigma2=noise)
