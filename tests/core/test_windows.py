"""Windows behave as JAX's own slices do, under every transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from ssjax.core.windows import window, with_window


def own(x, new, at):
    return with_window(x**2, window(x, at + 1, 2) * new, at)


def plain(x, new, at):
    return lax.dynamic_update_slice_in_dim(
        x**2, lax.dynamic_slice_in_dim(x, at + 1, 2) * new, at, 0
    )


TRANSFORMS = {
    "hessian": lambda f, x, new, at: jax.hessian(f, (0, 1))(x[0], new[0], at[0]),
    "forward twice": lambda f, x, new, at: jax.jacfwd(jax.jacfwd(f, 1))(x[0], new[0], at[1]),
    "one place": lambda f, x, new, at: jax.vmap(f, (2, None, None))(x.T, new[0], at[2]),
    "one array": lambda f, x, new, at: jax.vmap(f, (None, 0, None))(x[0], new, at[0]),
    "many places": lambda f, x, new, at: jax.vmap(jax.jacrev(f))(x, new, at),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_as_dynamic_slices(name):
    rng = np.random.default_rng(0)
    # The last place is past the end, and is moved back inside.
    arguments = rng.normal(size=(3, 5, 5)), rng.normal(size=(3, 2, 5)), jnp.array([1, 0, 7])
    ours, theirs = (
        jax.jit(TRANSFORMS[name], static_argnums=0)(f, *arguments) for f in (own, plain)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5), ours, theirs)
